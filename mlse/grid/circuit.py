"""A multiphase circuit as plain arrays, in volts, siemens and volt-amperes.

A node is one conductor of a bus. Arrays that name nodes hold their positions, or ``GROUND``, so
``np.append(voltage, 0)[nodes]`` gives their voltages. The circuit's equations are

    Y V = I_sources − I_connections(V),

with Y from ``Circuit.admittance`` and the right side from ``Circuit.injected``.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Self, get_args, get_origin

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csc_array

from mlse.core.arrays import Booleans, Complexes, Floats, Integers, frozen

GROUND = -1


class Injector(IntEnum):
    """The kind of element that a connection belongs to."""

    LOAD = 0
    GENERATOR = 1
    PV = 2


@dataclass(frozen=True, eq=False, repr=False)
class _Arrays:
    """Fields that are read-only arrays, JSON values, or more of the same."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            if get_origin(entry.type) not in (None, tuple):
                dtype = get_args(get_args(entry.type)[-1])[0]
                values = np.asarray(getattr(self, entry.name), dtype)
                object.__setattr__(self, entry.name, frozen(values))

    def record(self, prefix: str = "") -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """JSON, and real arrays whose names start with ``prefix``, for a model file."""
        plain: dict[str, Any] = {}
        arrays: dict[str, NDArray[Any]] = {}
        for entry in fields(self):
            value, name = getattr(self, entry.name), prefix + entry.name
            if isinstance(value, _Arrays):
                plain[entry.name], inner = value.record(f"{name}.")
                arrays |= inner
            elif isinstance(value, np.ndarray):
                is_complex = value.dtype.kind == "c"
                arrays[name] = np.stack([value.real, value.imag], -1) if is_complex else value
            else:
                plain[entry.name] = list(value) if isinstance(value, tuple) else value
        return plain, arrays

    @classmethod
    def from_record(
        cls, plain: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], prefix: str = ""
    ) -> Self:
        """The inverse of ``record``. Raises KeyError or ValueError if the record is damaged."""
        values: dict[str, Any] = {}
        for entry in fields(cls):
            kind, name = entry.type, prefix + entry.name
            if get_origin(kind) is tuple:
                values[entry.name] = tuple(plain[entry.name])
            elif kind == Complexes:
                values[entry.name] = arrays[name] @ np.array([1, 1j])
            elif get_origin(kind) is not None:
                values[entry.name] = arrays[name]
            elif isinstance(kind, type) and issubclass(kind, _Arrays):
                values[entry.name] = kind.from_record(plain[entry.name], arrays, f"{name}.")
            else:
                values[entry.name] = plain[entry.name]
        return cls(**values)


