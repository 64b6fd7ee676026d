import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import mlse
from benchmarks.peers.tops_ambient import tops_table
from mlse.cli.app import app
from mlse.estimators.inertia.swing.terminal import PRIOR_MEAN, PRIOR_STD, Terminal
from tests.estimators.inertia.swing.example import MVA, ambient_table

ENERGY = [f"gen.{name}.energy_mws" for name in MVA]


@pytest.fixture(scope="module")
def table():
    return ambient_table()


def estimate(table, frequency_hz=50, **more):
    return mlse.estimator("inertia-swing", frequency_hz=frequency_hz, **more).estimate(table)


def errors(result, table):
    """Relative, and in standard deviations."""
    truth = table[result.values.columns + ".true"].iloc[-1].to_numpy()
    error = np.abs(result.values.to_numpy() - truth)
    return error / truth, error / result.std.to_numpy()


@pytest.mark.parametrize("seed", range(8))
def test_any_rate_gives_each_machines_energy(seed):
    frequency_hz, rate = [(50, 50), (60, 30), (50, 10), (60, 120)][seed % 4]
    table = ambient_table(seed, frequency_hz=frequency_hz, rate=rate)
    result = estimate(table, frequency_hz)
    assert result.values.columns.tolist() == ENERGY
    assert result.status.tolist() == ["ok"]
    relative, deviations = errors(result, table)
    assert relative.max() < 0.06
    assert deviations.max() < 2.5


def test_another_simulators_machines():
    table = tops_table(0, "k2a", 20)
    result = mlse.estimator("inertia-swing", table.attrs["settings"], window_s=20).estimate(table)
    assert result.status.tolist() == ["ok"]
    relative, deviations = errors(result, table)
    assert relative.shape == (1, 8)
    assert relative.mean() < 0.045
    assert deviations.max() < 2.5


def test_a_converter_with_heavy_damping_is_within_its_bars():
    table = ambient_table(damping=80.0)
    assert errors(estimate(table), table)[1].max() < 2.5


def test_the_jacobian_is_that_of_the_residual():
    rng, s = np.random.default_rng(0), 2j * np.pi * np.linspace(0.1, 3, 9)
    point = np.array([50, 0.8, 0.2, 1.03]).reshape(4, 1, 1)
    z = rng.standard_normal((4, 1, 9, 2)) @ [1, 1j]
    at = PRIOR_MEAN + np.minimum(PRIOR_STD, 0.5) * rng.standard_normal((1, len(PRIOR_MEAN)))

    def residual(parameters):
        return (Terminal.at(parameters, s, point).gains() * z).sum(axis=0)[0]

    numeric = [(residual(at + h) - residual(at - h)) / 2e-7 for h in 1e-7 * np.eye(at.size)]
    np.testing.assert_allclose(Terminal.at(at, s, point).jacobian(z)[0], numeric, 1e-5, 1e-6)


def test_the_command_needs_no_rating(table, tmp_path):
    mlse.write_table(table.filter(regex=r"(?<!true)$"), tmp_path / "recording.csv")
    arguments = ["inertia-swing", tmp_path / "recording.csv", "--set", "frequency_hz=50"]
    arguments += ["--out", tmp_path / "out.csv", "--report", tmp_path / "out.html"]
    done = CliRunner().invoke(app, ["estimate", *map(str, arguments)])
    assert done.exit_code == 0, done.output
    found = pd.read_csv(tmp_path / "out.csv")[ENERGY].iloc[0]
    assert found.tolist() == pytest.approx(table.filter(like="mws").iloc[0].tolist(), rel=0.06)
    assert "Machine b" in (tmp_path / "out.html").read_text("utf-8")


def test_pooling_narrows_the_bars_and_follows_a_change():
    table = ambient_table(duration_s=300, noise=3e-4)
    table.loc[6000:, ["gen.b.p_mw", "gen.b.q_mvar"]] /= 2
    pooled, alone = estimate(table), estimate(table, pool_s=0)
    assert (pooled.std.iloc[3] < 0.92 * alone.std.iloc[:4].mean()).all()
    assert errors(pooled, table)[1][3].max() < 2.5
    assert pooled.values[ENERGY[1]][4] == alone.values[ENERGY[1]][4]


