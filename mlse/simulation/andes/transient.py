"""A transient simulation in ANDES: the power flow, the initial equilibrium, and the events."""

from itertools import pairwise
from typing import Any

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.channels import GEN_TERMINAL
from mlse.core.errors import SimulationError, listing
from mlse.simulation.andes.disturbances import Disturbances, add_faults
from mlse.simulation.andes.startup import captured_log, first_error
from mlse.simulation.andes.system import LoadedCase, load_case
from mlse.simulation.andes.trapezoidal import TrapezoidalIntegrator, step_times
from mlse.simulation.cases import GENROU_NAMES, Case
from mlse.simulation.psse.study import Study
from mlse.simulation.scenario import QUANTITIES, Dispatch, DrawnScenario, Segment, Trajectory

_EQUILIBRIUM_TOLERANCE = 1e-5
_POWER_FLOW_TOLERANCE = 1e-10
_PM = QUANTITIES.index("pm_mw")


def run_scenario(
    case: Case, step_s: float, scenario: DrawnScenario, study: Study | None = None
) -> Trajectory:
    """The machines' trajectory through a scenario, at steps of at most ``step_s``.

    Raises ``SimulationError``, with the reason, if the scenario cannot be simulated.
    """
    loaded = load_case(case, study)
    with captured_log():
        set_dispatch(loaded, scenario.dispatch)
        _set_parameters(loaded, scenario)
        add_faults(loaded, scenario.events)
        moved = start_at_rest(loaded.system)
        segments = _integrate(loaded, scenario, step_s)
    idx = loaded.system.GENROU.idx.v
    names = {idx[row]: name for name, row in loaded.machines.items()}
    return Trajectory(
        segments, tuple(f"{names.get(machine, machine)}: {change}" for machine, change in moved)
    )


def start_at_rest(system: Any) -> list[tuple[Any, str]]:
    """Solve the power flow, and initialise the dynamic models in equilibrium with it.

    A limit that a control starts beyond is moved to the starting value. For each such limit, this
    returns the machine's ``idx`` and a clause that tells of the move.
    """
    with captured_log() as log:
        try:
            return _start(system)
        # A case that parses can still refer to devices that it lacks.
        except (KeyError, IndexError, ValueError, TypeError) as error:
            cause = first_error(log) or f"{type(error).__name__}: {error}"
            raise SimulationError(f"ANDES cannot set the case up ({cause})") from error


def set_dispatch(loaded: LoadedCase, dispatch: Dispatch) -> None:
    system = loaded.system
    for bus, scale in dispatch.load_scale.items():
        for row in loaded.loads[bus]:
            system.PQ.p0.v[row] *= scale
            system.PQ.q0.v[row] *= scale
    for name, (model, row) in loaded.generators.items():
        model.p0.v[row] *= dispatch.generation_scale.get(name, 1.0)
        model.v0.v[row] += dispatch.voltage_shift_pu[name]


def _set_parameters(loaded: LoadedCase, scenario: DrawnScenario) -> None:
    for machine, changed in scenario.machines.items():
        nominal = loaded.inventory.machines[machine]
        for key, value in changed.items():
            # A ratio holds in whichever units and base ANDES keeps the parameter.
            parameter = getattr(loaded.system.GENROU, GENROU_NAMES[key])
            parameter.v[loaded.machines[machine]] *= value / getattr(nominal, key)


