"""A table with a profile for each load and generator, and each scenario's window of it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Complexes, Floats
from mlse.core.channels import ID_PATTERN, TIME
from mlse.core.errors import SettingsError, TableError, located, suggestion
from mlse.core.tables.table import columns, elapsed, frame_time, times
from mlse.formats.dataset import TEST
from mlse.formats.read_options import ReadOptions
from mlse.formats.recordings import read_recording
from mlse.grid.network import Grid
from mlse.simulation.plan import PlannedScenario, plan_scenarios
from mlse.simulation.series.recipe import Profiles, SeriesRecipe

COVARIATE = "covariate"
_NAME = re.compile(rf"(load|gen|{COVARIATE})\.({ID_PATTERN})\.(\w+)")
_QUANTITIES = {
    "load": ("p_mw", "q_mvar"),
    "gen": ("p_mw", "q_mvar", "vm_pu"),
    COVARIATE: ("value",),
}
_FORMS = "load.<bus>.p_mw or .q_mvar, gen.<bus>.p_mw, .q_mvar or .vm_pu, or covariate.<id>.value"
_MAX_GAP_STEPS = 4.5
"""The longest gap that is interpolated, in the table's usual steps: three missing rows."""
_SAME_TIME_S = 1e-6


class ProfileWindow(NamedTuple):
    """The profiles at one scenario's scans."""

    start: str | float
    """The first scan's time in the table, as the card records it."""
    time: NDArray[Any]
    """The scenario's ``time``: stamps if the table has them, or else seconds from 0."""
    values: Mapping[str, Floats]
    """By column."""

    @property
    def covariates(self) -> dict[str, Floats]:
        return {name: own for name, own in self.values.items() if name.startswith(COVARIATE)}

    def powers(self, grid: Grid, element: str, others: Complexes) -> Complexes:
        """``others``, (scans, buses) in per unit, with the profiles of ``load`` or ``gen`` put in.

        P with no Q keeps the case's power factor.
        """
        powers, case = others.copy(), grid.load if element == "load" else grid.generation
        for bus, label in enumerate(grid.bus_ids):
            if (p_mw := self.values.get(f"{element}.{label}.p_mw")) is not None:
                ratio = case[bus].imag / case[bus].real if case[bus].real else 0.0
                powers[:, bus] = p_mw * complex(1, ratio) / grid.base_mva
            if (q_mvar := self.values.get(f"{element}.{label}.q_mvar")) is not None:
                powers.imag[:, bus] = q_mvar / grid.base_mva
        return powers

    def set_points(self, grid: Grid, others: Floats) -> Floats:
        """``others``, (scans, buses), with the profiles of |V| put in at each one's whole node."""
        set_points = others.copy()
        for bus, label in enumerate(grid.bus_ids):
            if (vm_pu := self.values.get(f"gen.{label}.vm_pu")) is not None:
                set_points[:, grid.nodes == grid.nodes[bus]] = vm_pu[:, None]
        return set_points


