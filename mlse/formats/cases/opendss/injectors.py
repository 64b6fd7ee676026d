"""OpenDSS's loads, generators and PV systems as connections between pairs of nodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mlse.core.arrays import Complexes
from mlse.core.errors import GridError
from mlse.grid.circuit import Connections, Injector

_KINDS = {"load": Injector.LOAD, "generator": Injector.GENERATOR, "pvsystem": Injector.PV}
_CURRENT, _ZIP, _EXPONENTIAL = 5, 8, 4
_FIXED_Q = (6, 7)
_EXPONENTS = {
    "load": {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)},
    "generator": {1: (0, 0), 2: (2, 2), 3: (0, 0), 4: (0, 0), 5: (0, 2), 7: (0, 0)},
    "pvsystem": {1: (0, 0), 2: (2, 2)},
}
"""Of the voltage in P and in Q, by class and by the number of the model."""
_NO_LIMIT = 1e3


def connections(
    injectors: list[dict[str, Any]],
    node: Callable[[tuple[str, int]], int],
    voltage: Complexes,
    load_multiplier: float,
) -> Connections:
    """A load has the power that the script states. Generation that has supply has the power that
    gives what OpenDSS found, since curves, limits and controls decide it."""
    rows, owner = [], []
    for at, element in enumerate(injectors):
        kind, phases = element["name"].partition(".")[0], element["phases"]
        nodes = [node(conductor) for conductor in element["conductors"]]
        is_delta = element["conn"].startswith(("d", "ll"))
        rated_v = 1e3 * float(element["kv"]) / (1 if is_delta or phases == 1 else np.sqrt(3))
        if not rated_v > 0:
            raise GridError(f"{element['name']} has kV={element['kv']}. Give its rated voltage.")
        power, model = _stated(element, load_multiplier) / phases, _voltage_model(element, kind)
        for k in range(phases):
            pair = (nodes[k], nodes[(k + 1) % len(nodes) if is_delta else -1])
            rows.append((element["name"], _KINDS[kind], pair, power, rated_v, *model))
            owner.append(at)
    names, *columns = list(zip(*rows, strict=True)) or [()] * 10
    shapes = [(), (2,), (), (), (3,), (2, 3), (2, 3), (2,), (2,)]
    arrays = [np.reshape(c, (len(rows), *shape)) for c, shape in zip(columns, shapes, strict=True)]
    stated = Connections(names, *arrays)
    factors = np.zeros((len(injectors), 2))
    np.add.at(factors, owner, stated.response(np.abs(stated.across(voltage)) / stated.rated_v)[0])
    drawn = np.array([element["drawn"] for element in injectors], complex).view(float)
    solved = (drawn.reshape(-1, 2) / np.maximum(factors, 1e-9) @ [1, 1j])[np.array(owner, int)]
    generates = (stated.kind != Injector.LOAD) & (stated.across(voltage) != 0)
    return replace(stated, power=np.where(generates, solved, stated.power))


def _stated(element: dict[str, Any], load_multiplier: float) -> complex:
    """The power that an element draws by the script's own figures, in VA."""
    if element["name"].startswith("pvsystem"):
        return -1e3 * float(element["pmpp"]) * float(element["irradiance"])
    kw, kvar = float(element["kw"]), float(element["kvar"])
    if element["name"].startswith("generator"):
        return -1e3 * complex(kw, kvar)
    scale = load_multiplier if element["status"] == "variable" else 1
    return 1e3 * complex(kw * scale, kvar * (1 if int(element["model"]) in _FIXED_Q else scale))


def _voltage_model(element: dict[str, Any], kind: str) -> tuple[Any, ...]:
    """The limits, shares, exponents, and the coefficients below and above, of ``Connections``."""
    model = int(element["model"])
    low, least, most = (float(element.get(key, 0)) for key in ("vlowpu", "vminpu", "vmaxpu"))
    least, most = max(least, low, 1e-6), most or _NO_LIMIT
    shares = np.array([[1.0, 0, 0]] * 2)
    if kind == "load" and model == _ZIP:
        shares, exponents = np.reshape(element["zipv"][:6], (2, 3)), np.array([[2.0, 1, 0]] * 2)
        below, above = shares @ [least, 1, 1 / least], shares @ [1, 1 / most, most**-2]
        return (low, least, most), shares, exponents, below, above
    if kind == "load" and model == _EXPONENTIAL:
        own = np.array([float(element["cvrwatts"]), float(element["cvrvars"])])
    elif model in _EXPONENTS[kind]:
        own = np.array(_EXPONENTS[kind][model], float)
    else:
        raise GridError(f"{element['name']} has model={model}, which mlse does not model.")
    # Outside its limits an element is the impedance that these exponents give at the limit.
    outside = own if model in (2, _CURRENT) and (kind, model) != ("generator", 5) else np.zeros(2)
    if kind == "load" and model in _FIXED_Q:
        low, outside = 0.0, np.array([0.0, 2.0])
    below, above = least ** (outside - 1), most ** (outside - 2)
    return (low, least, most), shares, shares * own[:, None], below, above
