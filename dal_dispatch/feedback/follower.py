"""How the active or the reactive power of one unit follows its set points.

A unit that gives less than it is asked for is planned to give no more than that, and one that gives
more to give no less. Its set point lies a little beyond that edge, as a trial. Once it follows the
trial, it is counted on in full again. If its power moves in proportion to its set point, it has no
edge but a gain, which its set points make up for.
"""

import math
from collections import deque
from typing import NamedTuple

# As shares of a unit's size.
_TOLERANCE = 0.02
_TRIAL = 0.05
_VARIED_TRIAL = 0.075  # in every other step, to tell a gain from an edge
_STRONG_TRIAL = 0.5  # many a car or heat pump does not start on less

_STRONG_EVERY = 4  # steps
_LEAST_GAIN, _MOST_GAIN = 0.3, 2.0
_FORGOTTEN_AFTER = 8  # steps in which a unit was not seen to disobey


class Patience(NamedTuple):
    """How long a unit may be off its set point. Without any, it is judged by each reading."""

    steady_s: float = 0.0  # without coming nearer to it
    settling_s: float = 0.0  # after the set point has changed


class Sun(NamedTuple):
    """What the sun allows a solar unit. Other units have the defaults."""

    offer_kw: float = 0.0  # as it is planned
    measured_kw: float = math.inf
    is_released: bool = False


class _Miss(NamedTuple):
    """A set point that is being missed."""

    is_above: bool
    nearest: float
    due_at: float
    follows_change: bool  # the unit may be on its way from an earlier set point


