"""A case's typical power and price. Tolerances and weights are multiples of them."""

from dataclasses import dataclass

import numpy as np

from dal_dispatch.case.model import Case

STATIONARY = 2e-5  # times the scale: how exact a solution is, and below which a value is noise


@dataclass(frozen=True)
class Scale:
    """Two figures of two digits each: all that a controller learns of the rest of the network."""

    power_kw: float
    price: float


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
    return Scale(power_kw=float(f"{power_kw:.2g}"), price=float(f"{price:.2g}"))
