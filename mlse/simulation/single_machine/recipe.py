"""A recipe of the kind ``single-machine``."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from mlse.core.channels import ID_PATTERN
from mlse.core.settings import Settings
from mlse.simulation.inheritance import InheritingRecipe
from mlse.simulation.ranges import NonNegativeRange, PositiveRange, Range
from mlse.simulation.recipe import ALL, EventRanges, Factors, check_event_times
from mlse.simulation.sensors import Sensors
from mlse.simulation.splits import Count, FileName, SplitKeys

Control = Literal["auto", "typical", "none"]


class Datasheet(Settings):
    """What the user gives of the machine. The keys are those of ``MachineParameters``."""

    id: str | None = Field(default=None, pattern=f"^{ID_PATTERN}$", coerce_numbers_to_str=True)
    mva: PositiveFloat | None = None
    h_s: PositiveFloat | None = None
    d: NonNegativeFloat | None = None
    ra: NonNegativeFloat | None = None
    xl: NonNegativeFloat | None = None
    xd: PositiveFloat | None = None
    xq: PositiveFloat | None = None
    xd1: PositiveFloat | None = None
    xq1: PositiveFloat | None = None
    xd2: PositiveFloat | None = None
    xq2: PositiveFloat | None = None
    td10_s: PositiveFloat | None = None
    tq10_s: PositiveFloat | None = None
    td20_s: PositiveFloat | None = None
    tq20_s: PositiveFloat | None = None
    s10: NonNegativeFloat | None = None
    s12: NonNegativeFloat | None = None

    @field_validator("id")
    @classmethod
    def _check_id(cls, name: str | None) -> str | None:
        if name == ALL:
            raise ValueError(f"'{ALL}' stands for every machine. Choose another id")
        return name


class OperatingRanges(Settings):
    """At the terminals, on the machine's base."""

    p_pu: Range = (0.1, 0.95)
    q_pu: Range = (-0.15, 0.55)
    vm_pu: PositiveRange = (0.96, 1.06)


class TransformerRanges(Settings):
    """On the machine's base."""

    x_pu: PositiveRange = (0.1, 0.16)
    r_pu: NonNegativeRange = (0.003, 0.003)


class GridRanges(Settings):
    short_circuit_ratio: PositiveRange = (3.0, 15.0)
    """The grid's short-circuit MVA at the transformer's high side, over the machine's MVA."""
    size: PositiveRange = (3.0, 30.0)
    """The MVA of all its other machines, over the machine's."""
    h_s: PositiveRange = (3.0, 7.0)
    """Their inertia, on their own base."""


class _Conditions(Settings):
    """What a split takes from the recipe, and a group from its split, key by key."""

    duration_s: float = Field(default=10.0, ge=0.1)
    operation: OperatingRanges = OperatingRanges()
    transformer: TransformerRanges = TransformerRanges()
    grid: GridRanges = GridRanges()
    parameters: Factors = Field(default_factory=dict)


class UnitGroup(_Conditions):
    count: Count = 1
    events: tuple[EventRanges, ...] = ()


class UnitSplit(_Conditions, SplitKeys):
    sensors: Sensors = Sensors()
    groups: dict[str, UnitGroup] = Field(default_factory=dict)


class UnitRecipe(_Conditions, InheritingRecipe):
    CONDITIONS = _Conditions
    INSTRUMENTS = "sensors"

    kind: Literal["single-machine"]
    machine: Datasheet = Datasheet()
    dynamics: FileName | None = None
    unit: str | None = Field(default=None, coerce_numbers_to_str=True)
    """Whose records in ``dynamics``."""
    exciter: Control = "auto"
    governor: Control = "auto"
    frequency_hz: Literal[50, 60] | None = None
    step_s: float = Field(default=1 / 120, ge=1e-5, le=1 / 120 + 1e-5)
    sensors: Sensors = Sensors()
    splits: dict[str, UnitSplit]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.unit is not None and self.dynamics is None:
            raise ValueError("'unit' picks records from a .dyr file. Name it in 'dynamics'.")
        check_event_times(self.resolved().splits)
        return self
