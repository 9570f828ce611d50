"""What the parts of an AC network must know of its state at no load.

Its boundary lines count their angles from there. And some buses may be below their voltage band
even then. No shedding brings such a bus into its band, so its lower limit gets a price at which
units still raise the voltage, but at which it never pays to shed load.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dal_dispatch.case.ac_checks import find_ac_problems
from dal_dispatch.case.model import Case, Line, Load
from dal_dispatch.documents.text import listing
from dal_dispatch.graph import components, graph_of
from dal_dispatch.units.connection import legs_of
from dal_dispatch.units.unit import Unit

_MARGIN_PU = 0.001  # a bus that is no further inside its band has no room for any load
_SHARE_OF_SHED_COST = 0.5  # the most that one kW less load may save of the limits' price
_LARGEST_DROP = 0.1  # load is still shed before it pulls such a bus down by more than this share
# Wires count as ungrounded if a current to ground meets so many times the impedance between them.
_UNGROUNDED_FROM = 50


@dataclass(frozen=True, kw_only=True)
class LowBuses:
    """The buses that are too low at no load, and the price of their lower limits."""

    no_load_pu: Mapping[str, float] = field(default_factory=dict)  # of the lowest phase
    price: float = 0.0  # for each p.u. and hour that one of their phases is below its band

    def floor_pu(self, bus: str) -> float:
        """The voltage of a low bus below which load is shed after all."""
        return (1 - _LARGEST_DROP) * self.no_load_pu[bus]

    def among(self, buses: tuple[str, ...]) -> "LowBuses":
        own = {bus: self.no_load_pu[bus] for bus in buses if bus in self.no_load_pu}
        return LowBuses(no_load_pu=own, price=self.price) if own else LowBuses()


class NoLoad:
    """A network with its taps and shunts, but with no load and idle units."""

    def __init__(self, case: Case) -> None:
        from dal_dispatch.case.circuit import Circuit  # SciPy is slow to import
        from dal_dispatch.case.flow import Feeder

        self._case = case
        self._circuit = Circuit(case)
        self._feeder = Feeder(self._circuit, self._circuit.sources)

    def angles_deg(self, line: Line) -> tuple[float, ...]:
        """The angle of each conductor at a line's to end."""
        nodes = self._circuit.nodes_of(line.to_bus, line.conductors[1])
        return tuple(np.angle(self._feeder.no_load[nodes], deg=True).round(3).tolist())

    def is_grounded(self, bus: str) -> bool:
        """Whether more than leakage joins a bus to the ground."""
        nodes = self._circuit.nodes_of(bus)
        nodes = nodes[~self._circuit.is_neutral[nodes]]
        if len(nodes) == 1:
            return True
        currents = np.zeros((len(self._circuit.nodes), 2), dtype=complex)
        currents[nodes, 0] = 1  # into all wires, and back through the ground
        currents[nodes[:2], 1] = 1, -1  # into one wire, and back through another
        to_ground, between = np.abs(self._feeder.rise(currents)[nodes[0]])
        return bool(to_ground <= _UNGROUNDED_FROM * between)

    def lacking_ground(self) -> list[str]:
        """The labels of the loads and units that lead to the ground where their wires have none."""
        case = self._case
        ids = [bus.id for bus in case.buses]
        behind_deltas = {
            line.to_bus if number else line.from_bus
            for line in case.lines
            for number, winding in enumerate(line.windings)
            if winding.is_delta
        }
        floating: set[str] = set()
        for piece in components(graph_of(ids, [line for line in case.lines if not line.windings])):
            buses = {ids[node] for node in piece}
            if (fed := buses & behind_deltas) and not self.is_grounded(min(fed)):
                floating |= buses
        loads = [load for load in case.all_loads if load.kw or load.kvar]
        entries: list[Load | Unit] = [*loads, *case.units]
        return [
            entry.label
            for entry in entries
            if entry.bus in floating
            and legs_of(entry.phase, entry.connection, case.bus_phases[entry.bus])[0][1] is None
        ]

    def low_buses(self) -> LowBuses:
        case, circuit = self._case, self._circuit
        voltage = self._feeder.no_load
        is_low = (np.abs(voltage) < circuit.band[0] + _MARGIN_PU) & (np.abs(voltage) > _MARGIN_PU)
        is_low &= ~circuit.is_neutral
        for source in circuit.sources:
            if source.impedance is None:
                is_low[source.nodes] = False
        if not is_low.any():
            return LowBuses()
        no_load_pu: dict[str, float] = {}
        for node in np.flatnonzero(is_low):
            bus, _ = circuit.nodes[node]
            pu = round(float(abs(voltage[node])), 4)
            no_load_pu[bus] = min(pu, no_load_pu.get(bus, pu))

        # The most by which one kW less load at a bus raises the phases of the low buses, added up.
        counts = np.isin(circuit.node_bus, circuit.node_bus[is_low]) & ~circuit.is_neutral
        by_node = self._feeder.rise(counts * np.exp(-1j * np.angle(voltage)), transposed=True)
        legs = circuit.loads
        table = case.load_table
        by_kva = np.abs(legs.incidence @ by_node) / np.maximum(
            np.abs(legs.incidence @ voltage), 0.1
        )
        by_load = np.bincount(legs.owner, by_kva * legs.share) * np.hypot(table.kw, table.kvar)
        bus_kw = table.by_bus(table.kw)
        by_kw = table.by_bus(by_load) / np.where(bus_kw > 0, bus_kw, np.inf)
        price = _SHARE_OF_SHED_COST * case.shed_cost / max(float(by_kw.max()), 1e-12)
        return LowBuses(no_load_pu=no_load_pu, price=float(f"{price:.3g}"))


def solve_no_load(case: Case) -> NoLoad | None:
    """Solve a case at no load. Return None if it is not a sound AC case."""
    if case.network != "ac" or any(find_ac_problems(case)):
        return None
    from dal_dispatch.case.flow import NoSolution

    try:
        return NoLoad(case)
    except NoSolution:  # shunts resonate with the lines
        return None


def ground_notes(case: Case) -> Iterator[str]:
    """A warning, without its full stop, if something leads to a ground that is not there."""
    has_delta = any(winding.is_delta for line in case.lines for winding in line.windings)
    if has_delta and (no_load := solve_no_load(case)) and (labels := no_load.lacking_ground()):
        yield (
            "these lie between a phase and the ground, but a delta winding leaves their wires with"
            f" no ground: {listing(labels)}. Connect them between phases, or check the order of"
            " the transformer's windings"
        )


def low_voltage_notes(case: Case) -> Iterator[str]:
    """A warning, without its full stop, if there are low buses."""
    no_load = solve_no_load(case)
    if no_load and (low := no_load.low_buses().no_load_pu):
        yield (
            f"even with no load, the voltage is as low as {min(low.values()):.3f} p.u., and at or"
            f" below its band at {'buses' if len(low) > 1 else 'bus'} {listing(list(low))}. The"
            " load is served and the voltage reported. Check the taps, the grid connection's"
            " voltage_pu and voltage_min_pu"
        )
