"""The plots of one scan at a time: voltage profile, residuals and network."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import QUANTITIES
from mlse.evaluation.report.explorer import PackedView
from mlse.evaluation.report.network_layout import layout, on_map

KINDS = tuple((e, quantity) for e in ("bus", "branch") for quantity in QUANTITIES[e])
"""The element and quantity of a channel, by the number that stands for them in a page."""
MAX_RESIDUALS = 3000  # a scan; each is an element of the page
_MAPPED_SHARE = 0.25  # of the buses; services and regulators often have no coordinates


class Nodes(NamedTuple):
    """What a page draws of a multiphase grid. The first three arrays are by node."""

    bus: Integers
    number: Integers
    phase: Integers
    """The number of the phase under which it is drawn, or 0."""
    wires: Integers
    """(conductors, 2): their nodes."""
    distances_km: Floats
    xy: Floats
    """With ``distances_km``, by bus. NaN where the circuit has no coordinates."""

    @property
    def has_map(self) -> bool:
        return bool(np.isfinite(self.xy).all(axis=1).mean() >= _MAPPED_SHARE)


class Network(NamedTuple):
    """The buses, branches and voltage limits that a page draws."""

    bus_ids: tuple[str, ...]
    branch_ids: tuple[str, ...]
    from_bus: Integers
    to_bus: Integers
    closed: Booleans
    vm_min_pu: Floats
    vm_max_pu: Floats
    nodes: Nodes | None = None


class Residuals(NamedTuple):
    """The measurement residuals of one scan. Each array is (measurements,)."""

    kind: Integers
    """An index into ``KINDS``."""
    position: Integers
    """The index of the measurement's bus or branch in the network."""
    sigmas: Floats
    """The weighted residuals, (z − h(x̂)) / σ."""
    rejected: Booleans
    wrong: Booleans
    """Whether the measurement is known to hold a gross error."""


@dataclass(frozen=True)
class ScanView:
    """The plots of one scan."""

    keys: tuple[str, ...]
    """The option of each selector that chooses this scan."""
    caption: str
    profiles: Mapping[str, Mapping[str, Floats]]
    """Arrays (buses,) by quantity, then by series.

    ``vm_pu`` and ``va_deg`` have ``estimate``, and any of ``std``, ``truth``, ``error`` and
    ``outside``, the probability of violating the limits. A multiphase grid has ``vm_pu`` by node,
    and ``unbalance`` by bus.
    """
    residuals: Residuals
    priority: tuple[float, ...]
    """When not all views fit, those of highest priority are kept."""


@dataclass(frozen=True)
class ScanExplorer:
    selectors: tuple[str, ...]
    network: Network
    views: tuple[PackedView, ...]
    offered: int
    """The number of scans before any was dropped to fit the budget."""

    @property
    def thinned(self) -> bool:
        return any(view.thinned for view in self.views)

    def content(self) -> dict[str, Any]:
        network, nodes, feeder = self.network, self.network.nodes, None
        if nodes is not None and nodes.has_map:
            x, y = on_map(nodes.xy, network.from_bus, network.to_bus).T
        else:
            x, y = layout(len(network.bus_ids), network.from_bus, network.to_bus).T
        arrays = {"x": x, "y": y, "from": network.from_bus, "to": network.to_bus}
        if nodes is not None:
            by_node = {"bus": nodes.bus, "number": nodes.number, "phase": nodes.phase}
            wires = {"near": nodes.wires[:, 0], "far": nodes.wires[:, 1]}
            feeder = _encoded(by_node | wires | {"distance": nodes.distances_km})
        return {
            "feeder": feeder,
            "isMap": nodes is not None and nodes.has_map,
            "ids": {"bus": network.bus_ids, "branch": network.branch_ids},
            "kinds": KINDS,
            "network": _encoded(arrays | {"closed": network.closed}),
            "limits": _encoded({"low": network.vm_min_pu, "high": network.vm_max_pu}),
            "views": [view.content for view in self.views],
        }


def pack_scan(view: ScanView) -> PackedView:
    residuals, kept = view.residuals, _drawn_residuals(view.residuals)
    # Whole numbers of this size are exact in float32.
    channel = residuals.position * len(KINDS) + residuals.kind
    flags = residuals.rejected + 2 * residuals.wrong
    content = {
        "keys": view.keys,
        "caption": view.caption,
        "profiles": {quantity: _encoded(series) for quantity, series in view.profiles.items()},
        "residuals": _encoded(
            {"channel": channel[kept], "sigmas": residuals.sigmas[kept], "flags": flags[kept]}
        ),
    }
    return PackedView(content, len(repr(content)), view.priority, len(kept) < len(channel))


def _drawn_residuals(residuals: Residuals) -> Integers:
    """The residuals to draw: all, or the marked and largest ones and an even sample of the rest."""
    if len(residuals.sigmas) <= MAX_RESIDUALS:
        return np.arange(len(residuals.sigmas))
    marked = residuals.rejected | residuals.wrong
    ranked = np.lexsort((-np.abs(residuals.sigmas), ~marked))
    half = MAX_RESIDUALS // 2
    rest = np.sort(ranked[half:])
    sample = rest[np.linspace(0, len(rest) - 1, half).astype(np.int64)]
    return np.sort(np.concatenate([ranked[:half], sample]))


def _encoded(arrays: Mapping[str, Any]) -> dict[str, str]:
    with np.errstate(over="ignore"):
        return {
            name: base64.b64encode(values.astype("<f4").tobytes()).decode()
            for name, values in arrays.items()
        }
