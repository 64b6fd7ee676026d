"""``inertia-event``: the system's inertia, a row for each disturbance in a recording."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Floats
from mlse.core.channels import EVENT_FIGURES, STEADY, SWING_TERMINAL, gen_channels, parse_column
from mlse.core.chunks import ChunkedEstimator, blocks, peek_seconds
from mlse.core.clock import check_frame_rate, frame_rate_of
from mlse.core.errors import SettingsError, TableError, listing
from mlse.core.results import Estimate
from mlse.core.settings import resolve
from mlse.core.tables.table import as_table, check_state, columns, elapsed, frame_cells, times
from mlse.estimators.inertia.event.onset import find_onset
from mlse.estimators.inertia.event.response import FAST_FRAMES_PER_S, SLOW_FIT_S
from mlse.estimators.inertia.event.settings import (
    SLOWEST_FRAMES_PER_S,
    InertiaEventSettings,
    recorded_trip,
)
from mlse.estimators.inertia.event.system import (
    FIT_S,
    LEAST_MEASURED,
    Disturbance,
    Inertia,
    system_inertia,
)
from mlse.estimators.inertia.faults import OFF_NOMINAL, check_units, frozen_runs, steady_ratios
from mlse.estimators.inertia.sliding import FrameBuffer, Row, SlidingWindow, as_estimate

_OUTPUTS = ("h_s", "energy_mws", *EVENT_FIGURES)

# A window is the frames before, a slot in which the onset is sought, and the frames after.
_BEFORE_S, _SLOT_S = 2.0, 0.5
_SLOW_BEFORE_FRAMES, _SLOW_AFTER_S = 5, 15.0


class EventState(NamedTuple):
    buffer: FrameBuffer = FrameBuffer()
    machines: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    last_event_s: float = -np.inf
    """When the last disturbance's window ended, from the first frame."""
    on_nominal: bool = False
    """Whether a window has shown that the readings' units are right."""
    frozen: frozenset[str] = frozenset()
    """The frequencies that have frozen at some time, and so may have hidden a disturbance."""


