"""Follows a device's power after a changed set point, and says when it has settled."""

import math

from dal_dispatch.devices.model import Role, Status

STEADY_S = 1.0  # A device that rests below its limit for this long has settled.


class Settling:
    """Watches a device approach one set point. A set point of None is a lifted limit."""

    def __init__(
        self, role: Role, setpoint_kw: float | None, tolerance_kw: float, now_s: float
    ) -> None:
        self._role = role
        self._setpoint_kw = setpoint_kw
        self._tolerance_kw = tolerance_kw
        self.since_s = now_s
        self._rests_at_kw, self._rests_since_s = math.inf, now_s
        self._has_rested = False

    def matches(self, setpoint_kw: float | None) -> bool:
        """Whether a power equals the set point, within the tolerance."""
        if setpoint_kw is None or self._setpoint_kw is None:
            return setpoint_kw is self._setpoint_kw
        return self._is_near(setpoint_kw, self._setpoint_kw)

    def judge(self, status: Status, kvar: float | None, now_s: float) -> tuple[bool, list[str]]:
        """Return whether the device has settled, and a message for each set point it misses."""
        power_kw = status.power_kw
        setpoint_kw = self._setpoint_kw
        misses = []
        if power_kw is None:
            return False, []
        if not self._is_near(power_kw, self._rests_at_kw):
            self._rests_at_kw, self._rests_since_s = power_kw, now_s
        self._has_rested |= now_s - self._rests_since_s >= STEADY_S
        has_arrived = self.matches(power_kw)
        if not has_arrived and self._is_within_its_limit(power_kw):
            has_arrived = self._has_rested
        elif not has_arrived:
            misses.append(f"delivers {power_kw:g} kW at a set point of {setpoint_kw:g} kW")
        measured_kvar = status.power_kvar
        if not (kvar is None or measured_kvar is None or self._is_near(measured_kvar, kvar)):
            misses.append(f"delivers {measured_kvar:g} kvar at a set point of {kvar:g} kvar")
        return has_arrived and not misses, misses

    def _is_within_its_limit(self, power_kw: float) -> bool:
        """Whether the set point is only an upper limit, and the power stays below it.

        Solar power and loads may rightly fall short, for want of sun or of a vehicle.
        """
        if self._setpoint_kw is None:
            return True
        if self._role is Role.SOLAR:
            return power_kw < self._setpoint_kw
        return self._role is Role.LOAD and self._setpoint_kw < power_kw <= self._tolerance_kw

    def _is_near(self, one: float, other: float) -> bool:
        return abs(one - other) <= self._tolerance_kw
