"""``wls``: weighted least squares on any mix of SCADA and PMU measurements.

    minimise J(x) = Σ ((zᵢ − hᵢ(x)) / σᵢ)²,  with the zero injections as equality constraints

Bad measurements are removed by the largest normalised residual test (Abur and Expósito, 2004),
and those that do not interact are removed together. The χ² test only sets the status, since it
misses single errors on large grids.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.estimators.voltages.bad_data import rejection_limit, residual_threshold
from mlse.estimators.voltages.bias import Residuals
from mlse.estimators.voltages.estimator import VoltageEstimator
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.observability import Plan, analyse_observability
from mlse.estimators.voltages.scans import NO_ROWS, Scan
from mlse.estimators.voltages.settings import ScreenedSettings
from mlse.estimators.voltages.settings import WlsSettings as WlsSettings
from mlse.estimators.voltages.static.directions import directed_starts
from mlse.estimators.voltages.static.estimator import StaticEstimator
from mlse.estimators.voltages.static.gauss_newton import cold_start, gauss_newton
from mlse.estimators.voltages.static.huber import minimise_huber
from mlse.estimators.voltages.static.line_search import line_search
from mlse.estimators.voltages.static.problem import (
    Point,
    Problem,
    Solution,
    build_problem,
    inherit_verdict,
)
from mlse.estimators.voltages.static.screened import Screened, WarmStart
from mlse.grid.network import Grid

_MAX_ROUNDS = 200
# In a smaller scan, most measurements interact.
_MANY = 500
# A round takes only the residuals of at least this share of the worst, which drags others with it.
_SHARE_OF_WORST = 0.1
# A measurement whose redundancy falls below this may have become critical.
_WEAK = 0.02
# In σ: an error that may have led the iteration astray, or kept it from converging.
GROSS_ERROR = 100.0
_HUBER_CORNER = 2.0
# In σ of the other measurements' prediction: an ammeter so far off goes before any test.
_WILD = 20.0


@dataclass(frozen=True)
class Wls(StaticEstimator):
    settings: ScreenedSettings

    def _solve(self, plan: Plan, scan: Scan, warm: WarmStart | None) -> Solution | None:
        return solve_wls(plan, scan)

    def _screen(self, scan: Scan, solution: Solution | None, warm: WarmStart | None) -> Screened:
        if self.settings.bad_data:
            return remove_bad_data(self.model, scan, solution)
        return Screened(solution, solution is None or solution.passes_chi2_test())

    def _without_bad_data(
        self, model: NetworkModel, scan: Scan, whole: Solution | None
    ) -> Screened:
        return remove_bad_data(model, scan, whole)


def build(settings: WlsSettings, grid: Grid) -> VoltageEstimator:
    model = settings.network_model(grid)
    if not settings.pseudo_measurements:
        return Wls("wls", model, settings)
    # Plain WLS need not load the few-meter methods.
    from mlse.estimators.voltages.static.pseudo import PseudoWls

    estimator = PseudoWls("wls", model, settings)
    _ = estimator.start  # Refuses a case with no loads, or with no power flow.
    return estimator


def solve_wls(plan: Plan, scan: Scan) -> Solution | None:
    """Minimise J by Gauss-Newton, with a line search where full steps do not converge."""
    solution = cold_start(plan, scan, _minimise)
    return _best_minimum(solution) if solution and len(plan.ammeters) else solution


def _minimise(problem: Problem, point: Point) -> Solution | None:
    return gauss_newton(problem, point) or line_search(problem, point)


def _best_minimum(best: Solution) -> Solution:
    """Before any meter is blamed, try other directions for the flows that only ammeters see."""

    def passes(solution: Solution) -> bool:
        residuals = solution.normalised_residuals()
        return residuals.max() <= residual_threshold(len(residuals)) and solution.passes_chi2_test()

    problem, plan = best.problem, best.problem.plan
    is_ammeter = np.isin(plan.places // 2, plan.ammeters)
    others = problem.reweighted(np.where(is_ammeter, 0.0, 1.0))
    if passes(best) or (rough := gauss_newton(others, best.point)) is None:
        return best
    for unknowns in directed_starts(problem, rough):
        if found := _minimise(problem, problem.linearise(unknowns)):
            best = min(best, found, key=lambda each: float(np.linalg.norm(each.weighted_residuals)))
            if passes(best):
                break
    return best


def remove_bad_data(model: NetworkModel, scan: Scan, solution: Solution | None) -> Screened:
    """Remove the largest normalised residuals' measurements and solve again, until all pass.

    ``solution`` is that of the whole ``scan``, or None if least squares did not converge.
    """
    rejected = _gross_errors(model, scan) if solution is None else _wild_ammeters(solution)
    if rejected:
        scan = scan.without(rejected)
        solution = _solve_again(model, scan, None)
    if solution is not None and len(scan.rows) >= _MANY:
        found = _remove_in_rounds(scan, solution, rejected.copy(), together=True)
        # Measurements far apart may still be a critical set, of which only one may go.
        seen = solution.problem.plan.buses
        if found.solution is not None and found.solution.problem.plan.buses[seen].all():
            return found
    return _remove_in_rounds(scan, solution, rejected, together=False)


def _remove_in_rounds(
    scan: Scan, solution: Solution | None, rejected: list[int], *, together: bool
) -> Screened:
    """Unless ``together``, each round takes one measurement and analyses observability again."""
    consistent = False
    for rounds in range(_MAX_ROUNDS + 1):
        if solution is None:
            break
        residuals = solution.normalised_residuals()
        if residuals.max(initial=0.0) <= (threshold := residual_threshold(len(residuals))):
            consistent = solution.passes_chi2_test()
            break
        room = rejection_limit(len(residuals)) - len(rejected) if rounds < _MAX_ROUNDS else 0
        if room <= 0 or not len(bad := _peaks(solution, residuals, threshold)[:room]):
            break
        before, is_gross = solution, residuals[bad[0]] >= GROSS_ERROR
        bad, solution = (
            _without(before, scan, bad, threshold, is_gross) if together else (bad[:1], None)
        )
        rejected += before.problem.scan.rows[bad].tolist()
        if solution is None or _changes_the_plan(before, solution, bad):
            scan, model = scan.without(rejected), before.problem.plan.model
            solution = _solve_again(model, scan, solution or (None if is_gross else before))
    left = solution.residuals if solution else None
    return Screened(solution, consistent, np.array(rejected, dtype=np.int64), residuals=left)


def _peaks(solution: Solution, residuals: Floats, threshold: float) -> Integers:
    """The worst measurement, then the others that fail and share no unknown with a worse one.

    It is empty if the worst is critical.
    """
    plan = solution.problem.plan
    failing = np.flatnonzero(residuals > max(threshold, _SHARE_OF_WORST * residuals.max()))
    failing = failing[np.argsort(-residuals[failing], kind="stable")]
    groups, ranks = plan.groups.select(plan.places[failing] // 2), np.arange(len(failing))
    worst = np.full(plan.model.equations.slots, len(failing))
    np.minimum.at(worst, groups.slots, ranks.repeat(np.diff(groups.starts)))
    peaks = failing[np.minimum.reduceat(worst[groups.slots], groups.starts[:-1]) == ranks]
    return NO_ROWS if plan.critical[peaks[0]] else peaks[~plan.critical[peaks]]


def _without(
    before: Solution, scan: Scan, bad: Integers, threshold: float, is_gross: bool
) -> tuple[Integers, Solution | None]:
    """The solution on the same plan without the ``bad`` measurements, and those that are bad.

    One far from the worst may have failed through it. So each is tested again, against what the
    rest predict: |z − h(x)| / √(σ² + hᵀ G⁻¹ h).
    """
    problem = before.problem
    while True:
        if len(bad) == 1 and _parts_phasors(problem.plan, bad):
            return bad, None
        plan = problem.plan.less(bad)
        if before.redundancy[bad].min() > _WEAK:
            inherit_verdict(plan, problem)
        solution = None if is_gross else _resume(plan, scan, before, _deleted(before, bad))
        solution = solution or solve_wls(plan, scan)
        if len(bad) == 1:
            return bad, solution
        confirmed = np.arange(len(bad)) == 0
        if solution is not None:
            places, point = problem.plan.places[bad], problem.linearise(solution.point.unknowns)
            spread = np.abs(solution.fitted_variances.take(places)) + 1 / problem.weights.take(
                places
            )
            confirmed |= np.abs(point.residuals.take(places)) > threshold * np.sqrt(spread)
        if confirmed.all():
            return bad, solution
        bad = bad[confirmed]


def _deleted(solution: Solution, bad: Integers) -> Floats:
    """The unknowns without the ``bad`` measurements, to first order and if they do not interact.

    Δx = −G⁻¹ Σ hᵢ Wᵢ rᵢ / (Ωᵢᵢ / Rᵢᵢ)
    """
    point, places = solution.point, solution.problem.plan.places[bad]
    pulls = np.zeros(point.residuals.shape)
    pulls.ravel()[places] = -point.residuals.take(places) / solution.redundancy[bad]
    linear = point._replace(residuals=pulls, multipliers=0.0 * point.multipliers)
    return (
        replace(solution.problem, start=point.unknowns).step(linear, solution.covariance).unknowns
    )


def _parts_phasors(plan: Plan, bad: Integers) -> bool:
    return bool(plan.has_angles or len(plan.ammeters)) and not plan.is_power[bad].all()


def _changes_the_plan(before: Solution, after: Solution, bad: Integers) -> bool:
    """Whether the loss of these measurements needs a new analysis of observability.

    It does if it parts a phasor, may restore a zero injection, or may leave a critical measurement.
    """
    plan, groups = before.problem.plan, before.problem.scan.rows[bad] // 2
    equations = plan.model.equations
    buses = groups[(groups >= equations.first_injection) & (groups < equations.first_flow)]
    if _parts_phasors(plan, bad):
        return True
    weak = after.redundancy < np.minimum(_WEAK, 0.5 * np.delete(before.redundancy, bad))
    weak &= ~after.problem.plan.critical
    return bool(weak.any() or plan.model.zero_injections[buses - equations.first_injection].any())


def residuals_for_filter(model: NetworkModel, scan: Scan) -> Residuals:
    """The static residuals of the measurements that a filter used, for the test of bias.

    The filter's own would also show how it lags, and blame the meters for that.
    """
    plan = analyse_observability(model, scan)
    if plan.degrees_of_freedom > 0 and (solution := cold_start(plan, scan, gauss_newton)):
        return solution.residuals._replace(filtered=True)
    none = np.zeros(0)
    return Residuals(Scan(NO_ROWS, none, none), none, none, filtered=True)


def _gross_errors(model: NetworkModel, scan: Scan) -> list[int]:
    """The rows that a Huber estimate leaves grossly off. One such can make WLS diverge."""
    minimiser = partial(minimise_huber, corner=_HUBER_CORNER)
    if (robust := cold_start(analyse_observability(model, scan), scan, minimiser)) is None:
        return []
    gross = (np.abs(robust.weighted_residuals) > GROSS_ERROR) & ~robust.problem.plan.critical
    return [int(row) for row in robust.problem.scan.rows[gross]]


def _wild_ammeters(solution: Solution) -> list[int]:
    """The rows of those that are grossly off what the other measurements predict.

    Where the others are vague, one such drags the fit to a state at which they take the blame.
    """
    problem, plan = solution.problem, solution.problem.plan
    if not len(ammeters := plan.ammeters) or solution.passes_chi2_test():
        return []
    others = problem.scan.where(rest := ~np.isin(plan.places // 2, ammeters))
    rough = solve_wls(analyse_observability(plan.model, others), others)
    if rough is None or not rough.passes_chi2_test():
        return []
    point = problem.linearise(rough.point.unknowns)
    if (factor := problem.reweighted(rest.astype(np.float64)).exact_factor(point)) is None:
        return []
    along, across = factor.variances(plan.groups, plan.rows, point.jacobian)[ammeters].T
    errors = point.residuals[ammeters, 0]
    spread = along + across * (problem.measured[ammeters, 0] - errors) ** 2
    wild = errors**2 > _WILD**2 * (spread + 1.0 / problem.weights[ammeters, 0])
    if wild.sum() > rejection_limit(len(rest)):
        return []
    return [int(row) for row in problem.scan.rows[~rest][wild]]


def _solve_again(model: NetworkModel, scan: Scan, near: Solution | None) -> Solution | None:
    """Solve a scan that has lost measurements, from the solution ``near`` if there is one."""
    plan = analyse_observability(model, scan)
    return (near and _resume(plan, scan, near, near.point.unknowns)) or solve_wls(plan, scan)


def _resume(plan: Plan, scan: Scan, near: Solution, unknowns: Floats) -> Solution | None:
    if plan.model.linear or not len(plan.places):
        return None
    problem = build_problem(plan, scan, near.problem.start)
    return gauss_newton(problem, problem.linearise(unknowns))
