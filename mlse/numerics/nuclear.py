"""The matrix of least nuclear norm that is linear in some unknowns and near some readings.

    minimise ‖[ fixed, mat(offset + B x) ]‖_*  +  ½ Σ (r − H x)² / variance

A row with no variance is an equality. Two solvers take the same problem.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlse.core.arrays import Floats
from mlse.numerics.sparse.augmented import LeastSquares, SingularError, diagonal

_RELAXATION = 1.7
_REVIEW_EVERY = 50
_DIVERGED = 1e12
# SCS's tolerance must be this much tighter to bring it as near the minimum.
_SCS_MARGIN = 0.01


class Completion(NamedTuple):
    cells: sparse.csr_array
    """B, with a row per cell of ``offset``, row by row."""
    offset: Floats
    """(rows, a few columns)"""
    jacobian: sparse.csr_array
    residuals: Floats
    variances: Floats
    fixed: Floats
    """(rows, any number): columns of the matrix that are known."""


def solve_by_admm(problem: Completion, tolerance: float, max_iterations: int) -> Floats | None:
    """x by alternating directions (Boyd et al., 2011), or None if it has not settled.

    One step is least squares with a kept factor, and the other shrinks the singular values.
    """
    offset, count = problem.offset, problem.offset.size
    stacked = sparse.vstack([problem.cells, problem.jacobian], format="csr")
    right = np.concatenate([np.zeros(count), problem.residuals])
    whole = np.hstack([offset, problem.fixed])
    low, dual, own = whole.copy(), np.zeros(whole.shape), slice(offset.shape[1])
    system, threshold = None, 0.2 * max(float(np.linalg.norm(whole)), 1e-3)
    for iteration in range(1, max_iterations + 1):
        if system is None:
            try:
                spread = np.concatenate([np.full(count, threshold), problem.variances])
                system = LeastSquares(stacked, diagonal(spread))
            except SingularError:
                return None
        right[:count] = ((low - dual)[:, own] - offset).ravel()
        step = system.solve(right)[0]
        whole[:, own] = offset + (problem.cells @ step).reshape(offset.shape)
        if not np.abs(whole).max() < _DIVERGED:
            return None
        dual += _RELAXATION * whole + (1.0 - _RELAXATION) * low
        before, low = low, _shrunk(dual, threshold)
        dual -= low
        apart = float(np.linalg.norm(whole - low)) / max(float(np.linalg.norm(low)), 1.0)
        moved = float(np.linalg.norm(low - before)) / threshold
        if max(apart, moved) < tolerance:
            return step
        if iteration % _REVIEW_EVERY == 0 and not 0.1 < (ratio := moved / (apart + 1e-300)) < 10:
            change = float(np.clip(np.sqrt(ratio), 0.1, 10.0))
            system, threshold, dual = None, threshold * change, dual * change
    return None


def _shrunk(matrix: Floats, threshold: float) -> Floats:
    squares, axes = np.linalg.eigh(matrix.T @ matrix)
    kept = 1.0 - threshold / np.sqrt(np.maximum(squares, threshold**2))
    shrunk: Floats = matrix @ ((axes * kept) @ axes.T)
    return shrunk


def solve_by_cvxpy(problem: Completion, tolerance: float, max_iterations: int) -> Floats | None:
    """x by SCS, or None unless it reports an optimum."""
    import cvxpy as cp

    # SCS stalls on the grid's own scaling, so the unknowns are what it sees of the matrix.
    scale = 1.0 / np.sqrt(np.maximum(problem.cells.power(2).sum(axis=0), 1.0))
    scaled = cp.Variable(len(scale))
    step, exact = cp.multiply(scale, scaled), problem.variances == 0
    matrix = problem.offset + cp.reshape(problem.cells @ step, problem.offset.shape, order="C")
    cost = cp.normNuc(cp.hstack([matrix, problem.fixed]) if problem.fixed.size else matrix)
    constraints = [problem.jacobian[exact] @ step == problem.residuals[exact]] * bool(exact.any())
    if not exact.all():
        scores = cp.Variable(int((~exact).sum()))
        misfit = problem.residuals[~exact] - problem.jacobian[~exact] @ step
        constraints.append(misfit == cp.multiply(np.sqrt(problem.variances[~exact]), scores))
        cost += 0.5 * cp.sum_squares(scores)
    posed = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            posed.solve(solver=cp.SCS, eps=tolerance * _SCS_MARGIN, max_iters=max_iterations)
        except cp.SolverError:
            return None
    return scale * np.asarray(scaled.value) if posed.status == cp.OPTIMAL else None
