"""Recordings whose modes are known."""

import numpy as np
import pandas as pd
from scipy import signal

from mlse.core.recording import Recording
from mlse.estimators.modes.analysis import find_modes

RATE = 30
MODES = ((0.45, 0.05), (1.2, 0.08))
SHAPES = np.array([[1, 0.8, 0.3, -0.5, -0.9, -1], [0.7, -0.8, 0.1j, 0.5, -0.6, 0.2]])


def pole(hertz, damping):
    return 2 * np.pi * hertz * (1j - damping / np.sqrt(1 - damping**2))


def table_of(values, rate=RATE):
    names = [f"bus.{index + 1}.p_mw" for index in range(values.shape[1])]
    return pd.DataFrame(np.c_[np.arange(len(values)) / rate, values], columns=["time", *names])


def ring_down(seed, noise=0.02, onset_s=0.0, duration_s=20, modes=MODES):
    random = np.random.default_rng(seed)
    since = np.arange(duration_s * RATE) / RATE - onset_s
    waves = np.exp(np.outer(np.maximum(since, 0), [pole(*mode) for mode in modes]))
    waves *= np.exp(2j * np.pi * random.random(len(modes))) * (since >= 0)[:, None]
    values = (waves @ SHAPES[: len(modes)]).real
    return table_of(100 + values + noise * random.normal(size=values.shape))


def ambient(seed, duration_s=600, noise=0.3, modes=MODES):
    random = np.random.default_rng(seed)
    frames, values = (duration_s + 30) * RATE, 0
    for mode, shape in zip(modes, SHAPES, strict=False):
        course = signal.lfilter([1], [1, -np.exp(pole(*mode) / RATE)], random.normal(size=frames))
        values += np.outer(course / course.real.std(), shape).real[-duration_s * RATE :]
    wander = 0.02 * np.cumsum(random.normal(size=(len(values), 1)), axis=0)
    return table_of(100 + values + wander + noise * random.normal(size=values.shape))


def analyse(table, **options):
    return find_modes(Recording(table), table["time"].to_numpy(), **options)


def nearest(analysis, hertz):
    return min(analysis.modes, key=lambda mode: abs(mode.frequency_hz - hertz))
