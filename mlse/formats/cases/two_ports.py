"""The branch model that every case format is reduced to."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Complexes
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid

Numbers = NDArray[np.inexact[Any]]
_NEGLIGIBLE_PU = 1e-6


def two_ports(
    impedance: Numbers, shunt_from: Numbers, shunt_to: Numbers, ratio: Numbers
) -> Complexes:
    """The admittances (branches, 2, 2) of π sections behind an ideal transformer at the from end.

        [ (y + y_from) / |t|²   −y / t*  ]
        [ −y / t                y + y_to ]

    for the series admittance y = 1 / ``impedance`` and the complex ratio t, as in MATPOWER
    (Zimmerman, Murillo-Sánchez and Thomas, 2011). A branch with no impedance keeps only its shunts.
    """
    series = np.divide(1.0, impedance, out=np.zeros_like(impedance), where=impedance != 0)
    rows = [
        [(series + shunt_from) / np.abs(ratio) ** 2, -series / ratio.conj()],
        [-series / ratio, series + shunt_to],
    ]
    return np.moveaxis(np.array(rows, dtype=np.complex128), 2, 0)


def with_jumpers_as_links(grid: Grid) -> Grid:
    """Make a link of each branch whose impedance is only a stand-in for none.

    Cases give a switch something like 1e-8 ohm, which leaves the normal equations no digits. Such
    a branch would drop less than a millionth of the voltage, were it to carry the whole load.
    """
    if isinstance(grid, Feeder) or not grid.load.any():
        return grid
    max_current = max(np.abs(grid.load).sum(), np.abs(grid.generation).sum(), 1.0)
    series, shunts = np.abs(grid.admittance[:, 0, 1]), grid.admittance.sum(axis=2)
    # A tap or a shift shows as shunts of the order of the series admittance.
    plain = np.abs(shunts).max(axis=1) < _NEGLIGIBLE_PU * series
    jumpers = grid.in_service & plain & (series * _NEGLIGIBLE_PU > max_current)
    if not jumpers.any():
        return grid
    admittance = grid.admittance.copy()
    admittance[jumpers] = shunts[jumpers, :, None] * np.eye(2)
    return replace(grid, admittance=admittance, is_link=grid.is_link | jumpers)
