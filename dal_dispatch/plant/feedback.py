"""What the plant makes of its sensors."""

from collections import Counter
from collections.abc import Mapping

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.messages import Readings
from dal_dispatch.plant.meters import Breach, breaches
from dal_dispatch.state import Sensor


class Feedback:
    """Call `sense` whenever the readings change, and `end_step` for each record."""

    def __init__(self, case: Case, parts: Mapping[str, Slice], faults: Counter[str]) -> None:
        self._case, self._parts, self._faults = case, parts, faults
        self.measured: dict[Sensor, float] = {}
        self.breaches: list[Breach] = []
        self._worst: dict[str, Breach] = {}  # of this step, by fault

    def sense(self, readings: Readings) -> None:
        """Take the newest readings, and count each limit that they break once a step."""
        self.measured = readings.sensor_values(unit.id for unit in self._case.grid)
        parts = self._parts.values() if self.measured else ()
        self.breaches = [breach for part in parts for breach in breaches(part, self.measured)]
        for breach in self.breaches:
            fault = breach.violation.fault
            if fault not in self._worst:
                self._faults[fault] += 1
            if fault not in self._worst or abs(breach.excess) > abs(self._worst[fault].excess):
                self._worst[fault] = breach

    def end_step(self, faults: Counter[str]) -> Counter[str]:
        """A step's faults, in which each measured violation has its worst amount."""
        worst, self._worst = self._worst, {}
        return faults - Counter(worst.keys()) + Counter(str(b.violation) for b in worst.values())
