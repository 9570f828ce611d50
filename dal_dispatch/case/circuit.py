"""A case, or a slice of one, as an electrical circuit: nodes, admittances and legs.

A node is one conductor at one bus. A balanced case is the instance with one node a bus, whose phase
is "". Voltages are per unit and power is in kVA, as in admittance.py.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dal_dispatch.arrays import Array, Complex, Indices
from dal_dispatch.case import admittance
from dal_dispatch.case.model import Case, Line
from dal_dispatch.units.connection import NEUTRAL, Connection, Leg, legs_of

if TYPE_CHECKING:
    from dal_dispatch.case.slice import Port

_SOURCE_DEG = {"": 0.0, "a": 0.0, "b": -120.0, "c": 120.0}
# Below its model_min_pu, a load's current falls in a straight line to what an impedance of the
# rated power draws at this voltage. That is OpenDSS's rule.
_IMPEDANCE_BELOW_PU = 0.5
_JUMP_PU = 0.001  # over which a jump in power is spread, so that the equations keep a solution


class Branch(NamedTuple):
    """A line's primitive admittance matrix. The first `from_count` nodes are at its from end."""

    nodes: Indices
    from_count: int
    admittance: Complex


class Terminals(NamedTuple):
    """One row for each conductor at each end of each line."""

    current: Any  # sparse: the current into the line, from the voltages of all nodes
    node: Indices
    line: Indices  # its place in `Circuit.lines`
    is_from: np.ndarray
    amps: Array  # in one unit of current


class Legs(NamedTuple):
    """One row for each path through a load or unit, from a node to another or to the ground."""

    incidence: Any  # sparse: the voltage across the leg, from the voltages of all nodes
    owner: Indices  # the place of its load in `Case.all_loads`, or of its unit in `Case.units`
    share: Array  # of the owner's power
    rated_pu: Array


class Source(NamedTuple):
    """A grid connection: balanced voltages behind an impedance matrix, or behind none."""

    unit: int
    nodes: Indices
    voltage: Complex
    impedance: Complex | None


