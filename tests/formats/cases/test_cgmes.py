"""CGMES models, against ENTSO-E's stored solutions, pandapower's converter and circuit theory."""

import os
import random
import re
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.converter.cim.cim2pp.from_cim import from_cim

import mlse
from benchmarks.grid_files import exact_scan, stored_voltages
from mlse.api.inspect.contents import describe
from mlse.core import errors
from mlse.core.errors import GridError, MissingExtraError
from mlse.formats.cases import read_case_file, read_grid
from mlse.formats.cases.cgmes import documents
from mlse.formats.cases.cgmes.model import read_cgmes
from mlse.formats.cases.cgmes.names import readable_ids
from mlse.formats.layouts import layout_text, read_layout
from mlse.grid.power_flow import solve_power_flow
from mlse.grid.switching import in_state
from mlse.simulation.scans.case import read_case
from tests.formats.cases.cim import station, zipped

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
PUBLIC = Path(os.environ.get("MLSE_PUBLIC_DATA", ""), "cgmes")
public = pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs the public data")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.zip"


def voltages(grid):
    return dict(zip(grid.bus_ids, solve_power_flow(grid).voltages, strict=True))


def two_port(grid, name):
    return grid.admittance[grid.branch_ids.index(name)]


def assert_same(grid, other):
    assert (grid.bus_ids, grid.branch_ids) == (other.bus_ids, other.branch_ids)
    for name in ("kind", "shunt", "load", "generation", "vm_pu", "in_service", "admittance"):
        np.testing.assert_allclose(getattr(grid, name), getattr(other, name), 1e-9, 1e-9, name)


def phasors(layout, of_node):
    readings = {}
    for own in layout.substations:
        for node in own.nodes:
            voltage = of_node(own, node)
            readings[f"node.{node}.vm_pu"] = abs(voltage)
            readings[f"node.{node}.va_deg"] = np.angle(voltage, deg=True)
    return readings


@public
@pytest.mark.parametrize(("name", "buses"), [("MiniGrid", 11), ("SmallGrid", 118)])
def test_the_conformity_models_give_their_stored_voltages(name, buses):
    model = read_cgmes(PUBLIC / f"{name}.zip")
    stored, solved, layout = stored_voltages(model), voltages(model.grid), model.layout()
    assert len(stored) == buses and stored.keys() <= {own.bus for own in layout.substations}
    assert max(abs(solved[bus] - voltage) for bus, voltage in stored.items()) < 3e-4

    scan = exact_scan(model.grid)
    found = mlse.estimator("wls", grid=model.grid).estimate(scan)
    assert list(found.status) == ["ok"]
    assert (
        max(abs(found.values[f"bus.{b}.vm_pu"].iloc[0] - abs(v)) for b, v in stored.items()) < 3e-4
    )

    readings = phasors(layout, lambda own, _: stored.get(own.bus, 0))
    for breaker in layout.switchyards.breakers:
        readings[f"breaker.{breaker}.closed"] = float(breaker not in layout.couplers)
    table = pd.concat([scan, pd.DataFrame([readings])], axis=1)
    found = mlse.estimator("wls", grid=model.grid, layout=layout).estimate(table)
    assert list(found.status) == ["ok"]
    for own in layout.substations:
        found_pu = found.values[f"node.{own.nodes[-1]}.vm_pu"].iloc[0]
        assert found_pu == pytest.approx(abs(stored.get(own.bus, 0)), abs=3e-4)


@public
def test_a_boundary_set_is_named_and_anothers_is_not_taken(tmp_path):
    shutil.copy(PUBLIC / "SmallGrid.zip", tmp_path)
    with pytest.raises(GridError, match=r"lacks its boundary set \(EQ_BD and TP_BD: urn:uuid:2399"):
        read_grid(tmp_path / "SmallGrid.zip")
    # SmallGrid's set has the ids of MiniGrid's nodes, at other voltages.
    assert "boundary set is not in it" in read_case_file(PUBLIC / "MiniGrid.zip").notes[0]


