"""Observability analysis of a multiphase grid, node by node, as its static estimators make it."""

from dataclasses import dataclass

import numpy as np

from mlse.core.arrays import Booleans, Integers
from mlse.estimators.voltages.assumptions import Assumptions, assumptions_of
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.grid.channels import all_channels
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.observability.numerical import Observability

_ROUNDS = 3


@dataclass(frozen=True)
class FeederAnalysis:
    model: NetworkModel
    equations: FeederEquations
    zero: Booleans
    """By slot."""

    def observability(self, rows: Integers) -> Observability:
        """By node. The observable ones are one island, and the others another."""
        found, names = self._analysed(rows), all_channels(self.model.network)
        magnitude, angle = found.observable[self.equations.voltages].T
        critical = tuple(names[row] for row in rows[found.critical])
        return Observability(angle, magnitude, (~(angle & magnitude)).astype(np.int64), critical)

    def scada_rows(self, rows: Integers) -> Integers:
        """The powers of the loads that the meters leave open, and a source's voltage if it is."""
        own, first = self.equations.unknowns, 2 * self.equations.first_injection
        needed = self._analysed(rows).needed
        slots, parts = np.divmod(needed[needed >= first] - first, 2)
        nodes = np.full((own.count, 2), own.circuit.sources.node[0])
        nodes[: len(own.nodes)], nodes[own.connections] = own.nodes[:, None], own.pairs
        added = (2 * self.equations.meters.node_powers[nodes[slots]] + parts[:, None])[
            ~own.is_neutral[nodes[slots]]
        ]
        fed = own.circuit.sources.node[own.circuit.sources.start[:-1]]
        voltages = 2 * (self.equations.voltages.start + fed)
        if not self.is_observable(np.union1d(rows, added)):
            added = np.r_[added, voltages]
        return np.setdiff1d(added, rows)

    def pmu_buses(self, rows: Integers) -> Integers:
        """The buses of the same loads and sources."""
        buses = np.zeros(0, np.int64)
        for _ in range(_ROUNDS):
            if not self.is_observable(known := np.union1d(rows, self.pmu_rows(buses))):
                buses = np.union1d(buses, self.model.buses_of(self._analysed(known).needed))
        return buses

    def pmu_rows(self, buses: Integers) -> Integers:
        """Each node's voltage at these buses, and each current into a branch there."""
        equations = self.equations
        groups = np.r_[equations.voltages, equations.first_current : len(equations.live)]
        groups = groups[
            np.isin(equations.meters.whole.buses[groups], buses) & equations.live[groups]
        ]
        return np.column_stack([2 * groups, 2 * groups + 1]).ravel()

    def is_observable(self, rows: Integers) -> bool:
        return bool(self._analysed(rows).observable[self.equations.voltages].all())

    def _analysed(self, rows: Integers) -> Assumptions:
        return assumptions_of(self.model, rows, self.zero)
