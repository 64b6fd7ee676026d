"""A model's switches as the substation layout of its grid."""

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
        self._ends = live = {
            switch: (first, second)
            for switch, (first, second) in ends.items()
            if first != second and first in homes and second in homes
        }
        used = {node for pair in live.values() for node in pair}
        # Ids are drawn among all, so that they do not depend on what is open.
        every = topology.objects.of("ConnectivityNode")
        labels = readable_ids([(node.name, node.key) for node in every])
        self.nodes = _sorted({i: n for i, n in zip(labels, every, strict=True) if n.key in used})
        self.breakers = _sorted({network.switch_ids[switch]: switch for switch in live})

    def _with_spare_nodes(self, ends: Mapping[Object, list[str]]) -> dict[str, int]:
        """Each node's bus. One in no bus, such as a spare busbar, goes with the one it adjoins."""
        neighbours = defaultdict(list)
        for first, second in ends.values():
            neighbours[first].append(second)
            neighbours[second].append(first)
        homes = dict(self._network.topology.bus_of)
        waiting = deque(homes)
        while waiting:
            for other in neighbours[node := waiting.popleft()]:
                if other not in homes:
                    homes[other] = homes[node]
                    waiting.append(other)
        return homes

    def layout(self) -> StationLayout:
        """The layout with a substation for each bus that has a switch."""
        if not self.breakers:
            return StationLayout(tuple(self._busbars()))
        ids = {node.key: label for label, node in self.nodes.items()}
        nodes: dict[int, list[str]] = defaultdict(list)
        for key, label in ids.items():
            nodes[self._homes[key]].append(label)
        breakers: dict[int, dict[str, tuple[str, str]]] = defaultdict(dict)
        couplers: dict[str, tuple[str, str]] = {}
        for label, switch in self.breakers.items():
            first, second = self._ends[switch]
            is_inner = (home := self._homes[first]) == self._homes[second]
            (breakers[home] if is_inner else couplers)[label] = ids[first], ids[second]
        return StationLayout(tuple(self._tied(ids, nodes, breakers)), couplers)

    def _branches(self, ids: Mapping[str, str]) -> dict[int, dict[str, str]]:
        """By bus: the node of each branch there, if it is among ``ids``."""
        network, branches = self._network, defaultdict[int, dict[str, str]](dict)
        for branch in network.branches:
            for terminal, bus in zip(branch.terminals, branch.ends, strict=False):
                branches[bus][branch.id] = ids.get(network.topology.node(terminal), "")
        return branches

    def _tied(
        self,
        ids: Mapping[str, str],
        nodes: Mapping[int, list[str]],
        breakers: Mapping[int, dict[str, tuple[str, str]]],
    ) -> list[Substation]:
        network, grid = self._network, self._network.grid
        branches = self._branches(ids)
        roles: dict[tuple[int, str], set[str]] = defaultdict(set)
        for each in network.injections:
            if (node := network.topology.node(each.terminal)) in ids:
                roles[self._homes[node], each.role].add(ids[node])
        stations = []
        for bus in sorted(nodes):
            degrees = Counter(node for pair in breakers[bus].values() for node in pair)
            hub = degrees.most_common(1)[0][0] if degrees else nodes[bus][0]
            # The grid has one load, generator and shunt at a bus, so several stand at its hub.
            own = [roles[bus, role] for role in ("load", "generator", "shunt")]
            load, generator, shunt = (hub if len(n) > 1 else min(n, default=None) for n in own)
            if grid.regulated[bus]:
                generator = generator or load
            name, ties = grid.bus_ids[bus], (branches[bus], load, generator, shunt)
            others = tuple(sorted((own[0] | own[1]) - {load, generator}, key=natural))
            stations.append(Substation(name, tuple(nodes[bus]), breakers[bus], name, *ties, others))
        return stations

    def _busbars(self) -> list[Substation]:
        grid, branches, stations = self._network.grid, self._branches({}), []
        stepped = set(grid.operable.shunt_buses.tolist())
        for bus in sorted(branches):
            if grid.kind[bus] != BusKind.OUT_OF_SERVICE:
                name = grid.bus_ids[bus]
                ties = {branch: f"{name}--{branch}" for branch in branches[bus]}
                generates = grid.regulated[bus] or grid.generation[bus]
                present = (grid.injects[bus], generates, grid.shunt[bus] or bus in stepped)
                load, generator, shunt = (name if each else None for each in present)
                breakers = {node: (name, node) for node in ties.values()}
                nodes = (name, *ties.values())
                stations.append(
                    Substation(name, nodes, breakers, name, ties, load, generator, shunt)
                )
        return stations


def _sorted(items: Mapping[str, Object]) -> dict[str, Object]:
    return dict(sorted(items.items(), key=lambda pair: natural(pair[0])))
