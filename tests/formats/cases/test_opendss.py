"""Reading OpenDSS scripts: the circuit, the forms that users write, and what is never done."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import mlse
from mlse.core import errors
from mlse.formats.cases.opendss import read_circuit, vocabulary
from mlse.formats.cases.opendss.script import parameters, read_script
from mlse.grid.circuit import Circuit

opendssdirect = pytest.importorskip("opendssdirect")
public = pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs MLSE_PUBLIC_DATA")

SMALL = """New Circuit.small basekv=12.47 bus1=a
New Line.ab bus1=a bus2=b length=2 units=km
New Load.b bus1=b kv=12.47 kw=900 kvar=200
"""
# Every kind of element. Each load model occurs within, below and above its limits.
EVERYTHING = (
    """Clear
New Circuit.all basekv=12.47 pu=1.02 angle=10 bus1=src mvasc3=200 mvasc1=150
New WireData.w rac=0.3 runits=km gmrac=0.4 gmrunits=cm radius=0.6 radunits=cm
New LineGeometry.four nconds=4 nphases=3 reduce=no units=m
~ cond=1 wire=w x=-1 h=9 cond=2 wire=w x=0 h=9 cond=3 wire=w x=1 h=9 cond=4 wire=w x=0 h=7
New Transformer.reg buses=[src top] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
New Line.main bus1=top bus2=Mid#1 length=2 units=km
New Line.spur bus1=Mid#1 bus2=mid_1 length=1 units=kft
New Line.tie bus1=top bus2=mid_1 switch=y enabled=no
New Line.cut bus1=mid_1 bus2=dead length=1
Open Line.cut 2
New Load.dead bus1=dead kv=12.47 kw=10
New Line.parallel bus1=top bus2=Mid#1 length=3 units=km
Open Line.parallel 1 2
New Reactor.series bus1=mid_1 bus2=far r=0.1 x=1
New Reactor.shunt bus1=far kv=12.47 kvar=50
New Capacitor.bank bus1=far kv=12.47 numsteps=3 kvar=[100 200 300] states=[1 1 0]
New Capacitor.delta bus1=far kv=12.47 kvar=60 conn=delta
New Transformer.dy buses=[far lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[400 400]
~ %imag=1 %noloadloss=0.3 wdg=1 tap=0.975 wdg=2 rneut=2
New Line.four bus1=lv.1.2.3.4 bus2=house.1.2.3.4 geometry=four length=0.2 units=km
New Load.house bus1=house.2.4 phases=1 kv=0.23 kw=9 rneut=20
New PVSystem.roof bus1=house.1.4 phases=1 kv=0.23 pmpp=5 kva=5 irradiance=0.8 pf=0.95
New Transformer.dd buses=[far works] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]
New Load.works bus1=works conn=delta kv=0.48 kw=100
New Load.open bus1=works.1.2.3 phases=2 conn=delta kv=0.48 kw=20
New Transformer.ct phases=1 windings=3 buses=[far.3 x.1.0 x.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
New Line.drop phases=2 bus1=x.1.2 bus2=y.1.2 length=0.02
New Load.range bus1=y.1.2 phases=1 kv=0.24 kw=6
New Generator.g bus1=far kv=12.47 kw=150 pf=0.9
New Generator.low bus1=far kv=15 kw=50
New Load.fixed bus1=far kv=12.47 kw=30 status=fixed
Set loadmult=0.9 voltagebases=[12.47 0.48 0.4 0.208]
"""
    + "".join(
        f"New Load.m{model}_{at} bus1=far.{at + 1} phases=1 kv={kv} kw=40 kvar=20 model={model} "
        "zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.1] cvrwatts=0.8 cvrvars=3\n"
        for model in range(1, 9)
        for at, kv in enumerate((7.2, 8.5, 6.2))
    )
    + "CalcVoltageBases\n"
)


def written(folder, text, name="master.dss"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def commands(folder, text):
    return [command.text for command in read_script(written(folder, text)).commands]


def power_flow(circuit):
    """Per-unit voltages from the circuit's own arrays, and a start at no load."""
    live = np.flatnonzero(circuit.voltage)
    factors, voltage = splu(circuit.admittance()[live][:, live].tocsc()), 0 * circuit.voltage
    for _ in range(60):
        voltage[live] = factors.solve(circuit.injected(voltage)[live])
    return voltage / circuit.base_v


def opendss_voltages(file, script):
    """Per-unit voltages from OpenDSS itself, which is given a test's own script as it stands."""
    dss = opendssdirect.dss.NewContext()
    dss.Text.Commands(f"{script}\nset tolerance=1e-9 maxiterations=200\nsolve")
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    by_name = dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True))
    return np.array([by_name[name] for name in file.node_names]) / file.circuit.base_v


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    return read_circuit(written(tmp_path_factory.mktemp("all"), EVERYTHING))


