"""Turns columns of energy into power, and notices those that the case has not declared."""

import math
import re

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote
from dal_dispatch.errors import InputError
from dal_dispatch.series.source import Source
from dal_dispatch.series.table import Table
from dal_dispatch.series.time_zones import HOUR
from dal_dispatch.series.timeline import Timeline

# A unit of energy, but not of a price such as EUR/MWh.
ENERGY_UNIT = re.compile(r"(?<![a-z/])(?<!per[ _])(?<!/ )[kmg]?wh(?![a-z])", re.IGNORECASE)
_MONEY = re.compile(r"price|tariff|cost|preis|eur|usd|gbp|[€$£]", re.IGNORECASE)
_OWN_UNIT = re.compile(r"[(\[°%]|(?<![a-z])[kmg]?w(?![a-z])", re.IGNORECASE)
_NOTE_OF_UNIT = r"(?:\b(?:units?|uom|einheit|in)\b|units?\.{heading})[\s:=,]*([kmg]?wh)\b(?!\s*/)"


def as_power(values: Array, timeline: Timeline, source: Source, column: int, unit: str) -> Array:
    """The scaled power in each span, from a column's values and the `unit` in its cells.

    Raises InputError if the column looks like another quantity than the source says.
    """
    table, hours = timeline.table, np.diff(timeline.edges) / HOUR
    if source.quantity == "counter":
        return _rises(values) * source.scale / hours
    heading = table.headings[column]
    # Outside the heading, a unit of energy is no cause for doubt if the scale already converts it.
    converts = source.scale and not math.log10(abs(source.scale)).is_integer()
    label = f"{heading} {unit} {'' if converts else _stated_unit(table, column)}"
    in_doubt = not source.quantity and ENERGY_UNIT.search(label) and not _MONEY.search(label)
    known = ~np.isnan(values)
    if (in_doubt or source.quantity == "energy") and _is_total(values[known], hours[known].sum()):
        raise InputError(
            f"{table.place}: column {quote(heading)} looks like a meter's running total. Give"
            " quantity: counter for it in the case, or quantity: power to take the values as they"
            " are."
        )
    if in_doubt and (hours[known] != 1).any():
        raise InputError(
            f"{table.place}: column {quote(heading)} looks like energy, and its"
            " rows are not an hour long. Give quantity: energy for it in the case, or quantity:"
            " power to take the values as they are."
        )
    return values * source.scale / (hours if source.quantity == "energy" else 1)


def _rises(readings: Array) -> Array:
    """What a counter has counted since the reading before. NaN where it jumps.

    A counter that falls was reset, and has counted from 0. That is believed only if neither this
    reading nor the rise from it is far more than the counter otherwise rises.
    """
    earlier = np.append(np.nan, readings[:-1])
    falls = readings < earlier
    rises = np.where(falls, readings, readings - earlier)
    near_reset = falls | np.isin(earlier, readings[falls])
    most = 3 * np.nanmax(rises[~near_reset], initial=0.0)
    return np.where((near_reset & (rises > most)) | (rises < 0), np.nan, rises)


def _is_total(values: Array, hours: float) -> bool:
    """Whether values only rise, but for a daily reset, in a way that energy per row does not."""
    steps = np.diff(values)
    rises, resets = steps[steps > 0], values[1:][steps < 0]
    if len(rises) < 2 or len(resets) > hours / 20 or (resets > rises.max()).any():
        return False
    dwarfs_its_rise = values[0] > 300 * rises.max()
    rises_all_day = hours >= 20 and len(rises) > 8 * (len(resets) + 1)
    return bool(dwarfs_its_rise or (rises_all_day and np.ptp(rises) > rises.max() / 10))


def _stated_unit(table: Table, column: int) -> str:
    """The unit that the file gives a column: under its heading, in a column of units or a note."""
    heading = table.headings[column]
    if table.units[column].strip() or _OWN_UNIT.search(heading):
        return table.units[column]
    firsts = {i: next(filter(str.strip, cells), "").strip() for i, cells in table.cells.items()}
    numbers = [index for index, cell in firsts.items() if re.match(r"[-+.,]?\d", cell)]
    for index, cell in firsts.items():
        nearest = min(numbers, key=lambda number: abs(number - index), default=None)
        if ENERGY_UNIT.fullmatch(cell) and nearest == column:
            return cell
    pattern = re.compile(_NOTE_OF_UNIT.format(heading=re.escape(heading)), re.IGNORECASE)
    found = (pattern.search(" ".join(note.cells)) for note in table.notes)
    return next((each[1] for each in found if each), "")
