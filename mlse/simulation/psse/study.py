"""A network with the dynamic models of its units: all that a simulation needs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mlse.core.errors import GridError, listing
from mlse.formats.cases.psse.dyr import DynamicRecord, dyr_records
from mlse.formats.cases.psse.network import Load, Network, Unit
from mlse.formats.cases.psse.raw import raw_network
from mlse.formats.text import decode
from mlse.grid.network import BusKind
from mlse.simulation.psse.models import Device, Role, translate

Devices = dict[Role, Device]

CONVERTER_PARTS = {
    "REGCA1": None,
    "REECA1": "REGCA1",
    "REECB1": "REGCA1",
    "REPCA1": "REEC",
    "WTDTA1": "REEC",
    "WTARA1": "WTDTA1",
    "WTPTA1": "WTARA1",
    "WTTQA1": "WTPTA1",
}
"""The models that ANDES reads for itself, and what each needs."""
_NEEDS = {
    Role.EXCITER: Role.MACHINE,
    Role.GOVERNOR: Role.MACHINE,
    Role.STABILISER: Role.EXCITER,
}


@dataclass(frozen=True)
class Study:
    """A network and its dynamic models, ready to be assembled in ANDES."""

    network: Network
    """The energised network. Each unit has a model, or is a slack and so an infinite bus."""
    slacks: frozenset[str]
    """The slack unit of each island."""
    devices: Mapping[str, Devices]
    """Each synchronous unit's machine and controls."""
    converters: Sequence[DynamicRecord] = ()
    notes: tuple[str, ...] = ()


@dataclass
class Notes:
    """Sentences that each end with the units or buses that they are about."""

    _subjects: dict[str, dict[str, None]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, sentence: str, subject: str) -> None:
        self._subjects[sentence][subject] = None

    def sentences(self) -> tuple[str, ...]:
        return tuple(
            f"{sentence}: {listing(subjects, len(subjects))}."
            for sentence, subjects in self._subjects.items()
        )


def read_records(file: Path) -> list[DynamicRecord]:
    return dyr_records(decode(file.read_bytes()), str(file))


def read_study(raw: Path, dyr: Path) -> Study:
    """A PSS/E case, with a note for each model that is replaced or left out."""
    full_network, notes = raw_network(decode(raw.read_bytes()), str(raw)), Notes()
    network, islands = _energised(full_network, str(raw), notes)
    records = defaultdict(list)
    for record in read_records(dyr):
        if record.unit in network.units:
            records[record.unit].append(record)
        elif record.unit not in full_network.units:
            notes.add(f"{record.model} is left out, as it is of no unit in {raw.name}", record.unit)

    devices: dict[str, Devices] = {}
    converters: dict[str, list[DynamicRecord]] = {}
    modelled = set()
    for name, unit_records in records.items():
        unit = network.units[name]
        # ANDES finds a converter's controls by the bus alone.
        parts = [] if unit.bus in converters else _converter(unit_records)
        if found := unit_devices([r for r in unit_records if r not in parts], unit.mva, notes):
            if parts:
                raise parts[0].fault("this unit has a machine's model too. Remove one of them.")
            devices[name] = found
        elif parts:
            converters[unit.bus] = parts
            notes.add("A converter has ANDES's equations, which ignore some of its values", name)
        if found or parts:
            modelled.add(name)
            if unit.has_step_up:
                notes.add("A transformer inside a generator's record (XT) is left out", name)

    slacks = frozenset(_slack(network, units, modelled, notes) for units in islands)
    units, loads = {}, list(network.loads)
    for name, unit in network.units.items():
        if name in modelled or name in slacks:
            units[name] = unit
        else:
            notes.add("A unit with no machine model is a negative load", name)
            loads.append(Load(unit.bus, -unit.power))
    return Study(
        replace(network, units=units, loads=tuple(loads)),
        slacks,
        devices,
        [record for parts in converters.values() for record in parts],
        (*full_network.notes, *notes.sentences()),
    )


def unit_devices(
    records: Iterable[DynamicRecord], mva: float, notes: Notes, machine: Device | None = None
) -> Devices:
    """One unit's machine and controls. With no machine, given or recorded, there are none."""
    found: dict[Role, tuple[DynamicRecord, Device]] = {}
    for record in records:
        if (translated := translate(record, mva)) is None:
            notes.add(f"{record.model} is left out, as it cannot be simulated", record.unit)
            continue
        role, device = translated
        if role in found:
            notes.add(f"{found[role][0].model} is left out for a later {role}", record.unit)
        found[role] = record, device
    devices: Devices = {Role.MACHINE: machine} if machine else {}
    for role in filter(found.__contains__, Role):
        record, device = found[role]
        if role in _NEEDS and _NEEDS[role] not in devices:
            notes.add(f"{record.model} is left out, for want of the {_NEEDS[role]}", record.unit)
        elif role == Role.EXCITER and devices[Role.MACHINE].model == "GENCLS":
            notes.add(f"{record.model} is left out, as GENCLS has no field winding", record.unit)
        else:
            devices[role] = device
            if device.remark:
                notes.add(f"{record.model} {device.remark}", record.unit)
    return devices


def _converter(records: Sequence[DynamicRecord]) -> list[DynamicRecord]:
    """The records of one unit's converter, without those that lack a model that they need."""
    parts: list[DynamicRecord] = []
    by_model = {record.model: record for record in records if record.user_code is None}
    for model, needed in CONVERTER_PARTS.items():
        supported = needed is None or any(part.model.startswith(needed) for part in parts)
        if model in by_model and supported:
            by_model[model].numbers()  # It raises if a value is not a number.
            parts.append(by_model[model])
    return parts


def _energised(network: Network, source: str, notes: Notes) -> tuple[Network, list[list[str]]]:
    """What is in service in the islands that have a unit running, and the units of each."""
    grid = network.grid(source)
    island_of = dict(zip(grid.bus_ids, grid.islands, strict=True))
    units = {name: unit for name, unit in network.units.items() if unit.in_service}
    if not units:
        raise GridError(f"{source}: no generator is in service. Put one at a bus of type 2 or 3.")
    islands = defaultdict(list)
    for name, unit in units.items():
        islands[island_of[unit.bus]].append(name)
    buses = {name: bus for name, bus in network.buses.items() if island_of[name] in islands}
    for name, bus in network.buses.items():
        if name not in buses and bus.kind != BusKind.OUT_OF_SERVICE:
            notes.add("A bus that no generator feeds is left out", name)
    branches = {
        name: branch
        for name, branch in network.branches.items()
        if branch.in_service and all(end in buses for end in branch.ends)
    }
    energised = replace(
        network,
        buses=buses,
        shunts={bus: shunt for bus, shunt in network.shunts.items() if bus in buses},
        loads=tuple(load for load in network.loads if load.power and load.bus in buses),
        units=units,
        branches=branches,
    )
    return energised, list(islands.values())


def _slack(network: Network, island: Sequence[str], modelled: set[str], notes: Notes) -> str:
    """An island's slack unit: by preference at a slack bus, then with a model, then the largest."""

    def at_slack_bus(unit: Unit) -> bool:
        return network.buses[unit.bus].kind == BusKind.SLACK

    units = network.units
    name = max(island, key=lambda n: (at_slack_bus(units[n]), n in modelled, units[n].mva))
    if not at_slack_bus(units[name]):
        notes.add("An island with no slack takes its largest unit as one", name)
    if name not in modelled:
        notes.add("A slack with no machine model is an infinite bus", name)
    return name
