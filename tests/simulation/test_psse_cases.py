"""PSS/E cases in recipes: the network in ANDES, and each model against its block diagram."""

import os
import random
import re
from contextlib import suppress
from pathlib import Path

import andes
import numpy as np
import pytest
from scipy import signal
from typer.testing import CliRunner

import mlse
from mlse.cli.app import app
from mlse.core.errors import OutputError
from mlse.core.machines_file import MachineEntry
from mlse.formats.stored_grid import dataset_grid
from mlse.grid.power_flow import solve_power_flow
from mlse.simulation.andes.system import load_case
from mlse.simulation.andes.transient import start_at_rest
from mlse.simulation.cases import Case
from mlse.simulation.playback.unit import played_unit
from mlse.simulation.psse.models import Role

ROTOR = "GENROU 8 0.03 0.4 0.05 4 0 1.8 1.7 0.3 0.55 0.25 0.2 0 0"
SEXS = "SEXS 0.1 10 100 0.05 -4 6"
SATURATION = "3 0.1 4 0.3"
EXCITERS = {
    "SCRX": "0.1 10 77 0.05 -4 6 1 0",
    "IEEET1": f"0.02 77 0.05 7 -7 1 0.5 0.05 1 0 {SATURATION}",
    "IEEET2": f"0 77 0.04 7 -7 1 0.4 0.06 2 0.4 {SATURATION}",
    "IEEET3": "0.02 77 0.05 7 -7 0.5 0.05 1 1.2 1.1 18 1",
    **dict.fromkeys(
        ("IEEEX1", "EXDC2", "ESDC1A", "ESDC2A"), f"0 77 0.05 0 0 7 -7 1 0.5 0.05 1 0 {SATURATION}"
    ),
    "EXAC1": f"0 0 0 77 0.02 9 -9 0.8 0.03 1 0.2 0.4 1 {SATURATION}",
    "EXAC2": f"0 0 0 77 0.02 9 -9 2 9 -9 0.8 4 0.5 0.03 1 0.2 0.4 1 9 {SATURATION}",
    "ESAC4A": "0 1 -1 1 10 77 0.02 6 -4 0",
    "ESAC1A": f"0 0 0 77 0.02 14 -14 0.8 0.03 1 0.2 0.4 1 {SATURATION} 9 -9",
    "ESAC5A": f"0 77 0.02 7 -7 1 0.8 0.03 1 0.1 0 {SATURATION}",
    "AC8B": f"0.02 20 10 4 0.1 99 -99 77 0.02 35 0 0.2 0.4 1 1.2 99 0 {SATURATION}",
    "EXST1": "0.02 1 -1 1 10 77 0.02 7 -6 0.05 0 0",
    "ESST1A": "1 1 0.02 1 -1 1 10 0 0 77 0.02 9 -9 7 -6 0.04 0 1 0 5",
    "ESST4B": "0 3 3 1 -0.9 0.01 1 0 1 -0.9 0 6 0 8 0.1 0 0",
}


def files(folder, units, base_mva=100, more=None):
    """A unit of 200 MVA for each list of models, all on a line to a load at a large machine."""
    buses = range(2, len(units) + 2)
    sections = {
        "bus": ["1,,230,3", *(f"{bus},,230,2" for bus in buses)],
        "load": [f"1,,1,,,{500 + 120 * len(units)},50"],
        "shunt": [],
        "generator": ["1,,500,0,,,1,,1000,0,0.2", *(f"{b},,120,0,,,1.02,,200" for b in buses)],
        "branch": [f"1,{bus},,0,{0.1 * base_mva / 100}" for bus in buses],
        "transformer": [],
    }
    lines = [row for k, rows in sections.items() for row in (*rows, *(more or {}).get(k, ()), "0")]
    (folder / "a.raw").write_text("\n".join([f"0,{base_mva},33,0,1,50", "", "", *lines, "Q"]))
    records = [
        "{} '{}' 1 {} /".format(bus, *record.split(maxsplit=1))
        for bus, models in zip(buses, units, strict=True)
        for record in models
    ]
    (folder / "a.dyr").write_text("\n".join(["1 'GENCLS' 1 5 2 /", *records]))
    return Case("a.raw", (folder / "a.raw", folder / "a.dyr"))


