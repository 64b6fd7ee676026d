"""An ambient run by ANDES's own ``TDS.run``, with the loads written from its callback."""

import numpy as np

from mlse.simulation.andes.ambient.linear import as_response
from mlse.simulation.andes.ambient.plant import Plant
from mlse.simulation.andes.ambient.run import AmbientRun, OperatingPoint, Response
from mlse.simulation.andes.startup import captured_log
from mlse.simulation.andes.system import load_case
from mlse.simulation.cases import Case


def run_tds(case: Case, point: OperatingPoint, run: AmbientRun, steps_per_frame: int) -> Response:
    """The run's response by ``TDS.run``, with everything but the step at ANDES's defaults."""
    times = np.arange(len(run.loads)) * run.frame_s
    step_s = run.frame_s / steps_per_frame

    loaded = load_case(case)
    with captured_log():
        plant = Plant(loaded, point, run.h_s, run.other_h_s)
        first, tds = plant.observe(), plant.system.TDS
        tds.config.update(tf=times[-1] + step_s / 2, tstep=step_s, tol=1e-4, no_tqdm=1)
        tds.callpert = lambda time, _: plant.set_loads(run.loads_at(time))
        tds.run(no_summary=True)
    series = plant.system.dae.ts
    stepped = np.vstack([first, series.xy[:, plant.outputs] * plant.units])
    at = np.concatenate([[0.0], series.t])
    outputs = np.array([np.interp(times, at, values) for values in stepped.T]).T
    return as_response(outputs, len(run.h_s))
