"""pandapower's lines, transformers, impedances and switches as two-ports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.formats.cases.pandapower.elements import Elements
from mlse.formats.cases.two_ports import Branches, Whole, switched_branches

TABLE_STEP = "table_step"
"""A column of our own: the step whose impedance is taken in place of tap_pos's."""
_TABLE = "trafo_characteristic_table"
_NO_ROW = (
    f"{_TABLE} has no {{}} at a step of its tap. Add it, or set tap_dependency_table to false."
)


@dataclass(frozen=True)
class System:
    """What the branches of one network share."""

    buses: Elements
    switches: Elements
    base_kv: Floats
    base_mva: float
    f_hz: float
    options: Mapping[str, Any]
    """The power flow options that the user stored in the network."""

    @property
    def base_ohm(self) -> Floats:
        return self.base_kv**2 / self.base_mva


def lines(table: Elements, system: System) -> Branches:
    ends = _ends(table, system, "from_bus", "to_bus")
    length, parallel = table.numbers("length_km"), table.positive("parallel", 1.0)
    ohms = table.numbers("r_ohm_per_km") + 1j * table.numbers("x_ohm_per_km")
    siemens = 1e-6 * table.numbers("g_us_per_km", 0.0) + (
        2e-9j * np.pi * system.f_hz * table.numbers("c_nf_per_km")
    )
    base_ohm = system.base_ohm[ends[0]]
    impedance, shunt = ohms * length / parallel / base_ohm, siemens * length * parallel * base_ohm
    # In pandapower a line to a bus that is out of service still charges from its other end.
    opened = _opened(table, "l", ends, system) | ~system.buses.in_service[ends]
    return switched_branches(
        table.ids, table.in_service, ends, opened, impedance, (shunt / 2, shunt / 2)
    )


def transformers(table: Elements, system: System) -> Branches:
    """Two-winding transformers at their present taps.

    The leakage impedance z = z_hv + z_lv and the magnetising admittance y form a T section. Its π
    equivalent has the series impedance Z = z + z_hv z_lv y, and the shunts y z_lv / Z and y z_hv /
    Z.
    """
    for column in ("tap2_dependency_table", "tap_dependent_impedance"):
        table.refuse(
            table.flags(column, False) & table.in_service,
            f"{column} is not modelled. Enter the present tap's values, and set it to false.",
        )
    ends = _ends(table, system, "hv_bus", "lv_bus")
    (hv_kv, lv_kv), shift_deg = _tapped(table)
    hv_base, lv_base = system.base_kv[ends]
    rating, parallel = table.positive("sn_mva"), table.positive("parallel", 1.0)
    own_base = (lv_kv / lv_base) ** 2 * system.base_mva / rating / parallel

    # A three-winding transformer's legs come with the present tap's values.
    is_leg = table.kind == "trafo3w"
    whole, resistive = (
        (table.numbers(column) if is_leg else at_present_tap(table, column)) / 100
        for column in ("vk_percent", "vkr_percent")
    )
    table.refuse(
        table.in_service & ((np.abs(resistive) > np.abs(whole)) | (whole == 0)),
        "vk_percent must not be zero, or smaller than vkr_percent.",
    )
    leakage = (resistive + 1j * np.sign(whole) * other_leg(whole, resistive)) * own_base
    iron = table.numbers("pfe_kw") / 1e3 / rating
    magnetising = (iron - 1j * other_leg(table.numbers("i0_percent") / 100, iron)) / own_base

    if system.options.get("trafo_model") == "pi":
        impedance, shunts = leakage, (magnetising / 2, magnetising / 2)
    else:
        hv_part = leakage.real * table.numbers("leakage_resistance_ratio_hv", 0.5) + (
            1j * leakage.imag * table.numbers("leakage_reactance_ratio_hv", 0.5)
        )
        lv_part = leakage - hv_part
        impedance = leakage + hv_part * lv_part * magnetising
        share = magnetising / np.where(impedance == 0, 1.0, impedance)
        shunts = (lv_part * share, hv_part * share)
    opened = _opened(table, "t3" if is_leg else "t", ends, system)
    tap = (hv_kv / hv_base) / (lv_kv / lv_base)
    return switched_branches(
        table.ids, table.in_service, ends, opened, impedance, shunts, tap, shift_deg
    )


def impedances(table: Elements, system: System) -> Branches:
    ends = _ends(table, system, "from_bus", "to_bus")
    forward = table.numbers("rft_pu") + 1j * table.numbers("xft_pu")
    table.refuse(
        table.in_service & (forward != table.numbers("rtf_pu") + 1j * table.numbers("xtf_pu")),
        "an impedance that differs by direction is not modelled. Make the two equal.",
    )
    own_base = system.base_mva / table.positive("sn_mva")
    shunt_from, shunt_to = (
        (table.numbers(f"g{end}_pu", 0.0) + 1j * table.numbers(f"b{end}_pu", 0.0)) / own_base
        for end in "ft"
    )
    opened = np.zeros(ends.shape, dtype=np.bool_)
    return switched_branches(
        table.ids, table.in_service, ends, opened, forward * own_base, (shunt_from, shunt_to)
    )


