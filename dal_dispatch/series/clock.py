"""Turns a table's stamps into times: date order, time zone, clock changes and typical years."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from datetime import date, timezone, tzinfo

import numpy as np

from dal_dispatch.documents.text import quote
from dal_dispatch.series.anchors import anchor_rows
from dal_dispatch.series.clock_changes import doubted_summer, find_instants
from dal_dispatch.series.notes import stated_zone
from dal_dispatch.series.source import Source
from dal_dispatch.series.stamps import NO_YEAR, Stamp, date_readings
from dal_dispatch.series.table import Fault, Table
from dal_dispatch.series.time_zones import (
    DAY,
    EPOCH,
    HOUR,
    Times,
    find_zone,
    instants_of,
    moment_at,
    standard_zone,
    walls_at,
    zones_in,
)

YEAR = 365 * DAY
_ORDERS = ("dmy", "mdy", "ymd")
_ASSUMED = "taken as local time"


@dataclass(frozen=True)
class Clock:
    """How a file counts time: in instants, or from the start of a day or year that repeats."""

    zone: tzinfo | None
    period: int | None = None
    yearly: bool = False

    def positions(self, instants: Times) -> Times:
        """Instants in this clock's count."""
        if self.period is None or not len(instants):
            return instants
        walls = walls_at(instants, self.zone)
        return _within_year(walls) if self.yearly else walls - walls[0] // DAY * DAY

    def spell(self, position: int) -> str:
        if self.period is None:
            text = f"{moment_at(position, self.zone):%Y-%m-%d %H:%M:%S}"
        elif self.yearly:
            text = f"{moment_at(position % YEAR, None):%d %b %H:%M:%S}"
        else:
            hours, rest = divmod(position - self.period * (position > self.period), HOUR)
            text = f"{hours:02}:{moment_at(rest, None):%M:%S}"
        return text.removesuffix(":00")


@dataclass(frozen=True, kw_only=True)
class RowTimes:
    """The times of a table's rows, in the order of the file."""

    table: Table
    clock: Clock
    rows: Times
    stamps: Times
    lengths: Times | None  # if the file gives intervals
    ending: bool  # Each stamp is the end of its row.
    meaning: str  # the zone and the stamps, in words
    faults: list[Fault]
    in_doubt: Times  # rows that the first fault also puts in doubt


def read_times(
    table: Table, source: Source, local_zone: tzinfo | None, *, rolling: bool
) -> RowTimes:
    """When each row is. `local_zone` applies if neither the source nor the file names a zone."""
    table = _drop_odd_rows(table)
    first = table.stamps[0]
    labels = _read_labels(table, source)
    zone, origin = _choose_zone(table, source, labels, local_zone)
    days = _read_dates(table, source)
    walls = np.array([_wall(stamps[0], days) for stamps in table.stamps])
    ends = np.array([_end(stamps, days) for stamps in table.stamps]) if first[1:] else None
    anchored = anchor_rows(table, source, walls, rolling=rolling)
    yearly = bool(first[0].date) and (
        str(first[0].date).startswith(NO_YEAR)
        or (_mixes_years(days) if source.typical_year is None else source.typical_year)
    )
    # Typical years keep standard time, unless an hour that comes twice shows otherwise.
    if yearly and len(set(walls.tolist())) == len(walls):
        zone = standard_zone(zone)
    zone_text = f"zone {zone} ({origin})" if zone else "no time zone"
    times = RowTimes(
        table=table,
        clock=Clock(zone, round(source.repeat_hours * HOUR)),
        rows=np.arange(len(walls)),
        stamps=anchored.walls,
        lengths=None if ends is None else ends - walls,
        ending=anchored.ending,
        meaning=f"{zone_text}, {anchored.meaning}",
        faults=table.faults,
        in_doubt=np.arange(0),
    )
    if first[0].date is None:
        return times

    zones = [labels.get(stamps[0].zone or "", zone) for stamps in table.stamps]
    midnights = walls - [stamps[0].clock or 0 for stamps in table.stamps]
    rows, instants, skipped = find_instants(table, anchored, midnights, zones)
    times = replace(times, clock=Clock(zone), rows=rows, stamps=instants)
    if ends is not None:
        last = [
            max(
                instants_of(int(ends[row]), labels.get(table.stamps[row][1].zone or "", zones[row]))
            )
            for row in rows
        ]
        times = replace(times, lengths=np.array(last) - instants)
    if skipped:
        is_own_zone = origin != _ASSUMED
        doubted = doubted_summer(anchored.walls[rows], instants, zone, is_own_zone, len(skipped))
        times = replace(times, faults=skipped + table.faults, in_doubt=rows[doubted])
    return _fold_year(times) if yearly else times


def _drop_odd_rows(table: Table) -> Table:
    """The table without the rows whose time is unlike the others, or on no day of the calendar."""
    forms = [(len(stamps), stamps[0].date is None) for stamps in table.stamps]
    usual = Counter(forms).most_common(1)[0][0]
    dates = {stamp.date for stamps in table.stamps for stamp in stamps if stamp.date}
    unreal = {
        text
        for text in dates
        if not any(any(date_readings(text, order).values()) for order in _ORDERS)
    }
    faulty = {}
    for row, stamps in enumerate(table.stamps):
        if forms[row] != usual:
            faulty[row] = "this time has another form than the others. Write all alike."
        elif unreal and (texts := unreal.intersection(stamp.date for stamp in stamps)):
            faulty[row] = f"{quote(min(texts))} is not a date. Correct it."
    return table.without(faulty)


