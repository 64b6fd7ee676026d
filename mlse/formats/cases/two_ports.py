"""The branch model that every case format is reduced to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.grid.controls import Controls
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import BusKind, Grid

Numbers = NDArray[np.inexact[Any]]
MOST_POSITIONS = 1000
MIN_IMPEDANCE_PU = 1e-6
"""For a branch that has a ratio, and so cannot be a link."""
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


class Branches(NamedTuple):
    """The branches of one table, under the names of the ``Grid`` fields that they fill."""

    branch_ids: list[str]
    from_bus: Integers
    to_bus: Integers
    in_service: Booleans
    admittance: Complexes
    is_link: Booleans
    shift_deg: Floats
    whole: "Whole"


class Whole(NamedTuple):
    """The same branches with every switch closed."""

    in_service: Booleans
    ratios: Floats
    ends: Integers
    admittance: Complexes
    shift_deg: Floats

    def controls(self, half_open: Integers, **others: Any) -> Controls:
        """The controls of a grid in which the branches ``half_open`` are open at one end."""
        closed = self.ends[half_open], self.admittance[half_open], self.shift_deg[half_open]
        return Controls(self.in_service, self.ratios, half_open, *closed, **others)


def switched_branches(
    ids: list[str],
    in_service: Booleans,
    ends: Integers,
    opened: Booleans,
    impedance: Numbers,
    shunts: tuple[Numbers, Numbers],
    tap: Floats | float = 1.0,
    shift_deg: Floats | float = 0.0,
) -> Branches:
    """The two-ports of ``ends``. ``opened`` (2, branches) marks the ends that are switched off.

    A branch that is open at one end loops back to the other, where it still draws current. So it
    joins no buses, its closed end's meters read the charging, and its open end's read zero.
    """
    shift = np.zeros(len(ids)) + shift_deg
    admittance = two_ports(impedance, *shunts, tap * np.exp(1j * np.radians(shift)))
    whole = Whole(in_service, np.zeros(len(ids)) + tap, ends.T, admittance.copy(), shift.copy())
    in_service, ends = in_service & ~opened.all(axis=0), ends.copy()
    for near, far in ((0, 1), (1, 0)):
        rows = in_service & opened[far]
        # Written with the shunts, since a difference of the two-port's large terms loses digits.
        drawn = shunts[near] + shunts[far] / (1 + impedance * shunts[far])
        admittance[rows] = 0
        admittance[rows, near, near] = (drawn / (tap**2 if near == 0 else 1.0))[rows]
        ends[far, rows], shift[rows] = ends[near, rows], 0.0
    is_link = in_service & ~opened.any(axis=0) & (impedance == 0)
    return Branches(ids, ends[0], ends[1], in_service, admittance, is_link, shift, whole)


class Tap(NamedTuple):
    """A tap changer at one end of a branch."""

    branch: int
    end: int
    position: float
    least: float
    most: float
    ratios: Complexes
    """From the lowest position: the winding's voltage, over that at ``position``."""


def with_taps(controls: Controls, taps: Sequence[Tap]) -> Controls:
    if not taps:
        return controls
    return replace(
        controls,
        tap_branches=np.array([tap.branch for tap in taps], np.int64),
        tap_ends=np.array([tap.end for tap in taps], np.int64),
        tap_positions=np.array([tap.position for tap in taps], np.float64),
        tap_ranges=np.array([(tap.least, tap.most) for tap in taps], np.float64),
        tap_ratios=_padded([tap.ratios for tap in taps]),
    )


class Curve(NamedTuple):
    """How a branch's series impedance follows the channel of a tap, a ratio or a shift."""

    channel: str
    branch: int
    values: Floats
    factors: Complexes
    """At these rising values: the impedance, over that in the case."""


def with_curves(controls: Controls, curves: Sequence[Curve]) -> Controls:
    if not (curves := [each for each in curves if np.abs(each.factors - 1).max() > 1e-9]):
        return controls
    return replace(
        controls,
        curve_channels=tuple(each.channel for each in curves),
        curve_branches=np.array([each.branch for each in curves], np.int64),
        curve_values=_padded([each.values for each in curves]).astype(np.float64),
        curve_factors=_padded([each.factors for each in curves]).astype(np.complex128),
    )


def _padded(rows: Sequence[Numbers]) -> NDArray[Any]:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), "edge") for row in rows])


def with_cut_off(grid: Grid, buses: Booleans) -> Grid:
    """The grid with these buses out of service, until a scan closes a switch to them."""
    controls = replace(grid.operable, cut_off=np.flatnonzero(buses))
    return replace(grid, kind=np.where(buses, BusKind.OUT_OF_SERVICE, grid.kind), controls=controls)


def lone_star_points(grid: Grid) -> Booleans:
    """The star points that no winding joins to a bus. They are the buses with no limits."""
    return np.asarray(np.isinf(grid.vm_min_pu) & (np.bincount(grid.islands)[grid.islands] == 1))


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
