"""A drawn model error, written into a case that is not yet set up."""

import re
from collections.abc import Mapping
from itertools import cycle
from typing import Any

from mlse.simulation.andes.ambient.devices import Device, controls
from mlse.simulation.andes.ambient.run import MachineError, OperatingPoint
from mlse.simulation.andes.system import LoadedCase

_OPEN_CIRCUIT = ("Td10", "Td20", "Tq10", "Tq20")
_TIME_CONSTANT = re.compile(r"T(\d+|[A-FR]\d?)")
_GAINS = ("KA", "K", "KPR", "KS")
"""The first of these that an exciter or a stabiliser has is its gain."""
_MOST_TRANSIENT = 0.95
"""Of the synchronous reactance."""


def apply_model_error(
    loaded: LoadedCase, rotors: Mapping[str, Device], point: OperatingPoint
) -> None:
    system, error = loaded.system, point.error
    for name in point.lines_out:
        system.Line.u.v[loaded.lines[name]] = 0
    for name, factor in error.impedances.items():
        system.Line.r.v[loaded.lines[name]] *= factor
        system.Line.x.v[loaded.lines[name]] *= factor
    for kind, (power, current) in zip("pq", error.zip_shares, strict=False):
        shares = {kind: power, "i": current, "z": 1 - power - current}
        system.PQ.config.update({f"{kind}2{term}": share for term, share in shares.items()})
    for name, own in error.machines.items():
        model, row = rotors[name]
        model.ra.v[row] *= own.resistance
        if model is system.GENROU:
            _change_windings(model, row, own)
        else:
            model.xd1.v[row] *= own.transient[0]
        _change_controls(system, model.idx.v[row], own)


def _change_windings(model: Any, row: int, error: MachineError) -> None:
    """Scale the reactances and time constants, and keep x > x' > x'' and x' > xl."""
    before = min(model.xd1.v[row], model.xq1.v[row])
    for whole, part, factor in zip(
        (model.xd, model.xq), (model.xd1, model.xq1), error.transient, strict=True
    ):
        # Salient poles have x'q = xq, and keep it.
        share = part.v[row] / whole.v[row]
        if share < 1:
            share = min(share * factor / error.synchronous, max(share, _MOST_TRANSIENT))
        whole.v[row] *= error.synchronous
        part.v[row] = share * whole.v[row]
    after = min(model.xd1.v[row], model.xq1.v[row])
    model.xl.v[row] *= after / before
    model.xd2.v[row] = model.xq2.v[row] = after * (error.subtransient or model.xd2.v[row] / before)
    for name, factor in zip(_OPEN_CIRCUIT, error.time_constants, strict=True):
        getattr(model, name).v[row] *= factor


def _change_controls(system: Any, machine: Any, error: MachineError) -> None:
    governors, exciters, stabilisers = controls(system, machine)
    factors = cycle(error.control_times)
    for model, row in (*governors, *exciters, *stabilisers):
        for name in filter(_TIME_CONSTANT.fullmatch, model.num_params):
            getattr(model, name).v[row] *= next(factors)
    for devices, factor in zip((exciters, stabilisers), error.gains, strict=True):
        for model, row in devices:
            for name in [name for name in _GAINS if name in model.num_params][:1]:
                getattr(model, name).v[row] *= factor
    for model, row in governors:
        if "T1" in model.num_params:
            model.T1.v[row] += error.governor_lag_s
