"""`dal-dispatch sweep`: every combination of some settings, as a table and a plot."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from dal_dispatch.case.reader import load_case
from dal_dispatch.cli import options
from dal_dispatch.cli.report import require
from dal_dispatch.settings import Settings
from dal_dispatch.studies import sweep
from dal_dispatch.studies.batch import Batch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=A,B",
        help="a setting and its values, such as loss=0,0.3 or seed=0..4; may be repeated",
    )
    add_batch(parser, "runs/sweep")
    options.add_settings(parser, Settings)


def add_batch(parser: argparse.ArgumentParser, folder: str) -> None:
    """The flags of a command that makes many runs."""

    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"{text!r} is no count. Give 1 or more.")
        return int(text)

    parser.add_argument(
        "--out",
        type=Path,
        default=Path(folder),
        metavar="DIR",
        help=f"folder of the results; runs that it already holds are kept (default: {folder})",
    )
    parser.add_argument("--overwrite", action="store_true", help="repeat those runs instead")
    parser.add_argument("--jobs", type=count, metavar="N", help="runs at once (default: all cores)")


def tell_of_outdated(batch: Batch) -> None:
    if count := batch.count_outdated():
        print(
            f"Note: another version of dal_dispatch or of its solvers made {count} of the runs in"
            f" {batch.folder / 'runs'}. They stay there, but these results use none of them.",
            file=sys.stderr,
        )


def main(args: argparse.Namespace) -> int:
    require("matplotlib")
    from dal_dispatch.studies.sweep_plot import plot_sweep

    axes = sweep.parse_axes(args.vary)
    batch = Batch(load_case(args.case), args.out)
    points = sweep.plan(batch.case, axes, args.settings, options.given_settings(args, Settings))
    missing = batch.prepare((p.settings for p in points if p.settings), overwrite=args.overwrite)
    tell_of_outdated(batch)
    width = max(len(str(point)) for point in points)
    to_run = set(missing)

    def show(point: sweep.Point, note: str = "") -> None:
        print(f"{point!s:<{width}}  {_outcome(point, batch)}{note}", flush=True)

    def on_end(settings: Settings, error: BaseException | None) -> None:
        for point in points:
            if point.settings == settings:
                point.problem = f"{type(error).__name__}: {error}" if error else ""
                show(point)

    for point in points:
        if point.settings not in to_run:
            show(point, " (kept)" if point.settings else "")
    try:
        batch.run(missing, args.jobs, on_end)
    except KeyboardInterrupt:
        print(f"The finished runs are in {args.out}. The same command resumes.", file=sys.stderr)
        raise
    finally:  # so that the table and the plot never show another sweep
        rows = [sweep.row_of(point, batch) for point in points]
        sweep.write_table(rows, args.out / "sweep.csv")
        plot_sweep(batch.case.name, axes, rows, args.out / "sweep.png")
    counts = Counter(row["status"] for row in rows)
    print("runs      " + ", ".join(f"{count} {status}" for status, count in counts.items()))
    print(f"table     {args.out / 'sweep.csv'}\nplot      {args.out / 'sweep.png'}")
    return 1 if counts["failed"] else 0


def _outcome(point: sweep.Point, batch: Batch) -> str:
    row = sweep.row_of(point, batch)
    if row["status"] != "finished":
        return f"{row['status']}: {row['problem']}"
    text = f"rounds {row['mean_iterations']:7.1f}  cost {row['total_cost']:.2f}"
    if row["cost_gap_percent"] is not None:
        text += f" ({row['cost_gap_percent']:+.4f}%)"
    if row["unconverged_steps"]:
        text += f"  MISSED {row['unconverged_steps']} steps"
    if row["shed_kwh"] >= 0.05:
        text += f"  SHED {row['shed_kwh']:.1f} kWh"
    return text
