"""Observability analysis of a table's scans, and the meters that would restore it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from mlse.api.arguments import SettingsSource, read_settings, settings_source
from mlse.api.inspect.feeder_survey import FeederAnalysis
from mlse.core.arrays import Booleans, Integers
from mlse.core.clock import intervals_s
from mlse.core.errors import SettingsError
from mlse.core.settings import merge, resolve
from mlse.core.tables.table import as_table, columns, times
from mlse.estimators.voltages.interval_means import with_means
from mlse.estimators.voltages.network_state.stated import Stated
from mlse.estimators.voltages.scans import is_nonzero, meters_in, stated_std
from mlse.estimators.voltages.static.wls import WlsSettings
from mlse.grid.channels import all_channels
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.sites import sites_of
from mlse.grid.network import BusKind, Grid
from mlse.grid.observability import numerical, topological
from mlse.grid.observability.numerical import Observability
from mlse.grid.observability.placement import pmu_buses, pmu_channels, scada_meters, unobservable
from mlse.grid.zero_injections import zero_injection_buses


@dataclass(frozen=True)
class Pattern:
    """A set of meters, and its counts by the numerical method."""

    scans: list[int]
    """The rows that have these meters, counted from 1."""
    readings: int
    islands: int
    unobservable: int
    critical: int


@dataclass(frozen=True)
class Finding:
    """The result of the numerical or the topological method, in the case's own ids."""

    islands: list[list[str]]
    """The observable islands, largest first."""
    unobservable: list[str]
    no_angle: list[str]
    no_magnitude: list[str]
    critical: list[str]


@dataclass(frozen=True)
class Survey:
    """Every pattern in brief, the worst first, and one scan in full."""

    patterns: list[Pattern]
    scan: int
    zero_injections: list[str]
    out_of_service: list[str]
    numerical: Finding
    topological: Finding
    add_scada: list[str]
    add_pmus: list[str]
    verified: bool
    """Whether, with either addition, both methods find every bus observable."""
    by_node: bool = False
    """Whether it is of a multiphase grid. Its "buses" are then nodes, and it has one method."""


def survey(table: pd.DataFrame, grid: Grid, settings: SettingsSource, scan: int | None) -> Survey:
    """Analyse each set of meters in the table, and one scan in full.

    ``settings`` are those of ``wls``. ``scan`` counts from 1, and None takes the least observable.
    """
    values = merge({}, read_settings(settings))
    resolved = resolve(WlsSettings, values, settings_source("wls", settings))
    table = as_table(table)
    check_scan_number(scan, table)
    if isinstance(grid, Feeder):
        return _of_feeder(table, grid, resolved, scan)
    measured_in, groups = _meters(table, grid, resolved)
    patterns = [
        _pattern(grid, rows, *measured_in(rows[0] - 1))
        for rows in (groups if scan is None else [rows for rows in groups if scan in rows])
    ]
    patterns.sort(key=lambda pattern: (-pattern.unobservable, -pattern.critical))
    scan = scan or patterns[0].scans[0]
    channels, zero = measured_in(scan - 1)
    scada, pmus = scada_meters(grid, channels, zero), pmu_buses(grid, channels, zero)
    return Survey(
        patterns=patterns,
        scan=scan,
        zero_injections=_ids(grid, zero),
        out_of_service=_ids(grid, grid.kind == BusKind.OUT_OF_SERVICE),
        numerical=_finding(
            grid.bus_ids, grid.bus_in_service, numerical.analyse(grid, channels, zero)
        ),
        topological=_finding(
            grid.bus_ids, grid.bus_in_service, topological.analyse(grid, channels, zero)
        ),
        add_scada=list(scada),
        add_pmus=_ids(grid, pmus),
        verified=not any(
            unobservable(grid, method.analyse(grid, [*channels, *added], zero)).any()
            for added in (scada, pmu_channels(grid, pmus))
            for method in (numerical, topological)
        ),
    )


