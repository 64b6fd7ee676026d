"""Static state estimation on the estimated topology, frame by frame.

1. The topology estimator groups each substation's nodes into buses.
2. ``wiring.py`` puts the case in its stated state, and splits and couples its buses to match.
3. ``translation.py`` maps the measurements that are neither frozen nor from a faulty PMU to the
   split grid, which the static method solves.
4. If that finds bad data, it solves again with the splits nearby taken as uncertain, and the better
   result stands.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import STD, STEADY, TIME
from mlse.core.chunks import ChunkedEstimator, blocks
from mlse.core.errors import GridError, TableError
from mlse.core.quantities import DEAD_VOLTAGE, MOST_VOLTAGE
from mlse.core.results import Estimate, Status, worst_status
from mlse.core.settings import Settings
from mlse.core.tables.table import as_table, check_state, columns, frame_cells, times
from mlse.estimators.telemetry.stale import frozen_codes
from mlse.estimators.topology.estimator import UNUSABLE, Topology, TopologySettings
from mlse.estimators.topology.readings import columns_of, noise_and_steady, phasor_channels
from mlse.estimators.topology.translation import (
    Measurements,
    case_outputs,
    meter_rows,
    moved_history,
    own_reasons,
    rows_on_split_grid,
    split_frame,
    zero_injection_buses,
)
from mlse.estimators.topology.wiring import (
    Ties,
    Wiring,
    in_present_state,
    ties_of,
    wiring,
    with_uncertain_splits,
)
from mlse.estimators.voltages.estimator import ScanState, VoltageEstimator
from mlse.estimators.voltages.meter_history import MeterHistory
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.stated import Stated
from mlse.estimators.voltages.reasons import MODEL_MISMATCH
from mlse.estimators.voltages.scans import Meters, meters_in
from mlse.estimators.voltages.settings import StaticSettings
from mlse.estimators.voltages.unit_checks import check_units, count_measured
from mlse.grid.channels import all_channels, channel_rows
from mlse.grid.network import BusKind, Grid
from mlse.grid.substations.layout import StationLayout

Build = Callable[[Any, Grid], VoltageEstimator]

_CODES = {status.label: int(status) for status in Status}


class LayoutSettings(Settings):
    """What a static method takes beside its own settings, given a layout."""

    topology: TopologySettings


class _State(NamedTuple):
    topology: Any
    rows: int = 0
    solver: VoltageEstimator | None = None
    solved: ScanState = ScanState()
    """The state of ``solver``, of which only the meters' history is of use on another grid."""
    checked: int = 0
    """The most channels whose units were checked together."""
    history: MeterHistory = MeterHistory(opening=None)
    """The stale screen on the grid's own channels, which the solver may see only in an average."""
    stated: Stated = Stated()


class _Row(NamedTuple):
    values: Floats
    """(2, channels): the values, and their std."""
    status: int
    dropped: list[str]
    reasons: list[str]
    suspect: Booleans
    """By substation of the topology: whether its nodes may be joined otherwise than estimated."""


class _Attempt(NamedTuple):
    """The static method's answer on one wiring."""

    wired: Wiring
    estimate: Estimate
    targets: Integers
    """Each measurement's row of the split grid's equations, or -1."""
    rejected_rows: Integers
    """The bad measurements, as rows of the split grid's equations."""
    reasons: list[str]
    """Under the names of the table's channels."""

    @property
    def status(self) -> int:
        status = _CODES[self.estimate.status[0]]
        return Status.OK if status == Status.DEGRADED and not self.reasons else status

    @property
    def badness(self) -> tuple[bool, int, bool]:
        """A key that sorts the better attempt first, and is all zero for a clean one."""
        misfit = MODEL_MISMATCH in self.reasons
        return self.status == Status.FAILED, len(self.rejected_rows), misfit


