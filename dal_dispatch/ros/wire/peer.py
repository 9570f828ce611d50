"""The topics between a node and one other, sealed if they share a key."""

import contextlib
import struct
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message
from std_msgs.msg import String, UInt8MultiArray

from dal_dispatch.messages import Rejected
from dal_dispatch.ros.wire import codec, qos
from dal_dispatch.ros.wire.signing import SEAL_BYTES, Signer, Signers, Stale

try:
    from rclpy import event_handler
except ImportError:  # Humble
    from rclpy import qos_event as event_handler  # type: ignore[no-redef,attr-defined]

T = TypeVar("T")
# Events are watched on subscriptions only: on publishers they can crash rclpy at exit.
NO_EVENTS = event_handler.PublisherEventCallbacks(use_default_callbacks=False)
# Byte arrays are written and read in their serialised form, which halves the cost of a packet.
# This is how one begins: little-endian CDR, no dimensions and no offset. Its length follows.
_PLAIN_ARRAY = b"\0\1" + bytes(10)
_LENGTH = struct.Struct("<I")


class Peer:
    """Sends to, and listens to, one other node. What must be dropped is counted in `faults`.

    With `several`, any number of nodes may be at the other end at once, as operators can.
    """

    def __init__(
        self,
        node: Node,
        name: str,
        key: bytes | None,
        faults: Counter[str],
        *,
        several: bool = False,
    ) -> None:
        self._node = node
        self._name = name
        self._faults = faults
        self._signer: Signer | Signers | None = None
        if key:
            self._signer = Signers(key) if several else Signer(key)
        self._publishers: dict[str, Any] = {}
        self._subscribed: list[str] = []

    def advertise(
        self, topic: str, kind: type = String, profile: QoSProfile = qos.RELIABLE
    ) -> None:
        """Make a publisher for a topic. Greetings go out on the first that is advertised."""
        self._publishers[topic] = self._node.create_publisher(
            kind, topic, profile, event_callbacks=NO_EVENTS
        )

    @property
    def is_connected(self) -> bool:
        """Whether discovery has found the other end of every topic."""
        is_heard = all(one.get_subscription_count() for one in self._publishers.values())
        return is_heard and all(self._node.count_publishers(topic) for topic in self._subscribed)

    def send(self, topic: str, message: object) -> None:
        self.send_bytes(topic, codec.to_json(message).encode())

    def send_bytes(self, topic: str, data: bytes, answering: Stale | None = None) -> None:
        publisher = self._publishers[topic]
        seals = self._signer.seals(topic, data, answering) if self._signer else [b""]
        for seal in seals:
            if publisher.msg_type is String:
                publisher.publish(String(data=data.decode() + ("\n" + seal.hex() if seal else "")))
            else:
                publisher.publish(_PLAIN_ARRAY + _LENGTH.pack(len(data) + len(seal)) + data + seal)

    def greet(self, answering: Stale | None = None) -> None:
        """Tell the other end our nonce. Without a key there is none."""
        if self._signer:
            self.send_bytes(next(iter(self._publishers)), b"", answering)

    def listen(
        self,
        topic: str,
        kind: type[T],
        handle: Callable[[T], object],
        profile: QoSProfile = qos.RELIABLE,
    ) -> None:
        """Subscribe to JSON messages. `handle` may raise Rejected too."""
        self.listen_bytes(topic, String, profile, lambda data: handle(codec.from_json(data, kind)))

    def listen_bytes(
        self,
        topic: str,
        kind: type,
        profile: QoSProfile,
        handle: Callable[[bytes], object],
        on_deadline: Callable[[Any], None] | None = None,
    ) -> None:
        def receive(message: Any) -> None:
            try:
                if (data := self._opened(topic, message)) is not None:
                    handle(data)
            except Rejected as fault:
                self._faults[f"{fault}: message from {self._name}"] += 1

        def mismatch(_: Any) -> None:
            self._faults[f"QoS mismatch: {topic}"] += 1

        watched = {"incompatible_qos": mismatch, "deadline": on_deadline}
        subscribe(self._node, kind, topic, receive, profile, watched)
        self._subscribed.append(topic)

    def _opened(self, topic: str, message: Any) -> bytes | None:
        """Check a message's seal and return its content. None is a greeting or a first contact."""
        is_text = isinstance(message, String)
        whole = message.data.encode(errors="replace") if is_text else _array_bytes(message)
        if self._signer is None:
            return whole
        data, seal = split_text(whole) if is_text else (whole[:-SEAL_BYTES], whole[-SEAL_BYTES:])
        try:
            self._signer.check(topic, data, seal)
        except Stale as stale:
            if data:
                self.greet(stale)
            if data and not stale.first_contact:
                raise
            return None
        return data or None


def subscribe(
    node: Node,
    kind: type,
    topic: str,
    receive: Callable[[Any], None],
    profile: QoSProfile,
    events: Mapping[str, Callable[[Any], None] | None],
) -> None:
    """Subscribe with as many of these events, in their order, as the middleware has."""
    for count in range(len(events), -1, -1):
        callbacks = event_handler.SubscriptionEventCallbacks(
            **dict(list(events.items())[:count]), use_default_callbacks=False
        )
        with contextlib.suppress(event_handler.UnsupportedEventTypeError):  # Zenoh has no deadline
            node.create_subscription(
                kind, topic, receive, profile, event_callbacks=callbacks, raw=kind is not String
            )
            return


def _array_bytes(serialised: bytes) -> bytes:
    start = len(_PLAIN_ARRAY) + _LENGTH.size
    if serialised.startswith(_PLAIN_ARRAY) and len(serialised) >= start:
        (length,) = _LENGTH.unpack_from(serialised, len(_PLAIN_ARRAY))
        return serialised[start : start + length]
    try:
        return bytes(deserialize_message(serialised, UInt8MultiArray).data)
    except RuntimeError:
        raise Rejected("wrong size") from None


def split_text(whole: bytes) -> tuple[bytes, bytes]:
    """Split a text message into its JSON and the seal on its last line, which may be absent."""
    data, _, last_line = whole.rpartition(b"\n")
    try:
        seal = bytes.fromhex(last_line.decode())
    except ValueError:
        return whole, b""
    return (data, seal) if seal else (whole, b"")
