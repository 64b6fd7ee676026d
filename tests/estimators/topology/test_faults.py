"""Faulty and frozen PMUs, and steady errors, in `topology` and in a static method on a layout."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import mlse
from mlse.estimators.topology import faults
from mlse.estimators.topology.partitions import LIVE, WORK_COLUMNS, Station, log_posterior
from mlse.evaluation.topology.estimate_page import estimate_report
from mlse.grid.substations.layout import StationLayout
from tests.estimators.topology.test_estimator import LAYOUT, SIGMA, frames, of, reported, run
from tests.estimators.topology.test_layout_estimator import SPLIT, STD, on_layout, scans, scores

VM, VA = "node.A.vm_pu", "node.A.va_deg"
CLOSED = reported(B1=1, B2=1, B3=1, B4=1, L1=1, L2=1)


def turning(count=40, **more):
    """Both substations whole, 6° and 0.02 pu apart, at 0.02 Hz off the nominal frequency."""
    turn = 40.0 + 360 * 0.02 * np.arange(count) / 30
    table = frames({n: turn + 6.0 * (n in "XYZ") for n in LAYOUT.nodes}, count, 0.7, **more)
    return table.assign(**{f"node.{n}.vm_pu": table[f"node.{n}.vm_pu"] + 0.02 for n in "XYZ"})


def swapped(table):
    pairs = [(f"node.A.{q}", f"node.Z.{q}") for q in ("vm_pu", "va_deg")]
    return table.rename(columns=dict(pairs) | {b: a for a, b in pairs})


TROUBLES = {
    "2% high": (VM, lambda t: t.assign(**{VM: 1.02 * t[VM]})),
    "line to line": (VM, lambda t: t.assign(**{VM: 3**0.5 * t[VM]})),
    "100 µs": (VA, lambda t: t.assign(**{VA: t[VA] + 360 * 60 * 100e-6})),
    "one second": (VA, lambda t: t.assign(**{VA: t[VA] - 360 * 0.02})),
    "polarity": (VA, lambda t: t.assign(**{VA: t[VA] - 180})),
    "sign": (VA, lambda t: t.assign(**{VA: -t[VA]})),
    "radians": (VA, lambda t: t.assign(**{VA: np.radians(t[VA])})),
    "swapped": (VA, swapped),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_faulty_pmu_is_named_and_splits_nothing_where_the_breakers_report_closed(trouble):
    channel, spoil = TROUBLES[trouble]
    result = run(spoil(turning(**CLOSED)))
    assert (result.values.filter(like="p_closed") > 0.9).all(axis=None)
    assert result.values["node.B.bus"].eq(1).all()
    assert result.reason[3:].str.contains(f"faulty-pmu:{channel}").all()
    assert result.rejected[3:].str.contains(channel).all()
    assert not result.rejected.str.contains("breaker|node.[BCDXY]").any()


@pytest.mark.parametrize("trouble", TROUBLES)
def test_with_no_report_a_faulty_pmu_is_never_a_sure_split(trouble):
    channel, spoil = TROUBLES[trouble]
    result = run(spoil(turning()))
    assert (result.values.filter(like="p_closed") > 0.1).all(axis=None)
    assert result.reason[3:].str.contains(f"-pmu:{channel}").all()


def test_clean_data_and_real_splits_stay_ok():
    assert set(run(turning()).status) == {"ok"}
    opened = turning(**CLOSED | reported(B1=0, B4=0))
    confirmed = run(TROUBLES["100 µs"][1](opened))
    both_axes = run(TROUBLES["2% high"][1](TROUBLES["one second"][1](turning())))
    for result in (confirmed, both_axes):
        assert (set(result.status), of(result, "closed")[0]) == ({"ok"}, 0)


def test_of_two_pmus_that_disagree_both_are_suspects_and_neither_is_rejected():
    result = run(frames({"Y": None, "Z": 4}, **CLOSED))
    assert result.reason[0].startswith("suspect-pmu:node.X.va_deg suspect-pmu:node.Z.va_deg")
    assert (result.rejected[0], of(result, "bus")[4:]) == ("", [5, 5, 5])


def test_the_odds_of_a_fault_are_those_of_the_joint_gaussians():
    means = np.array([[0.004, 0.03], [0.001, -0.002], [-0.002, 0.001], [0.0, 0.003]])
    std = SIGMA * np.array([[1.0, 1.5], [0.5, 1.0], [2.0, 1.0], [1.0, 0.7]])
    ends, none = np.array([(0, 1), (1, 2), (2, 3)]), np.full(3, -1)

    def score(odds):
        fixed = (np.full(4, LIVE), means, std**-2.0, np.ones(4, int), np.zeros(4), 0.05, 0.9)
        work = (np.empty(4, np.int64), np.empty((4, WORK_COLUMNS)))
        station = Station(ends, none, *fixed, odds, np.zeros(4), np.zeros(4, np.int64))
        return log_posterior(station, np.zeros(4, np.int64), *work)

    def density(*sizes):
        """Of the differences from the last PMU, with a fault of these sizes in the first."""
        variances = std**2 + np.outer([1, 0, 0, 0], np.square(sizes))
        return np.prod(
            [
                multivariate_normal(cov=np.diag(v[:3]) + v[3]).pdf(z[:3] - z[3])
                for z, v in zip(means.T, variances.T, strict=True)
            ]
        )

    odds = 0.01 * sum(share * density(*sizes) for *sizes, share in faults._FAULTS) / density(0, 0)
    assert score(0.01) - score(0.0) == pytest.approx(np.log1p(odds), rel=1e-9)


@pytest.mark.parametrize(("first", "flagged"), [(20, 25), (0, 15)])
def test_a_frozen_pmu_is_dropped_for_good_and_a_steady_report_is_not(first, flagged):
    table = turning(120, **CLOSED)
    table.loc[first:, [VM, VA]] = table.loc[first, [VM, VA]].to_numpy()
    result = run(table)
    assert set(result.reason[flagged:]) == {f"frozen:{VM} frozen:{VA}"}
    assert (result.values.filter(like="p_closed") > 0.9).all(axis=None)
    estimator = mlse.estimator("topology", layout=LAYOUT)
    state, reasons = estimator.initial_state(), []
    for frame in table[:30].to_dict("records"):
        state, row = estimator.step(state, frame)
        reasons.append(row.reason[0])
    assert reasons == result.reason[:30].tolist()


def test_a_dead_node_that_holds_its_last_angle_is_not_frozen():
    table = turning(**CLOSED | reported(L2=1.0 * (np.arange(40) < 20)))
    table.loc[20:, ["node.Z.vm_pu", "node.Z.va_deg"]] = [0.001, table["node.Z.va_deg"][19]]
    assert set(run(table).status) == {"ok"}


def test_each_status_has_its_reason():
    assert run(frames({"Y": None, "Z": 4}), faulty_share=0).reason[0] == "unplaced:node.Y"
    assert run(frames(dict.fromkeys("XYZ"))).reason[0] == "too-few-readings:substation.line"
    wrong = run(frames({"C": 4, "D": 4}, **CLOSED | reported(B4=0)))
    assert wrong.reason[0] == "wrong-report:breaker.B2.closed"
    assert run(frames({"Z": 2})).reason[0] == "suspect-pmu:node.Z.va_deg ambiguous:substation.line"


def test_a_stated_steady_error_does_not_average_away():
    """Twenty cases of precise PMUs behind coarse transformers, in substations that are whole."""
    rng, table = np.random.default_rng(1), frames({}, 200, 0.05)
    table["time"] += 100 * (table.index // 10)
    stated = {}
    for name in table.columns[1:]:
        unit = 1.0 if name.endswith("pu") else np.degrees(1.0)
        table[name] += unit * SIGMA * rng.standard_normal(20).repeat(10)
        stated |= {f"{name}.std": 0.05 * SIGMA * unit, f"{name}.steady": SIGMA * unit}
    table = table.assign(**stated)
    told, untold = run(table), run(table.filter(regex="(?<!steady)$"), check_units=False)
    assert (told.status == "ok").mean() >= 0.9
    split = [
        (each.values.filter(like=".bus").nunique(axis=1) > 2).mean() for each in (told, untold)
    ]
    assert split[0] <= 0.05 < 0.9 < split[1]


@pytest.mark.parametrize("steady", [True, False])
def test_magnitudes_that_differ_for_good_are_not_taken_for_radians(steady):
    line = StationLayout(LAYOUT.substations[1:])
    table = frames({}, 30, 0.05, layout=line)
    table["node.Y.vm_pu"] += 0.0004 if steady else 0.02
    noise = {
        name: 0.05 * SIGMA * (1 if name.endswith("pu") else 57.3) for name in table.columns[1:]
    }
    table = table.assign(**{f"{name}.std": std for name, std in noise.items()})
    if steady:
        table = table.assign(**{f"{name}.steady": 10 * std for name, std in noise.items()})
    assert run(table, line).reason[29] == ("" if steady else "faulty-pmu:node.Y.vm_pu")


@pytest.mark.parametrize("channel", ["node.4-br7.va_deg", "bus.5.vm_pu", "branch.1.p_from_mw"])
def test_on_a_layout_a_frozen_channel_stays_flagged_through_a_switching(channel):
    table, true = scans(*[()] * 26, *[SPLIT] * 3, ())
    table.loc[18:, channel] = table[channel][18]
    result = on_layout().estimate(table)
    assert result.reason[24:].str.contains(f"frozen:{channel}").all()
    assert result.reason.str.count("frozen").max() == 1
    assert "ok" not in set(result.status[24:])
    assert (scores(result, true)[24:] < 4).all(axis=None)


def test_on_a_layout_scans_that_never_moved_stay_frozen_when_a_report_changes():
    table = pd.concat([scans(("4-cb1",))[0]] * 9, ignore_index=True).filter(regex="^(?!node)")
    table["time"] = np.arange(9.0)
    table.loc[7:, "breaker.4-cb3.closed"] = 0.0
    result = on_layout().estimate(table)
    assert result.values["node.4-br7.bus"][8] != result.values["node.4-br7.bus"][0]
    assert result.reason[5:].str.contains("frozen:branch.1.p_from_mw").all()


def test_on_a_layout_a_faulty_pmu_is_left_out_and_reasons_have_the_table_s_names():
    table, true = scans(SPLIT)
    table["node.5-load.va_deg"] += 2.16
    # Both PMUs of the small part agree on a magnitude that the rest of the grid refutes.
    table[["node.4-br6.vm_pu", "node.4-br7.vm_pu"]] += 0.05
    result = on_layout().estimate(table)
    assert set(result.reason[0].split()) == {
        "faulty-pmu:node.5-load.va_deg",
        "rejected:node.4-br6.vm_pu",
        "rejected:node.4-br7.vm_pu",
        "unassigned:bus.4.vm_pu",
    }
    assert (scores(result, true) < 4).all(axis=None)


def test_on_a_layout_the_bias_that_pmus_are_taken_to_have_is_no_fault():
    table, rng = scans(*[SPLIT] * 30)[0], np.random.default_rng(3)
    for name in table.filter(regex=r"^node.*(pu|deg)$"):
        table[name] += rng.normal(0, table[f"{name}.std"][0])
        table[f"{name}.std"] *= 2**0.5
    assert not on_layout().estimate(table).reason.str.contains("biased").any()


def test_the_report_lists_the_reasons(tmp_path):
    estimator, table = mlse.estimator("topology", layout=LAYOUT), swapped(turning(3))
    estimate_report(estimator, table, estimator.estimate(table), tmp_path / "r.html")
    assert "faulty-pmu:node.Z.va_deg" in (tmp_path / "r.html").read_text()


def test_on_a_layout_the_bars_cover_drawn_steady_errors():
    rng, covered = np.random.default_rng(2), []
    for seed in range(16):
        table, true = scans((), seed=seed)
        steady = {n: 3 * STD[n.rpartition(".")[2]] for n in table if n.endswith(("_pu", "_deg"))}
        drawn = {name: table[name] + rng.normal(0, size) for name, size in steady.items()}
        stated = pd.DataFrame([steady]).add_suffix(".steady")
        result = on_layout().estimate(pd.concat([table.assign(**drawn), stated], axis=1))
        covered.append(
            [(scores(result, true, "bus") < 1.96).mean(axis=None), result.status[0] == "ok"]
        )
    assert (np.mean(covered, axis=0) > [0.88, 0.85]).all()
