"""``inertia-net``: inertia from sliding windows of ambient data.

Each window is screened and transformed (``spectra``), cleared of swapped, late and reversed
channels (``suspects``), reduced to features (``features`` and ``inputs``) and passed through the
bagged network (``network``). ``totals`` adds what no metered machine explains.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arguments import checked
from mlse.core.arrays import Floats
from mlse.core.channels import LEAST_STD, STEADY
from mlse.core.chunks import ChunkedEstimator, blocks, peek_seconds
from mlse.core.clock import check_frame_rate
from mlse.core.errors import SettingsError, TableError, listing
from mlse.core.estimator import ModelRecord
from mlse.core.results import Estimate, Status
from mlse.core.tables.table import as_table, check_state, columns, frame_cells, times
from mlse.estimators.inertia.faults import codes, missing_codes, steady_ratios
from mlse.estimators.inertia.net.features import Features
from mlse.estimators.inertia.net.inputs import Inputs
from mlse.estimators.inertia.net.network import Network, Outputs, Prediction, target_places
from mlse.estimators.inertia.net.novelty import novelty_codes, novelty_statistics
from mlse.estimators.inertia.net.phases import PhaseTest
from mlse.estimators.inertia.net.spectra import Spectrum
from mlse.estimators.inertia.net.suspects import Test, without_suspects
from mlse.estimators.inertia.net.swaps import SwapTest
from mlse.estimators.inertia.net.terminals import P, Power, Q, is_idle
from mlse.estimators.inertia.net.totals import Running, Totals
from mlse.estimators.inertia.sliding import FrameBuffer, Row, SlidingWindow, Window, as_estimate

METHOD = "inertia-net"

_OFF_NOMINAL = 0.05
# Training loses no more frequency channels than this, short of all but the machines' own.
_FEWEST_LIVE = 0.1
_STEADY_SIGMAS, _LINEAR_RATIO = 3.0, 0.05
# The swing fit's refusals that say a terminal is not that of a machine which the grid swings.
_UNLIKE_A_MACHINE = ("self-excited", "single-frequency", "unexplained-power")


class NetState(NamedTuple):
    buffer: FrameBuffer
    on_nominal: bool
    """Whether a window has shown that this is a grid of the model's frequency."""


