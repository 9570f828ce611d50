"""A load that needs some energy within a daily window or a session, such as a charger or a pump."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, clamp
from dal_dispatch.documents.entries import Fault, Positive, added_key
from dal_dispatch.state import OpenSession
from dal_dispatch.units.horizon import Horizon, since_midnight
from dal_dispatch.units.rows import FLEXIBLE_ENERGY_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import Effect, Unit

_NOTHING_OWED = 0.02  # of a step at min_kw: less is not worth starting for


class _Window(NamedTuple):
    """One day's window or a session, or what is left of it."""

    first: int  # in steps from now
    open_for: Array  # the share of each of its steps that lies inside it
    owed_kwh: float
    # What a plan has to add to that, since a part of the first step was over when a session came.
    lost_kwh: float = 0.0

    @property
    def end(self) -> int:
        return self.first + len(self.open_for)


@dataclass(frozen=True, kw_only=True)
class FlexibleLoad(Unit):
    """A load that may take its energy at any time within a window. Its power is negative.

    The energy that it lacks when a window closes counts as shed.
    """

    kind = "flexible_load"
    keys: ClassVar = {"opens": "from", "closes": "until"}
    ordered = (("min_kw", "max_kw"), *Unit.ordered)

    max_kw: float
    energy_kwh: float
    opens: str
    closes: str
    min_kw: float = added_key(0.0)
    priority: Positive = added_key(FLEXIBLE_ENERGY_PRIORITY)  # in multiples of shed_cost

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return -self.max_kw, 0.0

    @property
    def least_running_kw(self) -> float:
        return self.min_kw

    def is_convex(self, ahead: Horizon) -> bool:
        return not self.min_kw

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        window = next(self._windows(ahead), None)
        if window is None or window.first > 0:
            return 0.0, 0.0
        most_kw = -self.range_kw[0] * float(window.open_for[0])
        most_kw = min(most_kw, max(self._due_kw(ahead, window), self._last_run_kw(ahead, window)))
        return (-most_kw if most_kw >= self.min_kw else 0.0), 0.0

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        window = next(self._windows(ahead), None)
        if window is None or window.first > 0:
            return Effect(energy_kwh=0.0)
        owed_kwh = max(window.owed_kwh + power_kw * ahead.step_hours, 0.0)
        if window.end == 1:
            return Effect(energy_kwh=0.0, shed_kw=round(owed_kwh / ahead.step_hours, 9))
        taken_kwh = ahead.state.energy_kwh.get(self.id, 0.0) - power_kw * ahead.step_hours
        session = ahead.state.sessions.get(self.id)
        needed_kwh = session.energy_kwh if session else self.energy_kwh
        return Effect(energy_kwh=clamp(taken_kwh, 0.0, needed_kwh))

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        # Energy is counted in kW for one step.
        most, due, may_miss, may_exceed = np.zeros((4, ahead.steps))
        may_owe = np.full(ahead.steps, np.inf)
        for window in self._windows(ahead):
            if window.first >= ahead.steps:
                break
            end = min(window.end, ahead.steps)
            seen, beyond = np.split(window.open_for, [end - window.first])
            most[window.first : end] = -self.range_kw[0] * seen
            due[window.first] = may_miss[end - 1] = self._due_kw(ahead, window)
            if self.min_kw:
                may_exceed[window.first] = last_run_kw = self._last_run_kw(ahead, window)
                most_kw = max(due[window.first], last_run_kw)
                most[window.first : end] = np.minimum(most[window.first : end], most_kw)
            # What the network can spare beyond the horizon is not known. So the plan leaves no
            # more for later than an even pace would.
            may_owe[end - 1] = due[window.first] * beyond.sum() / window.open_for.sum()
        wear = rows.with_wear(self.cost_quadratic, self.max_kw)
        power = rows.variable(-most, 0.0, self.cost_linear, wear)
        missed = rows.variable(0.0, may_miss, self.priority * ahead.shed_cost)
        worth = rows.worth_of_keeping(self.cost_quadratic, self.max_kw)
        owed = rows.variable(0.0, may_owe, ahead.at_the_end(worth))
        left = owed.before + power - missed + due
        if self.min_kw:
            left += rows.variable(0.0, may_exceed)
        rows.equal(owed, left)
        return power

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.size_kw < self.min_kw <= self.max_kw:
            yield "min_kw", f"min_kw is {self.min_kw:g}, but rating_kva leaves less. Change either."
        if self.priority > (most := FLEXIBLE_ENERGY_PRIORITY):
            yield "priority", f"priority is {self.priority:g}, but must be {most:g} at most."
        for field, key in self.keys.items():
            try:
                since_midnight(getattr(self, field) or "00:00")
            except ValueError as error:
                yield field, f"{key}: {error}"

    def notes(self, ahead: Horizon) -> Iterator[str]:
        length = since_midnight(self.closes) - since_midnight(self.opens)
        hours = length.total_seconds() / 3600 % 24 or 24
        if self.energy_kwh > (most_kwh := -self.range_kw[0] * hours):
            yield f"its window holds {most_kwh:g} of its {self.energy_kwh:g} kWh. The rest is shed."

    def _due_kw(self, ahead: Horizon, window: _Window) -> float:
        """Return the energy that a plan has to place in a window, in kW for one step."""
        return (window.owed_kwh + window.lost_kwh) / ahead.step_hours

    def _last_run_kw(self, ahead: Horizon, window: _Window) -> float:
        """Return the power at which it may run for one step, even if it is owed less than that."""
        return self.min_kw if self._due_kw(ahead, window) > _NOTHING_OWED * self.min_kw else 0.0

    def _windows(self, ahead: Horizon) -> Iterator[_Window]:
        """Yield the open window or the next one, and those after it, to beyond the horizon."""
        session = ahead.state.sessions.get(self.id)
        windows = self._session_window(ahead, session) if session else self._daily_windows(ahead)
        for window in windows:
            if window.first == 0 and self.id in ahead.state.unplugged:
                yield _Window(0, window.open_for, 0.0)
            else:
                yield window

    def _session_window(self, ahead: Horizon, session: OpenSession) -> Iterator[_Window]:
        """Yield the one window of a session, unless the car has left."""
        if not session.steps:
            return
        owed_kwh = max(session.energy_kwh - ahead.state.energy_kwh.get(self.id, 0.0), 0.0)
        # A plan counts the first step in full. What cannot wait has to fit into the rest of it.
        step_kwh = self.size_kw * ahead.step_hours
        rest = 1 - session.passed
        urgent_kwh = clamp(owed_kwh - (session.steps - 1) * step_kwh, 0.0, rest * step_kwh)
        yield _Window(0, np.ones(session.steps), owed_kwh, urgent_kwh * session.passed / rest)

    def _daily_windows(self, ahead: Horizon) -> Iterator[_Window]:
        """Yield the daily windows. A step in which one closes and one opens is the first one's."""
        openings = ahead.steps_until(self.opens)
        free = 0  # the first step that no earlier window has
        taken_kwh = ahead.state.energy_kwh.get(self.id, 0.0)
        for closes in (steps for steps in ahead.steps_until(self.closes) if steps > 0):
            opens = max((steps for steps in openings if steps < closes), default=0.0)
            starts = np.arange(max(math.floor(opens), free), math.ceil(closes))
            if len(starts):
                open_for = np.minimum(starts + 1, closes) - np.maximum(starts, opens)
                owed_kwh = self.energy_kwh - (taken_kwh if starts[0] == 0 else 0.0)
                yield _Window(int(starts[0]), open_for, max(owed_kwh, 0.0))
                free = math.ceil(closes)
