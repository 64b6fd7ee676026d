"""PSS/E's models of machines and their controls: each record's layout, and its device.

ANDES's own table is not used. It takes the values of ESAC1A, ESST1A, AC8B and IEEET3 in another
order than PSS/E's, gives GENSAL a q axis that it does not have, and drops most values of SCRX and
GGOV1.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from mlse.core.machines import SALIENT
from mlse.formats.cases.psse.dyr import DynamicRecord
from mlse.simulation.psse.stand_ins import TYPICAL_ERRORS, type_j_error, valve_error

Values = dict[str, float]


class Role(StrEnum):
    MACHINE = "machine"
    EXCITER = "exciter"
    GOVERNOR = "governor"
    STABILISER = "stabiliser"


@dataclass(frozen=True)
class Device:
    """One dynamic model with its parameters."""

    model: str
    """One of ``andes.rotors`` or ``andes.controls``, or else one of ANDES's own models."""
    values: Mapping[str, float]
    """Parameters by that model's names, on the machine's base. Some may be unused by the model."""
    remark: str = ""
    """How the device departs from its record: the end of a sentence that begins with the model."""


TYPICAL = {
    Role.EXCITER: Device(
        "SEXS", {"K": 100.0, "TATB": 0.1, "TB": 10.0, "TE": 0.05, "EMIN": -4.0, "EMAX": 6.0}
    ),
    Role.GOVERNOR: Device(
        "TGOV1", {"R": 0.05, "T1": 0.5, "T2": 2.1, "T3": 7.0, "VMAX": 1.05, "VMIN": 0.0}
    ),
}
RAMP_STAGES = 8
"""The greatest M N of a ramp-tracking filter, in PSS/E too."""
SENSING_S = 0.04
"""The lag with which a stabiliser reads a bus's frequency, or its voltage's rate."""
_INFINITE_H_S = 1e9
_NO_LIMIT = 999.0
_SHORTEST_S = 0.01
_UNUSED = {
    "SWITCH": (0, "which PSS/E does not use either"),
    "UELc": (1, "as no underexcitation limiter is simulated"),
    "Rup": (99, "so its load limit may rise at any rate"),
    "Rdown": (-99, "so its load limit may fall at any rate"),
}
"""The values that no equation has: the usual value of each, and what to say of any other."""
_CODES = {
    **dict.fromkeys(("MODE", "MODE2"), range(7)),
    **dict.fromkeys(("M", "N"), range(RAMP_STAGES + 1)),
    "Rselect": range(-2, 2),
}


class _InvalidValueError(Exception):
    """A record's values are not ones that its model can have."""


def _require_positive(values: Values, *names: str) -> None:
    for name in names:
        if values[name] <= 0:
            raise _InvalidValueError(f"{name} is {values[name]:g}. It must be above 0.")


def _classical(values: Values, mva: float) -> Device:
    if values["H"] == 0:
        return Device("GENCLS", {"M": 2 * _INFINITE_H_S}, "with H = 0 is an infinite bus")
    _require_positive(values, "H")
    return Device("GENCLS", values | {"M": 2 * values["H"]})


def _rotor(model: str, remark: str = "") -> Callable[[Values, float], Device]:
    """The converter of a rotor record to ``model``, with M = 2H and one subtransient reactance."""

    def convert(values: Values, mva: float) -> Device:
        _require_positive(values, "H", "Td10", "Td20", "Tq20", "xd", "xq", "xd1", "xd2")
        converted = values | {"M": 2 * values["H"], "xq2": values["xd2"], "takes_power": 1.0}
        remarks = remark
        if not values.get("Tq10"):
            # With x'q = xq the transient q winding carries no current, whatever its time constant.
            converted |= {"xq1": values["xq"], "Tq10": 1.0}
            if model not in SALIENT:
                remarks = remark or f"is simulated as {model}"
                remarks += ", and with X'q = Xq for a salient pole"
        _require_positive(converted, "xq1", "Tq10")
        return Device(model, converted, remarks)

    return convert


