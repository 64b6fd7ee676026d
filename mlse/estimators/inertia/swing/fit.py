"""The posterior of a machine's parameters, from the spectra of its terminal's f, P, Q and V.

The window's Fourier coefficients z leave a residual r = aᵀz in the machine's equations
(``terminal``). All four readings are noisy, so this is an errors-in-variables fit.
Gauss-Newton steps minimise

    Σ |r − t|² / v + ½ Σ ((θ − θ₀) / σ₀)²,        v = Σ nᵢ |aᵢ|² + u

over the parameters θ. t is the transient of the window's two ends, a smooth function of frequency
that takes the place of a taper. nᵢ is a meter's white noise, and u is what noise leaves unexplained
in each band. The Jacobian J is taken at the Wiener estimate of the true readings, which is
uncorrelated with r, so noise does not bias the fit.
With F = 2 Re(JᴴJ / v) and Λ = diag(σ₀⁻²), the posterior covariance is

    Σ = (F + Λ)⁻¹ = Σ F Σ + Σ Λ Σ

The first term is chance, and averages away over windows. The second does not.
"""

from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.estimators.inertia.swing.noise import BLOCK, filtered, meter_noise, wiener_filter
from mlse.estimators.inertia.swing.terminal import (
    DAMPING,
    DELAY,
    ENERGY,
    LOGARITHMS,
    POWER_LAG,
    PRIOR_MEAN,
    PRIOR_STD,
    RATING,
    RESISTANCE,
    ROTOR_CIRCUITS,
    Complexes,
    Terminal,
)

BAND_HZ = (0.08, 3.0)

_NOISE_HZ, _SWINGS_HZ, _BANDS = (1.5, 7.0), 2.0, 8
_END_LAGS_S = np.array([0.1, 0.5, 3.0])
# What the equations leave out, as a share of the frequency's term: at 0 Hz, and more at the top.
_LEFT_OUT = (0.01, 0.03)
# Chance alone raises a band's residual power by up to this factor.
_BY_CHANCE = 1.3
# These have Student's t for a prior: a converter's damping, say, is far beyond any machine's.
_HEAVY_TAILED = [*ROTOR_CIRCUITS, RESISTANCE, DELAY, POWER_LAG, DAMPING]
# Later steps are halved, since a fit that has not settled by then is going to and fro.
_FEWEST_STEPS, _FULL_STEPS, _STEPS = 4, 9, 20
_LONGEST_STEP, _STEP_DAMPING, _SETTLED = 0.7, 2.0, 0.1


class Posterior(NamedTuple):
    """Each array is (machines,)."""

    energy_mws: Floats
    delay_s: Floats
    power_lag_s: Floats
    chance: Floats
    """The relative standard deviation that averages away over windows."""
    steady: Floats
    """The one that does not."""
    unexplained: Floats
    """u, as a share of the power of ΔP."""
    snr: Floats
    """The power of ΔP over v."""
    surprise: Floats
    """Σ ((θ − θ₀) / σ₀)²"""
    moved: Floats
    """The last step in ln E, in standard deviations."""


class _Band(NamedTuple):
    """The frequencies that are fitted."""

    s: Complexes
    ends: Complexes
    """(terms, frequencies): the shapes that make up the transient."""
    hats: Floats
    """(bands, frequencies): overlapping triangles."""

    @classmethod
    def of(cls, hz: Floats) -> "_Band":
        s, place = 2j * np.pi * hz, np.sqrt(hz)
        ends = np.array([s**0, s / 10, (s / 10) ** 2, 1 / s, *(1 / (1 + _END_LAGS_S[:, None] * s))])
        centres = np.linspace(place[0], place[-1], _BANDS)
        return cls(s, ends, np.array([np.interp(place, centres, one) for one in np.eye(_BANDS)]))

    def smooth(self, power: Floats) -> Floats:
        return np.asarray(power @ (self.hats.T / self.hats.sum(axis=1)) @ self.hats)


class _Readings(NamedTuple):
    z: Complexes
    """(4, machines, frequencies)"""
    point: Floats
    noise: Floats
    """(4, machines, 1), as is ``point``."""
    wiener: Complexes
    prior: Floats
    """(machines, parameters): θ₀."""

    def take(self, machines: Integers) -> "_Readings":
        z, point, noise = self.z[:, machines], self.point[:, machines], self.noise[:, machines]
        return _Readings(z, point, noise, self.wiener[machines], self.prior[machines])


