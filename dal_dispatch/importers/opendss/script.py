"""Runs an OpenDSS script without trusting it.

OpenDSS never sees the script's text. Each line is split here, its abbreviations and variables are
resolved, and a new command is written from what allowed.py lists. Redirects are followed here too.
"""

import contextlib
import functools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from dal_dispatch.documents.text import printable, quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.importers.network import Notes
from dal_dispatch.importers.opendss import allowed
from dal_dispatch.importers.opendss.syntax import (
    Parameter,
    ScriptError,
    complete,
    find_path,
    lines_of,
    quoted,
    split,
)

_MOST_DEPTH, _MOST_LINES = 30, 5_000_000
# OpenDSS solves nothing unless its emergency limit lies below the script's NormVminpu.
_SOLVER_OPTIONS = "maxiterations=200 maxcontroliter=200 tolerance=1e-8 emergvminpu=0"


def new_engine() -> Any:
    """An instance of OpenDSS of its own."""
    try:
        from opendssdirect import dss
    except ImportError:
        raise InputError(
            "reading OpenDSS needs the OpenDSSDirect.py package. "
            "Install it from the checkout with: pip install '.[opendss]'"
        ) from None
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    for allow in (engine.Basic.AllowEditor, engine.Basic.AllowDOScmd, engine.Basic.AllowForms):
        allow(False)
    return engine


@functools.cache
def _probe() -> Any:
    """An engine in which objects are made only to ask for their properties."""
    engine = new_engine()
    engine.Text.Command("new circuit.probe")
    return engine


@functools.cache
def _property_names(kind: str) -> list[str]:
    engine = _probe()
    with contextlib.suppress(engine.DSSException):  # A control misses its element.
        engine.Text.Command(f"new {kind}.probe")
    return [name.lower() for name in engine.Element.AllPropertyNames()]


