"""Users' text: reading it from a file, and quoting it in a message."""

import codecs
import difflib
import stat
from collections.abc import Collection
from pathlib import Path

from dal_dispatch.errors import InputError

# UTF-32 comes first, because its mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx or zip, xls, gzip


def read_text(
    path: Path, *, max_mb: int, encoding: str | None = None, fallback: str | None = None
) -> str:
    """A file's text, with every line ending turned into a newline.

    A byte-order mark decides the encoding, then `encoding`, then UTF-8. A file that is not
    UTF-8 is read as `fallback`, or refused if there is none.
    """
    data = _read_bytes(path, max_mb)
    if data.startswith(_PACKED):
        raise InputError(f"{path}: this is a workbook or an archive. Unpack it or save it as text.")
    chosen = _marked_encoding(data) or encoding
    try:
        text = data.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen or not fallback:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}:{line}: byte {data[error.start]:#x} is not {(chosen or 'utf-8').upper()}."
                " Save the file as UTF-8."
            ) from None
        text = data.decode(fallback, errors="replace")
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: {quote(str(encoding))} is not an encoding. Use a name such as cp1252."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\0\n", "\n")  # where files that end in one were joined
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    return text


def _read_bytes(path: Path, max_mb: int) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            fault = "this is not a regular file. Name a file."
        elif status.st_size > max_mb * 2**20:
            fault = f"the file is larger than the limit of {max_mb} MB. Use a part of it."
        else:
            return path.read_bytes()
    except (FileNotFoundError, ValueError):
        fault = "there is no such file. Check the path."
    except OSError as error:
        fault = f"cannot read the file: {error.strerror}. Check the path and its permissions."
    raise InputError(f"{path}: {fault}")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero in every other byte.
    for encoding, halves in (("utf-16-le", data[1:400:2]), ("utf-16-be", data[0:400:2])):
        if halves.count(0) > len(halves) / 2:
            return encoding
    return None


def printable(text: str, width: int = 60) -> str:
    """Text that is safe in a one-line message: short, and without control characters."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:width])
    return shown + "..." * (len(text) > width)


def quote(text: str) -> str:
    return f"'{printable(text)}'"


def listing(names: Collection[str], most: int = 12) -> str:
    """Names joined by commas, cut short if there are many."""
    shown = ", ".join(printable(name) for name, _ in zip(names, range(most), strict=False))
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def suggest(word: str, choices: Collection[str], otherwise: str = "") -> str:
    """The fix for an unknown word: "Did you mean ...?", or `otherwise`, or the choices."""
    # Comparing with every bus of a large case, for every mistake, would take minutes.
    if len(choices) <= 300:
        folded = {choice.casefold(): choice for choice in choices}
        for match in difflib.get_close_matches(word[:100].casefold(), folded, n=1):
            return f"Did you mean {printable(folded[match])}?"
    return otherwise or f"Use one of: {listing(choices, 20)}."
