"""Learning the prior of ``learned-prior``: a factor model of the specified injections.

It is fitted to their true values if the dataset has them, and else to incomplete measurements by
stochastic EM. The validation split chooses the number of factors or of EM steps, an inflation of
the covariance, and the uncertainty of the impedances.
"""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from itertools import chain, compress
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from mlse.core.arrays import Floats
from mlse.core.errors import DatasetError
from mlse.core.estimator import Training
from mlse.core.progress import Progress
from mlse.estimators.voltages.few_meters.bad_data import screen
from mlse.estimators.voltages.few_meters.conditions import Regression, Timezone
from mlse.estimators.voltages.few_meters.estimator import power_flow_at_mean
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.learned_prior import METHOD, to_record
from mlse.estimators.voltages.few_meters.posterior import Linearised
from mlse.estimators.voltages.few_meters.prior import Prior, broad_prior
from mlse.estimators.voltages.interval_means import with_means
from mlse.estimators.voltages.scans import Conditions
from mlse.estimators.voltages.settings import GridSettings
from mlse.formats.dataset import TRAIN, VALIDATION, Dataset
from mlse.grid.feeders.feeder import require_balanced
from mlse.grid.network import Grid
from mlse.learning.voltages.few_meters.factors import Factors, fit_factors
from mlse.learning.voltages.history import alike_in_state, mean_and_scales, read_history, scaled
from mlse.learning.voltages.regression import design_of, fit_regression
from mlse.numerics.threads import one_thread
from mlse.parallel.jobs import Jobs

_MIN_SCANS = {TRAIN: 30, VALIDATION: 5}
_FACTOR_COUNTS = (0, 1, 2, 4, 8, 16)
_IMPEDANCE_STDS = (0.0, 0.01, 0.02, 0.05, 0.1)
_INFLATIONS = (1.0, 1.2, 1.5, 2.0, 3.0)
_DRAWS, _EM_FACTORS = 4, 2
# The gain in log likelihood for which the impedances are taken as less certain.
_CLEARLY_LIKELIER = 5.0
_UNCHANGING = 1e-9
# A quantity is still within this share of its scale. A controller may yet move it by these steps.
_STILL, _UNSEEN_STEPS = 1e-3, 0.3
# Scans times buses, so that a large feeder trains on fewer scans in the same time.
_WORK = {TRAIN: 30_000, VALIDATION: 5_000}


class LearnedPriorSettings(GridSettings):
    source: Literal["auto", "truth", "readings"] = "auto"
    factors: Literal["auto"] | Annotated[int, Field(ge=0, le=64)] = "auto"
    impedance_relative_std: Literal["auto"] | Annotated[float, Field(ge=0.0, le=0.2)] = "auto"
    iterations: int = Field(default=25, ge=1)
    timezone: Timezone = "UTC"
    """Whose clock and weekends the loads follow."""


class Learned(NamedTuple):
    prior: Prior
    regression: Regression | None = None

    def prior_for(self, conditions: Conditions) -> Prior:
        return self.regression.given(self.prior, conditions) if self.regression else self.prior

    def with_impedance_std(self, std: float) -> "Learned":
        return self._replace(prior=replace(self.prior, impedance_std=std))

    def inflated(self, variance: float) -> "Learned":
        blocks, factors = variance * self.prior.blocks, variance**0.5 * self.prior.factors
        return self._replace(prior=replace(self.prior, blocks=blocks, factors=factors))


