"""Which inertias the network learns, and which are weighted means of those.

An area's or the system's inertia is H = Σ Sᵢ Hᵢ / Σ Sᵢ over its machines, with the ratings S.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from mlse.core.arrays import Floats

_AGREEMENT = 1e-4


class Aggregates(NamedTuple):
    targets: list[int]
    """The indices of the inertias that the network learns."""
    weights: Floats
    """(targets, inertias): each inertia as a weighted mean of the targets."""
    mva: Floats
    """(inertias,), NaN where it is not known."""


def aggregates(inertias: tuple[str, ...], truth: Floats, card: Mapping[str, Any]) -> Aggregates:
    """The targets and weights, from the true inertias (windows, inertias) and a dataset's card.

    A machine's is NaN where it is off, and the means are then over the others.

    Where the card has no ratings, the weights come from non-negative least squares on the truths.
    An area or system that is no weighted mean of the machines, as when it counts motors, becomes
    a target of its own.
    """
    elements = [name.split(".")[:2] for name in inertias]
    machines = [index for index, (kind, _) in enumerate(elements) if kind == "gen"]
    cards = [_entry(inertias[index], card) for index in machines]
    areas = [str(entry.get("area")) if isinstance(entry, Mapping) else None for entry in cards]
    weights, mva = np.eye(len(inertias)), ratings(inertias, card)
    own = mva[machines]
    for index, (kind, name) in enumerate(elements):
        if kind == "gen" or not machines:
            continue
        shares = np.where([kind == "system" or area == name for area in areas], own, 0.0)
        if shares.sum() > 0 and _explains(truth, machines, shares / shares.sum(), index):
            mva[index], shares = shares.sum(), shares / shares.sum()
        else:
            if np.isnan(truth).any():
                continue
            shares = nnls(truth[:, machines], truth[:, index])[0]
            determined = np.linalg.matrix_rank(truth[:, machines]) < len(np.unique(truth, axis=0))
            if not (determined and _explains(truth, machines, shares, index)):
                continue
        weights[:, index] = 0.0
        weights[machines, index] = shares
    targets = np.flatnonzero(weights.diagonal()).tolist()
    return Aggregates(targets, weights[targets], mva)


def ratings(inertias: tuple[str, ...], card: Mapping[str, Any]) -> Floats:
    """The MVA of each inertia that is a machine's, where the card has it. The others are NaN."""
    return np.array([_rating(_entry(name, card)) for name in inertias])


def _entry(inertia: str, card: Mapping[str, Any]) -> object:
    (kind, name, _), entries = inertia.split("."), card.get("machines")
    return entries.get(name) if kind == "gen" and isinstance(entries, Mapping) else None


def _rating(entry: object) -> float:
    mva = entry.get("mva") if isinstance(entry, Mapping) else None
    return float(mva) if isinstance(mva, int | float) and 0 < mva < np.inf else np.nan


def _explains(truth: Floats, machines: list[int], shares: Floats, index: int) -> bool:
    """Whether this mean of the machines' inertias is the inertia ``index`` in every window."""
    running = np.isfinite(truth[:, machines]) @ shares / shares.sum()
    sums, stated = np.nan_to_num(truth[:, machines]) @ shares, np.nan_to_num(truth[:, index])
    return np.allclose(sums, running * stated, rtol=_AGREEMENT, atol=0.0)
