"""What the live page says at one moment: its verdict, alarms, subsystems and sensors."""

import math
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from typing import Literal, NamedTuple

from dal_dispatch.documents.text import listing
from dal_dispatch.messages import PlantStatus, Status
from dal_dispatch.plant.meters import LOADING_MARGIN, VOLTAGE_MARGIN_PU
from dal_dispatch.results.live.picture import (
    SILENT_S,
    Picture,
    natural,
    time_of_day,
    time_zone,
    without_phase,
)
from dal_dispatch.state import SensorValue, UnitValue

Tone = Literal["good", "plain", "stale", "warn", "bad"]

_ORDERS = {"pause": "paused", "safe": "safe state"}
_STATES = {"starting": "starting", "idle": "running", "working": "agreeing"}
_MOST_GAUGES = 8  # of each kind


class Label(NamedTuple):
    """A text, and the tone in which it is shown."""

    text: str
    tone: Tone = "plain"


class Notice(NamedTuple):
    """An alarm or an order that stands."""

    kind: Literal["Limit", "Silent", "Order", "Change", "Warning"]
    source: str
    text: str
    tone: Tone
    age: str = ""  # if its node has fallen silent since


class Tile(NamedTuple):
    label: str
    value: str
    detail: str
    tone: Tone = "plain"


class Subsystem(NamedTuple):
    name: str
    state: Label
    status: Status | None = None
    step: str = ""  # its number in a run, and its time at a site
    age: str = ""  # of `status`, if that is no longer current
    links: Sequence[Label] = ()
    units: Sequence[UnitValue] = ()
    units_age: str = ""

    @property
    def is_silent(self) -> bool:
        return bool(self.age or not self.status)


class Gauge(NamedTuple):
    """A sensor's value on a bar whose limits are at 10% and 90%, or for a power at 0% and 90%."""

    source: str
    sensor: SensorValue
    percent: float
    tone: Tone
    age: str


