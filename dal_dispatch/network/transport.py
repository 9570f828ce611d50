"""The paper's model: lines without losses, which carry any flow within their limits."""

from collections.abc import Sequence

import numpy as np

from dal_dispatch.arrays import Array, Indices, clamp
from dal_dispatch.case.model import Line
from dal_dispatch.case.scale import STATIONARY
from dal_dispatch.case.slice import Slice
from dal_dispatch.network import offsets
from dal_dispatch.network.model import (
    ACTIVE_POWER,
    Dispatch,
    Formulation,
    Network,
    Review,
    Terminal,
)
from dal_dispatch.network.zones import Zones
from dal_dispatch.state import Sensor
from dal_dispatch.units.rows import SPILL_PRIORITY, UNSERVED_PRIORITY, ByStep, Rows, Sum
from dal_dispatch.units.unit import Unit

_TYPICAL_BUSES = 10  # of a subsystem


class Transport(Network):
    """`lines` are those that it models. The paper's methods split them all, and give none."""

    quantities = (ACTIVE_POWER,)
    proximal_weight, stiffest = 1e-2, 1e3
    is_linear = True

    def __init__(self, part: Slice, lines: Sequence[Line] | None = None) -> None:
        super().__init__(part)
        self.lines = part.case.lines if lines is None else lines
        self.zones = Zones(list(self.bus_number), self.lines)
        # The scale of one controller for a large network is far above the load of any bus.
        share = min(_TYPICAL_BUSES / len(self.bus_number), 1.0)
        self.noise_kw = STATIONARY * part.scale.power_kw * share

    def limits_kw(self, max_kw: float) -> list[float]:
        return [max_kw]  # eq. 10

    def add_rows(
        self, rows: Rows, terminals: Sequence[Terminal], powers: Sequence[Sum]
    ) -> Formulation:
        return _Balances(self, rows, terminals, powers)


