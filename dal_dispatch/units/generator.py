"""A dispatchable generator: eq. 3, with a ramp limit."""

import math
from dataclasses import dataclass

import numpy as np

from dal_dispatch.documents.entries import Signed
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import ByStep, Rows, Sum
from dal_dispatch.units.unit import Unit


@dataclass(frozen=True, kw_only=True)
class Generator(Unit):
    """A generator that is always on, between `min_kw` and `max_kw`."""

    kind = "generator"
    ordered = (("min_kw", "max_kw"), *Unit.ordered)

    max_kw: float
    min_kw: Signed = 0.0
    ramp_kw: float = math.inf

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return self.min_kw, self.max_kw

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        if (last_kw := ahead.state.power_kw.get(self.id)) is None:
            return -math.inf, math.inf
        return last_kw - self.ramp_kw, last_kw + self.ramp_kw

    def must_run_kw(self, ahead: Horizon) -> ByStep:
        if math.isinf(self.ramp_kw):
            return max(self.min_kw, 0.0)
        falling_kw = self.power_range(ahead)[0] - self.ramp_kw * np.arange(ahead.steps)
        return np.maximum(falling_kw, max(self.min_kw, 0.0))

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        now = self.power_range(ahead)
        lower = ahead.first_then(now[0], self.range_kw[0])
        upper = ahead.first_then(now[1], self.range_kw[1])
        power = rows.variable(lower, upper, self.cost_linear, self.cost_quadratic)  # eq. 3
        if math.isfinite(self.ramp_kw):
            most = ahead.first_then(math.inf, self.ramp_kw)  # the first step's is in `now`
            change = rows.variable(-most, most)
            rows.equal(power, power.before + change + ahead.first_then(now[0], 0.0))
        return power
