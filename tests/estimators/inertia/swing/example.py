"""Classical machines around one wandering load, solved in the frequency domain."""

import numpy as np
import pandas as pd

import mlse

MVA = {"a": 900.0, "b": 600.0, "c": 300.0}
_LOADING, _INNER, _LINE, _GOVERNOR_S = 0.7, 0.3, 0.25, 5.0


def ambient_table(
    seed=0, *, frequency_hz=50, rate=25, duration_s=60, noise=2e-5, torque=0.0, hum=0.0, damping=2.0
):
    """``torque`` is a noise in machine b's turbine, and ``hum`` a lone 1.1 Hz swing of the load."""
    rng, frames = np.random.default_rng(seed), round(duration_s * rate)
    mva, h_s = np.array(list(MVA.values())), rng.uniform(2.5, 8, len(MVA))
    # Only a part of the period is kept, so that a window's ends do not meet.
    time = np.arange(2 * frames) / rate
    s = 2j * np.pi * np.fft.rfftfreq(len(time), 1 / rate)[1:, None]

    def wander(size):
        return size * np.fft.rfft(rng.standard_normal(len(time)))[1:, None] / (s + 0.5) * rate**0.5

    def series(spectrum):
        return np.fft.irfft(np.pad(spectrum, ((1, 0), (0, 0))), axis=0)[:frames]

    load = wander(0.0 if hum else 0.005) + hum * np.fft.rfft(np.sin(2.2 * np.pi * time))[1:, None]
    rotor = 2 * np.pi * frequency_hz / s / (2 * h_s * s + damping + 20 / (1 + _GOVERNOR_S * s))
    # At no Q the angle across x is atan(xP / V²), and that across the line is taken as linear.
    inner = _INNER / (1 + (_INNER * _LOADING) ** 2)
    admittance, own = 1 / (rotor + inner + _LINE), rotor * wander(torque) * [0, 1, 0]
    hub = ((admittance * own) @ mva - mva.sum() * load[:, 0]) / (admittance @ mva)
    p = admittance * (own - hub[:, None])
    q = np.hstack([wander(0.0 if hum else 0.003) for _ in MVA])
    # The voltage behind x is fixed, and the terminal's angle moves against it.
    slope = _INNER * _LOADING
    v = -_INNER * (q + slope * p) / (1 - slope**2)
    angle = hub[:, None] + _LINE * p + slope * (2 * v + _INNER * q) / (1 + slope**2)
    f = angle * (1 - np.exp(-s / rate)) * rate / (2 * np.pi)
    table = {"time": time[:frames]}
    readings = {"f_hz": (f, frequency_hz), "p_mw": (p, _LOADING), "q_mvar": (q, 0), "vm_pu": (v, 1)}
    for quantity, (spectrum, mean) in readings.items():
        cells = mean + series(spectrum) + noise * rng.standard_normal((frames, len(MVA)))
        cells *= mva if quantity in ("p_mw", "q_mvar") else 1
        table |= {f"gen.{name}.{quantity}": cells[:, at] for at, name in enumerate(MVA)}
    for name, h in zip(MVA, h_s, strict=True):
        table |= {f"gen.{name}.h_s.true": h, f"gen.{name}.energy_mws.true": h * MVA[name]}
    return pd.DataFrame(table)


def example(_):
    """Two short windows, with a spike, lost frames, and a machine that stops."""
    table = ambient_table(rate=10, duration_s=41, noise=1e-4)
    table.loc[50, "gen.a.f_hz"] += 1.0
    table.loc[350:, ["gen.c.p_mw", "gen.c.q_mvar"]] = 0.0
    ratings = {name: {"mva": mva} for name, mva in MVA.items()}
    settings = {"frequency_hz": 50, "frame_rate": 10, "window_s": 20, "machines": ratings}
    estimator = mlse.estimator("inertia-swing", settings)
    return estimator, table.drop(index=[120, 121]).reset_index(drop=True)
