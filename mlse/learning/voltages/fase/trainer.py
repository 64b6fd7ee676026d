"""Learning ``fase``'s process covariance, from true states or from the measurements alone."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Literal

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.core.errors import DatasetError
from mlse.core.estimator import Training
from mlse.core.progress import Progress
from mlse.estimators.voltages.fase.dynamics import Dynamics
from mlse.estimators.voltages.fase.estimator import (
    METHOD,
    FaseSettings,
    observability_age_s,
    to_record,
)
from mlse.estimators.voltages.fase.filter import Filter, Filtered, Track
from mlse.estimators.voltages.few_meters.conditions import Regression, Timezone, has_clock
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.prior import Prior, broad_prior
from mlse.formats.dataset import TRAIN, VALIDATION, Dataset
from mlse.grid.feeders.feeder import require_balanced
from mlse.grid.network import Grid
from mlse.learning.voltages.fase.steps import LAGS, Steps, from_estimates, from_truth
from mlse.learning.voltages.few_meters.factors import fit_factors
from mlse.learning.voltages.history import (
    History,
    alike_in_state,
    mean_and_scales,
    read_history,
    scaled,
)
from mlse.learning.voltages.regression import design_of, fit_changes
from mlse.numerics.threads import one_thread
from mlse.parallel.jobs import Jobs

_MIN_RUN = 2 * LAGS[-1]
# A wait of more than this many usual intervals breaks a series.
_GAP = 3.0
_MIN_SCANS = {"truth": 50, "readings": 200}
# So large a step that the filter recalls little, and its errors are nearly independent.
_FORGETFUL_STEP = 0.2
# The least step of a voltage set-point, in its own scale: room to notice when it begins to wander.
_MIN_SET_POINT_STEP = 1e-3
_SET_POINT_SPREAD, _FACTOR_INFLATION = 0.1, 1.5
_TAIL_QUANTILE, _TAIL_SIGMAS = 0.99, 2.0
_CHECKED_SCANS, _NEVER_S = 200, 1e30


class FaseTrainingSettings(FaseSettings):
    source: Literal["auto", "truth", "readings"] = "auto"
    timezone: Timezone = "UTC"
    """Whose clock and weekends the loads follow."""


@one_thread()
def train(
    data: Dataset,
    settings: FaseTrainingSettings,
    grid: Grid,
    *,
    seed: int,
    jobs: Jobs,
    progress: Progress,
) -> Training:
    require_balanced(grid, "fase")
    specified = SpecifiedInjections.of(grid, settings.zero_injections)
    rng = np.random.default_rng(seed)
    training, validation = (
        read_history(data, split, specified.model, settings, settings.source)
        for split in (TRAIN, VALIDATION)
    )
    noise, truth = training.noise(), training.true_injections(specified)
    intervals = np.concatenate([each[1:] for each in training.intervals_s()])
    interval_s = float(np.median(intervals)) if len(intervals) else 1.0
    usual_blind_s = _usual_blind_s(specified, training, noise, interval_s)

    has_truth = any(np.isfinite(each).all(axis=(1, 2)).any() for each in truth)
    source = "truth" if settings.source == "truth" or has_truth else "readings"
    if source == "readings":
        truth = list(_static_estimates(specified, training, noise, interval_s, progress))
    values = np.concatenate(truth)
    runs = _check_enough(data, _even_runs(values, training, interval_s), source)
    used = values[np.concatenate(runs)]
    if source == "truth":
        mean, scales = mean_and_scales(specified, used)
    else:
        training.check_measurements_change(data.path / TRAIN)
        scales = specified.nominal_scales
        mean = np.where(scales > 0, used.mean(axis=0), specified.nominal)
    design = design_of(list(chain(*training.conditions())), settings.timezone)
    # The sparse covariance of a large grid cannot revert.
    reverts = has_clock(design.names) and int(np.count_nonzero(scales)) < Filter.sparse_from
    regression = fit_changes(design, runs, scaled(values, scales), scales)

    def unexplained(values: Floats, history: History) -> list[Floats]:
        """The scaled runs, less what the time and the covariates explain."""
        if regression:
            values = values - _explained(regression, history)
        return [scaled(values[run], scales) for run in _even_runs(values, history, interval_s)]

    series = unexplained(values, training)
    if source == "truth":
        unseen = unexplained(np.concatenate(validation.true_injections(specified)), validation)
        steps = from_truth(series, unseen or series, rng)
        steps = _with_tails(steps, series + unseen) if reverts else steps
    else:
        direction = scaled(mean * specified.is_power, scales)
        steps = from_estimates(series, direction, specified.is_power)
    prior = _long_run_prior(specified, scaled(used, scales), mean, scales, rng)
    if source == "readings" and usual_blind_s == _NEVER_S:
        # Where no meter looks, the estimates only repeat the case, and their spread is no guide.
        prior = replace(prior, blocks=prior.blocks + broad_prior(specified).blocks)
    dynamics = _dynamics(specified, prior, scales, steps, interval_s)

    record = to_record(replace(dynamics, reverts=reverts), settings, noise, usual_blind_s)
    record = regression.added_to(record) if regression else record
    provenance = {"learned_from": source, "factors": len(steps.trends)}
    return Training(replace(record, provenance=provenance), {})


def _usual_blind_s(
    specified: SpecifiedInjections, history: History, noise: dict[str, float], interval_s: float
) -> float:
    """The longest time for which the history's own meters leave the grid unobservable."""
    longest, whole_s = [], 0.0
    for scans, intervals in zip(history.series(noise), history.intervals_s(), strict=True):
        # A gap in the history is no habit of its meters.
        steps = np.minimum(intervals[:_CHECKED_SCANS], _GAP * interval_s).tolist()
        ages = [0.0]
        for scan, elapsed_s in zip(scans, steps, strict=False):
            ages.append(observability_age_s(specified, scan, elapsed_s, ages[-1]))
        longest.append(max(ages))
        whole_s += sum(steps)
    # Meters that never determine the grid are its ordinary state, and no gap.
    return _NEVER_S if sum(longest) >= 0.9 * whole_s else max(longest) + 0.95 * interval_s


