"""The grid that is stored in a model's record, or with its layout in a dataset's folder."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlse.core.errors import DatasetError
from mlse.core.estimator import ModelRecord
from mlse.core.record import stored_array, stored_number
from mlse.formats.cases import READERS, read_grid
from mlse.formats.dataset import Dataset
from mlse.formats.layouts import DATASET_FILE, read_layout
from mlse.grid.channels import all_channels
from mlse.grid.circuit import Circuit
from mlse.grid.controls import BOTH_ENDS, Controls
from mlse.grid.equations import equations_of
from mlse.grid.feeders.feeder import Feeder, feeder_of
from mlse.grid.network import BusKind, Grid
from mlse.grid.substations.layout import StationLayout

GRID_STEM = "grid"
GRID_FILES = tuple(GRID_STEM + suffix for suffix in READERS)
"""The name of a dataset's case file, less its suffix."""

_KEY, _CONTROLS, _CIRCUIT = "grid", "controls", "circuit"
_OF_BUSES = {
    "kind": np.int64,
    "injects": np.bool_,
    **dict.fromkeys(("shunt", "load", "generation"), np.complex128),
    **dict.fromkeys(("base_kv", "vm_pu", "va_deg", "vm_min_pu", "vm_max_pu"), np.float64),
}
_OF_BRANCHES = {
    "shift_deg": np.float64,
    **dict.fromkeys(("from_bus", "to_bus"), np.int64),
    **dict.fromkeys(("in_service", "is_link"), np.bool_),
}


def grid_record(
    method: str,
    version: int,
    grid: Grid,
    noise: Mapping[str, float],
    parameters: Mapping[str, Any],
    arrays: Mapping[str, NDArray[Any]],
) -> ModelRecord:
    """The record of a model of bus voltages. ``noise`` has σ for each channel seen in training."""
    plain, own = _stored(grid)
    inputs, outputs = _channels(grid, noise)
    return ModelRecord(
        method=method,
        method_version=version,
        inputs=inputs,
        outputs=outputs,
        frame_rate=None,
        parameters={_KEY: plain, "noise": dict(noise), **parameters},
        arrays={**{f"{_KEY}.{name}": array for name, array in own.items()}, **arrays},
    )


def _stored(grid: Grid) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """A grid as JSON and arrays. A multiphase one is its circuit."""
    if isinstance(grid, Feeder):
        plain, arrays = grid.circuit.record(f"{_CIRCUIT}.")
        return {_CIRCUIT: plain}, arrays
    values = {field.name: getattr(grid, field.name) for field in fields(grid)}
    del values["controls"], values["origin"]
    if grid.controls is not None:
        values |= {f"{_CONTROLS}.{name}": value for name, value in vars(grid.controls).items()}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    return {name: value for name, value in values.items() if name not in arrays}, arrays


def grid_in(record: ModelRecord) -> Grid:
    """The grid that ``grid_record`` stored, once its arrays and channels are checked."""
    plain, noise = record.parameters[_KEY], dict(record.parameters["noise"])
    if _CIRCUIT in plain:
        prefix = f"{_KEY}.{_CIRCUIT}."
        for name, array in record.arrays.items():
            # Coordinates may be missing, and a load's model may hold up to any voltage.
            if name.startswith(prefix) and not name.endswith((".xy", ".limits")):
                stored_array(record.arrays, name, *array.shape, dtype=array.dtype)
        grid: Grid = feeder_of(Circuit.from_record(plain[_CIRCUIT], record.arrays, prefix))
    else:
        grid = _balanced_in(record)
    for name, std in noise.items():
        stored_number(std, f"the noise of {name}")
    if (record.inputs, record.outputs) != _channels(grid, noise):
        raise ValueError("its channels are not its grid's")
    return grid


def _balanced_in(record: ModelRecord) -> Grid:
    plain = record.parameters[_KEY]
    buses, branches = tuple(plain["bus_ids"]), tuple(plain["branch_ids"])
    if not all(isinstance(label, str) for label in buses + branches):
        raise ValueError("an id is not text")
    values: dict[str, Any] = {
        name: stored_array(record.arrays, f"{_KEY}.{name}", *shape, dtype=dtype, finite=False)
        for dtypes, shape in (
            (_OF_BUSES, (len(buses),)),
            (_OF_BRANCHES, (len(branches),)),
            ({"admittance": np.complex128}, (len(branches), 2, 2)),
        )
        for name, dtype in dtypes.items()
    }
    ends = np.r_[values["from_bus"], values["to_bus"]]
    if not ((ends >= 0) & (ends < len(buses))).all():
        raise ValueError("a branch ends at no bus")
    if not np.isin(values["kind"], list(BusKind)).all():
        raise ValueError("a bus is of no known kind")
    if f"{_CONTROLS}.switch_ids" in plain:
        values[_CONTROLS] = _controls_in(record, len(buses), len(branches))
    base_mva = stored_number(plain["base_mva"], "base_mva")
    return Grid(str(plain["name"]), base_mva, bus_ids=buses, branch_ids=branches, **values)


