"""Forecasts that arrive during a run, laid over the case's profiles step by step."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import printable, quote, suggest
from dal_dispatch.messages import Forecast, Rejected
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.series.window import parse_start

# In multiples of a profile's largest value in the case.
_ABSURD = 1e5  # is refused
_SUSPECT = 20.0  # is taken, with a warning

_FARTHEST = 200_000  # steps ahead, which bounds the memory


@dataclass
class _Known:
    """What has been forecast of one profile."""

    values: dict[int, float] = field(default_factory=dict)  # by step
    last_day: dict[int, float] = field(default_factory=dict)  # the last value for each time of day
    last_step: int | None = None  # the last past step that had a value
    withdrawn_from: int | None = None  # by a message that is newer than the forecast file

    def withdraw(self, first: int) -> None:
        """Drop the values from a step on."""
        self.values = {step: value for step, value in self.values.items() if step < first}
        if self.withdrawn_from is None or first < self.withdrawn_from:
            self.withdrawn_from = first


class Forecasts:
    """The newest value of each profile in each step. With a calendar, steps are the clock's.

    With `replaces`, a message that has `profile_step` replaces earlier forecasts of its profiles,
    unless it says otherwise.
    """

    def __init__(self, case: Case, calendar: Calendar | None, *, replaces: bool = False) -> None:
        self._case = case
        self._calendar = calendar
        self._replaces = replaces
        self._profiles = calendar.profiles if calendar else case.profiles
        self.names = list(self._profiles.columns)
        self._known = {name: _Known() for name in self.names}
        self._begun: deque[int] = deque(maxlen=calendar.day if calendar else 1)  # the last steps
        self._ran_out: dict[str, str] = {}
        self._suspect: dict[str, str] = {}

    @property
    def problems(self) -> dict[str, str]:
        """The forecasts that have run out or look too large, by source."""
        return self._ran_out | self._suspect

    def add(self, forecast: Forecast, step: int) -> int:
        """Take a message during a step, and return the step at which its values begin.

        An empty list withdraws what was forecast from that step on.
        """
        first = self._check(forecast, step)
        replaces = self._replaces and forecast.profile_step is not None
        if forecast.earlier:
            replaces = forecast.earlier == "replace"
        for name, values in forecast.profiles.items():
            known = self._known[name]
            if replaces or not values:
                known.withdraw(step if replaces else first)
            known.values |= {k: value for k, value in enumerate(values, first) if k >= step}
        self._find_suspects(step)
        return first

    def add_from_file(self, forecast: Forecast, step: int, replaced: range) -> int:
        """Take the next values of the forecast file, and return the step at which they begin.

        A new file gives all the steps that it covers as `replaced`. Otherwise its values only fill
        gaps, since whatever is there has come later than the file.
        """
        first = self._check(forecast, step)
        for name, values in forecast.profiles.items():
            known = self._known[name]
            if replaced:
                known.values = {k: value for k, value in known.values.items() if k not in replaced}
                known.withdrawn_from = None
            end = math.inf if known.withdrawn_from is None else known.withdrawn_from
            for k, value in enumerate(values, first):
                if k < end:
                    known.values.setdefault(k, value)
        self._find_suspects(step)
        return first

    def warnings(self, profiles: Mapping[str, Sequence[float]]) -> dict[str, str]:
        """Name the profiles whose values are far larger than the case's."""
        return {
            f"the forecast of {printable(name)}": f"is over {_SUSPECT:g} times the largest value"
            " of the case's profile: check its unit"
            for name, values in profiles.items()
            if _largest(values) > _SUSPECT * (self._usual_size(name) or 1.0)
        }

    def ahead(self, step: int) -> dict[str, list[float]]:
        """Move on to a step, and return the horizon of each profile that may have changed."""
        steps = range(step, step + self._case.horizon)
        self._move_on(step)
        self._find_suspects(step)
        if calendar := self._calendar:
            rows = {k: calendar.row(self._profiles, k) for k in steps}
            self._ran_out = {
                f"profile {printable(name)}": f"has no forecast left: using {instead}"
                for name in self.names
                if (instead := self._instead(calendar, name, step))
            }
            return {
                name: [self._value(calendar, name, k, rows[k]) for k in steps]
                for name in self.names
            }
        found = {}
        for name, known in self._known.items():
            if given := [k for k in steps if k in known.values]:
                usual = self._profiles.window(name, step, given[-1] + 1 - step).tolist()
                found[name] = [known.values.get(k, value) for k, value in enumerate(usual, step)]
        return found

    def latest(self, name: str, step: int) -> list[float]:
        """Return a profile over the horizon of a step, without moving on to it."""
        steps = range(step, step + self._case.horizon)
        if calendar := self._calendar:
            return [self._value(calendar, name, k, calendar.row(self._profiles, k)) for k in steps]
        usual = self._profiles.window(name, step, len(steps)).tolist()
        return [self._known[name].values.get(k, value) for k, value in enumerate(usual, step)]

    def snapshot(self) -> dict[str, Any]:
        return {
            name: {
                "values": list(known.values.items()),
                "last_day": list(known.last_day.items()),
                "last_step": known.last_step,
                "withdrawn_from": known.withdrawn_from,
            }
            for name, known in self._known.items()
        }

    def restore(self, saved: dict[str, Any]) -> None:
        for name in saved.keys() & self._known.keys():
            own = saved[name]
            if isinstance(own, list):  # as version 1.1.0 wrote it
                own = dict(zip(("values", "last_day", "last_step"), own, strict=True))
            self._known[name] = _Known(
                values=dict(own["values"]),
                last_day=dict(own["last_day"]),
                last_step=own["last_step"],
                withdrawn_from=own.get("withdrawn_from"),
            )

    def _check(self, forecast: Forecast, step: int) -> int:
        """Return the step at which a forecast begins. Raises Rejected if it cannot be used."""
        first = self._first_step(forecast, step)
        for name, values in forecast.profiles.items():
            if name not in self._known:
                raise Rejected(f"there is no profile {quote(name)}. {suggest(name, self.names)}")
            most = _ABSURD * max(self._usual_size(name), 1.0)
            if not all(abs(value) <= most for value in values):
                raise Rejected(f"{quote(name)} has NaN or an absurd value. Check its unit.")
            if first + len(values) > step + _FARTHEST:
                raise Rejected(f"it reaches over {_FARTHEST:,} steps ahead. Check where it starts.")
            if forecast.start and values and first + len(values) <= step:
                raise Rejected("all its values lie in the past. Check its start.")
        return first

    def _usual_size(self, name: str) -> float:
        return float(abs(self._profiles.columns[name]).max())

    def _find_suspects(self, step: int) -> None:
        coming = {
            name: [value for k, value in known.values.items() if k >= step]
            for name, known in self._known.items()
            if known.values
        }
        self._suspect = self.warnings(coming)

    def _first_step(self, forecast: Forecast, step: int) -> int:
        """Return the step of the first value of a forecast that comes during `step`."""
        calendar = self._calendar
        given = forecast.profile_step
        if given is None:
            return self._step_of(forecast.start) if forecast.start else step
        if forecast.start:
            raise Rejected("it has both start and profile_step. Keep one.")
        if calendar is None:
            return given
        # The sender means a row of the profiles, or a number of the clock: whichever is nearer.
        row = calendar.row(self._profiles, step)
        if abs(given - step) < abs(given - row):
            return given
        if self._profiles.start and given >= len(self._profiles):
            return calendar.step_of(self._profiles.start) + given
        is_over = given + max(map(len, forecast.profiles.values()), default=0) <= row
        if is_over and not self._profiles.start:  # it means the next time that these rows come
            given += calendar.period(self._profiles)
        return step + given - row

    def _step_of(self, time: str) -> int:
        try:
            start = parse_start(time)
        except ValueError as error:
            raise Rejected(f"start: {error}") from None
        if self._calendar:
            return self._calendar.step_of(start)
        if not self._profiles.start:
            raise Rejected("this run has no dates. Give profile_step in the place of start.")
        start = start if start.tzinfo else start.replace(tzinfo=self._profiles.start.tzinfo)
        return self._profiles.step_at(start, self._case.step_minutes)

    def _move_on(self, step: int) -> None:
        """Note the values that have passed, and forget old ones.

        A value is forgotten only once a day's steps have been run after it. So it is still there
        when a clock that jumped ahead comes back.
        """
        self._begun.append(step)
        keep_from = min(self._begun) if len(self._begun) == self._begun.maxlen else -math.inf
        for known in self._known.values():
            for past in sorted(k for k in known.values if k < step):
                known.last_step = past
                if self._calendar and self._profiles.start:
                    known.last_day[past % self._calendar.day] = known.values[past]
                if past < keep_from:
                    del known.values[past]

    def _value(self, calendar: Calendar, name: str, step: int, row: int) -> float:
        """Return a profile's forecast for a step, or else the case's value.

        Outside the case's dates, the last forecast for that time of day comes before the case.
        """
        known = self._known[name]
        column = self._profiles.columns[name]
        if step in known.values:
            return known.values[step]
        usual = float(column[row % len(column)])
        if calendar.covers(self._profiles, step):
            return usual
        return known.values.get(step - calendar.day, known.last_day.get(step % calendar.day, usual))

    def _instead(self, calendar: Calendar, name: str, step: int) -> str:
        """Say what stands in for a forecast that has run out.

        Where that is the case's profile, say so for one day only.
        """
        known = self._known[name]
        if step in known.values:
            return ""
        if not calendar.covers(self._profiles, step):
            return "the last known values for the time of day"
        has_ended = known.last_step is not None and 0 < step - known.last_step <= calendar.day
        return "the case's profile" if has_ended else ""


def _largest(values: Iterable[float]) -> float:
    return max(map(abs, values), default=0.0)
