"""Lays a table's rows end to end in time, and averages them over steps."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.documents.entries import MAX_MAGNITUDE
from dal_dispatch.documents.text import printable, quote
from dal_dispatch.series.clock import Clock, RowTimes
from dal_dispatch.series.numbers import is_blank_cell, parse_numbers
from dal_dispatch.series.source import Source
from dal_dispatch.series.table import Table, refusal
from dal_dispatch.series.time_zones import DAY, HOUR, MINUTE, SECOND, Times, walls_at

GAP = -1
_EVEN_RUN = 20


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """Spans of time that follow one another. Span i runs from edge i to edge i + 1."""

    times: RowTimes
    hold: bool
    is_counter: bool
    edges: Times
    rows: Times  # the row of each span, or GAP
    repeats: list[tuple[int, int]]  # further rows for a span's time, as (span, row)

    @property
    def table(self) -> Table:
        return self.times.table

    @property
    def clock(self) -> Clock:
        return self.times.clock

    @property
    def earliest(self) -> int:
        """Where a run may start: a first row that is stamped a little late covers its hour."""
        length = min(int(self.edges[1] - self.edges[0]), HOUR)
        late = int(walls_at(self.edges[:1], self.clock.zone)[0]) % length
        return int(self.edges[0]) - late * (late <= length / 2)

    def describe(self) -> str:
        """How the rows were understood, in words."""
        lengths = np.diff(self.edges)[self.rows != GAP]
        low, high = (_spell_length(int(length)) for length in (lengths.min(), lengths.max()))
        since, until = (self.clock.spell(int(edge)) for edge in self.edges[[0, -1]])
        covered = f"from {since} to {until}"
        if self.clock.period:
            period = _spell_length(self.clock.period)
            covered = "a typical year" if self.clock.yearly else f"repeating every {period}"
        return (
            f"{self.times.meaning}\n{len(lengths):,} of {self.table.rows_in_file:,} rows kept,"
            f" each {low if low == high else f'{low} to {high}'} long, {covered}"
        )

    def faults_within(self, since: float, until: float) -> list[str]:
        """The messages of the unusable rows that a run over this time would have needed."""
        spans = np.flatnonzero(self.rows != GAP)
        lines = np.array(self.table.lines)[self.rows[spans]]
        spans, lines = spans[np.argsort(lines)], np.sort(lines)
        doubted = np.isin(self.rows, self.times.in_doubt)
        if (doubted & (self.edges[:-1] < until) & (self.edges[1:] > since)).any():
            return [self.times.faults[0].message]
        reached = []
        for line, message in self.times.faults:
            # Its own time may be unknown, but it lies between those of the rows around it.
            place = int(np.searchsorted(lines, line))
            around = sorted(spans[max(place - 1, 0) : place + 1])
            low, high = self.edges[around[0] + (not self.hold)], self.edges[around[-1]]
            if len(around) == 1:
                low, high = (low, math.inf) if around[0] else (-math.inf, high)
            if since < high and until > low:
                reached.append(message)
        return reached[:10]

    def values(self, by_row: Array) -> Array:
        """A value for each span: NaN in a gap, and where rows of one time disagree."""
        values = np.where(self.rows == GAP, np.nan, by_row[self.rows])
        for span, row in self.repeats:
            if by_row[row] != values[span]:
                values[span] = np.nan
        return values

    def held(self, values: Array, is_blank: NDArray[np.bool_]) -> Array:
        """The spans' values, with that of each blank row taken from the span before it."""
        blank = is_blank[self.rows] & ~np.isnan(values)
        earlier = np.maximum.accumulate(np.where(blank, -1, np.arange(len(values))))
        return np.where(earlier < 0, np.nan, values[earlier])

    def without_first_span(self) -> "Timeline":
        repeats = [(span - 1, row) for span, row in self.repeats if span]
        return replace(self, edges=self.edges[1:], rows=self.rows[1:], repeats=repeats)

    def average(self, values: Array, begins: Times, step: int) -> Array:
        """The mean of the spans' values over each step, so that energy is kept. NaN spreads."""
        widths, missing = np.diff(self.edges), np.isnan(values)
        energy = self._integrate(np.where(missing, 0, values), widths, begins, step)
        means = np.where(self._integrate(missing, widths, begins, step) > 0, np.nan, energy / step)
        # A step within one span takes its value as it is, free of rounding.
        _, span, within = self._locate(begins)
        return np.where(within + step <= widths[span], values[span], means)

    def holes(self, values: Array, column: int, begins: Times, step: int) -> Iterator[str]:
        """A message for each run of spans without a value that these steps touch."""
        laps, firsts, _ = self._locate(begins)
        later, lasts, _ = self._locate(begins + step - 1)
        touched = np.zeros(len(values), dtype=bool)
        for first, last in set(zip(firsts, lasts + (later - laps) * len(values), strict=True)):
            touched[np.arange(first, min(last + 1, first + len(values))) % len(values)] = True
        changes = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
        for first, end in changes.reshape(-1, 2):
            if touched[first:end].any():
                yield self._explain(first, end, column)

    def _locate(self, times: Times) -> tuple[Times, Times, Times]:
        """For each time: the whole periods before it, its span, and how far into that it is."""
        since = times - self.edges[0]
        laps = since // self.clock.period if self.clock.period else np.zeros_like(since)
        times = times - laps * (self.clock.period or 0)
        spans = np.searchsorted(self.edges[1:-1], times, side="right")
        return laps, spans, times - self.edges[spans]

    def _integrate(self, values: np.ndarray, widths: Times, begins: Times, step: int) -> Array:
        totals = np.concatenate([[0], np.cumsum(values * widths)])
        before, after = (
            laps * totals[-1] + totals[spans] + values[spans] * within
            for laps, spans, within in map(self._locate, (begins, begins + step))
        )
        return after - before

    def _explain(self, first: int, end: int, column: int) -> str:
        table, row = self.table, self.rows[first]
        since, until = (self.clock.spell(int(self.edges[edge])) for edge in (first, end))
        dated = self.clock.period is None
        avoid = ", or choose start and steps to avoid it" * dated
        zone = ""
        if dated and not self.clock.zone and self.edges[end] - self.edges[first] <= HOUR:
            zone = " If the clocks change here, give the case a time_zone."
        if row == GAP:
            before = self.rows[first - 1] if first else 0  # A counter's first row has no span.
            return (
                f"{table.path}:{table.lines[before]}: after this row there is a gap"
                f" from {since} to {until}. Add the missing rows{avoid}. If each value holds until"
                f" the next row, give hold: true for this file in the case.{zone}"
            )
        heading, cell = quote(table.headings[column]), table.cells[column][row].strip()
        for span, other in self.repeats:
            if span == first and table.cells[column][other].strip() != cell:
                return (
                    f"{table.path}:{table.lines[other]}: {since} is also on line"
                    f" {table.lines[row]}, with another value for {heading}."
                    f" Keep one row for each time.{zone}"
                )
        why = f"{_why_no_value(table, cell)}. Fill it in{avoid}."
        if is_blank_cell(cell):
            why += " To read all such cells, give blank: 0 or blank: hold for this file."
        elif self.is_counter and re.match(r"[-+]?\d", cell):
            why = (
                f"the counter jumps to {printable(cell)}, or the reading before is unknown."
                f" Correct it{avoid}."
            )
        return (
            f"{table.path}:{table.lines[row]}: column {heading} has no value from {since} to"
            f" {until}: {why}"
        )


