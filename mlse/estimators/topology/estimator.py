"""``topology``: each node's bus, each breaker's probability of being closed, and bad reports.

Each frame takes three steps:

1. Drop frozen phasors, average the others since the last switching (``averaging``), and hold recent
   reports.
2. Find the most probable partition of each substation (``partitions`` and ``search``) or, with the
   setting ``level``, follow one of Schmitt's (2018) procedures (``levels``).
3. Reject the reports and PMUs that contradict it, and give each substation a status and reasons.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import exp
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.chunks import ChunkedEstimator, blocks
from mlse.core.clock import check_follows, intervals_s
from mlse.core.errors import TableError
from mlse.core.quantities import DEAD_VOLTAGE
from mlse.core.results import Estimate, Status, worst_status
from mlse.core.settings import Settings
from mlse.core.tables.table import as_table, check_state, columns, frame_cells, times
from mlse.estimators.telemetry.stale import StaleScreen
from mlse.estimators.topology.averaging import Averages, update_averages
from mlse.estimators.topology.faults import swap_odds
from mlse.estimators.topology.levels import at_level
from mlse.estimators.topology.partitions import DEAD, LIVE, NO_REPORT, UNMEASURED, Station
from mlse.estimators.topology.readings import (
    SUSPECT_ODDS,
    Columns,
    Frame,
    check_degrees,
    columns_of,
    noise_and_steady,
    odds_of_radians,
    phasor_channels,
)
from mlse.estimators.topology.search import search_partitions, size_priors
from mlse.grid.substations.layout import StationLayout

# The least probabilities at which a breaker is decided, a partition is ok, and a node is placed.
_P_DECIDED, _P_OK, _P_PLACED = 0.95, 0.9, 0.8
# The least probabilities of a fault at which a reading is rejected, and is named as a suspect.
_P_FAULTY, _P_SUSPECT = 0.9, 0.04
_REPORT_LIFE_S = 10.0
UNUSABLE = ("frozen", "faulty-pmu")
"""The reasons whose subject is a channel that must not be used."""


class TopologySettings(Settings):
    tve: float = Field(default=0.01, gt=0.0, le=0.3)
    """The total vector error at 3σ, for phasors that have no ``.std``."""
    bias_share: float = Field(default=0.5, ge=0.0, le=0.99)
    """The share of a measurement's variance that is bias, where no ``.steady`` states it."""
    memory_s: PositiveFloat = 2.0
    """The time constant with which old frames are forgotten."""
    split_share: float = Field(default=0.1, gt=0.0, lt=1.0)
    """The prior probability that a substation is split."""
    missed_split_cost: PositiveFloat = 5.0
    """Relative to a false split. It moves labels where no breaker reports, and no probability."""
    closed_share: float = Field(default=0.9, ge=0.5, lt=1.0)
    """The prior probability that a breaker is closed, if opening it would split nothing."""
    telemetry_error: float = Field(default=0.05, gt=0.0, lt=0.5)
    """The probability that a breaker's report is wrong."""
    faulty_share: float = Field(default=0.005, ge=0.0, lt=0.5)
    """The prior probability that a PMU is faulty: in its clock, ratio, sign, unit or name."""
    check_units: bool = True
    """Refuse angles that look like radians."""
    level: Literal[0, 1, 2, 3, 4] | None = None
    """One of Schmitt's (2018) procedures, in place of the most probable partition."""
    threshold_deg: PositiveFloat = 1.01
    jenks_fit: float = Field(default=0.9, gt=0.0, le=1.0)


class _State(NamedTuple):
    averages: Averages
    labels: Integers
    reports: Floats
    """By breaker: its last report while that is valid, and otherwise NaN."""
    ages_s: Floats
    """By breaker: the seconds since its last report."""
    unread_s: Floats
    """By node: the seconds since its last phasor."""
    screen: StaleScreen
    phasors: Floats
    """The last frame's."""
    swap_odds: Floats
    """By node: the odds that its PMU is swapped with one of another substation."""
    radians_odds: float = 0.0
    """The log odds that the angles are in radians."""
    rows: int = 0
    time: Any = None


