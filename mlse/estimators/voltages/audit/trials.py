"""A suspect on trial: the scans are solved again with it, and it is sized and dated.

Write Δ for the change that it makes in a scan's weighted residuals. Lasting errors add up over the
scans, so the fall in χ² is divided by

    inflation = (Σ ‖Δ white‖² + ρ (Σ ‖Δ lasting‖)²) / Σ ‖Δ‖²,

where ρ is their mean correlation, and by the excess of the χ² that is left, in case the stated σ
are too small. That is its evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mlse.core.arrays import Floats
from mlse.estimators.voltages.audit.faults import GAIN, IMPEDANCE, PHASE, TAP, Fault, Suspect
from mlse.estimators.voltages.audit.history import Fitted
from mlse.estimators.voltages.audit.screen import Screen
from mlse.estimators.voltages.audit.windows import SHORTEST, best_run

Fits = Sequence[Fitted | None]
# The χ² that a scan with no solution is taken to have, above one with a solution.
_UNSOLVED = 100.0
# A fall in χ² that one scan of a sound history may show.
_ORDINARY = 12.0
# The evidence that it does not hold at an end of the history, without which it is taken to.
_CHANGE = 4.0
# The share of its mean fall in χ² from which a scan shows it.
_SHOWN = 0.25
_LIMITS = {IMPEDANCE: (-2.3, 2.3), GAIN: (-1e3, 1e3), PHASE: (-np.pi, np.pi), TAP: (-1e3, 1e3)}
_MOST_STEPS, _CLOSE_ENOUGH = 6, 0.7


@dataclass(eq=False)
class Trial:
    screen: Screen
    suspect: Suspect
    size: float
    std: float = np.nan
    _fits: dict[int, Fitted | None] = field(default_factory=dict)
    _starts: dict[int, Fitted | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.suspect.quantity == "tap" and abs(self.size) < 1:
            self.size = 1.0 if self.size > 0 else -1.0
        self.size = self._allowed(self.size) if self.suspect.is_sized else 1.0

    @property
    def fault(self) -> Fault:
        return Fault(self.suspect, self.size)

    def fits(self, scans: Sequence[int]) -> Fits:
        screen, history = self.screen, self.screen.history
        for index in scans:
            if index not in self._fits:
                setting = screen.settings[index].given(history.grid, self.fault)
                self._fits[index] = screen.fits[index]
                if setting != screen.settings[index]:
                    near = self._starts.get(index) or screen.fits[index]
                    solved = history.solve(index, setting, near)
                    self._fits[index] = solved.fitted if solved else None
        return [self._fits[index] for index in scans]

    def resize(self, scans: Sequence[int], within: float = _CLOSE_ENOUGH) -> None:
        """Gauss-Newton on the size, with the residuals' derivative from the last two sizes.

        It stops ``within`` so many σ of the minimum.
        """
        before: Fits = [self.screen.fits[index] for index in scans]
        last = 0.0
        for _ in range(_MOST_STEPS * self.suspect.is_sized):
            now = self.fits(scans)
            pairs = [(a, b) for a, b in zip(before, now, strict=True) if a and b]
            moves = [(b.of_meters - a.of_meters, b.of_prior - a.of_prior, b) for a, b in pairs]
            squares = sum(float(m @ m + p @ p) for m, p, _ in moves)
            if not squares > 0.0:
                return
            slope = sum(float(m @ b.of_meters + p @ b.of_prior) for m, p, b in moves)
            slope += 0.5 * sum(a.freedom - b.freedom for a, b in pairs)
            scale = abs(self.size - last) / squares**0.5
            self.std = scale * (self.inflation(scans, before) * self.excess(scans)) ** 0.5
            size = self._allowed(self.size - slope / squares * (self.size - last))
            if size == 0.0 or abs(size - self.size) <= within * self.std:
                return
            before, last, self.size = now, self.size, size
            self._starts, self._fits = self._starts | self._fits, {}

    def gains(self, scans: Sequence[int], others: Fits | None = None) -> Floats:
        """By scan: the fall in χ² from the fits without it, or from the ``others``."""
        others = [self.screen.fits[index] for index in scans] if others is None else others
        return np.array(
            [
                a.chi2 - a.freedom - b.chi2 + b.freedom
                if a and b
                else _UNSOLVED * (bool(b) - bool(a))
                for a, b in zip(others, self.fits(scans), strict=True)
            ]
        )

    def evidence(self, scans: Sequence[int], others: Fits | None = None) -> float:
        gains = self.gains(scans, others)
        if others is None:
            others = [self.screen.fits[index] for index in scans]
            # No fault may rest on fewer scans than the shortest.
            gains = np.minimum(gains, max(np.sort(gains)[-SHORTEST:][0], _ORDINARY))
        return float(gains.sum()) / (self.inflation(scans, others) * self.excess(scans))

    def inflation(self, scans: Sequence[int], others: Fits) -> float:
        history, white, lasting, whole = self.screen.history, 0.0, 0.0, 0.0
        for index, other, own in zip(scans, others, self.fits(scans), strict=True):
            if other and own:
                squares, scan = (own.of_meters - other.of_meters) ** 2, history.scans[index]
                prior = float(np.sum((own.of_prior - other.of_prior) ** 2))
                steady = 0.0
                if scan.steady is not None:
                    steady = float(squares[history.channels(scan.rows)] @ scan.steady**2)
                white += squares.sum() - steady
                lasting += (steady + prior / history.tempering) ** 0.5
                whole += squares.sum() + prior
        persistence = history.persistence(self.suspect.kind, scans[-1] - scans[0] + 1)
        persistence = max(persistence, 1.0 / len(scans))
        return (
            max((white + persistence * lasting**2) / whole, 1.0 / history.tempering)
            if whole > 1e-9
            else 1.0
        )

    def excess(self, scans: Sequence[int]) -> float:
        pairs = zip(self.fits(scans), self.screen.expected_chi2[list(scans)], strict=True)
        ratios = [fit.chi2 / max(expected, 1.0) for fit, expected in pairs if fit]
        return max(float(np.median(ratios)), 1.0) if ratios else 1.0

    def dated(self, window: range) -> tuple[range, range]:
        """The run, in and around ``window``, in which it shows, and that in which it holds."""
        count, margin = len(self.screen.fits), max(len(window) // 2, 8)
        while True:
            around = range(max(window.start - margin, 0), min(window.stop + margin, count))
            start, stop = best_run(gains := self.gains(around))
            # A change needs evidence of its own, so a fault that may reach an end does.
            begins, ends = (
                bool(side) and self.evidence(side) < -_CHANGE
                for side in (around[:start], around[stop:])
            )
            if (begins or not around.start) and (ends or around.stop == count):
                shown = slice(*best_run(gains - _SHOWN * gains[start:stop].mean()))
                return around[shown], around[start if begins else 0 : stop if ends else None]
            margin *= 2

    def _allowed(self, size: float) -> float:
        size = float(np.clip(size, *_LIMITS[self.suspect.kind]))
        return float(round(size)) if self.suspect.quantity == "tap" else size
