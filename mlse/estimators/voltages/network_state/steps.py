"""Steps in the last scans that a switching would explain, though a prior absorbs each scan alone.

With few meters, the loss of a spur looks like a light load. But loads move slowly, and a switch at
once. Write e_t for a scan's whitened innovations under the prior, and A_t for their Jacobian in the
injections, whose covariance is Σ. Over a window, e has the covariance

    K_ts = κ ρ^|t − s| A_t Σ A_sᵀ,    K_tt = A_t Σ A_tᵀ + N_t,

where N is the meters' noise, and the persistence κ is the likeliest of a few. To first order, an
open line hands its flow back to its near bus, and a closed tie carries some power between its ends.
So each adds a signature a to e, from some scan on. It is tested by the generalised likelihood ratio
(Willsky and Jones, 1976): with λ = aᵀ K⁻¹ e, v = aᵀ K⁻¹ a, and a size α ~ N(m, s²),

    evidence = (λ + m / s²)² / (v + 1 / s²) − m² / s² − log(1 + v s²)
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, solve_triangular

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.grid.network import Grid
from mlse.grid.switching import whole_branches
from mlse.grid.tree import tree_of

_WINDOW, _LATEST = 8, 4
_PERSISTENCES, _DECAY, _FADING = (0.0, 0.6, 0.85, 0.96), 0.97, 0.9
# The σ of a spur's flow over its estimate, and of a tie's over the median flow.
_SPUR_STD, _TIE_STD = 0.3, 1.0
_OFFSET_STD = 1.0
_MOST_TESTED = 96


class Innovations(NamedTuple):
    """Some of a scan's, under a prior, and whitened."""

    values: Floats
    by_injection: Floats
    """A, (values, buses, 2)."""
    by_branch: Complexes
    """(values, buses): a power S that a branch stops drawing from a bus adds Re(this × S*)."""
    noise: Floats
    """N."""
    blocks: Floats
    factors: Floats
    """Σ = B + F Fᵀ."""
    voltages: Complexes
    """By bus, at the estimate."""
    metered: Integers
    """The buses with a meter that reads."""


class Step(NamedTuple):
    branch: int
    evidence: float
    """2 log of the likelihood ratio."""
    scans: int
    """How many it has lasted."""


class Recent(NamedTuple):
    """The last scans in one state of the network."""

    scans: tuple[Innovations, ...] = ()
    fits: tuple[float, ...] = (0.0,) * len(_PERSISTENCES)
    """The fading log likelihood of each persistence."""

    def after(self, grid: Grid, case: Grid, scan: Innovations) -> tuple["Recent", list[Step]]:
        """With one more scan, and each branch's likeliest step, the strongest first."""
        scans = (*self.scans[1 - _WINDOW :], scan)
        if len(scans) < 2:
            return self._replace(scans=scans), []
        times = np.concatenate([np.full(len(own.values), at) for at, own in enumerate(scans)])
        jacobian = np.concatenate([own.by_injection for own in scans])
        flat = jacobian.reshape(len(times), -1)
        shared = flat @ scan.factors.reshape(flat.shape[1], -1)
        spread = np.einsum("rbi,bij->rbj", jacobian, scan.blocks, optimize=True)
        loads = spread.reshape(flat.shape) @ flat.T + shared @ shared.T
        lags = np.abs(times[:, None] - times)
        noise = block_diag(*(own.noise for own in scans)) + loads * (lags == 0)
        lasting = loads * (lags > 0) * _DECAY**lags
        values, latest, fits, roots = np.concatenate([s.values for s in scans]), times == times[-1], [], []
        for persistence, fit in zip(_PERSISTENCES, self.fits, strict=True):
            root = cho_factor(noise + persistence * lasting, lower=True, check_finite=False)[0]
            white = solve_triangular(root, values, lower=True, check_finite=False)[latest]
            fits.append(_FADING * fit - 0.5 * white @ white - np.log(root.diagonal()[latest]).sum())
            roots.append(root)
        # The scans before this one choose, so that a step does not pass for a lack of persistence.
        root = roots[int(np.argmax(self.fits if len(scans) > 2 else fits))]
        return Recent(scans, tuple(fits)), _steps(grid, case, scans, times, root)


def _steps(
    grid: Grid, case: Grid, scans: tuple[Innovations, ...], times: Integers, root: Floats
) -> list[Step]:
    tree, ends = tree_of(grid), whole_branches(case).ends
    values = np.concatenate([own.values for own in scans])
    by_branch = np.concatenate([own.by_branch for own in scans])
    voltages = scans[max(len(scans) - _LATEST - 1, 0)].voltages[ends]
    flows = voltages * np.einsum("kef,kf->ke", grid.admittance, voltages).conj()
    near, every = 1 - tree.far_ends(ends), np.arange(len(ends))
    flows = flows[every, near]
    spurs = np.flatnonzero(tree.is_radial & ~tree.feeds(scans[-1].metered) & ~grid.is_link)
    signatures = (by_branch[:, ends[spurs, near[spurs]]] * flows[spurs].conj()).real
    largest = np.argsort(-(signatures**2).sum(axis=0))[:_MOST_TESTED]
    spurs, signatures = spurs[largest], signatures[:, largest]
    ties = np.flatnonzero(~tree.conducts & grid.energised[ends].all(axis=1))[:_MOST_TESTED]
    through = np.median(np.abs(flows[tree.conducts])) * (by_branch[:, ends[ties]] @ [1, -1])
    signatures = np.hstack([signatures, through.real, through.imag])
    count = signatures.shape[1]
    means = np.r_[np.ones(len(spurs)), np.zeros(2 * len(ties))]
    stds = np.r_[np.full(len(spurs), _SPUR_STD), np.full(2 * len(ties), _TIE_STD)]

    lengths = range(1, min(_LATEST, len(scans) - 1) + 1)
    columns = [signatures * (times >= len(scans) - n)[:, None] for n in lengths]
    white = solve_triangular(
        root, np.column_stack([values, signatures, *columns]), lower=True, check_finite=False
    )
    e, offset = white[:, 0], white[:, 1 : count + 1]
    a = white[:, count + 1 :].reshape(len(e), len(lengths), count)
    # A prior that is off along a signature, as in another season, is no step.
    precision = (offset**2).sum(axis=0) + _OFFSET_STD**-2
    cross = np.einsum("rlk,rk->lk", a, offset)
    multipliers = np.einsum("r,rlk->lk", e, a) - cross * (e @ offset) / precision
    variances = (a**2).sum(axis=0) - cross**2 / precision
    evidence = (multipliers + means / stds**2) ** 2 / (variances + stds**-2) - (means / stds) ** 2
    evidence -= np.log1p(variances * stds**2)
    own, p, q = np.split(evidence, [len(spurs), len(spurs) + len(ties)], axis=1)
    evidence = np.hstack([own, p + q])
    evidence /= max((e @ e - evidence.max(initial=0.0)) / len(e), 1.0)
    found = zip(np.r_[spurs, ties].tolist(), evidence.max(axis=0), evidence.argmax(axis=0) + 1, strict=True)
    return sorted((Step(b, float(x), int(n)) for b, x, n in found), key=lambda s: -s.evidence)
