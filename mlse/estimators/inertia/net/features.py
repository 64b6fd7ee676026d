"""A window's features: a swing pair for each target, and the cross-spectra of the leading EOFs.

A machine obeys the swing equation Pm − Pe = 2H dω/dt, but no PMU reads its rotor's speed. In a
narrow band, though, both sides are linear in the Fourier coefficients x of what PMUs do read. A
swing pair is two such combinations, learned so that

    a = uᵀx,    b = vᵀx,    a ≈ h b,    h = (H − mean H) / std H

Weighted least squares over the bands then gives h, whatever the size and colour of the load noise:

    ĥ = Σ w Re(a b*) / Σ w |b|²,    w = 1 / the band's residual variance

The best pair depends on the signal-to-noise ratio (SNR), so there is one for each of a few grades
of it. Where noise drowns the pair, the spatial patterns whose power rises or falls most with h
still tell something. The EOFs are after Schmitt (2018, chapter 2).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.net.spectra import BANDS, Analyser, Spectrum
from mlse.numerics.eof import cross_spectra, log_coordinates

OWN_FEATURES = 9 + 5 * BANDS
"""How many features each target has. The first is log H from its swing pair."""
FILTERS = 8
"""Per target and band: a and b, their tilts, two rising patterns and two falling ones."""
MODAL_MODES = 4
MODAL_BANDS = ((0, 4), (4, 6), (6, 7), (7, 8), (8, 9), (9, BANDS))
"""The runs of bands of the EOFs' cross-spectra, narrowest among the electromechanical modes."""

# Places among a target's features.
LOG_RESIDUAL, LOG_SNR = 1, 6
_SIGNAL_BANDS, _NOISE_BAND = range(4, 9), BANDS - 2
_FARTHEST_H = 5.0
_MODAL_RIDGE = 1e-4
_TINY = 1e-9


@dataclass(frozen=True)
class Reference:
    """The training set's mean cross-spectra, against which a window is measured."""

    scale: Floats
    """(BANDS, channels): each channel's RMS, by which its coefficients are divided."""
    precision: NDArray[Any]
    """(BANDS, channels, channels): Λ, the inverse of the scaled channels' cross-spectra."""

    def scaled(self, coefficients: NDArray[Any], bands: tuple[slice, ...]) -> list[NDArray[Any]]:
        """Each band's coefficients (rows, channels), over the channels' RMS in training."""
        scales = (1.0 / self.scale).astype(np.float32)
        return [coefficients[rows] * scale for rows, scale in zip(bands, scales, strict=True)]

    def log_powers(self, scaled: list[NDArray[Any]], live: Booleans) -> tuple[float, float]:
        """The log of the signal's power and of the noise's, as medians over the live channels.

        A channel's noise is what the other channels do not explain of it: |(Λx)ᵢ|² / Λᵢᵢ.
        """
        signal = np.mean([_power(scaled[band]) for band in _SIGNAL_BANDS], axis=0)
        precision = self.precision[_NOISE_BAND]
        noise = _power(scaled[_NOISE_BAND] @ precision.T) / precision.diagonal().real
        logs = np.log(np.median(np.array([signal, noise])[:, live], axis=1) + _TINY)
        return float(logs[0]), float(logs[1])

    def log_powers_of(self, spectrum: Spectrum, analyser: Analyser) -> tuple[float, float]:
        """The log of the signal's power and of the noise's, in a window with no lost channel."""
        return self.log_powers(self.scaled(spectrum.coefficients, analyser.bands), ~spectrum.lost)


