"""Unstated switchings on feeders with few meters, which a prior can take for unusual loads."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.core.tables.table import columns, times
from mlse.estimators.voltages.few_meters.innovations import innovations_of
from mlse.estimators.voltages.few_meters.posterior import build_problem, map_estimate
from mlse.estimators.voltages.network_state import steps
from tests.estimators.voltages.days import days, feeder, trained
from tests.estimators.voltages.switched import switched_scans, worst_sigmas

NOON = 20


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return trained("learned-prior", tmp_path_factory.mktemp("days"), days(0, 4, 1), days(4, 1, 2))


def changed(state, seed):
    before, after = (days(5, 1, seed, state=own) for own in ((), state))
    return pd.concat([before[NOON - 8 : NOON], after[NOON : NOON + 6]], ignore_index=True)


def estimate(model, table):
    return model.estimate(table.filter(regex=r"(?<!\.true)$"))


def test_the_innovations_are_white_and_their_jacobian_is_right(model):
    table = days(5, 1, 3)
    meters = model._meters(tuple(table.columns))
    scan = meters.scan(columns(table, meters.names)[NOON], times(table)[NOON])
    prior = model.prior_for(scan.conditions)
    posterior = map_estimate(build_problem(model.specified, prior, scan, model.start), prior)
    found = innovations_of(posterior, prior, is_centred=True)
    jacobian = found.by_injection
    shared = np.einsum("rbi,bif->rf", jacobian, found.factors)
    whole = np.einsum("rbi,bij,sbj->rs", jacobian, found.blocks, jacobian) + shared @ shared.T
    np.testing.assert_allclose(whole + found.noise, np.eye(len(whole)), atol=1e-6)
    # A prior whose mean is lower by δ leaves innovations that are higher by A δ.
    shift = 1e-4 * np.random.default_rng(0).normal(size=prior.mean.shape) * prior.leeway
    lower = replace(prior, mean=prior.mean - shift)
    moved = innovations_of(posterior.point.recentred(lower).solve(lower), lower, is_centred=True)
    expected = np.einsum("rbi,bi->r", jacobian, shift)
    np.testing.assert_allclose(moved.values - found.values, expected, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_the_loss_of_a_spur_that_each_scan_absorbs_is_found(model, seed, monkeypatch):
    table = changed((("branch.19.closed", 0.0),), seed)
    result = estimate(model, table)
    assert "switched:branch.19" in result.reason[12] and (result.status[8:] == "ok").sum() <= 2
    assert "switched" not in "".join(result.reason[:8])
    monkeypatch.setattr(steps, "_ALARM", np.inf)
    assert (estimate(model, table).status[8:] == "ok").sum() > 2


def test_days_with_no_switching_stay_ok(model):
    assert estimate(model, days(5, 2, 4)).reason.str.contains("switched").mean() < 0.03


def test_a_transfer_is_found_where_neither_half_fits(model):
    table = changed((("branch.27.closed", 0.0), ("branch.36.closed", 1.0)), 0)
    result = estimate(model, table)
    assert "switched:branch.36" in result.reason[12].split()
    assert "switched:branch.27" in result.reason[12]
    assert worst_sigmas(result, table)[10:].max() < 5


def test_a_line_that_reads_zero_for_a_while_is_closed_again_once_it_flows():
    """The case's loads are far off, so that a feeder with no load fits them better."""
    case, names = feeder(), ["bus.1.vm_pu", "branch.1.p_from_mw", "branch.22.im_from_pu"]
    loads = np.tile(case.load, (8, 1))
    loads[:, 22:25] *= np.array([1, 1, 0, 0, -0.5, -0.5, -0.5, -0.5])[:, None]
    table = switched_scans(case, names, [{}] * 8, std=[0.002, 0.02, 5e-4], loads=loads)
    result = mlse.estimator("completion", grid=case).estimate(table)
    assert "switched:branch.22" in result.reason[3]
    assert "switched:branch.22" not in result.reason[6].split()
    assert result.values["bus.25.vm_pu"][6:].notna().all()


@pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs MLSE_PUBLIC_DATA")
def test_simbench_s_transfer_is_followed_and_audited():
    folder = Path(os.environ["MLSE_PUBLIC_DATA"]) / "simbench-mv-rural"
    model = mlse.train("learned-prior", folder, grid=folder / "grid.json")
    table = mlse.read_table(folder / "test-transfer/feb.csv.gz")[8:28].reset_index(drop=True)
    result, both = estimate(model, table), {"branch.line-39", "branch.line-93"}
    assert "ok" not in set(result.status[8:])
    assert all(f"switched:{name}" in result.reason[12] for name in both)
    found = mlse.audit(table, model.grid, model=model).table
    # In three hours the line's outage alone is a look-alike.
    (true,) = (own for _, own in found.groupby("explanation") if set(own.element) == both)
    assert (true.start == table.time[8]).all() and set(found.finding) == {1}
