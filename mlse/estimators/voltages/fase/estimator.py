"""``fase`` as an estimator, and its conversion to and from a model's record."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.channels import forecast_channels
from mlse.core.estimator import ModelRecord
from mlse.core.record import stored_array, stored_number
from mlse.core.results import Status
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.estimator import Row, VoltageEstimator
from mlse.estimators.voltages.fase.dynamics import Dynamics
from mlse.estimators.voltages.fase.expectation import expected
from mlse.estimators.voltages.fase.filter import Filter, Track
from mlse.estimators.voltages.fase.states import dynamics_in_state, track_in_state
from mlse.estimators.voltages.few_meters.bad_data import is_consistent, shows_noise
from mlse.estimators.voltages.few_meters.conditions import Regression
from mlse.estimators.voltages.few_meters.drift import Adaptation, Drift, Pace
from mlse.estimators.voltages.few_meters.estimator import voltage_cells
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.innovations import innovations_of
from mlse.estimators.voltages.few_meters.posterior import build_problem
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.few_meters.states import prior_fit
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.hypotheses import Fit
from mlse.estimators.voltages.observability import observable_buses
from mlse.estimators.voltages.rows import Innovations
from mlse.estimators.voltages.scans import Conditions, Scan
from mlse.estimators.voltages.settings import GridSettings
from mlse.estimators.voltages.static.wls import residuals_for_filter
from mlse.formats.stored_grid import grid_in, grid_record

METHOD = "fase"
METHOD_VERSION = 2
"""The second has a regression, or reverts to its mean. A model with neither is of the first."""
_ARRAYS = ("blocks", "factors", "trends")
_PACE = Pace(memory_scans=100, trust_scans=6.0, scales=(0.25, 0.5, 1.0, 2.0), delay_scans=4)


class FaseSettings(GridSettings):
    forecast: bool = False
    """Also give the voltages one usual interval later."""


class Memory(NamedTuple):
    """From scan to scan."""

    track: Track
    age_s: float
    """The observability age."""
    conditions: Conditions
    adaptation: Adaptation | None = None
    """Of the long-run prior, against which states of the network are judged."""


@dataclass(frozen=True)
class Fase(VoltageEstimator):
    settings: FaseSettings
    filter: Filter = field(repr=False)
    record: ModelRecord = field(repr=False)
    regression: Regression | None = field(default=None, repr=False, kw_only=True)
    """Of the injections' changes, on those of the time and the covariates."""
    _has_prior = True

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        return self.record.outputs + forecast_channels(self.grid.bus_ids) * self.settings.forecast

    def _is_noisy(self, scan: Scan) -> bool:
        dynamics = self.filter.dynamics
        return shows_noise(dynamics.specified, dynamics.prior, scan, self.filter.start)

    def _for_model(self, model: NetworkModel) -> Self:
        dynamics = dynamics_in_state(self.filter.dynamics, SpecifiedInjections(model))
        return replace(self, model=model, case=self, filter=replace(self.filter, dynamics=dynamics))

    def _carried(self, memory: Memory, before: Self) -> Memory | None:
        track = track_in_state(memory.track, before.filter.dynamics, self.filter)
        return track and memory._replace(track=track)

    def _fit(self, scan: Scan, screened: bool, memory: Memory | None) -> Fit:
        own = self.case if isinstance(self.case, Fase) and self.model.origin else self
        prior = self._long_run(scan.conditions, memory.adaptation if memory else None)
        return prior_fit(self.filter.dynamics.specified, prior, scan, own.filter.start, screened)

    def _long_run(self, conditions: Conditions, adaptation: Adaptation | None = None) -> Prior:
        """The prior of a scan by itself. The filter follows a switching within a scan or two."""
        prior, regression = self.filter.dynamics.prior, self.regression
        if regression and self.filter.dynamics.reverts:
            prior = regression.given(prior, conditions)
        return adaptation.drift.applied(prior, self._features(conditions)) if adaptation else prior

    def _features(self, conditions: Conditions) -> dict[str, float]:
        return self.regression.known(conditions) if self.regression else {}

    def _estimate_scan(
        self, scan: Scan, elapsed_s: float, memory: Memory | None
    ) -> tuple[Row, Memory | None]:
        specified, nodes = self.filter.dynamics.specified, self.grid.nodes
        track, age_s = None, self.filter.dynamics.interval_s
        if memory is not None:
            span = (memory.conditions, scan.conditions, elapsed_s)
            track = expected(memory.track, self.filter.dynamics, self.regression, *span)
            age_s = memory.age_s
        if (filtered := self.filter.advance(track, scan, elapsed_s)) is None:
            return Row(Status.FAILED, codes=(reasons.NO_CONVERGENCE,)), None
        track, age_s = filtered.track, observability_age_s(specified, scan, elapsed_s, age_s)
        codes = reasons.that_hold(
            {
                reasons.RESTART: filtered.restarted,
                reasons.MODEL_MISMATCH: not filtered.update.passes_chi2_test(),
                reasons.FORECAST_FILLS: age_s > self.record.parameters["usual_blind_s"],
            }
        )
        parts = [(track.unknowns, filtered.std)]
        parts += [self._forecast(track, scan.conditions)] if self.settings.forecast else []
        values, std = np.hstack([voltage_cells(specified, x[nodes], s[nodes]) for x, s in parts])
        residuals = residuals_for_filter(self.model, scan.without(track.rejected))
        innovations, adaptation = None, memory.adaptation if memory else None
        if self._follows_switching and age_s > 0.0 and len(scan.rows):
            kept = scan.without(track.rejected)
            innovations, adaptation = self._by_itself(kept, elapsed_s, track, adaptation)
        row = Row(Status.OK, values, std, track.rejected, codes, residuals, innovations)
        return row, Memory(track, age_s, scan.conditions, adaptation)

    def _by_itself(
        self, scan: Scan, elapsed_s: float, track: Track, adaptation: Adaptation | None
    ) -> tuple[Innovations | None, Adaptation | None]:
        """The scan's innovations under the long-run prior, which then learns from it."""
        specified, conditions = self.filter.dynamics.specified, scan.conditions
        prior = self._long_run(conditions, adaptation)
        posterior = build_problem(specified, prior, scan, track.unknowns).solve(prior)
        adaptation = adaptation or Adaptation(Drift.none_yet(_PACE, len(prior.mean)))
        given = (self._long_run(conditions), self._features(conditions), posterior, elapsed_s)
        is_centred = self.regression is not None and adaptation.fits > _PACE.trust_scans
        innovations = innovations_of(posterior, prior, is_centred=is_centred)
        return innovations, adaptation.after(*given, fitted=is_consistent(posterior))

    def _forecast(self, track: Track, now: Conditions) -> tuple[Floats, Floats]:
        """One usual interval later, when the time is known and the covariates are not."""
        dynamics, later = self.filter.dynamics, None
        if isinstance(now.time, np.datetime64):
            later = now.time + np.timedelta64(round(1e9 * dynamics.interval_s), "ns")
        span = (now, Conditions(later), dynamics.interval_s)
        ahead = expected(track, dynamics, self.regression, *span)
        unknowns, std = self.filter.forecast(ahead)
        if ahead is not track and track.jacobian is not None:
            unknowns = unknowns + track.jacobian.to_unknowns(ahead.mean - track.mean).reshape(-1, 2)
        return unknowns, std


