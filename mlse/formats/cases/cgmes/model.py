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
from mlse.formats.cases.cgmes.solution import unbalanced_note
from mlse.formats.cases.cgmes.topology import Topology
from mlse.formats.cases.two_ports import with_jumpers_as_links
from mlse.grid.network import Grid
from mlse.grid.substations.layout import StationLayout

_VERSIONS = ("2.4.15", "3.0")
_TITLES = {
    "EQ": "equipment",
    "SSH": "steady state hypothesis",
    "TP": "topology",
    "SV": "state variables",
}


@dataclass(frozen=True)
class Model:
    grid: Grid
    notes: tuple[str, ...]
    documents: Sequence[Document]
    _network: Network
    _source: str

    @property
    def description(self) -> str:
        profiles = ", ".join(_profiles(self.documents))
        return f"CGMES {self.documents[0].version}, with the profiles {profiles}"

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
    _require("EQ", documents, path)
    objects, notes = Objects(documents), []
    if not (terminals := _own(objects.of("Terminal"))):
        raise GridError(f"{path}: its EQ profile has no equipment. Export the model again.")
    # Early exporters write no SSH, and give the terminals' states in TP.
    operated = {terminal.document for terminal in terminals if "connected" in terminal.values}
    if idle := next((each.document for each in terminals if each.document not in operated), None):
        _require("SSH", documents, path)
        raise GridError(f"{idle.place}: no SSH profile is that of this EQ profile. Add its own.")
    if not all(terminal.reference("ConnectivityNode") for terminal in terminals):
        _require("TP", documents, path)
    elif "TP" not in _profiles(documents):
        notes.append("There is no TP profile, so buses are named after busbars and nodes.")
    if "SSH" not in _profiles(documents):
        _require("SV", documents, path)
        notes.append("There is no SSH profile, so the state is that of the TP and SV profiles.")

    if _undefined(objects):
        needed = _absent_models(documents)
        beside = _distinct(boundaries_beside(path, needed))
        named = [each for each in beside if each.model_id in needed]
        if beside and not _undefined(whole := Objects(documents + (named or beside))):
            objects, documents = whole, documents + (named or beside)
            if not named:
                places = listing(each.place for each in beside)
                notes.append(f"It does not name the boundary set that is taken: {places}.")
    if lacking := _undefined(objects):
        _check_idle_boundary(objects, lacking, documents, path)
        notes.append(
            "Its boundary set is not in it or beside it. No power crosses the boundary, so the "
            "points there take their lines' names and voltages."
        )
    network = Network(Topology(objects), path.resolve().name if path.is_dir() else path.stem)
    grid = with_jumpers_as_links(network.grid)
    notes += [*network.notes, *unbalanced_note(grid, network.buses)]
    if objects.overruled:
        names = listing(f"{item.kind} '{item.name}'" for item in objects.overruled)
        notes.append(
            f"The steps of the SV profile are taken, and not the other ones of SSH, for {names}. "
            "If SSH is the later, leave SV out."
        )
    return Model(grid, tuple(notes), documents, network, str(path))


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


def _profiles(documents: Sequence[Document]) -> list[str]:
    return sorted({profile for each in documents for profile in each.profiles})


def _absent_models(documents: Sequence[Document]) -> list[str]:
    """The ids of the files that these depend on, and that are not among them."""
    present = {each.model_id for each in documents}
    return sorted({model for each in documents for model in each.depends_on} - present)


def _require(profile: str, documents: Sequence[Document], path: Path) -> None:
    if profile not in (present := _profiles(documents)):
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
    wanted = _absent_models(documents)
    profiles = BOUNDARY[: 2 if documents[0].version == _VERSIONS[0] else 1]
    absent = [name for name in profiles if all(each.profile != name for each in documents)]
    raise GridError(
        f"{path}: the CGMES model lacks its boundary set ({' and '.join(absent or profiles)}"
        f"{f': {listing(wanted)}' * bool(wanted)}). No file defines "
        f"{listing(dict.fromkeys(lacking.values()), 3)}, which {ends[0]} and others point at. Put "
        "that boundary set in the model's zip archive or folder, or beside it."
    )
