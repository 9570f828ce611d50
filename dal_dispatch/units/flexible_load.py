"""A load that needs some energy within a daily window, such as a vehicle charger or a pump."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.entries import Fault
from dal_dispatch.units.horizon import Horizon, since_midnight
from dal_dispatch.units.rows import FLEXIBLE_ENERGY_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import Effect, Unit


class _Window(NamedTuple):
    """One day's window, or what is left of it."""

    first: int  # in steps from now
    open_for: Array  # the share of each of its steps that lies inside it
    owed_kwh: float

    @property
    def end(self) -> int:
        return self.first + len(self.open_for)


@dataclass(frozen=True, kw_only=True)
class FlexibleLoad(Unit):
    """Its power is negative. The energy that it lacks when a window closes counts as shed."""

    kind = "flexible_load"
    keys: ClassVar = {"opens": "from", "closes": "until"}

    max_kw: float
    energy_kwh: float
    opens: str
    closes: str

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return -self.max_kw, 0.0

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        window = next(self._windows(ahead))
        if window.first > 0:
            return 0.0, 0.0
        most_kw = -self.range_kw[0] * float(window.open_for[0])
        return -min(most_kw, window.owed_kwh / ahead.step_hours), 0.0

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        window = next(self._windows(ahead))
        if window.first > 0:
            return Effect(energy_kwh=0.0)
        owed_kwh = max(window.owed_kwh + power_kw * ahead.step_hours, 0.0)
        if window.end == 1:
            return Effect(energy_kwh=0.0, shed_kw=round(owed_kwh / ahead.step_hours, 9))
        return Effect(energy_kwh=max(self.energy_kwh - owed_kwh, 0.0))

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        # Energy is counted in kW for one step.
        most, due, may_miss = np.zeros((3, ahead.steps))
        may_owe = np.full(ahead.steps, np.inf)
        for window in self._windows(ahead):
            if window.first >= ahead.steps:
                break
            end = min(window.end, ahead.steps)
            seen, beyond = np.split(window.open_for, [end - window.first])
            most[window.first : end] = -self.range_kw[0] * seen
            due[window.first] = may_miss[end - 1] = window.owed_kwh / ahead.step_hours
            # What the network can spare beyond the horizon is not known. So the plan leaves no
            # more for later than an even pace would.
            may_owe[end - 1] = due[window.first] * beyond.sum() / window.open_for.sum()
        wear = rows.with_wear(self.cost_quadratic, self.max_kw)
        power = rows.variable(-most, 0.0, self.cost_linear, wear)
        missed = rows.variable(0.0, may_miss, FLEXIBLE_ENERGY_PRIORITY * ahead.shed_cost)
        worth = rows.worth_of_keeping(self.cost_quadratic, self.max_kw)
        owed = rows.variable(0.0, may_owe, ahead.at_the_end(worth))
        rows.equal(owed, owed.before + power - missed + due)
        return power

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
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

    def _windows(self, ahead: Horizon) -> Iterator[_Window]:
        """The open window or the next one, and those after it, to beyond the horizon.

        A step in which one window closes and the next one opens belongs to the first.
        """
        openings, free = ahead.steps_until(self.opens), 0
        taken_kwh = ahead.state.energy_kwh.get(self.id, 0.0)
        for closes in (steps for steps in ahead.steps_until(self.closes) if steps > 0):
            opens = max((steps for steps in openings if steps < closes), default=0.0)
            starts = np.arange(max(math.floor(opens), free), math.ceil(closes))
            if len(starts):
                open_for = np.minimum(starts + 1, closes) - np.maximum(starts, opens)
                owed_kwh = self.energy_kwh - (taken_kwh if starts[0] == 0 else 0.0)
                yield _Window(int(starts[0]), open_for, max(owed_kwh, 0.0))
                free = math.ceil(closes)
