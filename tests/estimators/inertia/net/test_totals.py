"""A model of the ring on which units stop and motors hold a part of the energy."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import mlse
from mlse.api.models import from_record
from mlse.estimators.inertia.net.network import Network
from tests.estimators.inertia.example import MVA, SETTINGS, WINDOW_S, committed, write_dataset

SYSTEM, UNMETERED = "system.all.energy_mws", "system.all.unmetered_mws"
UNITS = [f"gen.{name}.energy_mws" for name in MVA]
POWERS = ["gen.2.p_mw", "gen.2.q_mvar"]
PMU = [*POWERS, "gen.2.f_hz"]
OFF, NONE_OFF = 1, 3


@pytest.fixture(scope="module")
def dataset(built):
    return built("ring-committed", partial(write_dataset, counts=(200, 50), make=committed))


@pytest.fixture(scope="module")
def model(dataset, trained):
    return trained("ring-committed-run", "inertia-net", dataset, settings=SETTINGS | {"members": 2})


@pytest.fixture(scope="module")
def tables():
    """By the place of the unit that is off."""
    return {off: [committed(s, off) for s in range(3000, 3020)] for off in (0, OFF, NONE_OFF)}


def estimated(model, tables, change=lambda table: table):
    """The estimates, with the truths beside them."""
    rows = pd.concat([model.estimate(change(table.copy())).to_table() for table in tables])
    truths = pd.concat([table[:1].filter(like=".true") for table in tables])
    return pd.concat([rows.reset_index(drop=True), truths.reset_index(drop=True)], axis=1)


def mape(rows, channel):
    return (rows[channel] / rows[channel + ".true"] - 1).abs().mean()


def covered(rows, channel):
    return ((rows[channel] - rows[channel + ".true"]).abs() <= 1.96 * rows[channel + ".std"]).mean()


def test_the_energy_follows_the_commitment_and_counts_the_motors(model, tables):
    rows = estimated(model, [table for own in tables.values() for table in own])
    truth, known = rows[SYSTEM + ".true"], rows[[name + ".true" for name in UNITS]].sum(axis=1)
    assert mape(rows, SYSTEM) < 0.3 * (known / truth - 1).abs().mean()
    assert mape(rows, SYSTEM) < 0.2 * (model.training_means[SYSTEM] / truth - 1).abs().mean()
    assert covered(rows, SYSTEM) >= 0.88
    assert (rows["status"] == "ok").mean() >= 0.85
    np.testing.assert_allclose(rows[SYSTEM], rows.filter(regex="^area.*energy_mws$").sum(axis=1))
    ok = rows[rows["status"] == "ok"]
    np.testing.assert_allclose(ok[SYSTEM], ok[UNITS].sum(axis=1) + ok[UNMETERED])
    assert covered(rows.assign(**{UNMETERED + ".true": truth - known}), UNMETERED) >= 0.88
    assert mape(rows, "system.all.h_s") < 0.03


@pytest.mark.parametrize("exactly", [False, True])
def test_a_unit_that_is_off_has_no_energy(model, tables, exactly):
    rows = estimated(model, tables[OFF], lambda t: t.assign(**dict.fromkeys(POWERS * exactly, 0.0)))
    ok = rows[rows["status"] == "ok"]
    assert len(ok) >= 16
    assert (ok[["gen.2.energy_mws", "gen.2.h_s"]] == 0).all(axis=None)
    np.testing.assert_allclose(ok["area.north.h_s"], ok["gen.1.h_s"])


@pytest.mark.parametrize("off", [OFF, NONE_OFF])
def test_a_lost_pmu_does_not_decide_whether_its_unit_runs(model, tables, off):
    rows = estimated(model, tables[off], lambda table: table.drop(columns=PMU))
    assert ((rows["gen.2.energy_mws"] > 150) == (off != OFF)).mean() >= 0.9
    assert "ok" not in set(rows["status"]) and rows["reason"].str.contains("missing:gen.2").all()
    assert mape(rows, SYSTEM) < 0.06 and covered(rows, SYSTEM) >= 0.85
    metered = rows[["gen.1.energy_mws", "gen.3.energy_mws"]].sum(axis=1)
    np.testing.assert_allclose(rows[UNMETERED], rows[SYSTEM] - metered)


@pytest.mark.parametrize("channels", [POWERS, PMU])
def test_a_running_unit_that_reads_zero_is_flagged_and_still_counts(model, tables, channels):
    rows = estimated(model, tables[NONE_OFF], lambda t: t.assign(**dict.fromkeys(channels, 0.0)))
    assert "ok" not in set(rows["status"]) and rows["reason"].str.contains("no-power:gen.2").all()
    assert covered(rows, SYSTEM) >= 0.85 and covered(rows, "gen.2.energy_mws") >= 0.85


@pytest.mark.parametrize("chance", [0.005, 0.04, 0.3, 0.6])
def test_a_running_unit_that_reads_noise_is_within_the_bars_if_the_network_doubts_it(
    model, tables, chance, monkeypatch
):
    def mistaken(network, features):
        found = prediction(network, features)
        odds, hidden, own_std = found.log_odds.copy(), found.hidden.copy(), found.own_std.copy()
        odds[:, OFF], hidden[:, OFF], own_std[:, OFF] = logit(chance), 0.0, 0.0
        return found._replace(log_odds=odds, hidden=hidden, own_std=own_std)

    prediction = Network.prediction
    monkeypatch.setattr(Network, "prediction", mistaken)
    noise = tables[OFF][0][POWERS]
    rows = estimated(model, tables[NONE_OFF][:4], lambda table: table.assign(**noise))
    assert (rows["reason"].str.contains("no-power:gen.2") == (chance > 0.5)).all()
    assert ((rows["gen.2.energy_mws"] == 0) == (chance < 0.5)).all()
    for channel in ("gen.2.energy_mws", "area.north.energy_mws", SYSTEM) * (chance < 0.5):
        assert ((rows[channel] - rows[channel + ".true"]).abs() < 4 * rows[channel + ".std"]).all()


@pytest.mark.parametrize("order", [1, -1])
def test_a_start_or_stop_fails_only_the_window_that_holds_it(model, order):
    before, after = [committed(1, off, 1.5 * WINDOW_S) for off in (OFF, NONE_OFF)][::order]
    table = pd.concat(
        [before, after.assign(time=after["time"] + 1.5 * WINDOW_S)], ignore_index=True
    )
    result = model.with_window(WINDOW_S, WINDOW_S).estimate(table)
    assert result.status.tolist() == ["ok", "failed", "ok"]
    assert result.reason[1].split()[0] == "start-stop:gen.2" and result.values.iloc[1].isna().all()
    assert (result.values["gen.2.energy_mws"][[0, 2]] > 0).tolist() == [False, True][::order]
    mlse.check_estimator(model, table)


def test_all_units_off_gives_no_number(model, tables):
    table = tables[NONE_OFF][0]
    result = model.estimate(table.assign(**(0.0 * table.filter(regex="p_mw|q_mvar"))))
    assert (result.status[0], result.reason[0]) == ("failed", "all-off")


def test_a_grid_with_far_more_hidden_energy_than_any_in_training_is_not_ok(model):
    for seed in range(5):
        result = model.estimate(committed(seed, NONE_OFF, motors=3000.0))
        assert result.status[0] == "out-of-range"


def test_a_damaged_record_is_refused(model):
    for name, array in model.record.arrays.items():
        arrays = {**model.record.arrays, name: array[1:]}
        with pytest.raises(mlse.Error, match="damaged"):
            from_record(dataclasses.replace(model.record, arrays=arrays))


def test_a_plant_that_never_had_a_pmu_is_learned_from_the_others(tmp_path):
    folder = write_dataset(
        tmp_path, (120, 20), change=lambda t: t.drop(columns=PMU), make=committed
    )
    model = mlse.train("inertia-net", folder, settings=SETTINGS | {"members": 1, "epochs": 15})
    rows = estimated(model, [committed(seed, off) for seed in range(3000, 3010) for off in (1, 3)])
    assert ((rows["gen.2.energy_mws"] > 150) == (rows["gen.2.energy_mws.true"] > 0)).mean() >= 0.85
    assert (rows["status"] == "ok").mean() >= 0.7


def test_units_that_stop_need_their_ratings(tmp_path):
    folder = write_dataset(tmp_path, (12, 1), card=False, make=committed)
    with pytest.raises(mlse.Error, match="Give every machine's mva"):
        mlse.train("inertia-net", folder, settings=SETTINGS)
