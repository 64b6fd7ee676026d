"""Our simulation and ANDES's own models against PSS/E's output. Writes OUT/psse-trajectories.md.

The trajectories are the benchmarks of PowerSimulationsDynamics.jl, in the folder psse-trajectories
of the one that MLSE_PUBLIC_DATA names.
"""

import argparse
import os
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.markdown import table
from mlse.core.errors import SimulationError
from mlse.formats.outputs import atomic_file
from mlse.simulation.andes.assembly import assemble
from mlse.simulation.andes.controls.registry import CONTROLS
from mlse.simulation.andes.system import load_case
from mlse.simulation.andes.transient import run_scenario, start_at_rest
from mlse.simulation.cases import Case
from mlse.simulation.generators.draws import draw_scenario
from mlse.simulation.psse.models import Device, Role
from mlse.simulation.psse.study import Study, read_study
from mlse.simulation.recipe import Group
from mlse.simulation.scenario import QUANTITIES

FOLDER = Path(os.environ.get("MLSE_PUBLIC_DATA", ""), "psse-trajectories")
ANGLE, FIELD, FLOWS = {"delta_deg": 1}, {"vf_pu": 1, "vm_pu": 2}, {"vm_pu": 1, "vf_pu": 6}
# Each trajectory's .dyr file, and its columns.
TRAJECTORIES = {
    **{
        f"{name[:6]}/TEST_{name}": (f"ThreeBus_{name}", ANGLE)
        for name in (
            *("GENROU", "GENROU_HIGH_SAT", "GENROU_NO_SAT"),
            *("GENROE", "GENROE_HIGH_SAT", "GENSAL"),
        )
    },
    "AC1A/TEST_ESAC1A": ("ThreeBus_ESAC1A", {"delta_deg": 1, "vm_pu": 2}),
    "SEXS/SEXS_RESULTS": ("ThreeBus_SEXS", FLOWS),
    "SEXS/SEXS_RESULTS_NoTE": ("ThreeBus_SEXS_noTE", FLOWS),
    "IEEEST/IEEEST_SEXS_RESULTS_FILT": ("ThreeBus_IEEEST_with_filter", FIELD),
    "IEEEST/IEEEST_SEXS_RESULTS_NOFILT": ("ThreeBus_IEEEST", FIELD),
    "EXST1/results_PSSe": ("TVC_System", {"vm_pu": 2, "omega_pu": 5, "vf_pu": 6}),
    "EXAC1/results_PSSe": ("TVC_System", {"vm_pu": 2, "omega_pu": 5, "ve_pu": 6}),
    "ESST1A/results_PSSe": ("TVC_System", {"vm_pu": 1, "omega_pu": 3, "vf_pu": 4}),
}
# That folder's file holds an EXST1. These are the values that the benchmark's own test gives.
ESST1A = "1 1 0.01 5 -5 14.1421356 20 14.1421356 20 200 0.1 6.3 2.1 6 0 0.5 0.01 0.01 0.01 2.8"


def read(name):
    folder = (FOLDER / name).parent
    raw = min(folder.glob("*.raw"), key=lambda file: len(file.name))
    text = (folder / f"{TRAJECTORIES[name][0]}.dyr").read_text()
    if folder.name == "ESST1A":
        text += f"\n2 'ESST1A' 1 {ESST1A} /"
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "a.dyr").write_text(text)
        return read_study(raw, Path(scratch, "a.dyr"))


def as_islands(studies):
    """One study of them all, which takes little longer to simulate than each would."""
    buses, shunts, loads, units, branches, slacks, devices = {}, {}, [], {}, {}, set(), {}
    for place, study in enumerate(studies):
        own, named = study.network, f"{place}_{{}}".format
        buses |= {named(key): bus for key, bus in own.buses.items()}
        shunts |= {named(key): shunt for key, shunt in own.shunts.items()}
        loads += [replace(load, bus=named(load.bus)) for load in own.loads]
        units |= {named(key): replace(u, bus=named(u.bus)) for key, u in own.units.items()}
        for key, branch in own.branches.items():
            branches[named(key)] = replace(branch, ends=tuple(map(named, branch.ends)))
        slacks |= set(map(named, study.slacks))
        devices |= {named(key): each for key, each in study.devices.items()}
    parts = {"buses": buses, "shunts": shunts, "units": units, "branches": branches}
    return Study(replace(own, loads=tuple(loads), **parts), frozenset(slacks), devices)


