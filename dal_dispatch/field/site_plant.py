"""The plant of one site: its steps are the clock's, and it books means over time."""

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
from dal_dispatch.messages import Measurement, Order, Readings, Setpoints, Status
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.plant.meters import Breach
from dal_dispatch.plant.plant import Phase, Plant
from dal_dispatch.plant.record import Delivery, Event, StepRecord
from dal_dispatch.plant.routing import all_targets
from dal_dispatch.plant.sessions import Moment
from dal_dispatch.settings import RosSettings, Settings
from dal_dispatch.state import State

_MOST_UNKNOWN = 0.1  # of a step; a shorter hole in a unit's readings takes the mean of the rest
_JITTER = 0.01  # of a step, by which timers may shorten one


class SitePlant(Plant):
    """A plant of one subsystem. `devices` are the units that its rig stands for, if it has one."""

    _replaces_forecasts = False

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
        super().__init__(
            part.case,
            {part.name: part},
            settings,
            incarnation,
            rigs=() if devices is None else [part.name],
            calendar=calendar,
            # A site counts `steps` from each start, and its device map may have changed.
            saved=saved and saved | {"finished": 0, "rigs": {}},
            standing=standing,
        )
        if devices is not None:
            self.rigs.expect(part.name, devices)
        self.calendar, self._name = calendar, part.name
        # Under ac a grid connection supplies what the network draws, and no order stops that.
        holders = [unit.id for unit in part.case.units if unit.held_voltage_pu is not None]
        self._slacks = holders if part.case.network == "ac" else []
        self._started_at: float | None = None
        self._now, self._replans = 0.0, 0
        self._closed_at: float | None = None
        self._has_history = bool(saved)  # so that it knows in which state it left its units
        self._ran_s = 0.0  # the time of this step for which the site was in control
        self._read, self._aimed = Means(0.0), Means(0.0)
        self.patience = self._patience()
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
        passed_s, self._now = now - self._now, now
        if not self._is_running:
            return
        self._ran_s += min(passed_s, self._silence_s)  # in a longer stall its commands expire
        rigs = self.rigs.merged(now)
        state, blind = self.equipment.observe(rigs), {*rigs.offline, *rigs.unknown}
        unknown_load = self.rigs.unknown_load(now)
        self.feedback.compliance.observe(rigs, state, now)
        self._read.sample(
            self._ran_s,
            power_kw=rigs.power_kw,
            power_kvar=rigs.power_kvar,
            load_kw=state.load_kw,
            available_kw=state.available_kw,
            unknown={u.id: u.id in blind and u.id not in rigs.power_kw for u in self._case.units},
            unknown_load={bus: bus in unknown_load for bus in state.load_kw},
        )
        if self.phase is Phase.DELIVERING and self._targets:
            # A simulated unit cannot keep its set point once the sun or the load has gone.
            targets = self.equipment.limit(self._targets) if self.rigs.cases else self._targets
            power_kw = {**targets.kw, **rigs.power_kw}
            surplus_kw = _surplus_kw(power_kw.values(), targets.shed_kw.values(), state)
            agreed_kw = self._agreed_surplus_kw()
            self._aimed.sample(
                self._ran_s,
                kw=targets.kw,
                kvar=targets.kvar,
                shed_kw={bus: targets.shed_kw.get(bus, 0.0) for bus in state.load_kw},
                boundary={"agreed_kw": agreed_kw, "error_kw": abs(surplus_kw - agreed_kw)},
            )

    def changed_state(self, tolerance_kw: float) -> Measurement | None:
        """The state for another plan, if load, sun or units have changed since the last one."""
        planned, seen = self._planned, self._as_seen()
        assert planned
        moved_kw = sum(abs(kw - planned.load_kw[bus]) for bus, kw in seen.load_kw.items())
        moved_kw += sum(abs(kw - planned.available_kw[u]) for u, kw in seen.available_kw.items())
        is_same = self.feedback.compliance.version == self._planned_version
        if moved_kw <= tolerance_kw and is_same and seen.offline == planned.offline:
            return None
        return self._plan_for(seen)

    def take_new_limits(self) -> bool:
        """Bring a changed limit of a grid connection into force. Returns whether there was one."""
        if not self._is_running:
            return False
        names = [name for unit in self._case.grid for name in unit.limit_profiles]
        latest = {name: self.operation.forecasts.latest(name, self.step) for name in names}
        if all(
            values[0] == self.equipment.state.forecast[name][0] for name, values in latest.items()
        ):
            return False
        self.equipment.revise_forecast(latest)
        return True

    def measure_again(self) -> Measurement:
        """The state for another agreement in this step, with the newest biases."""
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
        self._measurements[self._name], self.agreed_at = self._planned, now
        if self.phase is Phase.DISPATCHING or plan.outcome == "converged":
            self._relieved_kw = {}
        self._agreed = plan
        if not self._reports:
            self.receive(plan, now)
            return
        text = f"anew after {self.elapsed_s:.0f} s: {plan.outcome}"
        self.operation.note(Event("agreement", text), at_once=True)
        self._now_at(now)
        self._apply()

    def relieve(self, breaches: Sequence[Breach], now: float) -> None:
        """Turn down the units that add to a broken limit, until the sites have agreed again."""
        if self._overridden or not (self._is_running and self._targets):
            return
        feedback, part = self.feedback, self._parts[self._name]
        power_kw = {**self._targets.kw, **feedback.compliance.delivered("kw")}
        if relieved := relieved_kw(part, breaches, feedback.measured, power_kw):
            self._relieved_kw |= relieved
            self._now_at(now)
            self._aim(self._wanted)

    def revise(self, plan: Setpoints, now: float) -> None:
        """Move the units to a newer plan, with shedding limited to the agreed amount.

        Load beyond that flows over the boundary, and is recorded as `uncovered_kw`.
        """
        agreed_kw = self._agreed.shed_kw if self._agreed else {}
        shed_kw = {
            bus: min(kw, agreed_kw[bus]) for bus, kw in plan.shed_kw.items() if bus in agreed_kw
        }
        self._now_at(now)
        self._aim(Targets(plan.setpoint_kw, plan.setpoint_kvar, shed_kw))
        self._replans += 1

    @property
    def may_revise(self) -> bool:
        return self.phase is Phase.DELIVERING and not self._overridden and bool(self._reports)

    @property
    def _is_stopped(self) -> bool:
        """A paused site lets its solar power fall back, since its neighbours count on that."""
        return self.operation.orders.action == "safe"

    def _now_at(self, now: float) -> None:
        """Book the time up to now, and have the next commands sent at once."""
        self.sample(now)
        self._repeat_at = now

    def _as_seen(self) -> Measurement:
        """The state of the newest plan, with the load, the sun and the units as they are now."""
        planned, seen = self._planned, self.equipment.state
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
        self._planned, self._planned_version = state, self.feedback.compliance.version
        return state

    def _moment(self) -> Moment:
        """Return the time for a session that comes now. At a site it counts at once."""
        step = self.step if self._is_running else self.calendar.step_at(self._clock_s)
        passed = clamp(self._clock_s / self.calendar.period_s - step, 0.0, 1 - _JITTER)
        return Moment(step, self._case.ahead(self._state_at(step)), passed)

    def _heed_sessions(self) -> None:
        """Bring new sessions into force, and stop the chargers whose cars have gone."""
        if not (self._is_running and (changed := self.operation.sessions.changed)):
            return
        hours = self._case.step_hours * self._ran_s / self.calendar.period_s
        power_kw = {**self._aimed.of("kw"), **self._read.of("power_kw")}
        self.equipment.revise_sessions(self._state_at(self.step), changed)
        self._take_up_sessions({unit: -kw * hours for unit, kw in power_kw.items()})
        self.has_new_sessions = True
        if self.phase is Phase.DELIVERING:
            self._now_at(self._now)
            self._aim(self._wanted)

    def _make_lab(self, settings: Settings) -> None:
        """A site has real sensors, or those of a simulated feeder."""

    def _patience(self) -> Patience:
        """It shrinks where steps are short, but devices are no faster for that."""
        assert self._calendar
        period_s = self._calendar.period_s
        return Patience(clamp(0.12 * period_s, 1.0, 2.0), clamp(0.3 * period_s, 2.0, 15.0))

    def _network(self, settings: Settings) -> None:
        """A site knows too little of the network for a power flow."""

    def _profile_step(self, due: int) -> int:
        return self.calendar.datable(due)

    def _may_begin(self, now: float) -> bool:
        self._started_at = now if self._started_at is None else self._started_at
        is_patient = self.rigs.unheard() and now - self._started_at < 2 * self._silence_s
        is_recorded = self.calendar.step_at(self._clock_s) == self.step
        return super()._may_begin(now) and not is_patient and not is_recorded

    def _next_step(self) -> tuple[int, float]:
        step, period_s = self.calendar.step_at(self._clock_s), self.calendar.period_s
        left = step + 1 - self._clock_s / period_s
        if left < 1 - HARMLESS:
            self.faults["joined the step late"] += 1
        return step, self._deadline_s * left

    def _begin(self, now: float) -> None:
        self._agreed, self.has_new_sessions = None, False
        super()._begin(now)
        self._plan_for(self._measurements[self._name])
        self._read, self._aimed, self._replans = Means(0.0), Means(0.0), 0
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
        steps, found = range(self.step, self.step + self._case.horizon), {}
        for line, flow in self._parts[self._name].fallback.items():
            rows = [self.calendar.row(flow.series, step) for step in steps]
            found[str(line)] = flow.at(rows, self.calendar.profiles, state.forecast)
        return found

    def _apply(self) -> None:
        plans = {self._name: self._agreed} if self._agreed and not self._overridden else {}
        self._aim(all_targets(self._parts, plans))

    def _aim(self, wanted: Targets) -> None:
        if self._overridden and (plan := self._agreed):
            tables = plan.setpoint_kw, plan.setpoint_kvar
            wanted = Targets(*({unit: t.get(unit, 0.0) for unit in self._slacks} for t in tables))
        self._wanted, kw = wanted, dict(wanted.kw)
        for unit in self._relieved_kw.keys() & kw.keys():
            most_kw = self._relieved_kw[unit]
            kw[unit] = max(kw[unit], most_kw) if _is_taking(most_kw) else min(kw[unit], most_kw)
        super()._aim(wanted._replace(kw=kw))
        self.sample(self._now)

    def _has_all_it_will_get(self, now: float) -> bool:
        return not self._heard_at or self._is_over(now)

    def _is_over(self, now: float) -> bool:
        """A clock that is set back a little makes the step longer. Set back more, it ends it."""
        is_past = self.calendar.step_at(self._clock_s) > self.step
        return is_past or self.elapsed_s < -WORTH_WAITING * self.calendar.period_s

    def _deliver(self, now: float) -> Delivery:
        self.sample(now)
        self._closed_at = now
        read, aimed = self._read.of, self._aimed.of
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
        shed_kw = {bus: kw for bus, kw in aimed("shed_kw").items() if kw}
        targets = Targets(aimed("kw"), aimed("kvar"), shed_kw)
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
        agreed_kw = aimed("boundary")["agreed_kw"]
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
        case, ahead = self._case, self._case.ahead(self.equipment.state)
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
        unknown = {*means.unknown, *unseen} if 1 - share > _MOST_UNKNOWN else {*means.unknown}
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
        uncovered_kw = self._aimed.of("boundary")["error_kw"]
        is_known = record.delivery.imbalance_kw is not None
        return replace(
            record, uncovered_kw=uncovered_kw if is_known else None, replans=self._replans
        )

    def _agreed_surplus_kw(self) -> float:
        """What the step's first plan leaves for the boundary lines and for losses."""
        plan = self._agreed
        if not (plan and (plan.from_end_kw or plan.to_end_kw)):
            return 0.0
        measured = self._measurements[self._name]
        return (
            _surplus_kw(plan.setpoint_kw.values(), plan.shed_kw.values(), measured) - plan.spill_kw
        )


def _is_taking(kw: float) -> bool:
    """A load that was turned down to nothing keeps its sign."""
    return math.copysign(1.0, kw) < 0


def _surplus_kw(power_kw: Collection[float], shed_kw: Collection[float], state: State) -> float:
    return sum(power_kw) + sum(shed_kw) - sum(state.load_kw.values())
