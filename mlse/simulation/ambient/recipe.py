"""A recipe of the kind ``ambient``: the ranges of inertia, load noise and operating point."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, model_validator

from mlse.core.settings import Settings
from mlse.simulation.recipe import DispatchRanges, GeneratorTripRanges
from mlse.simulation.sampling import Choices, NonNegativeRange, PositiveRange, Range
from mlse.simulation.splits import Count, FileName, InheritingRecipe, SplitKeys

_MAX_LOAD_NOISE = 0.1


def _check_load_noise(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[1] > _MAX_LOAD_NOISE:
        raise ValueError(
            f"is a fraction of each load, at most {_MAX_LOAD_NOISE}. For 2%, write 0.02"
        )
    return pair


def _at_most(most: float, unit: str) -> AfterValidator:
    def check(pair: tuple[float, float]) -> tuple[float, float]:
        if max(map(abs, pair)) > most:
            raise ValueError(f"is {unit}, at most {most:g}")
        return pair

    return AfterValidator(check)


_Share = Annotated[NonNegativeRange, _at_most(1.0, "a fraction")]
_Moment = Annotated[Range, _at_most(0.5, "in seconds")]
_ONE, _NONE = (1.0, 1.0), (0.0, 0.0)


class InertiaRanges(Settings):
    system_h_s: PositiveRange = (3.0, 7.0)
    """The MVA-weighted mean of H. The two factors below share it out, and do not change it."""
    each_area: PositiveRange = (1.0, 1.0)
    each_machine: PositiveRange = (0.6, 1.4)


class LoadNoiseRanges(Settings):
    """Every load follows its own Ornstein-Uhlenbeck process, about one σ and one τ a run."""

    size: Annotated[PositiveRange, AfterValidator(_check_load_noise)] = (0.005, 0.03)
    """The standard deviation, as a fraction of the load."""
    time_constant_s: PositiveRange = (0.5, 10.0)
    each_size: Annotated[NonNegativeRange, _at_most(3.0, "a factor")] = _ONE
    each_time_constant: PositiveRange = _ONE
    """Factors on σ and τ, drawn for each bus."""


class ConverterRanges(Settings):
    """Units stop in a random order, and a converter at the same bus gives the power of each."""

    share: _Share = _NONE
    """Units stop for as long as the converters' share of the generation stays within a draw."""
    forming: _Share = _NONE
    """The chance that a converter forms the grid."""
    h_s: PositiveRange = (2.0, 8.0)
    reactance_pu: PositiveRange = (0.15, 0.35)
    damping_pu: PositiveRange = (10.0, 40.0)
    """Of each grid-forming one, on its rating."""


class MotorRanges(Settings):
    share: Annotated[NonNegativeRange, _at_most(0.8, "a fraction")] = _NONE
    """Of the active load."""
    h_s: PositiveRange = (0.5, 2.0)
    slip: Annotated[PositiveRange, _at_most(0.1, "a fraction")] = (0.008, 0.025)
    each_bus: Annotated[PositiveRange, _at_most(2.0, "a factor")] = (0.7, 1.3)
    """Factors on the share, H and the slip, drawn for each bus."""


class ModelErrorRanges(Settings):
    """How the grid may differ from its case. All are factors, unless they say."""

    reactances: PositiveRange = _ONE
    subtransient: Annotated[PositiveRange, _at_most(0.99, "a fraction")] | None = None
    """x'' as a share of x'. Without it, the case's share stays."""
    resistance: NonNegativeRange = _ONE
    time_constants: PositiveRange = _ONE
    controls: PositiveRange = _ONE
    """On the gains of exciters and stabilisers, and the time constants of all controls."""
    governor_lag_s: NonNegativeRange = _NONE
    impedances: PositiveRange = _ONE
    lines_out: NonNegativeRange = _NONE
    """How many lines are out. They never split the grid."""
    constant_power: _Share = _NONE
    constant_current: _Share = _NONE
    """The share of the static load, and of what that leaves. The rest is a constant impedance."""