def _type_j(values: Values, mva: float) -> Device:
    """GENTPJ as a GENROU, which has the same states."""
    _require_positive(values, "xd", "xq")
    remark = (
        "is simulated as GENROU, with its saturation, X''q = X''d and no Kis, which in steady "
        "state puts the rotor angle up to {}° off and the field current up to {}%"
    )
    return _rotor("GENROU", remark.format(*type_j_error(values)))(values, mva)


def _control(
    model: str, positive: str = "", leads: str = "", *adapt: Callable[[Values], Iterator[str]]
) -> Callable[[Values, float], Device]:
    """The converter of a control's record to ``model``.

    ``positive`` names the values that must be above 0, and ``leads`` each numerator with its lag,
    as in ``TC/TB``. Each of ``adapt`` may change the values, and yields remarks on that.
    """
    pairs = [pair.split("/") for pair in leads.split()]

    def convert(given: Values, mva: float) -> Device:
        values = dict(given)
        _require_positive(values, *positive.split())
        remarks = [remark for step in (*adapt, _saturation, _blocked) for remark in step(values)]
        _check_ranges(values, {lead for lead, _ in pairs} | {"THETAP"})
        for lead, lag in pairs:
            if values[lead] and not values[lag]:
                remarks.append(f"has {lag} = 0, so its {lead} is left out")
        for name, (usual, reason) in _UNUSED.items():
            if values.get(name, usual) != usual:
                remarks.append(f"ignores {name.removesuffix('c')}, {reason}")
        return Device(model, values, ", and ".join(remarks))

    return convert


def _limit_pairs(values: Values) -> list[tuple[str, str]]:
    """The names of each upper limit and its lower one."""
    pairs = [(name, name[:-3] + "MIN") for name in values if name.endswith("MAX")]
    pairs += [("UO", "UC"), ("Ropen", "Rclose"), ("maxerr", "minerr")]
    return [(high, low) for high, low in pairs if low in values]


def _check_ranges(values: Values, signed: set[str]) -> None:
    for name, value in values.items():
        is_negative_lag = name.startswith("T") and name not in signed and value < 0
        if is_negative_lag or (name in _CODES and value not in _CODES[name]):
            raise _InvalidValueError(f"{name} cannot be {value:g}. Correct it.")
    for high, low in _limit_pairs(values):
        if values[high] < values[low]:
            raise _InvalidValueError(f"{high} is below {low}. Correct them.")


def _saturation(values: Values) -> Iterator[str]:
    if values.get("SE1") or values.get("SE2"):
        e1, s1, e2, s2 = (values[name] for name in _SATURATION.split())
        if min(e1, s1, e2, s2) <= 0 or (e2 - e1) * (e2 * s2 - e1 * s1) <= 0:
            values.update(SE1=0.0, SE2=0.0)
            yield "has no saturation, as E1, SE1, E2 and SE2 are not two points of a rising curve"


def _blocked(values: Values) -> Iterator[str]:
    """Zeros that an author may have meant as no limit. In PSS/E they are limits too."""
    for high, low in _limit_pairs(values):
        if values[high] == values[low] == 0:
            yield f"has {high} = {low} = 0, which blocks that signal"
    if values.get("VELM") == 0:
        yield "has VELM = 0, so its gate cannot move"


def _self_excited(values: Values) -> Iterator[str]:
    """PSS/E's rules for a commutator exciter's zeros. The model applies the one for KE."""
    if values["VRMAX"] == 0:
        ceiling = (values["SE2"] + max(values["KE"], 0.0)) * values["E2"]
        if ceiling <= 0:
            raise _InvalidValueError("VRMAX is 0, and E2 and SE2 give no ceiling. Give VRMAX.")
        values.update(VRMAX=ceiling, VRMIN=-ceiling)
        yield "has VRMAX = 0, so its limits are those that hold the field voltage at E2"
    if values["KE"] == 0:
        yield "has KE = 0, so KE is set for the regulator to start at a tenth of VRMAX"


def _feedback_lags(values: Values) -> Iterator[str]:
    """Put the lag that is not zero first, where the model has the derivative."""
    if values["TF1"] == 0:
        values.update(TF1=values["TF2"], TF2=0.0)
    yield from ()


