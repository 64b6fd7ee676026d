"""Ambient tables of IEEE 39 that no training has seen the like of: TOPS's, and the stock case's."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import andes
import numpy as np
import pandas as pd

from benchmarks.peers.tops_ambient import run_tops
from mlse.core.channels import TIME
from mlse.formats.builtin import locate
from mlse.simulation.ambient.readings import Recorder
from mlse.simulation.ambient.recipe import AmbientSensors
from mlse.simulation.ambient.simulator import AmbientSimulator
from mlse.simulation.andes.ambient.run import ModelError
from mlse.simulation.andes.ambient.runner import run_nonlinear
from mlse.simulation.andes.system import load_case
from mlse.simulation.cases import Case
from mlse.simulation.kinds import prepare
from mlse.simulation.plan import plan_scenarios

SOURCES = {
    "tops": "TOPS",
    "stock": "Stock `ieee39_full`, drawn H",
    "stock-inertia": "The same with its own H",
}
_RECIPE, _SPLIT = "ieee39-renewables", "test-machines"


def tables(source: str, count: int, seed: int = 1) -> Iterator[pd.DataFrame]:
    """Runs with the recipe's draws of commitment, dispatch, inertia and load noise.

    Every second run has the recipe's PMUs, and the others have PMUs with nothing but noise.
    """
    job = prepare(locate("datasets", _RECIPE), {"seed": seed}, _RECIPE)
    simulator = job.load()
    assert isinstance(simulator, AmbientSimulator)
    stock = Case("stock", (Path(andes.get_case("ieee39/ieee39_full.xlsx")),))
    own_h_s = np.array([machine.h_s for machine in load_case(stock).inventory.machines.values()])
    inventory, sensors = simulator.inventory, simulator.recipe.sensors
    rate, skipped = sensors.frame_rate, round(simulator.recipe.settling_s * sensors.frame_rate)
    recorder = Recorder(inventory.buses, simulator.machines, inventory.frequency_hz, rate, skipped)
    for scenario in [s for s in plan_scenarios(job.recipe) if s.split == _SPLIT][:count]:
        droop = dict.fromkeys(simulator.machines, 1.0)
        point = replace(simulator.point(scenario), droop=droop, lines_out=(), error=ModelError())
        run = simulator.run(scenario, point)
        run = replace(run, h_s=own_h_s) if source == "stock-inertia" else run
        if source == "tops":
            response = run_tops(simulator.case, point, run)
        else:
            response = run_nonlinear(stock, point, run)
        pmus = sensors if scenario.number % 2 else AmbientSensors()
        times = np.arange(skipped, len(run.loads)) / rate
        readings = recorder.measured(response, pmus, scenario.seed, scenario.seed)
        truth = simulator.ledger.truth(point, run, times)
        yield pd.DataFrame({TIME: times - times[0]} | readings | truth)
