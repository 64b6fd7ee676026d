"""The Lagrange multiplier of every suspect in one scan (Zhu and Abur, 2006).

With a = ∂h/∂p for a parameter p, and the weighted residuals W r of the fit,

    λ = aᵀ W r,    p̂ = λ / var(λ),

and λ² / var(λ) is the fall in χ² that freeing p would bring. A fault of a branch changes the
currents into its two ends, so one pass gives the residuals' sensitivity to every such current, and
each λ is then a product. The variances come from fitting random errors with the same factor, which
needs no dense matrix.

Of a multiphase grid's branches, only the switches, regulators and main transformers are suspects.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.estimators.voltages.audit.faults import GAIN, IMPEDANCE, PHASE, SWITCH, TAP, Suspect
from mlse.estimators.voltages.audit.history import History, Solved
from mlse.estimators.voltages.network_state.candidates import tapped, toggled
from mlse.grid.equations import (
    MIN_PHASOR_PU,
    POWER,
    equations_of,
    linearise_rows,
    measurement_function,
)
from mlse.grid.feeders.equations import FeederEquations
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.impedances import impedances, scaled_admittance
from mlse.grid.network import Grid
from mlse.grid.switching import Changes, in_state, whole_branches
from mlse.numerics.sparse.least_squares import LeastSquares, SingularError

_PROBES, _MOST_TIES = 10, 6
# The direction of the current that a closed link or a woken load would draw.
_LAGGING = 1.0 - 0.5j
# In σ: beyond this a reading has pulled its own fitted value too far to serve as its size.
_PULLED = 4.0


class Multipliers(NamedTuple):
    """The arrays are by suspect."""

    values: Floats
    white: Floats
    """The variance of λ from errors that are new in each scan."""
    lasting: Floats
    """Its σ from those that may last: the prior's, and the meters' steady errors."""
    information: Floats
    """Its variance as the fit has it, under the tempered prior."""
    expected_chi2: float


@dataclass(frozen=True, eq=False)
class Suspects:
    """All that are screened: each branch's state, x, r and z, the taps, and the meters."""

    history: History

    @cached_property
    def all(self) -> list[Suspect]:
        branches = range(len(self.history.ends))
        is_angle = self.history.meters.is_angle
        rows = self.history.meters.rows
        parts = () if self.history.case.model.feeder else ("x_pu", "r_pu", "z_pu")
        return [
            *(Suspect(SWITCH, (branch,), "closed") for branch in branches),
            *(Suspect(IMPEDANCE, (b,), q) for q in parts for b in branches),
            *self._taps,
            *(
                Suspect(PHASE if angle else GAIN, (row,))
                for row, angle in zip(rows.tolist(), is_angle, strict=True)
            ),
            *(Suspect(GAIN, (row, row + 1)) for row in rows[self._pairs].tolist()),
        ]

    @cached_property
    def _pairs(self) -> Integers:
        """The channels of P that have their Q, with which they share a current transformer."""
        rows, modes = self.history.meters.rows, self.history.case.model.equations.groups.modes
        return np.flatnonzero((np.diff(rows // 2) == 0) & (modes[rows[:-1] // 2] == POWER))

    @cached_property
    def _taps(self) -> list[Suspect]:
        """Each transformer, and each set of them in parallel."""
        case, ends = self.history.grid, self.history.ends
        if isinstance(case, Feeder):
            return [Suspect(TAP, (branch,), "tap") for own in case.main_taps for branch in own]
        controls, kv = case.operable, case.base_kv[ends]
        stepped = np.isin(np.arange(len(ends)), controls.tap_branches)
        transforms = stepped | (np.abs(controls.ratios - 1.0) > 1e-9) | (kv[:, 0] != kv[:, 1])
        parallel = defaultdict(list)
        for branch in np.flatnonzero(transforms & (whole_branches(case).admittance[:, 0, 1] != 0)):
            quantity = "tap" if stepped[branch] else "ratio_pu"
            parallel[quantity, *case.nodes[ends[branch]].tolist()].append(int(branch))
        singles = [Suspect(TAP, (b,), key[0]) for key, own in parallel.items() for b in own]
        sets = [Suspect(TAP, tuple(own), key[0]) for key, own in parallel.items() if len(own) > 1]
        return singles + sets

    @cached_property
    def _tap_rates(self) -> Complexes:
        """(branches, 2): the relative change of each end's ratio, for a unit of a tap's size."""
        controls = self.history.grid.operable
        rates = np.zeros(self.history.ends.shape, complex)
        rates[:, 0] = 1.0 / controls.ratios
        for tap, branch in enumerate(controls.tap_branches):
            steps = round(np.ptp(controls.tap_ranges[tap]))
            rates[branch] = 0.0
            span = np.log(controls.tap_ratios[tap, steps] / controls.tap_ratios[tap, 0])
            rates[branch, controls.tap_ends[tap]] = span / steps
        return rates

    def multipliers(self, solved: Solved, rng: np.random.Generator) -> Multipliers:
        history, posterior = self.history, solved.posterior
        point, scan = posterior.point, posterior.point.scan
        residuals, expected = self._weighted_residuals(solved, rng)
        forces = residuals / posterior.system.std[:, None]
        of_prior, of_scan = forces[: point.mean.size], forces[point.measurements]
        of_prior[::2] -= posterior.slopes[:, None] * of_prior[1::2]
        by_row = np.zeros((2 * len(history.buses), forces.shape[1]))
        by_row[scan.rows] = of_scan
        by_row[point.specified.rows.ravel()] += of_prior
        if point.specified.model.feeder:
            states, x, r, taps = self._of_feeder(solved, by_row, of_scan)
        else:
            states, x, r, taps = self._of_branches(solved, by_row)

        own = residuals[point.measurements, 0]
        sizes = np.where(np.abs(own) < _PULLED, scan.values - own * scan.std, scan.values)
        sizes[point.specified.model.is_angle(scan.rows)] = 1.0
        meters = np.zeros((len(history.meters.rows), forces.shape[1]))
        meters[history.channels(scan.rows)] = sizes[:, None] * of_scan
        if len(solved.contradicted):
            self._add_contradictions(solved, states, meters)
        of_taps = np.reshape(
            [taps[list(tap.places)].sum(axis=0) for tap in self._taps], (-1, forces.shape[1])
        )
        pairs = meters[self._pairs] + meters[self._pairs + 1]
        every = np.concatenate([states, x, r, x + r, of_taps, meters, pairs])
        white, steady, prior = (np.mean(p**2, axis=1) for p in np.split(every[:, 1:], 3, axis=1))
        lasting = np.sqrt(steady + prior / history.tempering)
        return Multipliers(every[:, 0], white, lasting, white + steady + prior, expected)

    def _weighted_residuals(self, solved: Solved, rng: np.random.Generator) -> tuple[Floats, float]:
        """The fit's, then those of random noise, steady errors and prior errors; and E χ²."""
        posterior, point = solved.posterior, solved.posterior.point
        system, size, rows = posterior.system, point.mean.size, point.measurements
        shares = np.zeros(len(rows)) if point.scan.steady is None else np.abs(point.scan.steady)
        errors = np.zeros((system.rows, 3, _PROBES))
        draws = system.std[:, None] * rng.choice([-1.0, 1.0], (system.rows, _PROBES))
        errors[rows, 0] = np.sqrt(1.0 - shares**2)[:, None] * draws[rows]
        errors[rows, 1] = shares[:, None] * draws[rows]
        factors = solved.prior.factors.reshape(size, -1)
        shared = factors @ rng.choice([-1.0, 1.0], (factors.shape[1], _PROBES))
        shared[1::2] -= posterior.slopes[:, None] * shared[::2]
        draws[rows] = 0.0
        draws[:size] += shared
        errors[:, 2] = draws
        fit = system.fit(errors.reshape(system.rows, -1))
        squares = (fit.residuals**2).sum(axis=0) + (fit.shared**2).sum(axis=0)
        white, steady, prior = squares.reshape(3, -1).mean(axis=1)
        expected = float(white + steady + prior / self.history.tempering)
        return np.column_stack([posterior.fit.residuals, fit.residuals]), expected

    def _of_branches(self, solved: Solved, forces: Floats) -> list[Floats]:
        """λ of each branch's state, x, r and tap, from W r by row of the grid's equations."""
        network, ends = solved.network, self.history.ends
        grid, equations = network.grid, network.specified.model.equations
        voltages = np.nan_to_num(solved.fitted.voltages)[ends]
        groups = equations.groups.select(equations.first_current + np.arange(ends.size))
        polar = measurement_function(groups, solved.posterior.unknowns, equations.nodes)[0]
        sizes, turns = polar[:, :1], np.exp(-1j * polar[:, 1:])
        currents = (sizes * turns.conj()).reshape(-1, 2)

        # A change dI of the current into an end gives λ = Re(sensitivity dI).
        first, second = forces[::2], forces[1::2]
        powers = first + 1j * second
        powers = (
            powers[equations.first_injection + ends.ravel()]
            + powers[equations.first_flow : equations.first_current]
        )
        by_angle = second[equations.first_current :] / np.maximum(sizes, MIN_PHASOR_PU)
        sensitivity = powers * voltages.reshape(-1, 1).conj()
        sensitivity += (first[equations.first_current :] - 1j * by_angle) * turns

        conducts, whole = network.tree.conducts, whole_branches(self.history.grid).admittance
        whole = np.where(whole[:, :1, 1:] == 0, _LAGGING * np.array([[1, -1], [-1, 1]]), whole)
        closing = _currents(whole, voltages)
        closing = np.where((voltages == 0).any(axis=1)[:, None], _LAGGING * voltages, closing)
        switched = np.where(conducts[:, None], -currents, closing)
        # Beyond a radial branch nothing would flow, and its near end is all that shows that.
        radial = np.flatnonzero(network.tree.is_radial)
        switched[radial, network.tree.far_ends(ends)[radial]] = 0.0
        # A link's current is an unknown already, so the search takes links by their neighbours.
        switched[grid.is_link & ~network.tree.is_radial] = 0.0

        z = impedances(grid)
        halved = scaled_admittance(grid, np.full(ends.shape, 0.5)) - grid.admittance
        series = _currents(halved, voltages) * conducts[:, None]
        by_z = -np.divide(1.0, z, out=np.zeros_like(z), where=z != 0)[:, None] * series
        rates = self._tap_rates * conducts[:, None]
        tapped = -rates.conj() * currents - _currents(grid.admittance, rates * voltages)
        changes = (switched, 1j * z.imag[:, None] * by_z, z.real[:, None] * by_z, tapped)
        sensitivity = sensitivity.reshape(*ends.shape, -1)
        return [np.einsum("kep,ke->kp", sensitivity, change).real for change in changes]

    def _of_feeder(self, solved: Solved, forces: Floats, forces_of_scan: Floats) -> list[Floats]:
        """The same for a multiphase grid, with no x or r.

        A regulator's a is its slot's column of H. A tie's or another tap's is what it does to h at
        the same loads. An opened switch takes away the powers that the prior expects beyond it.
        """
        history, point, tree = self.history, solved.posterior.point, solved.network.tree
        specified, feeder = point.specified, point.specified.model.feeder
        equations = specified.model.multiphase
        assert feeder is not None and equations is not None
        states, taps = np.zeros((2, len(history.ends), forces.shape[1]))
        rows, unknowns = np.union1d(specified.rows, point.scan.rows), solved.posterior.unknowns
        rows = rows[rows >= 2 * equations.slots]
        jacobian = linearise_rows(equations, rows, unknowns, np.zeros(len(rows)))[1]
        by_size = (jacobian.T @ forces[rows])[1::2][equations.unknowns.actuators]
        for own, pull, is_known in zip(feeder.actuators, by_size, feeder.settings[1], strict=True):
            if is_known and not own.steps:
                taps[feeder.circuit.windings.branch[own.winding]] = own.gain * pull

        expected = (point.mean * specified.is_power)[:, :, None] * forces[specified.rows]
        beyond = np.zeros((len(feeder.bus_ids), forces.shape[1]))
        np.add.at(beyond, equations.unknowns.buses, expected.sum(axis=1))
        for bus in np.argsort(tree.depths)[::-1].tolist():
            if tree.depths[bus]:
                beyond[tree.parents[bus]] += beyond[bus]
        radial = np.flatnonzero(tree.is_radial & feeder.circuit.is_switch)
        states[radial] = beyond[history.ends[radial, tree.far_ends(history.ends)[radial]]]
        ties = np.flatnonzero(~feeder.closed & feeder.energised[history.ends].all(axis=1))
        for tie in ties[:_MOST_TIES].tolist():
            closed = toggled(feeder.case, feeder.changes, tie)
            states[tie] = _changes_at_same_loads(solved, feeder.case, closed) @ forces_of_scan
        for branch in feeder.case.main_taps[1]:
            channels = (f"branch.{feeder.branch_ids[branch]}.tap",)
            up = tapped(feeder.case, feeder.changes, channels, 1)
            sign = -1 if up == feeder.changes else 1
            moved = tapped(feeder.case, feeder.changes, channels, sign)
            taps[branch] = (
                sign * _changes_at_same_loads(solved, feeder.case, moved) @ forces_of_scan
            )
        return [states, states[:0], states[:0], taps]

    def _add_contradictions(self, solved: Solved, states: Floats, meters: Floats) -> None:
        """Point at whatever could have cut off a bus that reads dead, or fed one that does not."""
        history, network = self.history, solved.network
        grid, tree = network.grid, network.tree
        # It may be behind all of the scan's χ², and has a size of 1.
        chi2 = solved.fitted.chi2
        alarm = np.r_[chi2, np.full(_PROBES, chi2**0.5), np.zeros(2 * _PROBES)]
        for row, bus in zip(
            solved.contradicted, history.buses[solved.contradicted // 2], strict=True
        ):
            island = grid.islands[bus]
            if grid.energised[bus]:
                above = np.array(tree.path(bus, grid.references[island]), np.int64)
                states[above[tree.is_radial[above]]] = alarm
                meters[history.channels(row)] = -alarm
            else:
                states[(grid.islands[history.ends] == island).sum(axis=1) == 1] = alarm


def _changes_at_same_loads(solved: Solved, case: Grid, state: Changes) -> Floats:
    """How the scan's h would change in another state of a multiphase grid, to first order.

    Each state is linearised at its own power flow. Across a closed switch, the voltages of the
    other would drive an absurd current.
    """
    specified, scan = solved.network.specified, solved.posterior.point.scan
    model, rows, size = (
        specified.model,
        np.r_[specified.rows.ravel(), scan.rows],
        specified.rows.size,
    )
    now = -linearise_rows(model.equations, rows, solved.posterior.unknowns, np.zeros(len(rows)))[0]
    predicted = []
    for equations in (equations_of(in_state(case, state)), model.equations):
        assert isinstance(equations, FeederEquations)
        point = model.start if equations.nominal is None else equations.nominal
        gaps, jacobian = linearise_rows(equations, rows, point, now)
        try:
            flow = LeastSquares(model.fronts, jacobian[:size], np.zeros(size))
        except SingularError:
            return np.zeros(len(scan.rows))
        predicted.append(jacobian @ flow.solve(gaps[:size]) - gaps)
    return np.asarray(predicted[0] - predicted[1])[size:]


def _currents(admittance: Complexes, voltages: Complexes) -> Complexes:
    return np.asarray(np.einsum("kef,kf->ke", admittance, voltages))
