"""The report of one estimate of inertia."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mlse.core.channels import TIME
from mlse.core.errors import TableError, listing
from mlse.core.estimator import Estimator
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import as_table, columns, elapsed, times
from mlse.evaluation.inertia.scoring import LEVELS, Windows, element_label
from mlse.evaluation.report.explorer import Explorer, Panel, View, time_axis
from mlse.evaluation.report.outline import estimate_outline
from mlse.evaluation.report.page import Row, Section, Table, number, percent
from mlse.evaluation.report.render import write_page
from mlse.evaluation.report.score_tables import STATUS_TEXT, score_table, status_columns
from mlse.evaluation.scoreboard import Scores
from mlse.evaluation.scoring import status_codes, status_scores
from mlse.metrics.errors import mape, mean_where
from mlse.metrics.intervals import Z_95, coverage

_PANELS_PER_VIEW = 6
_MOST_REASONS = 100


def estimate_report(
    estimator: Estimator, table: pd.DataFrame, estimate: Estimate, path: Path
) -> None:
    """Write one offline page: each inertia with its interval, the status, and any truth."""
    table = as_table(table)
    windows = Windows.of(table, estimate)
    if not (windows.channels and len(estimate)):
        raise TableError(f"{path}: the estimate holds no inertia to report.")
    views = list(_views(table, estimate, windows))
    text = "Each estimate stands at the last frame of its window."
    page = estimate_outline(
        estimator,
        "Inertia",
        {"Windows": len(estimate), "Frames": len(table)},
        sections=(
            _status(estimate),
            _values(windows),
            *([Section("Over time", text, (Explorer.of(("Show",), views),))] if views else []),
        ),
    )
    write_page(page, path)


def _status(estimate: Estimate) -> Section:
    rejected = Counter(name for row in estimate.rejected for name in row.split())
    names = listing((f"{name} ({count})" for name, count in rejected.most_common()), most=30)
    dropped = f" Channels that were rejected, and in how many windows: {names}." if names else ""
    shares = [Scores.of(status_scores(status_codes(estimate.status)))]
    table = score_table(status_columns("windows"), shares, STATUS_TEXT + dropped)
    return Section("Status", "", (table, *_reasons(estimate)))


def _reasons(estimate: Estimate) -> Iterator[Table]:
    counts = Counter(code for reason in estimate.reason for code in reason.split())
    rows = [
        (code, f"{count:,}", percent(count / len(estimate)))
        for code, count in counts.most_common(_MOST_REASONS)
    ]
    caption = "Why windows are not ok. One may have several reasons."
    if len(rows) < len(counts):
        caption += f" These are the {len(rows)} commonest of {len(counts):,}."
    if rows:
        yield Table.of(("Reason", ("In", "windows"), ("In", "% of windows")), rows, caption)


def _values(windows: Windows) -> Section:
    assert windows.std is not None
    assert windows.status is not None
    usable = np.isin(windows.status, (Status.OK, Status.DEGRADED, Status.UNOBSERVABLE))
    counted = usable[:, None] & ~np.isnan(windows.values)
    unit = _unit(windows)
    headings = [("Mean inertia", unit), ("95% interval of a window", f"± {unit}")]
    figures = [
        map(number, mean_where(windows.values, counted)),
        map(number, mean_where(Z_95 * windows.std, counted)),
    ]
    if (scored := counted & ~np.isnan(windows.truth)).any():
        errors = np.where(scored, windows.values - windows.truth, np.nan)
        headings += [("True", unit), ("Mean error", "%"), ("In 95% interval", "%")]
        figures += [
            map(number, mean_where(windows.truth, scored)),
            map(number, mape(errors, windows.truth)),
            map(percent, coverage(errors, windows.std, scored)),
        ]
    rows = [
        Row.of(element_label(channel), *cells, strong=channel.startswith("system"))
        for channel, *cells in zip(windows.channels, *figures, strict=True)
    ]
    ordered = tuple(rows[at] for level in LEVELS for at in np.flatnonzero(windows.at(level)))
    text = "Over the windows that are neither out of range nor failed."
    return Section("Inertia", text, (Table.of(["Element", *headings], ordered),))


def _unit(windows: Windows) -> str:
    return "s" if windows.channels[0].endswith(".h_s") else "MW s"


def _views(table: pd.DataFrame, estimate: Estimate, windows: Windows) -> Iterator[View]:
    assert windows.std is not None
    assert windows.status is not None
    time, label = time_axis(table)
    ends = time[0] + elapsed(times(estimate.time.to_frame(TIME)), times(table)[0])
    for level in LEVELS if len(ends) > 1 else ():
        panels = [
            Panel(
                element_label(windows.channels[at]),
                _unit(windows),
                estimate=windows.values[:, at],
                half_width=Z_95 * windows.std[:, at],
                truth=None if np.isnan(windows.truth[:, at]).all() else windows.truth[:, at],
            )
            for at in np.flatnonzero(windows.at(level))
        ]
        for first in range(0, len(panels), _PANELS_PER_VIEW):
            shown = tuple(panels[first : first + _PANELS_PER_VIEW])
            name = " to ".join(dict.fromkeys((shown[0].title, shown[-1].title)))
            yield View((name,), ends, label, windows.status, shown, priority=(1.0,))

    names = tuple(name for name in map(str, table.columns) if name.endswith(".f_hz"))
    if names and len(table) > 1:
        frequency = columns(table, names)
        # A lost PMU often reports zero.
        mean = mean_where(frequency, frequency > 0, axis=1)
        status = windows.status[np.minimum(np.searchsorted(ends, time), len(ends) - 1)]
        panel = Panel("Mean frequency", "Hz", measured=mean)
        yield View(("Frequency",), time, label, status, (panel,))
