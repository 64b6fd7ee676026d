"""The third-order induction motor (Kundur, 1994), as an ANDES model in polar form.

With the voltage E e^(jδ) behind the transient reactance x', the slip σ, and the current
I = (V e^(j(θ − δ)) − E) / (rs + j x') in the frame of that voltage:

    T'₀ dE/dt = −E − (x₀ − x') Im I
        dδ/dt = −ω₀ σ + (x₀ − x') Re I / (T'₀ E)
     2H dσ/dt = τ (1 − σ) − E Re I

The load's torque is τ at synchronous speed. ANDES's own Motor3 has the same equations in
rectangular form, where their Jacobian turns with the grid's drifting angle. This form's does not,
and the exponential integrator needs that.
"""

from typing import Any

from andes.core import Algeb, ConstService, ExtAlgeb, IdxParam, Model, ModelData, NumParam, State

from mlse.simulation.andes.rotors import load_code


class PolarMotor(ModelData, Model):  # type: ignore[misc]
    """All parameters are in per unit of the motor's rating, which is ``size`` of the system's."""

    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        self.bus = IdxParam(model="ACNode", mandatory=True, status_parent=True)
        for name in ("size", "M", "rs", "x0", "x1", "T10", "torque", "wb"):
            setattr(self, name, NumParam(default=1.0))
        Model.__init__(self, system, config)
        self.flags.update({"pflow": True, "tds": True, "tds_init": False})
        self.group = "Motor"
        self.gap = ConstService(v_str="x0 - x1")
        drawn = {
            "a": "Ir * cos(a - delta) + Ii * sin(a - delta)",
            "v": "Ir * sin(a - delta) - Ii * cos(a - delta)",
        }
        for name, current in drawn.items():
            power = f"size * v * ({current})"
            setattr(self, name, ExtAlgeb(model="Bus", src=name, indexer=self.bus, e_str=power))
        self.slip = State(
            v_str="gap * torque / (wb * T10)", e_str="torque * (1 - slip) - e * Ir", t_const=self.M
        )
        self.e = State(v_str="0.9 * v", e_str="-e - gap * Ii", t_const=self.T10)
        self.delta = State(v_str="a - x1 * torque", e_str="gap * Ir / (T10 * e) - wb * slip")
        self.Ir = Algeb(v_str="torque", e_str="v * cos(a - delta) - e - rs * Ir + x1 * Ii")
        self.Ii = Algeb(v_str="-e / gap", e_str="v * sin(a - delta) - rs * Ii - x1 * Ir")


def register(system: Any) -> Any:
    """Give a system that is not yet set up the model, and return that."""
    model, name = PolarMotor(system, system._config_object), PolarMotor.__name__
    load_code(model)
    system.__dict__[name] = system.models[name] = model
    system.Motor.add_model(name, model)
    return model
