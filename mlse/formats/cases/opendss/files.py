"""The files that a script names. They are read here, so that OpenDSS is never given a path."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from mlse.core.arrays import Floats
from mlse.core.errors import GridError
from mlse.formats.text import decode


def locate(name: str, folder: Path) -> Path | None:
    """What a path means from ``folder``, with either slash and in any letter case.

    A path from another computer's root is looked for in ``folder`` by its longest tail.
    """
    written = PureWindowsPath(name.strip())
    parts = written.parts[bool(written.anchor) :]
    starts = [(folder, parts)]
    if written.anchor:
        starts = [(folder, parts[skipped:]) for skipped in range(len(parts))]
        if (root := Path(written.anchor.replace("\\", "/"))).is_absolute():
            starts.insert(0, (root, parts))
    return next(filter(None, (_descend(*start) for start in starts)), None)


def _descend(path: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        # Unlike Path's methods, these are simply false for a name that no file could have.
        if os.path.exists(path / part):  # noqa: PTH110
            path /= part
            continue
        entries = path.iterdir() if os.path.isdir(path) and os.access(path, os.R_OK) else ()  # noqa: PTH112
        alike = sorted(entry for entry in entries if entry.name.lower() == part.lower())
        if len(alike) > 1:
            raise GridError(f"'{part}' could be {alike[0]} or {alike[1]}. Write its exact name.")
        if not alike:
            return None
        path = alike[0]
    return path


def find(name: str, folder: Path) -> Path:
    path = locate(name, folder)
    if path is None:
        raise GridError(f"there is no file '{name}' in {folder}. Check the path.")
    return path


def _contents(path: Path) -> bytes:
    if not path.is_file():
        raise GridError(f"{path} is not a file. Check the path.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise GridError(f"{path} cannot be read: {error.strerror}.") from error


def text_lines(path: Path) -> list[str]:
    text = decode(_contents(path))
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise GridError(f"{path}, line {line}: the character {control[0]!r} is not text.")
    # Pasted text brings no-break spaces, which OpenDSS would take for part of a word.
    return re.sub(r"[^\S\n\t]", " ", text).split("\n")


def text_columns(path: Path, columns: range, header: bool = False) -> Floats:
    """(rows, columns) of a file of numbers that commas or spaces part."""
    rows, lines = [], text_lines(path)
    if columns.stop == 1 and all(re.fullmatch(r"\s*(-?\d+,\d+)?\s*", x) for x in lines[header:]):
        raise GridError(f"{path} is empty, or has decimal commas. Write numbers with a point.")
    for number, line in list(enumerate(lines, 1))[header:]:
        if cells := line.replace(",", " ").replace('"', " ").split():
            try:
                rows.append([float(cells[column]) for column in columns])
            except (ValueError, IndexError):
                raise GridError(
                    f"{path}, line {number}: '{line.strip()[:40]}' lacks a number in one of its "
                    f"first {columns.stop} columns. Correct it."
                ) from None
    return _checked(np.array(rows), path)


def binary_columns(path: Path, kind: str, columns: int = 1) -> Floats:
    """(rows, columns) of a ``sngfile`` or a ``dblfile``."""
    dtype, data = np.dtype("<f4" if kind == "sngfile" else "<f8"), _contents(path)
    rows = len(data) // (dtype.itemsize * columns)
    return _checked(np.frombuffer(data, dtype, rows * columns).reshape(rows, columns), path)


def _checked(values: Floats, path: Path) -> Floats:
    if not values.size or not np.isfinite(values).all():
        raise GridError(f"{path} is empty, or holds a number that is not finite. Correct it.")
    return values.astype(float)
