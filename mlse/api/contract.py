"""The contract that every estimator keeps, as rules that can be checked on any."""

import copy
import dataclasses
import io
import random
import re
import tempfile
from collections.abc import Callable, Collection, Iterator, Set
from contextlib import redirect_stderr, redirect_stdout
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlse.api.conformal import can_step
from mlse.api.outside import Outside, name_of
from mlse.api.read import read_table
from mlse.core.arguments import checked
from mlse.core.channels import TIME, TRUE, VERDICTS
from mlse.core.chunks import ChunkedEstimator
from mlse.core.errors import Error, EstimatorError, SettingsError, listing, suggestion
from mlse.core.results import Estimate, joined
from mlse.core.tables.table import as_table
from mlse.formats.channel_tables import write_table

_CODE = re.compile(r"[a-z]+(-[a-z]+)*(:[\w.-]+)?")
_REPEATED_FRAMES = 50


@dataclasses.dataclass(frozen=True)
class Trial:
    """An estimator, a table that it takes, and its first estimate of that table."""

    estimator: Any
    table: pd.DataFrame
    result: Estimate
    rtol: float

    @property
    def is_windowed(self) -> bool:
        """Inertia has a row per window, and not per frame."""
        return any(name.endswith((".h_s", ".energy_mws")) for name in self.result.values.columns)

    @property
    def measured(self) -> pd.DataFrame:
        return self.table.drop(columns=[c for c in self.table.columns if str(c).endswith(TRUE)])

    @property
    def steps(self) -> bool:
        return can_step(self.estimator)

    def changes(self, table: pd.DataFrame) -> bool:
        """Whether this table gives another estimate, by any amount."""
        return (
            not _estimated(self.estimator, table.copy()).to_table().equals(self.result.to_table())
        )

    def difference(self, found: pd.DataFrame) -> str:
        """Where a table departs from the estimate by more than rounding. Empty if nowhere."""
        expected = self.result.to_table()
        if len(found) != len(expected):
            return f"{len(found)} rows in place of {len(expected)}"
        if not found.columns.equals(expected.columns):
            return "other columns"
        for name, own in expected.items():
            other = found[str(name)]
            if own.dtype != other.dtype:
                return f"{name} as {other.dtype}, not {own.dtype}"
            same = np.asarray(own == other)
            if own.dtype.kind == "f":
                same = np.isclose(other, own, self.rtol, self.rtol / 1000, equal_nan=True)
            if not same.all():
                row = int(same.argmin())
                return f"{other.iloc[row]} for {name} in row {row + 1}, not {own.iloc[row]}"
        return ""


@checked
def check_estimator(
    estimator: Any, table: pd.DataFrame, *, skip: Collection[str] = (), rtol: float = 1e-9
) -> None:
    """Check an estimator against the contract that the built-in methods keep.

    Args:
        estimator: Anything whose ``estimate(table)`` returns an ``Estimate`` or a DataFrame of
            channels. ``initial_state`` and ``step`` are checked if it has them.
        table: A table that it can estimate, of two rows or more. Gaps and bad data in it make the
            check stronger.
        skip: The names of rules to leave out, such as ``error-bars``.
        rtol: The relative difference allowed between stepping, pieces and the whole table. A
            method in single precision needs about 1e-4.

    Raises:
        Error: With a line for each broken rule, which begins with the rule's name.
    """
    _check_arguments(estimator, skip, rtol)
    table = as_table(table)
    if len(table) < 2:
        raise SettingsError("check_estimator needs a table of two rows or more.")
    name = name_of(estimator)
    try:
        trial = Trial(estimator, table, _estimated(estimator, table.copy()), rtol)
    except (Exception, SystemExit) as error:
        raise EstimatorError(
            f"{name} gives no usable estimate of this table, so no rule can be checked. "
            + _said(error)
        ) from error
    broken = [
        f"\n- {rule}: {fault}."
        for rule, check in RULES.items()
        if rule not in skip
        for fault in _faults(check, trial)
    ]
    if broken:
        raise EstimatorError(f"{name} breaks the contract of an estimator:{''.join(broken)}")


def _check_arguments(estimator: Any, skip: Collection[str], rtol: float) -> None:
    if isinstance(estimator, type) or not callable(getattr(estimator, "estimate", None)):
        raise SettingsError(
            "check_estimator takes an object with a method estimate(table), such as one from "
            f"mlse.estimator or mlse.load, and not a {type(estimator).__name__}."
        )
    if not isinstance(skip, list | tuple | Set):
        raise SettingsError(f"skip must be a list of the names of rules (got {skip!r}).")
    if unknown := [str(rule) for rule in skip if str(rule) not in RULES]:
        raise SettingsError(f"There is no rule '{unknown[0]}'. {suggestion(unknown[0], RULES)}")
    if not isinstance(rtol, Real) or not 0 <= rtol < 1:
        raise SettingsError(f"rtol must be a number from 0 to below 1 (got {rtol!r}).")


