"""`dal-dispatch report`: one HTML page about one run or several."""

import argparse
import dataclasses
import importlib
import re
import sys
from pathlib import Path

from dal_dispatch.configure import fit, read_settings
from dal_dispatch.documents.text import quote
from dal_dispatch.errors import InputError
from dal_dispatch.results.folder import SETTINGS
from dal_dispatch.results.reader import read_run
from dal_dispatch.results.run import Run
from dal_dispatch.results.saved_summary import span_of
from dal_dispatch.settings import RosSettings, Settings
from dal_dispatch.simulation.reference import central_cost, has_reference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="run folders")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="the page (default: report.html in the first DIR)"
    )
    parser.add_argument("--window", metavar="A..B", help="draw only these steps (default: all)")
    parser.add_argument(
        "--step", type=int, metavar="N", help="whose convergence to draw (default: the slowest)"
    )
    parser.add_argument(
        "--no-reference",
        action="store_true",
        help="do not work out the central optimum of an unfinished run",
    )


def main(args: argparse.Namespace) -> int:
    require("matplotlib", "jinja2")
    from dal_dispatch.results.report.page import render

    distinct = {path.resolve(): path for path in args.folders}
    runs = [read_run(path) for path in distinct.values()]
    spans = [span for run in runs if (span := span_of(run.summary))] or [range(0)]
    span = range(min(s.start for s in spans), max(s.stop for s in spans))
    if args.step is not None and not any(args.step in run.steps["step"] for run in runs):
        fix = f"Give one from {span[0]} to {span[-1]} that has." if span else "Leave it out."
        raise InputError(f"--step is {args.step}, but that step has no record. {fix}")
    window = None if args.window is None else _window(args.window, span, runs)
    if not args.no_reference:
        runs = [_with_reference(run) for run in runs]
    page = render(runs, window, args.step)
    path = args.out or args.folders[0] / "report.html"
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there: {error.strerror}. Name another file with --out."
        ) from None
    print(f"report    {path}")
    return 0


def require(*libraries: str) -> None:
    """Import drawing libraries, or raise InputError. They are slow to load, so --help does not."""
    try:
        for library in libraries:
            importlib.import_module(library)
    except ImportError as error:
        raise InputError(
            f"this command needs {library}, which does not load: {error}."
            " Install it with: pip install matplotlib jinja2"
        ) from None


def _window(text: str, span: range, runs: list[Run]) -> range:
    steps = range(0)
    if ends := re.fullmatch(r"(\d{1,15})\.\.(\d{1,15})", text.strip()):
        steps = range(max(int(ends[1]), span.start), min(int(ends[2]) + 1, span.stop))
    if not any(len(run.during(steps).power_kw) for run in runs):
        count = max(run.summary["steps"] for run in runs)
        raise InputError(
            f"--window is {quote(text)}, which names none of the {count} steps."
            f" Give the first and the last, as in {span.start}..{max(span.stop - 1, 0)}."
        )
    return steps


def _with_reference(run: Run) -> Run:
    """Add the central optimum of its steps to a run that was cut short before it got one."""
    summary = run.summary
    if not summary["sites"] and not has_reference(run.case, summary["steps"]):
        # Earlier releases stored a cost for such a run too.
        return dataclasses.replace(run, summary={**summary, "central_cost": None})
    # Only a whole network, run from step 0 on the case's own profiles, can be run again.
    is_whole = span_of(summary) == range(summary["steps"]) and not summary["sites"]
    is_repeatable = is_whole and all(e.kind not in ("change", "forecast") for e in run.events)
    is_repeatable &= not summary.get("failures")
    if summary["central_cost"] is not None or not (summary.get("reference") and is_repeatable):
        return run
    kind: type[Settings] = RosSettings if "clock" in summary else Settings
    try:
        case, settings = fit(run.case, read_settings(kind, run.folder / SETTINGS, {"ac": False}))
    except InputError as error:
        print(f"{error}\nThe report goes without the central optimum.", file=sys.stderr)
        return run
    cost = central_cost(case, settings, summary["steps"])
    return dataclasses.replace(run, summary={**summary, "central_cost": cost})
