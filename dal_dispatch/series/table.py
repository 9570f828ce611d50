"""Reads the rows of a file's table, and keeps those that the case asks for."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dal_dispatch.documents.text import quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.series.formats import MAX_ROWS, open_table, too_many_rows
from dal_dispatch.series.layout import MAX_TITLE_ROWS, Headings, Layout, Row
from dal_dispatch.series.source import Source
from dal_dispatch.series.stamps import Stamp
from dal_dispatch.series.time_columns import TimeColumns, find_time_columns

MAX_SPARE_COLUMNS = 50  # In a wider file, only the columns that are asked for are read.
_MAX_FAULTS = 1000
_SAMPLE_ROWS = 300
_UNCLOSED = re.compile(r"\n\d")  # a quoted cell that has swallowed the rows below


class Fault(NamedTuple):
    """A row that cannot be used. It is an error only if the run reaches it."""

    line: int
    message: str


@dataclass(frozen=True, kw_only=True)
class Table:
    """The rows of a file that have a time. `cells` holds the columns that were read."""

    path: Path  # as messages name it: data.csv, or data.xlsx[Sheet]
    layout: Layout
    headings: Headings
    units: Mapping[int, str]  # what stands between each heading and its data
    notes: list[Row]  # titles, comments and footers
    lines: list[int]
    stamps: list[list[Stamp]]
    cells: dict[int, list[str]]
    faults: list[Fault]
    rows_in_file: int

    @property
    def place(self) -> str:
        return f"{self.path}:{self.layout.header.line}"

    @property
    def time_headings(self) -> list[str]:
        """The heading of each time column, with whatever stands under it."""
        header = self.layout.header.cells
        return [f"{header[i]} {self.units.get(i, '')}".strip() for i in self.layout.time.indices]

    def error(self, row: int, message: str) -> InputError:
        return InputError(self.fault(row, message).message)

    def fault(self, row: int, message: str) -> Fault:
        return Fault(self.lines[row], f"{self.path}:{self.lines[row]}: {message}")

    def without(self, faulty: Mapping[int, str]) -> "Table":
        """The table without some rows, each of which becomes a fault with its message."""
        if not faulty:
            return self
        faults = [self.fault(row, why) for row, why in faulty.items()]
        kept = [row for row in range(len(self.lines)) if row not in faulty]
        if not kept:
            raise refusal(faults)
        return dataclasses.replace(
            self,
            lines=[self.lines[row] for row in kept],
            stamps=[self.stamps[row] for row in kept],
            cells={i: [cells[row] for row in kept] for i, cells in self.cells.items()},
            faults=sorted(self.faults + faults),
        )


def refusal(faults: Sequence[Fault]) -> InputError:
    return InputError(*(fault.message for fault in faults[:10]))


def read_table(source: Source, wanted: Collection[str]) -> Table:
    """Read a file's `wanted` columns, and the others too if they are few."""
    path, layout, notes, rows = open_table(source, wanted)
    header = layout.header.cells
    under = [note.cells for note in notes if note.line > layout.header.line]
    under = [cells for cells in under if len(cells) > 1 and not cells[0].startswith("#")]

    selection = _Selection(source, path, layout)
    rows = filter(selection.keeps, rows)
    sample = list(itertools.islice(rows, _SAMPLE_ROWS))
    timed = [row.cells for row in sample if layout.time.read(row.cells)]
    selection.check()
    # One row shows where the table is, but it takes several to see which times matter.
    time = (timed and find_time_columns(header, timed)) or layout.time
    headings = Headings(
        (i, name) for i, name in enumerate(header) if name and i not in time.indices
    )
    chosen = {index for name in wanted for index in headings.find(name)}
    # The first columns of a wide file may tell several meters apart.
    spare = list(headings)[: MAX_SPARE_COLUMNS if len(headings) <= MAX_SPARE_COLUMNS else 10]
    table = Table(
        path=path,
        layout=layout._replace(time=time),
        headings=headings,
        units={i: " ".join(_at(cells, [i]) for cells in under) for i in range(len(header))},
        notes=notes,
        lines=[],
        stamps=[],
        cells={index: [] for index in sorted({*chosen, *spare})},
        faults=[],
        rows_in_file=0,
    )
    _fill(table, time, itertools.chain(sample, rows))
    return dataclasses.replace(
        table, rows_in_file=len(table.lines) + len(table.faults) + selection.passed_over
    )


