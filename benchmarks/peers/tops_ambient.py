"""Ambient runs in TOPS, whose machines and controls we did not write.

``tops_table`` runs one of TOPS's own cases. ``run_tops`` runs a recipe's grid, with that case's
network, dispatch and reactances, and the exciters and governors of TOPS's IEEE 39. The machine is
TOPS's sixth-order one, which has no leakage reactance or resistance, and whose torque is the power
over the speed. Loads are admittances that carry the noise.
"""

import importlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from tops.dynamic import PowerSystemModel
from tops.ps_models import ieee39

from mlse.simulation.andes.ambient.plant import Plant
from mlse.simulation.andes.ambient.run import AmbientRun, OperatingPoint, Response
from mlse.simulation.andes.startup import captured_log
from mlse.simulation.andes.system import LoadedCase, load_case
from mlse.simulation.cases import Case

_WINDINGS = {
    **{"X_d": "xd", "X_q": "xq", "X_d_t": "xd1", "X_q_t": "xq1", "X_d_st": "xd2", "X_q_st": "xd2"},
    **{"T_d0_t": "td10_s", "T_q0_t": "tq10_s", "T_d0_st": "td20_s", "T_q0_st": "tq20_s"},
}
_STEPS_PER_FRAME, _OWN_STEPS_PER_FRAME = 1, 2
RATE, _SETTLING_S = 30, 5


def _runge_kutta(rates, state, step, start, middle, end):
    """One classical step of dx/dt = rates(x, inputs), from the inputs at three times in it."""
    first = rates(state, start)
    second = rates(state + step / 2 * first, middle)
    third = rates(state + step / 2 * second, middle)
    return state + step / 6 * (first + 2 * (second + third) + rates(state + step * third, end))


def run_tops(case: Case, point: OperatingPoint, run: AmbientRun) -> Response:
    """The response by the classical Runge-Kutta rule. The point has no model error or motor.

    In the place of a unit that is off, a constant current gives its power.
    """
    loaded = load_case(case)
    with captured_log():
        Plant(loaded, point, run.h_s)
    names, buses = list(loaded.machines), list(loaded.buses)
    running = [at for at, name in enumerate(names) if name not in point.converters]
    system = PowerSystemModel(_model(loaded, [names[at] for at in running], run.h_s[running]))
    system.init_dyn_sim()
    unit, loads = system.gen["GEN"], system.loads["Load"]
    places = loads.bus_idx["terminal"]
    noisy = len(loaded.inventory.switchable_loads)
    sources = places[noisy:]
    currents = -loads.y_load[noisy:] * system.v_0[sources]
    admittances = system.y_bus_red_full.copy()
    admittances[sources, sources] -= loads.y_load[noisy:]

    def voltages(x: np.ndarray, impedances: np.ndarray) -> np.ndarray:
        at, injected = unit.current_injections(x, None)
        v = impedances[:, at] @ injected
        if not len(sources):
            return v
        # A converter's current keeps its angle to its voltage. Newton's method finds that.
        mutual, angles = impedances[np.ix_(sources, sources)], turned
        for _ in range(3):
            terms = mutual * (currents * np.exp(1j * angles))
            own = v[sources] + terms.sum(axis=1)
            error = np.angle(own / system.v_0[sources] * np.exp(-1j * angles))
            angles += np.linalg.solve(np.eye(len(own)) - (terms / own[:, None]).real, error)
        return v + impedances[:, sources] @ (currents * np.exp(1j * angles))

    def impedances_at(time: float) -> np.ndarray:
        changed = admittances.copy()
        changed[places[:noisy], places[:noisy]] += loads.y_load[:noisy] * run.loads_at(time)
        return np.linalg.inv(changed)

    def rates(x: np.ndarray, impedances: np.ndarray) -> np.ndarray:
        return system.state_derivatives(0.0, x, voltages(x, impedances))

    state, turned, step = system.x_0.copy(), np.zeros(len(sources)), run.frame_s / _STEPS_PER_FRAME
    now, phasors = impedances_at(0.0), np.zeros((len(run.loads), len(buses)), complex)
    powers = np.zeros((len(run.loads), len(names)), complex)
    for count in range((len(run.loads) - 1) * _STEPS_PER_FRAME + 1):
        frame, part = divmod(count, _STEPS_PER_FRAME)
        if not part:
            phasors[frame] = voltages(state, now)
            powers[frame, running] = unit.s_e(state, phasors[frame]) * unit.par["S_n"]
        middle, end = impedances_at((count + 0.5) * step), impedances_at((count + 1) * step)
        state, now = _runge_kutta(rates, state, step, now, middle, end), end
    terminals = [buses.index(loaded.inventory.generators[name]) for name in names]
    angles = np.unwrap(np.angle(phasors), axis=0)
    return Response(angles, powers.real, powers.imag, np.abs(phasors[:, terminals]))


