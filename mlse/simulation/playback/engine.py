"""Simulating a stretch of a recording in ANDES: the unit on a bus whose voltage is played back.

With the terminals' V, P and Q from the simulation, the instruments would read

    I = (P − jQ) / V,    V' = V − (rt + j xt) I,    P' + jQ' = V' (I exp(j ct_phase))*
"""

import cmath
import math
from typing import Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from mlse.core.arrays import Floats
from mlse.core.errors import SimulationError
from mlse.core.machines_file import MachineEntry
from mlse.formats.cases.psse.network import Branch, Bus, Network, Unit
from mlse.grid.network import BusKind
from mlse.simulation.andes.ambient.exponential import integrate_near_rest
from mlse.simulation.andes.assembly import assemble
from mlse.simulation.andes.startup import captured_log
from mlse.simulation.andes.transient import check_synchronism, start_at_rest
from mlse.simulation.andes.trapezoidal import TrapezoidalIntegrator
from mlse.simulation.playback.drive import JUMP_PU, Drive, Stretch
from mlse.simulation.playback.readings import FIELD, Readings
from mlse.simulation.playback.unit import PlayedUnit
from mlse.simulation.psse.study import Study

_STEP_S = 1 / 120
_LONGEST_STEP_S = 1 / 50
"""The trapezoidal rule's step away from a jump. It slows a swing of 1.5 Hz by 0.3%."""
_TRAPEZOIDAL_STEPS = 192
_LINK_PU = 1e-4
"""The reactance that stands for no impedance, where the readings are at the terminals."""
_LEAST_VM_PU = 0.01
"""The source's least voltage. ANDES balances powers, which say nothing at zero volts."""


def play(
    unit: PlayedUnit, readings: Readings, drive: Drive, stretch: Stretch
) -> tuple[dict[str, Floats], list[str]]:
    """What the instruments would read at the stretch's rows, by quantity, and notes on the start.

    Raises ``SimulationError`` if the unit cannot start there, or cannot follow the drive.
    """
    time = readings.time[stretch.rows]
    with captured_log():
        system = assemble(_study(unit, stretch, drive.source_pu))
        for model in system.models.values():
            if "fn" in model.num_params:
                model.fn.v[:] = [unit.frequency_hz] * len(model.fn.v)
        if "pm" in stretch.inputs and "takes_power" in system.GENROU.num_params:
            # A table's pm is a torque already.
            system.GENROU.takes_power.v[:] = [0.0]
        notes = [f"{move}, since the unit starts beyond it." for _, move in start_at_rest(system)]
        if "vf" in stretch.levels:
            needed, read = system.GENROU.vf.v[0], stretch.levels["vf"]
            if abs(read - needed) > 0.1 * abs(needed):
                notes.append(
                    f"At the start the model needs a field voltage of {needed:.3g} pu, and "
                    f"{read:.3g} is read. Check vf_gain, and that vf is on the air-gap base."
                )
        steps, trajectory = _integrate(system, time, readings.period_s, stretch, notes)
    return _as_read(steps, trajectory, time, unit.entry), notes


def _study(unit: PlayedUnit, stretch: Stretch, source_pu: complex) -> Study:
    """The two-bus case of the unit and its source, in the stretch's steady state."""
    transformer, mva = complex(unit.entry.rt, unit.entry.xt), unit.entry.mva
    link = transformer + source_pu if abs(transformer + source_pu) > _LINK_PU else 1j * _LINK_PU
    current = (stretch.power / stretch.voltage).conjugate()
    terminal = stretch.voltage + transformer * current
    source = terminal - link * current

    def bus(kind: BusKind, voltage: complex) -> Bus:
        return Bus(kind, vm_pu=abs(voltage), va_deg=math.degrees(cmath.phase(voltage)))

    network = Network(
        base_mva=mva,
        frequency_hz=unit.frequency_hz,
        buses={"terminal": bus(BusKind.GENERATOR, terminal), "source": bus(BusKind.SLACK, source)},
        shunts={},
        loads=(),
        units={
            "the unit": Unit("terminal", True, terminal * current.conjugate(), abs(terminal), mva),
            "the source": Unit("source", True, -source * current.conjugate(), abs(source), mva),
        },
        branches={"link": Branch(("terminal", "source"), link)},
    )
    return Study(network, frozenset({"the source"}), {"the unit": unit.devices})


