"""Smart meters' interval means, which come later and more slowly than the scans.

A mean z of a customer's power over T seconds stands for that power in every scan until the next
comes, with a variance that says how far the power may have moved. With s the time since the
interval ended:

    σ² = σ_meter² + (1 + 1.5 s / T) (d² + n c² z²)

d² is the mean square step between this meter's means. The factor is that of a random walk, with as
much again for what the mean has smoothed away. c is the relative step that all the n customers
share, which no number of them averages out. A mean of a voltage says little of the present one and
errs with all the others, so it is left out. But on a multiphase grid, one of zero shows an outage.
It is held too, and it and its bus's powers of zero keep their meters' own σ.
"""

from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.errors import SettingsError, listing
from mlse.core.quantities import DEAD_VOLTAGE
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.scans import NO_ROWS, Scan, is_nonzero
from mlse.estimators.voltages.settings import SmartMeters
from mlse.grid.channels import all_channels
from mlse.grid.equations import POWER

# Before any step is seen: d over the meter's size, and c. Each counts as the third so many steps.
_FIRST_STEP, _FIRST_SHARED, _FIRST_COUNT = 0.5, 0.05, 2.0
_REMEMBERED_STEPS, _LASTS_INTERVALS = 24.0, 4.0
_NONE = np.zeros(0)


