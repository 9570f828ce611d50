"""Means over time of values that are sampled now and then."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

Tables: TypeAlias = Mapping[str, Mapping[str, float]]


@dataclass
class _Sum:
    integral: float = 0.0
    seconds: float = 0.0


class Means:
    """Averages named tables of values over time.

    Each sample holds until the next, and the first holds from the start. A key that a sample lacks
    is unknown for that time, and its mean is that of the other samples. So give a zero as zero.
    """

    def __init__(self, start: float) -> None:
        self._since = start
        self._held: Tables | None = None
        self._sums: dict[str, dict[str, _Sum]] = defaultdict(lambda: defaultdict(_Sum))

    def sample(self, now: float, **tables: Mapping[str, float]) -> None:
        seconds = now - self._since
        held = tables if self._held is None else self._held
        self._since = now
        self._held = tables
        if not seconds:
            return
        for name, table in held.items():
            for key, value in table.items():
                total = self._sums[name][key]
                total.integral += value * seconds
                total.seconds += seconds

    def of(self, name: str) -> dict[str, float]:
        """Return the means of one table, up to the last sample."""
        means = {key: total.integral / total.seconds for key, total in self._sums[name].items()}
        return {**(self._held or {}).get(name, {}), **means}
