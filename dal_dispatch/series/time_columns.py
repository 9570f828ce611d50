"""Finds the columns in which a table keeps its time, and reads a row's time from them."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from dal_dispatch.series.stamps import NO_YEAR, Stamp, parse_cell
from dal_dispatch.series.time_zones import DAY, EPOCH, HOUR, MINUTE, SECOND

_ROLES = {
    word: role
    for role, words in {
        "year": "year jahr",
        "month": "month monat mo",
        "day": "day tag dy",
        "hour": "hour hours hr he hh stunde heure hora ora",
        "minute": "minute min",
        "interval": "interval int intervall period periode periodo quarter viertelstunde ptu isp",
        "time": "time timestamp datetime date dt unix epoch millis datum zeit yyyymmdd",
        "start": "start starting begin beginning beginn from von début",
        "end": "end ending to until till bis ende fin tot",
    }.items()
    for word in words.split()
}
_HHMM = re.compile(r"\s*[0-2]\d[0-5]\d\s*")


class TimeColumns(NamedTuple):
    """Where a table keeps its time: in text, in numbers such as month and hour, or in both."""

    spelled: tuple[int, ...]
    numbered: Mapping[str, int]
    date_only: tuple[int, ...] = ()  # columns of dates that are written with 00:00

    @property
    def indices(self) -> list[int]:
        return [*self.spelled, *self.numbered.values()]

    def read(self, row: Sequence[str]) -> list[Stamp]:
        """A row's start and, if it gives one, its end. Nothing if it has no readable time."""
        interval = None
        try:
            if len(self.spelled) == 1 and not (self.numbered or self.date_only):
                return list(parse_cell(row[self.spelled[0]]))
            cells = [parse_cell(row[index]) for index in self.spelled]
            for place in map(self.spelled.index, self.date_only):
                cells[place] = (cells[place][0]._replace(clock=None),)
            numbers = {key: _number(row[i]) for key, i in self.numbered.items()}
            if self.spelled and "hour" in numbers and _HHMM.fullmatch(row[self.numbered["hour"]]):
                numbers["hour"], numbers["minute"] = divmod(numbers["hour"], 100)
            if "interval" in numbers:
                interval = int(numbers.pop("interval"))
            if numbers:
                cells.append(_from_numbers(numbers))
        except (IndexError, ValueError, OverflowError):
            return []
        stamps: list[Stamp] = []
        for stamp in (stamp for cell in cells for stamp in cell):
            if stamps and stamps[-1].clock is None and stamp.date is None:
                stamp = stamp._replace(date=stamps.pop().date)
            stamps.append(stamp if interval is None else stamp._replace(interval=interval))
        return stamps[:2] if all(cells) else []


def words_of(heading: str) -> list[str]:
    """The words of `Hour Ending`, `hour_ending` or `HourEnding`, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())


def roles_of(heading: str) -> set[str]:
    """What a heading's words may say about time: `hour`, `start`, `end` and so on."""
    return {_ROLES[word] for word in words_of(heading) if word in _ROLES}


def find_time_columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> TimeColumns | None:
    """The time columns, going by a header and the first rows under it."""
    found = _spelled_columns(header, rows)
    # Spreadsheets write a date as its midnight, and the hour then has a column of its own.
    dates = {
        index: [stamp._replace(clock=None) for stamp in stamps]
        for index, stamps in found.items()
        if 1.5 * len(stamps) < len(rows) and all(s.date and s.clock == 0 for s in stamps)
    }
    if dates:
        columns = _combine(header, found | dates)
        columns = columns._replace(date_only=tuple(i for i in dates if i in columns.spelled))
        columns = _add_numbered(header, rows, columns)
        if any(s.clock is not None or s.interval is not None for s in columns.read(rows[0])[:1]):
            return columns
    columns = _add_numbered(header, rows, _combine(header, found))
    if found and all(len(stamps) == 1 for stamps in found.values()) and _repeats(columns, rows):
        numbered = _add_numbered(header, rows, TimeColumns((), {}))
        columns = columns if _repeats(numbered, rows) else numbered
    return columns if any(map(columns.read, rows[:3])) else None


