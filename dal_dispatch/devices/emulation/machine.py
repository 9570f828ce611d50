"""The physics of emulated units and meters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.devices.meters import units_behind
from dal_dispatch.devices.model import Device, Role
from dal_dispatch.state import State
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.storage import Storage
from dal_dispatch.units.thermal_load import TEMPERATURE, ThermalLoad
from dal_dispatch.units.unit import Unit


class Machine:
    """An emulated unit that ramps to its set point.

    Like real hardware, it knows its ratings but not the case's policy: a battery runs until it is
    empty or full, and a generator may run below min_kw.
    """

    rise_s = 0.2  # emulated time from standstill to full power

    def __init__(self, case: Case, unit: Unit | None) -> None:
        self.unit = unit
        self.role = Role.of(unit)
        self.size_kw = unit.size_kw if unit else 0.0
        least_kw, most_kw = unit.range_kw if unit else (0.0, 0.0)
        self.least_kw, self.most_kw = min(least_kw, 0.0), min(most_kw, self.size_kw)
        self.power_kw = self.power_kvar = 0.0
        self.soc: float | None = None
        self.temperature_c: float | None = None
        self.capacity_kwh = 0.0
        self.volts: tuple[float, ...] = ()  # of each phase, if it is on a power flow
        self.profile_step = 0
        self.follows_kw = self.follows_kvar = True
        self._case = case

    @property
    def measured_kw(self) -> float | None:
        return self.power_kw

    @property
    def measured_kvar(self) -> float | None:
        return self.power_kvar

    def follow(self, setpoint_kw: float | None, setpoint_kvar: float, seconds: float) -> None:
        """Let time pass at these set points, unless an event has made it ignore them."""
        self.power_kvar = setpoint_kvar if self.follows_kvar else 0.0
        self.advance(setpoint_kw if self.follows_kw else None, seconds)

    def advance(self, setpoint_kw: float | None, seconds: float) -> None:
        """Let time pass at a set point, or with None under its own control."""
        gap_kw = clamp(self._aim_kw(setpoint_kw), self.least_kw, self.most_kw) - self.power_kw
        reach_kw = self.size_kw * seconds / self.rise_s
        self.power_kw += clamp(gap_kw, -reach_kw, reach_kw)

    def _aim_kw(self, setpoint_kw: float | None) -> float:
        return setpoint_kw or 0.0

    def _now(self) -> Horizon:
        return self._case.ahead(State(profile_step=self.profile_step))


class Engine(Machine):
    rise_s = 2.0


class Battery(Machine):
    def __init__(self, case: Case, unit: Storage) -> None:
        super().__init__(case, unit)
        self._battery = unit
        self.soc = unit.soc_initial
        self.capacity_kwh = unit.capacity_kwh

    def advance(self, setpoint_kw: float | None, seconds: float) -> None:
        before_kw = self.power_kw
        super().advance(setpoint_kw, seconds)
        if self.soc is None or seconds <= 0 or not self.size_kw:
            return
        ramp_s = abs(self.power_kw - before_kw) / self.size_kw * self.rise_s
        mean_kw = self.power_kw - (self.power_kw - before_kw) * ramp_s / seconds / 2
        hours = seconds / 3600
        retention = self._battery.retention ** (hours / self._case.step_hours)
        soc = replace(self._battery, retention=retention).next_soc(self.soc, mean_kw, hours)
        self.soc = clamp(soc, 0.0, 1.0)
        if soc != self.soc:
            self.power_kw = 0.0


class SolarInverter(Machine):
    def _aim_kw(self, setpoint_kw: float | None) -> float:
        assert self.unit
        return self.unit.limit_kw(self._now(), math.inf if setpoint_kw is None else setpoint_kw)


class Charger(Machine):
    """A flexible load that takes all that it is allowed, while its vehicle is there."""

    has_vehicle = True

    def _aim_kw(self, setpoint_kw: float | None) -> float:
        if not self.has_vehicle:
            return 0.0
        return self.least_kw if setpoint_kw is None else setpoint_kw


class Heater(Machine):
    """A thermal load that takes all that it is allowed, until its thermostat opens at max_c."""

    temperature_c: float

    def __init__(self, case: Case, unit: ThermalLoad) -> None:
        super().__init__(case, unit)
        self._heater = unit
        self.temperature_c = unit.initial_c

    def advance(self, setpoint_kw: float | None, seconds: float) -> None:
        super().advance(setpoint_kw, seconds)
        if seconds <= 0:
            return
        unit_state = {self._heater.id: {TEMPERATURE: self.temperature_c}}
        state = State(profile_step=self.profile_step, unit_state=unit_state)
        interval = replace(self._case.ahead(state), step_minutes=seconds / 60)
        self.power_kw = self._heater.limit_kw(interval, self.power_kw)
        self.temperature_c = self._heater.effect(interval, self.power_kw).state[TEMPERATURE]

    def _aim_kw(self, setpoint_kw: float | None) -> float:
        return self.least_kw if setpoint_kw is None else setpoint_kw


class Meter(Machine):
    """A meter of a grid connection or a line. The emulated network sets its `flow_kva`."""

    def __init__(self, case: Case, unit: Unit | None) -> None:
        super().__init__(case, unit)
        loads_kw = sum(map(abs, case.nominal_load_kw.values()))
        others_kw = sum(one.size_kw for one in case.units if one.held_voltage_pu is None)
        self.size_kw = 4 * loads_kw + 2 * others_kw  # the most that it must be able to show
        self.flow_kva: complex | None = None

    @property
    def measured_kw(self) -> float | None:
        return None if self.flow_kva is None else self.flow_kva.real

    @property
    def measured_kvar(self) -> float | None:
        return None if self.flow_kva is None else self.flow_kva.imag


class BusMeter(Machine):
    """A meter that shows the load of a bus, less the power of the machines behind it."""

    def __init__(self, case: Case, bus_id: str, behind: Sequence[Machine]) -> None:
        super().__init__(case, None)
        self._number = [bus.id for bus in case.buses].index(bus_id)
        self._behind = behind
        self.size_kw = 4 * abs(case.nominal_load_kw[bus_id]) + sum(one.size_kw for one in behind)

    @property
    def measured_kw(self) -> float | None:
        load_kw = float(self._case.loads_kw(self._now())[self._number, 0])
        return load_kw - sum(one.power_kw for one in self._behind)

    @property
    def measured_kvar(self) -> float | None:
        return None


_MACHINES: dict[str, Any] = {  # by kind of unit
    Role.BATTERY.value: Battery,
    Role.GENERATOR.value: Engine,
    Role.SOLAR.value: SolarInverter,
    Role.LOAD.value: Charger,
    Role.METER.value: Meter,
    ThermalLoad.kind: Heater,
}


def unit_machines(case: Case) -> dict[str, Machine]:
    """A machine for each unit of a kind that can be emulated. A grid connection's is its meter."""
    return {
        unit.id: _MACHINES[unit.kind](case, unit) for unit in case.units if unit.kind in _MACHINES
    }


def machine_for(
    case: Case, device: Device, devices: Sequence[Device], units: Mapping[str, Machine]
) -> Machine:
    """The machine of a device: that of its unit, or a new meter."""
    if device.unit:
        return units[device.unit]
    if device.line:
        return Meter(case, None)
    return BusMeter(case, device.bus, [units[unit] for unit in units_behind(device, devices, case)])
