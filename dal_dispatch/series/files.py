"""Joins the columns of several files on time, into one value a step."""

import dataclasses
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import timezone, tzinfo
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.entries import MAX_MAGNITUDE
from dal_dispatch.documents.text import listing, printable, quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.series.clock import read_times
from dal_dispatch.series.energy import as_power
from dal_dispatch.series.mixed import refuse_mixed
from dal_dispatch.series.notes import missing_value, stated_zone
from dal_dispatch.series.numbers import find_decimal, is_blank_cell, parse_quantities
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.series.source import Source
from dal_dispatch.series.table import MAX_SPARE_COLUMNS, Table, read_table
from dal_dispatch.series.time_zones import DAY, Times
from dal_dispatch.series.timeline import GAP, Timeline, lay_out
from dal_dispatch.series.window import Run, choose_window

MAX_VALUES = 50_000_000
_NUMBER = re.compile(r"\W*\d")


class _Series(NamedTuple):
    timeline: Timeline
    column: int
    values: Array  # one for each span
    needed: bool  # A column that nothing asks for is left out if it has faults.


class ProfileFiles:
    """The series in a case's files, and the problems found in those files."""

    def __init__(self, sources: Sequence[Source], used: Collection[str], run: Run) -> None:
        self.problems: list[str] = []
        self.names: set[str] = set()  # of every profile on offer, sound or not
        self.all_read = True  # Otherwise `names` may lack some.
        self._used = sorted(used)
        self._run = run
        self._series: dict[str, _Series] = {}
        self._readings: list[str] = []
        files = defaultdict(list)  # A file that gives several columns is read once.
        for source in sources:
            files[repr(dataclasses.replace(source, column=None, name=None, scale=1))].append(source)
        tables = []
        for group in files.values():
            try:
                tables.append((read_table(group[0], self._wanted(group)), group))
            except InputError as error:
                self.all_read = False
                self.problems += error.problems
        zone = run.zone or _zone_of_site([table for table, _ in tables])
        for table, group in tables:
            try:
                self._read(table, group, zone)
            except InputError as error:
                self.problems += error.problems

    @property
    def dated(self) -> bool:
        return any(each.timeline.clock.period is None for each in self._series.values())

    def join(self) -> Profiles:
        """Every series on the steps of the run. Raises Unaligned if there are no such steps."""
        run, series = self._run, self._series
        timelines = list({id(each.timeline): each.timeline for each in series.values()}.values())
        start, begins = choose_window(timelines, run, MAX_VALUES // max(len(series), 1))
        positions = {
            id(timeline): timeline.clock.positions(begins) if start else begins
            for timeline in timelines
        }
        columns = {
            name: each.timeline.average(each.values, positions[id(each.timeline)], run.step)
            for name, each in series.items()
        }
        # Dated profiles end at the first hole that lies beyond the run and its last horizon.
        reach = run.steps + run.horizon - 1 if start and run.steps else len(begins)
        length = len(begins)
        faults = {id(each): self._faults(each, begins) for each in timelines}
        for name, (timeline, column, values, needed) in series.items():
            missing = np.flatnonzero(np.isnan(columns[name]))
            if needed and len(missing):
                length = min(length, missing[0]) if missing[0] >= reach else length
                steps = positions[id(timeline)][missing[missing < reach]]
                holes = itertools.islice(timeline.holes(values, column, steps, run.step), 5)
                self.problems += () if faults[id(timeline)] else holes
        self.problems += itertools.chain(*faults.values())
        kept = {name: values[:length] for name, values in columns.items()}
        return Profiles(
            columns={name: values for name, values in kept.items() if not np.isnan(values).any()},
            start=start,
            readings=tuple(self._readings),
        )

    def _faults(self, timeline: Timeline, begins: Times) -> list[str]:
        """The unusable rows that the run reaches. In a typical year they show as gaps."""
        run = self._run
        if not timeline.times.faults or (timeline.clock.period and not timeline.hold):
            return []
        since, until = -math.inf, math.inf
        if not timeline.clock.period:
            since = begins[0] if run.start or begins[0] > timeline.edges[0] else since
            if run.steps:
                until = begins[0] + (run.steps + run.horizon - 1) * run.step
            elif begins[-1] + 2 * run.step <= timeline.edges[-1]:  # Another file ends first.
                until = begins[-1] + run.step
        return timeline.faults_within(since, until)

    def _wanted(self, sources: list[Source]) -> list[str]:
        named = [name for source in sources if (name := source.column or source.name)]
        return named if len(named) == len(sources) else named + self._used

    def _read(self, table: Table, sources: list[Source], zone: tzinfo | None) -> None:
        """Read the sources that share a file and its options."""
        file = sources[0]
        chosen = [(source, *pick) for source in sources for pick in self._choose(table, source)]
        used = [column for *_, column, needed in chosen if needed]
        times = read_times(table, file, zone, rolling=self._run.rolling)
        refuse_mixed(
            times, used, [i for name in file.where or () for i in table.headings.find(name)]
        )
        whole = lay_out(times, file, self._run.step)
        if period := _shorter_period(whole, self._run):
            clock = dataclasses.replace(times.clock, period=period)
            whole = lay_out(dataclasses.replace(times, clock=clock), file, self._run.step)
        # A counter's first reading only says where it begins.
        timeline = whole.without_first_span() if whole.is_counter else whole
        decimal = file.decimal or find_decimal(table, used)
        self._readings.append(_reading(timeline, file))
        for source, name, column, needed in chosen:
            try:
                values, unit = _values(whole, source, column, decimal)
            except InputError as error:
                self.problems += error.problems if needed else ()
                continue
            if needed and unit:
                self._readings[-1] += (
                    f"\nthe cells of {printable(name)} are read in {printable(unit)}"
                )
            earlier = self._series.get(name)
            if earlier and earlier.needed and needed:
                self.problems.append(
                    f"{table.place}: profile {quote(name)} is also given by"
                    f" {earlier.timeline.table.path.name}. Give one of them another name."
                )
            elif needed or not earlier:
                values = values[1:] if whole.is_counter else values
                self._series[name] = _Series(timeline, column, values, needed)

    def _choose(self, table: Table, source: Source) -> Iterator[tuple[str, int, bool]]:
        """A source's profiles: the name, the column, and whether the case asks for it."""
        place = table.place
        heading = source.column or source.name
        if not heading and not table.layout.has_header:
            self.all_read = False
            raise InputError(
                f"{place}: there is no header to name the columns. Add one such as time,load, or"
                " give this file a name in the case, as in {file: load.csv, name: load}."
            )
        names = {source.name or heading: heading} if heading else {n: n for n in self._used}
        picks = []
        for name, wanted in names.items():
            columns = table.headings.find(wanted)
            if not columns and not source.column and source.name:
                columns = _only_values(table, source)
            if columns or heading:
                self.names.add(name)
            if len(columns) == 1:
                picks.append((name, columns[0], True))
            elif columns:
                found = listing([table.headings[column] for column in columns])
                self.problems.append(
                    f"{place}: several columns match {quote(wanted)}: {found}. Give the"
                    f" whole heading as column, or count them, as in {quote(f'{wanted} (2)')}."
                )
            elif heading:
                fix = suggest(wanted, list(table.headings.values()))
                if not table.layout.has_header:
                    numbers = listing(table.headings.values())
                    fix = f"There is no header, so give a number as column: {numbers}."
                elif not (wanted + "".join(table.headings.values())).isascii():
                    fix += " If the headings look garbled, give the file's encoding in the case."
                self.problems.append(f"{place}: there is no column {quote(wanted)}. {fix}")
        if not heading:
            self.names.update(table.headings.values())
            is_narrow = len(table.headings) <= MAX_SPARE_COLUMNS
            spare = table.cells.keys() - {column for _, column, _ in picks}
            picks += [(table.headings[column], column, False) for column in spare if is_narrow]
        yield from sorted(picks, key=lambda pick: pick[1])


def _shorter_period(timeline: Timeline, run: Run) -> int | None:
    """The length of an undated file that stops early in the day, if it is made for a short run.

    That is so if it covers the case's own `steps` from midnight, and its length divides a day.
    """
    if timeline.clock.period != DAY or run.start or run.rolling or not run.steps:
        return None
    first, length = int(timeline.edges[0]), int(timeline.edges[-2])
    stops_early = first == 0 and timeline.rows[-1] == GAP
    return length if stops_early and run.steps * run.step <= length and DAY % length == 0 else None


def _only_values(table: Table, source: Source) -> list[int]:
    """The column of values, if there is only one beside those of text and those in `where`."""
    columns = list(table.headings)
    if len(columns) > 1:
        labels = [*(source.where or ()), "path"]  # The latter tells the lists of JSON apart.
        selected = {index for name in labels for index in table.headings.find(name)}
        columns = [
            index
            for index in table.headings.keys() - selected
            if index not in table.cells or any(map(_NUMBER.match, table.cells[index]))
        ]
    return columns if len(columns) == 1 else []


def _zone_of_site(tables: Sequence[Table]) -> tzinfo | None:
    """For a case without a time zone: the local one that the notes of its files agree on."""
    zones = {stated[0] for table in tables if (stated := stated_zone(table, None))} - {timezone.utc}
    return zones.pop() if len(zones) == 1 else None


def _reading(timeline: Timeline, source: Source) -> str:
    """How a file was understood, in a few lines."""
    table = timeline.table
    header, time = table.layout.header.cells, table.layout.time.indices
    names = [
        quote(header[i]) if header[i] and table.layout.has_header else str(i + 1) for i in time
    ]
    where = " and ".join(
        f"{printable(name)} is {listing([cells] if isinstance(cells, str) else cells)}"
        for name, cells in (source.where or {}).items()
    )
    return (
        f"{printable(table.path.name, 200)}{f', where {where}' if where else ''}\n"
        f"time column{'s' * (len(names) > 1)} {' + '.join(names)}, {timeline.describe()}"
    )


def _values(timeline: Timeline, source: Source, column: int, decimal: str) -> tuple[Array, str]:
    """A column's scaled value in each span, as power if it is energy, and its cells' unit."""
    cells = timeline.table.cells[column]
    by_row, unit = parse_quantities(cells, decimal)
    by_row[(np.abs(by_row) > MAX_MAGNITUDE) | (by_row == missing_value(timeline.table))] = np.nan
    if source.blank is not None:
        is_blank = np.array([is_blank_cell(cell) for cell in cells])
        by_row[is_blank] = 0.0
    values = timeline.values(by_row)
    if source.blank == "hold":
        values = timeline.held(values, is_blank)
    return as_power(values, timeline, source, column, unit), unit
