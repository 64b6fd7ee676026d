"""One unit through transients, on a grid that is drawn anew for each scenario."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import pandas as pd

from mlse.simulation.cases import Case
from mlse.simulation.draws import draw_scenario
from mlse.simulation.engine.system import load_case
from mlse.simulation.engine.transient import run_scenario
from mlse.simulation.generators import check_noisy_channels, entries, facts, measured
from mlse.simulation.inventory import Inventory
from mlse.simulation.plan import PlannedScenario, plan_scenarios
from mlse.simulation.recipe import Group
from mlse.simulation.scenario import DrawnScenario
from mlse.simulation.single_machine.equivalent import Surroundings, draw_surroundings, equivalent
from mlse.simulation.single_machine.recipe import UnitGroup, UnitRecipe
from mlse.simulation.single_machine.unit import GeneratingUnit


@dataclass(frozen=True)
class UnitSimulator:
    recipe: UnitRecipe
    source: str
    unit: GeneratingUnit
    inventory: Inventory

    @classmethod
    def load(cls, recipe: UnitRecipe, source: str, unit: GeneratingUnit) -> Self:
        """Every draw has the same buses and lines, so any gives the inventory."""
        study = equivalent(unit, _surroundings(recipe, plan_scenarios(recipe)[0]))
        inventory = load_case(Case(source, ()), study).inventory
        check_noisy_channels(recipe, inventory, source)
        return cls(recipe, source, unit, inventory)

    def facts(self) -> dict[str, Any]:
        return facts(self.recipe, self.inventory)

    def describe(self, scenario: PlannedScenario) -> dict[str, dict[str, Any]]:
        drawn = asdict(self._draw(scenario)) | asdict(_surroundings(self.recipe, scenario))
        del drawn["dispatch"]
        return entries(self.recipe, scenario, drawn)

    def tables(self, scenario: PlannedScenario) -> dict[str, pd.DataFrame]:
        study = equivalent(self.unit, _surroundings(self.recipe, scenario))
        case, drawn = Case(self.source, ()), self._draw(scenario)
        trajectory = run_scenario(case, self.recipe.step_s, drawn, study)
        return measured(self.recipe, self.inventory, scenario, trajectory)

    def _draw(self, scenario: PlannedScenario) -> DrawnScenario:
        own = _group(self.recipe, scenario)
        group = Group(duration_s=own.duration_s, parameters=own.parameters, events=own.events)
        place = f"{self.source}: splits.{scenario.splits[0]}.groups.{scenario.group}"
        return draw_scenario(group, self.inventory, scenario.seed, place)


def _group(recipe: UnitRecipe, scenario: PlannedScenario) -> UnitGroup:
    return recipe.splits[scenario.splits[0]].groups[scenario.group]


def _surroundings(recipe: UnitRecipe, scenario: PlannedScenario) -> Surroundings:
    return draw_surroundings(_group(recipe, scenario), scenario.seed)
