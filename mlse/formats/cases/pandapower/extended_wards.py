"""The voltage source of an extended Ward equivalent, as the power that it gives its bus.

Its internal bus stands for no real one and has no meter, so an estimate must not need its voltage.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mlse.core.errors import GridError
from mlse.formats.cases.pandapower.branches import System
from mlse.formats.cases.pandapower.elements import Elements
from mlse.formats.cases.two_ports import two_ports, with_jumpers_as_links
from mlse.grid.network import BusKind, Grid
from mlse.grid.power_flow import solve_power_flow


def with_ward_sources(grid: Grid, xwards: Elements, system: System) -> Grid:
    """The grid in which each source generates what it does in the case's power flow."""
    table = xwards.rows(xwards.in_service)
    if not (count := len(table)):
        return grid
    at, inner = table.positions("bus", system.buses), len(grid.bus_ids) + np.arange(count)
    impedance = (table.numbers("r_ohm") + 1j * table.numbers("x_ohm")) / system.base_ohm[at]
    table.refuse(impedance == 0, "r_ohm and x_ohm are both zero. Give it its reactance.")
    zeros, ones = np.zeros(count), np.ones(count)
    added = {
        **dict.fromkeys(("shunt", "load", "generation", "shift_deg"), zeros),
        **dict.fromkeys(("base_kv", "vm_min_pu", "vm_max_pu"), ones),
        **dict.fromkeys(("injects", "in_service"), ones > 0),
        "kind": np.where(grid.energised[at], BusKind.GENERATOR, BusKind.OUT_OF_SERVICE),
        "vm_pu": table.positive("vm_pu"),
        "va_deg": grid.va_deg[at],
        "from_bus": at,
        "to_bus": inner,
        "admittance": two_ports(impedance, zeros, zeros, ones),
        "is_link": zeros > 0,
    }
    longer: dict[str, Any] = {
        name: np.concatenate([getattr(grid, name), more]) for name, more in added.items()
    }
    whole = replace(
        grid,
        bus_ids=(*grid.bus_ids, *table.ids),
        branch_ids=(*grid.branch_ids, *table.ids),
        controls=None,
        **longer,
    )
    try:
        voltages = np.nan_to_num(solve_power_flow(with_jumpers_as_links(whole)).voltages)
    except GridError:
        return grid  # An estimate needs no power flow.
    generation = grid.generation.copy()
    np.add.at(generation, at, voltages[at] * np.conj((voltages[inner] - voltages[at]) / impedance))
    return replace(grid, generation=generation)
