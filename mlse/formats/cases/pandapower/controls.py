"""pandapower's switches, tap changers and shunts as a grid's controls."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.formats.cases.pandapower.branches import TABLE_STEP, System, tap_effect, transformers
from mlse.formats.cases.pandapower.elements import Elements
from mlse.formats.cases.pandapower.three_windings import SIDES, legs
from mlse.formats.cases.two_ports import (
    MOST_POSITIONS,
    Branches,
    Curve,
    Tap,
    Whole,
    with_curves,
    with_taps,
)
from mlse.grid.controls import BOTH_ENDS, Controls


def controls_of(
    system: System,
    parts: Sequence[Branches],
    trafos: Sequence[Elements],
    stars: Elements,
    shunts: Elements,
    step: Complexes,
) -> Controls:
    """``trafos`` has the two-winding transformers, and then the legs of the ``stars``.
    ``step`` is each shunt's admittance per step, in per unit.
    """
    whole = Whole(*map(np.concatenate, zip(*(part.whole for part in parts), strict=True)))
    places = {label: at for at, label in enumerate(i for part in parts for i in part.branch_ids)}
    ends = np.concatenate([np.column_stack([part.from_bus, part.to_bus]) for part in parts])
    half_open = np.flatnonzero((ends != whole.ends).any(axis=1))

    table = system.switches
    kinds = np.select([table.equals("et", code) for code in "ltb"], ["line", "trafo", "switch"], "")
    elements = np.where(kinds == "switch", table.index, np.nan_to_num(table.optional("element")))
    branches = [
        places.get(f"{k}-{e}".removesuffix(".0"), -1) for k, e in zip(kinds, elements, strict=True)
    ]
    of_legs = {
        (label, bus): places[name]
        for leg in trafos[1:]
        for label, bus, name in zip(leg.index, leg.optional("terminal"), leg.ids, strict=True)
    }
    at_bus = table.optional("bus")
    for row in np.flatnonzero(table.equals("et", "t3")):
        branches[row] = of_legs.get((elements[row], at_bus[row]), -1)
    known = np.flatnonzero(np.array(branches) >= 0)
    own = np.array(branches, np.int64)[known]
    at_far_end = system.buses.index[whole.ends[own, 0]] != at_bus[known]
    as_a_whole = (kinds[known] == "switch") | bool(
        system.options.get("neglect_open_switch_branches")
    )
    # A table's steps are uneven, so such a shunt stays where it is.
    even = ~shunts.flags("step_dependency_table", False)
    shunts, step = shunts.rows(even), step[even]
    steps = shunts.numbers("step", 1.0) * shunts.in_service
    controls = whole.controls(
        half_open,
        switch_ids=tuple(str(label) for label in table.index[known]),
        switch_branches=own,
        switch_ends=np.where(as_a_whole, BOTH_ENDS, at_far_end),
        switch_closed=table.flags("closed", True)[known],
        shunt_ids=tuple(map(str, shunts.index)),
        shunt_buses=shunts.positions("bus", system.buses),
        shunt_steps=steps,
        shunt_most=np.fmax(shunts.optional("max_step"), shunts.numbers("step", 1.0)),
        shunt_admittance=step,
    )
    taps = [tap for table in trafos for tap in _taps(table, places)]
    by_branch = {tap.branch: tap for tap in taps}
    curves = [c for own in (trafos[0], stars) for c in _curves(own, system, by_branch, places)]
    return with_curves(with_taps(controls, taps), curves)


def _curves(
    table: Elements, system: System, taps: Mapping[int, Tap], places: Mapping[str, int]
) -> list[Curve]:
    """The impedances that dependency tables give each tap's branch, and its other legs."""
    suffixes = [f"-{side}" for side in SIDES] if table.kind == "trafo3w" else [""]
    tapped = [[name + s for s in suffixes if places[name + s] in taps] for name in table.ids]
    chosen = table.flags("tap_dependency_table", False) & np.array(list(map(bool, tapped)), bool)
    if not chosen.any():
        return []
    table, names = table.rows(chosen), [own[0] for own in compress(tapped, chosen)]
    least, most = table.optional("tap_min"), table.optional("tap_max")
    positions = np.minimum(least + np.arange((most - least).max() + 1)[:, None], most)
    unswitched = replace(
        system, switches=system.switches.rows(np.zeros(len(system.switches), bool))
    )

    def series(steps: Floats) -> Complexes:
        moved = table.changed({TABLE_STEP: steps}, "")
        parts = legs(moved, system) if table.kind == "trafo3w" else [moved]
        return np.array([transformers(p, unswitched).whole.admittance[:, 0, 1] for p in parts])

    factors = series(table.optional("tap_pos")) / np.array(list(map(series, positions)))
    return [
        Curve(f"branch.{names[at]}.tap", places[name + end], positions[:, at], factors[:, leg, at])
        for at, name in enumerate(table.ids)
        for leg, end in enumerate(suffixes)
    ]


def _taps(table: Elements, places: Mapping[str, int]) -> list[Tap]:
    """The first changer of each transformer that has a range of positions."""
    least, most, neutral, now = (
        table.optional(f"tap_{x}") for x in ("min", "max", "neutral", "pos")
    )
    now, counts = np.where(np.isnan(now), neutral, now), most - least + 1
    tapped = table.equals("tap_side", "hv", "lv") & (counts > 1) & (counts <= MOST_POSITIONS)
    if not tapped.any():
        return []
    positions = np.minimum(least + np.arange(counts[tapped].max())[:, None], most)
    sizes, turns = tap_effect(table, "tap", np.vstack([now, positions]))
    ratios = sizes * np.exp(1j * np.radians(turns))
    # pandapower ignores a changer with no type or no step, so that one has no positions here.
    tapped &= np.isfinite(ratios).all(axis=0) & (ratios[1:] != ratios[1]).any(axis=0)
    ends, ids = table.equals("tap_side", "lv"), table.ids
    return [
        Tap(
            places[ids[at]],
            int(ends[at]),
            now[at],
            least[at],
            most[at],
            ratios[1:, at] / ratios[0, at],
        )
        for at in np.flatnonzero(tapped)
    ]
