"""The driver for devices with a plain register map."""

from dal_dispatch.devices.modbus import Connection
from dal_dispatch.devices.model import (
    MAY_NOT_REVERT,
    NO_REVERSION_VALUE,
    NO_TIMER,
    RefusedError,
    RegisterMap,
    Status,
)
from dal_dispatch.devices.registers import Register


class PlainDriver:
    """A device whose registers the map lists. It has no ratings but those of the case."""

    def __init__(self, connection: Connection, registers: RegisterMap, reversion_s: int) -> None:
        self._connection = connection
        self._registers = registers
        self._reversion_s = reversion_s

    def read(self) -> Status:
        return Status(power_kw=self._get(self._registers.power), soc=self._get(self._registers.soc))

    def write(self, setpoint_kw: float, safe_kw: float) -> str:
        problem = self._arm(safe_kw)
        self._put(self._registers.setpoint, setpoint_kw)
        self._put(self._registers.enable, 1)
        return problem

    def _arm(self, safe_kw: float) -> str:
        if self._registers.reversion_time is None:
            return NO_TIMER
        try:
            self._put(self._registers.reversion_setpoint, safe_kw)
            self._put(self._registers.reversion_time, self._reversion_s)
        except RefusedError as error:
            return f"{MAY_NOT_REVERT}: it {error}"
        return NO_REVERSION_VALUE if self._registers.reversion_setpoint is None else ""

    def _get(self, register: Register | None) -> float | None:
        if register is None:
            return None
        words = self._connection.read(register.address, register.size, register.table)
        return register.decode(words)

    def _put(self, register: Register | None, value: float) -> None:
        if register is not None:
            self._connection.write(register.address, register.encode(value))
