"""The timing of the channels: a frequency against its machine's power, and against the others.

At a disturbance a terminal's power and its angle jump at the same instant. So the power's rate of
change has a pulse, and the frequency has one too. A filter moves a pulse's centroid by its group
delay, and the frequency's lag behind the power is

    τ = Σ t Δf / Σ Δf − Σ t P' / Σ P'

with each sum over the frames of its own pulse.
"""

import math
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.event.screening import JUMP_S
from mlse.numerics.screening import median_residual, runs

# A pulse is measured from a running median over this time, and spans the frames above this share
# of its peak. The peak must be this many times the RMS of the frames away from the onset.
_BASELINE_S, _EDGE, _CLEAR = 0.5, 0.2, 8.0
# As a share of the signal's range. With no noise, a smooth turning point would stand clear too.
_LEAST_PEAK = 0.03
_LEAST_LAG_S = 0.005
# A lag that was measured is known to a share of itself. One that was not may be a PMU filter's.
_LAG_ERROR, _UNSEEN_LAG_S, _STATED_ERROR = 0.25, 0.05, 0.1
# A channel is out of step if it moves by under this share of the others' change, or by over its
# inverse.
_LEAST_SHARE = 0.25
_MOST_SHIFT_S, _SHIFT_STEP_S, _BETTER_FIT = 2.0, 0.05, 3.0


class Aligned(NamedTuple):
    terminal: Floats
    """(frames, 4): f, P, Q and V, of which the early side was delayed."""
    jump: range
    """The frames over which the angle's jump is spread."""
    lag_std_s: float
    """The standard deviation of the lag that is left."""


class _Pulse(NamedTuple):
    centre: float = np.nan
    first: int = 0
    last: int = 0


def aligned(
    terminals: Floats, onset: int, frame_rate: float, stated_s: float | None
) -> list[Aligned]:
    """Each machine of terminals (frames, machines, 4), whose powers jump at about ``onset``.

    One that does not show both pulses is given the median lag of those that do. A stated
    lag is used for all, and is in doubt as far as the pulses show a longer or much shorter one.
    """
    frames, machines = np.arange(len(terminals)), terminals.swapaxes(0, 1)
    spikes = [_pulse(own[:, 0], onset, frame_rate) for own in machines]
    steps = [_pulse(np.diff(own[:, 1], prepend=own[0, 1]), onset, frame_rate) for own in machines]
    lags = np.array([f.centre - p.centre for f, p in zip(spikes, steps, strict=True)])
    # A filter that smears the pulse is no plain delay, and its tail is not seen.
    pairs = zip(spikes, steps, strict=True)
    smears = np.array([max(f.last - f.first - max(p.last - p.first, 1), 0) for f, p in pairs])
    errors, seen = np.hypot(_LAG_ERROR * lags, smears) / frame_rate, np.isfinite(lags)
    for own, unseen in ((lags, 0.0), (errors, _UNSEEN_LAG_S)):
        own[~seen] = np.median(own[seen]) if seen.any() else unseen
    if stated_s is not None:
        doubt = np.where(seen.any(), lags / frame_rate - stated_s, 0.0)
        errors = np.hypot(_STATED_ERROR * stated_s, np.where(doubt > 0, doubt, doubt / 2))
        lags[:] = stated_s * frame_rate
    found = []
    for terminal, spike, lag, error, shown in zip(
        machines, spikes, lags, errors, seen, strict=True
    ):
        shift = lag if abs(lag) > _LEAST_LAG_S * frame_rate else 0.0
        wait = max(-shift, 0.0)
        delays = zip(terminal.T, (wait, *[wait + shift] * 3), strict=True)
        delayed = np.column_stack([np.interp(frames - d, frames, x) for x, d in delays])
        first = last = onset + math.floor(wait + shift)
        if shown:
            first, last = math.floor(spike.first + wait), math.ceil(spike.last + wait)
        # The onset lies anywhere within a frame, so the jump may be spread over two at least.
        found.append(Aligned(delayed, range(first, max(last + 1, first + 2)), error))
    return found


def out_of_step(
    signals: Floats, is_frequency: Booleans, onset: int, frame_rate: float
) -> dict[str, Booleans]:
    """The frequencies that must not go into a mean: by their ``clock``, or as ``out-of-step``.

    The frequencies of one grid move together. A clock is off if a channel fits the median of all
    far better with a shift in time. Any other channel is out of step if it moves against them, or
    by far more or less.
    """
    clock, astray = np.zeros((2, signals.shape[1]), np.bool_)
    if (live := np.flatnonzero(is_frequency & np.isfinite(signals[0]))).size:
        changes = signals[:, live] - np.median(signals[:onset, live], axis=0)
        frames, usual = np.arange(len(changes)), np.median(changes, axis=1)
        shifts_s = np.arange(-_MOST_SHIFT_S, _MOST_SHIFT_S, _SHIFT_STEP_S)
        shifted = np.interp(frames - shifts_s[:, None] * frame_rate, frames, usual)
        misfits = np.array([((changes - each[:, None]) ** 2).sum(axis=0) for each in shifted])
        near = misfits[np.abs(shifts_s) < JUMP_S].min(axis=0)
        clock[live] = _BETTER_FIT * misfits.min(axis=0) < near
        size = usual[onset:].mean()
        along = changes[onset:].mean(axis=0) * np.sign(size)
        astray[live] = (along < _LEAST_SHARE * abs(size)) | (_LEAST_SHARE * along > abs(size))
    return {"clock": clock, "out-of-step": astray & ~clock}


def _pulse(signal: Floats, near: int, frame_rate: float) -> _Pulse:
    """The pulse near this frame. Its centre is NaN if none stands clear."""
    half = round(_BASELINE_S * frame_rate / 2)
    residual = median_residual(signal, 2 * half + 1)
    residual[:half] = residual[-half:] = 0.0
    close = np.abs(np.arange(len(signal)) - near) <= JUMP_S * frame_rate
    peak = int(np.abs(residual * close).argmax())
    floor = _CLEAR * np.sqrt(np.mean(residual[~close] ** 2))
    if not abs(residual[peak]) > max(floor, _LEAST_PEAK * np.ptp(signal)):
        return _Pulse()
    starts, stops = runs(residual / residual[peak] > _EDGE)
    own = int(starts.searchsorted(peak, "right")) - 1
    frames = np.arange(starts[own], stops[own])
    return _Pulse(float(np.average(frames, weights=residual[frames])), frames[0], frames[-1])
