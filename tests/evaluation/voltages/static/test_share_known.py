import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from mlse.core.errors import GridError
from mlse.core.results import Estimate
from mlse.evaluation.voltages.static import baselines
from mlse.evaluation.voltages.static.evaluate import evaluate
from mlse.formats.dataset import open_dataset
from mlse.formats.stored_grid import dataset_grid
from tests.evaluation.browser import CHROMIUM, drive


@dataclass
class Flat:
    grid: object
    method = "guess"
    few_meters = True

    def estimate(self, table):
        channels = [f"bus.{bus}.{q}" for bus in self.grid.bus_ids for q in ("vm_pu", "va_deg")]
        values = np.tile([1.0, 0.0], (len(table), len(self.grid.bus_ids)))
        return Estimate(
            time=table["time"].to_numpy(),
            channels=channels,
            values=values,
            std=0.01 + 0 * values,
            status=np.zeros(len(table), dtype=int),
            rejected=[""] * len(table),
        )


@pytest.fixture(scope="module")
def feeder(simulated):
    counts = {"train.count": 0, "validation.count": 0, "test-impedances.count": 0}
    settings = {"scans": 2, "splits": counts}
    return simulated("two-feeder-scans", "case33bw-few-meters", settings=settings)


@pytest.fixture(scope="module")
def evaluation(feeder):
    return evaluate(Flat(dataset_grid(feeder)), feeder)


def page(evaluation, folder):
    evaluation.write(folder)
    return (folder / "report.html").read_text("utf-8")


def charts(html):
    found = re.findall(r'<div class="lines">\s*<script[^>]*>(.*?)</script>', html)
    return [json.loads(text) for text in found]


def test_the_curves_are_the_scores_of_the_splits_that_differ_only_in_share(evaluation, tmp_path):
    (chart,) = charts(page(evaluation, tmp_path))
    rows = evaluation.metrics.query("scenario == 'all'").itertuples()
    scores = {(row.method, row.metric, row.split): row.value for row in rows}
    for (_, lines), metric in zip(chart["panels"], ("mape", "mae"), strict=True):
        assert list(dict(lines)) == ["guess", "completion", "pseudo-measurements", "nominal"]
        for method, points in lines:
            expected = [(s, scores[method, metric, f"test-{s}"]) for s in (10, 30, 50)]
            assert np.array(points) == pytest.approx(np.array(expected))


def test_the_baselines_read_the_meters(evaluation):
    rows = evaluation.metrics.query("scenario == 'all' and split == 'test-50' and metric == 'mape'")
    mape = dict(zip(rows["method"], rows["value"], strict=True))
    assert max(mape["completion"], mape["pseudo-measurements"]) < mape["nominal"] / 5


def test_without_a_recipe_the_splits_are_pooled(feeder, tmp_path, monkeypatch):
    def refuse(grid, **settings):
        raise GridError("It has no power flow.")

    def scored(split):
        (tmp_path / "data" / split).mkdir(parents=True)
        (tmp_path / "data" / split / "a.parquet").write_bytes(
            feeder.scenarios(split)[0].path.read_bytes()
        )
        return evaluate(Flat(dataset_grid(feeder)), open_dataset(tmp_path / "data"))

    monkeypatch.setattr(baselines, "pseudo_measurements", refuse)
    assert "There is no curve to draw" in page(scored("test-10"), tmp_path / "one")
    both = scored("test-50")
    (chart,) = charts(page(both, tmp_path / "both"))
    assert [share for share, _ in dict(chart["panels"][0][1])["guess"]] == [10, 50]
    assert both.notes == ("The baseline pseudo-measurements is left out. It has no power flow.",)


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_the_curves_are_drawn_in_chromium(evaluation, tmp_path):
    seen = drive(page(evaluation, tmp_path), Path(__file__).with_name("drive.js"), tmp_path)
    assert seen["problems"] == [] and seen["curves"] == 8