def _long_run_prior(
    specified: SpecifiedInjections,
    values: Floats,
    mean: Floats,
    scales: Floats,
    rng: np.random.Generator,
) -> Prior:
    """The long-run distribution of the injections, from scaled ``values`` (scans, buses, 2).

    A series is few independent samples, so each bus is given a typical bus's spread on top of its
    own, and the shared factor more than it showed.
    """
    fitted = fit_factors(values, 1, rng)
    spreads = np.trace(fitted.blocks, axis1=1, axis2=2)
    typical = np.median(spreads[(scales * specified.is_power).any(axis=1)])
    blocks = fitted.blocks * (1.0 + typical / spreads)[:, None, None]
    blocks += (~specified.is_power * _SET_POINT_SPREAD**2)[:, :, None] * np.eye(2)
    widened = fitted._replace(blocks=blocks, factors=_FACTOR_INFLATION * fitted.factors)
    return widened.as_prior(specified, scales, mean)


def _even_runs(values: Floats, history: History, interval_s: float) -> list[Integers]:
    """The stretches of one table with every value known and no gap, among the history's scans."""
    whole = np.isfinite(values).all(axis=(1, 2))
    waits = np.concatenate([np.r_[np.inf, each[1:]] for each in history.intervals_s()])
    breaks = (waits / interval_s > _GAP) | ~np.roll(whole, 1)
    runs = np.split(np.flatnonzero(whole), np.flatnonzero(breaks[whole]))
    return [run for run in runs if len(run) >= _MIN_RUN]


