"""The single operations that could lie behind some troubled meters, nearest first."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from mlse.core.arrays import Floats, Integers
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid
from mlse.grid.switching import Changes, changes_of, control_of, in_state, whole_branches
from mlse.grid.tree import tree_of

RATIO_STEP = 0.00625
"""The usual step of a tap changer, for a case that gives none."""
# Each opening of a multiphase branch needs new equations. Of its lines, and again of its switches:
_FEEDER_BRANCHES = 10
# Of the switches that lie above an outage.
_FEEDER_SWITCHES = 2
# The share of a feeder's load whose loss could show at meters elsewhere.
_LEAST_LOAD = 0.01


class Candidates(NamedTuple):
    switchings: list[dict[str, float]]
    taps: list[tuple[str, ...]]
    """The channels of each transformer, and of each set in parallel, which move together."""


def hops_from(case: Grid, buses: Integers) -> Floats:
    """Each bus's distance from the nearest of these, with every branch closed."""
    return np.asarray(dijkstra(_graph(case), False, buses, unweighted=True, min_only=True))


def candidates_near(case: Grid, state: Changes, hops: Floats, most: int) -> Candidates:
    """Those of the ``most`` nearest branches and of their buses, from this ``state``."""
    grid, controls, ends = in_state(case, state), case.operable, whole_branches(case).ends
    distances = np.where(case.bus_in_service[ends].all(axis=1), hops[ends].sum(axis=1), np.inf)
    order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
    near = tapped_near = order[:most].tolist()
    shunts = np.isin(controls.shunt_buses, ends[near])
    if isinstance(case, Feeder):
        most, switches = _FEEDER_BRANCHES, order[(case.circuit.is_switch | ~grid.closed)[order]]
        near = list(dict.fromkeys(np.r_[order[:most], switches[:most]].tolist()))
        # Its regulators and capacitors are few, and show far away.
        shunts = shunts | True
        tapped_near = list(dict.fromkeys([*near, *case.main_taps[0], *case.main_taps[1]]))
    unknown = case.automatic - dict(state).keys() if isinstance(case, Feeder) else set()
    conducts, now = grid.in_service & (grid.from_bus != grid.to_bus), dict(state)

    def channel(branch: int, quantity: str) -> str:
        return f"branch.{case.branch_ids[branch]}.{quantity}"

    switchings = [{channel(branch, "closed"): float(not conducts[branch])} for branch in near]
    # A busbar's protection opens all of its branches at once.
    for bus in np.flatnonzero(hops == 0).tolist()[:most]:
        if len(own := np.flatnonzero(conducts & (ends == bus).any(axis=1))) > 1:
            switchings.append({channel(branch, "closed"): 0.0 for branch in own.tolist()})
    for shunt in np.flatnonzero(shunts).tolist():
        control = control_of(case, name := f"shunt.{controls.shunt_ids[shunt]}.step")
        steps = now.get(name, control.usual) + np.array([-1.0, 1.0])
        if name not in unknown:
            switchings += [{name: step} for step in steps.tolist() if 0 <= step <= control.most]

    parallel = defaultdict(list)
    for branch in tapped_near:
        is_stepped, kv = branch in controls.tap_branches, case.base_kv[ends[branch]]
        is_transformer = controls.ratios[branch] != 1 or kv[0] != kv[1]
        is_transformer &= not isinstance(case, Feeder)
        if conducts[branch] and not grid.is_link[branch] and (is_stepped or is_transformer):
            name = channel(branch, "tap" if is_stepped else "ratio_pu")
            if name not in unknown:
                parallel[is_stepped, *grid.nodes[ends[branch]].tolist()].append(name)
    taps = [(name,) for names in parallel.values() for name in names]
    return Candidates(switchings, taps + [tuple(own) for own in parallel.values() if len(own) > 1])


def feeding_all(case: Feeder, state: Changes, buses: Integers) -> list[int]:
    """The last few lines, and switches, whose opening alone would cut all these buses off."""
    tree = tree_of(in_state(case, state))
    order = np.flatnonzero(tree.feeds_all(buses))
    order = order[np.argsort(-np.array(tree.depths)[case.ends[order]].max(axis=1))]
    switches = order[case.circuit.is_switch[order]]
    return list(
        dict.fromkeys(np.r_[order[:_FEEDER_BRANCHES], switches[:_FEEDER_SWITCHES]].tolist())
    )


def told_from_source(
    case: Feeder, state: Changes, taps: list[tuple[str, ...]], voltmeters: Integers
) -> list[tuple[str, ...]]:
    """The taps that have a voltmeter above them. Any other does what the source's voltage does."""
    is_hidden = tree_of(in_state(case, state)).feeds_all(voltmeters)
    return [own for own in taps if not is_hidden[case.branch_ids.index(own[0].split(".")[1])]]


