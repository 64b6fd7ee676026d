"""A multiphase circuit as a grid, in its case's state or in another."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from mlse.core.arrays import Booleans, Floats, Integers, frozen
from mlse.core.channels import PHASES
from mlse.core.errors import GridError
from mlse.grid.circuit import GROUND, Circuit, Elements, Injector
from mlse.grid.controls import Changes, Controls
from mlse.grid.network import BusKind, Grid, components

NEUTRAL = len(PHASES)
"""The number of a neutral's node."""
BANK_SPAN = 0.1
"""A capacitor bank's slot is 1 with no step in service, and this much more with them all."""
SOURCE_GAIN = 0.4
"""How far a source's phases move apart, about their mean, for each unit that a slot is above 1."""
_MAIN_TRANSFORMERS, _MAIN_SHARE = 4, 0.05


class Actuator(NamedTuple):
    """A regulator's tap, a capacitor bank, or how far a source's phase is above those before it.

    Its slot's magnitude is ``offset + gain × value``.
    """

    channel: str
    usual: float
    offset: float
    gain: float
    is_automatic: bool
    """Whether a controller moves it, so that its value is unknown unless a table states it."""
    winding: int = -1
    steps: tuple[int, ...] = ()
    """A bank's elements among the circuit's shunts."""
    conductor: int = -1
    """A phase's place among the conductors of the sources. No table states its size."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Feeder(Grid):
    """The arrays of a ``Grid`` hold its buses and branches, and ``circuit`` their conductors.

    It has no two-ports: ``admittance`` is NaN.
    """

    circuit: Circuit
    """The case's."""
    changes: Changes = ()
    origin: "Feeder | None" = None
    injecting: Booleans = field(default_factory=lambda: np.zeros(0, bool))
    """If given, by bus: whether each of its phases may inject, whatever the circuit has there."""
    unbalanced_source: bool = False
    """Whether each phase of a source has a magnitude of its own."""

    def __post_init__(self) -> None:
        if self.origin is None:
            self._check_ids("bus", self.bus_ids)
            self._check_ids("branch", self.branch_ids)

    def __repr__(self) -> str:
        sizes = f"{len(self.bus_ids)} buses, {len(self.circuit.node_bus)} nodes"
        return f"<Grid {self.name}: {sizes}, {len(self.branch_ids)} branches>"

    @property
    def case(self) -> "Feeder":
        return self.origin or self

    @cached_property
    def actuators(self) -> tuple[Actuator, ...]:
        """What the equations hold as unknowns, so that moving one needs no new equations."""
        if self.origin:
            return self.origin.actuators
        phases = _source_phases(self.circuit) if self.unbalanced_source else ()
        return (*_taps(self), *_banks(self.circuit), *phases)

    @cached_property
    def automatic(self) -> frozenset[str]:
        """The channels that a state names even at the case's value, since that is then known."""
        return frozenset(own.channel for own in self.actuators if own.is_automatic and own.channel)

    @cached_property
    def main_taps(self) -> tuple[list[int], list[int]]:
        """The regulators' branches, and those of the few largest other transformers."""
        windings, tapped = self.circuit.windings, self.operable.tap_branches
        is_tapped = windings.has_changer & np.isin(windings.branch, tapped)
        others = np.flatnonzero(is_tapped & ~windings.regulated)
        others = others[np.argsort(-windings.rated_kva[others], kind="stable")]
        others = others[windings.rated_kva[others] >= _MAIN_SHARE * windings.rated_kva[others[:1]]]
        regulators = windings.branch[is_tapped & windings.regulated]
        return regulators.tolist(), windings.branch[others[:_MAIN_TRANSFORMERS]].tolist()

    @property
    def wiring(self) -> "Feeder":
        """The same state with its actuators as in the case. The two have the same equations."""
        moved = {own.channel for own in self.actuators}
        return feeder_in_state(self.case, tuple(c for c in self.changes if c[0] not in moved))

    @cached_property
    def settings(self) -> tuple[Floats, Booleans]:
        """By actuator: its slot's magnitude in this state, and whether that is known."""
        state, actuators = dict(self.changes), self.actuators
        sizes = [own.offset + own.gain * state.get(own.channel, own.usual) for own in actuators]
        known = [own.channel in state or not own.is_automatic for own in actuators]
        return np.array(sizes, float), np.array(known, bool)

    @cached_property
    def operated(self) -> Circuit:
        """The circuit in this state, with no conductor connected to a node that has no supply."""
        circuit, live = self._switched, np.append(self.live, False)
        return replace(
            circuit,
            branches=_supplied(circuit.branches, live),
            shunts=_supplied(circuit.shunts, live),
        )

    @cached_property
    def _switched(self) -> Circuit:
        circuit = self.circuit
        branches, windings, shunts = circuit.branches, circuit.windings, circuit.shunts
        in_service, connected = branches.in_service.copy(), branches.connected.copy()
        taps, steps = windings.tap.copy(), shunts.in_service.copy()
        for channel, value in self.changes:
            element, label, quantity = channel.split(".")
            if element == "shunt":
                own = np.flatnonzero(np.array(shunts.ids) == label)
                steps[own] = np.arange(len(own)) < value
            elif quantity == "closed":
                in_service[branch := self.branch_ids.index(label)] = value
                connected[branches.conductors(branch)] = True
            else:
                changer = windings.has_changer & (windings.branch == self.branch_ids.index(label))
                taps[changer] = (windings.neutral + value * windings.step)[changer]
        entries = circuit.entries_at(taps)
        return replace(
            circuit,
            branches=replace(branches, in_service=in_service, connected=connected, entries=entries),
            windings=replace(windings, tap=taps),
            shunts=replace(shunts, in_service=steps),
        )

    @cached_property
    def live(self) -> Booleans:
        """By node: whether conductors join it to a source. A neutral lives with its bus."""
        if (wiring := self.wiring) is not self:
            return wiring.live
        circuit = self._switched
        joined = components(self.wires, len(circuit.node_bus))
        fed = circuit.sources.node[circuit.sources.node != GROUND]
        supplied = np.bincount(circuit.node_bus, np.isin(joined, joined[fed])) > 0
        seeds = np.flatnonzero(supplied[circuit.node_bus] & (circuit.node_phase == NEUTRAL))
        return frozen(np.isin(joined, joined[np.r_[fed, seeds]]))

    @cached_property
    def islands(self) -> Integers:
        branches = self.circuit.branches
        wired = (branches.node != GROUND) & self.in_service[branches.element]
        pairs = self.from_bus[branches.element[wired]], self.circuit.node_bus[branches.node[wired]]
        return frozen(components(np.column_stack(pairs), len(self.bus_ids)))

    @cached_property
    def wires(self) -> Integers:
        """(pairs, 2): the nodes that a line's conductor joins, or a transformer's phases."""
        return _wires(self._switched)

    @cached_property
    def conductors(self) -> Integers:
        """By node: a label that it shares with all that lines join it to."""
        circuit = self._switched
        lines = circuit.branches.in_service.copy()
        lines[circuit.windings.branch] = False
        circuit = replace(circuit, branches=replace(circuit.branches, in_service=lines))
        return frozen(components(_wires(circuit), len(circuit.node_bus)))

    @cached_property
    def supply_phases(self) -> Integers:
        """By node: its own number or, behind a centre tap, that of the phase which feeds it."""
        circuit = self.circuit
        is_split = circuit.split_phase[circuit.node_bus] & (circuit.node_phase != NEUTRAL)
        joined = components(self.wires[is_split[self.wires].any(axis=1)], len(is_split))
        phases = np.full(joined.max() + 1, NEUTRAL)
        np.minimum.at(phases, joined[~is_split], circuit.node_phase[~is_split])
        return frozen(phases[joined])

    @cached_property
    def distances_km(self) -> Floats:
        """By bus: the length of line to the nearest source, or infinity with none."""
        closed, size = self.closed, len(self.bus_ids)
        lengths = np.maximum(self.circuit.length_km[closed], 1e-12)
        pairs, first = np.unique(np.sort(self.ends[closed]), axis=0, return_index=True)
        graph = coo_array((lengths[first], tuple(pairs.T)), shape=(size, size)).tocsr()
        sources = np.flatnonzero(self.regulated)
        return np.asarray(dijkstra(graph, False, sources, min_only=True))