def _field_limit(values: Values) -> Iterator[str]:
    if values["VFEMAX"] <= 0:
        values["VFEMAX"] = _NO_LIMIT
        yield "has no positive VFEMAX, so its field current has no limit"


def _at_least(*names: str) -> Callable[[Values], Iterator[str]]:
    """The step that lengthens time constants which the equations divide by."""

    def lengthen(values: Values) -> Iterator[str]:
        for name in names:
            if values[name] == 0:
                values[name] = _SHORTEST_S
                yield f"has {name} = 0, which is taken as {_SHORTEST_S:g} s"

    return lengthen


def _one_shaft(values: Values) -> Iterator[str]:
    if sum(values[f"K{stage}"] for stage in "1357") <= 0:
        raise _InvalidValueError("K1, K3, K5 and K7 give the machine no power. Correct them.")
    if any(values[name] for name in ("JBUS", "JID", "K2", "K4", "K6", "K8")):
        yield (
            "drives no second machine, which so misses all of its turbine's response: JBUS, its "
            "unit, K2, K4, K6 and K8 are left out"
        )


def _plain_valve(values: Values) -> Iterator[str]:
    yield (
        "is simulated as IEEEG1, with no dead band (DB1, ERR, DB2), valve curve (GV, PGV) or "
        f"IBLOCK, which puts its steady power up to {valve_error(values)}% of MBASE off"
    )


def _engine(values: Values) -> Iterator[str]:
    if values["Teng"] > 0:
        yield "delays by Teng in Padé's form, within 0.1° of phase up to 0.16 / Teng Hz"
    if values["Ka"] * values["Aset"] < 0 or (values["Ka"] and not values["Aset"]):
        yield "has no positive Aset, so its acceleration limiter is left out"


def _inputs(values: Values) -> Iterator[str]:
    if {values["MODE"], values.get("MODE2")} & {2, 6}:
        yield f"reads a bus's frequency or its voltage's rate with a lag of {SENSING_S:g} s"


def _filter_order(values: Values) -> Iterator[str]:
    def order(first: str, second: str) -> int:
        return 2 if values[second] else int(values[first] != 0)

    if order("A5", "A6") > order("A1", "A2") + order("A3", "A4"):
        yield "has a filter with more zeros than poles, so its highest terms are left out"
    if values["T5"]:
        _require_positive(values, "T6")


def _ramp_order(values: Values) -> Iterator[str]:
    if values["M"] * values["N"] > RAMP_STAGES:
        raise _InvalidValueError(f"M times N must be at most {RAMP_STAGES}. Correct them.")
    if values["N"] and values["T8"] and not values["M"]:
        yield "has M = 0, so its T8 is left out"


_ieeest = _control("IEEEST", "", "T1/T2 T3/T4", _inputs, _filter_order)


def _stab1(values: Values, mva: float) -> Device:
    _require_positive(values, "T")
    converted = {
        **dict.fromkeys(parameters("IEEEST"), 0.0),
        **{"MODE": 1, "KS": values["K/T"], "T5": values["T"], "T6": values["T"]},
        **{"T1": values["T1/T3"] * values["T3"], "T2": values["T3"]},
        **{"T3": values["T2/T4"] * values["T4"], "T4": values["T4"]},
        **{"LSMAX": values["HLIM"], "LSMIN": -values["HLIM"]},
    }
    remark = "is simulated as IEEEST, with the same transfer function and so with no error"
    return replace(_ieeest(converted, mva), remark=remark)


def typical(role: Role) -> Device:
    device = TYPICAL[role]
    remark = f"is replaced by a typical {role}, {device.model}, with none of its values"
    return replace(device, remark=f"{remark}, {TYPICAL_ERRORS[role]}")


