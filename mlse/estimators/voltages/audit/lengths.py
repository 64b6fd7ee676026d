"""The factor on all of a feeder's line impedances that a history shows, if it shows one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mlse.estimators.voltages.audit.faults import Setting
from mlse.estimators.voltages.audit.history import History
from mlse.estimators.voltages.audit.inputs import Knowledge, history_of
from mlse.estimators.voltages.audit.screen import Screen
from mlse.estimators.voltages.audit.windows import spread_over
from mlse.estimators.voltages.line_lengths import Lengths, lasting_share
from mlse.grid.feeders.feeder import Feeder, feeder_of

_SAMPLE, _ROUNDS, _MOST_STEP = 48, 4, (0.3, 4.0)
# The catalogues are no better than this, so a smaller error is no finding.
_LEAST_ERROR = 0.03


class LineFactor(NamedTuple):
    """The true impedances over the case's."""

    estimate: float
    std: float
    evidence: float


def line_factor(screen: Screen, table: pd.DataFrame, known: Knowledge) -> LineFactor | None:
    """By Gauss-Newton on the scans' scores.

    It is None unless the error is clear, and explains more than any one of the screen's suspects.
    """
    history, feeder = screen.history, screen.history.grid
    assert isinstance(feeder, Feeder)
    factor, found = 1.0, _tested(history)
    if not found.is_clear or abs(found.size) < _LEAST_ERROR:
        return None
    scans = max(len(history.scans) / _SAMPLE, 1.0)
    weight = scans * found.information if history.prior is None else found.precision
    window = screen.strongest(np.ones(len(screen.suspects.all), bool))[1]
    if weight * (found.score / found.information) ** 2 < screen.scores(window).statistics.max():
        return None
    for _ in range(_ROUNDS):
        factor *= min(max(1.0 + found.score / found.information, _MOST_STEP[0]), _MOST_STEP[1])
        found = _tested(history_of(table, with_lines_scaled(feeder, factor), known))
        if not found.information:
            return None
        if abs(found.score / found.information) < 0.1 * found.precision**-0.5:
            break
    std = factor * found.precision**-0.5
    return LineFactor(factor, std, ((factor - 1.0) / std) ** 2)


def with_lines_scaled(feeder: Feeder, factor: float) -> Feeder:
    return feeder_of(feeder.circuit.with_lines_scaled(factor), feeder.name)


def _tested(history: History) -> Lengths:
    found = Lengths()
    for index in spread_over(range(len(history.scans)), _SAMPLE):
        if solved := history.solve(index, Setting(history.stated[index]), None):
            score = solved.posterior.line_lengths()
            if history.prior is None:
                score = score._replace(lasting=lasting_share(history.scans[index]))
            found = found.after(score, kept=1.0)
    return found
