"""The benchmarks on generated networks. The defaults were chosen with seeds below 1000."""

import multiprocessing
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from measure import heading, row

from dal_dispatch import Case, load_case, simulate
from dal_dispatch.simulation.random_case import random_case

COLUMNS = ("Networks", "Steps", "Missed", "Rounds, mean", "Median / 90% / worst", "Worst cost off")


class Day(NamedTuple):
    rounds: list[int]
    missed: int
    cost_off: float
    violations: int = 0  # buses and lines outside their limits in the plant's power flow


def _transport(case: Case) -> Day:
    result = simulate(case, link_up=0.9)
    totals = result.summary
    off = abs(totals["total_cost"] / totals["central_cost"] - 1)
    return Day(result.steps["iterations"].tolist(), totals["unconverged_steps"], off)


def _ac(case: Case) -> Day:
    from ac_reference import solve_day

    result = simulate(case, link_up=0.9, reference=False)
    totals = result.summary
    try:
        off = abs(totals["total_cost"] / sum(step.cost for step in solve_day(case)) - 1)
    except RuntimeError:
        print(f"IPOPT found no optimum of {case.name}.")
        off = np.nan
    violations = len(totals["voltage_violations"]) + len(totals["overloaded_lines"])
    return Day(result.steps["iterations"].tolist(), totals["unconverged_steps"], off, violations)


def _cells(play: Callable[[Case], Day], cases: Iterable[Case]) -> list[object]:
    with multiprocessing.Pool() as pool:
        days = pool.map(play, cases, 1)
    rounds = np.concatenate([day.rounds for day in days])
    spread = " / ".join(f"{value:.0f}" for value in np.percentile(rounds, [50, 90, 100]))
    missed, off = sum(day.missed for day in days), np.nanmax([day.cost_off for day in days])
    violations = sum(day.violations for day in days)
    return [
        len(days),
        len(rounds),
        missed,
        f"{rounds.mean():.1f}",
        spread,
        f"{off:.3%}",
        violations,
    ]


def random_networks() -> None:
    heading(*COLUMNS)
    cases = (random_case(seed, extras=False) for seed in range(2000, 2200))
    row(_cells(_transport, cases)[:-1])


def meshes() -> None:
    heading("Loops", *COLUMNS)
    for loops in range(2, 6):
        cases = (random_case(seed, 6, loops=loops / 6, extras=False) for seed in range(3000, 3010))
        row([loops, *_cells(_transport, cases)[:-1]])


def ac() -> None:
    heading("Case", *COLUMNS, "Violations")
    for name in ("pge69_ac", "solar33", "loop33"):
        row([f"`{name}`", *_cells(_ac, [load_case(name)])])
    cases = (random_case(seed, network="ac", extras=False) for seed in range(4000, 4020))
    row(["random", *_cells(_ac, cases)])


def chains() -> None:
    """Subsystems in a row under `ac`, where news has the longest way to go."""
    heading("Subsystems", "Networks", "Steps", "Missed", "Rounds, mean", "Median / 90% / worst")
    traits = {"depth": 1.0, "loops": 0, "buses": 2, "horizon": 4, "steps": 3, "extras": False}
    for length in (10, 13, 16):
        seeds = range(5000 + 10 * length, 5006 + 10 * length)
        cases = (random_case(seed, length, network="ac", **traits) for seed in seeds)
        row([length, *_cells(_rounds_alone, cases)[:-2]])


def _rounds_alone(case: Case) -> Day:
    result = simulate(case, link_up=0.9, reference=False)
    return Day(result.steps["iterations"].tolist(), result.summary["unconverged_steps"], 0.0)


def _extras(seed: int, network: str) -> list[float]:
    """Return the rounds without and with extras, the missed steps, and two costs off IPOPT's."""
    from ac_reference import solve_day

    traits = {"network": network, "buses": 2, "steps": 4}
    plain, case = (random_case(seed, extras=extras, **traits) for extras in (False, True))
    before, after = (simulate(one, link_up=0.9, reference=False).summary for one in (plain, case))
    central = simulate(case, algorithm="central", reference=False).summary
    try:
        best = sum(step.cost for step in solve_day(case))
    except RuntimeError:
        print(f"IPOPT found no optimum of {case.name}.")
        best = np.nan
    off = [abs(totals["total_cost"] / best - 1) for totals in (after, central)]
    return [before["mean_iterations"], after["mean_iterations"], after["unconverged_steps"], *off]


def extras() -> None:
    heading(
        "Lines", "Networks", "Rounds, without / with", "Missed", "Worst cost off, admm / central"
    )
    for network, seeds in (("transport", range(5000, 5040)), ("ac", range(6000, 6012))):
        days = np.array([_extras(seed, network) for seed in seeds])
        rounds = " / ".join(f"{mean:.1f}" for mean in days[:, :2].mean(axis=0))
        off = " / ".join(f"{worst:.3%}" for worst in np.nanmax(days[:, 3:], axis=0))
        row([f"`{network}`", len(days), rounds, int(days[:, 2].sum()), off])
