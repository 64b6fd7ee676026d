"""Ambient runs: linear ones to learn from, and nonlinear ones to test on."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mlse.core.channels import ID_PATTERN, TIME
from mlse.core.errors import SettingsError, SimulationError, listing, suggestion
from mlse.formats.dataset import TRAIN, VALIDATION
from mlse.simulation.ambient.commitment import Schedule, at_hour
from mlse.simulation.ambient.draws import (
    areas_of,
    draw_inertias,
    draw_load_noise,
    draw_other_inertias,
    draw_point,
)
from mlse.simulation.ambient.readings import Recorder, draw_pmus
from mlse.simulation.ambient.recipe import AmbientGroup, AmbientRecipe, ModelErrorRanges
from mlse.simulation.ambient.truth import Ledger, hidden_energies
from mlse.simulation.andes.ambient.linear import LinearModel
from mlse.simulation.andes.ambient.plant import bus_areas, scheduled_mw, synchronous_machines
from mlse.simulation.andes.ambient.run import AmbientRun, Machine, OperatingPoint
from mlse.simulation.andes.ambient.runner import linear_model, run_nonlinear
from mlse.simulation.andes.system import load_case
from mlse.simulation.cases import Case
from mlse.simulation.generators.draws import draw_trip
from mlse.simulation.inventory import Inventory
from mlse.simulation.plan import PlannedScenario, plan_scenarios
from mlse.simulation.sampling import derive_seed
from mlse.simulation.scenario import GeneratorTrip

_MOST_ATTEMPTS = 200
_HOUR_S = 3600.0


@dataclass(frozen=True)
class AmbientSimulator:
    recipe: AmbientRecipe
    source: str
    case: Case
    schedule: Schedule
    ledger: Ledger
    _latest: dict[str, tuple[OperatingPoint, LinearModel] | str] = field(default_factory=dict)
    """The last point and its linear model, or why it failed. Runs that share one come in a row."""

    @classmethod
    def load(cls, recipe: AmbientRecipe, source: str, case: Case) -> Self:
        """Read the case, which also has ANDES generate its code before any worker starts."""
        loaded = load_case(case)
        if not loaded.inventory.switchable_loads:
            raise SettingsError(
                f"{source}: case: {case.name} has no plain PQ load to carry the noise. Add one."
            )
        machines = _in_areas(synchronous_machines(loaded), recipe.areas, f"{source}: areas")
        for name, split in recipe.splits.items():
            for plant in set(split.sensors.plants or ()) - machines.keys():
                raise SettingsError(
                    f"{source}: splits.{name}.sensors.plants: the case has no machine '{plant}'. "
                    f"{suggestion(plant, machines)}"
                )
        schedule = Schedule(loaded.inventory, machines, *scheduled_mw(loaded))
        groups = [group for split in recipe.splits.values() for group in split.groups.values()]
        converters = schedule.stoppable * any(group.converters.share[1] for group in groups)
        buses = schedule.motor_buses * any(group.motors.share[1] for group in groups)
        areas = _load_areas(schedule, {} if recipe.areas else bus_areas(loaded))
        ledger = Ledger(machines, converters, {bus: areas[bus] for bus in buses})
        return cls(recipe, source, case, schedule, ledger)

    @property
    def inventory(self) -> Inventory:
        return self.schedule.inventory

    @property
    def machines(self) -> Mapping[str, Machine]:
        return self.schedule.machines

    def facts(self) -> dict[str, Any]:
        users = {self._point_name(s): s for s in plan_scenarios(self.recipe)}
        return {
            "frequency_hz": self.inventory.frequency_hz,
            "frame_rate": self._rate,
            "machines": {name: asdict(machine) for name, machine in self.machines.items()},
            "points": {name: self._summary(self.point(user)) for name, user in users.items()},
        }

    def describe(self, scenario: PlannedScenario) -> dict[str, dict[str, Any]]:
        group, trip = self._group(scenario), self._trip(scenario)
        drawn = {
            "model": "linear" if self._is_linear(scenario) else "nonlinear",
            "duration_s": group.duration_s,
            "point": self._point_name(scenario),
            "load_noise": asdict(draw_load_noise(group.load_noise, scenario.seed)),
            "events": [asdict(trip)] if trip else [],
        }
        if group.day:
            drawn["hour"] = self._hour(scenario)
        # This refuses a hidden_share that no draw has.
        self._seeds(scenario)
        splits = self.recipe.splits
        return {
            split: drawn | asdict(draw_pmus(splits[split].sensors, self._pmu_seed(scenario, split)))
            for split in scenario.splits
        }

    def tables(self, scenario: PlannedScenario) -> dict[str, pd.DataFrame]:
        """The tables are in single precision, which resolves 4 µHz at 60 Hz."""
        linear = self._linearised(scenario) if self._is_linear(scenario) else None
        point = linear[0] if linear else self.point(scenario)
        run = self.run(scenario, point)
        response = linear[1].respond(run) if linear else run_nonlinear(self.case, point, run)
        inventory, skipped = self.inventory, self._skipped
        recorder = Recorder(
            inventory.buses, self.machines, inventory.frequency_hz, self._rate, skipped
        )
        frames = np.arange(skipped, len(run.loads), dtype=np.float64)
        truth = self.ledger.truth(point, run, frames * run.frame_s)
        first = round(_HOUR_S * self._hour(scenario) * self._rate)
        tables = {}
        for split in scenario.splits:
            seeds = self._pmu_seed(scenario, split), scenario.sensor_seed(split)
            columns = recorder.measured(response, self.recipe.splits[split].sensors, *seeds) | truth
            values = np.array(list(columns.values()), np.float32).T
            tables[split] = table = pd.DataFrame(values, columns=list(columns))
            table.insert(0, TIME, (first + np.arange(len(table))) / self._rate)
            if trip := self._trip(scenario):
                table.attrs["events"] = [asdict(trip) | {"p_mw": response.lost_mw}]
        return tables

    def run(self, scenario: PlannedScenario, point: OperatingPoint | None = None) -> AmbientRun:
        """The scenario's inertias, load noise and trip, with the settling time in front."""
        group, trip, rate = self._group(scenario), self._trip(scenario), self._rate
        frames = self._skipped + round(group.duration_s * rate)
        noise = draw_load_noise(group.load_noise, scenario.seed)
        loads, (_, seed) = len(self.inventory.switchable_loads), self._seeds(scenario)
        return AmbientRun(
            draw_inertias(group.inertia, self.machines, seed),
            noise.sample(frames, loads, 1 / rate, scenario.seed, group.load_noise),
            1 / rate,
            trip and replace(trip, time_s=trip.time_s + self._skipped / rate),
            draw_other_inertias(group, point or self.point(scenario), seed),
        )

    def point(self, scenario: PlannedScenario) -> OperatingPoint:
        group = self._group(scenario)
        group = at_hour(group, self._hour(scenario)) if group.day else group
        return self._drawn_point(group, self._seeds(scenario)[0])

    def _drawn_point(self, group: AmbientGroup, seed: int) -> OperatingPoint:
        point = draw_point(group, self.inventory, self.machines, seed)
        return self.schedule.committed(point, group, seed)

    def _seeds(self, scenario: PlannedScenario) -> tuple[int, int]:
        """The seeds of the point and of the inertias. All windows of a day have the same."""
        group = self._group(scenario)
        if group.day:
            return (seed := derive_seed(self.recipe.seed, "day", scenario.place)), seed
        if group.hidden_share is None:
            return derive_seed(self.recipe.seed, "point", self._point_name(scenario)), scenario.seed
        for attempt in range(_MOST_ATTEMPTS):
            seed = derive_seed(scenario.seed, "attempt", attempt)
            if group.hidden_share[0] <= self._hidden_share(group, seed) <= group.hidden_share[1]:
                return seed, seed
        raise SettingsError(
            f"{self.source}: {scenario.place}.hidden_share: none of {_MOST_ATTEMPTS} draws has "
            "such a share. Widen it, or change the ranges of motors and converters."
        )

    def _hidden_share(self, group: AmbientGroup, seed: int) -> float:
        point = self._drawn_point(group, seed)
        hidden = sum(hidden_energies(point, draw_other_inertias(group, point, seed)).values())
        mva = [m.mva * (name not in point.converters) for name, m in self.machines.items()]
        return float(hidden / (hidden + draw_inertias(group.inertia, self.machines, seed) @ mva))

    def _pmu_seed(self, scenario: PlannedScenario, split: str) -> int:
        if self._group(scenario).day:
            return derive_seed(self._seeds(scenario)[0], "sensors", split)
        return scenario.sensor_seed(split)

    def _hour(self, scenario: PlannedScenario) -> float:
        """When a window of a day begins. Any other run begins at 0."""
        group = self._group(scenario)
        return 24.0 * (scenario.number - 1) / group.count if group.day else 0.0

    def _summary(self, point: OperatingPoint) -> dict[str, Any]:
        """What the card says of a point. The model error's hundreds of factors are left out."""
        summary: dict[str, Any] = {"dispatch": asdict(point.dispatch), "droop": dict(point.droop)}
        if point.converters:
            powers = self.schedule.dispatched_mw(point.dispatch)
            share = sum(powers[name] for name in point.converters) / sum(powers.values())
            summary |= {"off": list(point.converters), "forming": list(point.forming)}
            summary["converter_share"] = share
        return summary | ({"lines_out": list(point.lines_out)} if point.lines_out else {})

    @property
    def _rate(self) -> float:
        return self.recipe.sensors.frame_rate

    @property
    def _skipped(self) -> int:
        return max(1, round(self.recipe.settling_s * self._rate))

    def _group(self, scenario: PlannedScenario) -> AmbientGroup:
        return self.recipe.splits[scenario.split].groups[scenario.group]

    def _is_linear(self, scenario: PlannedScenario) -> bool:
        return scenario.split in (TRAIN, VALIDATION) and not self._group(scenario).events

    def _point_name(self, scenario: PlannedScenario) -> str:
        """The name, and so the seed, of the scenario's operating point. No two splits share one."""
        group = self._group(scenario)
        ranges = [group.droop, *dict(group.dispatch).values()]
        varies = any(low < high for low, high in ranges) or group.model_error != ModelErrorRanges()
        varies = varies or group.day or group.converters.share[1] > 0 or group.motors.share[1] > 0
        points = min(group.points or group.count, group.count) if varies else 1
        number = (scenario.number - 1) * points // group.count + 1
        return f"{scenario.split}/{scenario.group}/{number}"

    def _trip(self, scenario: PlannedScenario) -> GeneratorTrip | None:
        """The trip, which is of a unit that runs."""
        if not (events := self._group(scenario).events):
            return None
        off, place = self.point(scenario).converters, f"{self.source}: {scenario.place}.events.0"
        running = {name: m for name, m in self.inventory.machines.items() if name not in off}
        return draw_trip(events[0], replace(self.inventory, machines=running), scenario.seed, place)

    def _linearised(self, scenario: PlannedScenario) -> tuple[OperatingPoint, LinearModel]:
        if (name := self._point_name(scenario)) not in self._latest:
            self._latest.clear()
            point = self.point(scenario)
            try:
                self._latest[name] = point, linear_model(self.case, point)
            except SimulationError as error:
                self._latest[name] = str(error)
        if isinstance(found := self._latest[name], str):
            raise SimulationError(found)
        return found


