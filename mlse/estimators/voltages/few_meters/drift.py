"""How the injections have drifted from a prior, learned from the estimates as they are made.

    u ~ N(μ + d(φ), b² B + f² F Fᵀ + a² L + E Eᵀ)

d is a ridge regression of the past estimates, less μ, on the time and the covariates, and E holds
the leading patterns of what d did not foresee. Both fade, as in online EM (Cappé and Moulines,
2009). They mend the prior only where meters look. So the scales b and f, and the amount a of the
leeways' covariance L, are those that make the scans likeliest without them: where no meter looks,
the prior is taken to be as wrong as where one does.

A misfit may also be a bad meter or a switch. So what scans that contradict the prior teach is held
back until they have lasted, and is forgotten if they do not. A trained prior uses what the others
teach a few scans late, so that a switching which each absorbs is tested before it is learned.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.voltages.few_meters.conditions import DAY_S, has_clock, moved
from mlse.estimators.voltages.few_meters.posterior import Linearised, Posterior
from mlse.estimators.voltages.few_meters.prior import Prior

_PATTERNS, _FIRST_SCANS = 8, 12
# A day's shape takes days to learn, however many scans they have.
_MEMORY_S = 3.0 * DAY_S
# In scans, on features scaled to a range of 1.
_PENALTY = 2.0
# Times the median leeway.
_LARGE = 2.0
# Loads seldom stay below this share of their mean.
_OFF_PEAK = 0.5
# The least b at the mean loads. A quiet night says little of the morning.
_LEAST_OWN = 0.4
# How many scans in a row must contradict a prior: at least, and once it has proved itself.
_PATIENCE = (2, 6)
_AMOUNTS = (0.0, 0.02, 0.06, 0.2, 0.6, 2.0)
# One scan favours a candidate over the next by at most these log odds, so a change must last to be
# adopted. Errors of the prior last too, so a scan counts as this share of an independent one.
_MOST_LOG_ODDS, _INDEPENDENCE = 3.0, 0.25


class Pace(NamedTuple):
    """How readily a method's prior gives way."""

    memory_scans: int
    trust_scans: float
    """How many scans the prior counts for, at the start."""
    scales: tuple[float, ...]
    """The candidates for b and f."""
    delay_scans: int = 0
    """How long what a scan teaches waits before it is used."""

    @property
    def candidates(self) -> tuple[tuple[float, ...], ...]:
        return self.scales, self.scales, _AMOUNTS


