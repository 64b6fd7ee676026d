"""The measurement function h(x) and its Jacobian H = ∂h/∂x (Abur and Expósito, 2004).

The state x comes in pairs, and a pair's index is its *slot*. Each node has a slot for its voltage,
as (θ, |V|). Each link (a zero-impedance branch) has one for its current, as (real, imaginary),
since the voltages do not determine it. Write U_k for the phasor of slot k.

The measurements come in pairs too, and a pair is a *group*. Each group is a function of one phasor

    Y = Σ_k c_k U_k,

which is a bus voltage (c = 1), an injected current (c is a row of Ybus), or the current into one
end of a branch (c is a row of its two-port). With V the voltage where the group is measured:

    mode      h                         dh
    POWER     P + jQ = V Y*             dV Y* + V dY*
    POLAR     |Y|, arg Y                Re(e^(−j arg Y) dY), Im(e^(−j arg Y) dY) / |Y|
    ROTATED   Re, Im of e^(−jφ) Y       Re, Im of e^(−jφ) dY

where dU = jU dθ + e^(jθ) d|V| for a voltage, and φ is the measured angle. H is thus made of 2 × 2
blocks, one for each nonzero c_k. Everything is in per unit and radians.

A multiphase grid has the same groups and modes, on the slots of ``feeders/unknowns.py``.
"""

import cmath
import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.grid.feeders.equations import feeder_equations
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.terms import linearise_terms
from mlse.grid.groups import MIN_PHASOR_PU as MIN_PHASOR_PU
from mlse.grid.groups import POLAR as POLAR
from mlse.grid.groups import POWER as POWER
from mlse.grid.groups import ROTATED as ROTATED
from mlse.grid.groups import Equations as Equations
from mlse.grid.groups import Groups as Groups
from mlse.grid.groups import State as State
from mlse.grid.network import Grid
from mlse.numerics.jit import compiled
from mlse.numerics.sparse.pattern import runs


def equations_of(grid: Grid) -> Equations:
    return feeder_equations(grid.wiring) if isinstance(grid, Feeder) else _balanced_equations(grid)


@lru_cache(maxsize=32)
def _balanced_equations(grid: Grid) -> Equations:
    groups, buses = build_groups(grid, grid.admittance, grid.shunt), len(grid.bus_ids)
    slots = grid.node_count + int((grid.closed & grid.is_link).sum())
    firsts = (buses, 2 * buses, 2 * buses + 2 * len(grid.branch_ids))
    return Equations(grid, groups, grid.node_count, slots, *firsts, voltages=range(buses))


def build_groups(grid: Grid, admittance: Complexes, shunt: Complexes) -> Groups:
    """The grid's groups for these admittances. The sparsity pattern does not depend on them."""
    buses, branches, nodes = len(grid.bus_ids), len(grid.branch_ids), grid.node_count
    closed, links = np.flatnonzero(grid.closed), np.flatnonzero(grid.closed & grid.is_link)
    # The terms of each branch end's current: its two-port's row, and ±1 times a link's current.
    ends = np.r_[
        (2 * closed[:, None] + [0, 0, 1, 1]).ravel(), (2 * links[:, None] + [0, 1]).ravel()
    ]
    slots = np.r_[
        np.tile(grid.nodes[grid.ends[closed]], 2).ravel(), nodes + np.arange(len(links)).repeat(2)
    ]
    values = np.r_[admittance[closed].ravel(), np.tile([1.0, -1.0], len(links))]

    # Each term enters three groups: its bus's injection, and its end's power and current.
    own = np.r_[grid.nodes, grid.nodes, np.tile(grid.nodes[grid.ends.ravel()], 2)]
    entered = (buses + grid.ends.ravel()[ends], 2 * buses + ends, 2 * buses + 2 * branches + ends)
    group = np.concatenate([np.arange(len(own)), *entered]).astype(np.int64)
    slot = np.concatenate([own, slots, slots, slots])
    value = np.concatenate([np.ones(buses), shunt, np.zeros(4 * branches), values, values, values])
    # Sum the terms of each group and slot, sorted so that a group's own node comes first.
    width = nodes + len(links) + 1
    keys, entry = np.unique(
        group * width + np.where(slot == own[group], 0, slot + 1), return_inverse=True
    )
    group, slot = np.divmod(keys, width)
    return Groups(
        starts=np.searchsorted(group, np.arange(len(own) + 1)),
        slots=np.where(slot == 0, own[group], slot - 1),
        coefficients=np.bincount(entry, value.real) + 1j * np.bincount(entry, value.imag),
        modes=np.repeat([POLAR, POWER, POWER, POLAR], [buses, buses, 2 * branches, 2 * branches]),
    )


def unknowns_of(equations: Equations, state: State) -> Floats:
    """The state vector x as (slots, 2): (θ, |V|) by node, then (real, imaginary) by link."""
    unknowns = np.empty((equations.slots, 2))
    unknowns[equations.grid.nodes] = np.column_stack(
        [np.angle(state.voltages), np.abs(state.voltages)]
    )
    unknowns[equations.nodes :, 0] = state.link_currents.real
    unknowns[equations.nodes :, 1] = state.link_currents.imag
    return unknowns


