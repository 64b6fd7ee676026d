"""PSS/E's free format: fields apart by commas or blanks, where an empty one takes its default."""

import math
import re
from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count

from mlse.core.errors import GridError

_LONGEST_LINE = 5000
_LARGEST = 1e30
_OTHER_TOKENS = r"""|'[^']*'|"[^"]*"|[,/]|[^\s,/'"]+|['"]"""
# A name may hold an apostrophe, doubled or not, so the quote that closes it is one before a
# separator. Where a blank is not enough to tell, it is the one before a comma.
_TOKENS = (
    re.compile(r"'(?:[^']|'')*+'(?=[\s,/]|$)|'.*?'(?=[\s,/]|$)" + _OTHER_TOKENS),
    re.compile(r"'.*?'(?=\s*(?:[,/]|$))" + _OTHER_TOKENS),
)
# Fortran writes D for E.
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?", re.ASCII | re.IGNORECASE)


def split_fields(line: str, place: str) -> tuple[list[str], str | None]:
    """The fields, without their quotes, and the comment after a slash if there is a slash."""
    if len(line) > _LONGEST_LINE:
        raise GridError(f"{place}: no PSS/E line is over {_LONGEST_LINE} characters long.")
    for pattern in _TOKENS:
        if (found := _split(line, pattern)) is not None:
            return found
    raise GridError(f"{place}: a quote is not closed. Add the other one.")


def _split(line: str, pattern: re.Pattern[str]) -> tuple[list[str], str | None] | None:
    fields: list[str] = []
    expecting = True
    for match in pattern.finditer(line):
        token = match[0]
        if token == "/":
            return fields, line[match.end() :]
        # A quote straight after a word is the end of a name that was cut short.
        is_stray = token[0] == "'" and line[match.start() - 1 : match.start()].isalpha()
        if token in ("'", '"') or (is_stray and pattern is _TOKENS[0]):
            return None
        if token != ",":
            fields.append(token[1:-1].strip() if token[0] in "'\"" else token)
        elif expecting:
            fields.append("")
        expecting = token == ","
    return fields, None


def as_number(text: str) -> float | None:
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return value if math.fabs(value) < _LARGEST else None


def as_id(text: str) -> str:
    """A unit's or a circuit's id, as PSS/E compares them and as a channel can hold them."""
    return re.sub(r"[^A-Z0-9_]", "_", text.upper()) or "1"


def unused_id(name: str, taken: Container[str]) -> str:
    """``name``, or else the first of ``name_2``, ``name_3`` and so on that is free."""
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(each for each in names if each not in taken)


@dataclass(frozen=True)
class Record:
    """One line of a .raw file, whose fields go by the names in PSS/E's manual."""

    place: str
    fields: Sequence[str]
    columns: Mapping[str, int]

    def fault(self, cause: str) -> GridError:
        return GridError(f"{self.place}: {cause}")

    def text(self, name: str) -> str:
        """A field's text; empty if it is left out, or the file's version has no such field."""
        column = self.columns.get(name, len(self.fields))
        return self.fields[column] if column < len(self.fields) else ""

    def number(self, name: str, default: float | None = 0.0) -> float:
        """A field's number, or ``default`` if it is empty. With None, the field must be given."""
        if not (text := self.text(name)):
            if default is None:
                raise self.fault(f"{name} is missing, and has no default. Give it.")
            return default
        if (value := as_number(text)) is None:
            raise self.fault(f"{name} is '{text[:40]}', which is not a number. Correct it.")
        return value

    def positive(self, name: str, default: float) -> float:
        """A base or ratio. Zero gives the default too, since programs write it for that."""
        if (value := self.number(name)) < 0:
            raise self.fault(f"{name} is negative. Correct it.")
        return value or default

    def complex(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    def whole(self, name: str, default: int | None = 0) -> int:
        if (value := self.number(name, default)) % 1:
            raise self.fault(f"{name} is {value:g}. Give a whole number.")
        return int(value)

    def code(self, name: str, choices: Collection[int] = (0, 1), default: int = 1) -> int:
        if (value := self.whole(name, default)) not in choices:
            raise self.fault(f"{name} is {value}. Use one of {', '.join(map(str, choices))}.")
        return value
