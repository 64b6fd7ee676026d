"""A model's CIM objects, each with its attributes from all the profiles."""

import logging
import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from mlse.core.errors import GridError, require_extra
from mlse.formats.cases.cgmes.documents import PROFILES, Document
from mlse.formats.text import decode

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")
# The importer takes the first character off a reference, which is meant to be its '#'.
_PREFIX = re.compile(r"\A(?:u?rn:uuid:|#)?_?")
_SILENT = logging.Logger("CimParser", logging.CRITICAL)
_STATE = {
    "SSH": {"p", "q", "open", "connected", "step", "sections", "inService"},
    "TP": {"TopologicalNode"},
}
"""By profile, the attributes in which two files of different times would differ."""


def key_of(reference: str) -> str:
    """An object's id, which files write as ``_id``, ``#_id`` or ``urn:uuid:id``."""
    return _PREFIX.sub("", reference.strip())


@dataclass(eq=False)
class Object:
    kind: str
    mrid: str
    """As the file that defines it writes it."""
    document: Document
    values: dict[str, str] = field(default_factory=dict)

    @cached_property
    def key(self) -> str:
        return key_of(self.mrid)

    @property
    def name(self) -> str:
        return self.values.get("name", "")

    def __str__(self) -> str:
        return f"{self.kind} '{self.name}' ({self.mrid})"

    def fault(self, cause: str) -> GridError:
        return GridError(f"{self.document.place}: {self}: {cause}")

    def reference(self, name: str) -> str:
        """The key of the object that an attribute points at; empty if it is left out."""
        return key_of(self.values.get(name, ""))

    def number(self, name: str, default: float | None = None) -> float:
        """An attribute's value. With no default, it must be given."""
        if name not in self.values:
            if default is None:
                raise self.fault(f"no profile gives its {name}. Export the whole model again.")
            return default
        try:
            if math.isfinite(value := float(self.values[name])):
                return value
        except ValueError:
            pass
        raise self.fault(f"{name} is '{self.values[name][:40]}', which is no number. Correct it.")

    def positive(self, name: str) -> float:
        if (value := self.number(name)) <= 0:
            raise self.fault(f"{name} must be above zero. Correct it.")
        return value

    def complex(self, real: str, imaginary: str) -> complex:
        """Two attributes, each zero if it is left out."""
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def flag(self, name: str, default: bool) -> bool:
        text = self.values.get(name, str(default)).lower()
        if text not in ("true", "false", "1", "0"):
            raise self.fault(f"{name} is '{text[:40]}'. Use true or false.")
        return text in ("true", "1")