@dataclass(frozen=True)
class InertiaNet(ChunkedEstimator):
    """A trained ``inertia-net``. It gives H in seconds, and H × MVA in MW·s, for each window."""

    record: ModelRecord = field(repr=False)
    features: Features = field(repr=False)
    network: Network = field(repr=False)
    outputs: Outputs = field(repr=False)
    limits: Floats = field(repr=False)
    """(2, 2, statistics): the least and the most that is in range, in whole and damaged windows."""
    window: SlidingWindow
    least_gains: Floats = field(repr=False)
    """(3,): those of the tests for swaps and for phases, and 1 if the latter takes hints."""
    inputs: Inputs | None = field(repr=False)
    """None in a model of the first version, whose network reads ``features`` as they are."""
    totals: Totals | None = field(repr=False)
    """None if every unit ran in training, and nothing else held energy."""
    method = METHOD

    @property
    def frequency_hz(self) -> float:
        return self.window.frequency_hz

    @property
    def window_s(self) -> float:
        return self.window.frames / self.window.frame_rate

    @property
    def hop_s(self) -> float:
        return self.window.hop / self.window.frame_rate

    @property
    def window_range_s(self) -> tuple[float, float]:
        """The shortest and the longest window that ``with_window`` takes."""
        analyser = self.features.analyser
        return analyser.fewest / analyser.frame_rate, analyser.frames / analyser.frame_rate

    @property
    def eof_shapes(self) -> pd.DataFrame:
        """The EOFs of the training set's frequencies, the strongest first.

        The table has a row per frequency channel, and a column per mode, numbered from 1. The
        columns are orthonormal, have no unit, and have their largest entry positive.
        """
        shapes, channels = self.features.shapes, pd.Index(self._frequencies, name="channel")
        modes = pd.RangeIndex(1, shapes.shape[1] + 1, name="mode")
        return pd.DataFrame(shapes, channels, modes, copy=True)

    @property
    def training_means(self) -> dict[str, float]:
        """The training set's mean of each output, by channel: ``h_s`` in s, ``energy_mws`` in MW·s.

        It is the baseline to beat, since it takes no data to give it.
        """
        if self.totals is not None:
            means = self.totals.means
        else:
            means = self.outputs.with_energies(self.features.inertia[0] @ self.outputs.weights)
        return dict(zip(self.record.outputs, means.tolist(), strict=True))

    @checked
    def with_window(self, seconds: float, hop_s: float | None = None) -> "InertiaNet":
        """A copy of the model with another window or hop, and no more training.

        ``seconds`` is the window's length, from a twelfth of the trained window to all of it. A
        shorter window has wider error bars. ``hop_s`` is the time in seconds from one window's end
        to the next; without it, the windows overlap by the same share as before. Both are rounded
        to whole frames. Raises ``mlse.Error`` if either is out of range.
        """
        rate, analyser = self.window.frame_rate, self.features.analyser
        if not analyser.fewest - 0.5 < seconds * rate < analyser.frames + 0.5:
            shortest, longest = self.window_range_s
            raise SettingsError(
                f"This model takes windows of {shortest:.4g} to {longest:.4g} s, "
                f"not {seconds:g} s. Train one with another window_s."
            )
        hop_s = self.hop_s * seconds / self.window_s if hop_s is None else hop_s
        if not 0 < hop_s * rate < 1e12:
            raise SettingsError(f"hop_s must be a number of seconds above 0 (got {hop_s}).")
        frames, hop = round(seconds * rate), max(round(hop_s * rate), 1)
        parameters = {**self.record.parameters, "frames": frames, "hop": hop}
        record = replace(self.record, parameters=parameters)
        return replace(self, record=record, window=replace(self.window, frames=frames, hop=hop))

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        """A row per window, stamped with the time of its last frame."""
        seconds, tables = peek_seconds(tables)
        state, inputs, windows = self.initial_state(), self._columns, 0
        for table in map(as_table, tables):
            if state.buffer.clock.rows == 0:
                self._check_columns(table.columns)
                check_frame_rate(seconds, self.window.frame_rate)
            time = times(table)
            for block in blocks(len(time), len(inputs)):
                state, rows = self._advance(state, time[block], columns(table.iloc[block], inputs))
                if rows:
                    windows += len(rows)
                    yield as_estimate(self.record.outputs, rows)
        if not windows:
            frames, rate = state.buffer.newest + 1, self.window.frame_rate
            raise TableError(
                f"The recording lasts {frames / rate:.4g} s ({frames} frames), but a window is "
                f"{self.window_s:.4g} s ({self.window.frames} frames). "
                "Give a longer recording, or train a model with a shorter window_s."
            )

    def initial_state(self) -> NetState:
        return NetState(FrameBuffer(), on_nominal=False)

    def step(self, state: NetState, frame: Mapping[str, Any]) -> tuple[NetState, Estimate | None]:
        """The result is None unless this frame ends a window."""
        check_state(isinstance(state, NetState))
        inputs, number = self.record.inputs, state.buffer.clock.rows + 1
        if number == 1:
            self._check_columns(frame)
        state, rows = self._advance(state, *frame_cells(frame, self._columns, len(inputs), number))
        return state, as_estimate(self.record.outputs, rows) if rows else None

    def _advance(
        self, state: NetState, time: NDArray[Any], cells: Floats
    ) -> tuple[NetState, list[Row]]:
        buffer, ends, windows = self.window.advance(state.buffer, self.record.inputs, time, cells)
        rows, on_nominal = [], state.on_nominal
        for end, window in zip(ends, windows, strict=True):
            spectrum = self.features.analyser.spectrum(window.readings, window.stale)
            on_nominal = on_nominal or self._is_on_nominal(spectrum)
            rows.append(self._estimate(time[end], window, spectrum))
        return NetState(buffer, on_nominal), rows

    def _estimate(self, time: Any, window: Window, spectrum: Spectrum) -> Row:
        analyser, inputs = self.features.analyser, self.record.inputs
        idle = is_idle(spectrum.powers)
        refusals = codes({"start-stop": spectrum.powers == Power.SWITCHED}, self._elements)
        refusals += ["all-off"] * bool(idle.size and idle.all())
        if self.inputs is not None and self.totals is None and idle.any():
            spectrum = spectrum.without(self.inputs.terminals.channels(idle, (P, Q)))
        spectrum, reasons = without_suspects(
            self.features, {} if refusals else self._tests, spectrum
        )
        reasons += codes(spectrum.faults, inputs) + missing_codes(np.isnan(window.readings), inputs)
        rejected = " ".join(compress(inputs, spectrum.rejected))

        def failed(*causes: str) -> Row:
            empty = np.full(len(self.record.outputs), np.nan)
            return Row(time, empty, empty, Status.FAILED, rejected, " ".join([*causes, *reasons]))

        if spectrum.lost[analyser.is_frequency].all():
            refusals.insert(0, "no-frequency")
        if refusals:
            return failed(*refusals)
        features = self._inputs_of(spectrum)
        found = Prediction(*(each[0] for each in self.network.prediction(features[None])))
        ratios = np.zeros(len(inputs))
        terminals = ~analyser.is_frequency
        if not np.isnan(window.steady).all():
            ratios[terminals] = steady_ratios(window.readings[:, terminals], window.steady)
        running = self._running(spectrum, found)
        values, std = self._values(spectrum, found, running, self._steady(spectrum, found, ratios))
        if not np.isfinite([values, std]).all():
            return failed("not-finite")
        doubtful = idle & (running.share > 0) if self.totals else idle
        whole = spectrum.is_whole and not doubtful.any()
        beyond = self._novelties(spectrum, features, found, running, ratios, whole)
        if self.totals is None:
            beyond += codes({"no-power": idle}, self._elements)
        else:
            reasons += codes({"no-power": doubtful}, self._elements)
        status = Status.OUT_OF_RANGE if beyond else Status.DEGRADED if reasons else Status.OK
        return Row(time, values, std, status, rejected, " ".join(reasons + beyond))

    def _inputs_of(self, spectrum: Spectrum) -> Floats:
        return (self.inputs or self.features).of(spectrum)

    def _running(self, spectrum: Spectrum, found: Prediction) -> Running:
        if self.inputs is None:
            return Running(every := np.ones_like(found.mean), np.zeros_like(every), every)
        metering = self.inputs.metering(spectrum)
        if self.totals is None:
            # This model has seen no unit off, so it cannot tell one from a meter that reads zero.
            idle = metering.idle.astype(np.float64)
            return Running(1.0 - idle, 0.25 * idle, 1.0 - idle)
        return Running.of(found.log_odds, metering)

    def _values(
        self, spectrum: Spectrum, found: Prediction, running: Running, steady: Floats
    ) -> tuple[Floats, Floats]:
        """The values and standard deviations of all outputs."""
        outputs, damaged = self.outputs, not spectrum.is_whole
        inertias = np.array(outputs.inertias(found, running.share, running.doubt, damaged, steady))
        sums = np.array(outputs.sums(found, running.share, running.doubt, damaged, steady))
        cells = np.hstack([inertias, outputs.with_energies(sums)[:, inertias.shape[1] :]])
        if self.inputs is not None and self.totals is not None:
            metered = self.inputs.metering(spectrum).metered
            energies = self.totals.energies(outputs, found, running, metered, damaged, steady)
            whole, unmetered = np.swapaxes(energies, 0, 1)
            cells[:, inertias.shape[1] :][:, : whole.shape[1]] = whole
            cells = np.hstack([cells, unmetered])
        return cells[0], np.maximum(cells[1], LEAST_STD)

    def _novelties(
        self,
        spectrum: Spectrum,
        features: Floats,
        found: Prediction,
        running: Running,
        ratios: Floats,
        whole: bool,
    ) -> list[str]:
        """Why the window is out of range."""
        log_h = np.where(running.share > 0.5, found.mean, np.nan)
        statistics = novelty_statistics(spectrum.levels, features, log_h, found.std, self.network)
        low, high = self.limits[int(not whole)]
        # The first statistics are the channels' means.
        slack = np.zeros(len(statistics))
        slack[: len(ratios)] = _STEADY_SIGMAS * ratios * np.abs(spectrum.levels[0])
        below, above = statistics < low - slack, statistics > high + slack
        beyond = novelty_codes(below, above, self.record.inputs, self._targets)
        if spectrum.swings is not None and self.inputs is not None:
            sound = self.inputs.terminals.live(spectrum.lost)[:, :4].all(axis=1)
            refusals = spectrum.swings.refusal
            beyond += codes({c: sound & (refusals == c) for c in _UNLIKE_A_MACHINE}, self._elements)
        return beyond + ["too-few-channels"] * bool((~spectrum.lost).mean() < _FEWEST_LIVE)

    def _steady(self, spectrum: Spectrum, found: Prediction, ratios: Floats) -> Floats:
        """The standard deviation of each target's log H, from the channels' relative steady errors.

        A machine's estimate answers to its own terminal alone. So one pass of the network, with a
        quantity scaled at every terminal, gives each machine's error from that quantity.
        """
        variance = np.zeros_like(found.mean)
        quantities = [name.rpartition(".")[2] for name in self.record.inputs]
        for quantity in sorted(set(compress(quantities, ratios > 0))):
            stated = ratios * np.equal(quantities, quantity)
            # Only small ratios act in proportion.
            step = min(_LINEAR_RATIO / stated.max(), 1.0)
            gains, swings = 1.0 + step * stated, spectrum.swings
            if swings is not None and self.inputs is not None:
                energies = swings.energy_mws * gains[self.inputs.terminals.places[:, P]]
                swings = swings._replace(energy_mws=energies)
            scaled = spectrum.coefficients * gains.astype(np.float32)
            features = self._inputs_of(spectrum._replace(coefficients=scaled, swings=swings))
            variance += ((self.network.predict(features[None])[0][0] - found.mean) / step) ** 2
        return np.sqrt(variance)

    @cached_property
    def _tests(self) -> dict[Test, float]:
        swaps, phases, hints = self.least_gains.tolist()
        return {SwapTest(self.features): swaps, PhaseTest(self.features, bool(hints)): phases}

    @cached_property
    def _targets(self) -> list[str]:
        return [self.record.outputs[at] for at in target_places(self.outputs.weights)]

    @cached_property
    def _elements(self) -> list[str]:
        return [name.removesuffix(".h_s") for name in self._targets]

    @cached_property
    def _columns(self) -> tuple[str, ...]:
        inputs = self.record.inputs
        terminals = compress(inputs, ~self.features.analyser.is_frequency)
        return (*inputs, *(name + STEADY for name in terminals))

    @property
    def _frequencies(self) -> list[str]:
        return list(compress(self.record.inputs, self.features.analyser.is_frequency))

    def _check_columns(self, present: Any) -> None:
        if not any(channel in present for channel in self._frequencies):
            raise TableError(
                f"The model reads {listing(self._frequencies)}, and the data has none of them. "
                "Name the columns so, or use a model that was trained on this grid."
            )

    def _is_on_nominal(self, spectrum: Spectrum) -> bool:
        """Whether the window has a live frequency. One far from the model's is refused."""
        means = spectrum.levels[0, self.features.analyser.is_frequency & ~spectrum.lost]
        if means.size and abs((found := np.median(means)) / self.frequency_hz - 1) > _OFF_NOMINAL:
            remedy = (
                "Train a model on this grid."
                if 10.0 < found < 500.0
                else "f_hz is the frequency itself in Hz, and not a deviation or a per-unit value."
            )
            raise TableError(
                f"The data's frequency is about {found:.3g} Hz, but the model is for a "
                f"{self.frequency_hz:g} Hz grid. {remedy}"
            )
        return bool(means.size)
