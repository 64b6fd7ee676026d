"""The Newton-Raphson power flow, on the injection rows of the measurement function.

    J Δx = S_specified − S(x),    J = ∂S/∂x,    S_i(x) = V_i (Ybus V)_i*

P is balanced at each node whose angle is free, and Q at each whose magnitude is.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, splu

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.errors import GridError
from mlse.grid.equations import State, equations_of, linearise, sparse_jacobian
from mlse.grid.feeders.feeder import Feeder, require_balanced
from mlse.grid.feeders.power_flow import node_voltages
from mlse.grid.network import BusKind, Grid

_TOLERANCE = 1e-11
"""On the largest mismatch or the largest step, in per unit and radians."""
_MAX_ITERATIONS = 30
_MIN_SUSCEPTANCE_PU = 1e-9
_REFERENCE_STIFFNESS = 1e6
"""The DC model earths each reference through this multiple of the largest susceptance."""


def solve_power_flow(
    grid: Grid,
    load: Complexes | None = None,
    generation: Complexes | None = None,
    vm_pu: Floats | None = None,
    *,
    start: State | None = None,
) -> State:
    """The state at the case's loads, generation and set-points, or at those given by bus.

    Reactive limits are not enforced. An island with no slack takes its largest generator as one,
    and an island with no generator is dead: its voltages are NaN. ``start`` is a nearby state,
    which is tried first. A multiphase grid is solved by node, at its circuit's own loads.
    """
    if isinstance(grid, Feeder) and load is None and generation is None and vm_pu is None:
        return State(node_voltages(grid), np.zeros(0, complex))
    require_balanced(grid, "A power flow at loads by bus", "Simulate it with the kind 'feeder'.")
    generation = grid.generation if generation is None else generation
    injection = generation - (grid.load if load is None else load)
    vm_pu = grid.vm_pu if vm_pu is None else vm_pu
    holds_angle = (grid.kind == BusKind.SLACK) | ~grid.energised
    holds_angle[grid.references] = True
    # A node takes the type and set-points of its main bus: a slack before PV, and PV before PQ.
    order = np.lexsort((~grid.regulated, ~holds_angle, grid.nodes))
    main_buses = order[np.unique(grid.nodes[order], return_index=True)[1]]
    free = ~np.column_stack([holds_angle, grid.regulated | ~grid.energised])[main_buses]
    stored = np.column_stack([np.radians(grid.va_deg), vm_pu])[main_buses]

    def guesses() -> Iterator[Floats]:
        """Starting points in turn: the warm start, then the stored and the DC solution."""
        if start is not None:
            near = start.voltages[main_buses]
            yield np.where(free, np.column_stack([np.angle(near), np.abs(near)]), stored)
        linear = np.column_stack([dc_angles(grid, injection.real), np.ones(len(main_buses))])
        linear = np.where(free, linear, stored)
        # A slack's own angle is no stored solution.
        is_solved = len(np.unique(grid.va_deg[~holds_angle])) > 1
        yield from (stored, linear) if is_solved else (linear, stored)

    for guess in guesses():
        if (unknowns := _newton(grid, guess, free, injection)) is not None:
            voltages = (unknowns[:, 1] * np.exp(1j * unknowns[:, 0]))[grid.nodes]
            currents = _link_currents(grid, voltages, injection * grid.energised, main_buses)
            return State(np.where(grid.energised, voltages, np.nan), currents)
    raise GridError(
        f"{grid.name}: the power flow does not converge. Check the case's loads and impedances."
    )


def dc_angles(grid: Grid, injection: Floats) -> Floats:
    """Each node's angle in radians by the DC power flow, for real injections P by bus.

        Aᵀ B A θ = P + Aᵀ B φ

    A is the incidence matrix, B has each branch's |Y_from,to|, and φ its phase shift. Each island's
    reference keeps the case's angle.
    """
    series = grid.closed & ~grid.is_link
    count, nodes = int(series.sum()), grid.node_count
    places = np.tile(np.arange(count), 2), grid.nodes[grid.ends[series].T.ravel()]
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], count), places), shape=(count, nodes))
    weights = np.maximum(np.abs(grid.admittance[series, 0, 1]), _MIN_SUSCEPTANCE_PU)
    held = grid.nodes[grid.references]
    anchor = np.bincount(held, minlength=nodes) * _REFERENCE_STIFFNESS * weights.max(initial=1.0)
    shifts = incidence.T @ (weights * np.radians(grid.shift_deg[series]))
    matrix = incidence.T @ sparse.diags_array(weights) @ incidence + sparse.diags_array(anchor)
    power = np.bincount(grid.nodes, injection)
    angles: Floats = splu(sparse.csc_array(matrix)).solve(power + shifts)
    offsets = np.radians(grid.va_deg[grid.references]) - angles[held]
    angles[grid.nodes] += offsets[grid.islands]
    return angles


def _newton(grid: Grid, start: Floats, free: Booleans, injection: Complexes) -> Floats | None:
    """Each node's (θ, |V|), or None if the iteration fails. ``free`` (nodes, 2) marks unknowns."""
    equations, buses = equations_of(grid), len(grid.bus_ids)
    groups = equations.groups.select(equations.first_injection + np.arange(buses))
    specified = np.column_stack([injection.real, injection.imag])
    unknowns = np.zeros((equations.slots, 2))
    unknowns[: equations.nodes] = start
    chosen = np.flatnonzero(free)
    # Summing a node's buses cancels the currents of its links.
    rows = (2 * grid.nodes[:, None] + [0, 1]).ravel()
    by_node = sparse.csr_array((np.ones(2 * buses), (rows, np.arange(2 * buses))))[chosen]
    step = np.full(len(chosen), np.inf)
    # Beside a very short branch, the mismatch cannot fall below its own rounding.
    tolerance = max(_TOLERANCE, 4 * np.finfo(float).eps * np.abs(groups.coefficients).max())
    for _ in range(_MAX_ITERATIONS):
        residuals, blocks = linearise(groups, unknowns, equations.nodes, specified)
        mismatch = by_node @ residuals.ravel()
        if np.abs(step).max(initial=0.0) < _TOLERANCE or np.abs(mismatch).max() < tolerance:
            return unknowns[: equations.nodes]
        jacobian = (by_node @ sparse_jacobian(groups, blocks, equations.slots))[:, chosen]
        try:
            step = splu(sparse.csc_array(jacobian)).solve(mismatch)
        except RuntimeError:
            return None
        unknowns.ravel()[chosen] += step
        if not (unknowns[: equations.nodes, 1] > 0).all():
            return None
    return None


def _link_currents(
    grid: Grid, voltages: Complexes, injection: Complexes, main_buses: Integers
) -> Complexes:
    """The minimum-norm link currents that satisfy Kirchhoff's current law at every bus.

    Each node's main bus takes up the remainder.
    """
    equations, buses = equations_of(grid), len(grid.bus_ids)
    if equations.slots == equations.nodes:
        return np.zeros(0, dtype=complex)
    others = np.setdiff1d(np.arange(buses), main_buses)
    groups = equations.groups.select(equations.first_injection + others)
    currents = sparse.csr_array(
        (groups.coefficients, groups.slots, groups.starts), shape=(len(others), equations.slots)
    )
    node_voltages = np.zeros(equations.slots, dtype=complex)
    node_voltages[grid.nodes] = voltages
    wanted = np.conj(injection / voltages)[others] - currents @ node_voltages
    links = currents[:, equations.nodes :].real
    real, imaginary = (
        lsqr(links, part, atol=1e-15, btol=1e-15)[0] for part in (wanted.real, wanted.imag)
    )
    return np.asarray(real + 1j * imaginary)
