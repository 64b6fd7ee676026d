"""A = Q R by Givens rotations, front by front (Liu, 1986), and a root of the selected inverse.

A rotation mixes two rows in proportion to their sizes. So a precise measurement on a short branch
does not round away an ordinary one, as it does in AᵀA (Simões-Costa and Quintana, 1981).

The covariance Z = (RᵀR)⁻¹ is kept on each front as a square root U, with Z = UᵀU there. With R₁₁
and R₁₂ the front's rows of R, and U₂ from the parent's U by more rotations,

    U = [ R₁₁⁻ᵀ           0  ]
        [ −U₂ R₁₂ᵀ R₁₁⁻ᵀ  U₂ ]

This is Takahashi's recurrence in square-root form. The variance ‖U h‖² of a flow between two nearly
equal voltages keeps the digits that hᵀ Z h would cancel.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Floats, Integers
from mlse.numerics.jit import compiled
from mlse.numerics.sparse.fronts import Fronts

ROTATION = np.dtype([("kept", "i4"), ("cleared", "i4"), ("cosine", "f8"), ("sine", "f8")])
"""Two rows of A, by their numbers, and the angle between them."""
_EMPTY = -1
# A pivot is lost in rounding if its square is under this share of that of the rows mixed into it.
_LEAST_PIVOT = (8 * np.finfo(float).eps) ** 2


class RowsByFront(NamedTuple):
    """Compressed rows, each assigned to the first front that it touches."""

    starts: Integers
    places: Integers
    """Each entry's place in its row's front."""
    values: Floats
    heads: Integers
    """By front: its first row, or −1."""
    following: Integers
    """By row: the next of the same front, or −1."""


@compiled
def assign_rows(
    fronts: Fronts, starts: Integers, unknowns: Integers, values: Floats
) -> RowsByFront:
    """Place compressed rows in the fronts. A row with no entries goes in none."""
    heads = np.full(fronts.pivots.size, _EMPTY)
    following, places = np.full(starts.size - 1, _EMPTY), np.full(unknowns.size, _EMPTY)
    for row in range(starts.size - 2, -1, -1):
        first = fronts.position.size
        for entry in range(starts[row], starts[row + 1]):
            first = min(first, fronts.position[unknowns[entry]])
        if first < fronts.position.size:
            front = fronts.owner[first]
            following[row], heads[front] = heads[front], row
    local = np.full(fronts.position.size, _EMPTY)
    for front in range(heads.size):
        begin, row = fronts.starts[front], heads[front]
        for at in range(begin, fronts.starts[front + 1]):
            local[fronts.columns[at]] = at
        while row != _EMPTY:
            for entry in range(starts[row], starts[row + 1]):
                places[entry] = local[fronts.position[unknowns[entry]]] - begin
            row = following[row]
    return RowsByFront(starts, places, values, heads, following)


@compiled
def rotate(square: Floats, top: int, row: Floats, first: int, size: int) -> tuple[float, float]:
    """Clear ``row[first]`` against the row of ``square`` at ``top``. Gives the cosine and sine."""
    pivot, entry = square[top + first], row[first]
    length = math.sqrt(pivot * pivot + entry * entry)
    cosine, sine = pivot / length, entry / length
    square[top + first] = length
    # Unsigned indices spare Numba its check for negative ones.
    for column in range(np.uint64(first + 1), np.uint64(size)):
        at = np.uint64(top) + column
        kept, cleared = square[at], row[column]
        square[at], row[column] = cosine * kept + sine * cleared, cosine * cleared - sine * kept
    return cosine, sine


@compiled
def factorise(
    fronts: Fronts, rows: RowsByFront, squares: Floats, holders: Integers, turns: NDArray[np.void]
) -> int:
    """Fill in R and Q, and give the number of rotations, or −1 if A is singular.

    ``squares`` starts at zero, and ends with R in the first rows of each front's square.
    ``holders`` starts at −1, and ends with the row of A that has become each row of each square.
    """
    masses, work = np.zeros(rows.following.size), np.zeros(fronts.position.size)
    count = 0
    for front in range(fronts.pivots.size):
        begin, own = fronts.starts[front], rows.heads[front]
        width, left = fronts.starts[front + 1] - begin, fronts.pivots[front]
        # The front takes in its own rows. Then its parent takes in what they leave.
        while own != _EMPTY or left < width:
            target = front if own != _EMPTY else fronts.parents[front]
            base, size = fronts.starts[target], fronts.starts[target + 1] - fronts.starts[target]
            row = own if own != _EMPTY else holders[begin + left]
            for column in range(size):
                work[column] = 0.0
            if own != _EMPTY:
                for entry in range(rows.starts[own], rows.starts[own + 1]):
                    work[rows.places[entry]] += rows.values[entry]
                    masses[own] += rows.values[entry] ** 2
                own = rows.following[own]
            else:
                top = fronts.offsets[front] + left * width
                for column in range(left, width):
                    work[fronts.above[begin + column]] = squares[top + column]
                left += 1
            for first in range(size):
                if work[first] * work[first] == 0.0:
                    continue
                top, holder = fronts.offsets[target] + first * size, holders[base + first]
                if holder == _EMPTY:
                    holders[base + first] = row
                    for column in range(first, size):
                        squares[top + column] = work[column]
                    break
                cosine, sine = rotate(squares, top, work, first, size)
                turn, count = turns[count], count + 1
                turn["kept"], turn["cleared"] = holder, row
                turn["cosine"], turn["sine"] = cosine, sine
                moved = sine * sine * masses[row], sine * sine * masses[holder]
                masses[holder] = cosine * cosine * masses[holder] + moved[0]
                masses[row] = cosine * cosine * masses[row] + moved[1]
        for k in range(fronts.pivots[front]):
            pivot = squares[fronts.offsets[front] + k * (width + 1)]
            if not _LEAST_PIVOT * masses[holders[begin + k]] < pivot * pivot < np.inf:
                return -1
    return count


@compiled
def apply_rotations(turns: NDArray[np.void], right: Floats, transposed: bool) -> None:
    """Replace ``right`` (rows, cases) by Qᵀ ``right``, or else by Q ``right``."""
    for index in range(turns.size):
        turn = turns[index if transposed else turns.size - 1 - index]
        kept, cleared = np.uint64(turn["kept"]), np.uint64(turn["cleared"])
        cosine, sine = turn["cosine"], turn["sine"] if transposed else -turn["sine"]
        for case in range(right.shape[1]):
            x, y = right[kept, case], right[cleared, case]
            right[kept, case], right[cleared, case] = cosine * x + sine * y, cosine * y - sine * x


@compiled
def substitute(fronts: Fronts, squares: Floats, right: Floats, transposed: bool) -> None:
    """Replace ``right`` (positions, cases) by R⁻¹ ``right``, or by R⁻ᵀ ``right``."""
    positions = fronts.position.size
    for index in range(positions):
        own = index if transposed else positions - 1 - index
        front = fronts.owner[own]
        begin, size = fronts.starts[front], fronts.starts[front + 1] - fronts.starts[front]
        k = own - fronts.columns[begin]
        top = fronts.offsets[front] + k * size
        for case in range(right.shape[1]):
            total = right[own, case]
            if transposed:
                for column in range(k + 1, size):
                    share = squares[top + column] * total / squares[top + k]
                    right[fronts.columns[begin + column], case] -= share
            else:
                for column in range(k + 1, size):
                    total -= squares[top + column] * right[fronts.columns[begin + column], case]
            right[own, case] = total / squares[top + k]


@compiled
def covariance_roots(fronts: Fronts, squares: Floats, roots: Floats) -> None:
    """Fill ``roots``, which starts at zero, with each front's U."""
    work = np.zeros(fronts.position.size)
    for front in range(fronts.pivots.size - 1, -1, -1):
        begin, offset, parent = fronts.starts[front], fronts.offsets[front], fronts.parents[front]
        size, pivots = fronts.starts[front + 1] - begin, fronts.pivots[front]
        sources = fronts.starts[parent + 1] - fronts.starts[parent] if parent >= 0 else 0
        for source in range(sources):
            top = fronts.offsets[parent] + source * sources
            for column in range(pivots, size):
                work[column] = roots[top + fronts.above[begin + column]]
            for first in range(pivots, size):
                if work[first] * work[first] != 0.0:
                    rotate(roots, offset + first * size, work, first, size)
        for source in range(size):
            top = offset + source * size
            for k in range(min(source, pivots - 1), -1, -1):
                total, row = 1.0 if k == source else 0.0, offset + k * size
                for column in range(np.uint64(k + 1), np.uint64(size)):
                    total -= squares[np.uint64(row) + column] * roots[np.uint64(top) + column]
                roots[top + k] = total / squares[row + k]


@compiled
def row_variances(fronts: Fronts, roots: Floats, rows: RowsByFront) -> Floats:
    """hᵀ Z h for each row h."""
    variances, values, places = np.zeros(rows.following.size), rows.values, rows.places
    for front in range(fronts.pivots.size):
        size, row = fronts.starts[front + 1] - fronts.starts[front], rows.heads[front]
        while row != _EMPTY:
            variance, begin, end = 0.0, np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])
            for top in range(fronts.offsets[front], fronts.offsets[front + 1], size):
                total = 0.0
                for entry in range(begin, end):
                    total += values[entry] * roots[np.uint64(top + places[entry])]
                variance += total * total
            variances[row] = variance
            row = rows.following[row]
    return variances
