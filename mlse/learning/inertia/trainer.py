"""``mlse train inertia-net``: a dataset in, a model's record out.

The features are fitted to the training split's whole windows, and the network to all of its
samples. The validation split then calibrates the error bars, and gives the scores.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import TRUE
from mlse.core.errors import DatasetError, listing
from mlse.core.estimator import Training
from mlse.core.progress import Progress, silent
from mlse.core.settings import merge
from mlse.estimators.inertia.net.inputs import Inputs, Metering
from mlse.estimators.inertia.net.network import Network, Outputs, Prediction
from mlse.estimators.inertia.net.novelty import novelty_statistics
from mlse.estimators.inertia.net.record import to_record
from mlse.estimators.inertia.net.spectra import Spectrum
from mlse.estimators.inertia.net.terminals import Terminals
from mlse.estimators.inertia.net.totals import Running, Totals
from mlse.estimators.inertia.swing.window import Energies
from mlse.formats.dataset import TRAIN, VALIDATION, Dataset
from mlse.learning.inertia.aggregates import aggregates, ratings
from mlse.learning.inertia.bagging import fit_network
from mlse.learning.inertia.error_bars import (
    conformal_factors,
    least_gains,
    novelty_limits,
    variance_factors,
)
from mlse.learning.inertia.features import FEWEST_WINDOWS, fit_features, fit_injections
from mlse.learning.inertia.ledger import Ledger
from mlse.learning.inertia.recordings import NoiseAugmenter, Sample, Sampler, survey
from mlse.learning.inertia.settings import WIDTH, InertiaNetSettings
from mlse.learning.threads import one_torch_thread
from mlse.metrics.intervals import Z_95
from mlse.parallel.jobs import Jobs

__all__ = ["InertiaNetSettings", "train"]

MEMORY_BUDGET_BYTES = 2 << 30
"""The features are fitted to as many spectra as fit in this. The rest stream through them."""

_NOISIER_COPIES = 2
_ENOUGH_SCENARIOS = 30
_MOST_SWING_FITS = 20
_SOUND_SHARE, _MOST_SOUND = 4, 400
"""One in so many whole windows, up to so many, show what the tests for suspects gain by chance."""


class _Rows(NamedTuple):
    """A split's samples, of which only the network's inputs are kept."""

    features: Floats
    levels: Floats
    whole: Booleans
    metering: Booleans
    """(rows, 3, targets): the parts of ``Metering``."""
    truth: Floats
    energies: Floats
    scenarios: Integers


class _Prepared(NamedTuple):
    """All that comes before the network."""

    sampler: Sampler
    inputs: Inputs
    ledger: Ledger
    least_gains: Floats
    training: _Rows
    validation: _Rows


def train(
    dataset: Dataset,
    settings: InertiaNetSettings,
    *,
    seed: int = 0,
    jobs: Jobs = 1,
    progress: Progress = silent,
) -> Training:
    """Train a model. The features are fitted in this process, and the members by the workers."""
    rng = np.random.default_rng(seed)
    with one_torch_thread():
        return _trained(
            _prepared(dataset, settings, seed, rng, progress), settings, rng, jobs, progress
        )


def _prepared(
    dataset: Dataset,
    settings: InertiaNetSettings,
    seed: int,
    rng: np.random.Generator,
    progress: Progress,
) -> _Prepared:
    card = merge(dataset.card, settings.model_dump(include={"machines"}))
    reader = _with_terminals(survey(dataset, settings), card, settings)
    samples = _samples(dataset, TRAIN, reader, seed, progress)
    held = _within_budget(samples)
    ledger, varies = _ledger(dataset, reader, [s for s in held if s.spectrum.is_whole], card)
    targets, terminals = ledger.aggregated.targets, reader.analyser.terminals
    assert terminals is not None
    terminals = replace(terminals, places=terminals.places[targets], mva=terminals.mva[targets])
    sampler = replace(reader, analyser=replace(reader.analyser, terminals=terminals))
    whole = [_narrowed(sample, targets) for sample in held if sample.spectrum.is_whole]
    augmenter = NoiseAugmenter.of(sampler.analyser, [sample.spectrum for sample in whole])
    inputs = _fit_inputs(sampler, ledger, varies, whole, augmenter, settings, rng)
    gains = least_gains(inputs.features, [s.spectrum for s in whole[::_SOUND_SHARE][:_MOST_SOUND]])
    del whole

    def rows(samples: Iterable[Sample], copies: int) -> _Rows:
        samples = _with_noisier((_narrowed(s, targets) for s in samples), augmenter, copies, rng)
        return _rows(inputs, _with_unmetered(samples, sampler, rng) if varies else samples)

    samples = chain((held.popleft() for _ in range(len(held))), samples)
    training = rows(samples, 0 if varies else _NOISIER_COPIES)
    validation = rows(_samples(dataset, VALIDATION, reader, seed, progress), 0)
    if not validation.whole.any():
        raise _too_few(dataset, VALIDATION, 0, 1)
    return _Prepared(sampler, inputs, ledger, gains, training, validation)


def _trained(
    prepared: _Prepared,
    settings: InertiaNetSettings,
    rng: np.random.Generator,
    jobs: Jobs,
    progress: Progress,
) -> Training:
    sampler, inputs, ledger, gains, training, validation = prepared
    (targets, weights, mva), names = ledger.aggregated, sampler.inertias
    log_targets, plants, unit = np.log(training.truth[:, targets]), None, np.nan
    if inputs.views > 1:
        unit = float(np.mean(np.nanmean(training.truth * mva, axis=0)[targets]))
        plants = ledger.plants(training.truth, training.energies, training.metering[:, 0], unit)
    network, losses = fit_network(
        training.features,
        log_targets,
        training.scenarios,
        own_features=inputs.width,
        members=settings.members,
        width=settings.width or WIDTH * (2 if plants else 1),
        epochs=settings.epochs,
        rng=rng,
        with_swing=True,
        plants=plants,
        jobs=jobs,
        progress=progress,
    )

    found, whole = _predicted(network, validation), validation.whole
    kinds, truth = [name.partition(".")[0] for name in names], validation.truth[:, targets]
    classes = (whole, whole if whole.all() else ~whole)
    factors = [
        variance_factors(found.mean[c], found.std[c], truth[c], weights, kinds) for c in classes
    ]
    outputs = Outputs(weights, mva, np.array(factors))
    totals = _totals(prepared, outputs, found, classes, unit) if plants else None
    statistics = _statistics(network, training, log_targets)
    false_zeros = Metering(*training.metering.swapaxes(0, 1)).idle & np.isfinite(log_targets)
    sound = training.whole & ~false_zeros.any(axis=1)
    analyser, hop_s = sampler.analyser, settings.hop_s or settings.window_s / 2
    record = to_record(
        inputs,
        network,
        outputs,
        totals,
        limits=novelty_limits(statistics, sound, analyser, len(targets)),
        least_gains=gains,
        inertias=names,
        hop=max(round(hop_s * analyser.frame_rate), 1),
        frequency_hz=sampler.frequency_hz,
    )
    running = np.isfinite(truth).astype(np.float64)
    values, bars = (each[whole] for each in outputs.inertias(found, running, 0 * running, False))
    scores = _scores(names, values, bars, validation.truth[whole], np.nanmean(training.truth, 0))
    if totals:
        energies, std, true = (
            each[:, 0] for each in _energies(prepared, outputs, totals, found, whole)
        )
        channels = record.outputs[len(names) :][: ledger.groups]
        scores |= _scores(
            channels, energies, std, true, totals.means[len(names) :][: ledger.groups]
        )
    ranges = np.column_stack([np.nanmin(training.truth, axis=0), np.nanmax(training.truth, axis=0)])
    cautions = _cautions(names, ranges, validation)
    record = replace(
        record,
        training_ranges=dict(zip(names, map(tuple, ranges.tolist()), strict=True)),
        validation_scores=scores,
        provenance={"cautions": " ".join(cautions)} if cautions else {},
    )
    return Training(record, {"network": losses})


def _with_terminals(
    sampler: Sampler, card: Mapping[str, Any], settings: InertiaNetSettings
) -> Sampler:
    """The sampler with every inertia as a possible target, since those are not yet known."""
    names, analyser = sampler.inertias, sampler.analyser
    terminals = Terminals.of(analyser.channels, names, ratings(names, card), sampler.frequency_hz)
    fits = int((terminals.places[:, :4] >= 0).all(axis=1).sum())
    if not (fits and (fits <= _MOST_SWING_FITS if settings.swing is None else settings.swing)):
        terminals = replace(terminals, swing_hz=0.0)
    return replace(sampler, analyser=replace(analyser, terminals=terminals))


def _totals(
    prepared: _Prepared,
    outputs: Outputs,
    found: Prediction,
    classes: Iterable[Booleans],
    unit: float,
) -> Totals:
    """With the factors that make 95% intervals of the validation split's whole and damaged rows."""
    ledger, training = prepared.ledger, prepared.training
    truth, energies = training.truth[training.whole], training.energies[training.whole]
    machines, sums = ledger.machines(truth), ledger.totals(truth, energies)
    unmetered = sums - (machines * training.metering[training.whole, 0]) @ ledger.inside
    means = np.nanmean(np.hstack([truth, sums, machines, unmetered]), axis=0)
    totals, factors = Totals(np.array([unit]), np.ones((2, 2, ledger.groups)), means), []
    for damaged, rows in enumerate(classes):
        values, std, true = _energies(prepared, outputs, totals, found, rows, bool(damaged))
        factors.append([conformal_factors(z) for z in (np.abs(values - true) / std).swapaxes(0, 1)])
    return totals._replace(calibration=np.array(factors))


