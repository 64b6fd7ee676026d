"""A transformer's windings at their present taps.

Each winding is an ideal transformer from its terminal, of ratedU times its tap changers' complex
ratios. Behind that is a π section of its impedance r + jx and its shunt g + jb. For n steps from
neutral, each of a share u of the voltage, the ratio is:

    RatioTapChanger               1 + n u
    PhaseTapChangerLinear         exp(j n δ),  for the angle δ of a step
    PhaseTapChangerSymmetrical    exp(2j atan(n u / 2))
    PhaseTapChangerAsymmetrical   1 + n u exp(jθ),  for the winding connection angle θ

A phase shifter's reactance runs from xMin to xMax with (sin(α / 2) / sin(α_max / 2))² for its angle
α, or with (n / n_max)² if it is asymmetrical. A table that has the present step overrules
all of these.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlse.core.arrays import Complexes, Floats
from mlse.formats.cases.cgmes.objects import Object, Objects
from mlse.formats.cases.two_ports import MOST_POSITIONS, Tap

_PHASE = tuple(f"PhaseTapChanger{x}" for x in ("Linear", "Symmetrical", "Asymmetrical", "Tabular"))


@dataclass(frozen=True)
class Winding:
    end: Object
    terminal: Object
    rated_kv: float
    ratio: complex
    impedance: complex
    shunt: complex
    """With the impedance: in per unit of 1 MVA and the rated voltage."""
    tap: Tap | None
    """Its first changer that can move, with no branch or end yet."""
    factors: Floats | None = None
    """(2, that changer's positions): r and x there, over the present ones."""


def windings_of(transformer: Object, objects: Objects) -> list[Winding]:
    ends = objects.pointing("PowerTransformerEnd", "PowerTransformer", transformer.key)
    if len(ends) not in (2, 3):
        raise transformer.fault(f"it has {len(ends)} windings. Two or three are modelled.")
    ends = sorted(ends, key=lambda end: end.number("endNumber"))
    windings = [_at_neutral(end, objects) for end in ends]
    for at, end in enumerate(ends):
        for kind in ("RatioTapChanger", *_PHASE):
            for changer in objects.pointing(kind, "TransformerEnd", end.key):
                # Two windings have one impedance, which files put on either.
                affected = (0, 1) if len(ends) == 2 else (at,)
                _apply(changer, objects, windings, at, affected)
    return windings


def _at_neutral(end: Object, objects: Objects) -> Winding:
    terminal, rated_kv = objects.target(end, "Terminal"), end.positive("ratedU")
    if terminal is None or terminal.reference("ConductingEquipment") != end.reference(
        "PowerTransformer"
    ):
        raise end.fault("it has no terminal of its transformer. Export the model again.")
    impedance = complex(end.number("r", 0.0), end.number("x")) / rated_kv**2
    return Winding(end, terminal, rated_kv, 1, impedance, end.complex("g", "b") * rated_kv**2, None)


def _apply(
    changer: Object, objects: Objects, windings: list[Winding], at: int, affected: tuple[int, ...]
) -> None:
    least, most = changer.number("lowStep"), changer.number("highStep")
    step = objects.setting(changer, "step", ("SvTapStep", "TapChanger", "position"))
    if not least <= step <= most < least + MOST_POSITIONS:
        raise changer.fault(f"its step is {step:g}, of {least:g} to {most:g}. Correct one of them.")
    steps = np.r_[step, np.arange(least, most + 1)]
    table = "PhaseTapChangerTable" if changer.kind in _PHASE else "RatioTapChangerTable"
    points = objects.pointing(f"{table}Point", table, changer.reference(table))
    is_listed = np.isin([np.floor(step), np.ceil(step)], [p.number("step") for p in points]).all()
    if not is_listed and changer.kind.endswith("Tabular"):
        raise changer.fault(f"its table has no point at step {step:g}. Add it.")
    if is_listed:
        ratios, factors = _tabled(points, steps)
    else:
        ratios = _ratios(changer, steps - changer.number("neutralStep"))
        ohms = sum(windings[each].impedance.imag for each in affected) * windings[at].rated_kv ** 2
        factors = np.ones((4, len(steps)))
        factors[1] = _reactance_factors(changer, ratios, ohms)
    if not (np.abs(ratios) > 0).all():
        raise changer.fault("a step leaves its winding with no turns. Correct it.")
    r, x, g, b = factors[:, 0]
    for each in affected:
        z, y = windings[each].impedance, windings[each].shunt
        impedance, shunt = complex(z.real * r, z.imag * x), complex(y.real * g, y.imag * b)
        windings[each] = replace(windings[each], impedance=impedance, shunt=shunt)
    own = replace(windings[at], ratio=windings[at].ratio * ratios[0])
    if not own.tap and (ratios != ratios[0]).any():
        tap = Tap(0, 0, step, least, most, ratios[1:] / ratios[0])
        own = replace(own, tap=tap, factors=factors[:2, 1:] / [[r or 1.0], [x or 1.0]])
    windings[at] = own


def _ratios(changer: Object, steps: Floats) -> Complexes:
    if changer.kind == "RatioTapChanger":
        return np.asarray(1 + steps * changer.number("stepVoltageIncrement") / 100 + 0j)
    if changer.kind == "PhaseTapChangerLinear":
        return np.exp(1j * np.radians(steps * changer.number("stepPhaseShiftIncrement")))
    boost = steps * changer.number("voltageStepIncrement") / 100
    if changer.kind == "PhaseTapChangerSymmetrical":
        return np.exp(2j * np.arctan(boost / 2))
    return np.asarray(1 + boost * np.exp(1j * np.radians(changer.number("windingConnectionAngle"))))


def _reactance_factors(changer: Object, ratios: Complexes, ohms: float) -> Floats:
    """The reactance at each of ``ratios``, over the winding's own ``ohms``."""
    lowest, highest = changer.number("xMin", 0.0) or ohms, changer.number("xMax", 0.0)
    # |ratio − 1| is 2 |sin(α / 2)| for a pure turn, and |n| u for a boost.
    distances = np.abs(ratios - 1)
    if not (0 < lowest <= highest and ohms and distances.any()):
        return np.ones(len(ratios))
    return np.asarray((lowest + (highest - lowest) * (distances / distances.max()) ** 2) / ohms)


def _tabled(points: list[Object], steps: Floats) -> tuple[Complexes, Floats]:
    """The ratios at ``steps``, and the factors on r, x, g and b there, (4, steps)."""
    points = sorted(points, key=lambda point: point.number("step"))
    known = [point.number("step") for point in points]
    if not np.isin(steps[1:], known).all():
        steps = np.full(len(steps), steps[0])  # It cannot be followed, so it stays.

    def column(name: str, default: float) -> Floats:
        return np.interp(steps, known, [point.number(name, default) for point in points])

    ratios = column("ratio", 1.0) * np.exp(1j * np.radians(column("angle", 0.0)))
    factors = 1 + np.array([column(name, 0.0) for name in "rxgb"]) / 100
    return np.asarray(ratios, np.complex128), factors
