"""From the filters' results to what is reported, for all machines at once.

A PMU's delay is undone, the machine's uncertainty and an unseen grid are allowed for, and measured
field quantities are fused with the model's. Arrays are (machines, frames, ...).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.generators.dynamics import (
    DELTA,
    FIELD_CURRENT,
    FIELD_VOLTAGE,
    LOAD_ANGLE,
    NEXT,
    REPORTED,
    SHAFT_POWER,
    SLIP,
)
from mlse.estimators.generators.ensemble import observe
from mlse.estimators.generators.reasons import MISFIT, OUTSIDE
from mlse.estimators.generators.tracking import (
    CHANGE,
    CONTROL_NOISE,
    LOG_LIKELIHOOD,
    MEAN,
    TERMINAL,
    VARIANCE,
    VF_OFFSET,
)
from mlse.estimators.generators.ukf import CONSTANT_STD
from mlse.numerics.jit import compiled

# What no machine holds for long: active and apparent power, over its rating, and a load angle.
_MOST_ACTIVE, _MOST_APPARENT, _MOST_LOAD_ANGLE, _STEADY_S = 1.3, 1.6, math.pi / 2, 2.0
_BEND_MEMORY_S = 0.05
# A grid's frequency strays by about this share of nominal, and a governor answers by this droop.
_GRID_STD, _DROOP, _RESPONSE_S, _DISPATCH_MEMORY_S = 1.5e-3, 0.07, 1.0, 30.0
_FREQUENCY_MEMORY_S, _FREQUENCY_STD = 0.3, 5e-5
# A reading disagrees with the model beyond these multiples of the variances of noise and machine.
_NOISE_GATE, _MACHINE_GATE = 30.0, 12.0
_MOST_READING = 1e3

UNCALIBRATED = np.outer([1.0, 0.0, 0.0, 0.0], np.ones(REPORTED))
"""The calibration with which ``error_bars`` gives the filter's own."""

UNIT = np.dtype(
    [
        ("period_s", "f8"),
        ("radians_per_slip", "f8"),
        ("rating", "f8"),  # in the filter's unit of power; NaN if unknown
        ("size", "f8"),  # the same, unless the parameters are plainly on a smaller base
        ("delay", "f8"),  # in frames
        ("xe_std", "f8"),  # relative
        ("gain_std", "f8"),  # relative, of the field meters' scale
        ("members", "i8"),
    ]
)
TRACE = np.dtype(
    [
        ("change", "f8", REPORTED),  # over the last frame
        ("bend", "f8", REPORTED),  # the fading peak of the square of that change's change
        ("steady_power", "f8"),
        ("steady_load_angle", "f8"),
        ("response", "f8"),  # the short mean of P
        ("dispatch", "f8"),  # its long mean
        ("angle", "f8"),  # the last VA
        ("grid_slip", "f8"),
        ("grid_variance", "f8"),
        ("frequency_age", "i8"),  # frames since a frequency was read
        ("started", "?"),
    ],
    align=True,
)


class Added(NamedTuple):
    """Each is (machines, frames, REPORTED)."""

    machine: Floats
    """The variance from uncertain parameters."""
    unseen: Floats
    """The variance from a grid whose angle is not read."""
    forecast: Floats
    """What was added to bring each value to its stamp."""


@compiled
def _to_stamp(unit: np.void, trace: np.void, result: Floats, forecast: Floats) -> None:
    """Carry a row on by the delay, at the smaller of its last two changes, so that no jump repeats.

    The error is that of a course which bends as it lately has.
    """
    frames, turn = unit["delay"], unit["radians_per_slip"]
    fade = math.exp(-2.0 * unit["period_s"] / _BEND_MEMORY_S)
    slip, slip_std = result[MEAN + SLIP], math.sqrt(result[VARIANCE + SLIP])
    for output in range(SLIP, REPORTED):
        change, last = result[CHANGE + output], trace["change"][output]
        # The load angle and the field current carry each frame's own noise.
        noise = result[VARIANCE + output] if output in (LOAD_ANGLE, FIELD_CURRENT) else 0.0
        bend = max((change - last) ** 2 - 12.0 * noise, fade * trace["bend"][output])
        trace["change"][output], trace["bend"][output] = change, bend
        slope = min(max(change, min(last, 0.0)), max(last, 0.0))
        doubt = min(abs(slope), 1.5 * math.sqrt(noise))
        forecast[output] = frames * (slope - math.copysign(doubt, slope))
        result[MEAN + output] += forecast[output]
        result[VARIANCE + output] += frames**2 * (
            0.25 * (frames + 1.0) ** 2 * bend + doubt**2 + 0.3 * noise
        )
    result[MEAN + DELTA] += frames * turn * 0.5 * (slip + result[MEAN + SLIP])
    own, carried = math.sqrt(result[VARIANCE + DELTA]), frames * turn * slip_std
    result[VARIANCE + DELTA] += carried * (carried + 1.4 * own)
    result[VARIANCE + DELTA] += (0.15 * turn * frames**2 * (frames + 1.0)) ** 2 * trace["bend"][
        SLIP
    ]


