"""A case loaded in ANDES, and the way from our names to its devices."""

import re
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from andes.core import Model

from mlse.core.errors import Error, SimulationError, listing
from mlse.core.machines import MachineParameters
from mlse.core.settings import resolve
from mlse.formats.outputs import atomic_file
from mlse.simulation.andes import builtin
from mlse.simulation.andes.assembly import assemble
from mlse.simulation.andes.controls.registry import correct
from mlse.simulation.andes.startup import captured_log, first_error, read_system
from mlse.simulation.cases import GENROU_NAMES, Case
from mlse.simulation.inventory import Inventory
from mlse.simulation.psse.models import Role
from mlse.simulation.psse.study import Study


@dataclass(frozen=True)
class LoadedCase:
    """A fresh ANDES system, not yet set up, with the row of each device that is in service."""

    system: Any
    inventory: Inventory
    buses: dict[str, int]
    lines: dict[str, int]
    loads: dict[str, list[int]]
    generators: dict[str, tuple[Any, int]]
    """The PV or Slack model, and the row in it."""
    machines: dict[str, int]


def load_case(case: Case, study: Study | None = None) -> LoadedCase:
    """A fresh system of the case, or of ``study`` in place of the case's files."""
    study = study or case.study
    with captured_log() as log:
        try:
            if study:
                system = assemble(study)
            else:
                system = _read_users_case(case) if case.files else builtin.build(case.name)
            cause = first_error(log) or (None if system.Bus.n else "it holds no bus")
            if cause is None:
                return _index(system, case, study)
        # Lack of memory is no fault of the case, and must not be recorded as one.
        except (Error, MemoryError):
            raise
        # ANDES's parsers raise whatever a malformed file happens to cause.
        except Exception as error:
            cause = first_error(log) or f"{type(error).__name__}: {error}"
    names = " with ".join(str(file) for file in case.files) or case.name
    raise SimulationError(f"{names}: ANDES cannot read this case ({cause}). Correct the file.")


def _read_users_case(case: Case) -> Any:
    """Parse an ANDES file from a copy of its content, since a worker may not see the file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, case.files[0].name)
        with atomic_file(copy) as temporary:
            temporary.write_bytes(case.contents[0])
        system = read_system(copy)
    correct(system)
    # Its time series are switched off, but ANDES would still open the files that they name.
    series = system.TimeSeries
    series.list2array = partial(Model.list2array, series)
    series.get_times = partial(Model.get_times, series)
    return system


def _index(system: Any, case: Case, study: Study | None) -> LoadedCase:
    """Name the devices that are in service, and switch off the case's own timed events."""
    psse = study is not None
    for model in (*system.TimedEvent.models.values(), system.TimeSeries):
        model.u.v[:] = [0] * model.n
    names = {idx: label(idx) for idx, u in zip(system.Bus.idx.v, system.Bus.u.v, strict=True) if u}
    _check_distinct(list(names.values()), "buses", case)

    def in_service(model: Any, *buses: str) -> list[int]:
        return [
            row
            for row in range(model.n)
            if model.u.v[row] and all(getattr(model, bus).v[row] in names for bus in buses)
        ]

    line = system.Line
    ends = [
        (names.get(a, ""), names.get(b, "")) for a, b in zip(line.bus1.v, line.bus2.v, strict=True)
    ]
    line_names = _numbered(["-".join(pair) for pair in ends], [frozenset(pair) for pair in ends])
    line_names = list(line.idx.v) if psse else line_names
    lines = {line_names[row]: row for row in in_service(line, "bus1", "bus2")}

    loads = defaultdict(list)
    for row in in_service(system.PQ, "bus"):
        loads[names[system.PQ.bus.v[row]]].append(row)
    replaced = {idx for model in system.DynLoad.models.values() for idx in model.pq.v}

    sources = [(m, row) for m in (system.Slack, system.PV) for row in in_service(m, "bus")]
    sources.sort(key=lambda source: system.Bus.idx2uid(source[0].bus.v[source[1]]))
    source_buses = [names[model.bus.v[row]] for model, row in sources]
    source_names = [m.idx.v[row] for m, row in sources] if psse else _numbered(source_buses)
    _check_distinct(source_names, "generators", case)
    generators = dict(zip(source_names, sources, strict=True))

    machines: dict[str, int] = {}
    rotors = in_service(system.GENROU, "bus")
    for name, (model, row) in generators.items():
        rows = [r for r in rotors if system.GENROU.gen.v[r] == model.idx.v[row]]
        machines |= dict(zip(_numbered([name] * len(rows)), rows, strict=True))
    if not machines:
        raise SimulationError(
            f"{case.name}: the case has no GENROU machine in service, nor a GENROE, GENSAL or "
            "GENSAE, and only those have the states to estimate. Give a generator one of them."
        )
    _check_distinct(list(machines), "machines", case)

    inventory = Inventory(
        frequency_hz=_set_frequency(system, case, psse),
        buses=tuple(names.values()),
        lines={name: ends[row] for name, row in lines.items()},
        loads=tuple(loads),
        switchable_loads=tuple(
            bus for bus, rows in loads.items() if not replaced & {system.PQ.idx.v[r] for r in rows}
        ),
        generators=dict(zip(source_names, source_buses, strict=True)),
        slack=tuple(name for name, (model, _) in generators.items() if model is system.Slack),
        machines={
            name: _parameters(system, row, name, case, study) for name, row in machines.items()
        },
    )
    buses = {name: system.Bus.idx2uid(idx) for idx, name in names.items()}
    return LoadedCase(system, inventory, buses, lines, dict(loads), generators, machines)


