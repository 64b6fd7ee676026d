"""Phase identification: the customers whose voltages follow another phase than their own.

A customer's voltage moves with those of its neighbours on the same conductor (Short, 2013). Let
v_p be the mean of the few nearest other voltmeters that are recorded on phase p, each less its own
mean. The regression

    v = β_a v_a + β_b v_b + β_c v_c + e

gives the true phase a β near 1, and the others near 0. What the phases share, such as the source's
voltage, is spread evenly over them, so a history that shows no phase moves nobody. Some neighbours
are on wrong phases too, so the test is made again with those that were moved.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from mlse.core.arrays import Floats, Integers
from mlse.core.channels import PHASED, PHASES, parse_column, with_phase
from mlse.core.quantities import DEAD_VOLTAGE, MOST_VOLTAGE
from mlse.core.tables.table import columns
from mlse.grid.channels import rows_by_channel
from mlse.grid.feeders.feeder import NEUTRAL, Feeder, feeder_of
from mlse.grid.feeders.meters import meters_of

LEAST_SCANS = 24
_NEIGHBOURS, _ROUNDS = 4, 4
# The likeliest phase's β must lead the recorded one's by this much, and by so many σ.
_LEAD, _SIGMAS = 0.3, 4.0
# A reading so many typical distances from its meter's median is bad data.
_WILD = 12.0


class Move(NamedTuple):
    """A customer on another phase. Phases are the numbers of their nodes."""

    bus: str
    channels: tuple[str, ...]
    """Its voltmeters."""
    stated: int
    found: int
    evidence: float
    """The square of the lead over its σ."""


class Identified(NamedTuple):
    moves: list[Move]
    tested: int
    """How many customers had readings enough, and neighbours on their own phase and another."""
    customers: int
    """How many single-phase customers have a voltmeter."""


def identify_phases(feeder: Feeder, table: pd.DataFrame) -> Identified:
    channels, nodes = _voltmeters(feeder, table)
    series = _centred(columns(table, channels))
    circuit, stated = feeder.circuit, feeder.supply_phases[nodes]
    buses = circuit.node_bus[nodes]
    sites, site = np.unique(buses, return_inverse=True)
    single = [bus for bus in sites.tolist() if len(set(stated[buses == bus])) == 1]
    customers = [bus for bus in single if feeder.injects[bus]]
    # Across a delta-wye transformer, a phase's name means another pair of conductors.
    turns = np.angle(circuit.voltage[nodes], deg=True) + 120.0 * (stated - 1)
    zones, distances = np.round(turns / 30.0) % 6, _distances(feeder, sites)[:, site]
    distances[:, np.isfinite(series).sum(axis=0) < LEAST_SCANS] = np.inf

    phases, moves, tested = stated.copy(), dict[int, Move](), set[int]()
    for _ in range(_ROUNDS):
        before = phases.copy()
        for bus in customers:
            own = np.flatnonzero(buses == bus)
            apart = np.where(
                (buses != bus) & (zones == zones[own[0]]), distances[site[own[0]]], np.inf
            )
            near = np.argsort(apart, kind="stable")[: np.isfinite(apart).sum()]
            groups = {p: near[phases[near] == p] for p in (1, 2, 3) if (phases[near] == p).any()}
            if (verdict := _verdict(series, own, groups, int(stated[own[0]]))) is None:
                continue
            tested.add(bus)
            phases[own] = verdict[0]
            names = tuple(channels[at] for at in own)
            moves[bus] = Move(feeder.bus_ids[bus], names, int(stated[own[0]]), *verdict)
        if np.array_equal(phases, before):
            break
    moved = [move for move in moves.values() if move.found != move.stated]
    return Identified(moved, len(tested), len(customers))


def _voltmeters(feeder: Feeder, table: pd.DataFrame) -> tuple[tuple[str, ...], Integers]:
    """Those from one supplied phase to the ground or the neutral, and their nodes."""
    known, meters, found = rows_by_channel(feeder), meters_of(feeder), {}
    for name in table.columns:
        column = parse_column(name) if name in known else None
        quantity, phase = PHASED["bus"].get(column.quantity, ("", "")) if column else ("", "")
        if quantity == "vm_pu" and phase[1:] in ("", "n"):
            node = meters.phases[meters.whole.buses[known[name] // 2], PHASES.index(phase[0])]
            if feeder.live[node] and feeder.supply_phases[node] != NEUTRAL:
                found[name] = node
    return tuple(found), np.array(list(found.values()), np.int64)


def _centred(readings: Floats) -> Floats:
    frame = pd.DataFrame(readings).where((readings > DEAD_VOLTAGE) & (readings < MOST_VOLTAGE))
    apart = (frame - frame.median()).abs()
    frame = frame.where(apart <= _WILD * apart.median())
    # A meter that never moves says nothing.
    return np.where(frame.std() > 0, frame - frame.mean(), np.nan)


def _distances(feeder: Feeder, buses: Integers) -> Floats:
    """(buses, buses) along the lines. A transformer counts as an ordinary line."""
    lengths, closed = feeder.circuit.length_km, feeder.closed
    usual = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    weights, size = np.where(lengths > 0, lengths, usual)[closed], len(feeder.bus_ids)
    graph = coo_array((weights, tuple(feeder.ends[closed].T)), shape=(size, size)).tocsr()
    return np.asarray(dijkstra(graph, False, buses)[:, buses]).reshape(len(buses), len(buses))


def _verdict(
    series: Floats, own: Integers, groups: dict[int, Integers], stated: int
) -> tuple[int, float] | None:
    """The phase of the voltmeters ``own`` and the evidence for a move, or None with no test.

    ``groups`` has each phase's other voltmeters, the nearest first. Each gives as many, since a
    mean with less noise would draw more of what the phases share.
    """
    if stated not in groups or len(groups) < 2:
        return None
    count = min(_NEIGHBOURS, *map(len, groups.values()))
    means = np.column_stack(
        [_mean(series[:, g]) for g in (own, *(g[:count] for g in groups.values()))]
    )
    if len(means := means[np.isfinite(means).all(axis=1)]) < LEAST_SCANS:
        return None
    means -= means.mean(axis=0)
    target, references = means[:, 0], means[:, 1:]
    inverse = np.linalg.pinv(references.T @ references)
    weights = inverse @ references.T @ target
    left, numbers = target - references @ weights, list(groups)
    contrast = np.eye(len(weights))[best := int(weights.argmax())]
    contrast[numbers.index(stated)] -= 1.0
    # Errors that last make the scans count for less, as in a first-order autoregression.
    lasting = np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0.0, 0.95)
    variance = left.var() * (contrast @ inverse @ contrast) * (1.0 + lasting) / (1.0 - lasting)
    lead = float(contrast @ weights)
    evidence = lead**2 / max(float(variance), 1e-12)
    return (numbers[best], evidence) if lead > _LEAD and evidence > _SIGMAS**2 else (stated, 0.0)


def _mean(series: Floats) -> Floats:
    counts = np.isfinite(series).sum(axis=1)
    return np.asarray(np.nansum(series, axis=1) / np.where(counts > 0, counts, np.nan))


def rephased(
    feeder: Feeder, table: pd.DataFrame, moves: list[Move]
) -> tuple[Feeder, pd.DataFrame, Integers]:
    """The grid and the table with these customers put right, and the pairs of nodes that swapped.

    A customer's loads move with it if all are on the recorded phase. One whose bus lacks the true
    phase cannot be moved, and loses its readings.
    """
    circuit, phases = feeder.circuit, meters_of(feeder).phases
    ends, swapped, names = circuit.connections.nodes.copy(), [], {}
    for move in moves:
        bus, letters = feeder.bus_ids.index(move.bus), [PHASES[p - 1] for p in move[2:4]]
        old, new = phases[bus, [move.stated - 1, move.found - 1]]
        is_movable = min(old, new) >= 0 and not circuit.split_phase[bus]
        for name in (str(own) for own in table.columns if str(own).startswith(f"bus.{move.bus}.")):
            column = parse_column(name)
            quantity, phase = PHASED["bus"].get(column.quantity if column else "", ("", ""))
            if column and not is_movable:
                names[name] = ""
            elif column and phase[1:] in ("", "n") and phase[:1] in letters and phase:
                other = letters[phase[0] == letters[0]] + phase[1:]
                names[name] = f"bus.{move.bus}.{with_phase(quantity, other)}{column.suffix}"
        if is_movable and set(ends[np.isin(ends, phases[bus, :3]) & (ends >= 0)]) == {old}:
            ends[ends == old] = new
            swapped.append((old, new))
    table = table.drop(columns=[name for name, new_name in names.items() if not new_name])
    moved = feeder_of(replace(circuit, connections=replace(circuit.connections, nodes=ends)))
    return moved, table.rename(columns=names), np.array(swapped, np.int64).reshape(-1, 2)
