"""Estimated and true bus voltages, as arrays in the grid's order of buses, or of its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pandas as pd

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import PHASED, TRUE, parse_column
from mlse.core.errors import TableError, suggestion
from mlse.core.estimator import Estimator
from mlse.core.quantities import wrap_degrees
from mlse.core.results import Estimate
from mlse.core.tables.table import columns
from mlse.evaluation.scoring import has_error_bars, status_codes
from mlse.grid.channels import channel_rows
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.meters import meters_of
from mlse.grid.feeders.sites import sites_of
from mlse.grid.network import Grid
from mlse.metrics.intervals import probability_outside

VM, VA = QUANTITIES = ("vm_pu", "va_deg")

ByQuantity = dict[str, Floats]
"""For ``vm_pu`` and ``va_deg``, an array (scans, buses). NaN is an empty cell."""


class GridEstimator(Estimator, Protocol):
    """An estimator of bus voltages, which knows its grid."""

    @property
    def grid(self) -> Grid: ...


@dataclass(frozen=True)
class Voltages:
    """A method's estimate of each scan. A baseline may have only ``values``."""

    values: ByQuantity
    std: ByQuantity | None = None
    status: Integers | None = None
    rejected: tuple[frozenset[str], ...] | None = None
    reasons: tuple[str, ...] | None = None

    @classmethod
    def of(cls, estimate: Estimate, grid: Grid, quantities: Sequence[str] = QUANTITIES) -> Self:
        """An estimate's voltages. ``quantities`` names the channels to take as |V| and θ."""

        def arrays(frame: pd.DataFrame) -> ByQuantity:
            return {
                q: frame.reindex(columns=_names(grid, own)).to_numpy(float)
                for q, own in zip(QUANTITIES, quantities, strict=True)
            }

        values, std = arrays(estimate.values), arrays(estimate.std)
        return cls(
            values,
            std if has_error_bars(estimate) else None,
            status_codes(estimate.status),
            tuple(frozenset(names.split()) for names in estimate.rejected),
            tuple(estimate.reason),
        )

    @classmethod
    def empty(cls, scans: int, grid: Grid) -> Self:
        return cls({q: np.full((scans, len(sites_of(grid).buses)), np.nan) for q in QUANTITIES})

    def outside_limits(self, grid: Grid) -> Floats | None:
        """The probability that |V| violates its limits, (scans, buses). None without error bars."""
        if self.std is None:
            return None
        sites = sites_of(grid)
        std = self.std[VM].copy()
        if isinstance(grid, Feeder):
            # A load's current lowers its phase and raises the neutral, so their errors add.
            phases, neutrals = meters_of(grid).to_neutral[0].T
            std[:, phases] += std[:, neutrals]
        return probability_outside(self.limited(grid), std, sites.vm_min_pu, sites.vm_max_pu)

    def limited(self, grid: Grid) -> Floats:
        """The |V| that the limits are on: to the neutral, where a bus has one."""
        sizes = self.values[VM].copy()
        if isinstance(grid, Feeder):
            phases, neutrals = meters_of(grid).to_neutral[0].T
            phasors = sizes * np.exp(1j * np.radians(self.values[VA]))
            sizes[:, phases] = np.abs(phasors[:, phases] - phasors[:, neutrals])
        return sizes


@dataclass(frozen=True)
class Truth:
    """A table's true bus voltages."""

    values: ByQuantity
    """The true |V| and θ, with angles from the same reference as an estimate's."""
    reference_deg: Floats
    """(scans, buses): the angle of the reference bus in each bus's island."""
    fixed: Booleans
    """(scans, buses): the reference angles, which are fixed by convention and not estimated."""
    dead: Booleans
    """(scans, buses): the buses with no supply. Their ``values`` are NaN."""

    @classmethod
    def of(cls, table: pd.DataFrame, grid: Grid) -> Self:
        """The truth of a table. In an island with no measured angle, θ is shifted to the case's."""
        _check_buses(table, grid)
        true = {q: columns(table, _names(grid, q, TRUE)) for q in QUANTITIES}
        true = {q: np.where(np.isfinite(values), values, np.nan) for q, values in true.items()}
        # A missing column, or a row with no truth at all, says nothing of the supply.
        has_column = pd.Index(_names(grid, VM, TRUE)).isin(table.columns)
        empty = np.isnan(true[VM]) & np.isnan(true[VA])
        dead = (empty & has_column & ~empty.all(axis=1, keepdims=True)) | (true[VM] == 0)
        true = {q: np.where(dead, np.nan, values) for q, values in true.items()}
        if isinstance(grid, Feeder):
            # Its angles are in the source's frame, and no node's is fixed.
            true = {q: np.where(sites_of(grid).is_scored, own, np.nan) for q, own in true.items()}
            return cls(true, np.zeros(dead.shape), np.zeros(dead.shape, dtype=bool), dead)
        scan, bus = np.nonzero(np.isfinite(columns(table, _names(grid, VA))))
        read = np.zeros((len(table), len(grid.references)), dtype=bool)
        read[scan, grid.islands[bus]] = True
        unread, reference = ~read[:, grid.islands], grid.references[grid.islands]
        offset = np.nan_to_num(true[VA][:, reference] - grid.va_deg[reference])
        true[VA] = true[VA] - np.where(unread, offset, 0.0)
        return cls(
            true,
            grid.va_deg[reference] + np.where(unread, 0.0, offset),
            unread & (grid.nodes == grid.nodes[reference]),
            dead,
        )

    @property
    def known(self) -> bool:
        return any(np.isfinite(self.scored(quantity)).any() for quantity in QUANTITIES)

    def scored(self, quantity: str) -> Floats:
        """The truth without the fixed angles, whose zero errors would flatter any method."""
        true = self.values[quantity]
        return np.where(self.fixed, np.nan, true) if quantity == VA else true

    def errors(self, voltages: Voltages, quantity: str) -> Floats:
        """Estimate minus truth in the scored cells, with angles wrapped to ±180°."""
        values = voltages.values[quantity]
        gap = np.where(np.isfinite(values), values, np.nan) - self.scored(quantity)
        return wrap_degrees(gap) if quantity == VA else gap

    def given_when_dead(self, voltages: Voltages) -> Booleans:
        """(scans, buses): where a bus with no supply has an estimate."""
        given: Booleans = self.dead & np.isfinite([*voltages.values.values()]).any(axis=0)
        return given


def _names(grid: Grid, quantity: str, suffix: str = "") -> tuple[str, ...]:
    return sites_of(grid).channels(quantity, suffix)


def _check_buses(table: pd.DataFrame, grid: Grid) -> None:
    """Refuse truth for a bus that the grid lacks, which would silently be in no score."""
    known, phased = set(grid.bus_ids), []
    for name in (str(name) for name in table.columns if str(name).endswith(TRUE)):
        column = parse_column(name)
        if column and column.element == "bus" and column.id not in known:
            raise TableError(
                f"column '{name}': the grid {grid.name} has no bus '{column.id}'. "
                f"{suggestion(column.id, known)} Rename the column, or give the table's own grid."
            )
        if column and column.element == "bus" and column.quantity.startswith(("vm_", "va_")):
            has_phase = column.quantity in PHASED["bus"]
            if has_phase or (isinstance(grid, Feeder) and column.quantity in QUANTITIES):
                phased.append(column.channel)
    channel_rows(grid, phased)  # Raises the error that lists a bus's phases.
