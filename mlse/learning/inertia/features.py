"""Fitting the features of ``inertia-net``: the reference cross-spectra, the EOFs, and each target's
swing pair and spatial patterns. ``estimators.inertia.net.features`` says how they are used.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Floats
from mlse.estimators.inertia.net.features import (
    FILTERS,
    MODAL_BANDS,
    MODAL_MODES,
    Features,
    Reference,
)
from mlse.estimators.inertia.net.injections import LINES, Injections, balance
from mlse.estimators.inertia.net.spectra import BANDS, Analyser, Spectrum
from mlse.numerics.eof import eofs, inverse_root

FEWEST_WINDOWS = 10

_RIDGE = 1e-9
_LEAST_RESIDUAL = 1e-6
# Single precision must hold the inverse, though some channels repeat others exactly.
_PRECISION_RIDGE = 1e-5
_ROWS_PER_BAND = 16_000
_WINDOWS_PER_GRADE = 500
_MOST_GRADES = 5
_ROWS_PER_WEIGHT = 12
_MOST_TERMINAL_CHANNELS = 32
# A bus's neighbours are sought among so many nearest, in so many windows.
_CANDIDATES, _CLEAREST = 28, 100
# One that lowers ln of the residual by less has no line to it, and would take up the injection.
_LEAST_FALL = 0.08


class _Signals(NamedTuple):
    """What one swing pair reads."""

    channels: list[int]
    with_modes: bool


def fit_reference(
    analyser: Analyser, spectra: Sequence[Spectrum]
) -> tuple[Reference, NDArray[Any]]:
    """The reference, and the mean cross-spectra (BANDS, channels, channels) that it stands for."""
    cross = np.array([_mean_cross_spectrum(spectra, rows) for rows in analyser.bands])
    scale = np.sqrt(np.einsum("bii->bi", cross).real)
    coherence = cross / scale[:, :, None] / scale[:, None]
    precision = np.linalg.inv(coherence + _PRECISION_RIDGE * np.eye(len(analyser.channels)))
    return Reference(scale, precision.astype(np.complex64)), cross


def fit_features(
    analyser: Analyser,
    spectra: Sequence[Spectrum],
    inertias: Floats,
    targets: Sequence[str],
    *,
    modes: int,
    neighbours: int,
    hidden: Floats | None = None,
) -> Features:
    """Fit to windows with no lost channel, and the true H (windows, targets) in seconds.

    H is NaN where a machine is off. ``hidden`` (windows, targets + 1) asks for the views of
    ``inputs``: it has the energy of each plant's converter over the machine's rating, and then that
    of all motors in any unit.
    """
    reference, cross = fit_reference(analyser, spectra)
    frequency, widths = np.flatnonzero(analyser.is_frequency), analyser.widths
    summed = (cross * widths[:, None, None])[:, frequency][:, :, frequency]
    covariance = summed.sum(axis=0).real
    shapes = eofs(covariance, modes).shapes
    leading = shapes[:, :MODAL_MODES]
    modal = [
        leading.T @ summed[first:last].sum(axis=0) @ leading / widths[first:last].sum()
        for first, last in MODAL_BANDS
    ]

    near = [_Signals(_nearest(analyser, t, covariance, neighbours), True) for t in targets]
    if hidden is not None:
        plants = np.nan_to_num(inertias) + hidden[:, :-1]
        near += _plant_views(analyser, spectra, covariance, targets, plants, neighbours)
        inertias = np.hstack([inertias, plants, plants, hidden[:, -1:] + _RIDGE])
    mean, std = np.nanmean(inertias, axis=0), np.nanstd(inertias, axis=0)
    standardised = (inertias - mean) / np.maximum(std, 1e-6 * mean)
    signal, noise = np.transpose([reference.log_powers_of(s, analyser) for s in spectra])
    sizes = np.exp(0.25 * (signal + noise))
    count = min(max(len(spectra) // _WINDOWS_PER_GRADE, 1), _MOST_GRADES)
    grades = np.array_split(np.argsort(signal - noise), count)
    fit_grade = partial(_filters, analyser, reference.scale, shapes, near)
    filters = [fit_grade([spectra[i] for i in at], sizes[at], standardised[at]) for at in grades]
    return Features(
        reference.scale,
        reference.precision,
        analyser,
        grades=np.array([np.median((signal - noise)[at]) for at in grades]),
        filters=np.array(filters),
        shapes=shapes,
        whiteners=inverse_root(np.array(modal), _RIDGE),
        inertia=np.array([mean, std]),
    )


def _filters(
    analyser: Analyser,
    scale: Floats,
    shapes: Floats,
    near: list[_Signals],
    spectra: Sequence[Spectrum],
    sizes: Floats,
    h: Floats,
) -> NDArray[Any]:
    """One grade's filters (BANDS, channels, FILTERS, targets).

    A target's are combinations of the channels ``near`` it and of the EOFs. Each window is divided
    by its entry of ``sizes``, and ``h`` (windows, targets) is the standardised inertia.
    """
    channels = np.eye(len(analyser.channels))
    filters = np.zeros((BANDS, len(channels), FILTERS, len(near)), np.complex64)
    for band, rows in enumerate(analyser.bands):
        # Wide bands have rows to spare, so each window gives a few, spread over the band.
        width = rows.stop - rows.start
        stride = -(-width * len(spectra) // _ROWS_PER_BAND)
        window, row = np.divmod(np.arange(width * len(spectra)), width)
        window, row = (index[(window + row) % stride == 0] for index in (window, row))
        parts = [s.coefficients[rows][-i % stride :: stride] for i, s in enumerate(spectra)]
        x = np.concatenate(parts) / scale[band] / sizes[window, None]
        to_modes = (channels[:, analyser.is_frequency] @ shapes) * scale[band][:, None]
        amplitudes, tilt = x @ to_modes, analyser.detuning[band][row, None]
        # With few windows, the nearest signals alone are all that can be weighed.
        most = max(len(x) // (4 * _ROWS_PER_WEIGHT), 1)
        for target, (own, with_modes) in enumerate(near):
            known, count = (
                np.isfinite(h[window, target]),
                min(most, len(own) + with_modes * shapes.shape[1]),
            )
            if not (count and known.any()):
                continue
            mixing = np.hstack([channels[:, own], to_modes])[:, :count]
            signals = np.hstack([x[:, own], amplitudes])[known, :count]
            own_h = h[window[known], target]
            pair = swing_pair(np.hstack([signals, tilt[known] * signals]), own_h)
            weights = np.hstack([*np.vsplit(pair, 2), spatial_patterns(signals, own_h)])
            filters[band, ..., target] = mixing @ weights
    return filters


def spatial_patterns(x: NDArray[Any], h: Floats) -> NDArray[Any]:
    """Weights (signals, 4): the two whose power rises most with h, and the two whose falls most.

    These are common spatial patterns (Koles 1991): the extreme solutions of
    mean(h xᴴx) w = λ mean(xᴴx) w, each scaled by √|λ|.
    """
    xx, xh = x.conj().T @ x / len(x), x.conj().T @ (h[:, None] * x) / len(x)
    whitener = _whitener(xx)
    changes, vectors = np.linalg.eigh(whitener.conj().T @ xh @ whitener)
    ends = np.clip([len(changes) - 1, len(changes) - 2, 0, 1], 0, len(changes) - 1)
    weights: NDArray[Any] = whitener @ vectors[:, ends] * np.sqrt(np.abs(changes[ends]))
    return weights


def swing_pair(x: NDArray[Any], h: Floats) -> NDArray[Any]:
    """Weights (signals, 2) of a and b that minimise |a − h b|², from x (rows, signals).

    They are the first canonical pair of x and h x (Hotelling 1936): the leading singular vectors of
    C_xx^(−½) C_xh C_hh^(−½), whose singular value is the canonical correlation. They are scaled so
    that the regression of a on h b has a coefficient of 1 and a residual of unit power.
    """
    hx = h[:, None] * x
    xx, xh, hh = (u.conj().T @ v / len(x) for u, v in ((x, x), (x, hx), (hx, hx)))
    left, right = _whitener(xx), _whitener(hh)
    u, correlations, vh = np.linalg.svd(left.conj().T @ xh @ right)
    correlation = correlations[0]
    if correlation < _LEAST_RESIDUAL:
        return np.zeros((x.shape[1], 2))
    pair = np.column_stack([left @ u[:, 0], correlation * right @ vh[0].conj()])
    scaled: NDArray[Any] = pair / np.sqrt(max(1.0 - correlation**2, _LEAST_RESIDUAL))
    return scaled


def _whitener(moments: NDArray[Any]) -> NDArray[Any]:
    """W with Wᴴ C W = I, up to a ridge that does not depend on the signals' units."""
    size = np.sqrt(moments.diagonal().real)
    size = np.where(size > 0.0, size, 1.0)
    whitener: NDArray[Any] = inverse_root(moments / np.outer(size, size), _RIDGE) / size[:, None]
    return whitener