@compiled
def _beyond_rating(unit: np.void, trace: np.void, result: Floats) -> bool:
    p, q = result[TERMINAL + 2], result[TERMINAL + 3]
    power = max(abs(p) / _MOST_ACTIVE, math.hypot(p, q) / _MOST_APPARENT) / unit["size"]
    angle = abs(result[MEAN + LOAD_ANGLE])
    share = unit["period_s"] / _STEADY_S if trace["started"] else 1.0
    trace["steady_power"] += share * (power - trace["steady_power"])
    trace["steady_load_angle"] += share * (angle - trace["steady_load_angle"])
    return bool(
        min(power, trace["steady_power"]) > 1.0
        or min(angle, trace["steady_load_angle"]) > _MOST_LOAD_ANGLE
    )


@compiled
def _add_grid(
    unit: np.void, trace: np.void, result: Floats, slip_read: float, frames: int, unseen: Floats
) -> None:
    """With no angle, the filter's slip is against the grid. Add the grid's own, or its variance.

    That is the terminal's frequency, where it is read, less the turning that the filter explains.
    """
    period_s, p = unit["period_s"], result[TERMINAL + 2]
    angle = result[TERMINAL + 1]
    if not trace["started"]:
        trace["dispatch"] = trace["response"] = p
        trace["angle"], trace["frequency_age"] = angle, 1 << 40
    trace["dispatch"] += (p - trace["dispatch"]) * period_s / _DISPATCH_MEMORY_S
    trace["response"] += (p - trace["response"]) * min(period_s / _RESPONSE_S, 1.0)
    shown = slip_read - (angle - trace["angle"]) / (frames * unit["radians_per_slip"])
    trace["angle"] = angle
    trace["frequency_age"] += frames
    if abs(slip_read) < 0.1:
        if trace["frequency_age"] * period_s > 1.0:
            trace["grid_slip"], trace["grid_variance"] = slip_read, (0.3 * _GRID_STD) ** 2
        share = min(period_s / _FREQUENCY_MEMORY_S, 1.0)
        miss = min(max(shown - trace["grid_slip"], -0.01), 0.01)
        trace["grid_slip"] += share * miss
        trace["grid_variance"] += share * (0.25 * miss**2 - trace["grid_variance"])
        trace["frequency_age"] = 0
    moved = trace["response"] - trace["dispatch"]
    if trace["frequency_age"] * period_s > 1.0:
        unseen[SLIP] = _GRID_STD**2 + (_DROOP * moved) ** 2
    else:
        unseen[SLIP] = _FREQUENCY_STD**2 + trace["grid_variance"]
    unseen[SLIP] += (unit["xe_std"] * result[MEAN + SLIP]) ** 2
    # The power that a change of the grid's frequency draws from the rotor is taken for Pm.
    unseen[SHAFT_POWER] = 0.005**2 + moved**2
    if trace["frequency_age"] * period_s <= 1.0:
        result[MEAN + SLIP] += trace["grid_slip"]


