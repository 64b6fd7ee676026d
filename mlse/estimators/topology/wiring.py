"""The bus-branch model that one frame's topology makes, and where each measurement belongs."""

from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.grid.network import BusKind, Grid
from mlse.grid.substations.layout import StationLayout
from mlse.grid.substations.splitting import split_grid, tied_buses
from mlse.grid.switching import Changes, changes_of, in_state


class Ties(NamedTuple):
    """How a layout attaches to a case. Nodes and substations are in the layout's order."""

    grid: Grid
    layout: StationLayout
    station_buses: Integers
    """Each substation's bus, or -1."""
    stations: Integers
    """Each node's substation."""
    feeds: Booleans
    """The nodes that carry a branch, a load, a generator or a shunt."""
    injects: Booleans
    """The nodes that carry a load or a generator."""


class Wiring(NamedTuple):
    split: Grid
    """The case with its buses split. The case's own buses come first."""
    buses: Integers
    """Each node's bus in ``split``, or -1."""
    origins: Integers
    """By bus: the case's bus that it is a part of."""
    dead: Booleans
    """By bus: known to have no voltage."""
    uncertain: Booleans
    """By bus: a part of a substation that may be joined otherwise, so that any power may enter."""
    assumed: Booleans
    """By node: in a substation of which nothing is known, and which is taken to be whole."""
    voltage_at: Integers
    injection_at: Integers
    """By bus of the case: the part that its measurements belong to, or -1 if there are several."""


def ties_of(grid: Grid, layout: StationLayout) -> Ties:
    each = layout.substations
    injecting = {node for station in each for node in (station.load, station.generator)}
    injecting.update(node for station in each for node in station.injections)
    others = {node for station in each for node in (station.shunt, *station.branches.values())}
    injects = np.array([node in injecting for node in layout.nodes])
    feeds = injects | np.array([node in others for node in layout.nodes])
    stations = np.repeat(np.arange(len(each)), np.diff(layout.node_starts))
    return Ties(grid, layout, tied_buses(grid, layout), stations, feeds, injects)


def in_present_state(ties: Ties, stated: Changes, labels: Floats, closed: Floats) -> Ties:
    """The ties to the case with the ``stated`` changes, and the couplers that are found closed."""
    layout = ties.layout
    own, (first, second) = closed[len(layout.breakers) :], labels[layout.coupler_ends.T]
    joined = compress(layout.couplers, (own == 1) | (np.isnan(own) & (first == second)))
    state = dict(stated) | {f"branch.{name}.closed": 1.0 for name in joined}
    return ties._replace(grid=in_state(ties.grid, changes_of(ties.grid, state))) if state else ties


def wiring(ties: Ties, labels: Floats, closed: Floats, live: Booleans, dead: Booleans) -> Wiring:
    """The split grid for each node's bus label and each breaker's state, NaN where undecided.

    ``closed`` has the couplers last. ``live`` and ``dead`` mark the nodes whose measured voltage
    says so.

    A node that is not placed becomes a bus of its own. That holds wherever it really is, as long
    as nothing is assumed of the power that enters the parts of its substation.
    """
    grid, stations, tied = ties.grid, ties.stations, ties.station_buses[ties.stations] >= 0
    placed = np.isfinite(labels)
    assumed = (np.bincount(stations, placed) == 0)[stations]
    apart = np.where(assumed, 0, -1 - np.arange(len(labels)))
    parts = (np.where(placed, labels, apart) * tied).astype(np.int64)
    split, buses = _split(grid, ties.layout, parts.tobytes())
    size = len(split.bus_ids)
    origins = np.arange(size)
    origins[buses[tied]] = ties.station_buses[stations[tied]]

    def holds(nodes: Booleans) -> Booleans:
        """By bus of the split grid: whether it has any of these nodes."""
        return np.bincount(buses[nodes & tied], minlength=size) > 0

    known, energised = holds(placed), holds(live & placed)
    sourceless = split.kind == BusKind.OUT_OF_SERVICE
    off = (holds(dead & placed) | (sourceless & known)) & ~energised
    # A line cannot be live at one end alone, nor a part be live with nothing to feed it.
    ends = np.column_stack([split.from_bus, split.to_bus])[split.closed]
    suspect = sourceless & energised
    suspect[ends[off[ends] & energised[ends[:, ::-1]]]] = True
    off &= ~suspect

    breakers = np.r_[ties.layout.ends, ties.layout.coupler_ends]
    across = np.abs(np.diff(labels[breakers])[:, 0]) > 0
    suspect |= holds(ties.feeds & ~placed & ~assumed)
    undecided = np.zeros(len(labels), dtype=bool)
    undecided[breakers[across & np.isnan(closed)]] = True
    uncertain = np.isin(origins, origins[suspect | holds(undecided)])

    def only(chosen: Booleans, otherwise: Integers) -> Integers:
        """By bus of the case: its one chosen part; -1 for several; ``otherwise`` for none."""
        count = np.bincount(origins[chosen], minlength=len(grid.bus_ids))
        found = otherwise.copy()
        found[origins[chosen]] = np.flatnonzero(chosen)
        return np.where((count > 1) | uncertain[: len(count)], -1, found)

    working = ~off & ~sourceless
    voltage_at = only(working, np.arange(len(grid.bus_ids)))
    injection_at = only(working & holds(ties.injects), voltage_at)
    return Wiring(split, buses, origins, off, uncertain, assumed, voltage_at, injection_at)


def with_uncertain_splits(wired: Wiring, rejected_rows: Integers) -> Wiring | None:
    """The wiring with the split substations near bad data marked uncertain; None if none is near.

    ``rejected_rows`` are of the split grid's equations. With no row, every split is marked.
    """
    split, origins, size = wired.split, wired.origins, len(wired.origins)
    ends = origins[np.column_stack([split.from_bus, split.to_bus])]
    by_branch = np.tile(ends.repeat(2, axis=0), (2, 1))
    by_group = np.vstack([np.tile(origins[:, None], (2, 2)), by_branch])
    near = np.full(size, len(rejected_rows) == 0)
    near[by_group[rejected_rows // 2]] = True
    near[ends[near[ends].any(axis=1)]] = True
    near &= np.bincount(origins, ~wired.dead & ~wired.uncertain, minlength=size) > 1
    if not near.any():
        return None
    suspect = near[: len(wired.voltage_at)]
    return wired._replace(
        uncertain=wired.uncertain | near[origins],
        voltage_at=np.where(suspect, -1, wired.voltage_at),
        injection_at=np.where(suspect, -1, wired.injection_at),
    )


@lru_cache(maxsize=8)
def _split(grid: Grid, layout: StationLayout, labels: bytes) -> tuple[Grid, Integers]:
    return split_grid(grid, layout, np.frombuffer(labels, dtype=np.int64))
