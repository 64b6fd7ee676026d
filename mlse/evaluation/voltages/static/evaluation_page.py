"""The report and the printed summary of an evaluation of bus voltages."""

from collections.abc import Iterator
from math import isnan

import pandas as pd

from mlse.core.estimator import Estimator
from mlse.evaluation.report.outline import evaluation_outline, scenario_section, status_section
from mlse.evaluation.report.page import Page, Section, percent
from mlse.evaluation.report.scan_explorer import ScanExplorer
from mlse.evaluation.report.score_tables import (
    ACCURACY_TEXT,
    COVERAGE,
    METHOD,
    MISSING,
    SPLIT,
    SUMMARY_SHARES,
    error_column,
    score_table,
    share_column,
    summary_table,
)
from mlse.evaluation.scoreboard import Scoreboard, split_scores
from mlse.evaluation.scores import READINGS
from mlse.evaluation.voltages.static.allocation import ALLOCATION
from mlse.evaluation.voltages.static.baselines import COMPLETION, FLAT, NOMINAL, PSEUDO, WLS
from mlse.evaluation.voltages.static.scoring import DEAD
from mlse.evaluation.voltages.static.views import explorer_text
from mlse.evaluation.voltages.static.voltages import VA, VM
from mlse.formats.dataset import Dataset

RMSE = {
    VM: error_column("|V| RMSE", "pu", VM, "rmse"),
    VA: error_column("θ RMSE", "deg", VA, "rmse"),
}
_MAPE = error_column("|V| mean error", "%", VM, "mape")
ACCURACY = (
    _MAPE,
    RMSE[VM],
    error_column("|V| largest error", "pu", VM, "max_error"),
    error_column("θ mean error", "deg", VA, "mae"),
    RMSE[VA],
    error_column("θ largest error", "deg", VA, "max_error"),
    COVERAGE,
    MISSING,
)
_BAD_DATA = {
    "named_%": share_column("Gross errors named", READINGS, "errors_named"),
    "false_%": share_column("Clean scans losing a meter", READINGS, "clean_scans_losing_a_meter"),
}
_DEAD = (
    share_column("Dead buses left empty", DEAD, "left_empty"),
    share_column("Given as ok", DEAD, "given_as_ok", "% of scans", warns=True),
)
_BASELINES = {
    WLS: "takes each scan alone.",
    COMPLETION: "has its default settings.",
    PSEUDO: "is WLS with the case's loads as pseudo-measurements.",
    ALLOCATION: "scales each phase's loads to the measured flows, and reads no customer.",
}


def summary(metrics: pd.DataFrame) -> pd.DataFrame:
    splits = split_scores(metrics)
    return summary_table(splits, {"mape_%": _MAPE} | RMSE | SUMMARY_SHARES | _BAD_DATA)


def evaluation_page(
    estimator: Estimator,
    dataset: Dataset,
    metrics: pd.DataFrame,
    explorer: ScanExplorer,
    notes: tuple[str, ...],
    curves: Section | None,
) -> Page:
    board, method = Scoreboard.of(metrics), estimator.method
    bad_data = (
        "The last two columns need the dataset's record of its gross errors, and count those on "
        "meters that nothing else can check."
    )
    return evaluation_outline(
        estimator,
        dataset,
        board,
        estimated="Bus voltages",
        counts={"Buses": len(explorer.network.bus_ids)},
        notes=(*_dead_notes(board, method), *notes),
        sections=(
            _accuracy(board, method),
            *_dead_buses(board, method),
            *((curves,) if curves else ()),
            Section("Scans", explorer_text(explorer), (explorer,)),
            status_section(board.only(method).splits, "scans", [*_BAD_DATA.values()], bad_data),
            scenario_section(board, method, ACCURACY, (VM, "rmse"), links=True),
        ),
    )


def _dead_notes(board: Scoreboard, method: str) -> Iterator[str]:
    for scores in board.only(method).splits:
        if (share := scores(DEAD, "given_as_ok")) > 0:
            yield (
                f"In {scores.split}, {method} gives a voltage to a bus with no supply, and says "
                f"ok, in {percent(share)}% of the scans that have one."
            )


def _dead_buses(board: Scoreboard, method: str) -> Iterator[Section]:
    if rows := [scores for scores in board.splits if not isnan(scores(DEAD, "left_empty"))]:
        text = "A bus whose true |V| is empty or 0 has no supply, and its estimate should be empty."
        caption = "These cells are in no other score. Scans count if they have a dead bus."
        table = score_table((SPLIT, METHOD, *_DEAD), rows, caption, strong=method)
        yield Section("Dead buses", text, (table,))


def _accuracy(board: Scoreboard, method: str) -> Section:
    others = {scores.method for scores in board.splits} - {method}
    caption = "".join(f"{name} {text} " for name, text in _BASELINES.items() if name in others) + (
        f"{FLAT} is 1 pu at every bus, and {NOMINAL} is the power flow at the case's own load. "
        "Neither reads a meter, and both are given the reference bus's true angle. Mean errors "
        f"are absolute. {ACCURACY_TEXT}"
    )
    table = score_table((SPLIT, METHOD, *ACCURACY), board.splits, caption, strong=method)
    return Section("Accuracy", "Errors over all buses and scans of each split.", (table,))
