"""Priors that know the time and the covariates, adapt, and learn from a grid that switches."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.estimators.voltages.few_meters import completion
from mlse.estimators.voltages.few_meters.conditions import features_of
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.scans import Conditions
from mlse.estimators.voltages.settings import DefaultStd
from mlse.evaluation.voltages.static.baselines import pseudo_measurements
from mlse.grid.channels import all_channels, row_scales
from mlse.grid.equations import equations_of, measurement_function, unknowns_of
from mlse.grid.power_flow import solve_power_flow
from mlse.learning.voltages.history import History
from mlse.learning.voltages.regression import design_of, fit_regression
from tests.estimators.voltages.days import SUN, days, feeder, scores, trained, with_loads

each_method = pytest.mark.parametrize("method", ["learned-prior", "fase"])
days = cache(days)


def blind(table):
    """The same scans, with neither the time of day nor the sun."""
    return table.drop(columns=SUN).assign(time=1800.0 * np.arange(len(table)))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    @cache
    def of(method, view=lambda table: table):
        tables = view(days(0, 7, 1)), view(days(7, 1, 2))
        return trained(method, tmp_path_factory.mktemp("days"), *tables)

    return of


@each_method
def test_the_time_and_the_sun_cut_the_error_by_a_quarter(model, method):
    table = days(14, 1, 3)
    error, _, covered, result = scores(model(method), table)
    assert error < 0.75 * scores(model(method, blind), blind(table))[0]
    assert error < 0.75 * scores(pseudo_measurements(with_loads(0.5)), table)[0]
    assert covered > 0.9
    assert (result.status == "ok").mean() >= 0.9


@each_method
def test_only_a_model_that_uses_them_has_the_new_version(model, method, tmp_path):
    assert model(method, blind).record.method_version == 1
    assert model(method).record.method_version == 2
    mlse.save(model(method), tmp_path / "model.mlse")
    table = days(14, 1, 3)[20:26]
    assert scores(mlse.load(tmp_path / "model.mlse"), table)[:2] == scores(model(method), table)[:2]


@each_method
@pytest.mark.parametrize(
    "lose", [lambda t: t.assign(**{SUN: np.nan}), lambda t: t.assign(**{SUN: -9e9}), blind]
)
def test_what_is_missing_widens_the_intervals(model, method, lose):
    # Errors last for hours, so one day says little of the coverage.
    tables = [days(14, 1, seed)[12:36] for seed in (3, 4, 5)]
    _, std, covered, results = zip(*(scores(model(method), lose(t)) for t in tables), strict=True)
    assert std[0] > 1.05 * scores(model(method), tables[0])[1]
    assert np.mean(covered) > 0.9
    assert not any((result.status == "failed").any() for result in results)


def test_the_forecast_knows_the_clock(model):
    def error(estimator, table):
        ahead = replace(
            estimator, settings=estimator.settings.model_copy(update={"forecast": True})
        )
        found = scores(ahead, table)[3].to_table().filter(regex=r"vm_next_pu$").to_numpy()
        return np.std(found[:-1] - table.filter(like="vm_pu.true").to_numpy()[1:])

    night = days(14, 1, 3)[:14]
    assert error(model("fase"), night) < 0.7 * error(model("fase", blind), blind(night))


def test_another_season_is_out_of_range_at_first_and_not_for_ever(model):
    _, _, covered, result = scores(model("learned-prior"), days(182, 1, 4, sun=2.5, loads=1.6))
    assert (result.status[:5] == "out-of-range").all()
    assert (result.status[24:] == "ok").mean() > 0.85
    assert covered > 0.9


def test_a_passing_misfit_teaches_nothing(model):
    table, load = days(14, 1, 3)[:20].copy(), f"bus.{feeder().bus_ids[7]}.p_mw"
    table.loc[8:10, load] *= 3
    state = model("learned-prior").initial_state()
    for frame in table.filter(regex=r"(?<!\.true)$").to_dict("records"):
        state, _ = model("learned-prior").step(state, frame)
    assert 12 <= state.memory.adaptation.waiting[-1].scans <= 17


def test_a_scan_s_prior_leaves_a_bus_with_no_leeway_at_rest(model):
    estimator, live = model("learned-prior"), (np.arange(33) != 17)[:, None]
    leeway = estimator.prior.leeway * live
    dead = replace(estimator, prior=replace(estimator.prior, leeway=leeway))
    noon = Conditions(np.datetime64("2026-01-15T12:00"), {SUN: 900.0})
    assert (dead.prior_for(noon).mean[17] == estimator.prior.mean[17]).all()
    assert estimator.prior_for(noon).mean[17, 0] > estimator.prior.mean[17, 0] + 0.02


@pytest.mark.parametrize("share", [1.0, 0.2])
def test_completion_finds_the_scale_of_the_loads(share):
    estimator = completion.build(completion.CompletionSettings(), with_loads(share))
    _, _, covered, result = scores(estimator, days(14, 1, 3, sun=0.0))
    assert (result.status == "ok").mean() > 0.9
    # Shops and homes move apart, which neither the broad prior nor these few meters can show.
    assert covered > 0.8


def test_completion_allows_for_a_power_factor_that_changes():
    """The case's loads have next to no Q, as households have on average."""
    case = with_loads(0.5)
    case = replace(case, load=case.load.real * (1 + 0.1j))
    table = days(14, 1, 3)[:12].filter(regex=r"^time|bus\.(1|8|30)\..*(pu|mw|mvar|std)$")
    for bus, sign in ((8, 1), (30, -1)):
        table[f"bus.{bus}.p_mw"] = -0.1 + 0.002 * np.sin(bus * np.arange(12))
        table[f"bus.{bus}.q_mvar"] = -0.01 + sign * 0.02 * np.cos(np.arange(12))
    table = table.drop(columns=table.filter(regex=r"bus\.(8|30)\.vm").columns)
    assert set(mlse.estimator("completion", grid=case).estimate(table).status) == {"ok"}


