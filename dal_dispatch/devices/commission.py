"""Tries small set points on one device, and reports what it really does."""

import time
from collections.abc import Callable
from typing import NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.devices.client import Client
from dal_dispatch.devices.limits import Limiter
from dal_dispatch.devices.model import (
    KEEPS_LIMIT,
    NO_REACTIVE,
    NO_REVERSION_VALUE,
    NO_TIMER,
    UNUSED_TIMER,
    Device,
    DeviceError,
    Role,
    Status,
)
from dal_dispatch.devices.voltage import VoltageSensor

STEP = 0.1  # of the unit's largest power, unless the user says otherwise
TOLERANCE = 0.2  # of the step
RUNAWAY = 3.0  # A response of so many steps ends a trial at once.
SAMPLE_S = 0.1
STEADY_SAMPLES = 4  # so that a device on its way through the set point does not pass
_WITHOUT_TIMER = {NO_TIMER, UNUSED_TIMER, KEEPS_LIMIT}  # the trial of reversion reports these


class Finding(NamedTuple):
    subject: str
    passed: bool | None  # None if it was not tried
    text: str


class _Response(NamedTuple):
    power: float  # in kW, or in kvar in a reactive trial
    delay_s: float | None  # None if it never came to rest at the set point


class Commissioning:
    """Runs the trials of one device. Always call `leave` after `run`, even after an error."""

    def __init__(
        self,
        device: Device,
        case: Case,
        step_kw: float | None,
        report: Callable[[Finding], None],
    ) -> None:
        unit = next((unit for unit in case.units if unit.id == device.unit), None)
        self._device = device
        self._client = Client(device, unit)
        self._limiter = Limiter(unit)
        self._report = report
        self._step_kw = step_kw or STEP * self._client.size_kw
        if not step_kw and device.registers and (current := device.registers.current):
            self._step_kw = max(self._step_kw, current.min_amps * current.kw_per_amp)
        self._tolerance_kw = TOLERANCE * self._step_kw
        # Only the AC model commands reactive power, and only it has a use for voltages.
        self._sensor = VoltageSensor(device, case) if case.network == "ac" else None
        most_kvar = max(unit.max_kvar, -unit.min_kvar) if unit and self._sensor else 0.0
        self._step_kvar = min(step_kw or STEP * min(most_kvar, self._client.size_kw), most_kvar)
        self._problems: set[str] = set()
        self._has_begun = False

    def run(self) -> None:
        try:
            status = self._client.read()
            if status.power_kw is None or (
                self._client.role is Role.BATTERY and status.soc is None
            ):
                self._report(Finding("reading", False, f"it {'; '.join(status.problems)}"))
                return
            soc = "" if status.soc is None else f" at a SoC of {100 * status.soc:.1f}%"
            self._report(Finding("reading", True, f"{status.power_kw:.4g} kW{soc}"))
            self._check_voltage(status)
            if self._client.role is not Role.METER and self._step_kw:
                self._try_set_points(status)
        except DeviceError as error:
            self._client.reset()
            self._report(Finding("link", False, f"{self._device.endpoint}: {error}"))

    def leave(self) -> None:
        client = self._client
        is_safe = client.leave()
        if client.role is not Role.METER:
            state = "its own control" if client.releases else "its safe set point"
            text = f"it is left at {state}"
            if not is_safe:
                advice = "CHECK IT NOW" if self._has_begun else "no set point was tried"
                text = f"it did not take {state}; {advice}"
            self._report(Finding("end", is_safe, text))

    def _check_voltage(self, status: Status) -> None:
        if self._sensor is None or self._device.ignore_voltage:
            return
        if status.voltage is None:
            self._report(Finding("voltage", None, "it does not report its voltage"))
        elif problem := self._sensor.problem(status.voltage):
            self._report(Finding("voltage", False, f"it {problem}"))
        else:
            volts = ", ".join(f"{one:.1f}" for one in status.voltage.volts)
            text = f"{volts} V, where 1 p.u. is taken to be {self._sensor.nominal_volts:.1f} V"
            self._report(Finding("voltage", True, text))

    def _try_set_points(self, status: Status) -> None:
        self._has_begun = True
        is_solar = self._client.role is Role.SOLAR
        # Solar power can only be lowered from what is on offer. The others start from safety.
        rest_kw = None if is_solar else self._limiter.limit(self._client.safe_kw, status)[0]
        start_kw = self._hold(rest_kw).power
        origin_kw = start_kw if rest_kw is None else rest_kw
        if abs(start_kw - origin_kw) > self._tolerance_kw:
            cause = f"it shows {start_kw:.4g} kW at a set point of {origin_kw:.4g} kW"
            fix = "Its power may include the sun or the house, or it may ignore set points."
            self._report(Finding("at rest", False, f"{cause}. {fix}"))
        followed_kw = None
        steps_kw = [-self._step_kw] if is_solar else [self._step_kw, -self._step_kw]
        for step_kw in steps_kw:
            wanted_kw = origin_kw + step_kw
            allowed_kw, reason = self._limiter.limit(wanted_kw, self._client.read())
            if allowed_kw != wanted_kw:
                cause = "too little sun" if is_solar and wanted_kw < 0 else reason or "its rating"
                self._report(Finding(f"{wanted_kw:.4g} kW", None, f"ruled out by {cause}"))
                continue
            response = self._hold(wanted_kw, (start_kw, step_kw))
            if not self._judge(wanted_kw, step_kw, start_kw, response):
                followed_kw = None  # A device that does something else gets no more set points.
                break
            followed_kw = wanted_kw
            self._hold(rest_kw, (start_kw, 0.0))
        if followed_kw is None:
            self._report(Finding("reversion", False, "not tried, for want of a working set point"))
        else:
            if self._step_kvar:
                self._try_reactive(rest_kw)
            self._try_reversion(followed_kw, start_kw, followed_kw - origin_kw)
        for problem in sorted(self._problems - _WITHOUT_TIMER - {NO_REVERSION_VALUE}):
            self._report(Finding("report", False, f"it {problem}"))

    def _try_reactive(self, rest_kw: float | None) -> None:
        """Step the reactive power up and down from 0, while the active power rests."""
        client = self._client
        self._write(rest_kw, 0.0)
        if not client.plan.takes_kvar:
            fix = "Set its min_kvar and max_kvar to 0 in the case."
            self._report(Finding("reactive", False, f"it {NO_REACTIVE}. {fix}"))
            return
        if client.read().power_kvar is None:
            text = "it does not report its reactive power, so nothing shows whether it follows"
            self._report(Finding("reactive", False, text))
            return
        start_kvar = self._hold(rest_kw, (0.0, 0.0), kvar=0.0).power
        for step_kvar in (self._step_kvar, -self._step_kvar):
            if self._limiter.limit_kvar(step_kvar, rest_kw, client.read()) != step_kvar:
                cause = "ruled out by the case's limits"
                self._report(Finding(f"{step_kvar:.4g} kvar", None, cause))
                continue
            response = self._hold(rest_kw, (start_kvar, step_kvar), kvar=step_kvar)
            if not self._judge(step_kvar, step_kvar, start_kvar, response, "kvar"):
                break
            self._hold(rest_kw, (start_kvar, 0.0), kvar=0.0)

    def _judge(
        self, wanted: float, step: float, start: float, response: _Response, unit: str = "kW"
    ) -> bool:
        """Report the sign, the scale and the delay of a step. Returns whether it was followed."""
        scale = (response.power - start) / step
        seen = f"it shows {response.power:.4g} {unit}"
        if response.delay_s is not None:
            text = f"{seen}: sign right, scale {scale:.2f}, delay {response.delay_s:.1f} s"
        elif abs(scale) < 0.02:
            text = f"{seen}: no response within {self._device.settle_s:g} s (settle_s)"
        elif scale < 0:
            fix = (
                "Find out whether the set point or the measurement is turned, and invert that one."
            )
            text = f"{seen}: sign wrong, scale {-scale:.2f}. {fix}"
        else:
            more = " or more" if scale > RUNAWAY else ""
            fix = "Check the scales and the rating in the map, or raise settle_s if it is slow."
            text = f"{seen}: sign right, scale wrong, {scale:.2f}{more}. {fix}"
        self._report(Finding(f"{wanted:.4g} {unit}", response.delay_s is not None, text))
        return response.delay_s is not None

    def _try_reversion(self, setpoint_kw: float, start_kw: float, step_kw: float) -> None:
        """Hang up as a dead bridge would, and report whether the device's power reverts."""
        client = self._client
        held_kw = self._hold(setpoint_kw, (start_kw, step_kw)).power
        if (watchdog_s := client.plan.watchdog_s) is None:
            cause = next(iter(_WITHOUT_TIMER.intersection(client.plan.problems)), NO_TIMER)
            self._report(Finding("reversion", False, f"it {cause}"))
            return
        safe_kw = start_kw
        if client.role is Role.SOLAR and not client.releases:
            safe_kw = min(start_kw, client.safe_kw)
        if abs(held_kw - safe_kw) <= 2 * self._tolerance_kw:
            text = "not tried, since the step ends at its safe set point. Change --step-kw."
            self._report(Finding("reversion", False, text))
            return
        self._report(Finding("silence", None, f"hanging up for {watchdog_s:g} s and a little more"))
        client.reset()
        time.sleep(watchdog_s + min(1.0, watchdog_s / 2))  # Even a read may restart a timer.
        deadline_s = time.monotonic() + self._device.settle_s
        while abs((power_kw := self._measure()) - safe_kw) > self._tolerance_kw:
            if time.monotonic() > deadline_s:
                break
            time.sleep(SAMPLE_S)
        if abs(power_kw - safe_kw) <= self._tolerance_kw:
            self._report(
                Finding("reversion", True, f"it reverts: it went back to {power_kw:.4g} kW")
            )
        elif abs(power_kw - held_kw) > abs(step_kw) / 2:
            text = f"it reverts, though not to its safe set point: it went to {power_kw:.4g} kW"
            self._report(Finding("reversion", True, text))
        else:
            text = (
                f"it does not revert: it is still at {power_kw:.4g} kW. Do not rely on its timer."
            )
            self._report(Finding("reversion", False, text))

    def _hold(
        self,
        setpoint_kw: float | None,
        expected: tuple[float, float] | None = None,
        kvar: float | None = None,
    ) -> _Response:
        """Keep a set point for up to settle_s, until the power rests where it is expected.

        `expected` is a power to start from and a step from there. Without it, the power is expected
        at the set point. With `kvar`, the reactive power is watched instead of the active one.
        """
        client = self._client
        self._write(setpoint_kw, kvar)
        start, step = expected or (setpoint_kw, 0.0)
        full_step = self._step_kw if kvar is None else self._step_kvar
        began_s = time.monotonic()
        arrivals_s: list[float] = []  # the times of the latest samples in a row that were there
        while True:
            power = self._measure(reactive=kvar is not None)
            elapsed_s = time.monotonic() - began_s
            client.write(setpoint_kw, kvar)
            self._problems.update(client.problems())
            moved = None if start is None else power - start
            is_there = moved is not None and abs(moved - step) <= TOLERANCE * full_step
            arrivals_s = [*arrivals_s, elapsed_s] if is_there else []
            if len(arrivals_s) >= STEADY_SAMPLES:
                return _Response(power, arrivals_s[0])
            is_runaway = step and abs(moved or 0.0) > RUNAWAY * full_step
            if is_runaway or (elapsed_s > self._device.settle_s and not is_there):
                return _Response(power, None)
            time.sleep(min(SAMPLE_S, self._device.poll_s))

    def _write(self, setpoint_kw: float | None, kvar: float | None) -> None:
        while not self._client.write(setpoint_kw, kvar):
            time.sleep(SAMPLE_S)

    def _measure(self, *, reactive: bool = False) -> float:
        status = self._client.read()
        power = status.power_kvar if reactive else status.power_kw
        if power is None:
            raise DeviceError("; ".join(status.problems) or "does not report its reactive power")
        return power
