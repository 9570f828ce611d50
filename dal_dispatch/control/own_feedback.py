"""Corrects a controller's model by the sensors' values that a user's own plant sends to it.

Our own plant and sites do this themselves, with a power flow of the measured powers. A controller
has only its last plan to compare with. That is the same where the plant has followed it.
"""

from collections.abc import Mapping
from dataclasses import replace

from dal_dispatch.case.slice import Slice
from dal_dispatch.feedback.compliance import Compliance, Patience
from dal_dispatch.feedback.corrections import Corrections, for_any_phase
from dal_dispatch.messages import Measurement, Readings, Setpoints
from dal_dispatch.state import Sensor


class OwnFeedback:
    """Learns the sensors' biases, and which units do not obey, from successive measurements.

    Call `corrected` with each new measurement, and `with_trials` with its set points.
    """

    def __init__(self, part: Slice) -> None:
        self._case = part.case
        self._compliance = Compliance(part.case, Patience())
        self._corrections = Corrections(part)
        self._last: Measurement | None = None
        self._is_answered = False

    def corrected(self, measurement: Measurement, expected: Mapping[Sensor, float]) -> Measurement:
        """Learn from a measurement, and return it with the biases and the units' ranges.

        `expected` is what the sensors would show under the last step's plan, if it has one.
        """
        last, self._last = self._last, measurement
        follows = last and (last.run, last.step + 1) == (measurement.run, measurement.step)
        if last and follows and self._is_answered:
            version = self._compliance.version
            readings = Readings(
                subsystem="",
                power_kw=measurement.power_kw,
                power_kvar=measurement.power_kvar,
                available_kw=last.available_kw,
            )
            self._compliance.observe(readings, last, 0.0)
            if self._compliance.version == version:  # or else the plan does not tell what flowed
                measured = measurement.sensor_values(unit.id for unit in self._case.grid)
                self._corrections.learn(measured, for_any_phase(expected))
        self._is_answered = False
        self._compliance.end_step()
        self._corrections.end_step()
        return self._corrections.apply(self._compliance.apply(measurement))

    def with_trials(self, setpoints: Setpoints) -> Setpoints:
        assert self._last
        kw = self._compliance.with_trials(setpoints.setpoint_kw, "kw", self._last)
        kvar = self._compliance.with_trials(setpoints.setpoint_kvar, "kvar", self._last)
        self._compliance.command(kw, kvar, (), 0.0)
        self._is_answered = True
        return replace(setpoints, setpoint_kw=kw, setpoint_kvar=kvar)

    def faults(self) -> list[str]:
        problems = self._compliance.problems() | self._corrections.problems()
        return [f"{source} {text}" for source, text in problems.items()]
