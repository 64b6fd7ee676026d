"""``wls`` on the European LV feeder, beside power-grid-model's asymmetric estimator.

Both read V, P and Q on each phase at the head and at all 55 customers. Ours is timed through
``estimate`` at its defaults, with error bars and the tests for bad data. The peer has neither. It
runs its default method, the iterative linear one: its Newton-Raphson finds this feeder singular.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from pandapower.networks import ieee_european_lv_asymmetric

import mlse
from benchmarks.peers.power_grid_model_feeder import PowerGridModelFeeder
from benchmarks.speed.timing import Figure, Options, check_agreement, cpu_seconds
from benchmarks.targets import Target
from mlse.grid.channels import channel_values
from mlse.grid.feeders.feeder import feeder_of
from mlse.grid.power_flow import solve_power_flow

_SCANS, _TOLERANCE = 24, 1e-6
_VOLTAGE_STD_PU, _POWER_STD_MW = 0.002, 2e-5
# The peer lets each phase of the source have its own magnitude, so the noise falls differently.
_MOST_APART_PU = 2e-3


def european_lv(options: Options) -> Iterator[Figure]:
    net, rng = ieee_european_lv_asymmetric(), np.random.default_rng(0)
    grid, customers = mlse.read_grid(net), net.asymmetric_load["bus"].tolist()
    voltmeters = np.array([0, 1, *customers])
    voltages = [f"bus.{bus}.vm_{phase}_pu" for bus in voltmeters for phase in "abc"]
    sites = [f"bus.{bus}.{{}}" for bus in customers] + [f"branch.{grid.branch_ids[0]}.{{}}_from"]
    p, q = (
        [f"{site.format(part)}_{phase}_{unit}" for site in sites for phase in "abc"]
        for part, unit in (("p", "mw"), ("q", "mvar"))
    )
    names, loads, rows = voltages + p + q, grid.circuit.connections, []
    for _ in range(_SCANS):
        drawn = replace(loads, power=loads.power * rng.uniform(0.5, 1.5, len(loads.power)))
        state = solve_power_flow(feeder_of(replace(grid.circuit, connections=drawn)))
        rows.append(channel_values(grid, state, names))
    std = np.repeat([_VOLTAGE_STD_PU, _POWER_STD_MW], [len(voltages), 2 * len(p)])
    table = pd.DataFrame(rows + std * rng.standard_normal((_SCANS, len(std))), columns=names)
    by_phase = [table[own].to_numpy().reshape(_SCANS, -1, 3) for own in (voltages, p, q)]
    readings = (by_phase[0], by_phase[1] + 1j * by_phase[2], (_VOLTAGE_STD_PU, _POWER_STD_MW))
    peer = PowerGridModelFeeder(net, voltmeters, *readings)
    stated = pd.DataFrame(np.tile(std, (_SCANS, 1)), columns=[f"{name}.std" for name in names])
    table = pd.concat([pd.DataFrame({"time": np.arange(float(_SCANS))}), table, stated], axis=1)

    wls = mlse.estimator("wls", grid=grid)
    rival = partial(peer.estimate, _TOLERANCE)
    ours = wls.estimate(table).values.to_numpy()[:, ::2].reshape(_SCANS, -1, 3)
    # The source's bus is left out: behind a delta winding, the peer takes it from its voltmeter.
    apart = np.abs(rival() - ours)[:, 1:].max()
    check_agreement("In pu, wls and power-grid-model", apart, _MOST_APART_PU)
    seconds = cpu_seconds({"peer": rival, "ours": partial(wls.estimate, table)}, options.repeats)
    each = {name: f"{1e3 * own / _SCANS:.3g} ms" for name, own in seconds.items()}
    detail = f"a scan of 2,721 nodes: {each['ours']}, peer {each['peer']}; {apart:.0e} pu apart"
    ratio = seconds["peer"] / seconds["ours"]
    yield Figure("three_phase_vs_power_grid_model", ratio, detail, Target(least=1))


BENCHMARKS = {"european-lv": european_lv}
