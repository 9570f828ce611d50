"""The plant of a whole network: it hands out measurements, and applies the set points that come.

It goes on when a controller is silent, and simulates every device that no rig stands for. It knows
nothing of convergence. What controllers say about that is passed on for the record.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.feedback.compliance import Patience
from dal_dispatch.messages import Order, Readings
from dal_dispatch.plant.base import BasePlant
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.equipment import Equipment, Targets, power_flow
from dal_dispatch.plant.forecasts import Forecasts
from dal_dispatch.plant.pacing import Pacer
from dal_dispatch.plant.plant_case import plant_case_of
from dal_dispatch.plant.record import Delivery, Event
from dal_dispatch.plant.rigs import joined
from dal_dispatch.plant.routing import all_targets, own_state
from dal_dispatch.plant.sensors import balanced_grid_kw, sensor_values
from dal_dispatch.plant.sessions import Moment
from dal_dispatch.plant.simulated_devices import SimulatedDevices
from dal_dispatch.settings import Settings
from dal_dispatch.state import Sensor, State

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcNetwork


class Plant(BasePlant):
    """Runs one step after another, each until the `pacer` ends it and the rigs have settled.

    The other arguments are those of `BasePlant`.
    """

    def __init__(
        self,
        case: Case,
        parts: Mapping[str, Slice],
        settings: Settings,
        run: int,
        *,
        rigs: Iterable[str] = (),
        pacer: Pacer | None = None,
        calendar: Calendar | None = None,
        saved: dict[str, Any] | None = None,
        standing: Sequence[Order] = (),
    ) -> None:
        self._pacer = pacer or Pacer(0.0)
        true = plant_case_of(case, settings)
        self._simulated = (
            SimulatedDevices(case, true, settings) if settings.simulates_sensors else None
        )
        self._simulated_readings: list[Readings] = []  # of the last step
        network = _ac_network(true) if settings.power_flow or true.network == "ac" else None
        self._has_stopped_a_car = False  # on which the plans in force still count
        self._model = network if true is case else None  # of the controllers' case
        super().__init__(
            case,
            parts,
            settings,
            run,
            equipment=Equipment(true, settings, network),
            forecasts=Forecasts(case, calendar, replaces=True),
            patience=Patience(),  # none, since units are judged once, at the end of a step
            rigs=rigs,
            calendar=calendar,
            saved=saved,
            standing=standing,
        )

    @property
    def _is_stopped(self) -> bool:
        has_limits = any(unit.fallback_kw is not None for unit in self._case.solar)
        action = self.operation.orders.action
        return action == "safe" or (action == "pause" and has_limits)

    def _session_moment(self) -> Moment:
        """Return the time for a session that comes now. It counts from the next step's start."""
        due = self._due if self._is_running else self._calendar_step(self.step + 1)
        assert due is not None
        counts_from = 1.0 if self._is_running else 0.0
        return Moment(due, self._case.ahead(self._state_at(due)), counts_from)

    def _apply_sessions(self) -> None:
        """Stop a car that has gone, which then owes nothing. All else waits for the next step."""
        if not (self._is_running and self._due is not None and self.operation.sessions.changed):
            return
        newer = self._state_at(self._due)
        gone = [name for name, session in newer.sessions.items() if not session.energy_kwh]
        gone += newer.unplugged
        self.equipment.revise_sessions(newer, gone)
        if self._targets and any(self._targets.kw.get(name) for name in gone):
            stopped_kw = dict.fromkeys(gone, 0.0)
            self._targets = self._targets._replace(kw={**self._targets.kw, **stopped_kw})
            self._has_stopped_a_car = True
            self._repeat_at = -math.inf

    def _review_plans(self, now: float) -> None:
        """If there is time, have the step planned again for a new limit or a car that has gone."""
        left_s = self._pacer.left_s(self._clock_s)
        if self._overridden or left_s <= 2 * self._silence_s:
            return
        if not (self.take_new_limits() or self._has_stopped_a_car):
            return
        self.operation.note(Event("agreement", f"anew, with {left_s:.0f} s left"), at_once=True)
        for report in self._reports.values():  # these leave the record
            self.faults.update(report.faults)
        self.measured_run += 1
        for name, earlier in self._measurements.items():
            own = own_state(self._parts[name].case, self.equipment.state)
            news = {key: own[key] for key in ("forecast", "sessions", "unplugged")}
            self._measurements[name] = replace(earlier, run=self.measured_run, **news)
        self._ask_for_plans(now, min(self._deadline_s, left_s / 2))

    def _ask_for_plans(self, now: float, deadline_s: float) -> None:
        self._has_stopped_a_car = False
        super()._ask_for_plans(now, deadline_s)

    def _next_step(self) -> tuple[int, float]:
        self._pacer.begin(self._clock_s)
        return self.step + 1, self._deadline_s

    def _is_done_waiting(self, now: float) -> bool:
        silent = all(now - heard_at > self._silence_s for heard_at in self._heard_at.values())
        return silent or now >= self._until

    def _apply_plans(self) -> None:
        self._issue(all_targets(self._parts, {} if self._overridden else self._reports))

    def _is_over(self, now: float) -> bool:
        if not self._pacer.is_over(self._clock_s):
            return False
        unsettled = self.rigs.unsettled(self.run, self.step, now)
        if unsettled and now < self._until:
            return False
        self.faults.update(f"rig {name} did not settle" for name in unsettled)
        return True

    def _deliver(self, now: float) -> Delivery:
        """Run the step, and compare what the sensors then show with the controllers' model."""
        assert self._targets
        state = self.equipment.state
        rigs = self.rigs.merged(now)
        if self._simulated:
            failures = self._simulated.failures(self.step)
            powers = self._simulated.respond(self._targets, state, failures)
            delivery = self.equipment.deliver(powers, rigs)
            self._simulated_readings = [self._simulated.read(state, powers, delivery.ac, failures)]
        else:
            delivery = self.equipment.deliver(self._targets, rigs)
        state = self._as_metered(state)
        self._sense(now)
        feedback = self.feedback
        feedback.compliance.observe(feedback.readings, state, now)
        if feedback.measured:
            state, powers = feedback.operating_point(state, self._asked)
            feedback.learn(feedback.measured, self._modelled(state, powers))
        return delivery

    def _modelled(self, state: State, powers: Targets) -> dict[Sensor, float]:
        """Return what the controllers' model gives at each sensor for these powers."""
        case = self._case
        if case.network == "ac":
            self._model = self._model or _ac_network(case)
            ac = power_flow(case, self._model, state, powers)
            return sensor_values(case, ac) if ac else {}
        # The transport model leaves flows open, so those of the plan stand for them.
        values = {
            Sensor(end, line): kw
            for report in self._reports.values()
            for end in ("from_end_kw", "to_end_kw")
            for line, kw in getattr(report, end).items()
        }
        grids_kw = balanced_grid_kw(case, state, powers)
        return values | {Sensor("power_kw", unit): kw for unit, kw in grids_kw.items()}

    # With simulated sensors, the controllers learn of the plant only through those.

    def _readings(self, now: float) -> Readings:
        readings = super()._readings(now)
        return joined([*self._simulated_readings, readings]) if self._simulated else readings

    def _as_metered(self, state: State) -> State:
        return self._simulated.as_metered(state) if self._simulated else state

    @property
    def _has_unknown_limits(self) -> bool:
        return self._simulated is not None


def _ac_network(case: Case) -> "AcNetwork":
    from dal_dispatch.plant.power_flow import AcNetwork  # slow to import, and seldom needed

    return AcNetwork(case)
