"""``inertia-net``: inertia from sliding windows of ambient data, and its place in a model file."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlse.core.arrays import Floats
from mlse.core.clock import check_frame_rate
from mlse.core.errors import SettingsError, TableError, listing
from mlse.core.estimator import ModelRecord
from mlse.core.frames import frame_cells
from mlse.core.parts import InParts, blocks, opening
from mlse.core.results import Estimate, Status
from mlse.core.stored import stored_array, stored_number
from mlse.core.tables import as_table, columns, times
from mlse.estimators.inertia.features import (
    FILTERS,
    MODAL_BANDS,
    MODAL_MODES,
    OWN_FEATURES,
    Features,
)
from mlse.estimators.inertia.network import Network
from mlse.estimators.inertia.novelty import count_signs, is_novel
from mlse.estimators.inertia.outputs import Outputs, output_channels
from mlse.estimators.inertia.sliding import Held, Slider
from mlse.estimators.inertia.spectra import BANDS, FEWEST_FRAMES, Analyser, Spectrum
from mlse.estimators.inertia.swaps import Swaps

METHOD = "inertia-net"
METHOD_VERSION = 1

_OFF_NOMINAL = 0.05
# Training loses no more frequency channels than this, short of all but the machines' own.
_FEWEST_LIVE = 0.1
_MOST_FRAMES = 10**7
_COMPLEX = ("features.precision", "features.filters", "features.whiteners")


class NetState(NamedTuple):
    held: Held
    on_nominal: bool
    """Whether a window has shown that this is a grid of the model's frequency."""


class _Row(NamedTuple):
    time: Any
    values: Floats
    std: Floats
    status: Status
    rejected: str


