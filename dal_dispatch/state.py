"""What is measured of a network, and handed from the plant to the controllers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

LINE_TABLES = ("from_end_kw", "from_end_kvar", "to_end_kw", "to_end_kvar")

UnitState: TypeAlias = Mapping[str, Mapping[str, float]]  # by unit, and by its state variable


def overlaid(older: UnitState, newer: UnitState) -> UnitState:
    """Return the older values, with the newer ones in their place where there are any."""
    return {unit: {**older.get(unit, {}), **newer.get(unit, {})} for unit in {**older, **newer}}


class Sensor(NamedTuple):
    """One quantity at one place of the network.

    The quantity is `voltage_pu` at a bus, one of LINE_TABLES on a line, or `power_kw` or
    `power_kvar` at a grid connection.
    """

    quantity: str
    place: str  # the id of a bus or unit, or a line's place in the whole case
    phase: str = ""  # of a voltage, if the sensor tells its phases apart

    @property
    def reactive(self) -> "Sensor":
        """The reactive power beside an active one."""
        return self._replace(quantity=self.quantity.removesuffix("kw") + "kvar")


@dataclass(frozen=True, kw_only=True)
class SensorValue:
    """A measured value beside its limits, in a form that needs no case to be shown."""

    quantity: str  # voltage_pu, line_kw, line_kva, grid_kw or grid_kva
    place: str  # a bus with any phase, a line, or a grid connection
    measured: float  # a line's has no sign
    modelled: float | None = None
    least: float | None = None  # None is no limit
    most: float | None = None

    @property
    def name(self) -> str:
        kind = self.quantity.partition("_")[0]
        return f"{'bus' if kind == 'voltage' else kind} {self.place}"

    @property
    def use_of_limit(self) -> float:
        """1 at a limit, and more beyond it. 0 is the middle of a voltage band, or no power."""
        if self.quantity == "voltage_pu" and self.least is not None and self.most is not None:
            distance, room = abs(2 * self.measured - self.least - self.most), self.most - self.least
        else:
            limit = self.most if self.measured >= 0 else self.least
            distance, room = abs(self.measured), math.inf if limit is None else abs(limit)
        if room > 0:
            return distance / room
        return math.inf if distance else 0.0

    @property
    def has_limit(self) -> bool:
        return self.least is not None or self.most is not None

    @property
    def unit(self) -> str:
        if self.quantity == "voltage_pu":
            return "p.u."
        return "kVA" if self.quantity.endswith("kva") else "kW"

    @property
    def limits(self) -> str:
        if self.most is None:
            return "none" if self.least is None else f"from {self.least:g}"
        return f"up to {self.most:g}" if self.least is None else f"{self.least:g} to {self.most:g}"

    def in_words(self, number: float) -> str:
        """A number of this quantity, with its unit."""
        if self.quantity == "voltage_pu":
            return f"{number:.3f} p.u."
        return f"{number:,.1f} {self.unit}"


@dataclass(frozen=True, kw_only=True)
class UnitValue:
    """What a unit is doing, in a form that needs no case to be shown. None is unknown."""

    id: str
    kind: str
    subsystem: str
    power_kw: float | None = None
    soc: float | None = None
    is_measured: bool = False  # or else the power is the model's
    offline: bool = False


@dataclass(frozen=True, kw_only=True)
class Meters:
    """What the sensors on buses and lines show. Whatever is absent was not measured."""

    # By bus, in p.u. of the nominal voltage at the sensor, which need not be the case's base_kv.
    voltage_pu: Mapping[str, float] = field(default_factory=dict)
    phase_voltage_pu: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    # From-to flow by the line's place in the whole case, at the end where the meter is.
    from_end_kw: Mapping[str, float] = field(default_factory=dict)
    from_end_kvar: Mapping[str, float] = field(default_factory=dict)
    to_end_kw: Mapping[str, float] = field(default_factory=dict)
    to_end_kvar: Mapping[str, float] = field(default_factory=dict)

    def by_sensor(self) -> dict[Sensor, float]:
        """All values in one table. A bus's single phases take the place of its `voltage_pu`."""
        values = {
            Sensor("voltage_pu", bus): pu
            for bus, pu in self.voltage_pu.items()
            if not self.phase_voltage_pu.get(bus)
        }
        for bus, phases in self.phase_voltage_pu.items():
            values |= {Sensor("voltage_pu", bus, phase): pu for phase, pu in phases.items()}
        for name in LINE_TABLES:
            values |= {Sensor(name, line): flow for line, flow in getattr(self, name).items()}
        return values


@dataclass(frozen=True, kw_only=True)
class OpenSession:
    """What a car needs before it leaves. It takes the place of a flexible load's daily window."""

    energy_kwh: float
    steps: int  # that are left, with the current one
    passed: float = 0.0  # the share of the current step that was over when the session came


@dataclass(frozen=True, kw_only=True)
class State:
    """A network at the start of a step. What is not given follows the case and its profiles."""

    profile_step: int
    time: str = ""  # at which the step begins, in ISO 8601, where steps follow the clock
    soc: Mapping[str, float] = field(default_factory=dict)
    power_kw: Mapping[str, float] = field(default_factory=dict)  # delivered in the last step
    energy_kwh: Mapping[str, float] = field(default_factory=dict)  # taken in an open window
    unit_state: UnitState = field(default_factory=dict)
    sessions: Mapping[str, OpenSession] = field(default_factory=dict)
    unplugged: Sequence[str] = ()  # the flexible loads that take nothing and owe nothing
    load_kw: Mapping[str, float] = field(default_factory=dict)
    available_kw: Mapping[str, float] = field(default_factory=dict)  # solar
    offline: Sequence[str] = ()
    unswitched: Sequence[str] = ()  # the buses whose load nothing can switch off
    forecast: Mapping[str, Sequence[float]] = field(default_factory=dict)  # from this step on
    # At a site: the series of network/fallback.py for each boundary line, from this step on.
    fallback: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)

    # The least and the most that a unit still does, where it does not follow its set points.
    kw_range: Mapping[str, Sequence[float]] = field(default_factory=dict)
    kvar_range: Mapping[str, Sequence[float]] = field(default_factory=dict)
    # What the model misses, for network/offsets.py. A voltage has its bias by bus and by phase,
    # or "" for all phases: one value for the lower limit, and one for the upper.
    voltage_bias_pu: Mapping[str, Mapping[str, Sequence[float]]] = field(default_factory=dict)
    line_bias_kw: Mapping[str, float] = field(default_factory=dict)
    line_bias_kvar: Mapping[str, float] = field(default_factory=dict)
    grid_bias_kw: Mapping[str, float] = field(default_factory=dict)
    grid_bias_kvar: Mapping[str, float] = field(default_factory=dict)
