"""`dal-dispatch simulate`: the controllers and the plant in one process."""

import argparse

from dal_dispatch.cli import options
from dal_dispatch.cli.progress import Progress, print_verdict
from dal_dispatch.results.folder import claim_folder
from dal_dispatch.settings import Settings
from dal_dispatch.simulation.run import run_simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    options.add_out(parser)
    options.add_settings(parser, Settings)


def main(args: argparse.Namespace) -> int:
    case, settings = options.case_and_settings(args, Settings)
    folder = claim_folder(args.out, case, settings, overwrite=args.overwrite)
    try:
        with Progress(settings.steps) as progress:
            summary = run_simulation(
                case, settings, folder, lambda rows: progress.show(rows["steps"][0][0] + 1)
            )
    except KeyboardInterrupt:
        print(f"The finished steps are in {folder}.")
        raise
    print_verdict(summary, folder)
    return 0
