"""Simulate eight events of the example unit, and write them to a folder as a historian might.

The PMU stands on the 400 kV side of the step-up transformer. Seven events go to ``events/``, and
the last to ``export.csv``. ``truth/`` keeps the simulation, with the rotor's true states.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mlse

MVA, KV, REACTANCE_PU, SHIFT_DEG = 600, 400, 0.14, 30


def export(table, start):
    angle = np.radians(table["gen.G1.va_deg"] + SHIFT_DEG)
    terminal = table["gen.G1.vm_pu"] * np.exp(1j * angle)
    current = np.conj((table["gen.G1.p_mw"] + 1j * table["gen.G1.q_mvar"]) / MVA / terminal)
    voltage = terminal - 1j * REACTANCE_PU * current
    stamps = start + pd.to_timedelta(table["time"].round(3), unit="s")
    columns = {
        ("Time", "T", ""): stamps.dt.round("ms").dt.strftime("%d/%m/%Y %H:%M:%S.%f").str[:-3],
        ("Gen 1", "VM", "kV"): np.abs(voltage) * KV / np.sqrt(3),
        ("Gen 1", "VA", "deg"): np.angle(voltage, deg=True),
        ("Gen 1", "IM", "A"): np.abs(current) * 1000 * MVA / (np.sqrt(3) * KV),
        ("Gen 1", "IA", "deg"): np.angle(current, deg=True),
    }
    frames = pd.DataFrame(columns)
    frames.iloc[400:404, 1:] = np.nan
    return frames


out = Path(sys.argv[1])
counts = {"train": 0, "validation": 0, "test-field": 0, "test.groups.fault": 4}
settings = {f"splits.{split}.count": count for split, count in counts.items()}
mlse.simulate("single-machine", out / "truth", settings=settings, jobs=2)
(out / "events").mkdir(exist_ok=True)
for age, path in enumerate(sorted(out.glob("truth/test/*.parquet"))):
    start = pd.Timestamp("2026-04-03 14:20") - pd.Timedelta(days=9 * age)
    target = out / "events" / f"{start:%Y-%m-%d}.csv" if age else out / "export.csv"
    frames = export(mlse.read_table(path), start)
    frames.to_csv(target, sep=";", decimal=",", float_format="%.4f", index=False)