def _spelled_columns(
    header: Sequence[str], rows: Sequence[Sequence[str]]
) -> dict[int, list[Stamp]]:
    """The columns that spell a date or a time of day, with their different stamps."""
    found = {}
    for index, cell in enumerate(rows[0][: len(header)]):
        is_number = cell.strip().isdigit() and index and "time" not in roles_of(header[index])
        if parse_cell(cell) and not is_number:
            cells = dict.fromkeys(row[index] for row in rows if index < len(row))
            found[index] = [stamp for cell in cells for stamp in parse_cell(cell)[:1]]
    if len(rows) == 1:
        return found
    return {index: found[index] for index in found if not _stands_still(index, found, rows)}


def _stands_still(
    index: int, found: Mapping[int, list[Stamp]], rows: Sequence[Sequence[str]]
) -> bool:
    """Whether a column is like the bounds of a query, or the time of an export."""
    first, *later = found[index]
    if not first.date:  # Opening hours such as 8-17.
        return not later and not re.search("[:h]", rows[0][index]) and "-" in rows[0][index]
    dated = {i: stamps for i, stamps in found.items() if stamps[0].date}
    most = max(map(len, dated.values()))
    if later:
        return 2 * len(found[index]) < most
    if most > 2 or most == len(rows):
        return True
    days = {i: stamps for i, stamps in dated.items() if not any(stamp.clock for stamp in stamps)}
    if first.clock:
        return bool(days)
    # Of several days that never change, the rows' own stands next to their time of day.
    clocks = {i for i, stamps in found.items() if not stamps[0].date}
    own = [stamps[0].date for i, stamps in days.items() if clocks & {i - 1, i + 1}]
    return bool(own) and first.date not in own


def _combine(header: Sequence[str], found: Mapping[int, list[Stamp]]) -> TimeColumns:
    spelled: list[int] = []
    dated = timed = False
    for index, (stamp, *_) in found.items():
        has_date, has_clock = stamp.date is not None, stamp.clock is not None
        # A further column counts if it completes the start or names the end; not if it
        # repeats the time in another zone.
        is_end = "end" in roles_of(header[index]) and not (
            timed and has_date and any("end" in roles_of(header[i]) for i in spelled)
        )
        if not spelled or (has_clock and not has_date and not timed) or is_end:
            spelled.append(index)
        elif has_date and not has_clock and not dated:
            spelled.insert(0, index)
        dated, timed = dated or has_date, timed or has_clock
    return TimeColumns(tuple(spelled), {})


def _add_numbered(
    header: Sequence[str], rows: Sequence[Sequence[str]], columns: TimeColumns
) -> TimeColumns:
    """Add the columns of numbers that complete the time."""
    spelled = columns.spelled
    # Hour 1, Hour 2 and so on head the values of a table with a row a day.
    stems = [heading.rstrip("0123456789") for heading in header]
    alike = Counter(stems)
    others = [i for i, stem in enumerate(stems) if i not in spelled and alike[stem] < 20]
    leading: dict[str, int] = {}
    for index in others:
        words = re.findall(r"[^\W\d_]+", header[index].lower())
        if words and words[0] in _ROLES and (words[0] != "min" or len(words) == 1):
            leading.setdefault(_ROLES[words[0]], index)
    timed = any(stamp.clock is not None for stamp in columns.read(rows[0]))
    wanted = [] if timed else ["hour", "minute"]
    if not spelled and {"month", "day"} <= leading.keys():
        wanted += ["year", "month", "day"]
    numbered = {key: leading[key] for key in wanted if key in leading}
    if not spelled and "day" not in numbered and "hour" not in leading:
        numbered = _counted_columns(header, rows[0], leading.get("time")) or numbered
    columns = columns._replace(numbered=numbered)

    # A heading such as Delivery Hour counts only if the time is not complete without it.
    for key in ["interval"] if timed or "hour" in numbered else ["hour", "interval"]:
        on_the_hour = not any((s.clock or 0) % HOUR for row in rows for s in columns.read(row))
        if not (on_the_hour and (_repeats(columns, rows) if columns.indices else key == "hour")):
            continue
        roles = ["hour", "time", "start"] if key == "hour" and spelled else [key]
        for role, index in itertools.product(roles, others):
            is_free = index not in numbered.values()
            if is_free and role in roles_of(header[index]) and _counts(index, rows):
                numbered[key] = index
                break
    return columns


