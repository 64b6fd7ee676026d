"""A grid in another state than its case's: branches switched, taps moved, and shunts stepped.

A state is the channels that differ from the case, such as ``{"branch.trafo-0.tap": -1}``. A tap is
an ideal transformer t at one end, so with T = diag(1 / t_from, 1 / t_to) a two-port becomes T* Y T.
Where the case has a table for it, the series impedance changes first.
A branch that is open at its far end still draws Y_nn − Y_nf Y_fn / Y_ff at its near one.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.channels import parse_column
from mlse.core.errors import TableError, listing
from mlse.grid.controls import BOTH_ENDS, Controls
from mlse.grid.controls import Changes as Changes
from mlse.grid.feeders.feeder import Feeder, feeder_in_state
from mlse.grid.network import BusKind, Grid, components

_RATIOS, _SHIFTS_DEG = (0.5, 2.0), (-360.0, 360.0)


class Control(NamedTuple):
    """One channel of the network's state."""

    element: str
    quantity: str
    place: int
    """Among the branches, or else the switches, taps or shunts of the grid's controls."""
    usual: float
    """The case's own value."""
    least: float
    most: float

    @property
    def is_stepped(self) -> bool:
        return self.quantity in ("closed", "tap", "step")


@lru_cache(maxsize=4096)
def control_of(grid: Grid, channel: str) -> Control:
    """Raises TableError if the grid has no such element, or the element no such control."""
    column, controls = parse_column(channel), grid.operable
    assert column is not None
    element, quantity = column.element, column.quantity
    ids = {"branch": grid.branch_ids, "switch": controls.switch_ids, "shunt": controls.shunt_ids}
    if column.id not in ids[element]:
        stored = " A model from before mlse 0.3 knows none: train it again." * (not grid.controls)
        raise TableError(
            f"{channel}: the grid {grid.name} has no {element} '{column.id}'. Its {element} ids "
            f"are {listing(ids[element]) or 'none'}.{stored * (element == 'switch')}"
        )
    place = ids[element].index(column.id)
    if element == "switch":
        return Control(element, quantity, place, float(controls.switch_closed[place]), 0, 1)
    if element == "shunt":
        steps, most = controls.shunt_steps[place], controls.shunt_most[place]
        return Control(element, quantity, place, float(steps), 0, float(most))
    if quantity == "closed":
        whole = grid.in_service[place] and place not in controls.half_open
        return Control(element, quantity, place, float(whole), 0, 1)
    if quantity == "tap":
        if not len(found := np.flatnonzero(controls.tap_branches == place)):
            remedy = f" State its ratio as branch.{column.id}.ratio_pu, or its shift as .shift_deg."
            raise TableError(
                f"{channel}: the grid {grid.name} gives this branch no tap positions."
                + remedy * (not isinstance(grid, Feeder))
            )
        usual = float(controls.tap_positions[found[0]])
        return Control(element, quantity, int(found[0]), usual, *controls.tap_ranges[found[0]])
    if isinstance(grid, Feeder):
        raise TableError(
            f"{channel}: a branch of a multiphase grid has no {quantity}. State a transformer's "
            f"position as branch.{column.id}.tap."
        )
    if not whole_branches(grid).admittance[place, 0, 1]:
        raise TableError(f"{channel}: this branch has no impedance, so it can have no {quantity}.")
    if quantity == "ratio_pu":
        return Control(element, quantity, place, float(controls.ratios[place]), *_RATIOS)
    usual = float(whole_branches(grid).shift_deg[place])
    return Control(element, quantity, place, usual, *_SHIFTS_DEG)


def changes_of(grid: Grid, state: Mapping[str, float]) -> Changes:
    """The part of ``state`` that is not the case's own, or that a controller might have moved."""
    known = grid.automatic if isinstance(grid, Feeder) else ()
    differing = (
        (name, value)
        for name, value in state.items()
        if value != control_of(grid, name).usual or name in known
    )
    return tuple(sorted((name, float(value)) for name, value in differing))


class Branches(NamedTuple):
    ends: Integers
    admittance: Complexes
    shift_deg: Floats


@lru_cache(maxsize=8)
def whole_branches(grid: Grid) -> Branches:
    """Every branch as it is when closed at both ends."""
    controls = grid.operable
    whole = Branches(grid.ends.copy(), grid.admittance.copy(), grid.shift_deg.copy())
    given = (controls.whole_ends, controls.whole_admittance, controls.whole_shift_deg)
    for part, own in zip(whole, given, strict=True):
        part[controls.half_open] = own
    return whole


def in_state(grid: Grid, changes: Changes) -> Grid:
    """The case ``grid`` with these changes, which must be in range. Its ids are the case's."""
    if not changes:
        return grid
    return feeder_in_state(grid, changes) if isinstance(grid, Feeder) else _changed(grid, changes)


