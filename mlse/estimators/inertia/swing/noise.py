"""The meters' noise at a terminal, and the readings without it.

The grid moves a machine through two signals, its voltage's angle and size. So in a narrow block of
frequencies, the cross-spectral matrix of f, P, Q and V is one of rank two plus the diagonal N of
the meters' white noise. That is factor analysis. With W the matrix whitened by N, and Π the
projector on its eigenvectors that hold no signal, Fisher scoring changes each nᵢ by the share δᵢ:

    Σⱼ Σ_blocks |Πᵢⱼ|² δⱼ = Σ_blocks (Π W Π − Π)ᵢᵢ
"""

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.inertia.swing.terminal import Complexes

BLOCK = 24
"""The frequencies that share one covariance of the signals."""

_NOISE_BLOCK, _STEPS = 24, 6
# Marchenko and Pastur's bound on the eigenvalues of noise alone.
_NOISE_EDGE = (1 + np.sqrt(4 / _NOISE_BLOCK)) ** 2


def meter_noise(spectra: Complexes, hz: Floats) -> Floats:
    """(4, machines): the variances nᵢ, from spectra (4, machines, frequencies) above the swings."""
    count = len(hz) // _NOISE_BLOCK * _NOISE_BLOCK
    z, hz = _blocks(spectra[..., :count], _NOISE_BLOCK).copy(), hz[:count].reshape(-1, _NOISE_BLOCK)
    # It is the angle that moves with the others.
    z[:, :, 0] *= hz.mean(axis=1, keepdims=True) / hz
    cross = z @ _adjoint(z) / _NOISE_BLOCK
    power = np.einsum("mbii->mbi", cross).real
    cross += (1e-10 * power + 1e-30)[..., None] * np.eye(4)
    # What the other readings leave unexplained is the most that can be noise.
    noise = most = 1.2 * np.mean(1 / np.einsum("mbii->mbi", np.linalg.inv(cross)).real, axis=1)
    for _ in range(_STEPS):
        scale = np.sqrt(noise[:, :, None] * noise[:, None])[:, None]
        values, vectors = np.linalg.eigh(cross / scale)
        idle = (values < _NOISE_EDGE) | (np.arange(4) < 2)
        # Each signal's eigenvector takes one degree of freedom from the others.
        values *= _NOISE_BLOCK / (_NOISE_BLOCK - (~idle).sum(axis=2, keepdims=True))
        vectors *= idle[:, :, None]
        score = np.einsum("mbik,mbk->mi", np.abs(vectors) ** 2, values - 1)
        information = (np.abs(vectors @ _adjoint(vectors)) ** 2).sum(axis=1) + 0.02 * np.eye(4)
        change = np.linalg.solve(information, score[..., None])[..., 0]
        noise = np.minimum(noise * (1 + change.clip(-0.6, 1.0)), most)
    return np.asarray(noise.T)


def wiener_filter(whitened: Complexes) -> Complexes:
    """(machines, blocks, 2, 3, 3): the filter for P, Q and V, each over its noise's deviation.

    A block's even frequencies get the filter of its odd ones and the reverse, so that no filter
    depends on the noise that it is to remove.
    """
    x = _halves(whitened)[:, :, ::-1]
    values, vectors = np.linalg.eigh(x @ _adjoint(x) / x.shape[-1])
    gains = 1 - 1 / np.maximum(values, 1.05)
    return np.asarray((vectors * gains[..., None, :]) @ _adjoint(vectors))


def filtered(wiener: Complexes, whitened: Complexes) -> Complexes:
    """The filter's output, in the shape of its input: (3, machines, frequencies)."""
    return (wiener @ _halves(whitened)).transpose(3, 0, 1, 4, 2).reshape(whitened.shape)


def _halves(spectra: Complexes) -> Complexes:
    """(machines, blocks, 2, readings, BLOCK / 2): each block's even and odd frequencies."""
    return spectra.reshape(*spectra.shape[:2], -1, BLOCK // 2, 2).transpose(1, 2, 4, 0, 3)


def _blocks(spectra: Complexes, size: int) -> Complexes:
    """(machines, blocks, readings, size)"""
    return spectra.reshape(*spectra.shape[:2], -1, size).transpose(1, 2, 0, 3)


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)