class _Partition(NamedTuple):
    """One frame's buses and breaker states."""

    labels: Floats
    """By node: its bus's first node within the substation; NaN if the data does not place it."""
    closed: Floats
    """By breaker: 0, 1, or NaN if undecided."""
    p_closed: Floats
    doubtful: Booleans
    """By substation: whether its partition is too uncertain to be ``ok``."""
    unconfirmed: Booleans
    """By substation: whether it has a new split or a dead node that no report confirms."""
    p_faulty: Floats
    """(nodes, 2): the probability that the magnitude, and the angle, is faulty."""


class _Row(NamedTuple):
    values: Floats
    codes: Integers
    """Each substation's status."""
    rejected: str
    reason: str


@dataclass(frozen=True)
class Topology(ChunkedEstimator):
    """The estimator of the method ``topology``, for one layout."""

    settings: TopologySettings
    layout: StationLayout
    method: str = "topology"

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        state = self.initial_state()
        for table in map(as_table, tables):
            found = self.columns_in(table, first=not state.rows)
            time, cells = times(table), columns(table, found.names)
            for rows in blocks(len(time), len(self._channels)):
                state, estimate = self.advance(state, time[rows], found, cells[rows])
                yield estimate

    def columns_in(self, table: pd.DataFrame, *, first: bool) -> Columns:
        """The readings among a table's columns. A recording's first part must have some."""
        found = columns_of(self.layout, tuple(table.columns.tolist()))
        if first and not found.readings:
            raise TableError(
                "The table has no reading of this layout. Name the columns like "
                f"node.{self.layout.nodes[0]}.vm_pu and node.{self.layout.nodes[0]}.va_deg."
            )
        return found

    def initial_state(self) -> _State:
        nodes, none = len(self.layout.nodes), np.full(len(self.layout.breakers), np.nan)
        return _State(
            averages=Averages.initial(nodes),
            labels=np.zeros(nodes, np.int64),
            reports=none,
            ages_s=np.zeros(len(none)),
            unread_s=np.zeros(nodes),
            screen=StaleScreen.of(self._phasors),
            phasors=np.full((nodes, 2), np.nan),
            swap_odds=np.zeros(nodes),
        )

    def step(self, state: _State, frame: Mapping[str, Any]) -> tuple[_State, Estimate]:
        check_state(isinstance(state, _State))
        found = columns_of(self.layout, tuple(frame))
        time, cells = frame_cells(frame, found.names, found.readings, state.rows + 1)
        return self.advance(state, time, found, cells)

    def advance(
        self, state: _State, time: NDArray[Any], found: Columns, cells: Floats
    ) -> tuple[_State, Estimate]:
        """Estimate a block of frames, whose ``cells`` are (rows, ``found.names``)."""
        check_follows(time, state.time, state.rows + 1)
        level = self.settings.level
        block, rows = found.frames(cells, state.rows + 1), []
        screen, stale = state.screen.advance(block.phasors.reshape(len(time), -1))
        # A dead node's PMU may hold its last angle, or read a constant residue.
        stale = stale.reshape(block.phasors.shape) & ~(block.phasors[..., :1] < DEAD_VOLTAGE)
        block.phasors[stale] = np.nan
        frames = map(Frame._make, zip(*block, strict=True))
        for frame, frozen, elapsed_s in zip(
            frames, stale, intervals_s(time, state.time), strict=True
        ):
            state = self._updated(state, frame, frozen, elapsed_s)
            if level is None:
                partition, labels = self._most_probable(state, elapsed_s)
                state = state._replace(labels=labels)
            else:
                partition = self._at_level(level, frame.phasors, state.reports)
            rows.append(self._row(partition, state, frame, frozen))
        values, codes = np.array([row.values for row in rows]), np.array([r.codes for r in rows])
        estimate = Estimate(
            time=time,
            channels=self._channels,
            values=values,
            std=np.broadcast_to(np.nan, values.shape),
            status=worst_status(codes),
            rejected=[row.rejected for row in rows],
            reason=[row.reason for row in rows],
            elements=dict(zip(self._stations, codes.T, strict=True)),
        )
        return state._replace(screen=screen, time=time[-1]), estimate

    def _updated(self, state: _State, frame: Frame, frozen: Booleans, elapsed_s: float) -> _State:
        """The state with one more frame's phasors averaged in, and its reports held."""
        settings, stations, odds = self.settings, self._node_station, state.radians_odds
        phasors, reports = frame.phasors, frame.reports
        std = np.where(np.isnan(frame.std), settings.tve / 3.0, frame.std)
        if settings.check_units:
            odds = odds_of_radians(odds, frame._replace(std=std), state.phasors, stations)
            check_degrees(odds, state.rows + 1)
        noise, steady = noise_and_steady(std, frame.steady, settings.bias_share)
        fading = elapsed_s / settings.memory_s
        # The repeats that came before a freeze was recognised are in its average.
        averages = state.averages.without(frozen) if frozen.any() else state.averages
        swaps = self._swap_odds(phasors, noise**2 + steady**2)
        # SCADA reports less often than a PMU does.
        ages_s = np.where(np.isnan(reports), state.ages_s + elapsed_s, 0.0)
        held = np.isnan(reports) & (ages_s < _REPORT_LIFE_S)
        return state._replace(
            averages=update_averages(averages, phasors, noise, steady, stations, fading),
            reports=np.where(held, state.reports, reports),
            ages_s=ages_s,
            unread_s=np.where(np.isnan(phasors).all(axis=1), state.unread_s + elapsed_s, 0.0),
            phasors=phasors,
            swap_odds=np.maximum(swaps, state.swap_odds * exp(-fading)),
            radians_odds=odds,
            rows=state.rows + 1,
        )

    def _swap_odds(self, phasors: Floats, variances: Floats) -> Floats:
        """By node: the odds, from one frame, that its PMU is swapped with another substation's."""
        vm = np.where(phasors[:, 0] < DEAD_VOLTAGE, np.nan, phasors[:, 0])
        values, relative = phasors.copy(), variances.copy()
        values[:, 0], relative[:, 0] = np.log(vm), variances[:, 0] / vm**2
        starts = np.array(self.layout.node_starts)
        return swap_odds(values, relative, starts, self._fault_odds, self._odds_apart)

    def _most_probable(self, state: _State, elapsed_s: float) -> tuple[_Partition, Integers]:
        """The partition as far as the data decides it, and every node's most probable label."""
        averages, layout, reports = state.averages, self.layout, state.reports
        stations = Station(
            self._local_ends,
            np.where(np.isnan(reports), self._unreported, reports).astype(np.int64),
            averages.states,
            averages.long.means,
            averages.weights,
            self._feeds,
            self._size_priors,
            self.settings.telemetry_error,
            self.settings.closed_share,
            self._fault_odds,
            state.swap_odds,
            self._node_section,
        )
        starts = layout.node_starts, layout.breaker_starts
        posterior = search_partitions(stations, *starts, state.labels)
        p_closed, doubtful = np.clip(posterior.p_closed, 0.0, 1.0), posterior.p_partition < _P_OK
        p_faulty = posterior.p_faulty
        # With no telemetry, the labels minimise the expected cost: a split's odds are multiplied.
        unreported = self._by_station(np.zeros(len(layout.nodes)), np.isfinite(reports)) == 0
        if unreported.any() and self.settings.missed_split_cost != 1.0:
            log_cost = unreported[self._node_station] * np.log(self.settings.missed_split_cost)
            weighted = stations._replace(size_priors=self._size_priors + log_cost)
            map_labels = posterior.labels
            posterior = search_partitions(weighted, *starts, state.labels)
            doubtful |= np.bincount(self._node_station, posterior.labels != map_labels) > 0
        unconfirmed = self._unconfirmed(state, posterior.labels, elapsed_s)
        decisive = max(_P_DECIDED, (1.0 + self.settings.closed_share) / 2.0)
        likelier = (p_closed > 0.5).astype(float)
        decided = (np.maximum(p_closed, 1.0 - p_closed) >= decisive) | (likelier == reports)
        # With one phasor or none, and no report, any answer would be the prior's.
        no_data = self._by_station(averages.states != UNMEASURED, np.isfinite(reports) * 2.0) < 2
        no_data &= np.diff(layout.breaker_starts) > 0
        placed = (posterior.p_placed >= _P_PLACED) & ~no_data[self._node_station]
        offsets = layout.node_starts[self._node_station]
        # A bus is not named after a node that may not be in it.
        firsts = np.full(len(placed), np.inf)
        np.minimum.at(firsts, (offsets + posterior.labels)[placed], np.flatnonzero(placed))
        labels = np.where(placed, firsts[offsets + posterior.labels] - offsets, np.nan)
        closed = np.where(decided & ~no_data[self._breaker_station], likelier, np.nan)
        return _Partition(
            labels, closed, p_closed, doubtful, unconfirmed, p_faulty
        ), posterior.labels

    def _unconfirmed(self, state: _State, labels: Integers, elapsed_s: float) -> Booleans:
        """By substation: whether a faulty PMU would have read just the same.

        A spike looks like a split until the next frame, and a PMU that reads nothing looks like a
        dead node for good. Only a breaker's report can tell them apart.
        """
        ends, reports = self.layout.ends, state.reports
        were_apart, apart = (np.not_equal(*each[ends.T]) for each in (state.labels, labels))
        new = apart & ~were_apart & (reports != 0) & (0 < elapsed_s / self.settings.memory_s < 1)
        dead = (state.averages.states[ends] == DEAD).any(axis=1) & np.isnan(reports)
        return self._by_station(np.zeros(len(labels)), new | dead) > 0

    def _at_level(self, level: int, phasors: Floats, reports: Floats) -> _Partition:
        """The partition by one of Schmitt's (2018) procedures, which give no probabilities."""
        threshold, fit = self.settings.threshold_deg, self.settings.jenks_fit
        vm, va_deg = phasors[:, 0], np.degrees(phasors[:, 1])
        found = [
            at_level(level, self._local_ends[b], vm[n], va_deg[n], reports[b], threshold, fit)
            for n, b in self._spans
        ]
        labels, closed = (np.concatenate(each) for each in zip(*found, strict=True))
        never = np.zeros(len(found), dtype=bool)
        return _Partition(labels, closed, closed * np.nan, never, never, np.zeros(phasors.shape))

    def _row(self, partition: _Partition, state: _State, frame: Frame, frozen: Booleans) -> _Row:
        stations = self._node_station
        labels = partition.labels + self.layout.node_starts[stations] + 1
        states, reports = state.averages.states, state.reports
        closed = np.where(np.isnan(partition.p_closed), partition.closed, partition.p_closed)
        contradicted = np.abs(reports - closed) > 0.5
        faulty = partition.p_faulty > _P_FAULTY
        # Of two PMUs that disagree, one is faulty, though neither is sure to be.
        shaky = partition.doubtful | (np.bincount(stations, partition.p_faulty.max(axis=1)) > 0.5)
        suspect = (partition.p_faulty > _P_SUSPECT) & ~faulty & shaky[stations, None]
        faulty[:, 0] |= frame.gross | (states == DEAD) & np.isin(labels, labels[states == LIVE])
        overdue = (states == LIVE) & (state.unread_s > self.settings.memory_s)
        unread = self._by_station(np.isfinite(frame.phasors).sum(axis=1), np.isfinite(reports)) == 0
        radians = state.radians_odds > SUSPECT_ODDS
        flawed = (frozen | faulty | suspect).any(axis=1) | overdue
        degraded = partition.doubtful | partition.unconfirmed | unread | radians
        degraded |= self._by_station(flawed, contradicted) > 0
        empty = np.bincount(stations, np.isnan(labels)) / np.diff(self.layout.node_starts)
        codes = np.select(
            [empty == 1, empty > 0, degraded],
            [Status.FAILED, Status.UNOBSERVABLE, Status.DEGRADED],
            Status.OK,
        )
        failed = codes == Status.FAILED
        breakers = np.column_stack([partition.closed, partition.p_closed])
        breakers[failed[self._breaker_station]] = np.nan
        values = np.r_[labels, breakers.ravel()]
        if not codes.any():
            return _Row(values, codes, "", "")
        report_channels = self._channels[len(labels) :: 2]
        findings = {
            "frozen": _marked(self._phasors, frozen),
            "faulty-pmu": _marked(self._phasors, faulty),
            "suspect-pmu": _marked(self._phasors, suspect),
            "wrong-report": _marked(report_channels, contradicted),
            "ambiguous": _marked(self._stations, partition.doubtful & ~failed),
            "unconfirmed": _marked(self._stations, partition.unconfirmed & ~failed),
            "overdue": _marked(self._nodes, overdue),
            "too-few-readings": _marked(self._stations, unread | failed),
            "unplaced": _marked(self._nodes, np.isnan(labels) & ~failed[stations]),
        }
        reasons = [f"{code}:{name}" for code, names in findings.items() for name in names]
        rejected = " ".join(findings["faulty-pmu"] + findings["wrong-report"])
        return _Row(values, codes, rejected, " ".join(reasons + ["maybe-radians"] * radians))

    def _by_station(self, by_node: NDArray[Any], by_breaker: NDArray[Any]) -> Floats:
        """Each substation's sum of these values over its nodes and its breakers."""
        both = np.r_[self._node_station, self._breaker_station]
        return np.bincount(both, np.r_[by_node, by_breaker].astype(float)).astype(float)

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        pairs = (f"breaker.{b}.{q}" for b in self.layout.breakers for q in ("closed", "p_closed"))
        return (*(f"node.{node}.bus" for node in self.layout.nodes), *pairs)

    @cached_property
    def _phasors(self) -> tuple[str, ...]:
        return phasor_channels(self.layout)

    @cached_property
    def _nodes(self) -> tuple[str, ...]:
        return tuple(f"node.{node}" for node in self.layout.nodes)

    @cached_property
    def _stations(self) -> tuple[str, ...]:
        return tuple(f"substation.{each.name}" for each in self.layout.substations)

    @cached_property
    def _spans(self) -> list[tuple[slice, slice]]:
        """Each substation's nodes and breakers, as slices of the layout's."""
        nodes, breakers = pairwise(self.layout.node_starts), pairwise(self.layout.breaker_starts)
        return [(slice(*n), slice(*b)) for n, b in zip(nodes, breakers, strict=True)]

    @cached_property
    def _node_station(self) -> Integers:
        return np.repeat(np.arange(len(self.layout.substations)), np.diff(self.layout.node_starts))

    @cached_property
    def _breaker_station(self) -> Integers:
        return self._node_station[self.layout.ends[:, 0]]

    @cached_property
    def _local_ends(self) -> Integers:
        """Each breaker's two nodes, as positions within its substation."""
        return self.layout.ends - self.layout.node_starts[self._breaker_station, None]

    @cached_property
    def _feeds(self) -> Integers:
        """1 for each node with a branch. Where the layout names none, any node may have one."""
        feeds = [
            not each.branches or node in each.branches.values()
            for each in self._sections.substations
            for node in each.nodes
        ]
        return np.array(feeds, dtype=np.int64)

    @cached_property
    def _size_priors(self) -> Floats:
        odds = self.settings.split_share / (1.0 - self.settings.split_share)
        layout = self._sections
        spans = zip(pairwise(layout.node_starts), pairwise(layout.breaker_starts), strict=True)
        priors = [
            size_priors(layout.ends[low:high] - first, self._feeds[first:end], odds)
            for (first, end), (low, high) in spans
        ]
        return np.concatenate(priors)

    @cached_property
    def _sections(self) -> StationLayout:
        """The same nodes, with a substation for each bus of the case, and so with no couplers."""
        yards = self.layout.substations
        return StationLayout(tuple(each for yard in yards for each in yard.sections or (yard,)))

    @cached_property
    def _node_section(self) -> Integers:
        sizes = np.diff(self._sections.node_starts)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def _unreported(self) -> Integers:
        """By breaker: what stands for a missing report. The case itself says a coupler is open."""
        return np.where(np.isin(self.layout.breakers, self._sections.breakers), NO_REPORT, 0)

    @cached_property
    def _fault_odds(self) -> float:
        return self.settings.faulty_share / (1.0 - self.settings.faulty_share)

    @cached_property
    def _odds_apart(self) -> Floats:
        """By node: the prior odds that its PMU alone disagrees, through a split or a fault."""
        starts, stations = self._sections.node_starts, self._node_section
        of_one_node = np.minimum(starts[stations] + 1, starts[stations + 1] - 1)
        odds: Floats = np.exp(self._size_priors[of_one_node]) + self._fault_odds
        return odds


def _marked(names: tuple[str, ...], marks: Booleans) -> list[str]:
    return [names[place] for place in np.flatnonzero(marks).tolist()]


def build(settings: TopologySettings, layout: StationLayout) -> Topology:
    return Topology(settings, layout.switchyards)
