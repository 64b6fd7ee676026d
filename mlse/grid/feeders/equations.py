"""A multiphase grid's measurement function in one state of its wiring.

The currents into the conductors are their elements' primitive admittances times the nodes'
voltages. With k the nodes that have a slot and e the others, which inject nothing,

    V_e = −Y_ee⁻¹ Y_ek V_k,

so every phasor is a short sum over the slots. A regulator's ratio m divides the rows and columns
of its winding, and a bank's admittance or a source's phase is linear in its m: those terms carry a
power of m.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import helmert
from scipy.sparse.csgraph import connected_components

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.errors import GridError
from mlse.grid.circuit import GROUND, Elements
from mlse.grid.feeders.feeder import BANK_SPAN, NEUTRAL, SOURCE_GAIN, Feeder
from mlse.grid.feeders.meters import Meters, meters_of
from mlse.grid.feeders.power_flow import LEAK_PU, factorised, node_voltages
from mlse.grid.feeders.unknowns import Unknowns
from mlse.grid.groups import POLAR, POWER, Equations, Groups, Terms
from mlse.grid.network import BusKind, Grid

_EXPONENTS = (-1.0, -2.0, 1.0)
"""Each actuator has a variant for each."""


@dataclass(frozen=True, eq=False)
class FeederEquations(Equations):
    """Its ``grid`` has a bus for each slot, and branches that only say which have supply."""

    feeder: Feeder
    meters: Meters

    @property
    def unknowns(self) -> Unknowns:
        return self.meters.unknowns

    @cached_property
    def live(self) -> Booleans:
        """By group: whether it has supply, and so a value."""
        whole = self.meters.whole
        return np.bincount(whole.owners, np.append(self.feeder.live, True)[whole.nodes]) > 0

    @cached_property
    def nominal(self) -> Floats | None:
        """The unknowns at the circuit's own power flow, if it has one."""
        try:
            voltages = np.nan_to_num(node_voltages(self.feeder))
        except GridError:
            return None
        drawn = self.unknowns.drawn(voltages * self.feeder.circuit.base_v)
        return self.unknowns_at(voltages, -drawn.sum(axis=0))

    def unknowns_at(self, voltages: Complexes, injections: Complexes) -> Floats:
        """The state from the nodes' voltages and the slots' powers, with the rest as in the case.

        A slot with no supply is at 1 pu.
        """
        own, voltages = self.unknowns, np.nan_to_num(voltages)
        phasors = np.ones(own.count, complex)
        phasors[own.sources], phasors[own.actuators] = own.emf, self.feeder.case.settings[0]
        phasors[: len(own.nodes)] = np.where(voltages != 0, voltages, ~own.is_neutral)[own.nodes]
        neutrals = np.flatnonzero(own.is_neutral[own.nodes])
        phasors[neutrals] = (own.basis @ phasors)[neutrals]
        across = own.across @ voltages
        across[across == 0] = 1.0
        currents = np.conj(injections[own.connections] / across)
        phasors[own.connections] = across + currents / own.stiffness
        phasors[~self.grid.energised] = 1.0
        return np.column_stack([np.angle(phasors), np.abs(phasors)])