class Means(NamedTuple):
    """The arrays are by power that has had a mean."""

    interval_s: float = 0.0
    """T, or 0 while the customers' readings are taken as instantaneous."""
    silent_s: float | None = None
    """The time since a customer was read, if the last scan read only others."""
    rows: Integers = NO_ROWS
    values: Floats = _NONE
    std: Floats = _NONE
    ages_s: Floats = _NONE
    squares: Floats = _NONE
    counts: Floats = _NONE
    shared: float = _FIRST_SHARED**2
    dead: Scan = Scan(NO_ROWS, _NONE, _NONE)
    dead_s: float = 0.0
    """The voltages whose last means were zero, and the time since one came."""
    supplied: Integers = NO_ROWS
    """The rows of the means that came with the last scan and are clearly not zero."""

    def after(
        self, model: NetworkModel, settings: SmartMeters, scan: Scan, elapsed_s: float
    ) -> tuple["Means", Scan]:
        """With one more scan, and that scan with what the means say of its instant."""
        if settings.mean_s == 0 or (settings.mean_s == "auto" and not model.feeder):
            return self, scan
        is_smart = smart_rows(model, settings.channels)[scan.rows]
        silent_s, interval_s = (self.silent_s or 0.0) + elapsed_s, self.interval_s
        if settings.mean_s != "auto":
            interval_s = settings.mean_s
        elif len(ages_s := self.ages_s[np.isin(self.rows, scan.rows)]):
            # A table may begin anywhere in an interval, and the meters need not arrive together.
            age_s = float(np.median(ages_s))
            interval_s = (age_s + elapsed_s) * (age_s > 0)
        elif is_smart.any():
            # Customers are slower than the scans once others have been read without them.
            is_slower = self.silent_s is not None or len(self.rows) > 0
            interval_s = (interval_s or silent_s) * is_slower
        is_silent = len(scan.rows) > 0 and not is_smart.any()
        own = self._replace(interval_s=interval_s, silent_s=silent_s if is_silent else None)
        if not interval_s:
            return Means(silent_s=own.silent_s), scan
        is_power = model.equations.groups.modes[scan.rows // 2] == POWER
        own = own._replace(ages_s=own.ages_s + elapsed_s)
        if (is_smart & is_power).any():
            own = own._with(model, scan.where(is_smart & is_power))
        if model.feeder:
            own = own._with_supply(model, scan.where(is_smart), elapsed_s)
        return own, own._added_to(model, scan.where(~is_smart), settings.delay_s)

    def _with_supply(self, model: NetworkModel, read: Scan, elapsed_s: float) -> "Means":
        assert model.multiphase is not None
        read, is_low = read.where(~model.is_angle(read.rows)), model.multiphase.meters.is_low
        voltages = read.where(read.rows < 2 * len(is_low))
        new = voltages.where((voltages.values < DEAD_VOLTAGE) & ~is_low[voltages.rows // 2])
        dead_s = 0.0 if len(new.rows) else self.dead_s + elapsed_s
        is_held = ~np.isin(self.dead.rows, read.rows) & (
            dead_s <= _LASTS_INTERVALS * self.interval_s
        )
        old = self.dead.where(is_held)
        dead = Scan(
            np.r_[old.rows, new.rows], np.r_[old.values, new.values], np.r_[old.std, new.std]
        )
        supplied = read.rows[is_nonzero(read.values, read.std)]
        return self._replace(dead=dead, dead_s=dead_s, supplied=supplied)

    def _with(self, model: NetworkModel, read: Scan) -> "Means":
        rows = np.union1d(self.rows, read.rows)
        table, new = np.full((5, len(rows)), np.nan), np.searchsorted(rows, read.rows)
        kept = (self.values, self.std, self.ages_s, self.squares, self.counts)
        table[:, np.searchsorted(rows, self.rows)] = kept
        last, _, _, squares, counts = table[:, new]
        sizes = np.fmax(np.abs(read.values), np.abs(model.nominal_values[read.rows]))
        steps, is_first = read.values - last, np.isnan(last)
        counts = np.where(is_first, _FIRST_COUNT, np.minimum(counts + 1.0, _REMEMBERED_STEPS))
        squares = np.where(
            is_first, (_FIRST_STEP * sizes) ** 2, squares + (steps**2 - squares) / counts
        )
        table[:, new] = read.values, read.std, np.zeros(len(new)), squares, counts
        shared, active = self.shared, ~is_first & (read.rows % 2 == 0)
        if (total := np.abs(last[active]).sum()) > 0:
            square = (steps[active].sum() ** 2 - (steps[active] ** 2).sum()) / total**2
            shared += (square - shared) / counts.max()
        values, std, ages_s, squares, counts = table
        arrays = (rows, values, std, ages_s, squares, counts)
        return Means(self.interval_s, self.silent_s, *arrays, shared)

    def _added_to(self, model: NetworkModel, scan: Scan, delay_s: float) -> Scan:
        held = self.ages_s <= _LASTS_INTERVALS * self.interval_s
        common = max(self.shared, 0.0) * len(np.unique(self.rows // 2)) * self.values**2
        growth = 1.0 + 1.5 * (self.ages_s + delay_s) / self.interval_s
        if len(self.dead.rows):
            is_dead = np.isin(model.buses_of(self.rows), model.buses_of(self.dead.rows))
            growth *= ~is_dead | is_nonzero(self.values, self.std)
        std = np.r_[np.sqrt(self.std**2 + growth * (self.squares + common))[held], self.dead.std]
        order = np.argsort(rows := np.r_[scan.rows, self.rows[held], self.dead.rows])
        # A mean errs alike in all the scans that hold it, so no test may add those up.
        steady = 0.0 * scan.std if scan.steady is None else scan.steady
        steady = np.r_[steady, np.ones(len(std))][order]
        values, std = np.r_[scan.values, self.values[held], self.dead.values], np.r_[scan.std, std]
        return Scan(rows[order], values[order], std[order], steady, scan.conditions)


@lru_cache(maxsize=8)
def smart_rows(model: NetworkModel, patterns: tuple[str, ...]) -> Booleans:
    """By row: whether its channel matches a pattern or, with none, is of a bus with a load."""
    rows, grid = np.arange(2 * len(model.group_nodes)), model.network
    if not patterns:
        return np.asarray((grid.load != 0)[model.buses_of(rows)] & (model.branches_of(rows) < 0))
    names = all_channels(grid)
    found = np.array([[fnmatchcase(name, pattern) for name in names] for pattern in patterns])
    if unused := [own for own, hits in zip(patterns, found, strict=True) if not hits.any()]:
        raise SettingsError(
            f"smart_meters.channels: {listing(unused)} matches no channel of the grid {grid.name}. "
            "Write patterns like 'bus.house*'."
        )
    return np.asarray(found.any(axis=0))


def with_means(
    model: NetworkModel, settings: SmartMeters, scans: list[Scan], intervals_s: Floats
) -> list[Scan]:
    """A whole series, as an estimator would take it."""
    means, taken = Means(), []
    for scan, elapsed_s in zip(scans, intervals_s.tolist(), strict=True):
        means, own = means.after(model, settings, scan, elapsed_s)
        taken.append(own)
    return taken
