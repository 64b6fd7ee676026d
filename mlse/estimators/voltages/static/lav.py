"""``lav``: the least absolute value estimator (Abur and Expósito, 2004).

    minimise Σ |uᵢ|,    u = (z − h(x)) / σ

In place of a linear programme, it takes the primal-dual Newton method of Chan, Golub and Mulet
(1999) to Σ sᵢ, with s = √(u² + ε²) and ε falling to 0.01. With dual variables |y| ≤ 1:

    Hᵀ W D H Δx = Hᵀ W (z − h(x)) / s,    D = (1 − y u / s) / s,    y ← u / s + D Δu

That needs only the sparse factor that WLS uses, and so reaches any size of grid.
"""

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.voltages.settings import StaticSettings
from mlse.estimators.voltages.static import robust
from mlse.estimators.voltages.static.problem import Point, Problem, Solution
from mlse.grid.network import Grid

# Under Gaussian noise a median has π/2 times the variance of a mean.
_RELATIVE_VARIANCE = np.pi / 2
# The last ε. The fallback's is wider, since plain reweighting crawls at a sharp corner.
_FINAL_SMOOTHING, _FALLBACK_SMOOTHING = 0.01, 0.1
_MIN_CURVATURE = 1e-3
# Where a whole edge is optimal, the sum settles long before the point does. These then end it.
_SUM_TOLERANCE, _EDGE_STEP = 1e-4, 1e-5


class LavSettings(StaticSettings):
    pass


def build(settings: LavSettings, grid: Grid) -> robust.RobustEstimator:
    model = settings.network_model(grid)
    return robust.RobustEstimator("lav", model, settings, minimise_lav, _RELATIVE_VARIANCE)


def minimise_lav(problem: Problem, point: Point) -> Solution | None:
    """The LAV estimate from ``point``, or None if even a line search does not converge."""
    return _primal_dual(problem, point) or robust.descend_from_wls(problem, point, _smoothed_loss)


def _primal_dual(problem: Problem, point: Point) -> Solution | None:
    residuals = problem.weighted_residuals(point)
    duals, smoothing = np.zeros(len(residuals)), robust.residual_scale(residuals)
    for iteration in range(1, robust.MAX_ITERATIONS + 1):
        sizes = np.hypot(residuals, smoothing)
        curvature = np.maximum(1.0 - duals * residuals / sizes, _MIN_CURVATURE) / sizes
        hessian, gradient = problem.reweighted(curvature), problem.reweighted(1.0 / sizes)
        if (moved := robust.reweighted_step(hessian, gradient, point)) is None:
            return None
        point, factor, length = moved
        residuals, before = problem.weighted_residuals(point), residuals
        duals = np.clip(before / sizes + curvature * (residuals - before), -1.0, 1.0)
        if smoothing == _FINAL_SMOOTHING:
            change = abs(np.hypot(residuals, smoothing).sum() - sizes.sum())
            on_edge = change < _SUM_TOLERANCE and length < _EDGE_STEP
            if on_edge or robust.has_converged(residuals, before, length):
                return Solution(problem, point, factor, iteration)
        smoothing = max(smoothing / 2.0, _FINAL_SMOOTHING)
    return None


def _smoothed_loss(residuals: Floats) -> tuple[Floats, Floats]:
    sizes = np.hypot(residuals, _FALLBACK_SMOOTHING)
    return sizes, 1.0 / sizes