@dataclass(frozen=True)
class Features(Reference):
    """The fitted map from spectra to features. The fields' names are those in a model file."""

    analyser: Analyser
    grades: Floats
    """(grades,), rising: the log SNR for which each set of filters was fitted."""
    filters: NDArray[Any]
    """(grades, BANDS, channels, FILTERS, targets)"""
    shapes: Floats
    """(frequency channels, modes): the EOFs."""
    whiteners: NDArray[Any]
    """(MODAL_BANDS, m, m), for the first m = MODAL_MODES modes, or as many as there are."""
    inertia: Floats
    """(2, targets): the mean and standard deviation of H in the training set, in seconds."""

    def of(self, spectrum: Spectrum) -> Floats:
        """A window's features: OWN_FEATURES for each target in turn, then those that all share."""
        scaled = self.scaled(spectrum.coefficients, self.analyser.bands)
        lost = np.flatnonzero(spectrum.lost)
        covariances = self.impute(scaled, lost)
        signal, noise = self.log_powers(scaled, ~spectrum.lost | spectrum.lost.all())
        moments = np.zeros((5, BANDS, self.inertia.shape[1]))
        # The variance of a that comes from imputing the lost channels.
        imputed = np.zeros(moments.shape[1:])
        # The moments are interpolated between the two nearest grades.
        for filters, corner in zip(self.filters, np.eye(len(self.grades)), strict=True):
            if share := np.interp(signal - noise, self.grades, corner):
                moments += share * self._moments(scaled, filters)
                weights = filters[:, lost, 0]
                imputed += share * np.abs((weights * (covariances @ weights.conj())).sum(axis=1))
        bridged = np.log1p(1000.0 * spectrum.bridged)
        quality = np.array([np.log(spectrum.share), signal - noise, noise, bridged])
        own = self._own(moments / np.exp(0.5 * (signal + noise)), imputed, quality)
        return np.concatenate([own.T.ravel(), self._modal(scaled)])

    def log_residuals(self, spectrum: Spectrum) -> Floats:
        """How far each swing pair is from a = h b, at the best h."""
        return self.of(spectrum)[LOG_RESIDUAL : self.inertia.shape[1] * OWN_FEATURES : OWN_FEATURES]

    def impute(self, scaled: list[NDArray[Any]], lost: NDArray[np.intp]) -> NDArray[Any]:
        """Put the Gaussian conditional mean in the lost channels, and give its covariance by band.

        With l the lost channels and o the others, x_l = −Λ_ll⁻¹ Λ_lo x_o, with covariance Λ_ll⁻¹.
        """
        links = self.precision[:, lost]
        covariances = np.linalg.inv(links[:, :, lost].astype(np.complex128))
        if lost.size:
            for x, link, covariance in zip(scaled, links, covariances, strict=True):
                x[:, lost] = 0.0
                x[:, lost] = -(x @ link.T) @ covariance.T
        return covariances

    def _moments(self, scaled: list[NDArray[Any]], filters: NDArray[Any]) -> NDArray[Any]:
        """Sums (5, BANDS, targets) of |a|², |b|², Re a b*, and the rising and falling powers."""
        flat = filters.reshape(*filters.shape[:2], -1)
        filtered = np.concatenate([x @ weights for x, weights in zip(scaled, flat, strict=True)])
        filtered = filtered.astype(np.complex128).reshape(len(filtered), *filters.shape[2:])
        detuning = np.concatenate(self.analyser.detuning)[:, None, None]
        a, b = (filtered[:, :2] + detuning * filtered[:, 2:4]).swapaxes(0, 1)
        powers = filtered[:, 4:].real ** 2 + filtered[:, 4:].imag ** 2
        rising, falling = (powers[:, ::2] + powers[:, 1::2]).swapaxes(0, 1)
        products = ((u * v.conj()).real for u, v in ((a, a), (b, b), (a, b)))
        starts = np.cumsum([0] + [len(x) for x in scaled[:-1]])
        return np.add.reduceat([*products, rising, falling], starts, axis=1)

    def _own(self, moments: Floats, imputed: Floats, quality: Floats) -> Floats:
        """Each target's own features (OWN_FEATURES, targets), from its swing pair's moments."""
        aa, bb, ab, rising, falling = moments + _TINY
        rows = self.analyser.widths[:, None]
        # The weights are first by the residual that training expects, then by this window's.
        weights = 1.0 / (1.0 + imputed)
        for _ in range(2):
            h = (weights * ab).sum(axis=0) / (weights * bb).sum(axis=0)
            h = h.clip(-_FARTHEST_H, _FARTHEST_H)
            residual = np.maximum(aa - 2.0 * h * ab + h**2 * bb, _TINY) / rows
            weights = 1.0 / (residual + 4.0 / rows)
        information = (weights * bb).sum(axis=0)
        mean, std = self.inertia
        # Each band's departure from the common h, in units of its standard error.
        departure = weights * (ab - h * bb) / np.sqrt(information)
        return np.vstack(
            [
                np.log(np.maximum(mean + std * h, 0.2 * mean)),
                (rows * np.log(residual)).sum(axis=0) / rows.sum(),
                np.log(information),
                np.log1p((weights * bb * imputed).sum(axis=0) / information),
                np.log(rising.sum(axis=0) / falling.sum(axis=0)),
                np.outer(quality, np.ones_like(mean)),
                np.arcsinh(departure),
                np.log(rising / falling),
                np.log((rising + falling) / rows),
                np.log(residual),
                np.log(bb / rows),
            ]
        )

    def _modal(self, scaled: list[NDArray[Any]]) -> Floats:
        """The shared features: the matrix logarithms of the EOFs' whitened cross-spectra."""
        frequency, bands = self.analyser.is_frequency, self.analyser.bands
        shapes = self.shapes[:, : self.whiteners.shape[1]]
        amplitudes = np.zeros((bands[-1].stop, shapes.shape[1]), np.complex128)
        for x, scale, rows in zip(scaled, self.scale, bands, strict=True):
            amplitudes[rows] = x[:, frequency] @ (scale[frequency, None] * shapes)
        merged = tuple(slice(bands[a].start, bands[b - 1].stop) for a, b in MODAL_BANDS)
        spectra = cross_spectra(amplitudes, merged)
        return log_coordinates(self.whiteners @ spectra @ self.whiteners, _MODAL_RIDGE).ravel()


def _power(coefficients: NDArray[Any]) -> Floats:
    power: Floats = (np.abs(coefficients).astype(np.float64) ** 2).mean(axis=0)
    return power
