"""The scenarios that a recipe asks for, and what each kind gives to the loop over them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from mlse.simulation.sampling import derive_seed
from mlse.simulation.splits import RecipeKeys, scenario_count


@dataclass(frozen=True)
class PlannedScenario:
    """One simulation, and the splits that get a table of it."""

    name: str
    group: str
    number: int
    """The scenario's position in its group, from 1."""
    seed: int
    splits: tuple[str, ...]
    """The split that defines the scenario, then those that reuse it."""
    table_format: str

    @property
    def split(self) -> str:
        """The split that defines the scenario."""
        return self.splits[0]

    @property
    def place(self) -> str:
        """The key of the scenario's group in the recipe, for messages."""
        return f"splits.{self.split}.groups.{self.group}"

    def table_path(self, split: str) -> Path:
        return Path(split, f"{self.name}.{self.table_format}")

    def sensor_seed(self, split: str) -> int:
        return derive_seed(self.seed, "sensors", split)


def plan_scenarios(recipe: RecipeKeys) -> list[PlannedScenario]:
    """Every scenario of a recipe. Each one's seed depends only on its name and the recipe's."""
    planned = []
    count = partial(scenario_count, recipe.splits)
    for split, section in recipe.splits.items():
        sharing = [split, *(name for name, s in recipe.splits.items() if s.reuse == split)]
        for group in section.groups:
            for number in range(1, count(split, group) + 1):
                planned.append(
                    PlannedScenario(
                        name=f"{group}-{number:02d}",
                        group=group,
                        number=number,
                        seed=derive_seed(recipe.seed, split, group, number),
                        splits=tuple(s for s in sharing if number <= count(s, group)),
                        table_format=recipe.table_format,
                    )
                )
    return planned


class Simulator(Protocol):
    """The simulation of one kind of recipe. It is sent to the workers, so it holds plain data."""

    def facts(self) -> Mapping[str, Any]:
        """What ``dataset.toml`` says of the whole system."""

    def describe(self, scenario: PlannedScenario) -> Mapping[str, Mapping[str, Any]]:
        """The scenario's entry in ``dataset.toml``, by split. Raises if the recipe does not fit the
        case."""

    def tables(self, scenario: PlannedScenario) -> Mapping[str, pd.DataFrame]:
        """The scenario's table for each split. Raises ``SimulationError`` if it fails.

        A table's ``attrs`` hold what only the simulation can tell, and join its entry in the card.
        """


@dataclass(frozen=True)
class Job:
    """A checked recipe whose case has been found."""

    recipe: RecipeKeys
    inputs: Sequence[bytes]
    """The contents of the case's files, whose checksums go into the card."""
    packages: tuple[str, ...]
    """The packages on whose versions the data depend."""
    files: Mapping[str, bytes]
    """What the dataset holds beside its card and tables, by name."""
    load: Callable[[], Simulator]
    """Builds the simulator. That may be slow, so it is skipped for a dataset that is complete."""
    notes: tuple[str, ...] = ()
    """Where the simulation departs from the user's files, in sentences."""

    @property
    def extras(self) -> tuple[str, ...]:
        """The extras of mlse that the workers need."""
        extras = {"andes": "simulate", "opendssdirect.py": "opendss"}
        return tuple(extra for package, extra in extras.items() if package in self.packages)
