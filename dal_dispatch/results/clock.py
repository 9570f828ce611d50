"""The time of day of a run's steps."""

import contextlib
from collections.abc import Iterable, Mapping
from datetime import datetime, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case

DAY_S = 86_400


class Clock(NamedTuple):
    """When a run's steps began. Without a date, its first day is 1 January 1970."""

    zone: tzinfo
    is_dated: bool
    step_s: float
    steps: Array
    starts_s: Array  # since 1970

    def start_s(self, steps: Any) -> Array:
        """When steps began, in seconds since 1970. Steps without a record are interpolated."""
        beyond = steps - np.clip(steps, self.steps[0], self.steps[-1])
        return np.interp(steps, self.steps, self.starts_s) + beyond * self.step_s

    def moment(self, step: int) -> datetime:
        return datetime.fromtimestamp(float(self.start_s(step)), self.zone)

    def day(self, moment: datetime) -> str:
        if self.is_dated:
            return moment.date().isoformat()
        return f"day {(moment.date() - self.moment(self.steps[0]).date()).days + 1}"

    def name(self, step: int) -> str:
        """A step's time of day, and its day if the run has several."""
        moment = self.moment(step)
        last = self.moment(self.steps[-1])
        time = moment.strftime("%H:%M:%S" if self.step_s % 60 else "%H:%M")
        is_one_day = self.moment(self.steps[0]).date() == last.date()
        return time if is_one_day else f"{self.day(moment)} {time}"


def clock_of(
    case: Case, summary: Mapping[str, Any], by_step: Mapping[str, Array], times: Iterable[str]
) -> Clock:
    """Make a run's clock from its recorded times, or from its profiles if it has none."""
    steps = by_step["step"]
    step_s = case.step_minutes * 60
    start = case.profiles.start
    with contextlib.suppress(ValueError, IndexError):  # no times, or a spreadsheet changed them
        moments = [datetime.fromisoformat(time.strip()) for time in times]
        starts_s = np.array([moment.timestamp() for moment in moments])
        if (zone := moments[0].tzinfo) and (np.diff(starts_s) > 0).all():
            is_dated = start is not None or summary.get("speed", 1) == 1
            return Clock(case.time_zone or zone, is_dated, step_s, steps, starts_s)
    zone = start.tzinfo if start and start.tzinfo else timezone.utc
    origin_s = start.replace(tzinfo=zone).timestamp() if start else 0.0
    offset = np.nan_to_num(by_step["profile_step"][0] - steps[0]) if len(steps) else 0.0
    in_profiles = steps + offset
    if start is None and len(steps):  # such profiles repeat, so whole days do not matter
        origin_s -= in_profiles[0] * step_s // DAY_S * DAY_S
    return Clock(zone, start is not None, step_s, steps, origin_s + in_profiles * step_s)
