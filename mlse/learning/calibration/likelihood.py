"""The unknowns of one unit's fit, their prior, and the innovations that they give.

The unknowns θ are the machine's parameters and, as nuisance parameters, the generic controls' and
the noise levels. Most are logarithms, so the Gaussian prior is log-normal in them. For each θ, the
extended Kalman filter (``ekf``) gives innovations e with variances S, and the likelihood is the
product of their densities (``fisher_scoring``).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, signal

from mlse.core.arrays import Booleans, Floats
from mlse.core.machines_file import ABSOLUTE, ORDER, MachineEntry, ParameterDistribution
from mlse.estimators.generators.genrou import genrou_dynamics
from mlse.learning.calibration import ekf
from mlse.learning.calibration.ekf import CHANNELS, IFD, VA, VF, VM, P, Q
from mlse.learning.calibration.events import SWING_BAND_HZ, Stretch

WASHOUT_S, LEAD_LAG_S = 5.0, 0.04

# Each prior is a typical value and a standard deviation: of the logarithm, unless it is _SIGNED.
_EXCITER = {
    **{"gain": (100.0, 1.0), "transient_gain": (20.0, 1.2), "ceiling": (6.0, 0.4)},
    **{"regulator_s": (5.0, 1.0), "exciter_s": (0.1, 1.2)},
    **{"stabiliser_gain": (0.0, 15.0), "stabiliser_lead": (0.0, 3.0)},
    **{"stabiliser_second_lead": (0.0, 0.2), "stabiliser_limit": (0.08, 0.5)},
}
_GOVERNOR = {
    **{"droop_gain": (15.0, 1.2), "valve_s": (0.5, 0.8), "chest_s": (0.1, 1.2)},
    **{"reheat_s": (6.0, 0.8), "fast_share": (0.3, 0.5), "torque_slope": (0.5, 0.5)},
}
_SIGNED = {
    *("stabiliser_gain", "stabiliser_lead", "stabiliser_second_lead"),
    *("fast_share", "torque_slope", *ABSOLUTE),
}
# Standard deviations per root second, of which the active ones are per unit of activity's root.
_PROCESS_NOISE = {
    **{"bend_quiet": (0.03, 3.0), "bend_active": (5.0, 2.0), "level": (0.3, 1.5)},
    **{"jump": (0.15, 0.7)},
    **{"flux_quiet": (3e-5, 2.0), "flux_active": (1e-3, 2.0), "field_jump": (1.0, 1.5)},
    **{"field_quiet": (3e-3, 2.5), "field_active": (0.3, 2.0)},
    **{"power_quiet": (5e-5, 2.0), "power_active": (1e-3, 2.0)},
}
_EXCITER_NOISE = {"vref_quiet": (1e-4, 2.0), "vref_active": (5e-3, 2.0)}
# Factors on the noise that the readings' roughness shows.
_READING_NOISE = ("power_noise", "power_noise", "vm_noise", "va_noise", "vf_noise", "ifd_noise")
_ORDER_SLACK = 0.01
_LEAST_DAMPING, _DAMPING_SLACK = 0.05, 0.005
_ACTIVITY_MEMORY_S = 0.5
_OPENING_S = 0.5
_BIAS_MEMORY_S = 20.0
# Of the angle that stands in for one that is not read, in radians.
_SOURCE_ANGLE_STD = 0.005
_VF_COLUMN = 8


# A unit, its constants for the filter, and the transition of its fluxes over one frame.
_Discretised = tuple[MachineEntry, ekf.Machine, Floats]


class FilterRun(NamedTuple):
    """The filter's results over all events."""

    innovations: Floats
    """The innovations that count, in order of time."""
    variances: Floats
    gains: tuple[Floats, ...]
    """Each event's Kalman gains, (frames, CHANNELS, STATES)."""


class _FilterInput(NamedTuple):
    """An event as the filter takes it."""

    event: Stretch
    readings: Floats
    motion: Floats
    """(frames, 4): the activity and the squared jumps, by which the process noise grows."""
    opening: Floats
    """The first frame's slip, and twice the RMS motion around it."""
    noise: Floats
    scored: Booleans
    """(frames, CHANNELS): the readings whose innovations count."""


