"""Ids from the names of CIM objects, which need not be unique or fit in a channel."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_SHORT_MRID = 8


def readable_ids(named: Sequence[tuple[str, str]]) -> list[str]:
    """An id for each name and mRID, whatever their order.

    It is the name in plain letters. Where several share one, each adds the start of its mRID, or
    all of it if that is not enough.
    """
    names, mrids = ([_plain(each[part]) for each in named] for part in range(2))
    ids = names
    for length in (_SHORT_MRID, None):
        counts = Counter(label.lower() for label in ids)
        ids = [
            label if label and counts[label.lower()] == 1 else f"{name}-{mrid[:length]}".strip("-")
            for label, name, mrid in zip(ids, names, mrids, strict=True)
        ]
    return ids


def natural(label: str) -> str:
    """A key that sorts 2 before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), label.lower())


def _plain(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9-]+", "_", "".join(letters)).strip("_-")
