"""PSS/E's .raw and .dyr files, against their stored power flows, MATPOWER and circuit theory."""

import os
import random
import re
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import mlse
from mlse.core.errors import GridError
from mlse.formats.cases import read_case_file, read_grid
from mlse.formats.cases.psse.dyr import dyr_records
from mlse.formats.cases.psse.raw import raw_network
from mlse.grid.network import BusKind
from mlse.grid.power_flow import solve_power_flow

STOCK = Path(find_spec("andes").origin).parent / "cases"
IEEE14 = (STOCK / "ieee14/ieee14.raw").read_text()
SECTIONS = (
    "bus load shunt generator branch switch transformer area dc vsc tables mtdc multi zone "
    "transfer owner facts switched gne motor substation"
)
USUAL = {
    "bus": "1,'A',230,3\n2,'B',115\n3,'C',13.8",
    "load": "2,'1',1,,,50,10",
    "generator": "1,'1',50,0,,,1.02",
    "branch": "1,2,'1',0.01,0.1\n2,3,'1',0.01,0.1",
}


def raw(version=33, **sections):
    names = [name for name in SECTIONS.split() if version >= 34 or name != "switch"]
    parts = [f"{text}\n0" if (text := (USUAL | sections).get(n)) else "0" for n in names]
    settings = ["GENERAL, THRSHZ=0.001, PQBRAK=0.7", "0"] if version >= 34 else []
    return "\n".join([f"0, 100.0, {version}, 0, 1, 50.0 / made up", "", "", *settings, *parts, "Q"])


def grid_of(text):
    return raw_network(text, "a.raw").grid("a")


def two_port(grid, name):
    return grid.admittance[grid.branch_ids.index(name)]


def stored_voltages(text):
    buses = raw_network(text, "a.raw").buses.values()
    return np.array([bus.vm_pu * np.exp(1j * np.radians(bus.va_deg)) for bus in buses])


def assert_same(grid, other):
    assert (grid.bus_ids, grid.branch_ids) == (other.bus_ids, other.branch_ids)
    for name in ("kind", "shunt", "load", "generation", "vm_pu", "in_service", "admittance"):
        np.testing.assert_allclose(getattr(grid, name), getattr(other, name), err_msg=name)


@pytest.mark.parametrize("case", ["ieee14", "kundur", "npcc", "wecc", "wscc9"])
def test_the_power_flow_is_the_one_that_the_file_stores(case):
    file = STOCK / case / f"{case}.raw"
    voltages = solve_power_flow(mlse.read_grid(file)).voltages
    assert np.abs(voltages - stored_voltages(file.read_text())).max() < 5e-5


@pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs the public data")
def test_the_public_118_bus_file_is_matpowers_case_without_its_taps():
    ours = read_grid(Path(os.environ["MLSE_PUBLIC_DATA"], "ieee118/case118.raw"))
    theirs = read_grid("case118")
    assert ours.bus_ids == theirs.bus_ids
    np.testing.assert_allclose([ours.load, ours.shunt], [theirs.load, theirs.shunt])

    def at_to_ends(grid):
        """A tap at the from end leaves this as it is."""
        return np.sort_complex(grid.admittance[:, 1, 1].round(6))

    np.testing.assert_allclose(at_to_ends(ours), at_to_ends(theirs))
    assert {"42-49-BL", "42-49-BL_2"} <= set(ours.branch_ids)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: ("@!IC,SBASE\n" + text.replace("\n 0 /", "\n@! I,J\n\n 0 /")).encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("BUS1 ", "L'ÎLE, A/B").encode("cp1252"),
        lambda text: text.replace(",", " ").encode(),
        lambda text: text.replace("'", '"').replace("E-", "D-").encode(),
        lambda text: re.sub(r", *0\.0+(E\+0)?(?=,)", ",", text).encode(),
        lambda text: re.sub(r"(?m)^ *0 */.*", "0", text).encode(),
    ],
)
def test_the_same_case_written_another_way(tmp_path, change):
    assert change(IEEE14) != IEEE14.encode()
    (tmp_path / "case.txt").write_bytes(change(IEEE14))
    case = read_case_file(tmp_path / "case.txt")
    assert case.suffix == ".raw"
    assert_same(case.grid, grid_of(IEEE14))


