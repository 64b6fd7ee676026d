"""Channel names as rows of the measurement function h(x). Group g has rows 2g and 2g + 1."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.core.channels import PHASED, PHASES, Column, parse_column, with_phase
from mlse.core.errors import TableError, listing
from mlse.grid.equations import POWER, State, equations_of, measurement_function, unknowns_of
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.meters import meters_of
from mlse.grid.implied import implied_by
from mlse.grid.network import Grid


@lru_cache(maxsize=8)
def all_channels(grid: Grid) -> tuple[str, ...]:
    """Every channel that the grid could measure, in the order of h's rows.

    A multiphase grid also has rows that no meter reads. Their names are empty.
    """
    if grid.origin:
        return all_channels(grid.origin)
    if isinstance(grid, Feeder):
        return tuple(meters_of(grid).whole.names)
    ends = ("from", "to")
    sections = (
        ("bus", grid.bus_ids, ["vm_pu", "va_deg"]),
        ("bus", grid.bus_ids, ["p_mw", "q_mvar"]),
        ("branch", grid.branch_ids, [q for e in ends for q in (f"p_{e}_mw", f"q_{e}_mvar")]),
        ("branch", grid.branch_ids, [q for e in ends for q in (f"im_{e}_pu", f"ia_{e}_deg")]),
    )
    return tuple(
        f"{element}.{label}.{quantity}"
        for element, ids, quantities in sections
        for label in ids
        for quantity in quantities
    )


@lru_cache(maxsize=8)
def rows_by_channel(grid: Grid) -> dict[str, int]:
    return {channel: row for row, channel in enumerate(all_channels(grid)) if channel}


def channel_rows(grid: Grid, channels: Sequence[str]) -> Integers:
    """Each channel's row of h. A channel that the grid lacks raises ``TableError``."""
    known = rows_by_channel(grid)
    if unknown := [channel for channel in channels if channel not in known]:
        column = parse_column(unknown[0])
        ids = {"bus": grid.bus_ids, "branch": grid.branch_ids}.get(column.element if column else "")
        if column and ids and column.id in ids and (cause := _phase_fault(grid, column)):
            raise TableError(f"{listing(unknown)}: {cause}")
        if column is None or ids is None or column.id in ids:
            raise TableError(f"{listing(unknown)}: not a voltage, power or current of a grid.")
        if isinstance(grid, Feeder) and column.id.lower() in ids:
            raise TableError(
                f"{listing(unknown)}: OpenDSS's names are in lower case in a channel. Write "
                f"{column.element}.{column.id.lower()}, or rename the columns with a channel map."
            )
        raise TableError(
            f"{listing(unknown)}: the grid {grid.name} has no {column.element} '{column.id}'. "
            f"Its {column.element} ids are {listing(ids) or 'none'}. Use the case's own labels, "
            "or the case that the readings come from."
        )
    return np.array([known[channel] for channel in channels], dtype=np.int64)


def _phase_fault(grid: Grid, column: Column) -> str:
    """What is wrong with the phase of a channel of a known bus or branch, if that is the fault."""
    element, label, known = column.element, column.id, rows_by_channel(grid)
    quantity, phase = PHASED[element].get(column.quantity, (column.quantity, ""))
    if not isinstance(grid, Feeder):
        return f"the grid {grid.name} is balanced, so its channels have no phase." * bool(phase)
    stem = f"{element}.{label}."
    if not (own := [each for each in PHASES if stem + with_phase(quantity, each) in known]):
        return ""
    fault = f"has no phase {phase}" if phase else f"has a {quantity} for each phase"
    end = next((f" at its {end} end" for end in ("from", "to") if f"_{end}_" in quantity), "")
    return (
        f"{element} {label} of the grid {grid.name} {fault}{end}. Its phases are "
        f"{', '.join(own)}, as in {stem}{with_phase(quantity, own[0])}."
    )


def row_scales(grid: Grid, rows: Integers) -> Floats:
    """The factor from each row's per unit or radians to a table's MW, Mvar, pu or degrees."""
    equations = equations_of(grid)
    power = equations.groups.modes[rows // 2] == POWER
    return np.where(power, equations.grid.base_mva, np.where(rows % 2 == 1, np.degrees(1.0), 1.0))


def channel_values(grid: Grid, state: State, channels: Sequence[str]) -> Floats:
    """The noise-free measurements h(x), in the tables' units. NaN on a de-energised island."""
    equations, rows = equations_of(grid), channel_rows(grid, channels)
    if isinstance(grid, Feeder) and isinstance(equations, FeederEquations):
        unread = np.full(len(state.voltages), complex(np.nan))
        unknowns = implied_by(equations).state(grid, state.voltages, unread)[0]
        values = measurement_function(equations.groups.select(rows // 2), unknowns, len(unknowns))[
            0
        ]
        values = values[np.arange(len(rows)), rows % 2] * row_scales(grid, rows)
        return np.where(equations.live[rows // 2], values, np.nan)
    unknowns = unknowns_of(equations, state)
    values = measurement_function(equations.groups, unknowns, equations.nodes)[0].ravel()[rows]
    dead = np.isnan(unknowns[equations.groups.slots[equations.groups.starts[rows // 2]], 1])
    return np.where(dead, np.nan, values * row_scales(grid, rows))
