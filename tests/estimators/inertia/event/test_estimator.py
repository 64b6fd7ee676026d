import numpy as np
import pandas as pd
import pytest

import mlse
from mlse.core.machines_file import MachinesFile
from mlse.formats.toml import write_toml
from tests.estimators.inertia.event.example import MVA, SIZE_MW, settings, trip_table

H = "system.all.h_s"
FREQUENCY = {"inputs": "frequency", "size_mw": SIZE_MW, "tripped": "lost"}


@pytest.fixture(scope="module")
def table():
    return trip_table()


def estimate(table, **more):
    return mlse.estimator("inertia-event", settings(**more)).estimate(table)


def error(result, table):
    """Relative, and in standard deviations."""
    (value,), (std,), truth = result.values[H], result.std[H], table[H + ".true"].iloc[-1]
    return abs(value / truth - 1), abs(value - truth) / std


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "more", [{}, FREQUENCY | {"size_relative_std": 0.02}], ids=["power", "size"]
)
def test_a_trip_at_any_time_and_rate_gives_the_inertia_that_is_left(seed, more):
    frequency_hz, rate = [(50, 50), (60, 30), (50, 25), (60, 120)][seed % 4]
    onset_s = np.random.default_rng(seed).uniform(2.2, 4.2)
    table = trip_table(seed, frequency_hz=frequency_hz, rate=rate, onset_s=onset_s)
    result = estimate(table, frequency_hz=frequency_hz, **more)
    relative, deviations = error(result, table)
    assert relative < 0.1
    assert deviations < 2
    assert result.status.tolist() == ["ok"]
    assert onset_s + 3 <= result.time[0] <= onset_s + 3.6
    h_s, energy = result.values.iloc[0, :2]
    assert energy == pytest.approx(h_s * (sum(MVA.values()) - MVA["lost"]))


@pytest.mark.parametrize("size_mw", [300, -300])
@pytest.mark.parametrize("noise", [0.0, 2e-3])
def test_a_plain_ramp_gives_the_textbook_equation(size_mw, noise):
    time = np.arange(300) / 30
    slope = -size_mw / 10_000 * 60 / (2 * 4.5)
    ramp = 60 + slope * np.maximum(time - 4.05, 0)
    ramp += noise * np.random.default_rng(0).standard_normal(300)
    method = mlse.estimator("inertia-event", frequency_hz=60, system_mva=10_000, size_mw=size_mw)
    result = method.estimate(pd.DataFrame({"time": time, "bus.1.f_hz": ramp}))
    assert result.values[H].tolist() == [pytest.approx(4.5, rel=0.15 if noise else 0.01)]


def test_a_size_that_nobody_vouches_for_is_not_ok(table):
    result = estimate(table, **FREQUENCY)
    assert result.status.tolist() == ["degraded"]
    assert result.reason.tolist() == ["uncertain-size"]
    assert result.std[H][0] > 0.39 * result.values[H][0]


@pytest.mark.parametrize(
    ("factor", "status", "reason"),
    [(-1, "failed", "wrong-direction"), (1000, "out-of-range", f"out-of-range:{H}")],
)
def test_a_size_that_cannot_be_right_is_flagged(table, factor, status, reason):
    result = estimate(table, **FREQUENCY | {"size_mw": factor * SIZE_MW, "size_relative_std": 0})
    assert result.status.tolist() == [status]
    assert result.reason.tolist() == [reason]


@pytest.mark.parametrize("glitch_hz", [0.0, 0.3])
def test_no_disturbance_is_one_failed_row(glitch_hz):
    quiet = trip_table(onset_s=99, noise=1e-3)
    quiet.loc[160, quiet.filter(like="f_hz").columns] += glitch_hz
    result = estimate(quiet, size_mw=SIZE_MW)
    assert result.status.tolist() == ["failed"]
    assert result.reason.tolist() == ["no-event"]
    assert result.values.isna().all().all()


@pytest.mark.parametrize(
    ("rows", "channel", "value"),
    [
        (slice(230, 230), "gen.b.f_hz", 51.0),
        (slice(230, 231), "gen.b.p_mw", 0.0),
        (slice(200, 260), "gen.b.p_mw", 0.0),
        (slice(200, 260), "gen.b.p_mw", 400.0),
        (slice(0, 999), "gen.b.f_hz", 50.0),
        (slice(0, 999), "gen.b.p_mw", 0.0),
    ],
)
def test_bad_readings_are_named_and_do_little_harm(table, rows, channel, value):
    damaged = table.copy()
    damaged.loc[rows, channel] = value
    result = estimate(damaged)
    assert result.status.tolist() == ["degraded"]
    assert result.rejected.tolist() == [channel]
    assert error(result, table)[0] < 0.1


