"""Estimators that mlse did not write: any object with ``estimate``, or a folder of estimates."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from mlse.core.channels import QUANTITIES, TIME, TRUE, VERDICTS, parse_column
from mlse.core.errors import DatasetError, EstimatorError, SettingsError, TableError, listing
from mlse.core.results import Estimate
from mlse.core.tables.cells import is_missing
from mlse.core.tables.headers import canonical
from mlse.core.tables.table import as_table, elapsed, times
from mlse.formats.channel_tables import blaming
from mlse.formats.dataset import Dataset, Scenario
from mlse.formats.read_options import ReadOptions
from mlse.formats.recordings import read_recording

if TYPE_CHECKING:
    from mlse.grid.network import Grid
    from mlse.grid.substations.layout import StationLayout

_SAME_TIME = 0.25
"""Times closer than this share of the shortest step are one, so that a file may round them."""
_BY_WINDOW = ("h_s", "energy_mws", "unmetered_mws")
_UNLISTED = ("area", "system")
"""Elements that no measurement names, so that a table cannot show them to be unknown."""
_QUANTITY = "|".join(sorted({"status"}.union(*QUANTITIES.values())))
_UNDERSCORED = re.compile(rf"({'|'.join(QUANTITIES)}|substation)_(\w+?)_({_QUANTITY})(_std)?")
"""A column as MATLAB and Julia rename it, such as ``bus_4_vm_pu``."""


@runtime_checkable
class Estimates(Protocol):
    """The least that can be scored."""

    def estimate(self, table: pd.DataFrame) -> pd.DataFrame | Estimate: ...


@contextmanager
def guarded(name: str) -> Iterator[None]:
    """Report what foreign code raises as its error. A ``TableError`` is a refusal, and passes."""
    try:
        yield
    except (EstimatorError, TableError):
        raise
    except (Exception, SystemExit) as error:
        raise EstimatorError(f"{name} raised {type(error).__name__}: {error}") from error


def checked_object(inner: object) -> object:
    """``inner``, if it can be an outside estimator."""
    if isinstance(inner, type) or not callable(getattr(inner, "estimate", None)):
        what = f"the class {inner.__name__}" if isinstance(inner, type) else type(inner).__name__
        wrap = " Wrap its predict in such an object." if hasattr(inner, "predict") else ""
        raise SettingsError(
            "Give a model, its path or a method's name, or an object with estimate(table), "
            f"not {what}.{wrap}"
        )
    return inner


def name_of(inner: object) -> str:
    """An object's own ``method``, or else the name of its class."""
    name = getattr(inner, "method", None)
    return name if isinstance(name, str) and name else type(inner).__name__


