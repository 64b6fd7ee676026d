"""From a group's ranges to inertias, load noise and an operating point."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from mlse.core.arrays import Floats
from mlse.simulation.ambient.recipe import (
    AmbientGroup,
    InertiaRanges,
    LoadNoiseRanges,
    ModelErrorRanges,
)
from mlse.simulation.andes.ambient.run import Machine, MachineError, ModelError, OperatingPoint
from mlse.simulation.generators.draws import draw_dispatch
from mlse.simulation.inventory import Inventory
from mlse.simulation.sampling import draw, stream

_CONTROL_TIMES = 16


@dataclass(frozen=True)
class LoadNoise:
    """Independent Ornstein-Uhlenbeck processes, one for each load's relative change u.

        du = −(u / τ) dt + σ √(2 / τ) dW

    σ, the stationary standard deviation, is ``size``, and τ is ``time_constant_s``.
    """

    size: float
    time_constant_s: float

    def sample(
        self,
        frames: int,
        loads: int,
        frame_s: float,
        seed: int,
        each: LoadNoiseRanges | None = None,
    ) -> Floats:
        """Exact samples, (frames, loads), from u = 0 (Gillespie, 1996).

        u[k] = φ u[k − 1] + σ √(1 − φ²) n[k],   φ = exp(−frame_s / τ),   n standard normal

        ``each`` has the ranges of each load's own factors on σ and τ.
        """
        each, random = each or LoadNoiseRanges(), stream(seed, "each load")
        sizes = self.size * random.uniform(*each.each_size, loads)
        times = self.time_constant_s * random.uniform(*each.each_time_constant, loads)
        normal = stream(seed, "loads").standard_normal((frames, loads))
        normal[0] = 0.0
        paths = [
            lfilter([size * np.sqrt(1 - decay**2)], [1.0, -decay], own)
            for size, decay, own in zip(sizes, np.exp(-frame_s / times), normal.T, strict=True)
        ]
        return np.column_stack(paths)


def draw_load_noise(ranges: LoadNoiseRanges, seed: int) -> LoadNoise:
    random = stream(seed, "load noise")
    return LoadNoise(draw(ranges.size, random), draw(ranges.time_constant_s, random))


def draw_inertias(ranges: InertiaRanges, machines: Mapping[str, Machine], seed: int) -> Floats:
    """The machines' inertia constants, whose MVA-weighted mean is a draw H from ``system_h_s``.

        H_i = H s_i / (Σ S_j s_j / Σ S_j)

    S is a machine's MVA, and s the product of its own factor and its area's.
    """
    random = stream(seed, "inertia")
    system_h_s = draw(ranges.system_h_s, random)
    shares = random.uniform(*ranges.each_machine, len(machines))
    areas = {area: draw(ranges.each_area, random) for area in areas_of(machines)}
    shares *= [areas[machine.area] for machine in machines.values()]
    mean = float(np.average(shares, weights=[machine.mva for machine in machines.values()]))
    return system_h_s / mean * shares


def draw_other_inertias(group: AmbientGroup, point: OperatingPoint, seed: int) -> tuple[float, ...]:
    """``AmbientRun.other_h_s``. A converter's H does not depend on which others are there."""
    converters = [draw(group.converters.h_s, stream(seed, "virtual", n)) for n in point.forming]
    random = stream(seed, "motor inertia")
    common = draw(group.motors.h_s, random)
    return (*converters, *(common * draw(group.motors.each_bus, random) for _ in point.motors))


def draw_point(
    group: AmbientGroup, inventory: Inventory, machines: Mapping[str, Machine], seed: int
) -> OperatingPoint:
    """A point with every unit running, and no motor."""
    random = stream(seed, "droop")
    return OperatingPoint(
        draw_dispatch(group.dispatch, inventory, seed),
        {name: draw(group.droop, random) for name in machines},
        lines_out=_draw_outages(group.model_error.lines_out, inventory, seed),
        error=_draw_model_error(group.model_error, inventory, list(machines), seed),
    )


def _draw_outages(counts: tuple[float, float], inventory: Inventory, seed: int) -> tuple[str, ...]:
    random, out = stream(seed, "outages"), list[str]()
    if count := random.integers(round(counts[0]), round(counts[1]), endpoint=True):
        islands = inventory.islands(())
        for line in random.permutation(list(inventory.lines)).tolist():
            if len(out) < count and inventory.islands([*out, line]) == islands:
                out.append(line)
    return tuple(out)


def _draw_model_error(
    ranges: ModelErrorRanges, inventory: Inventory, machines: list[str], seed: int
) -> ModelError:
    """Each machine takes the fleet's draw of a quantity or else its own, since a case's data may
    be wrong in one way throughout. The chance of the first is drawn too."""
    if ranges == ModelErrorRanges():
        return ModelError()
    random = stream(seed, "model error")

    def drawn(ends: tuple[float, float], count: int = 1) -> Floats:
        own = random.uniform(*ends, (len(machines) + 1, count))
        return np.where(random.random(own[1:].shape) < random.random(count), own[0], own[1:])

    def factors(ends: tuple[float, float], count: int) -> list[list[float]]:
        """Uniform in the logarithm, so that a half is as likely as a double."""
        values: list[list[float]] = np.exp(
            drawn((np.log(ends[0]), np.log(ends[1])), count)
        ).tolist()
        return values

    reactances, times = factors(ranges.reactances, 3), factors(ranges.time_constants, 4)
    controls = factors(ranges.controls, 2 + _CONTROL_TIMES)
    plain = (ranges.subtransient or (0.0, 0.0), ranges.resistance, ranges.governor_lag_s)
    subtransient, resistance, lag = (drawn(ends)[:, 0].tolist() for ends in plain)
    errors = {
        name: MachineError(
            synchronous=reactances[at][0],
            transient=(reactances[at][1], reactances[at][2]),
            subtransient=subtransient[at] or None,
            resistance=resistance[at],
            time_constants=tuple(times[at]),
            gains=(controls[at][0], controls[at][1]),
            control_times=tuple(controls[at][2:]),
            governor_lag_s=lag[at],
        )
        for at, name in enumerate(machines)
    }
    impedances = {line: draw(ranges.impedances, random) for line in inventory.lines}
    powers = [draw(ranges.constant_power, random) for _ in "pq"]
    shares = tuple((p, (1 - p) * draw(ranges.constant_current, random)) for p in powers)
    return ModelError(errors, impedances, shares)


def areas_of(machines: Mapping[str, Machine]) -> list[str]:
    return sorted({machine.area for machine in machines.values()})
