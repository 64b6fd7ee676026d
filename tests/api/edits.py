"""Models changed at random, as a faulty writer would leave them: every checksum holds."""

import copy
from dataclasses import replace

import numpy as np

_VALUES = [None, "x", -1, 0, 1, 1e300, 10**12, True, [], {}, [1], {"a": 1}]
_ARRAY_EDITS = [
    lambda a: a[:-1] if a.ndim else a[None],
    lambda a: a[..., :-1] if a.ndim else a[None],
    lambda a: np.concatenate([a, a]) if a.ndim else a[None],
    lambda a: a[..., None],
    lambda a: a.ravel()[:0],
    lambda a: np.zeros(()),
    lambda a: np.zeros_like(a),
    lambda a: np.full(a.shape, np.nan),
    lambda a: np.full(a.shape, 10**6),
    lambda a: a * -1,
    lambda a: a.astype(complex),
    lambda a: a.real.astype(np.float32),
    lambda a: a != 0,
]


def edited(record, rng):
    """The record with one thing changed, and what that is."""

    def pick(choices):
        choices = list(choices)
        return choices[rng.integers(len(choices))]

    kind = rng.random()
    if kind < 0.6:
        arrays, name = dict(record.arrays), pick(record.arrays)
        if (edit := rng.integers(len(_ARRAY_EDITS) + 1)) < len(_ARRAY_EDITS):
            arrays[name] = _ARRAY_EDITS[edit](arrays[name])
        else:
            del arrays[name]
        return replace(record, arrays=arrays), f"{name}, edit {edit}"
    if kind < 0.7:
        name = pick(["inputs", "outputs"])
        names = getattr(record, name)
        new = pick([(), names[1:], names[::-1], (*names, "x"), names * 2])
        return replace(record, **{name: new}), f"{name} = {new[:2]} ({len(new)})"
    if kind < 0.72:
        rate = pick([None, 1e-9, 1e12])
        return replace(record, frame_rate=rate), f"frame_rate = {rate}"
    parameters = place = copy.deepcopy(dict(record.parameters))
    while True:
        key = pick(place if isinstance(place, dict) else range(len(place)))
        if not (isinstance(place[key], dict | list) and place[key] and rng.random() < 0.8):
            break
        place = place[key]
    if rng.random() < 0.15:
        del place[key]
        return replace(record, parameters=parameters), f"no {key}"
    place[key] = value = pick(_VALUES)
    return replace(record, parameters=parameters), f"{key} = {value}"