@dataclass(frozen=True)
class Outside:
    """Somebody else's estimator. It is never shown the truth, and its answer is checked."""

    method: str
    inner: Any
    grid: "Grid | None" = None
    layout: "StationLayout | None" = None
    few_meters: bool | None = None
    """Whether the test scans leave WLS unobservable, which decides the baselines."""
    elements: frozenset[tuple[str, str]] | None = None
    """The kind and id of each element that exists, once a scenario has shown them."""
    promised: tuple[str, ...] = ()
    """The channels of its first answer, which count as missing wherever it leaves them out."""
    inertias: tuple[str, ...] = ()
    """The inertia channels whose truth the scenario has."""

    def on_scenario(self, scenario: Scenario, table: pd.DataFrame) -> Self:
        """The estimator for one scenario, whose whole table tells which elements exist."""
        columns = [c for c in map(parse_column, map(str, table.columns)) if c]
        known = {(c.element, c.id) for c in columns}
        inertias = tuple(c.channel for c in columns if (c.quantity, c.suffix) == ("h_s", TRUE))
        if self.grid is not None:
            known |= {("bus", bus) for bus in self.grid.bus_ids}
            known |= {("branch", branch) for branch in self.grid.branch_ids}
        if self.layout is not None:
            known |= {("node", node) for node in self.layout.nodes}
            known |= {("breaker", breaker) for breaker in self.layout.breakers}
            known |= {("substation", station.name) for station in self.layout.substations}
        inner = self.inner
        if isinstance(inner, EstimateFolder):
            inner = _Recorded(inner.read(scenario, known), _measured(table))
        return replace(self, inner=inner, elements=frozenset(known), inertias=inertias)

    def estimate(self, table: pd.DataFrame) -> Estimate:
        measured = _measured(table)
        shown = measured.copy(deep=True)
        with guarded(self.method):
            answer = self.inner.estimate(shown)
        if not shown.equals(measured):
            raise EstimatorError(
                f"{self.method} changed the table that it was given. Let it work on a copy."
            )
        return self.checked(answer, measured)

    def checked(self, answer: object, measured: pd.DataFrame) -> Estimate:
        """The estimate in the inner estimator's answer to a table."""
        try:
            estimate = _as_estimate(answer, measured)
            self._check_elements(estimate)
            _check_rows(estimate, measured)
            if self.elements is not None:
                _check_rejected(estimate, measured)
                estimate = self._padded(estimate, self.elements)
        except TableError as error:
            raise EstimatorError(f"{self.method} returned a wrong estimate: {error}") from None
        return estimate

    def _padded(self, estimate: Estimate, elements: frozenset[tuple[str, str]]) -> Estimate:
        """The estimate with an empty column for each channel that it owes, so that those count."""
        given = set(estimate.values.columns)
        levels = _inertia_levels([*given, *self.promised])
        owed = [name for name in self.promised if tuple(name.split(".")[:2]) in elements]
        owed += [name for name in self.inertias if name.partition(".")[0] in levels]
        if not (lacking := [name for name in dict.fromkeys(owed) if name not in given]):
            return estimate
        table = estimate.to_table()
        return Estimate.from_table(table.reindex(columns=[*table.columns, *lacking]))

    def _check_elements(self, estimate: Estimate) -> None:
        names = estimate.values.columns
        misnamed = _inertia_levels(self.inertias) - _inertia_levels({*names} & {*self.inertias})
        unknown = [
            name
            for name in names
            if (column := parse_column(name)) is None
            or column.suffix
            or not (
                self.elements is None
                or (column.element in _UNLISTED and column.element not in misnamed)
                or (column.element, column.id) in self.elements
            )
        ]
        if unknown:
            raise TableError(
                f"unknown channels: {listing(unknown, 4)}. Use the ids of the dataset's columns."
            )


@dataclass(frozen=True)
class EstimateFolder:
    """Estimates made elsewhere: a table for each test scenario, at ``<split>/<scenario>``."""

    name: str
    files: dict[tuple[str, str], Scenario]

    @classmethod
    def of(cls, name: str, folder: Path, dataset: Dataset) -> Self:
        """The folder's files. It is an error if a test scenario has none."""
        own, files = Dataset(folder, {}), dict[tuple[str, str], Scenario]()
        for split in dataset.test_splits:
            try:
                found = own.scenarios(split) if (folder / split).is_dir() else ()
            except DatasetError as error:
                raise EstimatorError(f"{name}: {error}") from None
            files |= {(split, each.name): each for each in found}
        wanted = [
            (s.split, s.name) for split in dataset.test_splits for s in dataset.scenarios(split)
        ]
        if lacking := ["/".join(key) for key in wanted if key not in files]:
            raise EstimatorError(
                f"{name} has no estimate of {listing(lacking, 4)}. Put a table for each test "
                f"scenario in {folder}, under the names that the dataset has."
            )
        return cls(name, files)

    def read(self, scenario: Scenario, elements: Iterable[tuple[str, str]]) -> pd.DataFrame:
        """A scenario's file, with the dots put back in its names and no NaN among its words."""
        path = self.files[scenario.split, scenario.name].path
        try:
            with blaming(path):
                table = read_recording(path, ReadOptions()).table
        except TableError as error:
            raise EstimatorError(f"{self.name}: {error}") from None
        # An id that has no hyphen sorts last, and keeps its name.
        ids = {(element, own.replace("-", "_")): own for element, own in sorted(elements)}

        def dotted(name: str) -> str:
            if (match := _UNDERSCORED.fullmatch(name)) is None:
                return name
            element, own, quantity, std = match.groups("")
            return f"{element}.{ids.get((element, own), own)}.{quantity}{std.replace('_', '.')}"

        def words(cell: Any) -> str:
            text = "" if pd.isna(cell) else str(cell)
            return "" if is_missing(text) else " ".join(map(dotted, text.split()))

        table = table.rename(columns=dotted)
        for at, name in enumerate(table.columns):
            if name in VERDICTS or name.endswith(".status"):
                table.isetitem(at, table.iloc[:, at].map(words).array)
        return table