_SATURATION = "E1 SE1 E2 SE2"
_ROUND = "Td10 Td20 Tq10 Tq20 H D xd xq xd1 xq1 xd2 xl S10 S12"
_SALIENT = "Td10 Td20 Tq20 H D xd xq xd1 xd2 xl S10 S12"
_TYPE_J = "Td10 Td20 Tq10 Tq20 H D xd xq xd1 xq1 xd2 xq2 xl S10 S12 Kis"
_SIMPLE = "TATB TB K TE EMIN EMAX"
_DC = f"TR KA TA TB TC VRMAX VRMIN KE TE KF TF1 SWITCH {_SATURATION}"
_AC1 = f"TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE {_SATURATION}"
_AC4 = "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC"
_STEAM = "JBUS JID K T1 T2 T3 UO UC PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8"
_VALVE = "DB1 ERR DB2 GV1 PGV1 GV2 PGV2 GV3 PGV3 GV4 PGV4 GV5 PGV5 IBLOCK"
_PSS2 = "MODE busr MODE2 busr2 M N TW1 TW2 T6 TW3 TW4 T7 KS2 KS3 T8 T9 KS T1 T2 T3 T4"
_REGULATOR = "TC/TB KF/TF"

# Each model's values in PSS/E's order, by the names that its equations have for them.
_MODELS: dict[Role, dict[str, tuple[str, Callable[[Values, float], Device]]]] = {
    Role.MACHINE: {
        "GENCLS": ("H D", _classical),
        **{name: (_ROUND, _rotor(name)) for name in ("GENROU", "GENROE")},
        **{name: (_SALIENT, _rotor(name)) for name in SALIENT},
        **dict.fromkeys(("GENTPJ", "GENTPJ1", "GENTPJU1"), (_TYPE_J, _type_j)),
    },
    Role.EXCITER: {
        "SEXS": (_SIMPLE, _control("SEXS", "K")),
        "SCRX": (f"{_SIMPLE} CSWITCH RCRFD", _control("SCRX", "K")),
        "IEEET1": (
            f"TR KA TA VRMAX VRMIN KE TE KF TF SWITCH {_SATURATION}",
            _control("IEEET1", "KA TE", "KF/TF", _self_excited),
        ),
        "IEEET2": (
            f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 {_SATURATION}",
            _control("IEEET2", "KA TE", "KF/TF1", _self_excited, _feedback_lags),
        ),
        "IEEET3": (
            "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE",
            _control("IEEET3", "KA TE", "KF/TF"),
        ),
        **{
            name: (_DC, _control(name, "KA TE", "TC/TB KF/TF1", _self_excited))
            for name in ("IEEEX1", "EXDC2", "ESDC1A", "ESDC2A")
        },
        **{name: (_AC1, _control(name, "KA TE", _REGULATOR)) for name in ("EXAC1", "EXAC1A")},
        "EXAC2": (
            f"TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR {_SATURATION}",
            _control("EXAC2", "KA KB TE", _REGULATOR),
        ),
        **{name: (_AC4, _control(name, "KA", "TC/TB")) for name in ("EXAC4", "ESAC4A")},
        "ESAC1A": (
            f"TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE {_SATURATION} VRMAX VRMIN",
            _control("ESAC1A", "KA TE", _REGULATOR),
        ),
        "ESAC5A": (
            f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 TF3 {_SATURATION}",
            _control("ESAC5A", "KA TE", "KF/TF1 TF3/TF2", _feedback_lags),
        ),
        "AC8B": (
            f"TR kP kI kD Td VPMAX VPMIN KA TA VRMAX VRMIN KC KD KE TE VFEMAX VEMIN {_SATURATION}",
            _control("AC8B", "KA KE TE", "kD/Td", _field_limit),
        ),
        "EXST1": (f"{_AC4} KF TF", _control("EXST1", "KA", _REGULATOR)),
        "ESST1A": (
            "UELc VOSc TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
            _control("ESST1A", "KA", f"{_REGULATOR} TC1/TB1"),
        ),
        "ESST3A": (
            "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM "
            "VMMAX VMMIN",
            _control("ESST3A", "KA KM VBMAX", "TC/TB"),
        ),
        "ESST4B": (
            "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP",
            _control("ESST4B", "VBMAX"),
        ),
    },
    Role.GOVERNOR: {
        "TGOV1": ("R T1 VMAX VMIN T2 T3 Dt", _control("TGOV1", "R", "T2/T3")),
        "GAST": ("R T1 T2 T3 AT KT VMAX VMIN Dt", _control("GAST", "R")),
        "HYGOV": (
            "R r Tr Tf Tg VELM GMAX GMIN Tw At Dt qNL",
            _control("HYGOV", "R r Tr Tw At", "", _at_least("Tf")),
        ),
        "IEESGO": ("T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN", _control("IEESGO", "", "T2/T3")),
        "IEEEG1": (_STEAM, _control("IEEEG1", "T3", "T2/T1", _one_shaft)),
        "WSIEG1": (
            f"{_STEAM} {_VALVE}",
            _control("IEEEG1", "T3", "T2/T1", _one_shaft, _plain_valve),
        ),
        "GGOV1": (
            "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov VMAX VMIN Tact Kturb Wfnl "
            "Tb Tc Teng Tfload Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa "
            "Tsb Rup Rdown",
            _control(
                "GGOV1", "Kturb", "Kdgov/Tdgov Tc/Tb Tsa/Tsb", _at_least("Tact", "Ta"), _engine
            ),
        ),
    },
    Role.STABILISER: {
        "IEEEST": ("MODE busr A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL", _ieeest),
        "ST2CUT": (
            "MODE busr MODE2 busr2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL",
            _control("ST2CUT", "", "T3/T4 T5/T6 T7/T8 T9/T10", _inputs),
        ),
        "STAB1": ("K/T T T1/T3 T3 T2/T4 T4 HLIM", _stab1),
        "PSS2A": (
            f"{_PSS2} LSMAX LSMIN",
            _control("PSS2A", "", "T8/T9 T1/T2 T3/T4", _inputs, _ramp_order),
        ),
        "PSS2B": (
            f"{_PSS2} T10 T11 VS1MAX VS1MIN VS2MAX VS2MIN LSMAX LSMIN",
            _control("PSS2B", "", "T8/T9 T1/T2 T3/T4 T10/T11", _inputs, _ramp_order),
        ),
    },
}
LAYOUTS = {name: layout for models in _MODELS.values() for name, (layout, _) in models.items()}


