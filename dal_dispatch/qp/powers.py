"""The power that a unit gives the network in a QP, as far as measurements say that it will."""

import numpy as np

from dal_dispatch.network import offsets
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import NETWORK_LIMIT_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import Unit


def add_power(rows: Rows, unit: Unit, ahead: Horizon) -> Sum:
    """Add a unit's rows, and return its power in the model of the lines.

    A grid connection's own limits and costs apply to what its meter will show, which is that power
    plus its bias.
    """
    if unit.id in ahead.state.offline:
        return Sum()
    if unit.id not in ahead.state.kw_range:
        return unit.add_rows(rows, ahead) - offsets.unit_kva(ahead.state, unit.id).real
    least, most = offsets.delivered_kw(unit, ahead)
    delivered = rows.variable(least, most)
    if not np.array_equal(least, most):
        # The tie is soft, since the unit's own limits may lie outside what it is seen to do.
        slack = rows.beyond(NETWORK_LIMIT_PRIORITY * ahead.shed_cost)
        rows.equal(delivered, unit.add_rows(rows, ahead) + slack)
    return delivered
