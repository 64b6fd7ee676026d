"""The report of one estimate of generator states."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from mlse.core.channels import element_ids
from mlse.core.errors import TableError
from mlse.core.estimator import Estimator
from mlse.core.results import Estimate, Status
from mlse.core.tables import as_table
from mlse.evaluation.generators import views
from mlse.evaluation.generators.evaluation_page import ACCURACY, INSIDE, WIDTHS, WORST_TEXT
from mlse.evaluation.generators.recording import DELTA, START_UP_S, Track, Truth, tracks_of
from mlse.evaluation.generators.scoring import score
from mlse.evaluation.report.explorer import BUDGET, Explorer, Panel, View, pack, within_budget
from mlse.evaluation.report.outline import estimate_outline
from mlse.evaluation.report.page import Cell, Heading, Section
from mlse.evaluation.report.score_tables import (
    ACCURACY_TEXT,
    STATUS_TEXT,
    Column,
    part_column,
    score_table,
    status_columns,
)
from mlse.evaluation.report.time_axis import time_axis
from mlse.evaluation.report.writing import write_page
from mlse.evaluation.scoreboard import Scores
from mlse.evaluation.scores import STATE
from mlse.evaluation.scoring import status_scores


def estimate_report(
    estimator: Estimator, table: pd.DataFrame, estimate: Estimate, path: Path
) -> None:
    """Write one offline page: each machine's estimate, measurements, status and any truth."""
    table = as_table(table)
    machines = element_ids(estimate.values.columns, "gen")
    if not (machines and len(table)):
        raise TableError(f"{path}: the estimate holds no generator states to report.")
    tracks = tracks_of(estimate, len(table), machines)
    rejected = views.rejections(estimate.rejected)
    packed = [pack(view, BUDGET / len(machines)) for view in _views(table, tracks, rejected)]
    explorer = Explorer(("Machine",), tuple(within_budget(packed, BUDGET)), len(packed))
    page = estimate_outline(
        estimator,
        "Generator states",
        {"Machines": len(machines), "Frames": len(table)},
        sections=(
            _status(tracks, rejected),
            *_accuracy(Truth.of(table), estimate),
            Section(
                "Machines",
                f"{views.ANGLE_TEXT} Where θ is a measurement, its noise shows in δ − θ.",
                (explorer,),
            ),
        ),
    )
    write_page(page, path)


def _views(
    table: pd.DataFrame, tracks: Mapping[str, Track], rejected: Mapping[str, list[int]]
) -> Iterator[View]:
    time, time_label = time_axis(table)
    for machine, track in tracks.items():
        assert track.status is not None
        rotor = views.unwrapped(track.values[:, DELTA])
        yield View(
            keys=(machine,),
            time=time,
            time_label=time_label,
            status=track.status,
            panels=(
                *views.state_panels(table, machine, track, rejected),
                *views.measurement_panels(table, machine, rejected, inputs=True),
                Panel("Rotor angle, unwrapped, δ", "deg", estimate=rotor),
            ),
            settled=float(min(time[0] + START_UP_S, time[-1])),
            concern=(float(np.mean(track.status != Status.OK)),),
        )


def _status(tracks: Mapping[str, Track], rejected: Mapping[str, list[int]]) -> Section:
    def dropped(scores: Scores) -> Cell:
        own = f"gen.{scores.scenario}."
        return Cell(f"{sum(len(f) for name, f in rejected.items() if name.startswith(own)):,}")

    columns = (
        part_column("Machine"),
        *status_columns("frames"),
        Column(Heading("Rejected", "readings"), dropped),
    )
    rows = (Scores.of(status_scores(track.status), scenario=name) for name, track in tracks.items())
    return Section("Status", "", (score_table(columns, rows, STATUS_TEXT, links=1),))


def _accuracy(truth: Truth, estimate: Estimate) -> Iterator[Section]:
    if not truth.states:
        return
    rows = [Scores.of(score(truth, tracks_of(estimate, len(estimate), tuple(truth.states))))]
    if (STATE, "missing") in rows[0].values:
        yield Section(
            "Accuracy",
            f"Against the table's true states, over all machines, after the first {START_UP_S} s.",
            (
                score_table(ACCURACY, rows, f"{WORST_TEXT} {ACCURACY_TEXT}"),
                score_table(INSIDE, rows, folded="Each state in its 95% interval"),
                score_table(WIDTHS, rows, folded="Mean width of the intervals"),
            ),
        )
