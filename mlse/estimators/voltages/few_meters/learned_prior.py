"""``learned-prior``: the most probable voltages under a learned distribution of injections."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mlse.core.estimator import ModelRecord
from mlse.core.record import stored_number
from mlse.core.results import Status
from mlse.estimators.voltages.few_meters.conditions import Regression
from mlse.estimators.voltages.few_meters.drift import Pace
from mlse.estimators.voltages.few_meters.estimator import PriorEstimator
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.scans import Conditions
from mlse.estimators.voltages.settings import GridSettings
from mlse.formats.stored_grid import grid_in, grid_record
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import Grid

METHOD = "learned-prior"
METHOD_VERSION = 3
"""A model has the first that can hold it: 2 has a regression, and 3 a multiphase grid."""
_PACE = Pace(memory_scans=100, trust_scans=24.0, scales=(1.0,), delay_scans=6)


@dataclass(frozen=True)
class LearnedPrior(PriorEstimator):
    record: ModelRecord = field(kw_only=True, repr=False)
    _is_trained = True

    @property
    def usual_channels(self) -> tuple[str, ...]:
        """The channels that more than half of the training scans measure."""
        return tuple(self.record.parameters["usual_channels"])

    def _features(self, conditions: Conditions) -> dict[str, float]:
        """A model heeds only what it was trained with."""
        return self.regression.known(conditions) if self.regression else {}


def to_record(
    grid: Grid,
    settings: GridSettings,
    prior: Prior,
    noise: Mapping[str, float],
    usual_channels: Sequence[str],
    regression: Regression | None = None,
) -> ModelRecord:
    parameters = {
        "settings": settings.model_dump(mode="json", include=set(GridSettings.model_fields)),
        "impedance_std": prior.impedance_std,
        "usual_channels": list(usual_channels),
        "delay_scans": _PACE.delay_scans,
    }
    version = 3 if isinstance(grid, Feeder) else 1
    record = grid_record(METHOD, version, grid, noise, parameters, prior.arrays())
    return regression.added_to(record) if regression else record


def from_record(record: ModelRecord) -> LearnedPrior:
    grid, parameters = grid_in(record), record.parameters
    settings = GridSettings.model_validate(parameters["settings"])
    model = settings.network_model(grid)
    prior = Prior.from_arrays(record.arrays, buses := len(model.grid.bus_ids))
    impedance_std = stored_number(parameters["impedance_std"], "impedance_std", zero=True)
    # A model that was stored with no delay keeps the estimates that it gave.
    delay = int(stored_number(parameters.get("delay_scans", 0), "delay_scans", zero=True))
    if not set(parameters["usual_channels"]) <= set(record.inputs):
        raise ValueError("its usual channels are not among its inputs")
    regression = Regression.in_record(record, buses)
    return LearnedPrior(
        METHOD,
        model,
        settings,
        replace(prior, impedance_std=impedance_std),
        noise=parameters["noise"],
        when_widened=Status.OUT_OF_RANGE,
        regression=regression,
        pace=_PACE._replace(delay_scans=delay),
        record=record,
    )
