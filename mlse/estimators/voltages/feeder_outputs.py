"""From a multiphase grid's unknowns to the channels of its estimate.

Most nodes have no slot of their own, so every output is a row y = g(x) of the grid's equations,
with the variance D cov(x) Dᵀ for D = ∂g/∂x. A bus's unbalance is 100 |V₂| / |V₁|, of its negative
and positive sequences. A phase's limits are on its voltage to the neutral, if its bus has one.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from mlse.core.arrays import Booleans, Floats
from mlse.core.channels import OUTSIDE, PHASES, UNBALANCE, with_phase
from mlse.estimators.voltages.network_model import UNIFORM_ANGLE_VARIANCE
from mlse.grid.channels import all_channels, row_scales
from mlse.grid.equations import POLAR, measurement_function, sparse_jacobian
from mlse.grid.feeders.equations import FeederEquations

Variances = Callable[[sparse.csr_array], Floats]
"""From D to the variance of each of its rows times x."""
# The equations are no more exact than this, whatever the meters fix.
_ROUNDING_PU = 1e-9


class Cells(NamedTuple):
    values: Floats
    std: Floats
    actuators: Floats
    """(actuators, 2): each one's magnitude and its σ."""


class FeederOutputs:
    """Each node's voltage, then with ``flows`` every power and current, and any ``quality``."""

    def __init__(self, equations: FeederEquations, flows: bool, quality: bool) -> None:
        meters, feeder, names = equations.meters, equations.feeder, all_channels(equations.feeder)
        every, circuit = np.arange(len(equations.live)), feeder.circuit
        shown = every[equations.voltages]
        if flows:
            shown = np.r_[shown, [at for at in every[equations.first_injection :] if names[2 * at]]]
        sequences = meters.negative_sequences if quality else every[:0]
        pairs, across = (part[: len(part) * quality] for part in meters.to_neutral)
        self._members = np.r_[shown, across, sequences, every[equations.unknowns.actuators]]
        self.equations, self._parts = (
            equations,
            np.cumsum([len(shown), len(across), len(sequences)]),
        )
        self._groups = equations.groups.select(self._members)
        rows = (2 * shown[:, None] + np.arange(2)).ravel()
        self._scales, self._quality = row_scales(feeder, rows), quality
        self.extras = flows, quality
        self._phases = np.flatnonzero(~equations.unknowns.is_neutral)
        self.channels = tuple(names[row] for row in rows.tolist())
        # By node: the channel that its limits are on.
        limited = 2 * np.arange(len(equations.voltages))
        limited[pairs[:, 0]] = len(rows) + np.arange(len(pairs))
        self._limited, self._ratings = limited[self._phases], meters.ratings[self._phases]
        if quality:
            self.channels += tuple(names[2 * group] for group in across.tolist())
            buses, letters = np.array(circuit.bus_ids), np.array(PHASES)[circuit.node_phase - 1]
            nodes = zip(buses[circuit.node_bus][self._phases], letters[self._phases], strict=True)
            self.channels += tuple(f"bus.{bus}.{UNBALANCE}" for bus in buses[meters.three_phase])
            self.channels += tuple(f"bus.{bus}.{with_phase(OUTSIDE, own)}" for bus, own in nodes)

    def cells(
        self,
        unknowns: Floats,
        variances: Variances | None = None,
        *,
        observable: Booleans | None = None,
        mode: Floats | None = None,
    ) -> Cells:
        """In the table's units, and empty with no supply or where ``observable`` is False.

        That is by row of the grid's equations. If the ``variances`` are about another ``mode``, σ
        is the root mean square error of these ``unknowns``.
        """
        groups, count = self._groups, len(unknowns)
        values, blocks = measurement_function(groups, unknowns, count)
        is_polar, squares = groups.modes == POLAR, np.zeros(values.shape)
        if mode is not None and mode is not unknowns:
            centre, blocks = measurement_function(groups, mode, count)
            gaps = values - centre
            gaps[is_polar, 1] = np.angle(np.exp(1j * gaps[is_polar, 1]))
            squares = gaps**2
        std = np.full(values.shape, np.nan)
        if variances is not None:
            squares += variances(sparse_jacobian(groups, blocks, count)).reshape(-1, 2)
            std = np.sqrt(squares + _ROUNDING_PU**2)
            std[is_polar & (values[:, 0] <= std[:, 0]), 1] = np.sqrt(UNIFORM_ANGLE_VARIANCE)
        is_known = self.equations.live[self._members, None] & (
            True if observable is None else observable[self._members]
        )
        both = np.where(is_known, np.array([values, std]), np.nan)
        shown, across, sequences, actuators = np.split(both, self._parts, axis=1)
        cells = shown.reshape(2, -1) * self._scales
        if self._quality:
            nodes = shown[:, : len(self.equations.voltages)]
            cells = np.hstack([cells, across[:, :, 0], self._unbalance(nodes[0], sequences)])
            chance = self._outside(*cells)
            cells = np.hstack([cells, [chance, np.full(len(chance), np.nan)]])
        return Cells(cells[0], cells[1], actuators[:, :, 0].T)

    def with_chances(self, values: Floats, std: Floats) -> Floats:
        """The values, with the chances of being outside the limits that these wider σ give."""
        if not self._quality:
            return values
        return np.concatenate([values[: -len(self._phases)], self._outside(values, std)])

    def _unbalance(self, nodes: Floats, negative: Floats) -> Floats:
        positive = self.equations.meters.sequence(1) @ (nodes[:, 0] * np.exp(1j * nodes[:, 1]))
        return np.asarray(100.0 * negative[:, :, 0] / np.abs(positive))

    def _outside(self, values: Floats, std: Floats) -> Floats:
        """The chance in per cent, which has no σ of its own."""
        sizes, std = values[self._limited] / self._ratings, std[self._limited] / self._ratings
        circuit = self.equations.feeder.circuit
        chance = ndtr((circuit.vm_min_pu - sizes) / std) + ndtr((sizes - circuit.vm_max_pu) / std)
        return np.asarray(100.0 * chance)


@lru_cache(maxsize=12)
def feeder_outputs(
    equations: FeederEquations, flows: bool = False, quality: bool = False
) -> FeederOutputs:
    return FeederOutputs(equations, flows, quality)