def _energies(
    prepared: _Prepared,
    outputs: Outputs,
    totals: Totals,
    found: Prediction,
    rows: Booleans,
    damaged: bool = False,
) -> tuple[Floats, Floats, Floats]:
    """``Totals.energies`` of some rows of the validation split, and their truth."""
    ledger, validation = prepared.ledger, _Rows._make(part[rows] for part in prepared.validation)
    found, metering = (
        Prediction(*(p[rows] for p in found)),
        Metering(*validation.metering.swapaxes(0, 1)),
    )
    running = Running.of(found.log_odds, metering)
    values, std = totals.energies(outputs, found, running, metering.metered, damaged)
    whole = ledger.totals(validation.truth, validation.energies)
    known = (ledger.machines(validation.truth) * metering.metered) @ ledger.inside
    return values, std, np.stack([whole, whole - known], axis=1)


def _samples(
    dataset: Dataset, split: str, sampler: Sampler, seed: int, progress: Progress
) -> Iterator[Sample]:
    scenarios, stage = dataset.scenarios(split), f"Reading the {split} split"
    progress(stage, 0, len(scenarios))
    # Shuffled, so that those held for the fit stand for all.
    order = np.random.default_rng(seed).permutation(len(scenarios)).tolist()
    for done, number in enumerate(order, 1):
        yield from sampler.samples(scenarios[number], number, (seed, *split.encode()))
        progress(stage, done, len(scenarios))


