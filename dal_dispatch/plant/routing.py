"""Which part of the state and of the set points belongs to which subsystem."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from dal_dispatch.case.model import Case
from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.messages import Readings, Setpoints
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.state import State

T = TypeVar("T")


def own_state(own: Case, state: State) -> dict[str, Any]:
    """The fields of a subsystem's measurement."""
    units = [unit.id for unit in own.units]
    return {
        "profile_step": state.profile_step,
        "time": state.time,
        "soc": _only(state.soc, units),
        "power_kw": _only(state.power_kw, units),
        "energy_kwh": _only(state.energy_kwh, units),
        "unit_state": _only(state.unit_state, units),
        "sessions": _only(state.sessions, units),
        "unplugged": [unit for unit in state.unplugged if unit in units],
        "load_kw": _only(state.load_kw, (bus.id for bus in own.buses)),
        "available_kw": _only(state.available_kw, units),
        "offline": [unit for unit in state.offline if unit in units],
        "unswitched": [bus.id for bus in own.buses if bus.id in state.unswitched],
        "kw_range": _only(state.kw_range, units),
        "kvar_range": _only(state.kvar_range, units),
        "forecast": _only(state.forecast, own.profiles.columns),
    }


def own_readings(part: Slice, readings: Readings) -> Readings:
    """Return a subsystem's share of the readings of all units, buses and from ends of lines."""
    units = [unit.id for unit in part.case.units]
    buses = [bus.id for bus in part.case.buses]
    lines = [str(number) for number, line in lines_of(part).items() if line.from_bus in buses]
    return Readings(
        subsystem=part.name,
        power_kw=_only(readings.power_kw, units),
        power_kvar=_only(readings.power_kvar, units),
        soc=_only(readings.soc, units),
        unit_state=_only(readings.unit_state, units),
        available_kw=_only(readings.available_kw, units),
        fallback_kw=_only(readings.fallback_kw, units),
        load_kw=_only(readings.load_kw, buses),
        voltage_pu=_only(readings.voltage_pu, buses),
        phase_voltage_pu=_only(readings.phase_voltage_pu, buses),
        from_end_kw=_only(readings.from_end_kw, lines),
        from_end_kvar=_only(readings.from_end_kvar, lines),
        offline=[unit for unit in readings.offline if unit in units],
        unreachable=[unit for unit in readings.unreachable if unit in units],
    )


def own_targets(own: Case, targets: Targets) -> Targets:
    units = [unit.id for unit in own.units]
    buses = [bus.id for bus in own.buses]
    return Targets(
        _only(targets.kw, units), _only(targets.kvar, units), _only(targets.shed_kw, buses)
    )


def all_targets(parts: Mapping[str, Slice], reports: Mapping[str, Setpoints]) -> Targets:
    """Join the controllers' set points, leaving out any for another subsystem's devices."""
    kw: dict[str, float] = {}
    kvar: dict[str, float] = {}
    shed_kw: dict[str, float] = {}
    for name, report in sorted(reports.items()):
        asked = Targets(report.setpoint_kw, report.setpoint_kvar, report.shed_kw)
        own = own_targets(parts[name].case, asked)
        kw.update(own.kw)
        kvar.update(own.kvar)
        shed_kw.update(own.shed_kw)
    return Targets(kw, kvar, shed_kw)


def _only(table: Mapping[str, T], keys: Iterable[str]) -> dict[str, T]:
    return {key: table[key] for key in keys if key in table}
