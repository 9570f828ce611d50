"""The event queue and the timers of both simulators, and the events that a script may hold."""

import heapq
import itertools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol

from dal_dispatch.messages import Commands, OperatorMessage, Readings


class Crash(NamedTuple):
    """A node that dies during a step, and comes back with only what it had on disk.

    The subsystem None is the plant.
    """

    subsystem: str | None
    step: int
    after_s: float
    down_s: float


class Sent(NamedTuple):
    """An operator's message, which arrives during a step. Without `to`, every site gets it."""

    message: OperatorMessage
    step: int
    after_s: float
    to: str | None = None


class Rig(Protocol):
    """Devices outside the plant. It gives no readings while it is silent."""

    @property
    def units(self) -> Collection[str]:
        """The units that a site's device map would name."""

    def command(self, commands: Commands) -> None: ...

    def readings(self) -> Readings | None: ...


class VirtualTime:
    """Does things in the order of their times. Each node has one timer, which calls `wake`."""

    def __init__(self, wake: Callable[[Any], None]) -> None:
        self.now = 0.0
        self._wake = wake
        self.timers: dict[str | None, float] = {}
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def after(self, wait_s: float, action: Callable[..., None], *arguments: Any) -> None:
        self._push(self.now + wait_s, action, *arguments)

    def set_timer(self, node: str | None, time: float) -> None:
        """Wake a node at that time, unless it is woken sooner."""
        if time < self.timers.get(node, math.inf):
            self.timers[node] = time
            self._push(time, self._ring, node)

    def do_next(self) -> None:
        self.now, _, action, arguments = heapq.heappop(self._queue)
        action(*arguments)

    def forget_stale_timers(self) -> None:
        """Drop the timers that were brought forward, which pile up while no time passes."""
        self._queue = [entry for entry in self._queue if entry[2] != self._ring]
        heapq.heapify(self._queue)
        for node, time in self.timers.items():
            self._push(time, self._ring, node)

    def _push(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def _ring(self, node: str | None) -> None:
        if self.timers.get(node) == self.now:
            del self.timers[node]
            self._wake(node)
