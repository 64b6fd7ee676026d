"""Topology processing: the bus-branch grid that results when substations split into buses."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mlse.core.arrays import Integers
from mlse.core.errors import GridError, listing, suggestion
from mlse.grid.network import BusKind, Grid
from mlse.grid.substations.layout import StationLayout, Substation

_COPIED = ("base_kv", "vm_pu", "va_deg", "vm_min_pu", "vm_max_pu")


def split_grid(grid: Grid, layout: StationLayout, labels: Integers) -> tuple[Grid, Integers]:
    """The grid in which a substation's nodes with one label are one bus, and each node's bus.

    The case's buses and branches keep their ids and positions. A substation's main part, the one
    with most branches, is the case's bus; each other part is a bus added at the end, named after
    its first node. A part with no branch and no generator is out of service. The nodes of a
    substation that is tied to no bus have the position -1.
    """
    if len(labels) != len(layout.nodes):
        raise GridError(f"the layout has {len(layout.nodes)} nodes, but {len(labels)} labels came.")
    homes = tied_buses(grid, layout)
    positions = np.repeat(homes, np.diff(layout.node_starts))
    ids, origins = list(grid.bus_ids), list(range(len(grid.bus_ids)))
    taken = {bus.lower() for bus in ids}
    split: list[tuple[Substation, int, dict[str, int]]] = []
    for station, home, start in zip(layout.substations, homes, layout.node_starts, strict=False):
        span = slice(start, start + len(station.nodes))
        parts = dict(zip(station.nodes, labels[span].tolist(), strict=True))
        if home < 0 or len(set(parts.values())) == 1:
            continue
        buses = {_main_part(station, parts): int(home)}
        for node, part in parts.items():
            if part not in buses:
                buses[part] = len(ids)
                ids.append(_unique_id(node, taken))
                origins.append(home)
        positions[span] = [buses[part] for part in parts.values()]
        split.append((station, home, {node: buses[part] for node, part in parts.items()}))
    return (_rewired(grid, ids, origins, split) if split else grid), positions


def tied_buses(grid: Grid, layout: StationLayout) -> Integers:
    """Each substation's bus position, or -1, once its ties are known to match the grid."""
    places = {bus: place for place, bus in enumerate(grid.bus_ids)}
    incident: list[dict[str, bool]] = [{} for _ in grid.bus_ids]
    for ends in (grid.from_bus, grid.to_bus):
        for branch, end, closed in zip(grid.branch_ids, ends, grid.closed.tolist(), strict=True):
            incident[end][branch] = closed
    owners: dict[str, str] = {}
    # One that is open at one end loops back to the other, and so may belong to any bus.
    loops = {grid.branch_ids[row] for row in np.flatnonzero(grid.from_bus == grid.to_bus)}
    for station in layout.substations:
        if (bus := station.bus) is None:
            continue
        if bus not in places:
            raise GridError(
                f"substation {station.name} stands for bus '{bus}', which {grid.name} does not "
                f"have. {suggestion(bus, grid.bus_ids)}"
            )
        if owners.setdefault(bus, station.name) != station.name:
            raise GridError(
                f"the substations {owners[bus]} and {station.name} both stand for bus {bus}. "
                "Make them one substation."
            )
        own = dict.fromkeys(loops.intersection(station.branches), False) | incident[places[bus]]
        _check_ties(grid, station, places[bus], own)
    return np.array([places.get(each.bus or "", -1) for each in layout.substations])


def _check_ties(grid: Grid, station: Substation, place: int, incident: dict[str, bool]) -> None:
    """Refuse ties that do not match the bus. ``incident`` says which of its branches are closed."""
    where, bus = f"substation {station.name}", f"bus {station.bus} of {grid.name}"
    if elsewhere := [branch for branch in station.branches if branch not in incident]:
        raise GridError(
            f"{where} ties branch {listing(elsewhere)}, which does not end at {bus}. The branches "
            f"there are {listing(list(incident))}."
        )
    if untied := [name for name, closed in incident.items() if closed > (name in station.branches)]:
        raise GridError(
            f"{where} has no node for branch {listing(untied)}, which ends at {bus}. Add it under "
            "'branches'."
        )
    for key, node, present in (
        ("load", station.load, grid.load[place] != 0),
        ("generator", station.generator, grid.regulated[place] or grid.generation[place] != 0),
        ("shunt", station.shunt, grid.shunt[place] != 0),
    ):
        if present and node is None:
            raise GridError(f"{where} has no node for the {key} at {bus}. Add the key '{key}'.")


def _main_part(station: Substation, parts: dict[str, int]) -> int:
    """The label of the part with most branches or, among equals, most nodes."""
    branches = Counter(parts[node] for node in station.branches.values())
    sizes = Counter(parts.values())
    return max(sizes, key=lambda part: (branches[part], sizes[part]))


def _unique_id(name: str, taken: set[str]) -> str:
    while name.lower() in taken:
        name += "_"
    taken.add(name.lower())
    return name


def _rewired(
    grid: Grid,
    ids: list[str],
    origins: list[int],
    split: list[tuple[Substation, int, dict[str, int]]],
) -> Grid:
    """The grid with the buses ``ids``, and each element of a split substation on its new bus.

    ``origins`` gives each bus's position in the case. ``split`` has each split substation, its bus
    in the case, and its nodes' new buses.
    """
    kind, injects = grid.kind[origins], grid.injects[origins]
    load, generation, shunt = grid.load[origins], grid.generation[origins], grid.shunt[origins]
    ends = grid.ends.copy()
    rows = {branch: row for row, branch in enumerate(grid.branch_ids)}
    for station, home, buses in split:
        parts = list(set(buses.values()))
        for values, whole, node in (
            (load, grid.load, station.load),
            (generation, grid.generation, station.generator),
            (shunt, grid.shunt, station.shunt),
        ):
            values[parts] = 0
            if node is not None:
                values[buses[node]] = whole[home]
        # With an idle load or generator that has no node, any part may be the one that injects.
        nodes = (station.load, station.generator, *station.injections)
        if injecting := [buses[node] for node in nodes if node]:
            injects[parts] = False
            injects[injecting] = grid.injects[home]
        kind[parts] = BusKind.OUT_OF_SERVICE
        for branch, node in station.branches.items():
            ends[rows[branch], grid.ends[rows[branch]] == home] = buses[node]
            if grid.kind[home] != BusKind.OUT_OF_SERVICE:
                kind[buses[node]] = BusKind.LOAD
        if station.generator is not None:
            kind[buses[station.generator]] = grid.kind[home]
    return replace(
        grid,
        bus_ids=tuple(ids),
        kind=kind,
        injects=injects,
        load=load,
        generation=generation,
        shunt=shunt,
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        origin=None,
        **{name: getattr(grid, name)[origins] for name in _COPIED},
    )
