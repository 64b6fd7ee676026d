from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers.andes_tds import run_tds
from mlse.core.errors import SettingsError
from mlse.formats.builtin import locate
from mlse.simulation.ambient.readings import Recorder
from mlse.simulation.ambient.recipe import AmbientSensors
from mlse.simulation.andes.ambient.run import Machine, Response
from mlse.simulation.andes.ambient.runner import linear_model, run_nonlinear
from mlse.simulation.kinds import prepare
from mlse.simulation.plan import plan_scenarios
from tests.simulation.andes.ambient.test_runner import apart

NAME = "ieee39-renewables"


def loaded(changes):
    job = prepare(locate("datasets", NAME), changes, NAME)
    return job.load(), plan_scenarios(job.recipe)


@pytest.fixture(scope="module")
def renewables():
    return loaded({"duration_s": 2, "settling_s": 0})


def with_both_converters(simulator, plan):
    """A scenario with both kinds of converter, and its point."""
    points = ((s, simulator.point(s)) for s in plan if s.split == "test-hidden")
    return next((s, p) for s, p in points if 0 < len(p.forming) < len(p.converters))


@pytest.fixture(scope="module")
def mixed(renewables):
    return with_both_converters(*renewables)


def test_a_true_megawatt_second_slows_the_grid_alike_in_machines_converters_and_motors():
    """At a low frequency ΔP / Δω gains 2 E s, whatever holds the energy E.

    The load is light, so that a MW is worth the same everywhere, and the motors' slip is small, so
    that their speed follows the frequency and not the voltage.
    """
    light = {"dispatch.load": 0.4, "model_error.lines_out": 0, "motors.slip": 0.001}
    simulator, plan = loaded({"duration_s": 2, "settling_s": 0} | light)
    scenario, point = with_both_converters(simulator, plan)
    run, model, s = simulator.run(scenario), linear_model(simulator.case, point), 0.2j
    machines, forming = len(run.h_s), len(point.forming)

    def stiffness_and_energy(more):
        h_s = np.r_[run.h_s, run.other_h_s]
        h_s[more] *= 1.2
        a, b = model.matrices(h_s)
        states = np.linalg.solve(s * np.eye(len(a)) - a, b.sum(axis=1))
        changed = replace(run, h_s=h_s[:machines], other_h_s=tuple(h_s[machines:]))
        truth = simulator.ledger.truth(point, changed, np.zeros(1))
        return np.array([1 / states[model.speeds[machines]], *truth["system.all.energy_mws.true"]])

    kinds = np.split(np.arange(len(model.speeds)), [machines, machines + forming])
    changes = np.array([stiffness_and_energy(kind) - stiffness_and_energy([]) for kind in kinds])
    slopes = changes[:, 0] / changes[:, 1]
    np.testing.assert_allclose(slopes[1:], slopes[0], rtol=0.1)


def test_runs_with_converters_and_motors_agree_with_andes_own_integrator(renewables, mixed):
    (simulator, _), (scenario, point) = renewables, mixed
    run = simulator.run(scenario)
    run = replace(run, loads=run.loads[:20])
    stock = run_tds(simulator.case, point, run, steps_per_frame=6)
    assert apart(run_nonlinear(simulator.case, point, run), stock) < 0.01


def test_a_unit_that_is_off_reads_no_power_and_the_truths_add_up(renewables, mixed):
    (simulator, _), (scenario, point) = renewables, mixed
    tables = simulator.tables(scenario)
    row = tables["test-hidden"].iloc[0]
    for name in simulator.machines:
        off = name in point.converters
        assert (
            (abs(row[f"gen.{name}.p_mw"]) < 1) == (row[f"gen.{name}.energy_mws.true"] == 0) == off
        )
        assert (row[f"converter.{name}.energy_mws.true"] > 0) == (name in point.forming)
    kinds = ("gen", "converter", "bus", "area", "system")
    sums = {kind: row.filter(regex=f"^{kind}.*energy").sum() for kind in kinds}
    assert sums["system"] == pytest.approx(sums["area"], rel=1e-5)
    assert sums["system"] == pytest.approx(sum(map(sums.get, kinds[:3])), rel=1e-5)
    assert 0.1 <= 1 - sums["gen"] / sums["system"] <= 0.3
    lost = tables["test-hidden-half"].isna().all().filter(regex="f_hz|p_mw")
    assert lost.sum() == 3 * 5


def test_a_day_keeps_its_grid_and_moves_its_commitment(renewables):
    simulator, plan = renewables
    day = [scenario for scenario in plan if scenario.split == "test"]
    points = [simulator.point(scenario) for scenario in day]
    assert all(point.error == points[0].error for point in points)
    np.testing.assert_array_equal(simulator.run(day[0]).h_s, simulator.run(day[30]).h_s)
    shares = [simulator._summary(point).get("converter_share", 0.0) for point in points]
    assert 0.45 < max(shares) == pytest.approx(shares[26], abs=0.01) and max(shares) <= 0.6
    assert shares[40] < 0.1
    assert simulator.describe(day[26])["test"]["hour"] == 13


def test_model_errors_span_their_ranges_and_never_split_the_grid(renewables):
    simulator, plan = renewables
    points = [simulator.point(s) for s in plan if s.split == "test-machines"]
    shares = np.array([[m.subtransient for m in p.error.machines.values()] for p in points])
    assert shares.min() < 0.03 and shares.max() > 0.9
    assert np.median(shares, axis=1).min() < 0.1
    assert {len(point.lines_out) for point in points} == {0, 1, 2}
    assert {simulator.inventory.islands(point.lines_out) for point in points} == {1}


def test_a_pmu_filters_delays_scales_and_rounds_as_stated():
    time, turn = np.arange(400)[:, None] / 30, 2 * np.pi * 1.5
    swing = np.sin(turn * time)
    response = Response(np.hstack([swing + time] * 2), 50 + swing, 0 * swing, 1 + 0 * swing)
    recorder = Recorder(["1", "2"], {"g": Machine("1", 100.0, "1")}, 60.0, 30.0, 30)
    quiet = {"frequency_std_hz": 0, "terminal_std_pu": 0, "frequency_steps_hz": [0.001]}
    sensors = AmbientSensors(filter_s=0.2, skew_s=0.01, frequency_delay_s=0.03, gain=1.01, **quiet)
    found, late = recorder.measured(response, sensors, 0, 0), time[30:, 0] - 0.01
    passed = np.sinc(0.15) ** 2
    power = 1.01**2 * (50 + passed * np.sin(turn * late))
    np.testing.assert_allclose(found["gen.g.p_mw"][:-5], power[:-5], atol=2e-3)
    step = passed * (np.sin(turn * (late - 0.03)) - np.sin(turn * (late - 0.03 - 1 / 30)))
    hertz = 60 + (1 + 30 * step) / (2 * np.pi)
    np.testing.assert_allclose(found["bus.2.f_hz"][:-5], hertz[:-5], atol=4e-3)
    np.testing.assert_allclose(found["bus.2.f_hz"], found["bus.2.f_hz"].round(3), rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"converters.share": 60}, "is a fraction"),
        ({"sensors.skew_s": 5}, "is in seconds"),
        ({"sensors.plants": [30, 99]}, "no machine '99'"),
        ({"splits.test.groups.day.points": 2}, "only one of"),
        ({"splits.test-hidden.groups.hidden.hidden_share": 0.99}, "none of 200 draws"),
    ],
)
def test_a_wrong_recipe_is_refused(changes, message):
    with pytest.raises(SettingsError, match=message):
        simulator, plan = loaded(changes | {"splits.train.count": 0})
        simulator.describe(plan[-1])
