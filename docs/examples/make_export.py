"""Given a table of the unit G1, write it to a second path as a historian might.

The PMU stands on the 400 kV side of the step-up transformer.
"""

import sys

import numpy as np
import pandas as pd

import mlse

MVA, KV, REACTANCE_PU, SHIFT_DEG = 600, 400, 0.14, 30

table = mlse.read_table(sys.argv[1])
angle = np.radians(table["gen.G1.va_deg"] + SHIFT_DEG)
terminal = table["gen.G1.vm_pu"] * np.exp(1j * angle)
current = np.conj((table["gen.G1.p_mw"] + 1j * table["gen.G1.q_mvar"]) / MVA / terminal)
voltage = terminal - 1j * REACTANCE_PU * current

stamps = pd.Timestamp("2026-04-03 14:20") + pd.to_timedelta(table["time"].round(3), unit="s")
export = pd.DataFrame(
    {
        ("Time", "T", ""): stamps.dt.round("ms").dt.strftime("%d/%m/%Y %H:%M:%S.%f").str[:-3],
        ("Gen 1", "VM", "kV"): np.abs(voltage) * KV / np.sqrt(3),
        ("Gen 1", "VA", "deg"): np.angle(voltage, deg=True),
        ("Gen 1", "IM", "A"): np.abs(current) * 1000 * MVA / (np.sqrt(3) * KV),
        ("Gen 1", "IA", "deg"): np.angle(current, deg=True),
    }
)
export.iloc[400:404, 1:] = np.nan
export.to_csv(sys.argv[2], sep=";", decimal=",", float_format="%.4f", index=False)
