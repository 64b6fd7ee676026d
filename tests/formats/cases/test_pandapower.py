import copy
import json
import sys
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.estimation import estimate
from pandapower.estimation.util import add_virtual_meas_from_loadflow

import mlse
from mlse.core.errors import GridError
from mlse.formats.cases import read_grid
from mlse.grid.channels import channel_values
from mlse.grid.power_flow import solve_power_flow
from mlse.grid.switching import in_state

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def original():
    """Every element that is modelled, under labels that are not positions."""
    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for label, kv in {50: 110, 4: 110, 31: 20, 8: 20, 9: 20, 70: 20, 2: 20, 11: 20}.items():
        pp.create_bus(net, kv, index=label, in_service=label != 11)
    pp.create_ext_grid(net, 50, vm_pu=1.02, va_degree=12)
    line = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.3, "c_nf_per_km": 250, "max_i_ka": 1}
    for label, ends in {3: (50, 4), 1: (31, 8), 7: (9, 70), 5: (31, 70), 6: (8, 70)}.items():
        pp.create_line_from_parameters(net, *ends, 4, index=label, g_us_per_km=2, **line)
    pp.create_line_from_parameters(net, 8, 11, 3, index=20, **line)
    pp.create_line_from_parameters(net, 8, 31, 3, index=21, in_service=False, **line)
    net.line.loc[1, "parallel"] = 2
    for label in (3, 0):
        pp.create_transformer_from_parameters(
            net, 4, 31, 25, 115, 21, 0.4, 11, 30, 0.6, 150, index=label, tap_side="hv",
            tap_neutral=1, tap_pos=-1, tap_step_percent=1.5, tap_changer_type="Ratio",
        )  # fmt: skip
    net.trafo.loc[3, "parallel"] = 2
    pp.create_impedance(net, 70, 31, 0.1, 0.3, 10, bf_pu=0.01, gt_pu=0.002, index=4)
    pp.create_switch(net, 8, 9, "b", index=3)
    pp.create_switch(net, 31, 9, "b", closed=False, index=4)
    pp.create_switch(net, 70, 2, "b", z_ohm=0.5, index=5)
    pp.create_switch(net, 70, 5, "l", closed=False, index=6)
    pp.create_switch(net, 8, 6, "l", closed=False, index=7)
    pp.create_switch(net, 31, 1, "l", index=8)
    pp.create_load(net, 9, 6, 2, scaling=0.8)
    pp.create_load(net, 9, 1, 0.5)
    pp.create_load(net, 8, 50, 0, in_service=False)
    pp.create_sgen(net, 70, 1, -0.3, scaling=0.5)
    pp.create_storage(net, 70, 0.7, 10, q_mvar=0.1)
    pp.create_gen(net, 2, 2, vm_pu=1.03, scaling=0.9)
    pp.create_shunt(net, 8, -0.5, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def assert_matches_runpp(net, grid=None):
    grid = grid or read_grid(net)
    state = solve_power_flow(grid)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    buses = net.res_bus.loc[[int(label) for label in grid.bus_ids[: len(net.bus)]]]
    expected = (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy()
    np.testing.assert_allclose(state.voltages[: len(buses)], expected, rtol=0, atol=1e-8)
    flows = {
        f"branch.{kind}-{label}.{power}_{end}_{unit}": value
        for kind, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv")))
        for end, side in zip(("from", "to"), sides, strict=True)
        for power, unit in (("p", "mw"), ("q", "mvar"))
        for label, value in net[f"res_{kind}"][f"{power}_{side}_{unit}"].dropna().items()
    }
    flows |= {
        f"branch.trafo3w-{label}-{side}.{power}_{end}_{unit}": value
        for side, end in (("hv", "from"), ("mv", "to"), ("lv", "to"))
        for power, unit in (("p", "mw"), ("q", "mvar"))
        for label, value in net.res_trafo3w[f"{power}_{side}_{unit}"].dropna().items()
        if net.trafo3w.in_service[label]
    }
    # pandapower gives a dead branch zero flow.
    found = np.nan_to_num(channel_values(grid, state, list(flows)))
    np.testing.assert_allclose(found, list(flows.values()), rtol=0, atol=1e-5)


def test_ids_and_links(net):
    grid = read_grid(net)
    assert grid.bus_ids == ("50", "4", "31", "8", "9", "70", "2", "11")
    assert grid.branch_ids[0] == "line-3"
    assert grid.branch_ids[7:] == (
        "trafo-3", "trafo-0", "impedance-4", "switch-3", "switch-4", "switch-5",
    )  # fmt: skip
    assert np.array(grid.branch_ids)[grid.is_link].tolist() == ["switch-3"]
    assert grid.bus_ids[grid.from_bus[7]] == "4"
    assert np.array(grid.bus_ids)[grid.injects].tolist() == ["50", "8", "9", "70", "2"]
    assert_matches_runpp(net)


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    ("kind", "percent", "degrees"),
    [("Ratio", 2, 0), ("Symmetrical", 2, 60), ("Ideal", 0, 1.5), ("Ideal", 2, 0), (None, 2, 0)],
)
def test_tap_changers(net, side, kind, percent, degrees):
    columns = ["tap_side", "tap_changer_type", "tap_step_percent", "tap_step_degree"]
    net.trafo.loc[0, columns] = side, kind, percent, degrees
    assert_matches_runpp(net)


@pytest.mark.parametrize("shifter", [False, True])
def test_the_tap_changers_of_pandapower_2(net, shifter):
    old = copy.deepcopy(net)
    old.trafo = old.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=shifter)
    net.trafo["tap_changer_type"] = "Ideal" if shifter else "Ratio"
    assert_matches_runpp(net, read_grid(old))


