"""The report and the printed summary of an evaluation of inertia."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mlse.core.estimator import Estimator
from mlse.core.results import Status
from mlse.evaluation.inertia import charts
from mlse.evaluation.inertia.baselines import KNOWN_UNITS, KNOWN_UNITS_TEXT, Baseline
from mlse.evaluation.inertia.scoring import LEVELS, Windows
from mlse.evaluation.report.outline import evaluation_outline, scenario_section, status_section
from mlse.evaluation.report.page import Page, Section, Table
from mlse.evaluation.report.score_tables import (
    ACCURACY_TEXT,
    COVERAGE,
    METHOD,
    MISSING,
    SPLIT,
    SUMMARY_SHARES,
    Column,
    error_column,
    part_column,
    score_table,
    share_column,
    summary_table,
)
from mlse.evaluation.scoreboard import Scoreboard, Scores, split_scores
from mlse.evaluation.scores import NOISE, STATE, WINDOW, status_metric
from mlse.formats.dataset import Dataset

_OK = share_column("ok", STATE, status_metric(Status.OK), "% of windows")


def summary(metrics: pd.DataFrame) -> pd.DataFrame:
    errors = {f"{level}_%": column for level, column in mean_errors(metrics).items()}
    splits = split_scores(metrics)
    return summary_table(splits, errors | SUMMARY_SHARES | {"ok_%": _OK})


def mean_errors(metrics: pd.DataFrame) -> dict[str, Column]:
    """A column of the MAPE for each level that was scored."""
    found = set(metrics["quantity"])
    return {
        level: error_column(f"{level.capitalize()} mean error", "%", level, "mape")
        for level in LEVELS
        if level in found
    }


def evaluation_page(
    estimator: Estimator,
    dataset: Dataset,
    metrics: pd.DataFrame,
    windows: Mapping[str, Sequence[Windows]],
    days: Mapping[str, Sequence[charts.Moment]],
    baseline: Baseline,
    notes: tuple[str, ...],
) -> Page:
    """The report. ``windows`` has each scenario's estimates, by split."""
    board = Scoreboard.of(metrics[~metrics["scenario"].str.startswith((WINDOW, NOISE))])
    method, errors = estimator.method, mean_errors(metrics)
    own, columns = board.only(method).splits, (*errors.values(), COVERAGE, MISSING, _OK)
    text = (
        "Errors over all windows and elements of each split, whatever their status, in per cent of "
        "the true energy, or of H where that is all there is. A unit that is off is left out."
    )
    known = f" {KNOWN_UNITS_TEXT}" * bool((metrics["method"] == KNOWN_UNITS).any())
    caption = f"{baseline.text}{known} Mean errors are absolute. {ACCURACY_TEXT}"
    accuracy = score_table((SPLIT, METHOD, *columns), board.splits, caption, strong=method)
    # One scenario has too few windows for its coverage to be judged.
    each = (*errors.values(), share_column(COVERAGE.heading.name, STATE, "coverage"), MISSING, _OK)
    first = own[0].split
    constant = [part.with_constants(baseline.means) for part in windows[first]]
    return evaluation_outline(
        estimator,
        dataset,
        board,
        estimated="Inertia",
        counts={"Windows": sum(len(part.values) for split in windows.values() for part in split)},
        notes=notes,
        sections=(
            Section("Accuracy", text, (accuracy, _levels(own, tuple(errors)))),
            *charts.day_sections(days, baseline),
            charts.scatter_section(
                {**windows, baseline.name: constant},
                f"A dot per window and element. {baseline.name} is shown on {first}.",
            ),
            *charts.sweep_sections(metrics, method),
            *charts.shape_sections(estimator),
            status_section(own, "windows"),
            scenario_section(board, method, each, (next(iter(errors), STATE), "mape"), links=False),
        ),
    )


def _levels(splits: Sequence[Scores], levels: Sequence[str]) -> Table:
    rows = (
        Scores({(STATE, m): v for (q, m), v in s.values.items() if q == level}, s.split, level)
        for s in splits
        for level in levels
    )
    errors = {
        "Mean error": "mape",
        "Bias": "bias_percent",
        "Largest error": "max_error_percent",
        "Interval width": "interval_width_percent",
    }
    columns = (error_column(name, "%", STATE, metric) for name, metric in errors.items())
    return score_table(
        (SPLIT, part_column("Level"), *columns, COVERAGE, MISSING),
        rows,
        folded="Each level in full",
    )
