"""Turns columns of energy into power, and notices those that the case has not declared."""

import math
import re

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote
from dal_dispatch.errors import InputError
from dal_dispatch.series.source import ENERGY_UNIT, Source
from dal_dispatch.series.table import Table
from dal_dispatch.series.time_columns import words_of
from dal_dispatch.series.time_zones import HOUR
from dal_dispatch.series.timeline import Timeline

_SPELLED_OUT = re.compile(r"(?<=energy)[kmg]?wh|watt[ _-]?hours?", re.IGNORECASE)
_MONEY = re.compile(r"price|tariff|cost|preis|eur|usd|gbp|[€$£]", re.IGNORECASE)
_OWN_UNIT = re.compile(r"[(\[°%]|(?<![a-z])[kmg]?w(?![a-z])", re.IGNORECASE)
# "Unit: kWh", "values in kWh" or "Usage (kWh)", but neither a price nor "Size in kWh: 10".
_NOTE_OF_UNIT = (
    r"(?:\b(?:units?|uom|einheit|in)\b|units?\.{heading}|[(\[])[\s:=,]*"
    r"([kmg]?wh)\b(?!\s*/|\W*(?:of )?\d)"
)


def as_power(values: Array, timeline: Timeline, source: Source, column: int, unit: str) -> Array:
    """The scaled power in each span, from a column's values and the `unit` in its cells.

    Raises InputError if the column looks like another quantity than the source says.
    """
    table, hours = timeline.table, np.diff(timeline.edges) / HOUR
    if source.quantity == "counter":
        return _rises(values) * source.scale / hours
    heading = table.headings[column]
    # A saved case keeps its power in a file of this name, whatever that looks like.
    may_be_saved = table.path.name == "profiles.csv"
    label = f"{heading if may_be_saved else _SPELLED_OUT.sub(' Wh ', heading)} {unit}"
    # Outside the heading, a unit of energy is no cause for doubt if the scale already converts it.
    if not source.scale or math.log10(abs(source.scale)).is_integer():
        label += f" {_stated_unit(table, column)}"
    is_open = not source.quantity and not _MONEY.search(label)
    in_doubt = is_open and ENERGY_UNIT.search(label)
    known = ~np.isnan(values)
    signs = _signs_of_a_total(values[known], hours[known].sum())
    is_bare = is_open and not (may_be_saved or timeline.clock.period or _OWN_UNIT.search(label))
    if (any(signs) and (in_doubt or source.quantity == "energy")) or (all(signs) and is_bare):
        likeness, quantity = "a meter's running total", "counter"
    elif in_doubt and (hours[known] != 1).any():
        likeness, quantity = "energy, and its rows are not an hour long", "energy"
    else:
        return values * source.scale / (hours if source.quantity == "energy" else 1)
    raise InputError(
        f"{table.place}: column {quote(heading)} looks like {likeness}. Give quantity: {quantity}"
        " for it in the case, or quantity: power to take the values as they are."
    )


def _rises(readings: Array) -> Array:
    """What a counter has counted since the reading before. NaN where it jumps.

    A counter that falls was reset, and has counted from 0. That is believed only if neither this
    reading nor the rise from it is far more than the counter otherwise rises. Nor is a rise
    believed that doubles the reading and is hundreds of times the usual large ones.
    """
    earlier = np.append(np.nan, readings[:-1])
    falls = readings < earlier
    rises = np.where(falls, readings, readings - earlier)
    near_reset = falls | np.isin(earlier, readings[falls])
    others = np.sort(rises[~near_reset & (rises > 0)])
    large = others[int(0.99 * (len(others) - 1))] if len(others) else 0.0
    leaps = (rises > earlier) & (rises > 300 * large)
    most = 3 * np.nanmax(rises[~near_reset & ~leaps], initial=0.0)
    return np.where(leaps | (near_reset & (rises > most)) | (rises < 0), np.nan, rises)


def _signs_of_a_total(values: Array, hours: float) -> tuple[bool, bool]:
    """For values that hardly ever fall: whether they dwarf their rises, and rise all day."""
    steps = np.diff(values)
    rises, falls = steps[steps > 0], np.count_nonzero(steps < 0)
    if len(rises) < 2 or falls > min(hours / 20, len(rises) / 8):
        return False, False
    rises_all_day = hours >= 20 and len(rises) > 8 * (falls + 1)
    is_uneven = np.ptp(rises) > rises.max() / 10
    return bool(values[0] > 300 * rises.max()), bool(rises_all_day and is_uneven)


def _stated_unit(table: Table, column: int) -> str:
    """The unit that the file gives a column: under its heading, in a column of units or a note."""
    heading = table.headings[column]
    if table.units[column].strip() or _OWN_UNIT.search(heading):
        return table.units[column]
    firsts = {i: next(filter(str.strip, cells), "").strip() for i, cells in table.cells.items()}
    numbers = [index for index, cell in firsts.items() if re.match(r"[-+.,]?\d", cell)]
    if len(numbers) == 1 and any(map(_MONEY.fullmatch, firsts.values())):
        return ""  # The currency and the unit of a price stand in two columns.
    # A column of units belongs to the nearest column of values that are neither ids nor money.
    rivals = [
        index
        for index in numbers
        if len(set(table.cells[index])) > 1 and not _MONEY.search(table.headings[index])
    ]
    for index, cell in firsts.items():
        is_nearest = min(sorted({column, *rivals}), key=lambda i: abs(i - index)) == column
        if is_nearest and ENERGY_UNIT.search(cell) and not re.search(r"\d", cell):
            return cell
    pattern = re.compile(_NOTE_OF_UNIT.format(heading=re.escape(heading)), re.IGNORECASE)
    for note in table.notes:
        if found := pattern.search(text := " ".join(note.cells)):
            words = set(words_of(text[: found.end()]))
            named = [i for i in numbers if words.issuperset(words_of(table.headings[i]))]
            if column in named or not named:
                return found[1]
    return ""
