"""The training samples of ``inertia-net``: a dataset's tables as windows, and their augmentation.

Each window is used whole, and again with channels lost, cut short, with dropouts, and with more
noise, so that the network's error bars hold for damaged data too. Where units may stop, it is also
used with whole plants' PMUs lost, and with a running unit that reads no power.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Booleans, Floats, Integers
from mlse.core.channels import TRUE, parse_column
from mlse.core.clock import Clock, check_frame_rate, frame_rate_of, skipped_frames
from mlse.core.errors import DatasetError, listing
from mlse.core.tables.table import columns, elapsed, times
from mlse.estimators.inertia.net.features import Reference
from mlse.estimators.inertia.net.spectra import FEWEST_FRAMES, Analyser, Spectrum
from mlse.estimators.inertia.net.terminals import BUS_F, F, P, Power, Q, V
from mlse.estimators.inertia.screening import LONGEST_BRIDGE_S, screen
from mlse.formats.channel_tables import blaming
from mlse.formats.dataset import TRAIN, Dataset, Scenario
from mlse.learning.inertia.features import fit_reference
from mlse.learning.inertia.settings import InertiaNetSettings

_TERMINAL = ("p_mw", "q_mvar", "vm_pu")
_TABLES_SURVEYED = 5
_KINDS = ("system", "area", "gen")
_NOISIEST_SHARE, _MOST_DONORS = 0.2, 200
# Noise is added only where it raises a window's noise power by this factor or more.
_LEAST_RATIO = 4.0
_FALSE_ZEROS = 0.3
"""The share of the windows that are used again with a running unit that reads no power."""


class Sample(NamedTuple):
    spectrum: Spectrum
    inertias: Floats
    """NaN for a machine that is off, and an area in which all are."""
    energies: Floats
    """Those of ``Sampler.energies``."""
    scenario: int


@dataclass(frozen=True)
class Sampler:
    """Cuts a scenario's table into samples."""

    analyser: Analyser
    inertias: tuple[str, ...]
    """The channels that have a truth."""
    frequency_hz: float
    energies: tuple[str, ...]
    """The channels of energy that have a truth."""

    def samples(self, scenario: Scenario, number: int, seed: tuple[int, ...]) -> Iterator[Sample]:
        """Each window as it is, again with channels lost, and a nearby one cut or with dropouts."""
        rng, frames = np.random.default_rng([*seed, number]), self.analyser.frames
        cells = self._cells(scenario)
        readings, truth = np.hsplit(cells, [len(self.analyser.channels)])
        for start in np.linspace(0, len(cells) - frames, round(len(cells) / frames)).astype(int):
            whole = self.analyser.spectrum(readings[start : start + frames])
            other = min(start + frames // 2, len(cells) - frames)
            damaged = self.analyser.spectrum(self._damaged(readings[other : other + frames], rng))
            if rng.random() < 0.25:
                damaged = self._masked(damaged, rng)
            found = ((whole, start), (self._masked(whole, rng), start), (damaged, other))
            for spectrum, first in found:
                truths = self._constant(truth[first : first + frames], scenario)
                if not spectrum.lost[self.analyser.is_frequency].all():
                    yield Sample(spectrum, *truths, number)

    def unmetered(self, whole: Spectrum, rng: np.random.Generator) -> Iterator[Spectrum]:
        """The spectrum with some plants lost, with the others lost, and at times a false zero."""
        terminals = self.analyser.terminals
        assert terminals is not None
        some, found = rng.random(len(terminals.mva)) < rng.uniform(0.15, 0.85), []
        for gone in (some, ~some):
            lost = terminals.channels(gone, range(BUS_F + (rng.random() < 0.85)))
            if rng.random() < 0.1:
                kept = terminals.channels(~gone, range(BUS_F + 1))
                lost = np.setdiff1d(np.arange(len(whole.lost)), kept)
            found.append(self._without(whole, lost))
        running = np.flatnonzero((whole.powers == Power.GIVEN) & terminals.live(whole.lost)[:, P])
        if running.size and rng.random() < _FALSE_ZEROS:
            one = np.arange(len(gone)) == rng.choice(running)
            dead = terminals.channels(
                one & (rng.random() < 0.3), (F, V, BUS_F)[: rng.integers(2, 4)]
            )
            powers = np.where(one, Power.IDLE, whole.powers)
            found.append(whole.without(dead).idling(terminals, powers))
        yield from (each for each in found if not each.lost[self.analyser.is_frequency].all())

    def _without(self, spectrum: Spectrum, channels: Integers) -> Spectrum:
        """The spectrum with channels lost. A machine that loses its P or Q is not seen to idle."""
        spectrum, terminals = spectrum.without(channels), self.analyser.terminals
        if terminals is None:
            return spectrum
        seen = terminals.live(spectrum.lost)[:, [P, Q]].all(axis=1)
        unseen = terminals.channels(~seen & (spectrum.powers != Power.GIVEN), (P, Q))
        return spectrum.without(unseen)._replace(powers=spectrum.powers * seen)

    def _cells(self, scenario: Scenario) -> Floats:
        """The readings and then the truths, with an empty row for each absent frame."""
        table, rate, frames = scenario.read(), self.analyser.frame_rate, self.analyser.frames
        truths = (*self.inertias, *self.energies)
        with blaming(scenario.path):
            seconds = _seconds(table)
            check_frame_rate(seconds, rate)
            _, skipped = skipped_frames(Clock(), seconds, rate)
            cells = columns(table, (*self.analyser.channels, *(c + TRUE for c in truths)))
        if skipped.any():
            numbers = np.cumsum(np.minimum(skipped, frames) + 1) - 1
            cells, given = np.full((numbers[-1] + 1, cells.shape[1]), np.nan), cells
            cells[numbers] = given
        if len(cells) < frames:
            raise DatasetError(
                f"{scenario.path}: it lasts {len(cells) / rate:.4g} s, but a window is "
                f"{frames / rate:.4g} s. Simulate longer scenarios, or set a shorter window_s."
            )
        return cells

    def _constant(self, truth: Floats, scenario: Scenario) -> tuple[Floats, Floats]:
        """The true inertias and energies of a window, in which they must be constant.

        An inertia is above zero, unless its element's energy is zero or all machines in it are off.
        """
        low, high = np.fmin.reduce(truth), np.fmax.reduce(truth)
        names, count = (*self.inertias, *self.energies), len(self.inertias)
        off = {
            name.replace("energy_mws", "h_s") for name in compress(names[count:], high[count:] == 0)
        }
        spared = [n in off or (bool(off) and n.startswith("area.")) for n in self.inertias]
        empty = np.r_[spared & ~(high[:count] > 0), high[count:] == 0]
        if (odd := ~((low > 0) & (high <= 1.001 * low)) & ~empty).any():
            raise DatasetError(
                f"{scenario.path}: {listing(name + TRUE for name in compress(names, odd))} must be "
                "there, above zero, and constant. Give each set of inertias its own table, and a "
                "unit that is off an energy_mws.true of 0."
            )
        return np.where(empty, np.nan, low)[:count], low[count:]

    def _damaged(self, cells: Floats, rng: np.random.Generator) -> Floats:
        """The cells cut short, or with dropouts short enough to bridge, or both."""
        frames, channels = cells.shape
        kind = rng.random()
        if kind < 0.6:
            shortest = np.log(self.analyser.fewest / frames)
            kept = max(round(frames * np.exp(rng.uniform(1.1 * shortest, 0))), self.analyser.fewest)
            cells, frames = cells[-kept:], kept
        if kind > 0.5:
            cells, longest = cells.copy(), max(LONGEST_BRIDGE_S * self.analyser.frame_rate, 1.0)
            where = np.ones(channels, np.bool_) if rng.random() < 0.6 else self._pmus(1, rng)
            length = round(longest ** rng.random())
            count = max(round((0.06 * frames / length) ** rng.random()), 1)
            for start in rng.integers(frames, size=count):
                cells[start : start + length, where] = np.nan
        return cells

    def _masked(self, spectrum: Spectrum, rng: np.random.Generator) -> Spectrum:
        """The spectrum with channels lost: a few, some PMUs', a random share, or whole kinds."""
        names, kind = self.analyser.channels, rng.random()
        if kind < 0.2:
            lost = np.isin(np.arange(len(names)), rng.integers(len(names), size=3))
        elif kind < 0.85:
            lost = self._pmus(round((0.5 * len(set(self._ids))) ** rng.random()), rng)
        elif kind < 0.9:
            lost = rng.random(len(names)) < rng.uniform(0.1, 0.8)
        else:
            # Every channel of some kinds, as from a recorder that does not keep them.
            kinds = [(name.split(".")[0], name.split(".")[2]) for name in names]
            gone = {kind for kind in dict.fromkeys(kinds) if rng.random() < 0.5}
            lost = np.array([kind in gone for kind in kinds])
        return self._without(spectrum, np.flatnonzero(lost))

    def _pmus(self, count: int, rng: np.random.Generator) -> Booleans:
        """The channels of some PMUs. Machines' matter most, so they are drawn more often."""
        names = self.analyser.channels
        odds = np.array([3.0 if name.startswith("gen.") else 1.0 for name in names])
        drawn = rng.choice(len(names), max(count, 1), p=odds / odds.sum())
        if rng.random() < 0.5:
            return np.isin(self._ids, self._ids[drawn])
        elements = np.array([name.rpartition(".")[0] for name in names])
        return np.isin(elements, elements[drawn])

    @cached_property
    def _ids(self) -> NDArray[np.str_]:
        return np.array([name.split(".")[1] for name in self.analyser.channels])


def survey(dataset: Dataset, settings: InertiaNetSettings) -> Sampler:
    """A sampler for the channels, truths and frame rate of the first few training tables."""
    scenarios = dataset.scenarios(TRAIN)[:_TABLES_SURVEYED]
    tables, path = [scenario.read() for scenario in scenarios], scenarios[0].path
    parsed = [c for name in tables[0].columns if (c := parse_column(str(name))) is not None]
    truths = sorted(
        (c for c in parsed if c.quantity == "h_s" and c.suffix == TRUE),
        key=lambda c: _KINDS.index(c.element),
    )
    if not truths:
        raise DatasetError(
            f"{path}: no true inertia to learn from. "
            "Add gen.<id>.h_s.true, area.<id>.h_s.true or system.all.h_s.true."
        )
    terminal = _TERMINAL if settings.inputs == "auto" else ()
    names = tuple(
        c.channel
        for c in parsed
        if not c.suffix
        and (c.quantity == "f_hz" or (c.element == "gen" and c.quantity in terminal))
    )
    with blaming(path):
        rate = frame_rate_of(_seconds(tables[0]))
    frames = round(settings.window_s * rate)
    if frames < FEWEST_FRAMES:
        raise DatasetError(
            f"{path}: at {rate:g} frames/s, window_s = {settings.window_s:g} holds {frames} "
            f"frames. Set it to {FEWEST_FRAMES / rate:.3g} or more."
        )
    # A channel that never moves, such as a condenser's noiseless P, would be lost in every window.
    is_frequency = Analyser(names, rate, frames).is_frequency
    cells = [columns(table, names)[:frames] for table in tables]
    dead = [screen(each, rate, is_frequency, 2).lost for each in cells]
    # A unit that is off in these tables may run in others.
    energy = (t.filter(regex=r"^gen\..*energy").any() for t in tables)
    off = {str(name).split(".")[1] for has in energy for name in has.index[~has]}
    spared = np.array([n.startswith("gen.") and n.split(".")[1] in off for n in names], np.bool_)
    live = ~np.all(dead, axis=0) | spared
    if not (live & is_frequency).any():
        raise DatasetError(
            f"{path}: no frequency that varies. Add bus.<id>.f_hz or gen.<id>.f_hz, in Hz."
        )
    found = float(np.nanmedian(np.concatenate(cells)[:, live & is_frequency]))
    if found < 10.0:
        raise DatasetError(
            f"{path}: the frequencies are about {found:.3g}. "
            "f_hz is the frequency itself in Hz, and not a deviation or a per-unit value."
        )
    analyser = Analyser(tuple(compress(names, live)), rate, frames)
    energies = tuple(c.channel for c in parsed if (c.quantity, c.suffix) == ("energy_mws", TRUE))
    nominal = _nominal(dataset.card, found)
    return Sampler(analyser, tuple(c.channel for c in truths), nominal, energies)


def _nominal(card: Mapping[str, object], measured: float) -> float:
    """The card's nominal frequency if the data agrees with it, or else the data's in whole Hz."""
    stated = card.get("frequency_hz")
    if isinstance(stated, int | float) and abs(stated / measured - 1.0) < 0.02:
        return float(stated)
    return float(round(measured))


def _seconds(table: pd.DataFrame) -> Floats:
    time = times(table)
    return elapsed(time, time[0])


@dataclass(frozen=True)
class NoiseAugmenter:
    """Adds realistic PMU noise to a spectrum, as random mixtures of a donor's top band.

    The donors are the training set's noisiest windows, whose top band is little but noise.
    """

    analyser: Analyser
    reference: Reference
    donors: tuple[Spectrum, ...]

    @classmethod
    def of(cls, analyser: Analyser, spectra: Sequence[Spectrum]) -> "NoiseAugmenter":
        reference, _ = fit_reference(analyser, spectra)
        signal, noise = np.transpose([reference.log_powers_of(s, analyser) for s in spectra])
        noisiest = np.argsort(-noise)[: max(round(_NOISIEST_SHARE * len(spectra)), 1)]
        faintest = noisiest[np.argsort(signal[noisiest])][:_MOST_DONORS]
        return cls(analyser, reference, tuple(spectra[index] for index in faintest))

    def noisier(self, spectrum: Spectrum, rng: np.random.Generator) -> Spectrum | None:
        """The spectrum with as much noise as a random donor, or None if it has nearly that much."""
        donor = self.donors[rng.integers(len(self.donors))]
        own, wanted = (self.reference.log_powers_of(s, self.analyser)[1] for s in (spectrum, donor))
        if wanted - own < np.log(_LEAST_RATIO):
            return None
        noise = donor.coefficients[self.analyser.bands[-1]]
        shape = (len(spectrum.coefficients), 2 * len(noise))
        mixing = rng.standard_normal(shape, np.float32).view(np.complex64)
        size = float(np.sqrt(-np.expm1(own - wanted) / (2 * len(noise))))
        noisy = spectrum.coefficients + size * (mixing @ noise) * spectrum.coefficients.any(axis=0)
        # The swing fit was of the quieter readings.
        return spectrum._replace(coefficients=noisy, swings=None)
