"""The node-breaker model of substations, and how their nodes tie to a grid's elements."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from re import fullmatch

import numpy as np

from mlse.core.arrays import Booleans, Integers, frozen
from mlse.core.channels import ID_PATTERN
from mlse.core.errors import GridError, suggestion
from mlse.grid.network import components


@dataclass(frozen=True)
class Substation:
    """One substation's nodes and breakers, and optionally their ties to one bus of a case."""

    name: str
    nodes: tuple[str, ...]
    breakers: Mapping[str, tuple[str, str]]
    """By breaker name: the two nodes that it joins."""
    bus: str | None = None
    """The id of the case's bus. The next fields give the node of each element at that bus."""
    branches: Mapping[str, str] = field(default_factory=dict)
    load: str | None = None
    generator: str | None = None
    shunt: str | None = None
    injections: tuple[str, ...] = ()
    """Further nodes at which power enters, where the bus has several loads or generators."""
    sections: tuple["Substation", ...] = ()
    """The substations that it is made of, in the order of its nodes, if couplers join several."""

    def __post_init__(self) -> None:
        where = f"substation {self.name}"
        if not self.nodes:
            raise GridError(f"{where} has no nodes. List them under 'nodes'.")
        ties = {"its load": self.load, "its generator": self.generator, "its shunt": self.shunt}
        ties |= {f"branch {branch}": node for branch, node in self.branches.items()}
        ties |= {f"injection {n}": node for n, node in enumerate(self.injections, 1)}
        ends = [(f"breaker {name}", node) for name, pair in self.breakers.items() for node in pair]
        for what, node in (*ends, *ties.items()):
            if node is not None and node not in self.nodes:
                raise GridError(
                    f"{where}: {what} is on the node '{node}', which it does not have. "
                    f"{suggestion(node, self.nodes)}"
                )
        for name, (first, second) in self.breakers.items():
            if first == second:
                raise GridError(f"{where}: breaker {name} joins '{first}' to itself.")
        if self.bus is None and any(ties.values()):
            raise GridError(f"{where} ties nodes to a case, so it needs the key 'bus'.")


@dataclass(frozen=True, eq=False)
class StationLayout:
    """Several substations. Arrays run over all nodes, or all breakers, substation by substation."""

    substations: tuple[Substation, ...]
    couplers: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    """The breakers between substations, with their nodes. Each is an open link of the case, with
    that id, and is not among ``breakers``."""

    def __post_init__(self) -> None:
        if not self.substations:
            raise GridError("the layout has no substation. Add a table [substation.NAME].")
        _check_names("substation", (each.name for each in self.substations))
        _check_names("node", self.nodes)
        _check_names("breaker", (*self.breakers, *self.couplers))

    def __repr__(self) -> str:
        return f"<Layout of {len(self.substations)} substations, {len(self.nodes)} nodes>"

    @cached_property
    def nodes(self) -> tuple[str, ...]:
        return tuple(node for each in self.substations for node in each.nodes)

    @cached_property
    def breakers(self) -> tuple[str, ...]:
        return tuple(name for each in self.substations for name in each.breakers)

    @cached_property
    def ends(self) -> Integers:
        """(breakers, 2): the two nodes of each breaker, as positions in ``nodes``."""
        return self._places(pair for each in self.substations for pair in each.breakers.values())

    @cached_property
    def coupler_ends(self) -> Integers:
        """(couplers, 2): the same for the couplers."""
        return self._places(self.couplers.values())

    def _places(self, pairs: Iterable[tuple[str, str]]) -> Integers:
        places = {node: place for place, node in enumerate(self.nodes)}
        ends = np.array([[places[node] for node in pair] for pair in pairs], dtype=np.int64)
        return frozen(ends.reshape(-1, 2))

    @cached_property
    def node_starts(self) -> Integers:
        """(substations + 1,): where each substation's nodes begin in ``nodes``."""
        return frozen(np.cumsum([0, *(len(each.nodes) for each in self.substations)]))

    @cached_property
    def breaker_starts(self) -> Integers:
        """(substations + 1,): where each substation's breakers begin in ``breakers``."""
        return frozen(np.cumsum([0, *(len(each.breakers) for each in self.substations)]))

    @cached_property
    def yard_names(self) -> tuple[str, ...]:
        """By substation: the name of the first of those that couplers could join it to."""
        pairs = np.searchsorted(self.node_starts, self.coupler_ends, side="right") - 1
        names: dict[int, str] = {}
        yards = zip(components(pairs, len(self.substations)), self.substations, strict=True)
        return tuple(names.setdefault(yard, each.name) for yard, each in yards)

    @cached_property
    def switchyards(self) -> "StationLayout":
        """The layout in which substations that couplers could join are one, tied to no bus."""
        if not self.couplers:
            return self
        members: dict[str, list[Substation]] = defaultdict(list)
        for name, each in zip(self.yard_names, self.substations, strict=True):
            members[name].append(each)
        yards = []
        for name, own in members.items():
            nodes = dict.fromkeys(node for each in own for node in each.nodes)
            breakers = {label: pair for each in own for label, pair in each.breakers.items()}
            breakers |= {label: pair for label, pair in self.couplers.items() if pair[0] in nodes}
            yard = Substation(name, tuple(nodes), breakers, sections=tuple(own))
            yards.append(yard if len(own) > 1 else own[0])
        return StationLayout(tuple(yards))

    def buses(self, closed: Booleans) -> Integers:
        """Each node's bus for these breaker states, as the position from 1 of its first node."""
        groups = components(self.ends[closed], len(self.nodes))
        labels: Integers = np.unique(groups, return_index=True)[1][groups] + 1
        return labels


def _check_names(noun: str, names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if not fullmatch(ID_PATTERN, name):
            raise GridError(f"the {noun} '{name}' must be named with letters, digits, '_' and '-'.")
        if name.lower() in seen:
            raise GridError(
                f"the {noun} name '{name}' is used twice. Names are unique across the file, and "
                "may not differ by case alone."
            )
        seen.add(name.lower())