@dataclass(frozen=True)
class InertiaNet(InParts):
    record: ModelRecord = field(repr=False)
    features: Features = field(repr=False)
    network: Network = field(repr=False)
    outputs: Outputs = field(repr=False)
    limits: Floats = field(repr=False)
    slider: Slider
    frequency_hz: float
    method = METHOD

    @property
    def window_s(self) -> float:
        return self.slider.frames / self.slider.frame_rate

    @property
    def hop_s(self) -> float:
        return self.slider.hop / self.slider.frame_rate

    @property
    def window_range_s(self) -> tuple[float, float]:
        """The shortest and the longest window that ``with_window`` takes."""
        analyser = self.features.analyser
        return analyser.fewest / analyser.frame_rate, analyser.frames / analyser.frame_rate

    @property
    def eof_shapes(self) -> pd.DataFrame:
        """A row per frequency channel, and a column per mode, numbered from 1."""
        shapes = self.features.shapes
        channels = list(compress(self.record.inputs, self.features.analyser.is_frequency))
        modes = pd.RangeIndex(1, shapes.shape[1] + 1, name="mode")
        return pd.DataFrame(shapes, pd.Index(channels, name="channel"), modes, copy=True)

    @property
    def training_means(self) -> dict[str, float]:
        """The training set's mean of each output: the answer to beat."""
        means = self.outputs.with_energies(self.features.inertia[0] @ self.outputs.weights)
        return dict(zip(self.record.outputs, means.tolist(), strict=True))

    def with_window(self, seconds: float, hop_s: float | None = None) -> "InertiaNet":
        """The same model on windows as short as training showed it, or with another hop.

        Without ``hop_s`` the windows overlap by the same share as before.
        """
        rate, analyser = self.slider.frame_rate, self.features.analyser
        if not analyser.fewest - 0.5 < seconds * rate < analyser.frames + 0.5:
            shortest, longest = self.window_range_s
            raise SettingsError(
                f"This model takes windows of {shortest:.4g} to {longest:.4g} s, "
                f"not {seconds:g} s. Train one with another window_s."
            )
        hop_s = self.hop_s * seconds / self.window_s if hop_s is None else hop_s
        if not 0 < hop_s < np.inf:
            raise SettingsError(f"hop_s must be a number of seconds above 0 (got {hop_s}).")
        lengths = {"frames": round(seconds * rate), "hop": max(round(hop_s * rate), 1)}
        return from_record(replace(self.record, parameters={**self.record.parameters, **lengths}))

    def estimate_parts(self, tables: Iterable[pd.DataFrame]) -> Iterator[Estimate]:
        """A row per window, stamped with the time of its last frame."""
        seconds, tables = opening(tables)
        state, inputs, windows = self.initial_state(), self.record.inputs, 0
        for table in map(as_table, tables):
            if state.held.clock.rows == 0:
                self._check_columns(table.columns)
                check_frame_rate(seconds, self.slider.frame_rate)
            time = times(table)
            for block in blocks(len(time), len(inputs)):
                state, rows = self._advance(state, time[block], columns(table.iloc[block], inputs))
                if rows:
                    windows += len(rows)
                    yield self._result(rows)
        if not windows:
            frames, rate = state.held.newest + 1, self.slider.frame_rate
            raise TableError(
                f"The recording lasts {frames / rate:.4g} s ({frames} frames), but a window is "
                f"{self.window_s:.4g} s ({self.slider.frames} frames). "
                "Give a longer recording, or train a model with a shorter window_s."
            )

    def initial_state(self) -> NetState:
        return NetState(Held(), on_nominal=False)

    def step(self, state: NetState, frame: Mapping[str, Any]) -> tuple[NetState, Estimate | None]:
        """The result is None unless this frame ends a window."""
        if not isinstance(state, NetState):
            raise TableError("The state is not this estimator's. Begin with initial_state().")
        inputs, number = self.record.inputs, state.held.clock.rows + 1
        if number == 1:
            self._check_columns(frame)
        state, rows = self._advance(state, *frame_cells(frame, inputs, len(inputs), number))
        return state, self._result(rows) if rows else None

    def _advance(
        self, state: NetState, time: NDArray[Any], cells: Floats
    ) -> tuple[NetState, list[_Row]]:
        held, ends, windows = self.slider.advance(state.held, time, cells)
        rows, on_nominal = [], state.on_nominal
        for end, window in zip(ends, windows, strict=True):
            spectrum = self.features.analyser.spectrum(window)
            on_nominal = on_nominal or self._is_on_nominal(spectrum)
            rows.append(self._row(time[end], self._swaps.screened(spectrum)))
        return NetState(held, on_nominal), rows

    def _row(self, time: Any, spectrum: Spectrum) -> _Row:
        analyser = self.features.analyser
        rejected = " ".join(compress(self.record.inputs, spectrum.rejected))
        empty = np.full(len(self.record.outputs), np.nan)
        failed = _Row(time, empty, empty, Status.FAILED, rejected)
        if spectrum.lost[analyser.is_frequency].all():
            return failed
        features = self.features.of(spectrum)
        (mean,), (std,) = self.network.predict(features[None])
        values, std = self.outputs.inertias(mean, std, damaged=not spectrum.is_whole)
        if not np.isfinite([values, std]).all():
            return failed
        cut = spectrum.share < self.slider.frames / analyser.frames
        status = Status.DEGRADED if rejected or spectrum.bridged or cut else Status.OK
        if (~spectrum.lost).mean() < _FEWEST_LIVE or is_novel(
            spectrum, features, mean, self.limits
        ):
            status = Status.OUT_OF_RANGE
        values, std = self.outputs.with_energies(np.array([values, std]))
        return _Row(time, values, std, status, rejected)

    def _result(self, rows: list[_Row]) -> Estimate:
        time, values, std, status, rejected = zip(*rows, strict=True)
        return Estimate(
            time=np.array(time),
            channels=self.record.outputs,
            values=np.array(values),
            std=np.array(std),
            status=np.array(status, dtype=np.int64),
            rejected=rejected,
        )

    @cached_property
    def _swaps(self) -> Swaps:
        return Swaps(self.features)

    def _check_columns(self, present: Any) -> None:
        frequencies = list(compress(self.record.inputs, self.features.analyser.is_frequency))
        if not any(channel in present for channel in frequencies):
            raise TableError(
                f"The model reads {listing(frequencies)}, and the data has none of them. "
                "Name the columns so, or use a model that was trained on this grid."
            )

    def _is_on_nominal(self, spectrum: Spectrum) -> bool:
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