@compiled
def refine(
    units: NDArray[np.void],
    constants: Floats,
    traces: NDArray[np.void],
    observed: Floats,
    results: Floats,
    flags: Integers,
    skipped: Integers,
    angleless: Booleans,
    slips_read: Floats,
) -> Added:
    """Bring ``results`` to their stamps, and add to ``flags``. Updates ``traces`` and ``observed``.

    The last is the state of each machine's ensemble, whose ``constants`` are padded to one size.
    """
    shape = (len(units), skipped.size, REPORTED)
    added = Added(np.zeros(shape), np.zeros(shape), np.zeros(shape))
    for i in range(len(units)):
        unit, trace = units[i], traces[i]
        if unit["members"]:
            states = observed[i, : unit["members"]]
            period_s, turn, rating = unit["period_s"], unit["radians_per_slip"], unit["rating"]
            spread = observe(constants[i], states, results[i], skipped, period_s, turn, rating)[0]
            for row in range(skipped.size):
                for output in range(REPORTED):
                    added.machine[i, row, output] = spread[row, output]
        for row in range(skipped.size):
            result = results[i, row]
            if math.isnan(result[MEAN]):
                trace["started"] = False
                continue
            if not math.isnan(unit["rating"]) and _beyond_rating(unit, trace, result):
                flags[i, row] |= OUTSIDE
            if angleless[i]:
                frames, unseen = skipped[row] + 1, added.unseen[i, row]
                _add_grid(unit, trace, result, slips_read[i, row], frames, unseen)
            if unit["delay"] > 0.0:
                _to_stamp(unit, trace, result, added.forecast[i, row])
            trace["started"] = True
    return added


def error_bars(results: Floats, calibration: Floats) -> Floats:
    """Standard deviations (..., REPORTED) from results (..., RESULTS).

    The rows of ``calibration`` (..., 4, REPORTED) scale the filter's own variance, scale the
    squared change per frame (the error of a delayed reading), add a floor (that of a bias), and
    limit what the first may take away: the excess that a gap or a start adds is never shrunk.
    """
    own = results[..., VARIANCE:CHANGE]
    variance = np.maximum(calibration[..., 0, :] * own, own - calibration[..., 3, :])
    variance += calibration[..., 1, :] * results[..., CHANGE:LOG_LIKELIHOOD] ** 2
    return np.sqrt(variance + calibration[..., 2, :])


class Meters(NamedTuple):
    """The readings of Pm, vf and ifd. Each is (machines, frames, 3), and NaN is missing."""

    filtered: Floats
    """Those of the instant that the terminal's readings are of."""
    newest: Floats
    variances: Floats


@compiled
def fuse(
    units: NDArray[np.void],
    results: Floats,
    flags: Integers,
    noise: Floats,
    added: Added,
    meters: Meters,
) -> None:
    """Move vf and ifd towards their readings, as far as the model is the less sure of the two.

    Updates the ``results``, and the variances in ``noise`` and ``added``. A reading that the model
    cannot account for sets MISFIT in ``flags``. Where the terminal is late these readings are not,
    so what they have done since replaces the forecast.
    """
    for i in range(len(units)):
        for row in range(results.shape[1]):
            result, own, machine = results[i, row], noise[i, row], added.machine[i, row]
            for meter, output in enumerate((SHAFT_POWER, FIELD_VOLTAGE, FIELD_CURRENT)):
                reading, variance = meters.filtered[i, row, meter], meters.variances[i, row, meter]
                if output != FIELD_CURRENT:
                    variance = result[CONTROL_NOISE + meter]
                    reading = math.nan if flags[i, row] >> (NEXT + meter) & 1 else reading
                if not abs(reading + result[MEAN + output]) < _MOST_READING:
                    continue
                forecast = added.forecast[i, row, output]
                if output != SHAFT_POWER:
                    # The filter has read vf already, and keeps what it cannot explain as an offset.
                    is_vf = output == FIELD_VOLTAGE
                    gap = result[VF_OFFSET] if is_vf else reading - result[MEAN + output] + forecast
                    scale = (units[i]["gain_std"] * reading) ** 2
                    of_model = machine[output] + (0.0 if is_vf else own[output])
                    of_meter = scale + (CONSTANT_STD[2] ** 2 if is_vf else variance)
                    bound = _NOISE_GATE * (own[output] + of_meter - scale)
                    if gap**2 > bound + _MACHINE_GATE * (machine[output] + scale):
                        flags[i, row] |= MISFIT
                        own[output] += 0.5 * gap**2
                        continue
                    gain = of_model / (of_model + of_meter)
                    result[MEAN + output] += gain * gap
                    machine[output] = (1.0 - gain) ** 2 * machine[output] + gain**2 * scale
                    if is_vf:
                        own[output] -= gain * max(own[output] - variance, 0.0)
                    else:
                        own[output] = (1.0 - gain) ** 2 * own[output] + gain**2 * variance
                since = meters.newest[i, row, meter] - reading
                if units[i]["delay"] >= 0.5 and abs(since) < _MOST_READING:
                    result[MEAN + output] += since - forecast
                    # Nothing has checked the newest reading yet.
                    own[output] += 2.0 * variance + 0.3 * max(since**2 - 18.0 * variance, 0.0)
