"""The grid's frequency after a disturbance: its rate of change (RoCoF), and its nadir."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats

FAST_FRAMES_PER_S = 10
"""With fewer frames, the first second of a disturbance is not seen."""
SLOW_FIT_S = 8.0

_ROCOF_S = (-0.25, 0.75)
# A swing is local if the frequency then comes back by this share of its first change.
_FIRST_S, _REBOUND_S, _REBOUND, _TREND_S = 0.75, 2.0, 0.5, 5.0
_TREND_ERROR = 0.5
# Onsets in frames, decays in 1/s, frequencies in rad/s, and the frames that a reading averages.
_SLOW_GRID = (
    np.linspace(-2, 0.4, 25),
    np.geomspace(0.03, 0.8, 7),
    np.geomspace(0.1, 1.2, 14),
    [0, 1],
)
# The relative errors of the two curves' own forms.
_FAST_ERROR, _SLOW_ERROR = 0.04, 0.08
# A change with this share in one step is too fast for its readings, or is a glitch.
_ONE_STEP = 0.7
_MEDIAN_S, _STILL_FALLING_S = 0.2, 4.0
# A parabola through so many last seconds, or readings, must turn within so many more seconds,
# unless what it has to come is under this share of the depth.
_TAIL_S, _TAIL_FRAMES, _TURNING_S, _SETTLED = 2.5, 5, 2.0, 0.05


class Figure(NamedTuple):
    value: float = np.nan
    std: float = np.nan


def initial_rocof(frequency: Floats, onset: int, frame_rate: float, delay_s: float) -> Figure:
    """The RoCoF at the onset, in Hz/s.

    It is b in the least-squares fit f = a + b τ + c τ², where τ = max(t − t₀, 0). A slow start is
    noticed late, so t₀ is sought up to 0.25 s before the onset. Governors bend the curve and swings
    ripple it. Noise does not show how much that matters, so the standard deviation also holds how
    far a cubic disagrees. A filter that delays by d rounds off the first 2d, which are left out.
    """
    earliest, last = (round(seconds * frame_rate) for seconds in _ROCOF_S)
    delay = max(delay_s, 0.0) * frame_rate
    # The two frames of the angles' jump say nothing of the rotors.
    frames = np.r_[2 * earliest : 0, np.arange(2, last + 1) + round(2 * delay)]
    readings = frequency[onset + frames]

    def fitted(start: float, degree: int) -> tuple[float, float, float]:
        """The standard error of b, b itself, and the residuals' standard deviation."""
        time = np.maximum(frames - start, 0.0) / frame_rate
        inverse = np.linalg.pinv(design := np.vander(time, degree + 1, increasing=True))
        solution = inverse @ readings
        noise = np.linalg.norm(readings - design @ solution) / np.sqrt(len(frames) - degree - 2)
        return float(noise * np.linalg.norm(inverse[1])), float(solution[1]), float(noise)

    start = min(np.arange(earliest, delay + 0.1, 0.25), key=lambda start: fitted(start, 2)[2])
    (std, slope, _), (_, cubic, _) = fitted(start, 2), fitted(start, 3)
    return Figure(slope, float(np.linalg.norm([std, cubic - slope, _FAST_ERROR * slope])))


def spread_of_places(frequencies: Floats, onset: int, frame_rate: float) -> float:
    """How far the places' (frames, channels) first slopes scatter, as a share of their mean.

    The centre of inertia may be like any one of them, so this is at least half of the way to the
    furthest, and their number does not narrow it.
    """
    frames = np.arange(2, round(_ROCOF_S[1] * frame_rate) + 1)
    falls = frequencies[onset + frames] - np.median(frequencies[:onset], axis=0)
    slopes = np.linalg.lstsq(np.column_stack([frames, frames**2]), falls, rcond=None)[0][0]
    furthest = np.abs(slopes - slopes.mean()).max()
    return float(max(slopes.std(), furthest / 2) / max(abs(slopes.mean()), 1e-12))


