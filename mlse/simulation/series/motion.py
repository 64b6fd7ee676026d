"""How loads, wind and set-points move, and the power flow of each scan."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from mlse.core.arrays import Floats, Integers
from mlse.core.errors import GridError, SimulationError
from mlse.grid.equations import State
from mlse.grid.network import Grid
from mlse.grid.power_flow import solve_power_flow
from mlse.simulation.ranges import draw
from mlse.simulation.seeds import stream
from mlse.simulation.series.places import first_row, supplied_buses
from mlse.simulation.series.recipe import Motion, SeriesGroup


class Step(NamedTuple):
    row: int
    """The first that shows it."""
    bus: int
    power_mva: complex


def times_of(group: SeriesGroup) -> Floats:
    return np.round(np.arange(group.scans) * group.interval_s, 9)


def draw_steps(grid: Grid, group: SeriesGroup, seed: int, source: str) -> list[Step]:
    steps = []
    for index, step in enumerate(group.events):
        random, place = stream(seed, "step", index), f"{source}.events.{index}"
        row = first_row(times_of(group), step.time_s, random, place)
        bus = int(random.choice(supplied_buses(grid, step.bus, f"{place}.bus")))
        steps.append(Step(row, bus, complex(draw(step.p_mw, random), draw(step.q_mvar, random))))
    return steps


def wind_farms(grid: Grid, motion: Motion, seed: int, source: str) -> Integers:
    """Their buses. ``seed`` is the recipe's, so they stay put from split to split."""
    if isinstance(motion.wind, tuple):
        return supplied_buses(grid, motion.wind, f"{source}.motion.wind")
    if not motion.wind:
        return np.zeros(0, np.int64)
    loaded = stream(seed, "wind").permutation(supplied_buses(grid, None, f"{source}.motion.wind"))
    return np.sort(loaded[: max(round(motion.wind * len(loaded)), 1)])


def solve_series(
    grid: Grid,
    group: SeriesGroup,
    farms: Integers,
    steps: Sequence[Step],
    shapes: Mapping[str, Floats],
    seed: int,
) -> Iterator[State]:
    """The state in each scan. Loads keep their power factor, and generators their shares."""
    motion, buses = group.motion, len(grid.bus_ids)

    def walked(key: str, width: int) -> Floats:
        return walk(getattr(motion, key), width, group, stream(seed, key))

    if "load" in shapes:
        level = shapes["load"] * motion.load[1]
    else:
        level = trend(motion, times_of(group), stream(seed, "trend"))
    factors = level[:, None] * stream(seed, "each_load").uniform(*motion.each_load, buses)
    factors *= np.exp(walked("common_load_walk", 1) + walked("each_load_walk", buses))
    load = factors * grid.load
    for row, bus, power_mva in steps:
        load[row:, bus] += power_mva / grid.base_mva
    if len(farms):
        if "wind" in shapes:
            output = shapes["wind"][:, None]
        else:
            output = draw(motion.wind_output, stream(seed, "wind")) + walked("common_wind_walk", 1)
        output = _folded(output + walked("each_wind_walk", len(farms)), 0.0, 1.0)
        # Sized on the least load, so that the share holds throughout.
        capacity = motion.wind_share * max(load.real.sum(axis=1).min(), 0.0)
        load[:, farms] -= output * capacity / len(farms)
    total = grid.load.real.sum()
    generated = load.real.sum(axis=1) / total if total > 0 else np.ones(group.scans)
    set_points = grid.vm_pu + walked("voltage_walk_pu", buses)

    state = None
    for row in range(group.scans):
        try:
            state = solve_power_flow(
                grid, load[row], grid.generation * generated[row], set_points[row], start=state
            )
        except GridError:
            raise SimulationError(
                f"the power flow of scan {row + 1} has no solution, "
                f"at {level[row]:.0%} of the case's load"
            ) from None
        yield state


def trend(motion: Motion, time: Floats, random: np.random.Generator) -> Floats:
    """Straight pieces that keep their direction until they meet an end of ``motion.load``."""
    start, direction = draw(motion.load, random), random.choice((-1.0, 1.0))
    # Pieces shorter than a scan could not be seen.
    piece_s = max(motion.trend_s, time[-1] / len(time))
    slopes = random.uniform(*motion.trend, int(time[-1] // piece_s) + 1) / motion.per_s
    corners = np.r_[0.0, np.cumsum(slopes * piece_s)]
    travelled = np.interp(time, np.arange(len(corners)) * piece_s, corners)
    return _folded(start + direction * travelled, *motion.load)


def walk(size: float, width: int, group: SeriesGroup, random: np.random.Generator) -> Floats:
    """Ornstein-Uhlenbeck series (scans, width) from 0, the same in law at any scan interval."""
    motion = group.motion
    ratio = group.interval_s / motion.memory_s
    deviation = size * np.sqrt(-np.expm1(-2 * ratio) * motion.memory_s / (2 * motion.per_s))
    changes = deviation * random.standard_normal((group.scans, width))
    changes[0] = 0.0
    series: Floats = lfilter([1.0], [1.0, -np.exp(-ratio)], changes, axis=0)
    return series


def _folded(values: Floats, low: float, high: float) -> Floats:
    """Reflected at both ends of the range."""
    if high == low:
        return np.full_like(values, low)
    folded: Floats = high - np.abs((values - low) % (2 * (high - low)) - (high - low))
    return folded