@pytest.mark.parametrize("first", [100, 158, 200])
def test_a_short_outage_is_bridged(table, first):
    result = estimate(table.drop(index=range(first, first + 5)))
    assert (result.status[0], result.reason[0]) == ("degraded", "missing")
    assert error(result, table)[1] < 2


def test_a_lost_pmu_widens_the_interval(table):
    result = estimate(table.drop(columns=["gen.b.f_hz", "gen.b.p_mw"]))
    assert result.status.tolist() == ["degraded"]
    assert result.reason.tolist() == ["missing:gen.b"]
    assert result.std[H][0] > 1.5 * estimate(table).std[H][0]
    assert error(result, table)[1] < 2


def test_the_size_is_used_for_the_first_disturbance_only():
    time = np.arange(900) / 30
    ramps = sum(np.clip(time - onset, 0, 2) for onset in (4, 20))
    noise = 1e-4 * np.random.default_rng(0).standard_normal(900)
    table = pd.DataFrame({"time": time, "bus.1.f_hz": 60 - 0.2 * ramps + noise})
    method = mlse.estimator("inertia-event", frequency_hz=60, system_mva=10_000, size_mw=300)
    assert method.estimate(table).reason.tolist() == ["uncertain-size", "no-size"]


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda t: t.drop(columns=t.filter(like="p_mw").columns), {}, "Set size_mw"),
        (lambda t: t.drop(columns=t.filter(like="f_hz").columns), {}, "needs a frequency"),
        (lambda t: t.assign(**{"gen.e.f_hz": 50.0}), {}, "machines.e.mva"),
        (lambda t: t.assign(**{"gen.a.vm_pu": 22.0}), {}, "no per-unit voltage"),
        (lambda t: t[:200], {}, "lasts 4 s"),
        (lambda t: t[::10], {}, "5 frames/s, too few"),
        (lambda t: t, {"frequency_hz": 60}, "about 50 Hz"),
        (lambda t: t, {"frame_rate": 30}, "has 50 frames/s"),
        (lambda t: t, {"system_mva": 2200}, "or system_mva"),
        (lambda t: t, {"load_mw": 1500}, "no bus.<id>.vm_pu"),
        (lambda t: t[::150], {}, "a frame every 3 s"),
        (lambda t: t, {"tripped": "last"}, "Did you mean 'lost'"),
        (lambda t: t, {"size_mw": 0}, "size_mw is 0"),
    ],
)
def test_what_is_lacking_is_named(table, change, more, message):
    with pytest.raises(mlse.Error, match=message):
        estimate(change(table), **more)


def test_a_machines_file_gives_the_ratings_and_its_misspelt_keys_are_refused(table, tmp_path):
    entry = {
        "typical": "steam",
        "relative_std": {"xq": 0.05},
        "covariance": {"parameters": ["h_s"], "matrix": [[0.01]]},
    }
    machines = {name: entry | {"mva": mva} for name, mva in MVA.items()}
    top = {"frequency_hz": 50, "snr_db": 60, "inputs": "terminal", "frame_rate": 50}
    whole = MachinesFile(machines=machines, **top).model_dump(mode="json", exclude_none=True)
    write_toml(whole, path := tmp_path / "machines.toml")
    found = mlse.estimator("inertia-event", path).estimate(table)
    assert found.to_table().equals(estimate(table).to_table())
    with pytest.raises(mlse.Error, match=r"machines\.a: unknown key 'xqq'\. Did you mean 'xq'"):
        mlse.estimator("inertia-event", path, machines={"a": {"xqq": 1.0}})
    with pytest.raises(mlse.Error, match="unknown key 'snr_bd'"):
        mlse.estimator("inertia-event", path, snr_bd=60)


def delayed(table, pattern, seconds):
    time = table["time"]
    own = table.filter(regex=pattern).items()
    return table.assign(**{name: np.interp(time - seconds, time, x) for name, x in own})


def held(table, pattern, first, last=999):
    table, names = table.copy(), table.filter(regex=pattern).columns
    table.loc[first:last, names] = table.loc[first, names].to_numpy()
    return table


