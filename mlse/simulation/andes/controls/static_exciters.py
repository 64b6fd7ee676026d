"""Exciters whose controlled rectifier feeds the field directly (IEEE 421.5, clause 7)."""

from andes.core import ExtAlgeb

from mlse.simulation.andes.controls.diagram import is_zero, larger, quotient, when
from mlse.simulation.andes.controls.exciter import IFD, VT, Exciter

_BLOCKING_PU = 0.02
"""The negative field current at which SCRX's rectifier has stopped conducting."""


class SCRX(Exciter):
    """EFD = K (1 + s TA) / ((1 + s TB) (1 + s TE)) error, times the terminal voltage if bus-fed.

    A negative field current flows through the crowbar, so that EFD = −(rc / rfd) IFD. With
    rc / rfd = 0 the rectifier carries it.
    """

    def diagram(self) -> None:
        solid = self.constant(f"1 - {is_zero('CSWITCH')}")
        supply = f"({solid} + (1 - {solid}) * {VT})"
        reduced = self.lead_lag("vll", self.error(f"vf0 / K / {supply}"), "TATB * TB", "TB")
        ex = self.lag("ex", f"K * {reduced}", "TE", ("EMIN", "EMAX"))
        blocked = self.clipped(f"-{IFD} / {_BLOCKING_PU}", ("0", "1"))
        blocked = f"{self.constant(when('RCRFD > 0'))} * {blocked}"
        self.field_voltage(f"(1 - {blocked}) * {supply} * {ex} - {blocked} * RCRFD * {IFD}")


class _Thyristors(Exciter):
    def reduced_error(self, start: str, feedback: str = "0", stabiliser: str = "vi") -> str:
        """The error within VIMIN and VIMAX, times KA (1 + s TC) / (1 + s TB)."""
        error = self.error(f"({start}) / KA", feedback, stabiliser)
        return "KA * " + self.lead_lag(
            "vll", self.limit("vil", error, ("VIMIN", "VIMAX")), "TC", "TB"
        )

    def bridge_limits(self, supply: str, drop_below: bool) -> tuple[str, str]:
        """supply VRMIN and supply VRMAX, less KC IFD."""
        lower, upper = f"KC * {IFD}" if drop_below else "0", f"KC * {IFD}"
        self.widen("VRMIN", f"(vf0 + {lower}) / {supply}", upper=False)
        self.widen("VRMAX", f"(vf0 + {upper}) / {supply}", upper=True)
        return f"{supply} * VRMIN - {lower}", f"{supply} * VRMAX - {upper}"


class EXAC4(_Thyristors):
    """EFD = KA (1 + s TC) / ((1 + s TA) (1 + s TB)) error, within VRMIN and VRMAX less KC IFD."""

    def diagram(self) -> None:
        vr = self.lag("vr", self.reduced_error("vf0"), "TA")
        self.field_voltage(self.clipped(vr, self.bridge_limits("1", drop_below=True)))


class ESAC4A(_Thyristors):
    """EXAC4 with the non-windup limits VRMIN and VRMAX − KC IFD."""

    def diagram(self) -> None:
        low, high = self.bridge_limits("1", drop_below=False)
        self.field_voltage(
            self.lag("vr", self.reduced_error("vf0"), "TA", (low, larger(high, low)))
        )


class EXST1(_Thyristors):
    """EXAC4 with a rate feedback from before its limits, which follow the terminal voltage."""

    def diagram(self) -> None:
        feedback = self.derivative("vfb", "vr", "KF", "TF")
        vr = self.lag("vr", self.reduced_error("vf0", feedback), "TA")
        self.field_voltage(self.clipped(vr, self.bridge_limits(VT, drop_below=True)))


