"""What the fault campaign draws from a seed: a network, and all that goes wrong on it."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from campaign_cars import sessions

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import slices_of
from dal_dispatch.configure import fit
from dal_dispatch.messages import Commands, Order, Readings
from dal_dispatch.settings import Outage, RosSettings, Settings
from dal_dispatch.simulation.random_case import random_case
from dal_dispatch.simulation.sites import Jump
from dal_dispatch.simulation.virtual_time import Crash, Sent

HEALED_AT = 4  # scripted faults end before this step
STEPS = HEALED_AT + 2
DOWN_S = 8.0  # the longest that a crashed controller or plant stays down
FIRST, PERIOD_S = 24, 240.0  # the number of the sites' first step, and the length of each


class SolverFailure(NamedTuple):
    """A subsystem's solver gives `after` answers in a step, and then none for `times` calls."""

    subsystem: str
    step: int
    after: int
    times: float


@dataclass
class FlakyRig:
    """A rig that only tells a battery's SoC, and that is silent in some steps."""

    subsystem: str
    battery: str
    soc: float
    silent: range
    run: int = 0
    step: int = 0
    now: Callable[[], float] = float
    spoke_at: float = 0.0

    @property
    def units(self) -> list[str]:
        return [self.battery]

    def command(self, commands: Commands) -> None:
        self.run, self.step = commands.run, commands.step

    def readings(self) -> Readings | None:
        if self.run and self.step % FIRST in self.silent:
            return None
        self.spoke_at, soc = self.now(), {self.battery: self.soc}
        return Readings(subsystem=self.subsystem, run=self.run, step=self.step, soc=soc)


@dataclass
class Scenario:
    case: Case
    settings: Settings
    in_field: bool
    script: list[Crash | Sent | Jump]
    offsets_s: dict[str, float] = field(default_factory=dict)
    failure: SolverFailure | None = None
    rig: FlakyRig | None = None


def scenario(seed: int, *, extras: bool = True, cars: bool = False) -> Scenario:
    rng = random.Random(f"faults {seed}")
    algorithm = rng.choice(["admm"] * 18 + ["dal", "acdal"])
    is_ac, in_field = (algorithm == "admm" and rng.random() < share for share in (0.2, 0.25))
    if algorithm == "admm":
        count, network = rng.randint(2, 5 if is_ac or in_field else 8), "ac" if is_ac else None
        case = random_case(seed, count, steps=STEPS, network=network, extras=extras, cars=cars)
    else:  # the paper's methods take thousands of rounds, and more with linear costs or shortage
        small = {"buses": 1, "linear": 0.0, "supply": 2.5, "horizon": 2, "line_kw": 300.0}
        case = random_case(seed, rng.randint(2, 4), steps=STEPS, empty=0.0, extras=extras, **small)
    names = list(case.subsystems)
    values = _links(rng, case, algorithm) | {"algorithm": algorithm, "seed": seed}
    found = Scenario(case, Settings(), in_field, _crashes(rng, names, in_field))

    if rng.random() < 0.3:
        found.script += _orders(rng, rng.choice([None, *names]) if in_field else None, in_field)
    if case.storage and rng.random() < 0.25:
        battery, step = rng.choice(case.storage), rng.randrange(HEALED_AT - 2)
        (owner,) = (name for name, buses in case.subsystems.items() if battery.bus in buses)
        found.rig = FlakyRig(owner, battery.id, battery.soc_initial, range(step, step + 3))
    if algorithm == "admm" and rng.random() < 0.2:
        after, times = rng.choice([0, 0, 1, 5]), rng.choice([1, 3, float("inf"), float("inf")])
        found.failure = SolverFailure(rng.choice(names), rng.randrange(HEALED_AT), after, times)
        values |= {"deadline_s": PERIOD_S / 2, "max_rounds": 1000}  # which such a step runs into

    found.script += sessions(case, random.Random(f"sessions {seed}"), 0.5 * PERIOD_S * in_field)
    if in_field:
        found.offsets_s = {name: rng.choice([0, 0.05, 0.1]) * -PERIOD_S for name in names}
        if rng.random() < 0.3:
            name, by_s = rng.choice(names), rng.choice([-1.0, 0.4, 2.0]) * PERIOD_S
            found.script += [Jump(name, 0, 0.7 * PERIOD_S, by_s), Jump(name, 2, 0.0, -by_s)]
        outages = tuple(replace(item, step=FIRST + item.step) for item in values["outages"])
        values |= {"clock": "wall", "speed": 3600 / PERIOD_S, "deadline_s": None}
        # The clock ends a site's step, so its links must be good enough to agree by then.
        values |= {"loss": min(values["loss"], 0.3), "delay_ms": min(values["delay_ms"], 20.0)}
        values |= {"outages": outages}
    found.case, found.settings = fit(case, (RosSettings if in_field else Settings)(**values))
    return found


