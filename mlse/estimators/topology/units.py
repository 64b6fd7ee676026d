"""Noticing angles in radians, with no grid to say how large they should be.

A PMU errs about as much in angle as in magnitude. Radians that are taken for degrees bring the
nodes of a substation 57 times closer in angle alone, which also hides every split.
"""

import math

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.core.errors import TableError
from mlse.core.voltages import DEAD_VOLTAGE

SUSPECT_ODDS = 5.0
_SURE_ODDS = 20.0
# Two nodes are close if their angles differ by under this share of what their magnitudes do, each
# in its own deviations. The ratio has Cauchy's distribution, so these are the chances of that.
_CLOSE = 0.1
_IF_DEGREES, _IF_RADIANS = 2.0 / math.pi * np.arctan([_CLOSE, math.degrees(_CLOSE)])
_FOR, _AGAINST = np.log([_IF_RADIANS / _IF_DEGREES, (1.0 - _IF_RADIANS) / (1.0 - _IF_DEGREES)])


def odds_of_radians(odds: float, phasors: Floats, std: Floats, stations: Integers) -> float:
    """Wald's sequential test, a frame on. ``phasors`` (nodes, 2) were converted as if degrees."""
    if odds < -_SURE_ODDS or (np.abs(phasors[:, 1]) > math.radians(2.0 * math.pi)).any():
        return -math.inf
    read = np.flatnonzero((phasors[:, 0] >= DEAD_VOLTAGE) & np.isfinite(phasors[:, 1]))
    together = stations[read[1:]] == stations[read[:-1]]
    first, second = read[:-1][together], read[1:][together]
    gaps = np.abs(phasors[first] - phasors[second]) / np.hypot(std[first], std[second])
    # Readings that are rounded, or free of noise, say nothing.
    magnitudes, angles = gaps[(gaps > 0.0).all(axis=1)].T
    return odds + float(np.where(angles < _CLOSE * magnitudes, _FOR, _AGAINST).sum())


def check_degrees(odds: float, row: int) -> None:
    if odds > _SURE_ODDS:
        raise TableError(
            f"The voltage angles look like radians, not degrees. Up to row {row}, none is beyond "
            "2π, and they differ far less within a substation than the magnitudes do. "
            "If the readings are right as they are, set check_units=false."
        )
