"""The extended Kalman filter whose innovations give the likelihood of a unit's parameters.

Playing back a noisy voltage into the model biases every reactance, so nothing is played back. The
true dq currents are smooth latent states, and all the readings are noisy outputs:

    currents    I⁺ = I + r⁺,  r⁺ = r − (Ω T)² (I − level) + noise, for a swing at Ω
    fluxes      the rotor's equations (``estimators.generators.genrou``), solved over one frame
    swing       2H dω/dt = Pm − Te − D (ω − 1),  Te = ψ''q Id + ψ''d Iq,  dδ/dt = ω0 (ω − 1)
    exciter     vf = clip[(K + s Kt Tb) / (1 + s Tb) (Vref − V + Vs)] / (1 + s Te)
    stabiliser  Vs = clip[(Ks + s K1 + s² K2) / (1 + s T2)² · s Tw / (1 + s Tw) ω]
    governor    Pm = Pref − {κ Pref + G (1 + s F T3) / [(1 + s T1) (1 + s T4) (1 + s T3)]} (ω − 1)

Where vf is measured it is a random walk instead. Vref and Pref are random walks too, which take up
what the generic controls miss. Pm is a torque: κ is 1 for a turbine that holds its power, as in
PSS/E, and 0 for one that holds its torque. Unlike D, its damping grows with the load. Angles are in
radians, and all else is per unit of the machine.

The filter is the first-order EKF (Särkkä, 2013), with F and G by forward differences, and it takes
a frame's readings one at a time:

    predict     x⁻ = f(x),   P⁻ = F P Fᵀ + G Qu Gᵀ + Qx
    update      ν = z − h(x⁻),   s = H P⁻ Hᵀ + r,   K = P⁻ Hᵀ / s,   x = x⁻ + K ν,   P = P⁻ − K H P⁻
"""

import math
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.numerics.jit import compiled, inlined
from mlse.numerics.saturation import saturation_factor, saturation_law

# The columns of the readings, in the order in which the filter takes them.
P, Q, VM, VA, VF, IFD = range(6)
CHANNELS = 6
# The columns of ``Event.motion``.
ACTIVITY, JUMP, FIELD_STEP, SOURCE_STEP = range(4)
# The exciter's lower limit over its ceiling.
FLOOR = -0.8

_DELTA, _SLIP, _E1Q, _E1D, _E2D, _E2Q, _ID, _IQ, _ID_RATE, _IQ_RATE = range(10)
_FIELD, _AVR, _VREF, _WASHOUT, _LEAD, _LEAD_2, _VALVE, _CHEST, _REHEAT, _PREF = range(10, 20)
_ID_LEVEL, _IQ_LEVEL, _VF_BIAS, _IFD_BIAS = range(20, 24)
STATES = 24
# Process noise that passes through the equations, as further inputs of the transition.
_BEND_D, _BEND_Q, _MEAN_D, _MEAN_Q, _FIELD_STEP, _FIELD_MEAN = range(STATES, STATES + 6)
_INPUTS = STATES + 6
# The step of the Jacobians' forward differences.
_STEP = 1e-6
_LEAST_SATURATING_FLUX = 0.1
_RELINEARISE_EVERY = 3

Lag = tuple[float, float, float]
"""One frame of a first-order lag: the weights of its state, and of its input at both ends."""


class Machine(NamedTuple):
    """The machine's parameters, with one subtransient reactance ``x2`` for both axes."""

    gamma_d: float
    """ψ''d = gamma_d E'q + (1 − gamma_d) ψkd, and likewise on the q axis."""
    gamma_q: float
    ra: float
    xl: float
    xd: float
    xq: float
    xd1: float
    xq1: float
    x2: float
    s10: float
    s12: float
    salient: bool
    exponential: bool
    inertia_frames: float
    """2H over the frame's period."""
    damping: float
    radians_per_slip: float


