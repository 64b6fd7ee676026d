"""PMUs and plant transducers: from a trajectory to a table of measurements and truth.

A measurement z of the true value x, in frame k, is

    z[k] = h(x)[k] + base (σ n[k] + b + o[k])

h is the PMU's filter followed by the instrument transformers, and base is one per unit in the
channel's units. n is white standard normal noise, with σ = 10^(−snr_db / 20). The bias b is
Gaussian, and constant through a scenario. o is zero but for the outliers. A dropout empties all of
one machine's measurements.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat, PositiveFloat

from mlse.core.arrays import Booleans, Floats
from mlse.core.channels import GEN_INPUTS, GEN_TERMINAL, STD, TIME, TRUE, gen_channels
from mlse.core.quantities import wrap_degrees
from mlse.core.settings import Settings
from mlse.simulation.sampling import NonNegativeRange, Range, draw, stream
from mlse.simulation.scenario import QUANTITIES, Trajectory

_ANGLES = [QUANTITIES.index("va_deg"), QUANTITIES.index("delta_deg")]
_SPEED = QUANTITIES.index("omega_pu")
_FILTER_TAPS = 128


class Sensors(Settings):
    """The sensor model. Sizes in per unit are on the machine's base, and in radians for angles."""

    frame_rate: float = Field(default=60.0, ge=1.0, le=1000.0)
    inputs: bool = True
    """Whether ``pm_mw`` and ``vf_pu`` are measured."""
    field_current: bool | None = None
    """Whether ``ifd_pu`` is measured."""
    filter_delay_s: float = Field(default=0.0, ge=0.0, le=1.0)
    snr_db: PositiveFloat = 65.0
    noise_pu: dict[Literal["vm", "va", "p", "q", "pm", "vf", "ifd"], PositiveFloat] | None = None
    """The noise's σ for single quantities, in place of that from ``snr_db``."""
    noisy_channels: tuple[str, ...] = ("*",)
    std_columns: bool = False
    bias_pu: NonNegativeFloat = 0.0
    wrap_angles: bool = True
    angle_offset_deg: Range = (0.0, 0.0)
    frequency_offset_hz: Range = (0.0, 0.0)
    dropout_share: float = Field(default=0.0, ge=0.0, le=0.5)
    dropout_frames: float = Field(default=5.0, ge=1.0)
    outlier_share: float = Field(default=0.0, ge=0.0, le=0.5)
    outlier_pu: NonNegativeRange = (0.05, 0.3)

    @property
    def quantities(self) -> tuple[str, ...]:
        inputs = GEN_INPUTS if self.inputs else ()
        return (*GEN_TERMINAL, *inputs, *(("ifd_pu",) if self.field_current else ()))

    def noise_of(self, quantity: str) -> float:
        """The noise's σ in per unit, for a quantity such as ``vm_pu``."""
        by_name = {str(name): std for name, std in (self.noise_pu or {}).items()}
        return by_name.get(quantity.partition("_")[0], 10.0 ** (-self.snr_db / 20.0))


class Wiring(NamedTuple):
    """Where the instruments stand and their errors, as in a ``MachineEntry``."""

    xt: float
    rt: float
    ct_phase_deg: float
    vf_gain: float


@dataclass(frozen=True)
class Offsets:
    """How far the grid's angle and frequency lie from the PMUs' reference in one scenario."""

    angle_offset_deg: float
    frequency_offset_hz: float


def draw_offsets(sensors: Sensors, seed: int) -> Offsets:
    random = stream(seed, "offsets")
    return Offsets(
        draw(sensors.angle_offset_deg, random), draw(sensors.frequency_offset_hz, random)
    )


def measure(
    trajectory: Trajectory,
    ratings_mva: Mapping[str, float],
    frequency_hz: float,
    sensors: Sensors,
    seed: int,
    wiring: Wiring | None = None,
) -> pd.DataFrame:
    """A scenario's table. ``ratings_mva`` lists the machines in the trajectory's order."""
    frames = int(trajectory.duration_s * sensors.frame_rate + 1e-6) + 1
    times = np.arange(frames) / sensors.frame_rate
    truth = trajectory.at(times)
    readings = truth.copy()
    if sensors.filter_delay_s > 0:
        readings[..., : len(GEN_TERMINAL)] = _filtered(trajectory, times, sensors.filter_delay_s)
    if wiring is not None:
        _apply_wiring(readings, np.array(list(ratings_mva.values())), wiring)

    offsets = draw_offsets(sensors, seed)
    for values, delay_s in ((truth, 0.0), (readings, sensors.filter_delay_s)):
        drift_deg = 360.0 * offsets.frequency_offset_hz * (times - delay_s)
        values[..., _ANGLES] += (offsets.angle_offset_deg + drift_deg)[:, None, None]
    truth[..., _SPEED] += offsets.frequency_offset_hz / frequency_hz

    columns = {TIME: times}
    for index, (machine, mva) in enumerate(ratings_mva.items()):
        lost = _dropouts(frames, sensors, stream(seed, "dropouts", machine))
        for quantity in sensors.quantities:
            (channel,), place = gen_channels(machine, [quantity]), QUANTITIES.index(quantity)
            base = _base_value(channel, mva)
            noisy = any(fnmatchcase(channel, pattern) for pattern in sensors.noisy_channels)
            noise_pu = sensors.noise_of(quantity) if noisy else 0.0
            errors = base * _errors_pu(frames, noise_pu, sensors, seed, channel)
            measured = np.where(lost, np.nan, readings[:, index, place] + errors)
            columns[channel] = _wrapped(channel, measured, sensors)
            if sensors.std_columns and noisy:
                columns[channel + STD] = np.where(np.isnan(measured), np.nan, base * noise_pu)
        for place, channel in enumerate(gen_channels(machine, QUANTITIES)):
            columns[channel + TRUE] = _wrapped(channel, truth[:, index, place], sensors)
    table = pd.DataFrame(columns)
    if trajectory.moved_limits:
        table.attrs["moved_limits"] = list(trajectory.moved_limits)
    return table


