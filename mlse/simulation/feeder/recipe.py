"""A recipe of the kind ``feeder``: an OpenDSS circuit, how its loads move, and its meters."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mlse.core.settings import Settings
from mlse.simulation.sampling import Choices, NonNegativeRange, PositiveRange
from mlse.simulation.scans.recipe import ScanTimes, Sites
from mlse.simulation.splits import Count, FileName, InheritingRecipe, SplitKeys

_Spread = Annotated[float, Field(ge=0, le=1)]
_Noise = Annotated[float, Field(ge=0, le=0.25)]
Voltages = Literal["to-ground", "line-to-neutral", "line-to-line", "none"]
Powers = Literal["phases", "total", "none"]


class FeederMotion(Settings):
    """How loads, sunshine and the source move. A noise is the standard deviation of a logarithm."""

    shapes: Literal["own", "shuffled", "classes"] = "own"
    """What a load with a shape in the script follows. The others follow their class."""
    load: PositiveRange = (0.8, 1.1)
    """One factor on every load, drawn for each day."""
    each_load_noise: _Spread = 0.3
    power_factor_noise: _Spread = 0.1
    """On each load's Q alone."""
    correlation_s: float = Field(default=3600.0, ge=0)
    source_noise: float = Field(default=0.01, ge=0, le=0.1)
    clearness: NonNegativeRange = (0.3, 1.0)
    """The day's sunshine, as a share of a clear day's."""
    cloud_noise: _Spread = 0.3


class Solar(Settings):
    """PV systems that the circuit lacks."""

    customers: Sites = 0.0
    size: PositiveRange = (0.5, 1.5)
    """A system's peak power, over its customer's nominal load."""


class FeederMeters(Settings):
    head: bool | Choices = True
    """Voltages and flows where the feeder starts, or at the from ends of these branches."""
    voltages: Sites = 0.0
    flows: Sites = 0.0
    currents: Sites = 0.0
    scada_voltages: Voltages = "to-ground"
    scada_powers: Powers = "phases"

    customers: Sites = 0.1
    """The buses with a load that have a smart meter."""
    customer_voltages: Voltages = "to-ground"
    customer_powers: Powers = "phases"
    customer_mean_s: float = Field(default=0.0, ge=0)
    """Above 0, a smart meter gives one mean for each such interval, in the row that ends it."""
    customer_delay_s: float = Field(default=0.0, ge=0)
    """How much later than that the reading stands in the table."""

    voltage_noise: _Noise = 0.002
    power_noise: _Noise = 0.01
    current_noise: _Noise = 0.01
    """Each a standard deviation, as a share of the value."""
    noise_floor_kw: float = Field(default=0.001, gt=0)

    taps: bool = True
    capacitors: bool = True
    """Whether the table states the regulators' taps, and the switched capacitors' steps."""


class _Conditions(Settings):
    """What a split takes from the recipe, and a group from its split, key by key."""

    scans: Annotated[Count, Field(ge=1)] = 96
    interval_s: float = Field(default=900.0, ge=1e-3, le=1e6)
    start_s: NonNegativeRange = (0.0, 0.0)
    """The time of day at the first scan."""
    motion: FeederMotion = FeederMotion()
    controls: bool = True
    """Whether the regulators' and capacitors' controls act in every scan."""


class FeederGroup(_Conditions, ScanTimes):
    count: Count = 1


class FeederSplit(_Conditions, SplitKeys):
    meters: FeederMeters = FeederMeters()
    groups: dict[str, FeederGroup] = Field(default_factory=dict)


class FeederRecipe(_Conditions, InheritingRecipe):
    CONDITIONS = _Conditions
    INSTRUMENTS = "meters"

    kind: Literal["feeder"]
    case: FileName
    solar: Solar = Solar()
    wrong_phase: Sites = 0.0
    """The single-phase customers whom the dataset's circuit and channels put on another phase."""
    meters: FeederMeters = FeederMeters()
    splits: dict[str, FeederSplit]

    @model_validator(mode="after")
    def _check_intervals(self) -> Self:
        splits = self.resolved().splits
        for name, split in splits.items():
            meters = split.meters
            for group in splits[split.reuse or name].groups.values():
                for key in ("customer_mean_s", "customer_delay_s"):
                    rows = getattr(meters, key) / group.interval_s
                    if abs(rows - round(rows)) > 1e-6 or round(rows) >= group.scans:
                        raise ValueError(
                            f"splits.{name}.meters.{key}: give a whole number of scans of "
                            f"{group.interval_s:g} s, and fewer than a scenario's {group.scans}."
                        )
        return self
