"""Evaluating an estimator of inertia and its baseline on every test scenario."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlse.core.errors import DatasetError, EstimatorError, TableError, listing
from mlse.core.estimator import Estimator
from mlse.core.progress import Progress, silent
from mlse.evaluation.inertia.baselines import (
    KNOWN_UNITS,
    TEST_MEAN,
    TRAINING_MEAN,
    Baseline,
    baseline_of,
)
from mlse.evaluation.inertia.charts import Moment
from mlse.evaluation.inertia.evaluation_page import evaluation_page, summary
from mlse.evaluation.inertia.scoring import LEVELS, Windows, score, true_channels
from mlse.evaluation.inertia.sweeps import variants
from mlse.evaluation.result import Evaluation
from mlse.evaluation.scores import ALL, EVERY, ScenarioScores, Score, metrics_table
from mlse.evaluation.scoring import without_truth
from mlse.evaluation.tasks import held_out_scenarios, map_scenarios, on_scenario, timed
from mlse.formats.dataset import Dataset, Scenario
from mlse.parallel.jobs import Jobs

MAIN = tuple((level, "mape") for level in LEVELS)
BASELINES = (TRAINING_MEAN, TEST_MEAN, KNOWN_UNITS)

_ALL_KNOWN = 0.999
_MAX_SWEPT = 40
"""The most scenarios, of the first test split, to estimate again at each point of a sweep."""


class _Outcome(NamedTuple):
    """What a worker returns of one scenario."""

    scenario: Scenario
    windows: Windows
    refusal: str | None
    """Why the method would not take the table."""
    time: list[Score]
    swept: dict[str, Windows]
    """The estimates at each point of the sweeps, by the point's name."""


def evaluate(
    estimator: Estimator,
    dataset: Dataset,
    *,
    jobs: Jobs = 1,
    progress: Progress = silent,
    skip: Container[str] = (),
) -> Evaluation:
    """Score an estimator of inertia on every test split, beside the training mean.

    A table that the method refuses counts as missing, with a note. If it refuses every table, that
    is an error.
    """
    scenarios = held_out_scenarios(dataset)
    first = dataset.scenarios(dataset.test_splits[0])
    swept = {scenario.path for scenario in first[:: -(-len(first) // _MAX_SWEPT)]}
    run = partial(_evaluate_scenario, estimator, dataset.card, set() if EVERY in skip else swept)
    with map_scenarios(run, scenarios, jobs, progress) as results:
        outcomes = [outcome for _, outcome in results]
    if all(outcome.refusal for outcome in outcomes):
        raise TableError(f"{outcomes[0].scenario.path}: {outcomes[0].refusal}")

    method, baseline = estimator.method, baseline_of(estimator, dataset, scenarios)
    scored = [s for t in outcomes for s in _scored(t.scenario, method, t.windows, baseline)]
    scored += [ScenarioScores(each.scenario, method, each.time) for each in outcomes]
    machines = dataset.card.get("machines", {}).items()
    areas = {name: str(entry.get("area")) for name, entry in machines}
    known = [each.windows.known_units(areas) for each in outcomes]
    # Where the machines hold all the energy, their sum is the truth itself.
    if any(np.any(sums.values < _ALL_KNOWN * sums.truth) for sums in known):
        pairs = zip(outcomes, known, strict=True)
        scored += [ScenarioScores(t.scenario, KNOWN_UNITS, score(sums)) for t, sums in pairs]
    metrics = pd.concat(
        [metrics_table(scored), *_sweep_metrics(outcomes, method, baseline)], ignore_index=True
    )
    by_split: dict[str, list[Windows]] = defaultdict(list)
    for outcome in outcomes:
        by_split[outcome.scenario.split].append(outcome.windows)
    days: dict[str, list[Moment]] = defaultdict(list)
    for (scenario, windows, *_), sums in zip(outcomes, known, strict=True):
        if isinstance(hour := scenario.card.get("hour"), int | float):
            days[f"{scenario.split}, {scenario.card.get('group')}"].append(
                Moment(hour, windows, sums)
            )
    notes = tuple(_refusal_notes(outcomes, method))
    page = evaluation_page(estimator, dataset, metrics, by_split, days, baseline, notes)
    return Evaluation(
        method=method, metrics=metrics, summary=summary(metrics), page=page, main=MAIN
    )


def _evaluate_scenario(
    estimator: Estimator,
    card: Mapping[str, Any],
    swept: Set[Path],
    scenario: Scenario,
    table: pd.DataFrame,
) -> _Outcome:
    if not true_channels(table):
        raise DatasetError(
            f"{scenario.path}: no true inertia to score against. Add the column "
            "'h_s.true' or 'energy_mws.true' of 'system.all', an 'area.<id>' or a 'gen.<id>'."
        )
    measured = without_truth(table)
    if (for_scenario := getattr(estimator, "for_scenario", None)) is not None:
        estimator = for_scenario(scenario.card)

    estimator = on_scenario(estimator, scenario, table)

    def attempt(
        runner: Estimator, readings: pd.DataFrame
    ) -> tuple[Windows, str | None, list[Score]]:
        try:
            estimate, time = timed(runner, readings)
        except TableError as error:
            return Windows.refused(table), str(error), []
        return Windows.of(table, estimate), None, [time]

    outcome = _Outcome(scenario, *attempt(estimator, measured), {})
    if scenario.path in swept:
        # An outside estimator need not take an altered table.
        with suppress(EstimatorError):
            for point in variants(estimator, measured, card, scenario.name):
                outcome.swept[point.name] = attempt(point.estimator, point.table)[0]
    return outcome


def _scored(
    scenario: Scenario, method: str, windows: Windows, baseline: Baseline
) -> list[ScenarioScores]:
    return [
        ScenarioScores(scenario, method, score(windows)),
        ScenarioScores(scenario, baseline.name, score(windows.with_constants(baseline.means))),
    ]


def _sweep_metrics(
    outcomes: Sequence[_Outcome], method: str, baseline: Baseline
) -> Iterator[pd.DataFrame]:
    """The pooled scores at each point of a sweep, under the point's name."""
    points: dict[str, list[ScenarioScores]] = defaultdict(list)
    for outcome in outcomes:
        for name, windows in outcome.swept.items():
            points[name] += _scored(replace(outcome.scenario, card={}), method, windows, baseline)
    for name, scored in points.items():
        table = metrics_table(scored)
        yield table[table["scenario"] == ALL].assign(scenario=name)


def _refusal_notes(outcomes: Sequence[_Outcome], method: str) -> Iterator[str]:
    by_reason: dict[str, list[str]] = defaultdict(list)
    for outcome in outcomes:
        if outcome.refusal:
            by_reason[outcome.refusal].append(f"{outcome.scenario.split}/{outcome.scenario.name}")
    for reason, names in by_reason.items():
        yield f"{method} refused {listing(names)}, where its estimates count as missing: {reason}"
