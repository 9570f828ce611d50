"""What is known of a finished step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from dal_dispatch.messages import Setpoints
from dal_dispatch.plant.trades import Trade
from dal_dispatch.state import Sensor, State

if TYPE_CHECKING:
    from dal_dispatch.plant.power_flow import AcState


class Event(NamedTuple):
    """Something that came from outside the dispatch, and that explains its results."""

    kind: Literal[
        "order", "forecast", "change", "session", "restart", "clock", "gap", "missing", "agreement"
    ]
    text: str


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """What happened during one step. A unit is left out of a table where its value is unknown."""

    power_kw: Mapping[str, float]
    power_kvar: Mapping[str, float]  # only under the network model ac
    soc: Mapping[str, float]  # after the step
    unit_state: Mapping[str, Mapping[str, float | None]] = field(default_factory=dict)  # likewise
    load_kw: Mapping[str, float]
    shed_kw: Mapping[str, float]
    served_kva: Mapping[str, complex]  # the load of each bus, as a power flow takes it
    curtailed_kw: float
    cost: float  # with the set point in the place of a power that is unknown
    cost_by_bus: Mapping[str, float] = field(default_factory=dict)
    imbalance_kw: float | None  # what the network's slack has to take up
    ac: "AcState | None"


@dataclass(frozen=True, kw_only=True)
class StepRecord:
    """A finished step."""

    step: int
    profile_step: int
    time: str  # at which it began, where steps follow the clock
    reports: Mapping[str, Setpoints]  # from the controllers that answered
    silent: Sequence[str]  # the others
    agree_s: float  # from the measurements to the last set points
    delivery: Delivery
    faults: Mapping[str, int]
    events: Sequence[Event]
    overridden: bool  # the safe state was ordered
    # The last values that the sensors showed in the step, and what the controllers' model gives
    # there for the measured powers. A sensor is left out of `modelled` where that is unknown.
    measured: Mapping[Sensor, float] = field(default_factory=dict)
    modelled: Mapping[Sensor, float] = field(default_factory=dict)
    state: State | None = None  # from which the limits of the moment follow
    trades: Mapping[str, Trade] = field(default_factory=dict)  # by the place of a boundary line
    # A site alone has these: the mean distance of its boundary flow from the agreed one, and
    # how often it planned anew to keep that small.
    uncovered_kw: float | None = None
    replans: int | None = None
