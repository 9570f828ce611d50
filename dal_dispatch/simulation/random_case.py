"""Seeded random networks, for the fault campaign, the benchmarks and the tests."""

import math
import random
from dataclasses import replace
from typing import Any

import numpy as np

from dal_dispatch.case.model import Bus, Case, Line
from dal_dispatch.graph import graph_of, search
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.simulation.random_extras import with_cars, with_extras
from dal_dispatch.units.generator import Generator
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage


def random_case(seed: int, subsystems: int | None = None, **fixed: Any) -> Case:
    """A network whose traits are drawn from the seed, except those that `fixed` names.

    With `network="ac"` it is the same network, with what the AC equations need. With
    `extras=False` it is the same without wear, moving limits, demand charges and thermal loads.
    `cars=True` adds chargers. Most have `min_kw`, so that no central optimum can be proved.
    """
    rng = random.Random(seed)
    count = subsystems or rng.randint(2, 12)
    traits: dict[str, Any] = {
        "depth": rng.choice([0.0, 0.5, 1.0]),  # chance that a subsystem hangs on the one before
        "loops": rng.choice([0.0, 0.0, 0.2, 0.5]),  # extra lines per subsystem
        "linear": rng.choice([0.0, 0.0, 0.5, 1.0]),  # share of units with linear costs
        "line_kw": rng.choice([math.inf, 300.0, 120.0, 50.0]),
        "supply": rng.choice([0.6, 1.0, 1.5, 2.5]),  # generation over peak load
        "empty": rng.choice([0.0, 0.2, 0.5]),  # share of subsystems without units
        "buses": rng.randint(1, 8),  # mean per subsystem
        "horizon": rng.choice([1, 3, 4, 4, 6, 12]),
        "steps": 6,
        "size": 10 ** rng.uniform(-1, 2),
    } | fixed
    size = traits["size"]

    def line(one: str, other: str) -> Line:
        return Line(
            from_bus=one, to_bus=other, max_kw=traits["line_kw"] * size * rng.uniform(0.5, 1.5)
        )

    members: dict[str, tuple[str, ...]] = {}
    buses: list[Bus] = []
    lines: list[Line] = []
    units: dict[str, Any] = {"grid": (), "generators": (), "storage": (), "solar": ()}
    for number in range(count):
        own = tuple(f"b{number}_{k}" for k in range(rng.randint(1, 2 * traits["buses"] - 1)))
        peak_kw = 200 * size * rng.uniform(0.3, 1.7)
        for k, name in enumerate(own):
            load_kw = rng.choice([0, 1, 1, 2]) * peak_kw / len(own)
            buses.append(Bus(id=name, load_kw=load_kw, profile=rng.choice(["homes", "shops"])))
            if k > 0:
                lines.append(line(rng.choice(own[:k]), name))
        if number:
            upstream = number - 1 if rng.random() < traits["depth"] else rng.randrange(number)
            lines.append(line(rng.choice(members[f"s{upstream}"]), own[0]))
        members[f"s{number}"] = own
        if number == 0 or rng.random() >= traits["empty"]:
            for key, unit in _units(rng, own, 200 * size, traits, has_grid=number == 0):
                units[key] += (unit,)
    for _ in range(round(traits["loops"] * count) if len(buses) > 1 else 0):
        one, other = rng.sample(buses, 2)
        lines.append(line(one.id, other.id))

    case = Case(
        name=f"random{seed}",
        step_minutes=60,
        horizon=traits["horizon"],
        steps=traits["steps"],
        shed_cost=rng.choice([1.0, 2.0, 10.0]),
        subsystems=members,
        buses=tuple(buses),
        lines=tuple(lines),
        profiles=_profiles(rng),
        **units,
    )
    if traits.get("network") == "ac":
        case = _with_ac(case, random.Random(f"ac {seed}"), traits)
    if traits.get("extras", True):
        case = with_extras(case, random.Random(f"extras {seed}"))
    if traits.get("cars"):
        case = with_cars(case, random.Random(f"cars {seed}"))
    return case


