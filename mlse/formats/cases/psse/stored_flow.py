"""The power flow that a .raw file holds, which tells what its DC lines and FACTS devices do."""

from collections.abc import Collection

import numpy as np

from mlse.formats.cases.psse.network import Load, Network
from mlse.grid.network import BusKind

_BALANCED_MVA = 1.0
_ROUNDING_PU = 2e-5
"""Of voltages written to five decimals."""


def missing_loads(network: Network, buses: Collection[str], source: str) -> list[Load] | None:
    """What ``buses`` must draw to balance the stored voltages. None if others do not balance."""
    grid = network.grid(source)
    voltages = np.array(
        [b.vm_pu * np.exp(1j * np.radians(b.va_deg)) for b in network.buses.values()]
    )
    if not np.ptp(grid.va_deg):
        return None  # A flat start.
    ends = np.column_stack([grid.from_bus, grid.to_bus])[grid.closed]
    admittance = grid.admittance[grid.closed]
    flows = voltages[ends] * np.einsum("bij,bj->bi", admittance, voltages[ends]).conj()

    spare = np.zeros(int(grid.nodes.max()) + 1, np.complex128)
    own = grid.generation - grid.load - np.abs(voltages) ** 2 * grid.shunt.conj()
    np.add.at(spare, grid.nodes, own)
    np.subtract.at(spare, grid.nodes[ends], flows)
    allowed = np.full(len(spare), _BALANCED_MVA / grid.base_mva)
    np.add.at(allowed, grid.nodes[ends], _ROUNDING_PU * np.abs(admittance[:, 0, 1:]))

    sources = np.isin(grid.kind, [BusKind.GENERATOR, BusKind.SLACK])
    live = np.flatnonzero(sources[grid.references][grid.islands])
    open_nodes = {grid.nodes[at]: grid.bus_ids[at] for at in live if grid.bus_ids[at] in buses}
    others = np.setdiff1d(grid.nodes[live], list(open_nodes))
    # What a power flow solves for is often left stale in a file.
    mismatch = spare.copy()
    mismatch.imag[grid.nodes[sources]] = 0
    mismatch[grid.nodes[grid.kind == BusKind.SLACK]] = 0
    if not (np.abs(mismatch[others]) <= allowed[others]).all():
        return None
    return [Load(bus, complex(spare[node])) for node, bus in open_nodes.items()]
