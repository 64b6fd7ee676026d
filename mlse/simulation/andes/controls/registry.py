"""Putting our controls into an ANDES system. Code is generated only for those that a case uses."""

from typing import Any

from mlse.simulation.andes.controls import (
    ac_exciters,
    dc_exciters,
    governors,
    stabilisers,
    static_exciters,
)
from mlse.simulation.andes.rotors import load_code

CONTROLS = {
    name: kind
    for module in (dc_exciters, ac_exciters, static_exciters, governors, stabilisers)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and name.isupper() and not name.startswith("_")
}
"""Each of our models, by PSS/E's name for it."""

_FAULTY = (
    *("EXST1", "ESAC1A", "ESST4B", "ESST3A", "IEEET3", "EXAC1", "ESDC2A", "AC8B"),
    *("IEEEST", "ST2CUT"),
)
"""The models in which ANDES 2.0 ignores a parameter, or takes a current on the wrong base."""
_ZEROS = {"VRMAX": 999.0, "VFEMAX": 999.0, "KE": 1e-9}
"""What keeps a zero's meaning in ANDES's format: no limit, and not PSS/E's rule for KE = 0."""


def register(system: Any, name: str) -> Any:
    """The system's model of that name, which is made ours if it is one of ``CONTROLS``.

    The system must not be set up. The devices of the model that ours replaces are dropped.
    """
    if name in CONTROLS and not isinstance(system.models.get(name), CONTROLS[name]):
        model = CONTROLS[name](system, system._config_object)
        load_code(model)
        system.__dict__[name] = system.models[name] = model
        system.groups[model.group].models[name] = model
    return system.models[name]


def correct(system: Any) -> None:
    """Move the devices of a case in ANDES's format from its faulty models to ours."""
    for name in _FAULTY:
        if (theirs := system.models[name]).n:
            ours = register(system, name)
            for row, idx in enumerate(theirs.idx.v):
                shared = ours.params.keys() & theirs.params.keys() - theirs.params_ext.keys()
                values = {key: theirs.params[key].v[row] for key in shared}
                values |= {key: meant for key, meant in _ZEROS.items() if values.get(key) == 0}
                ours.add(**values)
                system.groups[ours.group]._idx2model[idx] = ours
