"""The AC power flow equations for any phases. A balanced case is the instance with one.

Each round linearises the slice around its last solution, and takes the curvature of the equations,
times their multipliers, as a cost on moving. That is sequential quadratic programming: a solution
that repeats itself satisfies the true equations and the conditions for an optimum.

A boundary line belongs to the subsystem at its from end, so the two agree on its to end.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dal_dispatch.arrays import Array, Complex, shifted
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.network import ports
from dal_dispatch.network.choice import Choice
from dal_dispatch.network.circles import Circles
from dal_dispatch.network.equations import Equations, circuit_of
from dal_dispatch.network.line_limits import LineLimits
from dal_dispatch.network.linearised import Linearised, Memory
from dal_dispatch.network.model import Formulation, Network, Terminal
from dal_dispatch.network.operating_point import Demand, OperatingPoint
from dal_dispatch.network.voltage_limits import Cuts, bounds_of
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import Rows, Sum

_SHED_FROM = 0.7  # of shed_cost: the price at a bus from which its load may be shed in the QP
# Few units can move power between phases, so a subsystem is rigid in most of its differences. While
# its limits are still settling, steep slopes along those would mislead its neighbours.
_STIFFEST_AT_FIRST_WITH_PHASES = 1e2


class Ac(Network):
    """The AC model of one slice. It carries its last solution from QP to QP and step to step."""

    proximal_weight, stiffest = 1e-4, 1e4
    is_linear = False

    def __init__(self, part: Slice) -> None:
        super().__init__(part)
        self.quantities = ports.quantities_of(part)
        if part.case.is_unbalanced:
            self.stiffest_at_first = _STIFFEST_AT_FIRST_WITH_PHASES
        self._circuit = circuit_of(part)
        self._memory: Memory | None = None

    def begin(self, ahead: Horizon, shift: int | None) -> None:
        super().begin(ahead, shift)
        last, loads_kva = self._memory, self.part.case.loads_kva(ahead)
        equations = self._equations_for(loads_kva)
        if last is None or equations is not last.point.equations:
            shift = None
            owned = [port.line for port in self.part.ports if port.branch]
            self._lines = LineLimits(equations, [*self.part.line_numbers, *owned])
        bounds = list(bounds_of(self.part, self._circuit, ahead, equations.per_kw))

        if last is None or shift is None:
            inputs = np.zeros((equations.input_count, ahead.steps))
            currents = np.zeros((equations.driven, ahead.steps), dtype=complex)
            prices = self._first_prices(equations)
            cuts = [Cuts(self.part.scale.power_kw) for _ in bounds]
            shedding = Choice(len(self.part.case.buses), near=_SHED_FROM, few=16)
            circles = Circles()
        else:
            inputs = shifted(last.point.inputs, shift)
            currents = shifted(last.point.currents, shift)
            prices = shifted(last.prices, shift)
            cuts, shedding, circles = last.cuts, last.shedding, last.circles
        for each, bound in zip(cuts, bounds, strict=True):
            each.begin(bound, shift)
        for choice in (shedding, self._lines.choice):
            choice.begin(is_warm=shift is not None)
        circles.begin(shift)
        most_kw = np.where(shedding.is_chosen[:, None], self.sheddable_kw, 0.0)
        inputs[equations.shed_inputs] = np.minimum(inputs[equations.shed_inputs], most_kw)
        point = OperatingPoint(equations, self._demand(equations, loads_kva), inputs, currents)
        self._memory = Memory(point, prices, cuts, self._lines, shedding, circles)

    def _equations_for(self, loads_kva: Complex) -> Equations:
        """Return the last step's equations, unless a load draws power that had no place in them.

        That happens when a meter finds load at a bus that has none in the case.
        """
        loads = np.flatnonzero(loads_kva.any(axis=1) | (self.part.case.load_table.kw != 0))
        if self._memory is not None:
            last = self._memory.point.equations
            if np.isin(loads, last.loads).all():
                return last
            loads = np.union1d(loads, last.loads)
        return Equations(self.part, self._circuit, loads)

    def _demand(self, equations: Equations, loads_kva: Complex) -> Demand:
        """Share the loads among their legs. Shedding takes the same share of all at a bus."""
        legs = self._circuit.loads
        kva = (loads_kva[legs.owner] * legs.share[:, None])[equations.load_legs]
        bus_kw = self.loads_kw[equations.bus_of_leg]
        return Demand(kva, kva / np.where(bus_kw > 0, bus_kw, np.inf))

    def _first_prices(self, equations: Equations) -> Complex:
        """Return the prices of a cold start: the typical one wherever a voltage is held."""
        prices = np.zeros((len(equations.a), self.ahead.steps), dtype=complex)
        for junction in (*equations.grids.values(), *equations.ports.values()):
            prices[junction.outputs[np.array(junction.is_holding), 0]] = self.part.scale.price
        return prices

    def limits_kw(self, max_kw: float) -> list[float]:
        return [math.inf] * len(self.quantities)  # a line's owner keeps them, at both ends

    def add_held(self, rows: Rows, port: Port, schedule: Array) -> list[Sum]:
        scale = self.part.scale
        held = super().add_held(rows, port, schedule)
        for quantity, wish in zip(self.quantities[1:], schedule[1:], strict=True):
            if quantity is ports.ANGLE:
                stiffness = 1e-4
            elif quantity.is_flow:  # the end that feeds the line cannot choose what the other draws
                stiffness = 1.0 if port.is_fed else 1e4
            else:  # and the end that is fed cannot choose its voltage
                stiffness = 1e4 if port.is_fed else 0.1
            held.append(rows.near(wish, stiffness * scale.price / scale.power_kw / 2))
        return held

    def schedule_of(self, port: Port, series: Mapping[str, Array], last: Array) -> Array:
        return ports.schedule_of(port, series, last, self.part.scale)

    def squared_voltages(self, terminal: Terminal) -> dict[str, Sum]:
        return ports.squared_voltages(terminal, self.part.scale)

    def add_rows(
        self, rows: Rows, terminals: Sequence[Terminal], powers: Sequence[Sum]
    ) -> Formulation:
        assert self._memory
        return Linearised(self, self._memory, rows, terminals, powers)
