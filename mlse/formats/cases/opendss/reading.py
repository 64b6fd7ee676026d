"""A ``Circuit`` from the admittances and the solution that OpenDSS gives for a script."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.core.errors import GridError, listing, located, require_extra
from mlse.formats.cases.opendss.confined import run_engine
from mlse.formats.cases.opendss.injectors import connections
from mlse.formats.cases.opendss.script import Script, read_script
from mlse.grid.circuit import GROUND, Circuit, Elements, Windings, kron_reduced
from mlse.grid.network import components

BASE_MVA = 1.0
_ABSENT = -2
_DEAD_PU = 1e-6
_Node = Callable[[tuple[str, int]], int]


class Shape(NamedTuple):
    """A load shape, which repeats after its last hour."""

    hours: Floats
    values: Floats
    in_kw: bool
    """Otherwise the values multiply an element's own power."""


class CircuitFile(NamedTuple):
    circuit: Circuit
    notes: tuple[str, ...]
    """Where the circuit departs from the script."""
    script: Script
    node_names: tuple[str, ...]
    branch_names: tuple[str, ...]
    shunt_names: tuple[str, ...]
    """What OpenDSS calls the circuit's nodes, branches, and shunt capacitors and reactors."""
    shapes: dict[str, Shape]
    """The yearly or else the daily shape of each element that has one, if they were asked for."""


def read_circuit(path: str | os.PathLike[str], *, shapes: bool = False) -> CircuitFile:
    """The circuit of an OpenDSS script, as its controls leave it after one power flow."""
    require_extra("opendss")
    return script_circuit(read_script(Path(path)), os.fspath(path), shapes=shapes)


def script_circuit(script: Script, source: str, *, shapes: bool = False) -> CircuitFile:
    """The circuit that a script's commands build. ``source`` names it in messages."""
    found = run_engine(script.commands, source, "describe", shapes=shapes)
    notes = list(script.notes)
    buses = {name: at for at, name in enumerate(found["bases"])}
    parts = [name.rpartition(".") for name in found["nodes"]]
    order = sorted(range(len(parts)), key=lambda k: (buses[parts[k][0]], int(parts[k][2])))
    nodes = {(parts[k][0], int(parts[k][2])): at for at, k in enumerate(order)}
    node_bus = np.array([buses[bus] for bus, _ in nodes])

    def node(conductor: tuple[str, int]) -> int:
        return nodes.get(conductor, _ABSENT) if conductor[1] else GROUND

    voltage = found["voltage"][order]
    base_kv, supplied = _bases(found, node_bus, np.abs(voltage), notes)
    voltage = np.where(supplied[node_bus], voltage, 0)
    series, shunts = _network(found, node, notes)
    branch_ids = _ids((name.replace(".", "-", 1) for name in series), "branches", notes)
    branches = Elements.of(
        (label, *_conductors(element))
        for label, element in zip(branch_ids, series.values(), strict=True)
    )
    steps = _shunts(shunts, notes)
    labels = dict(zip(shunts, dict.fromkeys(steps.ids), strict=True))
    with located(source, GridError):
        circuit = Circuit(
            name=found["name"],
            base_mva=BASE_MVA,
            vm_min_pu=found["limits"][0],
            vm_max_pu=found["limits"][1],
            bus_ids=_ids(buses, "buses", notes),
            base_kv=base_kv,
            xy=np.array([script.coordinates.get(bus, (np.nan, np.nan)) for bus in buses]),
            split_phase=_split_phase(series, buses),
            node_bus=node_bus,
            node_phase=np.array([phase for _, phase in nodes]),
            voltage=voltage,
            branches=branches,
            length_km=np.array([element.get("length_km", 0) for element in series.values()]),
            is_switch=np.array([element.get("is_switch", False) for element in series.values()]),
            grounding=np.concatenate([[], *(element["grounding"] for element in series.values())]),
            windings=_windings(series, found["regulated"]),
            shunts=steps,
            controlled_shunts=tuple(labels[name] for name in found["controlled"] if name in labels),
            controls_act=bool(found["controls_act"]),
            sources=Elements.of(_source(source, node) for source in found["sources"]),
            emf=np.concatenate([[], *map(_emf, found["sources"])]),
            connections=connections(found["injectors"], node, voltage, found["load_multiplier"]),
        )
        _check_solution(circuit)
    if held := [e["name"] for e in found["injectors"] if (e["name"][0], e["model"]) == ("g", "3")]:
        notes.append(f"These hold the reactive power that OpenDSS found: {listing(held)}.")
    named = {e["name"]: e["yearly"] or e["daily"] for e in found["injectors"]}
    own = {k: Shape(*found["shapes"][v]) for k, v in named.items() if v in found["shapes"]}
    node_names = tuple(found["nodes"][k] for k in order)
    return CircuitFile(circuit, tuple(notes), script, node_names, (*series,), (*shunts,), own)