def test_a_second_tap_changer_and_an_uneven_leakage(net):
    net.trafo = net.trafo.assign(
        tap2_side="lv", tap2_pos=[1.0, 2.0], tap2_neutral=0.0, tap2_step_percent=1.0,
        tap2_step_degree=0.0, tap2_changer_type="Ratio", leakage_reactance_ratio_hv=0.2,
    )  # fmt: skip
    assert_matches_runpp(net)


@pytest.mark.parametrize("buses", [[4], [31], [4, 31]])
def test_open_transformer_switches(net, buses):
    for bus in buses:
        pp.create_switch(net, bus, 0, "t", closed=False)
    assert_matches_runpp(net)


def test_an_open_switch_parts_the_grid(net):
    net.impedance["in_service"] = net.gen["in_service"] = False
    pp.create_switch(net, 9, 7, "l", closed=False)
    assert len(set(read_grid(net).islands)) == 3
    assert_matches_runpp(net)


def test_a_slack_generator(net):
    net.ext_grid["in_service"], net.gen["slack"] = False, True
    assert_matches_runpp(net)


@pytest.mark.parametrize(
    "option",
    [{"trafo_model": "pi"}, {"switch_rx_ratio": 0.5}, {"neglect_open_switch_branches": True}],
)
def test_stored_options_are_followed(net, option):
    pp.set_user_pf_options(net, **option)
    assert_matches_runpp(net)


@pytest.mark.parametrize(
    "name", ["example_simple", "create_cigre_network_mv", "mv_oberrhein", "case118", "case300"]
)
def test_pandapowers_own_networks(name, monkeypatch):
    # This builder ends with a power flow, for which pandapower would compile its own kernels.
    builder = sys.modules[pandapower.networks.mv_oberrhein.__module__]
    monkeypatch.setattr(builder, "runpp", partial(pp.runpp, numba=False))
    assert_matches_runpp(getattr(pandapower.networks, name)())


def test_the_flows_of_runpp_give_back_its_voltages_with_ends_open(net):
    pp.create_switch(net, 31, 0, "t", closed=False)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    buses = net.res_bus.drop(11)
    frame = {"time": 0.0, **{f"bus.{bus}.vm_pu": vm for bus, vm in buses.vm_pu.items()}}
    frame |= {"bus.2.p_mw": -buses.p_mw[2], "bus.2.q_mvar": -buses.q_mvar[2]}
    for kind, side in (("line", "from"), ("trafo", "hv")):
        for label, row in net[f"res_{kind}"].dropna(subset=f"p_{side}_mw").iterrows():
            frame[f"branch.{kind}-{label}.p_from_mw"] = row[f"p_{side}_mw"]
            frame[f"branch.{kind}-{label}.q_from_mvar"] = row[f"q_{side}_mvar"]
    estimate = mlse.estimator("wls", grid=net).estimate(pd.DataFrame([frame]))
    assert list(estimate.rejected) == [""]
    angles = estimate.values[[f"bus.{bus}.va_deg" for bus in buses.index]].iloc[0].to_numpy()
    assert (angles - buses.va_degree.to_numpy() + 180) % 360 == pytest.approx(180, abs=1e-6)


