"""A Gaussian prior on the specified injections: u ~ N(μ, B + F Fᵀ)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.record import stored_array
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections

_ARRAYS = ("mean", "blocks", "factors", "leeway")
_OWN_WEATHER, _SHARED_WEATHER = 1.2, 0.5
# The σ of a load's Q as a share of its |S|, where its usual Q is zero.
_OWN_REACTIVE, _SHARED_REACTIVE = 0.17, 0.08
# From this Q / |S|, the spread in proportion to Q is as wide already.
_AMPLE_REACTIVE = 0.4
# The covariance of a load's P and Q, in MVA², for each MVA of its size.
_APPLIANCES_MVA = 5e-4 * np.array([[1.0, 0.1], [0.1, 0.16]])


@dataclass(frozen=True, eq=False)
class Prior:
    """B has a 2 × 2 block for each bus, and F a column for each factor that all buses share."""

    mean: Floats
    """μ, (buses, 2)."""
    blocks: Floats
    """B, (buses, 2, 2)."""
    factors: Floats
    """F, (buses, 2, factors)."""
    leeway: Floats
    """(buses, 2): how far each quantity might move if the prior were wrong; 0 if it is fixed."""
    impedance_std: float = 0.0
    """The relative standard deviation of each branch's r and x."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats], buses: int) -> "Prior":
        """The prior stored in a model's record, checked for its shapes."""
        shapes = ((), (2,), arrays["prior.factors"].shape[-1:], ())
        mean, blocks, factors, leeway = (
            stored_array(arrays, f"prior.{name}", buses, 2, *shape)
            for name, shape in zip(_ARRAYS, shapes, strict=True)
        )
        return cls(mean, blocks, factors, leeway)

    def arrays(self) -> dict[str, Floats]:
        return {f"prior.{name}": getattr(self, name) for name in _ARRAYS}

    def widened(self, amount: float) -> "Prior":
        """A copy in which u may also move by ``amount`` leeways, bus by bus and all together."""
        if not amount:
            return self
        extra = amount * self.leeway
        together = 0.5 * extra[:, :, None] * np.eye(2)
        return replace(
            self,
            blocks=self.blocks + extra[:, :, None] ** 2 * np.eye(2),
            factors=np.concatenate([self.factors, together], axis=2),
        )


def leeway_of(specified: SpecifiedInjections, scales: Floats) -> Floats:
    """Each quantity's scale, raised to the median for a power.

    What is new at a small load, such as solar generation, may be as large as a typical load.
    """
    powers = specified.is_power & (scales > 0)
    median = np.median(scales[powers]) if powers.any() else 0.0
    return np.where(powers, np.maximum(scales, median), scales)


def nominal_prior(
    specified: SpecifiedInjections, own: float, shared: float = 0.0, correlation: float = 0.0
) -> Prior:
    """A prior centred on the case's power flow, from relative standard deviations.

    Each power moves by ``own`` alone, with this ``correlation`` of P and Q, and by ``shared``
    together with all the others.
    """
    scales, mean = specified.nominal_scales, specified.nominal
    std = np.where(specified.is_power, own * scales, scales)
    blocks = std[:, :, None] ** 2 * np.eye(2)
    paired = specified.is_power.all(axis=1) * np.sign(mean).prod(axis=1)
    blocks[:, 0, 1] = blocks[:, 1, 0] = correlation * paired * std.prod(axis=1)
    factors = (shared * mean * specified.is_power)[:, :, None]
    return Prior(mean, blocks, factors[:, :, : int(shared > 0)], leeway_of(specified, scales))


def broad_prior(specified: SpecifiedInjections) -> Prior:
    """The untrained prior: loads move by 30% together and by 30% apart, P and Q much alike.

    Generation at a load bus follows the weather and not the loads, and so moves further.
    """
    prior = nominal_prior(specified, own=0.3, shared=0.3, correlation=0.7)
    at_loads = specified.is_power.all(axis=1) & ~specified.is_zero[:, 0]
    output = np.outer(specified.grid.generation.real * at_loads, [1.0, 0.0])[:, :, None]
    if not output.any():
        return prior
    return replace(
        prior,
        blocks=prior.blocks + (_OWN_WEATHER * output) ** 2 * np.eye(2),
        factors=np.dstack([prior.factors - 0.3 * output, _SHARED_WEATHER * output]),
    )


def completion_prior(specified: SpecifiedInjections) -> Prior:
    """The broad prior, with the ways in which a load moves that are not in proportion to its mean.

    Its power factor changes, so Q moves with |S|, however small its mean. And it is a sum of
    appliances that switch apart, so its variance has a term in |S| that rules in a household.
    """
    grid, prior = specified.grid, broad_prior(specified)
    at_loads = specified.is_power.all(axis=1) & ~specified.is_zero[:, 0]
    sizes = (np.abs(grid.load) * at_loads)[:, None, None]
    lacking = np.maximum(sizes**2 - (grid.load.imag[:, None, None] / _AMPLE_REACTIVE) ** 2, 0.0)
    reactive = np.sqrt(lacking) * np.array([[0.0], [1.0]])
    own = (_OWN_REACTIVE * reactive) ** 2 * np.eye(2) + sizes * _APPLIANCES_MVA / grid.base_mva
    factors = np.dstack([prior.factors, _SHARED_REACTIVE * reactive])
    return replace(prior, blocks=prior.blocks + own, factors=factors)
