"""Reads a site's run folder step by step, also while the site is writing it."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dal_dispatch.case.reader import load_part
from dal_dispatch.configure import read_settings
from dal_dispatch.documents.text import quote, read_text
from dal_dispatch.errors import InputError
from dal_dispatch.results.bills import Cells
from dal_dispatch.results.folder import CASE, SETTINGS, SITE
from dal_dispatch.results.saved_summary import read_summary, span_of
from dal_dispatch.results.site_view import SiteView
from dal_dispatch.results.table_reader import Columns, TableReader
from dal_dispatch.results.tables import OUTCOMES, columns_of
from dal_dispatch.settings import RosSettings

_ROWS_AT_ONCE = 200  # few, since all the tables of all the sites are open together
_TEXTS = "unit kind bus from to outcome time source fault text quantity place name subsystem"
_INTEGERS = {
    "step",
    "iterations",
    "converged",
    "profile_step",
    "messages",
    "bytes",
    "replans",
    "line",
    "sent",
    "received",
    "round",
    "count",
}
_NEVER_EMPTY = {"cost", "line", "gap_kw", "measured", "energy_kwh", "payment", "settled"}
# The tables that the sites of every release have written, with the columns that merging needs.
# Any other table or column may be absent from the folder of an earlier release.
_FIRST_COLUMNS = {
    "steps": "iterations outcome cost messages bytes",
    "units": "unit power_kw",
    "lines": "from to line flow_kw",
    "buses": "bus shed_kw",
    "links": "from to sent received",
    "convergence": "round gap_kw",
    "faults": "source fault count",
    "events": "source kind text",
}
_RESTORE = "Copy the folder from the site again."


class SiteFolder:
    """Reads the steps that a site's summary counts, in constant memory.

    Raises InputError for anything that a site would not have written.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary = read_summary(path)
        if not (path / SITE).exists():
            raise InputError(
                f"{path}: this is no site's run. Name folders that `dal-dispatch node` wrote for"
                " bundles from `split --field`."
            )
        case = load_part((path / CASE).parent)
        try:
            self.view = view = SiteView(case=case, **json.loads(read_text(path / SITE, max_mb=64)))
            is_sound = view.name in case.subsystems and len(view.line_numbers) == len(case.lines)
        except (json.JSONDecodeError, TypeError):
            is_sound = False
        if not is_sound:
            raise InputError(f"{path / SITE}: this does not fit {CASE}. {_RESTORE}")
        self.settings = read_settings(RosSettings, path / SETTINGS, {})
        self._columns = columns_of(case, self.settings, is_site=True)

    def steps(self) -> Iterator[tuple[int, dict[str, list[Cells]]]]:
        """Yield each step's number and its rows by table, in order."""
        groups = {
            table: itertools.groupby(self._rows(table), lambda row: row["step"])
            for table in self._columns
        }
        upcoming = {table: next(group, None) for table, group in groups.items()}
        count = 0
        while of_steps := upcoming["steps"]:
            step, _ = of_steps
            rows: dict[str, list[Cells]] = {table: [] for table in groups}
            for table, group in groups.items():
                if found := upcoming[table]:
                    their_step, their_rows = found
                    if their_step <= step:
                        rows[table] = list(their_rows)
                        upcoming[table] = next(group, None)
            if not self._is_one_step(step, rows):
                raise InputError(f"{self.path}: the tables of step {step} do not fit. {_RESTORE}")
            count += 1
            yield step, rows
        if count != self.summary["steps"]:
            raise InputError(
                f"{self.path / 'steps.csv'}: it has {count} of the {self.summary['steps']} steps"
                f" that its summary counts. {_RESTORE}"
            )

    def _is_one_step(self, step: int, rows: Mapping[str, list[Cells]]) -> bool:
        """Whether all rows are of this step, with one for each of the case's units and lines."""
        case = self.view.case
        return (
            len(rows["steps"]) == 1
            and all(row["step"] == step for found in rows.values() for row in found)
            and [row["unit"] for row in rows["units"]] == [unit.id for unit in case.units]
            and [row["line"] for row in rows["lines"]] == list(range(len(case.lines)))
        )

    def _rows(self, table: str) -> Iterator[Cells]:
        """Yield a table's rows, with None in the columns that an earlier release did not write."""
        path = self.path / f"{table}.csv"
        names = self._columns[table]
        span = span_of(self.summary)
        if not span or (table not in _FIRST_COLUMNS and not path.exists()):
            return
        try:
            with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
                # The site may be in the middle of the last line.
                lines = (line for line in file if line.endswith(("\n", "\r")))
                needed = _FIRST_COLUMNS.get(table, "").split()
                reader = TableReader(path, lines, needed, as_written=True)
                # A spreadsheet may have rounded or sorted what it saved, so that is not merged.
                if reader.separator != "," or not set(reader.header) <= set(names):
                    raise InputError(f"{path}:1: the header is not {','.join(names)}. {_RESTORE}")
                texts = [name for name in reader.header if name in _TEXTS.split()]
                numbers = [name for name in reader.header if name not in ("step", *texts)]
                for block in reader.blocks(span, numbers, texts, _ROWS_AT_ONCE):
                    for row in _as_rows(path, block):
                        yield dict.fromkeys(names) | row
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. {_RESTORE}") from None


def _as_rows(path: Path, block: Columns) -> Iterator[Cells]:
    cells = {name: column.tolist() for name, column in block.items()}
    for row, line in enumerate(cells.pop("file_line")):
        try:
            yield {name: _value(name, column[row]) for name, column in cells.items()}
        except ValueError as error:
            raise InputError(f"{path}:{line}: {error}. {_RESTORE}") from None


def _value(column: str, cell: str | float) -> Any:
    """A cell as the site had it before it was written. Raises ValueError if it cannot be that."""
    if isinstance(cell, str):
        if column == "outcome" and cell not in OUTCOMES:
            raise ValueError(f"outcome cannot be {quote(cell)}")
        return cell.removeprefix("'") if cell else None
    if math.isnan(cell):
        if column in _NEVER_EMPTY:
            raise ValueError(f"{column} has no number")
        return None
    if column not in _INTEGERS:
        return cell
    if not cell.is_integer():
        raise ValueError(f"{column} cannot be {cell:g}")
    return int(cell)
