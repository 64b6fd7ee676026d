"""A model's equipment as the branches, shunts and injections of a grid."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.errors import listing
from mlse.formats.cases.cgmes.names import natural, readable_ids
from mlse.formats.cases.cgmes.objects import Object
from mlse.formats.cases.cgmes.topology import PASSIVE, SWITCHES, Bus, Topology
from mlse.formats.cases.cgmes.transformers import Winding, windings_of
from mlse.formats.cases.two_ports import (
    MIN_IMPEDANCE_PU,
    Branches,
    Curve,
    Tap,
    switched_branches,
    with_curves,
    with_cut_off,
    with_taps,
)
from mlse.grid.controls import BOTH_ENDS, Controls
from mlse.grid.network import BusKind, Grid

BASE_MVA = 100.0
"""A model has no base of its own."""
LINES = frozenset({"ACLineSegment", "SeriesCompensator", "EquivalentBranch"})
SHUNTS = frozenset({"LinearShuntCompensator", "NonlinearShuntCompensator", "EquivalentShunt"})
GENERATORS = frozenset(
    {"SynchronousMachine", "ExternalNetworkInjection", "PowerElectronicsConnection"}
    | {"EnergySource", "StaticVarCompensator", "CsConverter", "VsConverter"}
)
_LOADS = frozenset(
    {"EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "AsynchronousMachine"}
    | {"EquivalentInjection"}
)
_CLOCK_DEG = 30.0
_PLAUSIBLE_PU = (0.5, 1.5)
"""The limits of a set-point that is believed."""


@dataclass
class Branch:
    """An ideal transformer at the from end, and then a π section, in per unit."""

    name: str
    item: Object
    """The equipment, or the winding of a transformer that has three."""
    terminals: tuple[Object, ...]
    """One for a winding, which ends at the star point."""
    ends: tuple[int, int]
    in_service: bool
    impedance: complex
    shunt: complex
    """Half of it is at each end."""
    ratio: complex = 1
    tap: Tap | None = None
    clock_deg: float = 0.0
    factors: Floats | None = None
    """(2, the tap's positions): r and x there, over the present ones."""
    id: str = ""


class Injection(NamedTuple):
    item: Object
    terminal: Object
    role: str
    """``load``, ``generator`` or ``shunt``."""


class Network:
    def __init__(self, topology: Topology, name: str) -> None:
        self.topology, self._objects = topology, topology.objects
        self.buses, self.branches = list(topology.buses), list[Branch]()
        self.injections: list[Injection] = []
        self.shunt_ids: dict[str, Object] = {}
        self._notes: dict[str, list[str]] = defaultdict(list)
        self._fill_base_voltages()
        for item in sorted(topology.terminals, key=lambda each: (natural(each.name), each.key)):
            self._add(item)
        self._name_all()
        self._apply_clocks()
        self.grid = self._grid(name)
        self.notes = tuple(note.format(listing(names)) for note, names in self._notes.items())

    def _at(self, terminal: Object) -> int:
        return self.topology.bus_of[self.topology.node(terminal)]

    def _fill_base_voltages(self) -> None:
        """A bus that states none, as at a boundary, takes that of the far end of its line."""
        topology = self.topology
        for item in (
            *(each for each in topology.terminals if each.kind in LINES),
            *topology.switches,
        ):
            if min(pair := [topology.bus_at(end, -1) for end in topology.ends(item)]) >= 0:
                near, far = (self.buses[at] for at in pair)
                near.base_kv, far.base_kv = near.base_kv or far.base_kv, far.base_kv or near.base_kv
        for end in self._objects.of("PowerTransformerEnd"):
            if (at := self.topology.bus_at(self._objects.target(end, "Terminal"), -1)) >= 0:
                self.buses[at].base_kv = self.buses[at].base_kv or end.positive("ratedU")
        for bus in self.buses:
            if not bus.base_kv:
                item = self.topology.at_node[bus.nodes[0]][0][0]
                raise item.fault(f"its bus {bus.id} has no BaseVoltage. Give its VoltageLevel one.")

    def _add(self, item: Object) -> None:
        terminals = self.topology.terminals[item]
        if item.kind in LINES:
            self._add_line(item)
        elif item.kind in SWITCHES:
            ends = [self.topology.bus_of.get(self.topology.node(end)) for end in terminals]
            if None not in ends and ends[0] != ends[1]:
                self._add_line(item)
        elif item.kind == "PowerTransformer":
            self._add_transformer(item)
        elif item.kind in PASSIVE:
            return
        elif len(terminals) > 1:
            raise item.fault("this class of equipment is not modelled. Replace it by a line.")
        else:
            role = "shunt" if item.kind in SHUNTS else "load"
            if item.kind in GENERATORS or item.flag("regulationCapability", False):
                role = "generator"
            elif item.kind not in SHUNTS | _LOADS:
                note = "Equipment of a class that is not known is an injection: {}."
                self._notes[note].append(f"{item.kind} '{item.name}'")
            self.injections.append(Injection(item, terminals[0], role))

    def _add_line(self, item: Object) -> None:
        terminals = self.topology.ends(item)
        ends = self._at(terminals[0]), self._at(terminals[1])
        near_kv, far_kv = (self.buses[end].base_kv for end in ends)
        ohms = 0j if item.kind in SWITCHES else complex(item.number("r"), item.number("x"))
        back = complex(item.number("r21", ohms.real), item.number("x21", ohms.imag))
        if back and abs(back - ohms) > MIN_IMPEDANCE_PU * abs(ohms):
            raise item.fault("an impedance that differs by direction is not modelled.")
        base_ohm = far_kv**2 / BASE_MVA
        shunt = item.complex("gch", "bch") * base_ohm
        on = item.kind in SWITCHES or self.topology.in_service(item)
        self.branches.append(
            Branch(
                item.name,
                item,
                terminals,
                ends,
                on,
                ohms / base_ohm,
                shunt,
                far_kv / near_kv,
            )
        )

    def _add_transformer(self, item: Object) -> None:
        windings, on = windings_of(item, self._objects), self.topology.in_service(item)
        clocks = [_CLOCK_DEG * each.end.number("phaseAngleClock", 0.0) for each in windings]
        if len(windings) == 2:
            first, second = windings
            scale = abs(self._ratio(second)) ** 2
            self.branches.append(
                Branch(
                    item.name,
                    item,
                    (first.terminal, second.terminal),
                    (self._at(first.terminal), self._at(second.terminal)),
                    on,
                    (first.impedance + second.impedance) * BASE_MVA * scale,
                    (first.shunt + second.shunt) / BASE_MVA / scale,
                    self._ratio(first) / self._ratio(second),
                    first.tap or (second.tap._replace(end=1) if second.tap else None),
                    clocks[1] - clocks[0],
                    (first if first.tap else second).factors,
                )
            )
            return
        self.buses.append(Bus("", [], [item], windings[0].rated_kv, None))
        for number, (each, clock) in enumerate(zip(windings, clocks, strict=True), 1):
            self.branches.append(
                Branch(
                    f"{item.name}-{number}",
                    each.end,
                    (each.terminal,),
                    (self._at(each.terminal), len(self.buses) - 1),
                    on,
                    each.impedance * BASE_MVA,
                    each.shunt / BASE_MVA,
                    self._ratio(each),
                    each.tap,
                    clocks[0] - clock,
                    each.factors,
                )
            )

    def _ratio(self, winding: Winding) -> complex:
        return winding.ratio * winding.rated_kv / self.buses[self._at(winding.terminal)].base_kv

    def _name_all(self) -> None:
        stars = self.buses[len(self.topology.buses) :]
        names = [(bus.id, bus.nodes[0]) for bus in self.topology.buses]
        names += [(f"{bus.named_after[0].name}-star", bus.named_after[0].key) for bus in stars]
        for bus, label in zip(self.buses, readable_ids(names), strict=True):
            bus.id = label
        # No id may depend on which switches are open, and so are branches.
        switches = self.topology.switches
        names = [(b.name, b.item.key) for b in self.branches if b.item.kind not in SWITCHES]
        labels = iter(readable_ids(names))
        shared = readable_ids([(switch.name, switch.key) for switch in switches] + names)
        self.switch_ids = dict(zip(switches, shared, strict=False))
        for branch in self.branches:
            branch.id = self.switch_ids.get(branch.item) or next(labels)

    def _apply_clocks(self) -> None:
        """Programs mostly solve without the vector groups, so the stored angles decide."""
        turning = [branch for branch in self.branches if branch.clock_deg % 360]
        legs = (branch for branch in reversed(self.branches) if len(branch.terminals) == 1)
        firsts, vote = {leg.ends[1]: leg.ends[0] for leg in legs}, 0.0
        for branch in turning:
            # A winding is compared with its transformer's first.
            near, far = (self.buses[firsts.get(end, end)].voltage for end in branch.ends)
            if near and far and branch.in_service:
                lag = np.angle(near / far / branch.ratio)
                vote += np.cos(lag - np.radians(branch.clock_deg)) - np.cos(lag)
        if vote > 0:
            for branch in turning:
                branch.ratio *= np.exp(1j * np.radians(branch.clock_deg))
        elif turning:
            self._notes[
                "No stored solution shows the vector groups' phase shifts, so they are left out: "
                "{}. For angles measured across one, state branch.<id>.shift_deg."
            ] = [branch.id for branch in turning]

    def _grid(self, name: str) -> Grid:
        base_kv = np.array([bus.base_kv for bus in self.buses])
        stored = np.array([bus.voltage or bus.base_kv for bus in self.buses], complex) / base_kv
        is_star = np.arange(len(self.buses)) >= len(self.topology.buses)
        # A power flow starts each star point at the voltage behind its stiffest winding.
        for branch in sorted(self.branches, key=lambda branch: -abs(branch.impedance)):
            if is_star[branch.ends[1]] and branch.terminals[0].flag("connected", True):
                stored[branch.ends[1]] = stored[branch.ends[0]] / branch.ratio
        two_ports, opened = self._two_ports()
        controls, shunt = self._with_shunts(self._controls(two_ports, opened))
        columns: dict[str, Any] = dict(zip(Branches._fields[1:-1], two_ports[1:-1], strict=True))
        grid = Grid(
            name,
            BASE_MVA,
            bus_ids=tuple(bus.id for bus in self.buses),
            kind=np.full(len(self.buses), BusKind.LOAD, np.int64),
            base_kv=base_kv,
            shunt=shunt,
            load=np.zeros_like(shunt),
            generation=np.zeros_like(shunt),
            injects=np.zeros(len(self.buses), np.bool_),
            vm_pu=np.abs(stored),
            va_deg=np.angle(stored, deg=True),
            vm_min_pu=np.where(is_star, -np.inf, self._limits("low") / base_kv),
            vm_max_pu=np.where(is_star, np.inf, self._limits("high") / base_kv),
            branch_ids=tuple(two_ports.branch_ids),
            controls=controls,
            **columns,
        )
        return self._with_injections(grid)

    def _limits(self, side: str) -> np.ndarray:
        target, limits = self._objects.target, []
        for bus in self.buses:
            level = target(next(iter(bus.named_after), None), "ConnectivityNodeContainer")
            limits.append(level.number(f"{side}VoltageLimit", np.nan) if level else np.nan)
        return np.array(limits)

    def _two_ports(self) -> tuple[Branches, np.ndarray]:
        """The branches, and (2, branches) which of their ends are open."""
        opened = np.zeros((2, len(self.branches)), np.bool_)
        for at, branch in enumerate(self.branches):
            if branch.item.kind in SWITCHES:
                opened[:, at] = not self.topology.is_closed(branch.item)
            for end, terminal in enumerate(branch.terminals):
                opened[end, at] |= not terminal.flag("connected", True)

        def column(name: str, dtype: type) -> np.ndarray:
            return np.array([getattr(branch, name) for branch in self.branches], dtype)

        impedance, ratio = column("impedance", complex), column("ratio", complex)
        # A link cannot have a ratio.
        impedance[(np.abs(impedance) < MIN_IMPEDANCE_PU) & (ratio != 1)] = 1j * MIN_IMPEDANCE_PU
        half = column("shunt", complex) / 2
        branches = switched_branches(
            [branch.id for branch in self.branches],
            column("in_service", bool),
            column("ends", np.int64).reshape(-1, 2).T,
            opened,
            impedance,
            (half, half),
            np.abs(ratio),
            np.angle(ratio, deg=True),
        )
        return branches, opened

    def _controls(self, branches: Branches, opened: np.ndarray) -> Controls:
        """A switch between buses is one here too, as is each terminal that is disconnected."""
        switches: list[tuple[str, str, int, int, bool]] = []
        for at, branch in enumerate(self.branches):
            if branch.item.kind in SWITCHES:
                switches.append((branch.id, branch.item.key, at, BOTH_ENDS, not opened[0, at]))
                continue
            for end in np.flatnonzero(opened[:, at]).tolist():
                name = f"{branch.id}-{('from', 'to')[end]}"
                switches.append((name, branch.terminals[end].key, at, end, False))
        controls = branches.whole.controls(
            np.flatnonzero(branches.in_service & opened.any(axis=0)),
            switch_ids=tuple(readable_ids([each[:2] for each in switches])),
            switch_branches=np.array([each[2] for each in switches], np.int64),
            switch_ends=np.array([each[3] for each in switches], np.int64),
            switch_closed=np.array([each[4] for each in switches], np.bool_),
        )
        taps = [b.tap._replace(branch=at) for at, b in enumerate(self.branches) if b.tap]
        curves = []
        for at, branch in enumerate(self.branches):
            if branch.tap and branch.factors is not None and (now := branch.impedance):
                positions = branch.tap.least + np.arange(len(branch.tap.ratios), dtype=np.float64)
                factors = [now.real, 1j * now.imag] @ branch.factors / now
                curves.append(Curve(f"branch.{branch.id}.tap", at, positions, factors))
        return with_curves(with_taps(controls, taps), curves)

    def _is_on(self, injection: Injection) -> bool:
        connected = injection.terminal.flag("connected", True)
        return connected and self.topology.in_service(injection.item)

    def _with_shunts(self, controls: Controls) -> tuple[Controls, np.ndarray]:
        """The controls with the shunts of even steps, and each bus's admittance."""
        shunt, even = np.zeros(len(self.buses), complex), []
        for each in (each for each in self.injections if each.role == "shunt"):
            item, at = each.item, self._at(each.terminal)
            base_ohm, steps = self.buses[at].base_kv ** 2 / BASE_MVA, float(self._is_on(each))
            if item.kind != "EquivalentShunt" and steps:
                solved = ("SvShuntCompensatorSections", "ShuntCompensator", "sections")
                steps = self._objects.setting(item, "sections", solved)
            if item.kind == "NonlinearShuntCompensator":
                points = self._objects.pointing(f"{item.kind}Point", item.kind, item.key)
                used = (point for point in points if point.number("sectionNumber") <= steps)
                shunt[at] += base_ohm * sum(point.complex("g", "b") for point in used)
                continue
            step = base_ohm * (item.complex("gPerSection", "bPerSection") + item.complex("g", "b"))
            shunt[at] += steps * step
            even.append((item, at, steps, max(item.number("maximumSections", 1.0), steps), step))
        ids = readable_ids([(each[0].name, each[0].key) for each in even])
        self.shunt_ids = {label: each[0] for label, each in zip(ids, even, strict=True)}
        controls = replace(
            controls,
            shunt_ids=tuple(ids),
            shunt_buses=np.array([each[1] for each in even], np.int64),
            shunt_steps=np.array([each[2] for each in even], np.float64),
            shunt_most=np.array([each[3] for each in even], np.float64),
            shunt_admittance=np.array([each[4] for each in even], np.complex128),
        )
        return controls, shunt

    def _with_injections(self, grid: Grid) -> Grid:
        """The grid with its loads and generators, and a slack in each island that has a source."""
        load, generation, injects = grid.load.copy(), grid.generation.copy(), grid.injects.copy()
        kind, vm_pu, inner = grid.kind.copy(), grid.vm_pu.copy(), self._inner_boundary_points()
        ranks: dict[int, tuple[tuple[float, ...], int]] = {}
        for each in self.injections:
            item, at = each.item, self._at(each.terminal)
            if each.role == "shunt" or (item.kind == "EquivalentInjection" and at in inner):
                continue
            injects[at] = True
            if not self._is_on(each):
                continue
            drawn = self._drawn_mva(each) / BASE_MVA
            if each.role == "load":
                load[at] += drawn
            else:
                generation[at] -= drawn
            if target := self._set_point(item, at):
                kind[at] = BusKind.GENERATOR
                vm_pu[at] = vm_pu[at] if self.buses[at].voltage else target
            is_source = each.role == "generator" and item.kind != "StaticVarCompensator"
            if is_source or item.kind == "EquivalentInjection" or drawn.real < 0:
                priority = item.number("referencePriority", 0.0) or np.inf
                is_external = item.kind == "ExternalNetworkInjection"
                rank = (priority, not target, not is_external, drawn.real), at
                ranks[grid.islands[at]] = min(rank, ranks.get(grid.islands[at], rank))
        kind[[at for _, at in ranks.values()]] = BusKind.SLACK
        grid = replace(
            grid, kind=kind, load=load, generation=generation, injects=injects, vm_pu=vm_pu
        )
        return self._without_idle_islands(grid)

    def _without_idle_islands(self, grid: Grid) -> Grid:
        """Take out of service what has no source, no branch, or neither power nor a stored voltage.

        Else a unit behind its open breaker would leave every scan unobservable.
        """
        is_busy = (grid.load != 0) | (grid.generation != 0) | [bool(b.voltage) for b in self.buses]
        is_joined = np.bincount(grid.islands)[grid.islands] > 1
        is_live = grid.energised & is_joined & np.isin(grid.islands, grid.islands[is_busy])
        if not is_live.any():
            is_live = is_joined  # Only the meters can say.
        if is_live.all() or not is_live.any():
            return grid
        off = (self.buses[at] for at in np.flatnonzero(~is_live))
        if idle := [bus.id for bus in off if self.topology.is_equipped(bus.nodes)]:
            self._notes["Buses that are cut off or have no source are out of service: {}."] = idle
        return with_cut_off(grid, ~is_live)

    def _drawn_mva(self, injection: Injection) -> complex:
        """What it draws in the stored solution, or else in the steady state hypothesis."""
        item = injection.item
        if solved := self._objects.solved("SvPowerFlow", "Terminal", injection.terminal.key):
            return solved.complex("p", "q")
        return item.complex("p", "q") + item.complex("activePower", "reactivePower")

    def _inner_boundary_points(self) -> set[int]:
        """Buses where two joined models meet, so that neither needs its stand-in for the other."""
        sides: dict[int, set[str]] = defaultdict(set)
        for branch in self.branches:
            for end in branch.ends:
                sides[end].add(branch.item.document.place)
        stand_ins = Counter(
            self._at(each.terminal)
            for each in self.injections
            if each.item.kind == "EquivalentInjection"
        )
        return {at for at, count in stand_ins.items() if min(count, len(sides[at])) > 1}

    def _set_point(self, item: Object, at: int) -> float:
        """The voltage that an injection holds, in per unit, or 0 if it holds none."""
        control = self._objects.target(item, "RegulatingControl")
        if item.flag("regulationStatus", False):
            kv = item.number("regulationTarget", 0.0)
        elif control and control.values.get("mode") == "voltage":
            is_on = item.flag("controlEnabled", True) and control.flag("enabled", True)
            kv = is_on * control.number("targetValue", 0.0)
            # One that controls another bus holds its own at the same value in per unit.
            at = self.topology.bus_at(self._objects.target(control, "Terminal"), at)
        else:
            return 0.0
        low, high = _PLAUSIBLE_PU
        return target if low < (target := kv / self.buses[at].base_kv) < high else 0.0
