"""The settings that the estimators of bus voltages share."""

from dataclasses import replace
from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from mlse.core.settings import Settings
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid


class DefaultStd(Settings):
    """The standard deviation of a measurement that has no ``.std``."""

    vm_pu: PositiveFloat = 0.004
    va_deg: PositiveFloat = 0.05
    power_pu: PositiveFloat = 0.01
    """For any P or Q, in per unit of the case's MVA base."""
    im_pu: PositiveFloat = 0.01
    ia_deg: PositiveFloat = 0.1


class SmartMeters(Settings):
    """Readings that are means over an interval, and come late."""

    mean_s: Literal["auto"] | NonNegativeFloat = "auto"
    """The interval, or 0 for none. ``auto`` finds one on a multiphase grid, if they are slower."""
    delay_s: NonNegativeFloat = 900.0
    """From the end of an interval to the row that has its mean."""
    channels: tuple[str, ...] = ()
    """Patterns of their channels. By default, they are all those of the buses that have a load."""


class GridSettings(Settings):
    zero_injections: Literal["auto", "none"] | tuple[str | int, ...] = "auto"
    check_units: bool = True
    """Refuse measurements that, beside the case's power flow, look like another unit or sign."""
    std: DefaultStd = DefaultStd()
    follow_switching: bool = True
    """Look for switchings and tap steps that the table does not state, and adopt the likeliest."""
    smart_meters: SmartMeters = SmartMeters()
    power_quality: bool = False
    """On a multiphase grid, also give the unbalance, and the chance of being outside the limits."""
    source_unbalance: bool = False
    """On a multiphase grid, estimate the magnitude of each phase of the source in every scan."""

    def case(self, grid: Grid) -> Grid:
        """The grid with the source that these settings give it."""
        if isinstance(grid, Feeder) and grid.unbalanced_source != self.source_unbalance:
            return replace(grid, unbalanced_source=self.source_unbalance)
        return grid

    def network_model(self, grid: Grid) -> NetworkModel:
        """The model of that case, with these settings' zero injections."""
        return NetworkModel.of(self.case(grid), self.zero_injections)


class StaticSettings(GridSettings):
    flows: bool = False
    """Also estimate every injection, flow and current."""
    error_bars: bool = True


class ScreenedSettings(StaticSettings):
    bad_data: bool = True
    """Remove bad measurements, by the largest normalised residual test."""


class PseudoStd(Settings):
    """A pseudo-measurement's σ, as shares of its bus's load and generation in the case."""

    load: float = Field(default=1.0, ge=1e-6, le=1e3)
    generation: float = Field(default=2.0, ge=1e-6, le=1e3)


class WlsSettings(ScreenedSettings):
    pseudo_measurements: bool = False
    """Let the case's loads and generation fill in where no meter reads."""
    pseudo_std: PseudoStd = PseudoStd()
