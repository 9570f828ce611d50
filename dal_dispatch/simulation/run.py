"""A whole simulated run: steps, totals, and the folder if one is wanted."""

import contextlib
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.results.folder import RunWriter
from dal_dispatch.results.summary import Summary
from dal_dispatch.results.tables import Row, rows_of
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.reference import central_cost
from dal_dispatch.simulation.simulator import Simulator


def run_simulation(
    case: Case,
    settings: Settings,
    folder: Path | None = None,
    on_step: Callable[[Mapping[str, list[Row]]], object] = lambda rows: None,
) -> dict[str, Any]:
    """Simulate a fitted case, into a claimed folder if there is one. Returns the summary."""
    summary = Summary(case, settings)
    with RunWriter(folder, summary) if folder else contextlib.nullcontext() as writer:
        began = time.perf_counter()
        for record in Simulator(case, settings):
            rows = rows_of(record, case, solve_seconds=time.perf_counter() - began)
            summary.add(rows)
            if writer:
                writer.write(rows)
            on_step(rows)
            began = time.perf_counter()
        finish(summary, case, settings)
    return summary.values


def finish(summary: Summary, case: Case, settings: Settings) -> None:
    """Measure a run against the central optimum, and mark it as finished."""
    totals = summary.values
    if settings.reference:
        is_central = settings.algorithm == "central"
        totals["central_cost"] = (
            totals["total_cost"] if is_central else central_cost(case, settings, totals["steps"])
        )
    totals["status"] = "finished"
