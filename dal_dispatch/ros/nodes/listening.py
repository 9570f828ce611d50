"""Follows a running system through its status topics. It publishes nothing of its own."""

import contextlib
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node
from std_msgs.msg import String

from dal_dispatch.deployment import names
from dal_dispatch.messages import PlantStatus, Rejected, Status
from dal_dispatch.results.live.picture import MOST_NODES, Picture
from dal_dispatch.ros.nodes.runtime import Signals, ros_context, spin
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.ros.wire import codec, qos
from dal_dispatch.ros.wire.peer import split_text
from dal_dispatch.settings import RosSettings


def listen(
    settings: RosSettings, sites: Sequence[str], show: Callable[[Picture], None], seconds: float
) -> None:
    """Call `show` twice a second, until a signal comes or the time is up."""
    signals = Signals()
    picture = Picture()
    prefix = f"/{settings.namespace.strip('/')}/"
    topics: set[str] = set()

    def on_status(topic: str, message: Any) -> None:
        text, _ = split_text(message.data.encode(errors="replace"))
        with contextlib.suppress(Rejected):
            if topic == f"{prefix}plant/status":
                picture.add_plant(time.monotonic(), codec.from_json(text, PlantStatus))
            elif topic.removeprefix(prefix).endswith("/plant/status"):
                own = topic.removesuffix("plant/status") + "status"
                picture.add_site(own, time.monotonic(), codec.from_json(text, PlantStatus))
            else:
                picture.controllers[topic] = time.monotonic(), codec.from_json(text, Status)

    def on_diagnostics(report: Any) -> None:
        for status in report.status:
            if status.name.startswith(prefix):
                text = "" if status.level == DiagnosticStatus.OK else status.message
                picture.warnings[status.name.removeprefix(prefix)] = time.monotonic(), text
        while len(picture.warnings) > MOST_NODES:
            del picture.warnings[min(picture.warnings, key=picture.warnings.__getitem__)]

    def follow(topic: str) -> None:
        if topic not in topics and len(topics) < MOST_NODES:
            topics.add(topic)
            node.create_subscription(String, topic, lambda m: on_status(topic, m), qos.LISTENING)

    def refresh() -> None:
        for topic, types in node.get_topic_names_and_types():
            is_status = re.fullmatch(rf"{prefix}\w+(/plant)?/status", topic)
            if is_status and types == ["std_msgs/msg/String"]:
                follow(topic)
        show(picture)

    with ros_context(settings):
        node = Node(
            "watch",
            namespace=settings.namespace,
            enable_rosout=False,
            start_parameter_services=False,
        )
        node.create_subscription(DiagnosticArray, "/diagnostics", on_diagnostics, qos.LISTENING)
        for site in sites:  # these need not wait until discovery has listed them
            follow(prefix + names.topic(site, "status"))
            follow(prefix + names.plant_topic(site, "status"))
        TIMERS.every(0.5, refresh)
        ends = time.monotonic() + seconds
        spin([node], "single", lambda: signals.caught or time.monotonic() > ends)
        node.destroy_node()