class Controls(NamedTuple):
    """The generic exciter, stabiliser and governor, discretised for one frame."""

    gain: float
    transient_gain: float
    ceiling: float
    regulator: Lag
    exciter: Lag
    washout: Lag
    lead: Lag
    speed_gains: tuple[float, float, float]
    """Vs per unit of the washed-out speed, and of the same behind one and two of ``lead``."""
    stabiliser_limit: float
    droop_gain: float
    valve: Lag
    chest: Lag
    reheat: Lag
    fast_share: float
    torque_slope: float
    """κ"""


class Instruments(NamedTuple):
    """What lies between the machine and its readings."""

    rt: float
    xt: float
    ct_phase: float
    vf_gain: float
    """The state holds vf as it is read, so that the gain cannot bend its random walk."""
    delay_frames: float
    bias_kept: float
    """The field readings' biases decay by this in a frame. They hold the saturation's errors."""
    source_reactance: float
    """Where no angle is read, the source behind this reactance is the angles' reference."""


class Noise(NamedTuple):
    """Variances per frame. A pair is (quiet, per unit of activity)."""

    readings: Floats
    """(CHANNELS,)"""
    restoring: float
    """(Ω T)². Without it a noisy swing is smoothed to the wrong size, and H with it."""
    bend: tuple[float, float]
    level: float
    """The variance of the currents' level, per unit of activity."""
    flux: tuple[float, float]
    vref: tuple[float, float]
    field: tuple[float, float]
    power: tuple[float, float]
    jump: float
    """The variance of the frame's mean current, per unit of a jump's square."""
    field_jump: float
    field_bias: float


@compiled
def _lag(weights: Lag, state: float, before: float, after: float) -> float:
    return weights[0] * state + weights[1] * before + weights[2] * after


@compiled
def _soft_clip(value: float, limit: float) -> float:
    """A symmetric limiter with round corners, so the likelihood is smooth in the parameters."""
    square = (value / limit) ** 2
    return value / math.sqrt(math.sqrt(1.0 + square * square))


@compiled
def _stabiliser(c: Controls, washed: float, once: float, twice: float) -> float:
    signal = c.speed_gains[0] * washed + c.speed_gains[1] * once + c.speed_gains[2] * twice
    return _soft_clip(signal, c.stabiliser_limit)


@compiled
def _saturation(m: Machine, flux: float) -> tuple[float, float]:
    """The saturation factor S at a flux, and its derivative."""
    if flux < _LEAST_SATURATING_FLUX:
        return 0.0, 0.0
    return saturation_factor(saturation_law(m.s10, m.s12, m.exponential, m.salient), flux)


@compiled
def _air_gap(m: Machine, e1q: float, e1d: float, e2d: float, e2q: float) -> tuple[float, float]:
    """The air-gap fluxes ψ''d and ψ''q."""
    return m.gamma_d * e1q + (1.0 - m.gamma_d) * e2d, m.gamma_q * e1d + (1.0 - m.gamma_q) * e2q


@compiled
def _saturating(m: Machine, e1q: float, psi_d: float, psi_q: float) -> tuple[float, float]:
    """The d- and q-axis fluxes that saturate. In GENSAL that is E'q alone."""
    return (e1q, 0.0) if m.salient and not m.exponential else (psi_d, psi_q)


@compiled
def _voltage(m: Machine, psi_d: float, psi_q: float, i_d: float, i_q: float) -> float:
    """The terminal voltage's magnitude, from the stator equations."""
    return math.sqrt(
        (psi_q + m.x2 * i_q - m.ra * i_d) ** 2 + (psi_d - m.x2 * i_d - m.ra * i_q) ** 2
    )


@compiled
def _field_current(m: Machine, e1q: float, e2d: float, i_d: float, saturated: float) -> float:
    damper = (1.0 - m.gamma_d) / (m.xd1 - m.xl) * (e1q - e2d)
    return e1q + (m.xd - m.xd1) * (m.gamma_d * i_d + damper) + saturated


