"""A battery: eq. 4 to 6, with losses and targets for its state of charge (SoC)."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, TypeAlias

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.documents.entries import Fault, Positive, Rule, added_key, number_fault
from dal_dispatch.units.horizon import Horizon, since_midnight
from dal_dispatch.units.rows import SOC_LIMIT_PRIORITY, SOC_TARGET_PRIORITY, Rows, Sum
from dal_dispatch.units.unit import Effect, Unit

Soc: TypeAlias = Annotated[float, Rule(fraction="SoC")]
Efficiency: TypeAlias = Annotated[float, Rule(fraction="efficiency", positive=True)]

_LONGEST_CHARGE_H = 12.0  # before that, a time of `soc_by` leaves the battery free


@dataclass(frozen=True, kw_only=True)
class Storage(Unit):
    """A battery. Its power is measured on the network's side of the losses."""

    kind = "storage"
    ordered = (("soc_min", "soc_max"), ("soc_final", "soc_max"), *Unit.ordered)

    capacity_kwh: Positive
    charge_kw: float
    discharge_kw: float
    soc_initial: Soc
    soc_min: Soc = 0.0
    soc_max: Soc = 1.0
    soc_final: Soc | None = None
    soc_by: Mapping[str, Soc] = field(default_factory=dict, hash=False)
    retention: Annotated[float, Rule(fraction="retention", positive=True)] = 1.0
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    wear_cost: float = added_key(0.0)  # of each kWh that it gives

    @property
    def nameplate_kw(self) -> tuple[float, float]:
        return -self.charge_kw, self.discharge_kw

    @property
    def soc_limits(self) -> tuple[float, float]:
        return self.soc_min, self.soc_max

    def next_soc(self, soc: float, power_kw: float, hours: float) -> float:
        """Return the SoC after some hours at one net power: eq. 4, with losses."""
        factor = 1 / self.discharge_efficiency if power_kw > 0 else self.charge_efficiency
        return self.retention * soc - power_kw * factor * hours / self.capacity_kwh

    def state_range(self, ahead: Horizon) -> tuple[float, float]:
        # Standing still is always allowed, so a SoC outside its limits can only be moved back.
        idle = self.retention * self._soc(ahead)
        full_kw = self.capacity_kwh / ahead.step_hours
        return (
            -max((self.soc_max - idle) * full_kw / self.charge_efficiency, 0.0),
            max((idle - self.soc_min) * full_kw * self.discharge_efficiency, 0.0),
        )

    def effect(self, ahead: Horizon, power_kw: float) -> Effect:
        return Effect(soc=self.next_soc(self._soc(ahead), power_kw, ahead.step_hours))

    def cost_per_hour(self, ahead: Horizon, power_kw: float) -> float:
        return super().cost_per_hour(ahead, power_kw) + self.wear_cost * max(power_kw, 0.0)

    def add_rows(self, rows: Rows, ahead: Horizon) -> Sum:
        # The first step's bounds are exact for one net power. So the set point is safe even where
        # the convex model would like to charge and discharge at once to burn energy.
        now = self.power_range(ahead)
        least = ahead.first_then(now[0], self.range_kw[0])
        most = ahead.first_then(now[1], self.range_kw[1])
        rating_kw = max(self.charge_kw, self.discharge_kw)
        wear = rows.with_wear(self.cost_quadratic, rating_kw)
        if self.charge_efficiency == self.discharge_efficiency == 1 and not self.wear_cost:
            power = drawn = rows.variable(least, most, self.cost_linear, wear)  # eq. 6
        else:
            discharge = rows.variable(0.0, most, self.cost_linear + self.wear_cost, wear)
            charge = rows.variable(0.0, -least, -self.cost_linear, wear)
            power = discharge - charge
            drawn = discharge / self.discharge_efficiency - self.charge_efficiency * charge

        # Energy is counted in kW for one step, from where an idle battery would be.
        idle = self._soc(ahead) * self.retention ** np.arange(1, ahead.steps + 1)
        lower, upper, target = (
            np.round(soc - idle, 12) * self.capacity_kwh / ahead.step_hours
            for soc in (self.soc_min, self.soc_max, self._targets(ahead))
        )
        worth = rows.worth_of_keeping(self.cost_quadratic, rating_kw) / self.charge_efficiency
        energy = rows.variable(lower, upper, ahead.at_the_end(-worth))  # eq. 5
        # Where idling misses a limit, the QP may miss it by as much, dearly. So it stays feasible.
        price = SOC_LIMIT_PRIORITY * ahead.shed_cost / self.charge_efficiency
        for sign, miss in ((-1.0, lower), (1.0, -upper)):
            if miss.max() > 0:
                energy += sign * rows.variable(0.0, np.maximum(miss, 0.0), price)
        rows.equal(energy, self.retention * energy.before - drawn)  # eq. 4

        if self.soc_by or self.soc_final is not None:
            # A second account meets the targets, and is topped up on paper where it cannot. So a
            # missing kWh is paid for once, however many targets lack it, and never outbids load.
            price = SOC_TARGET_PRIORITY * ahead.shed_cost * self.discharge_efficiency
            top_up = rows.variable(0.0, np.where(np.isfinite(target), np.inf, 0.0), price)
            account = rows.variable(target, np.inf)
            rows.equal(account, self.retention * account.before - drawn + top_up)
        return power

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        for time, soc in self.soc_by.items():
            try:
                since_midnight(time)
            except ValueError as error:
                yield "soc_by", f"soc_by: {error}"
            if fault := number_fault(Storage, "soc_by", soc):
                yield "soc_by", fault
            elif soc > self.soc_max:
                yield (
                    "soc_by",
                    f"soc_by is {soc:g}, above soc_max of {self.soc_max:g}. Change either.",
                )

    def notes(self, ahead: Horizon) -> Iterator[str]:
        if not self.soc_min <= self.soc_initial <= self.soc_max:
            yield (
                f"soc_initial is {self.soc_initial:g}, outside soc_min and soc_max. The battery is"
                " steered back as fast as the network allows."
            )
        if self.cost_linear > 0:
            yield (
                "cost_linear is refunded on charging, so it does not keep the battery from cycling."
                " For the wear of each kWh, use wear_cost."
            )

    def _soc(self, ahead: Horizon) -> float:
        return ahead.state.soc.get(self.id, self.soc_initial)

    def _targets(self, ahead: Horizon) -> Array:
        """The least SoC that is wished for at the end of each step."""
        targets = np.full(ahead.steps, -np.inf)
        if self.soc_final is not None:
            targets[-1] = self.soc_final
        for time, soc in self.soc_by.items():
            for due in (steps for steps in ahead.steps_until(time) if steps > 0):
                # A time inside a step is met at both its ends.
                for end in {max(math.floor(due), 1), math.ceil(due)}:
                    wish = soc if end <= ahead.steps else self._on_the_way(ahead, soc, end)
                    step = min(end, ahead.steps) - 1
                    targets[step] = max(targets[step], wish)
        return np.where(targets > self.soc_min, np.minimum(targets, self.soc_max), -np.inf)

    def _on_the_way(self, ahead: Horizon, soc: float, end: int) -> float:
        """The SoC at the horizon's end from which `soc` is reached `end` steps from now.

        What the network can spare beyond the horizon is not known. So the plan leaves no more for
        later than an even pace would, and a weak supply shows within the horizon in good time.
        """
        left = end - ahead.steps
        even_pace = max(
            (soc - self._soc(ahead)) / end,
            (soc - self.soc_min) * ahead.step_hours / _LONGEST_CHARGE_H,
        )
        full_pace = self.next_soc(soc, self.range_kw[0], ahead.step_hours) - soc
        return soc - left * min(even_pace, full_pace)
