"""The node of a controller. It only moves messages: all decisions are made in control/."""

import dataclasses
import math
import time
from collections.abc import Mapping

from dal_dispatch.case.slice import Slice
from dal_dispatch.configure import with_defaults
from dal_dispatch.control.controller import Controller
from dal_dispatch.deployment import names
from dal_dispatch.deployment.bundle import key_name
from dal_dispatch.messages import Measurement, Packet, Setpoints, Status
from dal_dispatch.ros.nodes.dispatch_node import DispatchNode
from dal_dispatch.ros.nodes.neighbours import Neighbours
from dal_dispatch.ros.nodes.numeric import RoundTopics, StepTopics
from dal_dispatch.ros.nodes.timers import TIMERS, WakeUp
from dal_dispatch.ros.wire.plausibility import validate_measurement
from dal_dispatch.settings import RosSettings

_LATE_S = 10.0  # by which a measurement may be overdue, or the plant may start after us


def controller_values(controller: Controller, loss: Mapping[str, float]) -> dict[str, object]:
    """A controller's figures for /diagnostics. What is not known yet is left out."""
    status = controller.status()
    gap_kw = controller.gap_kw
    values: dict[str, object] = {"state": status.state}
    if status.run:
        values |= {"step": status.step, "rounds": status.rounds}
    if gap_kw is not None:
        values["gap_kw"] = f"{gap_kw:.6g}"
    values["solver_s"] = f"{controller.solver_s:.6g}"
    return values | {f"loss/{neighbour}": share for neighbour, share in loss.items()}


class ControllerNode(DispatchNode):
    """Joins the controller of one subsystem to the plant and to its neighbours."""

    def __init__(self, part: Slice, settings: RosSettings, keys: Mapping[str, bytes]) -> None:
        super().__init__(f"controller_{names.slug(part.name)}", settings, keys)
        me = part.name
        subsystems = len(part.graph.neighbours)
        self.settings = settings = with_defaults(self.settings, part.case, part.scale, subsystems)
        self._part = part
        self._controller = Controller(part, settings, incarnation=time.time_ns())
        self.faults = self._controller.faults

        self._plant = self.peer("the plant", key_name("plant", me))
        self._status_topic = names.topic(me, "status")
        self._setpoints_topic = names.topic(me, "setpoints")
        self._plant.advertise(self._status_topic)
        self._plant.advertise(self._setpoints_topic)
        self._plant.listen(names.topic(me, "measurements"), Measurement, self._on_measurement)

        self._neighbours = Neighbours(self, part, self._on_packet)
        self._round_topics = RoundTopics(self, part, settings)
        # Our own plant publishes these topics. With any other plant, the controller does.
        self._step_topics = StepTopics(self, {} if settings.plant else {me: part}, settings)
        self._wake_up = WakeUp(self._advance)
        self._sent_state = ""  # in the latest status
        self._status_sent_at = 0.0

        self._measurement: Measurement | None = None
        self._began_at = self._idle_since = time.monotonic()
        is_fast = settings.clock == "fast"
        self._period_s = 0.0 if is_fast else part.case.step_minutes * 60 / settings.speed
        self._step_s = self._period_s  # or longer, if the plant is seen to take longer
        self._plant_seen_at = -math.inf  # when discovery last listed it
        self._has_warned = False
        TIMERS.every(0.25, self._announce)

    def values(self) -> Mapping[str, object]:
        return controller_values(self._controller, self._neighbours.loss)

    def problems(self) -> Mapping[str, str]:
        if self._overdue_s() < min(_LATE_S, self.settings.startup_s):
            return {}
        quiet_s = time.monotonic() - self._idle_since
        return {"the plant": f"has sent no measurement for {quiet_s:.0f} s"}

    def _overdue_s(self) -> float:
        """The time since the next measurement was due, or since the plant left before that."""
        due_at = self._idle_since + (self._step_s if self._measurement else 0.0)
        if not self._plant.is_connected:
            due_at = min(due_at, max(self._plant_seen_at, self._idle_since))
        return time.monotonic() - due_at

    def _on_measurement(self, measurement: Measurement) -> None:
        validate_measurement(measurement, self._part)
        now = time.monotonic()
        self._neighbours.begin(measurement, now)
        if not self._neighbours.links.isolated(now):
            self._controller.measure(measurement, now)
            self._note_new_step(measurement, now)
            self._neighbours.working_since = min(self._neighbours.working_since, now)
            self._advance()

    def _note_new_step(self, measurement: Measurement, now: float) -> None:
        """Keep a measurement that has started a step, and note how long the last step took."""
        status = self._controller.status()
        last = self._measurement
        if last is None or (status.run, status.step) != (last.run, last.step):
            self._step_s = max(self._period_s, now - self._began_at if last else 0.0)
            self._measurement = measurement
            self._began_at = now
            self._idle_since = math.inf
            self._has_warned = False

    def _on_packet(self, packet: Packet) -> None:
        self._controller.receive(packet, time.monotonic())
        if self.settings.mode == "lockstep" or math.isinf(self._neighbours.working_since):
            self._advance()

    def _advance(self) -> None:
        now = time.monotonic()
        packets, reply, wake_at = self._controller.advance(now)
        self._neighbours.send(packets, now)
        with self.informing("publishing the numbers of a round"):
            self._round_topics.publish(self._controller)
        if isinstance(reply, Setpoints):
            self._neighbours.working_since = math.inf
            if not self._neighbours.links.isolated(now):
                self._plant.send(self._setpoints_topic, reply)
            if self._measurement and math.isinf(self._idle_since):  # else this is a repeat
                self._idle_since = now
                with self.informing("publishing the numbers of a step"):
                    self._step_topics.publish({self._part.name: reply}, self._measurement)
        elif reply:
            self._send_status(reply)
        self._wake_up.by(wake_at)

    def _announce(self) -> None:
        status = self._controller.status()
        if not status.run and not self._neighbours.is_connected:
            status = dataclasses.replace(status, state="starting")
        if status.state != self._sent_state or time.monotonic() - self._status_sent_at > 0.9:
            self._send_status(status)
        if self._plant.is_connected:
            self._plant_seen_at = time.monotonic()
        # The log waits as long as a plant waits for the others, so that a slow start is quiet.
        is_overdue = self._overdue_s() > self.settings.startup_s
        if is_overdue and not self._has_warned and (problem := self.problems().get("the plant")):
            self._has_warned = True
            self.get_logger().warning(f"the plant {problem}. Is it paused, or not running?")

    def _send_status(self, status: Status) -> None:
        self._sent_state = status.state
        self._status_sent_at = time.monotonic()
        if not self._neighbours.links.isolated(time.monotonic()):
            loss = self._neighbours.loss
            self._plant.send(self._status_topic, dataclasses.replace(status, link_loss=loss))
