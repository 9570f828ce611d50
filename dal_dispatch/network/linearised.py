"""The rows that the AC model writes into one QP, and the check of that QP's solution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array, Complex, Indices, clamp
from dal_dispatch.network import offsets, ports
from dal_dispatch.network.choice import Choice
from dal_dispatch.network.circles import Circles, Squares
from dal_dispatch.network.dense_rows import Moves
from dal_dispatch.network.line_limits import LineLimits
from dal_dispatch.network.model import Dispatch, Formulation, Network, Review, Terminal
from dal_dispatch.network.operating_point import OperatingPoint, Worth
from dal_dispatch.network.voltage_limits import Cuts
from dal_dispatch.state import Sensor
from dal_dispatch.units.rows import NETWORK_LIMIT_PRIORITY, Rows, Sum

# In multiples of the scale, at the typical price and at none. Where power is free, so are losses,
# and nothing else would damp the moves.
_LEAST_CURVATURE, _CURVATURE_IF_FREE = 1e-5, 4e-4
_LARGEST_MOVE_PU = 0.2  # of a voltage, from one point to the next
_LEAST_WEIGHT = 0.3  # on the error of an output whose multiplier is small
_MOST_CURVED_LOADS = 40
_MOST_SOLVES = 8  # in one round, to take in further limits and loads


@dataclass
class Memory:
    """The state that one QP hands to the next: where to linearise, and which limits to hold."""

    point: OperatingPoint
    prices: Complex  # the multipliers of the outputs
    cuts: list[Cuts]
    lines: LineLimits
    shedding: Choice  # of buses
    circles: Circles
    worth: Worth | None = None  # at that point and those prices
    solves: int = 0  # at that point


class _Output(NamedTuple):
    """An equation: the real part of a weighted sum of outputs is equal to a sum of variables."""

    outputs: Sequence[int] | Indices
    weights: Complex | complex  # by output and step
    total: Sum


class Linearised(Formulation):
    """Writes the equations into a QP, to first order around the memory's operating point."""

    def __init__(
        self,
        network: Network,
        memory: Memory,
        rows: Rows,
        terminals: Sequence[Terminal],
        powers: Sequence[Sum],
    ) -> None:
        self._network, self._memory, self._powers = network, memory, powers
        self._ahead, self._loads_kw = network.ahead, network.loads_kw
        self._equations = equations = memory.point.equations
        self._limit_price = NETWORK_LIMIT_PRIORITY * network.ahead.shed_cost
        self._squares = Squares(memory.circles, rows)
        self._inputs: dict[int, Sum] = {}
        self._outputs: list[_Output] = []
        self._spill: list[tuple[int, Sum]] = []  # with its bus

        self._reactive = [self._add_reactive(rows, number) for number in range(len(powers))]
        for number, (p, q) in enumerate(zip(powers, self._reactive, strict=True)):
            if number in equations.grids:
                self._add_grid(rows, number, p, q)
            else:
                self._inputs |= {number: p, equations.feeds + number: q}
        for terminal in terminals:
            self._add_terminal(rows, terminal)
        self._shed = {
            bus: rows.variable(0.0, network.sheddable_kw[bus], network.ahead.shed_cost)
            for bus in np.flatnonzero(memory.shedding.is_chosen).tolist()
        }
        self._inputs |= {equations.shed_inputs[bus]: shed for bus, shed in self._shed.items()}
        for cuts in memory.cuts:
            self._add_cuts(rows, cuts)
        self._add_line_limits(rows)
        self._write(rows)

    def _add_reactive(self, rows: Rows, number: int) -> Sum:
        """Add a unit's reactive power, and its kVA rating if that can bind."""
        unit = self._network.part.case.units[number]
        least, most = unit.reactive_range(self._ahead, 0.0)
        if not (least or most):
            return Sum()
        q = rows.variable(least, most)
        if math.hypot(max(map(abs, unit.range_kw)), max(-least, most)) > unit.rating_kva:
            bias = offsets.unit_kva(self._ahead.state, unit.id)
            p = self._powers[number] + bias.real
            self._squares.add(unit.id, p, q + bias.imag, unit.rating_kva)
        return q

    def _add_grid(self, rows: Rows, number: int, p: Sum, q: Sum) -> None:
        """Let a grid connection hold its busbar's voltage and supply the rest of the power.

        A busbar whose grid connections are all offline gets nothing, and has a free voltage.
        """
        units, junction = self._network.part.case.units, self._equations.grids[number]
        unit, on_busbar = units[number], self._equations.on_busbar[number]
        if any(units[other].id not in self._ahead.state.offline for other in on_busbar):
            self._inputs |= dict.fromkeys(junction.inputs.ravel().tolist(), Sum())
            self._add_supply(rows, junction.outputs[:, 0], p, q, unit.bus)
            return
        for inputs, outputs in zip(junction.inputs.tolist(), junction.outputs, strict=True):
            self._inputs |= {place: rows.variable() for place in inputs}
            self._add_supply(rows, outputs[:1], p, q, unit.bus)

    def _add_supply(
        self, rows: Rows, outputs: Sequence[int] | Indices, p: Sum, q: Sum, slack_bus: str | None
    ) -> None:
        """Require that p and q are the power which flows where a voltage is held.

        With a `slack_bus`, they may differ from it at the price of breaking a limit.
        """
        if slack_bus is not None:
            slack = rows.beyond(self._limit_price)
            self._spill.append((self._network.bus_number[slack_bus], -slack))
            p, q = p + slack, q + rows.beyond(self._limit_price)
        self._outputs += [_Output(outputs, 1.0, p), _Output(outputs, -1j, q)]

    def _add_terminal(self, rows: Rows, terminal: Terminal) -> None:
        """Tie a boundary line's variables to the inputs and outputs of each of its legs."""
        port, values, is_held = terminal
        junction = self._equations.ports[port.line]
        per_kw, scale = self._equations.per_kw, self._network.part.scale
        count = len(junction.inputs)
        # Where the mean angle is not agreed, it counts from the end that holds the voltage.
        is_free = count > 1 and not (any(junction.is_holding) or self._network.part.is_meshed)
        legs = ports.by_leg(terminal, rows.variable() if is_free else Sum())
        for leg, is_holding, (first, second), outputs in zip(legs, *junction, strict=True):
            if is_holding:
                self._inputs |= {first: leg.u, second: leg.angle or Sum()}
                self._add_supply(rows, outputs[:1], leg.p, leg.q, port.bus if is_held else None)
                continue
            self._inputs |= {first: leg.p, second: leg.q}
            self._outputs.append(_Output(outputs[:1], 0.5 / per_kw, leg.u + 0.5 / per_kw))
            if leg.angle is not None:
                self._outputs.append(_Output(outputs[1:], -1j / per_kw, leg.angle))
        for spare in ports.unused(values, count):  # a cost keeps both its value and its price at 0
            rows.equal(spare, rows.near(0.0, scale.price / scale.power_kw / 2))

    def _add_cuts(self, rows: Rows, cuts: Cuts) -> None:
        """Add one side of the voltage band: a priced excess that is at least each cut's sum."""
        if len(cuts.sets):
            nodes, weights, most = cuts.rows()
            excess = rows.variable(0.0, linear=cuts.bound.price)
            outputs, per_u = self._equations.squared_voltages[nodes], 2 * self._equations.per_kw
            for by_node, limit in zip(weights / per_u, most, strict=True):
                self._outputs.append(_Output(outputs, by_node, excess + limit - rows.variable(0.0)))

    def _add_line_limits(self, rows: Rows) -> None:
        """Add the limits of the lines that are full or nearly so."""
        lines = self._memory.lines
        self._biases = lines.biases(self._ahead.state, self._memory.point.readings)
        for number in np.flatnonzero(lines.choice.is_chosen).tolist():
            limit, bias = lines.limits[number], self._biases[number]
            if limit.is_round:
                p, q = rows.variable(), rows.variable()
                self._squares.add(number, p, q, limit.most, self._limit_price)
                self._outputs.append(_Output(limit.outputs, -1j, q - bias.imag))
            else:
                p = rows.variable(-limit.most, limit.most) + rows.beyond(self._limit_price)
            self._outputs.append(_Output(limit.outputs, 1.0, p - bias.real))

    def _write(self, rows: Rows) -> None:
        """Add the equations of the outputs, and the cost of moving the inputs."""
        point = self._point_at_fixed_inputs()
        free = [place for place, total in self._inputs.items() if total.terms]
        self._free = np.array(free, dtype=int)
        self._moves = Moves([self._inputs[place] for place in free], point.inputs[self._free])

        self._used = np.unique(np.concatenate([output.outputs for output in self._outputs]))
        shape = (len(self._outputs), len(self._used), self._ahead.steps)
        weights = np.zeros(shape, dtype=complex)
        for row, output in zip(weights, self._outputs, strict=True):
            row[np.searchsorted(self._used, output.outputs)] = output.weights
        self._weights = weights.transpose(2, 0, 1)
        values, self._slopes = point.slopes(self._used, self._weights)
        totals = [output.total for output in self._outputs]
        self._rows = self._moves.add_equations(rows, self._slopes[..., self._free], values, totals)
        self._add_curvature(rows)

    def _point_at_fixed_inputs(self) -> OperatingPoint:
        """Move the memory's point to the values of the inputs that this QP cannot change."""
        memory, last = self._memory, self._memory.point
        inputs = last.inputs.copy()
        for place, total in self._inputs.items():
            if not total.terms:
                inputs[place] = total.constant
        if not np.array_equal(inputs, last.inputs):
            memory.point = OperatingPoint(self._equations, last.demand, inputs, last.currents)
            memory.worth = None
        return memory.point

    def _add_curvature(self, rows: Rows) -> None:
        """Add the cost of a move: the Lagrangian's Hessian, with its eigenvalues made positive."""
        memory, scale = self._memory, self._network.part.scale
        point, typical = memory.point, scale.price / scale.power_kw
        worth = memory.worth = memory.worth or point.worth(memory.prices)
        inputs = self._curved = self._free[~np.isin(self._free, self._far_from_the_margin(worth))]
        sizes, vectors = np.linalg.eigh(point.hessian(worth, inputs) / typical)
        price = np.abs(worth.on_power).max(axis=0, initial=0.0)[:, None] / scale.price
        least = _LEAST_CURVATURE * price + _CURVATURE_IF_FREE * np.maximum(1 - price, 0.0) ** 3
        sizes = np.maximum(np.abs(sizes), least)
        self._hessian = (vectors * (typical * sizes[:, None])) @ vectors.swapaxes(1, 2)
        moves = Moves([self._inputs[place] for place in inputs], point.inputs[inputs])
        moves.add_cost(rows, self._hessian)

    def _far_from_the_margin(self, worth: Worth) -> Indices:
        """Return the inputs of shedding that need no curvature, since they stay at a limit.

        Those are all but the few buses where power is worth most nearly `shed_cost`.
        """
        inputs = self._equations.shed_inputs[list(self._shed)]
        distance = np.abs(worth.gradient[inputs] + self._ahead.shed_cost).min(axis=1)
        return inputs[np.argsort(distance, kind="stable")[_MOST_CURVED_LOADS:]]

    def _sums(self, outputs: Complex) -> Array:
        """The left side of each equation of the outputs, by step."""
        return (self._weights @ outputs[self._used].T[..., None])[..., 0].real.T

    def _dearness(self, worth: Worth) -> Array:
        """The highest price of power, by step, and at least the typical one."""
        return np.abs(worth.on_power).max(axis=0, initial=self._network.part.scale.price)

    def review(self, x: Array, multipliers: Array) -> Review:
        memory, scale, last = self._memory, self._network.part.scale, self._memory.point
        move, by_equation = np.zeros_like(last.inputs), multipliers[self._rows]
        move[self._free] = self._moves.values(x)
        change, predicted = last.predict(move)
        gradient = _weighted(by_equation, self._slopes)
        error_kw = self._squares.review(x, multipliers, scale)
        missing_kw = self._take_in(predicted, gradient)
        memory.solves += 1
        if missing_kw > 0 and memory.solves < _MOST_SOLVES:
            return Review(False, missing_kw)

        prices = np.zeros_like(memory.prices)
        prices[self._used] = _weighted(by_equation, self._weights)
        point, worth = self._move_on(move, change, prices)
        self._voltages = point.readings[self._equations.node_readings, 0]

        dearness = self._dearness(worth)
        weight = np.clip(np.abs(by_equation) / scale.price, _LEAST_WEIGHT, dearness / scale.price)
        error_kw += (np.abs(self._sums(point.outputs - predicted)) * weight).max()  # of the slopes
        error_kw += np.abs(point.unbalanced_kva).sum(axis=0).max()  # of the power flow
        error_kw += np.abs(point.inputs - last.inputs - move).max()  # of a move that was cut short
        # The price that the QP put on the move, less the one that the true equations put on it.
        pull = gradient - worth.gradient
        pull[self._curved] += _weighted(move[self._curved], self._hessian)
        error_kw += np.abs(pull[self._free] / dearness).max(initial=0.0) * scale.power_kw
        del self._slopes, self._weights, self._hessian  # many plans are kept until a step ends
        return Review(True, float(error_kw + missing_kw))

    def _move_on(
        self, move: Array, change: Complex, prices: Complex
    ) -> tuple[OperatingPoint, Worth]:
        """Make a solution the next point, or go only part of the way to a distant one.

        Far from the agreement, a solution can be one that no feeder carries.
        """
        memory, last, equations = self._memory, self._memory.point, self._equations
        voltages = equations.reduction.read(change, equations.node_readings)
        share = _LARGEST_MOVE_PU / np.abs(voltages).max(axis=0, initial=_LARGEST_MOVE_PU)
        currents = (last.drives + share * change)[: equations.driven]
        memory.point = OperatingPoint(equations, last.demand, last.inputs + share * move, currents)
        memory.prices = np.where(share < 1, memory.prices, prices)
        memory.worth, memory.solves = memory.point.worth(memory.prices), 0
        return memory.point, memory.worth

    def _take_in(self, outputs: Complex, gradient: Array) -> float:
        """Choose the limits and sheddable loads of the next QP. Returns what this one lacked."""
        memory, equations, network = self._memory, self._equations, self._network
        voltages = outputs[equations.squared_voltages].real / (2 * equations.per_kw)
        missing_kw = max(cuts.review(voltages) for cuts in memory.cuts)
        if memory.lines.limits:
            flows = memory.lines.flows(outputs, self._biases)
            was_chosen = memory.lines.choice.is_chosen.copy()
            missing_kw = max(missing_kw, memory.lines.review(flows).max())
            for number in np.flatnonzero(memory.lines.choice.is_chosen & ~was_chosen).tolist():
                memory.circles.aim(number, flows[number].real, flows[number].imag)
        saving = np.where(network.sheddable_kw > 0, -gradient[equations.shed_inputs], 0.0)
        too_dear = memory.shedding.review(saving.max(axis=1) / self._ahead.shed_cost)
        return float(max(missing_kw, too_dear.max() * network.part.scale.power_kw))

    def dispatch(self, x: Array) -> Dispatch:
        network, units = self._network, self._network.part.case.units
        unit_kw = [
            unit.limit_kw(self._ahead, float(power.value(x)[0]))
            for unit, power in zip(units, self._powers, strict=True)
        ]
        unit_kvar = [
            clamp(float(q.value(x)[0]), *unit.reactive_range(self._ahead, kw))
            for unit, q, kw in zip(units, self._reactive, unit_kw, strict=True)
        ]
        shed_kw, spill_kw = np.zeros((2, len(network.bus_number)))
        shed_kw[list(self._shed)] = [shed.value(x)[0] for shed in self._shed.values()]
        for bus, spill in self._spill:
            spill_kw[bus] += spill.value(x)[0]
        shed_kw = network.without_noise(shed_kw, np.abs(self._loads_kw[:, 0]))
        line_kw = self._line_kva()[0].real
        return Dispatch(unit_kw, unit_kvar, shed_kw, network.without_noise(spill_kw), line_kw)

    def sensors(self, x: Array) -> dict[Sensor, float]:
        circuit, part = self._equations.circuit, self._network.part
        values = {}
        numbers = [*part.line_numbers, *(port.line for port in part.ports if port.branch)]
        for end, flows in zip(("from_end", "to_end"), self._line_kva().tolist(), strict=True):
            for number, kva in zip(numbers, flows, strict=True):
                values[Sensor(f"{end}_kw", str(number))] = kva.real
                values[Sensor(f"{end}_kvar", str(number))] = kva.imag
        for unit, p, q in zip(part.case.units, self._powers, self._reactive, strict=True):
            if unit.held_voltage_pu is not None:
                values[Sensor("power_kw", unit.id)] = float(p.value(x)[0])
                values[Sensor("power_kvar", unit.id)] = float(q.value(x)[0])
        for node in np.flatnonzero((circuit.node_bus >= 0) & ~circuit.is_neutral).tolist():
            values[Sensor("voltage_pu", *circuit.nodes[node])] = float(abs(self._voltages[node]))
        return values

    def _line_kva(self) -> Complex:
        """The first step's from-to flow of each line, at its from end and at its to end."""
        circuit, terminals = self._equations.circuit, self._equations.circuit.terminals
        entering = self._voltages[terminals.node] * (terminals.current @ self._voltages).conj()
        flows = np.zeros((2, len(circuit.lines)), dtype=complex)
        np.add.at(flows, (1 - terminals.is_from, terminals.line), entering)
        return flows * [[1], [-1]]


def _weighted(weights: Array, matrices: np.ndarray) -> np.ndarray:
    """Add up the rows of each step's matrix. The weights and the result are by row and step."""
    return (weights.T[:, None] @ matrices)[:, 0].T