def changed(table, pattern, change, rows=slice(None)):
    table, names = table.copy(), table.filter(regex=pattern + "(?!.*true)").columns
    table.loc[rows, names] = change(table.loc[rows, names].to_numpy())
    return table


def noise_alone(cells):
    return 0.05 * np.random.default_rng(0).standard_normal(cells.shape)


REFUSED = [
    ("no-power", lambda t: changed(t, r"b\.", np.zeros_like)),
    ("no-power", lambda t: changed(t, r"b\.[pq]", np.zeros_like)),
    ("no-power", lambda t: changed(t, r"b\.[pq]", noise_alone)),
    ("start-stop", lambda t: changed(t, r"b\.[pq]", np.zeros_like, slice(0, 500))),
    ("start-stop", lambda t: changed(t, r"b\.[pq]", noise_alone, slice(1400, None))),
    ("no-power", lambda t: changed(t, r"b\.p", np.zeros_like)),
    ("missing", lambda t: changed(t, r"b\.f", np.zeros_like)),
    ("missing", lambda t: t.drop(columns="gen.b.vm_pu")),
    ("missing", lambda t: changed(t, r"b\.", lambda x: 0 * x + x[0], slice(700, None))),
    ("reversed", lambda t: changed(t, r"b\.[pq]", np.negative)),
    ("reversed", lambda t: changed(t, r"b\.p", np.negative)),
    ("reversed", lambda t: changed(t, r"b\.q", np.negative)),
    ("disturbance", lambda t: changed(t, r"b\.p", lambda x: x / 5, slice(700, None))),
    ("self-excited", lambda _: ambient_table(torque=0.02)),
]


@pytest.mark.parametrize(("code", "change"), REFUSED)
def test_a_machine_that_shows_no_inertia_gets_a_reason_and_no_number(table, code, change):
    result = estimate(change(table))
    assert result.status.tolist() == ["unobservable"]
    assert result.to_table()["gen.b.status"].tolist() == ["failed"]
    assert result.values.isna().iloc[0].tolist() == [False, True, False]
    assert f"{code}:gen.b" in result.reason[0].split()
    assert np.nanmax(errors(result, table)[1]) < 2.5


def test_a_little_torque_of_its_own_widens_the_bars(table):
    results = [estimate(ambient_table(torque=size)) for size in (0.0, 3e-4, 6e-4)]
    assert results[2].std[ENERGY[1]][0] > 1.5 * results[0].std[ENERGY[1]][0]
    assert max(errors(result, table)[1].max() for result in results) < 2.5


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("no-power", lambda t: changed(t, "gen", np.zeros_like)),
        ("single-frequency", lambda _: ambient_table(hum=0.01)),
    ],
)
def test_a_window_with_nothing_to_fit_fails(table, code, change):
    result = estimate(change(table))
    assert result.status.tolist() == ["failed"]
    assert result.reason[0].split() == [f"{code}:gen.{name}" for name in MVA]
    assert result.values.isna().all().all()


def test_swapped_voltages_are_named(table):
    result = estimate(changed(table, r"[ab]\.vm", np.fliplr))
    assert result.reason.tolist() == ["swapped:gen.a swapped:gen.b"]


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("missing", lambda t: t.drop(index=range(400, 410))),
        ("missing", lambda t: t.drop(index=range(900, 1000))),
        (
            "missing:gen.b.f_hz",
            lambda t: changed(t, r"b\.f", lambda x: x * np.nan, t.index % 20 == 5),
        ),
        ("off-nominal:gen.b.f_hz", lambda t: changed(t, r"b\.f", np.zeros_like, slice(70, 71))),
        ("rejected:gen.b.p_mw", lambda t: changed(t, r"b\.p", lambda x: 2 * x, slice(70, 70))),
    ],
)
def test_gaps_and_spikes_are_named_and_do_little_harm(table, reason, change):
    result = estimate(change(table))
    assert (result.status[0], result.reason[0]) == ("degraded", reason)
    assert errors(result, table)[1].max() < 2.5


