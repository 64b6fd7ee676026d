"""The models that a playback runs: the entry's machine, with the controls of its .dyr file."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from mlse.core.errors import SettingsError
from mlse.core.machines_file import TYPICAL, MachineEntry
from mlse.formats.cases.psse.dyr import DynamicRecord
from mlse.simulation.psse.models import Role, is_rotor
from mlse.simulation.psse.study import Devices, Notes, unit_devices
from mlse.simulation.single_machine.unit import machine_device, unit_records

_SOURCE = "the machines file"


@dataclass(frozen=True)
class PlayedUnit:
    """A unit's models for playback, with notes on what was assumed."""

    entry: MachineEntry
    frequency_hz: float
    devices: Devices
    notes: tuple[str, ...]

    def models(self) -> dict[str, str]:
        """The name of the model that is simulated in each role."""
        return {str(role): device.model for role, device in self.devices.items()}

    def on_open_circuit(self) -> "PlayedUnit":
        """The machine without its controls, since the recorded field voltage alone drives it."""
        return replace(self, devices={Role.MACHINE: self.devices[Role.MACHINE]})


def played_unit(name: str, entry: MachineEntry, frequency_hz: float) -> PlayedUnit:
    """The entry's machine, with the controls in its .dyr file.

    Raises ``mlse.Error`` if that file cannot be read, or does not say which records are the unit's.
    """
    notes, records = Notes(), _records(name, entry)
    controls = [record for record in records if not is_rotor(record)]
    has_record = len(controls) < len(records)
    machine = machine_device(entry.model_copy(update={"xq2": entry.xd2}), has_record)
    devices = unit_devices(controls, entry.mva, notes, machine)
    if (stabiliser := devices.get(Role.STABILISER)) and any(
        stabiliser.values.get(key) for key in ("busr", "busr2")
    ):
        local = {**stabiliser.values, "busr": 0, "busr2": 0}
        devices[Role.STABILISER] = replace(stabiliser, values=local)
        notes.add("The stabiliser reads the terminals in place of a remote bus", records[0].unit)
    lines = list(notes.sentences())
    if has_record:
        lines.append("The machine's values are the machines file's, not those of the .dyr file.")
    if entry.xq2 != entry.xd2:
        lines.append(f"{entry.model} has one subtransient reactance, so X''q is taken as X''d.")
    if entry.typical and (
        filled := [key for key in entry.assumed if key in TYPICAL[entry.typical]]
    ):
        lines.append(f"These are those of a typical {entry.typical} unit: {', '.join(filled)}.")
    return PlayedUnit(entry, frequency_hz, devices, tuple(lines))


def _records(name: str, entry: MachineEntry) -> list[DynamicRecord]:
    if entry.dynamics is None:
        if entry.unit is not None:
            raise SettingsError("unit picks records of a .dyr file. Name that file in dynamics.")
        return []
    file = Path(entry.dynamics)
    try:
        # With no unit named, a machine's id may be its bus.
        with suppress(SettingsError):
            return unit_records(file, entry.unit or name, _SOURCE)
        return unit_records(file, entry.unit, _SOURCE)
    except OSError as error:
        raise SettingsError(
            f"{_SOURCE}: dynamics: {file} cannot be read: {error.strerror}. Check the path."
        ) from None
