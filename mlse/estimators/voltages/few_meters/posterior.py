"""The maximum a posteriori (MAP) state, given a prior on the specified injections and one scan.

    minimise (μ − u(x))ᵀ (B + F Fᵀ)⁻¹ (μ − u(x)) + (z − h(x))ᵀ R⁻¹ (z − h(x))

u(x) are rows of the grid's equations, like h(x), so the prior is a set of correlated
pseudo-measurements. Gauss-Newton solves this by sparse QR, which
takes the zero injections' zero variance. If the impedances are uncertain, their relative errors
join x, each with a pseudo-measurement of zero. An ammeter enters by its linear stand-in, which
depends on the prior.

A multiphase grid differs in three ways. Its loads are single customers, whose tails are heavy, so
the few that the first step finds far out are released from B, as a Student's t prior would have it.
They scatter more at the peak than at night, so where many are metered, that step also scales B by

    b² = (ν + Σ e²) / (ν + Σ ρ),

for the weighted residuals e of their rows of the prior, and those rows' redundancies ρ. And its
factor is dear, so short steps reuse it, on the exact residuals.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlse.core.arrays import Floats, Integers
from mlse.estimators.voltages.ammeters import (
    StandIns,
    ammeters_among,
    currents_at,
    runs_of,
    stand_ins,
)
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.line_lengths import STEP, Score, with_longer_lines
from mlse.estimators.voltages.network_model import ROUNDING_STEP, damping
from mlse.estimators.voltages.scans import Scan, is_nonzero
from mlse.grid.equations import POWER, build_groups, linearise_rows
from mlse.grid.impedances import impedance_jacobian, scaled_admittance
from mlse.numerics.kalman import row_squares
from mlse.numerics.sparse.least_squares import Fit, LeastSquares, SingularError
from mlse.numerics.sparse.pattern import runs

_TOLERANCE, _MAX_ITERATIONS = 1e-6, 30
# The ammeters' stand-ins are kept once a step is this small, or after so many iterations.
_SETTLED_STEP, _MAX_RENEWALS = 2e-3, 4
# Nothing decides the current around a loop of links, so each is tied loosely to zero.
_LINK_STD = 100.0
_MIN_REDUNDANCY = 1e-10
# After a step below the first, a factor serves again, while each step is the second of the last.
_SHORT_STEP, _GOOD_RATE = 0.02, 0.3
# A customer is in its tail from the first of these σ. It may go to the second, or by one large
# appliance. At most one is, and this share of those with a meter.
_TAIL_SIGMAS, _APPLIANCE_MW, _TAIL_SHARE = (3.0, 8.0), 0.012, 0.05
# B is scaled from so many powers read. Then ν, and the range of b².
_MANY, _SCATTER_FREEDOM, _SCATTERS = 60, 20.0, (0.25, 4.0)
# Of the median covariance of the rows, in terms of the unknowns. Stored models' estimates have it.
_FIXED_SHARE = 1e-11
# In the test of the lines' impedances: the σ of the score that the prior's lasting errors make.
_LASTING = 0.5
# A current that is small at the start says little of the angles' offset, beside a voltage.
_CURRENT_ANGLE_WEIGHT = 1e-3


class Currents(NamedTuple):
    """Re I and Im I at each of a scan's ammeters in turn."""

    places: Integers
    """The ammeters' indices in the scan."""
    values: Floats
    jacobian: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Linearised:
    """The problem at one iterate. Its rows are u, z, the links' currents and the impedances."""

    specified: SpecifiedInjections
    scan: Scan
    mean: Floats
    """μ, with the references' angles rotated to the scan's."""
    released: Floats
    """(buses, 2): variance added to the prior's, where the scan overrules a value that it fixes."""
    unknowns: Floats
    """The polar unknowns, (slots, 2)."""
    impedance_errors: Floats
    """(branches, 2): the relative errors of r and x. It has no rows if they are certain."""
    jacobian: sparse.csr_array
    residuals: Floats
    currents: Currents | None = None
    """None if the scan has no ammeter."""
    stand_ins: StandIns | None = None
    """What the ammeters' rows hold. With None, it is the tangent of |I|."""
    has_tails: bool = False
    """Whether ``released`` is still to get the customers that are far out."""
    scatter: float = 1.0
    """b²."""

    @property
    def measurements(self) -> Integers:
        """The indices of z among the rows."""
        return self.mean.size + np.arange(len(self.scan.rows))

    @property
    def variances(self) -> Floats:
        """The variances of the measurements, then of the links' pseudo-measurements."""
        links = self.unknowns.size - 2 * self.specified.model.equations.nodes
        return np.concatenate([self.scan.std**2, np.full(links, _LINK_STD**2)])

    def solve(self, prior: Prior) -> "Posterior":
        """The linear problem's posterior, with ``prior``'s covariance. Raises SingularError."""
        if self.currents is None or not len(self.scan.rows):
            return self.solve_as_it_is(prior)
        places, values, jacobian = self.currents
        others = self.with_stand_ins(StandIns.muted(len(places))).solve_as_it_is(prior)
        covariances = [
            rows @ others.system.covariance_times(rows.T.toarray())
            for rows in (jacobian[run] for run in runs_of(len(places)))
        ]
        read = (self.scan.values[places], self.scan.std[places])
        found = stand_ins(*read, values + jacobian @ others.step, covariances)
        return self.with_stand_ins(found).solve_as_it_is(prior)

    def with_stand_ins(self, found: StandIns) -> "Linearised":
        """A copy with these in the ammeters' rows."""
        assert self.currents is not None
        rows, residuals = self.measurements[self.currents.places], self.residuals.copy()
        matrix, order = found.matrix, np.arange(len(residuals))
        residuals[rows] = found.values - matrix @ self.currents.values
        order[rows] = len(order) + np.arange(len(rows))
        jacobian = sparse.vstack([self.jacobian, matrix @ self.currents.jacobian], "csr")[order]
        return replace(self, jacobian=jacobian, residuals=residuals, stand_ins=found)

    def solve_as_it_is(self, prior: Prior) -> "Posterior":
        """The same as ``solve``, with the ammeters' rows as they are."""
        blocks, shared, model = prior.blocks, prior.factors, self.specified.model
        if self.scatter != 1.0:
            blocks = np.where(self.specified.is_power[:, 1, None, None], self.scatter, 1.0) * blocks
        blocks = blocks + self.released[:, :, None] * np.eye(2)
        if model.feeder:
            is_open = ~model.settings[1][:, None, None]
            blocks, shared = blocks * is_open, shared * is_open
        # Each bus's second row is taken less its regression on the first, so they are independent.
        first, cross = blocks[:, 0, 0], blocks[:, 0, 1]
        slopes = np.divide(cross, first, out=np.zeros(len(first)), where=first > 0)
        own = np.column_stack([first, np.maximum(blocks[:, 1, 1] - slopes * cross, 0.0)])
        impedances = np.full(self.impedance_errors.size, prior.impedance_std**2)
        std = np.sqrt(np.concatenate([own.ravel(), self.variances, impedances]))
        factors = _decorrelated(shared.reshape(self.mean.size, -1), slopes)
        fronts = self.specified.fronts_with_impedances if impedances.size else model.fronts
        system = LeastSquares(fronts, _decorrelated_rows(self.jacobian, slopes), std, factors)
        fit = system.fit(_decorrelated(self.residuals, slopes))
        return Posterior(self, system, blocks, slopes, fit)

    def recentred(self, prior: Prior) -> "Linearised":
        """A copy with another prior's mean. The references keep their angles."""
        is_open = ~self.specified.model.settings[1][:, None]
        mean = np.where((prior.leeway > 0) & is_open, prior.mean, self.mean)
        residuals = self.residuals.copy()
        residuals[: mean.size] += (mean - self.mean).ravel()
        return replace(self, mean=mean, residuals=residuals, scatter=1.0)

    def moved(self, step: Floats) -> "Linearised":
        """The problem linearised again, after a step in the unknowns and the impedances."""
        unknowns = self.unknowns + step[: self.unknowns.size].reshape(-1, 2)
        errors = self.impedance_errors + step[self.unknowns.size :].reshape(-1, 2)
        point = _linearise(self.specified, self.scan, self.mean, self.released, unknowns, errors)
        if self.specified.model.feeder:
            point = replace(point, has_tails=self.has_tails, scatter=self.scatter)
        return point if self.stand_ins is None else point.with_stand_ins(self.stand_ins)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The solution of a linearised problem: a Gaussian on the step from its iterate."""

    point: Linearised
    system: LeastSquares
    blocks: Floats
    """B, with what the scan has released."""
    slopes: Floats
    """By bus: the share of its first row that ``system`` has taken from its second."""
    fit: Fit

    @property
    def step(self) -> Floats:
        return self.fit.unknowns

    def step_for(self, residuals: Floats) -> Floats:
        """The step that other residuals (rows, cases) would give."""
        return self.system.solve(_decorrelated(residuals, self.slopes))

    @property
    def unknowns(self) -> Floats:
        return self.point.unknowns + self.step[: self.point.unknowns.size].reshape(-1, 2)

    @property
    def chi2(self) -> float:
        """The minimised sum, with about as many degrees of freedom as there are measurements."""
        return self.fit.chi2

    @property
    def log_evidence(self) -> float:
        """log p(z) under the prior, up to a term that is the same for every prior."""
        rings = 0.0 if self.point.stand_ins is None else self.point.stand_ins.log_evidence
        return rings - 0.5 * (self.chi2 + self.system.log_determinant())

    @cached_property
    def normalised_residuals(self) -> Floats:
        """Each measurement's distance, in σ, from what the prior and the others predict for it."""
        rows = self.point.measurements
        redundancy = np.maximum(self.system.redundancy[rows], _MIN_REDUNDANCY)
        return np.asarray(np.abs(self.fit.residuals[rows]) / np.sqrt(redundancy))

    def variances(self) -> Floats:
        """The variances of each node's angle and magnitude, (nodes, 2)."""
        nodes = self.point.specified.model.equations.nodes
        voltages = sparse.eye_array(2 * nodes, self.system.unknowns, format="csr")
        return self.variances_of(voltages).reshape(-1, 2) + self._least_variance()

    def variances_of(self, outputs: sparse.csr_array) -> Floats:
        """The variance of each row of ``outputs`` times x, with what the stand-ins leave out."""
        variances, point = self.system.variances(outputs), self.point
        if point.currents is not None and point.stand_ins is not None:
            std, rows = point.scan.std[point.currents.places], point.currents.jacobian
            for columns in point.stand_ins.mirror_images(std, rows, self.system.covariance_times):
                variances += row_squares(outputs @ columns)
        return variances

    def line_lengths(self, centre: Prior | None = None) -> Score:
        """What the scan says of a multiphase grid's impedances, with the mean of any ``centre``."""
        point, equations = self.point, self.point.specified.model.multiphase
        assert equations is not None
        longer, rows = with_longer_lines(equations), point.scan.rows
        measured = np.r_[point.mean.ravel(), point.scan.values]
        every = np.r_[point.specified.rows.ravel(), rows]
        moved = linearise_rows(longer, every, point.unknowns, measured)[0]
        if point.currents is not None and (found := point.stand_ins) is not None:
            currents = currents_at(longer, rows[point.currents.places], point.unknowns)[0]
            moved[point.measurements[point.currents.places]] = (
                found.values - found.matrix @ currents
            )
        derivative = self.system.fit(_decorrelated(point.residuals - moved, self.slopes) / STEP)
        fit = self.fit
        if centre is not None:
            fit = self.system.fit(_decorrelated(point.recentred(centre).residuals, self.slopes))
        return Score.of(fit, derivative, _LASTING, self.unknowns)

    def _least_variance(self) -> float:
        """That of a value which the prior fixes, since a table's σ must be above zero."""
        lengths = np.sqrt(self.point.jacobian.power(2).sum(axis=1))
        lengths[lengths == 0] = 1.0
        by_bus, end = lengths[: self.point.mean.size].reshape(-1, 2), self.point.mean.size
        of_prior = self.blocks / (by_bus[:, :, None] * by_bus[:, None, :])
        scaled = np.r_[of_prior.ravel(), (self.system.std[end:] / lengths[end:]) ** 2]
        return _FIXED_SHARE * float(np.median(scaled[scaled > 0])) if scaled.any() else 0.0


