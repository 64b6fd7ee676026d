"""From a solution to the estimated quantities y = g(x) and their standard deviations.

    Var(y) = diag(D G⁻¹ Dᵀ),    D = ∂g/∂x

Each y depends on one node and its neighbours, so G⁻¹ is needed only on its factor's pattern.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mlse.core.arrays import Floats, Integers
from mlse.core.channels import LEAST_STD
from mlse.estimators.voltages.feeder_outputs import Cells, FeederOutputs
from mlse.estimators.voltages.line_lengths import STEP, Score, lasting_share, longer_groups
from mlse.estimators.voltages.network_model import UNIFORM_ANGLE_VARIANCE, NetworkModel
from mlse.estimators.voltages.scans import NO_ROWS
from mlse.estimators.voltages.static.factors import Factor, QrFactor
from mlse.estimators.voltages.static.problem import Solution
from mlse.grid.channels import all_channels, row_scales
from mlse.grid.equations import POLAR, Groups, linearise, measurement_function
from mlse.grid.network import BusKind
from mlse.numerics.sparse.normal import Rows

_ZERO_PHASOR_PU, _ROUNDING_PU = 1e-9, 1e-10
# |I| leaves its tangent by d² / 2|I| at a distance d, which is taken at three standard deviations.
_CURVATURE = 3.0**2 / 2.0
# The share of its weight that a muted ammeter keeps. With none, the gain could be singular.
_MUTED = 1e-6


class Outputs:
    """The bus voltages and, with ``flows``, every other channel of the grid."""

    def __init__(self, model: NetworkModel, flows: bool) -> None:
        grid, groups = model.grid, model.equations.groups
        self._model, self._flows = model, flows
        self._groups = groups if flows else groups.select(np.arange(len(grid.bus_ids)))
        self.channels = all_channels(grid)[: 2 * len(self._groups.modes)]
        self._scales = row_scales(grid, np.arange(len(self.channels)))
        self._voltages = 2 * grid.nodes[:, None] + np.array([1, 0])
        """Each bus's magnitude and angle, as places among the unknowns."""
        self.in_service = np.ones(len(self.channels), dtype=bool)
        """By channel: False for the voltage and power of a bus that is out of service."""
        buses = np.tile(grid.kind != BusKind.OUT_OF_SERVICE, 1 + flows).repeat(2)
        self.in_service[: len(buses)] = buses

    @cached_property
    def _rows(self) -> Rows:
        return self._model.rows_of(self._groups, NO_ROWS)

    def values(self, solution: Solution) -> Floats:
        """Each channel's estimate in the table's units, or NaN if it is unobservable."""
        model, unknowns = self._model, solution.point.unknowns
        if self._flows or model.linear:
            return self._in_table(
                solution, measurement_function(self._groups, unknowns, model.polar)[0]
            )
        voltages = unknowns.take(self._voltages)
        angles = voltages[:, 1]
        if np.abs(angles).max() > np.pi:
            angles -= 2 * np.pi * np.rint(angles / (2 * np.pi))
        return self._in_table(solution, voltages)

    def std(self, solution: Solution) -> Floats:
        """Each channel's standard deviation in the table's units, or NaN if it is unobservable."""
        if solution.output_std is None:
            solution.output_std = self._in_table(solution, self._std(solution))
        return solution.output_std

    def _std(self, solution: Solution) -> Floats:
        model, scale = self._model, solution.relative_variance
        if self._flows and not solution.problem.stiff:
            # A flow's variance may be a small difference of the voltages' large ones.
            solution = solution.of(replace(solution.problem, stiff=True))
        factor, unknowns = _state_covariance(solution), solution.point.unknowns
        if self._flows or model.linear:
            values, jacobian = measurement_function(self._groups, unknowns, model.polar)
            sizes, variances = values[:, 0], factor.variances(self._groups, self._rows, jacobian)
            # What the zero injections fix is only as exact as the iteration has left them.
            violations = solution.problem.violations(solution.point)
            variances[len(model.grid.bus_ids) :] += np.square(violations).sum() + _ROUNDING_PU**2
        else:
            sizes = unknowns.take(self._voltages[:, 0])
            variances = factor.state_variances().take(self._voltages)
        return phasor_std(self._groups, sizes, scale * variances)

    def _in_table(self, solution: Solution, per_unit: Floats) -> Floats:
        observable = solution.problem.plan.observable[: len(per_unit)]
        return np.where(observable, per_unit, np.nan).ravel() * self._scales


