"""`dal-dispatch node`: the node of a bundle, or some nodes of a deployment plan."""

import argparse
import contextlib
import functools
import os
import signal
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from dal_dispatch.case.model import Case
from dal_dispatch.case.reader import load_case
from dal_dispatch.case.slice import Slice, slices_of
from dal_dispatch.cli import options
from dal_dispatch.cli.progress import Progress, print_verdict
from dal_dispatch.configure import fit, read_settings
from dal_dispatch.deployment import bundle, plan
from dal_dispatch.deployment.addresses import wait_for_peers
from dal_dispatch.deployment.discovery import announce, require_protection
from dal_dispatch.deployment.requirements import require_ros
from dal_dispatch.deployment.shutdown_order import using_devices
from dal_dispatch.deployment.standing_order import StandingOrder
from dal_dispatch.deployment.supervisor import ENDINGS
from dal_dispatch.devices import load_devices
from dal_dispatch.devices.model import devices_in
from dal_dispatch.errors import InputError
from dal_dispatch.qp.solvers import require_solvers
from dal_dispatch.results import folder as run_folder
from dal_dispatch.settings import RosSettings

if TYPE_CHECKING:
    from dal_dispatch.ros.nodes.operated_node import Storage

_FIXED_BY_SPLIT = {"horizon", "network", "devices", "emulate", "rigs"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="BUNDLE", help="a folder from `dal-dispatch split`"
    )
    parser.add_argument(
        "--bridge", action="store_true", help="start the bundle's device bridge instead"
    )
    options.add_out(parser)
    options.add_settings(parser, RosSettings, with_file=False)
    # How a plan starts its nodes from a run folder. These are not public.
    for flag in ("--controllers", "--bridges"):
        parser.add_argument(
            flag, type=lambda text: list(map(int, text.split(","))), help=argparse.SUPPRESS
        )
    parser.add_argument("--plant-of-run", action="store_true", help=argparse.SUPPRESS)


def main(args: argparse.Namespace) -> int:
    if args.bridges:
        with using_devices(args.folder / plan.DEVICES):
            _from_run_folder(args)
    elif args.controllers or args.plant_of_run:
        _from_run_folder(args)
    else:
        _from_bundle(args)
    return 0


def _from_run_folder(args: argparse.Namespace) -> None:
    from dal_dispatch.ros.nodes import controller_node, hosting

    case = load_case(args.folder / run_folder.CASE)
    settings = read_settings(RosSettings, args.folder / run_folder.SETTINGS, {})
    wait_for_peers(settings.peers)
    if args.plant_of_run:
        _plant(args, case, settings, {})
        return
    parts = list(slices_of(case).values())
    makers: list[Callable[[], hosting.DispatchNode]] = [
        functools.partial(controller_node.ControllerNode, parts[number], settings, {})
        for number in args.controllers or ()
    ]
    if args.bridges:
        from dal_dispatch.ros.nodes.bridge_node import BridgeNode

        devices = load_devices(args.folder / plan.DEVICES, case)
        for part in (parts[number] for number in args.bridges):
            own = devices_in(devices, part.case)
            makers.append(functools.partial(BridgeNode, part, own, settings, {}))
    hosting.host(makers, settings, args.ros_arguments)


