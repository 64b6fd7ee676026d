"""``inertia-swing``: a row for each window, with each metered machine's kinetic energy.

A window is screened, each terminal is fitted (``window``), and the result is pooled with the
machine's earlier ones (``pooling``).
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat

from mlse.core.arguments import checked
from mlse.core.arrays import Booleans, Floats
from mlse.core.channels import STEADY, SWING_TERMINAL, gen_channels, parse_column
from mlse.core.chunks import ChunkedEstimator, blocks, peek_seconds
from mlse.core.clock import check_frame_rate, frame_rate_of
from mlse.core.errors import SettingsError, TableError
from mlse.core.results import Estimate, Status, worst_status
from mlse.core.settings import resolve
from mlse.core.tables.table import as_table, check_state, columns, elapsed, frame_cells, times
from mlse.estimators.inertia.faults import (
    OFF_NOMINAL,
    check_units,
    codes,
    missing_codes,
    steady_ratios,
)
from mlse.estimators.inertia.ratings import RatedSettings
from mlse.estimators.inertia.screening import screen
from mlse.estimators.inertia.sliding import FrameBuffer, Row, SlidingWindow, Window, as_estimate
from mlse.estimators.inertia.swing.pooling import Pool, Sample, joined, pooled
from mlse.estimators.inertia.swing.window import (
    FEWEST_FRAMES_PER_S,
    SHORTEST_S,
    Energies,
    linear_std,
    operating_refusals,
    window_energies,
)

# After either of these, other units may be running behind the meter.
_STOPPED = ("no-power", "start-stop")
# An equivalent of a whole neighbouring grid may have more than any one machine.
_PLAUSIBLE_H_S = (0.5, 60.0)
# The relative error for each unit of the share of the frames that was bridged.
_ERROR_BY_GAPS = 1.0


class InertiaSwingSettings(RatedSettings):
    """The windows. A machine with a rating in ``machines`` gets an ``h_s`` too."""

    frequency_hz: PositiveFloat
    """The nominal frequency."""
    window_s: float = Field(default=60.0, ge=SHORTEST_S, le=3600.0)
    hop_s: float | None = Field(default=None, gt=0.0, le=1e6)
    """From one window's end to the next. Without it, windows follow each other."""
    pool_s: NonNegativeFloat = 600.0
    """A row pools the windows that ended less than this long before its own."""
    frequency_delay_s: float = Field(default=0.0, ge=-0.5, le=0.5)
    """How far ``f_hz`` lags the angle's difference over one frame."""
    inputs: Literal["auto"] = "auto"
    frame_rate: float | None = Field(default=None, ge=FEWEST_FRAMES_PER_S)
    """``estimate`` takes it from the table if it is not given. ``step`` needs it."""


class SwingState(NamedTuple):
    buffer: FrameBuffer = FrameBuffer()
    machines: tuple[str, ...] = ()
    pools: tuple[Pool, ...] = ()
    on_nominal: bool = False
    """Whether a window has shown that the readings' units are right."""