def with_stock_rotors(study):
    """ANDES has GENROU alone, which takes a torque."""
    devices = {name: dict(own) for name, own in study.devices.items()}
    for own in devices.values():
        if (rotor := own[Role.MACHINE]).model != "GENCLS":
            own[Role.MACHINE] = Device("GENROU", {**rotor.values, "takes_power": 0.0})
    return replace(study, devices=devices)


def simulate(study):
    case = Case("benchmarks", ())
    lines = [line for line in study.network.branches if line.endswith(("_101-102-1", "_1-4-1"))]
    trips = [{"kind": "line-trip", "time_s": 1.0, "line": line} for line in lines]
    group = Group(duration_s=20, events=trips)
    scenario = draw_scenario(group, load_case(case, study).inventory, 0, "")
    return run_scenario(case, 1 / 120, scenario, study)


def errors(name, trajectory, place):
    """The largest error of each quantity, and PSS/E's swing of it."""
    rows = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",")
    # At the trip, a file has the values from before it, from after it, or both.
    rows = rows[np.abs(rows[:, 0] - 1) > 1e-3]
    ours = dict(zip(QUANTITIES, trajectory.at(rows[:, 0])[:, place].T, strict=True))
    theirs = {key: rows[:, column] for key, column in TRAJECTORIES[name][1].items()}
    if "omega_pu" in theirs:
        theirs["omega_pu"] = theirs["omega_pu"] - theirs["omega_pu"][0] + 1
    if name.endswith("NoTE"):
        # With no lag in the exciter, PSS/E's vf answers the voltage of its step before.
        late = trajectory.at(np.maximum(rows[:, 0] - 0.00499, 0))[:, place]
        ours["vf_pu"] = late[:, QUANTITIES.index("vf_pu")]
    if "ve_pu" in theirs:
        # The rectifier with KC = 1 stays in its second mode.
        ours["ve_pu"] = np.hypot(ours["vf_pu"], ours["ifd_pu"]) / np.sqrt(0.75)
    return {key: (np.abs(ours[key] - each).max(), np.ptp(each)) for key, each in theirs.items()}


def all_errors(studies):
    """The ``errors`` of each named study."""
    trajectory = simulate(as_islands(studies.values()))
    return {name: errors(name, trajectory, place) for place, name in enumerate(studies)}


def stock_errors(studies):
    """The same with ANDES's models in place of ours, for the studies that then start at rest."""
    started = {}
    with patch.dict(CONTROLS, clear=True):
        for name, study in studies.items():
            with suppress(SimulationError):
                start_at_rest(assemble(stock := with_stock_rotors(study)))
                started[name] = stock
        return all_errors(started)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.psse_trajectories", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    out = parser.parse_args().out
    if not FOLDER.is_dir():
        print(f"Skipped, as there is no folder {FOLDER}. Set MLSE_PUBLIC_DATA.")
        return
    studies = {name: read(name) for name in TRAJECTORIES}
    stock, rows = stock_errors(studies), []
    for name, own in all_errors(studies).items():
        for quantity, (error, swing) in own.items():
            theirs = f"{stock[name][quantity][0]:.2g}" if name in stock else "does not start"
            rows.append([name, quantity, f"{swing:.3g}", f"{error:.2g}", theirs])
    text = table(["Trajectory", "Quantity", "Swing", "mlse", "ANDES's models"], rows)
    with atomic_file(out / "psse-trajectories.md") as temporary:
        temporary.write_text(text + "\n", "utf-8")
    print(text)


if __name__ == "__main__":
    main()
