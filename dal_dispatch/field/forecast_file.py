"""A time series file that a site takes its forecasts from, and that is replaced on disk."""

import sys
from datetime import timedelta
from pathlib import Path
from typing import Any

from dal_dispatch.documents.text import listing
from dal_dispatch.messages import Forecast
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.series.files import ProfileFiles
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.series.source import Source
from dal_dispatch.series.window import Run, Unaligned

_MOST_STEPS = 2_000  # that are handed over beyond the horizon


class ForecastFile:
    """Hands over the file's values for the next two days, and further ones as time goes by.

    The file need not exist. One that cannot be read changes nothing, and sets `problem`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.problem = ""
        self._profiles = Profiles()
        self._seen: list[int] | None = None  # the version that was last looked at
        self._taken: list[int] | None = None  # the one whose values are in use
        self._until = 0  # the first step that has not been handed over

    def news(self, calendar: Calendar, step: int, horizon: int) -> tuple[Forecast | None, range]:
        """Return the values that have not been handed over yet, and the steps that they replace.

        A new file replaces all the steps that it covers. Further values of an old one replace none.
        """
        is_new = self._look(calendar)
        end = step + horizon + min(2 * calendar.day, _MOST_STEPS)
        first = self._until if step <= self._until <= end and not is_new else step
        self._until = end
        profiles = self._profiles
        steps = [k for k in range(first, end) if len(profiles) and calendar.covers(profiles, k)]
        covered = range(step, sys.maxsize)
        if profiles.start:
            begins = calendar.step_of(profiles.start)
            covered = range(max(begins, step), begins + len(profiles))
        if is_new and not covered:
            self.problem = f"{self.path}: all its times lie in the past. Replace it."
        if not steps and not (is_new and covered):
            return None, range(0)
        rows = [calendar.row(profiles, k) for k in steps]
        values = {name: column[rows].tolist() for name, column in profiles.columns.items()}
        forecast = Forecast(profile_step=steps[0] if steps else covered.start, profiles=values)
        return forecast, covered if is_new else range(0)

    def snapshot(self) -> list[Any]:
        """Return the version of the file that is in use, and the first step not handed over."""
        return [self._taken, self._until]

    def restore(self, saved: list[Any]) -> None:
        """Take up a snapshot, so that a file that was taken does not overwrite later forecasts."""
        self._taken, self._until = saved

    def _look(self, calendar: Calendar) -> bool:
        """Read the file if it has changed. Return whether it has values that were not taken."""
        version = self._version()
        if version == self._seen:
            return False
        self._seen = version
        if not version:
            self.problem = ""
            self._profiles = Profiles()
            return False
        self.problem = self._read(calendar)
        if self.problem or version == self._taken:
            return False
        self._taken = version
        return True

    def _version(self) -> list[int] | None:
        """Return what changes when the file is replaced, or None if there is no file."""
        try:
            found = self.path.stat()
        except OSError:
            return None
        return [found.st_mtime_ns, found.st_ctime_ns, found.st_size]

    def _read(self, calendar: Calendar) -> str:
        """Take the file's profiles. Return what is wrong with it, or an empty text."""
        names = list(calendar.profiles.columns)
        step_ms = calendar.length // timedelta(milliseconds=1)
        run = Run(step=step_ms, horizon=1, steps=None, start=None, zone=calendar.zone, rolling=True)
        files = ProfileFiles([Source(file=self.path)], names, run)
        try:
            found = Profiles() if files.problems else files.join()
        except Unaligned as error:
            return f"{self.path}: {error}"
        columns = {name: found.columns[name] for name in names if name in found.columns}
        if files.problems:
            return files.problems[0]
        if not columns:
            return f"{self.path}: it has none of the columns {listing(names)}. Rename its headings."
        self._profiles = Profiles(columns=columns, start=found.start)
        return ""
