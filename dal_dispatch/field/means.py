"""Means over time of values that are sampled now and then."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

Tables: TypeAlias = Mapping[str, Mapping[str, float]]


class Means:
    """Each sample holds until the next, and the first holds from the start.

    A key that a sample lacks is unknown for that time, and its mean is that of the other samples.
    So give a value of zero as zero.
    """

    def __init__(self, start: float) -> None:
        self._since = start
        self._held: Tables | None = None
        self._sums: dict[str, dict[str, list[float]]] = defaultdict(dict)  # integral, and time

    def sample(self, now: float, **tables: Mapping[str, float]) -> None:
        seconds, self._since = now - self._since, now
        for name, table in (tables if self._held is None else self._held).items():
            for key, value in table.items() if seconds else ():
                sums = self._sums[name].setdefault(key, [0.0, 0.0])
                sums[0] += value * seconds
                sums[1] += seconds
        self._held = tables

    def of(self, name: str) -> dict[str, float]:
        """The means of one table, up to the last sample."""
        means = {key: total / seconds for key, (total, seconds) in self._sums[name].items()}
        return {**(self._held or {}).get(name, {}), **means}
