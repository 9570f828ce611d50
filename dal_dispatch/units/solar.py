"""Solar power, which the paper counts as negative load, and which may be curtailed here."""

import math
from dataclasses import dataclass, field

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.text import quote
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import Rows, Sum
from dal_dispatch.units.unit import Effect, Unit


@dataclass(frozen=True, kw_only=True)
class Solar(Unit):
    """A solar unit that can give `peak_kw` times its profile, which may exceed one."""

    kind = "solar"

    peak_kw: float
    profile: str | None = None
    # The limit that it reverts to without its site. A run folder's case stays the same with it.
    fallback_kw: float | None = field(default=None, repr=False)

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def size_kw(self) -> float:
        return min(self.peak_kw, self.range_kw[1])

    def offer_kw(self, ahead: Horizon) -> Array:
        """Return the available power in each step: measured now, and forecast later."""
        offer = self.peak_kw * ahead.profile(self.profile)
        offer[0] = ahead.state.available_kw.get(self.id, offer[0])
        return np.maximum(offer, 0.0)

    def profile_fault(self, name: str, values: Array) -> str | None:
        if values.min() >= 0:
            return None
        return (
            f"profile {quote(name)} is {values.min():g} in step {np.argmin(values)},"
            " but solar power cannot be negative. Set such values to 0."
        )

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        return 0.0, float(self.offer_kw(ahead)[0])

    def fallback_power_kw(self, ahead: Horizon) -> float:
        return self.limit_kw(ahead, self.fallback_kw or 0.0)

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        return Effect(curtailed_kw=max(self.state_range(ahead)[1] - power_kw, 0.0))

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        most = np.minimum(self.offer_kw(ahead), self.range_kw[1])
        return rows.variable(0.0, most, self.cost_linear, self.cost_quadratic)
