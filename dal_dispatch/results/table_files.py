"""The CSV files of a run folder, which hold whole steps only, whatever fails."""

import contextlib
import csv
import io
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dal_dispatch.results.folder import cell
from dal_dispatch.results.tables import Row


class TablesSnapshot(NamedTuple):
    """The state of `TableFiles`. State files hold it as a list, so the order must stay."""

    sizes: dict[str, int]
    pending: dict[str, str]
    newer_from: dict[str, int]
    has_drafts: bool


class TableFiles:
    """Collects rows in memory, and appends them to the files at `flush`. No file stays open."""

    def __init__(self, folder: Path, columns: Mapping[str, Sequence[str]]) -> None:
        self._paths = {table: folder / f"{table}.csv" for table in columns}
        self._columns = columns
        self._headers = {table: _text([tuple(names)]) for table, names in columns.items()}
        self._sizes = dict.fromkeys(columns, 0)  # in bytes, of what is known to be written
        self._pending = dict(self._headers)
        self._newer_from: dict[str, int] = {}  # the byte at which the newer part of a file begins
        self._shown_early: set[str] = set()  # tables with rows beyond their size
        self._has_drafts = False  # shortened copies, which are to replace the files

    @property
    def size(self) -> int:
        return sum(self._sizes.values())

    def is_whole(self) -> bool:
        """Whether all that was written is still there."""
        return self._has_drafts or all(
            not size or (self._paths[table].exists() and self._paths[table].stat().st_size >= size)
            for table, size in self._sizes.items()
        )

    def add(self, rows: Mapping[str, Iterable[Row]]) -> None:
        for table, names in self._columns.items():
            whole = (row + (None,) * (len(names) - len(row)) for row in rows[table])
            self._pending[table] = self._pending.get(table, "") + _text(whole)

    def flush(self, *, durable: bool = False) -> None:
        """Append what is pending, with steps.csv last. After an OSError it is still pending."""
        if self._has_drafts:
            for path in self._paths.values():
                with contextlib.suppress(FileNotFoundError):
                    _draft(path).replace(path)
            self._has_drafts = False
        sizes = dict(self._sizes)
        for table in sorted(self._pending, key=lambda name: name == "steps"):
            if self._pending[table] or table in self._shown_early:
                sizes[table] += self._write_at_end(table, self._pending[table], durable=durable)
        self._sizes = sizes
        self._pending = {}
        self._shown_early = set()

    def show_early(self, table: str, rows: Iterable[Row]) -> None:
        """After a `flush`, write rows of an unfinished step. The next step's rows replace them."""
        self._shown_early.add(table)
        self._write_at_end(table, _text(rows), durable=False)

    def begin_newer_part(self) -> None:
        self._newer_from = dict(self._sizes)

    def drop_older_part(self) -> None:
        """Copy the newer part of each file. The next `flush` puts the copies in their place."""
        try:
            for table, path in self._paths.items():
                with path.open("rb") as source, _draft(path).open("wb") as draft:
                    draft.write(self._headers[table].encode())
                    source.seek(self._newer_from[table])
                    shutil.copyfileobj(source, draft)
                    draft.flush()
                    os.fsync(draft.fileno())
        except OSError:
            for path in self._paths.values():
                _draft(path).unlink(missing_ok=True)
            raise
        self._sizes = {table: _draft(path).stat().st_size for table, path in self._paths.items()}
        self._newer_from = {}
        self._has_drafts = True

    def snapshot(self) -> TablesSnapshot:
        return TablesSnapshot(self._sizes, self._pending, self._newer_from, self._has_drafts)

    def restore(self, saved: TablesSnapshot) -> None:
        """Go on from a snapshot. A table that it does not know starts empty."""
        sizes, pending, self._newer_from, self._has_drafts = saved
        self._sizes = dict.fromkeys(self._columns, 0) | sizes
        self._pending = {t: header for t, header in self._headers.items() if t not in sizes}
        if self._newer_from:
            self._newer_from |= {table: len(header) for table, header in self._pending.items()}
        self._pending |= pending

    def add_missing_columns(self) -> None:
        """Give the files of an earlier release today's columns, with empty cells in the new ones.

        This writes copies, and the next `flush` puts them in their place.
        """
        found = read_headers(self._paths["steps"].parent, self._columns)
        narrow = [table for table in found if found[table] != list(self._columns[table])]
        if not narrow:
            return
        self.flush()
        for path in self._paths.values():
            _draft(path).unlink(missing_ok=True)
        for table in narrow:
            self._widen(table, found[table])
        self._has_drafts = True

    def _write_at_end(self, table: str, text: str, *, durable: bool) -> int:
        """Write text after what is known to be written, and return its size in bytes.

        Anything else there is replaced, such as the rows of a step that a restart repeats.
        """
        path = self._paths[table]
        data = text.encode(errors="replace")
        try:
            path.touch()
            with path.open("r+b") as file:
                file.seek(self._sizes[table])
                file.write(data)
                file.truncate()
                if durable:
                    os.fsync(file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                os.truncate(path, self._sizes[table])  # leave no torn row
            raise
        return len(data)

    def _widen(self, table: str, old_names: Sequence[str]) -> None:
        """Write a copy of a table that has today's columns."""
        path = self._paths[table]
        with path.open("rb") as source, _draft(path).open("wb") as draft:
            draft.write(self._headers[table].encode())
            source.readline()
            newer_from = self._newer_from.get(table)
            lines = (line.decode(errors="replace") for line in iter(source.readline, b""))
            rows = csv.DictReader(lines, old_names)
            while True:
                if source.tell() == newer_from:
                    self._newer_from[table] = draft.tell()
                if (row := next(rows, None)) is None:
                    break
                text = io.StringIO()
                csv.writer(text, lineterminator="\n").writerow(map(row.get, self._columns[table]))
                draft.write(text.getvalue().encode())
            draft.flush()
            os.fsync(draft.fileno())
            self._sizes[table] = draft.tell()


def read_headers(folder: Path, tables: Iterable[str]) -> dict[str, list[str]]:
    """The columns of those tables that are in the folder."""
    headers = {}
    for table in tables:
        with contextlib.suppress(FileNotFoundError), (folder / f"{table}.csv").open("rb") as file:
            if line := file.readline().decode(errors="replace").strip():
                headers[table] = line.split(",")
    return headers


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}")


def _text(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()
