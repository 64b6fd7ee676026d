"""Numerical observability analysis on the decoupled models (Abur and Expósito, 2004).

    P-θ:  z_P = H_P θ        Q-V:  z_Q = H_Q |V|

A flow's row is b (x_from − x_to), an injection's is the sum of its flows' rows, and a voltage's is
a unit vector. Take a random x with H x = 0. A state is observable where x is zero, and buses with
equal x form an observable island. A measurement is critical if H loses rank without it.

The susceptances b are random and the arithmetic is exact, so the answer depends only on where the
measurements are, at any size of grid. A current phasor counts as both flows if its bus's angle is
fixed by a measured voltage angle. A current's magnitude or angle alone never counts, since it
leaves the flow's direction open.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from mlse.core.arrays import Booleans, Integers
from mlse.grid.channels import all_channels, channel_rows
from mlse.grid.equations import Equations, Groups, build_groups, equations_of
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.network import BusKind, Grid
from mlse.grid.switching import whole_branches
from mlse.numerics.sparse.exact_rank import PRIME, Rank, exact_rank
from mlse.numerics.sparse.pattern import Pattern, analyse_pattern


@dataclass(frozen=True)
class Observability:
    """What one scan's measurements determine, by bus and by channel."""

    angle: Booleans
    """Whether each bus's angle is observable."""
    magnitude: Booleans
    """Whether each bus's voltage magnitude is observable."""
    islands: Integers
    """Each bus's observable island: the buses whose angle differences are determined."""
    critical: tuple[str, ...]
    """The critical measurements. Their residuals are always zero, so their errors go unseen."""


@dataclass(frozen=True)
class Analysis:
    """What one scan's measurements determine, by slot and by row, as an estimator needs it."""

    angles: Rank
    magnitudes: Rank
    islands: Integers
    """Each node's observable island."""
    anchored: Booleans
    """By node: whether its island's angles have a reference."""
    held: Integers
    """The reference nodes, which keep the case's angle: their electrical island measures none."""
    by_current: Booleans
    """By node: whether a current's angle is its island's only angle reference."""
    critical: Booleans
    """(groups, 2): whether each row is a critical measurement."""


def analyse(grid: Grid, channels: Sequence[str], zero_injections: Booleans) -> Observability:
    """The observability of a scan of these channels. ``zero_injections`` is by bus."""
    equations = equations_of(grid)
    measured = np.zeros((len(equations.groups.modes), 2), dtype=bool)
    measured.ravel()[channel_rows(grid, channels)] = True
    analysis = analyse_rows(equations, measured, np.column_stack([zero_injections] * 2))
    names = all_channels(grid)
    return Observability(
        angle=analysis.anchored[grid.nodes],
        magnitude=analysis.magnitudes.null[grid.nodes] == 0,
        islands=analysis.islands[grid.nodes],
        critical=tuple(names[row] for row in np.flatnonzero(analysis.critical)),
    )


def analyse_rows(equations: Equations, measured: Booleans, zero: Booleans) -> Analysis:
    """The observability of a scan of the rows marked in ``measured`` (groups, 2).

    ``zero`` (buses, 2) marks where the P injection, and the Q injection, is known to be 0.
    """
    grid, groups, buses = equations.grid, equations.groups, equations.first_injection
    own = groups.slots[groups.starts[:-1]]
    electrical = np.zeros(equations.nodes, np.int64)
    electrical[grid.nodes] = grid.islands
    has_angle = np.bincount(grid.islands, measured[:buses, 1]) > 0
    current = np.arange(len(own)) >= equations.first_current
    phasors = current & measured.all(axis=1) & has_angle[electrical[own]]
    # Column 0 counts for the angles and column 1 for the magnitudes.
    counts = measured & ~current[:, None]
    counts[:buses] = counts[:buses, ::-1]
    # A current phasor drops out where its bus's angle is unobservable, which may affect others.
    while True:
        angles, critical_p = _rank(equations, counts[:, 0] | phasors, zero[:, 0])
        null = angles.null[: equations.nodes]
        unreferenced = phasors & (null[own] != 0)
        if not unreferenced.any():
            break
        phasors &= ~unreferenced
    magnitudes, critical_q = _rank(equations, counts[:, 1] | phasors, zero[:, 1])
    islands = np.unique(electrical * PRIME + null, return_inverse=True)[1]

    # With no voltage angle, the angle of a current whose flow is known gives the frame instead.
    closed = np.r_[np.zeros(equations.first_current, bool), grid.closed.repeat(2)]
    known = within_one_island(groups, islands) & determined(equations, angles, magnitudes)
    framing = own[measured[:, 1] & closed & known & ~has_angle[electrical[own]]]
    by_current = np.isin(islands, islands[framing])
    has_angle[electrical[framing]] = True
    references = grid.references[~has_angle]
    held = grid.nodes[references[grid.kind[references] != BusKind.OUT_OF_SERVICE]]

    critical = np.column_stack([critical_p, critical_q])
    critical[:buses] = critical[:buses, ::-1]
    critical[phasors] = critical[phasors].any(axis=1, keepdims=True)
    anchored = (null == 0) | by_current | np.isin(islands, islands[held])
    return Analysis(angles, magnitudes, islands, anchored, held, by_current, critical)


