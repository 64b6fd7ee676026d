"""Each method's time and memory on a system of the usual size, and on one ten times as large.

The settings are the defaults, with error bars and the tests for bad data.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import pandas as pd

import mlse
from benchmarks.peers.feeder import feeder_dataset
from benchmarks.peers.scans import drawn_scans
from benchmarks.speed import fase, machines, topology
from benchmarks.speed.alone import Cost, cost
from benchmarks.speed.timing import Figure, Options
from benchmarks.targets import Target
from mlse.grid.channels import all_channels, channel_values
from mlse.grid.power_flow import solve_power_flow

_GRIDS = ("case118", "case1354pegase")
_SCANS, _FEEDER_SCANS, _PHASOR_STD = 12, 2, 0.002
_MOST_GIGABYTES = {"completion": 2, "learned-prior": 2, "fase": 2}


def _machines(method: str, count: int, options: Options) -> Cost:
    model, table = machines.repeated(machines.subject(options), count)
    mlse.save(model, path := (options.out / "bench" / "repeated.mlse").resolve())
    return cost(path, table, options.out / "bench")


@cache
def _scada(case: str) -> pd.DataFrame:
    return drawn_scans(mlse.read_grid(case), _SCANS, step=0.002).table


def _phasors(case: str) -> pd.DataFrame:
    """Every bus's voltage, and the current into every branch."""
    grid = mlse.read_grid(case)
    ends = (".vm_pu", ".va_deg", ".im_from_pu", ".ia_from_deg")
    names = [name for name in all_channels(grid) if name.endswith(ends)]
    exact = channel_values(grid, solve_power_flow(grid, grid.load, grid.generation), names)
    is_angle = np.array([name.endswith("_deg") for name in names])
    std = _PHASOR_STD * np.where(is_angle, np.degrees(1.0), np.maximum(exact, 0.01))
    cells = np.random.default_rng(0).normal(exact, std, (_SCANS, len(names)))
    rows = np.column_stack([np.arange(_SCANS), cells, np.tile(std, (_SCANS, 1))])
    return pd.DataFrame(rows, columns=["time", *names, *(f"{name}.std" for name in names)])


def _scans(method: str, case: str, options: Options) -> Cost:
    table = _phasors(case) if method == "linear-pmu" else _scada(case)
    return cost(method, table, options.out / "bench", grid=case)


def _feeder(method: str, buses: int, options: Options) -> Cost:
    data = feeder_dataset(buses, options.out / "bench", _FEEDER_SCANS)
    place = data.path.resolve()
    paths = {"grid": place / "grid.m"} if method == "completion" else {"dataset": place}
    return cost(method, data.scenarios("test-10")[0].read(), options.out / "bench", **paths)


def _series(method: str, case: str, options: Options) -> Cost:
    data = fase.dataset(case, options)
    table = data.scenarios("test")[0].read()
    return cost(method, table, options.out / "bench", dataset=data.path.resolve())


def _substations(method: str, count: int, options: Options) -> Cost:
    layout, table = topology.switching(count, options)
    return cost(method, table, options.out / "bench", layout=layout.resolve())


def _compared(
    method: str, measure: Callable[..., Cost], sizes: tuple, noun: str, options: Options
) -> Iterator[Figure]:
    usual, large = (measure(method, size, options) for size in sizes)
    name, at = method.replace("-", "_"), f"at {sizes[0]} and {sizes[1]}{noun}"
    detail = f"a row: {1e3 * usual.seconds:.3g} and {1e3 * large.seconds:.4g} ms {at}"
    linear = Target(most=12) if method == "gp-ukf" else None
    yield Figure(f"{name}_time_for_10x_size", large.seconds / usual.seconds, detail, linear)
    detail = (
        f"resident: {usual.gigabytes:.2f} and {large.gigabytes:.2f} GB {at}; "
        f"{large.early_gigabytes:.2f} after a third of the rows"
    )
    most = _MOST_GIGABYTES.get(method)
    target = Target(most=most) if most else None
    yield Figure(f"{name}_gigabytes_at_10x_size", large.gigabytes, detail, target)


BENCHMARKS = {
    method: partial(_compared, method, *how)
    for methods, how in (
        (["gp-ukf"], (_machines, (5, 50), " machines")),
        (["wls", "tracking", "huber", "lav", "linear-pmu"], (_scans, _GRIDS, "")),
        (["gm-pse"], (_scans, ("case_ieee30", "case300"), "")),
        (["completion", "learned-prior"], (_feeder, (300, 3000), " buses")),
        (["fase"], (_series, _GRIDS, "")),
        (["topology"], (_substations, (14, 118), " substations")),
    )
    for method in methods
}
