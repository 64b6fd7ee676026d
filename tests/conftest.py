"""Small datasets, and models trained on them, shared by the whole run."""

import pytest
from hypothesis import settings as hypothesis_settings
from hypothesis.internal.conjecture import providers

import mlse

hypothesis_settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis_settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, and has no setting against
# it. The examples would then depend on the tests that ran before.
providers._get_local_constants = providers.Constants

_RECIPE = """
case = "ieee14"
duration_s = 4

[dispatch]
load = [0.85, 1.15]
each_generator = [0.8, 1.2]
voltage_shift_pu = [-0.01, 0.01]

[splits.train.groups.fault]
count = 4
events = [
    { kind = "fault", time_s = [0.6, 0.8], bus = [2, 3, 4], reactance_pu = [0.04, 0.15] },
    { kind = "fault", time_s = [2.2, 2.5], bus = [6, 7, 9], reactance_pu = [0.08, 0.2] },
]

[splits.train.groups.change]
count = 3
events = [
    { kind = "line-trip", time_s = [0.6, 0.8], line = ["1-5", "2-3", "2-4"] },
    { kind = "load-step", time_s = [2.0, 2.5], bus = "all", scale = [0.8, 1.2] },
]

[splits.validation.groups.fault]
count = 2
events = [{ kind = "fault", time_s = [0.9, 1.1], bus = [4, 5, 9], reactance_pu = [0.1, 0.3] }]

[splits.validation.groups.topology]
count = 2
events = [{ kind = "line-trip", time_s = [0.9, 1.1], line = ["2-4", "2-5", "4-5"] }]

[splits.test.groups.fault]
events = [{ kind = "fault", time_s = 1.005, bus = 4, reactance_pu = 0.15, duration_s = 0.09 }]

[splits.test.groups.parameters]
parameters.all = { h_s = 1.5, d = 0.5 }
events = [{ kind = "line-trip", time_s = 1.005, line = "2-4" }]

[splits.test.groups.trip]
events = [{ kind = "generator-trip", time_s = 1.505, machine = "2" }]
"""


@pytest.fixture(scope="session")
def small_dataset(tmp_path_factory):
    """Four-second scenarios of IEEE 14 at 60 frames/s and 65 dB."""
    folder = tmp_path_factory.mktemp("small")
    (folder / "recipe.toml").write_text(_RECIPE)
    return mlse.simulate(folder / "recipe.toml", out=folder / "dataset", jobs=2)


@pytest.fixture(scope="session")
def small_model(small_dataset):
    return mlse.train("gp-ukf", small_dataset, settings={"iterations": 10})


@pytest.fixture(scope="session")
def feeder_dataset(tmp_path_factory):
    """The built-in recipe of case33bw, with fewer scans."""
    settings = {"scans": 30, "splits.validation.scans": 60, "seed": 3}
    return mlse.simulate(
        "case33bw-few-meters", out=tmp_path_factory.mktemp("feeder"), settings=settings
    )


@pytest.fixture(scope="session")
def feeder_model(feeder_dataset):
    return mlse.train("learned-prior", feeder_dataset)


@pytest.fixture(scope="session")
def series_dataset(tmp_path_factory):
    """The built-in recipe of IEEE 30 over time, with fewer series."""
    counts = {"train": 3, "test": 1, "test-step": 1, "test-wandering": 1, "test-wind": 0}
    settings = {f"splits.{split}.count": count for split, count in counts.items()}
    settings |= {"splits.test-pmu.scans": 30, "seed": 7}
    return mlse.simulate("ieee30-series", out=tmp_path_factory.mktemp("series"), settings=settings)


@pytest.fixture(scope="session")
def series_model(series_dataset):
    return mlse.train("fase", series_dataset)