@lru_cache(maxsize=512)
def _changed(grid: Grid, changes: Changes) -> Grid:
    controls, whole = grid.operable, whole_branches(grid)
    in_service, switches = controls.in_service.copy(), controls.switch_closed.copy()
    ratios, shunt = np.ones((len(in_service), 2), complex), grid.shunt.copy()
    # A switch's own channel overrules its branch's, and is sorted after it.
    for channel, value in changes:
        element, quantity, place, usual, least, _ = control_of(grid, channel)
        if element == "switch":
            switches[place] = value
        elif element == "shunt":
            shunt[controls.shunt_buses[place]] += (value - usual) * controls.shunt_admittance[place]
        elif quantity == "closed":
            in_service[place] = value
            switches[controls.switch_branches == place] = True
        elif quantity == "tap":
            ratio = controls.tap_ratios[place, round(value - least)]
            ratios[controls.tap_branches[place], controls.tap_ends[place]] *= ratio
        else:
            turn = np.exp(1j * np.radians(value - usual))
            ratios[place, 0] *= value / usual if quantity == "ratio_pu" else turn

    opened, before = _opened(grid, switches), _opened(grid, controls.switch_closed)
    in_service &= ~opened.all(axis=1)
    changed = (ratios != 1).any(axis=1) | (opened != before).any(axis=1)
    series = _with_impedances(controls, whole, dict(changes))
    changed |= (in_service != grid.in_service) | (series != whole.admittance).any(axis=(1, 2))
    ends, admittance, shift_deg = grid.ends.copy(), grid.admittance.copy(), grid.shift_deg.copy()
    ends[changed], ratios = whole.ends[changed], ratios[changed]
    admittance[changed] = series[changed] / (ratios.conj()[:, :, None] * ratios[:, None, :])
    shift_deg[changed] = whole.shift_deg[changed] + np.angle(ratios[:, 0] / ratios[:, 1], deg=True)
    is_link = np.where(changed, in_service & (admittance[:, 0, 1] == 0), grid.is_link)
    for branch, far in np.argwhere(opened & (changed & in_service)[:, None]).tolist():
        own, near = admittance[branch], 1 - far
        drawn = own.trace() if is_link[branch] else np.linalg.det(own) / own[far, far]
        ends[branch, far], shift_deg[branch], is_link[branch] = ends[branch, near], 0, False
        own[:] = 0
        own[near, near] = drawn
    kind = _with_buses_joined(grid, ends[in_service])
    # With the same links and buses it has the same unknowns, and so the case's elimination order.
    is_alike = np.array_equal(is_link, grid.is_link) and np.array_equal(kind, grid.kind)
    return replace(
        grid,
        kind=kind,
        shunt=shunt,
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        in_service=in_service,
        admittance=admittance,
        is_link=is_link,
        shift_deg=shift_deg,
        controls=None,
        origin=grid if is_alike else None,
    )


def _with_impedances(controls: Controls, whole: Branches, state: Mapping[str, float]) -> Complexes:
    """The two-ports at the case's ratios, with the series impedances of this ``state``."""
    factors = np.ones(len(whole.ends), np.complex128)
    for at, channel in enumerate(controls.curve_channels):
        if channel in state:
            curve = controls.curve_values[at], controls.curve_factors[at]
            factors[controls.curve_branches[at]] += np.interp(state[channel], *curve) - 1
    admittance, rows = whole.admittance.copy(), np.flatnonzero(factors != 1)
    ratio = controls.ratios[rows] * np.exp(1j * np.radians(whole.shift_deg[rows]))
    added = -admittance[rows, 1, 0] * ratio * (1 / factors[rows] - 1)
    sides = np.column_stack([1 / ratio, -np.ones(len(rows))])
    admittance[rows] += added[:, None, None] * sides.conj()[:, :, None] * sides[:, None, :]
    return admittance


def _with_buses_joined(grid: Grid, ends: Integers) -> Integers:
    """The buses' kinds, where branches with these ``ends`` may reach some that were cut off."""
    if not len(cut_off := grid.operable.cut_off):
        return grid.kind
    usable = (grid.bus_in_service[ends] | np.isin(ends, cut_off)).all(axis=1)
    islands, kind = components(ends[usable], len(grid.bus_ids)), grid.kind.copy()
    kind[cut_off[np.isin(islands[cut_off], islands[grid.bus_in_service])]] = BusKind.LOAD
    return kind


def _opened(grid: Grid, switches: Booleans) -> Booleans:
    """(branches, 2): whether each end is open, with the switches closed like this."""
    controls, opened = grid.operable, np.zeros((len(grid.branch_ids), 2), dtype=bool)
    for end in range(2):
        here = ~switches & np.isin(controls.switch_ends, (end, BOTH_ENDS))
        opened[controls.switch_branches[here], end] = True
    # A line to a bus that is out of service stays open there.
    is_off = ~grid.bus_in_service[controls.whole_ends]
    opened[controls.half_open] |= is_off & ~np.isin(controls.whole_ends, controls.cut_off)
    return opened
