"""The benchmarks of processor time, each as ratios within one run."""

import io
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from measure import heading, measure, row
from simulated import feeders

from dal_dispatch import Case, load_case
from dal_dispatch.case.writer import write_case
from dal_dispatch.configure import fit
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.simulator import Simulator

HERE = Path(__file__).parent
RELEASE_1_1_0 = "545ba07"


def against_clarabel() -> None:
    _against("Clarabel", "clarabel_day.py", "pge69", repeats=5)


def against_pypsa() -> None:
    _against("PyPSA", "pypsa_day.py", repeats=1)


def _against(peer: str, script: str, *arguments: str, repeats: int) -> None:
    """The runs take turns, so that a change in the machine's load meets them all."""
    seconds, costs = defaultdict(list), {}
    for _ in range(repeats):
        output, cpu_s = _run_script(script, *arguments)
        version, cost = output.split()[-2:]
        label = f"{peer} {version}, one central QP a step"
        seconds[label].append(cpu_s)
        costs[label] = float(cost)
        for flags in ("--no-reference", "--algorithm central"):
            run, label = measure("pge69", flags), f"`simulate pge69 {flags}`"
            seconds[label].append(run.cpu_s)
            costs[label] = run.summary["total_cost"]
    heading("Whole process", "Cost of the day", "Processor seconds", f"Over {peer}'s")
    medians = {label: statistics.median(values) for label, values in seconds.items()}
    theirs = next(iter(medians.values()))
    for label, cpu_s in medians.items():
        row([label, f"{costs[label]:.2f}", f"{cpu_s:.1f}", f"{cpu_s / theirs:.2g}"])


def _run_script(script: str, *arguments: str | Path) -> tuple[str, float]:
    """Return what a script prints, and its processor time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, HERE / script, *arguments]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return output, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def day_ahead() -> None:
    """A horizon of 96 steps, against a shorter one, `central` and release 1.1.0."""
    heading(
        "Case",
        "Flags",
        "Code",
        "Rounds, mean / worst",
        "Cost",
        "Processor seconds",
        "Peak MB",
        "First row's time over this",
    )
    with _unpacked(RELEASE_1_1_0) as release:
        comparisons = {
            "pge69_ac": [
                ("--steps 6 --horizon 96", None),
                ("--steps 6 --horizon 24", None),
                ("--steps 6 --horizon 96 --algorithm central", None),
                ("--steps 6 --horizon 96 --algorithm central", release),
            ],
            "pge69_tariff": [("--steps 24 --horizon 96", code) for code in (None, release)],
        }
        for name, variants in comparisons.items():
            runs = [measure(name, f"{flags} --no-reference", code=code) for flags, code in variants]
            for (flags, code), run in zip(variants, runs, strict=True):
                row(
                    [
                        name,
                        f"`{flags}`",
                        "1.1.0" if code else "this",
                        run.rounds,
                        f"{run.summary['total_cost']:.2f}",
                        f"{run.cpu_s:.1f}",
                        f"{run.peak_mb:.0f}",
                        f"{runs[0].cpu_s / run.cpu_s:.2f}",
                    ]
                )


@contextmanager
def _unpacked(commit: str) -> Iterator[Path]:
    """The project as it was at a commit, from the history of this clone."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parent)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder)
        yield Path(folder)


def busiest() -> None:
    """The processor time of the busiest controller in a step, over that of a central solver."""
    heading(
        "Case",
        "Subsystems",
        "Busiest controller, ms",
        "Central peer",
        "Its ms",
        "Ratio",
        "Our `central`, ms",
    )
    cases = {
        "`pge69`": load_case("pge69"),
        "`pge69_ac`, horizon 96": replace(load_case("pge69_ac"), horizon=96, steps=3),
        **{f"radial, {n:,}": feeders(n, steps) for n, steps in ((8, 24), (80, 6), (1000, 3))},
    }
    for label, case in cases.items():
        ours_s = _busiest_step_s(case, "admm")
        peer, step_s = ("IPOPT", _ipopt_s) if case.network == "ac" else ("Clarabel", _clarabel_s)
        theirs_s = step_s(case)
        row(
            [
                label,
                len(case.subsystems),
                f"{1000 * ours_s:.1f}",
                peer,
                f"{1000 * theirs_s:.1f}",
                f"{ours_s / theirs_s:.2g}",
                f"{1000 * _busiest_step_s(case, 'central'):.1f}",
            ]
        )


def _busiest_step_s(case: Case, algorithm: str, **settings: Any) -> float:
    """Return the most time that one controller takes in a step, as the mean after the first."""
    simulator, spent_s = Simulator(*fit(case, Settings(algorithm=algorithm, **settings))), Counter()

    def timed(name: str, method: Callable) -> Callable:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            result = method(*arguments)
            spent_s[name] += time.process_time() - began
            return result

        return call

    for name, controller in simulator.controllers.items():
        for method in ("measure", "receive", "advance"):
            setattr(controller, method, timed(name, getattr(controller, method)))
    by_step = []
    for _ in simulator:
        by_step.append(max(spent_s.values()))
        spent_s.clear()
    return statistics.mean(by_step[1:])


def _clarabel_s(case: Case) -> float:
    with tempfile.TemporaryDirectory() as folder:
        output, _ = _run_script("clarabel_day.py", write_case(case, Path(folder, "case")))
    return float(output.split()[0])


def _ipopt_s(case: Case) -> float:
    from ac_reference import solve_day

    return statistics.mean(step.cpu_s for step in solve_day(case)[1:])


def solvers() -> None:
    heading("Busiest controller's time, over that with OSQP", "DAQP", "PIQP", "Clarabel", "auto")
    pge69, tariff = load_case("pge69"), load_case("pge69_tariff")
    for label, (case, algorithm, settings) in {
        "admm, horizon 4": (pge69, "admm", {"steps": 24}),
        "dal, horizon 4": (pge69, "dal", {"steps": 2, "max_rounds": 500}),
        "admm, horizon 24": (tariff, "admm", {"steps": 40, "horizon": 24}),
    }.items():
        general, *others = (
            _busiest_step_s(case, algorithm, solver=solver, **settings)
            for solver in ("osqp", "daqp", "piqp", "clarabel", "auto")
        )
        row([label, *(f"{step_s / general:.2f}" for step_s in others)])