@pytest.mark.parametrize("version", [34, 35])
def test_later_versions_move_their_fields(version):
    node, rates, more = ("7," if version == 35 else ""), "9," * 3, "9," * 12
    old = raw(
        generator="1,'1',50,0,,,1.02,0,200,,,,,,1\n1,'2',9,0,,,1.02,0,200,,,,,,0",
        branch=f"1,2,'1',0.01,0.1,0.2,{rates}0.01,0.02,0.03,0.04,1\n2,3,'S',0,0",
        transformer=f"1,3,0\n0,0.1\n1.05,0,0,{rates}0,0,1.1,0.9,1.1,0.9,33,4\n1",
        tables="4, 0.9,0.8, 1.1,1.2",
        switched="3,1,0,1,1.1,0.9,0,100,'',25",
    )
    new = raw(
        version,
        load="2,'1',1,,,60,15,,,,,1,1,0,10,5,1",
        generator=f"1,'1',50,0,,,1.02,0,{node}200,,,,,,1\n1,'2',9,0,,,1.02,0,{node}200,,,,,,0",
        branch=f"1,2,'1',0.01,0.1,0.2,'A LINE',{more}0.01,0.02,0.03,0.04,1",
        switch=f"2,3,'S',0.0005,{more}1,1,1,2,'BREAKER'",
        transformer=f"1,3,0\n0,0.1\n1.05,0,0,{more}0,0,{node}1.1,0.9,1.1,0.9,33,4\n1",
        tables="4, 0.9,0.8,0\n1.1,1.2,0, 0,0,0",
        switched=f"3,{node}1,0,1,1.1,0.9,0,{node}100,'',25",
    )
    assert_same(grid := grid_of(new), grid_of(old))
    assert grid.shunt[2] == 0.25j and grid.is_link.tolist() == [False, True, False]
    np.testing.assert_allclose(two_port(grid, "1-2-1").sum(axis=1), [0.01 + 0.12j, 0.03 + 0.14j])
    assert two_port(grid, "1-3-1")[1, 1] == pytest.approx(1 / 0.11j)


@pytest.mark.parametrize(
    ("codes", "impedance", "windings"),
    [
        ("1,1,1,{g},{b}", "0.008,0.2", "{t1},0,30\n{t2}"),
        ("2,2,2,40000,0.01", "0.004,0.1,50", "231,220,30\n120,120"),
        ("3,3,2,40000,0.01", "200000,{z},50", "1.05,220,30\n1,120"),
    ],
)
def test_a_transformer_in_any_units_is_its_nameplate(codes, impedance, windings):
    # 50 MVA and 220/120 kV, tapped to 231 kV, with 200 kW of load loss and 40 kW of iron loss.
    loss_s, size_s = 0.04 / 220**2, 0.01 * 50 / 220**2
    iron_s = complex(loss_s, -np.sqrt(size_s**2 - loss_s**2))
    series_s = 1 / ((0.004 + 0.1j) * 120**2 / 50)
    turns = 231 / 120 * np.exp(1j * np.radians(30))
    siemens = [
        [iron_s + series_s / abs(turns) ** 2, -series_s / turns.conjugate()],
        [-series_s / turns, series_s],
    ]
    iron = iron_s * 230**2 / 100
    record = f"1,2,0,'T1',{codes}\n{impedance}\n{windings}".format(
        g=iron.real, b=iron.imag, t1=231 / 230, t2=120 / 115, z=abs(0.004 + 0.1j)
    )
    expected = np.array(siemens) * np.outer([230, 115], [230, 115]) / 100
    np.testing.assert_allclose(two_port(grid_of(raw(transformer=record)), "1-2-T1"), expected)


@pytest.mark.parametrize(
    ("status", "closed"), [(1, "123"), (0, ""), (2, "13"), (3, "12"), (4, "23")]
)
def test_three_windings_pass_their_short_circuit_tests(status, closed):
    record = f"1,2,3,'1',2,2,1,,,,'',{status}\n0,0.1,100, 0,0.05,25, 0,0.14,50\n230\n115\n13.8"
    grid = grid_of(raw(transformer=record, branch=""))
    assert grid.branch_ids == ("1-1_2_3_1-1", "2-1_2_3_1-1", "3-1_2_3_1-1")
    assert "".join(bus for bus, on in zip("123", grid.closed, strict=True) if on) == closed
    legs = -1 / grid.admittance[:, 0, 1]
    np.testing.assert_allclose(legs + np.roll(legs, -1), [0.1j, 0.2j, 0.28j])


def test_loads_shunts_and_units_in_and_out_of_service():
    network = raw_network(
        raw(
            bus="1,'A',230,3\n2,'B',115,2,,,,0.9\n3,'C',13.8,4\n4,'D',13.8,1",
            load="2,'1',1,,,50,10,10,10,100,-100\n2,'2',0,,,7,7",
            shunt="2,'1',1,1,20\n2,'2',0,0,50",
            generator="1,'a',30,0,,,1.02\n1,'2',20,0,,,1.02\n2,,5,,,,,,,,,,,,0\n4,,5",
            branch="1,-2,'1',0.01,0.1\n1,2,'1',0.01,0.1,,,,,,,,,0\n2,3,,0,0.1",
            switched="2,0,0,0,,,,,,99",
        ),
        "a.raw",
    )
    grid = network.grid("a")
    assert list(network.units) == ["1-A", "1-2", "2-1", "4-1"]
    assert grid.kind.tolist() == [3, BusKind.LOAD, BusKind.OUT_OF_SERVICE, 1]
    assert grid.load[1] == pytest.approx((50 + 9 + 81 + (10 + 9 + 81) * 1j) / 100)
    assert (grid.shunt[1], grid.generation.tolist()) == (0.01 + 0.2j, [0.5, 0, 0, 0])
    assert grid.branch_ids == ("1-2-1", "1-2-1_2", "2-3-1")
    assert grid.closed.tolist() == [True, False, False]
    assert [note.rsplit(" ", 1)[1] for note in network.notes] == ["2-1.", "4-1.", "1-2-1_2."]


