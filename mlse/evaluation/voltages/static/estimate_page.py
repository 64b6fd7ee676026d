"""The report of one estimate of bus voltages."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mlse.core.errors import TableError, listing
from mlse.core.results import Estimate, reason_codes
from mlse.core.tables.table import as_table
from mlse.evaluation.report.outline import estimate_outline
from mlse.evaluation.report.page import Cell, Page, Section, Table, percent
from mlse.evaluation.report.render import write_page
from mlse.evaluation.report.score_tables import (
    ACCURACY_TEXT,
    STATUS_TEXT,
    score_table,
    status_columns,
)
from mlse.evaluation.scoreboard import Scores
from mlse.evaluation.voltages.static.evaluation_page import ACCURACY
from mlse.evaluation.voltages.static.layout_page import case_readings, with_substations
from mlse.evaluation.voltages.static.scoring import score
from mlse.evaluation.voltages.static.views import (
    explorer_text,
    plot_budget,
    scan_explorer,
    scan_views,
)
from mlse.evaluation.voltages.static.voltages import VA, VM, GridEstimator, Truth, Voltages
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.sites import sites_of, unbalance_pct
from mlse.grid.network import Grid
from mlse.grid.substations.layout import StationLayout
from mlse.metrics.errors import mean_where

_MAX_ROWS, _UNBALANCED_ROWS = 50, 10
_MOST_UNBALANCE = 2.0
_MIN_RISK = 0.05
"""The probability of violating its limits from which a bus is listed."""


def estimate_report(
    estimator: GridEstimator, table: pd.DataFrame, estimate: Estimate, path: Path
) -> None:
    """Write one offline page: each scan's voltages, residuals and status, and any truth."""
    table, grid = as_table(table), estimator.grid
    layout: StationLayout | None = getattr(estimator, "layout", None)
    readings = table if layout is None else case_readings(table, estimate, grid, layout)
    page = estimate_page(estimator, readings, estimate, plot_budget(grid))
    write_page(page if layout is None else with_substations(page, table, estimate, layout), path)


def estimate_page(
    estimator: GridEstimator, table: pd.DataFrame, estimate: Estimate, budget: float
) -> Page:
    """The page of an estimate, with its plots in ``budget`` characters."""
    if len(table) != len(estimate):
        raise TableError(
            f"the table has {len(table)} rows and the estimate {len(estimate)}. "
            "Report an estimate with the table that it was made from."
        )
    grid = estimator.grid
    voltages, truth = Voltages.of(estimate, grid), Truth.of(table, grid)
    scores = [Scores.of(score(truth, voltages))]
    status = score_table(status_columns("scans"), scores, STATUS_TEXT)
    accuracy = score_table(ACCURACY, scores, ACCURACY_TEXT)
    views = scan_views(estimator, table, voltages, truth, None, (), budget)
    explorer = scan_explorer(grid, ("Scan",), views, len(table))
    return estimate_outline(
        estimator,
        "Bus voltages",
        {"Buses": len(grid.bus_ids), "Scans": len(table)},
        sections=(
            Section(
                "Status",
                "",
                (status, *_reasons(estimate), *_frequent_faults(voltages, grid, len(table))),
            ),
            *[Section("Accuracy", "Against the table's true voltages.", (accuracy,))] * truth.known,
            *_limits(voltages, grid),
            *_unbalance(voltages, grid),
            Section("Scans", explorer_text(explorer), (explorer,)),
        ),
    )