@pytest.mark.skipif(
    pp.__version__.startswith("3.1."), reason="its converter has other tap changers"
)
def test_pandapowers_converter_has_the_same_power_flow_as_either_version(file):
    cim = station("3.0")
    cim.changer("RatioTapChanger", "T3-end2", 5, stepVoltageIncrement=1.5)
    cim.changer("PhaseTapChangerLinear", "T2-end2", 6, stepPhaseShiftIncrement=0.7)
    boost = {"voltageStepIncrement": 1, "windingConnectionAngle": 60}
    cim.changer("PhaseTapChangerAsymmetrical", "T2-end1", 1, **boost)
    ours = voltages(grid := read_grid(cim.write(file)))
    cim.version = "2.4.15"
    assert_same(read_grid(cim.write(file)), grid)
    net = from_cim(str(file), create_tap_controller=False)
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    theirs = net.res_bus.set_index(net.bus.name)
    theirs = theirs.vm_pu * np.exp(1j * np.radians(theirs.va_degree))
    assert list(ours) == ["Mill", "North", "South", "Town", "T3-star"]
    assert max(abs(ours[bus] - theirs[bus]) for bus in list(ours)[:4]) < 1e-7


def test_phase_shifters_and_tables_change_the_reactance(file):
    cim, y = station(), 110**2 / 100 * 1j
    cim.transformer("P", ("North", 110, 0, 10), ("South", 110, 0, 0))
    cim.changer("PhaseTapChangerSymmetrical", "P-end1", 5, voltageStepIncrement=10, xMax=20)
    cim.transformer("Q", ("North", 110, 0, 10), ("South", 110, 0, 0))
    cim.changer("PhaseTapChangerTabular", "Q-end2", 2, PhaseTapChangerTable="table")
    for step in range(1, 8):
        point = {"step": step, "ratio": 1 + step / 100, "angle": step**2, "x": 25 * step}
        cim.add(
            "EQ", "PhaseTapChangerTablePoint", f"p{step}", PhaseTapChangerTable="table", **point
        )
    grid = read_grid(cim.write(file))
    half, most = np.arctan(0.1), np.arctan(0.2)
    ohms = 10 + 10 * (np.sin(half) / np.sin(most)) ** 2
    assert two_port(grid, "P")[1, 0] == pytest.approx(y / ohms / np.exp(2j * half))
    assert two_port(grid, "Q")[0, 1] == pytest.approx(y / 15 / (1.02 * np.exp(1j * np.radians(4))))


def test_a_scan_operates_the_model_as_its_profiles_would(file):
    cim = station()
    cim.changer("RatioTapChanger", "T2-end2", 5, stepVoltageIncrement=1.5)
    cim.set("SSH", "L2.1", connected="false")
    grid = read_grid(cim.write(file))
    assert two_port(grid, "L2")[1, 1] == pytest.approx(9e-5j * 121, rel=1e-3)
    cim.set("SSH", "L2.1", connected="true")
    cim.add("SV", "SvTapStep", "solved", TapChanger="RatioTapChanger-T2-end2", position=2)
    cim.set("SSH", "bank", sections=3)
    changes = (("branch.L2.closed", 1.0), ("branch.T2.tap", 2.0), ("shunt.bank.step", 3.0))
    assert_same(in_state(grid, changes), read_grid(cim.write(file)))


def test_what_is_open_or_idle(file):
    cim = station("3.0")
    cim.set("SSH", "coupler", open="true")
    cim.set("SSH", "T2", inService="false")
    cim.set("SSH", "T3.3", connected="false")
    cim.bus("Unit", 20)
    cim.equipment("SynchronousMachine", "G", ["Unit"], {"p": 0, "q": 0})
    cim.equipment("Fuse", "F", ["Unit", "Town"], {"open": "true"})
    cim.equipment("Windmill", "W", ["Town"], {"p": -5, "q": 0})
    grid, _, notes = read_case_file(cim.write(file))
    assert grid.bus_ids == ("bar2", "Mill", "North", "South", "Town", "Unit", "T3-star")
    assert [grid.branch_ids[at] for at in np.flatnonzero(~grid.closed)] == ["coupler", "F", "T2"]
    assert "Windmill 'W'" in notes[0] and notes[1].endswith("out of service: Mill, Unit.")
    assert grid.load[4] == pytest.approx(0.15 + 0.05j)
    assert list(mlse.estimator("wls", grid=grid).estimate(exact_scan(grid)).status) == ["ok"]
    assert in_state(grid, (("switch.coupler.closed", 1.0),)).is_link.sum() == 1


