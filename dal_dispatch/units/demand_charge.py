"""A charge on the highest import step of each billing period."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import Rows, Sum

BillingPeriod: TypeAlias = Literal["month", "day"]


@dataclass(frozen=True, kw_only=True)
class DemandCharge:
    """A connection's demand charge at the start of a step.

    A period is known by the ordinal of its first day. Period 0 stands for the current one.
    """

    cost_per_kw: float
    billing_period: BillingPeriod
    expected_peak_kw: float
    peak_kw: float  # the highest import so far in `period`
    period: float

    def periods(self, ahead: Horizon) -> Array:
        """Return the billing period of each step."""
        days = ahead.dates()
        if self.billing_period == "month":
            days = [day.replace(day=1) for day in days]
        return np.array([day.toordinal() for day in days], dtype=float)

    def paid_kw(self, ahead: Horizon) -> float:
        """Return the peak that the first step's period has already paid for."""
        return self.peak_kw if self.period in (0, self.periods(ahead)[0]) else 0.0

    def cost_per_hour(self, ahead: Horizon, import_kw: float) -> float:
        """Return what a step books for raising the peak, spread over the step."""
        return self.cost_per_kw * max(import_kw - self.paid_kw(ahead), 0.0) / ahead.step_hours

    def add_rows(self, rows: Rows, ahead: Horizon, import_kw: Sum) -> None:
        """Charge each period in the horizon for its import beyond what is paid for or expected."""
        periods = self.periods(ahead)
        is_first = np.diff(periods, prepend=0.0) != 0
        paid_kw = np.where(periods == periods[0], self.paid_kw(ahead), 0.0)
        free_kw = np.maximum(paid_kw, self.expected_peak_kw)
        price = self.cost_per_kw / ahead.step_hours
        # The excess is one number for each period, so it changes only where a period begins.
        excess = rows.variable(0.0, np.inf, price * is_first)
        most_change = np.where(is_first, np.inf, 0.0)
        rows.equal(excess, excess.before + rows.variable(-most_change, most_change))
        headroom = rows.variable(0.0)
        rows.equal(import_kw + headroom, excess + free_kw)
