import andes
import numpy as np
import pandas as pd
import pytest

from mlse.core.errors import SettingsError
from mlse.formats.builtin import locate
from mlse.simulation.kinds import prepare
from mlse.simulation.plan import plan_scenarios
from mlse.simulation.run import simulate

RECIPE = """
kind = "ambient"
case = "ieee14"
duration_s = 10
settling_s = 1
areas = { north = [1, 2, 3], south = [6, 8] }

[splits.train]
sensors.noise_levels = [1, 10]
groups.mixed = { count = 12, points = 2, droop = [0.7, 1.3], dispatch.load = [0.9, 1.1] }

[splits.test]
sensors.noise_levels = [0]
groups.mixed = { droop = [0.7, 1.3], dispatch.load = [0.9, 1.1], load_noise.size = 0.01 }

[splits.test-noisy]
reuse = "test"
sensors.noise_levels = [10]

[splits.test-frequency]
reuse = "test"
sensors.terminals = false

[splits.test-trips.groups.trip]
duration_s = 1
events = [{ kind = "generator-trip", time_s = 0.51, machine = 2 }]
"""
MVA = {"1": 615, "2": 60, "3": 60, "6": 25, "8": 25}


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    path = tmp_path_factory.mktemp("ambient") / "recipe.toml"
    path.write_text(RECIPE)
    return path


@pytest.fixture(scope="module")
def dataset(recipe):
    return simulate(recipe, recipe.parent / "data")


def mean_h_s(row, machines):
    inertias = [row[f"gen.{m}.h_s.true"] for m in machines]
    return pytest.approx(np.average(inertias, weights=[MVA[m] for m in machines]), rel=1e-6)


def test_a_table_has_the_channels_in_single_precision_and_weighted_truths(dataset):
    assert dataset.card["frequency_hz"] == 60
    assert dataset.card["machines"]["6"] == {"bus": "6", "mva": 25, "area": "south"}
    for scenario in dataset.scenarios("train"):
        table = scenario.read()
        np.testing.assert_allclose(table["time"], np.arange(300) / 30)
        assert table.shape[1] == 1 + 14 + 4 * 5 + 2 * (5 + 2 + 1)
        assert (table["gen.6.f_hz"] == table["bus.6.f_hz"]).all()
        assert abs(table["bus.4.f_hz"].mean() - 60) < 0.1
        assert (table.filter(like=".true").nunique() == 1).all()
        row = table.iloc[0]
        assert 3 <= row["system.all.h_s.true"] <= 7
        assert row["system.all.h_s.true"] == mean_h_s(row, MVA)
        assert row["area.south.h_s.true"] == mean_h_s(row, ["6", "8"])
    assert pd.read_parquet(scenario.path).dtypes.iloc[1:].eq(np.float32).all()


def test_training_mixes_noise_and_shares_points_that_no_test_has(dataset):
    train, (test,) = ([s.card for s in dataset.scenarios(split)] for split in ("train", "test"))
    assert {card["model"] for card in train} == {"linear"} and test["model"] == "nonlinear"
    assert {card["frequency_std_hz"] for card in train} == {1e-4, 1e-3}
    assert len({card["load_noise"]["size"] for card in train}) == 12
    assert test["load_noise"]["size"] == 0.01
    names = {card["point"] for card in train}
    points = [dataset.card["points"][name] for name in (*names, test["point"])]
    assert (
        len({p["dispatch"]["load"] for p in points}) == len({p["droop"]["1"] for p in points}) == 3
    )
    for scenario in dataset.scenarios("train"):
        scale = dataset.card["points"][scenario.card["point"]]["dispatch"]["generation_scale"]["2"]
        assert scenario.read()["gen.2.p_mw"].mean() == pytest.approx(40 * scale, rel=0.015)


