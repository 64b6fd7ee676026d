"""Calibrating the error bars of ``inertia-net``, and the limits beyond which a window is novel."""

import math
from collections.abc import Sequence

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.net.features import Features
from mlse.estimators.inertia.net.network import variances
from mlse.estimators.inertia.net.phases import PhaseTest
from mlse.estimators.inertia.net.spectra import LEVELS, Analyser, Spectrum
from mlse.estimators.inertia.net.suspects import LEAST_GAIN, NOBODY, Test, evidence_of
from mlse.estimators.inertia.net.swaps import SwapTest
from mlse.metrics.intervals import Z_95

# An output's own factor counts as much as its kind's once it has this many windows behind it.
_WINDOWS_TO_TRUST = 200
# The limits lie this share of the training set's range beyond it, on either side.
_MARGIN = 0.15
# An offset of this size is another day on the same grid, whatever the simulations had.
_HARMLESS_OFFSETS = {"f_hz": 0.15, "vm_pu": 0.01}
_HARMLESS_SHARE = 0.02
_HARMLESS_LOG, _HARMLESS_OVERALL = 0.25, 0.1
# A suspect must gain this many times the most that a sound window did.
_HEADROOM = 1.3


def variance_factors(
    mean: Floats, std: Floats, truth: Floats, weights: Floats, kinds: list[str]
) -> Floats:
    """The factors (2, inertias) of ``variances``, from held-out log H and H (windows, targets).

        variance = k² [(1 − ρ) independent + ρ correlated]

    For each kind of inertia (machine, area or system), ρ maximises the Laplace likelihood of the
    errors, and k is their ``conformal_factors``. A machine that is off has no true H, and no part.
    """
    errors = np.nan_to_num(np.exp(mean) - truth) @ weights
    independent, correlated = variances(mean, std * np.isfinite(truth), weights)
    factors = np.ones((2, len(kinds)))
    for kind in set(kinds):
        own = np.equal(kinds, kind)
        mixtures = np.linspace(0.0, 1.0, 21)[:, None, None]
        variance = (1.0 - mixtures) * independent[:, own] + mixtures * correlated[:, own]
        variance[variance == 0] = np.nan
        z = np.abs(errors[:, own]) / np.sqrt(variance)
        cost = np.log(np.nanmean(z, axis=(1, 2)) + 1e-12) + np.nanmean(np.log(variance), (1, 2)) / 2
        mixture = mixtures.flat[best := int(cost.argmin())]
        factors[:, own] = np.outer([1.0 - mixture, mixture], conformal_factors(z[best]) ** 2)
    return factors


def conformal_factors(z: Floats) -> Floats:
    """Each output's factor on its standard deviation, from errors over those (windows, outputs).

    It is the conformal 95% quantile over 1.96, with each output's own shrunk towards that of all.
    """
    # The conformal rank, so that few windows give wide bars and not lucky ones.
    level = min(0.95 * (1.0 + 1.0 / len(z)), 1.0)
    pooled, counts = np.nanquantile(z, level), np.isfinite(z).sum(axis=0)
    each = np.nanquantile(np.where(counts > 0, z, pooled), level, axis=0)
    weight = counts / (counts + _WINDOWS_TO_TRUST)
    return np.asarray(np.maximum(weight * each + (1.0 - weight) * pooled, 1e-3) / Z_95)


def least_gains(features: Features, sound: Sequence[Spectrum]) -> Floats:
    """``InertiaNet.least_gains``, so that none of these sound windows has a suspect."""
    root = math.sqrt(len(sound[0].coefficients))
    tests: list[Test] = [SwapTest(features), PhaseTest(features, False)]
    hinting = PhaseTest(features)
    least, hints = np.full(2, LEAST_GAIN / _HEADROOM), True
    for spectrum in sound:
        evidence = evidence_of(features, spectrum)
        for at, test in enumerate(tests):
            least[at] = max(
                least[at], test.likeliest(evidence, spectrum, root * least[at]).gain / root
            )
        hints = (
            hints and hinting.likeliest(evidence, spectrum, root * _HEADROOM * least[1]) is NOBODY
        )
    return np.array([*(_HEADROOM * least), hints])


def novelty_limits(statistics: Floats, whole: Booleans, analyser: Analyser, targets: int) -> Floats:
    """``InertiaNet.limits``, from the training set's novelty statistics (windows, statistics)."""
    limits = []
    for seen in (statistics[whole], statistics):
        low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
        channels = len(analyser.channels)
        least = np.full(len(low), _HARMLESS_LOG)
        least[:channels] = [
            _HARMLESS_OFFSETS.get(name.rpartition(".")[2], _HARMLESS_SHARE * abs(level))
            for name, level in zip(analyser.channels, high[:channels], strict=True)
        ]
        # The last but one is a mean over all inputs, and so is steadier than the others.
        least[-2] = _HARMLESS_OVERALL
        margin = np.maximum(_MARGIN * (high - low), least)
        # A network answers an inertia beyond its range with the range's end, so no margin here.
        inertias = len(LEVELS) * channels + 1 + targets
        margin[inertias : inertias + targets] = _HARMLESS_SHARE
        low, high = low - margin, high + margin
        # A small peak or crest is no disturbance.
        low[LEVELS.index("log_peak") * channels : len(LEVELS) * channels] = -np.inf
        # Nor are inputs that lie near their means unusual.
        low[inertias + 2 * targets :] = -np.inf
        limits.append([low, high])
    return np.array(limits)