@dataclass(frozen=True)
class _Recorded:
    """One file of an ``EstimateFolder``, which answers for its scenario's table alone."""

    answer: pd.DataFrame
    measured: pd.DataFrame

    def estimate(self, table: pd.DataFrame) -> pd.DataFrame:
        if not table.equals(self.measured):
            raise EstimatorError("A file of estimates cannot be run on another table.")
        return self.answer


def _measured(table: pd.DataFrame) -> pd.DataFrame:
    table = as_table(table)
    return table.drop(columns=[name for name in table.columns if str(name).endswith(TRUE)])


def _inertia_levels(channels: Iterable[str]) -> set[str]:
    """Which of ``system``, ``area`` and ``gen`` have an inertia among these channels."""
    return {name.partition(".")[0] for name in channels if name.endswith(".h_s")}


def _check_rejected(estimate: Estimate, table: pd.DataFrame) -> None:
    """Refuse a rejection of no measurement, which would be scored as a false alarm."""
    if unknown := sorted({*" ".join(estimate.rejected).split()} - {*table.columns}):
        raise TableError(
            f"it rejects {listing(unknown, 4)}, which the table does not have. In 'rejected', "
            "write the table's channels with spaces between them, or nothing."
        )


def _is_by_window(names: "pd.Index[Any]") -> bool:
    quantities = {c.quantity for c in map(parse_column, map(str, names)) if c}
    return bool(quantities) and quantities <= set(_BY_WINDOW)


def _as_estimate(answer: object, table: pd.DataFrame) -> Estimate:
    """An answer as an estimate. With no ``time``, its rows are the table's, or one is its last."""
    if isinstance(answer, Estimate):
        return answer
    if not isinstance(answer, pd.DataFrame):
        raise TableError(
            f"it is of type {type(answer).__name__}. Return an mlse.Estimate, or a DataFrame "
            "with a column per channel, such as bus.4.vm_pu."
        )
    labels = {canonical(str(name)) for name in (*answer.columns, *answer.index.names)}
    if TIME in labels or answer.index.dtype.kind not in "iu":
        return Estimate.from_table(answer)
    if len(answer) == 1 and _is_by_window(answer.columns):
        return Estimate.from_table(answer.assign(**{TIME: table[TIME].iloc[-1]}))
    if len(answer) != len(table):
        raise TableError(f"it has {len(answer)} rows, and the table has {len(table)}.")
    if not answer.index.equals(table.index):
        raise TableError("its rows are not numbered as the table's are. Keep their order.")
    return Estimate.from_table(answer.assign(**{TIME: table[TIME]}))


def _check_rows(estimate: Estimate, table: pd.DataFrame) -> None:
    """Refuse other times than the table's. Inertia may be given at any time within it."""
    if not len(estimate):
        raise TableError("it has no rows.")
    given, wanted = times(estimate.time.to_frame(TIME)), times(table)
    if given.dtype.kind != wanted.dtype.kind:
        raise TableError("one of it and the table has seconds, and the other stamps.")
    given, wanted = elapsed(given, wanted[0]), elapsed(wanted, wanted[0])
    tolerance = _SAME_TIME * np.diff(wanted).min(initial=4.0)
    if _is_by_window(estimate.values.columns):
        # A window is often stamped with its end, a frame after the last.
        wrong = np.abs(given - given.clip(0, wanted[-1])) > tolerance / _SAME_TIME * 1.01
    elif len(given) != len(wanted):
        raise TableError(f"it has {len(given)} rows, and the table has {len(wanted)}.")
    else:
        wrong = np.abs(given - wanted) > tolerance
    if wrong.any():
        row = int(wrong.argmax())
        raise TableError(
            f"row {row + 1} has the time {estimate.time.iloc[row]}, which is not the table's."
        )