def test_the_stored_circuit_gives_opendss_voltages(everything):
    circuit = Circuit.from_record(*everything.circuit.record())
    assert np.abs(power_flow(circuit) - opendss_voltages(everything, EVERYTHING)).max() < 1e-6


def test_it_does_so_at_other_taps_steps_and_switch_positions(everything):
    circuit, branches = everything.circuit, everything.circuit.branches
    windings = circuit.windings
    taps = np.where(windings.has_changer, windings.neutral - 5 * windings.step, windings.tap)
    entries, on = circuit.entries_at(taps), np.ones(len(branches.ids), bool)
    shunts = replace(circuit.shunts, in_service=np.ones(len(circuit.shunts.ids), bool))
    changed = replace(
        circuit, branches=replace(branches, entries=entries, in_service=on), shunts=shunts
    )
    edits = """Set controlmode=off
        Transformer.reg.taps=[1 0.96875]
        Transformer.dy.taps=[0.96875 1]
        Transformer.dd.taps=[1 0.96875]
        Transformer.ct.taps=[1 0.96875 1]
        Capacitor.bank.states=[1 1 1]
        Line.tie.enabled=yes"""
    wanted = opendss_voltages(everything, EVERYTHING + edits)
    assert np.abs(power_flow(changed) - wanted).max() < 1e-6


def test_buses_and_branches_are_described(everything):
    circuit, branches = everything.circuit, everything.circuit.branches
    buses = np.array(circuit.bus_ids)
    base = dict(zip(buses, circuit.base_kv, strict=True))
    assert [base[bus] for bus in ("mid_1_2", "mid_1", "dead", "y")] == [12.47] * 3 + [0.208]
    assert "'mid#1' is mid_1_2" in " ".join(everything.notes)
    assert "These buses have no supply: dead." in everything.notes
    assert list(buses[circuit.split_phase]) == ["x", "y"]
    assert set(buses[circuit.node_bus[circuit.voltage == 0]]) == {"dead"}
    assert list(np.array(branches.ids)[~branches.closed]) == ["line-tie", "line-cut"]
    assert circuit.length_km[branches.ids.index("line-spur")] == pytest.approx(0.3048)
    assert circuit.shunts.ids == ("reactor-shunt", "bank", "bank", "bank", "delta")
    assert circuit.windings.regulated.sum() == 1


def test_the_derivative_of_each_load_model_is_its_slope(everything):
    loads = everything.circuit.connections
    for v in np.random.default_rng(0).uniform(0.3, 1.3, (20, len(loads.names))):
        difference = (loads.response(v + 1e-8)[0] - loads.response(v - 1e-8)[0]) / 2e-8
        assert np.allclose(loads.response(v)[1], difference, atol=1e-5)


def test_a_damaged_record_is_refused(everything):
    plain, arrays = everything.circuit.record()
    for name, values in (
        ("branches.node", arrays["branches.node"] + 999),
        ("emf", np.ones((1, 2))),
    ):
        with pytest.raises(ValueError, match="circuit"):
            Circuit.from_record(plain, arrays | {name: values})


@public
@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 41),
        ("ieee123/IEEE123Master.dss", 278),
        ("european-lv/Master.dss", 2721),
        ("ieee8500/Master-unbal.dss", 8531),
    ],
)
def test_a_public_feeder_gives_opendss_voltages(name, nodes):
    circuit = read_circuit(Path(os.environ["MLSE_PUBLIC_DATA"], "opendss", name)).circuit
    assert len(circuit.voltage) == nodes
    assert np.abs(power_flow(circuit) - circuit.voltage / circuit.base_v).max() < 1e-7


def test_the_vocabulary_is_in_opendss_order():
    dss = opendssdirect.dss.NewContext()
    dss.Error.UseExceptions(False)
    dss.Text.Command("new circuit.c")
    own = [dss.Executive.Command(k + 1).lower() for k in range(dss.Executive.NumCommands())]
    assert tuple(own) == vocabulary.COMMANDS
    for kind, properties in vocabulary.PROPERTIES.items():
        dss.Text.Command(f"new {kind}.x")
        dss.Circuit.SetActiveClass(kind)
        dss.ActiveClass.First()
        assert tuple(name.lower() for name in dss.Element.AllPropertyNames()) == properties
    dss.Error.Number()
    dss.Error.UseExceptions(True)


