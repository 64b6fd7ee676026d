"""The flags that several commands share."""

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
    typer.Option("--layout", metavar="FILE.toml", help="The substations' nodes and breakers."),
]
Recordings = Annotated[
    list[Path], typer.Argument(metavar="RECORDING...", help="Events recorded at the units.")
]
MachinesFile = Annotated[
    Path, typer.Option("--config", metavar="MACHINES.toml", help="The machines file.")
]
Dataset = Annotated[Path, typer.Argument(metavar="DATASET", help="A dataset's folder.")]


def settings_of(config: Path | None, assignments: list[str] | None) -> dict[str, Any] | Path | None:
    """The file itself where it stands alone, so that messages can name it."""
    from mlse.api.arguments import read_settings
    from mlse.core.settings import merge, parse_assignments

    if not assignments:
        return config
    return merge(read_settings(config), parse_assignments(assignments))


def jobs_of(jobs: int | None, scheduler: str | None) -> int | None:
    if jobs is not None or scheduler is not None:
        return jobs
    from joblib import cpu_count

    # Unlike os.cpu_count, this heeds the affinity mask and a container's quota.
    return int(cpu_count())
