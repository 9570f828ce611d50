"""Turns a sheet of an .xlsx workbook into text, one line a row, which is then read like CSV."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from dal_dispatch.documents.text import listing, printable, quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.series.layout import TOP_ROWS, find_layout

SEPARATOR = "\t"
_DAY_ZERO = datetime(1899, 12, 31)
_IS_READ_WHOLE = re.compile(r"xl/(styles|workbook)\.xml|docProps/.*|.*\.rels|\[Content_Types.*")
_MOST_TAGS = 500_000  # Excel itself holds at most 65,490 cell formats.
_MOST_PACKED = 100  # Rows of data pack about tenfold.
_BLOCK = 64  # columns


def is_zipped(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) == b"PK\x03\x04"
    return False


def read_sheet(path: Path, name: str | None, max_mb: int, max_rows: int) -> tuple[str, str]:
    """The title and the text of the sheet with that name, or of the only one with a table."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and other parts that openpyxl leaves out
            archive = zipfile.ZipFile(file)
            parts = archive.infolist()
            if not any(part.filename.startswith("xl/") for part in parts):
                raise InputError(
                    f"{path}: this is an archive, but not an .xlsx workbook."
                    " Unpack it, or save it as .xlsx or CSV."
                )
            # zipfile never unpacks more of a part than the size that is declared for it.
            limit = _Limit(path, max_mb, max_rows)
            limit.check(sum(part.file_size for part in parts))
            if bloated := next((part for part in parts if _is_bloated(archive, part)), None):
                raise InputError(
                    f"{path}: its part {printable(bloated.filename)} has far more entries than its"
                    " data need. Copy the table into a new workbook, or save it as CSV."
                )
            book = _openpyxl(path).load_workbook(
                file, read_only=True, data_only=True, keep_links=False
            )
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            title = _choose(path, sheets, name, limit)
            return title, "\n".join(_lines(sheets[title], limit))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part makes it stumble over.
        raise InputError(
            f"{path}: this workbook is damaged ({printable(str(error).strip())})."
            " Save it again as .xlsx or CSV."
        ) from None


def _is_bloated(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> bool:
    """Whether a part would take openpyxl minutes or gigabytes, with no data to show for it."""
    if _IS_READ_WHOLE.fullmatch(part.filename):
        with archive.open(part) as file:
            blocks = iter(lambda: file.read(2**20), b"")
            return sum(block.count(b"<") for block in blocks) > _MOST_TAGS
    return part.file_size > max(2**22, _MOST_PACKED * part.compress_size)


def _openpyxl(path: Path) -> Any:
    try:
        import defusedxml  # noqa: F401 - With it, openpyxl refuses XML that expands without end.
        import openpyxl
    except ImportError:
        raise InputError(
            f"{path}: reading a workbook needs the extra xlsx."
            " Run pip install openpyxl defusedxml, or save the sheet as CSV."
        ) from None
    return openpyxl


class _Limit:
    """The limits of a CSV file, held against a workbook's parts and against its text."""

    def __init__(self, path: Path, max_mb: int, max_rows: int) -> None:
        self._path, self._max_mb, self._max_rows = path, max_mb, max_rows
        self._size = 0

    def check(self, size: int, rows: int = 0) -> None:
        if size > self._max_mb * 2**20 or rows > self._max_rows:
            limit = "rows" if rows > self._max_rows else f"{self._max_mb} MB"
            raise InputError(
                f"{self._path}: unpacked, the workbook is larger than the limit of {limit}."
                " Use a part of it."
            )

    def count(self, size: int, row: int) -> None:
        self._size += size
        self.check(self._size, row)


def _choose(path: Path, sheets: dict[str, Any], name: str | None, limit: _Limit) -> str:
    if name:
        for title in sheets:
            if title.strip().casefold() == name.casefold():
                return title
        raise InputError(f"{path}: there is no sheet {quote(name)}. {suggest(name, sheets)}")
    titles = [
        title
        for title, sheet in sheets.items()
        if find_layout("\n".join(itertools.islice(_lines(sheet, limit), TOP_ROWS)), (), SEPARATOR)
    ]
    if len(titles) > 1:
        raise InputError(
            f"{path}: several sheets have data: {listing(titles)}."
            " Give one of them as sheet for this file in the case."
        )
    return next(iter(titles or sheets))


def _lines(sheet: Any, limit: _Limit) -> Iterator[str]:
    """A sheet's rows as text. A block of columns is left out until a row has a value in it."""
    sheet.reset_dimensions()  # Some programs declare one cell, and others a million rows.
    shown = [0]  # the first column of each block, in the order of their first values
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        blocks = {first: row[first : first + _BLOCK] for first in range(0, len(row), _BLOCK)}
        filled = {first for first, block in blocks.items() if block.count(None) < len(block)}
        shown += sorted(filled.difference(shown))
        cells: list[str] = []
        for place, first in enumerate(shown):
            if first in filled or first == 0:
                cells += [""] * (place * _BLOCK - len(cells))
                cells += map(_spell, blocks.get(first, ()))
        line = SEPARATOR.join(cells)
        limit.count(max(len(line) + 1, len(row)), number)
        yield line


def _spell(value: object) -> str:
    """A cell's value as text that can be read in one way only."""
    if value is None:
        return ""
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value)
    if isinstance(value, datetime) and value < _DAY_ZERO + timedelta(days=60):
        value -= _DAY_ZERO  # 24:00 is stored as day 1.
    # Times are stored as fractions of a day, so a full hour may come back a trifle short.
    if isinstance(value, datetime):
        return f"{value + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, float):  # 1234e-3, because cells of text may have a decimal comma.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
