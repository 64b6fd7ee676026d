"""What the exciters of IEEE 421.5 share: the voltage error, saturation and the rectifier.

Currents are in per unit of the machine's base, and the field's of the air-gap line. No limiter of
over- or underexcitation is simulated, so the gates at which they enter are left out.
"""

from typing import Any

from andes.core.service import PostInitService
from andes.models.exciter.excbase import ExcBase, ExcBaseData

from mlse.simulation.andes.controls.diagram import Diagram, quotient, when

IFD = "XadIfd"
VT = "vbus"
"""The terminal voltage. The regulator reads ``v``, which a compensator may add to."""


class Exciter(Diagram, ExcBaseData, ExcBase):  # type: ignore[misc]
    """An exciter, whose machine needs the field voltage ``vf0`` at the start."""

    def __init__(self, system: Any, config: Any) -> None:
        ExcBaseData.__init__(self)
        ExcBase.__init__(self, system, config)
        self.declare()

    def error(self, start: str, feedback: str = "0", stabiliser: str = "vi") -> str:
        """Vref − V / (1 + s TR) + Vs − feedback, with the Vref that makes it ``start``."""
        # A stabiliser adds its output to the equation of this variable.
        self.signal("vi", "0")
        sensed = self.lag("vc", "v", "TR") if "TR" in self.num_params else "v"
        self.vref0 = PostInitService(v_str="v + verr")
        return self.signal("verr", f"vref0 - {sensed} + {stabiliser} - {feedback}", start)

    def field_voltage(self, signal: str) -> None:
        """Make a signal the output, ``vout``."""
        self.vout.v_str, self.vout.e_str = "vf0", f"{signal} - vout"

    def saturation(self, voltage: str) -> str:
        """E SE(E) = B (E − A)² above A, through (E1, SE1) and (E2, SE2). A zero means none."""
        given = when("E1 * SE1 * E2 * SE2 > 0")
        ratio = self.constant(f"sqrt({given} * {quotient('E1 * SE1', 'E2 * SE2')})")
        self.knee = self.constant(quotient(f"E1 - {ratio} * E2", f"1 - {ratio}"))
        self.bend = self.constant(quotient(f"{given} * E2 * SE2", f"(E2 - {self.knee})**2"))
        return (
            f"{self.flag(f'{voltage} > {self.knee}')} * {self.bend} * ({voltage} - {self.knee})**2"
        )

    def rectified(self, voltage: str) -> str:
        """VE FEX(IN), where IN = KC IFD / VE:

        FEX = 1 − IN / √3 up to IN = √3 / 4,   √(3/4 − IN²) up to 3/4,   √3 (1 − IN) up to 1
        """
        drop = f"(KC * {IFD})"
        loaded, second, third, shorted = (
            self.flag(f"{drop} > {share} * {voltage}")
            for share in ("0", "sqrt(3) / 4", "0.75", "1")
        )
        middle = f"{second} * (1 - {third})"
        return (
            f"((1 - {second}) * ({voltage} - {loaded} * {drop} / sqrt(3))"
            f" + {middle} * sqrt({middle} * (0.75 * {voltage}**2 - {drop}**2 - 1) + 1)"
            f" + {third} * (1 - {shorted}) * sqrt(3) * ({voltage} - {drop}))"
        )

    def unrectified(self) -> str:
        """The VE that the rectifier turns into the field voltage at the start."""
        drop = f"(KC * {IFD})"
        second, third = when(f"{drop} > vf0 / sqrt(3)"), when(f"{drop} > vf0 * sqrt(3)")
        return self.constant(
            f"(1 - {second}) * (vf0 + {when(f'{drop} > 0')} * {drop} / sqrt(3))"
            f" + ({second} - {third}) * sqrt((vf0**2 + {drop}**2) / 0.75)"
            f" + {third} * (vf0 / sqrt(3) + {drop})"
        )
