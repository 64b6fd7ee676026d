"""Where to draw each bus of a network that has no coordinates."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from mlse.core.arrays import Floats, Integers

_PIVOTS = 60
_MAX_REFINED = 400  # buses; refining costs their square
_SWEEPS = 120
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_GAP = 1.5  # between islands, in branch lengths
_JITTER = 0.3


def layout(buses: int, from_bus: Integers, to_bus: Integers) -> Floats:
    """Bus positions (buses, 2), in which a branch is about 1 long. The layout is deterministic."""
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(buses, buses)).tocsr()
    labels = connected_components(graph, directed=False)[1]
    parts = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    parts.sort(key=len, reverse=True)
    shapes = [_pivot_mds(graph[p][:, p]) if len(p) > 1 else np.zeros((1, 2)) for p in parts]

    # The parts go on shelves, the largest first.
    sizes = np.array([np.ptp(shape, axis=0) + _GAP for shape in shapes])
    width = max(sizes[:, 0].max(), np.sqrt(2 * sizes.prod(axis=1).sum()))
    positions, left, top, height = np.empty((buses, 2)), 0.0, 0.0, 0.0
    for part, shape, size in zip(parts, shapes, sizes, strict=True):
        if left + size[0] > width:
            left, top, height = 0.0, top - height, 0.0
        positions[part] = shape - (shape[:, 0].min() - left, shape[:, 1].max() - top)
        left, height = left + size[0], max(height, size[1])
    return positions


def on_map(xy: Floats, from_bus: Integers, to_bus: Integers) -> Floats:
    """The case's coordinates from their own corner. A bus with none takes its nearest one's."""
    buses, placed = len(xy), np.flatnonzero(np.isfinite(xy).all(axis=1))
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(buses, buses)).tocsr()
    nearest = dijkstra(graph, False, placed, True, unweighted=True, min_only=True)[2]
    return np.asarray(xy[np.where(nearest < 0, placed[0], nearest)] - xy[placed].min(axis=0))


def _pivot_mds(graph: csr_array) -> Floats:
    """Positions of one island by pivot MDS (Brandes and Pich 2007), refined if it is small.

    C is the double-centred matrix of squared hop counts from each bus to a few far-apart pivots.
    The positions are C v₁ and C v₂, with v the leading eigenvectors of CᵀC.
    """
    size = graph.shape[0]
    hops, nearest = np.empty((size, min(size, _PIVOTS))), np.full(size, np.inf)
    for column in hops.T:
        column[:] = dijkstra(graph, directed=False, indices=nearest.argmax(), unweighted=True)
        nearest = np.minimum(nearest, column)
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    positions = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    positions *= hops.max() / np.ptp(positions[:, 0])
    # Buses that hang from the same one have the same hop counts, and would hide each other.
    turns = _GOLDEN_ANGLE * np.arange(size)
    positions += _JITTER * np.column_stack([np.cos(turns), np.sin(turns)])
    if size > _MAX_REFINED:
        return np.asarray(positions)
    return _majorise_stress(positions, dijkstra(graph, directed=False, unweighted=True))


def _majorise_stress(positions: Floats, hops: Floats) -> Floats:
    """Stress majorisation (Gansner, Koren and North 2004), which spreads out near neighbours.

    It minimises Σ (‖xᵢ − xⱼ‖ − dᵢⱼ)² / dᵢⱼ² over the pairs of buses, with d their hop counts.
    """
    inverse = np.divide(1.0, hops, out=np.zeros_like(hops), where=hops > 0)
    weights = inverse**2
    # The constant fixes the centre, which the stress leaves free.
    solver = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(hops))
    for _ in range(_SWEEPS):
        points = positions[:, 0] + 1j * positions[:, 1]
        pull = inverse / np.maximum(np.abs(points[:, None] - points), 1e-9)
        positions = solver @ (pull.sum(axis=1)[:, None] * positions - pull @ positions)
    return positions
