"""What the PMUs of an ambient run measure.

    f[k] = f₀ + (θ[k] − θ[k − 1]) frame_rate / 2π

is a bus's frequency, from its voltage angle θ. It and the machines' P, Q and V pass a triangular
window of length T and a delay τ, whose response is

    sinc²(ν T / 2) exp(−j 2π ν τ)

at the frequency ν. Then come the instrument transformers' gains, white Gaussian noise, and the
rounding of the frequency.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from mlse.core.arrays import Floats
from mlse.simulation.ambient.recipe import AmbientSensors
from mlse.simulation.andes.ambient.run import Machine, Response
from mlse.simulation.sampling import draw, stream

_PADDING_S = 2.0


@dataclass(frozen=True)
class Pmus:
    """What the PMUs of one run have in common."""

    frequency_std_hz: float
    terminal_std_pu: float
    filter_s: float
    frequency_delay_s: float
    frequency_step_hz: float


def draw_pmus(sensors: AmbientSensors, seed: int) -> Pmus:
    level, random = float(stream(seed, "level").choice(sensors.noise_levels)), stream(seed, "pmus")
    return Pmus(
        level * sensors.frequency_std_hz,
        level * sensors.terminal_std_pu,
        draw(sensors.filter_s, random),
        draw(sensors.frequency_delay_s, random),
        float(random.choice(sensors.frequency_steps_hz)),
    )


@dataclass(frozen=True)
class Recorder:
    """The PMUs of a grid: one at every bus for frequency, which also reads the bus's machines."""

    buses: Sequence[str]
    machines: Mapping[str, Machine]
    frequency_hz: float
    frame_rate: float
    skipped: int
    """The settling frames before a table's first: at least one, for the first frequency."""

    def measured(
        self, response: Response, sensors: AmbientSensors, pmu_seed: int, noise_seed: int
    ) -> dict[str, Floats]:
        """Each channel's readings. ``pmu_seed`` draws what lasts, and ``noise_seed`` the noise."""

        def noisy(quantity: str, values: Floats, std: Floats | float) -> Floats:
            return values + std * stream(noise_seed, "noise", quantity).standard_normal(
                values.shape
            )

        pmus, random = draw_pmus(sensors, pmu_seed), stream(pmu_seed, "each pmu")
        skews = random.uniform(*sensors.skew_s, len(self.buses))
        turns = np.diff(response.va_rad, axis=0) / (2 * np.pi)
        deviation = self._filtered(turns * self.frame_rate, pmus, skews + pmus.frequency_delay_s)
        f_hz = noisy("f_hz", self.frequency_hz + deviation, pmus.frequency_std_hz)
        if step := pmus.frequency_step_hz:
            f_hz = step * np.round(f_hz / step)
        places = [self.buses.index(machine.bus) for machine in self.machines.values()]
        terminals = {"f_hz": f_hz[:, places]}
        if sensors.terminals:
            mva = np.array([machine.mva for machine in self.machines.values()])
            voltage, current = random.uniform(*sensors.gain, (2, len(mva)))
            power = voltage * current, mva
            scales = {"p_mw": power, "q_mvar": power, "vm_pu": (voltage, np.ones_like(mva))}
            for quantity, (gain, unit) in scales.items():
                true = gain * self._filtered(getattr(response, quantity)[1:], pmus, skews[places])
                terminals[quantity] = noisy(quantity, true, unit * pmus.terminal_std_pu)
        columns = {f"bus.{bus}.f_hz": own for bus, own in zip(self.buses, f_hz.T, strict=True)}
        for quantity, values in terminals.items():
            columns |= zip(
                (f"gen.{name}.{quantity}" for name in self.machines), values.T, strict=True
            )
        return self._metered(columns, sensors, pmu_seed)

    def _filtered(self, values: Floats, pmus: Pmus, delays_s: Floats) -> Floats:
        """The table's frames, from values that begin at the run's second frame."""
        if pmus.filter_s or delays_s.any():
            frames, pad = len(values), round(_PADDING_S * self.frame_rate)
            size = next_fast_len(frames + 2 * pad, real=True)
            # Mirrored through its ends and less its trend, a series joins up with no jump.
            ends = (pad, size - frames - pad)
            padded = np.pad(values, (ends, (0, 0)), "reflect", reflect_type="odd")
            slope = (padded[-1] - padded[0]) / (size - 1)
            steps, hertz = np.arange(size)[:, None], rfftfreq(size, 1 / self.frame_rate)[:, None]
            gain = np.sinc(hertz * pmus.filter_s / 2) ** 2 * np.exp(-2j * np.pi * hertz * delays_s)
            padded = irfft(gain * rfft(padded - slope * steps, axis=0), size, axis=0)
            values = (padded + slope * (steps - delays_s * self.frame_rate))[pad : pad + frames]
        return values[self.skipped - 1 :]

    def _metered(
        self, columns: dict[str, Floats], sensors: AmbientSensors, seed: int
    ) -> dict[str, Floats]:
        """The columns less those of plants with no PMU, and with those of lost PMUs empty."""
        plants = [name for name in self.machines if name in (sensors.plants or self.machines)]
        count = round(sensors.lost_plants * len(plants))
        live = stream(seed, "lost").permutation(plants).tolist()[count:]

        def elements(machines: Sequence[str]) -> set[str]:
            return {e for m in machines for e in (f"gen.{m}", f"bus.{self.machines[m].bus}")}

        absent = elements(list(self.machines)) - elements(plants)
        lost = elements(plants) - elements(live)
        return {
            name: np.full_like(values, np.nan) if element in lost else values
            for name, values in columns.items()
            if (element := name.rpartition(".")[0]) not in absent
        }
