"""Detecting two machines whose channels a wrong channel map has swapped.

Machines of one size read alike, so no level shows it. But under the training set's cross-spectra
the window is then likelier with the two exchanged. With the precision Λ and d = x_b − x_a, an
exchange of channels a and b changes the squared Mahalanobis distance xᴴΛx by

    2 Re d* [(Λx)_a − (Λx)_b] + |d|² (Λ_aa + Λ_bb − 2 Re Λ_ab)

so every pair is tested at the cost of two matrix products.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.inertia.net.features import Features
from mlse.estimators.inertia.net.spectra import Spectrum
from mlse.estimators.inertia.net.suspects import NOBODY, Evidence, Suspect


@dataclass(frozen=True, eq=False)
class SwapTest:
    features: Features

    def likeliest(self, evidence: Evidence, spectrum: Spectrum, least: float) -> Suspect:
        """The two machines, and those of their channels, whose exchange explains the most."""
        pairs = self._channels[self._pairs]
        if not (live := np.logical_and(*(pairs >= 0) & ~spectrum.lost[pairs])).any():
            return NOBODY
        gains = self._gains(evidence, live)
        pair, choice = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[pair, choice] > least:
            return NOBODY
        channels = pairs[:, pair, live[pair] & (self._choices[choice] > 0)].ravel()
        machines = (self.features.analyser.channels[at].rpartition(".")[0] for at in channels)
        reason = " ".join(f"swapped:{machine}" for machine in dict.fromkeys(machines))
        return Suspect(float(gains[pair, choice]), channels, reason)

    def _gains(self, evidence: Evidence, live: Booleans) -> Floats:
        """The fall in xᴴΛx from each exchange (pairs, choices)."""
        own, (a, b) = self._channels.T, self._pairs
        squares = np.zeros(self._curvatures.shape[2:], np.float32)
        linear = np.zeros((*own.shape, own.shape[1]))
        scales = self.features.scale[:, own].astype(np.float32)
        for x, gradient, level, scale, curvature in zip(
            *evidence, scales, self._curvatures, strict=True
        ):
            readings = np.take(x, own.ravel(), axis=1) * (scale.ravel() / level**0.5)
            # Re[(M_aa + M_bb − M_ab − M_ba) C] of M = xᴴx is Re[(M_aa − M_ab) C] and its transpose.
            products = (readings.conj().T @ readings).reshape(*own.shape, *own.shape)
            halves = np.einsum("qara->qar", products)[..., None] - products
            squares += halves.real * curvature[0] - halves.imag * curvature[1]
            gradients = np.take(gradient, own.ravel(), axis=1) / (scale.ravel() * level**0.5)
            left, right = (each.T.reshape(*own.shape, -1) for each in (readings, gradients))
            linear += (left.conj() @ right.mT).real
        changes = (squares[:, a, :, b] + squares[:, b, :, a]).astype(np.float64)
        crossed = linear[:, a, a] + linear[:, b, b] - linear[:, a, b] - linear[:, b, a]
        changes -= 2.0 * crossed.T[:, None] * np.eye(len(own))
        changes *= live[:, :, None] & live[:, None]
        gains: Floats = -((changes @ self._choices.T) * self._choices.T).sum(axis=1)
        return gains

    @cached_property
    def _curvatures(self) -> NDArray[Any]:
        """C, the factors of the term in |d|², as real and imaginary parts.

        The array is (BANDS, 2, quantities, machines, quantities, machines).
        """
        own, parts = self._channels.T.ravel(), []
        for precision, scale in zip(self.features.precision, self.features.scale, strict=True):
            blocks = precision[np.ix_(own, own)] / np.outer(scale[own], scale[own])
            blocks = blocks.reshape(self._channels.T.shape * 2)
            halves = np.einsum("qara->qar", blocks)[..., None] - blocks
            contrasts = halves + halves.transpose(0, 3, 2, 1)
            parts.append([contrasts.real, contrasts.imag])
        return np.array(parts, np.float32)

    @cached_property
    def _channels(self) -> Integers:
        """The place of each machine's channel (machines, quantities) among the inputs, or -1."""
        places = {
            tuple(name.split(".")[1:]): place
            for place, name in enumerate(self.features.analyser.channels)
            if name.startswith("gen.")
        }
        machines, quantities = (dict.fromkeys(key[part] for key in places) for part in (0, 1))
        found = [places.get((machine, q), -1) for machine in machines for q in quantities]
        return np.array(found, np.int64).reshape(len(machines), len(quantities))

    @cached_property
    def _pairs(self) -> Integers:
        """Every pair of machines, as (2, pairs)."""
        return np.array(np.triu_indices(len(self._channels), 1))

    @cached_property
    def _choices(self) -> Floats:
        """Which quantities are exchanged (choices, quantities): each alone, and all together."""
        count = self._channels.shape[1]
        return np.vstack([np.eye(count), np.ones(count)])