class Objects:
    """The objects of several documents, by key and by class."""

    def __init__(self, documents: Iterable[Document]) -> None:
        self.by_key: dict[str, Object] = {}
        self._by_kind: dict[str, list[Object]] = defaultdict(list)
        self.overruled: list[Object] = []
        """Those whose ``setting`` in the stored solution is not their own."""
        self._pointing: dict[tuple[str, str], dict[str, list[Object]]] = {}
        order = list(PROFILES)
        for document in sorted(documents, key=lambda each: order.index(each.profile)):
            for kind, mrid, values in _records(document):
                self._add(kind, mrid, values, document)
        for found in self._by_kind.values():
            found.sort(key=lambda each: each.key)

    def _add(self, kind: str, mrid: str, values: dict[str, str], document: Document) -> None:
        if (item := self.by_key.get(key_of(mrid))) is None:
            item = self.by_key[key_of(mrid)] = Object(kind, mrid, document)
            # The state or the fault data of something that no file defines are of no use.
            if document.profile not in ("SSH", "SC"):
                self._by_kind[kind].append(item)
        elif document.profile == item.document.profile == "EQ" and item.document is not document:
            if "ConductingEquipment" in values.keys() & item.values.keys():
                raise GridError(
                    f"{document.place} and {item.document.place} describe the same equipment. "
                    "Keep one version of the model."
                )
        elif document.profile == "SSH" or (document.profile == "TP" and kind == "Terminal"):
            for name in values.keys() & item.values.keys() & _STATE[document.profile]:
                if values[name] != item.values[name]:
                    raise GridError(
                        f"{document.place} gives {item} another {name} than a second file does. "
                        "Keep the files of one point in time."
                    )
        item.values |= values

    def of(self, *kinds: str) -> list[Object]:
        return [item for kind in kinds for item in self._by_kind.get(kind, ())]

    def target(self, item: Object | None, name: str) -> Object | None:
        """What an attribute points at, if it is given and the model has that."""
        return self.by_key.get(item.reference(name)) if item else None

    def pointing(self, kind: str, name: str, at: str) -> list[Object]:
        """The objects of a class whose attribute ``name`` points at the key ``at``."""
        if (kind, name) not in self._pointing:
            index = self._pointing[kind, name] = defaultdict(list)
            for item in self.of(kind):
                index[item.reference(name)].append(item)
        return self._pointing[kind, name].get(at, []) if at else []

    def solved(self, kind: str, name: str, at: str) -> Object | None:
        """The state variable of the class ``kind`` that the SV profile has for an object."""
        return next(iter(self.pointing(kind, name, at)), None)

    def setting(self, item: Object, name: str, solved: tuple[str, str, str]) -> float:
        """An attribute, unless the SV profile has it: ``solved`` is the class there, its attribute
        that points at ``item``, and the one with the value.
        """
        if (variable := self.solved(*solved[:2], item.key)) is None:
            return item.number(name)
        if (value := variable.number(solved[2])) != item.number(name, value):
            self.overruled.append(item)
        return value


def _records(document: Document) -> Iterator[tuple[str, str, dict[str, str]]]:
    for kind, table in _imported(document).items():
        names: Sequence[str] = list(table.columns)
        for row in table.to_numpy(object):
            # Attributes with several values are left out, as are those that an object lacks.
            values = {n: v.strip() for n, v in zip(names, row, strict=True) if isinstance(v, str)}
            if kind != "FullModel" and (mrid := values.pop("rdfId", "")):
                yield kind, mrid.replace("rn:uuid:", "", mrid.startswith("rn:")), values


def _imported(document: Document) -> dict[str, Any]:
    """A table for each class, from pandapower's CIM parser."""
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), decode(document.data))
    if "<!DOCTYPE" in text:
        raise GridError(
            f"{document.place} has a DOCTYPE, which may declare XML entities. CGMES has none, and "
            "mlse never resolves them. Remove it."
        )
    require_extra("cgmes")
    from pandapower.converter.cim.cim_classes import CimParser

    # The errors in question are those of a header, whose profile is known here already.
    parser = CimParser({}, document.version, ignore_errors=True)
    parser.logger = _SILENT
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "profile.xml")
        try:
            file.write_bytes(_without_extensions(text.encode()))
            parser.parse_files(str(file), encoding="utf-8")
        except SyntaxError as error:
            raise GridError(
                f"{document.place}, line {error.lineno}: the XML is cut off or broken "
                f"({error.msg.partition(', line')[0]}). Export it again."
            ) from None
        # It has no error of its own for what it does not expect.
        except Exception as error:
            raise GridError(f"{document.place} cannot be imported: {error}") from None
    return {kind: t for tables in parser.get_cim_dict().values() for kind, t in tables.items()}


def _without_extensions(xml: bytes) -> bytes:
    """Less the attributes of vendors' namespaces, which the importer would take for CIM's own."""
    from lxml import etree

    root = etree.fromstring(xml, etree.XMLParser(resolve_entities=False))
    for foreign in (found := root.xpath("/*/*/*[not(contains(namespace-uri(), '/TC57/'))]")):
        foreign.getparent().remove(foreign)
    return bytes(etree.tostring(root, encoding="utf-8")) if found else xml
