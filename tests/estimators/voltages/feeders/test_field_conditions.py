"""Feeders that are not as their circuits say. The readings come from OpenDSS, with no recipe."""

import re

import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.estimators.voltages.network_state.hypotheses import Hypothesis, Watch

opendssdirect = pytest.importorskip("opendssdirect")

SOURCE = "New Circuit.x basekv=12.47 pu=1.02 bus1={} mvasc3=300 mvasc1=280\n"
# The lateral's phases are rolled, so k's phase b is the head's phase a.
FEEDER = """New LineCode.o nphases=3 units=km r1=0.2 x1=0.37 r0=0.5 x0=1.15
New Line.head s a o 2 units=km
New Line.main a b o 3 units=km
New Line.spur a k.2.3.1 o 1 units=km
New Load.a bus1=a kv=12.47 kw=600 kvar=200
New Load.b bus1=b kv=12.47 kw=1500 kvar=500
New Load.k bus1=k.2 phases=1 kv=7.2 kw=60 kvar=20
Set voltagebases=[12.47]
CalcVoltageBases
"""
HEAD = r"bus\.s\.vm|line-head"


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    (path := tmp_path_factory.mktemp("field") / "x.dss").write_text(SOURCE.format("s") + FEEDER)
    return mlse.read_grid(path)


def solved(scans, unbalance=0.0, events=None, seed=0):
    """Each scan's true channels. Taps upstream raise phase a by ``unbalance``, and lower c."""
    dss, rng, rows = opendssdirect.dss.NewContext(), np.random.default_rng(seed), []
    upstream = "".join(
        f"New Transformer.t{k} phases=1 buses=[up.{k} s.{k}] kvs=[7.2 7.2] kvas=[1e5 1e5] "
        f"xhl=0.001 %loadloss=0.0001 taps=[1 {1 + unbalance * (2 - k)}]\n"
        for k in (1, 2, 3)
    )
    dss.Text.Commands(f"{SOURCE.format('up')}{upstream}{FEEDER}Set tolerance=1e-9")
    for scan in range(scans):
        for name, kw in (("a", 600), ("b", 1500), ("k", 60)):
            dss.Text.Command(f"Edit Load.{name} kw={kw * rng.uniform(0.7, 1.1)} pf=0.95")
        dss.Text.Commands(f"{(events or {}).get(scan, '')}\nSolve")
        row = {
            f"bus.{node[0]}.vm_{' abc'[int(node[2])]}_pu": size
            for node, size in zip(
                dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True
            )
            if not node.startswith("up")
        }
        for element, stem, phases, sign in (
            ("line.head", "branch.line-head.{}_from_{}", "abc", 1),
            ("load.a", "bus.a.{}_{}", "abc", -1),
            ("load.b", "bus.b.{}_{}", "abc", -1),
            ("load.k", "bus.k.{}_{}", "b", -1),
        ):
            dss.Circuit.SetActiveElement(element)
            powers = sign * np.reshape(dss.CktElement.Powers(), (-1, 2)) / 1e3
            for phase, (p, q) in zip(phases, powers, strict=False):
                row |= {stem.format("p", phase) + "_mw": p, stem.format("q", phase) + "_mvar": q}
        rows.append(row)
    return pd.DataFrame(rows)


def readings(truth, pattern=".", seed=1):
    truth = truth.filter(regex=pattern)
    std = np.maximum(0.01 * truth.abs(), 1e-5)
    std[[name for name in std if ".vm_" in name]] = 0.002
    noisy = truth + std * np.random.default_rng(seed).standard_normal(truth.shape)
    return pd.concat([noisy, std.add_suffix(".std")], axis=1).assign(time=180.0 * truth.index)


def covered(estimate, truth):
    names = list(truth.filter(like=".vm_"))
    errors = np.abs(estimate.values[names].to_numpy() - truth[names].to_numpy())
    return np.mean(errors < 1.96 * estimate.std[names].to_numpy())


def having(estimate, code):
    return [scan for scan, reason in enumerate(estimate.reason) if code in reason]


