"""The steps of every static method on a scan: observability, solve, bad data, covariance."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlse.core.arrays import Booleans, Integers
from mlse.core.results import Status
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.bad_data import MIN_REDUNDANCY
from mlse.estimators.voltages.bias import Residuals
from mlse.estimators.voltages.estimator import Row, VoltageEstimator
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.hypotheses import Fit
from mlse.estimators.voltages.observability import Plan, analyse_observability
from mlse.estimators.voltages.scans import Scan
from mlse.estimators.voltages.settings import StaticSettings
from mlse.estimators.voltages.static.hypothesis import least_squares, static_fit
from mlse.estimators.voltages.static.outputs import Outputs, feeder_cells, line_lengths
from mlse.estimators.voltages.static.problem import Problem, Solution, build_problem
from mlse.estimators.voltages.static.screened import Screened, WarmStart
from mlse.grid.channels import all_channels

# Measurements that predict another no better than this are no check of it.
_VAGUE_PU = 0.01
# That of a redundancy: of a flow in the normal equations, and otherwise.
_ROUNDING = (1e-6, 1e-12)


@dataclass(frozen=True)
class StaticEstimator(VoltageEstimator):
    settings: StaticSettings
    needs_observability = True

    def _estimate_scan(
        self, scan: Scan, elapsed_s: float, warm: WarmStart | None
    ) -> tuple[Row, WarmStart | None]:
        # Observability: which measurements can be used, and which buses they determine.
        plan = analyse_observability(self.model, scan)
        # Solve: minimise the method's loss.
        solution = self._solve(plan, scan, warm)
        # Bad data: find the bad measurements, and take away their influence.
        solution, consistent, rejected, warm, residuals = self._screen(scan, solution, warm)
        if solution is None:
            return unsolved(plan, scan, rejected, len(self._channels)), None
        # Covariance: carry G⁻¹ to the error bars of the outputs.
        reference = solution if warm is None or len(rejected) else warm.reference
        has_bars, actuators, lengths = self.settings.error_bars, None, None
        if self._feeder_outputs:
            cells = feeder_cells(self._feeder_outputs, solution, reference if has_bars else None)
            values, std, actuators = cells.values, cells.std if has_bars else None, cells.actuators
            lengths = line_lengths(solution) if has_bars else None
        else:
            values = self._outputs.values(solution)
            std = self._outputs.std(reference) if has_bars else None

        codes: tuple[str, ...] = () if consistent else (reasons.MODEL_MISMATCH,)
        codes += self._critical(plan, scan, solution.problem, rejected, residuals)
        return Row(
            Status.OK, values, std, rejected, codes, residuals, None, actuators, lengths
        ), warm

    def _critical(
        self, plan: Plan, scan: Scan, last: Problem, rejected: Integers, left: Residuals | None
    ) -> tuple[str, ...]:
        """The codes of the measurements that nothing checks, once the ``rejected`` are gone.

        One that a rejection made critical had the same normalised residual as the rejected one,
        so either may be the bad one. Far vaguer measurements are no check, but an exact zero
        needs none.
        """
        rest, rows = last.plan, last.scan.rows
        unchecked = rest.critical
        if left is not None and len(weak := np.flatnonzero(left.redundancy <= MIN_REDUNDANCY)):
            # The σ with which the others predict it, in terms of what is estimated.
            places = rest.places[weak]
            cancels = (rest.gains[places // 2] > 1.0) & (not last.stiff)
            redundancy = np.maximum(left.redundancy[weak], np.where(cancels, *_ROUNDING))
            gains = 1.0 if self.settings.flows else rest.gains[places // 2]
            vague = (last.weights.take(places) * redundancy) ** -0.5 > _VAGUE_PU * gains
            unchecked = unchecked.copy()
            unchecked[weak[vague & (last.scan.values[weak] != 0)]] = True
        if not len(rejected) and not unchecked.any():
            return ()
        names, after = all_channels(self.grid), rows[unchecked & ~rest.frames]
        if len(rejected) and np.isin(rejected, rows).any():  # The robust methods remove none.
            rest = analyse_observability(self.model, kept := scan.without(rejected))
            rows = kept.rows[rest.used]
        critical = rows[rest.critical & ~rest.frames]
        suspects = np.setdiff1d(critical, scan.rows[plan.used][plan.critical])
        after = np.union1d(after, critical)
        return reasons.about("suspect", names, suspects) + reasons.about("critical", names, after)

    def _is_noisy(self, scan: Scan) -> bool:
        solution = self._solve(analyse_observability(self.model, scan), scan, None)
        solution = self._screen(scan, solution, None).solution
        return solution is not None and solution.shows_noise()

    def _fit(self, scan: Scan, screened: bool, memory: object) -> Fit:
        screen = self._without_bad_data if screened else None
        return static_fit(self.model, scan, screen, self.settings.flows)

    def _without_bad_data(
        self, model: NetworkModel, scan: Scan, whole: Solution | None
    ) -> Screened:
        """Least squares on what the method accepts. ``whole`` is that on every measurement."""
        own = self._screen(scan, self._solve(analyse_observability(model, scan), scan, None), None)
        kept = least_squares(model, scan.without(own.rejected)) if len(own.rejected) else whole
        return own._replace(solution=kept)

    @abstractmethod
    def _solve(self, plan: Plan, scan: Scan, warm: WarmStart | None) -> Solution | None:
        """The minimum with every usable measurement, or None if it is not found."""

    @abstractmethod
    def _screen(self, scan: Scan, solution: Solution | None, warm: WarmStart | None) -> Screened:
        """Test the result of ``_solve`` for bad data."""

    @cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self.model, self.settings.flows)

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        return (self._feeder_outputs or self._outputs).channels

    @cached_property
    def _required(self) -> Booleans:
        return super()._required if self.model.feeder else self._outputs.in_service


def unsolved(plan: Plan, scan: Scan, rejected: Integers, channels: int) -> Row:
    """The row of a scan with no solution: either no bus is observable, or the solver failed."""
    if plan.observable[plan.model.equations.voltages, 0].any():
        problem = build_problem(plan, scan, plan.model.flat)
        factor = problem.factorise(problem.linearise(problem.start))
        code = reasons.NO_CONVERGENCE if factor else reasons.SINGULAR
        return Row(Status.FAILED, rejected=rejected, codes=(code,))
    return Row(Status.FAILED, np.full(channels, np.nan), rejected=rejected)