def feeder_of(circuit: Circuit, name: str | None = None) -> Feeder:
    """The grid of a circuit."""
    name, buses, branches = name or circuit.name, len(circuit.bus_ids), circuit.branches
    if len(odd := np.flatnonzero((circuit.node_phase > NEUTRAL) | (circuit.node_phase < 1))):
        raise GridError(
            f"{name}: bus {circuit.bus_ids[circuit.node_bus[odd[0]]]} has a node "
            f"{circuit.node_phase[odd[0]]}. Channels name the nodes 1 to 4 only, so renumber it."
        )
    wired = np.flatnonzero(branches.node != GROUND)[::-1]
    ends = np.zeros((len(branches.ids), 2), np.int64)
    ends[branches.element[wired]] = circuit.node_bus[branches.node[wired], None]
    far = wired[branches.terminal[wired] == 1]
    ends[branches.element[far], 1] = circuit.node_bus[branches.node[far]]

    kind, loads = np.full(buses, int(BusKind.LOAD)), circuit.connections
    kind[circuit.node_bus[circuit.sources.node[circuit.sources.node != GROUND]]] = BusKind.SLACK
    at, powers = circuit.node_bus[loads.nodes.max(axis=1)], np.zeros((2, buses), complex)
    np.add.at(powers, ((loads.kind != Injector.LOAD).astype(int), at), loads.power)
    load, generation = powers * [[1.0], [-1.0]] / (1e6 * circuit.base_mva)
    first = (circuit.voltage / circuit.base_v)[np.searchsorted(circuit.node_bus, range(buses))]
    return Feeder(
        name,
        circuit.base_mva,
        bus_ids=circuit.bus_ids,
        kind=frozen(kind),
        base_kv=circuit.base_kv,
        shunt=frozen(np.zeros(buses, complex)),
        load=frozen(load),
        generation=frozen(generation),
        injects=frozen(np.isin(np.arange(buses), at)),
        vm_pu=frozen(np.abs(first)),
        va_deg=frozen(np.angle(first, deg=True)),
        branch_ids=branches.ids,
        from_bus=frozen(ends[:, 0]),
        to_bus=frozen(ends[:, 1]),
        in_service=branches.closed,
        admittance=np.broadcast_to(complex(np.nan), (len(ends), 2, 2)),
        is_link=frozen(np.zeros(len(ends), bool)),
        shift_deg=frozen(np.zeros(len(ends))),
        vm_min_pu=frozen(np.full(buses, circuit.vm_min_pu)),
        vm_max_pu=frozen(np.full(buses, circuit.vm_max_pu)),
        controls=_controls(circuit),
        circuit=circuit,
    )


