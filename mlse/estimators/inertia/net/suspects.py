"""Leaving out the channels whose fault would explain why a window is unlikely.

Each test names the fault of its kind whose undoing lowers the squared Mahalanobis distance xᴴΛx
the most. The best of these is left out, if it gains more than chance could, and the tests are made
again. Nothing is put right, since the remedy is in the channel map or the PMU.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Integers
from mlse.estimators.inertia.net.features import Features
from mlse.estimators.inertia.net.spectra import Spectrum

LEAST_GAIN = 6.0
"""Over the root of a spectrum's rows: about twice the most that sound windows reach, on three grids
that are their models. Training raises it where sound windows reach more."""


class Evidence(NamedTuple):
    """A window, by band."""

    scaled: list[NDArray[Any]]
    """x (rows, channels), with the lost channels imputed."""
    gradients: list[NDArray[Any]]
    """Λx"""
    levels: list[float]
    """The mean of xᴴΛx, for one row and one channel."""


class Suspect(NamedTuple):
    gain: float
    """The fall in xᴴΛx, with each band over its level."""
    channels: Integers
    reason: str


NOBODY = Suspect(0.0, np.zeros(0, np.int64), "")


class Test(Protocol):
    def likeliest(self, evidence: Evidence, spectrum: Spectrum, least: float) -> Suspect:
        """The fault of this kind that gains the most, or NOBODY if none gains over ``least``."""


def evidence_of(features: Features, spectrum: Spectrum) -> Evidence:
    scaled = features.scaled(spectrum.coefficients, features.analyser.bands)
    features.impute(scaled, np.flatnonzero(spectrum.lost))
    gradients = [x @ precision.T for x, precision in zip(scaled, features.precision, strict=True)]
    means = ((x.conj() * g).real.mean() for x, g in zip(scaled, gradients, strict=True))
    return Evidence(scaled, gradients, [max(float(mean), 1e-30) for mean in means])


def without_suspects(
    features: Features, tests: Mapping[Test, float], spectrum: Spectrum
) -> tuple[Spectrum, list[str]]:
    """The spectrum with the suspect channels as lost, and the reasons.

    ``tests`` has the least gain of each, as LEAST_GAIN is.
    """
    reasons, root = [], math.sqrt(len(spectrum.coefficients))
    while tests and not spectrum.lost.all():
        evidence = evidence_of(features, spectrum)
        suspects = (
            test.likeliest(evidence, spectrum, root * least) for test, least in tests.items()
        )
        if (best := max(suspects, key=lambda suspect: suspect.gain)) is NOBODY:
            break
        spectrum = spectrum.without(best.channels)
        reasons.append(best.reason)
    return spectrum, reasons