def _load_areas(schedule: Schedule, stated: Mapping[str, str]) -> dict[str, str]:
    """Each bus's area: the stated one if that has a machine, or else that of the nearest bus."""
    machines = schedule.machines
    areas = {bus: area for bus, area in stated.items() if area in areas_of(machines)}
    areas |= {machine.bus: machine.area for machine in machines.values()}
    ends = [way for pair in schedule.inventory.lines.values() for way in (pair, pair[::-1])]
    while reached := {far: areas[near] for near, far in ends if near in areas and far not in areas}:
        areas |= reached
    return dict.fromkeys(schedule.inventory.buses, areas_of(machines)[0]) | areas


def _in_areas(
    machines: Mapping[str, Machine], areas: Mapping[str, tuple[str, ...]], place: str
) -> Mapping[str, Machine]:
    """The machines, in the recipe's areas if it has any."""
    owners: dict[str, str] = {}
    for area, members in areas.items():
        if not re.fullmatch(ID_PATTERN, area) or sum(a.lower() == area.lower() for a in areas) > 1:
            raise SettingsError(
                f"{place}: '{area}' may hold only letters, digits, '_' and '-', and must differ "
                "from other areas by more than case. Rename it."
            )
        for name in members:
            if name not in machines:
                raise SettingsError(
                    f"{place}.{area}: the case has no machine '{name}'. "
                    f"{suggestion(name, machines)}"
                )
            if owners.setdefault(name, area) != area:
                raise SettingsError(
                    f"{place}: machine {name} is in both {owners[name]} and {area}. Keep one."
                )
    if areas and (missing := [name for name in machines if name not in owners]):
        raise SettingsError(f"{place}: no area holds machine {listing(missing)}. Give each one.")
    return {name: replace(m, area=owners.get(name, m.area)) for name, m in machines.items()}
