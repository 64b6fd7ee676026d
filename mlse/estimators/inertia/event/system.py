"""The system's inertia from one disturbance: machine by machine, or from frequency alone.

Where enough terminals are measured, each machine's H is fitted (``swing``), and the system's
follows from the ratings S. Otherwise it follows from the size of the disturbance and the
rate of change of frequency (Schmitt 2018, equation 2.1):

    E = Σ Sᵢ Hᵢ        or        E = −ΔP f₀ / (2 df/dt)

The kinetic energy E needs no rating. The system's H is E / Σ Sᵢ.
"""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats
from mlse.core.channels import SWING_TERMINAL
from mlse.core.results import Status
from mlse.estimators.inertia.event.onset import sharpest_step
from mlse.estimators.inertia.event.relief import UNKNOWN_RELIEF, imbalance
from mlse.estimators.inertia.event.response import (
    FAST_FRAMES_PER_S,
    Figure,
    initial_rocof,
    nadir,
    slow_rocof,
    spread_of_places,
    trend_behind_swing,
)
from mlse.estimators.inertia.event.screening import screen
from mlse.estimators.inertia.event.settings import InertiaEventSettings
from mlse.estimators.inertia.event.swing import Fit, inverse_inertia
from mlse.estimators.inertia.event.timing import Aligned, aligned, out_of_step
from mlse.estimators.inertia.faults import codes, missing_codes

FIT_S = 3.0
"""How long after the onset the terminals are fitted."""
LEAST_MEASURED = 0.5
"""The share of the rating that needs terminal f and P for them to be used."""

_PLAUSIBLE_H_S = (0.5, 20.0)
# An equivalent of a whole neighbouring grid may have more than any one machine.
_MOST_MACHINE_H_S = 60.0
_MOST_NORMALISED_RMS = 1.0
_MOST_RELATIVE_STD = 0.3
# Relative standard deviations. The fit's own bias is one that no number of machines averages out.
_MODEL_ERROR = 0.04
_UNFITTED_MACHINE = 0.4
# H is too high by this share for each second that the frequency lags.
_ERROR_PER_LAG = 1.6
_MOST_POWER_PU, _IDLE_PU, _LOADED_PU = 1.3, 0.005, 0.1
# A machine with no rating is taken to run at this share of it, which sets only the fit's priors.
_USUAL_LOADING = 0.75
# Machines that take up under this share of the size are not the whole system.
_LEAST_TAKEN_UP = 0.25


class Inertia(NamedTuple):
    """The estimate from one disturbance. The defaults are those of a failed one."""

    energy_mws: Figure = Figure()
    mva: float = np.nan
    rocof: Figure = Figure()
    nadir: Figure = Figure()
    response: Figure = Figure()
    """In MW for each 0.1 Hz down to the nadir."""
    status: Status = Status.FAILED
    rejected: str = ""
    reasons: tuple[str, ...] = ()


class Disturbance(NamedTuple):
    """The readings around one disturbance."""

    machines: tuple[str, ...]
    channels: tuple[str, ...]
    """SWING_TERMINAL for each machine, then other frequencies, then any voltages of buses."""
    cells: Floats
    """(frames, channels)"""
    dropped: dict[str, Booleans]
    """By code, the cells that were emptied."""
    onset: int
    frame_rate: float
    size_mw: float | None
    ratios: Floats
    """(machines,): the relative steady error of each one's power."""
    raw_powers: Floats
    """(frames, machines, 2): P and Q, with any that are frozen."""


