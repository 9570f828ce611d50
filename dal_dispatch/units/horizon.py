"""The steps ahead of a measured state, as a unit sees them."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.state import State

_UNDATED_START = datetime(2001, 1, 1)
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]|24(?=:00(?::00)?$)):([0-5]\d)(?::([0-5]\d))?", re.ASCII)


@dataclass(frozen=True)
class Horizon:
    """A measured state, and the profiles over `steps` steps, of which the first begins now."""

    state: State
    steps: int
    step_minutes: float
    profiles: Profiles
    shed_cost: float

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    def profile(self, name: str | None) -> Array:
        """A profile over the steps: the newest forecast, and the case's values beyond it."""
        values = self.profiles.window(name, self.state.profile_step, self.steps)
        newer = self.state.forecast.get(name or "", ())[: self.steps]
        values[: len(newer)] = newer
        return values

    def profile_or(self, name: str | None, constant: float) -> Array:
        """Return a profile over the steps, or a constant if no profile is named."""
        return np.full(self.steps, constant, dtype=float) if name is None else self.profile(name)

    def first_then(self, first: float, then: float) -> Array:
        """A series whose first step differs from the others."""
        series = np.full(self.steps, then, dtype=float)
        series[0] = first
        return series

    def at_the_end(self, value: float) -> Array:
        """Return a series that has a value in its last step, and is zero before."""
        return self.first_then(value, 0.0)[::-1]

    def dates(self) -> list[date]:
        """Return the local date on which each step begins."""
        start = self.profiles.start or _UNDATED_START
        first = self.state.profile_step
        if self.state.time:  # the profiles may repeat, but the calendar goes on
            start = datetime.fromisoformat(self.state.time)
            first = 0
        waits = [timedelta(minutes=self.step_minutes) * (first + k) for k in range(self.steps)]
        if start.tzinfo is None:
            return [(start + wait).date() for wait in waits]
        utc = start.astimezone(timezone.utc)
        return [(utc + wait).astimezone(start.tzinfo).date() for wait in waits]

    def steps_until(self, time_of_day: str) -> list[float]:
        """How many steps from now the clock shows a time, day by day.

        The list starts yesterday and reaches beyond the horizon. Days follow the time zone of
        dated profiles, so one with a clock change is shorter or longer.
        """
        step = timedelta(minutes=self.step_minutes)
        start = self.profiles.start or _UNDATED_START
        zone = start.tzinfo
        elapsed = step * self.state.profile_step
        now = start.timestamp() + elapsed.total_seconds() if zone else 0.0
        local = datetime.fromtimestamp(now, zone) if zone else start + elapsed
        midnight = local.replace(hour=0, minute=0, second=0, microsecond=0)
        today = midnight + since_midnight(time_of_day)
        days = (today + timedelta(day) for day in range(-1, (step * self.steps).days + 4))
        waits = (timedelta(seconds=at.timestamp() - now) if zone else at - local for at in days)
        return [round(wait / step, 6) for wait in waits]


def since_midnight(time_of_day: str) -> timedelta:
    """Read a time of day. Raises ValueError, with the cause and the fix, for any other text."""
    if not (match := _TIME_OF_DAY.fullmatch(time_of_day)):
        raise ValueError(f'{quote(time_of_day)} is no time of day. Write it as in "06:30".')
    hours, minutes, seconds = map(int, match.groups(default="0"))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)