@dataclass(frozen=True, eq=False, repr=False)
class Elements(_Arrays):
    """Linear elements. The currents into one's conductors are its primitive admittance times their
    voltages. Element k has the conductors ``start[k]:start[k + 1]``."""

    ids: tuple[str, ...]
    in_service: Booleans
    """One that is not draws no current."""
    start: Integers
    node: Integers
    """By conductor. A node may occur twice in one element."""
    terminal: Integers
    """By conductor: 0 at the from end, 1 at the to end, and 2 or more at further windings."""
    connected: Booleans
    """By conductor: False where a switch parts it from its node."""
    entries: Complexes
    """The primitive admittances, row by row and one after another, with all conductors connected
    and at the present taps."""

    def __post_init__(self) -> None:
        super().__post_init__()
        sizes = np.diff(self.start)
        _same_length("elements", self.ids, self.in_service, sizes)
        _same_length("conductors", range(self.start[-1]), self.node, self.terminal, self.connected)
        if self.start[0] or (sizes < 1).any() or self.entries.shape != ((sizes**2).sum(),):
            raise ValueError("the primitive admittances do not fit their conductors")

    @classmethod
    def of(cls, rows: Iterable[tuple[str, bool, Any, Any, Any, Complexes]]) -> Self:
        """From each element's id, service, nodes, terminals, connection and primitive."""
        ids, service, *parts = list(zip(*rows, strict=True)) or [()] * 6
        start = np.cumsum([0, *map(len, parts[0])])
        flat: list[Any] = [np.concatenate([[], *map(np.ravel, part)]) for part in parts]
        return cls(tuple(ids), np.array(service), start, *flat)

    def conductors(self, element: int) -> slice:
        return slice(int(self.start[element]), int(self.start[element + 1]))

    def primitive(self, element: int) -> Complexes:
        """An element's admittance with every conductor connected."""
        size = self.start[element + 1] - self.start[element]
        return self.entries[self._offsets[element] :][: size**2].reshape(size, size)

    @cached_property
    def _offsets(self) -> Integers:
        return np.asarray(np.concatenate([[0], np.cumsum(np.diff(self.start) ** 2)]))

    @cached_property
    def element(self) -> Integers:
        """Each conductor's element."""
        return frozen(np.repeat(np.arange(len(self.ids)), np.diff(self.start)))

    @cached_property
    def entry_conductors(self) -> Integers:
        """(2, entries): the conductors of each entry's row and column."""
        sizes = np.diff(self.start)
        owner = np.repeat(np.arange(len(sizes)), sizes**2)
        within = np.arange(len(owner)) - self._offsets[owner]
        return frozen(np.asarray(self.start[owner] + np.array(np.divmod(within, sizes[owner]))))

    @cached_property
    def closed(self) -> Booleans:
        """Whether each element is in service, with no terminal open on all of its nodes."""
        closed = self.in_service.copy()
        for element in np.unique(self.element[~self.connected]):
            own = self.conductors(element)
            terminal, wired = self.terminal[own], self.node[own] != GROUND
            closed[element] &= set(terminal[wired]) == set(terminal[wired & self.connected[own]])
        return frozen(closed)

    def conductor_admittance(self) -> csc_array:
        """The block diagonal matrix from conductors' voltages to their currents, as switched."""
        entries = self.entries * self.in_service[self.element[self.entry_conductors[0]]]
        for element in np.unique(self.element[~self.connected & self.in_service[self.element]]):
            kept = self.connected[self.conductors(element)]
            block = np.zeros((len(kept), len(kept)), complex)
            block[np.ix_(kept, kept)] = kron_reduced(self.primitive(element), kept)
            entries[self._offsets[element] :][: block.size] = block.ravel()
        shape = (len(self.node), len(self.node))
        return coo_array((entries, tuple(self.entry_conductors)), shape=shape).tocsc()

    def incidence(self, nodes: int) -> csc_array:
        """(conductors, nodes): the matrix from nodes' voltages to conductors'."""
        wired = np.flatnonzero(self.node != GROUND)
        shape = (len(self.node), nodes)
        return coo_array((np.ones(len(wired)), (wired, self.node[wired])), shape=shape).tocsc()


