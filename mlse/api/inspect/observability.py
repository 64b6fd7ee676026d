"""What a table's meters determine, and which meters to add."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from mlse.api.arguments import GridSource, SettingsSource, case_files
from mlse.api.inspect.survey import Survey, survey
from mlse.api.read import ReadingKeywords, files_among, open_table, path_of, source_name, source_of
from mlse.core.arguments import checked
from mlse.core.display import facts_html
from mlse.core.errors import SettingsError
from mlse.formats.cases import read_case_file, read_grid
from mlse.formats.channel_tables import blaming
from mlse.formats.outputs import atomic_file, check_output_file
from mlse.grid.feeders.sites import sites_of

FORMAT_VERSION = 1
_USUAL_ADDITIONS = 5


@dataclass(frozen=True, repr=False)
class Observability:
    """What each set of meters determines, and one scan in full, by the numerical method."""

    _grid: str
    _bus_ids: tuple[str, ...]
    _survey: Survey
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        missing = len(self._survey.numerical.unobservable)
        return f"<Observability of {self._grid}: {missing} unobservable buses in scan {self.scan}>"

    def _repr_html_(self) -> str:
        found = self._survey
        facts = {
            "scan": self.scan,
            "unobservable buses": found.numerical.unobservable or "none",
            "critical measurements": self.critical or "none",
            "add SCADA meters": self.add_scada,
            "or PMUs at buses": self.add_pmus,
            "notes": " ".join(self.notes),
        }
        return facts_html(f"Observability of {self._grid}", facts, self.patterns)

    @property
    def patterns(self) -> pd.DataFrame:
        """A row for each set of meters, the worst first, with its counts and its ``scans``."""
        return pd.DataFrame(map(asdict, self._survey.patterns))

    @property
    def scan(self) -> int:
        """The row, counted from 1, that the members below describe."""
        return self._survey.scan

    @property
    def buses(self) -> pd.DataFrame:
        """Each bus in service, with its ``island``, from 1, and what of it is determined.

        A multiphase grid has a row for each node, such as ``671.a``.
        """
        found = self._survey.numerical
        islands = {bus: n for n, island in enumerate(found.islands, 1) for bus in island}
        ids = pd.Index([bus for bus in self._bus_ids if bus in islands], name="bus")
        columns = {
            "island": [islands[bus] for bus in ids],
            "observable": ~ids.isin(found.unobservable),
            "angle": ~ids.isin(found.no_angle),
            "magnitude": ~ids.isin(found.no_magnitude),
            "zero_injection": ids.isin(self._survey.zero_injections),
        }
        return pd.DataFrame(columns, index=ids)

    @property
    def critical(self) -> list[str]:
        """The measurements whose errors cannot be detected."""
        return list(self._survey.numerical.critical)

    @property
    def add_scada(self) -> list[str]:
        """Channels that would make every bus observable."""
        return list(self._survey.add_scada)

    @property
    def add_pmus(self) -> list[str]:
        """Buses at which PMUs would do the same."""
        return list(self._survey.add_pmus)


@dataclass(frozen=True, repr=False)
class MeterRanking:
    """The meters that would most reduce a model's uncertainty."""

    readings: int
    """The number of measurements that there are now."""
    std_pu: float
    """The root mean square of the magnitudes' standard deviations with those."""
    _added: tuple[tuple[tuple[str, ...], float], ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Ranking of {len(self._added)} meters to add to {self.readings} readings>"

    def _repr_html_(self) -> str:
        facts = {"readings": self.readings, "std_pu": self.std_pu, "notes": " ".join(self.notes)}
        return facts_html("Meters to add, the best first", facts, self.meters)

    @property
    def meters(self) -> pd.DataFrame:
        """Each meter's ``channels``, and ``std_pu`` with it and those before it."""
        return pd.DataFrame(list(self._added), columns=["channels", "std_pu"])


@checked
def observability(
    table: str | Path | pd.DataFrame | None = None,
    grid: GridSource = None,
    *,
    model: str | Path | None = None,
    add: int | None = None,
    scan: int | None = None,
    out: str | Path | None = None,
    settings: SettingsSource = None,
    channels: str | Path | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Observability | MeterRanking:
    """Find what the meters determine and which to add, as ``mlse observability`` does.

    Args:
        table: The scans, as a DataFrame or a file's path. With ``model`` it is optional.
        grid: Anything that ``read_grid`` takes.
        model: In place of ``grid``, the path of a model of ``learned-prior``, to rank new meters.
        add: How many meters to rank, 5 by default.
        scan: One row, counted from 1. The default is the least observable, or with ``model``
            the meters that most scans have.
        out: A ``.json`` file for every list in full.
        settings: Those of ``wls``, such as ``{"zero_injections": "none"}``.
        channels, reading: A channel map and the reading options, as for ``read_table``.

    Returns:
        With ``grid``: the ``patterns`` of meters, and one scan's ``buses``, ``critical``
        measurements, ``add_scada`` and ``add_pmus``. With ``model``: the ranked ``meters``, with
        standard deviations in per unit. Both have ``notes``.
    """
    source, map_path = None if table is None else source_of(table), path_of(channels)
    check_json(path_of(out), grid, [source, settings, model, map_path])
    check_question(source is not None, grid, model, add, scan, settings)
    recording = None if source is None else open_table(source, map_path, reading)
    scans, notes = (recording.table, recording.notes) if recording else (None, ())
    if case_files(grid):
        case = read_case_file(grid)
        grid, notes = case.grid, (*notes, *(f"{grid}: {note}" for note in case.notes))
    with blaming(str(model) if source is None else source_name(source)):
        return examine(scans, grid, path_of(model), add, scan, settings, path_of(out), notes)


def check_json(out: Path | None, grid: GridSource, inputs: Sequence[object]) -> None:
    if out is not None:
        check_output_file(out, (".json",), [*case_files(grid), *files_among(inputs)])


def check_question(
    has_table: bool,
    grid: GridSource,
    model: str | Path | None,
    add: int | None,
    scan: int | None,
    settings: object,
) -> None:
    """Refuse arguments that ask neither for an analysis nor for a ranking."""
    if model is None:
        if add is not None:
            raise SettingsError("--add needs --model, a model of learned-prior.")
        if not has_table or grid is None:
            raise SettingsError(
                "Give a TABLE of scans and --grid CASE, or --model MODEL. "
                "In Python, they are table, grid and model."
            )
    elif grid is not None or settings:
        raise SettingsError("A model has its own grid and settings. Leave them out.")
    elif not has_table and scan is not None:
        raise SettingsError("--scan needs a TABLE.")
    elif add is not None and add < 1:
        raise SettingsError(f"add must be 1 or more (got {add}).")


def examine(
    scans: pd.DataFrame | None,
    grid: GridSource,
    model: Path | None,
    add: int | None,
    scan: int | None,
    settings: SettingsSource,
    out: Path | None,
    notes: tuple[str, ...] = (),
) -> Observability | MeterRanking:
    """Answer a question that ``check_question`` has passed, and write any JSON file."""
    scan = None if scan is None else int(scan)
    if model is not None:
        # An analysis does not wait for the models' code.
        from mlse.api.inspect.meter_placement import rank_meters

        readings, (now, *added) = rank_meters(model, scans, scan, add or _USUAL_ADDITIONS)
        ranked = [meter._asdict() for meter in added]
        _write({"readings": readings, "std_pu": now.std_pu, "add": ranked}, out)
        return MeterRanking(readings, now.std_pu, tuple(added), notes)
    assert scans is not None
    network = read_grid(grid)
    found = survey(scans, network, settings, scan)
    content = {name: value for name, value in asdict(found).items() if name != "by_node"}
    _write({"grid": network.name} | content, out)
    if found.numerical != found.topological:
        notes += ("The topological method disagrees. The file that out names has both results.",)
    if not found.verified:
        notes += ("With the added meters, one of the methods still finds a bus unobservable.",)
    sites = sites_of(network)
    labels = tuple(map(sites.label, range(len(sites.buses))))
    return Observability(network.name, labels, found, notes)


def survey_of(result: Observability) -> Survey:
    """Both methods' findings in full."""
    return result._survey


def _write(content: dict[str, Any], out: Path | None) -> None:
    if out is not None:
        with atomic_file(out) as draft:
            whole = {"format_version": FORMAT_VERSION} | content
            draft.write_text(json.dumps(whole, indent=1) + "\n", "utf-8")
