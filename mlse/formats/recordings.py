"""Any file of measurements as a recording, its kind told from its content."""

from collections.abc import Iterator
from pathlib import Path

from mlse.core.recording import Recording
from mlse.formats.read_options import ReadOptions
from mlse.formats.table_parts import read_parts
from mlse.formats.tables import table_in


def read_recording(path: Path, options: ReadOptions) -> Recording:
    """The whole file. Errors do not name it."""
    return Recording(table_in(path))


def recording_parts(path: Path, options: ReadOptions) -> Iterator[Recording]:
    """The same in pieces that follow one another, so that its length does not set the memory."""
    return map(Recording, read_parts(path))