@dataclass(frozen=True)
class Problem:
    """One unit's estimation problem. The unknowns are the unit's, its controls' and the noise's."""

    entry: MachineEntry
    known: ParameterDistribution
    """The prior of the unit's coordinates."""
    frequency_hz: float
    events: Sequence[Stretch]
    temperature: float = 1.0
    """How many readings count as one, in fitting the model."""

    @cached_property
    def nuisances(self) -> dict[str, tuple[float, float]]:
        """The typical value and prior standard deviation of each fitted nuisance parameter."""
        read = [c for c in range(CHANNELS) if any(event.has(c) for event in self.events)]
        regulated = not all(event.has(VF) for event in self.events)
        return {
            **(_EXCITER if regulated else {}),
            **(_GOVERNOR if VA in read else {}),
            **_PROCESS_NOISE,
            **(_EXCITER_NOISE if regulated else {}),
            **({"field_bias": (0.01, 1.5)} if VF in read or IFD in read else {}),
            **{_READING_NOISE[channel]: (1.0, 1.0) for channel in {*read, VA}},
        }

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.known.names, *self.nuisances)

    @cached_property
    def is_noise(self) -> Booleans:
        return np.array([n not in (*self.known.names, *_EXCITER, *_GOVERNOR) for n in self.names])

    @cached_property
    def prior_mean(self) -> Floats:
        own = [v if name in _SIGNED else np.log(v) for name, (v, _) in self.nuisances.items()]
        return np.concatenate([self.known.mean, own])

    @cached_property
    def prior_root(self) -> Floats:
        """The unknowns are ``prior_mean + prior_root @ u``, where u is standard normal."""
        stds = [std for _, std in self.nuisances.values()]
        return np.asarray(linalg.block_diag(self.known.root(), np.diag(stds)))

    @cached_property
    def prepared(self) -> tuple[_FilterInput, ...]:
        return tuple(_prepare(e, self.frequency_hz, self.entry.xe) for e in self.events)

    def values(self, unknowns: Floats) -> dict[str, float]:
        """Each unknown in its own units. What is not fitted has its typical value."""
        fixed = _EXCITER | _GOVERNOR | _EXCITER_NOISE | {"field_bias": (0.0, 0.0)}
        return (
            {name: value for name, (value, _) in fixed.items()}
            | dict.fromkeys(_READING_NOISE, 1.0)
            | {name: getattr(self.entry, name) for name in ABSOLUTE}
            | {
                name: float(x if name in _SIGNED else np.exp(x))
                for name, x in zip(self.names, unknowns, strict=True)
            }
        )

    def machine(self, unknowns: Floats, period_s: float) -> _Discretised:
        """The machine at these unknowns, discretised over one frame."""
        return self._machines(tuple(unknowns[: len(self.known.names)].tolist()), period_s)

    @cached_property
    def _machines(self) -> Callable[[tuple[float, ...], float], _Discretised]:
        """Recent machines are kept, since most finite differences move only a nuisance."""
        return lru_cache(16)(partial(_discretise, self.entry, self.known.names, self.frequency_hz))

    def order_penalties(self, unknowns: Floats) -> Floats:
        """Residuals that are 0 while the parameters keep their order, and grow fast beyond it."""
        values, entry = self.entry.numbers() | self.values(unknowns), self.entry
        pairs = [p for p in ORDER if values[p[0]] and not (entry.xq1 == entry.xq and "xq1" in p)]
        excess = [np.log(values[a] * entry.least_ratio(a, b) / values[b]) for a, b in pairs]
        return np.asarray(np.maximum(excess, 0.0) / _ORDER_SLACK)

    def stability_penalty(self, unknowns: Floats) -> float:
        """A residual that is 0 while the generic controls leave the unit damped on a stiff grid.

        A real unit is. A swing at one frequency also fits controls under which it could not run.
        """
        regulated = [p for p in self.prepared if p.event.has(VA) and not p.event.has(VF)]
        if not regulated:
            return 0.0
        event, readings, *_ = max(regulated, key=lambda prepared: prepared.readings[0, P])
        unit, machine, flux = self.machine(unknowns, event.period_s)
        values = self.values(unknowns)
        meters = _instruments(unit, values, event)
        try:
            modes = ekf.modes(machine, flux, _controls(values, event), meters, readings[0])
        except np.linalg.LinAlgError:
            return np.inf
        poles = np.log(modes[modes.imag > 2 * np.pi * SWING_BAND_HZ[0] * event.period_s])
        damping = np.min(-poles.real / np.abs(poles), initial=1.0)
        return max(_LEAST_DAMPING - float(damping), 0.0) / _DAMPING_SLACK

    def run(self, unknowns: Floats, held: FilterRun | None = None) -> FilterRun:
        """Filter every event, with its own Kalman gains or with those of an earlier run."""
        values = self.values(unknowns)
        shapes = ((len(event.readings), CHANNELS, ekf.STATES) for event in self.events)
        gains = held.gains if held else tuple(map(np.empty, shapes))

        def filtered(prepared: _FilterInput, gains: Floats) -> tuple[Floats, Floats]:
            event, readings, motion, opening, noise, _ = prepared
            unit, machine, flux = self.machine(unknowns, round(event.period_s, 6))
            meters = _instruments(unit, values, event)
            flux = flux / np.where(np.arange(flux.shape[1]) == _VF_COLUMN, meters.vf_gain, 1.0)
            model = machine, flux, _controls(values, event), meters, _noise(values, event, noise)
            return ekf.innovations(*model, readings, motion, opening, gains, held is not None)

        by_event, variances = zip(*map(filtered, self.prepared, gains), strict=True)
        innovations = np.vstack(by_event)[self.scored]
        if held is None:
            return FilterRun(innovations, np.vstack(variances)[self.scored], gains)
        return held._replace(innovations=np.where(self._of_inputs, held.innovations, innovations))

    def normalised(self, run: FilterRun) -> Floats:
        """e / √S as (all events' frames, CHANNELS), clipped at ±3, and 0 where there is none."""
        z = np.vstack(self.by_event(run.innovations / np.sqrt(run.variances)))
        return np.asarray(np.nan_to_num(z).clip(-3.0, 3.0))

    @cached_property
    def _of_inputs(self) -> Booleans:
        """Marks the innovations of the currents and of vf, which drive the machine.

        They judge only how smooth those are taken to be, so the model must not be bent to them.
        An event's first vf is the exception: it is the phasor diagram's.
        """
        return np.isin(np.nonzero(self.scored)[1], (P, Q, VF)) & ~self.first_frames

    @cached_property
    def scored(self) -> Booleans:
        """(all events' frames, CHANNELS): the readings whose innovations count."""
        return np.vstack([prepared.scored for prepared in self.prepared])

    @cached_property
    def first_frames(self) -> Booleans:
        """Marks the innovations of each event's first frame."""
        starts = np.cumsum([0, *(len(event.readings) for event in self.events)])
        return np.isin(np.nonzero(self.scored)[0], starts)

    def by_event(self, values: Floats) -> list[Floats]:
        """Values (innovations, ...) as each event's (frames, CHANNELS, ...), NaN where none."""
        whole = np.full((*self.scored.shape, *values.shape[1:]), np.nan)
        whole[self.scored] = values
        return np.split(whole, np.cumsum([len(event.readings) for event in self.events])[:-1])

    def controls(self, unknowns: Floats) -> dict[str, float]:
        """The generic controls' parameters that are fitted, by name."""
        values = self.values(unknowns)
        return {name: values[name] for name in _EXCITER | _GOVERNOR if name in self.nuisances}

    def reading_noise(self, unknowns: Floats) -> Floats:
        """(events, CHANNELS): the white noise of the recordings' own frames, or NaN."""
        factors = np.maximum(_noise_factors(self.values(unknowns)), 1.0)
        noise = np.array([factors * e.roughness * e.averaged**0.5 for e in self.events])
        read = [
            [e.has(c) and not (e.is_open and c in (P, Q)) for c in range(CHANNELS)]
            for e in self.events
        ]
        return np.where(read, noise, np.nan)

    def field_at_rest(self, unknowns: Floats, event: Stretch, readings: Floats) -> float:
        """The field current that the phasor diagram gives for one frame's readings."""
        (unit, machine, _), values = self.machine(unknowns, event.period_s), self.values(unknowns)
        meters = _instruments(unit, values, event)
        return ekf.field_at_rest(machine, _controls(values, event), meters, readings)


