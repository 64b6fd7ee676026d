"""A case with some of its branches corrected, in its own format and with its own ids.

A MATPOWER case keeps its text, and gains assignments at the end. In a pandapower file only the
cells that differ are changed. A PSS/E case has no writer.
"""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mlse.core.errors import GridError, OutputError
from mlse.formats.cases.reading import READERS, case_text, read_case_file
from mlse.grid.network import Grid

_MATPOWER_COLUMNS = {"r_pu": (3,), "x_pu": (4,), "z_pu": (3, 4), "ratio_pu": (9,), "closed": (11,)}
_PANDAPOWER_COLUMNS = {
    "line": (("r_ohm_per_km",), ("x_ohm_per_km",)),
    "impedance": (("rft_pu", "rtf_pu"), ("xft_pu", "xtf_pu")),
    "switch": (("z_ohm",), ("z_ohm",)),
}


class Correction(NamedTuple):
    branch_id: str
    quantity: str
    """``closed``, ``tap``, ``ratio_pu``, ``r_pu``, ``x_pu`` or ``z_pu``."""
    usual: float
    """The case's own value, which is needed for a ratio or an impedance."""
    value: float


def writable_suffix(case: str) -> str:
    """The suffix of the corrected copy of a case. Raises OutputError if none can be written."""
    if (suffix := read_case_file(case).suffix) not in _WRITERS:
        raise OutputError(
            f"{case} is {READERS[suffix].noun}, which mlse does not write. Leave out the corrected "
            "case, and enter the findings in the program that keeps it."
        )
    return suffix


def corrected_text(case: str, corrections: Sequence[Correction]) -> str:
    """The text of the case file or built-in case, with the corrections."""
    suffix, grid = writable_suffix(case), read_case_file(case).grid
    text = _WRITERS[suffix](case_text(case), grid, corrections)
    try:
        READERS[suffix].read(text, grid.name, "the corrected case")
    except GridError as error:
        raise OutputError(f"{case} cannot be corrected: {error}") from None
    return text


def _matpower(text: str, grid: Grid, corrections: Sequence[Correction]) -> str:
    lines = []
    for branch, quantity, usual, value in corrections:
        for column in _MATPOWER_COLUMNS[quantity]:
            # By a factor, since the case's own statements may have converted it from ohms.
            cell = f"mpc.branch({branch}, {column})"
            new = f"{cell} * {value / usual:.9g}" if column < 5 else f"{value:.9g}"
            lines.append(f"{cell} = {new};  % {quantity}\n")
    if not lines:
        return text
    # They go before whatever closes the case's function, or opens a later one.
    first = re.search(r"^\s*mpc\.branch\s*=", text, re.MULTILINE)
    closing = re.compile(r"^(?:function\b|return\b|end(?:function)?\s*;?\s*\Z)", re.MULTILINE)
    found = closing.search(text, first.end() if first else 0)
    opens_block = re.search(r"^(?:if|for|while)\b", text, re.MULTILINE)
    at = found.start() if found and not (found[0].startswith("end") and opens_block) else len(text)
    return f"{text[:at].rstrip()}\n\n%% Corrections by mlse audit\n{''.join(lines)}{text[at:]}"


class _Tables:
    """The tables in the text of ``pandapower.to_json``, each parsed when it is first needed."""

    def __init__(self, text: str) -> None:
        self._document, self._parsed = json.loads(text), dict[str, Any]()
        if isinstance(self._document["_object"], str):
            self._document["_object"] = json.loads(self._document["_object"])

    def cell(self, kind: str, label: str, column: str, change: Callable[[Any], Any]) -> Any:
        """Change one cell, and return what it held."""
        if kind not in self._parsed:
            content = self._document["_object"][kind]["_object"]
            self._parsed[kind] = json.loads(content) if isinstance(content, str) else content
        table = self._parsed[kind]
        if "data" not in table or column not in table["columns"]:
            raise OutputError(f"The case's table '{kind}' has no column '{column}' to correct.")
        row = table["data"][[str(index) for index in table["index"]].index(label)]
        before = row[place := table["columns"].index(column)]
        row[place] = change(before)
        return before

    def put(self, kind: str, label: str, column: str, value: float | bool) -> None:
        self.cell(kind, label, column, lambda _: value)

    def scale(self, kind: str, label: str, column: str, factor: float) -> Any:
        return self.cell(kind, label, column, lambda before: before * factor)

    def text(self) -> str:
        for kind, table in self._parsed.items():
            self._document["_object"][kind]["_object"] = json.dumps(table)
        return json.dumps(self._document, indent=2)


def _pandapower(text: str, grid: Grid, corrections: Sequence[Correction]) -> str:
    tables, controls = _Tables(text), grid.operable
    for branch, quantity, usual, value in corrections:
        kind, _, label = branch.partition("-")
        if kind == "trafo3w":
            if quantity != "tap":
                raise OutputError(
                    f"{branch} is one winding of three, of which mlse corrects only the tap. Leave "
                    "out the corrected case, and enter the findings in pandapower."
                )
            tables.put(kind, label.rpartition("-")[0], "tap_pos", value)
        elif quantity == "closed":
            own = controls.switch_branches == grid.branch_ids.index(branch)
            switches = [name for name, on in zip(controls.switch_ids, own, strict=True) if on]
            for switch in switches:
                tables.put("switch", switch, "closed", bool(value))
            if kind != "switch" and (value or len(switches) < 2):
                tables.put(kind, label, "in_service", bool(value))
        elif quantity == "tap":
            tables.put(kind, label, "tap_pos", value)
        elif quantity == "ratio_pu" and kind == "trafo":
            tables.scale(kind, label, "vn_hv_kv", value / usual)
        elif quantity == "ratio_pu":
            raise OutputError(f"{branch} is no transformer in the case, so it can take no ratio.")
        else:
            r, x = (value / usual if quantity in (own, "z_pu") else 1.0 for own in ("r_pu", "x_pu"))
            _scale_impedance(tables, kind, label, r, x)
    return tables.text()


def _scale_impedance(tables: _Tables, kind: str, label: str, r: float, x: float) -> None:
    if kind == "trafo":
        resistive = tables.scale(kind, label, "vkr_percent", r)

        def whole(before: float) -> float:
            return float(((before**2 - resistive**2) * x**2 + (resistive * r) ** 2) ** 0.5)

        tables.cell(kind, label, "vk_percent", whole)
        return
    of_r, of_x = _PANDAPOWER_COLUMNS[kind]
    factors = dict.fromkeys(of_r, r) | dict.fromkeys(of_x if x != 1.0 else (), x)
    for column, factor in factors.items():
        tables.scale(kind, label, column, factor)


_WRITERS = {".m": _matpower, ".json": _pandapower}
