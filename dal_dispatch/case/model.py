"""A case as frozen data. Power is in kW, and power into the network is positive."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property
from typing import Annotated, Literal, TypeAlias, get_args, get_origin, get_type_hints

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.case.elements import Bus, Line, Load, Shunt, Voltage
from dal_dispatch.case.loads import LoadTable
from dal_dispatch.documents.entries import Entry, Positive, Rule
from dal_dispatch.series.profiles import MAX_STEPS, Profiles
from dal_dispatch.state import State
from dal_dispatch.units.connection import CONDUCTORS, PHASES
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage
from dal_dispatch.units.thermal_load import ThermalLoad
from dal_dispatch.units.unit import Unit

MAX_HORIZON = 2_016

NetworkModel: TypeAlias = Literal["transport", "ac"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Case(Entry):
    """A network, its units, its profiles and its partition into subsystems."""

    ordered = (("voltage_min_pu", "voltage_max_pu"),)

    name: str
    step_minutes: Annotated[float, Rule(within=(0.001, 1440))]
    horizon: Annotated[int, Rule(within=(1, MAX_HORIZON))]
    steps: Annotated[int, Rule(within=(1, MAX_STEPS))]
    time_zone: tzinfo | None = None
    shed_cost: Positive = 10.0
    network: NetworkModel = "transport"
    base_kv: Positive | None = None
    voltage_min_pu: Voltage = 0.95
    voltage_max_pu: Voltage = 1.05
    profiles: Profiles = field(default_factory=Profiles)
    subsystems: Mapping[str, tuple[str, ...]]
    # One line registers a kind of unit, under the key that lists it in a case file.
    generators: tuple[Generator, ...] = ()
    storage: tuple[Storage, ...] = ()
    grid: tuple[Grid, ...] = ()
    solar: tuple[Solar, ...] = ()
    flexible_loads: tuple[FlexibleLoad, ...] = ()
    thermal_loads: tuple[ThermalLoad, ...] = ()
    buses: tuple[Bus, ...]
    loads: tuple[Load, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    lines: tuple[Line, ...] = ()

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        """Every unit, in the order that results and set points use."""
        return tuple(unit for section in UNIT_SECTIONS for unit in getattr(self, section))

    @property
    def profile_names(self) -> dict[str, str]:
        """The profiles that its units and loads follow, in the order of their first use."""
        entries = (*self.units, *self.buses, *self.loads)
        return {name: name for entry in entries for name in entry.profile_names.values()}

    @cached_property
    def initial_state(self) -> State:
        """The units before the first step."""
        return State(
            profile_step=0,
            soc={unit.id: unit.soc_initial for unit in self.units if hasattr(unit, "soc_initial")},
            unit_state={
                unit.id: {name: variable.initial for name, variable in unit.state_variables.items()}
                for unit in self.units
                if unit.state_variables
            },
        )

    @cached_property
    def soc_units(self) -> tuple[Unit, ...]:
        """The units that have a state of charge, of whatever kind they are."""
        ahead = self.ahead(self.initial_state)
        return tuple(unit for unit in self.units if unit.effect(ahead, 0.0).soc is not None)

    def ahead(self, state: State, steps: int = 1) -> Horizon:
        """Some steps from a state on, as the units' methods take them."""
        return Horizon(state, steps, self.step_minutes, self.profiles, self.shed_cost)

    @cached_property
    def load_table(self) -> LoadTable:
        return LoadTable(self.buses, self.loads)

    @property
    def all_loads(self) -> tuple[Load, ...]:
        """The buses' own loads and those of `loads`, bus by bus. Each bus has one at least."""
        return self.load_table.loads

    @cached_property
    def nominal_load_kw(self) -> dict[str, float]:
        """The sum of each bus's loads where their profiles are 1."""
        totals = self.load_table.by_bus(self.load_table.kw).tolist()
        return {bus.id: kw for bus, kw in zip(self.buses, totals, strict=True)}

    def loads_kva(self, ahead: Horizon) -> Complex:
        """The power of `all_loads` at their rated voltage, by load and step."""
        return self.load_table.power_kva(ahead)

    def loads_kw(self, ahead: Horizon) -> Array:
        """Load by bus and step: measured now, and forecast later."""
        return self.load_table.by_bus(self.load_table.active_kw(ahead))

    def loads_kvar(self, ahead: Horizon) -> Array:
        """Reactive load by bus and step. A measured load keeps its expected power factor."""
        return self.load_table.by_bus(self.loads_kva(ahead).imag)

    @cached_property
    def is_unbalanced(self) -> bool:
        """Whether it names phases anywhere. If not, one phase stands for all three."""
        connected: tuple[Unit | Load | Shunt, ...] = (*self.units, *self.loads, *self.shunts)
        return (
            any(bus.phase or bus.phases for bus in self.buses)
            or any(line.names_phases for line in self.lines)
            or any(entry.phase or entry.connection for entry in connected)
            or any((grid.r0_ohm, grid.x0_ohm) != (None, None) for grid in self.grid)
        )

    @cached_property
    def bus_phases(self) -> dict[str, str]:
        """The conductors of each bus, such as "abc". They are "" in a balanced case."""
        if not self.is_unbalanced:
            return {bus.id: "" for bus in self.buses}
        brought = {bus.id: "" for bus in self.buses}
        for line in self.lines:
            for bus, conductors in zip((line.from_bus, line.to_bus), line.conductors, strict=True):
                brought[bus] += conductors
        named = {bus.id: bus.phases or brought[bus.id] or PHASES for bus in self.buses}
        return {bus: "".join(x for x in CONDUCTORS if x in own) for bus, own in named.items()}

    def bus_kv(self, bus: Bus) -> float:
        """The line-to-line voltage that is 1 p.u. at a bus. NaN if the case gives none."""
        return bus.base_kv or self.base_kv or math.nan

    def voltage_band(self, bus: Bus) -> tuple[float, float]:
        """The least and the most voltage at a bus, in p.u."""
        return (
            self.voltage_min_pu if bus.voltage_min_pu is None else bus.voltage_min_pu,
            self.voltage_max_pu if bus.voltage_max_pu is None else bus.voltage_max_pu,
        )


# The lists of a case by their keys, and the record of their entries. A file lists the grid first.
_LISTS = {
    k: get_args(hint)[0] for k, hint in get_type_hints(Case).items() if get_origin(hint) is tuple
}
SECTIONS: dict[str, type[Entry]] = {"grid": Grid} | _LISTS
UNIT_SECTIONS = [key for key, record in _LISTS.items() if issubclass(record, Unit)]
AT_BUS_SECTIONS = [*UNIT_SECTIONS, "loads", "shunts"]


def bus_owners(case: Case) -> dict[str, str]:
    """The subsystem of each bus."""
    return {bus: name for name, buses in case.subsystems.items() for bus in buses}
