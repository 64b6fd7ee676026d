"""Which phasors of a multiphase grid are the estimators' unknowns. They hold in all its states.

Most buses of a feeder only pass current on. Those with at most two neighbours are eliminated
(Kron, 1939), which is exact: their voltages are linear in the others'. The slots that remain are

    a node          its voltage to ground. A neutral's is near zero, where polar coordinates fail,
                    so its slot holds the voltage of a phase to it
    a connection    U = V + I / y, for the loads between two nodes: V is the voltage across them, I
                    the current that they inject, and y is arbitrary
    a source        its electromotive force
    an actuator     a regulator's ratio, a bank's steps or a source's unbalance, as a magnitude

in that order, which model files rely on. Each slot has a specified injection, as a bus has in a
balanced grid. That of a connection is its own P and Q, so a delta load has two unknowns and not
four, and no load's current can vanish into the earth.

Where no meter could read a node's zero injection, that is on its current and not its power. Behind
a delta winding, only the sum of those currents fixes the zero sequence, and it must stay linear.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
from scipy import sparse

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.grid.circuit import GROUND, Circuit, Elements, Injector
from mlse.grid.feeders.feeder import NEUTRAL, Feeder
from mlse.grid.feeders.power_flow import across_matrix
from mlse.grid.network import components

# A connection's y, over its power. Its U then stays near V under any load that it may have.
_STIFFNESS = 300.0
_LOW_PU, _DEFAULT_POWER_PU = 0.3, 1e-3


@dataclass(frozen=True, eq=False)
class Unknowns:
    case: Feeder
    nodes: Integers
    """The nodes that have a slot."""
    pairs: Integers
    """(connections, 2): the nodes of each connection that is not to ground."""
    neighbours: sparse.csr_array
    """(buses, buses): which of the buses that remain are joined, directly or through others."""

    @property
    def circuit(self) -> Circuit:
        return self.case.circuit

    @cached_property
    def connections(self) -> slice:
        return slice(len(self.nodes), len(self.nodes) + len(self.pairs))

    @cached_property
    def sources(self) -> slice:
        return slice(self.connections.stop, self.connections.stop + len(self.circuit.sources.ids))

    @cached_property
    def actuators(self) -> slice:
        return slice(self.sources.stop, self.sources.stop + len(self.case.actuators))

    @property
    def count(self) -> int:
        return int(self.actuators.stop)

    @property
    def base_va(self) -> float:
        """The power of one phase at 1 pu."""
        return 1e6 * self.circuit.base_mva / 3

    @cached_property
    def slot_of(self) -> Integers:
        """By node: its slot, or −1."""
        slots = np.full(len(self.circuit.node_bus), -1)
        slots[self.nodes] = np.arange(len(self.nodes))
        return slots

    @cached_property
    def buses(self) -> Integers:
        """By slot: where it is."""
        circuit, fed = self.circuit, _first_nodes(self.circuit.sources)
        moved = [nodes[0] for nodes in _actuated_nodes(self.case)]
        nodes: Integers = np.r_[self.nodes, self.pairs[:, 0], fed, moved].astype(np.int64)
        return circuit.node_bus[nodes]

    @cached_property
    def is_neutral(self) -> Booleans:
        """By node: whether its voltage to ground is near zero while it has supply."""
        sizes = np.abs(self.circuit.voltage) / self.circuit.base_v
        return np.where(self.case.live, sizes < _LOW_PU, self.circuit.node_phase == NEUTRAL)

    @cached_property
    def basis(self) -> sparse.csr_array:
        """(nodes that have a slot, slots): their voltages to ground."""
        is_neutral, buses = self.is_neutral[self.nodes], self.buses[: len(self.nodes)]
        phases, neutrals = np.flatnonzero(~is_neutral)[::-1], np.flatnonzero(is_neutral)
        first = np.full(len(self.circuit.bus_ids), self.sources.start)
        first[buses[phases]] = phases
        own = np.arange(len(buses))
        places = np.r_[own, neutrals], np.r_[own, first[buses[neutrals]]]
        values = np.r_[1.0 - 2.0 * is_neutral, np.ones(len(neutrals))]
        return sparse.csr_array((values, places), (len(own), self.count))

    @cached_property
    def across(self) -> sparse.csr_array:
        """(connections, nodes): the voltage across each."""
        return across_matrix(self.pairs, len(self.slot_of))

    @cached_property
    def loads(self) -> Integers:
        """For each row of the circuit's connections, the slot at which it draws."""
        ends = self.circuit.connections.nodes
        slots: Integers = self.slot_of[ends.max(axis=1)]
        floating = (ends != GROUND).all(axis=1)
        places = np.unique(np.sort(ends[floating]), axis=0, return_inverse=True)[1]
        slots[floating] = self.connections.start + places.ravel()
        return slots

    def drawn(self, volts: Complexes) -> Complexes:
        """(2, slots): the loads, and less the generation, at these voltages of the nodes.

        A connection with no supply has its rated power.
        """
        loads, powers = self.circuit.connections, np.zeros((2, self.count), complex)
        is_fed = (np.append(volts, 1.0)[loads.nodes] != 0).all(axis=1)
        places = (loads.kind != Injector.LOAD).astype(int), self.loads
        np.add.at(powers, places, np.where(is_fed, loads.drawn(volts), loads.power) / self.base_va)
        return powers

    @cached_property
    def injects(self) -> Booleans:
        """By slot: whether its injection is unknown."""
        injects = np.isin(np.arange(self.count), self.loads)
        if len(self.case.injecting):
            is_open = self.case.injecting[self.buses]
            injects[: len(self.nodes)] |= ~self.is_neutral[self.nodes]
            injects[self.connections] = True
            injects &= is_open
        return injects

    @cached_property
    def is_direct(self) -> Booleans:
        """By node: whether its power is the specified injection of its own slot."""
        is_direct = (self.slot_of >= 0) & ~self.is_neutral
        is_direct &= self.injects[self.slot_of] | ~_floats(self.case)[self.circuit.node_bus]
        is_direct[self.pairs] = False
        return is_direct

    @cached_property
    def stiffness(self) -> Floats:
        """Each connection's y."""
        powers = np.abs(self.circuit.connections.power)
        sizes = np.bincount(self.loads, powers, self.count) / self.base_va
        usual = np.median(sizes[sizes > 0]) if sizes.any() else _DEFAULT_POWER_PU
        return np.asarray(_STIFFNESS * np.maximum(sizes[self.connections], usual))

    @cached_property
    def emf(self) -> Complexes:
        """Each source's slot in the case: the force behind its first conductor."""
        sources = self.circuit.sources
        return self.circuit.emf[sources.start[:-1]] / self.circuit.base_v[_first_nodes(sources)]

    @cached_property
    def pattern(self) -> sparse.csr_array:
        """(slots, slots): for each, all that any measurement at its bus can depend on."""
        buses, count = len(self.circuit.bus_ids), self.count
        at = sparse.csr_array((np.ones(count), (np.arange(count), self.buses)), (count, buses))
        own = at.T.tolil()
        for slot, nodes in enumerate(_actuated_nodes(self.case), self.actuators.start):
            own[np.unique(self.circuit.node_bus[nodes]), slot] = 1.0
        voltages = at[: len(self.nodes)].T @ abs(self.basis)
        return sparse.csr_array(at @ (own.tocsr() + voltages + self.neighbours @ voltages))


