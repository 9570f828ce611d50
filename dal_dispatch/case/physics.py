"""What a unit can do in one step. Controllers and plant share these rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dal_dispatch.case.model import Array, Case, Generator, Grid, Solar, Storage, Unit


@dataclass(frozen=True, kw_only=True)
class State:
    """A network at the start of a step. What is not given follows the case and its profiles."""

    profile_step: int
    soc: Mapping[str, float] = field(default_factory=dict)
    power_kw: Mapping[str, float] = field(default_factory=dict)  # delivered in the last step
    load_kw: Mapping[str, float] = field(default_factory=dict)
    available_kw: Mapping[str, float] = field(default_factory=dict)  # solar
    offline: Sequence[str] = ()
    forecast: Mapping[str, Sequence[float]] = field(default_factory=dict)  # from this step on


def profile(case: Case, state: State, name: str | None, count: int) -> Array:
    """A profile over the next `count` steps, with any newer forecast laid over it."""
    values = case.profiles.window(name, state.profile_step, count)
    if name is not None and name in state.forecast:
        newer = state.forecast[name][:count]
        values[: len(newer)] = newer
    return values


def loads_kw(case: Case, state: State, count: int) -> Array:
    """Load by bus and step: measured now, forecast later."""
    shapes = {name: profile(case, state, name, count) for name in {b.profile for b in case.buses}}
    loads = np.array([bus.load_kw * shapes[bus.profile] for bus in case.buses])
    loads[:, 0] = [
        state.load_kw.get(b.id, kw) for b, kw in zip(case.buses, loads[:, 0], strict=True)
    ]
    return loads


def solar_kw(unit: Solar, case: Case, state: State, count: int) -> Array:
    """What a solar unit offers: measured now, forecast later."""
    offer = unit.peak_kw * profile(case, state, unit.profile, count)
    offer[0] = state.available_kw.get(unit.id, offer[0])
    return np.maximum(offer, 0.0)


def grid_prices(unit: Grid, case: Case, state: State, count: int) -> tuple[Array, Array]:
    """The price of import and what export earns, per kWh."""
    buy = np.full(count, unit.cost_linear)
    if unit.price_profile is not None:
        buy = profile(case, state, unit.price_profile, count)
    if unit.export_price_profile is not None:
        return buy, profile(case, state, unit.export_price_profile, count)
    return buy, buy if unit.export_price is None else np.full(count, unit.export_price)


def power_range(unit: Unit, case: Case, state: State) -> tuple[float, float]:
    """The least and most that a unit can deliver in this step: eq. 3, 5, 6, 8 and the ramp."""
    if unit.id in state.offline:
        return 0.0, 0.0
    if isinstance(unit, Generator):
        if unit.id not in state.power_kw:
            return unit.min_kw, unit.max_kw
        last_kw = state.power_kw[unit.id]
        return (
            clamp(last_kw - unit.ramp_kw, unit.min_kw, unit.max_kw),
            clamp(last_kw + unit.ramp_kw, unit.min_kw, unit.max_kw),
        )
    if isinstance(unit, Storage):
        # Standing still is always allowed, so a SoC outside its limits can only be moved back.
        idle = unit.retention * state.soc.get(unit.id, unit.soc_initial)
        full_kw = unit.capacity_kwh / case.step_hours
        return (
            -clamp((unit.soc_max - idle) * full_kw / unit.charge_efficiency, 0, unit.charge_kw),
            clamp(
                (idle - unit.soc_min) * full_kw * unit.discharge_efficiency, 0, unit.discharge_kw
            ),
        )
    if isinstance(unit, Grid):
        return -unit.export_kw, unit.import_kw
    assert isinstance(unit, Solar)
    return 0.0, float(solar_kw(unit, case, state, 1)[0])


def safe_power_kw(unit: Unit, case: Case, state: State) -> float:
    """The safe state: as near to zero as the unit's limits allow."""
    return clamp(0.0, *power_range(unit, case, state))


def next_soc(unit: Storage, soc: float, power_kw: float, hours: float) -> float:
    """Eq. 4 with losses. One net power, so a battery never charges and discharges at once."""
    drawn_kw = power_kw * (
        1 / unit.discharge_efficiency if power_kw > 0 else unit.charge_efficiency
    )
    return unit.retention * soc - drawn_kw * hours / unit.capacity_kwh


def cost_per_hour(unit: Unit, case: Case, state: State, power_kw: float) -> float:
    """What a unit costs while it delivers `power_kw` in this step."""
    linear = unit.cost_linear
    if isinstance(unit, Grid):
        buy, sell = grid_prices(unit, case, state, 1)
        linear = float(buy[0] if power_kw > 0 else sell[0])
    return linear * power_kw + unit.cost_quadratic * power_kw**2


def clamp(value: float, least: float, most: float) -> float:
    return min(max(value, least), most)
