"""Three classical machines on a ring of load buses, and a small model of them."""

import numpy as np
import pandas as pd
import tomli_w

RATE, WINDOW_S, FRAMES = 10, 30.0, 300
MVA = {"1": 200.0, "2": 100.0, "3": 150.0}
AREAS = {"1": "north", "2": "north", "3": "south"}
MACHINES = [f"gen.{name}.h_s" for name in MVA]
SETTINGS = {"window_s": WINDOW_S, "members": 3, "width": 24, "epochs": 25}


def recording(seed, seconds=WINDOW_S, inertias=None, load_step_mw=0.0, off=(), motors_mws=0.0):
    """The swing equations with DC flows, solved one frequency at a time.

    The machines at the places ``off`` are disconnected, and the motors are spread over the loads.
    """
    rng, mva = np.random.default_rng(seed), np.array(list(MVA.values()))
    h = rng.uniform(3.0, 7.0, 3) if inertias is None else np.array(inertias, dtype=float)
    frames = round(seconds * RATE)
    size = frames + 400
    # Nodes 0-2 are rotors, 3-5 terminals and 6-8 loads. Lines are in MW per radian.
    runs = ~np.isin(np.arange(3), off)
    lines = [(i, i + 3, runs[i] * mva[i] / 0.3) for i in range(3)]
    lines += [(i + 3, i + 6, mva[i] / 0.15) for i in range(3)]
    lines += [(6, 7, 300.0), (7, 8, 200.0), (8, 6, 250.0)]
    network = np.zeros((9, 9))
    for i, j, stiffness in lines:
        network[np.ix_([i, j], [i, j])] += stiffness * np.array([[1, -1], [-1, 1]])
    s = 2j * np.pi * np.fft.rfftfreq(size, 1 / RATE)[1:, None]
    rotors = mva * (2 * h * s + 6.0 + 20.0 / (1 + 5.0 * s)) * s / (120 * np.pi)
    motors = np.tile(2 * motors_mws / 3 * s**2 / (120 * np.pi), 3)
    system = network + np.hstack([rotors, 0 * rotors, motors])[:, :, None] * np.eye(9)

    tau, level = rng.uniform(0.5, 5.0), rng.uniform(0.3, 1.5)
    loads = np.fft.rfft(rng.normal(size=(size, 3)), axis=0)[1:] / (1 + tau * s)
    loads *= level * np.sqrt(2 * tau * RATE)
    loads[:, 0] += np.fft.rfft(load_step_mw * (np.abs(np.arange(size) - frames) < 100))[1:]
    angles = np.linalg.solve(system, -np.pad(loads, ((0, 0), (6, 0)))[..., None])[..., 0]

    def read(spectrum, usual, noise):
        signal = np.fft.irfft(np.pad(spectrum, ((1, 0), (0, 0))), size, axis=0)[:frames]
        signal -= signal[:100].mean(axis=0) if load_step_mw else 0.0
        return (usual + signal + noise * rng.normal(size=signal.shape)).T

    f = read(s * angles[:, 3:] / (2 * np.pi), 60.0, 1e-4)
    p = read((angles[:, :3] - angles[:, 3:6]) * runs * mva / 0.3, 0.7 * runs * mva, 1e-4 * mva)
    table = {"time": np.arange(frames) / RATE}
    for i, name in enumerate(MVA):
        table |= {f"gen.{name}.f_hz": f[i], f"gen.{name}.p_mw": p[i]}
        table |= {f"bus.{i + 4}.f_hz": f[i + 3], f"gen.{name}.h_s.true": h[i]}
    for area in dict.fromkeys(AREAS.values()):
        inside = mva * np.equal(list(AREAS.values()), area)
        table[f"area.{area}.h_s.true"] = inside @ h / inside.sum()
    return pd.DataFrame(table | {"system.all.h_s.true": mva @ h / mva.sum()})


def committed(seed, off=None, seconds=WINDOW_S, motors=None):
    """A recording with motors, in which one machine may be off, with Q and the true energies."""
    rng = np.random.default_rng([seed, 1])
    off = rng.choice([0, 1, 2, 3, 3]) if off is None else off
    motors = motors or rng.uniform(100, 300)
    table, energies = recording(seed, seconds, off=[off], motors_mws=motors), {}
    for at, (name, mva) in enumerate(MVA.items()):
        noise = 1e-4 * mva * rng.normal(size=len(table))
        table[f"gen.{name}.q_mvar"] = 0.3 * table[f"gen.{name}.p_mw"] + noise
        energies[f"gen.{name}"] = mva * table[f"gen.{name}.h_s.true"][0] * (at != off)
    truths = {f"{element}.energy_mws.true": energy for element, energy in energies.items()}
    groups = {"gen.1": "1", "gen.2": "2", "gen.3": "3", "area.north": "12", "area.south": "3"}
    for element, names in (groups | {"system.all": "123"}).items():
        own = {name: energies[f"gen.{name}"] for name in names if energies[f"gen.{name}"]}
        truths[f"{element}.h_s.true"] = sum(own.values()) / (sum(map(MVA.get, own)) or np.nan)
        if not element.startswith("gen"):
            truths[f"{element}.energy_mws.true"] = sum(own.values()) + motors * len(names) / 3
    return table.assign(**truths)


def write_dataset(folder, counts=(200, 60), card=True, change=lambda table: table, make=recording):
    for first, split, count in zip((0, 1000), ("train", "validation"), counts, strict=True):
        (folder / split).mkdir(parents=True)
        for seed in range(first, first + count):
            change(make(seed)).to_parquet(folder / split / f"{seed}.parquet")
    if card:
        machines = {name: {"mva": MVA[name], "area": AREAS[name]} for name in MVA}
        text = tomli_w.dumps({"frequency_hz": 60.0, "machines": machines})
        (folder / "dataset.toml").write_text(text)
    return folder


def trained(request):
    """The model, trained once a run."""
    dataset = request.getfixturevalue("built")("ring", write_dataset)
    train = request.getfixturevalue("trained")
    return train("ring-run", "inertia-net", dataset, settings=SETTINGS)


def example(request):
    """The model, and a recording with a dropout, absent frames and a channel that freezes."""
    table = recording(2000, 3 * WINDOW_S)
    table.loc[400:402, "gen.1.p_mw"] = np.nan
    table.loc[800:, "bus.5.f_hz"] = 60.0
    return trained(request), table.drop(index=[448, 449]).reset_index(drop=True)
