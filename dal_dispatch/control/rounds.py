"""When a subsystem plays its next round: once its neighbours have, or by the clock."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Protocol

from dal_dispatch.control.channel import Channel, Heard, LinkState

_ROUNDS_PER_CALL = 50  # then the driver gets a turn, even if no neighbour holds us up


class Player(Protocol):
    """What a pace needs of a `Negotiation`."""

    @property
    def is_over(self) -> bool: ...

    def in_use(self) -> list[Channel]: ...

    def is_active(self) -> bool:
        """Whether it takes part in the current round."""

    def play(self) -> list[Channel]:
        """Solve, judge and send. Returns the neighbours that take part."""

    def absorb(self, heard: Heard | None) -> None: ...

    def act_on_finals(self, channels: Iterable[Channel]) -> None: ...


class Pace(ABC):
    """Decides when rounds are played. `round` counts from the last change of the spanning tree."""

    def __init__(self, now: float, period_s: float) -> None:
        self._period_s = period_s
        self.wake_at = now
        self.round = 0

    def restart(self, now: float) -> None:
        self.round = 0

    @abstractmethod
    def run(self, player: Player, now: float) -> None:
        """Play what is due, and set `wake_at`."""


class Lockstep(Pace):
    """Ends a round when every neighbour that takes part has sent its packet for it."""

    _awaited: list[Channel] | None = None

    def restart(self, now: float) -> None:
        super().restart(now)
        self._awaited = None
        self.wake_at = now

    def run(self, player: Player, now: float) -> None:
        self.wake_at = float("inf")
        for _ in range(_ROUNDS_PER_CALL):
            if self._awaited is None:
                self.round += 1
                self._awaited = player.play() if player.is_active() else []
            awaited = [channel for channel in self._awaited if channel.state is LinkState.IN_USE]
            if player.is_over or not all(channel.has(self.round) for channel in awaited):
                return
            self._awaited = None
            for channel in awaited:
                player.absorb(channel.take(self.round))
            player.act_on_finals(channel for channel in awaited if channel.used_round < self.round)
            if player.is_over:
                return
        self.wake_at = now


class Asynchronous(Pace):
    """Plays a round in each period, with the newest packets, and waits for nobody."""

    def run(self, player: Player, now: float) -> None:
        if now < self.wake_at:
            return
        self.wake_at = now + self._period_s
        self.round += 1
        player.act_on_finals(channel for channel in player.in_use() if channel.final)
        if not player.is_over and player.is_active():
            for channel in player.in_use():
                player.absorb(channel.take(channel.newest_round))
            player.play()