@lru_cache(maxsize=64)
def feeder_in_state(case: Feeder, changes: Changes) -> Feeder:
    """The case with these changes, which must be its own channels, and in range."""
    if not changes:
        return case
    in_service = case.in_service.copy()
    for channel, value in changes:
        if channel.endswith(".closed"):
            in_service[case.branch_ids.index(channel.split(".")[1])] = value
    return replace(case, in_service=frozen(in_service), changes=changes, origin=case)


def require_balanced(grid: Grid, user: str, remedy: str = "") -> None:
    """Refuse a multiphase grid on behalf of what has no model of one."""
    if isinstance(grid, Feeder):
        remedy = remedy or "Use wls, huber, lav, tracking, completion or learned-prior."
        raise GridError(f"{user} needs a balanced grid, and {grid.name} is multiphase. {remedy}")


def _controls(circuit: Circuit) -> Controls:
    windings, shunts = circuit.windings, circuit.shunts
    taps = np.flatnonzero(windings.has_changer & (windings.step > 0))
    positions = (windings.tap - windings.neutral)[taps] / windings.step[taps]
    ends = np.array([windings.min_tap, windings.max_tap])[:, taps]
    ids = tuple(dict.fromkeys(shunts.ids))
    bank, buses = np.array(list(map(ids.index, shunts.ids)), np.int64), np.zeros(len(ids), np.int64)
    wired = shunts.node != GROUND
    buses[bank[shunts.element[wired]]] = circuit.node_bus[shunts.node[wired]]
    return Controls(
        circuit.branches.closed,
        np.ones(len(circuit.branches.ids)),
        tap_branches=windings.branch[taps],
        tap_ends=np.minimum(windings.terminal[taps], 1),
        tap_positions=positions.round(6) + 0.0,
        tap_ranges=np.trunc(((ends - windings.neutral[taps]) / windings.step[taps]).round(6)).T
        + 0.0,
        shunt_ids=ids,
        shunt_buses=buses,
        shunt_steps=np.bincount(bank, shunts.in_service, len(ids)).astype(float),
        shunt_most=np.bincount(bank, minlength=len(ids)).astype(float),
    )