def _with_tails(steps: Steps, series: list[Floats]) -> Steps:
    """Own steps so large that a bus's usual spikes pass the filter's gate.

    A household's load leaps and falls back, so one scan's step is far larger than a walk's that
    spreads as slowly. Its meter would be taken for a bad one.
    """
    sizes = np.abs(np.concatenate([np.diff(each, axis=0) for each in series]))
    needed = (np.quantile(sizes, _TAIL_QUANTILE, axis=0, method="lower") / _TAIL_SIGMAS) ** 2
    modelled = np.diagonal(steps.blocks, axis1=1, axis2=2) + steps.factors**2 @ (1.0 + steps.trends)
    extra = np.maximum(needed - modelled, 0.0)
    return steps._replace(blocks=steps.blocks + extra[:, :, None] * np.eye(2))


def _explained(regression: Regression, history: History) -> Floats:
    """The sum of the steps W Δφ that the filter would take, (scans, buses, 2)."""
    features = np.array([regression.features(each) for each in chain(*history.conditions())])
    steps = np.nan_to_num(np.diff(features, axis=0, prepend=features[:1]))
    return np.asarray(np.einsum("sk,bak->sba", steps.cumsum(axis=0), regression.weights))


def _check_enough(data: Dataset, runs: list[Integers], source: str) -> list[Integers]:
    if (count := sum(map(len, runs))) < _MIN_SCANS[source]:
        what = "true voltages or injections" if source == "truth" else "readings"
        other = " To learn from the readings alone, set source=readings." * (source == "truth")
        raise DatasetError(
            f"{data.path / TRAIN}: this history is too short. {METHOD} needs "
            f"{_MIN_SCANS[source]} scans with {what}, in runs of {_MIN_RUN} or more without "
            f"a gap of over {_GAP:g} usual intervals, and there are {count}.{other}"
        )
    return runs


def _static_estimates(
    specified: SpecifiedInjections,
    history: History,
    noise: dict[str, float],
    interval_s: float,
    progress: Progress,
) -> Iterator[Floats]:
    """Each table's injections, estimated by a filter that is all but static; NaN where it fails."""
    blocks = np.broadcast_to(_FORGETFUL_STEP**2 * np.eye(2), (*specified.nominal.shape, 2))
    steps = Steps(blocks, blocks[:, :, :0], np.zeros(0))
    prior = broad_prior(specified)
    dynamics = _dynamics(specified, prior, specified.nominal_scales, steps, interval_s)
    done, total, series = 0, sum(map(len, history.tables)), history.states(true=True)
    alike = {state: alike_in_state(specified, state) for state in set(chain(*series))}
    filters = {at: Filter.of(replace(dynamics, specified=own)) for at, own in alike.items() if own}
    for scans, intervals, states in zip(
        history.series(noise), history.intervals_s(), series, strict=True
    ):
        values = np.full((len(scans), specified.nominal.size), np.nan)
        filtered: Filtered | None = None
        last = None
        for row, scan, elapsed_s, state in zip(values, scans, intervals, states, strict=True):
            track: Track | None = filtered.track if filtered and state == last else None
            kalman, last = filters.get(state), state
            filtered = kalman.advance(track, scan, float(elapsed_s)) if kalman else None
            progress("Estimating the history", done := done + 1, total)
            if filtered is not None:
                row[:], row[dynamics.free] = specified.nominal.ravel(), filtered.track.mean
        yield values.reshape(len(scans), -1, 2)


def _dynamics(
    specified: SpecifiedInjections, prior: Prior, scales: Floats, steps: Steps, interval_s: float
) -> Dynamics:
    """The process model in per unit, from the scaled ``steps``."""
    floor = (~specified.is_power * _MIN_SET_POINT_STEP**2)[:, :, None] * np.eye(2)
    return Dynamics(
        specified,
        prior,
        blocks=(steps.blocks + floor) * scales[:, :, None] * scales[:, None, :],
        factors=steps.factors * scales[:, :, None],
        trends=steps.trends,
        interval_s=interval_s,
    )
