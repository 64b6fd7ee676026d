"""The unit, its transformer, and two lines to one machine that stands for the rest of the grid.

    terminal ──transformer── high ══two lines══ grid

The system's base is the unit's. There is a small load at ``high`` and the grid's own at ``grid``.
"""

import cmath
import math
from dataclasses import dataclass

from mlse.core.machines_file import MachineEntry
from mlse.formats.cases.psse.network import Branch, Bus, Load, Network, Unit
from mlse.grid.network import BusKind
from mlse.simulation.psse.models import TYPICAL, Device, Role
from mlse.simulation.psse.study import Study
from mlse.simulation.sampling import draw, stream
from mlse.simulation.single_machine.recipe import UnitGroup
from mlse.simulation.single_machine.unit import GeneratingUnit, machine_device

_LOCAL_LOAD_PU = 0.3 + 0.1j
_GRID_LOADING = 0.6
_GRID_REACTANCE_PU = 0.25
"""The transient reactance of the grid's machine, on its own base."""
_GRID_DAMPING = 2.0
_LINE_ANGLE = cmath.rect(1.0, math.atan(10.0))
"""The unit phasor of a line impedance with X/R = 10."""


@dataclass(frozen=True)
class EquivalentParameters:
    """One scenario's draws, by the recipe's tables and keys."""

    operation: dict[str, float]
    transformer: dict[str, float]
    grid: dict[str, float]


def draw_equivalent(group: UnitGroup, seed: int, unit: MachineEntry) -> EquivalentParameters:
    def table(name: str) -> dict[str, float]:
        return {key: draw(pair, stream(seed, name, key)) for key, pair in getattr(group, name)}

    # The readings cannot be of a point beyond the transformer's high side.
    transformer = table("transformer")
    transformer["x_pu"] = max(transformer["x_pu"], unit.xt)
    return EquivalentParameters(table("operation"), transformer, table("grid"))


def equivalent(unit: GeneratingUnit, drawn: EquivalentParameters) -> Study:
    """The study whose power flow has the drawn P, Q and V at the unit's terminals.

    The Thévenin impedance at the high side, 1 / SCR, is shared between the grid's machine, which
    takes at most half, and the lines. The voltages follow from the terminals outwards:

        I = (S / V)*,   V_high = V − Z_transformer I,   V_grid = V_high − Z_lines (I − I_load)
    """
    size, thevenin_pu = drawn.grid["size"], 1 / drawn.grid["short_circuit_ratio"]
    source_pu = min(_GRID_REACTANCE_PU / size, thevenin_pu / 2)
    lines = (thevenin_pu - source_pu) * _LINE_ANGLE
    transformer = complex(drawn.transformer["r_pu"], drawn.transformer["x_pu"])

    power = complex(drawn.operation["p_pu"], drawn.operation["q_pu"])
    terminal_voltage = complex(drawn.operation["vm_pu"])
    current = (power / terminal_voltage).conjugate()
    high_voltage = terminal_voltage - transformer * current
    exported = current - (_LOCAL_LOAD_PU / high_voltage).conjugate()
    grid_voltage = high_voltage - lines * exported
    arriving = grid_voltage * exported.conjugate()
    demand = complex(_GRID_LOADING * size + max(arriving.real, 0.0))

    def bus(kind: BusKind, voltage: complex) -> Bus:
        return Bus(kind, vm_pu=abs(voltage), va_deg=math.degrees(cmath.phase(voltage)))

    grid_unit, mva = f"{unit.id}-grid", unit.entry.mva
    network = Network(
        base_mva=mva,
        frequency_hz=unit.frequency_hz,
        buses={
            "terminal": bus(BusKind.GENERATOR, terminal_voltage),
            "high": bus(BusKind.LOAD, high_voltage),
            "grid": bus(BusKind.SLACK, grid_voltage),
        },
        shunts={},
        loads=(Load("high", _LOCAL_LOAD_PU), Load("grid", demand)),
        units={
            unit.id: Unit("terminal", True, power, abs(terminal_voltage), mva),
            grid_unit: Unit(
                "grid",
                True,
                demand - arriving,
                abs(grid_voltage),
                size * mva,
                1j * source_pu * size,
            ),
        },
        branches={
            "terminal-high": Branch(("terminal", "high"), transformer),
            **{f"high-grid-{circuit}": Branch(("high", "grid"), 2 * lines) for circuit in (1, 2)},
        },
    )
    others = {
        Role.MACHINE: Device("GENCLS", {"M": 2 * drawn.grid["h_s"], "D": _GRID_DAMPING}),
        Role.GOVERNOR: TYPICAL[Role.GOVERNOR],
    }
    own = {Role.MACHINE: machine_device(unit.entry, unit.has_record), **unit.controls}
    return Study(network, frozenset({grid_unit}), {unit.id: own, grid_unit: others})
