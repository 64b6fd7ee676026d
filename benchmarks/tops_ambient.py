"""Ambient runs of TOPS's own cases, whose machines, controls and network we did not write."""

import importlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from tops.dynamic import PowerSystemModel

RATE, _STEPS_PER_FRAME, _SETTLING_S = 30, 2, 5


class TopsGrid:
    """A case of ``tops.ps_models``, driven by its loads' admittances and its turbines."""

    def __init__(self, case: str, inertia_factors: np.ndarray | float = 1.0) -> None:
        model = importlib.import_module(f"tops.ps_models.{case}").load()
        self.system = system = PowerSystemModel(model)
        system.init_dyn_sim()
        self.units, self.loads = system.gen["GEN"], system.loads["Load"]
        self.units.par["H"] = self.units.par["H"] * inertia_factors
        self.frequency_hz, self.names = model["f"], [str(n) for n in self.units.par["name"]]
        self.mva = self.units.par["S_n"] * self.units.par["N_par"]
        self.h_s = self.units.par["H"]
        self._speeds = self.units.state_idx_global["speed"]

    def voltages(self, state: np.ndarray, loads: np.ndarray) -> np.ndarray:
        admittances, at = np.array(self.system.y_bus_red_full), self.loads.bus_idx_red["terminal"]
        np.add.at(admittances, (at, at), self.loads.y_load * loads)
        injected = np.zeros(len(admittances), complex)
        np.add.at(injected, *self.units.current_injections(state, None))
        return np.linalg.solve(admittances, injected)

    def rates(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """``inputs`` has the loads' relative changes, then each turbine's torque in per unit."""
        loads, torques = np.split(inputs, [self.loads.n_units])
        rates = self.system.state_derivatives(0.0, state, self.voltages(state, loads))
        rates[self._speeds] += torques / (2 * self.h_s)
        return rates

    def terminals(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """(4, machines): the voltage's angle, P, Q and V."""
        voltages = self.voltages(state, inputs[: self.loads.n_units])
        for model in self.system.dyn_mdls:
            model.reset_outputs()
        own, power = self.units.v_t(state, voltages), self.mva * self.units.s_e(state, voltages)
        return np.array([np.angle(own), power.real, power.imag, np.abs(own)])


def tops_table(
    seed: int,
    case: str = "ieee39",
    duration_s: float = 60.0,
    *,
    noise: float = 1e-4,
    torques: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """A nonlinear run: each terminal's f, P, Q and V, and its true ``h_s`` and ``energy_mws``.

    The inertias, and the size and colour of the loads' Ornstein-Uhlenbeck noise, are drawn.
    ``noise`` is the meters', in Hz and in per unit. ``torques`` gives turbines a noise of their
    own, as a standard deviation in per unit. ``attrs["settings"]`` has the ratings.
    """
    rng = np.random.default_rng(seed)
    grid = TopsGrid(case, rng.uniform(0.6, 1.4, len(TopsGrid(case).names)))
    sizes = [rng.uniform(0.005, 0.03)] * grid.loads.n_units
    sizes += [(torques or {}).get(name, 0.0) for name in grid.names]
    frames, decay = round(duration_s * RATE), np.exp(-1 / RATE / rng.uniform(0.5, 10))
    white = rng.standard_normal((frames + _SETTLING_S * RATE, len(sizes))) * sizes
    inputs = lfilter([np.sqrt(1 - decay**2)], [1, -decay], white, axis=0)

    state, step, readings = grid.system.x_0.copy(), 1 / RATE / _STEPS_PER_FRAME, []
    for before, after in zip([0 * inputs[0], *inputs], inputs, strict=False):
        ramp = np.linspace(before, after, 2 * _STEPS_PER_FRAME + 1)
        for start, middle, end in zip(ramp[::2], ramp[1::2], ramp[2::2], strict=False):
            first = grid.rates(state, start)
            second = grid.rates(state + step / 2 * first, middle)
            third = grid.rates(state + step / 2 * second, middle)
            last = grid.rates(state + step * third, end)
            state = state + step / 6 * (first + 2 * (second + third) + last)
        readings.append(grid.terminals(state, after))

    angle, p, q, v = np.swapaxes(readings, 0, 1)
    f = grid.frequency_hz + np.diff(np.unwrap(angle, axis=0), axis=0) * RATE / (2 * np.pi)
    measured = {"f_hz": (f, 1), "p_mw": (p, grid.mva), "q_mvar": (q, grid.mva), "vm_pu": (v, 1)}
    columns = {
        quantity: exact[-frames:] + noise * unit * rng.standard_normal((frames, len(grid.names)))
        for quantity, (exact, unit) in measured.items()
    }
    columns |= {"h_s.true": grid.h_s[None], "energy_mws.true": (grid.h_s * grid.mva)[None]}
    table = pd.DataFrame(
        {"time": np.arange(frames) / RATE}
        | {
            f"gen.{name}.{quantity}": np.broadcast_to(cells[:, at], frames)
            for quantity, cells in columns.items()
            for at, name in enumerate(grid.names)
        }
    )
    ratings = {name: {"mva": float(mva)} for name, mva in zip(grid.names, grid.mva, strict=True)}
    table.attrs["settings"] = {"frequency_hz": grid.frequency_hz, "machines": ratings}
    return table
