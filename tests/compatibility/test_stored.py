"""What any release stored opens, whole, in this one."""

import pandas as pd
import pytest

import mlse
from mlse.api.methods import METHODS
from mlse.formats import dataset, model_file, runs
from tests.compatibility.replaying import MODELS, STORED, check

RELEASES = sorted(STORED.iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_model_gives_its_stored_estimates(path):
    check(path)


def test_the_present_version_of_every_method_and_format_is_stored():
    records = [model_file.read_model(path) for path in MODELS]
    assert {(record.method, record.method_version) for record in records} >= {
        (name, method.estimator_module().METHOD_VERSION)
        for name, method in METHODS.items()
        if method.learns
    }
    for module, pattern in (
        (model_file, "*/*.mlse"),
        (runs, "*/run/run.json"),
        (dataset, "*/dataset/dataset.toml"),
    ):
        found = b"".join(path.read_bytes() for path in STORED.glob(pattern)).replace(b'": ', b" = ")
        assert f"format_version = {module.FORMAT_VERSION}".encode() in found, pattern


@each_release
def test_a_run_gives_the_estimates_of_its_model(release):
    check(release / "learned-prior.mlse", mlse.load(release / "run"))


@each_release
def test_a_dataset_is_whole_and_can_be_trained_on_and_scored(release):
    model = mlse.train("learned-prior", release / "dataset")
    stored = mlse.load(release / "run").record.provenance["dataset_fingerprint"]
    assert model.record.provenance["dataset_fingerprint"] == stored
    metrics = mlse.evaluate("wls", release / "dataset").metrics
    assert metrics.query("method == 'wls' and split == 'test'")["value"].notna().any()


@each_release
def test_a_channel_map_gives_its_stored_table(release):
    table = mlse.read_table(release / "export.csv", release / "map.toml")
    pd.testing.assert_frame_equal(table, mlse.read_table(release / "export.expected.csv"))
