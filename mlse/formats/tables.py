"""Reading and writing tables."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from mlse.core.cells import try_floats
from mlse.core.channels import TIME
from mlse.core.errors import TableError, listing
from mlse.core.headers import VALUE, VALUE_STD
from mlse.core.layout import layout_of
from mlse.core.stacking import assembled
from mlse.core.tables import as_table
from mlse.formats.decimals import with_decimal_points
from mlse.formats.delimited import Cells, find_header, parse_delimited
from mlse.formats.parquet import read_parquet
from mlse.formats.table_writing import SUFFIXES, table_writer, write_csv, write_table
from mlse.formats.text import decode

__all__ = [
    "SUFFIXES",
    "blaming",
    "looks_like_table",
    "read_table",
    "table_in",
    "table_writer",
    "write_csv",
    "write_table",
]

GZIP = b"\x1f\x8b"
PARQUET = b"PAR1"
_FOREIGN = {
    b"PK\x03\x04": "a zip archive, such as a workbook (.xlsx) or a model file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB": "a MATLAB file",
    b"ARROW1": "an Arrow (Feather) file",
    b"%PDF": "a PDF document",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
_REMEDY = "Save the table as CSV, gzipped CSV or Parquet."


def read_table(path: str | Path) -> pd.DataFrame:
    """A wide table from Parquet or delimited text, gzipped or not, whatever the file is called."""
    with blaming(path):
        return table_in(Path(path))


def table_in(path: Path) -> pd.DataFrame:
    """As ``read_table``, with errors that do not name the file."""
    data = _read_bytes(path)
    table = as_table(read_parquet(data)) if data.startswith(PARQUET) else from_text(data)
    if not layout_of(table.columns).has_channels:
        raise TableError(
            f"none of {listing(map(str, table.columns))} is a channel. "
            "Name channels like gen.1.vm_pu, with the unit in the name."
        )
    return table


def looks_like_table(path: Path) -> bool:
    """Whether the file begins as a table does. It may still be damaged further on."""
    with path.open("rb") as file:
        start = file.read(1 << 20)
    if start.startswith(GZIP):
        try:
            start = zlib.decompressobj(wbits=31).decompress(start, 1 << 20)
        except zlib.error:
            return False
    return start.startswith(PARQUET) or find_header(decode(start).split("\n")) is not None


@contextmanager
def blaming(source: str | Path) -> Iterator[None]:
    """Name ``source`` in any complaint about a table."""
    try:
        yield
    except TableError as error:
        raise TableError(f"{source}: {error}") from None


def _read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise TableError("this is a folder. Name one table in it.")
    try:
        data = path.read_bytes()
    except OSError as error:
        raise TableError(f"cannot be read: {error.strerror}. Check the path.") from None
    try:
        return gzip.decompress(data) if data.startswith(GZIP) else data
    except (OSError, EOFError, zlib.error):
        raise TableError("the gzip data is cut off or damaged. Copy the file again.") from None


def from_text(data: bytes) -> pd.DataFrame:
    for signature, kind in _FOREIGN.items():
        if data.startswith(signature):
            raise TableError(f"this is {kind}, which cannot be read as a table. {_REMEDY}")
    text = decode(data)
    if "\0" in text[:2000].partition("\n")[0]:
        raise TableError(f"this is binary data of an unknown kind. {_REMEDY}")
    cells = with_decimal_points(parse_delimited(text))
    return as_table(_with_numbers(cells), place=cells.place)


def _with_numbers(cells: Cells) -> pd.DataFrame:
    """Channels of plain numbers as floats. ``as_table`` judges the rest, which stay text."""
    layout, rows = cells.layout, len(cells.lines)
    values, odd = np.full((len(cells.labels), rows), np.nan), ~layout.numeric
    parsed, broken = try_floats(cells.text[np.repeat(layout.numeric, rows)])
    values[layout.numeric] = parsed.reshape(-1, rows)
    odd[layout.numeric] = broken.reshape(-1, rows).any(axis=1)
    apart = {}
    for position in np.flatnonzero(odd).tolist():
        name, text = layout.names[position], cells.column(position)
        is_text = not layout.numeric[position] and name not in (TIME, VALUE, VALUE_STD)
        apart[position] = text.astype(str) if is_text else text
    return assembled(values.T, apart, cells.labels)
