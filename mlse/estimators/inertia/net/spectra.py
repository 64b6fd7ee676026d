"""The spectrum of a window of readings: Fourier coefficients in bands, and the channels' levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.estimators.inertia.faults import Faults
from mlse.estimators.inertia.net.terminals import F, P, Q, Terminals, V, is_idle
from mlse.estimators.inertia.screening import SHORTEST_SHARE, Screened, screen
from mlse.estimators.inertia.swing.window import Energies
from mlse.numerics.eof import band_rows, fourier

BANDS = 12
FEWEST_FRAMES = 16
LEVELS = ("mean", "log_step", "log_peak", "log_crest")

# Below, governors hide the inertia; above, there is only noise.
_LOWEST_HZ, _HIGHEST_HZ = 0.1, 5.0
_HIGHEST_SHARE_OF_RATE = 0.4
_TAPERED = 0.3


class Spectrum(NamedTuple):
    coefficients: NDArray[Any]
    """(rows, channels), complex, up to the top of the last band."""
    lost: Booleans
    rejected: Booleans
    bridged: float
    faults: Faults
    """As in ``Screened``, like the three before it."""
    share: float
    """The share of the model's window that was used."""
    levels: Floats
    """(LEVELS, channels); NaN where lost. The crest factor is the largest step over the mean."""
    powers: Integers = np.zeros(0, np.int64)
    """Each target's ``Power``. An idle machine's P and Q are not lost: their rows are zero."""
    swings: Energies | None = None
    """Each target's swing fit."""

    @property
    def is_whole(self) -> bool:
        return self.share == 1.0 and not self.bridged and not self.lost.any()

    def without(self, channels: Integers) -> "Spectrum":
        """The same spectrum, with these channels lost and rejected."""
        gone = np.isin(np.arange(len(self.lost)), channels)
        levels = np.where(gone, np.nan, self.levels)
        return self._replace(lost=self.lost | gone, rejected=self.rejected | gone, levels=levels)

    def idling(self, terminals: Terminals, powers: Integers) -> "Spectrum":
        """The same spectrum, with the P and Q of the machines that are idle in ``powers`` as 0."""
        idle = is_idle(powers)
        if not idle.any():
            return self._replace(powers=powers)
        kept = ~np.isin(np.arange(len(self.lost)), terminals.channels(idle, (P, Q)))
        return self._replace(
            coefficients=self.coefficients * kept,
            lost=self.lost & kept,
            rejected=self.rejected & kept,
            levels=np.where(kept, self.levels, np.nan),
            faults={code: flags & kept for code, flags in self.faults.items()},
            powers=powers,
        )


@dataclass(frozen=True)
class Analyser:
    """Turns windows of these channels into spectra, in BANDS bands of equal width in log f."""

    channels: tuple[str, ...]
    frame_rate: float
    frames: int
    """The length of the model's window."""
    terminals: Terminals | None = None
    """Without them, no machine is told to be idle, and none has a swing fit."""

    def spectrum(self, cells: Floats, stale: Booleans | None = None) -> Spectrum:
        """Screen and transform cells (at most ``frames``, channels), which may have gaps."""
        screened = screen(cells, self.frame_rate, self.is_frequency, self.fewest, stale)
        spectrum = self._transformed(screened)
        if (terminals := self.terminals) is None:
            return spectrum
        powers, dead = terminals.powers(cells, self.frame_rate)
        if dead.any():
            # A PMU on the machine's side of an open breaker reads nothing of the grid.
            gone = np.isin(np.arange(len(self.channels)), terminals.channels(dead, (F, V)))
            faults = {**spectrum.faults, "rejected": gone | spectrum.faults.get("rejected", False)}
            spectrum = spectrum.without(np.flatnonzero(gone))._replace(faults=faults)
        swings = terminals.swings(screened.signals, screened.lost, self.frame_rate)
        return spectrum.idling(terminals, powers)._replace(swings=swings)

    def _transformed(self, screened: Screened) -> Spectrum:
        signals, lost, rejected, bridged, faults = screened
        coefficients = fourier(signals, self.size, _TAPERED)[: self.bands[-1].stop]
        coefficients = np.ascontiguousarray(coefficients, dtype=np.complex64)
        mean, steps = signals.mean(axis=0), np.abs(np.diff(signals, axis=0))
        peak = np.maximum(signals.max(axis=0) - mean, mean - signals.min(axis=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            step = steps.mean(axis=0)
            levels = np.vstack([mean, np.log([step, peak, steps.max(axis=0) / step])])
        levels[:, lost] = np.nan
        share = len(signals) / self.frames
        return Spectrum(coefficients, lost, rejected, bridged, faults, share, levels)

    @cached_property
    def is_frequency(self) -> Booleans:
        return np.array([name.endswith(".f_hz") for name in self.channels], np.bool_)

    @cached_property
    def fewest(self) -> int:
        """The fewest frames from which an estimate is made."""
        return max(round(SHORTEST_SHARE * self.frames), FEWEST_FRAMES)

    @cached_property
    def edges_hz(self) -> Floats:
        top = min(_HIGHEST_HZ, _HIGHEST_SHARE_OF_RATE * self.frame_rate)
        return np.geomspace(top * _LOWEST_HZ / _HIGHEST_HZ, top, BANDS + 1)

    @cached_property
    def size(self) -> int:
        """The transform's length. A short window is padded until the narrowest band has a row."""
        return max(self.frames, round(4.0 * self.frame_rate / self.edges_hz[0]))

    @cached_property
    def bands(self) -> tuple[slice, ...]:
        return band_rows(self.edges_hz, self.size, self.frame_rate)

    @cached_property
    def widths(self) -> Integers:
        """The number of rows in each band."""
        return np.array([band.stop - band.start for band in self.bands])

    @cached_property
    def detuning(self) -> tuple[Floats, ...]:
        """Each row's place in its band, from -1 to 1."""
        return tuple((2.0 * np.arange(width) + 1.0) / width - 1.0 for width in self.widths)
