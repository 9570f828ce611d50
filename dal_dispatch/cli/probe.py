"""`dal-dispatch probe`: read a SunSpec device, and say how the bridge would drive it."""

import argparse
import re
from dataclasses import replace

from dal_dispatch.devices.checks import find_problems
from dal_dispatch.devices.mapfile import format_devices, shipped_families
from dal_dispatch.devices.model import Device, DeviceError, Role
from dal_dispatch.devices.probe import Rows, probe
from dal_dispatch.devices.sunspec.scan import NoSunSpecError
from dal_dispatch.documents.text import printable
from dal_dispatch.errors import InputError, RunError

_TITLES = {
    Role.BATTERY: "a battery",
    Role.GENERATOR: "a generator",
    Role.SOLAR: "a solar inverter",
    Role.METER: "a meter",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("host", metavar="HOST", help="a name or an IP address, or HOST:PORT")
    parser.add_argument("--port", type=int, default=Device.port, help="its TCP port (502)")
    parser.add_argument(
        "--modbus-id", metavar="ID", type=int, default=Device.modbus_id, help="its Modbus id (1)"
    )
    parser.add_argument(
        "--timeout-s",
        metavar="S",
        type=float,
        default=Device.timeout_s,
        help="the longest wait for one answer (2)",
    )


def main(args: argparse.Namespace) -> int:
    device = Device(
        host=args.host, port=args.port, modbus_id=args.modbus_id, timeout_s=args.timeout_s
    )
    if match := re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", args.host):
        device = replace(device, host=match[1] or match[2], port=int(match[3]))
    problems = [message.partition(": ")[2] for *_, message in find_problems([device], None)]
    if problems:
        raise InputError(*problems)
    if not device.host:
        raise InputError("HOST is empty. Give a name or an IP address.")
    place = f"{device.endpoint}, Modbus id {device.modbus_id}"
    try:
        survey = probe(device)
    except NoSunSpecError as error:
        families = ", ".join(shipped_families())
        raise RunError(f"{place}: {error}. The families are {families}.") from None
    except DeviceError as error:
        fix = "Check the address, that Modbus TCP is on, and that no other client is connected."
        raise RunError(f"{place}: {error}. {fix}") from None

    print(place)
    _print(survey.facts)
    for use in survey.uses:
        print(f"\nAs {_TITLES[use.role]}")
        _print(use.rows)
    if entries := [use.entry for use in survey.uses if use.entry]:
        print("\n# A device map. Put in the ids that your case uses.")
        print(format_devices(entries), end="")
    else:
        print("\nThe bridge cannot use its SunSpec models. Give it a `family` or `registers`.")
    return 0


def _print(rows: Rows) -> None:
    for title, text in rows:
        print(f"  {title:<11}{printable(text, 400)}")  # The texts of a device may hold anything.
