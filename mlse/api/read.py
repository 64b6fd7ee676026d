"""A user's file as a table: the one way in for every command."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict

import pandas as pd

from mlse.core.arguments import ArgumentError, checked
from mlse.core.channels import TIME, parse_column
from mlse.core.errors import SettingsError
from mlse.core.recording import Recording
from mlse.core.settings import resolve
from mlse.core.tables.table import as_table
from mlse.formats.channel_maps import ChannelMap, read_channel_map
from mlse.formats.channel_tables import blaming, check_has_channels
from mlse.formats.read_options import ReadOptions
from mlse.formats.recordings import read_recording, recording_parts
from mlse.formats.signals import WithChannels, paired, signal_of

Source = Path | pd.DataFrame
"""A recording in a file or in memory."""


class ReadingKeywords(TypedDict, total=False):
    """The reading options, which ``read_table`` describes."""

    timezone: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    repeated_hour: Literal["first", "second"] | None
    time_column: str | None
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None
    encoding: str | None


@checked
def read_table(
    path: str | Path | Any,
    channels: str | Path | None = None,
    *,
    timezone: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    repeated_hour: Literal["first", "second"] | None = None,
    time_column: str | None = None,
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A recording as a wide table of channels.

    Args:
        path: Delimited text (plain, gzipped or zipped), ``.xlsx``, Parquet, a COMTRADE record or a
            C37.118 capture. The kind is found from the content, whatever the extension. A
            pandapower network, or its JSON file, gives its ``measurement`` table as one scan.
        channels: The path of a channel map, for a file that names its columns in its own way.
            The keywords below win over the map's ``[file]`` table.
        timezone: The zone of stamps that name none: ``"Europe/Paris"`` or ``"+05:30"``. The
            default is UTC.
        date_order: The order of day, month and year, where no date in the file shows it.
        repeated_hour: Which pass of the hour that daylight saving repeats is meant, where the
            file passes through it only once.
        time_column: The name of the column that holds the time.
        time_unit: What a time that is a plain number counts. ``"excel"`` is serial days.
        decimal: The decimal mark, where no number in the file shows it.
        sheet: The name of a workbook's sheet.
        encoding: Python's name for the encoding of a text table or a COMTRADE configuration, such
            as ``"cp1251"``. UTF-8, UTF-16, UTF-32 and Windows-1252 are found without it.

    Returns:
        A row for each frame or scan, in rising time. The first column is ``time``, as float seconds
        or stamps in UTC. A channel is in the unit that ends its name: ``bus.1.vm_pu`` in per unit,
        ``va_deg`` in degrees, ``p_mw`` in MW, ``q_mvar`` in Mvar, ``f_hz`` in Hz. A missing reading
        is NaN. ``attrs["notes"]`` lists whatever was assumed, repaired or left out, if anything.

    Raises:
        mlse.Error: The file is unreadable, damaged or ambiguous, or has no channel; or an option
            or the map is invalid. The message names the place and the remedy.
    """
    options = {
        "timezone": timezone,
        "date_order": date_order,
        "repeated_hour": repeated_hour,
        "time_column": time_column,
        "time_unit": time_unit,
        "decimal": decimal,
        "sheet": sheet,
        "encoding": encoding,
    }
    source = Path(path) if isinstance(path, str | PathLike) else _measured(path)
    recording = open_table(source, path_of(channels), options)
    if recording.notes:
        recording.table.attrs["notes"] = recording.notes
    return recording.table


def _measured(network: object) -> pd.DataFrame:
    from mlse.formats.cases.pandapower.measurements import measured_scan

    if not isinstance(network, Mapping) or "std_types" not in network:
        raise ArgumentError(
            f"read_table: path must be a path, not {type(network).__name__}. "
            "A pandapower network will do too."
        )
    scan = measured_scan(network, f"pandapower's '{network.get('name') or 'network'}'")
    scan.table.attrs["notes"] = scan.notes
    return scan.table


