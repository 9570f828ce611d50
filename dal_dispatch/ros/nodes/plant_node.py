"""The node of the plant, which talks to every controller and every rig."""

import functools
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from rclpy.parameter import Parameter

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.configure import fit
from dal_dispatch.deployment import names
from dal_dispatch.deployment.bundle import key_name
from dal_dispatch.documents.text import listing
from dal_dispatch.errors import RunError
from dal_dispatch.messages import Commands, PlantStatus, Readings, Rejected, Setpoints, Status
from dal_dispatch.plant.base import Phase
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.pacing import Pacer
from dal_dispatch.plant.plant import Plant
from dal_dispatch.ros.nodes.operated_node import OperatedNode, Storage
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.ros.wire import plausibility
from dal_dispatch.settings import RosSettings


class _Progress(NamedTuple):
    """The furthest that any controller has come."""

    step: int
    rounds: int


class PlantNode(OperatedNode):
    """Runs the steps. With `needs_all`, a controller that never appears fails the run."""

    def __init__(
        self,
        case: Case,
        settings: RosSettings,
        keys: Mapping[str, bytes],
        storage: Storage,
        *,
        needs_all: bool,
    ) -> None:
        super().__init__(names.PLANT, settings, keys, storage)
        _, settings = fit(case, self.settings)
        self.settings = settings
        if settings.clock == "sim":
            self.set_parameters([Parameter("use_sim_time", value=True)])
        self._parts = slices_of(case)
        self._needs_all = needs_all
        self.recorder = storage.open_recorder(settings)
        period_s = 0.0 if settings.clock == "fast" else case.step_minutes * 60 / settings.speed
        self.plant = Plant(
            case,
            self._parts,
            settings,
            run=time.time_ns() // 10**6,
            rigs=settings.rigs,
            pacer=Pacer(period_s, aligned=settings.from_now),
            calendar=Calendar(case) if settings.from_now else None,
            saved=self.recorder.saved,
            standing=self.standing,
        )
        self.serve(self.plant, self._parts, None)
        self.on_step: Callable[[int], None] = lambda done: None
        self.on_activity: Callable[[str], None] = lambda text: None
        self._unready = set(self._parts)
        self._progress = _Progress(step=0, rounds=0)
        self._has_started = False
        self._startup_ends_at = time.monotonic() + settings.startup_s

        self._controllers = {name: self.peer(name, key_name("plant", name)) for name in self._parts}
        for name, peer in self._controllers.items():
            peer.advertise(names.topic(name, "measurements"))
            peer.listen(
                names.topic(name, "status"), Status, functools.partial(self._on_status, name)
            )
            peer.listen(
                names.topic(name, "setpoints"),
                Setpoints,
                functools.partial(self._on_setpoints, name),
            )
        self._rigs = {
            name: self.peer(f"rig {name}", key_name("rig", name)) for name in settings.rigs
        }
        for name, peer in self._rigs.items():
            peer.advertise(names.topic(name, "commands"))
            peer.listen(
                names.topic(name, "readings"), Readings, functools.partial(self._on_readings, name)
            )
        TIMERS.every(0.02, self.advance)
        TIMERS.every(1.0, lambda: self.on_activity(self._activity()))

    def status(self) -> PlantStatus:
        status = super().status()
        return status if self._has_started else replace(status, phase="starting")

    def problems(self) -> Mapping[str, str]:
        absent = self._absent() if self._has_started else []
        return {**super().problems(), **dict.fromkeys(absent, "is not connected")}

    def close(self) -> None:
        self._command_rigs(self.plant.shut_down())
        self.announce()

    def _on_status(self, name: str, status: Status) -> None:
        if status.subsystem != name:
            raise Rejected("unknown name in subsystem")
        if status.state != "starting":
            self._unready.discard(name)
        if status.run == self.plant.measured_run:
            self._progress = max(self._progress, _Progress(status.step, status.rounds))
        self.plant.receive(status, time.monotonic())

    def _on_setpoints(self, name: str, setpoints: Setpoints) -> None:
        plausibility.validate_setpoints(setpoints, self._parts[name])
        self.plant.receive(setpoints, time.monotonic())
        self.advance()

    def _on_readings(self, name: str, readings: Readings) -> None:
        plausibility.validate_readings(readings, self._parts[name])
        self.plant.receive(readings, time.monotonic())
        self.advance()

    def advance(self) -> None:
        if self.is_done or not (self._has_started or self._try_to_start()):
            return
        output = self.plant.advance(time.monotonic(), self.clock_s())
        for name, measurement in output.measurements.items():
            self._controllers[name].send(names.topic(name, "measurements"), measurement)
        self._command_rigs(output.commands)
        if output.record:
            self.record(output.record)
            self.on_step(output.record.step + 1)

    def _command_rigs(self, due: list[Commands]) -> None:
        for commands in due:
            self._rigs[commands.subsystem].send(
                names.topic(commands.subsystem, "commands"), commands
            )

    def _try_to_start(self) -> bool:
        """Start once all are there. After `startup_s`, start without the absent ones, or fail."""
        absent = self._absent()
        rigs = self._unheard_rigs()
        if (absent or rigs) and time.monotonic() < self._startup_ends_at:
            return False
        # A simulated battery must never stand in for a real one unnoticed.
        if rigs or (absent and self._needs_all):
            waited = f"{self.settings.startup_s:g} s"
            self.failure = RunError(
                f"not ready after {waited}: {listing([*absent, *rigs])}. See startup_s."
            )
            return False
        if self.settings.clock == "sim" and not self.get_clock().now().nanoseconds:
            return False
        self._has_started = True
        return True

    def clock_s(self) -> float:
        if self.settings.clock == "sim":
            return float(self.get_clock().now().nanoseconds / 1e9)
        if self.settings.from_now:
            return time.time()
        return time.monotonic()

    def _absent(self) -> list[str]:
        return [
            name
            for name, peer in self._controllers.items()
            if name in self._unready or not peer.is_connected
        ]

    def _unheard_rigs(self) -> list[str]:
        return [f"rig {name}" for name in self.plant.rigs.unheard()]

    def _activity(self) -> str:
        if not self._has_started:
            awaited = self._absent() + self._unheard_rigs()
            return f"waiting for {listing(awaited) or '/clock'}"
        if self.plant.phase is Phase.DISPATCHING and self._progress.step == self.plant.step:
            return f"round {self._progress.rounds}"
        return "paused" if self.plant.phase is Phase.BETWEEN else str(self.plant.phase.value)
