"""Sliding windows over a stream of frames, and the rows of estimates that they give.

No more than a window's frames are in memory. Every frame passes the screen for stale data once,
so its evidence carries from window to window.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.clock import Clock, skipped_frames
from mlse.core.errors import TableError
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import elapsed
from mlse.estimators.telemetry.stale import StaleScreen

# The screen resolves a share of a reading, and a frequency's noise is less than that. So it is
# shown what lies above this share of nominal: not the deviation, since a zero is never stale.
_OFFSET = 0.995


class Row(NamedTuple):
    """One window's estimate, stamped with the time of its last frame."""

    time: Any
    values: Floats
    std: Floats
    status: Status
    rejected: str
    reason: str


def as_estimate(
    channels: tuple[str, ...], rows: list[Row], elements: Mapping[str, Integers] | None = None
) -> Estimate:
    time, values, std, status, rejected, reason = zip(*rows, strict=True)
    return Estimate(
        time=np.array(time),
        channels=channels,
        values=np.array(values),
        std=np.array(std),
        status=np.array(status, dtype=np.int64),
        rejected=rejected,
        reason=reason,
        elements=elements,
    )


class Window(NamedTuple):
    readings: Floats
    """(frames, channels), with NaN for absent frames."""
    stale: Booleans
    """(frames, channels): what the screen for stale data has flagged."""
    steady: Floats
    """(frames, any): the ``.steady`` columns."""


class FrameBuffer(NamedTuple):
    """The frames that a later window will need."""

    blocks: tuple[tuple[Integers, Floats], ...] = ()
    """Frame numbers, which count the absent frames too, and their cells."""
    newest: int = -1
    due: int = 0
    """How many hops on from the first window the next one lies."""
    clock: Clock = Clock()
    origin: Any = None
    """The time of the first frame."""
    screen: StaleScreen | None = None
    stale: Booleans = np.zeros((0, 0), np.bool_)
    """The screen's flags on the first frames of the blocks. It has not seen the others yet."""


@dataclass(frozen=True)
class SlidingWindow:
    """Windows of ``frames`` frames, each ``hop`` frames after the one before."""

    frame_rate: float
    frames: int
    hop: int
    frequency_hz: float
    """The nominal frequency."""

    def advance(
        self, buffer: FrameBuffer, channels: tuple[str, ...], time: NDArray[Any], cells: Floats
    ) -> tuple[FrameBuffer, list[int], Iterator[Window]]:
        """Take in a block of frames: the new buffer, the rows that end a window, and the windows.

        ``cells`` has the channels, then any ``.steady`` columns. A window whose last frame is
        absent ends with the next frame that comes.
        """
        origin = time[0] if buffer.origin is None else buffer.origin
        if origin.dtype != time.dtype:
            raise TableError(f"Frame {buffer.clock.rows + 1} mixes seconds with time stamps.")
        clock, skipped = skipped_frames(buffer.clock, elapsed(time, origin), self.frame_rate)
        numbers = buffer.newest + np.cumsum(skipped + 1)
        newest, blocks, due = int(numbers[-1]), (*buffer.blocks, (numbers, cells)), buffer.due
        screen, stale, ends = buffer.screen, buffer.stale, []
        while (last := self.frames - 1 + due * self.hop) <= newest:
            ends.append(int(numbers.searchsorted(last)))
            due = (int(numbers[ends[-1]]) - self.frames + 1) // self.hop + 1
        # A hop that is longer than the window leaves frames that only the screen needs.
        if not ends and newest >= due * self.hop:
            return FrameBuffer(blocks, newest, due, clock, origin, screen, stale), ends, iter(())
        known, cells = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        offsets = [_OFFSET * self.frequency_hz * name.endswith(".f_hz") for name in channels]
        unseen = cells[len(stale) :, : len(channels)] - offsets
        screen, flags = (screen or StaleScreen.of(channels)).advance(unseen)
        stale = np.concatenate([stale.reshape(-1, len(channels)), flags])
        windows = (self._window(known, cells, stale, int(numbers[end])) for end in ends)
        needed = known >= due * self.hop
        kept = ((known[needed], cells[needed]),)
        return FrameBuffer(kept, newest, due, clock, origin, screen, stale[needed]), ends, windows

    def _window(self, numbers: Integers, cells: Floats, stale: Booleans, last: int) -> Window:
        first, channels = last - self.frames + 1, stale.shape[1]
        rows = slice(*numbers.searchsorted([first, last + 1]))
        window, flags = cells[rows], stale[rows]
        if len(window) < self.frames:
            window = np.full((self.frames, cells.shape[1]), np.nan)
            flags = np.zeros((self.frames, channels), np.bool_)
            window[numbers[rows] - first], flags[numbers[rows] - first] = cells[rows], stale[rows]
        return Window(window[:, :channels], flags, window[:, channels:])
