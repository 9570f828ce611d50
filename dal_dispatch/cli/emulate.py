"""`dal-dispatch emulate`: serve a device map without hardware."""

import argparse
import contextlib
import math
from pathlib import Path

from dal_dispatch.case.reader import load_case
from dal_dispatch.deployment.shutdown_order import outlasting_users
from dal_dispatch.devices import Emulator, load_devices
from dal_dispatch.devices.emulation.events import KINDS, Event
from dal_dispatch.devices.emulation.log import logging_flow
from dal_dispatch.documents.text import quote
from dal_dispatch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a case file, or the name of a shipped case")
    parser.add_argument("--devices", metavar="FILE", required=True, help="the device map to serve")
    parser.add_argument(
        "--speed", metavar="X", type=float, default=1.0, help="emulated seconds a second (1)"
    )
    parser.add_argument(
        "--power-flow",
        action="store_true",
        help="put the devices on the case's network, so that voltages and all meters are real",
    )
    parser.add_argument(
        "--from-now", action="store_true", help="follow the profiles by the clock, as sites do"
    )
    parser.add_argument(
        "--event",
        nargs=3,
        action="append",
        default=[],
        metavar=("SECONDS", "DEVICE", "WHAT"),
        help=f"something that happens to a device, so long after the start: {', '.join(KINDS)}",
    )
    parser.add_argument(
        "--log", metavar="FILE", type=Path, help="write the true power flow to a new CSV file"
    )


def main(args: argparse.Namespace) -> int:
    if args.log and not args.power_flow:
        raise InputError("--log writes the power flow. Add --power-flow.")
    case = load_case(args.case)
    devices = load_devices(args.devices, case)
    events = [Event(_seconds(text), device, kind) for text, device, kind in args.event]
    with contextlib.ExitStack() as stack:
        emulator = Emulator(
            case,
            devices,
            args.speed,
            power_flow=args.power_flow,
            from_now=args.from_now,
            events=events,
        )
        stack.enter_context(emulator)
        if args.log:
            stack.enter_context(logging_flow(emulator, args.log))
        with outlasting_users(Path(args.devices)):
            for device in devices:
                protocol = "register map" if device.registers else "SunSpec"
                print(
                    f"{device.name}: {protocol} on {device.endpoint}, Modbus id {device.modbus_id}"
                )
            print(f"Serving at speed {args.speed:g}. Ctrl-C stops.", flush=True)
    return 0


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise InputError(f"--event begins with {quote(text)}. Give seconds first, as in 60 car leaves.")