class ESST1A(_Thyristors):
    """EXST1 with a second lead-lag, limits on VA, and KLR (IFD − ILR) taken from it where positive.

    With VOS = 2 the stabiliser's signal is added to VA, and not to the error.
    """

    def diagram(self) -> None:
        late = self.constant(when("Eq(VOSc, 2)"))
        limiter = self.signal("vlr", self.clipped(f"KLR * ({IFD} - ILR)", ("0", None)))
        feedback = self.derivative("vfb", "vr", "KF", "TF")
        reduced = self.reduced_error(f"vf0 + {limiter}", feedback, f"(1 - {late}) * vi")
        va = self.lag("va", self.lead_lag("vll2", reduced, "TC1", "TB1"), "TA", ("VAMIN", "VAMAX"))
        vr = self.signal("vr", f"{va} + {late} * vi - {limiter}")
        self.field_voltage(self.clipped(vr, self.bridge_limits(VT, drop_below=False)))


class _Compound(_Thyristors):
    def source(self, angle: str = "THETAP * pi / 180", reactance: str = "XL") -> str:
        """VE = |KP V + j (KI + KP XL) I|, where KP has the angle θP."""
        for name in ("vd", "vq", "Id", "Iq"):
            setattr(self, name, ExtAlgeb(model="SynGen", src=name, indexer=self.syn))
        a, b = (self.constant(f"KP * {part}({angle})") for part in ("cos", "sin"))
        # ANDES's currents are on the system's base.
        c = self.constant(f"(KI + {a} * {reactance}) * sys_mva / Sn")
        d = self.constant(f"{b} * {reactance} * sys_mva / Sn")
        real = f"{a} * vd - {b} * vq - {c} * Iq - {d} * Id"
        imaginary = f"{a} * vq + {b} * vd + {c} * Id - {d} * Iq"
        return self.signal("ve", f"sqrt(({real})**2 + ({imaginary})**2 + 1e-12)")

    def bridge(self) -> str:
        """EFD = VM min(VE FEX, VBMAX). Returns ``vm`` at the start."""
        available = self.signal("vrect", self.rectified(self.source()))
        self.field_voltage("vm * " + self.signal("vb", self.clipped(available, (None, "VBMAX"))))
        return quotient("vf0", "vb")


class ESST3A(_Compound):
    """VM = KM / (1 + s TM) (VR − min(KG EFD, VGMAX)), with VR from the amplifier of EXAC4."""

    def diagram(self) -> None:
        start = self.bridge()
        vg = self.signal("vg", self.clipped("KG * vout", (None, "VGMAX")))
        vr = self.lag("vr", self.reduced_error(f"{start} / KM + {vg}"), "TA", ("VRMIN", "VRMAX"))
        self.lag("vm", f"KM * ({vr} - {vg})", "TM", ("VMMIN", "VMMAX"))


class ESST4B(_Compound):
    """VM = (KPM + KIM / s) (VR / (1 + s TA) − KG EFD),   VR = (KPR + KIR / s) error"""

    def diagram(self) -> None:
        vm = self.bridge()
        vr = f"(KG * vf0 + {is_zero('KIM')} * {quotient(vm, 'KPM')})"
        error = self.error(f"{is_zero('KIR')} * {quotient('vr_raw', 'KPR')}")
        outer = self.pi_control("vr", error, ("KPR", "KIR"), ("VRMIN", "VRMAX"), vr)
        inner = f"({self.lag('va', outer, 'TA')} - KG * vout)"
        self.pi_control("vm", inner, ("KPM", "KIM"), ("VMMIN", "VMMAX"), vm)


class IEEET3(_Compound):
    """EFD = VB / (KE + s TE),   VB = VR + √(VE² − (0.78 IFD)²) between 0 and VBMAX

    VR is that of IEEET1.
    """

    def diagram(self) -> None:
        supply = self.signal("vs", self.root(f"{self.source('0', '0')}**2 - (0.78 * {IFD})**2"))
        feedback = self.derivative("vfb", "efd", "KF", "TF")
        error = self.error(f"(KE * vf0 - {supply}) / KA", feedback)
        vr = self.lag("vr", f"KA * {error}", "TA", ("VRMIN", "VRMAX"))
        vb = self.limit("vb", f"{vr} + {supply}", ("0", "VBMAX"))
        self.field_voltage(self.state("efd", f"ue * ({vb} - KE * efd)", "TE", "vf0"))