def _within_budget(samples: Iterator[Sample]) -> deque[Sample]:
    """The first samples, as many as MEMORY_BUDGET_BYTES holds. The rest stay in the iterator."""
    held: deque[Sample] = deque()
    size = 0
    for sample in samples:
        # A masked sample shares its coefficients with the whole one before it.
        if not held or sample.spectrum.coefficients is not held[-1].spectrum.coefficients:
            size += sample.spectrum.coefficients.nbytes
        held.append(sample)
        if size > MEMORY_BUDGET_BYTES:
            break
    return held


def _ledger(
    dataset: Dataset, sampler: Sampler, whole: Sequence[Sample], card: Mapping[str, Any]
) -> tuple[Ledger, bool]:
    """The ledger, and whether it ``varies``."""
    if len(whole) < FEWEST_WINDOWS:
        raise _too_few(dataset, TRAIN, len(whole), FEWEST_WINDOWS)
    truth, energies = _truths(whole)
    if never := list(compress(sampler.inertias, np.isnan(np.fmax.reduce(truth)))):
        raise DatasetError(
            f"{dataset.path}: {listing(name + TRUE for name in never)} is in no training scenario, "
            "since its unit is always off. Let it run in some, or leave its columns out."
        )
    if (
        _is_fixed(np.nanmin(truth, axis=0), np.nanmax(truth, axis=0)).all()
        and np.isfinite(truth).all()
    ):
        raise DatasetError(
            f"{dataset.path}: every training scenario has the same inertias, so there is nothing "
            "to learn. Draw them anew for each scenario."
        )
    ledger = Ledger(sampler.inertias, sampler.energies, aggregates(sampler.inertias, truth, card))
    if (varies := ledger.varies(truth, energies)) and not ledger.is_complete:
        raise DatasetError(
            f"{dataset.path}: some units are off, and their energies cannot be added up. Give "
            "every machine's mva and area under [machines.<id>] in dataset.toml, and "
            "system.all.h_s.true as the mean by rating of those that run."
        )
    return ledger, varies


def _truths(samples: Sequence[Sample]) -> tuple[Floats, Floats]:
    return np.array([s.inertias for s in samples]), np.array([s.energies for s in samples])


def _narrowed(sample: Sample, targets: list[int]) -> Sample:
    """The sample with what its terminals show of the targets alone."""
    spectrum: Spectrum = sample.spectrum
    swings = spectrum.swings and Energies._make(part[targets] for part in spectrum.swings)
    return sample._replace(
        spectrum=spectrum._replace(powers=spectrum.powers[targets], swings=swings)
    )