@dataclass(frozen=True, eq=False)
class OnLayout(ChunkedEstimator):
    method: str
    grid: Grid
    layout: StationLayout
    settings: StaticSettings
    topology: Topology
    _build: Build = field(repr=False)
    _ties: Ties = field(repr=False)

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        state = self.initial_state()
        for table in map(as_table, tables):
            nodes, meters = self._columns(tuple(table.columns.tolist()))
            if not (state.rows or meters.channels or any(n.startswith("node.") for n in nodes)):
                raise TableError(
                    f"The table has no reading of the grid {self.grid.name}, nor a node's voltage. "
                    f"Name the columns like {all_channels(self.grid)[0]} or {self._phasors[0]}."
                )
            own = self.topology.columns_in(table, first=not state.rows)
            time, own_cells = times(table), columns(table, own.names)
            cells, states = columns(table, self._names(meters)), columns(table, meters.states)
            for rows in blocks(len(time), len(self._channels)):
                when = time[rows]
                memory, found = self.topology.advance(state.topology, when, own, own_cells[rows])
                state = self._check_input(state, meters, cells)._replace(topology=memory)
                state, estimate = self._advance(
                    state, when, found, meters, cells[rows], states[rows]
                )
                yield estimate

    def initial_state(self) -> _State:
        return _State(self.topology.initial_state())

    def step(self, state: _State, frame: Mapping[str, Any]) -> tuple[_State, Estimate]:
        check_state(isinstance(state, _State))
        memory, found = self.topology.step(state.topology, frame)
        meters = self._columns(tuple(frame))[1]
        names = self._names(meters)
        time, cells = frame_cells(frame, names, len(names) // 3, state.rows + 1)
        states = frame_cells(frame, meters.states, len(meters.states), state.rows + 1)[1]
        state = self._check_input(state, meters, cells)._replace(topology=memory)
        return self._advance(state, time, found, meters, cells, states)

    def _columns(self, names: tuple[str, ...]) -> tuple[tuple[str, ...], Meters]:
        return columns_of(self.topology.layout, names).names, meters_in(
            self.grid, names, self.settings.std
        )

    def _names(self, meters: Meters) -> tuple[str, ...]:
        channels = (*self._phasors, *meters.channels)
        return (*channels, *(name + suffix for suffix in (STD, STEADY) for name in channels))

    def _advance(
        self,
        state: _State,
        time: NDArray[Any],
        found: Estimate,
        meters: Meters,
        cells: Floats,
        states: Floats,
    ) -> tuple[_State, Estimate]:
        read, stated, steady = np.split(cells, 3, axis=1)
        # Only the solver can tell whether rows that never moved carry noise.
        first = len(self._phasors)
        parts = (
            read[:, first:],
            stated[:, first + meters.stated],
            steady[:, first + meters.steady],
        )
        metered = np.hstack(parts)
        history, stale, _ = state.history.screened(self.grid, meters, metered, lambda _: False)
        read = np.where(np.hstack([self._unusable(found, read), stale]), np.nan, read)
        state = state._replace(history=history)
        node_std = self.topology.settings.tve / 3.0 * np.array([1.0, np.degrees(1.0)])
        usual = np.r_[np.tile(node_std, len(self.layout.nodes)), meters.default_std]
        names = (*self._phasors, *meters.channels)
        stated = np.where(np.isnan(stated), usual, stated)
        shares = np.where(
            np.arange(len(names)) < len(self._phasors), self.topology.settings.bias_share, 0.0
        )
        stated, steady = noise_and_steady(stated, steady, shares)
        verdicts = found.values
        labels = verdicts[[f"node.{node}.bus" for node in self.layout.nodes]].to_numpy()
        breakers = (*self.layout.breakers, *self.layout.couplers)
        closed = verdicts[[f"breaker.{name}.closed" for name in breakers]].to_numpy()

        values, std = np.full((2, len(time), len(self._channels)), np.nan)
        codes = np.array([[_CODES[label], Status.FAILED] for label in found.status])
        stations = [f"substation.{each.name}" for each in self.topology.layout.substations]
        words = found.to_table()[[f"{name}.status" for name in stations]].to_numpy()
        own, rejected, reason = np.vectorize(_CODES.get)(words), [], []
        for index, (by_topology, why) in enumerate(zip(found.rejected, found.reason, strict=True)):
            measurements = Measurements(
                names, meters.rows, read[index], stated[index], steady[index]
            )
            network = state.stated.after(self.grid, meters.states, states[index], state.rows + 1)
            state = state._replace(stated=network)
            state, row = self._row(state, measurements, labels[index], closed[index])
            frozen = frozen_codes(meters.channels, stale[index]).split()
            values[index], std[index] = row.values
            codes[index, 1] = max(row.status, Status.DEGRADED * bool(frozen))
            own[index] = np.maximum(own[index], Status.DEGRADED * row.suspect)
            rejected.append(" ".join(dict.fromkeys([*row.dropped, *by_topology.split()])))
            reason.append(" ".join(dict.fromkeys([*frozen, *why.split(), *row.reasons])))
        return state, Estimate(
            time=time,
            channels=(*self._channels, *verdicts.columns),
            values=np.hstack([values, verdicts.to_numpy()]),
            std=np.hstack([std, np.full(verdicts.shape, np.nan)]),
            status=worst_status(codes),
            rejected=rejected,
            reason=reason,
            elements=dict(zip(stations, own.T, strict=True)),
        )

    def _unusable(self, found: Estimate, read: Floats) -> Booleans:
        """(rows, phasor channels): the readings that the topology found frozen or faulty."""
        unusable = np.zeros((len(found), len(self._phasors)), dtype=bool)
        for row, reason in zip(unusable, found.reason, strict=True):
            codes = (word.partition(":") for word in reason.split())
            row[[self._places[name] for code, _, name in codes if code in UNUSABLE]] = True
        # A dead or impossible magnitude stays, since it tells ``_row`` to drop the angle too.
        magnitudes = read[:, : len(self._phasors) : 2]
        unusable[:, ::2] &= (magnitudes >= DEAD_VOLTAGE) & (magnitudes <= MOST_VOLTAGE)
        return unusable

    def _row(
        self, state: _State, measurements: Measurements, labels: Floats, closed: Floats
    ) -> tuple[_State, _Row]:
        """Estimate one frame, given each node's bus label and each breaker's state."""
        magnitudes = measurements.values[: len(self._phasors) : 2]
        dead = np.abs(magnitudes) < DEAD_VOLTAGE
        impossible = ~dead & ((magnitudes < 0) | (magnitudes > MOST_VOLTAGE))
        read = np.isfinite(measurements.values[: len(self._phasors)]).reshape(-1, 2).any(axis=1)
        # An impossible voltage is no sign that its node stands alone.
        alone = (labels[impossible, None] == labels).sum(axis=1) == 1
        labels = labels.copy()
        labels[np.flatnonzero(impossible)[alone]] = np.nan
        ties = in_present_state(self._ties, state.stated.changes, labels, closed)
        wired = wiring(ties, labels, closed, read & ~dead & ~impossible, dead)
        before = state
        state, first = self._attempt(before, measurements, wired, dead | impossible)
        # A false split cuts off power that really flows, and sound measurements then look bad.
        best = first
        cautious = with_uncertain_splits(wired, first.rejected_rows) if any(first.badness) else None
        if cautious is not None:
            second = self._attempt(before, measurements, cautious, dead | impossible)[1]
            best = min(first, second, key=lambda attempt: attempt.badness)

        unused = (best.targets < 0) | np.isin(best.targets, best.rejected_rows)
        # The measurements of a dead node, or of one outside the grid, are not at fault.
        unused[: len(self._phasors)] &= ((wired.buses >= 0) & ~wired.dead[wired.buses]).repeat(2)
        places = np.flatnonzero(unused & np.isfinite(measurements.values))
        dropped = [measurements.names[place] for place in places]
        homeless = len(self._phasors) + np.flatnonzero(
            meter_rows(self.grid, best.wired, measurements.rows) < 0
        )
        values, empty = case_outputs(self.grid, wired, best.estimate, self.settings)
        flawed = bool(dropped) or best.wired.uncertain.any()
        least = Status.UNOBSERVABLE if len(empty) else Status.DEGRADED if flawed else Status.OK
        if best.status == Status.FAILED:
            values[:] = np.nan
        station_buses = self._ties.station_buses
        yards = self.topology.layout.substations
        uncertain = best.wired.uncertain[station_buses] & (station_buses >= 0)
        doubted = set(compress(self.layout.yard_names, uncertain))
        suspect = np.array([each.name in doubted for each in yards])
        reasons = [
            *(
                f"{'unassigned' if place in homeless else 'rejected'}:{name}"
                for place, name in zip(places, dropped, strict=True)
            ),
            *(f"uncertain-split:substation.{each.name}" for each in compress(yards, suspect)),
            *best.reasons,
        ]
        if best.status != Status.FAILED:
            reasons += [f"unobservable:node.{self.layout.nodes[node]}" for node in empty]
        row = _Row(values, max(best.status, least), dropped, reasons, suspect)
        return state._replace(rows=state.rows + 1), row

    def _attempt(
        self, state: _State, measurements: Measurements, wired: Wiring, unusable: Booleans
    ) -> tuple[_State, _Attempt]:
        zero = zero_injection_buses(self.grid, wired, self.settings)
        solver = _solver(self, wired.split, wired.dead.tobytes(), zero.tobytes())
        targets = rows_on_split_grid(self.grid, wired, measurements, unusable)
        frame, targets = split_frame(solver.grid, measurements, targets, self.settings)
        before = state.solved
        if state.solver is not None and solver is not state.solver:
            history = moved_history(before.history, state.solver.grid, solver.grid)
            before = solver.initial_state()._replace(history=history)
        solved, estimate = solver.step(before, {TIME: float(state.rows), **frame})
        rejected_rows = channel_rows(solver.grid, estimate.rejected[0].split())
        reasons = own_reasons(
            estimate.reason[0], wired, self.layout.nodes, measurements.names, targets
        )
        attempt = _Attempt(wired, estimate, targets, rejected_rows, reasons)
        return state._replace(solver=solver, solved=solved), attempt

    def _check_input(self, state: _State, meters: Meters, cells: Floats) -> _State:
        """Check the units against the unsplit case, from which a few splits do not move far."""
        read = cells[:, : cells.shape[1] // 3]
        if not self.settings.check_units or (count := count_measured(read)) <= state.checked:
            return state
        if meters.channels:
            check_units(self._model, meters, read[:, len(self._phasors) :])
        # A live node's angle stands for its bus's, so that radians are noticed.
        live = np.isfinite(read[:, 1 : len(self._phasors) : 2]).any(axis=0)
        live &= ~(read[:, : len(self._phasors) : 2] < DEAD_VOLTAGE).any(axis=0)
        station_buses = self._ties.station_buses[self._ties.stations]
        nodes = np.flatnonzero(live & (station_buses >= 0))
        buses, firsts = np.unique(station_buses[nodes], return_index=True)
        if len(buses):
            places, channels = 2 * nodes[firsts] + 1, all_channels(self.grid)
            names = tuple(channels[2 * bus + 1] for bus in buses)
            angles = meters_in(self.grid, names, self.settings.std)
            named = replace(angles, channels=tuple(self._phasors[place] for place in places))
            check_units(self._model, named, read[:, places])
        return state._replace(checked=count)

    @cached_property
    def _model(self) -> NetworkModel:
        return NetworkModel.of(self.grid, "none")

    @cached_property
    def _phasors(self) -> tuple[str, ...]:
        return phasor_channels(self.layout)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self._phasors)}

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        """The estimated channels that have error bars: the grid's, then the nodes' phasors."""
        tied = (self._ties.station_buses[self._ties.stations] >= 0).repeat(2)
        count = None if self.settings.flows else 2 * len(self.grid.bus_ids)
        nodes = (name for name, wanted in zip(self._phasors, tied, strict=True) if wanted)
        return (*all_channels(self.grid)[:count], *nodes)


