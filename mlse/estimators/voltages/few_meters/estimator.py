"""What the few-meter methods share: a posterior for each scan, and a row of voltages from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.channels import LEAST_STD
from mlse.core.errors import GridError
from mlse.core.results import Status
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.estimator import Row, VoltageEstimator
from mlse.estimators.voltages.few_meters.bad_data import is_consistent, screen, shows_noise
from mlse.estimators.voltages.few_meters.conditions import Regression
from mlse.estimators.voltages.few_meters.drift import Adaptation, Drift, Pace
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.innovations import innovations_of
from mlse.estimators.voltages.few_meters.posterior import Posterior, build_problem, map_estimate
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.few_meters.states import prior_fit, prior_in_state
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.hypotheses import Fit
from mlse.estimators.voltages.scans import NO_ROWS, Conditions, Scan


class Memory(NamedTuple):
    """From scan to scan. Its arrays are by bus, and hold in any state of the network."""

    probabilities: Floats | None = None
    """Of each widening of the prior."""
    past: Any = None
    """What ``_refine`` keeps."""
    adaptation: Adaptation | None = None


@dataclass(frozen=True)
class PriorEstimator(VoltageEstimator):
    """The MAP estimate of each scan, under a prior on the specified injections."""

    few_meters: ClassVar[bool] = True
    _has_prior = True
    _is_trained: ClassVar[bool] = False
    """Whether the prior was learned. If so, a regulator that has left the case's tap is no news."""

    prior: Prior = field(repr=False)
    when_widened: Status = Status.DEGRADED
    """The status of a scan that widens the prior."""
    regression: Regression | None = field(default=None, repr=False, kw_only=True)
    """With one, ``prior`` is of what the time and the covariates leave unexplained."""
    pace: Pace | None = field(default=None, repr=False, kw_only=True)
    """With None, the prior does not adapt."""

    @cached_property
    def specified(self) -> SpecifiedInjections:
        return SpecifiedInjections(self.model)

    @cached_property
    def start(self) -> Floats:
        """The polar unknowns at the prior's mean, from which every scan is solved."""
        if isinstance(self.case, PriorEstimator) and self.case.model is self.model.wired:
            return self.case.start
        return power_flow_at_mean(self.specified, self.prior)

    def prior_for(self, conditions: Conditions, drift: Drift | None = None) -> Prior:
        """The prior of one scan. A quantity with no leeway in ``prior`` stays as it is there."""
        prior = self.regression.given(self.prior, conditions) if self.regression else self.prior
        return drift.applied(prior, self._features(conditions)) if drift else prior

    def _features(self, conditions: Conditions) -> dict[str, float]:
        """Those on which the drift depends."""
        return {}

    def _is_noisy(self, scan: Scan) -> bool:
        return shows_noise(self.specified, self.prior_for(scan.conditions), scan, self.start)

    def _for_model(self, model: NetworkModel) -> Self:
        prior = prior_in_state(self.prior, self.specified, SpecifiedInjections(model))
        return replace(self, model=model, case=self, prior=prior)

    def _carried(self, memory: Memory, before: Self) -> Memory:
        return memory

    def _fit(self, scan: Scan, screened: bool, memory: Memory | None) -> Fit:
        drift = memory.adaptation.drift if memory and memory.adaptation else None
        prior = self.prior_for(scan.conditions, drift)
        # A state with the case's nodes needs no power flow of its own to start from.
        is_near = self.model.origin and not self.model.feeder
        own = self.case if isinstance(self.case, PriorEstimator) and is_near else self
        return prior_fit(self.specified, prior, scan, own.start, screened)

    def _estimate_scan(
        self, scan: Scan, elapsed_s: float, last: Memory | None
    ) -> tuple[Row, Memory]:
        probabilities, past, adaptation = last or Memory()
        drift = adaptation.drift if adaptation else None
        status, prior = Status.OK, self.prior_for(scan.conditions, drift)
        codes: tuple[str, ...] = ()
        screened = screen(self.specified, prior, scan, self.start, probabilities)
        posterior, rejected, widened, probabilities = screened
        if widened:
            status, codes = self.when_widened, (reasons.PRIOR_WIDENED,)
        elif posterior is not None and not is_consistent(posterior):
            codes = (reasons.MODEL_MISMATCH,)
        failed = Row(Status.FAILED, rejected=rejected, codes=(reasons.NO_CONVERGENCE,))
        if posterior is None:
            return failed, Memory(probabilities, past, adaptation)

        mode, measured = posterior.unknowns[: self.model.polar], len(posterior.point.scan.rows)
        voltages, past = self._refine(posterior, past) if measured else (mode, past)
        codes = codes if measured else (*codes, reasons.NO_MEASUREMENTS)
        if voltages is None:
            return failed, Memory(probabilities, past, adaptation)
        if measured and self.pace:
            adaptation = adaptation or Adaptation(Drift.none_yet(self.pace, len(prior.mean)))
            given = (self.prior_for(scan.conditions), self._features(scan.conditions))
            adaptation = adaptation.after(*given, posterior, elapsed_s, fitted=not codes)
        if self._feeder_outputs:
            cells = self._feeder_outputs.cells(voltages, posterior.variances_of, mode=mode)
            actuators = None if self._is_trained else cells.actuators
            row = Row(status, cells.values, cells.std, rejected, codes, actuators=actuators)
            # The drift would learn loads that explain wrong lines, so a trained mean is used.
            centre = self.prior_for(scan.conditions) if drift and self._is_trained else None
            row = row._replace(lengths=posterior.line_lengths(centre)) if measured else row
            return row, Memory(probabilities, past, adaptation)
        # The mean square error of any other answer than the mode, under the posterior.
        bias = voltages - mode
        bias[:, 0] = np.angle(np.exp(1j * bias[:, 0]))
        nodes, std = self.grid.nodes, np.sqrt(posterior.variances() + bias**2)
        values, std = voltage_cells(self.specified, voltages[nodes], std[nodes])
        innovations = None
        if self._follows_switching and not widened:
            innovations = innovations_of(posterior, prior, is_centred=self.regression is not None)
        row = Row(status, values, std, rejected, codes, innovations=innovations)
        return row, Memory(probabilities, past, adaptation)

    def _refine(self, posterior: Posterior, past: Any) -> tuple[Floats | None, Any]:
        """Each node's (angle, magnitude), or None on failure, and the next scan's ``past``."""
        return posterior.unknowns[: self.model.polar], past


def power_flow_at_mean(specified: SpecifiedInjections, prior: Prior) -> Floats:
    """The polar unknowns at which the specified injections have the prior's mean."""
    nothing = Scan(NO_ROWS, np.zeros(0), np.zeros(0))
    for start in (specified.model.nominal, specified.model.flat):
        if start is not None:
            posterior = map_estimate(build_problem(specified, prior, nothing, start), prior)
            if posterior is not None:
                return posterior.unknowns
    raise GridError(
        f"{specified.grid.name}: the power flow at the usual loads does not converge. "
        "Check the case's impedances, and the units of the loads."
    )


def voltage_cells(specified: SpecifiedInjections, voltages: Floats, std: Floats) -> Floats:
    """The table's values and σ, (2, channels), from each bus's (angle, magnitude) and theirs.

    Buses with no supply are left empty.
    """
    values = np.column_stack([voltages[:, 1], np.angle(np.exp(1j * voltages[:, 0]))])
    scales = np.where(specified.live[:, None], [1.0, np.degrees(1.0)], np.nan)
    return np.reshape([values * scales, np.maximum(std[:, ::-1], LEAST_STD) * scales], (2, -1))
