"""A user's file as a table: the one way in for every command."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mlse.core.recording import Recording
from mlse.core.settings import resolve
from mlse.formats.read_options import ReadOptions
from mlse.formats.recordings import read_recording, recording_parts
from mlse.formats.tables import blaming


def open_recording(path: Path, channels: Path | None, options: Mapping[str, Any]) -> Recording:
    """The file under its own names or, given a map, as our channels. Errors name the file."""
    with blaming(path):
        return read_recording(path, resolve(ReadOptions, options, "the reading options"))


def table_parts(
    path: Path, channels: Path | None, options: Mapping[str, Any]
) -> Iterator[Recording]:
    """The same in pieces, each a checked table of our channels. Errors name the file."""
    with blaming(path):
        yield from recording_parts(path, resolve(ReadOptions, options, "the reading options"))