@dataclass(frozen=True)
class InertiaSwing(ChunkedEstimator):
    """Fits the swing equation at each terminal that the data has."""

    settings: InertiaSwingSettings
    method = "inertia-swing"

    @property
    def window_s(self) -> float:
        return self.settings.window_s

    @checked
    def with_window(self, seconds: float, hop_s: float | None = None) -> Self:
        """A copy with another window and hop, which pools no windows."""
        values = self.settings.model_dump() | {"window_s": seconds, "hop_s": hop_s, "pool_s": 0}
        return type(self)(resolve(InertiaSwingSettings, values, "with_window"))

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        """A row per window, stamped with the time of its last frame."""
        seconds, tables = peek_seconds(tables)
        window = self._window(self.settings.frame_rate or frame_rate_of(seconds))
        check_frame_rate(seconds, window.frame_rate)
        state = SwingState()
        for table in map(as_table, tables):
            state = _begun(state, table.columns)
            time, names = times(table), _columns(state.machines)
            for block in blocks(len(time), len(names)):
                cells = columns(table.iloc[block], names)
                state, estimate = self._advance(window, state, time[block], cells)
                if estimate is not None:
                    yield estimate
        if (frames := state.buffer.newest + 1) < window.frames:
            raise TableError(
                f"The recording lasts {frames / window.frame_rate:.4g} s, but a window is "
                f"{self.window_s:.4g} s. Give a longer one, or set window_s to as little as "
                f"{SHORTEST_S:g}."
            )

    def initial_state(self) -> SwingState:
        self._window(self.settings.frame_rate)
        return SwingState()

    def step(
        self, state: SwingState, frame: Mapping[str, Any]
    ) -> tuple[SwingState, Estimate | None]:
        """The result is None unless this frame ends a window."""
        check_state(isinstance(state, SwingState))
        state, number = _begun(state, frame), state.buffer.clock.rows + 1
        read = len(state.machines) * len(SWING_TERMINAL)
        time, cells = frame_cells(frame, _columns(state.machines), read, number)
        return self._advance(self._window(self.settings.frame_rate), state, time, cells)

    def _window(self, rate: float | None) -> SlidingWindow:
        if rate is None:
            raise SettingsError(
                "To step frame by frame, inertia-swing needs the setting frame_rate."
            )
        if rate < FEWEST_FRAMES_PER_S:
            raise TableError(
                f"The data has {rate:.3g} frames/s, too few to show a machine's swings. "
                f"Give {FEWEST_FRAMES_PER_S:g} or more."
            )
        hop = max(round((self.settings.hop_s or self.window_s) * rate), 1)
        return SlidingWindow(rate, round(self.window_s * rate), hop, self.settings.frequency_hz)

    def _advance(
        self, sliding: SlidingWindow, state: SwingState, time: NDArray[Any], cells: Floats
    ) -> tuple[SwingState, Estimate | None]:
        machines = state.machines
        channels = _columns(machines)[: len(machines) * len(SWING_TERMINAL)]
        buffer, ends, windows = sliding.advance(state.buffer, channels, time, cells)
        state, rows, statuses = state._replace(buffer=buffer), [], []
        for end, window in zip(ends, windows, strict=True):
            if not state.on_nominal:
                f, v = window.readings[:, 0::4], window.readings[:, 3::4]
                state = state._replace(on_nominal=check_units(f, v, sliding.frequency_hz))
            state, row, status = self._row(sliding, state, time[end], window)
            rows.append(row)
            statuses.append(status)
        if not rows:
            return state, None
        rated = [f"gen.{name}.h_s" for name in machines if name in self.settings.machines]
        outputs = (*(f"gen.{name}.energy_mws" for name in machines), *rated)
        elements = zip((f"gen.{name}" for name in machines), np.transpose(statuses), strict=True)
        return state, as_estimate(outputs, rows, dict(elements))

    def _row(
        self, sliding: SlidingWindow, state: SwingState, time: Any, window: Window
    ) -> tuple[SwingState, Row, NDArray[np.int64]]:
        """The state with this window pooled, the row, and each machine's status."""
        settings, machines = self.settings, state.machines
        channels = _columns(machines)[: window.readings.shape[1]]
        found, rejected, reasons = self._fit(sliding.frame_rate, channels, window)
        now, pools = float(elapsed(time, state.buffer.origin)), list(state.pools)
        energy, relative = np.full((2, len(machines)), np.nan)
        for at, (value, chance, steady, refusal) in enumerate(zip(*found, strict=True)):
            if refusal in _STOPPED:
                pools[at] = ()
            elif not refusal:
                sample = Sample(now, np.log(value), chance, steady)
                pools[at] = joined(pools[at], sample, settings.pool_s)
                mean, chance, steady = pooled(pools[at], sliding.frames / sliding.hop)
                energy[at], relative[at] = np.exp(mean), np.hypot(chance, steady)
        # E is in proportion to the measured power.
        ratios = steady_ratios(window.readings[:, 1::4], window.steady)
        relative = np.hypot(linear_std(relative), ratios)

        ratings = settings.machines
        mva = np.array([ratings[name].mva if name in ratings else np.nan for name in machines])
        h_s, rated = energy / mva, np.isfinite(mva)
        beyond = (h_s < _PLAUSIBLE_H_S[0]) | (h_s > _PLAUSIBLE_H_S[1])
        damaged = _any_of_terminal(rejected | np.isnan(window.readings).any(axis=0))
        status = np.select(
            [found.refusal != "", beyond, damaged],
            [Status.FAILED, Status.OUT_OF_RANGE, Status.DEGRADED],
            Status.OK,
        ).astype(np.int64)
        refusals = [f"{c}:gen.{name}" for c, name in zip(found.refusal, machines, strict=True) if c]
        refusals += [f"out-of-range:gen.{name}.h_s" for name in compress(machines, beyond)]
        values = np.r_[energy, h_s[rated]]
        row = Row(
            time,
            values,
            values * np.r_[relative, relative[rated]],
            Status(worst_status(status[None])[0]),
            " ".join(compress(channels, rejected)),
            " ".join(refusals + reasons),
        )
        return state._replace(pools=tuple(pools)), row, status

    def _fit(
        self, rate: float, channels: tuple[str, ...], window: Window
    ) -> tuple[Energies, Booleans, list[str]]:
        """Each machine's fit, the channels that were rejected, and their faults' codes."""
        settings, raw = self.settings, window.readings
        is_frequency = np.arange(len(channels)) % len(SWING_TERMINAL) == 0
        wild = is_frequency & (np.abs(raw / settings.frequency_hz - 1) > OFF_NOMINAL)
        fewest = round(SHORTEST_S * rate)
        clean = screen(np.where(wild, np.nan, raw), rate, is_frequency, fewest, window.stale)
        signals = np.where(clean.lost, np.nan, clean.signals)
        found = window_energies(
            _terminals(signals), rate, settings.frequency_hz, settings.frequency_delay_s
        )
        # The screen takes zeros for lost readings, so a stop shows only in the raw ones.
        operating = operating_refusals(_terminals(raw).transpose(2, 1, 0), rate)
        stopped = np.isin(operating, _STOPPED)
        read = np.repeat(~stopped, len(SWING_TERMINAL))
        filled = clean.rejected | np.isnan(raw).any(axis=0) | wild.any(axis=0)
        gaps = _ERROR_BY_GAPS * clean.bridged * _any_of_terminal(filled)
        found = found._replace(
            steady=np.hypot(found.steady, gaps), refusal=np.where(stopped, operating, found.refusal)
        )
        faults = {**clean.faults, "off-nominal": np.asarray(wild.any(axis=0))}
        reasons = codes({code: flags & read for code, flags in faults.items()}, channels)
        rejected = (clean.rejected | wild.any(axis=0)) & read & np.isfinite(raw).any(axis=0)
        return found, rejected, reasons + missing_codes(np.isnan(raw), channels)