def posterior(spectra: Complexes, hz: Floats, point: Floats, nominal_hz: float) -> Posterior:
    """Fit spectra (4, machines, frequencies) around the mean readings (4, machines, 1)."""
    fitted = np.flatnonzero((hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1]))
    fitted = fitted[: len(fitted) // BLOCK * BLOCK]
    high = (hz >= _NOISE_HZ[0]) & (hz <= _NOISE_HZ[1])
    band, z = _Band.of(hz[fitted]), np.ascontiguousarray(spectra[..., fitted])
    noise = meter_noise(spectra[..., high], hz[high])[..., None]
    prior = _prior_mean(z, band.s, point, nominal_hz)
    readings = _Readings(z, point, noise, wiener_filter(z[1:] / np.sqrt(noise[1:])), prior)
    unknowns = np.hstack([prior, np.zeros((len(prior), len(band.ends)))])
    found, active = np.zeros((len(Posterior._fields) - 3, len(prior))), np.arange(len(prior))
    for step in range(_STEPS):
        change, found[:, active] = _step(band, readings.take(active), unknowns[active])
        reach = np.abs(change[:, LOGARITHMS]).max(axis=1) / _LONGEST_STEP
        unknowns[active] += change / np.maximum(reach, 1 + (step >= _FULL_STEPS))[:, None]
        unsettled = (found[-1, active] > _SETTLED) | (reach > 0.5) | (step < _FEWEST_STEPS - 1)
        if not (active := active[unsettled]).size:
            break
    energy = np.exp(unknowns[:, ENERGY]) * nominal_hz / 2
    return Posterior(energy, unknowns[:, DELAY], unknowns[:, POWER_LAG], *found)


def _prior_mean(z: Complexes, s: Complexes, point: Floats, nominal_hz: float) -> Floats:
    """θ₀, with the sizes of a classical machine below and above its resonance:

    Δf = −ΔP f₀ / 2Es − x s ΔP / 2πS
    """
    (f, p), hz = z[:2], s.imag / (2 * np.pi)

    def log_ratio(a: Complexes, b: Complexes, where: Integers) -> Floats:
        above, below = (np.linalg.norm(x[:, where], axis=1) + 1e-30 for x in (a, b))
        return np.asarray(np.log(above / below))

    mean = np.tile(PRIOR_MEAN, (len(f), 1))
    mean[:, ENERGY] = log_ratio(p, (s + 1) * f, np.flatnonzero((hz > 0.15) & (hz < 0.6)))
    rating = log_ratio(0.3 * s * p / (2 * np.pi), f, np.flatnonzero(hz > 0.7 * hz[-1]))
    # Noise may hide the reactance, but H is 5 s or so, and no machine gives more than its rating.
    usual = mean[:, ENERGY] + np.log(nominal_hz / 10)
    least = np.log(np.hypot(*point[1:3, :, 0]) + 1e-30)
    mean[:, RATING] = np.maximum(rating.clip(usual - 2.5, usual + 1), least)
    return mean


def _step(band: _Band, readings: _Readings, unknowns: Floats) -> tuple[Floats, Floats]:
    """The change of the parameters and the transient, and the posterior's figures after τ."""
    z, count, hz = readings.z, len(PRIOR_MEAN), band.s.imag / (2 * np.pi)
    model = Terminal.at(unknowns[:, :count], band.s, readings.point)
    gains, transient = model.gains(), unknowns[:, count:] @ band.ends
    residual = (gains * z).sum(axis=0) + transient
    noises = readings.noise * np.abs(gains) ** 2
    left_out = _LEFT_OUT[0] + _LEFT_OUT[1] * (hz / BAND_HZ[1]) ** 2
    noises[0] += band.smooth(np.abs(z[0]) ** 2) * np.abs(left_out * model.rotor) ** 2
    expected = noises.sum(axis=0)
    variance = expected * np.maximum(band.smooth(np.abs(residual) ** 2 / expected), 1)

    jacobian = model.jacobian(_denoised(readings, gains, transient, noises[0]))
    ends = np.broadcast_to(band.ends, (len(unknowns), *band.ends.shape))
    rows = (
        np.concatenate([jacobian, ends, residual[:, None]], axis=1) * np.sqrt(2 / variance)[:, None]
    )
    real = np.ascontiguousarray(rows).view(np.float64)
    products = real[:, :-1] @ real.swapaxes(1, 2)
    information, gradient = products[..., :-1], products[..., -1]

    departure = unknowns[:, :count] - readings.prior
    precision = 1e-9 * np.einsum("mii->mi", information)
    precision[:, :count] += PRIOR_STD**-2.0
    precision[:, _HEAVY_TAILED] = 1 / (PRIOR_STD**2 + departure**2 / 2)[:, _HEAVY_TAILED]
    gradient[:, :count] += precision[:, :count] * departure
    identity, damping = np.eye(unknowns.shape[1]), np.zeros(unknowns.shape[1])
    damping[LOGARITHMS] = _STEP_DAMPING
    information += precision[:, None] * identity
    change = -np.linalg.solve(information + damping * identity, gradient[..., None])[..., 0]
    covariance = np.linalg.inv(information)[:, ENERGY]

    total, steady = np.abs(covariance[:, ENERGY]), (covariance**2 * precision).sum(axis=1)
    swings, power = hz < _SWINGS_HZ, band.smooth(np.abs(z[1]) ** 2) + 1e-30
    excess = np.maximum(1 - _BY_CHANCE * expected / variance, 0.0)
    figures = [
        np.sqrt(np.maximum(total - steady, 0.0)),
        np.sqrt(steady),
        excess[:, swings].sum(axis=1) / (power / variance)[:, swings].sum(axis=1),
        ((power - readings.noise[1]) / variance)[:, swings].mean(axis=1),
        (precision[:, :count] * departure**2).sum(axis=1),
        np.abs(change[:, ENERGY]) / np.sqrt(total),
    ]
    return np.asarray(change, np.float64), np.array(figures)


def _denoised(
    readings: _Readings, gains: Complexes, transient: Complexes, frequency_noise: Floats
) -> Complexes:
    """The true readings' mean: P, Q and V filtered, and then updated by f through r = 0."""
    z, scale = readings.z, np.sqrt(readings.noise[1:])
    a = gains[1:] * scale
    first, lever = filtered(readings.wiener, z[1:] / scale), filtered(readings.wiener, a.conj())
    innovation = gains[0] * z[0] + transient + (a * first).sum(axis=0)
    best = first - lever * (innovation / ((a * lever).sum(axis=0).real + frequency_noise))
    return np.concatenate([[-((a * best).sum(axis=0) + transient) / gains[0]], best * scale])
