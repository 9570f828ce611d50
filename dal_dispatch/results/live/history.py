"""The last hour of every value that the nodes publish, in memory of a fixed size."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import printable
from dal_dispatch.messages import PlantStatus
from dal_dispatch.results.live.picture import SILENT_S, Picture

SPAN_S = 3600
MOST_SERIES = 1000  # of 29 kB each
_LARGEST = 1e12  # only a broken sensor shows more, and an overflow could not be drawn

Quantity = Literal["power_kw", "soc", "voltage_pu", "loading"]


class Key(NamedTuple):
    quantity: Quantity
    name: str


class Series:
    """One value a second, in a ring that overwrites what is an hour old."""

    def __init__(self) -> None:
        self._seconds = np.full(SPAN_S, np.iinfo(np.int32).min, dtype=np.int32)
        self._values = np.zeros(SPAN_S, dtype=np.float32)
        self.heard_at = -math.inf
        self.limits: tuple[float, ...] = ()

    def add(self, heard_at: float, value: float) -> None:
        second, value = math.floor(heard_at), min(max(value, -_LARGEST), _LARGEST)
        self._seconds[second % SPAN_S] = second
        self._values[second % SPAN_S] = value
        self.heard_at = heard_at

    def since(self, start: float) -> tuple[Array, Array]:
        """The times and the values from `start` on, oldest first."""
        oldest = (math.floor(self.heard_at) + 1) % SPAN_S
        seconds = np.roll(self._seconds, -oldest)
        values = np.roll(self._values, -oldest)
        kept = seconds >= max(start, self.heard_at - SPAN_S + 1)
        return seconds[kept].astype(float), values[kept].astype(float)


class History:
    """A series for each value. Values are stored at their arrival, so silence leaves a gap."""

    def __init__(self) -> None:
        self.series: dict[Key, Series] = {}
        self.began_at = math.inf

    def add(self, picture: Picture) -> None:
        plants = picture.plants()
        now = max((heard_at for heard_at, _ in plants.values()), default=0.0)
        ended = [key for key, series in self.series.items() if now - series.heard_at >= SILENT_S]
        ended.sort(key=lambda key: -self.series[key].heard_at)
        for source, (heard_at, status) in plants.items():
            if now - heard_at >= SILENT_S:
                continue
            for key, value, limits in _values(source, status):
                if series := self.series.get(key) or self._new_series(key, ended):
                    series.add(heard_at, value)
                    series.limits = limits
                    self.began_at = min(self.began_at, heard_at)

    def _new_series(self, key: Key, ended: list[Key]) -> Series | None:
        """Start a series. When there are too many, it can only replace the last of `ended`."""
        if len(self.series) >= MOST_SERIES:
            if not ended:
                return None
            del self.series[ended.pop()]
        self.series[key] = Series()
        return self.series[key]


def _values(source: str, status: PlantStatus) -> Iterator[tuple[Key, float, tuple[float, ...]]]:
    """Each known value of a status, with its limits."""
    for sensor in status.sensors:
        name = printable(sensor.name, 200)
        if sensor.quantity == "voltage_pu":
            band = tuple(pu for pu in (sensor.least, sensor.most) if pu is not None)
            yield Key("voltage_pu", name), sensor.measured, band
        elif sensor.has_limit and math.isfinite(sensor.use_of_limit):
            # Two sites may each have a meter on the line between them.
            name += f", {sensor.unit}" + ("" if source == "plant" else f" at {printable(source)}")
            yield Key("loading", name), 100 * sensor.use_of_limit, (100.0,)
    for unit in status.units:
        if unit.power_kw is not None:
            yield Key("power_kw", printable(unit.id, 200)), unit.power_kw, ()
        if unit.soc is not None:
            yield Key("soc", printable(unit.id, 200)), 100 * unit.soc, ()
