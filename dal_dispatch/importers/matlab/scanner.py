"""A cursor over MATLAB text that steps across blanks and comments, and knows its line."""

import re
from bisect import bisect_left

from dal_dispatch.errors import InputError

NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
STRING = re.compile(r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\"""")
SEPARATOR = re.compile(r"[,;\n]")
SAVE_AGAIN = "Rewrite it as plain numbers, or load the file in MATPOWER and write it with savecase."

_BLANK = re.compile(r"(?:[^\S\n]+|[%#].*|\.\.\..*\n?)*")


class Scanner:
    def __init__(self, text: str, source: str) -> None:
        self.text = _without_block_comments(text)
        self.source = source
        self.position = 0
        self._line_ends = [end.start() for end in re.finditer("\n", self.text)]

    @property
    def line(self) -> int:
        return bisect_left(self._line_ends, self.position) + 1

    @property
    def after_blank(self) -> bool:
        """Whether a blank comes before the next token. Inside brackets, blanks part elements."""
        self.peek()
        return self.text[self.position - 1].isspace()

    def peek(self, count: int = 1) -> str:
        """The start of the next token; empty at the end of the text."""
        if blank := _BLANK.match(self.text, self.position):
            self.position = blank.end()
        return self.text[self.position : self.position + count]

    def look(self, token: str | re.Pattern[str]) -> str:
        """The token if it comes next, or else an empty string."""
        if isinstance(token, str):
            return token if self.peek(len(token)) == token else ""
        self.peek()
        found = token.match(self.text, self.position)
        return found.group() if found else ""

    def take(self, token: str | re.Pattern[str]) -> str:
        """Like `look`, and steps past the token."""
        found = self.look(token)
        self.position += len(found)
        return found

    def expect(self, token: str | re.Pattern[str], wanted: str = "") -> str:
        if found := self.take(token):
            return found
        raise self.unexpected(wanted or f"'{token}'")

    def unexpected(self, wanted: str) -> InputError:
        if not (rest := self.peek(20)):
            return self.error(f"the file ends before {wanted}", "Is it cut short?")
        found = repr(rest.splitlines()[0]) if rest[0] != "\n" else "the end of the line"
        return self.error(f"expected {wanted}, but found {found}")

    def error(self, cause: str, fix: str = SAVE_AGAIN, line: int | None = None) -> InputError:
        return InputError(f"{self.source}:{line or self.line}: {cause}. {fix}")


def _without_block_comments(text: str) -> str:
    lines, depth = re.split(r"\r\n?|\n", text), 0
    for number, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
            lines[number] = ""
    return "\n".join(lines)
