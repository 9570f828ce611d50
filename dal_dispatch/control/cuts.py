"""When a link is given up for the rest of a step: it falls silent, or its other end restarts."""

import math
from collections.abc import Iterable

from dal_dispatch.control.channel import Channel
from dal_dispatch.messages import Packet
from dal_dispatch.settings import Settings

_MISSED = 1e-4  # the chance that a working link loses all the packets of a probe


class LinkMonitor:
    """Finds links that are silent or whose ends restart, and remembers dead ones across steps."""

    def __init__(self, name: str, settings: Settings, incarnation: int) -> None:
        assert settings.silence_s and settings.period_ms, "settings must have been fitted"
        self._name = name
        self._settings = settings
        self.incarnation = incarnation
        self.silence_s = settings.silence_s
        self._period_ms = settings.period_ms
        self._probe_s: dict[str, float] = {}  # of the dead links

    def hear(self, neighbour: str) -> None:
        """Note that a link is alive. Any packet shows that, of whatever step."""
        self._probe_s.pop(neighbour, None)

    def silent(self, channels: Iterable[Channel], now: float) -> list[Channel]:
        """Return the channels that have been silent for too long, and count them as dead.

        A dead link is probed in every step, but gets only the time that an answer takes.
        """
        silent = [
            channel
            for channel in channels
            if now - channel.heard_at > self._probe_s.get(channel.name, self.silence_s)
        ]
        for channel in silent:
            self._probe_s[channel.name] = min(self._answer_s(channel.name), self.silence_s)
        return silent

    def _answer_s(self, neighbour: str) -> float:
        """How long an answer may take over a working link, given its delay and its loss."""
        link = self._settings.of_link((self._name, neighbour))
        loses_some = link.loss > 0 and link.stays_lost < 1
        repeats = math.log(_MISSED, link.stays_lost) if loses_some else 0.0
        return ((1.5 + repeats) * self._period_ms + 4 * link.delay_ms) / 1000

    def shows_restart(self, channel: Channel, packet: Packet) -> bool:
        """Whether either end has restarted since the two first spoke in this step."""
        theirs_is_same = channel.incarnation in (0, packet.incarnation)
        return not (theirs_is_same and packet.your_incarnation in (0, self.incarnation))
