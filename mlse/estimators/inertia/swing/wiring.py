"""Tests of a terminal's wiring, from the spectra (4, machines, frequencies) of f, P, Q and V.

Faster than its swings, a machine is a fixed voltage behind a reactance x:

    Δθ ≈ −x ΔP,        ΔV ≈ −x ΔQ

So V falls as Q rises, and a machine's own powers explain its f and V better than another's do.
"""

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.swing.terminal import Complexes

_SIGN_HZ, _SIGMAS = (2.0, 4.5), 4.0
# The bands are narrow enough for a frequency that is late.
_SWAP_BANDS_HZ = ((1.5, 2.5), (2.5, 3.5), (3.5, 4.5))
# Another machine must leave so many times less unexplained; fewer, if each explains the other.
_BETTER, _BOTH_BETTER = 2.0, 1.2


def q_is_reversed(spectra: Complexes, hz: Floats) -> Booleans:
    """Whether ΔV rises with ΔQ, beyond chance, at a given ΔP."""
    p, q, v = _unit(spectra[1:, :, (hz >= _SIGN_HZ[0]) & (hz < _SIGN_HZ[1])])
    q, v = _unit(_without(q, p)), _unit(_without(v, p))
    return np.asarray((v * q.conj()).real.sum(axis=1) * np.sqrt(2 * q.shape[1]) > _SIGMAS)


def swapped(spectra: Complexes, hz: Floats) -> Booleans:
    """The machines whose f or V follows another's P and Q far better than their own."""
    logs = np.zeros((2, spectra.shape[1], spectra.shape[1]))
    for low, high in _SWAP_BANDS_HZ:
        band = (hz >= low) & (hz < high)
        f, p, q, v = spectra[..., band]
        targets, p = _unit(np.array([f / hz[band], v])), _unit(p)
        explained = sum(np.abs(targets @ x.conj().T) ** 2 for x in (p, _unit(_without(q, p))))
        logs += np.log(np.maximum(1 - explained, 1e-3)) / len(_SWAP_BANDS_HZ)
    gains = np.einsum("kii->ki", logs)[..., None] - logs
    # A neighbour with a quieter meter may explain more too. In a swap, the neighbour's own reading
    # fits it worse than this one does.
    rivals = np.einsum("kjj->kj", logs)[:, None] - logs
    mutual = np.minimum(gains, gains.swapaxes(1, 2)) > np.log(_BOTH_BETTER)
    return np.asarray((mutual | (np.minimum(gains, rivals) > np.log(_BETTER))).any(axis=(0, 2)))


def _unit(x: Complexes) -> Complexes:
    return np.asarray(x / (np.linalg.norm(x, axis=-1, keepdims=True) + 1e-30))


def _without(x: Complexes, unit: Complexes) -> Complexes:
    return np.asarray(x - unit * (x * unit.conj()).sum(axis=-1, keepdims=True))
