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
    """A subsystem's share of the readings of all units, buses and from ends of lines."""
    units, buses = [unit.id for unit in part.case.units], [bus.id for bus in part.case.buses]
    lines = [str(number) for number, line in lines_of(part).items() if line.from_bus in buses]
    keys = dict.fromkeys(("power_kw", "power_kvar", "soc", "unit_state"), units)
    keys |= dict.fromkeys(("available_kw", "fallback_kw"), units)
    keys |= dict.fromkeys(("load_kw", "voltage_pu", "phase_voltage_pu"), buses)
    keys |= dict.fromkeys(("from_end_kw", "from_end_kvar"), lines)
    tables: dict[str, Any] = {name: _only(getattr(readings, name), keys[name]) for name in keys}
    return Readings(
        subsystem=part.name,
        **tables,
        offline=[unit for unit in readings.offline if unit in units],
        unreachable=[unit for unit in readings.unreachable if unit in units],
    )


def own_targets(own: Case, targets: Targets) -> Targets:
    units, buses = [unit.id for unit in own.units], [bus.id for bus in own.buses]
    return Targets(
        _only(targets.kw, units), _only(targets.kvar, units), _only(targets.shed_kw, buses)
    )


def all_targets(parts: Mapping[str, Slice], reports: Mapping[str, Setpoints]) -> Targets:
    """What the controllers ask for. Each moves its own devices only."""
    tables: tuple[dict[str, float], ...] = ({}, {}, {})
    for name, report in sorted(reports.items()):
        asked = Targets(report.setpoint_kw, report.setpoint_kvar, report.shed_kw)
        for table, own in zip(tables, own_targets(parts[name].case, asked), strict=True):
            table.update(own)
    return Targets(*tables)


def _only(table: Mapping[str, T], keys: Iterable[str]) -> dict[str, T]:
    return {key: table[key] for key in keys if key in table}
