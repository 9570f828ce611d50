"""Finds what is wrong with a device map, in itself and against a case's units.

The reader puts "" for a unit or a host that it has already reported. No check fires on those.
"""

import contextlib
import ipaddress
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.case.slice import Slice
from dal_dispatch.devices.meters import LineEnd, line_ends, matching_ends, units_behind
from dal_dispatch.devices.model import ROLES, Device, Role
from dal_dispatch.devices.register_checks import Fault, register_faults, register_unit_faults
from dal_dispatch.devices.sunspec.driver import CONTROLS
from dal_dispatch.devices.sunspec.measurements import POWERS, parse_sum
from dal_dispatch.documents.text import printable, quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.units.unit import Unit

RANGES = {
    "port": (1, 65535),
    "modbus_id": (0, 255),
    "reversion_s": (1, 3600),
    "poll_s": (0.01, 60),
    "timeout_s": (0.01, 60),
    "settle_s": (0, 3600),
    "tolerance_kw": (1e-6, 1e9),
    "safe_kw": (-1e9, 1e9),
    "rating_kw": (1e-3, 1e9),
    "nominal_volts": (1, 1e6),
}
# The keys that only a SunSpec device has, and what a plain map does instead.
SUNSPEC_KEYS = {
    "power_point": "Change the power register",
    "setpoint_point": "Change the registers",
    "invert_power": "Give the power register a negative scale",
    "invert_setpoint": "Give the setpoint register a negative scale",
}


def require_fit(devices: Sequence[Device], units: Mapping[str, Unit]) -> None:
    """Raise InputError unless the devices are sound and fit these units."""
    if problems := [message for _, _, message in find_problems(devices, units)]:
        raise InputError(*problems)


def find_problems(
    devices: Sequence[Device],
    units: Mapping[str, Unit] | None,
    buses: Collection[str] | None = None,
) -> Iterator[tuple[int, tuple[str | int, ...], str]]:
    """Yield each problem as its device's index, the keys that lead to it, and a message."""
    taken: dict[object, Device] = {}
    for index, device in enumerate(devices):
        unit = (units or {}).get(device.unit)
        if unit and unit.kind not in ROLES:
            yield index, ("unit",), f"{unit.label}: no bridge drives this kind. Remove the device."
            continue
        role = Role.of(unit) if unit or device.bus or device.line else None
        faults = [*_own_faults(device), *_clashes(device, role, taken)]
        if device.registers:
            faults += register_faults(device, device.registers)
        if device.net and not device.bus:
            faults.append((("net",), "net is for the meter of a bus's load. Remove it."))
        if device.line and (device.unit or device.bus):
            faults.append((("line",), "a meter on a line has no unit or bus. Keep one of them."))
        elif device.unit and device.bus:
            faults.append(
                (("bus",), "it has both a unit and a bus. A meter of load has a bus only.")
            )
        elif device.unit and units is not None and not unit:
            faults.append((("unit",), f"the case has no such unit. {_fix(device.unit, units)}"))
        elif device.bus and buses is not None and device.bus not in buses:
            faults.append((("bus",), f"the case has no such bus. {_fix(device.bus, buses)}"))
        elif role:
            faults += _unit_faults(device, role, unit)
        for keys, message in faults:
            yield index, keys, f"{label(device.name)}: {message}"


def find_meter_problems(
    devices: Sequence[Device], network: Case | Slice
) -> Iterator[tuple[int, tuple[str | int, ...], str]]:
    """Check the lines and the units that meters name. It yields as `find_problems` does."""
    case = network.case if isinstance(network, Slice) else network
    ends = line_ends(network)
    for index, device in enumerate(devices):
        if device.line and not (device.unit or device.bus):
            for message in _line_faults(device, ends):
                yield index, ("line",), f"{label(device.name)}: {message}"
        elif device.net and device.bus and device.bus_in(case):
            for message in _net_faults(device, devices, case):
                yield index, ("net",), f"{label(device.name)}: {message}"


def _line_faults(device: Device, ends: Sequence[LineEnd]) -> Iterator[str]:
    if len(device.line) not in (2, 3):
        yield "line needs the bus where the meter is, and then the bus at the other end."
        return
    near, far = device.line[:2]
    neighbours = [end.far_bus for end in ends if end.bus == near]
    if not neighbours:
        yield f"no line ends at a bus {quote(near)}. {_fix(near, [end.bus for end in ends])}"
    elif far not in neighbours:
        yield f"no line joins {quote(near)} and {quote(far)}. {suggest(far, neighbours)}"
    elif len(matching_ends(device, ends)) != 1:
        count = neighbours.count(far)
        cause = "the third entry of line says which line between these buses is meant"
        yield f"{cause}. Write a number from 1 to {count}."


