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
from mlse.simulation.ranges import draw
from mlse.simulation.seeds import stream
from mlse.simulation.single_machine.recipe import UnitGroup
from mlse.simulation.single_machine.unit import GeneratingUnit, machine_device

_LOCAL_LOAD_PU = 0.3 + 0.1j
_GRID_LOADING = 0.6
_GRID_REACTANCE_PU = 0.25
"""On its machines' own base."""
_GRID_DAMPING = 2.0
_LINE_ANGLE = cmath.rect(1.0, math.atan(10.0))


@dataclass(frozen=True)
class Surroundings:
    """One scenario's draws, by the recipe's tables and keys."""

    operation: dict[str, float]
    transformer: dict[str, float]
    grid: dict[str, float]


def draw_surroundings(group: UnitGroup, seed: int, unit: MachineEntry) -> Surroundings:
    def table(name: str) -> dict[str, float]:
        return {key: draw(pair, stream(seed, name, key)) for key, pair in getattr(group, name)}

    # The readings cannot be of a point beyond the transformer's high side.
    transformer = table("transformer")
    transformer["x_pu"] = max(transformer["x_pu"], unit.xt)
    return Surroundings(table("operation"), transformer, table("grid"))


def equivalent(unit: GeneratingUnit, drawn: Surroundings) -> Study:
    """The grid's voltage is the one that gives the drawn P, Q and V at the terminals."""
    size, whole = drawn.grid["size"], 1 / drawn.grid["short_circuit_ratio"]
    source_pu = min(_GRID_REACTANCE_PU / size, whole / 2)
    lines = (whole - source_pu) * _LINE_ANGLE
    transformer = complex(drawn.transformer["r_pu"], drawn.transformer["x_pu"])

    power = complex(drawn.operation["p_pu"], drawn.operation["q_pu"])
    terminal = complex(drawn.operation["vm_pu"])
    current = (power / terminal).conjugate()
    high = terminal - transformer * current
    exported = current - (_LOCAL_LOAD_PU / high).conjugate()
    far = high - lines * exported
    arriving = far * exported.conjugate()
    demand = complex(_GRID_LOADING * size + max(arriving.real, 0.0))

    def bus(kind: BusKind, voltage: complex) -> Bus:
        return Bus(kind, vm_pu=abs(voltage), va_deg=math.degrees(cmath.phase(voltage)))

    rest, mva = f"{unit.id}-grid", unit.entry.mva
    network = Network(
        base_mva=mva,
        frequency_hz=unit.frequency_hz,
        buses={
            "terminal": bus(BusKind.GENERATOR, terminal),
            "high": bus(BusKind.LOAD, high),
            "grid": bus(BusKind.SLACK, far),
        },
        shunts={},
        loads=(Load("high", _LOCAL_LOAD_PU), Load("grid", demand)),
        units={
            unit.id: Unit("terminal", True, power, abs(terminal), mva),
            rest: Unit(
                "grid", True, demand - arriving, abs(far), size * mva, 1j * source_pu * size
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
    own = {Role.MACHINE: machine_device(unit.entry), **unit.controls}
    return Study(network, frozenset({rest}), {unit.id: own, rest: others})