@lru_cache(maxsize=8)
def _solver(owner: OnLayout, split: Grid, dead: bytes, zero: bytes) -> VoltageEstimator:
    """The static method on a split grid. The masks by bus are bytes, so that they hash."""
    if (off := np.frombuffer(dead, dtype=bool)).any():
        split = replace(split, kind=np.where(off, BusKind.OUT_OF_SERVICE, split.kind), origin=None)
    ids = tuple(split.bus_ids[bus] for bus in np.flatnonzero(np.frombuffer(zero, dtype=bool)))
    changes = {"zero_injections": ids, "check_units": False, "follow_switching": False}
    return owner._build(owner.settings.model_copy(update=changes), split)


def on_layout(
    build: Build,
    settings: StaticSettings,
    grid: Grid,
    layout: StationLayout,
    topology: TopologySettings,
) -> OnLayout:
    """The static method that ``build`` makes from ``settings``, run on the estimated topology."""
    ties = ties_of(grid, layout)
    if (ties.station_buses < 0).all():
        raise GridError(
            f"No substation of the layout stands for a bus of {grid.name}. Give each its 'bus', "
            "and the nodes of its 'branches', 'load', 'generator' and 'shunt'."
        )
    if not settings.check_units:
        topology = topology.model_copy(update={"check_units": False})
    method, judge = build(settings, grid).method, Topology(topology, layout.switchyards)
    return OnLayout(method, grid, layout, settings, judge, build, ties)
