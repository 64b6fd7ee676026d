"""Steps in the last scans that a switching would explain, though a prior absorbs each scan alone.

With few meters, the loss of a spur looks like a light load. But loads move slowly, and a switch at
once. Write e_t for a scan's whitened innovations under the prior, and A_t for their Jacobian in the
injections, whose covariance is Σ. Over a window, e has the covariance

    K_ts = κ A_t Σ A_sᵀ,    K_tt = A_t Σ A_tᵀ + N_t,

where N is the meters' noise, and κ is the share of the prior's error that lasts. To first order, an
open line hands its flow back to its near bus, and a closed tie carries some power between its ends.
So each adds a signature a to e, from some scan on. It is tested by the generalised likelihood ratio
(Willsky and Jones, 1976): with λ = aᵀ K⁻¹ e, v = aᵀ K⁻¹ a, and a size α ~ N(m, s²),

    evidence = (λ + m / s²)² / (v + 1 / s²) − m² / s² − log(1 + v s²)

A prior that does not know the day may be off along a in every scan. That offset is then given a
size of N(0, 1) and eliminated, so that only a step counts.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from mlse.core.arrays import Floats, Integers
from mlse.estimators.voltages.rows import Innovations
from mlse.grid.network import Grid
from mlse.grid.switching import whole_branches
from mlse.grid.tree import tree_of

_WINDOW = 6
# The candidates for 1 − κ, and the fading of their log likelihoods.
_PASSING, _FADING = np.array([1.0, 0.2, 0.07, 0.025]), 0.9
# Real loads jump far more often than a Gaussian does, so the likeliest 1 − κ is multiplied by this.
_HEAVY_TAILS = 6.0
# The σ of a spur's flow over its estimate, and of a tie's over the median flow.
_SPUR_STD, _TIE_STD = 0.3, 1.0
_MOST_TESTED = 96
# The evidence that starts a search, and how far behind the best a branch may be to take part.
_ALARM, _BEHIND = 14.0, 10.0


class Recent(NamedTuple):
    """The last scans in one state of the network."""

    scans: tuple[Innovations, ...] = ()
    fits: Floats = 0.0 * _PASSING
    """The fading log likelihood of each candidate for κ."""

    def after(self, grid: Grid, case: Grid, scan: Innovations) -> tuple["Recent", list[int]]:
        """With one more scan, and the branches that may have switched, the likeliest first."""
        scans = (*self.scans[1 - _WINDOW :], scan)
        if len(scans) < 2:
            return self._replace(scans=scans), []
        times = np.repeat(np.arange(len(scans)), [len(own.values) for own in scans])
        values = np.concatenate([own.values for own in scans])
        jacobian = np.concatenate([own.by_injection for own in scans])
        spread = (jacobian.swapaxes(0, 1) @ scan.blocks).swapaxes(0, 1).reshape(len(times), -1)
        flat = jacobian.reshape(spread.shape)
        shared = flat @ scan.factors.reshape(flat.shape[1], -1)
        loads = spread @ flat.T + shared @ shared.T
        lasting = loads * (times[:, None] != times)
        whole = loads + block_diag(*(own.noise for own in scans))

        pair = slice(np.searchsorted(times, len(scans) - 2), None)
        roots = np.linalg.cholesky(
            whole[pair, pair] - _PASSING[:, None, None] * lasting[pair, pair]
        )
        fits = _FADING * self.fits - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        fits -= [0.5 * np.sum(_whitened(root, values[pair]) ** 2) for root in roots]
        # The scans before this one choose, so that a step does not pass for a lack of persistence.
        passing = min(_HEAVY_TAILS * _PASSING[self.fits.argmax()], 1.0)
        root = np.linalg.cholesky(whole - passing * lasting)
        branches, evidence = _evidence(grid, case, scans, times, root, _whitened(root, values))
        if (best := evidence.max(initial=0.0)) < _ALARM:
            return Recent(scans, fits), []
        order = np.argsort(-evidence)[: np.count_nonzero(evidence > best - _BEHIND)]
        return Recent((scan,), fits), branches[order].tolist()


def _evidence(
    grid: Grid, case: Grid, scans: tuple[Innovations, ...], times: Integers, root: Floats, e: Floats
) -> tuple[Integers, Floats]:
    """The spurs and ties that are tested, and the evidence of each from its likeliest scan on."""
    tree, ends = tree_of(grid), whole_branches(case).ends
    by_branch, voltages = np.concatenate([own.by_branch for own in scans]), scans[0].voltages[ends]
    near, every = 1 - tree.far_ends(ends), np.arange(len(ends))
    flows = (voltages * np.einsum("kef,kf->ke", grid.admittance, voltages).conj())[every, near]
    # A meter on a spur that is cut off shows that by itself.
    spurs = np.flatnonzero(tree.is_radial & ~tree.feeds(scans[-1].metered) & ~grid.is_link)
    signatures = (by_branch[:, ends[spurs, near[spurs]]] * flows[spurs].conj()).real
    largest = np.argsort(-(signatures**2).sum(axis=0))[:_MOST_TESTED]
    spurs, signatures = spurs[largest], signatures[:, largest]
    ties = np.flatnonzero(~tree.conducts & grid.energised[ends].any(axis=1))[:_MOST_TESTED]
    usual = np.median(np.abs(flows[tree.conducts])) if tree.conducts.any() else 0.0
    through = usual * (by_branch[:, ends[ties]] @ [1, -1])
    signatures = np.hstack([signatures, through.real, through.imag])
    means = np.repeat([1.0, 0.0], [len(spurs), 2 * len(ties)])
    precisions = np.where(means, _SPUR_STD, _TIE_STD) ** -2.0

    evidence = np.zeros(len(spurs) + len(ties))
    offsets = _whitened(root, signatures) * (not (is_centred := scans[-1].is_centred))
    offsets /= np.sqrt(1.0 + (offsets**2).sum(axis=0))
    # The root is triangular, so a signature that is zero before a scan stays so when whitened.
    for first in np.searchsorted(times, np.arange(1 - is_centred, len(scans))).tolist():
        a = _whitened(root[first:, first:], signatures[first:])
        shared = (a * offsets[first:]).sum(axis=0)
        multipliers = e[first:] @ a - shared * (e @ offsets)
        variances = (a**2).sum(axis=0) - shared**2
        own = (multipliers + means * precisions) ** 2 / (variances + precisions)
        own -= means * precisions + np.log1p(variances / precisions)
        of_spurs, p, q = np.split(own, [len(spurs), len(evidence)])
        evidence = np.maximum(evidence, np.r_[of_spurs, p + q])
    # Innovations that are larger than the prior says, as in another season, count for less.
    excess = max((e @ e - evidence.max(initial=0.0)) / len(e), 1.0)
    return np.r_[spurs, ties], evidence / excess


def _whitened(root: Floats, values: Floats) -> Floats:
    return np.asarray(solve_triangular(root, values, lower=True, check_finite=False))