@compiled
def _phasors(meters: Instruments, readings: Floats) -> tuple[complex, float]:
    """The current in the frame of the voltage that is read, and that voltage's angle."""
    vm = readings[VM]
    current = complex(readings[P], -readings[Q]) / vm
    current *= complex(math.cos(meters.ct_phase), -math.sin(meters.ct_phase))
    if meters.source_reactance == 0.0:
        return current, readings[VA]
    source = vm - 1j * meters.source_reactance * current
    return current, -math.atan2(source.imag, source.real)


@compiled
def at_rest(m: Machine, c: Controls, meters: Instruments, readings: Floats, slip: float) -> Floats:
    """The state (STATES,) of a unit in equilibrium at these readings: the phasor diagram."""
    current, angle = _phasors(meters, readings)
    terminal = readings[VM] + complex(meters.rt, meters.xt) * current
    air_gap = terminal + complex(m.ra, m.x2) * current
    q_saturation = 0.0
    if m.exponential or not m.salient:
        q_saturation = _saturation(m, abs(air_gap))[0] * (m.xq - m.xl) / (m.xd - m.xl)
    q_axis = air_gap + 1j * (m.xq - m.x2) / (1.0 + q_saturation) * current
    to_rotor = 1j * abs(q_axis) / q_axis
    i_d, i_q = (current * to_rotor).real, (current * to_rotor).imag
    psi_q, psi_d = (air_gap * to_rotor).real, (air_gap * to_rotor).imag

    x = np.zeros(STATES)
    x[_DELTA], x[_SLIP] = angle + math.atan2(q_axis.imag, q_axis.real), slip
    x[_ID], x[_IQ] = x[_ID_LEVEL], x[_IQ_LEVEL] = i_d, i_q
    x[_E1Q] = psi_d + (m.xd1 - m.x2) * i_d
    x[_E2D] = x[_E1Q] - (m.xd1 - m.xl) * i_d
    x[_E1D] = 0.0 if m.salient else psi_q - (m.xq1 - m.x2) * i_q
    x[_E2Q] = (psi_q - m.gamma_q * x[_E1D]) / (1.0 - m.gamma_q)
    d, q = _saturating(m, x[_E1Q], psi_d, psi_q)
    saturated = _saturation(m, math.hypot(d, q))[0] * d
    x[_FIELD] = meters.vf_gain * _field_current(m, x[_E1Q], x[_E2D], i_d, saturated)

    centre, limit = 0.5 * (1.0 + FLOOR) * c.ceiling, 0.5 * (1.0 - FLOOR) * c.ceiling
    used = min(abs(x[_FIELD] - centre) / limit, 0.95)
    error = (centre + (x[_FIELD] - centre) / (1.0 - used**4) ** 0.25) / c.gain
    x[_AVR], x[_VREF] = (c.gain - c.transient_gain) * error, abs(terminal) + error
    x[_WASHOUT] = slip
    x[_VALVE] = x[_CHEST] = x[_REHEAT] = -c.droop_gain * slip
    x[_PREF] = psi_q * i_d + psi_d * i_q + (m.damping + c.droop_gain) * slip
    x[_PREF] /= 1.0 - c.torque_slope * slip
    return x


def field_at_rest(m: Machine, c: Controls, meters: Instruments, readings: Floats) -> float:
    """The field current of the phasor diagram."""
    return float(at_rest(m, c, meters, readings, 0.0)[_FIELD]) / meters.vf_gain


