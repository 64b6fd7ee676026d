"""The methods of bus voltages on a multiphase grid, against OpenDSS."""

import os
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import mlse
from mlse.api.inspect.case_facts import case_facts
from mlse.evaluation.voltages.static.allocation import load_allocation
from mlse.evaluation.voltages.static.estimate_page import estimate_report
from mlse.formats.builtin import locate
from mlse.grid.channels import all_channels, channel_values
from mlse.grid.equations import equations_of, measurement_function, sparse_jacobian
from mlse.grid.feeders.feeder import feeder_of
from mlse.grid.power_flow import solve_power_flow
from mlse.grid.switching import changes_of, in_state

TAPS = [f"branch.transformer-r{phase}.tap" for phase in "abc"]


def errors(estimate, table, quantity="vm"):
    """The errors of the phases, and the same in σ."""
    names = [c for c in estimate.values if re.search(rf"\.{quantity}_[abc]_", c)]
    gaps = estimate.values[names].to_numpy() - table[[c + ".true" for c in names]].to_numpy()
    return gaps, gaps / estimate.std[names].to_numpy()


def covered(estimate, table, quantity="vm"):
    return np.mean(np.abs(errors(estimate, table, quantity)[1]) < 1.96)


def village(path, split="test"):
    return mlse.read_table(path / split / "day-01.parquet")


def in_operation(grid, like, state, rows=6, seed=1):
    """Noisy scans of the meters of a table, and the truth, in another state at the case's loads."""
    usual = {own.channel: own.usual for own in grid.actuators if own.is_automatic}
    own = in_state(grid, changes_of(grid, usual | state))
    voltages = list(all_channels(grid)[equations_of(grid).voltage_rows])
    read = [name for name in like if f"{name}.std" in like]
    values = channel_values(own, solve_power_flow(own), read + voltages)
    true, std = (
        np.nan_to_num(values[: len(read)]),
        like[[f"{n}.std" for n in read]].mean().to_numpy(),
    )
    noisy = true + std * np.random.default_rng(seed).standard_normal((rows, len(read)))
    columns = {"time": 60.0 * np.arange(rows)} | dict(zip(read, noisy.T, strict=True)) | usual
    columns |= {f"{name}.std": own for name, own in zip(read, std, strict=True)}
    columns |= {f"{n}.true": own for n, own in zip(voltages, values[len(read) :], strict=True)}
    return pd.DataFrame(columns)


def test_the_power_flow_is_that_of_opendss_in_any_state(town, town_data, tmp_path):
    script = (town_data.path / "grid.dss").read_text() + (
        "set controlmode=off\nedit line.tie enabled=yes\nopen line.sw 1\n"
        "edit transformer.rb wdg=2 tap=0.975\nedit transformer.mill wdg=2 tap=1.025\n"
        "edit capacitor.bank states=[1 0]\n"
    )
    (tmp_path / "other.dss").write_text(script)
    other = mlse.read_grid(tmp_path / "other.dss")
    state = {own.channel: own.usual for own in other.actuators}
    state |= {"branch.line-tie.closed": 1, "branch.line-sw.closed": 0}
    state |= {"branch.transformer-mill.tap": 4}
    assert (state[TAPS[1]], state["shunt.bank.step"]) == (-4, 1)
    for ours, theirs in ((town, town), (in_state(town, changes_of(town, state)), other)):
        assert ours.bus_ids == theirs.bus_ids
        expected = theirs.circuit.voltage / theirs.circuit.base_v
        assert np.abs(solve_power_flow(ours).voltages - expected).max() < 1e-6


@pytest.mark.parametrize("script", ["ieee13/IEEE13Nodeckt.dss", "ieee123/IEEE123Master.dss"])
def test_the_power_flow_is_that_of_opendss_on_public_feeders(script):
    pytest.importorskip("opendssdirect")
    if not (path := Path(os.environ.get("MLSE_PUBLIC_DATA", ""), "opendss", script)).is_file():
        pytest.skip("MLSE_PUBLIC_DATA names no folder with the OpenDSS feeders")
    grid = mlse.read_grid(path)
    expected = grid.circuit.voltage / grid.circuit.base_v
    assert np.abs(solve_power_flow(grid).voltages - expected).max() < 1e-6


