"""Estimates of inertia beside their truth, a row per window, and their scores."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import TIME, TRUE, parse_column
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import columns, times
from mlse.evaluation.scores import Score
from mlse.evaluation.scoring import (
    accuracy_scores,
    has_error_bars,
    status_codes,
    status_scores,
    whole_state,
)

SYSTEM, AREA, MACHINE = "system", "area", "machine"
LEVELS = {SYSTEM: "system", AREA: "area", MACHINE: "gen"}
"""The quantities of the scores, and the element that each one pools."""
_METRICS = ("mape", "bias_percent", "max_error_percent")


@dataclass(frozen=True)
class Windows:
    """Estimated and true H in seconds, as arrays (windows, channels). NaN is an empty cell."""

    channels: tuple[str, ...]
    values: Floats
    truth: Floats
    std: Floats | None = None
    status: Integers | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, estimate: Estimate) -> Self:
        """An estimate's windows, each with the truth in the frame that has its time stamp."""
        values = estimate.values
        # With no rating, a method gives only the energy.
        energies = tuple(values.filter(like=".energy_mws").columns)
        channels = max(inertia_channels(values.columns), energies, key=len)
        frames = np.searchsorted(times(table), times(estimate.time.to_frame(TIME)))
        truth = true_inertia(table, channels)[np.minimum(frames, len(table) - 1)]
        return cls(
            channels,
            values[list(channels)].to_numpy(),
            truth,
            estimate.std[list(channels)].to_numpy() if has_error_bars(estimate) else None,
            status_codes(estimate.status),
        )

    @classmethod
    def refused(cls, table: pd.DataFrame) -> Self:
        """One failed window, so that a table which gave no estimate still counts."""
        channels = true_channels(table)
        empty = np.full((1, len(channels)), np.nan)
        truth = true_inertia(table, channels)[-1:]
        return cls(channels, empty, truth, empty, np.array([Status.FAILED], dtype=np.int64))

    def at(self, level: str) -> Booleans:
        """Which channels belong to a level."""
        return np.array([c.startswith(f"{LEVELS[level]}.") for c in self.channels], dtype=np.bool_)

    def with_constants(self, constants: Mapping[str, float]) -> Self:
        """The same windows with a constant estimate for each channel, as the baseline gives."""
        row = np.array([constants.get(channel, np.nan) for channel in self.channels])
        return replace(self, values=np.tile(row, (len(self.values), 1)), std=None, status=None)


def inertia_channels(names: Iterable[str]) -> tuple[str, ...]:
    parsed = (parse_column(str(name)) for name in names)
    return tuple(c.channel for c in parsed if c and c.quantity == "h_s" and not c.suffix)


def true_channels(table: pd.DataFrame) -> tuple[str, ...]:
    """The inertia channels whose truth a table has."""
    names = map(str, table.columns)
    return inertia_channels(name.removesuffix(TRUE) for name in names if name.endswith(TRUE))


def true_inertia(table: pd.DataFrame, channels: Iterable[str]) -> Floats:
    """The true H, (frames, channels), empty where the table has no positive value."""
    truth = columns(table, tuple(channel + TRUE for channel in channels))
    return np.where(truth > 0, truth, np.nan)


def element_label(channel: str) -> str:
    """A channel's element in words, such as ``Machine 3`` for ``gen.3.h_s``."""
    element, name, _ = channel.split(".")
    return {"system": "System", "area": f"Area {name}", "gen": f"Machine {name}"}[element]


def score(windows: Windows) -> list[Score]:
    """The relative errors 100 (Ĥ − H) / H, pooled over all the elements of each level."""
    parts: list[Score] = []
    for level in LEVELS:
        chosen = windows.at(level)
        true = windows.truth[:, chosen]
        std = None if windows.std is None else windows.std[:, chosen]
        parts += accuracy_scores(level, windows.values[:, chosen] - true, true, std, _METRICS)
    return [*whole_state(parts), *parts, *status_scores(windows.status)]