@compiled
def _initial_state(
    m: Machine, c: Controls, meters: Instruments, noise: Noise, readings: Floats, opening: Floats
) -> tuple[Floats, Floats]:
    """The mean and covariance at the first frame. ``opening`` is the slip there, and a motion std.

    The state is free to move along the equilibria, and off them only as far as that std allows.
    """
    slip, motion_std = opening[0], opening[1]
    mean = at_rest(m, c, meters, readings, slip)
    covariance = np.zeros((STATES, STATES))
    for channel in range(VA + 2):
        perturbed = readings.copy()
        if channel <= VA:
            perturbed[channel] += _STEP
        sensitivity = at_rest(m, c, meters, perturbed, slip + _STEP * (channel > VA))
        for row in range(STATES):
            sensitivity[row] = (sensitivity[row] - mean[row]) / _STEP
        variance = 100.0 * noise.readings[channel] + 1e-6 if channel <= VA else 1e-6
        for row in range(STATES):
            for column in range(STATES):
                covariance[row, column] += variance * sensitivity[row] * sensitivity[column]
    off = motion_std**2 + 30.0 * noise.flux[0]
    for row in range(_DELTA, _FIELD):
        covariance[row, row] += off * (1e-3 if row == _SLIP else 0.1 if row > _IQ else 1.0)
    for row in (_ID_LEVEL, _IQ_LEVEL):
        covariance[row, row] += off
    for row in (_FIELD, _AVR):
        covariance[row, row] += 25.0 * off + 30.0 * noise.field[0]
    covariance[_VREF, _VREF] += 0.1 * off + 30.0 * noise.vref[0]
    covariance[_PREF, _PREF] += off + 30.0 * noise.power[0]
    covariance[_VF_BIAS, _VF_BIAS] = covariance[_IFD_BIAS, _IFD_BIAS] = noise.field_bias
    return mean, covariance