@pytest.mark.parametrize(("method", "meters"), [("wls", "."), ("completion", HEAD)])
def test_an_unbalanced_source_is_named_or_estimated(grid, method, meters):
    plain = mlse.estimator(method, grid=grid)
    assert not having(plain.estimate(readings(solved(24), meters)), "source-unbalance")
    table = readings(truth := solved(24, 0.003), meters)
    assert set(having(found := plain.estimate(table), "source-unbalance")) >= set(range(8, 24))
    assert covered(found, truth) < 0.85
    found = mlse.estimator(method, grid=grid, source_unbalance=True).estimate(table)
    assert covered(found, truth) > 0.9 and (found.status == "ok").mean() > 0.9


def test_a_prior_from_a_balanced_source_allows_for_an_unbalanced_one(grid, tmp_path):
    data = {"train": solved(40, seed=2), "validation": solved(20, seed=3)}
    data = {split: readings(truth, HEAD) for split, truth in data.items()}
    settings = {"source_unbalance": True, "source": "readings", "factors": 1}
    mlse.save(mlse.train("learned-prior", data, grid=grid, settings=settings), tmp_path / "m.mlse")
    found = mlse.load(tmp_path / "m.mlse").estimate(readings(truth := solved(20, 0.01), HEAD))
    assert covered(found, truth) > 0.88 and (found.status == "ok").mean() > 0.8


def test_an_audit_blames_no_voltmeter_for_the_source(grid):
    table = readings(solved(12, 0.008))
    assert "source_unbalance=true" in " ".join(mlse.audit(table, grid).notes)
    assert mlse.audit(table, grid, settings={"source_unbalance": True}).table.empty


def test_a_balanced_grid_has_no_phases_to_estimate():
    with pytest.raises(mlse.Error, match="source_unbalance is for multiphase grids"):
        mlse.estimator("wls", grid="case14", source_unbalance=True)


def test_a_blown_fuse_is_no_light_load(grid):
    estimator = mlse.estimator("completion", grid=grid)
    truth = solved(6, events={3: "Open Line.head 1 2"})
    found = estimator.estimate(readings(truth, rf"{HEAD}|k\.vm_b"))
    assert having(found, "phase-lost:branch.line-head.p_from_b_mw") == [3, 4, 5]
    # The same readings with a voltmeter that is alive on that wire.
    table = readings(truth, rf"{HEAD}|k\.vm_c").assign(**{"bus.k.vm_c_pu": 1.02})
    assert not having(estimator.estimate(table), "phase-lost")


def with_late_means(truth):
    """The head in every row, and k's mean of five rows, five rows later."""
    table = readings(truth, rf"{HEAD}|k\.\w+_b_")
    for name in filter(re.compile(r"bus\.k\..*(pu|mw|mvar)$").match, list(table)):
        table[name] = table[name].rolling(5).mean().shift(5).where(table.index % 5 == 4)
    return table


def test_late_means_show_an_outage_and_its_end(grid):
    truth = solved(42, events={10: "Open Line.spur 1", 25: "Close Line.spur 1"})
    found = mlse.estimator("completion", grid=grid).estimate(with_late_means(truth))
    dead = having(found, "de-energised:bus.k")
    assert dead[:15] == list(range(19, 34)) and dead[-1] < 40


def test_late_means_rule_out_an_outage_once_they_are_newer_than_the_doubt(grid):
    estimator, rows = mlse.estimator("completion", grid=grid), []
    state, outage = estimator.initial_state(), (("branch.line-spur.closed", 0.0),)
    table = with_late_means(solved(40))
    table[["bus.k.p_b_mw.std", "bus.k.q_b_mvar.std"]] = 1.0
    for scan, frame in enumerate(table.to_dict("records")):
        if scan == 15:
            doubt = Watch((Hypothesis((), ()), Hypothesis(outage, ())), settled=outage)
            state = state._replace(network=state.network._replace(watch=doubt))
        state, row = estimator.step(state, frame)
        rows += [scan] * ("switched" in "".join(row.reason))
    assert rows == list(range(15, 24))


@pytest.mark.parametrize("start", [0, 8])
def test_the_interval_of_the_means_is_found_wherever_a_table_starts(grid, start):
    estimator = mlse.estimator("completion", grid=grid)
    state, table = estimator.initial_state(), with_late_means(truth := solved(17))
    # Another customer's arrive a row later.
    table["bus.b.p_a_mw"] = truth["bus.b.p_a_mw"].where(table["bus.k.p_b_mw"].shift().notna())
    for frame in table.iloc[start:].to_dict("records"):
        state, _ = estimator.step(state, frame)
    assert state.means.interval_s == 900.0