def feeder_cells(outputs: FeederOutputs, solution: Solution, reference: Solution | None) -> Cells:
    """The same for a multiphase grid, with the ``reference``'s error bars, or with none."""
    unknowns, observable = solution.point.unknowns, solution.problem.plan.observable
    if reference is None:
        return outputs.cells(unknowns, observable=observable)

    def variances(rows: sparse.csr_array) -> Floats:
        if reference.output_std is None:
            # A flow through a switch needs the factor of the very minimum.
            factor = _state_covariance(
                reference.of(reference.problem) if outputs.extras[0] else reference
            )
            assert isinstance(factor, QrFactor)
            own = reference.relative_variance * factor.system.variances(rows)
            reference.output_std = np.sqrt(own)
        return reference.output_std**2

    return outputs.cells(unknowns, variances, observable=observable)


def line_lengths(solution: Solution) -> Score:
    """What a scan says of a multiphase grid's impedances."""
    problem, point, factor = solution.problem, solution.point, solution.covariance
    groups, equations = problem.plan.groups, problem.plan.model.multiphase
    assert isinstance(factor, QrFactor) and equations is not None and groups.members is not None
    longer = longer_groups(equations, groups.members)._replace(modes=groups.modes)
    moved = linearise(longer, point.unknowns, equations.nodes, problem.measured)[0]
    ties = np.zeros(factor.system.rows - moved.size)
    both = (point.residuals, (point.residuals - moved) / STEP)
    residuals, derivative = (factor.system.fit(np.r_[own.ravel(), ties]) for own in both)
    return Score.of(residuals, derivative, lasting_share(problem.scan), point.unknowns)


def phasor_std(groups: Groups, sizes: Floats, variances: Floats) -> Floats:
    """The groups' σ, (groups, 2). A phasor that is smaller than its error could have any angle."""
    std = np.sqrt(np.maximum(variances, LEAST_STD**2))
    if (tiny := sizes <= np.maximum(std[:, 0], _ZERO_PHASOR_PU)).any():
        std[tiny & (groups.modes == POLAR), 1] = np.sqrt(UNIFORM_ANGLE_VARIANCE)
    return std


def _state_covariance(solution: Solution) -> Factor:
    """G⁻¹, without each ammeter that is far from linear over what the other meters leave open.

    An ammeter fits a flow and its mirror image alike. Where the other measurements cannot tell the
    two apart, the fit settles on one, and the Jacobian there claims a precision that it lacks.
    """
    problem, point, plan = solution.problem, solution.point, solution.problem.plan
    if not len(ammeters := plan.ammeters):
        return solution.covariance
    others = _covariance_without(solution, ammeters)
    variances = others.variances(plan.groups, plan.rows, point.jacobian)
    magnitude_variance, angle_variance = variances[ammeters].T
    size = problem.measured[ammeters, 0] - point.residuals[ammeters, 0]
    bend = _CURVATURE * (magnitude_variance + angle_variance * size**2)
    linear = bend * np.sqrt(problem.weights[ammeters, 0]) < size
    return solution.covariance if linear.all() else _covariance_without(solution, ammeters[~linear])


def _covariance_without(solution: Solution, groups: Integers) -> Factor:
    muted = np.isin(solution.problem.plan.places // 2, groups)
    rest = solution.problem.reweighted(np.where(muted, _MUTED, 1.0))
    return solution.of(rest).covariance
