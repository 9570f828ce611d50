"""`dal-dispatch simulate`: the controllers and the plant, or the sites, in one process."""

import argparse
from collections.abc import Mapping

from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.cli import options
from dal_dispatch.cli.progress import Progress, print_verdict
from dal_dispatch.configure import fit, for_site, read_settings
from dal_dispatch.deployment import names
from dal_dispatch.errors import InputError
from dal_dispatch.options import options as declared
from dal_dispatch.results.folder import claim_folder
from dal_dispatch.results.tables import Row
from dal_dispatch.settings import RosSettings, Settings
from dal_dispatch.simulation.run import run_simulation

_OF_SITES = ("replan_s", "speed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    options.add_out(parser)
    group = parser.add_argument_group("sites")
    group.add_argument(
        "--field", action="store_true", help="run sites with meters on a simulated feeder"
    )
    for name in _OF_SITES:
        options.add_setting(group, declared(RosSettings)[name])
    options.add_settings(parser, Settings)


def main(args: argparse.Namespace) -> int:
    case, settings = _for_sites(args) if args.field else _for_plant(args)
    folder = claim_folder(args.out, case, settings, overwrite=args.overwrite)
    steps = None
    if isinstance(settings, RosSettings):
        from dal_dispatch.simulation.field_run import recorded_steps  # which imports SciPy

        places = {n: folder / "sites" / names.folder(n, field=True) for n in case.subsystems}
        steps = recorded_steps(case, settings, folder, places)
    try:
        with Progress(settings.steps) as progress:

            def on_step(rows: Mapping[str, list[Row]]) -> None:
                step, *_ = rows["steps"][0]
                progress.show(step + 1)

            summary = run_simulation(case, settings, folder, on_step, steps)
    except KeyboardInterrupt:
        print(f"The finished steps are in {folder}.")
        raise
    print_verdict(summary, folder)
    return 0


def _for_plant(args: argparse.Namespace) -> tuple[Case, Settings]:
    for name in _OF_SITES:
        if getattr(args, name) is not None:
            raise InputError(f"{name} is a setting of sites. Add --field, or leave it out.")
    return options.case_and_settings(args, Settings)


def _for_sites(args: argparse.Namespace) -> tuple[Case, RosSettings]:
    given = options.given_settings(args, Settings)
    if given.get("algorithm") == "central":
        raise InputError("algorithm central has no sites. Leave out --field.")
    given |= {name: getattr(args, name) for name in _OF_SITES} | {"clock": "wall"}
    settings = read_settings(RosSettings, args.settings, given)
    if settings.steps == 0:
        raise InputError("steps is 0, but simulated sites need an end. Give a number.")
    case, settings = fit(load_case(args.case), settings, has_sites=True)
    for_site(settings, next(iter(slices_of(case).values())))  # refuses now what each site would
    return case, settings