def test_a_dc_line_is_what_it_was_in_the_stored_power_flow():
    whole = grid_of(IEEE14)
    # Two loads become the ends of a DC line.
    text, count = re.subn(r"(?m)^ +(4|14),'1 ',1,(?= +\d, +\d,).*\n", "", IEEE14)
    text = re.sub(r"(?i)(BEGIN TWO-TERMINAL DC.*\n)", r"\1'LINK',1,5\n4,2\n14,2\n", text)
    network = raw_network(text, "a.raw")
    assert count == 2 and "DC line 'LINK'" in network.notes[-1]
    np.testing.assert_allclose(network.grid("a").load, whole.load, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw(30), "version 30"),
        (raw(36), "version 36"),
        ("0, 100.0 / old\n\n\n", "does not give its version"),
        ("1" + raw()[1:], "changes to another case"),
        ("bus,kv\n1,230", "not a PSS/E .raw file"),
        (IEEE14[: IEEE14.index("\n 0 /End of Area")], "cut off"),
        (IEEE14.replace(" 32,", " 34,", 1), "ends the transformer data"),
        (raw(dc="'LINK',1\n2\n3"), "does not model DC line 'LINK'"),
        (
            raw(bus=USUAL["bus"] + ",1,,,,1,-9", facts="'SVC',2"),
            "does not model FACTS device 'SVC'",
        ),
        (raw(35, substation="1,'S'"), "breakers of its substation data"),
        (raw(gne="'A','B',1"), "GNE"),
        (raw(branch="1,9,'1',0,0.1"), "line 13: there is no bus 9"),
        (raw(branch="1,2,'1',0"), "X is missing"),
        (raw(branch="1,2,'1',0,O.1"), "X is 'O.1'"),
        (raw(branch="1,2,'1,0,0.1"), "quote is not closed"),
        (raw(generator="1,'1'\n1,'1 '"), "generator 1-1 is listed twice"),
        (raw(transformer="1,2,0,'T',4\n0,0.1\n1\n1"), "CW is 4"),
        (raw(transformer="1,2,0,'T'\n0,0\n1.1\n1"), "no impedance"),
        (raw(transformer="1,2,0,'T',1,3\n1e9,0.1\n1\n1"), "load loss"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_what_cannot_be_read_is_refused_by_name(text, message):
    with pytest.raises(GridError, match=message):
        grid_of(text)


def test_dyr_records_in_their_many_forms():
    text = """// a comment
        1 'GENCLS' 1 3.0
          0.5D+1 / it's the slack
        / another comment
        @! and another
        02,"gencls",'g ',3.0,,/USRWHT
        3 'USRMDL' 1 'MYAVR' 4 0 0 1 1 0 7.5 /
    """
    found = [(r.model, r.unit, r.numbers(), r.user_code) for r in dyr_records(text, "a.dyr")]
    assert found == [
        ("GENCLS", "1-1", [3, 5], None),
        ("GENCLS", "2-G", [3, 0], None),
        ("MYAVR", "3-1", [7.5], "4"),
    ]
    with pytest.raises(GridError, match="line 1: this record does not end"):
        dyr_records("1 'OTHER' 1 3 0\n2 'GENCLS' 1 3 0 /", "a.dyr")


@pytest.mark.filterwarnings("error")
def test_a_damaged_raw_file_gives_a_grid_or_an_error(tmp_path):
    draw, read = random.Random(0), 0
    words = ["0", "-1", "2", "3", "1e29", "1e-300", "nan", "", "'", "/", "\n", ",", "Q", "\n0\n"]
    three = (STOCK / "wscc9/wscc9_3wxfr.raw").read_text()
    for _ in range(600):
        parts = re.split(r"([,\n])", draw.choice([IEEE14, three, raw(35, vsc="'V',0\n1\n2")]))
        for _ in range(draw.randint(1, 3)):
            parts[draw.randrange(len(parts))] = draw.choice(words)
        (tmp_path / "a.raw").write_text("".join(parts))
        with suppress(mlse.Error):
            read += bool(np.isfinite(read_grid(tmp_path / "a.raw").admittance).all())
    assert 50 < read < 550
