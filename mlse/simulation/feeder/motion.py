"""The factors on a feeder's loads, generation and source over a scenario.

A load's factor is  (the day's level) · shape(t) · exp(σ n(t) − σ²/2),  where n is a stationary
AR(1) series of unit variance that each customer has to itself.
"""

from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats
from mlse.formats.cases.opendss.reading import Shape
from mlse.grid.circuit import Injector
from mlse.simulation.feeder.case import Feeder
from mlse.simulation.feeder.recipe import FeederGroup
from mlse.simulation.sampling import autoregression, draw, stream

_CLASS_HOURS = np.arange(0, 24, 2)
_CLASS_SHAPES = np.array(
    [
        [0.45, 0.36, 0.35, 0.50, 0.66, 0.56, 0.56, 0.55, 0.66, 0.95, 1.00, 0.72],
        [0.35, 0.33, 0.33, 0.42, 0.78, 0.97, 1.00, 0.98, 0.92, 0.70, 0.50, 0.40],
        [0.60, 0.58, 0.60, 0.82, 0.98, 1.00, 0.94, 0.98, 0.88, 0.76, 0.70, 0.64],
    ]
)
"""Made-up days of a household, a shop and a works, as shares of the nominal load."""
_CLASS_SHARES = (0.6, 0.25, 0.15)
_MOST_SHIFT_H = 1.0


class Factors(NamedTuple):
    names: list[str]
    """OpenDSS's loads, generators and PV systems."""
    active: Floats
    reactive: Floats
    """(scans, names). Generation keeps its own power factor, so only loads use ``reactive``."""
    source: Floats


def draw_factors(
    feeder: Feeder, group: FeederGroup, fixed_seed: int, seed: int, part: tuple[int, int]
) -> Factors:
    """``part`` is the position of the scenario's split among those simulated, and their number."""
    circuit, motion, loads = feeder.circuit, group.motion, feeder.circuit.connections
    names, first, owner = np.unique(loads.names, return_index=True, return_inverse=True)
    kind, bus = loads.kind[first], circuit.node_bus[loads.nodes[first].max(axis=1)]
    customer = np.unique(bus, return_inverse=True)[1]
    nominal_kw = np.abs(np.bincount(owner, loads.power.real)) / 1e3
    is_load = kind == Injector.LOAD

    hours = (group.times + draw(group.start_s, stream(seed, "start"))) / 3600
    day = (hours // 24 - hours[0] // 24).astype(int)
    decay = np.exp(-group.interval_s / motion.correlation_s) if motion.correlation_s else 0.0

    def noise(name: str, std: float, count: int) -> Floats:
        steps = stream(seed, name).standard_normal((len(hours), count))
        steps[1:] *= np.sqrt(1 - decay**2)
        return np.asarray(np.exp(std * autoregression(decay, steps) - std**2 / 2))

    def daily(name: str, bounds: tuple[float, float]) -> Floats:
        return np.asarray(stream(seed, name).uniform(*bounds, (day[-1] + 1, 1))[day])

    classes = stream(fixed_seed, "classes").choice(3, len(circuit.bus_ids), p=_CLASS_SHARES)
    by_class = np.array([np.interp(hours, _CLASS_HOURS, s, period=24) for s in _CLASS_SHAPES]).T
    clear = np.sin(np.pi * (hours[:, None] - 6) / 12).clip(min=0)
    sun = clear * (daily("clearness", motion.clearness) * noise("clouds", motion.cloud_noise, 1))
    active = np.select(
        [is_load, kind == Injector.PV], [by_class[:, classes[bus]], np.minimum(sun, clear)], 1.0
    )

    shapes = {} if motion.shapes == "classes" else feeder.file.shapes
    shaped = [at for at, name in enumerate(names) if name in shapes]
    pool = [shapes[names[at]] for at in shaped if is_load[at]]
    random = stream(seed, "shapes")
    hours = hours + _first_hour(list(shapes.values()), hours[-1], part, random)
    for at in shaped:
        active[:, at] = _followed(shapes[names[at]], hours, nominal_kw[at])
        if motion.shapes == "shuffled" and is_load[at]:
            for today in np.unique(day):
                shape, shift = pool[random.integers(len(pool))], random.uniform(-1, 1)
                shifted = hours[day == today] + round(60 * shift * _MOST_SHIFT_H) / 60
                active[day == today, at] = _followed(shape, shifted, nominal_kw[at])

    count = customer.max(initial=0) + 1
    own = daily("level", motion.load) * noise("loads", motion.each_load_noise, count)[:, customer]
    active = np.where(is_load, active * own, active)
    reactive = active * noise("power factors", motion.power_factor_noise, count)[:, customer]
    return Factors(names.tolist(), active, reactive, noise("source", motion.source_noise, 1)[:, 0])


def _followed(shape: Shape, hours: Floats, nominal_kw: float) -> Floats:
    values: Floats = np.interp(hours, shape.hours, shape.values, period=shape.hours[-1] or 24)
    return values / nominal_kw if shape.in_kw and nominal_kw else values


def _first_hour(
    shapes: list[Shape], duration_h: float, part: tuple[int, int], random: np.random.Generator
) -> float:
    """A midnight in the split's own part of shapes that are long enough, or else the first."""
    days = int(max((shape.hours[-1] for shape in shapes), default=0) // 24) // part[1]
    spare = days - int(duration_h // 24)
    return 24.0 * (part[0] * days + int(random.integers(spare))) if spare > 0 else 0.0
