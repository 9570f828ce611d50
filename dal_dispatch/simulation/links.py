"""What a real link does to packets: loss, bursts, delay, duplicates and scripted outages."""

import random

from dal_dispatch.settings import Settings


class Outages:
    """The scripted outages that concern one subsystem."""

    def __init__(self, name: str, settings: Settings) -> None:
        self._name, self._script = name, [item for item in settings.outages if not item.unit]
        self._step, self._began_at = -1, 0.0

    def begin(self, step: int, now: float) -> None:
        if step != self._step:
            self._step, self._began_at = step, now

    def isolated(self, now: float) -> bool:
        """Whether the subsystem is cut off from everyone, the plant included."""
        return self.blocks(self._name, now)

    def blocks(self, other: str, now: float) -> bool:
        return any(
            item.covers(self._step, now - self._began_at)
            for item in self._script
            if item.subsystem in (self._name, other) or {*item.link} == {self._name, other}
        )


class LinkModel:
    """One direction of a link, seeded."""

    def __init__(self, sender: str, receiver: str, settings: Settings) -> None:
        self._quality = quality = settings.of_link((sender, receiver))
        self._random = random.Random(ascii((settings.seed, sender, receiver)))
        # Gilbert's two states, with the mean loss and the mean burst length as given.
        self._gets_lost = (
            quality.loss * (1 - quality.stays_lost) / (1 - quality.loss) if quality.loss < 1 else 1
        )
        self._lost = False

    def delays_s(self) -> list[float]:
        """When each copy of the next packet arrives: none, one or two."""
        quality, draw = self._quality, self._random.random
        if quality.loss:
            self._lost = draw() < (quality.stays_lost if self._lost else self._gets_lost)
        if self._lost:
            return []
        copies = 2 if quality.duplicate and draw() < quality.duplicate else 1
        return [2 * draw() * quality.delay_ms / 1000 for _ in range(copies)]
