"""MATPOWER's case format (Zimmerman, Murillo-Sánchez and Thomas 2011)."""

from collections.abc import Callable, Mapping

import numpy as np

from mlse.core.arrays import Booleans, Complexes, Floats, Integers
from mlse.core.errors import GridError
from mlse.formats.cases.matlab.script import case_fields
from mlse.formats.cases.matlab.statements import ScriptError
from mlse.formats.cases.two_ports import two_ports
from mlse.grid.network import BusKind, Grid


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# In the order in which MATPOWER's idx_ functions return them, which is not the columns' order.
_COLUMNS = {
    "bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "branch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "dcline": _numbered("F_BUS T_BUS BR_STATUS PF PT QF QT"),
}
_CONSTANTS = {
    "idx_bus": _COLUMNS["bus"],
    "idx_brch": _COLUMNS["branch"],
    "idx_gen": _COLUMNS["gen"],
}
_REQUIRED = ("baseMVA", "bus", "gen", "branch")
# Tables of MATPOWER's extensions that hold part of the network.
_UNMODELLED: tuple[str, ...] = (
    "bus3p",
    "busdc",
    "convdc",
    "branchdc",
    "dcbus",
    "dcconv",
    "dcbranch",
)
# pandapower's to_mpc keeps beside the branches what their columns cannot hold.
_UNMODELLED += tuple(f"branch_{part}_asym" for part in "rxgb")
FIELDS = (*_REQUIRED, "dcline", "branch_g", *_UNMODELLED)


def matpower_grid(text: str, name: str, source: str) -> Grid:
    """The grid that a case file describes. ``source`` names the file in messages."""
    try:
        fields = case_fields(text, FIELDS, _CONSTANTS)
    except ScriptError as error:
        raise GridError(f"{source}, line {error.line}: {error}") from None
    return grid_of_fields(fields, name, source)


def grid_of_fields(fields: Mapping[str, Floats], name: str, source: str) -> Grid:
    """The grid of a case's matrices, by their names in ``mpc``."""
    for field in _REQUIRED:
        if field not in fields:
            raise GridError(
                f"{source} sets no mpc.{field}. A MATPOWER case needs baseMVA, bus, gen and branch."
            )
    for field in _UNMODELLED:
        if field in fields and fields[field].size:
            raise GridError(
                f"{source}: mpc.{field} is not modelled. Give the balanced AC network alone."
            )
    base = fields["baseMVA"]
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise GridError(f"{source}: mpc.baseMVA must be one positive number.")
    tables = {key: _Table(source, key, fields.get(key, np.empty((0, 0)))) for key in _COLUMNS}
    conductance = fields.get("branch_g", np.zeros(1)).ravel()
    if "branch_g" in fields and len(conductance) != len(fields["branch"]):
        raise GridError(f"{source}: mpc.branch_g must have one value for each branch.")
    return _grid(name, base.item(), conductance, **tables)


class _Table:
    """One of the case's matrices. Indexing by a column's name gives its finite values."""

    def __init__(self, source: str, field: str, cells: Floats) -> None:
        self.place, self._columns, self._cells = f"{source}: mpc.{field}", _COLUMNS[field], cells

    def __getitem__(self, column: str) -> Floats:
        number = self._columns[column]
        if not self._cells.size:
            return np.empty(0)
        if number > self._cells.shape[1]:
            raise GridError(
                f"{self.place} has {self._cells.shape[1]} columns, and so lacks {column}, "
                f"which is column {number}. Add it."
            )
        values = self._cells[:, number - 1]
        self.refuse(~np.isfinite(values), lambda row: f"{column} is {values[row]}. Give a number.")
        return values

    def optional(self, column: str) -> Floats:
        """A column's values, unchecked; all NaN if the table has too few columns."""
        number, (rows, columns) = self._columns[column], self._cells.shape
        return self._cells[:, number - 1] if number <= columns else np.full(rows, np.nan)

    def complexes(self, real: str, imaginary: str) -> Complexes:
        return np.asarray(self[real] + 1j * self[imaginary], dtype=np.complex128)

    def refuse(self, faulty: Booleans, reason: Callable[[int], str]) -> None:
        """Raise ``GridError`` for the first row marked in ``faulty``, if there is one."""
        if faulty.any():
            row = int(faulty.argmax())
            raise GridError(f"{self.place}, row {row + 1}: {reason(row)}")

    def buses(self, column: str, numbers: Floats) -> Integers:
        """The position among ``numbers`` of the bus that each row names."""
        named, order = self[column], np.argsort(numbers)
        found: Integers = order[np.searchsorted(numbers[order], named).clip(max=len(numbers) - 1)]
        self.refuse(
            numbers[found] != named,
            lambda row: f"bus {named[row]:.15g} is not in mpc.bus. Add it, or correct {column}.",
        )
        return found


