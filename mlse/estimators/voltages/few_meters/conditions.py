"""What the time and the covariates of a scan say of its specified injections.

    E[u] = μ + W (φ − φ̄)

The features φ are harmonics of the day, a few more for the weekend, and the covariates. One that a
scan lacks is unknown, so its column of W, times its usual spread, joins the prior's factors.
"""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from pydantic import AfterValidator

from mlse.core.arrays import Floats
from mlse.core.estimator import ModelRecord
from mlse.core.record import stored_array
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.scans import Conditions

DAY_S = 86_400.0
_HARMONICS, _WEEKEND_HARMONICS, _SATURDAY = 4, 2, 5
_KEY, _BY_FEATURE = "regression", ("centre", "spread", "low", "high")
# Beyond the range of training, a feature's effect may be wrong by this share of the excess.
_EXTRAPOLATION = 0.3
# Further out than this many ranges, a value is a sensor's fault or a code for none.
_MOST_RANGES = 20.0


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"'{name}' is no time zone. Give one like Europe/Berlin") from None
    return name


Timezone = Annotated[str, AfterValidator(_known_zone)]


def features_of(conditions: Conditions, timezone: str) -> dict[str, float]:
    """The features that are known, by name. Times in seconds tell nothing of the day."""
    found = {name: float(x) for name, x in conditions.covariates.items() if np.isfinite(x)}
    if isinstance(conditions.time, np.datetime64):
        local = pd.Timestamp(conditions.time, tz="UTC").tz_convert(timezone)
        angle = 2.0 * np.pi * (3600 * local.hour + 60 * local.minute + local.second) / DAY_S
        found["weekend"] = weekend = float(local.dayofweek >= _SATURDAY)
        for order in range(1, _HARMONICS + 1):
            for name, wave in (("cos", np.cos(order * angle)), ("sin", np.sin(order * angle))):
                found[f"day.{name}{order}"] = float(wave)
                if order <= _WEEKEND_HARMONICS:
                    found[f"weekend.{name}{order}"] = weekend * float(wave)
    return found


def has_clock(features: Container[str]) -> bool:
    return "day.cos1" in features


def is_covariate(feature: str) -> bool:
    return feature.startswith("covariate.")


@dataclass(frozen=True, eq=False)
class Regression:
    """Arrays are by feature, but for the weights."""

    timezone: str
    names: tuple[str, ...]
    weights: Floats
    """W, (buses, 2, features)."""
    centre: Floats
    """φ̄."""
    spread: Floats
    """The σ of a feature that is missing."""
    low: Floats
    high: Floats
    """With ``low``, the range that W was learned on."""

    @classmethod
    def in_record(cls, record: ModelRecord, buses: int) -> "Regression | None":
        if _KEY not in record.parameters:
            return None
        plain, arrays = record.parameters[_KEY], record.arrays
        names = tuple(map(str, plain["features"]))
        weights = stored_array(arrays, f"{_KEY}.weights", buses, 2, len(names))
        rest = (stored_array(arrays, f"{_KEY}.{name}", len(names)) for name in _BY_FEATURE)
        return cls(_known_zone(str(plain["timezone"])), names, weights, *rest)

    def added_to(self, record: ModelRecord) -> ModelRecord:
        plain = {_KEY: {"timezone": self.timezone, "features": list(self.names)}}
        arrays = {f"{_KEY}.{name}": getattr(self, name) for name in ("weights", *_BY_FEATURE)}
        return replace(
            record,
            method_version=max(record.method_version, 2),
            parameters={**record.parameters, **plain},
            arrays={**record.arrays, **arrays},
        )

    def features(self, conditions: Conditions) -> Floats:
        """φ, with NaN for what the scan lacks."""
        known = features_of(conditions, self.timezone)
        values = np.array([known.get(name, np.nan) for name in self.names])
        return np.where(
            self._excess(values) > _MOST_RANGES * (self.high - self.low), np.nan, values
        )

    def known(self, conditions: Conditions) -> dict[str, float]:
        """The same by name, less what the scan lacks."""
        pairs = zip(self.names, self.features(conditions).tolist(), strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    def shift(self, conditions: Conditions) -> Floats:
        """W (φ − φ̄), (buses, 2)."""
        return self.weights @ np.nan_to_num(self.features(conditions) - self.centre)

    def given(self, prior: Prior, conditions: Conditions) -> Prior:
        """The prior of a scan, from that of the residuals."""
        values = self.features(conditions)
        doubt = np.where(np.isnan(values), self.spread, _EXTRAPOLATION * self._excess(values))
        shift = self.weights @ np.nan_to_num(values - self.centre)
        return moved(prior, shift, (self.weights * doubt)[:, :, doubt > 0])

    def _excess(self, values: Floats) -> Floats:
        return np.abs(values - np.clip(values, self.low, self.high))


def moved(prior: Prior, shift: Floats, factors: Floats) -> Prior:
    """A copy with its mean shifted, and more factors. What has no leeway stays as it is."""
    free = prior.leeway > 0
    factors = np.concatenate([prior.factors, factors * free[:, :, None]], axis=2)
    return replace(prior, mean=prior.mean + shift * free, factors=factors)
