"""Sites in the field in one process, each with a clock of its own, in virtual time."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dal_dispatch.case.model import Case
from dal_dispatch.case.slice import Slice
from dal_dispatch.configure import for_site
from dal_dispatch.field.site import Site
from dal_dispatch.messages import Heartbeat, Order, Packet
from dal_dispatch.plant.fallback import prepare
from dal_dispatch.plant.record import StepRecord
from dal_dispatch.settings import RosSettings
from dal_dispatch.simulation.links import Links
from dal_dispatch.simulation.virtual_time import Crash, Rig, Sent, VirtualTime


class Jump(NamedTuple):
    """A site's clock is set forward, or back."""

    subsystem: str
    step: int
    after_s: float
    by_s: float


class _OnDisk(NamedTuple):
    snapshot: str = "null"
    standing: Sequence[Order] = ()


class SiteSimulator:
    """Runs sites for `steps` steps of true time. Iterate over it for each one's finished steps.

    True time begins with the clock's step `first`. The steps of the script count from there.
    """

    def __init__(
        self,
        case: Case,
        settings: RosSettings,
        script: Sequence[Crash | Sent | Jump] = (),
        rigs: Mapping[str, Rig] | None = None,
        *,
        first: int = 0,
        offsets_s: Mapping[str, float] | None = None,
        on_start: Callable[[str, Site], object] = lambda name, site: None,
        parts: Mapping[str, Slice] | None = None,
    ) -> None:
        self.parts = parts or prepare(case, {}, field=True).parts
        self._rigs = rigs or {}
        self._on_start = on_start
        self.period_s = case.step_minutes * 60 / settings.speed
        self._end_s = (settings.steps or case.steps) * self.period_s
        self.settings = for_site(replace(settings, steps=0), next(iter(self.parts.values())))
        self._clocks_s = {
            name: first * self.period_s + (offsets_s or {}).get(name, 0.0) for name in self.parts
        }
        self._links = {
            name: Links(name, part.graph.neighbours[name], self.settings)
            for name, part in self.parts.items()
        }
        self.sites: dict[str, Site] = {}
        self._on_disk = dict.fromkeys(self.parts, _OnDisk())
        self._time = VirtualTime(self._advance)
        self._incarnations = itertools.count(1)
        self._records: list[tuple[str, StepRecord]] = []
        for name in self.parts:
            self._time.after(0.0, self._start, name)
        actions: dict[type, Any] = {Crash: self._crash, Sent: self._send, Jump: self._jump}
        for item in script:
            self._time.after(item.step * self.period_s + item.after_s, actions[type(item)], item)

    @property
    def now(self) -> float:
        return self._time.now

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        """Do something at a true time that lies ahead."""
        self._time.after(time_s - self.now, action)

    def __iter__(self) -> Iterator[tuple[str, StepRecord]]:
        while self.now < self._end_s + self.period_s / 1000:
            self._time.do_next()
            while self._records:
                yield self._records.pop()

    def _start(self, name: str) -> None:
        if name not in self.sites:
            saved, standing = self._on_disk[name]
            self.sites[name] = Site(
                self.parts[name],
                self.settings,
                incarnation=next(self._incarnations) * 1000,
                devices=self._rigs[name].units if name in self._rigs else None,
                saved=json.loads(saved),
                standing=standing,
            )
            self._on_start(name, self.sites[name])
            self._advance(name)

    def _advance(self, name: str) -> None:
        if not (site := self.sites.get(name)):
            return
        now = self.now
        links = self._links[name]
        rig = self._rigs.get(name)
        if rig and (readings := rig.readings()):
            site.receive(readings, now)
        output = site.advance(now, self._clocks_s[name] + now)
        if output.measurement:
            links.begin(output.measurement, now)
        messages: list[tuple[str, Packet | Heartbeat]] = list(output.packets)
        messages += output.heartbeats.items()
        for other, message in messages:
            for delay_s in links.delays_s(other, now):
                self._time.after(delay_s, self._receive, other, name, message)
        if rig:
            for commands in output.commands:
                rig.command(commands)
        if output.record:
            self._records.append((name, output.record))
            self._save(name)
        self._time.set_timer(name, output.wake_at)

    def _receive(self, name: str, sender: str, message: Packet | Heartbeat) -> None:
        if name not in self.sites or self._links[name].blocks(sender, self.now):
            return
        if isinstance(message, Heartbeat):
            self.sites[name].hear(sender, message, self.now)
        else:
            self.sites[name].receive(message, self.now)
            self._time.set_timer(name, self.now)

    def _save(self, name: str) -> None:
        site = self.sites[name]
        self._on_disk[name] = _OnDisk(json.dumps(site.snapshot()), site.standing)

    def _send(self, sent: Sent) -> None:
        for name in [name for name in self.sites if sent.to in (None, name)]:
            self._advance(name)
            self.sites[name].take(sent.message)
            self._save(name)
            self._advance(name)

    def _jump(self, jump: Jump) -> None:
        self._clocks_s[jump.subsystem] += jump.by_s

    def _crash(self, crash: Crash) -> None:
        assert crash.subsystem, "there is no plant"
        self.sites.pop(crash.subsystem, None)
        self._time.after(crash.down_s, self._start, crash.subsystem)
