"""A .raw file as records, section by section."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache

from mlse.core.errors import GridError
from mlse.formats.cases.psse.fields import Record, as_number, split_fields

VERSIONS = range(30, 37)

_HEADER = re.compile(r"(\s*@!.*\n)*\s*[01][ \t]*[ \t,][ \t,]*\d[\d.]*[ \t]*[ \t,/]")
_ORDER = (
    *("bus", "load", "fixed shunt", "voltage droop control", "generator", "rating set", "branch"),
    *("switching device", "transformer"),
    *("area", "two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("multi-section line", "zone", "inter-area transfer", "owner", "FACTS", "switched shunt"),
    *("GNE", "induction machine", "load type", "interface", "interface element", "substation"),
)
_SINCE = {
    "fixed shunt": 31,
    "GNE": 32,
    "switching device": 34,
    **dict.fromkeys(("voltage droop control", "rating set", "load type"), 36),
    **dict.fromkeys(("interface", "interface element"), 36),
}
"""The first version with each section that not all have."""
_STATED_VERSION = re.compile(r"PSS\S{0,4}E-(\d\d)", re.I)
_VERSION_30_BUS_FIELDS = 11
_GNE_VALUES_PER_LINE = 10
_LAST_NEEDED = "switched shunt"
_ENDING = re.compile(
    r"\s*END OF (BUS|LOAD|FIXED SHUNT|GENERATOR|BRANCH|TRANSFORMER|SWITCHED SHUNT) DATA", re.I
)
_ZERO_IMPEDANCE_PU = 1e-4


@dataclass(frozen=True)
class RawFile:
    version: int
    base_mva: float
    frequency_hz: float
    zero_impedance_pu: float
    """PSS/E joins the buses of a line with no resistance and at most this reactance."""
    sections: dict[str, list[list[Record]]]
    """By section name: each item, as the records of its lines."""

    def records(self, section: str) -> list[Record]:
        """The first line of each item."""
        return [lines[0] for lines in self.sections[section]]


def looks_like_raw(text: str) -> bool:
    return _HEADER.match(text[:1000]) is not None


def read_sections(text: str, source: str) -> RawFile:
    lines = _Lines(text, source)
    header = lines.next(_named("IC SBASE REV XFRRAT NXFRAT BASFRQ"))
    if header is None or as_number(header.text("IC") or "0") is None:
        raise GridError(
            f"{source} is not a PSS/E .raw file, which begins with a line like '0, 100.0, 33'."
        )
    if header.code("IC", default=0):
        raise header.fault("IC is 1, so this holds changes to another case. Save the whole case.")
    # Until version 31 there is no REV, but PSS/E names itself in the comment.
    written = _STATED_VERSION.search(lines.comment)
    lines.skip_titles()
    version = header.whole("REV") or (int(written[1]) if written else lines.version_by_bus())
    if version not in VERSIONS:
        stated = f"is of version {version}" if version else "does not give its version, REV"
        raise header.fault(
            f"this PSS/E file {stated}. Save it as version {VERSIONS[0]} to {VERSIONS[-1]}."
        )
    settings = lines.system_wide() if version >= 34 else ""
    threshold = re.search(r"THRSHZ\s*=\s*([^\s,]+)", settings)
    limit = as_number(threshold[1]) if threshold else None
    return RawFile(
        version,
        header.positive("SBASE", 100.0),
        header.positive("BASFRQ", 60.0),
        _ZERO_IMPEDANCE_PU if limit is None else limit,
        _sections(lines, version),
    )


class _Lines:
    def __init__(self, text: str, source: str) -> None:
        self._lines, self._read, self.source = text.split("\n"), 0, source
        self.comment = ""

    def next(self, columns: dict[str, int], blank: bool = False) -> Record | None:
        """The next record, or None at the end. With ``blank``, an empty line is one of defaults."""
        while self._read < len(self._lines):
            line = self._lines[self._read]
            self._read += 1
            if not line.lstrip().startswith("@!"):
                place = f"{self.source}, line {self._read}"
                fields, comment = split_fields(line, place)
                if any(fields) or (blank and comment is None):
                    self.comment = comment or ""
                    return Record(place, fields, columns)
        return None

    def more(self, count: int, names: str = "I") -> list[Record]:
        records = []
        for _ in range(count):
            if (record := self.next(_named(names), blank=True)) is None:
                raise self.cut_off()
            records.append(record)
        return records

    def skip_titles(self) -> None:
        self._read += 2

    def version_by_bus(self) -> int:
        """30 if the first bus has that version's fields, and else 0."""
        start, record = self._read, self.next({})
        self._read = start
        if record is None or len(record.fields) != _VERSION_30_BUS_FIELDS:
            return 0
        # The last is the owner, where a later version would have a voltage limit.
        return 30 if record.fields[-1].isdecimal() else 0

    def system_wide(self) -> str:
        """The solver's settings, which may come before the buses. Each begins with a word."""
        start = self._read
        while True:
            before = self._read
            record = self.next({})
            if record is None or not record.fields[0][:1].isalpha():
                if record is not None and record.fields[0] != "0":
                    self._read = before
                return " ".join(self._lines[start:before]).upper()

    def cut_off(self) -> GridError:
        return GridError(
            f"{self.source} is cut off: a whole PSS/E file ends with a line 'Q'. Copy it again."
        )


