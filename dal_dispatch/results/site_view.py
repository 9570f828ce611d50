"""A site's part of the network as a case of its own, so that its run folder is an ordinary one."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dal_dispatch.case.model import AT_BUS_SECTIONS, Bus, Case, Line
from dal_dispatch.case.slice import Slice
from dal_dispatch.results.folder import SITE, replace_file


@dataclass(frozen=True)
class SiteView:
    """A site's slice as a case, with its boundary lines ending at empty buses of its neighbours."""

    name: str
    case: Case
    line_numbers: Sequence[int]  # where each of `case.lines` stands in the whole case
    subsystems: Sequence[str]  # of the whole case
    fingerprint: str

    @classmethod
    def of(cls, part: Slice) -> "SiteView":
        own = part.case
        lines = dict(zip(part.line_numbers, own.lines, strict=True))
        far: dict[str, dict[str, Bus]] = {}
        for port in part.ports:
            ends = (port.bus, port.far_bus) if port.is_from_end else (port.far_bus, port.bus)
            lines[port.line] = port.branch or Line(
                from_bus=ends[0], to_bus=ends[1], max_kw=port.max_kw, phases=port.phases
            )
            far.setdefault(port.neighbour, {})[port.far_bus] = Bus(
                id=port.far_bus, base_kv=port.far_kv
            )
        case = replace(
            own,
            subsystems={**own.subsystems, **{name: tuple(buses) for name, buses in far.items()}},
            buses=(*own.buses, *(bus for buses in far.values() for bus in buses.values())),
            lines=tuple(lines[number] for number in sorted(lines)),
        )
        return cls(part.name, case, sorted(lines), list(part.graph.neighbours), part.fingerprint)

    def write(self, folder: Path) -> None:
        """Write all fields but the case to site.json."""
        rest = {name: value for name, value in vars(self).items() if name != "case"}
        replace_file(folder / SITE, json.dumps(rest) + "\n")


def joined(views: Sequence[SiteView]) -> tuple[Case, list[int]]:
    """Join sites' views into one case. Also returns its lines' numbers in the whole case."""
    views = sorted(views, key=lambda view: list(view.subsystems).index(view.name))
    buses: dict[str, dict[str, Bus]] = {name: {} for name in views[0].subsystems}
    lines: dict[int, Line] = {}
    for view in views:
        by_id = {bus.id: bus for bus in view.case.buses}
        for name, members in view.case.subsystems.items():
            if name == view.name or name not in (other.name for other in views):
                buses[name] |= {bus: by_id[bus] for bus in members}
        for number, line in zip(view.line_numbers, view.case.lines, strict=True):
            if number not in lines or line.has_impedance:  # one end knows the impedance
                lines[number] = line
    units: dict[str, Any] = {
        key: tuple(unit for view in views for unit in getattr(view.case, key))
        for key in AT_BUS_SECTIONS
    }
    longest = max((view.case.profiles for view in views), key=len)
    columns = {
        name: view.case.profiles.window(name, 0, len(longest))
        for view in views
        for name in view.case.profiles.columns
    }
    case = replace(
        views[0].case,
        subsystems={name: tuple(members) for name, members in buses.items() if members},
        buses=tuple(bus for members in buses.values() for bus in members.values()),
        lines=tuple(lines[number] for number in sorted(lines)),
        profiles=replace(longest, columns=columns),
        **units,
    )
    return case, sorted(lines)
