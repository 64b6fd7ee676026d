"""The grid linearised at one operating point, and its exact response to the loads."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from mlse.core.arrays import Floats
from mlse.core.errors import SimulationError
from mlse.simulation.andes.ambient.run import AmbientRun, Response

_BLOCK = 32
_STABILITY_HORIZON_S = 300.0
_MAX_GROWTH = 2.0


class UnstableError(SimulationError):
    """A small disturbance of the grid grows."""


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = A x + B u and outputs = rest + C x + D u, where u is the loads' relative change."""

    dynamics: Floats
    """A, (states, states)."""
    input_matrix: Floats
    """B, (states, loads)."""
    output_matrix: Floats
    """C, (outputs, states): bus angles, then the machines' P, Q and V."""
    feedthrough: Floats
    """D, (outputs, loads)."""
    rest: Floats
    """(outputs,), at the equilibrium."""
    speeds: NDArray[np.intp]
    """(rotors,): the position among the states of the speed of each machine, grid-forming
    converter and motor."""
    h_s: Floats
    """(rotors,): the inertias that A and B hold."""

    def matrices(self, h_s: Floats) -> tuple[Floats, Floats]:
        """A and B for other inertias.

        H enters only the swing equation, 2H dω/dt = Pm − Pe − D Δω, so it scales only those rows.
        """
        scale = np.ones((len(self.dynamics), 1))
        scale[self.speeds, 0] = self.h_s / h_s
        return scale * self.dynamics, scale * self.input_matrix

    def respond(self, run: AmbientRun) -> Response:
        """The outputs at each frame. Raises ``UnstableError`` if the run is unstable."""
        h_s = np.concatenate([run.h_s, run.other_h_s])
        transition, *gains = discretise(*self.matrices(h_s), run.frame_s)
        recursion = StateRecursion(transition, run.frame_s)
        recursion.check_stable(self.speeds)
        forcing = np.hstack([run.loads[:-1], run.loads[1:]]) @ np.hstack(gains).T
        outputs = self.rest + run.loads @ self.feedthrough.T
        outputs[1:] += recursion.run(forcing) @ self.output_matrix.T
        return as_response(outputs, len(run.h_s))


def as_response(outputs: Floats, machines: int, lost_mw: float | None = None) -> Response:
    """Split outputs, (frames, outputs), into bus angles and the machines' P, Q and V."""
    angles, p_mw, q_mvar, vm_pu = np.split(outputs, [-3 * machines, -2 * machines, -machines], 1)
    return Response(angles, p_mw, q_mvar, vm_pu, lost_mw)


def discretise(a: Floats, b: Floats, step_s: float) -> tuple[Floats, Floats, Floats]:
    """F, G₀ and G₁ of x₁ = F x₀ + G₀ u₀ + G₁ u₁, which is exact if u is linear over the step h.

    This first-order hold comes from one matrix exponential (Van Loan, 1978):

            [ hA  hB  0 ]   [ F  G₀ + G₁  G₁ ]
        exp [ 0   0   I ] = [ 0  I        I  ]
            [ 0   0   0 ]   [ 0  0        I  ]
    """
    states, inputs = b.shape
    augmented = np.zeros((states + 2 * inputs,) * 2)
    augmented[:states, : states + inputs] = step_s * np.hstack([a, b])
    augmented[states : states + inputs, states + inputs :] = np.eye(inputs)
    transition, step, ramp = np.split(expm(augmented)[:states], [states, states + inputs], 1)
    return np.ascontiguousarray(transition), step - ramp, np.ascontiguousarray(ramp)


class StateRecursion:
    """The discrete state equation x[k] = F x[k − 1] + forcing[k], where F is ``transition``."""

    def __init__(self, transition: Floats, frame_s: float) -> None:
        self._transition = transition
        self._block_transition = np.linalg.matrix_power(transition, _BLOCK)
        self._block_s = _BLOCK * frame_s

    def check_stable(self, speeds: NDArray[np.intp]) -> None:
        """Refuse a grid in which a perturbation of the speeds has doubled five minutes later.

        The eigenvalues would say the same, at more than the cost of a whole linear run.
        """
        state = np.zeros(len(self._block_transition))
        state[speeds] = np.cos(np.arange(len(speeds)))
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(round(_STABILITY_HORIZON_S / self._block_s)):
                state = self._block_transition @ state
        if not np.abs(state[speeds]).max() <= _MAX_GROWTH:
            raise UnstableError("the grid is unstable at this operating point and inertia")

    def run(self, forcing: Floats) -> Floats:
        """The states, (frames, states), from x = 0.

        Blocks of frames advance together, since one product of matrices is far cheaper than many
        with vectors. A first pass finds where each block would end from zero, and so where each
        starts.
        """
        frames, states = forcing.shape
        blocks = np.pad(forcing, ((0, -frames % _BLOCK), (0, 0))).reshape(-1, _BLOCK, states)
        ends = blocks[:, 0]
        for frame in range(1, _BLOCK):
            ends = ends @ self._transition.T + blocks[:, frame]
        current = np.zeros_like(ends)
        for block in range(1, len(blocks)):
            current[block] = self._block_transition @ current[block - 1] + ends[block - 1]
        for frame in range(_BLOCK):
            blocks[:, frame] += current @ self._transition.T
            current = blocks[:, frame]
        return blocks.reshape(-1, states)[:frames]
