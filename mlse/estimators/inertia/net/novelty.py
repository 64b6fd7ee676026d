"""A window is novel, and so out of range, if a statistic of it lies beyond those of training."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.faults import codes
from mlse.estimators.inertia.net.features import LOG_RESIDUAL, LOG_SNR, OWN_FEATURES
from mlse.estimators.inertia.net.inputs import GUESSES, VIEWS
from mlse.estimators.inertia.net.network import Network
from mlse.estimators.inertia.net.spectra import LEVELS


def novelty_statistics(
    levels: Floats, features: Floats, log_inertia: Floats, log_std: Floats, network: Network
) -> Floats:
    """The statistics, along the last axis, by which a window is compared with the training set.

    They are each channel's LEVELS, the log SNR, each target's log residual, and its log H. With
    ``Inputs`` there follow each target's swing fit less its first guess, the log of the mean square
    of its standardised inputs, and that of all inputs. Last is the log of the largest standard
    deviation of a log H. The log H of a machine that is off is NaN.
    """
    targets, width = log_inertia.shape[-1], network.own.shape[1]

    def own(values: Floats) -> Floats:
        return values[..., : targets * width].reshape(*values.shape[:-1], targets, width)

    inputs, flat = own(features), levels.reshape(*levels.shape[:-2], -1)
    if width == OWN_FEATURES:
        parts = [inputs[..., :1, LOG_SNR], inputs[..., LOG_RESIDUAL], log_inertia]
        return np.concatenate([flat, *parts], axis=-1)
    # The last view is never empty.
    last = GUESSES + OWN_FEATURES * (min((width - GUESSES) // OWN_FEATURES, VIEWS) - 1)
    parts = [inputs[..., :1, last + LOG_SNR], inputs[..., GUESSES + LOG_RESIDUAL], log_inertia]
    squares = network.standardised(features) ** 2
    sizes = np.log(own(squares).mean(axis=-1)), np.log(squares.mean(axis=-1, keepdims=True))
    doubt = np.log(
        np.where(np.isnan(log_inertia), 0.0, log_std).max(axis=-1, keepdims=True) + 1e-12
    )
    return np.concatenate([flat, *parts, inputs[..., 1] - inputs[..., 0], *sizes, doubt], axis=-1)


def novelty_codes(
    below: Booleans, above: Booleans, channels: Sequence[str], targets: Sequence[str]
) -> list[str]:
    """The reasons, for the ``novelty_statistics`` that lie below and above their limits."""
    ends = np.cumsum([len(channels)] * len(LEVELS) + [1, len(targets), len(targets)])
    mean, step, peak, crest, snr, residual, inertia, more = np.split(below | above, ends)
    _, rough, *_ = np.split(above, ends)
    plain = {"disturbance": (peak | crest).any(), "noisy": below[ends[len(LEVELS) - 1]]}
    plain |= {"quiet": snr.any() and not plain["noisy"], "model-mismatch": more[-2:].any()}
    unlike = residual | more[:-2].reshape(-1, len(targets)).any(axis=0)
    elements = [name.removesuffix(".h_s") for name in targets]
    return [
        *compress(plain, plain.values()),
        *codes({"out-of-range": mean, "noisy": rough, "quiet": step & ~rough}, channels),
        *codes({"model-mismatch": unlike}, elements),
        *codes({"out-of-range": inertia}, targets),
    ]


def count_statistics(channels: int, targets: int, with_inputs: bool) -> int:
    return len(LEVELS) * channels + 1 + 2 * targets + (2 * targets + 2) * with_inputs
