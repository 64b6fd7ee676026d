"""A pandapower network as a grid, with the meaning that ``runpp`` gives it.

pandapower's own reader imports and calls whatever class the file names. This one takes plain
tables and numbers, and leaves every other object as the data that it is.
"""

import json
from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.arrays import Complexes, Floats
from mlse.core.errors import GridError
from mlse.core.nesting import parse_json
from mlse.formats.cases.pandapower import branches, three_windings
from mlse.formats.cases.pandapower.controls import controls_of
from mlse.formats.cases.pandapower.elements import Elements
from mlse.formats.cases.pandapower.extended_wards import with_ward_sources
from mlse.formats.cases.two_ports import Branches, lone_star_points, with_cut_off
from mlse.grid.network import BusKind, Grid

_MODELLED = {"bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward"}
_MODELLED |= {"load", "motor", "storage", "sgen", "gen", "ext_grid", "dcline"}
# These act on the network between power flows, and are no part of it.
_NOT_ELEMENTS = {"controller", "protection"}
_REMEDY = "Write the network again with pandapower.to_json."


def pandapower_grid(network: Mapping[str, Any], name: str, source: str) -> Grid:
    """The grid of a pandapowerNet, or of a ``stored_network``. ``source`` names it in messages."""
    network = three_windings.with_star_points(network, source)
    table = partial(Elements, network, source=source)
    for kind, entry in network.items():
        known = kind in _MODELLED | _NOT_ELEMENTS or kind.startswith(("res_", "_"))
        if not known and isinstance(entry, pd.DataFrame) and "in_service" in entry:
            table(kind).refuse(
                table(kind).in_service,
                "this kind of element is not modelled. Replace it by lines, transformers, "
                "loads, generators and shunts, or take it out of service.",
            )
    system = _system(network, source)
    buses, base = system.buses, system.base_mva
    injects = np.zeros(len(buses), dtype=np.bool_)

    def total(elements: Elements, power: Complexes, column: str = "bus") -> Complexes:
        sums = np.zeros(len(buses), dtype=np.complex128)
        np.add.at(sums, elements.positions(column, buses), power * elements.in_service / base)
        return sums

    def injected(elements: Elements, power: Complexes, column: str = "bus") -> Complexes:
        injects[elements.positions(column, buses)] = True
        return total(elements, power * elements.numbers("scaling", 1.0), column)

    wards, dc_lines, stars = (table("ward"), table("xward")), table("dcline"), table("trafo3w")
    load = injected(table("motor"), _motor_mva(table("motor")))
    load += sum(injected(each, _power(each)) for each in (table("load"), table("storage")))
    load += sum(injected(each, _power(each, "ps_mw", "qs_mvar")) for each in wards)
    generation = injected(table("sgen"), _power(table("sgen")))
    generation += injected(table("gen"), table("gen").numbers("p_mw").astype(complex))

    kinds = np.full(len(buses), BusKind.LOAD, dtype=np.int64)
    vm_pu, va_deg = np.ones(len(buses)), np.zeros(len(buses))
    for end, power in _converted_mw(dc_lines).items():
        generation += injected(dc_lines, power.astype(complex), f"{end}_bus")
        at, on = dc_lines.positions(f"{end}_bus", buses), dc_lines.in_service
        kinds[at[on]], vm_pu[at[on]] = BusKind.GENERATOR, dc_lines.positive(f"vm_{end}_pu")[on]
    for sources in (table("gen"), table("ext_grid")):
        at, on = sources.positions("bus", buses), sources.in_service
        injects[at] = True
        kinds[at[on]] = BusKind.GENERATOR
        kinds[at[on & sources.flags("slack", sources.kind == "ext_grid")]] = BusKind.SLACK
        vm_pu[at[on]] = sources.positive("vm_pu")[on]
        va_deg[at[on]] = sources.numbers("va_degree", 0.0)[on]
    kinds[~buses.in_service] = BusKind.OUT_OF_SERVICE

    shunts = table("shunt")
    step_mva = _step_mva(shunts, system)
    shunt = total(shunts, step_mva * shunts.numbers("step", 1.0))
    shunt += sum(total(each, _power(each, "pz_mw", "qz_mvar").conj()) for each in wards)
    shunt += total(stars, three_windings.star_shunts(stars, system), "star")
    legs = three_windings.legs(stars, system)
    parts = [
        branches.lines(table("line"), system),
        branches.transformers(table("trafo"), system),
        branches.impedances(table("impedance"), system),
        branches.bus_switches(system),
        *(branches.transformers(leg, system) for leg in legs),
    ]
    columns: dict[str, Any] = {
        field: np.concatenate([getattr(part, field) for part in parts])
        for field in Branches._fields[1:-1]
    }
    is_star = np.arange(len(buses)) >= len(buses) - len(stars)
    grid = Grid(
        name=name,
        base_mva=base,
        bus_ids=(*map(str, buses.index[~is_star]), *stars.ids),
        kind=kinds,
        base_kv=system.base_kv,
        shunt=shunt,
        load=load,
        generation=generation,
        injects=injects,
        vm_pu=vm_pu,
        va_deg=va_deg,
        vm_min_pu=np.where(is_star, -np.inf, buses.optional("min_vm_pu").clip(min=0)),
        vm_max_pu=np.where(is_star, np.inf, buses.optional("max_vm_pu")),
        branch_ids=tuple(chain.from_iterable(part.branch_ids for part in parts)),
        **columns,
        controls=controls_of(
            system, parts, [table("trafo"), *legs], stars, shunts, step_mva / base
        ),
    )
    return with_ward_sources(with_cut_off(grid, lone_star_points(grid)), table("xward"), system)


