"""A check of the grid against the solution that its model stores.

Exporters differ in what the standard leaves open, such as the side of a transformer's shunt. The
stored solution is the one witness of what they meant.
"""

from collections.abc import Sequence

import numpy as np

from mlse.core.errors import listing
from mlse.formats.cases.cgmes.topology import Bus
from mlse.formats.cases.stored_solution import balance_at
from mlse.grid.network import Grid

_TOLERANCE_PU = 1e-3


def unbalanced_note(grid: Grid, buses: Sequence[Bus]) -> list[str]:
    """A note if some bus would have to leave its stored voltage by over the tolerance."""
    voltages = np.array([(bus.voltage or np.nan) / bus.base_kv for bus in buses], np.complex128)
    # A star point has no stored voltage, but no current is injected there.
    is_star = np.array([not bus.nodes for bus in buses])
    legs = np.flatnonzero(grid.closed & is_star[grid.to_bus] & ~is_star[grid.from_bus])
    current, own = np.zeros((2, len(buses)), np.complex128)
    np.add.at(
        current, grid.to_bus[legs], grid.admittance[legs, 1, 0] * voltages[grid.from_bus[legs]]
    )
    np.add.at(own, grid.to_bus[legs], grid.admittance[legs, 1, 1])
    voltages[own != 0] = -current[own != 0] / own[own != 0]

    _, mismatch, stiffness = (part[grid.nodes] for part in balance_at(grid, voltages))
    faulty = np.flatnonzero(grid.energised & ~is_star & (mismatch > _TOLERANCE_PU * stiffness))
    worst = faulty[np.argsort(-mismatch[faulty])]
    places = listing(f"{grid.bus_ids[at]} ({mismatch[at] * grid.base_mva:.3g} MVA)" for at in worst)
    note = (
        f"The stored solution does not balance at {places}. Either the SV profile is stale, or the "
        "equipment there is not read as its exporter meant. Check it before you trust an estimate."
    )
    return [note] * bool(len(worst))
