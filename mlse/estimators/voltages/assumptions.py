"""Observability of a multiphase grid, by how much an estimate leans on vague assumptions.

Phases are coupled, and a delta winding or a total mixes them, so no decoupled model shows what the
meters determine. Instead, each specified injection that a scan does not read is assumed to be the
case's, with a σ far wider than it could move. The problem then always has full rank. Fit random
errors of those assumptions, and of the meters, at the case's power flow:

    a quantity is observable    if the assumptions give it under a tenth of the meters' variance
    an assumption is not needed if the meters leave it under a hundredth of its own variance
    a meter is critical         if only the assumptions check it

An assumption that is not needed gets almost no weight, and the others count in every error bar.
The analysis gives all meters of a kind one σ, so it depends only on where they are. A regulator
that no table states is near the case's tap, and counts as a meter.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.voltages.ammeters import ammeters_among
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.prior import leeway_of
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.grid.equations import linearise_rows, measurement_function, sparse_jacobian
from mlse.numerics.kalman import row_squares
from mlse.numerics.sparse.least_squares import LeastSquares

# In leeways: an assumption's σ, and the factor on that of one which is not needed.
_VAGUE, _NEEDLESS = 10.0, 1e4
# A meter's σ: of a voltage or an angle, and of a power or a current over the median leeway.
_VOLTAGE_STD, _POWER_STD = 1e-3, 0.01
_HELD_STD, _ROUNDING = 1e-10, 1e-9
_SHARE, _NEEDED, _CRITICAL, _DRAWS = 0.1, 0.99, 2e-5, 24


class Assumptions(NamedTuple):
    rows: Integers
    std: Floats
    needed: Integers
    """The rows without which some injection or a source's voltage would be unknown."""
    observable: Booleans
    """(groups, 2)."""
    critical: Booleans
    """By measurement."""
    determined: int
    """The number of measurements, less the degrees of freedom of their residuals."""


def assumed_values(model: NetworkModel, rows: Integers) -> Floats:
    """The case's, with the actuators as in the model's state."""
    values, slots = model.nominal_values[rows], np.flatnonzero(model.is_actuator)
    values[np.searchsorted(rows, 2 * slots)] = model.settings[0][slots]
    return values


def assumptions_of(model: NetworkModel, rows: Integers, zero: Booleans) -> Assumptions:
    """For meters on these sorted ``rows``, and the zero injections ``zero``, by slot."""
    known = model.settings[1].tobytes()
    return _analysed(model.wired, rows.astype(np.int64).tobytes(), zero.tobytes(), known)


@lru_cache(maxsize=6)
def _analysed(model: NetworkModel, row_bytes: bytes, zero_bytes: bytes, held: bytes) -> Assumptions:
    equations, specified = model.equations, SpecifiedInjections(model)
    read, zero = np.frombuffer(row_bytes, np.int64), np.frombuffer(zero_bytes, bool)
    is_zero, is_power = specified.is_power & zero[:, None], specified.is_power
    leeway = leeway_of(specified, specified.nominal_scales)
    sizes = leeway[is_power & (leeway > 0)]
    usual = float(np.median(sizes)) if len(sizes) else 1.0
    leeway = np.where(is_power & ~is_zero, np.maximum(leeway, usual), leeway)
    is_vague = (leeway > 0) & ~model.is_actuator[:, None]
    std = np.where(is_vague, _VAGUE, 1.0) * leeway * ~np.frombuffer(held, bool)[:, None]
    angles = read[(read < 2 * equations.first_injection) & (read % 2 == 1)]
    is_turned = np.isin(model.grid.islands, model.islands[model.group_nodes[angles // 2]])
    is_frame = (specified.pinned & specified.live & ~model.is_actuator)[:, None] & [False, True]
    kept = ~np.isin(specified.rows, read) & ~(is_frame & is_turned[:, None])

    # An ammeter leaves its flow's direction open, so it determines nothing.
    noise = np.where(read < 2 * equations.first_injection, _VOLTAGE_STD, _POWER_STD * usual)
    noise[model.is_angle(read)], noise[ammeters_among(equations, read)] = _VOLTAGE_STD, np.inf
    rows, point = np.r_[specified.rows[kept], read], model.start
    jacobian = linearise_rows(equations, rows, point, np.zeros(len(rows)))[1]
    system = LeastSquares(model.fronts, jacobian, np.r_[std[kept], noise])
    own, of_meters = np.split(system.redundancy, [kept.sum()])
    is_needless = np.zeros(kept.shape, bool)
    is_needless[kept] = is_vague[kept] & (own > _NEEDED)
    is_needed = kept & is_vague & ~is_needless

    rng, spread = np.random.default_rng(0), np.where(system.std < np.inf, system.std, 0.0)
    errors = spread[:, None] * rng.standard_normal((len(rows), 2 * _DRAWS))
    doubted = np.r_[is_needed[kept], np.zeros(len(read), bool)]
    errors[~doubted, :_DRAWS] = errors[doubted, _DRAWS:] = 0.0
    # Loads also move together.
    errors[doubted, :_DRAWS] += np.outer(leeway[is_needed], rng.standard_normal(_DRAWS))
    blocks = measurement_function(equations.groups, point, equations.nodes)[1]
    moves = sparse_jacobian(equations.groups, blocks, equations.slots) @ system.solve(errors)
    vague, sound = row_squares(moves[:, :_DRAWS]), row_squares(moves[:, _DRAWS:])
    observable = (vague <= _SHARE * sound + _DRAWS * _ROUNDING**2).reshape(-1, 2)

    assumed = kept & ~is_zero & ~is_frame
    std = np.maximum(np.where(is_needless, _NEEDLESS * std, std), _HELD_STD)[assumed]
    order = np.argsort(specified.rows[assumed])
    return Assumptions(
        rows=specified.rows[assumed][order],
        std=std[order],
        needed=specified.rows[is_needed],
        observable=observable,
        critical=of_meters < _CRITICAL,
        determined=round(float((1.0 - of_meters).sum())),
    )
