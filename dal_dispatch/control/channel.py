"""The exchange with one neighbour during one step: what was sent to it, and what has come."""

import math
from collections import deque
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from dal_dispatch.algorithms.method import Method
from dal_dispatch.arrays import Array
from dal_dispatch.messages import Packet, Rejected

NOTHING = np.empty(0)
_ABSURD = 1e9  # times the case's scale
_INBOX = 4  # in lockstep a neighbour is never more than one packet ahead


class Heard(NamedTuple):
    """A neighbour's packet, taken apart.

    A round has the rows of its link. A final packet has those of the lines between the two.
    """

    packet: Packet
    flows: Array = NOTHING
    prices: Array = NOTHING
    offer: Array = NOTHING
    checkpoint: Array = NOTHING  # flows and prices


def take_apart(packet: Packet, method: Method) -> Heard:
    """Check a packet's values, and split them into their parts."""
    if packet.round == 0:
        return Heard(packet)
    values = packet.values
    boundary = method.boundary_without(packet.cuts)
    link = boundary.links.get(packet.sender, slice(0, 0))
    rows = len(boundary.direct[packet.sender]) if packet.final else link.stop - link.start
    shape = (2, rows, method.part.case.horizon)
    pair = math.prod(shape)
    plain = pair + (method.offer_size(rows) if rows and not packet.final else 0)
    if not rows or len(values) not in (plain, plain + pair):
        raise Rejected("wrong size")
    residual = packet.confirmation.residual if packet.confirmation else 0.0
    if not (np.abs(values).max() < _ABSURD and 0 <= residual < math.inf):
        raise Rejected("NaN or absurd value")
    offer, checkpoint = values[pair:plain], values[plain:]
    if not (packet.final or method.accepts(rows, offer)):
        raise Rejected("NaN or absurd value")
    flows, prices = values[:pair].reshape(shape)
    return Heard(
        packet, flows, prices, offer, checkpoint.reshape(shape) if checkpoint.size else NOTHING
    )


class LinkState(Enum):
    IN_USE = "it carries rounds"
    SPARE = "its lines are relayed, so it carries signs of life"
    FINISHED = "the neighbour's final packet has been acted on"
    CUT = "it is given up for this step"


@dataclass
class Channel:
    """The packets from and to one neighbour, and the counts of them."""

    name: str
    heard_at: float
    repeat_at: float
    state: LinkState = LinkState.IN_USE
    incarnation: int = 0  # the neighbour's; 0 until it is heard
    used_round: int = 0  # of the newest packet that was taken from the inbox
    newest_round: int = 0
    inbox: dict[int, Heard] = field(default_factory=dict)
    outbox: deque[Packet] = field(default_factory=lambda: deque(maxlen=2))
    final: Heard | None = None
    final_round: int = 0  # from which the final packet counts
    sent: int = 0
    received: int = 0
    sent_bytes: int = 0

    def restart(self, state: LinkState) -> None:
        """Count rounds from the start again, since the spanning tree has changed."""
        self.state = state
        self.inbox = {}
        self.used_round = self.newest_round = self.final_round = 0
        self.outbox.clear()

    def store(self, heard: Heard, is_current: bool) -> None:
        """Keep a packet until its round is played.

        A packet is current if it belongs to this subsystem's spanning tree. Of the others, only a
        final one is kept, and it counts at once.
        """
        round_ = heard.packet.round if is_current else 0
        if heard.packet.final:
            self.final = heard
            self.final_round = round_
        elif round_ > self.used_round:
            self.inbox[round_] = heard
            self.newest_round = max(self.newest_round, round_)
            if len(self.inbox) > _INBOX:
                del self.inbox[min(self.inbox)]

    def has(self, round_: int) -> bool:
        """Whether the packet of a round has come, or a final one that takes its place."""
        return round_ in self.inbox or (self.final is not None and self.final_round <= round_)

    def take(self, round_: int) -> Heard | None:
        """The packet of a round, if it came. Older ones are forgotten."""
        heard = self.inbox.get(round_)
        if heard is not None:
            self.inbox = {later: item for later, item in self.inbox.items() if later > round_}
            self.used_round = round_
        return heard

    def unconfirmed(self) -> list[Packet]:
        """Return the packets that the neighbour may still lack.

        In lockstep, its packet of a later round shows that it has received ours.
        """
        return [packet for packet in self.outbox if packet.round >= self.newest_round]
