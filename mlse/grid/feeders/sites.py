"""The places whose voltages are estimated: a balanced grid's buses, or a multiphase one's nodes."""

from functools import lru_cache
from typing import NamedTuple, SupportsIndex

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.core.channels import PHASES, with_phase
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.meters import meters_of
from mlse.grid.feeders.unknowns import unknowns_in
from mlse.grid.network import Grid


class Sites(NamedTuple):
    buses: tuple[str, ...]
    phases: tuple[str, ...]
    """Empty for a bus."""
    is_scored: Booleans
    """False for a neutral, whose voltage has no limits and no meaningful relative error."""
    vm_min_pu: Floats
    vm_max_pu: Floats

    def channels(self, quantity: str, suffix: str = "") -> tuple[str, ...]:
        tails = {phase: with_phase(quantity, phase) for phase in PHASES} | {"": quantity}
        pairs = zip(self.buses, self.phases, strict=True)
        return tuple(f"bus.{bus}.{tails[phase]}{suffix}" for bus, phase in pairs)

    def label(self, site: SupportsIndex) -> str:
        return f"{self.buses[site]}.{self.phases[site]}".removesuffix(".")


@lru_cache(maxsize=8)
def sites_of(grid: Grid) -> Sites:
    if not isinstance(grid, Feeder):
        every = np.ones(len(grid.bus_ids), dtype=bool)
        return Sites(grid.bus_ids, ("",) * len(every), every, grid.vm_min_pu, grid.vm_max_pu)
    buses, is_phase = grid.circuit.node_bus, ~unknowns_in(grid).is_neutral
    ratings = meters_of(grid).ratings
    return Sites(
        tuple(grid.bus_ids[bus] for bus in buses.tolist()),
        tuple(PHASES[phase - 1] for phase in grid.circuit.node_phase.tolist()),
        is_phase,
        np.where(is_phase, ratings * grid.vm_min_pu[buses], -np.inf),
        np.where(is_phase, ratings * grid.vm_max_pu[buses], np.inf),
    )


def unbalance_pct(feeder: Feeder, vm_pu: Floats, va_deg: Floats) -> Floats:
    """(scans, buses): 100 |V₂| / |V₁| from (scans, nodes), and NaN without three phases."""
    meters, phasors = meters_of(feeder), (vm_pu * np.exp(1j * np.radians(va_deg))).T
    found = np.full((len(vm_pu), len(feeder.bus_ids)), np.nan)
    positive, negative = (np.abs(meters.sequence(order) @ phasors) for order in (1, 2))
    found[:, meters.three_phase] = 100.0 * (negative / positive).T
    return found
