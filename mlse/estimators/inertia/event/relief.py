"""The imbalance on the machines: a disturbance's size, less the load that lower voltages shed.

With loads in proportion to V to the power α, and the mean relative change ΔV / V of the buses'
voltages while the RoCoF is measured,

    imbalance = size + α load ΔV / V
"""

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats
from mlse.estimators.inertia.event.response import Figure
from mlse.estimators.inertia.event.settings import InertiaEventSettings

# Relative standard deviations: of the size if nothing is known of the relief, when the machines
# may feel as little as a third of it, and otherwise of the relief.
UNKNOWN_RELIEF, _RELIEF_ERROR = 0.4, 0.3
_SIZE_ERROR = 0.02
_SPAN_S = (0.05, 0.5)


def imbalance(
    settings: InertiaEventSettings, size_mw: float, voltages: Floats, onset: int, frame_rate: float
) -> tuple[Figure, bool]:
    """The imbalance in MW, and whether anything vouches for it. ``voltages`` is (frames, buses)."""
    relief = np.nan if settings.load_relief is None else settings.load_relief * size_mw
    if settings.load_mw is not None:
        first, last = (onset + int(np.ceil(seconds * frame_rate)) for seconds in _SPAN_S)
        cells = pd.DataFrame(voltages)
        change = (
            cells[first : max(last, first + 1)].quantile() / cells[:onset].quantile() - 1
        ).mean()
        relief = -settings.load_exponent * settings.load_mw * float(change)
    stated, known = settings.size_relative_std, bool(np.isfinite(relief))
    value = size_mw - relief if known else size_mw
    if stated is not None and (known or settings.load_mw is None):
        return Figure(value, stated * abs(value)), True
    std = np.hypot(_RELIEF_ERROR * relief, _SIZE_ERROR * size_mw)
    return Figure(value, float(std) if known else UNKNOWN_RELIEF * abs(value)), known
