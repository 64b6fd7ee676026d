"""The blocks of a control's diagram, as ANDES's variables and equations.

A signal is the text of an expression. Each block takes signals, declares its variables on the
model, and returns its output. A variable starts at the value that its input gives it at rest, so a
diagram states only where its loops start.

ANDES's own blocks fail on a zero time constant in several ways, and take no expression as a limit.
"""

import re
from typing import Any

import numpy as np
from andes.core import Algeb, ConstService, NumParam, State
from andes.core.discrete import AntiWindup
from andes.core.service import PostInitService, VarService

from mlse.simulation.psse.models import parameters

Limits = tuple[str | None, str | None]
"""The lower and the upper bound. None is no bound."""

_FREEZING_BAND = 1e-3
"""How far past its limit a PI controller's output goes while its integrator comes to a stop."""


def when(condition: str) -> str:
    """1 where the condition holds, or else 0. Not for an equation, which must be differentiable."""
    return f"(1.0 * Indicator({condition}))"


def is_zero(value: str) -> str:
    return when(f"Eq({value}, 0)")


def quotient(above: str, below: str) -> str:
    """above / below, or 0 where ``below`` is 0."""
    return f"(({above}) * (1 - {is_zero(below)}) / ({below} + {is_zero(below)}))"


def larger(first: str, second: str) -> str:
    return f"({second} + {when(f'{first} > {second}')} * ({first} - ({second})))"


