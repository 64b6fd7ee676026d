import re

import numpy as np
import pandas as pd

import mlse


def test_a_datasheet_and_events_become_a_plotted_estimate(follow, tmp_path):
    said = follow("docs/tutorial.md").said
    assert 1.4 < float(re.search(r"strongest is at (\S+) Hz", said)[1]) < 1.6

    out = tmp_path / "out"
    fitted = pd.read_csv(out / "unit/parameters.csv", index_col="parameter")
    for name, true in {"h_s": 3.5, "xq": 1.76}.items():
        assert abs(fitted["value"][name] - true) < 3 * fitted["std"][name] < 0.3 * true
    assert fitted["identified"]["h_s"]

    truth = mlse.read_table(out / "truth/test/fault-01.parquet")["gen.G1.delta_deg.true"]
    rough, states, live = (mlse.read_table(out / f"{n}.csv") for n in ("rough", "states", "live"))
    assert states["time"][0].isoformat() == "2026-04-03T12:20:00+00:00"
    assert (states["status"][400:404] == "degraded").all()
    before, after = (
        abs((t["gen.G1.delta_deg"] - truth + 180) % 360 - 180) for t in (rough, states)
    )
    assert after[30:].mean() < min(before[30:].mean() / 3, 0.6)
    assert (before < 2 * rough["gen.G1.delta_deg.std"]).mean() > 0.9
    assert (after < 2 * states["gen.G1.delta_deg.std"]).mean() > 0.9
    assert len(live) == len(states)
    np.testing.assert_allclose(live["gen.G1.delta_deg"], states["gen.G1.delta_deg"], atol=2e-3)
    assert "Rotor angle" in (out / "states.html").read_text("utf-8")
