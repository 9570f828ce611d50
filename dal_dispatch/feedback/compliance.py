"""Whether units follow their set points, and what to count on from those that do not.

A unit that gives less than it is asked for is planned to give no more than that, and one that gives
more to give no less. Its set point lies a little beyond that edge, as a trial. Once it follows the
trial, it is counted on in full again.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, TypeVar

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.documents.text import printable
from dal_dispatch.messages import Readings
from dal_dispatch.state import State
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.unit import Unit

S = TypeVar("S", bound=State)
Quantity: TypeAlias = Literal["kw", "kvar"]
Powers: TypeAlias = Mapping[str, float]

# As shares of a unit's size.
_TOLERANCE, _TRIAL = 0.02, 0.05
_STRONG_TRIAL = 0.5  # many a car does not start on less
_STRONG_EVERY = 4  # steps
_FORGOTTEN_AFTER = 8  # steps in which a unit was not seen to disobey


class Patience(NamedTuple):
    """How long a unit may be off its set point. Without any, it is judged by each reading."""

    steady_s: float = 0.0  # without coming nearer to it
    settling_s: float = 0.0  # after the set point has changed


class _Miss(NamedTuple):
    """A set point that is being missed."""

    is_above: bool
    nearest: float
    due_at: float
    follows_change: bool  # it began with a new set point


@dataclass
class _Follower:
    """The active or the reactive power of one unit."""

    size: float
    asked: float | None = None
    asked_at: float = -math.inf
    got: float | None = None
    miss: _Miss | None = None
    least: float = -math.inf
    most: float = math.inf
    offer_kw: float = 0.0  # of a solar unit, when `least` was learned
    steps_limited: int = 0
    steps_unseen: int = 0

    @property
    def tolerance(self) -> float:
        return _TOLERANCE * self.size

    @property
    def is_limited(self) -> bool:
        return self.least > -math.inf or self.most < math.inf

    def forget(self) -> None:
        self.least, self.most, self.miss, self.steps_limited = -math.inf, math.inf, None, 0


class Compliance:
    """Call `command` with all set points, `observe` with all readings, and `end_step`.

    `version` grows whenever what it counts on changes.
    """

    def __init__(self, case: Case, patience: Patience) -> None:
        self._case, self._patience = case, patience
        self._units = {unit.id: unit for unit in case.units if unit.held_voltage_pu is None}
        self._followers: dict[tuple[str, Quantity], _Follower] = {}
        for unit in self._units.values():
            self._followers[unit.id, "kw"] = _Follower(unit.size_kw)
            if case.network == "ac" and (most_kvar := max(-unit.min_kvar, unit.max_kvar)):
                size = max(unit.size_kw, min(most_kvar, unit.rating_kva))
                self._followers[unit.id, "kvar"] = _Follower(size)
        self._released: Collection[str] = ()
        self._unreachable_kw: dict[str, float] = {}  # the limits of such solar units
        self.version = 0

    def command(self, kw: Powers, kvar: Powers, released: Collection[str], now: float) -> None:
        """Note the set points that go out. A unit without one is not judged."""
        self._released = released
        for (unit, quantity), follower in self._followers.items():
            old, new = follower.asked, (kw if quantity == "kw" else kvar).get(unit)
            if new is not None and (old is None or abs(new - old) > follower.tolerance):
                follower.asked_at = now
            follower.asked = new

    def observe(self, readings: Readings, state: State, now: float) -> None:
        """Compare what the units deliver with their set points."""
        self.note_unreachable(readings)
        for (unit, quantity), follower in self._followers.items():
            powers = readings.power_kw if quantity == "kw" else readings.power_kvar
            follower.got = got = powers.get(unit)
            if got is None or follower.asked is None or unit in state.offline:
                follower.miss = None
                continue
            least = most = follower.asked
            offer_kw = 0.0
            if quantity == "kw":  # the sun is no disobedience
                least = min(least, readings.available_kw.get(unit, least))
                most = math.inf if unit in self._released else most
                offer_kw = state.available_kw.get(unit, 0.0)
            if least - follower.tolerance <= got <= most + follower.tolerance:
                self._note_following(follower, follower.asked, got, offer_kw)
                continue
            is_above = got > most
            edge = self._edges(follower, offer_kw)[0 if is_above else 1]
            if abs(got - edge) <= follower.tolerance / 2:  # as it was expected to
                follower.miss, follower.steps_unseen = None, 0
            elif self._is_overdue(follower, got, is_above, now):
                self._limit(follower, got, is_above, offer_kw, is_reactive=quantity == "kvar")

    def note_unreachable(self, readings: Readings) -> None:
        limits_kw = {
            unit.id: readings.fallback_kw.get(unit.id, math.inf)
            for unit in self._case.solar
            if unit.id in readings.unreachable
        }
        self.version += limits_kw != self._unreachable_kw
        self._unreachable_kw = limits_kw

    def end_step(self) -> None:
        for follower in self._followers.values():
            if follower.is_limited:
                follower.steps_limited += 1
                follower.steps_unseen += 1
                if follower.steps_unseen > _FORGOTTEN_AFTER:
                    follower.forget()

    def apply(self, state: S) -> S:
        """The state with the range in which each disobedient unit can be counted on."""
        ranges: dict[Quantity, dict[str, list[float]]] = {"kw": {}, "kvar": {}}
        for (name, quantity), follower in self._followers.items():
            if follower.is_limited:
                unit = self._units[name]
                if quantity == "kw":
                    allowed = unit.range_kw[0], _most_kw(unit)
                else:  # it must leave room for an active power that cannot be lowered
                    kw = clamp(0.0, *ranges["kw"].get(name, (0.0, 0.0)))
                    allowed = unit.reactive_range(self._case.ahead(State(profile_step=0)), kw)
                edges = self._edges(follower, state.available_kw.get(name, 0.0))
                ranges[quantity][name] = [clamp(edge, *allowed) for edge in edges]
        for name, limit_kw in self._unreachable_kw.items():
            ranges["kw"][name] = [min(limit_kw, _most_kw(self._units[name]))] * 2
            ranges["kvar"][name] = [0.0, 0.0]
        if not any(ranges.values()):
            return state
        offline = [unit for unit in state.offline if unit not in self._unreachable_kw]
        return replace(state, kw_range=ranges["kw"], kvar_range=ranges["kvar"], offline=offline)

    def with_trials(self, planned: Powers, quantity: Quantity, state: State) -> dict[str, float]:
        """The set points of a plan, each moved a little past an edge at which it stands."""
        setpoints = dict(planned)
        for name, value in planned.items():
            follower = self._followers.get((name, quantity))
            if not (follower and follower.is_limited):
                continue
            least, most = self._edges(follower, state.available_kw.get(name, 0.0))
            trial = self._trial_share(self._units[name], follower) * follower.size
            trials = []
            if value <= least + follower.tolerance:
                trials.append(value - trial)
            if value >= most - follower.tolerance:
                trials.append(value + trial)
            if trials:
                unit = self._units[name]
                allowed = unit.min_kvar, unit.max_kvar
                if quantity == "kw":
                    allowed = unit.power_range(self._case.ahead(state))
                setpoints[name] = clamp(trials[follower.steps_limited % len(trials)], *allowed)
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
            if follower.is_limited
        }

    def _trial_share(self, unit: Unit, follower: _Follower) -> float:
        """A strong trial needs somebody who answers its success within the step."""
        is_strong = self._patience.steady_s and isinstance(unit, FlexibleLoad)
        if is_strong and follower.steps_limited % _STRONG_EVERY == _STRONG_EVERY - 1:
            return _STRONG_TRIAL
        return _TRIAL

    def _edges(self, follower: _Follower, offer_kw: float) -> tuple[float, float]:
        """A solar unit that gives too much is taken to give the same share of any other sun."""
        least = follower.least
        if follower.offer_kw and least > -math.inf:
            least *= offer_kw / follower.offer_kw
        return min(least, follower.most), follower.most

    def _note_following(self, follower: _Follower, asked: float, got: float, offer: float) -> None:
        follower.miss = None
        least, most = self._edges(follower, offer)
        is_beyond = not least - follower.tolerance <= got <= most + follower.tolerance
        if is_beyond and abs(got - asked) <= follower.tolerance:
            follower.forget()
            self.version += 1

    def _is_overdue(self, follower: _Follower, got: float, is_above: bool, now: float) -> bool:
        miss, steady_at = follower.miss, now + self._patience.steady_s
        if miss is None or miss.is_above != is_above:
            due_at = max(steady_at, follower.asked_at + self._patience.settling_s)
            follows_change = now <= follower.asked_at + self._patience.steady_s
            miss = _Miss(is_above, got, due_at, follows_change)
        elif (miss.nearest - got if is_above else got - miss.nearest) > follower.tolerance / 2:
            miss = miss._replace(nearest=got, due_at=max(steady_at, miss.due_at))
        follower.miss = None if now >= miss.due_at else miss
        return follower.miss is None

    def _limit(
        self, follower: _Follower, got: float, is_above: bool, offer: float, *, is_reactive: bool
    ) -> None:
        follower.steps_unseen = 0
        least, most = self._edges(follower, offer)
        if is_reactive and abs(got) <= follower.tolerance:  # it has no use for either direction
            least = most = got
        elif is_above:
            least, most = got, max(most, got)
        else:
            least, most = min(least, got), got
        follower.least, follower.most, follower.offer_kw = least, most, offer
        self.version += 1


def _most_kw(unit: Unit) -> float:
    """A finite bound on a unit's power. The sun may offer more than a solar unit's peak."""
    return min(unit.range_kw[1], 10 * unit.size_kw)
