"""The course of a step, which the plant of a whole network and that of one site share."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.documents.text import printable
from dal_dispatch.feedback.compliance import Patience
from dal_dispatch.messages import (
    Commands,
    Measurement,
    OperatorMessage,
    Order,
    PlantStatus,
    Readings,
    Session,
    Setpoints,
    Status,
)
from dal_dispatch.plant.calendar import Calendar, time_of_row
from dal_dispatch.plant.changes import Changes
from dal_dispatch.plant.equipment import Equipment, Targets
from dal_dispatch.plant.feedback import Feedback
from dal_dispatch.plant.forecasts import Forecasts
from dal_dispatch.plant.meters import beside_limits
from dal_dispatch.plant.operation import Operation
from dal_dispatch.plant.orders import Orders, in_words, stop_of
from dal_dispatch.plant.record import Delivery, Event, StepRecord
from dal_dispatch.plant.rigs import Rigs
from dal_dispatch.plant.routing import own_state, own_targets
from dal_dispatch.plant.sessions import Moment, Sessions
from dal_dispatch.plant.trades import trades_of
from dal_dispatch.plant.unit_values import unit_values
from dal_dispatch.plant.violations import Violation
from dal_dispatch.settings import Settings
from dal_dispatch.state import SensorValue, State, UnitValue

_GRACE_S = 1.0  # for set points that were issued at the deadline to arrive
_MOST_SHOWN = 30  # voltages, powers or violations in a status, which goes out every second
_MOST_PROBLEMS = 10  # violations of each kind among the problems
_MOST_UNITS_SHOWN = 200


class Phase(Enum):
    BETWEEN = "between steps"
    DISPATCHING = "waiting for set points"
    DELIVERING = "delivering"
    DONE = "done"


@dataclass
class Output:
    measurements: dict[str, Measurement] = field(default_factory=dict)
    commands: list[Commands] = field(default_factory=list)
    record: StepRecord | None = None
    wake_at: float = math.inf


class BasePlant(ABC):
    """Sends each step's measurements, waits for set points, issues them, and records the step.

    Give it what arrives with `receive` and `take`, then call `advance`. `run` is new at each start.
    With a `calendar`, the profiles follow the clock. `saved` is an earlier `snapshot` to go on
    from, and `standing` the stops, which outrank those in it.
    """

    def __init__(
        self,
        case: Case,
        parts: Mapping[str, Slice],
        settings: Settings,
        run: int,
        *,
        equipment: Equipment,
        forecasts: Forecasts,
        patience: Patience,
        rigs: Iterable[str],
        calendar: Calendar | None,
        saved: dict[str, Any] | None,
        standing: Sequence[Order],
    ) -> None:
        assert settings.deadline_s and settings.silence_s and settings.steps is not None
        self._case = case
        self._parts = parts
        self.run = run
        # What measurements give as `run`. Controllers plan a step only once for each such value.
        self.measured_run = run
        self._calendar = calendar
        self._steps = settings.steps
        self._deadline_s = settings.deadline_s
        self._silence_s = max(settings.silence_s, 2 * _GRACE_S)
        self._repeat_s = min(self._silence_s / 5, 1.0)

        self.equipment = equipment
        self.rigs = Rigs({name: parts[name].case for name in rigs}, self._silence_s)
        self.faults: Counter[str] = Counter()
        self._recorded: Counter[str] = Counter()  # those of them that finished steps have had
        self.feedback = Feedback(case, parts, self.faults, patience)
        graph = next(iter(parts.values())).graph
        self.operation = Operation(
            Orders(run, standing),
            forecasts,
            Changes(graph, [unit.id for unit in case.units]),
            Sessions(case),
            self.faults,
            is_whole=len(parts) == len(graph.neighbours),
        )

        self.phase = Phase.BETWEEN
        self.step = -1
        self._time = ""  # when that step began
        self._is_shut_down = False
        self._finished = 0
        self._due: int | None = None  # the step of the calendar that the equipment stands at
        self._lead_s: float | None = None  # of the clock on `now`, when the last step began
        self._measurements: dict[str, Measurement] = {}
        self._car_readings: dict[str, Readings] = {}  # by rig, until `advance` has the clock
        self._reports: dict[str, Setpoints] = {}
        self._told: dict[str, Setpoints] = {}  # the same with the trials, for the record
        self._heard_at: dict[str, float] = {}  # of the controllers that are still awaited
        self._targets: Targets | None = None  # None is the safe state
        self._asked = Targets()  # what the controllers expect the units to do
        self._now = 0.0
        self._released: list[str] = []
        self._violations: list[Violation] = []  # in the last step's power flow
        self._overridden = False  # the step's set points give way to the safe state
        self._has_delivered = False  # set points of the current step are in force
        self._clock_s = 0.0
        self._repeat_at = -math.inf  # when measurements and commands go out again
        self._until = -math.inf  # the end of the wait for set points, or for rigs to settle
        if saved:
            self._restore(saved, with_order=not standing)
        for stop in self.standing:
            self.operation.note(Event("order", f"{in_words(stop)}, from before the start"))

    @property
    def standing(self) -> Sequence[Order]:
        """The pause and safe orders that stand."""
        return self.operation.orders.standing

    @property
    def refusal(self) -> str:
        return self.operation.refusal

    @property
    def is_steered(self) -> bool:
        """Whether the run has left its case, so that the case's optimum is no yardstick."""
        return self.operation.is_steered

    @property
    def violations(self) -> list[Violation]:
        """The limits that the sensors show to be broken right now."""
        return [breach.violation for breach in self.feedback.breaches]

    def receive(self, message: Setpoints | Status | Readings, now: float) -> None:
        name = message.subsystem
        if isinstance(message, Readings):
            self.rigs.receive(message, now)
            if self.rigs.cases[name].flexible_loads:
                self._car_readings[name] = message
            self._sense(now)
        elif name in self._heard_at and self._is_current(message):
            self._heard_at[name] = now
            if isinstance(message, Setpoints):
                self._reports[name] = message
                del self._heard_at[name]

    def take(self, message: OperatorMessage, clock_s: float | None = None) -> None:
        """Act on what an operator sends. `status` then tells whether it was taken.

        With a calendar, `clock_s` places a forecast that comes before the first `advance`.
        """
        if clock_s is not None:
            self._clock_s = clock_s
        if isinstance(message, Session):
            self.operation.take_session(message, self._session_moment())
            self._apply_sessions()
        else:
            step = self.step if self._is_running else self.step + 1
            self.operation.take(message, self._calendar_step(step))
        if self.operation.orders.action == "safe" and self._is_running:
            self._overridden = True
            self._apply_plans()
        self._repeat_at = -math.inf

    def advance(self, now: float, clock_s: float = 0.0) -> Output:
        """Do what is due. `now` never jumps; `clock_s` is the clock that paces the steps."""
        output = Output()
        self._clock_s = clock_s
        while self._car_readings:
            name, readings = self._car_readings.popitem()
            self.operation.take_from_rig(readings, self.rigs.cases[name], self._session_moment())
            self._apply_sessions()
        if self.phase is Phase.DISPATCHING and self._is_done_waiting(now):
            self._start_delivering(now)
        if self.phase is Phase.DELIVERING:
            self._review_plans(now)
        if self.phase is Phase.DELIVERING and self._is_over(now):
            output.record = self._close(now)
        if self.phase is Phase.BETWEEN and self._may_begin(now):
            self._begin(now)
        if self.phase is Phase.DONE:
            return output
        if now >= self._repeat_at:
            self._repeat_at = now + self._repeat_s
            if self.rigs.silent(now):  # what it last showed no longer holds
                self._sense(now)
            output.measurements = {
                name: replace(self._measurements[name], deadline_s=max(self._deadline - now, 0.0))
                for name in self._heard_at
            }
            output.commands = self.commands()
        output.wake_at = min(self._repeat_at, self._until if self._until > now else math.inf)
        return output

    def take_new_limits(self) -> bool:
        """Bring a changed limit of a grid connection into force. Return whether there was one."""
        names = [name for unit in self._case.grid for name in unit.limit_profiles]
        if not (names and self._is_running):
            return False
        assert self._due is not None
        latest = {name: self.operation.forecasts.latest(name, self._due) for name in names}
        in_force = self._case.ahead(self.equipment.state)
        if all(values[0] == in_force.profile(name)[0] for name, values in latest.items()):
            return False
        self.equipment.revise_forecast(latest)
        return True

    def commands(self) -> list[Commands]:
        """Return each rig's commands. A unit without a set point is to take its safe state."""
        targets = self._targets if self._is_running and not self._overridden else None
        # Until a step's set points have come, those of the step before stand.
        step = self.step - 1 if self._is_running and not self._has_delivered else self.step
        if step < 0:
            return []
        shares = {
            name: own_targets(own, targets or Targets()) for name, own in self.rigs.cases.items()
        }
        return [
            Commands(
                subsystem=name,
                run=self.run,
                step=step,
                setpoint_kw=share.kw,
                setpoint_kvar=share.kvar,
                shed_kw=share.shed_kw,
                released=[unit for unit in self._released if unit in share.kw],
                duration_s=self._case.step_minutes * 60,
                valid_s=self._silence_s,
                stopped=self._is_stopped,
            )
            for name, share in shares.items()
        ]

    def shut_down(self) -> list[Commands]:
        """Return the commands that leave every rig safe. Unlike an order, this is not saved."""
        self._overridden = True
        self._is_shut_down = True
        return self.commands()

    def status(self) -> PlantStatus:
        operation = self.operation
        stop = stop_of("operator", self.standing)
        return PlantStatus(
            case=self._case.name,
            run=self.run,
            step=max(self.step, 0),
            steps=self._steps,
            phase=self.phase.value,
            order=operation.orders.action,
            receipt=operation.receipt,
            refusal=operation.refusal,
            warning=operation.warning,
            passed_over=operation.passed_over,
            stops=operation.orders.actions,
            order_id=stop.receipt if stop else "",
            links_down=operation.changes.links_down,
            units_down=operation.changes.units_down,
            sensors=self._sensor_values(),
            violations=[str(violation) for violation in self.violations[:_MOST_SHOWN]],
            units=self._unit_values()[:_MOST_UNITS_SHOWN],
            time=self._time,
            is_shut_down=self._is_shut_down,
        )

    def problems(self, now: float) -> dict[str, str]:
        """What is wrong right now, by source."""
        awaited = [] if self._measurements else self.rigs.unheard()  # before the first step
        found = {f"rig {x}": "is silent" for x in self.rigs.silent(now) if x not in awaited}
        for bus in self.rigs.unknown_load(now):
            found[f"the meter of bus {printable(bus)}"] = "gives no load: using its profile"
        found |= self.feedback.problems()
        for stop in self.standing:
            sender = "the owner" if stop.by == "owner" else "an operator"
            found[sender] = f"has ordered {stop.action}"
        found.update(self.violations[:_MOST_PROBLEMS])
        found.update(self._violations[:_MOST_PROBLEMS])
        return found | self.operation.forecasts.problems

    def snapshot(self) -> dict[str, Any]:
        """All that a restart needs, as JSON values. A step that is not finished will be redone."""
        return {
            "step": self.step - 1 if self._is_running else self.step,
            "finished": self._finished,
            "due": self._due,
            "equipment": self.equipment.snapshot(),
            "operation": self.operation.snapshot(),
            "rigs": {name: sorted(units) for name, units in self.rigs.units.items()},
        }

    def _sensor_values(self) -> list[SensorValue]:
        """What the sensors show right now, those nearest to a limit first.

        Voltages and powers are limited in number apart, so that neither crowds out the other.
        """
        measured = self.feedback.measured
        values = beside_limits(self._parts.values(), measured, {}, self._state_sensed)
        ranked = sorted(values, key=lambda value: -value.use_of_limit)
        voltages = [value for value in ranked if value.quantity == "voltage_pu"]
        powers = [value for value in ranked if value.quantity != "voltage_pu"]
        shown = voltages[:_MOST_SHOWN] + powers[:_MOST_SHOWN]
        return sorted(shown, key=lambda value: -value.use_of_limit)

    def _unit_values(self) -> list[UnitValue]:
        """What the units do right now. Until set points come, that is what they did last."""
        state = self.equipment.state
        modelled_kw = state.power_kw
        if self.phase is Phase.DELIVERING and self._targets:
            modelled_kw = self._targets.kw
        elif self.phase is Phase.BETWEEN and self.operation.orders.action == "pause":
            modelled_kw = {}  # the model does not run
        return [*unit_values(self._parts, state, self.feedback.readings, modelled_kw)]

    def _restore(self, saved: dict[str, Any], *, with_order: bool) -> None:
        self.step = saved["step"]
        self._finished = saved["finished"]
        self._due = saved["due"]
        self.equipment.restore(saved["equipment"])
        self.operation.restore(saved["operation"], with_order=with_order)
        for name in saved["rigs"].keys() & self.rigs.cases.keys():
            self.rigs.expect(name, saved["rigs"][name])
        self.operation.note(Event("restart", "continued from the run folder"))
        self._go_between_steps()

    # What a subclass decides.

    @abstractmethod
    def _next_step(self) -> tuple[int, float]:
        """Return the number of the step that begins, and the time that there is to agree on it."""

    @abstractmethod
    def _is_done_waiting(self, now: float) -> bool:
        """Whether all set points have come, or no more are to be waited for."""

    @abstractmethod
    def _apply_plans(self) -> None:
        """Call `_issue` with the controllers' set points, or with none under a safe order."""

    @abstractmethod
    def _is_over(self, now: float) -> bool:
        """Whether the step has been delivered for long enough."""

    @abstractmethod
    def _deliver(self, now: float) -> Delivery:
        """Move the equipment over the step that ends, and return what it did."""

    @abstractmethod
    def _session_moment(self) -> Moment:
        """Return the time from which a session counts that comes now."""

    @abstractmethod
    def _apply_sessions(self) -> None:
        """Act on the sessions and plugs that have changed."""

    @property
    @abstractmethod
    def _is_stopped(self) -> bool:
        """Whether solar power is to stay safe, and not to go to its fallback limit."""

    # What a subclass may change.

    def _may_begin(self, now: float) -> bool:
        return self.operation.orders.action != "pause"

    def _review_plans(self, now: float) -> None:  # noqa: B027
        """Call `_ask_for_plans` if the step is to be planned again."""

    def _profile_step(self, due: int) -> int:
        return self._row(due)

    def _readings(self, now: float) -> Readings:
        return self.rigs.merged(now)

    def _as_metered(self, state: State) -> State:
        """Return as much of a true state as the controllers get to know."""
        return state

    @property
    def _has_unknown_limits(self) -> bool:
        """Whether the equipment may have limits that the controllers' case does not show."""
        return False

    def _unknown_load(self, now: float) -> list[str]:
        """Return the buses whose profile has stood in for their meter in this step."""
        return self.rigs.unknown_load(now)

    # The course of a step.

    @property
    def _is_running(self) -> bool:
        return self.phase in (Phase.DISPATCHING, Phase.DELIVERING)

    @property
    def _state_sensed(self) -> State | None:
        """The state against whose limits readings are held, once its set points are in force."""
        return self.equipment.state if self.phase is Phase.DELIVERING else None

    def _is_current(self, message: Setpoints | Status) -> bool:
        return (message.run, message.step) == (self.measured_run, self.step)

    def _sense(self, now: float) -> None:
        self.feedback.sense(self._readings(now), self._state_sensed)

    def _calendar_step(self, step: int) -> int:
        return self._calendar.step_at(self._clock_s) if self._calendar else step

    def _row(self, due: int) -> int:
        return self._calendar.row(self._calendar.profiles, due) if self._calendar else due

    def _state_at(self, due: int) -> State:
        """Return a state that says only when a step is, and which cars are there."""
        time = self._calendar.moment(due).isoformat() if self._calendar else ""
        sessions = self.operation.sessions
        return State(
            profile_step=self._profile_step(due),
            time=time,
            sessions=sessions.at(due),
            unplugged=sessions.unplugged,
        )

    def _take_up_sessions(self, earlier_kwh: Mapping[str, float]) -> None:
        """Forget the progress of the last sessions, and what was learned of their cars."""
        sessions = self.operation.sessions
        self.equipment.count_anew({name: earlier_kwh.get(name, 0.0) for name in sessions.begun})
        self.feedback.compliance.forget(sessions.changed)
        sessions.changed = set()
        sessions.begun = set()

    def _begin(self, now: float) -> None:
        """Move the equipment to the start of the next step, and make its measurements."""
        operation = self.operation
        self.step, deadline_s = self._next_step()
        due = self._calendar_step(self.step)
        self._take_up_sessions({})
        if self._calendar:
            self._catch_up(self._calendar, due, now)
        self._due = due
        expected = replace(self._state_at(due), forecast=operation.forecasts.ahead(due))
        self._time = expected.time or time_of_row(self._case, due)
        problems = operation.forecasts.problems
        self.faults.update(f"{source} {text}" for source, text in problems.items())
        state = self.equipment.begin(
            self.step, expected, self.rigs.merged(now), operation.changes.units_down
        )
        operation.begin_step()
        self._sense(now)
        state = self.feedback.corrected(self._as_metered(state))
        self._measurements = {name: self._measurement(name, state) for name in self._parts}
        self._overridden = operation.orders.action == "safe"
        operation.is_steered |= self._overridden
        self._has_delivered = False
        self._ask_for_plans(now, deadline_s)

    def _ask_for_plans(self, now: float, deadline_s: float) -> None:
        """Send the measurements, and wait for set points."""
        self._reports = {}
        self._heard_at = dict.fromkeys(self._parts, now)
        self._began_at = self._repeat_at = now
        self._deadline = now + deadline_s
        self._until = self._deadline + _GRACE_S
        self.phase = Phase.DISPATCHING

    def _catch_up(self, calendar: Calendar, due: int, now: float) -> None:
        """Move the equipment over the steps since its last one, which passed or were jumped."""
        lead_s = self._clock_s - now
        jump_s = 0.0 if self._lead_s is None else lead_s - self._lead_s
        self._lead_s = lead_s
        if self._due is None:
            return
        has_jumped = abs(jump_s) > calendar.period_s / 2
        first = self._due
        if has_jumped and jump_s < 0:
            first = self.equipment.undo_skip(due)
        # After two days nothing is left of the state that a unit had, but for its SoC.
        missed = map(self._state_at, range(first, due)[: 2 * calendar.day])
        if has_jumped:
            self.equipment.skip(first, list(missed))
        else:
            self.equipment.idle(missed)

    def _measurement(self, name: str, state: State) -> Measurement:
        own = own_state(self._parts[name].case, state)
        links = self.operation.changes.of_subsystem(name)
        measurement = Measurement(run=self.measured_run, step=self.step, **own, **links)
        return self.feedback.corrections[name].apply(measurement)

    def _start_delivering(self, now: float) -> None:
        self.faults.update(f"no set points from {name}: safe state" for name in self._heard_at)
        self._heard_at.clear()
        self._agree_s = now - self._began_at
        self.phase = Phase.DELIVERING
        self._has_delivered = True
        self._until = now + self._silence_s
        self._repeat_at = now
        self._told = {
            name: self.feedback.as_told(report, self.equipment.state)
            for name, report in sorted(self._reports.items())
        }
        self._apply_plans()

    def _issue(self, wanted: Targets) -> None:
        """Bring set points into force, within the devices' limits."""
        wanted = self.feedback.with_trials(wanted, self.equipment.state)
        self._targets = self.equipment.limit(wanted)
        # A unit that was given no set point is safe at its limit, not released from it.
        self._released = [u for u in self.equipment.released(self._targets) if u in wanted.kw]
        self._asked = wanted if self._has_unknown_limits else self._targets
        kw = {unit: value for unit, value in self._asked.kw.items() if unit in wanted.kw}
        kvar = {unit: value for unit, value in self._asked.kvar.items() if unit in wanted.kw}
        self.feedback.compliance.command(kw, kvar, self._released, self._now)

    def _close(self, now: float) -> StepRecord:
        """End the step, count its faults, and return its record."""
        assert self._due is not None
        due = self._due
        delivery = self._deliver(now)
        self.faults.update(f"rig {name} is silent" for name in self.rigs.silent(now))
        if buses := self._unknown_load(now):
            self.faults.update(f"load unknown: {bus}" for bus in buses)
            served_kva = {bus: kva for bus, kva in delivery.served_kva.items() if bus not in buses}
            delivery = replace(delivery, served_kva=served_kva, imbalance_kw=None)
        unknown = (unit.id for unit in self._case.units if unit.id not in delivery.power_kw)
        self.faults.update(f"power unknown: {unit}" for unit in unknown)
        self._violations = self.equipment.violations_in(delivery)
        measured, modelled = self.feedback.end_step()
        faults = self.feedback.with_amounts(self.faults - self._recorded)
        faults.update(map(str, self._violations))
        self.faults.update(violation.fault for violation in self._violations)
        self._recorded = self.faults.copy()
        self._due = due + 1
        self._finished += 1
        self._go_between_steps()
        if self.operation.orders.action == "pause":
            self._targets = None
            self._repeat_at = now
            self.feedback.compliance.command({}, {}, (), now)
        return StepRecord(
            step=self.step,
            profile_step=self._row(due),
            time=self._calendar.moment(due).isoformat() if self._calendar else "",
            reports=self._told,
            silent=[name for name in self._parts if name not in self._reports],
            agree_s=self._agree_s,
            delivery=delivery,
            faults=faults,
            events=self.operation.end_step(),
            overridden=self._overridden,
            measured=measured,
            modelled=modelled,
            state=self.equipment.state,
            trades={} if self._overridden else trades_of(self._case, self._parts, self._reports),
        )

    def _go_between_steps(self) -> None:
        self.phase = Phase.DONE if 0 < self._steps <= self._finished else Phase.BETWEEN
