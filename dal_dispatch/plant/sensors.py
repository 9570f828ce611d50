"""What sensors would show of a power flow."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from dal_dispatch.case.model import Case
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.state import Sensor, State
from dal_dispatch.units.connection import PHASES

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState


def sensor_values(case: Case, ac: "AcState") -> dict[Sensor, float]:
    """What a sensor would show at every bus, phase, end of a line and grid connection."""
    values = {}
    for bus, pu, phases in zip(case.buses, ac.voltage_pu, ac.phase_voltage_pu, strict=True):
        values[Sensor("voltage_pu", bus.id)] = pu
        for phase, phase_pu in zip(PHASES, phases, strict=True):
            values[Sensor("voltage_pu", bus.id, phase)] = phase_pu
    for quantity, flows in (
        ("from_end_kw", ac.from_kw),
        ("from_end_kvar", ac.from_kvar),
        ("to_end_kw", ac.to_kw),
        ("to_end_kvar", ac.to_kvar),
    ):
        values |= {Sensor(quantity, str(number)): flow for number, flow in enumerate(flows)}
    for unit, kw, kvar in zip(case.units, ac.unit_kw, ac.unit_kvar, strict=True):
        if unit.held_voltage_pu is not None:
            values[Sensor("power_kw", unit.id)] = kw
            values[Sensor("power_kvar", unit.id)] = kvar
    return {sensor: float(value) for sensor, value in values.items() if not math.isnan(value)}


def balanced_grid_kw(case: Case, state: State, powers: Targets) -> Mapping[str, float]:
    """Return the powers at which the live grid connections balance a network without losses.

    They share equally what the other powers and their own set points lack.
    """
    live = [unit.id for unit in case.grid if unit.id not in state.offline]
    load_kw = float(case.loads_kw(case.ahead(state)).sum())
    lacking_kw = load_kw - sum(powers.shed_kw.values()) - sum(powers.kw.values())
    return {unit: powers.kw.get(unit, 0.0) + lacking_kw / len(live) for unit in live}