def test_a_reusing_split_differs_by_its_noise_alone(dataset):
    clean, noisy, frequency = (
        dataset.scenarios(split)[0].read() for split in ("test", "test-noisy", "test-frequency")
    )
    noise = (noisy - clean).std()
    expected = {"bus.4.f_hz": 1e-3, "gen.1.p_mw": 0.615, "gen.8.q_mvar": 0.025, "gen.2.vm_pu": 1e-3}
    assert noise[list(expected)].to_dict() == pytest.approx(expected, rel=0.15)
    assert all(name.endswith(("time", "f_hz", ".true")) for name in frequency)


def test_a_trip_is_recorded_and_leaves_the_truth(dataset):
    (scenario,) = dataset.scenarios("test-trips")
    (event,), table = scenario.card["events"], scenario.read()
    assert (event["kind"], event["time_s"], event["machine"]) == ("generator-trip", 0.51, "2")
    before, after = table.iloc[15], table.iloc[16]
    assert event["p_mw"] == pytest.approx(before["gen.2.p_mw"], abs=0.2)
    assert abs(after["gen.2.p_mw"]) < 0.05 and np.isnan(after["gen.2.h_s.true"])
    assert before["system.all.h_s.true"] == mean_h_s(before, MVA)
    assert after["system.all.h_s.true"] == mean_h_s(before, ["1", "3", "6", "8"])
    assert table["bus.1.f_hz"].iloc[-1] < before["bus.1.f_hz"] - 0.03


def test_a_lost_table_is_made_again_the_same(recipe, dataset):
    path = dataset.scenarios("train")[7].path
    content = path.read_bytes()
    path.unlink()
    assert simulate(recipe, dataset.path).card == dataset.card
    assert path.read_bytes() == content


def test_a_users_case_gives_its_own_areas_and_its_classical_machines(tmp_path):
    changes = {"case": andes.get_case("npcc/npcc.xlsx"), "duration_s": 1, "settling_s": 0}
    counts = {"train.groups.nominal.count": 1, "validation.count": 0, "test.count": 0}
    changes |= {f"splits.{key}": count for key, count in counts.items()}
    dataset = simulate("ieee118-inertia", tmp_path / "npcc", settings=changes)
    table = dataset.scenarios("train")[0].read()
    # 27 are GENROU and 21 are GENCLS.
    assert table.filter(regex=r"gen.*h_s").shape[1] == len(dataset.card["machines"]) == 48
    assert table.filter(regex=r"area.*h_s").shape[1] == 6
    assert np.isfinite(table.to_numpy()).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load_noise.size": 2}, "For 2%, write 0.02"),
        ({"inertia.system_h": 4}, "system_h_s"),
        ({"sensors.noise_levels": []}, "noise_levels"),
        ({"splits.train.groups.mixed.points": 0}, "points"),
        ({"splits.test-noisy.droop": 2}, "can change only 'sensors'"),
        ({"sensors.frame_rate": 2}, "frame_rate"),
        ({"splits.train.sensors.frame_rate": 50}, "have one frame rate"),
        (
            {"splits.test.groups.mixed.events": [{"kind": "generator-trip", "time_s": 9.99}]},
            "past the last frame",
        ),
        ({"areas.south": [6]}, "no area holds machine 8"),
        ({"areas.south": [6, 8, 3]}, "3 is in both north and south"),
        ({"areas.south": [6, 9]}, "no machine '9'"),
    ],
)
def test_a_wrong_recipe_is_refused_and_nothing_is_written(recipe, tmp_path, changes, message):
    with pytest.raises(SettingsError, match=message):
        simulate(recipe, tmp_path / "data", settings=changes)
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    "name",
    ["ieee14-inertia", "ieee39-inertia", "ieee39-trips", "ieee118-inertia", "ieee39-renewables"],
)
def test_a_builtin_recipe_fits_its_case_and_tests_on_nonlinear_runs(name):
    job = prepare(locate("datasets", name), {}, name)
    simulator = job.load()
    tests = [s for s in plan_scenarios(job.recipe) if s.splits[0].startswith("test")]
    assert {simulator.describe(s)[s.splits[0]]["model"] for s in tests} == {"nonlinear"}
