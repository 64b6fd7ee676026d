"""Any estimator, with error bars that are set on a dataset's validation split."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mlse.api.methods.plugins.estimator import PluginEstimator
from mlse.api.models import open_estimator
from mlse.api.outside import Estimates, Outside, checked_object, guarded, name_of
from mlse.core.arguments import checked
from mlse.core.arrays import Floats, Integers
from mlse.core.channels import GEN_STATES, LEAST_STD, TIME, TRUE, parse_column
from mlse.core.display import facts_html
from mlse.core.errors import DatasetError, EstimatorError, TableError, listing
from mlse.core.progress import ProgressChoice, reporting, silent
from mlse.core.results import Estimate, with_error_bars
from mlse.core.tables.table import as_table, columns, elapsed, times
from mlse.evaluation.generators.recording import started
from mlse.evaluation.tasks import map_scenarios
from mlse.evaluation.voltages.static.voltages import VA, Truth
from mlse.formats.dataset import VALIDATION, DatasetSource, Scenario, open_dataset
from mlse.formats.stored_grid import dataset_grid
from mlse.grid.feeders.sites import sites_of
from mlse.grid.network import Grid
from mlse.learning.conformal import Calibration, Domain, ErrorScale
from mlse.metrics.errors import signed_errors

_DISCRETE = ("bus", "closed", "p_closed")
_MAX_ROWS = 20_000
"""The most validation rows that are kept, spread evenly over the scenarios."""
_LEAST_GROUPS = 5
"""With fewer scenarios than this, each is cut into as many runs of rows, to stand for them."""


@checked
def conformal(
    estimator: Estimates | str | Path, dataset: DatasetSource, *, progress: ProgressChoice = silent
) -> "Conformal":
    """Give an estimator error bars that hold 95% of its errors on the ``validation`` split.

    The bars follow the share of the measurements that a row has and how unusual its estimate is.
    A row that lies far outside the validation data is marked ``out-of-range``.

    Args:
        estimator: Any object with ``estimate(table)``, a model's path, or the name of a method
            that needs no training. It must not have been fitted on the validation split.
        dataset: A dataset, its folder, or DataFrames by split. No test split is read.
        progress: As for ``simulate``.

    Returns:
        An estimator with the same values. Its ``notes`` say where validation data is too scarce.
    """
    data = open_dataset(dataset)
    if isinstance(estimator, str | Path):
        estimator = open_estimator(estimator, dataset=data)
    outside = Outside(name_of(estimator), checked_object(estimator))
    scenarios = data.scenarios(VALIDATION)
    own_grid = getattr(estimator, "grid", None)
    grid = own_grid if isinstance(own_grid, Grid) else dataset_grid(data)

    def run(_: Scenario, table: pd.DataFrame) -> _Rows:
        return _Rows.of(outside.estimate(table), table, grid, -(-_MAX_ROWS // len(scenarios)))

    with (
        reporting(progress) as shown,
        map_scenarios(run, scenarios, 1, shown, "Calibrating") as results,
    ):
        parts = [rows for _, rows in results]
    return Conformal.fit(outside, parts)


class _Rows(NamedTuple):
    """A scenario's estimated rows, or an even sample of them, by channel."""

    values: pd.DataFrame
    std: pd.DataFrame
    errors: pd.DataFrame
    inputs: pd.DataFrame

    @classmethod
    def of(cls, estimate: Estimate, table: pd.DataFrame, grid: Grid | None, most: int) -> Self:
        values, at = estimate.values, _rows_in(table, estimate)
        channels = tuple(values.columns)
        truth = pd.DataFrame(columns(table, tuple(c + TRUE for c in channels)), columns=channels)
        if grid is not None and any(c.startswith("bus.") for c in channels):
            # Angles are scored from the reference that the measurements give.
            angles = list(sites_of(grid).channels(VA))
            truth.update(pd.DataFrame(Truth.of(table, grid).values[VA], columns=angles))
        true = truth.to_numpy()[at]
        quantities = [channel.rpartition(".")[2] for channel in channels]
        if {*quantities} & {*GEN_STATES}:
            true[~started(elapsed(times(table), times(table)[0]))[at]] = np.nan
        errors = pd.DataFrame(signed_errors(quantities, values.to_numpy(), true), columns=channels)
        names = [n for n in map(str, table.columns) if (c := parse_column(n)) and not c.suffix]
        inputs = pd.DataFrame(columns(table, tuple(names))[at], columns=names)
        kept = slice(None, None, -(-len(values) // most))
        return cls(values[kept], estimate.std[kept], errors[kept], inputs[kept])


def _rows_in(table: pd.DataFrame, estimate: Estimate) -> Integers:
    """The table's row for each of the estimate's: the same one, or a window's last frame."""
    if len(estimate) == len(table):
        return np.arange(len(table))
    frames = np.searchsorted(times(table), times(estimate.time.to_frame(TIME)))
    return np.minimum(frames, len(table) - 1)


@dataclass(frozen=True, repr=False)
class Conformal:
    """What ``mlse.conformal`` returns: an estimator's values, with calibrated error bars."""

    outside: Outside
    domain: Domain
    scales: Mapping[tuple[str, ...], ErrorScale]
    """By the channels of one quantity."""
    typical: "pd.Series[float]"
    """Each channel's root mean square error, which is b where the estimator has no error bar."""
    notes: tuple[str, ...]

    @classmethod
    def fit(cls, outside: Outside, parts: Sequence[_Rows]) -> Self:
        values, std, errors, inputs = (
            pd.concat(f, ignore_index=True) for f in zip(*parts, strict=True)
        )
        typical = ((errors**2).mean() ** 0.5).dropna()
        quantities: dict[str, list[str]] = {}
        for column in filter(None, map(parse_column, typical.index)):
            if column.quantity not in _DISCRETE and typical[column.channel] > LEAST_STD:
                quantities.setdefault(f"{column.element}.*.{column.quantity}", []).append(
                    column.channel
                )
        if not quantities:
            raise DatasetError(
                f"The validation split has no truth that differs from what {outside.method} "
                f"estimates: {listing(values.columns, 4)}. Error bars are for continuous "
                "channels, and need their '.true' columns."
            )
        runs = 1 if len(parts) >= _LEAST_GROUPS else _LEAST_GROUPS
        sizes = [len(part.values) for part in parts]
        groups = np.concatenate([k * runs + np.arange(n) * runs // n for k, n in enumerate(sizes)])
        domain = Domain.of(inputs, values)
        features = domain.features(inputs[list(domain.inputs)].to_numpy(), values)
        base = pd.DataFrame(_base(std, typical), columns=std.columns)
        scales = {
            name: ErrorScale.fit(
                Calibration(errors[own].to_numpy(), base[own].to_numpy(), features, groups)
            )
            for name, own in quantities.items()
        }
        notes = []
        if runs > 1:
            notes.append(
                f"The validation split has only {len(parts)} of the {_LEAST_GROUPS} scenarios "
                "that show how errors differ between them. The bars may be too narrow for others."
            )
        if scarce := [name for name, scale in scales.items() if not scale.enough]:
            notes.append(
                f"Too few independent errors of {listing(scarce)} to bound 95%. Their intervals "
                "reach the largest error seen. Use 20 validation scenarios or more."
            )
        by_channels = {tuple(quantities[name]): scale for name, scale in scales.items()}
        continuous = ~typical.index.str.endswith(tuple(f".{q}" for q in _DISCRETE))
        return cls(outside, domain, by_channels, typical[continuous], tuple(notes))

    @property
    def method(self) -> str:
        return self.outside.method

    @property
    def grid(self) -> Any:
        return getattr(self.outside.inner, "grid", None)

    @property
    def layout(self) -> Any:
        return getattr(self.outside.inner, "layout", None)

    def __repr__(self) -> str:
        return f"<{self.method}, with conformal error bars>"

    def _repr_html_(self) -> str:
        notes = {f"note {count}": note for count, note in enumerate(self.notes, 1)}
        return facts_html(repr(self)[1:-1], {"calibrated channels": len(self.typical), **notes})

    def estimate(self, table: pd.DataFrame) -> Estimate:
        """The inner estimator's estimate of a table, with the calibrated ``std``."""
        table = as_table(table)
        return self._with_bars(self.outside.estimate(table), table)

    def initial_state(self) -> Any:
        """The inner estimator's state before the first frame, if it has ``step``."""
        with guarded(self.method):
            return self._stepping().initial_state()

    def step(self, state: Any, frame: Mapping[str, Any]) -> tuple[Any, Estimate | None]:
        """The inner estimator's ``step``, with the calibrated ``std``."""
        if not isinstance(frame, Mapping | pd.Series):
            raise TableError(f"A frame is a mapping of channels, not {type(frame).__name__}.")
        measured = {name: cell for name, cell in frame.items() if not str(name).endswith(TRUE)}
        table = as_table(pd.DataFrame([measured]))
        with guarded(self.method):
            state, answer = self._stepping().step(state, measured)
        if answer is None:
            return state, None
        return state, self._with_bars(self.outside.checked(answer, table), table)

    def _stepping(self) -> Any:
        if not can_step(self):
            raise EstimatorError(f"{self.method} has no step. Give it whole tables, by estimate.")
        return self.outside.inner

    def _with_bars(self, estimate: Estimate, table: pd.DataFrame) -> Estimate:
        values, inputs = (
            estimate.values,
            columns(table, self.domain.inputs)[_rows_in(table, estimate)],
        )
        features = self.domain.features(inputs, values)
        std = _base(estimate.std, self.typical)
        for channels, scale in self.scales.items():
            std[:, values.columns.isin(channels)] *= scale(features)[:, None]
        return with_error_bars(estimate, std, self.domain.outside(inputs))


def can_step(estimator: object) -> bool:
    """Whether an estimator goes frame by frame. A wrapper has ``step`` even if it cannot."""
    if isinstance(estimator, Conformal):
        return can_step(estimator.outside.inner)
    if isinstance(estimator, PluginEstimator):
        return estimator.streams
    return hasattr(estimator, "step")


def _base(std: pd.DataFrame, typical: "pd.Series[float]") -> Floats:
    """b: the estimator's own standard deviations or, where it has none, the typical errors."""
    own = std.to_numpy(float)
    filled = np.where(np.isnan(own), typical.reindex(std.columns).to_numpy(float), own)
    return np.maximum(filled, LEAST_STD)