def to_record(
    features: Features,
    network: Network,
    outputs: Outputs,
    limits: Floats,
    *,
    inertias: tuple[str, ...],
    hop: int,
    frequency_hz: float,
) -> ModelRecord:
    analyser = features.analyser
    arrays = {
        f"features.{name}": array for name, array in vars(features).items() if name != "analyser"
    }
    arrays |= {f"network.{name}": array for name, array in network._asdict().items()}
    arrays |= {f"outputs.{name}": array for name, array in outputs._asdict().items()}
    return ModelRecord(
        method=METHOD,
        method_version=METHOD_VERSION,
        inputs=analyser.channels,
        outputs=output_channels(inertias, outputs.mva),
        frame_rate=analyser.frame_rate,
        parameters={
            "trained_frames": analyser.frames,
            "frames": analyser.frames,
            "hop": hop,
            "frequency_hz": frequency_hz,
        },
        arrays=arrays | {"limits": limits},
    )


def from_record(record: ModelRecord) -> InertiaNet:
    def array(name: str, *shape: int, finite: bool = True) -> NDArray[Any]:
        dtype = np.complex128 if name in _COMPLEX else None
        return stored_array(record.arrays, name, *shape, dtype=dtype, finite=finite)

    def number(name: str, most: float = 1e12) -> float:
        return stored_number(record.parameters[name], name, most=most)

    trained, frames = (int(number(name, _MOST_FRAMES)) for name in ("trained_frames", "frames"))
    rate, nominal = stored_number(record.frame_rate, "frame_rate"), number("frequency_hz")
    if not FEWEST_FRAMES <= frames <= trained or (hop := int(number("hop"))) < 1:
        raise ValueError("its window or hop is impossible")
    analyser = Analyser(record.inputs, rate, trained)
    channels = len(record.inputs)
    targets, inertias = record.arrays["outputs.weights"].shape
    _, modes = record.arrays["features.shapes"].shape
    (grades,) = record.arrays["features.grades"].shape
    members, _, width = record.arrays["network.hidden"].shape
    modal = min(modes, MODAL_MODES)
    shared = len(MODAL_BANDS) * modal**2
    features = Features(
        analyser=analyser,
        grades=array("features.grades", grades),
        scale=array("features.scale", BANDS, channels),
        precision=array("features.precision", BANDS, channels, channels),
        filters=array("features.filters", grades, BANDS, channels, FILTERS, targets),
        shapes=array("features.shapes", int(analyser.is_frequency.sum()), modes),
        whiteners=array("features.whiteners", len(MODAL_BANDS), modal, modal),
        inertia=array("features.inertia", 2, targets),
    )
    if not (features.scale > 0).all():
        raise ValueError("features.scale is not above zero")
    shapes = {
        **dict.fromkeys(("centre", "spread"), (targets * OWN_FEATURES + shared,)),
        **dict.fromkeys(("offset", "unit"), (targets,)),
        **dict.fromkeys(("hidden", "peers"), (members, width, width)),
        "own": (members, OWN_FEATURES, width),
        "shared": (members, shared, width),
        "embedding": (members, 2, targets, width),
        "head": (members, targets, width + 1, 3),
    }
    network = Network(**{name: array(f"network.{name}", *shape) for name, shape in shapes.items()})
    outputs = Outputs(
        array("outputs.weights", targets, inertias),
        array("outputs.mva", inertias, finite=False),
        array("outputs.calibration", 2, 2, inertias),
    )
    if output_channels(record.outputs[:inertias], outputs.mva) != record.outputs:
        raise ValueError("its channels are not its outputs'")
    limits = array("limits", 2, 2, count_signs(channels, targets), finite=False)
    slider = Slider(rate, frames, hop)
    return InertiaNet(record, features, network, outputs, limits, slider, nominal)
