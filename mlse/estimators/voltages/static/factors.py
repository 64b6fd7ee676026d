"""The two factors that a static problem's step and covariance may come from.

The normal equations are the faster. They square the condition number, so they serve only where
``is_safe`` bounds their rounding. Every other problem takes the QR factorisation of W^½ H.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from mlse.core.arrays import Floats
from mlse.estimators.voltages.observability import Plan
from mlse.grid.equations import Groups, sparse_jacobian
from mlse.numerics.sparse import block_ldl, normal
from mlse.numerics.sparse.least_squares import LeastSquares, SingularError

# The most that rounding may change a variance, or a redundancy. A tested one is ten times this.
_MOST_ROUNDING = 1e-6


class Linear(NamedTuple):
    """The terms of one linearised problem that its factor does not hold."""

    jacobian: Floats
    weights: Floats
    residuals: Floats
    multipliers: Floats
    pulls: Floats
    """(slots, 2): x₀ − x."""


class Step(NamedTuple):
    unknowns: Floats
    multipliers: Floats
    size: float
    """√(Δxᵀ G Δx): the most that it moves any estimate, in that one's standard deviations."""


@dataclass(frozen=True, eq=False)
class NormalFactor:
    """G = L D Lᵀ. The right side is always exact, so it also serves at other iterates."""

    plan: Plan
    jacobian: Floats
    weights: Floats
    ties: Floats
    blocks: Floats
    reusable: ClassVar[bool] = True

    @classmethod
    def of(cls, plan: Plan, jacobian: Floats, weights: Floats, ties: Floats) -> Self | None:
        model = plan.model
        blocks = normal.assemble(model.pattern, plan.rows, jacobian, weights, ties)
        definite = block_ldl.factorise(model.pattern, blocks)
        return cls(plan, jacobian, weights, ties, blocks) if definite else None

    def step(self, linear: Linear) -> Step:
        pattern, rows = self.plan.model.pattern, self.plan.rows
        return Step(*normal.step(pattern, rows, self.blocks, self.ties, *linear))

    def variances(self, groups: Groups, rows: normal.Rows, jacobian: Floats) -> Floats:
        """The diagonal of D G⁻¹ Dᵀ as (groups, 2), for the ``jacobian`` D of these groups."""
        return normal.row_variances(rows, jacobian, self._inverse)

    def state_variances(self) -> Floats:
        """The diagonal of G⁻¹, (slots, 2)."""
        return self._inverse.take(self.plan.model.diagonal, axis=0)[:, ::3]

    def is_safe(self) -> bool:
        pattern, rows = self.plan.model.pattern, self.plan.rows
        error = normal.rounding(pattern, rows, self.weights, self.blocks, self._inverse)
        return error < _MOST_ROUNDING

    @cached_property
    def _inverse(self) -> Floats:
        model = self.plan.model
        return block_ldl.selected_inverse(model.pattern, model.cliques, self.blocks)


@dataclass(frozen=True, eq=False)
class QrFactor:
    """W^½ H = Q R, with the ties as more rows, and the zero injections as exact ones."""

    plan: Plan
    jacobian: Floats
    weights: Floats
    ties: Floats
    rows: sparse.csr_array
    system: LeastSquares
    reusable: ClassVar[bool] = False

    @classmethod
    def of(cls, plan: Plan, jacobian: Floats, weights: Floats, ties: Floats) -> Self | None:
        own, tied = sparse_jacobian(plan.groups, jacobian, len(ties)), np.flatnonzero(ties)
        compressed = (
            np.concatenate([own.data, np.ones(len(tied))]),
            np.concatenate([own.indices, tied]),
            np.concatenate([own.indptr, own.nnz + np.arange(1, len(tied) + 1)]),
        )
        rows = sparse.csr_array(compressed, shape=(weights.size + len(tied), ties.size))
        with np.errstate(divide="ignore"):
            std = np.r_[weights.ravel(), ties[ties > 0]] ** -0.5
        held = std[weights.size - plan.constraints.size : weights.size]
        held[held < np.inf] = 0.0
        try:
            system = LeastSquares(plan.model.fronts, rows, std)
        except SingularError:
            return None
        return cls(plan, jacobian, weights, ties, rows, system)

    def step(self, linear: Linear) -> Step:
        """The weights of the right side may differ from the factor's, as in ``lav``."""
        weights, system = self.weights, self.system
        shares = np.divide(linear.weights, weights, out=np.zeros(weights.shape), where=weights > 0)
        right = np.r_[(shares * linear.residuals).ravel(), linear.pulls[self.ties > 0]]
        fit = system.fit(right)
        held = slice(weights.size - self.plan.constraints.size, weights.size)
        multipliers = -(fit.residuals[held] / system.std[held]).reshape(-1, 2)
        moved = right / system.std - fit.residuals
        moved[held] = right[held] * np.sqrt(weights.ravel()[held])
        size = float(np.linalg.norm(moved))
        return Step(fit.unknowns.reshape(-1, 2), multipliers - linear.multipliers, size)

    def variances(self, groups: Groups, rows: normal.Rows, jacobian: Floats) -> Floats:
        outputs = sparse_jacobian(groups, jacobian, len(self.ties))
        return self.system.variances(outputs).reshape(-1, 2)

    def state_variances(self) -> Floats:
        return self.system.variances().reshape(-1, 2)


Factor = NormalFactor | QrFactor
