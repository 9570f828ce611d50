"""What the benchmarks share."""

import csv
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.case.writer import write_case

COMMAND = (sys.executable, "-m", "dal_dispatch")


class Run(NamedTuple):
    summary: dict[str, Any]
    tables: dict[str, list[dict[str, str]]]
    cpu_s: float  # the processor time of the whole process
    peak_mb: float

    def total(self, column: str) -> float:
        return sum(float(row[column]) for row in self.tables["steps"])

    @property
    def round_ms(self) -> float:
        """By the clock, so it needs an idle machine."""
        return 1000 * self.total("solve_seconds") / self.total("iterations")

    @property
    def rounds(self) -> str:
        return f"{self.summary['mean_iterations']:.1f} / {self.summary['max_iterations']}"


@contextmanager
def started(
    command: str, case: Case | str, flags: str, code: Path | None = None
) -> Iterator[tuple[subprocess.Popen, Path]]:
    """The product in a process of its own, and its run folder. `code` is another copy of it."""
    with tempfile.TemporaryDirectory() as scratch:
        source = case if isinstance(case, str) else write_case(case, Path(scratch, "case"))
        folder = Path(scratch, "run")
        arguments = [*COMMAND, command, source, *flags.split(), "--out", folder]
        with subprocess.Popen(
            arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, cwd=code
        ) as process:
            try:
                yield process, folder
            finally:
                process.terminate()


def measure(
    case: Case | str, flags: str = "", command: str = "simulate", code: Path | None = None
) -> Run:
    with started(command, case, flags, code) as (process, folder):
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{process.args} failed")
        tables = {name: read_table(folder / f"{name}.csv") for name in ("steps", "units")}
        cpu_s = usage.ru_utime + usage.ru_stime
        return Run(read_summary(folder), tables, cpu_s, usage.ru_maxrss / 1024)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    return json.loads(path.read_text()) if path.exists() else {"steps": 0}


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def heading(*columns: str) -> None:
    print()
    row(columns)
    print("|---" * len(columns) + "|")


def row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def rescaled(case: Case, power: float, cost: float) -> Case:
    """The same problem in other units."""

    def scale(item: Any) -> Any:
        given = (name for name, value in vars(item).items() if value is not None)
        factors = {name: power for name in given if name.endswith(("_kw", "_kwh"))}
        if hasattr(item, "cost_linear"):
            factors |= {"cost_linear": cost, "cost_quadratic": cost / power}
        return replace(item, **{name: getattr(item, name) * k for name, k in factors.items()})

    groups = ("buses", "lines", "grid", "generators", "storage", "solar")
    return replace(
        case,
        shed_cost=case.shed_cost * cost,
        **{g: tuple(map(scale, getattr(case, g))) for g in groups},
    )
