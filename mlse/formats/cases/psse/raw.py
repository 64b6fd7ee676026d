"""The network of a PSS/E .raw file, of versions 30 to 36."""

from collections import defaultdict
from collections.abc import Collection, Container
from dataclasses import replace
from itertools import product

import numpy as np

from mlse.core.errors import GridError, listing
from mlse.formats.cases.psse.fields import Record, as_id, as_number, unused_id
from mlse.formats.cases.psse.network import Branch, Bus, Load, Network, Unit
from mlse.formats.cases.psse.sections import RawFile, read_sections
from mlse.formats.cases.psse.transformers import Transformers
from mlse.formats.cases.stored_solution import balance_at
from mlse.grid.network import BusKind

_DEVICES = {
    "two-terminal DC": ("DC line", 0),
    "VSC DC": ("DC line", 1),
    "multi-terminal DC": ("DC line", 0),
    "FACTS": ("FACTS device", 1),
    "GNE": ("GNE device", 1),
    "induction machine": ("induction machine at bus", 1),
}
"""By section, the devices that are not modelled: their noun, and default mode (0 is off)."""
_NOT_FOR_ESTIMATES = {
    "bus": ("VM", "VA", "NVHI", "NVLO"),
    "generator": ("QT", "QB", "VS", "MBASE", "ZR", "ZX", "RT", "XT"),
}
"""By section, the numbers that only a power flow or a simulation needs."""
# Some converters write a voltage in kV.
_RANGES = {"VM": (0.0, 2.0), "VS": (0.0, 2.0), "MBASE": (0.0, np.inf)}
_AT_LIMIT_MVAR = 0.01
_SAME_VOLTAGE_PU = 1e-4
_BALANCED_MVA = 1.0
_ROUNDING_PU = 2e-5
"""The error of a voltage difference, where voltages are written to five decimals."""


def raw_network(text: str, source: str, for_estimates: bool = False) -> Network:
    """The network in a .raw file's text. ``source`` names the file in messages.

    With ``for_estimates``, a fault that only a power flow or a simulation would suffer from is a
    note, and not an error.
    """
    return _Reader(read_sections(text, source), source, for_estimates).network()


