"""``tracking``: the estimate of ``wls``, sooner, for scans that follow one another closely.

Each scan is warm-started from the last solution. The gain matrix's factor, the error bars and the
residuals' variances are reused while the meters, their weights and the state stay near those for
which they were computed.
"""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from mlse.core.arrays import Floats
from mlse.estimators.voltages.bad_data import residual_threshold
from mlse.estimators.voltages.bias import Residuals
from mlse.estimators.voltages.observability import Plan
from mlse.estimators.voltages.scans import NO_ROWS, Scan
from mlse.estimators.voltages.settings import ScreenedSettings
from mlse.estimators.voltages.static.gauss_newton import SMALL_STEP, gauss_newton
from mlse.estimators.voltages.static.problem import Point, Problem, Solution, build_problem
from mlse.estimators.voltages.static.screened import Screened, WarmStart
from mlse.estimators.voltages.static.wls import GROSS_ERROR, Wls, solve_wls
from mlse.grid.network import Grid

# Within these, error bars move by a few per cent at most.
_WEIGHT_DRIFT, _ANGLE_DRIFT, _MAGNITUDE_DRIFT = 0.1, 0.1, 0.02
# A factor is renewed after this many steps that a fresh one might have saved. It costs a few.
_REFRESH_STEPS = 12
# Above this share of the threshold, a normalised residual is tested again with its own variance.
_CLEAR_PASS = 0.97


class TrackingSettings(ScreenedSettings):
    tolerance_pu: float = Field(default=1e-6, gt=0.0, le=1e-3)
    """About how far from the minimum the iteration may stop, in per unit and radians."""


@dataclass(frozen=True)
class Tracking(Wls):
    settings: TrackingSettings

    def _solve(self, plan: Plan, scan: Scan, warm: WarmStart | None) -> Solution | None:
        # Unobservable unknowns must be tied to the case, or they would wander from scan to scan.
        tied_to_case = len(plan.tied) > len(plan.analysis.held)
        # An ammeter would hold its flow to the last scan's direction.
        resumes = not (tied_to_case or len(plan.ammeters))
        if warm and resumes and _same_meters(plan, warm.last.problem.plan):
            problem = build_problem(
                plan, scan, warm.last.point.unknowns, aligned=not plan.has_angles
            )
            if solution := _resume(problem, warm.last, self.settings.tolerance_pu):
                solution.warm_started = True
                return solution
        return solve_wls(plan, scan)

    def _screen(self, scan: Scan, solution: Solution | None, warm: WarmStart | None) -> Screened:
        if warm and solution and solution.warm_started:
            warm = self._renewed(warm, solution)
            if not self.settings.bad_data:
                return Screened(solution, solution.passes_chi2_test(), warm_start=warm)
            left = Residuals(
                solution.problem.scan, solution.weighted_residuals, warm.reference.redundancy
            )
            if _clearly_passes(solution, warm.reference):
                return Screened(solution, solution.passes_chi2_test(), NO_ROWS, warm, left)
        screened = super()._screen(scan, solution, warm)
        # The next scan has the rejected meters again, so it resumes from the fit that had them.
        whole = solution and np.abs(solution.weighted_residuals).max() < GROSS_ERROR
        last = solution if whole and len(screened.rejected) else screened.solution
        return screened._replace(warm_start=WarmStart(last, last)) if last else screened

    def _renewed(self, warm: WarmStart, solution: Solution) -> WarmStart:
        """The next warm start, with a new factor or covariance where the old one has gone stale."""
        if (extra_steps := warm.extra_steps + solution.iterations - 1) >= _REFRESH_STEPS:
            solution.refactorise()
            extra_steps = 0
        needed = self.settings.error_bars or self.settings.bad_data
        stale = needed and not _shares_covariance(solution, warm.reference)
        return WarmStart(solution, solution if stale else warm.reference, extra_steps)


def build(settings: TrackingSettings, grid: Grid) -> Tracking:
    return Tracking("tracking", settings.network_model(grid), settings)


def _same_meters(plan: Plan, last: Plan) -> bool:
    return plan.model is last.model and plan.key == last.key


def _resume(problem: Problem, last: Solution, tolerance: float) -> Solution | None:
    """Gauss-Newton from the ``last`` scan's solution, which is the problem's start, and its factor.

    The first step is Δx = G⁻¹ Hᵀ W Δz, with the H of which the factor was made. An old factor and a
    new Jacobian disagree on stiff branches, and a step with those lands ten times as far off.
    """
    plan, multipliers = problem.plan, last.point.multipliers
    alike = _alike(problem.weights, last.problem.weights)
    # With angles the state may have rotated.
    if alike and last.factor.reusable and not plan.has_angles:
        change = problem.measured - last.problem.measured
        change[np.isnan(change)] = 0.0
        linear = Point(problem.start, 0.0 * multipliers, change, last.factor.jacobian)
        unknowns, dual_step, length, _ = problem.step(linear, last.factor)
        if length < SMALL_STEP:
            point = problem.linearise(unknowns, multipliers + dual_step)
            return gauss_newton(problem, point, tolerance, last, max(length, tolerance))
    return gauss_newton(problem, problem.linearise(problem.start, multipliers), tolerance, last)


def _clearly_passes(solution: Solution, reference: Solution) -> bool:
    """The largest normalised residual test, with the reference's variances and a margin."""
    residuals = np.abs(solution.weighted_residuals) * reference.normalisers
    return bool(residuals.max() < _CLEAR_PASS * residual_threshold(len(residuals)))


def _shares_covariance(solution: Solution, reference: Solution) -> bool:
    """Whether the state and weights are near enough for the reference's covariance to serve."""
    plan = solution.problem.plan
    moved = (solution.point.unknowns - reference.point.unknowns)[: plan.model.equations.nodes]
    return bool(
        np.ptp(moved[:, 0]) < _ANGLE_DRIFT
        and np.abs(moved[:, 1]).max() < _MAGNITUDE_DRIFT
        and _alike(solution.problem.weights, reference.problem.weights)
    )


def _alike(weights: Floats, old: Floats) -> bool:
    return weights is old or bool((np.abs(weights - old) <= _WEIGHT_DRIFT * old).all())
