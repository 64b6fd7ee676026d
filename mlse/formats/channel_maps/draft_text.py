"""A user's names as TOML text and as ids."""

import re
import unicodedata
from collections.abc import Sequence

from mlse.core.channels import Column

_LONGEST_ID = 32


def quoted(name: str) -> str:
    """A TOML string on one line, which is safe in a comment too."""

    def escaped(letter: str) -> str:
        if letter in '"\\':
            return "\\" + letter
        if letter.isprintable():
            return letter
        # TOML cannot hold half of a surrogate pair.
        return "?" if 0xD800 <= ord(letter) <= 0xDFFF else f"\\U{ord(letter):08X}"

    return '"' + "".join(map(escaped, name)) + '"'


def reading_text(names: Sequence[str], **keys: str) -> str:
    """One column or three phases, in the short form if there is no more to say."""
    columns = ", ".join(map(quoted, names))
    columns = columns if len(names) == 1 else f"[{columns}]"
    rest = "".join(f", {key} = {text}" for key, text in keys.items())
    return f"{{ column = {columns}{rest} }}" if keys else columns


class Ids:
    """Valid ids, no two of which differ by case alone."""

    def __init__(self, taken: Sequence[Column]) -> None:
        self._counts = {(column.element, column.id.lower()): 1 for column in taken}

    def new(self, element: str, name: str) -> str:
        plain = "".join(
            c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
        )
        stem = "_".join(re.findall("[A-Za-z0-9-]+", plain)) or element
        if len(stem) > _LONGEST_ID:
            stem = stem[: _LONGEST_ID + 1].rpartition("_")[0] or stem[:_LONGEST_ID]
        label, key = stem, (element, stem.lower())
        while (element, label.lower()) in self._counts:
            self._counts[key] += 1
            label = f"{stem}_{self._counts[key]}"
        self._counts[element, label.lower()] = 1
        return label
