"""A small feeder with one of everything, and a dataset whose truth is OpenDSS's."""

import pytest

import mlse
from mlse.formats.dataset import open_dataset

SCRIPT = """New Circuit.town basekv=12.47 pu=1.01 angle=10 bus1=grid mvasc3=400 mvasc1=420
New LineCode.o nphases=3 units=km rmatrix=[.30|.10 .31|.09 .10 .30]
~ xmatrix=[.63|.28 .64|.24 .26 .65]
New LineCode.one nphases=1 units=km rmatrix=[.8] xmatrix=[.8]
New LineCode.four nphases=4 units=km r1=0.2 x1=0.08 r0=0.3 x0=0.3 c1=0 c0=0
New LineCode.two nphases=2 units=km r1=1 x1=0.1 r0=1.2 x0=0.2 c1=0 c0=0
New Line.head grid m1 o 2 units=km
New Transformer.ra phases=1 buses=[m1.1 r.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
New Transformer.rb phases=1 buses=[m1.2 r.2] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
New Transformer.rc phases=1 buses=[m1.3 r.3] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
New RegControl.ra transformer=ra winding=2 vreg=123 band=2 ptratio=60
New RegControl.rb transformer=rb winding=2 vreg=123 band=2 ptratio=60
New RegControl.rc transformer=rc winding=2 vreg=123 band=2 ptratio=60
New Line.l1 r pole o 1 units=km
New Line.l2 pole m2 o 1 units=km
New Line.l3 m2 m3 o 2 units=km
New Line.sw m3 s switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0
New Line.l4 s m4 o 2 units=km
New Line.l5 m2 m5 o 3 units=km
New Line.tie m5 m4 switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 enabled=no
New Line.spur m3.3 farm.3 one 2 units=km
New Transformer.street buses=[m3 lv.1.2.3.4] conns=[delta wye] kvs=[12.47 .4] kvas=[250 250] xhl=4
New Reactor.earth phases=1 bus1=lv.4 r=2 x=0
New Line.c1 lv.1.2.3.4 h1.1.2.3.4 four 0.1 units=km
New Line.c2 h1.1.2.3.4 h2.1.2.3.4 four 0.1 units=km
New Transformer.mill buses=[m5 mill] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500] xhl=5
New Transformer.tap phases=1 windings=3 buses=[farm.3 x.1.0 x.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2]
New Line.drop x.1.2 house.1.2 two 0.03 units=km
New Load.d bus1=m2 conn=delta kv=12.47 kw=600 kvar=250
New Load.wa bus1=m2.1 phases=1 kv=7.2 kw=150 kvar=40 model=5
New Load.a bus1=m4.1 phases=1 kv=7.2 kw=400 kvar=150
New Load.b bus1=m4.2 phases=1 kv=7.2 kw=200 kvar=90 model=2
New Load.c bus1=m4.3 phases=1 kv=7.2 kw=300 kvar=100
New Load.bc bus1=m5.2.3 phases=1 conn=delta kv=12.47 kw=200 kvar=80
New Load.mill bus1=mill conn=delta kv=.48 kw=300 kvar=120
New Load.h1 bus1=h1.1.4 phases=1 kv=.23 kw=20 pf=.95
New Load.h2 bus1=h2.2.4 phases=1 kv=.23 kw=12 pf=.95
New Load.leg bus1=house.1 phases=1 kv=.12 kw=5 pf=.95
New Load.oven bus1=house.1.2 phases=1 kv=.24 kw=10 pf=.98
New PVSystem.roof bus1=h2.2.4 phases=1 kv=.23 pmpp=6 kva=6 %cutin=0 %cutout=0
New Capacitor.bank bus1=m3 kv=12.47 kvar=600 numsteps=2
Set voltagebases=[12.47 .48 .4 .208]
CalcVoltageBases
SetBusXY grid 0 0
SetBusXY m1 2 0
SetBusXY m2 4 0
SetBusXY m3 6 0
SetBusXY m4 6 3
SetBusXY m5 4 3
"""
_EVERY = {"customers": 1.0, "voltages": ["r", "m3"]}
_MIXED = {"scada_voltages": "line-to-line", "customer_voltages": "line-to-neutral"}
_MIXED |= {"scada_powers": "total", "customer_powers": "total", "currents": ["line-l3"]}
_EXACT = {"voltage_noise": 0.0, "power_noise": 0.0, "current_noise": 0.0}


def _simulate(path):
    path.mkdir()
    (path / "town.dss").write_text(SCRIPT)
    meters = {
        "all": _EVERY,
        "exact": _EVERY | _EXACT,
        "mixed": _MIXED | {"customers": 0.6},
        "no-taps": {"taps": False},
        "means": {"customers": 1.0, "customer_mean_s": 3600, "customer_delay_s": 1200},
    }
    splits = {f"test-{name}": {"reuse": "test", "meters": own} for name, own in meters.items()}
    splits["train"] = {"scans": 200, "interval_s": 7000, "groups": {"days": {}}}
    splits["validation"] = {"scans": 40, "interval_s": 7000, "groups": {"days": {}}}
    splits["test"] = {"scans": 48, "interval_s": 1200, "groups": {"day": {}}}
    recipe = {"kind": "feeder", "case": str(path / "town.dss"), "seed": 3, "splits": splits}
    mlse.simulate(recipe | {"meters": {"customers": 0.3}}, path / "data")


@pytest.fixture(scope="session")
def town_data(built):
    pytest.importorskip("opendssdirect")
    return open_dataset(built("town", _simulate) / "data")


@pytest.fixture(scope="session")
def town(town_data):
    return mlse.read_grid(town_data.path / "grid.dss")


@pytest.fixture(scope="session")
def town_model(town_data, town):
    return mlse.train("learned-prior", town_data, grid=town)


@pytest.fixture(scope="session")
def scans(town_data):
    """``scans(name)`` is the table of the split ``test-<name>``, or with "" of ``test``."""
    tables = {split: town_data.scenarios(split)[0].read() for split in town_data.test_splits}
    return lambda name="": tables[f"test-{name}".removesuffix("-")].copy()


@pytest.fixture(scope="session")
def village_data(built):
    """The folder of a few scans of the built-in recipe."""
    pytest.importorskip("opendssdirect")
    counts = {"train": 0, "validation": 0, "test": 1}
    settings = {f"splits.{split}.groups.day.count": count for split, count in counts.items()}
    settings |= {"scans": 4, "start_s": 64800}
    return built("village", lambda path: mlse.simulate("village-feeder", path, settings=settings))
