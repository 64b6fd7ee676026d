"""``mlse observability``."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mlse.cli import options
from mlse.cli.console import aligned, say, show
from mlse.cli.summaries import grid_of, tables_of
from mlse.core.errors import listing

if TYPE_CHECKING:
    from mlse.api.inspect.observability import MeterRanking
    from mlse.api.inspect.survey import Finding, Pattern, Survey

_MOST_LINES = 10
_MOST_NAMES = 20


@options.reads_recordings
def observability(
    table: Annotated[Path | None, typer.Argument(metavar="TABLE", help="The scans.")] = None,
    grid: options.Case = None,
    model: Annotated[
        Path | None,
        typer.Option("--model", metavar="MODEL", help="Of learned-prior, to rank new meters."),
    ] = None,
    add: Annotated[
        int | None,
        typer.Option("--add", metavar="N", min=1, help="How many meters to rank. [default: 5]"),
    ] = None,
    scan: Annotated[
        int | None,
        typer.Option("--scan", metavar="N", help="A row, counted from 1. [default: the worst]"),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE.json", help="Gets every list in full.")
    ] = None,
    channels: options.Channels = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    *,
    reading: dict[str, str],
) -> None:
    """Show what the meters determine, and which to add.

    Give TABLE and --grid, with the settings of wls, such as --set zero_injections=none. Or give
    --model, to rank the meters that would most reduce that model's uncertainty.
    """
    from mlse.api.inspect import observability as analysis
    from mlse.api.read import open_table
    from mlse.formats.channel_tables import blaming

    analysis.check_json(out, grid, [table, config, model, channels])
    scans = None
    if table is not None:
        (scans,) = tables_of([open_table(table, channels, reading)], table)
    analysis.check_question(table is not None, grid, model, add, scan, config or assignments)
    settings, network = options.settings_of(config, assignments), grid_of(grid)
    with blaming(str(table or model)):
        found = analysis.examine(scans, network, model, add, scan, settings, out)
    if isinstance(found, analysis.MeterRanking):
        show(_ranking(found))
    else:
        show("\n\n".join(_sections(analysis.survey_of(found))))
    if out is not None:
        say(f"Full lists: {out}")


def _ranking(found: "MeterRanking") -> str:
    lines = [
        "meter  std of |V|, pu  channels",
        f"{'':5}  {found.std_pu:14.2e}  the {found.readings} now read",
    ]
    added = enumerate(found.meters.itertuples(index=False), 1)
    lines += [f"{n:5}  {std_pu:14.2e}  {', '.join(channels)}" for n, (channels, std_pu) in added]
    return "\n  ".join(["Meters to add, the best first", *lines])


def _sections(found: "Survey") -> Iterator[str]:
    yield _patterns(found.patterns)
    facts = [("zero injections", _counted(found.zero_injections))]
    if found.out_of_service:
        facts.append(("buses out of service", _counted(found.out_of_service)))
    yield _section(f"Scan {found.scan}", facts)
    if found.by_node:
        missing, critical = found.numerical.unobservable, found.numerical.critical
        facts = [
            ("unobservable nodes", _counted(missing)),
            ("critical measurements", _counted(critical)),
        ]
        yield _section("By node", facts)
    elif found.numerical == found.topological:
        yield _finding("The numerical and the topological method agree", found.numerical)
    else:
        yield _finding("The numerical method", found.numerical)
        yield _finding("The topological method, which disagrees", found.topological)
    if not found.numerical.unobservable:
        yield "Every bus in service is observable."
        return
    who = "every node is" if found.by_node else "both methods find every bus"
    check = f"{who} observable with either" if found.verified else "FAILED"
    remedies = [
        ("SCADA meters", _counted(found.add_scada)),
        ("or PMUs at buses", _counted(found.add_pmus)),
        ("check", check),
    ]
    yield _section("To restore the rest, add", remedies)


def _patterns(patterns: Sequence["Pattern"]) -> str:
    lines = ["readings  islands  unobservable  critical  scans"]
    lines += [
        f"{p.readings:8}  {p.islands:7}  {p.unobservable:12}  {p.critical:8}  "
        + listing(map(str, p.scans))
        for p in patterns[:_MOST_LINES]
    ]
    if rest := patterns[_MOST_LINES:]:
        lacking = sum(pattern.unobservable > 0 for pattern in rest)
        lines.append(f"and {len(rest)} more, {lacking} of them with unobservable buses")
    return "\n  ".join(["Sets of meters, the worst first", *lines])


def _finding(title: str, finding: "Finding") -> str:
    islands = [
        f"{len(buses)} bus{'es' * (len(buses) > 1)}: {listing(buses, _MOST_NAMES)}"
        for buses in finding.islands[:_MOST_LINES]
    ]
    if rest := len(finding.islands) - len(islands):
        islands.append(f"and {rest} more")
    facts = [
        ("observable islands", "\n".join(islands)),
        ("unobservable buses", _counted(finding.unobservable)),
    ]
    if finding.no_angle != finding.no_magnitude:
        facts.append(("  with no angle", _counted(finding.no_angle)))
        facts.append(("  with no magnitude", _counted(finding.no_magnitude)))
    return _section(title, [*facts, ("critical measurements", _counted(finding.critical))])


def _section(title: str, facts: Sequence[tuple[str, str]]) -> str:
    return f"{title}\n{aligned(facts, indent='  ')}"


def _counted(names: Sequence[str]) -> str:
    return f"{listing(names, _MOST_NAMES)} ({len(names)} in all)" if names else "none"
