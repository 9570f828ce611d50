"""A sweep: every combination of some settings' values, and the table of what came of each."""

import csv
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.configure import fit, read_settings
from dal_dispatch.documents.text import printable, quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.options import options, with_current_names
from dal_dispatch.results.folder import cell
from dal_dispatch.results.saved_summary import read_summary
from dal_dispatch.results.summary import cost_gap
from dal_dispatch.settings import Settings
from dal_dispatch.studies.batch import Batch

MOST_RUNS = 10_000
RESULTS = (
    "total_cost central_cost cost_gap_percent shed_kwh mean_iterations max_iterations "
    "unconverged_steps faults messages bytes wall_seconds"
)


@dataclass
class Point:
    """One combination. It has no settings if they were refused."""

    values: Mapping[str, str]
    settings: Settings | None = None
    problem: str = ""

    def __str__(self) -> str:
        return " ".join(f"{name}={printable(value)}" for name, value in self.values.items())


def parse_axes(texts: Sequence[str]) -> dict[str, list[str]]:
    """Each setting's values, from texts such as `loss=0,0.3` and `seed=0..4`."""
    axes: dict[str, list[str]] = {}
    for text in texts:
        place = f"--vary {printable(text)}"
        name, _, listed = text.partition("=")
        name = name.strip().replace("-", "_")
        if name not in options(Settings):
            raise InputError(
                f"{place}: {quote(name)} is not a setting. {suggest(name, options(Settings))}"
            )
        if name in axes:
            raise InputError(f"{place}: {name} is varied twice. List all of its values at once.")
        parts = filter(None, map(str.strip, listed.split(",")))
        axes[name] = list(dict.fromkeys(value for part in parts for value in _expand(part, place)))
        if not axes[name]:
            raise InputError(f"{place}: there are no values. Write {name}=A,B or {name}=0..4.")
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise InputError(f"--vary: that is {count:,} runs, above {MOST_RUNS:,}. Use fewer values.")
    return axes


def _expand(part: str, place: str) -> list[str]:
    if ".." not in part:
        return [part]
    ends = re.fullmatch(r"(\d{1,9}) *\.\. *(\d{1,9})", part)
    if not (ends and 0 <= int(ends[2]) - int(ends[1]) < MOST_RUNS):
        raise InputError(
            f"{place}: {quote(part)} is not a rising range of at most {MOST_RUNS:,} whole numbers."
            " Write it like 0..4, or list the values with commas."
        )
    return [str(number) for number in range(int(ends[1]), int(ends[2]) + 1)]


def plan(
    case: Case, axes: Mapping[str, Sequence[str]], file: str | None, fixed: Mapping[str, Any]
) -> list[Point]:
    """Every combination, on top of a settings file and fixed options."""
    if both := with_current_names(axes).keys() & with_current_names(fixed).keys():
        raise InputError(*(f"{name} is both fixed and varied. Drop one." for name in sorted(both)))
    points = [Point(dict(zip(axes, row, strict=True))) for row in itertools.product(*axes.values())]
    problems: list[str] = []
    for point in points:
        try:
            settings = fit(case, read_settings(Settings, file, {**fixed, **point.values}))[1]
            if settings.steps == 0:
                raise InputError("steps is 0, and a run without end has no result. Give a number.")
            point.settings = settings
        except InputError as error:
            point.problem = " ".join(error.problems)
            problems += error.problems
    if not any(point.settings for point in points):
        raise InputError(*list(dict.fromkeys(problems))[:10])
    return points


def row_of(point: Point, batch: Batch) -> dict[str, Any]:
    """A combination's row of the table, as far as it has come."""
    row = {**point.values, "status": "refused", **dict.fromkeys(RESULTS.split()), "run": None}
    if point.settings and (folder := batch.folder_of(point.settings)).exists():
        summary = read_summary(folder)
        gap = cost_gap(summary)
        summary["cost_gap_percent"] = gap and 100 * gap
        row |= {name: summary[name] for name in ("status", *RESULTS.split())}
        row["run"] = folder.relative_to(batch.folder).as_posix()
    elif point.settings:
        row["status"] = "failed" if point.problem else "pending"
    return row | {"problem": point.problem}


def write_table(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows(map(cell, row.values()) for row in rows)
