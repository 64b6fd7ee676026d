"""Pooling a machine's windows, over which its energy does not change.

Each window gives y = ln E, with an error c that is chance and an error b that is steady. With
weights w in proportion to 1 / (c² + b²), which sum to 1,

    ŷ = Σ w y,        σ² = k Σ w² c² + (Σ w b)²

where k allows for windows that overlap. If the windows scatter more than chance would make them,
the first term grows to match.
"""

from typing import NamedTuple

import numpy as np

# A window this many standard deviations from the pool is of other machines, as when one meter
# covers a plant and a unit stops. Only so much of the steady error differs between windows.
_CHANGE, _VARYING = 3.5, 0.5


class Sample(NamedTuple):
    """One window's fit of one machine."""

    end: float
    """When the window ends, in seconds."""
    log_energy: float
    chance: float
    steady: float


Pool = tuple[Sample, ...]


def joined(pool: Pool, new: Sample, pool_s: float) -> Pool:
    """The pool with this window, less those that ended ``pool_s`` ago. A change empties it."""
    if pool := tuple(old for old in pool if new.end - old.end < pool_s):
        mean, chance, steady = pooled(pool, 1.0)
        spread = np.linalg.norm([chance, new.chance, _VARYING * steady, _VARYING * new.steady])
        if abs(new.log_energy - mean) > _CHANGE * spread:
            pool = ()
    return (*pool, new)


def pooled(pool: Pool, overlap: float) -> tuple[float, float, float]:
    """ŷ, and its two errors. ``overlap`` is the window's length over the hop."""
    _, values, chance, steady = np.transpose(pool)
    weights = 1 / (chance**2 + steady**2)
    weights /= weights.sum()
    mean = weights @ values
    scatter = weights**2 @ (values - mean) ** 2 * len(pool) / max(len(pool) - 1, 1)
    variance = max(weights**2 @ chance**2, scatter) * np.clip(overlap, 1, len(pool))
    return float(mean), float(np.sqrt(variance)), float(weights @ steady)
