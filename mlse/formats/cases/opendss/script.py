"""From a ``.dss`` script to the commands that define its circuit, and to no others.

A script can run programs, load libraries and write files, under names that may be abbreviated or
left out. So no line of it reaches OpenDSS. Each is parsed here, and a new command is written from
the full names of ``vocabulary``, with the values of any file in place of its path.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mlse.core.arrays import Floats
from mlse.core.errors import GridError, listing, suggestion
from mlse.formats.cases.opendss import files
from mlse.formats.cases.opendss import vocabulary as words
from mlse.formats.cases.opendss.vocabulary import completed

_CLOSING = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*(?:(?P<comment>!|//|$)"""
    r"""|(?P<quoted>"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?)"""
    r"""|(?P<bare>(?:[^ \t,=!/]|/(?!/))*))[ \t]*(?P<after>[,=]?)"""
)
_DECIMAL_COMMA = re.compile(r"\s*([-+]?\d+,\d+)(?![^\s,!/])")
_ARRAY_FILES = ("file", "sngfile", "dblfile")
_DEEPEST = 40
_SOURCE = ("vsource", "source")


class Parameter(NamedTuple):
    name: str
    """In lower case, and empty where the value's place says what it is."""
    value: str
    quote: str = ""

    def __str__(self) -> str:
        return f"{self.name}={self.quote}{self.value}{_CLOSING.get(self.quote, '')}"


class Command(NamedTuple):
    text: str
    place: str
    """The file and line that it came from."""


class Script(NamedTuple):
    commands: tuple[Command, ...]
    coordinates: dict[str, tuple[float, float]]
    notes: tuple[str, ...]


def read_script(path: Path) -> Script:
    """The commands that build the circuit of a script and of the files that it redirects to."""
    reader = _Reader(path.parent)
    reader.run(path)
    if refused := [name for name, enabled in reader.unmodelled.items() if enabled]:
        raise GridError(
            f"{path} has {listing(refused)}, which mlse does not model. Remove or disable "
            "each, or write it as a load, a generator or a transformer."
        )
    if not reader.has_circuit:
        raise GridError(f"{path} has no 'New Circuit' line. Give the circuit's master file.")
    passed = [name if n == 1 else f"{name} ({n} times)" for name, n in reader.passed.items()]
    notes = [f"Passed over, as no part of the circuit: {listing(passed, 30)}."] if passed else []
    if reader.repeated:
        notes.append(f"Defined twice, and so edited by the second: {listing(reader.repeated)}.")
    return Script(tuple(reader.commands), reader.coordinates, (*notes, *reader.notes))


def parameters(line: str) -> Iterator[Parameter]:
    """A line's ``name=value`` pairs and lone values, up to its comment."""
    name, at = "", 0
    while (token := _TOKEN.match(line, at)) and token["comment"] is None:
        at, value, quote = token.end(), token["bare"], ""
        if value is None:
            quote = token["quoted"][0]
            value = token["quoted"][1:].removesuffix(_CLOSING[quote])
        if token["after"] == "=" and not name:
            name = value.lower()
        elif name and (number := _DECIMAL_COMMA.match(line, token.start())):
            raise GridError(
                f"OpenDSS reads {name}={number[1]} as two values. Write a decimal point, or a "
                "space after the comma."
            )
        else:
            yield Parameter(name, value, quote)
            name = ""


def _array(name: str, values: Floats) -> Parameter:
    return Parameter(name, " ".join(map(repr, values.tolist())), "[")


def _is_yes(value: str) -> bool:
    return value.lower().startswith(("y", "t"))


