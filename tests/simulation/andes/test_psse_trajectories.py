"""Our simulation against PSS/E's own output, on the benchmarks of PowerSimulationsDynamics.jl."""

import os

import pytest

from benchmarks.psse_trajectories import FOLDER, TRAJECTORIES, all_errors, read

LIMITS = {"delta_deg": 0.1, "vm_pu": 0.001}


@pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs the public data")
def test_every_trajectory_is_followed():
    assert {FOLDER / f"{name}.csv" for name in TRAJECTORIES} == set(FOLDER.glob("*/*.csv"))
    missed = [
        (name, quantity, error)
        for name, errors in all_errors({name: read(name) for name in TRAJECTORIES}).items()
        for quantity, (error, swing) in errors.items()
        if not error < LIMITS.get(quantity, 0.02 * swing)
    ]
    assert not missed
