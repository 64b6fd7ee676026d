"""The bagged network's forward pass, and the inertias that follow from its targets.

One network serves all targets. For target i with its own features xᵢ, the shared features s, and
σ the SiLU, each member computes

    fᵢ = σ(xᵢ W_own + s W_shared + eᵢ)
    gᵢ = fᵢ + σ(fᵢ W_hidden + mean(f) W_peers + e'ᵢ)
    (cᵢ, ln stdᵢ, tᵢ, wᵢ, …) = [gᵢ, 1] W_head,i
    meanᵢ = 0.2 cᵢ + (1 − sigmoid 2wᵢ) 1.1 sigmoid(2 + 2 tᵢ) guessᵢ + (sigmoid 2wᵢ) swingᵢ

in standardised log H, where the guess is the swing pair's. Without a swing fit, its weight is 0.
Where units may stop, the head also has the terms of ``totals``. The members are pooled as a
mixture: its variance is the mean of their variances plus the variance of their means. Bagging is
after Schmitt (2018, chapter 2).
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from mlse.core.arrays import Floats

FEATURE_CLIP = 8.0
"""Standardised features are cut off here."""
LOG_STD_RANGE = (-7.0, 2.0)
CORRECTION, MOST_GATE = 0.2, 1.1
"""The scale of the network's correction, and the largest weight of the first guess."""
GATE, SWING, ODDS, HIDDEN, OWN_STD, COMMON_STD, PLANT_STD = range(2, 9)
"""The head's columns after the correction and ln std. The last is for training alone."""
HEADS = (GATE + 1, SWING + 1, PLANT_STD + 1)
"""How many a head may have."""
STEEP, SMALL = 3.0, -2.0
"""The factor on the columns from ODDS on, and where the energies' logarithms start."""


class Prediction(NamedTuple):
    """Each array is (rows, targets). All but the first two are 0 if no unit ever stopped."""

    mean: Floats
    std: Floats
    """Of log y, if the machine runs."""
    log_odds: Floats
    """That it runs."""
    hidden: Floats
    own_std: Floats
    common_std: Floats
    """o, a and c of ``totals``, in its unit."""