def _start(system: Any) -> list[tuple[Any, str]]:
    if not system.setup():
        raise ValueError("a device refers to one that is missing")
    system.PFlow.config.tol = _POWER_FLOW_TOLERANCE
    # Motors change the Jacobian's pattern, and KLU crashes on the first one's symbolic factors.
    system.PFlow.config.linsolve = 1
    if not system.PFlow.run():
        raise SimulationError("the power flow does not converge")
    # A drawn dispatch may start a control beyond a limit. By default only upper ones give way.
    for model in system.models.values():
        model.config.update(adjust_lower=1)
    system.TDS.config.update(tol=_EQUILIBRIUM_TOLERANCE, criteria=0)
    controls = [*system.Exciter.models.values(), *system.TurbineGov.models.values()]
    given = [
        (model, parameter, parameter.v.copy())
        for model in controls
        for name, parameter in model.num_params.items()
        if model.n and name not in model.params_ext
    ]
    system.TDS.init()
    if not system.TDS.test_ok:
        unbalanced = np.flatnonzero(~(np.abs(system.dae.fg) < _EQUILIBRIUM_TOLERANCE))
        names = listing((system.dae.xy_name[index] for index in unbalanced), most=3)
        raise SimulationError(f"the dynamic models do not start at rest (see {names})")
    return [
        (
            model.syn.v[row],
            f"{limit.name} of {model.class_name} is moved from {old[row] / limit.pu_coeff[row]:g} "
            f"to {limit.v[row] / limit.pu_coeff[row]:.3g}",
        )
        for model, limit, old in given
        for row in np.flatnonzero((np.abs(limit.v - old) > _EQUILIBRIUM_TOLERANCE) * model.ue.v)
    ]


def _integrate(loaded: LoadedCase, scenario: DrawnScenario, step_s: float) -> tuple[Segment, ...]:
    """Integrate from each event to the next, which gives one segment of the trajectory."""
    stepper = TrapezoidalIntegrator(loaded.system)
    disturbances = Disturbances(loaded, scenario.events)
    breaks = [time for time in disturbances.times() if 0 < time < scenario.duration_s]
    rows = list(loaded.machines.values())
    segments = []
    for start, end in pairwise([0.0, *breaks, scenario.duration_s]):
        for change in disturbances.changes_at(start):
            stepper.switch(change)
        times = np.concatenate([[start], step_times(start, end, step_s)])
        values = [_observe(loaded.system, rows)]
        for time in times[1:]:
            stepper.advance(time, disturbances.follow_ramps)
            check_synchronism(loaded.system, time)
            values.append(_observe(loaded.system, rows))
        segments.append(Segment(times, np.stack(values)))
    return tuple(segments)


def _observe(system: Any, rows: list[int]) -> Floats:
    """The machines' true values, (machines, QUANTITIES). ANDES's powers are on the system base."""
    model, mva, degrees = system.GENROU, system.config.mva, np.degrees(1.0)
    scaled = (
        *((model.v, 1.0), (model.a, degrees), (model.Pe, mva), (model.Qe, mva)),
        *((model.tm, mva), (model.vf, 1.0), (model.delta, degrees), (model.omega, 1.0)),
        *((model.e1q, 1.0), (model.e1d, 1.0), (model.e2d, 1.0), (model.e2q, 1.0)),
    )
    arrays = {"x": system.dae.x, "y": system.dae.y}
    columns = [arrays[v.v_code][v.a] * unit for v, unit in scaled]
    load_angle = arrays["x"][model.delta.a] - arrays["y"][model.a.a]
    values: Floats = np.array([*columns, load_angle * degrees, arrays["y"][model.XadIfd.a]]).T
    # A table's pm is the swing equation's term: the turbine's torque, at nominal speed.
    if "takes_power" in model.num_params:
        values[:, _PM] /= np.where(model.takes_power.v, arrays["x"][model.omega.a], 1.0)
    tripped = model.ue.v == 0
    values[tripped, 2 : len(GEN_TERMINAL)] = 0.0
    values[tripped, len(GEN_TERMINAL) :] = np.nan
    return values[rows]


def check_synchronism(system: Any, time: float) -> None:
    """Raise if two rotor angles, or one and an infinite bus, are 180° or more apart."""
    models = [model for model in system.SynGen.models.values() if model.n]
    rotors = [model.delta.v[model.ue.v == 1] for model in models]
    # A slack generator that no dynamic model has replaced is an infinite bus.
    infinite = [system.Slack.a0.v[system.Slack.ue.v == 1]] if system.Slack.n else []
    angles = np.concatenate(rotors + infinite)
    if angles.size and not np.ptp(angles) < np.pi:
        raise SimulationError(f"the machines lose synchronism at {time:.3f} s")
