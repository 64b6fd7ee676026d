"""The errors that a history of scans shows in a grid's case and in its meters."""

import gzip
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mlse.api.arguments import GridSource, SettingsSource, case_files, read_settings
from mlse.api.models import load
from mlse.api.read import (
    ReadingKeywords,
    Source,
    files_among,
    open_table,
    path_of,
    source_name,
    source_of,
)
from mlse.core.arguments import checked
from mlse.core.arrays import Floats
from mlse.core.display import facts_html
from mlse.core.errors import OutputError, SettingsError, TableError, listing
from mlse.core.estimator import Estimator
from mlse.core.settings import merge, resolve
from mlse.core.tables.table import as_table, times
from mlse.estimators.voltages.audit.faults import GAIN, OF_METERS
from mlse.estimators.voltages.audit.inputs import Knowledge, history_of
from mlse.estimators.voltages.audit.lengths import line_factor, with_lines_scaled
from mlse.estimators.voltages.audit.phases import LEAST_SCANS, Identified, identify_phases, rephased
from mlse.estimators.voltages.audit.screen import Screen
from mlse.estimators.voltages.audit.search import MOST_FINDINGS, search
from mlse.estimators.voltages.audit.table import Row, as_frame, rows_of, with_feeder_rows
from mlse.estimators.voltages.fase.estimator import Fase
from mlse.estimators.voltages.few_meters.learned_prior import LearnedPrior
from mlse.estimators.voltages.scans import meters_in
from mlse.estimators.voltages.settings import GridSettings
from mlse.evaluation.report.render import render
from mlse.evaluation.voltages.audit_page import audit_page
from mlse.formats.cases import read_grid
from mlse.formats.cases.correcting import Correction, corrected_text, writable_suffix
from mlse.formats.channel_tables import blaming
from mlse.formats.outputs import atomic_file, check_output_file
from mlse.formats.tables.writer import SUFFIXES
from mlse.grid.feeders.feeder import Feeder, require_balanced
from mlse.grid.network import Grid
from mlse.grid.switching import control_of
from mlse.numerics.threads import one_thread

# A median χ² this many times what is expected says that something is still unexplained.
_POOR_FIT = 2.0


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """What a history of scans shows to be wrong."""

    table: pd.DataFrame
    """A row for each element of each explanation of each finding, in order of time."""
    notes: tuple[str, ...]
    """What the scans were judged by, and what was left out or is left unexplained."""

    def __repr__(self) -> str:
        return f"<Audit: {self.table['finding'].nunique()} findings>"

    def _repr_html_(self) -> str:
        facts = {"findings": self.table["finding"].nunique(), "notes": " ".join(self.notes)}
        return facts_html("Audit", facts, self.table if len(self.table) else None)


