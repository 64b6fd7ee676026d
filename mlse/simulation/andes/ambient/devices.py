"""Converters in the place of units that are off, and induction motors among the loads.

A grid-following converter is WECC's REGC_A with constant current commands, and has no inertia.
A grid-forming one is a virtual synchronous machine (D'Arco and Suul, 2014): a constant voltage
behind a reactance, whose angle obeys

    2H dω/dt = P₀ − P − D (ω − 1)

Those are the equations of a classical machine, so it is ANDES's GENCLS. ``motor`` has a
motor's.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from mlse.simulation.andes.ambient.motor import register
from mlse.simulation.andes.ambient.run import Converter, Motor
from mlse.simulation.andes.system import LoadedCase

Device = tuple[Any, int]
"""An ANDES model, and a row in it."""

MOTOR_LOADING = 0.7
"""A motor's power over its rating."""
_STATOR, _LEAKAGE, _MAGNETISING = 0.02, 0.09, 3.2
"""rs, each of xs and xr, and xm, in per unit of the motor's rating."""
# Ambient swings are far from a converter's limits, so they are moved out of the way.
_NO_LIMITS = {"Rrpwr": 999.0, "Iqrmax": 999.0, "Iqrmin": -999.0, "Lvplsw": 0, "Lvpnt1": 0.6}


def add_converters(
    loaded: LoadedCase,
    rotors: Mapping[str, Device],
    converters: Mapping[str, Converter],
    h_s: Sequence[float],
) -> list[Device]:
    """Stop each machine, and give its power and voltage to its converter. Returns those that form
    the grid, whose inertia constants are ``h_s``."""
    system, forming = loaded.system, list[Device]()
    for name, converter in converters.items():
        model, row = rotors[name]
        model.u.v[row] = 0
        _remove_controls(system, model.idx.v[row])
        place = {key: getattr(model, key).v[row] for key in ("bus", "gen", "gammap", "gammaq")}
        if converter.forming:
            system.add(
                "GENCLS",
                **place | _ratings(loaded, place["bus"], converter.mva),
                **{"M": 2 * h_s[len(forming)], "D": converter.damping_pu},
                xd1=converter.reactance_pu,
            )
            forming.append((system.GENCLS, system.GENCLS.n - 1))
        else:
            system.add("REGCA1", **place, **_NO_LIMITS, Sn=converter.mva)
    return forming


def add_motors(
    loaded: LoadedCase, motors: Mapping[str, Motor], h_s: Sequence[float]
) -> list[Device]:
    """Put a motor in the place of a share of each bus's load, with a capacitor that keeps the
    bus's reactive power."""
    if not motors:
        return []
    system, model = loaded.system, register(loaded.system)
    radians_s, rotor_x = 2 * math.pi * loaded.inventory.frequency_hz, _MAGNETISING + _LEAKAGE
    transient = _LEAKAGE + _LEAKAGE * _MAGNETISING / rotor_x
    for (name, motor), inertia in zip(motors.items(), h_s, strict=True):
        bus, size = system.Bus.idx.v[loaded.buses[name]], motor.mva / system.config.mva
        reactive = motor.share * sum(system.PQ.q0.v[row] for row in loaded.loads[name])
        for row in loaded.loads[name]:
            system.PQ.p0.v[row] *= 1 - motor.share
            system.PQ.q0.v[row] *= 1 - motor.share
        system.add(
            model.class_name,
            **{"bus": bus, "size": size, "M": 2 * inertia, "torque": MOTOR_LOADING},
            **{"rs": _STATOR, "x0": rotor_x, "x1": transient, "wb": radians_s},
            T10=rotor_x * MOTOR_LOADING / (radians_s * motor.slip),
        )
        drawn = size * (1 / rotor_x + transient * MOTOR_LOADING**2)
        system.add("Shunt", bus=bus, b=drawn - reactive, **_ratings(loaded, bus, system.config.mva))
    return [(model, row) for row in range(model.n)]


def controls(system: Any, machine: Any) -> tuple[list[Device], list[Device], list[Device]]:
    """The governors, exciters and stabilisers of the machine with this ``idx``."""

    def linked(group: Any, link: str, owners: list[Any]) -> list[Device]:
        devices = ((model, row) for model in group.models.values() for row in range(model.n))
        return [(model, row) for model, row in devices if getattr(model, link).v[row] in owners]

    exciters = linked(system.Exciter, "syn", [machine])
    stabilisers = linked(system.PSS, "avr", [model.idx.v[row] for model, row in exciters])
    return linked(system.TurbineGov, "syn", [machine]), exciters, stabilisers


def _remove_controls(system: Any, machine: Any) -> None:
    """ANDES would start those of a stopped machine against their lower limits, and not at rest."""
    for model, row in reversed([*chain(*controls(system, machine))]):
        group = system.groups[model.group]
        del group._idx2model[model.idx.v[row]]
        for parameter in model.params.values():
            del parameter.v[row : row + 1]
        model.n -= 1
        model.uid = {idx: place for place, idx in enumerate(model.idx.v)}
        group.uid = {idx: place for place, idx in enumerate(group._idx2model)}


def _ratings(loaded: LoadedCase, bus: Any, mva: float) -> dict[str, float]:
    buses = loaded.system.Bus
    return {"Sn": mva, "Vn": buses.Vn.v[buses.idx2uid(bus)], "fn": loaded.inventory.frequency_hz}
