"""Every model of a .dyr file. Many plants stand side by side on one infinite bus."""

import json
import re
from pathlib import Path

import andes
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mlse.core.errors import GridError
from mlse.formats.cases.psse.dyr import dyr_records
from mlse.formats.cases.psse.network import Branch, Bus, Network, Unit
from mlse.grid.network import BusKind
from mlse.simulation.andes.ambient.exponential import integrate_near_rest
from mlse.simulation.andes.assembly import assemble
from mlse.simulation.andes.controls import registry
from mlse.simulation.andes.system import load_case
from mlse.simulation.andes.transient import run_scenario, start_at_rest
from mlse.simulation.andes.trapezoidal import TrapezoidalIntegrator, jacobian
from mlse.simulation.cases import Case
from mlse.simulation.generators.draws import draw_scenario
from mlse.simulation.psse.models import LAYOUTS, TYPICAL, Role, parameters, translate
from mlse.simulation.psse.stand_ins import TYPICAL_ERRORS
from mlse.simulation.psse.study import Notes, Study, unit_devices
from mlse.simulation.recipe import Group
from mlse.simulation.scenario import QUANTITIES

MVA = 200
ROUND = "8 0.03 0.4 0.05 4 1 1.8 1.7 0.3 0.55 0.25 0.2 0.1 0.4"
CURVE = "2 0.2 3 0.5"
AC1 = f"0.02 2 1 200 0.02 9 -9 0.8 0.03 1 0.2 0.4 1 {CURVE}"
STEAM = "0 0 20 0.2 0.1 0.3 1 -1 1 0 0.3 0.3 0 5 0.3 0 0.5 0.2 0 0.2 0.1 0"
PSS2 = "1 0 3 0 4 2 5 6 0.02 4 7 5 0.6 1 0.3 0.08 10 0.2 0.03 0.15 0.04"
RECORDS = {
    "GENCLS": "4 2",
    **dict.fromkeys(("GENROU", "GENROE"), ROUND),
    **dict.fromkeys(("GENSAL", "GENSAE"), "5 0.05 0.1 3 1 1.1 0.7 0.25 0.2 0.12 0.1 0.3"),
    **dict.fromkeys(
        ("GENTPJ", "GENTPJ1", "GENTPJU1"), ROUND.replace("0.25", "0.25 0.27") + " 0.05"
    ),
    "SEXS": "0.2 10 100 0.05 -4 6",
    "SCRX": "0.3 5 200 0.05 -20 6 0 10",
    "IEEET1": f"0.02 77 0.05 7 -7 1 0.5 0.05 1 0 {CURVE}",
    "IEEET2": f"0.02 77 0.04 7 -7 1 0.4 0.06 2 0.4 {CURVE}",
    "IEEET3": "0.02 77 0.05 7 -7 0.5 0.05 1 1.2 1.6 18 1",
    **dict.fromkeys(
        ("IEEEX1", "EXDC2", "ESDC1A", "ESDC2A"), f"0.02 77 0.05 2 1 7 -7 1 0.5 0.05 1 0 {CURVE}"
    ),
    **dict.fromkeys(("EXAC1", "EXAC1A"), AC1),
    "EXAC2": f"0.02 2 1 200 0.02 19 -19 2 29 -29 0.8 4 0.5 0.03 1 0.2 0.4 1 4.5 {CURVE}",
    **dict.fromkeys(("EXAC4", "ESAC4A"), "0.02 1 -1 2 10 200 0.02 5 -4 0.1"),
    "ESAC1A": f"{AC1} 8 -8",
    "ESAC5A": f"0.02 77 0.02 7 -7 1 0.8 0.03 1 0.3 0.1 {CURVE}",
    "AC8B": f"0.02 20 10 4 0.1 9 -9 2 0.02 35 -9 0.2 0.4 1 0.6 6 0 {CURVE}",
    "EXST1": "0.02 1 -1 2 10 200 0.02 5 -4 0.05 0.01 1",
    "ESST1A": "1 1 0.02 1 -1 2 10 0.2 0.1 200 0.02 9 -9 5 -4 0.04 0.01 1 0.5 2",
    "ESST3A": "0.02 0.3 -0.3 8 1 5 50 0.02 9 -9 1 4 0.4 7 0.1 0.1 6 10 0.4 2 -1",
    "ESST4B": "0.02 4 4 1 -0.9 0.01 1 0.5 1 -0.9 0.1 6 0.5 8 0.1 0.1 10",
    "TGOV1": "0.05 0.5 1 0 2 7 0.3",
    "GAST": "0.05 0.4 0.1 3 0.61 2 1 0 0.3",
    "HYGOV": "0.06 0.4 5 0.05 0.2 0.2 1 0 1 1.2 0.3 0.08",
    "IEESGO": "0.1 0.1 0.2 0.3 5 0.4 20 0.7 0.4 1 0",
    "IEEEG1": STEAM,
    "WSIEG1": f"{STEAM} 0.001 0 0 0 0 0.3 0.35 0.5 0.55 0.8 0.8 1 1 0",
    "GGOV1": "1 1 0.04 1 0.05 -0.05 10 2 1 0.5 1 0 0.3 1.5 0.2 0.3 0.1 0.1 3 2 0.7 0.63 0.2 1 -1 "
    "0.02 0.01 10 0.1 200 0 4 5 99 -99",
    "IEEEST": "1 0 0.05 0.001 0.03 0.0005 0.02 0.0008 0.2 0.04 0.15 0.05 5 4 8 0.1 -0.1 0 0",
    "ST2CUT": "1 0 3 0 5 -0.1 0.02 0.3 5 4 0.2 0.05 0.15 0.04 0.1 0.08 0.1 -0.1 0 0",
    "STAB1": "5 4 4 0.04 3 0.05 0.1",
    "PSS2A": f"{PSS2} 0.1 -0.1",
    "PSS2B": f"{PSS2} 0.1 0.08 1 -1 2 -2 0.1 -0.1",
}


