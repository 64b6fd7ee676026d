"""The settings of ``inertia-event``, and those that a scenario's card gives."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from mlse.core.errors import suggestion
from mlse.estimators.inertia.ratings import RatedSettings

SLOWEST_FRAMES_PER_S = 0.5


class InertiaEventSettings(RatedSettings):
    """The grid and the disturbance. ``machines`` lists every machine that was running before it."""

    frequency_hz: PositiveFloat
    """The nominal frequency."""
    system_mva: PositiveFloat | None = None
    """In place of ``machines``: the sum of the ratings that stay connected. Only H needs either."""
    tripped: str | None = None
    """The machine that was lost. Terminal P shows it too."""
    size_mw: float | None = None
    """The generation that was lost; negative for lost load. Terminal P makes it needless."""
    size_relative_std: float | None = Field(default=None, ge=0.0, le=1.0)
    """How far the imbalance on the machines may be from the size: a relative deviation."""
    load_relief: float | None = Field(default=None, gt=-1.0, lt=1.0)
    """The share of the size that the loads shed at once, as their voltages fall."""
    load_mw: PositiveFloat | None = None
    """In place of ``load_relief``: the whole load, whose relief follows from ``bus.<id>.vm_pu``."""
    load_exponent: float = Field(default=1.0, ge=0.0, le=3.0)
    """The power of the voltage to which that load is proportional."""
    frequency_delay_s: float | None = Field(default=None, ge=-0.25, le=0.25)
    """How far the PMUs' frequency lags their phasors. Without it, the lag is measured."""
    after_s: float | None = Field(default=None, ge=3.0, le=600.0)
    """How long after the onset the nadir is sought, and the row is given."""
    inputs: Literal["auto", "frequency"] = "auto"
    """``auto`` reads terminal P, Q and V where a table has them."""
    min_change_hz: PositiveFloat = 0.02
    """A disturbance that moves the frequency by less is passed over."""
    frame_rate: float | None = Field(default=None, ge=SLOWEST_FRAMES_PER_S)
    """``estimate`` takes it from the table if it is not given. ``step`` needs it."""

    @field_validator("tripped", mode="before")
    @classmethod
    def _as_text(cls, name: Any) -> Any:
        return str(name) if type(name) is int else name

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.machines and self.system_mva is not None:
            raise ValueError("Give either machines.<id>.mva for each machine, or system_mva.")
        if self.load_relief is not None and self.load_mw is not None:
            raise ValueError("Give either load_relief, or load_mw to find it from the voltages.")
        if self.size_mw == 0:
            raise ValueError("size_mw is 0. Give the generation that was lost, or minus the load.")
        if self.tripped is not None:
            if self.system_mva is not None:
                raise ValueError("system_mva leaves the lost machine out already. Remove tripped.")
            if self.machines and self.tripped not in self.machines:
                hint = suggestion(self.tripped, self.machines)
                raise ValueError(f"tripped: there is no machine '{self.tripped}'. {hint}")
            if len(self.machines) == 1:
                raise ValueError("tripped is the only machine. List the others under machines.")
        return self


def recorded_trip(scenario_card: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a scenario's first generator trip gives. Its time is not among them."""
    for event in scenario_card.get("events", ()):
        if event.get("kind") == "generator-trip":
            return {"tripped": event.get("machine"), "size_mw": event.get("p_mw") or None}
    return {}