@dataclass(frozen=True)
class ProfileTable:
    recipe: SeriesRecipe
    time: NDArray[Any]
    values: Mapping[str, Floats]
    content: bytes
    source: str

    def window(self, scenario: PlannedScenario) -> ProfileWindow:
        """The profiles, joined by straight lines. A covariate is empty in a long gap."""
        own = self.recipe.splits[scenario.split].groups[scenario.group].times
        start = self._starts[scenario.split, scenario.name]
        wanted, known = start + own, elapsed(self.time, self.time[0])
        longest = _MAX_GAP_STEPS * np.median(np.diff(known)) if len(known) > 1 else 0.0
        values = {}
        for name, column in self.values.items():
            has = ~np.isnan(column)
            rows = np.r_[-np.inf, known[has], np.inf]
            before = rows[np.searchsorted(rows, wanted + _SAME_TIME_S) - 1]
            in_gap = rows[np.searchsorted(rows, wanted - _SAME_TIME_S)] - before > longest
            if in_gap.any() and not name.startswith(COVARIATE):
                raise SettingsError(
                    f"{self.source}: {name} has no value at {self._label(wanted[in_gap][0])}, "
                    f"which {scenario.place} needs. Fill the gap, or choose another start."
                )
            values[name] = np.where(in_gap, np.nan, np.interp(wanted, known[has], column[has]))
        return ProfileWindow(self._label(start), self._at(wanted) if self._stamped else own, values)

    @property
    def _stamped(self) -> bool:
        return self.time.dtype.kind == "M"

    def _at(self, seconds: Floats) -> NDArray[Any]:
        """The table's times, this long after its first row."""
        span = np.round(seconds * 1e6).astype("timedelta64[us]") if self._stamped else seconds
        time: NDArray[Any] = self.time[0] + span
        return time

    def _label(self, seconds: float) -> str | float:
        (time,) = self._at(np.array([seconds]))
        if not self._stamped:
            return float(time)
        return str(np.datetime_as_string(time, "us")).removesuffix(".000000") + "Z"

    @cached_property
    def _starts(self) -> dict[tuple[str, str], float]:
        """By split and scenario, the seconds from the table's first row to its first scan."""
        spans, following = {}, 0.0
        last = float(elapsed(self.time[-1:], self.time[0])[0])
        for scenario in plan_scenarios(self.recipe):
            group = self.recipe.splits[scenario.split].groups[scenario.group]
            start = following
            if group.start is not None and scenario.number == 1:
                start = self._seconds(group.start, f"{self.source}: {scenario.place}.start")
            end, following = start + group.times[-1], start + group.scans * group.interval_s
            if start < -_SAME_TIME_S or end > last + _SAME_TIME_S:
                raise SettingsError(
                    f"{self.source}: runs from {self._label(0)} to {self._label(last)}, but "
                    f"{scenario.split}/{scenario.name} needs {self._label(start)} to "
                    f"{self._label(end)}. Give a longer table, another start, or fewer scans."
                )
            spans[scenario.split, scenario.name] = start, end
        self._check_apart(spans)
        return {key: start for key, (start, _) in spans.items()}

    def _seconds(self, start: str | float, place: str) -> float:
        with located(place, TableError):
            time = frame_time(start)
        if (time.dtype.kind == "M") != self._stamped:
            raise SettingsError(f"{place}: write it as the table's times, like {self._label(0)}.")
        return float(elapsed(time, self.time[0])[0])

    def _check_apart(self, spans: Mapping[tuple[str, str], tuple[float, float]]) -> None:
        tests = {key: span for key, span in spans.items() if key[0].startswith(TEST)}
        for seen, (first, last) in spans.items():
            for test, (start, end) in tests.items() if seen not in tests else ():
                if start <= last and first <= end:
                    raise SettingsError(
                        f"{self.source}: {'/'.join(test)} and {'/'.join(seen)} both hold "
                        f"{self._label(max(start, first))}, so the scores would be taken on data "
                        "that training has seen. Choose another start."
                    )


def read_profiles(
    profiles: Profiles, recipe: SeriesRecipe, grid: Grid, folder: Path, source: str
) -> ProfileTable:
    path = folder / Path(profiles.file).expanduser()
    source = f"{source}: profiles: {path}"
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SettingsError(
            f"{source}: cannot be read: {error.strerror}. "
            "A path in a recipe counts from the recipe's folder."
        ) from None
    with located(source, TableError):
        table = _read_table(path, profiles.reading or ReadOptions())
        names = tuple(str(name) for name in table.columns if name != TIME)
        for name in names:
            _check_column(grid, name)
        values = dict(zip(names, columns(table, names).T, strict=True))
        if not values:
            raise TableError(f"there is no profile. Add columns named {_FORMS}.")
        for name, column in values.items():
            if np.isnan(column).all():
                raise TableError(f"column '{name}' is empty. Fill it, or delete it.")
    return ProfileTable(recipe, times(table), values, content, source)


def _read_table(path: Path, options: ReadOptions) -> pd.DataFrame:
    try:
        return read_recording(path, options).table
    except TableError as error:
        if " --" not in str(error):
            raise
        raise TableError(f"{error} In a recipe, that keyword goes in profiles.reading.") from None


def _check_column(grid: Grid, name: str) -> None:
    match = _NAME.fullmatch(name)
    if match is None or match[3] not in _QUANTITIES[match[1]]:
        raise TableError(f"column '{name}' is no profile. Name it {_FORMS}, or delete it.")
    element, label, quantity = match.groups()
    if element == COVARIATE:
        return
    if label not in grid.bus_ids:
        raise TableError(
            f"column '{name}': the case has no bus '{label}'. {suggestion(label, grid.bus_ids)}"
        )
    if quantity == "vm_pu" and not grid.regulated[grid.bus_ids.index(label)]:
        raise TableError(
            f"column '{name}': nothing holds the voltage of bus {label}. Give its P and Q instead."
        )