def _counted_columns(header: Sequence[str], row: Sequence[str], time: int | None) -> dict[str, int]:
    """The columns of a row's time and perhaps its end, if they hold Unix time or day numbers."""
    counts = {}
    for index, (heading, cell) in enumerate(zip(header, row, strict=False)):
        if roles_of(heading) & {"time", "start", "end"}:
            with contextlib.suppress(ValueError):
                counts[index] = _number(cell)
    if time is None:
        time = next((i for i, count in counts.items() if count > 3e8 and _from_count(count)), None)
    if time is None:
        return {}
    for index, count in counts.items():
        follows_soon = time in counts and counts[time] < count < 1.002 * counts[time]
        if follows_soon and "end" in roles_of(header[index]) and count > 3e8:
            return {"time": time, "end": index}
    return {"time": time}


def _counts(index: int, rows: Sequence[Sequence[str]]) -> bool:
    """Whether a column holds whole numbers that change."""
    numbers = []
    for row in rows:
        with contextlib.suppress(IndexError, ValueError):
            numbers.append(_number(row[index]))
    whole = [number for number in numbers if number.is_integer() and 0 <= number <= 2400]
    return len(whole) > 0.9 * len(rows) and (len(set(whole)) > 1 or len(rows) == 1)


def _repeats(columns: TimeColumns, rows: Sequence[Sequence[str]]) -> bool:
    """Whether these columns give most times to several rows."""
    return 1.5 * len({tuple(columns.read(row)) for row in rows}) < len(rows)


def _number(cell: str) -> float:
    """A number, also as markets label their hours and intervals: HE01, Q4, or 02B in autumn."""
    labelled = re.fullmatch(r"\s*(?:HE?|Q|SP)? ?(\d\d?)[ABXab*]?\s*", cell)
    return float(labelled[1] if labelled else cell.replace(",", "."))


def _from_numbers(numbers: Mapping[str, float]) -> tuple[Stamp, ...]:
    if "time" in numbers:
        return tuple(stamp for count in numbers.values() for stamp in _from_count(count))
    day = None
    if "day" in numbers:
        year = f"{int(numbers['year']):04}" if "year" in numbers else NO_YEAR
        day = f"{year}-{int(numbers['month']):02}-{int(numbers['day']):02}"
    clock = round(numbers.get("hour", 0) * HOUR + numbers.get("minute", 0) * MINUTE)
    return (Stamp(day, clock, None),) if 0 <= clock <= (25 if day else 10_000) * HOUR else ()


def _from_count(count: float) -> tuple[Stamp, ...]:
    """Unix time in seconds or down to nanoseconds, or a spreadsheet's days since 1900."""
    per_second = next((n for n in (1, 1e3, 1e6, 1e9) if 3e8 < count / n < 4e9), None)
    if per_second:
        time, zone = round(count / per_second * SECOND), "utc"
    elif 30_000 < count < 70_000:
        time, zone = round((count - 25_569) * DAY / SECOND) * SECOND, None
    else:
        return ()
    day = date.fromordinal(EPOCH.toordinal() + time // DAY)
    return (Stamp(day.isoformat(), time % DAY, zone),)
