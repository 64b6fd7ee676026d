"""A grid as the estimators see it: its equations, gain pattern and starting points."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.errors import GridError
from mlse.grid.equations import (
    POWER,
    Equations,
    Groups,
    equations_of,
    measurement_function,
    unknowns_of,
)
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import BusKind, Grid
from mlse.grid.observability.numerical import injection_pattern, plain_pattern
from mlse.grid.power_flow import dc_angles, solve_power_flow
from mlse.grid.switching import Changes, in_state, whole_branches
from mlse.grid.zero_injections import zero_injection_buses
from mlse.numerics.sparse.block_ldl import locate_cliques
from mlse.numerics.sparse.fronts import Fronts, analyse_fronts, fronts_of
from mlse.numerics.sparse.normal import Rows
from mlse.numerics.sparse.pattern import Pattern, analyse_pattern, locate_pairs

DIFFUSE_STD, DIFFUSE_LINK_STD = (0.3, 0.05), 30.0
"""The σ of an unknown that nothing measures: a node's (angle, magnitude), and a link's current."""
UNIFORM_ANGLE_VARIANCE = np.pi**2 / 3.0
"""The variance of an angle that could be anything."""
MAX_ANGLE_STEP, MAX_MAGNITUDE_STEP = 0.7, 0.25
"""How far one iteration may move any voltage, in radians and per unit."""
ROUNDING_STEP = 3e-5
"""Behind a delta winding, rounding alone may move the voltages to ground by this much."""
# The share of a bus's admittances, summed in size, that its self-admittance needs to be a pivot.
_MIN_PIVOT_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class NetworkModel:
    """For a multiphase grid, the buses of ``grid`` are its slots, and ``network`` has its own."""

    equations: Equations
    zero_injections: Booleans
    """By bus: whether its injection is held to zero, unless a scan contradicts that."""
    linear: bool
    """Whether voltages are (real, imaginary) and only whole phasors are used."""
    origin: "NetworkModel | None" = None
    """The case's model, if this is of another state with the same unknowns."""
    feeder: Feeder | None = None
    """The multiphase grid, in this state."""
    last_plan: list[Any] = field(default_factory=lambda: [(None, None, None)], init=False)
    """A cache for ``analyse_observability``: most scans have the very meters of the last."""

    @classmethod
    def of(
        cls, grid: Grid, zero: str | tuple[str | int, ...], *, linear: bool = False
    ) -> "NetworkModel":
        """``zero`` is the setting ``zero_injections``."""
        if not isinstance(grid, Feeder):
            return cls(equations_of(grid), zero_injection_buses(grid, zero), linear)
        if zero != "auto":
            grid = replace(grid, injecting=~zero_injection_buses(grid, zero))
        slots = (equations := equations_of(grid)).grid
        return cls(equations, ~slots.injects & (slots.kind == BusKind.LOAD), linear, None, grid)

    def in_state(self, changes: Changes) -> "NetworkModel":
        """The case's model in another state, with the same symbolic factorisation if it can."""
        if (grid := in_state(self.network, changes)) is self.network:
            return self
        origin, feeder = self if grid.origin else None, grid if isinstance(grid, Feeder) else None
        return NetworkModel(equations_of(grid), self.zero_injections, self.linear, origin, feeder)

    @property
    def grid(self) -> Grid:
        return self.equations.grid

    @property
    def network(self) -> Grid:
        """The grid whose buses and branches the channels name."""
        return self.feeder or self.equations.grid

    @property
    def multiphase(self) -> FeederEquations | None:
        return self.equations if isinstance(self.equations, FeederEquations) else None

    @property
    def wired(self) -> "NetworkModel":
        """The one model of all the states that differ from this only in their actuators."""
        if self.origin is None or self.feeder is None:
            return self
        return _in_state(self.origin, self.feeder.wiring.changes)

    @cached_property
    def is_actuator(self) -> Booleans:
        """By bus: whether it stands for a regulator's ratio or a capacitor's steps."""
        is_actuator = np.zeros(len(self.grid.bus_ids), dtype=bool)
        if self.multiphase:
            is_actuator[self.multiphase.unknowns.actuators] = True
        return is_actuator

    @cached_property
    def settings(self) -> tuple[Floats, Booleans]:
        """By bus: an actuator's magnitude in this state, and whether that is known."""
        sizes, known = np.ones(len(self.is_actuator)), np.zeros(len(self.is_actuator), dtype=bool)
        if self.feeder:
            sizes[self.is_actuator], known[self.is_actuator] = self.feeder.settings
        return sizes, known

    def buses_of(self, rows: Integers) -> Integers:
        """The bus of ``network`` at which each row is measured."""
        if self.multiphase:
            return self.multiphase.meters.whole.buses[rows // 2]
        groups, count, ends = rows // 2, len(self.grid.bus_ids), whole_branches(self.grid).ends
        at_ends = ends.ravel()[(groups - 2 * count) % max(ends.size, 1)]
        return np.where(groups < 2 * count, groups % count, at_ends)

    def branches_of(self, rows: Integers) -> Integers:
        """The branch on which each row is measured, or −1."""
        if self.multiphase:
            return np.asarray(self.multiphase.meters.whole.branches)[rows // 2]
        ends = rows // 2 - self.equations.first_flow
        return np.where(ends >= 0, ends // 2 % max(len(self.grid.branch_ids), 1), -1)

    @property
    def polar(self) -> int:
        """How many slots are (angle, magnitude)."""
        return 0 if self.linear else self.equations.nodes

    @cached_property
    def pattern(self) -> Pattern:
        """The gain matrix's sparsity with every possible meter, so one ordering serves all."""
        if self.origin:
            return self.origin.pattern
        grid, buses = self.grid, np.flatnonzero(self.zero_injections)
        groups = self.equations.groups.select(self.equations.first_injection + buses)
        # A zero injection gives its own bus's voltage, unless the bus shares that with others or
        # a series capacitor cancels its self-admittance.
        strength = np.abs(groups.coefficients)
        totals = np.diff(np.r_[0.0, strength.cumsum()][groups.starts])
        plain = np.bincount(grid.nodes)[grid.nodes[buses]] == 1
        plain &= strength[groups.starts[:-1]] > _MIN_PIVOT_SHARE * totals
        pivots = np.where(plain, grid.nodes[buses], -1)
        return analyse_pattern(injection_pattern(self.equations), buses, pivots)

    @cached_property
    def fronts(self) -> Fronts:
        """The same for a QR factorisation."""
        if self.origin:
            return self.origin.fronts
        if self.multiphase:
            return analyse_fronts(injection_pattern(self.equations))
        return fronts_of(plain_pattern(self.grid))

    @cached_property
    def cliques(self) -> tuple[Integers, Integers]:
        return self.origin.cliques if self.origin else locate_cliques(self.pattern)

    @cached_property
    def diagonal(self) -> Integers:
        """Each slot's diagonal entry in the pattern."""
        return self.pattern.column_starts[self.positions]

    @cached_property
    def positions(self) -> Integers:
        """Each slot's position in the gain matrix's elimination order."""
        return self.pattern.position[: self.equations.slots]

    @cached_property
    def group_nodes(self) -> Integers:
        """For each of the grid's groups, the node at which it is measured."""
        return self.equations.groups.slots[self.equations.groups.starts[:-1]]

    @cached_property
    def islands(self) -> Integers:
        """Each slot's electrical island."""
        grid, islands = self.grid, np.empty(self.equations.slots, np.int64)
        islands[grid.nodes] = grid.islands
        islands[self.equations.nodes :] = grid.islands[grid.from_bus[grid.closed & grid.is_link]]
        return islands

    @cached_property
    def flat(self) -> Floats:
        """The flat start, as polar unknowns: 1 pu, and the angles that the phase shifts give."""
        if equations := self.multiphase:
            circuit, slots = equations.feeder.circuit, equations.grid
            voltages = circuit.voltage / circuit.base_v
            return equations.unknowns_at(voltages, slots.generation - slots.load)
        grid, unknowns = self.grid, np.zeros((self.equations.slots, 2))
        unknowns[: self.equations.nodes, 0] = dc_angles(grid, np.zeros(len(grid.bus_ids)))
        unknowns[: self.equations.nodes, 1] = 1.0
        return unknowns

    @cached_property
    def nominal(self) -> Floats | None:
        """Polar unknowns at the case's own power flow, if it has one."""
        if self.multiphase:
            return self.multiphase.nominal
        try:
            unknowns = unknowns_of(self.equations, solve_power_flow(self.grid))
        except GridError:
            return None
        return np.where(np.isnan(unknowns), self.flat, unknowns)

    @property
    def start(self) -> Floats:
        return self.flat if self.nominal is None else self.nominal

    @cached_property
    def nominal_values(self) -> Floats:
        """h(x) of every row at the case's power flow, or else at the flat start."""
        if (wired := self.wired) is not self:
            return wired.nominal_values
        groups, nodes = self.equations.groups, self.equations.nodes
        return measurement_function(groups, self.start, nodes)[0].ravel()

    def rows_of(self, groups: Groups, constrained: Integers) -> Rows:
        """Locate ``groups`` in the pattern. The last are the ``constrained`` buses' injections."""
        if self.multiphase:  # Its problems never take the normal equations.
            return Rows(groups.starts, *[np.zeros(0, np.int64)] * 3)
        positions = self.positions[groups.slots]
        multipliers = self.equations.slots + np.cumsum(self.zero_injections)[constrained] - 1
        pairs = locate_pairs(self.pattern, groups.starts, positions)
        return Rows(groups.starts, positions, pairs, self.pattern.position[multipliers])

    def is_angle(self, rows: Integers) -> Booleans:
        return np.asarray((rows % 2 == 1) & (self.equations.groups.modes[rows // 2] != POWER))

    def sum_by_island(self, nodes: Integers, phasors: Complexes) -> Complexes:
        """By electrical island: the sum of the ``phasors`` at its ``nodes``, for a mean angle."""
        sums = np.zeros(len(self.grid.references), dtype=complex)
        np.add.at(sums, self.islands[nodes], phasors)
        return sums

    def rotate_angles(self, unknowns: Floats, angles: Floats) -> Floats:
        """A copy of polar ``unknowns``, with each electrical island rotated by its angle."""
        nodes, unknowns = self.equations.nodes, unknowns.copy()
        if np.abs(angles).max() > 1e-14:
            angles = angles[self.islands]
            unknowns[:nodes, 0] += angles[:nodes]
            links = (unknowns[nodes:, 0] + 1j * unknowns[nodes:, 1]) * np.exp(1j * angles[nodes:])
            unknowns[nodes:] = np.column_stack([links.real, links.imag])
        return unknowns


@lru_cache(maxsize=12)
def _in_state(case: NetworkModel, changes: Changes) -> NetworkModel:
    return case.in_state(changes)


def damping(changes: Floats) -> float:
    """The divisor that keeps a step within its limits, from each node's |Δθ| and |Δ|V||."""
    return max(1.0, float((changes.max(axis=0) / (MAX_ANGLE_STEP, MAX_MAGNITUDE_STEP)).max()))
