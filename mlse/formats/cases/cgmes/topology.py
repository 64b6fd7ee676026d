"""Topology processing: a model's nodes, and the buses that its closed switches make of them.

A node is a ConnectivityNode or, for a terminal that has none, a TopologicalNode. Closed switches
fuse the first kind. Between the second kind a switch stays, as a link.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlse.formats.cases.cgmes.names import natural, readable_ids
from mlse.formats.cases.cgmes.objects import Object, Objects
from mlse.grid.network import components

SWITCHES = frozenset(
    {"Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "DisconnectingCircuitBreaker"}
    | {"ProtectedSwitch", "Fuse", "Jumper", "Recloser", "Sectionaliser"}
)
PASSIVE = frozenset(
    {"BusbarSection", "Junction", "Ground", "GroundDisconnector", "SurgeArrester"}
    | {"GroundingImpedance", "PetersenCoil"}
)
"""The classes that carry no power in the positive sequence."""


@dataclass
class Bus:
    id: str
    nodes: list[str]
    named_after: list[Object]
    """Its TopologicalNodes, or else one busbar or node. Empty for a node that no file defines."""
    base_kv: float
    voltage: complex | None
    """The stored solution's, in kV."""


class Topology:
    def __init__(self, objects: Objects) -> None:
        self.objects = objects
        self.terminals: dict[Object, list[Object]] = defaultdict(list)
        """By equipment, in their sequence."""
        self._node: dict[Object, str] = {}
        self._read_terminals()
        self.at_node: dict[str, list[tuple[Object, Object]]] = defaultdict(list)
        """Each node's equipment, with its terminal there."""
        for equipment, terminals in self.terminals.items():
            for terminal in terminals:
                self.at_node[self.node(terminal)].append((equipment, terminal))
        self.switches = [each for each in self.terminals if each.kind in SWITCHES]
        self.buses = self._buses(self._bus_groups(list(self._groups())))
        self.bus_of = {node: at for at, bus in enumerate(self.buses) for node in bus.nodes}
        """A node with nothing but open switches or busbars around it is in no bus, unless it lies
        between two."""

    def _read_terminals(self) -> None:
        objects = self.objects
        terminals = sorted(objects.of("Terminal"), key=lambda t: t.number("sequenceNumber", 1.0))
        loose = {t.reference("TopologicalNode") for t in terminals if not _has_node(t)} - {""}
        for terminal in terminals:
            if (equipment := objects.target(terminal, "ConductingEquipment")) is None:
                raise terminal.fault("no EQ profile has its equipment. Export the model again.")
            node = terminal.reference("ConnectivityNode") or terminal.reference("TopologicalNode")
            # A model of buses and one of nodes may meet at a boundary point.
            if (own := objects.by_key.get(node)) and own.reference("TopologicalNode") in loose:
                node = own.reference("TopologicalNode")
            if node or equipment.kind not in PASSIVE:
                self._node[terminal] = node or terminal.key
                self.terminals[equipment].append(terminal)
                if not node and terminal.flag("connected", True):
                    raise equipment.fault(
                        "no profile gives its terminal a node. Add the TP profile that belongs to "
                        "this EQ profile."
                    )

    def node(self, terminal: Object) -> str:
        return self._node[terminal]

    def bus_at(self, terminal: Object | None, default: int) -> int:
        return self.bus_of.get(self._node.get(terminal, ""), default) if terminal else default

    def ends(self, equipment: Object) -> tuple[Object, Object]:
        if len(terminals := self.terminals[equipment]) != 2:
            raise equipment.fault(f"it needs two terminals, and has {len(terminals)}. Correct it.")
        return terminals[0], terminals[1]

    def in_service(self, equipment: Object) -> bool:
        return equipment.flag("inService", equipment.flag("normallyInService", True))

    def is_closed(self, switch: Object) -> bool:
        is_open = switch.flag("open", switch.flag("normalOpen", False))
        connected = all(terminal.flag("connected", True) for terminal in self.ends(switch))
        return connected and self.in_service(switch) and not is_open

    def joins_nodes(self, switch: Object) -> bool:
        """Whether a switch is between ConnectivityNodes, and so part of the layout."""
        nodes = (self.objects.by_key.get(self.node(terminal)) for terminal in self.ends(switch))
        return all(node and node.kind == "ConnectivityNode" for node in nodes)

    def _groups(self) -> Iterable[list[str]]:
        places = {node: at for at, node in enumerate(sorted(self.at_node))}
        fusing = (each for each in self.switches if self.joins_nodes(each) and self.is_closed(each))
        pairs = [[places[self.node(terminal)] for terminal in self.ends(each)] for each in fusing]
        labels = components(np.array(pairs, np.int64).reshape(-1, 2), len(places))
        groups: dict[int, list[str]] = defaultdict(list)
        for node, label in zip(places, labels.tolist(), strict=True):
            groups[label].append(node)
        return groups.values()

    def _bus_groups(self, groups: list[list[str]]) -> list[list[str]]:
        """Those with equipment, and the spare ones through which switches could join two such."""
        places = {node: at for at, nodes in enumerate(groups) for node in nodes}
        is_bus = np.array([self.is_equipped(nodes) for nodes in groups])
        ends = [[places[self.node(end)] for end in self.ends(each)] for each in self.switches]
        pairs = np.array(ends, np.int64).reshape(-1, 2)
        spares = components(pairs[~is_bus[pairs].any(axis=1)], len(groups))
        both_ways = np.r_[pairs, pairs[:, ::-1]]
        reached = {(spares[a], b) for a, b in both_ways if is_bus[b] and not is_bus[a]}
        counts = Counter(spare for spare, _ in reached)
        return [nodes for at, nodes in enumerate(groups) if is_bus[at] or counts[spares[at]] > 1]

    def is_equipped(self, nodes: list[str]) -> bool:
        return any(
            not self.joins_nodes(each) if each.kind in SWITCHES else each.kind not in PASSIVE
            for node in nodes
            for each, _ in self.at_node[node]
        )

    def _buses(self, groups: list[list[str]]) -> list[Bus]:
        shares = [Counter(key for node in nodes for key in self._stated(node)) for nodes in groups]
        # Where the TP profile joins more than the switches do, the largest part keeps the name.
        owners: dict[str, int] = {}
        for at, share in enumerate(shares):
            for key, count in share.items():
                if count > (shares[owners[key]][key] if key in owners else 0):
                    owners[key] = at
        buses = [
            self._bus(nodes, [key for key in share if owners[key] == at], list(share))
            for at, (nodes, share) in enumerate(zip(groups, shares, strict=True))
        ]
        names = [self._name(bus) for bus in buses]
        for bus, label in zip(buses, readable_ids(names), strict=True):
            bus.id = label
        return sorted(buses, key=lambda bus: natural(bus.id))

    def _stated(self, node: str) -> list[str]:
        """The TopologicalNode that the TP profile puts a node in, if it does."""
        own = self.objects.by_key.get(node)
        if own and own.kind == "TopologicalNode":
            return [node]
        holders = [*filter(None, [own]), *(terminal for _, terminal in self.at_node[node])]
        return list(filter(None, (each.reference("TopologicalNode") for each in holders)))[:1]

    def _bus(self, nodes: list[str], own: list[str], stated: list[str]) -> Bus:
        objects = self.objects
        equipment = [each for node in nodes for each, _ in self.at_node[node]]
        of_tp, all_of_tp, defined = (
            [objects.by_key[key] for key in keys if key in objects.by_key]
            for keys in (own, stated, nodes)
        )
        busbars = [each for each in equipment if each.kind == "BusbarSection"]
        named_after = _by_name(of_tp) or _by_name(busbars or defined)[:1]
        levels = map(self._base_kv, (*all_of_tp, *defined, *equipment))
        solved = (objects.solved("SvVoltage", "TopologicalNode", key) for key in own)
        voltages = (
            each.number("v", 0.0) * np.exp(1j * np.radians(each.number("angle", 0.0)))
            for each in filter(None, solved)
        )
        return Bus(
            "",
            nodes,
            named_after,
            next(filter(None, levels), 0.0),
            next(filter(None, voltages), None),
        )

    def _name(self, bus: Bus) -> tuple[str, str]:
        if bus.named_after:
            return bus.named_after[0].name, bus.named_after[0].key
        equipment = _by_name(each for each, _ in self.at_node[bus.nodes[0]])
        branch = max(equipment, key=lambda each: len(self.terminals[each]))
        return f"end of {branch.name}", bus.nodes[0]

    def _base_kv(self, item: Object) -> float:
        """The nominal voltage of an object or of its container, or 0."""
        target = self.objects.target
        container = target(item, "ConnectivityNodeContainer") or target(item, "EquipmentContainer")
        for each in (item, container, target(container, "VoltageLevel")):
            if level := target(each, "BaseVoltage"):
                return level.positive("nominalVoltage")
        return 0.0


def _has_node(terminal: Object) -> bool:
    return bool(terminal.reference("ConnectivityNode"))


def _by_name(items: Iterable[Object]) -> list[Object]:
    return sorted(items, key=lambda item: (natural(item.name), item.key))
