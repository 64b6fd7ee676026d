"""Findings as rows, in the terms of the case and of the table's channels."""

from collections.abc import Callable, Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Floats
from mlse.estimators.voltages.audit.faults import (
    IMPEDANCE,
    OF_METERS,
    PHASE,
    SIGN,
    SWITCH,
    TAP,
    Fault,
    Setting,
    Suspect,
)
from mlse.estimators.voltages.audit.history import History
from mlse.estimators.voltages.audit.lengths import LineFactor
from mlse.estimators.voltages.audit.phases import Move
from mlse.estimators.voltages.audit.search import Explanation, Finding
from mlse.estimators.voltages.audit.windows import SHORTEST, best_run
from mlse.grid.channels import all_channels
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.impedances import impedances
from mlse.grid.network import Grid
from mlse.grid.switching import control_of, in_state

ALL_LINES = "lines"
"""The element of a finding about every line of a feeder."""
_Cells = tuple[str, str, float, float, float, int, int, str]
_PARTS: dict[str, Callable[[Any], Any]] = {"r_pu": np.real, "x_pu": np.imag, "z_pu": np.abs}
# A regulator is off from so many σ, in a run of which this share of the scans show it.
_MOVED_SIGMAS, _SHOWN = 3.5, 0.3


class Row(NamedTuple):
    """One element of one explanation, over scans in which it and its stated value hold."""

    element: str
    kind: str
    stated: float
    estimate: float
    std: float
    start: int
    end: int
    """The first and the last scan."""
    quantity: str
    finding: int
    explanation: int
    explanations: int
    evidence: float


def rows_of(history: History, findings: list[Finding]) -> list[Row]:
    """The rows of each finding in order of time, with its best explanation first."""
    rows, number = list[Row](), 0
    for window, explanations in sorted(_disjoint(findings), key=lambda found: found.window.start):
        # Two explanations may differ only in undoing a finding that has since been dropped.
        distinct: dict[tuple[_Cells, ...], float] = {}
        for each in explanations:
            cells = tuple(_cells(history, each.window or window, each))
            distinct.setdefault(cells, round(each.evidence, 1))
        own = [
            Row(*element, number + 1, rank, len(distinct), evidence)
            for rank, (cells, evidence) in enumerate(distinct.items(), start=1)
            for element in cells
        ]
        rows, number = rows + own, number + bool(own)
    return rows


def with_feeder_rows(
    rows: list[Row], case: Feeder, moves: list[Move], lines: LineFactor | None, actuators: Floats
) -> list[Row]:
    """The rows, after those of the customers' phases, the lines and the unstated regulators.

    ``actuators`` is (scans, actuators, 2), with each magnitude and its σ. A regulator is found in
    the longest run in which it is clearly off the case's tap, at its mean position there.
    """
    found: list[list[tuple[_Cells, float]]] = [
        [
            (
                (name, PHASE, move.stated, move.found, 0.0, 0, len(actuators) - 1, "node"),
                move.evidence,
            )
            for name in move.channels
        ]
        for move in moves
    ]
    if lines:
        cells = (
            ALL_LINES,
            IMPEDANCE,
            1.0,
            lines.estimate,
            lines.std,
            0,
            len(actuators) - 1,
            "factor",
        )
        found.append([(cells, lines.evidence)])
    for at, own in enumerate(case.actuators):
        steps, std = (actuators[:, at] - [case.settings[0][at], 0.0]).T / own.gain
        for sign in (-1.0, 1.0) * (own.winding >= 0):
            is_off = sign * steps > np.maximum(0.5, _MOVED_SIGMAS * std)
            run = slice(*best_run(is_off - _SHOWN))
            if is_off[run].sum() >= min(SHORTEST, len(steps)):
                move, spread = float(np.nanmean(steps[run])), float(np.nanmean(std[run]))
                element, times = own.channel.removesuffix(".tap"), (run.start, run.stop - 1)
                cells = (element, TAP, own.usual, round(own.usual + move), spread, *times, "tap")
                found.append([(cells, (move / spread) ** 2)])
    first = [
        Row(*cells, number, 1, 1, round(evidence, 1))
        for number, finding in enumerate(found, start=1)
        for cells, evidence in finding
    ]
    return first + [row._replace(finding=row.finding + len(found)) for row in rows]


