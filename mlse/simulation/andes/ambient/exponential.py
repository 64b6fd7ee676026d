"""The nonlinear equations near an equilibrium, by exponential time differencing.

With A the state matrix there, x the deviation, and N all that the nonlinear equations add:

    dx/dt = A x + N(x, y, u),   x[k] = F x[k − 1] + G₀ N[k − 1] + G₁ N[k]

The linear part is exact, and N is taken as linear over a step (Cox and Matthews, 2002), with F, G₀
and G₁ from ``discretise``. A window of frames is iterated as a whole, with the one Jacobian from
the equilibrium, until ANDES's equations hold at all of them.

That allows one step a frame. The trapezoidal rule at that step would slow a 1.5 Hz swing by 0.8%,
which reads as 1.6% more inertia.
"""

import numpy as np

from mlse.core.arrays import Floats
from mlse.simulation.andes.ambient.linear import StateRecursion, discretise
from mlse.simulation.andes.ambient.linearisation import linearise
from mlse.simulation.andes.ambient.plant import Driven
from mlse.simulation.andes.ambient.residuals import Residuals

_WINDOW_FRAMES = 384
_TOLERANCE = 1e-6
"""The largest final correction. The error left is smaller again by the size of the nonlinearity."""
_MAX_ITERATIONS = 30
_AGREEMENT = 1e-9


def integrate_near_rest(plant: Driven, loads: Floats, frame_s: float) -> Floats:
    """The outputs, (frames, outputs), for as many frames as this method can follow.

    It stops before a window that does not converge, holds a state at a limit, or uses a block with
    a memory, and leaves the plant there. Raises ``UnstableError`` if the grid is unstable.
    """
    integrator = _ExponentialIntegrator(plant, frame_s)
    values, outputs, done = plant.system.dae.xy.copy(), [plant.observe()[None]], 0
    while done < len(loads) - 1:
        last = min(done + _WINDOW_FRAMES, len(loads) - 1)
        window = integrator.solve_window(values, loads[done : last + 1], last * frame_s)
        if window is None:
            break
        values, done = window[-1], last
        outputs.append(window[1:, plant.outputs] * plant.units)
    plant.move_to(values, loads[done], done * frame_s)
    return np.concatenate(outputs)


class _ExponentialIntegrator:
    def __init__(self, plant: Driven, frame_s: float) -> None:
        self._plant = plant
        self._linear = linear = linearise(plant)
        self._residuals = Residuals(plant)
        self._time_constants = plant.system.dae.Tf[linear.states]
        transition, *gains = discretise(linear.dynamics, np.eye(len(linear.states)), frame_s)
        self._gains = np.hstack(gains).T
        self._recursion = StateRecursion(transition, frame_s)
        self._recursion.check_stable(np.searchsorted(linear.states, plant.speeds))

    def solve_window(self, start: Floats, loads: Floats, end_s: float) -> Floats | None:
        """Every variable at each frame of ``loads``, from their values at the first, or None."""
        linear, states = self._linear, self._linear.states
        values = np.tile(start[:, None], len(loads)).T
        deviation = np.zeros((len(loads), len(states)))
        for _ in range(_MAX_ITERATIONS):
            try:
                residuals = self._residuals(values, loads)
            # A few of ANDES's models are written for one frame only.
            except (ValueError, IndexError):
                return None
            # Correct y towards g = 0, and carry that into dx/dt.
            y_step = -linear.dg_dy.solve(residuals.T[linear.constraints])
            rates = residuals[:, states] / self._time_constants + (linear.df_dy @ y_step).T
            # Integrate A x exactly, forced by the nonlinear remainder N.
            forcing = rates - deviation @ linear.dynamics.T
            x_step = -deviation
            x_step[1:] += self._recursion.run(np.hstack([forcing[:-1], forcing[1:]]) @ self._gains)
            # y follows the change of x.
            y_step += linear.dy_dx @ x_step.T
            deviation += x_step
            largest = np.maximum(np.abs(x_step).max(), np.abs(y_step).max())
            if largest < _TOLERANCE and not self._is_valid(values, loads, residuals, end_s):
                return None
            values[:, states] += x_step
            values[:, linear.algebraic] += y_step.T
            if not largest >= _TOLERANCE:
                return values if np.isfinite(largest) else None
        return None

    def _is_valid(self, values: Floats, loads: Floats, residuals: Floats, end_s: float) -> bool:
        """Whether no state is at a limit, and ANDES itself agrees on the last frame."""
        if self._residuals.reaches_limit(values, loads, residuals):
            return False
        self._plant.move_to(values[-1], loads[-1], end_s)
        return bool(np.abs(self._plant.system.dae.fg - residuals[-1]).max() < _AGREEMENT)
