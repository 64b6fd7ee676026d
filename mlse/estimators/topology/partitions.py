"""The posterior probability of one partition B of a substation's nodes into buses.

With node phasors z = (log |V|, θ) of inverse variances w, and breaker reports r,

    log p(B | z, r) = Σ_b log π(|b|) + Σ_b log p(z_b | B) + log p(r | B) + constant.

π is the prior odds that a given block of that size has split off; the largest block has no such
term. The phasor terms are in ``_scatter``, ``_weigh_faults`` and ``_gap_prior``, and the reports'
in ``_report_likelihood``. A live block is also penalised for each PMU in it that reads dead, and
for having no branch. The problem is that of Schmitt (2018, chapter 3), who solves it by the
procedures in ``levels``.

A partition is given as a colour for each node. Its blocks are the connected parts of each colour,
so every partition that is scored is one that the breakers can make. A block's label is its first
node.
"""

import math
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.estimators.topology.faults import AGREEING_CHI2, fault_terms, gap_density
from mlse.numerics.jit import compiled

UNMEASURED, LIVE, DEAD = range(3)
NO_REPORT = -1

_LOG_FAILED_PMU = math.log(1e-4)
# A live bus with no line is a generator's island, or else the layout's ties are wrong.
_LOG_UNFED = math.log(1e-3)
# Columns of the work space, a row per block. _WEIGHT (Σw) and _SUM (Σwz) have one for each axis.
_IN_SECTION, _DEAD, _WEIGHT, _SUM, _SQUARES, _JOINS, _MAX_JOINS, _FED = 0, 1, 2, 4, 6, 7, 8, 9
_WORST, _TOTAL, _CHI2, _P_FAULT = 10, 11, 12, 13
"""For ``_weigh_faults``. The last two are by node, and _P_FAULT has a column for each axis."""
WORK_COLUMNS = 15
_RIVAL_CHI2 = 10.0
"""A PMU whose χ² is this far below the worst in its block is not the faulty one."""
_LEFT_OUT = 2.0 / 3.0
"""From this probability of a fault, a reading has no part in its block's voltage."""


class Station(NamedTuple):
    """One substation's breakers, measurements and priors, or several substations' end to end."""

    ends: Integers
    """(breakers, 2): the nodes that each breaker joins."""
    reports: Integers
    """By breaker: 1 for closed, 0 for open, or NO_REPORT."""
    states: Integers
    """By node: UNMEASURED, LIVE or DEAD."""
    means: Floats
    """(nodes, 2): z = (log |V|, θ), each relative to a common reference."""
    weights: Floats
    """(nodes, 2): the inverse variances w; zero where there is no measurement."""
    feeds: Integers
    """By node: 1 if it can keep a bus alive."""
    size_priors: Floats
    """By block size: log π, the log prior odds that a given block has split off."""
    telemetry_error: float
    """The probability that a report is wrong."""
    closed_share: float
    """The prior probability that a breaker is closed, if opening it would split nothing."""
    fault_odds: float
    """The prior odds that a PMU is faulty."""
    swap_odds: Floats
    """By node: the odds that its PMU is swapped with one of another substation."""
    sections: Integers
    """By node: the bus that the case has it in. A section's nodes are consecutive, and
    ``size_priors`` has a run for each section."""


@compiled
def find(parents: Integers, node: int) -> int:
    """The root of a node's set in a union-find structure, with path halving."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@compiled
def join(parents: Integers, first: int, second: int) -> bool:
    """Merge two nodes' sets under the lower root, and return whether they were apart."""
    first, second = find(parents, first), find(parents, second)
    parents[max(first, second)] = min(first, second)
    return first != second


@compiled
def label(ends: Integers, colours: Integers, labels: Integers) -> None:
    """Write to ``labels`` the first node of each node's block, for these colours."""
    for node in range(labels.size):
        labels[node] = node
    for breaker in range(ends.shape[0]):
        if colours[ends[breaker, 0]] == colours[ends[breaker, 1]]:
            join(labels, ends[breaker, 0], ends[breaker, 1])
    for node in range(labels.size):
        labels[node] = labels[labels[node]]


