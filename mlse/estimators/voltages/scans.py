"""From a table's columns to scans: measurements in per unit, by row of the grid's equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import STD, STEADY, TRUE, parse_column
from mlse.core.errors import TableError
from mlse.core.quantities import DEAD_VOLTAGE, MOST_VOLTAGE
from mlse.core.tables.table import columns
from mlse.estimators.voltages.settings import DefaultStd
from mlse.grid.channels import all_channels, channel_rows, row_scales, rows_by_channel
from mlse.grid.equations import equations_of
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.network import Grid

NO_ROWS = np.zeros(0, np.int64)
_DEFAULT_STD = DefaultStd()
_NONZERO_SIGMAS = 4.0
# From this σ, in per unit or in radians, a reading has no weight and counts as absent.
_WEIGHTLESS_PU, _WEIGHTLESS_ANGLE = 1e4, 10.0


class Conditions(NamedTuple):
    """What else is known of a scan's instant, on which loads and generation may depend."""

    time: Any = None
    """Seconds, or a ``datetime64`` in UTC."""
    covariates: Mapping[str, float] = {}
    """By ``covariate`` channel. An empty cell is NaN."""


class Scan(NamedTuple):
    """The measurements of one instant, in per unit and radians, sorted by row."""

    rows: Integers
    values: Floats
    std: Floats
    """The whole σ of one reading: its noise and its steady error."""
    steady: Floats | None = None
    """The steady error's σ as a share of ``std``, if any is stated. A ratio's error follows the
    reading's sign, and so does this."""
    conditions: Conditions = Conditions()

    def where(self, mask: Booleans) -> "Scan":
        if mask.all():
            return self
        steady = None if self.steady is None else self.steady[mask]
        return Scan(self.rows[mask], self.values[mask], self.std[mask], steady, self.conditions)

    def without(self, rows: Integers | list[int]) -> "Scan":
        return self.where(~np.isin(self.rows, rows)) if len(rows) else self


@dataclass(frozen=True)
class Meters:
    """The columns of a table that measure the grid, sorted by row of its equations."""

    channels: tuple[str, ...]
    rows: Integers
    scales: Floats
    """By channel: the table's units in one per unit or radian."""
    default_std: Floats
    """By channel, in the table's units: σ where the table states none."""
    names: tuple[str, ...]
    """The columns to read: the channels, their ``.std`` and ``.steady``, and the last two below."""
    stated: Integers
    """The indices of the channels that have a ``.std`` column."""
    steady: Integers
    """The indices of those that have a ``.steady`` column."""
    is_angle: Booleans
    covariates: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    """The channels of the network's state."""

    def scan(self, cells: Floats, time: Any = None) -> Scan:
        """The scan in one table row of the columns ``names``, less empty and weightless cells."""
        values, std = cells[: len(self.rows)], self.default_std
        end, shares = len(self.rows) + len(self.stated), None
        if len(self.stated):
            stated = cells[len(self.rows) : end]
            if len(stated) < len(std) or np.isnan(stated).any():
                std = std.copy()
                std[self.stated] = np.where(np.isnan(stated), std[self.stated], stated)
            else:
                std = stated
        last = end + len(self.steady)
        if len(self.steady) and (cells[end:last] > 0).any():
            steady = np.zeros(len(std))
            steady[self.steady] = np.fmax(cells[end:last], 0.0)
            std = np.hypot(std, steady)
            shares = np.where(self.is_angle | (values >= 0), steady, -steady) / std
        conditions = Conditions(time, dict(zip(self.covariates, cells[last:], strict=False)))
        scan = Scan(self.rows, values / self.scales, std / self.scales, shares, conditions)
        return scan.where((values == values) & (std < self._weightless))

    def weighed(self, cells: Floats) -> Floats:
        """The readings in rows of the columns ``names``, with NaN for those of no weight."""
        values, end = cells[:, : len(self.rows)], len(self.rows) + len(self.stated)
        vague = cells[:, len(self.rows) : end] >= self._weightless[self.stated]
        if vague.any():
            values = values.copy()
            values[:, self.stated] = np.where(vague, np.nan, values[:, self.stated])
        return values

    @cached_property
    def _weightless(self) -> Floats:
        return self.scales * np.where(self.is_angle, _WEIGHTLESS_ANGLE, _WEIGHTLESS_PU)

    def with_noise(self, noise: Mapping[str, float]) -> "Meters":
        """A copy whose default σ is replaced for the channels in ``noise``."""
        if not noise:
            return self
        pairs = zip(self.channels, self.default_std, strict=True)
        return replace(self, default_std=np.array([noise.get(name, std) for name, std in pairs]))

    def check_any(self, grid: Grid) -> None:
        """Refuse a table that measures nothing of the grid."""
        if not self.channels:
            raise TableError(
                f"The table has no reading of the grid {grid.name}. Name the columns like "
                f"{next(filter(None, all_channels(grid)))}."
            )


