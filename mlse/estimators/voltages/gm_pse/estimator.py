"""``gm-pse``: the robust estimator of Zhao et al. (2018), or any other forecaster and filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.core.channels import LEAST_STD, forecast_channels
from mlse.core.errors import GridError
from mlse.core.quantities import wrap_degrees
from mlse.core.results import Status
from mlse.estimators.voltages.estimator import Row, VoltageEstimator
from mlse.estimators.voltages.gm_pse.forecasters import predict
from mlse.estimators.voltages.gm_pse.settings import GmPseSettings
from mlse.estimators.voltages.gm_pse.state_vector import StateSpace
from mlse.estimators.voltages.gm_pse.tracking import Filtered, Track, Tracker
from mlse.estimators.voltages.network_model import UNIFORM_ANGLE_VARIANCE, NetworkModel
from mlse.estimators.voltages.network_state.hypotheses import Fit
from mlse.estimators.voltages.observability import analyse_observability
from mlse.estimators.voltages.scans import NO_ROWS, Scan
from mlse.estimators.voltages.static.estimator import unsolved
from mlse.estimators.voltages.static.hypothesis import static_fit
from mlse.estimators.voltages.static.wls import remove_bad_data, residuals_for_filter
from mlse.grid.channels import all_channels
from mlse.grid.feeders.feeder import require_balanced
from mlse.grid.network import Grid
from mlse.numerics.kalman import Gaussian

# Covariances are dense, so memory goes with the square of this and time with its cube.
_MAX_BUSES = 1500

Memory = tuple[Track | None, Floats]
"""From scan to scan: the filter's track, and the angles' last few offsets, (scans, islands)."""


@dataclass(frozen=True)
class GmPse(VoltageEstimator):
    settings: GmPseSettings
    needs_observability = True

    @cached_property
    def space(self) -> StateSpace:
        return StateSpace(self.model)

    @cached_property
    def _channels(self) -> tuple[str, ...]:
        now = all_channels(self.grid)[: 2 * len(self.grid.bus_ids)]
        return now + forecast_channels(self.grid.bus_ids) * self.settings.forecast

    def _is_noisy(self, scan: Scan) -> bool:
        solution = Tracker(self.settings, self.space).static_estimate(scan).solution
        return solution is not None and solution.shows_noise()

    def _fit(self, scan: Scan, screened: bool, memory: object) -> Fit:
        return static_fit(self.model, scan, remove_bad_data if screened else None)

    def _estimate_scan(
        self, scan: Scan, elapsed_s: float, last: Memory | None
    ) -> tuple[Row, Memory]:
        space, islands = self.space, self.model.islands
        track, past = last or (None, np.zeros((0, len(space.references))))
        filtered, track = Tracker(self.settings, space).advance(track, scan, elapsed_s)
        if filtered is None or track is None:
            plan = analyse_observability(self.model, scan)
            return unsolved(plan, scan, NO_ROWS, len(self._channels)), (track, past)
        offsets, variances, cross = self._offsets(filtered)
        steady = self._steady_variances(filtered)
        parts = [(filtered.joint, offsets, variances[islands] + 2 * cross)]
        past = np.vstack([past[1 - self.settings.window_scans :], offsets])
        if self.settings.forecast:
            steps = 1.0 + track.history.steps(track.silent_s) * (track.silent_s > 0)
            ahead = predict(space, track.state, track.transition, steps)
            rotation, variance = _next_rotation(past)
            parts.append((ahead, offsets + rotation, (variances + variance)[islands]))
        values, std = np.hstack([self._cells(*part, steady, track.tracked) for part in parts])
        residuals = residuals_for_filter(self.model, scan.without(filtered.rejected))
        row = Row(Status.OK, values, std, filtered.rejected, filtered.codes, residuals)
        return row, (track, past)

    def _steady_variances(self, filtered: Filtered) -> Floats:
        """What the steady errors add to the variances of the polar unknowns, (slots, 2)."""
        flat, free = self.model.flat, self.space.free
        if filtered.steady is None:
            return np.zeros(flat.shape)
        outputs = np.zeros((flat.size, len(filtered.joint.mean)))
        outputs[free, np.arange(len(free))] = 1.0
        measured = np.flatnonzero(np.isfinite(filtered.offsets))
        outputs[::2, len(free) :] = self.model.islands[:, None] == measured
        return filtered.steady.variances(outputs).reshape(-1, 2)

    def _offsets(self, filtered: Filtered) -> tuple[Floats, Floats, Floats]:
        """Each island's offset and its variance; and its covariance with each slot's angle."""
        space, (mean, covariance), islands = self.space, filtered.joint, self.model.islands
        size, measured = len(space.free), np.isfinite(filtered.offsets)
        offsets, variances = np.zeros((2, len(measured)))
        offsets[measured] = filtered.offsets[measured] + mean[size:]
        variances[measured] = np.diag(covariance)[size:]
        cross = np.zeros((self.model.flat.size, len(measured)))
        cross[np.ix_(space.free, np.flatnonzero(measured))] = covariance[:size, size:]
        return offsets, variances, cross[::2][np.arange(len(islands)), islands]

    def _cells(
        self, state: Gaussian, offsets: Floats, added: Floats, steady: Floats, tracked: Booleans
    ) -> Floats:
        """The table's values and σ, (2, channels), with the islands' ``offsets`` put back.

        ``added`` is what those add to the variance of each slot's angle, and ``steady`` what the
        steady errors add.
        """
        space, nodes = self.space, self.grid.nodes
        size, variances = len(space.free), steady.copy()
        variances.ravel()[space.free] += np.diag(state.covariance)[:size]
        variances[:, 0] += added
        angles, magnitudes = space.unknowns(state.mean[:size])[nodes].T
        degrees = wrap_degrees(np.degrees(angles + offsets[self.grid.islands]))
        std = np.sqrt(np.maximum(variances[nodes, ::-1], LEAST_STD**2)) * [1.0, np.degrees(1.0)]
        cells = [np.column_stack([magnitudes, degrees]), std]
        return np.where(tracked[nodes, None], cells, np.nan).reshape(2, -1)


def _next_rotation(offsets: Floats) -> tuple[Floats, Floats]:
    """By island: how far the angles' frame will rotate by the next scan, with its variance."""
    rotations = np.angle(np.exp(1j * np.diff(offsets, axis=0)))
    if len(rotations) < 3:
        return 0.0 * offsets[-1], np.where(offsets.any(axis=0), UNIFORM_ANGLE_VARIANCE, 0.0)
    usual = np.median(rotations, axis=0)
    return usual, ((rotations - usual) ** 2).sum(axis=0) / (len(rotations) - 1)


def build(settings: GmPseSettings, grid: Grid) -> GmPse:
    require_balanced(grid, "gm-pse")
    if len(grid.bus_ids) > _MAX_BUSES:
        raise GridError(
            f"{grid.name}: gm-pse keeps dense covariances, and takes up to {_MAX_BUSES} buses, "
            f"not {len(grid.bus_ids)}. Use fase or tracking."
        )
    return GmPse("gm-pse", NetworkModel.of(grid, settings.zero_injections), settings)
