"""What is in a model file, run, recording, dataset or case."""

import re
import zipfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlse.api.experiments import MARKER, RUN
from mlse.api.recording_facts import Facts, channel_lines, recording_facts
from mlse.api.structuring import structure_facts
from mlse.core.arrays import Booleans
from mlse.core.errors import SettingsError, listing
from mlse.core.estimator import ModelRecord
from mlse.formats import runs
from mlse.formats.c37118.capture import is_capture
from mlse.formats.cases import read_case_file
from mlse.formats.cases.psse.dyr import dyr_records
from mlse.formats.cases.psse.sections import looks_like_raw
from mlse.formats.dataset import CARD, TRAIN, VALIDATION, open_dataset
from mlse.formats.dataset_grid import dataset_grid
from mlse.formats.model_file import MANIFEST, SUFFIX, read_model
from mlse.formats.tables import looks_like_table
from mlse.formats.text import decode
from mlse.grid.network import BusKind, Grid
from mlse.grid.zero_injections import assumed


def describe(
    path: Path,
    channels: Path | None = None,
    channels_out: Path | None = None,
    options: Mapping[str, Any] | None = None,
) -> list[tuple[str, str]]:
    """Labelled facts. Reading them checks the file as any other command would.

    The other arguments are for a recording: its map, where to draft one, and how to read it.
    """
    facts = _other_than_recording(path)
    if facts is None:
        return list(recording_facts(path, channels, channels_out, options or {}))
    if channels or channels_out or options:
        raise SettingsError(
            f"{path} is a {facts[0][1]}. Channel maps and reading options are for a recording."
        )
    return facts


def _other_than_recording(path: Path) -> list[tuple[str, str]] | None:
    if (path / runs.CARD).is_file():
        return list(_run(path))
    if (path / MARKER).is_file():
        return list(_run(path / RUN))
    if path.is_dir() or (path.name == CARD and path.exists()):
        return list(_dataset(path if path.is_dir() else path.parent))
    if _is_model(path):
        return [("kind", "model file"), *_model(read_model(path))]
    if path.suffix.lower() == ".dyr" and path.is_file():
        return list(_dynamic_models(path))
    if _is_case(path):
        case = read_case_file(path)
        notes = [("notes", "\n".join(case.notes))] if case.notes else []
        return [("kind", "grid"), *_grid(case.grid), *notes]
    return None


def _is_case(path: Path) -> bool:
    if path.exists() and not path.is_file():
        return False  # A look at a pipe would use up its start.
    has_suffix = path.suffix.lower() in (".m", ".json", ".mat", ".raw", ".rawx", ".sav", ".dyr")
    if not path.exists():
        return has_suffix or (str(path).startswith("case") and not path.suffix)
    with path.open("rb") as file:
        start = file.read(1 << 16)
    is_raw = looks_like_raw(decode(start))
    if re.search(rb"mpc\.(bus|version)\s*=|pandapowerNet", start) or (is_raw and has_suffix):
        return True
    # Captured streams are often called .raw too.
    return (has_suffix or is_raw) and not (is_capture(start) or looks_like_table(path))


def _dynamic_models(path: Path) -> Facts:
    records = dyr_records(decode(path.read_bytes()), str(path))
    units = dict.fromkeys(record.unit for record in records)
    yield "kind", "PSS/E file of dynamic models"
    yield "units", f"{len(units)}: {listing(units, 12)}"
    yield "models", _lines(Counter(record.model for record in records))


def _grid(grid: Grid) -> Facts:
    def count(total: int, **kinds: Booleans) -> str:
        parts = (f"{n} {k.replace('_', ' ')}" for k, marked in kinds.items() if (n := marked.sum()))
        return f"{total} ({detail})" if (detail := ", ".join(parts)) else str(total)

    def power(total: complex) -> str:
        return f"{total.real * grid.base_mva:.6g} MW, {total.imag * grid.base_mva:.6g} Mvar"

    live = grid.kind != BusKind.OUT_OF_SERVICE
    yield "name", grid.name
    yield "base", f"{grid.base_mva:g} MVA"
    generators = np.isin(grid.kind, (BusKind.GENERATOR, BusKind.SLACK))
    yield "buses", count(len(live), holding_their_voltage=generators, out_of_service=~live)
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
    zero = [ids[bus] for bus in np.flatnonzero(assumed(grid, "auto"))]
    yield "zero injections", listing(zero, 12) or "none"
    yield from structure_facts(grid)


def _is_model(path: Path) -> bool:
    if path.suffix.lower() == SUFFIX:
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return MANIFEST in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _model(record: ModelRecord) -> Facts:
    yield "method", f"{record.method}, version {record.method_version}"
    if record.frame_rate is not None:
        yield "frame rate", f"{record.frame_rate:g} frames/s"
    yield "reads", channel_lines(record.inputs)
    yield "estimates", channel_lines(record.outputs)
    size = sum(array.nbytes for array in record.arrays.values())
    yield "arrays", f"{len(record.arrays)}, {size / 1e6:.2f} MB; checksums hold"
    for key, value in record.provenance.items():
        yield key.replace("_", " "), _lines(value) if isinstance(value, Mapping) else str(value)
    ranges = {
        name: f"{low:.6g} to {high:.6g}" for name, (low, high) in record.training_ranges.items()
    }
    scores = {name: f"{score:.4g}" for name, score in record.validation_scores.items()}
    for label, values in (("training ranges", ranges), ("validation scores", scores)):
        if values:
            yield label, _lines(values)


def _run(folder: Path) -> Facts:
    run = runs.read_run(folder)
    yield "kind", "run"
    yield from _model(run.record)
    curves = {
        name: f"{curve[0]:.4g} to {curve[-1]:.4g} in {len(curve)} steps"
        for name, curve in run.curves.items()
        if curve
    }
    if curves:
        yield "learning curves", _lines(curves)


def _dataset(folder: Path) -> Facts:
    dataset = open_dataset(folder)
    scenarios = {split: dataset.scenarios(split) for split in dataset.splits}
    yield "kind", "dataset"
    for key in ("description", "seed", "frequency_hz"):
        if key in dataset.card:
            yield key, str(dataset.card[key])
    if grid := dataset_grid(dataset):
        yield "grid", f"{len(grid.bus_ids)} buses, {len(grid.branch_ids)} branches"
    yield "scenarios", _lines({split: len(found) for split, found in scenarios.items()})
    if dataset.failures:
        yield "failed", _lines(dataset.failures)
    if TRAIN in scenarios and VALIDATION in scenarios:
        yield "fingerprint", dataset.fingerprint()
    example = next(iter(scenarios.values()))[0]
    yield "first table", str(example.path)
    yield from (fact for fact in recording_facts(example.path, None, None, {}) if fact[0] != "kind")


def _lines(values: Mapping[str, Any]) -> str:
    return "\n".join(f"{name}: {value}" for name, value in values.items())
