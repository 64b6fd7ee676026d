"""``gp-ukf``: the filter on learned dynamics, and its place in a model file."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats, frozen
from mlse.core.estimator import ModelRecord
from mlse.core.parts import InParts
from mlse.core.results import Estimate
from mlse.core.stored import stored_array, stored_number
from mlse.estimators.generators import dynamics as d
from mlse.estimators.generators.fleet import (
    STATE_OFFSET,
    Fleet,
    FleetState,
    Machine,
)
from mlse.estimators.generators.machine import MachineFilter
from mlse.estimators.generators.memory import READINGS
from mlse.estimators.generators.tracking import RANGES
from mlse.estimators.generators.ukf import Noise
from mlse.numerics.gp import GaussianProcess

METHOD = "gp-ukf"
METHOD_VERSION = 1


@dataclass(frozen=True)
class GpUkf(InParts):
    record: ModelRecord = field(repr=False)
    fleet: Fleet = field(repr=False)
    method = METHOD

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        return self.fleet.estimate_parts(tables)

    def initial_state(self) -> FleetState:
        return self.fleet.initial_state()

    def step(self, state: FleetState, frame: Mapping[str, Any]) -> tuple[FleetState, Estimate]:
        return self.fleet.step(state, frame)


def to_record(fleet: Fleet) -> ModelRecord:
    arrays: dict[str, Floats] = {}
    ranges: dict[str, tuple[float, float]] = {}
    for machine in fleet.machines:
        own = machine.filter
        named = {
            "quiet_noise": own.noise.quiet,
            "active_noise": own.noise.active,
            "ranges": own.ranges,
            "reading_std": machine.reading_std,
            "calibration": machine.calibration,
        }
        for name in d.FEATURES:
            process = getattr(own.dynamics, name)
            named |= {f"{name}.{part}": array for part, array in process._asdict().items()}
        arrays |= {f"gen.{machine.id}.{name}": frozen(array) for name, array in named.items()}
        ranges |= _training_ranges(machine)
    return ModelRecord(
        method=METHOD,
        method_version=METHOD_VERSION,
        inputs=fleet.inputs,
        outputs=fleet.outputs,
        frame_rate=fleet.frame_rate,
        parameters={
            "machines": [
                {
                    "id": machine.id,
                    "base_mva": machine.base_mva,
                    "radians_per_slip": machine.filter.dynamics.radians_per_slip,
                }
                for machine in fleet.machines
            ]
        },
        arrays=arrays,
        training_ranges=ranges,
    )


def from_record(record: ModelRecord) -> GpUkf:
    frame_rate = stored_number(record.frame_rate, "frame_rate")
    machines = tuple(
        _machine(record, entry, 1.0 / frame_rate) for entry in record.parameters["machines"]
    )
    fleet = Fleet(machines, frame_rate, needs_inputs=True)
    if not machines or (fleet.inputs, fleet.outputs) != (record.inputs, record.outputs):
        raise ValueError("its channels are not its machines'")
    return GpUkf(record, fleet)


def _machine(record: ModelRecord, entry: Mapping[str, Any], period_s: float) -> Machine:
    def array(name: str, *shape: int, finite: bool = True) -> Floats:
        return stored_array(record.arrays, f"gen.{entry['id']}.{name}", *shape, finite=finite)

    def process(name: str) -> GaussianProcess:
        outputs, features = d.OUTPUTS[name], len(d.FEATURES[name])
        size = len(record.arrays[f"gen.{entry['id']}.{name}.whitener"])
        return GaussianProcess(
            slopes=array(f"{name}.slopes", outputs, features),
            intercepts=array(f"{name}.intercepts", outputs),
            inverse_lengthscales=array(f"{name}.inverse_lengthscales", features),
            centres=array(f"{name}.centres", features, size),
            weights=array(f"{name}.weights", outputs, size),
            whitener=array(f"{name}.whitener", size, size),
            signal_variance=array(f"{name}.signal_variance", outputs),
        )

    dynamics = d.Dynamics(
        **{name: process(name) for name in d.FEATURES},
        saturation=np.zeros(2),
        saturation_effect=np.zeros((4, 2)),
        radians_per_slip=stored_number(entry["radians_per_slip"], "radians_per_slip"),
    )
    noise = Noise(array("quiet_noise", d.DRIVEN + 2), array("active_noise", d.DRIVEN + 2), period_s)
    return Machine(
        id=str(entry["id"]),
        filter=MachineFilter(dynamics, noise, array("ranges", RANGES, 2, finite=False)),
        base_mva=stored_number(entry["base_mva"], "base_mva"),
        reading_std=array("reading_std", READINGS, finite=False),
        calibration=array("calibration", 4, d.ESTIMATED),
    )


def _training_ranges(machine: Machine) -> dict[str, tuple[float, float]]:
    """The ranges outside which a frame is ``out-of-range``, in the tables' units."""
    ranges = machine.filter.ranges.copy()
    ranges[: d.ESTIMATED] += STATE_OFFSET[:, None]
    ranges[d.DELTA] = np.degrees(ranges[d.DELTA])
    ranges[d.P :] *= machine.base_mva
    rows = {
        "load_angle_deg": d.DELTA,
        "omega_pu": d.SLIP,
        "e1q_pu": d.E1Q,
        "e1d_pu": d.E1D,
        "e2d_pu": d.E2D,
        "e2q_pu": d.E2Q,
        "vm_pu": d.VM,
        "p_mw": d.P,
        "q_mvar": d.Q,
        "steady_p_mw": d.STATES,
        "steady_q_mvar": d.STATES + 1,
    }
    return {
        f"gen.{machine.id}.{name}": (float(ranges[row, 0]), float(ranges[row, 1]))
        for name, row in rows.items()
    }
