"""The report of an audit: its findings, where they are on the network, and the fit over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats
from mlse.estimators.voltages.audit.table import ALL_LINES
from mlse.evaluation.report.network_map import Mark, NetworkMap
from mlse.evaluation.report.page import Cell, LineChart, Page, Section, Table, number
from mlse.grid.network import Grid
from mlse.grid.switching import whole_branches

_MOST_POINTS = 2000
_FINDINGS_TEXT = (
    "A finding with several explanations is one that the measurements cannot pin on one of them. "
    "The evidence is the fall in χ² that an explanation brings, allowing for errors that last."
)
_MAP_TEXT = (
    "Each finding's number is beside its best explanation, in red, and its look-alikes, in blue. "
    "Dashed branches are open in the case. The network is laid out from its connections."
)


def audit_page(
    grid: Grid, name: str, findings: pd.DataFrame, chi2: Floats, notes: Sequence[str]
) -> Page:
    """``chi2`` is (2, scans): each scan's χ² as stated, and with the best explanations."""
    records: list[Any] = list(findings.itertuples())
    rows: list[tuple[str | Cell, ...]] = [
        (
            str(row.finding),
            Cell(f"{row.explanation} of {row.explanations}", row.explanations > 1),
            row.element,
            f"{row.kind}: {row.quantity}",
            *(f"{value:.5g}" for value in (row.stated, row.estimate)),
            number(row.std),
            *(str(time) for time in (row.start, row.end)),
            f"{row.evidence:,.0f}",
        )
        for row in records
    ]
    values = ((title, "value") for title in ("Stated", "Estimate", "σ"))
    headings = ("Finding", "Explanation", "Element", "Kind", *values, "Start", "End")
    table = Table.of((*headings, ("Evidence", "χ²")), rows)
    # The best explanations are drawn last, over their look-alikes.
    placed = (row for row in records if row.element != ALL_LINES)
    marks = tuple(_mark(grid, row) for row in sorted(placed, key=lambda row: -row.explanation))
    conducts = grid.closed & (grid.from_bus != grid.to_bus)
    drawing = NetworkMap.of(grid.bus_ids, whole_branches(grid).ends, conducts, marks)
    starts = np.arange(0, chi2.shape[1], -(-chi2.shape[1] // _MOST_POINTS))
    lines = {
        label: list(zip(starts + 1.0, np.fmax.reduceat(own, starts), strict=True))
        for label, own in zip(("As stated", "With the findings"), chi2, strict=True)
    }
    chart = LineChart("Scan", {"χ²": lines}, logarithmic=True)
    return Page(
        "Audit",
        f"{name}: {chi2.shape[1]:,} scans of the grid {grid.name}",
        (
            Section("Findings", _FINDINGS_TEXT if rows else "None.", (table,) if rows else ()),
            Section("Network", _MAP_TEXT, (drawing,)),
            Section("Fit", "How far each scan's measurements are from the model.", (chart,)),
        ),
        tuple(notes),
    )


def _mark(grid: Grid, row: Any) -> Mark:
    element, label, *_ = row.element.split(".")
    if element == "bus":
        first = second = grid.bus_ids.index(label)
    else:
        first, second = whole_branches(grid).ends[grid.branch_ids.index(label)].tolist()
    hint = f"{row.element}, {row.kind}: stated {row.stated:.5g}, estimated {row.estimate:.5g}"
    return Mark((first, second), str(row.finding), hint, row.explanation == 1)
