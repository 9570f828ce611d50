"""A rig made of Modbus devices: the plant's commands go in, the devices' readings come out."""

import time
from collections.abc import Mapping, Sequence

from dal_dispatch.case.model import Case
from dal_dispatch.devices.bridge import Bridge
from dal_dispatch.devices.model import Device, Role
from dal_dispatch.messages import Commands, Readings

_FIRST_CONTACT_S = 10.0  # a device that is merely slow to connect is not reported as offline
_LONGEST_VALIDITY_S = 600.0


class Rig:
    """The devices of one subsystem, whose slice is `case`. Only `close` waits."""

    def __init__(self, subsystem: str, case: Case, devices: Sequence[Device]) -> None:
        units = {unit.id: unit for unit in case.units}
        self._subsystem, self._bridge = subsystem, Bridge(devices, units)
        self._roles = {one.unit: Role.of(units[one.unit]) for one in devices if one.unit}
        self._buses = {one.name: one.bus for one in devices if one.bus}
        self._commanded = self._settled = (0, 0)  # run and step
        self._quiet_until = time.monotonic() + _FIRST_CONTACT_S

    def command(self, commands: Commands) -> None:
        """A unit without a set point takes its safe one."""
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

        def known(field: str, names: Mapping[str, str]) -> dict[str, float]:
            values = {key: getattr(found[name], field) for name, key in names.items()}
            return {key: value for key, value in values.items() if value is not None}

        def units(*roles: Role) -> dict[str, str]:
            return {unit: unit for unit, role in self._roles.items() if role in roles}

        power_kw, soc = known("power_kw", units(*Role)), known("soc", units(Role.BATTERY))
        available_kw = known("available_kw", units(Role.SOLAR))
        return Readings(
            subsystem=self._subsystem,
            run=self._settled[0],
            step=self._settled[1],
            power_kw=power_kw,
            power_kvar=known("power_kvar", units(*Role)),
            soc=soc,
            load_kw=known("power_kw", self._buses),
            available_kw=available_kw,
            curtailed=[u for u in units(Role.SOLAR) if u in power_kw and u not in available_kw],
            unknown=[unit for unit in self._roles if unit not in power_kw],
            offline=[
                unit
                for unit, role in self._roles.items()
                # The grid is still there when its meter fails.
                if (role is not Role.METER and not found[unit].online)
                or (role is Role.BATTERY and unit not in soc)
            ],
        )

    def problems(self) -> dict[str, str]:
        return {name: one.problem for name, one in self._bridge.readings().items() if one.problem}

    def close(self) -> tuple[str, ...]:
        """Leave every device safe or released. Returns the units that did not follow in time."""
        return self._bridge.close()
