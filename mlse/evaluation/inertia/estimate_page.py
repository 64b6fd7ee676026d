"""The report of one estimate of inertia."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats
from mlse.core.channels import TIME
from mlse.core.errors import TableError, listing
from mlse.core.estimator import Estimator
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import as_table, columns, elapsed, times
from mlse.evaluation.inertia.charts import grouped
from mlse.evaluation.inertia.scoring import ENERGY, LEVELS, Windows, element_label, unit_of
from mlse.evaluation.report.explorer import Explorer, Panel, View, time_axis
from mlse.evaluation.report.outline import estimate_outline
from mlse.evaluation.report.page import Row, Section, Table, number, percent
from mlse.evaluation.report.render import write_page
from mlse.evaluation.report.score_tables import STATUS_TEXT, score_table, status_columns
from mlse.evaluation.scoreboard import Scores
from mlse.evaluation.scoring import status_codes, status_scores
from mlse.metrics.errors import mape, mean_where
from mlse.metrics.intervals import Z_95, coverage

_UNMETERED = "unmetered_mws"
_WORDS = {"measured": "metered running units", "baseline": "training mean"}
_MOST_REASONS = 100


def estimate_report(
    estimator: Estimator, table: pd.DataFrame, estimate: Estimate, path: Path
) -> None:
    """Write one offline page: each inertia with its interval, the status, and any truth."""
    table = as_table(table)
    windows = Windows.of(table, estimate)
    if not (windows.channels and len(estimate)):
        raise TableError(f"{path}: the estimate holds no inertia to report.")
    views = list(_views(table, estimate, windows, getattr(estimator, "training_means", {})))
    text = "Each estimate stands at the last frame of its window."
    explorer = Explorer.of(("Show",), views, **_WORDS)
    page = estimate_outline(
        estimator,
        "Inertia",
        {"Windows": len(estimate), "Frames": len(table)},
        sections=(
            _status(estimate),
            _values(windows, estimate),
            *([Section("Over time", text, (explorer,))] if views else []),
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


def _values(windows: Windows, estimate: Estimate) -> Section:
    assert windows.std is not None
    assert windows.status is not None
    usable = np.isin(windows.status, (Status.OK, Status.DEGRADED, Status.UNOBSERVABLE))
    counted = usable[:, None] & ~np.isnan(windows.values)
    unit = " or ".join(dict.fromkeys(map(unit_of, windows.channels)))
    headings = [("Mean", unit), ("95% interval of a window", f"± {unit}")]
    figures = [
        map(number, mean_where(windows.values, counted)),
        map(number, mean_where(Z_95 * windows.std, counted)),
    ]
    if np.isfinite(unmetered := _unmetered(windows, estimate)).any():
        headings.append(("In no metered machine", unit))
        figures.append(map(number, mean_where(unmetered, counted & np.isfinite(unmetered))))
    if (scored := counted & (windows.truth > 0)).any():
        errors = np.where(scored, windows.values - windows.truth, np.nan)
        headings += [("True, while running", unit), ("Mean error", "%"), ("In 95% interval", "%")]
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


def _unmetered(windows: Windows, estimate: Estimate) -> Floats:
    """The part of each energy that no metered machine explains, where that is estimated."""
    names = [c.replace(ENERGY, _UNMETERED) if c.endswith(ENERGY) else "" for c in windows.channels]
    return np.column_stack(
        [estimate.values.get(name, np.full(len(estimate), np.nan)) for name in names]
    )


def _views(
    table: pd.DataFrame, estimate: Estimate, windows: Windows, means: Mapping[str, float]
) -> Iterator[View]:
    assert windows.std is not None
    assert windows.status is not None
    time, label = time_axis(table)
    ends = time[0] + elapsed(times(estimate.time.to_frame(TIME)), times(table)[0])
    metered = windows.values - _unmetered(windows, estimate)
    panels = {
        channel: Panel(
            element_label(channel),
            unit_of(channel),
            estimate=windows.values[:, at],
            half_width=Z_95 * windows.std[:, at],
            truth=None if np.isnan(windows.truth[:, at]).all() else windows.truth[:, at],
            measured=None if np.isnan(metered[:, at]).all() else metered[:, at],
            baseline=np.full(len(ends), means[channel]) if channel in means else None,
        )
        for at, channel in enumerate(windows.channels)
    }
    for name, shown in grouped(panels) if len(ends) > 1 else ():
        yield View((name,), ends, label, windows.status, shown, priority=(1.0,))

    names = tuple(name for name in map(str, table.columns) if name.endswith(".f_hz"))
    if names and len(table) > 1:
        frequency = columns(table, names)
        # A lost PMU often reports zero.
        mean = mean_where(frequency, frequency > 0, axis=1)
        status = windows.status[np.minimum(np.searchsorted(ends, time), len(ends) - 1)]
        panel = Panel("Mean frequency", "Hz", estimate=mean)
        yield View(("Frequency",), time, label, status, (panel,))
