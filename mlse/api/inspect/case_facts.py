"""What ``mlse inspect`` says of a grid, or of its dynamic models."""

import re
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

from mlse.api.inspect.recording_facts import Facts
from mlse.api.inspect.structure import structure_facts
from mlse.core.arrays import Booleans
from mlse.core.channels import PHASES
from mlse.core.errors import GridError, listing
from mlse.formats.c37118.capture import is_capture
from mlse.formats.cases.cgmes.model import read_cgmes
from mlse.formats.cases.psse.dyr import DynamicRecord
from mlse.formats.cases.reading import READERS, UNREAD_CASES, read_case_file
from mlse.formats.channel_tables import looks_like_table
from mlse.formats.text import decode
from mlse.grid.feeders.feeder import Feeder
from mlse.grid.network import BusKind, Grid
from mlse.grid.zero_injections import zero_injection_buses
from mlse.simulation.psse.models import Role, is_rotor
from mlse.simulation.psse.study import CONVERTER_PARTS, Notes, read_records, unit_devices

_MOST_FAULTS = 10
_SNIFFED_BYTES = 1 << 16


def is_case(path: Path) -> bool:
    """Whether a path is meant as a case, by its suffix or its content, and not as a recording."""
    # Tables are zipped too.
    has_suffix = path.suffix.lower() in (READERS | UNREAD_CASES).keys() - {".zip"}
    if not path.exists():
        return has_suffix or (str(path).startswith("case") and not path.suffix)
    if not path.is_file():
        return False  # A look at a pipe would use up its start.
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    if _zips_a_case(path):
        return True
    is_signed = any(r.signature and re.search(r.signature, start) for r in READERS.values())
    # A .raw file has no signature, only a first line that a table of numbers could have too.
    is_raw = READERS[".raw"].claims(decode(start))
    if is_signed or (is_raw and has_suffix):
        return True
    # Captured streams are often called .raw too.
    return (has_suffix or is_raw) and not (is_capture(start) or looks_like_table(path))


def _zips_a_case(path: Path) -> bool:
    """Whether an archive has nothing but cases, which must be unpacked."""
    try:
        with zipfile.ZipFile(path) as archive:
            files = (member for member in archive.infolist() if not member.is_dir())
            suffixes = {Path(member.filename).suffix.lower() for member in files}
    except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    return suffixes <= (READERS | UNREAD_CASES).keys() - {".zip"}


def dyr_facts(path: Path) -> Facts:
    """A .dyr file's units and models, and what a simulation would replace or refuse."""
    by_unit: dict[str, list[DynamicRecord]] = {}
    for record in (records := read_records(path)):
        by_unit.setdefault(record.unit, []).append(record)
    notes, faults, inertias = Notes(), [], {}
    for unit, own in by_unit.items():
        try:
            # No remark depends on the machine's base, which the .raw file holds.
            devices = unit_devices([r for r in own if r.model not in CONVERTER_PARTS], 100.0, notes)
        except GridError as error:
            faults.append(str(error))
            continue
        if any(map(is_rotor, own)) and Role.MACHINE in devices:
            inertias[unit] = devices[Role.MACHINE].values["M"] / 2
    models = Counter(record.model for record in records)
    yield "kind", "PSS/E file of dynamic models"
    yield "units", f"{len(by_unit)}: {listing(by_unit, 12)}"
    yield "models", "\n".join(f"{model}: {count}" for model, count in models.items())
    if inertias:
        low, high = (end(inertias, key=inertias.__getitem__) for end in (min, max))
        yield "with rotor states", f"{len(inertias)}: {listing(inertias, 12)}"
        yield "inertia H", f"{inertias[low]:.4g} s ({low}) to {inertias[high]:.4g} s ({high})"
    if said := notes.sentences():
        yield "notes", "\n".join(said)
    if faults:
        rest = [f"and {len(faults) - _MOST_FAULTS} more"] * (len(faults) > _MOST_FAULTS)
        yield "faults", "\n".join(faults[:_MOST_FAULTS] + rest)


