"""The report of one estimate of topology."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mlse.core.results import Estimate
from mlse.core.tables import as_table
from mlse.evaluation.report.outline import (
    counted,
)
from mlse.evaluation.report.page import Cell, Heading, Page, Row, Section, Table
from mlse.evaluation.report.score_tables import (
    STATUS_TEXT,
    part_column,
    score_table,
    status_columns,
)
from mlse.evaluation.report.stations import StationGallery
from mlse.evaluation.report.writing import write_page
from mlse.evaluation.scoreboard import Scores
from mlse.evaluation.scoring import status_codes, status_scores
from mlse.evaluation.topology.drawings import drawings
from mlse.evaluation.topology.evaluation_page import ACCURACY, RIGHT_TEXT
from mlse.evaluation.topology.frames import Answer, Readings
from mlse.evaluation.topology.scoring import topology_scores
from mlse.evaluation.topology.trials import LayoutEstimator
from mlse.evaluation.topology.truth import Truth
from mlse.grid.substations import StationLayout

_MOST_ROWS = 200
_MOST_EARLIER = 48


def estimate_report(
    estimator: LayoutEstimator, table: pd.DataFrame, estimate: Estimate, path: Path
) -> None:
    """Write one offline page, with every substation as it stands in the last frame."""
    table, layout = as_table(table), estimator.layout
    readings, answer = Readings.of(table, layout), Answer.of(estimate, layout)
    truth = Truth.of(table, layout, readings)
    times = [f"{time:.10g} s" if isinstance(time, float) else str(time) for time in estimate.time]
    last = drawings(layout, readings, answer, truth, len(times) - 1)
    sections = (
        _status(estimate, answer),
        *_accuracy(readings, answer, truth),
        Section("Substations", f"The last frame, at {times[-1]}.", StationGallery.sorted_out(last)),
        *_earlier(layout, readings, answer, truth, times),
        *_suspects(layout, readings, answer, times),
    )
    sizes = {
        "Substations": len(layout.substations),
        "Nodes": len(layout.nodes),
        "Breakers": len(layout.breakers),
        "Frames": len(times),
    }
    write_page(Page(f"Substation topology by {estimator.method}", counted(sizes), sections), path)


def _status(estimate: Estimate, answer: Answer) -> Section:
    codes = {"Frames": status_codes(estimate.status), "Each substation's frames": answer.statuses}
    rows = (Scores.of(status_scores(own), scenario=name) for name, own in codes.items())
    columns = (part_column("Counted"), *status_columns("frames"))
    return Section("Status", "", (score_table(columns, rows, STATUS_TEXT),))


def _accuracy(readings: Readings, answer: Answer, truth: Truth) -> Iterator[Section]:
    if truth.spells:
        scores = Scores.of(topology_scores(truth, readings, answer))
        text = "Against the table's true buses, in the last frame of each case."
        yield Section("Accuracy", text, (score_table(ACCURACY, [scores], RIGHT_TEXT),))


def _earlier(
    layout: StationLayout, readings: Readings, answer: Answer, truth: Truth, times: list[str]
) -> Iterator[Section]:
    assert answer.named is not None
    starts, latest = layout.node_starts[:-1], {}
    notable = np.fmax.reduceat(answer.labels, starts, 1) > np.fmin.reduceat(
        answer.labels, starts, 1
    )
    for place in range(len(starts)):
        suspect = answer.named[:, slice(*layout.breaker_starts[place : place + 2])].any(axis=1)
        rows = np.flatnonzero(notable[:, place] | suspect)
        if len(rows) and rows[-1] < len(times) - 1:
            latest[place] = int(rows[-1])
    drawn = tuple(
        drawings(layout, readings, answer, truth, row, [place], f"at {times[row]}")[0]
        for place, row in sorted(latest.items(), key=lambda item: -item[1])[:_MOST_EARLIER]
    )
    text = (
        "Each substation in its last frame with a split or a suspect breaker, where that is past."
    )
    if len(latest) > len(drawn):
        text += f" These are the latest {len(drawn)} of {len(latest)}."
    if drawn:
        yield Section("Earlier frames", text, (StationGallery(drawn),))


def _suspects(
    layout: StationLayout, readings: Readings, answer: Answer, times: list[str]
) -> Iterator[Section]:
    assert answer.named is not None
    counts, rows = answer.named.sum(axis=0), []
    stations = [each.name for each in layout.substations for _ in each.breakers]
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    for at in worst[:_MOST_ROWS]:
        first, last = np.flatnonzero(answer.named[:, at])[[0, -1]]
        report = "closed" if readings.reports[last, at] else "open"
        texts = (layout.breakers[at], stations[at], report, times[first], times[last], counts[at])
        rows.append(Row(tuple(Cell(str(text)) for text in texts)))
    names = ("Breaker", "Substation", "Last reported", "First frame", "Last frame")
    headings = (*map(Heading, names), Heading("Frames", "number"))
    caption = f"The first {len(rows)} of {len(worst)}." if len(worst) > len(rows) else ""
    if rows:
        text = "Breakers whose reports the voltages contradict, the most frequent first."
        yield Section("Suspect breakers", text, (Table(headings, tuple(rows), caption),))
