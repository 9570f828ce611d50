"""Adds wear, moving limits, demand charges, thermal loads and cars to a random network."""

import random
from dataclasses import replace

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.storage import Storage
from dal_dispatch.units.thermal_load import ThermalLoad

_CHANCE = 0.4  # that a battery or a grid connection has one of these, or a subsystem a heater


def with_extras(case: Case, rng: random.Random) -> Case:
    """Return the case with some of each. All that it had before stays as it is."""
    peak_kw = sum(bus.load_kw for bus in case.buses) / len(case.subsystems)
    heated = [buses for buses in case.subsystems.values() if peak_kw and rng.random() < _CHANCE]
    case = replace(
        case,
        storage=tuple(_battery(unit, rng) for unit in case.storage),
        grid=tuple(_connection(unit, peak_kw, rng) for unit in case.grid),
        thermal_loads=tuple(_heater(rng.choice(buses), peak_kw, rng) for buses in heated),
    )
    drawn = _profiles(case.profiles.columns["sun"], rng)
    used = {name: values for name, values in drawn.items() if name in case.profile_names}
    return replace(case, profiles=replace(case.profiles, columns={**case.profiles.columns, **used}))


def with_cars(case: Case, rng: random.Random) -> Case:
    """Return the case with a charger in its first subsystem, and in some of the others."""
    peak_kw = sum(bus.load_kw for bus in case.buses) / len(case.subsystems)
    first, *others = case.subsystems.values()
    hosts = [first, *(buses for buses in others if rng.random() < _CHANCE)] if peak_kw else []
    cars = tuple(_car(rng.choice(buses), peak_kw, rng) for buses in hosts)
    return replace(case, flexible_loads=cars)


def _car(bus: str, peak_kw: float, rng: random.Random) -> FlexibleLoad:
    max_kw = rng.uniform(0.1, 0.3) * peak_kw
    opens = rng.randrange(3)
    hours = rng.randint(3, 10)
    return FlexibleLoad(
        id=f"{bus}_car",
        bus=bus,
        max_kw=max_kw,
        min_kw=max_kw * rng.choice([0.0, 0.19, 0.38, 0.38, 1.0]),
        energy_kwh=max_kw * hours * rng.uniform(0.1, 0.6),
        opens=f"{opens:02}:00",
        closes=f"{opens + hours:02}:00",
    )


def _battery(unit: Storage, rng: random.Random) -> Storage:
    return replace(unit, wear_cost=rng.uniform(0.005, 0.05)) if rng.random() < _CHANCE else unit


def _connection(unit: Grid, peak_kw: float, rng: random.Random) -> Grid:
    if rng.random() < _CHANCE:
        unit = replace(unit, import_limit_profile="import_limit")
    if unit.export_kw and rng.random() < _CHANCE:
        unit = replace(unit, export_limit_profile="export_limit")
    if rng.random() < _CHANCE:
        paid_kw = rng.choice([0.0, rng.uniform(0.2, 1.0) * peak_kw])
        unit = replace(unit, demand_charge=rng.uniform(0.05, 0.5), initial_peak_kw=paid_kw)
    return unit


def _heater(bus: str, peak_kw: float, rng: random.Random) -> ThermalLoad:
    """Draw a tank or a building, which needs about a third of the heat that it can make."""
    max_kw = rng.uniform(0.1, 0.3) * peak_kw
    need_kw = 3 * max_kw * rng.uniform(0.15, 0.45)
    is_tank = rng.random() < 0.5
    min_c, max_c = (45.0, 60.0) if is_tank else (19.0, 23.0)
    heater = ThermalLoad(
        id=f"{bus}_heater",
        bus=bus,
        max_kw=max_kw,
        cop=3.0,
        kwh_per_kelvin=need_kw * rng.uniform(1, 6) / (max_c - min_c),
        min_c=min_c,
        max_c=max_c,
        initial_c=rng.uniform(min_c, max_c),
        cost_quadratic=rng.uniform(0.003, 0.03) / max_kw,
    )
    if is_tank:
        losses = 0.1 * need_kw / (min_c - heater.ambient_c)
        return replace(heater, demand_kw=need_kw, demand_profile="homes", loss_kw_per_kelvin=losses)
    return replace(
        heater, loss_kw_per_kelvin=need_kw / min_c, ambient_profile="outside", cop_profile="cop"
    )


def _profiles(sun: Array, rng: random.Random) -> dict[str, Array]:
    outside_c = rng.uniform(-5, 3) + 8 * sun
    return {
        "import_limit": np.array([rng.choice([1.0, 1.0, 0.7, 0.4]) for _ in sun]),
        "export_limit": np.array([rng.choice([1.0, 1.0, 0.3, 0.0]) for _ in sun]),
        "outside": outside_c,
        "cop": 3.0 + 0.07 * outside_c,
    }