def case_facts(path: Path) -> Facts:
    """A case's size, ids, totals and structure, and its reader's notes."""
    case = read_case_file(path)
    yield "kind", "multiphase grid" if isinstance(case.grid, Feeder) else "grid"
    yield from _grid(case.grid)
    if case.notes:
        yield "notes", "\n".join(case.notes)


def cgmes_facts(path: Path) -> Facts:
    """What is said of any case, and then each id with its mRID."""
    model = read_cgmes(path)
    yield "kind", "grid"
    yield "format", model.description
    yield from _grid(model.grid)
    if model.notes:
        yield "notes", "\n".join(model.notes)
    for heading, lines in model.legend().items():
        yield heading, "\n".join(lines)


def _grid(grid: Grid) -> Facts:
    def count(total: int, **kinds: Booleans) -> str:
        parts = (f"{n} {k.replace('_', ' ')}" for k, marked in kinds.items() if (n := marked.sum()))
        return f"{total} ({detail})" if (detail := ", ".join(parts)) else str(total)

    def power(total: complex) -> str:
        return f"{total.real * grid.base_mva:.6g} MW, {total.imag * grid.base_mva:.6g} Mvar"

    live = grid.kind != BusKind.OUT_OF_SERVICE
    yield "name", grid.name
    yield "base", f"{grid.base_mva:g} MVA"
    yield "buses", count(len(live), holding_their_voltage=grid.regulated, out_of_service=~live)
    yield "bus ids", listing(grid.bus_ids, 12)
    branches = count(
        len(grid.branch_ids),
        shifting_the_phase=grid.shift_deg != 0,
        with_no_impedance=grid.is_link,
        out_of_service=~grid.closed,
    )
    yield "branches", branches
    ends = zip(grid.branch_ids, grid.from_bus, grid.to_bus, strict=True)
    ids = grid.bus_ids
    yield "branch ids", listing((f"{label} ({ids[a]} to {ids[b]})" for label, a, b in ends), 6)
    if levels := [f"{level:g}" for level in np.unique(grid.base_kv)[::-1] if level]:
        yield "voltage levels", f"{listing(levels, 12)} kV"
    references = grid.references[live[grid.references]]
    yield "islands", str(len(references))
    yield "reference buses", listing(ids[bus] for bus in references)
    yield "load", power(grid.load[live].sum())
    yield "generation", power(grid.generation[live].sum())
    zero = [ids[bus] for bus in np.flatnonzero(zero_injection_buses(grid, "auto"))]
    yield "zero injections", listing(zero, 12) or "none"
    yield from _phases(grid) if isinstance(grid, Feeder) else structure_facts(grid)


def _phases(feeder: Feeder) -> Facts:
    circuit, phases = feeder.circuit, feeder.supply_phases
    counts = np.bincount(circuit.node_phase, minlength=len(PHASES) + 1)[1:]
    by_phase = ", ".join(f"{n} on {phase}" for phase, n in zip(PHASES, counts, strict=True) if n)
    yield "nodes", f"{counts.sum()} ({by_phase})"
    loads = circuit.connections
    is_wired = (loads.nodes >= 0) & (phases[loads.nodes] < len(PHASES))
    shares = loads.power.real[:, None] * is_wired / np.maximum(is_wired.sum(axis=1), 1)[:, None]
    totals = np.bincount(phases[loads.nodes].ravel(), shares.ravel(), len(PHASES))[1:4] / 1e6
    yield "net load by phase", ", ".join(f"{p}: {totals[at]:.4g} MW" for at, p in enumerate("abc"))
    sizes = np.abs(circuit.voltage / circuit.base_v)[feeder.live & (phases < len(PHASES))]
    yield "voltages", f"{sizes.min():.4f} to {sizes.max():.4f} pu in the case's power flow"
    yield "farthest bus", f"{feeder.distances_km[np.isfinite(feeder.distances_km)].max():.4g} km"
    for title, element in (("regulators", "branch."), ("shunts", "shunt.")):
        own = [
            f"{a.channel} = {a.usual:g}" for a in feeder.actuators if a.channel.startswith(element)
        ]
        yield title, listing(own, 12) or "none"
    yield "coordinates", f"{np.isfinite(circuit.xy).all(axis=1).sum()} buses"
