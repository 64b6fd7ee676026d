"""The buses and the times that a recipe names, found in the grid and in the series."""

from collections.abc import Sequence

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.core.errors import SettingsError, suggestion
from mlse.grid.network import Grid
from mlse.simulation.ranges import draw
from mlse.simulation.scans.placement import supplied

SAME_TIME_S = 1e-6


def supplied_buses(grid: Grid, labels: Sequence[str] | None, source: str) -> Integers:
    """Their positions. With no labels, those of the buses with a load."""
    live = supplied(grid)
    if labels is None:
        if not len(loaded := np.flatnonzero(live & (grid.load.real > 0))):
            raise SettingsError(f"{source}: the case has no load to draw from. Name the buses.")
        return loaded
    for label in labels:
        if label not in grid.bus_ids:
            raise SettingsError(
                f"{source}: the case has no bus '{label}'. {suggestion(label, grid.bus_ids)}"
            )
        if not live[grid.bus_ids.index(label)]:
            raise SettingsError(
                f"{source}: bus {label} is out of service or has no supply. Take it off the list."
            )
    return np.array([grid.bus_ids.index(label) for label in labels], dtype=np.int64)


def first_row(
    time: Floats, time_s: tuple[float, float], random: np.random.Generator, source: str
) -> int:
    """The first row at or after a drawn time."""
    if time_s[1] > time[-1] + SAME_TIME_S:
        raise SettingsError(
            f"{source}.time_s: {time_s[1]:g} s is after the last scan, at {time[-1]:g} s. "
            "Choose an earlier time, or more scans."
        )
    return int(np.searchsorted(time, draw(time_s, random) - SAME_TIME_S))