def values(model, **changes):
    return dict(zip(parameters(model), map(float, RECORDS[model].split()), strict=True)) | changes


def record(model, **changes):
    text = " ".join(map(str, values(model, **changes).values()))
    return dyr_records(f"2 '{model}' 1 {text} /", "a.dyr")[0]


ROLES = {model: translate(record(model), MVA)[0] for model in RECORDS}


def plant(model, **changes):
    """The records of a model and of those that it needs. An exciter gets a stabiliser to follow."""
    others = {
        Role.MACHINE: [],
        Role.EXCITER: ["GENROU"] + ["STAB1"] * (model == "ESST1A"),
        Role.GOVERNOR: ["GENROU"],
        Role.STABILISER: ["GENROU", "SEXS"],
    }
    return [*map(record, others[ROLES[model]]), record(model, **changes)]


def side_by_side(plants, base_mva=100):
    """Each plant gives 0.6 pu at its own bus, numbered from 2, through a line to bus 1."""
    buses, scale = [str(bus) for bus in range(2, len(plants) + 2)], MVA / base_mva
    network = Network(
        base_mva=base_mva,
        frequency_hz=50,
        buses={"1": Bus(BusKind.SLACK), **dict.fromkeys(buses, Bus(BusKind.GENERATOR))},
        shunts={},
        loads=(),
        units={
            "1": Unit("1", True, 0j, 1.0, MVA),
            **{bus: Unit(bus, True, 0.6 * scale + 0j, 1.05, MVA, 0.3j) for bus in buses},
        },
        branches={f"1-{bus}": Branch(("1", bus), 0.2j / scale) for bus in buses},
    )
    devices = (unit_devices(records, MVA, Notes()) for records in plants)
    return Study(network, frozenset("1"), dict(zip(buses, devices, strict=True)))


def started(plants, base_mva=100):
    system = assemble(side_by_side(plants, base_mva))
    start_at_rest(system)
    return system


def shake(system, time, size):
    """In 2 s, the bus's voltage and frequency fall and then rise."""
    system.Slack.v0.v[:] = 1 - 0.2 * size * np.sin(np.pi * time)
    system.Slack.a0.v[:] = -0.8 * size * (1 - np.cos(np.pi * time))


