"""The units that a column may be in, and what each of our quantities can be made from."""

import math
from enum import Enum

from mlse.core.recording import Quantity

PER_UNIT = "pu"
RPM = "rpm"

VOLTS = {"kV": 1.0, "V": 1e-3}
AMPERES = {"kA": 1.0, "A": 1e-3}
ANGLES = {"deg": 1.0, "rad": 180.0 / math.pi}
HERTZ = {"Hz": 1.0, "mHz": 1e-3}
WATTS = {"MW": 1.0, "W": 1e-6, "kW": 1e-3, "GW": 1e3}
VARS = {"Mvar": 1.0, "var": 1e-6, "kvar": 1e-3}
WATT_HOURS = {"MWh": 1.0, "Wh": 1e-6, "kWh": 1e-3}
VAR_HOURS = {"Mvarh": 1.0, "varh": 1e-6, "kvarh": 1e-3}
ENERGIES = WATT_HOURS | VAR_HOURS
FACTORS = VOLTS | AMPERES | ANGLES | HERTZ | WATTS | VARS | ENERGIES
"""To kV, kA, degrees, Hz, MW, Mvar, MWh or Mvarh."""

_SPELLINGS = {unit.lower(): unit for unit in (*FACTORS, PER_UNIT, RPM)} | {"p.u.": PER_UNIT}


class Kind(Enum):
    """Each holds its units, with the channel's own first."""

    VOLTAGE = (PER_UNIT, *VOLTS)
    FIELD_VOLTAGE = (PER_UNIT, "V", "kV")
    CURRENT = (PER_UNIT, *AMPERES)
    ANGLE = (*ANGLES,)
    FREQUENCY = (*HERTZ, PER_UNIT)
    SPEED = (PER_UNIT, RPM, *HERTZ)
    ACTIVE = (*WATTS, *WATT_HOURS, PER_UNIT)
    REACTIVE = (*VARS, *VAR_HOURS, PER_UNIT)
    FLUX = (PER_UNIT,)
    STATE = ("state",)
    PLAIN = ()


_KINDS = {
    "vm": Kind.VOLTAGE,
    "vf": Kind.FIELD_VOLTAGE,
    "im": Kind.CURRENT,
    "f": Kind.FREQUENCY,
    "omega": Kind.SPEED,
    "p": Kind.ACTIVE,
    "pm": Kind.ACTIVE,
    "q": Kind.REACTIVE,
    "closed": Kind.STATE,
    **dict.fromkeys(("va", "ia", "delta"), Kind.ANGLE),
    **dict.fromkeys(("e1q", "e1d", "e2d", "e2q"), Kind.FLUX),
}
_SOURCES = {
    "vm": Quantity.VOLTAGE,
    "va": Quantity.VOLTAGE_ANGLE,
    "im": Quantity.CURRENT,
    "ia": Quantity.CURRENT_ANGLE,
    "f": Quantity.FREQUENCY,
}


def kind_of(quantity: str) -> Kind:
    stem = quantity.partition("_")[0]
    return Kind.PLAIN if quantity == "p_closed" else _KINDS.get(stem, Kind.PLAIN)


def source_of(quantity: str) -> Quantity | None:
    """What a source must call the column, where its unit alone would not show a mix-up."""
    return _SOURCES.get(quantity.partition("_")[0])


def spelt(unit: str) -> str | None:
    """A known unit in its usual spelling, whatever its letter case."""
    unit = unit.strip()
    # Milliwatts are not megawatts, nor megahertz millihertz.
    return None if unit in ("mW", "mWh", "MHz") else _SPELLINGS.get(unit.lower())
