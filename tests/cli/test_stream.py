"""``mlse stream``, from ``mlse replay`` and from scripted sources."""

import io
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import mlse
from mlse.api.live import latency
from mlse.formats.c37118.configuration import Phasor, Pmu
from mlse.formats.c37118.framing import Command
from tests.api.scans import PHASORS, SCADA, scan_table
from tests.estimators.inertia.example import example as inertia_net
from tests.estimators.inertia.swing.example import example as inertia_swing
from tests.estimators.topology.test_estimator import example as topology_example
from tests.formats.c37118.sources import (
    all_frames,
    nothing_listening,
    opening,
    replay_of,
    replayed,
    scripted,
)
from tests.formats.c37118.wire import cfg, configuration, data

WLS = "stream wls --grid case14"
MAP = """
[pmu.bus.1]
voltage = "Glen Lyn.V1.magnitude"
voltage_angle = "Glen Lyn.V1.angle"
base_kv = {kv}
measured = "phase-to-ground"
"""


@pytest.fixture(autouse=True)
def no_frame_is_dropped(monkeypatch):
    """A busy machine steps slower than 60 frames/s, and would rightly skip frames to catch up."""
    monkeypatch.setattr(latency, "LATE_S", np.inf)


@pytest.fixture
def fault(small_model, small_dataset, command_line):
    mlse.save(small_model, "m.mlse")
    return small_dataset.scenarios("test")[0].read()


def session(table, frames=None):
    replay = replay_of(table)
    sent = all_frames(replay) if frames is None else frames(all_frames(replay))
    return [Command.SEND_CFG2, opening(replay), Command.DATA_ON, b"".join(sent)]


def assert_same(found, batch, stds=0.02):
    """To a small part of each error bar, which is what 32-bit readings allow."""
    expected = batch.to_table()
    assert list(found.columns) == list(expected.columns)
    assert (pd.to_numeric(found["time"] - expected["time"]).abs() < 1e-9).all()
    assert found["status"].tolist() == expected["status"].tolist()
    for name in ("rejected", "reason"):
        assert found[name].fillna("").tolist() == expected[name].tolist()
    values = found[batch.values.columns].astype(float)
    assert values.isna().equals(batch.values.isna())
    assert not ((values - batch.values).abs() > stds * batch.std.fillna(1e-3)).any().any()
    bars = expected.filter(like=".std")
    np.testing.assert_allclose(found[bars.columns], bars, rtol=stds)


def streamed(command_line, command, address, flags=""):
    status, out, err = command_line(f"{command} --source {address} --retries 0 {flags}")
    assert status == 0, err
    return pd.read_csv(io.StringIO(out), float_precision="round_trip"), err


def test_gp_ukf_gives_the_batch_estimates(command_line, small_model, fault):
    with replayed(fault) as address:
        found, err = streamed(command_line, "stream m.mlse", address)
    assert_same(found, small_model.estimate(fault))
    assert f"{len(fault)} frames received, 0 lost, 0 corrupt, 0 reconnections" in err
    assert re.search(r"99th percentile [\d,.]+ ms", err)


def test_wls_gives_the_batch_estimates_with_stamps_and_a_capture_gives_them_too(command_line):
    table = scan_table(SCADA + PHASORS)
    table["time"] = pd.Timestamp("2024-03-01T12:00Z") + pd.to_timedelta(table["time"], unit="s")
    with replayed(table) as address:
        flags = "--frames 8 --out live/e.csv --capture feed.bin"
        assert command_line(f"{WLS} --source {address} {flags} --retries 0")[:2] == (0, "")
    assert command_line("estimate wls feed.bin --grid case14 --out again.csv")[0] == 0
    for name in ("live/e.csv", "again.csv"):
        assert_same(mlse.read_table(name), mlse.estimator("wls", grid="case14").estimate(table))


