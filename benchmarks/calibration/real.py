"""Calibrating on the public recordings of Mostar and ISO New England."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import mlse
from mlse.core.machines_file import MachineEntry
from mlse.evaluation.report.page import number, percent
from mlse.formats.toml import read_toml, write_toml

MOSTAR_HEADINGS = (
    *("Left out", "Phasor diagram, datasheet, %", "Phasor diagram, calibrated, %"),
    *("Filter, datasheet, %", "Filter, calibrated, %", "Covered, %", "H, s", "xq"),
)
ISONE_HEADINGS = (
    *("Unit", "Typical machine, P / Q", "Regression", "Calibrated", "MW s", "Identified"),
)
# At no load and rated voltage both field readings are 1.1 pu, by the datasheet's saturation.
MOSTAR_MAP = {
    "gen.G.vm_pu": "SFS_Meas_UgRel",
    "gen.G.p_mw": {"column": "SFS_Meas_PRel", "unit": "pu", "base_mva": 30, "absent": 0},
    "gen.G.q_mvar": {"column": "SFS_Meas_QRel", "unit": "pu", "base_mva": 30, "absent": 0},
    "gen.G.vf_pu": {"column": "SFS_Meas_UfRel", "scale": 1.1 / 0.373},
    "gen.G.ifd_pu": {"column": "SFS_Meas_IfRel", "scale": 1.1 / 0.519},
}
# The units have no datasheet. Their ratings are guessed from their power.
ISONE_UNITS = {"Sub6": ("Sub:6:Gen:Gen1", 1000), "Sub7": ("Sub:7:Gen:Gen2", 600)}
ISONE_PRIOR = {
    "frequency_hz": 60,
    "machines": {n: {"mva": u[1], "typical": "steam", "xt": 0.12} for n, u in ISONE_UNITS.items()},
}


def mostar_tables(data: Path, out: Path) -> dict[str, pd.DataFrame]:
    write_toml({"channels": MOSTAR_MAP}, out / "mostar.toml")
    return {
        path.name.removeprefix("mostar_AVR_").split(".")[0]: mlse.read_table(
            path, out / "mostar.toml"
        )
        for path in sorted(data.glob("mostar/*.csv.gz"))
    }


def isone_table(data: Path, out: Path) -> pd.DataFrame:
    keys = {"voltage": "VM", "voltage_angle": "VA", "current": "IM", "current_angle": "IA"}
    pmus = {
        name: {key: f"{point} {column}" for key, column in keys.items()}
        | {"base_kv": 345, "measured": "phase-to-ground", "reverse_current": True}
        for name, (point, _) in ISONE_UNITS.items()
    }
    write_toml({"pmu": {"gen": pmus}}, out / "isone.toml")
    return mlse.read_table(data / "isone_oscillation_case3.csv.gz", out / "isone.toml")


def phasor_diagram(m: MachineEntry, table: pd.DataFrame) -> np.ndarray:
    """A salient-pole machine's steady field current: Kundur (1994), with saturation of E'q."""
    vm = table["gen.G.vm_pu"].to_numpy()
    current = (table["gen.G.p_mw"] - 1j * table["gen.G.q_mvar"]).to_numpy() / m.mva / vm
    behind_xq = vm + (m.ra + 1j * m.xq) * current
    direct = (current * 1j * np.abs(behind_xq) / behind_xq).real
    e1q = np.abs(behind_xq) - (m.xq - m.xd1) * direct
    roots = np.sqrt([m.s10, 1.2 * m.s12])
    saturation = np.maximum(roots[0] + (e1q - 1.0) * (roots[1] - roots[0]) / 0.2, 0.0) ** 2
    return e1q + (m.xd - m.xd1) * direct + saturation


def mostar_rows(data: Path, out: Path) -> Iterator[tuple[str, ...]]:
    """The field current's RMS error, over its mean, from V, P and Q of the file left out."""
    tables, datasheet = mostar_tables(data, out), read_toml(data / "mostar/datasheet.toml")
    for name, table in tables.items():
        result = mlse.calibrate([t for other, t in tables.items() if other != name], datasheet)
        measured = table["gen.G.ifd_pu"]
        terminal = table.drop(columns=["gen.G.ifd_pu", "gen.G.vf_pu"])
        both = datasheet, result.machines
        found = [phasor_diagram(MachineEntry(**file["machines"]["G"]), table) for file in both]
        estimates = [mlse.estimator("model-ukf", file).estimate(terminal) for file in both]
        found += [estimate.values["gen.G.ifd_pu"] for estimate in estimates]
        errors = (100 * np.sqrt(np.mean((f - measured) ** 2)) / measured.mean() for f in found)
        inside = (found[-1] - measured).abs() < 1.96 * estimates[-1].std["gen.G.ifd_pu"]
        fitted = result.parameters.set_index("parameter")
        bars = (f"{fitted.value[key]:.2f} ± {fitted['std'][key]:.2f}" for key in ("h_s", "xq"))
        yield name, *map(number, errors), percent(inside.mean()), *bars


def isone_rows(data: Path, out: Path) -> Iterator[tuple[str, ...]]:
    """Playback's R² from 0.3 to 3 Hz on the second half, after calibrating on the first."""
    table = isone_table(data, out)
    result = mlse.calibrate(table[: len(table) // 2], ISONE_PRIOR, out=out / "isone")
    before, after = (
        mlse.validate(table, file).summary.set_index(["machine", "quantity"])
        for file in (ISONE_PRIOR, out / "isone/machines.toml")
    )
    energy = result.parameters.query("parameter == 'energy_mws'").set_index("machine")
    for name in ISONE_UNITS:
        scores = (
            " / ".join(f"{found.loc[(name, q), column]:.2f}" for q in ("p_mw", "q_mvar"))
            for found, column in (
                (before, "band, 2nd half"),
                (after, "regression there"),
                (after, "band, 2nd half"),
            )
        )
        own = energy.loc[name]
        bar = f"{own['value']:,.0f} ± {own['std']:,.0f}"
        yield name, *scores, bar, "yes" if own["identified"] else "no"
