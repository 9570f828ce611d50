"""Streets with chargers that have a least power, against the best day of a mixed-integer solver."""

import random
from dataclasses import replace
from datetime import datetime

import numpy as np
from exact_day import ExactDay
from measure import heading, row

from dal_dispatch import Case, simulate
from dal_dispatch.case.model import Bus, Line
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.units.flexible_load import FlexibleLoad
from dal_dispatch.units.grid import Grid
from dal_dispatch.units.solar import Solar


def random_street(seed: int, steps: int = 12) -> Case:
    """One day of two or three homes behind a weak connection, each with a car.

    The horizon reaches the end of the day, so the closed loop could do as well as the best day.
    The cables are short, so that the transport model's best day holds under `ac` too.
    """
    rng, hours = random.Random(seed), 24 // steps
    homes = [f"home{number}" for number in range(rng.randint(2, 3))]

    def noise(least: float, most: float) -> np.ndarray:
        return np.array([rng.uniform(least, most) for _ in range(steps)])

    def car(home: str) -> FlexibleLoad:
        max_kw, min_kw = rng.choice([(7.4, 1.4), (11.0, 4.1), (11.0, 4.1), (3.7, 3.7)])
        first = rng.randrange(steps // 3)
        length = rng.randint(steps // 2, steps - first - 1)
        return FlexibleLoad(
            id=f"{home}_car",
            bus=home,
            max_kw=max_kw,
            min_kw=min_kw,
            energy_kwh=max_kw * length * hours * rng.uniform(0.1, 0.35),
            opens=f"{first * hours:02}:00",
            closes=f"{(first + length) * hours:02}:00",
        )

    sun = np.maximum(np.cos((np.arange(steps) * hours - 12) * np.pi / 14), 0) * noise(0.5, 1.0)
    price = noise(0.1, 0.35) if rng.random() < 0.7 else np.full(steps, 0.25)
    columns = {"price": price, "load": noise(0.2, 1.0), "sun": sun}
    limits = {"import_kw": len(homes) * rng.uniform(5, 9), "export_kw": 30, "export_price": 0.05}
    return Case(
        name=f"street {seed}",
        step_minutes=60 * hours,
        horizon=steps,
        steps=steps,
        base_kv=0.4,
        subsystems={name: (name,) for name in ("meter", *homes)},
        buses=(Bus(id="meter"), *(Bus(id=home, load_kw=2, profile="load") for home in homes)),
        lines=tuple(Line(from_bus="meter", to_bus=x, r_ohm=0.005, x_ohm=0.002) for x in homes),
        grid=(Grid(id="grid", bus="meter", price_profile="price", **limits),),
        solar=(Solar(id="roof", bus=homes[0], peak_kw=rng.uniform(2, 8), profile="sun"),),
        flexible_loads=tuple(map(car, homes)),
        profiles=Profiles(columns=columns, start=datetime(2025, 6, 17)),
    )


def excess(case: Case, algorithm: str, network: str) -> tuple[float, float, int]:
    """Return the cost above the best day's as a share of its turnover, the mean rounds, and the
    number of set points between zero and `min_kw`."""
    best = ExactDay(case)
    result = simulate(replace(case, network=network), algorithm=algorithm, reference=False)
    between = 0
    for car in case.flexible_loads:
        taken_kw = -result.setpoint_kw[car.id]
        between += np.sum((taken_kw > 0.01 * car.min_kw) & (taken_kw < 0.99 * car.min_kw))
    totals = result.summary
    return (totals["total_cost"] - best.cost) / best.turnover, totals["mean_iterations"], between


def least_power() -> None:
    heading("Network", "Algorithm", "Days", "Excess, median / worst", "Rounds", "Below `min_kw`")
    for network, algorithm, days in (
        ("transport", "central", 40),
        ("transport", "admm", 12),
        ("ac", "central", 8),
        ("ac", "admm", 4),
    ):
        results = [excess(random_street(1000 + day), algorithm, network) for day in range(days)]
        shares, rounds, between = np.array(results).T
        spread = " / ".join(f"{share:.2%}" for share in np.percentile(shares, [50, 100]))
        cells = [days, spread, f"{rounds.mean():.1f}", int(between.sum())]
        row([f"`{network}`", f"`{algorithm}`", *cells])


def rounds_with_cars() -> None:
    heading("Lines", "Networks", "Rounds: no cars / no `min_kw` / with it", "Missed")
    for network, seeds in (("transport", range(7000, 7030)), ("ac", range(8000, 8003))):
        rounds, missed = [], 0
        for seed in seeds:
            case = random_case(
                seed, 3 if network == "ac" else None, steps=6, network=network, cars=True
            )
            free = tuple(replace(car, min_kw=0.0) for car in case.flexible_loads)
            cases = [replace(case, flexible_loads=cars) for cars in ((), free, case.flexible_loads)]
            totals = [simulate(one, reference=False).summary for one in cases]
            rounds.append([total["mean_iterations"] for total in totals])
            missed += totals[-1]["unconverged_steps"]
        means = " / ".join(f"{mean:.1f}" for mean in np.mean(rounds, axis=0))
        row([f"`{network}`", len(seeds), means, missed])
