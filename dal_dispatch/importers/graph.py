"""Walks over a graph held as lists of neighbours, one entry for each line."""

from collections.abc import Container, Iterable, Sequence
from typing import TypeAlias

from dal_dispatch.case.model import Line
from dal_dispatch.importers.network import Branch

Graph: TypeAlias = list[list[int]]
Tree: TypeAlias = dict[int, int]  # Node -> parent, parents first; a root is its own parent.


def graph_of(bus_ids: Sequence[str], lines: Iterable[Branch | Line]) -> Graph:
    """Nodes are places in `bus_ids`."""
    place = {bus: node for node, bus in enumerate(bus_ids)}
    graph: Graph = [[] for _ in bus_ids]
    for line in lines:
        graph[place[line.from_bus]].append(place[line.to_bus])
        graph[place[line.to_bus]].append(place[line.from_bus])
    return graph


def search(graph: Graph, root: int, within: Container[int] | None = None) -> Tree:
    """The breadth-first tree of all that `root` reaches."""
    tree, queue = {root: root}, [root]
    for node in queue:
        for neighbour in graph[node]:
            if neighbour not in tree and (within is None or neighbour in within):
                tree[neighbour] = node
                queue.append(neighbour)
    return tree


def components(graph: Graph, nodes: Iterable[int] | None = None) -> list[list[int]]:
    """The connected pieces of the graph, or of some of its nodes."""
    order = range(len(graph)) if nodes is None else sorted(nodes)
    left, found = set(order), []
    for node in order:
        if node in left:
            found.append(sorted(search(graph, node, left)))
            left.difference_update(found[-1])
    return found


def count_loops(graph: Graph, islands: int) -> int:
    """Parallel lines form no loop here: together they act as one line."""
    return sum(len(set(near)) for near in graph) // 2 - len(graph) + islands


def depths(tree: Tree) -> dict[int, int]:
    found: dict[int, int] = {}
    for node, parent in tree.items():
        found[node] = 0 if node == parent else found[parent] + 1
    return found
