"""`dal-dispatch paper`: the paper's study, with our figures and numbers."""

import argparse
import sys

from dal_dispatch.case.reader import load_case
from dal_dispatch.case.shipped import shipped_path
from dal_dispatch.cli.report import require
from dal_dispatch.cli.sweep import add_batch, tell_of_outdated
from dal_dispatch.errors import RunError
from dal_dispatch.results.reader import read_run
from dal_dispatch.settings import Settings
from dal_dispatch.studies import paper
from dal_dispatch.studies.batch import Batch

_FLAGS = {
    "steps": "steps to run (default: the whole day)",
    "seed": "seed of the link failures (default: 0)",
    "penalty": f"rho of dal and acdal (default: {paper.PENALTY:g})",
    "momentum_cap": f"of acdal; 1 is the printed rule (default: {Settings.momentum_cap:g})",
    "max_rounds": "rounds after which a step is given up (default: as for simulate)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_batch(parser, "runs/paper")
    for name, text in _FLAGS.items():
        parser.add_argument("--" + name.replace("_", "-"), metavar="X", help=text)


def main(args: argparse.Namespace) -> int:
    require("matplotlib")
    from dal_dispatch.studies.paper_plots import save_figures

    batch = Batch(load_case(shipped_path(f"config/cases/{paper.CASE}/case.yaml")), args.out)
    wanted = paper.study_settings(batch.case, {name: getattr(args, name) for name in _FLAGS})
    tell_of_outdated(batch)
    if missing := batch.prepare(wanted.values(), overwrite=args.overwrite):
        names = ", ".join(settings.algorithm for settings in missing)
        print(f"Simulating {names}. A whole day takes minutes.", file=sys.stderr)
    batch.run(missing, args.jobs, _on_end)

    runs = {name: read_run(batch.folder_of(settings)) for name, settings in wanted.items()}
    numbers = args.out / "numbers.md"
    text = paper.comparison(runs)
    numbers.write_text(text, encoding="utf-8")
    print(f"{text}\nnumbers   {numbers}")
    for path in save_figures(runs, args.out):
        print(f"figure    {path}")
    for name, run in runs.items():
        print(f"{name:<10}{run.folder}")
    return 0


def _on_end(settings: Settings, error: BaseException | None) -> None:
    if error:
        raise RunError(f"the run of {settings.algorithm} failed: {error}") from error
    print(f"{settings.algorithm} has finished.", file=sys.stderr)