def test_a_late_frequency_is_fitted_or_undone(table):
    late = changed(table, "f_hz", lambda x: np.roll(x, 2, axis=0))[2:]
    found, stated = (estimate(late, window_s=59, frequency_delay_s=s) for s in (0, 0.08))
    assert errors(found, table)[1].max() < 2.5
    assert errors(stated, table)[0].max() < 0.06
    assert (stated.std < found.std).all().all()


def lagged(cells):
    """Through a first-order lag of 0.1 s."""
    s = 2j * np.pi * np.fft.rfftfreq(2 * len(cells), 1 / 25)[:, None]
    spectrum = np.fft.rfft(np.vstack([cells, cells[::-1]]), axis=0)
    return np.fft.irfft(spectrum / (1 + 0.1 * s), axis=0)[: len(cells)]


def across_the_transformer(table):
    angle = 0.12 * table["gen.b.p_mw"] / MVA["b"] / table["gen.b.vm_pu"] ** 2
    return table.assign(**{"gen.b.f_hz": table["gen.b.f_hz"] - angle.diff() * 25 / 2 / np.pi})[1:]


@pytest.mark.parametrize(
    "change",
    [
        lambda t: changed(t, r"b\.[pq]", lagged),
        lambda t: changed(t, r"b\.[pqv]", lagged),
        lambda t: changed(t, r"b\.f", lagged),
        across_the_transformer,
    ],
)
def test_a_transducers_lag_or_a_frequency_from_the_high_side_is_covered_or_refused(table, change):
    assert np.nanmax(errors(estimate(change(table), window_s=59), table)[1]) < 2.5


def quiet_and_rounded(table, factor):
    quiet = changed(table, "gen", lambda x: x.mean(axis=0) + (x - x.mean(axis=0)) / factor)
    return changed(quiet, "f_hz", lambda x: x.round(3)).filter(regex=r"time|gen\.b")


def test_a_frequency_in_whole_millihertz_that_rests_is_not_frozen(table):
    result = estimate(quiet_and_rounded(table, 1))
    assert result.status[0] == "ok" and errors(result, table)[1].max() < 2.5
    resting = quiet_and_rounded(table, 20)
    assert resting["gen.b.f_hz"].diff().ne(0).cumsum().value_counts().max() > 2 * 25
    assert estimate(resting).reason.tolist() == ["rounded:gen.b"]
    frozen = changed(quiet_and_rounded(table, 1), "f_hz", lambda x: 0 * x + x[0], slice(1400, None))
    assert "frozen:gen.b.f_hz" in estimate(frozen).reason[0]


def test_a_stated_steady_error_is_carried_into_the_bars(table):
    stated = estimate(table.assign(**{"gen.b.p_mw.steady": 0.1 * table["gen.b.p_mw"]}))
    plain = estimate(table)
    added = np.sqrt(stated.std**2 - plain.std**2) / plain.values
    assert added.iloc[0].tolist() == pytest.approx([0, 0.1, 0])


def test_a_rating_gives_h_and_shows_powers_in_the_wrong_unit(table):
    machines = {"b": {"mva": MVA["b"]}}
    result = estimate(table, machines=machines)
    assert result.values["gen.b.h_s"][0] == pytest.approx(table["gen.b.h_s.true"][0], rel=0.06)
    kilowatts = estimate(changed(table, r"b\.[pq]", lambda x: 1000 * x), machines=machines)
    assert kilowatts.reason.tolist() == ["out-of-range:gen.b.h_s"]


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda t: t.filter(regex="^(?!.*q_mvar)"), {}, "Add gen.a.q_mvar"),
        (lambda t: t.assign(**{"gen.a.vm_pu": 22.0}), {}, "no per-unit voltage"),
        (lambda t: t[:1000], {}, "lasts 40 s"),
        (lambda t: t[::5], {}, "5 frames/s, too few"),
        (lambda t: t, {"frequency_hz": 60}, "about 50 Hz"),
        (lambda t: t, {"window_s": 5}, "window_s"),
    ],
)
def test_what_is_lacking_is_named(table, change, more, message):
    with pytest.raises(mlse.Error, match=message):
        estimate(change(table), **more)
