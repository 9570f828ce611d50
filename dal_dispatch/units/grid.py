"""A connection to the main grid: eq. 8, with export and tariffs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.entries import Fault, Rule, Signed, added_key
from dal_dispatch.documents.text import quote
from dal_dispatch.units.demand_charge import BillingPeriod, DemandCharge
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import Rows, Sum
from dal_dispatch.units.unit import Effect, StateVariable, Unit


@dataclass(frozen=True, kw_only=True)
class Grid(Unit):
    """A connection to the main grid. Export earns the import price unless it has its own."""

    kind = "grid"

    import_kw: float
    export_kw: float = 0.0
    price_profile: str | None = None
    export_price: Signed | None = None
    export_price_profile: str | None = None
    voltage_pu: Annotated[float, Rule(within=(0.5, 1.5))] = 1.0
    min_kvar: Signed = -math.inf
    max_kvar: Signed = math.inf
    # The impedance behind which it holds its voltage, in the positive and the zero sequence.
    r_ohm: float = added_key(0.0)
    x_ohm: float = added_key(0.0)
    r0_ohm: Signed | None = added_key(None)
    x0_ohm: Signed | None = added_key(None)
    # The shares of import_kw and export_kw that are allowed in each step.
    import_limit_profile: str | None = added_key(None)
    export_limit_profile: str | None = added_key(None)
    demand_charge: float = added_key(0.0)
    billing_period: BillingPeriod = added_key("month")
    initial_peak_kw: float = added_key(0.0)
    expected_peak_kw: float = added_key(0.0)

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return -self.export_kw, self.import_kw

    @property
    def held_voltage_pu(self) -> float:
        return self.voltage_pu

    @property
    def limit_profiles(self) -> list[str]:
        return [name for name in (self.import_limit_profile, self.export_limit_profile) if name]

    @property
    def state_variables(self) -> dict[str, StateVariable]:
        if not self.demand_charge:
            return {}
        label = "peak import, kW"
        return {
            "peak_kw": StateVariable(self.initial_peak_kw, label, possible=(0.0, math.inf)),
            "period": StateVariable(0.0, is_internal=True),
        }

    def limits_kw(self, ahead: Horizon) -> tuple[Array, Array]:
        """Return the least and the most power in each step. No forecast raises the nameplate."""
        least = -self.export_kw * ahead.profile(self.export_limit_profile)
        most = self.import_kw * ahead.profile(self.import_limit_profile)
        return least.clip(self.range_kw[0], 0.0), most.clip(0.0, self.range_kw[1])

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        if not self.limit_profiles:
            return super().state_range(ahead)
        least, most = self.limits_kw(ahead)
        return float(least[0]), float(most[0])

    def prices(self, ahead: Horizon) -> tuple[Array, Array]:
        """What import costs and what export earns, per kWh."""
        buy = ahead.profile_or(self.price_profile, self.cost_linear)
        if self.export_price_profile is not None:
            return buy, ahead.profile(self.export_price_profile)
        return buy, buy if self.export_price is None else np.full(ahead.steps, self.export_price)

    def cost_per_hour(self, ahead: Horizon, power_kw: float) -> float:
        buy, sell = self.prices(ahead)
        price = float(buy[0] if power_kw > 0 else sell[0])
        cost = price * power_kw + self.cost_quadratic * power_kw**2
        if self.demand_charge:
            cost += self._charge(ahead).cost_per_hour(ahead, power_kw)
        return cost

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        if not self.demand_charge:
            return Effect()
        charge = self._charge(ahead)
        peak_kw = max(charge.paid_kw(ahead), power_kw)
        return Effect(state={"peak_kw": peak_kw, "period": float(charge.periods(ahead)[0])})

    def is_convex(self, ahead: Horizon) -> bool:
        buy, sell = self.prices(ahead)
        return 0 in self.range_kw or bool((sell <= buy).all())

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        power = self._add_trade(rows, ahead)
        if self.demand_charge:
            self._charge(ahead).add_rows(rows, ahead, power)
        return power

    def _charge(self, ahead: Horizon) -> DemandCharge:
        return DemandCharge(
            cost_per_kw=self.demand_charge,
            billing_period=self.billing_period,
            expected_peak_kw=self.expected_peak_kw,
            peak_kw=self.state_value(ahead, "peak_kw"),
            period=self.state_value(ahead, "period"),
        )

    def _add_trade(self, rows: Rows, ahead: Horizon) -> Sum:
        least, most = self.limits_kw(ahead)
        buy, sell = self.prices(ahead)
        if 0 in self.range_kw or sell is buy:
            price = buy if self.import_kw else sell
            return rows.variable(least, most, price, self.cost_quadratic)  # eq. 8
        # Where export pays better, two variables would earn by buying and selling at once. There
        # the first one does both, and the QP chooses its direction.
        gain = np.maximum(sell - buy, 0.0) / 2
        least_kw = np.where(gain > 0, least, 0.0)
        concave = gain if gain.any() else None
        imported = rows.variable(least_kw, most, buy + gain, self.cost_quadratic, concave)
        exported = rows.variable(0.0, least_kw - least, -sell, self.cost_quadratic)
        return imported - exported

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.connection == "delta":
            yield "connection", "a grid connection is a grounded wye. Leave connection out."
        if None not in (self.export_price, self.export_price_profile):
            yield "export_price", "export_price_profile is given beside export_price. Keep one."

    def profile_fault(self, name: str, values: Array) -> str | None:
        is_no_share = (values < 0) | (values > 1 + 1e-9)
        if name not in self.limit_profiles or not is_no_share.any():
            return None
        step = np.argmax(is_no_share)
        return (
            f"profile {quote(name)} is {values[step]:g} in step {step}, but a limit is a share of"
            " import_kw or export_kw, from 0 to 1. Give the profile a scale."
        )

    def notes(self, ahead: Horizon) -> Iterator[str]:
        if not self.demand_charge and (self.initial_peak_kw or self.expected_peak_kw):
            yield "its peaks have no effect without demand_charge."
        if self.demand_charge and not (self.initial_peak_kw or self.expected_peak_kw):
            yield (
                "a plan sees only its horizon, so it may drain a battery for a peak that the"
                f" {self.billing_period} exceeds anyway. Give expected_peak_kw."
            )
        if self.export_limit_profile and not self.export_kw:
            yield "export_limit_profile has no effect, since export_kw is 0."
        buy, sell = self.prices(ahead)
        if buy.max() > ahead.shed_cost:
            yield (
                f"the price reaches {buy.max():g} per kWh, so shedding load at {ahead.shed_cost:g}"
                " is cheaper. Scale a price per MWh by 0.001, or raise shed_cost."
            )
        if self.export_kw and (steps := np.count_nonzero(sell > buy)):
            yield (
                f"export pays more than import costs in {steps} of {ahead.steps} steps. There the"
                " controllers search for a direction, which takes more rounds and is not exact."
                " Runs are not compared with a central optimum."
            )
