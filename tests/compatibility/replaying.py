"""A stored model, run on its stored input. As a script this needs the base install alone."""

from pathlib import Path

import numpy as np

import mlse

STORED = Path(__file__).parent / "stored"
MODELS = sorted(STORED.glob("*/*.mlse"))
# Another processor's rounding moves an estimate by far less than this share of its std.
_SHARE = 1e-3


def check(path, model=None):
    expected = mlse.read_table(path.with_suffix(".expected.csv.gz"))
    result = (model or mlse.load(path)).estimate(mlse.read_table(path.with_suffix(".input.csv.gz")))
    table = result.to_table()
    for name in ("time", "status", "rejected"):
        assert table[name].tolist() == expected[name].tolist(), name
    for name in expected.columns[expected.columns.str.endswith(".std")]:
        channel, std = name.removesuffix(".std"), expected[name]
        assert ((table[channel] - expected[channel]).abs() <= _SHARE * std + 1e-12).all(), channel
        np.testing.assert_allclose(table[name], std, rtol=_SHARE, atol=1e-12, err_msg=name)


if __name__ == "__main__":
    assert MODELS
    for stored in MODELS:
        check(stored)
        print(f"{stored.parent.name}/{stored.name} gives its stored estimates.")  # noqa: T201