def _with_ac(case: Case, rng: random.Random, fixed: dict[str, Any]) -> Case:
    """Add impedances, reactive power and one substation that can carry the feeder."""
    traits = {
        "drop_pu": rng.choice([0.03, 0.06, 0.1]),  # at peak load, if all came from the substation
        "sun": rng.choice([1.0, 1.0, 4.0]),
        "x_over_r": rng.choice([0.3, 1.0, 2.0]),
    } | fixed
    ids = [bus.id for bus in case.buses]
    parents = search(graph_of(ids, case.lines), 0)
    outwards = list(parents)[1:]  # every bus but the root, each after its parent
    behind_kw = [bus.load_kw for bus in case.buses]
    for node in reversed(outwards):
        behind_kw[parents[node]] += behind_kw[node]
    drops = [0.0] * len(ids)
    for node in outwards:
        drops[node] = drops[parents[node]] + behind_kw[node]
    base_kv = 10.0
    total_kw = max(behind_kw[0], 1.0)
    ohm = traits["drop_pu"] * 1000 * base_kv**2 / max(*drops, total_kw / 4)
    ohm /= 1 + 0.4 * traits["x_over_r"]

    def line(plain: Line) -> Line:
        r_ohm = ohm * rng.uniform(0.3, 1.7)
        limits: Any = rng.choice([{}, {"max_kw": math.inf, "max_kva": plain.max_kw}])
        x_ohm = r_ohm * traits["x_over_r"] * rng.uniform(0.7, 1.3)
        return replace(plain, r_ohm=r_ohm, x_ohm=x_ohm, **limits)

    def inverter(unit: Any, kw: float) -> Any:
        kvar = rng.choice([0, 0.3, 0.5]) * kw
        rating_kva = rng.choice([math.inf, kw])
        return replace(unit, min_kvar=-kvar, max_kvar=kvar, rating_kva=rating_kva)

    substation = Grid(
        id="substation",
        bus=ids[0],
        import_kw=2 * total_kw,
        export_kw=rng.choice([0, 2 * total_kw, 2 * total_kw]),
        price_profile="tariff",
        voltage_pu=rng.choice([1.0, 1.02]),
    )
    solar = (replace(unit, peak_kw=unit.peak_kw * traits["sun"]) for unit in case.solar)
    return replace(
        case,
        network="ac",
        base_kv=base_kv,
        buses=tuple(replace(b, load_kvar=b.load_kw * rng.uniform(0.1, 0.6)) for b in case.buses),
        lines=tuple(map(line, case.lines)),
        grid=(substation,),
        generators=tuple(inverter(replace(u, min_kw=0.0), u.max_kw) for u in case.generators),
        storage=tuple(inverter(unit, unit.discharge_kw) for unit in case.storage),
        solar=tuple(inverter(unit, unit.peak_kw) for unit in solar),
    )


def _units(
    rng: random.Random,
    buses: tuple[str, ...],
    typical_kw: float,
    traits: dict[str, Any],
    has_grid: bool,
) -> list[tuple[str, Any]]:
    units: list[tuple[str, Any]] = []

    def add(key: str, kind: type, rating_kw: float, curved: bool = False, **fields: Any) -> None:
        curved = curved or rng.random() >= traits["linear"]
        cost_quadratic = rng.uniform(0.01, 0.1) / rating_kw
        fields.setdefault("cost_quadratic", cost_quadratic if curved else 0.0)
        units.append(
            (key, kind(id=f"{buses[0]}_{key}{len(units)}", bus=rng.choice(buses), **fields))
        )

    supply_kw = typical_kw * traits["supply"]
    if has_grid and rng.random() < 0.8:
        export_kw = rng.choice([0, supply_kw / 2])
        add(
            "grid",
            Grid,
            supply_kw,
            import_kw=supply_kw,
            export_kw=export_kw,
            price_profile="tariff",
        )
    generators = rng.randint(1, 2)
    for _ in range(generators):
        max_kw = supply_kw / generators * rng.uniform(0.5, 1.5)
        limits = {"min_kw": rng.choice([0, 0, 0, 0.05]) * max_kw, "max_kw": max_kw}
        limits["ramp_kw"] = rng.choice([math.inf, math.inf, 0.3]) * max_kw
        add("generators", Generator, max_kw, cost_linear=rng.uniform(0.05, 0.25), **limits)
    if rng.random() < 0.6:
        kw = typical_kw * rng.uniform(0.1, 0.5)
        efficiency = rng.choice([1.0, 0.93])
        add(
            "storage",
            Storage,
            3 * kw,
            curved=True,
            capacity_kwh=kw * rng.uniform(1, 6),
            charge_kw=kw,
            discharge_kw=kw,
            soc_min=0.1,
            soc_max=0.9,
            soc_initial=rng.uniform(0.1, 0.9),
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
            retention=rng.choice([1, 1, 0.998]),
        )
    if rng.random() < 0.5:
        peak_kw = typical_kw * rng.uniform(0.2, 1)
        add("solar", Solar, peak_kw, peak_kw=peak_kw, profile="sun", cost_quadratic=0.0)
    return units


def _profiles(rng: random.Random) -> Profiles:
    hour = np.arange(24) + rng.randrange(24)

    def wave(peak_hour: float) -> Any:
        return np.cos((hour - peak_hour) * np.pi / 12)

    noise = np.array([[rng.uniform(0.95, 1.05) for _ in hour] for _ in range(3)])
    return Profiles(
        columns={
            "homes": (0.65 + 0.3 * wave(19)) * noise[0],
            "shops": (0.6 + 0.35 * wave(12)) * noise[1],
            "sun": np.maximum(wave(12), 0.0),
            "tariff": (0.14 + 0.07 * wave(18)) * noise[2],
        }
    )
