"""One site: it takes the step from the clock, agrees with its neighbours, and moves its units."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import timezone
from typing import Any

import numpy as np

from dal_dispatch.case.slice import Slice
from dal_dispatch.control.controller import Controller
from dal_dispatch.field.accounts import Accounts
from dal_dispatch.field.clocks import Clocks
from dal_dispatch.field.forecast_file import ForecastFile
from dal_dispatch.field.reactions import Reactions
from dal_dispatch.field.site_plant import SitePlant
from dal_dispatch.messages import (
    Commands,
    Heartbeat,
    Measurement,
    OperatorMessage,
    Order,
    Packet,
    PlantStatus,
    Readings,
    Rejected,
    Setpoints,
)
from dal_dispatch.plant.base import Phase
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.record import Event, StepRecord
from dal_dispatch.plant.violations import Violation
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.settings import RosSettings

_STEPS_A_RUN = 2**31  # a packet's step has 32 bits, so its `run` holds the higher ones
_HEARTBEATS_A_STEP = 20


@dataclass
class Output:
    packets: list[tuple[str, Packet]] = field(default_factory=list)
    heartbeats: dict[str, Heartbeat] = field(default_factory=dict)  # by neighbour
    measurement: Measurement | None = None  # of a step that has just begun
    commands: list[Commands] = field(default_factory=list)
    record: StepRecord | None = None
    wake_at: float = math.inf


class Site:
    """Drives one subsystem's controller and plant together, by the clock.

    Give it what arrives with `receive`, `hear` and `take`, then call `advance`. The settings come
    from `configure.for_site`. `incarnation` grows with each start, and the other arguments are
    those of its plant.
    """

    def __init__(
        self,
        part: Slice,
        settings: RosSettings,
        *,
        incarnation: int,
        devices: Collection[str] | None = None,
        saved: dict[str, Any] | None = None,
        standing: Sequence[Order] = (),
    ) -> None:
        self._calendar = calendar = Calendar(part.case, settings.speed, timezone.utc)
        self._part = _dated(part, calendar)
        self._settings = settings
        self._incarnation = incarnation
        self._plant = plant = SitePlant(
            self._part,
            settings,
            calendar,
            incarnation=incarnation,
            devices=devices,
            saved=saved,
            standing=standing,
        )
        self.controller = Controller(self._part, settings, incarnation)
        self.faults = plant.faults
        self._clocks = Clocks(calendar.period_s)
        self._accounts = Accounts(self._part)
        self._file: ForecastFile | None = None
        self._saved_file = saved and saved.get("file")
        self._reactions = Reactions(self._part, settings, plant, incarnation)
        self._newest_step = -1  # that the controller has seen
        self._heartbeat_at = self._replan_at = -math.inf

    @property
    def step(self) -> int:
        return self._plant.step

    @property
    def phase(self) -> Phase:
        return self._plant.phase

    @property
    def standing(self) -> Sequence[Order]:
        return self._plant.standing

    @property
    def refusal(self) -> str:
        return self._plant.refusal

    @property
    def violations(self) -> list[Violation]:
        """The limits that its sensors show to be broken right now."""
        return self._plant.violations

    def watch(self, file: ForecastFile) -> None:
        """Take forecasts from a file too."""
        self._file = file
        if self._saved_file:
            file.restore(self._saved_file)

    def receive(self, message: Packet | Readings, now: float) -> None:
        if isinstance(message, Readings):
            self._plant.receive(message, now)
            return
        # A packet of any other step than this one and the next is from a clock that is wrong.
        steps_ahead = (message.run - 1) * _STEPS_A_RUN + message.step - self.step
        if steps_ahead == 0 and self.phase in (Phase.DISPATCHING, Phase.DELIVERING):
            self._reactions.receive(message, now)
        elif steps_ahead in (0, 1) and not message.call:
            self.controller.receive(message, now)

    def hear(self, neighbour: str, heartbeat: Heartbeat, now: float) -> None:
        self._clocks.hear(neighbour, heartbeat.utc_s, now)
        self._accounts.hear(neighbour, heartbeat)
        self._reactions.hear(neighbour, now)

    def take(self, message: OperatorMessage, utc_s: float | None = None) -> None:
        """Act on what an operator sends. `status` then tells whether it was taken."""
        has_clock = self._heartbeat_at > -math.inf  # then `advance` has judged any jump
        self._plant.take(message, None if has_clock else utc_s)
        self._apply_new_limits()

    def advance(self, now: float, utc_s: float) -> Output:
        """Do what is due. `now` never jumps, and the clock `utc_s` may."""
        plant = self._plant
        period_s = self._calendar.period_s
        output = Output()
        utc_s = self._read_clock(now, utc_s)
        if now >= self._heartbeat_at or self._calendar.step_at(utc_s) != self.step:
            self._read_file(self._calendar.step_at(utc_s))
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + min(period_s / _HEARTBEATS_A_STEP, 1.0)
            output.heartbeats = self._accounts.heartbeats(utc_s)
            plant.sample(now)  # a rig may have fallen silent

        was_between = plant.phase is Phase.BETWEEN
        due = plant.advance(now, utc_s)
        if due.record:
            output.record = replace(due.record, trades=self._accounts.trades())
        if plant.phase is Phase.DISPATCHING and (was_between or due.record):
            output.measurement = self._begin(due.measurements[self._part.name], now)
        for name in self._clocks.behind_by(now, plant.elapsed_s):  # their step has not begun
            self.controller.wait_for(name, now)
        if plant.has_new_sessions:
            plant.has_new_sessions = False
            self._reactions.ask_for_agreement()
        flow_packets, flow_wake_at = self._reactions.advance(now)
        packets, reply, wake_at = self.controller.advance(now)
        output.packets = self._reactions.stamped(packets) + flow_packets
        if isinstance(reply, Setpoints) and plant.phase in (Phase.DISPATCHING, Phase.DELIVERING):
            self._adopt(reply, now)
            output.heartbeats = self._accounts.heartbeats(utc_s)
        self._replan(now)
        again = plant.advance(now, utc_s)

        output.commands = again.commands or due.commands
        step_ends_at = now + (period_s - utc_s % period_s) + 1e-6
        output.wake_at = min(wake_at, flow_wake_at, again.wake_at, self._heartbeat_at, step_ends_at)
        return output

    def shut_down(self) -> list[Commands]:
        """Return the commands that leave the devices safe."""
        return self._plant.shut_down()

    def status(self) -> PlantStatus:
        return self._plant.status()

    def problems(self, now: float) -> dict[str, str]:
        """What is wrong right now, by source."""
        found = self._plant.problems(now) | self._clocks.problems(now)
        if self._file and self._file.problem:
            found["the forecast file"] = f"is not used: {self._file.problem}"
        return found

    def snapshot(self) -> dict[str, Any]:
        """All that a restart needs, as JSON values."""
        file = self._file.snapshot() if self._file else self._saved_file
        return self._plant.snapshot() | {"file": file}

    def _read_clock(self, now: float, utc_s: float) -> float:
        """Record any jump of the clock, and return the time that the site goes by."""
        if jump_s := self._clocks.tick(now, utc_s):
            self.faults["the clock jumped"] += 1
            self._plant.operation.note(Event("clock", f"jumped by {jump_s:+.2f} s"), at_once=True)
        return self._clocks.believed(utc_s)

    def _begin(self, measurement: Measurement, now: float) -> Measurement:
        """Start the controller on the step that the plant has just begun."""
        if self.step <= self._newest_step:  # the clock went back, and a controller never does
            self._incarnation += 1
            self.controller = Controller(self._part, self._settings, self._incarnation)
        for source, text in self._clocks.problems(now).items():
            self.faults[f"{source} is off"] += 1
            self._plant.operation.note(Event("clock", f"{source} {text}"), at_once=True)
        if self._file and self._file.problem:
            self.faults["the forecast file is not used"] += 1
        run, step = divmod(self.step, _STEPS_A_RUN)
        numbered = replace(measurement, run=run + 1, step=step)
        self.controller.measure(numbered, now)
        self._accounts.begin_step(self.step)
        self._reactions.begin_step(self.controller, numbered)
        for name in self._clocks.behind_by(now):  # a link that was dead has healed
            self.controller.wait_for(name, now)
        self._newest_step = self.step
        return measurement

    def _adopt(self, plan: Setpoints, now: float) -> None:
        """Hand the result of an agreement to the plant, and book its terms."""
        self.faults.update(plan.faults)
        self._plant.adopt(replace(plan, run=self._plant.run, step=self.step, faults={}), now)
        too_late_for = self._clocks.ahead_by(now, self._reactions.until_last_call_s)
        self._accounts.add(plan, self._reactions.agreement_begins, too_late_for)
        self._replan_at = now + (self._settings.replan_s or 0.0)

    def _replan(self, now: float) -> None:
        """Plan again alone if load, sun or units have changed, at most once in `replan_s`."""
        plant, settings = self._plant, self._settings
        if not (settings.replan_s and plant.may_revise and now >= self._replan_at):
            return
        if self.controller.status().state == "working":  # a new agreement will answer it
            return
        if not (state := plant.changed_state(settings.tolerance or 0.0)):
            return
        self._replan_at = now + settings.replan_s
        if plan := self.controller.replan(state):
            plant.revise(plan, now)
        else:
            self.faults["solver failure"] += 1

    def _apply_new_limits(self) -> None:
        """Ask for a new agreement if a limit on import or export has changed.

        Unlike any other forecast, such a limit counts within the step.
        """
        if self._settings.replan_s and self._plant.take_new_limits():
            self._reactions.ask_for_agreement()

    def _read_file(self, step: int) -> None:
        if not self._file:
            return
        forecast, replaced = self._file.news(self._calendar, step, self._part.case.horizon)
        try:
            if forecast:
                self._plant.operation.take_from_file(forecast, step, replaced)
                if step == self.step:
                    self._apply_new_limits()
        except Rejected as fault:
            self._file.problem = f"{self._file.path}: {fault}"


def _dated(part: Slice, calendar: Calendar) -> Slice:
    """Return the slice with the clock's steps as profile steps, so that units know the time.

    Its profiles are placeholders: each measurement gives their values over the whole horizon.
    """
    columns = dict.fromkeys(part.case.profiles.columns, np.zeros(1))
    profiles = Profiles(columns=columns, start=calendar.moment(0))
    return replace(part, case=replace(part.case, profiles=profiles))
