import json
from math import nan

import numpy as np
import pytest

import mlse
from benchmarks.accuracy import measuring
from benchmarks.accuracy.__main__ import main
from benchmarks.accuracy.cases import CASES, GROUPS
from benchmarks.datasets import digest
from mlse.formats.builtin import locate
from mlse.simulation.recipe import read_recipe

BASE = "60fps-65db-inputs"


@pytest.mark.parametrize("name", CASES)
def test_every_case_is_a_recipe_with_all_groups_in_its_split(name):
    case = CASES[name]
    recipe = read_recipe(locate("datasets", case.recipe), case.recipe_settings(4), name)
    assert [recipe.count(case.split, group) for group in GROUPS] == [4] * 4
    assert recipe.splits["test"].groups.keys() == set(GROUPS)
    assert recipe.seed not in (0, 1)


def test_lower_rates_double_the_errors_allowed_and_not_the_coverage():
    scores = {name: target.most for name, target in CASES["30fps-65db-inputs"].targets.items()}
    assert scores["angle_rmse_deg.fault"] == 0.24
    assert measuring.missed(CASES["50fps-65db-inputs"], scores) == []
    assert measuring.missed(CASES[BASE], scores) == [n for n in scores if "coverage" not in n]
    unmeasured = scores | {"speed_rmse_pu": nan}
    assert measuring.missed(CASES["30fps-65db-inputs"], unmeasured) == ["speed_rmse_pu"]


def test_a_run_reports_the_models_errors_and_resumes(
    tmp_path, monkeypatch, small_dataset, small_model
):
    models = [small_model]
    monkeypatch.setattr(measuring, "simulated", lambda *_: small_dataset)
    monkeypatch.setattr(measuring, "digest", lambda *_: "same")
    monkeypatch.setattr(mlse, "train", lambda *_, **__: models.pop())
    texts = []
    for _ in range(2):
        assert main(["--out", str(tmp_path), "--only", BASE, "--jobs", "1"]) == 0
        texts.append((tmp_path / "accuracy.md").read_text("utf-8"))
    assert texts[0] == texts[1]

    record = json.loads((tmp_path / "accuracy.json").read_text())["cases"][BASE]
    assert list(record["scores"]) == ["gp-ukf", "frozen", "model-ukf", "model-ukf-wrong"]
    assert list(record["knows"].values()) == ["exact", "start", "exact", "20% off"]
    table = next(s for s in small_dataset.scenarios("test") if s.name == "fault-01").read()
    angles = small_model.estimate(table).values.filter(like="delta_deg")
    errors = (angles - table[angles.columns + ".true"].to_numpy())[table["time"] >= 0.5]
    rmse = np.sqrt((((errors.to_numpy() + 180) % 360 - 180) ** 2).mean())
    scores = record["scores"]["gp-ukf"]
    assert scores["angle_rmse_deg.fault"] == pytest.approx(rmse, rel=0.01)
    assert f"{scores['angle_rmse_deg.fault']:.3f}" in texts[0]
    # The small dataset has no ramp, and a group that was not measured must not pass.
    assert scores["angle_rmse_deg.ramp"] is None
    assert "angle_rmse_deg.ramp" in record["missed"]
    assert "**missed**" in texts[0]


def test_kept_results_are_not_used_after_the_code_changes(tmp_path):
    (tmp_path / "filter.py").write_text("gain = 1")
    before = digest(tmp_path, "case")
    assert digest(tmp_path, "case") == before != digest(tmp_path, "other case")
    (tmp_path / "filter.py").write_text("gain = 2")
    assert digest(tmp_path, "case") != before
