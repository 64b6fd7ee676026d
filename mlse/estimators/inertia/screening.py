"""Screening a window of ambient data: zeros, frozen values and spikes are dropped, and short gaps
are bridged. A channel with a longer gap is lost, and an outage of all channels cuts the window.
"""

from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.faults import Faults, frozen_runs
from mlse.numerics.screening import bridge, frozen, longest_run, runs, spikes

LONGEST_BRIDGE_S = 0.5
SHORTEST_SHARE = 1 / 12
"""The smallest share of the model's window that is estimated from, and that training covers."""

_MOST_BRIDGED = 0.1
# The screen for stale data passes over channels that show no noise. Ambient swings never rest,
# though, and a PMU that rounds to 1 mHz repeats itself for longer only if the whole grid rests.
_STILL_S, _FEWEST_REPEATS = 2.0, 8
_ROUNDED_HZ, _LONGEST_REST_S, _REST_STEPS = 5e-4, 8.0, 2.5
_COARSEST_HZ = 0.011
# A frequency that repeats in this share of its other frames may rest three times as long, and
# needs no other frequency to vouch for it.
_CALM = 0.7
# In mean absolute steps, which are 0.8 standard deviations of a Gaussian step.
_SPIKE_LIMIT = 9.0
# A channel whose mean is this many standard deviations from 0 never truly reads 0.
_FAR_FROM_ZERO = 5.0


class Screened(NamedTuple):
    signals: Floats
    """(frames, channels). Fewer frames than were given, if an outage cut the window."""
    lost: Booleans
    """(channels,): unusable in this window. Their signals are zero."""
    rejected: Booleans
    """(channels,): lost, or with readings that were dropped."""
    bridged: float
    """The largest share of a channel's readings that was filled in."""
    faults: Faults
    """``frozen``, and ``rejected`` for zeros and spikes."""


def screen(
    cells: Floats,
    frame_rate: float,
    is_frequency: Booleans,
    fewest: int,
    stale: Booleans | None = None,
) -> Screened:
    """Screen cells (frames, channels). No stretch of under ``fewest`` frames is used.

    ``stale`` has the cells that the screen for stale data has flagged.
    """
    signals = np.array(cells, dtype=np.float64, order="F")
    empty = np.isnan(signals)
    _drop_zeros(signals)
    stuck = frozen_runs(signals, _with_still(signals, frame_rate, stale))
    _clear_rests(stuck, signals, frame_rate, is_frequency)
    signals[stuck] = np.nan
    _drop_spikes(signals, is_frequency)
    gaps = np.isnan(signals)
    rejected = np.asarray((gaps & ~empty).any(axis=0))
    lost, bridged = np.zeros_like(rejected), 0.0
    if not gaps.any():
        return Screened(signals, lost, rejected, bridged, {})
    dropped = {"frozen": stuck, "rejected": gaps & ~empty & ~stuck}
    faults = {code: np.asarray(flags.any(axis=0)) for code, flags in dropped.items()}

    longest = max(round(LONGEST_BRIDGE_S * frame_rate), 1)
    stretch = _longest_stretch(np.asarray(gaps.all(axis=1)), longest)
    if stretch.stop - stretch.start < fewest:
        return Screened(np.zeros_like(signals), ~lost, ~lost, bridged, faults)
    signals, gaps = signals[stretch], gaps[stretch]
    for channel in np.flatnonzero(gaps.any(axis=0)):
        column, missing = signals[:, channel], gaps[:, channel]
        if longest_run(missing) > longest or missing.mean() > _MOST_BRIDGED:
            lost[channel], column[:] = True, 0.0
        else:
            column[:] = bridge(column, ~missing)
            bridged = max(bridged, float(missing.mean()))
    return Screened(signals, lost, rejected | lost, bridged, faults)


def _drop_zeros(signals: Floats) -> None:
    """Drop the zeros that many recorders write for no reading, unless the channel is near 0."""
    for channel in np.flatnonzero((signals == 0.0).any(axis=0)):
        column = signals[:, channel]
        others = column[np.abs(column) > 0.0]
        if not others.size or abs(others.mean()) > _FAR_FROM_ZERO * others.std():
            column[column == 0.0] = np.nan


