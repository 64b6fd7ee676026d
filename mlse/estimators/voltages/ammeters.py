"""Ammeters as linear measurements, by expectation propagation (Minka, 2001).

A reading z of |I| puts the phasor I on a ring. Its tangent serves only where the flow's direction
is plain: elsewhere Gauss-Newton settles on one of two mirror images, or on neither. So take the
Gaussian N(m, C) that everything else gives I, and weigh the whole ring by it:

    p(θ) ∝ N(z e^(jθ); m, C + σ²)

The *stand-in* Re(g I) = y ± σ is the linear measurement that gives I the same mean and variance as
the ring does, along the direction in which the ring tells most. Where the flow's direction is
plain, that is the tangent, with |g| = 1. Where it is open, |g| falls, as far as zero.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.grid.equations import ROTATED, Equations, measurement_function, sparse_jacobian
from mlse.numerics.jit import compiled

# A stand-in with this |g| is as good as the tangent, and a second sweep would not change it.
_SWEEPS, _PLAIN = 2, 0.9
# So many ammeters inform one another's directions. More are taken in runs, to bound the work.
_TOGETHER = 48
# The ring is sampled at this many angles, then again on the arc that holds all but this weight.
_ANGLES, _ZOOMS, _NEGLIGIBLE = 256, 4, 1e-7
# In σ: a ring this far off may be a bad reading. Its stand-in is its nearest point, for the tests.
_FAR = 4.5
# The odds of the ring's far side are raised to this power, as real loads have heavier tails.
_TEMPER = 0.5


class StandIns(NamedTuple):
    """By ammeter: the measurement Re(g I) = y, whose σ is the reading's own."""

    gains: Complexes
    values: Floats
    unmatched: Floats
    """(ammeters, 2): a direction in (Re I, Im I), as long as the σ that the stand-in leaves out.

    Two mirror images may lie further apart than the Gaussian allows, and no measurement widens it.
    """
    log_evidence: float = 0.0
    """The log likelihood of the readings, less that of the stand-ins."""

    @classmethod
    def muted(cls, count: int) -> "StandIns":
        return cls(np.zeros(count, complex), np.zeros(count), np.zeros((count, 2)))

    @property
    def matrix(self) -> sparse.csr_array:
        """(ammeters, 2 × ammeters): Re(g I) from each (Re I, Im I)."""
        return _pairs_matrix(np.column_stack([self.gains.real, -self.gains.imag]))

    def mirror_images(
        self, std: Floats, jacobian: sparse.csr_array, covariance_times: Callable[[Floats], Floats]
    ) -> Iterator[Floats]:
        """Runs of columns D, for which D Dᵀ is the covariance of x that the stand-ins leave out.

        ``jacobian`` is that of each (Re I, Im I), on which x is regressed under its posterior.
        """
        squares = (self.unmatched**2).sum(axis=1)
        rows, chosen = _pairs_matrix(self.unmatched) @ jacobian, np.flatnonzero(squares > std**2)
        for first in range(0, len(chosen), _TOGETHER):
            some = rows[run := chosen[first : first + _TOGETHER]].T.toarray()
            cross = covariance_times(some)
            # A current that is fixed, as on a phase with no load, leaves its ring to the noise.
            variances = np.maximum((some * cross).sum(axis=0), squares[run] * std[run] ** 2)
            yield cross * squares[run] / variances


def _pairs_matrix(pairs: Floats) -> sparse.csr_array:
    """The matrix whose row i has ``pairs[i]`` in the columns 2i and 2i + 1."""
    compressed = (pairs.ravel(), np.arange(pairs.size), np.arange(0, pairs.size + 1, 2))
    return sparse.csr_array(compressed, shape=(len(pairs), pairs.size))


def ammeters_among(equations: Equations, rows: Integers) -> Integers:
    """The indices of the sorted ``rows`` that are a current's magnitude without its angle."""
    first = np.searchsorted(rows, 2 * equations.first_current)
    currents = rows[first:]
    return first + np.flatnonzero((currents % 2 == 0) & (np.r_[currents[1:], 0] != currents + 1))


