"""The default method on small substations that are written out by hand."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.estimators.topology.partitions import LIVE, WORK_COLUMNS, Station, label, log_posterior
from mlse.estimators.topology.search import search_partitions
from mlse.grid.substations.layout import StationLayout, Substation

SIGMA = 0.01 / 3
_RING = {"B1": ("A", "B"), "B2": ("B", "C"), "B3": ("C", "D"), "B4": ("D", "A")}
LAYOUT = StationLayout(
    (
        Substation("ring", tuple("ABCD"), _RING),
        Substation("line", tuple("XYZ"), {"L1": ("X", "Y"), "L2": ("Y", "Z")}),
    )
)


def frames(angles, count=1, noise=0.0, rate=30.0, layout=LAYOUT, **more):
    """Nodes that ``angles`` leaves out are at 0°, and one that is None has no PMU."""
    rng, table = np.random.default_rng(0), {"time": np.arange(count) / rate}
    for node in layout.nodes:
        if (angle := angles.get(node, 0.0)) is not None:
            errors = noise * SIGMA * rng.standard_normal((2, count))
            table[f"node.{node}.vm_pu"] = 1.0 + errors[0]
            table[f"node.{node}.va_deg"] = (angle + np.degrees(errors[1]) + 180) % 360 - 180
    return pd.DataFrame(table | {name.replace("__", "."): cells for name, cells in more.items()})


def reported(**states):
    return {f"breaker__{name}__closed": state for name, state in states.items()}


def example(_):
    """For the contract suite: a switching, a wrong report and a gap."""
    late = 5.0 * (np.arange(12) > 5)
    table = frames({"C": late, "D": late}, 12, 0.7, **reported(B1=1, B2=1, B3=1, B4=0))
    table.loc[3, "node.Y.va_deg"] = np.nan
    return mlse.estimator("topology", layout=LAYOUT), table.assign(**{"node.A.bus.true": 1})


def run(table, layout=LAYOUT, **options):
    return mlse.estimator("topology", layout=layout, **options).estimate(table)


def of(result, quantity, row=-1):
    return result.values.filter(regex=rf"\.{quantity}$").iloc[row].fillna(-1).tolist()


@pytest.mark.parametrize("turn", [0.0, 178.0, -179.99])
def test_a_split_ring_is_found_wherever_the_angles_wrap(turn):
    angles = dict.fromkeys(LAYOUT.nodes, turn) | {"C": turn + 4, "D": turn + 4}
    result = run(frames(angles, noise=0.5))
    assert of(result, "bus") == [1, 1, 3, 3, 5, 5, 5]
    assert of(result, "closed") == [1, 0, 1, 0, 1, 1]
    assert (result.status[0], result.rejected[0]) == ("ok", "")
    assert not any(name.endswith(".std") for name in result.to_table())


def test_a_breaker_that_splits_nothing_is_undecided_without_a_report():
    assert of(run(frames({})), "closed") == [-1, -1, -1, -1, 1, 1]
    result = run(frames({}, **reported(B1=0, B2=1, B3=1, B4=1)))
    assert (of(result, "closed")[:4], result.rejected[0]) == ([0, 1, 1, 1], "")


def test_reports_that_the_voltages_contradict_are_named():
    result = run(frames({"C": 4, "D": 4}, **reported(B1=1, B2=1, B3=1, B4=0, L1=1, L2=1)))
    assert (result.rejected[0], of(result, "closed")[1]) == ("breaker.B2.closed", 0)
    statuses = result.to_table().filter(like="status").iloc[0].tolist()
    assert statuses == ["degraded", "ok", "degraded"]
    result = run(frames({}, 30, **reported(L1=0, L2=1)))
    assert (result.rejected[29], of(result, "bus")[4:]) == ("breaker.L1.closed", [5, 5, 5])


def test_only_partitions_that_the_breakers_can_make_are_given():
    assert of(run(frames({"Y": 4}), faulty_share=0), "bus")[4:] == [5, 6, 7]


def test_a_node_with_no_line_is_not_taken_for_a_live_bus_of_its_own():
    line = LAYOUT.substations[1]
    tied = StationLayout((replace(line, bus="1", branches={"7": "X", "8": "Y"}, load="Z"),))
    table = frames({"Z": 1.0}, layout=tied)
    assert of(run(table, StationLayout((line,))), "bus") == [1, 1, 3]
    assert of(run(table, tied), "bus") == [1, 1, 1]


def test_a_node_with_no_pmu_is_placed_only_if_the_data_can():
    assert of(run(frames({"Y": None})), "bus")[4:] == [5, 5, 5]
    result = run(frames({"Y": None, "Z": 4}))
    assert (of(result, "bus")[4:], result.status[0]) == ([5, -1, 7], "unobservable")
    assert of(run(frames({"Y": None, "Z": 4}, **reported(L1=0, L2=1))), "bus")[4:] == [5, 6, 6]
    unseen = run(frames(dict.fromkeys("XYZ"))).to_table()
    assert unseen["substation.line.status"][0] == "failed"


def test_a_dead_node_is_apart_unless_its_breakers_say_that_its_pmu_failed():
    assert of(run(frames({}, node__D__vm_pu=0.002)), "bus")[:4] == [1, 1, 1, 4]
    table = frames({}, node__D__vm_pu=0.0, **reported(B1=1, B2=1, B3=1, B4=1))
    result = run(table)
    assert (of(result, "bus")[:4], result.rejected[0]) == ([1] * 4, "node.D.vm_pu")


def test_frames_add_up_and_a_switching_is_still_followed_at_once():
    spin, options = 7.0 * np.arange(90), {"bias_share": 0.0}
    angles = dict.fromkeys(LAYOUT.nodes, spin) | {"Z": spin + 0.3}
    angles["A"] = spin + 3.0 * (np.arange(90) // 30 == 1)
    labels = run(frames(angles, 90, 1.0), **options).values
    assert labels["node.Z.bus"][40:].eq(7).all()
    assert labels["node.B.bus"].tolist() == [1] * 30 + [2] * 30 + [1] * 30
    apart = run(frames(angles, 90, 1.0, rate=1 / 60), **options).values
    assert apart["node.Z.bus"].eq(7).mean() < 0.3


def test_forty_nodes_in_a_mesh():
    nodes = tuple(f"N{n}" for n in range(40))
    breakers = {f"{a}-{b}": (a, b) for a, b in combinations(nodes, 2)}
    layout = StationLayout((Substation("big", nodes, breakers),))
    table = frames({node: 3.0 * (n % 3) for n, node in enumerate(nodes)}, 1, 1.0, layout=layout)
    assert of(run(table, layout), "bus") == [1 + n % 3 for n in range(40)]


@pytest.mark.parametrize("seed", range(40))
def test_the_climb_finds_what_a_search_of_every_breaker_state_does(seed):
    rng = np.random.default_rng(seed)
    ends = np.array([(n, (n + 1) % 6) for n in range(6)] + [(0, 3)])
    closed, labels = rng.random(7) < 0.7, np.empty(6, np.int64)
    label(ends[closed], np.zeros(6, np.int64), labels)
    means = rng.normal(0, [0.01, 0.05], (6, 2))[labels] + SIGMA * rng.standard_normal((6, 2))
    reports = np.where(rng.random(7) < 0.5, closed ^ (rng.random(7) < 0.1), -1)
    weights, priors = np.full((6, 2), SIGMA**-2), np.full(6, -4.0)
    station = Station(
        ends,
        reports,
        np.full(6, LIVE),
        means,
        weights,
        np.ones(6, int),
        priors,
        0.05,
        0.9,
        0.005,
        np.zeros(6),
        np.zeros(6, np.int64),
    )

    def score(states):
        label(ends[np.array(states)], np.zeros(6, np.int64), labels)
        work = (np.empty(6, np.int64), np.empty((6, WORK_COLUMNS)))
        return log_posterior(station, labels, *work), labels.tolist()

    found = search_partitions(station, np.array([0, 6]), np.array([0, 7]), np.zeros(6, np.int64))
    assert found.labels.tolist() == max(map(score, product([False, True], repeat=7)))[1]


@pytest.mark.parametrize("words", [("Open", "CLOSED"), ("false", " True"), (False, True), (0, 1)])
def test_breaker_states_may_be_words(words, tmp_path):
    table = frames({}, 3, rate=0.01, **reported(B1=[*words, None], L1=words[1]))
    table.to_csv(tmp_path / "wide.csv", index=False)
    table.melt("time", var_name="channel").sort_values("time").to_csv(
        tmp_path / "long.csv", index=False
    )
    for each in (table, *map(mlse.read_table, tmp_path.iterdir())):
        assert run(each).values["breaker.B1.closed"].fillna(-1).tolist() == [0, 1, -1]
    estimator = mlse.estimator("topology", layout=LAYOUT)
    first = estimator.step(estimator.initial_state(), table.iloc[0].to_dict())[1]
    assert first.values["breaker.B1.closed"][0] == 0


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"node__Q__vm_pu": 1.0}, "has no node 'Q'"),
        (reported(B9=1), "has no breaker 'B9'"),
        (reported(B1=2), r"B1\.closed': 2 is not a breaker's state"),
        (reported(B1="ajar"), "'ajar'.*open or closed"),
        ({f"node__{node}__vm_pu": 138.0 for node in "ABCDX"}, "Divide kV"),
    ],
)
def test_bad_tables_are_refused_by_name(columns, message):
    with pytest.raises(mlse.Error, match=message):
        run(frames({}, **columns))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('breakers.B2 = ["A", "Q"]', "breaker B2 is on the node 'Q'"),
        ('breakers.B2 = ["A", "A"]', "joins 'A' to itself"),
        ('breakers.b1 = ["A", "B"]', "breaker name 'b1' is used twice"),
        ('[substation.S2]\nnodes = ["B"]', "node name 'B' is used twice"),
        ('breaker.B2 = ["A", "B"]', "unknown key.*breakers"),
        ('load = "A"', "needs the key 'bus'"),
    ],
)
def test_bad_layouts_are_refused_by_name(more, message, tmp_path):
    path = tmp_path / "layout.toml"
    path.write_text(f'[substation.S1]\nnodes = ["A", "B"]\nbreakers.B1 = ["A", "B"]\n{more}')
    with pytest.raises(mlse.Error, match=message):
        mlse.estimator("topology", layout=path)


@pytest.mark.parametrize("wild", [9999.0, -1.0])
def test_an_impossible_magnitude_is_rejected_and_opens_no_breaker(wild):
    result = run(frames({}, 3, node__Z__vm_pu=[1.0, wild, 1.0]))
    assert (of(result, "bus", 1)[4:], of(result, "closed", 1)[4:]) == ([5, 5, 5], [1, 1])
    assert result.rejected.tolist() == ["", "node.Z.vm_pu", ""]
    assert result.status.tolist() == ["ok", "degraded", "ok"]


def test_phasors_that_share_no_frame_are_not_compared():
    table = frames({"Z": 4}, 6)
    for turn, node in enumerate("XYZ"):
        table.loc[table.index % 3 != turn, table.columns.str.startswith(f"node.{node}")] = np.nan
    assert set(run(table).to_table()["substation.line.status"]) == {"failed"}


def test_an_old_phasor_is_marked_as_a_bridged_gap():
    table = frames({"Z": 4}, 5, rate=1.0)
    table.loc[1:3, ["node.Z.vm_pu", "node.Z.va_deg"]] = np.nan
    assert run(table, faulty_share=0).reason.tolist() == ["", "", "", "overdue:node.Z", ""]


def test_one_node_no_breakers_and_parallel_breakers():
    layout = StationLayout(
        (
            Substation("one", ("A",), {}),
            Substation("none", ("B", "C"), {}),
            Substation("twin", ("D", "E"), {"P1": ("D", "E"), "P2": ("E", "D")}),
        )
    )
    joined, split = (run(frames({"E": e}, layout=layout), layout, faulty_share=0) for e in (0, 4))
    assert (of(joined, "bus"), of(joined, "closed")) == ([1, 2, 3, 4, 4], [-1, -1])
    assert (of(split, "bus"), of(split, "closed")) == ([1, 2, 3, 4, 5], [0, 0])


def test_a_split_that_one_frame_alone_shows_is_not_ok():
    spike = run(frames({"Z": 4.0 * (np.arange(6) == 2)}, 6, 0.5))
    assert spike.status.tolist() == ["ok", "ok", "degraded", "ok", "ok", "ok"]
    assert spike.values["node.Z.bus"][spike.status == "ok"].eq(5).all()
    late = np.arange(6) >= 2
    switching = run(frames({"Z": 4.0 * late}, 6, 0.5), faulty_share=0)
    assert switching.reason.tolist() == ["", "", "unconfirmed:substation.line", "", "", ""]
    assert switching.values["node.Z.bus"].tolist() == [5, 5, 7, 7, 7, 7]
    confirmed = run(frames({"Z": 4.0 * late}, 6, 0.5, **reported(L2=1.0 - late)))
    assert set(confirmed.status) == {"ok"}


@pytest.mark.parametrize("reading", [0.0, 0.002])
def test_a_dead_node_is_ok_only_if_its_breakers_report(reading):
    alone = run(frames({}, 3, node__Z__vm_pu=reading)).to_table()
    assert set(alone["substation.line.status"]) == {"degraded"}
    assert set(alone["substation.ring.status"]) == {"ok"}
    assert set(run(frames({}, 3, node__Z__vm_pu=reading, **reported(L2=0))).status) == {"ok"}


def test_radians_are_refused_and_small_angles_in_degrees_are_not():
    table = frames(dict.fromkeys(LAYOUT.nodes, 1.0) | {"Z": 5.0}, 20, 1.0)
    assert of(run(table), "bus")[4:] == [5, 5, 7]
    assert (run(table, faulty_share=0).status == "ok").mean() > 0.9
    table = table.assign(**np.radians(table.filter(like="va_deg")))
    with pytest.raises(mlse.Error, match=r"look like radians.*check_units=false"):
        run(table)
    assert run(table[:1]).reason[0] == "maybe-radians"
    assert of(run(table, check_units=False), "bus")[4:] == [5, 5, 5]
