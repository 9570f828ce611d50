"""A plan's first step, in kW and by name (Algorithm 1, line 2)."""

from collections.abc import Collection
from typing import Any

import numpy as np

from dal_dispatch.algorithms.method import Plan
from dal_dispatch.case.slice import Slice
from dal_dispatch.state import State


def first_step(
    part: Slice, plan: Plan | None, state: State, agreed: Collection[str]
) -> dict[str, Any]:
    """The fields of Setpoints that follow from a plan. Without one, the safe state."""
    case, scale = part.case, part.scale
    if plan is None:
        ahead = case.ahead(state)
        safe = {
            # Neighbours that have fallback flows count on them now.
            unit.id: unit.fallback_power_kw(ahead) if state.fallback else unit.safe_kw(ahead)
            for unit in case.units
        }
        return {"setpoint_kw": safe, "shed_kw": {}}

    dispatch = plan.solution.dispatch()
    boundary = plan.solution.boundary
    inner_kw = zip(part.line_numbers, dispatch.line_kw.tolist(), strict=False)
    from_end_kw = {str(number): flow_kw for number, flow_kw in inner_kw}
    to_end_kw = dict(from_end_kw)
    prices = {}
    index = {bus.id: number for number, bus in enumerate(case.buses)}
    imbalance_kw = dispatch.spill_kw.copy()
    for end, v, solved, price in zip(
        boundary.ends,
        boundary.active_power(plan.v)[:, 0].tolist(),
        boundary.active_power(plan.solution.flows)[:, 0].tolist(),
        boundary.active_power(plan.prices)[:, 0].tolist(),
        strict=True,
    ):
        if port := end.port:
            if port.is_from_end:
                from_end_kw[str(port.line)] = -v * scale.power_kw
            else:
                to_end_kw[str(port.line)] = v * scale.power_kw
            # The solution balances every bus exactly, so eq. 18 is what v differs from it by.
            imbalance_kw[index[port.bus]] += (v - solved) * scale.power_kw
            if port.neighbour in agreed:
                prices[str(port.line)] = price * scale.price

    units = [unit.id for unit in case.units]
    shed_kw = zip(index, dispatch.shed_kw.tolist(), strict=True)
    return {
        "setpoint_kw": dict(zip(units, dispatch.unit_kw, strict=True)),
        "setpoint_kvar": dict(zip(units, dispatch.unit_kvar, strict=False)),
        "shed_kw": {bus: kw for bus, kw in shed_kw if kw > 0},
        "spill_kw": float(np.maximum(dispatch.spill_kw, 0).sum()),
        "local_imbalance_kw": float(np.linalg.norm(imbalance_kw)),
        "from_end_kw": from_end_kw,
        "to_end_kw": to_end_kw,
        "price_per_kwh": prices,
    }
