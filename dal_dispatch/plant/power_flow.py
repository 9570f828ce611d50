"""The AC power flow of a dispatch, on every phase that the case names.

Every live grid connection is a slack: it holds its `voltage_pu`, with phase a at an angle of 0.
"""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from dal_dispatch.arrays import Array, Complex
from dal_dispatch.case.ac_checks import find_power_flow_problems, switches
from dal_dispatch.case.circuit import Circuit, Source
from dal_dispatch.case.flow import Feeder, NoSolution
from dal_dispatch.case.model import Case
from dal_dispatch.errors import InputError, RunError
from dal_dispatch.graph import components, graph_of
from dal_dispatch.state import State
from dal_dispatch.units.connection import PHASES

_BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))  # the phasors of a, b and c
_UNKNOWN = complex(np.nan, np.nan)


@dataclass(frozen=True, kw_only=True, eq=False)
class AcState:
    """A solved flow. Buses and lines with no path to a live grid connection have NaN."""

    is_unbalanced: bool  # whether the case names phases
    # By bus and phase a, b and c, and NaN where it lacks one. A balanced bus has all three.
    phasors_pu: Complex
    voltage_pu: Array  # the mean of a bus's phases
    outside_band_pu: Array  # of its worst phase: negative under the band, and 0 inside it
    from_kw: Array  # entering a line at its from end
    from_kvar: Array
    to_kw: Array  # leaving it at its to end
    to_kvar: Array
    to_phase_kva: Complex  # the same by line and phase
    loading: Array  # the worse end against the tightest limit; NaN for a line without one
    load_kw: Array  # by bus, as its loads draw it at these voltages
    unit_kw: Array  # as given, but for what grid connections really supply
    unit_kvar: Array
    losses_kw: float  # in lines and shunts
    substation_kw: float

    @property
    def phase_voltage_pu(self) -> Array:
        return np.abs(self.phasors_pu)

    @property
    def unbalance(self) -> Array:
        """The negative-sequence voltage of each three-phase bus, over its positive-sequence one."""
        return np.abs(self.phasors_pu @ _BALANCED) / np.abs(self.phasors_pu @ _BALANCED.conj())


