"""Refusing a table in the wrong units or signs, by comparison with the case's own power flow."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.core.errors import TableError
from mlse.core.quantities import MOST_VOLTAGE
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.scans import Meters

# Loads do not rise by this factor, and no two units are closer.
_UNIT_RATIO = 30.0
# Except per unit and MW on a feeder's small base. A load that stays this low looks like per unit.
_MIN_BASE_MVA, _MAX_LOAD_SHARE = 8.0, 1.25
# On a smaller base, per unit explains nothing, and households idle at 1/30 of their peak or less.
_LEAST_LOAD_SHARE = 1 / 300
# The share of a channel's readings that may be gross errors.
_STRAY = 0.02
# Of a load's P in the case. An idle load's Q has either sign, by its noise and its capacitors.
_IDLE_REACTIVE = 0.2
# The share of the measurements that must have the wrong sign.
_NEARLY_ALL = 0.9
# A flow or injection of the case below this gives no ratio and no sign.
_NEGLIGIBLE_PU = 1e-6


def check_units(model: NetworkModel, meters: Meters, cells: Floats) -> None:
    """Raise TableError if ``cells`` (scans, channels) look like another unit or sign.

    Each test takes a median or a large majority, so a few bad measurements do not matter.
    """
    equations, grid = model.equations, model.grid
    # Each channel's first value, among scans spread over the table.
    sample = cells[:: len(cells) // 4 + 1]
    values = sample[np.isfinite(sample).argmax(axis=0), np.arange(sample.shape[1])] / meters.scales
    groups, second, read = meters.rows // 2, meters.rows % 2 == 1, np.isfinite(values)
    voltage = read & (groups < equations.first_injection)
    current = groups >= equations.first_current

    def refuse(chosen: Booleans, problem: str) -> NoReturn:
        index = int(np.flatnonzero(chosen)[0])
        raise TableError(
            f"{problem} For example, {meters.channels[index]} reads "
            f"{values[index] * meters.scales[index]:.6g}. "
            "If the readings are right as they are, set check_units=false."
        )

    high = voltage & ~second & (values > MOST_VOLTAGE)
    if high.sum() > 0.5 * (voltage & ~second).sum():
        refuse(
            high, "The voltages look like kV or per cent. Divide each by its bus's base voltage."
        )

    load = np.zeros(len(equations.groups.modes))
    load[equations.first_injection : equations.first_flow] = grid.load.real * (grid.generation == 0)
    loads = read & ~second & (load[groups] > 0)
    if loads.sum() >= 2 and _nearly_all_positive(values[loads]):
        refuse(
            loads & (values > 0),
            "The loads look positive. A bus's power is its net injection, so a load is negative.",
        )

    reactive = read & second & (load[groups] > 0)
    reactive[reactive] = grid.load.imag[groups[reactive] - equations.first_injection] > 0
    shares = cells[:, reactive] / (load[groups] * meters.scales)[reactive]
    if (
        reactive.sum() >= 5
        and _in_every_scan(shares, _nearly_all_positive)
        and np.median(np.nanmax(shares, axis=0)) > _IDLE_REACTIVE
    ):
        refuse(
            reactive & (values > 0),
            "The reactive loads look positive. A bus's power is its net injection, so an "
            "inductive load is negative.",
        )

    if model.nominal is None or not grid.load.any():
        return
    expected = model.nominal_values[meters.rows]
    sizeable = read & (groups >= equations.first_injection) & (np.abs(expected) > _NEGLIGIBLE_PU)
    powers = sizeable & ~second & ~current
    for chosen, cause in (
        (powers, "powers look like kW, not MW"),
        (sizeable & ~second & current, "currents look like amperes, not per unit"),
    ):
        if chosen.sum() >= 2:
            ratio = float(np.median(np.abs(values[chosen] / expected[chosen])))
            if ratio > _UNIT_RATIO:
                refuse(chosen, f"The {cause}: they are about {ratio:.3g} times the case's.")

    most, unit = max(_MAX_LOAD_SHARE / grid.base_mva, 1 / _UNIT_RATIO), "per unit"
    if grid.base_mva < _MIN_BASE_MVA:
        most, unit = _LEAST_LOAD_SHARE, "a larger unit"
    if _stay_below(cells[:, powers], np.abs(expected * meters.scales)[powers], most):
        refuse(powers, f"The powers look like {unit}, not MW: under {most:.2g} of the case's.")

    # Generation can reverse a feeder's real power, but hardly its reactive power too.
    flows = sizeable & (groups >= equations.first_flow) & ~current
    enough = flows.sum() >= 6 and (flows & second).any()
    if enough and _in_every_scan(-cells[:, flows] * expected[flows], _nearly_all_positive):
        refuse(
            flows & (values * expected < 0),
            "The flows look reversed. A flow is positive into the branch at the named end.",
        )

    angles = voltage & second
    spread = _angular_spread(expected[angles]) if angles.sum() >= 3 else 0.0
    if spread > np.radians(0.5) and 0 < _angular_spread(values[angles]) < spread / _UNIT_RATIO:
        refuse(angles, "The voltage angles look like radians, not degrees.")


def count_measured(cells: Floats) -> int:
    """How many channels have a value. A stream's first frames may have few, or none."""
    return int(np.isfinite(cells).any(axis=0).sum())


def _nearly_all_positive(values: Floats) -> bool:
    return bool((values > 0).mean() > _NEARLY_ALL)


def _stay_below(cells: Floats, sizes: Floats, share: float) -> bool:
    """Whether most channels, by number and by size, stay below this share of their ``sizes``.

    Most small loads may idle at once, but their sum does not. A zero is the same in any unit.
    """
    counts = (np.abs(cells) > 0).sum(axis=0)
    low = ((np.abs(cells) >= share * sizes).sum(axis=0) <= _STRAY * counts)[counts > 0]
    return bool(len(low) >= 2 and min(low.mean(), np.average(low, weights=sizes[counts > 0])) > 0.5)


def _in_every_scan(cells: Floats, holds: Callable[[Floats], object]) -> bool:
    """Whether a test holds for each scan's values. One odd hour must not condemn a table."""
    return all(holds(row[read]) for row in cells if (read := np.isfinite(row)).any())


def _angular_spread(angles: Floats) -> float:
    """The median distance between pairs of angles, whatever their common offset."""
    differences = angles - np.roll(angles, len(angles) // 2)
    return float(np.median(np.abs(np.angle(np.exp(1j * differences)))))
