"""Which part of the state and of the set points belongs to which subsystem."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.messages import Setpoints
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.state import State

T = TypeVar("T")


def own_state(own: Case, state: State) -> dict[str, Any]:
    """The fields of a subsystem's measurement."""
    units = [unit.id for unit in own.units]
    return {
        "profile_step": state.profile_step,
        "soc": _only(state.soc, units),
        "power_kw": _only(state.power_kw, units),
        "energy_kwh": _only(state.energy_kwh, units),
        "unit_state": _only(state.unit_state, units),
        "load_kw": _only(state.load_kw, (bus.id for bus in own.buses)),
        "available_kw": _only(state.available_kw, units),
        "offline": [unit for unit in state.offline if unit in units],
        "unswitched": [bus.id for bus in own.buses if bus.id in state.unswitched],
        "kw_range": _only(state.kw_range, units),
        "kvar_range": _only(state.kvar_range, units),
        "forecast": _only(state.forecast, own.profiles.columns),
    }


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
