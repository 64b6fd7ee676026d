"""One scan's estimate of bus voltages."""

from typing import NamedTuple

from mlse.core.arrays import Floats, Integers
from mlse.core.results import Status
from mlse.estimators.voltages.bias import Residuals
from mlse.estimators.voltages.network_state.steps import Innovations
from mlse.estimators.voltages.scans import NO_ROWS


class Row(NamedTuple):
    """In the table's units. Its first channels are the bus voltages."""

    status: Status
    values: Floats | None = None
    std: Floats | None = None
    rejected: Integers = NO_ROWS
    """The bad measurements, as rows of the grid's equations."""
    codes: tuple[str, ...] = ()
    """Why the method does not call it ``ok``. Any makes it ``degraded`` at least."""
    residuals: Residuals | None = None
    """For the test of bias, if a sound meter's are independent from scan to scan."""
    innovations: Innovations | None = None
    """For the test of steps, if a prior could hide a switching."""
    actuators: Floats | None = None
    """(actuators, 2): a multiphase grid's, as their magnitudes and σ, to be told if they moved."""
