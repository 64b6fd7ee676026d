"""Switches, taps and shunts that a table states, and those that it does not."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.grid.channels import all_channels
from mlse.numerics.sparse import pattern
from tests.estimators.voltages.static.conftest import SCADA, case
from tests.estimators.voltages.switched import switched_scans, worst_sigmas
from tests.estimators.voltages.test_field_data import PHASORS, stepped

__all__ = ["case"]
GRID = cache(mlse.read_grid)
UNTRAINED = ["wls", "tracking", "huber", "lav", "linear-pmu", "gm-pse", "completion"]
LINE_OUT = {"branch.5.closed": 0}
TAP = {"branch.9.ratio_pu": 0.994}
DEAD_BUS = {"branch.17.closed": 0, "branch.20.closed": 0}
SHUNT = {"shunt.9.step": 0}


def ieee14(method, states, lacking=(), seed=0):
    grid, ends = GRID("case14"), PHASORS if method == "linear-pmu" else SCADA
    names = [n for n in all_channels(grid) if n.endswith(ends) and not n.startswith(lacking)]
    return mlse.estimator(method, grid=grid), switched_scans(grid, names, states, seed)


def stating(table, state, row):
    """The table with the state given in one row alone."""
    return table.assign(**{name: pd.Series({row: value}) for name, value in state.items()})


@pytest.mark.parametrize("method", UNTRAINED)
@pytest.mark.parametrize("state", [LINE_OUT, TAP, SHUNT])
def test_a_stated_change_holds_from_its_row(method, state):
    estimator, table = ieee14(method, [{}] * 2 + [state] * 3)
    result = estimator.estimate(told := stating(table, state, 2))
    assert not result.reason.str.contains("switched|tap:").any()
    assert (result.status == "ok").sum() >= 4 and worst_sigmas(result, table).max() < 4.5
    pd.testing.assert_frame_equal(stepped(estimator, told).to_table(), result.to_table())


@pytest.mark.parametrize("method", UNTRAINED)
def test_a_bus_with_no_supply_is_empty_until_it_is_back(method):
    estimator, table = ieee14(method, [{}, DEAD_BUS, DEAD_BUS, {}])
    result = estimator.estimate(table.assign(**dict.fromkeys(DEAD_BUS, ("1", "open", None, "1"))))
    assert result.values["bus.14.vm_pu"].isna().tolist() == [False, True, True, False]
    assert result.status[1] == "unobservable" and "de-energised:bus.14" in result.reason[2]
    assert not "".join(result.rejected[1:3]) and worst_sigmas(result, table).max() < 4.5


@pytest.mark.parametrize("name", ["learned-prior", "fase"])
def test_a_trained_model_is_told_of_a_change_with_no_new_training(request, name, tmp_path):
    kind = "series" if name == "fase" else "feeder"
    mlse.save(request.getfixturevalue(f"{kind}_model"), tmp_path / "model.mlse")
    model = mlse.load(tmp_path / "model.mlse")
    # On the feeder a lateral is fed through a tie instead. On IEEE 30 a leaf goes dead.
    moved = {"branch.20.closed": 0, "branch.33.closed": 1}
    state = {"branch.34.closed": 0, "branch.6.closed": 0} if name == "fase" else moved
    names = [n for n in model.record.inputs if n.endswith(SCADA)]
    std = [model.noise[n] for n in names]
    table = switched_scans(model.grid, names, [{}] * 8 + [state] * 4, 1, std)
    result = model.estimate(stating(table, state, 8))
    assert not result.reason[8:].str.contains("switched|rejected|restart|mismatch").any()
    assert worst_sigmas(result, table)[8:].max() < 4.5
    assert result.values[8:].isna().any(axis=None) == (name == "fase")
    # The filter keeps what it knew of the injections.
    assert result.std.iloc[8].median() < 1.5 * result.std.iloc[7].median()
    found = model.estimate(table)
    # The leaf's one meter moves by under 5σ, so only the other line must be named there.
    assert found.reason.iloc[-1].count("switched:") >= (1 if name == "fase" else 2)
    assert name != "fase" or "switched:branch.6" in found.reason.iloc[-1].split()
    assert "ok" not in set(found.status[8:])


def test_a_change_needs_no_new_symbolic_factorisation(monkeypatch):
    estimator, table = ieee14("wls", [{}, LINE_OUT | TAP])
    estimator.estimate(table[:1])
    monkeypatch.setattr(pattern, "_fill", None)
    assert estimator.estimate(stating(table, LINE_OUT | TAP, 1)).status[1] == "ok"


@pytest.mark.parametrize("method", ["wls", "tracking", "lav", "linear-pmu", "gm-pse", "completion"])
@pytest.mark.parametrize(
    ("state", "code"),
    [(LINE_OUT, "switched:branch.5"), (TAP, "tap:branch.9"), (SHUNT, "switched:shunt.9")],
)
def test_an_unstated_change_is_found_used_and_undone(method, state, code):
    if (method, state) == ("linear-pmu", SHUNT):
        state, code = {"branch.3.closed": 0}, "switched:branch.3"  # No phasor sees the shunt.
    estimator, table = ieee14(method, [{}] * 2 + [state] * 6 + [{}] * 5)
    result = estimator.estimate(table)
    wrong = worst_sigmas(result, table) > 5
    # One phasor alone sees this tap, so a bad meter is its look-alike.
    codes = {code, f"maybe-{code}"} if (method, state) == ("linear-pmu", TAP) else {code}
    assert codes & set(result.reason[6].split()) and not wrong[6:8].any()
    assert (wrong & (result.status == "ok")).sum() <= 2
    assert "switched" not in result.reason[12] and "tap" not in result.reason[12]
    assert stepped(estimator, table).reason.equals(result.reason)


def test_a_bus_whose_load_and_flows_fall_to_zero_is_not_given_a_voltage():
    estimator, table = ieee14("wls", [{}] * 2 + [DEAD_BUS] * 3, ("bus.14.vm", "branch.20."))
    result = estimator.estimate(table)
    assert result.values["bus.14.vm_pu"][2:].isna().all()
    assert "de-energised:bus.14" in result.reason[4]


def test_an_open_line_whose_meter_is_critical_leaves_its_far_bus_unknown():
    grid = GRID("case14")
    ends = [(k, ("from", "to")[e]) for k, e in np.argwhere(np.isin(grid.ends + 1, [2, 6, 7, 9]))]
    names = [f"bus.{bus}.{part}" for bus in (2, 6, 7, 9) for part in ("vm_pu", "va_deg")]
    names += [f"branch.{k + 1}.{part}" for k, e in ends for part in (f"im_{e}_pu", f"ia_{e}_deg")]
    table = switched_scans(grid, names, [{}] * 2 + [{"branch.13.closed": 0}] * 2)
    result = mlse.estimator("wls", grid=grid).estimate(table)
    assert result.values["bus.13.vm_pu"].isna().tolist() == [False, False, True, True]
    assert "switched:branch.13" in result.reason[2]


def test_a_stated_position_that_the_meters_contradict_is_reported():
    estimator, table = ieee14("wls", [{}] * 5)
    for state in (LINE_OUT, DEAD_BUS):
        result = estimator.estimate(stating(table, state, 0))
        assert "ok" not in set(result.status) and worst_sigmas(result, table)[4] < 4.5
        assert all(f"switched:{name[:-7]}" in result.reason[4] for name in state)


@pytest.mark.parametrize("seed", range(8))
def test_a_meter_that_stays_bad_is_not_taken_for_a_switch(seed):
    estimator, table = ieee14("wls", [{}] * 6, seed=seed)
    name = np.random.default_rng(seed).choice(table.filter(regex="(mw|mvar|vm_pu)$").columns)
    table[name] += 15 * table[name + ".std"]
    result = estimator.estimate(table)
    assert result.rejected[5] == name and "switched" not in "".join(result.reason)


def test_the_bars_span_look_alikes(case):
    """Either of two parallel lines may be out, and no meter is on them."""
    lines = [(1, 2, 0.02, 0.2), (1, 2, 0.02, 0.21), (2, 3, 0.01, 0.05)]
    grid = case([(1, 3, 0, 0), (2, 1, 10, 20), (3, 1, 30, 20)], lines)
    names = [name for name in all_channels(grid) if name.endswith(SCADA[:3])]
    table = switched_scans(grid, names, [{"branch.1.closed": 0}] * 4)
    result = mlse.estimator("wls", grid=grid).estimate(table)
    assert "switched:branch.1" in result.reason[3] and "switched:branch.2" in result.reason[3]
    assert "maybe-" in result.reason[3] and worst_sigmas(result, table)[3] < 3
    told = mlse.estimator("wls", grid=grid).estimate(stating(table, {"branch.1.closed": 0}, 0))
    assert result.std["bus.3.va_deg"][3] > 1.5 * told.std["bus.3.va_deg"][3]


def test_a_flow_in_a_loop_that_passes_through_zero_starts_no_search(case):
    lines = [(1, 2, 0.01, 0.05), (1, 3, 0.01, 0.05), (2, 3, 0.01, 0.05)]
    grids = [case([(1, 3, 0, 0), (2, 1, load, 0), (3, 1, 100, 0)], lines) for load in (20, 100)]
    names = [name for name in all_channels(grids[0]) if name.endswith(SCADA)]
    table = pd.concat([switched_scans(grid, names, [{}] * 3) for grid in grids], ignore_index=True)
    table["time"] = np.arange(6.0)
    assert abs(table["branch.3.p_from_mw"][5]) < 3 and abs(table["branch.3.p_from_mw"][0]) > 20
    assert "switched" not in "".join(mlse.estimator("wls", grid=grids[0]).estimate(table).reason)


def test_the_search_can_be_turned_off():
    estimator, table = ieee14("wls", [LINE_OUT] * 4)
    off = mlse.estimator("wls", grid=estimator.grid, follow_switching=False).estimate(table)
    assert "switched" in estimator.estimate(table).reason[3] and "switched" not in off.reason[3]


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"branch.5.closed": 2}, r"row 2, column 'branch.5.closed': 2 is outside"),
        ({"shunt.9.step": 0.5}, "a whole number from 0 to 1"),
        ({"branch.9.ratio_pu": 98}, "row 2"),
        ({"switch.7.closed": 1}, "row 2: switch.7.closed: .* has no switch '7'"),
        ({"branch.99.closed": 0}, "row 2: branch.99.closed: .* has no branch '99'"),
        ({"shunt.3.step": 0}, "row 2: shunt.3.step: .* has no shunt '3'"),
        ({"branch.9.tap": 1}, "row 2: branch.9.tap: .* no tap positions"),
    ],
)
def test_a_bad_state_names_its_place(state, words):
    estimator, table = ieee14("wls", [{}] * 2)
    with pytest.raises(mlse.Error, match=words):
        estimator.estimate(stating(table, state, 1))


def test_a_channel_map_supplies_the_states(tmp_path):
    (tmp_path / "a.csv").write_text("time,CB,OLTC,Bank,Sun\n0,ON,3,1,450\n1,OFF,,0,\n")
    (tmp_path / "map.toml").write_text(
        "[channels]\n"
        '"branch.5.closed" = { column = "CB", closed = ["ON"], open = ["OFF"] }\n'
        '"branch.9.tap" = { column = "OLTC", offset = -9 }\n'
        '"shunt.9.step" = "Bank"\n"covariate.sun.value" = "Sun"\n'
    )
    table = mlse.read_table(tmp_path / "a.csv", tmp_path / "map.toml")
    np.testing.assert_equal(table.to_numpy()[:, 1:], [[1, -6, 1, 450], [0, np.nan, 0, np.nan]])
