"""Load allocation, the usual practice on feeders, as a baseline.

All loads of one phase share a factor on P and one on Q, which are fitted to the measured flows. If
those are totals, the phases share the factors too. Ammeters serve only where no flow's power is
read. The source's voltage is fitted to the voltmeters beside those meters. No customer's meter is
read, and a regulator stays at the stated tap, or else the case's. That is the few-meter posterior
under a prior in which no load moves by itself.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlse.core.results import Status
from mlse.estimators.voltages import reasons
from mlse.estimators.voltages.estimator import Network, Row
from mlse.estimators.voltages.few_meters.estimator import PriorEstimator
from mlse.estimators.voltages.few_meters.injections import SpecifiedInjections
from mlse.estimators.voltages.few_meters.posterior import build_problem, map_estimate
from mlse.estimators.voltages.few_meters.prior import nominal_prior
from mlse.estimators.voltages.scans import Scan
from mlse.estimators.voltages.settings import GridSettings
from mlse.grid.channels import all_channels
from mlse.grid.feeders.feeder import Feeder

ALLOCATION = "load-allocation"
# The σ of a phase's factor, which leaves it to the meters.
_FREE = 3.0
_TOTALS = ("_from_mw", "_from_mvar", "_to_mw", "_to_mvar")


@dataclass(frozen=True)
class LoadAllocation(PriorEstimator):
    def _is_noisy(self, scan: Scan) -> bool:
        return False

    def _with_source_tested(self, row: Row, scan: Scan, network: Network) -> tuple[Row, Network]:
        """It tests nothing, and would lay the taps that it holds on the source."""
        return row, network

    def _estimate_scan(self, scan: Scan, elapsed_s: float, last: Any) -> tuple[Row, Any]:
        model = self.model
        is_flow, buses = model.branches_of(scan.rows) >= 0, model.buses_of(scan.rows)
        if (is_power := is_flow & (scan.rows < 2 * model.equations.first_current)).any():
            is_flow = is_power
        prior, names = self.prior, all_channels(self.grid)
        if all(names[row].endswith(_TOTALS) for row in scan.rows[is_flow].tolist()):
            prior = replace(prior, factors=prior.factors.reshape(-1, 2, 2, 3).sum(axis=3))
        is_voltage = scan.rows < 2 * model.equations.first_injection
        scan = scan.where(is_flow | (is_voltage & np.isin(buses, buses[is_flow])))
        found = map_estimate(build_problem(self.specified, prior, scan, self.start), prior)
        if found is None or self._feeder_outputs is None:
            return Row(Status.FAILED, codes=(reasons.NO_CONVERGENCE,)), None
        return Row(Status.OK, self._feeder_outputs.cells(found.unknowns).values), None


def load_allocation(feeder: Feeder) -> LoadAllocation:
    settings = GridSettings(check_units=False, follow_switching=False)
    specified = SpecifiedInjections.of(settings.case(feeder))
    equations = specified.model.multiphase
    assert equations is not None
    own, prior = equations.unknowns, nominal_prior(specified, own=0.0)
    shares = np.zeros((own.count, 3))
    shares[: len(own.nodes)] = feeder.supply_phases[own.nodes, None] == [1, 2, 3]
    shares[own.connections] = (feeder.supply_phases[own.pairs, None] == [1, 2, 3]).sum(axis=1)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1.0)
    loads = _FREE * equations.grid.load
    factors = np.zeros((own.count, 2, 6))
    factors[:, 0, :3], factors[:, 1, 3:] = (
        loads.real[:, None] * shares,
        loads.imag[:, None] * shares,
    )
    return LoadAllocation(ALLOCATION, specified.model, settings, replace(prior, factors=factors))
