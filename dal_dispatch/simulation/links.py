"""What a real link does to packets: loss, bursts, delay, duplicates and outages."""

import random
from collections.abc import Iterable, Mapping, Sequence

from dal_dispatch.messages import Measurement, Rejected
from dal_dispatch.settings import Settings, link_problems


class Links:
    """One subsystem's ends of its links, as the settings and an operator's changes make them."""

    def __init__(self, name: str, neighbours: Iterable[str], settings: Settings) -> None:
        self._name = name
        self._outages = [item for item in settings.outages if not item.unit]
        self._models = {other: LinkModel(name, other, settings) for other in neighbours}
        self._down: Sequence[str] = ()
        self._step = -1
        self._began_at = 0.0

    def begin(self, measurement: Measurement, now: float) -> None:
        """Take the conditions of a step. Raises Rejected if they are out of range."""
        if any(link_problems(values) for values in measurement.link_quality.values()):
            raise Rejected("NaN or absurd value in link_quality")
        if measurement.step != self._step:
            self._step = measurement.step
            self._began_at = now
        self._down = measurement.links_down
        for other, model in self._models.items():
            model.change(measurement.link_quality.get(other, {}))

    def isolated(self, now: float) -> bool:
        """Whether the subsystem is cut off from everyone, the plant included."""
        return self.blocks(self._name, now)

    def blocks(self, other: str, now: float) -> bool:
        """Whether the link carries nothing, in either direction."""
        return other in self._down or any(
            item.covers(self._step, now - self._began_at)
            for item in self._outages
            if item.subsystem in (self._name, other) or set(item.link) == {self._name, other}
        )

    def delays_s(self, other: str, now: float) -> list[float]:
        """When each copy of the next packet to a neighbour arrives: none, one or two."""
        return [] if self.blocks(other, now) else self._models[other].delays_s()


class LinkModel:
    """Draws the loss, the delay and the duplicates of one direction of a link, from the seed."""

    def __init__(self, sender: str, receiver: str, settings: Settings) -> None:
        self._as_set = settings.of_link((sender, receiver))
        self._random = random.Random(ascii((settings.seed, sender, receiver)))
        self._lost = False
        self.change({})

    def change(self, values: Mapping[str, float]) -> None:
        """Put these values in the place of the settings' own."""
        self._quality = quality = self._as_set._replace(**values)
        # Gilbert's two states, with the mean loss and the mean burst length as given.
        self._gets_lost = (
            quality.loss * (1 - quality.stays_lost) / (1 - quality.loss) if quality.loss < 1 else 1
        )
        if quality.loss == 0:
            self._lost = False

    def delays_s(self) -> list[float]:
        """When each copy of the next packet arrives: none, one or two."""
        quality = self._quality
        draw = self._random.random
        if quality.loss:
            self._lost = draw() < (quality.stays_lost if self._lost else self._gets_lost)
        if self._lost:
            return []
        copies = 2 if quality.duplicate and draw() < quality.duplicate else 1
        return [2 * draw() * quality.delay_ms / 1000 for _ in range(copies)]
