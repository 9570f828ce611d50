"""`dal-dispatch send`: an order, a forecast, a change or a session, to the plant or to sites."""

import argparse
import dataclasses
import json
import math
import secrets
import time
from collections.abc import Mapping
from pathlib import Path

from dal_dispatch.cli import target
from dal_dispatch.deployment import bundle
from dal_dispatch.deployment.requirements import require_ros
from dal_dispatch.documents.text import listing, printable, quote, read_text, suggest
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.messages import (
    Change,
    Forecast,
    OperatorMessage,
    Order,
    PlantStatus,
    Rejected,
    Sender,
    Session,
)
from dal_dispatch.ros.wire import changes, codec
from dal_dispatch.settings import CHANGEABLE

_EXAMPLES = {
    Forecast: '{"format": 1, "profile_step": 0, "profiles": {"solar": [0.5, 0.6]}}',
    Change: '{"format": 1, "loss": 0.3, "links_down": [["a", "b"]]}',
    Session: '{"format": 1, "unit": "car", "energy_kwh": 20, "departure": "07:30"}',
}
_SESSION_ACTIONS = ("charge", "unplug", "daily")
_WHAT_TO_CHECK = (
    "Check the domain, namespace and discovery, and look at /diagnostics for a refusal."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "what",
        metavar="pause|resume|safe|charge|unplug|daily|NAME=VALUE|FILE.json",
        help=f"an order, a car's session, a change of {', '.join(changes.NAMES)}, or the file of a"
        " forecast, change or session",
    )
    target.add_arguments(parser)
    parser.add_argument(
        "--to", action="append", metavar="SITE", help="only this site; may be given several times"
    )
    parser.add_argument("--link", metavar="A:B", help="change the quality of this link alone")
    parser.add_argument("--unit", metavar="ID", help="the flexible load of a session")
    parser.add_argument("--kwh", type=float, metavar="X", help="the energy to charge from now on")
    parser.add_argument("--by", metavar="TIME", help="the car's departure, such as 07:30")
    parser.add_argument(
        "--wait-s", type=float, default=15.0, metavar="X", help="time to keep trying (15)"
    )


def main(args: argparse.Namespace) -> int:
    if not args.wait_s > 0:
        raise InputError(f"--wait-s is {args.wait_s:g}, but must be above 0.")
    message = _session(args) or _message(args.what, args.link)
    message = dataclasses.replace(message, receipt=secrets.token_hex(8))
    keys = target.recipients(args.folder, args.to)
    settings = target.settings_of(args)
    sender: Sender = "operator"
    if isinstance(message, Order | Session) and target.is_owners(args.folder):
        sender = "owner"
        keys = dict.fromkeys(keys, bundle.owners_key(bundle.read_keys(args.folder)))
    if isinstance(message, Order):
        message = dataclasses.replace(message, by=sender)
    require_ros()
    from dal_dispatch.ros.nodes.operating import deliver

    answers: dict[str | None, PlantStatus] = {}

    def note(site: str | None, status: PlantStatus) -> None:
        answers[site] = status
        is_passed_over = isinstance(message, Session) and status.passed_over
        if not (status.refusal or is_passed_over):
            print(f"Taken by {_called(site)} at step {status.step}.", flush=True)
        if status.warning:
            print(f"Warning: {printable(status.warning, 400)}", flush=True)

    began_at = time.monotonic()
    deliver(message, settings, keys, args.wait_s, note, sender)
    waited_s = min(round(time.monotonic() - began_at, 1), args.wait_s)  # a signal ends it early
    refusals = [
        f"{_called(site)} refused this: {printable(status.refusal, 400)}"
        for site, status in answers.items()
        if status.refusal
    ]
    if silent := [site for site in keys if site not in answers]:
        sites = listing([site for site in silent if site], len(silent))
        who = f"no answer from {sites}" if sites else "no plant took this"
        raise RunError("\n".join([f"{who} within {waited_s:g} s. {_WHAT_TO_CHECK}", *refusals]))
    if refusals and isinstance(message, Order):
        raise RunError("\n".join(refusals))
    if refusals:
        raise InputError(*refusals)
    _require_owners(answers, "" if isinstance(message, Session) else " The rest was taken.")
    return 0


def _called(site: str | None) -> str:
    return "the plant" if site is None else f"site {printable(site)}"


def _require_owners(answers: Mapping[str | None, PlantStatus], remark: str) -> None:
    """Raise InputError for a name that every site passed over, since it belongs to none."""
    if unknown := set.intersection(*(set(status.passed_over) for status in answers.values())):
        raise InputError(
            f"no site that was asked has a unit or profile called {listing(sorted(unknown))}."
            + remark
        )


def _session(args: argparse.Namespace) -> Session | None:
    """Return the session that the arguments give, or None if they are for another message."""
    if args.what != "charge" and (args.kwh, args.by) != (None, None):
        raise InputError("--kwh and --by go with charge.")
    if args.what not in _SESSION_ACTIONS or args.link is not None:
        if args.unit is not None and args.link is None:
            raise InputError(f"--unit goes with {', '.join(_SESSION_ACTIONS)}.")
        return None
    if args.unit is None:
        raise InputError(f"{args.what} needs a flexible load. Add --unit ID.")
    if args.what == "charge" and (args.kwh is None or not args.by):
        raise InputError("charge needs the energy and the departure, as in --kwh 20 --by 07:30.")
    if args.kwh is not None and not 0 <= args.kwh < math.inf:
        raise InputError(f"--kwh is {args.kwh:g}, but must be 0 or more.")
    return Session(unit=args.unit, action=args.what, energy_kwh=args.kwh, departure=args.by or "")


def _message(what: str, link: str | None) -> OperatorMessage:
    name, is_change, value = what.partition("=")
    is_file = what.lower().endswith(".json")
    if link is not None and (is_file or name not in CHANGEABLE):
        raise InputError(f"--link goes with a change of {', '.join(CHANGEABLE)}, as in loss=0.3.")
    if what in ("pause", "resume", "safe"):
        return Order(action=what)  # type: ignore[arg-type]
    if is_file:
        return _from_file(what)
    if not is_change:
        raise InputError(
            f"{what!r} is not an order. Use pause, resume, safe, a change such as loss=0.3, "
            "or a .json file. For a car, use charge, unplug or daily."
        )
    change = changes.change_from({name: value})
    return change if link is None else dataclasses.replace(change, link=link.split(":"))


def _from_file(path: str) -> Forecast | Change | Session:
    text = read_text(Path(path), max_mb=16)
    try:
        keys = set(json.loads(text))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}: this is not JSON: {error.msg} at column {error.colno}. "
            f"Write it like {_EXAMPLES[Forecast]}"
        ) from None
    except (ValueError, TypeError, RecursionError):
        keys = set()
    is_change = "profiles" not in keys and not keys.isdisjoint(changes.NAMES)
    kind: type[Forecast | Change | Session] = Change if is_change else Forecast
    if "profiles" not in keys and "unit" in keys:
        kind = Session
    try:
        message = codec.from_json(text, kind)
    except Rejected as fault:
        raise InputError(
            f"{path}: this is no {kind.__name__.lower()}: {fault}. Write it like {_EXAMPLES[kind]}"
        ) from None
    # A misspelt key must not leave a link as it was, or start a forecast at the wrong time.
    known = ["format", *(item.name for item in dataclasses.fields(kind))]
    if "profile_step" not in keys and (unknown := sorted(keys - set(known))):
        raise InputError(f"{path}: {quote(unknown[0])} is not a key. {suggest(unknown[0], known)}")
    return message
