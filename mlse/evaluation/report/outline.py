"""The outline that the reports of all families share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import isnan

from mlse.core.estimator import Estimator
from mlse.evaluation.report.page import Page, Section, percent
from mlse.evaluation.report.score_tables import (
    METHOD,
    SPLIT,
    STATUS_TEXT,
    Column,
    part_column,
    score_table,
    status_columns,
)
from mlse.evaluation.report.subject import failed_scenarios, failure_notes, subject_section
from mlse.evaluation.scoreboard import Scoreboard, Scores
from mlse.evaluation.scores import STATE
from mlse.formats.dataset import Dataset

_MOST_ROWS = 400


def evaluation_outline(
    estimator: Estimator,
    dataset: Dataset,
    board: Scoreboard,
    *,
    estimated: str,
    counts: Mapping[str, int],
    sections: Iterable[Section],
    notes: Iterable[str] = (),
) -> Page:
    """``sections`` are Accuracy, the family's own, Status and Scenarios, in that order."""
    own = board.only(estimator.method)
    sizes = {"Test splits": len(own.splits), "Scenarios": len(own.scenarios), **counts}
    return Page(
        title=f"Evaluation of {estimator.method}",
        subtitle=f"{estimated} on held-out data. {_counted(sizes)}",
        sections=(*sections, subject_section(estimator, dataset), *failed_scenarios(dataset)),
        notes=(*notes, *_missing_notes(own.splits), *failure_notes(dataset)),
    )


def estimate_outline(
    estimator: Estimator, estimated: str, counts: Mapping[str, int], sections: Iterable[Section]
) -> Page:
    """``sections`` are Status, Accuracy if there is a truth, and the family's own."""
    return Page(
        f"Estimate by {estimator.method}", f"{estimated}. {_counted(counts)}", tuple(sections)
    )


def status_section(
    splits: Sequence[Scores], what: str, more: Sequence[Column] = (), caption: str = ""
) -> Section:
    """``what`` has the status, such as frames."""
    table = score_table((SPLIT, *status_columns(what), *more), splits, f"{STATUS_TEXT} {caption}")
    return Section("Status", "", (table,))


def scenario_section(
    board: Scoreboard,
    method: str,
    columns: Sequence[Column],
    error: tuple[str, str],
    *,
    links: bool,
) -> Section:
    """Of too many scenarios it keeps those with most missing, then with the largest ``error``."""

    def concern(scores: Scores) -> tuple[float, ...]:
        figures = scores(STATE, "missing"), scores(*error)
        return tuple(0.0 if isnan(figure) else figure for figure in figures)

    own = board.only(method).scenarios
    kept = {(s.split, s.scenario) for s in sorted(own, key=concern, reverse=True)[:_MOST_ROWS]}
    listed = [scores for scores in board.scenarios if (scores.split, scores.scenario) in kept]
    caption = f"The scores of {method}." + " A scenario's name opens its plots." * links
    if len(kept) < len(own):
        caption += f" These are the {len(kept)} worst of {len(own):,}; metrics.json has them all."
    alone = score_table(
        (SPLIT, part_column("Scenario"), *columns),
        (scores for scores in listed if scores.method == method),
        caption,
        links=2 * links,
    )
    beside = (
        score_table(
            (SPLIT, part_column(noun), METHOD, *columns),
            rows,
            strong=method,
            folded=f"Each {noun.lower()} beside the baselines",
        )
        for noun, rows in (("Scenario", listed), ("Group", board.groups[:_MOST_ROWS]))
        if rows
    )
    return Section("Scenarios", "", (alone, *beside))


def _counted(counts: Mapping[str, int]) -> str:
    return " ".join(f"{name}: {count:,}." for name, count in counts.items())


def _missing_notes(splits: Sequence[Scores]) -> Iterator[str]:
    places = [
        f"{percent(share)}% in {s.split}" for s in splits if (share := s(STATE, "missing")) > 0
    ]
    if places:
        yield (
            f"{splits[0].method} left true values without an estimate: {', '.join(places)}. "
            "Its errors cover only the rest; its coverage counts them as misses."
        )