def _limits(voltages: Voltages, grid: Grid) -> Iterator[Section]:
    """A section on the buses most likely to violate their voltage limits, over all scans."""
    probabilities = voltages.outside_limits(grid)
    if probabilities is None or np.isnan(probabilities).all():
        return
    highest, mean = (
        np.fmax.reduce(probabilities),
        mean_where(probabilities, ~np.isnan(probabilities)),
    )
    at_risk, sites = np.flatnonzero(highest >= _MIN_RISK), sites_of(grid)
    sizes = voltages.limited(grid)
    noun, plural = ("Node", "Nodes") if isinstance(grid, Feeder) else ("Bus", "Buses")
    rows = [
        (
            sites.label(bus),
            f"{sites.vm_min_pu[bus]:g} to {sites.vm_max_pu[bus]:g}",
            f"{np.nanmin(sizes[:, bus]):.4f}",
            f"{np.nanmax(sizes[:, bus]):.4f}",
            Cell(percent(highest[bus]), bool(highest[bus] > 0.5)),
            percent(mean[bus]),
        )
        for bus in sorted(at_risk, key=lambda bus: -mean[bus])[:_MAX_ROWS]
    ]
    in_pu = ((name, "pu") for name in ("Limits", "Lowest estimate", "Highest estimate"))
    headings = (noun, *in_pu, ("Highest probability", "%"), ("Mean probability", "%"))
    text = (
        f"{plural} with a probability of {_MIN_RISK:.0%} or more of being outside their limits in "
        f"some scan: {len(at_risk):,}. These are only as good as the error bars, and a bus with "
        "no estimate is not counted."
    )
    text += " Where a bus has a neutral, the voltage is to that." * ("n" in sites.phases)
    caption = f"These are the {len(rows)} with the highest mean." * (len(rows) < len(at_risk))
    yield Section("Voltage limits", text, (Table.of(headings, rows, caption),) if rows else ())


def _unbalance(voltages: Voltages, grid: Grid) -> Iterator[Section]:
    """A section on the most unbalanced buses of a multiphase grid."""
    if not isinstance(grid, Feeder):
        return
    shares = unbalance_pct(grid, voltages.values[VM], voltages.values[VA])
    highest, mean = np.fmax.reduce(shares), mean_where(shares, ~np.isnan(shares))
    rows = [
        (
            grid.bus_ids[bus],
            f"{grid.distances_km[bus]:.3f}",
            Cell(f"{highest[bus]:.2f}", bool(highest[bus] > _MOST_UNBALANCE)),
            f"{mean[bus]:.2f}",
        )
        for bus in np.argsort(-highest)[: min(_UNBALANCED_ROWS, np.isfinite(highest).sum())]
    ]
    if rows:
        headings = ("Bus", ("Distance", "km"), ("Highest estimate", "%"), ("Mean estimate", "%"))
        text = (
            "The negative sequence of a bus's voltages, over the positive. Three-phase buses above "
            f"{_MOST_UNBALANCE:g}% in some scan: {int((highest > _MOST_UNBALANCE).sum()):,}."
        )
        yield Section("Unbalance", text, (Table.of(headings, rows, "These are the highest."),))


def _reasons(estimate: Estimate) -> Iterator[Table]:
    """A table of the reason codes, the commonest first, each with its commonest subjects."""
    scans, subjects = defaultdict[str, list[int]](list), defaultdict[str, Counter[str]](Counter)
    for scan, reason in enumerate(estimate.reason, start=1):
        for code in reason_codes(reason):
            scans[code].append(scan)
        for code, _, subject in (word.partition(":") for word in reason.split()):
            if subject and not subject.endswith("-more"):
                subjects[code][subject] += 1
    rows = [
        (
            code,
            listing([name for name, _ in subjects[code].most_common()]),
            f"{len(own):,}",
            percent(len(own) / len(estimate)),
            f"{own[0]:,}",
            f"{own[-1]:,}",
        )
        for code, own in sorted(scans.items(), key=lambda item: -len(item[1]))
    ]
    if rows:
        counts = (("Scans", "number"), ("Scans", "%"), ("First", "scan"), ("Last", "scan"))
        caption = "Why scans are not ok. One may have several reasons."
        yield Table.of(("Reason", "Of", *counts), rows, caption)


def _frequent_faults(voltages: Voltages, grid: Grid, scans: int) -> Iterator[Table]:
    """Tables of the measurements most often rejected, and of the buses most often unobservable."""
    rejected = Counter(name for names in voltages.rejected or () for name in sorted(names))
    empty = (np.isnan(voltages.values[VM]) | np.isnan(voltages.values[VA])).sum(axis=0)
    unknown = Counter({sites_of(grid).label(bus): int(empty[bus]) for bus in np.flatnonzero(empty)})
    for title, noun, counts in (
        ("Channels rejected in some scan", "Channel", rejected),
        ("Buses without a full estimate", "Bus", unknown),
    ):
        rows = [(name, f"{n:,}", percent(n / scans)) for name, n in counts.most_common(_MAX_ROWS)]
        if rows:
            headings = (noun, ("Scans", "number"), ("Scans", "%"))
            caption = f"These are the {len(rows)} most frequent." * (len(rows) < len(counts))
            yield Table.of(headings, rows, caption, folded=f"{title}: {len(counts):,}")
