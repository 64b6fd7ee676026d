"""A pandapower network as a three-phase circuit, with the meaning that ``runpp_3ph`` gives it.

Each element is a two-port in each of the zero, positive and negative sequences. Its admittance
between phases is  Σₛ Yₛ ⊗ aₛ aₛᴴ / 3,  with aₛ the phases' unit phasors in sequence s.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import splu

from mlse.core.arrays import Complexes, Floats, Integers
from mlse.core.errors import GridError
from mlse.formats.cases.pandapower import branches
from mlse.formats.cases.pandapower.branches import System, _tapped
from mlse.formats.cases.pandapower.elements import Elements as Table
from mlse.formats.cases.pandapower.network import _step_mva, _system
from mlse.formats.cases.two_ports import two_ports
from mlse.grid.circuit import GROUND, Circuit, Connections, Elements, Injector, Windings
from mlse.grid.network import components

_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_INJECTORS = ("load", "storage", "sgen", *_ASYMMETRIC)
_READ = {"bus", "line", "trafo", "switch", "shunt", "ext_grid", "controller", "protection"}
_PHASORS = np.exp(-2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
_PROJECTORS = _PHASORS[:, :, None] * _PHASORS[:, None, :].conj() / 3
_IDEAL_MVA = 1e9
"""The short-circuit power that stands for no impedance: a closed switch, or a stiff source."""
_VOLTAGE_FACTOR = 1.1
_ANTIFLOAT = 1e-9
_TERMINALS = np.repeat([0, 1], 3)


def is_asymmetric(network: Mapping[str, Any]) -> bool:
    """Whether a network has a load or generator in service that is given by phases."""
    return any(Table(network, kind, "the network").in_service.any() for kind in _ASYMMETRIC)


def pandapower_circuit(network: Mapping[str, Any], name: str, source: str) -> Circuit:
    """The circuit of a pandapowerNet or a ``stored_network``. ``source`` names it in messages."""
    for kind, entry in network.items():
        known = kind in {*_READ, *_INJECTORS} or kind.startswith(("res_", "_"))
        if not known and isinstance(entry, pd.DataFrame) and "in_service" in entry:
            table = Table(network, kind, source)
            table.refuse(
                table.in_service,
                "this kind of element is not modelled in three phases. Replace it by lines, "
                "two-winding transformers, loads and static generators, or take it out of service.",
            )
    system = _system(network, source)
    buses, count = system.buses, len(system.buses)
    lines, trafos = Table(network, "line", source), Table(network, "trafo", source)
    elements = _branches(system, lines, trafos)
    others = np.zeros(len(elements.ids) - len(lines))
    sources, emf = _sources(Table(network, "ext_grid", source), system, source)
    circuit = Circuit(
        name=name,
        base_mva=system.base_mva,
        vm_min_pu=_limit(buses.optional("min_vm_pu"), 0.95),
        vm_max_pu=_limit(buses.optional("max_vm_pu"), 1.05),
        bus_ids=tuple(map(str, buses.index)),
        base_kv=system.base_kv,
        xy=np.array([_point(cell) for cell in network["bus"].get("geo", [None] * count)]),
        split_phase=np.zeros(count, bool),
        node_bus=np.arange(count).repeat(3),
        node_phase=np.tile([1, 2, 3], count),
        voltage=np.zeros(3 * count, complex),
        branches=elements,
        length_km=np.r_[lines.numbers("length_km"), others],
        is_switch=np.array([label.startswith("switch") for label in elements.ids]),
        grounding=np.zeros(len(elements.node), complex),
        windings=_windings(trafos, len(lines)),
        shunts=_shunts(Table(network, "shunt", source), system),
        sources=sources,
        emf=emf,
        connections=_connections([Table(network, kind, source) for kind in _INJECTORS], system),
    )
    return replace(circuit, voltage=_solved(circuit, source))


def _nodes(buses: Any) -> Integers:
    return np.asarray(3 * np.asarray(buses)[..., None] + np.arange(3)).ravel()


def _in_phases(sequences: Any) -> Complexes:
    """From (3 sequences, ports, ports) to the matrix over each port's three phases."""
    return np.asarray(sum(map(np.kron, sequences, _PROJECTORS)))