def _ids(names: Iterable[str], noun: str, notes: list[str]) -> tuple[str, ...]:
    """Names as channels can hold them: with '_' for other signs, and a number if that clashes."""
    ids = {name: re.sub(r"[^a-z0-9_-]", "_", name) for name in names}
    taken, changed = {name for name, label in ids.items() if name == label}, []
    for name, stem in ids.items():
        if name != stem:
            copy = 1
            while ids[name] in taken:
                ids[name] = f"{stem}_{(copy := copy + 1)}"
            taken.add(ids[name])
            changed.append(f"'{name}' is {ids[name]}")
    if changed:
        notes.append(f"Some {noun} have other ids in channels: {listing(changed)}.")
    return tuple(ids.values())


def _bases(
    found: dict[str, Any], node_bus: Any, volts: Floats, notes: list[str]
) -> tuple[Floats, Booleans]:
    """Each bus's base, and whether it has supply. OpenDSS gives a dead bus any base at all."""
    stated = np.array(list(found["bases"].values()))
    closed = np.array([found["closed_bases"][bus] for bus in found["bases"]])
    highest = np.zeros(len(stated))
    np.maximum.at(highest, node_bus, volts * np.sqrt(3) / 1e3)
    supplied = highest > _DEAD_PU * closed
    base_kv = np.where(supplied & (stated > 0), stated, closed)
    if not stated.any() and not found["lists_bases"]:
        notes.append("The script lists no base voltages, so they are the windings' ratings.")
    if not supplied.all():
        notes.append(
            f"These buses have no supply: {listing(np.array([*found['bases']])[~supplied])}."
        )
    if (odd := supplied & (np.abs(highest / base_kv - 1) > 0.3)).any():
        names = listing(np.array(list(found["bases"]))[odd])
        notes.append(f"These buses are over 30% off their base. Check 'voltagebases': {names}.")
    return np.array([float(f"{kv:.12g}") for kv in base_kv]), supplied


def _network(
    found: dict[str, Any], node: _Node, notes: list[str]
) -> tuple[dict[str, dict[str, Any]], dict[str, dict[str, Any]]]:
    """The series elements and the shunt ones, less conductors that only disabled elements reach."""
    series: dict[str, dict[str, Any]] = {}
    shunts: dict[str, dict[str, Any]] = {}
    dropped = []
    for name, element in found["network"].items():
        nodes = np.array([node(conductor) for conductor in element["conductors"]])
        terminal = np.indices(element["connected"].shape)[0].ravel()
        kept, primitive = nodes != _ABSENT, element["primitive"]
        if not kept.all() and set(terminal[nodes >= 0]) != set(terminal[nodes != GROUND]):
            dropped.append(name)
            continue
        grounding = np.zeros(len(nodes), complex)
        if "windings" in element:
            # Twice the turns on every winding leave a quarter of all that depends on them.
            grounding = np.diag(4 * element["varied"][0] - primitive) / 3
        reduced = [primitive, *element.get("varied", ())]
        if not kept.all():
            reduced = [kron_reduced(matrix, kept) for matrix in reduced]
        buses = {bus for bus, number in element["conductors"] if number}
        is_shunt = name.startswith(("capacitor", "reactor")) and len(buses) < 2
        (shunts if is_shunt else series)[name] = element | {
            "nodes": nodes[kept],
            "terminal": terminal[kept],
            "connected": element["connected"].ravel()[kept],
            "grounding": grounding[kept],
            "primitive": reduced[0],
            "varied": reduced[1:],
        }
        if not is_shunt and "states" in element:
            on = [y for y, state in zip(reduced[1:], element["states"], strict=True) if state]
            series[name] |= {"primitive": sum(on)} if on else {"enabled": False}
    if dropped:
        notes.append(
            f"Left out, as disabled and ending on a node that nothing else has: {listing(dropped)}."
        )
    return series, shunts


