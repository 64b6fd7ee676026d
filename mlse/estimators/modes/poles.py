"""Damped sinusoids in a sequence of matrices, by the eigensystem realisation algorithm.

Y_k = Σ R_i z_i^k (Juang and Pappa, 1985). A ring-down's samples are such a sequence, and so are
the lagged covariances of ambient data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats

MOST_DAMPING = 0.3
_ALIKE = 0.85


class Component(NamedTuple):
    pole: complex
    """log z: per sample."""
    shape: Complexes
    """(rows,), of unit length."""
    size: float
    members: tuple[int, ...]
    """Which of the fit's poles make it up."""


class Fit(NamedTuple):
    """Y_k = Σ waves[k, i] outputs[i] inputs[i]ᵀ."""

    waves: Complexes
    """(steps, poles): z^k, each scaled to a greatest magnitude of 1."""
    outputs: Complexes
    """(poles, rows)"""
    inputs: Complexes
    """(poles, columns)"""
    components: tuple[Component, ...]

    def outputs_of(self, sequence: Floats) -> Complexes:
        """(poles, rows) of another sequence (steps, rows, columns) with these poles and inputs."""
        return _other_factor(self.waves, self.inputs, sequence.transpose(0, 2, 1))


class Found(NamedTuple):
    """A mode as a method hands it over."""

    pole: complex
    """Per sample."""
    spread: complex
    """The standard deviations of the pole's real and imaginary parts."""
    energy: float
    amplitudes: Complexes
    """(channels,), in each one's unit."""
    doubtful: bool = False


