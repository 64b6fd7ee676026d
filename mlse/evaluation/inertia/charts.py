"""The plots of an evaluation of inertia."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlse.core.estimator import Estimator
from mlse.evaluation.inertia.baselines import Baseline
from mlse.evaluation.inertia.scoring import LEVELS, Windows, element_label, unit_of
from mlse.evaluation.report.explorer import Explorer, Panel, View
from mlse.evaluation.report.page import DotChart, LineChart, ScatterChart, Section
from mlse.evaluation.scores import NOISE, STATE, WINDOW
from mlse.metrics.intervals import Z_95

_MAX_MODES = 4
_PANELS_PER_VIEW = 6
_SHARES = {
    "truth in the 95% interval": "coverage",
    "windows marked ok": "status_ok",
    "values missing": "missing",
}
_SWEEPS = (
    (
        WINDOW,
        "Error against window length",
        "window, s",
        "The same model reads windows of other lengths than the one it was made for.",
    ),
    (
        NOISE,
        "Error against noise",
        "added noise, mHz",
        "White noise is added to the tables' own, unknown to the method. With each 1 mHz on "
        "frequency go 0.001 pu on terminal P, Q and V, on the machine's base.",
    ),
)


class Moment(NamedTuple):
    """One scenario of a day."""

    hour: float
    windows: Windows
    known: Windows
    """The sums of the known running units."""


def day_sections(days: Mapping[str, Sequence[Moment]], baseline: Baseline) -> Iterator[Section]:
    views = [view for name, day in days.items() for view in _day_views(name, day, baseline)]
    if views:
        text = (
            "A window from each moment of a day, with its 95% interval. The gap between the truth "
            "and the sum of the known running units is in motors and converters."
        )
        words = {"measured": "known running units", "baseline": baseline.name.replace("-", " ")}
        yield Section("Through a day", text, (Explorer.of(("Day", "Show"), views, **words),))


def _day_views(name: str, day: Sequence[Moment], baseline: Baseline) -> Iterator[View]:
    day = sorted(day, key=lambda moment: moment.hour)

    def joined(parts: Sequence[Windows], field: str) -> pd.DataFrame:
        frames = (pd.DataFrame(getattr(w, field), range(len(w.values)), w.channels) for w in parts)
        return pd.concat(frames, ignore_index=True).astype(float)

    parts = [moment.windows for moment in day]
    values, std, truth = (joined(parts, field) for field in ("values", "std", "truth"))
    known = joined([moment.known for moment in day], "values")
    hours = np.concatenate([m.hour + np.asarray(m.windows.seconds) / 3600 for m in day])
    status = np.concatenate([np.asarray(part.status) for part in parts])
    panels = {
        channel: Panel(
            element_label(channel),
            unit_of(channel),
            estimate=values[channel].to_numpy(),
            half_width=Z_95 * std[channel].to_numpy(),
            truth=truth[channel].to_numpy(),
            measured=known[channel].to_numpy() if channel in known else None,
            baseline=np.full(len(hours), baseline.means.get(channel, np.nan)),
        )
        for channel in map(str, values.columns)
    }
    for title, shown in grouped(panels):
        yield View((name, title), hours, "hour of the day", status, shown)


def grouped(panels: Mapping[str, Panel]) -> Iterator[tuple[str, tuple[Panel, ...]]]:
    """Panels by channel, as the titles and panels of views: the system and areas, then machines."""
    for starts in (("system", "area"), ("gen",)):
        own = [panel for s in starts for channel, panel in panels.items() if channel.startswith(s)]
        for first in range(0, len(own), _PANELS_PER_VIEW):
            shown = tuple(own[first : first + _PANELS_PER_VIEW])
            yield " to ".join(dict.fromkeys((shown[0].title, shown[-1].title))), shown


def scatter_section(series: Mapping[str, Sequence[Windows]], text: str) -> Section:
    panels = {}
    for level in LEVELS:
        points = {
            name: np.concatenate(
                [np.stack([w.truth, w.values], -1)[:, w.at(level)].reshape(-1, 2) for w in parts]
            )
            for name, parts in series.items()
        }
        if any(np.isfinite(pairs).all(axis=1).any() for pairs in points.values()):
            panels[level.capitalize()] = points
    units = {unit_of(name) for parts in series.values() for w in parts for name in w.channels}
    unit = " or ".join(sorted(units))
    chart = ScatterChart(f"true, {unit}", f"estimated, {unit}", panels)
    return Section("Estimated against true", text, (chart,))


def sweep_sections(metrics: pd.DataFrame, method: str) -> Iterator[Section]:
    for prefix, title, axis, text in _SWEEPS:
        rows = metrics[metrics["scenario"].str.startswith(prefix)]
        if rows["scenario"].nunique() < 2:
            continue
        rows = rows.assign(x=rows["scenario"].str.removeprefix(prefix).astype(float))
        errors = {
            f"{level.capitalize()}, mean error in %": curves
            for level in LEVELS
            if (curves := _curves(rows, level, "mape"))
        }
        own = rows[rows["method"] == method]
        own = own.assign(value=100 * own["value"])
        shares = {name: _curves(own, STATE, key).get(method, ()) for name, key in _SHARES.items()}
        yield Section(
            title,
            f"On the split {rows['split'].iloc[0]}. {text}",
            (
                LineChart(axis, errors, logarithmic=True, logarithmic_x=True),
                LineChart(axis, {f"{method}, %": shares}, logarithmic_x=True),
            ),
        )


def shape_sections(estimator: Estimator) -> Iterator[Section]:
    shapes: pd.DataFrame | None = getattr(estimator, "eof_shapes", None)
    if shapes is None or shapes.empty:
        return
    panels = {
        f"EOF {number}": {"weight": {str(name): float(value) for name, value in weights.items()}}
        for number, (_, weights) in enumerate(shapes.iloc[:, :_MAX_MODES].items(), 1)
    }
    text = (
        f"The first {len(panels)} of {shapes.shape[1]} empirical orthogonal functions, fitted on "
        "the training data and then kept fixed. Channels of opposite sign swing against each other."
    )
    yield Section("EOF shapes", text, (DotChart("weight", panels),))


def _curves(
    rows: pd.DataFrame, quantity: str, metric: str
) -> dict[str, Sequence[tuple[float, float]]]:
    chosen = rows[(rows["quantity"] == quantity) & (rows["metric"] == metric)]
    return {
        str(method): list(zip(points["x"], points["value"], strict=True))
        for method, points in chosen.groupby("method", sort=False)
    }
