"""Sends a message to the plant or to sites, signed if there is a key, and waits for the answers."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace

from rclpy.node import Node

from dal_dispatch.deployment import names
from dal_dispatch.messages import (
    Change,
    Forecast,
    OperatorMessage,
    Order,
    PlantStatus,
    Sender,
    Session,
)
from dal_dispatch.ros.nodes.runtime import Signals, ros_context, spin
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.ros.wire.peer import Peer
from dal_dispatch.settings import RosSettings

_LEAVES = {Order: "orders", Forecast: "forecast", Change: "changes", Session: "sessions"}
_NEWER_STOP = "it was stopped after this command began. Send resume again to end that stop too."


def deliver(
    message: OperatorMessage,
    settings: RosSettings,
    keys: Mapping[str | None, bytes | None],
    wait_s: float,
    on_answer: Callable[[str | None, PlantStatus], None],
    by: Sender = "operator",
) -> None:
    """Send to each site in `keys`, where None is the plant, until all answer or the time is up."""
    signals = Signals()
    began_at = time.monotonic()
    with ros_context(settings):
        node = Node("operator", namespace=settings.namespace, start_parameter_services=False)
        unanswered = {
            site: Sending(node, site, key, message, began_at, by) for site, key in keys.items()
        }
        ends = time.monotonic() + wait_s

        def repeat() -> None:
            for site, sending in list(unanswered.items()):
                if sending.answer:
                    on_answer(site, sending.answer)
                    del unanswered[site]
                else:
                    sending.repeat()

        TIMERS.every(0.1, repeat)
        spin([node], "single", lambda: not unanswered or signals.caught or time.monotonic() > ends)
        for site, sending in unanswered.items():
            if answer := sending.answer or sending.objection:
                on_answer(site, answer)
        node.destroy_node()


class Sending:
    """Repeats one message to one recipient, until a status carries its receipt."""

    def __init__(
        self,
        node: Node,
        site: str | None,
        key: bytes | None,
        message: OperatorMessage,
        began_at: float,
        by: Sender = "operator",
    ) -> None:
        self._message = message
        self._began_at = began_at
        topic = functools.partial(names.plant_topic, site)
        if site is not None and by == "owner":
            topic = functools.partial(names.owner_topic, site)
        self._topic = topic(_LEAVES[type(message)])
        self._peer = Peer(node, site or "the plant", key, Counter())
        self._peer.advertise(self._topic)
        self._peer.listen(topic("status"), PlantStatus, self._on_status)
        self.answer: PlantStatus | None = None
        self.objection: PlantStatus | None = None  # why a resume has not been sent

    def repeat(self) -> None:
        if self._must_see_the_stop():
            self._peer.greet()
        else:
            self._peer.send(self._topic, self._message)

    def _must_see_the_stop(self) -> bool:
        """Whether the message is a resume that still needs the id of the stop that it ends."""
        message = self._message
        return isinstance(message, Order) and message.action == "resume" and message.ends is None

    def _on_status(self, status: PlantStatus) -> None:
        if status.receipt == self._message.receipt:
            self.answer = status
        elif isinstance(self._message, Order) and self._must_see_the_stop():
            # Whoever typed this command cannot have known of a stop that is younger than it.
            age_s = status.order_age_s if status.order_id else None
            if age_s is not None and age_s < time.monotonic() - self._began_at:
                self.objection = replace(status, refusal=_NEWER_STOP)
            else:
                self._message = replace(self._message, ends=status.order_id)
                self.objection = None
