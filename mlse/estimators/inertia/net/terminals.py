"""What a machine's own terminal shows: whether it gives power, and the fit of ``inertia-swing``.

A second is idle if the mean of P + jQ in it is within the meter's noise and offset of zero. A unit
is idle if every second is, and their means scatter no more than noise would: a running machine
answers the grid's swings, even a condenser at no load.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import SWING_TERMINAL
from mlse.estimators.inertia.swing.window import (
    FEWEST_FRAMES_PER_S,
    SHORTEST_S,
    Energies,
    window_energies,
)

F, P, Q, V, BUS_F = range(5)
"""The columns of ``Terminals.places``."""

_NOISE_STEPS, _OFFSET, _SCATTER_STEPS = 1.5, 0.005, 0.5
# A unit that starts or stops has a second with this many times the power that counts as idle.
# A condenser's Q wanders through zero too, so it takes more unless the idle second is white noise.
_LOADED, _FULLY_LOADED, _WHITE = 4.0, 20.0, 1.1
_LIVE_VOLTAGE = 0.5


class Power(IntEnum):
    """What a machine's P and Q read over a window."""

    GIVEN = 0
    """Power, or nothing that says otherwise."""
    IDLE = 1
    """Noise about zero."""
    ZERO = 2
    """Exactly zero, which is also what many recorders write for no reading."""
    SWITCHED = 3
    """Idle at one end of the window, and loaded elsewhere in it, with a live voltage."""


def is_idle(powers: Integers) -> Booleans:
    """Which of these ``Power`` values read zero, noisily or exactly."""
    return np.isin(powers, (Power.IDLE, Power.ZERO))


@dataclass(frozen=True, eq=False)
class Terminals:
    """The network's targets as machines. One that is no machine has no channel."""

    places: Integers
    """(targets, 5): the inputs that are its f, P, Q and V, and its bus's f, or −1."""
    mva: Floats
    """(targets,), NaN where it is not known."""
    swing_hz: float
    """The nominal frequency for the swing fit, or 0 if there is to be none."""

    @classmethod
    def of(cls, channels: Sequence[str], targets: Sequence[str], mva: Floats, hz: float) -> Self:
        inputs = {name: place for place, name in enumerate(channels)}
        rows = []
        for element in (target.rpartition(".")[0] for target in targets):
            # A machine is often named after its bus.
            bus = element.replace("gen.", "bus.", 1) + ".f_hz"
            rows.append(
                [inputs.get(n, -1) for n in (*(f"{element}.{q}" for q in SWING_TERMINAL), bus)]
            )
        return cls(np.array(rows, np.int64), mva, hz)

    def live(self, lost: Booleans) -> Booleans:
        """Which of ``places`` have readings."""
        return (self.places >= 0) & ~lost[self.places]

    def channels(self, targets: Booleans, columns: Sequence[int]) -> Integers:
        places = self.places[targets][:, columns]
        return places[places >= 0]

    def powers(self, cells: Floats, frame_rate: float) -> tuple[Integers, Booleans]:
        """Each target's ``Power`` in cells (frames, channels), and whether its voltage is dead.

        P alone does not tell, since a condenser has none.
        """
        found, dead = np.zeros(len(self.mva), np.int64), np.zeros(len(self.mva), np.bool_)
        second = min(max(round(frame_rate), 2), len(cells))
        offsets = _OFFSET * np.nan_to_num(self.mva)
        targets = np.flatnonzero((self.places[:, [P, Q]] >= 0).all(axis=1))
        ends = np.array([cells[:second], cells[-second:]])
        sizes, steps = _seconds(
            ends[..., self.places[targets, P]], ends[..., self.places[targets, Q]]
        )
        for at in targets[~(np.abs(sizes) > _NOISE_STEPS * steps + offsets[targets]).all(axis=0)]:
            p, q, v = (cells[:, self.places[at, column]] for column in (P, Q, V))
            read = np.isfinite(p + q)
            if read.sum() < 2 * second:
                continue
            count = read.sum() // second * second
            p, q, v = (x[read][-count:].reshape(-1, second, 1) for x in (p, q, v))
            means, steps = (each[:, 0] for each in _seconds(p, q))
            limits = _NOISE_STEPS * steps + offsets[at]
            idle, down = np.abs(means) <= limits, ~(v > _LIVE_VOLTAGE).any(axis=(1, 2))
            down &= self.places[at, V] >= 0
            if idle.all() and means.std() <= _SCATTER_STEPS * steps.mean():
                found[at] = Power.IDLE if p.any() or q.any() else Power.ZERO
                dead[at] = down.all() and np.isfinite(v).any()
                continue
            is_noise = (p + 1j * q).std(axis=(1, 2)) <= _WHITE * steps
            load = (np.abs(means) - np.outer([_LOADED, _FULLY_LOADED], limits)).max(axis=1)
            if (idle & ~down & np.where(is_noise, *(load > 0)))[[0, -1]].any():
                found[at] = Power.SWITCHED
        return found, dead

    def swings(self, signals: Floats, lost: Booleans, frame_rate: float) -> Energies | None:
        """The swing fit of each target whose terminal has all its readings in screened signals."""
        if not self.swing_hz or len(signals) < SHORTEST_S * frame_rate:
            return None
        if frame_rate < FEWEST_FRAMES_PER_S:
            return None
        terminals = signals[:, self.places[:, :BUS_F]]
        terminals[:, ~self.live(lost)[:, :BUS_F].all(axis=1)] = np.nan
        return window_energies(terminals, frame_rate, self.swing_hz)


def _seconds(p: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The mean and the mean step of P + jQ (seconds, frames, machines), in each second."""
    power = p + 1j * q
    return power.mean(axis=1), np.abs(np.diff(power, axis=1)).mean(axis=1)
