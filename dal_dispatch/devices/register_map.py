"""The registers of a device that does not speak SunSpec, as a device map lists them."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from dal_dispatch.devices.registers import Register


@dataclass(frozen=True, kw_only=True)
class Constant(Register):
    """A register, and the one value to write to it."""

    value: float


@dataclass(frozen=True, kw_only=True)
class Direction(Register):
    """A register that says which way a magnitude is meant."""

    charge: int
    discharge: int
    idle: int | None = None

    def code(self, power_kw: float) -> int:
        if power_kw == 0 and self.idle is not None:
            return self.idle
        return self.charge if power_kw < 0 else self.discharge


@dataclass(frozen=True, kw_only=True)
class Current(Register):
    """A load's limit in amperes on each phase."""

    phases: int
    volts: float = 230.0
    min_amps: float = 0.0

    @property
    def kw_per_amp(self) -> float:
        return self.phases * self.volts / 1e3


@dataclass(frozen=True, kw_only=True)
class Plug(Register):
    """A charger's status, and the codes with which it says that no car is there."""

    unplugged: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class RegisterMap:
    """What the bridge reads from a device, and what it writes."""

    VOLTAGES: ClassVar = ("voltage", "voltage_a", "voltage_b", "voltage_c")
    # The others are written.
    MEASURED: ClassVar = ("power", "reactive_power", "soc", "temperature", "plug", *VOLTAGES)
    # The ways to give a set point. A device that is not a meter has one of them.
    FORMS: ClassVar = (
        {"setpoint"},
        {"magnitude"},
        {"charge_magnitude", "discharge_magnitude"},
        {"current"},
    )

    power: Register
    reactive_power: Register | None = None
    soc: Register | None = None
    temperature: Register | None = None
    plug: Plug | None = None
    voltage: Register | None = None
    voltage_a: Register | None = None
    voltage_b: Register | None = None
    voltage_c: Register | None = None
    setpoint: Register | None = None
    direction: Direction | None = None
    magnitude: Register | None = None
    charge_magnitude: Register | None = None
    discharge_magnitude: Register | None = None
    current: Current | None = None
    reactive_setpoint: Register | None = None
    enable: Register | None = None
    reversion_time: Register | None = None
    reversion_setpoint: Register | None = None
    take_control: tuple[Constant, ...] = ()
    release_control: tuple[Constant, ...] = ()
    watchdog_s: float | None = None
    min_magnitude_kw: float = 0.0
    write_function: Literal[6, 16] = 16

    @property
    def can_release(self) -> bool:
        """Whether there is a way to hand the device back to its own control."""
        return bool(self.release_control or self.enable)

    @property
    def is_basic(self) -> bool:
        """Whether it has a signed set point, and neither a mode nor a stated timeout."""
        has_more = self.take_control or self.release_control or self.watchdog_s
        return self.setpoint is not None and not has_more

    def named(self) -> dict[str, Register]:
        """The registers that have a key of their own."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Register)}

    def constants(self, key: str) -> dict[str, Constant]:
        """The entries of `take_control` or `release_control`, by the names that messages use."""
        return {f"{key} entry {number}": one for number, one in enumerate(getattr(self, key), 1)}

    def quantities(self, power_kw: float) -> dict[str, float]:
        """The value of each register that makes up a set point, in the order of writing."""
        if self.current:
            amps = abs(power_kw) / self.current.kw_per_amp
            return {"current": amps if round(amps, 6) >= self.current.min_amps else 0.0}
        used, unused = "discharge_magnitude", "charge_magnitude"
        if power_kw < 0:
            used, unused = unused, used
        magnitude_kw = max(abs(power_kw), self.min_magnitude_kw)
        direction = {"direction": self.direction.code(power_kw) if self.direction else 0.0}
        # With two magnitudes, the direction changes once both are right, since a stale one would
        # come into force with it. The code for idle is safe at once.
        values = {unused: self.min_magnitude_kw, used: magnitude_kw}
        if power_kw == 0 and self.direction and self.direction.idle is not None:
            values = direction | values | {"magnitude": magnitude_kw}
        else:
            values = values | direction | {"magnitude": magnitude_kw, "setpoint": power_kw}
        return {name: value for name, value in values.items() if getattr(self, name)}