def _from_bundle(args: argparse.Namespace) -> None:
    opened = bundle.read_bundle(args.folder)
    given = options.given_settings(args, RosSettings)
    settings = read_settings(RosSettings, args.folder / bundle.SETTINGS, given)
    if fixed := given.keys() & _FIXED_BY_SPLIT:
        raise InputError(f"{min(fixed)} is fixed when the case is split. Split it again.")
    if opened.is_site:
        bundle.require_wall_clock(settings)
    if args.bridge and opened.is_site:
        raise InputError(f"{args.folder}: a site drives its devices itself. Leave out --bridge.")
    if args.bridge and not opened.devices:
        raise InputError(
            f"{args.folder}: this bundle has no devices. Split the case with --devices."
        )
    require_protection(settings, has_keys=bool(opened.keys))
    if not args.bridge:
        require_solvers(settings.solver)
    require_ros()
    from dal_dispatch.ros.nodes import bridge_node, controller_node, hosting

    try:
        if (part := opened.part) is None:
            with announce(settings):
                _plant(args, opened.case, settings, opened.keys)
        elif opened.is_site:
            with bundle.running_alone(args.folder):
                _site(args, opened, part, settings)
        else:

            def make() -> hosting.DispatchNode:
                if args.bridge:
                    return bridge_node.BridgeNode(part, opened.devices, settings, opened.keys)
                return controller_node.ControllerNode(part, settings, opened.keys)

            hosting.host([make], settings, args.ros_arguments, follow_addresses=True)
    except hosting.AddressesChanged:
        _start_again(args, given)


def _plant(
    args: argparse.Namespace, case: Case, settings: RosSettings, keys: Mapping[str, bytes]
) -> None:
    from dal_dispatch.ros.nodes.hosting import host
    from dal_dispatch.ros.nodes.plant_node import PlantNode
    from dal_dispatch.simulation.run import finish

    with contextlib.ExitStack() as stack:
        _, fitted = fit(case, settings)
        progress = stack.enter_context(Progress(fitted.steps))

        def make() -> PlantNode:
            node = PlantNode(
                case, settings, keys, _storage(args, case, stack), needs_all=args.plant_of_run
            )
            node.on_step = progress.show
            node.on_activity = progress.doing
            return node

        (node,) = host([make], settings, args.ros_arguments, follow_addresses=not args.plant_of_run)
        if node.failure:
            raise node.failure
        if node.is_done:
            for number in ENDINGS:  # this may take a while, so let a signal cut it short
                signal.signal(number, signal.default_int_handler)
            progress.doing("working out the central optimum")
            reference = node.settings.reference and not node.plant.is_steered
            finish(node.recorder.summary, case, replace(node.settings, reference=reference))
    with contextlib.suppress(OSError):
        print_verdict(node.recorder.summary.values, node.recorder.folder)


def _site(
    args: argparse.Namespace, opened: bundle.Bundle, part: Slice, settings: RosSettings
) -> None:
    from dal_dispatch.ros.nodes.hosting import host
    from dal_dispatch.ros.nodes.site_node import SiteNode

    with contextlib.ExitStack() as stack:
        storage = _storage(args, part, stack)
        make = functools.partial(
            SiteNode, part, opened.devices, settings, opened.keys, storage, args.folder
        )
        (node,) = host([make], settings, args.ros_arguments, follow_addresses=True)
    print(f"results   {node.recorder.folder}")


def _storage(args: argparse.Namespace, own: Case | Slice, stack: contextlib.ExitStack) -> "Storage":
    from dal_dispatch.results.recorder import Recorder
    from dal_dispatch.ros.nodes.operated_node import Storage

    def open_recorder(settings: RosSettings) -> Recorder:
        if args.plant_of_run:
            return stack.enter_context(Recorder(args.folder, own, settings))
        recorder = Recorder.open(args.out, own, settings, overwrite=args.overwrite)
        args.out = recorder.folder  # to be continued, should the process have to start again
        return stack.enter_context(recorder)

    return Storage(open_recorder, None if args.plant_of_run else StandingOrder(args.folder))


def _start_again(args: argparse.Namespace, given: Mapping[str, object]) -> None:
    """Replace this process by one that continues its work, as after any restart."""
    flags = ["--bridge"] if args.bridge else []
    if args.out:
        flags.append(f"--out={args.out}")
    with contextlib.suppress(OSError):
        print("dal-dispatch: a peer has a new address: starting again", file=sys.stderr, flush=True)
    command = ["-m", "dal_dispatch", "node", str(args.folder.absolute()), *flags]
    os.execv(
        sys.executable, [sys.executable, *command, *options.as_flags(given), *args.ros_arguments]
    )
