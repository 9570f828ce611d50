"""The elements of a solved OpenDSS circuit, and the buses and phases that its sources feed."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from dal_dispatch.arrays import Complex
from dal_dispatch.documents.text import printable
from dal_dispatch.errors import InputError
from dal_dispatch.graph import search
from dal_dispatch.importers.network import tidy
from dal_dispatch.importers.opendss.script import Script
from dal_dispatch.units.connection import NEUTRAL, PHASES

GROUND = 0
Node: TypeAlias = tuple[str, int]  # a bus, and OpenDSS's number of a conductor there
_KINDS = "vsource line reactor capacitor transformer load generator pvsystem storage"


class Element:
    """An element that is in service. `nodes` has the node numbers of each of its terminals."""

    def __init__(self, script: Script, full_name: str) -> None:
        self._script, self._engine, self.full_name = script, script.engine, full_name
        self.kind, _, self.name = full_name.partition(".")
        element = self._activated()
        self.buses = [name.partition(".")[0].lower() for name in element.BusNames()]
        self.phase_count: int = element.NumPhases()
        self.nodes: list[list[int]] = np.reshape(
            element.NodeOrder(), (len(self.buses), -1)
        ).tolist()
        self.is_closed = [True] * len(self.nodes[0])  # by conductor, at all of its terminals
        for terminal in range(1, len(self.buses) + 1):
            if element.IsOpen(terminal, 0):
                for place in range(len(self.is_closed)):
                    self.is_closed[place] &= not element.IsOpen(terminal, place + 1)
        if not any(self.is_closed[: self.phase_count]):
            self.is_closed = [False] * len(self.is_closed)

    @property
    def is_series(self) -> bool:
        """Whether it leads from one bus to another."""
        return self.kind != "vsource" and len(set(self.buses)) > 1

    def text(self, name: str) -> str:
        self._activated()
        return str(self._engine.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        return self._parsed(name, self.text(name))

    def numbers(self, name: str) -> list[float]:
        return [self._parsed(name, word) for word in self.words(name)]

    def words(self, name: str) -> list[str]:
        return re.findall(r"[^\s,\[\]]+", self.text(name))

    def is_given(self, name: str) -> bool:
        """Whether the script sets a property of the element or of its code."""
        given = self._script.given
        own = given.get(self.full_name, {})
        codes = [f"{code}.{own[code].lower()}" for code in ("linecode", "xfmrcode") if code in own]
        return any(name in given.get(key, ()) for key in (self.full_name, *codes))

    def admittance_siemens(self) -> Complex:
        values = np.array(self._activated().YPrim()).view(complex)
        return values.reshape(math.isqrt(len(values)), -1).T

    def neutral_ohm(self, winding: int) -> complex:
        """The impedance from a winding's star point to the ground. A negative one means none."""
        transformers = self._engine.Transformers
        transformers.Name(self.name)
        transformers.Wdg(winding + 1)
        return complex(transformers.Rneut(), transformers.Xneut())

    def power_kva(self) -> complex:
        """What it gives to the network in the solved circuit."""
        return -complex(np.array(self._activated().Powers()).view(complex).sum())

    def error(self, cause: str) -> InputError:
        place = self._script.places.get(self.full_name, self._script.path)
        return InputError(f"{place}: {printable(self.full_name)}: {cause}")

    def _parsed(self, name: str, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise self.error(f"OpenDSS has no number for its {name}. Check its ratings.") from None

    def _activated(self) -> Any:
        self._engine.Circuit.SetActiveElement(self.full_name)
        return self._engine.CktElement


class Topology:
    """The elements of a circuit, and the conductors that lead from its sources to each bus."""

    def __init__(self, script: Script) -> None:
        engine, self.elements = script.engine, []
        for name in map(str.lower, engine.Circuit.AllElementNames()):
            engine.Circuit.SetActiveElement(name)
            if name.partition(".")[0] in _KINDS.split() and engine.CktElement.Enabled():
                self.elements.append(Element(script, name))
        joined: dict[Node, list[Node]] = defaultdict(list)
        main_grid = ("", GROUND)
        for element in self.elements:
            for nodes in _joined_nodes(element):
                for node in nodes:
                    hub = main_grid if element.kind == "vsource" else nodes[0]
                    joined[hub].append(node)
                    joined[node].append(hub)
        fed = search(joined, main_grid).keys() - {main_grid}
        fed_buses = {bus for bus, _ in fed}
        # A neutral wire is joined to the phases by the loads alone.
        self._fed = fed | {(bus, n) for bus, n in joined if bus in fed_buses and n > len(PHASES)}
        self._neutral: dict[str, int] = {}
        self.kv: dict[str, float] = {}  # line-to-line, of the buses that are fed
        self.unfed_buses = []
        for bus in map(str.lower, engine.Circuit.AllBusNames()):
            engine.Circuit.SetActiveBus(bus)
            if bus in fed_buses:
                self.kv[bus] = tidy(engine.Bus.kVBase() * math.sqrt(3), 7)
            else:
                self.unfed_buses.append(bus)

    def of_kind(self, *kinds: str) -> list[Element]:
        return [element for element in self.elements if element.kind in kinds]

    def is_fed(self, bus: str, node: int) -> bool:
        return (bus, node) in self._fed or (node == GROUND and bus in self.kv)

    def letters(self, element: Element, bus: str, nodes: Sequence[int]) -> str:
        """The phases for OpenDSS's nodes 1, 2 and 3. Any other node is the bus's one neutral."""
        for node in nodes:
            if node not in (1, 2, 3) and self._neutral.setdefault(bus, node) != node:
                raise element.error(
                    f"bus {printable(bus)} has the nodes {self._neutral[bus]} and {node}, but a"
                    " case knows one neutral beside three phases. Give the other its own bus."
                )
        if len(set(nodes)) < len(nodes):
            raise element.error(f"it names a node of bus {printable(bus)} twice. Check its buses.")
        return "".join(PHASES[node - 1] if node in (1, 2, 3) else NEUTRAL for node in nodes)

    def grounded_neutrals(self) -> list[str]:
        """The buses at which a line's neutral wire ends in the ground."""
        return [bus for bus, node in self._neutral.items() if node == GROUND]


def _joined_nodes(element: Element) -> Iterator[list[Node]]:
    """The groups of nodes between which an element carries power."""
    terminals = list(zip(element.buses, element.nodes, strict=True))
    groups: list[list[Node]] = []
    if element.kind in ("transformer", "vsource"):
        if all(element.is_closed):
            groups = [[(bus, node) for bus, nodes in terminals for node in nodes]]
    elif element.is_series:
        closed = np.flatnonzero(element.is_closed)
        groups = [[(bus, nodes[place]) for bus, nodes in terminals] for place in closed]
    for group in groups:
        yield [node for node in group if node[1] != GROUND]