class _DrivenUnit:
    """The unit and its source, with the stretch's inputs to set and the terminals to read."""

    def __init__(self, system: Any, stretch: Stretch) -> None:
        self.system, machine = system, system.GENROU
        settable = {
            "vm": (system.Slack, "v0"),
            "va": (system.Slack, "a0"),
            "vf": (machine, "vf0"),
            "pm": (machine, "tm0"),
        }
        self._inputs = [settable[name] for name in stretch.inputs]
        self._at_rest = np.array([getattr(model, key).v[0] for model, key in self._inputs])
        self._least = np.array([_LEAST_VM_PU if n == "vm" else -np.inf for n in stretch.inputs])
        self.load_count, self.speeds = len(self._inputs), machine.omega.a
        watched = (machine.v, machine.Pe, machine.Qe, machine.vf, machine.XadIfd)
        self.outputs = system.dae.n + np.array([variable.a[0] for variable in watched])
        self.units = np.ones(len(watched))
        self.origin_s = 0.0
        """What the times of ``move_to`` count from."""

    def driven_values(self, model: Any, changes: Floats) -> dict[str, Floats]:
        values = np.maximum(self._at_rest + changes, self._least)
        return {
            key: values[..., at : at + 1]
            for at, (owner, key) in enumerate(self._inputs)
            if owner is model
        }

    def set_inputs(self, changes: Floats) -> None:
        for model in (self.system.Slack, self.system.GENROU):
            for key, value in self.driven_values(model, changes).items():
                getattr(model, key).v[:] = value

    def move_to(self, values: Floats, changes: Floats, time: float) -> None:
        system, dae = self.system, self.system.dae
        dae.set_t(self.origin_s + time)
        dae.x[:], dae.y[:] = values[: dae.n], values[dae.n :]
        system.vars_to_models()
        self.set_inputs(changes)
        system.TDS.fg_update(system.exist.pflow_tds)

    def observe(self) -> Floats:
        values: Floats = self.system.dae.xy[self.outputs]
        return values


def _integrate(
    system: Any, time: Floats, period_s: float, stretch: Stretch, notes: list[str]
) -> tuple[Floats, Floats]:
    """The steps' times, and at each the terminals' V, P and Q, then vf and the field current.

    The exponential integrator goes as far as it can, at a small part of the cost. The trapezoidal
    rule takes the unit through a fault or along a limit, and then hands it back. Steps are even,
    whatever the stamps' jitter.
    """
    count = max(round(np.ptp(time) / period_s), 1) * math.ceil(period_s / _STEP_S - 0.01)
    grid, step_s = np.linspace(time[0], time[-1], count + 1, retstep=True)
    curve = _curve(time, np.column_stack(list(stretch.inputs.values())))
    inputs, unit = curve(grid), _DrivenUnit(system, stretch)
    source = [at for at, name in enumerate(stretch.inputs) if name in ("vm", "va")]
    jumps = (np.abs(np.diff(inputs[:, source], axis=0)) > JUMP_PU * step_s / period_s).any(axis=1)

    TrapezoidalIntegrator(system, grid[0]).switch(lambda share: unit.set_inputs(share * inputs[0]))
    taken, outputs = [0], [unit.observe()]
    while (first := taken[-1]) < count:
        unit.origin_s, before = grid[first], system.dae.xy
        try:
            fast = integrate_near_rest(unit, inputs[first:], float(step_s))
        # An unstable model is no error here: its playback shows the growing swing.
        except SimulationError:
            unit.move_to(before, inputs[first], 0.0)
            if first == 0:
                notes.append(
                    "On a fixed source the model is unstable, or cannot be linearised, so errors "
                    "may grow. Check the stabiliser, and an exciter behind a negative xt."
                )
        else:
            taken.extend(range(first + 1, first + len(fast)))
            outputs.extend(fast[1:])
        if (first := taken[-1]) == count:
            break
        last = min(first + _TRAPEZOIDAL_STEPS, count)
        stride = 1 if jumps[first:last].any() else max(int(_LONGEST_STEP_S / step_s), 1)
        stepper = TrapezoidalIntegrator(system, grid[first])
        # This settles the derivatives that the fast method leaves out.
        stepper.switch(lambda _: None)
        for index in (*range(first + stride, last, stride), last):
            stepper.advance(grid[index], lambda at: unit.set_inputs(curve(at)))
            if source:
                check_synchronism(system, grid[index])
            taken.append(index)
            outputs.append(unit.observe())
    return grid[taken], np.array(outputs)


def _curve(time: Floats, values: Floats) -> Any:
    """Akima's modified cubic. Lines would shave a swing's peaks, and a spline ring at a jump."""
    return Akima1DInterpolator(time, values, method="makima")


def _as_read(
    steps: Floats, trajectory: Floats, time: Floats, entry: MachineEntry
) -> dict[str, Floats]:
    """The simulated trajectory as the instruments would read it at ``time``, by quantity."""
    vm, p, q = trajectory.T[:3]
    current = (p - 1j * q) / vm
    voltage = vm - complex(entry.rt, entry.xt) * current
    power = voltage * np.conj(current * cmath.rect(1.0, math.radians(entry.ct_phase_deg)))
    terminal = np.column_stack([np.abs(voltage), entry.mva * power.real, entry.mva * power.imag])
    # The field's readings are on time, and so ahead of the terminals' clock.
    field = _curve(steps, trajectory[:, 3:] * [entry.vf_gain, 1.0])(time + entry.delay_s)
    values = (*_curve(steps, terminal)(time).T, *field.T)
    return dict(zip(("vm_pu", "p_mw", "q_mvar", *FIELD), values, strict=True))