@dataclass(frozen=True)
class InertiaEvent(ChunkedEstimator):
    """Finds each disturbance (``onset``), and estimates the inertia around it (``system``)."""

    settings: InertiaEventSettings
    method = "inertia-event"

    def for_scenario(self, card: Mapping[str, Any]) -> Self:
        """A copy that knows the size and the machine of the trip that a scenario's card records."""
        trip = recorded_trip(card)
        if self.settings.system_mva is not None:
            trip.pop("tripped", None)
        values = trip | self.settings.model_dump(exclude_none=True)
        return type(self)(resolve(InertiaEventSettings, values, f"Scenario {card.get('name')}"))

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        """A row per disturbance, stamped with its window's last frame; one failed row if none."""
        seconds, tables = peek_seconds(tables)
        window = _sliding_window(self.settings, self.settings.frame_rate or frame_rate_of(seconds))
        check_frame_rate(seconds, window.frame_rate)
        state = EventState()
        for table in map(as_table, tables):
            state = self._begun(state, table.columns, window.frame_rate)
            time = times(table)
            for block in blocks(len(time), len(state.channels)):
                cells = columns(table.iloc[block], _columns(state))
                state, rows = self._advance(window, state, time[block], cells)
                if rows:
                    yield as_estimate(self._outputs, rows)
        if (frames := state.buffer.newest + 1) < window.frames:
            rate, before = window.frame_rate, _frames_before(window.frame_rate)
            raise TableError(
                f"The recording lasts {frames / rate:.3g} s. Give one with {before / rate:.3g} s "
                f"before the disturbance and {(window.frames - before) / rate:.3g} s after it."
            )
        if np.isinf(state.last_event_s):
            reasons = ("no-event", *(f"frozen:{name}" for name in sorted(state.frozen)))
            yield as_estimate(self._outputs, [self._row(time[-1], Inertia(reasons=reasons))])

    def initial_state(self) -> EventState:
        self._window()
        return EventState()

    def step(
        self, state: EventState, frame: Mapping[str, Any]
    ) -> tuple[EventState, Estimate | None]:
        """The result is None unless this frame ends the window of a disturbance."""
        check_state(isinstance(state, EventState))
        window, number = self._window(), state.buffer.clock.rows + 1
        state = self._begun(state, frame, window.frame_rate)
        time, cells = frame_cells(frame, _columns(state), len(state.channels), number)
        state, rows = self._advance(window, state, time, cells)
        return state, as_estimate(self._outputs, rows) if rows else None

    @property
    def _is_rated(self) -> bool:
        return bool(self.settings.machines or self.settings.system_mva)

    @property
    def _outputs(self) -> tuple[str, ...]:
        return tuple(f"system.all.{quantity}" for quantity in _OUTPUTS[not self._is_rated :])

    def _row(self, time: Any, found: Inertia) -> Row:
        h_s = np.divide(found.energy_mws, found.mva)
        figures = np.array([h_s, found.energy_mws, found.rocof, found.nadir, found.response])
        values, std = figures[int(not self._is_rated) :].T
        return Row(time, values, std, found.status, found.rejected, " ".join(found.reasons))

    def _window(self) -> SlidingWindow:
        """The sliding window for ``step``, which has no table to take the frame rate from."""
        if self.settings.frame_rate is None:
            raise SettingsError(
                "To step frame by frame, inertia-event needs the setting frame_rate."
            )
        return _sliding_window(self.settings, self.settings.frame_rate)

    def _advance(
        self, window: SlidingWindow, state: EventState, time: NDArray[Any], cells: Floats
    ) -> tuple[EventState, list[Row]]:
        settings, rate = self.settings, window.frame_rate
        buffer, ends, windows = window.advance(state.buffer, state.channels, time, cells)
        state, rows = state._replace(buffer=buffer), list[Row]()
        if not ends:
            return state, rows
        quantities = np.array([name.rpartition(".")[2] for name in state.channels])
        is_frequency, before = quantities == "f_hz", _frames_before(rate)
        fit_s = FIT_S if rate >= FAST_FRAMES_PER_S else SLOW_FIT_S
        slot = slice(before, before + window.hop)
        for end, (raw, stale, steady) in zip(ends, windows, strict=True):
            raw, stale = self._on_one_clock(state, rate, raw, stale)
            is_own = np.arange(len(quantities)) < len(state.machines) * len(SWING_TERMINAL)
            unread = is_own & ~is_frequency & (settings.inputs == "frequency")
            if not state.on_nominal:
                f, v = raw[:, is_frequency], raw[:, (quantities == "vm_pu") & ~unread]
                state = state._replace(on_nominal=check_units(f, v, settings.frequency_hz))
            # Recorders write 0 for no reading.
            off_nominal = is_frequency & (np.abs(raw / settings.frequency_hz - 1) > OFF_NOMINAL)
            frozen = frozen_runs(raw, stale & ~(off_nominal | unread))
            if names := [*compress(state.channels, frozen.any(axis=0) & is_frequency)]:
                state = state._replace(frozen=state.frozen.union(names))
            readings = np.where(off_nominal | unread | frozen, np.nan, raw)
            now = float(elapsed(time[end], buffer.origin))
            if now - state.last_event_s < fit_s:
                continue
            onset = find_onset(readings[:, is_frequency], slot, rate, settings.min_change_hz)
            if onset is None:
                continue
            # The size is that of one disturbance: the first.
            size_mw = settings.size_mw if np.isinf(state.last_event_s) else None
            span = slice(onset - before, onset + window.frames - slot.stop)
            dropped = {"frozen": frozen[span], "off-nominal": off_nominal[span]}
            ratios = steady_ratios(raw[:, quantities == "p_mw"], steady)
            powers = np.where(unread, np.nan, raw)[span]
            powers = np.stack(
                [powers[:, quantities == name] for name in SWING_TERMINAL[1:3]], axis=2
            )
            event = Disturbance(
                state.machines,
                state.channels,
                readings[span],
                dropped,
                before,
                rate,
                size_mw,
                ratios,
                powers,
            )
            rows.append(self._row(time[end], system_inertia(settings, event)))
            state = state._replace(last_event_s=now)
        return state, rows

    def _on_one_clock(
        self, state: EventState, rate: float, *windows: NDArray[Any]
    ) -> tuple[NDArray[Any], ...]:
        """Each array (frames, channels), with every channel as late as the latest terminal."""
        stated = [round(machine.delay_s * rate) for machine in self.settings.machines.values()]
        late = np.zeros(len(state.channels), np.int64)
        late[: len(stated) * len(SWING_TERMINAL)] = np.repeat(stated, len(SWING_TERMINAL))
        rows = np.maximum(np.arange(len(windows[0]))[:, None] - (late.max() - late), 0)
        return tuple(np.take_along_axis(cells, rows, axis=0) for cells in windows)

    def _begun(self, state: EventState, present: Iterable[Any], rate: float) -> EventState:
        """The state, which takes the machines and the channels to read from the first frame."""
        if state.channels:
            return state
        settings = self.settings
        found = [c for c in map(parse_column, map(str, present)) if c and not c.suffix]
        names = {column.channel for column in found}
        if not (frequencies := {c.channel for c in found if c.quantity == "f_hz"}):
            raise TableError(
                "inertia-event needs a frequency, and the data has none. "
                "Name its columns bus.<id>.f_hz or gen.<id>.f_hz."
            )
        unrated = sorted({c.id for c in found if c.element == "gen"} - settings.machines.keys())
        if settings.machines and unrated:
            raise TableError(
                f"The data has machine {listing(unrated)}, whose rating is not given. Add "
                f"machines.{unrated[0]}.mva to the settings, or drop the machine's columns."
            )
        ratings = {name: m.mva for name, m in settings.machines.items() if name != settings.tripped}
        read = sum(
            mva for m, mva in ratings.items() if names >= {*gen_channels(m, SWING_TERMINAL[:2])}
        )
        enough = settings.inputs == "auto" and read >= LEAST_MEASURED * sum(ratings.values()) > 0
        is_fast = rate >= FAST_FRAMES_PER_S
        if self._is_rated and settings.size_mw is None and not (enough and is_fast):
            slow = f"The data has {rate:.3g} frames/s, too few to fit the machines. " * (
                not is_fast
            )
            other = ", or give each machine's mva, f_hz and p_mw"
            raise TableError(
                f"{slow}From frequency alone, inertia-event needs the size of the disturbance. Set "
                f"size_mw to the lost generation{other * is_fast}."
            )
        machines = tuple(settings.machines)
        if not self._is_rated:
            machines = tuple(m for m in unrated if names >= {*gen_channels(m, SWING_TERMINAL[:2])})
        voltages = {c.channel for c in found if (c.element, c.quantity) == ("bus", "vm_pu")}
        if settings.load_mw is not None and not voltages:
            raise TableError(
                "load_mw needs the loads' voltages, and the data has no bus.<id>.vm_pu. "
                "Add some, or set load_relief in its place."
            )
        own = tuple(name for m in machines for name in gen_channels(m, SWING_TERMINAL))
        others = *sorted(frequencies.difference(own)), *sorted(voltages if settings.load_mw else ())
        return state._replace(machines=machines, channels=(*own, *others))


