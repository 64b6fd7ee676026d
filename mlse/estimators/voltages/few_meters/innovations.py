"""A scan's innovations under a prior, whitened, with their Jacobian in the injections.

With the fit's residual operator M, the innovations ν of the meters give S⁻¹ ν = (M r) in their
rows. Fitting a unit error of each meter gives the columns of M, and so both S⁻¹ and, in the prior's
rows, −Gᵀ S⁻¹, where G = ∂z/∂u. No dense matrix of the grid's size is formed.
"""

import numpy as np

from mlse.estimators.voltages.few_meters.posterior import Posterior
from mlse.estimators.voltages.few_meters.prior import Prior
from mlse.estimators.voltages.rows import Innovations

_MOST_METERS = 32
# Of the largest eigenvalue that S⁻¹ can have, in units of the meters' σ.
_LEAST_PRECISION = 1e-8


def innovations_of(posterior: Posterior, prior: Prior, *, is_centred: bool) -> Innovations | None:
    """Those of the currents, flows and voltages, given all the other meters.

    None if there are none, or meters enough to show a change by themselves.
    """
    point, system = posterior.point, posterior.system
    specified, rows, size = point.specified, point.scan.rows, point.mean.size
    equations = specified.model.equations
    is_injection = (rows >= 2 * equations.first_injection) & (rows < 2 * equations.first_flow)
    chosen = point.measurements[~is_injection][-_MOST_METERS:]
    if not len(chosen) or len(rows) >= size:
        return None
    errors = np.zeros((system.rows, len(chosen)))
    errors[chosen, np.arange(len(chosen))] = system.std[chosen]
    fit = system.fit(errors)
    precisions, axes = np.linalg.eigh(fit.residuals[chosen])
    kept = precisions > _LEAST_PRECISION
    whitening = axes[:, kept] / np.sqrt(precisions[kept])
    residuals = fit.residuals @ whitening
    forces = residuals / system.std[:, None]
    by_injection = -forces[:size].T.reshape(-1, *point.mean.shape)
    by_injection[:, :, 0] -= posterior.slopes * by_injection[:, :, 1]
    # A branch's flow is part of no customer's reading.
    powers = (by_injection * specified.is_power).reshape(-1, size)
    powers[:, rows[is_injection] - 2 * equations.first_injection] -= forces[
        point.measurements[is_injection]
    ].T
    angles, magnitudes = posterior.unknowns[specified.grid.nodes].T
    return Innovations(
        values=posterior.fit.residuals[chosen] @ whitening,
        by_injection=by_injection,
        by_branch=powers[:, ::2] + 1j * powers[:, 1::2],
        noise=residuals[size:].T @ residuals[size:],
        blocks=posterior.blocks,
        factors=prior.factors,
        voltages=magnitudes * np.exp(1j * angles),
        metered=specified.model.buses_of(rows),
        is_centred=is_centred,
    )
