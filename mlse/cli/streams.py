"""Results go to standard output, and all else to standard error. No text is read as markup."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str) -> None:
    """Write a line of a result."""
    _write(text, sys.stdout)


def say(text: str) -> None:
    """Write a line of progress, warning or summary."""
    _write(text, sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    """Tell what was assumed, repaired or left out."""
    for note in notes:
        say(f"Note: {note}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def aligned(rows: Iterable[Sequence[str]], indent: str = "") -> str:
    """Pairs of label and text as two columns. A text may have several lines."""
    pairs = list(rows)
    width = max((len(label) for label, _ in pairs), default=0) + 2
    hanging = "\n" + indent + " " * width
    return "\n".join(
        (indent + label.ljust(width) + text.replace("\n", hanging)).rstrip()
        for label, text in pairs
    )


def _write(text: str, stream: TextIO) -> None:
    # A name from a user's file may hold a terminal's control codes.
    text = _CONTROL.sub(lambda code: ascii(code[0])[1:-1], text)
    # A file's name or a recipe's words may lie outside the console's code page.
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()
