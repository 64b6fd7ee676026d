"""What a .raw file describes, in per unit of the system's base and of each bus's voltage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.formats.cases.two_ports import (
    Curve,
    lone_star_points,
    two_ports,
    with_curves,
    with_cut_off,
)
from mlse.grid.controls import plain_controls
from mlse.grid.network import BusKind, Grid


@dataclass(frozen=True)
class Bus:
    kind: BusKind = BusKind.LOAD
    base_kv: float = 0.0
    vm_pu: float = 1.0
    va_deg: float = 0.0
    area: int = 1
    vm_min_pu: float = np.nan
    vm_max_pu: float = np.nan


@dataclass(frozen=True)
class Load:
    bus: str
    power: complex
    """P + jQ drawn; zero if the load is out of service."""


@dataclass(frozen=True)
class Unit:
    """A generating unit."""

    bus: str
    in_service: bool
    power: complex
    vm_pu: float
    """The voltage that it holds at its own bus."""
    mva: float
    impedance: complex = 1j
    """ZSORCE, on its own base."""
    has_step_up: bool = False
    """Whether its record holds a transformer, which a power flow does not see."""


class Correction(NamedTuple):
    """A branch's impedance, over its present one, as a winding's ratio or shift moves."""

    offset: int
    """How many branches later that winding is."""
    quantity: str
    values: Floats
    factors: Complexes


@dataclass(frozen=True)
class Branch:
    """An ideal transformer at the from end, then the impedance. The shunts are at the buses."""

    ends: tuple[str, str]
    impedance: complex
    in_service: bool = True
    shunts: tuple[complex, complex] = (0j, 0j)
    tap: float = 1.0
    shift_deg: float = 0.0
    corrections: tuple[Correction, ...] = ()


@dataclass(frozen=True)
class Network:
    """A PSS/E network, with its buses, units and branches by id."""

    base_mva: float
    frequency_hz: float
    buses: Mapping[str, Bus]
    shunts: Mapping[str, complex]
    loads: tuple[Load, ...]
    units: Mapping[str, Unit]
    branches: Mapping[str, Branch]
    notes: tuple[str, ...] = ()
    """Where this departs from the file, in sentences for the user."""

    def grid(self, name: str) -> Grid:
        place = {bus: index for index, bus in enumerate(self.buses)}
        buses, branches = self.buses.values(), self.branches.values()
        load, generation = np.zeros((2, len(place)), np.complex128)
        kind = np.array([bus.kind for bus in buses], np.int64)
        vm_pu = np.array([bus.vm_pu for bus in buses])
        injects, held = kind == BusKind.SLACK, np.zeros(len(place), np.bool_)
        for item in self.loads:
            load[place[item.bus]] += item.power
            injects[place[item.bus]] = True
        for unit in self.units.values():
            at = place[unit.bus]
            injects[at] = True
            if unit.in_service:
                generation[at] += unit.power
                vm_pu[at], held[at] = unit.vm_pu, True
        kind[(kind == BusKind.GENERATOR) & ~held] = BusKind.LOAD

        ends = np.array([[place[end] for end in b.ends] for b in branches], np.int64).reshape(-1, 2)
        shunts = np.array([b.shunts for b in branches], np.complex128).reshape(-1, 2)
        impedance = np.array([b.impedance for b in branches], np.complex128)
        tap, shift_deg = np.array([(b.tap, b.shift_deg) for b in branches]).reshape(-1, 2).T
        in_service = np.array([b.in_service for b in branches], np.bool_)
        ratio = tap * np.exp(1j * np.radians(shift_deg))
        # Grid refuses what is not finite, by name.
        with np.errstate(all="ignore"):
            admittance = two_ports(impedance, shunts[:, 0] * tap**2, shunts[:, 1], ratio)
        shunt = np.array([self.shunts.get(bus, 0j) for bus in place], np.complex128)
        ids = tuple(self.branches)
        curves = [
            Curve(f"branch.{ids[at + offset]}.{quantity}", at, values, factors)
            for at, branch in enumerate(branches)
            for offset, quantity, values, factors in branch.corrections
        ]
        grid = Grid(
            name=name,
            base_mva=self.base_mva,
            bus_ids=tuple(place),
            kind=kind,
            base_kv=np.array([bus.base_kv for bus in buses]),
            shunt=shunt,
            load=load,
            generation=generation,
            injects=injects,
            vm_pu=vm_pu,
            va_deg=np.array([bus.va_deg for bus in buses]),
            branch_ids=ids,
            from_bus=ends[:, 0],
            to_bus=ends[:, 1],
            in_service=in_service,
            admittance=admittance,
            is_link=in_service & (impedance == 0),
            shift_deg=shift_deg,
            vm_min_pu=np.array([bus.vm_min_pu for bus in buses]),
            vm_max_pu=np.array([bus.vm_max_pu for bus in buses]),
            controls=with_curves(plain_controls(tuple(place), shunt, in_service, tap), curves),
        )
        return with_cut_off(grid, lone_star_points(grid))
