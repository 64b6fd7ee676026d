"""Estimates of inertia beside their truth, a row per window, and their scores."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import TIME, TRUE, parse_column
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import columns, elapsed, times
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
ENERGY = "energy_mws"
UNITS = {"h_s": "s", ENERGY: "MW·s"}
_METRICS = ("mape", "bias_percent", "max_error_percent")


@dataclass(frozen=True)
class Windows:
    """Estimates and truths as arrays (windows, channels). NaN is an empty cell.

    Each element has one channel: its energy in MW·s, or else its H in seconds.
    """

    channels: tuple[str, ...]
    values: Floats
    truth: Floats
    """0 for a unit that is off, which has no relative error and is not scored."""
    std: Floats | None = None
    status: Integers | None = None
    seconds: Floats | None = None
    """(windows,): when each ends, from the table's first frame."""
    units: Mapping[str, Floats] = field(default_factory=dict)
    """Each machine's true energy (windows,), by its id."""

    @classmethod
    def of(cls, table: pd.DataFrame, estimate: Estimate) -> Self:
        """An estimate's windows, each with the truth in the frame that has its time stamp."""
        values, time = estimate.values, times(table)
        channels = _preferred(inertia_channels(values.columns), true_channels(table))
        ends = times(estimate.time.to_frame(TIME))
        last = table.iloc[np.minimum(np.searchsorted(time, ends), len(table) - 1)]
        return cls(
            channels,
            values[list(channels)].to_numpy(),
            true_inertia(last, channels),
            estimate.std[list(channels)].to_numpy() if has_error_bars(estimate) else None,
            status_codes(estimate.status),
            elapsed(ends, time[0]),
            _unit_energies(last),
        )

    @classmethod
    def refused(cls, table: pd.DataFrame) -> Self:
        """One failed window, so that a table which gave no estimate still counts."""
        channels = _preferred(true_channels(table), true_channels(table))
        empty, failed = np.full((1, len(channels)), np.nan), np.array([Status.FAILED], np.int64)
        seconds = elapsed(times(table)[-1:], times(table)[0])
        truth = true_inertia(table[-1:], channels)
        return cls(channels, empty, truth, empty, failed, seconds, _unit_energies(table[-1:]))

    def at(self, level: str) -> Booleans:
        """Which channels belong to a level."""
        return np.array([c.startswith(f"{LEVELS[level]}.") for c in self.channels], dtype=np.bool_)

    def with_constants(self, constants: Mapping[str, float]) -> Self:
        """The same windows with a constant estimate for each channel, as the baseline gives."""
        row = np.array([constants.get(channel, np.nan) for channel in self.channels])
        return replace(self, values=np.tile(row, (len(self.values), 1)), std=None, status=None)

    def known_units(self, areas: Mapping[str, str]) -> Self:
        """The system's and the areas' energies as an operator adds them up: the true energies of
        the machines that run. ``areas`` has each machine's."""
        sums: dict[str, Any] = {}
        for machine, energy in self.units.items():
            for element in ("system.all", f"area.{areas.get(machine)}"):
                sums[f"{element}.{ENERGY}"] = sums.get(f"{element}.{ENERGY}", 0.0) + energy
        kept = [at for at, channel in enumerate(self.channels) if channel in sums]
        channels, truth = tuple(self.channels[at] for at in kept), self.truth[:, kept]
        values = np.reshape([sums[channel] for channel in channels], truth.T.shape).T
        return replace(self, channels=channels, values=values, truth=truth, std=None, status=None)


def inertia_channels(names: Iterable[str]) -> tuple[str, ...]:
    """The channels of H and of energy, of the elements that are scored."""
    parsed = (c for c in map(parse_column, map(str, names)) if c and not c.suffix)
    return tuple(c.channel for c in parsed if c.quantity in UNITS and c.element in LEVELS.values())


def _preferred(channels: Sequence[str], truths: Container[str]) -> tuple[str, ...]:
    """One of each element's channels: the one that has a truth, and else the energy."""
    chosen: dict[str, str] = {}
    for channel in sorted(channels, key=lambda c: (c in truths, c.endswith(ENERGY))):
        chosen[channel.rpartition(".")[0]] = channel
    return tuple(channel for channel in channels if channel in chosen.values())


def _unit_energies(table: pd.DataFrame) -> dict[str, Floats]:
    names = [c for c in true_channels(table) if c.startswith("gen.") and c.endswith(ENERGY)]
    return dict(
        zip((name.split(".")[1] for name in names), true_inertia(table, names).T, strict=True)
    )


def unit_of(channel: str) -> str:
    return UNITS[channel.rpartition(".")[2]]


def true_channels(table: pd.DataFrame) -> tuple[str, ...]:
    """The inertia channels whose truth a table has."""
    names = map(str, table.columns)
    return inertia_channels(name.removesuffix(TRUE) for name in names if name.endswith(TRUE))


def true_inertia(table: pd.DataFrame, channels: Iterable[str]) -> Floats:
    """The truths, (frames, channels). An energy may be 0, but an H of 0 is empty."""
    names = tuple(channel + TRUE for channel in channels)
    truth, energies = columns(table, names), [name.endswith(ENERGY + TRUE) for name in names]
    return np.where((truth > 0) | ((truth == 0) & np.array(energies, np.bool_)), truth, np.nan)


def element_label(channel: str) -> str:
    """A channel's element in words, such as ``Machine 3`` for ``gen.3.h_s``."""
    element, name, _ = channel.split(".")
    return {"system": "System", "area": f"Area {name}", "gen": f"Machine {name}"}[element]


def score(windows: Windows) -> list[Score]:
    """The relative errors 100 (x̂ − x) / x, pooled over all the running elements of each level."""
    parts: list[Score] = []
    for level in LEVELS:
        chosen = windows.at(level)
        true = np.where(windows.truth > 0, windows.truth, np.nan)[:, chosen]
        std = None if windows.std is None else windows.std[:, chosen]
        parts += accuracy_scores(level, windows.values[:, chosen] - true, true, std, _METRICS)
    return [*whole_state(parts), *parts, *status_scores(windows.status)]
