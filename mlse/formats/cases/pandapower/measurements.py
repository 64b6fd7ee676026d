"""A pandapower network's ``measurement`` table as one scan."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.channels import TIME
from mlse.core.errors import GridError, listing
from mlse.core.recording import Recording
from mlse.formats.cases.pandapower.elements import Elements
from mlse.formats.cases.pandapower.network import _system

_OF_BUSES = {"v": "vm_pu", "va": "va_deg", "p": "p_mw", "q": "q_mvar"}
_OF_BRANCHES = {"p": "p_{}_mw", "q": "q_{}_mvar", "i": "im_{}_pu", "ia": "ia_{}_deg"}
_ENDS = {
    "line": {"from": ("", "from"), "to": ("", "to")},
    "trafo": {"hv": ("", "from"), "lv": ("", "to")},
    "trafo3w": {"hv": ("-hv", "from"), "mv": ("-mv", "to"), "lv": ("-lv", "to")},
}
"""By table and side: the suffix of the branch's id, and its end."""
_SIGNS = {"bus": -1, "load": -1, "sgen": 1, "gen": 1, "ext_grid": 1}
"""From pandapower's power to an injection."""
_UNMETERED = ("storage", "motor", "ward", "xward", "dcline")

_Reading = tuple[float, float]
"""A value and its standard deviation."""


def measured_scan(network: Mapping[str, Any], source: str) -> Recording:
    """The measurements in a pandapowerNet or a ``stored_network``, at time 0."""
    table, system = Elements(network, "measurement", source), _system(network, source)
    table = table.rows(~np.isnan(table.optional("value")))
    if not len(table):
        raise GridError(f"{source} has no measurements. Add them with create_measurement.")
    values, stds = table.numbers("value"), table.positive("std_dev")
    readings: dict[str, list[_Reading]] = defaultdict(list)
    of_elements: dict[tuple[str, Any, str], list[_Reading]] = defaultdict(list)
    used = np.zeros(len(table), np.bool_)

    for kind in (*_SIGNS, *_ENDS):
        if not (rows := table.equals("element_type", kind)).any():
            continue
        elements = Elements(network, kind, source)
        if kind == "trafo3w":  # An idle one has no branches.
            rows &= ~np.isin(table.optional("element"), elements.index[~elements.in_service])
        own = table.rows(rows)
        at = own.positions("element", elements)
        names = _OF_BRANCHES if kind in _ENDS else _OF_BUSES if kind == "bus" else ("p", "q")
        own.refuse(
            ~own.equals("measurement_type", *names),
            f"a {kind}'s measurement_type must be one of {', '.join(names)}.",
        )
        sides, buses = _sides(own, elements, system.buses) if kind in _ENDS else ([], [])
        for row, place in enumerate(np.flatnonzero(rows)):
            label, quantity = elements.index[at[row]], own.frame["measurement_type"].iloc[row]
            if kind in _ENDS:
                suffix, end = _ENDS[kind][sides[row]]
                per_ka = np.sqrt(3) * system.base_kv[buses[row]] / system.base_mva
                scale = per_ka if quantity == "i" else 1.0
                found = readings[
                    f"branch.{kind}-{label}{suffix}.{_OF_BRANCHES[quantity].format(end)}"
                ]
            else:
                scale, name = _SIGNS[kind] if quantity in "pq" else 1.0, _OF_BUSES[quantity]
                is_bus = kind == "bus"
                found = (
                    readings[f"bus.{label}.{name}"] if is_bus else of_elements[kind, label, name]
                )
            found.append((values[place] * scale, stds[place] * abs(scale)))
        used |= rows

    left = [
        f"{kind} {label}" for kind, label in table.frame[~used][["element_type", "element"]].values
    ]
    left += _add_sums(network, source, of_elements, readings)
    unclear = [name for name in _unclear_injections(network, source) if readings.pop(name, None)]
    scan = {TIME: 0.0}
    for channel, repeats in readings.items():
        scan[channel], scan[f"{channel}.std"] = _mean(repeats)
    notes = (
        f"The measurements of {listing(dict.fromkeys(left))} are not used. An element must be in "
        "service, and loads and generators count where all at a bus have one.",
    ) * bool(left)
    notes += (
        f"{listing(unclear)} are not used, since they may or may not count the xward or DC line at "
        "their bus. Add them to the table if they are the whole injection.",
    ) * bool(unclear)
    return Recording(pd.DataFrame([scan]), kind="pandapower scan", notes=notes)


def _unclear_injections(network: Mapping[str, Any], source: str) -> list[str]:
    """The channels in which pandapower's results count other elements than an injection does."""
    buses: set[float] = set()
    for kind, column in (("xward", "bus"), ("dcline", "from_bus"), ("dcline", "to_bus")):
        table = Elements(network, kind, source)
        buses.update(table.optional(column)[table.in_service])
    return [f"bus.{bus:.0f}.{name}" for bus in sorted(buses) for name in ("p_mw", "q_mvar")]


def _sides(own: Elements, branches: Elements, buses: Elements) -> tuple[list[str], list[int]]:
    """Each measurement's side, which it gives by name or by bus, and the position of that bus."""
    at, sides = own.positions("element", branches), list(_ENDS[branches.kind])
    ends = np.array([branches.positions(f"{side}_bus", buses)[at] for side in sides])
    named = np.array([own.equals("side", side) for side in sides])
    matches = named | (buses.index.to_numpy()[ends] == own.optional("side"))
    own.refuse(~matches.any(axis=0), f"side must be {', '.join(sides)}, or the bus at one of them.")
    chosen = matches.argmax(axis=0)
    return [sides[side] for side in chosen], ends[chosen, np.arange(len(own))].tolist()


def _add_sums(
    network: Mapping[str, Any],
    source: str,
    of_elements: Mapping[tuple[str, Any, str], list[_Reading]],
    readings: dict[str, list[_Reading]],
) -> list[str]:
    """Add the injection of each bus whose elements are all measured, and name the others."""
    at_bus: dict[float, list[tuple[str, Any]]] = defaultdict(list)
    for kind in (*_SIGNS.keys() - {"bus"}, *_UNMETERED):
        table = Elements(network, kind, source)
        table = table.rows(table.in_service)
        for column in ("from_bus", "to_bus") if kind == "dcline" else ("bus",):
            for label, bus in zip(table.index, table.optional(column), strict=True):
                at_bus[bus].append((kind, label))
    left = dict.fromkeys(of_elements)
    for bus in sorted(at_bus):
        for name in ("p_mw", "q_mvar"):
            keys = sorted((*element, name) for element in at_bus[bus])
            if all(key in of_elements for key in keys):
                values, stds = np.array([_mean(of_elements[key]) for key in keys]).T
                readings[f"bus.{bus:.0f}.{name}"].append((values.sum(), np.hypot.reduce(stds)))
                for key in keys:
                    del left[key]
    return [f"{kind} {label}" for kind, label, _ in left]


def _mean(repeats: list[_Reading]) -> _Reading:
    """Readings of one quantity, weighted by their inverse variances."""
    values, stds = np.array(repeats).T
    weights = (stds.min() / stds) ** 2
    return float(weights @ values / weights.sum()), float(stds.min() / np.sqrt(weights.sum()))