@lru_cache(maxsize=16)
def feeder_equations(feeder: Feeder, lengths: float = 1.0) -> FeederEquations:
    """``feeder`` is a ``wiring``, and ``lengths`` a factor on its lines' impedances."""
    meters = meters_of(feeder.case)
    own, circuit, live = meters.unknowns, feeder.operated, feeder.live
    nodes, width = len(live), own.count * (1 + len(_EXPONENTS) * len(feeder.actuators))
    kinds = (circuit.branches, circuit.shunts, circuit.sources)
    wires = sparse.vstack([elements.incidence(nodes) for elements in kinds], "csr")
    rows, nodes_read, variants, values = map(
        np.concatenate, zip(*_admittances(feeder, own, lengths), strict=True)
    )
    plain = variants == 0
    fixed = sparse.csr_array((values[plain], (rows[plain], nodes_read[plain])), wires.shape)
    leak = sparse.diags_array(LEAK_PU * (circuit.node_phase == NEUTRAL))
    voltages = _eliminated(sparse.csr_array(wires.T @ fixed + leak), own, live, feeder.name)

    moved = voltages[nodes_read[~plain]].tocoo()
    each = np.flatnonzero(~plain)[moved.row]
    places = rows[each], variants[each] * own.count + moved.col
    currents = sparse.csr_array((values[each] * moved.data, places), (wires.shape[0], width))
    of_sources, patterns = _sources(feeder, own, wires.shape[0])
    currents += _widened(fixed @ voltages, width) + of_sources
    nodal = wires.T @ currents + _widened(leak @ voltages, width)

    slots = sparse.eye_array(own.count, format="csr")
    energised = np.ones(own.count, bool)
    energised[: own.connections.stop] = np.r_[live[own.nodes], live[own.pairs].all(axis=1)]
    across = own.across @ voltages
    stiffness = sparse.diags_array(own.stiffness * energised[own.connections])
    through = _widened(stiffness @ (slots[own.connections] - across), width)
    has_power = own.is_direct[own.nodes] | own.injects[: len(own.nodes)]
    terminals = [
        sparse.diags_array(1.0 * has_power) @ slots[: len(own.nodes)],
        across,
        slots[own.sources.start :],
    ]
    injected = [
        (nodal - own.across.T @ through)[own.nodes],
        through,
        -patterns.conj().T @ currents,
        sparse.csr_array((len(feeder.actuators), width)),
    ]
    # At an eliminated node the sum is zero but for rounding, which would pass for a measurement.
    nodal = sparse.diags_array((own.slot_of >= 0).astype(float)) @ nodal
    ends = meters.ends[2] @ currents[: len(circuit.branches.node)]
    blocks = [slots, voltages, meters.mixing @ voltages, *terminals, *injected, nodal, ends]
    groups = _groups(sparse.vstack([_widened(block, width) for block in blocks], "csr"), meters)
    injection, flow, current = np.cumsum(meters.sizes[:3]).tolist()
    grid, firsts = _slot_grid(feeder, own, energised), (injection, flow, current)
    return FeederEquations(
        grid, groups, own.count, own.count, *firsts, meters.voltages, feeder, meters
    )


_Entries = tuple[Integers, Integers, Integers, Complexes]
"""Of the conductors' currents: each entry's conductor, node, variant and value in per unit."""


def _admittances(feeder: Feeder, own: Unknowns, lengths: float) -> Iterator[_Entries]:
    """Those of the branches, the shunts and the sources, with their conductors in that order."""
    circuit = feeder.operated.with_lines_scaled(lengths)
    base_v = np.append(feeder.circuit.base_v, 0.0)
    branches, shunts = circuit.branches, circuit.shunts

    def entries(
        elements: Elements, first: int, matrix: sparse.coo_array, variants: Integers | int
    ) -> _Entries:
        near, far = elements.node[matrix.row], elements.node[matrix.col]
        values = matrix.data * base_v[near] * base_v[far] / own.base_va
        kept = values != 0
        variants = np.broadcast_to(variants, len(kept))
        return first + matrix.row[kept].astype(np.int64), far[kept], variants[kept], values[kept]

    firsts = 1 + len(_EXPONENTS) * np.arange(len(feeder.actuators))
    of_winding = np.zeros(len(circuit.windings.tap) + 1, np.int64)
    ordinary = shunts.in_service.astype(float)
    for first, actuator in zip(firsts.tolist(), feeder.actuators, strict=True):
        if actuator.winding >= 0:
            of_winding[actuator.winding] = first
        if not actuator.steps:
            continue
        ordinary[list(actuator.steps)], step = 0.0, actuator.steps[0]
        conductors = np.arange(len(shunts.node))[shunts.conductors(step)]
        if np.append(feeder.live, True)[shunts.node[conductors]].all():
            bank = shunts.primitive(step).ravel() * len(actuator.steps) / BANK_SPAN
            places = conductors.repeat(len(conductors)), np.tile(conductors, len(conductors))
            matrix = sparse.coo_array((bank, places))
            yield entries(shunts, len(branches.node), matrix, first + _EXPONENTS.index(1.0))
            yield entries(shunts, len(branches.node), -matrix, 0)

    tapped = of_winding[circuit.conductor_winding]
    is_on = branches.connected & branches.in_service[branches.element]
    grounding = sparse.diags_array(circuit.grounding * ((tapped > 0) & is_on))
    matrix = sparse.coo_array(branches.conductor_admittance() - grounding)
    near, far = tapped[matrix.row], tapped[matrix.col]
    yield entries(branches, 0, matrix, np.maximum(near, far) + (near * far > 0))
    yield entries(branches, 0, grounding.tocoo(), 0)
    if len(shunts.ids):
        matrix = sparse.diags_array(ordinary[shunts.element]) @ shunts.conductor_admittance()
        yield entries(shunts, len(branches.node), matrix.tocoo(), 0)
    first = len(branches.node) + len(shunts.node)
    yield entries(circuit.sources, first, circuit.sources.conductor_admittance().tocoo(), 0)