class View:
    """A picture as seen at the time `now`. `sites` are those that a bundle says there are."""

    def __init__(self, picture: Picture, now: float, sites: Sequence[str] = ()) -> None:
        self._picture = picture
        self._now = now
        self._plants = picture.plants()
        self._statuses = [status for _, status in self._plants.values()]
        self.is_field = bool(sites or picture.sites)
        self.noun = "site" if self.is_field else "subsystem"
        self.title = self._statuses[0].case if self._statuses else "dal_dispatch"
        is_done = bool(self._statuses) and all(x.phase == "done" for x in self._statuses)
        # Sites are meant to go on, so one that is shut down stays an alarm.
        self.has_ended = is_done or picture.has_plant_ended
        self._is_starting = bool(picture.plant and picture.plant[1].phase == "starting")
        self._topics = {
            status.subsystem: topic for topic, (_, status) in picture.controllers.items()
        }
        self._units: dict[str, list[UnitValue]] = {}
        for status in self._statuses:
            for unit in status.units:
                self._units.setdefault(unit.subsystem, []).append(unit)
        neighbours = (name for _, x in picture.controllers.values() for name in x.link_loss)
        names = sorted({*sites, *self._topics, *self._units, *neighbours}, key=natural)
        self.subsystems = [self._subsystem(name) for name in names]
        self._heard = [x for x in self.subsystems if not x.is_silent]
        self.notices = sorted(self._notices(), key=lambda notice: notice.tone != "bad")
        gauges = sorted(self._gauges(), key=lambda gauge: -gauge.sensor.use_of_limit)
        self._voltages = [x for x in gauges if x.sensor.quantity == "voltage_pu"]
        self._loadings = [x for x in gauges if x.sensor.quantity != "voltage_pu"]

    @property
    def headline(self) -> Label:
        """The sentence at the top of the page, which tells of the worst that stands."""
        if self.has_ended:
            return Label("The run has ended. These are its last values.", "stale")
        if not (self._picture.controllers or self._picture.plant):
            return Label("Nothing has been heard yet. Is the system running, and in reach?", "warn")
        kinds = ("Limit", "Silent", "Order", "Warning")
        limits, silent, orders, warnings = (self._sources(kind) for kind in kinds)
        sentences = []
        if limits:
            sentences.append(f"A limit is broken{f' at {limits}' if self.is_field else ''}.")
        if silent:
            sentences.append(f"No word from {silent}.")
        if orders:
            sentences.append(f"A stop order stands{f' at {orders}' if self.is_field else ''}.")
        if sentences:
            return Label(" ".join(sentences), "bad" if limits or silent else "warn")
        if warnings:
            return Label(f"Running, with warnings from {warnings}.", "warn")
        if not self._plants:
            return Label("The controllers are heard, but no plant tells of units and sensors.")
        if self._is_starting or any(x.state.text == "starting" for x in self.subsystems):
            return Label("Starting: the nodes are looking for each other.")
        limits = ", and no sensor shows a broken limit" if self._voltages or self._loadings else ""
        return Label(f"Every {self.noun} is running{limits}.", "good")

    @property
    def tiles(self) -> list[Tile]:
        heard, count = len(self._heard), len(self.subsystems)
        missing = listing([x.name for x in self.subsystems if x.is_silent], 2)
        tone: Tone = "bad" if self._sources("Silent") else "plain"
        label = f"{self.noun.title()}s heard"
        detail = f"missing: {missing}" if missing else "right now"
        return [
            Tile(label, f"{heard} of {count}", detail, "good" if 0 < heard == count else tone),
            self._step_tile(),
            self._rounds_tile(),
            self._sensor_tile("Voltage, p.u.", self._voltages),
            self._sensor_tile("Highest loading", self._loadings),
            self._orders_tile(),
        ]

    @property
    def voltages(self) -> list[Gauge]:
        return _nearest_by_name(self._voltages)

    @property
    def loadings(self) -> list[Gauge]:
        return _nearest_by_name(self._loadings)

    def _age(self, heard_at: float) -> str:
        """How old a message is in words, or nothing while it is current."""
        age_s = self._now - heard_at
        if age_s < SILENT_S:
            return ""
        if age_s < 120:
            return f"{age_s:.0f} s"
        return f"{age_s / 60:.0f} min" if age_s < 7200 else f"{age_s / 3600:.0f} h"

    def _sources(self, kind: str) -> str:
        current = (x.source for x in self.notices if x.kind == kind and not x.age)
        return listing(dict.fromkeys(current), 4)

    def _subsystem(self, name: str) -> Subsystem:
        # A site is its own plant.
        plant_heard_at, plant = self._picture.plant or self._plants.get(name) or (math.inf, None)
        units = self._units.get(name, [])
        units_age = self._age(plant_heard_at) if plant else ""
        if name not in self._topics:
            is_excused = self._is_starting or self.has_ended
            state = Label("not heard", "stale" if is_excused else "bad")
            return Subsystem(name, state, units=units, units_age=units_age)
        heard_at, status = self._picture.controllers[self._topics[name]]
        age = self._age(min(heard_at, plant_heard_at) if self.is_field else heard_at)
        if self.has_ended:
            state = Label("ended", "stale")
        elif age and plant and plant.is_shut_down:
            state = Label(f"shut down {age} ago", "bad")
        elif age:
            state = Label(f"silent for {age}", "bad")
        elif plant and plant.violations and self.is_field:
            state = Label("limit broken", "bad")
        elif plant and plant.order in _ORDERS and not units_age:
            state = Label(_ORDERS[plant.order], "warn")
        else:
            state = Label(_STATES[status.state], "plain" if status.state == "starting" else "good")
        step = str(status.step)
        if plant and self.is_field:
            step = time_of_day(plant) or str(plant.step)
        links = list(self._links(status, plant.links_down if plant else ()))
        return Subsystem(name, state, status, step, age, links, units, units_age)

    def _links(self, status: Status, down: Sequence[Sequence[str]]) -> Iterator[Label]:
        """Describe each link. The loss is of the last packets, so a dead link shows none."""
        for name, loss in status.link_loss.items():
            topic = self._topics.get(name)
            if any(set(pair) == {name, status.subsystem} for pair in down):
                yield Label(f"{name} down", "warn")
            elif topic is None or self._age(self._picture.controllers[topic][0]):
                yield Label(f"{name} silent", "bad")
            else:
                yield Label(f"{name} {loss:.0%} lost")

    def _notices(self) -> Iterator[Notice]:
        picture = self._picture
        for source, text, heard_at in picture.violations():
            yield Notice("Limit", source, text, "bad", self._age(heard_at))
        if picture.plant and (age := self._age(picture.plant[0])) and not self.has_ended:
            yield Notice("Silent", "the plant", f"last heard {age} ago", "bad")
        for subsystem in self.subsystems:
            if subsystem.is_silent and subsystem.state.tone == "bad":
                text = f"last heard {subsystem.age} ago" if subsystem.age else "never heard"
                yield Notice("Silent", subsystem.name, text, "bad")
        for source, (heard_at, status) in self._plants.items():
            for text in _orders(status):
                yield Notice("Order", source, text, "warn", self._age(heard_at))
            for text in _changes(status):
                yield Notice("Change", source, text, "warn", self._age(heard_at))
        # A site's node is named after its topics, which cannot hold every name as it is.
        sites = {f"site_{PurePosixPath(x).parent.name}": name for name, x in self._topics.items()}
        for source, message, heard_at in picture.other_warnings():
            # A node also warns of its orders, which are listed above.
            stops = tuple(f" has ordered {action}" for action in _ORDERS)
            parts = (without_phase(x) for x in message.split("; ") if not x.endswith(stops))
            if text := "; ".join(dict.fromkeys(parts)):
                name = sites.get(source, source.removeprefix("site_"))
                yield Notice("Warning", name, text, "warn", self._age(heard_at))

    def _gauges(self) -> Iterator[Gauge]:
        for source, (heard_at, status) in self._plants.items():
            age = self._age(heard_at)
            for sensor in status.sensors:
                tone: Tone = "good" if sensor.has_limit else "plain"
                if sensor.has_limit and _is_beyond(sensor):
                    tone = "bad" if status.violations else "warn"
                yield Gauge(source, sensor, _percent(sensor), "stale" if age else tone, age)

    def _step_tile(self) -> Tile:
        if not self._plants:
            return Tile("Step", "unknown", "no plant is heard", "stale")
        current = [(at, status) for at, status in self._plants.values() if not self._age(at)]
        # A paused site stays at its last step, so the furthest one counts.
        heard_at, status = max(current or self._plants.values(), key=lambda plant: plant[1].step)
        value = f"{status.step}" + (f" of {status.steps}" if status.steps > status.step else "")
        began = time_of_day(status)
        detail = f"{began}, {status.phase}" if began else status.phase
        if began and self.is_field:  # a site's step number counts from 1970, and says little
            value, detail = began, time_zone(status)
        if self.has_ended:
            return Tile("Step", "ended", f"the last was {value}", "stale")
        if age := self._age(heard_at):
            return Tile("Step", value, f"{age} ago", "stale")
        return Tile("Step", value, detail)

    def _rounds_tile(self) -> Tile:
        statuses = [x.status for x in self._heard if x.status and x.status.outcome]
        if not statuses:
            return Tile("Last agreement", "unknown", "none reported", "stale")
        detail = f"round {max(status.rounds for status in statuses)} in this step"
        if failed := [status.outcome for status in statuses if status.outcome != "converged"]:
            return Tile("Last agreement", failed[0].replace("_", " "), detail, "warn")
        return Tile("Last agreement", "converged", detail, "good")

    def _sensor_tile(self, label: str, gauges: Sequence[Gauge]) -> Tile:
        limited = [gauge for gauge in gauges if gauge.sensor.has_limit]
        current = [gauge for gauge in limited if not gauge.age]
        if not current:
            return Tile(label, "unknown", "no current value" if limited else "no sensor", "stale")
        worst = current[0]
        measured = [gauge.sensor.measured for gauge in current]
        if worst.sensor.quantity == "voltage_pu":
            value = "\N{EN DASH}".join(dict.fromkeys(f"{f(measured):.3f}" for f in (min, max)))
            if worst.tone != "good":
                detail = "outside the band"
            elif round(worst.sensor.use_of_limit, 2) > 1:
                detail = "at the band's edge"
            else:
                detail = "within the band"
        else:
            use = worst.sensor.use_of_limit
            value = f"{use:.0%}" if math.isfinite(use) else "over"
            detail = worst.sensor.name
        if worst.tone == "good" and len(current) < len(limited):
            return Tile(label, value, f"at {len(current)} of {len(limited)} sensors")
        return Tile(label, value, detail, worst.tone)

    def _orders_tile(self) -> Tile:
        heard = [status for at, status in self._plants.values() if not self._age(at)]
        if not heard:
            return Tile("Orders", "unknown", "no plant is heard", "stale")
        stopped = [status.order for status in heard if status.order in _ORDERS]
        count = f"{len(stopped) or len(heard)} of {len(self.subsystems)} sites"
        detail = f"at {count}" if self.is_field else "at the plant"
        if stopped:
            return Tile("Orders", _ORDERS["safe" if "safe" in stopped else "pause"], detail, "warn")
        return Tile("Orders", "none", detail)


