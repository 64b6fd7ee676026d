"""Greedy meter placement: the meters that most reduce the voltage magnitudes' variance.

With the posterior covariance Σ, a meter of Jacobian H and noise R takes this off the sum of the
magnitudes' variances, where C is the rows of Σ Hᵀ that belong to the magnitudes:

    tr(C (H Σ Hᵀ + R)⁻¹ Cᵀ)
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlse.core.arrays import Floats, Integers
from mlse.estimators.voltages.few_meters.estimator import PriorEstimator
from mlse.estimators.voltages.few_meters.posterior import Posterior, build_problem
from mlse.estimators.voltages.scans import Scan
from mlse.grid.channels import all_channels, row_scales
from mlse.grid.equations import linearise_rows

_RELATIVE_STD, _MIN_STD = 0.01, 1e-6
# The σ of a quantity that a candidate does not measure, or that is measured already.
_UNMEASURED = 1e3
# Candidates are solved for in runs, so that they never make a dense square matrix.
_AT_ONCE = 128


class Addition(NamedTuple):
    channels: tuple[str, ...]
    """What the new meter measures. The first entry, for the existing meters, has none."""
    std_pu: float
    """The root mean square of the magnitudes' standard deviations, with it and those before."""


def next_meters(model: PriorEstimator, rows: Integers, std: Floats, count: int) -> list[Addition]:
    """The uncertainty with the existing measurements, then with up to ``count`` more meters.

    The existing ones are these ``rows`` of the grid's equations, with ``std`` in per unit. A meter
    measures a bus's |V|, its P and Q, or P and Q at a branch's from end. On a multiphase grid it
    does so on one phase, or at a branch on all together.
    """
    equations, names = model.model.equations, all_channels(model.grid)
    every = np.arange(len(names))
    values = -linearise_rows(equations, every, model.start, np.zeros(len(every)))[0]
    groups, voltages = _candidates(model)
    meters = 2 * groups[:, None] + np.arange(2)
    noise = _meter_std(model, meters.ravel(), values).reshape(-1, 2)
    noise[groups < equations.first_injection, 1] = noise[np.isin(meters, rows)] = _UNMEASURED

    magnitudes = linearise_rows(equations, 2 * voltages, model.start, values[2 * voltages])[1]
    additions, added = list[Addition](), list[int]()
    while True:
        order = np.argsort(rows)
        scan = Scan(rows[order], values[rows[order]], std[order])
        point = build_problem(model.specified, model.prior, scan, model.start)
        posterior = point.solve(model.prior)
        variance = posterior.variances_of(_widened(magnitudes, posterior)).mean()
        additions.append(Addition(tuple(names[row] for row in added), float(np.sqrt(variance))))
        candidates = np.flatnonzero((noise < _UNMEASURED).any(axis=1))
        if len(additions) > count or not len(candidates):
            return additions
        parts = np.array_split(candidates, len(candidates) // _AT_ONCE + 1)
        gains = [_reductions(posterior, magnitudes, meters[some], noise[some]) for some in parts]
        best = candidates[np.concatenate(gains).argmax()]
        new = noise[best] < _UNMEASURED
        added = meters[best, new].tolist()
        rows, std, noise[best] = np.r_[rows, added], np.r_[std, noise[best, new]], _UNMEASURED


def _candidates(model: PriorEstimator) -> tuple[Integers, Integers]:
    """The groups that a meter could read, and those of the voltages whose variances count."""
    grid, equations = model.grid, model.model.equations
    if feeder := model.model.multiphase:
        own, names = feeder.unknowns, all_channels(grid)
        voltages = equations.voltages.start + np.flatnonzero(feeder.feeder.live & ~own.is_neutral)
        # A meter on a chain of lines would see no more than one at its end.
        at_slots = np.isin(feeder.meters.whole.buses, own.buses) & feeder.live
        flows = [
            at
            for at in range(equations.first_flow, equations.first_current)
            if "_from_" in names[2 * at]
        ]
        loaded = np.r_[own.nodes[own.injects[: len(own.nodes)]], own.pairs.ravel()]
        powers = feeder.meters.node_powers[np.unique(loaded[~own.is_neutral[loaded]])]
        groups = np.r_[voltages, powers, flows].astype(np.int64)
        return groups[at_slots[groups]], voltages
    live = np.flatnonzero(model.specified.live)
    branches = np.flatnonzero(grid.closed & model.specified.live[grid.from_bus])
    return np.r_[live, equations.first_injection + live, equations.first_flow + 2 * branches], live


def _widened(rows: sparse.csr_array, posterior: Posterior) -> sparse.csr_array:
    """With columns for any unknown impedances."""
    shape = (rows.shape[0], posterior.system.unknowns)
    return sparse.csr_array((rows.data, rows.indices, rows.indptr), shape)


def _reductions(
    posterior: Posterior, outputs: sparse.csr_array, meters: Integers, std: Floats
) -> Floats:
    """How much each meter, a pair of rows, would take off the sum of the magnitudes' variances."""
    point, model = posterior.point, posterior.point.specified.model
    rows = linearise_rows(model.equations, meters.ravel(), point.unknowns, np.zeros(meters.size))[1]
    jacobian = np.zeros((posterior.system.unknowns, meters.size))
    jacobian[: point.unknowns.size] = rows.T.toarray()
    cross = posterior.system.covariance_times(jacobian).reshape(len(jacobian), -1, 2)
    predicted = np.einsum("uma,umb->mab", jacobian.reshape(cross.shape), cross)
    magnitudes = _widened(outputs, posterior) @ cross.reshape(len(cross), -1)
    magnitudes = magnitudes.reshape(len(magnitudes), -1, 2)
    squares = np.einsum("uma,umb->mab", magnitudes, magnitudes)
    ratios = np.linalg.solve(predicted + std[:, :, None] ** 2 * np.eye(2), squares)
    return np.asarray(np.trace(ratios, axis1=1, axis2=2))


def _meter_std(model: PriorEstimator, rows: Integers, values: Floats) -> Floats:
    """Each row's σ: what training saw, or else the default for |V| and 1% of the usual |S|."""
    names, power = all_channels(model.grid), np.hypot(*values.reshape(-1, 2)[rows // 2].T)
    default = np.maximum(_RELATIVE_STD * power, _MIN_STD)
    default[rows < 2 * model.model.equations.first_injection] = model.settings.std.vm_pu
    learned = np.array([model.noise.get(names[row], np.nan) for row in rows])
    return np.asarray(np.where(np.isnan(learned), default, learned / row_scales(model.grid, rows)))
