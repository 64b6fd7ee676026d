"""Any file of measurements as a recording, its kind told from its content."""

import re
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mlse.core.errors import TableError
from mlse.core.recording import Recording
from mlse.formats.read_options import ReadOptions, check_file, check_whole
from mlse.formats.tables import reader
from mlse.formats.text import decode

_START_BYTES = 1 << 17
# pcap, in either byte order and with micro- or nanoseconds, and pcapng.
_PACKETS = dict.fromkeys(
    map(bytes.fromhex, ("d4c3b2a1", "a1b2c3d4", "4d3cb2a1", "a1b23c4d")), "pcap"
) | {bytes.fromhex("0a0d0d0a"): "pcapng"}
_PANDAPOWER = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{.*?"_class":\s*"(pandapowerNet|DataFrame)"', re.S)
_UNPACK = (
    "Take out the PMU's bytes, over TCP or UDP, and read capture.bin: "
    'tshark -r FILE -Y "ip.src == PMU_ADDRESS" -T fields -e tcp.payload -e udp.payload | '
    "python -c \"import sys; open('capture.bin', 'wb').write(bytes.fromhex(sys.stdin.read()))\""
)


def read_recording(path: Path, options: ReadOptions) -> Recording:
    """A whole file as one recording. Errors do not name the file."""
    first, *rest = parts = list(_parts(path, options, None))
    if not rest:
        return first
    return replace(
        first,
        table=pd.concat([part.table for part in parts], ignore_index=True),
        signals={name: signal for part in parts for name, signal in part.signals.items()},
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def recording_parts(path: Path, options: ReadOptions) -> Iterator[Recording]:
    """A recording in consecutive pieces, so that its length does not set the memory.

    Each note comes once, with some piece. Pieces of the long form may differ in their columns.
    """
    return _parts(path, options, reader.PART_BYTES)


def _parts(path: Path, options: ReadOptions, size: int | None) -> Iterator[Recording]:
    from mlse.formats.c37118.capture import capture_parts, is_capture
    from mlse.formats.comtrade.recording import is_comtrade, read_comtrade

    with _on_disk(path) as (path, start):
        if start.startswith(reader.GZIP):
            with suppress(zlib.error):
                start = zlib.decompressobj(wbits=31).decompress(start, _START_BYTES)
        # A text may begin with the same line ends as pcapng, but has no NUL.
        if (kind := _PACKETS.get(start[:4])) and b"\0" in start[:24]:
            raise TableError(f"this is a {kind} file of network packets. {_UNPACK}")
        is_container = start.startswith((reader.PARQUET, reader.ZIP))
        if not is_container and is_comtrade(path, start):
            yield read_comtrade(path, options)
        elif not is_container and is_capture(start):
            yield from capture_parts(path)
        elif _PANDAPOWER.match(start):
            yield _pandapower_scan(path)
        else:
            yield from reader.table_pieces(path, options, size)


def _pandapower_scan(path: Path) -> Recording:
    from mlse.formats.cases.pandapower.measurements import measured_scan
    from mlse.formats.cases.pandapower.network import stored_network

    network = stored_network(decode(path.read_bytes()), str(path))
    return measured_scan(network, str(path))


@contextmanager
def _on_disk(path: Path) -> Iterator[tuple[Path, bytes]]:
    """A file that can be read more than once, and its first bytes. A pipe is saved to one."""
    with ExitStack() as stack:
        try:
            mode = path.stat().st_mode
            if stat.S_ISDIR(mode):
                raise TableError("this is a folder. Name one table in it.")
            if stat.S_ISFIFO(mode):
                saved = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "piped"
                with path.open("rb") as pipe, saved.open("wb") as copy:
                    while copy.write(pipe.read(1 << 20)):
                        check_whole(copy.tell())
                path = saved
            elif not stat.S_ISREG(mode):
                raise TableError("this is a device, not a file. Name a table.")
            check_file(path.stat().st_size)
            with path.open("rb") as file:
                start = file.read(_START_BYTES)
        except OSError as error:
            raise TableError(f"cannot be read: {error.strerror}. Check the path.") from None
        yield path, start