@compiled
def log_posterior(station: Station, labels: Integers, parts: Integers, work: Floats) -> float:
    """log p(B | z, r) + constant. ``parts`` and ``work`` (nodes, WORK_COLUMNS) are overwritten."""
    work[:] = 0.0
    for node in range(labels.size):
        block = labels[node]
        work[block, _FED] += station.feeds[node]
        work[block, _DEAD] += station.states[node] == DEAD
        for axis in range(2):
            weight, mean = station.weights[node, axis], station.means[node, axis]
            work[block, _WEIGHT + axis] += weight
            work[block, _SUM + axis] += weight * mean
            work[block, _SQUARES] += weight * mean * mean
    reference = 0
    for block in range(labels.size):
        if _weight(work, block) > _weight(work, reference):
            reference = block
    total = _split_prior(station, labels, work)
    for block in range(labels.size):
        if _weight(work, block) > 0.0:
            total += _LOG_FAILED_PMU * work[block, _DEAD] + _scatter(work, block)
            total += 0.0 if work[block, _FED] else _LOG_UNFED
    total += _weigh_faults(station, labels, work)
    for block in range(labels.size):
        if block != reference and _weight(work, block) > 0.0:
            total += _gap_prior(work, block, reference)
    return total + _report_likelihood(station, labels, parts, work)


@compiled
def _split_prior(station: Station, labels: Integers, work: Floats) -> float:
    """Σ log π over the blocks of each section but its largest. Joining sections costs nothing."""
    total, first = 0.0, 0
    while first < labels.size:
        end, largest = first, 0
        while end < labels.size and station.sections[end] == station.sections[first]:
            work[labels[end], _IN_SECTION] += 1.0
            end += 1
        for node in range(first, end):
            size = int(work[labels[node], _IN_SECTION])
            work[labels[node], _IN_SECTION] = 0.0
            size, largest = min(size, largest), max(size, largest)
            total += station.size_priors[first + size] if size else 0.0
        first = end
    return total


@compiled
def _weight(work: Floats, block: int) -> float:
    return float(work[block, _WEIGHT] + work[block, _WEIGHT + 1])


@compiled
def _scatter(work: Floats, block: int) -> float:
    """The log likelihood of a block's phasors, with its own voltage integrated out.

    For the weighted mean z̄ and the total weight W on each axis, it is, less constants,

        −½ Σ w (z − z̄)² − ½ Σ log W
    """
    total = -0.5 * work[block, _SQUARES]
    for axis in range(2):
        weight = work[block, _WEIGHT + axis]
        if weight > 0.0:
            total += 0.5 * (work[block, _SUM + axis] ** 2 / weight - math.log(weight))
    return float(total)


@compiled
def _gap_prior(work: Floats, block: int, reference: int) -> float:
    """The log prior of a block's gap from the ``reference`` block, the one of largest weight:

    log Σ_k a_k N(z̄ − z̄_ref; 0, σ_k² + 1/W + 1/W_ref)
    """
    own, other = work[block], work[reference]
    magnitude, magnitude_var = _difference(own[_SUM], own[_WEIGHT], other[_SUM], other[_WEIGHT])
    angle, angle_var = _difference(
        own[_SUM + 1], own[_WEIGHT + 1], other[_SUM + 1], other[_WEIGHT + 1]
    )
    return math.log(gap_density(magnitude, angle, magnitude_var, angle_var))


@compiled
def _difference(
    sum_a: float, weight_a: float, sum_b: float, weight_b: float
) -> tuple[float, float]:
    """The difference of two weighted means, and its variance: infinite if either has no weight."""
    if weight_a <= 0.0 or weight_b <= 0.0:
        return 0.0, math.inf
    return sum_a / weight_a - sum_b / weight_b, 1.0 / weight_a + 1.0 / weight_b


@compiled
def _residual(
    station: Station, work: Floats, block: int, node: int, axis: int
) -> tuple[float, float]:
    """A reading's difference from the others of its block, and its variance."""
    weight = station.weights[node, axis]
    own = weight * station.means[node, axis]
    return _difference(
        own, weight, work[block, _SUM + axis] - own, work[block, _WEIGHT + axis] - weight
    )


