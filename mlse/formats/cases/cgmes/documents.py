"""The files of a CGMES model, in a zip archive or a folder, and the boundary sets beside it."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from mlse.core.errors import GridError, listing
from mlse.formats.read_options import FREE_BYTES, RATIOS
from mlse.formats.text import decode

PROFILES = {
    "EQ_BD": "EquipmentBoundary",
    "EQ": "EquipmentCore|EquipmentOperation|CoreEquipment|/Equipment/",
    "SC": "ShortCircuit",
    "TP_BD": "TopologyBoundary",
    "TP": "Topology(?!Boundary)",
    "SSH": "SteadyStateHypothesis",
    "SV": "StateVariables",
}
"""Those that are read, in their order, with the words by which a header names each."""
BOUNDARY = ("EQ_BD", "TP_BD")

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_SUFFIXES = (".xml", ".rdf", ".zip")
_HEAD_BYTES = 1 << 16
_MOST_NESTING = 3
# The other methods inflate a block whole, before its size can be checked.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_ENCRYPTED = 0x1
_NAMESPACE = re.compile(r"iec\.ch/TC57/(?:\d+/CIM-schema-cim|CIM)(\d+)")
_VERSIONS = {"16": "2.4.15", "100": "3.0"}


@dataclass(frozen=True, eq=False)
class Document:
    """One XML file of a model."""

    place: str
    profiles: tuple[str, ...]
    """Those of ``PROFILES`` that it holds. With none, its ``data`` is left unread."""
    version: str
    model_id: str
    depends_on: frozenset[str]
    data: bytes

    @property
    def profile(self) -> str:
        return self.profiles[0] if self.profiles else ""


def may_be_cgmes(path: Path) -> bool:
    """Whether a case can be of no other format: it is CGMES, or any zip archive or XML."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(5).startswith((*_ZIP, b"<?xml")):
            return True
    return is_cgmes(path)


def is_cgmes(path: Path) -> bool:
    """Whether a file, archive or folder holds CIM's XML. It may still be faulty."""
    is_folder = os.path.isdir(path)  # noqa: PTH112
    try:
        # A look at a pipe would use up its start.
        return (is_folder or os.path.isfile(path)) and any(_Search(()).at(path))  # noqa: PTH113
    except GridError:
        # A faulty archive may be a table's. In a folder, reading it will name the fault.
        return is_folder


def model_documents(path: Path) -> list[Document]:
    search = _Search(tuple(PROFILES))
    if not (documents := list(search.at(path))):
        if not zipfile.is_zipfile(path):
            raise GridError(
                f"{path} is no CGMES model: it is neither a zip archive nor XML in CIM's namespace."
            )
        names = listing(map(repr, search.others))
        held = (
            f"It has {names}. If one of those is the case, unpack it." if names else "It is empty."
        )
        raise GridError(f"{path} is a zip archive, but holds no CGMES model. {held}")
    return documents


def boundaries_beside(path: Path, needed: Collection[str]) -> list[Document]:
    """The boundary profiles in the other files, archives and folders next to a model.

    Version 3.0 may write a boundary as plain equipment, which is known by a ``needed`` id.
    """
    own, found = path.resolve(), list[Document]()
    neighbours: list[Path] = []
    with suppress(OSError):
        neighbours = sorted({*path.absolute().parent.iterdir(), *own.parent.iterdir()})
    for other in neighbours:
        with suppress(GridError, OSError):
            if other.resolve() != own and (other.is_dir() or _is_candidate(other)):
                found += [each for each in _Search(BOUNDARY, needed).at(other, "*") if each.data]
    return found


def _is_candidate(file: Path) -> bool:
    return _has_candidates_name(file.name) and file.is_file()


def _has_candidates_name(name: str) -> bool:
    # macOS adds a hidden twin of each file.
    return name.lower().endswith(_SUFFIXES) and not PurePosixPath(name).name.startswith(".")


class _Search:
    """Finds CIM files, and reads whole those of ``profiles`` and the equipment of ``models``."""

    def __init__(self, profiles: Collection[str], models: Collection[str] = ()) -> None:
        self._profiles, self._models, self._room = profiles, models, FREE_BYTES
        self.others: list[str] = []

    def at(self, path: Path, *patterns: str) -> Iterator[Document]:
        try:
            files = [path]
            if path.is_dir():
                found = (file for glob in patterns or ("*", "*/*") for file in path.glob(glob))
                files = sorted(filter(_is_candidate, found))
            for file in files:
                self._room += RATIOS["zip"] * file.stat().st_size
                with file.open("rb") as stream:
                    yield from self._in_file(stream, str(file), 0)
        except OSError as error:
            raise GridError(f"{error.filename or path} cannot be read: {error.strerror}.") from None

    def _in_file(self, stream: IO[bytes], place: str, depth: int) -> Iterator[Document]:
        head = stream.read(_HEAD_BYTES)
        if head.startswith(_ZIP):
            if depth == _MOST_NESTING:
                raise GridError(f"{place}: the zip archives are nested too deep. Unpack them.")
            whole = io.BytesIO(head + stream.read()) if depth else stream
            try:
                yield from self._in_archive(whole, place, depth)
            except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError):
                raise GridError(
                    f"{place} is a zip archive that is cut off or damaged. Copy it again."
                ) from None
            return
        text = decode(head) if b"<" in head[:256] else ""
        if not text.lstrip().startswith("<") or not (namespace := _NAMESPACE.search(text)):
            return
        named = " ".join(re.findall(r"Model\.profile[^<>]{0,200}>([^<]*)<", text))
        profiles = tuple(key for key, words in PROFILES.items() if re.search(words, named))
        model = re.search(r"FullModel\s[^<>]{0,200}?about=[\"']([^\"']*)", text)
        model_id, first = model[1] if model else "", profiles[0] if profiles else ""
        is_wanted = first in self._profiles or (first == "EQ" and model_id in self._models)
        yield Document(
            place,
            profiles,
            _VERSIONS.get(namespace[1], f"CIM {namespace[1]}"),
            model_id,
            frozenset(re.findall(r"DependentOn\s[^<>]{0,200}?resource=[\"']([^\"']*)", text)),
            head + stream.read() if is_wanted else b"",
        )

    def _in_archive(self, stream: IO[bytes], place: str, depth: int) -> Iterator[Document]:
        with zipfile.ZipFile(stream) as archive:
            files = [member for member in archive.infolist() if not member.is_dir()]
            self.others += [member.filename for member in files]
            members = [member for member in files if _has_candidates_name(member.filename)]
            # zipfile gives no more bytes than a member declares.
            self._room -= sum(member.file_size for member in members)
            if self._room < 0:
                raise GridError(
                    f"{place}: the zip data would expand to over {RATIOS['zip']} times its size, "
                    "which is the limit. If it is a real model, unpack it and name the folder."
                )
            for member in sorted(members, key=lambda member: member.filename):
                inner = f"{place}: {member.filename}"
                if member.flag_bits & _ENCRYPTED or member.compress_type not in _METHODS:
                    raise GridError(
                        f"{inner} has a password, or is compressed in an unusual way. Unpack it."
                    )
                with archive.open(member) as file:
                    yield from self._in_file(file, inner, depth + 1)
