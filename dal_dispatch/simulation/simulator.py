"""The controllers and the plant in one process, joined by an event queue in virtual time."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import as_one_subsystem, slices_of
from dal_dispatch.control.controller import Controller
from dal_dispatch.messages import Measurement, Order, Packet, Readings, Setpoints, Status
from dal_dispatch.plant.base import Phase
from dal_dispatch.plant.plant import Plant
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.links import Links
from dal_dispatch.simulation.virtual_time import Crash, Rig, Sent, VirtualTime

_PLANT = None  # its name among the nodes
_READ_EVERY_S = 0.5


class Simulator:
    """Runs the controllers and the plant. Iterate over it for the finished steps.

    The case and the settings must have been fitted.
    """

    def __init__(
        self,
        case: Case,
        settings: Settings,
        script: Sequence[Crash | Sent] = (),
        rigs: Mapping[str, Rig] | None = None,
    ) -> None:
        if settings.algorithm == "central":
            case = as_one_subsystem(case)
        self._case = case
        self._settings = settings
        self._script = list(script)
        self._rigs = rigs or {}
        self._parts = slices_of(case)
        self.plant = Plant(case, self._parts, settings, run=1, rigs=self._rigs)
        self.controllers = {
            name: Controller(part, settings, 1) for name, part in self._parts.items()
        }
        self._links = {
            name: Links(name, part.graph.neighbours[name], settings)
            for name, part in self._parts.items()
        }
        self._time = VirtualTime(self._advance)
        self._incarnations = itertools.count(2)
        self._on_disk: tuple[str, Sequence[Order]] | None = None  # while the plant is down
        self._unsent: list[Sent] = []
        self._records: list[StepRecord] = []

    @property
    def now(self) -> float:
        return self._time.now

    def __iter__(self) -> Iterator[StepRecord]:
        self._read_rigs()
        self._advance_plant()
        while self.plant.phase is not Phase.DONE:
            self._time.do_next()
            while self._records:
                self._time.forget_stale_timers()
                yield self._records.pop()

    def _advance_plant(self, message: Setpoints | Status | Readings | None = None) -> None:
        if self._on_disk:
            return
        if message:
            self.plant.receive(message, self.now)
        output = self.plant.advance(self.now)
        if output.record:
            self._records.append(output.record)
        for item in [item for item in self._script if item.step <= self.plant.step]:
            self._script.remove(item)
            action = self._send if isinstance(item, Sent) else self._crash
            self._time.after(item.after_s, action, item)
        for name, measurement in output.measurements.items():
            self._time.after(0.0, self._measure, name, measurement)
        for commands in output.commands:
            self._rigs[commands.subsystem].command(commands)
        self._time.set_timer(_PLANT, output.wake_at)

    def _read_rigs(self) -> None:
        for rig in self._rigs.values():
            if (readings := rig.readings()) and not self._on_disk:
                self.plant.receive(readings, self.now)
        if self._rigs:
            self._time.set_timer(_PLANT, self.now)
            self._time.after(_READ_EVERY_S, self._read_rigs)

    def _measure(self, name: str, measurement: Measurement) -> None:
        self._links[name].begin(measurement, self.now)
        if name in self.controllers and not self._links[name].isolated(self.now):
            self.controllers[name].measure(measurement, self.now)
            self._advance(name)

    def _receive(self, name: str, packet: Packet) -> None:
        if name in self.controllers:
            self.controllers[name].receive(packet, self.now)
            if self._settings.mode == "lockstep" or name not in self._time.timers:
                self._time.set_timer(name, self.now)

    def _advance(self, name: str | None) -> None:
        if name is None:
            self._advance_plant()
        elif name in self.controllers:
            output = self.controllers[name].advance(self.now)
            links = self._links[name]
            for other, packet in output.packets:
                for delay_s in links.delays_s(other, self.now):
                    self._time.after(delay_s, self._receive, other, packet)
            if output.reply and not links.isolated(self.now):
                self._time.after(0.0, self._advance_plant, output.reply)
            self._time.set_timer(name, output.wake_at)

    def _send(self, sent: Sent) -> None:
        if self._on_disk:  # a sender keeps trying
            self._unsent.append(sent)
        else:
            self.plant.take(sent.message)
            self._advance_plant()

    def _crash(self, crash: Crash) -> None:
        if crash.subsystem is None:
            self._on_disk = json.dumps(self.plant.snapshot()), self.plant.standing
        else:
            self.controllers.pop(crash.subsystem, None)
        self._time.after(crash.down_s, self._restart, crash.subsystem)

    def _restart(self, name: str | None) -> None:
        incarnation = next(self._incarnations)
        if name is not None:
            self.controllers[name] = Controller(self._parts[name], self._settings, incarnation)
        elif self._on_disk:
            saved, standing = self._on_disk
            self._on_disk = None
            self.plant = Plant(
                self._case,
                self._parts,
                self._settings,
                run=incarnation,
                rigs=self._rigs,
                saved=json.loads(saved),
                standing=standing,
            )
            for rig in self._rigs.values():
                if readings := rig.readings():
                    self.plant.receive(readings, self.now)
            self._advance_plant()
            while self._unsent:
                self._time.after(0.0, self._send, self._unsent.pop(0))
