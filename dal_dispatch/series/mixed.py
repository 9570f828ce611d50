"""Notices a table that lists several sensors, zones or meters in one column."""

import re
from collections.abc import Collection

import numpy as np

from dal_dispatch.documents.text import listing, printable, quote
from dal_dispatch.errors import InputError
from dal_dispatch.series.clock import RowTimes
from dal_dispatch.series.stamps import parse_cell
from dal_dispatch.series.table import Table
from dal_dispatch.series.time_columns import words_of
from dal_dispatch.series.time_zones import HOUR, Times

# Under these headings, a second value is always a second series.
_NAMES_A_SERIES = re.compile(
    r"(entity|statistic|sensor)( id| name)?|field|measurement|topic|units?|uom|einheit"
)
# Under these it may be, but a meter is also replaced, and a tariff has zones too.
_MAY_NAME_ONE = re.compile(
    r"\b(id|name|sensor|meter|device|inverter|channel|register|circuit|phase|serial|series|metric"
    r"|variable|tag|zone|area|region|country|node|point|location|site|station|building|customer"
    r"|mpan|nmi|ean|obis|zähler\w*|gerät|kanal)\b"
)


def refuse_mixed(times: RowTimes, used: Collection[int], selected: Collection[int]) -> None:
    """Raise InputError if a column tells several series apart, other than those `selected`."""
    table = times.table
    _refuse_second_table(table, max(used, default=0))
    distinct = len(np.unique(times.stamps))
    # Rows that share their time and differ in a value that the case uses.
    clashes = 0
    if distinct < len(times.rows):
        values = ([table.cells[column][row].strip() for row in times.rows] for column in used)
        clashes = len(set(zip(times.stamps.tolist(), *values, strict=True))) - distinct
    found = []
    for column in table.cells.keys() - {*used, *selected}:
        heading = " ".join(words_of(table.headings[column]))
        cells = table.cells[column]
        different = list(dict.fromkeys(cells))[:50]
        is_text = any(re.search(r"[^\W\d_eE]", cell) for cell in different)
        is_measured = any(re.fullmatch(r"\s*-?\d*[.,]\d+\s*", cell) for cell in different)
        if is_measured or sum(bool(cell.strip()) for cell in different) < 2:
            continue
        if not (is_text or clashes or _MAY_NAME_ONE.search(heading)):
            continue
        numbers: dict[str, int] = {}
        labels = np.array([numbers.setdefault(cells[i].strip(), len(numbers)) for i in times.rows])
        if _tells_apart(times.stamps, labels, heading, is_text, clashes):
            separated = len(np.unique(np.column_stack([times.stamps, labels]), axis=0))
            rank = (separated, is_text, bool(_MAY_NAME_ONE.search(heading)), -column)
            found.append((rank, column, list(numbers)))
    if found:
        _, column, names = max(found)
        heading = table.headings[column]
        example = ": ".join(map(_as_yaml, (heading, next(filter(None, names)))))
        raise InputError(
            f"{table.place}: the rows belong to several series, which column {quote(heading)}"
            f" tells apart: {listing(names)}. Choose one for this file in the case, as in"
            f" where: {{{example}}}."
        )


def _refuse_second_table(table: Table, column: int) -> None:
    """Raise InputError if the time's heading stands again before a column, above other times."""
    time, *others = table.layout.time.indices
    for index, cells in table.cells.items():
        is_again = table.headings[index] == table.layout.header.cells[time] and not others
        if is_again and index < column:
            own = map(parse_cell, cells)
            if any(a and list(a) != b for a, b in zip(own, table.stamps, strict=True)):
                raise InputError(
                    f"{table.place}: column {quote(table.headings[column])} has its own times, in"
                    f" column {index + 1}. Save each table in a file of its own."
                )


def _tells_apart(stamps: Times, labels: Times, heading: str, is_text: bool, clashes: int) -> bool:
    """Whether labels mark series. A flag or a tariff on the rows of one series does not."""
    rows, count = len(labels), int(labels.max()) + 1
    is_named = bool(_MAY_NAME_ONE.search(heading))
    if count > 1 and is_text and _NAMES_A_SERIES.fullmatch(heading):
        return True
    if count < 2 or (count > rows / 2 and not clashes):
        return False
    if clashes:
        _, sharing = np.unique(stamps, return_counts=True)
        separates = len(np.unique(np.column_stack([stamps, labels]), axis=0)) > len(sharing)
        if separates and clashes >= rows / 10 and (is_named or count <= 2 * sharing.max()):
            return True
    in_time = labels[np.argsort(stamps, kind="stable")]
    if not (is_text or is_named) or np.count_nonzero(np.diff(in_time)) < count:
        return False  # One label follows the other, as when a meter is replaced.
    spacing = np.diff(np.sort(stamps))
    usual = np.median(spacing)
    take_turns = rows >= 3 * count and (in_time[count:] == in_time[:-count]).all()
    if take_turns and usual <= HOUR and count * usual < 6 * HOUR:
        return True
    # Each of the remaining signs has innocent causes too, so it takes two.
    in_blocks = np.count_nonzero(np.diff(labels)) < count
    is_uneven = (np.abs(spacing - usual) > usual / 10).mean() > 0.05 and spacing.min() < usual / 2
    return is_named + bool(in_blocks) + bool(is_uneven) >= 2


def _as_yaml(text: str) -> str:
    text = printable(text)
    return text if re.fullmatch(r"\w[\w ./-]*", text) else "'" + text.replace("'", "''") + "'"
