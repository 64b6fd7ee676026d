"""A split's scans, as the trainers of bus-voltage estimators read them."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.core.channels import STD, TRUE
from mlse.core.clock import intervals_s
from mlse.core.errors import DatasetError
from mlse.core.quantities import DEAD_VOLTAGE, wrap_degrees
from mlse.core.tables.table import columns, times
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.states import changed_buses
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.stated import Stated
from mlse.estimators.voltages.scans import (
    Conditions,
    Meters,
    Scan,
    drop_impossible_voltages,
    meters_in,
)
from mlse.estimators.voltages.settings import DefaultStd, GridSettings
from mlse.estimators.voltages.unit_checks import check_units
from mlse.formats.channel_tables import blaming
from mlse.formats.dataset import Dataset
from mlse.grid.channels import all_channels, row_scales
from mlse.grid.equations import measurement_function
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.implied import implied_by
from mlse.grid.network import Grid
from mlse.grid.switching import Changes

_MIN_ERRORS = 20
_MAD_TO_STD = 1.4826
# A measurement this near its truth, relative to its size or to 1, is a rounded copy with no noise.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class History:
    grid: Grid
    defaults: DefaultStd
    tables: tuple[pd.DataFrame, ...]

    def noise(self) -> dict[str, float]:
        """Each measured channel's σ: from its errors' median, or else as stated, or the default."""
        errors, stated, found = defaultdict(list), defaultdict(list), {}
        largest: dict[str, float] = {}
        for table in self.tables:
            meters = self._meters(table)
            values, true, std = (
                columns(table, tuple(name + suffix for name in meters.channels)).T
                for suffix in ("", TRUE, STD)
            )
            for at, name in enumerate(meters.channels):
                if np.isfinite(values[at]).any():
                    gaps = values[at] - true[at]
                    errors[name].append(wrap_degrees(gaps) if name.endswith("_deg") else gaps)
                    largest[name] = max(largest.get(name, 0.0), np.nanmedian(np.abs(values[at])))
                    stated[name].append(std[at])
                    found[name] = float(meters.default_std[at])
        for name in found:
            sizes, given = (np.abs(np.concatenate(parts[name])) for parts in (errors, stated))
            rounding = _ROUNDING * max(largest[name], 1.0)
            if np.isfinite(sizes).sum() >= _MIN_ERRORS and np.nanmedian(sizes) > rounding:
                found[name] = _MAD_TO_STD * float(np.nanmedian(sizes))
            elif np.isfinite(given).any():
                found[name] = float(np.nanmedian(given))
        return found

    def series(self, noise: dict[str, float]) -> list[list[Scan]]:
        """Each table's scans, with ``noise`` as the σ of channels that state none."""
        series = []
        for table in self.tables:
            meters = self._meters(table).with_noise(noise)
            scans = map(meters.scan, columns(table, meters.names), times(table))
            series.append([drop_impossible_voltages(self.grid, scan)[0] for scan in scans])
        return series

    def conditions(self) -> list[list[Conditions]]:
        """Each table's times and covariates, scan by scan."""
        series = []
        for table in self.tables:
            names = self._meters(table).covariates
            covariates = (dict(zip(names, row, strict=True)) for row in columns(table, names))
            series.append(list(map(Conditions, times(table), covariates)))
        return series

    def intervals_s(self) -> list[Floats]:
        return [intervals_s(times(table)) for table in self.tables]

    def usual_channels(self) -> list[str]:
        """The channels that more than half of the scans measure."""
        counts = Counter[str]()
        for table in self.tables:
            names = self._meters(table).channels
            read = np.isfinite(columns(table, names)).sum(axis=0).tolist()
            counts.update(dict(zip(names, read, strict=True)))
        return [name for name, count in counts.items() if 2 * count > sum(map(len, self.tables))]

    def check_measurements_change(self, where: Path) -> None:
        """Refuse a frozen or empty export, which would teach that the grid never moves."""
        firsts: dict[str, float] = {}
        for table in self.tables:
            names = self._meters(table).channels
            for name, cells in zip(names, columns(table, names).T, strict=True):
                read = cells[np.isfinite(cells)]
                if len(read) and (read != firsts.setdefault(name, read[0])).any():
                    return
        fault = "no reading ever changes" if firsts else "the tables hold no readings"
        raise DatasetError(f"{where}: {fault}, so there is nothing to learn. Check the export.")

    def states(self, *, true: bool = False) -> list[list[Changes]]:
        """Each table's network states, scan by scan. With ``true``, a ``.true`` column wins."""
        series = []
        for table in self.tables:
            bare = (str(name).removesuffix(TRUE * true) for name in table.columns)
            names = meters_in(self.grid, tuple(dict.fromkeys(bare)), self.defaults).states
            # A true state holds like a stated one, and so a later statement does not end it.
            cells = columns(table, tuple(n + TRUE * (true and n + TRUE in table) for n in names))
            stated, states = Stated(), []
            for number, row in enumerate(cells, 1):
                stated = stated.after(self.grid, names, row, number)
                states.append(stated.changes)
            series.append(states)
        return series

    def true_injections(self, specified: SpecifiedInjections) -> list[Floats]:
        """Each table's true specified injections, (scans, buses, 2), or NaN where unknown.

        A bus that has lost its supply shows nothing of what it would draw, and so is unknown.
        """
        series, dead = [], ~specified.live
        for table, states in zip(self.tables, self.states(true=True), strict=True):
            values = np.empty((len(table), len(dead), 2))
            given = (
                _at_nodes(equations, table) if (equations := specified.model.multiphase) else None
            )
            for state in set(states):
                scans = np.array([each == state for each in states])
                own = SpecifiedInjections(specified.model.in_state(state))
                if given is None:
                    values[scans] = _truth(own, table[scans], self._meters(table).rows)
                else:
                    values[scans] = [_feeder_truth(own, *scan) for scan in given[scans]]
                values[np.ix_(scans, changed_buses(specified, own))] = np.nan
            # A reference's angle is only a frame, and a bus with no supply has no values.
            values[:, specified.pinned, 1] = 0.0
            values[:, dead] = np.where(specified.is_power, 0.0, [1.0, 0.0])[dead]
            series.append(values)
        return series

    def _meters(self, table: pd.DataFrame) -> Meters:
        return meters_in(self.grid, tuple(table.columns.tolist()), self.defaults)


