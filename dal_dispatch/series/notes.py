"""What a file says about its table in titles, comments and rows of metadata."""

import re
from collections.abc import Iterator
from datetime import timedelta, timezone, tzinfo
from enum import IntEnum
from typing import NamedTuple

from dal_dispatch.documents.text import quote
from dal_dispatch.errors import InputError
from dal_dispatch.series.table import Table
from dal_dispatch.series.time_columns import words_of
from dal_dispatch.series.time_zones import standard_zone, zones_in

_ZONE_KEY = re.compile(r"time.?zone|zeitzone|fuseau horaire|\btz\b|(?:utc|gmt).?offset", re.I)
_OF_TIMES = re.compile(r"\btime|\bdates\b|\bhours\b|zeit", re.I)
_OF_THE_EXPORT = re.compile(r"creat|generated|export|download|print|updat|retriev|erstellt", re.I)
_OF_THE_SITE = re.compile(r"local|site|station", re.I)
_LOOK_ALIKES = re.compile(r"\b(?:WEST|[Ww]est|[Ww]et|[Ee]st|[Cc]et)\b")  # of abbreviations
# Each has several meanings, or leaves open whether the clock has summer time.
_UNCLEAR = re.compile(r"\b(?:A[CEKW]?|NZ|SA|[CHIJKL])[SD]T\b|Standard Time")
_MISSING = re.compile(
    r"(?:missing|no.?data|fill.?value).{0,200}?(?<![\d.])(-?9{3,}(?:\.9+)?)(?!\d)", re.I
)


class _Weight(IntEnum):
    """How directly a note speaks of the table's times."""

    MENTION = 0  # Start: 2024-06-21 00:00 UTC
    SITE = 1  # Local Time Zone: -7
    SENTENCE = 2  # All times are in UTC
    KEY = 3  # Time zone: UTC
    OFFSET = 4  # utc_offset_seconds: 7200
    COLUMN = 5  # time in UTC, local_time in Europe/Berlin


class _Statement(NamedTuple):
    weight: _Weight
    line: int
    text: str
    zone: tzinfo | None  # None if it cannot be told


def stated_zone(table: Table, local_zone: tzinfo | None) -> tuple[tzinfo, int] | None:
    """The zone that the notes give the table's times, and the line that gives it.

    Raises InputError if they leave a doubt that matters beside the case's `local_zone`.
    """
    statements = [*_keyed(table, local_zone), *_in_sentences(table, local_zone)]
    weight = max((statement.weight for statement in statements), default=None)
    best = [statement for statement in statements if statement.weight == weight]
    zones = {statement.zone for statement in best}
    is_clear = len(zones) == 1 and (weight != _Weight.MENTION or zones == {local_zone})
    if is_clear and best[0].zone:
        return best[0].zone, best[0].line
    if best and local_zone:
        raise InputError(
            f"{table.path}:{best[0].line}: {quote(best[0].text.strip())} leaves open which time"
            " zone the rows are in. Give time_zone for this file in the case."
        )
    return None


def missing_value(table: Table) -> float | None:
    """The number, such as -999, that the notes declare to stand for a missing value."""
    found = (_MISSING.search(" ".join(note.cells)) for note in table.notes)
    return next((float(each[1]) for each in found if each), None)


def _keyed(table: Table, local_zone: tzinfo | None) -> Iterator[_Statement]:
    """Keys such as Time Zone, whose value follows in the cell, beside it, or under it."""
    below = {note.line - 1: note.cells for note in table.notes}
    for line, cells in table.notes:
        for index, cell in enumerate(cells):
            if not (key := _ZONE_KEY.search(cell)) or "abbrev" in cell.lower():
                continue
            label = cell[: key.end()]
            rest = re.sub(r"^[\w ()]*[:=]", "", cell[key.end() :], count=1).strip(" \"'")
            places = [[rest], cells[index + 1 : index + 2], below.get(line, [])[index : index + 1]]
            values = [value.strip() for place in places for value in place if value.strip()]
            per_hour = 3600 if "sec" in cell.lower() else 60 if "min" in cell.lower() else 1
            zones = (_zone_of(value, per_hour, local_zone) for value in values)
            zone = next(filter(None, zones), None)
            if zone or (values and not _OF_THE_SITE.match(values[0])):
                weight = _Weight.OFFSET if zone and "offset" in label.lower() else _Weight.KEY
                weight = _of_site(table) if _OF_THE_SITE.search(label) else weight
                yield _Statement(weight, line, " ".join([cell, *cells[index + 1 :][:1]]), zone)
    for index, cells in table.cells.items():  # A column may say it in every row.
        if _ZONE_KEY.fullmatch(table.headings[index]):
            found = {_zone_of(cell.strip(), 1, local_zone) for cell in set(cells[:100_000])}
            if len(found) == 1 and None not in found:
                yield _Statement(_Weight.SITE, table.lines[0], cells[0], found.pop())


