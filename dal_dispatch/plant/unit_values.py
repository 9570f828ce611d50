"""What each unit is doing right now, for those who watch."""

from collections.abc import Iterator, Mapping

from dal_dispatch.case.slice import Slice
from dal_dispatch.messages import Readings
from dal_dispatch.state import State, UnitValue


def unit_values(
    parts: Mapping[str, Slice], state: State, readings: Readings, modelled_kw: Mapping[str, float]
) -> Iterator[UnitValue]:
    """Take each unit's values from its device, or from the model if no device stands for it.

    The model never stands in for a device that does not answer.
    """
    blind = {*readings.offline, *readings.unknown, *readings.unreachable}
    offline = {*state.offline, *readings.offline}
    power_kw = {unit: kw for unit, kw in modelled_kw.items() if unit not in blind}
    power_kw.update(readings.power_kw)
    soc = {unit: value for unit, value in state.soc.items() if unit not in blind}
    soc.update(readings.soc)
    for name, part in parts.items():
        for unit in part.case.units:
            yield UnitValue(
                id=unit.id,
                kind=unit.kind,
                subsystem=name,
                power_kw=float(power_kw[unit.id]) if unit.id in power_kw else None,
                soc=float(soc[unit.id]) if unit.id in soc else None,
                is_measured=unit.id in readings.power_kw,
                offline=unit.id in offline,
            )