def test_model_ukf_takes_its_rate_from_the_stream(command_line, small_dataset, fault, tmp_path):
    settings = {key: small_dataset.card[key] for key in ("machines", "frequency_hz")}
    (tmp_path / "machines.toml").write_text(tomli_w.dumps(settings))
    with replayed(fault[:40]) as address:
        flags = f"--config {tmp_path / 'machines.toml'}"
        found, _ = streamed(command_line, "stream model-ukf", address, flags)
    assert_same(found, mlse.estimator("model-ukf", settings).estimate(fault[:40]))


@pytest.mark.parametrize("example", [inertia_net, inertia_swing, topology_example])
def test_windows_and_labels_are_written_as_in_a_batch(command_line, example, request, monkeypatch):
    estimator, table = example(request)
    monkeypatch.setattr("mlse.api.models.open_estimator", lambda *_, **__: estimator)
    with replayed(table) as address:
        found, _ = streamed(command_line, "stream any", address)
    assert_same(found, estimator.estimate(table))


def test_a_restart_of_the_server_is_bridged_as_a_gap_in_a_table_is(
    command_line, small_model, fault
):
    def damaged(frames):
        return [*frames[:20], frames[20][:-1] + b"?", *frames[21:30], *frames[25:40]]

    with scripted(session(fault, damaged), session(fault, lambda f: f[50:])) as (address, _):
        found, err = streamed(command_line, "stream m.mlse", address, "--retries 1 --frames 200")
    kept = fault.drop(index=[20, *range(40, 50)])[:200]
    assert_same(found, small_model.estimate(kept))
    assert found["status"][[18, 20, 39]].tolist() == ["ok", "degraded", "degraded"]
    assert "200 frames received, 11 lost, 1 corrupt, 1 reconnection" in err
    assert "wild time stamp: 5." in err


def test_a_replay_that_begins_again_starts_the_filter_afresh(command_line, small_model, fault):
    with scripted(session(fault), session(fault[:30])) as (address, _):
        flags = f"--retries 1 --frames {len(fault) + 30}"
        found, err = streamed(command_line, "stream m.mlse", address, flags)
    assert_same(found[len(fault) :].reset_index(drop=True), small_model.estimate(fault[:30]))
    assert "Fresh starts of the estimator: 1." in err


def test_flagged_values_are_never_estimated_as_ok(command_line, fault):
    replay = replay_of(fault[:50])
    names = replay.configuration.pmus
    stat = np.zeros((50, len(names)), np.int64)
    stat[30, 0], stat[35, 1], stat[40, 2] = 0xC000, 0x2000, 0x1000
    rows = replay.format.decode(all_frames(replay))
    frames = replay.format.encode(rows.second, rows.fraction, rows.values, stat)
    with scripted(session(fault[:50], lambda _: frames)) as (address, _):
        found, err = streamed(command_line, "stream m.mlse", address)
    for row, pmu in zip((30, 35, 40), names, strict=False):
        assert found[f"{pmu.station}.status"][[row - 1, row]].tolist() == ["ok", "degraded"]
        assert f"Warning: {pmu.station} " in err


FLAGGED = {
    0x4000: "pmu-invalid",
    0x8000: "pmu-invalid",
    0x1000: "pmu-late",
    0x2000: "pmu-unsynchronised",
    6 << 6: "pmu-unsynchronised",
    4 << 6: "pmu-clock",
    0x0200: "pmu-modified",
}


