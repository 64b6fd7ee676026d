"""What can be measured on a multiphase grid: its groups, their channels, and where they are.

Each group is made of phasors, which ``Phasor`` numbers in blocks. ``equations.py`` computes those
for one state of the network. Everything here holds in all states.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import PHASE_PAIRS, PHASES, with_phase
from mlse.grid.circuit import GROUND
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.power_flow import across_matrix
from mlse.grid.feeders.unknowns import Unknowns, unknowns_in
from mlse.grid.groups import POLAR, POWER

_TURN = np.exp(2j * np.pi / 3)
# So far from 1 pu in the case, a node has a base that is not its own. The second is a share of √3.
_ODD_PU, _HIGH_LEG = 0.4, 0.1
_SIDES = ("from", "to")
_LETTERS = ("", *PHASES)


class Phasor(IntEnum):
    SLOT = 0
    NODE = 1
    """A node's voltage to ground."""
    MIXED = 2
    """A voltage between two nodes, or a bus's negative sequence."""
    TERMINAL = 3
    """The voltage at which a slot's power is injected. One with no terms is 1."""
    INJECTED = 4
    """The current that goes with it."""
    NODAL = 5
    """The current that all of a node's loads and generators inject."""
    END = 6
    """The current from a node into one end of a branch."""


class Block(NamedTuple):
    """Groups of one kind. The arrays are by group, but for the last three, which are by part."""

    mode: int
    names: list[str]
    """Two for each. A row that is no channel has an empty name."""
    buses: Integers
    branches: Integers | int
    owners: Integers
    """Each part's group, rising."""
    nodes: Integers
    """A node without which a part reads nothing, or −1 if it always has a value."""
    factors: Integers


