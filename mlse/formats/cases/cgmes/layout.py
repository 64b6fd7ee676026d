"""A model's switches as the substation layout of its grid: one substation for each bus."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping

from mlse.formats.cases.cgmes.names import natural, readable_ids
from mlse.formats.cases.cgmes.network import Network
from mlse.formats.cases.cgmes.objects import Object
from mlse.grid.network import BusKind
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
        self._ends = {
            switch: (first, second)
            for switch, (first, second) in ends.items()
            if first != second and homes.get(first, -1) == homes.get(second)
        }
        nodes = {node for pair in self._ends.values() for node in pair}
        self.nodes = _by_id([topology.objects.by_key[node] for node in nodes])
        self.breakers = _by_id(list(self._ends))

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

    def layout(self) -> StationLayout:
        network, grid = self._network, self._network.grid
        ids = {node.key: label for label, node in self.nodes.items()}
        breakers: dict[int, dict[str, tuple[str, str]]] = defaultdict(dict)
        for label, switch in self.breakers.items():
            first, second = self._ends[switch]
            breakers[self._homes[first]][label] = ids[first], ids[second]
        branches: dict[int, dict[str, str]] = defaultdict(dict)
        for branch, present in zip(network.branches, grid.ends.tolist(), strict=True):
            for terminal, bus, now in zip(branch.terminals, branch.ends, present, strict=False):
                if bus == now:
                    branches[bus][branch.id] = ids.get(network.topology.node(terminal), "")
        if not breakers:
            return StationLayout(tuple(self._busbars(branches)))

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
        return StationLayout(tuple(stations))

    def _busbars(self, branches: Mapping[int, Mapping[str, str]]) -> list[Substation]:
        grid, stations = self._network.grid, []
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


def _by_id(items: list[Object]) -> dict[str, Object]:
    labels = readable_ids([(item.name, item.key) for item in items])
    return dict(sorted(zip(labels, items, strict=True), key=lambda pair: natural(pair[0])))