def _power(table: Elements, real: str = "p_mw", imaginary: str = "q_mvar") -> Complexes:
    return np.asarray(table.numbers(real) + 1j * table.numbers(imaginary))


def _motor_mva(motors: Elements) -> Complexes:
    shaft = motors.numbers("pn_mech_mw") * motors.numbers("loading_percent", 100.0)
    drawn, factor = shaft / motors.positive("efficiency_percent", 100.0), motors.positive("cos_phi")
    motors.refuse(motors.in_service & (factor > 1), "cos_phi is above 1. Correct it.")
    return np.asarray(drawn + 1j * branches.other_leg(drawn / factor, drawn))


def _converted_mw(lines: Elements) -> dict[str, Floats]:
    """What each DC line injects at its two ends. A negative p_mw is sent from the to end."""
    forward, sent = lines.numbers("p_mw") > 0, np.abs(lines.numbers("p_mw"))
    arriving = sent * (1 - lines.numbers("loss_percent", 0.0) / 100) - lines.numbers("loss_mw", 0.0)
    return {"from": np.where(forward, -sent, arriving), "to": np.where(forward, arriving, -sent)}


def _system(network: Mapping[str, Any], source: str) -> branches.System:
    buses = Elements(network, "bus", source)
    if not len(buses):
        raise GridError(f"{source} has no buses. A grid needs at least one.")
    options = network.get("user_pf_options")
    options = options if isinstance(options, Mapping) else {}
    for option in ("consider_line_temperature", "tdpf"):
        if options.get(option):
            raise GridError(
                f"{source}: the option {option} is not modelled. Enter each line's resistance "
                "at its temperature, and remove the option from user_pf_options."
            )
    return branches.System(
        buses=buses,
        switches=Elements(network, "switch", source),
        base_kv=buses.positive("vn_kv"),
        base_mva=_positive(network, "sn_mva", source),
        f_hz=_positive(network, "f_hz", source),
        options=options,
    )


def _positive(network: Mapping[str, Any], key: str, source: str) -> float:
    try:
        if 0 < (value := float(network[key])) < np.inf:
            return value
    except (KeyError, TypeError, ValueError):
        pass
    raise GridError(f"{source}: the network's {key} must be a positive number.")


def _step_mva(shunts: Elements, system: branches.System) -> Complexes:
    """Each shunt's admittance per step, in MVA at 1 pu of its bus's voltage."""
    bus_kv = system.base_kv[shunts.positions("bus", system.buses)]
    rated: Complexes = _power(shunts).conj()
    if (tabled := shunts.flags("step_dependency_table", False) & shunts.in_service).any():
        kind, steps = "shunt_characteristic_table", shunts.numbers("step", 1.0)
        whole = shunts.looked_up(kind, "p_mw", steps) - 1j * shunts.looked_up(kind, "q_mvar", steps)
        shunts.refuse(
            tabled & np.where(steps == 0, np.nan_to_num(whole) != 0, np.isnan(whole)),
            f"{kind} must give p_mw and q_mvar at its step, and none at step 0. Correct it, or "
            "set step_dependency_table to false.",
        )
        rated = np.where(tabled, np.nan_to_num(whole) / np.where(steps == 0, 1.0, steps), rated)
    return rated * (bus_kv / shunts.positive("vn_kv", bus_kv)) ** 2


def is_json(text: str) -> bool:
    return text.lstrip().startswith("{")


def stored_network(text: str, source: str) -> dict[str, Any]:
    """The tables and values in the text of ``pandapower.to_json``, less its results."""
    try:
        document = parse_json(text)
    except json.JSONDecodeError as error:
        raise GridError(f"{source}, line {error.lineno}: broken JSON. {_REMEDY}") from None
    except ValueError:
        raise GridError(f"{source} is broken JSON. {_REMEDY}") from None
    if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
        raise GridError(f"{source} is JSON, but not a pandapower network. {_REMEDY}")
    network, key = {}, "network"
    try:
        for key, entry in _parsed(document["_object"]).items():
            if not key.startswith("res_"):
                network[key] = _value(entry)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise GridError(f"{source}: its '{key}' is damaged. {_REMEDY}") from None
    return network


def _parsed(content: Any) -> Any:
    return parse_json(content) if isinstance(content, str) else content


def _value(entry: Any) -> Any:
    if not isinstance(entry, dict) or "_class" not in entry:
        return entry
    if entry["_class"] != "DataFrame":
        return entry.get("_object")
    table = _parsed(entry["_object"])
    if entry.get("orient", "split") == "split" and not entry.get("is_multicolumn"):
        index = None if entry.get("is_multiindex") else table["index"]
        return pd.DataFrame(table["data"], index=index, columns=table["columns"], dtype=object)
    return pd.DataFrame(table, dtype=object)
