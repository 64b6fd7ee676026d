"""A history of scans, and the least-squares fit of any one of them under any setting."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.errors import GridError
from mlse.core.quantities import DEAD_VOLTAGE, MOST_VOLTAGE
from mlse.estimators.voltages.audit.faults import PHASE, SIGN, SWITCH, Fault, Setting
from mlse.estimators.voltages.audit.mode import mode_of
from mlse.estimators.voltages.few_meters.conditions import Regression
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.posterior import Posterior, build_problem
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.few_meters.states import prior_in_state
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.scans import Meters, Scan
from mlse.grid.equations import equations_of
from mlse.grid.impedances import scaled_admittance
from mlse.grid.network import Grid
from mlse.grid.switching import Changes, in_state, whole_branches
from mlse.grid.tree import Tree, tree_of

# In σ: the residual given to a live reading at a dead bus, or a dead one at a live bus.
_GROSS = 5.0
# In σ: a reading that may be zero.
_ZERO = 3.5
# A meter with a smaller gain says nothing of the grid.
_LEAST_GAIN = 1e-3
# The share of the variance of the prior's error that never passes, as in another season.
_SEASONAL = 0.1
_PARTS = {"r_pu": (1, 0), "x_pu": (0, 1), "z_pu": (1, 1)}
# The σ of a prior that says nothing: of a power over the case's largest, and of a voltage.
_VAGUE_POWER, _VAGUE_PU = 30.0, 3.0
_ACTUATOR_PU = 0.03


@dataclass(frozen=True, eq=False)
class Network:
    """The grid in one setting, with the prior that its scans are solved under."""

    specified: SpecifiedInjections
    prior: Prior

    @property
    def grid(self) -> Grid:
        return self.specified.model.network

    @cached_property
    def tree(self) -> Tree:
        return tree_of(self.grid)

    def start(self, near: "Fitted | None") -> Floats:
        """Polar unknowns at another fit's voltages, which may be of another network."""
        model = self.specified.model
        if near is None or (model.feeder and model.feeder.wiring.changes):
            return model.start
        unknowns = model.flat.copy()
        known = np.isfinite(near.voltages) & self.specified.live
        voltages = near.voltages[known]
        unknowns[model.grid.nodes[known]] = np.column_stack([np.angle(voltages), np.abs(voltages)])
        if len(near.links) == len(unknowns) - model.polar:
            unknowns[model.polar :] = near.links
        return unknowns


class Fitted(NamedTuple):
    """One scan's fit. The squares of its weighted residuals sum to χ²."""

    of_meters: Floats
    """By channel, with 0 where nothing is read."""
    of_prior: Floats
    voltages: Complexes
    """By bus of the equations, with NaN where there is no supply."""
    links: Floats
    freedom: float
    """The χ² that the meters' noise alone would leave, or 0 where no fault can change that.

    A setting that lets the prior absorb more of the noise is no better for it.
    """

    @property
    def chi2(self) -> float:
        return float(self.of_meters @ self.of_meters + self.of_prior @ self.of_prior)


class Solved(NamedTuple):
    fitted: Fitted
    posterior: Posterior
    network: Network
    prior: Prior
    """The network's, given the scan's time and covariates, and tempered."""
    contradicted: Integers
    """The rows whose readings say that a live bus is dead, or a dead one live."""