@pytest.mark.skipif(sys.platform == "win32", reason="the program is a shell script")
def test_no_program_runs_and_nothing_is_written(tmp_path, monkeypatch):
    program = written(tmp_path, f"#!/bin/sh\ntouch {tmp_path}/ran\n", "program.sh")
    program.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    script = f"""{SMALL}
        set editor={program} datapath={tmp_path} demand=true recorder=yes log=yes tracecontrol=y
        set ed={program} querylog=yes casename={tmp_path}/case
        New LoadShape.s npts=2 mult=[1 2] action=dblsave
        ~ act=s
        New Generator.g bus1=b kv=12.47 kw=1 debugtrace=yes
        Generator.g.deb=yes
        BatchEdit Generator..* dutystart=0 yes
        New EnergyMeter.m Line.ab 1 action=save
        solve mode=daily number=2
        show voltages
        sh currents
        plot profile
        export voltages {tmp_path}/voltages.csv
        ex powers {tmp_path}/powers.csv
        save circuit dir={tmp_path}/saved
        dump
        doscmd {program}
        var @command=dos
        @command {program}
        fileedit {program}
        alignfile {program}
    """
    written(tmp_path, script, "inner.dss")
    written(tmp_path, "comp INNER", "outer.dss")
    file = read_circuit(written(tmp_path, "redir .\\Outer.dss"))
    left = sorted(path.name for path in tmp_path.iterdir())
    assert left == ["inner.dss", "master.dss", "outer.dss", "program.sh"]
    told = " ".join(command.text for command in file.script.commands)
    assert not any(word in told for word in (str(tmp_path), "trace", "action", "demand", "log"))
    for word in ("show (2 times)", "plot", "export (2 times)", "doscmd (2 times)", "set editor"):
        assert word in file.notes[0]
    # With no base voltages in the script, they are the ratings.
    assert file.circuit.base_kv.tolist() == [12.47, 12.47]


@pytest.mark.parametrize(
    "line",
    [
        "New Generator.g bus1=b model=6 UserModel={}",
        "New Generator.g bus1=b user={}",
        "New Generator.g bus1=b d=1 {}",
        "New Generator.g bus1=b\n~ shaftm=({})",
        "New PVSystem.g bus1=b\nPVSystem.g.usermodel={}",
        "New CapControl.g\nBatchEdit CapControl..* userm={}",
        "New Generator.g\nvar @m={}\nusermodel=@m",
    ],
)
def test_no_library_is_loaded(tmp_path, line):
    library, mark = written(tmp_path, "", "model.so"), tmp_path / "loaded"
    if shutil.which("cc") and "UserModel" in line:
        code = f'__attribute__((constructor)) void f(void) {{ fopen("{mark}", "w"); }}'
        source = written(tmp_path, f"#include <stdio.h>\n{code}", "model.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    with pytest.raises(mlse.Error, match=r"line \d+: .* a library, which mlse never loads"):
        read_circuit(written(tmp_path, SMALL + line.format(library)))
    assert not mark.exists()


_PIECES = [*"\"'()[]{}=,~@! \t", "//", "usermodel", "debugtrace", "kw", "1", "file", "yes", "x"]


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(_PIECES), max_size=12).map("".join))
def test_opendss_parses_each_command_as_we_do(tmp_path_factory, tail):
    try:
        line = commands(tmp_path_factory.getbasetemp(), f"{SMALL}New Generator.g kv={tail}")[-1]
    except mlse.Error:
        return
    parser = opendssdirect.dss.Parser
    parser.CmdString(line)
    for ours in parameters(line):
        assert (parser.NextParam().lower(), parser.StrValue()) == ours[:2]
        assert ours.name not in (*vocabulary.LIBRARIES, *vocabulary.IDLE_PROPERTIES)
    assert (parser.NextParam(), parser.StrValue()) == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_windows_script_reads_as_a_plain_one(tmp_path, encoding):
    first, line, load = SMALL.splitlines()
    written(tmp_path, f"{line} ! 20 °C, Müller\r\n".encode(encoding), "Sub Folder/LINES.dss")
    written(tmp_path, load, "loads.DSS")
    script = rf"""{first}
        /* not
        this */
        redir "sub folder\Lines.DSS"
        Compile (C:\Users\me\feeder\Loads.dss)""".replace("\n", "\r\n")
    assert commands(tmp_path, script.encode(encoding)) == commands(tmp_path, SMALL)


