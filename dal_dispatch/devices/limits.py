"""Cuts set points to the case's limits, a device's ratings and its measured state."""

import math

from dal_dispatch.arrays import clamp
from dal_dispatch.devices.model import Role, Status
from dal_dispatch.series.profiles import Profiles
from dal_dispatch.state import State
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.thermal_load import ThermalLoad
from dal_dispatch.units.unit import Unit

# A battery that was stopped at a SoC limit stays stopped until it is this far from it, or is asked
# for something else. Otherwise a noisy SoC would switch it on and off at every poll.
SOC_HYSTERESIS = 0.01
HYSTERESIS_K = 0.5  # the same for a heater that was stopped at max_c

_ONLINE = Horizon(State(profile_step=0), 1, 1.0, Profiles(), 0.0)


class Limiter:
    """Cuts set points to what a unit can do. It remembers a stop at a limit, for hysteresis."""

    def __init__(self, unit: Unit | None) -> None:
        self._unit = unit
        self._stopped_kw: float | None = None

    def limit(self, wanted_kw: float, status: Status) -> tuple[float | None, str]:
        """The set point to write, and the reason if it is not the one wanted.

        It is None for a meter, and for a solar inverter that may deliver all it can.
        """
        unit = self._unit
        role = Role.of(self._unit)
        if unit is None or role is Role.METER:
            return None, ""
        if role is Role.SOLAR and min(wanted_kw, unit.range_kw[1]) >= (status.most_kw or math.inf):
            return None, ""
        # Later rows win: a generator derated below its min_kw is not pushed past its rating.
        ranges = [
            (*unit.range_kw, "the case's limits"),
            (status.least_kw, status.most_kw, "the device's rating"),
        ]
        if unit.soc_limits:
            ranges.append(self._soc_range(unit.soc_limits, wanted_kw, status.soc))
        if isinstance(unit, ThermalLoad) and status.temperature_c is not None:
            margin = HYSTERESIS_K if wanted_kw == self._stopped_kw else 0.0
            self._stopped_kw = wanted_kw if status.temperature_c >= unit.max_c - margin else None
            if self._stopped_kw is not None:
                ranges.append((0.0, 0.0, f"max_c (the store is at {status.temperature_c:g} °C)"))
        setpoint_kw, reason = wanted_kw, ""
        for least_kw, most_kw, name in ranges:
            if not least_kw <= setpoint_kw <= most_kw:
                setpoint_kw, reason = clamp(setpoint_kw, least_kw, most_kw), name
        return setpoint_kw, reason

    def limit_kvar(
        self, wanted_kvar: float | None, setpoint_kw: float | None, status: Status
    ) -> float | None:
        """Cut a reactive set point to the range at this active power. None if there is no range."""
        unit = self._unit
        if wanted_kvar is None or unit is None or unit.min_kvar == unit.max_kvar == 0:
            return None
        if setpoint_kw is None:
            # Rounded up, or the range would follow every flicker of the sun with a write.
            step_kw = unit.size_kw / 20 or 1.0
            setpoint_kw = math.ceil((status.power_kw or 0.0) / step_kw) * step_kw
        return clamp(wanted_kvar, *unit.reactive_range(_ONLINE, setpoint_kw))

    def _soc_range(
        self, limits: tuple[float, float], wanted_kw: float, soc: float | None
    ) -> tuple[float, float, str]:
        if soc is None:
            return 0.0, 0.0, "the unknown SoC"
        margin = SOC_HYSTERESIS if wanted_kw == self._stopped_kw else 1e-9
        room = soc - limits[0] if wanted_kw > 0 else limits[1] - soc
        self._stopped_kw = wanted_kw if room < margin else None
        if self._stopped_kw is None:
            return -math.inf, math.inf, ""
        return 0.0, 0.0, f"{'soc_min' if wanted_kw > 0 else 'soc_max'} (SoC is {soc:.3f})"