def test_the_callers_network_is_not_changed(net, original):
    grid = read_grid(net)
    assert net.keys() == original.keys()
    for key, table in original.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], table)
    net.bus["vn_kv"] *= 2
    assert grid.base_kv[0] == 110


def test_json_is_read_and_no_class_that_it_names_is_called(net, tmp_path):
    document, mark = json.loads(pp.to_json(net)), tmp_path / "made"
    document["_object"]["extra"] = {"_module": "os", "_class": "mkdir", "_object": str(mark)}
    (tmp_path / "net.json").write_text(json.dumps(document), "utf-16")
    assert_matches_runpp(net, read_grid(tmp_path / "net.json"))
    assert not mark.exists()


@pytest.fixture
def three(net):
    """With a three-winding transformer in a loop, and one that is idle."""
    pp.create_bus(net, 10, index=12)
    pp.create_load(net, 12, 4, 1)
    for label in (6, 2):
        pp.create_transformer3w_from_parameters(
            net, 4, 8, 12, 112, 21, 10.4, 63, 25, 38, 10, 6, 9, 0.28, 0.32, 0.35, 35, 0.9, 150, 30,
            tap_side="hv", tap_step_percent=1.2, tap_step_degree=0, tap_pos=3, tap_neutral=1,
            tap_min=-2, tap_max=4, tap_changer_type="Ratio", index=label, in_service=label == 6,
        )  # fmt: skip
    pp.create_switch(net, 12, 2, "t3", closed=False)
    return net


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("at_star", "degrees"), [(False, 20), (True, 20), (True, np.nan)])
def test_three_windings(three, side, at_star, degrees):
    three.trafo3w = three.trafo3w.assign(
        tap_side=side, tap_at_star_point=at_star, tap_step_degree=degrees
    )
    pp.set_user_pf_options(three, trafo3w_losses="star" if at_star else side)
    assert read_grid(three).bus_ids[-2:] == ("12", "trafo3w-6")
    assert_matches_runpp(three)


@pytest.mark.parametrize(("bus", "side"), [(4, "hv"), (8, "mv"), (12, "lv")])
def test_a_scan_operates_three_windings_as_the_tables_would(three, bus, side):
    three.trafo3w["tap_side"] = side
    switch = pp.create_switch(three, bus, 6, "t3")
    grid = read_grid(three)
    three.trafo3w["tap_pos"] = -1
    assert_matches_runpp(three, in_state(grid, ((f"branch.trafo3w-6-{side}.tap", -1.0),)))
    three.trafo3w["tap_pos"], three.switch.loc[switch, "closed"] = 3, False
    assert_matches_runpp(three, in_state(grid, ((f"switch.{switch}.closed", 0.0),)))
    assert_matches_runpp(three)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_dependency_tables(three, side, tmp_path):
    steps = np.arange(-2, 5)
    table = {"step": steps, "voltage_ratio": 1 + steps**3 / 900, "angle_deg": steps / 7}
    for winding, vk in {"": 11, "_hv": 10, "_mv": 7, "_lv": 9}.items():
        table |= {f"vk{winding}_percent": vk + steps / 3, f"vkr{winding}_percent": 0.4 + steps / 50}
    three["trafo_characteristic_table"] = pd.DataFrame(table).assign(id_characteristic=5)
    three["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 1, "step": [1, 2], "p_mw": [0, 0.1], "q_mvar": [-1, -3]}
    )
    columns = ["tap_dependency_table", "id_characteristic_table", "tap_side"]
    three.trafo.loc[0, columns] = three.trafo3w.loc[6, columns] = True, 5, side
    three.shunt.loc[0, ["step_dependency_table", "id_characteristic_table"]] = True, 1
    pp.to_json(three, str(tmp_path / "net.json"))
    assert_matches_runpp(three, read_grid(tmp_path / "net.json"))
    three.trafo.loc[0, ["tap_min", "tap_max"]] = -2, 4
    grid, moves = (
        read_grid(three),
        (("branch.trafo-0.tap", 4), (f"branch.trafo3w-6-{side}.tap", -2)),
    )
    three.trafo.loc[0, "tap_pos"], three.trafo3w.loc[6, "tap_pos"] = 4, -2
    pp.runpp(three, numba=False, tolerance_mva=1e-9)
    found = np.abs(solve_power_flow(in_state(grid, moves)).voltages[:-1])
    np.testing.assert_allclose(found, three.res_bus.vm_pu[three.bus.index], rtol=0, atol=1e-7)
    three.trafo3w.loc[6, "tap_pos"] = 9
    with pytest.raises(GridError, match="trafo3w 6: trafo_characteristic_table has no vk_hv"):
        read_grid(three)


