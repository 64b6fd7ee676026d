"""The true state of each case: a dispatch, open breakers, and their power flow."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.errors import GridError, SimulationError
from mlse.grid.channels import channel_values
from mlse.grid.network import Grid
from mlse.grid.power_flow import solve_power_flow
from mlse.grid.substations.splitting import split_grid
from mlse.simulation.recipe import DispatchRanges
from mlse.simulation.sampling import draw, stream
from mlse.simulation.substations.openings import Switchyards
from mlse.simulation.substations.recipe import Openings, StationGroup

_MAX_DRAWS = 20
_OPERABLE_PU = (0.7, 1.3)


class SolvedCase(NamedTuple):
    """One configuration of the breakers, and its power flow."""

    closed: Booleans
    labels: Integers
    """The electrical bus of each node."""
    voltages: Complexes
    """Each node's voltage phasor, which is zero at a dead node."""
    flows: Floats


def flow_channels(grid: Grid) -> tuple[str, ...]:
    return tuple(
        f"branch.{grid.branch_ids[row]}.{quantity.format(end)}"
        for row in np.flatnonzero(grid.closed)
        for end in ("from", "to")
        for quantity in ("p_{}_mw", "q_{}_mvar")
    )


def solve_cases(
    grid: Grid,
    yards: Switchyards,
    ranges: DispatchRanges,
    openings: Openings,
    group: StationGroup,
    channels: Sequence[str],
    seed: int,
) -> Iterator[tuple[SolvedCase, ...]]:
    """Each case's state, or its two states before and after a switching."""
    split_counts = np.zeros(len(yards.splits), dtype=np.int64)

    def solve(loaded: Grid, random: np.random.Generator) -> SolvedCase:
        """Draw open breakers until the grid has a power flow with operable voltages."""
        for _ in range(_MAX_DRAWS):
            closed = yards.draw(openings, split_counts, random)
            labels = yards.layout.buses(closed)
            split, positions = split_grid(loaded, yards.layout, labels)
            try:
                state = solve_power_flow(split)
            except GridError:
                continue
            # A star point has no limits, and a leg with a negative reactance may put it anywhere.
            magnitudes = np.abs(state.voltages[np.isfinite(split.vm_min_pu)])
            if not ((magnitudes < _OPERABLE_PU[0]) | (magnitudes > _OPERABLE_PU[1])).any():
                flows = channel_values(split, state, channels) if channels else np.zeros(0)
                return SolvedCase(closed, labels, np.nan_to_num(state.voltages[positions]), flows)
        raise SimulationError(
            f"none of {_MAX_DRAWS} draws of open breakers has a power flow with voltages of "
            f"{_OPERABLE_PU[0]} to {_OPERABLE_PU[1]} pu"
        )

    for case in range(group.cases):
        random = stream(seed, "case", case)
        loaded = _dispatched(grid, ranges, random)
        yield tuple(solve(loaded, random) for _ in range(1 + group.switching))


def _dispatched(grid: Grid, ranges: DispatchRanges, random: np.random.Generator) -> Grid:
    common, buses = draw(ranges.load, random), len(grid.bus_ids)
    return replace(
        grid,
        load=grid.load * common * random.uniform(*ranges.each_load, buses),
        generation=grid.generation * common * random.uniform(*ranges.each_generator, buses),
        vm_pu=grid.vm_pu + random.uniform(*ranges.voltage_shift_pu, buses),
    )
