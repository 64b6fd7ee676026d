"""What a user can say to settle a file that could be read in two ways."""

from typing import Literal

from mlse.core.settings import Settings


class ReadOptions(Settings):
    """Each is a flag of the commands, a keyword of ``read_table`` and a key of a map's [file]."""

    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    repeated_hour: Literal["first", "second"] | None = None
    time_column: str | None = None
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: str | None = None
