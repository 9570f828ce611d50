"""`dal-dispatch import`: a case from a MATPOWER, pandapower or OpenDSS file."""

import argparse
import shutil
import tempfile
import textwrap
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any, get_args

from dal_dispatch.case.model import Case, NetworkModel, bus_owners
from dal_dispatch.case.neighbours import Graph
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.writer import write_case
from dal_dispatch.documents.text import printable
from dal_dispatch.errors import InputError
from dal_dispatch.importers.assemble import assemble
from dal_dispatch.importers.foreign import foreign_format
from dal_dispatch.importers.matpower import read_matpower
from dal_dispatch.importers.network import Network, Notes
from dal_dispatch.importers.opendss.isolation import isolated
from dal_dispatch.importers.opendss.reader import Comparison, read_opendss
from dal_dispatch.importers.pandapower.reader import read_pandapower
from dal_dispatch.importers.pandapower.simbench import DEFAULT_DAYS


class _ChosenNetwork(argparse.Action):
    """Stores --network, and notes that it was given: OpenDSS files have another default."""

    def __call__(self, _: Any, args: argparse.Namespace, value: Any, __: Any = None) -> None:
        args.network = args.opendss_network = value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="MATPOWER (.m), pandapower (.json) or OpenDSS (.dss)",
    )
    split = parser.add_mutually_exclusive_group(required=True)
    split.add_argument("--subsystems", type=int, metavar="N", help="split into N subsystems")
    split.add_argument("--areas", action="store_true", help="split by the file's areas or zones")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for case.yaml")
    add(
        "--network",
        choices=get_args(NetworkModel),
        default="transport",
        action=_ChosenNetwork,
        help="the case's model of the lines (default ac for OpenDSS, and else transport)",
    )
    parser.set_defaults(opendss_network="ac")
    add("--overwrite", action="store_true", help="replace a case that is already in DIR")
    add("--first-day", type=_day, metavar="YYYY-MM-DD", help="first day of SimBench profiles")
    add("--days", type=int, metavar="N", help=f"days of SimBench profiles (default {DEFAULT_DAYS})")


def main(args: argparse.Namespace) -> int:
    if args.file.suffix.lower() == ".dss" and not args.file.is_dir():
        case, comparison, notes = _read_opendss(args)
        findings = [str(comparison)]
    else:
        network = _read(args)
        case = assemble(network, args.subsystems, args.network)
        notes = network.notes
        findings = []
    report = [
        *_summary(case, args.file),
        *findings,
        "Assumed or left out:",
        *(f"- {sentence}" for sentence in notes.sentences()),
    ]
    text = "\n".join(
        textwrap.fill(line, 98, subsequent_indent="  ", break_on_hyphens=False) for line in report
    )
    path = _save(case, text, args)
    print(f"{text}\nWrote {path}")
    return 0


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write a date such as 2016-06-21") from None


def _read_opendss(args: argparse.Namespace) -> tuple[Case, Comparison, Notes]:
    if args.areas:
        raise InputError(f"{args.file}: OpenDSS has no areas. Use --subsystems N instead.")
    if args.first_day or args.days is not None:
        raise InputError(
            f"{args.file}: load shapes have no dates. Leave out --first-day and --days."
        )

    def read(reach: Callable[[str], None]) -> tuple[Case, Comparison, Notes]:
        notes = Notes()
        model = args.opendss_network
        case, comparison = read_opendss(args.file, args.subsystems, notes, model, reach)
        return case, comparison, notes

    return isolated(read, args.file)


def _read(args: argparse.Namespace) -> Network:
    if args.days is not None and args.days < 1:
        raise InputError(f"--days is {args.days}. Give 1 or more.")
    try:
        match args.file.suffix.lower():
            case ".m":
                network = read_matpower(args.file)
            case ".json":
                network = read_pandapower(args.file, args.first_day, args.days or DEFAULT_DAYS)
            case _:
                raise InputError(
                    f"{args.file}: the name ends in neither .m nor .json nor .dss. Save the network"
                    " with MATPOWER's savecase as .m, or with pandapower's to_json as .json."
                )
    except InputError:
        # MATPOWER files that were converted from PSS/E say so in their comments.
        if args.file.suffix.lower() != ".m" and (advice := foreign_format(args.file)):
            raise InputError(f"{args.file}: {advice}") from None
        raise
    if (args.first_day or args.days) and not len(network.profiles):
        raise InputError(f"{args.file}: there are no profiles. Leave out --first-day and --days.")
    return network


def _summary(case: Case, source: Path) -> list[str]:
    owner = bus_owners(case)
    ends = [(owner[line.from_bus], owner[line.to_bus]) for line in case.lines]
    boundary = [(one, other) for one, other in ends if one != other]
    sizes = [len(buses) for buses in case.subsystems.values()]
    load_kw = sum(load.kw for load in case.all_loads)
    return [
        f"Imported from {printable(source.name)}. Buses: {len(case.buses)}. Lines:"
        f" {len(case.lines)}. Units: {len(case.units)}. Load: {load_kw:,.10g} kW.",
        f"Subsystems: {len(sizes)}, of {min(sizes)} to {max(sizes)} buses. Boundary lines:"
        f" {len(boundary)}. Diameter: {Graph(case.subsystems, boundary).diameter()}.",
    ]


def _save(case: Case, comment: str, args: argparse.Namespace) -> Path:
    """Write the case. It is checked in a temporary folder first, so a failure changes nothing."""
    folder: Path = args.out
    with tempfile.TemporaryDirectory() as scratch:
        draft = write_case(case, Path(scratch), comment=comment)
        try:
            load_case(draft)
        except InputError as error:
            lead = f"{args.file}: the case made from it is not valid. Correct the file:"
            problems = (line.replace(f"{scratch}/", "") for line in error.problems)
            raise InputError(lead, *problems) from None
        files = sorted(Path(scratch).iterdir())
        for target in (folder / file.name for file in files):
            if target.exists() and not args.overwrite:
                raise InputError(f"{target} exists. Add --overwrite, or choose another --out.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for file in files:
                shutil.copyfile(file, folder / file.name)
        except OSError as error:
            cause = f"cannot write a case there: {error.strerror}"
            raise InputError(f"{folder}: {cause}. Choose another --out.") from None
    return folder / draft.name