@compiled
def _transition(
    m: Machine,
    k: Floats,
    c: Controls,
    meters: Instruments,
    restoring: float,
    curvature: float,
    x: Floats,
    after: Floats,
) -> None:
    """Move each column of ``x`` (_INPUTS, n) one frame on, into ``after`` (STATES, n).

    ``k`` (4, 11) is the fluxes' change per unit of the fluxes, the mean Id and Iq, their steps,
    the mean vf, and the d and q axes' saturated fluxes.

    A curved current's mean over a frame lies ``curvature`` of its second difference below the
    mean of its ends. Saturation is linearised about the first column.
    """
    psi_d, psi_q = _air_gap(m, x[_E1Q, 0], x[_E1D, 0], x[_E2D, 0], x[_E2Q, 0])
    d, q = _saturating(m, x[_E1Q, 0], psi_d, psi_q)
    square = d * d + q * q
    factor, derivative = _saturation(m, math.sqrt(square))
    derivative /= 2.0 * math.sqrt(square)
    centre, limit = 0.5 * (1.0 + FLOOR) * c.ceiling, 0.5 * (1.0 - FLOOR) * c.ceiling
    for i in range(x.shape[1]):
        bend_d = x[_BEND_D, i] - restoring * (x[_ID, i] - x[_ID_LEVEL, i])
        bend_q = x[_BEND_Q, i] - restoring * (x[_IQ, i] - x[_IQ_LEVEL, i])
        step_d, step_q = x[_ID_RATE, i] + bend_d, x[_IQ_RATE, i] + bend_q
        i_d = x[_ID, i] + 0.5 * step_d - curvature * bend_d + x[_MEAN_D, i]
        i_q = x[_IQ, i] + 0.5 * step_q - curvature * bend_q + x[_MEAN_Q, i]
        after[_ID, i], after[_IQ, i] = x[_ID, i] + step_d, x[_IQ, i] + step_q
        after[_ID_RATE, i], after[_IQ_RATE, i] = step_d, step_q

        # The fluxes, first with vf and the saturation as they were.
        e1q, e1d, e2d, e2q, vf = x[_E1Q, i], x[_E1D, i], x[_E2D, i], x[_E2Q, i], x[_FIELD, i]
        psi_d, psi_q = _air_gap(m, e1q, e1d, e2d, e2q)
        d, q = _saturating(m, e1q, psi_d, psi_q)
        s = factor + derivative * (d * d + q * q - square)
        sat_d, sat_q = s * d, s * q
        e1q_new, e2d_new = (
            e1q + k[0, 0] * e1q + k[0, 2] * e2d + k[0, 4] * i_d + k[0, 6] * step_d,
            e2d + k[2, 0] * e1q + k[2, 2] * e2d + k[2, 4] * i_d + k[2, 6] * step_d,
        )
        e1q_new += k[0, 8] * vf + k[0, 9] * sat_d
        e2d_new += k[2, 8] * vf + k[2, 9] * sat_d
        e1d_new, e2q_new = (
            e1d + k[1, 1] * e1d + k[1, 3] * e2q + k[1, 5] * i_q + k[1, 7] * step_q,
            e2q + k[3, 1] * e1d + k[3, 3] * e2q + k[3, 5] * i_q + k[3, 7] * step_q,
        )
        e1d_new += k[1, 10] * sat_q
        e2q_new += k[3, 10] * sat_q
        psi_d_new, psi_q_new = _air_gap(m, e1q_new, e1d_new, e2d_new, e2q_new)

        # The swing, and the governor.
        mean_d, mean_q = 0.5 * (psi_d + psi_d_new), 0.5 * (psi_q + psi_q_new)
        rise_d, rise_q = psi_d_new - psi_d, psi_q_new - psi_q
        torque = mean_q * i_d + mean_d * i_q + (rise_q * step_d + rise_d * step_q) / 12.0
        torque_step = mean_q * step_d + mean_d * step_q + rise_q * i_d + rise_d * i_q
        slip, valve, chest, reheat = x[_SLIP, i], x[_VALVE, i], x[_CHEST, i], x[_REHEAT, i]
        pm = x[_PREF, i] + reheat + c.fast_share * (chest - reheat)
        damping = m.damping + c.torque_slope * x[_PREF, i]
        slip_step = (pm - torque - damping * slip) / m.inertia_frames
        valve_new = _lag(c.valve, valve, -c.droop_gain * slip, -c.droop_gain * (slip + slip_step))
        chest_new = _lag(c.chest, chest, valve, valve_new)
        reheat_new = _lag(c.reheat, reheat, chest, chest_new)
        pm_step = x[_PREF, i] + reheat_new + c.fast_share * (chest_new - reheat_new) - pm
        slip_step += 0.5 * (pm_step - damping * slip_step) / m.inertia_frames
        mean_slip = slip + 0.5 * slip_step + (torque_step - pm_step) / (12.0 * m.inertia_frames)
        after[_DELTA, i] = x[_DELTA, i] + m.radians_per_slip * mean_slip
        after[_SLIP, i] = slip + slip_step
        after[_VALVE, i], after[_CHEST, i], after[_REHEAT, i] = valve_new, chest_new, reheat_new

        # The stabiliser and the exciter.
        washout = _lag(c.washout, x[_WASHOUT, i], slip, slip + slip_step)
        washed, washed_new = slip - x[_WASHOUT, i], slip + slip_step - washout
        lead = _lag(c.lead, x[_LEAD, i], washed, washed_new)
        lead_2 = _lag(c.lead, x[_LEAD_2, i], x[_LEAD, i], lead)
        error = x[_VREF, i] - _voltage(m, psi_d, psi_q, x[_ID, i], x[_IQ, i])
        error += _stabiliser(c, washed, x[_LEAD, i], x[_LEAD_2, i])
        error_new = x[_VREF, i] - _voltage(m, psi_d_new, psi_q_new, after[_ID, i], after[_IQ, i])
        error_new += _stabiliser(c, washed_new, lead, lead_2)
        slow_gain = c.gain - c.transient_gain
        avr = _lag(c.regulator, x[_AVR, i], slow_gain * error, slow_gain * error_new)
        demand = centre + _soft_clip(x[_AVR, i] + c.transient_gain * error - centre, limit)
        demand_new = centre + _soft_clip(avr + c.transient_gain * error_new - centre, limit)
        vf_step = _lag(c.exciter, vf, demand, demand_new) + x[_FIELD_STEP, i] - vf
        after[_WASHOUT, i], after[_LEAD, i], after[_LEAD_2, i] = washout, lead, lead_2
        after[_AVR, i], after[_FIELD, i] = avr, vf + vf_step

        # The fluxes again, with the means of vf and of the saturation over the frame.
        d, q = _saturating(m, 0.5 * (e1q + e1q_new), mean_d, mean_q)
        s = factor + derivative * (d * d + q * q - square)
        more_field = (0.5 - meters.delay_frames) * vf_step + x[_FIELD_MEAN, i]
        after[_E1Q, i] = e1q_new + k[0, 8] * more_field + k[0, 9] * (s * d - sat_d)
        after[_E2D, i] = e2d_new + k[2, 8] * more_field + k[2, 9] * (s * d - sat_d)
        after[_E1D, i] = e1d_new + k[1, 10] * (s * q - sat_q)
        after[_E2Q, i] = e2q_new + k[3, 10] * (s * q - sat_q)
        after[_VREF, i] = x[_VREF, i]
        for row in range(_PREF, STATES):
            after[row, i] = x[row, i] * (meters.bias_kept if row >= _VF_BIAS else 1.0)


