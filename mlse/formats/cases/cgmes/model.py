"""A CGMES model, with its boundary set, as a grid and a substation layout."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mlse.core.errors import GridError, listing, located
from mlse.formats.cases.cgmes.documents import (
    BOUNDARY,
    Document,
    boundaries_beside,
    model_documents,
)
from mlse.formats.cases.cgmes.layout import Stations
from mlse.formats.cases.cgmes.network import Network
from mlse.formats.cases.cgmes.objects import Object, Objects
from mlse.formats.cases.cgmes.topology import Topology
from mlse.formats.cases.two_ports import with_jumpers_as_links
from mlse.grid.network import Grid
from mlse.grid.substations.layout import StationLayout

_VERSIONS = ("2.4.15", "3.0")
_TITLES = {"EQ": "equipment", "SSH": "steady state hypothesis", "TP": "topology"}


@dataclass(frozen=True)
class Model:
    grid: Grid
    notes: tuple[str, ...]
    documents: Sequence[Document]
    _network: Network
    _source: str

    @property
    def description(self) -> str:
        profiles = sorted({document.profile for document in self.documents})
        return f"CGMES {self.documents[0].version}, with the profiles {', '.join(profiles)}"

    def layout(self) -> StationLayout:
        with located(self._source, GridError):
            return Stations(self._network).layout()

    def legend(self) -> dict[str, list[str]]:
        """By heading, a line for each id with the mRIDs that it stands for."""
        network, stations = self._network, Stations(self._network)
        buses = {
            bus.id: " ".join(each.mrid for each in bus.named_after) or bus.nodes[0]
            for bus in network.buses
        }
        others: dict[str, dict[str, Object]] = {
            "branch": {branch.id: branch.item for branch in network.branches},
            "shunt": network.shunt_ids,
            "node": stations.nodes,
            "breaker": stations.breakers,
        }
        tables = {"bus": buses} | {
            noun: {label: item.mrid for label, item in items.items()}
            for noun, items in others.items()
        }
        return {
            f"{noun} mRIDs": [f"{label:{width}}  {mrid}" for label, mrid in table.items()]
            for noun, table in tables.items()
            if (width := max(map(len, table), default=0))
        }


def read_cgmes(path: Path) -> Model:
    """The model in a zip archive or a folder. Its boundary set may lie beside that."""
    found = model_documents(path)
    documents = _distinct([each for each in found if each.profile])
    if other := next((each for each in found if each.version not in _VERSIONS), None):
        raise GridError(
            f"{other.place} is {other.version}. Export the model as CGMES {' or '.join(_VERSIONS)}."
        )
    for profile in ("EQ", "SSH"):
        _require(profile, documents, path)
    objects, notes = Objects(documents), []
    if not (terminals := objects.of("Terminal")):
        raise GridError(f"{path}: its EQ profile has no equipment. Export the model again.")
    if not all(terminal.reference("ConnectivityNode") for terminal in _own(terminals)):
        _require("TP", documents, path)
    elif not any(each.profile == "TP" for each in documents):
        notes.append("There is no TP profile, so buses are named after busbars and nodes.")
    if not any("connected" in terminal.values for terminal in terminals):
        raise GridError(
            f"{path}: its SSH profile is not that of its EQ profile. Add the right one."
        )

    if _undefined(objects):
        beside = _distinct(boundaries_beside(path))
        needed = {model for each in documents for model in each.depends_on}
        beside = [each for each in beside if each.model_id in needed] or beside
        if beside and not _undefined(whole := Objects(documents + beside)):
            objects, documents = whole, documents + beside
    if lacking := _undefined(objects):
        _check_idle_boundary(objects, lacking, documents, path)
        notes.append(
            "Its boundary set is not in it or beside it. No power crosses the boundary, so the "
            "points there take their lines' names and voltages."
        )
    network = Network(Topology(objects), path.resolve().name if path.is_dir() else path.stem)
    grid = with_jumpers_as_links(network.grid)
    return Model(grid, (*notes, *network.notes), documents, network, str(path))


def packed_model(path: Path) -> bytes:
    """A zip archive of the profiles that are read, with the boundary set inside."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for number, each in enumerate(read_cgmes(path).documents, 1):
            member = zipfile.ZipInfo(f"{number}_{each.profile}.xml")
            archive.writestr(member, each.data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _distinct(documents: list[Document]) -> list[Document]:
    """Without copies, as where an archive lies beside its own files."""
    return list({each.data: each for each in documents}.values())


def _own(items: list[Object]) -> list[Object]:
    return [item for item in items if item.document.profile not in BOUNDARY]


def _require(profile: str, documents: Sequence[Document], path: Path) -> None:
    if profile not in (present := sorted({each.profile for each in documents})):
        raise GridError(
            f"{path}: the CGMES model lacks its {profile} profile ({_TITLES[profile]}). It has "
            f"{listing(present) or 'no profile that is read'}. Give a zip archive or a folder that "
            "holds the EQ, SSH and TP files together."
        )


def _undefined(objects: Objects) -> dict[Object, str]:
    """The objects that point at a node or a base voltage that no file defines, with its key."""
    lacking = {}
    for item in _own(list(objects.by_key.values())):
        node = "ConnectivityNode" if item.reference("ConnectivityNode") else "TopologicalNode"
        for name in (node, "BaseVoltage") if item.kind == "Terminal" else ("BaseVoltage",):
            if (key := item.reference(name)) and key not in objects.by_key:
                lacking[item] = key
    return lacking


def _check_idle_boundary(
    objects: Objects, lacking: dict[Object, str], documents: Sequence[Document], path: Path
) -> None:
    """Refuse a model with no boundary set, unless that would only name the ends of idle lines."""
    ends = [objects.target(item, "ConductingEquipment") or item for item in lacking]
    stand_ins = [item for item in ends if item.kind == "EquivalentInjection"]
    is_idle = stand_ins and not any(item.complex("p", "q") for item in stand_ins)
    if is_idle and all(item.kind in ("EquivalentInjection", "ACLineSegment") for item in ends):
        return
    present = {each.model_id for each in documents}
    wanted = sorted({model for each in documents for model in each.depends_on} - present)
    profiles = BOUNDARY[: 2 if documents[0].version == _VERSIONS[0] else 1]
    absent = [name for name in profiles if all(each.profile != name for each in documents)]
    raise GridError(
        f"{path}: the CGMES model lacks its boundary set ({' and '.join(absent or profiles)}"
        f"{f': {listing(wanted)}' * bool(wanted)}). No file defines "
        f"{listing(dict.fromkeys(lacking.values()), 3)}, which {ends[0]} and others point at. Put "
        "that boundary set in the model's zip archive or folder, or beside it."
    )