def system_inertia(settings: InertiaEventSettings, event: Disturbance) -> Inertia:
    """The inertia of the machines that stay connected."""
    count, onset, rate = len(event.machines), event.onset, event.frame_rate
    mva, is_fast = _ratings(settings, event), rate >= FAST_FRAMES_PER_S
    stated = np.array([name == settings.tripped for name in event.machines], dtype=np.bool_)
    whole = event
    if is_fast:
        span = slice(onset + round(FIT_S * rate))
        dropped = {code: cells[span] for code, cells in event.dropped.items()}
        event = event._replace(cells=event.cells[span], dropped=dropped)
    powers = _terminals(event.cells, count)[:, :, 1:3] / mva[:, None]
    power = np.abs(powers[..., 0])
    lost = stated | _tripped(power, onset, rate)
    if settings.machines and lost.all():
        return Inertia(reasons=("no-machine",))
    running, idle = mva * ~lost, _idle(whole.raw_powers / mva[:, None], onset)
    used = np.ones(len(event.channels), np.bool_)
    used[: count * len(SWING_TERMINAL)] = np.repeat(~lost, len(SWING_TERMINAL))
    signals, faults = _screened(event, used)
    doubtful = ~lost & np.any([*idle.values()], axis=0)

    result, unfitted = None, dict[str, Booleans]()
    taken_up = _taken_up(powers[:, ~lost, 0] * mva[~lost], onset, rate)
    a_few = not settings.machines and abs(taken_up) < _LEAST_TAKEN_UP * abs(event.size_mw or 0.0)
    if is_fast and not a_few:
        result, unfitted = _from_terminals(settings, event, signals, running, doubtful)
    is_frequency = np.array([name.endswith(".f_hz") for name in event.channels])
    astray = out_of_step(signals, is_frequency, onset, rate) if is_fast else {}
    good = is_frequency & np.isfinite(signals).any(axis=0) & ~np.any([*astray.values()], axis=0)
    weights, by_rating = _weights(good, running * bool(settings.machines))
    frequency = _mean_frequency(whole.cells, signals, weights)
    rocof = _rocof(settings, frequency, onset, rate) if good.any() else Figure()
    if is_fast and not by_rating and good.any():
        spread = rocof.value * spread_of_places(signals[:, good], onset, rate)
        rocof = Figure(rocof.value, float(np.hypot(rocof.std, spread)))
    if result is None:
        faults |= astray
        result = _from_rocof(settings, event, signals, frequency, rocof)
    is_reached = True
    if np.isfinite(rocof.value) and result.status != Status.FAILED:
        tripped_mw = pd.DataFrame(powers[:onset, lost, 0] * mva[lost]).quantile().sum()
        size = event.size_mw or tripped_mw
        size_error = 0.0 if size else UNKNOWN_RELIEF
        lowest, depth, is_reached = nadir(frequency, onset, rate)
        per_dhz = abs((size or taken_up or np.nan) / depth) / 10 if depth else np.nan
        # A nadir that is still to come puts the response anywhere between this one and zero.
        depth_error = lowest.std / depth if is_reached else 1.0
        response = Figure(per_dhz, per_dhz * float(np.hypot(depth_error, size_error)))
        result = result._replace(rocof=rocof, nadir=lowest, response=response)
    if not np.isfinite(rocof.value) and result.status != Status.FAILED:
        result = result._replace(status=Status.UNOBSERVABLE, reasons=("no-frequency",))
    unfitted |= {code: flags & ~lost for code, flags in idle.items()}
    read = used & np.isfinite(event.cells).any(axis=0)
    rejected = np.any([*faults.values(), read & np.isnan(signals).all(axis=0)], axis=0)
    empty = np.isnan(event.cells) & ~np.any([*event.dropped.values()], axis=0)
    gaps = missing_codes(empty[:, read], [*compress(event.channels, read)])
    if "missing" in unfitted:
        # A machine with a faulty channel has its reason already.
        unfitted["missing"] &= ~doubtful & ~_terminals(rejected[None], count)[0, :, :2].any(axis=1)
    # A machine that cannot be fitted is named by its power.
    for code in unfitted.keys() & {"reversed", "model-mismatch"}:
        rejected[np.flatnonzero(unfitted[code]) * len(SWING_TERMINAL) + 1] = True
    machines = [f"gen.{name}" for name in event.machines]
    reasons = [*result.reasons, *codes(faults, event.channels), *gaps, *codes(unfitted, machines)]
    status = max(result.status, Status.DEGRADED if reasons else Status.OK)
    # Either shows that a machine has another's readings or rating, so the total rating is in doubt.
    conflicts = {
        "not-tripped": stated & ((power[-onset:] > 0.02).mean(axis=0) > 0.5),
        "out-of-range": (power[:onset] > _MOST_POWER_PU).mean(axis=0) > 0.5,
    }
    beyond = codes(conflicts, machines)
    rating = settings.system_mva or (float(running.sum()) if settings.machines else np.nan)
    if (h_s := result.energy_mws.value / rating) < _PLAUSIBLE_H_S[0] or h_s > _PLAUSIBLE_H_S[1]:
        beyond.append("out-of-range:system.all.h_s")
    if beyond:
        status = max(status, Status.OUT_OF_RANGE)
    # The inertia does not depend on the nadir, whose own bars say that it is unknown.
    reasons += ["no-nadir"] * (not is_reached and status != Status.OK)
    names = " ".join(compress(event.channels, rejected))
    return result._replace(mva=rating, status=status, rejected=names, reasons=(*beyond, *reasons))


