"""The codes that say why a row of bus voltages is not ``ok``."""

from collections.abc import Sequence

from mlse.core.arrays import Integers

NO_MEASUREMENTS, NO_CONVERGENCE = "no-measurements", "no-convergence"
SINGULAR, LINE_IMPEDANCES, SOURCE_UNBALANCE = "singular", "line-impedances", "source-unbalance"
PHASE_LOST = "phase-lost"
MODEL_MISMATCH, UNCHECKED, PRIOR_WIDENED = "model-mismatch", "unchecked", "prior-widened"
RESTART, GAP, FORECAST_FILLS, LAGGING = "restart", "gap", "forecast-fills", "lagging"

# How many subjects a row names for one code. Readings at fault are each a job for someone.
_MOST_NAMED, _MOST_FAULTS = 20, 200
_FAULTS = ("frozen", "rejected")


def about(code: str, names: Sequence[str], places: Integers) -> tuple[str, ...]:
    """``code:name`` for the names at these places. A long list ends with ``code:12-more``."""
    most = _MOST_FAULTS if code in _FAULTS else _MOST_NAMED
    named = tuple(f"{code}:{names[place]}" for place in places[:most].tolist())
    return named if len(places) <= most else (*named, f"{code}:{len(places) - most}-more")


def that_hold(conditions: dict[str, bool]) -> tuple[str, ...]:
    return tuple(code for code, holds in conditions.items() if holds)
