"""What commands say on standard error: notes on their inputs, and their closing summaries."""

import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlse.cli.console import aligned, counted, say, say_notes, say_outputs
from mlse.core.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from mlse.api.status_counts import StatusCounts
    from mlse.core.recording import Recording
    from mlse.evaluation.result import Evaluation
    from mlse.formats.dataset import Dataset
    from mlse.grid.network import Grid


def say_simulation(dataset: "Dataset") -> None:
    """Say where a dataset departs from the user's case, and which scenarios failed."""
    notes = dataset.card.get("notes")
    say_notes(notes if isinstance(notes, list) else ())
    entries = dataset.card.get("scenarios")
    listed = entries if isinstance(entries, list) else []
    if moved := [entry["moved_limits"] for entry in listed if "moved_limits" in entry]:
        note = (
            f"Scenarios that start beyond a control's limit, which is then moved: {len(moved)}. "
            f"dataset.toml has their moved_limits, such as '{moved[0][0]}'."
        )
        say_notes([note])
    if failures := dataset.failures:
        say(f"Failed scenarios, left out of the dataset: {len(failures)}")
        say(aligned(failures.items(), indent="  "))


def say_scores(evaluation: "Evaluation", out: Path) -> None:
    from mlse.evaluation.result import METRICS_FILE, REPORT_FILE

    table = evaluation.summary.to_string(index=False, na_rep="-", float_format="{:.4g}".format)
    say(f"\n{table}\n")
    say_notes(evaluation.notes)
    say_outputs(Scores=out / METRICS_FILE, Report=out / REPORT_FILE)


def say_differences(evaluation: "Evaluation") -> None:
    """The differences between the compared methods. Those from baselines are in the report."""
    table = evaluation.differences
    if len(table := table[table["other"].isin(table["method"])]):
        text = table.to_string(index=False, na_rep="-", float_format="{:.3g}".format)
        say(f"\nEach method less the other, with a paired 95% interval over scenarios:\n{text}")


def grid_of(case: str | None) -> "Grid | None":
    """Read the grid that --grid names, and say where it departs from its file."""
    if case is None:
        return None
    from mlse.formats.cases import read_case_file

    found = read_case_file(case)
    say_notes(f"{case}: {note}" for note in found.notes)
    return found.grid


def tables_of(parts: Iterable["Recording"], source: Path) -> Iterator["pd.DataFrame"]:
    """Each part's table, once the user has been told what was assumed or passed over in it."""
    for index, part in enumerate(parts):
        say_notes(part.notes)
        if index == 0:
            _say_misspelt(part.table.columns, source)
        yield part.table


def _say_misspelt(names: "pd.Index[Any]", table: Path) -> None:
    """Warn of a column whose name is nearly a channel's, and which therefore goes unused."""
    from mlse.core.tables.columns import layout_of
    from mlse.core.tables.headers import why_no_channel

    others = names[~layout_of(names).numeric]
    if faults := list(filter(None, (why_no_channel(str(name)) for name in others))):
        more = f" There are {len(faults)} such columns." if len(faults) > 1 else ""
        say(f"Warning: {table}: a column is not read. {faults[0]}{more}")


def say_statuses(tally: "StatusCounts") -> None:
    from mlse.core.results import Status

    counts = tally.statuses
    found = ", ".join(f"{counts[s.label]:,} {s.label}" for s in Status if counts[s.label])
    say(f"{counted(counts.total(), 'row')}: {found}")
    if reasons := tally.reasons.most_common():
        say("Reasons: " + ", ".join(f"{code} ({count:,})" for code, count in reasons))
    if rejected := tally.rejected.most_common():
        say("Rejected: " + listing(f"{name} ({count:,})" for name, count in rejected))
    if unseen := tally.unseen_nadirs:
        say(
            f"Note: In {counted(unseen, 'row')} the frequency had not yet turned, so the nadir and "
            "the MW per 0.1 Hz are unknown. To find them, raise after_s, as in --set after_s=20. "
            "The recording must last that long after the disturbance."
        )


def say_unobservable(tally: "StatusCounts", arguments: list[str]) -> None:
    """Name the unobservable buses, and the ``arguments`` for ``mlse observability``."""
    from mlse.core.channels import element_ids

    voltages = (name for name in tally.undetermined if name.endswith((".vm_pu", ".va_deg")))
    if buses := element_ids(voltages, "bus"):
        say(f"Unobservable buses: {listing(buses, 12)}")
    # A scan that determines nothing at all is failed.
    if tally.undetermined or not tally.has_values:
        # The shells of Windows agree only on double quotes.
        join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
        command = join(["mlse", "observability", *arguments])
        say(f"To see which meters are lacking, run: {command}")
        say(
            "To estimate every bus from the meters that you have, use the method completion, "
            "or train learned-prior."
        )
