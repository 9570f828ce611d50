"""A whole simulated run: steps, totals, and the folder if one is wanted."""

import contextlib
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.errors import RunError
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.results.recorder import Recorder
from dal_dispatch.results.summary import Summary
from dal_dispatch.results.tables import Row, rows_of
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.reference import central_cost, has_reference
from dal_dispatch.simulation.simulator import Simulator


def run_simulation(
    case: Case,
    settings: Settings,
    folder: Path | None = None,
    on_step: Callable[[Mapping[str, list[Row]]], object] = lambda rows: None,
    steps: Iterable[StepRecord] | None = None,
) -> dict[str, Any]:
    """Simulate a fitted case, into a claimed folder if there is one. Returns the summary.

    `steps` come from another simulator than that of the controllers and the plant.
    """
    with Recorder(folder, case, settings) if folder else contextlib.nullcontext() as recorder:
        summary = recorder.summary if recorder else Summary(case, settings)
        began = time.perf_counter()
        for record in steps or Simulator(case, settings):
            seconds = time.perf_counter() - began
            if recorder:
                rows = recorder.add(record, solve_seconds=seconds)
                _require_record(recorder, summary)
            else:
                rows = rows_of(record, case, seconds)
                summary.add(rows)
            on_step(rows)
            began = time.perf_counter()
        finish(summary, case, settings)
    if recorder:
        _require_record(recorder, summary)
    return summary.values


def finish(summary: Summary, case: Case, settings: Settings) -> None:
    """Measure a run against the central optimum if all of it is there, and mark it as finished."""
    totals = summary.values
    is_whole = totals["first_step"] == 0 and not totals["missing_steps"] and "sites" not in totals
    if settings.reference and is_whole and has_reference(case, totals["steps"]):
        is_central = settings.algorithm == "central" and not settings.simulates_sensors
        totals["central_cost"] = (
            totals["total_cost"] if is_central else central_cost(case, settings, totals["steps"])
        )
    totals["status"] = "finished"


def _require_record(recorder: Recorder, summary: Summary) -> None:
    """Raise RunError if the record has failed, since a simulation has no other result."""
    if recorder.problem or recorder.summary is not summary:
        cause = recorder.problem or "a table was deleted during the run"
        raise RunError(f"{recorder.folder}: {cause}. Put that right, and run again.")
