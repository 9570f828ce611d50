"""A heat pump or boiler with a store of heat, such as a hot water tank or a building."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.entries import Positive, Rule
from dal_dispatch.documents.text import quote
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import FLEXIBLE_ENERGY_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import Effect, StateVariable, Unit

TEMPERATURE = "temperature_c"
POSSIBLE_C = (-100.0, 1000.0)
_LEAST_COP = 0.01  # a forecast may say anything
_TOLERANCE_K = 0.05  # a store this little below min_c lacks nothing, and is heated in the next step

Celsius: TypeAlias = Annotated[float, Rule(signed=True, within=POSSIBLE_C)]


class _Store(NamedTuple):
    """The store over a horizon. Its heat is counted from `min_c`, in kW for one step.

    After a step it holds retention x its heat before, plus cop x the power taken, less `need_kw`.
    """

    kw_per_kelvin: float
    retention: float
    cop: Array
    demand_kw: Array
    need_kw: Array  # the demand, and the losses at `min_c`
    start: float
    full: float  # at `max_c`


@dataclass(frozen=True, kw_only=True)
class ThermalLoad(Unit):
    """A heater with a store, which it keeps between `min_c` and `max_c`.

    Its power is electrical, and negative. The heat that it fails to supply counts as shed.
    """

    kind = "thermal_load"
    ordered = (("min_c", "max_c"), *Unit.ordered)

    max_kw: float
    kwh_per_kelvin: Positive
    min_c: Celsius
    max_c: Celsius
    initial_c: Celsius
    cop: Positive = 1.0
    cop_profile: str | None = None
    demand_kw: float = 0.0
    demand_profile: str | None = None
    loss_kw_per_kelvin: float = 0.0
    ambient_c: Celsius = 20.0
    ambient_profile: str | None = None

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return -self.max_kw, 0.0

    @property
    def state_variables(self) -> dict[str, StateVariable]:
        band = self.min_c, self.max_c
        return {TEMPERATURE: StateVariable(self.initial_c, "temperature, °C", band, POSSIBLE_C)}

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        store = self._store(ahead)
        room_kw = store.full - store.retention * store.start + store.need_kw[0]
        return -max(float(room_kw / store.cop[0]), 0.0), 0.0

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        """Return the temperature after a step, and the heat that was lacking as shed power.

        Heat is lacking where the store would fall below `min_c`, had it begun there or above.
        Then the demand goes unmet first, and only the losses cool the store further.
        """
        store = self._store(ahead)
        added_kw = float(-power_kw * store.cop[0] - store.need_kw[0])
        heat = store.retention * store.start + added_kw
        lacking_kw = 0.0
        if heat < -_TOLERANCE_K * store.kw_per_kelvin:
            lacking_kw = max(-(store.retention * max(store.start, 0.0) + added_kw), 0.0)
        heat += min(lacking_kw, float(store.demand_kw[0]))
        return Effect(
            state={TEMPERATURE: self.min_c + heat / store.kw_per_kelvin},
            shed_kw=round(lacking_kw / float(store.cop[0]), 9),
        )

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        store = self._store(ahead)
        wear = rows.with_wear(self.cost_quadratic, self.max_kw)
        least = ahead.first_then(self.power_range(ahead)[0], self.range_kw[0])
        power = rows.variable(least, 0.0, self.cost_linear, wear)

        # A store that is warmer than max_c without any heating may stay so.
        most = np.empty(ahead.steps)
        idle = store.start
        for step, need_kw in enumerate(store.need_kw.tolist()):
            idle = max(store.retention * idle - need_kw, 0.0)
            most[step] = max(store.full, idle)
        worth = rows.worth_of_keeping(self.cost_quadratic, self.max_kw) / store.cop.min()
        heat = rows.variable(0.0, most, ahead.at_the_end(-worth))
        # Lacking heat is priced at the best COP, so that no heat is ever worth shedding load for.
        price = FLEXIBLE_ENERGY_PRIORITY * ahead.shed_cost / store.cop.max()
        lacking = rows.variable(0.0, np.inf, price)

        kept = store.retention * heat.before + ahead.first_then(store.retention * store.start, 0.0)
        rows.equal(heat, kept + lacking - store.cop * power - store.need_kw)
        return power

    def profile_fault(self, name: str, values: Array) -> str | None:
        rules = (
            (self.cop_profile, values <= 0, "a COP is above 0"),
            (self.demand_profile, values < 0, "a demand for heat cannot be negative"),
            (self.ambient_profile, abs(values) > 100, "ambient_profile is in °C, from -100 to 100"),
        )
        for profile, is_wrong, rule in rules:
            if name == profile and is_wrong.any():
                step = np.argmax(is_wrong)
                cause = f"profile {quote(name)} is {values[step]:g} in step {step}, but {rule}"
                return f"{cause}. Correct it."
        return None

    def notes(self, ahead: Horizon) -> Iterator[str]:
        if not self.min_c <= self.initial_c <= self.max_c:
            yield f"initial_c is {self.initial_c:g}, outside min_c and max_c."
        if self.ambient_profile and not self.loss_kw_per_kelvin:
            yield "ambient_profile has no effect without loss_kw_per_kelvin."
        store = self._store(ahead)
        need_kw = store.need_kw.mean()
        most_kw = -self.range_kw[0] * store.cop.mean()
        if need_kw > most_kw:
            yield (
                f"it needs {need_kw:.4g} kW of heat on average, but can make only {most_kw:.4g}."
                " What is lacking counts as shed."
            )

    def _store(self, ahead: Horizon) -> _Store:
        """Solve C dT/dt = heat - demand - loss (T - ambient) exactly over a step of any length."""
        decay = self.loss_kw_per_kelvin * ahead.step_hours / self.kwh_per_kelvin
        kw_per_kelvin = self.kwh_per_kelvin / ahead.step_hours
        if decay:
            kw_per_kelvin *= decay / -math.expm1(-decay)
        cop = ahead.profile_or(self.cop_profile, self.cop)
        ambient_c = ahead.profile_or(self.ambient_profile, self.ambient_c)
        demand_kw = np.maximum(self.demand_kw * ahead.profile(self.demand_profile), 0.0)
        return _Store(
            kw_per_kelvin=kw_per_kelvin,
            retention=math.exp(-decay),
            cop=np.maximum(cop, _LEAST_COP),
            demand_kw=demand_kw,
            need_kw=demand_kw + self.loss_kw_per_kelvin * (self.min_c - ambient_c),
            start=(self.state_value(ahead, TEMPERATURE) - self.min_c) * kw_per_kelvin,
            full=(self.max_c - self.min_c) * kw_per_kelvin,
        )
