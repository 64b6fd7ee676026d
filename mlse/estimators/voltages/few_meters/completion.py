"""``completion``: bus voltages from few meters, by matrix completion (Schmitt, 2018, chapter 4).

M(x) has a row per bus of Re V, Im V, |V|, P and Q, each scaled, and less its value in the case's
own power flow: uncentred, the nuclear norm would only shrink the voltages towards zero. E holds
the strongest patterns of the earlier scans. With the AC equations linearised:

    minimise ‖[ M(x), E ]‖_*  +  penalty × Σ ((zᵢ − hᵢ(x)) / σᵢ)²

A multiphase grid has a row per slot, which is a phase of a bus or a load between two, as in section
4.2.1. Each is turned to its own angle in the case, so that the phases share their patterns.

A broad Gaussian prior on the case's own loads first screens the measurements. It also gives the
error bars: the root mean square error of the completed voltages under its posterior. Schmitt's own
problems are in ``thesis/``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import sparse

from mlse.core.arrays import Floats
from mlse.core.results import Status
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.estimator import Row, VoltageEstimator
from mlse.estimators.voltages.few_meters.conditions import Timezone, features_of
from mlse.estimators.voltages.few_meters.drift import Pace
from mlse.estimators.voltages.few_meters.estimator import PriorEstimator, voltage_cells
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.posterior import (
    Linearised,
    Posterior,
    build_problem,
    map_estimate,
)
from mlse.estimators.voltages.few_meters.prior import broad_prior, completion_prior
from mlse.estimators.voltages.few_meters.thesis import ThesisSettings, check_grid, complete
from mlse.estimators.voltages.scans import Conditions, Scan
from mlse.estimators.voltages.settings import GridSettings
from mlse.grid.equations import linearise_rows
from mlse.grid.feeders.feeder import require_balanced
from mlse.grid.network import Grid
from mlse.grid.observability.numerical import injection_pattern
from mlse.numerics.nuclear import Completion, solve_by_admm, solve_by_cvxpy
from mlse.numerics.sparse.fronts import analyse_fronts

_PATTERNS = 4
_MIN_VOLTAGE_SPREAD = 0.01
# On the voltages' weight. A feeder has many nodes to each load, and they all move together.
_MULTIPHASE_WEIGHT = 0.15
_TRUST_SCANS, _SCALES = 1.0, (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)


class CompletionSettings(GridSettings):
    problem: Literal["default", "radial", "meshed", "model-free"] = "default"
    solver: Literal["admm", "cvxpy"] = "admm"
    memory_scans: PositiveInt = 50
    """About how many scans are remembered, as they fade. With 1, each is completed alone."""
    timezone: Timezone = "UTC"
    """Whose clock and weekends the loads follow."""
    voltage_weight: PositiveFloat = 0.2
    penalty: PositiveFloat = 0.05
    tolerance: float = Field(default=1e-4, gt=0.0, le=1e-2)
    max_iterations: PositiveInt = 20_000
    thesis: ThesisSettings = ThesisSettings()


def build(settings: CompletionSettings, grid: Grid) -> VoltageEstimator:
    specified = SpecifiedInjections.of(settings.case(grid), settings.zero_injections)
    if settings.problem != "default":
        require_balanced(grid, f"The problem '{settings.problem}'", "Use the default problem.")
        check_grid(grid, settings.problem)
    if settings.problem == "model-free":
        return ModelFree("completion", specified.model, settings)
    kind = MatrixCompletion if settings.problem == "default" else ThesisCompletion
    adapts = settings.problem == "default" and settings.memory_scans > 1
    pace = Pace(settings.memory_scans, _TRUST_SCANS, _SCALES) if adapts else None
    prior = (completion_prior if settings.problem == "default" else broad_prior)(specified)
    return kind("completion", specified.model, settings, prior, pace=pace)


class BusMatrix:
    """M(x), and the completion problem that a linearised scan makes of it."""

    def __init__(self, specified: SpecifiedInjections, settings: CompletionSettings) -> None:
        buses, grid = len(specified.grid.bus_ids), specified.grid
        self._specified, self._penalty = specified, settings.penalty
        model, first = specified.model, 2 * specified.model.equations.first_injection
        self._rows = 2 * np.arange(buses)[:, None] + np.array([0, 1, first, first + 1])
        """(buses, 4): the rows of the grid's equations for each bus's |V|, angle, P and Q."""
        # Angles count from the island's reference, so that a common offset costs nothing.
        self._references = grid.references[grid.islands]
        slots = injection_pattern(specified.model.equations)
        places = (np.arange(buses), grid.nodes[self._references])
        self._fronts = analyse_fronts(
            slots + sparse.csr_array((np.ones(buses), places), slots.shape)
        )
        size, angle = specified.model.nominal_values[self._rows[:, :2]].T
        self._nominal = np.array([size, (angle - angle[self._references]) * (not model.feeder)])
        self._phasors = size * np.exp(1j * self._nominal[1])
        # A voltage is scaled by its column's spread, and a power by its own bus's size.
        is_node = np.arange(buses) < (
            len(own.unknowns.nodes) if (own := model.multiphase) else buses
        )
        live = self._phasors[specified.live & is_node]
        spreads = np.std([live.real, live.imag, np.abs(live)], axis=1).clip(_MIN_VOLTAGE_SPREAD)
        scales = np.where(specified.is_power, specified.nominal_scales, 0.0)
        powers = np.divide(1.0, scales, out=np.zeros(scales.shape), where=scales > 0)
        weight = settings.voltage_weight * (_MULTIPHASE_WEIGHT if model.feeder else 1.0)
        self._weights = np.hstack([np.outer(is_node, weight / spreads), powers])

    def problem(
        self, point: Linearised, centre: Floats, patterns: Floats, blocks: Floats | None = None
    ) -> Completion:
        """The problem in the step from ``point``, with the earlier scans' ``patterns`` as E.

        An actuator has no cells, and keeps its variance in the prior's ``blocks``.
        """
        matrix, derivatives = self.linearise(point)
        # What the prior fixes holds here too: zero injections, and the references' angles.
        fixed = self._specified.nominal_scales == 0
        fixed &= (point.released == 0) | ~self._specified.is_power
        own, is_actuator = point.released.copy(), self._specified.model.is_actuator
        fixed[is_actuator] = True
        if blocks is not None:
            own[is_actuator, 0] = blocks[is_actuator, 0, 0]
        rows = np.r_[np.flatnonzero(fixed), np.arange(point.mean.size, len(point.residuals))]
        variances = np.r_[own[fixed], point.variances / (2.0 * self._penalty)]
        jacobian, residuals = point.jacobian[rows], point.residuals[rows]
        return Completion(
            derivatives, matrix - centre, jacobian, residuals, variances, patterns, self._fronts
        )

    def linearise(self, point: Linearised) -> tuple[Floats, sparse.csr_array]:
        """M (buses, 5) at ``point``, and the Jacobian of its cells."""
        model, rows, buses = self._specified.model, self._rows.ravel(), len(self._rows)
        nominal = model.nominal_values[rows]
        residuals, jacobian = linearise_rows(model.equations, rows, point.unknowns, nominal)
        changes = -residuals.reshape(-1, 4)
        changes[:, 1] -= changes[self._references, 1]
        angle_rows = (4 * np.arange(buses) + 1, 4 * self._references + 1)
        of_reference = sparse.csr_array((np.ones(buses), angle_rows), shape=(changes.size,) * 2)
        size, angle = self._nominal + changes[:, :2].T
        unit = np.exp(1j * angle)
        moved = size * unit - self._phasors
        matrix = np.column_stack([moved.real, moved.imag, changes[:, 0], changes[:, 2:]])
        # The chain rule, from each bus's (|V|, θ, P, Q) to its five cells.
        chain = np.zeros((buses, 5, 4))
        chain[:, 0, 0], chain[:, 0, 1] = unit.real, -size * unit.imag
        chain[:, 1, 0], chain[:, 1, 1] = unit.imag, size * unit.real
        chain[:, 2, 0] = chain[:, 3, 2] = chain[:, 4, 3] = 1.0
        starts = np.arange(buses + 1)
        blocks = sparse.bsr_array((chain * self._weights[:, :, None], starts[:-1], starts)).tocsr()
        blocks.eliminate_zeros()
        return matrix * self._weights, blocks @ (jacobian - of_reference @ jacobian)


@dataclass(frozen=True)
class MatrixCompletion(PriorEstimator):
    settings: CompletionSettings

    @cached_property
    def matrix(self) -> BusMatrix:
        return BusMatrix(self.specified, self.settings)

    def _features(self, conditions: Conditions) -> dict[str, float]:
        return features_of(conditions, self.settings.timezone)

    def _centre(self, point: Linearised) -> Floats:
        """M at the power flow of the scan's prior mean."""
        drifted = self.prior.leeway > 0
        if np.array_equal(point.mean[drifted], self.prior.mean[drifted]):
            return np.zeros((len(point.mean), 5))
        prior, nothing = replace(self.prior, mean=point.mean), point.scan.without(point.scan.rows)
        flow = map_estimate(build_problem(self.specified, prior, nothing, point.unknowns), prior)
        return self.matrix.linearise(flow.point if flow else point)[0]

    def _refine(self, posterior: Posterior, past: Floats | None) -> tuple[Floats | None, Floats]:
        """Complete the matrix, and update E: the leading singular directions of the fading past."""
        settings, point = self.settings, posterior.point
        solve = solve_by_admm if settings.solver == "admm" else solve_by_cvxpy
        past = np.zeros((len(point.mean), 0)) if past is None else past
        centre = self._centre(point)
        # The first answer only serves to linearise again.
        for tolerance in (10.0 * settings.tolerance, settings.tolerance):
            problem = self.matrix.problem(point, centre, past, posterior.blocks)
            step = solve(problem, tolerance, settings.max_iterations)
            if step is None:
                return None, past
            point = point.moved(step)
        if settings.memory_scans > 1:
            fading = np.sqrt(1.0 - 1.0 / settings.memory_scans)
            both = np.hstack([fading * past, self.matrix.linearise(point)[0] - centre])
            past = both @ np.linalg.eigh(both.T @ both)[1][:, -_PATTERNS:]
        return point.unknowns[: self.model.equations.nodes], past


