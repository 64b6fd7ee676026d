"""One scan's equality-constrained weighted least-squares problem, and one step towards its minimum.

    minimise ½ (z − h(x))ᵀ W (z − h(x)) + ½ (x − x₀)ᵀ T (x − x₀)    subject to c(x) = 0

W = R⁻¹, and c holds the zero injections (Abur and Expósito, 2004). T is diagonal: it holds the
reference angles, and ties any unobservable unknown loosely to the start x₀. A step takes a
factor of the gain matrix G = Hᵀ W H + T, of one of the two kinds in ``factors.py``.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.voltages.assumptions import assumed_values
from mlse.estimators.voltages.bad_data import NOISE_FREE, normalisers, passes_chi2_test
from mlse.estimators.voltages.bias import Residuals
from mlse.estimators.voltages.network_model import MAX_MAGNITUDE_STEP, damping
from mlse.estimators.voltages.observability import Plan
from mlse.estimators.voltages.scans import Scan
from mlse.estimators.voltages.static.factors import Factor, Linear, NormalFactor, QrFactor
from mlse.grid.equations import linearise, measurement_function
from mlse.numerics.sparse.least_squares import SingularError
from mlse.numerics.sparse.normal import residuals_after

# The normal equations' rounding is judged again once some weight has changed by this factor.
# To stay with the QR factorisation is never wrong, so that verdict lasts longer.
_JUDGED_WITHIN, _STIFF_WITHIN = 4.0, 100.0
# The median is of a sample of about this size. With no power measured, it is the default.
_MEDIAN_SAMPLE, _DEFAULT_POWER_STD = 64, 1e-3
# A smaller σ would overflow its weight.
_LEAST_STD = 1e-100


class Move(NamedTuple):
    """The end of a step."""

    unknowns: Floats
    multipliers: Floats
    length: float
    """The largest change of a voltage, before damping."""
    size: float
    """The largest change of any estimate, in its standard deviations."""


class Point(NamedTuple):
    """An iterate, with the equations linearised there."""

    unknowns: Floats
    """x, (slots, 2)."""
    multipliers: Floats
    """The Lagrange multipliers of the zero injections."""
    residuals: Floats
    """z − h(x), (groups, 2)."""
    jacobian: Floats
    """H, as a 2 × 2 block for each entry of the groups."""


@dataclass(frozen=True)
class Problem:
    plan: Plan
    scan: Scan
    """The measurements that the plan uses."""
    measured: Floats
    """z, (groups, 2). It is NaN where nothing is measured."""
    weights: Floats
    """The diagonal of W, (groups, 2)."""
    tie_weights: Floats
    """The diagonal of T, (slots, 2)."""
    start: Floats
    """x₀, (slots, 2)."""
    stiff: bool = False
    """Whether rounding would spoil the normal equations."""

    def linearise(self, unknowns: Floats, multipliers: Floats | None = None) -> Point:
        if multipliers is None:
            multipliers = np.zeros(self.plan.constraints.shape)
        groups, polar = self.plan.groups, self.plan.model.polar
        return Point(unknowns, multipliers, *linearise(groups, unknowns, polar, self.measured))

    def nudged(self, point: Point, move: Move) -> Point:
        """The point after a step so short that the equations are linear over it."""
        groups, changes = self.plan.groups, move.unknowns - point.unknowns
        after = residuals_after(
            groups.starts, groups.slots, point.jacobian, point.residuals, changes
        )
        return Point(move.unknowns, move.multipliers, after, point.jacobian)

    def weighted_residuals(self, point: Point) -> Floats:
        """(z − h(x)) / σ of each used measurement."""
        plan, kept = self.plan, self.plan.memo.roots
        if kept is None or kept[0] is not self.weights:
            plan.memo.roots = kept = (self.weights, np.sqrt(self.weights.take(plan.places)))
        return point.residuals.take(plan.places) * kept[1]

    def violations(self, point: Point) -> Floats:
        """−c(x): the residuals of the zero injections, (zero injections, 2)."""
        constraints = self.plan.constraints
        return point.residuals[len(point.residuals) - len(constraints) :] * constraints

    def reweighted(self, factors: Floats) -> "Problem":
        """A copy with each used measurement's weight multiplied by its factor."""
        weights = self.weights.copy()
        weights.ravel()[self.plan.places] *= factors
        return replace(self, weights=weights)

    def factorise(self, point: Point) -> Factor | None:
        """The gain matrix's factor at ``point``, or None if it is singular."""
        terms = (self.plan, point.jacobian, self.weights, self.tie_weights)
        return (None if self.stiff else NormalFactor.of(*terms)) or QrFactor.of(*terms)

    @property
    def is_judged(self) -> bool:
        """Whether ``stiff`` holds for these weights."""
        return self.stiff or _verdict(self) is False

    def exact_factor(self, point: Point) -> Factor | None:
        """The same, for weights that may have changed since ``stiff`` was judged."""
        factor = self.factorise(point)
        if isinstance(factor, NormalFactor) and not self.is_judged and not factor.is_safe():
            return replace(self, stiff=True).factorise(point)
        return factor

    def first_factor(self, point: Point) -> Factor | None:
        """The factor for a first iteration. Scans with the same start and weights share it."""
        is_own = self.plan.has_angles or (self.stiff and not self.plan.model.feeder)
        if is_own or point.unknowns is not self.start:
            return self.factorise(point)
        kept = self.plan.memo.first
        if not (kept and _equal(kept[0], self.weights) and _equal(kept[1], self.start)):
            self.plan.memo.first = kept = (self.weights, self.start, self.factorise(point))
        factor: Factor | None = kept[2]
        return factor

    def step(self, point: Point, factor: Factor) -> Move:
        model, pulls = self.plan.model, self.start - point.unknowns
        linear = Linear(point.jacobian, self.weights, point.residuals, point.multipliers, pulls)
        step, dual, size = factor.step(linear)
        voltages = np.abs(step[: model.equations.nodes])
        length = float(voltages.max())
        if model.polar and length > MAX_MAGNITUDE_STEP:
            excess = damping(voltages)
            step, dual = step / excess, dual / excess
        return Move(point.unknowns + step, point.multipliers + dual, length, size)

    def has_diverged(self, unknowns: Floats, length: float) -> bool:
        """Whether a step of this length was not finite, or took a magnitude to zero or below."""
        polar = self.plan.model.polar
        return not math.isfinite(length) or bool(polar and unknowns[:polar, 1].min() <= 0.0)


