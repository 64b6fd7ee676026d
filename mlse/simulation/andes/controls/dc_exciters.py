"""Exciters with a commutator, and those that are modelled like one (IEEE 421.5, clause 5).

TE dEFD/dt = VR − (KE + SE(EFD)) EFD
"""

from mlse.simulation.andes.controls.diagram import Limits, is_zero, larger, quotient
from mlse.simulation.andes.controls.exciter import VT, Exciter


class _Commutator(Exciter):
    def commutator(self, floor: bool, sets_ke: bool = True) -> str:
        """The machine from ``vr`` to the output. Returns the error that holds it at the start.

        For KE = 0, PSS/E takes the KE with which VR starts at a tenth of VRMAX.
        """
        saturation, ke = self.saturation("efd"), "KE"
        if sets_ke:
            at_start = f"{self.bend} * {larger(f'vf0 - {self.knee}', '0')}**2"
            ke = self.constant(
                f"KE + {is_zero('KE')} * {quotient(f'VRMAX / 10 - {at_start}', 'vf0')}"
            )
        self.state("efd", "ue * (vr - vfe)", "TE", "vf0", ("0", None) if floor else None)
        self.field_voltage("efd")
        return self.signal("vfe", f"{ke} * efd + {saturation}") + " / KA"


class IEEET1(_Commutator):
    """VR = KA / (1 + s TA) (error − s KF / (1 + s TF) EFD)"""

    def diagram(self) -> None:
        error = self.error(self.commutator(False), self.derivative("vfb", "efd", "KF", "TF"))
        self.lag("vr", f"KA * {error}", "TA", ("VRMIN", "VRMAX"))


class IEEET2(_Commutator):
    """VR = KA / (1 + s TA) (error − s KF / ((1 + s TF1) (1 + s TF2)) VR)"""

    def diagram(self) -> None:
        feedback = self.lag("vfb2", self.derivative("vfb", "vr", "KF", "TF1"), "TF2")
        error = self.error(self.commutator(False), feedback)
        self.lag("vr", f"KA * {error}", "TA", ("VRMIN", "VRMAX"))


class ESAC5A(_Commutator):
    """IEEET2 with a lead of TF3 in its feedback, and an EFD that cannot be negative."""

    def diagram(self) -> None:
        feedback = self.lead_lag("vfb2", self.derivative("vfb", "vr", "KF", "TF1"), "TF3", "TF2")
        error = self.error(self.commutator(True, sets_ke=False), feedback)
        self.lag("vr", f"KA * {error}", "TA", ("VRMIN", "VRMAX"))


class IEEEX1(_Commutator):
    """VR = KA (1 + s TC) / ((1 + s TA) (1 + s TB)) (error − s KF / (1 + s TF1) EFD)"""

    has_floor = False
    bus_fed = False

    def diagram(self) -> None:
        start = self.commutator(self.has_floor)
        error = self.error(start, self.derivative("vfb", "efd", "KF", "TF1"))
        limits: Limits = ("VRMIN", "VRMAX")
        if self.bus_fed:
            limits = f"VRMIN * {VT}", f"VRMAX * {VT}"
            self.widen("VRMIN", f"vr / {VT}", upper=False)
            self.widen("VRMAX", f"vr / {VT}", upper=True)
        self.lag("vr", f"KA * {self.lead_lag('vll', error, 'TC', 'TB')}", "TA", limits)


class EXDC2(IEEEX1):
    """IEEEX1 with limits in proportion to the terminal voltage."""

    bus_fed = True


class ESDC1A(IEEEX1):
    """IEEEX1 with an EFD that cannot be negative."""

    has_floor = True


class ESDC2A(IEEEX1):
    """ESDC1A with limits in proportion to the terminal voltage."""

    has_floor = bus_fed = True