@dataclass(eq=False)
class History:
    case: SpecifiedInjections
    meters: Meters
    scans: list[Scan]
    stated: list[Changes]
    prior: Prior | None
    """None if the meters determine the state by themselves."""
    tempering: float = 1.0
    """The factor on the prior's covariance, which leans the fit towards the meters."""
    memory: float = np.inf
    """For how many scans the passing part of the prior's error lasts."""
    regression: Regression | None = None
    """With one, ``prior`` is of what the time and the covariates leave unexplained."""
    network: Callable[[Changes, tuple[Fault, ...]], Network | None] = field(init=False)

    def __post_init__(self) -> None:
        self.network = lru_cache(maxsize=32)(self._network)

    @property
    def grid(self) -> Grid:
        return self.case.model.network

    def persistence(self, kind: str, scans: int) -> float:
        """The mean correlation of the lasting errors, between any two of so many scans.

        Whatever has a size to choose could be fitted to any bias of the prior, so it is given 1.
        """
        if kind != SWITCH:
            return 1.0
        return _SEASONAL + (1.0 - _SEASONAL) * min(self.memory / scans, 1.0)

    def solve(self, index: int, setting: Setting, near: Fitted | None) -> Solved | None:
        """The fit of one scan, or None if it has none."""
        if (network := self.network(setting.changes, setting.impedances)) is None:
            return None
        specified, model = network.specified, network.specified.model
        read = self.scans[index]
        scan, is_mute = _corrected(read, setting.meters)
        is_voltage = (scan.rows < 2 * model.equations.first_injection) & (scan.rows % 2 == 0)
        if feeder := model.multiphase:
            is_voltage[is_voltage] = ~feeder.meters.is_low[scan.rows[is_voltage] // 2]
            is_dead = ~feeder.live[scan.rows // 2]
        else:
            is_dead = ~specified.live[self.buses[scan.rows // 2]]
        is_zero = np.abs(read.values) < np.where(is_voltage, DEAD_VOLTAGE, _ZERO * read.std)
        is_void = is_voltage & ((scan.values < DEAD_VOLTAGE) | (scan.values > MOST_VOLTAGE))
        gross = np.where(is_dead | is_mute, ~is_zero & ~model.is_angle(scan.rows), is_void)
        # The angle of a voltage that reads zero means nothing.
        is_void = np.isin(scan.rows // 2, scan.rows[is_void] // 2)
        scan = scan.where(~(is_dead | is_mute | is_void))
        prior = network.prior
        if self.regression:
            prior = self.regression.given(prior, read.conditions)
        blocks, factors = self.tempering * prior.blocks, self.tempering**0.5 * prior.factors
        prior = Prior(prior.mean, blocks, factors, prior.leeway)
        for guess in (near, None) if near else (None,):
            point = build_problem(specified, prior, scan, network.start(guess))
            if (posterior := mode_of(point, prior)) is not None:
                break
        else:
            return None

        point, fit, unknowns = posterior.point, posterior.fit, posterior.unknowns
        of_meters = np.zeros(len(self.meters.rows))
        of_meters[self.channels(point.scan.rows)] = fit.residuals[point.measurements]
        of_meters[self.channels(read.rows[gross])] = _GROSS
        of_prior = np.r_[fit.residuals[: point.mean.size], fit.shared]
        angles, magnitudes = unknowns[model.grid.nodes].T
        voltages = np.where(specified.live, magnitudes * np.exp(1j * angles), np.nan)
        freedom = (
            0.0 if self.prior is None else posterior.system.redundancy[point.measurements].sum()
        )
        fitted = Fitted(of_meters, of_prior, voltages, unknowns[model.polar :].copy(), freedom)
        return Solved(fitted, posterior, network, prior, read.rows[gross])

    def channels(self, rows: Integers) -> Integers:
        """Each row's place among the table's channels."""
        return np.searchsorted(self.meters.rows, rows)

    @cached_property
    def ends(self) -> Integers:
        """(branches, 2): each branch's buses when it is closed."""
        return whole_branches(self.grid).ends

    @cached_property
    def buses(self) -> Integers:
        """The bus at which each group of the grid's equations is measured."""
        model = self.case.model
        return model.buses_of(2 * np.arange(len(model.group_nodes)))

    def _network(self, changes: Changes, impedances: tuple[Fault, ...]) -> Network | None:
        model = self.case.model.in_state(changes)
        if impedances:
            grid, factors = in_state(self.grid, changes), np.ones((len(self.ends), 2))
            for suspect, size in impedances:
                factors[suspect.places[0]] *= np.exp(size * np.array(_PARTS[suspect.quantity]))
            admittance = scaled_admittance(grid, factors)
            grid = replace(grid, admittance=admittance, origin=grid.origin or grid)
            model = NetworkModel(equations_of(grid), model.zero_injections, False, model)
        specified = SpecifiedInjections(model)
        if self.prior is None:
            return Network(specified, _vague_prior(specified, self.case))
        try:
            return Network(specified, prior_in_state(self.prior, self.case, specified))
        except GridError:
            return None


def _vague_prior(specified: SpecifiedInjections, case: SpecifiedInjections) -> Prior:
    """One that fixes only the zero injections, the references' angles and the dead buses."""
    mean = case.model.nominal_values[specified.rows]
    largest = np.abs(mean[specified.is_power]).max(initial=1.0)
    std = np.where(specified.is_power, _VAGUE_POWER * largest, _VAGUE_PU)
    std[specified.is_zero] = std[~specified.live] = std[specified.pinned, 1] = 0.0
    std[specified.model.is_actuator] = _ACTUATOR_PU, 0.0
    mean[specified.is_power & (std == 0)] = 0.0
    return Prior(mean, std[:, :, None] ** 2 * np.eye(2), np.zeros((*mean.shape, 0)), std)


def _corrected(scan: Scan, faults: tuple[Fault, ...]) -> tuple[Scan, Booleans]:
    """The scan that sound meters would give, and which readings have a gain of zero."""
    gains, offsets = np.ones(len(scan.rows)), np.zeros(len(scan.rows))
    for suspect, size in faults:
        own = np.isin(scan.rows, suspect.places)
        if suspect.kind == PHASE:
            offsets[own] += size
        else:
            gains[own] *= -1.0 if suspect.kind == SIGN else 1.0 + size
    is_mute = np.abs(gains) < _LEAST_GAIN
    gains[is_mute] = 1.0
    values, std = (scan.values - offsets) / gains, scan.std / np.abs(gains)
    return scan._replace(values=values, std=std), is_mute
