"""Profiles, tap control and switching, against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import mlse
from tests.simulation.scans.small_case import CASE

SCANS, STEP_S = 10, 900
LOADED = (2, 3, 4, 5)
TIE = {"kind": "switching", "switch": 0, "closed": True}
TAP = {"kind": "tap-step", "branch": "trafo-0", "steps": -2}
OUTAGE = {"kind": "outage", "branch": "line-0"}
CONTROL = {"branch": "trafo-0", "bus": 1, "vm_pu": [0.99, 1.01]}


def network():
    """Two feeders, 1-2-3 and 1-4-5, and a tie from 3 to 5 that is open at 5."""
    net = pp.create_empty_network()
    for kv in (110, *[20] * 5):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_changer_type="Ratio")
    for ends in ((1, 2), (2, 3), (1, 4), (4, 5), (3, 5)):
        pp.create_line(net, *ends, 3.0, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_switch(net, 5, 4, "l", closed=False)
    for bus in LOADED:
        pp.create_load(net, bus, 1.0, 0.25)
    pp.create_sgen(net, 3, 0.5)
    return net


def profiles(seed=0, rows=3 * SCANS):
    random = np.random.default_rng(seed)
    columns = {f"load.{bus}.p_mw": random.uniform(0.2, 2, rows) for bus in LOADED}
    columns |= {f"load.{bus}.q_mvar": random.uniform(0, 0.6, rows) for bus in LOADED[1:]}
    columns |= {"gen.3.p_mw": random.uniform(0, 4, rows), "covariate.sun.value": np.arange(rows)}
    columns["gen.0.vm_pu"] = 1 + 0.05 * np.sin(np.arange(rows) / 1.5)
    time = pd.date_range("2024-03-01T00:00Z", periods=rows, freq=f"{STEP_S}s")
    return pd.DataFrame({"time": time, **columns})


@pytest.fixture(scope="module")
def case():
    return pp.to_json(network())


@pytest.fixture
def simulate(case, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.json").write_text(case)
    (tmp_path / "small.m").write_text(CASE)

    def make(table=None, **settings):
        (profiles() if table is None else table).to_csv("profiles.csv", index=False)
        recipe = {
            "kind": "series",
            "case": "grid.json",
            "profiles": {"file": "profiles.csv"},
            "scans": SCANS,
            "interval_s": STEP_S,
            "meters": {"voltages": 1.0, "injections": 1.0, "flows": 1.0, "currents": 1.0},
            "splits": {"test": {"groups": {"day": {}}}},
        }
        return mlse.simulate(recipe, tmp_path_factory.mktemp("data"), settings=settings)

    return make


def first(data, split="test"):
    return data.scenarios(split)[0].read()


def at(scan, event, scans=None):
    return event | {"time_s": scan * STEP_S} | ({"duration_s": scans * STEP_S} if scans else {})


@pytest.mark.parametrize("seed", range(2))
def test_every_true_value_is_pandapowers(simulate, seed):
    given, net = profiles(seed), network()
    events = [at(1, OUTAGE, 4), at(3, TIE, 4), at(2, {"kind": "outage", "branch": "line-3"}, 1)]
    table = first(simulate(given, events=events, tap_controls=[CONTROL]))
    assert table["branch.line-0.closed.true"].tolist() == [1, 0, 0, 0, 0, 1, 1, 1, 1, 1]
    assert table["switch.0.closed.true"].tolist() == [0, 0, 0, 1, 1, 1, 1, 0, 0, 0]
    assert table["branch.trafo-0.tap.true"].nunique() > 3
    for (_, row), (_, inputs) in zip(table.iterrows(), given.iterrows(), strict=False):
        net.load.p_mw = [inputs[f"load.{bus}.p_mw"] for bus in LOADED]
        net.load.q_mvar = [inputs.get(f"load.{b}.q_mvar", net.load.p_mw[0] / 4) for b in LOADED]
        net.sgen.p_mw, net.ext_grid.vm_pu = inputs["gen.3.p_mw"], inputs["gen.0.vm_pu"]
        net.trafo.tap_pos = row["branch.trafo-0.tap.true"]
        net.switch.closed = bool(row["switch.0.closed.true"])
        net.line.in_service = [bool(row.get(f"branch.line-{n}.closed.true", 1)) for n in range(5)]
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        buses, lines = net.res_bus, net.res_line.fillna(0)
        expected = {
            "bus.{}.vm_pu": buses.vm_pu,
            "bus.{}.va_deg": buses.va_degree,
            "bus.{}.p_mw": -buses.p_mw.fillna(0),
            "bus.{}.q_mvar": -buses.q_mvar.fillna(0),
            "branch.line-{}.p_from_mw": lines.p_from_mw,
            "branch.line-{}.q_to_mvar": lines.q_to_mvar,
            "branch.line-{}.im_from_pu": lines.i_from_ka * np.sqrt(3) * 20,
        }
        for name, values in expected.items():
            found = [row[name.format(index) + ".true"] for index in values.index]
            np.testing.assert_allclose(found, values, atol=1e-6, err_msg=name)


def test_dead_meters_read_zero_plus_noise_and_dead_voltages_have_no_truth(simulate):
    table = first(simulate(scans=30, events=[at(1, OUTAGE)], **{"meters.pmus": [2]}))[1:]
    assert table[["bus.2.vm_pu.true", "bus.3.va_deg.true"]].isna().all(axis=None)
    for name in ("bus.3.vm_pu", "bus.2.va_deg", "bus.3.p_mw", "branch.line-0.im_from_pu"):
        assert np.sqrt(np.mean((table[name] / table[f"{name}.std"]) ** 2)) == pytest.approx(1, 0.4)


def test_only_stated_changes_are_in_the_state_channels(simulate):
    events = [at(2, TAP), at(4, TAP | {"stated": False}, 2), at(5, OUTAGE | {"stated": False})]
    states = {"told": True, "untold": False}
    reused = {f"splits.test-{n}": {"reuse": "test", "meters.states": s} for n, s in states.items()}
    data = simulate(events=events, **reused)
    table, told, untold = (first(data, f"test{name}") for name in ("", "-told", "-untold"))
    assert table["branch.trafo-0.tap"].tolist() == [0] * 2 + [-2] * 8
    assert table["branch.trafo-0.tap.true"].tolist() == [0, 0, -2, -2, -4, -4, -2, -2, -2, -2]
    assert "branch.line-0.closed" not in table
    for channel in ("branch.trafo-0.tap", "branch.line-0.closed"):
        assert told[channel].tolist() == table[f"{channel}.true"].tolist()
    pd.testing.assert_frame_equal(untold, table.drop(columns="branch.trafo-0.tap"))
    assert data.scenarios("test")[0].card["events"][1] == {
        "kind": "tap-step",
        "time_s": 3600,
        "scans": 2,
        "channel": "branch.trafo-0.tap",
        "steps": -2,
        "stated": False,
    }


def test_tap_control_holds_the_band_and_moves_only_outside_it(simulate):
    table = first(simulate(scans=20, tap_controls=[CONTROL]))
    assert table["bus.1.vm_pu.true"].between(0.99, 1.01).all()
    # Each step of 1.5% was needed: one fewer would have left the voltage outside.
    moved = np.sign(table["branch.trafo-0.tap"].diff().dropna())
    undone = table["bus.1.vm_pu.true"][1:] * (1 + 0.0165 * moved)
    assert moved.any() and not undone[moved != 0].between(0.99, 1.01).any()


def test_tap_control_waits_stops_at_its_limit_and_does_not_hunt(simulate):
    still = profiles().iloc[:, :1].assign(**{"gen.0.vm_pu": 1.0})
    motion = {"load": 1, "each_load_walk": 0}

    def taps(**control):
        data = simulate(still, motion=motion, tap_controls=[CONTROL | control])
        return first(data)["branch.trafo-0.tap"].tolist()

    assert taps(vm_pu=[1.3, 1.4], delay_s=2 * STEP_S) == [0] * 2 + [-9] * 8
    assert len(set(taps(vm_pu=[1.0199, 1.0201]))) == 1


def test_a_branch_with_no_positions_steps_its_ratio(simulate):
    step = at(3, {"kind": "tap-step", "branch": 1, "steps": 2})
    table = first(simulate(case="small.m", profiles=None, events=[step]))
    assert table["branch.1.ratio_pu"].tolist() == [1] * 3 + [1.025] * 7
    assert table["bus.10.vm_pu.true"].diff()[3] < -0.01


def test_stamps_and_covariates_pass_through_and_scenarios_follow_one_another(simulate):
    day = {"count": 2, "start": "2024-03-01T02:00+01:00"}
    data = simulate(interval_s=STEP_S / 2, **{"splits.test.groups.day": day})
    table = pd.concat([scenario.read() for scenario in data.scenarios("test")])
    assert table["time"].tolist() == list(pd.date_range("2024-03-01T01:00Z", None, 20, "450s"))
    assert table["covariate.sun.value"].tolist() == list(4 + np.arange(20) / 2)


def test_scenarios_of_one_start_differ_by_their_events_alone(simulate):
    start = {"start": "2024-03-01T01:00Z"}
    twin = {"groups": {"other": start | {"events": [at(5, TAP)]}}}
    data = simulate(**{"splits.test.groups.day": start, "splits.test-tap": twin})
    clean, changed = first(data), first(data, "test-tap")
    pd.testing.assert_frame_equal(clean[:5], changed[clean.columns][:5])
    assert (changed["bus.1.vm_pu"] - clean["bus.1.vm_pu"])[5:].min() > 0.02


def test_a_recipe_settles_a_table_s_ambiguous_dates_and_numbers(simulate, tmp_path):
    rows = [f"01/02/2024 {10 + k // 4}:{k % 4 * 15:02};1,{250 + k}" for k in range(SCANS)]
    (tmp_path / "local.csv").write_text("\n".join(["time;load.2.p_mw", *rows]))
    local = {"file": "local.csv"}
    with pytest.raises(mlse.Error, match=r"--decimal point or comma.*profiles\.reading"):
        simulate(profiles=local)
    reading = {"decimal": "comma", "date_order": "dmy", "timezone": "Europe/Berlin"}
    table = first(simulate(profiles=local | {"reading": reading}))
    assert table["time"][0] == pd.Timestamp("2024-02-01T09:00Z")
    np.testing.assert_allclose(table["bus.2.p_mw.true"], -1.25 - np.arange(SCANS) / 1e3, atol=1e-6)


def test_a_table_in_seconds_serves_and_short_gaps_are_bridged(simulate):
    load = [1, np.nan, np.nan, 4, 5, 6, 7, 8, 9, 10]
    given = pd.DataFrame({"time": 500 + STEP_S * np.arange(10), "load.2.p_mw": load})
    table = first(simulate(given))
    assert table["bus.2.p_mw.true"].tolist() == pytest.approx(-np.arange(1, 11))
    assert table["time"][1] == STEP_S


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": [OUTAGE | {"branch": "line-9"}]}, "events.0.branch: the case has no branch"),
        ({"events": [TIE | {"switch": 7}]}, "no switch '7'"),
        ({"events": [TIE | {"branch": "line-4"}]}, "either a 'branch' or a 'switch'"),
        ({"events": [TIE | {"closed": False}]}, "switch.0.closed is already 0"),
        ({"events": [OUTAGE, at(2, OUTAGE)]}, "already 0 at 1800 s"),
        ({"events": [TAP | {"steps": 10}]}, "runs from -9 to 9"),
        ({"events": [TAP | {"steps": 6}, at(2, TAP | {"steps": 6})]}, "scan 3 would step"),
        ({"tap_controls": [CONTROL | {"bus": 0}]}, "a generator holds the voltage of bus 0"),
        ({"tap_controls": [CONTROL | {"vm_pu": 1}]}, "dead band"),
        ({"scans": 31}, "needs 2024-03-01T00:00:00Z to 2024-03-01T07:30"),
        ({"splits.test.groups.day.start": 60}, "write it as the table's times"),
        ({"splits.test.groups.day.start": "soon"}, "groups.day.start"),
        ({"splits.train.groups.day.start": "2024-03-01T02:00Z"}, "that training has seen"),
        ({"profiles": None, "splits.test.groups.day.start": 0}, "Set profiles.file"),
        ({"profiles.file": "none.csv"}, "none.csv: cannot be read"),
    ],
)
def test_a_bad_recipe_is_refused(simulate, settings, message):
    with pytest.raises(mlse.Error, match=message):
        simulate(**settings)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("load.9.p_mw", 1.0, "no bus '9'"),
        ("load.2.p_kw", 1.0, "is no profile"),
        ("gen.3.vm_pu", 1.0, "nothing holds the voltage of bus 3"),
        ("load.2.p_mw", np.nan, "is empty"),
        ("load.2.p_mw", [1] * 5 + ["much"] + [1] * 24, "much"),
        ("load.2.p_mw", [1] + [np.nan] * 4 + [1] * 25, "no value at 2024-03-01T00:15"),
    ],
)
def test_a_bad_profile_is_refused(simulate, column, values, message):
    with pytest.raises(mlse.Error, match=message):
        simulate(profiles().assign(**{column: values}))
