"""One ambient run with everything drawn, and what a simulation of it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mlse.core.arrays import Floats
from mlse.simulation.scenario import Dispatch, GeneratorTrip


@dataclass(frozen=True)
class Machine:
    bus: str
    mva: float
    area: str


@dataclass(frozen=True)
class Converter:
    """What gives the power of a unit that is off."""

    mva: float
    forming: bool
    """Whether it forms the grid, as a virtual synchronous machine. If not, it follows the grid."""
    reactance_pu: float
    damping_pu: float
    """The power that a grid-forming one gives per unit of speed: the inverse of its droop."""


@dataclass(frozen=True)
class Motor:
    """The induction motors of a bus, as one."""

    share: float
    """Of the bus's active load."""
    mva: float
    slip: float
    """At its load and 1 pu, roughly."""


@dataclass(frozen=True)
class MachineError:
    """How a machine and its controls differ from the case's. All are factors, unless they say."""

    synchronous: float
    transient: tuple[float, float]
    """On x'd and x'q."""
    subtransient: float | None
    """x'' as a share of the lesser transient reactance, in place of the case's share."""
    resistance: float
    time_constants: tuple[float, ...]
    """On T'd0, T''d0, T'q0 and T''q0."""
    gains: tuple[float, float]
    """On the exciter's and the stabiliser's."""
    control_times: tuple[float, ...]
    """On the controls' time constants in turn."""
    governor_lag_s: float
    """Added to the governor's first lag."""


@dataclass(frozen=True)
class ModelError:
    """How the grid differs from its case."""

    machines: Mapping[str, MachineError] = field(default_factory=dict)
    impedances: Mapping[str, float] = field(default_factory=dict)
    """The factor on each line's series impedance."""
    zip_shares: tuple[tuple[float, float], ...] = ()
    """For P and then Q, the shares of constant power and of constant current."""


@dataclass(frozen=True)
class OperatingPoint:
    dispatch: Dispatch
    droop: Mapping[str, float]
    """The factor on the droop of each machine's governor."""
    converters: Mapping[str, Converter] = field(default_factory=dict)
    """By the machine that is off."""
    motors: Mapping[str, Motor] = field(default_factory=dict)
    """By bus."""
    lines_out: tuple[str, ...] = ()
    error: ModelError = ModelError()

    @property
    def forming(self) -> dict[str, Converter]:
        return {name: each for name, each in self.converters.items() if each.forming}


@dataclass(frozen=True)
class AmbientRun:
    h_s: Floats
    """(machines,): the inertia constants, each on its machine's base."""
    loads: Floats
    """(frames, loads): each load's relative change, which is 0 in the first frame and moves in a
    straight line from one frame to the next."""
    frame_s: float
    trip: GeneratorTrip | None = None
    """A trip, whose time counts from the first frame."""
    other_h_s: tuple[float, ...] = ()
    """The inertia constants of the point's grid-forming converters, and then of its motors."""

    def loads_at(self, time: float) -> Floats:
        """(loads,), interpolated between the frames."""
        frame = min(int(time / self.frame_s), len(self.loads) - 2)
        part = time / self.frame_s - frame
        return np.asarray((1 - part) * self.loads[frame] + part * self.loads[frame + 1])


@dataclass(frozen=True)
class Response:
    """The true values at each frame."""

    va_rad: Floats
    """(frames, buses): the voltage angles, which do not wrap."""
    p_mw: Floats
    """(frames, machines), as are ``q_mvar`` and ``vm_pu``."""
    q_mvar: Floats
    vm_pu: Floats
    lost_mw: float | None = None
    """The tripped machine's power at the instant before its trip."""
