"""``linear-pmu``: weighted least squares on voltage and current phasors alone.

With x = (Re V, Im V) the measurements are linear, z = H x + e, so x = (Hᵀ W H)⁻¹ Hᵀ W z. Each
phasor's error is weighted along and across the phasor, by the σ of its magnitude and its angle.
"""

import numpy as np

from mlse.core.errors import TableError
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.scans import Meters
from mlse.estimators.voltages.settings import ScreenedSettings
from mlse.estimators.voltages.static.wls import Wls
from mlse.grid.feeders.feeder import require_balanced
from mlse.grid.network import Grid


class LinearPmuSettings(ScreenedSettings):
    pass


class LinearPmu(Wls):
    def _check_meters(self, meters: Meters) -> None:
        super()._check_meters(meters)
        voltages = meters.rows[meters.rows < 2 * len(self.grid.bus_ids)]
        if not np.isin(voltages[voltages % 2 == 0] + 1, voltages).any():
            raise TableError(
                f"{self.method} needs voltage phasors: vm_pu and va_deg of the same bus. "
                "For other readings use wls."
            )


def build(settings: LinearPmuSettings, grid: Grid) -> LinearPmu:
    require_balanced(grid, "linear-pmu")
    model = NetworkModel.of(grid, settings.zero_injections, linear=True)
    return LinearPmu("linear-pmu", model, settings)
