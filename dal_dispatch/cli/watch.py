"""`dal-dispatch watch`: a live view in the terminal or in a browser. It only listens."""

import argparse
import functools
import math
import shutil
import sys
import time
from collections.abc import Collection, Sequence
from pathlib import Path

from dal_dispatch.cli import target
from dal_dispatch.deployment.requirements import require_ros
from dal_dispatch.documents.text import printable, quote
from dal_dispatch.errors import InputError
from dal_dispatch.messages import PlantStatus, Status
from dal_dispatch.results.live.picture import SILENT_S, Picture, natural, time_of_day
from dal_dispatch.state import SensorValue

_PORT = 8765
_ORDERS = {"pause": "PAUSED", "safe": "SAFE STATE"}
_HEADINGS = ("SUBSYSTEM", "STATE", "STEP", "ROUNDS", "LAST STEP", "SOC", "LINK LOSS")
_SENSOR_HEADINGS = ("MEASURED BY", "WHERE", "VALUE", "LIMITS", "STATE")
_SENSORS_A_KIND = 2  # for each node, besides those that are beyond a limit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target.add_arguments(parser)
    parser.add_argument(
        "--seconds", type=float, default=math.inf, metavar="X", help="stop after this long"
    )
    parser.add_argument(
        "--web",
        nargs="?",
        const=str(_PORT),
        metavar="PORT",
        help=f"serve a live page on this machine instead (default port: {_PORT}; 0 is any)",
    )


def main(args: argparse.Namespace) -> int:
    if args.web and not args.folder and not args.web.isdecimal() and Path(args.web).is_dir():
        args.folder, args.web = Path(args.web), str(_PORT)  # as in `watch --web DIR`
    port = None if args.web is None else _port(args.web)
    settings = target.settings_of(args)
    sites = target.sites_of(args.folder)
    require_ros()
    from dal_dispatch.ros.nodes.listening import listen

    if port is None:
        listen(settings, sites, functools.partial(_show, sites), args.seconds)
        return 0
    from dal_dispatch.results.live.server import LivePage, serving  # slow to import

    page = LivePage(sites)
    with serving(page, port) as address:
        print(f"The live page is at {address} until you press Ctrl-C.", flush=True)
        listen(settings, sites, page.show, args.seconds)
    return 0


def _port(text: str) -> int:
    if not text.isdecimal() or len(text) > 5 or int(text) > 65535:
        raise InputError(f"--web is {quote(text)}, which is no port. Give one from 0 to 65535.")
    return int(text)


def _show(sites: Sequence[str], picture: Picture) -> None:
    lines = render(picture, time.monotonic(), sites)
    if not sys.stdout.isatty():
        print("\n".join(lines), end="\n\n", flush=True)
        return
    width, height = shutil.get_terminal_size()
    if len(lines) >= height:
        lines[height - 2 :] = [f"... and {len(lines) - height + 2} more lines"]
    print(
        "\x1b[H" + "".join(f"{line[:width]}\x1b[K\n" for line in lines) + "\x1b[J",
        end="",
        flush=True,
    )


def render(picture: Picture, now: float, sites: Sequence[str] = ()) -> list[str]:
    """The view as lines of text: errors, warnings, and then the tables. `sites` are expected."""
    title = "waiting for a plant"
    if picture.plant:
        heard_at, plant = picture.plant
        title = _title(plant, now - heard_at)
    heard = {x.subsystem for at, x in picture.controllers.values() if now - at < SILENT_S}
    rows = {}
    for topic, (heard_at, status) in picture.controllers.items():
        _, site_status = picture.sites.get(topic, (None, None))
        rows[status.subsystem] = _row(status, now - heard_at, site_status, heard)
    for site in sites:
        rows.setdefault(site, (printable(site, 24), "NOT HEARD", "", "", "", "", ""))
    if sites or picture.sites:
        title = f"{len(heard)} of {len(rows)} sites heard"
    lines = [title]
    for source, text, heard_at in picture.violations():
        lines.append(f"ERROR {printable(source, 24)}{_age(now - heard_at)}: {printable(text, 200)}")
    for source, text, heard_at in picture.other_warnings():
        lines.append(f"! {printable(source)}{_age(now - heard_at)}: {printable(text, 200)}")
    sensors = [
        _sensor_row(printable(name, 24), value, _age(now - heard_at))
        for name, (heard_at, node) in picture.plants().items()
        for value in _nearest_to_limits(node.sensors)
    ]
    lines += _table(_HEADINGS, [rows[name] for name in sorted(rows, key=natural)])
    if sensors:
        lines += _table(_SENSOR_HEADINGS, sensors)
    return lines


def _title(plant: PlantStatus, age_s: float) -> str:
    step = f"step {plant.step}" + (f" of {plant.steps}" if plant.steps else "")
    if plant.phase == "done":
        phase = "done"
    elif plant.is_shut_down:
        phase = "shut down"
    else:
        phase = plant.phase if age_s < SILENT_S else "SILENT"
    order = f", {_ORDERS[plant.order]}" if plant.order in _ORDERS else ""
    title = f"{printable(plant.case)}: {step}, {printable(phase)}{order}"
    began = time_of_day(plant)
    return f"{title} ({began})" if began else title


def _age(age_s: float) -> str:
    """A mark for what a node said before it fell silent."""
    return "" if age_s < SILENT_S else f" ({age_s:.0f} s ago)"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    table = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)]


def _nearest_to_limits(values: Sequence[SensorValue]) -> list[SensorValue]:
    """A node's voltages and powers that are beyond a limit or nearest to one."""
    ranked = sorted(values, key=lambda value: -value.use_of_limit)
    voltages = [value for value in ranked if value.quantity == "voltage_pu"]
    powers = [value for value in ranked if value.quantity != "voltage_pu"]
    return [
        value
        for kind in (voltages, powers)
        for rank, value in enumerate(kind)
        if rank < _SENSORS_A_KIND or value.use_of_limit > 1
    ]


def _sensor_row(source: str, value: SensorValue, age: str) -> tuple[str, ...]:
    if age:
        remark = f"SILENT{age}"
    elif value.quantity == "voltage_pu":
        remark = "outside" if value.use_of_limit > 1 else ""
    else:
        remark = f"{value.use_of_limit:.0%}" if 0 < value.use_of_limit < math.inf else ""
    return source, printable(value.name, 40), value.in_words(value.measured), value.limits, remark


def _row(
    status: Status, age_s: float, site: PlantStatus | None, heard: Collection[str]
) -> tuple[str, ...]:
    if site and site.is_shut_down:
        state = f"SHUT DOWN {age_s:.0f} s"
    elif age_s >= SILENT_S:
        state = f"SILENT {age_s:.0f} s"
    else:
        state = _ORDERS.get(site.order if site else "", status.state)
    step = (time_of_day(site) or str(site.step)) if site else str(status.step)
    links = [
        f"{name} {loss:.0%}" if name in heard else f"{name} silent"
        for name, loss in status.link_loss.items()
    ]
    return (
        printable(status.subsystem, 24),
        state,
        step,
        str(status.rounds),
        printable(status.outcome),
        printable(" ".join(f"{soc:.0%}" for soc in status.soc.values()), 30),
        printable(", ".join(links), 80),
    )