def _of_feeder(
    table: pd.DataFrame, grid: Feeder, settings: WlsSettings, scan: int | None
) -> Survey:
    case = settings.network_model(grid)
    meters = meters_in(case.network, tuple(table.columns.tolist()), settings.std)
    meters.check_any(grid)
    cells, stated = columns(table, meters.names), Stated()
    read = list(map(meters.scan, cells))
    read = with_means(case, settings.smart_meters, read, intervals_s(times(table)))
    alike: dict[object, tuple[FeederAnalysis, Integers, list[int]]] = {}
    for row, (own, states) in enumerate(
        zip(read, cells[:, len(meters.names) - len(meters.states) :], strict=True), 1
    ):
        stated = stated.after(case.network, meters.states, states, row)
        model, zero = case.in_state(stated.changes), case.zero_injections.copy()
        assert model.multiphase is not None
        slots = own.rows[is_nonzero(own.values, own.std)] // 2 - model.equations.first_injection
        zero[slots[(slots >= 0) & (slots < len(zero))]] = False
        rows = own.rows[model.multiphase.live[own.rows // 2]]
        key = (model.equations, model.settings[1].tobytes(), rows.tobytes(), zero.tobytes())
        alike.setdefault(key, (FeederAnalysis(model, model.multiphase, zero), rows, []))[2].append(
            row
        )

    sites, names, patterns = sites_of(grid), all_channels(case.network), {}
    labels = [sites.label(node) for node in range(len(sites.buses))]
    for analysis, rows, scans in alike.values():
        if scan is None or scan in scans:
            found = _finding(labels, analysis.equations.feeder.live, analysis.observability(rows))
            counts = len(rows), len(found.islands), len(found.unobservable), len(found.critical)
            patterns[scans[0]] = (Pattern(scans, *counts), found, analysis, rows)
    ranked = sorted(patterns.values(), key=lambda own: (-own[0].unobservable, -own[0].critical))
    worst, found, analysis, rows = ranked[0]
    scada = analysis.scada_rows(rows) if found.unobservable else rows[:0]
    pmus, own_slots = analysis.pmu_buses(rows), analysis.equations.unknowns
    injects = np.isin(np.arange(len(labels)), own_slots.pairs)
    injects[own_slots.nodes] |= ~analysis.zero[: len(own_slots.nodes)]
    return Survey(
        patterns=[own[0] for own in ranked],
        scan=scan or worst.scans[0],
        zero_injections=list(compress(labels, ~injects)),
        out_of_service=list(compress(labels, ~analysis.equations.feeder.live)),
        numerical=found,
        topological=found,
        add_scada=[names[row] for row in scada],
        add_pmus=[grid.bus_ids[bus] for bus in pmus],
        verified=all(
            analysis.is_observable(np.union1d(rows, added))
            for added in (scada, analysis.pmu_rows(pmus))
        ),
        by_node=True,
    )


def check_scan_number(scan: int | None, table: pd.DataFrame) -> None:
    if scan is not None and not 1 <= scan <= len(table):
        raise SettingsError(f"--scan {scan}: the table's scans are numbered 1 to {len(table)}.")


def _meters(
    table: pd.DataFrame, grid: Grid, settings: WlsSettings
) -> tuple[Callable[[int], tuple[list[str], Booleans]], list[list[int]]]:
    """A function from a row to its channels and zero injections; and the scans grouped by those."""
    meters = meters_in(grid, tuple(table.columns.tolist()), settings.std)
    meters.check_any(grid)
    channels, values = meters.channels, columns(table, meters.channels)
    read = ~np.isnan(values)
    zero = np.tile(zero_injection_buses(grid, settings.zero_injections), (len(table), 1))
    scans, nonzero = np.nonzero(is_nonzero(values, stated_std(grid, table, channels, settings.std)))
    buses = meters.rows[nonzero] // 2 - len(grid.bus_ids)
    injection = (buses >= 0) & (buses < len(grid.bus_ids))
    zero[scans[injection], buses[injection]] = False

    groups: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.packbits(np.hstack([read, zero]), axis=1)):
        groups.setdefault(key.tobytes(), []).append(row + 1)
    return lambda row: (list(compress(channels, read[row])), zero[row]), list(groups.values())


def _pattern(grid: Grid, scans: list[int], channels: list[str], zero: Booleans) -> Pattern:
    found = numerical.analyse(grid, channels, zero)
    islands = np.unique(found.islands[grid.kind != BusKind.OUT_OF_SERVICE])
    missing = int(unobservable(grid, found).sum())
    return Pattern(scans, len(channels), len(islands), missing, len(found.critical))


def _finding(ids: Sequence[str], in_service: Booleans, found: Observability) -> Finding:
    islands: dict[int, list[str]] = {}
    for bus in np.flatnonzero(in_service).tolist():
        islands.setdefault(int(found.islands[bus]), []).append(ids[bus])
    missing = in_service & ~(found.angle & found.magnitude)
    return Finding(
        islands=sorted(islands.values(), key=len, reverse=True),
        unobservable=list(compress(ids, missing)),
        no_angle=list(compress(ids, missing & ~found.angle)),
        no_magnitude=list(compress(ids, missing & ~found.magnitude)),
        critical=list(found.critical),
    )


def _ids(grid: Grid, buses: Booleans) -> list[str]:
    return list(compress(grid.bus_ids, buses))
