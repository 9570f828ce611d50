"""The benchmarks with real ROS 2 processes, on loopback."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from measure import heading, measure, read_summary, row, started
from simulated import feeders

from dal_dispatch import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.deployment.discovery import claim_domain
from dal_dispatch.settings import RosSettings


def on_the_wire() -> None:
    heading("Executor", "Bare exchange, ms", "admm round, ms", "Ratio", "dal round, ms", "Ratio")
    for executor in ("events", "single"):
        flags = f"--executor {executor} --no-reference"
        runs = [
            measure("pge69", f"{flags} {more}", "run")
            for more in ("", "--algorithm dal --steps 1 --max-rounds 2000")
        ]
        bare_ms = _bare_exchange_ms(
            executor, runs[0].summary["bytes"] // runs[0].summary["messages"]
        )
        row(
            [
                executor,
                f"{bare_ms:.2f}",
                *(f"{x:.2f}" for run in runs for x in (run.round_ms, run.round_ms / bare_ms)),
            ]
        )


def at_size() -> None:
    heading("Busiest controller process", "Resident MB", "Idle, % of a core")
    with started("run", "pge69", "--clock wall --speed 30") as (process, folder):
        _wait_for_steps(process, folder, 1)
        time.sleep(3)
        controllers = _children(process.pid)[:-1]
        before = [_cpu_s(pid) for pid in controllers]
        time.sleep(20)
        idle = max(_cpu_s(pid) - cpu_s for pid, cpu_s in zip(controllers, before, strict=True)) / 20
        row(["pge69", f"{max(map(_resident_mb, controllers)):.0f}", f"{100 * idle:.1f}"])

    heading("Subsystems", "Rounds, mean / worst", "Missed", "Cost off", "Seconds a step")
    run = measure(feeders(64, steps=6), "", "run")
    off = run.summary["total_cost"] / run.summary["central_cost"] - 1
    row(
        [
            64,
            run.rounds,
            run.summary["unconverged_steps"],
            f"{off:+.4%}",
            f"{run.total('solve_seconds') / 6:.1f}",
        ]
    )


def memory() -> None:
    heading("Resident MB of each process", "After 300 steps", "After 3,000 steps")
    for command in ("simulate", "run"):
        with started(
            command, feeders(3, steps=24), "--steps 0 --link-up 0.9 --forecast-error 0.05"
        ) as (process, folder):
            cells = []
            for steps in (300, 3000):
                _wait_for_steps(process, folder, steps)
                cells.append(
                    ", ".join(
                        f"{_resident_mb(pid):.1f}"
                        for pid in _children(process.pid) or [process.pid]
                    )
                )
            row([f"`{command}`", *cells])


def _bare_exchange_ms(executor: str, size: int) -> float:
    graph = slices_of(load_case("pge69"))["s1"].graph
    domain, claim = claim_domain(RosSettings())
    command = [
        sys.executable,
        Path(__file__).with_name("bare_exchange.py"),
        str(domain),
        executor,
        str(size),
    ]
    with claim:
        nodes = [
            subprocess.Popen([*command, name, *others], stdout=subprocess.PIPE)
            for name, others in graph.neighbours.items()
        ]
        try:
            return statistics.median(float(node.communicate(timeout=120)[0]) for node in nodes)
        finally:
            for node in nodes:
                node.kill()


def _wait_for_steps(process: subprocess.Popen, folder: Path, steps: int) -> None:
    while read_summary(folder)["steps"] < steps:
        if process.poll() is not None:
            raise RuntimeError(f"{process.args} ended early")
        time.sleep(0.2)


def _children(pid: int) -> list[int]:
    return list(map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()))


def _cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _resident_mb(pid: int) -> float:
    return (
        int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
    )
