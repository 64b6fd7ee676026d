"""The user's unit, from a machines file, a datasheet or a .dyr file, and its random draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from mlse.core.errors import SettingsError, listing, suggestion
from mlse.core.machines import NUMBERS, SALIENT, MachineParameters
from mlse.core.machines_file import ORDER, MachineEntry, MachinesFile
from mlse.core.settings import merge, resolve
from mlse.formats.cases.psse.dyr import DynamicRecord
from mlse.formats.toml import read_toml
from mlse.simulation.cases import GENROU_NAMES, find_file
from mlse.simulation.psse.models import TYPICAL, Device, Role, is_rotor
from mlse.simulation.psse.study import Devices, Notes, read_records, unit_devices
from mlse.simulation.sampling import stream
from mlse.simulation.single_machine.recipe import UnitRecipe

_DEFAULT_ID = "G1"
_MAX_SIGMAS = 2.5
# Usual values for a large thermal unit with a round rotor.
_EXAMPLE = {
    **{"mva": 555.0, "h_s": 3.5, "ra": 0.003, "xl": 0.15},
    **{"xd": 1.81, "xd1": 0.3, "xd2": 0.23, "td10_s": 8.0, "td20_s": 0.03},
    **{"xq": 1.76, "xq1": 0.65, "tq10_s": 1.0, "tq20_s": 0.07},
    "relative_std": 0.0,
}
_MAY_EQUAL = {"xq", "xq1"}
_SYMBOLS = {"xl": "Xl", "xd": "Xd", "xd1": "X'd", "xd2": "X''d", "xq": "Xq", "xq1": "X'q"} | {
    f"t{axis}{order}0_s": "T" + "'" * order + f"{axis}0" for axis in "dq" for order in (1, 2)
}
_UPPER_BOUNDS = {
    "h_s": (100.0, "MW s per MVA"),
    "ra": (0.1, "per unit, not in percent or ohms"),
    "s10": (2.0, "per unit, not in percent"),
}


@dataclass(frozen=True)
class GeneratingUnit:
    id: str
    frequency_hz: float
    entry: MachineEntry
    controls: Devices
    sensors: Mapping[str, float]
    """The frame rate and signal-to-noise ratio that the unit's machines file gives."""
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    has_record: bool = False
    """Whether a .dyr file has a record of its rotor."""


def find_unit(recipe: UnitRecipe, folders: Mapping[str, Path], source: str) -> GeneratingUnit:
    """The unit that a recipe describes. ``folders`` says where each of its paths counts from."""
    given = recipe.machine.model_dump(exclude_none=True, exclude={"id"})
    name, frequency_hz, notes = recipe.machine.id, float(recipe.frequency_hz or 0), Notes()
    folder, place = folders["machine.dynamics"], f"{source}: machine"
    files, sensors = [], {}
    if recipe.machines is not None:
        file = find_file(recipe.machines, folders["machines"], f"{source}: machines")
        written = read_toml(file)
        known = resolve(MachinesFile, written, str(file))
        name = _machine_id(list(known.machines), name, file, source)
        folder = folder if "dynamics" in given else file.parent
        given, place = merge(written["machines"][name], given), f"{file}: machines.{name}"
        frequency_hz = frequency_hz or known.frequency_hz
        sensors = known.model_dump(include={"frame_rate", "snr_db"}, exclude_none=True)
        files.append(file)

    dynamics, unit = given.get("dynamics"), recipe.unit or given.get("unit")
    if recipe.dynamics is not None:
        dynamics, folder = recipe.dynamics, folders["dynamics"]
    records: list[DynamicRecord] = []
    if dynamics is not None:
        files.append(find_file(dynamics, folder, f"{source}: dynamics"))
        records = unit_records(files[-1], None if unit is None else str(unit), source)
    rotors = [record for record in records if is_rotor(record)]
    if rotors and recipe.dynamics is not None and recipe.machines is None:
        name = name or rotors[0].unit
        given = _from_record(rotors, given, name, notes, source)
    name = name or _DEFAULT_ID
    if not records and not given.keys() & {*NUMBERS, "typical"}:
        given, frequency_hz = _EXAMPLE | given, frequency_hz or 60.0
        notes.add("This is the example unit of 555 MVA. Give yours in [machine] or dynamics", name)
    entry = _entry(given, name, notes, place)
    if not frequency_hz:
        raise SettingsError(f"{source}: give your grid's frequency_hz, 50 or 60.")
    others = [record for record in records if not is_rotor(record)]
    devices = unit_devices(others, entry.mva, notes, machine_device(entry))
    controls = _controls(devices, recipe, name, notes)
    return GeneratingUnit(
        name, frequency_hz, entry, controls, sensors, tuple(files), notes.sentences(), bool(rotors)
    )


