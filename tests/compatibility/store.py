"""Store this release's files for every later one to open: ``python -m tests.compatibility.store``.

Run it when a format or a method's version changes. What is stored is never made again.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import mlse
from tests.compatibility.replaying import STORED
from tests.estimators.inertia import example

# A made-up ring of four buses.
_GRID = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3  0  0 0 0 1 1.02 0 110 1 1.1 0.9;
2 1 42 11 0 0 1 1    0 110 1 1.1 0.9;
3 2 18  6 0 0 1 1.01 0 110 1 1.1 0.9;
4 1 55 17 0 4 1 1    0 110 1 1.1 0.9;
];
mpc.gen = [
1  0 0 99 -99 1.02 100 1 200 0;
3 40 0 99 -99 1.01 100 1  90 0;
];
mpc.branch = [
1 2 0.012 0.07 0.02 0 0 0 0 0 1 -360 360;
2 3 0.021 0.11 0.03 0 0 0 0 0 1 -360 360;
3 4 0.017 0.09 0.02 0 0 0 0 0 1 -360 360;
4 1 0.009 0.06 0.01 0 0 0 0 0 1 -360 360;
];
"""
_RECIPE = """kind = "series"
case = "ring.m"
scans = 36
interval_s = 30
motion = { per_s = 30, load = [0.8, 1.1], each_load = [0.9, 1.1], each_load_walk = 0.002 }
meters = { voltages = 0.5, injections = 1.0, flows = 0.25 }
splits.train.groups.loads.count = 2
splits.validation.groups.loads.count = 1
splits.test.groups.loads.count = 1
"""
_MAP = """format_version = 1
base_mva = 100
missing = [-9999]

[file]
date_order = "dmy"
timezone = "Europe/Paris"

[channels]
"bus.2.p_mw" = { loads = ["Meter *"], unit = "kWh", interval_s = 900, noise_percent = 1 }
"bus.2.f_hz" = "F"

[pmu.gen.G1]
voltage = { column = "V", unit = "kV" }
voltage_angle = { column = "VA", unit = "deg" }
current = { column = "I", unit = "A" }
current_angle = { column = "IA", unit = "deg" }
base_kv = 400
measured = "line-to-line"
transformer = { mva = 600, x_pu = 0.14, tap = 1.025, shift_deg = 30 }
"""
_EXPORT = """Stamp;F;V;VA;I;IA;Meter 1;Meter 2
03/04/2026 14:00;50,01;404,1;27,4;676,7;17,8;310;120
03/04/2026 14:15;49,98;403,2;-170,2;681,3;179,5;-9999;135
"""


def store(folder, scratch):
    (scratch / "ring.m").write_text(_GRID)
    (scratch / "recipe.toml").write_text(_RECIPE)
    ring = mlse.simulate(scratch / "recipe.toml", folder / "dataset")
    scans = ring.scenarios("test")[0].read()[:6]
    _keep(mlse.train("learned-prior", ring, out=folder / "run"), scans, folder)
    _keep(mlse.train("fase", ring), scans, folder)

    _keep_a_feeder(folder, scratch)

    unit = mlse.simulate("single-machine", scratch / "unit", jobs=2)
    model = mlse.train(
        "gp-ukf", unit, settings={"inducing_points": 16, "kernel": "rational-quadratic"}
    )
    _keep(model, unit.scenarios("test")[0].read()[:150], folder)

    machines = example.write_dataset(scratch / "machines")
    model = mlse.train(
        "inertia-net", machines, settings=example.SETTINGS | {"members": 2, "width": 8}
    )
    _keep(model, example.recording(2000, 1.5 * example.WINDOW_S), folder)
    _keep_units_that_stop(folder, scratch)

    (folder / "map.toml").write_text(_MAP)
    (folder / "export.csv").write_text(_EXPORT)
    table = mlse.read_table(folder / "export.csv", folder / "map.toml")
    mlse.write_table(table, folder / "export.expected.csv")


def _keep_a_feeder(folder, scratch):
    village = mlse.simulate("village-feeder", scratch / "village", jobs=1)
    model = mlse.train("learned-prior", village, settings={"factors": 2})
    _keep(model, village.scenarios("test")[0].read()[70:73], folder, "-feeder")


def _keep_units_that_stop(folder, scratch):
    machines = example.write_dataset(scratch / "committed", (200, 50), make=example.committed)
    model = mlse.train(
        "inertia-net", machines, settings=example.SETTINGS | {"members": 2, "width": 8}
    )
    _keep(model, example.committed(2000, 1, 1.5 * example.WINDOW_S), folder, "-2")


def _keep(model, table, folder, suffix=""):
    path = folder / f"{model.method}{suffix}.mlse"
    mlse.save(model, path)
    readings = table.filter(regex=r"(?<!\.true)$").round(7)
    mlse.write_table(readings, path.with_suffix(".input.csv.gz"))
    mlse.write_table(model.estimate(readings).to_table(), path.with_suffix(".expected.csv.gz"))


if __name__ == "__main__":
    if (target := STORED / mlse.__version__).exists():
        sys.exit(f"{target} is kept as it is. Raise the package's version first.")
    with tempfile.TemporaryDirectory() as place:
        store(Path(place) / "made", Path(place))
        shutil.copytree(Path(place) / "made", target)