@dataclass(eq=False)
class Solution:
    """A problem's minimum. The covariance, and what needs it, is computed on first use."""

    problem: Problem
    point: Point
    factor: Factor
    """The last factor of the gain matrix that was used, which may be of an earlier iterate."""
    iterations: int
    is_current: bool = False
    """Whether the factor is of these weights, and of an iterate near enough to serve as it is."""
    relative_variance: float = 1.0
    """The estimator's variance over that of least squares with these weights."""
    warm_started: bool = False
    output_std: Floats | None = None
    """A cache of the error bars, which ``tracking`` uses for many scans."""

    def refactorise(self) -> None:
        """Raises SingularError."""
        if (fresh := self.problem.exact_factor(self.point)) is None:
            raise SingularError
        self.factor, self.is_current = fresh, True

    @cached_property
    def covariance(self) -> Factor:
        """The factor whose selected inverse is the covariance at the minimum."""
        if not self.is_current:
            self.refactorise()
        return self.factor

    def of(self, problem: Problem) -> "Solution":
        """The same point, as the solution of a problem with other weights."""
        return replace(self, problem=problem, is_current=False, output_std=None)

    @cached_property
    def fitted_variances(self) -> Floats:
        """The diagonal of H G⁻¹ Hᵀ, (groups, 2)."""
        plan, factor = self.problem.plan, self.covariance
        return factor.variances(plan.groups, plan.rows, factor.jacobian)

    @cached_property
    def redundancy(self) -> Floats:
        """Ωᵢᵢ / Rᵢᵢ = 1 − (H G⁻¹ Hᵀ W)ᵢᵢ of each used measurement: 0 if it is critical, up to 1."""
        return 1.0 - (self.fitted_variances * self.problem.weights).take(self.problem.plan.places)

    @cached_property
    def weighted_residuals(self) -> Floats:
        return self.problem.weighted_residuals(self.point)

    @property
    def residuals(self) -> Residuals:
        return Residuals(self.problem.scan, self.weighted_residuals, self.redundancy)

    @cached_property
    def normalisers(self) -> Floats:
        return normalisers(self.redundancy)

    def normalised_residuals(self) -> Floats:
        return np.abs(self.weighted_residuals) * self.normalisers

    def passes_chi2_test(self) -> bool:
        residuals = self.weighted_residuals
        return passes_chi2_test(float(residuals @ residuals), self.problem.plan.degrees_of_freedom)

    def shows_noise(self) -> bool:
        """Whether the residuals are larger than those of rounded readings with no noise."""
        residuals, freedom = self.weighted_residuals, self.problem.plan.degrees_of_freedom
        return bool(residuals @ residuals > NOISE_FREE**2 * max(freedom, 1))