class _Reader:
    def __init__(self, raw: RawFile, source: str, for_estimates: bool) -> None:
        self._raw, self._source, self._base = raw, source, raw.base_mva
        self._for_estimates = for_estimates
        self._buses: dict[str, Bus] = {}
        self._notes: dict[str, list[str]] = defaultdict(list)

    def network(self) -> Network:
        if self._for_estimates:
            self._clear_unusable_fields()
        self._read_buses()
        loads, shunts, units = self._loads(), self._shunts(), self._units()
        branches = self._branches()
        network = self._with_devices(
            Network(self._base, self._raw.frequency_hz, self._buses, shunts, loads, units, branches)
        )
        notes = (note.format(listing(dict.fromkeys(names))) for note, names in self._notes.items())
        return replace(network, notes=tuple(notes))

    def _clear_unusable_fields(self) -> None:
        for section, names in _NOT_FOR_ESTIMATES.items():
            for lines, name in product(self._raw.sections[section], names):
                value = as_number(text) if (text := lines[0].text(name)) else 0.0
                least, most = _RANGES.get(name, (-np.inf, np.inf))
                if value is None or not least <= value <= most:
                    fields = list(lines[0].fields)
                    fields[lines[0].columns[name]] = ""
                    lines[0] = replace(lines[0], fields=fields)
                    note = "Unusable values that no estimate needs take their defaults: {}."
                    self._notes[note].append(f"{name} in {lines[0].place.rpartition(', ')[2]}")

    def _free_id(self, name: str, taken: Container[str], noun: str, record: Record) -> str:
        """The id of a load or a unit. A .dyr file could not tell two units with one id apart."""
        if name not in taken:
            return name
        if not self._for_estimates:
            raise record.fault(
                f"{noun} {name} is listed twice, or two ids differ only in a sign such as '#'. "
                "Give one another id."
            )
        name = unused_id(name, taken)
        self._notes[f"{noun.capitalize()}s that repeat an id are kept, as {{}}."].append(name)
        return name

    def _bus(self, record: Record, field: str = "I") -> str:
        # A minus marks a branch's metered end.
        if (bus := str(abs(record.whole(field, None)))) not in self._buses:
            raise record.fault(f"there is no bus {bus}. Add it, or correct {field}.")
        return bus

    def _read_buses(self) -> None:
        for record in self._raw.records("bus"):
            if (number := record.whole("I", None)) <= 0:
                raise record.fault(f"{number} is no bus number. Use a positive whole number.")
            bus = Bus(
                kind=BusKind(record.code("IDE", (1, 2, 3, 4))),
                base_kv=record.positive("BASKV", 0.0),
                vm_pu=record.positive("VM", 1.0),
                va_deg=record.number("VA"),
                area=record.whole("AREA", 1),
                vm_min_pu=record.number("NVLO", 0.9),
                vm_max_pu=record.number("NVHI", 1.1),
            )
            if str(number) in self._buses:
                raise record.fault(f"bus {number} is listed twice. Remove one, or renumber it.")
            self._buses[str(number)] = bus
        if not self._buses:
            raise GridError(f"{self._source} holds no bus. A grid needs at least one.")

    def _loads(self) -> tuple[Load, ...]:
        loads: dict[str, Load] = {}
        for record in self._raw.records("load"):
            bus, on = self._bus(record), record.code("STATUS")
            vm_pu = self._buses[bus].vm_pu
            # YQ alone is positive for a capacitor.
            current, admittance = record.complex("IP", "IQ"), record.complex("YP", "YQ").conjugate()
            power = record.complex("PL", "QL") + (current + admittance * vm_pu) * vm_pu
            power -= record.complex("DGENP", "DGENQ") * record.code("DGENF", default=0)
            name = f"{bus}-{record.text('ID').upper() or 1}"
            if on and (current or admittance):
                note = "Loads that depend on voltage draw their power at the stored voltage: {}."
                self._notes[note].append(name)
            loads[self._free_id(name, loads, "load", record)] = Load(bus, on * power / self._base)
        return tuple(loads.values())

    def _shunts(self) -> dict[str, complex]:
        shunts: dict[str, complex] = defaultdict(complex)
        # Version 30 has them in the buses' own records.
        for record in (*self._raw.records("bus"), *self._raw.records("fixed shunt")):
            size = record.code("STATUS") * record.complex("GL", "BL")
            shunts[self._bus(record)] += size / self._base
        for record in self._raw.records("switched shunt"):
            bus, on = self._bus(record), record.code("STAT")
            shunts[bus] += 1j * on * record.number("BINIT") / self._base
            if on and record.whole("MODSW", 1):
                self._notes["Switched shunts stay at BINIT, at buses {}."].append(bus)
        return {bus: size for bus, size in shunts.items() if size}

    def _units(self) -> dict[str, Unit]:
        units: dict[str, Unit] = {}
        running = defaultdict(list)
        for record in self._raw.records("generator"):
            bus, on = self._bus(record), record.code("STAT")
            name, kind = f"{bus}-{as_id(record.text('ID'))}", self._buses[bus].kind
            if on and kind == BusKind.LOAD:
                self._notes["Units at a bus of type 1 are off, as in PSS/E: {}."].append(name)
            unit = Unit(
                bus,
                in_service=bool(on) and kind in (BusKind.GENERATOR, BusKind.SLACK),
                power=record.complex("PG", "QG") / self._base,
                vm_pu=1.0,
                mva=record.positive("MBASE", self._base),
                impedance=complex(record.number("ZR"), record.number("ZX", 1.0)),
                has_step_up=record.complex("RT", "XT") != 0,
            )
            units[self._free_id(name, units, "generator", record)] = unit
            if unit.in_service:
                running[bus].append(record)
        held = {bus: self._held_voltage(bus, records) for bus, records in running.items()}
        return {name: replace(unit, vm_pu=held.get(unit.bus, 1.0)) for name, unit in units.items()}

    def _held_voltage(self, bus: str, plant: list[Record]) -> float:
        """A plant's voltage set-point: VS, or the stored voltage if it did not hold VS here.

        The stored solution had reactive limits and remote control, which our power flow lacks.
        """
        stored, scheduled = self._buses[bus].vm_pu, plant[-1].positive("VS", 1.0)
        output = sum(record.number("QG") for record in plant)
        low = sum(record.number("QB", -9999.0) for record in plant)
        high = sum(record.number("QT", 9999.0) for record in plant)
        limited = not low + _AT_LIMIT_MVAR < output < high - _AT_LIMIT_MVAR
        remote = str(plant[-1].whole("IREG")) not in ("0", bus)
        # Exactly 1 is a flat start, which says nothing.
        if not (remote or limited) or stored == 1 or abs(stored - scheduled) < _SAME_VOLTAGE_PU:
            return scheduled
        self._notes[
            "Plants that control another bus, or are at a reactive limit, hold their stored "
            "voltage in place of VS, at buses {}."
        ].append(bus)
        return stored

    def _branches(self) -> dict[str, Branch]:
        found: list[tuple[Record, Branch]] = []
        for record in (*self._raw.records("branch"), *self._raw.records("switching device")):
            impedance = complex(record.number("R"), record.number("X", None))
            if not impedance.real and abs(impedance.imag) <= self._raw.zero_impedance_pu:
                impedance = 0j
            charging = 0.5j * record.number("B")
            shunts = charging + record.complex("GI", "BI"), charging + record.complex("GJ", "BJ")
            ends = self._bus(record), self._bus(record, "J")
            # A switching device that is stuck closed has status 2.
            on = record.code("ST", (0, 1) if "R" in record.columns else (0, 1, 2))
            found.append((record, Branch(ends, impedance, bool(on), shunts)))
        transformers = Transformers(self._raw, self._buses)
        for lines in self._raw.sections["transformer"]:
            first = lines[0]
            buses = [self._bus(first, field) for field in "IJK"[: len(lines) - 2]]
            if len(buses) == 2:
                found.append((first, transformers.two_windings(lines, buses)))
            else:
                star, bus, legs = transformers.three_windings(lines, buses)
                self._buses[star] = bus
                found += [(first, leg) for leg in legs]
        return self._named(found)

    def _named(self, found: list[tuple[Record, Branch]]) -> dict[str, Branch]:
        branches: dict[str, Branch] = {}
        for record, branch in found:
            if branch.ends[0] == branch.ends[1]:
                raise record.fault(f"both ends are at bus {branch.ends[0]}. Correct one.")
            name = "-".join([*branch.ends, as_id(record.text("CKT"))])
            # Converters from MATPOWER give parallel lines one circuit id.
            if name in branches:
                name = unused_id(name, branches)
                self._notes["Branches that repeat an id are kept, in parallel, as {}."].append(name)
            branches[name] = branch
        return branches

    def _with_devices(self, network: Network) -> Network:
        """A device that is not modelled is an injection at its buses, which estimates find.

        For a power flow it is the loads that it is in the stored one, if there is one.
        """
        names, running, terminals = [], set(), []
        for section, (noun, default) in _DEVICES.items():
            for first, *converters in self._raw.sections[section]:
                buses = [self._bus(line) for line in converters or [first]]
                buses += [self._bus(first, "J")] if first.whole("J") else []
                terminals += [Load(bus, 0j) for bus in buses]
                if first.whole("MODE", default):
                    names.append(f"{noun} '{first.fields[0]}'")
                    running.update(buses)
        substations = self._raw.sections["substation"]
        if not (names or substations):
            return replace(network, loads=(*network.loads, *terminals))
        loads = _balancing_loads(network, running, self._source) if names else []
        if not self._for_estimates and (
            loads is None or (not names and _balancing_loads(network, (), self._source) is None)
        ):
            what = listing(names) or "the breakers of its substation data"
            raise GridError(
                f"{self._source}: mlse does not model {what}, and the file's voltages do not "
                "balance the rest, so they cannot stand in. The case serves for estimates only. To "
                "simulate it, solve it in PSS/E and save it as buses and branches, or replace "
                "those devices by loads."
            )
        if loads is None:
            self._notes[
                "The file's voltages are no solved power flow, so what enters from {} is unknown. "
                "Estimates find it; power flows and pseudo-measurements take it as zero."
            ] = names
        elif names:
            self._notes["Fixed loads, from the stored power flow, stand in for {}."] = names
        if substations:
            self._notes["Substation data are not read: each bus is one node."] = []
        return replace(network, loads=(*network.loads, *terminals, *(loads or ())))


def _balancing_loads(network: Network, buses: Collection[str], source: str) -> list[Load] | None:
    """What ``buses`` must draw to balance the stored voltages. None if others do not balance."""
    grid = network.grid(source)
    vm_pu = np.array([bus.vm_pu for bus in network.buses.values()])
    voltages = vm_pu * np.exp(1j * np.radians(grid.va_deg))
    if not np.ptp(grid.va_deg):
        return None  # A flat start.
    surplus, mismatch, stiffness = balance_at(grid, voltages)
    allowed = _BALANCED_MVA / grid.base_mva + _ROUNDING_PU * stiffness
    live = np.flatnonzero(grid.energised)
    open_nodes = {grid.nodes[at]: grid.bus_ids[at] for at in live if grid.bus_ids[at] in buses}
    others = np.setdiff1d(grid.nodes[live], list(open_nodes))
    if not (mismatch[others] <= allowed[others]).all():
        return None
    return [Load(bus, complex(surplus[node])) for node, bus in open_nodes.items()]
