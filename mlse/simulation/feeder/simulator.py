"""Time series on a feeder: move the loads, have OpenDSS solve each scan, and measure it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.channels import PHASES, TIME, TRUE
from mlse.simulation.feeder.case import Feeder
from mlse.simulation.feeder.metering import Meter, place_meters, read_meters
from mlse.simulation.feeder.motion import draw_factors
from mlse.simulation.feeder.recipe import FeederRecipe
from mlse.simulation.feeder.solution import Solution
from mlse.simulation.plan import PlannedScenario


@dataclass(frozen=True)
class FeederSimulator:
    recipe: FeederRecipe
    feeder: Feeder
    placed: dict[str, dict[str, Meter]]
    """By split."""

    @classmethod
    def of(cls, recipe: FeederRecipe, source: str, feeder: Feeder) -> "FeederSimulator":
        placed = {
            name: place_meters(feeder, split.meters, recipe.seed, f"{source}: splits.{name}.meters")
            for name, split in recipe.splits.items()
        }
        return cls(recipe, feeder, placed)

    def facts(self) -> dict[str, Any]:
        circuit = self.feeder.circuit
        return {
            "buses": len(circuit.bus_ids),
            "nodes": len(circuit.node_bus),
            "branches": len(circuit.branches.ids),
            "customers": len(self.feeder.customers),
            "wrong_phase": self.feeder.mislabels(),
        }

    def describe(self, scenario: PlannedScenario) -> dict[str, dict[str, Any]]:
        scans = self.recipe.splits[scenario.split].groups[scenario.group].scans
        return {split: {"scans": scans} for split in scenario.splits}

    def tables(self, scenario: PlannedScenario) -> dict[str, pd.DataFrame]:
        splits = self.recipe.splits
        group = splits[scenario.split].groups[scenario.group]
        simulated = [name for name, split in splits.items() if split.reuse is None]
        part = (simulated.index(scenario.split), len(simulated))
        factors = draw_factors(self.feeder, group, self.recipe.seed, scenario.seed, part)
        metered = [
            channel.split(".") for split in scenario.splits for channel in self.placed[split]
        ]
        branches = sorted({label for element, label, _ in metered if element == "branch"})
        solution = Solution.of(self.feeder, factors, branches, group.controls)
        at_nodes = {channel: solution.value(channel) for channel in self._node_channels()}
        tables = {}
        for split in scenario.splits:
            meters, placed = splits[split].meters, self.placed[split]
            seed = scenario.sensor_seed(split)
            columns = {TIME: group.times}
            columns |= read_meters(placed, meters, solution, group.interval_s, seed)
            columns |= solution.taps if meters.taps else {}
            columns |= solution.steps if meters.capacitors else {}
            truth = at_nodes | {channel: solution.value(channel) for channel in placed}
            truth |= solution.taps | solution.steps
            columns |= {channel + TRUE: values for channel, values in truth.items()}
            tables[split] = pd.DataFrame(np.column_stack([*columns.values()]), columns=[*columns])
        return tables

    def _node_channels(self) -> list[str]:
        """Every node's voltage, and the powers of those with a load or generation."""
        circuit = self.feeder.circuit
        injects = np.isin(np.arange(len(circuit.node_bus)), circuit.connections.nodes)
        quantities = ("vm_{}_pu", "va_{}_deg", "p_{}_mw", "q_{}_mvar")
        return [
            f"bus.{circuit.bus_ids[bus]}.{quantity.format(PHASES[phase - 1])}"
            for bus, phase, has in zip(circuit.node_bus, circuit.node_phase, injects, strict=True)
            if phase <= len(PHASES)
            for quantity in quantities[: 4 if has else 2]
        ]
