"""Which scans the explorer shows, and what it shows of each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlse.core.arrays import Floats, Integers
from mlse.core.errors import listing
from mlse.core.quantities import wrap_degrees
from mlse.core.results import Status
from mlse.core.tables.table import columns, times
from mlse.estimators.voltages.network_state.stated import Stated
from mlse.estimators.voltages.scans import meters_in, stated_std
from mlse.estimators.voltages.settings import DefaultStd
from mlse.evaluation.report.explorer import BUDGET, PackedView
from mlse.evaluation.report.scan_explorer import (
    KINDS,
    Network,
    Nodes,
    Residuals,
    ScanExplorer,
    ScanView,
    pack_scan,
)
from mlse.evaluation.voltages.static.voltages import (
    QUANTITIES,
    VA,
    VM,
    GridEstimator,
    Truth,
    Voltages,
)
from mlse.grid.channels import channel_rows, channel_values, rows_by_channel
from mlse.grid.equations import State, equations_of
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.feeders.sites import sites_of, unbalance_pct
from mlse.grid.network import Grid
from mlse.grid.switching import in_state
from mlse.metrics.errors import max_error

EXPLORER_TEXT = (
    "One scan at a time: the voltage profile with its 95% interval and limits, each bus's "
    "probability of being outside them, the residuals, and the network, which is laid out from its "
    "connections and is not a map."
)
_FEEDER_TEXT = (
    "One scan at a time: each phase's voltage against distance, with the limits dashed, and a "
    "split-phase service under the phase that feeds it. Then each bus's worst phase: its "
    "probability of being outside the limits, and its place {}."
)
_PLACES = ("in the network, which is laid out from its connections", "on the circuit's own map")

MAX_SCANS = 500
"""The most scans of one table that a report draws. A longer list is no use in a selector."""
_CHARACTERS_PER_ELEMENT = 36  # its id, its limits and its place in the drawing


def explorer_text(explorer: ScanExplorer) -> str:
    nodes = explorer.network.nodes
    return EXPLORER_TEXT if nodes is None else _FEEDER_TEXT.format(_PLACES[nodes.has_map])


def plot_budget(grid: Grid) -> float:
    """The characters that are left for scans once the network is in the page."""
    network = _CHARACTERS_PER_ELEMENT * (len(grid.bus_ids) + len(grid.branch_ids))
    network += _CHARACTERS_PER_ELEMENT * len(grid.live) if isinstance(grid, Feeder) else 0
    return max(BUDGET - network, 1)


def scan_explorer(
    grid: Grid, selectors: tuple[str, ...], views: Sequence[PackedView], offered: int
) -> ScanExplorer:
    branches = grid.from_bus, grid.to_bus, grid.closed
    network = Network(grid.bus_ids, grid.branch_ids, *branches, grid.vm_min_pu, grid.vm_max_pu)
    if isinstance(grid, Feeder):
        circuit, phases = grid.circuit, grid.supply_phases * sites_of(grid).is_scored
        places = (grid.distances_km, circuit.xy)
        wires = grid.wires[np.equal(*phases[grid.wires].T)]
        nodes = Nodes(circuit.node_bus, circuit.node_phase, phases, wires, *places)
        network = network._replace(nodes=nodes)
    return ScanExplorer(selectors, network, tuple(views), offered)


def scan_views(
    estimator: GridEstimator,
    table: pd.DataFrame,
    voltages: Voltages,
    truth: Truth,
    gross_errors: Sequence[frozenset[str]] | None,
    keys: tuple[str, ...],
    share: float,
) -> list[PackedView]:
    """The scans of highest priority that fit in ``share`` characters, in order. At least one."""
    grid, status, rejected = estimator.grid, voltages.status, voltages.rejected
    assert status is not None and rejected is not None and voltages.reasons is not None
    errors = {quantity: truth.errors(voltages, quantity) for quantity in QUANTITIES}
    worst = np.nan_to_num(max_error(errors[VM].T))
    # A failed scan has nothing to draw, so only the first may push out others.
    severity = status.copy()
    severity[np.flatnonzero(status == Status.FAILED)[1:]] = -1
    ranked = np.lexsort((-worst, -severity))[:MAX_SCANS]

    known = rows_by_channel(grid)
    channels = tuple(str(name) for name in table.columns if name in known)
    names, (kinds, positions) = np.array(channels, dtype=object), _places(grid, channels)
    chosen = table.iloc[ranked].reset_index(drop=True)
    readings = chosen[list(channels)].to_numpy(float)
    # The method's setting ``std`` scales the residuals of measurements that state no σ.
    default_std = getattr(getattr(estimator, "settings", None), "std", DefaultStd())
    std = stated_std(grid, chosen, channels, default_std)

    views: dict[int, PackedView] = {}
    states = _stated_grids(grid, table)
    time, outside = times(table), voltages.outside_limits(grid)
    for scan, values, sigma in zip(ranked.tolist(), readings, std, strict=True):
        read, wrong = ~np.isnan(values), gross_errors[scan] if gross_errors else frozenset()
        residual = residuals(
            states[scan], channels, values, *(voltages.values[q][scan] for q in (VM, VA))
        )
        marks = (
            np.array([n in marked for n in names[read]], bool) for marked in (rejected[scan], wrong)
        )
        label = Status(status[scan]).label
        profiles = {q: _profile(voltages, truth, errors[q], q, scan) for q in QUANTITIES}
        if outside is not None:
            profiles[VM]["outside"] = outside[scan]
        if isinstance(grid, Feeder):
            shares = unbalance_pct(grid, *(voltages.values[q][scan, None] for q in (VM, VA)))
            profiles[VM].pop("truth", None)
            profiles = {VM: profiles[VM], "unbalance": {"estimate": shares[0]}}
        view = ScanView(
            keys=(*keys, f"{scan + 1}: {_time_label(time[scan])}, {label}"),
            caption=_caption(label, voltages.reasons[scan], int(read.sum()), rejected[scan], wrong),
            profiles=profiles,
            residuals=Residuals(kinds[read], positions[read], (residual / sigma)[read], *marks),
            priority=(float(severity[scan]), float(worst[scan])),
        )
        packed = pack_scan(view)
        if (share := share - packed.size) < 0 and views:
            break
        views[scan] = packed
    return [views[scan] for scan in sorted(views)]


def _stated_grids(grid: Grid, table: pd.DataFrame) -> list[Grid]:
    """By scan: the grid in the state that the table gives."""
    names = meters_in(grid, tuple(table.columns.tolist()), DefaultStd()).states
    stated, grids = Stated(), []
    for row, cells in enumerate(columns(table, names), start=1):
        stated = stated.after(grid, names, cells, row)
        grids.append(in_state(grid, stated.changes))
    return grids


def residuals(
    grid: Grid, channels: Sequence[str], readings: Floats, vm_pu: Floats, va_deg: Floats
) -> Floats:
    """One scan's measurement residuals r = z − h(x̂), in the table's units.

    A residual is NaN if h needs an unobservable voltage, or the current in a zero-impedance link.
    """
    equations, rows = equations_of(grid), channel_rows(grid, channels)
    voltages = np.asarray(vm_pu * np.exp(1j * np.radians(va_deg)), complex)
    if isinstance(grid, Feeder):
        fitted = channel_values(grid, State(voltages, voltages[:0]), channels)
    else:
        empty = np.ones(equations.slots, dtype=bool)
        empty[grid.nodes] = np.isnan(voltages)
        links = np.zeros(equations.slots - equations.nodes, dtype=np.complex128)
        fitted = channel_values(grid, State(np.nan_to_num(voltages, nan=1.0), links), channels)
        groups = equations.groups
        fitted[np.logical_or.reduceat(empty[groups.slots], groups.starts[:-1])[rows // 2]] = np.nan
    # A magnitude may be known where its angle is not.
    own = rows - equations.voltage_rows.start
    direct = (own >= 0) & (own < 2 * len(voltages))
    fitted[direct] = np.column_stack([vm_pu, va_deg]).ravel()[own[direct]]
    angles = np.array([channel.endswith("_deg") for channel in channels], dtype=bool)
    return np.where(angles, wrap_degrees(readings - fitted), readings - fitted)


def _places(grid: Grid, channels: Sequence[str]) -> tuple[Integers, Integers]:
    """Each channel's kind, and the position of its bus or branch."""
    ids = {"bus": grid.bus_ids, "branch": grid.branch_ids}
    at = {element: {label: i for i, label in enumerate(labels)} for element, labels in ids.items()}
    parts = [channel.split(".") for channel in channels]
    return (
        np.array([KINDS.index((element, quantity)) for element, _, quantity in parts], np.int64),
        np.array([at[element][label] for element, label, _ in parts], np.int64),
    )


def _profile(
    voltages: Voltages, truth: Truth, errors: Floats, quantity: str, scan: int
) -> dict[str, Floats]:
    series = {"estimate": voltages.values[quantity][scan]}
    if voltages.std is not None:
        series["std"] = voltages.std[quantity][scan]
    if np.isfinite(true := truth.values[quantity][scan]).any():
        # Drawn on the estimate's side of ±180°.
        near = series["estimate"] - errors[scan]
        series |= {"truth": np.where(np.isnan(near), true, near), "error": errors[scan]}
    return series


def _time_label(time: np.datetime64 | float) -> str:
    return f"{pd.Timestamp(time)} UTC" if isinstance(time, np.datetime64) else f"{time:.14g} s"


def _caption(
    status: str, reason: str, readings: int, rejected: frozenset[str], wrong: frozenset[str]
) -> str:
    text = f"Status: {status}. Readings: {readings:,}."
    if codes := [code for code in reason.split() if not code.startswith("rejected:")]:
        text += f" Reasons: {listing(codes)}."
    for title, names in (("Rejected", rejected), ("True gross errors", wrong)):
        text += f" {title}: {listing(sorted(names))}." if names else ""
    return text