def _orders(status: PlantStatus) -> Iterator[str]:
    """The stops that stand. Earlier releases do not say whose they are."""
    stops = status.stops or {"unknown": status.order}
    for sender, action in stops.items():
        if action in _ORDERS:
            yield _ORDERS[action] + ("" if sender == "unknown" else f", by the {sender}")


def _changes(status: PlantStatus) -> Iterator[str]:
    """The units and links that somebody has taken down with `send`."""
    if status.units_down:
        yield f"units down: {listing(status.units_down)}"
    if status.links_down:
        yield f"links down: {listing([':'.join(pair) for pair in status.links_down])}"


def _is_beyond(sensor: SensorValue) -> bool:
    """Whether a value is further beyond a limit than a dispatch right at that limit would be."""
    if sensor.quantity == "voltage_pu" and sensor.least is not None and sensor.most is not None:
        excess_pu = max(sensor.measured - sensor.most, sensor.least - sensor.measured)
        return excess_pu > VOLTAGE_MARGIN_PU
    return sensor.use_of_limit > 1 + LOADING_MARGIN


def _percent(sensor: SensorValue) -> float:
    use = min(sensor.use_of_limit, 2.0)
    if sensor.quantity == "voltage_pu" and sensor.least is not None and sensor.most is not None:
        percent = 50 + math.copysign(40 * use, 2 * sensor.measured - sensor.least - sensor.most)
    else:
        percent = 90 * use
    return round(min(max(percent, 0.0), 100.0), 1)


def _nearest_by_name(ranked: Sequence[Gauge]) -> list[Gauge]:
    """The gauges that are nearest to a limit, in an order that does not change every second.

    A bus shows only its worst phase, and a line the worse of its kW and kVA. No old value takes
    the place of a limit that is broken now.
    """
    worst: dict[tuple[str, str], Gauge] = {}
    for gauge in sorted(ranked, key=lambda x: (x.tone != "bad", not x.sensor.has_limit)):
        worst.setdefault((gauge.source, without_phase(gauge.sensor.name)), gauge)
    shown = list(worst.values())[:_MOST_GAUGES]
    return sorted(shown, key=lambda gauge: (natural(gauge.sensor.name), gauge.source))
