"""The families of methods. Each function imports a family's code when it is first needed."""

from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mlse.api.arguments import Network
from mlse.api.methods.method import Family
from mlse.api.outside import Outside, name_of
from mlse.core.channels import BUS_FORECAST, GEN_DERIVED, GEN_STATES, parse_column
from mlse.core.errors import EstimatorError, TableError, listing
from mlse.core.progress import Progress
from mlse.core.results import Estimate
from mlse.formats.dataset import Dataset
from mlse.parallel.jobs import Jobs

if TYPE_CHECKING:
    from mlse.evaluation.result import Evaluation


def generators() -> Family[Any]:
    from mlse.evaluation.generators import estimate_page, evaluate

    return Family(
        evaluate.evaluate, estimate_page.estimate_report, evaluate.MAIN, evaluate.BASELINES
    )


def inertia() -> Family[Any]:
    from mlse.evaluation.inertia import estimate_page, evaluate

    return Family(
        evaluate.evaluate, estimate_page.estimate_report, evaluate.MAIN, evaluate.BASELINES
    )


def scans() -> Family[Any]:
    from mlse.evaluation.voltages.static import estimate_page, evaluate

    return Family(
        evaluate.evaluate, estimate_page.estimate_report, evaluate.MAIN, evaluate.BASELINES
    )


def series() -> Family[Any]:
    from mlse.evaluation.voltages.series import estimate_page, evaluate

    return Family(
        evaluate.evaluate, estimate_page.estimate_report, evaluate.MAIN, evaluate.BASELINES
    )


def substations() -> Family[Any]:
    from mlse.evaluation.topology import estimate_page, evaluate

    return Family(
        evaluate.evaluate, estimate_page.estimate_report, evaluate.MAIN, evaluate.BASELINES
    )


_SCORED = {
    generators: {("gen", quantity) for quantity in (*GEN_STATES, *GEN_DERIVED)},
    inertia: set(product(("system", "area", "gen"), ("h_s", "energy_mws"))),
    series: {("bus", quantity) for quantity in BUS_FORECAST},
    scans: {("bus", "vm_pu"), ("bus", "va_deg")},
    substations: {("node", "bus"), ("breaker", "closed"), ("breaker", "p_closed")},
}
"""What each family scores. An estimate belongs to the first of which it has a channel."""


def of_outside() -> Family[Any]:
    """The family of a plug-in: whichever scores the channels that it returns."""

    def evaluate(
        estimator: Any,
        dataset: Dataset,
        *,
        jobs: Jobs,
        progress: Progress,
        skip: Container[str] = (),
    ) -> "Evaluation":
        from mlse.evaluation.comparison import compared

        name = name_of(estimator)
        outside, family = placed(Outside(name, estimator), Network(name, dataset=dataset))
        found = family.evaluate(outside, dataset, jobs=jobs, progress=progress, skip=skip)
        return found if outside.method == name else compared({name: found}, {}, ())

    def estimate_report(
        estimator: Any, table: pd.DataFrame, estimate: Estimate, path: Path
    ) -> None:
        name = name_of(estimator)
        family = _family_of(name, estimate.values.columns)
        outside = _with_network(Outside(name, estimator), family, Network(name))
        family().estimate_report(outside, table, estimate, path)

    main = dict.fromkeys(score for f in _SCORED if f is not series for score in f().main)
    return Family(evaluate, estimate_report, tuple(main))


def placed(outside: Outside, network: Network) -> tuple[Outside, Family[Any]]:
    """An outside estimator's family, from its first answer, and the estimator as that needs it.

    It runs under another name if a baseline has its own.
    """
    from mlse.evaluation.voltages.static.baselines import are_meters_few

    dataset = network.dataset
    assert dataset is not None
    channels = tuple(_first_estimate(outside, dataset).values.columns)
    family = _family_of(outside.method, channels)
    recipe = dataset.card.get("recipe")
    if family is scans and isinstance(recipe, dict) and recipe.get("kind") == "series":
        family = series
    outside = _with_network(outside, family, network)
    if family is scans and outside.grid is not None:
        outside = replace(outside, few_meters=are_meters_few(dataset, outside.grid))
    name = outside.method + " (yours)" * (outside.method in family().baselines)
    return replace(outside, method=name, promised=channels), family()


def _first_estimate(outside: Outside, dataset: Dataset) -> Estimate:
    """The estimate of the first test scenario that is not refused."""
    from mlse.evaluation.tasks import held_out_scenarios, naming

    refusals = []
    for scenario in held_out_scenarios(dataset):
        table = scenario.read()
        try:
            with naming(scenario):
                return replace(outside.on_scenario(scenario, table), elements=None).estimate(table)
        except TableError as error:
            refusals.append(f"{scenario.split}/{scenario.name}: {error}")
    raise EstimatorError(f"{outside.method} refused every scenario. The first was {refusals[0]}")


def _family_of(name: str, channels: Iterable[str]) -> Callable[[], Family[Any]]:
    names = list(channels)
    kinds = {(column.element, column.quantity) for column in map(parse_column, names) if column}
    for family, scored in _SCORED.items():
        if kinds & scored:
            return family
    raise EstimatorError(
        f"{name} returned {listing(names, 4)}, none of which is scored. Return generator states, "
        "inertia (h_s or energy_mws), bus voltages, or the state of breakers."
    )


def _with_network(outside: Outside, family: Callable[[], Family[Any]], network: Network) -> Outside:
    """The estimator with the grid or layout that its family needs: given, its own or the data's."""
    from mlse.grid.network import Grid
    from mlse.grid.substations.layout import StationLayout

    if family in (scans, series):
        own = getattr(outside.inner, "grid", None)
        use_own = network.grid_source is None and isinstance(own, Grid)
        return replace(outside, grid=own if use_own else network.grid)
    if family is substations:
        own = getattr(outside.inner, "layout", None)
        use_own = network.layout_source is None and isinstance(own, StationLayout)
        return replace(outside, layout=own if use_own else network.layout)
    return outside