@compiled
def _rotor_frame(meters: Instruments, readings: Floats, delta: float) -> tuple[complex, complex]:
    """The voltage and the current that are read, as d + jq of a rotor at ``delta``."""
    current, angle = _phasors(meters, readings)
    to_rotor = complex(math.sin(delta - angle), math.cos(delta - angle))
    return readings[VM] * to_rotor, current * to_rotor


@compiled
def _linearise_readings(
    m: Machine, meters: Instruments, x: Floats, readings: Floats, residuals: Floats, rows: Floats
) -> None:
    """Fill ``residuals`` (CHANNELS,) and the Jacobian's ``rows`` (CHANNELS, STATES).

    The terminal is linearised about its readings and not about the prediction, so that one step
    is enough even in a fault.
    """
    psi_d, psi_q = _air_gap(m, x[_E1Q], x[_E1D], x[_E2D], x[_E2Q])
    v, i = _rotor_frame(meters, readings, x[_DELTA])
    impedance = complex(m.ra + meters.rt, m.x2 + meters.xt)
    current = complex(x[_ID], x[_IQ])
    voltage = complex(psi_q, psi_d) - impedance * current
    effects = (
        (-1, v - voltage, i - current),
        (_E1Q, 1j * m.gamma_d, 0j),
        (_E2D, 1j * (1.0 - m.gamma_d), 0j),
        (_E1D, m.gamma_q + 0j, 0j),
        (_E2Q, 1.0 - m.gamma_q + 0j, 0j),
        (_ID, -impedance, 1.0 + 0j),
        (_IQ, -1j * impedance, 1j),
    )
    inverse = v.conjugate() / readings[VM] ** 2
    for state, dv, di in effects:
        power, relative = dv * i.conjugate() + v * di.conjugate(), dv * inverse
        changes = (power.real, power.imag, relative.real * readings[VM], relative.imag)
        for channel in range(VA + 1):
            if state < 0:
                residuals[channel] = changes[channel]
            else:
                rows[channel, state] = changes[channel]
    rows[VA, _DELTA] = 1.0

    residuals[VF] = readings[VF] - x[_FIELD] - x[_VF_BIAS]
    rows[VF, _FIELD] = rows[VF, _VF_BIAS] = 1.0
    if not math.isnan(readings[IFD]):
        d, q = _saturating(m, x[_E1Q], psi_d, psi_q)
        size = math.hypot(d, q)
        factor, derivative = _saturation(m, size)
        ifd = _field_current(m, x[_E1Q], x[_E2D], x[_ID], factor * d)
        residuals[IFD] = readings[IFD] - ifd - x[_IFD_BIAS]
        per_d, per_q = factor + derivative * d * d / size, derivative * d * q / size
        by_field = _saturating(m, 1.0, m.gamma_d, 0.0)[0]
        rows[IFD, _E1Q] = _field_current(m, 1.0, 0.0, 0.0, per_d * by_field)
        rows[IFD, _E2D] = _field_current(m, 0.0, 1.0, 0.0, per_d * (1.0 - by_field))
        rows[IFD, _E1D], rows[IFD, _E2Q] = per_q * m.gamma_q, per_q * (1.0 - m.gamma_q)
        rows[IFD, _ID], rows[IFD, _IFD_BIAS] = _field_current(m, 0.0, 0.0, 1.0, 0.0), 1.0


