"""Authentication between two nodes that share a key. It does not hide the data.

A seal is HMAC-SHA256 over the topic, the message, a counter and two nonces. Each node draws a
nonce when it starts, and accepts only messages that quote it. So nothing recorded before that
start can be played back, the counter stops replays since then, and no clocks need agree.

A genuine message that does not quote the nonce is dropped, and answered with an empty *greeting*
from which its sender learns it. Senders repeat their messages anyway.
"""

import hmac
import secrets
import struct
import time
from typing import NamedTuple

from dal_dispatch.messages import Rejected

_TRAILER = struct.Struct("<16s16sQ")  # sender's nonce, receiver's nonce, counter
_UNKNOWN = bytes(16)
SEAL_BYTES = _TRAILER.size + 32
MOST_SENDERS = 16
_LISTENS_FOR_S = 5.0  # after this, a sender that still listens has to greet again


class Stale(Rejected):
    """A genuine message that was sealed before its sender knew the receiver's nonce."""

    def __init__(self, sender_nonce: bytes, *, first_contact: bool) -> None:
        super().__init__("replayed, or from before a restart")
        self.sender_nonce = sender_nonce
        self.first_contact = first_contact


class Signer:
    """Seals messages to one other node and checks those from it, on any number of topics."""

    def __init__(self, key: bytes, their_nonce: bytes = _UNKNOWN) -> None:
        self._key = key
        self._nonce = secrets.token_bytes(16)
        self._their_nonce = their_nonce
        self._retired: set[bytes] = set()  # the other end's earlier nonces
        self._sent = 0
        self._accepted: dict[str, int] = {}

    def seal(self, topic: str, message: bytes, answering: Stale | None = None) -> bytes:
        """The seal to append to a message."""
        self._sent += 1
        quoted = answering.sender_nonce if answering else self._their_nonce
        trailer = _TRAILER.pack(self._nonce, quoted, self._sent)
        return trailer + _digest(self._key, topic, message, trailer)

    def check(self, topic: str, message: bytes, seal: bytes) -> None:
        """Raises Rejected unless the message is genuine, fresh and seen for the first time."""
        sender, quoted, counter = _verified(self._key, topic, message, seal)
        if sender in self._retired or sender == self._nonce:
            raise Rejected("replayed")
        if quoted != self._nonce:
            raise Stale(sender, first_contact=quoted == _UNKNOWN)
        if sender != self._their_nonce:
            self._retired.add(self._their_nonce)
            self._their_nonce = sender
            self._accepted = {}
        if counter <= self._accepted.get(topic, 0):
            raise Rejected("replayed")
        self._accepted[topic] = counter

    def seals(self, topic: str, message: bytes, answering: Stale | None = None) -> list[bytes]:
        """A seal for each copy of a message that is to be sent."""
        return [self.seal(topic, message, answering)]


class _Sender(NamedTuple):
    signer: Signer
    heard_at: float


class Signers:
    """Seals and checks messages for several senders who share one key.

    Each sender gets a signer, and so a nonce, of its own. A sender that is forgotten therefore
    takes that nonce with it, and nothing that it sent can be played back.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._for_nobody = Signer(key)
        self._senders: dict[bytes, _Sender] = {}  # by nonce, with the one heard last at the end

    def seals(self, topic: str, message: bytes, answering: Stale | None = None) -> list[bytes]:
        """A seal for each sender that was heard lately, or for the one that is being answered."""
        if answering:
            return self._senders[answering.sender_nonce].signer.seals(topic, message, answering)
        since = time.monotonic() - _LISTENS_FOR_S
        listening = [signer for signer, heard_at in self._senders.values() if heard_at > since]
        return [signer.seal(topic, message) for signer in listening or [self._for_nobody]]

    def check(self, topic: str, message: bytes, seal: bytes) -> None:
        sender, _, _ = _verified(self._key, topic, message, seal)
        known = self._senders.pop(sender, None)
        signer = known.signer if known else Signer(self._key, sender)
        self._senders[sender] = _Sender(signer, time.monotonic())
        if len(self._senders) > MOST_SENDERS:
            del self._senders[next(iter(self._senders))]
        signer.check(topic, message, seal)


def _verified(key: bytes, topic: str, message: bytes, seal: bytes) -> tuple[bytes, bytes, int]:
    """Return the sender's nonce, the quoted nonce and the counter of a seal, or raise Rejected."""
    trailer, digest = seal[: _TRAILER.size], seal[_TRAILER.size :]
    expected = _digest(key, topic, message, trailer)
    if len(seal) != SEAL_BYTES or not hmac.compare_digest(digest, expected):
        raise Rejected("forged or unsigned")
    return _TRAILER.unpack(trailer)


def _digest(key: bytes, topic: str, message: bytes, trailer: bytes) -> bytes:
    return hmac.digest(key, topic.encode() + b"\0" + message + trailer, "sha256")
