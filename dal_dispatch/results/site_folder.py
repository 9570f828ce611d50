"""Reads a site's run folder step by step, also while the site is writing it."""

import csv
import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from dal_dispatch.case.reader import load_part
from dal_dispatch.configure import read_settings
from dal_dispatch.documents.text import quote, read_text
from dal_dispatch.errors import InputError
from dal_dispatch.results.folder import CASE, SETTINGS, SITE
from dal_dispatch.results.reader import read_summary
from dal_dispatch.results.site_view import SiteView
from dal_dispatch.results.tables import OUTCOMES, columns_of
from dal_dispatch.settings import RosSettings

Cells: TypeAlias = dict[str, Any]  # a row by column; None is an empty cell

_TEXTS = {"unit", "kind", "bus", "from", "to", "outcome", "time", "source", "fault", "text"}
_TEXTS |= {"quantity", "place"}
_TEXTS |= {"name", "subsystem"}
_COUNTS = {"step", "iterations", "converged", "profile_step", "messages", "bytes", "replans"}
_COUNTS |= {"line", "sent", "received", "round", "count"}
_NEEDED = {"step", "iterations", "outcome", "cost", "line", "round", "gap_kw", "count", "measured"}
_NEEDED |= {"energy_kwh", "payment", "settled"}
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
    """The steps that its summary counts. Raises InputError for anything that a site never wrote."""

    def __init__(self, path: Path) -> None:
        self.path, self.summary = path, read_summary(path)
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
        """Each step's number and rows, in order."""
        groups = {
            table: itertools.groupby(self._rows(table), lambda row: row["step"])
            for table in self._columns
        }
        heads = {table: next(group, None) for table, group in groups.items()}
        case, count = self.view.case, 0
        while head := heads["steps"]:
            rows: dict[str, list[Cells]] = {table: [] for table in groups}
            for table, group in groups.items():
                if (found := heads[table]) and found[0] <= head[0]:
                    rows[table], heads[table] = list(found[1]), next(group, None)
            names = [
                [row[key] for row in rows[t]] for t, key in (("units", "unit"), ("lines", "line"))
            ]
            if (
                len(rows["steps"]) != 1
                or any(found[0]["step"] != head[0] for found in rows.values() if found)
                or names != [[unit.id for unit in case.units], [*range(len(case.lines))]]
            ):
                raise InputError(
                    f"{self.path}: the tables of step {head[0]} do not fit. {_RESTORE}"
                )
            count += 1
            yield head[0], rows
        if count != self.summary["steps"]:
            raise InputError(
                f"{self.path / 'steps.csv'}: it has {count} of the {self.summary['steps']} steps"
                f" that its summary counts. {_RESTORE}"
            )

    def _rows(self, table: str) -> Iterator[Cells]:
        path, names = self.path / f"{table}.csv", self._columns[table]
        first, last = self.summary.get("first_step"), self.summary.get("last_step")
        if not (isinstance(first, int) and isinstance(last, int)):
            return
        if table not in _FIRST_COLUMNS and not path.exists():
            return
        needed = _FIRST_COLUMNS.get(table, "step").split()
        try:
            with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
                # The site may be in the middle of the last line.
                reader = csv.reader(line for line in file if line.endswith(("\n", "\r")))
                header = next(reader, [])
                if header[:1] != ["step"] or not {*needed} <= {*header} <= {*names}:
                    raise ValueError(f"the header is not {','.join(names)}")
                empty = dict.fromkeys(names)
                for cells in filter(None, reader):
                    if (step := _value("step", cells[0])) > last:
                        return
                    if len(cells) != len(header):
                        raise ValueError(f"there are {len(cells)} cells for {len(header)} columns")
                    if step >= first:
                        yield empty | dict(zip(header, map(_value, header, cells), strict=True))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. {_RESTORE}") from None
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}:{max(reader.line_num, 1)}: {error}. {_RESTORE}") from None


def _value(column: str, text: str) -> Any:
    if not text and column not in _NEEDED:
        return None
    if column in _TEXTS and (column != "outcome" or text in OUTCOMES):
        return text.removeprefix("'")
    try:
        number = int(text) if column in _COUNTS else float(text)
    except ValueError:
        number = math.nan
    if column in _TEXTS or not math.isfinite(number):
        raise ValueError(f"{column} cannot be {quote(text)}")
    return number