def linearise(
    groups: Groups, unknowns: Floats, nodes: int, measured: Floats
) -> tuple[Floats, Floats]:
    """The residuals z − h(x) as (groups, 2), and H's blocks as (entries, 2 rows, 2 unknowns).

    ``measured`` is z, and a NaN in it gives a residual of 0. The first ``nodes`` slots of
    ``unknowns`` are polar, and the rest rectangular. Angle residuals are wrapped to [−π, π).
    """
    starts, slots, coefficients, modes, terms, members = groups
    if terms is None or members is None:
        return _linearise(starts, slots, coefficients, modes, unknowns, nodes, measured)
    return linearise_terms(terms, members, starts, slots, modes, unknowns, measured)


@compiled
def _linearise(
    starts: Integers,
    slots: Integers,
    coefficients: Complexes,
    modes: Integers,
    unknowns: Floats,
    nodes: int,
    measured: Floats,
) -> tuple[Floats, Floats]:
    phasors = np.empty((unknowns.shape[0], 3), np.complex128)  # U, and its two derivatives.
    for slot in range(unknowns.shape[0]):
        first, second = unknowns[slot, 0], unknowns[slot, 1]
        if slot < nodes:
            unit = complex(math.cos(first), math.sin(first))
            phasors[slot, 0], phasors[slot, 1] = second * unit, 1j * second * unit
            phasors[slot, 2] = unit
        else:
            phasors[slot, 0], phasors[slot, 1], phasors[slot, 2] = complex(first, second), 1.0, 1j

    residuals = np.empty((modes.size, 2))
    jacobian = np.empty((slots.size, 2, 2))
    for group in range(modes.size):
        begin, end, mode = starts[group], starts[group + 1], modes[group]
        phasor = 0j
        for entry in range(begin, end):
            phasor += coefficients[entry] * phasors[slots[entry], 0]
        # In every mode, dh = (Re(factor dY), scale Im(factor dY)). POWER adds the term in dV.
        first, second, scale = measured[group, 0], measured[group, 1], 1.0
        if mode == POWER:
            factor, scale = phasors[slots[begin], 0].conjugate(), -1.0
            first, second = first - (factor * phasor).real, second + (factor * phasor).imag
        elif mode == ROTATED:
            factor = complex(math.cos(second), -math.sin(second))
            first, second = first - (factor * phasor).real, -(factor * phasor).imag
        else:
            magnitude = math.sqrt(phasor.real**2 + phasor.imag**2)
            scale = 1.0 / magnitude if magnitude > MIN_PHASOR_PU else 0.0
            factor, first = phasor.conjugate() * scale, first - magnitude
            if not math.isnan(second):
                second = (second - cmath.phase(phasor) + math.pi) % (2.0 * math.pi) - math.pi
                second = second if scale else 0.0
        residuals[group, 0] = 0.0 if math.isnan(first) else first
        residuals[group, 1] = 0.0 if math.isnan(second) else second
        for entry in range(begin, end):
            gain = factor * coefficients[entry]
            for unknown in range(2):
                derivative = phasors[slots[entry], 1 + unknown]
                change = gain * derivative
                if mode == POWER and entry == begin:
                    change += derivative.conjugate() * phasor
                jacobian[entry, 0, unknown] = change.real
                jacobian[entry, 1, unknown] = scale * change.imag
    return residuals, jacobian


def measurement_function(groups: Groups, unknowns: Floats, nodes: int) -> tuple[Floats, Floats]:
    """h(x) as (groups, 2), and H's blocks as ``linearise`` gives them."""
    residuals, jacobian = linearise(groups, unknowns, nodes, np.zeros((len(groups.modes), 2)))
    return -residuals, jacobian


def sparse_jacobian(groups: Groups, blocks: Floats, slots: int) -> sparse.csr_array:
    """H as a sparse matrix (2 × groups, 2 × slots), from the blocks of ``linearise``."""
    shape = (2 * len(groups.modes), 2 * slots)
    return sparse.bsr_array((blocks, groups.slots, groups.starts), shape=shape).tocsr()


def linearise_rows(
    equations: Equations, rows: Integers, unknowns: Floats, measured: Floats
) -> tuple[Floats, sparse.csr_array]:
    """z − h(x) and H (rows, 2 × slots) for single rows, which may repeat. Voltages are polar."""
    groups, places, entries, columns, starts = _selection(
        equations, rows.astype(np.int64).tobytes()
    )
    pairs = np.full((len(groups.modes), 2), np.nan)
    pairs.ravel()[places] = measured
    residuals, blocks = linearise(groups, unknowns, equations.nodes, pairs)
    compressed = (
        blocks.reshape(-1, 2).take(entries, axis=0).ravel(),
        columns.copy(),
        starts.copy(),
    )
    return residuals.take(places), sparse.csr_array(compressed, shape=(len(rows), unknowns.size))


@lru_cache(maxsize=8)
def _selection(
    equations: Equations, row_bytes: bytes
) -> tuple[Groups, Integers, Integers, Integers, Integers]:
    """The groups of these rows, each row's place and blocks in them, and H's columns and starts.

    A row that follows the other of its group shares that group.
    """
    rows = np.frombuffer(row_bytes, np.int64)
    is_first = (rows % 2 == 0) | (np.diff(rows, prepend=-2) != 1)
    groups, own = equations.groups.select(rows[is_first] // 2), np.cumsum(is_first) - 1
    counts = np.diff(groups.starts)[own]
    entries = runs(groups.starts[own], counts)
    columns = (2 * groups.slots[entries, None] + np.arange(2)).ravel()
    blocks = 2 * entries + (rows % 2).repeat(counts)
    return groups, 2 * own + rows % 2, blocks, columns, 2 * np.r_[0, np.cumsum(counts)]