def alike_in_state(case: SpecifiedInjections, state: Changes) -> SpecifiedInjections | None:
    """The specified injections in another state, unless that changes what some bus specifies."""
    own = SpecifiedInjections(case.model.in_state(state)) if state else case
    return None if changed_buses(case, own).any() else own


def _truth(specified: SpecifiedInjections, table: pd.DataFrame, metered: Integers) -> Floats:
    """The true u (scans, buses, 2) in per unit: as given, or as the true voltages imply."""
    grid, equations, names = specified.grid, specified.model.equations, all_channels(specified.grid)
    buses = len(grid.bus_ids)
    rows = np.arange(4 * buses)
    given = columns(table, tuple(names[row] + TRUE for row in rows)) / row_scales(grid, rows)
    voltages, powers = given.reshape(len(table), 2, buses, 2).swapaxes(0, 1)
    voltages[voltages[:, :, 0] < DEAD_VOLTAGE] = np.nan
    firsts = np.unique(grid.nodes, return_index=True)[1]
    groups = equations.groups.select(equations.first_injection + np.arange(buses))
    sizes = _sizes_in_nodes(specified, metered)
    by_node = sparse.csr_array((np.ones(buses), (grid.nodes, np.arange(buses))))
    for scan in np.flatnonzero(np.isnan(powers).any(axis=(1, 2))):
        unknowns = np.zeros((equations.slots, 2))
        unknowns[: equations.nodes] = voltages[scan, firsts, ::-1]
        lost = np.isnan(unknowns.sum(axis=1))[groups.slots]
        implied = measurement_function(groups, unknowns, equations.nodes)[0]
        implied[np.logical_or.reduceat(lost, groups.starts[:-1])] = np.nan
        unknown = np.isnan(powers[scan])
        rest = by_node @ (implied - np.where(unknown, 0.0, powers[scan]))
        shares = np.abs(sizes) * unknown
        shares /= np.maximum(by_node @ shares, 1e-300)[grid.nodes]
        shares[(sizes < 0) & (shares < 1.0 - _ROUNDING)] = np.nan
        powers[scan][unknown] = (rest[grid.nodes] * shares)[unknown]
    return given[:, specified.rows]


