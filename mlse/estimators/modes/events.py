"""Where a recording holds a disturbance, and the ring-down that follows it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from mlse.core.arrays import Floats
from mlse.estimators.modes.cleaning import Series

# In samples, of which there are about four to a cycle of the band's highest frequency.
_LONGEST = 300
_SHORTEST = 100
_COMPARED = 30
_SETTLING = 6
_RISE = 8.0
_EXCEPTIONAL = 15.0
_SPENT = 1e-4


class Event(NamedTuple):
    onset: int | None
    """None if it is not seen."""
    start: int
    stop: int


def high_passed(series: Series, causal: bool = False) -> Floats:
    """Without the drift below the band. A narrow band is not followed, so as to add no peak."""
    corner = 0.7 * min(series.band.low_hz, series.band.high_hz / 10)
    sections = signal.butter(2, corner, "highpass", fs=series.rate, output="sos")
    values = series.values - series.values[0]
    if causal:
        # Begun on the opening slope, since an angle's own would otherwise look like an event.
        values -= np.outer(np.arange(len(values)), values[_COMPARED] / _COMPARED)
    passed: Floats = (signal.sosfilt if causal else signal.sosfiltfilt)(sections, values, axis=0)
    return passed


def strongest_event(series: Series) -> Event | None:
    """The ring-down, if the recording is at its most active just after a sudden rise."""
    # Tilted to the upper band, so that the slow recovery of frequency does not pass for the swing.
    squares = signal.lfilter([1, -1], [1, -0.6], high_passed(series, causal=True), axis=0) ** 2
    power = (squares / (squares.mean(axis=0) + 1e-300)).mean(axis=1)
    sums = np.concatenate([[0.0], np.cumsum(power)])
    at = np.arange(len(power))
    after = (sums[np.minimum(at + _COMPARED, len(power))] - sums[:-1]) / _COMPARED
    heard = np.concatenate([[0], np.cumsum(~series.missing.all(axis=1))])
    back = np.maximum(at - 2 * _COMPARED, 0)
    count = heard[:-1] - heard[back]
    before = (sums[:-1] - sums[back]) / np.maximum(count, 1)
    # A few samples may be quiet by chance.
    rise = after / (before + 1e-6 * after.max() + 1e-300) / (1 + (20 / np.maximum(count, 1)) ** 2)
    rise[count < 3] = 0.0
    peak = int(after.argmax())
    sudden = np.flatnonzero(
        (rise > _RISE) & (after > 0.25 * after[peak]) & (at <= peak + _COMPARED)
    )
    if len(sudden):
        last = int(sudden[rise[sudden].argmax()])
        onset = last + int(np.argmax(power[last:] > 0.2 * after[last]))
        floor = before[last]
        # Ambient swings come and go too, but stay near their usual size.
        if last > 2 * _COMPARED and after[peak] < _EXCEPTIONAL * np.median(
            after[: last - _COMPARED]
        ):
            return None
    elif after[peak] <= _EXCEPTIONAL * np.median(after):
        return None
    elif peak >= len(power) - 2 * _COMPARED:
        # An oscillation that grows until the recording ends is a free response too.
        return Event(None, *between_jumps(series, max(len(power) - _LONGEST, 0)))
    elif peak < 2 * _COMPARED:
        onset, floor = None, float(np.quantile(after[:-_COMPARED], 0.1))
    else:
        return None
    start, stop = between_jumps(series, onset or 0)
    if onset is not None:
        start = max(start, onset + _SETTLING)
    quiet = np.flatnonzero(after[start + _SHORTEST : stop] < 1.2 * floor + _SPENT * after[peak])
    stop = min(
        stop, start + _LONGEST, start + _SHORTEST + quiet[0] + _COMPARED if len(quiet) else stop
    )
    return Event(onset, start, int(stop))


def between_jumps(series: Series, first: int) -> tuple[int, int]:
    """The first stretch of some length, from ``first`` on, with no switching and no gap."""
    jumps = series.jumps[first : first + 2 * _LONGEST]
    usual = ndimage.median_filter(jumps, 15, mode="mirror")
    sharp = np.flatnonzero((jumps > 25 * usual) & (jumps > 1e-3 * jumps.max()))
    silent = np.flatnonzero(series.missing[first : first + 2 * _LONGEST].all(axis=1))
    breaks = np.union1d(sharp, silent)
    starts, stops = np.r_[0, breaks + _SETTLING], np.r_[breaks - _SETTLING, len(jumps)]
    chosen = np.minimum(stops - starts, _SHORTEST).argmax()
    return first + int(starts[chosen]), first + int(stops[chosen])
