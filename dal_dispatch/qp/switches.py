"""Keeps the QP convex where a load either runs at some least power or not at all.

The best choice of on and off is a mixed-integer problem over the whole network. So the subsystem
that has the load first asks for a plan without that rule, and rounds only if the plan breaks it:

1. In the order of the steps, a power between zero and the least is switched on. It is switched off
   instead if the steps before it have already taken its energy.
2. A step that is on may still fall short, at a price that never outbids firm load. If it does, the
   network cannot spare the power. That step stays off, and the other steps are rounded anew.

A plan that breaks the rule in its first step is never confirmed.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import FLEXIBLE_ENERGY_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import LEAST_POWER_TOLERANCE, Unit

# In multiples of the cost of shedding load. With the worth of the energy itself, it stays below 1.
_SHORTFALL_PRIORITY = 0.9 * (1 - FLEXIBLE_ENERGY_PRIORITY)
_MOST_ROUNDINGS = 6  # after that, only the first step has to keep the rule


class Switch:
    """On or off, for each step of one load. `power` must be a single variable of `rows`."""

    def __init__(self, rows: Rows, power: Sum, least_kw: float, ahead: Horizon) -> None:
        self._rows, self._least_kw = rows, least_kw
        self._margin_kw = least_kw * LEAST_POWER_TOLERANCE / 2
        running = rows.variable()
        shortfall = rows.variable(0.0, 0.0, _SHORTFALL_PRIORITY * ahead.shed_cost)
        rows.equal(power, running + shortfall)
        self._power, self._running, self._shortfall = (
            item.terms[0][0] for item in (power, running, shortfall)
        )
        self._lower_kw = np.zeros(ahead.steps) + rows.variables[self._power].lower
        self._is_on, self._is_off = np.zeros((2, ahead.steps), dtype=bool)
        self._is_blocked = -self._lower_kw < least_kw - self._margin_kw
        self._taken_kw = np.zeros(ahead.steps)
        self._roundings = 0
        self._set_bounds()

    def see(self, x_kw: Array) -> None:
        """Take in a plan, by variable and step."""
        self._taken_kw = -x_kw[self._power]

    @property
    def is_broken(self) -> bool:
        """Whether the last plan has a power between zero and the least."""
        return bool(self._between().any())

    def round(self) -> None:
        """Switch the steps in which the last plan broke the rule."""
        between = self._between()
        self._roundings += 1
        if (failed := between & self._is_on).any():
            self._is_blocked |= failed
            self._is_on[:] = self._is_off[:] = False
        else:
            ahead_kw = 0.0  # what the steps that were switched on take beyond the plan
            for step in np.flatnonzero(between).tolist():
                self._is_on[step] = self._taken_kw[step] > ahead_kw + self._margin_kw
                self._is_off[step] = not self._is_on[step]
                ahead_kw += self._least_kw * self._is_on[step] - self._taken_kw[step]
        self._set_bounds()

    def _between(self) -> NDArray[np.bool_]:
        taken_kw, margin_kw = self._taken_kw, self._margin_kw
        between = (taken_kw > margin_kw) & (taken_kw < self._least_kw - margin_kw)
        between &= ~(self._is_off | self._is_blocked)
        between[1:] &= self._roundings < _MOST_ROUNDINGS
        return between

    def _set_bounds(self) -> None:
        variables, is_on = self._rows.variables, self._is_on
        lower_kw = np.where(self._is_off | self._is_blocked, 0.0, self._lower_kw)
        variables[self._power] = variables[self._power]._replace(lower=lower_kw)
        upper_kw = np.where(is_on, -self._least_kw, np.inf)
        variables[self._running] = variables[self._running]._replace(upper=upper_kw)
        upper_kw = np.where(is_on, self._least_kw, 0.0)
        variables[self._shortfall] = variables[self._shortfall]._replace(upper=upper_kw)


def add_switches(
    rows: Rows, units: Sequence[Unit], powers: Sequence[Sum], ahead: Horizon
) -> list[Switch]:
    """Add a switch for each load that has a least power, and can still be switched off."""
    switches = []
    for unit, power in zip(units, powers, strict=True):
        if not unit.least_running_kw or unit.id in ahead.state.offline:
            continue
        # A load that does not follow its set points runs at what it is seen to take.
        lowest_kw, highest_kw = ahead.state.kw_range.get(unit.id, unit.range_kw)
        if lowest_kw < 0 <= highest_kw:
            switches.append(Switch(rows, power, min(unit.least_running_kw, -lowest_kw), ahead))
    return switches
