"""The maximum a posteriori partition of each substation, by hill climbing on ``log_posterior``.

The climb keeps every partition that it visits, and that set S stands for the posterior:

    p(B | z, r) ≈ exp(log_posterior(B)) / Σ_{B′ in S} exp(log_posterior(B′))
    p(closed | z, r) ≈ Σ_{B in S} p(closed | B, r) p(B | z, r)

Loops stand in for NumPy's array operations, which would take Numba a minute to compile.
"""

import math
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Floats, Integers
from mlse.estimators.topology.partitions import (
    DEAD,
    LIVE,
    UNMEASURED,
    WORK_COLUMNS,
    Station,
    add_closed,
    add_faults,
    find,
    hashed,
    label,
    log_posterior,
    zeros,
)
from mlse.numerics.jit import compiled

_MAX_VISITED = 2048
_NEGLIGIBLE = 1e-4
"""Partitions less probable than this share of the best are left out of the sums."""
_TIE_BREAK = 1e-9
"""Picks the most probable of the partitions that agree on the measured nodes."""
_SUBSETS = 300


class Posterior(NamedTuple):
    """The most probable partition of each substation, and the marginal probabilities."""

    labels: Integers
    """By node: the position in its substation of its bus's first node."""
    p_placed: Floats
    """By node: the probability of its bus, given the partition of the measured nodes."""
    p_closed: Floats
    """By breaker: the probability that it is closed."""
    p_partition: Floats
    """By substation: the probability of the partition of its measured nodes."""
    p_faulty: Floats
    """(nodes, 2): the probability that its PMU's magnitude, and its angle, is faulty."""


class _Visited(NamedTuple):
    """The partitions visited so far, a row each. The last row of ``labels`` is work space."""

    labels: Integers
    keys: Integers
    """The number of partitions, then each one's hash."""
    scores: Floats
    """Each partition's log posterior."""
    parts: Integers
    work: Floats


def search_partitions(
    stations: Station, node_starts: Integers, breaker_starts: Integers, last: Integers
) -> Posterior:
    """The posterior of all substations, which ``stations`` holds end to end.

    ``last`` has the last frame's labels, as a warm start. They, and ``stations.ends``, count within
    each substation.
    """
    sizes = (len(last), len(stations.reports), len(node_starts) - 1, (len(last), 2))
    posterior = Posterior(last * 0, *(np.zeros(size) for size in sizes))
    widest = int(np.diff(node_starts).max())
    visited = _Visited(
        np.empty((_MAX_VISITED + 1, widest), np.int64),
        np.empty(_MAX_VISITED + 1, np.int64),
        np.empty(_MAX_VISITED),
        np.empty(widest, np.int64),
        np.empty((widest, WORK_COLUMNS)),
    )
    _search(stations, np.array(node_starts), np.array(breaker_starts), last, visited, posterior)
    return posterior


@compiled
def _search(
    stations: Station,
    node_starts: Integers,
    breaker_starts: Integers,
    last: Integers,
    space: _Visited,
    posterior: Posterior,
) -> None:
    for index in range(node_starts.size - 1):
        first, end = node_starts[index], node_starts[index + 1]
        low, high, size = breaker_starts[index], breaker_starts[index + 1], end - first
        station = Station(
            stations.ends[low:high],
            stations.reports[low:high],
            stations.states[first:end],
            stations.means[first:end],
            stations.weights[first:end],
            stations.feeds[first:end],
            stations.size_priors[first:end],
            stations.telemetry_error,
            stations.closed_share,
            stations.fault_odds,
            stations.swap_odds[first:end],
            stations.sections[first:end],
        )
        space.keys[0] = 0
        visited = _Visited(
            space.labels, space.keys, space.scores, space.parts[:size], space.work[:size]
        )
        _climb(station, visited, last[first:end])
        labels, p_placed = posterior.labels[first:end], posterior.p_placed[first:end]
        p_closed, p_faulty = posterior.p_closed[low:high], posterior.p_faulty[first:end]
        posterior.p_partition[index] = _marginalise(
            station, visited, labels, p_placed, p_closed, p_faulty
        )


