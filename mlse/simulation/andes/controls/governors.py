"""Turbines and their governors (IEEE PES-TR1, 2013), in per unit of the turbine's own base."""

from typing import Any

from andes.core import ExtAlgeb
from andes.models.governor.tgbase import TGBase, TGBaseData

from mlse.simulation.andes.controls.diagram import Diagram, is_zero, larger, quotient, when

_SLIP = "(omega - 1)"
_SAMPLE_S = 1 / 120
"""Stands for PSS/E's time step, which GGOV1's acceleration limiter is defined by."""
_TRACKING_PER_S = 10.0
"""How fast one of GGOV1's idle controllers follows the other, if it has no proportional gain."""
_OUT_OF_REACH = 1e3


class _Governor(Diagram, TGBaseData, TGBase):  # type: ignore[misc]
    """A governor, whose turbine gives the power ``p0`` at the start."""

    def __init__(self, system: Any, config: Any) -> None:
        TGBaseData.__init__(self)
        TGBase.__init__(self, system, config)
        self.declare()

    def rated(self, mva: str = "Sg") -> str:
        """Take the turbine's base, and return the power at the start on that base."""
        self.base = self.constant(f"({mva}) / sys_mva")
        return self.constant(f"tm0 / {self.base}")

    def power(self, signal: str) -> None:
        self.pout.v_str, self.pout.e_str = "tm0", f"{self.base} * ({signal}) - pout"


class IEESGO(_Governor):
    """A steam turbine of three stages, whose valve is

    P₀ − K1 (1 + s T2) / ((1 + s T1) (1 + s T3)) Δω,   within PMIN and PMAX
    """

    def diagram(self) -> None:
        p0 = self.rated()
        change = self.lead_lag("servo", self.lag("sensed", f"K1 * {_SLIP}", "T1"), "T2", "T3")
        high = self.lag("high", self.limit("valve", f"{p0} - {change}", ("PMIN", "PMAX")), "T4")
        middle = self.lag("middle", f"K2 * {high}", "T5")
        low = self.lag("low", f"K3 * {middle}", "T6")
        self.power(f"(1 - K2) * {high} + (1 - K3) * {middle} + {low}")


class IEEEG1(_Governor):
    """A steam turbine of four stages, with the shares K1, K3, K5 and K7. Its valve x obeys

    dx/dt = (x₀ − K (1 + s T2) / (1 + s T1) Δω − x) / T3,   within UC and UO
    """

    def diagram(self) -> None:
        start = self.constant(f"{self.rated()} / (K1 + K3 + K5 + K7)")
        change = self.lead_lag("relay", f"K * {_SLIP}", "T2", "T1")
        rate = self.clipped(f"({start} - {change} - valve) / T3", ("UC", "UO"))
        flow, shares = self.state("valve", rate, "1", start, ("PMIN", "PMAX")), []
        for share, time in zip("1357", "4567", strict=True):
            flow = self.lag(f"stage{time}", flow, f"T{time}")
            shares.append(f"K{share} * {flow}")
        self.power(" + ".join(shares))


class GAST(_Governor):
    """A gas turbine, whose valve follows the lesser of P₀ − Δω / R and AT + KT (AT − exhaust).

    fuel = valve / (1 + s T2),   exhaust = fuel / (1 + s T3),   P = fuel − Dt Δω
    """

    def diagram(self) -> None:
        p0 = self.rated()
        self.widen("AT", f"tm0 / {self.base}", upper=True)
        asked = self.clipped(f"{p0} - {_SLIP} / R", (None, "AT + KT * (AT - exhaust)"))
        valve = self.lag("valve", self.signal("request", asked, p0), "T1", ("VMIN", "VMAX"))
        self.lag("exhaust", self.lag("fuel", valve, "T2"), "T3")
        self.power(f"fuel - Dt * {_SLIP}")


class HYGOV(_Governor):
    """A hydro turbine with an inelastic water column. With c the desired gate and g the gate:

    e = (R (c₀ − c) − Δω) / (1 + s Tf),   dc/dt = (1 + s Tr) e / (r Tr) within ±VELM
    g = c / (1 + s Tg),   h = (q / g)²,   Tw dq/dt = 1 − h,   P = At h (q − qNL) − Dt g Δω
    """

    def diagram(self) -> None:
        start = self.constant(f"{self.rated()} / At + qNL")
        error = f"R * ({start} - desired) - {_SLIP}"
        sensed = self.lag("sensed", error, "Tf")
        speed = f"({sensed} / Tr + ({error} - {sensed}) / Tf) / r"
        self.state("desired", self.clipped(speed, ("-VELM", "VELM")), "1", start, ("GMIN", "GMAX"))
        gate = self.lag("gate", "desired", "Tg")
        # The small term keeps the head finite behind a closed gate.
        head = self.signal("head", f"(flow**2 + 1e-8) / ({gate}**2 + 1e-8)")
        self.state("flow", f"1 - {head}", "Tw", start)
        self.power(f"At * {head} * (flow - qNL) - Dt * {gate} * {_SLIP}")