def _why_no_value(table: Table, cell: str) -> str:
    if not cell:
        in_workbook = table.path.name.endswith("]")
        return "the cell is empty" + ", or its formula has no stored value" * in_workbook
    if not re.fullmatch(r"[-+]?\d[\d.,]*(e[-+]?\d+| ?[^\s\d.,]+)?", cell, re.IGNORECASE):
        return f"{quote(cell)} is not a number"
    if (np.abs([parse_numbers([cell], mark) for mark in ("point", "comma")]) > MAX_MAGNITUDE).any():
        return f"{printable(cell)} is beyond the limit of {MAX_MAGNITUDE:g}"
    return f"{quote(cell)} marks a missing value, or differs from the rest in unit or decimal mark"


def _spell_length(length: int) -> str:
    if length > DAY and length % DAY == 0:
        return f"{length // DAY} days"
    if length > HOUR and length % HOUR == 0:
        return f"{length // HOUR} h"
    return f"{length / MINUTE:.4g} min" if length >= MINUTE else f"{length / SECOND:g} s"


def lay_out(times: RowTimes, source: Source, step: int) -> Timeline:
    """Sort a table's rows by time and work out how long each lasts. A lone row lasts a step."""
    times = _drop_backward_intervals(times)
    table, period, ending = times.table, times.clock.period, times.ending
    rows, stamps = times.rows, times.stamps
    is_counter = source.quantity == "counter"
    if is_counter and (period or stamps.min() == stamps.max()):
        raise table.error(0, "a counter needs at least two readings with dates. Add them.")
    if period and not times.clock.yearly and times.faults:
        raise refusal(times.faults)
    if period and stamps.max() > period:
        raise table.error(
            rows[stamps.argmax()],
            f"this time is beyond the {period / HOUR:g} hours after which the file repeats."
            " Add dates, or give repeat_hours for this file in the case.",
        )
    # Read backwards, a stamp that ends its row begins it.
    stamps = -stamps if ending else stamps
    if period and not ending and stamps.min() == 0:  # 24:00 only closes a day that has 00:00.
        rows, stamps = rows[stamps < period], stamps[stamps < period]
    stamps = stamps % period if period else stamps
    begins, firsts, places = np.unique(stamps, return_index=True, return_inverse=True)

    spacing = np.diff(begins)
    usual = int(np.sort(spacing)[(len(spacing) - 1) // 2]) if len(spacing) else period or step
    if times.lengths is not None:
        lengths = _with_last_moment(times.lengths[np.isin(times.rows, rows)][firsts], spacing)
        slack = np.minimum(lengths // 10, MINUTE)
    else:
        lengths = _usual_lengths(spacing, usual)
        slack = lengths // 2 - 1  # Loggers are not punctual.
    room = np.append(spacing, begins[0] + period - begins[-1] if period else lengths[-1])
    lengths = np.where(source.hold | (room <= lengths + slack), room, lengths)

    # Each row is followed by a gap, most of which are empty.
    edges = np.append(np.column_stack([begins, begins + lengths]), begins[-1] + room[-1])
    owners = np.column_stack([rows[firsts], np.full(len(begins), GAP)]).ravel()
    real = np.diff(edges) > 0
    edges, owners = np.append(edges[:-1][real], edges[-1]), owners[real]
    spans = (np.cumsum(real) - 1)[2 * places]
    if ending:
        edges, owners, spans = (period or 0) - edges[::-1], owners[::-1], len(owners) - 1 - spans
    again = np.flatnonzero(owners[spans] != rows)
    repeats = [(int(spans[index]), int(rows[index])) for index in again]
    return Timeline(
        times=times,
        hold=source.hold,
        is_counter=is_counter,
        edges=edges,
        rows=owners,
        repeats=repeats,
    )


def _drop_backward_intervals(times: RowTimes) -> RowTimes:
    if times.lengths is None or (sound := times.lengths > 0).all():
        return times
    why = "the interval ends before it begins. Correct it."
    faults = [times.table.fault(row, why) for row in times.rows[~sound]]
    if not sound.any():
        raise refusal(faults)
    return replace(
        times,
        rows=times.rows[sound],
        stamps=times.stamps[sound],
        lengths=times.lengths[sound],
        faults=times.faults + faults,
    )


def _with_last_moment(lengths: Times, spacing: Times) -> Times:
    """The lengths of rows such as 00:00-00:14, whose last minute or second belongs to them."""
    if len(spacing):
        short = int(np.median(spacing - lengths[:-1]))
    else:
        short = next(
            (each for each in (SECOND, MINUTE) if not (lengths[0] + each) % (5 * MINUTE)), 0
        )
    if not 0 < short <= min(MINUTE, np.median(lengths) / 2):
        return lengths
    return lengths + short * (lengths % (5 * MINUTE) > 0)


def _usual_lengths(spacing: Times, usual: int) -> Times:
    """How long each row should last. A long, even run of rows sets its own resolution.

    So does a short run at either end of the file, which may be what the file shows of a long one.
    """
    lengths = np.full(len(spacing) + 1, usual)
    changes = np.flatnonzero(np.diff(spacing, prepend=0, append=0))
    for first, end in itertools.pairwise(changes):
        if end - first >= _EVEN_RUN:
            lengths[first : end + 1] = spacing[first]
        elif end - first > 1 and usual < spacing[first] <= HOUR:
            if first == 0:
                lengths[:end] = spacing[first]
            if end == len(spacing):
                lengths[first:] = spacing[first]
    return lengths
