"""The kinetic energy of areas and the system, on a grid whose units stop and whose loads rotate.

With the chance p that a machine runs, its rating S, and the energy o of converters and motors that
the network puts at its plant, an area's energy is

    E = Σ_metered S H + U,        U = Σ_others p S H + Σ o

U is the part that no metered machine explains. The network cannot always tell a machine from a
grid-forming converter at its bus, though it knows their sum, so U has a variance of its own:

    var U = Σ a² + (Σ c)²

from each plant's own share a and common share c. A machine that reads no power is off, unless the
frequencies around it show that it runs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.net.inputs import Metering
from mlse.estimators.inertia.net.network import Outputs, Prediction

# An exact zero is what a lost PMU often writes, so it says less than noise about zero does.
_ODDS_OF_ZERO = 3.0
_SURELY_OFF = 0.05


class Running(NamedTuple):
    """Each array is (..., targets)."""

    share: Floats
    """1 for a metered machine, 0 for one that is off, and else the chance that it runs."""
    doubt: Floats
    """The variance of that."""

    @classmethod
    def of(cls, log_odds: Floats, metering: Metering) -> "Running":
        chance = np.where(metering.metered, 1.0, expit(log_odds + _ODDS_OF_ZERO * metering.zero))
        return cls(chance * ~(metering.idle & (chance < _SURELY_OFF)), chance * (1.0 - chance))


class Totals(NamedTuple):
    unit_mws: Floats
    """(1,): the unit of the network's energies."""
    calibration: Floats
    """(2, 2, groups): for whole and for damaged windows, the factors on the standard deviations of
    E and of U. The groups are the system and the areas, which come first among the inertias."""
    means: Floats
    """(outputs,): the training set's."""

    def energies(
        self,
        outputs: Outputs,
        found: Prediction,
        running: Running,
        metered: Booleans,
        damaged: bool,
        steady: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Values and standard deviations (..., 2, groups) of E and U, in MW·s."""
        groups = self.calibration.shape[-1]
        inside, mva = (outputs.weights[:, :groups] > 0).astype(np.float64), outputs.mva[:groups]
        only = (metered.astype(np.float64), 0.0 * running.doubt)
        known, known_std = (
            each[..., :groups] * mva for each in outputs.sums(found, *only, damaged, steady)
        )
        others, _ = outputs.sums(found, running.share * ~metered, only[1], damaged)
        rest = others[..., :groups] * mva + self.unit_mws * (found.hidden @ inside)
        variance = found.own_std**2 @ inside + (found.common_std @ inside) ** 2
        rest_std = self.unit_mws * np.sqrt(variance)
        std = np.stack([np.hypot(known_std, rest_std), rest_std], axis=-2)
        return np.stack([known + rest, rest], axis=-2), std * self.calibration[int(damaged)]