class _Balances(Formulation):
    """One balance (eq. 2) for each zone."""

    def __init__(
        self, network: Transport, rows: Rows, terminals: Sequence[Terminal], powers: Sequence[Sum]
    ) -> None:
        self._network, self._ahead, self._powers = network, network.ahead, powers
        case, zones, bus = network.part.case, network.zones, network.bus_number
        self._loads_kw, self._zone_of = network.loads_kw, zones.of_bus
        self._terminals = terminals

        feeds = [(bus[end.port.bus], end.values[0]) for end in terminals]
        must_run_kw = np.maximum(-self._loads_kw, 0)
        must_take_kw = np.maximum(self._loads_kw, 0) - network.sheddable_kw
        self._given_kw = -self._loads_kw  # what enters each bus whatever the variables are
        for unit, power in zip(case.units, powers, strict=True):
            feeds.append((bus[unit.bus], power))
            self._given_kw[bus[unit.bus]] += power.constant
            if power.terms:
                least_kw, most_kw = self._unavoidable_kw(unit)
                must_run_kw[bus[unit.bus]] += np.maximum(least_kw, 0)
                must_take_kw[bus[unit.bus]] += np.maximum(-most_kw, 0)
        self._balances = [Sum((), -load_kw) for load_kw in self._by_zone(self._loads_kw)]
        shed_cost = network.ahead.shed_cost
        self._shed = self._add_slack(rows, network.sheddable_kw, 1.0, shed_cost)
        self._spill = self._add_slack(rows, must_run_kw, -1.0, SPILL_PRIORITY * shed_cost)
        self._unserved = self._add_slack(rows, must_take_kw, 1.0, UNSERVED_PRIORITY * shed_cost)

        numbers = network.part.line_numbers[: len(network.lines)]
        limits_kw = [line.max_kw for line in network.lines]
        self._biases_kw = np.array([*map(self._bias_kw, numbers, limits_kw)])
        for port, (inflow, *_), _ in terminals:
            if bias_kw := self._bias_kw(port.line, port.max_kw):
                flow = -inflow if port.is_from_end else inflow
                rows.equal(flow + bias_kw, rows.variable(-port.max_kw, port.max_kw))

        self._flows = {}
        along_forest: list[
            tuple[int, Sum]
        ] = []  # their flows are worked out from all the other feeds
        for number in zones.between:
            limit, (start, end) = network.lines[number].max_kw, zones.ends[number]
            bias_kw = self._biases_kw[number]
            flow = self._flows[number] = rows.variable(-limit - bias_kw, limit - bias_kw)  # eq. 10
            group = along_forest if number in zones.in_forest else feeds
            group += [(start, -flow), (end, flow)]
        for at, power in (*feeds, *along_forest):
            self._balances[self._zone_of[at]] += power
        for balance in self._balances:
            if balance.terms:
                rows.equal(balance, 0.0)  # eq. 2
        terms = [(at, number, weight) for at, power in feeds for number, _, weight in power.terms]
        table = np.array(terms, dtype=float).reshape(-1, 3)
        (self._feed_buses, self._feeds), self._weights = table.T[:2].astype(int), table[:, 2:]

    def review(self, x: Array, multipliers: Array) -> Review:
        zones, slack_kw = self._network.zones, self._network.noise_kw / 20
        if not zones.has_limits:
            return Review(True, 0.0)
        flows_kw = self._forest_flows_kw(x) + self._biases_kw[zones.forest, None]
        return Review(not zones.split_overloaded(flows_kw, slack_kw), 0.0)

    def dispatch(self, x: Array) -> Dispatch:
        network, now = self._network, x[:, :1]
        unit_kw = [
            unit.limit_kw(self._ahead, float(power.value(now)[0]))
            for unit, power in zip(network.part.case.units, self._powers, strict=True)
        ]
        slack_kw = np.where(x[:, 0] > network.noise_kw, x[:, 0], 0.0)  # less is rounding
        shed_kw, spill_kw = (
            np.zeros(len(numbers)) if share is None else np.abs(share[:, 0]) * slack_kw[numbers]
            for numbers, share in (self._shed, self._spill)
        )
        line_kw = np.zeros(len(network.lines))
        line_kw[list(self._flows)] = [flow.value(now)[0] for flow in self._flows.values()]
        line_kw[network.zones.forest] = self._forest_flows_kw(x)[:, 0]
        return Dispatch(unit_kw, [], shed_kw, spill_kw, line_kw)

    def sensors(self, x: Array) -> dict[Sensor, float]:
        part = self._network.part
        flows_kw = dict(zip(part.line_numbers, self.dispatch(x).line_kw.tolist(), strict=False))
        for port, (inflow, *_), _ in self._terminals:
            flows_kw[port.line] = float(inflow.value(x)[0]) * (-1 if port.is_from_end else 1)
        values = {
            Sensor(end, str(number)): kw
            for number, kw in flows_kw.items()
            for end in ("from_end_kw", "to_end_kw")
        }
        for unit, power in zip(part.case.units, self._powers, strict=True):
            if unit.held_voltage_pu is not None:
                values[Sensor("power_kw", unit.id)] = float(power.value(x)[0])
        return values

    def _unavoidable_kw(self, unit: Unit) -> tuple[ByStep, ByStep]:
        """A unit cannot help giving the first of these, or taking the second if it is negative."""
        state = self._ahead.state
        if unit.id in state.kw_range:
            return offsets.delivered_kw(unit, self._ahead)
        bias_kw = offsets.unit_kva(state, unit.id).real
        return unit.must_run_kw(self._ahead) - bias_kw, -bias_kw

    def _bias_kw(self, number: int, max_kw: float) -> float:
        """A line's bias, within its limit, so that a line may always carry nothing."""
        return clamp(offsets.line_kva(self._ahead.state, number).real, -max_kw, max_kw)

    def _forest_flows_kw(self, x: Array) -> Array:
        injection = self._given_kw.copy()
        np.add.at(injection, self._feed_buses, self._weights * x[self._feeds])
        for numbers, share in (self._shed, self._spill, self._unserved):
            if share is not None:
                injection += share * x[numbers]
        return self._network.zones.forest_flows(injection)

    def _by_zone(self, by_bus: Array) -> Array:
        totals = np.zeros((self._network.zones.count, by_bus.shape[1]))
        np.add.at(totals, self._zone_of, by_bus)
        return totals

    def _add_slack(
        self, rows: Rows, most_kw: Array, sign: float, price: float
    ) -> tuple[Indices, Array | None]:
        """Shedding or spilling: one variable a zone, shared among its buses in proportion.

        Returns each bus's variable and its signed share, or no share if there is nothing to share.
        """
        if not most_kw.any():
            return self._zone_of, None
        totals = self._by_zone(most_kw)
        numbers = np.zeros(len(totals), dtype=int)
        for zone in np.flatnonzero(totals.any(axis=1)).tolist():
            numbers[zone] = len(rows.variables)
            self._balances[zone] += sign * rows.variable(0.0, totals[zone], price)
        return numbers[self._zone_of], sign * most_kw / np.maximum(totals, 1e-300)[self._zone_of]
