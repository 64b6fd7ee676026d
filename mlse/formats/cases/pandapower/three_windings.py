"""Three-winding transformers as stars of two-winding ones, as pandapower solves them.

With each pair's short-circuit impedance on one base, the high-voltage leg has
z_hv = (z_hv,mv + z_lv,hv − z_mv,lv) / 2, and the others likewise. The star point is a bus at the
high voltage. The hv leg runs to it, and the other two from it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.arrays import Complexes, Floats
from mlse.formats.cases.pandapower.branches import System, at_present_tap, other_leg
from mlse.formats.cases.pandapower.elements import Elements

SIDES = ("hv", "mv", "lv")
_MIN_LEG_PERCENT = 1e-4


def with_star_points(network: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The network with only the trafo3w in service, and a bus for each after its own buses."""
    table, buses = Elements(network, "trafo3w", source), Elements(network, "bus", source)
    running = table.rows(table.in_service)
    if not len(running):
        return {**network, "trafo3w": pd.DataFrame()}
    ends = np.array([running.positions(f"{side}_bus", buses) for side in SIDES])
    stars = pd.DataFrame(
        {
            "vn_kv": buses.positive("vn_kv")[ends[0]],
            "in_service": buses.in_service[ends].any(axis=0),
        },
        buses.index.max() + 1 + np.arange(len(running)),
        dtype=object,
    )
    bus = pd.concat([network["bus"].astype(object), stars])
    return {**network, "bus": bus, "trafo3w": running.frame.assign(star=stars.index)}


def legs(table: Elements, system: System) -> list[Elements]:
    """A table of two-winding transformers for each side, of a network ``with_star_points``."""
    if not len(table):
        return []
    ratings = np.array([table.positive(f"sn_{side}_mva") for side in SIDES])
    whole, resistive = (
        np.array([at_present_tap(table, f"{name}_{side}_percent") for side in SIDES])
        for name in ("vk", "vkr")
    )
    table.refuse(
        ((np.abs(resistive) > np.abs(whole)) | (whole == 0)).any(axis=0),
        "each vk must not be zero, or smaller than its vkr.",
    )
    # Each pair's impedance is on the smaller of its two ratings.
    between = resistive + 1j * other_leg(whole, resistive)
    between /= np.minimum(ratings, np.roll(ratings, -1, axis=0))
    own = (between.sum(axis=0) / 2 - np.roll(between, -1, axis=0)) * ratings
    own = np.where(np.abs(own) < _MIN_LEG_PERCENT, 1j * _MIN_LEG_PERCENT, own)
    return [_leg(table, system, *each) for each in zip(SIDES, ratings, own, strict=True)]


def _leg(table: Elements, system: System, side: str, mva: Floats, percent: Complexes) -> Elements:
    is_high, star, terminal = side == "hv", table.optional("star"), table.optional(f"{side}_bus")
    has_losses = table.equals("loss_side", side) if "loss_side" in table else _loses(system, side)
    at_star = table.flags("tap_at_star_point", False)
    # runpp turns such a tap's step by its angle, and so loses the step where the angle is empty.
    is_lost = at_star & np.isnan(table.optional("tap_step_degree"))
    columns = {
        "hv_bus": terminal if is_high else star,
        "lv_bus": star if is_high else terminal,
        "terminal": terminal,
        "vn_lv_kv": table.positive(f"vn_{side}_kv"),
        "sn_mva": mva,
        "vk_percent": np.copysign(np.abs(percent), percent.imag),
        "vkr_percent": percent.real,
        "pfe_kw": has_losses * table.numbers("pfe_kw"),
        "i0_percent": has_losses * table.numbers("i0_percent"),
        "shift_degree": 0.0 if is_high else table.numbers(f"shift_{side}_degree", 0.0),
        "tap_side": np.where(
            table.equals("tap_side", side), np.where(at_star == is_high, "lv", "hv"), ""
        ),
        "tap_step_percent": np.where(is_lost, 0.0, table.numbers("tap_step_percent", 0.0)),
    }
    return table.changed(columns, f"-{side}")


def star_shunts(table: Elements, system: System) -> Complexes:
    """Each star point's magnetising admittance in MVA, if the options put it there."""
    iron = table.numbers("pfe_kw") / 1e3
    whole = table.numbers("i0_percent") / 100 * table.positive("sn_hv_mva")
    ratio = system.base_kv[table.positions("hv_bus", system.buses)] / table.positive("vn_hv_kv")
    admittance = np.asarray((iron - 1j * other_leg(whole, iron)) * ratio**2, np.complex128)
    return admittance * _loses(system, "star")


def _loses(system: System, side: str) -> bool:
    return str(system.options.get("trafo3w_losses", "hv")).lower() == side
