"""A balanced network: buses, and branches as two-ports. Values are per unit of ``base_mva``."""

from collections import Counter
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from re import fullmatch

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mlse.core.arrays import Booleans, Complexes, Floats, Integers, frozen
from mlse.core.channels import ID_PATTERN
from mlse.core.errors import GridError
from mlse.grid.controls import Controls, plain_controls

_DEFAULT_LIMITS_PU = (0.95, 1.05)


class BusKind(IntEnum):
    """The bus types of a power flow: PQ, PV, slack and isolated. The numbers are MATPOWER's."""

    LOAD = 1
    GENERATOR = 2
    SLACK = 3
    OUT_OF_SERVICE = 4


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """An immutable bus-branch network, in per unit of ``base_mva``.

    Each array runs over ``bus_ids`` or ``branch_ids``, which are the case's own labels.
    ``from_bus`` and ``to_bus`` are positions in ``bus_ids``.
    """

    name: str
    base_mva: float

    bus_ids: tuple[str, ...]
    kind: Integers
    """A BusKind. A bus with no generator in service is not a GENERATOR."""
    base_kv: Floats
    """Line-to-line base voltage; zero where the case gives none."""
    shunt: Complexes
    """Admittance to earth."""
    load: Complexes
    generation: Complexes
    injects: Booleans
    """Whether the case has a load or a generator here, even one that is idle at present."""
    vm_pu: Floats
    """The set-point at a GENERATOR or SLACK bus, and elsewhere the case's own value or 1."""
    va_deg: Floats
    """The case's own angle, which a SLACK bus keeps."""

    branch_ids: tuple[str, ...]
    from_bus: Integers
    to_bus: Integers
    in_service: Booleans
    admittance: Complexes
    """(branches, 2, 2): each two-port's Y, with [I_from, I_to] = Y [V_from, V_to]."""
    is_link: Booleans
    """A closed branch with no series impedance. Its ``admittance`` holds only its shunts."""
    shift_deg: Floats
    """How far the to end lags the from end with no current flowing."""

    vm_min_pu: Floats = field(default_factory=lambda: np.array(np.nan))
    vm_max_pu: Floats = field(default_factory=lambda: np.array(np.nan))
    """Each bus's voltage limits. One that is NaN or implausible is replaced by its default."""
    controls: Controls | None = None
    """What the case says of its switches, taps and shunts, if anything."""
    origin: "Grid | None" = None
    """The case of which this is another state, if the two have the same unknowns."""

    def __post_init__(self) -> None:
        low, high = _voltage_limits(self.vm_min_pu, self.vm_max_pu, len(self.bus_ids))
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        for name, value in (values | {"vm_min_pu": low, "vm_max_pu": high}).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, frozen(value))
        if not self.bus_ids or not 0 < self.base_mva < np.inf:
            raise GridError(f"{self.name}: a grid needs at least one bus and a positive MVA base.")
        for noun, ids, arrays in (
            ("bus", self.bus_ids, ("shunt", "load", "generation", "vm_pu", "va_deg")),
            ("branch", self.branch_ids, ("admittance", "shift_deg")),
        ):
            self._check_ids(noun, ids)
            for name in arrays:
                if len(bad := np.argwhere(~np.isfinite(getattr(self, name)))):
                    raise GridError(
                        f"{self.name}: the {name} of {noun} {ids[bad[0, 0]]} is not a finite "
                        "number. Correct the case."
                    )

    def _check_ids(self, noun: str, ids: tuple[str, ...]) -> None:
        counts = Counter(label.lower() for label in ids)
        for label in ids:
            if counts[label.lower()] > 1 or not fullmatch(ID_PATTERN, label):
                raise GridError(
                    f"{self.name}: the {noun} id '{label}' is repeated, or holds more than "
                    "letters, digits, '_' and '-'. Rename it."
                )

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.bus_ids)} buses, {len(self.branch_ids)} branches>"

    @cached_property
    def ends(self) -> Integers:
        """(branches, 2): the positions of each branch's from and to buses."""
        return frozen(np.column_stack([self.from_bus, self.to_bus]))

    @cached_property
    def operable(self) -> Controls:
        """Its ``controls``, or else what its own arrays show of them."""
        if self.controls is not None:
            return self.controls
        near, far = np.abs(self.admittance[:, 0, 0]), np.abs(self.admittance[:, 1, 1])
        ratios = np.sqrt(np.divide(far, near, out=np.ones(len(near)), where=near * far > 0))
        return plain_controls(self.bus_ids, self.shunt, self.in_service, ratios.round(12))

    @cached_property
    def bus_in_service(self) -> Booleans:
        return frozen(np.not_equal(self.kind, BusKind.OUT_OF_SERVICE))

    @cached_property
    def regulated(self) -> Booleans:
        """Whether each bus holds its voltage magnitude, as a PV or slack bus does."""
        return frozen(np.isin(self.kind, [BusKind.GENERATOR, BusKind.SLACK]))

    @cached_property
    def closed(self) -> Booleans:
        """The branches that are in service, between buses that are."""
        live = self.bus_in_service
        closed: Booleans = self.in_service & live[self.from_bus] & live[self.to_bus]
        return frozen(closed)

    @cached_property
    def nodes(self) -> Integers:
        """Each bus's node. Buses joined by links are one node, with one voltage."""
        return frozen(components(self.ends[self.closed & self.is_link], len(self.bus_ids)))

    @cached_property
    def node_count(self) -> int:
        return int(self.nodes.max()) + 1

    @cached_property
    def islands(self) -> Integers:
        """Each bus's electrical island."""
        return frozen(components(self.ends[self.closed], len(self.bus_ids)))

    @cached_property
    def references(self) -> Integers:
        """For each island, the bus that keeps the case's angle: a slack, or the largest source."""
        rank = np.select([self.kind == BusKind.SLACK, self.kind == BusKind.GENERATOR], [0, 1], 2)
        size = np.where(rank == 1, -np.abs(self.generation), 0.0)
        order = np.lexsort((size, rank, self.islands))
        return frozen(order[np.unique(self.islands[order], return_index=True)[1]])

    @cached_property
    def energised(self) -> Booleans:
        """Whether each bus's island has a generator or a slack."""
        return frozen(self.regulated[self.references][self.islands])


def components(ends: Integers, vertices: int) -> Integers:
    """Each vertex's connected component, in the graph whose edges are ``ends`` (edges, 2)."""
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(vertices, vertices))
    labels: Integers = connected_components(graph, directed=False)[1].astype(np.int64)
    return labels


def _voltage_limits(low: Floats, high: Floats, buses: int) -> tuple[Floats, Floats]:
    """The limits by bus, with the defaults where they cross or a case means "no limit".

    Cases write 0, 2 or infinity for that. Estimates need no limits, so nothing is refused. From
    −∞ to ∞ stays: it is for a transformer's star point, which is no real bus.
    """
    (floor, ceiling), is_free = _DEFAULT_LIMITS_PU, np.isneginf(low) & np.isposinf(high)
    low = np.where(is_free | (low > 0) & (low < 2), low, np.full(buses, floor))
    high = np.where(is_free | (high > 0) & (high < 2), high, np.full(buses, ceiling))
    return np.where(low > high, floor, low), np.where(low > high, ceiling, high)
