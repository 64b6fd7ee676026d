"""What every row of the table of methods promises."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.api.contract import RULES, Trial
from mlse.api.methods import METHODS
from mlse.api.methods.method import Needs
from mlse.core.chunks import ChunkedEstimator
from mlse.core.results import reason_codes
from mlse.estimators.generators.model_ukf import settings_from_card
from mlse.formats.model_file import write_model
from tests.api.edits import edited
from tests.api.scans import BAD_SCAN, BLIND_SCAN, PHASORS, SCADA, scan_table
from tests.estimators.inertia.event.example import example as inertia_event
from tests.estimators.inertia.example import example as inertia_net
from tests.estimators.inertia.swing.example import example as inertia_swing
from tests.estimators.topology.test_estimator import example as topology_example

STATUSES = {"ok", "degraded", "out-of-range", "unobservable", "failed"}
MANUAL = (Path(__file__).parents[1] / "docs" / "formats.md").read_text(encoding="utf-8")
REASONS = MANUAL.partition("### Reasons")[2].partition("\n#")[0]
LEARNED = [name for name, method in METHODS.items() if method.learns]
WINDOWED = {"inertia-net", "inertia-swing", "inertia-event"}
"""These give a row per window, and not per frame."""
STATIC = [name for name, method in METHODS.items() if method.needs is Needs.GRID_AND_ANY_LAYOUT]


def generator_table(request):
    """A fault, with a gap, an outlier and a lost machine."""
    table = request.getfixturevalue("small_dataset").scenarios("test")[0].read()
    table.loc[20:23, "gen.1.p_mw"] = np.nan
    table.loc[40, "gen.3.vm_pu"] += 0.2
    table.loc[100:179, table.filter(like="gen.8.").columns] = np.nan
    return table.drop(index=[140, 141]).reset_index(drop=True)


def gp_ukf(request):
    return request.getfixturevalue("small_model"), generator_table(request)


def model_ukf(request):
    settings = settings_from_card(request.getfixturevalue("small_dataset").card)
    return mlse.estimator("model-ukf", settings), generator_table(request)


def static(method, quantities):
    return lambda _: (mlse.estimator(method, grid="case14"), scan_table(quantities))


def feeder_table(request):
    return request.getfixturevalue("feeder_dataset").scenarios("test-bad-data")[0].read()[:8]


def fase(request):
    table = request.getfixturevalue("series_dataset").scenarios("test-bad-10")[0].read()
    return request.getfixturevalue("series_model"), table.drop(index=[5, 6])[:14].reset_index(
        drop=True
    )


# A new method fails here until it has an example.
EXAMPLES = {
    "gp-ukf": gp_ukf,
    "model-ukf": model_ukf,
    "inertia-net": inertia_net,
    "inertia-swing": inertia_swing,
    "inertia-event": inertia_event,
    "wls": static("wls", SCADA + PHASORS),
    "linear-pmu": static("linear-pmu", PHASORS),
    "lav": static("lav", SCADA),
    "huber": static("huber", SCADA),
    "tracking": static("tracking", SCADA),
    "gm-pse": static("gm-pse", SCADA + PHASORS),
    "completion": lambda r: (mlse.estimator("completion", grid="case33bw"), feeder_table(r)),
    "fase": fase,
    "topology": topology_example,
    "learned-prior": lambda r: (r.getfixturevalue("feeder_model"), feeder_table(r)),
}


@pytest.fixture(params=METHODS)
def example(request):
    estimator, table = EXAMPLES[request.param](request)
    assert isinstance(estimator, mlse.Estimator)
    assert estimator.method == request.param
    return estimator, table


def test_the_contract_is_kept(example, capfd):
    estimator, table = example
    assert len(table.filter(regex=r"\.true$").columns)
    assert isinstance(estimator, ChunkedEstimator)
    mlse.check_estimator(estimator, table)
    assert capfd.readouterr() == ("", "")


def test_the_manual_lists_every_reason(example):
    estimator, table = example
    for name in reason_codes(" ".join(estimator.estimate(table).reason)):
        assert re.search(f"`{name}[`:]", REASONS), f"docs/formats.md does not list {name}"


def test_the_size_of_a_block_changes_nothing(example, monkeypatch):
    estimator, table = example
    trial = Trial(estimator, table, estimator.estimate(table), rtol=1e-9)
    assert trial.is_windowed == (estimator.method in WINDOWED)
    assert set(trial.result.status) <= STATUSES
    monkeypatch.setattr("mlse.core.chunks.BLOCK_CELLS", 100)
    assert list(RULES["pieces"](trial)) == []


@pytest.mark.parametrize("example", [*STATIC, "completion", "fase"], indirect=True)
def test_wrong_units_are_refused_after_an_empty_first_frame(example):
    estimator, table = example
    volts = table.filter(regex=r"\.vm_pu$")
    first, second = table.assign(**(volts * 230)).to_dict("records")[:2]
    state, _ = estimator.step(estimator.initial_state(), {"time": first["time"]})
    with pytest.raises(mlse.Error, match="look like kV"):
        estimator.step(state, second)


@pytest.mark.parametrize("example", STATIC, indirect=True)
def test_a_gross_error_or_a_blind_spot_costs_no_more_than_it_must(example):
    estimator, table = example
    result = estimator.estimate(table)
    expected = ["ok"] * len(table)
    expected[BAD_SCAN], expected[BLIND_SCAN] = "degraded", "unobservable"
    assert result.status.tolist() == expected
    assert result.rejected[BAD_SCAN] == "bus.4.vm_pu"
    assert result.reason[[BAD_SCAN, BLIND_SCAN]].tolist() == [
        "rejected:bus.4.vm_pu",
        "unobservable:bus.14",
    ]
    blind = result.values.loc[BLIND_SCAN]
    assert blind.index[blind.isna()].tolist() == ["bus.14.vm_pu", "bus.14.va_deg"]
    errors = result.values - table[result.values.columns + ".true"].to_numpy()
    assert (errors.abs() < 5 * result.std + 1e-9).equals(result.values.notna())


@pytest.mark.parametrize("example", LEARNED, indirect=True)
def test_a_saved_model_runs_the_same_without_the_training_libraries(example, tmp_path):
    model, table = example
    mlse.save(model, tmp_path / "model.mlse")
    mlse.write_table(table, tmp_path / "table.parquet")
    script = """
import sys
sys.modules.update(dict.fromkeys(["torch", "gpytorch", "andes", "sklearn"]))
import mlse
result = mlse.load("model.mlse").estimate(mlse.read_table("table.parquet"))
mlse.write_table(result.to_table(), "estimate.parquet")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = model.estimate(table).values
    found = mlse.read_table(tmp_path / "estimate.parquet")[expected.columns]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("example", LEARNED, indirect=True)
def test_a_model_written_wrongly_gives_a_result_or_an_error(example, tmp_path):
    model, table = example
    table = table.filter(regex=r"(?<!\.true)$")[: 320 if model.method in WINDOWED else 2]
    refused = 0
    for seed in range(100):
        record, change = edited(model.record, np.random.default_rng(seed))
        try:
            write_model(record, tmp_path / "model.mlse")
            result = mlse.load(tmp_path / "model.mlse").estimate(table)
        except mlse.Error:
            refused += 1
        else:
            assert result.std[result.status == "ok"].notna().all().all(), change
    assert refused > 50
