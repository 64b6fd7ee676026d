"""A recipe of the kind ``series``: the loads and wind, the switching, the meters and events."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mlse.core.settings import Settings
from mlse.formats.read_options import ReadOptions
from mlse.simulation.sampling import Choices, NonNegativeRange, PositiveRange, Range
from mlse.simulation.scans.recipe import MeterKeys, ScanTimes, Sites
from mlse.simulation.splits import Count, FileName, InheritingRecipe, SplitKeys

_Walk = Annotated[float, Field(ge=0, le=0.1)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Every = Annotated[Count, Field(ge=1)]
_RatioStep = Annotated[float, Field(gt=0, le=0.1)]
_Start = Annotated[
    str | float, BeforeValidator(lambda v: v.isoformat() if isinstance(v, date) else v)
]


class Motion(Settings):
    """How loads and wind move. A walk is the standard deviation of a change in ``per_s``."""

    per_s: float = Field(default=30.0, gt=0)
    memory_s: float = Field(default=14400.0, gt=0)
    """The walks' Ornstein-Uhlenbeck time constant, which keeps a long series in bounds."""

    load: PositiveRange = (0.8, 1.1)
    """One factor on every load. It starts anywhere in the range, and turns at its ends."""
    trend: NonNegativeRange = (0.0005, 0.002)
    """The change of the common load factor in ``per_s``."""
    trend_s: float = Field(default=300.0, gt=0)
    """How long a slope holds before the next is drawn."""
    each_load: NonNegativeRange = (1.0, 1.0)
    """A factor on each load, drawn once."""
    each_load_walk: _Walk = 0.002
    common_load_walk: _Walk = 0.0
    """One walk on all loads, which makes their noise correlated."""
    voltage_walk_pu: _Walk = 0.0

    wind: Sites = 0.0
    """The buses with a wind farm that the case lacks. A share is of those with a load."""
    wind_share: float = Field(default=0.3, gt=0, le=1)
    """The farms' capacity, as a share of the scenario's least total load."""
    wind_output: NonNegativeRange = (0.6, 1.0)
    """The farms' starting output, as a share of their capacity."""
    each_wind_walk: _Walk = 0.005
    common_wind_walk: _Walk = 0.003

    @model_validator(mode="after")
    def _check_output(self) -> Self:
        if self.wind_output[1] > 1:
            raise ValueError("wind_output is a share of the farms' capacity, so at most 1.")
        return self


class Shapes(Settings):
    """The user's own load and wind, in place of the trend and of the wind's common walk."""

    file: FileName
    interval_s: float = Field(gt=0)
    """The time between the file's rows."""
    load: str | None = None
    """A column's name, or any part of it that no other has."""
    wind: str | None = None

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.load is None and self.wind is None:
            raise ValueError("name a column for 'load', for 'wind', or for both.")
        return self


class Profiles(Settings):
    """A table of loads, generation and covariates over time, in place of the motion."""

    file: FileName
    reading: ReadOptions | None = None
    """What settles an ambiguous file."""


class LoadStep(Settings):
    kind: Literal["load-step"]
    time_s: NonNegativeRange
    bus: Choices | None = None
    """The buses to draw from. By default, any with a load."""
    p_mw: Range = (0.0, 0.0)
    q_mvar: Range = (0.0, 0.0)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if not any((*self.p_mw, *self.q_mvar)):
            raise ValueError("this step changes nothing: give it p_mw or q_mvar.")
        return self


class TimedEvent(Settings):
    time_s: NonNegativeRange = (0.0, 0.0)
    duration_s: PositiveRange | None = None
    """How long the event lasts. By default, to the end of the series."""


class _NetworkEvent(TimedEvent):
    stated: bool = True
    """Whether the table's state channel shows the change. Its ``.true`` column always does."""


class Switching(_NetworkEvent):
    kind: Literal["switching"]
    closed: bool
    branch: Choices | None = None
    switch: Choices | None = None
    """With ``branch``, the elements to draw one from."""

    @model_validator(mode="after")
    def _check_element(self) -> Self:
        if (self.branch is None) == (self.switch is None):
            raise ValueError("name either a 'branch' or a 'switch'.")
        return self


class Outage(_NetworkEvent):
    kind: Literal["outage"]
    branch: Choices | None = None
    """The branches to draw from. By default, any line or transformer that is closed and live."""