class Script:
    """A script that has been run. `engine` holds its circuit.

    `reach` is called with the file and line before each command, and with the file after the last.
    """

    def __init__(self, path: Path, notes: Notes, reach: Callable[[str], object] = str) -> None:
        self._reach = reach
        self.path, self.notes, self.engine = path, notes, new_engine()
        self.places: dict[str, str] = {}  # the file and line that define each `class.name`
        self.given: dict[str, dict[str, str]] = defaultdict(dict)  # and the properties set on it
        self.options: set[str] = set()  # that the script sets
        self.coordinates: dict[str, tuple[float, float]] = {}
        executive = self.engine.Executive
        self._commands = [executive.Command(n + 1).lower() for n in range(executive.NumCommands())]
        self._options = [executive.Option(n + 1).lower() for n in range(executive.NumOptions())]
        self._classes = [name.lower() for name in self.engine.Basic.Classes()]
        self._variables: dict[str, Parameter] = {}
        self._folder, self._place, self._line_count = path.parent, str(path), 0
        self._open_files: list[Path] = []
        self._active = ""  # the object to which ~ adds
        self._run_file(path)
        reach(str(path))
        if not self.engine.Basic.NumCircuits():
            raise InputError(f"{path}: it defines no circuit. Name the file that has New Circuit.")

    def place_named_in(self, message: str) -> str:
        """The file and line of the object that an error of OpenDSS names, or else the script."""
        for kind, name in re.findall(r'(\w+)(?:\.|:? ")([^\s"]+)', message.lower()):
            if place := self.places.get(f"{kind}.{name}"):
                return place
        return str(self.path)

    def _run_file(self, path: Path) -> None:
        self._open_files.append(path.resolve())
        self._folder = path.parent
        for number, line in lines_of(path):
            self._place, self._line_count = f"{path}:{number}", self._line_count + 1
            try:
                if self._line_count > _MOST_LINES:
                    raise ScriptError(f"there are more than {_MOST_LINES:,} lines. Import a part.")
                if parameters := split(re.sub(r"^\s*~", "~ ", line)):
                    self._reach(self._place)
                    self._run([self._substituted(parameter) for parameter in parameters])
            except ScriptError as error:
                raise InputError(f"{path}:{number}: {error}") from None
        self._open_files.pop()

    def _run(self, parameters: list[Parameter]) -> None:
        first, *rest = parameters
        if first.name:  # class.name.property=value
            target, _, name = first.name.rpartition(".")
            self._edit(self._known(target or self._active), [first._replace(name=name), *rest])
            return
        command = complete(first.value, self._commands)
        match command:
            case None:
                fix = suggest(first.value, self._commands, "Correct it, or start the line with !.")
                raise ScriptError(f"{quote(first.value)} is no command of OpenDSS. {fix}")
            case "new":
                self._new(self._object(_first(rest)), rest[1:])
            case "edit" | "select":
                self._edit(self._known(_first(rest)), rest[1:] if command == "edit" else [])
            case "more" | "m" | "~":
                self._edit(self._known(self._active), rest)
            case "batchedit":
                for name in self._matching(_first(rest)):
                    self._edit(name, rest[1:])
            case "open" | "close" | "enable" | "disable":
                self._switch(command, _first(rest), rest[1:])
            case "redirect" | "compile":
                self._redirect(_first(rest), comes_back=command == "redirect")
            case "set" | "solve":
                self._set(rest)
                if command == "solve":
                    with contextlib.suppress(ScriptError):  # The import's own solution is checked.
                        self._send("solve")
            case "clear" | "clearall":
                self._send("clear")
                for table in (self.places, self.given, self.options, self.coordinates):
                    table.clear()
            case "var":
                self._variables |= {x.name.lower(): x for x in rest if x.name.startswith("@")}
            case "cd":
                self._change_folder(_first(rest))
            case "buscoords" | "latlongcoords":
                self._read_coordinates(_first(rest), is_swapped=command == "latlongcoords")
            case "setbusxy":
                self._place_bus([x.value for x in sorted(rest, key=lambda x: x.name.lower())])
            case "setkvbase":
                names = (complete(x.name, ("bus", "kvll", "kvln")) or "" for x in rest)
                self._send(command, *map(Parameter, names, (x.value for x in rest)))
            case _ if command in allowed.PLAIN_COMMANDS:
                self._send(command)
            case _ if command in allowed.REFUSED_COMMANDS:
                raise ScriptError(
                    f"import does not run {command}, which changes the circuit. Run the script in"
                    " OpenDSS, and import what Save Circuit writes."
                )
            case _:
                self.notes.add("Commands that were not run", command)

    def _send(self, command: str, *parameters: Parameter) -> None:
        try:
            self.engine.Text.Command(" ".join([command, *map(str, parameters)]))
        except self.engine.DSSException as error:
            raise ScriptError(f"OpenDSS says: {message_of(error)}") from None

    def _substituted(self, parameter: Parameter) -> Parameter:
        """With a leading @variable replaced, as in `@bus.1`."""
        match = re.fullmatch(r"(@[^.^]+)(.*)", parameter.value, re.DOTALL)
        if not match:
            return parameter
        if not (variable := self._variables.get(match[1].lower())):
            raise ScriptError(f"{quote(match[1])} has no value. Give it one with var.")
        return Parameter(parameter.name, variable.value + match[2], variable.is_quoted)

    def _object(self, text: str, *, is_pattern: bool = False) -> str:
        """An object's `class.name`. Without a class, it has that of the last one."""
        kind, dot, name = text.partition(".")
        if not dot:
            kind, name = self._active.partition(".")[0], text
        if not name or not kind:
            raise ScriptError("it names no object. Write a class and a name, as in Line.main.")
        if (kind := kind.lower()) not in (*self._classes, "circuit"):
            fix = suggest(kind, self._classes, "Check its spelling.")
            raise ScriptError(f"{quote(kind)} is no class of OpenDSS. {fix}")
        name = self._substituted(Parameter("", name)).value
        return f"{kind}.{name if is_pattern else name.lower()}"

    def _known(self, text: str) -> str:
        name = self._object(text)
        if name.startswith("circuit."):
            name = "vsource.source"
        if name not in self.places and name != "loadshape.default":
            if name.partition(".")[0] not in allowed.CLASSES:
                return name
            raise ScriptError(f"there is no {printable(name)}. Define it first, with New.")
        return name

    def _matching(self, text: str) -> list[str]:
        """The objects that `class.pattern` names, where the pattern is a regular expression."""
        kind, _, pattern = self._object(text, is_pattern=True).partition(".")
        try:
            search = re.compile(pattern, re.IGNORECASE).search
        except re.error as error:
            cause = f"{quote(pattern)} is no regular expression: {error.msg}"
            raise ScriptError(f"{cause}. Write {kind}..* for the whole class.") from None
        of_kind = (name for name in self.places if name.startswith(f"{kind}."))
        return [name for name in of_kind if search(name.removeprefix(f"{kind}."))]

    def _new(self, name: str, parameters: list[Parameter]) -> None:
        kind = name.partition(".")[0]
        if kind in allowed.REFUSED_CLASSES:
            raise ScriptError(
                f"{printable(name)}: a case has no such element. Replace it with a transformer,"
                " a load or a generator, or remove it."
            )
        if kind == "circuit":
            if self.engine.Basic.NumCircuits():
                raise ScriptError("this is a second circuit. Put Clear before it.")
            self._send("new", Parameter("", name))
            self._send(f"set {_SOLVER_OPTIONS}")
            name = "vsource.source"
            self.places[name] = self._place
            self._edit(name, parameters)
        elif name in self.places:
            self.notes.add("Defined twice, so that the later values count", name)
            self._edit(name, parameters)
        else:
            self.places[name] = self._place
            self._edit(name, parameters, "new")

    def _edit(self, name: str, parameters: Sequence[Parameter], command: str = "edit") -> None:
        self._active, kind = name, name.partition(".")[0]
        if kind in allowed.SWITCHING_CLASSES:
            self._hold_open(name, dict(self._named(kind, parameters)))
        if kind not in allowed.CLASSES:
            self.notes.add("Kinds of object that are left out", kind)
            return
        passed = []
        for key, parameter in self._named(kind, parameters):
            if key in allowed.PROPERTIES:
                passed.append(self._checked(parameter._replace(name=key)))
            elif (kind, key, parameter.value[:1].lower()) == ("loadshape", "action", "n"):
                passed.append(Parameter(key, "normalize"))
            else:
                self.notes.add("Properties that are left out", key)
        self._send(command, Parameter("", name), *passed)
        for key, value, _ in passed:
            if key == "like":
                self.given[name] |= self.given[f"{kind}.{value.lower()}"]
            self.given[name][key] = value

    def _named(self, kind: str, parameters: Sequence[Parameter]) -> Iterator[tuple[str, Parameter]]:
        """Each parameter with its property's full name. One without a name follows the last."""
        names, place = _property_names(kind), -1
        for parameter in parameters:
            key = complete(parameter.name, names)
            if parameter.name and key is None:
                fix = suggest(parameter.name, names, "Check its spelling.")
                raise ScriptError(f"a {kind} has no property {quote(parameter.name)}. {fix}")
            place = names.index(key) if key else place + 1
            if place >= len(names):
                raise ScriptError(f"{quote(parameter.value)} belongs to no property. Name one.")
            if parameter.value:
                yield names[place], parameter

    def _checked(self, parameter: Parameter) -> Parameter:
        """A property with its files found, once its value is known to do no harm."""
        name, value, _ = parameter
        if most := allowed.COUNTS.get(name):
            count = _number(value)
            if not 1 <= count <= most:
                raise ScriptError(f"{name} is {quote(value)}. Give a number from 1 to {most:,}.")
        if name in allowed.FILE_PROPERTIES:
            return Parameter(name, str(self._file(value).absolute()))
        if "=" not in value:
            return parameter
        source, *options = split(value) or [Parameter("", "")]
        if not (form := complete(source.name, ("file", "dblfile", "sngfile"))):
            raise ScriptError(f"{name} is {quote(value)}. Give values, or file=NAME in brackets.")
        words = [f"{form}={quoted(str(self._file(source.value).absolute()))}"]
        for option in options:
            if key := complete(option.name, ("column", "header")):
                words.append(str(option._replace(name=key)))
        return Parameter(name, " ".join(words), is_quoted=True)

    def _hold_open(self, name: str, properties: dict[str, Parameter]) -> None:
        """Open or close the element of a fuse, recloser, relay or switch, as its state says.

        A fuse can have a state for each conductor. Without any, the normal state counts.
        """
        given = self.given[name]
        for key, parameter in properties.items():
            given["state" if key == "action" else key] = parameter.value
        element = given.get("switchedobj") or given.get("monitoredobj")
        if not element:
            return
        terminal = given.get("switchedterm") or given.get("monitoredterm") or "1"
        states = re.findall(r"\w+", given.get("state") or given.get("normal", ""))
        for number, state in enumerate(states, 1):
            command = "close" if state.lower().startswith("c") else "open"
            conductor = str(number) if len(states) > 1 else "0"  # 0 stands for all
            self._switch(command, element, [Parameter("", terminal), Parameter("", conductor)])

    def _switch(self, command: str, text: str, parameters: Sequence[Parameter]) -> None:
        name = self._object(text) if text.endswith(".*") else self._known(text)
        if name.partition(".")[0] in allowed.CLASSES:
            numbers = [Parameter("", x.value) for x in parameters[:2]]
            self._send(command, Parameter("", name), *numbers)

    def _set(self, parameters: Sequence[Parameter]) -> None:
        for parameter in parameters:
            key = complete(parameter.name, self._options)
            if key in allowed.OPTIONS:
                self._send("set", self._checked(parameter._replace(name=key)))
                self.options.add(key)
            elif key == "datapath":
                self._change_folder(parameter.value)
            else:
                self.notes.add(
                    "Options that were not set", key or parameter.name or parameter.value
                )

    def _file(self, name: str, suffix: str = "") -> Path:
        for candidate in (name, name + suffix):
            if (path := find_path(candidate, self._folder)) and path.is_file():
                return path
        raise ScriptError(f"there is no file {quote(name)} in {self._folder}. Check the name.")

    def _change_folder(self, name: str) -> None:
        if (path := find_path(name, self._folder)) and path.is_dir():
            self._folder = path
        else:
            self.notes.add("Folders that are not here, so that files are sought as before", name)

    def _redirect(self, name: str, *, comes_back: bool) -> None:
        path, folder = self._file(name, ".dss"), self._folder
        if path.resolve() in self._open_files or len(self._open_files) > _MOST_DEPTH:
            raise ScriptError(f"{quote(name)} leads back to itself. Remove this line.")
        self._run_file(path)
        self._folder = folder if comes_back else path.parent

    def _read_coordinates(self, name: str, *, is_swapped: bool) -> None:
        try:
            path = self._file(name)
        except ScriptError:
            self.notes.add("Files of bus coordinates that are missing", name)
            return
        for _, line in lines_of(path):
            values = [parameter.value for parameter in split(line)[:3]]
            self._place_bus(values[:1] + values[:0:-1] if is_swapped else values)

    def _place_bus(self, values: Sequence[str]) -> None:
        """Take a bus's name, x and y. Anything else is a heading."""
        if len(values) == 3 and math.isfinite(
            (x := _number(values[1])) + (y := _number(values[2]))
        ):
            self.coordinates[values[0].lower()] = x, y


def message_of(error: Exception) -> str:
    """The text of OpenDSS's error on one line, without the words that all its errors have."""
    text = " ".join(str(error.args[-1]).split()).rpartition("Error Description: ")[2]
    usual_end = " Probable Cause: Error in command string or circuit data."
    return printable(text.removesuffix(usual_end), 300)


def _first(parameters: Sequence[Parameter]) -> str:
    if not parameters:
        raise ScriptError("the command lacks what it acts on. Add a name after it.")
    return parameters[0].value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