class Network(NamedTuple):
    """Weights, with the members along the first axis of all from ``own`` on."""

    centre: Floats
    spread: Floats
    """(features,), which standardise the inputs."""
    offset: Floats
    unit: Floats
    """(targets,), which standardise log y."""
    own: Floats
    """(members, own features, width)"""
    shared: Floats
    """(members, shared features, width)"""
    embedding: Floats
    """(members, 2, targets, width): each target's bias in the first and the second layer."""
    hidden: Floats
    peers: Floats
    """(members, width, width), on the target's own first layer and on the mean of all targets'."""
    head: Floats
    """(members, targets, width + 1, HEADS): a correction, the log of the standard deviation, the
    gate on the target's first feature, which is a guess of log y, and that on its second."""

    def standardised(self, features: Floats) -> Floats:
        """An empty feature is the training set's mean."""
        return np.nan_to_num((features - self.centre) / self.spread)

    def predict(self, features: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation (rows, targets) of log y, from (rows, features)."""
        return self.prediction(features)[:2]

    def prediction(self, features: Floats) -> Prediction:
        rows, targets, width = len(features), len(self.unit), self.own.shape[1]
        x = self.standardised(features).clip(-FEATURE_CLIP, FEATURE_CLIP)
        own = x[:, : targets * width].reshape(rows, targets, width)
        first = own @ self.own[:, None] + (x[:, targets * width :] @ self.shared)[:, :, None]
        first = _silu(first + self.embedding[:, :1])
        second = first @ self.hidden[:, None] + (first.mean(axis=2) @ self.peers)[:, :, None]
        second = first + _silu(second + self.embedding[:, 1:])
        outputs = second.swapaxes(1, 2) @ self.head[:, :, :-1] + self.head[:, :, -1:]
        means = CORRECTION * outputs[..., 0]
        if width:
            first_guess, swing = ((guesses(features, targets, width) - self.offset) / self.unit).mT
            guess = MOST_GATE * _sigmoid(2.0 + 2.0 * outputs[..., GATE]) * first_guess
            if outputs.shape[-1] > SWING:
                guess += _sigmoid(2.0 * outputs[..., SWING]) * np.nan_to_num(swing - guess)
            means += guess
        stds = np.exp(outputs[..., 1].clip(*LOG_STD_RANGE))
        variance = (stds**2).mean(axis=0) + means.var(axis=0)
        mean, std = self.offset + self.unit * means.mean(axis=0).T, self.unit * np.sqrt(variance).T
        if outputs.shape[-1] <= ODDS:
            return Prediction(mean, std, *np.zeros((4, *mean.shape)))
        steep = STEEP * outputs.T
        hidden = np.logaddexp(0.0, steep[HIDDEN] + SMALL)
        own, common = np.exp(2.0 * (steep[OWN_STD : COMMON_STD + 1] + SMALL).clip(*LOG_STD_RANGE))
        chance = _sigmoid(steep[ODDS]).mean(axis=-1).clip(1e-9, 1.0 - 1e-9)
        spreads = np.sqrt([own.mean(axis=-1) + hidden.var(axis=-1), common.mean(axis=-1)])
        return Prediction(mean, std, logit(chance), hidden.mean(axis=-1), *spreads)


def guesses(features: Floats, targets: int, width: int) -> Floats:
    """Each target's first two features (2, rows, targets), or 0 if it has none of its own."""
    if not width:
        return np.zeros((2, len(features), targets))
    return np.array([features[:, at : targets * width : width] for at in (0, min(1, width - 1))])


def _silu(x: Floats) -> Floats:
    return x * _sigmoid(x)


def _sigmoid(x: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


class Outputs(NamedTuple):
    """The map from the network's targets to the inertias of machines, areas and the system."""

    weights: Floats
    """(targets, inertias): each inertia is a weighted mean of the network's targets."""
    mva: Floats
    """(inertias,); NaN where the rating is not known."""
    calibration: Floats
    """(2, 2, inertias): for whole and for damaged windows, the factors of ``variances``."""

    def sums(
        self,
        found: Prediction,
        running: Floats,
        doubt: Floats,
        damaged: bool,
        steady: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Values and standard deviations (..., inertias) of the running machines' energy over the
        rating of all, in seconds.

        ``running`` is the chance that each target runs, ``doubt`` its variance, and ``steady`` a
        further, independent standard deviation of log H.
        """
        seconds, factors = np.exp(found.mean), self.calibration[int(damaged)]
        independent, correlated = variances(found.mean, np.sqrt(running) * found.std, self.weights)
        further = ((doubt + running * steady**2) * seconds**2) @ self.weights**2
        variance = factors[0] * independent + factors[1] * correlated + further
        return (running * seconds) @ self.weights, np.sqrt(variance)

    def inertias(
        self,
        found: Prediction,
        running: Floats,
        doubt: Floats,
        damaged: bool,
        steady: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """``sums``, but with an area's or the system's over the rating of what runs in it."""
        several = (self.weights > 0).sum(axis=0) > 1
        shares = np.maximum(running @ self.weights / self.weights.sum(axis=0), 1e-9)
        values, std = self.sums(found, running, doubt, damaged, steady)
        _, sure = self.sums(found, running, 0.0 * doubt, damaged, steady)
        # A machine moves a mean by its own departure from that.
        departures = np.exp(found.mean)[..., None] - (values / shares)[..., None, :]
        further = (doubt[..., None] * (departures * self.weights) ** 2).sum(axis=-2)
        means = np.array([values, np.sqrt(sure**2 + further)]) / shares
        values, std = np.where(several, means, [values, std])
        return values, std

    def with_energies(self, seconds: Floats) -> Floats:
        """The inertias in seconds, then H × MVA in MW·s for each whose rating is known."""
        return np.concatenate([seconds, (seconds * self.mva)[..., np.isfinite(self.mva)]], axis=-1)


def variances(mean: Floats, std: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each inertia's variance if the targets' errors are independent, and if fully correlated."""
    seconds = np.exp(mean) * std
    return seconds**2 @ weights**2, (seconds @ weights) ** 2


def output_channels(inertias: tuple[str, ...], mva: Floats, groups: int = 0) -> tuple[str, ...]:
    """The inertias, the energies, and the unmetered parts of the first ``groups``."""
    elements = [name.removesuffix("h_s") for name in inertias]
    energies = (element + "energy_mws" for element in compress(elements, np.isfinite(mva)))
    return (*inertias, *energies, *(element + "unmetered_mws" for element in elements[:groups]))


def target_places(weights: Floats) -> list[int]:
    """The inertias that the network gives. Each has all its weight in its own output."""
    # An area of one machine has such a weight too, but the machines come last.
    places: list[int] = (weights.shape[1] - 1 - np.abs(weights[:, ::-1] - 1.0).argmin(1)).tolist()
    return places