@pytest.mark.parametrize(("angle", "shift"), [(-3, 0), (-153, 150)])
def test_the_stored_angles_say_whether_vector_groups_count(file, angle, shift):
    cim = station("3.0")
    cim.add("SC", "PowerTransformerEnd", "T2-end2", phaseAngleClock=5)
    cim.add("SV", "SvVoltage", "v1", TopologicalNode="tnSouth", v=110, angle=0)
    cim.add("SV", "SvVoltage", "v2", TopologicalNode="tnTown", v=20, angle=angle)
    grid, _, notes = read_case_file(cim.write(file))
    assert grid.shift_deg[grid.branch_ids.index("T2")] == pytest.approx(shift)
    assert any("vector groups" in note for note in notes) == (not shift)


def test_the_layout_finds_an_open_coupler_with_a_load_on_each_bar(file, tmp_path):
    cim = station()
    layout, grid = read_layout(cim.write(file)), read_grid(file)
    (tmp_path / "layout.toml").write_text(layout_text(layout))
    assert read_layout(tmp_path / "layout.toml").substations == layout.substations
    cim.set("SSH", "coupler", open="true")
    split = read_grid(cim.write(tmp_path / "split.zip"))
    truth = voltages(split)
    readings = phasors(layout, lambda _, node: truth["bar2" if "2" in node else "South"])
    readings |= {f"breaker.{name}.closed": float(name != "coupler") for name in layout.breakers}
    scan = exact_scan(split).filter(regex=r"^(time|branch\.[LT]|bus\.(North|Town|Mill))")
    table = pd.concat([scan, pd.DataFrame([readings])], axis=1)

    alone = mlse.estimator("topology", layout=file).estimate(table).values.iloc[0]
    assert alone["node.bar2.bus"] == alone["node.bay2.bus"] != alone["node.South.bus"]
    found = mlse.estimator("wls", grid=grid, layout=file).estimate(table)
    assert (list(found.status), list(found.reason)) == (["ok"], [""])
    for node in ("South", "bar2"):
        assert found.values[f"node.{node}.vm_pu"].iloc[0] == pytest.approx(abs(truth[node]))


@pytest.mark.parametrize("gap", [0, 0.05])
def test_topology_judges_a_coupler_that_the_model_has_open(file, gap):
    cim = station()
    for name in ("coupler", "CB1"):
        cim.set("EQ", name, name="Q")
    closed = read_layout(cim.write(file))
    cim.set("SSH", "coupler", open="true")
    layout = read_layout(cim.write(file)).switchyards
    assert layout.breakers == closed.breakers == ("CB2", "Q-CB1", "Q-coupler")
    assert "Q-coupler" in read_grid(file).branch_ids
    assert [own.bus for own in read_layout(file).substations] == ["bar2", "South"]
    readings = phasors(layout, lambda _, node: np.exp(gap * (1j - 0.5) * ("2" in node)))
    table = pd.DataFrame([{"time": 0.0, **readings, "breaker.Q-coupler.closed": 1}])
    found = (
        mlse.estimator("topology", layout=file, check_units=False).estimate(table).values.iloc[0]
    )
    assert found["breaker.Q-coupler.closed"] == (not gap)