@lru_cache(maxsize=16)
def meters_in(grid: Grid, names: tuple[str, ...], defaults: DefaultStd) -> Meters:
    """The grid's channels among the columns ``names``.

    A bus or branch that the grid lacks is an error. Other elements' columns are ignored.
    """
    known, present = rows_by_channel(grid), set(names)
    others = [
        column
        for name in names
        if name not in known
        and isinstance(name, str)
        and not name.endswith(TRUE)
        and name.removesuffix(STD).removesuffix(STEADY) not in known
        and (column := parse_column(name))
        and column.quantity != "f_hz"
    ]
    states = tuple(c.channel for c in others if c.is_network_state and not c.suffix)
    covariates = tuple(c.channel for c in others if c.element == "covariate" and not c.suffix)
    foreign = [
        c.channel for c in others if c.element in ("bus", "branch") and not c.is_network_state
    ]
    channel_rows(grid, list(dict.fromkeys(foreign)))  # Raises the error that names them.
    channels = sorted((name for name in names if name in known), key=known.__getitem__)
    rows = channel_rows(grid, channels)
    stated = [index for index, channel in enumerate(channels) if channel + STD in present]
    steady = [index for index, channel in enumerate(channels) if channel + STEADY in present]
    return Meters(
        channels=tuple(channels),
        rows=rows,
        scales=row_scales(grid, rows),
        default_std=_default_std(grid, rows, defaults),
        names=(
            *channels,
            *(channels[index] + STD for index in stated),
            *(channels[index] + STEADY for index in steady),
            *covariates,
            *states,
        ),
        covariates=covariates,
        states=states,
        stated=np.array(stated, dtype=np.int64),
        steady=np.array(steady, dtype=np.int64),
        is_angle=np.array([channel.endswith("_deg") for channel in channels], dtype=bool),
    )


def stated_std(
    grid: Grid, table: pd.DataFrame, channels: Sequence[str], defaults: DefaultStd = _DEFAULT_STD
) -> Floats:
    """Each measurement's whole σ: (scans, channels), in the table's units.

    It is its ``.std``, or else the default, with any ``.steady`` in quadrature.
    """
    stated, steady = (columns(table, tuple(c + end for c in channels)) for end in (STD, STEADY))
    default = _default_std(grid, channel_rows(grid, channels), defaults)
    return np.hypot(np.where(np.isnan(stated), default, stated), np.fmax(steady, 0.0))


def _default_std(grid: Grid, rows: Integers, defaults: DefaultStd) -> Floats:
    equations, groups, angle = equations_of(grid), rows // 2, rows % 2 == 1
    return np.select(
        [groups < equations.first_injection, groups < equations.first_current],
        [np.where(angle, defaults.va_deg, defaults.vm_pu), defaults.power_pu * grid.base_mva],
        np.where(angle, defaults.ia_deg, defaults.im_pu),
    )


def is_nonzero(values: Floats, std: Floats) -> Booleans:
    """Which measurements lie over 4σ from zero, and so would contradict a zero injection."""
    return np.abs(values) > _NONZERO_SIGMAS * std


def drop_impossible_voltages(grid: Grid, scan: Scan) -> tuple[Scan, Integers]:
    """The scan without magnitudes that no live bus has, and the rows of those that are bad data.

    An island whose voltages all read about zero is dead, so its measurements are not bad data.
    """
    equations = equations_of(grid)
    count = np.searchsorted(scan.rows, 2 * equations.first_injection)
    rows, values = scan.rows[:count], scan.values[:count]
    magnitude = rows % 2 == 0
    impossible = magnitude & ((values < DEAD_VOLTAGE) | (values > MOST_VOLTAGE))
    if not impossible.any():
        return scan, NO_ROWS
    buses = rows // 2
    if isinstance(equations, FeederEquations):
        impossible &= (values > MOST_VOLTAGE) | ~equations.meters.is_low[buses]
        buses = equations.meters.whole.buses[buses]
    islands = grid.islands[buses]
    live = np.isin(islands, islands[magnitude & (values >= DEAD_VOLTAGE)])
    return scan.without(rows[impossible]), rows[impossible & live]
