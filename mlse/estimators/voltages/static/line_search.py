"""Reweighted Gauss-Newton with a backtracking line search, for scans where full steps fail.

Full steps cycle or diverge where the equations bend within the noise: at a current's magnitude
near zero, on a weakly metered branch, and under a loss with a corner. Here each step is halved
until it lowers the augmented Lagrangian enough, by Armijo's rule:

    L = Σ ρ(rᵢ / σᵢ) + λᵀ c + ½ cᵀ W c + ½ (x − x₀)ᵀ T (x − x₀)
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.voltages.static.problem import Point, Problem, Solution

Loss = Callable[[Floats], tuple[Floats, Floats]]
"""From weighted residuals u to each one's loss ρ(u), and its weight ρ′(u) / u."""

_MAX_ITERATIONS, _MAX_HALVINGS = 200, 20
# The share of its predicted decrease that a step must achieve.
_ARMIJO = 0.1
# A step that lowers L this little moves the estimate by a few thousandths of its error bars.
_NEGLIGIBLE_DECREASE = 1e-5
# A step that was cut short gains little anywhere, so its predicted decrease must be small too.
_NEGLIGIBLE_PREDICTION = 0.05
_CONSTRAINT_TOLERANCE = 1e-6


def _square_loss(residuals: Floats) -> tuple[Floats, Floats]:
    return residuals**2 / 2, np.ones(len(residuals))


def line_search(problem: Problem, point: Point, loss: Loss = _square_loss) -> Solution | None:
    """Minimise the ``loss`` from ``point``, going only downhill. None if it stalls."""
    polar = problem.plan.model.polar
    for iteration in range(1, _MAX_ITERATIONS + 1):
        weighted = problem.reweighted(loss(problem.weighted_residuals(point))[1])
        if (factor := _with_ammeter_curvature(weighted, point).factorise(point)) is None:
            return None
        unknowns, multipliers, length, _ = weighted.step(point, factor)
        if not np.isfinite(length):
            return None
        step, point = unknowns - point.unknowns, point._replace(multipliers=multipliers)
        before, decrease = _lagrangian(problem, point, loss), 0.0
        predicted = _predicted_decrease(weighted, point, step)
        for halvings in range(_MAX_HALVINGS):
            trial = problem.linearise(point.unknowns + step / 2**halvings, multipliers)
            fall = before - _lagrangian(problem, trial, loss)
            if fall > _ARMIJO * predicted / 2**halvings and (trial.unknowns[:polar, 1] > 0.0).all():
                point, decrease = trial, fall
                break
        feasible = np.abs(problem.violations(point)).max(initial=0.0) < _CONSTRAINT_TOLERANCE
        if feasible and decrease < _NEGLIGIBLE_DECREASE and predicted < _NEGLIGIBLE_PREDICTION:
            return Solution(problem, point, factor, iteration)
        if not decrease:
            return None
    return None


def _with_ammeter_curvature(problem: Problem, point: Point) -> Problem:
    """A copy whose gain matrix has the curvature of each measured |I| across its phasor.

    The second derivative of |I| is |I| times the square of its angle's first, so it enters as a
    weight on the angle's row, which has no residual. Only its positive part is kept.
    """
    ammeters, weights = problem.plan.ammeters, problem.weights.copy()
    excess = -point.residuals[ammeters, 0]
    size = problem.measured[ammeters, 0] + excess
    weights[ammeters, 1] = weights[ammeters, 0] * np.maximum(excess, 0.0) * size
    return replace(problem, weights=weights)


def _lagrangian(problem: Problem, point: Point, loss: Loss) -> float:
    violations = problem.violations(point)
    weights = problem.weights[len(problem.weights) - len(violations) :]
    return float(
        loss(problem.weighted_residuals(point))[0].sum()
        + (violations * (weights * violations / 2 - point.multipliers)).sum()
        + (problem.weights * point.residuals**2).take(problem.plan.assumed).sum() / 2
        + (problem.tie_weights * (point.unknowns - problem.start) ** 2).sum() / 2
    )


def _predicted_decrease(problem: Problem, point: Point, step: Floats) -> float:
    """Δxᵀ Hᵀ W H Δx: the square of how far a step moves the measurements, in their σ."""
    groups = problem.plan.groups
    by_entry = np.einsum("erk,ek->er", point.jacobian, step[groups.slots])
    return float((problem.weights * np.add.reduceat(by_entry, groups.starts[:-1]) ** 2).sum())
