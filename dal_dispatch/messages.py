"""What controllers, the plant and rigs tell each other. docs/ros-interface.md is the reference."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from dal_dispatch.arrays import Array
from dal_dispatch.case.neighbours import Link
from dal_dispatch.state import Meters, Sensor, SensorValue, State, UnitState, UnitValue

# A packet's fixed part, as ros/wire/codec.py writes it.
HEADER = struct.Struct("<2sBBIQQQIIIIIIdQH")

# How a controller's step ended. Only the first is the optimum of the whole network.
Outcome = Literal["converged", "partitioned", "round_limit", "deadline", "abandoned"]
# Who gives an order: the operator of the whole network, or the owner of one site.
Sender = Literal["operator", "owner"]


class Rejected(ValueError):
    """A message that must not be used. A text that is counted as a fault quotes no input."""


class Confirmation(NamedTuple):
    """A subsystem's word that its branch of the spanning tree agrees with its current plan."""

    residual: float  # the branch's sum of squares of v + z, for the paper's stopping rule
    checksum: int  # over the checkpoints of the lines that close loops


class Packet(NamedTuple):
    """From a controller to one neighbour."""

    sender: str
    fingerprint: int  # of the case and the algorithm
    run: int
    step: int
    incarnation: int  # grows with each restart of the sender
    your_incarnation: int  # as the sender knows it; 0 if it has heard nothing in this step
    round: int  # 0 is a bare sign of life
    version: int  # of the plan that `values` belongs to
    values: Array  # flows, prices, and what the algorithm adds
    confirmation: Confirmation | None = None
    cuts: frozenset[Link] = frozenset()  # links given up for this step
    final: bool = False
    certified: bool = False  # a final that rests on the agreement of the sender's whole island
    your_version: int = 0  # in a certified final to a child: the plan that it is to issue
    call: int = 0  # between sites: which negotiation of the step this is, after its first
    is_power_flow: bool = False  # it solves for the measured powers, and moves nothing

    @property
    def size(self) -> int:
        """Bytes on the wire, unsigned."""
        return HEADER.size + 4 * len(self.cuts) + 8 * len(self.values)


@dataclass(frozen=True, kw_only=True)
class _Sensed(Meters):
    """The sensors on buses and lines, and the meters of units."""

    power_kw: Mapping[str, float] = field(default_factory=dict)
    power_kvar: Mapping[str, float] = field(default_factory=dict)
    unswitched: Sequence[str] = ()  # the buses whose load nothing can switch off

    def sensor_values(self, connections: Iterable[str]) -> dict[Sensor, float]:
        """The values of all sensors on the network, with the meters of these grid connections."""
        values = self.by_sensor()
        for unit in connections:
            for name in ("power_kw", "power_kvar"):
                if unit in getattr(self, name):
                    values[Sensor(name, unit)] = getattr(self, name)[unit]
        return values


@dataclass(frozen=True, kw_only=True)
class Measurement(State, _Sensed):
    """From the plant to a controller: the state at the start of a step.

    The sensors' values are those of the last step, under its set points and load.
    """

    run: int
    step: int
    deadline_s: float | None = None  # time left
    # What an operator has changed of the links, by neighbour: loss, burst, delay_ms, duplicate.
    link_quality: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    links_down: Sequence[str] = ()  # the neighbours to which nothing gets through in this step


@dataclass(frozen=True, kw_only=True)
class Status:
    """A controller's sign of life."""

    subsystem: str
    state: Literal["starting", "idle", "working"]
    run: int = 0
    step: int = 0
    rounds: int = 0
    outcome: str = ""  # of the last finished step
    soc: Mapping[str, float] = field(default_factory=dict)
    link_loss: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Setpoints:
    """From a controller to the plant. It acts on the first two tables and records the rest."""

    subsystem: str
    run: int
    step: int
    setpoint_kw: Mapping[str, float]
    shed_kw: Mapping[str, float]
    outcome: Outcome
    rounds: int
    setpoint_kvar: Mapping[str, float] = field(default_factory=dict)
    spill_kw: float = 0.0
    local_imbalance_kw: float = 0.0
    # From-to flow by the line's place in the case, as each end of the line has it.
    from_end_kw: Mapping[str, float] = field(default_factory=dict)
    to_end_kw: Mapping[str, float] = field(default_factory=dict)
    price_per_kwh: Mapping[str, float] = field(default_factory=dict)
    traffic: Mapping[str, Sequence[int]] = field(default_factory=dict)  # sent, received, bytes sent
    residuals_kw: Sequence[Sequence[float]] = ()  # round, largest disagreement
    faults: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Commands:
    """From the plant to a rig: set points that have been held to the devices' limits."""

    subsystem: str
    run: int
    step: int
    setpoint_kw: Mapping[str, float]
    setpoint_kvar: Mapping[str, float] = field(default_factory=dict)
    shed_kw: Mapping[str, float] = field(default_factory=dict)
    released: Sequence[str] = ()  # solar units that are not curtailed, and may give all they have
    duration_s: float = 0.0  # of a step, in the case's time
    valid_s: float = 0.0  # without newer commands, go to the safe state after this long
    stopped: bool = False  # a safe order stands, so solar power is not to fall back to its limit