def modes(
    m: Machine, flux: Floats, c: Controls, meters: Instruments, readings: Floats
) -> Complexes:
    """The eigenvalues, per frame, of a unit at rest whose measured voltage a stiff grid holds.

    With x⁺ = F x + G b, the currents' bend b is whatever keeps the voltage's rows C x⁺ at 0.
    """
    x = np.r_[at_rest(m, c, meters, readings, 0.0), np.zeros(_INPUTS - STATES)]
    points = x[:, None] + _STEP * np.eye(_INPUTS, _INPUTS + 1, 1)
    images, rows = np.empty((STATES, _INPUTS + 1)), np.zeros((CHANNELS, STATES))
    _transition(m, flux, c, meters, 0.0, 0.0, points, images)
    _linearise_readings(m, meters, x, readings, np.empty(CHANNELS), rows)
    jacobian, voltage = (images[:, 1:] - images[:, :1]) / _STEP, rows[[VM, VA]]
    free, bend = jacobian[:, :STATES], jacobian[:, [_BEND_D, _BEND_Q]]
    held = free - bend @ np.linalg.solve(voltage @ bend, voltage @ free)
    return np.linalg.eigvals(held).astype(complex)


@compiled
def _process_noise(noise: Noise, bias_kept: float, motion: Floats, variances: Floats) -> None:
    """Fill ``variances`` (_INPUTS,): variances added to the states, and of the further inputs."""
    activity, jump, field_step = motion[ACTIVITY], motion[JUMP], motion[FIELD_STEP]
    variances[_DELTA] = motion[SOURCE_STEP] + 1e-3 * noise.jump * jump
    for row in range(_E1Q, _ID):
        variances[row] = noise.flux[0] + noise.flux[1] * activity + 1e-4 * noise.jump * jump
    variances[_VREF] = noise.vref[0] + noise.vref[1] * activity
    variances[_PREF] = noise.power[0] + noise.power[1] * activity
    variances[_BEND_D] = variances[_BEND_Q] = noise.bend[0] + noise.bend[1] * activity + 10.0 * jump
    variances[_ID_LEVEL] = variances[_IQ_LEVEL] = noise.level * activity + jump
    variances[_VF_BIAS] = variances[_IFD_BIAS] = noise.field_bias * (1.0 - bias_kept**2)
    variances[_MEAN_D] = variances[_MEAN_Q] = noise.jump * jump
    sudden = field_step + noise.field_jump * jump
    variances[_FIELD_STEP] = noise.field[0] + noise.field[1] * activity + sudden
    variances[_FIELD_MEAN] = 0.01 * field_step + 0.1 * noise.field_jump * jump


@inlined
def _perturb(state: Floats, points: Floats) -> None:
    """Fill the columns of ``points`` with the state, each with one entry stepped."""
    for row in range(_INPUTS):
        for column in range(_INPUTS):
            points[row, column] = state[row]
        points[row, row] += _STEP


@inlined
def _predict_covariance(
    covariance: Floats, jacobian: Floats, noise: Floats, joint: Floats, scratch: Floats
) -> None:
    """P ← [F G] diag(P, Qu) [F G]ᵀ + Qx, where ``noise`` is the diagonal of Qx and then of Qu."""
    for row in range(STATES):
        for column in range(STATES):
            joint[row, column] = 0.5 * (covariance[row, column] + covariance[column, row])
    for row in range(STATES, _INPUTS):
        joint[row, row] = noise[row]
    np.dot(np.dot(jacobian, joint, scratch), jacobian.T, covariance)
    for row in range(STATES):
        covariance[row, row] += noise[row]


@inlined
def _update_covariance(covariance: Floats, h: Floats, noise: float, gain: Floats) -> float:
    """For one reading: s = h P hᵀ + r, K = P hᵀ / s, P ← P − K h P. Fills K, and returns s."""
    cross, variance = gain, noise
    cross.fill(0.0)
    for row in range(STATES):
        weight = h[row]
        if weight != 0.0:
            for column in range(cross.size):
                cross[column] += weight * covariance[row, column]
    for row in range(STATES):
        variance += h[row] * cross[row]
    for row in range(STATES):
        weight = cross[row] / variance
        for column in range(cross.size):
            covariance[row, column] -= weight * cross[column]
    for row in range(STATES):
        gain[row] = cross[row] / variance
    return variance


