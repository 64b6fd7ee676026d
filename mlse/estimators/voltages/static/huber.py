"""``huber``: Huber's (1964) M-estimator, by iteratively reweighted least squares.

    minimise Σ ρ(uᵢ),    u = (z − h(x)) / σ
    ρ(u) = u² / 2 up to |u| = c, and c |u| − c² / 2 beyond

Each iteration is a Gauss-Newton step with the weights multiplied by ρ′(u) / u = min(1, c / |u|).
"""

from functools import partial
from statistics import NormalDist

import numpy as np
from pydantic import Field

from mlse.core.arrays import Floats
from mlse.estimators.voltages.settings import StaticSettings
from mlse.estimators.voltages.static import robust
from mlse.estimators.voltages.static.problem import Point, Problem, Solution
from mlse.grid.network import Grid


class HuberSettings(StaticSettings):
    corner: float = Field(default=1.5, ge=0.5)
    """c: where the loss turns from a square to a line, in standard deviations."""


def build(settings: HuberSettings, grid: Grid) -> robust.RobustEstimator:
    model, corner = settings.network_model(grid), settings.corner
    minimiser = partial(minimise_huber, corner=corner)
    return robust.RobustEstimator("huber", model, settings, minimiser, huber_variance(corner))


def minimise_huber(problem: Problem, point: Point, corner: float) -> Solution | None:
    """Huber's estimate from ``point``, or None if even a line search does not converge."""

    def loss(residuals: Floats) -> tuple[Floats, Floats]:
        inner = np.minimum(np.abs(residuals), corner)
        return inner * (np.abs(residuals) - inner / 2), _weights(residuals, corner)

    return _irls(problem, point, corner) or robust.descend_from_wls(problem, point, loss)


def _irls(problem: Problem, point: Point, corner: float) -> Solution | None:
    residuals = problem.weighted_residuals(point)
    for iteration in range(1, robust.MAX_ITERATIONS + 1):
        # Far from the minimum every residual is large, so the corner starts wide.
        width = max(corner, robust.residual_scale(residuals) * 0.5**iteration)
        weighted = problem.reweighted(_weights(residuals, width))
        if (moved := robust.reweighted_step(weighted, weighted, point)) is None:
            return None
        point, factor, length = moved
        residuals, before = problem.weighted_residuals(point), residuals
        if width == corner and robust.has_converged(residuals, before, length):
            return Solution(problem, point, factor, iteration)
    return None


def _weights(residuals: Floats, corner: float) -> Floats:
    return corner / np.maximum(np.abs(residuals), corner)


def huber_variance(corner: float) -> float:
    """E[ψ²] / E[ψ′]², with ψ = ρ′: the variance over that of least squares, for Gaussian noise."""
    inside = 2 * NormalDist().cdf(corner) - 1
    return (inside - 2 * corner * NormalDist().pdf(corner) + corner**2 * (1 - inside)) / inside**2
