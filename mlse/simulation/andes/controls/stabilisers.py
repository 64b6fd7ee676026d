"""Power system stabilisers (IEEE 421.5, clause 8).

An input is, by its code: 1 the speed, 2 a bus's frequency, 3 the electrical power, 4 the
accelerating power, 5 a bus's voltage, or 6 that voltage's rate. Powers are on the machine's base.
"""

from typing import Any

from andes.core import ExtAlgeb, ExtParam, ExtState, IdxParam, Model, ModelData
from andes.core.service import DataSelect

from mlse.simulation.andes.controls.diagram import Diagram, Limits, is_zero, quotient, when
from mlse.simulation.psse.models import RAMP_STAGES, SENSING_S, parameters


class _Stabiliser(Diagram, ModelData, Model):  # type: ignore[misc]
    def __init__(self, system: Any, config: Any) -> None:
        ModelData.__init__(self)
        self.avr = IdxParam(model="Exciter", mandatory=True, status_parent=True)
        for remote in sorted({"busr", "busr2"} & set(parameters(type(self).__name__))):
            setattr(self, remote, IdxParam(model="Bus"))
        Model.__init__(self, system, config)
        self.group, self.flags.tds = "PSS", True
        self.syn = ExtParam("Exciter", "syn", self.avr, vtype=str, export=False)
        self.bus = ExtParam("SynGen", "bus", self.syn, vtype=str, export=False)
        self.Sg = ExtParam("SynGen", "Sn", self.syn, export=False)
        self.omega = ExtState("SynGen", "omega", indexer=self.syn)
        self.tm, self.te = (ExtAlgeb("SynGen", name, indexer=self.syn) for name in ("tm", "te"))
        self.vt = ExtAlgeb("Bus", "v", indexer=self.bus)
        self.vi = ExtAlgeb("Exciter", "vi", indexer=self.avr, e_str="ue * vsout")
        self.declare()

    def input(self, which: str = "", limits: Limits | None = None) -> str:
        """An input's change since the start. ``which`` is "2" for the second."""
        place = DataSelect(getattr(self, f"busr{which}"), self.bus)
        angle, voltage = f"ar{which}", f"vr{which}"
        setattr(self, f"place{which}", place)
        setattr(self, angle, ExtAlgeb("Bus", "a", indexer=place))
        setattr(self, voltage, ExtAlgeb("Bus", "v", indexer=place))
        code = {n: self.constant(when(f"Eq(MODE{which}, {n})")) for n in range(1, 7)}
        moving = f"{code[2]} * {angle} / (2 * pi * sys_f) + {code[6]} * {voltage}"
        signal = self.signal(
            f"sig{which}",
            f"{code[1]} * (omega - 1) + {code[5]} * {voltage}"
            f" + ({code[3]} * te + {code[4]} * (tm - te)) * {self.constant('sys_mva / Sg')}"
            f" + ({moving} - {self.lag(f'sensed{which}', moving, str(SENSING_S))}) / {SENSING_S}",
        )
        signal = self.clipped(signal, limits) if limits else signal
        return self.signal(f"change{which}", f"{signal} - {self.initial(signal)}", "0")

    def washout(self, name: str, signal: str, gain: str, time: str) -> str:
        """s K / (1 + s T). With K = 0, PSS/E takes s K as 1."""
        x = self.lag(f"{name}_x", signal, time)
        ratio, plain = self.constant(quotient(gain, time)), self.constant(is_zero(gain))
        return self.signal(name, f"{ratio} * ({signal} - {x}) + {plain} * {x}")

    def output(self, signal: str, voltage: str | None = None) -> None:
        """The signal within LSMIN and LSMAX, while the voltage is within VCL and VCU, if not 0."""
        limited = self.clipped(signal, ("LSMIN", "LSMAX"))
        if voltage:
            for bound, beyond in (("VCL", "<"), ("VCU", ">")):
                given = self.constant(f"1 - {is_zero(bound)}")
                limited += f" * (1 - {given} * {self.flag(f'{voltage} {beyond} {bound}')})"
        self.signal("vsout", limited, "0")


