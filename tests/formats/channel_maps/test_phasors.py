import numpy as np
import pytest

import mlse
from mlse.core.recording import Signal

ROOT_3 = np.sqrt(3)
READINGS = """
voltage = { column = "vm", unit = "kV" }
voltage_angle = { column = "va", unit = "deg" }
current = { column = "im", unit = "A" }
current_angle = { column = "ia", unit = "deg" }
base_kv = 345
measured = "phase-to-ground"
"""
COLUMNS = {"vm": 200.0, "va": 10.0, "im": 1000.0, "ia": -20.0}


def noisy(text):
    text = text.replace('"kV"', '"kV", noise = 0.4').replace('"A"', '"A", noise_percent = 0.5')
    return text.replace('"deg"', '"deg", noise = 0.1')


@pytest.mark.parametrize(("shift", "tap_position"), [(0, 0), (30, 2), (-150, -3)])
def test_the_high_side_is_referred_to_pandapowers_terminals(mapped, shift, tap_position):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 345), pp.create_bus(net, 21)
    pp.create_ext_grid(net, high, vm_pu=1.02, va_degree=12)
    pp.create_sgen(net, low, p_mw=480, q_mvar=130)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.25, "tap_pos": tap_position}
    pp.create_transformer_from_parameters(
        net, high, low, 600, 345, 22, 0.3, 14, 0, 0, shift, tap_changer_type="Ratio", **tap
    )
    pp.runpp(net, calculate_voltage_angles=True, init="dc", numba=False, tolerance_mva=1e-9)
    flow, terminal = net.res_trafo.iloc[0], net.res_bus.iloc[low]
    into_transformer = 12 - np.degrees(np.arctan2(flow.q_hv_mvar, flow.p_hv_mw))
    columns = {"vm": 1.02 * 345 / ROOT_3, "va": 12.0, "im": flow.i_hv_ka * 1e3}
    text = f"""[pmu.gen.G]{READINGS}reverse_current = true
    [pmu.gen.G.transformer]
    mva = 600
    r_pu = 0.003
    x_pu = {np.sqrt(0.14**2 - 0.003**2)}
    tap = {1 + 0.0125 * tap_position}
    low_tap = {22 / 21}
    shift_deg = {shift}"""
    row = mapped(text, columns | {"ia": into_transformer}).table.iloc[0]
    expected = [terminal.vm_pu, terminal.va_degree, 480, 130]
    np.testing.assert_allclose(row.iloc[1:], expected, rtol=1e-7)


def test_a_branch_end_gives_its_current_or_its_power_but_not_both(mapped):
    text = f"base_mva = 100\n[pmu.branch.7.to]{READINGS}bus = 5\n"
    voltage = {"time": 0, "bus.5.vm_pu": 200 * ROOT_3 / 345, "bus.5.va_deg": 10}
    current = {"branch.7.im_to_pu": 1000 / 167.3479, "branch.7.ia_to_deg": -20}
    power = {"branch.7.p_to_mw": 600 * ROOT_3 / 2, "branch.7.q_to_mvar": 300}
    assert mapped(text, COLUMNS).table.iloc[0].to_dict() == pytest.approx(voltage | current)
    found = mapped(text + 'flow = "power"', COLUMNS).table.iloc[0].to_dict()
    assert found == pytest.approx(voltage | power)
    both = mapped(text + '[channels]\nbranch.7.p_to_mw = "p"', COLUMNS | {"p": 519.6})
    assert "count it twice" in both.notes[0]
    with pytest.raises(mlse.Error, match=r"both \[pmu.branch.7.to\] and 'bus.5.vm_pu' give"):
        mapped(text + '[channels]\nbus.5.vm_pu = "p"', COLUMNS | {"p": 1.0})


def three_phases(text, voltages, currents):
    columns = {}
    for name, phasors in (("v", voltages), ("i", currents)):
        for phase, phasor in zip("abc", phasors, strict=True):
            columns[f"{name}m{phase}"] = np.abs(phasor)
            columns[f"{name}a{phase}"] = np.angle(phasor, deg=True)
    for name in COLUMNS:
        text = text.replace(f'"{name}"', str([name + phase for phase in "abc"]))
    return text, columns


TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
VOLTAGES = 200 * np.exp(1j * np.radians(10)) * TURNS
CURRENTS = 1000 * np.exp(1j * np.radians(-20)) * TURNS


@pytest.mark.parametrize("measured", ["phase-to-ground", "line-to-line"])
def test_three_phases_give_their_positive_sequence(mapped, measured):
    unbalanced = VOLTAGES + 5j * TURNS.conj() + 3
    if measured == "line-to-line":
        unbalanced = unbalanced - np.roll(unbalanced, -1)
    text = f"[pmu.bus.1]{READINGS}"
    found = mapped(*three_phases(text.replace("phase-to-ground", measured), unbalanced, CURRENTS))
    np.testing.assert_allclose(found.table, mapped(text, COLUMNS).table)


def test_phases_out_of_order_are_refused(mapped):
    with pytest.raises(mlse.Error, match="little positive sequence"):
        mapped(*three_phases(f"[pmu.bus.1]{READINGS}", VOLTAGES[::-1], CURRENTS))
    swapped = mapped(*three_phases(f"[pmu.bus.1]{READINGS}", VOLTAGES, CURRENTS[::-1]))
    assert "three currents have little" in swapped.notes[0]
    signals = {"vm": Signal(phase="A"), "im": Signal(phase="B")}
    with pytest.raises(mlse.Error, match="voltage is of phase A, but the current of B"):
        mapped(f"[pmu.bus.1]{READINGS}", COLUMNS, signals)


@pytest.mark.parametrize("phases", [1, 3])
def test_error_bars_match_the_scatter_of_noisy_readings(mapped, phases):
    text = f"[pmu.gen.G]{noisy(READINGS)}transformer = {{ mva = 700, x_pu = 0.15, shift_deg = 30 }}"
    text, clean = three_phases(text, VOLTAGES, CURRENTS) if phases == 3 else (text, COLUMNS)
    rng, noise = np.random.default_rng(1), {"vm": 0.4, "im": 5.0, "va": 0.1, "ia": 0.1}
    columns = {name: rng.normal(cell, noise[name[:2]], 20_000) for name, cell in clean.items()}
    table = mapped(text, columns).table
    for quantity in ("vm_pu", "va_deg", "p_mw", "q_mvar"):
        channel = f"gen.G.{quantity}"
        assert table[f"{channel}.std"].mean() == pytest.approx(table[channel].std(), rel=0.02)


def test_a_dropout_empties_only_what_depends_on_it(mapped):
    text = f'missing = [-1]\n[pmu.gen.G]{READINGS}frequency = {{ column = "f", missing = 0 }}'
    columns = {name: [cell] * 3 for name, cell in COLUMNS.items()}
    columns |= {"im": [-1.0, 1000, 1000], "va": [10, np.nan, 10], "f": [60, 60, 0.0]}
    empty = mapped(text, columns).table.isna().to_numpy(int)[:, 1:]
    assert empty.tolist() == [[0, 0, 1, 1, 0], [0, 1, 1, 1, 0], [0, 0, 0, 0, 1]]


def test_a_machine_that_takes_in_power_is_pointed_out(mapped):
    found = mapped(f"[pmu.gen.G]{READINGS}reverse_current = true", COLUMNS)
    assert "takes in 519.6 MW" in found.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"[pmu.gen.G]{READINGS}".replace('{ column = "va", unit = "deg" }', '"va"'), "no unit"),
        (f"[pmu.gen.G]{READINGS}".replace('"kV"', '"kV", noise = 1'), "noise of every"),
        (f"[pmu.gen.G]{READINGS}".replace('"A"', '"pu"'), "base_mva"),
        (f"[pmu.node.N]{READINGS}", "no current"),
        (f"[pmu.branch.1.to]{READINGS}", "bus at this end"),
        (f"[pmu.branch.1.to]{READINGS}bus = 1", "base_mva"),
        (f"[pmu.bus.1]{READINGS}transformer = {{ mva = 1, x_pu = 0.1 }}", "only to a gen"),
    ],
)
def test_an_incomplete_table_is_refused(mapped, text, message):
    with pytest.raises(mlse.Error, match=message):
        mapped(text, COLUMNS)
