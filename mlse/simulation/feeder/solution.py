"""OpenDSS's solution of every scan of a scenario, and the true value of any channel in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.core.channels import PHASED, PHASES
from mlse.core.errors import GridError, SimulationError
from mlse.formats.cases.opendss.confined import run_engine
from mlse.grid.circuit import GROUND
from mlse.simulation.feeder.case import Feeder
from mlse.simulation.feeder.motion import Factors


@dataclass(frozen=True)
class Solution:
    feeder: Feeder
    voltage: Complexes
    injected: Complexes
    """(scans, nodes): volts, and the amperes that loads and generation put into each node."""
    currents: dict[str, Complexes]
    """By metered branch, (scans, conductors)."""
    taps: dict[str, Floats]
    steps: dict[str, Floats]
    """By channel: the regulators' positions, and the switched capacitors' steps."""

    @classmethod
    def of(
        cls, feeder: Feeder, factors: Factors, branches: list[str], controls: bool
    ) -> "Solution":
        file, circuit, windings = feeder.file, feeder.circuit, feeder.circuit.windings
        ids, regulated = circuit.branches.ids, np.flatnonzero(windings.regulated)
        names = dict(zip(ids, file.branch_names, strict=True))
        tapped = [(names[ids[windings.branch[w]]], int(windings.terminal[w])) for w in regulated]
        try:
            found = run_engine(
                file.script.commands,
                "OpenDSS",
                "follow",
                **factors._asdict(),
                nodes=file.node_names,
                branches=[names[branch] for branch in branches],
                windings=tapped,
                controls=controls,
            )
        except GridError as error:
            raise SimulationError(str(error)) from None
        positions = (found["taps"] - windings.neutral[regulated]) / windings.step[regulated]
        taps = zip(windings.branch[regulated], positions.round(6).T + 0.0, strict=True)
        shunts = dict(zip(file.shunt_names, dict.fromkeys(circuit.shunts.ids), strict=True))
        return cls(
            feeder,
            found["voltage"] * (circuit.voltage != 0),
            found["injected"],
            dict(zip(branches, found["currents"], strict=True)),
            {f"branch.{ids[branch]}.tap": values for branch, values in taps},
            {f"shunt.{shunts[k]}.step": v for k, v in found["steps"].items() if k in shunts},
        )

    @cached_property
    def _branch_positions(self) -> dict[str, int]:
        return {label: at for at, label in enumerate(self.feeder.circuit.branches.ids)}

    def value(self, channel: str) -> Floats:
        """A channel over the scans. A node with no supply has no voltage or angle: NaN."""
        element, label, name = channel.split(".")
        quantity, phase = PHASED[element].get(name, (name, ""))
        circuit, numbers = self.feeder.circuit, [PHASES.index(letter) + 1 for letter in phase]
        if element == "branch":
            own = circuit.branches.conductors(self._branch_positions[label])
            nodes = circuit.branches.node[own]
            read = (circuit.branches.terminal[own] == ("_to_" in quantity)) & (nodes != GROUND)
            read &= np.isin(circuit.node_phase[nodes], numbers) | (not phase)
            nodes, current = nodes[read], self.currents[label][:, read]
        else:
            at_bus = self.feeder.bus_nodes[label]
            nodes = np.array([at_bus[number] for number in numbers or at_bus])
            current = self.injected[:, nodes]
        voltage, base_v = self.voltage[:, nodes], circuit.base_v[nodes[0]]
        if quantity.startswith("im"):
            return np.asarray(np.abs(current.sum(axis=1)) * 3 * base_v / (1e6 * circuit.base_mva))
        if not quantity.startswith("v"):
            power = (voltage * current.conj()).sum(axis=1) / 1e6
            return np.asarray(power.real if quantity.startswith("p") else power.imag)
        across = voltage[:, 0] - voltage[:, 1:].sum(axis=1)
        if phase in ("ab", "bc", "ca"):
            base_v *= np.sqrt(3)
        values = np.abs(across) / base_v if quantity == "vm_pu" else np.angle(across, deg=True)
        return np.where(voltage.any(axis=1), values, np.nan)