class AcNetwork:
    """Solves the AC power flow of a case. Raises InputError if the case lacks the data for it."""

    def __init__(self, case: Case) -> None:
        if problems := [f"{case.name}: {message}" for _, message in find_power_flow_problems(case)]:
            raise InputError(*problems)
        self._case = case
        self._circuit = Circuit(case)
        self._feeders: dict[tuple[int, ...], Feeder] = {}  # by the units that feed them
        self._band = np.array([case.voltage_band(bus) for bus in case.buses]).T
        limits = [(line.max_kw, line.max_kva, line.max_amps) for line in case.lines]
        self._limits = np.array(limits).reshape(-1, 3).T
        # The column of each node among a, b and c. A neutral has a fourth one.
        self._column = np.array([f"{PHASES}n".index(phase) for _, phase in self._circuit.nodes])
        pieces = components(graph_of([bus.id for bus in case.buses], switches(case).values()))
        self._busbar = {bus: number for number, buses in enumerate(pieces) for bus in buses}

    def solve(
        self,
        load_kw: Array,
        unit_kw: Array,
        *,
        load_kvar: Array,
        unit_kvar: Array,
        offline: Container[str] = (),
        state: State | None = None,
    ) -> AcState:
        """Solve the flow for the served load of each bus and the set points of each unit.

        A bus's load is shared among its loads as the `state` expects, or else by their sizes.
        Grid connections on one busbar share equally what their set points lack.
        """
        case = self._case
        table = case.load_table
        power = unit_kw + 1j * unit_kvar
        power[[unit.id in offline for unit in case.units]] = 0
        if not all(np.isfinite(values).all() for values in (load_kw, load_kvar, power)):
            raise RunError(f"{case.name}: the AC power flow got a power that is not finite")
        expected = table.kw + 1j * table.kvar
        if state is not None and case.loads:
            expected = case.loads_kva(case.ahead(state))[:, 0]
        load = table.served_kva(expected, load_kw, load_kvar)

        busbars = self._busbars(offline)
        try:
            feeder = self._feeder([sources[0] for sources in busbars])
            voltage, supplied = _balance(feeder, load, power)
            if any(len(sources) > 1 for sources in busbars):
                for sources, kva in zip(busbars, supplied, strict=True):
                    units = [source.unit for source in sources]
                    power[units] += (kva - power[units[0]]) / len(units)
                voltage, supplied = _balance(feeder, load, power)
        except NoSolution as error:
            raise RunError(
                f"{case.name}: the AC power flow does not converge at {np.sum(load_kw):.0f} kW of "
                "load. The lines cannot carry this dispatch: check base_kv, and that r_ohm and "
                "x_ohm are in ohms."
            ) from error
        power[[source.unit for source in feeder.sources]] = supplied
        return self._state(feeder, voltage, load, power)

    def _busbars(self, offline: Container[str]) -> list[list[Source]]:
        """The live sources, grouped where no impedance lies between them."""
        groups: dict[tuple[int, int], list[Source]] = {}
        for source in self._circuit.sources:
            if self._case.units[source.unit].id not in offline:
                busbar = self._busbar[self._circuit.node_bus[source.nodes[0]]]
                apart = -1 if source.impedance is None else source.unit
                groups.setdefault((busbar, apart), []).append(source)
        return list(groups.values())

    def _feeder(self, sources: list[Source]) -> Feeder:
        units = tuple(source.unit for source in sources)
        if units not in self._feeders:
            self._feeders[units] = Feeder(self._circuit, sources)
        return self._feeders[units]

    def _state(self, feeder: Feeder, voltage: Complex, load: Complex, power: Complex) -> AcState:
        case, circuit = self._case, self._circuit
        terminals = circuit.terminals
        phasors = np.full((len(case.buses), 4), _UNKNOWN)
        phasors[circuit.node_bus, self._column] = np.where(feeder.is_live, voltage, _UNKNOWN)
        phasors = phasors[:, :3]
        size = np.abs(phasors)
        with np.errstate(invalid="ignore"):
            mean_pu = np.nansum(size, axis=1) / np.isfinite(size).sum(axis=1)
        above = np.maximum(np.fmax.reduce(size, axis=1) - self._band[1], 0)
        below = np.minimum(np.fmin.reduce(size, axis=1) - self._band[0], 0)

        current = terminals.current @ voltage
        kva = voltage[terminals.node] * current.conj()
        losses_kw = (kva.sum() + voltage @ (circuit.shunt_admittance @ voltage).conj()).real
        # By end, line and conductor, in the direction from the from end to the to end.
        flows = np.zeros((2, len(case.lines), 4), dtype=complex)
        end = np.where(terminals.is_from, 0, 1)
        flows[end, terminals.line, self._column[terminals.node]] = np.where(end, -kva, kva)
        flows[:, terminals.line[~feeder.is_live[terminals.node]]] = _UNKNOWN
        ends = flows.sum(axis=2)
        to_phase_kva = flows[1, :, :3]
        if not case.is_unbalanced:
            phasors = phasors[:, :1] * _BALANCED
            to_phase_kva = np.outer(ends[1], [1 / 3] * 3)

        drawn_kw = feeder.drawn_kva(voltage, load).real
        substation = power[[source.unit for source in circuit.sources]].sum()
        return AcState(
            is_unbalanced=case.is_unbalanced,
            phasors_pu=phasors,
            voltage_pu=mean_pu,
            outside_band_pu=np.where(above >= -below, above, below),
            from_kw=ends[0].real,
            from_kvar=ends[0].imag,
            to_kw=ends[1].real,
            to_kvar=ends[1].imag,
            to_phase_kva=to_phase_kva,
            loading=self._loading(ends, np.abs(current) * terminals.amps),
            load_kw=case.load_table.by_bus(np.bincount(circuit.loads.owner, drawn_kw)),
            unit_kw=power.real,
            unit_kvar=power.imag,
            losses_kw=float(losses_kw),
            substation_kw=float(substation.real),
        )

    def _loading(self, ends: Complex, terminal_amps: Array) -> Array:
        amps = np.zeros(len(self._case.lines))
        np.maximum.at(amps, self._circuit.terminals.line, terminal_amps)
        # Against a limit of 0, the loading counts the kW or kVA that flow.
        most_kw, most_kva, most_amps = np.where(self._limits > 0, self._limits, 1.0)
        loading = np.maximum(np.abs(ends.real) / most_kw, np.abs(ends) / most_kva).max(axis=0)
        loading = np.maximum(loading, amps / most_amps)
        return np.where(np.isfinite(self._limits).any(axis=0), loading, np.nan)


def _balance(feeder: Feeder, load: Complex, power: Complex) -> tuple[Complex, Complex]:
    """The voltages when the feeder's sources hold theirs, and the power that those supply."""
    given = power.copy()
    given[[source.unit for source in feeder.sources]] = 0
    voltage = feeder.solve(load, given)
    return voltage, feeder.supplied_kva(voltage, load, given)
