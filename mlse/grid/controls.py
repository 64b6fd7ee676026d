"""What can be operated in a grid: its switches, taps and shunt steps, as a case has them."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mlse.core.arrays import Booleans, Complexes, Floats, Integers

BOTH_ENDS = 2
Changes = tuple[tuple[str, float], ...]
"""A state as a key: sorted, and with nothing that is known from the case already."""


def _none(dtype: type, *shape: int) -> "partial[np.ndarray]":
    return partial(np.zeros, (0, *shape), dtype)


@dataclass(frozen=True, eq=False)
class Controls:
    """Each group of arrays runs over one kind of element. Branches and buses are positions."""

    in_service: Booleans
    """By branch: its own state, whatever its switches'."""
    ratios: Floats
    """By branch: the size of the ratio at its from end."""

    half_open: Integers = field(default_factory=_none(np.int64))
    """The branches that the case has open at one end, and so keeps as loops."""
    whole_ends: Integers = field(default_factory=_none(np.int64, 2))
    whole_admittance: Complexes = field(default_factory=_none(np.complex128, 2, 2))
    whole_shift_deg: Floats = field(default_factory=_none(np.float64))
    """With the two above: each of those, were it closed."""

    switch_ids: tuple[str, ...] = ()
    switch_branches: Integers = field(default_factory=_none(np.int64))
    switch_ends: Integers = field(default_factory=_none(np.int64))
    """0 for the from end, 1 for the to end, or BOTH_ENDS where the switch is the branch."""
    switch_closed: Booleans = field(default_factory=_none(np.bool_))

    tap_branches: Integers = field(default_factory=_none(np.int64))
    tap_ends: Integers = field(default_factory=_none(np.int64))
    tap_positions: Floats = field(default_factory=_none(np.float64))
    tap_ranges: Floats = field(default_factory=_none(np.float64, 2))
    tap_ratios: Complexes = field(default_factory=_none(np.complex128, 0))
    """(taps, positions from the lowest): the winding's voltage, over that in the case."""

    curve_channels: tuple[str, ...] = ()
    curve_branches: Integers = field(default_factory=_none(np.int64))
    curve_values: Floats = field(default_factory=_none(np.float64, 0))
    curve_factors: Complexes = field(default_factory=_none(np.complex128, 0))
    """(curves, points): at rising values of a tap's, ratio's or shift's channel, a branch's series
    impedance over that in the case."""

    cut_off: Integers = field(default_factory=_none(np.int64))
    """The buses that are out of service only until a switch joins them to the others."""

    shunt_ids: tuple[str, ...] = ()
    shunt_buses: Integers = field(default_factory=_none(np.int64))
    shunt_steps: Floats = field(default_factory=_none(np.float64))
    shunt_most: Floats = field(default_factory=_none(np.float64))
    shunt_admittance: Complexes = field(default_factory=_none(np.complex128))
    """That of one step."""


def plain_controls(
    bus_ids: tuple[str, ...], shunt: Complexes, in_service: Booleans, ratios: Floats
) -> Controls:
    """Those of a case with no switches or steps. A bus's shunt has one step, and the bus's id."""
    buses = np.flatnonzero(shunt)
    return Controls(
        in_service,
        ratios,
        shunt_ids=tuple(bus_ids[bus] for bus in buses),
        shunt_buses=buses,
        shunt_steps=np.ones(len(buses)),
        shunt_most=np.ones(len(buses)),
        shunt_admittance=shunt[buses],
    )
