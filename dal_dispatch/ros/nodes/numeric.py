"""Plain numbers on standard types, for plots and bags. Nothing in the dispatch reads them."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import QoSProfile
from std_msgs.msg import Float64, Float64MultiArray, MultiArrayDimension

from dal_dispatch.arrays import Array
from dal_dispatch.case.slice import Slice
from dal_dispatch.control.controller import Controller
from dal_dispatch.deployment import names
from dal_dispatch.messages import Setpoints
from dal_dispatch.plant.equipment import Delivery
from dal_dispatch.ros.wire.peer import NO_EVENTS
from dal_dispatch.settings import RosSettings
from dal_dispatch.state import State

# Reliable, since a subscriber with ROS's default QoS matches nothing less. The history keeps the
# last messages only, so a subscriber that stalls loses the oldest and never holds up a publisher.
_QOS = QoSProfile(depth=100)
# Discovery tells every process of every topic, heard or not, which slows a large network's start.
_MOST_SUBSYSTEMS, _MOST_UNITS = 50, 300
_LOOK_EVERY_S = 0.1  # for a first subscriber, since asking in every round would slow the rounds


def _is_on(settings: RosSettings, subsystems: int, units: int = 0) -> bool:
    """Whether to publish these topics.

    They are unsigned and cost bandwidth, so by default only small networks on localhost do.
    """
    if settings.numeric_topics is not None:
        return settings.numeric_topics
    return settings.is_local and subsystems <= _MOST_SUBSYSTEMS and units <= _MOST_UNITS


class _Topic:
    """A publisher that does no work while nobody listens."""

    def __init__(self, node: Node, name: str, kind: type = Float64) -> None:
        self._publisher: Any = node.create_publisher(kind, name, _QOS, event_callbacks=NO_EVENTS)

    @property
    def is_heard(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    def publish(self, value: float | None) -> None:
        """Publish a value. An unknown one is left out, so that no plot shows it as zero."""
        if value is not None and self.is_heard:
            self._publisher.publish(Float64(data=float(value)))

    def publish_table(self, by_line_and_step: Array) -> None:
        if self.is_heard:
            lines, steps = by_line_and_step.shape
            message = Float64MultiArray(data=by_line_and_step.ravel().tolist())
            message.layout.dim = [
                MultiArrayDimension(label="line", size=lines, stride=lines * steps),
                MultiArrayDimension(label="step", size=steps, stride=steps),
            ]
            self._publisher.publish(message)


class _LinkTopics(NamedTuple):
    flow_kw: _Topic
    price_per_kwh: _Topic


class RoundTopics:
    """Publishes a controller's coupled variables and its gap, once a round."""

    def __init__(self, node: Node, part: Slice, settings: RosSettings) -> None:
        self._all: list[_Topic] = []
        self._published: tuple[int, int, int] | None = None
        self._look_again_at = 0.0
        if not _is_on(settings, len(part.graph.neighbours)):
            return
        self._gap = _Topic(node, names.topic(part.name, "gap_kw"))
        self._links: dict[str, _LinkTopics] = {}
        for neighbour in part.graph.neighbours[part.name]:
            link = names.link_topic(part.name, neighbour)
            self._links[neighbour] = _LinkTopics(
                flow_kw=_Topic(node, f"{link}/flow_kw", Float64MultiArray),
                price_per_kwh=_Topic(node, f"{link}/price_per_kwh", Float64MultiArray),
            )
        self._all = [self._gap, *(topic for pair in self._links.values() for topic in pair)]

    def publish(self, controller: Controller) -> None:
        """Call this after each `advance`. It publishes if a round has passed since."""
        if (now := time.monotonic()) < self._look_again_at:
            return
        if not any(topic.is_heard for topic in self._all):
            self._look_again_at = now + _LOOK_EVERY_S
            return
        status = controller.status()
        if (current := (status.run, status.step, status.rounds)) == self._published:
            return
        self._published = current
        self._gap.publish(controller.gap_kw)
        for neighbour, topics in self._links.items():
            if coupled := controller.coupled(neighbour):
                topics.flow_kw.publish_table(coupled.flow_kw)
                topics.price_per_kwh.publish_table(coupled.price_per_kwh)


class StepTopics:
    """Publishes the set points and the measured values of some subsystems, once a step."""

    def __init__(self, node: Node, parts: Mapping[str, Slice], settings: RosSettings) -> None:
        subsystems = max((len(part.graph.neighbours) for part in parts.values()), default=0)
        units = sum(len(part.case.units) for part in parts.values())
        self._parts = parts if _is_on(settings, subsystems, units) else {}
        self._of_subsystem: dict[tuple[str, str], _Topic] = {}
        self._of_units: dict[str, list[tuple[str, str, _Topic]]] = {}
        for name, part in self._parts.items():
            for leaf in ("rounds", "load_kw"):
                self._of_subsystem[name, leaf] = _Topic(node, names.topic(name, leaf))
            quantities = [(u.id, leaf) for u in part.case.units for leaf in _leaves(part)]
            quantities += [(unit.id, "soc") for unit in part.case.soc_units]
            self._of_units[name] = [
                (unit, leaf, _Topic(node, names.topic(name, f"unit/{names.slug(unit)}/{leaf}")))
                for unit, leaf in quantities
            ]

    def publish(self, reports: Mapping[str, Setpoints], measured: Delivery | State) -> None:
        """Publish a step. `reports` has those controllers that answered, by subsystem."""
        for name, part in self._parts.items():
            report = reports.get(name)
            self._of_subsystem[name, "rounds"].publish(report.rounds if report else None)
            loads_kw = measured.load_kw
            if all(load.bus in loads_kw for load in part.case.all_loads if load.kw):
                total_kw = sum(loads_kw.get(bus.id, 0.0) for bus in part.case.buses)
                self._of_subsystem[name, "load_kw"].publish(total_kw)
            for unit, leaf, topic in self._of_units[name]:
                # A topic is named after the table that it is taken from.
                source = report if leaf.startswith("setpoint") else measured
                topic.publish(getattr(source, leaf, {}).get(unit))


def _leaves(part: Slice) -> tuple[str, ...]:
    reactive = ("setpoint_kvar", "power_kvar") if part.case.network == "ac" else ()
    return ("setpoint_kw", "power_kw", *reactive)
