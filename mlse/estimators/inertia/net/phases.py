"""Detecting channels that are late or reversed, from their phase against the other channels.

Either fault turns the Fourier coefficients of a group G of channels, and no level need show it.
Undoing it multiplies them by z, which is e^(jωτ) for a lag τ and −1 for a sign. Under the training
set's precision Λ, that changes the squared Mahalanobis distance xᴴΛx by

    2 Re Σ (z* − 1) c,    c = x_Gᴴ [(Λx)_G − Λ_GG x_G]

summed over the frequencies ω. So c is found once for each group, and serves every z.

Λ is a mean over all inertias, so a power may also seem late because its machine's H is far from
that mean. Its lag counts only if undoing it lowers the swing pairs' residuals, which allow for H.
Those residuals also show a lag of a few milliseconds in all frequencies, which Λ only hints at.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Integers
from mlse.estimators.inertia.net.features import Features
from mlse.estimators.inertia.net.spectra import Analyser, Spectrum
from mlse.estimators.inertia.net.suspects import NOBODY, Evidence, Suspect

# A filter's delay or a few frames, and a clock's whole second.
_LAGS_S = np.r_[0.004, np.arange(1, 13) / 120, np.arange(4, 16) / 30, 1.0]
# A hint is this share of the gain that is proof. The least lag must then raise the swing pairs'
# log-likelihood by this much.
_HINT, _LEAST_FALL = 0.1, 30.0
_FEW = 5


class _Group(NamedTuple):
    channels: tuple[int, ...]
    lag: str
    """Its ``reason``, if it is late or early."""
    sign: str


@dataclass(frozen=True, eq=False)
class PhaseTest:
    features: Features
    takes_hints: bool = True
    """Whether to look for a slight lag of all frequencies. Not if they had such in training."""

    @property
    def analyser(self) -> Analyser:
        return self.features.analyser

    def likeliest(self, evidence: Evidence, spectrum: Spectrum, least: float) -> Suspect:
        """The group whose lag or sign explains the most."""
        links = self._links(evidence)
        gains = -2.0 * (links @ (self._turns[self._rows].conj() - 1.0)).real
        gains[np.concatenate([spectrum.lost[at].all(axis=1) for at, _ in self._by_size])] = 0.0
        for place in np.argsort(-gains.max(axis=1))[: (gains > least).any(axis=1).sum()]:
            group, turn = self._groups[place], int(gains[place].argmax())
            if not (turn and self._answers_to_h(group)) or self._fall(spectrum, group, turn) > 0:
                reason = group.lag if turn else group.sign
                return Suspect(float(gains[place, turn]), np.array(group.channels), reason)
        for place in self._terminals * self.takes_hints:
            group, turn = self._groups[place], int(gains[place].argmax())
            # The least lag, on the side of the best.
            slightest = 1 if turn <= len(_LAGS_S) else 1 + len(_LAGS_S)
            hinted = gains[place, turn] > _HINT * least
            if hinted and self._fall(spectrum, group, slightest) > _LEAST_FALL:
                return Suspect(least, np.array(group.channels), group.lag)
        return NOBODY

    def _answers_to_h(self, group: _Group) -> bool:
        quantities = {self.analyser.channels[at].rpartition(".")[2] for at in group.channels}
        return "p_mw" in quantities and "f_hz" not in quantities

    def _fall(self, spectrum: Spectrum, group: _Group, turn: int) -> float:
        """The fall in the swing pairs' −ln likelihood when this lag is undone."""
        coefficients = spectrum.coefficients.copy()
        coefficients[:, group.channels] *= self._turns[:, turn, None]
        undone = spectrum._replace(coefficients=coefficients)
        before, after = (self.features.log_residuals(each).sum() for each in (spectrum, undone))
        return float((before - after) * len(self._rows) * spectrum.share)

    def _links(self, evidence: Evidence) -> NDArray[Any]:
        """c (groups, rows), over each band's level."""
        x, gradient = (np.concatenate(bands).T.copy() for bands in evidence[:2])
        products, links = x.conj() * gradient, []
        for places, blocks in self._by_size:
            own = x[places]
            if places.shape[1] > _FEW:
                bands = np.split(own, np.cumsum(self.analyser.widths[:-1]), axis=-1)
                pulls = np.concatenate(list(map(np.matmul, blocks, bands)), axis=-1)
            else:
                terms = (blocks[:, :, at] * own[:, None, at] for at in range(own.shape[1]))
                pulls = np.asarray(sum(terms))
            links.append((products[places] - own.conj() * pulls).sum(axis=1))
        levels = np.repeat(np.array(evidence.levels, np.float32), self.analyser.widths)
        return np.asarray(np.vstack(links) / levels)

    @cached_property
    def _rows(self) -> Integers:
        return np.concatenate([np.arange(band.start, band.stop) for band in self.analyser.bands])

    @cached_property
    def _turns(self) -> NDArray[Any]:
        """z (a spectrum's rows, turns): for a reversed sign, and then for each lag."""
        analyser = self.analyser
        hertz = np.arange(analyser.bands[-1].stop) * analyser.frame_rate / analyser.size
        lags = np.exp(2j * np.pi * np.outer(hertz, np.r_[_LAGS_S, -_LAGS_S]))
        return np.column_stack([-np.ones(len(hertz)), lags]).astype(np.complex64)

    @cached_property
    def _groups(self) -> list[_Group]:
        """From the smallest: each channel, each PMU, and all that is not a frequency."""
        names = self.analyser.channels
        groups = [_Group((i,), f"late:{name}", f"reversed:{name}") for i, name in enumerate(names)]
        for element in dict.fromkeys(n.rpartition(".")[0] for n in names if n.startswith("gen.")):
            # A machine is often named after its bus, and one PMU reads both.
            own, bus = f"{element}.", f"bus.{element.removeprefix('gen.')}."
            for starts in ((own,), (own, bus)):
                places = tuple(i for i, name in enumerate(names) if name.startswith(starts))
                groups.append(_Group(places, f"clock:{element}", f"reversed:{element}"))
            twins = tuple(i for i in places if self.analyser.is_frequency[i])
            groups.append(_Group(twins, f"late:{own}f_hz", f"reversed:{own}f_hz"))
            powers = tuple(i for i in places if names[i].endswith(("p_mw", "q_mvar")))
            groups.append(_Group(powers, f"late:{element}", f"reversed:{element}"))
        terminals = tuple(np.flatnonzero(~self.analyser.is_frequency).tolist())
        groups.append(_Group(terminals, "late", "reversed"))
        powers = tuple(i for i in terminals if names[i].endswith(("p_mw", "q_mvar")))
        groups.append(_Group(powers, "late", "reversed"))
        distinct = {group.channels: group for group in reversed(groups) if group.channels}
        return sorted(distinct.values(), key=lambda group: len(group.channels))

    @cached_property
    def _terminals(self) -> list[int]:
        """The place of the group of all that is not a frequency, if there is one."""
        own = tuple(np.flatnonzero(~self.analyser.is_frequency).tolist())
        return [place for place, group in enumerate(self._groups) if group.channels == own]

    @cached_property
    def _by_size(self) -> list[tuple[Integers, NDArray[Any]]]:
        """For each size, its groups' channels (groups, size) and Λ_GG (BANDS, groups, size, size).

        Products of tiny matrices are slow, so small groups have it as (groups, size, size, rows).
        """
        sizes = defaultdict(list)
        for group in self._groups:
            sizes[len(group.channels)].append(group.channels)
        found = []
        for at in map(np.array, sizes.values()):
            blocks = self.features.precision[:, at[:, :, None], at[:, None]]
            if at.shape[1] <= _FEW:
                blocks = np.moveaxis(blocks, 0, -1).repeat(self.analyser.widths, axis=-1)
            found.append((at, blocks))
        return found