def sound_scans(count):
    """Two scans that have every meter and no fault, in turn."""
    table = scan_table(SCADA + PHASORS).iloc[[6, 7] * (count // 2)].reset_index(drop=True)
    return table.assign(time=2.0 * np.arange(count))


def flagged(table, stats):
    """A session whose first PMU has these STAT words, by row."""
    replay = replay_of(table)
    stat = np.zeros((len(table), len(replay.configuration.pmus)), np.int64)
    stat[list(stats), 0] = list(stats.values())
    rows = replay.format.decode(all_frames(replay))
    frames = replay.format.encode(rows.second, rows.fraction, rows.values, stat)
    return session(table, lambda _: frames), replay.configuration.pmus[0].station


def test_a_row_that_other_meters_can_still_give_says_what_was_flagged(command_line):
    table = sound_scans(8)
    script, station = flagged(table, dict(enumerate(FLAGGED, 1)))
    with scripted(script) as (address, _):
        found, err = streamed(command_line, WLS, address)
    assert set(mlse.estimator("wls", grid="case14").estimate(table).status) == {"ok"}
    assert found["status"].tolist() == ["ok"] + ["degraded"] * 7
    for reason, code in zip(found["reason"][1:], FLAGGED.values(), strict=True):
        assert f"{code}:{station}" in reason.split()
    assert re.search(r"Reasons: .*pmu-invalid \(2\).*pmu-modified \(1\)", err)


def test_no_machine_is_ok_on_values_in_doubt(command_line, fault):
    with scripted(flagged(fault[:40], {30: 0x0200})[0]) as (address, _):
        found, _ = streamed(command_line, "stream m.mlse", address)
    assert found["gen.1.status"][29:32].tolist() == ["ok", "degraded", "ok"]


def test_a_window_carries_the_flags_of_all_its_frames(command_line, request, monkeypatch):
    estimator, table = inertia_net(request)
    monkeypatch.setattr("mlse.api.models.open_estimator", lambda *_, **__: estimator)
    at = estimator.window.frames - 5
    with scripted(flagged(table, {at: 0x0200})[0]) as (address, _):
        found, _ = streamed(command_line, "stream any", address)
    covers = found["time"] - estimator.window_s < table["time"][at] - 1e-6
    assert found["reason"].fillna("").str.contains("pmu-modified").equals(covers)
    assert covers.any()


def test_only_the_flags_of_pmus_in_the_map_count(command_line):
    pmus = (Pmu(name, 1, (Phasor("V1"),), nominal_hz=60) for name in ("Glen Lyn", "Other"))
    found, stat = configuration(*pmus, rate=30), np.array([[0, 0x0200], [0x0200, 0xC000]])
    frames = data(found, range(2), [1.06 * 69e3 / np.sqrt(3), 0.0, 60.0, 0.0] * 2, stat)
    Path("map.toml").write_text(MAP.format(kv=69))
    with scripted([Command.SEND_CFG2, cfg(found), Command.DATA_ON, *frames]) as (address, _):
        rows, _ = streamed(command_line, WLS, address, "--channels map.toml")
    codes = [re.findall(r"pmu-\S+", reason) for reason in rows["reason"]]
    assert codes == [[], ["pmu-modified:Glen_Lyn"]]


def test_the_row_after_skipped_frames_says_so(command_line, monkeypatch):
    turns = iter(range(8))

    def should_drop(self, *_):
        self.dropped += (is_dropped := next(turns) in (3, 4))
        return is_dropped

    monkeypatch.setattr(latency.FrameDropper, "should_drop", should_drop)
    with replayed(sound_scans(8)) as address:
        found, err = streamed(command_line, WLS, address)
    assert found["reason"].fillna("").tolist() == ["", "", "", "skipped-frames", "", ""]
    assert found["status"][3] == "degraded"
    assert "Reasons: skipped-frames (1)" in err
    assert "skipped to catch up: 2." in err


def test_gaps_beyond_the_last_frame_wanted_are_not_counted(command_line):
    with scripted(session(scan_table(), lambda f: [*f[:2], f[3], f[6]])) as (address, _):
        assert "3 frames received, 1 lost" in streamed(command_line, WLS, address, "--frames 3")[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t[::2], "stream has 30 frames/s, but the estimator is for 60"),
        (lambda t: t.drop(columns="gen.2.q_mvar"), "needs gen.2.q_mvar"),
        (
            lambda t: t.rename(columns={"gen.1.vm_pu": "gen.1.p_mw", "gen.1.p_mw": "gen.1.vm_pu"}),
            "no per-unit",
        ),
    ],
)
@pytest.mark.parametrize("good", [0, 10])
def test_a_stream_that_does_not_fit_is_refused_at_the_start_and_after_a_change(
    command_line, fault, change, words, good
):
    mlse.write_table(fault[:3], "e.csv")
    connections = [session(fault[:good])] if good else []
    with scripted(*connections, session(change(fault[10:30]))) as (address, _):
        status, _, err = command_line(f"stream m.mlse --source {address} --out e.csv --retries 1")
    assert status == 2
    assert re.search(f"Error: {address}: .*{words}", err)
    assert len(mlse.read_table("e.csv")) == (good or 3)