@pytest.mark.parametrize("sent_mw", [3, -3])
def test_wards_motors_and_dc_lines(net, sent_mw):
    if sent_mw < 0 and pp.__version__.startswith("3.1."):
        pytest.skip("its runpp takes a reversed DC line's losses otherwise")
    pp.create_ward(net, 8, 1, 0.4, 0.3, -0.2)
    pp.create_xward(net, 31, 0.5, 0.2, 0.1, 0.3, 1, 9, 1.01)
    pp.create_motor(net, 70, 0.8, 0.85, efficiency_percent=93, loading_percent=70, scaling=0.9)
    pp.create_dcline(net, 4, 8, sent_mw, 2, 0.1, 1.019, 1.04)
    grid = read_grid(net)
    assert len(grid.bus_ids) == len(net.bus) and grid.injects[:-1].all()
    assert_matches_runpp(net, grid)


def test_measurements_give_runpps_voltages_and_pandapowers_estimate(three, tmp_path):
    net = three
    net.switch = net.switch[net.switch.closed | (net.switch.et == "b")]
    net.bus = net.bus.drop(11)
    net.line, net.trafo3w = net.line.drop([20, 21]), net.trafo3w.drop(2)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    add_virtual_meas_from_loadflow(net, with_random_error=False)
    pp.create_measurement(net, "i", "trafo3w", net.res_trafo3w.i_lv_ka[6], 1e-3, 6, side=12)
    pp.create_measurement(net, "i", "line", net.res_line.i_to_ka[1], 1e-3, 1, side="to")
    pp.to_json(net, str(tmp_path / "net.json"))
    pd.testing.assert_frame_equal(mlse.read_table(net), mlse.read_table(tmp_path / "net.json"))

    def voltages():
        found = mlse.estimator("wls", grid=net, zero_injections="none").estimate(
            mlse.read_table(net)
        )
        assert list(found.status) == ["ok"] and list(found.rejected) == [""]
        return found.values[[f"bus.{bus}.vm_pu" for bus in net.bus.index]].iloc[0].to_numpy()

    np.testing.assert_allclose(voltages(), net.res_bus.vm_pu[net.bus.index], atol=1e-8)
    net = pandapower.networks.case9()
    pp.runpp(net, numba=False)
    add_virtual_meas_from_loadflow(net, with_random_error=False)
    noise = np.random.default_rng(0).normal(size=len(net.measurement))
    net.measurement["value"] += noise * net.measurement.std_dev / 2
    estimate(net, tolerance=1e-10)
    np.testing.assert_allclose(voltages(), net.res_bus_est.vm_pu, atol=1e-8, rtol=0)


def test_a_bus_power_beside_an_xward_or_a_dc_line_is_left_out():
    net = pandapower.networks.case9()
    pp.create_xward(net, 6, 5, 2, 10, -20, 1, 50, 1.02)
    pp.create_dcline(net, 4, 8, 20, 1, 0.1, 1, 1)
    pp.create_ward(net, 3, 5, 2, 10, -20)
    pp.runpp(net, numba=False)
    add_virtual_meas_from_loadflow(net, with_random_error=False)
    scan = mlse.read_table(net)
    assert "bus.6.q_mvar" in scan.attrs["notes"][0] and "bus.3.p_mw" in scan
    found = mlse.estimator("wls", grid=net).estimate(scan)
    assert list(found.status) == ["ok"]
    magnitudes = found.values.filter(regex="vm_pu$").iloc[0]
    np.testing.assert_allclose(magnitudes, net.res_bus.vm_pu, atol=1e-7, rtol=0)


