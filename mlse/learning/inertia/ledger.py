"""Where a dataset's energy lies: in which machines that run, and how much beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.learning.inertia.aggregates import Aggregates
from mlse.learning.inertia.bagging import Plants

_AGREEMENT = 1e-3


@dataclass(frozen=True)
class Ledger:
    """Methods take true inertias (windows, inertias) and energies (windows, energies)."""

    inertias: Sequence[str]
    energies: Sequence[str]
    aggregated: Aggregates

    @property
    def groups(self) -> int:
        """How many inertias are the system's or an area's. They come first."""
        return len(self.inertias) - len(self.aggregated.targets)

    @cached_property
    def inside(self) -> Floats:
        """(targets, groups): 1 where the machine is in the group."""
        return (self.aggregated.weights[:, : self.groups] > 0).astype(np.float64)

    @property
    def is_complete(self) -> bool:
        """Whether the targets are rated machines, and the system is their sum."""
        machines = all(self.inertias[at].startswith("gen.") for at in self.aggregated.targets)
        rated = np.isfinite(self.aggregated.mva).all()
        return bool(machines and rated and self.inertias[0].startswith("system."))

    def varies(self, truth: Floats, energies: Floats) -> bool:
        """Whether any unit is off, or anything but the machines holds energy."""
        if np.isnan(truth).any():
            return True
        if not self.is_complete:
            return False
        total = self.totals(truth, energies)
        return bool((total - self.machines(truth) @ self.inside > _AGREEMENT * total).any())

    def machines(self, truth: Floats) -> Floats:
        """Each machine's energy."""
        return np.asarray(np.nan_to_num(truth * self.aggregated.mva)[:, self.aggregated.targets])

    def totals(self, truth: Floats, energies: Floats) -> Floats:
        """Each group's energy: the stated one, or else the sum of its machines'."""
        names = [name.replace("h_s", "energy_mws") for name in self.inertias[: self.groups]]
        return self._stated(names, energies, self.machines(truth) @ self.inside)

    def hidden(self, truth: Floats, energies: Floats) -> tuple[Floats, Floats]:
        """At each plant: its converter's energy, and its equal share of the rest in its area."""
        ids = [self.inertias[at].split(".")[1] for at in self.aggregated.targets]
        machines = self.machines(truth)
        converters = self._stated(
            [f"converter.{i}.energy_mws" for i in ids], energies, 0 * machines
        )
        totals, rest = self.totals(truth, energies), np.zeros_like(machines)
        # The areas are shared out first, and then what is left of the system.
        for group in reversed(range(self.groups)):
            left = totals[:, group] - (machines + converters + rest) @ self.inside[:, group]
            rest += np.outer(left, self.inside[:, group] / self.inside[:, group].sum())
        return converters, rest

    def plants(self, truth: Floats, energies: Floats, metered: Booleans, unit: float) -> Plants:
        unmetered = self.machines(truth) * ~metered + sum(self.hidden(truth, energies))
        mva = self.aggregated.mva[self.aggregated.targets]
        return Plants(metered, unmetered / unit, mva / unit, self.inside)

    def _stated(self, names: Sequence[str], energies: Floats, otherwise: Floats) -> Floats:
        stated = dict(zip(self.energies, energies.T, strict=True))
        columns = [stated.get(name, own) for name, own in zip(names, otherwise.T, strict=True)]
        return np.column_stack(columns)
