"""One neighbour during one step: what was sent to it, and what has come from it."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from dal_dispatch.algorithms.method import Method
from dal_dispatch.control.agreement import Heard
from dal_dispatch.messages import Packet, Rejected

_ABSURD = 1e9  # times the case's scale
_INBOX = 4  # in lockstep a neighbour is never more than one packet ahead


def take_apart(packet: Packet, method: Method) -> Heard:
    """Check a packet's values, and split them into their parts."""
    values = packet.values
    if packet.round == 0:
        return Heard(packet, values, values, values, values)
    shape = (2, *method.shapes[packet.sender])
    pair = math.prod(shape)
    plain = pair + (0 if packet.final else method.offer_size(packet.sender))
    if len(values) not in (plain, plain + pair):
        raise Rejected("wrong size")
    residual = packet.claim.residual if packet.claim else 0.0
    if not (np.abs(values).max() < _ABSURD and 0 <= residual < math.inf):
        raise Rejected("NaN or absurd value")
    offer, mark = values[pair:plain], values[plain:]
    if not (packet.final or method.accepts(packet.sender, offer)):
        raise Rejected("NaN or absurd value")
    flows, prices = values[:pair].reshape(shape)
    return Heard(packet, flows, prices, offer, mark.reshape(shape) if mark.size else mark)


@dataclass
class Channel:
    """The state of the conversation with a neighbour."""

    name: str
    heard_at: float
    repeat_at: float
    life: int = 0
    cut: bool = False
    used_round: int = 0  # of the newest packet that was taken from the inbox
    newest_round: int = 0
    inbox: dict[int, Heard] = field(default_factory=dict)
    final: Heard | None = None
    finished: bool = False  # its final packet has been acted on
    outbox: deque[Packet] = field(default_factory=lambda: deque(maxlen=2))
    sent: int = 0
    received: int = 0
    sent_bytes: int = 0

    @property
    def live(self) -> bool:
        return not (self.cut or self.finished)

    def store(self, heard: Heard) -> None:
        round_ = heard.packet.round
        if heard.packet.final:
            self.final = heard
        elif round_ > self.used_round:
            self.inbox[round_] = heard
            self.newest_round = max(self.newest_round, round_)
            if len(self.inbox) > _INBOX:
                del self.inbox[min(self.inbox)]

    def has(self, round_: int) -> bool:
        return round_ in self.inbox or (
            self.final is not None and self.final.packet.round <= round_
        )

    def take(self, round_: int) -> Heard | None:
        """The packet of a round, if it came. Older ones are forgotten."""
        heard = self.inbox.get(round_)
        if heard is not None:
            self.inbox = {later: item for later, item in self.inbox.items() if later > round_}
            self.used_round = round_
        return heard

    def unconfirmed(self) -> list[Packet]:
        """What the neighbour may still lack. In lockstep, a later round of its own is a receipt."""
        return [packet for packet in self.outbox if packet.round >= self.newest_round]
