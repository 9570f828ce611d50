"""The balanced AC power flow equations, in their branch flow form (Baran and Wu, 1989).

A line carries P + jQ into its impedance r + jx. With u for a squared voltage, and u' for the one
behind the tap at the from end, its squared current is l = (P^2 + Q^2) / u', and

    u_to = u' - 2 (r P + x Q) + (r^2 + x^2) l
    angle_from - angle_to = shift + atan2(x P - r Q, u' - r P - x Q)

while P - r l and Q - x l arrive. Each QP holds l and the angle to first order.

A boundary line belongs to the subsystem at its from end, so the two agree on its to end.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dal_dispatch.arrays import Array, clamp
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.graph import components, graph_of
from dal_dispatch.network import offsets
from dal_dispatch.network.circles import Circles, Squares
from dal_dispatch.network.linearisation import Linearisation, Point
from dal_dispatch.network.model import (
    ACTIVE_POWER,
    Dispatch,
    Formulation,
    Network,
    Quantity,
    Review,
    Terminal,
)
from dal_dispatch.state import Sensor
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import NETWORK_LIMIT_PRIORITY, Rows, Sum

_QUANTITIES = (
    ACTIVE_POWER,
    Quantity("reactive power", is_flow=True, worth=0.1),
    Quantity("squared voltage", is_flow=False, worth=0.1),
    Quantity("angle", is_flow=False, worth=0.1),
)
# A voltage of 0.01 p.u. or an angle of 0.01 rad counts as much as the case's typical power.
_TYPICAL_PU = 0.01
# How firmly a held line keeps its reactive power, voltage and angle, in multiples of the scale.
# The end that is fed over the line cannot choose its voltage.
_HOLD_STIFFNESS = {True: (1.0, 1e4, 1e-4), False: (1.0, 0.1, 1e-4)}
_WATCHED_FROM = 0.8  # the loading from which a line's limits are in the QP


class Ac(Network):
    proximal_weight, stiffest = 1e-3, 1e4
    is_linear = False

    def __init__(self, part: Slice) -> None:
        super().__init__(part)
        case = part.case
        self.quantities = _QUANTITIES[: 3 + part.is_meshed]
        owned = [port for port in part.ports if port.branch]
        self.lines = [*case.lines, *(port.branch for port in owned if port.branch)]
        # Beyond the buses come the far ends of the boundary lines.
        self.far_end = {port.line: len(case.buses) + n for n, port in enumerate(owned)}
        self.starts = [self.bus_number[line.from_bus] for line in self.lines]
        self.stops = [self.bus_number[line.to_bus] for line in case.lines]
        self.stops += self.far_end.values()

        ohms = 1000 * (case.base_kv or math.nan) ** 2  # at which 1 kW flows at 1 p.u.
        impedance = [(line.r_ohm, line.x_ohm) for line in self.lines]
        r, x = np.array(impedance, dtype=float).reshape(-1, 2).T[..., None] / ohms
        self.per_kw = _TYPICAL_PU / part.scale.power_kw  # what a voltage's variable is worth
        self.linearisation = Linearisation(r, x, part.scale, self.per_kw)
        self.charging_kvar = [line.b_microsiemens * 1e-6 * ohms / 2 for line in self.lines]
        self.numbers = [*part.line_numbers, *self.far_end]  # of the lines in the whole case
        self.shifts = [math.radians(part.loop_shifts_deg.get(str(n), 0.0)) for n in self.numbers]

        pieces = len(components(graph_of(list(self.bus_number), case.lines)))
        sources = sum(unit.held_voltage_pu is not None for unit in case.units)
        has_loops = len(case.lines) > len(case.buses) - pieces or sources > 1
        self.has_angles = has_loops or part.is_meshed
        self.watched: set[int] = set()  # the lines whose limits are in the QP
        self.circles = Circles()

    def begin(self, ahead: Horizon, shift: int | None) -> None:
        super().begin(ahead, shift)
        self.loads_kvar = self.part.case.loads_kvar(ahead)
        self.circles.begin(shift)
        self.linearisation.begin(ahead.steps, shift)

    def limits_kw(self, max_kw: float) -> list[float]:
        return [math.inf] * len(self.quantities)  # a line's owner keeps them, at both ends

    def add_held(self, rows: Rows, port: Port, schedule: Array) -> list[Sum]:
        scale = self.part.scale
        return super().add_held(rows, port, schedule) + [
            rows.near(wish, stiffness * scale.price / scale.power_kw / 2)
            for wish, stiffness in zip(schedule[1:], _HOLD_STIFFNESS[port.is_fed], strict=False)
        ]

    def schedule_of(self, port: Port, series: Mapping[str, Array], last: Array) -> Array:
        u = (series["voltage_pu"] ** 2 - 1) / (2 * self.per_kw)
        sign = -1.0 if port.is_from_end else 1.0
        return np.vstack([sign * series["kw"], sign * series["kvar"], -sign * u, last[3:]])

    def squared_voltages(self, terminal: Terminal) -> dict[str, Sum]:
        sign = 1.0 if terminal.port.is_from_end else -1.0
        return {"": sign * 2 * self.per_kw * terminal.values[2] + 1.0}

    def add_rows(
        self, rows: Rows, terminals: Sequence[Terminal], powers: Sequence[Sum]
    ) -> Formulation:
        return _BranchFlows(self, rows, terminals, powers)


class _BranchFlows(Formulation):
    """The equations around one point. `p` and `q` collect what enters each bus."""

    def __init__(
        self, network: Ac, rows: Rows, terminals: Sequence[Terminal], powers: Sequence[Sum]
    ) -> None:
        self._network, self._ahead, self._powers = network, network.ahead, powers
        self._rows, self._loads_kw = rows, network.loads_kw
        self._limit_price = NETWORK_LIMIT_PRIORITY * network.ahead.shed_cost
        self._circles = Squares(network.circles, rows)
        self._u: list[Sum] = []
        self._angles: list[Sum] = []
        self._p: list[Sum] = []
        self._q: list[Sum] = []
        self._shed: dict[int, Sum] = {}
        self._unbalanced: dict[int, Sum] = {}
        self._add_buses()
        self._add_terminals(terminals)
        self._reactive = self._add_units()
        self._add_lines()
        for net in (*self._p, *self._q):
            if net.terms:
                rows.equal(net, 0.0)

    def _add_buses(self) -> None:
        network, rows, case = self._network, self._rows, self._network.part.case
        per_u = 2 * network.per_kw
        held_pu = {
            unit.bus: unit.held_voltage_pu
            for unit in case.units
            if unit.held_voltage_pu is not None and unit.id not in self._ahead.state.offline
        }
        # In a large network, a single bus's voltage is the work of many subsystems.
        price = self._limit_price * max(1, len(network.part.graph.neighbours) / 20)
        for number, bus in enumerate(case.buses):
            if bus.id in held_pu:
                u, angle = Sum((), held_pu[bus.id] ** 2), Sum()
            else:
                band = offsets.voltage_band(case, bus, self._ahead.state)
                least, most = ((pu**2 - 1) / per_u for pu in band)
                u = per_u * (rows.variable(least, most) + rows.beyond(price)) + 1.0
                if bus.id in (low := network.part.low_buses).no_load_pu:
                    room = max(least - (low.floor_pu(bus.id) ** 2 - 1) / per_u, 0.0)
                    u -= per_u * rows.variable(0.0, room, min(low.price * per_u / 2, price))
                angle = network.per_kw * rows.variable() if network.has_angles else Sum()
            load_kw, load_kvar = network.loads_kw[number], network.loads_kvar[number]
            p, q = Sum((), -load_kw), Sum((), -load_kvar)
            if network.sheddable_kw[number].any():
                shed = rows.variable(0.0, network.sheddable_kw[number], case.shed_cost)
                p, q = p + shed, q + load_kvar / np.where(load_kw > 0, load_kw, np.inf) * shed
                self._shed[number] = shed
            if bus.shunt_kw or bus.shunt_kvar:
                p, q = p - bus.shunt_kw * u, q - bus.shunt_kvar * u
            self._u.append(u)
            self._angles.append(angle)
            self._p.append(p)
            self._q.append(q)
        for nets in (self._u, self._angles, self._p, self._q):
            nets += [Sum()] * len(network.far_end)

    def _add_terminals(self, terminals: Sequence[Terminal]) -> None:
        network = self._network
        for port, (p, q, u, *angle), is_held in terminals:
            at = network.far_end.get(port.line, network.bus_number[port.bus])
            self._p[at] += p
            self._q[at] += q
            if port.is_from_end:
                self._u[at] = 2 * network.per_kw * u + 1.0
                if network.has_angles:
                    self._angles[at] = network.per_kw * (angle or [self._rows.variable()])[0]
            else:
                self._rows.equal(-u, (self._u[at] - 1.0) / (2 * network.per_kw))
                if angle:
                    self._rows.equal(-angle[0], self._angles[at] / network.per_kw)
            if is_held:
                self._let_go_out_of_balance(network.bus_number[port.bus])

    def _add_units(self) -> list[Sum]:
        reactive = []
        for unit, power in zip(self._network.part.case.units, self._powers, strict=True):
            at, q = self._network.bus_number[unit.bus], Sum()
            least, most = unit.reactive_range(self._ahead, 0.0)
            if least or most:
                q = self._rows.variable(least, most)
                if math.hypot(max(map(abs, unit.range_kw)), max(-least, most)) > unit.rating_kva:
                    bias = offsets.unit_kva(self._ahead.state, unit.id)
                    self._circles.add(unit.id, power + bias.real, q + bias.imag, unit.rating_kva)
            self._p[at] += power
            self._q[at] += q
            reactive.append(q)
            if unit.held_voltage_pu is not None:
                self._let_go_out_of_balance(at)
        return reactive

    def _let_go_out_of_balance(self, at: int) -> None:
        """Whatever holds a voltage supplies the rest, within its limits or not."""
        if at not in self._unbalanced:
            self._unbalanced[at] = self._rows.beyond(self._limit_price)
            self._p[at] += self._unbalanced[at]
            self._q[at] += self._rows.beyond(self._limit_price)

    def _add_lines(self) -> None:
        network, rows, around = self._network, self._rows, self._network.linearisation
        (by_p, by_q, by_u), (by_sine, by_cosine, angle) = around.current_slopes, around.angle_slopes
        typical_kw = network.part.scale.power_kw
        self._flows, self._ends, self._currents = [], [], []
        for n, line in enumerate(network.lines):
            start, stop = network.starts[n], network.stops[n]
            r, x = around.r.item(n), around.x.item(n)
            p, q = (rows.near(last[n], around.curvature[n]) for last in around.point[:2])
            u = self._u[start] / line.ratio**2
            current = typical_kw * rows.variable()
            linearised = by_p[n] * p + by_q[n] * q + by_u[n] * u
            self._currents.append(rows.equal((linearised - current) / typical_kw, 0.0))
            along = r * p + x * q
            drop = self._u[stop] - (u - 2 * along + (r * r + x * x) * current)
            rows.equal(drop / (2 * network.per_kw), 0.0)
            if network.has_angles:
                turn = by_sine[n] * (x * p - r * q) + by_cosine[n] * (u - along) + angle[n]
                difference = self._angles[start] - self._angles[stop] - network.shifts[n]
                rows.equal((difference - turn) / network.per_kw, 0.0)

            sent, arrived = [p, q], [p - r * current, q - x * current]
            if charging_kvar := network.charging_kvar[n]:
                sent[1] -= charging_kvar * u
                arrived[1] += charging_kvar * self._u[stop]
            self._p[start] -= sent[0]
            self._q[start] -= sent[1]
            self._p[stop] += arrived[0]
            self._q[stop] += arrived[1]
            self._flows.append((p, q, u))
            self._ends.append((sent, arrived))
            if n in network.watched:
                self._add_limits(n)

    def _corrected_ends(self, number: int) -> list[tuple[Sum, Sum]]:
        """What meters at the two ends of a line would show."""
        bias = offsets.line_kva(self._ahead.state, self._network.numbers[number])
        return [(p + bias.real, q + bias.imag) for p, q in self._ends[number]]

    def _add_limits(self, number: int) -> None:
        line, rows = self._network.lines[number], self._rows
        for side, (p, q) in enumerate(self._corrected_ends(number)):
            if line.max_kw < line.max_kva:
                within = rows.variable(-line.max_kw, line.max_kw)
                rows.equal(p, within + rows.beyond(self._limit_price))
            if math.isfinite(line.max_kva):
                self._circles.add((number, side), p, q, line.max_kva, self._limit_price)

    def review(self, x: Array, multipliers: Array) -> Review:
        network, scale = self._network, self._network.part.scale
        error_kw = self._circles.review(x, multipliers, scale)
        if network.lines:
            p, q, u = _values(self._flows, x)
            point = Point(p, q, u, multipliers[self._currents] / scale.power_kw)
            error_kw = max(error_kw, network.linearisation.update(point, network.has_angles))
        return Review(self._watch_lines(x), error_kw)

    def _watch_lines(self, x: Array) -> bool:
        """Take nearly full lines into the next QP. False if one of them is overloaded already."""
        network, is_complete = self._network, True
        for n, line in enumerate(network.lines):
            if n not in network.watched and min(line.max_kw, line.max_kva) < math.inf:
                p, q = _values(self._corrected_ends(n), x)
                most_kw, most_kva = np.abs(p).max(), np.hypot(p, q).max()
                if most_kw > _WATCHED_FROM * line.max_kw or most_kva > _WATCHED_FROM * line.max_kva:
                    network.watched.add(n)
                    is_complete &= most_kw <= line.max_kw and most_kva <= line.max_kva
                    for side in range(2):
                        network.circles.aim((n, side), p[side], q[side])
        return is_complete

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
        spill_kw[list(self._unbalanced)] = [-kw.value(x)[0] for kw in self._unbalanced.values()]
        line_kw = np.array([p.value(x)[0] for p, _, _ in self._flows])
        shed_kw = network.without_noise(shed_kw, np.abs(self._loads_kw[:, 0]))
        spill_kw = network.without_noise(spill_kw)
        return Dispatch(unit_kw, unit_kvar, shed_kw, spill_kw, line_kw)

    def sensors(self, x: Array) -> dict[Sensor, float]:
        network, case = self._network, self._network.part.case
        sums = {}
        for number, ends in zip(network.numbers, self._ends, strict=True):
            for end, (p, q) in zip(("from_end", "to_end"), ends, strict=True):
                sums[Sensor(f"{end}_kw", str(number))] = p
                sums[Sensor(f"{end}_kvar", str(number))] = q
        for unit, p, q in zip(case.units, self._powers, self._reactive, strict=True):
            if unit.held_voltage_pu is not None:
                sums[Sensor("power_kw", unit.id)], sums[Sensor("power_kvar", unit.id)] = p, q
        values = {sensor: float(total.value(x)[0]) for sensor, total in sums.items()}
        for bus, u in zip(case.buses, self._u, strict=False):
            values[Sensor("voltage_pu", bus.id)] = math.sqrt(max(u.value(x)[0], 0.0))
        return values


def _values(groups: Sequence[Sequence[Sum]], x: Array) -> Array:
    """By place in a group, by group and by step."""
    return np.array([[part.value(x) for part in group] for group in groups]).swapaxes(0, 1)