def _taps(case: Feeder) -> list[Actuator]:
    """The regulators. A slot holds the winding's turns, over those in the case."""
    windings, controls, found = case.circuit.windings, case.operable, []
    acts = case.circuit.controls_act
    for at in np.flatnonzero(windings.regulated & (windings.step > 0)).tolist():
        branch, gain = windings.branch[at], float(windings.step[at] / windings.tap[at])
        usual = float(controls.tap_positions[controls.tap_branches == branch][0])
        channel = f"branch.{case.branch_ids[branch]}.tap"
        found.append(Actuator(channel, usual, 1.0 - gain * usual, gain, acts, winding=at))
    return found


def _banks(circuit: Circuit) -> list[Actuator]:
    """The capacitors whose steps are all alike, and reach no neutral that they alone could fix."""
    shunts, phases, found = circuit.shunts, np.append(circuit.node_phase, 0), []
    for label in dict.fromkeys(shunts.ids):
        steps = tuple(at for at, own in enumerate(shunts.ids) if own == label)
        first, own = shunts.primitive(steps[0]), shunts.conductors(steps[0])
        is_plain = shunts.connected[own].all() and (phases[shunts.node[own]] != NEUTRAL).all()
        if is_plain and all(np.allclose(shunts.primitive(at), first, 1e-9, 0) for at in steps):
            usual, gain = float(shunts.in_service[list(steps)].sum()), BANK_SPAN / len(steps)
            moves = circuit.controls_act and label in circuit.controlled_shunts
            found.append(Actuator(f"shunt.{label}.step", usual, 1.0, gain, moves, steps=steps))
    return found


def _source_phases(circuit: Circuit) -> list[Actuator]:
    sources = circuit.sources
    later = np.setdiff1d(np.flatnonzero(circuit.emf), sources.start).tolist()
    return [Actuator("", 0.0, 1.0, 1.0 / SOURCE_GAIN, True, conductor=at) for at in later]


def _wires(circuit: Circuit) -> Integers:
    branches = circuit.branches
    node, element = branches.node, branches.element
    on = branches.connected & branches.in_service[element] & (node != GROUND)
    is_wound = circuit.conductor_winding >= 0
    halves = np.diff(branches.start)[element] // 2
    near = np.flatnonzero(~is_wound & (np.arange(len(node)) - branches.start[element] < halves))
    near = near[on[near] & on[near + halves[near]]]
    wound = np.flatnonzero(is_wound & on & (circuit.node_phase[node] != NEUTRAL))
    same = element[wound[1:]] == element[wound[:-1]]
    pairs = np.r_[near, wound[1:][same]], np.r_[near + halves[near], wound[:-1][same]]
    return np.asarray(node[np.column_stack(pairs)])


def _supplied(elements: Elements, live: Booleans) -> Elements:
    """``live`` is by node, and ends with False for the ground."""
    is_fed, is_grounded = live[elements.node] & elements.connected, elements.node == GROUND
    in_service = elements.in_service & (np.bincount(elements.element, is_fed) > 0)
    return replace(
        elements, in_service=in_service, connected=is_fed | (is_grounded & elements.connected)
    )
