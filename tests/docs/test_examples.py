"""The pages' examples run as written, and their estimates are near the truth."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mlse
from tests.docs.pages import blocks

FAULT = "data/ieee14/test/fault-01.parquet"


def errors(estimate, scenario, channel):
    """Of the file's estimates of a channel, against the scenario's truth at the same times."""
    found, truth = (mlse.read_table(path).set_index("time") for path in (estimate, scenario))
    return (found[channel] - truth[f"{channel}.true"][found.index]).abs().fillna(np.inf)


def test_the_readme(follow):
    result = follow("README.md").result
    assert errors("states.csv", FAULT, "gen.1.delta_deg").median() < 0.1
    written = mlse.read_table("states.csv")[result.values.columns]
    np.testing.assert_allclose(result.values, written, rtol=1e-9)
    assert Path("out/scores/report.html").is_file()


def test_generators(follow):
    follow("docs/generators.md")
    assert errors("states.csv", FAULT, "gen.1.delta_deg").median() < 0.1
    assert errors("known.csv", FAULT, "gen.2.delta_deg").median() < 0.1


def test_inertia(follow):
    follow("docs/inertia.md")
    ambient = "out/inertia/dataset/test/nominal-01.parquet"
    assert errors("inertia.csv", ambient, "system.all.h_s").max() < 0.3


def test_inertia_swing(follow):
    follow("docs/inertia-swing.md")
    ambient = "data/ambient/test/nominal-01.parquet"
    assert errors("energy.csv", ambient, "gen.1.energy_mws").max() < 200


def test_inertia_event(follow):
    follow("docs/inertia-event.md")
    assert errors("trip.csv", "data/trips/test-trips/trip-01.parquet", "system.all.h_s").max() < 0.5


def test_static(follow):
    assert "Rejected: " in follow("docs/static.md").said
    scans = "data/scans/test-bad-data/loads-01.parquet"
    assert errors("voltages.csv", scans, "bus.14.vm_pu").max() < 0.01


def test_observability(follow):
    assert "method agree" in follow("docs/observability.md").said


def test_few_meters(follow):
    follow("docs/few-meters.md")
    scans = "data/feeder/test-10/loads-01.parquet"
    for estimate in ("completed.csv", "voltages.csv"):
        assert errors(estimate, scans, "bus.18.vm_pu").mean() < 0.01


def test_three_phase(follow):
    pytest.importorskip("opendssdirect")
    assert "Findings: none" in follow("docs/three-phase.md").said
    for estimate in ("completed.csv", "voltages.csv"):
        scans = "data/village/test/day-01.parquet"
        assert errors(estimate, scans, "bus.south12.vm_a_pu").mean() < 0.01
    assert mlse.read_table("voltages.csv")["bus.lv.unbalance_pct"].between(0, 2).all()


def test_over_time(follow):
    follow("docs/over-time.md")
    assert mlse.read_table("voltages.csv")["bus.30.va_next_deg"].notna().all()
    for estimate, scans in (("voltages.csv", "step/step"), ("holt.csv", "bad-bus/loads")):
        scenario = f"data/series/test-{scans}-01.parquet"
        assert errors(estimate, scenario, "bus.30.va_deg").median() < 0.2


def test_topology(follow):
    follow("docs/topology.md")
    cases = "data/stations/test-telemetry-1pct/cases-01.parquet"
    closed = mlse.read_table("buses.csv").filter(regex=r"\.closed$")
    truth = mlse.read_table(cases)[closed.columns + ".true"].to_numpy()
    assert (closed == truth).mean(axis=None) > 0.9
    assert errors("voltages.csv", cases, "node.4-load.vm_pu").median() < 0.005


def test_the_api(follow):
    page = follow("docs/api.md")
    assert "learned-prior" in set(page.scores["method"])
    assert (
        errors("voltages.csv", "data/feeder/test-10/loads-01.parquet", "bus.18.vm_pu").mean() < 0.01
    )
    assert page.row.time[0] == page.table["time"].iloc[-1]
    assert page.errors.max() < 0.5 * np.abs(page.y.mean(axis=0) / page.y - 1).mean()


def test_adding_a_method(follow, monkeypatch, tmp_path):
    page, site = "docs/adding-a-method.md", tmp_path / "site"
    (package := tmp_path / "mlse-ridge").mkdir()
    for _, text in blocks(page):
        if named := re.match(r"# (mlse-ridge/\S+)\n", text):
            (tmp_path / named[1]).write_text(text, "utf-8")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", site, package]
    subprocess.run(install, check=True, capture_output=True)
    monkeypatch.syspath_prepend(site)
    # A busy machine would rightly skip frames to catch up.
    monkeypatch.setattr("mlse.api.live.latency.LATE_S", np.inf)

    said = follow(page).said
    assert re.search(r"ridge +mlse-ridge: Bus voltages by ridge.*training.*grid", said)
    scans = "data/feeder/test-10/loads-01.parquet"
    assert errors("voltages.csv", scans, "bus.18.vm_pu").mean() < 0.02
    assert "Estimate by ridge" in Path("voltages.html").read_text("utf-8")
    assert "ridge" in Path("out/scores/metrics.json").read_text("utf-8")
    whole, live = (
        mlse.Estimate.from_table(mlse.read_table(f"{n}.csv")) for n in ("voltages", "live")
    )
    np.testing.assert_allclose(live.values, whole.values, atol=1e-5)