def as_frame(rows: list[Row], time: NDArray[Any]) -> pd.DataFrame:
    """The rows with times for scans. Stamps are in UTC."""
    types = {name: np.dtype(object if t is str else t) for name, t in Row.__annotations__.items()}
    table = pd.DataFrame(rows, columns=list(Row._fields)).astype(types)
    for name in ("start", "end"):
        own = pd.Series(time[table[name].to_numpy()])
        table[name] = own.dt.tz_localize("UTC") if time.dtype.kind == "M" else own
    return table


def _disjoint(findings: list[Finding]) -> Iterator[Finding]:
    """The findings, with those of one suspect cut where they overlap, and their sizes combined."""
    by_suspect: dict[Suspect, list[Finding]] = {}
    for finding in findings:
        by_suspect.setdefault(finding.explanations[0].fault.suspect, []).append(finding)
    for suspect, own in by_suspect.items():
        edges = sorted({edge for found in own for edge in (found.window.start, found.window.stop)})
        for start, stop in pairwise(edges):
            covering = [found.explanations for found in own if start in found.window]
            if len(covering) == 1:
                if len(edges) > 2:
                    covering[0] = [each._replace(window=None) for each in covering[0]]
                yield Finding(range(start, stop), covering[0])
            elif covering:
                best = [explanations[0] for explanations in covering]
                fault = _combined(suspect, [explanation.fault.size for explanation in best])
                std = float(np.linalg.norm([explanation.std for explanation in best]))
                if abs(fault.size) > (3.0 * std if std > 0 else 0.0):
                    evidence = min(explanation.evidence for explanation in best)
                    yield Finding(range(start, stop), [Explanation(fault, std, evidence)])


def _combined(suspect: Suspect, sizes: list[float]) -> Fault:
    if suspect.kind in (SWITCH, SIGN):
        return Fault(suspect, 1.0 if suspect.kind == SWITCH else len(sizes) % 2)
    is_gain = suspect.kind in OF_METERS and suspect.kind != PHASE
    return Fault(suspect, float(np.prod(np.add(sizes, 1.0)) - 1.0 if is_gain else sum(sizes)))


def _cells(history: History, window: range, explanation: Explanation) -> Iterator[_Cells]:
    case, fault, std = history.grid, explanation.fault, explanation.std
    suspect, size = fault
    kind, times = suspect.kind, (window[0], window[-1])
    for place in suspect.places:
        if kind in OF_METERS:
            name = all_channels(case)[place]
            values = (0.0, *np.degrees([size, std])) if kind == PHASE else (1.0, 1.0 + size, std)
            stated, estimate, spread = (1.0, -1.0, 0.0) if kind == SIGN else values
            yield name, kind, stated, estimate, spread, *times, "deg" if kind == PHASE else "factor"
            continue
        name = f"branch.{case.branch_ids[place]}"
        by_state = {
            changes: _values(case, Setting(changes), fault, place)
            for changes in {history.stated[index] for index in window}
        }
        for (stated, estimate), run in groupby(window, lambda at: by_state[history.stated[at]]):  # noqa: B023
            if stated != estimate:
                scans = list(run)
                spread = (
                    0.0 if kind == SWITCH else std * (abs(estimate) if kind == IMPEDANCE else 1)
                )
                yield name, kind, stated, estimate, spread, scans[0], scans[-1], suspect.quantity


def _values(case: Grid, stated: Setting, fault: Fault, branch: int) -> tuple[float, float]:
    """A branch's stated value, and its value with the fault."""
    suspect, grid = fault.suspect, in_state(case, stated.changes)
    if suspect.kind == SWITCH:
        conducts = grid.in_service[branch] and grid.from_bus[branch] != grid.to_bus[branch]
        return float(conducts), float(suspect.closed[suspect.places.index(branch)])
    if suspect.kind == IMPEDANCE:
        usual = float(
            _PARTS[suspect.quantity](impedances(case)[branch] or impedances(grid)[branch])
        )
        return usual, usual * float(np.exp(fault.size))
    channel = f"branch.{case.branch_ids[branch]}.{suspect.quantity}"
    usual, found = control_of(case, channel).usual, stated.given(case, fault)
    return dict(stated.changes).get(channel, usual), dict(found.changes).get(channel, usual)
