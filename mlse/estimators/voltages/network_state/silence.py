"""Meters that have fallen to zero.

A dead bus, or an open line whose meter is critical, can leave no residual at all. The only sign is
then a power or a current that is zero within its noise, where it was far from zero before.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mlse.core.arrays import Floats, Integers
from mlse.core.quantities import DEAD_VOLTAGE
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.scans import Scan, is_nonzero
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.tree import tree_of
from mlse.numerics.jit import compiled

# In σ: a reading that may be zero, and a level from which that is a fall.
_ZERO, _FAR = 3.5, 8.0
# The weight of a new reading in its meter's level.
_FADING = 0.5
# A flow is a difference of loads, so the case's is a rough guide: this share of it is its level.
_CASE_SHARE = 0.3
# From so many with no voltmeter, a feeder's customers at zero may be an outage.
_MANY_CUSTOMERS = 3


class Levels(NamedTuple):
    """By row of the grid's equations: the size of its recent readings, or at first the case's."""

    sizes: Floats | None = None

    def copy(self, model: NetworkModel) -> "Levels":
        """One that ``silenced`` may change."""
        if self.sizes is not None:
            return self._replace(sizes=self.sizes.copy())
        equations, grid = model.equations, model.grid
        sizes = _CASE_SHARE * np.abs(model.nominal_values) * (model.nominal is not None)
        # A generator that stands idle is no surprise, so at first only loads count among buses.
        sizes[: 2 * equations.first_flow] = 0.0
        loads = grid.load * (grid.generation == 0)
        sizes[2 * equations.first_injection : 2 * equations.first_flow : 2] = np.abs(loads.real)
        return Levels(sizes)


def silenced(levels: Levels, model: NetworkModel, scan: Scan) -> Integers:
    """The first row of each meter that has fallen to zero. The others update their levels."""
    assert levels.sizes is not None
    firsts = (2 * model.equations.first_injection, 2 * model.equations.first_current)
    silent = _silenced(levels.sizes, scan.rows, scan.values, scan.std, firsts)
    return _without_idle_customers(model, scan, silent) if model.feeder and len(silent) else silent


def _without_idle_customers(model: NetworkModel, scan: Scan, silent: Integers) -> Integers:
    """A single customer may well draw nothing. Its voltmeter tells, or else their number."""
    is_voltage = (scan.rows < 2 * model.equations.first_injection) & (scan.rows % 2 == 0)
    read, buses = model.buses_of(scan.rows), model.buses_of(silent)
    is_alive = np.isin(buses, read[is_voltage & (scan.values > DEAD_VOLTAGE)])
    is_customer = model.branches_of(silent) < 0
    is_unknown = is_customer & ~np.isin(buses, read[is_voltage])
    is_few = len(np.unique(buses[is_unknown])) < _MANY_CUSTOMERS
    return silent[~((is_customer & is_alive) | (is_unknown & is_few))]


def lost_phases(model: NetworkModel, feeder: Feeder, scan: Scan, silent: Integers) -> Integers:
    """The ``silent`` rows that are one phase of a branch whose others still carry something.

    That is a blown fuse or a broken wire, unless a voltmeter beyond it reads on that phase. No
    state has it, and a prior takes it for light load. ``feeder`` is the grid in its present state.
    """
    assert model.multiphase is not None
    meters, tree, conductors = model.multiphase.meters, tree_of(feeder), feeder.conductors
    owners, is_neutral = meters.whole.owners, meters.unknowns.is_neutral
    is_alive = is_nonzero(scan.values, scan.std) & ~model.is_angle(scan.rows)
    voltmeters = scan.rows[is_alive & (scan.rows < 2 * meters.sizes[0])]
    read = meters.whole.nodes[np.searchsorted(owners, voltmeters // 2)]
    carrying, lost = model.branches_of(scan.rows[is_alive]), list[int]()
    for row, branch in zip(silent.tolist(), model.branches_of(silent).tolist(), strict=True):
        if branch >= 0 and branch in carrying and tree.is_radial[branch]:
            node, *others = meters.whole.nodes[owners == row // 2]
            fed = feeder.circuit.node_bus[read[conductors[read] == conductors[node]]]
            lost += [row] * (not (others or is_neutral[node] or tree.feeds(fed)[branch]))
    return np.array(lost, np.int64)


def may_be_cut_off(model: NetworkModel, silent: Integers) -> bool:
    """Whether the zeros are of an injection, or of branches whose opening would split the grid.

    A flow in a loop may pass through zero, and opening its branch would then change no voltage.
    """
    grid, opened = model.network, model.branches_of(silent)
    if (opened < 0).any():
        return True
    kept, buses = grid.closed.copy(), len(grid.bus_ids)
    kept[opened] = False
    graph = sparse.coo_array((kept[kept], tuple(grid.ends[kept].T)), shape=(buses, buses))
    islands = connected_components(graph, directed=False)[1][grid.ends[opened]]
    return bool((islands[:, 0] != islands[:, 1]).any())


@compiled
def _silenced(
    sizes: Floats, rows: Integers, values: Floats, std: Floats, firsts: tuple[int, int]
) -> Integers:
    found, count, at = np.zeros(len(rows), np.int64), 0, 0
    while at < len(rows):
        row, end = rows[at], at + 1
        is_pair = row % 2 == 0 and end < len(rows) and rows[end] == row + 1
        # A power is silent if both P and Q are. One of them alone may well pass through zero.
        is_judged = row >= firsts[0] and (row % 2 == 0 if row >= firsts[1] else is_pair)
        if is_judged:
            last = at if row >= firsts[1] else end
            first, second = abs(values[at]), abs(values[last])
            is_zero = first < _ZERO * std[at] and second < _ZERO * std[last]
            if is_zero and (sizes[row] > _FAR * std[at] or sizes[rows[last]] > _FAR * std[last]):
                found[count], count = row, count + 1
            else:
                sizes[row] += _FADING * (first - sizes[row])
                sizes[rows[last]] += _FADING * (second - sizes[rows[last]])
        at = end + is_pair
    return found[:count]
