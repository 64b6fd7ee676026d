"""How well the voltages that a case stores fit its own network."""

from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.grid.network import BusKind, Grid


class Balance(NamedTuple):
    """By node, in per unit."""

    surplus: Complexes
    """The power that is injected, less what flows away."""
    mismatch: Floats
    """Its size, without what a power flow solves for, which files often leave stale."""
    stiffness: Floats
    """The sum of the series admittances there: the power that a voltage error of 1 would move."""


def balance_at(grid: Grid, voltages: Complexes) -> Balance:
    ends, admittance = grid.ends[grid.closed], grid.admittance[grid.closed]
    flows = voltages[ends] * np.einsum("bij,bj->bi", admittance, voltages[ends]).conj()
    surplus, stiffness = np.zeros(grid.node_count, np.complex128), np.zeros(grid.node_count)
    own = grid.generation - grid.load - np.abs(voltages) ** 2 * grid.shunt.conj()
    np.add.at(surplus, grid.nodes, own)
    np.subtract.at(surplus, grid.nodes[ends], flows)
    np.add.at(stiffness, grid.nodes[ends], np.abs(admittance[:, 0, 1:]))
    specified = surplus.copy()
    specified.imag[grid.nodes[grid.regulated]] = 0
    specified[grid.nodes[grid.kind == BusKind.SLACK]] = 0
    return Balance(surplus, np.abs(specified), stiffness)
