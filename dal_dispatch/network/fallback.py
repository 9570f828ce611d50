"""Holds a boundary line at its fallback flow: what it carries while the far side is gone.

`State.fallback` has the series of case/fallback.py for each line.
"""

from collections.abc import Mapping

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.slice import Port
from dal_dispatch.network import offsets, ports
from dal_dispatch.network.model import Network, Terminal
from dal_dispatch.units.rows import FALLBACK_FLOW_PRIORITY, NETWORK_LIMIT_PRIORITY, Rows, Sum

_SMALL_SHARE = 0.02  # of the price of leaving the fallback flow: too little to shed load for
_STRAINED = 0.005
# In multiples of the scale: how firmly a voltage or an angle keeps its value.
_FIRM, _LOOSE = 1e4, 1e-4


def has_fallback(network: Network, port: Port) -> bool:
    return str(port.line) in network.ahead.state.fallback


def add_variables(network: Network, rows: Rows, port: Port, last: Array) -> list[Sum]:
    """One variable for each quantity of a held line. `add_limits` has to follow.

    A site that is gone draws what it draws, so the feeding end cannot choose the flow. An end that
    is cut off cannot choose the voltage. Of several such ends only one holds it, since the flows
    then decide it at the others. `last` is the schedule that was last agreed.
    """
    scale, values = network.part.scale, []
    schedule = network.schedule_of(port, _series(network, port), last)
    for quantity, wish in zip(network.quantities, schedule, strict=True):
        if not quantity.is_flow:
            is_firm = network.part.fallback[port.line].sets_voltage and quantity != ports.ANGLE
            stiffness = _FIRM if is_firm else _LOOSE
            values.append(rows.near(wish, stiffness * scale.price / scale.power_kw / 2))
        else:
            values.append(
                rows.variable() if _is_cut_off(network, port) else rows.variable(wish, wish)
            )
    return values


def add_limits(network: Network, rows: Rows, terminal: Terminal) -> None:
    """Keep an end that is cut off to the flow, and another to a voltage that suits those behind."""
    if _is_cut_off(network, terminal.port):
        _keep_flow(network, rows, terminal)
    else:
        _keep_voltage(network, rows, terminal)


def _keep_flow(network: Network, rows: Rows, terminal: Terminal) -> None:
    """Keep the flow, and its spread over the phases.

    The total gives way before load is shed. The spread has a price of its own, or a car on three
    phases would be charged from solar power on one.
    """
    ahead, port = network.ahead, terminal.port
    nothing = np.zeros((len(network.quantities), ahead.steps))
    schedule = network.schedule_of(port, _series(network, port), nothing)
    departures = [value - wish for value, wish in zip(terminal.values, schedule, strict=True)]
    price = FALLBACK_FLOW_PRIORITY * ahead.shed_cost
    rows.equal(departures[0], rows.beyond(price))
    legs = ports.by_leg(terminal._replace(values=departures), Sum())
    spread_price = np.where(_relieves(port, _given(network, port)), _SMALL_SHARE, 1.0) * price
    for leg in legs:
        rows.equal(leg.q, rows.beyond(_SMALL_SHARE * price))
        if len(legs) > 1:
            above, below = (rows.variable(0.0, linear=spread_price) for _ in range(2))
            rows.equal(leg.p - departures[0] / len(legs), above - below)


def _keep_voltage(network: Network, rows: Rows, terminal: Terminal) -> None:
    ahead, port = network.ahead, terminal.port
    case, series = network.part.case, _series(network, port)
    bus = case.buses[network.bus_number[port.bus]]
    per_u = 2 * ports.pu_per_kw(network.part.scale)
    for phase, squared in network.squared_voltages(terminal).items():
        # What the model misses at the own bus, it also misses behind it.
        moved = np.subtract(
            offsets.voltage_band(case, bus, ahead.state, phase), case.voltage_band(bus)
        )
        voltage_pu = series[f"voltage_pu_{phase}" if phase else "voltage_pu"]
        most_pu = voltage_pu + series["may_rise_pu"] + moved[1]
        least_pu = np.clip(voltage_pu - series["may_drop_pu"] + moved[0], 0.0, most_pu)
        within = rows.variable((least_pu**2 - 1) / per_u, (most_pu**2 - 1) / per_u)
        beyond = rows.beyond(NETWORK_LIMIT_PRIORITY * ahead.shed_cost)
        rows.equal((squared - 1.0) / per_u, within + beyond)


def _is_cut_off(network: Network, port: Port) -> bool:
    return network.part.fallback[port.line].is_cut_off


def _given(network: Network, port: Port) -> dict[str, Array]:
    ahead = network.ahead
    given = ahead.state.fallback[str(port.line)]
    return {name: np.array(values[: ahead.steps], dtype=float) for name, values in given.items()}


def _relieves(port: Port, series: Mapping[str, Array]) -> np.ndarray:
    """The steps in which this end draws power over a way that is strained."""
    drawn_kw = -series["kw"] if port.is_from_end else series["kw"]
    return (series["strain"] > _STRAINED) & (drawn_kw > 0)


def _series(network: Network, port: Port) -> dict[str, Array]:
    """A line's series over the horizon.

    An end that is cut off departs from them in two ways. Where the upper limit is the nearer one,
    it reckons with the highest voltage that the other side may bring, so that the two do not use
    the same room. And where the fallback flow itself strains the feeder, it aims to draw nothing.
    """
    series = _given(network, port)
    if not _is_cut_off(network, port):
        return series
    rise_pu = series["may_rise_pu"].clip(min=0) * (series["may_rise_pu"] < series["may_drop_pu"])
    relieves = _relieves(port, series)
    for name, values in series.items():
        if name.startswith("voltage_pu"):
            values += rise_pu
        elif name.startswith(("kw", "kvar")):
            values[relieves] = 0.0
    return series
