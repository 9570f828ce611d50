"""The driver for SunSpec devices: models 1, 701, 702, 704 and 713."""

import math

from dal_dispatch.devices import points
from dal_dispatch.devices.modbus import Connection
from dal_dispatch.devices.model import (
    MAY_NOT_REVERT,
    NO_REVERSION_VALUE,
    NO_TIMER,
    Device,
    DeviceError,
    RefusedError,
    Status,
)
from dal_dispatch.devices.points import AC, CAPACITY, COMMON, CONTROLS, STORAGE, Block


class SunSpecDriver:
    """A device on one connection. Making the driver finds the device's models."""

    def __init__(self, connection: Connection, device: Device, *, battery: bool) -> None:
        self._connection = connection
        self._reversion_s = device.reversion_s
        self._battery = battery
        self._armed = False
        self._models = _scan(connection)
        if CONTROLS not in self._models:
            found = ", ".join(map(str, self._models)) or "none"
            raise DeviceError(
                f"has no SunSpec model 704 (it has {found}). Give it `registers` in the map"
            )
        if device.serial is not None and (found := self._block(COMMON).text("SN")) != device.serial:
            raise DeviceError(f"has serial number {found!r}, but the map says {device.serial!r}")

    def read(self) -> Status:
        ac, capacity = self._block(AC), self._block(CAPACITY)
        storage = self._block(STORAGE) if self._battery else Block(STORAGE)

        def lowest_kw(*names: str) -> float:
            watts = (capacity[name] for name in names)
            return min((value / 1e3 for value in watts if value is not None), default=math.inf)

        most_kw = lowest_kw("WMaxRtg", "WMax")
        charge_kw = lowest_kw("WChaRteMaxRtg", "WChaRteMax")
        if charge_kw == math.inf:
            charge_kw = most_kw
        if self._battery:
            most_kw = min(most_kw, lowest_kw("WDisChaRteMaxRtg", "WDisChaRteMax"))
        watts, percent, alarms = ac["W"], storage["SoC"], int(ac["Alrm"] or 0)
        problems = {
            "is disconnected from the grid": ac["ConnSt"] == points.DISCONNECTED,
            "reports an inverter fault": ac["InvSt"] == points.INVERTER_FAULT,
            "reports a storage error": storage["Sta"] == points.STORAGE_ERROR,
            f"reports alarms {alarms:#x}": alarms != 0,
        }
        return Status(
            power_kw=None if watts is None else watts / 1e3,
            soc=None if percent is None else percent / 100,
            least_kw=-charge_kw,
            most_kw=most_kw,
            problems=tuple(text for text, present in problems.items() if present),
        )

    def write(self, setpoint_kw: float, safe_kw: float) -> str:
        controls = self._block(CONTROLS)  # Read anew, because the scale factor may have changed.
        if controls["WSet"] is None:
            raise DeviceError("takes no set point in watts (WSet or WSet_SF is not implemented)")
        # The timer is armed before there is anything to revert, and the value is in place before
        # the mode and the switch that would bring a stale one into force.
        problem = self._arm(controls, safe_kw)
        self._put(controls, "WSet", setpoint_kw * 1e3, always=True)
        self._put(controls, "WSetMod", points.WATTS)
        self._put(controls, "WSetEna", points.ENABLED, always=True)
        return problem

    def _arm(self, controls: Block, safe_kw: float) -> str:
        if controls["WSetRvrtTms"] is None:
            return NO_TIMER
        remaining_s = controls["WSetRvrtRem"]
        # A write of the set point may not restart the timer; a write of the time then does.
        running_out = remaining_s is None or remaining_s <= self._reversion_s / 2
        problem = NO_REVERSION_VALUE if controls["WSetRvrt"] is None else ""
        if self._armed and (remaining_s == 0 or controls["WSetRvrtTms"] == 0):
            problem = f"{MAY_NOT_REVERT}: its reversion timer is not running"
        self._armed = True
        for name, value, always in (
            ("WSetRvrt", safe_kw * 1e3, False),
            ("WSetEnaRvrt", points.ENABLED, False),  # What WSetEna becomes when the time is up.
            ("WSetRvrtTms", self._reversion_s, running_out),
        ):
            try:
                self._put(controls, name, value, always=always)
            except RefusedError as error:
                problem = f"{MAY_NOT_REVERT}: it {error}"
        return problem

    def _put(self, controls: Block, name: str, value: float, *, always: bool = False) -> None:
        """Write a point if it is implemented. Settings may live in flash, so spare them."""
        register = controls.register(name)
        if register and (always or register.encode(value) != controls.raw(register)):
            start, _ = self._models[CONTROLS]
            self._connection.write(start + register.address, register.encode(value))

    def _block(self, model: int) -> Block:
        """A model up to its last point in use: one request, so values and scale factors agree."""
        if model not in self._models:
            return Block(model)
        start, size = self._models[model]
        needed = 1 + max(point.offset for point in points.MODELS[model].values())
        words = self._connection.read(start, min(size, needed))
        if words[0] != model:
            raise DeviceError(f"has moved SunSpec model {model}")
        return Block(model, words)


def _scan(connection: Connection) -> dict[int, tuple[int, int]]:
    """The start and the size of each model, header included. Of two alike, the first counts."""
    models: dict[int, tuple[int, int]] = {}
    address = _base(connection) + len(points.MARKER)
    while address < 0xFFFF:
        # The ID comes alone, because some devices have no length after the end mark.
        (model,) = connection.read(address, 1)
        if model in (points.END, 0):
            break
        size = 2 + connection.read(address + 1, 1)[0]
        models.setdefault(model, (address, size))
        address += size
    return models


def _base(connection: Connection) -> int:
    refusals = []
    for base in points.BASES:
        try:
            if connection.read(base, len(points.MARKER)) == points.MARKER:
                return base
        except RefusedError as error:
            refusals.append(f": it {error}")
    raise DeviceError(
        f"shows no SunSpec marker{''.join(refusals[:1])}. "
        "Check its modbus_id, or give it `registers` in the map"
    )