def _limit(values: Floats, default: float) -> float:
    stated = values[(values > 0) & (values < 2)]
    return float(np.median(stated)) if len(stated) else default


def _point(geo: object) -> tuple[float, float]:
    with suppress(TypeError, ValueError, KeyError):
        x, y = json.loads(str(geo))["coordinates"]
        return float(x), float(y)
    return np.nan, np.nan


def _branches(system: System, lines: Table, trafos: Table) -> Elements:
    switches, rows = branches.bus_switches(system), []
    for part, zero in (
        (branches.lines(lines, system), _line_zero(lines, system)),
        (branches.transformers(trafos, system), _transformer_zero(trafos, system)),
        (switches, None),
    ):
        for at, label in enumerate(part.branch_ids):
            ends = part.whole.ends[at]
            per_mva = 1 / np.outer(system.base_kv[ends], system.base_kv[ends])
            positive = part.whole.admittance[at] * system.base_mva * per_mva
            sequences = np.array([positive if zero is None else zero[at], positive, positive.T])
            if not positive[0, 1]:
                sequences += _IDEAL_MVA * per_mva * [[1, -1], [-1, 1]]
            # An end that is switched off has been looped back to the other.
            connected = np.repeat(ends == [part.from_bus[at], part.to_bus[at]], 3)
            on = part.in_service[at] & (system.buses.in_service[ends].repeat(3) | ~connected).all()
            rows.append((label, on, _nodes(ends), _TERMINALS, connected, _in_phases(sequences)))
    return Elements.of(rows)


def _line_zero(table: Table, system: System) -> Complexes:
    """(lines, 2, 2), in siemens."""
    length, parallel = table.numbers("length_km"), table.positive("parallel", 1.0)
    ohms = _zero_sequence(table, "r0_ohm_per_km") + 1j * _zero_sequence(table, "x0_ohm_per_km")
    shunt = 1e-9j * np.pi * system.f_hz * _zero_sequence(table, "c0_nf_per_km") * length * parallel
    return two_ports(ohms * length / parallel, shunt, shunt, np.ones(len(table)))


def _zero_sequence(table: Table, column: str) -> Floats:
    table.refuse(
        table.in_service & np.isnan(table.optional(column)),
        f"a three-phase network needs {column}, as runpp_3ph does. Give it a value.",
    )
    return np.nan_to_num(table.optional(column), nan=1.0)


def _transformer_zero(table: Table, system: System) -> Complexes:
    """(transformers, 2, 2), in siemens: a T of z_hv, z_lv and z_m, on the low voltage side."""
    groups = ("Dyn", "YNyn", "Yzn", "Yy", "Yd", "Dy", "Dd")
    dyn, ynyn, yzn, *unearthed = (table.equals("vector_group", g, g.lower()) for g in groups)
    earthed = dyn | ynyn | yzn
    table.refuse(
        table.in_service & ~earthed & ~np.any(unearthed, axis=0),
        f"vector_group must be one of {', '.join(groups)}, with the shift in shift_degree.",
    )
    for column in ("xn_ohm", "rn_ohm"):
        table.refuse(
            table.in_service & (table.numbers(column, 0.0) != 0),
            f"{column} is not modelled. Put three times it into the zero-sequence impedance.",
        )

    def stated(column: str) -> Floats:
        values = table.optional(column)
        table.refuse(
            table.in_service & earthed & np.isnan(values),
            f"a three-phase network needs {column}, as runpp_3ph does. Give it a value.",
        )
        return np.nan_to_num(values, nan=0.5)

    (hv_kv, lv_kv), shift_deg = _tapped(table)
    ohms = lv_kv**2 / table.positive("sn_mva") / table.positive("parallel", 1.0)
    whole, resistive = (
        np.where(
            stated(f"{k}0_percent") == 0, table.numbers(f"{k}_percent"), stated(f"{k}0_percent")
        )
        * ohms
        / 100
        for k in ("vk", "vkr")
    )
    table.refuse(table.in_service & (resistive > whole), "vk0_percent is under vkr0_percent.")
    leakage = resistive + 1j * np.sqrt(np.abs(whole**2 - resistive**2))
    z_m = whole * stated("mag0_percent") / 100 * np.exp(1j * np.arctan2(1, stated("mag0_rx")))
    z_hv = leakage * stated("si0_hv_partial")
    z_lv = leakage - z_hv
    products = z_hv * z_lv + z_m * leakage
    table.refuse(table.in_service & (products == 0), "its zero-sequence impedance is zero.")
    y_hv, y_lv, y_across = np.array([z_lv, z_hv, z_m]) / np.where(products == 0, 1, products)
    ratio = hv_kv / lv_kv * np.exp(1j * np.radians(shift_deg))
    # pandapower's own rule for a zigzag, which scales with the network's MVA base.
    zigzag = 1.1547 * system.base_mva * (y_lv + y_hv * y_across / (y_hv + y_across))
    zero = two_ports(1 / y_across, y_hv, y_lv, ratio) * ynyn[:, None, None]
    zero[:, 1, 1] += np.select([dyn, yzn, ynyn], [y_lv + y_across, zigzag, 0], _ANTIFLOAT / ohms)
    return zero


