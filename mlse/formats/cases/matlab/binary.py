"""A case's matrices in a MATLAB .mat file, through SciPy."""

import io
import struct
import zlib
from collections.abc import Collection
from pathlib import Path

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.errors import GridError, listing
from mlse.formats.read_options import FREE_BYTES, RATIOS

_HEADER_BYTES, _TAG_BYTES = 128, 8
_COMPRESSED = 15
_REMEDY = "Save it in MATLAB with: save('grid.mat', 'mpc', '-v7')"


def is_mat(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() == ".mat" or file.read(10) in (b"MATLAB 5.0", b"MATLAB 7.3")
    except OSError:
        return False


def mat_fields(path: Path, fields: Collection[str]) -> dict[str, Floats]:
    """Those of ``fields`` in the file's case: a struct, or else the file's own variables."""
    from scipy.io import loadmat

    data = path.read_bytes()
    if data.startswith(b"MATLAB 7.3"):
        raise GridError(f"{path} is a .mat file of version 7.3, which is HDF5. {_REMEDY}")
    try:
        is_bounded = _expands_within(data, FREE_BYTES + RATIOS["zip"] * len(data))
        variables = loadmat(io.BytesIO(data)) if is_bounded else None
    # SciPy raises errors of many kinds for a damaged file.
    except Exception:
        raise GridError(f"{path} is no binary MATLAB file, or is damaged. {_REMEDY}") from None
    if variables is None:
        raise GridError(f"{path} would expand to over {RATIOS['zip']} times its size, the limit.")
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    structs = {
        name: getattr(value, "dtype", np.dtype(float)).names for name, value in variables.items()
    }
    cases = [name for name, own in structs.items() if "bus" in (own or ())]
    if not cases and "bus" not in variables:
        raise GridError(
            f"{path} holds no MATPOWER case. Its variables are {listing(variables) or 'none'}."
        )
    if cases:
        case = variables["mpc" if "mpc" in cases else cases[0]]
        if case.size != 1 or (len(cases) > 1 and "mpc" not in cases):
            raise GridError(f"{path} holds several cases, in {listing(cases)}. {_REMEDY}")
        variables = {name: case[name].item() for name in case.dtype.names}
    found = {name: np.asarray(value) for name, value in variables.items() if name in fields}
    for name, matrix in found.items():
        if matrix.size and (matrix.dtype.kind not in "biuf" or matrix.ndim != 2):
            raise GridError(f"{path}: mpc.{name} is not a matrix of real numbers. Correct it.")
    return {name: m.astype(float) if m.size else np.empty((0, 0)) for name, m in found.items()}


def _expands_within(data: bytes, limit: int) -> bool:
    """Whether the compressed variables come to at most ``limit`` bytes."""
    order, at = "<" if data[126:_HEADER_BYTES] == b"IM" else ">", _HEADER_BYTES
    while at + _TAG_BYTES <= len(data) and limit >= 0:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        at += _TAG_BYTES
        if kind == _COMPRESSED:
            limit -= len(zlib.decompressobj().decompress(data[at : at + size], limit + 1))
        at += size
    return limit >= 0