def bus_switches(system: System) -> Branches:
    """Switches between buses. An open one is kept out of service, so that ids do not change."""
    table = system.switches
    table.refuse(~table.equals("et", "b", "l", "t", "t3"), "et must be 'b', 'l', 't' or 't3'.")
    rows = table.equals("et", "b")
    ends = np.array([table.positions(column, system.buses, rows) for column in ("bus", "element")])
    angle = np.arctan2(1.0, system.options.get("switch_rx_ratio", 2.0))
    impedance = table.numbers("z_ohm", 0.0).clip(min=0) * np.exp(1j * angle)
    opened, none = np.tile(~table.flags("closed", True), (2, 1)), np.zeros_like(impedance)
    every = switched_branches(
        table.ids,
        table.in_service,
        ends,
        opened,
        impedance / system.base_ohm[ends[0]],
        (none, none),
    )
    ids = [label for label, kept in zip(every.branch_ids, rows, strict=True) if kept]
    arrays: list[Any] = [field[rows] for field in every[1:-1]]
    whole: list[Any] = [field[rows] for field in every.whole]
    return Branches._make([ids, *arrays, Whole(*whole)])


def _ends(table: Elements, system: System, *columns: str) -> Integers:
    return np.array([table.positions(column, system.buses) for column in columns])


def other_leg(hypotenuse: Floats, leg: Floats) -> Floats:
    return np.sqrt(np.maximum(hypotenuse**2 - leg**2, 0.0))


def _tapped(table: Elements) -> tuple[Floats, Floats]:
    """The rated voltages (hv and lv) at the present taps, and the whole phase shift."""
    rated_kv = np.array([table.positive("vn_hv_kv"), table.positive("vn_lv_kv")])
    shift_deg = table.numbers("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        sizes, turns = tap_effect(table, tap, table.numbers(f"{tap}_pos", np.nan))
        table.refuse(
            table.in_service & np.isnan(sizes + turns),
            _NO_ROW.format("voltage_ratio and angle_deg"),
        )
        sizes, turns = np.nan_to_num(sizes, nan=1.0), np.nan_to_num(turns)
        for end, (side, sign) in enumerate((("hv", 1), ("lv", -1))):
            here = table.equals(f"{tap}_side", side)
            rated_kv[end] *= np.where(here, sizes, 1.0)
            shift_deg += sign * here * turns
    return rated_kv, shift_deg


def tap_effect(table: Elements, tap: str, positions: Floats) -> tuple[Floats, Floats]:
    """The factor on the winding's voltage, and its turn in degrees, at (..., transformers).

    Both are NaN at a position that a transformer's dependency table lacks.
    """
    # A changer that lacks its position or its neutral stays at neutral.
    steps = np.nan_to_num(positions - table.numbers(f"{tap}_neutral", np.nan))
    size = table.numbers(f"{tap}_step_percent", 0.0) / 100
    degrees = table.numbers(f"{tap}_step_degree", 0.0)
    if f"{tap}_changer_type" in table:
        ideal = table.equals(f"{tap}_changer_type", "Ideal")
        ratio = table.equals(f"{tap}_changer_type", "Ratio", "Symmetrical")
    else:
        ideal = table.flags(f"{tap}_phase_shifter", False)
        ratio = ~ideal
    table.refuse(
        table.in_service & ideal & (size != 0) & (degrees != 0),
        f"an ideal phase shifter takes {tap}_step_percent or {tap}_step_degree, not both.",
    )
    half = np.where(ideal, steps * size / 2, 0.0).clip(-1.0, 1.0)
    boost = np.where(ratio, 1 + steps * size * np.exp(1j * np.radians(degrees)), 1.0)
    turn = steps * degrees + 2 * np.degrees(np.arcsin(half))
    sizes, turns = np.abs(boost), np.where(ideal, turn, np.angle(boost, deg=True))
    if (tabled := table.flags(f"{tap}_dependency_table", False)).any():
        sizes = np.where(tabled, table.looked_up(_TABLE, "voltage_ratio", positions), sizes)
        turns = np.where(tabled, table.looked_up(_TABLE, "angle_deg", positions), turns)
    at_star = table.flags("tap_at_star_point", False)
    return sizes ** np.where(at_star, -1, 1), np.where(at_star, -turns, turns)


def at_present_tap(table: Elements, column: str) -> Floats:
    """A column's values, or those of the dependency table for transformers that have one."""
    if not (tabled := table.flags("tap_dependency_table", False) & table.in_service).any():
        return table.numbers(column)
    values = table.looked_up(
        _TABLE, column, table.optional(TABLE_STEP if TABLE_STEP in table else "tap_pos")
    )
    table.refuse(tabled & np.isnan(values), _NO_ROW.format(column))
    values[~tabled] = table.rows(~tabled).numbers(column)
    return values


def _opened(table: Elements, code: str, ends: Integers, system: System) -> Booleans:
    """(2, branches): whether a switch is open at the from end, and at the to end."""
    switches = system.switches
    rows = switches.equals("et", code) & ~switches.flags("closed", True)
    if code == "t3":
        # A leg has the switches at its own terminal, and an idle transformer has no legs.
        terminals = set(zip(table.index, table.optional("terminal"), strict=True))
        places = zip(switches.optional("element"), switches.optional("bus"), strict=True)
        rows &= np.array([place in terminals for place in places], np.bool_)
    branch = switches.positions("element", table, rows)[rows]
    at_end = ends[:, branch] == switches.positions("bus", system.buses, rows)[rows]
    stray = np.zeros_like(rows)
    stray[rows] = ~at_end.any(axis=0)
    switches.refuse(stray, f"its bus is at neither end of its {table.kind}. Correct it.")
    opened = np.zeros(ends.shape, dtype=np.bool_)
    for end in range(2):
        opened[end, branch[at_end[end]]] = True
    if system.options.get("neglect_open_switch_branches"):
        opened[:] = opened.any(axis=0)
    return opened
