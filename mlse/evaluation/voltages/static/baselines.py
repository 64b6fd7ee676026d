"""Baselines for bus voltages: fixed profiles, and untrained few-meter estimators."""

from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mlse.core.arrays import Complexes
from mlse.core.errors import GridError, TableError
from mlse.core.estimator import Estimator
from mlse.estimators.voltages.estimator import VoltageEstimator
from mlse.estimators.voltages.settings import PseudoStd
from mlse.estimators.voltages.static import wls
from mlse.evaluation.scores import EVERY
from mlse.evaluation.scoring import without_truth
from mlse.evaluation.voltages.static.allocation import ALLOCATION, load_allocation
from mlse.evaluation.voltages.static.voltages import VA, VM, Truth, Voltages
from mlse.formats.dataset import Dataset
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid
from mlse.grid.power_flow import solve_power_flow

FLAT = "flat"
NOMINAL = "nominal"
PSEUDO = "pseudo-measurements"
COMPLETION = "completion"
WLS = "wls"
_PROBED_SCANS = 5


@dataclass(frozen=True)
class Baselines:
    """The flat profile and the case's own power flow."""

    profiles: dict[str, Complexes]
    """Each baseline's voltages, with the angle of every reference bus at zero."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, grid: Grid) -> Self:
        flat = {FLAT: np.ones(len(grid.bus_ids), dtype=np.complex128)}
        if isinstance(grid, Feeder):
            # Each node keeps the multiple of 30° that its phase and the windings give it.
            turns = np.round(np.angle(grid.circuit.voltage) / (np.pi / 6))
            flat = {FLAT: np.exp(1j * np.pi / 6 * turns)}
        try:
            solved = solve_power_flow(grid).voltages
        except GridError as error:
            return cls(flat, (f"The baseline {NOMINAL} is left out. {error}",))
        if isinstance(grid, Feeder):
            return cls(flat | {NOMINAL: solved}, ())
        rotation = np.exp(-1j * np.angle(solved[grid.references[grid.islands]]))
        return cls(flat | {NOMINAL: solved * rotation}, ())

    def voltages(self, truth: Truth) -> dict[str, Voltages]:
        """Each profile for every scan, rotated to the reference bus's true angle."""
        angle, voltages = truth.reference_deg, {}
        for name, profile in self.profiles.items():
            magnitudes = np.broadcast_to(np.abs(profile), angle.shape)
            voltages[name] = Voltages({VM: magnitudes, VA: np.degrees(np.angle(profile)) + angle})
        return voltages


def pseudo_measurements(
    grid: Grid, share_std: float = 0.5, *, source_unbalance: bool = False
) -> VoltageEstimator:
    """WLS with the case's injections as pseudo-measurements, whose σ is ``share_std`` of each."""
    settings = wls.WlsSettings(
        pseudo_measurements=True,
        pseudo_std=PseudoStd(load=share_std, generation=share_std),
        check_units=False,
        bad_data=False,
        source_unbalance=source_unbalance,
    )
    return replace(wls.build(settings, grid), method=PSEUDO)


class BaselineEstimators(NamedTuple):
    """The baselines that estimate from the measurements, and why any is left out."""

    estimators: dict[str, Estimator]
    notes: tuple[str, ...]


def has_few_meters(estimator: Estimator) -> bool:
    return bool(getattr(estimator, "few_meters", False))


def are_meters_few(dataset: Dataset, grid: Grid) -> bool:
    """Whether WLS leaves a bus unobservable in most of the first scans of some test split."""
    solver = wls.build(wls.WlsSettings(check_units=False, follow_switching=False), grid)
    for split in dataset.test_splits:
        scans = without_truth(dataset.scenarios(split)[0].read().head(_PROBED_SCANS))
        with suppress(TableError):
            if solver.estimate(scans).values.isna().any(axis="columns").mean() > 0.5:
                return True
    return False


def baseline_estimators(
    estimator: Estimator, grid: Grid, skip: Container[str] = ()
) -> BaselineEstimators:
    """The untrained methods, at their defaults, that could stand in for an estimator.

    Built-in methods for enough meters have none. An outside one has WLS.
    """
    builders: dict[str, Callable[[], Estimator]] = {}
    if has_few_meters(estimator):
        # The other methods' reports need not load this.
        from mlse.estimators.voltages.few_meters import completion

        is_unbalanced = isinstance(grid, Feeder) and grid.unbalanced_source
        settings = completion.CompletionSettings(source_unbalance=is_unbalanced)
        builders[COMPLETION] = lambda: completion.build(settings, grid)
        builders[PSEUDO] = lambda: pseudo_measurements(grid, source_unbalance=is_unbalanced)
        if isinstance(grid, Feeder):
            builders[ALLOCATION] = lambda: load_allocation(grid)
    elif hasattr(estimator, "on_scenario"):
        builders[WLS] = lambda: wls.build(wls.WlsSettings(), grid)
    builders = {
        name: build
        for name, build in builders.items()
        if name != estimator.method and name not in skip and EVERY not in skip
    }
    estimators, notes = {}, []
    for name, build in builders.items():
        try:
            estimators[name] = build()
        except GridError as error:
            notes.append(f"The baseline {name} is left out. {error}")
    return BaselineEstimators(estimators, tuple(notes))