def recipe(folder, events="", duration_s=0.2):
    (folder / "r.toml").write_text(
        f'case = "a.raw"\ndynamics = "a.dyr"\nduration_s = {duration_s}\n'
        f"[splits.test.groups.run]\nevents = [{events}]"
    )
    return folder / "r.toml"


def test_andes_and_our_grid_solve_one_network_alike(tmp_path):
    more = {
        "bus": ["7,,115", "8,,13.8", "9,,115,4", "10,,115"],
        "load": ["7,,1,,,40,10", "8,,1,,,10,5", "9,,1,,,99", "10,,1,,,99"],
        "generator": ["2,'B',30,0,,,1.02,,50"],
        "branch": ["1,2,'2',0.01,0.2,0.1,,,,0.01,-0.2,0,0.1", "7,9,,0,0.1"],
        "transformer": [
            "1,7,0,,2,2,1,0.01,-0.05\n0.01,0.1,50\n240,,5\n112",
            "2,7,8\n0,0.2,,0,0.3,,0,0.4\n1.03\n0.98\n1,,-30",
        ],
    }
    case = files(tmp_path, [[ROTOR]], more=more)
    with case.files[1].open("a") as file:
        file.write("\n2 '{}' B {} /".format(*ROTOR.split(maxsplit=1)))
    loaded, grid = load_case(case), mlse.read_grid(case.files[0])
    start_at_rest(loaded.system)
    theirs = loaded.system.Bus.v.v * np.exp(1j * loaded.system.Bus.a.v)
    ours = solve_power_flow(grid).voltages[[grid.bus_ids.index(bus) for bus in loaded.buses]]
    np.testing.assert_allclose(theirs, ours, atol=1e-6)
    inventory = loaded.inventory
    assert (list(inventory.machines), inventory.frequency_hz) == (["2-1", "2-B"], 50)
    assert [inventory.line_named(name) for name in ("7-1", "2-1-2")] == ["1-7-1", "1-2-2"]
    assert case.notes() == ("A bus that no generator feeds is left out: 10.",)


def test_governors_follow_their_block_diagrams_on_the_machines_base(tmp_path):
    s = np.poly1d([1, 0])
    flow = 0.6 / 1.2 + 0.08
    diagrams = {
        "TGOV1 0.05 0.5 1 0 2 7 0": (20 * (1 + 2 * s), (1 + 0.5 * s) * (1 + 7 * s)),
        "IEESGO 0.1 0 0.2 0.3 5 0.4 20 0 0 1 0": (
            20,
            (1 + 0.1 * s) * (1 + 0.2 * s) * (1 + 0.3 * s),
        ),
        "IEEEG1 0 0 20 0 0 0.2 1 -1 1 0 0.3 0.3 0.1 5 0.5 0.1 0 0 0 0 0 0": (
            20 * (0.3 * (1 + 5 * s) + 0.5),
            (1 + 0.2 * s) * (1 + 0.3 * s) * (1 + 5 * s),
        ),
        "HYGOV 0.06 0.4 5 0.05 0.2 0.2 1 0 1 1.2 0 0.08": (
            1.2 * (1 + 5 * s) * (1 - (flow - 0.08) * s),
            (2 * s * (1 + 0.05 * s) + 0.06 * (1 + 5 * s)) * (1 + 0.2 * s) * (1 + flow / 2 * s),
        ),
        "GGOV1 -1 0 0.05 0 1 -1 10 2 0 1 1 0.1 0.2 1.5 0.2 0 0 0 0 0 0 0 0 1 -1" + " 0" * 10: (
            1.5 * (10 * s + 2),
            s * (1 + 0.2 * s) + 0.05 * (10 * s + 2),
        ),
    }
    files(tmp_path, [[ROTOR, SEXS, g] for g in diagrams], base_mva=1000)
    step = '{ kind = "load-step", time_s = 0.1, p_mw = 10 }'
    table = mlse.simulate(recipe(tmp_path, step, 4), tmp_path / "d").scenarios("test")[0].read()
    for bus, (name, (above, below)) in enumerate(diagrams.items(), 2):
        speed, torque = (table[f"gen.{bus}-1.{q}.true"].to_numpy() for q in ("omega_pu", "pm_mw"))
        power = torque * speed
        expected = 200 * signal.lsim((np.poly1d(above).c, below.c), 1 - speed, table["time"])[1]
        error = np.abs(power - power[0] - expected).max() / np.abs(expected).max()
        assert error < 0.02, name


