"""The flags of every command that reads a user's recording, and writes a table from it."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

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
}


def reads_recordings(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags in place of its parameter ``reading``, which gets those set."""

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
