"""Whether units follow their set points, and what to count on from those that do not."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal, TypeAlias, TypeVar

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import printable
from dal_dispatch.feedback.follower import Follower, Patience, Sun
from dal_dispatch.messages import Readings
from dal_dispatch.state import State
from dal_dispatch.units.unit import Unit

S = TypeVar("S", bound=State)
Quantity: TypeAlias = Literal["kw", "kvar"]
Powers: TypeAlias = Mapping[str, float]


class Compliance:
    """Compares each unit's power with its set points, and limits plans to what it really does.

    Call `command` with all set points, `observe` with all readings, and `end_step`. `version` grows
    whenever what it counts on changes.
    """

    def __init__(self, case: Case, patience: Patience) -> None:
        self._case = case
        self._units = {unit.id: unit for unit in case.units if unit.held_voltage_pu is None}
        self._followers: dict[tuple[str, Quantity], Follower] = {}
        loads = [unit.id for unit in (*case.flexible_loads, *case.thermal_loads)]
        turns = {unit: turn for turn, unit in enumerate(loads)}
        for unit in self._units.values():
            self._followers[unit.id, "kw"] = Follower(
                unit.size_kw, patience, is_reactive=False, turn=turns.get(unit.id)
            )
            if case.network == "ac" and (most_kvar := max(-unit.min_kvar, unit.max_kvar)):
                size = min(most_kvar, unit.rating_kva)
                size = max(unit.size_kw, size) if size < math.inf else unit.size_kw
                self._followers[unit.id, "kvar"] = Follower(size, patience, is_reactive=True)
        self._released: Collection[str] = ()
        self._unreachable_kw: dict[str, float] = {}  # the limits of such solar units
        self.version = 0

    def command(self, kw: Powers, kvar: Powers, released: Collection[str], now: float) -> None:
        """Note the set points that go out. A unit without one is not judged."""
        self._released = released
        for (unit, quantity), follower in self._followers.items():
            follower.command((kw if quantity == "kw" else kvar).get(unit), now)

    def observe(self, readings: Readings, state: State, now: float) -> None:
        """Compare what the units deliver with their set points."""
        self.note_unreachable(readings)
        for (unit, quantity), follower in self._followers.items():
            got = readings.power_kvar.get(unit)
            sun = Sun()
            if quantity == "kw":
                got = readings.power_kw.get(unit)
                measured_kw = readings.available_kw.get(unit, math.inf)
                sun = Sun(state.available_kw.get(unit, 0.0), measured_kw, unit in self._released)
            if follower.observe(None if unit in state.offline else got, sun, now):
                self.version += 1

    def note_unreachable(self, readings: Readings) -> None:
        """Count on the solar units that do not answer to run at their fallback limits."""
        limits_kw = {
            unit.id: readings.fallback_kw.get(unit.id, math.inf)
            for unit in self._case.solar
            if unit.id in readings.unreachable
        }
        if limits_kw != self._unreachable_kw:
            self.version += 1
        self._unreachable_kw = limits_kw

    def forget(self, units: Collection[str]) -> None:
        """Count on these units in full again, as when another car has come."""
        for (unit, _), follower in self._followers.items():
            if unit in units:
                follower.forget()

    def lose_patience(self) -> None:
        """Judge the units that have dropped out by the next reading, since a plan is due."""
        for follower in self._followers.values():
            follower.lose_patience()

    def end_step(self) -> None:
        for follower in self._followers.values():
            follower.end_step()

    def apply(self, state: S) -> S:
        """The state with the range in which each disobedient unit can be counted on."""
        ranges: dict[Quantity, dict[str, list[float]]] = {"kw": {}, "kvar": {}}
        for (name, quantity), follower in self._followers.items():
            if not follower.is_doubted:
                continue
            unit = self._units[name]
            if quantity == "kw":
                least, most = unit.range_kw[0], _most_kw(unit)
            else:  # it must leave room for an active power that cannot be lowered
                kw = clamp(0.0, *ranges["kw"].get(name, (0.0, 0.0)))
                least, most = unit.reactive_range(self._case.ahead(State(profile_step=0)), kw)
                least, most = max(least, -_most_kvar(unit)), min(most, _most_kvar(unit))
            share = min(follower.gain, 1.0)
            edges = follower.edges(state.available_kw.get(name, 0.0))
            ranges[quantity][name] = [clamp(edge, share * least, share * most) for edge in edges]
        for name, limit_kw in self._unreachable_kw.items():
            ranges["kw"][name] = [min(limit_kw, _most_kw(self._units[name]))] * 2
            ranges["kvar"][name] = [0.0, 0.0]
        if not any(ranges.values()):
            return state
        offline = [unit for unit in state.offline if unit not in self._unreachable_kw]
        return replace(state, kw_range=ranges["kw"], kvar_range=ranges["kvar"], offline=offline)

    def with_trials(self, planned: Powers, quantity: Quantity, state: State) -> dict[str, float]:
        """Return the set points for a plan's powers, with trials for the units that do not obey."""
        setpoints = dict(planned)
        for name, value in planned.items():
            follower = self._followers.get((name, quantity))
            if follower and follower.is_doubted:
                unit = self._units[name]
                allowed = unit.min_kvar, unit.max_kvar
                if quantity == "kw":
                    allowed = unit.power_range(self._case.ahead(state))
                wanted = follower.setpoint(value, state.available_kw.get(name, 0.0))
                if quantity == "kw" and -unit.least_running_kw < wanted < 0:
                    # It cannot be asked for so little. So a trial starts it, or else stops it.
                    wanted = -unit.least_running_kw if wanted <= value else 0.0
                setpoints[name] = clamp(wanted, *allowed)
        return setpoints

    def delivered(self, quantity: Quantity) -> dict[str, float]:
        """The measured power of each unit that is off its set point.

        The others count as being at theirs, so that small errors become part of the biases.
        """
        return {
            unit: follower.got
            for (unit, own), follower in self._followers.items()
            if own == quantity
            and follower.got is not None
            and (follower.asked is None or abs(follower.got - follower.asked) > follower.tolerance)
        }

    @property
    def moved_at(self) -> float:
        """When a set point last changed by more than a little."""
        return max((follower.asked_at for follower in self._followers.values()), default=-math.inf)

    @property
    def is_undecided(self) -> bool:
        """Whether a unit is off its set point, and has not been judged yet."""
        return any(follower.miss for follower in self._followers.values())

    @property
    def is_settling(self) -> bool:
        """Whether a unit may still be on its way to a new set point."""
        return any(x.miss and x.miss.follows_change for x in self._followers.values())

    def problems(self) -> dict[str, str]:
        """The units that are not counted on in full."""
        return {
            f"the {'active' if quantity == 'kw' else 'reactive'} power of {printable(unit)}": (
                "does not follow its set point"
            )
            for (unit, quantity), follower in self._followers.items()
            if follower.is_doubted
        }


def _most_kw(unit: Unit) -> float:
    """A finite bound on a unit's power. The sun may offer more than a solar unit's peak."""
    return min(unit.range_kw[1], 10 * unit.size_kw)


def _most_kvar(unit: Unit) -> float:
    """A finite bound on a unit's reactive power, whose own limits may be infinite."""
    finite = [abs(kvar) for kvar in (unit.min_kvar, unit.max_kvar) if math.isfinite(kvar)]
    return max([10 * unit.size_kw, *finite])
