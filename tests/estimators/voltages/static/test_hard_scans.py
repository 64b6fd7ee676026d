"""Feeders, thin metering and ammeters: scans on which plain Newton steps do not settle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

import mlse
from mlse.core.results import reason_codes
from mlse.estimators.voltages.scans import stated_std
from mlse.grid.channels import channel_values
from mlse.grid.equations import State

AMMETERS = ("vm_pu", "im_from_pu", "p_mw", "q_mvar")
INJECTIONS = ("bus.1.vm_pu", "p_mw", "q_mvar")
FLOWS = ("bus.1.vm_pu", "p_from_mw", "q_from_mvar")
PHASORS = ("vm_pu", "va_deg", "im_from_pu", "ia_from_deg")


def fits(estimate):
    """By scan: whether it has no fault but critical measurements, which thin metering leaves."""
    return np.array([set(reason_codes(reason)) <= {"critical"} for reason in estimate.reason])


@pytest.mark.parametrize(
    ("name", "endings", "method"),
    [
        ("case33bw", AMMETERS, "wls"),
        ("case69", AMMETERS, "wls"),
        ("case69", AMMETERS, "tracking"),
        ("case33bw", AMMETERS, "huber"),
        ("case33bw", INJECTIONS, "lav"),
        ("case14", INJECTIONS, "lav"),
        ("case141", PHASORS, "wls"),
        ("case141", PHASORS, "linear-pmu"),
    ],
)
def test_clean_scans_are_estimated_and_lose_no_meter(scans, name, endings, method):
    made = scans(name, endings, count=6, noise=1.0)
    estimate = made.estimate(method)
    assert fits(estimate).all()
    assert not (made.errors(estimate).abs() > 5.0 * estimate.std + 1e-9).any().any()


@pytest.mark.parametrize(
    ("endings", "sharp", "method"),
    [
        (PHASORS, "im_from_pu", "wls"),
        (PHASORS, "im_from_pu", "linear-pmu"),
        (PHASORS, "im_from_pu", "huber"),
        (FLOWS, "p_from_mw", "wls"),
    ],
)
def test_a_nearly_exact_reading_does_not_round_the_others_away(scans, endings, sharp, method):
    made = scans("case33bw", endings, count=3, noise=1.0)
    usual = made.estimate(method)
    name = f"branch.5.{sharp}"
    table = made.table.assign(**{name: made.truth[name], f"{name}.std": 1e-12})
    estimate = made.estimate(method, table)
    assert fits(estimate).all()
    assert not (made.errors(estimate).abs() > 5.0 * estimate.std + 1e-9).any().any()
    assert (estimate.std <= 1.05 * usual.std + 1e-9).all().all()


def test_with_ammeters_scipy_finds_no_better_fit_nearby(scans):
    made = scans("case33bw", AMMETERS, noise=1.0)
    channels = list(made.table.columns[1:])
    currents = made.table.filter(like="im_").columns
    made.table[currents] = made.table[currents].clip(lower=0.0)
    readings, std = made.table[channels].to_numpy()[0], stated_std(made.grid, made.table, channels)

    def scores(unknowns):
        voltages = unknowns[:33] * np.exp(1j * np.r_[0.0, unknowns[33:]])
        state = State(voltages, np.zeros(0, complex))
        return (readings - channel_values(made.grid, state, channels)) / std[0]

    values = made.estimate().values.to_numpy()[0]
    found = np.r_[values[::2], np.radians(values[3::2])]
    assert scores(found) @ scores(found) / 2 - least_squares(scores, found, max_nfev=20).cost < 0.01


@pytest.mark.parametrize("name", ["case94pi", "case33mg", "case17me", "case16am"])
def test_exact_readings_of_feeders_give_back_the_power_flow(scans, name):
    made = scans(name)
    assert made.worst(made.estimate()) < 1e-8


def test_only_a_plain_branch_of_next_to_no_impedance_becomes_a_link(case):
    buses = [(1, 3, 0, 0), (2, 1, 10, 2), (3, 1, 10, 2), (4, 1, 10, 2)]
    grid = case(buses, [(1, 2, 0, 1e-9), (2, 3, 0, 1e-5), (3, 4, 0, 1e-9, 0, 1.02, 0, 1)])
    assert grid.is_link.tolist() == [True, False, False]
    assert not grid.admittance[0].any()


@pytest.mark.parametrize(
    ("endings", "pattern", "factor", "message"),
    [
        (INJECTIONS, "_mw|_mvar", 0.1, "per unit, not MW"),
        (FLOWS, "_mw|_mvar", 0.1, "per unit, not MW"),
        (FLOWS, "_mw|_mvar", -1.0, "flows look reversed"),
        (INJECTIONS, "_mvar", -1.0, "reactive loads look positive"),
    ],
)
def test_a_feeder_s_wrong_units_and_signs_are_refused(scans, endings, pattern, factor, message):
    made = scans("case33bw", endings, count=2)
    columns = made.table.filter(regex=pattern).columns
    made.table.loc[0, columns] *= factor
    # One odd scan among ordinary ones is an hour of light load or of export.
    made.estimate()
    made.table.loc[1, columns] *= factor
    with pytest.raises(mlse.Error, match=message):
        made.estimate()


def test_loads_that_idle_far_below_the_case_s_peak_are_not_refused(scans):
    made = scans("case33bw", (*INJECTIONS, "branch.1.p_from_mw"))
    small = [f"bus.{bus}.p_mw" for bus in range(2, 23)]
    made.table[small] *= 0.02
    made.table[made.table.filter(regex="q_mvar").columns] *= -0.05
    made.estimate()

    # On a base of 1 MVA, per unit is MW, so only a far smaller power is in another unit.
    grid = made.grid
    on_one = replace(grid, base_mva=1.0)
    powers = made.table.filter(regex="_mw|_mvar").columns
    table = made.table.copy()
    table[powers] = made.truth[powers] * 0.02 / grid.base_mva
    estimator = mlse.estimator("wls", grid=on_one)
    estimator.estimate(table)
    table[powers] /= 20
    with pytest.raises(mlse.Error, match="a larger unit, not MW"):
        estimator.estimate(table)


@pytest.mark.parametrize("method", ["wls", "tracking"])
def test_error_bars_hold_where_ammeters_leave_a_flow_s_direction_in_doubt(scans, method):
    made = scans("case30", ("vm_pu", "im_from_pu", "p_from_mw"), count=15, noise=1.0, seed=5)
    estimate = made.estimate(method, flows=True)
    scores = (made.errors(estimate).abs() / estimate.std).filter(regex="vm_pu|_mvar")
    scores = scores[fits(estimate)].to_numpy()
    assert len(scores) >= 10
    assert scores.max() < 4.5
    assert (scores > 1.0).mean() > 0.1


def test_ammeters_on_plain_flows_still_narrow_the_error_bars(scans):
    made = scans("case14", AMMETERS)
    without = made.estimate(table=made.table.filter(regex="^(?!.*im_from)"))
    assert (made.estimate().std / without.std).filter(like="va_deg").median(axis=None) < 0.9
