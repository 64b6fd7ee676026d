"""Any file of measurements as a recording, its kind told from its content."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from mlse.core.errors import TableError
from mlse.core.recording import Recording
from mlse.core.tables import as_table
from mlse.formats.read_options import ReadOptions
from mlse.formats.signals import WithChannels, paired, signal_of, unit_of
from mlse.formats.table_parts import read_parts
from mlse.formats.tables import table_in


def read_recording(path: Path, options: ReadOptions) -> Recording:
    """The whole file. Errors do not name it."""
    try:
        return Recording(table := table_in(path), WithChannels(table.columns.tolist(), {}))
    except TableError as error:
        if "no header names" not in str(error):
            raise
    cells = pd.read_csv(path, header=None, dtype=str).dropna(axis=1, how="all")
    rows = 1 + int(pd.to_numeric(cells[1][1:], errors="coerce").notna().argmax())
    heads = [cells[column][:rows].tolist() for column in cells.columns[1:]]
    signals = {
        " ".join(h[:2]): signal_of(h[1], unit_of(h[2]), h[0]) if rows > 2 else signal_of(h[0])
        for h in heads
    }
    table = cells[rows:].set_axis(["time", *signals], axis=1)
    table = table.astype(dict.fromkeys(signals, float))
    if table["time"].str.contains("/").any():
        table["time"] = pd.to_datetime(table["time"], format="mixed")
    for name, signal in signals.items():
        if signal.unit == "Hz":
            table[name] = table[name].mask(table[name] == 0)
    return Recording(as_table(table), paired(signals))


def recording_parts(path: Path, options: ReadOptions) -> Iterator[Recording]:
    """The same in pieces that follow one another, so that its length does not set the memory."""
    if path.is_file() and path.stat().st_size > 16 << 20:
        return map(Recording, read_parts(path))
    return iter([read_recording(path, options)])