@compiled
def _copy(source: Integers, target: Integers) -> None:
    for index in range(min(source.size, target.size)):
        target[index] = source[index]


@compiled
def _best(visited: _Visited) -> int:
    """The row of the most probable partition so far."""
    best = 0
    for row in range(visited.keys[0]):
        if visited.scores[row] > visited.scores[best]:
            best = row
    return best


@compiled
def _visit(station: Station, visited: _Visited, colours: Integers) -> float:
    """The log posterior of a colouring's partition. A new one is stored, over the worst if full."""
    labels, key, count, worst = visited.labels[_MAX_VISITED][: colours.size], 0, visited.keys[0], 0
    label(station.ends, colours, labels)
    for node in range(labels.size):
        key = hashed(key ^ labels[node])
    for row in range(count):
        if visited.keys[1 + row] == key:
            return float(visited.scores[row])
        if visited.scores[row] < visited.scores[worst]:
            worst = row
    row = count if count < _MAX_VISITED else worst
    visited.keys[0], visited.keys[1 + row] = max(count, row + 1), key
    visited.scores[row] = log_posterior(station, labels, visited.parts, visited.work)
    _copy(labels, visited.labels[row])
    return float(visited.scores[row])


@compiled
def _climb(station: Station, visited: _Visited, last: Integers) -> None:
    """Visit the neighbours of the best partition so far, until none is better.

    The starts are one bus, the buses that the reports give, the dead nodes apart, the last
    frame's partition, and the case's. A neighbour moves one node, merges two blocks, or cuts one.
    """
    size = last.size
    colours, here = zeros(size), zeros(size)
    _visit(station, visited, colours)
    for node in range(size):
        colours[node] = find(visited.parts, node)
        here[node] = station.states[node] == DEAD
    _visit(station, visited, colours)
    _visit(station, visited, here)
    _visit(station, visited, last)
    _visit(station, visited, station.sections)
    best = -math.inf
    while visited.scores[_best(visited)] > best:
        best = visited.scores[_best(visited)]
        _copy(visited.labels[_best(visited)], here)
        for block in range(size):
            if here[block] != block:
                continue
            _copy(here, colours)
            for node in range(size):
                # A node joins this block or, if it is in it, leaves for a colour of its own.
                colours[node] = size if block == here[node] else block
                _visit(station, visited, colours)
                colours[node] = here[node]
            for other in range(block):
                if here[other] == other:
                    for node in range(size):
                        colours[node] = other if here[node] == block else here[node]
                    _visit(station, visited, colours)
            _copy(here, colours)
            _try_cuts(station, visited, colours, block)


@compiled
def _try_cuts(station: Station, visited: _Visited, colours: Integers, block: int) -> None:
    """Visit each cut of a block along the principal axis of its phasors.

    Each unmeasured node then goes to whichever side is more probable.
    """
    size, means, count = colours.size, station.means, 0
    x = y = sum_xy = sum_xx_yy = 0.0
    for node in range(size):
        if colours[node] == block and station.states[node] == LIVE:
            count, x, y = count + 1, x + means[node, 0], y + means[node, 1]
            sum_xy += means[node, 0] * means[node, 1]
            sum_xx_yy += means[node, 0] ** 2 - means[node, 1] ** 2
    if count < 2:
        return
    axis = 0.5 * math.atan2(2.0 * (sum_xy - x * y / count), sum_xx_yy - (x * x - y * y) / count)
    x, y = math.cos(axis), math.sin(axis)
    for _ in range(count - 1):
        lowest, least = 0, math.inf
        for node in range(size):
            along = x * means[node, 0] + y * means[node, 1]
            if colours[node] == block and station.states[node] == LIVE and along < least:
                lowest, least = node, along
        colours[lowest] = size
        best = _visit(station, visited, colours)
        for node in range(size):
            if station.states[node] == UNMEASURED and colours[node] in (block, size):
                colours[node] = size + block - colours[node]
                score = _visit(station, visited, colours)
                if score < best:
                    colours[node] = size + block - colours[node]
                best = max(best, score)