@dataclass(frozen=True, eq=False, repr=False)
class Windings(_Arrays):
    """The windings of all transformers, regulators among them. A winding is a branch's terminal."""

    branch: Integers
    terminal: Integers
    is_delta: Booleans
    rated_kv: Floats
    rated_kva: Floats
    tap: Floats
    """The present turns, in per unit of the rated ones."""
    min_tap: Floats
    max_tap: Floats
    steps: Integers
    """How many steps lie between ``min_tap`` and ``max_tap``."""
    has_changer: Booleans
    """True for one winding of each transformer: the one that ``branch.<id>.tap`` speaks of."""
    regulated: Booleans
    """Whether a regulator's control moves this tap."""
    middle: Floats = field(default_factory=lambda: np.zeros(1))
    """The position halfway between ``min_tap`` and ``max_tap``, which in OpenDSS is 0."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "middle", np.broadcast_to(self.middle, np.shape(self.tap)))
        super().__post_init__()

    @property
    def step(self) -> Floats:
        return (self.max_tap - self.min_tap) / np.maximum(self.steps, 1)

    @property
    def neutral(self) -> Floats:
        """The tap at position 0. Position n has the tap ``neutral + n * step``."""
        return (self.max_tap + self.min_tap) / 2 - self.middle * self.step


@dataclass(frozen=True, eq=False, repr=False)
class Connections(_Arrays):
    """Loads, generators and PV, as one row for each pair of nodes that an element lies between.

    With v the voltage across a row in per unit of ``rated_v``, its P is the nominal one times

        Σₖ shares[k] v^exponents[k]    from v_min to v_max,
        above · v²                     over v_max,
        v²                             under v_low,
        v · i(v)                       between, with i linear from v_low at v_low to below at v_min,

    and so is its Q, with coefficients of its own. This form holds OpenDSS's eight load models.
    """

    names: tuple[str, ...]
    """The element, such as ``load.671``. A three-phase element has three rows."""
    kind: Integers
    """An Injector."""
    nodes: Integers
    """(rows, 2): the current leaves the first node and returns to the second, or to GROUND."""
    power: Complexes
    """The nominal power drawn, so negative for generation."""
    rated_v: Floats
    limits: Floats
    """(rows, 3): v_low, v_min and v_max."""
    shares: Floats
    exponents: Floats
    """(rows, 2, 3), for P and for Q."""
    below: Floats
    above: Floats
    """(rows, 2), for P and for Q."""

    def response(self, v: Floats) -> tuple[Floats, Floats]:
        """(rows, 2) twice: the factors on the nominal P and Q, and their derivatives by v."""
        v = np.maximum(v, 1e-12)[:, None]
        low, least, most = self.limits.T[:, :, None]
        terms = self.shares * v[..., None] ** self.exponents
        slope = (self.below - low) / np.maximum(least - low, 1e-12)
        current = low + slope * (v - low)
        ranges = [v <= low, v <= least, v > most]
        factor = np.select(ranges, [v**2, v * current, self.above * v**2], terms.sum(-1))
        inside = (terms * self.exponents).sum(-1) / v
        return factor, np.select(ranges, [2 * v, current + v * slope, 2 * self.above * v], inside)

    def across(self, voltage: Complexes) -> Complexes:
        """The voltage across each row, from the nodes'."""
        ends = np.append(voltage, 0)[self.nodes]
        return np.asarray(ends[:, 0] - ends[:, 1])

    def drawn(self, voltage: Complexes) -> Complexes:
        """The power that each row draws at these voltages of the nodes."""
        factor, _ = self.response(np.abs(self.across(voltage)) / self.rated_v)
        return np.asarray(self.power.real * factor[:, 0] + 1j * self.power.imag * factor[:, 1])

    def currents(self, voltage: Complexes) -> Complexes:
        """The current that the rows together take out of each node."""
        across = self.across(voltage)
        current = np.conj(self.drawn(voltage) / np.where(across == 0, 1, across))
        total = np.zeros(len(voltage) + 1, complex)
        np.add.at(total, self.nodes, current[:, None] * [1, -1])
        return total[:-1]


