"""Devices as frozen data. Power is in kW and positive into the network; SoC runs from 0 to 1."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Literal, Protocol

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.devices.register_map import RegisterMap
from dal_dispatch.devices.registers import Register
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.unit import Unit


class Role(Enum):
    """What a device is to the bridge. A value is the usual kind of unit in that role."""

    BATTERY = "storage"
    GENERATOR = "generator"
    SOLAR = "solar"
    LOAD = "flexible_load"
    METER = "grid"

    @classmethod
    def of(cls, unit: Unit | None) -> "Role":
        """The role of a unit's device. A device without a unit is a meter of a bus or a line."""
        return ROLES[unit.kind] if unit else cls.METER


ROLES = {role.value: role for role in Role} | {"thermal_load": Role.LOAD}  # by kind of unit


@dataclass(frozen=True, kw_only=True)
class Device:
    """The Modbus TCP device of a unit, a bus or a line. Without `registers` it speaks SunSpec."""

    unit: str = ""
    bus: str = ""
    line: tuple[str, ...] = ()  # the bus where the meter is, the far bus, and which parallel line
    net: bool | tuple[str, ...] = False  # a bus's meter also sees its units, or the named ones
    host: str
    port: int = 502
    modbus_id: int = 1
    serial: str | None = None
    safe_kw: float | None = None
    on_exit: Literal["hold", "release"] | None = None
    reversion_s: int = 10
    poll_s: float = 0.5
    timeout_s: float = 2.0
    settle_s: float = 5.0
    tolerance_kw: float | None = None
    rating_kw: float | None = None
    nominal_volts: float | None = None
    ignore_voltage: bool = False
    own_connection: bool | None = None
    guard_flash: bool | None = None
    power_point: str | None = None
    setpoint_point: str | None = None
    invert_power: bool = False
    invert_setpoint: bool = False
    registers: RegisterMap | None = None

    @property
    def name(self) -> str:
        """The name under which its readings and problems are reported."""
        if self.unit or not (self.bus or self.line):
            return self.unit
        return f"bus {self.bus}" if self.bus else f"line {'-'.join(self.line)}"

    def bus_in(self, case: Case) -> str | None:
        """The bus that it is at, or None if that is not in the case."""
        if self.unit:
            return next((unit.bus for unit in case.units if unit.id == self.unit), None)
        named = self.line[0] if self.line else self.bus
        return next((bus.id for bus in case.buses if bus.id == named), None)

    @property
    def endpoint(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def gateway(self) -> tuple[str, int]:
        """The endpoint, spelled so that two devices behind one gateway compare equal."""
        host = self.host.lower()
        return "127.0.0.1" if host == "localhost" else host, self.port

    @property
    def guards_flash(self) -> bool:
        """Whether to write as seldom as possible, since the registers may be in flash memory.

        Without `guard_flash` in the map, this holds for every register map but a basic one, whose
        set point is rewritten at every poll.
        """
        if self.guard_flash is not None:
            return self.guard_flash
        return self.registers is not None and not self.registers.is_basic


def safe_setpoint_kw(device: Device, unit: Unit | None, *, stopped: bool = False) -> float:
    """The set point that a device is held at while it has no command.

    It is the map's `safe_kw`, or a solar unit's fallback limit, or else the power nearest to 0.
    `stopped` says that an order of `safe` stands, under which the fallback limit does not apply.
    """
    if device.safe_kw is not None:
        return device.safe_kw
    if isinstance(unit, Solar) and unit.fallback_kw is not None and not (stopped or device.on_exit):
        return unit.fallback_kw
    return clamp(0.0, *unit.range_kw) if unit else 0.0


def left_at_kw(device: Device, unit: Unit | None, *, stopped: bool = False) -> float | None:
    """The set point that a device is to keep when the bridge is gone. None is its own control."""
    releases = device.on_exit == "release"
    if isinstance(unit, Solar):
        # Nobody would be left to lift a limit of 0, so only a limit that was asked for stays.
        has_no_limit = (
            device.on_exit is None and device.safe_kw is None and unit.fallback_kw is None
        )
        releases = (releases or has_no_limit) and not stopped
    return None if releases else safe_setpoint_kw(device, unit, stopped=stopped)


def devices_in(devices: Iterable[Device], case: Case) -> list[Device]:
    """The devices that belong to a case, such as one subsystem's slice."""
    return [device for device in devices if device.bus_in(case) is not None]


@dataclass(frozen=True)
class Voltage:
    """What a device measures at its terminals."""

    volts: tuple[float, ...]  # from each of its phases to neutral, in order
    is_derived: bool = False  # from the three voltages between phases, so of no single phase
    nominal_volts: float | None = None  # as the device states it


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The latest state of a device. A value that is not known is None, never a stale number.

    `settled` says that the reading was taken after the latest changed set point was written, and
    that it matches it or the settling time is over. A device that is offline is never settled.
    The meter of a bus gives its load as `power_kw`.
    """

    power_kw: float | None = None
    power_kvar: float | None = None
    soc: float | None = None
    temperature_c: float | None = None
    is_unplugged: bool | None = None
    available_kw: float | None = None  # of solar power, while no limit hides it
    voltage: Voltage | None = None
    fallback_kw: float | None = None  # where it ends up without the link. None is its own control
    online: bool = False
    settled: bool = False
    problem: str = ""


@dataclass(frozen=True, kw_only=True)
class Status:
    """What a device says about itself, with the range of power that it is rated for."""

    power_kw: float | None = None
    power_kvar: float | None = None
    soc: float | None = None
    temperature_c: float | None = None
    is_unplugged: bool | None = None
    voltage: Voltage | None = None
    least_kw: float = -math.inf
    most_kw: float = math.inf
    problems: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Setpoint:
    """What a device is to do now, and when its reversion timer runs out."""

    kw: float | None  # None is the device's own control
    safe_kw: float | None
    releases: bool  # it reverts to its own control, and not to `safe_kw`
    kvar: float | None = None  # None leaves reactive power alone
    final: bool = False  # the bridge is leaving, and no write will follow

    @property
    def holds(self) -> bool:
        """Whether the device must be at `safe_kw` once the bridge is gone."""
        return not self.releases and self.safe_kw is not None


@dataclass(frozen=True, kw_only=True)
class Write:
    """A value that one register is to hold."""

    name: str
    register: Register
    value: float
    holds: float | None  # what it was just read to hold; None if it cannot be read back
    repeat: bool = False  # part of every round, since it applies a change or restarts the timer
    tolerance: float = 0.0  # for a device that rounds what it is given
    is_timer: bool = False  # it may count down in place, or be cut to the device's longest time
    if_lost: str = ""  # what follows without it; empty if the device is then of no use
    # An intermediate value that makes a change of one of the named registers safe. It is written
    # only in a round that changes one of them, and is not read back.
    prepares: tuple[str, ...] = ()

    @property
    def words(self) -> list[int]:
        return self.register.encode(self.value)

    @property
    def is_held(self) -> bool:
        coded = self.register.decode(self.words)
        if self.holds is None or coded is None or (self.is_timer and 0 < self.holds <= coded):
            return True
        return abs(self.holds - coded) <= self.tolerance

    @property
    def is_confirmed(self) -> bool:
        """Whether it was read back, and holds the value."""
        return self.holds is not None and self.is_held


@dataclass(frozen=True)
class Plan:
    """The writes that make up a set point, in order."""

    writes: Sequence[Write] = ()
    watchdog_s: float | None = None  # the device reverts this long after the last round
    problems: Sequence[str] = ()
    takes_kvar: bool = False
    reverts_to_safe: bool = False  # and not to its own control
    is_rewritten: bool = False  # at every poll, in case the device has a timeout of its own

    @property
    def lasting_writes(self) -> list[Write]:
        """The writes whose values the registers are to hold after the round."""
        return [write for write in self.writes if not write.prepares]


@dataclass
class History:
    """What has been learned of a device's registers, by name. It outlasts a connection."""

    original: dict[str, float] = field(default_factory=dict)  # from before the first write
    rejected: set[str] = field(default_factory=set)  # refused, or discarded more than once


class DeviceError(Exception):
    """A device that cannot be reached or used."""


class RefusedError(DeviceError):
    """A device that answered a request with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class Driver(Protocol):
    """Reads a device and plans its writes. Both methods only read, block, and raise DeviceError.

    The writer carries the plan out.
    """

    def read(self) -> Status: ...

    def plan(self, setpoint: Setpoint) -> Plan: ...


ROUNDING = 0.02  # A set point that reads back within this share of itself was kept.

NO_TIMER = "has no reversion timer, so it keeps its last set point if the bridge dies"
MAY_NOT_REVERT = "may not revert if the bridge dies"
UNUSED_TIMER = "keeps its last set point if the bridge dies, since its timer is not safe to use"
KEEPS_LIMIT = "keeps its last limit if the bridge dies, since its timer could only lift the limit"
NOT_RESTORED = "does not have its former settings back"
NO_REVERSION_VALUE = "takes no reversion set point, so it reverts to its own default"
NO_REACTIVE = "takes no reactive set point"