def _ratings(settings: InertiaEventSettings, event: Disturbance) -> Floats:
    """(machines,): as stated, or else guessed from the powers before the onset."""
    if settings.machines:
        return np.array([machine.mva for machine in settings.machines.values()])
    p, q = np.moveaxis(event.raw_powers[: event.onset], 2, 0)
    sizes = pd.DataFrame(np.hypot(p, np.nan_to_num(q))).quantile(0.75) / _USUAL_LOADING
    # One that shows no power is taken to be like the others.
    sizes = sizes.where(sizes > _IDLE_PU * sizes.max())
    return np.asarray(sizes.fillna(sizes.quantile()).fillna(1.0))


def _idle(powers: Floats, onset: int) -> dict[str, Booleans]:
    """The machines whose P and Q (frames, machines, 2) read zero: throughout, or until they start.

    Such a unit may be off, or its PMU may have lost the current.
    """
    zero = (np.abs(powers[..., 0]) < _IDLE_PU) & ~(np.abs(powers[..., 1]) >= _IDLE_PU)
    loaded = (np.abs(powers[onset:, :, 0]) > _LOADED_PU).mean(axis=0) > 0.1
    started = (zero[:onset].mean(axis=0) > 0.25) & loaded
    return {"no-power": zero.mean(axis=0) > 0.9, "start-stop": started}


def _taken_up(power_mw: Floats, onset: int, frame_rate: float) -> float:
    """How much more the machines (frames, machines) give in the second after the onset."""
    cells = pd.DataFrame(power_mw)
    return float((cells[onset : onset + round(frame_rate)].mean() - cells[:onset].quantile()).sum())


def _screened(event: Disturbance, used: Booleans) -> tuple[Floats, dict[str, Booleans]]:
    """The signals of the channels in use, and all their faults."""
    signals, faults = np.where(used, event.cells, np.nan), dict[str, Booleans]()
    # Slow data has too few frames to tell a spike from the disturbance.
    if event.frame_rate >= FAST_FRAMES_PER_S:
        signals, found = screen(signals, event.onset, event.frame_rate)
        faults.update(found)
    for code, cells in event.dropped.items():
        faults[code] = (used & cells.any(axis=0)) | faults.get(code, False)
    return signals, faults


def _terminals(cells: NDArray[Any], machines: int) -> NDArray[Any]:
    """The machines' columns of the cells, as (frames, machines, SWING_TERMINAL)."""
    return cells[:, : machines * len(SWING_TERMINAL)].reshape(
        len(cells), machines, len(SWING_TERMINAL)
    )


def _tripped(power: Floats, onset: int, frame_rate: float) -> Booleans:
    """The machines whose power (frames, machines) was there before, and is gone soon after."""
    margin = round(0.3 * frame_rate)
    was_on = (power[: onset - margin] > 0.02).mean(axis=0) > 0.5
    return np.asarray(was_on & ((power[onset + margin :] < 0.01).mean(axis=0) > 0.8))


def _from_terminals(
    settings: InertiaEventSettings, event: Disturbance, signals: Floats, mva: Floats, idle: Booleans
) -> tuple[Inertia | None, dict[str, Booleans]]:
    """The sum of the machines' energies, or None if too few fit; and why any was not fitted."""
    bases = [(settings.frequency_hz, own or 1.0, own or 1.0, 1.0) for own in mva]
    terminals = _terminals(signals, len(mva)) / np.reshape(bases, (-1, len(SWING_TERMINAL)))
    whole, rate = np.isfinite(terminals[0]), event.frame_rate
    measured = np.flatnonzero(whole[:, :2].all(axis=1) & ~idle)
    if not measured.size:
        return None, {}
    onset = sharpest_step(terminals[:, measured, 1], event.onset, rate)
    filled = np.where(whole, terminals, [0.0, 0.0, 0.0, 1.0])[:, measured]
    timed = aligned(filled, onset, rate, settings.frequency_delay_s)

    def fit(own: Aligned, sign: float = 1.0) -> Fit:
        terminal = own.terminal * [1.0, sign, 1.0, 1.0]
        return inverse_inertia(terminal, own.jump, rate, settings.frequency_hz)

    fits = [fit(own) for own in timed]
    usable = np.array([_is_usable(each) for each in fits])
    unfitted = {code: np.zeros(len(mva), np.bool_) for code in ("reversed", "model-mismatch")}
    for place in np.flatnonzero(~usable):
        code = "reversed" if _is_usable(fit(timed[place], -1.0)) else "model-mismatch"
        unfitted[code][measured[place]] = True
    shares = mva / mva.sum()
    fitted = shares[measured[usable]]
    if fitted.sum() < LEAST_MEASURED:
        return None, unfitted

    inverse, inverse_std, _ = np.transpose(fits)[:, usable]
    h_s, std = 1.0 / inverse, inverse_std / inverse**2
    mean, weights = float(fitted @ h_s / fitted.sum()), fitted / fitted.sum()
    # The machines share a disturbance, so their errors are taken as half in common.
    variance = ((weights @ std) ** 2 + weights**2 @ std**2) / 2
    # H is in proportion to the power, and each machine has its own transformers.
    variance += weights**2 @ (h_s * event.ratios[measured[usable]]) ** 2
    lag_error = weights @ np.array([own.lag_std_s for own in timed])[usable]
    # The others are given the mean, about which all machines scatter.
    others = np.delete(shares, measured[usable])
    scatter = others @ others + weights @ weights * others.sum() ** 2
    relative = _MODEL_ERROR**2 + (_ERROR_PER_LAG * lag_error) ** 2 + _UNFITTED_MACHINE**2 * scatter
    # One that reads no power may have no energy at all.
    relative += shares[idle].sum() ** 2
    unread = (mva > 0) & ~np.isin(np.arange(len(mva)), measured)
    deviation = float(np.sqrt(variance + mean**2 * relative))
    energy = Figure(mean * mva.sum(), deviation * mva.sum())
    # Without a list of the machines, nothing says that the metered ones are all.
    reasons = () if settings.machines else ("metered-only",)
    return Inertia(energy, status=Status.OK, reasons=reasons), unfitted | {"missing": unread}


