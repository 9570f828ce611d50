"""The controllers and the plant in one process, joined by an event queue in virtual time."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import as_one_subsystem, slices_of
from dal_dispatch.control.controller import Controller
from dal_dispatch.messages import Measurement, Packet, Setpoints, Status
from dal_dispatch.plant.plant import Phase, Plant, StepRecord
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.links import LinkModel, Outages

_PLANT = None


class Crash(NamedTuple):
    """A controller that dies during a step, and comes back with no memory."""

    subsystem: str
    step: int
    after_s: float
    down_s: float


class Simulator:
    """Iterate over it for the finished steps. The case and settings must have been fitted."""

    def __init__(self, case: Case, settings: Settings, crashes: Sequence[Crash] = ()) -> None:
        case = as_one_subsystem(case) if settings.algorithm == "central" else case
        self._settings, self._crashes = settings, crashes
        self._parts = slices_of(case)
        self.plant = Plant(case, self._parts, settings, run=1)
        self.controllers = {
            name: Controller(part, settings, life=1) for name, part in self._parts.items()
        }
        self._outages = {name: Outages(name, settings) for name in self._parts}
        self._links = {
            (name, other): LinkModel(name, other, settings)
            for name, part in self._parts.items()
            for other in part.graph.neighbours[name]
        }
        self.now = 0.0
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count(2)
        self._alarms: dict[str | None, float] = {}
        self._records: list[StepRecord] = []

    def __iter__(self) -> Iterator[StepRecord]:
        self._advance_plant()
        while self.plant.phase is not Phase.DONE:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            while self._records:
                self._forget_stale_alarms()
                yield self._records.pop()

    def _at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def _set_alarm(self, who: str | None, time: float) -> None:
        if time < self._alarms.get(who, math.inf):
            self._alarms[who] = time
            self._at(time, self._ring, who)

    def _forget_stale_alarms(self) -> None:
        """Without delays no time passes, so alarms that were brought forward would pile up."""
        self._events = [event for event in self._events if event[2] != self._ring]
        heapq.heapify(self._events)
        for who, time in self._alarms.items():
            self._at(time, self._ring, who)

    def _ring(self, who: str | None) -> None:
        if self._alarms.get(who) == self.now:
            del self._alarms[who]
            self._advance_plant() if who is _PLANT else self._advance(who)

    def _advance_plant(self, message: Setpoints | Status | None = None) -> None:
        if message:
            self.plant.receive(message, self.now)
        step = self.plant.step
        output = self.plant.advance(self.now)
        if output.record:
            self._records.append(output.record)
        for crash in self._crashes:
            if step < crash.step == self.plant.step:
                self._at(self.now + crash.after_s, self._crash, crash)
        for name, measurement in output.measurements.items():
            self._at(self.now, self._measure, name, measurement)
        self._set_alarm(_PLANT, output.wake_at)

    def _measure(self, name: str, measurement: Measurement) -> None:
        self._outages[name].begin(measurement.step, self.now)
        if name in self.controllers and not self._outages[name].isolated(self.now):
            self.controllers[name].measure(measurement, self.now)
            self._advance(name)

    def _receive(self, name: str, packet: Packet) -> None:
        if name in self.controllers:
            self.controllers[name].receive(packet, self.now)
            if self._settings.mode == "lockstep" or name not in self._alarms:
                self._set_alarm(name, self.now)

    def _advance(self, name: str) -> None:
        if name not in self.controllers:
            return
        output, outages = self.controllers[name].advance(self.now), self._outages[name]
        for other, packet in output.packets:
            if not outages.blocks(other, self.now):
                for delay_s in self._links[name, other].delays_s():
                    self._at(self.now + delay_s, self._receive, other, packet)
        if output.reply and not outages.isolated(self.now):
            self._at(self.now, self._advance_plant, output.reply)
        self._set_alarm(name, output.wake_at)

    def _crash(self, crash: Crash) -> None:
        self.controllers.pop(crash.subsystem, None)
        self._at(self.now + crash.down_s, self._restart, crash.subsystem)

    def _restart(self, name: str) -> None:
        self.controllers[name] = Controller(
            self._parts[name], self._settings, life=next(self._order)
        )
