"""``wls`` with pseudo-measurements: the case's injections stand in where no meter reads.

    minimise Σ ((zᵢ − hᵢ(x)) / σᵢ)² + Σ ((μₖ − uₖ(x)) / sₖ)²,    s = a |load| + b |generation|

u are the specified injections, and μ their values in the case. That is the few-meter posterior
under independent errors, so it has that one's solver and its tests. They tell a bad meter from
loads that are far from the case's, and never reject a pseudo-measurement.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.core.results import Status
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.estimator import Row, VoltageEstimator
from mlse.estimators.voltages.few_meters.bad_data import is_consistent, screen, shows_noise
from mlse.estimators.voltages.few_meters.estimator import power_flow_at_mean, voltage_cells
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.posterior import Posterior, build_problem, map_estimate
from mlse.estimators.voltages.few_meters.prior import Prior, leeway_of
from mlse.estimators.voltages.few_meters.states import prior_fit
from mlse.estimators.voltages.network_state.hypotheses import Fit
from mlse.estimators.voltages.scans import NO_ROWS, Scan
from mlse.estimators.voltages.settings import WlsSettings
from mlse.estimators.voltages.static.outputs import Outputs, phasor_std
from mlse.grid.channels import row_scales
from mlse.grid.equations import measurement_function, sparse_jacobian

# In leeways: the σ of the case's value where a meter reads. It then only shows up a wild reading.
_BESIDE_A_METER = 3.0


@dataclass(frozen=True)
class PseudoWls(VoltageEstimator):
    few_meters: ClassVar[bool] = True

    settings: WlsSettings
    _has_prior = True

    @cached_property
    def specified(self) -> SpecifiedInjections:
        return SpecifiedInjections(self.model)

    @cached_property
    def prior(self) -> Prior:
        """The pseudo-measurements of a scan in which no injection is read."""
        specified, shares = self.specified, self.settings.pseudo_std
        grid = specified.grid
        parts = np.array([shares.load * grid.load, shares.generation * grid.generation])
        sizes = np.column_stack([np.abs(parts.real).sum(axis=0), np.abs(parts.imag).sum(axis=0)])
        blocks = specified.scales(sizes)[:, :, None] ** 2 * np.eye(2)
        leeway = leeway_of(specified, specified.nominal_scales)
        return Prior(specified.nominal, blocks, blocks[:, :, :0], leeway)

    @cached_property
    def start(self) -> Floats:
        if isinstance(self.case, PseudoWls) and self.case.model is self.model.wired:
            return self.case.start
        return power_flow_at_mean(self.specified, self.prior)

    def _prior_of(self, scan: Scan) -> Prior:
        read = self.specified.is_power & np.isin(self.specified.rows, scan.rows)
        extra = _BESIDE_A_METER * self.prior.leeway * read
        return replace(self.prior, blocks=self.prior.blocks + extra[:, :, None] ** 2 * np.eye(2))

    def _is_noisy(self, scan: Scan) -> bool:
        return shows_noise(self.specified, self._prior_of(scan), scan, self.start)

    def _fit(self, scan: Scan, screened: bool, memory: object) -> Fit:
        is_near = self.model.origin and not self.model.feeder
        own = self.case if isinstance(self.case, PseudoWls) and is_near else self
        return prior_fit(self.specified, self._prior_of(scan), scan, own.start, screened)

    def _estimate_scan(
        self, scan: Scan, elapsed_s: float, last: Floats | None
    ) -> tuple[Row, Floats | None]:
        """It remembers the probability of each widening of the pseudo-measurements' σ."""
        specified, prior, rejected, widened = self.specified, self._prior_of(scan), NO_ROWS, False
        if self.settings.bad_data:
            posterior, rejected, widened, after = screen(specified, prior, scan, self.start, last)
            if np.isin(rejected, specified.rows[specified.is_power]).any():
                # The case's values fill in for the rejected meters too.
                kept = scan.without(rejected)
                again = screen(specified, self._prior_of(kept), kept, self.start, last)
                posterior, more, widened, after = again
                rejected = np.r_[rejected, more]
            last = after
        else:
            posterior = map_estimate(build_problem(specified, prior, scan, self.start), prior)
        if posterior is None:
            return Row(Status.FAILED, rejected=rejected, codes=(reasons.NO_CONVERGENCE,)), last
        codes = reasons.that_hold(
            {
                reasons.PRIOR_WIDENED: widened,
                reasons.MODEL_MISMATCH: not (widened or is_consistent(posterior)),
                reasons.NO_MEASUREMENTS: not len(posterior.point.scan.rows),
            }
        )
        if self._feeder_outputs:
            cells = self._feeder_outputs.cells(posterior.unknowns, posterior.variances_of)
            (values, std, actuators), lengths = cells, posterior.line_lengths()
        else:
            (values, std), actuators, lengths = self._cells(posterior), None, None
        bars = std if self.settings.error_bars else None
        row = Row(Status.OK, values, bars, rejected, codes, actuators=actuators, lengths=lengths)
        return row, last

    def _cells(self, posterior: Posterior) -> Floats:
        """The table's values and σ, (2, channels)."""
        model, nodes, unknowns = self.model, self.grid.nodes, posterior.unknowns
        std = np.sqrt(posterior.variances())
        voltages = voltage_cells(self.specified, unknowns[nodes], std[nodes])
        if not self.settings.flows:
            return voltages
        others = np.arange(len(nodes), len(model.group_nodes))
        groups = model.equations.groups.select(others)
        values, blocks = measurement_function(groups, unknowns, model.polar)
        variances = posterior.variances_of(sparse_jacobian(groups, blocks, len(unknowns)))
        # What the zero injections fix is only as exact as the last step has left them.
        least = max(float(np.abs(posterior.point.jacobian).max() * (posterior.step**2).max()), 1e-9)
        std = phasor_std(groups, values[:, 0], variances.reshape(-1, 2) + least**2)
        live = np.zeros(model.polar, dtype=bool)
        live[nodes] = self.specified.live
        scales = row_scales(self.grid, np.arange(2 * len(nodes), len(self._channels)))
        scales = np.where(live[model.group_nodes[others]].repeat(2), scales, np.nan)
        return np.hstack([voltages, [values.ravel() * scales, std.ravel() * scales]])

    @cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self.model, self.settings.flows)

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        return (self._feeder_outputs or self._outputs).channels

    @cached_property
    def _required(self) -> Booleans:
        """The voltages alone: a bus with no supply stands for its branches too."""
        if self.model.feeder:
            return super()._required
        required = self._outputs.in_service.copy()
        required[2 * len(self.grid.bus_ids) :] = False
        return required
