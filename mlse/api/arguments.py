"""The arguments that the public functions share."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlse.core.errors import DatasetError, OutputError, SettingsError
from mlse.formats.dataset import Dataset, is_split
from mlse.formats.toml import read_toml
from mlse.parallel.jobs import Cluster, Jobs

if TYPE_CHECKING:
    from mlse.grid.network import Grid
    from mlse.grid.substations.layout import StationLayout

SettingsSource = Mapping[str, Any] | str | Path | None
"""Settings, or the TOML file that holds them."""

GridSource = Any
"""A Grid, a built-in name, a path or a pandapower network."""

LayoutSource = Any
"""The path of a substation layout, or one that has been read."""

MOST_SEED = 2**32 - 1


@dataclass(frozen=True)
class Network:
    """A method's grid and layout: the caller's, or else the dataset's. Each is read on demand."""

    method: str
    grid_source: GridSource = None
    layout_source: LayoutSource = None
    dataset: Dataset | None = None

    @property
    def grid(self) -> "Grid":
        # A generator model loads without the cost of the case readers.
        from mlse.formats.cases import read_grid
        from mlse.formats.stored_grid import GRID_FILES, dataset_grid

        if self.grid_source is not None:
            return read_grid(self.grid_source)
        name, dataset = self.method, self.dataset
        remedy = "Give a case file or a built-in name with --grid (in Python, as grid)"
        if dataset is None:
            raise SettingsError(f"{name} needs a grid. {remedy}. 'mlse list' shows the names.")
        if (own := dataset_grid(dataset)) is None:
            remedy += f", or put the case in the dataset's folder as {' or '.join(GRID_FILES)}"
            if dataset.in_memory:
                remedy = "Give it one with mlse.read_dataset(tables, grid=...)"
            raise DatasetError(
                f"{dataset.path}: {name} needs a grid, and this dataset has none. {remedy}."
            )
        return own

    @property
    def layout(self) -> "StationLayout":
        from mlse.formats.layouts import DATASET_FILE, read_layout
        from mlse.formats.stored_grid import dataset_layout

        if self.layout_source is not None:
            return read_layout(self.layout_source)
        if self.dataset is not None and (own := dataset_layout(self.dataset)) is not None:
            return own
        has_folder = self.dataset is not None and not self.dataset.in_memory
        beside = f", or put it in the dataset's folder as {DATASET_FILE}" * has_folder
        raise SettingsError(
            f"{self.method} needs the substations' layout. Give its TOML file or a CGMES model "
            f"with --layout (in Python, as layout){beside}."
        )


def read_settings(settings: SettingsSource) -> dict[str, Any]:
    if isinstance(settings, str | PathLike):
        return read_toml(Path(settings))
    if settings is not None and not isinstance(settings, Mapping):
        raise SettingsError(
            f"settings must be a mapping or a TOML file's path, not {type(settings).__name__}."
        )
    return dict(settings or {})


def settings_source(method: str, settings: SettingsSource) -> str:
    """The name by which error messages refer to a method's settings."""
    file = f" ({settings})" if isinstance(settings, str | PathLike) else ""
    return f"Settings of {method}{file}"


def case_files(grid: GridSource) -> list[Path]:
    """The file that ``grid`` may name, which no output may replace."""
    return [Path(grid)] if isinstance(grid, str | PathLike) else []


def checked_out(out: str | Path) -> Path:
    if not isinstance(out, str | PathLike):
        raise SettingsError(f"out must be a folder's path, not {type(out).__name__}.")
    return Path(out)


def checked_seed(seed: int) -> int:
    if not isinstance(seed, Integral) or not 0 <= seed <= MOST_SEED:
        raise SettingsError(f"seed must be a whole number from 0 to {MOST_SEED} (got {seed!r}).")
    return int(seed)


def checked_jobs(jobs: int | None, scheduler: str | None) -> Jobs:
    if scheduler is not None:
        if jobs is not None:
            raise SettingsError(
                "Give jobs or a scheduler, not both. A cluster runs a task on each thread."
            )
        return Cluster(scheduler)
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise SettingsError(f"jobs must be a whole number, 1 or more (got {jobs!r}).")
    return int(jobs or 1)


def job_keywords(jobs: Jobs) -> dict[str, Any]:
    """``jobs`` as the keywords with which one public function calls another."""
    return {"scheduler": jobs.address} if isinstance(jobs, Cluster) else {"jobs": jobs}


def check_apart(out: Path, dataset: Dataset) -> None:
    """Refuse a folder that would afterwards be read as one of the dataset's splits."""
    folder, root = out.resolve(), dataset.path.resolve()
    top = folder.relative_to(root).parts[:1] if folder.is_relative_to(root) else ()
    if top and is_split(top[0]) and not dataset.in_memory:
        raise OutputError(
            f"{out}: this would be taken for a split of the dataset. Choose a folder outside it."
        )