def shaken(plants, size):
    """Each machine's field voltage and power, (time, 2, plants)."""
    system = started(plants, MVA)
    stepper, machines = TrapezoidalIntegrator(system), system.GENROU
    outputs = [np.array([machines.vf.v, machines.tm.v])]
    for time in np.arange(0.08, 2, 0.08):
        stepper.advance(time, lambda at: shake(system, at, size))
        outputs.append(np.array([machines.vf.v, machines.tm.v]))
    return np.array(outputs)


def solve(system, s, forcing):
    """(J − s T)⁻¹ forcing"""
    times = sparse.diags_array(np.concatenate([s * system.dae.Tf, np.zeros(system.dae.m)]))
    return spsolve((jacobian(system) - times).tocsc(), forcing)


def roughly_shaken(plants, base_mva=100, step_s=0.06):
    """Each plant's voltage, (time, plants), by one Newton iteration for each of Euler's steps."""
    system, voltages = started(plants, base_mva), []
    for time in np.arange(0, 2, step_s):
        shake(system, time, 1.0)
        for _ in range(2):  # The first applies the limits.
            system.vars_to_models()
            system.TDS.fg_update(system.exist.pflow_tds)
        dae = system.dae
        dae.x[:], dae.y[:] = np.split(dae.xy - solve(system, 1 / step_s, dae.fg), [dae.n])
        voltages.append(system.Bus.v.v * np.exp(1j * system.Bus.a.v))
    assert np.abs(voltages).max() < 1.5
    return np.array(voltages)[:, 1:]


def another(model, name, value):
    """A different value. A limit moves to where the signal starts, so that it acts."""
    chosen = {
        **{"MODE": 4, "MODE2": 5, "M": 3, "N": 1, "VOSc": 2, "UELc": 2, "Rselect": -2, "Flag": 0},
        **{"VBMAX": 2 if model == "IEEET3" else 4, "db": 1e-3, "VEMIN": 9, "Ldref": 0.1},
        **{"VCU": 0.01 if model == "ST2CUT" else 1.06, "VCL": -0.01 if model == "ST2CUT" else 1},
    }
    if name in chosen:
        return chosen[name]
    if name in ("UO", "UC", "VELM", "Ropen", "Rclose", "maxerr", "minerr", "HLIM"):
        return value / 1000
    if name.endswith("MAX") or name in ("LSMIN", "VS1MIN"):
        return np.copysign(1e-4, value)
    return values(model)[name[:-3] + "MAX"] if name.endswith("MIN") else 1.1 * value or 1


# What else must be set for a value to come into play.
SETTINGS = {
    "busr": {"MODE": 5},
    "busr2": {"MODE2": 5},
    "RCRFD": {"K": 2000, "TATB": 0, "EMIN": -60},
    ("ESST1A", "KC"): {"VRMAX": 3},
    **{("GGOV1", name): {"Ka": 40} for name in ("Aset", "Ka", "Ta")},
}


def silently_unused(models):
    """The values of these models that change nothing, and that no note names."""
    spelt = {"UELc": "UEL", "xq2": "X''q", "JID": "its unit"}
    plants, pairs, noted = [], {}, set()
    for model in models:
        first = len(plants)
        plants.append(plant(model))
        for name, value in values(model).items():
            usual, setting = first, SETTINGS.get((model, name), SETTINGS.get(name, {}))
            if setting:
                usual = len(plants)
                plants.append(plant(model, **setting))
            changes = setting | {name: another(model, name, value)}
            said = translate(record(model, **changes), MVA)[1].remark
            if re.search(rf"\b{spelt.get(name, re.sub('(?<=GV).', '', name))}\b", said):
                noted.add((model, name))
            pairs[model, name] = usual, len(plants)
            plants.append(plant(model, **changes))
    buses = roughly_shaken(plants)
    same = {key for key, (a, b) in pairs.items() if np.abs(buses[:, a] - buses[:, b]).max() < 1e-8}
    return same - noted


