"""Fitting the swing equation, 2H dω/dt = Pm − Pe, to the seconds around a disturbance."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from mlse.core.arrays import Floats

_SMOOTHING_S = 0.15
_MODEL_ERROR = 0.005
"""What the regression leaves unexplained, as a share of the largest change in frequency."""


class Fit(NamedTuple):
    value: float
    std: float
    normalised_rms: float
    """The RMS of the residuals over their expected standard deviation."""


def inverse_inertia(terminal: Floats, jump: range, frame_rate: float, nominal_hz: float) -> Fit:
    """1 / H from one machine's f, P, Q and V (frames, 4), per unit on its own base.

    ``jump`` has the frames in which the terminal's angle jumps.

    The terminal frequency is the rotor's speed less the rate of change of the load angle:

        Δf = −∫ΔP dt / 2H + ∫ΔPm dt / 2H − d(δ − θ)/dt / ω₀

    The load angle is taken as a sum of lags of the terminal readings, and ΔPm as a sum of lags of
    the speed. That is a linear regression Δf = A β, whose first coefficient is 1 / H. The other
    regressors are nearly collinear over a few seconds, so β has a wide Gaussian prior N(β₀, Σ₀)
    around what is usual for a machine. With the residuals' standard deviation σ, the posterior is

        Σ = (AᵀA / σ² + Σ₀⁻¹)⁻¹,    β = β₀ + Σ Aᵀ (Δf − A β₀) / σ²
    """
    period, frames, onset = 1.0 / frame_rate, np.arange(len(terminal)), jump.start

    def change(x: Floats) -> Floats:
        return x - float(x[:onset].mean())

    def lag(x: Floats, seconds: float) -> Floats:
        decay = np.exp(-period / seconds)
        lagged: Floats = lfilter([1.0 - decay], [1.0, -decay], x, axis=0)
        return lagged

    def angle_rate(angle: Floats) -> Floats:
        """An angle's backward difference, as a frequency in per unit."""
        return np.diff(angle, prepend=angle[0]) * frame_rate / (2 * np.pi * nominal_hz)

    def integral(x: Floats) -> Floats:
        """The running integral, averaged over the last frame as a PMU's frequency is."""
        return np.convolve(np.cumsum(x), [0.25, 0.5, 0.25])[: len(x)] * period

    f, p, q, v = terminal.T
    angle = change(np.arctan2(p, v**2 + q))
    f, p, q, v = map(change, (f, p, q, v))
    speed = f + angle_rate(0.5 * angle + 0.4 * lag(angle, 0.4))
    # Each regressor, with the prior mean and standard deviation of its coefficient.
    terms = [
        (-integral(p) / 2, 0.2, 1.0),
        (np.ones(len(f)), 0.0, 1.0),
        (frames * period, 0.0, 1e-5),
        (1.0 * (frames >= onset), 0.0, 3e-4),
        *((1.0 * (frames == frame), 0.0, 1e-2) for frame in jump),
        (-angle_rate(angle), 0.5, 0.5),
        (-angle_rate(lag(angle, 0.08)), 0.0, 0.3),
        (-angle_rate(lag(angle, 0.4)), 0.4, 0.5),
        *((-angle_rate(x), 0.0, 0.2) for x in (q, lag(q, 0.4))),
        *((-angle_rate(x), 0.0, 0.5) for x in (v, lag(v, 0.4))),
        (-integral(lag(speed, 0.1)), 0.5, 1.0),
        (-integral(lag(speed, 0.5)), 0.0, 0.5),
        (-integral(lag(speed, 2.0)), 0.5, 2.0),
    ]
    regressors, prior_mean, prior_std = map(np.array, zip(*terms, strict=True))
    # Noise in the derivatives would bias the fit, so both sides pass the same filter.
    smooth = lag(lag(np.column_stack([*regressors, f]), _SMOOTHING_S), _SMOOTHING_S)
    noise = np.diff(f[:onset], 2).std() / np.sqrt(6)
    sigma = np.hypot(_MODEL_ERROR * np.abs(f[jump.stop :]).max(), noise) + 1e-12
    design = smooth[:, :-1] * prior_std / sigma
    target = (smooth[:, -1] - smooth[:, :-1] @ prior_mean) / sigma
    covariance = np.linalg.inv(design.T @ design + np.eye(len(prior_mean)))
    solution = covariance @ design.T @ target
    # A coefficient three standard deviations from its prior counts as a residual of one.
    rms = float(np.sqrt(np.mean((target - design @ solution) ** 2) + np.mean(solution**2) / 9))
    std = prior_std[0] * np.sqrt(covariance[0, 0]) * max(rms, 1.0)
    return Fit(float(prior_mean[0] + prior_std[0] * solution[0]), float(std), rms)
