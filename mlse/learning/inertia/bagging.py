"""Fitting the bagged network in torch. ``estimators.inertia.net.network`` has its equations.

Each member learns apart, by AdamW, from its own seed and its own bootstrap sample. The loss is the
negative log-likelihood of a Laplace distribution:

    √2 |y − mean| / std + ln std

So the mean learns the least absolute error, and the few windows that say little do not drown the
rest. H counts only where the machine runs. Where units may stop, there are three more terms: the
cross-entropy of whether an unmetered machine runs, a Gaussian one on the unmetered energy of each
plant, whose means add up as medians would not, and a Laplace one on each area's and the system's.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import binary_cross_entropy_with_logits, silu, softplus

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.progress import Progress, silent
from mlse.estimators.inertia.net.network import (
    COMMON_STD,
    CORRECTION,
    FEATURE_CLIP,
    GATE,
    HEADS,
    HIDDEN,
    LOG_STD_RANGE,
    MOST_GATE,
    ODDS,
    OWN_STD,
    PLANT_STD,
    SMALL,
    STEEP,
    SWING,
    Network,
    guesses,
)
from mlse.learning.threads import one_torch_thread
from mlse.parallel.jobs import Jobs
from mlse.parallel.mapping import Work, map_all

_CELLS_PER_BATCH = 512
_FEWEST_STEPS = 20
# With more rows than so many, the rate falls as their root, and the decay rises to match.
_LEARNING_RATE, _FEW_ROWS = 8e-3, 5000
# The rate rises over this share of the steps, and then falls linearly to 0.
_WARM_UP = 0.05
_WEIGHT_DECAY = 0.05
_LEAST_UNIT = 1e-4
# Dropout is on the shared features, by which a network could tell its training scenarios apart.
_DROPOUT = 0.4
# No plant's energy is held to less than this, or those that have none would be all that is learned.
_FINEST = 0.04
_TOTALS_WEIGHT = 0.2
# A unit that is surely off and yet runs has a gradient that would undo an epoch.
_LONGEST_GRADIENT = 1.0


class Plants(NamedTuple):
    """The truth behind ``totals``, in its unit."""

    metered: Booleans
    unmetered: Floats
    """(rows, targets): the energy at each plant that its meter does not show."""
    mva: Floats
    """(targets,), over the unit."""
    groups: Floats
    """(targets, groups): 1 where the plant is in the system or an area."""


class _TrainingSet(NamedTuple):
    """What all members learn from. The arrays are standardised, in single precision."""

    x: NDArray[Any]
    y: NDArray[Any]
    """NaN where the machine is off."""
    guesses: NDArray[Any]
    """(rows, targets, 2)"""
    scales: NDArray[Any]
    """(2, targets): the offset and the unit of y."""
    plants: Plants | None
    heads: int
    groups: Integers | None
    """Each row's group in the bootstrap. None for a lone member, which sees all rows."""
    own_features: int
    width: int
    epochs: int


