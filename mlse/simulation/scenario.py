"""One scenario with everything drawn: what the simulator is given, and what the card records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal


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
    """The change is ``scale - 1`` times the starting load, plus ``p_mw`` and ``q_mvar``."""

    kind: Literal["load-step", "load-ramp"]
    time_s: float
    bus: str
    duration_s: float
    scale: float
    p_mw: float
    q_mvar: float


@dataclass(frozen=True)
class VoltageStep:
    """Of the exciter's set-point or, with no exciter, of the field voltage."""

    kind: Literal["voltage-step"]
    time_s: float
    machine: str
    step_pu: float


Event = Fault | LineTrip | GeneratorTrip | LoadChange | VoltageStep


@dataclass(frozen=True)
class Dispatch:
    load: float
    """The common factor, which the next two include."""
    load_scale: Mapping[str, float]
    generation_scale: Mapping[str, float]
    voltage_shift_pu: Mapping[str, float]


@dataclass(frozen=True)
class DrawnScenario:
    duration_s: float
    dispatch: Dispatch
    machines: Mapping[str, Mapping[str, float]]
    """The parameters that differ from the case's."""
    events: tuple[Event, ...]
