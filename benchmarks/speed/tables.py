"""Reading a clean CSV, beside ``pyarrow.csv.read_csv``."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import mlse
from benchmarks.speed.timing import Figure, Options, check_agreement, cpu_seconds
from benchmarks.targets import Target

# A name's ending, the machines, the delimiter, and whether the time is stamps.
_FILES = (("", 10, ",", False), ("_stamps", 10, ";", True), ("_narrow", 1, "\t", True))
_CELLS = 4_000_000


def recording(machines: int, rows: int, stamps: bool) -> pd.DataFrame:
    """Terminal readings at 50 frames/s to six decimals, with one cell in a hundred empty."""
    rng = np.random.default_rng(0)
    quantities = ("vm_pu", "va_deg", "p_mw", "q_mvar")
    names = [f"gen.{machine}.{name}" for machine in range(machines) for name in quantities]
    values = rng.normal(1, 0.1, (rows, len(names))) * np.tile([1, 30, 200, 20], machines)
    values[rng.random(values.shape) < 0.01] = np.nan
    table = pd.DataFrame(values.round(6), columns=names)
    clock = pd.date_range("2026-03-01", periods=rows, freq="20ms", tz="UTC")
    table.insert(0, "time", clock if stamps else np.arange(rows) / 50)
    return table


def csv(options: Options) -> Iterator[Figure]:
    threads = pa.cpu_count()
    pa.set_cpu_count(1)
    try:
        with tempfile.TemporaryDirectory() as folder:
            for ending, machines, delimiter, stamps in _FILES:
                path = Path(folder) / "pmu.csv"
                mlse.write_table(recording(machines, _CELLS // (4 * machines), stamps), path)
                path.write_bytes(path.read_bytes().replace(b",", delimiter.encode()))
                yield _compared(f"csv{ending}_vs_pyarrow", path, delimiter, options.repeats)
    finally:
        pa.set_cpu_count(threads)


def _compared(name: str, path: Path, delimiter: str, repeats: int) -> Figure:
    def peer() -> pa.Table:
        parsing = pyarrow.csv.ParseOptions(delimiter=delimiter)
        return pyarrow.csv.read_csv(path, parse_options=parsing)

    ours, theirs = mlse.read_table(path), peer().to_pandas()
    unequal = (ours != theirs) & ~(ours.isna() & theirs.isna())
    check_agreement("The tables' cells", int(unequal.to_numpy().sum()), 0)
    seconds = cpu_seconds({"mlse": lambda: mlse.read_table(path), "pyarrow": peer}, repeats)
    detail = (
        f"{path.stat().st_size / 1e6:.0f} MB, {ours.shape[1]} columns: "
        f"{seconds['mlse']:.2f} s; pyarrow {seconds['pyarrow']:.2f} s"
    )
    return Figure(name, seconds["mlse"] / seconds["pyarrow"], detail, Target(most=2))


BENCHMARKS = {"csv": csv}