def _conductors(element: dict[str, Any]) -> tuple[bool, Any, Any, Any, Any]:
    keys = ("enabled", "nodes", "terminal", "connected", "primitive")
    return tuple(element[key] for key in keys)


def _windings(series: dict[str, dict[str, Any]], regulated: dict[str, Any]) -> Windings:
    rows = []
    for branch, (name, element) in enumerate(series.items()):
        windings = element.get("windings", ())
        off_nominal = next((at for at, winding in enumerate(windings) if winding[3] != 1), 1)
        changer, acts = regulated.get(name, (off_nominal, False))
        for at, winding in enumerate(windings):
            rows.append((branch, at, *winding, at == changer, acts and at == changer))
    return Windings(*map(np.array, list(zip(*rows, strict=True)) or [()] * 11))


def _shunts(shunts: dict[str, dict[str, Any]], notes: list[str]) -> Elements:
    """The capacitors' steps, and the shunt reactors."""
    rows = []
    names = (name.removeprefix("capacitor.").replace("reactor.", "reactor-") for name in shunts)
    for label, element in zip(_ids(names, "shunts", notes), shunts.values(), strict=True):
        enabled, nodes, terminal, connected, primitive = _conductors(element)
        # A control takes a bank out by opening a whole terminal.
        if not all(connected[terminal == end].any() for end in terminal):
            enabled, connected = False, np.ones_like(connected)
        steps = zip(element.get("states", [1]), element["varied"] or [primitive], strict=True)
        rows += [(label, enabled and bool(on), nodes, terminal, connected, y) for on, y in steps]
    return Elements.of(rows)


def _source(source: dict[str, Any], node: _Node) -> tuple[str, bool, Any, Any, Any, Any]:
    nodes = [node(conductor) for conductor in source["conductors"]]
    terminal = np.arange(len(nodes)) // (len(nodes) // 2)
    name = source["name"].partition(".")[2]
    return name, True, nodes, terminal, np.ones(len(nodes)), source["primitive"]


def _emf(source: dict[str, Any]) -> Any:
    """From I₁ = Y₁₁ (V₁ − V₂ − E) at the source's first terminal."""
    (near, far), (current, _) = (source[key].reshape(2, -1) for key in ("voltages", "currents"))
    drop = np.linalg.solve(source["primitive"][: len(near), : len(near)], current)
    return np.concatenate([near - far - drop, np.zeros(len(far))])


def _split_phase(series: dict[str, dict[str, Any]], buses: dict[str, int]) -> Booleans:
    """The buses that lines join to a winding in two halves."""
    tapped, joined = [], []
    for element in series.values():
        ends = [buses.get(bus, -1) for bus, _ in element["conductors"]]
        if "windings" not in element:
            joined.append((ends[0], ends[-1]))
        elif len(ends) == 6 and len(element["windings"]) == 3 and ends[2] == ends[4]:
            tapped.append(ends[2])
    group = components(np.array(joined, int).reshape(-1, 2), len(buses))
    return np.isin(group, group[tapped])


def _check_solution(circuit: Circuit) -> None:
    """Refuse a circuit in which OpenDSS's voltages leave a current unaccounted for at a node."""
    if not circuit.voltage.any():
        raise GridError(
            "no bus has any voltage. Check the source, and that it has the circuit's frequency: "
            "for 50 Hz, write 'Set DefaultBaseFrequency=50' before 'New Circuit'."
        )
    admittance, voltage, loads = circuit.admittance(), circuit.voltage, circuit.connections
    residual = np.abs(admittance @ voltage - circuit.injected(voltage))
    rated = np.zeros(len(voltage) + 1)
    np.add.at(rated, loads.nodes, (np.abs(loads.power) / loads.rated_v)[:, None])
    allowed = 1e-4 * rated[:-1] + 1e-11 * (abs(admittance) @ np.abs(voltage)) + 1e-5
    if not (residual <= allowed).all():
        worst = int(np.argmax(residual / allowed))
        names = dict.fromkeys(np.array(loads.names)[(loads.nodes == worst).any(axis=1)])
        raise GridError(
            f"at bus {circuit.bus_ids[circuit.node_bus[worst]]}, OpenDSS's solution has "
            f"{residual[worst]:.3g} A that mlse's model of {listing(names) or 'the network'} does "
            "not give. Choose a plainer model for it."
        )