class Diagram:
    """What a model needs to declare itself block by block. Its class has PSS/E's name for it."""

    num_params: dict[str, Any]
    idx_params: dict[str, Any]
    services: dict[str, Any]

    def declare(self) -> None:
        """Declare the record's parameters, and then the diagram."""
        self._conditions: dict[str, str] = {}
        self._widened: list[tuple[str, str, Any]] = []
        for name in parameters(type(self).__name__):
            if name not in self.idx_params:
                setattr(self, name, NumParam(default=0.0))
        self.diagram()

    def diagram(self) -> None:
        raise NotImplementedError

    def constant(self, value: str) -> str:
        """A value that is worked out once, from the parameters and the machine's start."""
        return self._service(ConstService(v_str=value))

    def initial(self, signal: str) -> str:
        """A signal's value at the start."""
        return self._service(PostInitService(v_str=self._without_flags(signal)))

    def flag(self, condition: str) -> str:
        """1 while a condition on the variables holds, or else 0. It must hold no other flag."""
        name = self._service(VarService(v_str=when(condition), sequential=False))
        self._conditions[name] = when(condition)
        return name

    def signal(self, name: str, value: str, start: str | None = None) -> str:
        """An algebraic variable."""
        start = self._without_flags(start or value)
        setattr(self, name, Algeb(v_str=start, e_str=f"{value} - {name}"))
        return name

    def state(
        self, name: str, rate: str, time: str, start: str, limits: Limits | None = None
    ) -> str:
        """The x of ``time`` dx/dt = ``rate``. It stops at a limit, and so does not wind up."""
        variable = State(v_str=self._without_flags(start), e_str=rate, t_const=self._operand(time))
        setattr(self, name, variable)
        if limits:
            self._widen_parameters(name, limits)
            low, high = limits
            limiter = AntiWindup(
                variable,
                self._operand(low or "0", moving=True),
                self._operand(high or "0", moving=True),
                no_lower=low is None,
                no_upper=high is None,
            )
            setattr(self, f"{name}_limits", limiter)
        return name

    def lag(self, name: str, signal: str, time: str, limits: Limits | None = None) -> str:
        """1 / (1 + s T), with non-windup limits. T may be 0."""
        return self.state(name, f"{signal} - {name}", time, signal, limits)

    def lead_lag(self, name: str, signal: str, lead: str, lag: str) -> str:
        """(1 + s lead) / (1 + s lag), or 1 if the lag is 0."""
        x = self.lag(f"{name}_x", signal, lag)
        ratio = self.constant(quotient(lead, lag))
        return self.signal(name, f"{x} + {ratio} * ({signal} - {x})", x)

    def derivative(self, name: str, signal: str, gain: str, time: str) -> str:
        """s K / (1 + s T), or 0 if T is 0."""
        x = self.lag(f"{name}_x", signal, time)
        return self.signal(name, f"{self.constant(quotient(gain, time))} * ({signal} - {x})", "0")

    def second_order(
        self, name: str, signal: str, below: tuple[str, str], above: tuple[str, str] = ("0", "0")
    ) -> str:
        """(1 + a₁ s + a₂ s²) / (1 + b₁ s + b₂ s²), with no term above of a higher order than below.

        With x the output of the denominator alone, the output is x + a₁ dx/dt + a₂ d²x/dt².
        """
        (b1, b2), x, w = (self.constant(each) for each in below), f"{name}_x", f"{name}_w"
        lower = self.constant(is_zero(b2))
        time = self.constant(f"1 + {lower} * ({b1} - 1)")
        x_rate = f"((1 - {lower}) * {w} + {lower} * ({signal} - {x}))"
        w_rate = f"((1 - {lower}) * ({signal} - {x} - {b1} * {w}) - {lower} * {w})"
        self.state(x, x_rate, time, signal)
        self.state(w, w_rate, b2, "0")
        if above == ("0", "0"):
            return x
        first, second = (
            self.constant(quotient(a, b)) for a, b in zip(above, (time, b2), strict=True)
        )
        return self.signal(name, f"{x} + {first} * {x_rate} + {second} * {w_rate}", x)

    def clipped(self, signal: str, limits: Limits) -> str:
        """The expression of a signal that is held within bounds."""
        inside, terms = "1", []
        for bound, beyond in zip(limits, "<>", strict=True):
            if bound is not None:
                flag = self.flag(f"{signal} {beyond} {bound}")
                terms.append(f"{inside} * {flag} * ({bound})")
                inside += f" * (1 - {flag})"
        return f"({' + '.join(terms)} + {inside} * ({signal}))"

    def limit(self, name: str, signal: str, limits: Limits) -> str:
        """A windup limiter, which does not act at the start."""
        self.signal(name, self.clipped(signal, limits), signal)
        self._widen_parameters(name, limits)
        return name

    def root(self, signal: str) -> str:
        """The expression of a square root, which is 0 for a negative signal."""
        positive = self.flag(f"{signal} > 0")
        return f"({positive} * sqrt({positive} * ({signal}) + 1 - {positive}))"

    def pi_control(
        self,
        name: str,
        error: str,
        gains: tuple[str, str],
        limits: Limits,
        start: str,
        extra: str = "0",
    ) -> str:
        """KP + KI / s, plus ``extra``. Its integrator stops while driving it past a limit.

        It stops over a narrow band. A sudden stop (IEEE 421.5, annex E) leaves an implicit step
        with no solution where the output slides along its limit.
        """
        (kp, ki), x = gains, f"{name}_x"
        raw = self.signal(f"{name}_raw", f"{kp} * {error} + {x} + {extra}", start)
        self.limit(name, raw, limits)
        excess, idle = f"({raw} - {name})", self.constant(is_zero(ki))
        outward, above = self.flag(f"{ki} * {error} * {excess} > 0"), self.flag(f"{excess} > 0")
        far = self.flag(f"Abs({excess}) > {_FREEZING_BAND}")
        stopped = f"{far} + (1 - {far}) * (2 * {above} - 1) * {excess} / {_FREEZING_BAND}"
        rate = f"{ki} * {error} * (1 - {outward} * ({stopped})) - {idle} * {x}"
        self.state(x, rate, "1", f"(1 - {idle}) * {raw}")
        return name

    def widen(self, parameter: str, needed: str, *, upper: bool) -> None:
        """Move a limit that the start violates to the value ``needed`` there, as ANDES does."""
        self._widened.append((parameter, self.initial(needed), np.fmax if upper else np.fmin))

    def s_update_post(self) -> None:
        """ANDES calls this once every variable has its start."""
        super().s_update_post()  # type: ignore[misc]
        for parameter, needed, extreme in self._widened:
            values = self.num_params[parameter].v
            values[:] = extreme(values, self.services[needed].v)

    def _widen_parameters(self, signal: str, limits: Limits) -> None:
        for bound, upper in zip(limits, (False, True), strict=True):
            if bound in self.num_params:
                self.widen(bound, signal, upper=upper)

    def _service(self, service: Any) -> str:
        name = f"c{len(self.services)}"
        setattr(self, name, service)
        return name

    def _operand(self, value: str, moving: bool = False) -> Any:
        """The parameter or service that holds a value."""
        if value not in self.num_params and value not in self.services:
            service = VarService(value, sequential=False) if moving else ConstService(value)
            value = self._service(service)
        return getattr(self, value)

    def _without_flags(self, value: str) -> str:
        """An expression for the start, when no flag has been set yet."""
        return re.sub(r"\w+", lambda word: self._conditions.get(word[0], word[0]), value)