class Realisation:
    """The decomposition of one sequence (steps, rows, columns), from which any order is fitted."""

    def __init__(self, sequence: Floats, depth: int, weights: Floats | float = 1.0) -> None:
        """``weights`` (rows,) undo a scaling of the rows where shapes and sizes are given."""
        self._sequence, self._weights = sequence, weights
        windows = np.lib.stride_tricks.sliding_window_view(sequence, depth, axis=0)
        self._hankel = windows.transpose(3, 1, 0, 2).reshape(depth * sequence.shape[1], -1)
        squares, vectors = np.linalg.eigh(self._hankel.T @ self._hankel)
        self.strengths = np.sqrt(np.maximum(squares[::-1], 0.0))[: len(self._hankel)]
        self._vectors = vectors[:, ::-1]

    def order_against(self, others: Sequence["Realisation"], most: int) -> int:
        """How many directions are stronger than the way in which the others differ from it."""
        left = np.linalg.qr(self._hankel @ self._vectors[:, :most])[0]
        changes = [other._hankel - self._hankel for other in others]
        for order in range(min(most, left.shape[1], len(self.strengths))):
            if self.strengths[order] < 1.2 * np.mean([_norm(change) for change in changes]):
                return order
            for change in changes:
                change -= np.outer(left[:, order], left[:, order] @ change)
                change -= np.outer(change @ self._vectors[:, order], self._vectors[:, order])
        return most

    def fit(self, order: int) -> Fit:
        steps, rows, _ = self._sequence.shape
        order = min(order, len(self._hankel) - rows, len(self.strengths), steps // 2)
        order = max(1, min(order, int((self.strengths > 1e-7 * self.strengths[0]).sum())))
        seen = self._hankel @ self._vectors[:, :order] / (self.strengths[:order] + 1e-300)
        shift = np.linalg.lstsq(seen[:-rows], seen[rows:], rcond=None)[0]
        roots, vectors = np.linalg.eig(shift)
        poles = np.log(roots.astype(complex) + 1e-30)
        waves = np.exp(np.outer(np.arange(steps), poles) - np.maximum(poles.real, 0) * (steps - 1))
        # From all the lags, since the first of a growing pole says little.
        blocks = (seen @ vectors).reshape(-1, rows, order)
        outputs = np.einsum("kri,ki->ir", blocks, waves[: len(blocks)].conj())
        inputs = _other_factor(waves, outputs, self._sequence)
        residues = (outputs * self._weights)[:, :, None] * inputs[:, None, :]
        return Fit(waves, outputs, inputs, _components(poles, waves, residues))


def _other_factor(waves: Complexes, factor: Complexes, sequence: Floats) -> Complexes:
    """X (poles, columns) that best gives sequence[k] = Σ waves[k, i] factor[i] X[i]ᵀ."""
    basis = (waves[:, None, :] * factor.T).reshape(-1, len(factor))
    sizes = np.linalg.norm(basis, axis=0) + 1e-300
    found = np.linalg.lstsq(basis / sizes, sequence.reshape(len(basis), -1), rcond=1e-9)[0]
    other: Complexes = found / sizes[:, None]
    return other


def _norm(matrix: Floats) -> float:
    """The largest singular value, nearly, by the power method."""
    vector = matrix[np.abs(matrix).sum(axis=1).argmax()]
    for _ in range(10):
        vector = matrix.T @ (matrix @ vector)
        vector /= np.linalg.norm(vector) + 1e-300
    return float(np.linalg.norm(matrix @ vector))


def likeness(first: Complexes, second: Complexes) -> float:
    """The modal assurance criterion of two shapes of unit length."""
    return float(abs(np.vdot(first, second)) ** 2)


def match(component: Component, others: Sequence[Component], steps: int) -> Component | None:
    """The same mode in another fit."""
    reach = abs(component.pole.real) + max(0.04 * component.pole.imag, 1.0 / steps)
    # The other fit may start when the mode has died down somewhat.
    least = 0.03 * component.size * np.exp(-20 * abs(component.pole.real))
    costs = [
        (distance / reach + 2 * (1 - alike), index)
        for index, other in enumerate(others)
        if (distance := abs(other.pole - component.pole)) < reach
        and (alike := likeness(component.shape, other.shape)) > 0.5
        and other.size > least
    ]
    return others[min(costs)[1]] if costs else None


def poles_in(fits: Sequence[Fit], component: Component) -> Complexes:
    matches = (match(component, fit.components, len(fit.waves)) for fit in fits)
    return np.array([found.pole for found in matches if found], dtype=complex)


def centre(poles: Complexes) -> complex:
    return complex(np.median(poles.real), np.median(poles.imag))


def spread(*samples: Complexes) -> complex:
    """The joint standard deviation from independent causes, each shown by a sample of poles."""
    real = sum(np.var(poles.real, ddof=1) for poles in samples if len(poles) > 1)
    imaginary = sum(np.var(poles.imag, ddof=1) for poles in samples if len(poles) > 1)
    return complex(np.sqrt(real), np.sqrt(imaginary))


def _components(poles: Complexes, waves: Complexes, residues: Complexes) -> tuple[Component, ...]:
    """The oscillating poles. One whose amplitude or frequency wanders is fitted as several of one
    shape, too close to tell apart, and those are joined.
    """
    shapes = np.linalg.svd(residues, full_matrices=False)[0][:, :, 0]
    flat = residues.reshape(len(poles), -1)
    overlaps = (waves.conj().T @ waves) * (flat.conj() @ flat.T)
    sizes = overlaps.diagonal().real
    swinging = (poles.imag > 0) & (poles.imag < 3) & (np.abs(poles.real) < 0.5 * np.abs(poles))
    left = [index for index in np.argsort(-sizes).tolist() if swinging[index] and sizes[index] > 0]
    components = []
    while left:
        first = left[0]
        reach = min(np.pi / len(waves) + abs(poles[first].real), 0.1 * poles[first].imag)
        members = [
            index
            for index in left
            if abs(poles[index].imag - poles[first].imag) < reach
            and likeness(shapes[index], shapes[first]) > _ALIKE
        ]
        left = [index for index in left if index not in members]
        among = overlaps[np.ix_(members, members)]
        size = max(float(among.sum().real), 1e-300)
        pole = complex((among @ poles[members]).sum() / size)
        components.append(Component(pole, shapes[first], size, tuple(members)))
    return tuple(components)
