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


class SolarOffer:
    """Tells the power that the sun offers from the power of an inverter that may be limited.

    An inverter follows a new limit late and slowly. Its power is not the offer while it stands at a
    limit of the last `settle_s`, nor while it ramps from there to the present one.
    """

    def __init__(self, settle_s: float) -> None:
        self._settle_s = settle_s
        self._limits_kw: dict[float, float] = {}  # each with the time that it was last in force
        self._ramp: tuple[float, float] | None = None  # the power that it has reached, and when

    def observe(
        self, power_kw: float, limit_kw: float | None, margin_kw: float, now_s: float
    ) -> float | None:
        """Take each reading with the limit in force. Returns the offer, or None if it is hidden."""
        since_s = now_s - self._settle_s
        self._limits_kw = {kw: at_s for kw, at_s in self._limits_kw.items() if at_s > since_s}
        if limit_kw is not None:
            self._limits_kw[limit_kw] = now_s
        if any(abs(power_kw - kw) <= margin_kw for kw in self._limits_kw):
            self._ramp = power_kw, now_s
        elif self._ramp:
            reached_kw, reached_at_s = self._ramp
            if power_kw < min([reached_kw, *self._limits_kw]) - margin_kw:  # a cloud has come
                self._ramp = None
            elif abs(power_kw - reached_kw) > margin_kw / 2:
                self._ramp = power_kw, now_s
            elif now_s >= reached_at_s + STEADY_S:
                self._ramp = None
        return None if self._ramp else max(power_kw, 0.0)