def with_a_spur(**opened):
    """The station, with a busbar transfer for line 2, and a feeder behind a breaker."""
    cim = station()
    cim.bus("Farm", 20)
    cim.bus("Spur", 20, "between")
    cim.equipment("Disconnector", "isolator", ["between", "Spur"], {"open": "false"})
    cim.equipment("ACLineSegment", "L3", ["Spur", "Farm"], r=0.5, x=0.9, bch=0)
    cim.equipment("EnergyConsumer", "E", ["Farm"], {"p": 3, "q": 1})
    cim.equipment("Breaker", "CB3", ["Town", "between"], {"open": "false"})
    cim.equipment("Disconnector", "transfer", ["South", "bay2"], {"open": "true"})
    cim.changer("RatioTapChanger", "T2-end1", 3, stepVoltageIncrement=1.25)
    for name, is_open in opened.items():
        cim.set("SSH", name, open=str(is_open))
    return cim


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"coupler": True}, {"coupler": True}),
        ({"coupler": True}, {}),
        ({"coupler": True}, {"coupler": True, "CB2": True, "transfer": False}),
        ({"coupler": True}, {"transfer": False}),
        ({"CB1": True}, {}),
        ({"CB3": True, "isolator": True}, {}),
        ({"CB3": True}, {"CB3": True}),
    ],
)
def test_a_switch_that_the_model_has_open_is_followed(file, tmp_path, before, after):
    case = read_cgmes(with_a_spur(**before).write(file))
    grid, layout = case.grid, case.layout()
    cim = with_a_spur(**after)
    cim.set("SSH", "RatioTapChanger-T2-end1", step=6)
    model = read_cgmes(cim.write(tmp_path / "now.zip"))
    truth, buses = voltages(model.grid), model._network.buses
    at_nodes = {node: np.nan_to_num(truth[bus.id]) for bus in buses for node in bus.nodes}
    readings = phasors(layout, lambda _, node: at_nodes[node])
    for name in layout.switchyards.breakers:
        readings[f"breaker.{name}.closed"] = float(not after.get(name, name == "transfer"))
    scan = exact_scan(model.grid).filter(regex=r"^(time|branch\.[LT]|bus\.(North|Town|Mill))")
    frame = scan.iloc[0].dropna().to_dict() | readings | {"branch.T2.tap": 6}
    wls = mlse.estimator("wls", grid=grid, layout=layout)
    for found in (wls.estimate(pd.DataFrame([frame])), wls.step(wls.initial_state(), frame)[1]):
        assert (list(found.status), list(found.reason)) == (["ok"], [""])
        for node in layout.nodes:
            assert found.values[f"node.{node}.vm_pu"].iloc[0] == pytest.approx(abs(at_nodes[node]))


@pytest.mark.parametrize("report", [None, 0, 1])
def test_with_no_phasor_a_report_decides_and_else_the_model(file, tmp_path, report):
    case = read_cgmes(with_a_spur(CB3=True).write(file))
    grid, layout = case.grid, case.layout()
    now = read_grid(with_a_spur(CB3=not report).write(tmp_path / "now.zip"))
    scan = exact_scan(now).filter(regex=r"^(time|branch\.[LT]|bus\.(North|Town|Mill))")
    reports = {f"breaker.{name}.closed": name != "transfer" for name in layout.breakers}
    table = scan.assign(**reports, **{"breaker.CB3.closed": report})
    found = mlse.estimator("wls", grid=grid, layout=layout).estimate(table)
    assert (list(found.status), list(found.reason)) == (["ok"], [""])
    expected = abs(np.nan_to_num(voltages(now)["Spur"]))
    assert found.values["node.Spur.vm_pu"].iloc[0] == pytest.approx(expected)


def test_a_stated_switch_brings_in_the_buses_that_were_cut_off(file, tmp_path):
    grid = read_grid(with_a_spur(CB3=True).write(file))
    closed = read_grid(with_a_spur().write(tmp_path / "closed.zip"))
    scan = exact_scan(closed).filter(regex=r"^(time|branch\.[LT]|bus\.(North|Mill))")
    found = mlse.estimator("wls", grid=grid).estimate(scan.assign(**{"switch.CB3.closed": 1}))
    assert (list(found.status), list(found.reason)) == (["ok"], [""])
    assert found.values["bus.Farm.vm_pu"].iloc[0] == pytest.approx(abs(voltages(closed)["Farm"]))