def test_each_value_of_each_model_changes_the_response_or_is_named_in_a_note():
    assert RECORDS.keys() == LAYOUTS.keys()
    assert not silently_unused(RECORDS)


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")
def test_that_check_finds_the_values_that_andess_own_exciters_ignore(monkeypatch):
    monkeypatch.setattr(registry, "CONTROLS", {})
    assert silently_unused(["ESAC1A", "EXAC1", "AC8B"]) >= {
        *(("ESAC1A", name) for name in ("KF", "TF", "VRMAX", "VRMIN")),
        *(("EXAC1", "TR"), ("AC8B", "VFEMAX"), ("AC8B", "VEMIN")),
    }


def test_every_model_gives_the_same_response_on_any_system_base():
    plants = [plant(model) for model in RECORDS]
    np.testing.assert_allclose(roughly_shaken(plants, 100), roughly_shaken(plants, 900), atol=1e-6)


def test_a_plant_keeps_its_limits_through_a_fault_and_can_be_tripped():
    whole = [record(model) for model in ("GENROU", "ESST4B", "GGOV1", "PSS2B")]
    case, study = Case("plants", ()), side_by_side([whole, plant("EXST1", TC=10, KF=0)])
    fault = {"kind": "fault", "time_s": 0.05, "duration_s": 0.1, "reactance_pu": 0.02}
    trip = {"kind": "generator-trip", "time_s": 0.5, "machine": "2"}
    group = Group(duration_s=0.6, events=[fault | {"bus": "2"}, fault | {"bus": "3"}, trip])
    scenario = draw_scenario(group, load_case(case, study).inventory, 0, "")
    steps = np.concatenate(
        [s.values for s in run_scenario(case, 1 / 120, scenario, study).segments]
    )
    vf, vm, ifd = (steps[..., QUANTITIES.index(name)].T for name in ("vf_pu", "vm_pu", "ifd_pu"))
    assert (vf[1] - (5 * vm[1] - 0.05 * ifd[1])).max() == pytest.approx(0, abs=1e-6)
    assert 4 < np.nanmax(vf[0]) <= 8 and np.isnan(vf[0, -1])


def test_a_negative_field_current_flows_through_the_crowbar():
    system = started([plant("SCRX", K=2000, EMIN=-60, RCRFD=ratio) for ratio in (10, 0)])
    stepper, machines, steps = TrapezoidalIntegrator(system), system.GENROU, []
    stepper.switch(lambda share: system.Slack.v0.v.fill(1 + 0.3 * share))
    for time in np.arange(1, 11) / 100:
        stepper.advance(time, lambda _: None)
        steps.append((machines.vf.v.copy(), machines.XadIfd.v.copy()))
    (vf, _), (ifd, carried) = np.transpose(steps, (1, 2, 0))
    assert (reverse := ifd < -0.02).any()
    assert vf[reverse] == pytest.approx(-10 * ifd[reverse])
    assert ifd[-1] > -0.02 and carried[-1] < -2


def small_swing(plants, s):
    """Each machine's phasors, as the bus's voltage and angle swing with exp(s t)."""
    system = started(plants, MVA)
    dae, machines = system.dae, system.GENROU
    drive = np.zeros(dae.n + dae.m, complex)
    drive[dae.n + system.Slack.p.a], drive[dae.n + system.Slack.q.a] = 1, 0.3j
    states, algebraic = np.split(solve(system, s, drive), [dae.n])
    found = {n: algebraic[getattr(machines, n).a] for n in ("v", "a", "te", "tm", "vf", "XadIfd")}
    return found | {"omega": states[machines.omega.a], "vf0": machines.vf0.v}