@checked
def audit(
    table: str | Path | pd.DataFrame,
    grid: GridSource,
    *,
    model: Estimator | str | Path | None = None,
    settings: SettingsSource = None,
    out: str | Path | None = None,
    report: str | Path | None = None,
    corrected: str | Path | None = None,
    channels: str | Path | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Audit:
    """Find wrong switch states, taps, impedances, meters and phases, as ``mlse audit`` does.

    Args:
        table: A history of scans, as a DataFrame or a file's path.
        grid: The case, as for ``read_grid``.
        model: A ``learned-prior`` or ``fase`` model of that grid, or its path. Its prior stands in
            where the meters are few.
        settings: ``std``, ``zero_injections`` and ``check_units``, as for ``wls``.
        out: A ``.csv``, ``.csv.gz`` or ``.parquet`` file for the findings.
        report: An ``.html`` file that marks them on the network.
        corrected: A file for the corrected case, in the format of ``grid``: ``.m`` or ``.json``.
        channels, reading: A channel map and the reading options, as for ``read_table``.

    Returns:
        The findings' ``table``, which has no rows if nothing is found, and ``notes``.
    """
    files = [path_of(path) for path in (channels, out, report, corrected)]
    return audit_files(source_of(table), grid, model, settings, reading, *files)


def audit_files(
    source: Source,
    case: GridSource,
    model: Estimator | str | Path | None,
    settings: SettingsSource,
    options: Mapping[str, Any],
    channels: Path | None = None,
    out: Path | None = None,
    report: Path | None = None,
    corrected: Path | None = None,
    *,
    tell: Callable[[Iterable[str]], None] = lambda _: None,
) -> Audit:
    """The audit, with the files that are asked for. ``tell`` gets the notes as they arise."""
    grid = read_grid(case)
    paths = [Path(path) for path in (model, settings) if isinstance(path, str | PathLike)]
    inputs = [*files_among([source, channels]), *case_files(case), *paths]
    for path, suffixes in ((out, SUFFIXES), (report, (".html",))):
        if path is not None:
            check_output_file(path, suffixes, inputs)
    if corrected is not None:
        require_balanced(grid, "A corrected case", "Leave it out, and apply the findings yourself.")
        check_output_file(corrected, (writable_suffix(_case_file(case)),), inputs)
    known = _knowledge(model, grid, settings)
    recording = open_table(source, channels, options)
    tell(recording.notes)
    with blaming(source_name(source)), one_thread():
        table = as_table(recording.table)
        phases = lines = None
        if isinstance(grid, Feeder):
            meters_in(grid, tuple(table.columns.tolist()), known.settings.std).check_any(grid)
            if (phases := identify_phases(grid, table)).moves:
                grid, table, swapped = rephased(grid, table, phases.moves)
                known = known.rephased(grid, swapped)
        screen = Screen(history_of(table, grid, known))
        if not any(screen.fits):
            raise TableError(
                f"no scan can be solved on the grid {grid.name}. Check that this is the case that "
                "the readings come from, and their units."
            )
        before = _chi2(screen)
        if isinstance(grid, Feeder) and (lines := line_factor(screen, table, known)):
            screen = Screen(history_of(table, with_lines_scaled(grid, lines.estimate), known))
        found = search(screen)
        rows = rows_of(screen.history, found)
    notes = _notes(screen, known, len(found))
    if phases and isinstance(grid, Feeder):
        rows = with_feeder_rows(rows, grid, phases.moves, lines, screen.actuators)
        notes += _feeder_notes(phases)
        if not known.settings.source_unbalance and any(
            ".vm_" in row.element for row in rows if row.kind == GAIN
        ):
            notes.append(
                "The source is taken as balanced. If it is not, sound voltmeters seem to have "
                "wrong gains: audit again with source_unbalance=true."
            )
    findings = as_frame(rows, times(table))
    # A failure leaves none of the files.
    with ExitStack() as pending:
        if corrected is not None:
            corrections, left = _corrections(grid, rows, len(table))
            notes += [f"The corrected case leaves out findings {listing(left)}."] * bool(left)
            text = corrected_text(_case_file(case), corrections)
            pending.enter_context(atomic_file(corrected)).write_text(text, "utf-8", newline="")
        if report is not None:
            name, chi2 = Path(source_name(source)).name, np.array([before, _chi2(screen)])
            page = render(audit_page(grid, name, findings, chi2, notes))
            pending.enter_context(atomic_file(report)).write_text(page, "utf-8", "replace")
        if out is not None:
            pending.enter_context(atomic_file(out)).write_bytes(encoded(findings, out.name))
    tell(notes)
    return Audit(findings, (*recording.notes, *notes))


def encoded(findings: pd.DataFrame, name: str = "") -> bytes:
    """The findings as a file of this name holds them. Stamps in text are ISO 8601."""
    if name.lower().endswith(".parquet"):
        return findings.to_parquet(index=False)
    table = findings.copy()
    for column in ("stated", "estimate", "std"):
        table[column] = [f"{value:.6g}" for value in table[column]]
    for column in table.select_dtypes("datetimetz").columns:
        table[column] = [stamp.isoformat() for stamp in table[column]]
    text = table.to_csv(index=False, lineterminator="\n").encode()
    return gzip.compress(text, mtime=0) if name.lower().endswith(".gz") else text


def _case_file(case: GridSource) -> str:
    if not isinstance(case, str | PathLike):
        raise OutputError(
            "A corrected case is a copy of a file. Give the grid as a path or a name."
        )
    return str(fspath(case))


def _knowledge(
    model: Estimator | str | Path | None, grid: Grid, settings: SettingsSource
) -> Knowledge:
    given = read_settings(settings)
    if model is None:
        return Knowledge(resolve(GridSettings, given, "audit"), {}, None)
    found = load(model) if isinstance(model, str | PathLike) else model
    if not isinstance(found, LearnedPrior | Fase):
        kind = getattr(found, "method", type(found).__name__)
        raise SettingsError(
            f"An audit takes its prior from a learned-prior or a fase model, not {kind}. "
            "Train one of those, or give no model."
        )
    is_alike = found.grid.bus_ids == grid.bus_ids and np.array_equal(found.grid.kind, grid.kind)
    if is_alike and (isinstance(grid, Feeder) or found.model.feeder):
        own_model = found.settings.network_model(grid)
        is_alike = np.array_equal(own_model.zero_injections, found.model.zero_injections)
    if not is_alike:
        raise SettingsError(
            f"The model is of the grid {found.grid.name}, whose buses are not those of the case "
            f"{grid.name}. Give the case that it was trained on, or a corrected copy."
        )
    own = found.settings.model_dump(include=set(GridSettings.model_fields))
    resolved = resolve(GridSettings, merge(own, given), "audit")
    if isinstance(found, LearnedPrior):
        return Knowledge(resolved, found.noise, found.prior, found.regression)
    return Knowledge(resolved, found.noise, found.filter.dynamics.prior)


def _chi2(screen: Screen) -> Floats:
    return np.array([fit.chi2 if fit else np.nan for fit in screen.fits])


def _notes(screen: Screen, known: Knowledge, found: int) -> list[str]:
    chi2, notes = _chi2(screen), []
    if screen.history.prior is not None:
        prior = "the case's loads, as no model was given" if known.prior is None else "the model"
        notes.append(f"The meters do not determine every voltage, so the prior is from {prior}.")
    if screen.spikes:
        notes.append(f"Readings left out as isolated gross errors: {screen.spikes:,}.")
    if unsolved := int(np.isnan(chi2).sum()):
        notes.append(f"Scans that could not be solved, and were not audited: {unsolved:,}.")
    if (excess := np.nanmedian(chi2 / np.maximum(screen.expected_chi2, 1.0))) > _POOR_FIT:
        notes.append(
            f"The χ² that is left is {excess:.1f} times what the meters' σ allow. Either they are "
            "too small, or the case has errors that were not found."
        )
    if found >= MOST_FINDINGS:
        notes.append(f"The search stopped at {MOST_FINDINGS} findings. Audit a shorter history.")
    return notes


def _feeder_notes(phases: Identified) -> list[str]:
    notes = ["A multiphase grid's lines are audited all together, and not one by one."]
    if phases.customers:
        notes.append(
            f"Of {phases.customers:,} single-phase customers with a voltmeter, {phases.tested:,} "
            f"could be tested for their phase. That takes {LEAST_SCANS} scans, and other "
            "voltmeters on the recorded phase and on another."
        )
    return notes


def _corrections(grid: Grid, rows: list[Row], scans: int) -> tuple[list[Correction], list[str]]:
    """The branches' findings that have one explanation and hold in the last scan, and the rest."""
    corrections, applied = [], set()
    for row in rows:
        if row.kind not in OF_METERS and row.explanations == 1 and row.end == scans - 1:
            is_ratio, label = row.quantity == "ratio_pu", row.element.removeprefix("branch.")
            usual = control_of(grid, f"{row.element}.ratio_pu").usual if is_ratio else row.stated
            corrections.append(Correction(label, row.quantity, usual, row.estimate))
            applied.add(row.finding)
    return corrections, [str(number) for number in sorted({row.finding for row in rows} - applied)]