@dataclass(frozen=True, eq=False)
class Drift:
    """Arrays by bus hold in any state of the network. The first feature is the constant 1."""

    pace: Pace
    names: tuple[str, ...]
    gram: Floats
    """Σ φ φᵀ, fading."""
    cross: Floats
    """Σ (û − μ) φᵀ, (buses, 2, features)."""
    ranges: Floats
    """(2, features): the least and the most of each."""
    patterns: Floats
    """E, (buses, 2, a few)."""
    evidence: tuple[Floats, ...]
    """For b, f and a: the fading log odds of each candidate over the one before."""
    scans: int = 0

    @classmethod
    def none_yet(cls, pace: Pace, buses: int) -> "Drift":
        cross, patterns = np.zeros((buses, 2, 1)), np.zeros((buses, 2, 0))
        towards_one = np.where(np.array(pace.scales[1:]) > 1.0, -1.0, 1.0)
        odds = (towards_one, towards_one, -np.ones(len(_AMOUNTS) - 1))
        evidence = tuple(pace.trust_scans * each for each in odds)
        return cls(pace, ("",), np.zeros((1, 1)), cross, np.ones((2, 1)), patterns, evidence)

    @cached_property
    def sizes(self) -> list[float]:
        """b, f and a."""
        return list(map(_expected, self.pace.candidates, self.evidence))

    def applied(self, prior: Prior, features: Mapping[str, float]) -> Prior:
        """The prior of a scan with these features. One that is missing widens it."""
        if not self.scans:
            return prior
        count, values = self.gram[0, 0], self._values(features)
        centre, level = self.gram[0] / count, self.cross[:, :, 0] / count
        scatter = self.gram - count * np.outer(centre, centre)
        ranges = np.fmax(self.ranges[1], values) - np.fmin(self.ranges[0], values)
        ranges[ranges == 0] = np.inf
        gram = scatter / np.outer(ranges, ranges) + _PENALTY * np.eye(len(ranges))
        cross = (self.cross - count * level[:, :, None] * centre) / ranges
        weights = cross @ np.linalg.inv(gram) / ranges
        shift = level * count / (count + self.pace.trust_scans)
        shift += weights @ np.nan_to_num(values - centre)
        missing = (weights * np.sqrt(np.abs(scatter.diagonal()) / count))[:, :, np.isnan(values)]
        return moved(self._resized(prior, *self.sizes), shift, np.dstack([self.patterns, missing]))

    def after(
        self, prior: Prior, features: Mapping[str, float], posterior: Posterior, elapsed_s: float
    ) -> "Drift":
        """With one more scan, whose ``posterior`` is under the ``prior`` as this drift moved it."""
        own, point, free = self._with(features), posterior.point, prior.leeway > 0
        left = point.residuals - point.jacobian @ posterior.step
        surprise = -left[: free.size].reshape(free.shape) * free
        change = surprise + (point.mean - prior.mean) * free
        values, fading = own._values(features), 1.0 - 1.0 / self.pace.memory_scans
        values = np.where(np.isnan(values), own.gram[0] / max(own.gram[0, 0], 1e-300), values)
        kept = np.exp(-min(elapsed_s / _MEMORY_S, 10.0)) if has_clock(features) else fading

        rate = max(1.0 / (self.scans + 1 + self.pace.trust_scans), 1.0 - fading)
        both = np.dstack([np.sqrt(1.0 - rate) * self.patterns, np.sqrt(rate) * surprise])
        scaled = both[free] / prior.leeway[free, None]
        return replace(
            own,
            gram=kept * own.gram + np.outer(values, values),
            cross=kept * own.cross + change[:, :, None] * values,
            ranges=np.array([np.fmin(own.ranges[0], values), np.fmax(own.ranges[1], values)]),
            patterns=both @ np.linalg.eigh(scaled.T @ scaled)[1][:, -_PATTERNS:],
            evidence=tuple(self._evidence_after(prior, point.recentred(prior), fading)),
            scans=self.scans + 1,
        )

    def _evidence_after(self, prior: Prior, point: Linearised, fading: float) -> Iterator[Floats]:
        """Each candidate costs a solve, so after the first scans b, f and a take turns."""
        turns = 1 if self.scans < _FIRST_SCANS else len(self.evidence)
        for at, candidates in enumerate(self.pace.candidates):
            odds = fading * self.evidence[at]
            if len(odds) and (self.scans - at) % turns == 0:
                tried = ((*self.sizes[:at], each, *self.sizes[at + 1 :]) for each in candidates)
                logs = [
                    point.solve_as_it_is(self._resized(prior, *each)).log_evidence for each in tried
                ]
                odds += turns * np.clip(np.diff(logs), -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
            yield odds

    def _resized(self, prior: Prior, own: float, shared: float, amount: float) -> Prior:
        """The prior with these b, f and a.

        The many small injections say nothing of the few large ones. Those are narrowed only if the
        prior's are peak values, which shows in Q, since generation hides little of it.
        """
        sizes, stated = prior.leeway.max(axis=1), prior.mean[:, 1] * (prior.leeway[:, 1] > 0)
        is_large = sizes > _LARGE * np.median(sizes[sizes > 0])
        small = ~is_large & (stated != 0)
        found = 1.0 + self.cross[small, 1, 0] / max(self.gram[0, 0], 1.0) / stated[small]
        least = min(abs(np.median(found)) / _OFF_PEAK, 1.0) if small.any() else 1.0
        scales = np.maximum(own, least * np.where(is_large, 1.0, _LEAST_OWN))
        blocks = scales[:, None, None] ** 2 * prior.blocks
        return replace(prior, blocks=blocks, factors=shared * prior.factors).widened(amount)

    def _values(self, features: Mapping[str, float]) -> Floats:
        return np.array([1.0, *(features.get(name, np.nan) for name in self.names[1:])])

    def _with(self, features: Mapping[str, float]) -> "Drift":
        """A copy that has any new features, as though they had always had their first values."""
        if not (new := [name for name in features if name not in self.names]):
            return self
        firsts, old = np.array([features[name] for name in new]), np.eye(len(self.names))
        extend = np.hstack([old, np.outer(old[0], firsts)])
        return replace(
            self,
            names=(*self.names, *new),
            gram=extend.T @ self.gram @ extend,
            cross=self.cross @ extend,
            ranges=np.hstack([self.ranges, [firsts, firsts]]),
        )


def _expected(candidates: tuple[float, ...], log_odds: Floats) -> float:
    logs = _INDEPENDENCE * np.r_[0.0, log_odds.cumsum()]
    return float(np.average(candidates, weights=np.exp(logs - logs.max())))


class Adaptation(NamedTuple):
    """The drift in use, and that which is on trial."""

    drift: Drift
    trial: Drift | None = None
    fits: int = 0
    """How many scans have fitted the prior."""
    misfits: int = 0
    """How many in a row have not."""
    waiting: tuple[Drift, ...] = ()
    """The drift after each of the last scans that fitted."""

    def after(
        self,
        prior: Prior,
        features: Mapping[str, float],
        posterior: Posterior,
        elapsed_s: float,
        *,
        fitted: bool,
    ) -> "Adaptation":
        """With one more scan. With no features, a prior stays as it is until it is contradicted."""
        drift, scan = self.drift, (prior, features, posterior, elapsed_s)
        latest = self.waiting[-1] if self.waiting else drift
        if fitted:
            if not drift.scans and not features:
                return Adaptation(drift, None, self.fits + 1)
            waiting = (*self.waiting, latest.after(*scan))
            if len(waiting) > drift.pace.delay_scans:
                drift, waiting = waiting[0], waiting[1:]
            return Adaptation(drift, None, self.fits + 1, 0, waiting)
        trial, misfits = (self.trial or latest).after(*scan), self.misfits + 1
        has_lasted = misfits >= np.clip(drift.pace.trust_scans + self.fits, *_PATIENCE)
        drift, waiting = (trial, ()) if has_lasted else (drift, self.waiting)
        return Adaptation(drift, trial, self.fits, misfits, waiting)