@dataclass(frozen=True, eq=False)
class Meters:
    unknowns: Unknowns

    @cached_property
    def phases(self) -> Integers:
        """(buses, 4): the nodes a, b, c and n of each, or −1."""
        circuit = self.unknowns.circuit
        nodes = np.full((len(circuit.bus_ids), len(PHASES)), -1)
        nodes[circuit.node_bus, circuit.node_phase - 1] = np.arange(len(circuit.node_bus))
        return nodes

    @cached_property
    def three_phase(self) -> Integers:
        """The buses that have all three phases."""
        nodes = self.phases[:, :3]
        return np.flatnonzero(((nodes >= 0) & ~self.unknowns.is_neutral[nodes]).all(axis=1))

    @cached_property
    def pairs(self) -> tuple[Integers, Integers, Integers]:
        """Each voltage between two nodes: its bus, its place in ``PHASE_PAIRS``, and its nodes."""
        nodes = self.phases[:, [[PHASES.index(letter) for letter in pair] for pair in PHASE_PAIRS]]
        buses, kinds = np.nonzero((nodes >= 0).all(axis=2))
        return buses, kinds, nodes[buses, kinds]

    @cached_property
    def to_neutral(self) -> tuple[Integers, Integers]:
        """The pairs of nodes (phase, neutral) across which customers draw, and their groups."""
        (_, kinds, nodes), is_neutral = self.pairs, self.unknowns.is_neutral
        own = np.flatnonzero((kinds >= 3) & is_neutral[nodes[:, 1]] & ~is_neutral[nodes[:, 0]])
        return nodes[own], self.voltages.stop + own

    @cached_property
    def ratings(self) -> Floats:
        """By node: its normal voltage in per unit. A high leg's is √3, and most others' 1."""
        circuit = self.unknowns.circuit
        sizes = np.abs(circuit.voltage) / circuit.base_v
        is_odd = (np.abs(sizes - 1.0) > _ODD_PU) & (sizes > 0) & ~self.unknowns.is_neutral
        is_high_leg = np.abs(sizes / 3**0.5 - 1.0) < _HIGH_LEG
        return np.select([is_odd & is_high_leg, is_odd], [3**0.5, sizes], 1.0)

    @cached_property
    def mixing(self) -> sparse.csr_array:
        """(MIXED phasors, nodes)."""
        (_, kinds, pairs), count = self.pairs, len(self.unknowns.slot_of)
        between = sparse.diags_array(np.where(kinds < 3, 3**-0.5, 1.0))
        return sparse.vstack([between @ across_matrix(pairs, count), self.sequence(2)], "csr")

    def sequence(self, order: int) -> sparse.csr_array:
        """(three-phase buses, nodes): the symmetrical component of the order 1 or 2."""
        nodes = self.phases[self.three_phase, :3]
        values = np.tile(_TURN ** (order * np.arange(3)) / 3, len(nodes))
        compressed = (values, nodes.ravel(), np.arange(0, nodes.size + 1, 3))
        return sparse.csr_array(compressed, (len(nodes), len(self.unknowns.slot_of)))

    @cached_property
    def ends(self) -> tuple[Integers, Integers, sparse.csr_array]:
        """Each END phasor's 2 × branch + side, its node, and the conductors that it sums.

        The two halves of a centre-tapped winding are both at the to end.
        """
        case, branches = self.unknowns.case, self.unknowns.circuit.branches
        sides, count = np.minimum(branches.terminal, 1), len(self.unknowns.slot_of)
        is_there = case.circuit.node_bus[branches.node] == case.ends[branches.element, sides]
        wired = np.flatnonzero((branches.node != GROUND) & is_there)
        keys = (2 * branches.element + sides)[wired] * count + branches.node[wired]
        keys, rows = np.unique(keys, return_inverse=True)
        sums = sparse.csr_array((np.ones(len(rows)), (rows, wired)), (len(keys), len(sides)))
        return keys // count, keys % count, sums

    @cached_property
    def firsts(self) -> Integers:
        """The number of each ``Phasor`` block's first."""
        slots, nodes = self.unknowns.count, len(self.unknowns.slot_of)
        return np.cumsum([0, slots, nodes, self.mixing.shape[0], slots, slots, nodes])

    @cached_property
    def sections(self) -> tuple[list[Block], ...]:
        """The voltages, the specified injections, the other powers, and the currents."""
        unknowns, circuit, first = self.unknowns, self.unknowns.circuit, self.firsts
        slots, nodes = np.arange(unknowns.count), np.arange(len(unknowns.slot_of))
        node_bus, letters = circuit.node_bus, np.array(_LETTERS)[circuit.node_phase]
        stems = np.array([f"bus.{bus}." for bus in circuit.bus_ids], object)
        at_slots = np.full(len(slots), -1)
        at_slots[: len(unknowns.nodes)] = unknowns.nodes
        at_slots[unknowns.connections] = unknowns.pairs[:, 0]

        def singles(
            mode: int, names: list[str], buses: Integers, own: Integers, *factors: Integers
        ) -> Block:
            both = np.column_stack([factors[0], factors[-1]])
            return Block(mode, names, buses, -1, np.arange(len(own)), own, both)

        buses, kinds, pairs = self.pairs
        mixed = _names(stems[buses], np.array(PHASE_PAIRS)[kinds], "vm_pu", "")
        mixed += [""] * (2 * len(self.three_phase))
        at_mixed = np.r_[pairs[:, 0], self.phases[self.three_phase, 0]]
        of_nodes = _names(stems[node_bus], letters, "vm_pu", "va_deg")
        voltages = [
            singles(POLAR, [""] * (2 * len(slots)), unknowns.buses, 0 * slots - 1, slots),
            singles(POLAR, of_nodes, node_bus, nodes, first[Phasor.NODE] + nodes),
            singles(POLAR, mixed, node_bus[at_mixed], at_mixed, np.arange(*first[2:4])),
        ]

        powers = np.reshape(_names(stems[node_bus], letters, "p_mw", "q_mvar"), (-1, 2))
        specified = np.full((len(slots), 2), "", object)
        specified[unknowns.slot_of[unknowns.is_direct]] = powers[unknowns.is_direct].tolist()
        factors = first[Phasor.INJECTED] + slots, first[Phasor.TERMINAL] + slots
        injections = singles(POWER, specified.ravel().tolist(), unknowns.buses, at_slots, *factors)

        rest, nodal = (
            nodes[~unknowns.is_direct],
            nodes[:, None] + first[[Phasor.NODAL, Phasor.NODE]],
        )
        of_rest = singles(
            POWER, powers[rest].ravel().tolist(), node_bus[rest], rest, *nodal[rest].T
        )
        totals = _names(stems, np.full(len(stems), ""), "p_mw", "q_mvar")
        of_buses = Block(POWER, totals, np.arange(len(stems)), -1, node_bus, nodes, nodal)
        *flows, currents = self._of_branches(letters)
        return voltages, [injections], [of_rest, of_buses, *flows], [currents]

    def _of_branches(self, letters: np.ndarray) -> list[Block]:
        """The powers into each end by phase and in all, and the currents."""
        case, first, (ends, nodes, _) = self.unknowns.case, self.firsts, self.ends
        stems = np.array([f"branch.{branch}." for branch in case.branch_ids], object)
        each, whole = np.arange(len(ends)), np.unique(ends)
        factors = np.column_stack([first[Phasor.END] + each, first[Phasor.NODE] + nodes])

        def block(mode: int, own: Integers, phases: np.ndarray, *quantities: str) -> Block:
            names = np.empty((len(own), 2), object)
            for side, word in enumerate(_SIDES):
                here, both = own % 2 == side, (name.format(word) for name in quantities)
                found = _names(stems[own[here] // 2], phases[here], *both)
                names[here] = np.array(found, object).reshape(-1, 2)
            owners = each if own is ends else np.searchsorted(own, ends)
            buses = case.ends.ravel()[own]
            return Block(mode, names.ravel().tolist(), buses, own // 2, owners, nodes, factors)

        return [
            block(POWER, ends, letters[nodes], "p_{}_mw", "q_{}_mvar"),
            block(POWER, whole, np.full(len(whole), ""), "p_{}_mw", "q_{}_mvar"),
            block(POLAR, ends, letters[nodes], "im_{}_pu", "ia_{}_deg"),
        ]

    @cached_property
    def whole(self) -> Block:
        """All the groups as one block, whose ``mode`` means nothing."""
        blocks = [block for section in self.sections for block in section]
        firsts = np.cumsum([0, *(len(block.buses) for block in blocks)])
        return Block(
            POLAR,
            [name for block in blocks for name in block.names],
            np.concatenate([block.buses for block in blocks]),
            np.concatenate([np.broadcast_to(b.branches, len(b.buses)) for b in blocks]),
            np.concatenate([b.owners + first for b, first in zip(blocks, firsts, strict=False)]),
            np.concatenate([block.nodes for block in blocks]),
            np.concatenate([block.factors for block in blocks]),
        )

    @cached_property
    def sizes(self) -> list[int]:
        """The number of groups in each section."""
        return [sum(len(block.buses) for block in section) for section in self.sections]

    @cached_property
    def voltages(self) -> range:
        """The groups of the nodes' voltages."""
        return range(*self.firsts[Phasor.NODE : Phasor.MIXED + 1])

    @cached_property
    def negative_sequences(self) -> Integers:
        """The group of each three-phase bus's."""
        return np.arange(self.sizes[0] - len(self.three_phase), self.sizes[0])

    @cached_property
    def node_powers(self) -> Integers:
        """By node: the group of its P and Q."""
        rest = sum(self.sizes[:2]) + np.cumsum(~self.unknowns.is_direct) - 1
        return np.where(self.unknowns.is_direct, self.sizes[0] + self.unknowns.slot_of, rest)

    @cached_property
    def is_low(self) -> Booleans:
        """By group of the voltages: whether it is near zero on a sound grid."""
        is_low = np.zeros(self.sizes[0], bool)
        is_low[self.voltages] = self.unknowns.is_neutral
        is_low[self.negative_sequences] = True
        return is_low


@lru_cache(maxsize=8)
def meters_of(case: Feeder) -> Meters:
    return Meters(unknowns_in(case))


def _names(stems: np.ndarray, phases: np.ndarray, *quantities: str) -> list[str]:
    """Each stem with each quantity on its phase. An empty phase or quantity stays empty."""
    tails = {
        phase: [with_phase(name, phase) if phase and name else name for name in quantities]
        for phase in set(phases.tolist())
    }
    pairs = zip(stems.tolist(), phases.tolist(), strict=True)
    return [tail and stem + tail for stem, phase in pairs for tail in tails[phase]]
