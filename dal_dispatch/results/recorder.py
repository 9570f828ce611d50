"""Writes a run folder as the run goes, through a full disk and across restarts.

A resumable folder has a state file, which is written before each step's rows and holds them too.
So whenever the process is killed, the next one finds a step either whole or not begun.
"""

import contextlib
import errno
import fcntl
import os
import shutil
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.text import quote
from dal_dispatch.errors import RunError
from dal_dispatch.plant.record import Event, StepRecord
from dal_dispatch.plant.violations import Violation
from dal_dispatch.results import folder as files
from dal_dispatch.results.sensors import measured_violation
from dal_dispatch.results.site_view import SiteView
from dal_dispatch.results.state_file import StateFile
from dal_dispatch.results.summary import Summary
from dal_dispatch.results.table_files import TableFiles, TablesSnapshot, read_headers
from dal_dispatch.results.tables import Row, columns_of, rows_of
from dal_dispatch.settings import Settings

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOST_CARRIED = 100  # events or violations of unrecorded steps that are kept for a later one
_EARLIER = "earlier-"


class Recorder:
    """Appends steps to a claimed folder. Leaving the `with` block records how the run ended.

    It raises no OSError. `problem` says what is wrong, for as long as it is.
    """

    def __init__(self, folder: Path, source: Case | Slice, settings: Settings) -> None:
        self.folder = folder
        self._settings = settings
        self._site: Slice | None = None
        self._view: SiteView | None = None
        if isinstance(source, Slice):
            self._site = source
            self._view = SiteView.of(source)
            self._case = self._view.case
        else:
            self._case = source
        self._columns = columns_of(self._case, settings, is_site=self._view is not None)
        self._most_bytes = 1e6 * (getattr(settings, "max_record_mb", None) or float("inf"))
        self.saved: dict[str, Any] | None = None  # the newest snapshot
        self.problem = ""
        self._identity: dict[str, Any] | None = None  # of a folder that can be continued
        self._state_file = StateFile(folder)
        self._lock: int | None = None
        self._has_input = True
        self._to_move: tuple[str, ...] = ()  # the files of an earlier record
        self._lost_events: list[Event] = []  # of steps that were never recorded
        self._gap_cause = ""
        # Measured violations that no recorded step holds yet, each with its step, by fault.
        self._violations: dict[str, tuple[int, str]] = {}
        self._lost_violations: list[tuple[int, str]] = []  # of steps that were never recorded
        self._newer: Summary | None = None  # of the steps that stay when older ones are dropped
        self._start_anew()

    @classmethod
    def open(
        cls, out: Path | None, source: Case | Slice, settings: Settings, *, overwrite: bool = False
    ) -> "Recorder":
        """Claim a folder for a plant or a site, or continue the one that it left."""
        name = (source if isinstance(source, Case) else source.case).name
        recorder = cls(out or files.fresh_folder(name), source, settings)
        try:
            recorder._take_over(overwrite)
        except BaseException:
            recorder._unlock()
            raise
        return recorder

    def add(
        self,
        record: StepRecord,
        snapshot: dict[str, Any] | None = None,
        solve_seconds: float | None = None,
    ) -> Mapping[str, list[Row]]:
        """Record a step, and the state after it. Returns its rows."""
        self.saved = snapshot or self.saved
        last = self.summary.values["last_step"]
        behind = 0 if last is None else last + 1 - record.step
        with self._noting_errors():
            if not self._tables.is_whole():
                self._set_aside("a table was deleted or cut short")
            elif behind * self._case.step_hours > 24:
                self._set_aside("the clock went back by more than a day")
            if self.problem or self._to_move:
                self._flush()
        last = self.summary.values["last_step"]
        is_repeat = last is not None and record.step <= last
        self._violations = {}  # the record has them, with their worst amounts
        seconds = record.agree_s if solve_seconds is None else solve_seconds
        if self.problem or is_repeat:
            self._lose(record, self.problem or "the clock went back")
            rows = rows_of(record, self._case, seconds, self._site)
        else:
            rows = rows_of(self._with_lost_steps(record), self._case, seconds, self._site)
            self.summary.add(rows)
            if self._newer:
                self._newer.add(rows)
            self._tables.add(rows)
        with self._noting_errors():
            self._flush()
            self._bound()
        return rows

    def add_violations(self, step: int, violations: Iterable[Violation]) -> None:
        """Put measured violations into faults.csv at once, while their step is still running."""
        if new := {v.fault: (step, str(v)) for v in violations if v.fault not in self._violations}:
            self._violations |= new
            with self._noting_errors():
                self._flush()

    def save(self, snapshot: dict[str, Any]) -> None:
        """Keep a state that has changed between two steps."""
        self.saved = snapshot
        with self._noting_errors():
            self._flush()

    def __enter__(self) -> "Recorder":
        with self._noting_errors():
            self._flush()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if self.summary.values["status"] == "running":
            failed = kind is not None and issubclass(kind, Exception)
            self.summary.values["status"] = "failed" if failed else "interrupted"
        with self._noting_errors():
            self._flush()
        self._unlock()

    # Writing

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.problem = f"the run folder cannot be written: {error.strerror}"

    def _flush(self) -> None:
        """Bring the folder up to date. It can be tried again after any failure."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._move_aside()
        violations = [*self._lost_violations, *self._violations.values()]
        if self._identity:
            state = {
                "identity": self._identity,
                "snapshot": self.saved,
                "tables": self._tables.snapshot(),
                "totals": [self.summary.totals, self._newer.totals if self._newer else None],
                "gap": [self._gap_cause, self._lost_events],
                "violations": violations,
            }
            self._state_file.write(state)
        if not self._has_input:
            files.write_input(self.folder, self._case, self._settings)
            if self._view:
                self._view.write(self.folder)
            self._has_input = True
        self._tables.flush(durable=self._identity is not None)
        if violations:
            source = f"site {self._view.name}" if self._view else "plant"
            self._tables.show_early("faults", [(step, source, x, 1) for step, x in violations])
        files.write_summary(self.folder, self.summary.values)
        self.problem = ""

    def _lose(self, record: StepRecord, cause: str) -> None:
        """Count a step that cannot be recorded, and keep its events and violations for later."""
        self._gap_cause = cause
        self.summary.values["unrecorded_steps"] += 1
        events = [Event(kind, f"{text} (in step {record.step})") for kind, text in record.events]
        violations = [(record.step, text) for text in record.faults if measured_violation(text)]
        self._lost_events = (self._lost_events + events)[-_MOST_CARRIED:]
        self._lost_violations = (self._lost_violations + violations)[-_MOST_CARRIED:]

    def _with_lost_steps(self, record: StepRecord) -> StepRecord:
        """Move the events and violations of the steps lost before this one into its record."""
        events = [*self._gap_before(record.step), *self._lost_events, *record.events]
        earlier = Counter(f"{text} (in step {step})" for step, text in self._lost_violations)
        self._gap_cause = ""
        self._lost_events = []
        self._lost_violations = []
        faults = Counter(record.faults) + earlier if earlier else record.faults
        return replace(record, events=events, faults=faults)

    def _gap_before(self, step: int) -> list[Event]:
        """The event that tells of a gap in the record before this step, if there is one."""
        last = self.summary.values["last_step"]
        if last is not None and step > last + 1:
            steps = f"step {last + 1}" if step == last + 2 else f"steps {last + 1} to {step - 1}"
            return [Event("gap", f"no record of {steps}: {self._gap_cause or 'not running'}")]
        if self._gap_cause:
            return [Event("gap", f"steps before this one are not here: {self._gap_cause}")]
        return []

    def _bound(self) -> None:
        """Drop the older half of the steps, early enough to leave room for copying the rest."""
        if self._newer and self._tables.size > self._most_bytes * 2 / 3:
            for earlier in self.folder.glob(f"{_EARLIER}*"):
                if (earlier / files.SUMMARY).exists():
                    shutil.rmtree(earlier)
            self._tables.drop_older_part()
            values = self.summary.values
            dropped = values["dropped_steps"] + values["steps"] - self._newer.values["steps"]
            kept = {"dropped_steps": dropped, "unrecorded_steps": values["unrecorded_steps"]}
            self.summary.restore(self._newer.totals | kept)
            self._newer = None
            self._flush()
        if not self._newer and self._tables.size > self._most_bytes / 3:
            self._tables.begin_newer_part()
            self._newer = self._new_summary()

    def _new_summary(self) -> Summary:
        if self._view:
            return Summary(self._case, self._settings, [self._view.name], self._view.subsystems)
        return Summary(self._case, self._settings)

    def _start_anew(self) -> None:
        self.summary = self._new_summary()
        self._tables = TableFiles(self.folder, self._columns)
        self._newer = None

    def _set_aside(self, cause: str, *more: str) -> None:
        """Begin another record. The next flush moves the earlier one into a folder of its own."""
        self._start_anew()
        self._has_input = False
        self._gap_cause = cause
        self._to_move = (*files.RECORD, *more)

    def _move_aside(self) -> None:
        if found := [name for name in self._to_move if (self.folder / name).exists()]:
            place = files.unused_folder(self.folder / f"{_EARLIER}run")
            (place / files.CASE).parent.mkdir()
            for name in found:
                (self.folder / name).replace(place / name)
            self._gap_cause += f"; the earlier record is in {place.name}"
        self._to_move = ()

    # Opening

    def _take_over(self, overwrite: bool) -> None:
        self._identity = self._identity_with(self._columns)
        self._has_input = False
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.folder, os.O_RDONLY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if overwrite or not self._state_file.exists():
                files.clear_folder(self.folder, overwrite=overwrite)
            else:
                self._continue(self._state_file.read())
            self._flush()
        except BlockingIOError:
            raise RunError(f"{self.folder}: another node is writing here. End it first.") from None
        except OSError as error:
            # A disk that has failed under a node is no reason to keep it from starting again.
            if error.errno not in _NO_ROOM and self.saved is None:
                raise files.cannot_write(self.folder, error) from None
            self.problem = f"the run folder cannot be written: {error.strerror}"

    def _identity_with(self, columns: Mapping[str, Sequence[str]]) -> dict[str, Any]:
        """Whose folder this is, and a checksum of its case and of these columns."""
        case = self._case
        site = self._view.name if self._view else None
        shape = [case.step_minutes, case.subsystems, case.buses, case.lines, case.units]
        shape += [columns, self._view.fingerprint if self._view else None]
        if not site:
            shape += [values.tobytes() for values in case.profiles.columns.values()]
        return {"site": site, "case": zlib.crc32(ascii(shape).encode())}

    def _is_own_record(self, state: Mapping[str, Any]) -> bool:
        """Whether the folder is of this case. An earlier release may have written fewer columns."""
        if state["identity"] == self._identity:
            return True
        stored = read_headers(self.folder, TablesSnapshot(*state["tables"]).sizes)
        fits = all(set(names) <= set(self._columns.get(t, ())) for t, names in stored.items())
        return fits and state["identity"] == self._identity_with(stored)

    def _continue(self, state: dict[str, Any] | None) -> None:
        """Go on from the state file, or set the earlier record aside if it no longer fits."""
        assert self._identity
        if state is None:
            self._set_aside(
                f"{files.STATE} was damaged, so simulated units start afresh", files.STATE
            )
            return
        site = state["identity"]["site"]
        totals, newer_totals = state["totals"]
        is_same = self._is_own_record(state)
        if site != self._identity["site"]:
            raise files.occupied(self.folder, f"a run of {quote(site) if site else 'the plant'}")
        if not site and not is_same:
            raise files.occupied(self.folder, "an earlier run of another case")
        if not site and totals["status"] == "finished":
            raise files.occupied(self.folder, "an earlier run, which has finished")
        self.saved = state["snapshot"]
        self._lost_violations = [(step, text) for step, text in state.get("violations", [])]
        self._lost_violations = self._lost_violations[-_MOST_CARRIED:]
        if not is_same:
            self._set_aside("the case has changed")
            return
        self._tables.restore(TablesSnapshot(*state["tables"]))
        self.summary.restore(totals)
        if newer_totals:
            self._newer = self._new_summary()
            self._newer.restore(newer_totals)
        self._gap_cause, events = state["gap"]
        self._lost_events = [Event(kind, text) for kind, text in events]
        if not self._tables.is_whole():
            self._set_aside("a table was deleted or cut short")
            return
        try:
            self._tables.add_missing_columns()
        except OSError as error:
            self._set_aside(f"the tables could not be given new columns: {error.strerror}")

    def _unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