def test_abbreviations_places_and_variables_mean_the_full_names(tmp_path):
    short = "n object=Circuit.small basek = 12.47, b=a\nvar @end=b\nn Line.ab a @end len=2 u=km\n"
    short += "n Load.b bus1=b 12.47 900 kvar=200 // a note"
    assert commands(tmp_path, short) == commands(tmp_path, SMALL)


@pytest.mark.parametrize(
    "values",
    [
        "mult=(file=Shape.csv, col=2, header=yes)",
        "csvfile=one.txt",
        "sng=s.sng",
        "mult=[dbl=d.dbl]",
    ],
)
def test_a_shape_in_a_file_is_written_out(tmp_path, values):
    written(tmp_path, "hour,kW\n1,0.5\n2,0.25\n", "shape.csv")
    written(tmp_path, " 0.5 \n0.25\n\n", "one.txt")
    np.array([0.5, 0.25], "<f4").tofile(tmp_path / "s.sng")
    np.array([0.5, 0.25]).tofile(tmp_path / "d.dbl")
    told = commands(tmp_path, f"{SMALL}New LoadShape.s npts=24 {values}")[-1]
    assert told.endswith("npts=2 mult=[0.5 0.25]")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Storage.Battery bus1=b\n~ kwrated=5", "storage.battery, which mlse does not model"),
        ("New Fault.f bus1=b enabled=no\nEnable Fault.f", "fault.f, which mlse does not model"),
        ("New Lien.x", "line 4: 'Lien.x' .* Did you mean 'line'"),
        (
            "Edit Line.ab lenght=3",
            "line 4: line.ab has no property 'lenght'. Did you mean 'length'",
        ),
        ("Redirect nothing.dss", "line 4: there is no file 'nothing.dss'"),
        ("Redirect MASTER.dss", "line 4: .* redirects to itself"),
        ("Redirect .", "line 4: .* is not a file"),
        ("Reduce", "line 4: 'reduce' rewrites the circuit"),
        ("Load.b.kw=@size", "line 4: @size is not defined"),
        ("Load.b.kw=1,5", "line 4: OpenDSS reads load.b.kw=1,5 as two values"),
        ("Set AllowDuplicates=yes\nNew Load.B", "line 5: there are two of load.b"),
        ("Set frequency=50", "write 'Set DefaultBaseFrequency=50'"),
        ("Clear", "no 'New Circuit'"),
        ("Line.ab.linecode=lost", "line 4: OpenDSS says: .*lost"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, line, message):
    with pytest.raises(mlse.Error, match=message):
        read_circuit(written(tmp_path, SMALL + line))


def test_patterns_queries_and_opened_loads_mean_what_they_do_to_opendss(tmp_path):
    script = rf"""{SMALL}New Load.7 bus1=b kv=12.47 kw=500
        New Load.off bus1=b kv=12.47 kw=400
        Open Load.off 1
        BatchEdit Load.\D kw=100
        ? Load.7.kw
        ~ kvar=300"""
    file = read_circuit(written(tmp_path, script))
    # In a process with a used heap, OpenDSS now and then solves an opened load to NaN.
    script = script.replace("Open Load.off 1", "Disable Load.off")
    assert np.abs(power_flow(file.circuit) - opendss_voltages(file, script)).max() < 1e-6


def test_growth_that_is_not_applied_is_told(tmp_path):
    assert "year=5 is not applied" in read_script(written(tmp_path, f"{SMALL}Set year=5")).notes[0]


def test_a_second_definition_edits_the_first(tmp_path):
    script = read_script(written(tmp_path, f"{SMALL}New Load.B kw=5"))
    assert script.commands[-1].text == 'edit "load.b" kw=5'
    assert "Defined twice" in script.notes[0]


def test_a_disabled_element_needs_no_model(tmp_path):
    assert commands(tmp_path, f"{SMALL}New Fault.f bus1=b enabled=no") == commands(tmp_path, SMALL)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    with pytest.raises(errors.MissingExtraError, match=r'pip install "\.\[opendss\]"'):
        read_circuit(written(tmp_path, SMALL))
