"""Timed callbacks for the nodes of a process.

ROS timers will not do. They are periodic, where a controller names its next wake-up; by default
they follow /clock, which may stop or jump; and the events executor is not made for many of them.
"""

import heapq
import itertools
import math
import time
from collections.abc import Callable


class Timers:
    """Callbacks on the monotonic clock."""

    def __init__(self) -> None:
        self._queue: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()  # breaks ties in the queue

    def at(self, moment: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._queue, (moment, next(self._order), action))

    def every(self, period_s: float, action: Callable[[], object]) -> None:
        def again() -> None:
            self.at(time.monotonic() + period_s, again)
            action()

        self.at(time.monotonic() + period_s, again)

    @property
    def next_at(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def run_due(self, now: float) -> None:
        """Run what is due. What those callbacks set up waits for the next call."""
        due = []
        while self.next_at <= now:
            _, _, action = heapq.heappop(self._queue)
            due.append(action)
        for action in due:
            action()


TIMERS = Timers()  # a process has one executor, and so one of these


class WakeUp:
    """Calls a state machine back no later than it asked. An early call does it no harm."""

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action
        self._moment = math.inf

    def by(self, moment: float) -> None:
        if moment < self._moment:
            self._moment = moment
            TIMERS.at(moment, lambda: self._call(moment))

    def _call(self, moment: float) -> None:
        if moment == self._moment:
            self._moment = math.inf
            self._action()