def source_of(recording: str | Path | pd.DataFrame) -> Source:
    return recording if isinstance(recording, pd.DataFrame) else Path(recording)


def source_name(source: Source) -> str:
    """What messages call a recording."""
    return "the DataFrame" if isinstance(source, pd.DataFrame) else str(source)


def path_of(name: str | Path | None) -> Path | None:
    return None if name is None else Path(name)


def files_among(arguments: Iterable[object]) -> list[Path]:
    """The arguments that are paths, which no output may replace."""
    return [Path(item) for item in arguments if isinstance(item, str | PathLike)]


def open_recording(source: Source, channels: Path | None, options: Mapping[str, Any]) -> Recording:
    """A recording under its own names or, given a map, as our channels. Errors name the file."""
    check_options_apply(source, options)
    channel_map, settled = map_and_options(channels, options)
    with blaming(source_name(source)):
        recording = _whole(source, settled)
        return channel_map.apply(recording) if channel_map else recording


def open_table(source: Source, channels: Path | None, options: Mapping[str, Any]) -> Recording:
    """A whole recording that must have channels, by its own names or through the map."""
    recording = open_recording(source, channels, options)
    with blaming(source_name(source)):
        check_has_channels(recording.table)
    return recording


def check_options_apply(source: Source, options: Mapping[str, Any]) -> None:
    given = [name for name, value in options.items() if value is not None]
    if given and isinstance(source, pd.DataFrame):
        raise SettingsError(
            f"{given[0]} says how to read a file, and the recording is a DataFrame. Leave it out, "
            "or give the file's path."
        )


def _whole(source: Source, options: ReadOptions) -> Recording:
    if not isinstance(source, pd.DataFrame):
        return read_recording(source, options)
    table = as_table(source)
    others = [name for name in table.columns if name != TIME and not parse_column(name)]
    numbers = [name for name in others if table[name].dtype.kind in "biuf"]
    table = table[[TIME, *table.columns.drop(TIME)]].astype(dict.fromkeys(numbers, float))
    signals = WithChannels(table.columns, paired({name: signal_of(name) for name in numbers}))
    return Recording(table, signals, notes=tuple(source.attrs.get("notes", ())))


def table_parts(
    path: Path, channels: Path | None, options: Mapping[str, Any]
) -> Iterator[Recording]:
    """A recording in pieces, each a checked table of our channels. Errors name the file."""
    for index, part in enumerate(parts_of(path, *map_and_options(channels, options))):
        if index == 0:
            with blaming(path):
                check_has_channels(part.table)
        yield part


def parts_of(
    source: Source, channel_map: ChannelMap | None, options: ReadOptions
) -> Iterator[Recording]:
    """A recording's pieces, under its own names unless there is a map. No note comes twice."""
    said: set[str] = set()
    with blaming(source_name(source)):
        if isinstance(source, Path) and channel_map is None:
            parts = recording_parts(source, options)
        elif isinstance(source, Path) and channel_map and source.is_file():
            parts = channel_map.apply_parts(partial(recording_parts, source, options))
        else:
            # A DataFrame, or a pipe, which cannot be read a second time.
            whole = _whole(source, options)
            parts = iter([channel_map.apply(whole) if channel_map else whole])
        for part in parts:
            notes = tuple(note for note in part.notes if note not in said)
            said.update(notes)
            yield replace(part, notes=notes)


def map_and_options(
    channels: Path | None, options: Mapping[str, Any]
) -> tuple[ChannelMap | None, ReadOptions]:
    """The channel map, and the reading options laid over those of its ``[file]`` table."""
    channel_map = None if channels is None else read_channel_map(channels)
    beneath = channel_map.read_options.model_dump(exclude_unset=True) if channel_map else {}
    given = {name: value for name, value in options.items() if value is not None}
    return channel_map, resolve(ReadOptions, beneath | given, "the reading options")
