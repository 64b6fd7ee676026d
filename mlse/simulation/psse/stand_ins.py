"""How large the error can be where one model stands in for another."""

import cmath
import math
from collections.abc import Mapping

TYPICAL_ERRORS = {
    "exciter": "which in tests put the field voltage off by up to 1.2 times its swing",
    "governor": "which in tests put the mechanical power off by up to 1.1 times its swing",
}
"""The most that a typical control departs from those that it was tried in the place of."""

_CURRENTS = (0j, 0.9 - 0.436j, 1 + 0j, 0.95 + 0.312j, 0.5 - 0.6j, 0.5 + 0.3j)
"""Stator currents at a voltage of 1 pu, from no load to the edges of the capability curve."""


def type_j_error(values: Mapping[str, float]) -> tuple[int, int]:
    """How far GENROU's steady state is from GENTPJ's: degrees of angle, percent of field current.

    Each divides its mutual reactances by 1 + S on the d axis, and by 1 + g S on the q axis:

        GENROU   x − x''   S(|V + j x'' I|)              g = (xq − xl) / (xd − xl)
        GENTPJ   x − xl    S(|V + j xl I| + Kis |I|)     g = xq / xd
    """
    xd, xq, xl = values["xd"], values["xq"], values["xl"]

    def steady(current: complex, behind: float, g: float, kis: float) -> tuple[float, float]:
        flux = 1 + 1j * behind * current
        s = _saturation(abs(flux) + kis * abs(current), values["S10"], values["S12"])
        angle = cmath.phase(flux + 1j * (xq - behind) / (1 + g * s) * current)
        turn = cmath.rect(1.0, -angle)
        return angle, (1 + s) * (flux * turn).real - (xd - behind) * (current * turn).imag

    degrees = percent = 0.0
    for current in _CURRENTS:
        ours = steady(current, values["xd2"], abs((xq - xl) / (xd - xl or 1.0)), 0.0)
        theirs = steady(current, xl, xq / xd, values["Kis"])
        degrees = max(degrees, math.degrees(abs(ours[0] - theirs[0])))
        percent = max(percent, 100 * abs(ours[1] - theirs[1]) / max(theirs[1], 1.0))
    return _rounded_up(degrees), _rounded_up(percent)


def valve_error(values: Mapping[str, float]) -> int:
    """The most steady power, in percent, that WSIEG1's dead bands, curve and blocking withhold."""
    whole = abs(values["PMAX"] - values["PMIN"])
    gaps = [values[f"PGV{n}"] - values[f"GV{n}"] for n in "12345"]
    bands = abs(values["K"] * values["DB1"]) + abs(values["DB2"])
    error = whole if values["IBLOCK"] else min(bands + max(*gaps, 0) - min(*gaps, 0), whole)
    return _rounded_up(100 * error)


def _saturation(flux: float, s10: float, s12: float) -> float:
    """B (ψ − A)² / ψ, through S(1.0) and S(1.2)."""
    if not 0 < s10 < s12:
        return 0.0
    ratio = math.sqrt(s10 / (1.2 * s12))
    knee = (1 - 1.2 * ratio) / (1 - ratio)
    return s10 * (max(flux - knee, 0.0) / (1 - knee)) ** 2 / max(flux, 0.1)


def _rounded_up(value: float) -> int:
    return math.ceil(round(value, 6))
