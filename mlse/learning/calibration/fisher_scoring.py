"""The most probable unknowns, by damped Fisher scoring of the innovations' likelihood.

An innovation e with variance S is taken as Student's t with ν degrees of freedom, so that a frame
which the model cannot follow has a bounded say. With z = e / √S, and the prior standardised to u,

    cost         = Σ [½ ln S + ½ (ν + 1) ln(1 + z² / ν)] + ½ |u|²
    information  = Σ [(ν + 1) / (ν + 3) ∇e ∇eᵀ / S + ν / (2 (ν + 3)) ∇ln S ∇ln Sᵀ] + I

The information is that of Lange, Little and Taylor (1989). It stands in for the Hessian in
Levenberg and Marquardt's iteration. The gradients are finite differences of whole filter runs.

Steps in the noise levels take turns with steps in the model. For the latter the Kalman gains and
S are held. That is far cheaper, and it keeps a parameter that the data says little of, such as xl,
from being bent to reshape the process noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from mlse.core.arrays import Floats
from mlse.learning.calibration.likelihood import Problem, Run

FREEDOM = 8.0
# With this scale the distribution has unit variance.
_SCALE = (FREEDOM - 2.0) / FREEDOM
_NUDGE = 1e-4
_LONGEST_STEP = 1.5
_MODEL_STEPS = 4
_SEGMENT = 64


class Point(NamedTuple):
    u: Floats
    """The unknowns, in the prior's standard deviations."""
    unknowns: Floats
    run: Run
    penalties: Floats
    """Residuals for reactances out of order, and for unstable controls."""
    cost: float


class Gradients(NamedTuple):
    """Each is (innovations, free unknowns), by u."""

    errors: Floats
    """∇e / √S, scaled so that its Gram matrix is its part of the information."""
    variances: Floats
    """Likewise ∇ln S."""
    cost: Floats
    """Each innovation's part of the cost's gradient."""
    penalties: Floats
    """(penalties, free unknowns)"""


def evaluate(problem: Problem, u: Floats, held: Run | None = None) -> Point:
    unknowns = problem.prior_mean + problem.prior_root @ u
    run = problem.run(unknowns, held)
    penalties = np.r_[problem.disorder(unknowns), problem.instability(unknowns)]
    with np.errstate(all="ignore"):
        misfit = (FREEDOM + 1) * np.log1p(run.errors**2 / run.variances / (_SCALE * FREEDOM))
        cost = float((np.log(run.variances) + misfit).sum() + u @ u + penalties @ penalties) / 2
    return Point(u, unknowns, run, penalties, cost if np.isfinite(cost) else np.inf)


def gradients(problem: Problem, at: Point, *, noise: bool) -> Gradients:
    """By the noise levels, or else by the model's parameters with the gains held."""
    free = np.flatnonzero(problem.is_noise == noise)
    errors, variances = np.zeros((2, len(free), len(at.run.errors)))
    penalties = np.zeros((len(free), len(at.penalties)))
    spread = np.sqrt(_SCALE * at.run.variances)
    for row, index in enumerate(free):
        u = at.u + _NUDGE * (np.arange(len(at.u)) == index)
        nudged = evaluate(problem, u, None if noise else at.run)
        if np.isfinite(nudged.cost):
            errors[row] = (nudged.run.errors - at.run.errors) / spread / _NUDGE
            variances[row] = (nudged.run.variances / at.run.variances - 1.0) / _NUDGE
            penalties[row] = (nudged.penalties - at.penalties) / _NUDGE
    z = at.run.errors / spread
    weight = (FREEDOM + 1) / (FREEDOM + z**2)
    return Gradients(
        errors=errors.T * np.sqrt((FREEDOM + 1) / (FREEDOM + 3)),
        variances=variances.T * np.sqrt(FREEDOM / (2 * (FREEDOM + 3))),
        cost=(weight * z * errors + 0.5 * (1 - weight * z**2) * variances).T,
        penalties=penalties.T,
    )


def descend(problem: Problem, u: Floats, rounds: int, tolerance: float = 1.0) -> Point:
    """From u, until a round of steps gains less than ``tolerance`` of log-likelihood."""
    at, damping = evaluate(problem, u), {True: 0.01, False: 0.1}
    for _ in range(rounds if np.isfinite(at.cost) else 0):
        gained = 0.0
        for noise in (True, *[False] * _MODEL_STEPS):
            at, gain, damping[noise] = _step(problem, at, damping[noise], noise=noise)
            gained += gain
            if not noise and gain < tolerance / 10:
                break
        if gained < tolerance:
            break
    return at


def tempered(problem: Problem, at: Point) -> Point:
    """The same point, with each channel's S raised to the peak of its innovations' spectrum.

    Innovations that are not white repeat one error many times, and would outvote any prior.
    The field readings at an event's first frame are one reading each, and keep their weight.
    """
    events = problem.by_event(at.run.errors / np.sqrt(at.run.variances))
    z = np.nan_to_num(np.vstack(events)).clip(-3.0, 3.0)
    density = signal.welch(z, nperseg=min(_SEGMENT, len(z)), detrend=False, axis=0)[1] / 2
    density /= np.maximum(problem.scored.mean(axis=0), 0.01)
    chance = 1.0 + 4.0 * np.sqrt(_SEGMENT / len(z))
    excess = np.broadcast_to(np.maximum(density.max(axis=0) / chance, 1.0), z.shape)
    factors = np.where(problem.first_frames, 1.0, problem.temperature * excess[problem.scored])
    variances = factors * at.run.variances
    return evaluate(problem, at.u, at.run._replace(variances=variances))


def fit_noise(problem: Problem) -> Point:
    """The prior's machine and controls, with roughly the noise that suits them."""
    at, damping = evaluate(problem, np.zeros(len(problem.names))), 0.01
    for _ in range(3 if np.isfinite(at.cost) else 0):
        at, _, damping = _step(problem, at, damping, noise=True)
    return at


def _step(
    problem: Problem, at: Point, damping: float, *, noise: bool
) -> tuple[Point, float, float]:
    """The next point, the log-likelihood that it gains, and the damping for the next step."""
    start, at = at, at if noise else tempered(problem, at)
    free, held = problem.is_noise == noise, None if noise else at.run
    found = gradients(problem, at, noise=noise)
    slope = found.cost.sum(axis=0) + at.u[free] + at.penalties @ found.penalties
    curvature = np.eye(len(slope))
    for part in (found.errors, found.variances, found.penalties):
        curvature += part.T @ part
    for _ in range(8):
        step = np.zeros(len(at.u))
        damped = curvature + damping * np.diag(np.sqrt(curvature.diagonal()))
        step[free] = -np.linalg.solve(damped, slope)
        step = step.clip(-1.0, 1.0) if noise else step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        trial = evaluate(problem, at.u + step, held)
        if trial.cost < at.cost:
            # The information overstates the curvature far from the optimum.
            if (further := evaluate(problem, trial.u + step, held)).cost < trial.cost:
                trial = further
            fresh = trial if noise else evaluate(problem, trial.u)
            if np.isfinite(fresh.cost):
                return fresh, at.cost - trial.cost, damping / 4
        damping = max(6 * damping, 0.01)
    return start, 0.0, 1.0
