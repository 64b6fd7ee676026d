import re

import numpy as np

import mlse


def test_an_export_becomes_a_plotted_estimate(follow, tmp_path):
    said = follow("docs/tutorial.md").said
    assert 1.4 < float(re.search(r"strongest is at (\S+) Hz", said)[1]) < 1.6

    out = tmp_path / "out"
    truth = mlse.read_table(out / "unit/dataset/test/fault-01.parquet")
    states, live = (mlse.read_table(out / name) for name in ("states.csv", "live.csv"))
    assert states["time"][0].isoformat() == "2026-04-03T12:20:00+00:00"
    assert (states["status"][400:404] == "degraded").all()
    errors = (states["gen.G1.delta_deg"] - truth["gen.G1.delta_deg.true"] + 180) % 360 - 180
    assert np.sqrt((errors[30:] ** 2).mean()) < 0.1
    assert len(live) == len(states)
    np.testing.assert_allclose(live["gen.G1.delta_deg"], states["gen.G1.delta_deg"], atol=2e-3)
    assert "Rotor angle" in (out / "states.html").read_text("utf-8")
