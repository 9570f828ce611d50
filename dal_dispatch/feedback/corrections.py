"""The biases of a subsystem's sensors, and the limits that each of them moves."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.text import printable
from dal_dispatch.feedback.biases import Bias, FlowBias, VoltageBias
from dal_dispatch.state import Sensor, State
from dal_dispatch.units.connection import PHASES

S = TypeVar("S", bound=State)

# Smaller biases are rounding, and leave a plan exactly as it was.
_LEAST_PU = 1e-4
_LEAST_SHARE = 1e-3
# A bias that changes by this much, this near to its limit, is worth a new agreement.
_NOTABLE_PU = 0.002
_NEAR_PU = 0.03
_NOTABLE_SHARE = 0.01
_NEAR_SHARE = 0.3


class Corrections:
    """Keeps the biases of a subsystem's sensors, and works out the limits that they move.

    Call `learn` with what was measured and modelled, and `apply` on the state of each plan.
    """

    def __init__(self, part: Slice) -> None:
        self._part = part
        self._lines = lines_of(part)
        self._buses = {bus.id: bus for bus in part.case.buses}
        self._grids = {unit.id: unit for unit in part.case.grid}
        self._lines_at: dict[str, list[int]] = defaultdict(list)
        for number, line in self._lines.items():
            self._lines_at[line.from_bus].append(number)
            self._lines_at[line.to_bus].append(number)
        self._voltages: dict[Sensor, VoltageBias] = {}
        self._flows: dict[Sensor, FlowBias] = {}  # by the sensor of their active power
        self._modelled: Mapping[Sensor, float] = {}
        self._agreed_pu: dict[Sensor, tuple[float, float]] = {}
        self._agreed_kva: dict[Sensor, complex] = {}

    def learn(self, measured: Mapping[Sensor, float], modelled: Mapping[Sensor, float]) -> None:
        """Take the values of one moment. The sensors of other subsystems are passed over."""
        self._modelled = modelled
        for sensor, value in measured.items():
            if sensor not in modelled:
                continue
            if sensor.quantity == "voltage_pu" and sensor.place in self._buses:
                band = self._part.case.voltage_band(self._buses[sensor.place])
                self._voltages.setdefault(sensor, VoltageBias(band)).learn(value, modelled[sensor])
            elif sensor.quantity.endswith("_kw") and (size := self._size_kva(sensor)):
                kvar = sensor.reactive
                has_kvar = kvar in measured and kvar in modelled
                self._flows.setdefault(sensor, FlowBias(size)).learn(
                    complex(value, measured[kvar] if has_kvar else 0.0),
                    complex(modelled[sensor], modelled[kvar] if has_kvar else 0.0),
                )

    def end_step(self) -> None:
        for _, bias in self._biases():
            bias.end_step()

    def apply(self, state: S) -> S:
        """The state with the biases that move each limit."""
        if not (self._voltages or self._flows):
            return state
        flows = {
            sensor: bias.value
            for sensor, bias in self._flows.items()
            if abs(bias.value) > _LEAST_SHARE * self._typical_kva(bias)
        }
        grids = {sensor.place: kva for sensor, kva in flows.items() if _is_grid_meter(sensor)}
        lines = {
            str(number): share * kva
            for unit, kva in grids.items()
            for number, share in self._shares(self._grids[unit].bus)
        }
        for sensor, bias in self._flows.items():  # a line's own meter knows better
            if not _is_grid_meter(sensor) and (sensor in flows or bias.is_believed):
                lines[sensor.place] = flows.get(sensor, 0j)
        return replace(
            state,
            voltage_bias_pu=self._voltage_biases(),
            line_bias_kw={line: kva.real for line, kva in lines.items() if kva},
            line_bias_kvar={line: kva.imag for line, kva in lines.items() if kva},
            grid_bias_kw={unit: kva.real for unit, kva in grids.items()},
            grid_bias_kvar={unit: kva.imag for unit, kva in grids.items()},
        )

    def note_agreement(self) -> None:
        """Remember the present biases as those that the neighbours have agreed on."""
        self._agreed_pu = {sensor: b.value for sensor, b in self._voltages.items()}
        self._agreed_kva = {sensor: bias.value for sensor, bias in self._flows.items()}

    def has_news(self) -> bool:
        """Whether a limit that matters has moved since the last agreement."""
        for sensor, bias in self._voltages.items():
            pu = self._modelled.get(sensor, math.nan)
            agreed = self._agreed_pu.get(sensor, (0.0, 0.0))
            for limit, old, new in zip(bias.band, agreed, bias.value, strict=True):
                inwards = math.copysign(1.0, limit - sum(bias.band) / 2)
                room_pu = min(inwards * (limit - pu - old), inwards * (limit - pu - new))
                if abs(new - old) > _NOTABLE_PU and room_pu < _NEAR_PU:
                    return True
        for sensor, flow in self._flows.items():
            kva = complex(self._modelled.get(sensor, 0.0), self._modelled.get(sensor.reactive, 0.0))
            moved_kva = abs(flow.value - self._agreed_kva.get(sensor, 0j))
            is_notable = moved_kva > _NOTABLE_SHARE * self._typical_kva(flow)
            if is_notable and self._is_near_limit(sensor, kva + flow.value, flow.size):
                return True
        return False

    def believes(self, sensor: Sensor) -> bool:
        bias = self._voltages.get(sensor) or self._flows.get(sensor)
        return bias is None or bias.is_believed

    def problems(self) -> dict[str, str]:
        """The sensors that are not believed, or not in full."""
        return {self._name(sensor): bias.problem for sensor, bias in self._biases() if bias.problem}

    def _biases(self) -> Iterator[tuple[Sensor, Bias[Any]]]:
        yield from self._voltages.items()
        yield from self._flows.items()

    def _name(self, sensor: Sensor) -> str:
        place = printable(sensor.place)
        if sensor.quantity == "voltage_pu":
            phase = f" phase {sensor.phase}" if sensor.phase else ""
            return f"the voltage sensor at {place}{phase}"
        return f"the meter of {place}" if _is_grid_meter(sensor) else f"the meter on line {place}"

    def _size_kva(self, sensor: Sensor) -> float | None:
        """The limit that a meter guards, or None if the meter is another subsystem's."""
        if _is_grid_meter(sensor):
            if not (unit := self._grids.get(sensor.place)):
                return None
            through_lines = sum(map(self._limit_kva, self._lines_at[unit.bus]))
            size = min(unit.size_kw or math.inf, through_lines or math.inf)
        elif int(sensor.place) in self._lines:
            size = self._limit_kva(int(sensor.place))
        else:
            return None
        return size if 0 < size < math.inf else self._part.scale.power_kw

    def _limit_kva(self, number: int) -> float:
        line = self._lines[number]
        bus = self._buses.get(line.from_bus) or self._buses[line.to_bus]
        by_current = math.sqrt(3) * self._part.case.bus_kv(bus) * line.max_amps
        return min(line.max_kw, line.max_kva, by_current)  # NaN comes last, so it never wins

    def _typical_kva(self, bias: FlowBias) -> float:
        """A meter's limit, unless that is far above all the network's load."""
        return min(bias.size, self._part.scale.power_kw * len(self._part.graph.neighbours))

    def _is_near_limit(self, sensor: Sensor, kva: complex, size: float) -> bool:
        room = size - abs(kva)
        if _is_grid_meter(sensor):
            unit = self._grids[sensor.place]
            if unit.limit_profiles:  # its limit may be anywhere
                return True
            room = min(room, unit.range_kw[1] - kva.real, kva.real - unit.range_kw[0])
        return room < _NEAR_SHARE * size

    def _shares(self, bus: str) -> Iterator[tuple[int, float]]:
        """The lines that carry a grid connection's bias, and the from-to share of each.

        Unmetered load lies somewhere behind the lines that leave the connection. They share it as
        they share the flow, each as far as the first bus where power can leave.
        """
        numbers = self._lines_at[bus]
        weights = [abs(self._modelled.get(Sensor("from_end_kw", str(n)), 0.0)) for n in numbers]
        case = self._part.case
        with_units = {unit.bus for unit in case.units}
        for number, weight in zip(numbers, weights, strict=True):
            share = weight / sum(weights) if sum(weights) else 1 / len(numbers)
            near = bus
            while True:
                line = self._lines[number]
                yield number, share if line.from_bus == near else -share
                near = line.to_bus if line.from_bus == near else line.from_bus
                onward = [other for other in self._lines_at[near] if other != number]
                is_junction = near in with_units or len(onward) != 1
                if near not in self._buses or is_junction or case.nominal_load_kw[near]:
                    break
                number = onward[0]

    def _voltage_biases(self) -> dict[str, dict[str, list[float]]]:
        """Return the biases by bus and phase.

        A bus without a sensor takes the nearest one's bias, where that tightens its band.
        """
        found: dict[str, dict[str, list[float]]] = defaultdict(dict)
        for sensor, bias in self._voltages.items():
            pair = [pu if abs(pu) > _LEAST_PU else 0.0 for pu in bias.value]
            if bias.is_believed or any(pair):
                found[sensor.place][sensor.phase] = pair
        queue = deque(found)
        while queue:
            bus = queue.popleft()
            for number in self._lines_at[bus]:
                line = self._lines[number]
                other = line.to_bus if line.from_bus == bus else line.from_bus
                if other in self._buses and other not in found:
                    found[other] = {
                        phase: [min(low, 0.0), max(high, 0.0)]
                        for phase, (low, high) in found[bus].items()
                    }
                    queue.append(other)
        return {bus: phases for bus, phases in found.items() if any(map(any, phases.values()))}


def for_any_phase(modelled: Mapping[Sensor, float]) -> dict[Sensor, float]:
    """A model's values, for sensors that tell phases apart and for those that do not.

    A balanced model's one voltage stands for each phase. A sensor that names no phase is compared
    with the mean of its bus.
    """
    by_bus: dict[str, dict[str, float]] = defaultdict(dict)
    for sensor, pu in modelled.items():
        if sensor.quantity == "voltage_pu":
            by_bus[sensor.place][sensor.phase] = pu
    values: dict[Sensor, float] = {}
    for bus, phases in by_bus.items():
        missing = PHASES if phases.keys() == {""} else ("",)
        mean_pu = sum(phases.values()) / len(phases)
        values |= {Sensor("voltage_pu", bus, phase): mean_pu for phase in missing}
    return values | dict(modelled)


def _is_grid_meter(sensor: Sensor) -> bool:
    return sensor.quantity == "power_kw"
