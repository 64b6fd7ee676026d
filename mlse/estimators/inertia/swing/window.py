"""Each machine's kinetic energy from one window of ambient data, or why it has none."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.swing.fit import BAND_HZ, Posterior, posterior
from mlse.estimators.inertia.swing.terminal import Complexes
from mlse.estimators.inertia.swing.wiring import q_is_reversed, swapped

SHORTEST_S, FEWEST_FRAMES_PER_S = 20.0, 10.0

_MODEL_ERROR = 0.015
# The relative bias for each unit of the unexplained share of ΔP and of the noise's share, and for
# each second of a delay that was not stated, whose filter's form is unknown.
_BIAS_BY_TORQUE, _BIAS_BY_NOISE, _BIAS_BY_DELAY = 8.0, 0.2, 0.6
# The same for each second by which the powers lag the frequency, beyond a PMU's own differences.
_BIAS_BY_POWER_LAG, _USUAL_POWER_LAG_S = 2.5, 0.018
# The same for each unit of surprise beyond what sound machines have.
_BIAS_BY_SURPRISE, _USUAL_SURPRISE = 0.008, 8.0
# A rounded frequency that changes fewer times a second has an error that is no longer white, and
# that follows the swings.
_BIAS_BY_ROUNDING, _ENOUGH_CHANGES, _FEWEST_CHANGES, _FEWEST_LEVELS = 0.1, 7.5, 3.0, 5
_MOST_UNEXPLAINED, _MOST_SURPRISE, _MOST_STD, _LEAST_SNR = 0.005, 40.0, 0.25, 0.2
_MOST_DELAY_S = 0.25
# One frequency is alone if so wide a band has the first share of the power of dP/dt. The second is
# enough if what lies beside it gives no sharp fit.
_PEAK_HZ, _ALONE, _DOMINANT, _SHARP = 0.2, 0.98, 0.7, 0.06
# A machine is idle below this share of its largest power, or this many of its steps in a frame.
_IDLE, _IDLE_STEPS = 0.02, 1.5
# The equations are linear within this share of the rating, at an H of 5 s, and of the voltage.
_MOST_POWER_RANGE, _MOST_VOLTAGE_RANGE, _LEAST_VOLTAGE = 0.3, 0.1, 0.5


class Energies(NamedTuple):
    """Each array is (machines,). The numbers are NaN where there is a refusal."""

    energy_mws: Floats
    chance: Floats
    """The relative standard deviation that averages away over windows."""
    steady: Floats
    """The one that does not."""
    refusal: NDArray[np.str_]
    """A code of ``reason``, or the empty string."""


def linear_std(log_std: Floats) -> Floats:
    """The relative standard deviation of which two reach as high as two of ln E do."""
    return np.asarray(np.expm1(2 * log_std) / 2)


def window_energies(
    terminals: Floats, frame_rate: float, nominal_hz: float, delay_s: float = 0.0
) -> Energies:
    """Fit terminals (frames, machines, 4): f in Hz, P in MW, Q in Mvar and V in per unit.

    The window lasts ``SHORTEST_S`` or more. A machine with a NaN is refused as ``missing``. The
    frequency is taken as the angle's difference over one frame, and ``delay_s`` later than that.
    """
    signals = np.ascontiguousarray(terminals.transpose(2, 1, 0), dtype=np.float64)
    refusal = operating_refusals(signals, frame_rate)
    numbers = np.full((3, len(refusal)), np.nan)
    if (live := refusal == "").any():
        numbers[:, live], refusal[live] = _fitted(signals[:, live], frame_rate, nominal_hz, delay_s)
    numbers[:, refusal != ""] = np.nan
    energy, chance, steady = numbers
    return Energies(energy, chance, steady, refusal)


def operating_refusals(signals: Floats, frame_rate: float) -> NDArray[np.str_]:
    """Why a machine of signals (4, machines, frames) is not running steadily, if it is not.

    Power that reads zero may be a unit that is off or a PMU that has lost its current, so it gives
    no energy of zero.
    """
    second, (_, p, q, v) = round(frame_rate), signals
    power = (p + 1j * q)[:, : p.shape[1] // second * second].reshape(len(p), -1, second)
    sizes, steps = np.abs(power.mean(axis=2)), np.abs(np.diff(power)).mean(axis=2)
    largest = np.fmax.reduce(sizes, axis=1, keepdims=True)
    idle = sizes <= np.maximum(_IDLE * largest, _IDLE_STEPS * steps)
    never = idle.any(axis=1) & ((idle | np.isnan(sizes)).all(axis=1) | (p == 0).all(axis=1))
    return _first(
        {
            "no-power": never,
            "start-stop": idle.any(axis=1),
            "missing": np.asarray(~np.isfinite(signals).all(axis=(0, 2))),
            "no-voltage": v.min(axis=1) < _LEAST_VOLTAGE,
            "frozen": (np.ptp(signals, axis=2) == 0).any(axis=0),
            "disturbance": np.ptp(v, axis=1) > _MOST_VOLTAGE_RANGE,
        }
    )


def _fitted(
    signals: Floats, frame_rate: float, nominal_hz: float, delay_s: float
) -> tuple[Floats, NDArray[np.str_]]:
    frames, point = signals.shape[-1], signals.mean(axis=2, keepdims=True)
    line = np.linspace(signals[..., 0], signals[..., -1], frames, axis=-1)
    spectra, hz = rfft(signals - line, norm="ortho"), rfftfreq(frames, 1 / frame_rate)
    late_s = delay_s + 0.5 / frame_rate
    spectra[0] *= np.exp(2j * np.pi * hz * late_s) / np.sinc(hz / frame_rate)
    fit = posterior(spectra, hz, point, nominal_hz)
    fits = _fits(fit)

    # A pump or a condenser takes power too, and fits as it is.
    takes = point[1, :, 0] < -_IDLE * np.abs(point[2, :, 0])
    if takes.any():
        signs = np.array([1, -1, 1, 1])[:, None, None]
        other = posterior(signs * spectra[:, takes], hz, signs * point[:, takes], nominal_hz)
        takes[takes] = _fits(other)
    reverse_q = q_is_reversed(spectra, hz)
    band = (hz >= BAND_HZ[0]) & (hz <= BAND_HZ[1])
    f, p = spectra[:2, :, band]
    # A machine that the grid swings takes in the swings' energy, ∫ ΔP Δω dt < 0.
    is_source = (p * f.conj()).real.sum(axis=1) > 0
    own_torque = (fit.unexplained > _MOST_UNEXPLAINED) & (fit.surprise < _MOST_SURPRISE)
    changes = (np.diff(signals[0]) != 0).mean(axis=1)
    levels = np.count_nonzero(np.diff(np.sort(signals[0])), axis=1) + 1
    rounding = np.where(changes < 0.5, np.maximum(_ENOUGH_CHANGES / frame_rate / changes - 1, 0), 0)
    biases = (
        fit.steady,
        _BIAS_BY_TORQUE * fit.unexplained,
        _BIAS_BY_NOISE / np.maximum(fit.snr, 1e-3),
        _BIAS_BY_DELAY * fit.delay_s,
        _BIAS_BY_POWER_LAG * np.maximum(fit.power_lag_s - fit.delay_s - _USUAL_POWER_LAG_S, 0),
        _BIAS_BY_SURPRISE * np.maximum(fit.surprise - _USUAL_SURPRISE, 0),
        _BIAS_BY_ROUNDING * rounding,
        _MODEL_ERROR,
    )
    steady = np.sqrt(sum(np.square(bias) for bias in biases))
    rating = np.maximum(fit.energy_mws / 5, np.hypot(*point[1:3, :, 0]))
    std, peak = np.hypot(fit.chance, steady), _peak_share(p, hz[band])
    refusals = {
        "rounded": (changes * frame_rate < _FEWEST_CHANGES) | (levels < _FEWEST_LEVELS),
        "swapped": swapped(spectra, hz),
        "reversed": takes | (reverse_q & (fits | (point[1, :, 0] < 0) | ~is_source)),
        "disturbance": np.ptp(signals[1], axis=1) > _MOST_POWER_RANGE * rating,
        "self-excited": ~fits & is_source & (fit.snr > _LEAST_SNR) & (rounding == 0),
        "single-frequency": (peak > _ALONE) | ((peak > _DOMINANT) & ~(fits & (std < _SHARP))),
        "unexplained-power": own_torque & (rounding == 0),
        "model-mismatch": ~fits & (rounding == 0),
        "noisy": ~(fits & (std < _MOST_STD)),
    }
    return np.array([fit.energy_mws, fit.chance, steady]), _first(refusals)


def _fits(fit: Posterior) -> Booleans:
    usual = (fit.unexplained <= _MOST_UNEXPLAINED) & (fit.surprise < _MOST_SURPRISE)
    return usual & (fit.moved < 0.5) & (np.abs(fit.delay_s) < _MOST_DELAY_S)


def _peak_share(p: Complexes, hz: Floats) -> Floats:
    """The largest oscillation's share of dP/dt. One alone cannot tell E from the reactances."""
    # The second difference over frequency is a Hann taper.
    power, width = np.abs(np.diff(p, 2) * hz[1:-1]) ** 2, round(_PEAK_HZ / (hz[1] - hz[0]))
    peak = width * uniform_filter1d(power, width, mode="constant").max(axis=1)
    return np.asarray(peak / power.sum(axis=1))


def _first(refusals: dict[str, Booleans]) -> NDArray[np.str_]:
    return np.select([*refusals.values()], [*refusals], "").astype("U20")