def _with_still(signals: Floats, frame_rate: float, stale: Booleans | None) -> Booleans:
    """The stale cells, and those of a channel that stands still for too long to be of use."""
    still = np.zeros_like(signals, np.bool_) if stale is None else stale.copy()
    repeats = min(max(round(_STILL_S * frame_rate), _FEWEST_REPEATS), len(signals) - 1)
    # So many repeats in a row fill one of the blocks of half as many.
    same, block = (signals[1:] == signals[:-1]).T, max(repeats // 2, 1)
    count = same.shape[1] // block
    blocks = same[:, : count * block].reshape(len(same), count, block)
    for channel in np.flatnonzero(blocks.all(axis=2).any(axis=1)):
        still[:, channel] |= frozen(signals[:, channel], repeats)
    return still


def _clear_rests(
    stuck: Booleans, signals: Floats, frame_rate: float, is_frequency: Booleans
) -> None:
    """Unmark a rounded frequency's repeats while the grid rests.

    A rest is left by one step or two, and in it the other frequencies move too little to change
    this one. Some channel must move, or the recorder has stopped.
    """
    for channel in np.flatnonzero(stuck.any(axis=0) & is_frequency):
        steps = np.abs(np.diff(signals[:, channel]))
        if not _ROUNDED_HZ < (least := steps[steps > 0].min(initial=np.inf)) < np.inf:
            continue
        is_calm = (steps[~stuck[1:, channel]] == 0).sum() > _CALM * (~stuck[1:, channel]).sum()
        for start, stop in zip(*runs(stuck[:, channel]), strict=True):
            during = signals[start:stop]
            whole = np.isfinite(during).all(axis=0)
            jumps = (steps[start:stop] > _REST_STEPS * least).any()
            if jumps or not (whole & is_frequency).any():
                continue
            moved = np.ptp(during[:, whole & is_frequency].mean(axis=1))
            alive = moved > 0 or (is_calm and np.ptp(during[:, whole], axis=0).any())
            longest = _LONGEST_REST_S * frame_rate * (1 + 2 * is_calm)
            if alive and moved < _REST_STEPS * least and stop - start < longest:
                stuck[start:stop, channel] = False


def _drop_spikes(signals: Floats, is_frequency: Booleans) -> None:
    """Drop lone outliers. One that most frequencies have at once is a disturbance, and stays."""
    steps = np.diff(signals, axis=0)
    limit = _SPIKE_LIMIT * np.abs(steps, out=steps).sum(axis=0) / max(len(steps), 1)
    for channel in np.flatnonzero(np.isnan(limit)):
        known = np.isfinite(own := steps[:, channel])
        own[~known] = 0.0
        limit[channel] = _SPIKE_LIMIT * own.sum() / max(known.sum(), 1)
    largest = steps.max(axis=0, initial=0.0)
    # One step of a rounded frequency is no spike, however rare.
    for channel in np.flatnonzero(is_frequency & (largest > limit)):
        least = steps[:, channel][steps[:, channel] > 0].min(initial=np.inf)
        if _ROUNDED_HZ < least < _COARSEST_HZ:
            limit[channel] = max(limit[channel], _REST_STEPS * least)
    # A spike needs a step beyond the limit, which most windows do not have.
    if (rough := largest > limit).any():
        found = np.zeros_like(signals, np.bool_)
        found[:, rough] = spikes(signals[:, rough], limit[rough])
        found[found[:, is_frequency].sum(axis=1) > max(is_frequency.sum() / 2, 1)] = False
        signals[found] = np.nan


def _longest_stretch(absent: Booleans, longest: int) -> slice:
    """The longest run of frames with no outage of over ``longest``, and none at either end."""
    starts, stops = runs(absent)
    cuts = (stops - starts > longest) | (starts == 0) | (stops == len(absent))
    begins, ends = np.r_[0, stops[cuts]], np.r_[starts[cuts], len(absent)]
    best = int((ends - begins).argmax())
    return slice(int(begins[best]), int(ends[best]))