@dataclass
class _Reader:
    """The state of OpenDSS's interpreter, as far as the meaning of a line depends on it."""

    folder: Path
    place: str = ""
    reading: list[Path] = field(default_factory=list)
    variables: dict[str, Parameter] = field(default_factory=dict)
    active: tuple[str, str] = ("", "")
    """The class and name of the object that ``~`` goes on with."""
    has_circuit: bool = False
    defined: set[str] = field(default_factory=set)
    repeated: list[str] = field(default_factory=list)
    allows_duplicates: bool = False
    points: dict[tuple[str, str], int] = field(default_factory=dict)
    timed: set[tuple[str, str]] = field(default_factory=set)
    """The load shapes with no fixed interval, whose files start with a column of hours."""
    unmodelled: dict[str, bool] = field(default_factory=dict)
    commands: list[Command] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    passed: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def run(self, path: Path) -> None:
        if path.resolve() in self.reading or len(self.reading) > _DEEPEST:
            raise GridError(f"{path} redirects to itself. Remove the line.")
        lines, commented = files.text_lines(path), False
        self.reading.append(path.resolve())
        self.folder = path.parent
        for number, line in enumerate(lines, 1):
            if commented or line.lstrip().startswith("/*"):
                commented = "*/" not in line
                continue
            place = self.place = f"{path}, line {number}"
            try:
                self._line(re.sub(r"^\s*~", "~ ", line))
            except GridError as error:
                # The innermost file has named the place already.
                if self.place != place:
                    raise
                raise GridError(f"{place}: {error}") from None
        self.reading.pop()

    def _emit(self, *parts: object) -> None:
        self.commands.append(Command(" ".join(map(str, parts)), self.place))

    def _line(self, line: str) -> None:
        given = [self._substituted(parameter) for parameter in parameters(line)]
        if not given or not any(p.name or p.value for p in given):
            return
        first, *rest = given
        if first.name:
            target, _, name = first.name.rpartition(".")
            self._select(target)
            self._define("edit", [first._replace(name=name), *rest])
            return
        command = completed(first.value.lower(), words.COMMANDS)
        if command is None:
            hint = suggestion(first.value.lower(), words.COMMANDS)
            raise GridError(f"'{first.value[:40]}' is not a command of OpenDSS. {hint}")
        if command in words.REWRITING_COMMANDS:
            raise GridError(
                f"'{command}' rewrites the circuit, which mlse does not do. Run the script in "
                "OpenDSS, then 'save circuit', and give the saved master file."
            )
        self._command(command, rest)

    def _substituted(self, parameter: Parameter) -> Parameter:
        name = re.match(r"@[^.^]*", parameter.value)
        if name is None:
            return parameter
        if (held := self.variables.get(name[0].lower())) is None:
            return parameter
        value = held.value + parameter.value[name.end() :]
        return Parameter(parameter.name, value, held.quote or parameter.quote)

    def _command(self, command: str, rest: list[Parameter]) -> None:
        subject = rest[0].value if rest else ""
        match command:
            case "new" | "edit" | "batchedit" | "select" | "enable" | "disable" | "open" | "close":
                if not subject:
                    raise GridError(f"'{command}' names no element. Write it as Class.name.")
                self._select(subject)
                if command == "batchedit" and "." in subject:
                    # In a regular expression, \D is the opposite of \d.
                    self.active = (self.active[0], subject.partition(".")[2])
                self._on_element(command, rest[1:])
            case "?":
                # Asking for a property also makes its element the one that ~ goes on with.
                with suppress(GridError):
                    self._select(subject.rpartition(".")[0])
                self.passed[command] += 1
            case "more" | "m" | "~":
                self._define("edit", rest)
            case "set":
                self._set(rest)
            case "solve":
                self._set(rest)
                self._emit("solve")
            case "calcvoltagebases" | "makebuslist" | "reprocessbuses" | "setloadandgenkv":
                self._emit(command)
            case "setkvbase":
                self._emit(command, *map(self._plain, _named(rest, ("bus", "kvll", "kvln"), "it")))
            case "clear" | "clearall":
                self.has_circuit, self.active = False, ("", "")
                for state in (
                    self.unmodelled,
                    self.coordinates,
                    self.points,
                    self.timed,
                    self.defined,
                ):
                    state.clear()
                self._emit("clear")
            case "redirect" | "compile":
                folder = self.folder
                paths = (files.locate(name, folder) for name in (subject, f"{subject}.dss"))
                found = next((path for path in paths if path and path.is_file()), None)
                self.run(found or files.find(subject, folder))
                self.folder = folder if command == "redirect" else self.folder
            case "cd":
                self._change_folder(subject)
            case "var":
                self.variables |= {p.name: p for p in rest if p.name.startswith("@")}
            case "buscoords" | "latlongcoords":
                self._read_coordinates(subject, swapped=command == "latlongcoords")
            case "setbusxy":
                named = {p.name: p.value for p in _named(rest, ("bus", "x", "y"), command)}
                self._place_bus([named.get(key, "") for key in ("bus", "x", "y")])
            case _:
                self.passed[command] += 1

    def _select(self, target: str) -> None:
        if not target:
            return
        kind, dot, name = target.lower().partition(".")
        if not dot:
            kind, name = self.active[0], kind
        known = ("circuit", *words.PROPERTIES, *words.IDLE_CLASSES, *words.UNMODELLED_CLASSES)
        if kind not in known:
            raise GridError(f"'{target}' is of no class that mlse knows. {suggestion(kind, known)}")
        if not name or '"' in name:
            raise GridError(f"'{target}' is not an element's name. Write it as Class.name.")
        self.active = (kind, name)

    def _on_element(self, command: str, rest: list[Parameter]) -> None:
        kind, name = self.active
        if kind == "circuit":
            self.active = _SOURCE
            if command == "new":
                self.has_circuit = True
                self._emit(f'new "circuit.{name}"')
                self._emit("set maxiterations=200 maxcontroliter=200")
            self._define("edit", rest)
        elif command in ("new", "edit", "batchedit"):
            self._define(command, rest)
        elif command in ("enable", "disable") and kind not in words.PROPERTIES:
            for known in self.unmodelled:
                if known == f"{kind}.{name}" or (name == "*" and known.startswith(f"{kind}.")):
                    self.unmodelled[known] = command == "enable"
        elif command != "select" and kind in words.PROPERTIES:
            # OpenDSS takes the terminal and the conductor by their places, whatever their names.
            if not all(p.value.isdecimal() for p in rest):
                raise GridError(f"'{command}' takes a terminal's number, and then a conductor's.")
            self._emit(command, f'"{kind}.{name}"', *(p.value for p in rest))

    def _define(self, command: str, given: list[Parameter]) -> None:
        kind, name = self.active = _SOURCE if self.active[0] == "circuit" else self.active
        label = f"{kind}.{name}"
        if not kind:
            raise GridError("the line goes on with an element, but there is none before it.")
        if kind in words.IDLE_CLASSES:
            if command == "new":
                self.passed[kind] += 1
        elif kind in words.UNMODELLED_CLASSES:
            if command == "new":
                self.unmodelled[label] = True
            for parameter in given:
                if len(parameter.name) > 1 and "enabled".startswith(parameter.name):
                    pattern = name if command == "batchedit" else f"^{re.escape(name)}$"
                    self._enable_matching(kind, pattern, _is_yes(parameter.value))
        else:
            if command == "new" and label in self.defined:
                if self.allows_duplicates:
                    raise GridError(f"there are two of {label}. Give each a name of its own.")
                command = "edit"
                self.repeated.append(label)
            self.defined.add(label)
            named = _named(given, words.PROPERTIES[kind], label)
            self._emit(command, f'"{label}"', *(p for one in named for p in self._property(one)))

    def _enable_matching(self, kind: str, pattern: str, enabled: bool) -> None:
        for known in self.unmodelled:
            of_kind, _, name = known.partition(".")
            try:
                if of_kind == kind and re.search(pattern, name, re.IGNORECASE):
                    self.unmodelled[known] = enabled
            except re.error as error:
                raise GridError(f"'{pattern}' is not a regular expression: {error}.") from None

    def _property(self, parameter: Parameter) -> list[Parameter]:
        """What OpenDSS is told in place of one property of the active object."""
        name, value, _ = parameter
        if name in words.LIBRARIES and value.lower() != "none":
            raise GridError(
                f"{'.'.join(self.active)} has {name}={value}, a library, which mlse never loads. "
                "Remove it, and choose one of OpenDSS's own models."
            )
        if self.active[0] == "loadshape" and name == "action":
            if value.lower().startswith("n"):
                return [Parameter(name, "normalize")]
            self.passed[f"action={value.lower()}"] += 1
            return []
        if name in (*words.IDLE_PROPERTIES, *words.LIBRARIES):
            self.passed[name] += 1
            return []
        if name in words.FILE_PROPERTIES:
            return self._curve(name, files.find(value, self.folder))
        if name == "npts" and value.strip().isdecimal():
            self.points[self.active] = int(value)
        if name.endswith("interval"):
            is_timed = re.fullmatch(r"\s*0*\.?0*\s*", value)
            (self.timed.add if is_timed else self.timed.discard)(self.active)
        if "=" in value:
            return self._sized({name: self._array_file(parameter)})
        return [self._plain(parameter)]

    def _plain(self, parameter: Parameter) -> Parameter:
        """The parameter, if OpenDSS can only read it as the one value that it is here."""
        if parameter.value.startswith("@"):
            raise GridError(f"{parameter.value} is not defined. Give it a value with 'var'.")
        if "=" in parameter.value or list(parameters(str(parameter))) != [parameter]:
            raise GridError(f"{parameter} is not a value. Check its brackets and quotes.")
        return parameter

    def _array_file(self, parameter: Parameter) -> Floats:
        """The numbers that a value such as ``(file=shape.csv, col=2, header=yes)`` stands for."""
        first, *rest = [*map(self._substituted, parameters(parameter.value))] or [parameter]
        kind = completed(first.name, _ARRAY_FILES)
        if kind is None:
            raise GridError(f"{parameter} is not a value. Check its brackets and quotes.")
        path = files.find(first.value, self.folder)
        if kind != "file":
            return files.binary_columns(path, kind)[:, 0]
        options = {p.name: p.value for p in _named(rest, ("column", "header"), "a file")}
        column = options.get("column", "1")
        if not column.isdecimal() or int(column) < 1:
            raise GridError(f"'{column}' is not a column's number. The first is 1.")
        wanted = range(int(column) - 1, int(column))
        return files.text_columns(path, wanted, _is_yes(options.get("header", "")))[:, 0]

    def _curve(self, kind: str, path: Path) -> list[Parameter]:
        """The arrays that a load shape's or a curve's own file holds."""
        names = ["hour"] * (self.active in self.timed) + ["mult"] + ["qmult"] * (kind[0] == "p")
        if self.active[0] == "xycurve":
            names = ["xarray", "yarray"]
        if kind.endswith("csvfile"):
            values = files.text_columns(path, range(len(names)))
        else:
            values = files.binary_columns(path, kind, len(names))
        return self._sized(dict(zip(names, values.T, strict=True)))

    def _sized(self, arrays: dict[str, Floats]) -> list[Parameter]:
        """Arrays from a file. As in OpenDSS, a short file shortens its curve."""
        if "npts" not in words.PROPERTIES[self.active[0]] or "points" in arrays:
            return [_array(name, values) for name, values in arrays.items()]
        rows = min(map(len, arrays.values()))
        count = self.points[self.active] = min(self.points.get(self.active) or rows, rows)
        return [Parameter("npts", str(count)), *(_array(k, v[:count]) for k, v in arrays.items())]

    def _set(self, given: list[Parameter]) -> None:
        for parameter in given:
            name, value = completed(parameter.name, words.OPTIONS), parameter.value.lower()
            if name in words.CIRCUIT_OPTIONS:
                self._emit("set", self._plain(parameter._replace(name=name)))
            elif name == "controlmode":
                self._emit("set", f"controlmode={'off' if value.startswith('o') else 'static'}")
            elif name == "cktmodel" and value.startswith("p"):
                raise GridError("cktmodel=positive makes it one phase of a balanced circuit.")
            elif (name == "year" and value not in ("0", "1")) or (
                name == "loadmodel" and value.startswith("a")
            ):
                self.notes.append(
                    f"{self.place}: {name}={value} is not applied. Loads are as their own lines "
                    "state them, so OpenDSS's voltages differ."
                )
            elif name == "allowduplicates":
                self.allows_duplicates = _is_yes(value)
            elif name == "datapath":
                self._change_folder(parameter.value)
            elif name in ("object", "element"):
                self._select(value)
            elif name not in ("maxiterations", "maxcontroliter", "tolerance"):
                self.passed[f"set {name or parameter.name or value}"] += 1

    def _change_folder(self, name: str) -> None:
        """Read later files from there. A folder on another computer leaves things as they are."""
        found = files.locate(name, self.folder)
        if found is not None and found.is_dir():
            self.folder = found
        else:
            self.notes.append(f"{self.place}: there is no folder '{name}'.")

    def _read_coordinates(self, name: str, swapped: bool) -> None:
        path = files.locate(name, self.folder)
        if path is None or not path.is_file():
            self.notes.append(f"{self.place}: there is no file '{name}' of coordinates.")
            return
        for line in files.text_lines(path):
            cells = [p.value for p in parameters(line.replace(";", ","))][:3]
            self._place_bus(cells[:1] + cells[:0:-1] if swapped else cells)

    def _place_bus(self, cells: list[str]) -> None:
        try:
            bus, x, y = cells
            self.coordinates[bus.lower()] = (float(x), float(y))
        except ValueError:
            if any(cells):
                self.passed["coordinates that are not numbers"] += 1


def _named(given: list[Parameter], known: tuple[str, ...], owner: str) -> Iterator[Parameter]:
    """The parameters under their full names. One with no name has that after the last one's."""
    at = -1
    for parameter in given:
        if not parameter.name and not parameter.value:
            return
        if parameter.name:
            name = completed(parameter.name, known)
            if name is None:
                hint = suggestion(parameter.name, known)
                raise GridError(f"{owner} has no property '{parameter.name}'. {hint}")
            at = known.index(name)
        elif (at := at + 1) >= len(known):
            raise GridError(f"'{parameter.value}' belongs to no property of {owner}. Remove it.")
        if parameter.value.strip():
            yield parameter._replace(name=known[at])
