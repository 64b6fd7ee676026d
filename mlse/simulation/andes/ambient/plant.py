"""A case in equilibrium at an operating point, with loads as inputs and measurements as outputs."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from mlse.core.arrays import Floats
from mlse.simulation.andes.ambient.devices import add_converters, add_motors
from mlse.simulation.andes.ambient.model_error import apply_model_error
from mlse.simulation.andes.ambient.run import Machine, OperatingPoint
from mlse.simulation.andes.system import LoadedCase, label
from mlse.simulation.andes.transient import set_dispatch, start_at_rest

_DROOP_GAINS = {"IEEEG1": "K", "IEESGO": "K1"}
"""The governors that have the inverse of a droop. The others call it R."""


def synchronous_machines(loaded: LoadedCase) -> dict[str, Machine]:
    """Each machine's bus, rating and area. Classical ones count, as they add to the inertia."""
    areas = bus_areas(loaded)
    return {
        name: Machine(bus := label(model.bus.v[row]), float(model.Sn.v[row]), areas[bus])
        for name, (model, row) in _rotors(loaded).items()
    }


def bus_areas(loaded: LoadedCase) -> dict[str, str]:
    """Each bus's area in the case, or ``1`` if it has none."""
    areas = {bus: loaded.system.Bus.area.v[row] for bus, row in loaded.buses.items()}
    return {bus: "1" if str(a) in ("None", "nan") else label(a) for bus, a in areas.items()}


def scheduled_mw(loaded: LoadedCase) -> tuple[dict[str, float], dict[str, float]]:
    """The case's active power of each generator, and of the loads of each bus."""
    mva, loads = loaded.system.config.mva, loaded.system.PQ.p0.v
    return (
        {name: float(mva * model.p0.v[row]) for name, (model, row) in loaded.generators.items()},
        {bus: float(mva * sum(loads[row] for row in rows)) for bus, rows in loaded.loads.items()},
    )


class Driven(Protocol):
    """A system with inputs that change over time, which the integrators call its loads."""

    system: Any
    load_count: int
    speeds: Any
    """The positions of the rotors' speeds in ANDES's ``xy``."""
    outputs: Any
    """The positions of the outputs in ``xy``."""
    units: Floats
    """The factors from ANDES's per unit to the outputs' units."""

    def driven_values(self, model: Any, changes: Floats) -> dict[str, Floats]:
        """The model's parameters, (frames, devices), that the inputs (frames, inputs) set."""

    def move_to(self, values: Floats, changes: Floats, time: float) -> None: ...

    def observe(self) -> Floats: ...


class Plant:
    """A ``Driven`` grid whose inputs are the loads' relative changes.

    Variables are counted as in ANDES's ``xy``: the states, then the algebraic ones.
    """

    def __init__(
        self,
        loaded: LoadedCase,
        point: OperatingPoint,
        h_s: Floats,
        other_h_s: Sequence[float] = (),
    ) -> None:
        """Set the point and the inertias. Raises ``SimulationError`` if it cannot start."""
        self.system = system = loaded.system
        rotors = _rotors(loaded)
        set_dispatch(loaded, point.dispatch)
        for (name, (model, row)), inertia in zip(rotors.items(), h_s, strict=True):
            model.M.v[row] = 2.0 * inertia
            _scale_droop(system, model.idx.v[row], point.droop[name])
        apply_model_error(loaded, rotors, point)
        forming = len(point.forming)
        converters = add_converters(loaded, rotors, point.converters, other_h_s[:forming])
        motors = add_motors(loaded, point.motors, other_h_s[forming:])
        start_at_rest(system)

        self.names = list(rotors)
        speeds = [model.omega.a[row] for model, row in (*rotors.values(), *converters)]
        self.speeds = np.array(speeds + [model.slip.a[row] for model, row in motors])
        terminals = [
            getattr(model, name).a[row]
            for name in ("Pe", "Qe", "v")
            for model, row in rotors.values()
        ]
        angles = system.Bus.a.a[list(loaded.buses.values())]
        self.outputs = system.dae.n + np.concatenate([angles, terminals])
        """Bus angles, then the machines' P, Q and V."""
        self.units = np.ones(len(self.outputs))
        self.units[len(angles) : -len(rotors)] = system.config.mva

        buses = loaded.inventory.switchable_loads
        self.load_count = len(buses)
        self._rows = np.array([row for bus in buses for row in loaded.loads[bus]])
        self._owners = np.repeat(np.arange(len(buses)), [len(loaded.loads[bus]) for bus in buses])
        # A ZIP load has a coefficient each for constant power, current and impedance.
        zip_terms = ("Ppf", "Ipeq", "Req", "Qpf", "Iqeq", "Xeq")
        self._coefficients = {name: getattr(system.PQ, name).v.copy() for name in zip_terms}

    def driven_values(self, model: Any, changes: Floats) -> dict[str, Floats]:
        """The ZIP coefficients after relative changes, (..., loads), at constant power factor."""
        if model is not self.system.PQ:
            return {}
        factors = np.ones((*changes.shape[:-1], model.n))
        factors[..., self._rows] += changes[..., self._owners]
        return {name: factors * nominal for name, nominal in self._coefficients.items()}

    def set_loads(self, changes: Floats) -> None:
        for name, values in self.driven_values(self.system.PQ, changes).items():
            getattr(self.system.PQ, name).v[:] = values

    def move_to(self, values: Floats, changes: Floats, time: float) -> None:
        """Set every variable and load, and evaluate the equations there."""
        system, dae = self.system, self.system.dae
        dae.set_t(time)
        dae.x[:], dae.y[:] = values[: dae.n], values[dae.n :]
        system.vars_to_models()
        self.set_loads(changes)
        system.TDS.fg_update(system.exist.pflow_tds)

    def observe(self) -> Floats:
        values: Floats = self.system.dae.xy[self.outputs] * self.units
        return values


def _rotors(loaded: LoadedCase) -> dict[str, tuple[Any, int]]:
    """Each machine's model, and its row there."""
    rotors = {name: (loaded.system.GENROU, row) for name, row in loaded.machines.items()}
    classical = loaded.system.GENCLS
    for name, (source, place) in loaded.generators.items():
        for row in range(classical.n):
            if classical.u.v[row] and classical.gen.v[row] == source.idx.v[place]:
                rotors[f"{name}-classical-{row + 1}" if name in rotors else name] = classical, row
    return rotors


def _scale_droop(system: Any, machine: Any, factor: float) -> None:
    for kind, governors in system.TurbineGov.models.items():
        for row in range(governors.n):
            if governors.syn.v[row] == machine:
                parameter = getattr(governors, _DROOP_GAINS.get(kind, "R"))
                parameter.v[row] *= 1 / factor if kind in _DROOP_GAINS else factor
