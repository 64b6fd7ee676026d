"""The short cut for lines in which nothing is odd: Arrow cuts them and converts their numbers.

It gives exactly the block that the careful path would, or gives up.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mlse.core.tables.cells import MISSING
from mlse.core.tables.columns import WIDE
from mlse.core.tables.stamps import iso_type
from mlse.formats.tables.blocks import Block
from mlse.formats.tables.header.columns import Columns
from mlse.formats.tables.time.intervals import may_be_interval

_NULLS = sorted({form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"})
_ODD = r'["\x00\x1a\x1f\x{feff}]'


def clean_block(
    data: bytes, skip: int, line: int, shape: tuple[str, int, str], columns: Columns
) -> Block | None:
    """The rows after ``skip`` bytes as a block, or None if any needs the careful path.

    ``line`` is the first row's number. ``shape`` is the delimiter, the width and the decimal mark.
    """
    delimiter, width, mark = shape
    tail = data[-4096:]
    end = len(data) - len(tail) + len(tail.rstrip(b"\r\n"))
    # Arrow's work for each column would outweigh that for a wide table's few rows.
    if width < len(columns.names) or end <= skip or (width >= WIDE and end - skip < 1000 * width):
        return None
    types = [pa.float64() if numeric else pa.large_string() for numeric in columns.numeric]
    types += [pa.large_string()] * (width - len(types))
    for at in columns.sparse:
        types[at] = pa.large_string()
    types[columns.time] = _time_type(columns)
    names = list(map(str, range(width)))
    # Arrow's threads may let go of their input last. Were it Python's memory, one that did so
    # while Python exits would abort the process.
    rows = pa.allocate_buffer(end - skip)
    memoryview(rows).cast("B")[:] = memoryview(data)[skip:end]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(rows),
            pyarrow.csv.ReadOptions(column_names=names, block_size=max(1 << 20, 4000 * width)),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, quote_char=False, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)),
                null_values=_NULLS,
                decimal_point=mark,
            ),
        )
    except pa.ArrowInvalid:
        return None

    typed, text = {}, {}
    for at, column in enumerate(table.columns):
        if not pa.types.is_large_string(column.type):
            if at == columns.time and column.null_count:
                return None
            if pa.types.is_floating(column.type) and pc.any(pc.is_inf(column)).as_py():
                return None
            typed[at] = column
        elif (cells := _plain(column.combine_chunks(), at, columns)) is None:
            return None
        elif at < len(columns.names) and (columns.names[at] or at in columns.blank):
            text[at] = cells
    flat = pa.concat_arrays([pa.array([], pa.large_string()), *text.values()])
    return Block(np.arange(line, line + len(table)), np.fromiter(text, np.int64), flat, typed)


def _time_type(columns: Columns) -> pa.DataType:
    if len(columns.time_parts) > 1 or may_be_interval(columns.first_time):
        return pa.large_string()
    # A larger count may have more digits than a float holds, or be a date like 20240301.
    if re.fullmatch(r"-?(?:\d{1,7}|\d{9,10})(?:[.,]\d*)?(?:[eE]-\d+|e0)?", columns.first_time):
        return pa.float64()
    return iso_type(columns.first_time) or pa.large_string()


def _plain(cells: pa.Array, at: int, columns: Columns) -> pa.Array | None:
    """Trimmed text; None if a cell may belong to a comment, an empty row or a repeated header."""
    if at == 0 and pc.any(pc.starts_with(cells, "#")).as_py():
        return None
    raw = (cells.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
    if b'"' in raw:
        cells = pc.replace_substring_regex(cells, '^"([^"]*)"$', r"\1")
    suspect = any(odd.encode() in raw for odd in '"\0\x1a\x1f\ufeff')
    if suspect and pc.any(pc.match_substring_regex(cells, _ODD)).as_py():
        return None
    cells = pc.utf8_trim_whitespace(cells)
    if at >= len(columns.names) and pc.max(pc.binary_length(cells)).as_py():
        return None
    if at == columns.time and not pc.all(pc.match_substring_regex(cells, r"\d\d|^\d")).as_py():
        return None
    return cells
