"""Holds measured values against the limits of a network, and finds those that are broken."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from dal_dispatch.case.model import Case, Line
from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.text import printable
from dal_dispatch.plant.violations import Violation
from dal_dispatch.state import Sensor, SensorValue, State
from dal_dispatch.units.unit import Unit

# A dispatch that is planned right at a limit stays this close to it, with the sensors' noise.
VOLTAGE_MARGIN_PU = 0.003
LOADING_MARGIN = 0.02


class Breach(NamedTuple):
    """A broken limit, and the sensor that shows it."""

    violation: Violation
    sensor: Sensor
    excess: float  # in p.u. or kVA; negative below a band, and for a flow that is negative


class _Check(NamedTuple):
    """A value beside its limits, and the breach if it is too far beyond one."""

    value: SensorValue
    breach: Breach | None = None


def breaches(
    part: Slice, values: Mapping[Sensor, float], state: State | None = None
) -> list[Breach]:
    """Return the limits of a subsystem that these measured values break.

    With the step's `state`, grid connections are held to their limits of the moment.
    """
    return [check.breach for check in _checks(part, values, state) if check.breach]


def beside_limits(
    parts: Iterable[Slice],
    measured: Mapping[Sensor, float],
    modelled: Mapping[Sensor, float],
    state: State | None = None,
) -> list[SensorValue]:
    """Return each measured value beside its limits, and beside the model's value if that is known.

    A line with a meter at each end appears once, with the larger value.
    """
    if not measured:
        return []
    parts = list(parts)

    def by_place(values: Mapping[Sensor, float]) -> dict[tuple[str, str], SensorValue]:
        found: dict[tuple[str, str], SensorValue] = {}
        for part in parts:
            for value, _ in _checks(part, values, state):
                key = value.quantity, value.place
                if key not in found or abs(value.measured) > abs(found[key].measured):
                    found[key] = value
        return found

    model = by_place({sensor: modelled[sensor] for sensor in measured if sensor in modelled})
    return [
        replace(value, modelled=model[key].measured) if key in model else value
        for key, value in by_place(measured).items()
    ]


def _checks(part: Slice, values: Mapping[Sensor, float], state: State | None) -> Iterator[_Check]:
    yield from _of_voltages(part.case, values)
    for number, line in lines_of(part).items():
        for end in ("from_end_kw", "to_end_kw"):
            yield from _of_lines({number: line}, Sensor(end, str(number)), values)
    for unit in part.case.grid:
        allowed_kw = unit.allowed_kw(part.case.ahead(state)) if state else unit.range_kw
        yield from _of_connection(part, unit, allowed_kw, values)


def _of_voltages(case: Case, values: Mapping[Sensor, float]) -> Iterator[_Check]:
    buses = {bus.id: bus for bus in case.buses}
    for sensor, pu in values.items():
        if sensor.quantity == "voltage_pu" and sensor.place in buses:
            least, most = case.voltage_band(buses[sensor.place])
            phase = f" phase {sensor.phase}" if sensor.phase else ""
            value = _value("voltage_pu", sensor.place + phase, pu, least, most)
            excess_pu = max(pu - most, 0.0) + min(pu - least, 0.0)
            if abs(excess_pu) <= VOLTAGE_MARGIN_PU:
                yield _Check(value)
                continue
            fault = f"measured voltage out of band: {printable(sensor.place)}{phase}"
            yield _Check(value, Breach(Violation(fault, f"at {pu:.3f} p.u."), sensor, excess_pu))


def _of_connection(
    part: Slice, unit: Unit, allowed_kw: tuple[float, float], values: Mapping[Sensor, float]
) -> Iterator[_Check]:
    """Check a grid meter against its connection's limits, and those of the lines it feeds."""
    sensor = Sensor("power_kw", unit.id)
    if sensor not in values:
        return
    kva = _power_kva(sensor, values)
    margin = LOADING_MARGIN * max(abs(kva), part.scale.power_kw)
    limited = [("kW", kva.real, allowed_kw)]
    if math.isfinite(unit.rating_kva):
        signed_kva = math.copysign(abs(kva), kva.real)
        limited.append(("kVA", signed_kva, (-unit.rating_kva, unit.rating_kva)))
    for name, power, (least, most) in limited:
        value = _value(f"grid_{name.lower()}", unit.id, power, least, most)
        excess = max(power - most, 0.0) + min(power - least, 0.0)
        if abs(excess) <= margin:
            yield _Check(value)
            continue
        fault = f"measured grid power beyond its limit in {name}: {printable(unit.id)}"
        yield _Check(value, Breach(Violation(fault, f"at {power:.1f}"), sensor, excess))

    case = part.case
    if case.nominal_load_kw[unit.bus] or sum(other.bus == unit.bus for other in case.units) > 1:
        return  # not all of the power flows through the lines
    lines = {
        number: line
        for number, line in lines_of(part).items()
        if unit.bus in (line.from_bus, line.to_bus)
    }
    if lines:
        yield from _of_lines(lines, sensor, values)


def _of_lines(
    lines: Mapping[int, Line], sensor: Sensor, values: Mapping[Sensor, float]
) -> Iterator[_Check]:
    """Check some lines that together carry a meter's power."""
    if sensor not in values:
        return
    kva = _power_kva(sensor, values)
    most_kw = sum(line.max_kw for line in lines.values())
    most_kva = sum(line.max_kva for line in lines.values())
    names = ", ".join(
        f"{number} ({printable(line.from_bus)} to {printable(line.to_bus)})"
        for number, line in lines.items()
    )
    # Against a limit of 0, the loading counts the kW or kVA that flow.
    loading = max(abs(kva.real) / (most_kw or 1.0), abs(kva) / (most_kva or 1.0))
    breach = None
    if loading > 1 + LOADING_MARGIN:
        violation = Violation(f"measured overload of line {names}", f"at {loading:.1%}")
        breach = Breach(violation, sensor, math.copysign(abs(kva) * (1 - 1 / loading), kva.real))
    if most_kw < most_kva or math.isinf(most_kva):
        yield _Check(_value("line_kw", names, abs(kva.real), -math.inf, most_kw), breach)
        breach = None  # it is reported once, even if the lines have both limits
    if math.isfinite(most_kva):
        yield _Check(_value("line_kva", names, abs(kva), -math.inf, most_kva), breach)


def _value(quantity: str, place: str, measured: float, least: float, most: float) -> SensorValue:
    return SensorValue(
        quantity=quantity,
        place=place,
        measured=float(measured),
        least=float(least) if math.isfinite(least) else None,
        most=float(most) if math.isfinite(most) else None,
    )


def _power_kva(sensor: Sensor, values: Mapping[Sensor, float]) -> complex:
    """Return a meter's complex power. A reactive power that is not measured counts as zero."""
    return complex(values[sensor], values.get(sensor.reactive, 0.0))