class GGOV1(_Governor):
    """The general governor. Its stroke is the least that three controllers ask for:

    speed         (Kpgov + Kigov / s + s Kdgov / (1 + s Tdgov)) (Pref − Δω − R feedback)
    load          (Kpload + Kiload / s) (Ldref / Kturb + Wfnl − exhaust temperature), at most 1
    acceleration  the last stroke + Ka Δt (Aset − s Δω / (1 + s Ta))

    The fuel flow follows the stroke, and P = Kturb (1 + s Tc) / (1 + s Tb) (fuel − Wfnl), delayed
    by Teng in Padé's second-order form.
    """

    def diagram(self) -> None:
        p0 = self.rated(f"Trate + {is_zero('Trate')} * Sg")
        start = self.constant(f"{p0} / Kturb + Wfnl")
        by_speed = self.constant(when("Flag > 0"))
        fuel = self.signal("fuel", f"valve * (1 + {by_speed} * {_SLIP})")

        least = self._speed_control(start)
        for name, request in (("low1", self._load_limit(start, fuel)), ("low2", self._pace())):
            least = self.signal(name, self.clipped(least, (None, request)), start)
        stroke = self.limit("stroke", least, ("VMIN", "VMAX"))
        rate = self.clipped(f"({stroke} - valve) / Tact", ("Rclose", "Ropen"))
        self.state("valve", rate, "1", start)

        pade = "Teng / 2", "Teng**2 / 12"
        fired = self.second_order("fired", f"Kturb * ({fuel} - Wfnl)", pade, ("-Teng / 2", pade[1]))
        damping = self.constant(larger("Dm", "0"))
        self.power(f"{self.lead_lag('shaft', fired, 'Tc', 'Tb')} - {damping} * {_SLIP}")

    def _speed_control(self, start: str) -> str:
        self.te = ExtAlgeb(model="SynGen", src="te", indexer=self.syn)
        power = self.lag("pelec", f"te / {self.base}", "Tpelec")
        feedback = " + ".join(
            f"{self.constant(when(f'Eq(Rselect, {code})'))} * {signal}"
            for code, signal in ((1, power), (-1, "valve"), (-2, "stroke"))
        )
        idle, reach = self.constant(is_zero("Kimw")), self.constant("1.1 * R + 1e-9")
        rate = f"Kimw * ({self.initial(power)} - {power}) - {idle} * reset"
        reset = self.state("reset", rate, "1", "0", (f"-{reach}", reach))
        droop = f"R * ({self.initial(feedback)} - ({feedback}))"
        error = self.signal("deviation", f"{droop} + {reset} - {_SLIP}", "0")
        # A band of no width would still flatten the slope at rest, which a linear model takes.
        band = f"{self.constant(when('db > 0'))} * {self.clipped(error, ('-db', 'db'))}"
        beyond = self.signal("beyond", f"{error} - {band}", "0")
        error = self.limit("error", beyond, ("minerr", "maxerr"))
        change = self.derivative("change", error, "Kdgov", "Tdgov")
        return self._tracking("normal", error, "Kpgov", "Kigov", start, change)

    def _load_limit(self, start: str, fuel: str) -> str:
        heat = f"{fuel} * omega**{self.constant('Dm - ' + larger('Dm', '0'))}"
        exhaust = self.lag("exhaust", self.lead_lag("shield", heat, "Tsa", "Tsb"), "Tfload")
        self.widen("Ldref", f"tm0 / {self.base}", upper=True)
        margin = f"(Ldref / Kturb + Wfnl - {exhaust})"
        # The start needs Ldref as it is once widened.
        first = self.constant(larger(f"Ldref / Kturb + Wfnl - {start}", "0"))
        margin = self.signal("margin", margin, first)
        request = self._tracking("cooling", margin, "Kpload", "Kiload", start)
        off = self.constant(f"{_OUT_OF_REACH} * {is_zero('Kpload')} * {is_zero('Kiload')}")
        held = self.clipped(request, (None, self.constant(larger("1", start))))
        return self.signal("load", f"{held} + {off}")

    def _pace(self) -> str:
        """The acceleration limiter's request."""
        acceleration = self.derivative("acceleration", _SLIP, "1", "Ta")
        last = self.lag("last", "stroke", str(_SAMPLE_S))
        off = self.constant(f"{_OUT_OF_REACH} * {when('Ka * Aset <= 0')}")
        return f"{last} + Ka * {_SAMPLE_S} * (Aset - {acceleration}) + {off}"

    def _tracking(
        self, name: str, error: str, kp: str, ki: str, start: str, extra: str = "0"
    ) -> str:
        """A PI controller whose integrator follows the stroke while another one sets that.

        dx/dt = KI error + (KI / KP) (stroke − output)
        """
        x, pure = f"{name}_x", self.constant(is_zero(kp))
        pull = self.constant(f"{quotient(ki, kp)} + {pure} * {_TRACKING_PER_S}")
        idle = self.constant(f"{is_zero(ki)} * (1 - {pure})")
        rate = f"{ki} * {error} + {pull} * (stroke - {name}) + {idle} * ({start} - {x})"
        self.state(x, rate, "1", f"{start} + {pure} * {ki} * {error} / {_TRACKING_PER_S}")
        return self.signal(name, f"{kp} * {error} + {x} + {extra}")