def observability_age_s(
    specified: SpecifiedInjections, scan: Scan, elapsed_s: float, before_s: float
) -> float:
    """The time since a scan made every live bus observable. ``before_s`` is the last scan's."""
    if len(scan.rows) and observable_buses(specified.model, scan.rows)[specified.live].all():
        return 0.0
    return before_s + elapsed_s


def to_record(
    dynamics: Dynamics, settings: FaseSettings, noise: Mapping[str, float], usual_blind_s: float
) -> ModelRecord:
    """A trained model's record. An observability age over ``usual_blind_s`` counts as a gap."""
    parameters = {
        "settings": settings.model_dump(mode="json", include=set(FaseSettings.model_fields)),
        "interval_s": dynamics.interval_s,
        "usual_blind_s": usual_blind_s,
    }
    arrays = dynamics.prior.arrays() | {f"steps.{n}": getattr(dynamics, n) for n in _ARRAYS}
    version = METHOD_VERSION if dynamics.reverts else 1
    parameters |= {"reverts": True} if dynamics.reverts else {}
    return grid_record(METHOD, version, dynamics.specified.grid, noise, parameters, arrays)


def from_record(record: ModelRecord) -> Fase:
    grid, parameters = grid_in(record), record.parameters
    settings = FaseSettings.model_validate(parameters["settings"])
    stored_number(parameters["usual_blind_s"], "usual_blind_s", zero=True, most=np.inf)
    buses, count = len(grid.bus_ids), len(record.arrays["steps.trends"])
    specified = SpecifiedInjections.of(grid, settings.zero_injections)
    prior = Prior.from_arrays(record.arrays, buses)
    blocks = stored_array(record.arrays, "steps.blocks", buses, 2, 2)
    factors = stored_array(record.arrays, "steps.factors", buses, 2, count)
    trends = stored_array(record.arrays, "steps.trends", count)
    interval_s = stored_number(parameters["interval_s"], "interval_s")
    reverts = bool(parameters.get("reverts"))
    kalman = Filter.of(Dynamics(specified, prior, blocks, factors, trends, interval_s, reverts))
    noise, regression = parameters["noise"], Regression.in_record(record, buses)
    return Fase(
        METHOD, specified.model, settings, kalman, record, noise=noise, regression=regression
    )
