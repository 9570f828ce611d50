"""What is paid for the energy that crosses a boundary. docs/bills.md states the rules."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dal_dispatch.arrays import clamp
from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.messages import Setpoints, Terms


class Trade(NamedTuple):
    """One boundary line in one step. The defaults are those of a step without agreement."""

    energy_kwh: float = 0.0  # from its from end to its to end
    payment: float = 0.0  # by the subsystem at its to end, to the other one
    settled: float = 0.0  # the share of the step that an agreement covers


def terms_of(plan: Setpoints, ports: Sequence[Port], begins: float = 0.0) -> list[Terms]:
    """Return the flow and the price that a plan has agreed on each of these boundary lines."""
    terms = []
    for port in ports:
        line = str(port.line)
        flows_kw = plan.from_end_kw if port.is_from_end else plan.to_end_kw
        if line in flows_kw and line in plan.price_per_kwh:
            price = plan.price_per_kwh[line]
            terms.append(Terms(line=line, begins=begins, kw=flows_kw[line], price_per_kwh=price))
    return terms


def settle(line: str, one: Sequence[Terms], other: Sequence[Terms], case: Case) -> Trade:
    """Work out a line's trade from the terms of its two ends, in either order.

    An agreement counts if both ends have it, and lasts until the next such one.
    """
    ones = {terms.begins: terms for terms in one if terms.line == line}
    others = {terms.begins: terms for terms in other if terms.line == line}
    starts = sorted(begins for begins in ones.keys() & others.keys() if 0 <= begins < 1)
    if not starts:
        return Trade()
    energy_kwh = payment = 0.0
    for begins, ends in zip(starts, [*starts[1:], 1.0], strict=True):
        kwh = (ones[begins].kw + others[begins].kw) / 2 * (ends - begins) * case.step_hours
        # Beyond the cost of shedding, a price only ranks wishes that cannot all be met.
        prices = (
            clamp(end[begins].price_per_kwh, -case.shed_cost, case.shed_cost)
            for end in (ones, others)
        )
        energy_kwh += kwh
        payment += kwh * sum(prices) / 2
    return Trade(energy_kwh, payment, 1 - starts[0])


def trades_of(
    case: Case, parts: Mapping[str, Slice], reports: Mapping[str, Setpoints]
) -> dict[str, Trade]:
    """Return the trades of a step by line, from the set points of both ends."""
    terms = {name: terms_of(report, parts[name].ports) for name, report in reports.items()}
    return {
        str(port.line): settle(str(port.line), terms[name], terms[port.neighbour], case)
        for name in terms
        for port in parts[name].ports
        if port.is_from_end and port.neighbour in terms
    }
