"""Reads a run folder's summary.json back."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dal_dispatch.documents.text import read_text
from dal_dispatch.documents.versions import check_format
from dal_dispatch.errors import InputError
from dal_dispatch.results.bills import TOTALS
from dal_dispatch.results.folder import MAX_MB, SUMMARY
from dal_dispatch.results.summary import FORMAT

_TEXTS = "case algorithm status"
_NUMBERS = (
    "steps steps_planned total_cost shed_kwh curtailed_kwh spill_kwh mean_iterations "
    "max_iterations unconverged_steps faults wall_seconds tolerance voltage_band"
)
# The keys that format 1 gained after its first release, with the values that stand in for them.
DEFAULTS: dict[str, Any] = {
    "sites": [],
    "missing_sites": [],
    "uncovered_kwh": 0.0,
    "unchecked_steps": 0,
    "unrecorded_steps": 0,
    "dropped_steps": 0,
}


def read_summary(folder: Path) -> dict[str, Any]:
    """Read summary.json, and check the keys that reports rely on. Raises InputError."""
    path = folder / SUMMARY
    if not path.is_file():
        raise InputError(
            f"{folder}: there is no {SUMMARY} here. Name the folder that a run or `merge` wrote."
        )
    again = "Restore the file, or repeat the run."
    try:
        summary = json.loads(read_text(path, max_mb=MAX_MB))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: this is not JSON: {error.msg}. {again}") from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError(f"{path}: there is no format number, so this is no run. Check the path.")
    check_format(path, "run", summary["format"], FORMAT)
    if broken := _broken_keys(summary):
        raise InputError(f"{path}: missing or of the wrong type: {', '.join(broken)}. {again}")
    if not _are_bills(summary.get("bills", {})):
        raise InputError(f"{path}: missing or of the wrong type: a total in bills. {again}")
    return summary


def span_of(summary: Mapping[str, Any]) -> range:
    """The steps from the first recorded one to the last."""
    first = summary.get("first_step", 0)
    last = summary.get("last_step", summary["steps"] - 1)
    return range(0) if first is None or last is None else range(first, int(last) + 1)


def _broken_keys(summary: Mapping[str, Any]) -> list[str]:
    optional: dict[str, Any] = {"first_step": int | None, "last_step": int | None}
    for key, default in DEFAULTS.items():
        optional[key] = list if isinstance(default, list) else int | float
    types = {key: kind for key, kind in optional.items() if key in summary}
    types["central_cost"] = int | float | None
    types |= dict.fromkeys(_TEXTS.split(), str)
    types |= dict.fromkeys(_NUMBERS.split(), int | float)
    return [key for key in types if key not in summary or not isinstance(summary[key], types[key])]


def _are_bills(bills: Any) -> bool:
    return isinstance(bills, dict) and all(
        isinstance(bill, dict) and all(isinstance(bill.get(key), int | float) for key in TOTALS)
        for bill in bills.values()
    )
