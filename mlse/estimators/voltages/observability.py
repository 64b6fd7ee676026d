"""The observability analysis of a scan: which measurements to use, and what they determine.

The rank tests are those of ``grid/observability/numerical.py``, or for a multiphase grid those of
``assumptions.py``. Their result depends only on which meters are present, so it is cached as a
``Plan``, with the indices that the solvers need.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.voltages.assumptions import Assumptions, assumptions_of
from mlse.estimators.voltages.network_model import DIFFUSE_LINK_STD, DIFFUSE_STD, NetworkModel
from mlse.estimators.voltages.scans import NO_ROWS, Scan, is_nonzero
from mlse.grid.equations import POWER, ROTATED, Equations, Groups
from mlse.grid.observability.numerical import Analysis, analyse_rows, determined, within_one_island
from mlse.numerics.sparse.exact_rank import Rank
from mlse.numerics.sparse.normal import Rows

FIXED_WEIGHT = 1e20
"""The weight that holds an unknown, such as a reference angle, at its starting value."""
# h(x) is rounded to about 2e-16 of its largest coefficient. A σ is taken as at least this share.
_WORKING_PRECISION = 1e-13


@dataclass
class Memo:
    """What the last scan of a plan has left for the next. Each result follows its arguments.

    An entry is replaced whole, so threads may share it.
    """

    weights: tuple[Floats, Floats] | None = None
    """A scan's σ, and the weights."""
    roots: tuple[Floats, Floats] | None = None
    """The weights, and the used measurements' 1 / σ."""
    stiff: tuple[Floats, bool] | None = None
    """The weights, and whether rounding spoils their normal equations."""
    aligned: tuple[Floats, Floats] | None = None
    """A start, and the same rotated to the reference angles."""
    first: tuple[Floats, Floats, Any] | None = None
    """The weights, a start, and the gain matrix's factor there."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What holds for every scan with the same meters and the same zero injections."""

    model: NetworkModel
    key: tuple[bytes, ...]
    """The meters and the zero injections. The cache may drop a plan, and build an equal one."""
    analysis: Analysis
    groups: Groups
    """The groups with a measurement in use, then the zero injections."""
    rows: Rows
    """Where those groups' Jacobian blocks lie in the gain matrix's pattern."""
    used: Booleans
    """By measurement of the scan: whether it takes part in the estimate."""
    places: Integers
    """Each used measurement's index in an array (groups, 2), flattened."""
    constraints: Booleans
    """(zero injections, 2): whether P, and whether Q, is held to zero."""
    critical: Booleans
    """By used measurement: whether less would be observable without it."""
    deferred: Booleans
    """(groups, 2): the currents that can be used only once the flows are roughly known."""
    angles: Integers
    """The groups of voltages whose angle is measured."""
    assumptions: Assumptions | None = None
    """What stands in for a multiphase grid's missing meters. Its groups are among ``groups``."""
    assumed: Integers = field(default_factory=lambda: NO_ROWS)
    """The places of those, as in ``places``."""
    memo: Memo = field(default_factory=Memo)

    def less(self, dropped: Integers) -> "Plan":
        """A copy without some used measurements, whose loss must leave observability as it is.

        A phasor that is fitted as one goes as a whole.
        """
        parted = np.intersect1d(self.places[dropped] // 2, self.rotated)
        dropped = np.union1d(dropped, np.flatnonzero(np.isin(self.places // 2, parted)))
        used = self.used.copy()
        used[np.flatnonzero(used)[dropped]] = False
        places, critical = np.delete(self.places, dropped), np.delete(self.critical, dropped)
        key = (*self.key, used.tobytes())
        less = replace(self, key=key, used=used, places=places, critical=critical, memo=Memo())
        shared = ("observable", "max_weights", "gains", "tie_weights", "tied")
        vars(less).update({name: getattr(self, name) for name in shared})
        return less

    @cached_property
    def frames(self) -> Booleans:
        """By used measurement: whether it is its island's only voltage angle.

        That turns all the island's angles together, as a reference does, so it needs no check.
        """
        islands = self.model.islands[self.groups.slots[self.groups.starts[self.angles]]]
        return np.isin(self.places, 2 * self.angles[np.bincount(islands)[islands] == 1] + 1)

    @cached_property
    def is_power(self) -> Booleans:
        """By used measurement: whether it is a P or a Q."""
        return np.equal(self.groups.modes[self.places // 2], POWER)

    @cached_property
    def powers(self) -> Integers:
        """The indices of the powers among the used measurements."""
        return np.flatnonzero(self.is_power)

    @cached_property
    def has_angles(self) -> bool:
        """Whether any voltage's or current's angle is in use."""
        return bool((~self.is_power & (self.places % 2 == 1)).any())

    @cached_property
    def rotated(self) -> Integers:
        """The measured groups that are fitted as a phasor's parts along and across itself."""
        measured = len(self.deferred) - len(self.constraints)
        return np.flatnonzero(self.groups.modes[:measured] == ROTATED)

    @cached_property
    def ammeters(self) -> Integers:
        """The groups of currents whose magnitude is measured without its angle."""
        measured = np.zeros(self.deferred.shape, dtype=bool)
        measured.ravel()[self.places] = True
        return np.flatnonzero(self.deferred[:, 0] & ~measured[:, 1])

    @cached_property
    def tie_weights(self) -> Floats:
        """(slots, 2): the weight of a pseudo-measurement of each unknown, at its starting value.

        An unobservable unknown is tied loosely, so that the rest can be solved. Its own cells stay
        empty, and its uncertainty shows in the error bars of its neighbours.
        """
        analysis, nodes, slots = self.analysis, self.model.equations.nodes, len(self.model.islands)
        free = np.column_stack([analysis.angles.free, analysis.magnitudes.free])[:slots]
        weights: Floats = free / np.square(DIFFUSE_STD)
        weights[nodes:] = free[nodes:].any(axis=1, keepdims=True) / DIFFUSE_LINK_STD**2
        referenced = np.isin(analysis.islands, analysis.islands[analysis.held])
        weights[:nodes, 0][referenced | analysis.by_current] = 0.0
        weights[analysis.held, 0] = FIXED_WEIGHT
        return weights

    @cached_property
    def tied(self) -> Integers:
        """The slots that have a pseudo-measurement."""
        return np.flatnonzero(self.tie_weights.any(axis=1))

    @cached_property
    def max_weights(self) -> Floats:
        """(groups, 2): the 1 / σ² beyond which a residual would show its own rounding."""
        return np.column_stack([(_WORKING_PRECISION * self.gains) ** -2.0] * 2)

    @cached_property
    def gains(self) -> Floats:
        """By group: its largest coefficient, or 1. A voltage's error moves it this much more."""
        largest = np.maximum.reduceat(np.abs(self.groups.coefficients), self.groups.starts[:-1])
        return np.maximum(largest, 1.0)

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Measurements, constraints and pseudo-measurements, less the unknowns."""
        if self.assumptions:
            return len(self.places) - self.assumptions.determined
        ties = int((self.tie_weights > 0).sum())
        return len(self.places) + int(self.constraints.sum()) + ties - self.tie_weights.size

    @cached_property
    def observable(self) -> Booleans:
        """(all the grid's groups, 2): the quantities that the scan determines."""
        if self.assumptions:
            return self.assumptions.observable
        equations, analysis = self.model.equations, self.analysis
        groups = equations.groups
        whole = within_one_island(groups, analysis.islands)
        whole &= determined(equations, analysis.angles, analysis.magnitudes)
        referenced = (groups.modes == POWER) | analysis.anchored[self.model.group_nodes]
        observable = np.column_stack([whole, whole & referenced])
        observable[equations.first_flow :][~np.tile(equations.grid.closed.repeat(2), 2)] = True
        return observable

    @cached_property
    def buses(self) -> Booleans:
        """By bus, or by node: whether the scan determines both its magnitude and its angle."""
        return np.asarray(self.observable[self.model.equations.voltages].all(axis=1))


def analyse_observability(model: NetworkModel, scan: Scan) -> Plan:
    """The scan's plan. A bus whose measured injection is clearly not zero is no zero injection."""
    plan: Plan | None
    rows, doubtful, plan = model.last_plan[0]
    if rows is not scan.rows:
        first = model.equations.first_injection
        begin, end = np.searchsorted(scan.rows, [2 * first, 2 * model.equations.first_flow])
        doubtful = begin + np.flatnonzero(model.zero_injections[scan.rows[begin:end] // 2 - first])
        plan = None
    zero = model.zero_injections
    if len(doubtful) and (nonzero := is_nonzero(scan.values[doubtful], scan.std[doubtful])).any():
        zero = zero.copy()
        zero[scan.rows[doubtful[nonzero]] // 2 - model.equations.first_injection] = False
    if plan is None or zero is not model.zero_injections:
        plan = _plan(model, scan.rows.astype(np.int32).tobytes(), zero.tobytes())
        if zero is model.zero_injections:
            model.last_plan[0] = (scan.rows, doubtful, plan)
    return plan


def observable_buses(model: NetworkModel, rows: Integers) -> Booleans:
    """By bus: whether meters on these rows, with every zero injection, determine its voltage."""
    return _plan(model, rows.astype(np.int32).tobytes(), model.zero_injections.tobytes()).buses


@lru_cache(maxsize=6)
def _plan(model: NetworkModel, row_bytes: bytes, zero_bytes: bytes) -> Plan:
    equations, rows = model.equations, np.frombuffer(row_bytes, np.int32).astype(np.int64)
    read = np.zeros((len(equations.groups.modes), 2), dtype=bool)
    read.ravel()[rows] = True
    if model.linear:
        # Only whole phasors count, and only in an island where some voltage is among them.
        read &= (read.all(axis=1) & (equations.groups.modes != POWER))[:, None]
        has_voltage = np.bincount(model.grid.islands, read[: equations.first_injection, 0]) > 0
        read &= has_voltage[model.islands[model.group_nodes], None]
    zero = np.column_stack([np.frombuffer(zero_bytes, bool)] * 2)
    assumptions = assumptions_of(model, rows, zero[:, 0]) if model.feeder else None
    if assumptions:
        zero &= model.grid.energised[:, None]
        analysis = _full_rank(model, read, rows[assumptions.critical])
    else:
        read, zero, analysis = _drop_irrelevant(equations, model.group_nodes, read, zero)

    assumed = assumptions.rows if assumptions else NO_ROWS
    measured = np.union1d(np.flatnonzero(read.any(axis=1)), assumed // 2)
    constrained = np.flatnonzero(zero.any(axis=1))
    groups = equations.groups.select(np.r_[measured, equations.first_injection + constrained])
    current, paired = measured >= equations.first_current, read[measured].all(axis=1)
    groups.modes[: len(measured)][current & paired] = ROTATED
    if model.linear:
        groups.modes[:] = ROTATED
    by_current = analysis.by_current[model.group_nodes[measured]]
    deferred = np.zeros((len(groups.modes), 2), dtype=bool)
    deferred[: len(measured)] = (current & (~paired | by_current))[:, None]
    used = read.ravel()[rows]
    return Plan(
        model=model,
        key=(row_bytes, zero_bytes),
        analysis=analysis,
        groups=groups,
        rows=model.rows_of(groups, constrained),
        used=used,
        places=2 * np.searchsorted(measured, rows[used] // 2) + rows[used] % 2,
        constraints=zero[constrained],
        critical=analysis.critical.ravel()[rows[used]],
        deferred=deferred,
        angles=np.flatnonzero((measured < equations.first_injection) & read[measured, 1]),
        assumptions=assumptions,
        assumed=2 * np.searchsorted(measured, assumed // 2) + assumed % 2,
    )


def _full_rank(model: NetworkModel, read: Booleans, critical_rows: Integers) -> Analysis:
    """That of a scan whose assumptions leave nothing open, and which holds each source's angle."""
    grid, none = model.grid, np.zeros(model.equations.slots, dtype=bool)
    angles = np.flatnonzero(read[: model.equations.first_injection, 1])
    held = np.delete(grid.references, model.islands[model.group_nodes[angles]])
    held = held[grid.energised[held] & ~model.is_actuator[held]]
    critical, rank = np.zeros(read.shape, dtype=bool), Rank(none, none.astype(np.int64), none)
    critical.ravel()[critical_rows] = True
    return Analysis(rank, rank, model.islands, ~none, held, none, critical)


def _drop_irrelevant(
    equations: Equations, nodes: Integers, read: Booleans, zero: Booleans
) -> tuple[Booleans, Booleans, Analysis]:
    """Leave out the measurements that depend on unobservable unknowns, until none is left.

    The decoupled models ignore that Q depends on angles, and P on magnitudes. A measurement that
    spans two observable islands, or lies in one with no known voltage, would pull on guesses.
    ``read`` is (groups, 2), ``zero`` is (buses, 2), and ``nodes`` has each group's own node.
    """
    buses, currents = slice(equations.first_injection), slice(equations.first_current, None)
    injections = slice(equations.first_injection, equations.first_flow)
    analysis = analyse_rows(equations, read, zero)
    while True:
        islands = analysis.islands
        has_voltage = np.bincount(islands, analysis.magnitudes.null[: equations.nodes] == 0) > 0
        inside = within_one_island(equations.groups, islands) & has_voltage[islands[nodes]]
        inside[buses] = True
        keep = np.column_stack([inside, inside])
        keep[currents, 1] &= analysis.anchored[nodes[currents]]
        keep[buses, 1] = has_voltage[islands[nodes[buses]]]
        if not ((read & ~keep).any() or (zero & ~keep[injections]).any()):
            return read, zero, analysis
        fewer = analyse_rows(equations, read & keep, zero & keep[injections])
        if (analysis.anchored & has_voltage[islands] & ~fewer.anchored).any():
            # Two injections on the same unknown flows can still fix an angle between them.
            keep[injections, 0] = True
            if not ((read & ~keep).any() or (zero & ~keep[injections]).any()):
                return read, zero, analysis
            fewer = analyse_rows(equations, read & keep, zero & keep[injections])
        read, zero, analysis = read & keep, zero & keep[injections], fewer