def _faults(check: Callable[[Trial], Iterator[str]], trial: Trial) -> Iterator[str]:
    try:
        yield from check(trial)
    except (Exception, SystemExit) as error:
        yield f"it raised {_said(error).rstrip('.')}"


def _said(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _as_estimate(result: Any, table: pd.DataFrame) -> Estimate:
    return result if isinstance(result, Estimate) else Outside("it", None).checked(result, table)


def _estimated(estimator: Any, table: pd.DataFrame) -> Estimate:
    given = table.copy()
    return _as_estimate(estimator.estimate(table), given)


def _stepped(estimator: Any, state: Any, frame: dict[Any, Any]) -> tuple[Any, pd.DataFrame | None]:
    time = pd.DataFrame({TIME: [frame[TIME]]})
    state, row = estimator.step(state, frame)
    return state, None if row is None else _as_estimate(row, time).to_table()


def _decided(result: Estimate) -> pd.DataFrame:
    """The values, but for breakers, which may stay undecided."""
    return result.values.filter(regex=r"(?<!\.closed)$")


def _rows(trial: Trial) -> Iterator[str]:
    result, table = trial.result, trial.table
    if len(result) != len(table) and not trial.is_windowed:
        yield f"it gives {len(result)} rows for a table of {len(table)}"
    if not result.time.isin(table[TIME]).all():
        yield "it gives times that the table does not have"
    if empty := [str(name) for name, cells in _decided(result).items() if cells.isna().all()]:
        yield f"it never estimates {listing(empty, 4)}"


def _error_bars(trial: Trial) -> Iterator[str]:
    # Labels and probabilities have no error bar.
    values, std = trial.result.values.filter(regex=r"(?<!\.bus)(?<!closed)$"), trial.result.std
    unpaired = (std[values.columns].notna() != values.notna()).any()
    if unpaired.any():
        yield f"a value or its .std stands alone in {listing(values.columns[unpaired], 4)}"
    if (odd := (std <= 0).any()).any():
        yield f"a .std is not above zero in {listing(std.columns[odd], 4)}"


def _status(trial: Trial) -> Iterator[str]:
    result = trial.result
    status, rejected, reason = result.status, result.rejected, result.reason
    if _decided(result)[status.isin(["ok", "degraded"])].isna().to_numpy().any():
        yield "a row with an empty value is ok or degraded, and not unobservable or failed"
    if ((status == "ok") & (rejected != "")).any():
        yield "a row with a rejected measurement is ok, and not degraded"
    if unknown := sorted({*" ".join(rejected).split()} - {*trial.table.columns}):
        yield f"it rejects {listing(unknown, 4)}, which the table does not have"
    if not (reason.str.strip() == "").equals(status == "ok"):
        yield "a row that is not ok has no reason"
    if odd := sorted({code for code in " ".join(reason).split() if not _CODE.fullmatch(code)}):
        yield f"a reason is not written as code or code:subject: {listing(odd, 4)}"


def _writing(trial: Trial) -> Iterator[str]:
    result, written = trial.result, trial.result.to_table()
    with tempfile.TemporaryDirectory() as folder:
        write_table(written, Path(folder, "estimate.csv"))
        read = read_table(Path(folder, "estimate.csv"))
    values = read[result.values.columns].astype(float)
    if (
        [written.columns[0], *written.columns[-3:]] != [TIME, *VERDICTS]
        or not np.allclose(values, result.values, equal_nan=True)
        or read["reason"].tolist() != result.reason.tolist()
    ):
        yield "its estimate does not come back from a CSV file as it was written"


def _repeatable(trial: Trial) -> Iterator[str]:
    if trial.changes(trial.table):
        yield "a second estimate of the same table differs from the first"


def _stepping(trial: Trial) -> Iterator[str]:
    if not trial.steps:
        return
    state, rows = trial.estimator.initial_state(), []
    for frame in trial.table.to_dict("records"):
        state, row = _stepped(trial.estimator, state, frame)
        if row is not None:
            rows.append(row)
    found = pd.concat(rows, ignore_index=True) if rows else pd.DataFrame()
    if difference := trial.difference(found):
        yield f"step differs from estimate, with {difference}"


def _pieces(trial: Trial) -> Iterator[str]:
    estimator, table = trial.estimator, trial.table
    cuts = sorted({0, len(table) // 2, len(table) // 2 + 1, len(table)})
    pieces = [table.iloc[start:end].copy() for start, end in pairwise(cuts)]
    if hasattr(estimator, "estimate_parts"):
        parts = list(estimator.estimate_parts(iter(pieces)))
        if not _refuses_disorder(estimator, table):
            yield "it takes a piece whose time is not after the last one's"
    elif getattr(estimator, "independent_rows", False):
        parts = [_estimated(estimator, piece.reset_index(drop=True)) for piece in pieces]
    else:
        return
    if difference := trial.difference(joined(parts).to_table()):
        yield f"a table in pieces differs from the whole, with {difference}"


def _refuses_disorder(estimator: Any, table: pd.DataFrame) -> bool:
    try:
        list(estimator.estimate_parts([table.copy(), table.copy()]))
    except Error as error:
        return re.search("backwards|not after", str(error)) is not None
    return False


def _truth(trial: Trial) -> Iterator[str]:
    own = [name + TRUE for name in trial.result.values.columns]
    names = dict.fromkeys([*trial.table.columns.difference(trial.measured.columns), *own])
    false = pd.DataFrame(7.0, trial.table.index, list(names))
    if trial.changes(trial.measured) or trial.changes(pd.concat([trial.measured, false], axis=1)):
        yield "its estimate depends on the .true columns"


def _columns(trial: Trial) -> Iterator[str]:
    table = trial.table
    if trial.changes(table[table.columns[::-1]]):
        yield "its estimate depends on the order of the columns"
    # Any other estimator is only ever given a wide table.
    if isinstance(trial.estimator, ChunkedEstimator):
        numbers = trial.measured.select_dtypes("number").assign(**{TIME: table[TIME]})
        if trial.changes(numbers.melt(TIME, var_name="channel").sort_values(TIME, kind="stable")):
            yield "a long table gives another estimate than the wide one"


def _unchanged(trial: Trial) -> Iterator[str]:
    estimator, table = trial.estimator, trial.table.copy()
    result = _estimated(estimator, table)
    if not table.equals(trial.table):
        yield "estimate changes the table that it is given"
    before, values = result.values.copy(), result.values
    values.iloc[:] = before.fillna(0.0) + 1.0
    if not result.values.equals(before):
        yield "its estimate can be changed through .values"
    if isinstance(estimator, ChunkedEstimator) and not _is_frozen(estimator):
        yield "it is not a frozen dataclass"
    yield from dict.fromkeys(_changes_by_step(trial))


def _is_frozen(estimator: Any) -> bool:
    try:
        estimator.method = estimator.method
    except dataclasses.FrozenInstanceError:
        return True
    return False


def _changes_by_step(trial: Trial) -> Iterator[str]:
    if not trial.steps:
        return
    estimator, state = trial.estimator, trial.estimator.initial_state()
    frames = trial.table.iloc[: None if trial.is_windowed else _REPEATED_FRAMES]
    for frame in frames.to_dict("records"):
        given = copy.copy(frame)
        first = _stepped(estimator, state, given)[1]
        if given != frame:
            yield "step changes the frame that it is given"
        state, again = _stepped(estimator, state, copy.copy(frame))
        if not (first is again if first is None or again is None else first.equals(again)):
            yield "step changes its state in place: the same state and frame give another row"


def _quiet(trial: Trial) -> Iterator[str]:
    def generators() -> tuple[Any, ...]:
        _, keys, *position = np.random.get_state()  # noqa: NPY002
        return random.getstate(), np.asarray(keys).tobytes(), *position

    before, printed = generators(), io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        trial.estimator.estimate(trial.table.copy())
        if trial.steps:
            state = trial.estimator.initial_state()
            for frame in trial.table.iloc[:_REPEATED_FRAMES].to_dict("records"):
                state, _ = trial.estimator.step(state, frame)
    if text := printed.getvalue():
        yield f"it prints {text[:60]!r}"
    if generators() != before:
        yield "it draws from a global random generator, and not from one of its own"


RULES: dict[str, Callable[[Trial], Iterator[str]]] = {
    "rows": _rows,
    "error-bars": _error_bars,
    "status": _status,
    "writing": _writing,
    "repeatable": _repeatable,
    "stepping": _stepping,
    "pieces": _pieces,
    "truth": _truth,
    "columns": _columns,
    "unchanged": _unchanged,
    "quiet": _quiet,
}
"""Each rule yields a sentence for each way in which it is broken."""
