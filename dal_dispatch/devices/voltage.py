"""Turns the volts that devices measure into per-unit voltages of the network's buses."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable

from dal_dispatch.case.model import Case
from dal_dispatch.devices.model import Device, Voltage
from dal_dispatch.units.connection import NEUTRAL, PHASES

SQRT_3 = math.sqrt(3)
# From phase to neutral in the common low-voltage systems. 400 V is also found between phases.
STANDARD_VOLTS = (400 / SQRT_3, 120.0, 480 / SQRT_3, 400.0)
# How far a first reading may be from a nominal voltage that is stated, and from a standard one.
STATED_MARGIN, STANDARD_MARGIN = 0.2, 0.13
DEAD = 0.1  # A phase below this share of the highest one is not connected.
MOST_PU = 10.0


def live_phases(volts: Iterable[float | None]) -> tuple[float, ...]:
    """The voltages without those of phases that a device lacks, which it often gives as 0."""
    given = [value for value in volts if value is not None and value > 0]
    return tuple(value for value in given if value >= DEAD * max(given))


class VoltageSensor:
    """A device as a sensor of the voltage at its bus.

    Its nominal voltage is chosen once, so that a later extreme is not taken for another level.
    """

    def __init__(self, device: Device, case: Case) -> None:
        bus = next(bus for bus in case.buses if bus.id == device.bus_in(case))
        self.bus = bus.id
        self.nominal_volts = device.nominal_volts
        self._base_volts = 1e3 * case.bus_kv(bus)
        unit_phase = next((unit.phase for unit in case.units if unit.id == device.unit), None)
        self._phases = (unit_phase or case.bus_phases[bus.id] or PHASES).replace(NEUTRAL, "")

    def per_unit(self, voltage: Voltage | None) -> dict[str, float]:
        """Convert a reading to per-unit voltages by phase. An unusable reading gives none.

        If its values cannot be matched to the network's phases, the one furthest from 1 p.u. is
        given under the key "".
        """
        if voltage is None:
            return {}
        self.nominal_volts = self.nominal_volts or self._fitting_nominal(voltage)
        if self.nominal_volts is None or max(voltage.volts) > MOST_PU * self.nominal_volts:
            return {}
        values = [volts / self.nominal_volts for volts in voltage.volts]
        if len(values) == len(self._phases) and not voltage.is_derived:
            return dict(zip(self._phases, values, strict=True))
        return {"": max(values, key=lambda pu: abs(pu - 1))}

    def problem(self, voltage: Voltage | None) -> str:
        """Why a reading cannot be used, or "" if it can."""
        if voltage is None or self.per_unit(voltage):
            return ""
        cause = f"reports {max(voltage.volts):g} V, which fits no nominal voltage and is not used"
        return f"{cause}. Check its scale, or give it nominal_volts in the map"

    def _fitting_nominal(self, voltage: Voltage) -> float | None:
        """Choose a nominal voltage that fits a reading.

        The bus's voltage level is tried first, then what the device states, then standard levels.
        """
        stated = [self._base_volts / SQRT_3, self._base_volts]
        if own := voltage.nominal_volts:
            # It may be meant between phases: between the two of a split phase, or between three.
            stated += [own, own / 2 if len(voltage.volts) == 2 else own / SQRT_3]
        choices = [(volts, STATED_MARGIN) for volts in stated]
        choices += [(volts, STANDARD_MARGIN) for volts in STANDARD_VOLTS]
        measured = statistics.median(voltage.volts)
        return next((one for one, margin in choices if abs(measured / one - 1) <= margin), None)


def by_bus(
    readings: Iterable[tuple[VoltageSensor, Voltage | None]],
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """The voltages by bus, and those by bus and phase. Several sensors give their median."""
    found: dict[tuple[str, str], list[float]] = defaultdict(list)
    for sensor, voltage in readings:
        for phase, pu in sensor.per_unit(voltage).items():
            found[sensor.bus, phase].append(pu)
    whole: dict[str, float] = {}
    by_phase: dict[str, dict[str, float]] = {}
    for (bus, phase), values in found.items():
        if phase:
            by_phase.setdefault(bus, {})[phase] = statistics.median(values)
        else:
            whole[bus] = statistics.median(values)
    return whole, by_phase