@dataclass(frozen=True)
class ThesisCompletion(PriorEstimator):
    """Schmitt's radial or meshed problem, with this method's screening and error bars."""

    settings: CompletionSettings

    def _refine(self, posterior: Posterior, past: None) -> tuple[Floats | None, None]:
        grid, settings = self.grid, self.settings
        found = complete(grid, posterior.point.scan, settings.problem, settings.thesis)
        firsts = np.unique(grid.nodes, return_index=True)[1]
        return found and np.column_stack([found.angles, found.magnitudes])[firsts], None


@dataclass(frozen=True)
class ModelFree(VoltageEstimator):
    """Schmitt's problem with no impedances. Nothing checks a measurement, so no row is ``ok``."""

    settings: CompletionSettings
    _checks_units = False

    @property
    def _follows_switching(self) -> bool:
        return False

    def _is_noisy(self, scan: Scan) -> bool:
        """With no model there are no residuals to show it."""
        return False

    def _estimate_scan(self, scan: Scan, elapsed_s: float, memory: None) -> tuple[Row, None]:
        found = complete(self.grid, scan, "model-free", self.settings.thesis)
        if found is None or found.std is None:
            return Row(Status.FAILED, codes=(reasons.NO_CONVERGENCE,)), None
        voltages = np.column_stack([found.angles, found.magnitudes])
        values, std = voltage_cells(SpecifiedInjections(self.model), voltages, found.std[:, ::-1])
        return Row(Status.DEGRADED, values, std, codes=(reasons.UNCHECKED,)), None
