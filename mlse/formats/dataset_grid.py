"""The grid that lies in a dataset's folder, beside its splits."""

from mlse.core.errors import DatasetError
from mlse.formats.cases import read_grid
from mlse.formats.dataset import Dataset
from mlse.grid.network import Grid

GRID_STEM = "grid"


def dataset_grid(dataset: Dataset) -> Grid | None:
    """The grid in ``grid.m``, ``grid.json`` or ``grid.raw``, or None if the dataset has none."""
    names = [GRID_STEM + suffix for suffix in (".m", ".json", ".raw")]
    files = sorted(path for path in dataset.path.iterdir() if path.name.lower() in names)
    if len(files) > 1:
        raise DatasetError(
            f"{dataset.path}: both {files[0].name} and {files[1].name} could be its grid. "
            "Delete or rename one."
        )
    return read_grid(files[0]) if files else None