def test_a_limit_that_the_start_is_beyond_is_moved_and_named(tmp_path):
    units = [["TGOV1 0.05 0.5 0.5 0 2 7 0"], ["GAST 0.05 0.4 0.1 3 0.4 2 1 0 0"], [SEXS]]
    files(tmp_path, [[ROTOR, *controls] for controls in units], base_mva=1000)
    arguments = ["simulate", str(recipe(tmp_path)), "--out", str(tmp_path / "d"), "--jobs", "1"]
    said = CliRunner().invoke(app, arguments).stderr
    (scenario,) = mlse.simulate(recipe(tmp_path), tmp_path / "d").card["scenarios"]
    assert sorted(scenario["moved_limits"]) == [
        "2-1: VMAX of TGOV1 is moved from 0.5 to 0.6",
        "3-1: AT of GAST is moved from 0.4 to 0.6",
    ]
    assert scenario["moved_limits"][0] in " ".join(said.split())


def test_a_units_own_records_explain_its_simulation(tmp_path):
    files(tmp_path, [[ROTOR, SEXS, "TGOV1 0.05 0.5 1 0 2 7 0"]])
    step = '{ kind = "load-step", time_s = 0.3, p_mw = 100 }'
    dataset = mlse.simulate(recipe(tmp_path, step, 2.5), tmp_path / "d")
    table = dataset.scenarios("test")[0].read().filter(regex="time|true")
    table.columns = table.columns.str.removesuffix(".true")
    speed, pm, p = (table[f"gen.2-1.{name}"] for name in ("omega_pu", "pm_mw", "p_mw"))
    # As in any other dataset, 2H dω/dt = pm − p, though PSS/E's turbine gives ω pm.
    assert speed.iloc[-1] < 0.99
    assert np.abs(8 * np.gradient(speed, 1 / 60) - (pm - p) / 200)[40:-1].max() < 5e-4

    entry = MachineEntry(**dataset.card["machines"]["2-1"], dynamics=str(tmp_path / "a.dyr"))
    assert played_unit("2-1", entry, 50).devices[Role.MACHINE].values["takes_power"]


def test_every_substitution_is_named_and_a_changed_dyr_is_noticed(tmp_path):
    units = [
        ["GENSAL 5 0.05 0.1 3 0 1.1 0.7 0.25 0.2 0.12 0.1 0.3", "ESAC7B 1 2", "PSS4B 1"],
        ["GENTPJ1 8 0.03 0.4 0.05 4 0 1.8 1.7 0.3 0.55 0.25 0.27 0.2 0.1 0.3 0.05", "GAST2A 1"],
        [ROTOR.replace("GENROU", "GENROE"), "USRMDL 'MYAVR' 4 0 0 1 1 0 7"],
        ["USRMDL 'MYWIND' 1 1 0 1 1 0 7", "TGOV1 0.05 0.5 1 0 2 7 0"],
        [
            "REGCA1 1 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7",
            "REECB1 0 0 1 0 0 -99 99 0.02 -0.05 0.05 0 1.05 -1.05 1 0.05 0.4 -0.4 1.1 0.9 "
            "0 0.1 0 40 0.02 99 -99 1 0 1.8 0.02",
        ],
    ]
    case = files(tmp_path, units)
    arguments = ["simulate", str(recipe(tmp_path)), "--out", str(tmp_path / "d")]
    said = CliRunner().invoke(app, arguments).stderr
    card = mlse.simulate(recipe(tmp_path), tmp_path / "d").card
    named = [(note.split()[0], note.rsplit(" ", 1)[1][0]) for note in card["notes"]]
    expected = "PSS4B 2,ESAC7B 2,GENTPJ1 3,GAST2A 3,MYAVR 4,MYWIND 5,TGOV1 5,A 6,A 5"
    assert named == [tuple(pair.split()) for pair in expected.split(",")]
    assert all(f"Note: {note}" in said for note in card["notes"])
    salient, type_j = card["machines"]["2-1"], card["machines"]["3-1"]
    assert [salient[k] for k in ("xq", "xq1", "tq20_s", "h_s", "mva")] == [0.7, 0.7, 0.1, 3, 200]
    models = [machine.get("model") for machine in card["machines"].values()]
    assert models == ["GENSAL", None, "GENROE"]
    assert [type_j[key] for key in ("xq2", "xl", "s12")] == [0.25, 0.2, 0.3]
    assert load_case(case).system.REECB1.n == 1

    case.files[1].write_text(case.files[1].read_text().replace("0.55", "0.56"))
    with pytest.raises(OutputError, match="case file changed"):
        mlse.simulate(recipe(tmp_path), tmp_path / "d")


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([ROTOR + " 1"], "line 2: GENROU of 2-1: it has 15 values. Give its 14"),
        ([ROTOR.replace(" 4 ", " 0 ")], "H is 0"),
        ([ROTOR.replace("0.25", "0")], "GENROU of 2-1: xd2 is 0"),
        ([ROTOR, "TGOV1 0 0.5 1 0 2 7 0"], "R is 0"),
        ([ROTOR, "EXST1 0.02 1 -1 1 10 77 0.02 7 -6 0.05 0 -1"], "EXST1 of 2-1: TF cannot be -1"),
        ([ROTOR, "EXST1 0.02 1 -1 1 10 77 0.02 -6 7 0.05 0 1"], "VRMAX is below VRMIN"),
        ([ROTOR, SEXS, "IEEEST 7" + " 0" * 18], "MODE cannot be 7"),
        ([ROTOR, SEXS, "IEEEST 5 44" + " 0" * 17], "IEEEST of 2-1 reads bus 44, which is not in"),
        ([ROTOR, SEXS, "PSS2A 1 0 3 0 5 2" + " 0" * 17], "M times N must be at most 8"),
    ],
)
def test_an_impossible_record_is_refused_by_name(tmp_path, models, message):
    with pytest.raises(mlse.Error, match=message):
        load_case(files(tmp_path, [models]))


