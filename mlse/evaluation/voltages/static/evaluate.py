"""Evaluating an estimator of bus voltages and its baselines on every test table of scans."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import pandas as pd

from mlse.core.errors import DatasetError, TableError, listing
from mlse.core.progress import Progress, silent
from mlse.core.results import Estimate
from mlse.evaluation.report.explorer import PackedView
from mlse.evaluation.report.scan_explorer import ScanExplorer
from mlse.evaluation.result import Evaluation
from mlse.evaluation.scores import ScenarioScores, metrics_table
from mlse.evaluation.scoring import without_truth
from mlse.evaluation.tasks import SplitViews, held_out_scenarios, map_scenarios, on_scenario, timed
from mlse.evaluation.voltages.static.allocation import ALLOCATION
from mlse.evaluation.voltages.static.baselines import (
    COMPLETION,
    FLAT,
    NOMINAL,
    PSEUDO,
    WLS,
    BaselineEstimators,
    Baselines,
    baseline_estimators,
    has_few_meters,
)
from mlse.evaluation.voltages.static.evaluation_page import evaluation_page, summary
from mlse.evaluation.voltages.static.scoring import recorded_errors, score
from mlse.evaluation.voltages.static.share_known import ScanErrors, scan_errors, share_known_section
from mlse.evaluation.voltages.static.views import plot_budget, scan_explorer, scan_views
from mlse.evaluation.voltages.static.voltages import VA, VM, GridEstimator, Truth, Voltages
from mlse.formats.dataset import Dataset, Scenario
from mlse.parallel.jobs import Jobs

MAIN = ((VM, "rmse"), (VA, "rmse"))
BASELINES = (FLAT, NOMINAL, PSEUDO, COMPLETION, WLS, ALLOCATION)

_Extra = TypeVar("_Extra")


class ScenarioRun(NamedTuple):
    """One scenario's table, truth and estimates, which stay on the worker."""

    scenario: Scenario
    measured: pd.DataFrame
    truth: Truth
    results: Mapping[str, Voltages]
    """The estimated voltages by method, the baselines included."""
    estimate: Estimate | None
    """The evaluated method's whole estimate, or None if it refused the table."""


class ScanResults(NamedTuple):
    """The scores of single scans over all test splits, with their plots and notes."""

    scores: list[ScenarioScores]
    explorer: ScanExplorer
    notes: tuple[str, ...]


class _Outcome(NamedTuple):
    """What a worker returns of one scenario: not its table, so a scan costs a few numbers."""

    scans: int
    scores: list[ScenarioScores]
    views: list[PackedView]
    refusals: dict[str, str]
    """By method, why it would not take the table."""


def evaluate(
    estimator: GridEstimator,
    dataset: Dataset,
    *,
    jobs: Jobs = 1,
    progress: Progress = silent,
    skip: Container[str] = (),
) -> Evaluation:
    """Score an estimator of bus voltages on every test split, beside the baselines."""
    grid = estimator.grid

    def examine(run: ScenarioRun) -> list[ScanErrors]:
        if not has_few_meters(estimator):
            return []
        results = {method: found for method, found in run.results.items() if method != FLAT}
        return [scan_errors(run.scenario.split, run.measured, grid, run.truth, results)]

    by_scan: list[ScanErrors] = []
    baselines, budget = baseline_estimators(estimator, grid, skip), plot_budget(grid)
    found = score_scans(
        estimator, dataset, baselines, budget, examine, by_scan.extend, jobs, progress
    )
    metrics = metrics_table(found.scores)
    curves = share_known_section(dataset, by_scan) if by_scan else None
    page = evaluation_page(estimator, dataset, metrics, found.explorer, found.notes, curves)
    return Evaluation(
        method=estimator.method, metrics=metrics, summary=summary(metrics), page=page, main=MAIN
    )