@compiled
def innovations(
    m: Machine,
    flux: Floats,
    c: Controls,
    meters: Instruments,
    noise: Noise,
    readings: Floats,
    motion: Floats,
    opening: Floats,
    gains: Floats,
    fixed_gains: bool,
) -> tuple[Floats, Floats]:
    """The innovations of an event's readings (frames, CHANNELS), and their variances.

    Each reading is predicted from the frames before it and the channels to its left. A frame with
    no voltage is missing, and so is a field reading that is NaN. Their innovations are NaN.

    The Kalman gains are written to ``gains`` (frames, CHANNELS, states). With ``fixed_gains`` they
    are read from there instead, which needs no covariance and gives no variances.
    """
    frames = readings.shape[0]
    values, variances = np.full((frames, CHANNELS), np.nan), np.full((frames, CHANNELS), np.nan)
    x, predicted, correction = np.zeros((_INPUTS, 1)), np.empty((STATES, 1)), np.empty(STATES)
    perturbed, images = np.empty((_INPUTS, _INPUTS)), np.empty((STATES, _INPUTS))
    jacobian, joint = np.empty((STATES, _INPUTS)), np.zeros((_INPUTS, _INPUTS))
    rows, residuals, process = np.zeros((CHANNELS, STATES)), np.empty(CHANNELS), np.zeros(_INPUTS)
    mean, covariance = _initial_state(m, c, meters, noise, readings[0], opening)
    state = x.reshape(_INPUTS)
    for row in range(STATES):
        state[row] = mean[row]
    for frame in range(frames):
        read, jump = readings[frame], motion[frame, JUMP] > 0.0
        present = not math.isnan(read[VM])
        if frame:
            # Predict. A jump is linearised where it lands, which only its readings tell.
            state[_BEND_D] = state[_BEND_Q] = 0.0
            if present and jump:
                delta = state[_DELTA] + m.radians_per_slip * state[_SLIP]
                landing = _rotor_frame(meters, read, delta)[1]
                state[_BEND_D] = landing.real - state[_ID] - state[_ID_RATE]
                state[_BEND_Q] = landing.imag - state[_IQ] - state[_IQ_RATE]
            restoring, curvature = (0.0, 0.0) if jump else (noise.restoring, 1 / 12)
            _transition(m, flux, c, meters, restoring, curvature, x, predicted)
            if not fixed_gains:
                # Away from jumps the Jacobian changes slowly.
                if frame % _RELINEARISE_EVERY == 1 or jump or motion[frame - 1, JUMP] > 0.0:
                    _perturb(state, perturbed)
                    _transition(m, flux, c, meters, restoring, curvature, perturbed, images)
                    for row in range(STATES):
                        for column in range(_INPUTS):
                            change = images[row, column] - predicted[row, 0]
                            jacobian[row, column] = change * (1.0 / _STEP)
                _process_noise(noise, meters.bias_kept, motion[frame], process)
                _predict_covariance(covariance, jacobian, process, joint, images)
            for row in range(STATES):
                state[row] = predicted[row, 0]
        if not present:
            continue

        # Update, one reading at a time.
        _linearise_readings(m, meters, state, read, residuals, rows)
        correction.fill(0.0)
        for channel in range(CHANNELS):
            if channel > VA and math.isnan(read[channel]):
                continue
            if not fixed_gains:
                variances[frame, channel] = _update_covariance(
                    covariance, rows[channel], noise.readings[channel], gains[frame, channel]
                )
            innovation = residuals[channel]
            for row in range(STATES):
                innovation -= rows[channel, row] * correction[row]
            for row in range(STATES):
                correction[row] += gains[frame, channel, row] * innovation
            values[frame, channel] = innovation
        for row in range(STATES):
            state[row] += correction[row]
    return values, variances
