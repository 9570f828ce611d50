"""A case as frozen data. Power is in kW, and power into the network is positive."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Bus:
    """A node of the network. Its load is `load_kw` times its profile, and may be negative."""

    id: str
    load_kw: float = 0.0
    load_kvar: float = 0.0
    profile: str | None = None


@dataclass(frozen=True, kw_only=True)
class Line:
    """A lossless connection. Lines may be parallel, so a line is known by its place in the case."""

    from_bus: str
    to_bus: str
    max_kw: float = math.inf
    r_ohm: float | None = None
    x_ohm: float | None = None


@dataclass(frozen=True, kw_only=True)
class Unit:
    """Anything that takes a set point p, at a cost per hour of linear p + quadratic p^2."""

    kind: ClassVar[str]
    id: str
    bus: str
    cost_linear: float = 0.0
    cost_quadratic: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Grid(Unit):
    """A connection to the main grid. Export earns the import price unless it has its own."""

    kind: ClassVar[str] = "grid"
    import_kw: float
    export_kw: float = 0.0
    price_profile: str | None = None
    export_price: float | None = None
    export_price_profile: str | None = None


@dataclass(frozen=True, kw_only=True)
class Generator(Unit):
    """A dispatchable unit that is always on."""

    kind: ClassVar[str] = "generator"
    max_kw: float
    min_kw: float = 0.0
    ramp_kw: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Storage(Unit):
    """A battery. Its power is measured on the network's side of the losses."""

    kind: ClassVar[str] = "storage"
    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    soc_initial: float
    soc_min: float = 0.0
    soc_max: float = 1.0
    soc_final: float | None = None
    retention: float = 1.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Solar(Unit):
    """A unit that offers `peak_kw` times its profile, and may be curtailed at no cost."""

    kind: ClassVar[str] = "solar"
    peak_kw: float
    profile: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Profiles:
    """Named series with one value a step, all of one length.

    Without a `start` they begin at midnight and repeat. With one they are dated, and a
    horizon that looks past their end sees the last value.
    """

    columns: Mapping[str, Array] = field(default_factory=dict)
    start: datetime | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def window(self, name: str | None, first: int, count: int) -> Array:
        """`count` values of a profile from step `first` on; ones where there is no profile."""
        if name is None:
            return np.ones(count)
        steps = np.arange(first, first + count)
        return self.columns[name].take(steps, mode="wrap" if self.start is None else "clip")

    def step_at(self, moment: datetime, step_minutes: float) -> int:
        """The step that holds a moment. A moment without a time zone is local time."""
        step = timedelta(minutes=step_minutes)
        if self.start is None:
            return (moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)) // step
        return math.floor((moment.timestamp() - self.start.timestamp()) / step.total_seconds())


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """A network, its units, its profiles and its partition into subsystems."""

    name: str
    step_minutes: float
    horizon: int
    steps: int
    subsystems: Mapping[str, tuple[str, ...]]
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...] = ()
    grid: tuple[Grid, ...] = ()
    generators: tuple[Generator, ...] = ()
    storage: tuple[Storage, ...] = ()
    solar: tuple[Solar, ...] = ()
    profiles: Profiles = field(default_factory=Profiles)
    shed_cost: float = 10.0
    base_kv: float | None = None

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def units(self) -> tuple[Unit, ...]:
        """Every unit, in the order that results and set points use."""
        return (*self.generators, *self.storage, *self.grid, *self.solar)


def bus_owners(case: Case) -> dict[str, str]:
    """The subsystem of each bus."""
    return {bus: name for name, buses in case.subsystems.items() for bus in buses}