def test_a_damaged_dyr_file_gives_a_case_or_an_error(tmp_path):
    draw, read = random.Random(0), 0
    case = files(tmp_path, [[ROTOR, f"{name} {values}"] for name, values in EXCITERS.items()])
    text = case.files[1].read_text()
    for _ in range(200):
        parts = re.split(r"(\s+)", text)
        for _ in range(draw.randint(1, 2)):
            parts[draw.randrange(len(parts))] = draw.choice(["0", "-1", "1e999", "", "'", "/", "x"])
        case.files[1].write_text("".join(parts))
        with suppress(mlse.Error):
            read += bool(Case(case.name, case.files).study.devices)
    assert 10 < read < 190


def test_a_raw_file_is_the_grid_of_a_dataset_of_scans(tmp_path):
    case = andes.get_case("ieee14/ieee14.raw")
    (tmp_path / "r.toml").write_text(
        'kind = "scans"\nscans = 2\nmeters = { voltages = 1, flows = 1 }\n[splits.test.groups.a]'
    )
    data = mlse.simulate(tmp_path / "r.toml", tmp_path / "d", settings={"case": case})
    assert (data.path / "grid.raw").is_file() and "Switched shunts" in data.card["notes"][0]
    table = data.scenarios("test")[0].read()
    assert "branch.4-7-1.p_from_mw" in table
    values = mlse.estimator("wls", grid=dataset_grid(data)).estimate(table).values
    np.testing.assert_allclose(values["bus.14.vm_pu"], table["bus.14.vm_pu.true"], atol=0.01)


@pytest.mark.skipif("MLSE_PUBLIC_DATA" not in os.environ, reason="needs the public data")
def test_the_public_118_bus_pair_simulates(tmp_path):
    pair = Path(os.environ["MLSE_PUBLIC_DATA"], "ieee118/case118")
    settings = {"case": f"{pair}.raw", "dynamics": f"{pair}.dyr"}
    trip = '{ kind = "line-trip", time_s = 0.2, line = "23-25" }'
    data = mlse.simulate(recipe(tmp_path, trip, 1), tmp_path / "d", settings=settings)
    speeds = data.scenarios("test")[0].read().filter(like="omega_pu.true")
    assert speeds.shape[1] == 54 and 1e-5 < (speeds - 1).abs().max(axis=None) < 1e-2
    assert data.card["notes"][-1].startswith("STAB1 is simulated as IEEEST")
