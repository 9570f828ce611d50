"""The node of a field site. It only moves messages: all decisions are made in field/."""

import functools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dal_dispatch.case.slice import Slice
from dal_dispatch.configure import for_site
from dal_dispatch.deployment import names
from dal_dispatch.deployment.bundle import FORECAST, key_name
from dal_dispatch.devices import Device
from dal_dispatch.devices.rig import Rig
from dal_dispatch.documents.text import listing
from dal_dispatch.field.forecast_file import ForecastFile
from dal_dispatch.field.site import Site
from dal_dispatch.messages import Commands, Heartbeat, Packet, Readings
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.ros.nodes.controller_node import controller_values
from dal_dispatch.ros.nodes.neighbours import Neighbours
from dal_dispatch.ros.nodes.numeric import RoundTopics
from dal_dispatch.ros.nodes.operated_node import OperatedNode, Storage
from dal_dispatch.ros.nodes.timers import TIMERS, WakeUp
from dal_dispatch.ros.wire import qos
from dal_dispatch.ros.wire.plausibility import validate_readings
from dal_dispatch.settings import RosSettings


class SiteNode(OperatedNode):
    """Joins a site to its devices, its neighbours, its operators and its record."""

    def __init__(
        self,
        part: Slice,
        devices: Sequence[Device],
        settings: RosSettings,
        keys: Mapping[str, bytes],
        storage: Storage,
        bundle: Path,
    ) -> None:
        super().__init__(f"site_{names.slug(part.name)}", settings, keys, storage)
        me = part.name
        self._part = part
        self.settings = settings = for_site(self.settings, part)
        self.recorder = storage.open_recorder(settings)
        driven = [device.unit for device in devices if device.unit] if devices else None
        if me in settings.rigs:  # which units it has shows only in its readings
            driven = [unit.id for unit in part.case.units]
        self._site = Site(
            part,
            settings,
            incarnation=time.time_ns(),
            devices=driven,
            saved=self.recorder.saved,
            standing=self.standing,
        )
        self._site.watch(ForecastFile(settings.forecast_file or bundle / FORECAST))
        self.serve(self._site, {me: part}, me)
        self.operators.advertise(names.topic(me, "status"))
        self._round_topics = RoundTopics(self, part, settings)

        self._neighbours = Neighbours(self, part, self._on_packet)
        for name, peer in self._neighbours.peers.items():
            peer.advertise(names.heartbeat_topic(me, name), profile=qos.NEWEST)
            hear = functools.partial(self._on_heartbeat, name)
            peer.listen(names.heartbeat_topic(name, me), Heartbeat, hear, qos.NEWEST)

        self._external_rig = None
        if me in settings.rigs:
            self._external_rig = self.peer("the rig", key_name("rig", me))
            self._external_rig.advertise(names.topic(me, "commands"))
            self._external_rig.listen(names.topic(me, "readings"), Readings, self._on_readings)
        is_stopped = any(stop.action == "safe" for stop in self.standing)
        self._rig = Rig(part, devices, stopped=is_stopped) if devices else None
        if self._rig:
            TIMERS.every(0.1, self._read_devices)
        self._wake_up = WakeUp(self.advance)
        self.advance()

    def advance(self) -> None:
        if self.is_done:
            return
        now = time.monotonic()
        neighbours = self._neighbours
        output = self._site.advance(now, self.clock_s())
        self._command(output.commands)
        if output.measurement:
            neighbours.begin(output.measurement, now)
        neighbours.send(output.packets, now)
        for name, heartbeat in output.heartbeats.items():
            if not neighbours.links.blocks(name, now):
                neighbours.peers[name].send(names.heartbeat_topic(self._part.name, name), heartbeat)
        is_working = self._site.controller.status().state == "working"
        neighbours.working_since = min(neighbours.working_since, now) if is_working else math.inf
        with self.informing("publishing the numbers of a round"):
            self._round_topics.publish(self._site.controller)
        if output.record:
            self.record(output.record)
        self._wake_up.by(output.wake_at)

    def record(self, step: StepRecord) -> None:
        super().record(step)
        report = step.reports.get(self._part.name)
        outcome = f"{report.outcome} after {report.rounds} rounds" if report else "no set points"
        self.get_logger().info(f"step {step.step}: {'safe state' if step.overridden else outcome}")

    def publish_status(self) -> None:
        super().publish_status()
        status = replace(self._site.controller.status(), link_loss=self._neighbours.loss)
        self.operators.send(names.topic(self._part.name, "status"), status)

    def values(self) -> Mapping[str, object]:
        return {
            **controller_values(self._site.controller, self._neighbours.loss),
            **super().values(),
        }

    def problems(self) -> Mapping[str, str]:
        return {**super().problems(), **(self._rig.problems() if self._rig else {})}

    def close(self) -> None:
        self._command(self._site.shut_down())
        if self._rig and (unsafe := self._rig.close()):
            self.get_logger().error(f"did not take the safe set point: {listing(unsafe)}")
        self.announce()

    def _on_packet(self, packet: Packet) -> None:
        self._site.receive(packet, time.monotonic())
        if self.settings.mode == "lockstep" or math.isinf(self._neighbours.working_since):
            self.advance()

    def _on_heartbeat(self, sender: str, heartbeat: Heartbeat) -> None:
        if not self._neighbours.links.blocks(sender, now := time.monotonic()):
            self._site.hear(sender, heartbeat, now)

    def _on_readings(self, readings: Readings) -> None:
        validate_readings(readings, self._part)
        self._site.receive(readings, time.monotonic())
        self.advance()

    def _read_devices(self) -> None:
        if self._rig and (readings := self._rig.readings()):
            self._site.receive(readings, time.monotonic())
            self.advance()

    def _command(self, due: Sequence[Commands]) -> None:
        for commands in due:
            if self._rig:
                self._rig.command(commands)
            if self._external_rig:
                self._external_rig.send(names.topic(commands.subsystem, "commands"), commands)
