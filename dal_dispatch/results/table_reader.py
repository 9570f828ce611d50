"""Parses one CSV table of a run folder, even if it is half written or a spreadsheet saved it."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote
from dal_dispatch.errors import InputError
from dal_dispatch.series.numbers import parse_numbers

# Arrays by column. Beside those asked for, there are `step` and each row's `file_line`.
Columns: TypeAlias = dict[str, NDArray[Any]]

_UNKNOWN = ("", "nan", "inf", "-inf")
_COUNTS = ("step", "iterations", "round", "count")  # whole numbers, which are never unknown
_MOST_HEADINGS = 20  # lines with the word "step" that are tried as the header


class TableReader:
    """Finds the header among the lines of a file, and then converts its rows a block at a time.

    With `as_written`, cells keep their leading spaces, and no row may be shorter than the header.
    Every problem is an InputError that names its line.
    """

    def __init__(
        self, path: Path, lines: Iterable[str], needed: Sequence[str], *, as_written: bool = False
    ) -> None:
        self._path = path
        self._as_written = as_written
        self._line_number = 0
        self._is_line_ended = True
        self._lines = self._counted(lines)
        self.header, self.separator = self._find_header(["step", *needed])

    def blocks(
        self, span: range, numbers: Sequence[str], texts: Sequence[str], size: int
    ) -> Iterator[Columns]:
        """Yield the rows of the steps in `span`, from `size` rows of the file at a time.

        There is always a block, even for an empty table. An unknown number is NaN.
        """
        rows = self._rows(["step", *numbers, *texts])
        while True:
            some = list(itertools.islice(rows, size))
            yield self._convert(some, span, ["step", *numbers], texts)
            if len(some) < size:
                return

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            self._line_number += 1
            self._is_line_ended = line.endswith(("\n", "\r"))
            yield line

    def _find_header(self, needed: Sequence[str]) -> tuple[list[str], str]:
        """Read up to the header. Returns the names of the columns, and their separator."""
        headings = (line for line in self._lines if re.search(r"(?i)\bstep\b", line))
        for heading in itertools.islice(headings, _MOST_HEADINGS):
            separator = max(",;\t|", key=heading.count)
            words = heading.lower().replace('"', "").split(separator)
            header = ["_".join(name.split()) for name in words]
            if set(needed) <= set(header):
                return header, separator
        raise InputError(
            f"{self._path}:1: there is no header with the columns {', '.join(needed)}. Restore it."
        )

    def _rows(self, wanted: Sequence[str]) -> Iterator[list[Any]]:
        """Yield the line number and the wanted cells of each row that has a step."""
        places = [self.header.index(name) for name in wanted]
        width = len(self.header)
        rows = csv.reader(
            self._lines, delimiter=self.separator, skipinitialspace=not self._as_written
        )
        try:
            for cells in filter(None, rows):
                if len(cells) < width and not self._is_line_ended:
                    return  # the writer stopped in this row
                if self._as_written and len(cells) != width:
                    raise csv.Error(f"there are {len(cells)} cells for {width} columns")
                if any(cells[width:]):
                    raise csv.Error("the row has more cells than the header")
                cells += [""] * (width - len(cells))  # spreadsheets drop empty cells at the end
                if cells[places[0]].strip():
                    yield [self._line_number, *(cells[place] for place in places)]
        except csv.Error as error:
            raise InputError(
                f"{self._path}:{self._line_number}: {error}. Check its quotes and separators."
            ) from None

    def _convert(
        self, rows: list[list[Any]], span: range, numbers: Sequence[str], texts: Sequence[str]
    ) -> Columns:
        names = ["file_line", *numbers, *texts]
        cells = np.array(rows, dtype=object).reshape(-1, len(names))
        step = parse_numbers(cells[:, names.index("step")].tolist(), "point")
        # A row whose step is no count is kept, so that it is reported below.
        is_outside = (step >= span.stop) | (_is_count(step) & (step < span.start))
        cells = cells[~is_outside]
        columns = {name: cells[:, place].copy() for place, name in enumerate(names)}

        figures = cells[:, 1 : 1 + len(numbers)]
        is_given = figures != ""
        values = np.full(figures.shape, np.nan)
        values[is_given] = self._numbers(figures[is_given].tolist())
        counts = np.isin(numbers, _COUNTS)
        is_doubtful = np.where(counts, ~_is_count(values), is_given & np.isnan(values))
        for row, place in np.argwhere(is_doubtful):
            if counts[place] or figures[row, place].strip().lower() not in _UNKNOWN:
                raise InputError(
                    f"{self._path}:{columns['file_line'][row]}: {numbers[place]} is"
                    f" {quote(figures[row, place])}, which is not a"
                    f" {'count' if counts[place] else 'number'}. Correct it."
                )
        return columns | dict(zip(numbers, values.T, strict=True))

    def _numbers(self, cells: list[str]) -> Array:
        """Parse cells with the decimal mark that fits the most, and the rest with the other."""
        if "," not in "".join(cells):
            return parse_numbers(cells, "point")
        marks = ["point", "comma"] if self.separator == "," else ["comma", "point"]
        readings = [parse_numbers(cells, mark) for mark in marks]
        best, other = sorted(readings, key=lambda values: np.isnan(values).sum())
        return np.where(np.isnan(best), other, best)


def _is_count(values: Array) -> NDArray[np.bool_]:
    return np.array((values >= 0) & (values % 1 == 0))