@pytest.mark.parametrize(
    ("end", "kind"),
    [
        ("T2-end1", "PhaseTapChangerSymmetrical"),
        ("T2-end2", "RatioTapChanger"),
        ("T3-end2", "RatioTapChanger"),
    ],
)
def test_a_tap_that_a_scan_moves_takes_its_impedance_along(file, end, kind):
    cim = station()
    limits = {"xMax": 60, "voltageStepIncrement": 2}
    cim.changer(kind, end, 2, RatioTapChangerTable="table", **limits)
    for step in range(1, 8):
        values = {"step": step, "ratio": 0.95 + step / 70, "r": step, "x": 9 - 3 * step}
        cim.add(
            "EQ", "RatioTapChangerTablePoint", f"p{step}", RatioTapChangerTable="table", **values
        )
    grid, name = read_grid(cim.write(file)), "T3-2" if "T3" in end else "T2"
    cim.set("SSH", f"{kind}-{end}", step=7)
    assert grid.controls.curve_channels
    moved = in_state(grid, ((f"branch.{name}.tap", 7.0),))
    np.testing.assert_allclose(moved.admittance, read_grid(cim.write(file)).admittance)


def test_a_vendors_attributes_are_not_taken_for_the_standards(file):
    files = station().files()
    grid = read_grid(zipped(file, files))
    end = "</cim:ACLineSegment>"
    own = '<v:Cable.x xmlns:v="http://example.com/v#">99</v:Cable.x>'
    files["EQ.xml"] = files["EQ.xml"].replace(end, own + end)
    assert_same(read_grid(zipped(file, files)), grid)


def test_steps_that_the_solution_overrules_are_noted(file):
    cim = with_a_spur()
    cim.add("SV", "SvTapStep", "tap", TapChanger="RatioTapChanger-T2-end1", position=3)
    cim.add("SV", "SvShuntCompensatorSections", "steps", ShuntCompensator="bank", sections=1)
    grid, _, (note,) = read_case_file(cim.write(file))
    assert grid.controls.shunt_steps == [1] and "for LinearShuntCompensator 'bank'." in note


def test_ids_are_readable_and_do_not_depend_on_the_order():
    named = [("Mörarp 400/1", "a"), ("Line", "123456789"), ("LINE", "123456780"), ("Юг", "bc")]
    named += [("T.1", "abcdefghij"), ("T 1", "klmnopqrst")]
    ids = ["Morarp_400_1", "Line-123456789", "LINE-123456780", "bc", "T_1-abcdefgh", "T_1-klmnopqr"]
    assert readable_ids(named) == ids == readable_ids(named[::-1])[::-1]


def test_every_way_to_keep_a_model(tmp_path):
    cim = station()
    files, boundary = cim.files("EQ_BD"), {"BD.xml": cim.text("EQ_BD")}
    grid = read_grid(cim.write(tmp_path / "whole.zip"))
    for folder in ("beside/model", "nested"):
        (tmp_path / folder).mkdir(parents=True)
    for name, text in files.items():
        other = text.replace("UTF-8", "UTF-16").replace("\n", "\r\n").replace('"#_', '"urn:uuid:')
        (tmp_path / "beside/model" / name.upper()).write_text(other, "utf-16")
    zipped(tmp_path / "beside/boundary.zip", boundary)
    inner = {
        f"a/{name}.zip": zipped(tmp_path / "nested/inner", {name: text}).read_bytes()
        for name, text in (files | boundary).items()
    }
    extras = {"__MACOSX/._EQ.xml": b"\0\5", "notes.xml": "<a/>", "copy.xml": files["EQ.xml"]}
    zipped(tmp_path / "nested/model", inner | extras)
    assert_same(read_grid(tmp_path / "nested/model"), grid)
    # A dataset keeps it as one file, with the boundary set inside.
    case = read_case("model", tmp_path / "beside", "a recipe")
    (tmp_path / "nested/grid.zip").write_bytes(case.files["grid.zip"])
    assert_same(case.grid, grid)
    assert_same(read_grid(tmp_path / "nested/grid.zip"), grid)

    facts = dict(describe(tmp_path / "whole.zip"))
    assert facts["format"].startswith("CGMES 2.4.15")
    assert re.search(r"(?m)^South +_tnSouth$", facts["bus mRIDs"])
    assert re.search(r"(?m)^T3-2 +_T3-end2$", facts["branch mRIDs"])
    assert re.search(r"(?m)^coupler +_coupler$", facts["breaker mRIDs"])


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ("EQ", "lacks its EQ profile"),
        ("SSH", "lacks its SSH profile"),
        ("TP", "lacks its TP profile"),
        ("EQ_BD", r"lacks its boundary set \(EQ_BD and TP_BD: urn:uuid:model-EQ_BD\)"),
    ],
)
def test_a_missing_profile_is_named(file, profile, message):
    cim = station()
    del cim.profiles["EQ"]["A.1"][1]["ConnectivityNode"]
    cim.add("TP", "Terminal", "A.1", TopologicalNode="tnTown")
    with pytest.raises(GridError, match=message):
        read_grid(cim.write(file, profile))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("EQ", ">12<", ">1,2<", r"ACLineSegment 'L1' \(_L1\): x is '1,2'"),
        ("EQ", "</rdf:RDF>", "", r"EQ.xml, line \d+: the XML is cut off"),
        ("EQ", "cim16", "cim14", "is CIM 14"),
        ("EQ", "ACLineSegment", "Gadget", "Gadget 'L1'.*not modelled"),
        ("SSH", "#_", "#_other", "no SSH profile is that of this EQ"),
    ],
)
def test_a_faulty_profile_is_named(file, name, old, new, message):
    files = station().files()
    files[f"{name}.xml"] = files[f"{name}.xml"].replace(old, new)
    with pytest.raises(GridError, match=message):
        read_grid(zipped(file, files))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("SSH", ">20<", ">21<", "another p than a second file.*one point in time"),
        ("EQ", ">12<", ">13<", "describe the same equipment"),
        ("EQ", '("#?_)', r"\1other", r"second\.xml: no SSH profile is that of this EQ"),
    ],
)
def test_the_files_of_two_models_are_not_mixed(file, name, old, new, message):
    files = station().files()
    files["second.xml"] = re.sub(old, new, files[f"{name}.xml"])
    with pytest.raises(GridError, match=message):
        read_grid(zipped(file, files))