def _zone_of(value: str, per_hour: int, local_zone: tzinfo | None) -> tzinfo | None:
    if per_hour == 1:
        value = re.sub(r"^([-+]\d\d)(\d\d)$", r"\1:\2", value)
    if number := re.fullmatch(r"([-+]?)(\d{1,5}(?:\.\d+)?)(?::([0-5]\d))? ?h?", value):
        hours = float(number[2]) / per_hour + int(number[3] or 0) / 60
        return (
            timezone(timedelta(hours=-hours if number[1] == "-" else hours))
            if hours <= 14
            else None
        )
    zones = zones_in(value) or zones_in(f"{value} Time")
    regions = [zone for zone in zones if not isinstance(zone, timezone)]
    # "(UTC+01:00) Amsterdam, Berlin" is how Windows names a zone that has summer time.
    if zones and not regions and re.match(r"\((?:UTC|GMT)[^)]*\) ?(?!Coord)\w", value):
        return local_zone if standard_zone(local_zone) == zones[0] else None
    return next(iter(regions or zones), None)


def _in_sentences(table: Table, local_zone: tzinfo | None) -> Iterator[_Statement]:
    header, time = table.layout.header.cells, table.layout.time.indices
    for line, cells in table.notes:
        for clause in re.split(r"[,;\t]|\. ", table.layout.separator.join(cells)[:5000]):
            zones = zones_in(_LOOK_ALIKES.sub("", clause))
            if not zones and _OF_TIMES.search(clause) and not re.search(r"\d:\d\d", clause):
                if re.search("local standard time", clause, re.I) and local_zone:
                    yield _Statement(_Weight.SITE, line, clause, standard_zone(local_zone))
                elif _UNCLEAR.search(clause):
                    yield _Statement(_Weight.SITE, line, clause, None)
            if not zones:
                continue
            named = [i for i, heading in enumerate(header[:50]) if _names(clause, heading)]
            longest = max(named, key=lambda i: len(header[i]), default=None)
            if re.search(r"\d:\d\d(?::[\d.]+)? ?(?:[AP]M )?\(?[A-Z]{3}", clause):
                weight = None if _OF_THE_EXPORT.search(" ".join(cells)) else _Weight.MENTION
            elif longest in time:
                weight = _Weight.COLUMN
            elif _OF_THE_SITE.search(clause) and "standard" not in clause.lower():
                weight = _of_site(table)
            elif _OF_TIMES.search(clause) or re.search(r"(?:\bin |\(|^\W*)(?:UTC|GMT)", clause):
                weight = _Weight.SENTENCE
            else:
                weight = _Weight.MENTION
            regions = [zone for zone in zones if not isinstance(zone, timezone)]
            if weight is not None:  # "CET (UTC+1)" names one zone, but "UTC or CET" two.
                for zone in regions if regions and timezone.utc not in zones else zones:
                    yield _Statement(weight, line, clause, zone)


def _names(clause: str, heading: str) -> bool:
    """Whether a clause is about a column, as `time in UTC` and `"time": "UTC"` are."""
    pattern = rf"(?:^|[:#{{])\W*{re.escape(heading)}\W*(?:[:=(]|\b(?:in|is)\b)"
    return bool(heading and re.search(pattern, clause, re.I))


def _of_site(table: Table) -> _Weight:
    is_local = "local" in words_of(" ".join(table.time_headings))
    return _Weight.COLUMN if is_local else _Weight.SITE
