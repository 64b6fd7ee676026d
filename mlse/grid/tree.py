"""A spanning tree of a grid, which shows its radial branches and the loop that a tie would make."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Integers
from mlse.grid.network import Grid


class Tree(NamedTuple):
    """Each island hangs from its reference bus. The lists are by bus."""

    parents: list[int]
    branches: list[int]
    """The branch to the parent."""
    depths: list[int]
    conducts: Booleans
    """By branch: whether it joins two buses."""
    is_radial: Booleans
    """By branch: whether opening it would split its island."""

    def path(self, first: int, second: int) -> list[int]:
        """The branches from one bus to another, or from each to its reference if they are apart."""
        buses, sides = [first, second], (list[int](), list[int]())
        while buses[0] != buses[1] and self.depths[buses[0]] + self.depths[buses[1]]:
            deeper = int(self.depths[buses[0]] < self.depths[buses[1]])
            sides[deeper].append(self.branches[buses[deeper]])
            buses[deeper] = self.parents[buses[deeper]]
        return sides[0] + sides[1][::-1]

    def feeds(self, buses: Integers) -> Booleans:
        """By branch: whether it lies between the reference and one of these buses."""
        found = np.zeros(len(self.conducts), bool)
        for bus in buses.tolist():
            while self.depths[bus] and not found[self.branches[bus]]:
                found[self.branches[bus]], bus = True, self.parents[bus]
        return found

    def feeds_all(self, buses: Integers) -> Booleans:
        """By branch: whether opening it would cut every one of these buses off."""
        found = self.is_radial.copy()
        for bus in np.unique(buses):
            found &= self.feeds(np.array([bus]))
        return found

    def far_ends(self, ends: Integers) -> Integers:
        """By branch: which of its ends, 0 or 1, is farther from the reference."""
        return np.asarray(np.array(self.depths)[ends].argmax(axis=1))


@lru_cache(maxsize=512)
def tree_of(grid: Grid) -> Tree:
    conducts, buses = grid.closed & (grid.from_bus != grid.to_bus), len(grid.bus_ids)
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(buses)]
    ends = grid.ends.tolist()
    for branch in np.flatnonzero(conducts).tolist():
        first, second = ends[branch]
        neighbours[first].append((second, branch))
        neighbours[second].append((first, branch))
    tree = Tree([-1] * buses, [-1] * buses, [0] * buses, conducts, np.zeros(len(ends), bool))
    queue = grid.references.tolist()
    seen = set(queue)
    for bus in queue:
        for other, branch in neighbours[bus]:
            if other not in seen:
                seen.add(other)
                queue.append(other)
                tree.parents[other], tree.branches[other] = bus, branch
                tree.depths[other], tree.is_radial[branch] = tree.depths[bus] + 1, True
    for branch in np.flatnonzero(conducts & ~tree.is_radial).tolist():
        tree.is_radial[tree.path(*ends[branch])] = False
    return tree