def _net_faults(meter: Device, devices: Sequence[Device], case: Case) -> Iterator[str]:
    owners = bus_owners(case)
    grid = {unit.id for unit in case.grid}
    possible = [
        one.unit
        for one in devices
        if one.unit not in ("", *grid) and owners.get(one.bus_in(case) or "") == owners[meter.bus]
    ]
    behind = units_behind(meter, devices, case)
    if not behind:
        yield "net is true, but no unit at this bus has a device. Name the units, or remove net."
    for unit in dict.fromkeys(behind):
        if unit not in possible:
            fix = suggest(unit, possible) if possible else "Add its device."
            cause = f"net names {quote(unit)}, which is no unit of this subsystem with a device"
            yield f"{cause}. {fix}"
        elif behind.count(unit) > 1:
            yield f"net names {quote(unit)} twice. Keep one."


def label(unit: str) -> str:
    return f"device {printable(unit) or '?'}"


def _own_faults(device: Device) -> Iterator[Fault]:
    wrong = set()
    for key, (least, most) in RANGES.items():
        if (value := getattr(device, key)) is not None and not least <= value <= most:
            wrong.add(key)
            yield (key,), f"{key} is {value}. Use a value from {least:g} to {most:g}."
    if not wrong & {"poll_s", "reversion_s"} and device.poll_s > device.reversion_s / 2:
        cause = f"reversion_s is {device.reversion_s}, so one late poll would let the device revert"
        yield ("reversion_s",), f"{cause}. Make it at least twice poll_s ({device.poll_s:g})."
    if device.host and not _is_host(device.host):
        fix = "Write a name or an IP address alone, and the port as `port`."
        yield ("host",), f"host is {quote(device.host)}. {fix}"
    if device.serial is not None and device.registers:
        yield ("serial",), "only a SunSpec device tells its serial. Remove serial or registers."
    elif device.serial is not None and len(device.serial.encode()) > 32:
        yield ("serial",), "serial is longer than SunSpec's 32 bytes. Copy it from model 1's SN."
    for key, fix in SUNSPEC_KEYS.items():
        if device.registers and getattr(device, key):
            yield (key,), f"{key} is for SunSpec devices. {fix} instead."
    if device.power_point and not device.registers:
        for name in parse_sum(device.power_point).keys() - POWERS:
            fix = suggest(name, POWERS, "Write a model and a point, as in 701.W or 160.3.DCW.")
            yield ("power_point",), f"{quote(name)} is not a point that holds a power. {fix}"


def _is_host(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(text))
    # The resolver reads 10.0.1 and 10.0.0.010 as addresses, but not as the ones that were meant.
    return bool(re.fullmatch(r"([\w-]{1,63}\.)*(?!\d+\.?$)[\w-]{1,63}\.?", text))


def _fix(name: str, choices: Collection[str]) -> str:
    return suggest(name, choices) if choices else "Add one to the case."


def _clashes(device: Device, role: Role | None, taken: dict[object, Device]) -> Iterator[Fault]:
    """Find an earlier device with the same name or address, and add this one to `taken`."""
    # A hybrid inverter is a battery, a solar unit and a meter at one Modbus id.
    part: object = role if role in (Role.SOLAR, Role.METER) else None
    if device.registers:
        part = device.registers.power
    elif role is Role.METER:
        part = role, device.power_point
    address = (*device.gateway, device.modbus_id, part)
    if device.name and device.name in taken:
        if device.unit:
            key = "unit"
        elif device.bus:
            key = "bus"
        else:
            key = "line"
        yield (key,), f"this {key} already has a device. Keep one."
    elif role and device.host and address in taken:
        cause = f"{label(taken[address].name)} is also modbus_id {device.modbus_id}"
        yield ("port",), f"{cause} at {printable(device.endpoint)}. Change the port or the id."
    taken.setdefault(device.name, device)
    taken.setdefault(address, device)


def _unit_faults(device: Device, role: Role, unit: Unit | None) -> Iterator[Fault]:
    if role is Role.METER:
        for key in ("safe_kw", "on_exit", "setpoint_point", "invert_setpoint"):
            if getattr(device, key) is not None and getattr(device, key) is not False:
                yield (key,), f"a meter is only read, so {key} does nothing. Remove it."
    elif unit:
        least_kw, most_kw = unit.range_kw
        if device.safe_kw is not None and not least_kw <= device.safe_kw <= most_kw:
            span = f"{least_kw:g} to {most_kw:g} kW"
            yield ("safe_kw",), f"safe_kw is {device.safe_kw:g}. Keep to the unit's range, {span}."
        names = [control.name for control in CONTROLS[role]]
        if device.setpoint_point and device.setpoint_point not in names:
            cause = f"setpoint_point is {quote(device.setpoint_point)}"
            yield ("setpoint_point",), f"{cause}. For this unit, use one of: {', '.join(names)}."
    if device.registers:
        yield from register_unit_faults(device, device.registers, unit)
