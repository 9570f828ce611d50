"""What one subsystem's controller may know of a case."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dal_dispatch.case.fallback import FallbackFlow
from dal_dispatch.case.feeding import Feeding, feeding_of
from dal_dispatch.case.model import AT_BUS_SECTIONS, Case, Line, bus_owners
from dal_dispatch.case.neighbours import Crossing, Graph, link_between
from dal_dispatch.case.no_load import LowBuses, solve_no_load
from dal_dispatch.case.scale import Scale, scale_of
from dal_dispatch.errors import InputError
from dal_dispatch.series.profiles import Profiles


@dataclass(frozen=True, kw_only=True)
class Port:
    """One end of a line. Its flow is the paper's v: positive into `bus`."""

    line: int
    bus: str
    far_bus: str
    is_from_end: bool
    max_kw: float
    neighbour: str
    branch: Line | None = None  # at the from end, which models the line under ac
    is_fed: bool = False  # under ac: this end takes its voltage from the other
    phases: str | None = None  # in an unbalanced case: the line's conductors at its to end
    far_kv: float | None = None  # the far bus's own base_kv
    no_load_deg: tuple[float, ...] = ()  # under ac: the angle of each of those conductors
    is_grounded: bool = True  # if not, they carry no current to ground


@dataclass(frozen=True, kw_only=True, eq=False)
class Slice:
    """A subsystem's own buses, units, lines and profiles, and its ends of the boundary lines."""

    name: str
    case: Case
    line_numbers: tuple[int, ...]  # where each of `case.lines` stands in the whole case
    ports: tuple[Port, ...]  # grouped by neighbour
    graph: Graph
    scale: Scale
    fingerprint: str  # of the whole case, so that nodes of different cases do not mix
    # Under ac, from case/feeding.py. The shifts are by the line's place in the case.
    is_meshed: bool = False
    loop_shifts_deg: Mapping[str, float] = field(default_factory=dict)
    low_buses: LowBuses = field(default_factory=LowBuses)
    # In the field: what each boundary line carries when sites are gone, by its place in the case.
    fallback: Mapping[int, FallbackFlow] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What a slice knows beyond its own case, in the form that a bundle stores."""

    line_numbers: tuple[int, ...] = ()
    ports: tuple[Port, ...] = ()
    subsystems: tuple[str, ...]
    links: tuple[tuple[str, ...], ...] = ()
    scale: Scale
    fingerprint: str
    crossings: tuple[Crossing, ...] = ()
    is_meshed: bool = False
    loop_shifts_deg: Mapping[str, float] = field(default_factory=dict)
    low_buses: LowBuses = field(default_factory=LowBuses)

    @classmethod
    def of(cls, part: Slice) -> "Surroundings":
        return cls(
            line_numbers=part.line_numbers,
            ports=part.ports,
            subsystems=tuple(part.graph.neighbours),
            links=tuple(part.graph.links),
            scale=part.scale,
            fingerprint=part.fingerprint,
            crossings=part.graph.crossings,
            is_meshed=part.is_meshed,
            loop_shifts_deg=part.loop_shifts_deg,
            low_buses=part.low_buses,
        )

    def join(self, name: str, case: Case) -> Slice | None:
        """The slice with that case in the middle, or None if the two do not fit."""
        names = set(self.subsystems)
        links = [(link[0], link[-1]) for link in self.links if link and set(link) <= names]
        graph = Graph(self.subsystems, links, self.crossings)
        buses = {bus.id for bus in case.buses}
        if (
            list(case.subsystems) != [name]
            or name not in graph.neighbours
            or len(self.line_numbers) != len(case.lines)
            or {port.neighbour for port in self.ports} != set(graph.neighbours[name])
            or any(port.bus not in buses for port in self.ports)
            or any(link_between(x.one, x.other) not in graph.links for x in self.crossings)
            or (case.network == "ac" and any(x.is_from_end != bool(x.branch) for x in self.ports))
        ):
            return None
        return Slice(
            name=name,
            case=case,
            line_numbers=self.line_numbers,
            ports=self.ports,
            graph=graph,
            scale=self.scale,
            fingerprint=self.fingerprint,
            is_meshed=self.is_meshed,
            loop_shifts_deg=self.loop_shifts_deg,
            low_buses=self.low_buses,
        )


def slices_of(case: Case) -> dict[str, Slice]:
    """Cut a case into its subsystems."""
    owner = bus_owners(case)
    crossings = []
    feeding = feeding_of(case) if case.network == "ac" else Feeding()
    no_load = solve_no_load(case)
    own: dict[str, dict[str, list[Any]]] = {name: defaultdict(list) for name in case.subsystems}
    for bus in case.buses:
        # A slice may lack the lines from which the phases of its buses follow.
        named = replace(bus, phases=case.bus_phases[bus.id]) if case.is_unbalanced else bus
        own[owner[bus.id]]["buses"].append(named)
    for key in AT_BUS_SECTIONS:
        for entry in getattr(case, key):
            own[owner[entry.bus]][key].append(entry)
    base_kv = {bus.id: bus.base_kv for bus in case.buses}
    for number, line in enumerate(case.lines):
        ends = (line.from_bus, line.to_bus)
        if owner[line.from_bus] == owner[line.to_bus]:
            own[owner[line.from_bus]]["lines"].append(number)
            continue
        one, other = owner[line.from_bus], owner[line.to_bus]
        crossings.append(Crossing(line=number, one=one, other=other, max_kw=line.max_kw))
        angles_deg: tuple[float, ...] = ()
        is_grounded = True
        if no_load and case.is_unbalanced:
            angles_deg = no_load.angles_deg(line)
            is_grounded = no_load.is_grounded(line.to_bus)
        if not is_grounded:
            _require_own_return(case, line)
        for near, far in (ends, ends[::-1]):
            port = Port(
                line=number,
                bus=near,
                far_bus=far,
                is_from_end=near == line.from_bus,
                max_kw=line.max_kw,
                neighbour=owner[far],
                branch=line if near == line.from_bus and line.has_impedance else None,
                is_fed=(number, near) in feeding.feeders,
                phases=line.conductors[1] if case.is_unbalanced else None,
                far_kv=base_kv[far],
                no_load_deg=angles_deg,
                is_grounded=is_grounded,
            )
            own[owner[near]]["ports"].append(port)

    graph = Graph(own, ((crossing.one, crossing.other) for crossing in crossings), crossings)
    scale = scale_of(case)
    fingerprint = _fingerprint(case)
    low_buses = no_load.low_buses() if no_load else LowBuses()
    return {
        name: Slice(
            name=name,
            case=_own_case(case, name, parts),
            line_numbers=tuple(parts["lines"]),
            ports=tuple(sorted(parts["ports"], key=lambda port: port.neighbour)),
            graph=graph,
            scale=scale,
            fingerprint=fingerprint,
            is_meshed=feeding.is_meshed,
            loop_shifts_deg={
                str(number): feeding.loop_shifts_deg[number]
                for number in (*parts["lines"], *(port.line for port in parts["ports"]))
                if number in feeding.loop_shifts_deg
            },
            low_buses=low_buses.among(case.subsystems[name]),
        )
        for name, parts in own.items()
    }


def as_one_subsystem(case: Case) -> Case:
    """The same network under one controller: the central reference."""
    return replace(case, subsystems={"central": tuple(bus.id for bus in case.buses)})


def _require_own_return(case: Case, line: Line) -> None:
    """Refuse a boundary line without ground whose current comes back through another line."""
    ends = {line.from_bus, line.to_bus}
    beside = [other for other in case.lines if {other.from_bus, other.to_bus} == ends]
    if len(line.conductors[1]) < 2 or len({frozenset(x.conductors[1]) for x in beside}) > 1:
        raise InputError(
            f"{case.name}: {line.label}: wires without a ground can cross from one subsystem to"
            " another only together, as one line. Put both buses into one subsystem."
        )


def _own_case(case: Case, name: str, parts: dict[str, list[Any]]) -> Case:
    items: dict[str, Any] = {key: tuple(parts[key]) for key in ("buses", *AT_BUS_SECTIONS)}
    lines = tuple(case.lines[number] for number in parts["lines"])
    own = replace(case, subsystems={name: case.subsystems[name]}, lines=lines, **items)
    columns = {key: case.profiles.columns[key] for key in sorted(own.profile_names)}
    return replace(own, profiles=Profiles(columns=columns, start=case.profiles.start))


def _fingerprint(case: Case) -> str:
    shape = (case.step_minutes, case.horizon, case.shed_cost, sorted(case.subsystems.items()))
    ac = (case.network, case.base_kv, case.voltage_min_pu, case.voltage_max_pu)
    digest = hashlib.sha256(repr((shape, ac, case.buses, case.lines, case.units)).encode())
    for entry in (*case.loads, *case.shunts):
        digest.update(repr(entry).encode())
    for name in sorted(case.profiles.columns):
        digest.update(name.encode() + case.profiles.columns[name].tobytes())
    return digest.hexdigest()[:16]