def test_the_new_models_have_the_transfer_functions_of_their_diagrams():
    s, plain = 2j * np.pi * 0.9, {"SE1": 0, "SE2": 0}

    def lag(*times):
        return 1 / np.prod([1 + s * time for time in times])

    def lead(above, below):
        return (1 + s * above) / (1 + s * below)

    def wash(*times):
        return np.prod([s * time * lag(time) for time in times])

    def excited(v, vs):
        return 100 * lead(2, 10) * lag(0.05) * (vs - v)

    def dual(m, ramp, third=1):
        second = 0.6 * wash(4, 7) * lag(5) * m["te"]
        mixed = ramp * (wash(5, 6) * lag(0.02) * m["omega"] + second) - second
        return excited(m["v"], 10 * lead(0.2, 0.03) * lead(0.15, 0.04) * third * mixed)

    def single(m, signal, below):
        filtered = signal * (1 + 0.02 * s + 0.0008 * s**2) / below
        return excited(m["v"], 8 * lead(0.2, 0.04) * lead(0.15, 0.05) * 5 * s * lag(4) * filtered)

    def by_stroke(m, sensed):
        """GGOV1 with a plain turbine, and its droop on the valve or on the request."""
        control = 10 + 2 / s + s * lag(0.5)
        return -1.5 * lag(0.3) * control * m["omega"] / (1 + 0.04 * control * sensed)

    def general(m):
        power = lag(1) * m["te"] / 0.9
        error = -m["omega"] - 0.04 * power - 0.02 / s * power
        fuel = (10 + 2 / s + s * lag(0.5)) * lag(0.3) * error + (0.6 / 0.9 / 1.5 + 0.2) * m["omega"]
        return 0.9 * (1.5 * lead(0.1, 0.3) * np.exp(-0.1 * s) * fuel - 0.2 * m["omega"])

    def alternator(m, forward, feedback, from_efd=False):
        """From (0.8 s + 1) VE + KD IFD = forward error − feedback (VFE or EFD)."""
        drop, asked = 0.2 / np.sqrt(3) * m["XadIfd"], -forward * lag(0.02) * m["v"]
        if from_efd:
            return (asked - 0.4 * m["XadIfd"] - (0.8 * s + 1) * drop) / (0.8 * s + 1 + feedback)
        return (asked - 0.4 * (1 + feedback) * m["XadIfd"]) / (0.8 * s + 1 + feedback) - drop

    def commutator(m, forward, feedback):
        return -forward * lag(0.02) * m["v"] / (1 + forward * feedback)

    both = (1 + 0.05 * s + 0.001 * s**2) * (1 + 0.03 * s + 0.0005 * s**2)
    ramp, amplifier = lead(0.3, 0.08) * lag(0.08) ** 3, 200 * lead(1, 2) * lag(0.02)
    rate = amplifier * 0.03 * s * lag(1)
    simple = dict.fromkeys(("Flag", "Tb", "Tc", "Teng", "Dm", "Kimw"), 0) | {"Ldref": 1}
    cases = [
        (plant("PSS2A"), lambda m: dual(m, ramp**2)),
        (plant("PSS2A", M=0, N=0), lambda m: dual(m, 1)),
        (plant("PSS2B", M=5, N=1), lambda m: dual(m, ramp * lag(0.08), lead(0.1, 0.08))),
        (plant("IEEEST", MODE=4), lambda m: single(m, m["tm"] - m["te"], both)),
        (
            plant("IEEEST", MODE=2, A4=0),
            lambda m: single(
                m, s * lag(0.04) * m["a"] / (100 * np.pi), (1 + 0.05 * s + 0.001 * s**2) / lag(0.03)
            ),
        ),
        (
            plant("IEEEST", MODE=6, A2=0, A4=0),
            lambda m: single(m, s * lag(0.04) * m["v"], 1 / lag(0.05, 0.03)),
        ),
        (plant("SCRX", CSWITCH=1), lambda m: -200 * lead(1.5, 5) * lag(0.05) * m["v"]),
        (
            plant("SCRX"),
            lambda m: (m["vf0"] / 1.05 - 1.05 * 200 * lead(1.5, 5) * lag(0.05)) * m["v"],
        ),
        (plant("ESAC4A"), lambda m: -200 * lead(2, 10) * lag(0.02, 0.02) * m["v"]),
        (plant("ESAC1A", **plain), lambda m: alternator(m, amplifier, rate)),
        (plant("EXAC1A", **plain), lambda m: alternator(m, amplifier, rate, from_efd=True)),
        (plant("EXAC2", **plain), lambda m: alternator(m, 2 * amplifier, 2 * (rate + 0.5))),
        (
            plant("IEEET2", **plain),
            lambda m: commutator(m, 77 * lag(0.04), 0.06 * s * lag(2, 0.4)) * lag(0.4),
        ),
        *(
            (
                plant(model, **plain),
                lambda m: commutator(m, 77 * lead(1, 2) * lag(0.05, 0.5), 0.05 * s * lag(1)),
            )
            for model in ("IEEEX1", "EXDC2", "ESDC1A", "ESDC2A")
        ),
        (plant("GGOV1", Trate=180, Ldref=1), general),
        (plant("GGOV1", Rselect=-1, **simple), lambda m: by_stroke(m, lag(0.3))),
        (plant("GGOV1", Rselect=-2, **simple), lambda m: by_stroke(m, 1)),
    ]
    found = small_swing([records for records, _ in cases], s)
    for row, (records, expected) in enumerate(cases):
        own, model = {name: each[row] for name, each in found.items()}, records[-1].model
        output = own["tm" if model == "GGOV1" else "vf"]
        assert output == pytest.approx(expected(own), rel=1e-3), (row, model)