def _begun(state: SwingState, present: Iterable[Any]) -> SwingState:
    """The state, which takes from the first frame the machines whose whole terminal is read."""
    if state.machines:
        return state
    parsed = [c for c in map(parse_column, map(str, present)) if c and not c.suffix]
    names = {column.channel for column in parsed}
    # Numbers go in their own order.
    found = sorted({c.id for c in parsed if c.element == "gen"}, key=lambda id: (len(id), id))
    metered = tuple(m for m in found if names.intersection(gen_channels(m, SWING_TERMINAL[1:3])))
    if not any(names.issuperset(gen_channels(name, SWING_TERMINAL)) for name in metered):
        lacking = [c for c in gen_channels((*found, "<id>")[0], SWING_TERMINAL) if c not in names]
        raise TableError(
            "inertia-swing needs f_hz, p_mw, q_mvar and vm_pu at a machine's terminal, and the "
            f"data has no machine with all four. Add {', '.join(lacking)}."
        )
    return state._replace(machines=metered, pools=((),) * len(metered))


def _columns(machines: tuple[str, ...]) -> tuple[str, ...]:
    own = (channel for name in machines for channel in gen_channels(name, SWING_TERMINAL))
    return (*own, *(f"gen.{name}.p_mw{STEADY}" for name in machines))


def _terminals(cells: Floats) -> Floats:
    return cells.reshape(len(cells), -1, len(SWING_TERMINAL))


def _any_of_terminal(flags: Booleans) -> Booleans:
    return np.asarray(flags.reshape(-1, len(SWING_TERMINAL)).any(axis=1))
