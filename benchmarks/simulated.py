"""The benchmarks that need no ROS."""

import multiprocessing
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from measure import heading, measure, read_table, rescaled, row

from dal_dispatch import Case, load_case, simulate
from dal_dispatch.case.shipped import shipped_path
from dal_dispatch.case.slice import slices_of
from dal_dispatch.simulation.random_case import random_case


def _accuracy(*runs: tuple[str, str]) -> None:
    heading(
        "Case",
        "Flags",
        "Rounds, mean / worst",
        "Missed",
        "Cost off",
        "Worst unit off, kW",
        "Messages, kB a step",
        "Seconds",
    )
    for name, flags in runs:
        run = measure(name, f"{flags} --no-reference")
        best = read_table(shipped_path(f"config/cases/{name}/optimum.csv"))
        off_kw = max(
            abs(float(unit["power_kw"]) - float(best[int(unit["step"])][unit["unit"]]))
            for unit in run.tables["units"]
            if unit["unit"] in best[0]
        )
        totals = run.summary
        off = totals["total_cost"] / sum(float(step["cost"]) for step in best) - 1
        traffic = (
            f"{totals['messages'] / len(best):,.0f}, {totals['bytes'] / len(best) / 1000:,.0f}"
        )
        row(
            [
                name,
                f"`{flags}`",
                run.rounds,
                totals["unconverged_steps"],
                f"{off:+.4%}",
                f"{off_kw:.2f}",
                traffic,
                f"{run.seconds:.1f}",
            ]
        )


def rounds() -> None:
    _accuracy(
        ("pge69", "--algorithm central"),
        *(("pge69", f"--algorithm {name} --link-up 0.9") for name in ("admm", "dal", "acdal")),
        ("pge69_scarce", "--link-up 0.9"),
        *(("ring6", f"--algorithm {name} --link-up 0.9") for name in ("admm", "dal", "acdal")),
    )
    heading("pge69 with", "Rounds, mean / worst")
    for label, factors in {"powers x 1000": (1000, 1), "costs x 100": (1, 100)}.items():
        row([label, measure(rescaled(load_case("pge69"), *factors), "--link-up 0.9").rounds])


def papers_stop() -> None:
    heading("Flags", "Rounds, mean / worst", "Missed")
    printed = "acdal --momentum-cap 1 --max-rounds 5000"
    for flags in ("dal", "dal --no-warm-start", "acdal", "acdal --no-warm-start", printed):
        flags += " --steps 4"  # a cold day takes twenty minutes
        run = measure("pge69", f"--algorithm {flags} --stop paper --penalty 4e-5 --link-up 0.9")
        row([f"`--algorithm {flags}`", run.rounds, run.summary["unconverged_steps"]])


def faults() -> None:
    _accuracy(
        ("pge69", "--mode async --loss 0.9 --delay-ms 20"),
        *(
            ("pge69", f"--algorithm {name} {flags}")
            for name in ("admm", "dal")
            for flags in ("--link-up 0.9 --activity 0.7", "--mode async --loss 0.5 --delay-ms 20")
        ),
    )


def _random_network(seed: int) -> tuple[list[int], int, float]:
    result = simulate(random_case(seed), link_up=0.9)
    totals = result.summary
    return (
        result.steps["iterations"].tolist(),
        totals["unconverged_steps"],
        abs(totals["total_cost"] / totals["central_cost"] - 1),
    )


def random_networks() -> None:
    # The defaults were chosen with seeds below 1000.
    with multiprocessing.Pool() as pool:
        counts, missed, off = zip(*pool.map(_random_network, range(1000, 1200), 1), strict=True)
    spread = " / ".join(
        f"{value:.0f}" for value in np.percentile(np.concatenate(counts), [50, 90, 100])
    )
    heading("Networks", "Steps", "Missed", "Rounds, median / 90% / worst", "Worst cost off")
    row([len(counts), sum(map(len, counts)), sum(missed), spread, f"{max(off):.3%}"])


def feeders(subsystems: int, steps: int) -> Case:
    """A radial network of about ten buses to a subsystem."""
    traits = {"depth": 0.3, "loops": 0, "linear": 0, "line_kw": 300, "supply": 1.5, "empty": 0.2}
    return random_case(1, subsystems, buses=10, horizon=4, steps=steps, **traits)


def size() -> None:
    heading(
        "Subsystems",
        "Buses",
        "Diameter",
        "Rounds, mean / worst",
        "Mean over diameter",
        "Missed",
        "Cost off",
        "ms a round and subsystem",
        "Peak MB",
    )
    for subsystems in (8, 80, 1000):
        case = feeders(subsystems, steps=3)
        diameter, run = slices_of(case)["s0"].graph.diameter(), measure(case, "--link-up 0.9")
        totals = run.summary
        row(
            [
                *(
                    subsystems,
                    len(case.buses),
                    diameter,
                    run.rounds,
                    f"{totals['mean_iterations'] / diameter:.1f}",
                ),
                *(
                    totals["unconverged_steps"],
                    f"{totals['total_cost'] / totals['central_cost'] - 1:+.4%}",
                ),
                *(f"{run.round_ms / subsystems:.2f}", f"{run.peak_mb:.0f}"),
            ]
        )


def horizon() -> None:
    heading(
        "Horizon",
        "Rounds, mean / worst",
        "Missed",
        "Cost of the day",
        "Bytes a message",
        "Time over horizon 4",
    )
    runs = {
        steps: measure("pge69_tariff", f"--horizon {steps} --link-up 0.9 --no-reference")
        for steps in (4, 24, 96)
    }
    for steps, run in runs.items():
        totals, ratio = run.summary, run.total("solve_seconds") / runs[4].total("solve_seconds")
        row(
            [
                steps,
                run.rounds,
                totals["unconverged_steps"],
                f"{totals['total_cost']:.0f}",
                f"{totals['bytes'] / totals['messages']:.0f}",
                f"{ratio:.1f}",
            ]
        )


def solvers() -> None:
    heading("Time a round, over OSQP's", "DAQP", "PIQP", "auto")
    for label, (name, flags) in {
        "admm, horizon 4": ("pge69", "--steps 48"),
        "dal, horizon 4": ("pge69", "--algorithm dal --steps 1 --max-rounds 1000"),
        "admm, horizon 24": ("pge69_tariff", "--horizon 24 --steps 8"),
        "admm, horizon 96": ("pge69_tariff", "--steps 1 --max-rounds 8"),
    }.items():
        general, *others = (
            measure(name, f"{flags} --solver {s} --no-reference").round_ms
            for s in ("osqp", "daqp", "piqp", "auto")
        )
        row([label, *(f"{round_ms / general:.2f}" for round_ms in others)])


def against_pypsa() -> None:
    began = time.perf_counter()
    script = Path(__file__).with_name("pypsa_day.py")
    output = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, check=True
    ).stdout
    seconds = time.perf_counter() - began
    heading("Whole process", "Cost of the day", "Seconds", "Times faster than PyPSA")
    version, cost = output.split()[-2:]
    row([f"PyPSA {version}, rolling horizon", cost, f"{seconds:.1f}", 1])
    for flags in ("", " --algorithm central"):
        runs = [measure("pge69", flags) for _ in range(3)]
        ours = statistics.median(run.seconds for run in runs)
        row(
            [
                f"`simulate pge69{flags}`",
                f"{runs[0].summary['total_cost']:.2f}",
                f"{ours:.1f}",
                f"{seconds / ours:.0f}",
            ]
        )