def test_our_models_agree_with_andess_where_its_own_are_sound(monkeypatch):
    sound = {
        **{model: {} for model in ("IEEET1", "IEEET3", "ESAC5A", "EXAC4", "EXST1", "AC8B")},
        **{model: {} for model in ("ESST3A", "ESST4B", "IEEEST", "ST2CUT", "IEESGO", "GAST")},
        **{model: {"TR": 0} for model in ("EXAC1", "ESDC2A")},
        "ESST1A": {"KLR": 0},
        "IEEEG1": {"K7": 0.2},
    }
    plants = [plant(model, **changes) for model, changes in sound.items()]
    ours = shaken(plants, 0.05)
    monkeypatch.setattr(registry, "CONTROLS", {})
    theirs = shaken(plants, 0.05)
    apart = np.abs(ours - theirs).max(axis=(0, 1)) / np.ptp(theirs, axis=0).max(axis=0)
    assert apart.max() > 0
    assert not {model: each for model, each in zip(sound, apart, strict=True) if each > 2e-3}


@pytest.mark.parametrize("role", [Role.EXCITER, Role.GOVERNOR])
def test_a_typical_control_is_as_far_off_as_its_note_says(role):
    models = [model for model in RECORDS if ROLES[model] == role]
    unknown = dyr_records(f"2 '{'ESAC7B' if role == Role.EXCITER else 'GAST2A'}' 1 /", "a.dyr")
    plants = [plant("GENROU") + unknown, *map(plant, models)]
    runs = shaken(plants, 0.2)[:, int(role == Role.GOVERNOR)]
    worst = (np.abs(runs[:, 1:] - runs[:, :1]).max(axis=0) / np.ptp(runs[:, 1:], axis=0)).max()
    remark = translate(unknown[0], MVA)[1].remark
    assert TYPICAL[role].model in remark and TYPICAL_ERRORS[role] in remark
    assert f"up to {np.ceil(10 * worst) / 10:g} times" in remark


def test_a_stand_ins_note_has_the_error_of_that_record():
    def said(model, **changes):
        return translate(record(model, **changes), MVA)[1].remark

    assert "up to 0° off and the field current up to 0%" in said("GENTPJ", S10=0)
    # At no load Kis does nothing, and under load it adds saturation.
    less, more = (int(re.findall(r"(\d+)%", said("GENTPJ", Kis=kis))[0]) for kis in (0.05, 0.15))
    assert 0 < less < more
    # K DB1 is 2%, and the curve is up to 5% from a line.
    assert "up to 7% of MBASE" in said("WSIEG1") and "100% of" in said("WSIEG1", IBLOCK=1)


def test_a_cross_compound_turbines_second_unit_may_have_any_id():
    (crossed,) = dyr_records(f"2 'IEEEG1' H 2 'L ' {STEAM[4:]} /", "a.dyr")
    device = translate(crossed, MVA)[1]
    assert device.values["K"] == 20 and "no second machine" in device.remark