def fit_network(
    features: Floats,
    log_y: Floats,
    groups: Integers,
    *,
    own_features: int,
    members: int,
    width: int,
    epochs: int,
    rng: np.random.Generator,
    with_swing: bool = False,
    plants: Plants | None = None,
    jobs: Jobs = 1,
    progress: Progress = silent,
) -> tuple[Network, list[float]]:
    """The network for features (rows, features) and log y (rows, targets), and each epoch's loss.

    The bootstrap draws whole ``groups`` (rows,), since windows of one scenario are not independent.
    ``with_swing`` says that each target's second feature is a guess too.
    """
    targets = log_y.shape[1]
    centre, spread = _moments(features)
    # A feature that never changed is left out.
    spread = np.where(spread > 1e-6 * np.abs(centre) + 1e-12, spread, np.finfo(np.float64).max)
    offset, unit = _moments(log_y)
    unit = np.maximum(unit, _LEAST_UNIT)
    x = np.empty(features.shape, np.float32)
    for rows in np.array_split(np.arange(len(x)), len(x) // 1000 + 1):
        x[rows] = np.nan_to_num((features[rows] - centre) / spread).clip(
            -FEATURE_CLIP, FEATURE_CLIP
        )
    guessed = (guesses(features, targets, own_features) - offset) / unit * bool(own_features)
    data = _TrainingSet(
        x,
        ((log_y - offset) / unit).astype(np.float32),
        np.moveaxis(guessed, 0, -1).astype(np.float32),
        np.array([offset, unit], np.float32),
        plants,
        HEADS[2 if plants else with_swing],
        groups if members > 1 else None,
        own_features,
        width,
        epochs,
    )
    seeds = rng.integers(2**63, size=members).tolist()
    work = Work("Training the network", partial(_fit_member, data), seeds, extras=("train",))
    weights, losses = zip(*map_all(work, jobs, progress), strict=True)
    fitted = {name: np.concatenate([own[name] for own in weights]) for name in weights[0]}
    return Network(centre, spread, offset, unit, **fitted), np.mean(losses, axis=0).tolist()


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation over the rows that have it, or 0 if none has."""
    mean, std = np.zeros((2, values.shape[1]))
    for columns in np.array_split(np.arange(len(mean)), len(mean) // 256 + 1):
        own = np.ma.masked_invalid(values[:, columns].astype(np.float64))
        mean[columns], std[columns] = own.mean(axis=0).filled(0.0), own.std(axis=0).filled(0.0)
    return mean, std


@one_torch_thread()
def _fit_member(data: _TrainingSet, seed: int) -> tuple[dict[str, Floats], list[float]]:
    """The weights of a network of one member, and its loss in each epoch."""
    rng = np.random.default_rng(seed)
    x, y, guess = map(torch.from_numpy, (data.x, data.y, data.guesses))
    running, y = ~y.isnan(), y.nan_to_num()
    plants = data.plants and [torch.tensor(each, dtype=torch.float32) for each in data.plants]
    offset, unit = torch.from_numpy(data.scales)
    (rows, targets), own_features = y.shape, data.own_features
    width, epochs = data.width, data.epochs
    own = x[:, : targets * own_features].reshape(rows, targets, own_features)
    shared = x[:, targets * own_features :]

    def drawn(inputs: int, size: float = 1.0) -> Floats:
        return rng.normal(0.0, size / math.sqrt(max(inputs, 1)), (1, inputs, width))

    initial = {
        "own": drawn(own_features, 0.7),
        "shared": drawn(shared.shape[1], 0.1 if own_features else 1.0),
        "embedding": np.zeros((1, 2, targets, width)),
        "hidden": drawn(width),
        "peers": drawn(width, 0.3),
        "head": np.zeros((1, targets, width + 1, data.heads)),
        "common_head": np.zeros((1, 1, width + 1, data.heads)),
    }
    weights = {name: torch.tensor(w, dtype=torch.float32) for name, w in initial.items()}
    slower = math.sqrt(max(rows / _FEW_ROWS, 1.0))
    rate, decay = _LEARNING_RATE / slower, _WEIGHT_DECAY * slower
    optimiser = torch.optim.AdamW(
        [w.requires_grad_() for w in weights.values()], weight_decay=decay, fused=True
    )
    batch = min(max(_CELLS_PER_BATCH // targets, 16), 128, rows)
    steps = max(rows // batch, _FEWEST_STEPS)
    probabilities = None if data.groups is None else _bootstrap(data.groups, rng)
    dropout, losses = _DROPOUT * bool(own_features), []
    for epoch in range(epochs):
        picks = rng.choice(rows, (steps, 1, batch), p=probabilities)
        total = 0.0
        for step, picked in enumerate(torch.from_numpy(picks)):
            done = (epoch * steps + step + 0.5) / (epochs * steps)
            optimiser.param_groups[0]["lr"] = rate * min(done / _WARM_UP, 1.0 - done)
            mask = rng.random((*picked.shape, shared.shape[1]), np.float32) >= dropout
            dropped = shared[picked] * torch.from_numpy(mask) / (1.0 - dropout)
            joined, runs = _with_common_head(weights), running[picked]
            mean, log_std, head = forward(joined, own[picked], dropped, guess[picked])
            loss = (runs * _laplace(y[picked] - mean, log_std)).mean()
            if plants:
                metered, unmetered, mva, groups = plants
                energies = mva * (offset + unit * mean.detach()).exp()
                loss += _totals_loss(
                    head, energies, runs, metered[picked], unmetered[picked], groups
                )
            optimiser.zero_grad()
            loss.backward()
            if plants:
                torch.nn.utils.clip_grad_norm_(weights.values(), _LONGEST_GRADIENT, foreach=True)
            optimiser.step()
            total += loss.item()
        losses.append(total / steps)
    return {
        name: w.detach().double().numpy() for name, w in _with_common_head(weights).items()
    }, losses


def _laplace(errors: torch.Tensor, log_std: torch.Tensor) -> torch.Tensor:
    return math.sqrt(2.0) * errors.abs() / log_std.exp() + log_std


def _totals_loss(
    head: torch.Tensor,
    energies: torch.Tensor,
    running: torch.Tensor,
    metered: torch.Tensor,
    unmetered: torch.Tensor,
    groups: torch.Tensor,
) -> torch.Tensor:
    """``energies`` are the machines' if they run, and the last two arguments are ``Plants``'."""
    steep = STEEP * head
    odds, others = steep[..., ODDS], 1.0 - metered
    entropy = binary_cross_entropy_with_logits(odds, running.float(), others)
    hidden = softplus(steep[..., HIDDEN] + SMALL)
    errors = others * torch.sigmoid(odds).detach() * energies + hidden - unmetered
    stds = (steep + SMALL).clamp(*LOG_STD_RANGE).exp()
    each = stds[..., PLANT_STD] ** 2 + _FINEST**2
    total = stds[..., OWN_STD] ** 2 @ groups + (stds[..., COMMON_STD] @ groups) ** 2 + _FINEST**2
    gaussian = 0.5 * (errors**2 / each + each.log()).mean()
    laplace = _laplace(errors @ groups, 0.5 * total.log()).mean()
    return entropy + _TOTALS_WEIGHT * (gaussian + laplace)


def forward(
    weights: dict[str, torch.Tensor], own: torch.Tensor, shared: torch.Tensor, guess: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each member's standardised mean and log std (members, batch, targets) on its own batch, and
    all that its head gives. ``guess`` has the two guesses along a last axis."""

    def each_target(x: torch.Tensor, name: str) -> torch.Tensor:
        return torch.unflatten(x.flatten(1, 2) @ weights[name], 1, x.shape[1:3])

    biases = weights["embedding"]
    first = silu(each_target(own, "own") + (shared @ weights["shared"])[:, :, None] + biases[:, :1])
    peers = (first.mean(dim=2) @ weights["peers"])[:, :, None]
    second = first + silu(each_target(first, "hidden") + peers + biases[:, 1:])
    head = weights["head"]
    outputs = (second.transpose(1, 2) @ head[:, :, :-1] + head[:, :, -1:]).transpose(1, 2)
    mean = MOST_GATE * torch.sigmoid(2.0 + 2.0 * outputs[..., GATE]) * guess[..., 0]
    if outputs.shape[-1] > SWING:
        share = torch.sigmoid(2.0 * outputs[..., SWING]) * ~guess[..., 1].isnan()
        mean = mean + share * (guess[..., 1].nan_to_num() - mean)
    return CORRECTION * outputs[..., 0] + mean, outputs[..., 1].clamp(*LOG_STD_RANGE), outputs


def _with_common_head(weights: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """The weights with the common head added to each target's, so each learns from all windows."""
    joined = dict(weights)
    joined["head"] = 0.3 * joined["head"] + joined.pop("common_head")
    return joined


def _bootstrap(groups: Integers, rng: np.random.Generator) -> Floats:
    """Each row's probability of being drawn, under one bootstrap sample of the groups."""
    labels, group = np.unique(groups, return_inverse=True)
    drawn = rng.multinomial(len(labels), np.full(len(labels), 1 / len(labels)))[group]
    probabilities: Floats = drawn / drawn.sum()
    return probabilities
