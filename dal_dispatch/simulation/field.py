"""Sites in virtual time on a simulated feeder, which is judged by what it truly does."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timezone

from dal_dispatch.case.model import Case
from dal_dispatch.plant.calendar import Calendar
from dal_dispatch.plant.fallback import prepare
from dal_dispatch.plant.record import Delivery, StepRecord
from dal_dispatch.plant.trades import Trade
from dal_dispatch.plant.violations import violations
from dal_dispatch.settings import Failure, RosSettings
from dal_dispatch.simulation.feeder import SimulatedFeeder
from dal_dispatch.simulation.sites import SiteSimulator
from dal_dispatch.simulation.virtual_time import Crash, Sent
from dal_dispatch.state import State

_POLLS_A_STEP = 20  # at least, and one a second
_LEAD = 1e-3  # of a poll: the meters are read just before and just after the sites begin a step
_CLOSING_S = 1e-3  # in which a site finishes the record of the step before


class FieldSimulator:
    """Runs sites on a simulated feeder. Iterate over it for the finished steps.

    They count from 0, and hold the true flows. The case and the settings must have been fitted.
    `on_record` gets each site's own records.
    """

    def __init__(
        self,
        case: Case,
        settings: RosSettings,
        script: Sequence[Crash | Sent] = (),
        on_record: Callable[[str, StepRecord], object] = lambda name, record: None,
    ) -> None:
        prepared = prepare(case, {}, field=True)
        calendar = Calendar(case, settings.speed, timezone.utc)
        self.first = _first_step(calendar)
        self._period_s = calendar.period_s
        self._steps = settings.steps or case.steps
        self._on_record = on_record
        self._has_power_flow = settings.power_flow or case.network == "ac"
        self.feeder = SimulatedFeeder(prepared.case, prepared.parts, settings)
        kills = [_kill(x, self._period_s) for x in settings.failures if x.kind == "killed"]
        outages = tuple(replace(x, step=x.step + self.first) for x in settings.outages)
        self.sites = SiteSimulator(
            case,
            replace(settings, outages=outages, forecast_error=0.0, plant_case=None),
            [*script, *kills],
            self.feeder.rigs,
            first=self.first,
            parts=prepared.parts,
        )
        self._polls = max(_POLLS_A_STEP, math.ceil(self._period_s))
        self._delivered: dict[int, tuple[State, Delivery]] = {}  # each with its step's start
        self._poll(0)

    def __iter__(self) -> Iterator[StepRecord]:
        by_step: dict[int, dict[str, StepRecord]] = defaultdict(dict)
        for name, record in self.sites:
            self._on_record(name, record)
            newest = record.step - self.first
            by_step[newest][name] = record
            for step in list(self._delivered):
                if step < newest or len(by_step[step]) == len(self.sites.parts):
                    yield self._joined(step, by_step.pop(step, {}))
        for step in list(self._delivered):
            yield self._joined(step, by_step[step])

    def _poll(self, count: int) -> None:
        step, within = divmod(count, self._polls)
        now = self.sites.now
        poll_s = self._period_s / self._polls
        if within == 0:
            if step > 0:
                self._delivered[step - 1] = self.feeder.state, self.feeder.end(now)
            self.feeder.begin(step, now)  # after the last step too, whose result the sites read
            if step == self._steps:
                return
            self.sites.at((count + _LEAD) * poll_s, lambda: self.feeder.poll(self.sites.now, 0.0))
        else:
            self.feeder.poll(now, within * poll_s)
        self.sites.at((count + 1 - _LEAD) * poll_s, lambda: self._poll(count + 1))

    def _joined(self, step: int, records: Mapping[str, StepRecord]) -> StepRecord:
        """One record of what the sites decided and measured, and of what the feeder did."""
        state, delivery = self._delivered.pop(step)
        own = records.values()
        broken = violations(self.feeder.true, delivery.ac, state) if self._has_power_flow else ()
        reports = {
            name: replace(record.reports[name], faults=record.faults)
            for name, record in sorted(records.items())
            if name in record.reports
        }
        silent = [name for name in self.sites.parts if name not in reports]
        uncovered_kw = [record.uncovered_kw for record in own if record.uncovered_kw is not None]
        return StepRecord(
            step=step,
            profile_step=step,
            time="",
            reports=reports,
            silent=silent,
            agree_s=max((record.agree_s for record in own), default=0.0),
            delivery=delivery,
            faults=Counter(map(str, broken)),
            events=list(dict.fromkeys(event for record in own for event in record.events)),
            overridden=any(record.overridden for record in own),
            measured={s: value for record in own for s, value in record.measured.items()},
            modelled={s: value for record in own for s, value in record.modelled.items()},
            uncovered_kw=sum(uncovered_kw) if len(uncovered_kw) == len(self.sites.parts) else None,
            replans=sum(record.replans or 0 for record in own),
            state=state,
            trades=_booked_at_both_ends(own),
        )


def _booked_at_both_ends(records: Iterable[StepRecord]) -> dict[str, Trade]:
    counts = Counter(item for record in records for item in record.trades.items())
    return dict(item for item, count in counts.items() if count == 2)


def _kill(failure: Failure, period_s: float) -> Crash:
    after_s = max(failure.after_s, _CLOSING_S)
    down_s = (failure.steps or math.inf) * period_s - after_s
    return Crash(failure.of, failure.step, after_s, max(down_s, 0.0))


def _first_step(calendar: Calendar) -> int:
    """A step of the clock in which the profiles are at their first row."""
    profiles = calendar.profiles
    if profiles.start:
        return calendar.step_of(profiles.start)
    monday = calendar.step_of(datetime(2001, 1, 1))
    return monday + -calendar.row(profiles, monday) % calendar.period(profiles)