@pytest.mark.parametrize(
    ("pattern", "seconds"),
    [
        ("f_hz", 0.05),
        ("f_hz", 0.15),
        ("p_mw", 0.1),
        ("gen.a.f_hz", 0.1),
        ("gen.a", 0.02),
        ("gen.a", -0.02),
        ("gen.a", 1e-4),
    ],
)
def test_a_lag_or_a_slight_error_of_the_clock_is_undone(table, pattern, seconds):
    result = estimate(delayed(table, pattern, seconds))
    assert result.status.tolist() == ["ok"]
    assert error(result, table)[0] < 0.012


def test_a_lag_that_no_jump_shows_widens_the_interval(table):
    smooth = table.copy()
    for name in table.filter(like="f_hz"):
        smooth.loc[159:163, name] = np.linspace(table[name][159], table[name][163], 5)
    assert estimate(smooth).std[H][0] > 1.5 * estimate(table).std[H][0]


TROUBLES = {
    # Too late for the lack of an answer to show it.
    "frozen:gen.b.p_mw": lambda t: held(t, "gen.b.p", 290),
    "frozen:gen.b.f_hz frozen:gen.b.p_mw": lambda t: held(t, "gen.b", 60),
    "frozen:gen.c.f_hz": lambda t: held(t, "gen.c.f", 0),
    "reversed:gen.b": lambda t: t.assign(**{"gen.b.p_mw": -t["gen.b.p_mw"]}),
    "off-nominal:gen.b.f_hz": lambda t: t.assign(**{"gen.b.f_hz": t["gen.b.f_hz"] / 50}),
    "jump:gen.b.p_mw": lambda t: delayed(t, "gen.b", 1.0),
}


@pytest.mark.parametrize("codes", TROUBLES)
def test_a_troubled_machine_is_named_and_left_out(table, codes):
    result = estimate(TROUBLES[codes](table))
    assert result.status.tolist() == ["degraded"]
    assert set(codes.split()) <= set(result.reason[0].split())
    assert error(result, table)[1] < 2


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("clock:gen.a.f_hz", lambda t: delayed(t, "gen.a", 1.0)),
        ("clock:gen.a.f_hz", lambda t: delayed(t, "gen.a", -1.0)),
        ("out-of-step:gen.a.f_hz", lambda t: t.assign(**{"gen.a.f_hz": 100 - t["gen.a.f_hz"]})),
    ],
)
def test_a_frequency_that_is_out_of_step_stays_out_of_the_mean(table, code, change):
    result = estimate(change(table), **FREQUENCY, size_relative_std=0.02)
    assert code in result.reason[0].split()
    assert error(result, table)[0] < 0.1


def test_a_freeze_that_hides_the_disturbance_is_named(table):
    result = estimate(held(table, "_hz|_mw", 100))
    assert result.reason[0].split()[:2] == ["no-event", "frozen:bus.load.f_hz"]


def swapped(table, a, b):
    return table.rename(columns=lambda n: n.replace(a, b) if a in n else n.replace(b, a))


def test_swapped_machines_change_nothing_or_are_flagged(table):
    assert error(estimate(swapped(table, "gen.a.", "gen.b.")), table)[0] < 0.02
    assert estimate(swapped(table, "gen.a.", "gen.d.")).reason[0].startswith("out-of-range:gen.d")
    result = estimate(swapped(table, "gen.lost.", "gen.d."), tripped="lost")
    assert result.status[0] == "out-of-range"
    assert "not-tripped:gen.lost" in result.reason[0].split()


def test_a_stated_steady_error_is_carried_into_the_bars(table):
    rng, names, z = np.random.default_rng(0), table.filter(like="p_mw").columns, []
    for _ in range(40):
        wrong = table.assign(**(table[names] * (1 + rng.normal(0, 0.15, len(names)))))
        stated = wrong.join((0.15 * wrong[names].abs()).add_suffix(".steady"))
        z.append([error(estimate(each), table)[1] for each in (stated, wrong)])
    with_column, without = np.sqrt(np.mean(np.square(z), axis=0))
    assert 0.7 < with_column < 1.2 < without
    assert (np.array(z)[:, 0] < 1.96).mean() >= 0.9
    mlse.check_estimator(mlse.estimator("inertia-event", settings(frame_rate=50)), stated)
