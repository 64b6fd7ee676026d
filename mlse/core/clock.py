"""Placing frames on a fixed rate."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Floats, Integers
from mlse.core.errors import TableError

# Stamps are often rounded to 1 ms.
_ROUNDING_S = 1.001e-3
_JITTER = 0.03
# If the frames begin with this many long intervals, that is another rate and not lost frames.
_MOST_OPENING_SKIPS = 12


class Clock(NamedTuple):
    """What is known of the frames so far."""

    rows: int = 0
    last_s: float = 0.0
    on_rate: bool = False
    """Whether any two have come one period apart."""


def frame_rate_of(seconds: Floats) -> float:
    """Frames per second of rising times, which may have gaps and rounded stamps."""
    if len(seconds) < 2:
        raise TableError("One row is too few to show a frame rate.")
    intervals = np.diff(seconds)
    usual = np.quantile(intervals, 0.25, method="lower")
    rate = 1.0 / float(intervals[intervals < 1.5 * usual].mean())
    whole = round(rate)
    return (
        float(whole)
        if abs(rate - whole) < max(2e-3, _ROUNDING_S / np.ptp(seconds)) * rate
        else rate
    )


def skipped_frames(clock: Clock, seconds: Floats, frame_rate: float) -> tuple[Clock, Integers]:
    """How many frames are absent before each time. Times off the rate are an error."""
    intervals = np.diff(
        seconds, prepend=clock.last_s if clock.rows else seconds[0] - 1 / frame_rate
    )
    frames = np.rint(intervals * frame_rate)
    tolerance = min(_ROUNDING_S * frame_rate + _JITTER, 0.3)
    # After a long outage the source may come back on another phase.
    on_time = (frames >= 1) & (
        (np.abs(intervals * frame_rate - frames) <= tolerance) | (intervals > 1)
    )
    rows = clock.rows + np.arange(len(seconds))
    on_rate = clock.on_rate | np.logical_or.accumulate((frames == 1) & (rows > 0))
    faults = ~on_time | (~on_rate & (rows >= _MOST_OPENING_SKIPS))
    if faults.any():
        row = int(faults.argmax())
        raise TableError(f"Row {clock.rows + row + 1}: {_fault(intervals[row], frame_rate)}")
    skipped = np.minimum(frames - 1, 2.0**40).astype(np.int64)
    return Clock(clock.rows + len(seconds), float(seconds[-1]), bool(on_rate[-1])), skipped


def check_frame_rate(seconds: Floats, frame_rate: float) -> None:
    """Refuse a table whose frames come, on the whole, at another rate."""
    if len(seconds) > 3 and abs((found := frame_rate_of(seconds)) / frame_rate - 1.0) > 0.01:
        slack = 1.0 / found - 1.0 / frame_rate
        if abs(slack) * (len(seconds) - 1) > 2.0 * _ROUNDING_S:
            raise TableError(f"The table has {found:.4g} frames/s, {_remedy(frame_rate)}")


def _fault(interval: float, frame_rate: float) -> str:
    if not np.isfinite(interval):
        return "the time is missing."
    if interval <= 0:
        return f"the time {'runs backwards' if interval else 'repeats'}. Frames must be in order."
    return (
        f"the frame comes {interval:.4g} s after the last ({1 / interval:.4g} frames/s), "
        + _remedy(frame_rate)
    )


def _remedy(frame_rate: float) -> str:
    return (
        f"but the estimator is for {frame_rate:g} frames/s. "
        "Use one made for the data's rate, or resample with 'mlse convert --rate'."
    )


def intervals_s(time: NDArray[Any], before: Any = None) -> Floats:
    """The seconds from each time back to the last. With nothing before, the first has none."""
    steps = np.diff(time, prepend=time[0] if before is None else before)
    seconds: Floats = steps / np.timedelta64(1, "s") if time.dtype.kind == "M" else steps
    return seconds


def check_follows(time: NDArray[Any], before: Any, frame: int) -> None:
    if before is not None and (before.dtype != time.dtype or not time[0] > before):
        raise TableError(f"Frame {frame}: its time is not after the last frame's.")
