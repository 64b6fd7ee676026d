"""A test over many scans of whether a feeder's lines all have another impedance than the case's.

Such an error, from a wrong unit of length, a hot day or a wrong catalogue, moves every voltage
drop at once. A scan's few meters absorb it, and no single residual shows it. Let the true
impedances be 1 + s times the case's, and d = ∂h/∂s. With M the fit's residual operator, each scan
gives Rao's score and its information:

    g = (M d)ᵀ (M r),    I = (M d)ᵀ (M d),    ŝ = Σ g / Σ I,    var ŝ = (1 + τ² n) / Σ I

τ is the σ of the part of g / √I that lasts through all n scans, as a prior's error does. Before any
scan, s is 0 with a high probability, and else Gaussian. An output y gets E[s²] (∂y/∂s)² more
variance, where the derivative allows for the fit.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from mlse.core.arrays import Floats, Integers
from mlse.core.quantities import wrap_degrees
from mlse.estimators.voltages.feeder_outputs import FeederOutputs, feeder_outputs
from mlse.estimators.voltages.scans import Scan
from mlse.grid.equations import Groups
from mlse.grid.feeders.equations import FeederEquations, feeder_equations
from mlse.numerics.sparse.least_squares import Fit

STEP = 0.02
"""The s of the finite difference."""
_WRONG, _SPREAD, _MEMORY_SCANS = 0.1, 0.25, 100
# In σ: the most that one scan can say for an error, so that a passing fault is soon forgotten.
_MOST_SCORE = 4.0
_LEAST_LASTING = 0.15
# The probabilities of an error from which the bars widen, and from which it is named.
_POSSIBLE, _CLEAR = 0.2, 0.98


class Score(NamedTuple):
    """What one scan says of s."""

    score: float
    information: float
    lasting: float
    """τ."""
    unknowns: Floats
    step: Floats
    """The estimate, and how much of it an s of 1 would have made."""

    @classmethod
    def of(cls, residuals: Fit, derivative: Fit, lasting: float, unknowns: Floats) -> "Score":
        """From the fits of r and of d."""
        score = residuals.residuals @ derivative.residuals + residuals.shared @ derivative.shared
        step = derivative.unknowns.reshape(-1, 2)
        return cls(float(score), derivative.chi2, lasting, unknowns, step)

    def derivative(self, outputs: FeederOutputs) -> Floats:
        """∂y/∂s of each channel, in the table's units."""
        moved = feeder_outputs(with_longer_lines(outputs.equations), *outputs.extras)
        after = moved.cells(self.unknowns - STEP * self.step).values
        return np.nan_to_num(wrap_degrees(after - outputs.cells(self.unknowns).values)) / STEP


class Lengths(NamedTuple):
    """The fading sums over the scans so far."""

    score: float = 0.0
    bounded: float = 0.0
    information: float = 0.0
    lasting: float = 0.0
    """Σ τ²."""

    def after(self, scan: Score, kept: float = 1.0 - 1.0 / _MEMORY_SCANS) -> "Lengths":
        most = _MOST_SCORE * math.sqrt(scan.information)
        new = (scan.score, min(max(scan.score, -most), most), scan.information, scan.lasting**2)
        return Lengths(*(kept * old + own for old, own in zip(self, new, strict=True)))

    @property
    def precision(self) -> float:
        """1 / var ŝ."""
        return self.information / (1.0 + self.lasting)

    @property
    def size(self) -> float:
        """The mean of s, if it is not 0."""
        return self.score / (1.0 + self.lasting) / (self.precision + _SPREAD**-2)

    @property
    def probability(self) -> float:
        """That s is not 0."""
        square = (self.bounded / (1.0 + self.lasting)) ** 2 / (self.precision + _SPREAD**-2)
        return float(expit(logit(_WRONG) + (square - math.log1p(_SPREAD**2 * self.precision)) / 2))

    @property
    def is_clear(self) -> bool:
        return self.probability > _CLEAR

    def variances(self, derivative: Callable[[], Floats]) -> Floats | None:
        """What the error adds to each output's, or None if there is hardly a sign of one."""
        if (probability := self.probability) < _POSSIBLE:
            return None
        square = self.size**2 + 1.0 / (self.precision + _SPREAD**-2)
        return probability * square * derivative() ** 2


def lasting_share(scan: Scan) -> float:
    """τ of an estimate with no prior: the largest share of a meter's σ that is steady."""
    return float(np.abs([] if scan.steady is None else scan.steady).max(initial=_LEAST_LASTING))


def with_longer_lines(equations: FeederEquations) -> FeederEquations:
    return feeder_equations(equations.feeder, 1.0 + STEP)


def longer_groups(equations: FeederEquations, members: Integers) -> Groups:
    """These groups of ``with_longer_lines``."""
    return _selected(equations, members.astype(np.int64).tobytes())


@lru_cache(maxsize=4)
def _selected(equations: FeederEquations, members: bytes) -> Groups:
    return with_longer_lines(equations).groups.select(np.frombuffer(members, np.int64))
