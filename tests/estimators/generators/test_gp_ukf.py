"""A record with valid checksums can still be malformed, and compiled code checks no bounds."""

from dataclasses import replace

import numpy as np
import pytest

import mlse
from mlse.api.models import from_record


def test_every_array_is_checked_for_presence_and_shape(small_model):
    record = small_model.record
    for name in (name for name in record.arrays if name.startswith("gen.2.")):
        array = record.arrays[name]
        without = {key: value for key, value in record.arrays.items() if key != name}
        longer = np.zeros((*array.shape[:-1], array.shape[-1] + 1))
        for arrays in (without, without | {name: longer}):
            with pytest.raises(mlse.Error, match="Export it again"):
                from_record(replace(record, arrays=arrays))


@pytest.mark.parametrize(
    "change",
    [
        {"frame_rate": None},
        {"frame_rate": -60.0},
        {"parameters": {}},
        {"parameters": {"machines": []}},
        {"parameters": {"machines": [3]}},
        {"outputs": ("gen.9.delta_deg",)},
    ],
)
def test_a_malformed_manifest_is_refused(small_model, change):
    with pytest.raises(mlse.Error, match="Export it again"):
        from_record(replace(small_model.record, **change))


def test_a_weight_that_is_not_a_number_is_refused(small_model):
    arrays = dict(small_model.record.arrays)
    arrays["gen.1.stator.weights"] = arrays["gen.1.stator.weights"] * np.nan
    with pytest.raises(mlse.Error, match=r"gen\.1\.stator\.weights is not finite"):
        from_record(replace(small_model.record, arrays=arrays))