def _filtered(trajectory: Trajectory, times: Floats, delay_s: float) -> Floats:
    """The terminal quantities, (times, machines, 4), from filtered voltage and current phasors.

        V̂(t) = Σ w(τ) V(t − τ),   w(τ) ∝ T − |τ − T| for 0 < τ < 2T,   P + jQ = V̂ Î*

    and Î likewise. The triangular window is symmetric, so its group delay is T = ``delay_s`` at
    every frequency, and its gain is sinc²(f T).
    """
    lags = (np.arange(_FILTER_TAPS) + 0.5) * 2.0 * delay_s / _FILTER_TAPS
    weights = delay_s - np.abs(lags - delay_s)
    centre_deg = trajectory.at(times - delay_s)[..., QUANTITIES.index("va_deg")]
    voltage = np.zeros(centre_deg.shape, np.complex128)
    current = np.zeros(centre_deg.shape, np.complex128)
    for lag, weight in zip(lags, weights / weights.sum(), strict=True):
        vm, va, p, q = np.moveaxis(trajectory.at(times - lag)[..., : len(GEN_TERMINAL)], -1, 0)
        # Angles count from the window's centre, so that the result does not wrap.
        phasor = vm * np.exp(1j * np.radians(va - centre_deg))
        voltage += weight * phasor
        current += weight * np.conj((p + 1j * q) / phasor)
    power = voltage * np.conj(current)
    angle_deg = centre_deg + np.angle(voltage, deg=True)
    return np.stack([np.abs(voltage), angle_deg, power.real, power.imag], axis=-1)


def _apply_wiring(readings: Floats, mva: Floats, wiring: Wiring) -> None:
    """Move the readings, in place, to where and how the instruments take them.

    V' = V − (rt + j xt) I,   I' = I exp(j ct_phase),   P + jQ = V' I'*,   vf' = vf_gain vf
    """
    readings[..., QUANTITIES.index("vf_pu")] *= wiring.vf_gain
    if wiring.xt or wiring.rt or wiring.ct_phase_deg:
        vm, va, p, q = np.moveaxis(readings[..., : len(GEN_TERMINAL)], -1, 0)
        # Angles count from the terminal voltage's.
        current = (p - 1j * q) / (mva * vm)
        voltage = vm - complex(wiring.rt, wiring.xt) * current
        power = mva * voltage * np.conj(current * np.exp(1j * np.radians(wiring.ct_phase_deg)))
        read = np.abs(voltage), va + np.angle(voltage, deg=True), power.real, power.imag
        readings[..., : len(GEN_TERMINAL)] = np.stack(read, axis=-1)


def _errors_pu(frames: int, noise_pu: float, sensors: Sensors, seed: int, channel: str) -> Floats:
    """Noise, bias and outliers. Each has its own stream, so that one does not move the others."""
    noise = noise_pu * stream(seed, "noise", channel).standard_normal(frames)
    bias = sensors.bias_pu * stream(seed, "bias", channel).standard_normal()
    random = stream(seed, "outliers", channel)
    is_outlier = random.random(frames) < sensors.outlier_share
    spikes = random.choice([-1.0, 1.0], frames) * random.uniform(*sensors.outlier_pu, frames)
    return noise + bias + np.where(is_outlier, spikes, 0.0)


def _dropouts(frames: int, sensors: Sensors, random: np.random.Generator) -> Booleans:
    """The frames that one machine loses: a two-state Markov chain (Gilbert, 1960).

        P(lost → read) = 1 / dropout_frames
        P(read → lost) = P(lost → read) dropout_share / (1 − dropout_share)

    It starts connected, and each stay is drawn whole, from its geometric distribution.
    """
    lost = np.zeros(frames, np.bool_)
    p_recover = 1.0 / sensors.dropout_frames
    p_drop = p_recover * sensors.dropout_share / (1.0 - sensors.dropout_share)
    frame = 0
    while p_drop > 0 and frame < frames:
        start = frame + int(random.geometric(p_drop))
        frame = start + int(random.geometric(p_recover))
        lost[start:frame] = True
    return lost


def _base_value(channel: str, mva: float) -> float:
    """One per unit in the channel's units: a radian, 1, or the machine's MVA."""
    if channel.endswith("_deg"):
        return float(np.degrees(1.0))
    return 1.0 if channel.endswith("_pu") else mva


def _wrapped(channel: str, values: Floats, sensors: Sensors) -> Floats:
    return wrap_degrees(values) if sensors.wrap_angles and channel.endswith("_deg") else values