@compiled
def _weigh_faults(station: Station, labels: Integers, work: Floats) -> float:
    """Σ_b log(1 + Σ_i odds_i), for the odds that PMU i is the one faulty PMU of its block b.

    It leaves each reading's probability of a fault in ``work``, and takes those that are probably
    faulty out of their blocks' sums. The odds are kept relative to exp(χ²/2) of the block's worst
    PMU, which would overflow.
    """
    suspects = False
    for node in range(labels.size):
        for axis in range(2):
            gap, variance = _residual(station, work, labels[node], node, axis)
            work[node, _CHI2] += gap * gap / variance
        work[labels[node], _WORST] = max(work[labels[node], _WORST], work[node, _CHI2])
        suspects |= work[node, _CHI2] > AGREEING_CHI2
    if not suspects:
        return 0.0
    for node in range(labels.size):
        block, chi2 = labels[node], work[node, _CHI2]
        if chi2 > max(AGREEING_CHI2, work[block, _WORST] - _RIVAL_CHI2):
            magnitude, magnitude_var = _residual(station, work, block, node, 0)
            angle, angle_var = _residual(station, work, block, node, 1)
            in_magnitude, in_angle, in_both = fault_terms(
                magnitude,
                angle,
                magnitude_var,
                angle_var,
                station.fault_odds,
                station.swap_odds[node],
            )
            scale = math.exp(0.5 * (chi2 - work[block, _WORST]))
            work[node, _P_FAULT] = scale * (in_magnitude + in_both) * (magnitude_var < math.inf)
            work[node, _P_FAULT + 1] = scale * (in_angle + in_both) * (angle_var < math.inf)
            work[block, _TOTAL] += scale * (in_magnitude + in_angle + in_both)
    total = 0.0
    for node in range(labels.size):
        block = labels[node]
        if work[block, _TOTAL] == 0.0:
            continue
        # A block's first node comes before its others.
        if node == block:
            work[block, _TOTAL] += math.exp(-0.5 * work[block, _WORST])
            total += 0.5 * work[block, _WORST] + math.log(work[block, _TOTAL])
        for axis in range(2):
            work[node, _P_FAULT + axis] /= work[block, _TOTAL]
            if work[node, _P_FAULT + axis] > _LEFT_OUT:
                work[block, _WEIGHT + axis] -= station.weights[node, axis]
                work[block, _SUM + axis] -= station.weights[node, axis] * station.means[node, axis]
    return total


@compiled
def _inner_breaker(station: Station, report: int) -> tuple[float, float]:
    """p(report) and p(closed | report) for a breaker inside a block, by Bayes' rule."""
    error, prior = station.telemetry_error, station.closed_share
    if report == NO_REPORT:
        return 1.0, prior
    if_closed = 1.0 - error if report else error
    p_report = prior * if_closed + (1.0 - prior) * (1.0 - if_closed)
    return p_report, prior * if_closed / p_report


@compiled
def _report_likelihood(station: Station, labels: Integers, parts: Integers, work: Floats) -> float:
    """log p(r | B), the log likelihood of the breakers' reports.

    A breaker between blocks is open, so a closed report of it has probability ``telemetry_error``.
    One inside a block follows ``_inner_breaker``. If the open reports would cut a block into parts,
    each part but the best connected adds log(1 − (1 − q)ⁿ): the probability that one of the n open
    reports around it is false, for q = p(closed | open report).

    It leaves those parts in ``parts``, and each one's n in ``work``.
    """
    ends, reports, total, any_open = station.ends, station.reports, 0.0, False
    p_open, false_open = _inner_breaker(station, 0)
    inner = (math.log(p_open), math.log(1.0 - p_open))
    outer = (math.log(1.0 - station.telemetry_error), math.log(station.telemetry_error))
    for node in range(parts.size):
        parts[node] = node
    for breaker in range(reports.size):
        inside, report = labels[ends[breaker, 0]] == labels[ends[breaker, 1]], reports[breaker]
        if report != NO_REPORT:
            total += inner[report] if inside else outer[report]
        if inside and report != 0:
            join(parts, ends[breaker, 0], ends[breaker, 1])
        any_open |= inside and report == 0
    if not any_open:
        return total
    for breaker in range(reports.size):
        first, second = find(parts, ends[breaker, 0]), find(parts, ends[breaker, 1])
        if first != second and labels[first] == labels[second]:
            work[first, _JOINS] += 1.0
            work[second, _JOINS] += 1.0
    for part in range(parts.size):
        joins = work[part, _JOINS]
        if joins > 0.0:
            most = work[labels[part], _MAX_JOINS]
            work[labels[part], _MAX_JOINS] = max(most, joins)
            if most > 0.0:
                total += math.log(1.0 - (1.0 - false_open) ** min(most, joins))
    return total


