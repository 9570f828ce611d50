"""A rig made of Modbus devices: the plant's commands go in, the devices' readings come out."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dal_dispatch.case.slice import Slice
from dal_dispatch.devices.bridge import Bridge
from dal_dispatch.devices.meters import LoadMeter, line_ends, matching_ends
from dal_dispatch.devices.model import Device, Reading, Role
from dal_dispatch.devices.voltage import VoltageSensor, by_bus
from dal_dispatch.messages import Commands, Readings
from dal_dispatch.state import LINE_TABLES
from dal_dispatch.units.thermal_load import TEMPERATURE

_FIRST_CONTACT_S = 10.0  # a device that is merely slow to connect is not reported as offline
_LONGEST_VALIDITY_S = 600.0


class Rig:
    """Passes commands to the devices of one subsystem, and collects their readings.

    Only `close` waits. No device switches load off. With `simulated_loads`, a plant stands in for
    the buses that have no meter, and may shed their load. `stopped` says that an order of `safe`
    stands from the start.
    """

    def __init__(
        self,
        part: Slice,
        devices: Sequence[Device],
        *,
        simulated_loads: bool = False,
        stopped: bool = False,
    ) -> None:
        case = part.case
        ends = line_ends(part)
        units = {unit.id: unit for unit in case.units}
        self._subsystem = part.name
        self._bridge = Bridge(devices, units, stopped=stopped)
        self._roles = {one.unit: Role.of(units[one.unit]) for one in devices if one.unit}
        self._loads = {one.bus: LoadMeter(one, devices, case) for one in devices if one.bus}
        self._lines = {one.name: matching_ends(one, ends)[0] for one in devices if one.line}
        # Without the AC model, no voltage has a band to be held against.
        sensors = [one for one in devices if case.network == "ac" and not one.ignore_voltage]
        self._sensors = {one.name: VoltageSensor(one, case) for one in sensors}
        self._unswitched = list(self._loads) if simulated_loads else [bus.id for bus in case.buses]
        self._commanded = self._settled = (0, 0)  # the run and the step of a command
        self._quiet_until = time.monotonic() + _FIRST_CONTACT_S
        self._is_unplugged: dict[str, bool] = {}  # by charger, as each last said

    def command(self, commands: Commands) -> None:
        """Send every device its set point. A unit that has none takes its safe one."""
        self._commanded = commands.run, commands.step
        self._bridge.command(
            {unit: commands.setpoint_kw.get(unit) for unit in self._roles},
            min(commands.valid_s, _LONGEST_VALIDITY_S),
            commands.setpoint_kvar,
            commands.released,
            stopped=commands.stopped,
        )

    def readings(self) -> Readings | None:
        """What is known of the devices, or None while they are first being contacted."""
        found = self._bridge.readings()
        if not all(one.online for one in found.values()) and time.monotonic() < self._quiet_until:
            return None
        self._quiet_until = 0.0
        if all(one.settled or not one.online for one in found.values()):
            self._settled = self._commanded

        def known(field: str, units: Iterable[str]) -> dict[str, float]:
            values = {unit: getattr(found[unit], field) for unit in units}
            return {unit: value for unit, value in values.items() if value is not None}

        def units(role: Role) -> list[str]:
            return [unit for unit, own in self._roles.items() if own is role]

        solar, batteries = units(Role.SOLAR), units(Role.BATTERY)
        power_kw = known("power_kw", self._roles)
        soc = known("soc", batteries)
        available_kw = known("available_kw", solar)
        # The grid is still there when its meter fails.
        unreachable = [
            u for u, role in self._roles.items() if role is not Role.METER and not found[u].online
        ]
        now_s = time.monotonic()
        load_kw = {bus: meter.load_kw(found, now_s) for bus, meter in self._loads.items()}
        voltage_pu, phase_voltage_pu = by_bus(
            (sensor, found[name].voltage) for name, sensor in self._sensors.items()
        )
        for unit in units(Role.LOAD):
            if (is_unplugged := found[unit].is_unplugged) is not None:
                self._is_unplugged[unit] = is_unplugged
        run, step = self._settled
        return Readings(
            subsystem=self._subsystem,
            run=run,
            step=step,
            power_kw=power_kw,
            power_kvar=known("power_kvar", self._roles),
            soc=soc,
            unit_state={
                unit: {TEMPERATURE: celsius}
                for unit, celsius in known("temperature_c", units(Role.LOAD)).items()
            },
            unplugged=[unit for unit, is_unplugged in self._is_unplugged.items() if is_unplugged],
            load_kw={bus: kw for bus, kw in load_kw.items() if kw is not None},
            unknown_load=[bus for bus, kw in load_kw.items() if kw is None],
            unswitched=self._unswitched,
            available_kw=available_kw,
            curtailed=[unit for unit in solar if unit in power_kw and unit not in available_kw],
            unknown=[unit for unit in self._roles if unit not in power_kw],
            offline=[
                u for u in self._roles if u in unreachable or (u in batteries and u not in soc)
            ],
            unreachable=unreachable,
            fallback_kw=known("fallback_kw", (unit for unit in solar if unit in unreachable)),
            voltage_pu=voltage_pu,
            phase_voltage_pu=phase_voltage_pu,
            **self._line_flows(found),
        )

    def problems(self) -> dict[str, str]:
        problems = {}
        for name, reading in self._bridge.readings().items():
            texts = [reading.problem]
            if name in self._sensors:
                texts.append(self._sensors[name].problem(reading.voltage))
            if any(texts):
                problems[name] = "; ".join(filter(None, texts))
        return problems

    def close(self) -> tuple[str, ...]:
        """Leave every device safe or released. Returns the units that did not follow in time."""
        return self._bridge.close()

    def _line_flows(self, found: Mapping[str, Reading]) -> dict[str, Any]:
        """The from-to flows at each end. A meter counts what leaves its own bus as positive."""
        tables: dict[str, dict[str, float]] = {name: {} for name in LINE_TABLES}
        for name, end in self._lines.items():
            side, sign = ("from", 1) if end.is_from_end else ("to", -1)
            for unit, flow in (("kw", found[name].power_kw), ("kvar", found[name].power_kvar)):
                if flow is not None:
                    tables[f"{side}_end_{unit}"][str(end.number)] = sign * flow
        return tables
