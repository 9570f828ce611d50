"""Which lines a subsystem agrees on with which neighbour, once some links are cut.

A line that closes a loop of subsystems is *relayed*: the subsystems along the spanning tree between
its ends hand its values on unchanged. To the algorithm, the mesh is then a tree.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dal_dispatch.arrays import Array, Indices
from dal_dispatch.case.neighbours import Crossing, Link, link_between
from dal_dispatch.case.slice import Port
from dal_dispatch.network.model import Network

ByRow = TypeVar("ByRow", Array, Indices)


class End(NamedTuple):
    """A line as it appears on a link."""

    line: int
    max_kw: float
    port: Port | None  # None if it is only handed on
    neighbour: str


class Boundary:
    """Its arrays have one row for each end and quantity, and one column a step.

    `inner` are further ends, which no neighbour shares.
    """

    def __init__(
        self,
        network: Network,
        cuts: frozenset[Link] = frozenset(),
        *,
        relays: bool = False,
        inner: Sequence[Port] = (),
    ) -> None:
        part, self.cuts, self.quantities = network.part, cuts, network.quantities
        me, tree = part.name, part.graph.tree(part.name, cuts)
        relayed = tree.relayed if relays else frozenset()
        self.parent, self.height = tree.parents[me], tree.height
        self.depth, above = 0, self.parent  # the links between it and the root
        while above is not None:
            self.depth, above = self.depth + 1, tree.parents[above]
        self.is_whole = cuts <= relayed  # no line of the island is held
        self.has_loops = len(tree.outside - relayed - cuts) > 0  # anywhere in the island
        own = {port.line: port for port in part.ports}

        self.ends: list[End] = []
        self.links: dict[str, slice] = {}  # that are in use
        self.held: dict[str, slice] = {}
        for name in sorted(part.graph.neighbours[me]):
            if (link := link_between(me, name)) in relayed:
                continue
            lines: list[Port | Crossing] = [port for port in part.ports if port.neighbour == name]
            lines += tree.carried.get(link, []) if relays else []
            first = self.rows
            self.ends += [End(x.line, x.max_kw, own.get(x.line), name) for x in lines]
            (self.held if link in cuts else self.links)[name] = slice(first, self.rows)
        self.ends += [End(port.line, port.max_kw, port, me) for port in inner]
        self.children = [name for name in self.links if tree.parents[name] == me]
        self.loops = [name for name in self.links if name not in (self.parent, *self.children)]

        places = defaultdict(list)
        for place, end in enumerate(self.ends):
            places[end.line].append(place)
        self.handed_on = [pair for pair in places.values() if not self.ends[pair[0]].port]
        self.direct: dict[str, Indices] = {  # the rows of its own lines, wherever they are agreed
            name: np.concatenate(
                [
                    self.rows_of(places[port.line][0])
                    for port in part.ports
                    if port.neighbour == name
                ]
            )
            for name in part.graph.neighbours[me]
        }
        limits_kw = [kw for end in self.ends for kw in network.limits_kw(end.max_kw)]
        self.limits = np.array(limits_kw)[:, None] / part.scale.power_kw
        self.worth = np.array([kind.worth for kind in self.quantities] * len(self.ends))[:, None]

    @property
    def rows(self) -> int:
        return len(self.ends) * len(self.quantities)

    def rows_of(self, end: int) -> Indices:
        return np.arange(len(self.quantities)) + end * len(self.quantities)

    def ends_in(self, rows: slice) -> list[End]:
        return self.ends[rows.start // len(self.quantities) : rows.stop // len(self.quantities)]

    def active_power(self, values: ByRow) -> ByRow:
        """One row for each end."""
        return values[:: len(self.quantities)]

    def without_flows(self, values: Array) -> Array:
        """The same potentials on lines that carry nothing."""
        stays = [not kind.is_flow for kind in self.quantities]
        return values * np.resize(stays, len(values))[:, None]