def within_one_island(groups: Groups, islands: Integers) -> Booleans:
    """By group: whether all the nodes that it depends on are in one observable island."""
    own = np.repeat(groups.slots[groups.starts[:-1]], np.diff(groups.starts))
    nodes = np.where(groups.slots < len(islands), groups.slots, own)
    same: Booleans = np.logical_and.reduceat(islands[nodes] == islands[own], groups.starts[:-1])
    return same


def determined(equations: Equations, angles: Rank, magnitudes: Rank) -> Booleans:
    """By group: whether the magnitudes and the net link flow that it depends on are observable."""
    groups = _decoupled_model(equations.grid)[1]
    link = groups.slots >= equations.nodes
    unknown = np.add.reduceat((magnitudes.null[groups.slots] != 0) & ~link, groups.starts[:-1]) > 0
    for rank in (angles, magnitudes):
        signed = np.where(link, groups.coefficients.real, 0).astype(np.int64)
        link_flow = np.add.reduceat(signed * rank.null[groups.slots], groups.starts[:-1])
        unknown |= link_flow % PRIME != 0
    return np.asarray(~unknown)


def injection_pattern(equations: Equations) -> sparse.csr_array:
    """(buses, slots): the sparsity pattern of the injections' Jacobian.

    Every other group's slots are among one injection's, so this sets the gain matrix's pattern.
    It is that of the case with every branch closed, which holds for each of its states.
    """
    if isinstance(equations, FeederEquations):
        return equations.unknowns.pattern
    grid = equations.grid.origin or equations.grid
    equations = equations_of(grid)
    groups = equations.groups.select(np.arange(equations.first_injection, equations.first_flow))
    ends = whole_branches(grid).ends
    ends = ends[grid.bus_in_service[ends].all(axis=1)]
    buses = np.arange(len(groups.modes)).repeat(np.diff(groups.starts))
    places = np.r_[buses, ends.ravel()], np.r_[groups.slots, grid.nodes[ends[:, ::-1]].ravel()]
    return sparse.csr_array((np.ones(len(places[0])), places), (len(groups.modes), equations.slots))


@lru_cache(maxsize=8)
def plain_pattern(case: Grid) -> Pattern:
    """The gain matrix's, with no multipliers."""
    none = np.zeros(0, np.int64)
    return analyse_pattern(injection_pattern(equations_of(case)), none, none)


def _rank(equations: Equations, measured: Booleans, zero: Booleans) -> tuple[Rank, Booleans]:
    """The rank of one decoupled model, and whether each group's measurement is critical in it."""
    pattern, groups = _decoupled_model(equations.grid)
    chosen = np.flatnonzero(measured)
    rows = groups.select(np.r_[chosen, equations.first_injection + np.flatnonzero(zero)])
    values = rows.coefficients.real.astype(np.int64) % PRIME
    rank = exact_rank(pattern, rows.starts, rows.slots, values)
    critical = np.zeros(len(measured), dtype=bool)
    critical[chosen] = rank.critical[: len(chosen)]
    return rank, critical


@lru_cache(maxsize=8)
def _decoupled_model(grid: Grid) -> tuple[Pattern, Groups]:
    """The gain's pattern and H's rows, with a random whole number as each branch's susceptance."""
    series = np.random.default_rng(1).integers(1, PRIME, len(grid.branch_ids)) * ~grid.is_link
    admittance = series[:, None, None] * np.array([[1, -1], [-1, 1]], dtype=complex)
    groups = build_groups(grid, admittance, np.zeros(len(grid.bus_ids), dtype=complex))
    return plain_pattern(grid.origin or grid), groups