def slow_rocof(frequency: Floats, onset: int, frame_rate: float) -> Figure:
    """The RoCoF at the onset from a reading every second or so, which may have gaps.

    Governors act before a parabola could be fitted. One inertia and one governor give

        f = a + b e^(−ατ) sin(βτ) / β + c (1 − e^(−ατ) (cos βτ + α sin(βτ) / β))

    whose first slope is b. It is linear in a, b and c. The fits on a grid of t₀, α and β are
    averaged by their likelihood, with the noise that the best one leaves. A reading may be a sample
    or a mean over its period, and both are on the grid.
    """
    frames = np.arange(max(onset - 5, 0), onset + round(SLOW_FIT_S * frame_rate))
    frames = frames[np.isfinite(frequency[frames])]
    if (frames >= onset).sum() < 4 or (frames < onset).sum() < 2:
        return Figure()
    start, alpha, beta, mean_of = (each.reshape(-1, 1, 1) for each in np.meshgrid(*_SLOW_GRID))
    within = mean_of * np.linspace(-0.4, 0.4, 5)
    time = np.maximum(frames[:, None] - onset - start + within, 0.0) / frame_rate
    decay, sine = np.exp(-alpha * time), np.sin(beta * time) / beta
    settling = 1 - decay * (np.cos(beta * time) + alpha * sine)
    design = np.stack([np.ones_like(time), decay * sine, settling], axis=2).mean(axis=3)
    inverse, readings = np.linalg.pinv(design), frequency[frames] - frequency[frames[0]]
    solutions = inverse @ readings
    squares = ((np.einsum("gfk,gk->gf", design, solutions) - readings) ** 2).sum(axis=1)
    noise = squares.min() / max(len(frames) - 6, 1) + (0.005 * np.ptp(readings)) ** 2 + 1e-12
    weights = np.exp((squares.min() - squares) / (2 * noise))
    slope = np.average(solutions[:, 1], weights=weights)
    variances = (solutions[:, 1] - slope) ** 2 + noise * (inverse[:, 1] ** 2).sum(axis=1)
    variance = np.average(variances, weights=weights) + (_SLOW_ERROR * slope) ** 2
    if np.abs(np.diff(readings)).max() > _ONE_STEP * np.ptp(readings):
        variance += slope**2
    return Figure(float(slope), float(np.sqrt(variance)))


def trend_behind_swing(frequency: Floats, onset: int, frame_rate: float) -> Figure | None:
    """The grid's RoCoF if the first fall is only a swing of the PMUs' own region, or else None.

    It is the slope of a line from the level before, and is no more than a rough figure.
    """
    change = _change(frequency, onset, frame_rate)[: round(_TREND_S * frame_rate)]
    first, second = (round(seconds * frame_rate) for seconds in (_FIRST_S, _REBOUND_S))
    peak = change[np.abs(change[:first]).argmax()]
    if not np.median(change[first:second] * peak) < (1 - _REBOUND) * peak**2:
        return None
    time = np.arange(1, len(change) + 1) / frame_rate
    slope = float(time @ change / (time @ time))
    return Figure(slope, _TREND_ERROR * abs(slope))


class Nadir(NamedTuple):
    frequency: Figure
    depth: float
    """From the level before."""
    is_reached: bool


def nadir(frequency: Floats, onset: int, frame_rate: float) -> Nadir:
    """The frequency furthest from the level before.

    If the frequency is still moving away at the end, the bars hold four more seconds of that. They
    bound the nadir only if it is turning by then.
    """
    change, before = _change(frequency, onset, frame_rate), pd.Series(frequency[:onset])
    furthest, second = int(np.abs(change).argmax()), max(round(frame_rate), 1)
    depth = float(change[furthest])
    away = change * np.sign(depth)
    back, falling = abs(depth) - away[-1], (away[-1] - away[-1 - second]) * frame_rate / second
    tail = away[-max(round(_TAIL_S * frame_rate), _TAIL_FRAMES) :]
    bend, slope, _ = np.polyfit(np.arange(1 - len(tail), 1) / frame_rate, tail, 2)
    is_settled = _STILL_FALLING_S * slope - back <= _SETTLED * abs(depth) + 2 * before.std()
    is_past = len(change) - furthest > _STILL_FALLING_S * frame_rate and back > _SETTLED * abs(
        depth
    )
    to_come = max(_STILL_FALLING_S * max(falling, slope) - back, 0.0)
    std = np.linalg.norm([before.std(), 0.02 * depth, to_come])
    lowest = Figure(float(before.median() + depth), float(std))
    return Nadir(lowest, depth, bool(is_settled or is_past or slope + 2 * bend * _TURNING_S < 0))


def _change(frequency: Floats, onset: int, frame_rate: float) -> Floats:
    """From the onset on, without spikes such as that of the angles' jump, and with gaps bridged."""
    series, width = pd.Series(frequency), 2 * round(_MEDIAN_S * frame_rate / 2) + 1
    smooth = series.interpolate(limit_direction="both").rolling(width, 1, center=True).median()
    return np.asarray(smooth[onset:] - series[:onset].median())
