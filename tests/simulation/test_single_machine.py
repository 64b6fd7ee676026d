"""One unit on an equivalent grid."""

import andes
import pytest

import mlse
from mlse.formats.builtin import locate
from mlse.simulation.kinds import prepare

DYR = andes.get_case("ieee14/ieee14.dyr")
SHEET = {"mva": 80, "h_s": 3.0, "xl": 0.12, "xd": 1.1, "xq": 0.7, "xd1": 0.28, "xd2": 0.2} | {
    "td10_s": 6.0,
    "td20_s": 0.04,
    "tq20_s": 0.08,
}


def simulated(folder, events, duration_s, **settings):
    (folder / "r.toml").write_text(
        f'kind = "single-machine"\nduration_s = {duration_s}\n'
        f"[splits.test.groups.run]\nevents = [{events}]"
    )
    data = mlse.simulate(folder / "r.toml", folder / "d", settings=settings)
    return data.card, data.scenarios("test")[0].read().set_index("time")


def test_a_datasheets_unit_starts_where_it_was_drawn_and_frequency_falls_with_inertia(tmp_path):
    card, table = simulated(
        tmp_path,
        '{ kind = "load-step", time_s = 0.1, bus = "grid", p_mw = 40 }',
        0.6,
        machine=SHEET | {"id": "Hydro-2"},
        frequency_hz=50,
        governor="none",
        operation={"p_pu": 0.8, "q_pu": 0.3, "vm_pu": 1.0},
        transformer={"r_pu": 0},
        grid={"size": 20, "h_s": 5, "short_circuit_ratio": 15},
    )
    true = table.filter(regex=r"\.true$").rename(columns=lambda name: name.split(".")[2])
    first = true.iloc[0]
    assert [first.p_mw, first.q_mvar, first.vm_pu] == pytest.approx([64, 24, 1], abs=1e-4)
    # The two-reaction theory: tan δ = xq P / (V² + xq Q).
    assert first.load_angle_deg == pytest.approx(24.835, abs=0.01)
    # With no saturation, ifd = V cos δ + xd Id.
    assert first.ifd_pu == pytest.approx(0.9075 + 1.1 * 0.6083, abs=1e-3)
    assert true.pm_mw.std() < 1e-6
    # The step is an impedance at the far bus's voltage, and the unit swings about the mean.
    assert 1 - true.omega_pu.iloc[-1] == pytest.approx(0.5 * 0.5 / (2 * (100 + 3)), rel=0.25)
    assert (card["frequency_hz"], list(card["machines"])) == (50, ["Hydro-2"])
    assert card["scenarios"][0]["grid"]["size"] == 20
    assert "The exciter is a typical one, SEXS: Hydro-2." in card["notes"]


def test_a_unit_from_a_dyr_file_keeps_its_controls(tmp_path):
    fault = '{ kind = "fault", time_s = 0.1, bus = "high", trip_line = true }'
    settings = {"dynamics": DYR, "unit": 2, "frequency_hz": 60}
    card, table = simulated(tmp_path, fault, 0.5, machine={"mva": 100, "ra": 0.002}, **settings)
    machine = card["machines"]["2-1"]
    assert [machine[key] for key in ("h_s", "xd2", "s12", "ra")] == [6.5, 0.28, 0.38, 0.002]
    assert "notes" not in card and len(card["case_sha256"]) == 1
    assert table["gen.2-1.vf_pu.true"].max() > 2 * table["gen.2-1.vf_pu.true"].iloc[0]


def test_the_built_in_recipe_says_that_its_unit_is_an_example():
    assert "example unit" in prepare(locate("datasets", "single-machine"), {}, "r").notes[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"machine": SHEET | {"xd2": 0.3}}, r"xd2 \(X''d = 0.3\) must be below xd1"),
        ({"machine": SHEET | {"xl": 0.2}}, r"xl \(Xl = 0.2\) must be below xd2"),
        ({"machine": SHEET | {"td20_s": 40}}, "td20_s .* must be below td10_s"),
        ({"machine": SHEET | {"xq1": 0.8, "tq10_s": 1}}, "xq1 .* must be below xq"),
        ({"machine": SHEET | {"xq1": 0.5}}, "tq10_s must be given"),
        ({"machine": SHEET | {"xd": 110}}, "machine.xd: 110 .* not in percent"),
        ({"machine": SHEET | {"s10": 0.3, "s12": 0.1}}, "s12 must be larger"),
        ({"machine": SHEET | {"h_s": 0}}, "machine.h_s"),
        ({"machine": SHEET | {"id": "G 1"}}, "machine.id"),
        ({"machine": SHEET}, "frequency_hz"),
        ({"machine.h_s": 4}, "mva, xl, xd, .* must be given"),
        ({"dynamics": DYR}, "machine.mva"),
        ({"dynamics": DYR, "machine.mva": 50}, "has the machines 1-1, 2-1"),
        ({"dynamics": DYR, "machine.mva": 50, "unit": "4-1"}, "no machine '4-1'"),
        ({"unit": "4-1"}, "Name it in 'dynamics'"),
    ],
)
def test_a_unit_that_cannot_be_is_refused_by_name(tmp_path, settings, message):
    with pytest.raises(mlse.Error, match=message):
        mlse.simulate("single-machine", tmp_path / "d", settings=settings)
    assert not (tmp_path / "d").exists()
