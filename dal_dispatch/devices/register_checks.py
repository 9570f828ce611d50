"""Finds what is wrong with a plain register map, in itself and against its unit."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import TypeAlias

from dal_dispatch.devices.model import Device, Role
from dal_dispatch.devices.plain import in_kw
from dal_dispatch.devices.register_map import RegisterMap
from dal_dispatch.devices.registers import Register
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.thermal_load import ThermalLoad
from dal_dispatch.units.unit import Unit

# The keys that lead from a device to the place of a problem, and the cause with its fix.
Fault: TypeAlias = tuple[tuple[str | int, ...], str]

_SETPOINTS = set().union(*RegisterMap.FORMS)
_POWERS = (_SETPOINTS - {"current"}) | {"reversion_setpoint", "power"}
_MAY_BE_PERCENT = _POWERS | {"reactive_setpoint", "reactive_power"}


def register_faults(device: Device, registers: RegisterMap) -> Iterator[Fault]:
    named = registers.named()
    for name, register in named.items():
        for message in _coding_faults(device, name, register):
            yield ("registers", name), message
    for key in ("take_control", "release_control"):
        for index, (name, constant) in enumerate(registers.constants(key).items()):
            for message in _coding_faults(device, name, constant, constant.value):
                yield ("registers", key, index), message
    for (first, one), (second, other) in combinations(named.items(), 2):
        if one.table == other.table and set(one.addresses) & set(other.addresses):
            yield ("registers", second), f"{second} overlaps {first}. Check addresses and types."
    for key, message in _combination_faults(device, registers):
        yield ("registers", key), message


def register_unit_faults(
    device: Device, registers: RegisterMap, unit: Unit | None
) -> Iterator[Fault]:
    role = Role.of(unit)
    named = registers.named()
    here = ("registers",)
    if unit is None or role is Role.METER:
        if named.keys() - RegisterMap.MEASURED or registers.take_control:
            yield here, "a meter is only read. Keep its powers and voltages, and remove the rest."
        return
    least_kw, most_kw = unit.range_kw[0], min(unit.range_kw[1], unit.size_kw)
    if not named.keys() & _SETPOINTS:
        yield here, "there is no register for the set point. Add setpoint, magnitude or current."
    if unit.soc_limits and registers.soc is None:
        yield here, "a battery's SoC limits need a soc register. Add it."
    if registers.temperature and not isinstance(unit, ThermalLoad):
        yield (*here, "temperature"), "temperature is for the store of a thermal load. Remove it."
    if registers.plug and not isinstance(unit, FlexibleLoad):
        yield (*here, "plug"), "plug is for a flexible load. Remove it."
    if registers.magnitude and not registers.direction and least_kw < 0 < most_kw:
        yield here, "a magnitude alone cannot say which way the power goes. Add direction."
    if registers.current and role is not Role.LOAD:
        yield (*here, "current"), "current is for a flexible load. Use setpoint or magnitude."
    if device.on_exit == "release" and not (
        registers.can_release or role in (Role.SOLAR, Role.LOAD)
    ):
        yield ("on_exit",), "nothing hands this device back. Add release_control to its registers."
    if rating_kw := device.rating_kw:
        least_kw, most_kw = max(least_kw, -rating_kw), min(most_kw, rating_kw)
    ends = [
        registers.quantities(kw) | {"reversion_setpoint": kw, "power": kw}
        for kw in (least_kw, most_kw)
        if not registers.current or registers.current.kw_per_amp > 0
    ]
    for name in sorted(named.keys() & (_POWERS | _SETPOINTS)):
        register = in_kw(named[name], device)
        if register.scale and not all(register.holds(end[name]) for end in ends):
            coding = f"{register.type} at a scale of {named[name].scale:g}"
            cause = f"{name} cannot hold {least_kw:g} to {most_kw:g} kW as {coding}"
            yield (*here, name), f"{cause}. Check both."


def _coding_faults(
    device: Device, name: str, register: Register, value: float | None = None
) -> Iterator[str]:
    last = 0x10000 - register.size
    if not 0 <= register.address <= last:
        fix = f"Use the address on the wire, from 0 to {last}."
        yield f"{name} is at address {register.address}. {fix}"
    if not 0 < abs(register.scale) < math.inf:
        yield f"{name} has a scale of {register.scale:g}. Write what one count is worth."
    elif name == "reversion_time" and not (
        register.holds(device.reversion_s) and any(register.encode(device.reversion_s))
    ):
        yield f"{name} cannot hold {device.reversion_s} s. Check its type and scale."
    elif value is not None and not register.holds(value):
        yield f"{name} cannot hold {value:g} as {register.type}. Check its type and scale."
    if register.table == "input" and name not in RegisterMap.MEASURED:
        yield f"{name} is written, but input registers are read-only. Remove its table."
    if register.percent and name not in _MAY_BE_PERCENT:
        yield f"{name} is not a power. Remove percent, and give a SoC in percent a scale of 0.01."
    elif register.percent and not device.rating_kw:
        yield f"{name} is in percent. Give the device a rating_kw, the power that is 100%."


def _combination_faults(device: Device, registers: RegisterMap) -> Iterator[tuple[str, str]]:
    given = registers.named().keys() & _SETPOINTS
    if given and given not in RegisterMap.FORMS:
        fix = "Use setpoint, magnitude, current, or charge_magnitude with discharge_magnitude."
        yield max(given), f"the set point is given as {' and '.join(sorted(given))}. {fix}"
    if registers.reversion_setpoint and not registers.reversion_time:
        cause = "reversion_setpoint does nothing without reversion_time"
        yield "reversion_setpoint", f"{cause}. Add that register."
    if registers.watchdog_s is not None and not 2 * device.poll_s <= registers.watchdog_s <= 86400:
        fix = f"Use from twice poll_s ({device.poll_s:g}) up to 86400."
        yield "watchdog_s", f"watchdog_s is {registers.watchdog_s:g}. {fix}"
    if registers.voltage and registers.named().keys() & RegisterMap.VOLTAGES[1:]:
        yield "voltage", "voltage is for a device with one value. Keep it, or those of the phases."
    if not 0 <= registers.min_magnitude_kw <= 1:
        cause = f"min_magnitude_kw is {registers.min_magnitude_kw:g}"
        yield "min_magnitude_kw", f"{cause}. Use from 0 to 1, such as 0.001 for one watt."
    direction, current = registers.direction, registers.current
    if (
        direction
        and direction.scale
        and not all(direction.holds(direction.code(n)) for n in (-1, 0, 1))
    ):
        yield "direction", f"direction cannot hold its codes as {direction.type}. Check both."
    if plug := registers.plug:
        if plug.scale != 1:
            yield "plug", "plug holds codes, which have no scale. Remove it."
        elif not (plug.unplugged and all(map(plug.holds, plug.unplugged))):
            yield "plug", f"unplugged must list the codes for no car, each a valid {plug.type}."
    if current and not (1 <= current.phases <= 3 and 0 < current.volts < 1e5):
        yield "current", "current needs 1 to 3 phases, and the volts from a phase to neutral."
    if current and not 0 <= current.min_amps < math.inf:
        yield "current", f"min_amps is {current.min_amps:g}. Write the least current, such as 6."
