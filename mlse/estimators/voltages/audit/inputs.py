"""From a table to a history: its scans, the states that it gives, and the prior that they need."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlse.core.arrays import Integers
from mlse.core.clock import check_follows, intervals_s
from mlse.core.errors import TableError
from mlse.core.tables.table import columns, times
from mlse.estimators.voltages.audit.history import History
from mlse.estimators.voltages.audit.windows import spread_over
from mlse.estimators.voltages.few_meters.conditions import Regression
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.prior import Prior, broad_prior
from mlse.estimators.voltages.interval_means import with_means
from mlse.estimators.voltages.network_state.stated import Stated
from mlse.estimators.voltages.observability import observable_buses
from mlse.estimators.voltages.scans import meters_in
from mlse.estimators.voltages.settings import GridSettings
from mlse.estimators.voltages.unit_checks import check_units
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid

# A prior is trusted less than in an estimate: its variance is multiplied, and leeways are added.
_TEMPERING, _WIDENING = 2.0, 0.2
# How long a load stays on one side of what the prior expects.
_MEMORY_S = 7200.0
# With this share of the buses observable, the meters are judged by each other alone.
_MOSTLY, _SAMPLE = 0.9, 5


class Knowledge(NamedTuple):
    """What is known beside the case, from a trained model or by default."""

    settings: GridSettings
    noise: Mapping[str, float]
    prior: Prior | None
    regression: Regression | None = None

    def rephased(self, feeder: Feeder, swapped: Integers) -> "Knowledge":
        """For a grid in which the loads of these pairs of nodes have changed places."""
        equations = self.settings.network_model(feeder).multiphase
        if self.prior is None or equations is None:
            return self
        order, pairs = np.arange(equations.slots), equations.unknowns.slot_of[swapped]
        order[pairs] = pairs[:, ::-1]
        prior, regression = self.prior, self.regression
        prior = Prior.from_arrays({k: a[order] for k, a in prior.arrays().items()}, len(order))
        regression = regression and replace(regression, weights=regression.weights[order])
        return self._replace(prior=prior, regression=regression)


def history_of(table: pd.DataFrame, grid: Grid, known: Knowledge) -> History:
    settings = known.settings
    case = SpecifiedInjections.of(settings.case(grid), settings.zero_injections)
    grid = case.model.network
    meters = meters_in(grid, tuple(table.columns.tolist()), settings.std).with_noise(known.noise)
    meters.check_any(grid)
    check_follows(times(table), None, 1)
    cells = columns(table, meters.names)
    scans = [meters.scan(row, time) for row, time in zip(cells, times(table), strict=True)]
    scans = with_means(case.model, settings.smart_meters, scans, intervals_s(times(table)))
    if not (read := [scan for scan in scans if len(scan.rows)]):
        raise TableError(
            "every cell of the grid's channels is empty, so there is nothing to audit."
        )
    if settings.check_units:
        check_units(case.model, meters, meters.weighed(cells))
    stated, states = Stated(), []
    for row, own in enumerate(cells[:, len(meters.names) - len(meters.states) :], start=1):
        stated = stated.after(grid, meters.states, own, row)
        states.append(stated.changes)

    sample = (read[index] for index in spread_over(range(len(read)), _SAMPLE))
    live = case.model.feeder.live if case.model.feeder else case.live
    seen = [observable_buses(case.model, scan.rows)[live].mean() for scan in sample]
    if np.median(seen) >= (_MOSTLY if known.prior is None else 1.0):
        return History(case, meters, scans, states, None)
    prior = (known.prior or broad_prior(case)).widened(_WIDENING)
    memory = np.inf
    if len(scans) > 1 and not len(meters.steady):
        memory = max(_MEMORY_S / float(np.median(intervals_s(times(table), None)[1:])), 1.0)
    return History(case, meters, scans, states, prior, _TEMPERING, memory, known.regression)
