"""Checked columns of a pandapower network's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.errors import GridError, listing


class Elements:
    """One table. Every column comes out as a new array, so the network is never changed."""

    def __init__(
        self, network: Mapping[str, Any], kind: str, source: str, suffix: str = ""
    ) -> None:
        frame = network.get(kind, pd.DataFrame())
        if not isinstance(frame, pd.DataFrame) or not frame.columns.is_unique:
            raise GridError(f"{source}: '{kind}' is not a table of elements. Restore it.")
        self.kind, self.index, self.frame = kind, frame.index, frame
        self._network, self._source, self._suffix = network, source, suffix
        self.refuse(self.index.duplicated(), "the index is repeated. Renumber the table.")
        self.in_service = self.flags("in_service", True)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    @property
    def ids(self) -> list[str]:
        return [f"{self.kind}-{label}{self._suffix}" for label in self.index]

    def rows(self, chosen: Booleans) -> "Elements":
        return self._with(self.frame[chosen], self._suffix)

    def changed(self, columns: Mapping[str, Any], suffix: str) -> "Elements":
        """The same elements with these columns, and a suffix to their ids."""
        return self._with(self.frame.assign(**columns), suffix)

    def _with(self, frame: pd.DataFrame, suffix: str) -> "Elements":
        return Elements({**self._network, self.kind: frame}, self.kind, self._source, suffix)

    def looked_up(self, kind: str, column: str, steps: Floats) -> Floats:
        """A column of the characteristic table ``kind`` at (..., elements) steps, or else NaN."""
        frame = self._network.get(kind)
        frame = frame.reset_index(drop=True) if isinstance(frame, pd.DataFrame) else pd.DataFrame()
        table = Elements({kind: frame}, kind, self._source)
        keys = zip(table.optional("id_characteristic"), table.optional("step"), strict=True)
        values = dict(zip(keys, table.optional(column), strict=True))
        wanted = np.broadcast(self.optional("id_characteristic_table"), steps)
        return np.reshape([values.get(key, np.nan) for key in wanted], wanted.shape)

    def refuse(self, faulty: Booleans, reason: str) -> None:
        """Raise ``GridError`` naming the elements marked in ``faulty``, if there are any."""
        if faulty.any():
            labels = listing(str(label) for label in self.index[faulty])
            raise GridError(f"{self._source}: {self.kind} {labels}: {reason}")

    def numbers(self, column: str, default: float | Floats | None = None) -> Floats:
        """A column's finite numbers. With no default, only those out of service may lack one."""
        cells, values = self._cells(column, required=default is None), self.optional(column)
        lacking = ~np.isfinite(values)
        faulty = lacking if default is None else lacking & cells.notna().to_numpy()
        self.refuse(faulty & self.in_service, f"{column} is not a finite number. Give it a value.")
        return np.where(lacking, 1.0 if default is None else default, values)

    def optional(self, column: str) -> Floats:
        """A column's numbers, unchecked, with NaN wherever there is none."""
        cells = pd.to_numeric(self._cells(column), errors="coerce")
        return cells.to_numpy(np.float64, na_value=np.nan, copy=True)

    def positive(self, column: str, default: float | Floats | None = None) -> Floats:
        values = self.numbers(column, default)
        self.refuse((values <= 0) & self.in_service, f"{column} must be above zero.")
        return np.where(values > 0, values, 1.0)

    def flags(self, column: str, default: bool) -> Booleans:
        on, empty = self.equals(column, True), self._cells(column).isna().to_numpy()
        self.refuse(~(on | self.equals(column, False) | empty), f"{column} must be true or false.")
        return np.where(empty, default, on)

    def equals(self, column: str, *values: object) -> Booleans:
        cells = self._cells(column).astype(object)
        return np.array([cell in values for cell in cells.where(cells.notna(), None)], dtype=bool)

    def positions(self, column: str, among: "Elements", rows: Booleans | None = None) -> Integers:
        """Where in another table the labels of this column are. Only ``rows`` are checked."""
        labels = pd.to_numeric(self._cells(column, required=True), errors="coerce")
        found = among.index.get_indexer(pd.Index(labels)).astype(np.int64)
        self.refuse(
            (found < 0) & (True if rows is None else rows),
            f"{column} is not in the {among.kind} table. Correct it.",
        )
        return found

    def _cells(self, column: str, required: bool = False) -> "pd.Series[Any]":
        if column in self.frame:
            return self.frame[column]
        if required and len(self):
            raise GridError(
                f"{self._source}: the {self.kind} table has no column '{column}'. If the network "
                "is old, load it in a present pandapower and save it again."
            )
        return pd.Series(np.nan, index=self.index)
