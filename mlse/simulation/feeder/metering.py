"""A feeder's SCADA and smart meters: their channels, and their readings.

    z = h + σ n,    σ = max(r |h|, floor)

h is the true value or, for a smart meter, its mean over an interval, and r the relative noise.
"""

from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.core.channels import LEAST_STD, PHASE_PAIRS, PHASES, STD, with_phase
from mlse.core.errors import SettingsError
from mlse.simulation.feeder.case import Feeder, chosen
from mlse.simulation.feeder.recipe import FeederMeters, Powers, Voltages
from mlse.simulation.feeder.solution import Solution
from mlse.simulation.sampling import stream

_FLOOR_PU = 1e-6


class Meter(NamedTuple):
    reads: str
    """The channel whose true value it shows, which is another if its phase is wrongly recorded."""
    is_smart: bool


def place_meters(feeder: Feeder, meters: FeederMeters, seed: int, source: str) -> dict[str, Meter]:
    """The meters by channel. They depend on the recipe's ``seed``, so every scenario has them."""
    circuit, branches = feeder.circuit, feeder.circuit.branches
    positions = {label: at for at, label in enumerate(branches.ids)}
    live = circuit.voltage != 0
    fed = branches.closed & (np.bincount(branches.element, np.append(live, 0)[branches.node]) > 0)
    closed = [branches.ids[at] for at in np.flatnonzero(fed)]
    supplied = [circuit.bus_ids[bus] for bus in np.unique(circuit.node_bus[live])]

    def sites(key: str, among: list[str]) -> list[str]:
        return chosen(getattr(meters, key), among, seed, key, f"{source}.")

    def nodes_at(branch: str, end: int) -> Integers:
        own = branches.conductors(positions[branch])
        return np.asarray(branches.node[own][branches.terminal[own] == end])

    if isinstance(meters.head, bool):
        head = _head(feeder) if meters.head else []
    else:
        head = [(branch, 0) for branch in sites("head", closed)]
    buses = [circuit.bus_ids[circuit.node_bus[nodes_at(*end).max()]] for end in head]
    scada = []
    for bus in (*buses, *sites("voltages", supplied)):
        phases = feeder.phases(np.array([n for n in feeder.bus_nodes[bus].values() if live[n]]))
        scada += _voltages(feeder, bus, phases, meters.scada_voltages)
    for branch, end in (*head, *((branch, 0) for branch in sites("flows", closed))):
        side, phases = ("_from", "_to")[end], feeder.phases(nodes_at(branch, end))
        scada += _powers(f"branch.{branch}", side, phases, meters.scada_powers)
    for branch in sites("currents", closed):
        scada += _phased(f"branch.{branch}.im_from_pu", feeder.phases(nodes_at(branch, 0)))

    placed: dict[str, Meter] = {}
    for bus in sites("customers", [*feeder.customers]):
        true = feeder.phases(circuit.connections.nodes[feeder.customers[bus]])
        recorded = [feeder.recorded_phase[bus][1]] if bus in feeder.recorded_phase else true
        labels, truths = (
            _voltages(feeder, bus, phases, meters.customer_voltages)
            + _powers(f"bus.{bus}", "", phases, meters.customer_powers)
            for phases in (recorded, true)
        )
        placed |= {label: Meter(reads, True) for label, reads in zip(labels, truths, strict=True)}
    # Where both have a channel, it is SCADA's.
    direct = {channel: Meter(channel, False) for channel in scada}
    if not (placed := direct | placed | direct):
        raise SettingsError(f"{source}: there is no meter at all. Set 'head' or 'customers'.")
    return placed


def _phased(channel: str, phases: list[int]) -> list[str]:
    return [with_phase(channel, PHASES[phase - 1]) for phase in phases]


def _powers(place: str, side: str, phases: list[int], kind: Powers) -> list[str]:
    totals = [] if kind == "none" else [f"{place}.p{side}_mw", f"{place}.q{side}_mvar"]
    return totals if kind == "total" else [c for total in totals for c in _phased(total, phases)]


def _voltages(feeder: Feeder, bus: str, phases: list[int], kind: Voltages) -> list[str]:
    """A meter that lacks the second node of its kind reads to ground."""
    letters, pairs = {PHASES[phase - 1] for phase in phases}, []
    if kind == "line-to-line":
        pairs = [pair for pair in PHASE_PAIRS if set(pair) <= letters]
    elif kind == "line-to-neutral" and 4 in feeder.bus_nodes[bus]:
        pairs = [f"{letter}n" for letter in sorted(letters)]
    channel = f"bus.{bus}.vm_pu"
    if kind == "none":
        return []
    return [with_phase(channel, pair) for pair in pairs] or _phased(channel, phases)


def _head(feeder: Feeder) -> list[tuple[str, int]]:
    """The first lines from the source, past its transformers and switches, each with its near end.

    If the path forks or meets a load before any line, they are the branches that leave there.
    """
    circuit, branches = feeder.circuit, feeder.circuit.branches
    leaving: dict[int, list[tuple[int, int, int]]] = {}
    for branch in np.flatnonzero(branches.closed).tolist():
        own = branches.conductors(branch)
        nodes = [branches.node[own][branches.terminal[own] == end].max() for end in (0, 1)]
        near, far = circuit.node_bus[nodes]
        leaving.setdefault(near, []).append((branch, 0, far))
        leaving.setdefault(far, []).append((branch, 1, near))
    bus = circuit.node_bus[circuit.sources.node[0]]
    behind, found = {bus}, list[tuple[str, int]]()
    while onward := [edge for edge in leaving.get(bus, ()) if edge[2] not in behind]:
        found = [(branches.ids[branch], end) for branch, end, _ in onward]
        ahead = {far for *_, far in onward}
        is_line = any(branches.ids[b][0] == "l" and not circuit.is_switch[b] for b, *_ in onward)
        if is_line or len(ahead) > 1 or circuit.bus_ids[bus := ahead.pop()] in feeder.customers:
            break
        behind.add(bus)
    return found


def read_meters(
    placed: dict[str, Meter], meters: FeederMeters, solution: Solution, interval_s: float, seed: int
) -> dict[str, Floats]:
    """Each channel's readings beside its ``.std``, with NaN in the rows that have none."""
    span = max(round(meters.customer_mean_s / interval_s), 1)
    delay = round(meters.customer_delay_s / interval_s)
    floor_mw = meters.noise_floor_kw / 1e3
    noises = {"v": (meters.voltage_noise, _FLOOR_PU), "i": (meters.current_noise, _FLOOR_PU)}
    columns: dict[str, Floats] = {}
    for channel, meter in placed.items():
        true = solution.value(meter.reads)
        if meter.is_smart:
            true = _interval_means(true, span, delay)
        share, floor = noises.get(channel.rpartition(".")[2][0], (meters.power_noise, floor_mw))
        error = stream(seed, "noise", meter.reads).standard_normal(len(true)) * (share > 0)
        reading = true + np.maximum(share * np.abs(true), floor) * error
        reading = np.abs(reading) if channel.endswith("_pu") else reading
        # σ is stated from the reading, since a share of the true value would give that away.
        std = np.maximum(share * np.abs(reading), max(floor, LEAST_STD))
        columns |= {channel: reading, channel + STD: std}
    return columns


def _interval_means(values: Floats, span: int, delay: int) -> Floats:
    """Row k · span + delay has the mean of the ``span`` rows that end with row k · span."""
    ends = np.arange(span if span > 1 else 0, len(values) - delay, span)
    means = np.full(len(values), np.nan)
    means[ends + delay] = values[ends[:, None] - np.arange(span)].mean(axis=1)
    return means
