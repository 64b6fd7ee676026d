"""The base of every estimator of bus voltages: it turns tables into scans, and gathers the rows."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.chunks import ChunkedEstimator, blocks
from mlse.core.clock import check_follows, intervals_s
from mlse.core.errors import GridError, SettingsError
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import as_table, check_state, columns, frame_cells, times
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.feeder_outputs import FeederOutputs, feeder_outputs
from mlse.estimators.voltages.interval_means import Means
from mlse.estimators.voltages.line_lengths import Lengths
from mlse.estimators.voltages.meter_history import MeterHistory
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.hypotheses import NO_FIT, Fit, Search, Watch
from mlse.estimators.voltages.network_state.silence import (
    Levels,
    lost_phases,
    may_be_cut_off,
    silenced,
)
from mlse.estimators.voltages.network_state.stated import Stated
from mlse.estimators.voltages.network_state.steps import Recent
from mlse.estimators.voltages.network_state.verdict import moved_codes, network_codes, spanning
from mlse.estimators.voltages.rows import Row as Row
from mlse.estimators.voltages.scans import (
    NO_ROWS,
    Meters,
    Scan,
    drop_impossible_voltages,
    is_nonzero,
    meters_in,
)
from mlse.estimators.voltages.settings import GridSettings
from mlse.estimators.voltages.source_unbalance import Unbalance
from mlse.estimators.voltages.unit_checks import check_units, count_measured
from mlse.grid.channels import all_channels
from mlse.grid.network import BusKind, Grid
from mlse.grid.switching import Changes, changes_of, in_state
from mlse.numerics.sparse.least_squares import SingularError
from mlse.numerics.threads import one_thread

# No grid runs outside these, so a solution there is not to be trusted.
_MIN_VOLTAGE_PU, _MAX_VOLTAGE_PU = 0.5, 1.5
# Copies for other states are kept up to this many buses in all, and at least so many of them.
_KEPT_BUSES, _KEPT = 30_000, 3
# The branches that a search tries, and the scans that count as independent. With few meters, a
# change may lie far from the meter that sees it, and the prior's errors last.
_STATIC_SEARCH, _PRIOR_SEARCH = (16, 8), (130, 2)
_IMPOSSIBLE_COST = 100.0
_MISFITS = {reasons.MODEL_MISMATCH, reasons.PRIOR_WIDENED, reasons.RESTART, reasons.NO_CONVERGENCE}


class Network(NamedTuple):
    """What is known of the network's state."""

    stated: Stated = Stated()
    watch: Watch = Watch()
    levels: Levels = Levels()
    used: Changes = ()
    """The state to which the method's memory belongs."""
    recent: Recent = Recent()
    """The last scans in that state."""
    lengths: Lengths = Lengths()
    unbalance: Unbalance = Unbalance()
    doubted_s: float = 0.0
    """For how long there have been hypotheses that no interval mean has tested."""


class ScanState(NamedTuple):
    rows: int = 0
    time: Any = None
    memory: Any = None
    """What the method carries from one scan to the next."""
    checked: int = 0
    """The most channels whose units were checked together."""
    history: MeterHistory = MeterHistory()
    network: Network = Network()
    means: Means = Means()


