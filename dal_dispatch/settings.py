"""Every setting, declared once. Flags, ROS parameters, launch arguments and docs follow from it."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from dal_dispatch.documents.ranges import Checked, Range, setting
from dal_dispatch.errors import InputError

POSITIVE = Range(0, open_below=True)
NATURAL = Range(0)
COUNT = Range(1)
FRACTION = Range(0, 1, open_above=False)
CHANCE = Range(0.001, 1, open_above=False)
ETA = Range(0, 0.25, open_below=True)


class LinkQuality(NamedTuple):
    """The settings that hold for one link."""

    link_up: float
    loss: float
    burst: float
    delay_ms: float
    duplicate: float

    @property
    def stays_lost(self) -> float:
        """The chance that the message after a lost one is lost too."""
        return max(self.loss, 1 - 1 / self.burst)


@dataclass(frozen=True, kw_only=True)
class LinkSettings(Checked):
    """Overrides for the link between two subsystems."""

    between: tuple[str, ...]
    link_up: float | None = setting(None, "", CHANCE)
    loss: float | None = setting(None, "", FRACTION)
    burst: float | None = setting(None, "", COUNT)
    delay_ms: float | None = setting(None, "", NATURAL)
    duplicate: float | None = setting(None, "", FRACTION)


CHANGEABLE = ("loss", "burst", "delay_ms", "duplicate")  # of a link, during a run


def link_problems(values: Mapping[str, float]) -> tuple[str, ...]:
    """Return what is wrong with these values as a change of a link during a run."""
    if not values.keys() <= set(CHANGEABLE):
        return (f"only {', '.join(CHANGEABLE)} can change during a run.",)
    try:
        LinkSettings(between=(), **values)
    except InputError as error:
        return error.problems
    return ()


@dataclass(frozen=True, kw_only=True)
class SubsystemSettings(Checked):
    """Overrides for one subsystem."""

    name: str
    activity: float = setting(1.0, "", CHANCE)


@dataclass(frozen=True, kw_only=True)
class LineSettings(Checked):
    """Overrides for the lines between two buses."""

    between: tuple[str, ...]
    eta: float = setting(0.2, "", ETA)


@dataclass(frozen=True, kw_only=True)
class Outage(Checked):
    """A link that carries nothing, a subsystem cut off from everyone, or a tripped unit."""

    link: tuple[str, ...] = ()
    subsystem: str | None = None
    unit: str | None = None
    step: int = setting(0, "", NATURAL)
    steps: int = setting(1, "", COUNT)
    after_s: float = setting(0.0, "", NATURAL)

    def covers(self, step: int, elapsed_s: float = math.inf) -> bool:
        return (self.step, self.after_s) <= (step, elapsed_s) and step < self.step + self.steps

    def _conflicts(self) -> Iterator[str]:
        named = [value for value in (self.link, self.subsystem, self.unit) if value]
        if len(named) != 1:
            yield "an outage names one link, subsystem or unit. Give exactly one of these keys."


@dataclass(frozen=True, kw_only=True)
class Failure(Checked):
    """A simulated unit that does not obey, a sensor that is stuck, or a site that is killed."""

    kind: Literal["idle", "ignores_kw", "ignores_kvar", "late", "unreachable", "stuck", "killed"]
    of: str  # a unit; if stuck, a bus or a grid connection; if killed, a subsystem
    value: float | None = None  # that a stuck sensor shows, in p.u. or kW; if late, in seconds
    step: int = setting(0, "", NATURAL)
    after_s: float = setting(0.0, "", NATURAL)
    steps: int | None = setting(None, "", COUNT)  # None is to the end of the run

    def covers(self, step: int, elapsed_s: float = math.inf) -> bool:
        has_ended = self.steps is not None and step >= self.step + self.steps
        return (self.step, self.after_s) <= (step, elapsed_s) and not has_ended

    def _conflicts(self) -> Iterator[str]:
        if self.kind == "late":
            if self.value is None or self.value <= 0:
                yield "a late unit needs its delay in seconds. Give it a value above 0."
        elif self.value is not None and self.kind != "stuck":
            yield f"only a stuck sensor has a value, or a late unit, and this is {self.kind}."


@dataclass(frozen=True, kw_only=True)
class Settings(Checked):
    """How a case is dispatched, under either driver."""

    algorithm: Literal["admm", "dal", "acdal", "central"] = setting(
        "admm", "dal is the paper's Algorithm 2 and acdal its Algorithm 4; central is the reference"
    )
    steps: int | None = setting(
        None, "steps to run; 0 runs without end", NATURAL, absent="the case's"
    )
    horizon: int | None = setting(None, "steps to look ahead", COUNT, absent="the case's")
    network: Literal["transport", "ac"] | None = setting(
        None, "model of the lines: the paper's, or the AC power flow equations", absent="the case's"
    )
    mode: Literal["lockstep", "async"] = setting(
        "lockstep", "lockstep has numbered rounds and is reproducible; in async nobody waits"
    )
    stop: Literal["optimal", "paper"] = setting(
        "optimal", "optimal needs flows and prices to agree; paper looks at the norm of v + z"
    )
    tolerance: float | None = setting(
        None, "largest disagreement on a flow, in kW", POSITIVE, absent="from the case; 1 for paper"
    )
    penalty: float | None = setting(
        None,
        "rho, in cost per hour and kW squared; admm only starts from it",
        POSITIVE,
        absent="from the case",
    )
    eta: float = setting(0.2, "step size of dal and acdal", ETA)
    momentum_cap: float = setting(0.6, "largest momentum of acdal; 1 is the printed rule", FRACTION)
    warm_start: bool = setting(True, "start each step from the last one's plan")
    max_rounds: int | None = setting(
        None,
        "rounds after which a step is given up",
        COUNT,
        absent="10,000 for admm, 1,000 under ac, else 200,000",
    )
    solver: Literal["auto", "osqp", "daqp", "piqp", "clarabel"] = setting("auto", "QP solver")
    seed: int = setting(0, "seed of everything random", NATURAL)
    reference: bool = setting(True, "after the run, work out the central optimum to compare with")

    link_up: float = setting(1.0, "the paper's beta: chance that a link works in a round", CHANCE)
    activity: float = setting(
        1.0, "the paper's gamma: chance that a subsystem joins a round", CHANCE
    )
    loss: float = setting(0.0, "chance that one message is lost, unknown to its sender", FRACTION)
    burst: float = setting(
        1.0, "mean number of messages lost in a row; 1 is independent loss", COUNT
    )
    delay_ms: float = setting(
        0.0, "mean one-way delay, with jitter that reorders messages", NATURAL
    )
    duplicate: float = setting(0.0, "chance that a message arrives twice", FRACTION)
    deadline_s: float | None = setting(
        None, "time to agree on a step; virtual when simulated", POSITIVE, absent="half a step"
    )
    silence_s: float | None = setting(
        None,
        "time after which a neighbour counts as gone",
        POSITIVE,
        absent="5, or as the link model needs; at most a quarter of the deadline",
    )
    period_ms: float | None = setting(
        None,
        "time between rounds in async, and between repeats in lockstep",
        Range(0.1),
        absent="20 in async, else 50",
    )

    forecast_error: float = setting(
        0.0, "relative standard deviation of real load and sun", FRACTION
    )
    soc_noise: float = setting(0.0, "standard deviation of each SoC measurement", FRACTION)
    plant_case: Path | None = setting(
        None, "case that the plant follows, while the controllers believe theirs", absent="theirs"
    )
    sensor_noise: float = setting(
        0.0, "relative standard deviation of each simulated voltage and power reading", FRACTION
    )
    line_meters: bool = setting(False, "simulate a meter on every line that has a limit")
    power_flow: bool = setting(False, "check each step with an AC power flow, and record it")
    voltage_band: float = setting(
        0.05, "distance from 1 p.u. that a voltage may have; 0.05 keeps the case's band", FRACTION
    )

    links: tuple[LinkSettings, ...] = ()
    subsystems: tuple[SubsystemSettings, ...] = ()
    lines: tuple[LineSettings, ...] = ()
    outages: tuple[Outage, ...] = ()
    failures: tuple[Failure, ...] = ()

    def _conflicts(self) -> Iterator[str]:
        activities = [self.activity, *(item.activity for item in self.subsystems)]
        if self.algorithm == "acdal" and min(activities) < 1:
            yield (
                "acdal needs activity 1: every subsystem must extrapolate its multipliers in every "
                "round (the paper's Assumption 5). Use dal or admm."
            )
        if self.algorithm == "acdal" and self.mode == "async":
            yield (
                "acdal needs rounds: both ends of a line must apply the same momentum at the same "
                "time, which mode async cannot give. Use lockstep, or dal or admm."
            )

    def of_link(self, between: Collection[str]) -> LinkQuality:
        """Return a link's own settings where it has them, and the general ones elsewhere."""
        values = {name: getattr(self, name) for name in LinkQuality._fields}
        for link in self.links:
            if set(link.between) == set(between):
                values |= {name: v for name in values if (v := getattr(link, name)) is not None}
        return LinkQuality(**values)

    @property
    def simulates_sensors(self) -> bool:
        """Whether the simulated plant tells the controllers what sensors on it would show."""
        return bool(self.plant_case or self.sensor_noise or self.line_meters or self.failures)

    @property
    def speed_up(self) -> float:
        """How much faster than the case's own time the steps come."""
        return 1.0

    @property
    def is_repeatable(self) -> bool:
        """Whether the simulator can play this run's plant again."""
        return not self.failures