class Follower:
    """Learns the edges or the gain of a unit's active or reactive power from its readings.

    `size` is the unit's largest power. A load also gets some large trials, and `turn` is its
    number among the loads, which take those in different steps.
    """

    def __init__(
        self, size: float, patience: Patience, *, is_reactive: bool, turn: int | None = None
    ) -> None:
        self._size = size
        self.tolerance = _TOLERANCE * size
        self._patience = patience
        self._is_reactive = is_reactive
        self._turn = turn
        self.asked: float | None = None
        self.asked_at = -math.inf
        self._earlier: deque[tuple[float, float]] = deque()  # powers, and until when they are due
        self.got: float | None = None
        self.miss: _Miss | None = None
        self.forget()

    @property
    def is_doubted(self) -> bool:
        return self._has_edge or self.gain != 1

    def command(self, asked: float | None, now: float) -> None:
        """Note a set point. A slow unit may go on to follow the earlier ones for a while."""
        while self._earlier and self._earlier[0][1] <= now:
            self._earlier.popleft()
        if asked is not None and (self.asked is None or abs(asked - self.asked) > self.tolerance):
            starts = [-math.inf, math.inf] if self.asked is None else [self.asked]
            if self.got is not None and not self.miss:  # the sun or an edge may hold it elsewhere
                starts.append(self.got)
            until = now + self._patience.settling_s - self._patience.steady_s
            self._earlier.extend((start, until) for start in starts)
            self.asked_at = now
        self.asked = asked

    def observe(self, got: float | None, sun: Sun, now: float) -> bool:
        """Take a reading. Returns whether it changes what can be counted on."""
        self.got = got
        asked, tolerance = self.asked, self.tolerance
        if got is None or asked is None:
            self.miss = None
            return False
        if abs(got - asked) <= tolerance and self._disproves(asked, got, sun):
            self.forget()
            return True
        expected = self.gain * asked
        least = min(expected, sun.measured_kw)
        most = math.inf if sun.is_released else expected
        if least - tolerance <= got <= most + tolerance:
            self.miss = None
            if abs(got - asked) > tolerance:
                self._steps_unseen = 0
            return False
        is_above = got > most
        if abs(got - self.edges(sun.offer_kw)[0 if is_above else 1]) <= tolerance / 2:
            self.miss = None
            self._steps_unseen = 0
            return False
        if not self._is_overdue(asked, got, is_above, now):
            return False
        self._learn(asked, got, sun)
        return True

    def lose_patience(self) -> None:
        """Judge it by the next reading, if it has left a set point that it had reached."""
        if self.miss and not self.miss.follows_change:
            self.miss = self.miss._replace(due_at=-math.inf)

    def end_step(self) -> None:
        if self.is_doubted:
            self._steps_doubted += 1
            self._steps_unseen += 1
            if self._steps_unseen > _FORGOTTEN_AFTER:
                self.forget()

    def forget(self) -> None:
        """Count on the unit in full again."""
        self.miss = None
        self.gain = 1.0
        self._least, self._most = -math.inf, math.inf
        self._offer_kw = 0.0  # when the edges were learned
        self._missed: tuple[float, float] | None = None  # the last missed set point, and its power
        self._steps_doubted = self._steps_unseen = 0

    def edges(self, offer_kw: float) -> tuple[float, float]:
        """The least and the most that it does.

        A solar unit that gives too much is taken to give the same share of any other sun.
        """
        least = self._least
        if self._offer_kw and least > -math.inf:
            least *= offer_kw / self._offer_kw
        return min(least, self._most), self._most

    def setpoint(self, planned: float, offer_kw: float) -> float:
        """What to ask for, so that it delivers a plan's power or shows that it can do more."""
        least, most = self.edges(offer_kw)
        share = _TRIAL
        if abs(planned) > self.tolerance and self._steps_doubted % 2 == 0:
            share = _VARIED_TRIAL
        if self._has_strong_trial:
            share = _STRONG_TRIAL
        trials = []
        if planned <= least + self.tolerance:
            trials.append(planned - share * self._size)
        if planned >= most - self.tolerance:
            trials.append(planned + share * self._size)
        return trials[self._steps_doubted % len(trials)] if trials else planned / self.gain

    @property
    def _has_strong_trial(self) -> bool:
        since_first = self._steps_doubted - (_STRONG_EVERY - 1)
        if self._turn is None or since_first < 0:
            return False
        return since_first % _STRONG_EVERY == self._turn % _STRONG_EVERY

    @property
    def _has_edge(self) -> bool:
        return self._least > -math.inf or self._most < math.inf

    def _disproves(self, asked: float, got: float, sun: Sun) -> bool:
        """Whether a set point that it has followed lies outside what was expected of it."""
        least, most = self.edges(sun.offer_kw)
        is_within = least - self.tolerance <= got <= most + self.tolerance
        return not is_within or abs(asked * (1 - self.gain)) > 2 * self.tolerance

    def _is_overdue(self, asked: float, got: float, is_above: bool, now: float) -> bool:
        """Note a missed set point, and return whether the unit has had enough time to reach it."""
        miss, due_at = self.miss, now + self._patience.steady_s
        recent = [asked, *(power for power, until in self._earlier if until > now)]
        may_be_late = min(recent) - self.tolerance <= got <= max(recent) + self.tolerance
        if may_be_late or miss is None or miss.is_above != is_above:
            miss = _Miss(is_above, got, due_at, follows_change=may_be_late)
        elif (nearer := (miss.nearest - got) * (1 if is_above else -1)) > self.tolerance / 2:
            miss = miss._replace(nearest=got, due_at=due_at)
        elif nearer < -self.tolerance:
            miss = miss._replace(follows_change=False)
        self.miss = None if now >= miss.due_at else miss
        return self.miss is None

    def _learn(self, asked: float, got: float, sun: Sun) -> None:
        least, most = self.edges(sun.offer_kw)
        gain = 1.0
        if self._is_proportional(asked, got):
            gain = got / asked
            least, most = -math.inf, math.inf
        elif self._is_reactive and abs(got) <= self.tolerance:  # it ignores both directions
            least = most = got
        elif got > asked:
            least, most = got, max(most, got)
        else:
            least, most = min(least, got), got
        self.gain = gain
        self._least, self._most = least, most
        self._offer_kw = sun.offer_kw
        self._missed = asked, got
        self._steps_unseen = 0

    def _is_proportional(self, asked: float, got: float) -> bool:
        """Whether its power has moved with its set point since the last one that it missed."""
        if not (self._missed and asked and _LEAST_GAIN <= got / asked <= _MOST_GAIN):
            return False
        asked_before, got_before = self._missed
        if not asked_before or abs(asked - asked_before) < self.tolerance / 2:
            return False
        return abs(got - got_before * asked / asked_before) < abs(got - got_before) / 2