def _parameters(
    system: Any, row: int, name: str, case: Case, study: Study | None
) -> MachineParameters:
    """The parameters of the machine in a row of GENROU, on its MVA and its bus's voltage base."""
    model = system.GENROU
    values = {key: float(getattr(model, own).v[row]) for key, own in GENROU_NAMES.items()}
    values["h_s"] /= 2
    # A table's voltages are per unit of the bus's rating, so the impedances must be too.
    ratio = model.Vn.v[row] / system.Bus.Vn.v[system.Bus.idx2uid(model.bus.v[row])]
    for key in values:
        if key == "ra" or key.startswith("x"):
            values[key] *= float(ratio) ** 2
    # ANDES takes either factor at zero to mean no saturation.
    if values["s10"] == 0 or values["s12"] == 0:
        values["s10"] = values["s12"] = 0.0
    rotor = study.devices[name][Role.MACHINE].model if study else "GENROU"
    return resolve(MachineParameters, values | {"model": rotor}, f"{case.name}: machine {name}")


def _set_frequency(system: Any, case: Case, psse: bool) -> float:
    """Give every device one nominal frequency. ANDES leaves each at 60 Hz unless it is told."""
    stated = {float(f) for model in system.SynGen.models.values() for f in model.fn.v}
    if psse:
        stated = {float(system.config.freq)}
    if case.frequency_hz is None and len(stated) > 1:
        raise SimulationError(
            f"{case.name}: its machines differ in nominal frequency "
            f"({listing(f'{f:g} Hz' for f in sorted(stated))}). Set frequency_hz in the recipe."
        )
    frequency_hz = float(case.frequency_hz or stated.pop())
    system.config.freq = frequency_hz
    for model in system.models.values():
        if "fn" in model.num_params:
            model.fn.v[:] = [frequency_hz] * len(model.fn.v)
    return frequency_hz


def label(idx: Any) -> str:
    """One of ANDES's identifiers as an id. Spreadsheets turn whole numbers into floats."""
    text = str(int(idx)) if isinstance(idx, float) and idx.is_integer() else str(idx)
    return re.sub(r"[^A-Za-z0-9_-]", "_", text.strip("'\" "))


def _numbered(names: list[str], keys: list[Any] | None = None) -> list[str]:
    """The names, with ``-1``, ``-2`` and so on behind those that share their key, or else name."""
    keys = keys or names
    totals, seen = Counter(keys), Counter[Any]()
    numbered = []
    for name, key in zip(names, keys, strict=True):
        seen[key] += 1
        numbered.append(f"{name}-{seen[key]}" if totals[key] > 1 else name)
    return numbered


def _check_distinct(names: list[str], noun: str, case: Case) -> None:
    for name, count in Counter(name.lower() for name in names).items():
        if count > 1:
            raise SimulationError(f"{case.name}: two {noun} would be named '{name}'. Rename one.")