class AmbientSensors(Settings):
    frame_rate: float = Field(default=30.0, ge=10.0, le=240.0)
    """Frames per second. It sets the integration step too, so all splits have the recipe's."""
    frequency_std_hz: NonNegativeFloat = 1e-4
    terminal_std_pu: NonNegativeFloat = 1e-4
    """The σ of the noise on P, Q and V, on the machine's base."""
    noise_levels: tuple[NonNegativeFloat, ...] = Field(default=(1.0,), min_length=1)
    """Each run draws one of these factors on both noises."""
    terminals: bool = True
    """Whether P, Q and V are measured. Frequency always is."""
    plants: Choices | None = None
    """The machines that have a PMU. The others' buses have none either."""
    lost_plants: float = Field(default=0.0, ge=0.0, le=1.0)
    """The share of those PMUs, drawn for each run, whose cells are empty."""
    filter_s: Annotated[NonNegativeRange, _at_most(1.0, "in seconds")] = _NONE
    """The length of the PMUs' triangular window, which is centred on the frame."""
    frequency_delay_s: _Moment = _NONE
    """How late all frequencies are against the phasors."""
    skew_s: _Moment = _NONE
    """How late each PMU is."""
    gain: PositiveRange = _ONE
    """A factor on each voltage and on each current."""
    frequency_steps_hz: tuple[NonNegativeFloat, ...] = Field(default=(0.0,), min_length=1)
    """Each run rounds its frequencies to one of these."""


class _Conditions(Settings):
    """What a split takes from the recipe, and a group from its split, key by key."""

    duration_s: float = Field(default=60.0, ge=1.0, le=3600.0)
    inertia: InertiaRanges = InertiaRanges()
    load_noise: LoadNoiseRanges = LoadNoiseRanges()
    dispatch: DispatchRanges = DispatchRanges()
    droop: PositiveRange = (1.0, 1.0)
    """A factor on each governor's droop."""
    converters: ConverterRanges = ConverterRanges()
    motors: MotorRanges = MotorRanges()
    model_error: ModelErrorRanges = ModelErrorRanges()


class AmbientGroup(_Conditions):
    count: Count = 1
    points: Annotated[Count, Field(ge=1)] | None = None
    """How many operating points the runs share. Without it, each run has its own."""
    day: bool = False
    """Whether the runs are windows of one grid, spread evenly over a day."""
    hidden_share: _Share | None = None
    """A run is drawn again until motors and converters hold such a share of the energy."""
    events: tuple[GeneratorTripRanges, ...] = Field(default=(), max_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum((self.points is not None, self.day, self.hidden_share is not None)) > 1:
            raise ValueError("give only one of points, day and hidden_share")
        return self


class AmbientSplit(_Conditions, SplitKeys):
    sensors: AmbientSensors = AmbientSensors()
    groups: dict[str, AmbientGroup] = Field(default_factory=dict)


class AmbientRecipe(_Conditions, InheritingRecipe):
    CONDITIONS = _Conditions

    kind: Literal["ambient"]
    case: FileName
    dynamics: FileName | None = None
    frequency_hz: Literal[50, 60] | None = None
    settling_s: float = Field(default=10.0, ge=0.0, le=600.0)
    """The time simulated before a table begins, since a run starts in equilibrium."""
    areas: dict[str, Choices] = Field(default_factory=dict)
    """The machines of each area, in place of the case's own areas."""
    sensors: AmbientSensors = AmbientSensors()
    splits: dict[str, AmbientSplit]

    @model_validator(mode="after")
    def _check(self) -> Self:
        rate = self.sensors.frame_rate
        for name, split in self.resolved().splits.items():
            if split.sensors.frame_rate != rate:
                raise ValueError(
                    f"splits.{name}.sensors.frame_rate: all splits of ambient data have one frame "
                    "rate. Set it in the recipe's own 'sensors'."
                )
            for group_name, group in split.groups.items():
                last_s = (round(group.duration_s * rate) - 1) / rate
                if group.count and any(event.time_s[1] >= last_s for event in group.events):
                    raise ValueError(
                        f"splits.{name}.groups.{group_name}.events.0: time_s reaches past the last "
                        f"frame, at {last_s:g} s. Move the event, or raise duration_s."
                    )
        return self
