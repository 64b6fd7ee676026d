"""The explorer's plots of one machine."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlse.core.angles import wrap_degrees
from mlse.core.arrays import Floats
from mlse.core.channels import GEN_INPUTS, GEN_STATES, GEN_TERMINAL
from mlse.evaluation.generators.recording import (
    DELTA,
    Track,
    finite_columns,
    load_angle,
    seconds_of,
    terminal_angle,
    true_states,
)
from mlse.evaluation.report.explorer import Event, Panel
from mlse.evaluation.report.page import flattened
from mlse.metrics.intervals import Z_95


class Label(NamedTuple):
    name: str
    symbol: str
    unit: str


LABELS = {
    "delta_deg": Label("Rotor angle", "δ", "deg"),
    "omega_pu": Label("Speed", "ω", "pu"),
    "e1q_pu": Label("Transient voltage", "E′q", "pu"),
    "e1d_pu": Label("Transient voltage", "E′d", "pu"),
    "e2d_pu": Label("Damper flux", "ψkd", "pu"),
    "e2q_pu": Label("Damper flux", "ψkq", "pu"),
    "vm_pu": Label("Terminal voltage", "V", "pu"),
    "va_deg": Label("Terminal angle, unwrapped,", "θ", "deg"),
    "p_mw": Label("Active power", "P", "MW"),
    "q_mvar": Label("Reactive power", "Q", "Mvar"),
    "pm_mw": Label("Mechanical power", "Pm", "MW"),
    "vf_pu": Label("Field voltage", "vf", "pu"),
}
ANGLE_TEXT = (
    "The rotor angle δ is shown less the machine's terminal voltage angle θ, which takes out "
    "wrapping and the drift that all angles share."
)


def rejections(rejected: "pd.Series[str]") -> dict[str, list[int]]:
    """The frames in which each channel was dropped as bad data."""
    frames: dict[str, list[int]] = {}
    for frame, channels in enumerate(rejected.tolist()):
        for channel in channels.split():
            frames.setdefault(channel, []).append(frame)
    return frames


def state_panels(
    table: pd.DataFrame, machine: str, track: Track, rejected: Mapping[str, list[int]]
) -> list[Panel]:
    """The six states, each with its truth if the table has it."""
    true, values = true_states(table, machine), track.values.copy()
    # Any angle near the rotor's will do to lay the estimate on the same turn as the truth.
    rotor = np.where(np.isnan(true[:, DELTA]), values[:, DELTA], true[:, DELTA])
    terminal = terminal_angle(table, machine, rejected.get(f"gen.{machine}.va_deg", []))
    from_terminal = load_angle(seconds_of(table), rotor, terminal)
    referenced = not np.isnan(from_terminal).any()
    drawn = from_terminal if referenced else unwrapped(rotor)
    for states in (true, values):
        states[:, DELTA] = drawn + wrap_degrees(states[:, DELTA] - rotor)

    panels = []
    for index, state in enumerate(GEN_STATES):
        name, symbol, unit = LABELS[state]
        panels.append(
            Panel(
                f"{name} {symbol}" + (" − θ" if index == DELTA and referenced else ""),
                unit,
                estimate=values[:, index],
                half_width=None if track.std is None else Z_95 * track.std[:, index],
                truth=None if np.isnan(true[:, index]).all() else true[:, index],
            )
        )
    return panels


def measurement_panels(
    table: pd.DataFrame, machine: str, rejected: Mapping[str, list[int]], *, inputs: bool
) -> list[Panel]:
    """The PMU's channels and, with ``inputs``, mechanical power and field voltage."""
    panels = []
    for quantity in (*GEN_TERMINAL, *(GEN_INPUTS if inputs else ())):
        channel = f"gen.{machine}.{quantity}"
        measured = finite_columns(table, (channel,))[:, 0]
        if np.isnan(measured).all():
            continue
        if quantity == "va_deg":
            measured = unwrapped(measured)
        dropped = rejected.get(channel, [])
        name, symbol, unit = LABELS[quantity]
        panels.append(Panel(f"{name} {symbol}", unit, measured=measured, rejected=dropped))
    return panels


def events_of(card: Mapping[str, Any]) -> tuple[Event, ...]:
    """A scenario's events, each with its details in words."""
    events = []
    for event in card.get("events", ()):
        if isinstance(time := event.get("time_s"), int | float) and np.isfinite(time):
            details = {key: value for key, value in event.items() if key not in ("kind", "time_s")}
            words = ", ".join(f"{key} {text}" for key, text in flattened(details))
            kind = str(event.get("kind", "event"))
            events.append(Event(float(time), f"{kind} ({words})" if words else kind))
    return tuple(sorted(events))


def unwrapped(angle_deg: Floats) -> Floats:
    known = ~np.isnan(angle_deg)
    result = angle_deg.copy()
    result[known] = np.unwrap(angle_deg[known], period=360)
    return result
