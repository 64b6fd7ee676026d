"""The network's inputs: for each machine, the features that its live channels allow.

A model of a grid whose units may stop has three views of each plant, each with its own swing pair:

    terminal   the machine's f, P, Q and V, and the frequencies around it: the machine's H
    bus        the frequencies at the plant and around it: all the energy at its bus
    remote     only those around it: the same

A view whose own channels are lost is empty, and the network reads it as the training mean. One more
pair, on all terminals, answers to the motors, and is among the shared features. Each plant also
has the features of ``injections``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.estimators.inertia.net.features import OWN_FEATURES, Features
from mlse.estimators.inertia.net.injections import WIDTH, Injections
from mlse.estimators.inertia.net.spectra import BANDS, Spectrum
from mlse.estimators.inertia.net.terminals import BUS_F, F, P, Power, Terminals, V, is_idle

VIEWS = 3
GUESSES = 2
"""A target's inputs begin with ln H from a swing pair, and from the swing fit."""
_POWER_BANDS = 4
_EXTRAS = 10 + _POWER_BANDS * BUS_F
_USUAL_GAP, _TINY = 0.05, 1e-9


class Metering(NamedTuple):
    """Each array is (..., targets)."""

    metered: Booleans
    """Its own power shows that it runs."""
    idle: Booleans
    """Its power reads zero, noisily or exactly."""
    zero: Booleans
    """Exactly."""


@dataclass(frozen=True)
class Inputs:
    features: Features
    terminals: Terminals
    swing_bias: Floats
    """(targets,): ln E by the swing fit less the true ln H, as a median over the training set."""
    injections: Injections | None
    """None if there is one view."""

    @property
    def views(self) -> int:
        return VIEWS if self.features.inertia.shape[1] > len(self.swing_bias) else 1

    @property
    def width(self) -> int:
        """How many inputs each target has."""
        return GUESSES + self.views * OWN_FEATURES + _EXTRAS + WIDTH * bool(self.injections)

    def metering(self, spectrum: Spectrum) -> Metering:
        idle = is_idle(spectrum.powers)
        metered = self.terminals.live(spectrum.lost)[:, P] & ~idle
        return Metering(metered, idle, spectrum.powers == Power.ZERO)

    def of(self, spectrum: Spectrum) -> Floats:
        """``width`` inputs for each target in turn, then the shared ones. NaN is an empty one."""
        targets, (metered, idle, _) = len(self.swing_bias), self.metering(spectrum)
        own, shared = np.split(self.features.of(spectrum), [self.views * targets * OWN_FEATURES])
        views, live = own.reshape(self.views, targets, -1), self.terminals.live(spectrum.lost)
        at_bus, guess = live[:, F] | live[:, BUS_F], views[0, :, 0].copy()
        if self.views == VIEWS:
            guess = np.where(metered, guess, np.where(at_bus, views[1, :, 0], views[2, :, 0]))
            views[0, ~metered], views[1, ~at_bus] = np.nan, np.nan
        swing = np.full((3, targets), np.nan)
        if spectrum.swings is not None:
            usable = metered & live[:, :BUS_F].all(axis=1)
            swing[:, usable] = np.log(np.array(spectrum.swings[:3])[:, usable] + _TINY)
            swing[0] -= self.swing_bias
        gap = np.arcsinh((swing[0] - guess) / _USUAL_GAP)
        flags = (metered, idle, at_bus & ~metered, np.isfinite(swing[0]))
        # Where the dispatch never moves, the means would only tell the meters' gains.
        levels = spectrum.levels[0, self.terminals.places]
        means = np.where(live & (self.views == VIEWS), levels, np.nan)[:, P : V + 1]
        columns = (guess, swing[0], *views, *flags, gap)
        columns += (*swing[1:], means, self._log_powers(spectrum, live))
        if self.injections:
            columns += (self.injections.of(spectrum),)
        return np.concatenate([np.column_stack(columns).ravel(), shared])

    def _log_powers(self, spectrum: Spectrum, live: Booleans) -> Floats:
        """The power of each terminal's f, P, Q and V in a few bands, against all channels'."""
        bands, step = self.features.analyser.bands, BANDS // _POWER_BANDS
        rows = spectrum.coefficients[bands[0].start :]
        sums = np.add.reduceat(
            rows.real**2 + rows.imag**2, [b.start - bands[0].start for b in bands]
        )
        logs = np.log(sums / self.features.scale**2 + _TINY).reshape(_POWER_BANDS, step, -1).mean(1)
        logs -= np.median(logs[:, ~spectrum.lost | spectrum.lost.all()], axis=1, keepdims=True)
        moves = live & sums[:, self.terminals.places].any(axis=0)
        return np.hstack(list(np.where(moves, logs[:, self.terminals.places], np.nan)[..., :BUS_F]))