def _mean_cross_spectrum(spectra: Sequence[Spectrum], rows: slice) -> NDArray[Any]:
    width = rows.stop - rows.start
    used = spectra[:: -(-width * len(spectra) // _ROWS_PER_BAND)]
    x = np.concatenate([spectrum.coefficients[rows] for spectrum in used], dtype=np.complex128)
    cross: NDArray[Any] = x.T @ x.conj() / len(x)
    return cross


def _nearest(analyser: Analyser, target: str, covariance: Floats, neighbours: int) -> list[int]:
    """The target's own channels, then the frequencies that differ least from its own."""
    own, anchor = _own_channels(analyser, target)
    return own if anchor is None else own + _around(analyser, anchor, covariance)[:neighbours]


def _own_channels(analyser: Analyser, target: str) -> tuple[list[int], int | None]:
    """The target's channels, and the frequency among them."""
    names, element = analyser.channels, target.removesuffix("h_s")
    own = [index for index, name in enumerate(names) if name.startswith(element)]
    anchors = [index for index in own if analyser.is_frequency[index]]
    # A machine is often named after its bus.
    if not anchors and (bus := element.replace("gen.", "bus.", 1) + "f_hz") in names:
        anchors = [names.index(bus)]
        own += anchors
    return own, next(iter(anchors), None)


def _around(analyser: Analyser, anchor: int, covariance: Floats) -> list[int]:
    """The other frequency channels, from the one that differs least. Copies are left out."""
    frequency, variances = np.flatnonzero(analyser.is_frequency).tolist(), covariance.diagonal()
    distances = variances[:, None] + variances - 2.0 * covariance
    chosen = [frequency.index(anchor)]
    for other in distances[chosen[0]].argsort().tolist():
        if distances[other, chosen].min() > 1e-10 * variances[other]:
            chosen.append(other)
    return [frequency[index] for index in chosen[1:]]


def _plant_views(
    analyser: Analyser,
    spectra: Sequence[Spectrum],
    covariance: Floats,
    targets: Sequence[str],
    plants: Floats,
    neighbours: int,
) -> list[_Signals]:
    """Each plant's bus view, each one's remote view, and the view of the motors.

    A remote view reads buses with no machine before any other plant, whose PMU may be lost too.
    """
    anchors = [_own_channels(analyser, target)[1] for target in targets]
    places = {analyser.channels[at].split(".")[1] for at in anchors if at is not None}
    closest = _most_telling(analyser, spectra, plants) if None in anchors else anchors
    at_bus, remote = [], []
    for anchor, centre in zip(anchors, closest, strict=True):
        first = centre if anchor is None else anchor
        assert first is not None
        around = _around(analyser, first, covariance)
        around.sort(key=lambda at: analyser.channels[at].split(".")[1] in places)
        at_bus.append(_Signals([first, *around[:neighbours]], True))
        remote.append(_Signals([first] * (anchor is None) + around[: 2 * neighbours], False))
    terminals = np.flatnonzero(~analyser.is_frequency).tolist()
    stride = max(-(-len(terminals) // _MOST_TERMINAL_CHANNELS), 1)
    return [*at_bus, *remote, _Signals(terminals[::stride], True)]


def fit_injections(
    analyser: Analyser, spectra: Sequence[Spectrum], targets: Sequence[str], plants: Floats
) -> Injections:
    """For each plant the nearest bus that has no other, and the neighbours that balance it best.

    Those are added one by one, by the residual of ``balance`` in the windows with the least noise.
    """
    frequency = np.flatnonzero(analyser.is_frequency).tolist()
    anchors = [_own_channels(analyser, target)[1] for target in targets]
    places = {analyser.channels[at].split(".")[1] for at in anchors if at is not None}
    free = [at for at in frequency if analyser.channels[at].split(".")[1] not in places]
    free = free if len(free) > 1 else frequency
    closest = _most_telling(analyser, spectra, plants) if None in anchors else anchors
    blank = Injections(analyser, np.zeros((0, 1), np.int64))
    top, swings = analyser.bands[-1], analyser.bands[BANDS // 2]
    sizes = [[np.abs(s.coefficients[b, frequency]).mean() for b in (top, swings)] for s in spectra]
    clearest = np.argsort(np.divide(*np.transpose(sizes)))[:_CLEAREST]
    x = np.array([spectra[at].coefficients[blank.rows].T for at in clearest])

    def by_distance(centre: int) -> list[int]:
        distances = (np.abs(x[:, free] - x[:, [centre]]) ** 2).sum(axis=(0, 2))
        return [free[at] for at in distances.argsort()]

    def left(channels: list[int]) -> float:
        live = np.ones((len(x), len(channels) - 1), np.bool_)
        found = balance(x[:, channels].astype(np.complex128), live, blank.widths)
        return float(np.log(found.residuals).mean())

    rows = []
    for anchor, centre in zip(anchors, closest, strict=True):
        assert centre is not None
        bus = by_distance(centre if anchor is None else anchor)[0]
        chosen, least = [bus], np.inf
        others = [at for at in by_distance(bus) if at != bus][:_CANDIDATES]
        while others and len(chosen) <= LINES:
            residual, best = min((left([*chosen, at]), at) for at in others)
            if residual > least - _LEAST_FALL:
                break
            chosen, least = [*chosen, best], residual
            others.remove(best)
        rows.append(chosen + [bus] * (LINES + 1 - len(chosen)))
    return Injections(analyser, np.array(rows, np.int64))


def _most_telling(analyser: Analyser, spectra: Sequence[Spectrum], plants: Floats) -> list[int]:
    """For each plant, the frequency channel whose power beside the others' follows its energy."""
    frequency, rows = np.flatnonzero(analyser.is_frequency), analyser.bands[-4:-1]
    span = slice(rows[0].start, rows[-1].stop)
    steps = (np.abs(s.coefficients[span][:, frequency]) ** 2 for s in spectra)
    powers = np.log([power.mean(axis=0) for power in steps])
    powers -= powers.mean(axis=1, keepdims=True)
    powers = (powers - powers.mean(axis=0)) / (powers.std(axis=0) + _RIDGE)
    places: list[int] = frequency[np.abs(plants.T @ powers).argmax(axis=1)].tolist()
    return places
