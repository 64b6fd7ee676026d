"""The structure of a grid's measurement function. ``equations.py`` evaluates it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.grid.network import Grid

POWER, POLAR, ROTATED = range(3)
"""A group's modes. ROTATED is linear in the phasor and, unlike POLAR, differentiable at zero."""
MIN_PHASOR_PU = 1e-9
"""A smaller phasor has no angle, and its POLAR rows have no derivatives."""


class Terms(NamedTuple):
    """A multiphase grid's phasors, each Σ c mᵖ U, and the parts that its groups make of them.

    m is the magnitude of a control's slot, such as a regulator's ratio. A *variant* is one (m, p),
    and the variant 0 is the constant 1.
    """

    starts: Integers
    """(phasors + 1,): where each phasor's terms begin in the next three."""
    slots: Integers
    variants: Integers
    coefficients: Complexes
    controls: Integers
    exponents: Floats
    """With ``controls``, by variant."""
    parts: Integers
    """(groups + 1,): where each group's parts begin. Only a POWER has more than one."""
    factors: Integers
    """(parts, 2): the phasor Y and, for a POWER, the voltage V."""


class Groups(NamedTuple):
    """The coefficients c_k as compressed rows. A group's first entry is its own node."""

    starts: Integers
    """(groups + 1,): where each group's entries begin in ``slots`` and ``coefficients``."""
    slots: Integers
    coefficients: Complexes
    modes: Integers
    terms: Terms | None = None
    """What a multiphase grid's groups are computed from. ``coefficients`` then has only sizes."""
    members: Integers | None = None
    """Each group's number in ``terms``."""

    def select(self, chosen: Integers) -> "Groups":
        """A copy with only these groups, in this order. They may repeat."""
        counts = self.starts[chosen + 1] - self.starts[chosen]
        starts = np.r_[0, np.cumsum(counts)]
        entries = np.arange(starts[-1]) + np.repeat(self.starts[chosen] - starts[:-1], counts)
        own = (starts, self.slots[entries], self.coefficients[entries], self.modes[chosen])
        return Groups(*own, self.terms, None if self.members is None else self.members[chosen])


@dataclass(frozen=True, eq=False)
class Equations:
    """Every group of a grid: voltages, bus powers, other powers, and branch-end currents.

    The first two sections begin with a group for each bus. In a balanced grid they have no more,
    and the ends of branch k are 2k and 2k + 1 of the last two.
    """

    grid: Grid
    groups: Groups
    nodes: int
    slots: int
    first_injection: int
    first_flow: int
    first_current: int
    voltages: range
    """The groups of the voltages that an estimate gives."""

    @property
    def voltage_rows(self) -> slice:
        return slice(2 * self.voltages.start, 2 * self.voltages.stop)


@dataclass(frozen=True)
class State:
    """The complex state of a network, in per unit."""

    voltages: Complexes
    """One phasor per bus, or per node of a multiphase grid."""
    link_currents: Complexes
    """One phasor per closed link, flowing from its from end."""
