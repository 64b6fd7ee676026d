"""The whole state of a multiphase grid, as its nodes' voltages and powers imply it.

The voltages give most slots directly. A source's force and an unknown actuator follow from the
power balance of the nodes beside them, by Gauss-Newton. The currents of the loads between nodes
are the least that give each node's own.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.grid.equations import linearise_rows, measurement_function
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.groups import Groups

_ITERATIONS, _RESOLUTION = 3, 1e-7


@dataclass(frozen=True, eq=False)
class Implied:
    equations: FeederEquations

    def state(
        self, feeder: Feeder, voltages: Complexes, powers: Complexes
    ) -> tuple[Floats, Floats]:
        """The unknowns, and each slot's (P, Q), with the actuators that ``feeder`` knows.

        Both arguments are by node, and a power may be NaN. A voltage that is, but has supply,
        makes the results NaN.
        """
        equations, own = self.equations, self.equations.unknowns
        live, nodes = feeder.live[own.nodes], own.nodes
        if np.isnan(voltages[nodes[live]]).any():
            return np.full((own.count, 2), np.nan), np.full((own.count, 2), np.nan)
        voltages = np.where(feeder.live, np.nan_to_num(voltages), 0.0)
        powers = np.where(np.isnan(powers[nodes]) & ~self._injects, 0.0, powers[nodes])
        unknowns = self._with_hidden(feeder, equations.unknowns_at(voltages, self._none), powers)
        fitted = measurement_function(self._node_powers, unknowns, own.count)[0] @ [1, 1j]
        powers = np.where(np.isnan(powers), fitted, powers) * live
        is_phase = live & ~own.is_neutral[nodes]
        currents = np.conj(powers / np.where(is_phase, voltages[nodes], 1.0)) * is_phase
        terminals = np.r_[voltages[nodes], own.across @ voltages]
        injections = self._none.copy()
        injections[: len(terminals)] = terminals * np.conj(self._sharing @ currents)
        unknowns[own.connections] = equations.unknowns_at(voltages, injections)[own.connections]
        sources = equations.groups.select(equations.first_injection + np.r_[own.sources])
        found = np.column_stack([injections.real, injections.imag])
        found[own.sources] = measurement_function(sources, unknowns, own.count)[0]
        return unknowns, found

    def _with_hidden(self, feeder: Feeder, unknowns: Floats, powers: Complexes) -> Floats:
        own, (sizes, known) = self.equations.unknowns, feeder.settings
        fed = own.slot_of[own.circuit.sources.node[own.circuit.sources.start[:-1]]]
        unknowns[own.sources], unknowns[own.actuators, 1] = unknowns[fed], sizes
        free = np.r_[2 * own.sources.start : 2 * own.sources.stop]
        free = np.r_[free, 2 * np.r_[own.actuators][~known] + 1]
        near = self._near[~np.isnan(powers[self._near])]
        groups = self.equations.meters.node_powers[own.nodes[near]]
        rows = np.column_stack([2 * groups, 2 * groups + 1]).ravel()
        for _ in range(_ITERATIONS * bool(len(near))):
            residuals, jacobian = linearise_rows(
                self.equations, rows, unknowns, powers[near].view(float)
            )
            scales = np.maximum(abs(jacobian).max(axis=1).toarray().ravel(), 1e-300)
            scaled = jacobian[:, free].toarray() / scales[:, None]
            unknowns.ravel()[free] += np.linalg.lstsq(scaled, residuals / scales, _RESOLUTION)[0]
        return unknowns

    @cached_property
    def _none(self) -> Complexes:
        return np.zeros(self.equations.slots, complex)

    @cached_property
    def _node_powers(self) -> Groups:
        equations = self.equations
        return equations.groups.select(equations.meters.node_powers[equations.unknowns.nodes])

    @cached_property
    def _injects(self) -> Booleans:
        """By node that has a slot."""
        own = self.equations.unknowns
        return own.injects[: len(own.nodes)] | np.isin(own.nodes, own.pairs)

    @cached_property
    def _near(self) -> Integers:
        """The slots of the phases whose powers depend on a source or an actuator."""
        own, groups = self.equations.unknowns, self._node_powers
        reach = np.maximum.reduceat(groups.slots, groups.starts[:-1])
        return np.flatnonzero((reach >= own.sources.start) & ~own.is_neutral[own.nodes])

    @cached_property
    def _sharing(self) -> sparse.csr_array:
        """(nodes and connections that have a slot, such nodes): the slots' currents."""
        own = self.equations.unknowns
        count, end = len(own.nodes), own.connections.stop
        is_shared = np.isin(own.nodes, own.pairs)
        both = [sparse.diags_array(1.0 * own.injects[:count]), own.across[:, own.nodes].T]
        entering = sparse.hstack(both, "csr")
        parts = [(np.flatnonzero(~is_shared),) * 2 + (np.ones((~is_shared).sum()),)]
        for bus in np.unique(own.buses[own.connections]):
            slots = np.flatnonzero(own.buses[:end] == bus)
            nodes = slots[slots < count]
            nodes = nodes[is_shared[nodes] & ~own.is_neutral[own.nodes[nodes]]]
            inverse = np.linalg.pinv(entering[nodes][:, slots].toarray())
            parts.append((slots.repeat(len(nodes)), np.tile(nodes, len(slots)), inverse.ravel()))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), (end, count))


@lru_cache(maxsize=12)
def implied_by(equations: FeederEquations) -> Implied:
    return Implied(equations)
