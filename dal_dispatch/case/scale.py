"""A case's typical power and price. Tolerances and weights are multiples of them."""

from dataclasses import dataclass

import numpy as np

from dal_dispatch.case.model import Case

STATIONARY = 2e-5  # times the scale: how exact a solution is, and below which a value is noise


@dataclass(frozen=True)
class Scale:
    """Figures of two digits each: all that a controller learns of the rest of the network."""

    power_kw: float
    price: float
    # What plans count for shedding, where the case's own cost of it would not deter them.
    shed_cost: float | None = None


def scale_of(case: Case) -> Scale:
    """The mean peak load of a subsystem, and the median marginal cost of supply."""
    peaks: dict[str | None, float] = {None: 1.0}
    peaks |= {name: float(np.abs(values).max()) for name, values in case.profiles.columns.items()}
    total_kw = (
        sum(abs(load.kw) * peaks[load.profile] for load in case.all_loads)
        + sum(
            unit.size_kw
            for unit in case.units
            if unit.range_kw[1] == 0 and not unit.held_voltage_pu
        )
        or sum(unit.peak_kw * peaks[unit.profile] for unit in case.solar)
        or sum(unit.discharge_kw for unit in case.storage)
        or sum(unit.max_kw for unit in case.generators)
        or 1.0
    )
    power_kw = total_kw / len(case.subsystems)

    offers = [(unit.cost_linear, unit.cost_quadratic, unit.max_kw) for unit in case.generators]
    for grid in case.grid:
        tariff = case.profiles.columns[grid.price_profile] if grid.price_profile else None
        linear = grid.cost_linear if tariff is None else float(np.abs(tariff).mean())
        offers.append((linear, grid.cost_quadratic, grid.import_kw))
    marginal = [abs(linear) + square * min(kw, total_kw) for linear, square, kw in offers]
    marginal = [price for price in marginal if price > 0]
    price = float(np.median(marginal)) if marginal else (case.shed_cost or 1.0) / 100
    return Scale(_two_digits(power_kw), _two_digits(price), _raised_shed_cost(case))


def _raised_shed_cost(case: Case) -> float | None:
    """Return a cost of shedding at which no load is shed for a demand charge, if one is needed.

    The whole charge may fall on the energy of one step. At half the cost of shedding, that price
    stays below every priority.
    """
    dearest = max((grid.demand_charge for grid in case.grid), default=0.0) / case.step_hours
    return _two_digits(2 * dearest) if 2 * dearest > case.shed_cost else None


def _two_digits(number: float) -> float:
    return float(f"{number:.2g}")