class TapStep(_NetworkEvent):
    kind: Literal["tap-step"]
    branch: Choices
    """The transformers, which all move."""
    steps: int = Field(strict=True)
    step_pu: _RatioStep = 0.0125
    """A step of the ratio, for a branch that the case gives no tap positions."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if not self.steps:
            raise ValueError("this step changes nothing: give it steps other than 0.")
        return self


Event = Annotated[LoadStep | Switching | Outage | TapStep, Field(discriminator="kind")]


class TapControl(Settings):
    """Transformers whose taps move together, to keep a bus's voltage within a dead band."""

    branch: Choices
    bus: Choices
    vm_pu: PositiveRange
    delay_s: float = Field(default=0.0, ge=0)
    """How long the voltage must have been outside the band."""
    step_pu: _RatioStep = 0.0125
    stated: bool = True

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if len(self.bus) > 1:
            raise ValueError("a tap control holds the voltage of one bus. Name only that.")
        if self.vm_pu[0] == self.vm_pu[1]:
            raise ValueError("vm_pu is the dead band. Write it as [low, high].")
        return self


class GrossErrors(TimedEvent):
    kind: Literal["gross-errors"]
    share: float = Field(gt=0, le=1)
    sigmas: PositiveRange = (20.0, 20.0)
    stuck: bool = False
    """The same meters are wrong by the same amount throughout, and not drawn for each scan."""


class ScaledBus(TimedEvent):
    kind: Literal["scaled-bus"]
    bus: Choices | None = None
    factor: PositiveRange


class LostBus(TimedEvent):
    kind: Literal["lost-bus"]
    bus: Choices | None = None


class LostMeters(TimedEvent):
    kind: Literal["lost-meters"]
    share: float = Field(gt=0, le=1)


MeterEvent = Annotated[GrossErrors | ScaledBus | LostBus | LostMeters, Field(discriminator="kind")]


class SeriesMeters(MeterKeys):
    observable: bool = False
    """Draw the places of the SCADA meters again until they alone determine every bus."""
    pmu_currents: bool = True
    """Whether a PMU reads its branches' currents beside its voltage."""
    scada_every: _Every = 1
    """The rows from one SCADA scan to the next."""
    pmu_every: _Every = 1
    relative_voltage_noise: float | None = Field(default=None, gt=0, le=0.25)
    """Takes the place of ``relative_noise`` for voltage magnitudes."""
    events: tuple[MeterEvent, ...] = ()
    states: bool | None = None
    """Overrules the ``stated`` of every event and tap control."""


class _Conditions(Settings):
    """What a split takes from the recipe, and a group from its split, key by key."""

    scans: _Every = 100
    interval_s: float = Field(default=30.0, ge=1e-3, le=1e6)
    motion: Motion = Motion()
    events: tuple[Event, ...] = ()
    tap_controls: tuple[TapControl, ...] | None = None


class SeriesGroup(_Conditions, ScanTimes):
    count: Count = 1
    start: _Start | None = None
    """The profiles' time at the first scan. By default, a scenario follows the one before."""


class SeriesSplit(_Conditions, SplitKeys):
    meters: SeriesMeters = SeriesMeters()
    groups: dict[str, SeriesGroup] = Field(default_factory=dict)


class SeriesRecipe(_Conditions, InheritingRecipe):
    CONDITIONS = _Conditions
    INSTRUMENTS = "meters"

    kind: Literal["series"]
    case: FileName
    shapes: Shapes | None = None
    profiles: Profiles | None = None
    meters: SeriesMeters = SeriesMeters()
    splits: dict[str, SeriesSplit]

    @model_validator(mode="after")
    def _check_wind(self) -> Self:
        splits = self.resolved().splits.values()
        farms = any(group.motion.wind for split in splits for group in split.groups.values())
        if self.shapes and self.shapes.wind and not farms:
            raise ValueError("shapes.wind: no bus has a wind farm. Set motion.wind too.")
        return self

    @model_validator(mode="after")
    def _check_profiles(self) -> Self:
        if self.shapes and self.profiles:
            raise ValueError("'shapes' and 'profiles' both say how the loads move. Delete one.")
        for name, split in self.splits.items():
            for key, group in split.groups.items():
                if group.start is not None and not self.profiles:
                    raise ValueError(
                        f"splits.{name}.groups.{key}.start: this is a time in the table of "
                        "profiles, and there is none. Set profiles.file too."
                    )
        return self
