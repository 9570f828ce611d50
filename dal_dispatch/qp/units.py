"""Each unit's part of the QP over one horizon (eq. 3-9), in kW and cost per hour.

A variable is a series with one value a step. Every inequality is a bound on a variable, so ramps
and stored energy are variables too, tied to the powers by one equation a step.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from dal_dispatch.case import physics
from dal_dispatch.case.model import Array, Case, Generator, Grid, Solar, Storage, Unit
from dal_dispatch.case.physics import State

# A battery's limits outrank the load: missing one costs this many times the price of shedding.
_SOC_PRIORITY = 2.0
# A battery that costs nothing to use would not care when it acts, and the day's cost would be left
# to chance. So it is planned with at least this marginal wear at full power, over the usual price.
_LEAST_WEAR = 0.005


@dataclass
class Variable:
    """A series with bounds and a cost of linear x + quadratic x^2."""

    lower: Array | float
    upper: Array | float
    linear: Array | float = 0.0
    quadratic: float = 0.0
    injects: float = 0.0  # its weight in the unit's power
    now: float = 0.0  # its weight in this step of the unit's equation
    before: float = 0.0  # its weight in the next step of it


@dataclass
class UnitModel:
    """A unit's variables. With `start`, sum(now x[t] + before x[t-1]) is `start`, then zero."""

    variables: list[Variable] = field(default_factory=list)
    start: float | None = None
    must_run_kw: Array | float = 0.0


def model_of(unit: Unit, case: Case, state: State, typical_price: float) -> UnitModel:
    """The model of one unit from a measured state on."""
    if unit.id in state.offline:
        return UnitModel()
    if isinstance(unit, Generator):
        return _generator(unit, case, state)
    if isinstance(unit, Storage):
        return _storage(unit, case, state, typical_price)
    if isinstance(unit, Grid):
        return _grid(unit, case, state)
    assert isinstance(unit, Solar)
    offer = physics.solar_kw(unit, case, state, case.horizon)
    return UnitModel([Variable(0.0, offer, unit.cost_linear, unit.cost_quadratic, injects=1)])


def _generator(unit: Generator, case: Case, state: State) -> UnitModel:
    power = Variable(unit.min_kw, unit.max_kw, unit.cost_linear, unit.cost_quadratic, injects=1)
    if math.isinf(unit.ramp_kw):
        return UnitModel([power], must_run_kw=max(unit.min_kw, 0.0))
    least, most = physics.power_range(unit, case, state)
    power.lower = _first_then(least, unit.min_kw, case)
    power.upper = _first_then(most, unit.max_kw, case)
    power.now, power.before = 1, -1
    ramp = _first_then(math.inf, unit.ramp_kw, case)  # the first step's is in the bounds above
    must_run = np.maximum(least - unit.ramp_kw * np.arange(case.horizon), max(unit.min_kw, 0.0))
    return UnitModel([power, Variable(-ramp, ramp, now=-1)], start=least, must_run_kw=must_run)


def _grid(unit: Grid, case: Case, state: State) -> UnitModel:
    buy, sell = physics.grid_prices(unit, case, state, case.horizon)
    if unit.export_kw == 0 or sell is buy:
        power = Variable(-unit.export_kw, unit.import_kw, buy, unit.cost_quadratic, injects=1)
        return UnitModel([power])
    # Earning more for export than import costs would not be convex.
    earns = np.minimum(sell, buy)
    return UnitModel(
        [
            Variable(0.0, unit.import_kw, buy, unit.cost_quadratic, injects=1),
            Variable(0.0, unit.export_kw, -earns, unit.cost_quadratic, injects=-1),
        ]
    )


def _storage(unit: Storage, case: Case, state: State, typical_price: float) -> UnitModel:
    # The first step's bounds are exact for one net power. So the set point is safe even where the
    # convex model would like to charge and discharge at once to burn energy.
    least, most = physics.power_range(unit, case, state)
    charge = _first_then(-least, unit.charge_kw, case)
    discharge = _first_then(most, unit.discharge_kw, case)
    wear = _LEAST_WEAR * typical_price / (2 * max(unit.charge_kw, unit.discharge_kw) or math.inf)
    linear, quadratic = unit.cost_linear, max(unit.cost_quadratic, wear)
    if unit.charge_efficiency == unit.discharge_efficiency == 1:
        variables = [Variable(-charge, discharge, linear, quadratic, injects=1, now=1)]
    else:
        variables = [
            Variable(
                0.0, discharge, linear, quadratic, injects=1, now=1 / unit.discharge_efficiency
            ),
            Variable(0.0, charge, -linear, quadratic, injects=-1, now=-unit.charge_efficiency),
        ]

    # Energy is counted in kW for one step, from where an idle battery would be.
    full_kw = unit.capacity_kwh / case.step_hours
    soc = state.soc.get(unit.id, unit.soc_initial)
    idle = soc * unit.retention ** np.arange(1, case.horizon + 1)
    floor = np.full(case.horizon, unit.soc_min)
    floor[-1] = max(unit.soc_min, unit.soc_final or 0.0)
    lower, upper = (np.round(limit - idle, 12) * full_kw for limit in (floor, unit.soc_max))
    variables.append(Variable(lower, upper, now=1, before=-unit.retention))

    # Where idling misses a limit, the QP may miss it by as much, dearly. So it is always feasible.
    price = _SOC_PRIORITY * case.shed_cost / unit.charge_efficiency
    for sign, miss in ((-1, lower), (1, -upper)):
        if miss.max() > 0:
            allowed = np.maximum(miss, 0.0)
            variables.append(Variable(0.0, allowed, price, now=sign, before=-sign * unit.retention))
    return UnitModel(variables, start=0.0)


def _first_then(first: float, then: float, case: Case) -> Array:
    series = np.full(case.horizon, then, dtype=float)
    series[0] = first
    return series
