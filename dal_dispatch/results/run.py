"""A recorded run as arrays, for reports and plots. `reader.read_run` makes one from a folder."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dal_dispatch.arrays import Array
from dal_dispatch.case.model import Case
from dal_dispatch.results.clock import Clock
from dal_dispatch.state import SensorValue


class Fault(NamedTuple):
    step: int
    source: str
    fault: str
    times: int


class Event(NamedTuple):
    step: int
    source: str
    kind: str
    text: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """A run's finished steps. Every array has one row a step, and NaN where nothing is known."""

    folder: Path
    summary: Mapping[str, Any]
    case: Case
    clock: Clock
    steps: Mapping[str, NDArray[Any]]  # by column of steps.csv
    power_kw: Array  # one column for each of `case.units`
    soc: Array
    power_kvar: Array
    states: Sequence[tuple[int, str]]  # a place in `case.units`, and the name of a state variable
    state_values: Array  # one column for each of `states`, after the step
    flow_kw: Array  # one column for each of `case.lines`
    price_per_kwh: Array
    ac_flow_kw: Array
    loss_kw: Array
    loading: Array  # from the power flow if there is one, and otherwise from the plan
    shed_kw: Array  # one column for each of `case.buses`
    voltage_pu: Array  # the mean of a bus's phases
    voltage_a_pu: Array
    voltage_b_pu: Array
    voltage_c_pu: Array
    unbalance: Array
    links: Sequence[tuple[str, str]]  # sender and receiver
    sent: Array  # one column for each of `links`
    received: Array
    convergence: Array  # rows of step, round and gap in kW
    faults: Sequence[Fault]
    events: Sequence[Event]
    sensors: Sequence[SensorValue]  # each at its value that came nearest to a limit
    measured: Array  # one column for each of `sensors`
    modelled: Array
    bills: Array  # the total of each step, with one column for each of `case.subsystems`

    @cached_property
    def phase_voltage_pu(self) -> Array:
        """By step, bus and phase. A balanced run has one phase."""
        phases = np.stack([self.voltage_a_pu, self.voltage_b_pu, self.voltage_c_pu], axis=2)
        return phases if np.isfinite(phases).any() else self.voltage_pu[:, :, None]

    @cached_property
    def worst_voltage_pu(self) -> Array:
        """By step and bus: the phase that is furthest outside the band, or nearest to its edge."""
        least, most = self._bands
        lowest = np.fmin.reduce(self.phase_voltage_pu, axis=2)
        highest = np.fmax.reduce(self.phase_voltage_pu, axis=2)
        return np.array(np.where(highest - most >= least - lowest, highest, lowest))

    @property
    def outside_band_pu(self) -> Array:
        """By step and bus, for its worst phase: negative under the band, and 0 inside it."""
        return self.worst_voltage_pu - np.clip(self.worst_voltage_pu, *self._bands)

    @property
    def _bands(self) -> Array:
        return np.array([self.case.voltage_band(bus) for bus in self.case.buses], dtype=float).T

    @property
    def gaps(self) -> list[range]:
        """The steps between the first and the last that have no record."""
        steps = self.steps["step"].astype(int)
        return [range(steps[k] + 1, steps[k + 1]) for k in np.flatnonzero(np.diff(steps) > 1)]

    def during(self, steps: range) -> "Run":
        """Cut the run to some steps. Its summary, faults and events stay those of the whole."""
        kept = (self.steps["step"] >= steps.start) & (self.steps["step"] < steps.stop)
        steps_kept = {name: column[kept] for name, column in self.steps.items()}
        arrays = {name: getattr(self, name)[kept] for name in BY_STEP}
        return dataclasses.replace(self, steps=steps_kept, **arrays)


# The names of the arrays of a run that have one row a step.
BY_STEP = tuple(
    field.name
    for field in dataclasses.fields(Run)
    if field.type == Array and field.name != "convergence"
)
