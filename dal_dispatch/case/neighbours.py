"""The shape of the subsystem graph: who borders whom over which lines, and nothing else."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from dal_dispatch.graph import path_to_root, search

Link: TypeAlias = tuple[str, str]

MOST_LINES = 8  # on one link, relayed ones included: a message grows with their square
_TRY_EVERY_ROOT_UP_TO = 40


def link_between(one: str, other: str) -> Link:
    """The name that both ends give to their link."""
    return (one, other) if one < other else (other, one)


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """A line between two subsystems."""

    line: int
    one: str
    other: str
    max_kw: float


@dataclass(frozen=True)
class Tree:
    """A shallow spanning tree of one island of the graph, and the lines that it relays."""

    parents: Mapping[str, str | None]
    height: int
    outside: frozenset[Link]  # the other links of the island
    relayed: frozenset[Link]
    carried: Mapping[Link, list[Crossing]]  # by each link of the tree, besides its own lines


class Graph:
    """An undirected graph of subsystems. Every node derives the same trees from it.

    Without `crossings`, nothing is relayed.
    """

    def __init__(
        self, names: Iterable[str], links: Iterable[Link], crossings: Iterable[Crossing] = ()
    ) -> None:
        self.links = sorted({link_between(*link) for link in links})
        self.neighbours: dict[str, list[str]] = {name: [] for name in names}
        for one, other in self.links:
            self.neighbours[one].append(other)
            self.neighbours[other].append(one)
        self.crossings = tuple(crossings)
        self._lines: dict[Link, list[Crossing]] = defaultdict(list)
        for crossing in self.crossings:
            self._lines[link_between(crossing.one, crossing.other)].append(crossing)
        self._trees: dict[frozenset[Link], dict[str, Tree]] = {}

    def tree(self, member: str, without: frozenset[Link] = frozenset()) -> Tree:
        """The spanning tree of the island that holds `member` once some links are cut."""
        if len(self._trees) > 64:
            self._trees.clear()
        known = self._trees.setdefault(without, {})
        if member not in known:
            near = {
                name: [other for other in others if link_between(name, other) not in without]
                for name, others in self.neighbours.items()
            }
            # The middle of a long path is a centre of a tree, and near one in a mesh.
            island = sorted(search(near, member))
            path = _longest_path(near, _longest_path(near, island[0])[0])
            roots = [path[len(path) // 2]]
            if len(island) <= _TRY_EVERY_ROOT_UP_TO:
                roots += island
            tree = min(
                (self._grow(search(near, root), without) for root in roots),
                key=lambda tree: (tree.height, sum(map(len, tree.carried.values()))),
            )
            known.update(dict.fromkeys(island, tree))
        return known[member]

    def diameter(self) -> int:
        """The most links that a message must cross between two subsystems of one island."""
        return max(len(_longest_path(self.neighbours, name)) - 1 for name in self.neighbours)

    def _grow(self, parents: dict[str, str], cuts: frozenset[Link]) -> Tree:
        """Make the tree of these parents, and relay the lines of other links along it.

        A cut link has no other way, so it is relayed first, and even beyond `MOST_LINES`.
        """
        branches = {link_between(name, parent) for name, parent in parents.items()}
        inside_island = [link for link in self.links if parents.keys() >= set(link)]
        outside = [link for link in inside_island if link not in branches]
        width = Counter({link: len(lines) for link, lines in self._lines.items()})
        relayed = []
        carried: dict[Link, list[Crossing]] = defaultdict(list)
        known = (link for link in outside if link in self._lines)
        for link in sorted(known, key=lambda link: (link not in cuts, link)):
            hops = _links_to_root(parents, link[0]) ^ _links_to_root(parents, link[1])
            if link in cuts or all(width[hop] + width[link] <= MOST_LINES for hop in hops):
                relayed.append(link)
                for hop in hops:
                    carried[hop] += self._lines[link]
                    width[hop] += width[link]
        root, farthest = next(iter(parents)), next(reversed(parents))
        height = len(path_to_root(parents, farthest)) - 1
        return Tree(
            {**parents, root: None}, height, frozenset(outside), frozenset(relayed), dict(carried)
        )


def _links_to_root(parents: dict[str, str], start: str) -> set[Link]:
    path = path_to_root(parents, start)
    return {link_between(one, other) for one, other in itertools.pairwise(path)}


def _longest_path(near: Mapping[str, list[str]], start: str) -> list[str]:
    """The way back to `start` from the node farthest from it."""
    tree = search(near, start)
    return path_to_root(tree, next(reversed(tree)))