def test_repeated_measurements_and_those_of_elements(net):
    for kind, of, label, value, std in [
        ("v", "bus", 9, 1.0, 0.03), ("v", "bus", 9, 1.05, 0.04), ("p", "load", 0, 5, 0.3),
        ("p", "load", 1, 1, 0.4), ("p", "gen", 0, 2, 0.1), ("p", "sgen", 0, 1, 0.1),
    ]:  # fmt: skip
        pp.create_measurement(net, kind, of, value, std, label)
    scan = mlse.read_table(net)
    expected = {"bus.9.vm_pu": (1.018, 0.024), "bus.9.p_mw": (-6, 0.5), "bus.2.p_mw": (2, 0.1)}
    assert len(scan.columns) == 7 and "sgen 0 are not used" in scan.attrs["notes"][0]
    for channel, reading in expected.items():
        assert scan.loc[0, [channel, f"{channel}.std"]].tolist() == pytest.approx(reading)


def test_a_star_point_behind_open_switches_waits_until_they_close(three):
    switches = [pp.create_switch(three, bus, 6, "t3", closed=False) for bus in (4, 8, 12)]
    grid = read_grid(three)
    assert not grid.bus_in_service[-1] and grid.vm_max_pu[-1] == np.inf
    three.switch.loc[switches, "closed"] = True
    assert_matches_runpp(three, in_state(grid, tuple((f"switch.{s}.closed", 1) for s in switches)))


def test_the_measurements_of_an_idle_three_winding_transformer_are_left_out(three):
    for label in (6, 2):
        pp.create_measurement(three, "p", "trafo3w", 0, 1, label, side="mv")
    scan = mlse.read_table(three)
    assert list(scan.filter(regex="mw$")) == ["branch.trafo3w-6-mv.p_to_mw"]
    assert "trafo3w 2 are not used" in scan.attrs["notes"][0]


def test_faulty_measurements_are_named(net):
    with pytest.raises(GridError, match="has no measurements"):
        mlse.read_table(net)
    pp.create_measurement(net, "p", "line", 1, 0.1, 1, side=50, index=7)
    with pytest.raises(GridError, match="measurement 7: side must be from, to"):
        mlse.read_table(net)
    net.measurement["std_dev"] = 0.0
    with pytest.raises(GridError, match="measurement 7: std_dev must be above zero"):
        mlse.read_table(net)


@pytest.mark.parametrize(
    ("kind", "create"),
    [
        ("svc", lambda net: pp.create_svc(net, 8, 1, -10, 1, 145)),
        ("ssc", lambda net: pp.create_ssc(net, 8, 0, 5)),
        ("tcsc", lambda net: pp.create_tcsc(net, 8, 9, 1, -10, 1, 145)),
    ],
)
def test_other_elements_are_refused_by_name_unless_out_of_service(net, tmp_path, kind, create):
    create(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    for case in (net, tmp_path / "net.json"):
        with pytest.raises(GridError, match=f": {kind} 0: this kind of element is not modelled"):
            read_grid(case)
    net[kind]["in_service"] = False
    assert len(read_grid(net).bus_ids) == 8


@pytest.mark.parametrize(
    ("kind", "label", "column", "value"),
    [
        ("line", 7, "length_km", np.nan),
        ("line", 7, "to_bus", 99),
        ("line", 7, "parallel", 0),
        ("bus", 8, "vn_kv", 0),
        ("load", 1, "bus", 99),
        ("trafo", 3, "vkr_percent", 50),
        ("trafo", 3, "tap_dependency_table", True),
        ("shunt", 0, "step_dependency_table", True),
        ("impedance", 4, "xtf_pu", 1),
        ("switch", 6, "bus", 50),
        ("switch", 6, "element", 99),
        ("switch", 3, "element", 99),
        ("switch", 3, "et", "x"),
    ],
)
def test_a_faulty_element_is_named(net, kind, label, column, value):
    net[kind].loc[label, column] = value
    with pytest.raises(GridError, match=f": {kind} {label}: "):
        read_grid(net)