@compiled
def _marginalise(
    station: Station,
    visited: _Visited,
    labels: Integers,
    p_placed: Floats,
    p_closed: Floats,
    p_faulty: Floats,
) -> float:
    """Write the best partition and the marginals, and return that partition's probability.

    Partitions that differ only in their unmeasured nodes pool their probability.
    """
    count, size, top, total = 0, labels.size, visited.scores[_best(visited)], 0.0
    weights, keys = visited.scores, visited.keys[1:]
    for row in range(visited.keys[0]):
        weight = math.exp(visited.scores[row] - top)
        if weight > _NEGLIGIBLE:
            _copy(visited.labels[row], visited.labels[count])
            weights[count], count, total = weight, count + 1, total + weight
    anchors, chosen = zeros(size), zeros(size)
    for row in range(count):
        weights[row] /= total
        partition = visited.labels[row][:size]
        add_closed(station, partition, weights[row], visited.parts, visited.work, p_closed)
        add_faults(weights[row], visited.work, p_faulty)
        keys[row] = _anchor(station, partition, anchors)
    best, p_best = 0, 0.0
    for row in range(count):
        p_class = _TIE_BREAK * weights[row]
        for other in range(count):
            p_class += weights[other] * (keys[other] == keys[row])
        if p_class > p_best:
            best, p_best = row, p_class
    _copy(visited.labels[best], labels)
    _anchor(station, labels, chosen)
    for row in range(count):
        if keys[row] == keys[best]:
            _anchor(station, visited.labels[row], anchors)
            for node in range(size):
                p_placed[node] += weights[row] / p_best * (anchors[node] == chosen[node])
    return p_best


@compiled
def _anchor(station: Station, labels: Integers, anchors: Integers) -> int:
    """Label each block by its first measured node. Return a hash of the measured nodes' labels."""
    key = 0
    _copy(labels, anchors)
    for node in range(anchors.size - 1, -1, -1):
        if station.states[node] != UNMEASURED:
            anchors[labels[node]] = node
    for node in range(anchors.size):
        anchors[node] = anchors[labels[node]]
        if station.states[node] != UNMEASURED:
            key = hashed(key ^ anchors[node])
    return key


def size_priors(ends: Integers, feeds: Integers, odds: float) -> Floats:
    """log π(k), the log prior odds that a given block of k of a substation's n nodes splits off.

        π(k) = odds / (⌊n/2⌋ max(N_k, n/2))

    All sizes of split are equally likely, and so are the N_k splits of one size that the breakers
    can make with both sides fed. N_k is estimated from a fixed sample of subsets.
    """
    size = len(feeds)
    ranks = np.random.default_rng(0).random((_SUBSETS, size)).argsort(axis=1)
    priors = np.zeros(size)
    for count in range(1, size // 2 + 1):
        sides = (ranks < count).astype(np.int64)
        fed = (sides @ feeds > 0) & ((1 - sides) @ feeds > 0)
        share = _count_in_two(ends, sides[fed]) / _SUBSETS
        splits = math.comb(size, count) * share / (2 if 2 * count == size else 1)
        priors[count] = math.log(odds / (size // 2) / max(splits, size / 2))
    return priors


@compiled
def _count_in_two(ends: Integers, colourings: Integers) -> int:
    """How many of these colourings have at most two connected blocks."""
    labels, possible = zeros(colourings.shape[1]), 0
    for row in range(colourings.shape[0]):
        label(ends, colourings[row], labels)
        blocks = 0
        for node in range(labels.size):
            blocks += labels[node] == node
        possible += blocks <= 2
    return int(possible)
