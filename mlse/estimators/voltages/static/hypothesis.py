"""How well a scan fits a state of the network, with no prior: by weighted least squares."""

from collections.abc import Callable

import numpy as np

from mlse.estimators.voltages.feeder_outputs import feeder_outputs
from mlse.estimators.voltages.network_model import NetworkModel
from mlse.estimators.voltages.network_state.hypotheses import NO_FIT, Fit
from mlse.estimators.voltages.observability import analyse_observability
from mlse.estimators.voltages.scans import NO_ROWS, Scan
from mlse.estimators.voltages.static.gauss_newton import cold_start, gauss_newton
from mlse.estimators.voltages.static.outputs import Outputs, feeder_cells
from mlse.estimators.voltages.static.problem import Solution
from mlse.estimators.voltages.static.screened import Screened

_SUSPECTS = 3


Screen = Callable[[NetworkModel, Scan, Solution | None], Screened]
"""Takes the least squares solution of a scan to that without its bad data."""


def least_squares(model: NetworkModel, scan: Scan) -> Solution | None:
    return cold_start(analyse_observability(model, scan), scan, gauss_newton)


def static_fit(model: NetworkModel, scan: Scan, screen: Screen | None, flows: bool = False) -> Fit:
    """The misfit is χ², less its degrees of freedom, so that more unknowns are no advantage."""
    solution, rejected, consistent = least_squares(model, scan), NO_ROWS, True
    if screen:
        solution, consistent, rejected, _, _ = screen(model, scan, solution)
    if solution is None:
        return NO_FIT
    left, plan = solution.weighted_residuals, solution.problem.plan
    misfit = float(left @ left) - plan.degrees_of_freedom
    if not screen:
        return Fit(misfit)
    suspects = solution.problem.scan.rows[np.argsort(-solution.normalised_residuals())[:_SUSPECTS]]
    if model.multiphase:
        values = feeder_cells(feeder_outputs(model.multiphase, flows), solution, None).values
    else:
        values = Outputs(model, flows).values(solution)
    return Fit(misfit, rejected, values, suspects, consistent)