class IEEEST(_Stabiliser):
    """Vs = KS F(s) (1 + s T1) / (1 + s T2) (1 + s T3) / (1 + s T4) s T5 / (1 + s T6) input

    F = (1 + A5 s + A6 s²) / ((1 + A1 s + A2 s²) (1 + A3 s + A4 s²))
    """

    def diagram(self) -> None:
        # The numerator goes over a factor of the second order, if one is there or can be made.
        own = self.constant(f"1 - {is_zero('A4')}")
        merged = self.constant(f"{is_zero('A2')} * {is_zero('A4')}")
        swapped = f"(1 - {own} - {merged})"
        first = f"{own} * A1 + {swapped} * A3", f"{own} * A2"
        second = (
            f"{own} * A3 + {swapped} * A1 + {merged} * (A1 + A3)",
            f"A4 + {swapped} * A2 + {merged} * A1 * A3",
        )
        signal = self.second_order("smooth", self.input(), first)
        signal = self.second_order("notch", signal, second, ("A5", "A6"))
        signal = self.lead_lag("lead2", self.lead_lag("lead1", signal, "T1", "T2"), "T3", "T4")
        self.output(self.washout("washed", f"KS * {signal}", "T5", "T6"), "vt")


class ST2CUT(_Stabiliser):
    """K1 / (1 + s T1) of one input and K2 / (1 + s T2) of another, through s T3 / (1 + s T4) and
    three lead-lags. VCU and VCL count from the terminal voltage at the start."""

    def diagram(self) -> None:
        first = self.lag("lagged", f"K1 * {self.input()}", "T1")
        second = self.lag("lagged2", f"K2 * {self.input('2')}", "T2")
        signal = self.washout("washed", f"{first} + {second}", "T3", "T4")
        for lead in (5, 7, 9):
            signal = self.lead_lag(f"lead{lead}", signal, f"T{lead}", f"T{lead + 1}")
        self.output(signal, f"vt - {self.initial('vt')}")


class PSS2A(_Stabiliser):
    """The integral of accelerating power. Each input has two washouts, which a zero skips.

    x₁ = washed input 1 / (1 + s T6),   x₂ = KS2 washed input 2 / (1 + s T7)
    Vs = KS1 (((1 + s T8) / (1 + s T9)^M)^N (x₁ + KS3 x₂) − x₂), through two lead-lags
    """

    input_limits: tuple[Limits | None, Limits | None] = (None, None)
    leads: tuple[int, ...] = (1, 3)

    def diagram(self) -> None:
        washed = []
        for which, times, limits in zip(("", "2"), ("12", "34"), self.input_limits, strict=True):
            signal = self.input(which, limits)
            for time in times:
                signal = self.washout(f"washed{time}", signal, f"TW{time}", f"TW{time}")
            washed.append(signal)
        second = self.lag("integral", f"KS2 * {washed[1]}", "T7")
        signal = f"{self.lag('lagged', washed[0], 'T6')} + KS3 * {second}"
        for stage in range(RAMP_STAGES):
            lead, lag = f"T8 * {when(f'N > {stage}')}", f"T9 * {when(f'M * N > {stage}')}"
            signal = self.lead_lag(f"ramp{stage}", signal, lead, self.constant(lag))
        signal = f"KS * ({signal} - {second})"
        for first in self.leads:
            signal = self.lead_lag(f"lead{first}", signal, f"T{first}", f"T{first + 1}")
        self.output(signal)


class PSS2B(PSS2A):
    """PSS2A with limits on its inputs, and a third lead-lag."""

    input_limits = (("VS1MIN", "VS1MAX"), ("VS2MIN", "VS2MAX"))
    leads = (1, 3, 10)