def _windings(table: Table, first_branch: int) -> Windings:
    """A changer that also turns the phase is a fixed part of its transformer."""
    now, least, most, neutral = (
        table.optional(f"tap_{key}") for key in ("pos", "min", "max", "neutral")
    )
    sizes, turns = branches.tap_effect(table, "tap", np.array([now, least, most]))
    moves = (most > least) & np.isfinite(neutral) & ~turns.any(axis=0) & (sizes[1] != sizes[2])
    on_lv = table.equals("tap_side", "lv")
    changer = np.column_stack([~on_lv, on_lv])
    stepped = changer & (moves & table.equals("tap_side", "hv", "lv"))[:, None]

    def tapped(values: Floats, fixed: float) -> Any:
        return np.where(stepped, values[:, None], fixed).ravel()

    delta = [table.equals("vector_group", *g) for g in (("Dyn", "Dy", "Dd"), ("Yd", "Dd"))]
    return Windings(
        branch=first_branch + np.arange(len(table)).repeat(2),
        terminal=np.tile([0, 1], len(table)),
        is_delta=np.column_stack(delta).ravel(),
        rated_kv=np.column_stack([table.positive("vn_hv_kv"), table.positive("vn_lv_kv")]).ravel(),
        rated_kva=1e3 * table.positive("sn_mva").repeat(2),
        tap=tapped(sizes[0], 1),
        min_tap=tapped(sizes[1], 1),
        max_tap=tapped(sizes[2], 1),
        steps=tapped(most - least, 0),
        has_changer=changer.ravel(),
        regulated=np.zeros(2 * len(table), bool),
        middle=tapped((most + least) / 2, 0),
    )


def _shunts(table: Table, system: System) -> Elements:
    """Each step of each shunt, as an earthed wye."""
    buses, rows = table.positions("bus", system.buses), []
    siemens = _step_mva(table, system) / system.base_kv[buses] ** 2
    step = table.numbers("step", 1.0)
    table.refuse((step != step.round()) | (step < 0), "step must be a whole number.")
    most = np.fmax(table.optional("max_step"), step).astype(int)
    for at, label in enumerate(map(str, table.index)):
        primitive = siemens[at] * np.eye(3)
        for k in range(most[at]):
            on = table.in_service[at] and k < step[at]
            rows.append((label, on, _nodes(buses[at]), [0] * 3, [True] * 3, primitive))
    return Elements.of(rows)


