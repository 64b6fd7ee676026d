import numpy as np
import pandas as pd
import pytest

from mlse.core.recording import Recording
from mlse.formats.channel_maps import read_channel_map


@pytest.fixture
def map_of(tmp_path):
    def read(text):
        (tmp_path / "map.toml").write_text(text, "utf-8")
        return read_channel_map(tmp_path / "map.toml")

    return read


@pytest.fixture
def mapped(map_of):
    """Applies a map's text to columns, one row a second unless they have a time."""

    def apply(text, columns, signals=None, nominal_hz=None):
        table = pd.DataFrame({name: np.atleast_1d(cells) for name, cells in columns.items()})
        if "time" not in table:
            table.insert(0, "time", np.arange(len(table), dtype=float))
        return map_of(text).apply(Recording(table, signals or {}, nominal_hz=nominal_hz))

    return apply