def test_frames_off_the_stated_rate_are_passed_over_and_then_refused(command_line, fault):
    with scripted(session(fault, lambda frames: frames[::2])) as (address, _):
        status, _, err = command_line(f"stream m.mlse --source {address} --retries 0")
    assert status == 2
    assert "frames/s" in err.splitlines()[-1]


def test_a_capture_drafts_the_map_with_which_a_pmu_s_own_names_are_estimated(command_line):
    """One PMU at bus 1 of IEEE 14 sends volts to ground."""
    found = configuration(Pmu("Glen Lyn", 1, (Phasor("V1"),), nominal_hz=60), rate=30)
    volts = 1.06 * 69e3 / np.sqrt(3)
    frames = b"".join(data(found, range(15), [volts, 0.0, 60.0, 0.0]))
    script = [Command.SEND_CFG2, cfg(found), Command.DATA_ON, frames]
    with scripted(*[script] * 4) as (address, _):
        status, _, err = command_line(f"{WLS} --source {address} --retries 0")
        assert status == 2
        assert "--capture FILE" in err
        assert command_line(f"stream --source {address} --capture a.bin --retries 0")[0] == 0
        assert command_line("inspect a.bin --channels-out map.toml")[0] == 0
        assert "Glen Lyn.V1.magnitude" in Path("map.toml").read_text()
        Path("map.toml").write_text(MAP.format(kv=69))
        estimates, _ = streamed(command_line, WLS, address, "--channels map.toml")
        np.testing.assert_allclose(estimates["bus.1.vm_pu"], [1.06] * 15, rtol=1e-6)
        Path("map.toml").write_text(MAP.format(kv=127))
        status, out, err = command_line(f"{WLS} --source {address} --channels map.toml --retries 0")
    assert (status, out) == (2, "")
    assert "map.toml" in err


def test_with_no_row_to_give_the_status_is_1(command_line):
    with replayed(scan_table()[["time", "bus.1.p_mw"]]) as address:
        assert command_line(f"{WLS} --source {address} --retries 0")[0] == 1
    with scripted([*session(scan_table())[:3], None]) as (address, _):
        status, _, err = command_line(f"{WLS} --source {address} --duration 1")
    assert (status, "No data frame" in err) == (1, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("stream", "Name a model"),
        ("stream --capture a.bin --out e.csv", "Name a model"),
        (f"{WLS} --out e.parquet", "must end in .csv"),
        (f"{WLS} --out e.csv --capture e.csv", "name one file"),
        (f"{WLS} --duration nan", "--duration must be"),
        (f"{WLS} --retries 0", "connection refused"),
    ],
)
def test_bad_input(command_line, line, words):
    with nothing_listening() as address:
        status, out, err = command_line(f"{line} --source {address}")
    assert (status, out, words in err) == (2, "", True)


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
def test_both_commands_as_processes_end_cleanly_on_a_signal(tmp_path, kind):
    table = pd.concat([scan_table()] * 2, ignore_index=True)
    mlse.write_table(table.assign(time=[*np.arange(15) / 50, 3600.0]), tmp_path / "scans.csv")
    start = partial(subprocess.Popen, cwd=tmp_path, stdout=-1, stderr=-1, text=True)
    with start([sys.executable, "-m", "mlse", "replay", "scans.csv", "--port", "0"]) as server:
        try:
            address = server.stdout.readline().strip()
            assert address.startswith("tcp://127.0.0.1:")
            line = f"-m mlse {WLS} --source {address} --duration 100"
            with start([sys.executable, *line.split()]) as client:
                # The rows are there to be read while the stream is still open.
                rows = [client.stdout.readline() for _ in range(16)]
                client.send_signal(kind)
                assert client.wait(20) == 0
                assert "15 rows" in client.stderr.read()
        finally:
            server.send_signal(kind)
    assert (server.returncode, rows[-1][:5]) == (0, "0.28,")
