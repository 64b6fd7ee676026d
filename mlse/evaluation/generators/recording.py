"""A table and an estimate of it as arrays, machine by machine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mlse.core.angles import wrap_degrees
from mlse.core.arrays import Floats, Integers
from mlse.core.channels import GEN_STATES, STD, TRUE, element_ids, gen_channels
from mlse.core.errors import TableError
from mlse.core.results import Estimate, Status
from mlse.core.tables import columns, elapsed, times
from mlse.evaluation.scoring import status_codes

DELTA = GEN_STATES.index("delta_deg")
START_UP_S = 0.5
"""A filter starts itself from its first frames, so this much of each scenario is not scored."""


@dataclass(frozen=True)
class Track:
    """What a method made of one machine. ``values`` and ``std`` are (frames, states)."""

    values: Floats
    std: Floats | None
    """None for a method that has no error bars."""
    status: Integers | None

    @classmethod
    def failed(cls, frames: int) -> Self:
        empty = np.full((frames, len(GEN_STATES)), np.nan)
        return cls(empty, empty, np.full(frames, Status.FAILED))


@dataclass(frozen=True)
class Truth:
    """The machines of a table that have true states."""

    seconds: Floats
    """Since the first frame, (frames,)."""
    states: dict[str, Floats]
    """By machine, (frames, states)."""
    load_angles: dict[str, Floats]
    """By machine, (frames,): the rotor angle from the terminal voltage's, in degrees."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        seconds = seconds_of(table)
        states = {
            machine: true_states(table, machine) for machine in element_ids(table.columns, "gen")
        }
        states = {machine: true for machine, true in states.items() if not np.isnan(true).all()}
        load_angles = {
            machine: load_angle(seconds, true[:, DELTA], terminal_angle(table, machine))
            for machine, true in states.items()
        }
        return cls(seconds, states, load_angles)

    def scored(self, machine: str) -> Floats:
        """A machine's true states, emptied during the start-up."""
        # The margin keeps the frame at exactly that time, however its stamp was rounded.
        started = self.seconds >= START_UP_S - 1e-4
        return np.where(started[:, None], self.states[machine], np.nan)


def seconds_of(table: pd.DataFrame) -> Floats:
    time = times(table)
    return elapsed(time, time[0])


def finite_columns(table: pd.DataFrame, names: tuple[str, ...]) -> Floats:
    """The named columns, (frames, names), with infinities as empty cells."""
    values = columns(table, names)
    return np.where(np.isfinite(values), values, np.nan)


def true_states(table: pd.DataFrame, machine: str) -> Floats:
    return finite_columns(table, tuple(name + TRUE for name in gen_channels(machine, GEN_STATES)))


def terminal_angle(table: pd.DataFrame, machine: str, rejected: Sequence[int] = ()) -> Floats:
    """The terminal voltage's true angle where the table has it, or else a good measurement."""
    channel = f"gen.{machine}.va_deg"
    true, measured = finite_columns(table, (channel + TRUE, channel)).T
    measured[list(rejected)] = np.nan
    angle: Floats = np.where(np.isnan(true), measured, true)
    return angle


def load_angle(seconds: Floats, rotor_deg: Floats, terminal_deg: Floats) -> Floats:
    """Rotor minus terminal angle, interpolated where either is empty; all empty if always so.

    Unlike the two angles, their difference neither drifts nor carries an offset.
    """
    angle = wrap_degrees(rotor_deg - terminal_deg)
    known = ~np.isnan(angle)
    if not known.any():
        return angle
    return wrap_degrees(np.interp(seconds, seconds[known], np.unwrap(angle[known], period=360)))


def tracks_of(estimate: Estimate, frames: int, machines: tuple[str, ...]) -> dict[str, Track]:
    """Each machine's part of an estimate. A machine that it lacks has failed in every frame."""
    if len(estimate) != frames:
        raise TableError(
            f"The estimate has {len(estimate)} rows and the table has {frames}. "
            "Give an estimate of this table, with a row per frame."
        )
    table = estimate.to_table()
    tracks = {}
    for machine in machines:
        channels = gen_channels(machine, GEN_STATES)
        if not any(channel in table for channel in channels):
            tracks[machine] = Track.failed(frames)
            continue
        values = finite_columns(table, channels)
        std = finite_columns(table, tuple(channel + STD for channel in channels))
        status = status_codes(table.get(f"gen.{machine}.status", table["status"]).tolist())
        tracks[machine] = Track(values, np.where(np.isnan(values), np.nan, std), status)
    return tracks