def _controls_in(record: ModelRecord, buses: int, branches: int) -> Controls:
    plain, prefix = record.parameters[_KEY], f"{_KEY}.{_CONTROLS}."
    switches, shunts = (tuple(map(str, plain[f"{_CONTROLS}.{x}_ids"])) for x in ("switch", "shunt"))
    opened, taps = (
        len(record.arrays[prefix + "half_open"]),
        record.arrays[prefix + "tap_ratios"].shape,
    )
    channels = tuple(map(str, plain[f"{_CONTROLS}.curve_channels"]))
    curves = len(channels), record.arrays[prefix + "curve_values"].shape[-1]
    # Each array's shape and type and, if it holds positions, how many there are to choose from.
    kinds: dict[str, tuple[tuple[int, ...], type, int]] = {
        "in_service": ((branches,), np.bool_, 0),
        "ratios": ((branches,), np.float64, 0),
        "half_open": ((opened,), np.int64, branches),
        "whole_ends": ((opened, 2), np.int64, buses),
        "whole_admittance": ((opened, 2, 2), np.complex128, 0),
        "whole_shift_deg": ((opened,), np.float64, 0),
        "switch_branches": ((len(switches),), np.int64, branches),
        "switch_ends": ((len(switches),), np.int64, BOTH_ENDS + 1),
        "switch_closed": ((len(switches),), np.bool_, 0),
        "tap_branches": (taps[:1], np.int64, branches),
        "tap_ends": (taps[:1], np.int64, 2),
        "tap_positions": (taps[:1], np.float64, 0),
        "tap_ranges": ((taps[0], 2), np.float64, 0),
        "tap_ratios": ((taps[0], taps[1]), np.complex128, 0),
        "curve_branches": (curves[:1], np.int64, branches),
        "curve_values": (curves, np.float64, 0),
        "curve_factors": (curves, np.complex128, 0),
        "cut_off": ((len(record.arrays[prefix + "cut_off"]),), np.int64, buses),
        "shunt_buses": ((len(shunts),), np.int64, buses),
        "shunt_steps": ((len(shunts),), np.float64, 0),
        "shunt_most": ((len(shunts),), np.float64, 0),
        "shunt_admittance": ((len(shunts),), np.complex128, 0),
    }
    arrays: dict[str, Any] = {}
    for name, (shape, dtype, count) in kinds.items():
        arrays[name] = stored_array(record.arrays, prefix + name, *shape, dtype=dtype)
        if dtype is np.int64 and not ((arrays[name] >= 0) & (arrays[name] < count)).all():
            raise ValueError(f"{prefix}{name} points at nothing")
    if (np.diff(arrays["tap_ranges"]) >= taps[1]).any():
        raise ValueError("a tap has more positions than ratios")
    return Controls(switch_ids=switches, shunt_ids=shunts, curve_channels=channels, **arrays)


def _channels(grid: Grid, noise: Mapping[str, float]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A model's input and output channels: those in ``noise``, and every bus's voltage."""
    names = all_channels(grid)
    voltages = names[equations_of(grid).voltage_rows]
    return tuple(name for name in names if name in noise), voltages


def dataset_grid(dataset: Dataset) -> Grid | None:
    """The grid in a dataset's case file, such as ``grid.m``, or None if it has none."""
    if dataset.grid is not None or dataset.in_memory:
        return dataset.grid
    files = sorted(path for path in dataset.path.iterdir() if path.name.lower() in GRID_FILES)
    if len(files) > 1:
        raise DatasetError(
            f"{dataset.path}: both {files[0].name} and {files[1].name} could be its grid. "
            "Delete or rename one."
        )
    return read_grid(files[0]) if files else None


def dataset_layout(dataset: Dataset) -> StationLayout | None:
    """The layout of a dataset's substations, or None if it has none."""
    if dataset.layout is not None or dataset.in_memory:
        return dataset.layout
    file = dataset.path / DATASET_FILE
    return read_layout(file) if file.exists() else None
