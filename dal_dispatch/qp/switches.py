"""Keeps the QP convex where a load either runs at some least power or not at all.

The best choice of on and off is a mixed-integer problem over the whole network. So the subsystem
that has the load first asks for a plan without that rule, and rounds only if the plan breaks it:

1. Of a window's steps with a power between zero and the least, those with the most are switched
   on, about as many as their energy fills. The others are switched off, unless that loses energy.
2. A step that is on may still fall short, at a price that never outbids firm load. If it does, the
   network cannot spare the power. That step stays off, and the other steps are rounded anew.

A plan that breaks the rule in its first step is never confirmed. Later steps are rounded only while
that could change what the load does in the first one.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array, Indices
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import FLEXIBLE_ENERGY_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import LEAST_POWER_TOLERANCE, Unit

# In multiples of the cost of shedding load. With the worth of the energy itself, it stays below 1.
_SHORTFALL_PRIORITY = 0.9 * (1 - FLEXIBLE_ENERGY_PRIORITY)
_MOST_ROUNDINGS = 6  # after that, only the first step has to keep the rule
_TURNS = 4  # each costs a solve


class Switch:
    """On or off, for each step of one load. `power` must be a single variable of `rows`."""

    def __init__(self, rows: Rows, power: Sum, least_kw: float, ahead: Horizon) -> None:
        self._rows = rows
        self._least_kw = least_kw
        self._margin_kw = least_kw * LEAST_POWER_TOLERANCE / 2
        # In a step that is on, `running` takes the least power, and `shortfall` is what it lacks.
        running = rows.variable()
        shortfall = rows.variable(0.0, 0.0, _SHORTFALL_PRIORITY * ahead.shed_cost)
        rows.equal(power, running + shortfall)
        self._power, self._running, self._shortfall = map(_number, (power, running, shortfall))

        # By step. One that is neither on, off nor blocked is left to the plan.
        self._most_kw = np.zeros(ahead.steps) - rows.variables[self._power].lower
        self._is_on = np.zeros(ahead.steps, dtype=bool)
        self._is_off = np.zeros(ahead.steps, dtype=bool)
        self._is_blocked = self._most_kw < least_kw - self._margin_kw  # there is too little power
        self._taken_kw = np.zeros(ahead.steps)  # in the last plan
        self._unrounded_kw = np.zeros(ahead.steps)  # in the last one that had no step off

        may_run = np.flatnonzero(self._most_kw > 0)
        self._windows = np.split(may_run, np.flatnonzero(np.diff(may_run) > 1) + 1)
        self._roundings = 0
        self._set_bounds()

    @property
    def range_kw(self) -> float:
        """How far its power can vary while it runs."""
        return float(self._most_kw.max() - self._least_kw)

    def see(self, x_kw: Array) -> None:
        """Take in a plan, by variable and step."""
        self._taken_kw = -x_kw[self._power]

    @property
    def is_broken(self) -> bool:
        """Whether the last plan has a power below the least, or has lost energy by a rounding."""
        if self._is_first_step_certain():
            return False
        return bool(self._between().any()) or any(map(self._has_lost_energy, self._windows))

    def round(self) -> None:
        """Switch the steps in which the last plan broke the rule."""
        between = self._between()
        for window in self._windows:
            steps = window[between[window]]
            fell_short = steps[self._is_on[steps]]
            if fell_short.size:
                self._is_blocked[fell_short] = True
                self._is_on[window] = False
                self._is_off[window] = False
            elif self._has_lost_energy(window):
                off = window[self._is_off[window]]
                best = off[np.argmax(self._unrounded_kw[off])]
                self._is_off[best] = False
                self._is_on[best] = True
            elif steps.size:
                self._round_window(window, steps)
        self._roundings += 1
        self._set_bounds()

    def _is_first_step_certain(self) -> bool:
        """Whether it cannot run now, or runs at full power and leaves enough for another start."""
        if self._is_blocked[0]:
            return True
        taken_kw, margin_kw = self._taken_kw[self._windows[0]], self._margin_kw
        is_full = taken_kw[0] >= self._most_kw[0] - margin_kw
        leaves_too_little = margin_kw < taken_kw[1:].sum() < self._least_kw - margin_kw
        return bool(is_full and not leaves_too_little)

    def _round_window(self, window: Indices, steps: Indices) -> None:
        """Switch on the steps with the most power, and switch off the others."""
        taken_kw, least_kw = self._taken_kw, self._least_kw
        if not self._is_off[window].any():
            self._unrounded_kw[window] = taken_kw[window]
        total_kw = taken_kw[window].sum()
        # The numbers of steps in which the window's energy can be taken.
        fewest = math.ceil((total_kw - self._margin_kw) / self._most_kw[window].max())
        most = math.floor((total_kw + self._margin_kw) / least_kw)
        running = int(np.sum(taken_kw[window] >= least_kw - self._margin_kw))
        filled = round(taken_kw[steps].sum() / least_kw)
        added = max(min(filled, most - running), fewest - running, 0)
        ranked = steps[np.argsort(-taken_kw[steps], kind="stable")]
        self._is_on[ranked[:added]] = True
        self._is_off[ranked[added:]] = True

    def _has_lost_energy(self, window: Indices) -> bool:
        if self._roundings >= _MOST_ROUNDINGS or not self._is_off[window].any():
            return False
        lost_kw = self._unrounded_kw[window].sum() - self._taken_kw[window].sum()
        return bool(lost_kw > 2 * self._margin_kw)

    def _between(self) -> NDArray[np.bool_]:
        """Return whether each step that may still run has a power between zero and the least."""
        taken_kw, margin_kw = self._taken_kw, self._margin_kw
        between = (taken_kw > margin_kw) & (taken_kw < self._least_kw - margin_kw)
        between &= ~(self._is_off | self._is_blocked)
        between[1:] &= self._roundings < _MOST_ROUNDINGS
        return between

    def _set_bounds(self) -> None:
        variables, is_on = self._rows.variables, self._is_on
        lower_kw = np.where(self._is_off | self._is_blocked, 0.0, -self._most_kw)
        variables[self._power] = variables[self._power]._replace(lower=lower_kw)
        upper_kw = np.where(is_on, -self._least_kw, np.inf)
        variables[self._running] = variables[self._running]._replace(upper=upper_kw)
        upper_kw = np.where(is_on, self._least_kw, 0.0)
        variables[self._shortfall] = variables[self._shortfall]._replace(upper=upper_kw)


def _number(variable: Sum) -> int:
    number, _, _ = variable.terms[0]
    return number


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


def in_turns(switches: Sequence[Switch]) -> list[list[Switch]]:
    """Group the switches that are rounded together, with the least adaptable loads first.

    Loads that are all rounded on the same plan would all crowd into the same steps.
    """
    ranked = sorted(switches, key=lambda switch: switch.range_kw)
    return [ranked[turn::_TURNS] for turn in range(_TURNS)]