@lru_cache(maxsize=8)
def unknowns_in(case: Feeder) -> Unknowns:
    circuit, ends = case.circuit, case.circuit.connections.nodes
    needed = case.injects | case.regulated
    if len(case.injecting):
        needed = needed | case.injecting
    for nodes in (ends[ends != GROUND], *_actuated_nodes(case)):
        needed[circuit.node_bus[nodes]] = True
    links: list[set[int]] = [set() for _ in needed]
    for elements in (circuit.branches, circuit.sources):
        buses = np.where(elements.node == GROUND, -1, circuit.node_bus[elements.node]).tolist()
        for begin, end in zip(elements.start[:-1].tolist(), elements.start[1:], strict=True):
            for first, second in combinations(set(buses[begin:end]) - {-1}, 2):
                links[first].add(second)
                links[second].add(first)
    kept, queue = np.ones(len(needed), bool), np.flatnonzero(~needed).tolist()
    for bus in queue:
        if kept[bus] and len(around := links[bus]) <= 2:
            kept[bus], links[bus] = False, set()
            for other in sorted(around):
                links[other] = (links[other] | around) - {bus, other}
                queue += [other] * (not needed[other])
    joined = np.array([(bus, other) for bus, own in enumerate(links) for other in own], np.int64)
    places = tuple(joined.reshape(-1, 2).T)
    neighbours = sparse.csr_array((np.ones(len(joined)), places), (len(kept),) * 2)
    pairs = np.unique(np.sort(ends[(ends != GROUND).all(axis=1)]), axis=0)
    return Unknowns(case, np.flatnonzero(kept[circuit.node_bus]), pairs, neighbours)


def _floats(case: Feeder) -> Booleans:
    """By bus: whether no source or earthed winding is on its side of the transformers."""
    circuit, branches = case.circuit, case.circuit.branches
    is_line = ~np.isin(np.arange(len(case.branch_ids)), circuit.windings.branch)
    sections, windings = (
        components(case.ends[is_line], len(case.bus_ids)),
        circuit.conductor_winding,
    )
    earthed = windings[(windings >= 0) & (branches.node == GROUND)]
    earthed = earthed[~circuit.windings.is_delta[earthed]]
    nodes = branches.node[np.isin(windings, earthed) & (branches.node != GROUND)]
    return ~np.isin(sections, np.r_[sections[circuit.node_bus[nodes]], sections[case.regulated]])


def _actuated_nodes(case: Feeder) -> list[Integers]:
    """The nodes of each actuator's element."""
    circuit, found = case.circuit, []
    for own in case.actuators:
        if own.conductor >= 0:
            elements, element = circuit.sources, circuit.sources.element[own.conductor]
        elif own.steps:
            elements, element = circuit.shunts, own.steps[0]
        else:
            elements, element = circuit.branches, circuit.windings.branch[own.winding]
        nodes = elements.node[elements.conductors(element)]
        found.append(nodes[nodes != GROUND])
    return found


def _first_nodes(elements: Elements) -> Integers:
    return elements.node[elements.start[:-1]]