def _moment(rng: random.Random) -> float:
    return rng.choice([0.0, rng.uniform(0, 0.1), rng.uniform(0, 1.5)])


def _links(rng: random.Random, case: Case, algorithm: str) -> dict:
    names = list(case.subsystems)
    links, outages = slices_of(case)[names[0]].graph.links, []
    for _ in range(rng.randint(0, 3)):
        victim = rng.choice([{"link": rng.choice(links)}, {"subsystem": rng.choice(names)}])
        step = rng.randrange(HEALED_AT)
        steps = rng.randint(1, HEALED_AT - step)
        outages.append(Outage(**victim, step=step, steps=steps, after_s=_moment(rng)))
    return {
        "mode": "lockstep" if algorithm == "acdal" else rng.choice(["lockstep", "async"]),
        "link_up": rng.choice([1.0, 0.9, 0.6]),
        "activity": 1.0 if algorithm == "acdal" else rng.choice([1.0, 1.0, 0.7]),
        "loss": rng.choice([0.0, 0.1, 0.3, 0.6]),
        "burst": rng.choice([1.0, 1.0, 4.0]),
        "delay_ms": rng.choice([0.0, 5.0, 20.0, 80.0]),
        "duplicate": rng.choice([0.0, 0.2]),
        "warm_start": rng.random() < 0.9,
        "deadline_s": 20_000.0,
        "outages": tuple(outages),
    }


def _crashes(rng: random.Random, names: list[str], in_field: bool) -> list:
    """Of controllers, of the plant (None), and of sites, which may be down for a whole step."""
    crashes = []
    for _ in range(rng.randint(0, 2)):
        victim = rng.choice(names if in_field or rng.random() < 0.7 else [None])
        step, after_s = rng.randrange(HEALED_AT), _moment(rng)
        down_s = rng.choice([0.01, 0.5, DOWN_S])
        if in_field and step < HEALED_AT - 2 and rng.random() < 0.5:
            after_s, down_s = rng.uniform(0, PERIOD_S), rng.uniform(0, 2 * PERIOD_S)
        crashes.append(Crash(victim, step, after_s, down_s))
    return crashes


def _orders(rng: random.Random, to: str | None, in_field: bool) -> list:
    """A stop and its resume, then a second stop, which meets that resume again and a restart."""
    first, second = (Order(action="safe", receipt=name) for name in ("first", "second"))
    early, late = (Order(action="resume", ends=name) for name in ("first", "second"))
    at_s, step = _moment(rng), rng.randrange(HEALED_AT - 2)
    pause = replace(first, action="pause")
    return [
        Sent(rng.choice([first, pause]), step, at_s, to),
        Sent(early, step, at_s + rng.uniform(0.001, 2), to),
        Sent(second, step + 1, 2.0 * in_field, to),
        Sent(early, step + 1, 2.0 * in_field, to),
        *[Crash(to, step + 1, 2.0 * in_field, 0.5)] * (to is not None or not in_field),
        # Senders keep trying, so a site that is down for the first of these gets a later one.
        *(Sent(resume, k, 0.0, to) for k in (HEALED_AT - 1, HEALED_AT) for resume in (early, late)),
    ]
