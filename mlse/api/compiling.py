"""Compiling the methods' kernels ahead of time, by running each on a few made-up rows."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

from mlse.api.methods import METHODS, find_method
from mlse.api.models import estimator
from mlse.core.errors import OutputError
from mlse.core.estimator import Estimator
from mlse.core.progress import Progress
from mlse.estimators.telemetry.stale import StaleScreen
from mlse.estimators.voltages.ammeters import stand_ins
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.formats.cases.matpower import matpower_grid
from mlse.grid.channels import all_channels, channel_values
from mlse.grid.feeders.terms import linearise_terms
from mlse.grid.groups import Terms
from mlse.grid.network import Grid
from mlse.grid.power_flow import solve_power_flow
from mlse.grid.substations.builders import expand
from mlse.numerics import jit
from mlse.numerics.sparse.least_squares import LeastSquares
from mlse.numerics.sparse.projection import nearest_factor

_ROWS = 3
_CASE = """mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 20 1 1.1 0.9
    3 1 20 5 0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
mpc.branch = [1 2 0.01 0.05 0 0 0 0 0 0 1 -360 360; 2 3 0.01 0.05 0 0 0 0 0 0 1 -360 360];
"""


def compile_methods(methods: Sequence[str], progress: Progress) -> None:
    """Compile and cache what these methods run, or all the built-in ones if none is named."""
    for method in methods:
        find_method(method)
    if jit.uncached:
        raise OutputError(
            "No folder can be written to, so nothing would be kept. Set NUMBA_CACHE_DIR to one, "
            "here and wherever mlse runs."
        )
    jobs = list(dict.fromkeys(_JOBS[name] for name in methods or METHODS if name in _JOBS))
    for done, job in enumerate(jobs):
        progress("Compiling", done, len(jobs))
        job()
    progress("Compiling", len(jobs), len(jobs))


def _run(own: Estimator, readings: dict[str, float]) -> None:
    table = pd.DataFrame({"time": np.arange(_ROWS) / 30} | readings)
    own.estimate(table)
    own.step(own.initial_state(), {"time": 0.0} | readings)


@cache
def _grid() -> Grid:
    return matpower_grid(_CASE, "example", "example")


def _generators() -> None:
    machine = {"mva": 100, "typical": "steam"}
    own = estimator("model-ukf", {"machines": {"1": machine}, "frequency_hz": 60, "frame_rate": 30})
    terminal = {"vm_pu": 1.0, "va_deg": 0.0, "p_mw": 50.0, "q_mvar": 10.0, "p_mw.steady": 0.1}
    _run(own, {f"gen.1.{name}": value for name, value in terminal.items()})


def _voltages() -> None:
    """The flows take the QR factorisation, which the other methods rest on."""
    grid = _grid()
    names = [name for name in all_channels(grid) if name.endswith(("vm_pu", "_mw", "_mvar"))]
    readings = dict(zip(names, channel_values(grid, solve_power_flow(grid), names), strict=True))
    _run(estimator("wls", grid=grid, flows=True), readings)
    fronts = NetworkModel.of(grid, "auto").fronts
    size = len(fronts.position)
    system = LeastSquares(fronts, sparse.eye_array(size, format="csr"), np.ones(size))
    nearest_factor(fronts, [system.roots], system.solve(np.ones((size, 1))))
    stand_ins(np.ones(1), np.ones(1), np.ones(2), [np.eye(2)])
    _feeders()


def _feeders() -> None:
    """A multiphase grid adds one kernel, which runs here on no terms."""
    none, pairs = np.zeros(0, np.int64), np.zeros((0, 2))
    factors = pairs.astype(np.int64)
    terms = Terms(none, none, none, np.zeros(0, complex), none, np.zeros(0), none, factors)
    linearise_terms(terms, none, none, none, none, pairs, pairs)


def _topology() -> None:
    layout = expand(_grid())
    phasors = {f"node.{node}.{part}": 1.0 for node in layout.nodes for part in ("vm_pu", "va_deg")}
    _run(estimator("topology", layout=layout), phasors)


def _screen() -> None:
    StaleScreen.of(["gen.1.f_hz"]).advance(np.ones((_ROWS, 1)))


_JOBS: dict[str, Callable[[], None]] = {
    **{name: _voltages for name, method in METHODS.items() if method.needs.grid},
    **dict.fromkeys(("gp-ukf", "model-ukf"), _generators),
    **dict.fromkeys(("inertia-net", "inertia-swing", "inertia-event"), _screen),
    "topology": _topology,
}
