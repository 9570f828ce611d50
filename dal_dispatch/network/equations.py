"""The power flow equations of one slice, as functions from its inputs to its outputs.

The *inputs* are what the dispatch chooses: the power of the units, the shed load of each bus, and
at each boundary line either the power or the voltage. The *outputs* are what follows and matters:
the other half at the boundary lines, the power of the grid connections, the voltage of every node
and the flows of lines that have a limit.

Each connected piece of the circuit takes its voltage from its grid connections, or else from one
boundary line. All other boundary lines drive it with their power. Two held voltages with only a
switch between them would make the equations badly conditioned.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dal_dispatch.arrays import Array, Complex, Indices
from dal_dispatch.case.ac_checks import switches
from dal_dispatch.case.circuit import Circuit, Source
from dal_dispatch.case.model import Line
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.graph import components, graph_of
from dal_dispatch.network import ports
from dal_dispatch.network.reduction import reduce

_LEAKAGE = 1e-6  # of the typical power: it gives three wires without ground a voltage to ground


class Junction(NamedTuple):
    """Where a grid connection or a boundary line meets the circuit. Arrays are by its legs.

    A leg that holds its voltage has the inputs u and angle, and its power is an output. Any other
    leg has the inputs P and Q, and the square and the logarithm of its voltage are outputs.
    """

    is_holding: Sequence[bool]
    inputs: Indices  # two for each leg
    outputs: Indices  # the power twice, or the squared voltage and the logarithm


class _Leg(NamedTuple):
    across: Any  # sparse: its voltage, from those of the nodes
    nominal: complex
    is_holding: bool


class Equations:
    """The structure of the equations, for the loads at these places in `Case.all_loads`.

    Inputs are in kW. They are P and then Q of each *feed* (a unit, or a leg of a boundary line),
    u and then the angle of each held leg, and the shed load of each bus. Each output is a product
    a conj(b) of two readings, or the logarithm of a.
    """

    def __init__(self, part: Slice, circuit: Circuit, loads: Indices) -> None:
        self.circuit, self.loads = circuit, loads
        self.per_kw = ports.pu_per_kw(part.scale)
        self._nodes = sparse.identity(len(circuit.nodes), format="csr")
        self.on_busbar = _grids_by_holder(circuit)
        sources = [source for source in circuit.sources if source.unit in self.on_busbar]
        source_legs = [
            [_Leg(self._nodes[node], pu, True) for node, pu in zip(x.nodes, x.voltage, strict=True)]
            for x in sources
        ]
        port_legs, is_live = self._legs_of_ports(part, sources)
        groups = [*source_legs, *port_legs.values()]
        held = [leg for legs in groups for leg in legs if leg.is_holding]
        fed = [leg for legs in groups for leg in legs if not leg.is_holding]

        unit_legs = np.flatnonzero(~np.isin(circuit.units.owner, [x.unit for x in sources]))
        self._define_inputs(part, unit_legs, held, len(fed))
        self._link_inputs()

        limited = [number for number, line in enumerate(circuit.lines) if has_limit(line)]
        self.terminals = np.flatnonzero(np.isin(circuit.terminals.line, limited))
        further = [
            self._nodes,
            *(leg.across for leg in held),
            *(leg.across / leg.nominal for leg in fed),
            circuit.terminals.current[self.terminals],
            sparse.csr_matrix((1, len(circuit.nodes))),  # `read` makes this one a constant 1
        ]
        driven = [circuit.loads.incidence[self.load_legs], circuit.units.incidence[unit_legs]]
        impedances = [
            np.zeros((len(x.nodes),) * 2) if x.impedance is None else x.impedance for x in sources
        ]
        impedances += [np.zeros((1, 1))] * (len(held) - sum(map(len, source_legs)))
        self.reduction = reduce(
            circuit.admittance + self._leakage(part, is_live),
            sparse.vstack([*driven, *(leg.across for leg in fed)]),
            sparse.vstack([leg.across for leg in held]),
            sparse.block_diag([sparse.csr_matrix(block) for block in impedances]),
            sparse.vstack(further),
        )
        self._define_outputs(len(held), len(fed))
        junctions = self._junctions(groups, len(part.case.units))
        self.grids = dict(zip((source.unit for source in sources), junctions, strict=False))
        self.ports = dict(zip(port_legs, junctions[len(sources) :], strict=True))

    def read(self, drives: Complex) -> Complex:
        """Return all readings, by step."""
        readings = self.reduction.read(drives)
        readings[-1] = 1.0
        return readings

    def outputs(self, readings: Complex) -> Complex:
        values = readings[self.a] * readings[self.b].conj()
        values[self.logarithms] = np.log(values[self.logarithms])
        return values

    def held_voltages(self, inputs: Array) -> Complex:
        size = np.sqrt(1 + 2 * self.per_kw * inputs[self.u_inputs])
        return self.nominal[:, None] * size * np.exp(1j * self.per_kw * inputs[self.angle_inputs])

    def _define_inputs(
        self, part: Slice, unit_legs: Indices, held: Sequence[_Leg], fed: int
    ) -> None:
        """Number the drives and the inputs. `fed` counts the boundary's legs that give a power.

        The drives are the legs of the loads, of the units and of the boundary, then the held ones.
        """
        circuit, units = self.circuit, len(part.case.units)
        self.load_legs = np.flatnonzero(np.isin(circuit.loads.owner, self.loads))
        self.bus_of_leg = part.case.load_table.bus[circuit.loads.owner[self.load_legs]]
        self.feed_of_leg = np.append(circuit.units.owner[unit_legs], units + np.arange(fed))
        self.share_of_leg = np.append(circuit.units.share[unit_legs], np.ones(fed))
        self.nominal = np.array([leg.nominal for leg in held])
        self.driven = len(self.load_legs) + len(self.feed_of_leg)  # the drives that are currents
        self.drives = self.driven + len(held)

        self.feeds = units + fed
        self.u_inputs = 2 * self.feeds + np.arange(len(held))
        self.angle_inputs = self.u_inputs + len(held)
        self.shed_inputs = 2 * (self.feeds + len(held)) + np.arange(len(part.case.buses))
        self.input_count = self.shed_inputs[-1] + 1

    def _link_inputs(self) -> None:
        """List each pair of a drive and an input that moves it directly."""
        drives = np.arange(self.drives)
        loads, fed, held = np.split(drives, [len(self.load_legs), self.driven])
        pairs = [
            (loads, self.shed_inputs[self.bus_of_leg]),
            (fed, self.feed_of_leg),
            (fed, self.feeds + self.feed_of_leg),
            (held, self.u_inputs),
            (held, self.angle_inputs),
        ]
        self.moved, self.moved_by = np.hstack(pairs)
        self.onto_drives = sparse.identity(self.drives, format="csc")[:, self.moved]
        self.onto_inputs = sparse.identity(self.input_count, format="csc")[:, self.moved_by]

    def _legs_of_ports(
        self, part: Slice, sources: Sequence[Source]
    ) -> tuple[dict[int, list[_Leg]], np.ndarray]:
        """Return the legs of each boundary line, and which nodes then have a voltage.

        A leg holds its voltage if no source and no earlier line gives it one.
        """
        circuit, legs = self.circuit, {}
        is_live = circuit.reached_from(node for source in sources for node in source.nodes)
        for port in sorted(part.ports, key=lambda port: not port.is_fed):
            legs[port.line] = self._legs_of(port, is_live)
            if any(leg.is_holding for leg in legs[port.line]):
                is_live |= circuit.reached_from(circuit.port_nodes[port.line])
        return legs, is_live

    def _legs_of(self, port: Port, is_live: np.ndarray) -> list[_Leg]:
        nodes = self.circuit.port_nodes[port.line]
        across = sparse.csr_matrix(ports.incidence(port)) @ self._nodes[nodes]
        return [
            _Leg(across[leg], phasor, not is_live[nodes[leg]])
            for leg, phasor in enumerate(ports.nominal_voltages(port))
        ]

    def _leakage(self, part: Slice, is_live: np.ndarray) -> Any:
        """Admittances to ground that give every node a voltage, and draw next to nothing."""
        matrix = sparse.diags(np.where(is_live, 0.0, part.scale.power_kw))
        for port in part.ports:
            if not port.is_grounded:
                common = sparse.csr_matrix(self._nodes[self.circuit.port_nodes[port.line]].sum(0))
                matrix = matrix + _LEAKAGE * part.scale.power_kw * common.T @ common
        return matrix

    def _define_outputs(self, held: int, fed: int) -> None:
        """Number the outputs, and list the readings `a` and `b` of which each is the product."""
        sizes = [len(self.circuit.nodes), held, fed, len(self.terminals)]
        readings = np.split(self.drives + np.arange(sum(sizes) + 1), np.cumsum(sizes))
        self.node_readings, held_voltages, fed_voltages, currents, one = readings
        at_terminals = self.node_readings[self.circuit.terminals.node[self.terminals]]
        factors = [
            (self.node_readings, self.node_readings),
            (held_voltages, self.driven + np.arange(held)),
            (fed_voltages, fed_voltages),
            (fed_voltages, one.repeat(fed)),
            (at_terminals, currents),
            (one.repeat(len(currents)), currents),
        ]
        self.a, self.b = np.hstack(factors)
        edges = np.cumsum([len(a) for a, _ in factors])[:-1]
        (
            self.squared_voltages,  # of the nodes
            self._held_powers,
            self._fed_squares,
            self.logarithms,
            self.terminal_powers,
            self.terminal_currents,  # their conjugates
        ) = np.split(np.arange(len(self.a)), edges)

    def _junctions(self, groups: Sequence[Sequence[_Leg]], units: int) -> list[Junction]:
        held = zip(
            self.u_inputs, self.angle_inputs, self._held_powers, self._held_powers, strict=True
        )
        feeds = np.arange(units, self.feeds)
        fed = zip(feeds, self.feeds + feeds, self._fed_squares, self.logarithms, strict=True)
        junctions = []
        for legs in groups:
            table = np.array([next(held if leg.is_holding else fed) for leg in legs])
            junctions.append(Junction([x.is_holding for x in legs], table[:, :2], table[:, 2:]))
        return junctions


def circuit_of(part: Slice) -> Circuit:
    """Return the circuit of a slice, with the boundary lines that it owns.

    A balanced slice counts each angle from that at no load, so only loops keep a phase shift.
    """
    if part.case.is_unbalanced:
        return Circuit(part.case, part.ports)

    def shifted(line: Line, number: int) -> Line:
        return replace(line, shift_deg=part.loop_shifts_deg.get(str(number), 0.0))

    lines = tuple(map(shifted, part.case.lines, part.line_numbers))
    ends = [replace(x, branch=shifted(x.branch, x.line)) if x.branch else x for x in part.ports]
    return Circuit(replace(part.case, lines=lines), ends)


def has_limit(line: Line) -> bool:
    return min(line.max_kw, line.max_kva, line.max_amps) < np.inf


def _grids_by_holder(circuit: Circuit) -> dict[int, list[int]]:
    """The grid connections that hold a voltage, each with all that stand on its busbar.

    Of several without impedance and with only switches between them, the first holds the voltage,
    and the others feed it like any unit. They are named by their places among the units.
    """
    case = circuit.case
    pieces = components(graph_of([bus.id for bus in case.buses], switches(case).values()))
    busbar = {case.buses[bus].id: number for number, piece in enumerate(pieces) for bus in piece}
    holders: dict[tuple[int, str], int] = {}  # by busbar and phase
    groups: dict[int, list[int]] = {}
    for source in circuit.sources:
        holder = source.unit
        if source.impedance is None:
            places = [
                (busbar[bus], phase) for bus, phase in (circuit.nodes[n] for n in source.nodes)
            ]
            holder = next((holders[place] for place in places if place in holders), holder)
            if holder == source.unit:
                holders |= dict.fromkeys(places, holder)
        groups.setdefault(holder, []).append(source.unit)
    return groups