class Circuit:
    """The nodes of a case's buses, and then those at the far ends of the boundary lines it owns."""

    def __init__(self, case: Case, ports: Sequence["Port"] = ()) -> None:
        self.case = case
        self._kv = {bus.id: case.bus_kv(bus) for bus in case.buses}
        self.nodes = [
            (bus.id, phase) for bus in case.buses for phase in case.bus_phases[bus.id] or [""]
        ]
        self._place = {node: number for number, node in enumerate(self.nodes)}
        bus_number = {bus.id: number for number, bus in enumerate(case.buses)}
        node_bus = [bus_number[bus] for bus, _ in self.nodes]

        self.lines = list(case.lines)
        self.branches = [
            self._branch(
                line, self.nodes_of(line.to_bus, self._ends(line)[1]), self._kv[line.to_bus]
            )
            for line in case.lines
        ]
        node_kv = [self._kv[bus] for bus, _ in self.nodes]
        self.port_nodes: dict[int, Indices] = {}  # at the to end of each boundary line
        for port in ports:
            if port.branch is None:
                self.port_nodes[port.line] = self.nodes_of(port.bus, port.phases)
                continue
            far = [(port.far_bus, phase) for phase in port.phases or [""]]
            far_kv = port.far_kv or case.base_kv or math.nan
            self.port_nodes[port.line] = len(self.nodes) + np.arange(len(far))
            self.nodes += far
            node_bus += [-1] * len(far)
            node_kv += [far_kv] * len(far)
            self.lines.append(port.branch)
            self.branches.append(self._branch(port.branch, self.port_nodes[port.line], far_kv))

        self.node_bus = np.array(node_bus)  # the place of its bus in the case, or -1 at a far end
        self.is_neutral = np.array([phase == NEUTRAL for _, phase in self.nodes])
        bands = np.array([case.voltage_band(bus) for bus in case.buses])[self.node_bus].T
        self.band = np.where(self.is_neutral | (self.node_bus < 0), [[0.0], [math.inf]], bands)
        self.terminals = self._terminals(np.array(node_kv))
        self.shunt_admittance = self._shunts()
        at_nodes = self._selection(self.terminals.node).T
        self.admittance = (at_nodes @ self.terminals.current + self.shunt_admittance).tocsc()

        loads = case.all_loads
        self.loads = self._legs((x.bus, x.phase, x.connection, x.rated_kv) for x in loads)
        self.units = self._legs((x.bus, x.phase, x.connection, None) for x in case.units)
        models = [(x.kw_exponent, x.kvar_exponent, x.model_min_pu, x.model_max_pu) for x in loads]
        self._load_models = np.array(models)[self.loads.owner].T
        self._jumps = np.array([load.rated_at_edges for load in loads])[self.loads.owner]
        self.has_constant_loads = all(model == (0, 0, 0, math.inf) for model in models)
        self.sources = self._sources()

    def nodes_of(self, bus: str, phases: str | None = None) -> Indices:
        """The nodes of one of the case's buses: all of them, or some in the given order."""
        phases = phases or self.case.bus_phases[bus]
        return np.array([self._place[bus, phase] for phase in phases or [""]])

    def load_response(
        self, across_pu: Array, legs: Indices | slice = slice(None)
    ) -> tuple[Array, Array]:
        """The factors on each load leg's active and reactive power, at the voltage across it.

        The first axis runs over `legs`.
        """
        shape = (-1,) + (1,) * (across_pu.ndim - 1)
        kw_exponent, kvar_exponent, least, most = (
            x[legs].reshape(shape) for x in self._load_models
        )
        voltage = across_pu / self.loads.rated_pu[legs].reshape(shape)
        jumps = self._jumps[legs].reshape(shape)
        active = _response(voltage, kw_exponent, least, most, jumps)
        reactive = _response(voltage, kvar_exponent, least, most, jumps)
        return active, reactive

    def load_slopes(self, across_pu: Array, legs: Indices) -> tuple[Array, Array]:
        """The derivatives of `load_response` by the voltage across each leg.

        They are means over 0.02 p.u., so that they do not jump where a load changes its model.
        """
        step = 0.01
        above = self.load_response(across_pu + step, legs)
        below = self.load_response(across_pu - step, legs)
        return (above[0] - below[0]) / (2 * step), (above[1] - below[1]) / (2 * step)

    def reached_from(self, nodes: Iterable[int]) -> np.ndarray:
        """Which nodes have a path to some of the given ones, along conductors and through cores."""
        joins: list[tuple[int, int]] = []
        for line, (ends, count, _) in zip(self.lines, self.branches, strict=True):
            if line.windings:
                joins += [(ends[0], node) for node in ends[1:]]
            else:
                joins += zip(ends[:count], ends[count:], strict=True)
        one, other = np.array(joins, dtype=int).reshape(-1, 2).T
        graph = sparse.csr_matrix((np.ones(len(one)), (one, other)), (len(self.nodes),) * 2)
        _, labels = connected_components(graph, directed=False)
        reached = np.isin(labels, labels[list(nodes)])
        # A neutral wire is joined to the phases by the loads alone.
        return reached | (self.is_neutral & np.isin(self.node_bus, self.node_bus[reached]))

    def _ends(self, line: Line) -> tuple[str, str]:
        return line.conductors if self.case.is_unbalanced else ("", "")

    def _branch(self, line: Line, to_nodes: Indices, to_kv: float) -> Branch:
        from_nodes = self.nodes_of(line.from_bus, self._ends(line)[0])
        if line.windings:
            matrix = admittance.transformer_admittance(line, self._kv[line.from_bus], to_kv)
        else:
            matrix = admittance.line_admittance(line, to_kv, is_unbalanced=self.case.is_unbalanced)
        return Branch(np.concatenate([from_nodes, to_nodes]), len(from_nodes), matrix)

    def _terminals(self, node_kv: Array) -> Terminals:
        sizes = np.array([len(branch.nodes) for branch in self.branches], dtype=int)
        node = np.concatenate([np.zeros(0, dtype=int), *(x.nodes for x in self.branches)])
        line = np.repeat(np.arange(len(sizes)), sizes)
        firsts = np.cumsum(sizes) - sizes
        from_counts = np.array([branch.from_count for branch in self.branches], dtype=int)
        values = np.concatenate([np.zeros(0), *(x.admittance.ravel() for x in self.branches)])
        columns = np.concatenate(
            [node[:0], *(np.tile(x.nodes, len(x.nodes)) for x in self.branches)]
        )
        rows = np.repeat(np.arange(len(node)), sizes[line])
        per_kv = math.sqrt(3) if self.case.is_unbalanced else 1 / math.sqrt(3)
        return Terminals(
            current=sparse.csr_matrix(
                (values, (rows, columns)), (len(node), len(self.nodes)), dtype=complex
            ),
            node=node,
            line=line,
            is_from=np.arange(len(node)) < (firsts + from_counts)[line],
            amps=per_kv / node_kv[node],
        )

    def _shunts(self) -> Any:
        buses = [bus for bus in self.case.buses if bus.shunt_kw or bus.shunt_kvar]
        shunts = self.case.shunts
        legs = self._legs(
            [(bus.id, None, None, None) for bus in buses]
            + [(x.bus, x.phase, x.connection, x.rated_kv) for x in shunts]
        )
        kva = [complex(bus.shunt_kw, bus.shunt_kvar) for bus in buses]
        kva += [complex(shunt.kw, shunt.kvar) for shunt in shunts]
        drawn = np.array(kva, dtype=complex)[legs.owner] * legs.share / legs.rated_pu**2
        return (legs.incidence.T @ legs.incidence.multiply(drawn.conj()[:, None])).tocsr()

    def _legs(
        self, owners: Iterable[tuple[str, str | None, Connection | None, float | None]]
    ) -> Legs:
        """The legs of entries that are given by their bus, phase, connection and rated kV."""
        ends, owner, share, rated = [], [], [], []
        for number, (bus, phase, connection, rated_kv) in enumerate(owners):
            legs: list[Leg] = [("", None)]
            if self.case.is_unbalanced:
                legs = legs_of(phase, connection, self.case.bus_phases[bus])
            for one, other in legs:
                ends.append((self._place[bus, one], self._place[bus, other] if other else -1))
            owner += [number] * len(legs)
            share += [1 / len(legs)] * len(legs)
            rated += [admittance.rated_pu(legs, rated_kv, self._kv[bus])] * len(legs)
        starts, stops = np.array(ends, dtype=int).reshape(-1, 2).T
        incidence = self._selection(starts) - self._selection(stops)
        return Legs(incidence, np.array(owner, dtype=int), np.array(share), np.array(rated))

    def _selection(self, nodes: Indices) -> Any:
        """The matrix that picks these nodes' voltages, and 0 for the node -1."""
        rows = np.flatnonzero(nodes >= 0)
        shape = (len(nodes), len(self.nodes))
        return sparse.csr_matrix((np.ones(len(rows)), (rows, nodes[rows])), shape)

    def _sources(self) -> list[Source]:
        case = self.case
        sources = []
        for grid in case.grid:
            phases = (grid.phase or case.bus_phases[grid.bus]).replace(NEUTRAL, "")
            angles = np.radians([_SOURCE_DEG[phase] for phase in phases or [""]])
            ohm = admittance.source_ohm(grid, len(phases) or None)
            base = admittance.base_ohm(self._kv[grid.bus], is_unbalanced=case.is_unbalanced)
            source = Source(
                unit=case.units.index(grid),
                nodes=self.nodes_of(grid.bus, phases),
                voltage=grid.voltage_pu * np.exp(1j * angles),
                impedance=None if ohm is None else ohm / base,
            )
            sources.append(source)
        return sources


def _response(voltage: Array, exponent: Array, least: Array, most: Array, jumps: Array) -> Array:
    """Power over rated power, at a voltage per unit of the rated one."""
    voltage = np.maximum(voltage, 1e-9)
    inside = np.clip(voltage, least, most)
    at_edge = inside**exponent
    at_edge += (1 - at_edge) * jumps * np.minimum(np.abs(voltage - inside) / _JUMP_PU, 1)
    knee = _IMPEDANCE_BELOW_PU
    along = np.maximum(voltage - knee, 0) / np.maximum(least - knee, 1e-9)
    current = np.minimum(voltage, knee) + along * (at_edge / inside - knee)
    is_low = (voltage < least) & (least > knee)
    return np.where(is_low, voltage * current, at_edge * (voltage / inside) ** 2)
