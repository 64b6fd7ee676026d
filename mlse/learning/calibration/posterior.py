"""How well the fit knows each parameter.

Laplace's covariance, the inverse of the information, holds only if the model is the machine. No
model is, so three more terms are added:

- The jackknife's, from leaving out one event at a time. It shows what the events disagree on.
- What all events would get wrong alike: floors for the model's form, and the instruments' class.
- Where the unit swings at one frequency alone, only that frequency's information counts. The rest
  is of motion too small to tell from the instruments' own errors.
"""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from mlse.core.arrays import Floats, Integers
from mlse.core.machines_file import REACTANCES, Knowledge
from mlse.learning.calibration.ekf import CHANNELS, VA, VF, P
from mlse.learning.calibration.events import Stretch
from mlse.learning.calibration.fisher_scoring import Point, gradients, tempered
from mlse.learning.calibration.likelihood import Problem

_LEAST_BLOCKS = 6
# Relative standard deviations, with the field voltage measured and without.
_FORM_ERRORS = {
    **{"h_s": (0.01, 0.02), "xq": (0.003, 0.005), "xd": (0.01, 0.05), "xd1": (0.01, 0.02)},
    **{"xq1": (0.02, 0.03), "xd2": (0.02, 0.02), "td10_s": (0.01, 0.1), "tq10_s": (0.03, 0.05)},
    **{"td20_s": (0.1, 0.1), "tq20_s": (0.1, 0.1), "xl": (0.12, 0.12)},
}
# Of a current's gain, from instrument transformers of class 0.5. No fit can tell it from the unit.
_GAIN_STD = 0.003
_NARROW_BAND, _NARROW_SHARE = 0.15, 0.85
# The error of the model's response at one frequency, as a share of the motion there. A playback
# of a real unit with an R² of 0.96, which is a good one, leaves this much unexplained.
_RESPONSE_ERROR = 0.2


def posterior(problem: Problem, at: Point) -> Knowledge:
    """Of the unit's coordinates, with the controls' marginalised out."""
    found = gradients(problem, tempered(problem, at), noise=False)
    size, own = found.errors.shape[1], len(problem.known.names)
    precision = found.errors.T @ found.errors + np.eye(size)
    if (frequency_hz := single_frequency(problem.events)) is None:
        covariance = np.linalg.inv(precision)
    else:
        covariance = _at_one_frequency(problem, at, found.errors, frequency_hz)

    blocks = _blocks(problem)
    moves = []
    for rows in (blocks == block for block in np.unique(blocks)):
        without = precision - found.errors[rows].T @ found.errors[rows]
        moves.append(np.linalg.solve(without, found.cost[rows].sum(axis=0)))
    covariance += (len(moves) - 1) * np.cov(np.array(moves).T, bias=True)

    names, root = problem.known.names, problem.prior_root[:own, :own]
    with_field = any(event.has(VF) for event in problem.events)
    floors = np.array([_FORM_ERRORS.get(name, (0.0, 0.0))[not with_field] for name in names])
    gain = _GAIN_STD * np.array([(name == "h_s") - float(name in REACTANCES) for name in names])
    # A floor matters only as far as the data, and not the prior, has set the parameter.
    learned = 1.0 - np.linalg.inv(precision).diagonal()[:own]
    shared = np.diag(learned * floors**2) + np.outer(gain * learned, gain * learned)
    return Knowledge(names, at.unknowns[:own], root @ covariance[:own, :own] @ root + shared)


def single_frequency(events: Sequence[Stretch]) -> float | None:
    """The frequency in Hz at which nearly all of the power's swing lies, if there is one."""
    if any(event.jumps().any() or not event.has(VA) for event in events):
        return None
    hertz = np.linspace(0.2, 3.0, 281)
    power = np.zeros(len(hertz))
    for event in events:
        own, density = signal.periodogram(event.swing()[:, P], 1 / event.period_s, nfft=8192)
        power += event.duration_s * np.interp(hertz, own, density)
    peak = float(hertz[power.argmax()])
    near = np.abs(hertz / peak - 1.0) <= _NARROW_BAND
    return peak if power[near].sum() > _NARROW_SHARE * power.sum() else None


def _at_one_frequency(problem: Problem, at: Point, jacobian: Floats, frequency_hz: float) -> Floats:
    """The covariance, by u, that one frequency leaves.

    One frequency gives an amplitude and a phase for each reading, and each is trusted only to
    ``_RESPONSE_ERROR`` of how much the most telling parameter moves it. Whatever the fit has moved
    the parameters beyond that knowledge is counted as error too.
    """
    parts = []
    for event, part in zip(problem.events, problem.by_event(jacobian), strict=True):
        edges = frequency_hz * np.array([1 - _NARROW_BAND, 1 + _NARROW_BAND])
        band = signal.butter(2, edges, "bandpass", fs=1 / event.period_s, output="sos")
        in_band = signal.sosfiltfilt(band, np.nan_to_num(part), axis=0)
        parts.append(in_band.reshape(-1, jacobian.shape[1]))
    information = np.vstack(parts).T @ np.vstack(parts)
    stds = np.linalg.norm(problem.prior_root, axis=1)[: len(information)]
    per_unit = [i for i, n in enumerate(problem.known.names) if n in ("h_s", *REACTANCES)]
    strongest = max((information[i, i] / stds[i] ** 2 for i in per_unit), default=0.0)
    information /= 1.0 + _RESPONSE_ERROR**2 * strongest
    covariance = np.linalg.inv(information + np.eye(len(information)))
    unfounded = covariance @ at.u[: len(information)]
    total: Floats = covariance + np.outer(unfounded, unfounded)
    return total


def _blocks(problem: Problem) -> Integers:
    """Which part of the data each innovation is in: its event, or a piece if events are few."""
    pieces = -(-_LEAST_BLOCKS // len(problem.events))
    by_frame = np.concatenate(
        [
            index * pieces + np.arange(len(event.readings)) * pieces // len(event.readings)
            for index, event in enumerate(problem.events)
        ]
    )
    blocks: Integers = np.repeat(by_frame[:, None], CHANNELS, axis=1)[problem.scored]
    return blocks
