"""Serves a device map on the loopback interface."""

import asyncio
import contextlib
import errno
import ipaddress
import math
import os
import secrets
import socket
import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from dal_dispatch.case.model import Case
from dal_dispatch.devices.checks import find_meter_problems, require_fit
from dal_dispatch.devices.emulation.bank import Bank, PlainBank
from dal_dispatch.devices.emulation.events import Event
from dal_dispatch.devices.emulation.machine import machine_for, unit_machines
from dal_dispatch.devices.emulation.network import EmulatedNetwork
from dal_dispatch.devices.emulation.server import Session
from dal_dispatch.devices.emulation.sunspec_bank import SunSpecBank
from dal_dispatch.devices.model import Device
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.plant.calendar import Calendar

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState

LOOPBACK = "127.0.0.1"
TICK_S = 0.1


class Emulator:
    """Serves every device of a map from one thread, which starts when the emulator is made.

    `speed` is the emulated time that passes in a second. `banks` holds each unit's registers and,
    as `.machine`, its physics. Change them under `lock`.

    With `power_flow`, the case's network joins the devices, and units without a device run under
    their own control. With `from_now`, profiles follow the clock as a site's do.
    """

    def __init__(
        self,
        case: Case,
        devices: Sequence[Device],
        speed: float = 1.0,
        *,
        power_flow: bool = False,
        from_now: bool = False,
        events: Sequence[Event] = (),
    ) -> None:
        if not 0 < speed < math.inf:
            raise InputError(f"speed is {speed:g}, but it must be a number above 0, such as 60.")
        require_fit(devices, {unit.id: unit for unit in case.units})
        if problems := [message for *_, message in find_meter_problems(devices, case)]:
            raise InputError(*problems)
        self._case = case
        self._speed = speed
        self.started_s = time.monotonic()
        self._calendar = Calendar(case, speed) if from_now else None
        units = unit_machines(case)
        machines = {one.name: machine_for(case, one, devices, units) for one in devices}
        self._machines = list((units | machines).values())
        self._network = EmulatedNetwork(case, devices, units, machines) if power_flow else None
        self._without_device = [
            machine for unit, machine in units.items() if power_flow and unit not in machines
        ]
        self._ticked_s = self.started_s
        self._events: list[Event] = []
        self._tick()
        self.lock = threading.Lock()
        self.banks: dict[str, Bank] = {}
        ports: dict[tuple[str, int], dict[int, Bank]] = {}
        for device in devices:
            machine = machines[device.name]
            registers = device.registers
            bank = (
                PlainBank(machine, device, registers) if registers else SunSpecBank(machine, device)
            )
            self.banks[device.name] = bank
            ids = ports.setdefault((_loopback_address(device), device.port), {})
            if ids.setdefault(device.modbus_id, bank) is not bank:
                raise InputError(
                    f"device {device.name}: the emulator serves one unit at each Modbus id. "
                    "Use a copy of the map in which this one has a modbus_id of its own."
                )
        for event in events:
            event.check(self.banks)
        self._events = sorted(events, key=lambda event: event.at_s)
        with contextlib.ExitStack() as stack:
            listeners = {stack.enter_context(_listen(*key)): ids for key, ids in ports.items()}
            stack.pop_all()
        self._advanced_s = dict.fromkeys(self.banks.values(), time.monotonic())
        self._stopping = threading.Event()
        self._thread = threading.Thread(
            target=asyncio.run, args=[self._serve(listeners)], name="emulator", daemon=True
        )
        self._thread.start()

    @property
    def flow(self) -> "AcState | None":
        """The true state of the network. None without a power flow, or if that has no solution."""
        return self._network.flow if self._network else None

    def close(self) -> None:
        """Hang up on every client, and free the ports."""
        self._stopping.set()
        self._thread.join()

    def __enter__(self) -> "Emulator":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def _serve(self, listeners: dict[socket.socket, dict[int, Bank]]) -> None:
        loop = asyncio.get_running_loop()
        transports: set[asyncio.Transport] = set()
        servers = [
            await loop.create_server(partial(Session, banks, self._catch_up, transports), sock=sock)
            for sock, banks in listeners.items()
        ]
        while not self._stopping.is_set():
            for bank in self.banks.values():
                self._catch_up(bank)
            with self.lock:
                self._tick()
            await asyncio.sleep(TICK_S)
        for server in servers:
            server.close()
        await asyncio.sleep(0.01)  # Connections that were just accepted get their transports.
        while transports:
            transports.pop().abort()
            await asyncio.sleep(0)

    def _tick(self) -> None:
        """Bring the events, the profiles and the power flow up to now."""
        now_s = time.monotonic()
        while self._events and self._events[0].at_s <= now_s - self.started_s:
            event = self._events.pop(0)
            event.apply(self.banks[event.device])
        profile_step = self._profile_step(now_s)
        for machine in self._machines:
            machine.profile_step = profile_step
        for machine in self._without_device:
            machine.advance(None, (now_s - self._ticked_s) * self._speed)
        self._ticked_s = now_s
        if self._network:
            self._network.update(profile_step)

    def _profile_step(self, now_s: float) -> int:
        """The row of the profiles: by the clock, or else the case's steps over and over."""
        case = self._case
        if self._calendar:
            return self._calendar.row(case.profiles, self._calendar.step_at(time.time()))
        return int((now_s - self.started_s) * self._speed / 60 / case.step_minutes) % case.steps

    def _catch_up(self, bank: Bank) -> None:
        with self.lock:
            now_s = time.monotonic()
            bank.advance(now_s - self._advanced_s[bank], self._speed)
            self._advanced_s[bank] = now_s


def loopback_devices(case: Case) -> tuple[Device, ...]:
    """A map of all the batteries of a case, on loopback ports that are free now.

    The serial numbers are random, so a bridge never commands the emulator of another run.
    """
    with contextlib.ExitStack() as stack:  # All are held at once, so that no port comes up twice.
        return tuple(
            Device(
                unit=battery.id,
                host=LOOPBACK,
                port=stack.enter_context(_listen(LOOPBACK, 0)).getsockname()[1],
                serial=f"emulated-{secrets.token_hex(4)}",
            )
            for battery in case.storage
        )


def _loopback_address(device: Device) -> str:
    host = LOOPBACK if device.host.lower() == "localhost" else device.host
    with contextlib.suppress(ValueError):
        if ipaddress.ip_address(host).is_loopback:
            return host
    raise InputError(
        f"device {device.name}: host is {device.host}, but the emulator serves loopback only. "
        f"Use a copy of the map with host: {LOOPBACK}."
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        fix = {
            errno.EADDRINUSE: "Stop what uses the port, or change the port in the device map.",
            errno.EACCES: "Give it a port above 1023 in the device map.",
        }.get(error.errno or 0, "Change the address in the device map.")
        cause = os.strerror(error.errno or 0).lower()
        raise RunError(f"cannot emulate a device on {host}:{port}: {cause}. {fix}") from error