def _sections(lines: _Lines, version: int) -> dict[str, list[list[Record]]]:
    sections: dict[str, list[list[Record]]] = defaultdict(list)
    order = [name for name in _ORDER if version >= _SINCE.get(name, 0)]
    if version == 30:
        order.remove("switched shunt")
        order.insert(order.index("impedance correction"), "switched shunt")
    for index, name in enumerate(order):
        columns = _named(_first_line(name, version))
        while (record := lines.next(columns)) is not None and record.fields[0] != "0":
            if record.fields[0].upper() == "Q" and not any(record.fields[1:]):
                return sections
            if version == 30 and name == "switched shunt" and not record.text("RMPCT"):
                _check_not_older(record)
            # Programs disagree on whether version 31 has ADJM and STAT. RMIDNT, a name, tells.
            if version == 31 and name == "switched shunt":
                later = replace(record, columns=_named(_first_line(name, 32)))
                if later.text("BINIT") and as_number(later.text("RMIDNT")) is None:
                    record = later
            sections[name].append([record, *_other_lines(name, record, lines, version)])
            if name == "substation":
                return sections
        if record is None:
            if index <= order.index(_LAST_NEEDED):
                raise lines.cut_off()
            break
        if (ending := _ENDING.match(lines.comment)) and ending[1].lower() != name:
            raise record.fault(
                f"this ends the {ending[1].lower()} data, but version {version} has its {name} "
                "data here. Correct the version in the first line, or the lines '0' above."
            )
    return sections


def _check_not_older(shunt: Record) -> None:
    """Version 29 looks like 30, but lacks RMPCT, so that its BINIT is one field earlier."""
    if as_number(shunt.text("RMIDNT")) is not None:
        raise shunt.fault("this switched shunt is of version 29. Save the case as 30 or later.")


def _first_line(section: str, version: int) -> str:
    """The field names of a section's first line, up to the last one that is read."""
    rates = "RATE " * (12 if version >= 34 else 3)
    name = "NAME" if version >= 34 else ""
    unit, node = ("ID", "NREG") if version >= 35 else ("", "")
    embedded = "OWNER SCALE INTRPT DGENP DGENQ DGENF" if version >= 34 else ""
    bus = "AREA ZONE OWNER VM VA NVHI NVLO" if version >= 31 else "GL BL AREA ZONE VM VA"
    status = "ADJM STAT" if version >= 32 else ""
    return {
        "bus": f"I NAME BASKV IDE {bus}",
        "load": f"I ID STATUS AREA ZONE PL QL IP IQ YP YQ {embedded}",
        "fixed shunt": "I ID STATUS GL BL",
        "generator": f"I ID PG QG QT QB VS IREG {node} MBASE ZR ZX RT XT GTAP STAT",
        "branch": f"I J CKT R X B {name} {rates} GI BI GJ BJ ST",
        "switching device": f"I J CKT X {'RSETNAM' if version >= 36 else rates} ST",
        "transformer": f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {'O F ' * 4} VECGRP ZCOD",
        "two-terminal DC": "NAME MODE",
        "VSC DC": "NAME MODE",
        "multi-terminal DC": "NAME NCONV NDCBS NDCLN MODE",
        "FACTS": "NAME I J MODE",
        "switched shunt": f"I {unit} MODSW {status} VSWHI VSWLO SWREM {node} RMPCT RMIDNT BINIT",
        "GNE": "NAME MODEL NTERM",
        "induction machine": "I ID MODE",
    }.get(section, "I")


def _other_lines(section: str, first: Record, lines: _Lines, version: int) -> list[Record]:
    """The further lines of the item that begins with ``first``."""
    if section == "transformer":
        rates, node = "RATE " * (12 if version >= 34 else 3), "NODE" if version >= 35 else ""
        pairs = "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"
        winding = f"WINDV NOMV ANG {rates} COD CONT {node} RMA RMI VMA VMI NTP TAB"
        return lines.more(1, pairs) + lines.more(3 if first.whole("K") else 2, winding)
    if section in ("two-terminal DC", "VSC DC"):
        return lines.more(2)
    if section == "multi-terminal DC":
        converters = lines.more(first.whole("NCONV"))
        lines.more(first.whole("NDCBS") + first.whole("NDCLN"))
        return converters
    if section == "GNE":
        return _gne_terminals(first, lines)
    table = [first]
    # From version 34 a table runs on until a point whose factor is zero.
    while section == "impedance correction" and version >= 34:
        if not any(map(as_number, [field for field in table[-1].fields if field][-2:])):
            break
        table += lines.more(1)
    return table[1:]


def _gne_terminals(first: Record, lines: _Lines) -> list[Record]:
    """A record for each bus of a device that is the user's own code. Its values are passed over."""
    if not 0 < (count := first.whole("NTERM", 1)) < len(first.fields) - 2:
        raise first.fault("this GNE device lacks some of its NTERM buses. Correct it.")
    sizes = Record(first.place, first.fields[3 + count :], _named("NREAL NINTG NCHAR"))
    lines.more(1 + sum(-(-sizes.whole(name) // _GNE_VALUES_PER_LINE) for name in sizes.columns))
    return [Record(first.place, [bus], _named("I")) for bus in first.fields[3 : 3 + count]]


@cache
def _named(names: str) -> dict[str, int]:
    return {name: column for column, name in enumerate(names.split())}