def _at_nodes(equations: FeederEquations, table: pd.DataFrame) -> Complexes:
    """(scans, 2, nodes): a multiphase grid's true voltages and powers. Those not needed are NaN."""
    feeder, nodes, names = (
        equations.feeder,
        equations.unknowns.nodes,
        all_channels(equations.feeder),
    )
    groups = np.r_[equations.voltages.start + nodes, equations.meters.node_powers[nodes]]
    rows = (2 * groups[:, None] + np.arange(2)).ravel()
    given = columns(table, tuple(names[row] + TRUE for row in rows)) / row_scales(feeder, rows)
    voltages, powers = given.reshape(len(table), 2, len(nodes), 2).swapaxes(0, 1)
    found = np.full((len(table), 2, len(feeder.live)), complex(np.nan))
    found[:, 0, nodes] = voltages[:, :, 0] * np.exp(1j * voltages[:, :, 1])
    found[:, 1, nodes] = powers @ [1, 1j]
    return found


def _feeder_truth(specified: SpecifiedInjections, voltages: Complexes, powers: Complexes) -> Floats:
    """The true u of one scan of a multiphase grid, (slots, 2)."""
    feeder, equations = specified.model.feeder, specified.model.multiphase
    assert feeder is not None and equations is not None
    unknowns, injections = implied_by(equations).state(feeder, voltages, powers)
    return np.where(specified.is_power, injections, unknowns[:, 1:])


def _sizes_in_nodes(specified: SpecifiedInjections, metered: Integers) -> Floats:
    """(buses, 1): by what the buses that links join share their injection.

    Voltages show only the sum, and the shares move no voltage. But where a meter tells such buses
    apart, made-up shares would contradict it. Those sizes are negative.
    """
    grid, model = specified.grid, specified.model
    sizes = np.abs(grid.load) + np.abs(grid.generation) + _ROUNDING
    sizes[model.zero_injections] = _ROUNDING**3
    groups = model.equations.groups.select(metered // 2)
    sees_link = groups.slots >= model.equations.nodes
    seen = model.group_nodes[metered // 2].repeat(np.diff(groups.starts))[sees_link]
    sizes[np.isin(grid.nodes, seen) & ~model.zero_injections] *= -1.0
    return np.reshape(sizes, (-1, 1))


def read_history(
    data: Dataset, split: str, model: NetworkModel, settings: GridSettings, source: str
) -> History:
    """A split's tables, checked for their units. The ``source`` "readings" drops the truth."""
    tables = []
    for scenario in data.scenarios(split):
        table = scenario.read()
        with blaming(scenario.path):
            meters = meters_in(model.network, tuple(table.columns.tolist()), settings.std)
            if settings.check_units and meters.channels:
                check_units(model, meters, columns(table, meters.channels))
            History(model.network, settings.std, (table,)).states()  # Names a state out of range.
        if source == "readings":
            table = table[[name for name in table if not str(name).endswith(TRUE)]]
        tables.append(table)
    return History(model.network, settings.std, tuple(tables))


def mean_and_scales(specified: SpecifiedInjections, values: Floats) -> tuple[Floats, Floats]:
    """The mean and scale of each specified injection, from true values (scans, buses, 2)."""
    powers = np.sqrt(np.mean(values**2, axis=0))
    # What the case calls a zero injection need not be one in the data.
    used = specified.is_zero & (powers > 1e-6 * np.max(powers * specified.is_power))
    scales = np.where(used, powers, specified.scales(powers))
    return values.mean(axis=0) * (~specified.is_zero | used), scales


def scaled(values: Floats, scales: Floats) -> Floats:
    """``values / scales``, and zero where the scale is zero."""
    return np.divide(values, scales, out=np.zeros(values.shape), where=scales > 0)