def test_every_kind_of_channel_has_the_value_that_opendss_gives(town, scans):
    for table in (scans("all"), scans("mixed")):
        row, voltages = table.iloc[17], all_channels(town)[equations_of(town).voltage_rows]
        polar = row[[name + ".true" for name in voltages]].to_numpy(float).reshape(-1, 2)
        state = replace(
            solve_power_flow(town), voltages=polar[:, 0] * np.exp(1j * np.radians(polar[:, 1]))
        )
        read = [name for name in table if f"{name}.std" in table]
        # The taps are not given, so they too must follow from the voltages.
        found = channel_values(town, state, read)
        np.testing.assert_allclose(found, row[[name + ".true" for name in read]], atol=2e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_is_the_derivative(town, seed):
    equations, rng = equations_of(town), np.random.default_rng(seed)
    groups = equations.groups.select(np.arange(equations.first_current))
    point = equations.nominal + 1e-3 * rng.standard_normal(equations.nominal.shape)
    step = 1e-8 * rng.standard_normal(point.shape)
    up, down = (measurement_function(groups, point + s, len(point))[0] for s in (step, -step))
    blocks = measurement_function(groups, point, len(point))[1]
    jacobian = sparse_jacobian(groups, blocks, len(point))
    gaps = (up - down).ravel() / 2 - jacobian @ step.ravel()
    assert (np.abs(gaps) <= 1e-5 * (abs(jacobian) @ np.abs(step.ravel())) + 1e-15).all()


@pytest.mark.parametrize("method", ["wls", "huber", "lav", "tracking"])
def test_exact_readings_give_the_state_back(town, scans, method):
    table = scans("exact").head(4)
    found = mlse.estimator(method, grid=town).estimate(table)
    assert np.abs(errors(found, table)[0]).max() < 1e-6
    assert np.abs(errors(found, table, "va")[0]).max() < 1e-4
    neutral = "bus.h2.vm_n_pu"
    np.testing.assert_allclose(found.values[neutral], table[neutral + ".true"], atol=1e-6)


def test_wls_has_honest_bars_on_voltages_flows_and_unbalance(town, scans):
    table = scans("all")
    found = mlse.estimator("wls", grid=town, flows=True, power_quality=True).estimate(table)
    assert (found.status == "ok").mean() > 0.8
    assert 0.8 < covered(found, table) < 0.995
    names = [
        f"bus.mill.{quantity}_{phase}_{unit}"
        for phase in "abc"
        for quantity, unit in (("vm", "pu"), ("va", "deg"))
    ]
    polar = table[[name + ".true" for name in names]].to_numpy().reshape(-1, 3, 2)
    phasors, turn = polar[..., 0] * np.exp(1j * np.radians(polar[..., 1])), np.exp(2j * np.pi / 3)
    unbalance = 100 * np.abs(
        phasors @ turn ** np.array([0, 2, 1]) / (phasors @ turn ** np.arange(3))
    )
    flow = "branch.line-head.p_from_b_mw"
    for name, true in (("bus.mill.unbalance_pct", unbalance), (flow, table[flow + ".true"])):
        assert 0.6 < np.std((found.values[name] - true) / found.std[name]) < 1.4
    phase, neutral = (
        table[f"bus.h1.vm_{p}_pu.true"] * np.exp(1j * np.radians(table[f"bus.h1.va_{p}_deg.true"]))
        for p in "an"
    )
    low, name = np.abs(phase - neutral), "bus.h1.vm_an_pu"
    assert 0.6 < np.std((found.values[name] - low) / found.std[name]) < 1.4
    chance = found.values["bus.h1.outside_a_pct"]
    assert (chance[low.between(0.96, 1.04)] < 1).all() and (chance[low < 0.94] > 99).all()


@pytest.mark.parametrize("method", ["wls", "huber"])
def test_a_bad_reading_is_named(town, scans, method):
    table = scans("all").head(3)
    table.loc[1, "bus.m4.vm_b_pu"] += 0.05
    found = mlse.estimator(method, grid=town).estimate(table)
    assert found.rejected.iloc[1] == "bus.m4.vm_b_pu"
    assert np.abs(errors(found, table)[1]).max() < 4.5


def test_wls_leaves_empty_what_its_meters_do_not_determine(town, scans):
    table = scans("all").head(2)
    table = table.drop(columns=[c for c in table if c.startswith("bus.h") and ".true" not in c])
    table = table.drop(columns=[c for c in table if c.startswith("branch.line-head")])
    found, survey = (
        mlse.estimator("wls", grid=town).estimate(table),
        mlse.observability(table, town),
    )
    assert set(found.status) == {"unobservable"}
    empty = found.values.iloc[0].isna()
    assert empty["bus.h2.vm_b_pu"] and not empty["bus.m3.vm_a_pu"]
    assert np.nanmax(np.abs(errors(found, table)[1])) < 4
    assert survey.buses["magnitude"].tolist() == (~empty[::2]).tolist()
    assert "bus.h1.p_a_mw" in survey.add_scada and "h1" in survey.add_pmus and not survey.notes
    table[survey.add_scada] = scans("all").head(2)[[name + ".true" for name in survey.add_scada]]
    assert mlse.estimator("wls", grid=town).estimate(table).values.notna().all(axis=None)


@pytest.mark.parametrize("split", ["", "mixed", "no-taps"])
def test_the_few_meter_methods_beat_load_allocation_with_honest_bars(
    town, town_model, scans, split
):
    table = scans(split)
    floor = np.abs(errors(load_allocation(town).estimate(table), table)[0]).mean()
    for model in (town_model, mlse.estimator("completion", grid=town)):
        found = model.estimate(table)
        assert np.abs(errors(found, table)[0]).mean() < floor
        assert covered(found, table) > 0.86 and covered(found, table, "va") > 0.86


def test_readings_alone_teach_a_prior(town, town_data, scans):
    settings = {"source": "readings", "iterations": 3}
    model, table = mlse.train("learned-prior", town_data, grid=town, settings=settings), scans()
    found, floor = (own.estimate(table) for own in (model, load_allocation(town)))
    assert np.abs(errors(found, table)[0]).mean() < np.abs(errors(floor, table)[0]).mean()
    assert covered(found, table) > 0.86


def test_a_model_file_holds_the_network(town_model, scans, tmp_path, monkeypatch):
    mlse.save(town_model, path := tmp_path / "town.mlse")
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    table, loaded = scans().head(6), mlse.load(path)
    pd.testing.assert_frame_equal(*(m.estimate(table).to_table() for m in (loaded, town_model)))
    ranked = mlse.observability(model=path, add=2)
    assert ranked.std_pu > ranked.meters["std_pu"].iloc[0] > ranked.meters["std_pu"].iloc[1]


def test_the_contract_of_every_estimator_holds(town_model, scans):
    mlse.check_estimator(town_model, scans("means").head(9))


def test_late_means_inform_the_scans_between_them(town, scans):
    table = scans("means")
    only_scada = table[
        [c for c in table if c.endswith(".true") or not c.startswith("bus.") or "grid" in c]
    ]
    settings = {"pseudo_measurements": True}
    found, alone = (
        mlse.estimator("wls", grid=town, **settings).estimate(t) for t in (table, only_scada)
    )
    assert np.abs(errors(found, table)[0]).mean() < 0.9 * np.abs(errors(alone, table)[0]).mean()
    assert covered(found, table) > 0.9 and (found.status == "ok").mean() > 0.8
    assert "biased" not in "".join(mlse.estimator("wls", grid=town).estimate(table).reason)
    instant = mlse.estimator("wls", grid=town, smart_meters={"mean_s": 0}, **settings).estimate(
        table
    )
    arrives = table["bus.m4.p_a_mw"].notna()
    assert (instant.status[arrives.to_numpy()] != "ok").mean() > 0.5


@pytest.mark.parametrize(
    ("state", "code"),
    [
        ({"branch.line-tie.closed": 1}, "switched:branch.line-tie"),
        ({"branch.line-spur.closed": 0}, "de-energised:bus.house"),
        ({"shunt.bank.step": 1}, "switched:shunt.bank"),
        ({TAPS[0]: -3}, "tap:branch.transformer-ra"),
    ],
)
def test_a_change_is_followed_whether_or_not_it_is_stated(town, town_model, scans, state, code):
    table, wls = in_operation(town, scans("all"), state), mlse.estimator("wls", grid=town)
    for model in (wls, town_model):
        stated = model.estimate(table.assign(**state))
        assert "switched" not in "".join(stated.reason) and not "".join(stated.rejected)
        assert np.nanmax(np.abs(errors(stated, table)[1])) < 4.5
    found = wls.estimate(table)
    assert code in found.reason.iloc[-1].split()
    assert np.nanmax(np.abs(errors(found, table)[1][-1])) < 4.5
    # The tie carries little, so it takes a few scans to show.
    assert "ok" not in set(found.status[2:])


def test_an_outage_is_found_far_above_the_meters_that_it_silences(village_data):
    grid, like = mlse.read_grid(village_data / "grid.dss"), village(village_data, "test-all")
    like = like.drop(columns=like.filter(regex=r"^bus\.north\d\.").columns)
    before, after = (
        in_operation(grid, like, s, rows=3) for s in ({}, {"branch.line-north1.closed": 0})
    )
    table = pd.concat([before, after.assign(time=after["time"] + 180)], ignore_index=True)
    found = mlse.estimator("wls", grid=grid, pseudo_measurements=True).estimate(table)
    assert re.search(r"switched:branch.line-north1\b", found.reason.iloc[-1])
    assert np.isnan(found.values["bus.north1.vm_a_pu"].iloc[-1])


@pytest.mark.parametrize("voltmeter", [True, False])
def test_a_customer_who_draws_nothing_is_no_outage(village_data, voltmeter):
    grid, table = mlse.read_grid(village_data / "grid.dss"), village(village_data, "test-all")
    powers = table.filter(regex=r"^bus\.south12\.[pq]_._m(w|var)$").columns
    table.loc[1:, powers], table.loc[1:, powers + ".std"] = 0.0, 1e-6
    voltages = table.filter(regex=r"^bus\.south1[12]\.vm_._pu(\.std)?$").columns
    found = mlse.estimator("completion", grid=grid).estimate(
        table if voltmeter else table.drop(columns=voltages)
    )
    assert "switched" not in "".join(found.reason) and found.values.notna().all(axis=None)


def test_a_regulator_that_no_table_states_is_estimated(town, scans):
    table = in_operation(town, scans("all"), {TAPS[0]: -3}, rows=2).drop(columns=TAPS)
    found = mlse.estimator("wls", grid=town).estimate(table)
    assert set(found.reason) == {"tap:branch.transformer-ra"}
    assert np.abs(errors(found, table)[1]).max() < 4.5
    held = mlse.estimator("wls", grid=town, follow_switching=False).estimate(table)
    assert all("rejected" in reason for reason in held.reason)


def test_lines_that_are_all_too_long_are_named_and_widen_the_bars(town, town_data, scans):
    wrong, table = feeder_of(town.circuit.with_lines_scaled(1.3)), scans("all")[24:44]
    learned = mlse.train("learned-prior", town_data, grid=wrong)
    for model in (mlse.estimator("wls", grid=wrong, follow_switching=False), learned):
        found = model.estimate(table)
        assert all("line-impedances" in reason for reason in found.reason[5:])
        assert covered(found, table) > 0.9
    assert "line-impedances" not in "".join(mlse.estimator("wls", grid=town).estimate(table).reason)
    finding = mlse.audit(table, wrong).table
    assert finding[["element", "kind"]].to_numpy().tolist() == [["lines", "impedance"]]
    assert abs(finding["estimate"][0] - 1 / 1.3) < 3 * finding["std"][0] < 0.1


def test_the_chance_of_being_outside_the_limits_follows_the_wider_bars(town, scans):
    wrong = feeder_of(town.circuit.with_lines_scaled(1.3))
    wls = mlse.estimator("wls", grid=wrong, follow_switching=False, power_quality=True)
    found = wls.estimate(scans("all")[30:34])
    for name in found.values.filter(regex=r"vm_[abc]_pu$"):
        limited = own if (own := name.replace("_pu", "n_pu")) in found.values else name
        size, std = found.values[limited], found.std[limited]
        chance = found.values[name.replace("vm_", "outside_").replace("_pu", "_pct")]
        expected = 100 * (ndtr((0.95 - size) / std) + ndtr((size - 1.05) / std))
        np.testing.assert_allclose(chance, expected, atol=1e-6)


def test_an_ammeter_on_a_phase_with_no_load_leaves_the_bars_as_they_are(village_data):
    grid, table = mlse.read_grid(village_data / "grid.dss"), village(village_data).head(3)
    names = [f"branch.line-north12.im_from_{phase}_pu" for phase in "abc"]
    idle = np.array(names)[channel_values(grid, solve_power_flow(grid), names) < 1e-6]
    assert len(idle) == 2
    noise = {name: [2.5e-4, 3e-4, 2e-4] for name in idle} | {f"{name}.std": 1e-4 for name in idle}
    wls = mlse.estimator("wls", grid=grid, pseudo_measurements=True)
    np.testing.assert_allclose(
        *(wls.estimate(own).std.filter(like="vm_") for own in (table.assign(**noise), table)), 0.02
    )


def test_a_bank_that_first_moves_in_validation_widens_no_load(town, town_data):
    tables = {split: list(town_data.tables(split).values()) for split in ("train", "validation")}
    bank = "shunt.bank.step.true"
    moved = tables | {"validation": [own.assign(**{bank: 1.0}) for own in tables["validation"]]}
    spreads = [
        np.median(blocks[blocks[:, 1, 1] > 0, 0, 0])
        for data in (tables, moved)
        for blocks in [mlse.train("learned-prior", mlse.read_dataset(data, grid=town)).prior.blocks]
    ]
    assert spreads[1] < 3 * spreads[0]


def test_customers_that_scatter_more_than_in_training_still_fit(
    village_data, monkeypatch, tmp_path
):
    calm = {"interval_s": 7000, "motion": {"each_load_noise": 0.15}, "groups": {"days": {}}}
    splits = {"train": calm | {"scans": 100}, "validation": calm | {"scans": 20}}
    splits["test"] = calm | {"scans": 12, "motion": {"each_load_noise": 0.25}}
    recipe = {"kind": "feeder", "case": str(village_data / "grid.dss"), "splits": splits}
    data = mlse.simulate(recipe | {"meters": {"customers": 1.0}}, tmp_path / "data", jobs=1)
    model = mlse.train("learned-prior", data, settings={"follow_switching": False})
    table = data.scenarios("test")[0].read()
    share = (model.estimate(table).status == "ok").mean()
    monkeypatch.setattr("mlse.estimators.voltages.few_meters.posterior._MANY", np.inf)
    assert share > (model.estimate(table).status == "ok").mean() + 0.3


def test_the_audit_puts_customers_on_their_phases(tmp_path):
    meters = {"customers": 1.0, "customer_powers": "none"}
    splits = {"test": {"scans": 168, "interval_s": 3600, "groups": {"week": {}}}}
    case = str(locate("datasets", "village-feeder").with_name("village.dss"))
    recipe = {"kind": "feeder", "case": case, "wrong_phase": 0.15, "meters": meters}
    pytest.importorskip("opendssdirect")
    data = mlse.simulate(recipe | {"splits": splits}, tmp_path / "data", jobs=1)
    found = mlse.audit(data.scenarios("test")[0].read(), data.path / "grid.dss").table
    moved = {row.element.split(".")[1]: row.estimate for row in found.itertuples()}
    wrong = {own["bus"]: "abc".index(own["true"]) + 1 for own in data.card["wrong_phase"]}
    assert moved == wrong and len(wrong) > 2


def test_a_high_leg_is_neither_implausible_nor_outside_its_limits(tmp_path):
    pytest.importorskip("opendssdirect")
    (path := tmp_path / "shop.dss").write_text(
        "New Circuit.shop basekv=12.47\nNew Line.l sourcebus pole length=1\n"
        "New Transformer.light phases=1 windings=3 buses=[pole.1 shop.1.0 shop.0.2]\n"
        "~ kvs=[7.2 .12 .12] kvas=[25 25 25] xhl=1.4 xht=1.4 xlt=1\n"
        "New Transformer.power phases=1 buses=[pole.2 shop.2.3] kvs=[7.2 .24] kvas=[10 10]\n"
        "New Load.motor bus1=shop conn=delta kv=.24 kw=8 pf=.8\n"
        "Set voltagebases=[12.47 .208]\nCalcv\n"
    )
    table = pd.DataFrame({"time": [0.0], "bus.pole.vm_a_pu": 1.0})
    found = mlse.estimator("completion", grid=path, power_quality=True).estimate(table)
    assert found.status[0] == "ok" and found.values["bus.shop.vm_c_pu"][0] > 1.6
    assert found.values["bus.shop.outside_c_pct"][0] < 30


def test_a_load_that_the_circuit_lacks_needs_the_setting(town, scans):
    table = scans("all").head(2).assign(**{"bus.pole.p_a_mw": -0.05, "bus.pole.p_a_mw.std": 1e-3})
    assert "bus.pole.p_a_mw" in mlse.estimator("wls", grid=town).estimate(table).rejected.iloc[0]
    loose = mlse.estimator("wls", grid=town, zero_injections="none", pseudo_measurements=True)
    assert not "".join(loose.estimate(table).rejected)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        (
            "bus.farm.vm_a_pu",
            "bus farm .* has no phase a. Its phases are c, as in bus.farm.vm_c_pu",
        ),
        ("bus.house.vm_bc_pu", "has no phase bc. Its phases are a, b"),
        ("bus.h1.vm_pu", "has a vm_pu for each phase. Its phases are a, b, c, n"),
        ("branch.transformer-tap.p_from_a_mw", "no phase a at its from end. Its phases are c"),
        ("branch.transformer-ra.ratio_pu", "has no ratio_pu"),
        ("bus.Farm.vm_c_pu", "lower case in a channel. Write bus.farm,"),
        ("bus.nowhere.vm_a_pu", "no bus 'nowhere'"),
    ],
)
def test_a_channel_that_the_grid_lacks_is_an_error(town, channel, message):
    table = pd.DataFrame({"time": [0.0], "bus.grid.vm_a_pu": 1.0, channel: 1.0})
    with pytest.raises(mlse.Error, match=message):
        mlse.estimator("completion", grid=town).estimate(table)