def _sources(table: Table, system: System, source: str) -> tuple[Elements, Complexes]:
    """An external grid holds its positive sequence, and has impedance only in the other two."""
    buses = table.positions("bus", system.buses)
    on = np.flatnonzero(table.in_service & system.buses.in_service[buses])
    if not len(on):
        raise GridError(f"{source} has no ext_grid in service, which a three-phase network needs.")
    mva, rx, x0x, r0x0 = (
        _zero_sequence(table, f"{key}_max{unit}")
        for key, unit in (("s_sc", "_mva"), ("rx", ""), ("x0x", ""), ("r0x0", ""))
    )
    table.refuse(table.in_service & ~(mva * x0x > 0), "s_sc_max_mva and x0x_max must be above 0.")
    kv = system.base_kv[buses]
    phasor = table.positive("vm_pu") * np.exp(1j * np.radians(table.numbers("va_degree", 0.0)))
    rows = []
    for at in on:
        x = _VOLTAGE_FACTOR / mva[at] / np.hypot(1, rx[at])
        per_mva = [x * x0x[at] * (r0x0[at] + 1j), 1j / _IDEAL_MVA, x * (rx[at] + 1j)]
        primitive = _in_phases(1 / np.reshape(per_mva, (3, 1, 1)) / kv[at] ** 2)
        rows.append((table.ids[at], True, _nodes(buses[at]), [0] * 3, [True] * 3, primitive))
    return Elements.of(rows), np.outer((phasor * kv * 1e3 / np.sqrt(3))[on], _PHASORS[1]).ravel()


def _connections(tables: list[Table], system: System) -> Connections:
    """All draw constant power. A phase that is given none has no connection, unless all are so."""
    rows = []
    for table in tables:
        if table.kind in _ASYMMETRIC:
            parts = [table.numbers(f"p_{k}_mw") + 1j * table.numbers(f"q_{k}_mvar") for k in "abc"]
        else:
            parts = [(table.numbers("p_mw") + 1j * table.numbers("q_mvar")) / 3] * 3
        power, buses = np.column_stack(parts), table.positions("bus", system.buses)
        kind = Injector.GENERATOR if table.kind.endswith("sgen") else Injector.LOAD
        scale = table.numbers("scaling", 1.0) * (1e6 if kind == Injector.LOAD else -1e6)
        is_delta, used = table.equals("type", "delta"), (power != 0) | ~power.any(1, keepdims=True)
        for at, phase in np.argwhere(used & table.in_service[:, None]):
            nodes, volts = _nodes(buses[at]), 1e3 * system.base_kv[buses[at]]
            pair = (nodes[phase], nodes[(phase + 1) % 3] if is_delta[at] else GROUND)
            rated = volts if is_delta[at] else volts / np.sqrt(3)
            name = f"{table.kind}.{table.index[at]}"
            rows.append((name, kind, pair, power[at, phase] * scale[at], rated))
    names, kinds, pairs, powers, rated_v = list(zip(*rows, strict=True)) or [()] * 5
    count, (least, most) = len(rows), (0.25, 2.0)
    return Connections(
        names=names,
        kind=np.array(kinds),
        nodes=np.reshape(pairs, (count, 2)),
        power=np.array(powers),
        rated_v=np.array(rated_v),
        limits=np.tile([0, least, most], (count, 1)),
        shares=np.tile([1.0, 0, 0], (count, 2, 1)),
        exponents=np.zeros((count, 2, 3)),
        below=np.full((count, 2), 1 / least),
        above=np.full((count, 2), most**-2),
    )


def _solved(circuit: Circuit, source: str) -> Complexes:
    """The fixed point V = Y⁻¹ I(V) on the nodes that have supply, from no load."""
    admittance = circuit.admittance()
    admittance.eliminate_zeros()
    island = components(np.column_stack(admittance.nonzero()), len(circuit.node_bus))
    live = np.flatnonzero(np.isin(island, island[circuit.sources.node]))
    factors = splu(admittance[live][:, live].tocsc())
    voltage = np.zeros(len(island), complex)
    for _ in range(500):
        before, voltage[live] = voltage[live], factors.solve(circuit.injected(voltage)[live])
        if np.abs((voltage[live] - before) / circuit.base_v[live]).max() < 1e-10:
            loads = circuit.connections
            across = np.abs(loads.across(voltage)) / loads.rated_v
            if ((across == 0) | (across > loads.limits[:, 1])).all():
                return voltage
            break
    raise GridError(f"{source}: the three-phase power flow has no solution. Check the loads.")
