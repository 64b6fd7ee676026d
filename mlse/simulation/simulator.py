"""What a kind of recipe gives to the loop over scenarios."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from mlse.simulation.plan import PlannedScenario
from mlse.simulation.splits import AnyRecipe


class Simulator(Protocol):
    """It is sent to the workers, so it holds plain data."""

    def facts(self) -> Mapping[str, Any]:
        """What ``dataset.toml`` says of the whole system."""

    def describe(self, scenario: PlannedScenario) -> Mapping[str, Mapping[str, Any]]:
        """What it says of one scenario, by split. Raises if the recipe does not fit the case."""

    def tables(self, scenario: PlannedScenario) -> Mapping[str, pd.DataFrame]:
        """The scenario's table for each split. Raises ``SimulationError`` if it fails.

        A table's ``attrs`` hold what only the simulation can tell, and join its entry in the card.
        """


@dataclass(frozen=True)
class Job:
    """A checked recipe whose case has been found."""

    recipe: AnyRecipe
    checksums: list[str]
    """Of the case's files."""
    packages: tuple[str, ...]
    """Those on whose versions the data depend."""
    files: Mapping[str, bytes]
    """What the dataset holds beside its card and tables, by name."""
    load: Callable[[], Simulator]
    """It may be slow, so it is not called for a dataset that is complete."""
    notes: tuple[str, ...] = ()
    """Where the simulation departs from the user's files, in sentences."""

    @property
    def extras(self) -> tuple[str, ...]:
        """Those that its workers need."""
        return ("simulate",) if "andes" in self.packages else ()
