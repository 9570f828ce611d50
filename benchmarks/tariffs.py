"""Homes on random tariffs that pay more for export than import costs, against their best day."""

import random
from datetime import datetime

import numpy as np
from exact_day import ExactDay
from measure import heading, row

from dal_dispatch import Case, simulate
from dal_dispatch.case.model import Bus, Line
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar
from dal_dispatch.units.storage import Storage


def random_home(seed: int, steps: int = 24) -> Case:
    """One day of a home, whose grid connection is a subsystem of its own.

    The horizon always reaches the end of the day, and power is free after that. So the closed loop
    could do as well as the best day.
    """
    rng = random.Random(seed)
    hour = np.arange(steps) * 24 / steps

    def noise(least: float, most: float) -> np.ndarray:
        return np.array([rng.uniform(least, most) for _ in hour])

    shape = rng.choice(["cheap night", "cheap night", "market", "feed-in", "noise"])
    sell = np.full(steps, rng.uniform(0.08, 0.2))
    if shape == "cheap night":
        first = rng.randint(0, 2)
        is_night = (hour >= first) & (hour < first + rng.randint(3, 7))
        buy = np.where(is_night, rng.uniform(0.04, 0.09), rng.uniform(0.22, 0.35))
    elif shape == "market":
        buy = rng.uniform(0.08, 0.2) + 0.1 * np.cos((hour - 18) * np.pi / 12) + noise(-0.04, 0.04)
    elif shape == "feed-in":
        buy = sell * rng.uniform(0.5, 0.9) + 0.15 * ((hour >= 16) & (hour < 20))
    else:
        buy, sell = noise(0.02, 0.35), noise(0.02, 0.25)
    columns = {"buy": buy, "sell": sell}
    columns["load"] = noise(0.2, 1.0) + 1.5 * noise(0, 1) * ((hour >= 17) & (hour < 22))
    columns["sun"] = np.maximum(np.cos((hour - 12) * np.pi / 14), 0) * noise(0.5, 1.0)

    def battery(number: int) -> Storage:
        kw, efficiency = rng.uniform(2, 6), rng.choice([1.0, 0.95, 0.92])
        return Storage(
            id=f"battery{number}",
            bus="home",
            capacity_kwh=kw * rng.uniform(1, 4),
            charge_kw=kw,
            discharge_kw=kw * rng.choice([1.0, 1.0, 0.7]),
            soc_initial=rng.choice([0.0, rng.random()]),
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
        )

    def car() -> FlexibleLoad:
        opens, hours = rng.choice([0, 0, 8, 12]), 2 * rng.randint(3, 5)
        return FlexibleLoad(
            id="car",
            bus="home",
            max_kw=7.0,
            energy_kwh=7.0 * hours * rng.uniform(0.1, 0.7),
            opens=f"{opens:02}:00",
            closes=f"{opens + hours:02}:00",
        )

    roof = Solar(id="roof", bus="home", peak_kw=rng.uniform(2, 8), profile="sun")
    prices = {"price_profile": "buy", "export_price_profile": "sell"}
    return Case(
        name=f"{shape} {seed}",
        step_minutes=1440 / steps,
        horizon=steps,
        steps=steps,
        subsystems={"street": ("meter",), "home": ("home",)},
        buses=(Bus(id="meter"), Bus(id="home", load_kw=rng.uniform(0.5, 2), profile="load")),
        lines=(Line(from_bus="meter", to_bus="home"),),
        grid=(Grid(id="grid", bus="meter", import_kw=25, export_kw=rng.choice([5, 25]), **prices),),
        storage=tuple(map(battery, range(rng.choice([0, 1, 1, 1, 1, 2])))),
        solar=(roof,) if rng.random() < 0.6 else (),
        flexible_loads=(car(),) if rng.random() < 0.5 else (),
        profiles=Profiles(
            columns={name: np.append(values, 0.0) for name, values in columns.items()},
            start=datetime(2025, 6, 17),
        ),
    )


def excess(case: Case, algorithm: str) -> tuple[float, float]:
    """Return the cost above the best day's as a share of its turnover, and the mean rounds."""
    best, totals = ExactDay(case), simulate(case, algorithm=algorithm, reference=False).summary
    return (totals["total_cost"] - best.cost) / best.turnover, totals["mean_iterations"]


def paid_export() -> None:
    heading("Algorithm", "Days", "Within 2%", "Excess, mean / worst", "Rounds, mean")
    for algorithm, days in (("central", 200), ("admm", 25)):
        results = [excess(random_home(1000 + day), algorithm) for day in range(days)]
        shares, rounds = np.array(results).T
        spread = f"{shares.mean():.1%} / {shares.max():.1%}"
        within = f"{np.mean(shares <= 0.02):.1%}"
        row([f"`{algorithm}`", days, within, spread, f"{rounds.mean():.1f}"])