def _discretise(
    prior: MachineEntry, names: tuple[str, ...], hertz: float, x: tuple[float, ...], period_s: float
) -> _Discretised:
    """The machine at the coordinates x, on a grid of this nominal frequency."""
    m = prior.at(names, np.array(x))
    dynamics = genrou_dynamics(m, hertz, period_s)
    machine = ekf.Machine(
        gamma_d=(m.xd2 - m.xl) / (m.xd1 - m.xl),
        gamma_q=(m.xd2 - m.xl) / (m.xq1 - m.xl),
        **{key: float(getattr(m, key)) for key in ("ra", "xl", "xd", "xq", "xd1", "xq1")},
        x2=float(m.xd2),
        s10=float(m.s10),
        s12=float(m.s12),
        salient=m.salient,
        exponential=m.model.endswith("E"),
        inertia_frames=2 * m.h_s / period_s,
        # Unlike the entry's, this damping may be negative, so its derivative does not vanish.
        damping=float(x[names.index("d")] if "d" in names else prior.d),
        radians_per_slip=dynamics.radians_per_slip,
    )
    return m, machine, np.hstack([dynamics.flux.slopes[:, :9], dynamics.saturation_effect])


def _controls(values: dict[str, float], event: Stretch) -> ekf.Controls:
    """The generic controls, discretised. Those that the event's readings replace are off."""

    def lag(time_s: float) -> ekf.Lag:
        gained = -float(np.expm1(-event.period_s / time_s))
        at_end = 1.0 - gained * time_s / event.period_s
        return 1.0 - gained, gained - at_end, at_end

    first = values["stabiliser_lead"] / LEAD_LAG_S
    second = values["stabiliser_second_lead"] / LEAD_LAG_S**2
    return ekf.Controls(
        gain=values["gain"],
        transient_gain=values["transient_gain"],
        ceiling=values["ceiling"],
        regulator=lag(values["regulator_s"]),
        exciter=(1.0, 0.0, 0.0) if event.has(VF) else lag(values["exciter_s"]),
        washout=lag(WASHOUT_S),
        lead=lag(LEAD_LAG_S),
        speed_gains=(second, first - 2 * second, values["stabiliser_gain"] - first + second),
        droop_gain=values["droop_gain"] if event.has(VA) else 0.0,
        stabiliser_limit=values["stabiliser_limit"],
        chest=lag(values["chest_s"]),
        valve=lag(values["valve_s"]),
        reheat=lag(values["reheat_s"]),
        fast_share=values["fast_share"],
        torque_slope=values["torque_slope"] if event.has(VA) else 0.0,
    )