@dataclass(frozen=True, kw_only=True)
class Session:
    """From an operator, an owner or a rig: what the car at a flexible load needs from now on.

    `unplug` says that the car has gone, and `daily` brings the case's daily window back.
    """

    unit: str
    action: Literal["charge", "unplug", "daily"] = "charge"
    energy_kwh: float | None = None
    departure: str = ""  # a time of day, or a time such as 2026-06-21T07:30+02:00
    receipt: str = ""


@dataclass(frozen=True, kw_only=True)
class Readings(_Sensed):
    """From a rig to the plant. Whatever is given replaces the plant's own model."""

    subsystem: str
    run: int = 0
    step: int = 0  # of the last commands that the devices have settled on
    soc: Mapping[str, float] = field(default_factory=dict)
    unit_state: UnitState = field(default_factory=dict)
    load_kw: Mapping[str, float] = field(default_factory=dict)
    available_kw: Mapping[str, float] = field(default_factory=dict)
    offline: Sequence[str] = ()  # units that cannot run; their power is unknown unless it is given
    unknown: Sequence[str] = ()  # units that can run, but whose power the rig cannot tell
    unknown_load: Sequence[str] = ()  # buses whose meter does not answer
    curtailed: Sequence[str] = ()  # solar units held at a limit, so that their offer is not seen
    unreachable: Sequence[str] = ()  # offline units that do not answer, and may well be running
    fallback_kw: Mapping[str, float] = field(default_factory=dict)  # their limit, if they are solar
    sessions: Sequence[Session] = ()  # each counts once, however often it is repeated
    unplugged: Sequence[str] = ()  # flexible loads that have no car right now


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """To the plant or a site: new values for some profiles.

    The values begin at `profile_step`, or at `start`, or else at the current step. `earlier` says
    what becomes of earlier forecasts of those profiles. Without it, the plant replaces them if the
    message has `profile_step`, and they are kept otherwise.
    """

    profiles: Mapping[str, Sequence[float]]
    profile_step: int | None = None
    start: str = ""  # a time such as 2026-06-21T06:00+02:00, where steps follow the clock
    earlier: Literal["keep", "replace"] | None = None
    receipt: str = ""


@dataclass(frozen=True, kw_only=True)
class Order:
    """From an operator to the plant or a site."""

    action: Literal["pause", "resume", "safe"]
    receipt: str = ""
    # For resume: the `order_id` that its sender saw. Without it, any of its own is ended.
    ends: str | None = None
    # The receiving node sets this from the topic. Version 1.1.0 stored its stops without it.
    by: Sender | None = "operator"


@dataclass(frozen=True, kw_only=True)
class Change:
    """From an operator: faults to inject from the next step on. What is absent stays as it is."""

    loss: float | None = None
    burst: float | None = None
    delay_ms: float | None = None
    duplicate: float | None = None
    link: Sequence[str] = ()  # two subsystems, if those four are for their link alone
    links_down: Sequence[Sequence[str]] | None = None  # either list replaces the earlier one
    units_down: Sequence[str] | None = None
    receipt: str = ""


OperatorMessage: TypeAlias = Order | Forecast | Change | Session


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The flow and the price that one end of a boundary line has from one agreement."""

    line: str  # its place in the whole case
    begins: float  # the share of the step that was over when the agreement was called
    kw: float  # from its from end to its to end
    price_per_kwh: float


@dataclass(frozen=True, kw_only=True)
class Heartbeat:
    """From a site to a neighbour, several times a step, to compare clocks and to settle trades."""

    utc_s: float
    step: int = 0
    terms: Sequence[Terms] = ()  # of all agreements so far in that step, for the lines between them


@dataclass(frozen=True, kw_only=True)
class PlantStatus:
    """The sign of life of the plant, or of a site."""

    case: str
    run: int
    step: int
    steps: int
    phase: str
    order: str  # the one in force
    receipt: str  # of the last order, forecast, change or session that it answered
    refusal: str = ""  # why that one was not taken
    warning: str = ""  # what looks wrong in that one, though it was taken
    passed_over: Sequence[str] = ()  # the units or profiles in it that this site does not have
    stops: Mapping[str, str] = field(default_factory=dict)  # the orders that stand, by sender
    order_id: str = ""  # of the stop that this topic's sender can end, for a resume to name
    order_age_s: float | None = None  # how long ago that one came
    links_down: Sequence[Sequence[str]] = ()  # as changes have left them
    units_down: Sequence[str] = ()
    sensors: Sequence[SensorValue] = ()  # right now, those nearest to a limit first
    violations: Sequence[str] = ()  # the limits that they show to be broken
    units: Sequence[UnitValue] = ()  # right now
    time: str = ""  # when the step began; only a time of day if the run has no dates
    is_shut_down: bool = False  # in the last status, which a node that is killed never sends
