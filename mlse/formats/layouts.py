"""A substation layout as TOML, or from a CGMES model."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import BeforeValidator, Field

from mlse.core.errors import GridError, located
from mlse.core.settings import Settings, resolve
from mlse.formats.cases.cgmes.documents import is_cgmes
from mlse.formats.toml import read_toml
from mlse.formats.versions import check_version
from mlse.grid.substations.layout import StationLayout, Substation

FORMAT_VERSION = 1
DATASET_FILE = "layout.toml"

_Name = Annotated[str, BeforeValidator(lambda name: str(name) if type(name) is int else name)]


class _Substation(Settings):
    nodes: tuple[_Name, ...]
    breakers: dict[str, tuple[_Name, _Name]] = Field(default_factory=dict)
    bus: _Name | None = None
    branches: dict[str, _Name] = Field(default_factory=dict)
    load: _Name | None = None
    generator: _Name | None = None
    shunt: _Name | None = None
    injections: tuple[_Name, ...] = ()


class _File(Settings):
    format_version: int = FORMAT_VERSION
    substation: dict[str, _Substation]


def read_layout(source: StationLayout | str | Path, for_grid: bool = True) -> StationLayout:
    """The layout in a TOML file or a CGMES model. A ``StationLayout`` is returned as it is.

    With ``for_grid``, a CGMES model's substations are the buses of its grid.
    """
    if isinstance(source, StationLayout):
        return source
    if not isinstance(source, str | Path):
        raise GridError(f"A layout is the path of a TOML file, not {type(source).__name__}.")
    if is_cgmes(Path(source)) or Path(source).suffix.lower() == ".zip":
        from mlse.formats.cases.cgmes.model import read_cgmes

        return read_cgmes(Path(source)).layout(for_grid)
    values = read_toml(Path(source))
    check_version(values.get("format_version", 1), FORMAT_VERSION, source, "format", GridError)
    tables = resolve(_File, values, str(source)).substation
    with located(str(source), GridError):
        return StationLayout(tuple(Substation(name, **dict(t)) for name, t in tables.items()))


def layout_text(layout: StationLayout) -> str:
    """The TOML that ``read_layout`` reads back as this layout."""
    tables: dict[str, Any] = {
        each.name: {key: value for key, value in asdict(each).items() if value and key != "name"}
        for each in layout.substations
    }
    return tomli_w.dumps({"substation": tables})