def _grid(
    name: str,
    base: float,
    conductance: Floats,
    bus: _Table,
    gen: _Table,
    branch: _Table,
    dcline: _Table,
) -> Grid:
    numbers = _bus_numbers(bus)
    types = bus["BUS_TYPE"]
    bus.refuse(
        ~np.isin(types, list(BusKind)), lambda row: f"BUS_TYPE is {types[row]:g}. Use 1, 2, 3 or 4."
    )
    load = bus.complexes("PD", "QD") / base
    injects = (load != 0) | (types == BusKind.SLACK)

    at, running = gen.buses("GEN_BUS", numbers), gen["GEN_STATUS"] > 0
    injects[at] = True
    generation = np.zeros_like(load)
    np.add.at(generation, at[running], gen.complexes("PG", "QG")[running] / base)
    idle = (types == BusKind.GENERATOR) & ~np.isin(np.arange(len(numbers)), at[running])
    kind = np.where(idle, BusKind.LOAD, types).astype(np.int64)
    holding = running & np.isin(kind[at], [BusKind.GENERATOR, BusKind.SLACK])
    gen.refuse(
        holding & (gen["VG"] <= 0), lambda _: "VG is not positive. Give the set-point in pu."
    )
    vm_pu = np.where(bus["VM"] > 0, bus["VM"], 1.0)
    # Where the generators of one bus disagree, MATPOWER too takes the last.
    vm_pu[at[holding]] = gen["VG"][holding]

    flowing = dcline["BR_STATUS"] > 0
    for column, injection in (
        ("F_BUS", -dcline["PF"] + 1j * dcline["QF"]),
        ("T_BUS", dcline["PT"] + 1j * dcline["QT"]),
    ):
        terminals = dcline.buses(column, numbers)
        injects[terminals] = True
        np.add.at(generation, terminals[flowing], injection[flowing] / base)

    status, shift_deg = branch["BR_STATUS"], branch["SHIFT"]
    branch.refuse(
        ~np.isin(status, [0, 1]), lambda row: f"BR_STATUS is {status[row]:g}. Use 1 or 0."
    )
    branch.refuse(branch["TAP"] < 0, lambda _: "TAP is negative. Give the ratio, or 0 for a line.")
    impedance, charging = branch.complexes("BR_R", "BR_X"), (conductance + 1j * branch["BR_B"]) / 2
    ratio = np.where(branch["TAP"] == 0, 1.0, branch["TAP"]) * np.exp(1j * np.radians(shift_deg))
    is_link = (status == 1) & (impedance == 0)
    branch.refuse(
        is_link & (ratio != 1),
        lambda _: "this branch has a tap or a shift but no impedance. Give it its reactance.",
    )
    return Grid(
        name=name,
        base_mva=base,
        bus_ids=tuple(str(int(number)) for number in numbers),
        kind=kind,
        base_kv=bus["BASE_KV"],
        shunt=bus.complexes("GS", "BS") / base,
        load=load,
        generation=generation,
        injects=injects,
        vm_pu=vm_pu,
        va_deg=bus["VA"],
        branch_ids=tuple(str(row + 1) for row in range(len(status))),
        from_bus=branch.buses("F_BUS", numbers),
        to_bus=branch.buses("T_BUS", numbers),
        in_service=status == 1,
        admittance=two_ports(impedance, charging, charging, ratio),
        is_link=is_link,
        shift_deg=shift_deg,
        vm_min_pu=bus.optional("VMIN").clip(min=0),
        vm_max_pu=bus.optional("VMAX"),
    )


def _bus_numbers(bus: _Table) -> Floats:
    numbers = bus["BUS_I"]
    if not len(numbers):
        raise GridError(f"{bus.place} is empty. A grid needs at least one bus.")
    bus.refuse(
        (numbers < 0) | (numbers % 1 != 0),
        lambda row: f"{numbers[row]:g} is no bus number. Use a positive whole number.",
    )
    repeated = np.ones(len(numbers), dtype=np.bool_)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    bus.refuse(repeated, lambda row: f"bus {numbers[row]:.0f} is listed twice. Renumber one.")
    return numbers
