"""The specified injections u: the two quantities at each bus that a power flow is given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.errors import GridError
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.grid.network import BusKind, Grid
from mlse.grid.observability.numerical import injection_pattern
from mlse.numerics.sparse.fronts import Fronts, analyse_fronts

# How far a voltage set-point usually lies from the case's.
_SET_POINT_PU = 0.03
# Neither P nor Q has a scale below this share of its bus's |S|.
_MIN_SHARE = 0.1
_NO_POWER_PU, _DEFAULT_POWER_PU = 1e-9, 1e-3


@dataclass(frozen=True, eq=False)
class SpecifiedInjections:
    """(P, Q) at a load, (P, |V|) at a generator, and (|V|, θ) at a reference bus.

    Arrays are (buses, 2), unless they are by bus.
    """

    model: NetworkModel

    @classmethod
    def of(cls, grid: Grid, zero: str | tuple[str | int, ...] = "auto") -> "SpecifiedInjections":
        """``zero`` is the setting ``zero_injections``."""
        return cls(NetworkModel.of(grid, zero))

    @property
    def grid(self) -> Grid:
        return self.model.grid

    @cached_property
    def fronts_with_impedances(self) -> Fronts:
        """Those of a problem whose unknowns end with each branch's errors of r and x."""
        grid = self.grid
        ends = (grid.ends.ravel(), np.arange(len(grid.branch_ids)).repeat(2))
        shape = (len(grid.bus_ids), len(grid.branch_ids))
        branches = sparse.csr_array((np.ones(grid.ends.size), ends), shape=shape)
        slots = injection_pattern(self.model.equations)
        return analyse_fronts(sparse.hstack([slots, branches], format="csr"))

    @cached_property
    def live(self) -> Booleans:
        """By bus: whether a generator or a slack supplies its island."""
        sources = np.isin(self.grid.kind, [BusKind.GENERATOR, BusKind.SLACK])
        if not sources.any():
            raise GridError(f"{self.grid.name}: no bus supplies this grid. Give it a slack bus.")
        return sources[self.grid.references][self.grid.islands]

    @cached_property
    def pinned(self) -> Booleans:
        """By bus: whether its whole voltage is specified, as at a reference or a dead node."""
        grid = self.grid
        pinned = np.zeros(len(grid.bus_ids), dtype=bool)
        pinned[np.unique(grid.nodes, return_index=True)[1]] = True
        pinned &= ~self.live
        pinned[grid.references[self.live[grid.references]]] = True
        return pinned

    @cached_property
    def rows(self) -> Integers:
        """Each specified quantity's row of the grid's equations."""
        voltage, is_load = 2 * np.arange(len(self.grid.bus_ids)), self.grid.kind == BusKind.LOAD
        power = voltage + 2 * self.model.equations.first_injection
        rows = np.column_stack([power, np.where(is_load, power + 1, voltage)])
        rows[self.pinned] = voltage[self.pinned, None] + [0, 1]
        return rows

    @cached_property
    def is_power(self) -> Booleans:
        return self.rows >= 2 * self.model.equations.first_injection

    @cached_property
    def is_zero(self) -> Booleans:
        """Which quantities are the P and Q of zero injections."""
        return self.is_power & self.model.zero_injections[:, None]

    @cached_property
    def nominal(self) -> Floats:
        """u at the case's own power flow."""
        grid = self.grid
        if self.model.nominal is None or not grid.load.any():
            cause = "its power flow does not converge" if grid.load.any() else "it has no loads"
            raise GridError(
                f"{grid.name}: with few meters the case's own loads are the starting point, and "
                f"{cause}. Give the case typical loads."
            )
        return np.where(self.is_zero, 0.0, self.model.nominal_values[self.rows])

    def scales(self, powers: Floats) -> Floats:
        """The scale on which each quantity moves, given the size of each bus's P and Q.

        A bus with no power that is not a zero injection gets the median scale.
        """
        powers = np.where(self.is_power, powers, 0.0)
        apparent = np.hypot(*powers.T)[:, None]
        loaded = apparent > _NO_POWER_PU
        median = float(np.median(apparent[loaded])) if loaded.any() else _DEFAULT_POWER_PU
        powers = np.where(loaded, np.maximum(powers, _MIN_SHARE * apparent), median)
        scales = np.where(self.is_power, powers, _SET_POINT_PU)
        scales[self.pinned, 1] = 0.0
        return np.where(self.is_zero | (self.pinned & ~self.live)[:, None], 0.0, scales)

    @cached_property
    def nominal_scales(self) -> Floats:
        """The scales at the case's own loads and generation."""
        # Load and generation at one bus move apart, though they may cancel in the case.
        parts = np.array([self.grid.load, self.grid.generation])
        gross = np.column_stack([np.abs(parts.real).sum(axis=0), np.abs(parts.imag).sum(axis=0)])
        return self.scales(np.maximum(gross, np.abs(self.nominal)))
