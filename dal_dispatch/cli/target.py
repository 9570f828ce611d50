"""Finding the running system that `watch` and `send` are meant for."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from dal_dispatch.configure import read_settings
from dal_dispatch.deployment import bundle
from dal_dispatch.deployment.discovery import WHERE, claimed_runs
from dal_dispatch.documents.text import quote, suggest
from dal_dispatch.errors import InputError
from dal_dispatch.options import options
from dal_dispatch.results import folder as run_folder
from dal_dispatch.settings import RosSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        metavar="DIR",
        help="a run folder or a bundle (default: this machine's one run)",
    )
    for name in WHERE:
        parser.add_argument(
            "--" + name.replace("_", "-"), metavar="X", help=options(RosSettings)[name].help
        )


def settings_of(args: argparse.Namespace) -> RosSettings:
    """The settings by which to find the nodes: from the folder, or of this machine's one run."""
    given = {name: value for name in WHERE if (value := getattr(args, name)) is not None}
    if args.folder:
        file = args.folder / run_folder.SETTINGS
        return read_settings(
            RosSettings, file if file.exists() else args.folder / bundle.SETTINGS, given
        )
    asked = read_settings(RosSettings, None, given)
    runs = claimed_runs() if asked.is_local else []
    runs = [run for run in runs if asked.domain_id in (None, run.domain_id)]
    if "namespace" in given:  # the run's own, or else one that a parent launch file pushed
        wanted = asked.namespace.strip("/")
        exact = [run for run in runs if run.namespace == wanted]
        runs = exact or [run for run in runs if run.namespace.startswith(f"{wanted}/")]
    elif given:
        runs = [run for run in runs if run.namespace == asked.namespace] or runs
    if len(runs) > 1 or any("..." in run.namespace for run in runs):
        found = ", ".join(f"domain {domain} with namespace {name}" for domain, name in runs)
        raise InputError(
            f"{'several runs are' if len(runs) > 1 else 'a run is'} going: {found}. "
            "Name a run folder, or add --domain-id or --namespace."
        )
    if not runs:
        return asked
    return read_settings(RosSettings, None, runs[0]._asdict())


def sites_of(folder: Path | None) -> Sequence[str]:
    """The sites that a field bundle speaks to. Any other folder has none."""
    return bundle.read_manifest(folder).field_sites if folder and bundle.is_bundle(folder) else ()


def is_owners(folder: Path | None) -> bool:
    """Whether this is a site's own bundle, so that orders from it are its owner's."""
    return bool(folder and sites_of(folder) and bundle.read_manifest(folder).subsystem)


def recipients(folder: Path | None, chosen: Sequence[str] | None) -> dict[str | None, bytes | None]:
    """The key, if any, of each site that a message is for. None stands for the plant."""
    sites = sites_of(folder)
    keys = bundle.read_keys(folder) if folder and bundle.is_bundle(folder) else {}
    if not sites:
        if folder and (folder / run_folder.SITE).exists():
            raise InputError(f"{folder}: this is a site's record. Name the site's bundle.")
        if chosen:
            raise InputError("--to is for field sites. Name the operator's bundle, or a site's.")
        if keys and bundle.key_name("operator") not in keys:
            raise InputError(f"{folder}: this has no operator's key. Name the plant's bundle.")
        return {None: keys.get(bundle.key_name("operator"))}
    named = []
    for text in chosen or ():  # A comma separates sites, unless it is part of a site's name.
        named += [text] if text in sites else text.split(",")
    found: dict[str | None, bytes | None] = {}
    for site in named or sites:
        if site not in sites:
            raise InputError(
                f"{folder}: this has no key for a site {quote(site)}. {suggest(site, sites)}"
            )
        found[site] = keys.get(bundle.key_name("operator", site))
        if keys and not found[site]:
            raise InputError(f"{folder}: the key for {quote(site)} is missing. Copy it again.")
    return found
