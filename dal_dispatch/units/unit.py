"""What every kind of unit has in common. Power is in kW, and positive into the network."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

from dal_dispatch.arrays import clamp
from dal_dispatch.documents.entries import Entry, Fault, Rule, Signed, added_key
from dal_dispatch.units.connection import Connection, connection_faults
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import ByStep, Rows, Sum

_CONVEX = Rule(if_negative="but a negative quadratic cost is not convex. Use 0 or more.")
LEAST_POWER_TOLERANCE = 0.01  # a set point this share below a load's least power is raised to it


class StateVariable(NamedTuple):
    """A quantity that a unit keeps from one step to the next, such as a temperature."""

    initial: float
    label: str = ""  # of its axis in the report, if its name will not do
    band: tuple[float, float] | None = None  # in which it is meant to stay, for the report
    possible: tuple[float, float] = (-math.inf, math.inf)  # a message with another value is refused
    is_internal: bool = False  # it is not recorded, and a measurement need not give it


class Effect(NamedTuple):
    """What one step at some power does to a unit. None is a quantity that it does not have."""

    soc: float | None = None
    energy_kwh: float | None = None
    shed_kw: float = 0.0  # demand of its own that is lost for good
    curtailed_kw: float = 0.0
    state: Mapping[str, float] = {}  # by state variable. One that is left out keeps its value


@dataclass(frozen=True, kw_only=True)
class Unit(Entry):
    """Anything that takes a set point p, at a cost per hour of linear p + quadratic p^2.

    A new kind gives `kind`, `nameplate_kw` and `add_rows`, and overrides what else differs.
    """

    kind: ClassVar[str]
    ordered: ClassVar[tuple[tuple[str, str], ...]] = (("min_kvar", "max_kvar"),)

    id: str
    bus: str
    cost_linear: Signed = 0.0
    cost_quadratic: Annotated[float, _CONVEX] = 0.0
    min_kvar: Signed = 0.0
    max_kvar: Signed = 0.0
    rating_kva: Annotated[float, Rule(positive=True)] = math.inf
    phase: str | None = added_key(None)
    connection: Connection | None = added_key(None)

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        """The least and the most power that its own keys allow, whatever its state."""
        raise NotImplementedError

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        """Add its variables, costs and equations over a horizon, and return its power."""
        raise NotImplementedError

    @property
    def state_variables(self) -> Mapping[str, StateVariable]:
        """What it keeps from step to step, by name. `effect` gives the next values."""
        return {}

    def state_value(self, ahead: Horizon, name: str) -> float:
        """Return the value of one of its state variables at the start of the first step."""
        values = ahead.state.unit_state.get(self.id, {})
        return values[name] if name in values else self.state_variables[name].initial

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        """What its state allows in the first step. It need not repeat `range_kw`."""
        return -math.inf, math.inf

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        """Return what the first step does to it, if it delivers this power."""
        return Effect()

    def cost_per_hour(self, ahead: Horizon, power_kw: float) -> float:
        return self.cost_linear * power_kw + self.cost_quadratic * power_kw**2

    def is_convex(self, ahead: Horizon) -> bool:
        """Whether its rows state its cost exactly, so that an agreed plan is the best one."""
        return True

    def must_run_kw(self, ahead: Horizon) -> ByStep:
        """The power that it cannot help delivering."""
        return 0.0

    def notes(self, ahead: Horizon) -> Iterator[str]:
        """What is legal, but may not be what the case's author meant."""
        return iter(())

    @property
    def held_voltage_pu(self) -> float | None:
        """The voltage that it holds at its bus, if it does."""
        return None

    @property
    def range_kw(self) -> tuple[float, float]:
        """The nameplate, cut to what the apparent power rating leaves."""
        most_kw = math.sqrt(max(self.rating_kva**2 - self._least_kvar**2, 0.0))
        least, most = self.nameplate_kw
        return max(least, -most_kw), min(most, most_kw)

    @property
    def size_kw(self) -> float:
        """Its largest power in either direction."""
        return max(map(abs, self.range_kw))

    @property
    def least_running_kw(self) -> float:
        """The least power that it takes, if it takes any."""
        return 0.0

    @property
    def soc_limits(self) -> tuple[float, float] | None:
        """The least and the most SoC, if it has one."""
        return None

    def power_range(self, ahead: Horizon) -> tuple[float, float]:
        """The least and the most that it can deliver in the first step."""
        if self.id in ahead.state.offline:
            return 0.0, 0.0
        return self.allowed_kw(ahead)

    def allowed_kw(self, ahead: Horizon) -> tuple[float, float]:
        """Return the range that its keys and its state allow in the first step, if it is online."""
        least, most = self.state_range(ahead)
        allowed = self.range_kw
        return clamp(least, *allowed), clamp(most, *allowed)

    def reactive_range(self, ahead: Horizon, power_kw: float) -> tuple[float, float]:
        """Return the range of reactive power in the first step. Active power has priority."""
        if self.id in ahead.state.offline:
            return 0.0, 0.0
        left_kvar = math.sqrt(max(self.rating_kva**2 - power_kw**2, 0.0))
        allowed = self.min_kvar, self.max_kvar
        least, most = clamp(-left_kvar, *allowed), clamp(left_kvar, *allowed)
        delivered = ahead.state.kvar_range.get(self.id, (least, most))  # if it does not follow
        return clamp(least, *delivered), clamp(most, *delivered)

    def limit_kw(self, ahead: Horizon, wanted_kw: float) -> float:
        """Return the set point within its limits. A load below its least power is switched off."""
        power_kw = clamp(wanted_kw, *self.power_range(ahead))
        least_kw = self.least_running_kw
        if -least_kw < power_kw < 0:
            return -least_kw if -power_kw >= least_kw * (1 - LEAST_POWER_TOLERANCE) else 0.0
        return power_kw

    def safe_kw(self, ahead: Horizon) -> float:
        """The safe state: as near to zero as its limits allow."""
        return self.limit_kw(ahead, 0.0)

    def fallback_power_kw(self, ahead: Horizon) -> float:
        """What it delivers while its site is gone or paused."""
        return self.safe_kw(ahead)

    def faults(self) -> Iterator[Fault]:
        faults = list(super().faults())
        yield from faults
        yield from connection_faults(self.phase, self.connection)
        least_kva = math.hypot(clamp(0.0, *self.nameplate_kw), self._least_kvar)
        if not faults and least_kva > self.rating_kva:
            cause = f"rating_kva is {self.rating_kva:g}, but its limits ask for {least_kva:g} kVA"
            yield "rating_kva", f"{cause} at least. Raise it."

    @property
    def _least_kvar(self) -> float:
        return clamp(0.0, self.min_kvar, self.max_kvar)
