"""The circuit of a recipe: as it is, with its added PV, and as the dataset records it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mlse.core.arrays import Integers
from mlse.core.channels import PHASES
from mlse.core.errors import GridError, SettingsError, located, suggestion
from mlse.formats.builtin import shelf_folder
from mlse.formats.cases.opendss.reading import CircuitFile, script_circuit
from mlse.formats.cases.opendss.script import Command, Script, read_script
from mlse.grid.circuit import GROUND, Circuit, Injector
from mlse.simulation.feeder.recipe import FeederRecipe
from mlse.simulation.sampling import draw, stream


def read_case(name: str, folder: Path, source: str) -> Script:
    """The script that a recipe names: a file, counted from ``folder``, or else a built-in one."""
    file, builtin = folder / Path(name).expanduser(), shelf_folder("datasets") / f"{name}.dss"
    if not file.is_file() and name.isidentifier() and builtin.is_file():
        file = builtin
    if not file.is_file():
        raise GridError(
            f"{source}: case: there is no file {file}. Name an OpenDSS script. A path in a recipe "
            "counts from the recipe's folder."
        )
    with located(f"{source}: case", GridError):
        return read_script(file)


def chosen(
    sites: float | tuple[str, ...], among: list[str], seed: int, key: str, source: str
) -> list[str]:
    """The places that a recipe's ``key`` names. A larger share holds all of a smaller one."""
    if isinstance(sites, tuple):
        for name in sites:
            if name.lower() not in among:
                hint = suggestion(name.lower(), among)
                raise SettingsError(f"{source}{key}: '{name}' is not one of its places. {hint}")
        return list(dict.fromkeys(name.lower() for name in sites))
    if sites and not among:
        raise SettingsError(f"{source}{key}: the circuit has no place for it. Set it to 0.")
    order = stream(seed, key).permutation(len(among))
    return [among[at] for at in sorted(order[: max(round(sites * len(among)), sites > 0)])]


@dataclass(frozen=True)
class Feeder:
    """A true circuit, and the customers that its records have on another phase."""

    file: CircuitFile
    recorded_phase: dict[str, tuple[int, int]]
    """By bus: the customer's true phase, and the recorded one."""

    @classmethod
    def of(cls, script: Script, recipe: FeederRecipe, source: str) -> "Feeder":
        feeder = cls(script_circuit(script, recipe.case, shapes=True), {})
        if added := feeder._solar_commands(recipe, source):
            script = script._replace(commands=(*script.commands, *added))
            feeder = cls(script_circuit(script, recipe.case, shapes=True), {})
        return cls(feeder.file, feeder._mislabelled(recipe, source))

    @property
    def circuit(self) -> Circuit:
        return self.file.circuit

    @cached_property
    def customers(self) -> dict[str, Integers]:
        """Each supplied bus that has a load, with its rows of the circuit's connections."""
        circuit, rows = self.circuit, dict[str, list[int]]()
        for row, node in enumerate(circuit.connections.nodes.max(axis=1)):
            if circuit.voltage[circuit.connections.nodes[row]].any():
                rows.setdefault(circuit.bus_ids[circuit.node_bus[node]], []).append(row)
        is_load = circuit.connections.kind == Injector.LOAD
        return {bus: np.array(own) for bus, own in rows.items() if is_load[own].any()}

    @cached_property
    def bus_nodes(self) -> dict[str, dict[int, int]]:
        """Each bus's nodes, by the number of their phase."""
        circuit = self.circuit
        nodes: dict[str, dict[int, int]] = {bus: {} for bus in circuit.bus_ids}
        for node, (bus, phase) in enumerate(zip(circuit.node_bus, circuit.node_phase, strict=True)):
            nodes[circuit.bus_ids[bus]][int(phase)] = node
        return nodes

    def phases(self, nodes: Integers) -> list[int]:
        """Those of a, b and c, by number, that some of these nodes are on."""
        numbers = set(self.circuit.node_phase[nodes[nodes != GROUND]].tolist())
        return sorted(numbers & {1, 2, 3})

    def mislabels(self) -> list[dict[str, str]]:
        return [
            {"bus": bus, "true": PHASES[true - 1], "recorded": PHASES[recorded - 1]}
            for bus, (true, recorded) in self.recorded_phase.items()
        ]

    def recorded_script(self) -> str:
        """One script that needs no other file, with each customer on its recorded phase."""
        loads, script = self.circuit.connections, self.file.script
        lines = [command.text for command in script.commands]
        for bus, (_, recorded) in self.recorded_phase.items():
            for row in self.customers[bus]:
                nodes = np.array([self.bus_nodes[bus][recorded], loads.nodes[row, 1]])
                lines.append(f'edit "{loads.names[row]}" bus1="{self._terminal(nodes)}"')
        lines += [f'setbusxy "{bus}" {x!r} {y!r}' for bus, (x, y) in script.coordinates.items()]
        return "\n".join([*lines, ""])

    def _terminal(self, nodes: Integers) -> str:
        """Nodes of one bus, as OpenDSS writes them."""
        bus = self.file.node_names[nodes.max()].rpartition(".")[0]
        return ".".join([bus, *map(str, np.append(self.circuit.node_phase, 0)[nodes])])

    def _solar_commands(self, recipe: FeederRecipe, source: str) -> list[Command]:
        """A single-phase system across each connection of the chosen customers' loads."""
        loads, key, commands = self.circuit.connections, "solar.customers", []
        for bus in chosen(
            recipe.solar.customers, [*self.customers], recipe.seed, key, f"{source}: "
        ):
            size = draw(recipe.solar.size, stream(recipe.seed, "solar", bus))
            for row in self.customers[bus]:
                if loads.kind[row] == Injector.LOAD and (kw := loads.power[row].real / 1e3) > 0:
                    text = (
                        f'new "pvsystem.added_{bus}_{row}" phases=1 '
                        f'bus1="{self._terminal(loads.nodes[row])}" kv={loads.rated_v[row] / 1e3} '
                        f"pmpp={size * kw:.6g} kva={size * kw:.6g} %cutin=0 %cutout=0 vmaxpu=1.2"
                    )
                    commands.append(Command(text, f"{source}: {key}"))
        return commands

    def _mislabelled(self, recipe: FeederRecipe, source: str) -> dict[str, tuple[int, int]]:
        """Of the customers on one phase of a bus that has others, those recorded on another."""
        circuit, options = self.circuit, {}
        for bus, rows in self.customers.items():
            ends = circuit.connections.nodes[rows]
            own, nodes = self.phases(ends), self.bus_nodes[bus]
            others = [p for p in (1, 2, 3) if p in nodes and p not in own]
            is_single = len(own) == 1 and not self.phases(ends[:, 1])
            if is_single and others and not circuit.split_phase[circuit.node_bus[ends.max()]]:
                options[bus] = (own[0], int(stream(recipe.seed, "phase", bus).choice(others)))
        wrong = chosen(recipe.wrong_phase, [*options], recipe.seed, "wrong_phase", f"{source}: ")
        return {bus: options[bus] for bus in wrong}