def _is_usable(fit: Fit) -> bool:
    sharp = fit.std < _MOST_RELATIVE_STD * fit.value and fit.normalised_rms < _MOST_NORMALISED_RMS
    return sharp and 1 / _MOST_MACHINE_H_S < fit.value < 1 / _PLAUSIBLE_H_S[0]


def _weights(good: Booleans, mva: Floats) -> tuple[Floats, bool]:
    """Each channel's weight in the mean frequency, and whether it is by rating.

    That takes every running machine's frequency. Otherwise all good channels count alike.
    """
    own = np.arange(len(mva)) * len(SWING_TERMINAL)
    if not (mva.any() and good[own[mva > 0]].all()):
        return good.astype(np.float64), False
    weights = np.zeros(len(good))
    weights[own] = mva
    return weights, True


def _mean_frequency(cells: Floats, signals: Floats, weights: Floats) -> Floats:
    """The frequency near the centre of inertia, from the screened signals and the later cells."""
    readings = np.vstack([signals, cells[len(signals) :]])
    totals = np.isfinite(readings) @ weights
    return np.asarray(np.nan_to_num(readings) @ weights / np.where(totals > 0, totals, np.nan))


def _rocof(settings: InertiaEventSettings, frequency: Floats, onset: int, rate: float) -> Figure:
    if rate < FAST_FRAMES_PER_S:
        return slow_rocof(frequency, onset, rate)
    return initial_rocof(frequency, onset, rate, settings.frequency_delay_s or 0.0)


def _from_rocof(
    settings: InertiaEventSettings,
    event: Disturbance,
    signals: Floats,
    frequency: Floats,
    rocof: Figure,
) -> Inertia:
    """E = −ΔP f₀ / (2 df/dt)"""
    if not np.isfinite(rocof.value):
        return Inertia(reasons=("no-frequency",))
    if event.size_mw is None:
        return Inertia(status=Status.UNOBSERVABLE, reasons=("no-size",))
    onset, rate = event.onset, event.frame_rate
    trend = trend_behind_swing(frequency, onset, rate) if rate >= FAST_FRAMES_PER_S else None
    rocof = trend or rocof
    if rocof.value * event.size_mw >= 0:
        return Inertia(reasons=("wrong-direction",))
    buses = [name.startswith("bus.") and name.endswith(".vm_pu") for name in event.channels]
    size, vouched = imbalance(settings, event.size_mw, signals[:, buses], onset, rate)
    if size.value * event.size_mw <= 0:
        return Inertia(status=Status.UNOBSERVABLE, reasons=("uncertain-size",))
    energy = -size.value * settings.frequency_hz / (2 * rocof.value)
    size_error, rocof_error = size.std / abs(size.value), rocof.std / abs(rocof.value)
    std = energy * float(np.hypot(size_error, rocof_error))
    doubts = {
        "local-swing": trend is not None,
        "uncertain-size": not vouched or (settings.size_relative_std is None and size_error >= 0.5),
        "uncertain-rocof": rocof_error >= _MOST_RELATIVE_STD,
    }
    reasons = tuple(compress(doubts, doubts.values()))
    return Inertia(Figure(energy, std), status=Status.OK, reasons=reasons)
