"""Channel names: ``<element>.<id>.<quantity>``, with ``.std``, ``.steady`` or ``.true`` behind."""

import re
from collections.abc import Iterable
from typing import NamedTuple

TIME = "time"
STD = ".std"
STEADY = ".steady"
"""The standard deviation of a reading's steady error, which does not average away over rows."""
TRUE = ".true"
ERRORS = (STD, STEADY)
"""The suffixes of the columns that say how far a reading may be off."""
LEAST_STD = 1e-12
"""A table's ``.std`` must be positive, even where a value is exact."""
VERDICTS = ("status", "rejected", "reason")
"""The last columns of an estimate."""

GEN_TERMINAL = ("vm_pu", "va_deg", "p_mw", "q_mvar")
GEN_INPUTS = ("pm_mw", "vf_pu")
GEN_STATES = ("delta_deg", "omega_pu", "e1q_pu", "e1d_pu", "e2d_pu", "e2q_pu")
GEN_DERIVED = ("load_angle_deg", "ifd_pu")
"""The load angle δ − θ, and the field current on the air-gap base, which may be measured too."""
SWING_TERMINAL = ("f_hz", "p_mw", "q_mvar", "vm_pu")
"""What the inertia methods read at a machine, in their order."""
BUS_FORECAST = ("vm_next_pu", "va_next_deg")
EVENT_FIGURES = ("rocof_hz_per_s", "nadir_hz", "response_mw_per_100mhz")
"""What the frequency did after a disturbance."""
UNSEEN_NADIR_STD_HZ = 1.0
"""The least standard deviation of a nadir that is still to come: only load shedding bounds it."""
BRANCH_STATES = ("closed", "tap", "ratio_pu", "shift_deg")

PHASES = ("a", "b", "c", "n")
"""OpenDSS's nodes 1 to 4. A quantity's phase goes before its unit."""
PHASE_PAIRS = ("ab", "bc", "ca", "an", "bn", "cn")
"""Of a voltage between two nodes. The first three are in per unit of the line-to-line base."""
UNBALANCE, OUTSIDE = "unbalance_pct", "outside_pct"
"""A bus's negative sequence over its positive, and a phase's chance of being outside its limits."""
_QUALITY = (UNBALANCE, *(f"outside_{phase}_pct" for phase in PHASES))
_BUS = ("vm_pu", "va_deg", "p_mw", "q_mvar")
_BRANCH = tuple(
    quantity.format(end)
    for end in ("from", "to")
    for quantity in ("p_{}_mw", "q_{}_mvar", "im_{}_pu", "ia_{}_deg")
)


def with_phase(quantity: str, phase: str) -> str:
    """A quantity on one phase or pair: ``p_from_mw`` on ``a`` is ``p_from_a_mw``."""
    stem, _, unit = quantity.rpartition("_")
    return f"{stem}_{phase}_{unit}"


PHASED: dict[str, dict[str, tuple[str, str]]] = {
    "bus": {with_phase(q, phase): (q, phase) for q in _BUS for phase in PHASES}
    | {with_phase("vm_pu", pair): ("vm_pu", pair) for pair in PHASE_PAIRS},
    "branch": {with_phase(q, phase): (q, phase) for q in _BRANCH for phase in PHASES},
}
"""By element, each quantity that has a phase, as the plain quantity and the phase or pair."""

QUANTITIES: dict[str, tuple[str, ...]] = {
    "bus": (*_BUS, "f_hz", *BUS_FORECAST, "energy_mws", *PHASED["bus"], *_QUALITY),
    "branch": (*_BRANCH, *BRANCH_STATES, *PHASED["branch"]),
    "switch": ("closed",),
    "shunt": ("step",),
    "covariate": ("value",),
    "gen": (*GEN_TERMINAL, "f_hz", *GEN_INPUTS, *GEN_STATES, *GEN_DERIVED, "h_s", "energy_mws"),
    "converter": ("energy_mws",),
    "area": ("h_s", "energy_mws", "unmetered_mws"),
    "system": ("h_s", "energy_mws", "unmetered_mws", *EVENT_FIGURES),
    "node": ("vm_pu", "va_deg", "bus"),
    "breaker": ("closed", "p_closed"),
}

ID_PATTERN = r"[A-Za-z0-9_-]+"
_NAME = re.compile(rf"([a-z]+)\.({ID_PATTERN})\.([a-z0-9_]+)(\.std|\.steady|\.true)?")


class Column(NamedTuple):
    """The parts of a column's name. ``suffix`` is ``""``, ``STD``, ``STEADY`` or ``TRUE``."""

    element: str
    id: str
    quantity: str
    suffix: str

    @property
    def channel(self) -> str:
        return f"{self.element}.{self.id}.{self.quantity}"

    @property
    def is_network_state(self) -> bool:
        """Whether it says how the network is switched, and so holds until a row changes it."""
        of_branch = self.element == "branch" and self.quantity in BRANCH_STATES
        return of_branch or self.element in ("switch", "shunt")


def parse_column(name: str) -> Column | None:
    """The parts of a channel's column, or None for any other name."""
    match = _NAME.fullmatch(name)
    if match is None or match[3] not in QUANTITIES.get(match[1], ()):
        return None
    return Column(match[1], match[2], match[3], match[4] or "")


def element_ids(columns: Iterable[str], element: str) -> tuple[str, ...]:
    """The ids of one kind of element among the columns, in order of first appearance."""
    parsed = (parse_column(name) for name in columns)
    return tuple(dict.fromkeys(c.id for c in parsed if c is not None and c.element == element))


def forecast_channels(buses: Iterable[str]) -> tuple[str, ...]:
    """The channels of these buses' voltages as forecast for the next scan."""
    return tuple(f"bus.{bus}.{quantity}" for bus in buses for quantity in BUS_FORECAST)


def gen_channels(machine: str, quantities: Iterable[str]) -> tuple[str, ...]:
    """The channel names of these quantities of one machine."""
    return tuple(f"gen.{machine}.{quantity}" for quantity in quantities)