def currents_at(
    equations: Equations, rows: Integers, unknowns: Floats
) -> tuple[Floats, sparse.csr_array]:
    """Re I and Im I of each of these ammeters in turn, and their Jacobian."""
    groups = equations.groups.select(rows // 2)._replace(modes=np.full(len(rows), ROTATED))
    values, blocks = measurement_function(groups, unknowns, equations.nodes)
    return values.ravel(), sparse_jacobian(groups, blocks, equations.slots)


def runs_of(count: int) -> list[slice]:
    """The runs in which this many ammeters are taken, as slices of their (Re I, Im I)."""
    return [slice(2 * first, 2 * (first + _TOGETHER)) for first in range(0, count, _TOGETHER)]


def stand_ins(readings: Floats, std: Floats, mean: Floats, covariances: list[Floats]) -> StandIns:
    """The stand-ins, given the Gaussian of all (Re I, Im I) with no ammeter read.

    It has a covariance for each of ``runs_of`` the ammeters.
    """
    count, readings = len(readings), np.maximum(readings, 0.0) / std
    rows, unmatched = np.zeros((2, count, 2))
    values, logs = np.zeros((2, count))
    for run, covariance in zip(runs_of(count), covariances, strict=True):
        own = slice(run.start // 2, run.stop // 2)
        scales = std[own].repeat(2)
        centre, spread = (
            mean[run] / scales,
            np.divide(covariance, np.outer(scales, scales), order="C"),
        )
        # The clearest directions come first, since they help to decide the others.
        clarity = np.hypot(centre[::2], centre[1::2]) * readings[own]
        clarity /= spread.diagonal().reshape(-1, 2).sum(axis=1) + 1.0
        order = np.tile(np.argsort(-clarity, kind="stable"), _SWEEPS if len(clarity) > 1 else 1)
        found = (rows[own], values[own], unmatched[own], logs[own])
        _propagate(order, readings[own], centre, spread, *found)
    gains = rows[:, 0] - 1j * rows[:, 1]
    return StandIns(gains, std * values, std[:, None] * unmatched, float(logs.sum()))


@compiled
def _propagate(
    order: Integers,
    readings: Floats,
    mean: Floats,
    covariance: Floats,
    rows: Floats,
    values: Floats,
    unmatched: Floats,
    logs: Floats,
) -> None:
    """Fill the last four: each stand-in in turn, from the Gaussian that the others' leave.

    All have σ = 1. That Gaussian is a Schur complement of the joint covariance of the others'
    stand-ins and this (Re I, Im I). A last column has each one's mean, less what it reads.
    """
    count = len(readings)
    joint, pairs = np.zeros((count + 2, count + 3)), np.zeros((count + 2, 2))
    places, used, work = np.zeros(count + 2, np.int64), np.zeros(count), np.zeros((4, _ANGLES))
    for index in order:
        if used[index] and rows[index, 0] ** 2 + rows[index, 1] ** 2 > _PLAIN**2:
            continue
        used[index], n = 0.0, 0
        for other in range(count):
            if used[other]:
                places[n], pairs[n, 0], pairs[n, 1] = 2 * other, rows[other, 0], rows[other, 1]
                n += 1
        places[n] = places[n + 1] = 2 * index
        pairs[n, 0] = pairs[n + 1, 1] = 1.0
        pairs[n, 1] = pairs[n + 1, 0] = 0.0
        for i in range(n + 2):
            at, x, y = places[i], pairs[i, 0], pairs[i, 1]
            joint[i, n + 2] = x * mean[at] + y * mean[at + 1] - (values[at // 2] if i < n else 0.0)
            for j in range(i, n + 2):
                to = places[j]
                real = x * covariance[at, to] + y * covariance[at + 1, to]
                imaginary = x * covariance[at, to + 1] + y * covariance[at + 1, to + 1]
                joint[i, j] = real * pairs[j, 0] + imaginary * pairs[j, 1]
        for k in range(n):
            pivot = 1.0 + max(joint[k, k], 0.0)
            for i in range(k + 1, n + 2):
                share = joint[k, i] / pivot
                for j in range(i, n + 3):
                    joint[i, j] -= share * joint[k, j]
        centre = complex(joint[n, n + 2], joint[n + 1, n + 2])
        spread = (joint[n, n], joint[n, n + 1], joint[n + 1, n + 1])
        row, values[index], left, logs[index], is_far = _match(
            readings[index], centre, spread, work
        )
        rows[index, 0], rows[index, 1] = row.real, row.imag
        unmatched[index, 0], unmatched[index, 1] = left.real, left.imag
        used[index] = 0.0 if is_far else 1.0


@compiled
def _match(
    reading: float, mean: complex, covariance: tuple[float, float, float], work: Floats
) -> tuple[complex, float, complex, float, bool]:
    """One ring's stand-in under N(``mean``, ``covariance``), and whether the ring is far.

    That is its row, value, unmatched direction and log evidence. A point of the plane is a complex
    number, and a covariance is (xx, xy, yy).
    """
    xs, ys, squares, weights = work[0], work[1], work[2], work[3]
    major, minor, axis = _eigen(covariance[0], covariance[1], covariance[2])
    middle, width = 0.0, 2.0 * math.pi
    for zoom in range(_ZOOMS + 1):
        # The samples are blurred until they merge. They are whitened, along the Gaussian's axes.
        step = width / _ANGLES
        blur, first, best = max(1.0, reading * step), middle + step * (0.5 - _ANGLES / 2), 0
        long, short = math.sqrt(major + blur * blur), math.sqrt(minor + blur * blur)
        for k in range(_ANGLES):
            angle = first + k * step
            point = (reading * complex(math.cos(angle), math.sin(angle)) - mean) * axis.conjugate()
            xs[k], ys[k] = point.real / long, point.imag / short
            squares[k] = xs[k] * xs[k] + ys[k] * ys[k]
            if squares[k] < squares[best]:
                best = k
        least = most = 0.0
        for k in range(_ANGLES):
            weights[k] = math.exp(0.5 * (squares[best] - squares[k]))
            if weights[k] > _NEGLIGIBLE:
                turn = ((k - best) * step + math.pi) % (2.0 * math.pi) - math.pi
                least, most = min(least, turn), max(most, turn)
        arc = most - least + 4.0 * step
        if blur == 1.0 or arc > 0.7 * width or zoom == _ZOOMS:
            break
        middle, width = first + best * step + (least + most) / 2.0, arc

    near = far = 0.0
    for k in range(_ANGLES):
        if _is_mirrored((k - best) * step):
            far += weights[k]
        else:
            near += weights[k]
    log_ring = math.log((near + far) * step / (long * short)) - 0.5 * squares[best]
    raised = (far / near) ** (_TEMPER - 1.0) if 0.0 < far / near < 1.0 else 1.0
    x = y = xx = xy = yy = 0.0
    for k in range(_ANGLES):
        weights[k] *= (raised if _is_mirrored((k - best) * step) else 1.0) / (near + raised * far)
        x, y = x + weights[k] * xs[k], y + weights[k] * ys[k]
    for k in range(_ANGLES):
        dx, dy = xs[k] - x, ys[k] - y
        xx, xy, yy = xx + weights[k] * dx * dx, xy + weights[k] * dx * dy, yy + weights[k] * dy * dy

    _, variance, widest = _eigen(xx, xy, yy)
    ax, ay = -widest.imag, widest.real
    target = ax * x + ay * y
    is_far = squares[best] > _FAR**2
    if is_far:
        target, variance = math.sqrt(squares[best]), 0.0
        ax, ay = xs[best] / target, ys[best] / target
    # In these units the Gaussian is N(0, 1). It takes a share 1 − variance of the innovation.
    scale, taken = 1.0 / math.hypot(ax / long, ay / short), max(1.0 - variance, 0.0)
    nx, ny = scale * ax / long, scale * ay / short
    normal = axis * complex(nx, ny)
    expected, innovation, size = (normal.conjugate() * mean).real, 0.0, 0.0
    if taken > 0.0:
        innovation = min(max(expected + scale * target / taken, -reading), reading) - expected
        size = 1.0 / math.sqrt(1.0 + scale * scale * variance / taken)
    row = normal * (size if expected + innovation >= 0.0 else -size)
    predicted = 1.0 + size * size * (major * nx * nx + minor * ny * ny)
    log_line = -0.5 * ((size * innovation) ** 2 / predicted + math.log(predicted))

    x, y = x - ax * taken * innovation / scale, y - ay * taken * innovation / scale
    excess, _, way = _eigen(
        xx + x * x + taken * ax * ax - 1.0,
        xy + x * y + taken * ax * ay,
        yy + y * y + taken * ay * ay - 1.0,
    )
    unmatched = axis * complex(long * way.real, short * way.imag) * math.sqrt(excess)
    return row, size * abs(expected + innovation), unmatched, log_ring - log_line, is_far


@compiled
def _is_mirrored(turn: float) -> bool:
    """Whether a turn of under 2π ends on the ring's far side. A right angle does not."""
    return abs(abs(turn) - math.pi) < 0.5 * math.pi - 1e-9


@compiled
def _eigen(xx: float, xy: float, yy: float) -> tuple[float, float, complex]:
    """A symmetric matrix's larger and smaller eigenvalue, raised to 0, and the larger's vector."""
    larger = 0.5 * (xx + yy) + math.hypot(0.5 * (xx - yy), xy)
    angle = 0.5 * math.atan2(2.0 * xy, xx - yy)
    smaller = (xx * yy - xy * xy) / larger if larger > 0.0 else 0.0
    return max(larger, 0.0), max(smaller, 0.0), complex(math.cos(angle), math.sin(angle))