def test_zeros_mean_what_they_do_in_psse():
    plants = [plant("IEEET1", KE=0, VRMAX=0, VRMIN=0), plant("ESST4B", KIR=0, KIM=0, TR=0, TA=0)]
    plants += [plant("AC8B", kI=0, VFEMAX=0), plant("GGOV1", Kpgov=0, Kpload=0, Kimw=0, Teng=0)]
    system = started(plants)
    assert (system.IEEET1.VRMAX.v[0], system.IEEET1.vr.v[0]) == pytest.approx((1.5, 0.15))


def test_every_control_starts_at_rest_with_any_one_value_at_zero_or_refuses_it():
    plants = []
    for model in (model for model in RECORDS if ROLES[model] != Role.MACHINE):
        for name in (name for name, value in values(model).items() if value):
            try:
                translate(record(model, **{name: 0}), MVA)
            except GridError as error:
                assert name in str(error)
            else:
                plants.append(plant(model, **{name: 0}))
    assert len(plants) > 400 and np.abs(started(plants).dae.fg).max() < 1e-6
    blocked = translate(record("PSS2B", VS1MAX=0, VS1MIN=0), MVA)[1]
    assert blocked.remark == "has VS1MAX = VS1MIN = 0, which blocks that signal"


def test_the_fast_integrator_follows_every_model():
    class Driven:
        load_count, units = 1, 1.0

        def __init__(self):
            self.system = system = started([plant(model) for model in list(RECORDS)[1:]])
            self.speeds = system.GENROU.omega.a
            self.outputs = system.dae.n + np.append(system.GENROU.vf.a, system.GENROU.Pe.a)

        def driven_values(self, model, changes):
            return {"v0": 1 + changes} if model is self.system.Slack else {}

        def move_to(self, variables, changes, time):
            system, dae = self.system, self.system.dae
            dae.x[:], dae.y[:] = variables[: dae.n], variables[dae.n :]
            system.Slack.v0.v[:] = 1 + changes
            system.vars_to_models()
            system.TDS.fg_update(system.exist.pflow_tds)

        def observe(self):
            return self.system.dae.xy[self.outputs]

    times, driven = np.arange(30) / 120, Driven()
    start, changes = driven.system.dae.xy, 0.003 * np.sin(9 * times)[:, None]
    fast = integrate_near_rest(driven, changes, 1 / 120)
    driven.move_to(start, changes[0], 0.0)
    stepper, slow = TrapezoidalIntegrator(driven.system), [driven.observe()]
    for time, change in zip(times[1:], changes[1:], strict=True):
        stepper.advance(time, lambda _, v=1 + change: np.copyto(driven.system.Slack.v0.v, v))
        slow.append(driven.observe())
    assert fast.shape == np.shape(slow)
    assert (np.abs(fast - slow).max(axis=0) <= 0.02 * np.ptp(slow, axis=0) + 1e-9).all()


def test_a_case_in_andess_format_gets_the_corrected_models(tmp_path):
    case = json.loads(Path(andes.get_case("ieee14/ieee14.json")).read_text())
    case["EXST1"][0]["VRMAX"] = 4.5
    case["ESDC2A"] = [{"idx": "dc", "syn": case["ESST3A"].pop()["syn"], "KE": 0, "VRMAX": 0}]
    (tmp_path / "a.json").write_text(json.dumps(case))
    system = load_case(Case("a.json", (tmp_path / "a.json",))).system
    start_at_rest(system)
    for name in ("EXST1", "ESST3A", "ESDC2A", "IEEEST", "ST2CUT"):
        model = system.models[name]
        assert isinstance(model, registry.CONTROLS[name]) and model.n == len(case[name])
    assert system.EXST1.VRMAX.v[0] == 4.5
    # There, these zeros are no limit and no self-excitation.
    assert (system.ESDC2A.VRMAX.v[0], system.ESDC2A.vr.v[0]) == pytest.approx((999, 0), abs=1e-6)
    assert system.SynGen.get_vref(system, system.EXST1.syn.v[0]) == system.EXST1.vref0.v[0] > 1
