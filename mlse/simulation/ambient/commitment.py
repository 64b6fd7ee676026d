"""Which units run, the converters in the place of the others, and the motors among the loads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlse.simulation.ambient.recipe import AmbientGroup, ConverterRanges, MotorRanges
from mlse.simulation.andes.ambient.devices import MOTOR_LOADING
from mlse.simulation.andes.ambient.run import Converter, Machine, Motor, OperatingPoint
from mlse.simulation.inventory import Inventory
from mlse.simulation.sampling import draw, stream
from mlse.simulation.scenario import Dispatch

_MOST_MOTORS = 0.9
_CONVERTER_LOADING = 0.8
"""A converter's rating is its unit's power in the case over this, or at least a third of the
unit's rating."""


@dataclass(frozen=True)
class Schedule:
    """The case's active powers, from which a point's are known before its power flow."""

    inventory: Inventory
    machines: Mapping[str, Machine]
    generation_mw: Mapping[str, float]
    load_mw: Mapping[str, float]

    @property
    def stoppable(self) -> list[str]:
        """The machines that are a generator of their own, and give active power."""
        return [name for name in self.machines if self.generation_mw.get(name, 0.0) > 0]

    @property
    def motor_buses(self) -> list[str]:
        return [bus for bus in self.inventory.switchable_loads if self.load_mw[bus] > 0]

    def committed(self, point: OperatingPoint, group: AmbientGroup, seed: int) -> OperatingPoint:
        """The point with the group's converters and motors."""
        converters = self._converters(group.converters, point.dispatch, seed)
        motors = self._motors(group.motors, point.dispatch, seed)
        return replace(point, converters=converters, motors=motors)

    def dispatched_mw(self, dispatch: Dispatch) -> dict[str, float]:
        """Each generator's power. The slacks make up the balance, with losses in proportion."""
        scales = dict.fromkeys(self.inventory.slack, 0.0) | dict(dispatch.generation_scale)
        powers = {name: scales[name] * power for name, power in self.generation_mw.items()}
        load = sum(dispatch.load_scale[bus] * power for bus, power in self.load_mw.items())
        needed = load * sum(self.generation_mw.values()) / sum(self.load_mw.values())
        rest = (needed - sum(powers.values())) / max(len(self.inventory.slack), 1)
        return powers | dict.fromkeys(self.inventory.slack, rest)

    def _converters(
        self, ranges: ConverterRanges, dispatch: Dispatch, seed: int
    ) -> dict[str, Converter]:
        if not ranges.share[1]:
            return {}
        random, powers = stream(seed, "commitment"), self.dispatched_mw(dispatch)
        room = draw(ranges.share, random) * sum(powers.values())
        chance, converters = draw(ranges.forming, random), dict[str, Converter]()
        # The last unit always runs.
        for name in random.permutation(self.stoppable).tolist()[: len(self.machines) - 1]:
            if (room := room - max(powers[name], 0.0)) < 0:
                break
            own = stream(seed, "converter", name)
            converters[name] = Converter(
                max(self.generation_mw[name] / _CONVERTER_LOADING, self.machines[name].mva / 3),
                own.random() < chance,
                draw(ranges.reactance_pu, own),
                draw(ranges.damping_pu, own),
            )
        return converters

    def _motors(self, ranges: MotorRanges, dispatch: Dispatch, seed: int) -> dict[str, Motor]:
        random, motors = stream(seed, "motors"), {}
        share, slip = draw(ranges.share, random), draw(ranges.slip, random)
        for bus in self.motor_buses if share else ():
            own = min(share * draw(ranges.each_bus, random), _MOST_MOTORS)
            if power := own * dispatch.load_scale[bus] * self.load_mw[bus]:
                motors[bus] = Motor(
                    own, power / MOTOR_LOADING, slip * draw(ranges.each_bus, random)
                )
        return motors


def at_hour(group: AmbientGroup, hour: float) -> AmbientGroup:
    """The group with its load and its converters' share fixed where a day has them.

    The load is least at 04:00 and most at 19:00. The converters have up to 40% of their range at
    night, from wind that drops in the evening, and all of it at 13:00.
    """
    since_trough = (hour - 4.0) % 24.0
    turn = since_trough / 15.0 if since_trough < 15.0 else (since_trough - 6.0) / 9.0
    load = math.sin(0.5 * math.pi * turn) ** 2
    sun = max(math.cos(math.pi * (hour - 13.0) / 13.0), 0.0) * (abs(hour - 13.0) < 6.5)
    share = sun + (1.0 - sun) * 0.4 * (1.0 - load)

    def fixed(ends: tuple[float, float], part: float) -> tuple[float, float]:
        return (value := ends[0] + part * (ends[1] - ends[0])), value

    dispatch = group.dispatch.model_copy(update={"load": fixed(group.dispatch.load, load)})
    converters = group.converters.model_copy(update={"share": fixed(group.converters.share, share)})
    return group.model_copy(update={"dispatch": dispatch, "converters": converters})
