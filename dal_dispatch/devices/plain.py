"""The driver for devices with a plain register map."""

import contextlib
import math
from dataclasses import replace

from dal_dispatch.arrays import clamp
from dal_dispatch.devices.modbus import Connection
from dal_dispatch.devices.model import (
    MAY_NOT_REVERT,
    NO_REACTIVE,
    NO_REVERSION_VALUE,
    NO_TIMER,
    NOT_RESTORED,
    ROUNDING,
    Device,
    History,
    Plan,
    RefusedError,
    Setpoint,
    Status,
    Voltage,
    Write,
)
from dal_dispatch.devices.register_map import RegisterMap
from dal_dispatch.devices.registers import Register
from dal_dispatch.devices.voltage import live_phases
from dal_dispatch.units.thermal_load import POSSIBLE_C


def in_kw(register: Register, device: Device) -> Register:
    """Convert a register that counts in percent of the rating to one that counts in kW."""
    if not (register.percent and device.rating_kw):
        return register
    return replace(register, scale=register.scale * device.rating_kw / 100, percent=False)


class PlainDriver:
    """A device whose registers the map lists.

    `unlimited_kw` is the set point that lifts the limit of a solar inverter or a load.
    """

    def __init__(
        self,
        connection: Connection,
        device: Device,
        registers: RegisterMap,
        history: History,
        unlimited_kw: float | None,
    ) -> None:
        self._connection = connection
        self._device = device
        self._map = registers
        self._rating_kw = device.rating_kw or math.inf
        self._history = history
        self._unlimited_kw = unlimited_kw
        # A basic map is written whole in every round, so its registers need not be readable.
        self._reads_back = device.guards_flash or not registers.is_basic

    def read(self) -> Status:
        temperature_c = self._get(self._map.temperature)
        problems = []
        if temperature_c is not None and not POSSIBLE_C[0] <= temperature_c <= POSSIBLE_C[1]:
            problems.append(f"reports a temperature of {temperature_c:g} °C, which cannot be right")
            temperature_c = None
        elif temperature_c is None and self._map.temperature:
            problems.append("does not report its temperature")
        is_unplugged = self._is_unplugged()
        if is_unplugged is None and self._map.plug:
            problems.append("does not report whether a car is plugged in")
        return Status(
            power_kw=self._get(self._map.power),
            power_kvar=self._get(self._map.reactive_power),
            soc=self._get(self._map.soc),
            temperature_c=temperature_c,
            is_unplugged=is_unplugged,
            problems=tuple(problems),
            voltage=self._voltage(),
            least_kw=-self._rating_kw,
            most_kw=self._rating_kw,
        )

    def _is_unplugged(self) -> bool | None:
        plug = self._map.plug
        code = self._get(plug)
        return None if plug is None or code is None else code in plug.unplugged

    def _voltage(self) -> Voltage | None:
        """Read the voltages. One that the device refuses to give is left out, without an error."""
        volts = []
        for name in RegisterMap.VOLTAGES:
            with contextlib.suppress(RefusedError):
                volts.append(self._get(getattr(self._map, name)))
        live = live_phases(volts)
        return Voltage(live) if live else None

    def plan(self, setpoint: Setpoint) -> Plan:
        registers = self._map
        # An inverter whose limit is lifted stays under control for the sake of its reactive power,
        # or of the limit that it is to revert to.
        sets_kvar = setpoint.kvar is not None and registers.reactive_setpoint and not setpoint.final
        if setpoint.kw is None and registers.can_release and not (sets_kvar or setpoint.holds):
            return self._release(setpoint)
        power_kw = self._or_unlimited(setpoint.kw)
        assert power_kw is not None, "the map's checks ask for a way to release the device"
        # The timer is armed before there is anything to revert, and the switch comes after the
        # value that it applies.
        writes = self._named({"reversion_setpoint": self._left_behind(setpoint)}, MAY_NOT_REVERT)
        writes += self._named({"reversion_time": self._device.reversion_s}, MAY_NOT_REVERT)
        writes += self._power_writes(power_kw)
        if setpoint.kvar is not None:
            writes += self._named({"reactive_setpoint": setpoint.kvar}, NO_REACTIVE)
        writes = self._under_control(writes) + self._named({"enable": 1})

        # A device may keep to a shorter time than it was given.
        timers_s = [one for write in writes if write.is_timer for one in (write.value, write.holds)]
        watchdog_s = min(filter(None, (registers.watchdog_s, *timers_s)), default=None)
        problems = []
        if watchdog_s is None and (setpoint.kw is not None or setpoint.holds):
            problems.append(NO_TIMER)
        elif registers.reversion_time and not (registers.reversion_setpoint or setpoint.releases):
            problems.append(NO_REVERSION_VALUE)
        if registers.current and power_kw and not registers.quantities(power_kw)["current"]:
            problems.append(f"is paused, since {power_kw:g} kW is less than its min_amps")
        return Plan(
            writes,
            watchdog_s,
            problems,
            takes_kvar=bool(registers.reactive_setpoint),
            reverts_to_safe=setpoint.holds and registers.reversion_setpoint is not None,
            is_rewritten=not self._device.guards_flash,
        )

    def _power_writes(self, power_kw: float) -> list[Write]:
        """The writes of a set point. A magnitude is lowered before its direction is reversed."""
        writes = self._named(self._map.quantities(power_kw))
        if [write.name for write in writes] != ["direction", "magnitude"]:
            return writes
        direction, magnitude = writes
        if self._map.direction and direction.value == self._map.direction.idle:
            return writes
        lowered = replace(magnitude, value=self._map.min_magnitude_kw, prepares=("direction",))
        return [lowered, direction, magnitude]

    def _under_control(self, writes: list[Write]) -> list[Write]:
        """Put the writes of `take_control` before these writes.

        Taking control would bring stale values into force, so the new ones are tried first. They
        are written again afterwards, since many devices ignore them until then.
        """
        taking = self._taking_control()
        if not taking:
            return writes
        names = tuple(write.name for write in taking)
        tried = [replace(write, prepares=names, if_lost="is not under control") for write in writes]
        return [*tried, *taking, *writes]

    def _taking_control(self) -> list[Write]:
        constants = self._map.constants("take_control").items()
        return [self._write(name, one, one.value, is_setting=True) for name, one in constants]

    def _release(self, setpoint: Setpoint) -> Plan:
        """Plan the writes that hand the device back to its own control."""
        # The set point that stays behind is harmless, should the device go on using it.
        writes = self._power_writes(self._left_behind(setpoint))
        if setpoint.kvar is not None:
            writes += self._named({"reactive_setpoint": 0}, NO_REACTIVE)
        writes += self._named({"enable": 0})
        constants = self._map.constants("release_control").items()
        writes = _followed_by(
            writes, [self._write(name, one, one.value) for name, one in constants]
        )
        return Plan(_followed_by(writes, self._restoring()) if setpoint.final else writes)

    def _restoring(self) -> list[Write]:
        """The writes that put back the mode and the values that the bridge found.

        There are none until the device shows that it has left remote control. Nor are there any if
        it was found under remote control, for then its values may be those of a killed bridge.
        """
        original = self._history.original
        now = self._taking_control()
        found = [replace(write, holds=original.get(write.name)) for write in now]
        if all(write.is_held for write in now) or all(write.is_held for write in found):
            return []
        modes = [
            replace(write, value=original[write.name], if_lost=NOT_RESTORED)
            for write in reversed(now)
            if write.name in original
        ]
        values = {name: value for name, value in original.items() if name != "enable"}
        return modes + self._named(values, NOT_RESTORED)

    def _left_behind(self, setpoint: Setpoint) -> float:
        """The set point that stays in the registers after a reversion or a release."""
        is_free = self._unlimited_kw is not None and not setpoint.holds
        return self._or_unlimited(None if is_free else setpoint.safe_kw) or 0.0

    def _or_unlimited(self, power_kw: float | None) -> float | None:
        """Cut a set point to the rating. None becomes the set point that lifts a limit, if any."""
        if power_kw is None and self._unlimited_kw is not None:
            return math.copysign(self._device.rating_kw or self._unlimited_kw, self._unlimited_kw)
        if not power_kw:
            return power_kw
        return clamp(power_kw, -self._rating_kw, self._rating_kw)

    def _named(self, values: dict[str, float], if_lost: str = "") -> list[Write]:
        """Writes for those of these registers that the map has."""
        known = self._map.named()
        return [
            replace(
                self._write(name, known[name], value, is_setting=name == "reversion_setpoint"),
                tolerance=0.0 if name == "direction" else ROUNDING * abs(value),
                is_timer=name == "reversion_time",
                if_lost=if_lost,
            )
            for name, value in values.items()
            if name in known
        ]

    def _write(
        self, name: str, register: Register, value: float, *, is_setting: bool = False
    ) -> Write:
        try:
            holds = self._get(register) if self._reads_back and not register.write_only else None
        except RefusedError:
            holds = None
        return Write(
            name=name,
            register=in_kw(register, self._device),
            value=value,
            holds=holds,
            repeat=not is_setting or holds is None,  # A setting may have been lost unseen.
        )

    def _get(self, register: Register | None) -> float | None:
        if register is None:
            return None
        words = self._connection.read(register.address, register.size, register.table)
        return in_kw(register, self._device).decode(words)


def _followed_by(writes: list[Write], later: list[Write]) -> list[Write]:
    """Join two lists of writes, leaving out those of the first that the second overwrites."""
    overwritten = {write.register.address for write in later}
    return [write for write in writes if write.register.address not in overwritten] + later