def _fit_inputs(
    sampler: Sampler,
    ledger: Ledger,
    varies: bool,
    whole: Sequence[Sample],
    augmenter: NoiseAugmenter,
    settings: InertiaNetSettings,
    rng: np.random.Generator,
) -> Inputs:
    (targets, _, mva), terminals = ledger.aggregated, sampler.analyser.terminals
    assert terminals is not None
    whole, hidden = list(_with_noisier(whole, augmenter, 1 - varies, rng)), None
    truth, energies = _truths(whole)
    spectra, names = [s.spectrum for s in whole], [sampler.inertias[at] for at in targets]
    injections = None
    if varies:
        converters, rest = ledger.hidden(truth, energies)
        hidden = np.column_stack([converters / mva[targets], rest.sum(axis=1) / mva[0]])
        plants = np.nan_to_num(truth[:, targets]) + hidden[:, :-1]
        injections = fit_injections(sampler.analyser, spectra, names, plants)
    features = fit_features(
        sampler.analyser,
        spectra,
        truth[:, targets],
        names,
        modes=settings.modes,
        neighbours=settings.neighbours,
        hidden=hidden,
    )
    fits = [s.spectrum.swings.energy_mws / s.inertias[targets] for s in whole if s.spectrum.swings]
    ratios = np.reshape(fits or np.ones(len(targets)), (-1, len(targets)))
    bias = np.nanmedian(np.where(np.isnan(ratios).all(axis=0), 1.0, ratios), axis=0)
    return Inputs(features, terminals, np.log(bias), injections)


def _with_unmetered(
    samples: Iterable[Sample], sampler: Sampler, rng: np.random.Generator
) -> Iterator[Sample]:
    for sample in samples:
        yield sample
        if sample.spectrum.is_whole:
            yield from (
                sample._replace(spectrum=s) for s in sampler.unmetered(sample.spectrum, rng)
            )


def _with_noisier(
    samples: Iterable[Sample], augmenter: NoiseAugmenter, copies: int, rng: np.random.Generator
) -> Iterator[Sample]:
    """Each sample, and after a whole one up to ``copies`` with more noise."""
    for sample in samples:
        yield sample
        for _ in range(copies * sample.spectrum.is_whole):
            if (spectrum := augmenter.noisier(sample.spectrum, rng)) is not None:
                yield sample._replace(spectrum=spectrum)


def _too_few(dataset: Dataset, split: str, found: int, needed: int) -> DatasetError:
    return DatasetError(
        f"{dataset.path / split}: {found} windows have every reading of every channel, and "
        f"training needs {needed} or more. Add scenarios with no empty, frozen or spiking cells."
    )


def _rows(inputs: Inputs, samples: Iterable[Sample]) -> _Rows:
    single = np.float32
    rows = [
        (
            inputs.of(s).astype(single),
            s.levels.astype(single),
            s.is_whole,
            inputs.metering(s),
            *truths,
        )
        for s, *truths in samples
    ]
    return _Rows(*(np.array([row[part] for row in rows]) for part in range(len(_Rows._fields))))


def _predicted(network: Network, rows: _Rows) -> Prediction:
    batches = np.array_split(rows.features, len(rows.features) // 256 + 1)
    return Prediction(*np.concatenate([network.prediction(batch) for batch in batches], axis=1))


def _statistics(network: Network, rows: _Rows, log_targets: Floats) -> Floats:
    """The ``novelty_statistics`` of each row."""
    parts = []
    for at in np.array_split(np.arange(len(log_targets)), len(log_targets) // 256 + 1):
        _, std = network.predict(features := rows.features[at])
        parts.append(novelty_statistics(rows.levels[at], features, log_targets[at], std, network))
    return np.concatenate(parts)


def _scores(
    names: Sequence[str], values: Floats, std: Floats, truth: Floats, baseline: Floats
) -> dict[str, float]:
    """Over the windows in which each is above zero."""
    truth = np.where(truth > 0, truth, np.nan)
    metrics = {
        "mape": 100.0 * np.abs(values / truth - 1.0),
        "mape_of_training_mean": 100.0 * np.abs(baseline / truth - 1.0),
        "coverage": np.abs(values - truth) <= Z_95 * std,
    }
    return {
        f"{name}.{metric}": float(cells[known, index].mean())
        for index, name in enumerate(names)
        if (known := np.isfinite(truth[:, index])).any()
        for metric, cells in metrics.items()
    }


def _is_fixed(low: Floats, high: Floats) -> Booleans:
    return high < 1.001 * low


def _cautions(names: tuple[str, ...], ranges: Floats, validation: _Rows) -> list[str]:
    cautions = []
    if (count := len(set(validation.scenarios))) < _ENOUGH_SCENARIOS:
        cautions.append(
            f"Only {count} validation scenario(s) stand behind the error bars, which may be too "
            f"narrow. Use {_ENOUGH_SCENARIOS} or more."
        )
    if fixed := [name for name, ends in zip(names, ranges, strict=True) if _is_fixed(*ends)]:
        cautions.append(
            f"{listing(fixed)} never changed in training, so the model repeats that value."
        )
    return cautions
