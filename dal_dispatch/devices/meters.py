"""What a meter measures: the flow at one end of a line, or load net of some units."""

import statistics
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.devices.model import Device, Reading

MEDIAN_POLLS = 5


class LineEnd(NamedTuple):
    bus: str
    far_bus: str
    number: int  # the line's place in the whole case
    is_from_end: bool


def line_ends(network: Case | Slice) -> list[LineEnd]:
    """The ends of lines at the buses of a case or a subsystem, in the order of the lines."""
    if isinstance(network, Slice):
        lines = dict(zip(network.line_numbers, network.case.lines, strict=True))
        ends = [LineEnd(x.bus, x.far_bus, x.line, x.is_from_end) for x in network.ports]
    else:
        lines = dict(enumerate(network.lines))
        ends = []
    for number, line in lines.items():
        ends.append(LineEnd(line.from_bus, line.to_bus, number, is_from_end=True))
        ends.append(LineEnd(line.to_bus, line.from_bus, number, is_from_end=False))
    return sorted(ends, key=lambda end: end.number)


def matching_ends(device: Device, ends: Sequence[LineEnd]) -> list[LineEnd]:
    """The line ends that match a meter's `line`. In a valid map there is exactly one."""
    parallel = [end for end in ends if (end.bus, end.far_bus) == device.line[:2]]
    if len(device.line) < 3:
        return parallel
    return [end for place, end in enumerate(parallel, 1) if (str(place),) == device.line[2:]]


def units_behind(meter: Device, devices: Sequence[Device], case: Case) -> list[str]:
    """The units whose power a bus's meter sees beside the load."""
    if not isinstance(meter.net, bool):
        return list(meter.net)
    if not meter.net:
        return []
    grid = {unit.id for unit in case.grid}
    at_bus = [one.unit for one in devices if one.unit and one.bus_in(case) == meter.bus]
    return [unit for unit in at_bus if unit not in grid]


class LoadMeter:
    """Works out the load of a bus: its meter's power plus that of the units behind the meter.

    Those devices are not read at the same moment, so a unit's jump would show as a spike of load.
    The median over a few polls removes that.
    """

    def __init__(self, meter: Device, devices: Sequence[Device], case: Case) -> None:
        self._names = [meter.name, *units_behind(meter, devices, case)]
        self._window_s = MEDIAN_POLLS * max(x.poll_s for x in devices if x.name in self._names)
        self._samples: deque[tuple[float, float]] = deque()

    def load_kw(self, readings: Mapping[str, Reading], now_s: float) -> float | None:
        """The load, which is unknown if one of the powers is."""
        powers = [kw for name in self._names if (kw := readings[name].power_kw) is not None]
        if len(powers) < len(self._names):
            return None
        if len(powers) == 1:
            return powers[0]
        self._samples.append((now_s, sum(powers)))
        while self._samples[0][0] < now_s - self._window_s:
            self._samples.popleft()
        return statistics.median(kw for _, kw in self._samples)
