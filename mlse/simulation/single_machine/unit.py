"""The user's unit, from a datasheet's values or the records of a .dyr file."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from mlse.core.errors import SettingsError, listing, suggestion
from mlse.core.machines import MachineParameters
from mlse.core.settings import resolve
from mlse.formats.cases.psse.dyr import DynamicRecord
from mlse.simulation.cases import GENROU_NAMES
from mlse.simulation.psse.models import TYPICAL, Device, Role, is_rotor
from mlse.simulation.psse.study import Devices, Notes, read_records, unit_devices
from mlse.simulation.single_machine.recipe import UnitRecipe

_DEFAULT_ID = "G1"
# Usual values for a large thermal unit with a round rotor.
_EXAMPLE = {
    **{"mva": 555.0, "h_s": 3.5, "ra": 0.003, "xl": 0.15},
    **{"xd": 1.81, "xd1": 0.3, "xd2": 0.23, "td10_s": 8.0, "td20_s": 0.03},
    **{"xq": 1.76, "xq1": 0.65, "tq10_s": 1.0, "tq20_s": 0.07},
}
_RISING = (("xl", "xd2", "xd1", "xd"), ("xd2", "xq1", "xq"), ("td20_s", "td10_s"))
_MAY_EQUAL = {"xq", "xq1"}
_SYMBOLS = {"xl": "Xl", "xd": "Xd", "xd1": "X'd", "xd2": "X''d", "xq": "Xq", "xq1": "X'q"} | {
    f"t{axis}{order}0_s": "T" + "'" * order + f"{axis}0" for axis in "dq" for order in (1, 2)
}
_MOST = {"xd": (15.0, "per unit, not in percent or ohms"), "h_s": (100.0, "MW s per MVA")} | {
    "xq": (15.0, "per unit, not in percent or ohms"),
    "ra": (0.1, "per unit, not in percent or ohms"),
    "s10": (2.0, "per unit, not in percent"),
}


@dataclass(frozen=True)
class GeneratingUnit:
    id: str
    frequency_hz: float
    parameters: MachineParameters
    devices: Devices
    notes: tuple[str, ...]


def find_unit(recipe: UnitRecipe, dynamics: Path | None, source: str) -> GeneratingUnit:
    given = recipe.machine.model_dump(exclude_none=True, exclude={"id"})
    notes, name, devices = Notes(), recipe.machine.id or _DEFAULT_ID, Devices()
    is_example = not given and dynamics is None
    if dynamics is not None:
        if "mva" not in given:
            raise SettingsError(
                f"{source}: a .dyr file does not hold the machine's base. Give it as machine.mva: "
                "it is MBASE in the .raw file."
            )
        records = _records(dynamics, recipe.unit, source)
        name = recipe.machine.id or records[0].unit
        devices = unit_devices(records, given["mva"], notes)
        if "ra" not in given:
            notes.add("A .dyr file holds no stator resistance, so machine.ra is 0", name)
        given = _datasheet(devices[Role.MACHINE], given)
    elif is_example:
        given = _EXAMPLE
        notes.add("This is the example unit of 555 MVA. Give yours in [machine] or dynamics", name)
    parameters = _checked(given, name, notes, f"{source}: machine")
    if recipe.frequency_hz is None and not is_example:
        raise SettingsError(f"{source}: give your grid's frequency_hz, 50 or 60.")

    values = {GENROU_NAMES[key]: value for key, value in parameters.numbers().items()}
    del values["Sn"]
    devices[Role.MACHINE] = Device(parameters.model, values | {"M": 2 * parameters.h_s})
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
    ordered = {role: devices[role] for role in Role if role in devices}
    return GeneratingUnit(name, recipe.frequency_hz or 60, parameters, ordered, notes.sentences())


def _records(file: Path, unit: str | None, source: str) -> list[DynamicRecord]:
    records = read_records(file)
    units = list(dict.fromkeys(record.unit for record in records if is_rotor(record)))
    if not units:
        raise SettingsError(
            f"{source}: dynamics: {file} has no GENROU, GENROE, GENSAL, GENSAE or GENTPJ record. "
            "Add one, or give the datasheet's values in [machine]."
        )
    # A bus alone will do where it has one machine.
    fitting = [name for name in units if unit is None or unit.upper() in (name, name.split("-")[0])]
    if len(fitting) > 1:
        raise SettingsError(
            f"{source}: unit: {file} has the machines {listing(fitting)}. "
            f'Choose one, as in unit = "{fitting[0]}".'
        )
    if not fitting:
        raise SettingsError(
            f"{source}: unit: {file} has no machine '{unit}' with a detailed model. "
            f"{suggestion(str(unit), units)}"
        )
    own = [record for record in records if record.unit == fitting[0]]
    return [record for record in own if record.model != "GENCLS"]


def _datasheet(machine: Device, changes: dict[str, float]) -> dict[str, float]:
    """The record's values, with those of the recipe laid over them."""
    values = {key: machine.values[n] for key, n in GENROU_NAMES.items() if n in machine.values}
    values["h_s"] /= 2
    del values["xq2"]
    if values["xq1"] == values["xq"] and "xq" in changes:
        values["xq1"] = changes["xq"]
    return {"model": machine.model} | values | changes


def _checked(given: dict[str, float], name: str, notes: Notes, place: str) -> MachineParameters:
    values = dict(given)
    for key, (most, units) in _MOST.items():
        if values.get(key, 0) > most:
            raise SettingsError(f"{place}.{key}: {values[key]:g} is too large. Give it in {units}.")
    if (
        "xq" in values
        and "tq10_s" not in values
        and values.get("xq1", values["xq"]) == values["xq"]
    ):
        values = {"model": "GENSAL"} | values | {"xq1": values["xq"], "tq10_s": 1.0}
        notes.add("With no transient q axis, the rotor is taken to have salient poles", name)
    if "xd2" in values:
        if values.get("xq2", values["xd2"]) != values["xd2"]:
            notes.add("GENROU has one subtransient reactance, so X''q is taken as X''d", name)
        values["xq2"] = values["xd2"]
    optional = {key for key, f in MachineParameters.model_fields.items() if not f.is_required()}
    if missing := [k for k in GENROU_NAMES if k not in values.keys() | optional | {"xq2"}]:
        raise SettingsError(
            f"{place}: {listing(missing, len(missing))} must be given too. Take them from the "
            "datasheet, or name a .dyr file in 'dynamics'."
        )
    transient_q = (("tq20_s", "tq10_s"),) if values["xq1"] < values["xq"] else ()
    for low, high in (pair for keys in _RISING + transient_q for pair in pairwise(keys)):
        if values[low] > values[high] or (values[low] == values[high] and high not in _MAY_EQUAL):
            raise SettingsError(
                f"{place}: {low} ({_SYMBOLS[low]} = {values[low]:g}) must be below {high} "
                f"({_SYMBOLS[high]} = {values[high]:g}). Check both, and that they are "
                "unsaturated values on one base."
            )
    # Either factor at zero is no saturation.
    if not values.get("s10"):
        if values.get("s12"):
            notes.add("With S(1.0) at 0, saturation is left out", name)
        values["s12"] = 0.0
    return resolve(MachineParameters, values, place)
