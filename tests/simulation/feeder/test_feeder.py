"""Datasets of the kind ``feeder``."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest

import mlse
from mlse.core.channels import parse_column
from mlse.core.settings import resolve
from mlse.formats.cases.opendss import read_circuit
from mlse.simulation.feeder.recipe import FeederRecipe
from mlse.simulation.kinds import prepare
from mlse.simulation.run import extras_of
from tests.docs.pages import blocks

pytest.importorskip("opendssdirect")

SCRIPT = """New Circuit.street basekv=11 bus1=grid
New Transformer.t buses=[grid top.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=6
~ wdg=2 rneut=1
New RegControl.t transformer=t winding=2 vreg=115 band=1 ptratio=2
New LineCode.cable nphases=4 r1=0.2 x1=0.08 r0=0.2 x0=0.08
New Line.main h1.1.2.3.4 top.1.2.3.4 cable 0.2
New Line.on h1.1.2.3.4 h2.1.2.3.4 cable 0.2
New Line.last h2.1.2.3.4 shop.1.2.3.4 cable 0.2
New LoadShape.home npts=4 interval=6 mult=[0.2 1 0.6 0.4]
New Load.h1 bus1=h1.1.4 phases=1 kv=0.23 kw=8 daily=home vminpu=0.8 vmaxpu=1.2
New Load.h2 bus1=h2.2.4 phases=1 kv=0.23 kw=6 vminpu=0.8 vmaxpu=1.2
New Load.shop bus1=shop conn=delta kv=0.4 kw=30 vminpu=0.8 vmaxpu=1.2
New Capacitor.c bus1=shop kv=0.4 kvar=10
New CapControl.c capacitor=c element=line.last type=current ctratio=1 on=38 off=22
Set voltagebases=[11 0.4]
CalcVoltageBases
SetBusXY h1 3 4
"""
EXACT = {"voltage_noise": 0.0, "power_noise": 0.0, "current_noise": 0.0}
STILL = {"load": 1.0, "each_load_noise": 0.0, "power_factor_noise": 0.0, "cloud_noise": 0.0}


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    (case := tmp_path_factory.mktemp("case") / "street.dss").write_text(SCRIPT)
    slow = {"customer_mean_s": 3600, "customer_delay_s": 900, "taps": False}
    other = {"customer_voltages": "line-to-neutral", "scada_voltages": "line-to-line"}
    other |= {"customer_powers": "total", "scada_powers": "total", "currents": ["line-on"]}
    return {
        "kind": "feeder",
        "case": str(case),
        "motion": STILL | {"clearness": 0.5},
        "solar": {"customers": ["h2"], "size": 2.0},
        "wrong_phase": ["h1"],
        "meters": {"customers": 1.0},
        "splits": {
            "test": {"groups": {"day": {}}},
            "test-slow": {"reuse": "test", "meters": EXACT | slow},
            "test-other": {"reuse": "test", "meters": EXACT | other},
        },
    }


@pytest.fixture(scope="module")
def dataset(recipe, tmp_path_factory):
    return mlse.simulate(recipe, tmp_path_factory.mktemp("data") / "street")


def table(dataset, split="test"):
    return dataset.tables(split)["day-01"]


def phasor(frame, bus, phase):
    size, angle = (frame[f"bus.{bus}.{q.format(phase)}.true"] for q in ("vm_{}_pu", "va_{}_deg"))
    return (size * np.exp(1j * np.radians(angle))).to_numpy()


def test_the_truth_obeys_the_circuit_at_the_stated_taps_and_steps(dataset):
    frame, circuit = table(dataset), read_circuit(dataset.path / "grid.dss").circuit
    assert all(parse_column(name) for name in frame.columns[1:])
    assert circuit.xy[circuit.bus_ids.index("h1")].tolist() == [3, 4]
    positions, steps = frame["branch.transformer-t.tap"], frame["shunt.c.step"]
    assert positions.nunique() > 2
    assert set(steps) == {0, 1}
    nodes = [
        (circuit.bus_ids[bus], "abcn"[phase - 1])
        for bus, phase in zip(circuit.node_bus, circuit.node_phase, strict=True)
    ]
    volts = np.column_stack([phasor(frame, *node) for node in nodes]) * circuit.base_v
    for row in range(0, 96, 7):
        taps = 1 + circuit.windings.regulated * circuit.windings.step * positions[row]
        branches = replace(circuit.branches, entries=circuit.entries_at(taps))
        shunts = replace(circuit.shunts, in_service=[steps[row]])
        current = replace(circuit, branches=branches, shunts=shunts).admittance() @ volts[row]
        for (bus, phase), mw in zip(nodes, (volts[row] * current.conj()).real / 1e6, strict=True):
            stated = frame.iloc[row].get(f"bus.{bus}.p_{phase}_mw.true", 0)
            assert bus == "grid" or mw == pytest.approx(stated, abs=1e-8)


def test_loads_follow_their_shapes_and_pv_the_sun(dataset):
    frame = table(dataset, "test-other").set_index("time")
    at = frame.loc[[6 * 3600, 9 * 3600, 12 * 3600]]
    assert at["bus.h1.p_mw"].tolist() == pytest.approx([-0.0016, -0.0048, -0.008])
    # At unity power factor, PV shows as P beyond what the load's Q and its 0.88 account for.
    solar = at["bus.h2.p_mw"] - at["bus.h2.q_mvar"] / np.tan(np.arccos(0.88))
    assert solar.tolist() == pytest.approx([0, 0.006 * np.sqrt(0.5), 0.006], abs=1e-8)


def test_voltages_between_nodes_totals_and_ammeters(dataset):
    frame = table(dataset, "test-other")
    a, b = (phasor(frame, "top", phase) for phase in "ab")
    assert np.allclose(frame["bus.top.vm_ab_pu"], np.abs(a - b) / np.sqrt(3))
    across = phasor(frame, "h2", "b") - phasor(frame, "h2", "n")
    assert np.allclose(frame["bus.h2.vm_bn_pu"], np.abs(across))
    # The line's from end is the far one, and the head is metered at the near one.
    drawn = -sum(frame[f"bus.{bus}.p_mw"] for bus in ("h1", "h2", "shop"))
    assert (frame["branch.line-main.p_to_mw"] - drawn).between(0, 0.002).all()
    drop = phasor(frame, "h1", "c") - phasor(frame, "h2", "c")
    ohms_pu = abs(0.2 + 0.08j) * 0.2 / 0.4**2
    assert np.allclose(frame["branch.line-on.im_from_c_pu"], np.abs(drop) / ohms_pu, rtol=1e-4)


def test_the_noise_is_as_stated(dataset):
    frame = table(dataset)
    read = [name[:-4] for name in frame if name.endswith(".std") and not name.startswith("bus.h1")]
    errors = [(frame[name] - frame[f"{name}.true"]) / frame[f"{name}.std"] for name in read]
    assert np.std(errors) == pytest.approx(1, abs=0.06)
    assert np.allclose(frame["bus.top.vm_a_pu.std"], 0.002 * frame["bus.top.vm_a_pu"])


def test_a_smart_meter_gives_late_means_while_scada_reads_each_scan(dataset):
    frame = table(dataset, "test-slow")
    read = frame["bus.h2.vm_b_pu"].dropna()
    assert list(read.index) == list(range(5, 96, 4))
    assert read[9] == pytest.approx(frame["bus.h2.vm_b_pu.true"][5:9].mean())
    assert frame["bus.top.vm_a_pu"].notna().all()
    assert "branch.transformer-t.tap" not in frame
    assert "branch.transformer-t.tap.true" in frame


def test_a_mislabelled_customer_is_wrong_in_the_circuit_and_the_channel(dataset):
    (wrong,) = dataset.card["wrong_phase"]
    frame, phase = table(dataset), wrong["recorded"]
    assert (wrong["bus"], wrong["true"]) == ("h1", "a")
    assert phase in "bc"
    assert "bus.h1.p_a_mw" not in frame
    assert np.allclose(frame[f"bus.h1.p_{phase}_mw"], frame["bus.h1.p_a_mw.true"], rtol=0.05)
    recorded = f'edit "load.h1" bus1="h1.{"abc".index(phase) + 1}.4"'
    assert recorded in (dataset.path / "grid.dss").read_text()


def test_workers_need_the_extra_and_bad_places_are_named(recipe):
    plain = {key: recipe[key] for key in ("kind", "case", "splits")}
    job = prepare(plain, {"meters.customers": ["shpo"]}, "r")
    assert job.extras == ("opendss",)
    with pytest.raises(mlse.Error, match=r"meters.customers: 'shpo' .* Did you mean 'shop'"):
        job.load()
    with pytest.raises(mlse.Error, match="customer_mean_s: give a whole number of scans"):
        resolve(FeederRecipe, recipe | {"meters": {"customer_mean_s": 1000}}, "r")
    with pytest.raises(mlse.Error, match="case: there is no file"):
        extras_of(plain, {"case": "lost.dss"})


def test_the_recipe_in_the_manual_is_accepted():
    (block,) = (block for language, block in blocks("docs/opendss.md") if language == "toml")
    assert not resolve(FeederRecipe, tomllib.loads(block), "r").splits["test-no-taps"].meters.taps
