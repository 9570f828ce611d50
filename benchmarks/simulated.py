"""The benchmarks that need no ROS."""

from measure import heading, measure, read_table, rescaled, row

from dal_dispatch import Case, load_case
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
        "Processor seconds",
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
                f"`{flags}`" if flags else "",
                run.rounds,
                totals["unconverged_steps"],
                f"{off:+.4%}",
                f"{off_kw:.2f}",
                traffic,
                f"{run.cpu_s:.1f}",
            ]
        )


def rounds() -> None:
    _accuracy(
        ("pge69", "--algorithm central"),
        ("pge69", ""),
        ("pge69", "--link-up 0.9"),
        ("pge69_scarce", "--link-up 0.9"),
        ("ring6", "--link-up 0.9"),
    )
    heading("pge69 with", "Rounds, mean / worst")
    for label, factors in {"powers x 1000": (1000, 1), "costs x 100": (1, 100)}.items():
        row([label, measure(rescaled(load_case("pge69"), *factors), "--link-up 0.9").rounds])


def papers_method(algorithm: str) -> None:
    _accuracy(*((case, f"--algorithm {algorithm} --link-up 0.9") for case in ("pge69", "ring6")))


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
            (case, f"--algorithm {name} {flags}")
            for case, name in (("pge69", "admm"), ("ring6", "admm"), ("ring6", "dal"))
            for flags in ("--link-up 0.9 --activity 0.7", "--mode async --loss 0.5 --delay-ms 20")
        ),
    )


def feeders(subsystems: int, steps: int) -> Case:
    """A radial network of about ten buses to a subsystem."""
    traits = {"depth": 0.3, "loops": 0, "linear": 0, "line_kw": 300, "supply": 1.5, "empty": 0.2}
    return random_case(1, subsystems, buses=10, horizon=4, steps=steps, extras=False, **traits)


def size() -> None:
    heading(
        "Subsystems",
        "Buses",
        "Diameter",
        "Rounds, mean / worst",
        "Mean over diameter",
        "Missed",
        "Cost off",
        "Processor seconds",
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
                *(f"{run.cpu_s:.1f}", f"{run.peak_mb:.0f}"),
            ]
        )


def horizon() -> None:
    heading(
        "Case",
        "Horizon",
        "Rounds, mean / worst",
        "Missed",
        "Cost",
        "Bytes a message",
        "Processor seconds",
    )
    for name, horizons in {"pge69": (4, 5, 8), "pge69_tariff": (4, 24, 96)}.items():
        for steps in horizons:
            run = measure(name, f"--horizon {steps} --link-up 0.9 --no-reference")
            totals = run.summary
            cost, size = totals["total_cost"], totals["bytes"] / totals["messages"]
            missed = totals["unconverged_steps"]
            row(
                [
                    name,
                    steps,
                    run.rounds,
                    missed,
                    f"{cost:.0f}",
                    f"{size:.0f}",
                    f"{run.cpu_s:.1f}",
                ]
            )
