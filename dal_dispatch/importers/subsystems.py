"""Names the subsystems of an imported network: by partitioning it, or by the file's areas."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from dal_dispatch.case.model import Case, Line
from dal_dispatch.errors import InputError
from dal_dispatch.graph import Graph, components, graph_of
from dal_dispatch.importers.network import Network, Notes
from dal_dispatch.importers.partition import partition
from dal_dispatch.units.connection import NEUTRAL

_UNEVEN = 2  # The largest subsystem against the mean.


def by_count(graph: Graph, count: int, path: Path, notes: Notes) -> dict[str, list[int]]:
    if not 1 <= count <= len(graph):
        raise InputError(
            f"{path}: {len(graph)} buses cannot make {count} subsystems."
            f" Give --subsystems a number from 1 to {len(graph)}."
        )
    parts = partition(graph, count)
    if max(map(len, parts)) > _UNEVEN * len(graph) / count:
        notes.add("Subsystems are uneven, as hubs or islands keep many buses together")
    return _checked(notes, graph, {f"s{n}": part for n, part in enumerate(parts, 1)})


def partitioned(case: Case, count: int, path: Path, notes: Notes) -> Case:
    """An unbalanced case in `count` subsystems.

    No neutral wire crosses a boundary. Neither does a transformer, if there are enough other lines.
    """
    ids = [bus.id for bus in case.buses]
    with_neutral = [line for line in case.lines if NEUTRAL in line.conductors[1]]
    transformers = [line for line in case.lines if line.windings]
    groups = components(graph_of(ids, with_neutral + transformers))
    if len(groups) < count:
        groups = components(graph_of(ids, with_neutral))
    if len(groups) < count <= len(ids):
        raise InputError(
            f"{path}: a neutral wire cannot cross from one subsystem to another, so there can be"
            f" only {len(groups)}. Give --subsystems a smaller number."
        )
    group_of = {ids[node]: number for number, nodes in enumerate(groups) for node in nodes}
    parts = by_count(_between_groups(case.lines, group_of), count, path, notes)
    nodes = {
        name: sorted(n for group in part for n in groups[group]) for name, part in parts.items()
    }
    return replace(
        case, subsystems={name: tuple(ids[n] for n in own) for name, own in nodes.items()}
    )


def _between_groups(lines: Iterable[Line], group_of: dict[str, int]) -> Graph:
    graph: Graph = [[] for _ in set(group_of.values())]
    for line in lines:
        one, other = group_of[line.from_bus], group_of[line.to_bus]
        if one != other:
            graph[one].append(other)
            graph[other].append(one)
    return graph


def by_area(network: Network, graph: Graph) -> dict[str, list[int]]:
    areas = [node.area for node in network.nodes.values()]
    if len(set(areas)) < 2:
        raise InputError(
            f"{network.path}: the file does not put its buses in different areas or zones."
            " Use --subsystems N instead of --areas."
        )
    parts: dict[str, list[int]] = {}
    for node, (bus, area) in enumerate(zip(network.nodes, areas, strict=True)):
        if area is None:
            network.notes.add("Buses in no area make up the subsystem no_area", bus)
        name = "no_area" if area is None else f"area{area}" if area.isdigit() else area
        parts.setdefault(name, []).append(node)
    return _checked(network.notes, graph, parts)


def _checked(notes: Notes, graph: Graph, parts: dict[str, list[int]]) -> dict[str, list[int]]:
    for name, part in parts.items():
        if len(components(graph, part)) > 1:
            notes.add("Subsystems that hold pieces with no line between them", name)
    return parts
