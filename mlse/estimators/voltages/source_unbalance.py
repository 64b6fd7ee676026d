"""A test over many scans of whether a feeder's source is unbalanced, where its circuit's is not.

Half a per cent of unbalance from upstream is usual, and moves every node by several σ. Yet it is
about one σ of a voltmeter, so one scan hides it. It shows at the head, before any load, as a
lasting difference between the residuals r = (z − h(x)) / σ of one bus's voltmeters. With e what is
left of r once a common change of voltage is fitted to them, and the weight w of each past scan,

    χ² = Σ (Σ w e)² / (Σ w² + τ² (Σ w)²)

has at most two degrees of freedom. τ is the share of a meter's σ that is steady. Rejected readings
count too, since a greater unbalance has them rejected.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlse.core.arrays import Floats, Integers
from mlse.estimators.voltages.line_lengths import lasting_share
from mlse.estimators.voltages.scans import Scan
from mlse.grid.feeders.meters import Meters

_KEPT = 1.0 - 1.0 / 30
# χ² is clear from the first. It stops at the second, so the alarm ends soon after its cause.
_CLEAR, _MOST = 20.0, 40.0
# One scan cannot raise the alarm. And no source is so far off, so that is a meter's fault.
_MOST_RESIDUAL, _FAULT_PU = 2.5, 0.05


class Head(NamedTuple):
    """The voltages that could be read on three-phase buses no further out than the first load."""

    places: Integers
    """By row of the grid's equations: its place among them, or −1."""
    sets: Integers
    """Which set of three each is in: of one bus, and to ground, to neutral or between lines."""
    phasors: sparse.csr_array
    """(voltages, nodes)."""


class Unbalance(NamedTuple):
    sums: Floats | None = None
    """(4, the head's voltages): Σ w e, Σ w, Σ w², and the last reading."""
    is_clear: bool = False

    def after(self, meters: Meters, scan: Scan, values: Floats) -> "Unbalance":
        """With one more scan. Its estimate's ``values`` begin with each node's |V| and degrees."""
        head = _head(meters)
        scan = scan.where(head.places[scan.rows] >= 0)
        if len(scan.rows) < 2:
            return self
        at, sums = head.places[scan.rows], np.zeros((4, len(head.sets)))
        sums = sums if self.sums is None else self.sums.copy()
        sizes, degrees = values[: 2 * head.phasors.shape[1]].reshape(-1, 2).T
        errors = scan.values - np.abs(head.phasors @ (sizes * np.exp(1j * np.radians(degrees))))[at]
        sets, count = head.sets[at], len(head.sets)
        # Readings that are held between scans repeat their noise, which is no new evidence.
        is_new = np.bincount(sets, scan.values != sums[3, at], count)[sets] > 0
        sums[3, at], is_used = scan.values, is_new & (np.abs(errors) < _FAULT_PU)
        at, sets, errors, gains = (own[is_used] for own in (at, sets, errors, 1.0 / scan.std))
        weights = gains**2 / np.bincount(sets, gains**2, count)[sets]
        left = (errors - np.bincount(sets, weights * errors, count)[sets]) * gains
        sums[:3] *= [[_KEPT], [_KEPT], [_KEPT**2]]
        sums[0, at] += np.clip(left, -_MOST_RESIDUAL, _MOST_RESIDUAL)
        sums[1:3, at] += 1.0
        variances = np.maximum(sums[2] + (lasting_share(scan) * sums[1]) ** 2, 1.0)
        chi2 = np.bincount(head.sets, sums[0] ** 2 / variances)
        sums[0] *= np.sqrt(_MOST / np.maximum(chi2, _MOST))[head.sets]
        return Unbalance(sums, bool(chi2.max() > _CLEAR))


@lru_cache(maxsize=8)
def _head(meters: Meters) -> Head:
    case, (pair_buses, kinds, _) = meters.unknowns.case, meters.pairs
    first_load = case.distances_km[case.injects].min(initial=np.inf)
    near = meters.three_phase[case.distances_km[meters.three_phase] <= first_load]
    buses, nodes = np.r_[case.circuit.node_bus, pair_buses], len(case.circuit.node_bus)
    groups = meters.voltages.start + np.arange(len(buses))
    own = np.flatnonzero(np.isin(buses, near) & ~meters.is_low[groups])
    places = np.full(2 * sum(meters.sizes), -1)
    places[2 * groups[own]] = np.arange(len(own))
    keys = 3 * buses + np.r_[np.zeros(nodes, np.int64), 1 + kinds // 3]
    phasors = sparse.vstack([sparse.eye_array(nodes), meters.mixing], "csr")[own]
    return Head(places, np.unique(keys[own], return_inverse=True)[1], phasors)
