"""`dal-dispatch commission`: try small set points on the devices of a map."""

import argparse
import math
import signal
from collections.abc import Callable
from typing import Any

from dal_dispatch.case.reader import load_case
from dal_dispatch.devices import load_devices
from dal_dispatch.devices.commission import Commissioning, Finding
from dal_dispatch.documents.text import printable, quote, suggest
from dal_dispatch.errors import InputError

_VERDICTS = {True: "ok", False: "FAILED", None: "-"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "This moves real power. Stop any bridge that drives the same devices first."
    parser.add_argument("case", metavar="CASE", help="a case file, or the name of a shipped case")
    parser.add_argument("--devices", metavar="FILE", required=True, help="the device map")
    parser.add_argument("--unit", metavar="ID", help="try this unit only (all, one at a time)")
    parser.add_argument(
        "--step-kw", metavar="KW", type=float, help="the step to try (10%% of the unit's power)"
    )


def main(args: argparse.Namespace) -> int:
    if args.step_kw is not None and not 0 < args.step_kw < math.inf:
        raise InputError(f"--step-kw is {args.step_kw:g}. Give a power above 0, such as 0.5.")
    case = load_case(args.case)
    devices = {device.name: device for device in load_devices(args.devices, case)}
    if not devices:
        raise InputError(f"{args.devices}: the map lists no device. Add one.")
    if args.unit is not None and args.unit not in devices:
        cause = f"there is no device for {quote(args.unit)}"
        raise InputError(f"{args.devices}: {cause}. {suggest(args.unit, devices)}")
    findings: list[Finding] = []

    def report(finding: Finding) -> None:
        findings.append(finding)
        verdict = _VERDICTS[finding.passed]
        text = printable(finding.text, 400)
        print(f"  {verdict:<8}{finding.subject:<10} {text}", flush=True)

    for name in [args.unit] if args.unit else devices:
        device = devices[name]
        print(f"{printable(name)} at {device.endpoint}, Modbus id {device.modbus_id}", flush=True)
        trials = Commissioning(device, case, args.step_kw, report)
        _run_and_leave(trials.run, trials.leave)
    return int(any(finding.passed is False for finding in findings))


def _run_and_leave(run: Callable[[], None], leave: Callable[[], None]) -> None:
    """Call `run` and then `leave`. A signal ends `run`, but waits until `leave` is done."""
    is_leaving = is_interrupted = False

    def interrupt(*_: Any) -> None:
        nonlocal is_leaving, is_interrupted
        is_interrupted = True
        if not is_leaving:
            is_leaving = True
            raise KeyboardInterrupt

    endings = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, interrupt) for number in endings}
    try:
        run()
    finally:
        is_leaving = True
        leave()
        for number, handler in before.items():
            signal.signal(number, handler)
    if is_interrupted:
        raise KeyboardInterrupt