def parameters(model: str) -> list[str]:
    """The names of a model's values, in the order of its record."""
    return LAYOUTS[model].split()


# The others are known by their family's name, or by the code of a user's model.
_FAMILIES = {
    Role.EXCITER: r"EX|ES(AC|DC|ST|URRY)|(AC|DC|ST)\d+[A-C]|IEEE[TX]\d|IEE[TX]\d|URST|BBSEX|REXS",
    Role.GOVERNOR: r".*GOV|GAST|IEEEG\d|HYG|WSHY|WPID|URGS|URCSCT|TWDM|TURCZT|H6E",
}
_USER_CODES = {"4": Role.EXCITER, "5": Role.GOVERNOR}


def translate(record: DynamicRecord, mva: float) -> tuple[Role, Device] | None:
    """A record's role and device, or None for a model that is left out. ``mva`` is its base."""
    for role, models in _MODELS.items():
        if record.model in models:
            layout, convert = models[record.model]
            names = layout.split()
            numbers = (_with_numbered_unit(record) if "JID" in names else record).numbers()
            if len(numbers) != len(names):
                raise record.fault(f"it has {len(numbers)} values. Give its {len(names)}.")
            try:
                device = convert(dict(zip(names, numbers, strict=True)), mva)
            except _InvalidValueError as error:
                raise record.fault(str(error)) from None
            return role, device
    named = (role for role, family in _FAMILIES.items() if re.match(family, record.model))
    found = next(named, None) if record.user_code is None else _USER_CODES.get(record.user_code)
    return (found, typical(found)) if found else None


def _with_numbered_unit(record: DynamicRecord) -> DynamicRecord:
    """A steam turbine's record, with a number for its second unit, whose id may be such as 'L'."""
    values = list(record.values)
    if len(values) > 1 and any(character.isalpha() for character in values[1][:2]):
        values[1] = "1"
    return replace(record, values=tuple(values))


def is_rotor(record: DynamicRecord) -> bool:
    """Whether a record is of a machine with the six states to estimate."""
    return record.model in _MODELS[Role.MACHINE] and record.model != "GENCLS"
