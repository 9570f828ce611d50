"""Solves a circuit for its voltages, given the power of its loads and units."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dal_dispatch.arrays import Complex
from dal_dispatch.case.circuit import Circuit, Source

_EXACT_PU = 1e-10
_ROUNDING_PU = 1e-6  # a change below this that no longer shrinks is rounding
_MOST_ITERATIONS = 80
# The equations have several solutions. One further than this from 1 p.u. may be the wrong one.
_PLAUSIBLE_PU = 0.25

_LegPower: TypeAlias = Callable[[Complex], Complex]  # from the voltages of all nodes


class NoSolution(Exception):
    """The circuit's equations are singular, or the iteration found no voltages that meet them."""


class Feeder:
    """A circuit that some of its sources feed, factorised once. Unfed nodes are at 0 p.u."""

    def __init__(self, circuit: Circuit, sources: Sequence[Source]) -> None:
        self.circuit = circuit
        self.sources = sources
        size = len(circuit.nodes)
        self.is_live = circuit.reached_from(node for source in sources for node in source.nodes)
        self.no_load = np.zeros(size, dtype=complex)
        is_free = self.is_live.copy()
        matrix = circuit.admittance
        driven = np.zeros(size, dtype=complex)  # the sources' short-circuit currents
        for source in sources:
            if source.impedance is None:
                self.no_load[source.nodes] = source.voltage
                is_free[source.nodes] = False
                continue
            behind = np.linalg.inv(source.impedance)
            rows, columns = np.meshgrid(source.nodes, source.nodes, indexing="ij")
            entries = (behind.ravel(), (rows.ravel(), columns.ravel()))
            matrix = matrix + sparse.csc_matrix(entries, matrix.shape)
            driven[source.nodes] += behind @ source.voltage
        self._free = np.flatnonzero(is_free)
        self._matrix = matrix[self._free][:, self._free].tocsc()
        if self._free.size:
            self._factors = _factorised(self._matrix)
            unmet = driven - matrix @ self.no_load
            self.no_load[self._free] = self._factors.solve(unmet[self._free])
        self._across = sparse.vstack([circuit.loads.incidence, circuit.units.incidence]).tocsr()
        self._into = self._across.T.tocsr()
        self._is_leg_live = abs(self._across) @ ~self.is_live == 0

    def solve(self, load_kva: Complex, unit_kva: Complex) -> Complex:
        """The voltage of every node, for each load's power at its rated voltage and each unit's.

        A fixed-point iteration on the factorised matrix solves a feeder. Newton's method takes over
        where that fails, as it does near the most that the lines can carry.
        """
        if not self._free.size:
            return self.no_load.copy()

        def leg_kva(voltage: Complex) -> Complex:
            return self._leg_kva(voltage, load_kva, unit_kva)

        voltage = self._iterate(self._fixed_point_step, self.no_load, leg_kva)
        phases = self._free[~self.circuit.is_neutral[self._free]]
        if voltage is not None and (np.abs(np.abs(voltage[phases]) - 1) < _PLAUSIBLE_PU).all():
            return voltage
        start = self._as_impedances(leg_kva)
        for found in (self._iterate(self._newton_step, start, leg_kva), voltage):
            if found is not None:
                return found
        raise NoSolution

    def rise(self, currents: Complex, *, transposed: bool = False) -> Complex:
        """The impedance matrix, or its transpose, times currents into the nodes."""
        rise = np.zeros(currents.shape, dtype=complex)
        if self._free.size:
            rise[self._free] = self._factors.solve(currents[self._free], "T" if transposed else "N")
        return rise

    def drawn_kva(self, voltage: Complex, load_kva: Complex) -> Complex:
        """What each leg of a load draws at these voltages."""
        circuit, legs = self.circuit, self.circuit.loads
        kva = load_kva[legs.owner] * legs.share
        if circuit.has_constant_loads:
            return kva
        active, reactive = circuit.load_response(np.abs(legs.incidence @ voltage))
        return kva.real * active + 1j * kva.imag * reactive

    def supplied_kva(self, voltage: Complex, load_kva: Complex, unit_kva: Complex) -> Complex:
        """What each source delivers at its bus, in a solved flow."""
        injected = self._injected(voltage, self._leg_kva(voltage, load_kva, unit_kva))
        lacking = self.circuit.admittance @ voltage - injected
        currents = {}
        for unit, nodes, behind, impedance in self.sources:
            if impedance is not None:
                currents[unit] = np.linalg.solve(impedance, behind - voltage[nodes])
                lacking[nodes] -= currents[unit]
        return np.array(
            [voltage[x.nodes] @ currents.get(x.unit, lacking[x.nodes]).conj() for x in self.sources]
        )

    def _leg_kva(self, voltage: Complex, load_kva: Complex, unit_kva: Complex) -> Complex:
        """The power into the network, of the legs of loads and then those of units."""
        units = self.circuit.units
        given = unit_kva[units.owner] * units.share
        return np.concatenate([-self.drawn_kva(voltage, load_kva), given]) * self._is_leg_live

    def _leg_voltage(self, voltage: Complex, leg_kva: Complex) -> Complex:
        """The voltage across each leg, or 1 where no power flows, so that it can divide."""
        return np.where(leg_kva != 0, self._across @ voltage, 1.0)

    def _injected(self, voltage: Complex, leg_kva: Complex) -> Complex:
        return self._into @ (leg_kva / self._leg_voltage(voltage, leg_kva)).conj()

    def _iterate(
        self, step: Callable[[Complex, _LegPower], Complex], start: Complex, leg_kva: _LegPower
    ) -> Complex | None:
        voltage = start.copy()
        last_size = math.inf
        for _ in range(_MOST_ITERATIONS):
            with np.errstate(all="ignore"):
                change = step(voltage, leg_kva)
            size = np.abs(change).max()
            if not size < 100:  # it diverges, or is NaN
                break
            voltage[self._free] += change
            if size < _EXACT_PU or last_size <= size < _ROUNDING_PU:
                return voltage
            last_size = size
        return None

    def _as_impedances(self, leg_kva: _LegPower) -> Complex:
        """The voltages if every load and unit were the impedance that it is at 1 p.u."""
        nominal = np.exp(1j * np.angle(self.no_load)) * ~self.circuit.is_neutral
        kva = leg_kva(nominal)
        free = self._free
        drawn = -kva.conj() / np.abs(self._leg_voltage(nominal, kva)) ** 2
        legs = self._into[free] @ sparse.diags(drawn) @ self._across
        voltage = self.no_load.copy()
        voltage[free] -= _factorised((self._matrix + legs[:, free]).tocsc()).solve(legs @ voltage)
        return voltage

    def _fixed_point_step(self, voltage: Complex, leg_kva: _LegPower) -> Complex:
        rise = self._factors.solve(self._injected(voltage, leg_kva(voltage))[self._free])
        return rise - (voltage - self.no_load)[self._free]

    def _newton_step(self, voltage: Complex, leg_kva: _LegPower) -> Complex:
        """Solve Y dV + B conj(dV) = the current that is unmet, in real and imaginary parts.

        At a phase, B has the term that makes this the usual step on the balance of power, and the
        step moves magnitude and angle. That converges from much further away.
        """
        free = self._free
        kva = leg_kva(voltage)
        unmet = self._injected(voltage, kva)[free] - self._matrix @ (voltage - self.no_load)[free]
        across = self._leg_voltage(voltage, kva)
        # Half of how a leg's power grows with the logarithm of its voltage.
        growth = (leg_kva(voltage * (1 + 1e-6)) - kva) / 2e-6

        def at_nodes(slopes: Complex) -> Any:
            return self._into[free] @ sparse.diags(slopes.conj()) @ self._across[:, free]

        is_phase = ~self.circuit.is_neutral[free]
        own = np.where(is_phase, voltage[free], 1.0)
        y = self._matrix - at_nodes(growth / np.abs(across) ** 2)
        b = at_nodes((kva - growth) / across**2) - sparse.diags(is_phase * unmet / own.conj())
        jacobian = sparse.bmat([[(y + b).real, (b - y).imag], [(y + b).imag, (y - b).real]])
        parts = _factorised(jacobian.tocsc()).solve(np.concatenate([unmet.real, unmet.imag]))
        change = parts[: len(free)] + 1j * parts[len(free) :]
        share = change / own
        return np.where(is_phase, own * ((1 + share.real) * np.exp(1j * share.imag) - 1), change)


def _factorised(matrix: Any) -> Any:
    try:
        return splu(matrix)
    except RuntimeError as error:
        raise NoSolution from error
