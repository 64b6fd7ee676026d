"""A prior in another state of the network, and how well a scan fits that state."""

from dataclasses import replace

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.voltages.feeder_outputs import feeder_outputs
from mlse.estimators.voltages.few_meters.bad_data import is_consistent, screen
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.posterior import build_problem, map_estimate
from mlse.estimators.voltages.few_meters.prior import Prior, broad_prior
from mlse.estimators.voltages.network_state.hypotheses import NO_FIT, Fit
from mlse.estimators.voltages.scans import NO_ROWS, Scan

_SUSPECTS = 3
# −2 log of the probability that the loads have left the prior.
_WIDENING_COST = 9.0


def changed_buses(case: SpecifiedInjections, state: SpecifiedInjections) -> Booleans:
    """The buses that have died, woken or become a slack: the case's prior is not of them."""
    return np.asarray((case.live != state.live) | (case.rows != state.rows).any(axis=1))


def prior_in_state(prior: Prior, case: SpecifiedInjections, state: SpecifiedInjections) -> Prior:
    """The case's ``prior``, with the dead buses at rest and the broad prior at any new ones."""
    if not (changed := changed_buses(case, state)).any():
        return prior
    mean, blocks, factors, leeway = (
        part.copy() for part in (prior.mean, prior.blocks, prior.factors, prior.leeway)
    )
    blocks[changed] = factors[changed] = leeway[changed] = 0.0
    mean[changed] = np.where(state.pinned[changed, None], [1.0, 0.0], 0.0)
    if (woken := changed & state.live).any():
        broad = broad_prior(state)
        mean[woken], leeway[woken] = broad.mean[woken], broad.leeway[woken]
        blocks[woken] = (broad.blocks + broad.factors @ broad.factors.transpose(0, 2, 1))[woken]
    return replace(prior, mean=mean, blocks=blocks, factors=factors, leeway=leeway)


def prior_fit(
    specified: SpecifiedInjections, prior: Prior, scan: Scan, start: Floats, screened: bool
) -> Fit:
    """The misfit is −2 log of the evidence, with each reading's own log σ² taken out."""
    rejected, widened = NO_ROWS, False
    if screened:
        posterior, rejected, widened, _ = screen(specified, prior, scan, start, None)[:4]
    else:
        posterior = map_estimate(build_problem(specified, prior, scan, start), prior, renewals=1)
    if posterior is None:
        return NO_FIT
    # The evidence of no reading at all is what the flat prior on the voltages leaves over.
    used, nothing = posterior.point.scan, Scan(NO_ROWS, np.zeros(0), np.zeros(0))
    alone = build_problem(specified, prior, nothing, posterior.unknowns).solve(prior)
    misfit = -2.0 * posterior.log_evidence - alone.system.log_determinant()
    misfit += _WIDENING_COST * widened - 2.0 * float(np.log(used.std).sum()) - len(used.rows)
    if not screened:
        return Fit(misfit)
    suspects = used.rows[np.argsort(-posterior.normalised_residuals)[:_SUSPECTS]]
    if equations := specified.model.multiphase:
        values = feeder_outputs(equations).cells(posterior.unknowns).values
    else:
        angles, magnitudes = posterior.unknowns[specified.grid.nodes].T
        values = np.column_stack([magnitudes, np.degrees(angles)])
        values[~specified.live] = np.nan
    verdict = (is_consistent(posterior), bool(widened), posterior.chi2 / max(len(used.rows), 1))
    return Fit(misfit, rejected, values.ravel(), suspects, *verdict)
