"""One scan's estimate of bus voltages."""

from typing import NamedTuple

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.core.results import Status
from mlse.estimators.voltages.bias import Residuals
from mlse.estimators.voltages.line_lengths import Score
from mlse.estimators.voltages.scans import NO_ROWS


class Innovations(NamedTuple):
    """Some of a scan's, under a prior, and whitened."""

    values: Floats
    by_injection: Floats
    """Their Jacobian, (values, buses, 2)."""
    by_branch: Complexes
    """(values, buses): a power S that a branch stops drawing from a bus adds Re(this × S*)."""
    noise: Floats
    """The part of their covariance that the meters' noise makes."""
    blocks: Floats
    factors: Floats
    """The prior's covariance, B + F Fᵀ."""
    voltages: Complexes
    """By bus, at the estimate."""
    metered: Integers
    """The buses with a meter that reads."""
    is_centred: bool
    """Whether the prior's mean was learned for such a scan. If not, it may be far off for hours."""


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
    lengths: Score | None = None
    """For the test of a multiphase grid's impedances."""
