"""Alternators with a diode rectifier (IEEE 421.5, clause 6).

TE dVE/dt = VR − VFE,   VFE = (KE + SE(VE)) VE + KD IFD,   EFD = VE FEX(KC IFD / VE)
"""

from mlse.simulation.andes.controls.diagram import is_zero, quotient, when
from mlse.simulation.andes.controls.exciter import IFD, Exciter


class _Alternator(Exciter):
    def alternator(self, limited: bool = False) -> None:
        """The machine from ``vr`` to the output, with its field current ``vfe``."""
        self.signal("vfe", f"KE * ve + {self.saturation('ve')} + KD * {IFD}")
        limits = ("VEMIN", self._ceiling()) if limited else ("0", None)
        self.state("ve", "ue * (vr - vfe)", "TE", self.unrectified(), limits)
        self.field_voltage(self.rectified("ve"))

    def amplifier(self, name: str, start: str, limits: str, feedback: str = "vfe") -> str:
        """KA (1 + s TC) / ((1 + s TA) (1 + s TB)) (error − s KF / (1 + s TF) feedback)"""
        error = self.error(f"({start}) / KA", self.derivative("vfb", feedback, "KF", "TF"))
        reduced = self.lead_lag("vll", error, "TC", "TB")
        return self.lag(name, f"KA * {reduced}", "TA", (f"{limits}MIN", f"{limits}MAX"))

    def _ceiling(self) -> str:
        """The VE at which VFE is VFEMAX: a root of a quadratic, above the knee. At least VEMIN."""
        self.widen("VFEMAX", "vfe", upper=True)
        spare = f"(VFEMAX - KD * {IFD} - KE * {self.knee})"
        bent = f"4 * {self.bend} * {spare} * {when(f'{spare} > 0')}"
        ceiling = f"({self.knee} + 2 * {spare} / (KE + sqrt(KE**2 + {bent})))"
        room = when(f"{spare} > KE * (VEMIN - {self.knee})")
        return f"VEMIN + {room} * ({ceiling} - VEMIN)"


class EXAC1(_Alternator):
    """The amplifier drives the alternator's field."""

    def diagram(self) -> None:
        self.alternator()
        self.amplifier("vr", "vfe", "VR")


class EXAC1A(_Alternator):
    """EXAC1 with its rate feedback from EFD."""

    def diagram(self) -> None:
        self.alternator()
        self.amplifier("vr", "vfe", "VR", feedback="vout")


class ESAC1A(_Alternator):
    """EXAC1 with limits on the amplifier, and then on the regulator's output."""

    def diagram(self) -> None:
        self.alternator()
        self.limit("vr", self.amplifier("va", "vfe", "VA"), ("VRMIN", "VRMAX"))


class EXAC2(_Alternator):
    """VR = KB min(VA − KH VFE, KL (VLR − VFE)). With KL = 0 the field current has no limiter."""

    def diagram(self) -> None:
        self.alternator()
        inner = f"{self.amplifier('va', 'vfe / KB + KH * vfe', 'VA')} - KH * vfe"
        ceiling = f"KL * (VLR - vfe) + {self.constant('1e3 * ' + is_zero('KL'))}"
        self.widen("VLR", f"vfe + {quotient('vfe', 'KL * KB')}", upper=True)
        gated = self.limit("vg", inner, (None, ceiling))
        self.limit("vr", f"KB * {gated}", ("VRMIN", "VRMAX"))


class AC8B(_Alternator):
    """VR = KA / (1 + s TA) (KPR + KIR / s + s KDR / (1 + s TDR)) error"""

    def diagram(self) -> None:
        self.alternator(limited=True)
        error = self.error(f"{is_zero('kI')} * {quotient('vfe / KA', 'kP')}")
        rate = self.derivative("vrate", error, "kD", "Td")
        control = self.pi_control("vp", error, ("kP", "kI"), ("VPMIN", "VPMAX"), "vfe / KA", rate)
        self.lag("vr", f"KA * {control}", "TA", ("VRMIN", "VRMAX"))