@dataclass(frozen=True, kw_only=True)
class RosSettings(Settings):
    """What a run on ROS 2 adds."""

    clock: Literal["fast", "wall", "sim"] = setting(
        "fast", "what starts a step: the end of the last one, the wall clock, or /clock"
    )
    speed: float = setting(1.0, "speed-up of the wall clock", POSITIVE)
    from_now: bool = setting(False, "read the profiles at the real time of day")
    rigs: tuple[str, ...] = setting((), "subsystems whose devices are outside our plant")
    devices: Path | None = setting(
        None, "device map; starts a bridge for each subsystem in it", absent="none"
    )
    emulate: bool = setting(False, "serve the device map, or else all batteries, from an emulator")
    plant: bool = setting(True, "start our plant; without it, yours takes its place")
    startup_s: float = setting(
        60.0, "time that the plant waits for the other nodes to appear", POSITIVE
    )

    forecast_file: Path | None = setting(
        None,
        "time series file that a site reads again whenever it is replaced",
        absent="forecast.csv in its bundle",
    )
    replan_s: float | None = setting(
        None,
        "least time between a site's plans within a step; 0 makes none",
        NATURAL,
        absent="a thirtieth of a step, and at least 0.2",
    )
    max_record_mb: float | None = setting(
        None, "size above which a run folder drops its oldest steps", Range(0.01), absent="none"
    )

    namespace: str = setting("dal", "ROS namespace of all topics")
    domain_id: int | None = setting(
        None, "ROS domain", Range(0, 232, open_above=False), absent="ROS_DOMAIN_ID, else a free one"
    )
    discovery: Literal["localhost", "subnet"] = setting(
        "localhost", "look for other nodes on this machine, or by multicast"
    )
    peers: tuple[str, ...] = setting(
        (), "addresses of other machines to look at, without multicast"
    )
    insecure: bool = setting(False, "leave localhost with neither keys nor SROS 2")
    qos_depth: int = setting(4, "history depth of the neighbour topics", Range(2, 1000))
    qos_lifespan_s: float | None = setting(
        None,
        "lifespan of a neighbour message; 0 is unlimited",
        Range(0, 1e6),
        absent="10 on localhost, else 0",
    )
    qos_deadline_s: float = setting(
        2.0, "QoS deadline of the neighbour topics; 0 is none", Range(0, 1e6)
    )
    nodes_per_process: int | None = setting(
        None, "controllers that share a process", COUNT, absent="1, up to 16 subsystems"
    )
    executor: Literal["auto", "events", "single"] = setting("auto", "rclpy executor")
    numeric_topics: bool | None = setting(
        None,
        "publish plain numbers for plots and bags",
        absent="on localhost, except in large networks",
    )

    def _conflicts(self) -> Iterator[str]:
        yield from super()._conflicts()
        if self.algorithm == "central":
            yield "algorithm central has no nodes to start. Use `dal-dispatch simulate`."
        if not re.fullmatch(
            r"/?[A-Za-z]\w{0,60}(/[A-Za-z]\w{0,60}){0,7}", self.namespace, re.ASCII
        ):
            yield (
                f"namespace is {self.namespace!r}, which ROS does not allow. Use letters, digits "
                "and underscores, and start with a letter."
            )
        for peer in self.peers:
            if not re.fullmatch(r"\w[\w.-]*", peer, re.ASCII):
                yield f"peers holds {peer!r}, which is no IPv4 address or host name. Correct it."
        if (self.devices or self.emulate) and self.clock == "fast":
            yield "clock is fast, but devices need time to follow. Set clock to wall or sim."
        if self.speed != 1 and self.clock != "wall":
            yield "speed applies to the wall clock only. Set clock to wall."
        if self.from_now and (self.clock == "fast" or self.speed != 1):
            yield "from_now needs steps in real time. Set clock to wall or sim, at speed 1."

    @property
    def speed_up(self) -> float:
        return self.speed

    @property
    def is_repeatable(self) -> bool:
        return super().is_repeatable and not (self.rigs or self.from_now)

    @property
    def is_local(self) -> bool:
        return self.discovery == "localhost" and not self.peers
