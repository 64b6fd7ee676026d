"""A multiphase circuit's power flow, by the implicit Z-bus method (Chen et al., 1991).

    (Y + Yₙ) V ← I_sources − I_connections(V) + Yₙ V

Yₙ holds the loads as admittances at their rated voltages. It cancels at the solution, and makes
the iteration contract faster. Loads follow their own models, and taps stay where they are.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from mlse.core.arrays import Complexes, Integers
from mlse.core.errors import GridError
from mlse.grid.circuit import GROUND
from mlse.grid.feeders.feeder import NEUTRAL, Feeder

LEAK_PU = 1e-10
"""An admittance from each neutral to earth, which fixes one that only an idle element reaches."""
# Beside a floating winding the steps may stall in rounding, but are then below the second.
_TOLERANCE, _ROUNDING, _MAX_ITERATIONS = 1e-11, 1e-7, 300


def node_voltages(feeder: Feeder) -> Complexes:
    """Each node's voltage to ground in per unit, and NaN with no supply."""
    circuit, live = feeder.operated, feeder.live
    loads, base_v = circuit.connections, circuit.base_v
    is_fed = np.append(live, True)[loads.nodes].all(axis=1)
    across, norton = (
        across_matrix(loads.nodes, len(live)),
        circuit.injected(np.zeros(len(live), complex)),
    )
    typical = is_fed * (loads.power.real > 0) * loads.power.conj() / loads.rated_v**2
    leak = LEAK_PU * (circuit.node_phase == NEUTRAL) * 1e6 * circuit.base_mva / 3 / base_v**2
    whole = circuit.admittance() + across.T @ sparse.diags_array(typical) @ across
    scale = sparse.diags_array(base_v).tocsr()[:, live]
    factor = factorised(scale.T @ (whole + sparse.diags_array(leak)) @ scale, feeder.name)
    voltages, last = factor.solve(scale.T @ norton), np.inf
    for _ in range(_MAX_ITERATIONS):
        drops = np.where(is_fed, across @ (volts := scale @ voltages), 1.0)
        currents = is_fed * np.conj(loads.drawn(volts) / drops) - typical * drops
        before, voltages = voltages, factor.solve(scale.T @ (norton - across.T @ currents))
        step = np.abs(voltages - before).max()
        if step < _TOLERANCE or last <= step < _ROUNDING:
            return np.where(live, scale @ voltages / base_v, np.nan)
        last = step
    raise GridError(
        f"{feeder.name}: the power flow does not converge. Check the case's loads and impedances."
    )


def across_matrix(pairs: Integers, nodes: int) -> sparse.csr_array:
    """(pairs, nodes): the first node's voltage less the second's. Either may be the ground."""
    row, side = np.nonzero(pairs != GROUND)
    return sparse.csr_array((1.0 - 2.0 * side, (row, pairs[row, side])), (len(pairs), nodes))


def factorised(admittance: sparse.sparray, name: str) -> SuperLU:
    try:
        return splu(sparse.csc_array(admittance, dtype=complex), "MMD_AT_PLUS_A")
    except RuntimeError:
        raise GridError(
            f"{name}: part of the circuit has no path to earth, so its voltages to ground could be "
            "anything. Give its transformer a ppm_antifloat above zero."
        ) from None