@compiled
def add_closed(
    station: Station, labels: Integers, weight: float, parts: Integers, work: Floats, closed: Floats
) -> None:
    """Add ``weight`` × p(closed | B, r) to each breaker's entry of ``closed``."""
    log_posterior(station, labels, parts, work)
    ends, reports, error = station.ends, station.reports, station.telemetry_error
    bridges, false_open = _bridges(station, labels), _inner_breaker(station, 0)[1]
    for breaker in range(reports.size):
        first, second = find(parts, ends[breaker, 0]), find(parts, ends[breaker, 1])
        block, p_closed = labels[first], _inner_breaker(station, reports[breaker])[1]
        if block != labels[second]:
            continue
        # In a dead block the voltages say nothing. In a live one, a bridge must be closed.
        if work[block, _DEAD] and _weight(work, block) == 0.0:
            p_closed = 0.5 if reports[breaker] == NO_REPORT else abs(reports[breaker] - error)
        elif bridges[breaker]:
            p_closed = 1.0
        elif first != second:
            p_closed /= 1.0 - (1.0 - false_open) ** min(work[first, _JOINS], work[second, _JOINS])
        closed[breaker] += weight * p_closed


@compiled
def add_faults(weight: float, work: Floats, faults: Floats) -> None:
    """Add ``weight`` × p(faulty | B, z) to ``faults`` (nodes, 2), for the partition last scored."""
    for node in range(len(faults)):
        for axis in range(2):
            faults[node, axis] += weight * work[node, _P_FAULT + axis]


@compiled
def _bridges(station: Station, labels: Integers) -> Integers:
    """1 for each bridge of the graph of breakers that are inside blocks and not reported open.

    Each breaker beyond a spanning forest marks its two ends with a hash. Marks are then passed in
    from the leaves by XOR, and cancel once both ends are passed. An edge that carries none is on no
    cycle.
    """
    ends, nodes = station.ends, labels.size
    parents, degrees, edges, marks = np.arange(nodes), zeros(nodes), zeros(nodes), zeros(nodes)
    for edge in range(ends.shape[0]):
        if station.reports[edge] != 0 and labels[ends[edge, 0]] == labels[ends[edge, 1]]:
            in_forest = join(parents, ends[edge, 0], ends[edge, 1])
            for end in range(2):
                if in_forest:
                    degrees[ends[edge, end]] += 1
                    edges[ends[edge, end]] ^= edge
                else:
                    marks[ends[edge, end]] ^= hashed(edge)
    is_bridge = zeros(ends.shape[0])
    for start in range(nodes):
        leaf = start
        while degrees[leaf] == 1:
            edge = edges[leaf]
            inner, is_bridge[edge] = ends[edge, 0] + ends[edge, 1] - leaf, marks[leaf] == 0
            degrees[leaf], degrees[inner] = 0, degrees[inner] - 1
            edges[inner], marks[inner] = edges[inner] ^ edge, marks[inner] ^ marks[leaf]
            leaf = inner
    return is_bridge


@compiled
def zeros(size: int) -> Integers:
    return np.zeros(size, np.int64)


@compiled
def hashed(number: int) -> int:
    """A 64-bit hash of an integer, by multiplying and shifting."""
    mixed = (np.int64(number) + 1) * 6364136223846793005
    mixed = (mixed ^ (mixed >> 29)) * 1442695040888963407
    return int(mixed ^ (mixed >> 32))
