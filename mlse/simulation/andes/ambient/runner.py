"""An ambient run in ANDES: its linear model, or the nonlinear run itself."""

import math
from itertools import pairwise

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.simulation.andes.ambient.exponential import integrate_near_rest
from mlse.simulation.andes.ambient.linear import LinearModel, as_response
from mlse.simulation.andes.ambient.linearisation import linearise
from mlse.simulation.andes.ambient.plant import Plant
from mlse.simulation.andes.ambient.run import AmbientRun, OperatingPoint, Response
from mlse.simulation.andes.disturbances import Disturbances
from mlse.simulation.andes.startup import captured_log
from mlse.simulation.andes.system import LoadedCase, load_case
from mlse.simulation.andes.transient import check_synchronism
from mlse.simulation.andes.trapezoidal import TrapezoidalIntegrator, step_times
from mlse.simulation.cases import Case

_REFERENCE_H_S = 5.0
_STEP_S = 1 / 120
_INSTANT_S = 1e-6


def linear_model(case: Case, point: OperatingPoint) -> LinearModel:
    """The grid linearised at an operating point, without the states that no output depends on.

    Raises ``SimulationError``, with the reason, if the case cannot start from this point.
    """
    loaded, machines = load_case(case), len(point.droop)
    h_s = np.full(machines + len(point.forming) + len(point.motors), _REFERENCE_H_S)
    with captured_log():
        plant = Plant(loaded, point, h_s[:machines], h_s[machines:].tolist())
        linear = linearise(plant)
    rows = np.searchsorted(linear.algebraic, plant.outputs)
    output_matrix = plant.units[:, None] * linear.dy_dx[rows]
    observed = output_matrix.any(axis=0) | np.isin(linear.states, plant.speeds)
    retained = _structurally_observable(observed, linear.dynamics)
    return LinearModel(
        linear.dynamics[np.ix_(retained, retained)],
        linear.input_matrix[retained],
        output_matrix[:, retained],
        plant.units[:, None] * linear.dy_du[rows],
        plant.observe(),
        np.searchsorted(linear.states[retained], plant.speeds),
        h_s,
    )


def run_nonlinear(
    case: Case, point: OperatingPoint, run: AmbientRun, *, trapezoidal: bool = False
) -> Response:
    """The response of the nonlinear grid. Raises ``SimulationError`` if it cannot be simulated.

    The exponential integrator goes as far as it can, and the trapezoidal rule takes over at a trip
    or a limit. With ``trapezoidal`` that rule takes every step, which is the check on the other.
    """
    loaded = load_case(case)
    times = np.arange(len(run.loads), dtype=np.float64) * run.frame_s
    tripped = times > (run.trip.time_s if run.trip else np.inf)
    with captured_log():
        plant = Plant(loaded, point, run.h_s, run.other_h_s)
        if trapezoidal:
            outputs = plant.observe()[None]
        else:
            outputs = integrate_near_rest(plant, run.loads[~tripped], run.frame_s)
        lost_mw = None
        if len(outputs) < len(times):
            later, lost_mw = _integrate_trapezoidal(loaded, plant, run, times[len(outputs) - 1 :])
            outputs = np.concatenate([outputs, later])
    response = as_response(outputs, len(run.h_s), lost_mw)
    if run.trip is not None:
        for power in (response.p_mw, response.q_mvar):
            power[tripped, plant.names.index(run.trip.machine)] = 0.0
    return response


def _integrate_trapezoidal(
    loaded: LoadedCase, plant: Plant, run: AmbientRun, times: Floats
) -> tuple[Floats, float | None]:
    """The outputs at each time after the first, and the power that a trip took away."""

    def advance(ends: Floats) -> None:
        for time in ends:
            stepper.advance(time, lambda at: plant.set_loads(run.loads_at(at)))
        check_synchronism(plant.system, ends[-1])

    stepper = TrapezoidalIntegrator(plant.system, times[0])
    # This settles the derivatives that the exponential integrator leaves out.
    stepper.switch(lambda _: None)
    steps = math.ceil(run.frame_s / _STEP_S - 1e-6)
    outputs, lost_mw = [], None
    for start, end in pairwise(times):
        if run.trip is not None and start <= run.trip.time_s < end:
            time = min(max(run.trip.time_s, start + _INSTANT_S), end - _INSTANT_S)
            advance(np.linspace(start, time, steps + 1)[1:])
            before = as_response(plant.observe()[None], len(run.h_s))
            lost_mw = float(before.p_mw[0, plant.names.index(run.trip.machine)])
            trip = Disturbances(loaded, [run.trip])
            for change in trip.changes_at(trip.times()[0]):
                stepper.switch(change)
            advance(step_times(time, end, _STEP_S))
        else:
            advance(np.linspace(start, end, steps + 1)[1:])
        outputs.append(plant.observe())
    return np.array(outputs), lost_mw


def _structurally_observable(states: Booleans, dynamics: Floats) -> Booleans:
    """These states and all that act on them. The rest, such as a case's meters, only cost time."""
    while (reached := states | dynamics[states].any(axis=0)).sum() > states.sum():
        states = reached
    return states
