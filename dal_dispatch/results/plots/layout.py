"""Places a network's buses as in a one-line diagram: a straight trunk, and branches beside it."""

from collections import defaultdict

import numpy as np
from scipy.sparse import csgraph, dok_matrix

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case, bus_owners

_MOST_UNPLACED = 0.5  # the share of buses that a map may lack, as it often does secondaries


def place_buses(case: Case) -> tuple[Array, list[int]]:
    """Each bus's column and row, and its parent in a spanning tree (negative at a root).

    No two lines of the tree cross. Islands lie one below the other.
    """
    parents, roots = _spanning_forest(case)
    children = defaultdict(list)
    for bus, parent in enumerate(parents):
        children[parent].append(bus)
    places = np.zeros((len(parents), 2))
    top = 0.0
    for root in roots:
        island = _place_tree(root, children)
        rows = [row for _, row in island.values()]
        places[list(island)] = np.array(list(island.values())) + np.array([0, top - max(rows)])
        top -= max(rows) - min(rows) + 1
    return places, parents


def place_on_map(case: Case, parents: list[int]) -> Array | None:
    """Each bus's `x` and `y`, in lengths of a short line, or None if many buses lack them.

    A bus without them lies at its parent.
    """
    places = np.array([(bus.x, bus.y) for bus in case.buses], dtype=float)
    is_missing = np.isnan(places).any(axis=1)
    if is_missing.mean() > _MOST_UNPLACED:
        return None
    known = np.flatnonzero(~is_missing)
    for bus in np.flatnonzero(is_missing).tolist():
        above = bus
        while above >= 0 and is_missing[above]:
            above = parents[above]
        places[bus] = places[above if above >= 0 else known[0]]
    children = np.flatnonzero(np.array(parents) >= 0)
    lengths = np.hypot(*(places[children] - places[np.array(parents)[children]]).T)
    if not lengths.any():
        return None
    return (places - places.min(axis=0)) / np.percentile(lengths[lengths > 0], 25)


def _spanning_forest(case: Case) -> tuple[list[int], list[int]]:
    """Return each bus's parent and each island's root, which is its grid connection if it has one.

    The paths from a root cross as few boundaries as they can.
    """
    number = {bus.id: k for k, bus in enumerate(case.buses)}
    owner = bus_owners(case)
    lengths = dok_matrix((len(number), len(number)))
    for line in case.lines:
        inside = owner[line.from_bus] == owner[line.to_bus]
        lengths[number[line.from_bus], number[line.to_bus]] = 1 if inside else len(number)
    _, island_of = csgraph.connected_components(lengths.tocsr(), directed=False)
    roots: dict[int, int] = {}
    for bus in (*(number[unit.bus] for unit in case.grid), *number.values()):
        roots.setdefault(island_of[bus], bus)
    _, parents, _ = csgraph.dijkstra(
        lengths.tocsr(), False, list(roots.values()), return_predecessors=True, min_only=True
    )
    return parents.tolist(), list(roots.values())


def _place_tree(root: int, children: dict[int, list[int]]) -> dict[int, tuple[int, int]]:
    order = [root]
    for bus in order:
        order += children[bus]
    reach: dict[int, int] = {}  # buses on the longest path away from the root
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + max((reach[child] for child in children[bus]), default=0)

    # Branches are placed from the far end back, each just beyond the rows taken on its side.
    taken = {side: np.zeros(reach[root], dtype=int) for side in (1, -1)}
    places = {}
    waiting = [(root, 0, 0)]  # a branch's first bus, its column, and its parent's side
    while waiting:
        first, start, side = waiting.pop()
        row = 0
        if first != root:
            span = slice(start - 1, start + reach[first])
            if not side:  # a branch of the trunk goes to the side with more room
                side = 1 if taken[1][span].max() <= taken[-1][span].max() else -1
            row = taken[side][span].max() + 1
            taken[side][span] = row
        path = [first]
        for column, bus in enumerate(path, start):
            places[bus] = (column, side * row)
            path += children[bus][:1]
            waiting += [(child, column + 1, side) for child in children[bus][1:]]
    return places
