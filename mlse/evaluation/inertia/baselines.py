"""The baselines for inertia, which read no measurement: each mean, and the known units' sum."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from mlse.core.estimator import Estimator
from mlse.evaluation.inertia.scoring import true_channels, true_inertia
from mlse.formats.channel_tables import blaming
from mlse.formats.dataset import TRAIN, VALIDATION, Dataset, Scenario

TRAINING_MEAN = "training-mean"
TEST_MEAN = "test-mean"
KNOWN_UNITS = "known-units"
KNOWN_UNITS_TEXT = (
    f"{KNOWN_UNITS} adds up the true energies of the machines that run, as an operator with exact "
    "datasheets would. It lacks the motors and converters."
)
# The mean of this many is close enough, and each table must be read whole.
_MAX_TABLES = 200


class Baseline(NamedTuple):
    name: str
    means: Mapping[str, float]
    """The mean H in seconds and energy in MW·s, by channel."""
    split: str = TRAIN
    """The split that the means are taken over."""

    @property
    def text(self) -> str:
        if self.name == TRAINING_MEAN:
            return f"{self.name} always answers the mean inertia of the split {self.split}."
        return (
            f"{self.name} always answers the mean inertia of the test scenarios themselves, since "
            "the dataset has no others. That flatters it."
        )


def baseline_of(estimator: Estimator, dataset: Dataset, tests: Sequence[Scenario]) -> Baseline:
    """The model's own training means, or those of ``train``, ``validation`` or the tests."""
    if (means := getattr(estimator, "training_means", None)) is not None:
        return Baseline(TRAINING_MEAN, dict(means))
    for split in (TRAIN, VALIDATION):
        if split in dataset.splits:
            return Baseline(TRAINING_MEAN, _means(dataset.scenarios(split)), split)
    return Baseline(TEST_MEAN, _means(tests))


def _means(scenarios: Sequence[Scenario]) -> dict[str, float]:
    rows = []
    for scenario in scenarios[:: -(-len(scenarios) // _MAX_TABLES)]:
        table = scenario.read()
        channels = true_channels(table)
        with blaming(scenario.path):
            rows.append(pd.DataFrame(true_inertia(table, channels), columns=channels).mean())
    return {str(channel): float(mean) for channel, mean in pd.DataFrame(rows).mean().items()}
