"""What a site can do at once, and alone, about a limit that it measures to be broken.

It only ever turns its own units towards zero, and it sheds no load.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping

from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.feedback.biases import ABSURD_FLOW, ABSURD_PU
from dal_dispatch.graph import components, graph_of
from dal_dispatch.plant.meters import Breach
from dal_dispatch.state import Sensor


def relieved_kw(
    part: Slice,
    breaches: Iterable[Breach],
    measured: Mapping[Sensor, float],
    power_kw: Mapping[str, float],
) -> dict[str, float]:
    """Return smaller powers for those of a site's units that add to a broken limit."""
    shares: dict[str, float] = {}
    for breach in breaches:
        if _is_absurd(part, breach, measured):
            continue
        for buses, sign in _sides(part, breach):
            adding = [
                unit.id
                for unit in part.case.units
                if unit.bus in buses
                and unit.held_voltage_pu is None
                and (not unit.phase or breach.sensor.phase in unit.phase)
                and sign * power_kw.get(unit.id, 0.0) > 0
            ]
            if breach.sensor.quantity == "voltage_pu":
                # A voltage leaves 1 p.u. roughly in proportion to the power that moves it.
                whole = abs(measured[breach.sensor] - 1)
            else:
                whole = sum(abs(power_kw[unit]) for unit in adding)
            share = abs(breach.excess) / max(whole, abs(breach.excess))
            shares |= {unit: max(share, shares.get(unit, 0.0)) for unit in adding}
    return {unit: (1 - share) * power_kw[unit] for unit, share in shares.items()}


def _is_absurd(part: Slice, breach: Breach, measured: Mapping[Sensor, float]) -> bool:
    """Whether a value is so far beyond its limit that the sensor is more likely at fault."""
    sensor = breach.sensor
    excess = abs(breach.excess)
    if sensor.quantity == "voltage_pu":
        return excess > ABSURD_PU
    limit = abs(complex(measured[sensor], measured.get(sensor.reactive, 0.0))) - excess
    return excess > ABSURD_FLOW * max(limit, part.scale.power_kw)


def _sides(part: Slice, breach: Breach) -> Iterator[tuple[Collection[str], int]]:
    """The buses at which units add to a breach, with 1 if by giving and -1 if by taking."""
    buses = [bus.id for bus in part.case.buses]
    sign = 1 if breach.excess > 0 else -1
    if breach.sensor.quantity == "voltage_pu":
        yield buses, sign
    elif breach.sensor.quantity == "power_kw":
        yield buses, -sign
    else:
        lines = lines_of(part)
        line = lines.pop(int(breach.sensor.place))
        inner = [lines[number] for number in part.line_numbers if number in lines]
        # On the side of the grid, a unit only changes what the grid supplies.
        fed = {unit.bus for unit in part.case.grid}
        fed |= {port.bus for port in part.ports if port.is_fed and port.line in lines}
        for piece in components(graph_of(buses, inner)):
            side = {buses[number] for number in piece}
            if not side & fed and (line.from_bus in side) != (line.to_bus in side):
                yield side, sign if line.from_bus in side else -sign
