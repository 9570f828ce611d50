"""How the grid connections feed a network: the facts about the whole that its AC parts need."""

from typing import NamedTuple

from dal_dispatch.case.model import Case, bus_owners
from dal_dispatch.graph import Graph, components, graph_of, search


class Feeding(NamedTuple):
    feeders: frozenset[tuple[int, str]] = frozenset()  # a line, and the bus that it feeds
    # What is left of each line's phase shift once every bus is measured from its angle at no load.
    loop_shifts_deg: dict[int, float] = {}  # noqa: RUF012
    is_meshed: bool = False  # a loop, if only through the main grid, crosses a boundary


def feeding_of(case: Case) -> Feeding:
    """Search the network from its grid connections, which one more node joins as the main grid."""
    ids = [bus.id for bus in case.buses]
    place = {bus: node for node, bus in enumerate(ids)}
    owner = bus_owners(case)
    sources = [place[unit.bus] for unit in case.units if unit.held_voltage_pu is not None]

    def with_main_grid(graph: Graph) -> Graph:
        for node in sources:
            graph[node].append(len(ids))
        return [*graph, sources]

    whole = with_main_grid(graph_of(ids, case.lines))
    inside = [line for line in case.lines if owner[line.from_bus] == owner[line.to_bus]]
    # So many boundary lines join the pieces. Any further one closes a loop.
    joins = len(components(with_main_grid(graph_of(ids, inside)))) - len(components(whole))

    steps: dict[tuple[int, int], tuple[int, float]] = {}
    for number, line in enumerate(case.lines):
        steps.setdefault((place[line.from_bus], place[line.to_bus]), (number, -line.shift_deg))
        steps.setdefault((place[line.to_bus], place[line.from_bus]), (number, line.shift_deg))
    angle_deg = [0.0] * len(whole)
    feeders = set()
    for node, parent in search(whole, len(ids)).items():
        if parent < len(ids):
            number, turn_deg = steps[parent, node]
            angle_deg[node] = angle_deg[parent] + turn_deg
            feeders.add((number, ids[node]))
    shifts = {}
    for number, line in enumerate(case.lines):
        left_deg = line.shift_deg - angle_deg[place[line.from_bus]] + angle_deg[place[line.to_bus]]
        left_deg = (left_deg + 180) % 360 - 180
        if abs(left_deg) > 1e-9:
            shifts[number] = left_deg
    return Feeding(frozenset(feeders), shifts, is_meshed=len(case.lines) - len(inside) > joins)