def _choose_zone(
    table: Table, source: Source, labels: dict[str, tzinfo], local_zone: tzinfo | None
) -> tuple[tzinfo | None, str]:
    """The zone of a table's times, and where it comes from."""
    if source.time_zone:
        return find_zone(source.time_zone), "from the entry"
    if zones := zones_in(" ".join(table.time_headings)):
        return zones[0], "from the heading"
    if labels:
        return next(iter(labels.values())), "from the rows"
    if stated := stated_zone(table, local_zone):
        return stated[0], f"from line {stated[1]}"
    return local_zone, _ASSUMED


def _fold_year(times: RowTimes) -> RowTimes:
    """The rows on the clock of a year that repeats, without 29 February."""
    clock = Clock(standard_zone(times.clock.zone), YEAR, yearly=True)
    # 24:00 on 28 February is no leap day, in a file whose stamps end their rows.
    walls = walls_at(times.stamps, clock.zone) - times.ending
    kept = _within_year(walls) != _within_year(walls - DAY)
    if not kept.any():
        raise times.table.error(0, "a typical year has no 29 February. Give the rest of the year.")
    return replace(
        times,
        clock=clock,
        rows=times.rows[kept],
        stamps=_within_year(walls[kept]) + times.ending,
        lengths=None if times.lengths is None else times.lengths[kept],
    )


def _within_year(walls: Times) -> Times:
    """The time since New Year in a year of 365 days. 29 February counts as the 28th."""
    years = walls.astype("datetime64[ms]").astype("datetime64[Y]")
    begins, ends = (y.astype("datetime64[ms]").astype(np.int64) for y in (years, years + 1))
    since = walls - begins
    return since - DAY * ((ends - begins > YEAR) & (since >= 59 * DAY))


def _read_labels(table: Table, source: Source) -> dict[str, tzinfo]:
    """The zones that rows name. The source's own zone overrules abbreviations, not offsets."""
    labels: dict[str, tzinfo] = {}
    seen: set[str | None] = {None}
    for row, stamps in enumerate(table.stamps):
        for label in [stamp.zone for stamp in stamps if stamp.zone not in seen]:
            seen.add(label)
            try:
                zone = find_zone(str(label))
            except ValueError:
                if source.time_zone:
                    continue
                raise table.error(
                    row,
                    f"time zone {quote(str(label).upper())} is unknown or ambiguous."
                    " Give time_zone for this file in the case.",
                ) from None
            if isinstance(zone, timezone) or not source.time_zone:
                labels[str(label)] = zone
    return labels


def _read_dates(table: Table, source: Source) -> dict[str | None, date]:
    """Every date of a file, in the one order that fits them all."""
    rows: dict[str, int] = {}
    for row, stamps in enumerate(table.stamps):
        for stamp in stamps:
            if stamp.date:
                rows.setdefault(stamp.date, row)
    order: str | None = source.date_order
    for hint, pattern in (("mdy", r"mm.dd.yy"), ("dmy", r"dd.mm.yy|^mtu\b")):  # MTU is ENTSO-E's.
        if not order and re.search(pattern, " ".join(table.time_headings), re.IGNORECASE):
            order = hint
    readings = {text: date_readings(text, order) for text in rows}
    orders = list(_ORDERS)
    for text, dates in readings.items():
        if not (orders := [each for each in orders if dates.get(each)]):
            raise table.error(
                rows[text],
                f"{quote(text)} is not a date, or not in the order of the others."
                " Correct it, or give the right date_order for this file in the case.",
            )
    for text, dates in readings.items():
        if len({dates[each] for each in orders}) > 1:
            meanings = " or ".join(dict.fromkeys(f"{dates[each]:%d %B %Y}" for each in orders))
            raise table.error(
                rows[text],
                f"{quote(text)} may be {meanings}."
                f" Give date_order: {' or '.join(orders)} for this file in the case.",
            )
    return {text: day for text, dates in readings.items() if (day := dates[orders[0]])}


def _mixes_years(days: dict[str | None, date]) -> bool:
    """Whether the file has twelve months that were picked from different years."""
    months = {(day.year, day.month) for day in days.values()}
    if not len(months) == len({month for _, month in months}) == 12:
        return False
    return len(days) >= 365 and (max(days.values()) - min(days.values())).days > 366


def _wall(stamp: Stamp, days: dict[str | None, date]) -> int:
    return (days.get(stamp.date, EPOCH).toordinal() - EPOCH.toordinal()) * DAY + (stamp.clock or 0)


def _end(stamps: list[Stamp], days: dict[str | None, date]) -> int:
    start, end = stamps
    if end.date:
        return _wall(end, days)
    begins, ends = _wall(start, days), _wall(end._replace(date=start.date), days)
    return ends + DAY * (ends <= begins)