def _instruments(unit: MachineEntry, values: dict[str, float], event: Stretch) -> ekf.Instruments:
    return ekf.Instruments(
        rt=float(unit.rt),
        xt=float(unit.xt),
        ct_phase=float(np.radians(unit.ct_phase_deg)),
        vf_gain=float(unit.vf_gain) if event.has(VF) else 1.0,
        delay_frames=values["delay_s"] / event.period_s if event.has(VF) else 0.0,
        bias_kept=float(np.exp(-event.period_s / _BIAS_MEMORY_S)),
        source_reactance=0.0 if event.has(VA) else float(unit.xe),
    )


def _noise(values: dict[str, float], event: Stretch, roughness: Floats) -> ekf.Noise:
    """The process and measurement noise, as variances per frame."""

    def pair(name: str, power: int = 1) -> tuple[float, float]:
        scale = event.period_s**power
        return values[f"{name}_quiet"] ** 2 * scale, values[f"{name}_active"] ** 2 * scale

    return ekf.Noise(
        readings=(roughness * _noise_factors(values)) ** 2,
        restoring=(2 * np.sin(np.pi * event.swing_hz * event.period_s)) ** 2,
        level=values["level"] ** 2 * event.period_s,
        bend=(0.0, 0.0) if event.is_open else pair("bend", 3),
        flux=pair("flux"),
        vref=pair("vref"),
        field=pair("field"),
        power=pair("power"),
        jump=values["jump"] ** 2,
        field_jump=values["field_jump"] ** 2,
        field_bias=values["field_bias"] ** 2,
    )


