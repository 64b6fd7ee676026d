"""The settings of ``mlse train inertia-net``."""

from typing import Literal

from pydantic import Field, PositiveFloat

from mlse.estimators.inertia.ratings import RatedSettings

WIDTH = 48


class InertiaNetSettings(RatedSettings):
    """The window, the features and the network. A rating in ``machines`` wins over a dataset's."""

    inputs: Literal["auto", "frequency"] = "auto"
    """``auto`` reads terminal P, Q and V where the tables have them; ``frequency`` never does."""
    window_s: PositiveFloat = 60.0
    hop_s: PositiveFloat | None = None
    """The time from one window's end to the next. Half a window, if it is not given."""
    modes: int = Field(default=8, ge=1, le=64)
    """How many EOFs of the frequency channels are kept."""
    neighbours: int = Field(default=6, ge=0, le=64)
    """How many of the nearest frequency channels a machine's swing pair reads."""
    swing: bool | None = None
    """Whether the fit of ``inertia-swing`` is a feature and a check. It takes some milliseconds a
    machine, so by default it is only on grids of up to 20."""
    members: int = Field(default=5, ge=1, le=64)
    width: int | None = Field(default=None, ge=2, le=1024)
    """WIDTH, or twice that where units may stop."""
    epochs: int = Field(default=20, ge=1)
