"""What each part of a map becomes, once its columns are found."""

from collections.abc import Callable
from typing import NamedTuple

from mlse.core.arrays import Floats


class Check(NamedTuple):
    """A look at the first readings, for a slip in the map."""

    sample: Callable[[Floats], Floats]
    """From the source's rows to a number for each."""
    judge: Callable[[Floats], str | None]
    """Given those that are not NaN, raises an error, or gives a note or nothing."""


class Rule(NamedTuple):
    channels: tuple[str, ...]
    compute: Callable[[Floats], list[Floats]]
    """From the source's rows to a column for each channel."""
    checks: tuple[Check, ...] = ()
