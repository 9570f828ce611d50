"""One device, read and written from one thread."""

import time
from dataclasses import replace

from dal_dispatch.arrays import clamp
from dal_dispatch.devices.limits import Limiter
from dal_dispatch.devices.modbus import Connection
from dal_dispatch.devices.model import (
    MAY_NOT_REVERT,
    Device,
    DeviceError,
    Driver,
    Plan,
    Role,
    Setpoint,
    Status,
    left_at_kw,
    safe_setpoint_kw,
)
from dal_dispatch.devices.plain import PlainDriver
from dal_dispatch.devices.sunspec.driver import SunSpecDriver
from dal_dispatch.devices.sunspec.scan import Models
from dal_dispatch.devices.writer import READ_BACK_S, Writer
from dal_dispatch.units.unit import Unit

DEFAULT_TOLERANCE = 0.02  # Of the unit's largest power.
# A power is rejected above this multiple of the unit's largest power, or above this many kW for a
# meter. The bounds are wide, so that a scale that is wrong by 1000 still shows in the readings.
ABSURD_MULTIPLE = 1e4
ABSURD_KW = 1e7


class Client:
    """Reads one device and writes its set points. Methods block, and raise DeviceError.

    After an error, call `reset` before anything else.
    """

    def __init__(self, device: Device, unit: Unit | None) -> None:
        self.device = device
        self.role = Role.of(unit)
        self.size_kw = unit.size_kw if unit else 0.0
        self.tolerance_kw = device.tolerance_kw or DEFAULT_TOLERANCE * self.size_kw
        self.is_stopped = False  # an order of `safe` stands
        is_independent = self.role in (Role.BATTERY, Role.GENERATOR)
        self.connection = Connection(device, independent=is_independent)
        self.plan = Plan()  # the latest

        self._unit = unit
        self._safe_limiter = Limiter(unit)
        self._writer = Writer(self.connection.write, device.poll_s)
        self._driver: Driver | None = None
        self._hang_ups = 0
        self._status = Status()
        self._has_failed = False
        self._sets_kvar = False
        self._never_reverts = False
        self._held_kw: float | None = None
        self._plan_s = 0.0  # when the plan's registers were read

    @property
    def safe_kw(self) -> float:
        return safe_setpoint_kw(self.device, self._unit, stopped=self.is_stopped)

    @property
    def releases(self) -> bool:
        """Whether the device returns to its own control when the bridge is gone."""
        return left_at_kw(self.device, self._unit, stopped=self.is_stopped) is None

    @property
    def next_round_s(self) -> float:
        """The time from which the set point may be changed again."""
        return self._writer.change_s + self.device.poll_s

    @property
    def fallback_kw(self) -> float | None:
        """The set point that the device ends at if the link fails now. None is its own control."""
        if self.plan.watchdog_s is None:
            return self._held_kw if self.plan.writes else None
        is_doubtful = self._never_reverts or any(MAY_NOT_REVERT in text for text in self.problems())
        return self._safe_kw() if self.plan.reverts_to_safe and not is_doubtful else None

    def read(self) -> Status:
        with self.connection.lock:
            status = self._connect().read()
        is_sized = self.role is not Role.METER and self.size_kw > 0
        most_kw = ABSURD_MULTIPLE * self.size_kw if is_sized else ABSURD_KW
        self._status = _checked(status, self.role, most_kw)
        if self._has_failed:  # It may have restarted in the meantime.
            self._writer.forget()
            self._has_failed = False
        self._never_reverts |= self._has_outlasted_its_timer()
        return self._status

    def write(
        self, power_kw: float | None, kvar: float | None = None, *, at_once: bool = False
    ) -> bool:
        """Keep the device at a set point, or with None under its own control.

        Returns False if a change has to wait until `next_round_s`.
        """
        self._sets_kvar |= kvar is not None
        return self._apply(self._setpoint(power_kw, kvar), at_once)

    def write_safe(self) -> None:
        """Write the safe set point without reading any measurement first."""
        self.write(self._safe_kw(), at_once=True)

    def problems(self) -> list[str]:
        """What is wrong with the set point that was last written."""
        found = [*self.plan.problems, *self._writer.problems(self.plan, self._plan_s)]
        if self._never_reverts:
            found.append("does not revert: it kept its set point while the link was down")
        return found

    def leave(self) -> bool:
        """Leave the device safe or released, and hang up. Returns whether it reads back so."""
        for _ in range(2):  # The first try may meet a stale connection.
            try:
                return self.role is Role.METER or self._write_last()
            except DeviceError:
                continue
            finally:
                self.reset()
        return False

    def reset(self) -> None:
        """Drop the connection and the driver, since another device may answer the next one."""
        self.connection.close()
        self._driver = None
        self._has_failed = True
        self._status = replace(self._status, soc=None)

    def _write_last(self) -> bool:
        """Write the state in which the device is left, and wait until it reads back so."""
        last = replace(self._setpoint(None if self.releases else self._safe_kw(), None), final=True)
        self._writer.forget()
        self._apply(last, at_once=True)
        deadline_s = time.monotonic() + READ_BACK_S
        while True:
            # Each call reads the registers back, and restores former settings once that is safe.
            self._apply(last, at_once=True)
            if all(write.is_held or write.if_lost for write in self.plan.lasting_writes):
                return True
            if time.monotonic() > deadline_s:
                return False
            time.sleep(READ_BACK_S / 10)

    def _safe_kw(self) -> float | None:
        """The safe set point, cut to the device's rating and its last measured state."""
        return self._safe_limiter.limit(self.safe_kw, self._status)[0]

    def _setpoint(self, power_kw: float | None, kvar: float | None) -> Setpoint:
        # Reactive power is left to the device until it is first commanded, and is 0 after that.
        return Setpoint(
            kw=power_kw,
            safe_kw=self._safe_kw(),
            releases=self.releases,
            kvar=(kvar or 0.0) if self._sets_kvar else None,
        )

    def _apply(self, setpoint: Setpoint, at_once: bool) -> bool:
        if self.role is Role.METER:
            return True
        with self.connection.lock:
            self.plan = self._connect().plan(setpoint)
            self._plan_s = time.monotonic()
            is_written = self._writer.apply(self.plan, self._plan_s, at_once=at_once)
        if is_written:
            self._held_kw = setpoint.kw
        return is_written

    def _has_outlasted_its_timer(self) -> bool:
        """Whether the device is still at its set point, long after it should have reverted."""
        held_kw = self._held_kw
        power_kw = self._status.power_kw
        watchdog_s = self.plan.watchdog_s
        if held_kw is None or power_kw is None or watchdog_s is None:
            return False
        is_overdue = time.monotonic() - self._writer.round_s > watchdog_s + self.device.settle_s
        is_still_there = abs(power_kw - held_kw) <= self.tolerance_kw
        reversion_would_show = abs(held_kw - self.safe_kw) > 2 * self.tolerance_kw
        return is_overdue and is_still_there and reversion_would_show

    def _connect(self) -> Driver:
        if self._driver is None or self._hang_ups != self.connection.hang_ups:
            self._driver = None  # in case making the new one fails
            device = self.device
            history = self._writer.history
            unlimited_kw = {Role.SOLAR: self.size_kw, Role.LOAD: -self.size_kw}.get(self.role)
            if registers := device.registers:
                self._driver = PlainDriver(
                    self.connection, device, registers, history, unlimited_kw
                )
            else:
                models = Models(self.connection)
                self._driver = SunSpecDriver(models, device, self.role, history, unlimited_kw)
            self._hang_ups = self.connection.hang_ups
        return self._driver


def _checked(status: Status, role: Role, most_kw: float) -> Status:
    """Remove impossible values from a status, and list them and the missing ones as problems."""
    soc = status.soc
    power_kw = status.power_kw
    problems = list(status.problems)
    if power_kw is None:
        problems.append("does not report its power")
    elif abs(power_kw) > most_kw:  # Most likely a "not available" value that the map does not list.
        problems.append(f"reports a power of {power_kw:g} kW, which cannot be right")
        power_kw = None
    power_kvar = status.power_kvar
    if power_kvar is not None and abs(power_kvar) > most_kw:
        problems.append(f"reports a reactive power of {power_kvar:g} kvar, which cannot be right")
        power_kvar = None
    if role is Role.BATTERY and soc is None:
        problems.append("does not report its SoC")
    if soc is not None and not -0.05 <= soc <= 1.05:
        problems.append(f"reports a SoC of {soc:g}, but SoC runs from 0 to 1")
        soc = None
    soc = None if soc is None else clamp(soc, 0.0, 1.0)
    return replace(
        status, power_kw=power_kw, power_kvar=power_kvar, soc=soc, problems=tuple(problems)
    )
