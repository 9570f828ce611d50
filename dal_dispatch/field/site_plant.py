"""The plant of one site. Its steps follow the clock, and it records means over each step."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dal_dispatch.arrays import clamp
from dal_dispatch.case.slice import Slice
from dal_dispatch.feedback.compliance import Patience
from dal_dispatch.field.clocks import HARMLESS, WORTH_WAITING
from dal_dispatch.field.means import Means
from dal_dispatch.field.relief import relieved_kw
from dal_dispatch.messages import Commands, Measurement, Order, Readings, Setpoints, Status
from dal_dispatch.plant.base import BasePlant, Phase
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.equipment import Equipment, Targets
from dal_dispatch.plant.forecasts import Forecasts
from dal_dispatch.plant.meters import Breach
from dal_dispatch.plant.record import Delivery, Event, StepRecord
from dal_dispatch.plant.routing import all_targets
from dal_dispatch.plant.sessions import Moment
from dal_dispatch.settings import RosSettings
from dal_dispatch.state import State

_MOST_UNKNOWN = 0.1  # of a step; a shorter hole in a unit's readings takes the mean of the rest
_JITTER = 0.01  # of a step, by which timers may shorten one


class SitePlant(BasePlant):
    """Issues one site's set points, which may change within a step, and averages its readings.

    `devices` are the units that its rig stands for, if it has one.
    """

    def __init__(
        self,
        part: Slice,
        settings: RosSettings,
        calendar: Calendar,
        *,
        incarnation: int,
        devices: Collection[str] | None,
        saved: dict[str, Any] | None,
        standing: Sequence[Order],
    ) -> None:
        # It shrinks where steps are short, but has a floor, since devices are no faster for that.
        self.patience = Patience(
            steady_s=clamp(0.12 * calendar.period_s, 1.0, 2.0),
            settling_s=clamp(0.3 * calendar.period_s, 2.0, 15.0),
        )
        super().__init__(
            part.case,
            {part.name: part},
            settings,
            incarnation,
            # A site knows too little of the network for a power flow of its own.
            equipment=Equipment(part.case, settings, network=None),
            forecasts=Forecasts(part.case, calendar),
            patience=self.patience,
            rigs=() if devices is None else [part.name],
            calendar=calendar,
            # A site counts `steps` from each start, and its device map may have changed.
            saved=saved and saved | {"finished": 0, "rigs": {}},
            standing=standing,
        )
        if devices is not None:
            self.rigs.expect(part.name, devices)
        self.calendar = calendar
        self._name = part.name
        # Under ac a grid connection supplies what the network draws, and no order stops that.
        holders = [unit.id for unit in part.case.units if unit.held_voltage_pu is not None]
        self._slacks = holders if part.case.network == "ac" else []
        self._started_at: float | None = None
        self._replans = 0
        self._closed_at: float | None = None
        self._has_history = bool(saved)  # so that it knows in which state it left its units
        self._ran_s = 0.0  # the time of this step for which the site was in control
        self._read = Means(0.0)  # of the readings
        self._issued = Means(0.0)  # of the set points
        self._agreed: Setpoints | None = None  # the newest agreement of this step
        self.agreed_at = -math.inf
        self._planned: Measurement | None = None  # what the newest plan was made for
        self._planned_version = 0  # of the compliance in it
        self._wanted = Targets()  # by that plan
        self._relieved_kw: dict[str, float] = {}  # the most that units may give or take
        self.has_new_sessions = False  # that no plan knows yet

    @property
    def elapsed_s(self) -> float:
        """Since the start of the current step, by the clock."""
        return self._clock_s - self.step * self.calendar.period_s

    def receive(self, message: Setpoints | Status | Readings, now: float) -> None:
        super().receive(message, now)
        self.sample(now)

    def sample(self, now: float) -> None:
        """Book the time since the last call, and go on from the newest readings."""
        passed_s = now - self._now
        self._now = now
        if not self._is_running:
            return
        self._ran_s += min(passed_s, self._silence_s)  # in a longer stall its commands expire
        rigs = self.rigs.merged(now)
        state = self.equipment.observe(rigs)
        unknown = {*rigs.offline, *rigs.unknown} - rigs.power_kw.keys()
        unknown_load = self.rigs.unknown_load(now)
        self.feedback.compliance.observe(rigs, state, now)
        self._read.sample(
            self._ran_s,
            power_kw=rigs.power_kw,
            power_kvar=rigs.power_kvar,
            load_kw=state.load_kw,
            available_kw=state.available_kw,
            unknown={unit.id: unit.id in unknown for unit in self._case.units},
            unknown_load={bus: bus in unknown_load for bus in state.load_kw},
        )
        if self.phase is Phase.DELIVERING and self._targets:
            # A simulated unit cannot keep its set point once the sun or the load has gone.
            targets = self.equipment.limit(self._targets) if self.rigs.cases else self._targets
            power_kw = {**targets.kw, **rigs.power_kw}
            surplus_kw = _surplus_kw(power_kw.values(), targets.shed_kw.values(), state)
            agreed_kw = self._agreed_surplus_kw()
            self._issued.sample(
                self._ran_s,
                kw=targets.kw,
                kvar=targets.kvar,
                shed_kw={bus: targets.shed_kw.get(bus, 0.0) for bus in state.load_kw},
                boundary={"agreed_kw": agreed_kw, "error_kw": abs(surplus_kw - agreed_kw)},
            )

    def shut_down(self) -> list[Commands]:
        """Let solar power fall back, unless an order of `safe` stands."""
        is_safe = self.operation.orders.action == "safe"
        return [replace(commands, stopped=is_safe) for commands in super().shut_down()]

    def changed_state(self, tolerance_kw: float) -> Measurement | None:
        """Return the state for a new plan, if load, sun or units have changed since the last."""
        planned = self._planned
        seen = self._as_seen()
        assert planned
        moved_kw = sum(abs(kw - planned.load_kw[bus]) for bus, kw in seen.load_kw.items())
        moved_kw += sum(abs(kw - planned.available_kw[u]) for u, kw in seen.available_kw.items())
        is_same = self.feedback.compliance.version == self._planned_version
        if moved_kw <= tolerance_kw and is_same and seen.offline == planned.offline:
            return None
        return self._plan_for(seen)

    def measure_again(self) -> Measurement:
        """Return the state for another agreement in this step, with the newest biases."""
        self.feedback.compliance.lose_patience()
        self.sample(self._now)
        return self._plan_for(self._measurement(self._name, self._as_seen()))

    def operating_point(self) -> tuple[Measurement, Targets]:
        """The load and the powers of this moment."""
        state, powers = self.feedback.operating_point(self.equipment.state, self._asked)
        return self._measurement(self._name, state), powers

    def adopt(self, plan: Setpoints, now: float) -> None:
        """Take the result of an agreement. The step's record shows its first one."""
        assert self._planned
        self._measurements[self._name] = self._planned
        self.agreed_at = now
        if self.phase is Phase.DISPATCHING or plan.outcome == "converged":
            self._relieved_kw = {}
        self._agreed = plan
        if not self._reports:
            self.receive(plan, now)
            return
        text = f"anew after {self.elapsed_s:.0f} s: {plan.outcome}"
        self.operation.note(Event("agreement", text), at_once=True)
        self._sample_and_send(now)
        self._apply_plans()

    def relieve(self, breaches: Sequence[Breach], now: float) -> None:
        """Turn down the units that add to a broken limit, until the sites have agreed again."""
        if self._overridden or not (self._is_running and self._targets):
            return
        feedback = self.feedback
        part = self._parts[self._name]
        power_kw = {**self._targets.kw, **feedback.compliance.delivered("kw")}
        if relieved := relieved_kw(part, breaches, feedback.measured, power_kw):
            self._relieved_kw |= relieved
            self._sample_and_send(now)
            self._issue(self._wanted)

    def revise(self, plan: Setpoints, now: float) -> None:
        """Move the units to a newer plan, with shedding limited to the agreed amount.

        Load beyond that flows over the boundary, and is recorded as `uncovered_kw`.
        """
        agreed_kw = self._agreed.shed_kw if self._agreed else {}
        shed_kw = {
            bus: min(kw, agreed_kw[bus]) for bus, kw in plan.shed_kw.items() if bus in agreed_kw
        }
        self._sample_and_send(now)
        self._issue(Targets(plan.setpoint_kw, plan.setpoint_kvar, shed_kw))
        self._replans += 1

    @property
    def may_revise(self) -> bool:
        return self.phase is Phase.DELIVERING and not self._overridden and bool(self._reports)

    @property
    def _is_stopped(self) -> bool:
        """Its neighbours count on no solar power up to the end of a step in which it was safe.

        They do count on the fallback limits of a site that is paused.
        """
        return self.operation.orders.action == "safe" or (self._is_running and self._overridden)

    def _sample_and_send(self, now: float) -> None:
        """Book the time up to now, and have the next commands sent at once."""
        self.sample(now)
        self._repeat_at = now

    def _as_seen(self) -> Measurement:
        """The state of the newest plan, with the load, the sun and the units as they are now."""
        planned = self._planned
        seen = self.equipment.state
        assert planned
        # Each plan fits the SoC of the step's start for a whole step, and so does their mean.
        returned = {unit: soc for unit, soc in seen.soc.items() if unit in planned.offline}
        states = {unit: own for unit, own in seen.unit_state.items() if unit in planned.offline}
        state = replace(
            planned,
            soc={**planned.soc, **returned},
            unit_state={**planned.unit_state, **states},
            load_kw=seen.load_kw,
            available_kw=seen.available_kw,
            offline=seen.offline,
            unswitched=seen.unswitched,
            forecast=seen.forecast,
            sessions=seen.sessions,
            unplugged=seen.unplugged,
            energy_kwh=seen.energy_kwh,
            kw_range={},
            kvar_range={},
        )
        return self.feedback.corrected(state)

    def _plan_for(self, state: Measurement) -> Measurement:
        """Remember a state as the one that the newest plan is made for, and return it."""
        self._planned = state
        self._planned_version = self.feedback.compliance.version
        return state

    def _session_moment(self) -> Moment:
        """Return the time for a session that comes now. At a site it counts at once."""
        step = self.step if self._is_running else self.calendar.step_at(self._clock_s)
        passed = clamp(self._clock_s / self.calendar.period_s - step, 0.0, 1 - _JITTER)
        return Moment(step, self._case.ahead(self._state_at(step)), passed)

    def _apply_sessions(self) -> None:
        """Bring new sessions into force, and stop the chargers whose cars have gone."""
        if not (self._is_running and (changed := self.operation.sessions.changed)):
            return
        hours = self._case.step_hours * self._ran_s / self.calendar.period_s
        power_kw = {**self._issued.of("kw"), **self._read.of("power_kw")}
        self.equipment.revise_sessions(self._state_at(self.step), changed)
        self._take_up_sessions({unit: -kw * hours for unit, kw in power_kw.items()})
        self.has_new_sessions = True
        if self.phase is Phase.DELIVERING:
            self._sample_and_send(self._now)
            self._issue(self._wanted)

    def _profile_step(self, due: int) -> int:
        return self.calendar.datable(due)

    def _may_begin(self, now: float) -> bool:
        """Wait a little for the rig after a start, and never begin the same step twice."""
        if self._started_at is None:
            self._started_at = now
        awaits_rig = self.rigs.unheard() and now - self._started_at < 2 * self._silence_s
        is_recorded = self.calendar.step_at(self._clock_s) == self.step
        return super()._may_begin(now) and not awaits_rig and not is_recorded

    def _next_step(self) -> tuple[int, float]:
        step = self.calendar.step_at(self._clock_s)
        left = step + 1 - self._clock_s / self.calendar.period_s
        if left < 1 - HARMLESS:
            self.faults["joined the step late"] += 1
        return step, self._deadline_s * left

    def _begin(self, now: float) -> None:
        self._agreed = None
        self.has_new_sessions = False
        super()._begin(now)
        self._plan_for(self._measurements[self._name])
        self._read = Means(0.0)
        self._issued = Means(0.0)
        self._replans = 0
        # A step that follows on the last one has had its units under control from its start.
        self._ran_s = min(self.elapsed_s, self._silence_s) if now == self._closed_at else 0.0
        self._now = now
        self.sample(now)

    def _measurement(self, name: str, state: State) -> Measurement:
        if self._is_stopped:  # so that the neighbours count on none of the units that obey
            running = {*self._slacks, *self.feedback.readings.unreachable}
            stopped = [unit.id for unit in self._case.units if unit.id not in running]
            state = replace(state, offline=sorted({*state.offline, *stopped}))
        return replace(super()._measurement(name, state), fallback=self._fallback_ahead(state))

    def _fallback_ahead(self, state: State) -> dict[str, dict[str, list[float]]]:
        """The fallback flows of the boundary lines over this step's horizon."""
        steps = range(self.step, self.step + self._case.horizon)
        found = {}
        for line, flow in self._parts[self._name].fallback.items():
            rows = [self.calendar.row(flow.series, step) for step in steps]
            found[str(line)] = flow.at(rows, self.calendar.profiles, state.forecast)
        return found

    def _apply_plans(self) -> None:
        plans = {self._name: self._agreed} if self._agreed and not self._overridden else {}
        self._issue(all_targets(self._parts, plans))

    def _issue(self, wanted: Targets) -> None:
        """Issue set points, held to what relief allows. A safe order leaves only the grid's."""
        if self._overridden and (plan := self._agreed):
            wanted = Targets(
                kw={unit: plan.setpoint_kw.get(unit, 0.0) for unit in self._slacks},
                kvar={unit: plan.setpoint_kvar.get(unit, 0.0) for unit in self._slacks},
            )
        self._wanted = wanted
        kw = dict(wanted.kw)
        for unit in self._relieved_kw.keys() & kw.keys():
            most_kw = self._relieved_kw[unit]
            kw[unit] = max(kw[unit], most_kw) if _is_taking(most_kw) else min(kw[unit], most_kw)
        super()._issue(wanted._replace(kw=kw))
        self.sample(self._now)

    def _is_done_waiting(self, now: float) -> bool:
        return not self._heard_at or self._is_over(now)

    def _is_over(self, now: float) -> bool:
        """Whether the clock has left the step. If set back only a little, it lengthens the step."""
        is_past = self.calendar.step_at(self._clock_s) > self.step
        return is_past or self.elapsed_s < -WORTH_WAITING * self.calendar.period_s

    def _deliver(self, now: float) -> Delivery:
        """Move the equipment over the step with the means of the readings and the set points."""
        self.sample(now)
        self._closed_at = now
        read, issued = self._read.of, self._issued.of
        unknown = [unit for unit, share in read("unknown").items() if share > _MOST_UNKNOWN]
        means = Readings(
            subsystem=self._name,
            power_kw={unit: kw for unit, kw in read("power_kw").items() if unit not in unknown},
            power_kvar=read("power_kvar"),
            soc=self.rigs.merged(now).soc,
            unit_state=self.rigs.merged(now).unit_state,
            load_kw=read("load_kw"),
            available_kw=read("available_kw"),
            unknown=unknown,
        )
        self.equipment.observe(means)
        shed_kw = {bus: kw for bus, kw in issued("shed_kw").items() if kw}
        targets = Targets(issued("kw"), issued("kvar"), shed_kw)
        if (share := self._ran_s / self.calendar.period_s) < 1 - _JITTER:
            self.faults["ran for only a part of the step"] += 1
            if self._has_history:
                targets, means = self._over_whole_step(targets, means, share)
            else:
                targets = targets._replace(kw=self._credited_kw(targets.kw, share))
                means = replace(means, power_kw=self._credited_kw(means.power_kw, share))
        self._has_history = True
        delivery = self.equipment.deliver(targets, means)
        if delivery.imbalance_kw is None:
            return delivery
        agreed_kw = issued("boundary")["agreed_kw"]
        return replace(delivery, imbalance_kw=delivery.imbalance_kw - agreed_kw)

    def _credited_kw(self, power_kw: Mapping[str, float], share: float) -> dict[str, float]:
        """Credit flexible loads only with the share of a site's very first step that it saw."""
        owed = {unit.id for unit in self._case.flexible_loads}
        return {unit: share * kw if unit in owed else kw for unit, kw in power_kw.items()}

    def _over_whole_step(
        self, targets: Targets, means: Readings, share: float
    ) -> tuple[Targets, Readings]:
        """Turn means over the share of a step in which the site ran into means over all of it.

        For the rest, nothing was shed and each unit was at its fallback power. What solar devices
        and grid meters saw then depends on the sun and on the other sites, so it is unknown.
        """
        case = self._case
        ahead = case.ahead(self.equipment.state)
        rest_kw = {
            unit.id: unit.safe_kw(ahead) if self._overridden else unit.fallback_power_kw(ahead)
            for unit in case.units
        }
        lacking_kw = sum(targets.kw.values()) + sum(targets.shed_kw.values())
        lacking_kw -= sum(rest_kw.values())
        for unit in self._slacks:
            rest_kw[unit] += lacking_kw / len(self._slacks)

        def spread(table: Mapping[str, float], rest: Mapping[str, float]) -> dict[str, float]:
            return {k: share * value + (1 - share) * rest.get(k, 0.0) for k, value in table.items()}

        unseen = {unit.id for unit in (*case.solar, *case.grid)} & means.power_kw.keys()
        power_kw = spread(means.power_kw, rest_kw) | {unit: means.power_kw[unit] for unit in unseen}
        unknown = set(means.unknown)
        if 1 - share > _MOST_UNKNOWN:
            unknown |= unseen
        targets = Targets(
            spread(targets.kw, rest_kw), spread(targets.kvar, {}), spread(targets.shed_kw, {})
        )
        return targets, replace(
            means,
            power_kw={unit: kw for unit, kw in power_kw.items() if unit not in unknown},
            power_kvar=spread(means.power_kvar, {}),
            unknown=sorted(unknown),
        )

    def _unknown_load(self, now: float) -> list[str]:
        shares = self._read.of("unknown_load")
        return [bus for bus, share in shares.items() if share > _MOST_UNKNOWN]

    def _close(self, now: float) -> StepRecord:
        record = super()._close(now)
        uncovered_kw = self._issued.of("boundary")["error_kw"]
        is_known = record.delivery.imbalance_kw is not None
        return replace(
            record, uncovered_kw=uncovered_kw if is_known else None, replans=self._replans
        )

    def _agreed_surplus_kw(self) -> float:
        """Return what the newest agreement leaves for the boundary lines and for losses."""
        plan = self._agreed
        if not (plan and (plan.from_end_kw or plan.to_end_kw)):
            return 0.0
        measured = self._measurements[self._name]
        return (
            _surplus_kw(plan.setpoint_kw.values(), plan.shed_kw.values(), measured) - plan.spill_kw
        )


def _is_taking(kw: float) -> bool:
    """Whether a power is a load's. One that was turned down to nothing is -0.0."""
    return math.copysign(1.0, kw) < 0


def _surplus_kw(power_kw: Collection[float], shed_kw: Collection[float], state: State) -> float:
    return sum(power_kw) + sum(shed_kw) - sum(state.load_kw.values())
