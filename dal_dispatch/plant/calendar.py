"""Step numbers that follow the clock, and the rows of the profiles that belong to them."""

import math
from datetime import datetime, timedelta, timezone, tzinfo

from dal_dispatch.case.model import Case
from dal_dispatch.series.profiles import Profiles

_MONDAY = datetime(1970, 1, 5)
# Dates and weekdays repeat every 400 years. A fast clock starts over before the year 9999.
_LONGEST = timedelta(days=17 * 146_097)


class Calendar:
    """Numbers the steps by the clock, and finds each step's row in the profiles.

    Step n begins n step lengths after 1970 UTC in the case's time, which runs `speed` times as fast
    as the clock. Days are those of the case's time zone, or else of `zone`, or else of the machine.
    """

    def __init__(self, case: Case, speed: float = 1.0, zone: tzinfo | None = None) -> None:
        self.profiles = case.profiles
        self.zone = case.time_zone or zone
        self.length = timedelta(minutes=case.step_minutes)
        self.period_s = self.length.total_seconds() / speed  # of a step on the clock
        self.day = math.ceil(timedelta(days=1) / self.length)  # in steps

    def step_at(self, utc_s: float) -> int:
        return math.floor(utc_s / self.period_s)

    def step_of(self, moment: datetime) -> int:
        """The step that holds a moment of the case's time."""
        moment = moment if moment.tzinfo else moment.replace(tzinfo=self.zone)
        return math.floor(moment.timestamp() / self.length.total_seconds())

    def datable(self, step: int) -> int:
        """Return the step, or an earlier one of the same date and time if it is too far to date."""
        return step % (_LONGEST // self.length)

    def moment(self, step: int) -> datetime:
        """When a step begins."""
        moment = datetime.fromtimestamp(self.datable(step) * self.length.total_seconds(), self.zone)
        return moment if self.zone else moment.astimezone()

    def covers(self, profiles: Profiles, step: int) -> bool:
        """Return whether the profiles have a row for a step. Undated ones repeat, so they do."""
        return not profiles.start or 0 <= step - self.step_of(profiles.start) < len(profiles)

    def period(self, profiles: Profiles) -> int:
        """Return the steps after which undated profiles and the time of day both start over."""
        rows = len(profiles) or 1
        return rows if timedelta(days=1) % self.length else math.lcm(rows, self.day)

    def row(self, profiles: Profiles, step: int) -> int:
        """Return a step's row. Outside dated profiles, use the same time on their nearest day."""
        if not profiles.start:
            wall = self.moment(step).replace(tzinfo=None)
            return (wall - _MONDAY) // self.length % self.period(profiles)
        row = step - self.step_of(profiles.start)
        last = len(profiles) - 1
        if row < 0 or last < 0:
            row %= self.day
        if 0 <= last < row:
            row = last - (last - row) % self.day
        return last if row < 0 else row


def time_of_row(case: Case, row: int) -> str:
    """Return when a row of the profiles begins. Without dates, that is a time of day alone."""
    start = case.profiles.start
    elapsed = row * timedelta(minutes=case.step_minutes)
    if not start:
        return (_MONDAY + elapsed % timedelta(days=1)).time().isoformat()
    if not start.tzinfo:
        return (start + elapsed).isoformat()
    return (start.astimezone(timezone.utc) + elapsed).astimezone(start.tzinfo).isoformat()
