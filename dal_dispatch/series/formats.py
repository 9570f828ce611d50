"""Opens a file of any format that is read, and gives the rows of its table."""

import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from dal_dispatch.documents.text import printable, read_text
from dal_dispatch.errors import InputError
from dal_dispatch.series import workbook
from dal_dispatch.series.json_table import read_json
from dal_dispatch.series.layout import MAX_TITLE_ROWS, Headings, Layout, Row, find_layout, read_rows
from dal_dispatch.series.reshaping import interval_columns, one_row_an_interval, under_one_header
from dal_dispatch.series.source import Source
from dal_dispatch.series.time_columns import find_time_columns
from dal_dispatch.series.weather import label_weather

MAX_MB = 128
MAX_ROWS = 2_000_000
_JSON = re.compile(r"\s*[\[{]")
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|[\w:]+[^<>]*>\s*<)", re.IGNORECASE)


class Opened(NamedTuple):
    path: Path  # as messages name it: data.csv, or data.xlsx[Sheet]
    layout: Layout
    notes: list[Row]  # what stands above the first row of data, other than the header
    rows: Iterator[Row]


def open_table(source: Source, wanted: Collection[str]) -> Opened:
    """The table in a text file, a JSON document or a workbook."""
    path = source.file
    if workbook.is_zipped(path):
        sheet, text = workbook.read_sheet(path, source.sheet, MAX_MB, MAX_ROWS + MAX_TITLE_ROWS)
        path = path.with_name(f"{path.name}[{printable(sheet).replace('/', ' ')}]")
        return _from_text(path, text, find_layout(text, wanted, workbook.SEPARATOR), source, wanted)
    # A wrong code page can garble a heading, which is then not found, but never a number.
    text = read_text(path, max_mb=MAX_MB, encoding=source.encoding, fallback="cp1252")
    if source.sheet:
        raise InputError(f"{path}: this is not an .xlsx workbook. Remove sheet from the case.")
    if text.count("\n") > MAX_ROWS + MAX_TITLE_ROWS:
        raise too_many_rows(path)
    if _MARKUP.match(text) and not find_layout(text, wanted):
        raise InputError(f"{path}: this is XML or HTML, which is not read. Export CSV or JSON.")
    if _JSON.match(text) or path.suffix.lower() == ".json":
        try:
            notes, rows = read_json(path, text, wanted)
            return _from_rows(path, notes, iter(rows), ",")
        except InputError:
            if not find_layout(text, wanted):  # A table's title may begin with a bracket too.
                raise
    text = label_weather(text)
    return _from_text(path, text, find_layout(text, wanted), source, wanted)


def too_many_rows(path: Path) -> InputError:
    return InputError(f"{path}: there are more than {MAX_ROWS:,} rows. Use a part of the file.")


def _from_text(
    path: Path, text: str, layout: Layout | None, source: Source, wanted: Collection[str]
) -> Opened:
    if not layout:
        raise InputError(
            f"{path}:1: there is no header with rows of times and values under it. Begin with a"
            " header such as time,load, and write times like 06:15 or 2024-06-21 06:15."
        )
    rows = read_rows(path, text, layout.separator)
    notes = []
    while (row := next(rows)).line < layout.first.line:
        if row.line != layout.header.line:
            notes.append(row)
    rows = under_one_header(itertools.chain([row], rows), layout, wanted)
    if not (columns := interval_columns(layout, wanted)):
        return Opened(path, layout, notes, rows)
    # Beside the intervals stand the day's totals, and labels such as a meter's name or a unit.
    headings = Headings(enumerate(layout.header.cells))
    labels = {index for name in source.where or () for index in headings.find(name)}
    labels.update(i for i, cell in enumerate(row.cells) if re.search(r"[^\W\d_]{2}", cell))
    labels = (labels & headings.keys()) - {*columns, *layout.time.indices}
    rows = one_row_an_interval(layout, columns, rows, sorted(labels))
    titles = [note for note in notes if note.line < layout.header.line]
    return _from_rows(path, titles, rows, layout.separator)


def _from_rows(path: Path, notes: list[Row], rows: Iterator[Row], separator: str) -> Opened:
    """The table of rows that begin with their header."""
    header, sample = next(rows), list(itertools.islice(rows, MAX_TITLE_ROWS))
    time = find_time_columns(header.cells, [row.cells for row in sample]) if sample else None
    if not time:
        raise InputError(
            f"{path}: there is no list of times and values in it."
            " Give each value a time, written like 2024-06-21 06:15."
        )
    layout = Layout(separator, header, sample[0], time)
    return Opened(path, layout, notes, itertools.chain(sample, rows))