def build_problem(
    specified: SpecifiedInjections, prior: Prior, scan: Scan, start: Floats
) -> Linearised:
    """The problem linearised at the polar unknowns ``start``, rotated to the scan's angles.

    A measured angle releases its island's reference angle, and a measured injection that is
    clearly not zero releases a zero injection. Measurements in dead islands are left out. An
    actuator whose setting is known is held there, whatever the prior.
    """
    model, grid, equations = specified.model, specified.grid, specified.model.equations
    supplied = specified.live[grid.references][model.islands]
    scan = scan.where(supplied[model.group_nodes[scan.rows // 2]])
    mean, released = prior.mean.copy(), np.zeros(prior.mean.shape)
    if model.feeder:
        mean[:, 0] = np.where(model.settings[1], model.settings[0], mean[:, 0])

    angles = scan.where((scan.rows % 2 == 1) & (equations.groups.modes[scan.rows // 2] != POWER))
    if len(angles.rows):
        offsets, jacobian = linearise_rows(equations, angles.rows, start, angles.values)
        weights = np.where(jacobian.power(2).sum(axis=1) > 0, _CURRENT_ANGLE_WEIGHT, 0.0)
        weights[angles.rows < 2 * equations.first_injection] = 1.0
        nodes = model.group_nodes[angles.rows // 2]
        sums = model.sum_by_island(nodes, weights * np.exp(1j * offsets))
        start = model.rotate_angles(start, np.angle(sums))
        released[grid.references[sums != 0], 1] = 1.0
    mean[specified.pinned, 1] = start[grid.nodes[specified.pinned], 0]

    buses = scan.rows // 2 - equations.first_injection
    nonzero = (buses >= 0) & (buses < len(mean)) & is_nonzero(scan.values, scan.std)
    for bus, value in zip(buses[nonzero], scan.values[nonzero], strict=True):
        released[bus] += specified.is_zero[bus] * value**2
    errors = np.zeros((len(grid.branch_ids) if prior.impedance_std else 0, 2))
    point = _linearise(specified, scan, mean, released, start, errors)
    return replace(point, has_tails=True) if model.feeder and len(scan.rows) else point


def map_estimate(
    point: Linearised, prior: Prior, renewals: int = _MAX_RENEWALS
) -> Posterior | None:
    """The posterior at its mode, by Gauss-Newton from ``point``. None if it does not converge.

    The ammeters' stand-ins are made anew in at most the first ``renewals`` iterations.
    """
    nodes = point.specified.model.equations.nodes
    settled, reused, last = False, None, np.inf
    for iteration in range(_MAX_ITERATIONS):
        try:
            if reused is None:
                posterior = point.solve_as_it_is(prior) if settled else point.solve(prior)
            else:
                fit = reused.system.fit(_decorrelated(point.residuals, reused.slopes))
                posterior = replace(reused, point=point, fit=fit)
        except SingularError:
            return None
        point, changes = posterior.point, np.abs(posterior.step[: 2 * nodes]).reshape(-1, 2)
        if is_released := point.has_tails:
            scatter = _scatter(posterior)
            tails = _tails(posterior, scatter)
            point = replace(
                point, released=point.released + tails, has_tails=False, scatter=scatter
            )
            is_released = bool(tails.any()) or scatter != 1.0
        length, is_feeder = changes.max(), point.specified.model.feeder is not None
        stalls = is_feeder and reused is None and last <= length < ROUNDING_STEP
        if (length < _TOLERANCE or stalls) and not is_released:
            return posterior
        settled = settled or length < _SETTLED_STEP or iteration + 1 >= renewals
        serves = length < min(_SHORT_STEP, _GOOD_RATE * last) and not is_released
        serves &= is_feeder and (settled or point.currents is None)
        reused, last = posterior if serves else None, length
        point = point.moved(posterior.step / damping(changes))
        if not (point.unknowns[:nodes, 1].min() > 0.0 and (point.impedance_errors > -1.0).all()):
            return None
    return None


def _scatter(posterior: Posterior) -> float:
    """b², to which no one customer adds more than its tail begins at."""
    point, size = posterior.point, posterior.point.mean.size
    if (point.specified.model.equations.groups.modes[point.scan.rows // 2] == POWER).sum() < _MANY:
        return 1.0
    own = point.specified.is_power.all(axis=1) & (posterior.blocks[:, 0, 0] > 0)
    squares = (posterior.fit.residuals[:size].reshape(-1, 2)[own] ** 2).sum(axis=1)
    freedom = posterior.system.redundancy[:size].reshape(-1, 2)[own].sum()
    total = np.minimum(squares, 2.0 * _TAIL_SIGMAS[0] ** 2).sum()
    return float(np.clip((_SCATTER_FREEDOM + total) / (_SCATTER_FREEDOM + freedom), *_SCATTERS))


def _tails(posterior: Posterior, scatter: float) -> Floats:
    """(buses, 2): the variance to add for the customers that are far from what the rest predict."""
    point, size = posterior.point, posterior.point.mean.size
    model, weighted = point.specified.model, posterior.fit.residuals[:size].reshape(-1, 2)
    errors = weighted * posterior.system.std[:size].reshape(-1, 2)
    errors[:, 1] += posterior.slopes * errors[:, 0]
    std, squares = np.sqrt(posterior.blocks.diagonal(axis1=1, axis2=2)), (weighted**2).sum(axis=1)
    most = np.maximum(_TAIL_SIGMAS[1] * std, _APPLIANCE_MW / model.grid.base_mva)
    is_far = (squares > scatter * _TAIL_SIGMAS[0] ** 2) & (np.abs(errors) <= most).all(axis=1)
    is_far &= point.specified.is_power.all(axis=1) & (std > 0).all(axis=1)
    powers = model.equations.groups.modes[point.scan.rows // 2] == POWER
    count = 1 + int(_TAIL_SHARE * powers.sum() / 2)
    is_far[np.argsort(-squares * is_far)[count:]] = False
    return np.asarray(errors**2 * is_far[:, None])


def _decorrelated(rows: Floats, slopes: Floats) -> Floats:
    rows, end = rows.copy(), 2 * len(slopes)
    rows[1:end:2] -= (slopes * rows[:end:2].T).T
    return rows


def _decorrelated_rows(jacobian: sparse.csr_array, slopes: Floats) -> sparse.csr_array:
    """The same for a sparse matrix. The result may have two entries in one place."""
    counts, starts = np.diff(jacobian.indptr), jacobian.indptr
    mixed = 2 * np.flatnonzero(slopes)
    entries = runs(starts[mixed], counts[mixed])
    added = -slopes[mixed // 2].repeat(counts[mixed]) * jacobian.data[entries]
    places = starts[mixed + 1].repeat(counts[mixed])
    counts[mixed + 1] += counts[mixed]
    compressed = (
        np.insert(jacobian.data, places, added),
        np.insert(jacobian.indices, places, jacobian.indices[entries]),
        np.r_[0, np.cumsum(counts)],
    )
    return sparse.csr_array(compressed, shape=jacobian.shape)


def _linearise(
    specified: SpecifiedInjections,
    scan: Scan,
    mean: Floats,
    released: Floats,
    unknowns: Floats,
    errors: Floats,
) -> Linearised:
    equations, grid = specified.model.equations, specified.grid
    rows = np.concatenate([specified.rows.ravel(), scan.rows])
    if errors.size:
        groups = build_groups(grid, scaled_admittance(grid, 1.0 + errors), grid.shunt)
        equations = replace(equations, groups=groups)
    measured = np.concatenate([mean.ravel(), scan.values])
    residuals, jacobian = linearise_rows(equations, rows, unknowns, measured)
    currents = None
    if len(places := ammeters_among(equations, scan.rows)):
        currents = Currents(places, *currents_at(equations, scan.rows[places], unknowns))
    if errors.size:
        by_impedance = impedance_jacobian(equations, 1.0 + errors, unknowns)
        jacobian = sparse.hstack([jacobian, by_impedance[rows]], format="csr")
        if currents is not None:
            polar = by_impedance[(scan.rows[places, None] + np.arange(2)).ravel()]
            both = [currents.jacobian, _rectangular(currents.values, polar)]
            currents = currents._replace(jacobian=sparse.hstack(both, format="csr"))
    if len(tied := np.concatenate([unknowns[equations.nodes :].ravel(), errors.ravel()])):
        ties = sparse.eye_array(len(tied), jacobian.shape[1], k=2 * equations.nodes, format="csr")
        jacobian, residuals = sparse.vstack([jacobian, ties], format="csr"), np.r_[residuals, -tied]
    return Linearised(
        specified, scan, mean, released, unknowns, errors, jacobian, residuals, currents
    )


def _rectangular(values: Floats, polar: sparse.csr_array) -> sparse.csr_array:
    """The rows of (Re I, Im I), from those of (|I|, arg I): dI = I (d|I| / |I| + j d arg I)."""
    phasors = values[::2] + 1j * values[1::2]
    turns = np.column_stack([np.exp(1j * np.angle(phasors)), 1j * phasors])
    starts = np.arange(len(phasors) + 1)
    blocks = sparse.bsr_array((np.stack([turns.real, turns.imag], axis=1), starts[:-1], starts))
    return blocks.tocsr() @ polar