def test_a_stored_solution_that_the_grid_does_not_have_is_noted(file):
    cim = station()
    grid = read_grid(cim.write(file))
    for bus, kv in (("North", 110), ("South", 110), ("Town", 20), ("Mill", 10)):
        voltage = voltages(grid)[bus]
        solved = {"v": round(abs(voltage) * kv, 2), "angle": round(np.angle(voltage, deg=True), 2)}
        cim.add("SV", "SvVoltage", f"v{bus}", TopologicalNode=f"tn{bus}", **solved)
    assert read_case_file(cim.write(file)).notes == ()
    cim.set("EQ", "T3-end3", ratedU=10.4)
    assert re.search(r"does not balance at .*Mill \(", read_case_file(cim.write(file)).notes[0])


def test_profiles_as_exporters_divide_them(file, tmp_path):
    cim = station()
    grid, files = read_grid(cim.write(file)), cim.files()
    # All in one file.
    head, _, _ = files["EQ.xml"].partition("<md:Model.profile>")
    titles = re.findall("<md:Model.profile>.*", "".join(cim.files("EQ_BD").values()))
    bodies = [
        text.partition("</md:FullModel>")[2][: -len("</rdf:RDF>\n")] for text in files.values()
    ]
    whole = "".join([head, *titles, "</md:FullModel>", *bodies, "</rdf:RDF>"])
    (tmp_path / "model.XML").write_text(whole)
    assert_same(read_grid(tmp_path / "model.XML"), grid)
    (tmp_path / "model.XML").unlink()
    # A boundary set that calls itself equipment.
    zipped(tmp_path / "b.zip", {"b.xml": files["EQ_BD.xml"].replace("tBoundary", "tCore")})
    assert_same(read_grid(cim.write(file, "EQ_BD")), grid)
    # An early draft: another title, the terminals' states in TP, and the powers in SV.
    for mrid, (kind, values) in cim.profiles.pop("SSH").items():
        if kind == "Terminal":
            cim.add("TP", kind, mrid, **values)
        elif kind == "EnergyConsumer":
            cim.add("SV", "SvPowerFlow", f"s{mrid}", Terminal=f"{mrid}.1", **values)
    cim.add("SV", "SvShuntCompensatorSections", "s", ShuntCompensator="bank", sections=2)
    early = {name: text.replace("EquipmentCore", "Equipment") for name, text in cim.files().items()}
    found, _, notes = read_case_file(zipped(file, early))
    assert "no SSH profile" in notes[0]
    np.testing.assert_array_equal([found.load, found.shunt], [grid.load, grid.shunt])


