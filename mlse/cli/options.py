"""The flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Config = Annotated[
    Path | None, typer.Option("--config", metavar="FILE.toml", help="A file of settings.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A setting, laid over --config. Repeatable."),
]
Seed = Annotated[
    int | None, typer.Option("--seed", metavar="N", help="The seed of every random draw.")
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", metavar="N", help="Worker processes. [default: the usable cores]"),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="A Dask scheduler, whose workers replace --jobs."
    ),
]
Case = Annotated[
    str | None,
    typer.Option("--grid", metavar="CASE", help="The grid: a case file or a built-in name."),
]
Layout = Annotated[
    Path | None,
    typer.Option(
        "--layout",
        metavar="FILE",
        help="The substations' nodes and breakers: TOML, or a CGMES model.",
    ),
]
Recordings = Annotated[
    list[Path], typer.Argument(metavar="RECORDING...", help="Events recorded at the units.")
]
MachinesFile = Annotated[
    Path, typer.Option("--config", metavar="MACHINES.toml", help="The machines file.")
]
Dataset = Annotated[Path, typer.Argument(metavar="DATASET", help="A dataset's folder.")]


def settings_of(config: Path | None, assignments: list[str] | None) -> dict[str, Any] | Path | None:
    """The settings of --config and --set. A file alone stays a path, for messages to name."""
    from mlse.api.arguments import read_settings
    from mlse.core.settings import merge, parse_assignments

    if not assignments:
        return config
    return merge(read_settings(config), parse_assignments(assignments))


def jobs_of(jobs: int | None, scheduler: str | None) -> int | None:
    """The value of --jobs, which defaults to the usable cores unless there is a scheduler."""
    if jobs is not None or scheduler is not None:
        return jobs
    from joblib import cpu_count

    # Unlike os.cpu_count, this heeds the affinity mask and a container's quota.
    return int(cpu_count())


Channels = Annotated[
    Path | None,
    typer.Option("--channels", metavar="MAP", help="A TOML file that ties columns to channels."),
]
TableOut = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="TABLE",
        help="A .csv, .csv.gz or .parquet file. [default: CSV on standard output]",
    ),
]

_FLAGS = {
    "timezone": ("ZONE", "The zone of stamps that name none, like Europe/Paris. [default: UTC]"),
    "date_order": ("dmy|mdy|ymd", "How to read a date like 03/04/26."),
    "repeated_hour": ("first|second", "Which pass of a repeated daylight-saving hour is meant."),
    "time_column": ("NAME", "The column that holds the time."),
    "time_unit": ("s|ms|us|ns|excel", "What a time that is a plain number counts."),
    "decimal": ("point|comma", "The decimal mark."),
    "sheet": ("NAME", "The sheet of a workbook."),
    "encoding": ("NAME", "The text's encoding, like cp1251. [default: Unicode or Windows-1252]"),
}


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading flags. Its parameter ``reading`` gets those that were set."""

    @functools.wraps(command)
    def with_flags(*arguments: Any, **options: Any) -> None:
        given = {name: value for name in _FLAGS if (value := options.pop(name)) is not None}
        command(*arguments, reading=given, **options)

    signature = inspect.signature(command)
    parameters = [found for name, found in signature.parameters.items() if name != "reading"]
    for name, (metavar, text) in _FLAGS.items():
        option = typer.Option("--" + name.replace("_", "-"), metavar=metavar, help=text)
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[str | None, option],
            )
        )
    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {found.name: found.annotation for found in parameters}
    return with_flags