@dataclass(frozen=True, eq=False, repr=False)
class Circuit(_Arrays):
    """An immutable network of any number of phases, with a solution of its power flow."""

    name: str
    base_mva: float
    """Three-phase. A current in per unit is of base_mva / (√3 base_kv) kA."""
    vm_min_pu: float
    vm_max_pu: float

    bus_ids: tuple[str, ...]
    base_kv: Floats
    """√3 times the base of a voltage to ground, even at a bus of one phase."""
    xy: Floats
    """(buses, 2), and NaN where the case has no coordinates."""
    split_phase: Booleans
    """Whether a centre-tapped winding feeds the bus, whose nodes 1 and 2 are then opposite legs."""

    node_bus: Integers
    node_phase: Integers
    """OpenDSS's number of each node: 1 to 3 for a, b and c, and 4 for a neutral. Nodes are sorted
    by bus, and then by this."""
    voltage: Complexes
    """Each node's voltage to ground in the case's power flow, and 0 with no supply."""

    branches: Elements
    """``line-<name>``, ``transformer-<name>``, and in series ``reactor-`` and ``capacitor-``."""
    length_km: Floats
    is_switch: Booleans
    """By branch."""
    grounding: Complexes
    """By conductor of the branches: the part of a transformer's diagonal that no tap changes. It is
    a neutral's earthing, and the slight admittance that keeps a delta winding from floating."""
    windings: Windings

    shunts: Elements
    """One element for each step of a capacitor, all with its name as their id and in the order in
    which they close. A step is on if it is ``in_service``. Reactors are ``reactor-<name>``."""
    sources: Elements
    """Each source's impedance. The currents into its conductors are Y (V − emf)."""
    emf: Complexes
    """By conductor of the sources."""
    connections: Connections
    controlled_shunts: tuple[str, ...] = ()
    """The ids of the capacitors that a control switches."""
    controls_act: bool = True
    """False if the case has turned off all its regulators' and capacitors' controls."""

    def __post_init__(self) -> None:
        super().__post_init__()
        windings, loads, nodes = self.windings, self.connections, len(self.node_bus)
        _same_length("buses", self.bus_ids, self.base_kv, self.xy, self.split_phase)
        _same_length("nodes", self.node_bus, self.node_phase, self.voltage)
        _same_length("branches", self.branches.ids, self.length_km, self.is_switch)
        _same_length("conductors", self.branches.node, self.grounding)
        _same_length("sources", self.sources.node, self.emf)
        for noun, table in (("windings", windings), ("connections", loads)):
            _same_length(noun, *(getattr(table, entry.name) for entry in fields(table)))
        wired = (self.branches.node, self.shunts.node, self.sources.node, loads.nodes)
        for positions, least, count in (
            (self.node_bus, 0, len(self.bus_ids)),
            (windings.branch, 0, len(self.branches.ids)),
            *((positions, GROUND, nodes) for positions in wired),
        ):
            if ((positions < least) | (positions >= count)).any():
                raise ValueError("the circuit names a bus, node or branch that it lacks")

    def __repr__(self) -> str:
        return f"<Circuit {self.name}: {len(self.bus_ids)} buses, {len(self.node_bus)} nodes>"

    @cached_property
    def base_v(self) -> Floats:
        """Each node's base voltage to ground."""
        return frozen(np.asarray(self.base_kv[self.node_bus] * 1e3 / np.sqrt(3)))

    @cached_property
    def conductor_winding(self) -> Integers:
        """The winding of each conductor of the branches, or −1 outside transformers."""
        branches, windings = self.branches, self.windings
        table = np.full((len(branches.ids), branches.terminal.max(initial=0) + 1), -1)
        table[windings.branch, windings.terminal] = np.arange(len(windings.branch))
        return frozen(table[branches.element, branches.terminal])

    def entries_at(self, taps: Floats) -> Complexes:
        """The branches' ``entries`` with the windings at other taps.

        Y(t) = G + S (Y − G) S, with G = diag(grounding), and S = diag(present tap / t).
        """
        scale = np.append(self.windings.tap / taps, 1.0)[self.conductor_winding]
        row, column = self.branches.entry_conductors
        entries = self.branches.entries
        moving = entries - np.where(row == column, self.grounding[row], 0)
        return np.asarray(entries + (scale[row] * scale[column] - 1) * moving)

    def with_lines_scaled(self, factor: float) -> "Circuit":
        """A copy in which every line but the switches has this many times its impedance."""
        branches = self.branches
        is_line = (self.length_km > 0) & ~self.is_switch
        scale = np.where(is_line[branches.element[branches.entry_conductors[0]]], factor, 1.0)
        return replace(self, branches=replace(branches, entries=branches.entries / scale))

    def admittance(self) -> csc_array:
        """The nodal admittance matrix of the branches, the shunts and the sources' impedances."""
        total = csc_array((len(self.node_bus),) * 2, dtype=complex)
        for elements in (self.branches, self.shunts, self.sources):
            incidence = elements.incidence(len(self.node_bus))
            total = total + incidence.T @ elements.conductor_admittance() @ incidence
        return csc_array(total)

    def injected(self, voltage: Complexes) -> Complexes:
        """The sources' Norton currents into each node, less what the connections take."""
        norton = self.sources.conductor_admittance() @ self.emf
        at_nodes = self.sources.incidence(len(voltage)).T @ norton
        return np.asarray(at_nodes - self.connections.currents(voltage))


def kron_reduced(primitive: Complexes, kept: Booleans) -> Complexes:
    """The admittance among the kept conductors, when no current enters the others."""
    inner = np.linalg.pinv(primitive[np.ix_(~kept, ~kept)], 1e-13)
    through = primitive[np.ix_(kept, ~kept)] @ inner @ primitive[np.ix_(~kept, kept)]
    return np.asarray(primitive[np.ix_(kept, kept)] - through)


def _same_length(noun: str, *columns: Any) -> None:
    if len({len(column) for column in columns}) > 1:
        raise ValueError(f"the arrays of the circuit's {noun} differ in length")
