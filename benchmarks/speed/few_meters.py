"""The two solvers of ``completion``."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mlse
from benchmarks.peers.feeder import feeder_dataset
from benchmarks.speed.timing import Figure, Options, check_agreement, cpu_seconds
from benchmarks.targets import Target
from mlse.estimators.voltages.few_meters.completion import CompletionSettings
from mlse.estimators.voltages.few_meters.posterior import build_problem, map_estimate
from mlse.estimators.voltages.scans import meters_in
from mlse.numerics.nuclear import solve_by_admm, solve_by_cvxpy

_BUSES, _SCANS = 300, 2


def solvers(options: Options) -> Iterator[Figure]:
    """One scan's problem, with each solver's own set-up counted."""
    data = feeder_dataset(_BUSES, options.out / "bench", _SCANS)
    table, settings = data.scenarios("test-10")[0].read(), CompletionSettings()
    estimator = mlse.estimator("completion", grid=data.path / "grid.m")
    meters = meters_in(estimator.grid, tuple(table.columns), settings.std)
    scan = meters.scan(table.reindex(columns=meters.names).to_numpy(float)[0])
    start = build_problem(estimator.specified, estimator.prior, scan, estimator.start)
    point = map_estimate(start, estimator.prior).point
    problem = estimator.matrix.problem(point, np.zeros((_BUSES, 5)), np.zeros((_BUSES, 0)))
    steps = {}

    def run(solve) -> None:
        steps[solve] = solve(problem, settings.tolerance, settings.max_iterations)

    contenders = {"admm": partial(run, solve_by_admm), "scs": partial(run, solve_by_cvxpy)}
    # SCS takes over half a minute a call.
    seconds = cpu_seconds(contenders, 1)
    failed = any(step is None for step in steps.values())
    apart = np.inf if failed else np.abs(np.subtract(*steps.values())).max()
    check_agreement("In pu, ADMM and SCS", apart, 1e-5)
    detail = (
        f"a scan of {_BUSES} buses: {1e3 * seconds['admm']:.3g} ms, "
        f"peer {seconds['scs']:.3g} s; {apart:.0e} pu apart"
    )
    yield Figure("admm_vs_scs", seconds["scs"] / seconds["admm"], detail, Target(least=50))


BENCHMARKS = {"solvers": solvers}
