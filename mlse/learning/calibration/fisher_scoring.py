"""The maximum a posteriori estimate, by damped Fisher scoring of the innovations' likelihood.

An innovation e with variance S is taken as Student's t with ν degrees of freedom, so that a frame
which the model cannot follow has a bounded influence. With its scale s² = S (ν − 2) / ν, z = e / s,
the unknowns standardised by their prior to u, and the penalties' residuals p,

    cost         = Σ [½ ln S + ½ (ν + 1) ln(1 + z² / ν)] + ½ |u|² + ½ |p|²
    information  = Σ [(ν + 1) / (ν + 3) ∇e ∇eᵀ / s² + ν / (2 (ν + 3)) ∇ln S ∇ln Sᵀ] + I + ∇p ∇pᵀ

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
from mlse.learning.calibration.likelihood import FilterRun, Problem

# Student's degrees of freedom.
_NU = 8.0
# With this scale the distribution has unit variance.
_SCALE = (_NU - 2.0) / _NU
# The step of the finite differences, and the longest of the search, in the prior's deviations.
_DELTA, _LONGEST_STEP = 1e-4, 1.5
_MODEL_STEPS = 4
# In log-likelihood per frame: how much a step with held gains may lose once they are renewed.
_MOST_LOSS = 0.1
# The frames in a segment of Welch's spectrum.
_SEGMENT = 64


class Iterate(NamedTuple):
    """A point of the search, with the filter's run and the cost there."""

    u: Floats
    """The unknowns, in the prior's standard deviations."""
    unknowns: Floats
    run: FilterRun
    penalties: Floats
    """Residuals for reactances out of order, and for unstable controls."""
    cost: float


class Jacobians(NamedTuple):
    """Derivatives by u, each (innovations, free unknowns) but for the last."""

    innovations: Floats
    """∇e / s, scaled so that its Gram matrix is its part of the information."""
    variances: Floats
    """∇ln S, scaled in the same way."""
    cost: Floats
    """Each innovation's part of the cost's gradient."""
    penalties: Floats
    """(penalties, free unknowns)"""


def evaluate(problem: Problem, u: Floats, held: FilterRun | None = None) -> Iterate:
    """The cost at u. With ``held``, the Kalman gains and S are those of that run."""
    unknowns = problem.prior_mean + problem.prior_root @ u
    run = problem.run(unknowns, held)
    penalties = np.r_[problem.order_penalties(unknowns), problem.stability_penalty(unknowns)]
    with np.errstate(all="ignore"):
        loss = (_NU + 1) * np.log1p(run.innovations**2 / run.variances / (_SCALE * _NU))
        cost = float((np.log(run.variances) + loss).sum() + u @ u + penalties @ penalties) / 2
    return Iterate(u, unknowns, run, penalties, cost if np.isfinite(cost) else np.inf)


def jacobians(problem: Problem, at: Iterate, *, noise: bool) -> Jacobians:
    """Forward differences by the noise levels, or else by the model with the gains held."""
    free = np.flatnonzero(problem.is_noise == noise)
    innovations, variances = np.zeros((2, len(free), len(at.run.innovations)))
    penalties = np.zeros((len(free), len(at.penalties)))
    scale = np.sqrt(_SCALE * at.run.variances)
    for row, index in enumerate(free):
        u = at.u + _DELTA * (np.arange(len(at.u)) == index)
        moved = evaluate(problem, u, None if noise else at.run)
        if np.isfinite(moved.cost):
            innovations[row] = (moved.run.innovations - at.run.innovations) / scale / _DELTA
            variances[row] = (moved.run.variances / at.run.variances - 1.0) / _DELTA
            penalties[row] = (moved.penalties - at.penalties) / _DELTA
    z = at.run.innovations / scale
    weight = (_NU + 1) / (_NU + z**2)
    return Jacobians(
        innovations=innovations.T * np.sqrt((_NU + 1) / (_NU + 3)),
        variances=variances.T * np.sqrt(_NU / (2 * (_NU + 3))),
        cost=(weight * z * innovations + 0.5 * (1 - weight * z**2) * variances).T,
        penalties=penalties.T,
    )


def minimise(problem: Problem, u: Floats, rounds: int, tolerance: float = 1.0) -> Iterate:
    """Iterate from u, until a round of steps gains less than ``tolerance`` of log-likelihood."""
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


def tempered(problem: Problem, at: Iterate) -> Iterate:
    """The same point, with each channel's S raised to the peak of its innovations' spectrum.

    Innovations that are not white repeat one error many times, and would outvote any prior.
    The field readings at an event's first frame are one reading each, and keep their weight.
    """
    z = problem.normalised(at.run)
    density = signal.welch(z, nperseg=min(_SEGMENT, len(z)), detrend=False, axis=0)[1] / 2
    density /= np.maximum(problem.scored.mean(axis=0), 0.01)
    chance = 1.0 + 4.0 * np.sqrt(_SEGMENT / len(z))
    excess = np.broadcast_to(np.maximum(density.max(axis=0) / chance, 1.0), z.shape)
    factors = np.where(problem.first_frames, 1.0, problem.temperature * excess[problem.scored])
    variances = factors * at.run.variances
    return evaluate(problem, at.u, at.run._replace(variances=variances))


def fit_noise(problem: Problem) -> Iterate:
    """The prior's machine and controls, with roughly the noise that suits them."""
    at, damping = evaluate(problem, np.zeros(len(problem.names))), 0.01
    for _ in range(3 if np.isfinite(at.cost) else 0):
        at, _, damping = _step(problem, at, damping, noise=True)
    return at


def _step(
    problem: Problem, at: Iterate, damping: float, *, noise: bool
) -> tuple[Iterate, float, float]:
    """One Levenberg-Marquardt step: the next iterate, its gain in cost, and the next damping."""
    start, at = at, at if noise else tempered(problem, at)
    free, held = problem.is_noise == noise, None if noise else at.run
    derivatives = jacobians(problem, at, noise=noise)
    gradient = derivatives.cost.sum(axis=0) + at.u[free] + at.penalties @ derivatives.penalties
    information = np.eye(len(gradient))
    for part in (derivatives.innovations, derivatives.variances, derivatives.penalties):
        information += part.T @ part
    for _ in range(8):
        step = np.zeros(len(at.u))
        damped = information + damping * np.diag(np.sqrt(information.diagonal()))
        step[free] = -np.linalg.solve(damped, gradient)
        step = step.clip(-1.0, 1.0) if noise else step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        trial = evaluate(problem, at.u + step, held)
        if trial.cost < at.cost:
            # The information overstates the curvature far from the optimum.
            if (further := evaluate(problem, trial.u + step, held)).cost < trial.cost:
                trial = further
            fresh = trial if noise else evaluate(problem, trial.u)
            if fresh.cost < start.cost + _MOST_LOSS * len(problem.scored):
                return fresh, at.cost - trial.cost, damping / 4
        damping = max(6 * damping, 0.01)
    return start, 0.0, 1.0