def _sources(
    feeder: Feeder, own: Unknowns, conductors: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """By conductor: the currents that the sources' slots drive, and each source's own phasors."""
    circuit, sources = feeder.circuit, feeder.circuit.sources
    base_v = np.where(sources.node == GROUND, 0.0, circuit.base_v[sources.node])
    volts = circuit.emf / own.emf[sources.element]
    # (conductors, variants): the volts behind each, and then the current into it.
    parts = np.zeros((len(volts), 1 + len(_EXPONENTS) * len(feeder.actuators)), complex)
    parts[:, 0] = volts
    for at, actuator in enumerate(feeder.actuators):
        if (phase := actuator.conductor) >= 0:
            linear = 1 + len(_EXPONENTS) * at + _EXPONENTS.index(1.0)
            # Helmert's contrasts treat the phases alike, and leave the source's slot their mean.
            first = sources.start[sources.element[phase]]
            contrast, moved = helmert(phase - first + 1)[-1], slice(first, phase + 1)
            parts[moved, linear] = -SOURCE_GAIN * contrast * volts[moved]
            parts[:, 0] -= parts[:, linear]
    currents = -(sources.conductor_admittance() @ parts) * base_v[:, None] / own.base_va
    rows, (driven, variants) = conductors - len(volts) + np.arange(len(volts)), currents.nonzero()
    places = rows[driven], variants * own.count + own.sources.start + sources.element[driven]
    patterns = np.divide(volts, base_v, out=np.zeros_like(volts), where=base_v > 0)
    return (
        sparse.csr_array(
            (currents[driven, variants], places), (conductors, own.count * parts.shape[1])
        ),
        sparse.csr_array((patterns, (rows, sources.element)), (conductors, len(sources.ids))),
    )


def _eliminated(
    admittance: sparse.csr_array, own: Unknowns, live: Booleans, name: str
) -> sparse.csr_array:
    """(nodes, slots): every node's voltage, which is zero with no supply.

    Each connected set of eliminated nodes borders on a few others, so all the sets share a few
    right sides.
    """
    others, kept = np.flatnonzero(live & (own.slot_of < 0)), np.flatnonzero(live[own.nodes])
    rows, columns, values = own.nodes[kept], kept, np.ones(len(kept), complex)
    if len(others):
        inner, border = admittance[others][:, others], admittance[others][:, own.nodes].tocoo()
        count, sets = connected_components(abs(inner), directed=False)
        keys = sets[border.row].astype(np.int64) * len(own.nodes) + border.col
        keys, entry = np.unique(keys, return_inverse=True)
        owner, node = np.divmod(keys, len(own.nodes))
        rank = np.arange(len(keys)) - np.searchsorted(owner, owner)
        right = np.zeros((len(others), rank.max(initial=0) + 1), complex)
        right[border.row, rank[entry]] = -border.data
        factor = factorised(inner, name)
        solved = factor.solve(right)
        solved += factor.solve(right - inner @ solved)
        borders = np.full((count, right.shape[1]), -1)
        borders[owner, rank] = node
        row, place = np.nonzero((borders[sets] >= 0) & (solved != 0))
        rows, columns = np.r_[rows, others[row]], np.r_[columns, borders[sets[row], place]]
        values = np.r_[values, solved[row, place]]
    return sparse.csr_array((values, (rows, columns)), (len(live), len(own.nodes))) @ own.basis


def _widened(matrix: sparse.sparray, width: int) -> sparse.csr_array:
    """With a column for each variant of each slot."""
    own = sparse.csr_array(matrix, dtype=complex)
    return sparse.csr_array((own.data, own.indices, own.indptr), (own.shape[0], width))


def _groups(phasors: sparse.csr_array, meters: Meters) -> Groups:
    phasors.eliminate_zeros()
    own, whole, count = meters.unknowns, meters.whole, sum(meters.sizes)
    variants, slots = np.divmod(phasors.indices.astype(np.int64), own.count)
    controls = np.r_[0, np.arange(own.count)[own.actuators].repeat(len(_EXPONENTS))]
    exponents = np.r_[0.0, np.tile(_EXPONENTS, len(own.case.actuators))]
    parts, starts = np.searchsorted(whole.owners, np.arange(count + 1)), phasors.indptr
    listed = (starts.astype(np.int64), slots, variants, phasors.data)
    terms = Terms(*listed, controls, exponents, parts, whole.factors)

    # A group's slots are those of its phasors, and their actuators.
    sizes, rows = np.abs(phasors.data), np.arange(phasors.shape[0]).repeat(np.diff(starts))
    moved, modes = variants > 0, np.repeat([POLAR, POWER, POWER, POLAR], meters.sizes)
    places = np.r_[rows, rows[moved]], np.r_[slots, controls[variants[moved]]]
    reach = sparse.csr_array((np.r_[sizes, sizes[moved]], places), (phasors.shape[0], own.count))
    is_read = np.diff(starts)[whole.factors[:, 0]] > 0
    is_power = is_read & (modes[whole.owners] == POWER)
    places = (
        np.r_[whole.owners, whole.owners[is_power]],
        np.r_[whole.factors[:, 0], whole.factors[is_power, 1]],
    )
    weights = np.r_[np.ones(len(is_read)), np.full(is_power.sum(), 1e-9)]
    found = (sparse.csr_array((weights, places), (count, phasors.shape[0])) @ reach).tocoo()

    # Its first is its own. One that reads nothing has the source's, and no derivative.
    firsts = np.full(count, own.count)
    np.minimum.at(firsts, found.row, found.col)
    firsts[firsts == own.count] = own.sources.start
    firsts[meters.sizes[0] : sum(meters.sizes[:2])] = np.arange(own.count)
    group, slot = np.r_[np.arange(count), found.row], np.r_[firsts, found.col]
    order = np.where(slot == firsts[group], 0, slot + 1)
    ordered = sparse.csr_array((np.r_[np.zeros(count), found.data], (group, order)))
    starts = ordered.indptr.astype(np.int64)
    slots = ordered.indices.astype(np.int64) - 1
    slots[starts[:-1]] = firsts
    return Groups(starts, slots, ordered.data, modes, terms, np.arange(count))


def _slot_grid(feeder: Feeder, own: Unknowns, energised: Booleans) -> Grid:
    """Each source is a slack that its live slots hang from, and each actuator one by itself."""
    count, islands = own.count, feeder.islands[own.buses]
    supplier = np.zeros(feeder.islands.max() + 1, np.int64)
    supplier[islands[own.sources][::-1]] = np.arange(count)[own.sources][::-1]
    fed = np.flatnonzero(energised[: own.sources.stop])
    phasors = np.ones(count, complex)
    phasors[own.sources], phasors[own.actuators] = own.emf, feeder.case.settings[0]
    load, generation = own.drawn(feeder.circuit.voltage) * [[1.0], [-1.0]]
    return Grid(
        feeder.name,
        feeder.base_mva / 3,
        bus_ids=tuple(map(str, range(count))),
        kind=np.where(np.arange(count) < own.sources.start, BusKind.LOAD, BusKind.SLACK),
        base_kv=feeder.base_kv[own.buses],
        shunt=np.zeros(count, complex),
        load=load,
        generation=generation,
        injects=own.injects,
        vm_pu=np.abs(phasors),
        va_deg=np.angle(phasors, deg=True),
        branch_ids=tuple(map(str, fed.tolist())),
        from_bus=supplier[islands[fed]],
        to_bus=fed,
        in_service=np.ones(len(fed), bool),
        admittance=np.zeros((len(fed), 2, 2), complex),
        is_link=np.zeros(len(fed), bool),
        shift_deg=np.zeros(len(fed)),
    )