def _noise_factors(values: dict[str, float]) -> Floats:
    """The factor on each channel's σ. Only vf's may be under 1: its motion passes for noise."""
    factors = np.array([values[name] for name in _READING_NOISE])
    return np.where(np.arange(CHANNELS) == VF, factors, np.hypot(1.0, 0.3 * factors))


def _prepare(event: Stretch, frequency_hz: float, source_reactance: float) -> _FilterInput:
    """An event's inputs to the filter, which do not depend on the unknowns."""
    filled, noise, period_s = event.filled, event.noise, event.period_s
    noise[[P, Q]] = np.sqrt(np.mean(noise[[P, Q]] ** 2))
    fade = np.exp(-period_s / _ACTIVITY_MEMORY_S)
    motion = np.zeros((len(filled), 4))

    # As in the estimators, activity is the squared distance from the recent mean, or its peak.
    signals = np.column_stack([event.current, 3.0 * filled[:, VM]])
    signals -= signals[: event.frames(0.2)].mean(axis=0)
    away = signals - signal.lfilter([1 - fade], [1, -fade], signals, axis=0)
    floor = 2.0 * noise[P] ** 2 + 9.0 * noise[VM] ** 2
    distance = ndimage.uniform_filter1d((away**2).sum(axis=1), 3) - 3.0 * floor
    motion[:, ekf.ACTIVITY] = _fading_peak(distance.clip(0), fade**2)
    jumps = _fading_peak(event.jumps, 0.02 ** (30 * period_s))
    motion[:, ekf.JUMP] = np.where(jumps > 1e-5 * jumps.max() + 0.1 * noise[P] ** 2, jumps, 0.0)
    if event.has(VF):
        steps = np.diff(filled[:, VF], prepend=filled[0, VF]) ** 2
        background = noise[VF] ** 2 + np.median(steps)
        motion[:, ekf.FIELD_STEP] = np.where(steps > 30.0 * background, steps, 0.0)

    first, slip = slice(event.frames(_OPENING_S) + 1), 0.0
    if event.has(VA):
        turn = np.median(np.diff(filled[first, VA]))
        slip = float(turn / (2 * np.pi * frequency_hz * period_s))
    else:
        # The source's angle is unseen, and may move as much as its magnitude does.
        source = np.abs(filled[:, VM] - 1j * source_reactance * (event.current @ [1, -1j]))
        steps = np.diff(source, prepend=source[0]) ** 2
        motion[:, ekf.SOURCE_STEP] = np.where(event.jumps > 0, 4.0 * steps, 0.0)
        noise[VA] = max(source_reactance * noise[P], _SOURCE_ANGLE_STD)
    variance = max(signals[first].var(axis=0).sum() - 2.0 * floor, 0.0)
    opening = np.array([slip, 2.0 * np.sqrt(variance)])

    readings = event.readings.copy()
    readings[:, [c for c in (VF, IFD) if not event.has(c)]] = np.nan
    scored = np.isfinite(readings) & np.isfinite(readings[:, [VM]])
    scored[:, VA] = scored[:, VM]
    scored[:, [P, Q, VA]] &= not event.is_open
    # The first frame sets the start, so it cannot also be predicted.
    scored[0, : VA + 1] = False
    return _FilterInput(event, readings, motion, opening, noise, scored)


def _fading_peak(values: Floats, fade: float) -> Floats:
    """y[k] = max(values[k], fade · y[k − 1])."""
    decay = np.arange(len(values)) * np.log(fade)
    return np.asarray(np.exp(np.maximum.accumulate(np.log(values + 1e-300) - decay) + decay))
