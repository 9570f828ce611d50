"""The limits of the network that its sensors show to be broken."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dal_dispatch.case.model import Case, Line
from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.text import printable
from dal_dispatch.plant.violations import Violation
from dal_dispatch.state import Sensor, State
from dal_dispatch.units.unit import Unit

# A dispatch that is planned right at a limit stays this close to it, with the sensors' noise.
VOLTAGE_MARGIN_PU = 0.003
LOADING_MARGIN = 0.02


class Breach(NamedTuple):
    """A broken limit, and the sensor that shows it."""

    violation: Violation
    sensor: Sensor
    excess: float  # in p.u. or kVA; negative below a band, and for a flow that is negative


def breaches(
    part: Slice, values: Mapping[Sensor, float], state: State | None = None
) -> list[Breach]:
    """The limits of a subsystem that these measured values break.

    With the step's `state`, grid connections are held to their limits of the moment.
    """
    found = [*_of_voltages(part.case, values), *_of_lines(part, values)]
    for unit in part.case.grid:
        allowed_kw = unit.allowed_kw(part.case.ahead(state)) if state else unit.range_kw
        found += _of_connection(part, unit, allowed_kw, values)
    return found


def _of_voltages(case: Case, values: Mapping[Sensor, float]) -> Iterator[Breach]:
    buses = {bus.id: bus for bus in case.buses}
    for sensor, pu in values.items():
        if sensor.quantity == "voltage_pu" and sensor.place in buses:
            least, most = case.voltage_band(buses[sensor.place])
            excess_pu = max(pu - most, 0.0) + min(pu - least, 0.0)
            if abs(excess_pu) > VOLTAGE_MARGIN_PU:
                place = printable(sensor.place) + (f" phase {sensor.phase}" if sensor.phase else "")
                fault = f"measured voltage out of band: {place}"
                yield Breach(Violation(fault, f"at {pu:.3f} p.u."), sensor, excess_pu)


def _of_lines(part: Slice, values: Mapping[Sensor, float]) -> Iterator[Breach]:
    for number, line in lines_of(part).items():
        for end in ("from_end_kw", "to_end_kw"):
            yield from _overload({number: line}, Sensor(end, str(number)), values)


def _of_connection(
    part: Slice, unit: Unit, allowed_kw: tuple[float, float], values: Mapping[Sensor, float]
) -> Iterator[Breach]:
    """A grid meter shows its connection's limits, and those of the lines that carry its power."""
    sensor = Sensor("power_kw", unit.id)
    if sensor not in values:
        return
    kva = _power_kva(sensor, values)
    margin = LOADING_MARGIN * max(abs(kva), part.scale.power_kw)
    for value, (least, most), name in (
        (kva.real, allowed_kw, "kW"),
        (math.copysign(abs(kva), kva.real), (-unit.rating_kva, unit.rating_kva), "kVA"),
    ):
        excess = max(value - most, 0.0) + min(value - least, 0.0)
        if abs(excess) > margin:
            fault = f"measured grid power beyond its limit in {name}: {printable(unit.id)}"
            yield Breach(Violation(fault, f"at {value:.1f}"), sensor, excess)

    case = part.case
    if case.nominal_load_kw[unit.bus] or sum(other.bus == unit.bus for other in case.units) > 1:
        return  # not all of the power flows through the lines
    if lines := {n: x for n, x in lines_of(part).items() if unit.bus in (x.from_bus, x.to_bus)}:
        yield from _overload(lines, sensor, values)


def _overload(
    lines: Mapping[int, Line], sensor: Sensor, values: Mapping[Sensor, float]
) -> Iterator[Breach]:
    """The breach of some lines that together carry a meter's power, if there is one."""
    if sensor not in values:
        return
    kva = _power_kva(sensor, values)
    # Against a limit of 0, the loading counts the kW or kVA that flow.
    most_kw = sum(line.max_kw for line in lines.values()) or 1.0
    most_kva = sum(line.max_kva for line in lines.values()) or 1.0
    loading = max(abs(kva.real) / most_kw, abs(kva) / most_kva)
    if loading > 1 + LOADING_MARGIN:
        names = ", ".join(
            f"{number} ({printable(line.from_bus)} to {printable(line.to_bus)})"
            for number, line in lines.items()
        )
        violation = Violation(f"measured overload of line {names}", f"at {loading:.1%}")
        yield Breach(violation, sensor, math.copysign(abs(kva) * (1 - 1 / loading), kva.real))


def _power_kva(sensor: Sensor, values: Mapping[Sensor, float]) -> complex:
    """A meter's power. Without a reactive value it is the least that the apparent power can be."""
    return complex(values[sensor], values.get(sensor.reactive, 0.0))
