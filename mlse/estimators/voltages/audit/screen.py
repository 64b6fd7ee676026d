"""Every scan's fit under the faults found so far, and the suspects that its residuals point at.

Over a window, a suspect's normalised multiplier is

    (Σ λ)² / (Σ white variance + ρ (Σ lasting σ)²),

which allows for errors of the prior, and steady errors of the meters, whose mean correlation
between scans is ρ.
"""

from collections.abc import Iterable
from math import log
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.voltages.audit.faults import GAIN, SWITCH, Setting
from mlse.estimators.voltages.audit.history import Fitted, History
from mlse.estimators.voltages.audit.multipliers import Suspects
from mlse.estimators.voltages.audit.windows import SHORTEST, windows

# The bound on the share of sound histories with a finding.
_FALSE_ALARMS = 0.05
# A few scans' random probes may give too small a variance, so it is at least this of the mean.
_LEAST_SHARE = 0.8
# A normalised residual is a spike from this size, if those of the scans around are far smaller.
_SPIKE, _SPIKE_RATIO, _MOST_SPIKES = 5.0, 3.0, 30
# Added to a multiplier's variance, so that a suspect which only an absurd size would show is passed
# over. It is the precision of a prior on the size.
_LEAST_VARIANCE = 4.0


class Scores(NamedTuple):
    """By suspect, over one window."""

    statistics: Floats
    sizes: Floats
    """The estimates to first order."""


class Screen:
    def __init__(self, history: History) -> None:
        count = len(history.scans)
        self.history, self.suspects = history, Suspects(history)
        self.settings = [Setting(changes) for changes in history.stated]
        self.fits: list[Fitted | None] = [None] * count
        self.expected_chi2 = np.zeros(count)
        self.spikes = 0
        self._terms = np.zeros((count, 4, len(self.suspects.all)), np.float32)
        self._normalised = np.zeros((count, len(history.meters.rows)), np.float32)
        self.actuators = np.full((count, history.case.model.is_actuator.sum(), 2), np.nan)
        """By scan: the magnitude and σ of each that the scan's state leaves open."""
        self.refit(range(count))

    def refit(self, scans: Iterable[int]) -> None:
        """Solve these scans under their ``settings``, and take out their isolated gross errors."""
        scans = list(scans)
        for index in scans:
            self._fit(index)
        reach = SHORTEST - 1
        for index in scans if len(self.fits) > 2 * reach else ():
            first = min(max(index - reach, 0), len(self.fits) - 2 * reach - 1)
            for _ in range(_MOST_SPIKES):
                own = self._normalised[index]
                if own.max() < _SPIKE:
                    break
                usual = np.median(self._normalised[first : first + 2 * reach + 1], axis=0)
                # At the edge of a fault, the scans on one side are as far off as this one.
                sides = (
                    self._normalised[max(index - reach, 0) : index],
                    self._normalised[index + 1 :],
                )
                for side in (side[:reach] for side in sides if len(side) >= reach):
                    usual = np.maximum(usual, side.min(axis=0))
                spikes = own * (own > _SPIKE_RATIO * usual)
                if spikes.max() < max(_SPIKE, 0.5 * own.max()):
                    break
                row = int(self.history.meters.rows[spikes.argmax()])
                self.history.scans[index] = self.history.scans[index].without([row])
                self.spikes += 1
                self._fit(index)

    def scores(self, window: range) -> Scores:
        sums = self._terms[window.start : window.stop].sum(axis=0, dtype=float)
        sizes = sums[0] / (sums[3] + 1e-9)
        return Scores(self._statistics(sums, window), sizes)

    def threshold(self, kind: str, window: range) -> float:
        """The evidence that a finding needs, for the number of such tests that are made."""
        count, branches = len(self.fits), len(self.history.ends)
        tests = len(self.suspects.all) * count
        if kind == SWITCH:
            # It has no size to choose, and a long window has few rivals.
            tests = min(tests, round(branches * (count / len(window)) ** 2))
        return 2.0 * log(tests / _FALSE_ALARMS)

    def strongest(self, doubted: Booleans) -> tuple[float, range]:
        """The largest statistic of these suspects in any window, over its threshold, and where."""
        sums = np.zeros((len(self.fits) + 1, 3, len(doubted)))
        np.cumsum(self._terms[:, :3], axis=0, dtype=float, out=sums[1:])
        branches, least = len(self.history.ends), _LEAST_SHARE * sums[-1, 1:] / len(self.fits)

        def share(window: range) -> float:
            own = sums[window.stop] - sums[window.start]
            own[1:] = np.maximum(own[1:], len(window) * least)
            statistics = doubted * self._statistics(own, window)
            return max(
                float(statistics[:branches].max(initial=0.0)) / self.threshold(SWITCH, window),
                float(statistics.max()) / self.threshold(GAIN, window),
            )

        window = max(windows(len(self.fits)), key=share)
        return share(window), window

    def _statistics(self, sums: Floats, window: range) -> Floats:
        values, lasting, states = sums[0].copy(), sums[2] ** 2, slice(len(self.history.ends))
        # A switch can only go the other way.
        values[states] = np.maximum(values[states], 0.0)
        lasting[states] *= self.history.persistence(SWITCH, len(window))
        return np.asarray(values**2 / (np.abs(sums[1]) + lasting + _LEAST_VARIANCE))

    def _fit(self, index: int) -> None:
        history, near = self.history, self.fits[index] or self.fits[index - 1]
        solved = history.solve(index, self.settings[index], near)
        self._terms[index] = self._normalised[index] = 0.0
        self.fits[index] = solved.fitted if solved else None
        if solved is not None:
            found = self.suspects.multipliers(solved, np.random.default_rng(index))
            self._terms[index], self.expected_chi2[index] = found[:4], found.expected_chi2
            channels = history.channels(solved.posterior.point.scan.rows)
            self._normalised[index, channels] = solved.posterior.normalised_residuals
            model = solved.network.specified.model
            if (is_open := ~model.settings[1][model.is_actuator]).any():
                variances = solved.posterior.variances()[model.is_actuator, 1]
                sizes = np.abs(solved.fitted.voltages[model.is_actuator])
                self.actuators[index, is_open] = np.column_stack([sizes, variances**0.5])[is_open]