def test_what_needs_a_balanced_grid_says_so(town, town_data, tmp_path):
    calls = [
        lambda: mlse.estimator("linear-pmu", grid=town),
        lambda: mlse.estimator("gm-pse", grid=town),
        lambda: mlse.estimator("completion", grid=town, problem="radial"),
        lambda: mlse.estimator("wls", grid=town, layout=tmp_path / "layout.toml"),
        lambda: mlse.train("fase", town_data, grid=town),
        lambda: mlse.train(
            "learned-prior", town_data, grid=town, settings={"impedance_relative_std": 0.1}
        ),
        lambda: mlse.structure(town),
        lambda: mlse.audit(pd.DataFrame(), town, corrected=tmp_path / "town.m"),
    ]
    for call in calls:
        with pytest.raises(mlse.Error, match="needs a balanced grid, and town is multiphase"):
            call()


def test_inspect_counts_the_phases(town_data):
    facts = dict(case_facts(town_data.path / "grid.dss"))
    assert facts["kind"] == "multiphase grid" and facts["nodes"].endswith("3 on n)")
    assert facts["net load by phase"].startswith("a: 0.87 MW")


def test_the_audit_finds_a_meter_a_tap_and_a_switch(town, scans):
    sound = in_operation(town, scans("all"), {}, rows=8)
    assert mlse.audit(sound, town).table.empty
    gain = sound.assign(**{"bus.m4.p_a_mw": 1.3 * sound["bus.m4.p_a_mw"]})
    tapped = in_operation(town, scans("all"), {TAPS[1]: -2}, rows=8)
    tied = in_operation(town, scans("all"), {"branch.line-tie.closed": 1}, rows=8)
    for table, element, kind, value in (
        (gain, "bus.m4.p_a_mw", "gain", 1.3),
        (tapped, "branch.transformer-rb", "tap", -2),
        (tapped.drop(columns=TAPS), "branch.transformer-rb", "tap", -2),
        (tied, "branch.line-tie", "switch", 1),
    ):
        found = mlse.audit(table, town).table
        assert found["finding"].max() == 1
        assert (found["element"][0], found["kind"][0]) == (element, kind)
        assert found["estimate"][0] == pytest.approx(value, abs=0.05)


def test_evaluate_has_load_allocation_among_its_baselines(town_model, scans):
    data = mlse.read_dataset({"test": [scans().head(5)]}, grid=town_model.grid)
    metrics = mlse.evaluate(town_model, data).metrics
    rows = metrics[(metrics["quantity"] == "vm_pu") & (metrics["metric"] == "mape")]
    mape = rows.groupby("method")["value"].first()
    assert mape["learned-prior"] < mape["load-allocation"] < mape["flat"] < 5


def test_the_report_draws_each_phase_against_distance(town_model, scans, tmp_path):
    table = scans().head(2)
    estimate_report(town_model, table, town_model.estimate(table), path := tmp_path / "town.html")
    assert "Unbalance" in (html := path.read_text()) and "own map" in html
