"""`dal-dispatch split`: one bundle for each machine."""

import argparse
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.cli import options
from dal_dispatch.configure import fit, for_site, read_settings
from dal_dispatch.deployment.bundle import require_wall_clock
from dal_dispatch.deployment.discovery import require_protection
from dal_dispatch.deployment.plan import devices_by_subsystem, with_bridges
from dal_dispatch.deployment.splitting import write_bundles
from dal_dispatch.devices.model import Device, left_at_kw
from dal_dispatch.documents.text import listing, printable
from dal_dispatch.errors import InputError
from dal_dispatch.plant.fallback import prepare
from dal_dispatch.settings import RosSettings
from dal_dispatch.units.solar import Solar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="a new or empty folder"
    )
    parser.add_argument(
        "--field", action="store_true", help="sites that need no plant, and an operator's bundle"
    )
    parser.add_argument("--unsigned", action="store_true", help="write no keys, as for SROS 2")
    options.add_settings(parser, RosSettings)


def main(args: argparse.Namespace) -> int:
    # Only what was chosen is stored, so that defaults follow a flag that a node is given later.
    settings = read_settings(
        RosSettings,
        args.settings,
        options.given_settings(args, RosSettings),
        (lambda _: {"clock": "wall"}) if args.field else None,
    )
    case, _ = fit(load_case(args.case), settings)
    if args.out.exists() and (args.out.is_file() or any(args.out.iterdir())):
        raise InputError(
            f"{args.out}: this is not empty, and keys are never overwritten. Name another folder."
        )
    devices = devices_by_subsystem(case, settings)
    if args.field:
        require_wall_clock(settings)
        if settings.simulates_sensors:
            raise InputError(
                "plant_case, sensor_noise, line_meters and failures are for a simulated plant, and"
                " sites have none. Use `simulate --field`, or `emulate --power-flow`."
            )
        for_site(settings, next(iter(slices_of(case).values())))  # refuses now what each site would
        if both := [name for name in settings.rigs if name in devices]:
            raise InputError(f"rigs: a site has a rig or devices, but {listing(both)} has both.")
    else:
        settings = with_bridges(settings, list(devices))
    if not args.unsigned:
        require_protection(settings, has_keys=True)
    given_kw = _given_kw(case, [device for own in devices.values() for device in own])
    prepared = prepare(case, given_kw, field=args.field)
    bundles = write_bundles(
        prepared.case,
        settings,
        devices,
        args.out,
        signed=not args.unsigned,
        field=args.field,
        parts=prepared.parts,
    )
    _print_limits(case, prepared.case, given_kw)
    for warning in prepared.warnings:
        print(f"Warning: {warning}")
    print(f"{len(bundles)} bundles in {args.out}. Copy each to its machine, and start it there:")
    print(f"  dal-dispatch node {bundles[0]}{' --out RUN' if args.field else ''}")
    if args.field:
        print(f"The operator's is not started:\n  dal-dispatch watch {bundles[-1]}")
        if not case.time_zone:
            print("The case has no time_zone, so the sites count their days in UTC.")
    elif not (settings.plant or args.unsigned):
        print("Your own plant needs the key plant/NAME from the keys.json of each.")
    if settings.is_local:
        print("They stay on localhost until they are given --discovery subnet, or --peers.")
    return 0


def _given_kw(case: Case, devices: Iterable[Device]) -> dict[str, float]:
    """The power that each unit is left at when its site is gone, if the device map sets that."""
    units = {unit.id: unit for unit in case.units}
    found = {}
    for device in devices:
        if device.unit and (device.safe_kw is not None or device.on_exit):
            unit = units[device.unit]
            if (kw := left_at_kw(device, unit)) is not None:
                found[unit.id] = clamp(kw, *unit.range_kw)
            elif isinstance(unit, Solar):
                found[unit.id] = math.inf
    return found


def _print_limits(given: Case, prepared: Case, given_kw: Mapping[str, float]) -> None:
    if prepared.network != "ac" or not prepared.solar:
        return
    print("Fallback limits, to which solar inverters revert when their site is gone:")
    width = max(len(printable(unit.id)) for unit in given.solar)
    for before, unit in zip(given.solar, prepared.solar, strict=True):
        line = f"  {printable(unit.id):{width}}  {unit.fallback_kw:8.2f} of {unit.size_kw:g} kW"
        if unit.id in given_kw:
            line += ", as the device map says"
        elif before.fallback_kw is not None:
            line += ", as the case says"
        print(line)
