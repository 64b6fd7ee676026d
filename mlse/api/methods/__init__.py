"""The table of methods. Each function imports a method's code when it is first needed."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from mlse.api.methods import families
from mlse.api.methods.method import (
    Builder,
    Configured,
    Learned,
    Loader,
    Method,
    Needs,
    Trainer,
    on_grid,
)
from mlse.api.methods.plugins.plugin import installed
from mlse.api.methods.plugins.rows import plugin_method
from mlse.core.errors import SettingsError, suggestion


def _gp_ukf() -> Loader:
    from mlse.estimators.generators import gp_ukf

    return gp_ukf


def _train_gp_ukf() -> Trainer[Any]:
    from mlse.learning.generators.trainer import GpUkfSettings, train

    return Trainer(GpUkfSettings, lambda _: train)


def _model_ukf() -> Builder[Any]:
    from mlse.estimators.generators.model_ukf import ModelUkfSettings, build, settings_from_card

    return Builder(ModelUkfSettings, lambda settings, _: build(settings), settings_from_card)


def _inertia_net() -> Loader:
    from mlse.estimators.inertia.net import record

    return record


def _train_inertia_net() -> Trainer[Any]:
    from mlse.learning.inertia.trainer import InertiaNetSettings, train

    return Trainer(InertiaNetSettings, lambda _: train)


def _inertia_event() -> Builder[Any]:
    from mlse.estimators.inertia.event.estimator import build
    from mlse.estimators.inertia.event.settings import InertiaEventSettings
    from mlse.estimators.inertia.ratings import settings_from_card

    return Builder(InertiaEventSettings, lambda settings, _: build(settings), settings_from_card)


def _inertia_swing() -> Builder[Any]:
    from mlse.estimators.inertia.ratings import settings_from_card
    from mlse.estimators.inertia.swing.estimator import InertiaSwing, InertiaSwingSettings

    return Builder(
        InertiaSwingSettings, lambda settings, _: InertiaSwing(settings), settings_from_card
    )


def _static(name: str, summary: str) -> Configured:
    def builder() -> Builder[Any]:
        from mlse.estimators.voltages.static import huber, lav, linear_pmu, tracking, wls

        builders: dict[str, Builder[Any]] = {
            "wls": on_grid(wls.WlsSettings, wls.build),
            "linear-pmu": on_grid(linear_pmu.LinearPmuSettings, linear_pmu.build),
            "lav": on_grid(lav.LavSettings, lav.build),
            "huber": on_grid(huber.HuberSettings, huber.build),
            "tracking": on_grid(tracking.TrackingSettings, tracking.build),
        }
        return builders[name]

    return Configured(summary, families.scans, Needs.GRID_AND_ANY_LAYOUT, builder)


def _completion() -> Builder[Any]:
    from mlse.estimators.voltages.few_meters.completion import CompletionSettings, build

    return on_grid(CompletionSettings, build)


def _learned_prior() -> Loader:
    from mlse.estimators.voltages.few_meters import learned_prior

    return learned_prior


def _train_learned_prior() -> Trainer[Any]:
    from mlse.learning.voltages.few_meters.trainer import LearnedPriorSettings, train

    return Trainer(LearnedPriorSettings, lambda network: partial(train, grid=network.grid))


def _fase() -> Loader:
    from mlse.estimators.voltages.fase import estimator

    return estimator


def _train_fase() -> Trainer[Any]:
    from mlse.learning.voltages.fase.trainer import FaseTrainingSettings, train

    return Trainer(FaseTrainingSettings, lambda network: partial(train, grid=network.grid))


def _gm_pse() -> Builder[Any]:
    from mlse.estimators.voltages.gm_pse.estimator import build
    from mlse.estimators.voltages.gm_pse.settings import GmPseSettings

    return on_grid(GmPseSettings, build)


def _topology() -> Builder[Any]:
    from mlse.estimators.topology.estimator import TopologySettings, build

    return Builder(TopologySettings, lambda settings, network: build(settings, network.layout))


METHODS: Mapping[str, Method] = {
    "gp-ukf": Learned(
        "Generator states, with no machine parameters",
        families.generators,
        Needs.NOTHING,
        _gp_ukf,
        _train_gp_ukf,
        extras=("train",),
    ),
    "model-ukf": Configured(
        "Generator states, from known parameters", families.generators, Needs.NOTHING, _model_ukf
    ),
    "inertia-net": Learned(
        "Inertia from ambient data",
        families.inertia,
        Needs.NOTHING,
        _inertia_net,
        _train_inertia_net,
        extras=("train",),
    ),
    "inertia-swing": Configured(
        "Each metered machine's inertia from ambient data, with no model",
        families.inertia,
        Needs.NOTHING,
        _inertia_swing,
    ),
    "inertia-event": Configured(
        "Inertia from a disturbance", families.inertia, Needs.NOTHING, _inertia_event
    ),
    "wls": _static("wls", "Bus voltages by weighted least squares"),
    "linear-pmu": _static("linear-pmu", "Bus voltages from phasors alone"),
    "lav": _static("lav", "Bus voltages by least absolute value"),
    "huber": _static("huber", "Bus voltages with Huber's robust loss"),
    "tracking": _static("tracking", "Bus voltages, each scan started from the last"),
    "completion": Configured(
        "Bus voltages from few meters, by matrix completion",
        families.scans,
        Needs.GRID,
        _completion,
    ),
    "learned-prior": Learned(
        "Bus voltages from few meters, and what past loads were like",
        families.scans,
        Needs.GRID,
        _learned_prior,
        _train_learned_prior,
        adjustable=("check_units", "follow_switching", "power_quality", "smart_meters"),
    ),
    "fase": Learned(
        "Bus voltages over time, with a forecast",
        families.series,
        Needs.GRID,
        _fase,
        _train_fase,
        adjustable=("check_units", "follow_switching", "forecast"),
    ),
    "gm-pse": Configured(
        "The same, as Zhao et al. and Hassanzadeh define it", families.series, Needs.GRID, _gm_pse
    ),
    "topology": Configured(
        "Which nodes of a substation form one bus", families.substations, Needs.LAYOUT, _topology
    ),
}


def method_names() -> list[str]:
    """The built-in methods and the installed plug-ins, none of which is imported."""
    return list(dict.fromkeys([*METHODS, *installed()]))


def find_method(name: str) -> Method:
    """The built-in method of this name, or else the plug-in, which is then imported."""
    if isinstance(name, str) and name in METHODS:
        return METHODS[name]
    if name not in (names := method_names()):
        raise SettingsError(f"There is no method '{name}'. {suggestion(str(name), names)}")
    return plugin_method(name)
