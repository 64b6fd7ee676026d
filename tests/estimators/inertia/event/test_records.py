"""Records as operators have them: no ratings, one PMU, one reading a second, filtered."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mlse
from tests.estimators.inertia.event.example import MVA, SIZE_MW, settings, trip_table

DATA = Path(os.environ.get("MLSE_PUBLIC_DATA", "/nonexistent"))
ENERGY, ROCOF = "system.all.energy_mws", "system.all.rocof_hz_per_s"
NADIR, RESPONSE = "system.all.nadir_hz", "system.all.response_mw_per_100mhz"
SIZE = {"frequency_hz": 50, "size_mw": SIZE_MW, "size_relative_std": 0.02}


@pytest.fixture(scope="module")
def table():
    return trip_table(onset_s=7.3, duration_s=26)


def estimate(table, given=SIZE, **more):
    return mlse.estimator("inertia-event", given, **more).estimate(table)


def true_energy(table):
    return table["system.all.h_s.true"].iloc[-1] * (sum(MVA.values()) - MVA["lost"])


def assert_right(result, channel, truth, rel):
    (value,), (std,) = result.values[channel], result.std[channel]
    assert value == pytest.approx(truth, rel=rel)
    assert abs(value - truth) < 2 * std


def one_pmu(table):
    return table[["time", "bus.load.f_hz"]].copy()


def test_energy_and_the_frequencys_figures_need_no_rating(table):
    result, lowest = estimate(one_pmu(table), after_s=15), table["bus.load.f_hz"][400:].min()
    assert result.status.tolist() == ["ok"]
    assert result.values.columns.tolist() == [ENERGY, ROCOF, NADIR, RESPONSE]
    assert_right(result, ENERGY, true_energy(table), 0.05)
    assert_right(result, ROCOF, -SIZE_MW * 50 / (2 * true_energy(table)), 0.05)
    assert_right(result, NADIR, lowest, 2e-5)
    assert_right(result, RESPONSE, SIZE_MW / (50 - lowest) / 10, 0.01)


@pytest.mark.parametrize(("rate", "nadir_s"), [(30, 8), (30, 20), (1, 30)])
def test_a_nadir_that_is_still_to_come_is_not_ok(rate, nadir_s):
    time = np.arange(50 * rate) / rate
    fall = 50 - 0.4 * np.sin(np.clip(time - 6.01, 0, 2 * nadir_s) * np.pi / 2 / nadir_s)
    table = pd.DataFrame({"time": time, "bus.1.f_hz": fall})
    early, late = estimate(table), estimate(table, after_s=nadir_s + 5)
    assert (early.status[0], early.reason[0]) == ("degraded", "no-nadir")
    assert late.status[0] == "ok"
    assert_right(late, NADIR, 49.6, 1e-4)


def test_with_no_size_the_frequencys_figures_are_still_given(table):
    result = estimate(one_pmu(table), {"frequency_hz": 50})
    assert (result.status[0], result.reason[0]) == ("unobservable", "no-size")
    assert result.values.iloc[0].isna().tolist() == [True, False, False, True]


def test_terminals_with_no_rating_give_the_metered_machines_energy(table):
    result = estimate(table, {"frequency_hz": 50}, after_s=15)
    assert (result.status[0], result.reason[0]) == ("degraded", "metered-only")
    assert_right(result, ENERGY, true_energy(table), 0.03)
    assert_right(result, RESPONSE, SIZE_MW / (50 - result.values[NADIR][0]) / 10, 0.01)
    # One small machine is not the system, so the size is used.
    assert_right(estimate(table.filter(regex=r"time|load|gen\.d")), ENERGY, true_energy(table), 0.1)


@pytest.mark.parametrize("seed", range(6))
def test_one_reading_a_second_in_whole_millihertz(seed):
    table = trip_table(seed, onset_s=np.random.default_rng(seed).uniform(7, 8), duration_s=26)
    readings = table["bus.load.f_hz"].to_numpy().reshape(-1, 50)
    slow = readings.mean(axis=1) if seed % 2 else readings[:, 0]
    slow = (slow + np.random.default_rng(seed).normal(0, 1e-3, len(slow))).round(3)
    published = pd.DataFrame({"time": np.arange(26.0), "bus.grid.f_hz": slow})
    result = estimate(published)
    assert result.status.tolist() == ["ok"]
    assert_right(result, ENERGY, true_energy(table), 0.2)
    assert_right(result, NADIR, readings[9:].min(), 3e-4)
    if not seed:
        mlse.check_estimator(mlse.estimator("inertia-event", SIZE, frame_rate=1), published)


def test_a_step_within_one_slow_reading_is_not_ok():
    time = np.arange(30.0)
    table = pd.DataFrame({"time": time, "bus.grid.f_hz": 50 - 0.3 * (time > 7) - 0.002 * time})
    assert estimate(table).reason.tolist() == ["uncertain-rocof"]


def test_an_hour_of_slow_wandering_holds_no_event():
    wander = lfilter([2e-3], [1, -0.99], np.random.default_rng(0).standard_normal(3600))
    table = pd.DataFrame({"time": np.arange(3600.0), "bus.grid.f_hz": (50 + wander).round(3)})
    assert estimate(table).reason.tolist() == ["no-event"]


@pytest.mark.parametrize("more", [{"load_relief": 0.3}, {"load_mw": 1500, "load_exponent": 2}])
def test_the_loads_relief_comes_from_a_setting_or_the_voltages(table, more):
    # The machines feel 105 MW of a loss of 150, since 1,500 MW of load sees 1.5% less voltage.
    noise = 1e-4 * np.random.default_rng(0).standard_normal(len(table))
    readings = one_pmu(table).assign(**{"bus.load.vm_pu": 1 - 0.015 * (table.time > 7.3) + noise})
    result = estimate(readings, {"frequency_hz": 50, "size_mw": 150}, **more)
    assert result.status.tolist() == ["ok"]
    assert_right(result, ENERGY, true_energy(table), 0.05)


def test_places_that_disagree_on_the_rocof_widen_its_bars():
    time = np.arange(240) / 30
    places = {f"bus.{k}.f_hz": 50 - 0.1 * k * np.maximum(time - 3.01, 0) for k in (4, 6)}
    result = estimate(pd.DataFrame({"time": time, **places}))
    assert result.values[ROCOF][0] == pytest.approx(-0.5, rel=0.01)
    assert result.std[ROCOF][0] == pytest.approx(0.1, rel=0.05)


def test_a_stated_delay_of_the_frequency_is_undone(table):
    decay, late = 0.1 / (0.1 + 1 / 50), table.copy()
    for name in table.filter(like="f_hz"):
        late[name] = 50 + lfilter([1 - decay], [1, -decay], table[name] - 50)
    found, stated = (estimate(late, settings(frequency_delay_s=s)) for s in (None, 0.1))
    errors = [abs(each.values[ENERGY][0] / true_energy(table) - 1) for each in (found, stated)]
    assert errors[1] < min(0.03, errors[0] / 2)


def test_a_machines_own_delay_is_undone(table):
    late, names = table.copy(), table.filter(like="gen.a").columns
    late[names] = table[names].shift(20).bfill()
    given = settings()
    given["machines"]["a"]["delay_s"] = 0.4
    assert estimate(late, settings()).status.tolist() == ["degraded"]
    result = estimate(late, given)
    assert result.status.tolist() == ["ok"]
    assert_right(result, ENERGY, true_energy(table), 0.02)


@pytest.mark.parametrize(("code", "last"), [("no-power", 9999), ("start-stop", 320)])
def test_a_unit_that_reads_no_power_may_be_off_and_the_bars_say_so(table, code, last):
    zeros = table.copy()
    zeros.loc[:last, "gen.b.p_mw"] = 0.0
    result = estimate(zeros, settings())
    assert result.status.tolist() == ["degraded"]
    assert f"{code}:gen.b" in result.reason[0].split()
    assert result.std[ENERGY][0] > 0.27 * result.values[ENERGY][0]


def test_a_grid_whose_units_are_all_off_gives_no_number(table):
    off = table.assign(**dict.fromkeys(table.filter(like="p_mw"), 0.0))
    result = estimate(off, settings())
    assert "no-power:gen.a" in result.reason[0].split()
    assert result.values[ENERGY].isna().all()
    assert estimate(off * 0 + table[["time"]], settings()).reason.tolist() == ["no-event"]


@pytest.mark.skipif(not DATA.is_dir(), reason="MLSE_PUBLIC_DATA names no folder")
def test_a_real_trip_seen_by_one_pmu_nearby():
    raw = pd.read_csv(DATA / "pmu_trip_2010-10-30.csv.gz", parse_dates=[0])
    time = (raw.iloc[:, 0] - raw.iloc[0, 0]).dt.total_seconds()
    table = pd.DataFrame({"time": time, "bus.1.f_hz": raw["Frequency"]})
    result = estimate(table, {"frequency_hz": 60, "size_mw": 500})
    assert 123.4 <= result.time[0] <= 124
    assert result.values[NADIR][0] == pytest.approx(59.978 - 0.047, abs=0.004)
    assert result.values[ROCOF][0] < -0.05
    assert result.reason[0].split()[0] == "local-swing"
