"""The Gauss-Newton iteration of weighted least squares (Hassanzadeh, 2014, chapter 2).

    x ← x + G⁻¹ Hᵀ W (z − h(x)),    G = Hᵀ W H

G is factorised again only when the steps are large or shrink slowly. The right side is always
exact, so an old factor slows the iteration and does not move its limit. The module also finds the
starting points, for this iteration and for the robust ones.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.voltages.network_model import ROUNDING_STEP
from mlse.estimators.voltages.observability import FIXED_WEIGHT, Plan
from mlse.estimators.voltages.scans import Scan
from mlse.estimators.voltages.static.directions import directed_starts
from mlse.estimators.voltages.static.factors import Factor
from mlse.estimators.voltages.static.problem import Move, Point, Problem, Solution, build_problem
from mlse.grid.equations import POLAR, POWER, measurement_function

TOLERANCE = 1e-8
_ROUGH_TOLERANCE = 1e-3
# Precise meters need more than that: a step must also be this small in standard deviations, unless
# it is lost in rounding. Vague ones need less: a step of the last size ends the iteration.
_SIZE_AT_TOLERANCE, _ROUNDING, _NO_SIZE = 0.01, 1e-13, 1e-7
# An iteration crawls if its steps shrink slowly, though they are under the first size, and move a
# voltage whose σ is over the second. It then ends at the third, in σ, from its limit.
_WEAK_SIZE, _WEAK_LENGTH, _CRAWL_SIZE = 3.0, 0.02, 0.005
_SLOWEST, _MOST_AHEAD = 0.9, 5.0
# A factor from within this length and size of the minimum gives its error bars to about 0.1%.
_CURRENT_LENGTH, _CURRENT_SIZE = 1e-3, 10.0
_LINEAR_STEP = 1e-5
_MAX_ITERATIONS = 60
# A factor is reused while the steps are small, and each is at most this share of the last.
SMALL_STEP, _GOOD_RATE = 0.03, 0.1
# A longer step than this, if it came from an old factor, is taken again with a new one.
_MAX_STALE_STEP = 0.2
# The margin on the observed rate of convergence, in predicting the distance that is left.
_RATE_MARGIN = 6.0
# The equations have other roots, at which some voltage has collapsed below this.
_COLLAPSED_PU = 0.6

Minimiser = Callable[[Problem, Point], Solution | None]


def gauss_newton(
    problem: Problem,
    point: Point,
    tolerance: float = TOLERANCE,
    earlier: Solution | None = None,
    last: float = np.inf,
) -> Solution | None:
    """Iterate from ``point`` until within ``tolerance`` of the minimum. None on divergence.

    It begins with the factor of ``earlier``. ``last`` is the length of the step to ``point``.
    """
    factor = earlier.factor if earlier and earlier.factor.reusable and not problem.stiff else None
    most_size = _SIZE_AT_TOLERANCE * (tolerance / TOLERANCE) ** 0.5
    plan, drift, last_size = problem.plan, np.inf, np.inf
    crawled: tuple[Floats, Floats] | None = None
    for iteration in range(1, _MAX_ITERATIONS + 1):
        if fresh := factor is None:
            factor = problem.first_factor(point) if iteration == 1 else problem.factorise(point)
            drift = 0.0
        if factor is None:
            return None
        _, _, length, size = move = problem.step(point, factor)
        if not fresh and not length < min(last, _MAX_STALE_STEP):
            factor = None
            continue
        if problem.has_diverged(move.unknowns, length):
            return None
        # The distance left follows from the rate at which steps shrink. One lucky step does not
        # show that rate, so it has a floor. Phasors' weights are too uneven for a steady rate.
        steady = last < SMALL_STEP and not plan.has_angles
        rate = min(1.0, max(_RATE_MARGIN * length / last, _GOOD_RATE)) if steady else 1.0
        is_near = length * rate < tolerance and (size * rate < most_size or length < _ROUNDING)
        # Where noise swamps a weak branch's flow, even a new factor gains little at each step.
        crawls = _GOOD_RATE * last_size < size < _WEAK_SIZE and length > _WEAK_LENGTH * size
        is_near |= crawls and size < _CRAWL_SIZE * (1.0 - min(size / last_size, _SLOWEST))
        drift += max(length / _CURRENT_LENGTH, size / _CURRENT_SIZE)
        # Rotations solve a linear problem at once.
        is_near |= plan.model.linear and not factor.reusable
        if plan.model.feeder and length < ROUNDING_STEP:
            is_near |= size < _CRAWL_SIZE or length > _SLOWEST * last
        if is_near or (size < _NO_SIZE and length < _ROUGH_TOLERANCE):
            return _solution(problem, point, move, factor, iteration, drift)
        slow = length > SMALL_STEP or (not fresh and length > _GOOD_RATE * last)
        unknowns, before, crawled = move.unknowns, crawled, None
        if crawls and not len(plan.ammeters):
            crawled, slow = (unknowns, unknowns - point.unknowns), False
            unknowns = _by_secant(crawled, before) if before else unknowns
        point = problem.linearise(unknowns, move.multipliers)
        serves = factor.reusable or (_is_plain_feeder(plan) and drift < 1.0)
        if not serves or (slow and plan.model.polar):
            factor = None
        last, last_size = length, size
    return None


def _is_plain_feeder(plan: Plan) -> bool:
    """Whether a QR factor from near the minimum may finish the iteration, and give the variances.

    Such a step ignores how H has moved, which shifts its limit by as little as the error bars.
    """
    return plan.model.feeder is not None and not (plan.has_angles or len(plan.ammeters))


def _by_secant(now: tuple[Floats, Floats], before: tuple[Floats, Floats]) -> Floats:
    """Where two slow steps lead, from each one's end and the step itself (Anderson, 1965)."""
    (end, step), change = now, now[1] - before[1]
    share = -float(np.vdot(step, change)) / max(float(np.vdot(change, change)), 1e-300)
    return end + min(max(share, -1.0), _MOST_AHEAD) * (end - before[0])


