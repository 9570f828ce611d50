"""What the QP needs of a model of the lines. Values are in kW and cost per kWh."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dal_dispatch.arrays import Array
from dal_dispatch.case.scale import STATIONARY
from dal_dispatch.case.slice import Port, Slice
from dal_dispatch.state import Sensor
from dal_dispatch.units.horizon import Horizon
from dal_dispatch.units.rows import SCHEDULE_PRIORITY, ByStep, Rows, Sum


class Quantity(NamedTuple):
    """Something that the two ends of a boundary line must agree on: their values add up to zero."""

    name: str
    is_flow: bool  # a flow stops when its schedule runs out, and a potential stays as it was
    worth: float  # the least price, over the case's, by which a disagreement is weighed


ACTIVE_POWER = Quantity("active power", is_flow=True, worth=1.0)


class Terminal(NamedTuple):
    """The subsystem's end of a boundary line, with a variable for each quantity."""

    port: Port
    values: Sequence[Sum]
    is_held: bool


class Dispatch(NamedTuple):
    """The first step of a solution."""

    unit_kw: list[float]
    unit_kvar: list[float]  # empty if the model knows no reactive power
    shed_kw: Array  # by bus
    spill_kw: Array  # by bus
    line_kw: Array  # from-to


class Review(NamedTuple):
    is_complete: bool  # false if the solution breaks a limit that the QP did not yet hold
    error_kw: float  # by how much it misses the equations and the optimum of the true model


class Formulation(ABC):
    """The rows that a model wrote into one QP. `x` holds the variables by number and step."""

    @abstractmethod
    def review(self, x: Array, multipliers: Array) -> Review:
        """Hold a solution against the true model, which learns from it for the next QP."""

    @abstractmethod
    def dispatch(self, x: Array) -> Dispatch:
        """Set points from a solution, each inside its unit's limits whatever the solver did."""

    def sensors(self, x: Array) -> dict[Sensor, float]:
        """What sensors on its buses, lines and grid connections would show in the first step.

        A model that gives none is not corrected by measurements.
        """
        return {}


class Network(ABC):
    """The lines of one slice. It lasts from step to step."""

    quantities: tuple[Quantity, ...]  # that cross a boundary, with active power first
    # In multiples of the case's scale: the weight below which a subsystem counts as indifferent to
    # them, and the one above which it counts as rigid.
    proximal_weight: float
    stiffest: float
    stiffest_at_first = np.inf  # if it is lower, it takes that place until prices drift
    is_linear: bool  # if not, its rows change after every solution

    def __init__(self, part: Slice) -> None:
        self.part = part
        self.bus_number = {bus.id: number for number, bus in enumerate(part.case.buses)}

    def begin(self, ahead: Horizon, shift: int | None) -> None:
        """Start a step: warm, from the solution of `shift` steps ago, or else cold."""
        self.ahead, self.loads_kw = ahead, self.part.case.loads_kw(ahead)
        self.sheddable_kw = np.maximum(self.loads_kw, 0)
        self.sheddable_kw[[self.bus_number[bus] for bus in ahead.state.unswitched]] = 0.0

    @abstractmethod
    def limits_kw(self, max_kw: float) -> list[float]:
        """The bound on each quantity that both ends of a line keep themselves."""

    @abstractmethod
    def add_rows(
        self, rows: Rows, terminals: Sequence[Terminal], powers: Sequence[Sum]
    ) -> Formulation:
        """Join the units' powers, the loads and the boundary lines."""

    def add_held(self, rows: Rows, port: Port, schedule: Array) -> list[Sum]:
        """The variables of a line that keeps a schedule, or comes as near to it as it can."""
        flow_kw = np.clip(schedule[0], -port.max_kw, port.max_kw)
        reward = np.sign(flow_kw) * SCHEDULE_PRIORITY * self.ahead.shed_cost
        return [rows.variable(np.minimum(flow_kw, 0), np.maximum(flow_kw, 0), -reward)]

    def schedule_of(self, port: Port, series: Mapping[str, Array], last: Array) -> Array:
        """A line's quantities by step, for the series of network/fallback.py.

        Those that the series do not give keep their `last` values.
        """
        into_kw = -series["kw"] if port.is_from_end else series["kw"]
        return np.vstack([into_kw, last[1:]])

    def squared_voltages(self, terminal: Terminal) -> dict[str, Sum]:
        """The squared voltage at a boundary line's to end, by phase. A balanced one has no name."""
        return {}

    def without_noise(self, slack_kw: Array, sizes_kw: ByStep = np.inf) -> Array:
        """A solver's rounding must not be booked at the price of shedding."""
        noise_kw = np.minimum(STATIONARY * self.part.scale.power_kw, 1e-3 * sizes_kw)
        return np.where(np.abs(slack_kw) > noise_kw, slack_kw, 0.0)
