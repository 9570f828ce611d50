"""Brings a table's rows into one shape: a row for each time, and the columns of one header."""

import re
from collections.abc import Collection, Iterable, Iterator

from dal_dispatch.series.layout import Headings, Layout, Row
from dal_dispatch.series.source import ENERGY_UNIT
from dal_dispatch.series.stamps import parse_cell
from dal_dispatch.series.time_columns import roles_of, words_of

_NUMBERED = re.compile(r"(?:[^\W\d]+ ?)?(\d{1,3})")  # 7, HE07, Hour 7
_HOURS_OF_A_DAY = 24


def under_one_header(rows: Iterable[Row], layout: Layout, wanted: Collection[str]) -> Iterator[Row]:
    """The rows, with those under a later header put in the columns of the first.

    Rows under a header that has none of the wanted columns belong to another table, and are left
    out.
    """
    header, time = layout.header.cells, layout.time.indices
    headings = Headings((i, name) for i, name in enumerate(header) if i not in time)
    needed = [index for name in wanted for index in headings.find(name)] or list(headings)
    places: dict[int, int] | None = None  # of the first header's columns, under a later one
    header_line, last_line = layout.header.line, layout.first.line
    for row in rows:
        is_apart, last_line = row.line > last_line + 1, row.line
        may_head = layout.has_header and row.line > header_line + 1  # Units stand under a header.
        if may_head and _is_header(row.cells, header[time[0]], time[0], is_apart):
            header_line = row.line
            later = Headings(enumerate(cell.strip() for cell in row.cells))
            places = {i: found[0] for i, name in enumerate(header) if (found := later.find(name))}
            places.update({i: i for i, name in enumerate(header) if later.get(i) == name})
            places = {i: i for i in time} | places
            if list(later.values()) == header:
                places = None
        elif places is None:
            yield row
        elif any(index in places for index in needed):
            cells = dict(enumerate(row.cells))
            yield Row(row.line, [cells.get(places.get(i, -1), "") for i in range(len(header))])


def _is_header(cells: list[str], time_heading: str, time_index: int, is_apart: bool) -> bool:
    """Whether a row has a word for time where the others have their time, and headings beside it.

    Unless an empty line sets it apart, it must be hard to take for a remark.
    """
    cell = cells[time_index].strip() if time_index < len(cells) else ""
    if cell[:1].isdigit() or cell.startswith("#") or not "".join(cells).replace(cell, "").strip():
        return False
    if any(re.fullmatch(r"\s*[-+]?[\d.,]+\s*", each) or parse_cell(each) for each in cells):
        return False
    words = words_of(re.split(r"[(\[]", cell)[0])
    if is_apart and (cell == time_heading or re.search(r"time|zeit|\bdat[eu]", cell, re.I)):
        return True
    is_event = roles_of(" ".join(cells)) in ({"start"}, {"end"})
    return bool(words) and (cell == time_heading or (all(map(roles_of, words)) and not is_event))


def interval_columns(layout: Layout, wanted: Collection[str]) -> dict[int, str]:
    """In a table with a row a day, the time of day or the number that heads each column of values.

    Nothing if the table is of another kind, or if the case asks for one of these columns.
    """
    header = layout.header.cells
    if not layout.has_header or any(stamp.clock for stamp in layout.time.read(layout.first.cells)):
        return {}
    columns = {i: name for i, name in enumerate(header) if _is_time_of_day(name)}
    if len(columns) < 3:
        columns = {i: m[1] for i, name in enumerate(header) if (m := _NUMBERED.fullmatch(name))}
        numbers = list(map(int, columns.values()))
        counts_up = numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
        if len(numbers) < _HOURS_OF_A_DAY or not counts_up:
            return {}
    headings = Headings((index, header[index]) for index in columns)
    return {} if any(map(headings.find, wanted)) else columns


def _is_time_of_day(heading: str) -> bool:
    return any(stamp.date is None for stamp in parse_cell(heading)[:1])


def one_row_an_interval(
    layout: Layout, columns: dict[int, str], rows: Iterable[Row], labels: Collection[int]
) -> Iterator[Row]:
    """A header and a row for each cell of `columns`: its day, time, value and the `labels`."""
    header, day = layout.header, layout.time.indices
    is_numbered = all(name.isdigit() for name in columns.values())
    unit = ENERGY_UNIT.search(" ".join(header.cells))
    named = ["interval" if is_numbered else "time", f"value ({unit[0]})" if unit else "value"]
    yield Row(
        header.line, [header.cells[i] for i in day] + named + [header.cells[i] for i in labels]
    )
    for line, cells in rows:
        if not layout.time.read(cells):
            yield Row(line, [cells[i] for i in day if i < len(cells)] + cells[-1:])
            continue
        cells = cells + [""] * (len(header.cells) - len(cells))
        filled = list(columns)
        # Only the day on which the clocks go back fills all of the numbered columns.
        while is_numbered and filled and not cells[filled[-1]].strip():
            filled.pop()
        for index in filled:
            own = [columns[index], cells[index]]
            yield Row(line, [cells[i] for i in day] + own + [cells[i] for i in labels])
