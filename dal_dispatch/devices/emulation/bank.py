"""The registers that an emulated machine shows."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

from dal_dispatch.devices.emulation.machine import Charger, Machine
from dal_dispatch.devices.model import Device, Role
from dal_dispatch.devices.plain import in_kw
from dal_dispatch.devices.register_map import Constant, RegisterMap
from dal_dispatch.devices.registers import Register


class Bank(ABC):
    """A machine's registers and its reversion timer. Any address not in a table raises KeyError."""

    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.tables: dict[str, dict[int, int]] = {"holding": {}, "input": {}}
        self.writable: set[int] = set()
        self.remaining_s = 0.0
        self.answers = True

    def read(self, table: str, address: int, count: int) -> list[int]:
        return [self.tables[table][address + index] for index in range(count)]

    def write(self, address: int, words: Sequence[int]) -> None:
        addresses = range(address, address + len(words))
        if not self.writable.issuperset(addresses):
            raise KeyError(address)
        self.tables["holding"].update(zip(addresses, words, strict=True))
        self.remaining_s = self._reversion_s()

    def advance(self, wall_s: float, speed: float) -> None:
        """Let `wall_s` pass. `speed` speeds up the machine, but not its reversion timer.

        The timer keeps to the wall clock because the bridge, which restarts it, does.
        """
        self.machine.follow(*self._setpoints(), wall_s * speed)
        if 0 < self.remaining_s <= wall_s:
            self._revert()
        self.remaining_s = max(self.remaining_s - wall_s, 0.0)
        self._show()

    def _store(self, register: Register, value: float | None) -> None:
        words = register.blank() if value is None else register.encode(value)
        self.tables[register.table].update(zip(register.addresses, words, strict=True))

    def _load(self, register: Register) -> float | None:
        return register.decode(self.read(register.table, register.address, register.size))

    @abstractmethod
    def _setpoints(self) -> tuple[float | None, float]:
        """The set points in kW and in kvar. The first is None under the machine's own control."""

    @abstractmethod
    def _reversion_s(self) -> float: ...

    @abstractmethod
    def _revert(self) -> None: ...

    @abstractmethod
    def _show(self) -> None:
        """Bring the measurements up to date."""


class PlainBank(Bank):
    """Shows a machine through exactly the registers that a plain map lists."""

    def __init__(self, machine: Machine, device: Device, registers: RegisterMap) -> None:
        super().__init__(machine)
        self._map = registers
        self._named = {name: in_kw(one, device) for name, one in registers.named().items()}
        written = [one for name, one in self._named.items() if name not in RegisterMap.MEASURED]
        for register in (*written, *registers.take_control, *registers.release_control):
            self._store(register, 0)
            self.writable.update(register.addresses)
        self._has_reverted = True  # It starts under its own control.
        self._show()

    def write(self, address: int, words: Sequence[int]) -> None:
        super().write(address, words)
        self._has_reverted = False

    def _setpoints(self) -> tuple[float | None, float]:
        registers = self._map
        is_taken = self._get("enable", 1) and all(map(self._holds, registers.take_control))
        is_released = registers.release_control and all(map(self._holds, registers.release_control))
        if not is_taken or (is_released and not registers.take_control):
            return None, 0.0
        if self._has_reverted:
            return self._get("reversion_setpoint", None), 0.0
        return self._active_kw(), self._get("reactive_setpoint") or 0.0

    def _active_kw(self) -> float:
        registers = self._map
        if registers.current:
            return -(self._get("current") or 0.0) * registers.current.kw_per_amp
        charge_kw, discharge_kw = (
            self._get(f"{way}_magnitude") or self._get("magnitude") or 0.0
            for way in ("charge", "discharge")
        )
        if registers.setpoint:
            return self._get("setpoint") or 0.0
        if direction := registers.direction:
            code = self._get("direction")
            if code == direction.discharge:
                return discharge_kw
            return -charge_kw if code == direction.charge else 0.0
        if registers.magnitude:
            return -charge_kw if self.machine.role is Role.LOAD else discharge_kw
        return discharge_kw - charge_kw

    def _reversion_s(self) -> float:
        return self._get("reversion_time") or self._map.watchdog_s or 0.0

    def _revert(self) -> None:
        self._has_reverted = True

    def _show(self) -> None:
        machine = self.machine
        phase_volts = dict(zip("abc", machine.volts, strict=False))
        values = {
            "power": machine.measured_kw,
            "reactive_power": machine.measured_kvar,
            "soc": machine.soc,
            "temperature": machine.temperature_c,
            "plug": self._plug_code(),
            "voltage": phase_volts.get("a"),
            "voltage_a": phase_volts.get("a"),
            "voltage_b": phase_volts.get("b"),
            "voltage_c": phase_volts.get("c"),
        }
        for name, value in values.items():
            if name in self._named:
                self._store(self._named[name], value)

    def _plug_code(self) -> int | None:
        machine, plug = self.machine, self._map.plug
        if not (plug and isinstance(machine, Charger)):
            return None
        if machine.has_vehicle:
            return next(code for code in itertools.count() if code not in plug.unplugged)
        return plug.unplugged[0]

    def _get(self, name: str, absent: float | None = 0.0) -> float | None:
        return self._load(self._named[name]) if name in self._named else absent

    def _holds(self, constant: Constant) -> bool:
        words = self.read("holding", constant.address, constant.size)
        return words == constant.encode(constant.value)
