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
        self.path, self.problem = path, ""
        self._profiles = Profiles()
        self._seen: list[int] | None = None  # the version that was last looked at
        self._taken: list[int] | None = None  # the one whose values are in use
        self._until = 0  # the first step that has not been handed over

    def news(self, calendar: Calendar, step: int, horizon: int) -> tuple[Forecast | None, range]:
        """What has not been handed over yet, and all the steps of a file that is new."""
        version, is_new = self._version(), False
        if version != self._seen:
            self._seen = version
            self.problem = self._read(calendar) if version else ""
            if not version:
                self._profiles = Profiles()
            elif not self.problem and version != self._taken:
                self._taken, is_new = version, True
        end = step + horizon + min(2 * calendar.day, _MOST_STEPS)
        first = self._until if step <= self._until <= end and not is_new else step
        profiles, self._until = self._profiles, end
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
        return [self._taken, self._until]

    def restore(self, saved: list[Any]) -> None:
        """Afterwards a file that was taken before does not overwrite what has come since."""
        self._taken, self._until = saved

    def _version(self) -> list[int] | None:
        try:
            found = self.path.stat()
        except OSError:
            return None
        return [found.st_mtime_ns, found.st_ctime_ns, found.st_size]

    def _read(self, calendar: Calendar) -> str:
        """Returns what is wrong with the file, or else takes its profiles."""
        names, step_ms = (
            list(calendar.profiles.columns),
            calendar.length // timedelta(milliseconds=1),
        )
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