def noticeable(
    case: Feeder, state: Changes, switchings: list[dict[str, float]], metered: Integers
) -> list[dict[str, float]]:
    """Without the openings that cut off no meter and hardly any load."""
    tree, below = tree_of(in_state(case, state)), np.abs(case.load) + np.abs(case.generation)
    least, shows = _LEAST_LOAD * below.sum(), tree.feeds(np.unique(metered)) | ~tree.is_radial
    for bus in np.argsort(tree.depths)[::-1].tolist():
        if tree.depths[bus]:
            below[tree.parents[bus]] += below[bus]
            shows[tree.branches[bus]] |= below[bus] > least
    hidden = {f"branch.{case.branch_ids[at]}.closed" for at in np.flatnonzero(~shows)}
    return [own for own in switchings if not own.keys() <= hidden]


def toggled(case: Grid, state: Changes, *branches: int) -> Changes:
    """``state`` with each of these branches closed if it is open, and opened if it is closed."""
    conducts = tree_of(in_state(case, state)).conducts
    operation = {f"branch.{case.branch_ids[at]}.closed": float(not conducts[at]) for at in branches}
    return operated(case, state, operation)


def loop_of(case: Grid, state: Changes, tie: int) -> list[int]:
    """The branches of which one is opened, when load is transferred by closing an open ``tie``."""
    grid, ends = in_state(case, state), whole_branches(case).ends[tie]
    tree = tree_of(grid)
    if tree.conducts[tie] or not grid.energised[ends].all():
        return []
    return [branch for branch in tree.path(*ends.tolist()) if tree.is_radial[branch]]


def is_transfer(case: Grid, before: Changes, after: Changes) -> bool:
    """Whether one branch has closed and one opened, and the same buses have supply."""
    old, new = (in_state(case, state) for state in (before, after))
    moves = tree_of(new).conducts.astype(int) - tree_of(old).conducts
    return sorted(moves[moves != 0]) == [-1, 1] and np.array_equal(old.energised, new.energised)


def ties_near(case: Grid, state: Changes, hops: Floats, most: int) -> list[int]:
    """The nearest open branches that could take over load, with ``most`` transfers in all."""
    ends, ties = whole_branches(case).ends, list[int]()
    opened = np.flatnonzero(~tree_of(in_state(case, state)).conducts)
    loops = {tie: loop for tie in opened.tolist() if (loop := loop_of(case, state, tie))}
    for tie in sorted(loops, key=lambda tie: hops[ends[[tie, *loops[tie]]]].min()):
        if most > 0:
            ties, most = [*ties, tie], most - len(loops[tie])
    return ties


def operated(case: Grid, state: Changes, operation: dict[str, float]) -> Changes:
    """``state`` after an operation, which overrules what the switches of its branches say."""
    controls, names = case.operable, dict(state)
    for channel, value in operation.items():
        if channel.endswith(".closed") and value:
            for switch in np.flatnonzero(
                controls.switch_branches == control_of(case, channel).place
            ):
                names.pop(f"switch.{controls.switch_ids[switch]}.closed", None)
    return changes_of(case, names | operation)


def tapped(case: Grid, state: Changes, channels: tuple[str, ...], steps: float) -> Changes:
    """``state`` with these taps moved by so many steps, as far as their ranges allow."""
    now, moved = dict(state), {}
    for channel in channels:
        control = control_of(case, channel)
        value = now.get(channel, control.usual)
        value = round(value + steps) if control.is_stepped else round(value + steps * RATIO_STEP, 5)
        is_usual = abs(value - control.usual) < 1e-5
        moved[channel] = control.usual if is_usual else min(max(value, control.least), control.most)
    return changes_of(case, now | moved)


@lru_cache(maxsize=4)
def _graph(case: Grid) -> sparse.csr_array:
    ends, buses = whole_branches(case).ends, len(case.bus_ids)
    return sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(buses, buses))


def simultaneous(case: Grid, channels: list[str]) -> list[list[str]]:
    """The channels in groups that one operation may have changed: those of branches at one bus."""
    groups: list[tuple[set[int], list[str]]] = []
    for channel in channels:
        element, label, _ = channel.split(".")
        buses = set()
        if element == "branch":
            buses = set(
                case.nodes[whole_branches(case).ends[case.branch_ids.index(label)]].tolist()
            )
        if shared := next((group for group in groups if group[0] & buses), None):
            shared[0].intersection_update(buses)
            shared[1].append(channel)
        else:
            groups.append((buses, [channel]))
    return [names for _, names in groups]
