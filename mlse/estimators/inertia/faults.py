"""A window's faults: wrong units, frozen readings, steady errors, and the codes."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from mlse.core.arrays import Booleans, Floats
from mlse.core.errors import TableError
from mlse.core.quantities import MOST_VOLTAGE

OFF_NOMINAL = 0.1
"""A frequency that is further than this share from nominal is no reading."""

Faults = Mapping[str, Booleans]
"""For each code of ``reason``, the channels that have it."""


def codes(faults: Faults, subjects: Sequence[str]) -> list[str]:
    """Each ``code:subject``."""
    return [f"{code}:{name}" for code in faults for name in compress(subjects, faults[code])]


def missing_codes(empty: Booleans, channels: Sequence[str]) -> list[str]:
    """Plain ``missing`` if frames are empty in all channels, and each channel with other gaps."""
    absent = empty.all(axis=1)
    gaps = np.asarray(empty[~absent].any(axis=0))
    return ["missing"] * bool(absent.any()) + codes({"missing": gaps}, channels)


def check_units(frequencies: Floats, voltages: Floats, nominal_hz: float) -> bool:
    """Refuse readings (frames, channels) in other units, and say whether there is a frequency."""
    live = frequencies[np.abs(frequencies) > 0]
    if live.size and abs((found := np.median(live)) / nominal_hz - 1) > OFF_NOMINAL:
        raise TableError(
            f"The data's frequency is about {found:.3g} Hz, but frequency_hz is {nominal_hz:g}. "
            "Correct the setting, or give f_hz as the frequency itself in Hz."
        )
    if ((voltages > MOST_VOLTAGE).mean(0) > 0.5).any():
        raise TableError(
            f"A vm_pu reaches {np.nanmax(voltages):.4g}, which is no per-unit voltage. "
            "Divide it by its base voltage."
        )
    return bool(live.size)


def frozen_runs(readings: Floats, stale: Booleans) -> Booleans:
    """The cells (frames, channels) of every run of one value that has a stale cell.

    The screen needs a few repeats to be sure. Within a window those can go too, and so does the
    value that is repeated, since it may be a stand-in such as −9999.
    """
    whole = np.zeros_like(stale)
    for channel in np.flatnonzero(stale.any(axis=0)):
        rows = np.flatnonzero(np.isfinite(readings[:, channel]))
        run = np.cumsum(np.diff(readings[rows, channel], prepend=np.nan) != 0)
        whole[rows, channel] = np.isin(run, run[stale[rows, channel]])
    return whole


def steady_ratios(readings: Floats, steady: Floats) -> Floats:
    """Each channel's relative steady error, Σ steady / Σ |reading|, or 0 if none is stated."""
    stated = np.isfinite(steady) & np.isfinite(readings)
    errors, sizes = (np.abs(cells).sum(axis=0, where=stated) for cells in (steady, readings))
    return np.asarray(errors / np.where(sizes > 0, sizes, np.inf))
