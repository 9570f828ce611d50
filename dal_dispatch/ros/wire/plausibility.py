"""Whether a well-formed message makes sense for a case. Each check raises Rejected."""

from collections.abc import Collection, Iterable
from datetime import datetime

from dal_dispatch.case.model import Case
from dal_dispatch.case.own_lines import lines_of
from dal_dispatch.case.slice import Slice
from dal_dispatch.messages import Measurement, Readings, Rejected, Setpoints
from dal_dispatch.state import LINE_TABLES, Meters, UnitState
from dal_dispatch.units.connection import PHASES

_ABSURD = 1e5  # times the case's power scale, or the largest value of a profile
_MOST_STEPS = 10**8  # of a session
# This catches volts given as p.u. It is wide, so that one bad sensor does not void a whole message.
_MOST_PU = 10.0


def validate_measurement(message: Measurement, part: Slice) -> None:
    _validate_state(message, part)
    _validate_profiles(message.forecast.items(), part.case)
    _validate_names(message.fallback, (), "fallback")  # only a site has these
    _validate_corrections(message, part)
    _validate_names(message.sessions, [unit.id for unit in part.case.flexible_loads], "sessions")
    for session in message.sessions.values():
        if session.energy_kwh < 0 or session.steps > _MOST_STEPS or not 0 <= session.passed < 1:
            raise Rejected("NaN or absurd value in sessions")
    if max(message.step, message.profile_step) >= 2**32:
        raise Rejected("NaN or absurd value in step")
    try:
        if message.time and not 1970 <= datetime.fromisoformat(message.time).year < 9000:
            raise ValueError
    except ValueError:
        raise Rejected("NaN or absurd value in time") from None
    # A guessed state is worse than none.
    for unit in part.case.units:
        if unit.id in message.offline:
            continue
        if unit.id in part.case.initial_state.soc and unit.id not in message.soc:
            raise Rejected("soc is missing")
        needed = {
            name for name, variable in unit.state_variables.items() if not variable.is_internal
        }
        if not needed <= message.unit_state.get(unit.id, {}).keys():
            raise Rejected("unit_state is missing")


def validate_readings(message: Readings, part: Slice) -> None:
    _validate_names([message.subsystem], [part.name], "subsystem")
    _validate_state(message, part)
    units = {unit.id for unit in part.case.units}
    _validate_names(message.unknown_load, part.case.subsystems[part.name], "unknown_load")
    for name in ("unknown", "unreachable"):
        _validate_names(getattr(message, name), units, name)
    loads = [unit.id for unit in part.case.flexible_loads]
    _validate_names((session.unit for session in message.sessions), loads, "sessions")
    for name in ("curtailed", "fallback_kw"):
        _validate_names(getattr(message, name), {unit.id for unit in part.case.solar}, name)
    if any(kw < 0 for kw in message.fallback_kw.values()):
        raise Rejected("NaN or absurd value in fallback_kw")


def validate_setpoints(message: Setpoints, part: Slice) -> None:
    _validate_names([message.subsystem], [part.name], "subsystem")
    for name in ("setpoint_kw", "setpoint_kvar"):
        _validate_names(getattr(message, name), {unit.id for unit in part.case.units}, name)
    _validate_names(message.shed_kw, part.case.subsystems[part.name], "shed_kw")
    if any(len(counts) != 3 for counts in message.traffic.values()):
        raise Rejected("wrong size")
    if any(len(pair) != 2 for pair in message.residuals_kw):
        raise Rejected("wrong size")


