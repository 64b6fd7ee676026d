"""One scenario with everything drawn, and the machines' true trajectory through it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.channels import GEN_DERIVED, GEN_INPUTS, GEN_STATES, GEN_TERMINAL


@dataclass(frozen=True)
class Fault:
    kind: Literal["fault"]
    time_s: float
    bus: str
    reactance_pu: float
    duration_s: float


@dataclass(frozen=True)
class LineTrip:
    kind: Literal["line-trip"]
    time_s: float
    line: str


@dataclass(frozen=True)
class GeneratorTrip:
    kind: Literal["generator-trip"]
    time_s: float
    machine: str


@dataclass(frozen=True)
class LoadChange:
    """A step or ramp of ``scale − 1`` times the starting load, plus ``p_mw`` and ``q_mvar``."""

    kind: Literal["load-step", "load-ramp"]
    time_s: float
    bus: str
    duration_s: float
    scale: float
    p_mw: float
    q_mvar: float


@dataclass(frozen=True)
class VoltageStep:
    """A step of the exciter's set-point or, with no exciter, of the field voltage."""

    kind: Literal["voltage-step"]
    time_s: float
    machine: str
    step_pu: float


Event = Fault | LineTrip | GeneratorTrip | LoadChange | VoltageStep


@dataclass(frozen=True)
class Dispatch:
    """An operating point: factors on the case's loads (by bus) and generation (by generator)."""

    load: float
    """The common factor, which ``load_scale`` and ``generation_scale`` include."""
    load_scale: Mapping[str, float]
    generation_scale: Mapping[str, float]
    voltage_shift_pu: Mapping[str, float]


@dataclass(frozen=True)
class DrawnScenario:
    duration_s: float
    dispatch: Dispatch
    machines: Mapping[str, Mapping[str, float]]
    """By machine, the parameters that differ from the case's."""
    events: tuple[Event, ...]


QUANTITIES = (*GEN_TERMINAL, *GEN_INPUTS, *GEN_STATES, *GEN_DERIVED)


@dataclass(frozen=True)
class Segment:
    """The integrator's steps from one event to the next."""

    times: Floats
    """(steps,), rising."""
    values: Floats
    """(steps, machines, QUANTITIES), in the tables' units. Angles do not wrap. A tripped machine's
    inputs and states are NaN."""

    def at(self, times: Floats) -> Floats:
        """(times, machines, QUANTITIES), from a cubic spline through the steps."""
        values: Floats = self._spline(np.clip(times, self.times[0], self.times[-1]))
        return np.where(np.isnan(self.values[0]), np.nan, values)

    @cached_property
    def _spline(self) -> Any:
        # Imported here, since every worker imports this module and few kinds need the spline.
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, np.nan_to_num(self.values))


@dataclass(frozen=True)
class Trajectory:
    segments: tuple[Segment, ...]
    moved_limits: tuple[str, ...] = ()
    """The controls' limits that were moved because the scenario starts beyond them."""

    @property
    def duration_s(self) -> float:
        return float(self.segments[-1].times[-1])

    def at(self, times: Floats) -> Floats:
        """(times, machines, QUANTITIES), never interpolated across an event.

        At an event's own time the values are those before it. Before time 0 they are those at 0.
        """
        owners = np.searchsorted([segment.times[-1] for segment in self.segments[:-1]], times)
        values = np.empty((len(times), *self.segments[0].values.shape[1:]))
        for index in np.unique(owners):
            values[owners == index] = self.segments[index].at(times[owners == index])
        return values
