"""A model's switches as the substation layout of its grid."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping

import numpy as np

from mlse.formats.cases.cgmes.names import natural, readable_ids
from mlse.formats.cases.cgmes.network import Network
from mlse.formats.cases.cgmes.objects import Object
from mlse.grid.network import BusKind, components
from mlse.grid.substations.layout import StationLayout, Substation


class Stations:
    """The nodes and breakers of each bus.

    A model with no switches between nodes can still disconnect any terminal. Each bus is then a
    busbar, with a node and a breaker for each of its branches.
    """

    def __init__(self, network: Network) -> None:
        self._network, topology = network, network.topology
        ends = {
            switch: [topology.node(terminal) for terminal in topology.ends(switch)]
            for switch in topology.switches
            if topology.joins_nodes(switch)
        }
        self._homes = homes = self._with_spare_nodes(ends)
        live = {
            switch: (first, second)
            for switch, (first, second) in ends.items()
            if first != second and first in homes and second in homes
        }
        self._ends = {s: pair for s, pair in live.items() if homes[pair[0]] == homes[pair[1]]}
        self._couplers = {s: pair for s, pair in live.items() if s not in self._ends}
        """The open switches between two buses."""
        used = {node for pair in live.values() for node in pair}
        # Ids are drawn among all, so that they do not depend on what is open.
        every = topology.objects.of("ConnectivityNode")
        labels = readable_ids([(node.name, node.key) for node in every])
        self.nodes = _sorted({i: n for i, n in zip(labels, every, strict=True) if n.key in used})
        self.breakers = _sorted({network.switch_ids[switch]: switch for switch in live})

    def _with_spare_nodes(self, ends: Mapping[Object, list[str]]) -> dict[str, int]:
        """Each node's bus. One in no bus, such as a spare busbar, goes with the nearest."""
        neighbours = defaultdict(list)
        for first, second in ends.values():
            neighbours[first].append(second)
            neighbours[second].append(first)
        live = self._network.grid.bus_in_service
        homes = dict(self._network.topology.bus_of)
        waiting = deque(node for node, bus in homes.items() if live[bus])
        while waiting:
            for other in sorted(neighbours[node := waiting.popleft()]):
                if other not in homes:
                    homes[other] = homes[node]
                    waiting.append(other)
        return {node: bus for node, bus in homes.items() if live[bus]}

    def switchyards(self) -> StationLayout:
        """The layout in which buses that a switch could join are one substation, with no ties."""
        if not self._couplers:
            return self.layout()
        network, homes = self._network, self._homes
        ids = {node.key: label for label, node in self.nodes.items()}
        pairs = np.array([[homes[node] for node in pair] for pair in self._couplers.values()])
        yards = components(pairs, len(network.buses)).tolist()
        names = {yards[bus]: network.buses[bus].id for bus in sorted(pairs.flat, reverse=True)}
        breakers: dict[int, dict[str, tuple[str, str]]] = {yard: {} for yard in names}
        ends = self._ends | self._couplers
        for label, switch in self.breakers.items():
            first, second = ends[switch]
            breakers.get(yards[homes[first]], {})[label] = ids[first], ids[second]
        joined = {network.buses[bus].id for bus in pairs.flat}
        stations = [each for each in self._tied() if each.bus not in joined]
        for yard, own in breakers.items():
            nodes = sorted({node for pair in own.values() for node in pair}, key=natural)
            stations.append(Substation(names[yard], tuple(nodes), own))
        return StationLayout(tuple(sorted(stations, key=lambda each: natural(each.name))))

    def layout(self) -> StationLayout:
        """The layout with a substation for each bus. Switches between buses are left out."""
        return StationLayout(tuple(self._tied() or self._busbars()))

    def _branches(self, ids: Mapping[str, str]) -> dict[int, dict[str, str]]:
        """By bus: the node of each branch there, if it is among ``ids``."""
        network, branches = self._network, defaultdict[int, dict[str, str]](dict)
        for branch, present in zip(network.branches, network.grid.ends.tolist(), strict=True):
            for terminal, bus, now in zip(branch.terminals, branch.ends, present, strict=False):
                if bus == now:
                    branches[bus][branch.id] = ids.get(network.topology.node(terminal), "")
        return branches

    def _tied(self) -> list[Substation]:
        network, grid = self._network, self._network.grid
        ids = {node.key: label for label, node in self.nodes.items()}
        breakers: dict[int, dict[str, tuple[str, str]]] = defaultdict(dict)
        for label, switch in self.breakers.items():
            if switch in self._ends:
                first, second = self._ends[switch]
                breakers[self._homes[first]][label] = ids[first], ids[second]
        branches = self._branches(ids)
        roles: dict[tuple[int, str], set[str]] = defaultdict(set)
        for each in network.injections:
            if (node := network.topology.node(each.terminal)) in ids:
                roles[self._homes[node], each.role].add(ids[node])
        stations = []
        for bus in sorted(breakers):
            degrees = Counter(node for pair in breakers[bus].values() for node in pair)
            hub = degrees.most_common(1)[0][0]
            # The grid has one load, generator and shunt at a bus, so several stand at its hub.
            own = [roles[bus, role] for role in ("load", "generator", "shunt")]
            load, generator, shunt = (hub if len(n) > 1 else min(n, default=None) for n in own)
            if grid.regulated[bus]:
                generator = generator or load
            name, nodes = grid.bus_ids[bus], tuple(sorted(degrees, key=natural))
            others = tuple(sorted((own[0] | own[1]) - {load, generator}, key=natural))
            stations.append(
                Substation(
                    name, nodes, breakers[bus], name, branches[bus], load, generator, shunt, others
                )
            )
        return stations

    def _busbars(self) -> list[Substation]:
        grid, branches, stations = self._network.grid, self._branches({}), []
        for bus in sorted(branches):
            if grid.kind[bus] != BusKind.OUT_OF_SERVICE:
                name = grid.bus_ids[bus]
                ties = {branch: f"{name}--{branch}" for branch in branches[bus]}
                generates = grid.regulated[bus] or grid.generation[bus]
                present = (grid.injects[bus], generates, grid.shunt[bus])
                load, generator, shunt = (name if each else None for each in present)
                breakers = {node: (name, node) for node in ties.values()}
                nodes = (name, *ties.values())
                stations.append(
                    Substation(name, nodes, breakers, name, ties, load, generator, shunt)
                )
        return stations


def _sorted(items: Mapping[str, Object]) -> dict[str, Object]:
    return dict(sorted(items.items(), key=lambda pair: natural(pair[0])))
