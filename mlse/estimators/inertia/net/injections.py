"""What a plant with no PMU injects, from the frequencies around the bus that it feeds.

By Kirchhoff's law, the angle θ of that bus differs from a weighted mean of its neighbours' only by
what is injected there. A plant of admittance Y(s), on lines whose susceptances sum to B, gives

    Σ wⱼ (θⱼ − θ) = c(s) θ,        Σ wⱼ = 1,        c = Y / B

and the same holds of the frequencies. The real w are fitted anew in each window, so a wrong
impedance or a line that is out does no harm, as it does to a swing pair. c is fitted first as one
complex number for each band. It is then fitted as that of a rotor behind a reactance,

    c = (α s² + β s + γ) / (1 + 2ζ s / ω + s² / ω²)

where α is in proportion to the energy, and β and γ stand for its damping and governor. The fits on
a grid of ω and ζ are averaged by their likelihood.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.inertia.net.spectra import BANDS, Analyser, Spectrum

_FIRST_BAND = 1
WIDTH = 3 * (BANDS - _FIRST_BAND) + 11
"""How many features each plant has."""
LINES = 4
"""The most neighbours of a bus."""

_RESONANCES_HZ, _DAMPINGS = np.geomspace(0.5, 3.0, 16), np.array([0.05, 0.15, 0.4])
_USUAL_RATIO, _TEMPERATURE, _RIDGE, _TINY = 0.02, 3.0, 1e-5, 1e-30


class Balance(NamedTuple):
    """Kirchhoff's law at some buses."""

    own: NDArray[Any]
    injected: NDArray[Any]
    """(buses, rows): θ, and the left side."""
    ratios: NDArray[Any]
    residuals: Floats
    powers: Floats
    """(buses, bands): c, the mean power of what it leaves, and that of θ."""


def balance(x: NDArray[Any], live: Booleans, widths: Integers) -> Balance:
    """Fit x (buses, 1 + neighbours, rows), in bands of these widths, by reweighted least squares.

    ``live`` (buses, neighbours) has the neighbours that may be used.
    """

    def mean(values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.add.reduceat(values, np.cumsum(widths) - widths, axis=-1) / widths)

    own, differences = x[:, :1], (x[:, 1:] - x[:, :1]) * live[..., None]
    powers = mean(np.abs(own) ** 2) + _TINY
    ratios = mean(differences * own.conj()) / powers
    rest = differences - ratios.repeat(widths, axis=-1) * own
    residuals, identity = mean(np.abs(rest) ** 2).mean(axis=1) + _TINY, np.eye(live.shape[1])
    for _ in range(3):
        gram = ((rest / residuals.repeat(widths, axis=-1)[:, None]) @ rest.conj().mT).real
        w = np.linalg.solve(gram + _RIDGE * rest.shape[-1] * identity, live[..., None] * 1.0).mT
        w /= w.sum(axis=-1, keepdims=True) + _TINY
        residuals = mean(np.abs(w @ rest)[:, 0] ** 2) + _RIDGE**2 * powers[:, 0]
    injected, ratios = (w @ differences)[:, 0], (w @ ratios)[:, 0]
    return Balance(own[:, 0], injected, ratios, residuals, powers[:, 0])


@dataclass(frozen=True, eq=False)
class Injections:
    analyser: Analyser
    places: Integers
    """(targets, 1 + neighbours): the frequency channel of the bus, and of those around it. The
    bus's own fills a row that has fewer."""

    def of(self, spectrum: Spectrum) -> Floats:
        """(targets, WIDTH), which is empty where the bus or all around it are lost."""
        live = ~spectrum.lost[self.places]
        whole = np.asarray(live.all(axis=1))
        live[:, 1:] &= self.places[:, 1:] != self.places[:, :1]
        usable = live[:, 0] & live[:, 1:].any(axis=1)
        features = np.full((len(live), WIDTH), np.nan)
        if usable.any():
            x = spectrum.coefficients[self.rows].T[self.places[usable]].astype(np.complex128)
            found = balance(x, live[usable, 1:], self.widths)
            parts = np.arcsinh(np.hstack([found.ratios.real, found.ratios.imag]) / _USUAL_RATIO)
            left = np.log(found.residuals / found.powers)
            features[usable] = np.column_stack([parts, left, *self._rotor(found), whole[usable]])
        return features

    def _rotor(self, found: Balance) -> list[Floats]:
        """The mean of α, β and γ, the spread of α and its logarithm, the mean and spread of ln ω,
        the mean of ln ζ, and the fit's gain over no injection and its loss to that by bands."""
        terms, products, logs = self._shapes
        weights = 1.0 / found.residuals.repeat(self.widths, axis=-1)
        gram = ((weights * np.abs(found.own) ** 2) @ products).reshape(len(weights), -1, 3, 3)
        pulls = ((weights * found.injected.conj() * found.own) @ terms).real.reshape(gram.shape[:3])
        inverse = np.linalg.inv(gram + _RIDGE * np.eye(3))
        solutions = (inverse @ pulls[..., None])[..., 0]
        gains = (solutions * pulls).sum(axis=-1)
        best = gains.max(axis=1)
        misfit = ((weights * np.abs(found.injected) ** 2).sum(axis=1) - best) / weights.shape[1]
        misfit = np.maximum(misfit, 0.1)
        chances = np.exp((gains - best[:, None]) / (_TEMPERATURE * misfit[:, None]))
        chances /= chances.sum(axis=1, keepdims=True)
        means, (resonance, damping) = (chances[..., None] * solutions).sum(axis=1), logs @ chances.T
        spread = (solutions[..., 0] - means[:, :1]) ** 2 + inverse[..., 0, 0]
        return [
            *np.arcsinh(means.T / _USUAL_RATIO),
            np.log((chances * spread).sum(axis=1)),
            means[:, 0].clip(-1.0, 1.0),
            *(resonance, np.sqrt(np.abs(chances @ logs[0] ** 2 - resonance**2)), damping),
            *(np.log1p(np.abs(best)), np.log(misfit)),
        ]

    @cached_property
    def rows(self) -> slice:
        return slice(self.analyser.bands[_FIRST_BAND].start, self.analyser.bands[-1].stop)

    @cached_property
    def widths(self) -> Integers:
        return self.analyser.widths[_FIRST_BAND:]

    @cached_property
    def _shapes(self) -> tuple[NDArray[Any], Floats, Floats]:
        """The terms of c (rows, grid × 3), their products (rows, grid × 9), and ln ω and ln ζ."""
        analyser = self.analyser
        # s and ω are in cycles a second.
        s = 1j * (np.arange(self.rows.start, self.rows.stop) + 1) * analyser.frame_rate
        s = s[:, None, None] / analyser.size
        omega, zeta = (each.reshape(-1, 1) for each in np.meshgrid(_RESONANCES_HZ, _DAMPINGS))
        terms = s ** np.array([2, 1, 0]) / (1 + 2 * zeta * s / omega + (s / omega) ** 2)
        products = (terms[..., None] * terms[..., None, :].conj()).real
        logs = np.log(np.hstack([omega, zeta]).T)
        return terms.reshape(len(s), -1), products.reshape(len(s), -1), logs