@dataclass(frozen=True)
class VoltageEstimator(ChunkedEstimator):
    """A method supplies ``_estimate_scan``."""

    method: str
    model: NetworkModel = field(repr=False)
    settings: GridSettings
    noise: Mapping[str, float] = field(default_factory=dict, repr=False, hash=False, kw_only=True)
    """By channel: a learned σ, which replaces the default where the table states none."""
    needs_observability: ClassVar[bool] = False
    """Whether it leaves empty the buses that the measurements do not determine."""
    case: "VoltageEstimator | None" = field(default=None, repr=False, hash=False, kw_only=True)
    """The estimator of the case, if this is its copy for another state of the network."""
    _checks_units: ClassVar[bool] = True
    _has_prior: ClassVar[bool] = False

    @property
    def grid(self) -> Grid:
        return self.model.network

    def __post_init__(self) -> None:
        if self.settings.power_quality and not self.model.feeder:
            raise SettingsError(
                f"power_quality is for multiphase grids, and {self.grid.name} is balanced. Its "
                "report has each bus's chance of being outside its limits."
            )
        if self.settings.source_unbalance and not self.model.feeder:
            raise SettingsError(
                f"source_unbalance is for multiphase grids, and {self.grid.name} is balanced. "
                "Leave the setting out."
            )

    @cached_property
    def _feeder_outputs(self) -> FeederOutputs | None:
        flows, equations = getattr(self.settings, "flows", False), self.model.multiphase
        return feeder_outputs(equations, flows, self.settings.power_quality) if equations else None

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        """The channels that the method estimates."""
        if self._feeder_outputs:
            return self._feeder_outputs.channels
        return all_channels(self.grid)[: 2 * len(self.grid.bus_ids)]

    @cached_property
    def _required(self) -> Booleans:
        """By channel: whether a row without it is incomplete."""
        feeder, required = self.model.feeder, np.zeros(len(self._channels), dtype=bool)
        wanted = feeder.case.live if feeder else self.grid.kind != BusKind.OUT_OF_SERVICE
        required[: 2 * len(wanted)] = wanted.repeat(2)
        return required

    @cached_property
    def _elements(self) -> tuple[list[str], Integers]:
        """The buses and branches that are estimated, and each channel's place among them."""
        if self.case and self.model.feeder:
            return self.case._elements
        places, names = pd.factorize(np.array([c.rpartition(".")[0] for c in self._channels]))
        return names.tolist(), places

    @abstractmethod
    def _is_noisy(self, scan: Scan, /) -> bool:
        """Whether the scan shows noise, as a simulation without any would not."""

    @abstractmethod
    def _estimate_scan(self, scan: Scan, elapsed_s: float, memory: Any, /) -> tuple[Row, Any]:
        """The scan's row, and the ``memory`` for the next scan. The first scan gets None."""

    def _for_model(self, model: NetworkModel) -> Self:
        """A copy of the case's estimator, for the model of another state."""
        return replace(self, model=model, case=self)

    def _carried(self, memory: Any, before: Self) -> Any:
        """What still holds of the ``memory`` of the last scan, which was in another state."""
        return None

    def _fit(self, scan: Scan, screened: bool, memory: Any) -> Fit:
        """How well the scan, by itself, fits this state. ``screened`` drops its bad data."""
        return NO_FIT

    @property
    def _follows_switching(self) -> bool:
        """A change is told from a bad meter by the tests for bad data, so it needs them on."""
        return self.settings.follow_switching and getattr(self.settings, "bad_data", True)

    def _in_state(self, changes: Changes) -> Self:
        if not changes:
            return self
        if (own := self._states.pop(changes, None)) is None:
            own = self._for_model(self.model.in_state(changes))
        self._states[changes] = own
        if len(self._states) * len(self.grid.bus_ids) > _KEPT_BUSES and len(self._states) > _KEPT:
            self._states.pop(next(iter(self._states)), None)
        return own

    @cached_property
    def _states(self) -> dict[Changes, Self]:
        """The copies for the states met lately, the latest last."""
        return {}

    @cached_property
    def _dead(self) -> Booleans:
        """By bus: whether it has lost the supply that it has in the case."""
        return (self.case or self).grid.energised & ~self.grid.energised

    def _is_dead(self, rows: Integers) -> Booleans | None:
        """By row: whether it has lost its supply. None if none can have."""
        if equations := self.model.multiphase:
            return None if equations.feeder.live.all() else ~equations.live[rows // 2]
        if self.case and self._dead.any():
            return self._dead[self.case.model.buses_of(rows)]
        return None

    def _live_part(self, scan: Scan) -> tuple[Scan, Integers]:
        """The scan without what no live bus can read, and the rows of that which are bad data."""
        contradicting = NO_ROWS
        if (is_dead := self._is_dead(scan.rows)) is not None:
            sizes = scan.where(is_dead & ~self.model.is_angle(scan.rows))
            contradicting, scan = (
                sizes.rows[is_nonzero(sizes.values, sizes.std)],
                scan.where(~is_dead),
            )
        scan, impossible = drop_impossible_voltages(self.grid, scan)
        return scan, np.r_[contradicting, impossible] if len(contradicting) else impossible

    def _fit_in_state(self, memory: Any, changes: Changes, scan: Scan, screened: bool) -> Fit:
        if self.model.feeder and self._alive_without_supply(changes, scan) > 1 + 2 * screened:
            return NO_FIT
        try:
            own = self._in_state(changes)
            scan, impossible = own._live_part(scan)
            if not screened and own._dead[self.model.buses_of(impossible)].sum() > 1:
                return NO_FIT
            fit = own._fit(scan, screened, memory)
        except (GridError, SingularError):
            return NO_FIT
        if screened:
            return fit._replace(rejected=np.concatenate([fit.rejected, impossible]))
        return fit._replace(misfit=fit.misfit + _IMPOSSIBLE_COST * len(impossible))

    def _alive_without_supply(self, changes: Changes, scan: Scan) -> int:
        """How many readings contradict a state's dead buses. It needs none of its equations."""
        is_dead = ~in_state(self.grid, changes).energised[self.model.buses_of(scan.rows)]
        is_dead &= ~self.model.is_angle(scan.rows)
        return int(is_nonzero(scan.values[is_dead], scan.std[is_dead]).sum())

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        state = self.initial_state()
        for table in map(as_table, tables):
            meters = self._meters(tuple(table.columns.tolist()))
            if not state.rows:
                self._check_meters(meters)
            time, cells = times(table), columns(table, meters.names)
            state = self._check_input(state, time, meters, cells)
            for rows in blocks(len(time), len(self._channels)):
                state, estimate = self._advance(state, time[rows], meters, cells[rows])
                yield estimate

    def initial_state(self) -> ScanState:
        if self.settings.follow_switching or not (feeder := self.model.feeder):
            return ScanState()
        usual = {own.channel: own.usual for own in feeder.actuators if own.channel}
        return ScanState(network=Network(Stated(changes_of(feeder, usual))))

    def step(self, state: ScanState, frame: Mapping[str, Any]) -> tuple[ScanState, Estimate]:
        """Estimate one scan. Each frame may have its own channels."""
        check_state(isinstance(state, ScanState))
        meters = self._meters(tuple(frame))
        time, cells = frame_cells(frame, meters.names, len(meters.rows), state.rows + 1)
        return self._advance(self._check_input(state, time, meters, cells), time, meters, cells)

    def _meters(self, names: tuple[str, ...]) -> Meters:
        return meters_in(self.grid, names, self.settings.std).with_noise(self.noise)

    def _check_meters(self, meters: Meters) -> None:
        meters.check_any(self.grid)

    def _check_input(
        self, state: ScanState, time: NDArray[Any], meters: Meters, cells: Floats
    ) -> ScanState:
        """Check the times, and the units whenever more channels are measured than before."""
        check_follows(time, state.time, state.rows + 1)
        measured = meters.weighed(cells)
        wanted = self._checks_units and self.settings.check_units
        if not wanted or (count := count_measured(measured)) <= state.checked:
            return state
        check_units(self.model, meters, measured)
        return state._replace(checked=count)

    @one_thread()
    def _advance(
        self, state: ScanState, time: NDArray[Any], meters: Meters, cells: Floats
    ) -> tuple[ScanState, Estimate]:
        values, std = np.full((2, len(time), len(self._channels)), np.nan)
        status, rejected, reason = np.full(len(time), Status.FAILED), [], []
        names, memory, network = all_channels(self.grid), state.memory, state.network
        history, stale, still_rows = state.history.screened(
            self.grid, meters, cells, partial(self._shows_noise, network.used)
        )
        if self._follows_switching:
            network = network._replace(levels=network.levels.copy(self.model))
        means, smart = state.means, self.settings.smart_meters
        any_stale = np.asarray(stale.any(axis=1)).tolist()
        for index, elapsed_s in enumerate(intervals_s(time, state.time)):
            scan, codes = meters.scan(cells[index], time[index]), list[str]()
            if any_stale[index]:
                frozen = meters.rows[stale[index]]
                scan = scan if index < still_rows else scan.without(frozen)
                codes += reasons.about("frozen", names, frozen)
            means, scan = means.after(self.model, smart, scan, float(elapsed_s))
            if means.interval_s and self.model.feeder:
                network = self._after_means(network, means, float(elapsed_s))
            if meters.states:
                given = (meters.states, cells[index, -len(meters.states) :], state.rows + index + 1)
                network = self._as_stated(network, network.stated.after(self.grid, *given))
            row, memory, network = self._row(scan, float(elapsed_s), memory, network, history)
            rejected.append(" ".join(names[place] for place in row.rejected.tolist()))
            reason.append(" ".join(dict.fromkeys([*codes, *row.codes])))
            if row.values is not None:
                values[index], std[index] = row.values, np.nan if row.std is None else row.std
                status[index] = max(row.status, Status.DEGRADED if reason[-1] else Status.OK)
        values[status == Status.FAILED] = std[status == Status.FAILED] = np.nan
        estimate = Estimate(
            time=time,
            channels=self._channels,
            values=values,
            std=std,
            status=status,
            rejected=rejected,
            reason=reason,
        )
        rows = state.rows + len(time)
        return ScanState(rows, time[-1], memory, state.checked, history, network, means), estimate

    def _after_means(self, network: Network, means: Means, elapsed_s: float) -> Network:
        """Without the outages of customers who have had supply since those were first suspected.

        The σ of a mean that is held is too wide to tell it from zero, but its meter's is not.
        """
        watch, stated = network.watch, network.stated.changes
        doubted_s = (network.doubted_s + elapsed_s) * bool(watch.hypotheses)
        lag_s = means.interval_s + self.settings.smart_meters.delay_s
        if doubted_s < lag_s or not len(means.supplied):
            return network._replace(doubted_s=doubted_s)
        buses = self.model.buses_of(means.supplied)
        buses = buses[in_state(self.grid, stated).energised[buses]]
        kept = tuple(
            own for own in watch.hypotheses if in_state(self.grid, own.state).energised[buses].all()
        )
        if len(kept) < len(watch.hypotheses):
            watch = watch.with_hypotheses(kept if any(h.state != stated for h in kept) else ())
        return network._replace(watch=watch, doubted_s=0.0)

    def _as_stated(self, network: Network, stated: Stated) -> Network:
        """A change in what is stated keeps only what was found of the other elements."""
        if stated.changes == (before := network.stated.changes):
            return network._replace(stated=stated)
        return network._replace(stated=stated, watch=network.watch.restated(before, stated.changes))

    def _row(
        self, scan: Scan, elapsed_s: float, memory: Any, network: Network, history: MeterHistory
    ) -> tuple[Row, Any, Network]:
        """The scan's whole row, in the state of the network that is stated or else found."""
        stated, watch, names = network.stated.changes, network.watch, all_channels(self.grid)
        changes = watch.state(stated)
        row, after, live = self._attempt(changes, scan, elapsed_s, memory, network.used)
        doubts = dict(history.doubted(live, row.rejected, row.residuals))
        if self._follows_switching:
            silent = silenced(network.levels, self.model, scan)
            troubled = [row.rejected, doubts.get("biased", NO_ROWS)]
            is_troubled = any(map(len, troubled)) or not _MISFITS.isdisjoint(row.codes)
            network, stepped = self._after_steps(network, changes, row)
            is_suspect = is_troubled or watch.is_active or bool(stepped)
            if is_suspect or (len(silent) and self._may_hide(row, silent)):
                reach, scans = _PRIOR_SEARCH if self._has_prior else _STATIC_SEARCH
                settled = stated if watch.settled is None else watch.settled
                fit = partial(self._fit_in_state, memory)
                search = Search(self.model, fit, reach, scans, stated, settled, silent)
                rows = np.concatenate(troubled) if is_troubled else None
                watch = search.advance(watch, scan, rows, stepped)
            if watch.state(stated) != changes:
                changes, doubts = watch.state(stated), {}
                row, after, _ = self._attempt(changes, scan, elapsed_s, memory, network.used)
                history.forget_biases()
                network = network._replace(lengths=Lengths(), unbalance=Unbalance())
            if len(silent) and (feeder := self._in_state(changes).model.feeder):
                doubts[reasons.PHASE_LOST] = lost_phases(self.model, feeder, scan, silent)
        codes = reasons.about("rejected", names, row.rejected) if len(row.rejected) else ()
        for code, rows in doubts.items():
            codes += reasons.about(code, names, rows)
        if watch.hypotheses:
            row = spanning(row, watch, stated, len(self.model.equations.voltages))
            codes += network_codes(self.grid, stated, watch)
        if self.model.feeder:
            row, network = self._in_state(changes)._with_lengths_tested(row, network)
            row, network = self._with_source_tested(row, scan, network)
        if row.actuators is not None and self.model.feeder:
            codes += moved_codes(self.model.feeder, changes, row.actuators)
        codes += row.codes if len(live.rows) else (reasons.NO_MEASUREMENTS,)
        if row.values is not None:
            evident, why = self._in_state(changes)._evident_status(row.values)
            codes += why if len(live.rows) or evident != Status.FAILED else ()
            row = row._replace(status=max(row.status, evident))
        if changes != network.used:
            network = network._replace(used=changes, recent=network.recent._replace(scans=()))
        if watch is not network.watch:
            network = network._replace(watch=watch)
        return row._replace(codes=codes), after, network

    def _with_lengths_tested(self, row: Row, network: Network) -> tuple[Row, Network]:
        """A multiphase grid's row, with bars that allow for what is seen of its lines' error."""
        if (outputs := self._feeder_outputs) is None or row.values is None or row.std is None:
            return row, network
        std, codes = row.std, row.codes
        if row.lengths is not None:
            network = network._replace(lengths=(found := network.lengths.after(row.lengths)))
            if (added := found.variances(partial(row.lengths.derivative, outputs))) is not None:
                sizes = 2 * np.flatnonzero(~outputs.equations.unknowns.is_neutral)
                if found.is_clear and (added[sizes] > std[sizes] ** 2).any():
                    codes += (reasons.LINE_IMPEDANCES,)
                std = np.sqrt(std**2 + added)
        return row._replace(
            values=outputs.with_chances(row.values, std), std=std, codes=codes
        ), network

    def _with_source_tested(self, row: Row, scan: Scan, network: Network) -> tuple[Row, Network]:
        """A multiphase grid's row, with its code if a source that is taken as balanced is not."""
        equations = self.model.multiphase
        if equations is None or row.values is None or self.settings.source_unbalance:
            return row, network
        found = network.unbalance.after(equations.meters, scan, row.values)
        codes = row.codes + reasons.that_hold({reasons.SOURCE_UNBALANCE: found.is_clear})
        return row._replace(codes=codes), network._replace(unbalance=found)

    def _after_steps(
        self, network: Network, changes: Changes, row: Row
    ) -> tuple[Network, list[int]]:
        """With this row among the recent ones, and the branches whose switching they hint at."""
        if row.innovations is None or changes != network.used:
            return network, []
        grid = self._in_state(changes).grid
        recent, stepped = network.recent.after(grid, self.grid, row.innovations)
        return network._replace(recent=recent), stepped

    def _may_hide(self, row: Row, silent: Integers) -> bool:
        """Whether these zeros could be an outage, although the row shows no misfit."""
        is_unchecked = self._has_prior or any(code.startswith("critical") for code in row.codes)
        return is_unchecked or may_be_cut_off(self.model, silent)

    def _attempt(
        self, changes: Changes, scan: Scan, elapsed_s: float, memory: Any, before: Changes
    ) -> tuple[Row, Any, Scan]:
        """The method's row in one state, its next memory, and the scan that it was given."""
        try:
            own = self._in_state(changes)
            scan, impossible = own._live_part(scan)
            if changes != before and memory is not None:
                memory = own._carried(memory, self._in_state(before))
            row, memory = own._estimate_scan(scan, elapsed_s, memory)
        except SingularError:
            return Row(Status.FAILED, codes=(reasons.SINGULAR,)), None, scan
        except GridError:
            if not changes:
                raise
            return Row(Status.FAILED, codes=(reasons.NO_CONVERGENCE,)), None, scan
        if len(impossible) or len(row.rejected) > 1:
            row = row._replace(rejected=np.union1d(impossible, row.rejected))
        return row, memory, scan

    def _shows_noise(self, changes: Changes, scan: Scan) -> bool:
        try:
            own = self._in_state(changes)
            return own._is_noisy(own._live_part(scan)[0])
        except SingularError:
            return False

    def _evident_status(self, values: Floats) -> tuple[Status, tuple[str, ...]]:
        """The best status that a row with these values may have, and why."""
        equations = self.model.multiphase
        magnitudes = values[: 2 * len(self.model.equations.voltages) : 2]
        if (empty := np.isnan(values) & self._required).any():
            names, places = self._elements
            dead = self._dead if self.needs_observability else ~self.grid.energised
            is_dead = np.zeros(len(names), dtype=bool)
            is_dead[places[2 * np.flatnonzero(~equations.feeder.live if equations else dead)]] = (
                True
            )
            empties = np.unique(places[empty])
            codes = reasons.about("de-energised", names, empties[is_dead[empties]])
            status = Status.FAILED if np.isnan(magnitudes).all() else Status.UNOBSERVABLE
            return status, codes + reasons.about("unobservable", names, empties[~is_dead[empties]])
        magnitudes = magnitudes / equations.meters.ratings if equations else magnitudes
        if (outside := (magnitudes <= _MIN_VOLTAGE_PU) | (magnitudes >= _MAX_VOLTAGE_PU)).any():
            outside &= self._required[: 2 * len(outside) : 2]
            if equations:
                outside &= ~equations.unknowns.is_neutral
            if outside.any():
                names, places = self._elements
                buses = np.unique(places[2 * np.flatnonzero(outside)])
                return Status.DEGRADED, reasons.about("implausible", names, buses)
        return Status.OK, ()
