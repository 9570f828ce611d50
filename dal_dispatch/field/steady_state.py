"""Tells when a site's readings are steady enough to compare with a power flow.

Devices are read one after the other, and each takes its time to follow. So voltages and powers are
of one moment only while nothing moves.
"""

import math
from collections.abc import Mapping

from dal_dispatch.state import Sensor

_MOVED_PU = 0.004
_MOVED_SHARE = 0.02
_LONGEST_WAIT = 4  # times `steady_s`


class SteadyState:
    """Follows whether readings and units are moving. Call `note` with all readings.

    A power has moved if it has changed by a share of itself, or of `typical_kw` if that is more.
    """

    def __init__(self, steady_s: float, typical_kw: float) -> None:
        self._steady_s = steady_s
        self._typical_kw = typical_kw
        self._anchor: Mapping[Sensor, float] = {}  # the readings after the last move
        self._moved_at = -math.inf
        self._moving_since: float | None = None

    def note(self, measured: Mapping[Sensor, float], units_moved_at: float, now: float) -> None:
        if self.has_moved(measured, self._anchor):
            self._anchor = measured
            self._moved_at = now
        self._moved_at = max(self._moved_at, units_moved_at)
        if now >= self._moved_at + self._steady_s:
            self._moving_since = None
        elif self._moving_since is None:
            self._moving_since = now

    def is_usable(self, now: float) -> bool:
        """Whether the readings are steady, or have moved for too long to wait any more."""
        since = self._moving_since
        return since is None or now >= since + _LONGEST_WAIT * self._steady_s

    def restart(self, now: float) -> None:
        """Count the readings as moving, since units everywhere move after an agreement."""
        self._moved_at = self._moving_since = now

    def has_moved(self, measured: Mapping[Sensor, float], before: Mapping[Sensor, float]) -> bool:
        """Whether any sensor differs from an earlier value by more than noise."""
        for sensor, value in measured.items():
            most = _MOVED_SHARE * max(abs(value), self._typical_kw)
            if sensor.quantity == "voltage_pu":
                most = _MOVED_PU
            if abs(value - before.get(sensor, math.inf)) > most:
                return True
        return False
