"""Decides whether a row's time marks its start, its middle or its end."""

import re
from typing import NamedTuple

import numpy as np

from dal_dispatch.errors import InputError
from dal_dispatch.series.source import Source
from dal_dispatch.series.table import Table
from dal_dispatch.series.time_columns import roles_of, words_of
from dal_dispatch.series.time_zones import DAY, HOUR, MINUTE, SECOND, Times

_SAYS = {
    anchor: re.compile(
        rf"(?:hour|interval)[- ]{verb}\b(?!\W*\d)"
        rf"|\b{noun} of (?:the |each |its |their )?(?:\S+ )?(?:hour|interval|period)(?!\W*\d)",
        re.IGNORECASE,
    )
    for anchor, verb, noun in [
        ("start", "(?:beginning|starting)", "(?:start|beginning)"),
        ("end", "ending", "end"),
    ]
}
_PER_HOUR = (2, 4, 6, 12)
_PER_DAY = (24, 48, 96, 144, 288)


class Anchored(NamedTuple):
    """Wall times that are the starts of their rows or, if `ending`, the ends."""

    walls: Times
    ending: bool
    meaning: str  # in words, with the reason
    elapsed: bool = False  # They count the time since midnight, whatever the clock shows.


def anchor_rows(table: Table, source: Source, walls: Times, *, rolling: bool) -> Anchored:
    """What the rows' wall times stand for. Where a `rolling` file begins is no sign of that."""
    if len(table.stamps[0]) > 1:
        return Anchored(walls, False, "start and end stamps")
    if table.stamps[0][0].interval is not None:
        return _from_intervals(table, source, walls)
    if source.quantity == "counter":
        return Anchored(walls, True, "a counter's readings")
    as_ends = _as_ends(walls)
    anchor, reason = _declared(table, source)
    is_dated = table.stamps[0][0].date is not None
    if not anchor and not (rolling or _is_ours(table) or (source.hold and is_dated)):
        length = _whole_days(as_ends)
        if length and (is_dated or not walls[-1]):
            anchor, reason = "end", "whole days run from the first interval to 00:00"
        elif (
            is_dated
            and 0 < (length := _spacing(walls)) <= HOUR
            and _whole_days(walls + length // 2)
        ):
            anchor, reason = "middle", "whole days are stamped half a row in"
        elif _may_count_from_one(table):
            raise _doubt(f"{table.place}: the hours may count from 0 or from 1.")
    if anchor == "middle":
        walls = walls - _spacing(walls) // 2
    meaning = f"{anchor} stamps ({reason})" if anchor else "start stamps"
    return Anchored(as_ends if anchor == "end" else walls, anchor == "end", meaning)


def _declared(table: Table, source: Source) -> tuple[str | None, str]:
    """The anchor that the case or the file's own words give, and which of them does."""
    if source.stamps:
        return source.stamps, "from the entry"
    clocks = {stamps[0].clock for stamps in table.stamps}
    if DAY in clocks and 0 not in clocks:
        return "end", "days run to 24:00"
    if clocks == {None}:  # The day that ends a period belongs to it.
        return None, ""
    said = set()
    for heading in table.time_headings:
        words = [word for word in words_of(heading) if word not in ("to", "from")]
        said |= roles_of(" ".join(words) or heading) | ({"end"} if "he" in words else set())
    if len(anchors := said & _SAYS.keys()) == 1:
        return anchors.pop(), "from the heading"
    lines = {
        anchor: line
        for line, cells in table.notes
        for anchor, pattern in _SAYS.items()
        if pattern.search(" ".join(cells))
    }
    if len(lines) > 1:
        raise _doubt(f"{table.path}:{lines['end']}: the file speaks of both starts and ends.")
    return next(((anchor, f"from line {line}") for anchor, line in lines.items()), (None, ""))


def _is_ours(table: Table) -> bool:
    """Whether `write_case` made the file. Its times are starts, and begin at any time of day."""
    first = table.layout.first
    is_named_so = (table.path.name, table.time_headings, first.line) == (
        "profiles.csv",
        ["time"],
        2,
    )
    return is_named_so and bool(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", first.cells[0]))


def _may_count_from_one(table: Table) -> bool:
    """Whether a dated file numbers its hours 1, 2, 3 and so on, but stops short of 24."""
    if "hour" not in table.layout.time.numbered or not table.stamps[0][0].date:
        return False
    clocks = {stamps[0].clock for stamps in table.stamps}
    return len(clocks) > 1 and clocks == {HOUR * (count + 1) for count in range(len(clocks))}


def _doubt(cause: str) -> InputError:
    return InputError(f"{cause} Give stamps: start or stamps: end for this file in the case.")


def _spacing(walls: Times) -> int:
    steps = np.sort(np.diff(np.unique(walls)))
    return int(steps[(len(steps) - 1) // 2]) if len(steps) else 0


def _whole_days(ends: Times) -> int:
    """The length of a row, if these are the ends of rows that fill whole days. Otherwise 0."""
    length = _spacing(ends)
    if len(ends) < 3 or not 0 < length < DAY:
        return 0
    # The months of a typical year come from different years, so there the order of rows counts.
    in_order = (ends[0], ends[-1]) if np.ptp(ends) > 366 * DAY and ends[1] > ends[0] else None
    first, last = in_order or (ends.min(), ends.max())
    is_even = first + length in ends and last - length in ends
    return length if is_even and first % DAY == length and last % DAY == 0 else 0


def _as_ends(walls: Times) -> Times:
    """The times as ends, where a day ends at 23:59, or at a 00:00 that keeps the day's date."""
    for short in (SECOND, MINUTE):
        if not ((walls + short) % (5 * MINUTE)).any():
            return walls + short
    late = walls + DAY * (walls % DAY == 0)
    steps_back = len(walls) > 2 and np.diff(walls).min() < -HOUR <= np.diff(late).min()
    return late if steps_back and walls[0] % DAY else walls


def _from_intervals(table: Table, source: Source, walls: Times) -> Anchored:
    """The starts of rows that are numbered within their hour, or within their day."""
    numbers = np.array([stamps[0].interval for stamps in table.stamps], dtype=float)
    clocks = np.array([stamps[0].clock or 0 for stamps in table.stamps])
    distinct, ranks = np.unique(numbers, return_inverse=True)
    if clocks.any() and len(distinct) in _PER_HOUR and len(set(np.diff(distinct))) == 1:
        anchor, reason = _declared(table, source)
        if not anchor and clocks.min() > 0:
            raise _doubt(f"{table.place}: the hours may count from 0 or from 1.")
        starts = walls - HOUR * (anchor == "end") + ranks * (HOUR // len(distinct))
        hours = f"end stamps ({reason})" if anchor == "end" else "start stamps"
        return Anchored(starts, False, f"{len(distinct)} numbered rows an hour, hours as {hours}")
    counted = numbers - min(distinct[0], 1)
    for count in _PER_DAY:  # A day has 23 to 25 hours.
        if distinct[0] >= 0 and 23 * count <= 24 * (counted.max() + 1) <= 25 * count:
            starts = walls - clocks + counted.astype(np.int64) * (DAY // count)
            return Anchored(starts, False, f"{count} numbered rows a day", elapsed=True)
    raise InputError(
        f"{table.place}: the intervals are numbered from {distinct[0]:g} to {distinct[-1]:g}, which"
        " fills neither an hour nor a day. Use whole days, or write times like 2024-06-21 06:15."
    )
