"""The thread that keeps one device at its set point."""

import contextlib
import math
import threading
import time
from dataclasses import dataclass, field, replace

from dal_dispatch.devices.client import DEFAULT_TOLERANCE, Client
from dal_dispatch.devices.limits import Limiter
from dal_dispatch.devices.modbus import DEVICE_FAILURE
from dal_dispatch.devices.model import (
    NO_REACTIVE,
    Device,
    DeviceError,
    Reading,
    RefusedError,
    Role,
    Status,
)
from dal_dispatch.devices.settling import Settling, SolarOffer
from dal_dispatch.units.unit import Unit

FIRST_RETRY_S = 0.25
LAST_RETRY_S = 8.0
SETTLING_POLL_S = 0.05


@dataclass(frozen=True)
class _Command:
    """The set points to hold.

    Commands are compared by identity to tell whether there is a new one: a repeated command
    keeps its object.
    """

    power_kw: float  # infinite for a solar inverter that is not curtailed
    kvar: float | None = None
    problem: str = ""
    is_safe: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class _Refusal:
    """A command that the device would not take, and when to try it again."""

    command: _Command
    cause: str
    at_s: float
    pause_s: float


class Poller:
    """Polls one device and writes its set points, from a thread. Only `join` ever waits."""

    def __init__(self, device: Device, unit: Unit | None, *, stopped: bool = False) -> None:
        self._device = device

        # Used by the polling thread, without the lock.
        self._client = Client(device, unit)
        self._client.is_stopped = stopped
        self._limiter = Limiter(unit)
        self._settling: Settling | None = None
        self._offer = SolarOffer(device.settle_s)
        self._written: _Command | None = None  # the command that `_settling` follows
        self._refusal: _Refusal | None = None
        self._is_left_safe = False

        # Shared, under the lock, which is never held across I/O.
        self._lock = threading.RLock()
        self._command = self._safe_command()
        self._expires_s = math.inf
        self._reading = Reading(problem=f"{device.endpoint}: not connected yet")
        self._read_under: _Command | None = None

        self._wake, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=device.name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def command(
        self,
        power_kw: float | None,
        kvar: float | None,
        valid_s: float,
        *,
        released: bool,
        stopped: bool,
    ) -> None:
        if self._client.role is Role.METER:
            return
        self._client.is_stopped = stopped
        if power_kw is None:
            command = self._safe_command()
        elif not math.isfinite(power_kw + (kvar or 0.0)):
            command = self._safe_command(f"the command is {power_kw + (kvar or 0.0)}")
        else:
            # To the watt, so that a solver's noise neither picks a direction nor costs a write.
            power_kw = math.inf if released and self._is_solar else round(power_kw, 3)
            command = _Command(power_kw, None if kvar is None else round(kvar, 3))
        with self._lock:
            current = self._current_command()
            self._expires_s = time.monotonic() + valid_s
            if command != current:
                self._command = command
                self._wake.set()

    def reading(self) -> Reading:
        with self._lock:
            if self._read_under is self._current_command():
                return self._reading
            return replace(self._reading, settled=False)

    def stop(self) -> None:
        self._stopping.set()
        self._wake.set()

    def join(self, timeout_s: float) -> bool:
        """Wait for the thread to end. Returns whether it left the device safe."""
        self._thread.join(timeout_s)
        return self._is_left_safe or self._client.role is Role.METER

    @property
    def _is_solar(self) -> bool:
        return self._client.role is Role.SOLAR

    def _safe_command(self, cause: str = "") -> _Command:
        problem = f"holds its safe set point: {cause}" if cause else ""
        return _Command(self._client.safe_kw, problem=problem, is_safe=True)

    def _current_command(self) -> _Command:
        with self._lock:
            if not time.monotonic() < self._expires_s:  # Written so that a NaN has expired.
                self._command = self._safe_command("the command expired")
                self._expires_s = math.inf
            return self._command

    def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            self._wake.clear()
            began_s = time.monotonic()
            try:
                pause_s = self._poll()
            except Exception as error:  # Whatever it is, this thread must live to write safe_kw.
                self._fail(error, is_repeated=retry_s > FIRST_RETRY_S)
                self._stopping.wait(retry_s)
                retry_s = min(2 * retry_s, LAST_RETRY_S)
            else:
                retry_s = FIRST_RETRY_S
                if not self._stopping.is_set():
                    self._wake.wait(min(pause_s, self._expires_s - time.monotonic()))
                    # However fast the commands come, the polls do not.
                    self._stopping.wait(began_s + min(pause_s, SETTLING_POLL_S) - time.monotonic())
        self._publish(Reading(problem="the bridge is closed"), None)
        if retry_s > FIRST_RETRY_S and self._client.connection.is_shared:
            time.sleep(FIRST_RETRY_S)  # The devices that answer are left safe first.
        self._is_left_safe = self._client.leave()

    def _fail(self, error: Exception, *, is_repeated: bool) -> None:
        cause = str(error) if isinstance(error, DeviceError) else repr(error)
        problem = f"{self._device.endpoint}: {cause}"
        self._publish(Reading(fallback_kw=self._reading.fallback_kw, problem=problem), None)
        self._settling = None
        self._client.reset()
        if is_repeated:  # A device that cannot be read may still take a write.
            with contextlib.suppress(Exception):
                self._client.write_safe()
            self._client.reset()

    def _poll(self) -> float:
        """Read the device, and write if that is due. Returns the pause until the next poll."""
        client = self._client
        device = self._device
        read_at_s = time.monotonic()
        with client.connection.lock:
            status = client.read()
            command = self._current_command()
            setpoint_kw, kvar, cuts = self._limited(command, status)
            is_written = self._write(command, setpoint_kw, kvar)
        measured = Reading(
            power_kw=status.power_kw,
            power_kvar=status.power_kvar,
            soc=status.soc,
            temperature_c=status.temperature_c,
            is_unplugged=status.is_unplugged,
            voltage=status.voltage,
        )
        if self._refusal:
            self._settling = None
            stays_kw = None if status.power_kw is None else max(status.power_kw, client.safe_kw)
            self._publish(
                replace(measured, fallback_kw=stays_kw, problem=self._refusal.cause), command
            )
            return min(device.poll_s, self._refusal.pause_s)
        problems = [*status.problems, command.problem, *client.problems(), *cuts]
        if kvar and not client.plan.takes_kvar:
            problems.append(f"{NO_REACTIVE}, but is asked for {kvar:g} kvar")
        elif kvar and status.power_kvar is None:
            problems.append(f"is asked for {kvar:g} kvar, but does not report its reactive power")
        if not client.plan.takes_kvar:
            kvar = None

        settling = self._settling
        settled = client.role is Role.METER
        if settling and self._written is command and settling.matches(setpoint_kw):
            has_arrived, misses = settling.judge(status, kvar, read_at_s)
            settled |= has_arrived or read_at_s - settling.since_s >= device.settle_s
            if settled:
                problems += misses
        elif is_written:
            settling = Settling(client.role, setpoint_kw, client.tolerance_kw, time.monotonic())
        else:
            settling = None
        self._settling, self._written = settling, command
        available_kw = self._available_kw(status, setpoint_kw, read_at_s)
        reading = replace(
            measured,
            available_kw=available_kw if settled else None,
            fallback_kw=client.fallback_kw,
            online=True,
            settled=settled,
            problem="; ".join(filter(None, problems)),
        )
        self._publish(reading, command)
        if settling is None:
            return client.next_round_s - time.monotonic()
        # A quick device is soon seen to have settled, and a slow one is not flooded with reads.
        pause_s = max(SETTLING_POLL_S, (time.monotonic() - settling.since_s) / 4)
        return device.poll_s if settled else min(pause_s, device.poll_s)

    def _write(self, command: _Command, setpoint_kw: float | None, kvar: float | None) -> bool:
        """Write a command's set points. Returns False if they have to wait, or were refused.

        After a refusal the device gets its safe set point, and retries become ever rarer.
        """
        client = self._client
        now_s = time.monotonic()
        before = self._refusal if self._refusal and self._refusal.command is command else None
        if before is None or now_s >= before.at_s + before.pause_s:
            try:
                is_urgent = command.is_safe or self._refusal is not None
                is_written = client.write(setpoint_kw, kvar, at_once=is_urgent)
            except RefusedError as error:
                if error.code > DEVICE_FAILURE:  # It is busy, or the gateway cannot reach it.
                    raise
                pause_s = min(2 * before.pause_s, LAST_RETRY_S) if before else FIRST_RETRY_S
                cause = f"{self._device.endpoint}: {error}, so it is sent its safe set point"
                self._refusal = _Refusal(command, cause, now_s, pause_s)
            else:
                self._refusal = None
                return is_written
        with contextlib.suppress(RefusedError):
            client.write_safe()
        return False

    def _limited(
        self, command: _Command, status: Status
    ) -> tuple[float | None, float | None, list[str]]:
        """The active and the reactive set point for a command, and what was cut from it."""
        setpoint_kw, reason = self._limiter.limit(command.power_kw, status)
        kvar = self._limiter.limit_kvar(command.kvar, setpoint_kw, status)
        tolerance_kw = self._client.tolerance_kw
        cut_kw = 0.0 if setpoint_kw is None else abs(setpoint_kw - command.power_kw)
        cuts = []
        if tolerance_kw < cut_kw < math.inf:
            cuts.append(f"{command.power_kw:g} kW is cut to {setpoint_kw:g} kW by {reason}")
        if command.kvar and abs((kvar or 0.0) - command.kvar) > tolerance_kw:
            cuts.append(f"{command.kvar:g} kvar is cut to {kvar or 0:g} kvar by the case's limits")
        return setpoint_kw, kvar, cuts

    def _available_kw(self, status: Status, limit_kw: float | None, now_s: float) -> float | None:
        """The solar power on offer, which shows only while the inverter is clear of its limit."""
        if not self._is_solar or status.power_kw is None:
            return None
        margin_kw = max(self._client.tolerance_kw, DEFAULT_TOLERANCE * self._client.size_kw)
        return self._offer.observe(status.power_kw, limit_kw, margin_kw, now_s)

    def _publish(self, reading: Reading, command: _Command | None) -> None:
        with self._lock:
            self._reading, self._read_under = reading, command