def draw_unit(
    entry: MachineEntry, changed: Mapping[str, float], seed: int, index: int
) -> MachineEntry:
    """The unit of a split's scenario, counted from 0. ``changed`` moves the centre of the draw.

    Scenarios come in antithetic pairs: with C = R Rᵀ the covariance of the coordinates and z
    standard normal, one moves by R z and the next by −R z. So a split's mean is the nominal unit,
    however few its scenarios. No coordinate moves by more than 2.5 standard deviations.
    """
    known, centre = entry.distribution(), entry.model_copy(update=changed)
    if not known.names:
        return centre
    normal = stream(seed, index // 2).standard_normal(len(known.names))
    step = known.root() @ np.clip(normal, -_MAX_SIGMAS, _MAX_SIGMAS)
    # Correlations can carry a coordinate further than any z. Shrinking the whole step keeps them.
    furthest = np.abs(step / np.sqrt(known.covariance.diagonal())).max()
    step *= (-1) ** index * min(1.0, _MAX_SIGMAS / furthest)
    moves = dict(zip(known.names, step, strict=True))
    names, mean, _ = centre.distribution()
    return centre.at(names, mean + np.array([moves.get(name, 0.0) for name in names]))


def machine_device(machine: MachineParameters, takes_power: bool = False) -> Device:
    """With ``takes_power``, the rotor takes its turbine's output as a power, as in PSS/E."""
    values = {GENROU_NAMES[key]: value for key, value in machine.numbers().items() if key != "mva"}
    values |= {"M": 2 * machine.h_s, "takes_power": float(takes_power)}
    return Device(machine.model, values)


def _machine_id(names: list[str], name: str | None, file: Path, source: str) -> str:
    if name is None and len(names) > 1:
        raise SettingsError(
            f"{source}: machines: {file} has the machines {listing(names)}. "
            f'Choose one, as in machine.id = "{names[0]}".'
        )
    if name is not None and name not in names:
        raise SettingsError(
            f"{source}: machine.id: {file} has no machine '{name}'. {suggestion(name, names)}"
        )
    return name or names[0]


def _controls(devices: Devices, recipe: UnitRecipe, name: str, notes: Notes) -> Devices:
    """The unit's exciter, governor and stabiliser, after the recipe's choices."""
    for role, choice in ((Role.EXCITER, recipe.exciter), (Role.GOVERNOR, recipe.governor)):
        if choice == "none":
            devices.pop(role, None)
        elif choice == "typical" or role not in devices:
            devices[role] = TYPICAL[role]
            notes.add(f"The {role} is a typical one, {devices[role].model}", name)
    stabiliser = devices.pop(Role.STABILISER, None)
    if stabiliser and Role.EXCITER in devices:
        local = {**stabiliser.values, "busr": 0, "busr2": 0}
        devices[Role.STABILISER] = Device(stabiliser.model, local)
        if stabiliser.values.get("busr") or stabiliser.values.get("busr2"):
            notes.add("The stabiliser reads the terminals in place of a remote bus", name)
    return {role: devices[role] for role in Role if role in devices and role != Role.MACHINE}


def unit_records(file: Path, unit: str | None, source: str) -> list[DynamicRecord]:
    """One unit's records in a .dyr file. Of several that match, one with a detailed rotor wins."""
    records = [record for record in read_records(file) if record.model != "GENCLS"]
    units = list(dict.fromkeys(record.unit for record in records))
    if not units:
        raise SettingsError(
            f"{source}: dynamics: {file} has no GENROU, GENROE, GENSAL, GENSAE or GENTPJ record, "
            "and no controls. Add them, or give the datasheet's values in [machine] alone."
        )
    # A bus alone will do where it has one machine.
    matching = [
        name for name in units if unit is None or unit.upper() in (name, name.split("-")[0])
    ]
    detailed = {record.unit for record in records if is_rotor(record)}
    matching = [name for name in matching if name in detailed] or matching
    if len(matching) > 1:
        raise SettingsError(
            f"{source}: unit: {file} has the machines {listing(matching)}. "
            f'Choose one, as in unit = "{matching[0]}".'
        )
    if not matching:
        raise SettingsError(
            f"{source}: unit: {file} has no machine '{unit}' with a detailed model or controls. "
            f"{suggestion(str(unit), units)}"
        )
    return [record for record in records if record.unit == matching[0]]


def _from_record(
    rotors: list[DynamicRecord], changes: dict[str, Any], name: str, notes: Notes, source: str
) -> dict[str, Any]:
    """The record's values, with those of the recipe laid over them."""
    if "mva" not in changes:
        raise SettingsError(
            f"{source}: a .dyr file does not hold the machine's base. Give it as machine.mva: "
            "it is MBASE in the .raw file."
        )
    machine = unit_devices(rotors, changes["mva"], notes)[Role.MACHINE]
    if not changes.keys() & {"ra", "typical"}:
        notes.add("A .dyr file holds no stator resistance, so machine.ra is 0", name)
    values = {key: machine.values[n] for key, n in GENROU_NAMES.items() if n in machine.values}
    values["h_s"] /= 2
    del values["xq2"]
    model = machine.model
    if model in SALIENT and "xq1" in changes:
        model = "GENROU"
    elif values["xq1"] == values["xq"] or changes.get("model") in SALIENT:
        values["xq1"] = changes.get("xq", values["xq"])
    return {"model": model, **values, **changes}


def _entry(given: Mapping[str, Any], name: str, notes: Notes, place: str) -> MachineEntry:
    """The unit as ANDES can simulate it."""
    values = dict(given)
    for key, (bound, units) in _UPPER_BOUNDS.items():
        if values.get(key, 0) > bound:
            raise SettingsError(f"{place}.{key}: {values[key]:g} is too large. Give it in {units}.")
    if "tq10_s" not in values and values.get("xq1") == values.get("xq"):
        values.pop("xq1", None)
    _check_order(values, place)
    stated_xq2 = values.pop("xq2", None)
    # Either factor at zero is no saturation.
    if values.get("s12") and not values.get("s10", "typical" in values):
        notes.add("With S(1.0) at 0, saturation is left out", name)
        values |= {"s10": 0.0, "s12": 0.0}
    _check_complete(values, place)
    entry = resolve(MachineEntry, values, place)
    _check_order(entry.numbers(), place)
    if entry.salient and "model" not in given:
        notes.add("With no transient q axis, the rotor is taken to have salient poles", name)
    if stated_xq2 not in (None, entry.xd2):
        notes.add(f"{entry.model} has one subtransient reactance, so X''q is taken as X''d", name)
    if entry.relative_std == {} and entry.covariance is None:
        notes.add(
            "Each scenario draws the unit with a datasheet's uncertainty. "
            "If its values are exact, set machine.relative_std = 0",
            name,
        )
    return entry


def _check_complete(values: Mapping[str, Any], place: str) -> None:
    """Refuse an entry that lacks values, and name them all at once."""
    try:
        MachineEntry.model_validate(values)
    except ValidationError as error:
        missing = [str(e["loc"][0]) for e in error.errors() if e["type"] == "missing"]
        implied = ("xq2", "xq1", "tq10_s") if "xq" in missing else ("xq2",)
        if missing := [key for key in missing if key not in implied]:
            raise SettingsError(
                f"{place}: {listing(missing, len(missing))} must be given too. Take them from the "
                'datasheet, name a .dyr file in \'dynamics\', or set typical to "steam", "gas" '
                'or "hydro".'
            ) from None


def _check_order(values: Mapping[str, Any], place: str) -> None:
    """Refuse reactances or time constants that are out of order, such as X''d above X'd."""
    has_transient_q = values.get("xq1", 0) != values.get("xq")
    for low, high in ORDER:
        if {low, high} <= values.keys() & _SYMBOLS.keys() and (has_transient_q or low != "tq20_s"):
            below, above = values[low], values[high]
            if below > above or (below == above and high not in _MAY_EQUAL):
                raise SettingsError(
                    f"{place}: {low} ({_SYMBOLS[low]} = {below:g}) must be below {high} "
                    f"({_SYMBOLS[high]} = {above:g}). Check both, and that they are "
                    "unsaturated values on one base."
                )
