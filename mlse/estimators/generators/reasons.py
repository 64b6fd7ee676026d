"""A frame's flags for one machine, and the status and words that they come to."""

from functools import lru_cache

import numpy as np

from mlse.core.arrays import Booleans, Integers
from mlse.core.channels import GEN_INPUTS, GEN_TERMINAL, gen_channels
from mlse.core.results import Status

_READ = (*GEN_TERMINAL, *GEN_INPUTS)
# The lowest bits are one per rejected reading. From FROZEN on there is one per terminal reading.
MISSING, RESTART, NOISY, NO_CURRENT, MISFIT, OUTSIDE, FROZEN = (
    1 << bit for bit in range(len(_READ), len(_READ) + 7)
)
_CODES = {
    MISSING: "missing",
    RESTART: "restart",
    NOISY: "noisy",
    NO_CURRENT: "no-current",
    MISFIT: "model-mismatch",
    OUTSIDE: "out-of-range",
}


def statuses(flags: Integers, lost: Booleans) -> Integers:
    """Any flag makes a frame ``degraded`` at least."""
    return np.where(lost, Status.FAILED, np.where(flags & OUTSIDE, Status.OUT_OF_RANGE, flags > 0))


def words(machines: list[str], flags: Integers) -> tuple[list[str], list[str]]:
    """Each row's rejected channels and its reason, from flags (rows, machines)."""
    rejected, reasons = [""] * len(flags), [""] * len(flags)
    for row, machine in zip(*np.nonzero(flags), strict=True):
        channels, codes = _words(machines[machine], int(flags[row, machine]))
        rejected[row] = f"{rejected[row]} {channels}".strip()
        reasons[row] = f"{reasons[row]} {codes}".strip()
    return rejected, reasons


@lru_cache(maxsize=4096)
def _words(machine: str, flags: int) -> tuple[str, str]:
    channels = gen_channels(machine, _READ)
    rejected = [channel for bit, channel in enumerate(channels) if flags >> bit & 1]
    codes = [
        *(f"rejected:{channel}" for channel in rejected),
        *(f"frozen:{channel}" for bit, channel in enumerate(channels) if flags & FROZEN << bit),
        *(f"{code}:gen.{machine}" for flag, code in _CODES.items() if flags & flag),
    ]
    return " ".join(rejected), " ".join(codes)
