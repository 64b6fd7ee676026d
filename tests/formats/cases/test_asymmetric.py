"""pandapower's three-phase networks, against its own ``runpp_3ph``."""

from dataclasses import replace

import numpy as np
import pytest

import mlse
from mlse.formats.cases.pandapower.asymmetric import is_asymmetric, pandapower_circuit
from mlse.formats.cases.pandapower.network import stored_network

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore")


def village(group="Dyn", shift=150, side="hv"):
    net = pp.create_empty_network(sn_mva=2.0)
    mv, lv, a, b, c, dead = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4, 0.4, 0.4))
    pp.create_ext_grid(net, mv, 1.02, 10, s_sc_max_mva=40, rx_max=0.2, r0x0_max=0.3, x0x_max=1.5)
    pp.create_transformer_from_parameters(
        *(net, mv, lv, 0.4, 20.5, 0.41, 1.2, 5, 1.0, 0.4, shift),
        **{"tap_side": side, "tap_min": 1, "tap_neutral": 2, "tap_max": 6, "tap_pos": 4},
        **{"tap_step_percent": 1.5, "tap_changer_type": "Ratio", "vector_group": group},
        **{"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 300, "mag0_rx": 0.2},
        si0_hv_partial=0.8,
    )
    zero = {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 400}
    for ends in ((lv, a), (a, b), (lv, b), (b, dead)):
        pp.create_line_from_parameters(net, *ends, 0.2, 0.2, 0.08, 800, 0.3, **zero)
    pp.create_switch(net, b, 2, "l", closed=False)
    pp.create_switch(net, b, 3, "l", closed=False)
    pp.create_switch(net, b, c, "b")
    pp.create_asymmetric_load(net, a, 0.02, 0.005, 0, 0.004, 0.001, 0, scaling=0.9)
    pp.create_asymmetric_load(net, c, 0.01, 0, 0.02, 0.002, 0, 0.003, type="delta")
    pp.create_asymmetric_sgen(net, b, 0, 0.008, 0)
    pp.create_load(net, b, 0.015, 0.005)
    pp.create_shunt(net, a, -0.005, step=2, max_step=3)
    return net


def solved(net):
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    result = net.res_bus_3ph
    size, angle = (result[[q.format(k) for k in "abc"]] for q in ("vm_{}_pu", "va_{}_degree"))
    return np.nan_to_num(size.to_numpy() * np.exp(1j * np.radians(angle.to_numpy()))).ravel()


@pytest.mark.parametrize(
    "arguments", [("Dyn", 150, "hv"), ("YNyn", 0, "lv"), ("Yzn", 150, "hv")], ids=str
)
def test_the_voltages_are_those_of_runpp_3ph(arguments):
    net = village(*arguments)
    circuit = pandapower_circuit(stored_network(pp.to_json(net), "net.json"), "net", "net.json")
    assert np.abs(circuit.voltage / circuit.base_v - solved(net)).max() < 1e-6
    assert circuit.branches.closed.tolist() == [True, True, False, False, True, True]


def test_the_european_feeder_has_its_55_customers_and_its_voltages():
    from pandapower.networks import ieee_european_lv_asymmetric

    net = ieee_european_lv_asymmetric()
    # runpp_3ph's tolerances are in per unit, and on the network's 100 MVA it stops 6e-6 short.
    net.sn_mva = 0.1
    circuit = pandapower_circuit(net, "lv", "lv")
    assert is_asymmetric(net)
    assert len(set(circuit.connections.names)) == 55
    assert np.isfinite(circuit.xy).all()
    assert np.abs(circuit.voltage / circuit.base_v - solved(net)).max() < 1e-6


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_tap_position_is_pandapowers(side):
    net = village(side=side)
    circuit = pandapower_circuit(net, "net", "net")
    windings = circuit.windings
    taps = np.where(windings.has_changer, windings.neutral + 6 * windings.step, windings.tap)
    moved = replace(circuit, branches=replace(circuit.branches, entries=circuit.entries_at(taps)))
    net.trafo["tap_pos"] = 6
    wanted = pandapower_circuit(net, "net", "net")
    assert np.allclose(moved.branches.entries, wanted.branches.entries, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_gen(net, 2, 0.01), "gen 0: .*not modelled in three phases"),
        (lambda net: net.line.pop("r0_ohm_per_km"), "line 0, 1, 2, 3: .*needs r0_ohm_per_km"),
        (lambda net: net.trafo.pop("vector_group"), "trafo 0: vector_group must be"),
        (lambda net: net.ext_grid.pop("x0x_max"), "ext_grid 0: .*needs x0x_max"),
        (lambda net: pp.create_load(net, 3, 50), "no solution"),
    ],
)
def test_what_cannot_be_read_is_named(change, message):
    net = village()
    change(net)
    with pytest.raises(mlse.Error, match=message):
        pandapower_circuit(net, "net", "net")
