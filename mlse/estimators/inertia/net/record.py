"""``inertia-net`` as a model file holds it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlse.core.arrays import Floats
from mlse.core.estimator import ModelRecord
from mlse.core.record import stored_array, stored_number
from mlse.estimators.inertia.net.estimator import METHOD, InertiaNet
from mlse.estimators.inertia.net.features import (
    FILTERS,
    MODAL_BANDS,
    MODAL_MODES,
    OWN_FEATURES,
    Features,
)
from mlse.estimators.inertia.net.injections import LINES, Injections
from mlse.estimators.inertia.net.inputs import VIEWS, Inputs
from mlse.estimators.inertia.net.network import (
    HEADS,
    Network,
    Outputs,
    output_channels,
    target_places,
)
from mlse.estimators.inertia.net.novelty import count_statistics
from mlse.estimators.inertia.net.spectra import BANDS, FEWEST_FRAMES, Analyser
from mlse.estimators.inertia.net.suspects import LEAST_GAIN
from mlse.estimators.inertia.net.terminals import Terminals
from mlse.estimators.inertia.net.totals import Totals
from mlse.estimators.inertia.sliding import SlidingWindow

METHOD_VERSION = 2
"""Version 1 has no ``Inputs``, no ``Totals``, and the default least gains."""

_MOST_FRAMES = 10**7
# The large ones stay in the single precision of training, in which products are twice as fast.
_COMPLEX = {
    "features.precision": np.complex64,
    "features.filters": np.complex64,
    "features.whiteners": np.complex128,
}


def to_record(
    inputs: Inputs,
    network: Network,
    outputs: Outputs,
    totals: Totals | None,
    *,
    limits: Floats,
    least_gains: Floats,
    inertias: tuple[str, ...],
    hop: int,
    frequency_hz: float,
) -> ModelRecord:
    analyser = inputs.features.analyser
    parts = {"features": vars(inputs.features), "network": network._asdict()}
    parts |= {"outputs": outputs._asdict(), "totals": totals._asdict() if totals else {}}
    arrays = {f"{part}.{name}": array for part in parts for name, array in parts[part].items()}
    del arrays["features.analyser"]
    arrays |= {"limits": limits, "least_gains": least_gains, "inputs.swing_bias": inputs.swing_bias}
    if inputs.injections:
        arrays["inputs.injections"] = inputs.injections.places.astype(np.float64)
    return ModelRecord(
        method=METHOD,
        method_version=METHOD_VERSION,
        inputs=analyser.channels,
        outputs=output_channels(
            inertias, outputs.mva, totals.calibration.shape[2] if totals else 0
        ),
        frame_rate=analyser.frame_rate,
        parameters={
            "trained_frames": analyser.frames,
            "frames": analyser.frames,
            "hop": hop,
            "frequency_hz": frequency_hz,
            "swing": bool(inputs.terminals.swing_hz),
        },
        arrays=arrays,
    )


def from_record(record: ModelRecord) -> InertiaNet:
    """The estimator, once each array's shape is checked. A damaged record raises an error."""

    def array(name: str, *shape: int, finite: bool = True) -> NDArray[Any]:
        dtype = _COMPLEX.get(name)
        return stored_array(record.arrays, name, *shape, dtype=dtype, finite=finite)

    def number(name: str, most: float = 1e12) -> float:
        return stored_number(record.parameters[name], name, most=most)

    trained, frames = (int(number(name, _MOST_FRAMES)) for name in ("trained_frames", "frames"))
    rate, nominal = stored_number(record.frame_rate, "frame_rate"), number("frequency_hz")
    if not FEWEST_FRAMES <= frames <= trained or (hop := int(number("hop"))) < 1:
        raise ValueError("its window or hop is impossible")
    channels, extended = len(record.inputs), record.method_version > 1
    targets, inertias = record.arrays["outputs.weights"].shape
    outputs = Outputs(
        array("outputs.weights", targets, inertias),
        array("outputs.mva", inertias, finite=False),
        array("outputs.calibration", 2, 2, inertias),
    )
    totals, groups = None, 0
    if "totals.means" in record.arrays:
        groups = inertias - targets
        totals = Totals(
            array("totals.unit_mws", 1),
            array("totals.calibration", 2, 2, groups),
            array("totals.means", len(record.outputs)),
        )
    if output_channels(record.outputs[:inertias], outputs.mva, groups) != record.outputs:
        raise ValueError("its channels are not its outputs'")

    terminals, places = None, target_places(outputs.weights)
    if extended:
        names, swing_hz = (
            [record.outputs[at] for at in places],
            nominal * record.parameters["swing"],
        )
        terminals = Terminals.of(record.inputs, names, outputs.mva[places], swing_hz)
    analyser = Analyser(record.inputs, rate, trained, terminals)
    _, modes = record.arrays["features.shapes"].shape
    (grades,) = record.arrays["features.grades"].shape
    pairs, modal = VIEWS * targets + 1 if totals else targets, min(modes, MODAL_MODES)
    features = Features(
        analyser=analyser,
        grades=array("features.grades", grades),
        scale=array("features.scale", BANDS, channels),
        precision=array("features.precision", BANDS, channels, channels),
        filters=array("features.filters", grades, BANDS, channels, FILTERS, pairs),
        shapes=array("features.shapes", int(analyser.is_frequency.sum()), modes),
        whiteners=array("features.whiteners", len(MODAL_BANDS), modal, modal),
        inertia=array("features.inertia", 2, pairs),
    )
    if not (features.scale > 0).all():
        raise ValueError("features.scale is not above zero")
    inputs = injections = None
    if totals:
        buses = array("inputs.injections", targets, 1 + LINES).astype(np.int64)
        if not np.isin(buses, np.flatnonzero(analyser.is_frequency)).all():
            raise ValueError("inputs.injections are not frequencies")
        injections = Injections(analyser, buses)
    if terminals:
        inputs = Inputs(features, terminals, array("inputs.swing_bias", targets), injections)

    members, _, width = record.arrays["network.hidden"].shape
    own = inputs.width if inputs else OWN_FEATURES
    shared = len(MODAL_BANDS) * modal**2 + OWN_FEATURES * bool(totals)
    shapes = {
        **dict.fromkeys(("centre", "spread"), (targets * own + shared,)),
        **dict.fromkeys(("offset", "unit"), (targets,)),
        **dict.fromkeys(("hidden", "peers"), (members, width, width)),
        "own": (members, own, width),
        "shared": (members, shared, width),
        "embedding": (members, 2, targets, width),
        "head": (members, targets, width + 1, HEADS[extended + bool(totals)]),
    }
    network = Network(**{name: array(f"network.{name}", *shape) for name, shape in shapes.items()})
    return InertiaNet(
        record,
        features,
        network,
        outputs,
        array("limits", 2, 2, count_statistics(channels, targets, extended), finite=False),
        SlidingWindow(rate, frames, hop, nominal),
        array("least_gains", 3) if extended else np.array([LEAST_GAIN, LEAST_GAIN, 1.0]),
        inputs,
        totals,
    )
