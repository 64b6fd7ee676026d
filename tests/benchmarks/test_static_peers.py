import numpy as np
import pytest

import mlse
from benchmarks.peers.pandapower_wls import PandapowerWls
from benchmarks.peers.power_grid_model_wls import PowerGridModelWls
from benchmarks.peers.scans import drawn_scans, estimated_voltages
from benchmarks.speed import static
from benchmarks.speed.timing import DisagreementError, Options


# Between them: zero injections, shunts, taps, phase shifters, and a slack angle of 30°.
@pytest.mark.parametrize("case", ["case14", "case89pegase", "case118"])
@pytest.mark.parametrize("peer", [PandapowerWls, PowerGridModelWls])
def test_noisy_scans_agree_with_the_peer(case, peer):
    scans = drawn_scans(mlse.read_grid(case), 3, spread=0.05)
    expected = peer(scans, 1e-8).estimate()

    def apart(method, **settings):
        settings["bad_data"] = False
        estimator = mlse.estimator(method, grid=scans.grid, settings=settings)
        return np.abs(
            estimated_voltages(scans.grid, estimator.estimate(scans.table)) - expected
        ).max()

    assert apart("wls") < 1e-6
    assert apart("tracking", tolerance_pu=1e-8) < 1e-6
    assert apart("tracking") < 3e-6
    assert apart("wls", zero_injections="none") > 1e-5


def test_the_benchmark_names_its_figures(tmp_path):
    figures = static.peers(static.Size("case14", 4), Options(tmp_path, 1, 1))
    assert {figure.name for figure in figures} >= {
        "wls_vs_pandapower_14_buses",
        "wls_default_vs_power_grid_model_14_buses",
        "tracking_vs_power_grid_model_14_buses",
    }


def test_the_benchmark_stops_at_a_wrong_answer(tmp_path, monkeypatch):
    honest = PowerGridModelWls.estimate
    monkeypatch.setattr(PowerGridModelWls, "estimate", lambda self: honest(self) + 1e-5)
    with pytest.raises(DisagreementError, match="wls and power_grid_model"):
        list(static.peers(static.Size("case14", 4, pandapower=False), Options(tmp_path, 1, 1)))