def build_problem(plan: Plan, scan: Scan, start: Floats, *, aligned: bool = False) -> Problem:
    """The scan's z and W. x₀ is the polar unknowns ``start``, rotated to the scan's angles.

    ``aligned`` says that they need no rotation.
    """
    scan, nodes = scan.where(plan.used), plan.model.equations.nodes
    measured = np.full(plan.deferred.shape, np.nan)
    measured.ravel()[plan.places] = scan.values
    measured[len(measured) - len(plan.constraints) :] = 0.0
    if plan.assumptions:
        measured.ravel()[plan.assumed] = assumed_values(plan.model, plan.assumptions.rows)
    if len(plan.ammeters):
        # Noise can take a small current's magnitude below zero, where the fit would end on a cusp.
        measured[plan.ammeters, 0] = np.maximum(measured[plan.ammeters, 0], 0.0)
    kept = plan.memo.weights
    if len(plan.rotated) or not (kept and _equal(kept[0], scan.std)):
        plan.memo.weights = kept = (scan.std, _weights(plan, scan.std, measured))
    weights = kept[1]

    start = start if aligned else _aligned(plan, measured, start)
    if plan.model.linear:
        voltages = start[:nodes, 1] * np.exp(1j * start[:nodes, 0])
        start[:nodes] = np.column_stack([voltages.real, voltages.imag])
    problem = Problem(plan, scan, measured, weights, plan.tie_weights, start)
    # A feeder's switches and short lines leave the normal equations no digits.
    if (stiff := True if plan.assumptions else _verdict(problem)) is None:
        factor = NormalFactor.of(plan, problem.linearise(start).jacobian, weights, plan.tie_weights)
        stiff = factor is None or not factor.is_safe()
        plan.memo.stiff = (weights, stiff)
    return replace(problem, stiff=True) if stiff else problem


def _weights(plan: Plan, std: Floats, measured: Floats) -> Floats:
    weights = np.zeros(measured.shape)
    weights.ravel()[plan.places] = np.maximum(std, _LEAST_STD) ** -2.0
    if plan.assumptions:
        weights.ravel()[plan.assumed] = plan.assumptions.std**-2.0
    # Across a phasor, an error of angle is an error of length in proportion to the phasor.
    along, across = weights[plan.rotated].T
    weights[plan.rotated, 1] = (
        across * along / (1.0 + along * np.nan_to_num(measured[plan.rotated, 0]) ** 2)
    )
    np.minimum(weights, plan.max_weights, out=weights)
    if count := len(plan.constraints):
        # Any weight gives the same answer. One like the meters' keeps the matrix well scaled.
        sample = std[plan.powers[:: len(plan.powers) // _MEDIAN_SAMPLE + 1]]
        median = np.sort(sample)[len(sample) // 2] if len(sample) else _DEFAULT_POWER_STD
        weights[-count:] = plan.constraints * np.minimum(
            max(median, _LEAST_STD) ** -2.0, plan.max_weights[-count:]
        )
    return weights


def _verdict(problem: Problem) -> bool | None:
    """Whether the problem is stiff, if one with much the same weights has been judged."""
    if (kept := problem.plan.memo.stiff) is None:
        return None
    (judged, stiff), weights = kept, problem.weights
    if judged is weights:
        return stiff
    factor = _STIFF_WITHIN if stiff else _JUDGED_WITHIN
    near = (weights <= factor * judged) & (judged <= factor * weights)
    return stiff if near.all() else None


def inherit_verdict(plan: Plan, problem: Problem) -> None:
    """Take a plan with a few well-checked measurements fewer to be as stiff as ``problem``."""
    weights = np.zeros(problem.weights.shape)
    weights.ravel()[plan.places] = problem.weights.take(plan.places)
    held = len(weights) - len(plan.constraints)
    weights[held:] = problem.weights[held:]
    plan.memo.stiff = (weights, problem.stiff)


def _equal(kept: Floats, new: Floats) -> bool:
    return kept is new or bool((kept == new).all())


def _aligned(plan: Plan, measured: Floats, start: Floats) -> Floats:
    """``start`` with each island rotated to its measured angles, or to the case's reference."""
    model, grid = plan.model, plan.model.grid
    if (kept := plan.memo.aligned) and kept[0] is start:
        return kept[1]
    held, nodes = plan.analysis.held, plan.groups.slots[plan.groups.starts[plan.angles]]
    here = start[nodes, 0]
    if model.feeder:
        here = measurement_function(plan.groups.select(plan.angles), start, model.polar)[0][:, 1]
    offsets = np.nan_to_num(np.exp(1j * (measured[plan.angles, 1] - here)))
    angles, islands = np.angle(model.sum_by_island(nodes, offsets)), model.islands[held]
    angles[islands] = np.radians(grid.va_deg[grid.references[islands]]) - start[held, 0]
    aligned = model.rotate_angles(start, angles)
    if not (len(plan.angles) or model.linear):
        plan.memo.aligned = (start, aligned)
    return aligned