def _validate_state(message: Measurement | Readings, part: Slice) -> None:
    case = part.case
    units = {unit.id for unit in case.units}
    _validate_names(message.soc, {unit.id for unit in case.soc_units}, "soc")
    _validate_unit_state(message.unit_state, case)
    _validate_names(message.power_kw, units, "power_kw")
    _validate_names(message.power_kvar, units, "power_kvar")
    _validate_names(message.unswitched, case.subsystems[part.name], "unswitched")
    _validate_meters(message, part)
    _validate_names(message.offline, units, "offline")
    _validate_names(message.unplugged, {unit.id for unit in case.flexible_loads}, "unplugged")
    _validate_names(message.available_kw, {unit.id for unit in case.solar}, "available_kw")
    _validate_names(message.load_kw, set(case.subsystems[part.name]), "load_kw")
    # A sensor may read a little outside 0 to 1. A percentage does not pass.
    if any(not -0.1 <= soc <= 1.1 for soc in message.soc.values()):
        raise Rejected("NaN or absurd value in soc")
    for name in ("power_kw", "power_kvar", "available_kw", "load_kw", *LINE_TABLES):
        if any(abs(kw) > _ABSURD * part.scale.power_kw for kw in getattr(message, name).values()):
            raise Rejected(f"NaN or absurd value in {name}")


def _validate_corrections(message: Measurement, part: Slice) -> None:
    case = part.case
    most_kw = _ABSURD * part.scale.power_kw
    _validate_names(message.voltage_bias_pu, case.subsystems[part.name], "voltage_bias_pu")
    for phases in message.voltage_bias_pu.values():
        _validate_names(phases, ("", *PHASES), "voltage_bias_pu")
        if any(len(pair) != 2 or max(map(abs, pair)) > 0.5 for pair in phases.values()):
            raise Rejected("NaN or absurd value in voltage_bias_pu")
    for name in ("kw_range", "kvar_range"):
        _validate_names(getattr(message, name), {unit.id for unit in case.units}, name)
        for pair in getattr(message, name).values():
            if len(pair) != 2 or not -most_kw <= pair[0] <= pair[1] <= most_kw:
                raise Rejected(f"NaN or absurd value in {name}")
    lines = [str(line) for line in lines_of(part)]
    grids = [unit.id for unit in case.grid]
    for name in ("line_bias_kw", "line_bias_kvar", "grid_bias_kw", "grid_bias_kvar"):
        _validate_names(getattr(message, name), lines if name.startswith("line") else grids, name)
        if any(abs(kw) > most_kw for kw in getattr(message, name).values()):
            raise Rejected(f"NaN or absurd value in {name}")


def _validate_unit_state(unit_state: UnitState, case: Case) -> None:
    _validate_names(unit_state, case.initial_state.unit_state, "unit_state")
    for unit in case.units:
        values = unit_state.get(unit.id, {})
        variables = unit.state_variables
        _validate_names(values, variables, "unit_state")
        for name, value in values.items():
            least, most = variables[name].possible
            if not least <= value <= most:
                raise Rejected("NaN or absurd value in unit_state")


def _validate_meters(meters: Meters, part: Slice) -> None:
    """Check that each sensor is at one of the subsystem's buses, or at a line's end there."""
    for name in ("voltage_pu", "phase_voltage_pu"):
        _validate_names(getattr(meters, name), part.case.subsystems[part.name], name)
    for phases in meters.phase_voltage_pu.values():
        _validate_names(phases, tuple(PHASES), "phase_voltage_pu")
    for name in LINE_TABLES:
        is_from_end = name.startswith("from")
        boundary = [port.line for port in part.ports if port.is_from_end == is_from_end]
        lines = {str(line) for line in (*part.line_numbers, *boundary)}
        _validate_names(getattr(meters, name), lines, name)
    for sensor, value in meters.by_sensor().items():
        if sensor.quantity == "voltage_pu" and not 0 <= value <= _MOST_PU:
            raise Rejected("NaN or absurd value in voltage_pu")


def _validate_profiles(profiles: Iterable[tuple[str, Collection[float]]], case: Case) -> None:
    for name, values in profiles:
        _validate_names([name], case.profiles.columns, "profiles")
        most = _ABSURD * max(float(abs(case.profiles.columns[name]).max()), 1.0)
        if any(abs(value) > most for value in values):
            raise Rejected("NaN or absurd value in profiles")


def _validate_names(names: Iterable[str], known: Collection[str], place: str) -> None:
    if any(name not in known for name in names):
        raise Rejected(f"unknown name in {place}")