def _model(loaded: LoadedCase, running: list[str], h_s: np.ndarray) -> dict:
    """The case at its solved power flow, in per unit of each bus's voltage."""
    system, inventory = loaded.system, loaded.inventory
    base, line, buses = system.config.mva, system.Line, list(loaded.buses)
    lines = [["name", "from_bus", "to_bus", "R", "X", "B"]]
    shunts = [["name", "bus", "V_n", "Q", "model"]]
    transformers = [["name", "from_bus", "to_bus", "S_n", "V_n_from", "V_n_to", "R", "X"]]
    transformers[0] += ["ratio_from", "ratio_to"]
    for name, row in loaded.lines.items():
        ends, series = inventory.lines[name], [float(line.r.v[row]), float(line.x.v[row])]
        if line.tap.v[row] == 1:
            lines.append([name, *ends, *series, float(line.b.v[row])])
        else:
            transformers.append([name, *ends, base, 1.0, 1.0, *series, 1 / line.tap.v[row], 1.0])
    for bus, susceptance in zip(system.Shunt.bus.v, system.Shunt.b.v, strict=True):
        shunts.append([f"C{bus}", str(bus), 1.0, float(base * susceptance), "Z"])

    loads = [["name", "bus", "P", "Q", "model"]]
    for bus in inventory.switchable_loads:
        power = (base * getattr(system.PQ, key).v[loaded.loads[bus]].sum() for key in ("p0", "q0"))
        loads.append([f"L{bus}", bus, *map(float, power), "Z"])
    for at, bus in enumerate(system.REGCA1.bus.v):
        power = (-base * getattr(system.REGCA1, key).v[at] for key in ("Pe", "Qe"))
        loads.append([f"S{bus}", str(bus), *map(float, power), "Z"])
    units = [["name", "bus", "S_n", "V_n", "P", "V", "H", "D", *_WINDINGS]]
    for name, inertia in zip(running, h_s, strict=True):
        own, row, rotors = inventory.machines[name], loaded.machines[name], system.GENROU
        flow = float(base * rotors.Pe.v[row]), float(rotors.v.v[row])
        windings = (getattr(own, key) for key in _WINDINGS.values())
        units.append(
            [name, inventory.generators[name], own.mva, 1.0, *flow, inertia, 0.0, *windings]
        )

    def controls(kind: str, model: str) -> dict:
        head, first, *_ = ieee39.load()[kind][model]
        # Field voltages at rest are up to 4 pu in this case, so the limits are moved.
        values = [{"E_max": 10.0}.get(key, value) for key, value in zip(head, first, strict=True)]
        return {model: [head, *([f"{kind}{n}", n, *map(float, values[2:])] for n in running)]}

    return {
        **{"base_mva": base, "f": inventory.frequency_hz, "slack_bus": units[-1][1]},
        "buses": [["name", "V_n"], *([bus, 1.0] for bus in buses)],
        **{"lines": lines, "transformers": transformers, "shunts": shunts, "loads": loads},
        "generators": {"GEN": units},
        "avr": controls("avr", "SEXS"),
        "gov": controls("gov", "TGOV1"),
        "pss": controls("pss", "STAB1"),
    }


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

    state, step, readings = grid.system.x_0.copy(), 1 / RATE / _OWN_STEPS_PER_FRAME, []
    for before, after in zip([0 * inputs[0], *inputs], inputs, strict=False):
        ramp = np.linspace(before, after, 2 * _OWN_STEPS_PER_FRAME + 1)
        for start, middle, end in zip(ramp[::2], ramp[1::2], ramp[2::2], strict=False):
            state = _runge_kutta(grid.rates, state, step, start, middle, end)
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
