"""The charging sessions that operators, owners and rigs have sent, and the cars that are away."""

import math
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any, NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import printable, quote, suggest
from dal_dispatch.messages import Readings, Rejected, Session
from dal_dispatch.state import OpenSession
from dal_dispatch.units.horizon import Horizon

_LONGEST_DAYS = 31


class Moment(NamedTuple):
    """When a session is taken. Steps are counted as the plant's calendar counts them."""

    step: int
    ahead: Horizon  # from the start of that step
    counts_from: float  # the time from which a car can charge for it, in steps after that start


@dataclass
class _Stay:
    """A car's stay at a charger. Times are in steps of the plant's calendar."""

    energy_kwh: float
    arrival: float
    departure: int  # the first step in which the car no longer charges


class Sessions:
    """The newest session of each flexible load. It stands until another one comes."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._loads = {unit.id: unit for unit in case.flexible_loads}
        self._stays: dict[str, _Stay] = {}
        self._from_rigs: dict[str, dict[str, Any]] = {}  # as they last gave them
        self.unplugged: list[str] = []
        self.changed: set[str] = set()  # the units whose changes the equipment does not have yet
        self.begun: set[str] = set()  # those of them that count their energy from zero

    def add(self, session: Session, moment: Moment) -> str:
        """Take a session, and return it in words. Raises Rejected."""
        name = session.unit
        if name not in self._loads:
            known = suggest(name, list(self._loads)) if self._loads else ""
            raise Rejected(f"there is no flexible load {quote(name)}. {known}".strip())
        if session.action != "charge" and (session.energy_kwh is not None or session.departure):
            raise Rejected(f"{session.action} takes no energy_kwh and no departure.")
        arrival = moment.step + moment.counts_from
        if session.action == "daily":
            self._stays.pop(name, None)
            self.changed.add(name)
            return f"{printable(name)} follows its daily window"
        if session.action == "unplug":
            self._begin(name, _Stay(0.0, arrival, moment.step))
            return f"{printable(name)} is unplugged"
        if session.energy_kwh is None or not session.departure:
            raise Rejected("a session needs energy_kwh and a departure.")
        if not 0 <= session.energy_kwh < math.inf:
            raise Rejected(f"energy_kwh is {session.energy_kwh:g}, but must be 0 or more.")
        # A car that leaves within a step would not take the rest of that step's set point.
        steps = max(math.floor(_steps_to(session.departure, moment)), int(moment.counts_from) + 1)
        self._begin(name, _Stay(session.energy_kwh, arrival, moment.step + steps))
        return f"{printable(name)} needs {session.energy_kwh:g} kWh by {session.departure}"

    def warning(self, name: str) -> str:
        """Say if a unit's session cannot be met even at full power."""
        if (stay := self._stays.get(name)) is None:
            return ""
        hours = max(stay.departure - stay.arrival, 0.0) * self._case.step_hours
        most_kwh = self._loads[name].size_kw * hours
        if stay.energy_kwh <= most_kwh + 1e-6:
            return ""
        return (
            f"{printable(name)} can take only {most_kwh:.1f} of its {stay.energy_kwh:g} kWh before"
            " it leaves. The rest will be booked as shed."
        )

    def new_in(self, readings: Readings, own: Case) -> list[Session]:
        """Return the sessions in a rig's readings that its last ones did not have."""
        given = {session.unit: session for session in readings.sessions}
        new = []
        for name in (unit.id for unit in own.flexible_loads):
            last = self._from_rigs.pop(name, None)
            if name in given:
                self._from_rigs[name] = asdict(given[name])
                if self._from_rigs[name] != last:
                    new.append(given[name])
        return new

    def note_plugs(self, readings: Readings, own: Case) -> list[str]:
        """Learn from a rig which cars are unplugged. Return in words what has changed."""
        changes = []
        for name in (unit.id for unit in own.flexible_loads):
            is_unplugged = name in readings.unplugged
            if is_unplugged == (name in self.unplugged) or name in readings.unreachable:
                continue
            self.unplugged = sorted(set(self.unplugged) ^ {name})
            self.changed.add(name)
            if is_unplugged and name in self._stays:  # a car that has left is owed nothing more
                self._stays[name].energy_kwh = 0.0
            changes.append(f"{printable(name)} is {'unplugged' if is_unplugged else 'plugged in'}")
        return changes

    def at(self, step: int) -> dict[str, OpenSession]:
        """Return the sessions as they are seen from the start of a step."""
        return {
            name: OpenSession(
                energy_kwh=stay.energy_kwh,
                steps=max(stay.departure - step, 0),
                passed=stay.arrival - step if step < stay.arrival < step + 1 else 0.0,
            )
            for name, stay in self._stays.items()
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            "stays": {name: asdict(stay) for name, stay in self._stays.items()},
            "from_rigs": dict(self._from_rigs),
            "unplugged": self.unplugged,
            "begun": sorted(self.begun),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Take up what was saved of the units that are still there."""
        loads = self._loads
        self._stays = {name: _Stay(**x) for name, x in saved["stays"].items() if name in loads}
        self._from_rigs = {name: x for name, x in saved["from_rigs"].items() if name in loads}
        self.unplugged = [name for name in saved["unplugged"] if name in loads]
        self.begun = {name for name in saved["begun"] if name in loads}

    def _begin(self, name: str, stay: _Stay) -> None:
        self._stays[name] = stay
        self.changed.add(name)
        self.begun.add(name)


def _steps_to(departure: str, moment: Moment) -> float:
    """Return the steps from the start of the moment's step to a time of day or a date and time."""
    ahead = moment.ahead
    try:
        # Where a session counts from the next step, a time within this one is not tomorrow's.
        passed = moment.counts_from % 1
        steps = min(steps for steps in ahead.steps_until(departure) if steps > passed)
    except ValueError:
        steps = _steps_to_date(departure, ahead)
    if steps <= moment.counts_from:
        raise Rejected(f"the departure {quote(departure)} leaves no time to charge.")
    if steps * ahead.step_hours > 24 * _LONGEST_DAYS:
        raise Rejected(f"the departure {quote(departure)} is more than {_LONGEST_DAYS} days away.")
    return steps


def _steps_to_date(departure: str, ahead: Horizon) -> float:
    try:
        leaves = datetime.fromisoformat(departure.replace("Z", "+00:00"))
    except ValueError:
        raise Rejected(
            f"the departure {quote(departure)} is no time. Write it as in 07:30, or as in"
            " 2026-06-21T07:30+02:00."
        ) from None
    start = ahead.profiles.start
    steps_since = ahead.state.profile_step
    if ahead.state.time:
        zone = start.tzinfo if start else None
        start = datetime.fromisoformat(ahead.state.time)
        steps_since = 0
        leaves = leaves.replace(tzinfo=leaves.tzinfo or zone)
    if start is None:
        raise Rejected("this run has no dates, so give the departure as a time of day.")
    leaves = leaves.replace(tzinfo=leaves.tzinfo or start.tzinfo)
    try:
        seconds = leaves.timestamp() - start.timestamp()
    except (ValueError, OverflowError, OSError):
        raise Rejected(f"the departure {quote(departure)} is out of range.") from None
    return round(seconds / (60 * ahead.step_minutes) - steps_since, 6)
