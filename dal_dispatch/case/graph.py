"""The shape of the subsystem graph: who borders whom, and nothing else."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

Link: TypeAlias = tuple[str, str]


def link_between(one: str, other: str) -> Link:
    """The name that both ends give to their link."""
    return (one, other) if one < other else (other, one)


@dataclass(frozen=True)
class Tree:
    """A shallow spanning tree of one island of the graph."""

    parents: Mapping[str, str | None]
    height: int


class Graph:
    """An undirected graph of subsystems. Every node derives the same trees from it."""

    def __init__(self, names: Iterable[str], links: Iterable[Link]) -> None:
        self.links = sorted({link_between(*link) for link in links})
        self.neighbours: dict[str, list[str]] = {name: [] for name in names}
        for one, other in self.links:
            self.neighbours[one].append(other)
            self.neighbours[other].append(one)
        self._trees: dict[frozenset[Link], dict[str, Tree]] = {}

    def tree(self, member: str, without: frozenset[Link] = frozenset()) -> Tree:
        """The spanning tree of the island that holds `member` once some links are cut."""
        if len(self._trees) > 64:
            self._trees.clear()
        known = self._trees.setdefault(without, {})
        if member not in known:
            # The middle of a long path is a centre of a tree, and near one in a mesh.
            path = self._longest_path(min(self._search(member, without)), without)
            path = self._longest_path(path[0], without)
            centre = path[len(path) // 2]
            tree = Tree(self._search(centre, without), len(self._longest_path(centre, without)) - 1)
            known.update(dict.fromkeys(tree.parents, tree))
        return known[member]

    def diameter(self) -> int:
        """The most links that a message must cross between two subsystems of one island."""
        return max(len(self._longest_path(name, frozenset())) - 1 for name in self.neighbours)

    def _search(self, start: str, without: frozenset[Link]) -> dict[str, str | None]:
        """Breadth first: each node's parent, nearest nodes first."""
        parents: dict[str, str | None] = {start: None}
        queue = [start]
        for name in queue:
            for other in self.neighbours[name]:
                if other not in parents and link_between(name, other) not in without:
                    parents[other] = name
                    queue.append(other)
        return parents

    def _longest_path(self, start: str, without: frozenset[Link]) -> list[str]:
        """The way back to `start` from the node farthest from it."""
        parents = self._search(start, without)
        path = [next(reversed(parents))]
        while (parent := parents[path[-1]]) is not None:
            path.append(parent)
        return path
