"""An ambient run's true inertia constants and kinetic energies.

    E = H S = ½ J ω₀²

is the energy at synchronous speed of a machine or motor with the rating S. A grid-forming
converter's is H S with the H of its control law, which is the energy that it answers as if it had.
A unit that is off and a grid-following converter have none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.channels import TRUE
from mlse.simulation.ambient.draws import areas_of
from mlse.simulation.andes.ambient.run import AmbientRun, Machine, OperatingPoint


@dataclass(frozen=True)
class Ledger:
    """All that holds energy in any run of a dataset, so that every table has the same columns."""

    machines: Mapping[str, Machine]
    converters: Sequence[str]
    """The machines that a converter may replace."""
    motors: Mapping[str, str]
    """The area of each bus that may have motors."""

    def truth(self, point: OperatingPoint, run: AmbientRun, times: Floats) -> dict[str, Floats]:
        """Each true column at these times of the run. An H is the MVA-weighted mean over the
        running machines, and is empty where none runs."""
        names, areas = list(self.machines), areas_of(self.machines)
        running = np.tile([name not in point.converters for name in names], (len(times), 1))
        if run.trip is not None:
            running[times > run.trip.time_s, names.index(run.trip.machine)] = False
        hidden = hidden_energies(point, run.other_h_s)
        others = {f"converter.{name}": self.machines[name].area for name in self.converters}
        others |= {f"bus.{bus}": area for bus, area in self.motors.items()}
        other_mws = np.array([hidden.get(element, 0.0) for element in others])

        def members(owners: list[str]) -> Floats:
            inside = [[*(owner == area for area in areas), True] for owner in owners]
            return np.array(inside, np.float64).reshape(len(owners), len(areas) + 1)

        mva = running * [machine.mva for machine in self.machines.values()]
        inside = members([machine.area for machine in self.machines.values()])
        energies = mva * run.h_s
        with np.errstate(invalid="ignore"):
            h_s = np.hstack([energies / mva, energies @ inside / (mva @ inside)])
        totals = energies @ inside + other_mws @ members(list(others.values()))
        elements = [*(f"gen.{n}" for n in names), *(f"area.{a}" for a in areas), "system.all"]
        columns = [f"{element}.h_s{TRUE}" for element in elements]
        columns += [f"{element}.energy_mws{TRUE}" for element in (*elements, *others)]
        cells = np.hstack([h_s, energies, totals, np.tile(other_mws, (len(times), 1))])
        return dict(zip(columns, cells.T, strict=True))


def hidden_energies(point: OperatingPoint, other_h_s: Sequence[float]) -> dict[str, float]:
    """The energy in MW·s of each grid-forming converter and each bus's motors, by element."""
    ratings = {f"converter.{name}": each.mva for name, each in point.forming.items()}
    ratings |= {f"bus.{bus}": motor.mva for bus, motor in point.motors.items()}
    return {name: mva * h for (name, mva), h in zip(ratings.items(), other_h_s, strict=True)}
