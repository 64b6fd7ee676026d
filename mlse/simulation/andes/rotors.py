"""PSS/E's four rotors as one ANDES model, which takes GENROU's place in a system.

They share GENROU's six states. With g = (xq − xl) / (xd − xl), and S the saturation factor:

    model    S                  added to ifd    added to −T'q0 dE'd/dt   added to −T''q0 de2q/dt
    GENROU   B (ψ'' − A)² / ψ''  S ψ''d          S g ψ''q
    GENROE   s10 ψ''^x           S ψ''d          S g ψ''q
    GENSAL   B (E'q − A)² / E'q  S E'q
    GENSAE   s10 ψ''^x           S ψ''d                                   S g e2q

where x = ln(s12 / s10) / ln 1.2. Salient poles have x'q = xq, so that E'd stays at zero.

With ``takes_power``, the turbine's output is a power, as in PSS/E. ANDES takes it as a torque.

    2H dω/dt = (Pm − D Δω) / ω − Te
"""

import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from andes.core import ConstService, LessThan, NumParam
from andes.models.synchronous import genrou
from andes.models.synchronous.genbase import Flux0, GENBase
from andes.system.codegen import CodegenManager
from andes.utils.paths import get_pycode_path

from mlse.core.errors import OutputError
from mlse.core.machines import SALIENT
from mlse.formats.outputs import atomic_file


class GENROU(genrou.GENROU):  # type: ignore[misc]
    """The four rotors. It has GENROU's name, since ANDES knows a model by that of its class."""

    def __init__(self, system: Any, config: Any) -> None:
        genrou.GENROUData.__init__(self)
        self.salient, self.exponential = NumParam(default=0.0), NumParam(default=0.0)
        self.takes_power = NumParam(default=0.0)
        GENBase.__init__(self, system, config)
        Flux0.__init__(self)
        # Services are worked out in the order of their declaration, and GENROU's need these.
        self.on_gap = ConstService(v_str="(1 - salient) * (1 - exponential)")
        self.on_field = ConstService(v_str="salient * (1 - exponential)")
        self.by_power = ConstService(v_str="exponential * Indicator(S10 * S12 > 0)")
        self.power = ConstService(
            v_str="by_power * log((S12 + 1 - by_power) / (S10 + 1 - by_power)) / log(1.2)"
        )
        genrou.GENROUModel.__init__(self)

        speed = "(1 + takes_power * ue * (omega - 1))"
        self.omega.e_str = f"ue * ((tm - D * (omega - 1)) / {speed} - te)"
        self.SF = LessThan(u=self.e1q, bound=self.SAT_A, equal=False, cache=False)
        self.Se.e_str = (
            "on_gap * SL_z0 * SAT_B * (psi2 - SAT_A)**2"
            " + by_power * S10 * psi2**(power + 1) - psi2 * Se"
        )
        self.XadIfd.e_str += " + ue * on_field * SF_z0 * SAT_B * (e1q - SAT_A)**2"
        self.XaqI1q.e_str += " - salient * Se * gqd * psi2q"
        self.e2q.e_str += " - salient * Se * gqd * e2q"

        e1q = "(psi2d0 + (xd1 - xd2) * Id0)"
        self.Se0.v_str = f"on_gap * ({self.Se0.v_str}) + by_power * S10 * psi20_abs**power"
        self.vf0.v_str += f" + on_field * Indicator({e1q} >= SAT_A) * SAT_B * ({e1q} - SAT_A)**2"
        self.e1q0.v_str = e1q
        self.e2d0.v_str = "e1q0 - (xd1 - xl) * Id0"
        self.e1d0.v_str = f"(1 - salient) * ({self.e1d0.v_str})"
        self.e2q0.v_str = "(e1d0 + (xq1 - xl) * Iq0) / (1 + salient * Se0 * gqd)"


def switches(rotor: str) -> dict[str, float]:
    """The values of ``salient`` and ``exponential`` that select a rotor."""
    return {"salient": float(rotor in SALIENT), "exponential": float(rotor.endswith("E"))}


def generalise(system: Any) -> None:
    """Replace the GENROU of a system that has no device yet."""
    model = GENROU(system, system._config_object)
    load_code(model)
    system.GENROU = system.models["GENROU"] = system.SynGen.models["GENROU"] = model


def load_code(model: Any) -> None:
    """Give a model of our own its generated functions."""
    code, name = generated_code(model.get_md5(), model.__class__), model.class_name
    CodegenManager(SimpleNamespace(models={name: model}))._expand_pycode(
        SimpleNamespace(**{name: code})
    )


@cache
def generated_code(checksum: str, kind: Any = GENROU) -> ModuleType:
    """The model's generated functions.

    They are kept beside ANDES's own, which they leave alone. The file's name holds all that they
    depend on, so it is never stale, and it appears whole, so workers need no lock.
    """
    name = f"{kind.__name__}-{version('andes')}-{checksum}.py"
    file = Path(get_pycode_path()).with_name("mlse") / name
    with suppress(OSError, ValueError, SyntaxError):
        code = _module(file.read_text(encoding="utf-8"), file)
        # ANDES writes this last.
        if hasattr(code, "need_diag_eps"):
            return code
    with tempfile.TemporaryDirectory() as folder:
        kind(None, None).prepare(quick=True, pycode_path=folder)
        text = Path(folder, f"{kind.__name__}.py").read_text()
    # In a home that cannot be written, each process generates its own.
    with suppress(OutputError), atomic_file(file) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return _module(text, file)


def _module(text: str, file: Path) -> ModuleType:
    module = ModuleType(file.stem)
    exec(compile(text, file, "exec"), module.__dict__)
    return module
