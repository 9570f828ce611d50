"""Compares a plant's or a site's sensors with limits, with the model, and with set points."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.feedback.compliance import Compliance, Patience, S
from dal_dispatch.feedback.corrections import Corrections, for_any_phase
from dal_dispatch.messages import Readings, Setpoints
from dal_dispatch.plant.equipment import Targets
from dal_dispatch.plant.meters import Breach, breaches
from dal_dispatch.state import Sensor, State


class Feedback:
    """Finds broken limits, the sensors' biases, and the units that do not obey.

    In each step, call `sense` with all readings, `learn` with the model's values, and `end_step`.
    """

    def __init__(
        self, case: Case, parts: Mapping[str, Slice], faults: Counter[str], patience: Patience
    ) -> None:
        self._case = case
        self._parts = parts
        self._faults = faults
        self.compliance = Compliance(case, patience)
        self.corrections = {name: Corrections(part) for name, part in parts.items()}
        self.readings = Readings(subsystem="")
        self.measured: dict[Sensor, float] = {}
        self._last: dict[Sensor, float] = {}  # as the last step ended
        self.breaches: list[Breach] = []
        self._worst: dict[str, Breach] = {}  # of this step, by fault
        self._compared: tuple[Mapping[Sensor, float], Mapping[Sensor, float]] | None = None

    def sense(self, readings: Readings, state: State | None) -> None:
        """Take the newest readings, and count each limit that they break once a step."""
        self.readings = readings
        self.compliance.note_unreachable(readings)
        self.measured = readings.sensor_values(unit.id for unit in self._case.grid)
        self.breaches = []
        if not self.measured:
            return
        for name, part in self._parts.items():
            for breach in breaches(part, self.measured, state):
                if self.corrections[name].believes(breach.sensor):
                    self.breaches.append(breach)
        # A value that has stood since the last step ended may be of that step. It counts later.
        self._count(x for x in self.breaches if self.measured[x.sensor] != self._last.get(x.sensor))

    def corrected(self, state: S) -> S:
        """Return a state with unreachable units offline, and ranges for those that do not obey."""
        offline = sorted({*state.offline, *self.readings.unreachable})
        return self.compliance.apply(replace(state, offline=offline))

    def with_trials(self, planned: Targets, state: State) -> Targets:
        """Return the set points, with a trial for each unit that is tested for obeying again."""
        return Targets(
            self.compliance.with_trials(planned.kw, "kw", state),
            self.compliance.with_trials(planned.kvar, "kvar", state),
            planned.shed_kw,
        )

    def as_told(self, report: Setpoints, state: State) -> Setpoints:
        """A controller's report with the set points that its units get, trials included."""
        told = self.with_trials(Targets(report.setpoint_kw, report.setpoint_kvar), state)
        return replace(report, setpoint_kw=told.kw, setpoint_kvar=told.kvar)

    def operating_point(self, state: State, asked: Targets) -> tuple[State, Targets]:
        """Return the load and the powers as measured. Set points stand in for unmeasured powers."""
        readings, compliance = self.readings, self.compliance
        state = self.corrected(replace(state, load_kw={**state.load_kw, **readings.load_kw}))
        kw = {unit: 0.0 if unit in state.offline else kw for unit, kw in asked.kw.items()}
        idle = {*state.offline, *readings.unreachable}
        kvar = {unit: 0.0 if unit in idle else kvar for unit, kvar in asked.kvar.items()}
        ahead = self._case.ahead(state)
        for unit in self._case.solar:
            if unit.id in readings.unreachable:
                kw[unit.id] = unit.limit_kw(ahead, state.kw_range[unit.id][0])
        kw |= compliance.delivered("kw")
        kvar |= compliance.delivered("kvar")
        return state, Targets(kw, kvar, asked.shed_kw)

    def learn(self, measured: Mapping[Sensor, float], modelled: Mapping[Sensor, float]) -> None:
        """Compare the sensors' values of one moment with what the model gives for it."""
        modelled = for_any_phase(modelled)
        for corrections in self.corrections.values():
            corrections.learn(measured, modelled)
        self._compared = measured, {s: modelled[s] for s in measured if s in modelled}

    def problems(self) -> dict[str, str]:
        """The sensors and the units that are not believed, by source."""
        found = self.compliance.problems()
        for corrections in self.corrections.values():
            found |= corrections.problems()
        return found

    def end_step(self) -> tuple[Mapping[Sensor, float], Mapping[Sensor, float]]:
        """Count the step's faults, and return the measured and modelled values for its record."""
        self._count(self.breaches)
        self._last = self.measured
        compared = self._compared or (self.measured, {})
        self._compared = None
        self._faults.update(f"{source} {text}" for source, text in self.problems().items())
        self.compliance.end_step()
        for corrections in self.corrections.values():
            corrections.end_step()
        return compared

    def with_amounts(self, faults: Counter[str]) -> Counter[str]:
        """Return a finished step's faults, with the worst amount on each measured violation."""
        worst, self._worst = self._worst, {}
        return faults - Counter(worst.keys()) + Counter(str(b.violation) for b in worst.values())

    def _count(self, found: Iterable[Breach]) -> None:
        for breach in found:
            fault = breach.violation.fault
            if fault not in self._worst:
                self._faults[fault] += 1
            if fault not in self._worst or abs(breach.excess) > abs(self._worst[fault].excess):
                self._worst[fault] = breach
