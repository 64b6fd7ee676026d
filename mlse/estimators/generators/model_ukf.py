"""``model-ukf``: the filter of ``gp-ukf`` on the sixth-order equations, with known parameters."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat, StringConstraints

from mlse.core.channels import ID_PATTERN
from mlse.core.clock import frame_rate_of
from mlse.core.errors import DatasetError, SettingsError
from mlse.core.machines import MachineParameters
from mlse.core.parts import InParts, opening
from mlse.core.results import Estimate
from mlse.core.settings import Settings, merge
from mlse.estimators.generators.dynamics import ESTIMATED, NEXT
from mlse.estimators.generators.fleet import Fleet, FleetState, Machine
from mlse.estimators.generators.genrou import genrou_dynamics
from mlse.estimators.generators.machine import MachineFilter
from mlse.estimators.generators.memory import READINGS
from mlse.estimators.generators.tracking import RANGES
from mlse.estimators.generators.ukf import noise_from_rates

# The process noise, as ``noise_from_rates`` takes it. Most of it is for the unknown controls.
_QUIET = np.array([1e-5, 3e-6, 1e-4, 1e-4, 1e-4, 1e-4, 1e-3, 1e-2, 3e-3, 3e-2, 1e-5, 1e-5])
_ACTIVE = np.array([1e-3, 1e-3, 2e-3, 2e-3, 1e-2, 1e-2, 1e-2, 0.3, 2.0, 300.0, 1e-4, 1e-4])


class ModelUkfSettings(Settings):
    machines: dict[
        Annotated[str, StringConstraints(pattern=f"^{ID_PATTERN}$")], MachineParameters
    ] = Field(min_length=1)
    frequency_hz: PositiveFloat
    """The nominal frequency."""
    inputs: Literal["auto", "terminal"] = "auto"
    """``auto`` reads Pm and vf where a table has them."""
    snr_db: float = Field(default=55.0, ge=10.0)
    """The noise of a channel with no ``.std`` column."""
    frame_rate: PositiveFloat | None = None
    """``estimate`` takes it from the table if it is not given. ``step`` needs it."""


@dataclass(frozen=True)
class ModelUkf(InParts):
    settings: ModelUkfSettings
    _fleet: Fleet | None = field(repr=False)
    method = "model-ukf"

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        seconds, tables = opening(tables)
        fleet = self._fleet or _fleet(self.settings, frame_rate_of(seconds))
        return fleet.estimate_parts(tables)

    def initial_state(self) -> FleetState:
        return self._stepper().initial_state()

    def step(self, state: FleetState, frame: Mapping[str, Any]) -> tuple[FleetState, Estimate]:
        return self._stepper().step(state, frame)

    def _stepper(self) -> Fleet:
        if self._fleet is None:
            raise SettingsError("To step frame by frame, model-ukf needs the setting frame_rate.")
        return self._fleet


def build(settings: ModelUkfSettings) -> ModelUkf:
    rate = settings.frame_rate
    return ModelUkf(settings, None if rate is None else _fleet(settings, rate))


def settings_from_card(
    card: Mapping[str, Any], scenario_card: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Plain settings from a ``dataset.toml``: nominal ones, or those of one scenario."""
    if "machines" not in card:
        raise DatasetError(
            "model-ukf needs the machines' parameters, and the dataset has none in a "
            "dataset.toml. Give them with --config."
        )
    settings = {key: card[key] for key in ("machines", "frequency_hz", "frame_rate") if key in card}
    recipe, scenario = card.get("recipe", {}), scenario_card or {}
    split = recipe.get("splits", {}).get(scenario.get("split"), {})
    sensors = merge(recipe.get("sensors", {}), split.get("sensors", {}))
    settings |= {key: sensors[key] for key in ("snr_db", "frame_rate") if key in sensors}
    return merge(settings, {"machines": scenario.get("machines", {})})


def _fleet(settings: ModelUkfSettings, frame_rate: float) -> Fleet:
    period_s = 1.0 / frame_rate
    noise = noise_from_rates(_QUIET, _ACTIVE, period_s)
    reading_std = np.full(READINGS, 10 ** (-settings.snr_db / 20))
    if settings.inputs == "terminal":
        reading_std[NEXT:] = np.nan
    anywhere = np.tile([-np.inf, np.inf], (RANGES, 1))
    as_it_is = np.outer([1.0, 0.0, 0.0, 0.0], np.ones(ESTIMATED))
    machines = tuple(
        Machine(
            id=name,
            filter=MachineFilter(
                genrou_dynamics(parameters, settings.frequency_hz, period_s), noise, anywhere
            ),
            base_mva=parameters.mva,
            reading_std=reading_std,
            calibration=as_it_is,
        )
        for name, parameters in settings.machines.items()
    )
    return Fleet(machines, frame_rate, needs_inputs=False)
