"""Our simulation against PSS/E's own output, on the benchmarks of PowerSimulationsDynamics.jl."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mlse.simulation.andes.system import load_case
from mlse.simulation.andes.transient import run_scenario
from mlse.simulation.cases import Case
from mlse.simulation.generators.draws import draw_scenario
from mlse.simulation.psse.study import Study, read_study
from mlse.simulation.recipe import Group
from mlse.simulation.scenario import QUANTITIES

pytestmark = pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs public data")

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


def read(name, scratch):
    folder = (FOLDER / name).parent
    raw = min(folder.glob("*.raw"), key=lambda file: len(file.name))
    dyr = folder / f"{TRAJECTORIES[name][0]}.dyr"
    if folder.name == "ESST1A":
        text, dyr = dyr.read_text(), scratch / "a.dyr"
        dyr.write_text(f"{text}\n2 'ESST1A' 1 {ESST1A} /")
    return read_study(raw, dyr)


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


def simulate(studies, step_s=1 / 120):
    study, case = as_islands(studies), Case("benchmarks", ())
    lines = [line for line in study.network.branches if line.endswith(("_101-102-1", "_1-4-1"))]
    trips = [{"kind": "line-trip", "time_s": 1.0, "line": line} for line in lines]
    group = Group(duration_s=20, events=trips)
    scenario = draw_scenario(group, load_case(case, study).inventory, 0, "")
    return run_scenario(case, step_s, scenario, study)


def errors(name, trajectory, place):
    """The largest error of each quantity, and PSS/E's swing of it."""
    table = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",")
    # At the trip, a file has the values from before it, from after it, or both.
    table = table[np.abs(table[:, 0] - 1) > 1e-3]
    ours = dict(zip(QUANTITIES, trajectory.at(table[:, 0])[:, place].T, strict=True))
    theirs = {key: table[:, column] for key, column in TRAJECTORIES[name][1].items()}
    if "omega_pu" in theirs:
        theirs["omega_pu"] = theirs["omega_pu"] - theirs["omega_pu"][0] + 1
    if name.endswith("NoTE"):
        # With no lag in the exciter, PSS/E's vf answers the voltage of its step before.
        late = trajectory.at(np.maximum(table[:, 0] - 0.00499, 0))[:, place]
        ours["vf_pu"] = late[:, QUANTITIES.index("vf_pu")]
    if "ve_pu" in theirs:
        # The rectifier with KC = 1 stays in its second mode.
        ours["ve_pu"] = np.hypot(ours["vf_pu"], ours["ifd_pu"]) / np.sqrt(0.75)
    return {key: (np.abs(ours[key] - each).max(), np.ptp(each)) for key, each in theirs.items()}


def test_every_trajectory_is_followed(tmp_path):
    assert {FOLDER / f"{name}.csv" for name in TRAJECTORIES} == set(FOLDER.glob("*/*.csv"))
    trajectory, missed = simulate([read(name, tmp_path) for name in TRAJECTORIES]), []
    for place, name in enumerate(TRAJECTORIES):
        for quantity, (error, swing) in errors(name, trajectory, place).items():
            print(f"{name:35} {quantity:9} {error:.2g} on {swing:.3g}, {error / swing:.2%}")  # noqa: T201
            if not error < {"delta_deg": 0.1, "vm_pu": 0.001}.get(quantity, 0.02 * swing):
                missed.append((name, quantity, error))
    assert not missed
