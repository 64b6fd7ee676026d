"""A machine as its terminal shows it, linearised and in the frequency domain.

The rotor's speed w, in Hz, is the terminal's frequency plus the rate of the load angle φ. With the
kinetic energy E, the swing equation leaves the residual

    r = (2E / f₀) (s + Σ gₖ / (1 + s Tₖ)) w + ΔP + ra Δ(I²),        w = C(s) Δf + s Δφ / 2π

The lags stand for any damping and governor. C = (1 + sλτ) exp(s (1 − λ) τ − c s²) undoes the
frequency's own filter: a delay τ, of which the share λ is a first-order lag. The readings of P and
Q are multiplied by 1 + s Tp, which undoes a transducer's lag. If f is read beyond a reactance xf
from V, as across the step-up transformer, φ also has xf P / V².

The load angle follows from the q axis, on which no exciter acts. With
v_d = V sin φ and i_q = (P cos φ − Q sin φ) / V,

    Δv_d = Xq(s) Δi_q − ra Δi_d + k ΔV / (1 + s T')
    Xq(s) = x'' + a'' / (1 + s T'') + a' / (1 + s T')

where k allows for saturation. A further term b s in Xq allows for the aliasing of the damper's
fast response. A step-up transformer adds to x'', and a classical machine or a grid-forming
converter has a' = a'' = 0. The rating S is a parameter too, since the reactances' priors are on it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Floats

Complexes = NDArray[np.complexfloating[Any, Any]]

_LAGS_S = np.array([0.0, 0.06, 0.2, 0.6, 2.0, 6.0])
# Each parameter's mean and standard deviation among machines.
_PRIOR = {
    "ln 2E/f0": (0.0, 10.0),
    "ln S": (0.0, 3.0),
    "ln x''": (np.log(0.25), 0.5),
    "ln a''": (np.log(0.3), 1.0),
    "ln a'": (np.log(1.0), 0.8),
    "ln T''": (np.log(0.05), 0.7),
    "ln T'": (np.log(0.8), 0.8),
    "offset of the load angle": (0.0, 0.05),
    "k": (0.0, 0.2),
    "ra": (0.004, 0.005),
    "τ": (0.0, 0.03),
    "λ": (0.5, 0.4),
    "c": (0.0, 3e-4),
    "b": (3e-4, 1e-3),
    "Tp": (0.0, 0.01),
    "xf": (0.03, 0.08),
    # The gains g, per second: a droop of 5% on H = 5 s makes their sum 2.
    "damping": (0.05, 0.2),
    **{f"g{k}": (0.3, std) for k, std in enumerate((0.7, 1.0, 1.0, 2.0, 3.0), 1)},
}
PRIOR_MEAN, PRIOR_STD = np.transpose(list(_PRIOR.values()))
ENERGY, RATING, _SATURATION, RESISTANCE, DELAY, POWER_LAG, _APART, DAMPING = map(
    list(_PRIOR).index, ("ln 2E/f0", "ln S", "k", "ra", "τ", "Tp", "xf", "damping")
)
LOGARITHMS, ROTOR_CIRCUITS = slice(0, 7), (3, 4)


class Terminal(NamedTuple):
    """The model at one set of parameters. Arrays are (machines, frequencies), or broadcast so."""

    s: Complexes
    point: Floats
    """(4, machines, 1): the mean f, P, Q and V."""
    parameters: Floats
    """(parameters, machines, 1)"""
    parts: Complexes
    """(4, machines, frequencies): the terms of Xq(s), per MVA."""
    sizes: Floats
    """(3, machines, 1): x'', a'' and a', per MVA."""
    lags: Complexes
    """(2, machines, frequencies): 1 / (1 + s T'') and 1 / (1 + s T')."""
    angle: Floats
    """The steady load angle."""
    angle_gains: Complexes
    """(3, machines, frequencies): Δφ for a unit of ΔP, ΔQ and ΔV."""
    stiffness: Complexes
    """V cos φ + Xq(s) i_d + ra i_q"""
    rotor: Complexes
    """The factor on w in r."""
    unfilter: Complexes
    """C(s)"""

    @classmethod
    def at(cls, parameters: Floats, s: Complexes, point: Floats) -> "Terminal":
        """``parameters`` is (machines, parameters)."""
        values, (_, p, q, v) = parameters.T[..., None], point
        offset, saturation, ra, delay, lagging, droop, alias = values[7:POWER_LAG]
        lags = 1 / (1 + s * np.exp(values[5:7]))
        sizes = np.exp(values[2:5] - values[RATING])
        parts = sizes * np.concatenate([np.ones_like(lags[:1]), lags])
        parts = np.concatenate([parts, [s * (alias * np.exp(-values[RATING]))]])
        steady, reactance = sizes.sum(axis=0), parts.sum(axis=0)
        angle = np.arctan2(steady * p, v**2 + steady * q) + offset
        sin, cos, i_d, i_q = _axes(angle, point)
        resistance = ra * np.exp(-values[RATING])
        stiffness = v * cos + reactance * i_d + resistance * i_q
        by_voltage = saturation * lags[1] - sin - reactance * (i_q / v)
        gains = np.array([reactance * (cos / v), reactance * (-sin / v), by_voltage])
        gains -= resistance * np.array([sin, cos, -i_d]) / v
        rotor = np.exp(values[ENERGY]) * (s + parameters[:, DAMPING:] @ _governor(s))
        unfilter = (1 + s * (lagging * delay)) * np.exp(s * ((1 - lagging) * delay) - s**2 * droop)
        gains *= 1 / stiffness
        return cls(s, point, values, parts, sizes, lags, angle, gains, stiffness, rotor, unfilter)

    def gains(self) -> Complexes:
        """(4, machines, frequencies): r for a unit of Δf, ΔP, ΔQ and ΔV."""
        angles = self.angle_gains + self.parameters[_APART] * self._drop()
        powers = self.rotor * (self.s / (2 * np.pi)) * angles
        powers += self.parameters[RESISTANCE] * self._losses()
        powers[0] += 1
        powers[:2] *= self._lead
        return np.concatenate([[self.rotor * self.unfilter], powers])

    def jacobian(self, spectra: Complexes) -> Complexes:
        """(machines, parameters, frequencies): the derivatives of r, for these Δf, ΔP, ΔQ, ΔV."""
        by_lag = self.s / self._lead * (self.gains()[1:3] * spectra[1:3]).sum(axis=0)
        spectra = np.concatenate([spectra[:1], self._lead * spectra[1:3], spectra[3:]])
        (f, dp, dq, dv), (_, p, q, v), s = spectra, self.point, self.s
        sin, cos, i_d, i_q = _axes(self.angle, self.point)
        reactance, sizes = self.parts.sum(axis=0), self.sizes
        swing = (self.angle_gains * spectra[1:]).sum(axis=0)
        through = self.rotor * (s / (2 * np.pi)) / self.stiffness
        di_d = (sin * dp + cos * dq - i_d * dv) / v + i_q * swing
        di_q = (cos * dp - sin * dq - i_q * dv) / v - i_d * swing
        by_reactance, per_mva = through * di_q, np.exp(-self.parameters[RATING])
        turned = -reactance * di_d - self.parameters[RESISTANCE] * per_mva * di_q
        by_angle = through * (turned - cos * dv + v * sin * swing)
        steady = sizes.sum(axis=0)
        slope = p * v**2 / ((steady * p) ** 2 + (v**2 + steady * q) ** 2)
        by_size = by_reactance * self.parts[:3] + by_angle * (slope * sizes)
        by_saturation = through * self.lags[1] * dv
        by_time = by_reactance * self.parts[1:3]
        by_time[1] += self.parameters[_SATURATION] * by_saturation
        drop = s / (2 * np.pi) * (self._drop() * spectra[1:]).sum(axis=0)
        speed = self.unfilter * f + s / (2 * np.pi) * swing + self.parameters[_APART] * drop
        by_ra = (self._losses() * spectra[1:]).sum(axis=0) - through * per_mva * di_d
        by_filter = self.rotor * self.unfilter * f
        delay, lagging = self.parameters[DELAY : DELAY + 2]
        bend = s * by_filter * (1 / (1 + s * (lagging * delay)) - 1)
        rows = [
            self.rotor * speed,
            -by_size.sum(axis=0)
            - by_reactance * self.parts[3]
            - self.parameters[RESISTANCE] * by_ra
            - self.parameters[_APART] * self.rotor * drop,
            *by_size,
            *(by_time * (self.lags - 1)),
            *(by_angle, by_saturation, by_ra),
            *(s * by_filter + lagging * bend, delay * bend, -(s**2) * by_filter),
            *(by_reactance * s * per_mva, by_lag, self.rotor * drop),
            *(_governor(s)[:, None] * (np.exp(self.parameters[ENERGY]) * speed)),
        ]
        return np.stack(rows, axis=1)

    @property
    def _lead(self) -> Complexes:
        return np.asarray(1 + self.s * self.parameters[POWER_LAG])

    def _drop(self) -> Floats:
        """(3, machines, 1): Δ(P / V²) / S for a unit of ΔP, ΔQ and ΔV."""
        _, p, _, v = self.point
        return np.asarray(np.exp(-self.parameters[RATING]) / v**2 * [p**0, 0 * p, -2 * p / v])

    def _losses(self) -> Floats:
        """(3, machines, 1): Δ(I²) / S for a unit of ΔP, ΔQ and ΔV."""
        _, p, q, v = self.point
        scale = 2 / v**2 * np.exp(-self.parameters[RATING])
        return np.asarray(scale * np.array([p, q, -(p**2 + q**2) / v]))


def _axes(angle: Floats, point: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """sin φ, cos φ, i_d and i_q."""
    (_, p, q, v), sin, cos = point, np.sin(angle), np.cos(angle)
    return sin, cos, (p * sin + q * cos) / v, (p * cos - q * sin) / v


def _governor(s: Complexes) -> Complexes:
    return np.asarray(1 / (1 + _LAGS_S[:, None] * s))
