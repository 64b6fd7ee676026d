"""Ambient runs of an ambient recipe's grid in TOPS, whose machines and controls we did not write.

The network, the dispatch and the reactances are the case's. The machine is TOPS's sixth-order one,
which has no leakage reactance or resistance, and whose torque is the power over the speed. The
exciters and governors are those of TOPS's own IEEE 39. Loads are admittances that carry the noise.
"""

import numpy as np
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
_STEPS_PER_FRAME = 1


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
        first = rates(state, now)
        second = rates(state + step / 2 * first, middle)
        third = rates(state + step / 2 * second, middle)
        state = state + step / 6 * (first + 2 * (second + third) + rates(state + step * third, end))
        now = end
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
