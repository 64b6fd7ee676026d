"""Each method's estimator and held-out tables, from the built-in recipes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mlse
from benchmarks.troubles.outcomes import Case
from mlse.api.methods import METHODS
from mlse.api.models import open_estimator
from mlse.formats.dataset import Dataset

_SWITCHING = ("fault", "line-trip")
# With the recipe's four PMUs some reading is critical, so no row would be ok to begin with.
_PMUS = {"splits.test-pmu.meters.pmus": [2, 4, 5, 6, 7, 8, 9, 11, 13]}
_SCANS = ("ieee14-scans", _PMUS, ("test-hybrid",))
_FEEDER = ("case33bw-few-meters", {"scans": 40, "splits.train.scans": 250}, ("test-50",))
_SERIES = ("ieee30-series", {"splits.test-pmu.scans": 100}, ("test", "test-pmu"))
_GENERATORS = ("ieee14-generators", {}, ("test",))
_STATIONS = {
    "splits.validation.count": 0,
    "splits.test-1pct.groups.cases.cases": 8,
    "splits.test-telemetry-1pct.sensors.frames": 30,
}
RECIPES: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    "gp-ukf": _GENERATORS,
    "model-ukf": _GENERATORS,
    "inertia-net": ("ieee14-inertia", {}, ("test",)),
    "inertia-swing": ("ieee14-inertia", {}, ("test",)),
    "inertia-event": ("ieee39-trips", {"splits.validation.count": 0}, ("test-trips",)),
    "wls": _SCANS,
    "linear-pmu": ("ieee14-scans", _PMUS, ("test-pmu",)),
    "lav": _SCANS,
    "huber": _SCANS,
    "tracking": _SCANS,
    "completion": _FEEDER,
    "learned-prior": _FEEDER,
    "fase": _SERIES,
    "gm-pse": _SERIES,
    "topology": ("ieee14-substations", _STATIONS, ("test-telemetry-1pct",)),
}
"""By method: the recipe, its settings, and the splits whose tables are troubled."""


def cases(method: str, seed: int, folder: Path, jobs: int) -> list[Case]:
    """A method's cases. Its dataset and its training are kept in ``folder``."""
    recipe, settings, splits = RECIPES[method]
    data = mlse.simulate(
        recipe, folder / f"{recipe}-{seed}", settings=settings, seed=seed, jobs=jobs
    )
    if not METHODS[method].learns:
        return cases_of(open_estimator(method, dataset=data), data, splits)
    if not (run := folder / f"{method}-{seed}").exists():
        mlse.train(method, data, out=run, seed=seed, jobs=jobs)
    return cases_of(mlse.load(run), data, splits)


def cases_of(estimator: Any, data: Dataset, splits: tuple[str, ...]) -> list[Case]:
    told = getattr(estimator, "for_scenario", lambda card: estimator)
    scenarios = (scenario for split in splits for scenario in data.scenarios(split))
    return [Case(told(s.card), s.read(), _switched_s(s.card)) for s in scenarios]


def _switched_s(card: Mapping[str, Any]) -> float:
    events = card.get("events", ())
    return min((e["time_s"] for e in events if e["kind"] in _SWITCHING), default=math.inf)
