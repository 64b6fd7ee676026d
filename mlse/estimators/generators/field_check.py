"""Whether a field voltage that is read can be the machine's.

The filter takes a vf on the wrong base for a machine whose flux is rising, and turns the rotor to
fit. But T'd0 dE'q/dt = vf − ifd, so at a terminal that stays calm the two must be nearly equal.
"""

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.generators.dynamics import FIELD_CURRENT
from mlse.estimators.generators.tracking import ACTIVITY, CONTROL_NOISE, MEAN, STEADY_ACTIVITY

# T'd0 times the rate of E'q that a calm terminal may hide, and how long a step of vf takes to show.
_HIDDEN, _PATIENCE_S = 0.3, 0.3


def contradicted(
    counts: Integers, results: Floats, readings: Floats, variances: Floats, frame_rate: float
) -> tuple[Integers, Booleans]:
    """The frames (machines, frames) since ``readings`` of vf began to disagree with ifd for good.

    ``variances`` are what the machine and the meter's scale add to the difference. ``counts``
    (machines,) are of the calm frames that have disagreed since one agreed, and come back updated.
    """
    gap = np.abs(readings - results[..., MEAN + FIELD_CURRENT])
    bound = _HIDDEN + np.sqrt(12.0 * (variances + results[..., CONTROL_NOISE + 1]))
    calm = results[..., ACTIVITY] < STEADY_ACTIVITY
    total = counts[:, None] + np.cumsum(calm & (gap > bound), axis=1)
    total -= np.maximum.accumulate(np.where(calm & (gap <= bound), total, 0), axis=1)
    return total[:, -1], (total > _PATIENCE_S * frame_rate) & ~np.isnan(gap)