@one_thread()
def train(
    data: Dataset,
    settings: LearnedPriorSettings,
    grid: Grid,
    *,
    seed: int,
    jobs: Jobs,
    progress: Progress,
) -> Training:
    specified = SpecifiedInjections.of(settings.case(grid), settings.zero_injections)
    if settings.impedance_relative_std not in ("auto", 0.0):
        require_balanced(grid, "impedance_relative_std", "Leave the setting out.")
    rng, model = np.random.default_rng(seed), specified.model
    is_chosen = settings.impedance_relative_std == "auto" and not model.feeder
    histories = {
        split: read_history(data, split, specified.model, settings, settings.source)
        for split in (TRAIN, VALIDATION)
    }
    truth, conditions = {}, {}
    for split, history in histories.items():
        values = np.concatenate(history.true_injections(specified))
        whole = np.isfinite(values.sum(axis=(1, 2)))
        truth[split] = values[whole]
        conditions[split] = list(compress(chain(*history.conditions()), whole))
    noise = histories[TRAIN].noise()

    def points(split: str, learned: Learned) -> list[Linearised]:
        """A sample of the split's scans, each linearised at its estimate, less its bad data."""
        history = histories[split]
        states = list(chain(*history.states(true=True)))
        alike = {state: own for state in set(states) if (own := alike_in_state(specified, state))}
        series = zip(history.series(noise), history.intervals_s(), strict=True)
        taken = (with_means(model, settings.smart_meters, *each) for each in series)
        pairs = zip(chain(*taken), states, strict=True)
        scans = [(scan, state) for scan, state in pairs if len(scan.rows) and state in alike]
        most = max(_WORK[split] // len(model.grid.bus_ids), 4 * _MIN_SCANS[split])
        sample = [scans[index] for index in rng.permutation(len(scans))[:most]]
        wired = dict.fromkeys(alike[at].model.wired for _, at in sample)
        starts = {own: power_flow_at_mean(SpecifiedInjections(own), learned.prior) for own in wired}
        found = (
            screen(own, learned.prior_for(scan.conditions), scan, starts[own.model.wired], None)[0]
            for scan, own in ((scan, alike[at]) for scan, at in sample)
        )
        return [each.point for each in found if each is not None and len(each.point.scan.rows)]

    if settings.source == "truth" or (settings.source == "auto" and len(truth[TRAIN])):
        _check_enough(data, truth, "true voltages or injections at every bus")
        if not np.ptp(truth[TRAIN], axis=0).max() > _UNCHANGING:
            raise DatasetError(
                f"{data.path / TRAIN}: the true values never change, so there is nothing to "
                "learn. Add scans at other loads."
            )
        source = "truth"
        learned, curve = _from_truth(truth, conditions, specified, settings, rng, progress)
        validation = points(VALIDATION, learned) if is_chosen else []
    else:
        broad = broad_prior(specified)
        usable = {split: points(split, Learned(broad)) for split in histories}
        _check_enough(data, usable, "readings that fit the grid")
        histories[TRAIN].check_measurements_change(data.path / TRAIN)
        source, validation = "readings", usable[VALIDATION]
        learned, curve = _from_readings(usable, specified, broad, settings, rng, progress)

    if settings.impedance_relative_std != "auto":
        learned = learned.with_impedance_std(settings.impedance_relative_std)
    elif validation and is_chosen:
        learned = learned.with_impedance_std(_choose_impedance_std(validation, learned))
    prior, regression = _with_open_phases(learned.prior, specified), learned.regression
    record = to_record(grid, settings, prior, noise, histories[TRAIN].usual_channels(), regression)
    chosen = {"learned_from": source, "factors": prior.factors.shape[2]}
    record = replace(
        record,
        validation_scores={"log_likelihood": max(curve)},
        provenance=chosen | {"impedance_relative_std": prior.impedance_std},
    )
    return Training(record, {"validation_log_likelihood": curve})


def _with_open_phases(prior: Prior, specified: SpecifiedInjections) -> Prior:
    """A source's unbalance is set upstream, so its training scans need not show how far it goes."""
    if (feeder := specified.model.feeder) is None or not feeder.unbalanced_source:
        return prior
    is_phase = [own.conductor >= 0 for own in feeder.actuators]
    slots, blocks = np.flatnonzero(specified.model.is_actuator)[is_phase], prior.blocks.copy()
    blocks[slots, 0, 0] += specified.nominal_scales[slots, 0] ** 2
    return replace(prior, blocks=blocks)


def _check_enough(data: Dataset, found: Mapping[str, Sized], what: str) -> None:
    for split, least in _MIN_SCANS.items():
        if len(found[split]) < least:
            raise DatasetError(
                f"{data.path / split}: {METHOD} needs {least} scans here with {what}, and there "
                f"are {len(found[split])}. Add scans, or see the setting 'source'."
            )


def _from_truth(
    truth: dict[str, Floats],
    conditions: dict[str, list[Conditions]],
    specified: SpecifiedInjections,
    settings: LearnedPriorSettings,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Learned, list[float]]:
    """The prior, and the validation log likelihood of each number of factors that was tried."""
    mean, scales = mean_and_scales(specified, truth[TRAIN])
    training, validation = (scaled(truth[split], scales) for split in (TRAIN, VALIDATION))
    # What training never saw move, such as a capacitor, must not inflate all the rest.
    is_still = (np.ptp(training, axis=0) < _STILL) & (scales > 0)
    unseen = np.mean((validation - training[0]) ** 2, axis=0) * scales**2 * is_still
    validation = np.where(is_still, training[0], validation)
    if feeder := specified.model.feeder:
        steps = np.array([_UNSEEN_STEPS * own.gain * own.is_automatic for own in feeder.actuators])
        slots = specified.model.is_actuator
        steps *= [own.conductor < 0 for own in feeder.actuators]
        unseen[slots, 0] += steps**2 * is_still[slots, 0]
    design = design_of(conditions[TRAIN], settings.timezone)
    regression, training = fit_regression(design, training, scales)
    if regression:
        shifts = np.array([regression.shift(each) for each in conditions[VALIDATION]])
        validation = validation - scaled(shifts, scales)
    counts = _FACTOR_COUNTS if settings.factors == "auto" else (settings.factors,)
    fitted: list[Factors] = []
    curve, inflations = [], []
    for count in counts:
        progress("Fitting the prior", len(fitted), len(counts))
        fitted.append(fit_factors(training, count, rng))
        distance, log_determinant = fitted[-1].deviance(validation)
        inflations.append(max(distance / max(fitted[-1].deviance(training)[0], 1.0), 1.0))
        curve.append(-0.5 * (distance + log_determinant))
        if max(curve) > max(curve[-2:]):
            break
    progress("Fitting the prior", len(counts), len(counts))
    best = int(np.argmax(curve))
    prior = fitted[best].as_prior(specified, scales, mean)
    prior = replace(prior, blocks=prior.blocks + unseen[:, :, None] / inflations[best] * np.eye(2))
    return Learned(prior, regression).inflated(inflations[best]), curve


def _from_readings(
    points: dict[str, list[Linearised]],
    specified: SpecifiedInjections,
    broad: Prior,
    settings: LearnedPriorSettings,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Learned, list[float]]:
    """Stochastic EM (Celeux and Diebolt, 1985): draw each scan's injections, refit, and repeat.

    What no meter ever sees keeps the broad prior's spread.
    """
    count = _EM_FACTORS if settings.factors == "auto" else settings.factors
    scales, priors = specified.nominal_scales, [Learned(broad)]
    curve = [_mean_evidence(points[VALIDATION], priors[0])]
    conditions = [point.scan.conditions for point in points[TRAIN]]
    design = design_of(conditions, settings.timezone)
    for done in range(settings.iterations):
        progress("Fitting the prior", done, settings.iterations)
        pairs = zip(points[TRAIN], map(priors[-1].prior_for, conditions), strict=True)
        drawn = scaled(np.array([_draw_injections(*pair, rng) for pair in pairs]), scales)
        means = drawn.mean(axis=1)
        regression, residuals = fit_regression(design, means, scales)
        drawn += (residuals - means)[:, None]
        fitted = fit_factors(np.concatenate(drawn), count, rng)
        priors.append(Learned(fitted.as_prior(specified, scales, broad.mean), regression))
        curve.append(_mean_evidence(points[VALIDATION], priors[-1]))
    progress("Fitting the prior", settings.iterations, settings.iterations)
    candidates = map(priors[int(np.argmax(curve))].inflated, _INFLATIONS)
    return max(candidates, key=lambda each: _mean_evidence(points[VALIDATION], each)), curve


def _choose_impedance_std(points: Sequence[Linearised], learned: Learned) -> float:
    """The impedances' relative σ: a larger one is taken only if it is clearly likelier."""
    errors = np.zeros((len(points[0].specified.grid.branch_ids), 2))
    points = [
        replace(point, impedance_errors=errors).moved(np.zeros(point.unknowns.size + errors.size))
        for point in points
    ]
    chosen, best = 0.0, -np.inf
    for std in _IMPEDANCE_STDS:
        evidence = len(points) * _mean_evidence(points, learned.with_impedance_std(std))
        if evidence > best + _CLEARLY_LIKELIER:
            chosen, best = std, evidence
    return chosen


def _draw_injections(point: Linearised, prior: Prior, rng: np.random.Generator) -> Floats:
    """Posterior draws (draws, buses, 2), by solving with the prior and the measurements perturbed.

    The draws come in mirrored pairs, so their mean is exactly the posterior's.
    """
    point = point.recentred(prior)
    posterior, count = point.solve(prior), _DRAWS // 2
    values, axes = np.linalg.eigh(prior.blocks)
    roots = axes * np.sqrt(np.maximum(values, 0.0))[:, None, :]
    own = roots @ rng.standard_normal((*prior.mean.shape, count))
    shared = prior.factors @ rng.standard_normal((prior.factors.shape[2], count))
    errors = (own + shared) * ~point.specified.model.settings[1][:, None, None]
    std = np.r_[np.sqrt(point.variances), np.full(point.impedance_errors.size, prior.impedance_std)]
    noise = std[:, None] * rng.standard_normal((len(std), count))
    shifts = posterior.step_for(np.vstack([errors.reshape(-1, count), noise]))
    steps = posterior.step[:, None] + np.hstack([shifts, -shifts])
    here = point.mean.ravel() - point.residuals[: prior.mean.size]
    return np.reshape(here + (point.jacobian @ steps)[: len(here)].T, (-1, *prior.mean.shape))


def _mean_evidence(points: Sequence[Linearised], learned: Learned) -> float:
    pairs = ((point, learned.prior_for(point.scan.conditions)) for point in points)
    return float(np.mean([at.recentred(prior).solve(prior).log_evidence for at, prior in pairs]))
