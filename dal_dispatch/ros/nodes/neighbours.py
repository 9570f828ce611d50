"""One subsystem's links to its neighbours, with the link model in front of them."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any

from std_msgs.msg import UInt8MultiArray

from dal_dispatch.case.slice import Slice
from dal_dispatch.deployment import names
from dal_dispatch.deployment.bundle import key_name
from dal_dispatch.messages import Measurement, Packet
from dal_dispatch.ros.nodes.dispatch_node import DispatchNode
from dal_dispatch.ros.nodes.timers import TIMERS
from dal_dispatch.ros.wire import codec, qos
from dal_dispatch.simulation.links import Links

_MOST_DELAYED = 10_000  # packets that the link model holds back


@dataclasses.dataclass
class _LossMeter:
    """Estimates the share of recent packets that were lost, from gaps in their serial numbers."""

    newest: int = 0
    expected: float = 0.0
    arrived: float = 0.0

    def note(self, serial: int) -> None:
        ahead = serial - self.newest
        if abs(ahead) > 1000 or not self.expected:  # a restart
            self.newest = serial - 1
            ahead = 1
        # Both counts fade by 1% for each packet sent, so they cover about the last hundred.
        fade = 0.99 ** max(ahead, 0)
        self.expected = self.expected * fade + (1 - fade) / 0.01
        self.arrived = self.arrived * fade + 1
        self.newest = max(self.newest, serial)

    @property
    def loss(self) -> float:
        return round(max(1 - self.arrived / self.expected, 0.0), 3)


class Neighbours:
    """Carries a controller's packets. The node's settings must have their defaults filled in."""

    def __init__(
        self, node: DispatchNode, part: Slice, on_packet: Callable[[Packet], None]
    ) -> None:
        me = part.name
        settings = node.settings
        self._node = node
        self._all_links = part.graph.links
        self._on_packet = on_packet
        others = part.graph.neighbours[me]
        self.peers = {name: node.peer(name, key_name("link", me, name)) for name in others}
        self.links = Links(me, others, settings)
        # When the controller began its rounds. The node sets this, and makes it infinite between
        # steps, when a quiet link is no fault.
        self.working_since = math.inf
        self._topics = {name: names.link_topic(me, name) for name in others}
        self._serials = {name: itertools.count(1) for name in others}
        self._meters = {name: _LossMeter() for name in others}
        self._delayed = 0
        profile = qos.between_neighbours(settings)
        for name, peer in self.peers.items():
            peer.advertise(self._topics[name], UInt8MultiArray, profile)
            peer.listen_bytes(
                names.link_topic(name, me),
                UInt8MultiArray,
                profile,
                functools.partial(self._receive, name),
                functools.partial(self._on_qos_deadline, name),
            )

    @property
    def is_connected(self) -> bool:
        return all(peer.is_connected for peer in self.peers.values())

    @property
    def loss(self) -> dict[str, float]:
        """The measured share of lost packets, for each neighbour that has been heard."""
        return {name: meter.loss for name, meter in self._meters.items() if meter.expected}

    def begin(self, measurement: Measurement, now: float) -> None:
        """Give the link model a step's loss and delay. Raises Rejected if they are out of range."""
        self.links.begin(measurement, now)

    def send(self, packets: Iterable[tuple[str, Packet]], now: float) -> None:
        for name, packet in packets:
            data = codec.pack(packet, next(self._serials[name]), self._all_links)
            for delay_s in self.links.delays_s(name, now):
                if not delay_s:
                    self.peers[name].send_bytes(self._topics[name], data)
                elif self._delayed < _MOST_DELAYED:
                    self._delayed += 1
                    TIMERS.at(now + delay_s, functools.partial(self._send_late, name, data))

    def _send_late(self, name: str, data: bytes) -> None:
        self._delayed -= 1
        self.peers[name].send_bytes(self._topics[name], data)

    def _receive(self, sender: str, data: bytes) -> None:
        if self.links.blocks(sender, time.monotonic()):
            return
        packet, serial = codec.unpack(data, sender, self._all_links)
        self._meters[sender].note(serial)
        self._on_packet(packet)

    def _on_qos_deadline(self, sender: str, _: Any) -> None:
        if time.monotonic() - self.working_since > self._node.settings.qos_deadline_s:
            self._node.faults[f"QoS deadline missed: link from {sender}"] += 1
