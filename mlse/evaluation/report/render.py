"""A page as one HTML file that needs no network."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from math import isfinite
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from mlse.core.results import Status
from mlse.evaluation.report.explorer import Explorer
from mlse.evaluation.report.page import DotChart, LineChart, Page
from mlse.formats.outputs import atomic_file

_ASSETS = files("mlse.evaluation.report") / "assets"
_SCRIPTS = (
    "common",
    "dots",
    "lines",
    "scatter",
    "figure",
    "selectors",
    "explorer",
    "feeder",
    "scans",
)


def render(page: Page) -> str:
    return _template().render(
        page=page,
        style=_asset("style.css"),
        scripts=[get_plotlyjs(), "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)],
        chart_data=_chart_data,
        line_data=_line_data,
        explorer_data=_explorer_data,
    )


def write_page(page: Page, path: Path) -> None:
    with atomic_file(Path(path)) as temporary:
        temporary.write_text(render(page), "utf-8")


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment.get_template("page.html")


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text("utf-8")


def _chart_data(chart: DotChart) -> dict[str, Any]:
    # Lists of pairs, since JavaScript would reorder an object's keys that look like numbers.
    panels = [
        (
            panel,
            [(name, [r for r in rows.items() if isfinite(r[1])]) for name, rows in series.items()],
        )
        for panel, series in chart.values.items()
    ]
    return {"axis": chart.axis, "log": chart.logarithmic, "panels": panels}


def _line_data(chart: LineChart) -> dict[str, Any]:
    def line(points: Sequence[tuple[float, float]]) -> list[tuple[float, float | None]]:
        return sorted(
            ((float(x), float(y) if isfinite(y) else None) for x, y in points if isfinite(x)),
            key=lambda point: point[0],
        )

    panels = [
        (panel, [(name, line(points)) for name, points in series.items()])
        for panel, series in chart.values.items()
    ]
    logs = {"x": chart.logarithmic_x, "y": chart.logarithmic}
    return {"axis": chart.x_axis, "logs": logs, "panels": panels}


def _explorer_data(explorer: Explorer) -> dict[str, Any]:
    return {
        "statuses": [status.label for status in Status],
        "words": dict(explorer.words),
        "views": [view.content for view in explorer.views],
    }
