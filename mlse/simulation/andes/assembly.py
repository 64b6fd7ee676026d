"""A study as an ANDES system, device by device.

ANDES's reader of .raw files is not used. It drops circuit ids, line shunts, a second winding's tap,
the status of three-winding transformers and every DC line, and says nothing.
"""

import io
import math
from collections.abc import Mapping
from typing import Any

from andes.io.psse import read_add

from mlse.core.errors import SimulationError
from mlse.formats.cases.psse.network import Network
from mlse.simulation.andes.controls.registry import register
from mlse.simulation.andes.rotors import generalise, switches
from mlse.simulation.andes.startup import new_system
from mlse.simulation.psse.models import Device, Role
from mlse.simulation.psse.study import Study

_LINK_PU = 1e-4
"""The reactance of a branch with no impedance, which ANDES lacks. PSS/E's switches have this."""
_OUR_ROTORS = ("GENROE", "GENSAL", "GENSAE")


def assemble(study: Study) -> Any:
    """The study as a system that is not yet set up. Lines and generators have our ids as ``idx``.

    All is in per unit of its bus's voltage already, so every device keeps ANDES's default rating.
    """
    network = study.network
    system = new_system()
    machines = [own[Role.MACHINE] for own in study.devices.values()]
    if any(each.model in _OUR_ROTORS or each.values.get("takes_power") for each in machines):
        generalise(system)
    system.config.mva, system.config.freq = network.base_mva, network.frequency_hz
    _add_network(system, network)
    converters = {record.unit: network.units[record.unit].bus for record in study.converters}
    for name, unit in network.units.items():
        slack = {"a0": math.radians(network.buses[unit.bus].va_deg)} if name in study.slacks else {}
        power = {"p0": unit.power.real, "q0": unit.power.imag, "v0": unit.vm_pu}
        # ANDES cannot mix units' ids of text and of digits. A bus has one converter at most.
        place = {"idx": name, "subidx": 1 if name in converters else "-", "bus": _idx(unit.bus)}
        system.add("Slack" if slack else "PV", **place, **power, **slack, Sn=unit.mva)
        if name in study.devices:
            _add_machine(system, network, name, study.devices[name])
    if study.converters:
        lines = (
            " ".join([converters[r.unit], f"'{r.model}' 1", *map(_plain, r.numbers()), "/"])
            for r in study.converters
        )
        if not read_add(system, io.StringIO("\n".join(lines))):
            raise ValueError("a converter's model refers to a device that is missing")
    return system


def _idx(name: str) -> int | str:
    """A bus's ``idx``: a number where it can be, as ANDES reads those in a converter's record."""
    return int(name) if name.isdecimal() else name


def _plain(number: float) -> str:
    return format(number, ".15g")


def _add_network(system: Any, network: Network) -> None:
    base = network.base_mva
    for area in sorted({bus.area for bus in network.buses.values()}):
        system.add("Area", idx=area)
    for name, bus in network.buses.items():
        system.add("Bus", idx=_idx(name), v0=bus.vm_pu, a0=math.radians(bus.va_deg), area=bus.area)
    for load in network.loads:
        system.add("PQ", bus=_idx(load.bus), p0=load.power.real, q0=load.power.imag)
    shunts = list(network.shunts.items())
    for name, branch in network.branches.items():
        # ANDES's lines have their from end's shunt at both ends, so any more stands at the bus.
        shared = max(branch.shunts, key=lambda shunt: shunt.imag) if branch.tap == 1 else 0j
        shunts += [(end, own - shared) for end, own in zip(branch.ends, branch.shunts, strict=True)]
        impedance = branch.impedance or 1j * _LINK_PU
        system.add(
            "Line",
            **{"idx": name, "bus1": _idx(branch.ends[0]), "bus2": _idx(branch.ends[1])},
            **{"r": impedance.real, "x": impedance.imag, "Sn": base},
            **{"g": 2 * shared.real, "b": 2 * shared.imag},
            **{"tap": branch.tap, "phi": math.radians(branch.shift_deg)},
        )
    for name, shunt in shunts:
        if shunt:
            system.add("Shunt", bus=_idx(name), g=shunt.real, b=shunt.imag, Sn=base)


def _add_machine(system: Any, network: Network, name: str, devices: Mapping[Role, Device]) -> None:
    """Add a unit's machine, and then the controls that refer to it."""
    unit = network.units[name]
    added: dict[Role, Any] = {}
    for role, device in devices.items():
        kind, values = device.model, dict(device.values)
        if kind in _OUR_ROTORS:
            kind, values = "GENROU", values | switches(kind)
        model = register(system, kind)
        links: dict[str, Any]
        if role == Role.MACHINE:
            links = {"bus": _idx(unit.bus), "gen": name, "Sn": unit.mva}
            values = {"ra": unit.impedance.real, "xd1": unit.impedance.imag} | values
        elif role in (Role.EXCITER, Role.GOVERNOR):
            links = {"syn": added[Role.MACHINE]}
        else:
            links = {"avr": added[Role.EXCITER]}
            for key in filter(values.get, ("busr", "busr2")):
                if (remote := _plain(abs(values[key]))) not in network.buses:
                    raise SimulationError(
                        f"{device.model} of {name} reads bus {remote}, which is not in service. "
                        "Correct its record, or give 0 for the unit's own bus."
                    )
                links[key] = _idx(remote)
        values = {key: value for key, value in values.items() if key in model.num_params}
        added[role] = system.add(kind, **links, **values)
        for key, value in values.items():
            # ANDES puts its default for a value that it does not allow.
            if getattr(model, key).v[-1] != value:
                raise SimulationError(
                    f"{device.model} of {name}: {key} cannot be {value:g}. Correct its record."
                )