def _solution(
    problem: Problem, point: Point, move: Move, factor: Factor, iterations: int, drift: float
) -> Solution:
    """The end of the last step. ``drift`` is under 1 if the factor's iterate is near it."""
    plan = problem.plan
    # A current's rows turn with the current, however little the voltages move.
    is_mild = not (plan.has_angles or len(plan.ammeters) or problem.stiff)
    is_linear = plan.model.linear or (is_mild and move.length < _LINEAR_STEP)
    point = problem.nudged(point, move) if is_linear else problem.linearise(*move[:2])
    most = np.inf if plan.model.linear else 1.0 if is_mild else _ROUGH_TOLERANCE
    most = 1.0 if _is_plain_feeder(plan) else most
    return Solution(problem, point, factor, iterations, drift < most and problem.is_judged)


def cold_start(plan: Plan, scan: Scan, minimiser: Minimiser) -> Solution | None:
    """Minimise from the case's power flow or, if that fails or collapses, from a flat start."""
    model, best, least = plan.model, None, np.inf
    for start, is_flat in ((model.nominal, False), (model.flat, not model.feeder)):
        if start is None or not len(plan.places):
            continue
        problem = build_problem(plan, scan, start)
        point = _starting_point(problem, angles_first=is_flat)
        if point is not None and (solution := minimiser(problem, point)) is not None:
            if solution.point.unknowns[: model.polar, 1].min(initial=1.0) > _COLLAPSED_PU:
                return solution
            # Of two collapsed solutions, the second stands unless it fits clearly worse.
            total = float(np.abs(solution.weighted_residuals).sum())
            if best is None or total < least + 1.0:
                best, least = solution, total
    return best


def _starting_point(problem: Problem, *, angles_first: bool) -> Point | None:
    """A point near x₀ from which every measurement can be used, or None if none is found.

    ``angles_first`` begins with a linear estimate of the angles from P, as a flat start needs.
    The deferred currents wait for a rough solution of the other measurements.
    """
    plan, nodes = problem.plan, problem.plan.model.equations.nodes
    if plan.model.linear or not (angles_first or plan.deferred.any()):
        return problem.linearise(problem.start)
    # Meanwhile, an island whose only angles are currents' has one node held as its reference.
    ties, adrift = problem.tie_weights.copy(), np.flatnonzero(plan.analysis.by_current)
    ties[adrift[np.unique(plan.analysis.islands[adrift], return_index=True)[1]], 0] = FIXED_WEIGHT
    weights = problem.weights * ~plan.deferred
    early = replace(problem, weights=weights, tie_weights=ties)
    point = early.linearise(problem.start)
    if angles_first:
        stiff = ties.copy()
        stiff[:nodes, 1], stiff[nodes:] = FIXED_WEIGHT, np.maximum(stiff[nodes:], 1.0)
        active = np.where((plan.groups.modes == POWER)[:, None], [1.0, 0.0], 1.0)
        linear = replace(early, weights=weights * active, tie_weights=stiff)
        for _ in range(2):
            if (factor := linear.factorise(point)) is not None:
                point = early.linearise(linear.step(point, factor)[0])
    if not plan.deferred.any():
        return point
    if (rough := gauss_newton(early, point, _ROUGH_TOLERANCE)) is None:
        return None
    unknowns = next(directed_starts(problem, rough), rough.point.unknowns)
    return problem.linearise(_aligned_to_currents(problem, unknowns))


def _aligned_to_currents(problem: Problem, unknowns: Floats) -> Floats:
    """Rotate each island whose only measured angles are currents', to agree with them."""
    plan = problem.plan
    model, nodes = plan.model, plan.groups.slots[plan.groups.starts[:-1]]
    chosen = np.flatnonzero(plan.deferred[:, 1] & plan.analysis.by_current[nodes])
    chosen = chosen[np.isfinite(problem.measured[chosen, 1])]
    currents = plan.groups.select(chosen)._replace(modes=np.full(len(chosen), POLAR))
    size, angle = measurement_function(currents, unknowns, model.polar)[0].T
    offsets = size * np.exp(1j * (problem.measured[chosen, 1] - angle))
    return model.rotate_angles(unknowns, np.angle(model.sum_by_island(nodes[chosen], offsets)))