def score_scans(
    estimator: GridEstimator,
    dataset: Dataset,
    baselines: BaselineEstimators,
    budget: float,
    examine: Callable[[ScenarioRun], _Extra],
    collect: Callable[[_Extra], None],
    jobs: Jobs,
    progress: Progress,
) -> ScanResults:
    """Score the method and its baselines scan by scan, and plot scans in ``budget`` characters.

    A table that the method refuses counts as missing, with a note. If it refuses every table, that
    is an error. For further results, ``examine`` runs on the workers while a table is open, and
    ``collect`` gets what it returns, in this process.
    """
    scenarios, profiles = held_out_scenarios(dataset), Baselines.of(estimator.grid)
    method, plots = estimator.method, SplitViews(scenarios, budget)
    shares = plots.shares

    def run(scenario: Scenario, table: pd.DataFrame) -> tuple[_Outcome, _Extra]:
        share = shares[scenario.split]
        outcome, whole = _evaluate_scenario(estimator, baselines, profiles, scenario, table, share)
        return outcome, examine(whole)

    scores, refusals, scans = [], [], 0
    with map_scenarios(run, scenarios, jobs, progress) as outcomes:
        for scenario, (outcome, extra) in outcomes:
            scores += outcome.scores
            plots.add(scenario.split, outcome.views)
            refusals.append(outcome.refusals)
            scans += 0 if method in outcome.refusals else outcome.scans
            collect(extra)
    if all(method in reasons for reasons in refusals):
        raise TableError(f"{scenarios[0].path}: {refusals[0][method]}")

    explorer = scan_explorer(estimator.grid, ("Split", "Scenario", "Scan"), plots.kept(), scans)
    notes = (*_refusal_notes(scenarios, refusals), *baselines.notes, *profiles.notes)
    return ScanResults(scores, explorer, notes)


def _evaluate_scenario(
    estimator: GridEstimator,
    baselines: BaselineEstimators,
    profiles: Baselines,
    scenario: Scenario,
    table: pd.DataFrame,
    share: float,
) -> tuple[_Outcome, ScenarioRun]:
    grid, method = estimator.grid, estimator.method
    truth = Truth.of(table, grid)
    if not truth.known:
        raise DatasetError(
            f"{scenario.path}: no true bus voltages to score against. "
            "Add the columns 'bus.<id>.vm_pu.true' and 'bus.<id>.va_deg.true'."
        )
    wrong, measured = recorded_errors(scenario, table), without_truth(table)
    results, estimates, refusals, views, times = {}, {}, {}, [], {}
    runners = {method: on_scenario(estimator, scenario, table), **baselines.estimators}
    for name, runner in runners.items():
        try:
            estimates[name], times[name] = timed(runner, measured)
            results[name] = Voltages.of(estimates[name], grid)
        except TableError as error:
            results[name], refusals[name] = Voltages.empty(len(table), grid), str(error)
    if method not in refusals:
        keys = (scenario.split, scenario.name)
        views = scan_views(estimator, measured, results[method], truth, wrong, keys, share)
    results |= profiles.voltages(truth)
    scores = [
        ScenarioScores(scenario, name, score(truth, own, wrong)) for name, own in results.items()
    ]
    scores += [ScenarioScores(scenario, name, [time]) for name, time in times.items()]
    whole = ScenarioRun(scenario, measured, truth, results, estimates.get(method))
    return _Outcome(len(table), scores, views, refusals), whole


def _refusal_notes(
    scenarios: Sequence[Scenario], refusals: Sequence[Mapping[str, str]]
) -> Iterator[str]:
    """A note for each method and reason. A split that was refused in full is named once."""
    sizes = Counter(scenario.split for scenario in scenarios)
    by_reason: dict[tuple[str, str], list[Scenario]] = defaultdict(list)
    for scenario, reasons in zip(scenarios, refusals, strict=True):
        for refusal in reasons.items():
            by_reason[refusal].append(scenario)
    for (method, reason), refused in by_reason.items():
        counts = Counter(scenario.split for scenario in refused)
        names = dict.fromkeys(
            s.split if counts[s.split] == sizes[s.split] else f"{s.split}/{s.name}" for s in refused
        )
        yield f"{method} refused {listing(names)}, where its estimates count as missing: {reason}"