class _Selection:
    """Applies an entry's `where` to rows."""

    def __init__(self, source: Source, path: Path, layout: Layout) -> None:
        self.passed_over = 0
        self._layout = layout
        self._place = f"{path}:{layout.header.line}"
        self._allowed: dict[int, tuple[str, ...]] = {}
        headings = Headings((i, name) for i, name in enumerate(layout.header.cells) if name)
        for name, cells in (source.where or {}).items():
            if len(columns := headings.find(name)) != 1:
                raise InputError(
                    f"{self._place}: where names {quote(name)}, which is not the heading of one"
                    f" column. {suggest(name, list(headings.values()))}"
                )
            self._allowed[columns[0]] = (cells,) if isinstance(cells, str) else cells
        self._seen: dict[int, dict[str, None]] = {column: {} for column in self._allowed}
        self._kept_any = not self._allowed

    def keeps(self, row: Row) -> bool:
        if not self._allowed or _UNCLOSED.search(row.cells[-1]):
            return True
        cells = {column: _at(row.cells, [column]).strip() for column in self._allowed}
        if all(cell in self._allowed[column] for column, cell in cells.items()):
            self._kept_any = True
        elif self._layout.time.read(row.cells):
            self.passed_over += 1
            for column, cell in cells.items():
                self._seen[column][cell] = None
            return False
        return True

    def check(self) -> None:
        """Refuse a `where` that has kept no row."""
        if self._kept_any:
            return
        for column, allowed in self._allowed.items():
            if self._seen[column].keys().isdisjoint(allowed):
                heading, cell = self._layout.header.cells[column], "".join(allowed[:1])
                raise InputError(
                    f"{self._place}: no row has {quote(cell)} in column {quote(heading)}, as where"
                    f" asks. {suggest(cell, self._seen[column])}"
                )
        raise InputError(
            f"{self._place}: no row has all the cells that where asks for. Name fewer."
        )


def _fill(table: Table, time: TimeColumns, rows: Iterable[Row]) -> None:
    width = len(table.layout.header.cells)
    for line, cells in rows:
        fault = None
        if _UNCLOSED.search(cells[-1]):
            raise InputError(f"{table.path}:{line}: a quotation mark is never closed. Close it.")
        if not (stamps := time.read(cells)):
            spelled = _at(cells, time.indices).strip()
            if re.match(r"\d(?!\d* [a-z]{4,}$)", spelled) and len(cells) > 1:  # not "24 lines"
                fault = (
                    f"{quote(spelled)} is not a time."
                    " Write it like 06:15 or 2024-06-21 06:15, as in the other rows."
                )
            # Notes and totals are passed over: one that replaces a row of data leaves a gap.
            elif len(table.notes) < 2 * MAX_TITLE_ROWS and cells != table.layout.header.cells:
                table.notes.append(Row(line, cells))
        elif any(cell.strip() for cell in cells[width:]):
            fault = (
                f"the row has more cells than the {width} of the header."
                " Name every column, and quote numbers that have a comma."
            )
        else:
            if len(table.lines) > MAX_ROWS:
                raise too_many_rows(table.path)
            table.lines.append(line)
            table.stamps.append(stamps)
            for index, column in table.cells.items():
                column.append(cells[index] if index < len(cells) else "")
        if fault:
            table.faults.append(Fault(line, f"{table.path}:{line}: {fault}"))
            if len(table.faults) > _MAX_FAULTS:
                raise refusal(table.faults)
    if not table.lines:
        raise refusal(table.faults or [Fault(0, f"{table.place}: no row has a time. Add one.")])


def _at(cells: Sequence[str], indices: Iterable[int]) -> str:
    return " ".join(cells[index] for index in indices if index < len(cells))
