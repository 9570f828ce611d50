"""The syntax of OpenDSS scripts: splitting a line, completing a name, and finding a file."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from dal_dispatch.documents.text import quote, read_text

MAX_MB = 256

_QUOTES = {'"': '"', "(": ")", "[": "]", "{": "}", "'": "'"}
# A quoted value may lack its closing mark. A bare one ends at a space, a comma, = or a comment.
_TOKEN = re.compile(
    r"""[ \t]*(?:"([^"]*)"?|\(([^)]*)\)?|\[([^\]]*)\]?|\{([^}]*)\}?|'([^']*)'?"""
    r"""|((?:[^ \t,=!/]|/(?!/))*))[ \t]*(=|,|!|//|)"""
)
_BARE_GROUP = 6


class ScriptError(Exception):
    """What is wrong with one line of a script. The caller knows the file and the line."""


class Parameter(NamedTuple):
    """`name=value`, or a value alone. OpenDSS reads a quoted number as a formula."""

    name: str
    value: str
    is_quoted: bool = False

    def __str__(self) -> str:
        """Text that OpenDSS reads as exactly this one parameter, whatever the value holds."""
        text = self.value
        if self.is_quoted or not re.fullmatch(r"[\w.+-]+", text, re.ASCII):
            text = quoted(text)
        return f"{self.name}={text}" if self.name else text


def quoted(text: str) -> str:
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise ScriptError(f"{quote(text)} holds every kind of bracket and quote. Simplify it.")


def split(line: str) -> list[Parameter]:
    """The parameters of a line, up to a comment. An empty value is kept as one."""
    parameters, name, position = [], "", 0
    while position < len(line):
        match = _TOKEN.match(line, position)
        assert match is not None
        group = next(number for number in range(1, _BARE_GROUP + 1) if match[number] is not None)
        text, delimiter, position = match[group], match[_BARE_GROUP + 1], match.end()
        if delimiter == "=" and not name:
            name = text
            continue
        if text or name or group != _BARE_GROUP:
            parameters.append(Parameter(name, text, group != _BARE_GROUP))
        name = ""
        if delimiter in ("!", "//"):
            break
    return parameters


def lines_of(path: Path) -> Iterator[tuple[int, str]]:
    """The lines of a file with their numbers, without those in a /* block comment */."""
    in_comment = False
    for number, line in enumerate(read_text(path, max_mb=MAX_MB, fallback="cp1252").split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line
        elif "*/" in line:
            in_comment = False


def complete(word: str, names: Iterable[str]) -> str | None:
    """The name that a word stands for: itself, or else the first one that starts with it."""
    word = word.lower()
    starting = [name for name in names if word and name.startswith(word)]
    return word if word in starting else next(iter(starting), None)


def find_path(name: str, folder: Path) -> Path | None:
    """What a name means on Windows, where case does not count and backslashes divide folders.

    A path on a Windows drive is looked for by ever shorter ends, since the files have been moved.
    """
    parts = [part for part in re.split(r"[\\/]", name.strip()) if part]
    if re.match(r"[A-Za-z]:|\\\\", name):
        tails = (_follow(folder, parts[first:]) for first in range(1, len(parts)))
        return next(filter(None, tails), None)
    return _follow(Path("/") if name.startswith("/") else folder, parts)


def _follow(path: Path, parts: list[str]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path = path / part
            else:
                path = min(x for x in path.iterdir() if x.name.casefold() == part.casefold())
    except (OSError, ValueError):
        return None
    return path