def test_a_table_that_lacks_the_step_gives_way_to_the_increment(file):
    cim = station()
    cim.changer("RatioTapChanger", "T2-end2", 5, stepVoltageIncrement=1.5)
    grid = read_grid(cim.write(file))
    cim.set("EQ", "RatioTapChanger-T2-end2", RatioTapChangerTable="t")
    cim.add("EQ", "RatioTapChangerTablePoint", "p", RatioTapChangerTable="t", step=2, ratio=0.9)
    assert_same(read_grid(cim.write(file)), grid)
    cim.changer("PhaseTapChangerTabular", "T2-end1", 2, PhaseTapChangerTable="none")
    with pytest.raises(GridError, match="no point at step 2"):
        read_grid(cim.write(file))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_entities_are_never_resolved(file, tmp_path, encoding):
    (note := tmp_path / "note.txt").write_text("outside")
    files = station().files()
    doctype = f'?><!DOCTYPE r [<!ENTITY a SYSTEM "{note.as_uri()}"><!ENTITY b "inside">]>'
    text = files["EQ.xml"].replace("?>", doctype).replace(">L1<", ">&a;&b;<")
    with pytest.raises(GridError, match=r"EQ\.xml has a DOCTYPE") as caught:
        read_grid(zipped(file, files | {"EQ.xml": text.encode(encoding)}))
    assert "outside" not in str(caught.value)


def test_archives_that_are_something_else_or_swell(file, tmp_path, monkeypatch):
    with pytest.raises(GridError, match=r"is a zip archive, but holds no CGMES.*'case9\.m'"):
        read_grid(zipped(file, {"case9.m": "mpc"}))
    with pytest.raises(GridError, match=r"holds no CGMES.*'a\.RAW'.*unpack it"):
        describe(zipped(file, {"a.RAW": "0, 100, 33"}))
    (tmp_path / "other.xml").write_text('<?xml version="1.0"?><network/>')
    with pytest.raises(GridError, match="nor XML in CIM's namespace"):
        read_grid(tmp_path / "other.xml")
    assert dict(describe(zipped(file, {"a.csv": "time,bus.1.vm_pu\n0,1\n"})))["kind"] != "grid"
    with zipfile.ZipFile(file, "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("EQ.xml", "<a/>")
    with pytest.raises(GridError, match="compressed in an unusual way"):
        read_grid(file)
    inner = zipped(tmp_path / "inner", {"EQ.xml": " " * 1_000_000}).read_bytes()
    monkeypatch.setattr(documents, "FREE_BYTES", 0)
    with pytest.raises(GridError, match=r"inner\.zip: the zip data would expand to over 250 times"):
        read_grid(zipped(file, {"inner.zip": inner}))
    for _ in range(3):
        inner = zipped(file, {"inner.zip": inner}).read_bytes()
    with pytest.raises(GridError, match="nested too deep"):
        read_grid(file)


def test_without_the_extra_the_install_line_is_given(file, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    with pytest.raises(MissingExtraError, match=r"pip install .*\[cgmes\]"):
        read_grid(station().write(file))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_model_gives_a_grid_or_an_error(file):
    draw, read = random.Random(0), 0
    for _ in range(8):
        cim = station()
        cim.changer("RatioTapChanger", "T2-end2", 5, stepVoltageIncrement=1.5)
        for _ in range(3):
            objects = cim.profiles[draw.choice(["EQ", "EQ", "SSH", "TP"])]
            values = objects[mrid := draw.choice(list(objects))][1]
            if draw.random() < 0.3 or not values:
                del objects[mrid]
            else:
                values[draw.choice(list(values))] = draw.choice(["", 0, -1, "x", "L1", "T2.1"])
        with suppress(mlse.Error):
            read += bool(read_cgmes(cim.write(file)).layout().nodes)
    assert read