def build(settings: InertiaEventSettings) -> InertiaEvent:
    return InertiaEvent(settings)


def _columns(state: EventState) -> tuple[str, ...]:
    return (*state.channels, *(f"gen.{name}.p_mw{STEADY}" for name in state.machines))


def _frames_before(frame_rate: float) -> int:
    if frame_rate >= FAST_FRAMES_PER_S:
        return round(_BEFORE_S * frame_rate)
    return max(round(_BEFORE_S * frame_rate), _SLOW_BEFORE_FRAMES)


def _sliding_window(settings: InertiaEventSettings, frame_rate: float) -> SlidingWindow:
    if frame_rate < SLOWEST_FRAMES_PER_S:
        raise TableError(
            f"The data has a frame every {1 / frame_rate:.3g} s, too few to show the first seconds "
            f"of a disturbance. Give one every {1 / SLOWEST_FRAMES_PER_S:g} s or less."
        )
    after_s = settings.after_s or FIT_S
    if frame_rate < FAST_FRAMES_PER_S:
        after_s = max(settings.after_s or _SLOW_AFTER_S, SLOW_FIT_S)
    slot = max(round(_SLOT_S * frame_rate), 1)
    frames = _frames_before(frame_rate) + slot + round(after_s * frame_rate)
    return SlidingWindow(frame_rate, frames, slot, settings.frequency_hz)