def test_completion_gains_from_the_sun():
    estimator = completion.build(completion.CompletionSettings(), with_loads(0.5))
    table = days(14, 2, 5, sun=2.0)
    assert scores(estimator, table)[0] < 0.95 * scores(estimator, blind(table))[0]


def test_the_clock_is_local():
    monday = Conditions(np.datetime64("2026-01-04T13:00"))
    assert features_of(monday, "UTC")["weekend"] == 1
    local = features_of(monday, "Australia/Sydney")
    assert (local["weekend"], local["day.cos1"]) == (0, 1)
    with pytest.raises(ValueError, match="'Mars' is no time zone"):
        completion.CompletionSettings(timezone="Mars")


@pytest.mark.parametrize("seed", range(5))
def test_the_regression_finds_a_covariate_s_weights_and_none_in_noise(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(500, 100, 200), rng.normal(0, 0.01, (6, 2))
    design = design_of([Conditions(1.0, {SUN: x}) for x in values], "UTC")
    noise, scales = rng.normal(0, 0.3, (200, 6, 2)), np.ones((6, 2))
    assert fit_regression(design, noise, scales)[0] is None
    found = fit_regression(design, noise + values[:, None, None] * weights, scales)[0]
    np.testing.assert_allclose(found.weights[:, :, 0], weights, atol=1e-3)


def injections(table, grid=None):
    grid = grid or feeder()
    return History(grid, DefaultStd(), (table,)).true_injections(SpecifiedInjections.of(grid))[0]


def tie():
    return f"branch.{feeder().branch_ids[np.flatnonzero(~feeder().in_service)[-2]]}.closed"


@pytest.mark.parametrize("suffix", ["", ".true"])
def test_true_injections_use_the_grid_in_its_state(suffix):
    usual, meshed = days(14, 1, 3), days(14, 1, 3, state=((tie(), 1.0),))
    table = pd.concat([usual[:20], meshed[20:]]).assign(**{tie() + suffix: np.nan})
    assert abs(injections(table) - injections(usual)).max() > 0.01
    table.loc[20, tie() + suffix] = 1.0
    np.testing.assert_allclose(injections(table), injections(usual), atol=1e-6)


@each_method
@pytest.mark.parametrize("dead", [0.0, np.nan])
def test_an_outage_in_the_history_does_not_spoil_the_fit(model, method, dead, tmp_path):
    line, train = f"branch.{feeder().branch_ids[15]}.closed", days(0, 7, 1).copy()
    train[100:130] = days(0, 7, 1, state=((line, 0.0),))[100:130]
    train.loc[100:129, [f"bus.{bus}.vm_pu.true" for bus in feeder().bus_ids[16:18]]] = dead
    train[line] = np.where(train.index.isin(range(100, 130)), 0.0, 1.0)
    found, table = trained(method, tmp_path, train, days(7, 1, 2)), days(14, 1, 3)[12:36]
    assert scores(found, table)[0] < 1.2 * scores(model(method), table)[0]


def test_a_state_out_of_range_in_the_history_is_named(tmp_path):
    with pytest.raises(mlse.Error, match=rf"days.parquet.*row 1.*{tie()}"):
        trained("fase", tmp_path, days(7, 1, 2).assign(**{tie(): 3.0}), days(7, 1, 2))


def test_readings_alone_teach_the_day_in_any_state(tmp_path):
    state = {tie(): 1.0}
    train, validation = (days(*at, state=tuple(state.items())) for at in ((0, 4, 1), (7, 1, 2)))
    settings = {"source": "readings", "iterations": 4, "impedance_relative_std": 0}
    tables = train.assign(**state), validation.assign(**state)
    found = trained("learned-prior", tmp_path, *tables, **settings)
    assert SUN in found.regression.names
    assert scores(found, days(14, 1, 3))[2] > 0.88


def test_true_voltages_give_the_injections_of_buses_that_a_link_joins():
    case, is_link = feeder(), np.arange(len(feeder().branch_ids)) == 4
    admittance = case.admittance * ~is_link[:, None, None]
    grid = replace(case, is_link=is_link, admittance=admittance, controls=None)
    equations, names = equations_of(grid), all_channels(grid)
    unknowns = unknowns_of(equations, solve_power_flow(grid))
    true = measurement_function(equations.groups, unknowns, equations.nodes)[0].ravel()
    true *= row_scales(grid, np.arange(len(names)))
    table = pd.DataFrame([true[:66]], columns=[f"{name}.true" for name in names[:66]])
    found = injections(table.assign(time=0.0), grid)[0]
    np.testing.assert_allclose(found[4:6, 0].sum(), -case.load[4:6].real.sum(), atol=1e-7)
    np.testing.assert_allclose(found[6:, 0], -case.load[6:].real, atol=1e-7)
    # A meter on one of the two would contradict shares that are made up.
    metered = table.assign(time=0.0, **{f"bus.{case.bus_ids[4]}.p_mw": -0.06})
    assert np.isnan(injections(metered, grid)[0, 4:6]).all()
